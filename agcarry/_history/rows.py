"""The route that intervals, events and gaps share, before and after each layout's own reader.

A reader makes a Timeline of the rows as they stand. Filters, time out of risk, recovery and the
limits of follow-up are then applied to that, by the steps that records of episodes go through.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, first_few, naming, option, quoted
from agcarry._history import inputs
from agcarry._history.audit import Ledger
from agcarry._history.cautions import warn_of_distant_dates
from agcarry._history.checks import checked
from agcarry._history.labels import factorize_ids
from agcarry._history.plan import Plan
from agcarry._history.reading import Reading, Times
from agcarry._history.revision import Placed, revised
from agcarry._history.set_aside import set_aside, without_totals
from agcarry._history.status import Status
from agcarry._history.timeline import Timeline
from agcarry._pooling import anywhere
from agcarry._tables.filters import Filter
from agcarry._typing import Bools

# It takes the table, the status, the reading, the plan and the columns by their options.
Reader = Callable[[pd.DataFrame, Status, Reading, Plan, dict[str, Any]], "Read"]


@dataclass(frozen=True)
class Read:
    """What a layout's reader makes of its rows."""

    timeline: Timeline
    ledger: Ledger
    placed: Callable[[], Placed]  # it is worked out only if an option needs it
    bounds: dict[str, Times]  # each subject's time in the columns entry_col and exit_col, if named


def read_rows(
    layout: str,
    reader: Reader,
    frame: pd.DataFrame,
    columns: dict[str, Any],
    status: Status,
    reading: Reading,
    plan: Plan,
    where: Sequence[Filter],
) -> tuple[Timeline, list[Ledger]]:
    """Build the Timeline of one of the three layouts."""
    id_col = columns["id_col"]
    frame, aside = without_totals(frame, id_col, layout)
    of_events: list[tuple[Bools, str]] = []
    if where:
        inputs.require_columns(frame, f"the {layout}", id_col=id_col)
        status.require_columns(frame, f"the {layout}")
        frame, filtered, of_events = _filtered(layout, frame, id_col, status, reading, where)
        aside += filtered
    read = reader(frame, status, reading, plan, columns)
    timeline, ledger = read.timeline, read.ledger
    if of_events or status.out_of_risk or read.bounds or plan != Plan():
        own_origin = columns.get("origin_col") is not None
        timeline = revised(
            timeline, ledger, read.placed(), plan, read.bounds, of_events, own_origin
        )
    warn_of_distant_dates(timeline)
    return checked(timeline, layout), [ledger, *aside]


def _filtered(
    layout: str,
    frame: pd.DataFrame,
    id_col: str,
    status: Status,
    reading: Reading,
    rules: Sequence[Filter],
) -> tuple[pd.DataFrame, list[Ledger], list[tuple[Bools, str]]]:
    """Take out the rows that a filter rejects, or else flag the events that it does.

    A filter that treats all the rows with no event alike is about the events, since to leave out
    only the time that ends in one, or only the rest, would ruin every rate.
    """
    with warnings.catch_warnings(action="ignore"):  # the reader gives them
        scratch = Ledger(layout, frame[id_col])
        marks = status.read(scratch, frame, None, counts=reading.counting or None)
    quiet = scratch.open & ~marks.begins_episode
    of_rows, of_events = [], []
    for rule in rules:
        keeps = rule.keeps(frame)
        mixed = [anywhere(f"quiet rows {kept}", (keeps[quiet] == kept).any()) for kept in (1, 0)]
        if all(mixed):
            of_rows.append((~keeps, "excluded", f"not {rule}"))
        else:
            of_events.append((~keeps, f"not {rule}"))
    gone = np.any([np.zeros(len(frame), dtype=bool), *(flags for flags, _, _ in of_rows)], axis=0)
    if layout != "intervals":
        _refuse_parts(layout, frame[id_col], gone)
    frame, aside = set_aside(frame, id_col, layout, of_rows)
    return frame, aside, [(flags[~gone], reason) for flags, reason in of_events]


def _refuse_parts(layout: str, ids: pd.Series, gone: Bools) -> None:
    subject, names = factorize_ids(ids)
    if len(split := np.intersect1d(subject[gone & (subject >= 0)], subject[~gone])):
        raise DataError(
            option("where")
            + " keeps only some rows of id "
            + quoted(first_few(names[split]))
            + f", but each of the {layout} begins where the row before it ends. To take the time "
            + naming("of some rows out of risk, name those with {out_of_risk}. To choose events, ")
            + "filter on a column that is empty where there is none."
        )
