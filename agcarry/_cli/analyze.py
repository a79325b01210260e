"""``agcarry analyze``: test for carryover, and estimate it."""

import math
import secrets
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agcarry._choices import (
    ALTERNATIVES,
    BASELINES,
    CURVE_SHAPES,
    FRAILTIES,
    SCORE_METHODS,
    TIES,
    WINDOW_ORIGINS,
)
from agcarry._cli.inputs import NUMBERS, choice, history_input, json_option, outcome_option
from agcarry._cli.missing import dropping, on_missing_option
from agcarry._cli.model import cases_only_option, strata_option, warn_if_no_window_was_given
from agcarry._cli.outputs import STDOUT, Sheets, output_option, save
from agcarry._cli.report import announce, check_report, report_frame, report_options
from agcarry._cli.scheduler import read_on_cluster, scheduler_option
from agcarry._cli.source import Source
from agcarry._cli.spelling import typed, with_covariates_named
from agcarry._files.progress import shows_progress
from agcarry._output.blocks import printable
from agcarry._version import __version__

if TYPE_CHECKING:
    from agcarry._carryover.groups import Failure
    from agcarry._history.history import History
    from agcarry._output.results import Comparison
    from agcarry._report.analysis import Analysis

_DEFAULT_DELTA = (14,)


def _baseline(ctx: Any, param: Any, given: str) -> str | tuple[float, ...]:
    if (name := given.replace("-", "_")) in BASELINES:
        return name
    try:
        return NUMBERS.convert(given, param, ctx)
    except click.BadParameter:
        raise click.BadParameter(
            f"{given!r} is not {', '.join(BASELINES)} or cut points such as 90,180."
        ) from None


@click.command()
@click.option(
    "--delta",
    type=NUMBERS,
    metavar="TIME[,TIME...]",
    help="The length of the window after each event. Several are each tried, with one p-value "
    "that allows for the search.  [default: 14]",
)
@click.option(
    "--bands",
    type=NUMBERS,
    metavar="TIME,TIME...",
    help="Or the ends of bands in one model: 7,30 gives (0, 7] and (7, 30].",
)
@click.option("--by-type", is_flag=True, help="Give each type of earlier event its own window.")
@click.option(
    "--curve",
    "max_time",
    type=float,
    metavar="TIME",
    help="Also estimate the rate ratio as a smooth curve, up to this long after an event.",
)
@click.option(
    "--shape", type=click.Choice(CURVE_SHAPES), help="The curve's shape.  [default: spline]"
)
@click.option("--df", type=int, metavar="N", help="The spline's degrees of freedom.  [default: 5]")
@click.option("--cumulative", is_flag=True, help="Add up the decays of all earlier events.")
@outcome_option
@choice("--window-from", WINDOW_ORIGINS, "When the window opens.")
@click.option(
    "--by", metavar="COLUMN", help="Analyse each value of this covariate apart, and compare them."
)
@click.option("--formula", help="The covariates to adjust for, such as 'trt + age'.")
@strata_option
@click.option(
    "--weights", "weights_col", metavar="COLUMN", help="Weigh subjects by this, with a robust test."
)
@click.option(
    "--cluster",
    "cluster_col",
    metavar="COLUMN",
    help="Cluster the test and the errors on this, such as a hospital.",
)
@on_missing_option
@choice("--frailty", FRAILTIES, "How subjects' rates differ.")
@click.option(
    "--baseline",
    default="semiparametric",
    show_default=True,
    callback=_baseline,
    metavar="NAME|TIME,...",
    help="semiparametric, constant, power_law (or weibull), or the cut points of constant pieces.",
)
@choice("--ties", TIES, "The rule for tied event times.")
@click.option("--calendar", is_flag=True, help="Allow for seasons, trends and waves. Needs dates.")
@click.option("--drift", is_flag=True, help="Let each subject's frailty change slowly.")
@cases_only_option
@click.option("--joint", is_flag=True, help="Model death too, with the same frailty.")
@click.option("--death-formula", help="With --joint, the covariates of death.  [default: the same]")
@click.option(
    "--sensitivity/--no-sensitivity",
    default=True,
    help="Rest the finding on models that allow for more than the one asked.  [default: on]",
)
@choice("--method", SCORE_METHODS, "Expected from the fit, or as the paper prints it.")
@choice("--alternative", ALTERNATIVES, "greater tests for a raised rate only.")
@click.option(
    "--alpha", default=0.05, show_default=True, help="The test's level; 0.05 gives 95% intervals."
)
@click.option(
    "--bootstrap",
    "n_boot",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Add a bootstrap p-value from this many replicates.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    metavar="N",
    help="Repeat a bootstrap.  [default: drawn, and reported]",
)
@click.option("--jobs", "n_jobs", type=int, metavar="N", help="Threads, and bootstrap workers.")
@output_option("the sensitivity table, or else the windows,", "the other tables")
@json_option
@report_options
@scheduler_option
@history_input(gaps_first=False)
def analyze(
    source: Source,
    output: Path | None,
    as_json: bool,
    report: Path | None,
    show_ids: bool,
    cluster: bool,
    **given: Any,
) -> None:
    """Test whether an event raises the risk of the next one.

    DATA is a file or Parquet data set of intervals, episodes, events or gaps, or the folder of a
    MIMIC, OMOP, Synthea or FHIR export.
    """
    options = _checked(given)
    check_report(report, show_ids)
    spread = cluster and not options["n_boot"]  # a bootstrap sends replicates, not rows
    if spread and report:
        raise click.UsageError("--report draws on the histories, so it cannot read on a cluster.")
    if spread and options["joint"]:
        raise click.UsageError("--joint needs the data in memory, so it cannot read on a cluster.")
    source.check_outputs(as_json, output, report)

    from agcarry._carryover.groups import Failure, failed_groups
    from agcarry._errors import noting_warnings
    from agcarry._history.checks.counts import expecting_cases
    from agcarry._output.carryover_text import wrapped_text
    from agcarry._output.comparison_text import comparison_blocks
    from agcarry._report.analysis import analyse, tables_of

    noted: list[dict[str, str]] = []
    with noting_warnings(noted):
        prepare = _complete(options)
        with expecting_cases(options["cases_only"]):
            history: Any = read_on_cluster(source, prepare) if spread else source.load(prepare)
        warn_if_no_window_was_given(history, options["delta"])
        options = with_covariates_named(options, history._timeline.covariates.columns)
        asked = {name: value for name, value in options.items() if name != "on_missing"}
        asked |= {"checks": bool(report), "spell": typed, "progress": source.progress}
        analyses, comparison = analyse(history, **asked)
    outputs: dict[Path, Any] = {}
    if as_json:
        outputs[STDOUT] = {
            "version": __version__,
            "options": dict(sorted((options | {"unit": source.unit}).items())),
            "by": options["by"],
            "results": [one.to_dict() for one in analyses if not isinstance(one, Failure)],
            "comparison": comparison,
            "failed_groups": failed_groups(analyses, typed),
            "flow": history.flow,
            "warnings": [one | {"message": typed(one["message"])} for one in noted],
        }
    elif STDOUT not in (output, report, source.audit):
        blocks = [
            (f"== {one.title} ==\n" if one.title else "") + typed(one.text) for one in analyses
        ]
        if comparison:
            blocks.append(
                "== The groups compared ==\n" + wrapped_text(comparison_blocks(comparison))
            )
        outputs[STDOUT] = printable("\n\n".join(blocks)) + "\n"
    if output:
        outputs[output] = Sheets(tables_of(analyses, comparison) | {"flow": history.flow})
    if report:
        outputs[report] = _report(source, history, analyses, comparison, options, noted, show_ids)
    save(outputs, inputs=source.files if source.audit != STDOUT else source.inputs)
    if options["seed"] != given["seed"]:
        click.echo(f"To repeat this bootstrap, add --seed {options['seed']}.", err=True)
    announce(report, source)


