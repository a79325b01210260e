"""``agcarry joint``: recurrent events and death, with one frailty for both."""

from pathlib import Path
from typing import Any

import click

from agcarry._choices import RANDOM_FRAILTIES
from agcarry._cli.inputs import choice, history_input, json_option
from agcarry._cli.missing import dropping
from agcarry._cli.model import model_options, warn_if_no_window_was_given, window_option
from agcarry._cli.outputs import STDOUT, TABLE, check_one_printed, check_targets, save
from agcarry._cli.source import Source
from agcarry._cli.spelling import with_covariates_named
from agcarry._output.blocks import as_text, printable

_OF_THE_MODEL = (
    "frailty",
    "frailty_power",
    "baseline",
    "ties",
    "calendar",
    "drift",
    "midpoint",
    "alpha",
)


def _moment(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    try:
        return text and float(text)
    except ValueError:
        return text


@click.command()
@window_option(30)
@click.option("--formula", help="The covariates of the events, such as 'trt + age'.")
@click.option("--death-formula", help="The covariates of death; '' for none.  [default: the same]")
@choice("--frailty", RANDOM_FRAILTIES, "The distribution of the subjects' own risk.")
@click.option(
    "--frailty-power",
    type=float,
    metavar="POWER",
    help="Hold the frailty's power in the hazard of death.  [default: estimated]",
)
@model_options
@click.option("--alpha", default=0.05, show_default=True, help="One minus the intervals' level.")
@click.option(
    "--output", "-o", type=TABLE, help="Write the estimates to a .csv or .parquet file; - prints."
)
@click.option(
    "--predict", type=TABLE, help="Write each subject's chances of an event and of death here."
)
@click.option("--within", type=float, metavar="TIME", help="How far ahead those chances look.")
@click.option(
    "--at",
    callback=_moment,
    metavar="TIME|DATE",
    help="When they look ahead from.  [default: each subject's exit]",
)
@json_option
@history_input(gaps=True)
def joint(
    source: Source,
    output: Path | None,
    predict: Path | None,
    within: float | None,
    at: Any,
    as_json: bool,
    on_missing: str,
    **options: Any,
) -> None:
    """Fit recurrent events and death together, with one frailty for both.

    DATA is a file of intervals or of episodes whose deaths --death names, or the folder of a
    MIMIC, OMOP, Synthea or FHIR export.

    \b
    agcarry joint cohort.csv --death death --delta 30 --formula "trt + age"
    """
    if (predict is None) != (within is None) or (at is not None and predict is None):
        raise click.UsageError("Give --predict and --within together, and --at only with them.")
    if within is not None and not 0 < within < float("inf"):
        raise click.UsageError(f"--within must be a positive length of time; got {within:g}.")
    targets = [output, predict, source.audit]
    check_one_printed(targets, as_json)
    check_targets(targets, source.inputs)

    from agcarry._models.joint import JointFrailtyFitter
    from agcarry._output.joint_text import joint_blocks

    fitter = JointFrailtyFitter(**{name: options.pop(name) for name in _OF_THE_MODEL})
    history = source.read(dropping(on_missing, options | {"joint": True}))
    warn_if_no_window_was_given(history, options["delta"])
    options = with_covariates_named(options, history._timeline.covariates.columns)
    options["outcome"] = options["outcome"] or None
    fitter.fit(history, **options)
    outputs: dict[Path, Any] = {}
    if as_json:
        test = next((test.to_dict() for test in fitter._tests()), None)
        outputs[STDOUT] = fitter.to_dict() | {"independence_test": test}
    elif STDOUT not in targets:
        blocks = joint_blocks(fitter.to_dict(), list(map(str, fitter._tests())))
        outputs[STDOUT] = printable(as_text(blocks)) + "\n"
    if output:
        outputs[output] = fitter.summary.reset_index()
    if predict and within:
        outputs[predict] = fitter.predict_event_probability(history, within, at=at).reset_index()
    if source.audit:
        outputs[source.audit] = history.audit
    save(outputs, inputs=source.inputs)
