"""Cumulative intensity and survival curves for given covariates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agcarry._arrays.calendar import Calendar, date_text
from agcarry._arrays.expansion import Expansion
from agcarry._arrays.pieces import Cuts, Pieces, split
from agcarry._arrays.readers import RowReader
from agcarry._arrays.row_errors import RowErrors
from agcarry._core.block import Block
from agcarry._core.covariates import first_column
from agcarry._core.frailty.base import Frailty, NoFrailty
from agcarry._core.linked_rows import Point
from agcarry._core.problem import RiskRows
from agcarry._errors import bad_option, naming
from agcarry._fits.fit import Fit
from agcarry._history.labels import match_ids
from agcarry._history.ordering import firsts, latest
from agcarry._history.timeline import Timeline
from agcarry._inference.baseline_tables import natural_times, spans
from agcarry._inference.cells import Layout, cell_of, posterior
from agcarry._inference.lines import assumptions, steady
from agcarry._inference.support import refuse_fixed, support_end
from agcarry._tables.columns import as_frame, require_column
from agcarry._tables.durations import as_days
from agcarry._tables.times import parse_times
from agcarry._typing import Floats, Ints

_BATCH = 1 << 18  # entries of a curve worked out at once
_PIECES = 64  # about as many as the calendar and drift cut a line into


class _Seen(NamedTuple):
    """Cells that tell of the lines' frailties, in the order of the lines."""

    line: Ints
    cell: Ints
    sums: Floats  # n and r as columns, and then those of any types that the outcome leaves out


