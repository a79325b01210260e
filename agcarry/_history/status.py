"""Columns that say how a row ends: in an event, in death or in neither."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, bad_option, caution, naming, quoted
from agcarry._history import inputs
from agcarry._history.audit import Ledger
from agcarry._history.codes import named_rows, read_deaths, remark_on_rest
from agcarry._history.mistaken import check_censoring
from agcarry._history.ordering import lasts
from agcarry._history.read_back import is_expanded, split_labels
from agcarry._history.timeline import TYPE_SEPARATOR
from agcarry._pooling import anywhere, everywhere
from agcarry._tables.columns import simplified
from agcarry._tables.events import parse_counts, parse_events
from agcarry._tables.filters import Filter, matched_by_any
from agcarry._tables.text import is_blank
from agcarry._typing import Bools, Ints

_NAME_EVENTS = naming(
    "Say which values are events with {event_values=}, and which are deaths with {death_values=}."
)
_OR_COUNTS = naming(" If they count the events on a row, give {same_time='count'}.")


@dataclass(frozen=True)
class Marks:
    """What each row of a table says of events."""

    counts: Ints  # of the events at its end
    death: Bools
    kind: Ints  # a position in levels, or -1
    levels: list[str]
    labelled: bool  # a level may name several types, as in "cough | rash"
    out: Bools  # its time is out of risk
    opening: Bools  # it is out of risk, and an event begins with it

    @property
    def begins_episode(self) -> Bools:
        return (self.counts > 0) | self.opening

    def listed(self, among: Bools) -> tuple[Ints, Ints, list[str]]:
        """Give each event of some rows its row and its type. Also returns the types' names."""
        rows = np.flatnonzero(among & self.begins_episode)
        if several := bool(self.counts[rows].max(initial=0) > 1):
            rows = np.repeat(rows, np.maximum(self.counts[rows], 1))
        if not self.labelled:
            return rows, self.kind[rows], self.levels
        return split_labels(rows, self.kind[rows], self.levels, counted=several)


