"""``agcarry joint``: recurrent events and death, with one frailty for both."""

from pathlib import Path
from typing import Any

import click

from agcarry._choices import RANDOM_FRAILTIES
from agcarry._cli.inputs import check_within, choice, history_input, json_option, moment
from agcarry._cli.missing import dropping
from agcarry._cli.model import (
    alpha_option,
    model_options,
    warn_if_no_window_was_given,
    window_option,
)
from agcarry._cli.outputs import TABLE, output_option
from agcarry._cli.source import Source
from agcarry._cli.spelling import with_covariates_named
from agcarry._output.blocks import as_text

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
@alpha_option
@output_option("the estimates")
@click.option(
    "--predict", type=TABLE, help="Write each subject's chances of an event and of death here."
)
@click.option("--within", type=float, metavar="TIME", help="How far ahead those chances look.")
@click.option(
    "--at",
    callback=moment,
    metavar="TIME|DATE",
    help="When they look ahead from.  [default: each subject's exit]",
)
@json_option
@history_input()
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
    check_within(within)
    source.check_outputs(as_json, output, predict)

    from agcarry._models.joint import JointFrailtyFitter
    from agcarry._output.joint_text import joint_blocks

    fitter = JointFrailtyFitter(**{name: options.pop(name) for name in _OF_THE_MODEL})
    history = source.read(dropping(on_missing, options | {"joint": True}))
    warn_if_no_window_was_given(history, options["delta"])
    options = with_covariates_named(options, history._timeline.covariates.columns)
    options["outcome"] = options["outcome"] or None
    fitter.fit(history, **options)

    def printed() -> Any:
        if not as_json:
            return as_text(joint_blocks(fitter.to_dict(), list(map(str, fitter._tests()))))
        test = next((test.to_dict() for test in fitter._tests()), None)
        return fitter.to_dict() | {"independence_test": test}

    def chances() -> Any:
        assert within is not None
        return fitter.predict_event_probability(history, within, at=at).reset_index()

    source.deliver(history, printed, {output: fitter.summary.reset_index, predict: chances})