@dataclass(frozen=True)
class Curves:
    """The lines of the user's table, each followed from its ``start`` to its times."""

    fit: Fit
    frame: pd.DataFrame
    times: Floats
    start: Floats
    stop: Floats  # times by lines
    origin: Floats | None  # each line's date of time 0, where the calendar needs it
    family: tuple[Frailty, Floats]
    level: float  # by which every intensity is multiplied
    seen: _Seen | None  # of fitted subjects; others have had no event before their start
    stated: list[str]

    def cumulative_hazard(self) -> pd.DataFrame:
        return self._table(survival=False)

    def survival(self) -> pd.DataFrame:
        return self._table(survival=True)

    @np.errstate(over="ignore", invalid="ignore")  # after a fit that ran off, which has said so
    def _table(self, *, survival: bool) -> pd.DataFrame:
        values, ends = np.empty(self.stop.shape), support_end(self.fit.estimate)
        for some, rows in self._rows():
            found = self._along(some, rows, survival)
            found[self.stop[:, some] > ends[rows.strata()[firsts(rows.subject)]]] = np.nan
            values[:, some] = np.exp(found) if survival else found
        table = pd.DataFrame(values, pd.Index(self.times, name="time"), self.frame.index)
        table.attrs["assumptions"] = self.stated
        return table

    def _rows(self) -> Iterator[tuple[slice, RiskRows]]:
        """Follow some lines at a time, from the clock's start, through every term's changes."""
        reader, labels = self.fit.readers[0], self.fit.labels
        known = [term for term in reader.terms if term.known_in_advance]
        edges = 0 if labels.design.edges is None else len(labels.design.edges)
        step = max(1, _BATCH // (len(self.times) + edges + _PIECES * bool(known)))
        for first in range(0, len(self.frame), step):
            frame, some = self.frame.iloc[first : first + step], slice(first, first + step)
            start = np.full(len(frame), min(labels.first_time, 0.0))
            stop = np.maximum(self.stop[:, some].max(axis=0, initial=0), self.start[some]) + 1
            if not (known and isinstance(reader, RowReader)):
                covariates, stratum = reader.profiles(frame)
                rows = replace(spans(stratum, start, stop), subject=np.arange(len(frame)))
                yield some, covariates.on(rows)
                continue
            origin = None if self.origin is None else self.origin[some]
            own = (reader.expansion or Expansion()).terms
            expansion = Expansion(tuple(term for term in own if term.known_in_advance))
            lines = steady(frame, start, stop, origin, labels.tolerance)
            yield some, reader.rows(lines, expansion)[0]

    def _along(self, some: slice, rows: RiskRows, survival: bool) -> Floats:
        """Return the mean cumulative intensity, or the log chance of no event: times by lines."""
        estimate, (frailty, theta), start = self.fit.estimate, self.family, self.start[some]
        pieces = split(Pieces.of(rows), [Cuts(start[rows.subject], np.zeros(1))], 0.0)
        rows, ahead = pieces.cut_from(rows), pieces.periods[0] > 0
        expected, cell = self.level * estimate.expected(rows), cell_of(rows)
        seen = _Seen(rows.subject, cell, np.c_[0 * expected, expected * ~ahead])
        if self.seen is not None:
            seen, cell = _after(self.seen, some, rows.subject, cell, ahead)
        cells = Layout.of(len(start), np.r_[seen.line, rows.subject], np.r_[seen.cell, cell])
        place, known = cells.place(rows.subject, cell), cells.place(seen.line, seen.cell)
        n, r, *others = (cells.total(known, column) for column in seen.sums.T)
        given = partial(posterior, frailty, theta, cells, n, others=others or None)
        expected = np.where(ahead, expected, 0.0)
        to_come = cells.total(place, expected)

        # Each time lies in some row, and so in some cell. It has part of each behind it.
        stop = np.maximum(self.stop[:, some], start)
        line = np.broadcast_to(np.arange(len(start)), stop.shape).ravel()
        usable = np.flatnonzero(ahead)
        row = usable[latest(rows.subject[usable], rows.start[usable], line, stop.ravel())]
        part = self.level * estimate.expected(replace(rows.take(row), stop=stop.ravel()))
        in_cell = Layout(0 * n.astype(np.intp), np.bincount(place, minlength=cells.size))
        part, own = part + in_cell.before(expected)[row], place[row]
        if not survival:
            mean = given(r).mean()
            return (cells.before(mean * to_come)[own] + mean[own] * part).reshape(stop.shape)
        quiet = replace(given(r + to_come), r=r)
        earlier = cells.before(quiet.log_no_event(to_come))[own]
        return (earlier + quiet.take(own).log_no_event(part)).reshape(stop.shape)


def _after(seen: _Seen, some: slice, line: Ints, cell: Ints, ahead: Any) -> tuple[_Seen, Ints]:
    """Choose some lines' histories, and put their curves' cells no earlier than those end."""
    mine = slice(*np.searchsorted(seen.line, [some.start, some.stop]))
    seen = _Seen(seen.line[mine] - some.start, seen.cell[mine], seen.sums[mine])
    last, first = seen.cell[np.roll(firsts(seen.line), -1)], cell[ahead][firsts(line[ahead])]
    return seen, np.maximum(cell + np.maximum(last - first, 0)[line], last[line])


def curves(
    fit: Fit,
    data: Any,
    times: Any,
    conditional_after: Any,
    id_col: str | None,
    frailty: float | None,
    origin: Any,
) -> Curves:
    estimate, labels, frame = fit.estimate, fit.labels, _lines(data)
    refuse_fixed(estimate)
    known = [term for term in fit.readers[0].terms if term.known_in_advance]
    own = {name for term in known for name in term.names}
    if data is None and ({*labels.design.variables} - own or len(labels.strata) > 1):
        raise ValueError(
            "Give X, a table or dict with the formula's variables and the strata (for gap times, "
            "gap_number). For the curve at covariates 0, use baseline_table."
        )
    for name in (name for term in known for name in term.reads):
        require_column(frame, name, "X")
    asked = natural_times(estimate, labels) if times is None else _numbers(times, "times")
    start = np.full(len(frame), min(labels.first_time, 0.0))
    stop = np.broadcast_to(asked[:, None], (len(asked), len(frame)))
    if conditional_after is not None:
        start = _starts(conditional_after, start)
        stop = start + asked[:, None]

    family, level, seen = (estimate.frailty, estimate.theta), 1.0, None
    if frailty is not None:
        if id_col is not None:
            raise ValueError(naming("Give {id_col} or {frailty}, not both."))
        if not isinstance(frailty, Real) or isinstance(frailty, bool) or not 0 < frailty < np.inf:
            raise bad_option("frailty", "be a positive number, such as 1", frailty)
        family, level = (NoFrailty(), np.zeros(0)), float(frailty)
    elif id_col is not None:
        seen = _known(fit, frame, id_col)
    days, dated = _origins(fit, frame, id_col, origin)
    stated = assumptions(
        estimate, known, "The covariates stay as given, and the subject stays at risk.", dated
    )
    return Curves(fit, frame, asked, start, stop, days, family, level, seen, stated)


def _lines(data: Any) -> pd.DataFrame:
    if data is None:
        return pd.DataFrame(index=[0])
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, dict):
        return pd.DataFrame(data, index=None if any(map(np.ndim, data.values())) else [0])
    return as_frame(data, what="X")