@dataclass(frozen=True)
class Status:
    """The columns, and the values in them that the user named."""

    event_col: Any  # one column, one for each type, or None if the stays are the events
    death_col: str | None = None
    event_values: Any = None
    death_values: Any = None
    out_of_risk: Sequence[Filter] = ()

    @property
    def event_cols(self) -> list[Any]:
        listed = isinstance(self.event_col, list | tuple | pd.Index)
        return list(self.event_col) if listed else [self.event_col] * (self.event_col is not None)

    def require_columns(self, frame: pd.DataFrame, table: str) -> list[str]:
        if not (self.event_cols or self.out_of_risk):
            raise bad_option("event_col", "be the name of one column, or several", self.event_col)
        for name in self.event_cols:
            inputs.require_columns(frame, table, event_col=name)
        return [*self.event_cols, *inputs.require_columns(frame, table, death_col=self.death_col)]

    def read(
        self,
        ledger: Ledger,
        frame: pd.DataFrame,
        type_col: str | None,
        *,
        counts: bool | None = False,
    ) -> Marks:
        """With ``counts``, a row may hold a number of events; with None, only if it is expanded."""
        expanded, names = is_expanded(frame), self.event_cols
        counts = expanded if counts is None else counts
        out = matched_by_any(self.out_of_risk, frame, "out_of_risk")
        if len(names) > 1:
            events, death, kind, levels = self._by_type(ledger, frame, type_col, counts)
        elif names:
            events, death = replace(self, event_col=names[0])._events(ledger, frame, counts)
        else:
            events, death = out.astype(np.intp), self._deaths(ledger, frame)
        opening = out & (events > 0)
        if self.out_of_risk and anywhere("events at risk", (events[~out] > 0).any()):
            remedy = (
                "Flag each event on the row that ends in it, or each on the stay that it begins."
            )
            ledger.reject(opening, "an event at the end of a row that is out of risk", remedy)
        if len(names) < 2:
            kind, levels = inputs.read_types(ledger, frame, type_col, events > 0)
        labelled = expanded or len(names) > 1
        return Marks(np.where(out, 0, events), death, kind, levels, labelled, out, opening)

    def _deaths(self, ledger: Ledger, frame: pd.DataFrame) -> Bools:
        if self.death_col is not None:
            return read_deaths(ledger, frame[self.death_col], self.death_values)
        if self.death_values is not None:
            raise ValueError(
                naming("{death_values} needs {death_col}, the column that holds them.")
            )
        return np.zeros(len(frame), dtype=bool)

    def _by_type(
        self, ledger: Ledger, frame: pd.DataFrame, type_col: str | None, counts: bool
    ) -> tuple[Ints, Bools, Ints, list[str]]:
        """Read a column of flags for each type."""
        if type_col is not None:
            raise ValueError(
                naming("Several columns in {event_col} are the types. Drop {type_col}.")
            )
        names = sorted(set(self.event_cols), key=str)
        each = [
            Status(name, None, self.event_values)._events(ledger, frame, counts) for name in names
        ]
        table = np.column_stack([events for events, _ in each])
        some = table.any(axis=1)
        mixes, which = np.unique(table[some], axis=0, return_inverse=True)
        labels = [TYPE_SEPARATOR.join(np.repeat(list(map(str, names)), mix)) for mix in mixes]
        levels, kind = list(dict.fromkeys([*map(str, names), *labels])), np.full(len(frame), -1)
        kind[some] = pd.Index(levels).get_indexer(labels)[which.ravel()]
        events = np.asarray(table.sum(axis=1) if counts else some, dtype=np.intp)
        return events, self._deaths(ledger, frame), kind, levels

    def _events(self, ledger: Ledger, frame: pd.DataFrame, counts: bool) -> tuple[Ints, Bools]:
        """Return each row's number of events in one column, and whether it ends in death."""
        column = frame[self.event_col]
        death = coded = np.zeros(len(frame), dtype=bool)
        if self.death_col not in (None, self.event_col):
            death = read_deaths(ledger, frame[self.death_col], self.death_values)
        elif self.death_values is not None:
            death = coded = named_rows(column, self.death_values, "death_values")
        elif self.death_col is not None:
            raise DataError(f"Column {self.event_col!r} holds events and deaths. " + _NAME_EVENTS)
        blank = is_blank(column)
        if self.event_values is None:
            events = np.zeros(len(frame), dtype=np.intp)
            given = ~(blank | coded)
            rest = column if given.all() else column[given]
            remedy = _NAME_EVENTS if counts else _NAME_EVENTS + _OR_COUNTS
            events[given] = (parse_counts if counts else parse_events)(rest, remedy)
        else:
            events = named_rows(column, self.event_values, "event_values").astype(np.intp)
            remark_on_rest(ledger, column, ~(blank | coded) & (events == 0), "no event")
        alone = everywhere("no code for no event", (blank | coded | (events > 0)).all())
        if blank.any():
            self._reject_blanks(ledger, blank, alone=alone)
        return events, death

    def check_meaning(self, counts: Ints, rows: Ints, subject: Ints) -> None:
        """Look for censoring flags, and counts that are codes. ``rows`` are sorted by time."""
        if len(self.event_cols) != 1:
            return
        last = rows[ends := lasts(subject)]
        if self.event_values is None:
            remedy = naming(
                "If 0 marks an event, give {event_values=0}; if 1 does, {event_values=1}."
            )
            check_censoring(self.event_cols[0], counts[rows] > 0, ends, remedy)
        several = np.count_nonzero(counts > 1)
        enough = 1 if simplified(self.event_col) == "status" else 3
        if several >= enough and (counts.all() or np.count_nonzero(counts[last] > 1) == several):
            found = "is never 0" if counts.all() else "is above 1 only on subjects' last rows"
            caution(
                f"Column {self.event_col!r} {found}, like a status code, but it is read as a "
                "number of events. ",
                _NAME_EVENTS,
            )

    def _reject_blanks(self, ledger: Ledger, blank: Bools, *, alone: bool) -> None:
        """``alone`` says that the column has no other way to say "no event"."""
        reason = f"{self.event_col!r} is missing"
        if not alone:
            ledger.reject(blank, reason, "Fill in whether there was an event.")
        elif self.event_values is None:
            # Dropping these rows would leave only the time that ends in an event.
            raise DataError(
                f"{reason} wherever there is no event: "
                + quoted(ledger.name(np.flatnonzero(blank)))
                + naming(". Fill in 0, or name the events with {event_values=}, so that ")
                + "an empty cell means none."
            )
