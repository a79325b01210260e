"""``agcarry describe``: Table 1, and crude rates."""

from functools import cache
from pathlib import Path
from typing import Any

import click

from agcarry._choices import WINDOW_ORIGINS
from agcarry._cli.inputs import NUMBERS, choice, history_input, json_option, names
from agcarry._cli.model import alpha_option
from agcarry._cli.outputs import Sheets, figure, output_option, plot_option
from agcarry._cli.source import Source
from agcarry._cli.spelling import covariate_named
from agcarry._output.blocks import as_text


@click.command()
@click.option("--by", metavar="COLUMN", help="Give each value of this covariate a column.")
@click.option(
    "--delta",
    type=NUMBERS,
    metavar="TIME[,TIME...]",
    help="Also give the rates inside and outside this window, or these bands.",
)
@choice("--window-from", WINDOW_ORIGINS, "When the window opens.")
@click.option(
    "--columns",
    multiple=True,
    callback=names,
    metavar="COLUMN[,COLUMN...]",
    help="The covariates to describe, in order.  [default: all]",
)
@alpha_option
@output_option("the table", "its numbers and the flow of records")
@plot_option("the flow of records")
@json_option
@history_input()
def describe(
    source: Source,
    by: str | None,
    columns: list[str],
    output: Path | None,
    plot: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Describe the subjects, their follow-up and their crude rates.

    \b
    agcarry describe cohort.csv --by trt --delta 30 -o table1.xlsx --plot flow.pdf
    """
    source.check_outputs(as_json, output, plot)

    from agcarry._output.study_text import description_blocks
    from agcarry._study import description

    history = source.read()
    known = history._timeline.covariates.columns
    options["by"] = by and covariate_named(by, known)
    options["covariates"] = [covariate_named(name, known) for name in columns] or None
    table = description.describe(history, **options).reset_index()

    @cache
    def numbers() -> Any:
        return description.describe(history, layout="long", **options)

    def printed() -> Any:
        if as_json:
            about = {"by": options["by"], "unit": history._timeline.unit}
            return about | {"table": numbers(), "flow": history.flow}
        lines = table.to_numpy().tolist()
        return as_text(description_blocks(list(table.columns), lines, bool(options["delta"])))

    files = {
        output: lambda: Sheets(table=table, numbers=numbers(), flow=history.flow),
        plot: lambda: figure(plot, "flow", history),
    }
    source.deliver(history, printed, files)
