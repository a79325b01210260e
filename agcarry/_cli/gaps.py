"""``agcarry gaps``: the hazard by gap number and time since the last event."""

from pathlib import Path
from typing import Any

import click

from agcarry._choices import FIRST_GAP_ORIGINS, HAZARD_METHODS, RANDOM_FRAILTIES, TIES
from agcarry._cli.inputs import NUMBERS, choice, history_input, json_option, outcome_option
from agcarry._cli.missing import dropping, on_missing_option
from agcarry._cli.model import alpha_option, cluster_option
from agcarry._cli.outputs import TABLE, output_option
from agcarry._cli.report import announce, check_report, report_frame, report_options
from agcarry._cli.source import Source
from agcarry._cli.spelling import typed, with_covariates_named


def _reference(ctx: Any, param: Any, given: tuple[str, ...]) -> dict[str, str]:
    values: dict[str, str] = {}
    for pair in given:
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals or name in values:
            raise click.BadParameter(f"give each covariate once, as NAME=VALUE; got {pair!r}.")
        values[name] = value
    return values


def _check_bands(options: dict[str, Any]) -> None:
    if (options["width"] is None) == (options["breaks"] is None):
        raise click.UsageError("Give either --width or --breaks.")
    if options["until"] is not None and options["width"] is None:
        raise click.UsageError("--until goes with --width; --breaks has its own end.")


@click.command()
@click.option("--width", type=float, metavar="TIME", help="The width of each band.")
@click.option(
    "--until", type=float, metavar="TIME", help="Where those bands end.  [default: the last event]"
)
@click.option("--breaks", type=NUMBERS, metavar="0,TIME,...", help="Or the edges of the bands.")
@click.option(
    "--formula",
    help="The covariates to adjust for. It can also use previous_gap, log_previous_gap and "
    "previous_type.",
)
@click.option(
    "--reference",
    multiple=True,
    callback=_reference,
    metavar="NAME=VALUE",
    help="A covariate value to report at. May be repeated.  [default: 0, or the first level]",
)
@click.option(
    "--separate", multiple=True, metavar="TERM", help="Give this term a coefficient for each gap."
)
@choice("--frailty", (None, *RANDOM_FRAILTIES), "What a subject's gaps share.")
@click.option(
    "--weights", "weights_col", metavar="COLUMN", help="Weigh subjects by this, with robust errors."
)
@cluster_option
@on_missing_option
@click.option("--robust", is_flag=True, help="Without a frailty, cluster the errors by subject.")
@click.option(
    "--pool-from",
    type=click.IntRange(min=1),
    default=4,
    show_default=True,
    metavar="N",
    help="Report gaps from this number on together.",
)
@choice(
    "--method",
    HAZARD_METHODS,
    "Differences of the cumulative hazard, a fitted constant per band, or events over exposure.",
)
@outcome_option
@click.option("--by-cause", is_flag=True, help="Give the hazard of each event type, and of any.")
@choice("--first-from", FIRST_GAP_ORIGINS, "Count the first gap from time 0, or from entry.")
@choice("--ties", TIES, "The rule for tied gaps.")
@alpha_option
@click.option("--by", metavar="COLUMN", help="Analyse each value of this covariate apart.")
@click.option(
    "--compare",
    type=NUMBERS,
    metavar="TIME[,TIME...]",
    help="Compare carryover models with these windows, and a Weibull gap-time model, by AIC.",
)
@click.option("--wide", is_flag=True, help="Put the gaps side by side.")
@output_option("the table")
@click.option("--mean", type=TABLE, help="Write the mean number of events over time to this file.")
@click.option(
    "--incidence", type=TABLE, help="Write each cause's cumulative incidence, by gap, to this file."
)
@report_options
@json_option
@history_input()
def gaps(
    source: Source,
    wide: bool,
    output: Path | None,
    mean: Path | None,
    incidence: Path | None,
    report: Path | None,
    show_ids: bool,
    as_json: bool,
    on_missing: str,
    **options: Any,
) -> None:
    """Tabulate the hazard by gap number and time since the last event.

    DATA is a file of gaps (one line per device, say), of intervals or of episodes, or the folder
    of a MIMIC, OMOP, Synthea or FHIR export.
    """
    _check_bands(options)
    check_report(report, show_ids)
    source.check_outputs(as_json, output, mean, incidence, report)

    from agcarry._arrays.formula.terms import lift_cluster
    from agcarry._carryover.groups import Failure, failed_groups
    from agcarry._errors import noting_warnings
    from agcarry._models.incidence import cumulative_incidence
    from agcarry._models.mean_function import mean_function
    from agcarry._output.gap_text import gap_text
    from agcarry._report.gaps import gap_report, joined_tables, widened

    noted: list[dict[str, str]] = []
    with noting_warnings(noted):
        history = source.read(dropping(on_missing, options))
        options = with_covariates_named(options, history._timeline.covariates.columns)
        by = options.pop("by")
        options["outcome"] = options["outcome"] or None
        outcomes = gap_report(history, by=by, **options)
        shared = {"by": by, "weights_col": options["weights_col"], "alpha": options["alpha"]}
        shared["cluster_col"] = lift_cluster(options["formula"], options["cluster_col"])[1]
        if incidence or report:
            clock = {name: options[name] for name in ("pool_from", "first_from")}
            chances = cumulative_incidence(history, **shared, **clock)
    results = [widened(one) if wide else one for one in outcomes if not isinstance(one, Failure)]
    unit, method = history._timeline.unit, options["method"]

    def printed() -> Any:
        if as_json:
            about = {"method": method, "unit": unit, "by": by, "outcome": options["outcome"]}
            return {**about, "results": results, "failed_groups": failed_groups(outcomes, typed)}
        return "\n\n".join(
            f"== {one.title} ==\n{typed(one.text)}"
            if isinstance(one, Failure)
            else (f"== {by} = {one['group']} ==\n" if by else "")
            + gap_text(one, method=method, unit=unit, wide=wide)
            for one in outcomes
        )

    def page() -> str:
        from agcarry._report.gap_page import gap_html

        frame = report_frame(source, history, noted, show_ids)
        return gap_html(frame, outcomes, chances, by=by, method=method, wide=wide)

    files = {
        output: lambda: joined_tables(results, grouped=by is not None),
        mean: lambda: mean_function(history, outcome=options["outcome"], **shared),
        incidence: lambda: chances,
        report: page,
    }
    source.deliver(history, printed, files)
    announce(report, source)
