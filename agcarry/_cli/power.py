"""``agcarry power``: the power of the carryover test, or the subjects needed."""

from pathlib import Path
from typing import Any

import click

from agcarry._choices import ALTERNATIVES, UNCONDITIONAL_FRAILTIES
from agcarry._cli.inputs import choice, json_option
from agcarry._cli.outputs import STDOUT, check_one_printed, check_targets, output_option, save
from agcarry._cli.scenario import arguments, design_options, numbers
from agcarry._cli.scheduler import scheduler_option


def _baseline(text: str) -> str | tuple[float, ...]:
    if text[:1].isalpha():
        return text
    cuts = numbers(text)
    return cuts if isinstance(cuts, tuple) else (cuts,)


@click.command()
@click.argument("n_subjects", type=click.IntRange(min=1), required=False)
@click.option("--target", type=float, help="The power wanted, without N_SUBJECTS.  [default: 0.8]")
@design_options
@click.option("--alpha", type=float, help="The level of the test.  [default: 0.05]")
@choice("--alternative", ALTERNATIVES, "The side of the test.")
@click.option(
    "--test-delta", type=numbers, metavar="D[,D]", help="The window tested, if not the true one."
)
@choice("--test-frailty", UNCONDITIONAL_FRAILTIES, "The frailty that the test assumes.")
@click.option("--test-calendar", is_flag=True, help="Let the test allow for seasons and waves.")
@click.option("--test-drift", is_flag=True, help="Let the test allow for slow swings in risk.")
@click.option(
    "--baseline",
    type=_baseline,
    metavar="FORM",
    help="The test's baseline: semiparametric (default), constant, power_law or cut points.",
)
@click.option("--formula", help="The covariates that the test adjusts for.")
@click.option("--n-sim", type=int, help="Simulated studies.  [default: 1000]")
@click.option("--max-subjects", type=int, help="Where the search gives up.  [default: 100000]")
@click.option("--jobs", "n_jobs", type=int, default=-1, help="Processes.  [default: every core]")
@click.option("--progress/--no-progress", default=None, help="Show a progress bar.")
@output_option("the power of each size that was tried")
@json_option
@scheduler_option
def power(output: Path | None, as_json: bool, cluster: bool, **flags: Any) -> None:
    """Find the power of the test, or the subjects needed.

    Simulates studies of N_SUBJECTS and counts how often the test finds the effect. Without
    N_SUBJECTS, searches for the size that has the --target power.

    \b
    agcarry power 200 --delta 14 --rate-ratio 2 --rate 2/365 --follow-up 365
    agcarry power --target 0.9 --delta 30 --rate-ratio 1.5
    """
    if flags["delta"] is None or flags["rate_ratio"] is None:
        raise click.UsageError("Describe the effect to find with --delta and --rate-ratio.")
    check_one_printed([output], as_json)
    check_targets([output])

    from agcarry._carryover.power import power as estimate

    result = estimate(**arguments(flags))
    printed = {STDOUT: result.to_dict() if as_json else f"{result}\n"}
    save(printed | ({output: result.table} if output else {}))
