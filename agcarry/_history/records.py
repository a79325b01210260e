"""Valid records, merged into episodes and laid over follow-up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agcarry._history import inputs
from agcarry._history.assemble import Periods, assemble, with_companions
from agcarry._history.audit import Ledger
from agcarry._history.labels import renumber
from agcarry._history.merging import find_companions, merge_records
from agcarry._history.ordering import firsts, sort_order
from agcarry._history.plan import Plan
from agcarry._history.timeline import Episodes, Subjects, Timeline
from agcarry._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class SortedRecords:
    """Records by subject and onset, with their positions in the input table."""

    row: Ints
    subject: Ints
    onset: Floats
    resolved: Floats
    type: Ints
    idle: Bools | None = None  # it takes time out of risk, but is no event

    @classmethod
    def of(
        cls,
        rows: Ints,
        subject: Ints,
        onset: Floats,
        resolved: Floats,
        kind: Ints,
        idle: Bools | None = None,
    ) -> "SortedRecords":
        """Take some rows of a table's columns. ``rows`` is sorted, and may repeat."""
        if len(rows) != len(onset) or not firsts(rows).all():
            subject, onset, resolved, kind = subject[rows], onset[rows], resolved[rows], kind[rows]
        # Of records that begin together the longest leads, whatever the order of the rows.
        last = [idle[rows]] if idle is not None and idle[rows].any() else []
        order = sort_order(subject, onset, *last, -resolved, kind)
        columns: list[Any] = [rows, subject, onset, resolved, kind, *last]
        return cls(*(column[order] for column in columns))


def lay_out(
    ledger: Ledger,
    records: SortedRecords,
    levels: list[str],
    subjects: Subjects,
    periods: Periods,
    *,
    tolerance: float,
    plan: Plan,
    same_time: str,
) -> Timeline:
    """Build the Timeline, and audit the records that are no event. ``levels`` names the types."""
    heads, resolved, returned = merge_records(
        records.subject,
        records.onset,
        records.resolved,
        records.resolved + plan.recovery,
        refractory=plan.refractory,
        tolerance=tolerance,
    )
    beside, episode = find_companions(records.onset, heads, tolerance)
    if records.idle is not None:
        owner, onset = records.subject[heads], records.onset[heads]
        entry = subjects.entry[owner]
        # A stay at entry is the one that brought the subject in, so it opens a window.
        at_entry = (onset <= entry + tolerance) & (resolved >= entry - tolerance)
        apart = records.idle[heads] & ~at_entry
        periods = periods.without(subjects, owner[apart], onset[apart], returned[apart], tolerance)
        ledger.mark(records.row[heads[apart]], "kept", "out of risk")
        lends = ~records.idle[beside] & ~apart[episode]
        beside, episode = beside[lends], renumber(~apart)[episode[lends]]
        heads, resolved, returned = heads[~apart], resolved[~apart], returned[~apart]
    counted = np.ones(len(heads), dtype=bool)
    episodes = Episodes(
        records.subject[heads],
        records.onset[heads],
        resolved,
        returned,
        records.type[heads],
        counted,
    )
    dated = subjects.origin is not None and inputs.is_dated(subjects.origin)
    unit = "days" if dated else None
    timeline = assemble(subjects, periods, episodes, types=(), unit=unit, tolerance=tolerance)
    timeline = with_companions(timeline, levels, episode, records.type[beside], same_time)

    own, of = heads, np.arange(len(heads))
    if same_time == "count":
        own, of = np.append(own, beside), np.append(of, episode)
    _audit_merged(ledger, records, own, beside, tolerance)
    _audit_uncounted(ledger, timeline, records.row[own], of)
    return replace(timeline, id_name=ledger.ids.name)


def _audit_merged(
    ledger: Ledger, records: SortedRecords, own: Ints, beside: Ints, tolerance: float
) -> None:
    if len(own) == len(records.row):
        return
    merged = np.ones(len(records.row), dtype=bool)
    merged[own] = False
    if (np.bincount(records.row) > 1).any():  # a row may hold several events
        merged &= ~np.isin(records.row, records.row[own])
    later = np.flatnonzero(merged)
    copy = (
        (records.onset[later] - records.onset[later - 1] <= tolerance)
        & (np.abs(records.resolved[later] - records.resolved[later - 1]) <= tolerance)
        & (records.type[later] == records.type[later - 1])
    )
    ledger.mark(records.row[later[copy]], "duplicate", "the same times as another record")
    ledger.mark(records.row[beside[merged[beside]]], "merged", "begins with another record")
    ledger.mark(records.row[later], "merged", "begins during an earlier episode")


def _audit_uncounted(ledger: Ledger, timeline: Timeline, rows: Ints, episode: Ints) -> None:
    episodes = timeline.episodes
    outside = ~episodes.counted[episode]
    rows, episode = rows[outside], episode[outside]
    early = episodes.onset[episode] <= timeline.subjects.entry[episodes.subject[episode]]
    ledger.mark(rows[early], "uncounted", "begins at or before entry; opens a window")
    ledger.mark(rows, "uncounted", "begins between observation periods; opens a window")
