"""Find covariates that are made from the ends of rows, and so give the events away.

A row stops early because of its event. A covariate that follows ``stop`` is therefore lower for
the subject with the event than for those at risk beside them, whatever the truth. It stays so when
the row is cut into pieces, which all keep its value.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from agcarry._arrays.builder import Intervals
from agcarry._arrays.design import Design, is_numeric
from agcarry._arrays.from_rows import RowColumns
from agcarry._arrays.terms import CLOCK
from agcarry._core.partitions import Partitions
from agcarry._core.problem import RiskRows
from agcarry._errors import DataError, StatisticalWarning, option, warn
from agcarry._history.ordering import firsts
from agcarry._history.read_back import is_expanded
from agcarry._history.timeline import Segments, Timeline
from agcarry._typing import Floats, Ints

_USE_TT = "For an effect that changes with time, use tt(), as in 'trt + trt:tt(log(t))'."
_SAMPLE = 2000  # rows in which to look for a column that was computed from their ends
_FEWEST = 5  # subjects, or rows, that must show it
_OF_STOP: tuple[Callable[[Floats], Floats], ...] = (np.positive, np.log, np.log1p, np.sqrt)


def refuse_outcomes(table: pd.DataFrame, names: RowColumns, used: Sequence[str]) -> None:
    """Refuse the event as a covariate or stratum."""
    for name in (names.event_col, *["event_type"] * is_expanded(table)):
        if name in used:
            raise DataError(
                f"{name!r} tells how a row ends, so it cannot explain the events. Leave it out. "
                "For the effect of earlier events, use n_prior or carryover."
            )


def check_row_ends(
    parts: Partitions, design: Design, strata: Sequence[str], names: RowColumns
) -> None:
    """Refuse ``stop`` wherever its use could mislead, and warn of its likenesses."""
    found = set().union(*parts.gather(_suspects, design, strata, names))
    if names.stop_col in found:
        raise DataError(
            f"The model uses {names.stop_col!r}, but a row stops early when it has an event, so "
            f"this would find an effect where there is none. {_USE_TT} The time at risk is "
            "allowed for already, and needs no offset."
        )
    _warn_of_likenesses(found - {names.start_col}, repr(names.stop_col))
    if names.start_col in found:
        warn(
            f"{names.start_col!r} is not the time in the study: it moves on only where a row is "
            f"cut, as after an event, so its effect is partly that of earlier events. {_USE_TT}",
            StatisticalWarning,
        )


def check_segment_ends(timelines: Partitions, variables: Sequence[str]) -> None:
    """Warn of a History's covariates that follow the ends of the rows that it was built from."""
    if variables:
        found = set().union(*timelines.gather(_following_segments, variables))
        _warn_of_likenesses(found, "the end of each row")


def _warn_of_likenesses(names: set[str], end: str) -> None:
    for name in sorted(names):
        warn(
            f"{name!r} seems to be computed from {end}. A row stops early when it has an event, so "
            "its coefficients would show an effect where there is none, and the others would be "
            "wrong. Give a " + option("formula") + f" without it. {_USE_TT}",
            StatisticalWarning,
        )


def _following_segments(timeline: Timeline, variables: Sequence[str]) -> set[str]:
    segments, table = timeline.segments, timeline.covariates
    some = np.flatnonzero(segments.at_risk[: 2 * _SAMPLE])[:_SAMPLE]
    return {
        name for name in variables if name in table and _gives_away(table[name], segments, some)
    }


def _suspects(
    part: Intervals, design: Design, strata: Sequence[str], names: RowColumns
) -> set[str]:
    used = np.arange(len(part.table)) if part.order is None else part.order
    ends = {names.start_col, names.stop_col}
    others = [name for name in design.variables if name not in ends]
    found = {name for name in others if _gives_away(part.table[name], part.rows, used[:_SAMPLE])}
    found |= ends & {*design.variables, *strata}
    if not found:
        return found
    # Only a row that passes through another's event time is compared at a time not its own.
    start, stop, tolerance = part.rows.start[used], part.rows.stop[used], part.tolerance
    times = np.unique(stop[part.rows.event[used]])
    low, high = np.searchsorted(times, start + tolerance), np.searchsorted(times, stop - tolerance)
    if not (inside := high > low).any():
        return set()
    lines = part.table.iloc[used[inside]]
    for name, moved in ((names.stop_col, low[inside]), (names.start_col, high[inside] - 1)):
        if name in found and name not in strata and _same(design, part, lines, name, times[moved]):
            found.remove(name)  # as with I(stop > 180) on rows that were cut at 180
    return found


def _same(design: Design, part: Intervals, lines: pd.DataFrame, name: str, times: Floats) -> bool:
    """Say whether the design is unchanged when one end of these rows moves to other times."""
    if design.edges is not None:
        lines = lines.assign(**{CLOCK: design.edges[0]})
    try:
        given, moved = (
            [*design.columns(one, None, part.errors), design.offset(one, None, part.errors)]
            for one in (lines, lines.assign(**{name: times}))
        )
    except DataError:
        return False
    return all(np.array_equal(a, b) for a, b in zip(given, moved, strict=True))  # type: ignore[arg-type]


def _gives_away(column: pd.Series, rows: RiskRows | Segments, some: Ints) -> bool:
    """Look at the rows as they are, and at the runs of rows that hold one value up to an event."""
    if len(some) < _FEWEST or not is_numeric(column):
        return False
    x = column.iloc[some].to_numpy(dtype=float, na_value=np.nan)
    subject, start, stop = rows.subject[some], rows.start[some], rows.stop[some]
    begins = firsts(subject) | (x != np.roll(x, 1)) | np.roll(rows.event[some], 1)
    whole = x[begins], subject[begins], start[begins], stop[np.roll(begins, -1)]
    # The sample may end within its last run.
    return _follows_stop(x, subject, start, stop) or _follows_stop(*(part[:-1] for part in whole))


def _follows_stop(x: Floats, subject: Ints, start: Floats, stop: Floats) -> bool:
    """Say whether a column is, within each subject, linear in a simple function of the stop."""
    step = ~firsts(subject)[1:]
    # Three rows of a subject in which the column moves make one test of a straight line.
    rise = np.diff(x)
    tested = step[1:] & step[:-1] & ((rise[1:] != 0) | (rise[:-1] != 0))
    tested &= (x[2:] != 0) & (x[1:-1] != 0) & (x[:-2] != 0)  # it may be a product with a flag
    if tested.sum() < _FEWEST:
        return False

    def straight(along: Floats) -> bool:
        run = np.diff(along)
        one, other = (rise[1:] * run[:-1])[tested], (rise[:-1] * run[1:])[tested]
        return bool(np.allclose(one, other, rtol=1e-4, atol=0) and np.count_nonzero(one) >= _FEWEST)

    with np.errstate(all="ignore"):
        if straight(start) or straight(np.arange(len(x), dtype=float)):
            return False  # rows of one length, whose ends are known in advance
        return any(straight(f(end)) for f in _OF_STOP for end in (stop, stop - start))
