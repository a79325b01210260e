"""Follow-up that the user defines: a calendar window, or a horizon from the first discharge."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, bad_option, spelled
from agcarry._history import inputs
from agcarry._history.inputs import DAY, Times
from agcarry._history.merging import merge_records
from agcarry._history.ordering import firsts, sort_order
from agcarry._history.untimed import days, lasting
from agcarry._roundoff import time_tolerance
from agcarry._tables.durations import as_days, duration
from agcarry._tables.times import parse_time_columns
from agcarry._typing import Bools, Floats, Ints

START, END = spelled("start", "--from"), spelled("end", "--to")
_INSTANT = 1e-8  # days; above the round-off in a day count, below a millisecond
_LONGEST = 200 * 365


@dataclass(frozen=True)
class Plan:
    """The user's follow-up. As a date, ``stop`` is the first moment outside the window."""

    start: Any = None  # this and the next are both dates, or both floats
    stop: Any = None
    horizon: float | None = None
    recovery: float = 0
    refractory: float = 0
    same_time: str = "merge"

    @property
    def has_window(self) -> bool:
        return self.start is not None or self.stop is not None

    @property
    def in_numbers(self) -> bool:
        return isinstance(self.start, float) or isinstance(self.stop, float)

    def describe(self, periods: bool, unit: str | None = "days", end: str = "discharge") -> str:
        parts = []
        if self.horizon:
            parts.append(f"{self.horizon:g} {unit or 'units of time'} from the first {end}")
        if self.start is not None:
            parts.append(f"from {_shown(self.start, 0)}")
        if self.stop is not None:
            parts.append(f"to {_shown(self.stop, 1)}")
        return ", ".join(parts + ["within observation periods"] * periods)


def _is_midnight(moment: np.datetime64) -> bool:
    return bool(moment == moment.astype("datetime64[D]"))


def _shown(moment: Any, days_back: int) -> str:
    if isinstance(moment, float):
        return f"{moment:g}"
    if _is_midnight(moment):
        return str((moment - days_back * DAY).astype("datetime64[D]"))
    return str(moment.astype("datetime64[s]"))


def make_plan(
    start: Any, end: Any, horizon: Any, recovery: Any, dayfirst: bool | None, refractory: Any = 0
) -> Plan:
    """Check the options. An ``end`` with no time of day includes that day."""
    first, last = _date(START, start, dayfirst), _date(END, end, dayfirst)
    timed = isinstance(end, str) and ":" in end
    if isinstance(last, np.datetime64) and _is_midnight(last) and not timed:
        last = last + DAY
    if first is not None and last is not None and type(first) is not type(last):
        raise ValueError(
            f"Got {start} to {end}, but each of " + START + " and " + END + " must be a date such "
            "as 2020-01-31, or else both numbers."
        )
    if first is not None and last is not None and last <= first:
        raise ValueError(END + " must not be before " + START + f"; got {start} to {end}.")
    if horizon is not None:
        days = as_days(horizon, "horizon")
        if isinstance(days, Real) and not 0 < float(days) <= _LONGEST:
            raise bad_option("horizon", "be a number of days above 0", horizon)
        horizon = duration("horizon", days)
    lengths = duration("recovery", recovery), duration("refractory", refractory)
    return Plan(first, last, horizon, *lengths)


def _date(name: str, value: Any, dayfirst: bool | None) -> Any:
    if value is None:
        return None
    column = pd.Series([str(value)], name=name)
    try:
        date = parse_time_columns([column], dayfirst=dayfirst, errors="coerce")[0].to_numpy()
    except DataError:  # day and month cannot be told apart
        date = np.array([np.nan])
    if not np.isfinite(date[0]):
        raise ValueError(name + f" must be a date such as 2020-01-31, or a number; got {value!r}.")
    return date[0] if inputs.is_dated(date) else float(date[0])


def window(plan: Plan, like: Times) -> tuple[Times, Times]:
    """Return the window's start and stop once for each of these times; missing if it has none."""
    if plan.has_window and plan.in_numbers == inputs.is_dated(like):
        given, own = ("numbers", "dates") if plan.in_numbers else ("dates", "numbers")
        raise DataError(
            START + " and " + END + f" are {given}, but the times are {own}. Each must be "
            + ("a date such as 2020-01-31." if plan.in_numbers else "a number on the times' clock.")
        )  # fmt: skip
    start, stop = (
        inputs.no_times(len(like), like.dtype) if edge is None else np.full(len(like), edge)
        for edge in (plan.start, plan.stop)
    )
    return start, stop


def discharges(
    subject: Ints, onset: Times, resolved: Times, plan: Plan, among: Bools | None = None
) -> tuple[Ints, Times]:
    """Merge records, and return the subject and the end of each episode that has an end.

    ``among`` flags records, of which such an episode must hold one.
    """
    if not len(subject):
        return subject, resolved
    begins, ends = as_numbers(onset), np.nan_to_num(as_numbers(resolved), nan=np.inf, posinf=np.inf)
    order = sort_order(subject, begins)
    subject, begins, ends, resolved = subject[order], begins[order], ends[order], resolved[order]
    tolerance = _INSTANT if inputs.is_dated(onset) else time_tolerance(np.abs(begins).max())
    heads, last, _ = merge_records(
        subject, begins, ends, ends + plan.recovery, refractory=plan.refractory, tolerance=tolerance
    )
    ended = np.isfinite(last)
    if among is not None:
        ended &= np.logical_or.reduceat(among[order], heads)
    return subject[heads][ended], np.fmax.reduceat(resolved, heads)[ended]


def first_discharges(
    n: int,
    subject: Ints,
    onset: Times,
    resolved: Times,
    plan: Plan,
    observed: Callable[[Ints, Times], Bools],
) -> Times:
    """Return when each of ``n`` subjects' first episode ends at a time that is ``observed``."""
    subject, ends = discharges(subject, onset, resolved, plan)
    inside = observed(subject, ends)
    subject, ends = subject[inside], ends[inside]
    entry = inputs.no_times(n, onset.dtype)
    entry[subject[firsts(subject)]] = ends[firsts(subject)]
    return entry


def after_horizon(entry: Times, plan: Plan) -> Times:
    assert plan.horizon is not None
    return entry + (lasting(plan.horizon) if inputs.is_dated(entry) else plan.horizon)


def as_numbers(times: Times) -> Floats:
    return days(times) if inputs.is_dated(times) else times
