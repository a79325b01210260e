"""What became of each input record. One byte a record until the table is asked for."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from typing import Self

import numpy as np
import pandas as pd

from agcarry._errors import DataError, Message, caution, counted, first_few, naming, quoted
from agcarry._output.blocks import Section, Table, filled
from agcarry._stored import Record
from agcarry._typing import Bools, Ints

STATUSES = ("event", "kept", "uncounted", "merged", "duplicate", "unused", "excluded", "invalid")


class Ledger(Record):
    """The records of one input table, each with a status, a reason and perhaps a note.

    ``ids`` holds each record's subject, under the record's row label.
    """

    def __init__(self, table: str, ids: pd.Series, status: str = "kept", reason: str = "") -> None:
        self.table = table
        self.ids = ids.copy()
        self.problems: list[str] = []  # a line of the message for each
        self.remarks: tuple[str, ...] = ()  # about the whole table, shown above its counts
        self._outcomes = [(status, reason)]
        self._outcome = np.zeros(len(ids), dtype=np.uint8)
        self._notes: list[tuple[Ints, str]] = []

    @property
    def open(self) -> Bools:
        """Flag the records that nothing has been said of yet."""
        return self._outcome == 0

    def _still_open(self, where: Bools | Ints) -> Ints:
        rows = np.flatnonzero(where) if where.dtype == bool else np.asarray(where, dtype=np.intp)
        return rows[self._outcome[rows] == 0]

    def mark(self, where: Bools | Ints, status: str, reason: str) -> Ints:
        """Settle those of the records, by mask or position, that are still open; return them."""
        rows = self._still_open(where)
        if len(rows):
            self._outcome[rows] = len(self._outcomes)
            self._outcomes.append((status, reason))
        return rows

    def revise(self, where: Bools | Ints, status: str, reason: str) -> None:
        """Say something else of records that were settled as used."""
        used = np.array([status in STATUSES[:4] for status, _ in self._outcomes])
        rows = np.flatnonzero(where) if where.dtype == bool else where
        if len(rows := rows[used[self._outcome[rows]]]):
            self._outcome[rows] = len(self._outcomes)
            self._outcomes = [*self._outcomes, (status, reason)]

    def adopt(self, other: "Ledger", rows: Ints) -> None:
        """Take over what became of another ledger's records, which stand for these rows or -1.

        A row that stands for several records is an event if any of them is.
        """
        for code in [*range(1, len(other._outcomes)), 0]:
            self.revise(rows[(other._outcome == code) & (rows >= 0)], *other._outcomes[code])

    def exclude(self, where: Bools | Ints, reason: str, remedy: str, *, share: float = 0.2) -> Ints:
        """Exclude records by a rule that nobody asked for; warn if they exceed a ``share``."""
        rows = self.mark(where, "excluded", reason)
        if len(rows) > max(1, share * len(self.ids)):
            caution(
                f"{len(rows):,} of the {len(self.ids):,} records in the {self.table} table were "
                f"excluded ({reason}): ",
                quoted(self.name(np.sort(rows))),
                ". " + remedy,
            )
        return rows

    def reject(self, where: Bools | Ints, reason: str, remedy: str, *, examples: str = "") -> None:
        """Mark records as invalid, and keep the message for :func:`settle`."""
        rows = self.mark(where, "invalid", reason)
        if len(rows):
            found = f"\n- {self.table}: {reason} in {counted(len(rows), 'row')}: "
            self.problems += [found + quoted(examples or self.name(np.sort(rows))) + ". " + remedy]

    def name(self, rows: Ints) -> str:
        """Name the first few records for a message."""
        head = self.ids.iloc[rows[:6]]
        return first_few(f"id {id_} (row {label})" for label, id_ in head.items())

    def note(self, where: Bools | Ints, text: str) -> None:
        """Add a remark to records, whatever becomes of them."""
        rows = np.flatnonzero(where) if where.dtype == bool else np.asarray(where, dtype=np.intp)
        if len(rows):
            self._notes = [*self._notes, (rows, text)]

    def renamed(self, table: str) -> Self:
        """Return a copy under another table name."""
        other = copy(self)
        other.table = table
        return other

    def without(self, where: Bools, reason: str) -> Self:
        """Return a copy in which those of these records that were used are excluded."""
        other = copy(self)
        other._outcome = self._outcome.copy()
        other.revise(where, "excluded", reason)
        return other

    def select(self, keep: Bools) -> Self:
        """Return a copy with only some of the records."""
        other = copy(self)
        other.ids, other._outcome = self.ids[keep], self._outcome[keep]
        other.remarks = ()
        position = np.cumsum(keep) - 1
        other._notes = [(position[rows[keep[rows]]], text) for rows, text in self._notes]
        return other

    def counts(self) -> list[tuple[str, str, str, int]]:
        """Count the records by status and reason."""
        totals = np.bincount(self._outcome, minlength=len(self._outcomes))
        return [
            (self.table, status, reason, int(total))
            for (status, reason), total in zip(self._outcomes, totals, strict=True)
            if total
        ]

    def frame(self) -> pd.DataFrame:
        """Spell out one line per record."""
        notes, note = [""], np.zeros(len(self.ids), dtype=np.intp)
        for rows, text in self._notes:
            earlier, which = np.unique(note[rows], return_inverse=True)
            note[rows] = len(notes) + which
            notes += [f"{notes[code]}; {text}" if code else text for code in earlier]
        statuses, reasons = zip(*self._outcomes, strict=True)
        return pd.DataFrame(
            {
                "table": pd.Categorical([self.table]).repeat(len(note)),
                "row": self.ids.index.to_flat_index(),
                "id": self.ids.array,
                "status": pd.Categorical(statuses, categories=STATUSES)[self._outcome],
                "reason": pd.Categorical(reasons)[self._outcome],
                "note": pd.Categorical(notes)[note],
            }
        )


def settle(ledgers: Iterable[Ledger], on_invalid: str) -> None:
    """Raise one error for all invalid records, or warn that they were dropped."""
    problems = Message(*(line for ledger in ledgers for line in ledger.problems))
    if not problems:
        return
    if on_invalid == "raise":
        raise DataError(
            "Some records are invalid."
            + problems
            + "\nCorrect them, or "
            + naming("pass {on_invalid='drop'} to leave them out and list them in the audit.")
        )
    caution("Invalid records were dropped; the audit lists them.", problems)


def audit_table(ledgers: Sequence[Ledger]) -> pd.DataFrame:
    """Join the ledgers into the public table."""
    frames = [ledger.frame() for ledger in ledgers if len(ledger.ids)]
    if not frames:
        return Ledger("", pd.Series([], dtype=object)).frame()
    for name in ("table", "reason", "note"):
        levels = list(dict.fromkeys(v for frame in frames for v in frame[name].cat.categories))
        for frame in frames:
            frame[name] = frame[name].cat.set_categories(levels)
    if len({frame["id"].dtype for frame in frames}) > 1:
        # Joining integers with floats would round long ids.
        frames = [frame.astype({"id": object}) for frame in frames]
    return pd.concat(frames, ignore_index=True)


def flow_table(ledgers: Sequence[Ledger]) -> pd.DataFrame:
    """Count records by table, status and reason."""
    totals: dict[tuple[str, str, str], int] = {}
    for ledger in ledgers:
        for table, status, reason, n in ledger.counts():
            totals[table, status, reason] = totals.get((table, status, reason), 0) + n
    tables = [ledger.table for ledger in ledgers]
    order = sorted(totals, key=lambda key: (tables.index(key[0]), STATUSES.index(key[1])))
    lines = [(*key, totals[key]) for key in order]
    return pd.DataFrame(lines, columns=["table", "status", "reason", "records"])


def flow_text(ledgers: Sequence[Ledger]) -> str:
    """Lay the counts out for reading."""
    lines = []
    for table, part in flow_table(ledgers).groupby("table", sort=False):
        lines.append(f"{table}: {counted(int(part['records'].sum()), 'record')} read")
        lines += [f"  {remark}" for one in ledgers if one.table == table for remark in one.remarks]
        width = len(f"{part['records'].max():,}")
        lines += [
            f"  {n:>{width},} {status}{': ' + reason if reason else ''}"
            for _, status, reason, n in part.itertuples(index=False)
        ]
    return "\n".join(lines)


def flow_sections(ledgers: Sequence[Ledger], screen: Callable[[str], str] = str) -> list[Section]:
    """Lay out the flow of records. ``screen`` may hide values that a reason quotes."""
    rows = [
        [table, f"{status}: {screen(reason)}" if reason else status, f"{n:,}"]
        for table, status, reason, n in flow_table(ledgers).itertuples(index=False)
    ]
    remarks = [f"In {one.table}, {remark}" for one in ledgers for remark in one.remarks]
    return filled([Table(["table", "what became of them", "records"], rows, labels=2), remarks])