def _complete(options: dict[str, Any]) -> "Callable[[History], History]":
    """Drop subjects as the data are read, so that the flow and the audit list them."""
    formula = " + ".join(filter(None, [options["formula"], options["death_formula"]])) or None
    return dropping(options["on_missing"], options | {"formula": formula})


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    """Refuse options that do not go together, and spell the rest as the Python functions do."""
    delta, bands, seed = given["delta"], given["bands"], given["seed"]
    if delta and bands:
        raise click.UsageError(
            "Give --delta (windows that are tried one at a time) or --bands (one model), not both."
        )
    if bands and not all(low < high < math.inf for low, high in pairwise((0, *bands))):
        raise ValueError(f"--bands must be positive, finite and increasing; got {list(bands)}.")
    if given["by_type"] and len(delta or ()) > 1:
        raise click.UsageError("--by-type takes one --delta, or --bands.")
    for name, unset in (("shape", None), ("df", None), ("cumulative", False)):
        if given["max_time"] is None and given[name] is not unset:
            raise click.UsageError(f"--{name} describes the curve, so it needs --curve TIME.")
    if given["max_time"] is not None and given["by_type"]:
        raise click.UsageError(
            "--curve draws one curve for all types, so it cannot take --by-type."
        )

    if seed is not None and not given["n_boot"]:
        raise click.UsageError("--seed needs --bootstrap N: nothing else is random.")
    return given | {
        "delta": None if bands else delta or _DEFAULT_DELTA,
        "strata": given["strata"] or None,
        "outcome": list(given["outcome"]) or None,
        "seed": secrets.randbelow(10**9) if given["n_boot"] and seed is None else seed,
    }


@shows_progress("Drawing the report")
def _report(
    source: Source,
    history: "History",
    analyses: list["Analysis | Failure"],
    comparison: "Comparison | None",
    options: dict[str, Any],
    noted: list[dict[str, str]],
    show_ids: bool,
) -> str:
    from agcarry._report.page import report_html

    settled = {
        "delta": options["delta"],
        "seed": options["seed"],
        "n_boot": options["n_boot"] or None,
    }
    frame = report_frame(source, history, noted, show_ids, **settled)
    return report_html(frame, analyses, comparison, options["by"])
