"""A log with a row for each admission, discharge or death, brought to a row for each episode."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, first_few, naming, option, quoted
from agcarry._history import inputs
from agcarry._history.audit import Ledger, settle
from agcarry._history.codes import named_rows, remark_on_rest
from agcarry._history.labels import factorize_ids, match_ids
from agcarry._history.layouts import EpisodeColumns, names_in
from agcarry._history.ordering import firsts, lasts, run_starts, sort_order
from agcarry._history.plan import as_numbers
from agcarry._history.reading import Reading
from agcarry._history.status import Status
from agcarry._tables.text import is_blank
from agcarry._typing import Bools, Floats, Ints

_OF_SUBJECTS = ("entry", "exit", "death")


@dataclass(frozen=True)
class Codes:
    """The column that says what each row records, and its values for each role."""

    event_col: Any
    event_values: Any
    resolved_values: Any
    entry_values: Any
    exit_values: Any
    death_values: Any

    def roles(self, columns: EpisodeColumns) -> dict[str, Any]:
        """Give the values of each role that rows play, beside that of an onset."""
        given = {role: getattr(self, f"{role}_values") for role in ("resolved", *_OF_SUBJECTS)}
        if columns.death_col not in (None, self.event_col):  # then they are that column's codes
            given["death"] = None
        return {role: values for role, values in given.items() if values is not None}

    def check(self, columns: EpisodeColumns) -> None:
        named = [role for role in self.roles(columns) if role != "death"]
        if self.event_col is None:
            if named or self.event_values is not None:
                first = f"{(named or ['event'])[0]}_values"
                raise ValueError(option(first) + naming(" needs {event_col}, which holds them."))
            return
        if len(names_in(columns.onset_col)) > 1:
            raise ValueError(naming("With {event_col}, {onset_col} must name one column of times."))
        if named and self.event_values is None:
            raise ValueError(option(f"{named[0]}_values") + naming(" needs {event_values} too."))
        for role in named:
            other = "length_col" if role == "resolved" and columns.length_col else f"{role}_col"
            if getattr(columns, other) not in (None, role):
                raise ValueError(
                    option(f"{role}_values") + " and " + option(other) + " say the same. Give one."
                )


@dataclass(frozen=True)
class Log:
    """What the rows of a log say."""

    episodes: pd.DataFrame  # the rows that begin one, with any end in a column of its own
    columns: EpisodeColumns
    times: dict[str, pd.Series]  # of entry, exit and death, by id
    aside: Ledger  # the other rows

    def describing(self, people: pd.DataFrame) -> pd.DataFrame:
        """Give each line of the subjects the times that the log has for it."""
        ids, added = people[self.columns.id_col], {}
        for role, times in self.times.items():
            found = match_ids(ids, times.index) if len(times) else np.full(len(ids), -1)
            added[getattr(self.columns, f"{role}_col")] = times.array.take(found, allow_fill=True)
        return people.assign(**added)


def read_log(frame: pd.DataFrame, columns: EpisodeColumns, codes: Codes, reading: Reading) -> Log:
    inputs.require_columns(frame, "the episodes", event_col=codes.event_col)
    ledger, time = Ledger("episodes", frame[columns.id_col]), frame[names_in(columns.onset_col)[0]]
    column, roles = frame[codes.event_col], codes.roles(columns)
    rows = {role: named_rows(column, values, f"{role}_values") for role, values in roles.items()}
    if codes.event_values is None:
        status = Status(codes.event_col, None, None, roles.get("death"))
        given = ~(is_blank(column) & is_blank(time))  # the others list a subject with no episode
        begins = np.zeros(len(frame), dtype=bool)
        begins[given] = status.read(Ledger("", ledger.ids[given]), frame[given], None).counts > 0
        ledger.reject(given & is_blank(column), f"{column.name!r} is missing", "Fill in 1 or 0.")
    else:
        begins = named_rows(column, codes.event_values, "event_values")
    ends = rows.pop("resolved", None)
    if ends is not None and (both := begins & ends).any():
        raise ValueError(
            naming("{event_values} and {resolved_values} both match ")
            + quoted(first_few(map(repr, column[both].unique())))
            + ". Give each its own codes."
        )
    names = {f"{role}_col": f"{time.name} of {role}" for role in rows}
    if ends is not None:
        names["resolved_col"] = f"{time.name} of the end"
        partner = _paired(ledger, time, begins, ends, reading)
        frame = frame.assign(**{names["resolved_col"]: time.array.take(partner, allow_fill=True)})
        ledger.mark(ends, "merged", "ends an episode")
    times = {role: _by_subject(ledger, time, own, role) for role, own in rows.items()}
    settle([ledger], reading.on_invalid)
    kept = begins & ledger.open
    others = ledger.open & ~kept & ~is_blank(column)
    ledger.mark(~kept, "kept", "no episode on this line")
    aside = ledger.select(~kept)
    if codes.event_values is not None:
        remark_on_rest(aside, column, others, "no event")
    return Log(frame[kept], replace(columns, **names), times, aside)


def _by_subject(ledger: Ledger, time: pd.Series, rows: Bools, role: str) -> pd.Series:
    ledger.reject(rows & is_blank(time), f"{time.name!r} is missing", "Fill in the time.")
    at = np.flatnonzero(rows & ledger.open)
    subject, ids = factorize_ids(ledger.ids.iloc[at])
    ledger.reject(at[subject < 0], f"{ledger.ids.name!r} is missing", "Fill in the id.")
    at, subject = at[subject >= 0], subject[subject >= 0]
    first = at[np.unique(subject, return_index=True)[1]]
    cells = pd.factorize(time.iloc[np.append(at, first[subject])])[0]
    if (differ := cells[: len(at)] != cells[len(at) :]).any():
        raise DataError(
            option(f"{role}_values")
            + " matches rows at different times for "
            + quoted(ledger.name(at[differ]))
            + f". Keep one {role} for each subject."
        )
    ledger.mark(at, "kept", f"gives the subject's {role}")
    return time.iloc[first].set_axis(ids)


def _paired(ledger: Ledger, time: pd.Series, begins: Bools, ends: Bools, reading: Reading) -> Ints:
    """Give each row that begins an episode the row that ends it, or -1.

    A subject's k-th end belongs to their k-th beginning, which also joins stays that overlap.
    """
    rows = np.flatnonzero(begins | ends)
    own = Ledger("", ledger.ids.iloc[rows])
    times = reading.clock({"onset_col": (own, time.iloc[rows])})["onset_col"]
    subject = factorize_ids(own.ids)[0]
    ledger.reject(rows[subject < 0], f"{ledger.ids.name!r} is missing", "Fill in the id.")
    ledger.reject(rows[~np.isfinite(times)], f"{time.name!r} is no time", "Fill in the time.")
    valid, partner = ledger.open[rows], np.full(len(time), -1)
    if not valid.any():
        return partner
    rows, subject = rows[valid], subject[valid]
    times = as_numbers(times[valid])
    order = sort_order(subject, times, ends[rows])
    rows, subject, times = rows[order], subject[order], times[order]
    step, first = np.where(ends[rows], -1, 1), run_starts(firsts(subject))
    running = (total := np.cumsum(step)) - (total - step)[first]
    # At most the subject's last row may be left without an end.
    odd = (running < 0) | (lasts(subject) & (running > (step > 0)))
    # Two beginnings at one time that are both left open are copies, which would shift the pairs.
    new = firsts(subject) | (times != np.roll(times, 1))
    twice = np.bincount(moment := np.cumsum(new), step > 0)[moment] > 1
    odd |= twice & np.roll(new, -1) & (running > 1)
    even = ~np.isin(subject, subject[odd])
    opening = even & (step > 0) & ~lasts(subject)
    partner[rows[opening]] = rows[even & (step < 0)]
    lone = list(_one_at_a_time(partner, rows[~even], subject[~even], times[~even], ends))
    unmatched = np.array(lone, dtype=np.intp)
    remedy = "Add the missing row, and check that the codes of both kinds are all named."
    ledger.reject(unmatched[ends[unmatched]], "an end with no beginning before it", remedy)
    ledger.reject(unmatched, "a beginning with no end before the next", remedy)
    return partner


def _one_at_a_time(
    partner: Ints, rows: Ints, subject: Ints, times: Floats, ends: Bools
) -> Iterator[int]:
    """Pair the sorted rows of subjects with more of one kind, and yield those that are left over.

    Rows of one kind at one time are taken for copies.
    """
    waiting: list[int] = []
    owner = -1
    lines = zip(subject.tolist(), times.tolist(), rows.tolist(), strict=True)
    for (own, _), group in groupby(lines, key=lambda line: line[:2]):
        waiting, owner = (waiting if own == owner else []), own
        here = [row for _, _, row in group]
        opened, closed = ([row for row in here if ends[row] == kind] for kind in (False, True))
        if closed and not (waiting or opened):
            yield from closed
        if closed and waiting:
            partner[waiting], waiting = closed.pop(), []
        if opened:
            yield from waiting
            waiting = opened
            if closed:
                partner[opened], waiting = closed[0], []
