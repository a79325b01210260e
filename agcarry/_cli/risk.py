"""``agcarry risk``: the subjects who are still followed, ranked by their chance of an event."""

from pathlib import Path
from typing import Any

import click

from agcarry._choices import RANDOM_FRAILTIES
from agcarry._cli.inputs import check_within, choice, history_input, json_option, moment
from agcarry._cli.missing import dropping
from agcarry._cli.model import model_options, warn_if_no_window_was_given, window_option
from agcarry._cli.outputs import TABLE, Sheets, figure, output_option, plot_option
from agcarry._cli.source import Source
from agcarry._cli.spelling import horizon_is, with_covariates_named
from agcarry._errors import StatisticalWarning, message_of, warn

_OF_THE_FITTER = ("frailty", "baseline", "ties", "calendar", "drift", "midpoint")


@click.command()
@click.option("--within", type=float, required=True, metavar="TIME", help="How far to look ahead.")
@click.option(
    "--at",
    callback=moment,
    metavar="DATE|TIME",
    help="When to look ahead from.  [default: the last date; without dates, each subject's exit]",
)
@window_option(30)
@click.option("--formula", help="The covariates, such as 'age + sex'.")
@choice("--frailty", (*RANDOM_FRAILTIES, None), "How subjects' rates differ.")
@click.option("--joint", is_flag=True, help="Model death too, and give its chance.")
@model_options
@click.option(
    "--top",
    type=click.IntRange(min=0),
    default=20,
    show_default=True,
    metavar="N",
    help="The subjects to print. --output and --json have them all.",
)
@click.option(
    "--folds",
    type=click.IntRange(min=0),
    default=5,
    show_default=True,
    metavar="N",
    help="The parts that are held out in turn for the calibration; 0 skips it.",
)
@click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="Split another way.  [default: 0]"
)
@output_option("the list", "the calibration and the assumptions")
@click.option("--calibration", "checked", type=TABLE, help="Write the calibration to this file.")
@plot_option("the calibration")
@json_option
@history_input()
def risk(
    source: Source,
    within: float,
    at: Any,
    top: int,
    folds: int,
    seed: int | None,
    output: Path | None,
    checked: Path | None,
    plot: Path | None,
    as_json: bool,
    on_missing: str,
    **options: Any,
) -> None:
    """Rank the subjects who are still followed by their chance of an event soon.

    It also says how well such lists would have done in the past, on held-out subjects.

    \b
    agcarry risk export --classes inpatient --within 30 --formula "age + sex" -o list.xlsx
    """
    if folds < 2 and (folds or checked or plot or seed is not None):
        raise click.UsageError("The calibration needs --folds 2 or more.")
    check_within(within)
    source.check_outputs(as_json, output, checked, plot)

    import pandas as pd

    from agcarry._models.andersen_gill import AndersenGillFitter
    from agcarry._models.joint import JointFrailtyFitter
    from agcarry._output.carryover_text import wrapped_text
    from agcarry._output.study_text import risk_blocks
    from agcarry._study.calibration import calibration
    from agcarry._study.risks import risk_list

    history = source.read(dropping(on_missing, options))
    warn_if_no_window_was_given(history, options["delta"])
    kind = JointFrailtyFitter if options.pop("joint") else AndersenGillFitter
    fitter = kind(**{name: options.pop(name) for name in _OF_THE_FITTER})
    options = with_covariates_named(options, history._timeline.covariates.columns)
    options["outcome"] = options["outcome"] or None
    fitter.fit(history, **options)
    horizon_is("--within")
    ranked, table = risk_list(fitter, history, within, at), None
    try:
        if folds:
            table = calibration(fitter, history, within, folds=folds, seed=seed or 0)
    except ValueError as error:
        if checked or plot:
            raise
        warn("The list could not be calibrated. " + message_of(error), StatisticalWarning)
    sheets = Sheets(list=ranked.reset_index())
    result = ranked.attrs | {"risks": sheets["list"].to_dict("records"), "calibration": None}
    if table is not None:
        sheets["calibration"] = table.reset_index()
        result["calibration"] = table.attrs | {"table": sheets["calibration"].to_dict("records")}
    sheets["assumptions"] = pd.DataFrame({"assumption": ranked.attrs["assumptions"]})
    files = {
        output: lambda: sheets,
        checked: lambda: sheets["calibration"],
        plot: lambda: figure(plot, "calibration", table),
    }
    printed = result if as_json else wrapped_text(risk_blocks(result, top))
    source.deliver(history, lambda: printed, files)
