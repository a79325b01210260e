"""``agcarry fit``: one Andersen-Gill model, with any formula."""

from pathlib import Path
from typing import Any

import click

from agcarry._choices import FRAILTIES
from agcarry._cli.inputs import choice, history_input, json_option
from agcarry._cli.missing import dropping
from agcarry._cli.model import (
    cases_only_option,
    model_options,
    warn_if_no_window_was_given,
    window_option,
)
from agcarry._cli.outputs import STDOUT, TABLE, check_one_printed, check_targets, save
from agcarry._cli.source import Source
from agcarry._cli.spelling import with_covariates_named
from agcarry._output.blocks import printable


@click.command()
@window_option(14)
@click.option(
    "--formula",
    help="The terms beside carryover, such as 'trt + carryover:trt' or 'trt * tt(log(t))'.",
)
@choice("--frailty", FRAILTIES, "How subjects' rates differ.")
@model_options
@cases_only_option
@click.option("--alpha", default=0.05, show_default=True, help="One minus the intervals' level.")
@click.option(
    "--output", "-o", type=TABLE, help="Write the estimates to a .csv or .parquet file; - prints."
)
@json_option
@history_input(gaps=True)
def fit(
    source: Source,
    delta: tuple[float, ...] | None,
    output: Path | None,
    as_json: bool,
    on_missing: str,
    **options: Any,
) -> None:
    """Fit one model, whose effects may interact or change with time.

    It gives the estimates of the model as asked, and no verdict. To learn whether an event raises
    the risk of the next one, use analyze.

    \b
    agcarry fit cohort.csv --delta 30 --formula "trt + carryover:tt(log(t / 180))"
    """
    targets = [output, source.audit]
    check_one_printed(targets, as_json)
    check_targets(targets, source.inputs)

    from agcarry._history.checks.counts import expecting_cases
    from agcarry._output.fit_text import fit_text
    from agcarry._report.models import AskedModel

    with expecting_cases(options["cases_only"]):
        history = source.read(dropping(on_missing, options))
    warn_if_no_window_was_given(history, delta)
    options = with_covariates_named(options, history._timeline.covariates.columns)
    model = AskedModel(delta, **options)
    fitter = model.fit(history)
    outputs: dict[Path, Any] = {}
    if as_json:
        about = {"delta": delta, "formula": model.terms, "unit": history._timeline.unit}
        tests = [test.to_dict() for test in fitter._tests()]
        outputs[STDOUT] = {**about, **fitter.to_dict(), **about, "tests": tests}
    elif STDOUT not in targets:
        text = fit_text(fitter._heading, fitter.to_dict(), list(map(str, fitter._tests())), 4)
        outputs[STDOUT] = printable(text) + "\n"
    if output:
        outputs[output] = fitter.summary.reset_index()
    if source.audit:
        outputs[source.audit] = history.audit
    save(outputs, inputs=source.inputs)
