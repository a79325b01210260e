"""``agcarry fit``: one Andersen-Gill model, with any formula."""

from pathlib import Path
from typing import Any

import click

from agcarry._choices import FRAILTIES
from agcarry._cli.inputs import choice, history_input, json_option
from agcarry._cli.missing import dropping
from agcarry._cli.model import (
    alpha_option,
    cases_only_option,
    model_options,
    warn_if_no_window_was_given,
    window_option,
)
from agcarry._cli.outputs import output_option
from agcarry._cli.source import Source
from agcarry._cli.spelling import with_covariates_named


@click.command()
@window_option(14)
@click.option(
    "--formula",
    help="The terms beside carryover, such as 'trt + carryover:trt' or 'trt * tt(log(t))'.",
)
@choice("--frailty", FRAILTIES, "How subjects' rates differ.")
@model_options
@cases_only_option
@alpha_option
@output_option("the estimates")
@json_option
@history_input()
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
    source.check_outputs(as_json, output)

    from agcarry._history.checks.counts import expecting_cases
    from agcarry._output.fit_text import fit_text
    from agcarry._report.models import AskedModel

    with expecting_cases(options["cases_only"]):
        history = source.read(dropping(on_missing, options))
    warn_if_no_window_was_given(history, delta)
    options = with_covariates_named(options, history._timeline.covariates.columns)
    model = AskedModel(delta, **options)
    fitter = model.fit(history)

    def printed() -> Any:
        if not as_json:
            return fit_text(fitter._heading, fitter.to_dict(), list(map(str, fitter._tests())), 4)
        about = {"delta": delta, "formula": model.terms, "unit": history._timeline.unit}
        tests = [test.to_dict() for test in fitter._tests()]
        return {**about, **fitter.to_dict(), **about, "tests": tests}

    source.deliver(history, printed, {output: fitter.summary.reset_index})
