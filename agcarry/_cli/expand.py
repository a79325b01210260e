"""``agcarry expand``: write the (start, stop] rows."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from agcarry._choices import WINDOW_ORIGINS
from agcarry._cli.inputs import NUMBERS, choice, history_input, outcome_option
from agcarry._cli.outputs import STDOUT, TABLE, check_targets, save
from agcarry._cli.scheduler import (
    check_data_set_target,
    read_on_cluster,
    scheduler_option,
    write_data_set,
)
from agcarry._cli.source import Source
from agcarry._errors import counted


@click.command()
@click.option(
    "--delta",
    type=NUMBERS,
    required=True,
    metavar="TIME[,TIME...]",
    help="The length of the window after each event. Several make one indicator per band.",
)
@click.option(
    "--output",
    "-o",
    type=TABLE,
    default=STDOUT,
    help="A .csv, .csv.gz, .parquet or .xlsx file for the rows.  [default: standard output]",
)
@choice("--window-from", WINDOW_ORIGINS, "When the window opens.")
@click.option("--by-type", is_flag=True, help="Make one indicator per event type.")
@outcome_option
@click.option("--at-risk-only", is_flag=True, help="Leave out the rows that are out of risk.")
@click.option("--json", "as_json", is_flag=True, help="Print the counts as JSON. Needs --output.")
@scheduler_option
@history_input(gaps_first=False)
def expand(
    source: Source,
    delta: tuple[float, ...],
    output: Path,
    as_json: bool,
    cluster: bool,
    **window: Any,
) -> None:
    """Write (start, stop] rows with carryover indicators.

    DATA is a file or Parquet data set of intervals, episodes, events or gaps, or the folder of a
    MIMIC, OMOP, Synthea or FHIR export.
    """
    if as_json and STDOUT in (output, source.audit):
        raise click.UsageError("--json uses standard output, so name a file with --output.")
    if cluster:
        check_data_set_target(output, source)
    inputs = source.inputs
    check_targets([output, source.audit], inputs)

    from agcarry._history.describe import follow_up_text, size_text
    from agcarry._models.rows import expanded

    history: Any = read_on_cluster(source) if cluster else source.read()
    window["outcome"] = list(window["outcome"]) or None
    rows = expanded(history, delta[0] if len(delta) == 1 else list(delta), **window)
    outputs: dict[Path, Any] = {} if cluster else {output: rows}
    n_rows = write_data_set(rows, output) if cluster else len(rows)
    if source.audit:
        outputs[source.audit] = history.audit
    count = partial(_counts, outcome=window["outcome"])
    each = history._timelines().gather(count) if cluster else [count(history._timeline)]
    at_risk, n_events = map(sum, zip(*each, strict=True))
    n_subjects = at_risk if window["at_risk_only"] else history.n_subjects
    totals = {"n_rows": n_rows, "n_subjects": n_subjects, "n_events": n_events}
    if as_json:
        outputs[STDOUT] = {**totals, "time_at_risk": history.time_at_risk, "flow": history.flow}
    save(outputs, inputs=inputs)
    if not source.quiet:
        rest = (
            "on a cluster" if cluster else follow_up_text(history._timeline, history.time_at_risk)
        )
        summary = f"{size_text(n_subjects, at_risk, n_events)}, {rest}"
        where = "" if output == STDOUT else f" to {output}"
        click.echo(f"Wrote {counted(n_rows, 'row')}{where}: {summary}", err=True)


def _counts(timeline: Any, outcome: Any) -> tuple[int, int]:
    """Count the subjects who are ever at risk, and the events of the outcome."""
    from agcarry._arrays.windows import outcome_total
    from agcarry._history.subjects import ever_at_risk

    return int(ever_at_risk(timeline).sum()), outcome_total(timeline, outcome)