def _numbers(values: Any, name: str) -> Floats:
    given = np.atleast_1d(np.asarray(as_days(values, name)))
    if given.ndim > 1 or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise bad_option(name, "be finite numbers on the fit's clock", values)
    return given.astype(float)


def _starts(conditional_after: Any, origin: Floats) -> Floats:
    start = _numbers(conditional_after, "conditional_after")
    if len(start) not in (1, len(origin)) or (start < origin).any():
        raise ValueError(
            "conditional_after must be one time, or one for each line of X, and none before the "
            "clock starts."
        )
    return np.broadcast_to(start, origin.shape)


def _cells(block: Block, point: Point, width: int) -> tuple[Ints, Ints, Floats]:
    """Each cell has ``width`` slots."""
    rows = block.rows
    first, sums = firsts(rows.subject), np.c_[block.n_events, first_column(block.totals_at(point))]
    cells = Layout(cell_of(rows)[first] // width, block.n_slots // width)
    return rows.subject[first][cells.owners], cells.numbers, sums.reshape(-1, 2 * width)


def _known(fit: Fit, frame: pd.DataFrame, id_col: str) -> _Seen:
    """Return the fitted history of each line's subject."""
    require_column(frame, id_col, "id_col")
    estimate, ids = fit.estimate, fit.labels.ids
    parts = estimate.likelihood.blocks.gather(_cells, estimate.here.point, 1 + fit.model.causes)
    subject, cell, sums = map(np.concatenate, zip(*parts, strict=True))
    first = np.flatnonzero(firsts(subject))
    where = match_ids(
        frame[id_col], pd.Index(subject[first]) if ids is None else ids[subject[first]]
    )
    remedy = naming("For a new subject leave {id_col} out, or use predict_event_probability.")
    RowErrors(frame[id_col].take).refuse(where < 0, None, "The id is not in the fit", remedy)
    cells = Layout(first[where], np.diff(first, append=len(subject))[where])
    mine = cells.numbers
    return _Seen(cells.owners, cell[mine], sums[mine])


def _own_origins(timeline: Timeline) -> pd.Series:
    return pd.Series(timeline.entry_days(), timeline.subjects.ids)


def _origins(
    fit: Fit, frame: pd.DataFrame, id_col: str | None, origin: Any
) -> tuple[Floats | None, str]:
    """Return each line's date of time 0, and what was assumed of it."""
    if (calendar := fit.term(Calendar)) is None:
        if origin is not None:
            raise ValueError(naming("{origin} needs a fit with {calendar=True}. Leave it out."))
        return None, ""
    if origin is not None:
        dates = parse_times(pd.Series(np.atleast_1d(origin), name="origin"))
        if dates.dtype.kind != "M" or dates.hasnans or len(dates) not in (1, len(frame)):
            raise bad_option("origin", "be one date, or one for each line of X", origin)
        days = (dates.to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
        return np.broadcast_to(days, len(frame)), ""
    if id_col is not None and fit.cohort is not None:
        own = pd.concat(fit.cohort.timelines.gather(_own_origins))
        return own.to_numpy()[match_ids(frame[id_col], own.index)], ""
    usual = f"Time 0 falls on {date_text(calendar.usual_origin)}, the mean in the fitted data."
    return np.full(len(frame), calendar.usual_origin), usual
