"""Lengths of time that take the times to be days, where nothing says that they are."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

from agcarry._errors import StatisticalWarning, bad_option, option, warn
from agcarry._history.timeline import Timeline
from agcarry._output.numbers import amount
from agcarry._tables.durations import is_duration

P = ParamSpec("P")
T = TypeVar("T")
_WINDOWS = ("delta", "deltas", "max_time")
_SHORT = 1 / 4  # of the mean follow-up. A default window that is longer suggests another unit.


def in_units(function: Callable[P, T]) -> Callable[P, T]:
    """Warn of a duration, or a default window, that meets a History that may not be in days.

    The History may be an argument or the result. An estimator's own options count as arguments.
    """
    parameters = signature(function)

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        result = function(*args, **kwargs)
        given = parameters.bind(*args, **kwargs).arguments
        own = getattr(given.get("self"), "__dict__", {})
        timelines = (_timeline_of(value) for value in (*given.values(), result))
        if (timeline := next(filter(None, timelines), None)) is None or timeline.unit == "days":
            return result
        for name, value in (own | given).items():
            if name.isidentifier() and "_" not in (name[0], name[-1]) and is_duration(value):
                warn(
                    option(name) + " is a duration, which is counted in days, but the times are "
                    f"{f'in {timeline.unit}' if timeline.unit else 'numbers with no unit'}. Give "
                    "it as a number, in the unit of the times.",
                    StatisticalWarning,
                )
        for name in {*_WINDOWS} & {*parameters.parameters} - {*given}:
            warn_of_default_window(timeline, parameters.parameters[name].default, name)
        return result

    return checked


def with_unit(timeline: Timeline, unit: str) -> Timeline:
    if not isinstance(unit, str) or not unit.strip():
        raise bad_option("unit", "be a name such as 'days' or 'months'", unit)
    if not timeline.from_dates:
        return replace(timeline, unit=unit.strip(), unit_named=True)
    if unit != timeline.unit:
        raise ValueError(
            option("unit", unit) + f" is wrong here: dates are counted in {timeline.unit}."
        )
    return timeline


def _timeline_of(value: Any) -> Timeline | None:
    timeline = getattr(value, "__dict__", {}).get("_timeline")
    return timeline if isinstance(timeline, Timeline) else None


def warn_of_default_window(timeline: Timeline, default: Any, name: str = "delta") -> None:
    """The defaults are meant as days."""
    if default is None or timeline.unit == "days" or timeline.subjects.exit is None:  # on a cluster
        return
    lengths = timeline.subjects.exit - timeline.subjects.entry
    window = max(default) if isinstance(default, tuple) else default
    # A window that never closes has a warning of its own.
    if _SHORT * lengths.mean() < window < lengths.max():
        warn(
            f"No window was chosen, so it is the default of {amount(window)} in the unit of the "
            f"times, where follow-up averages {lengths.mean():.3g}. Give " + option(name) + ".",
            StatisticalWarning,
        )
