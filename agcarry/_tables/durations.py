"""Arguments that are lengths of time: every kind of duration becomes days."""

from contextlib import suppress
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from agcarry._errors import bad_option

_DAY = timedelta(days=1)
_FIXED = ("weeks", "days", "hours", "minutes", "seconds", "milliseconds", "microseconds")
_OF_THE_CALENDAR = ("years", "months", "leapdays", "year", "month", "day", "weekday", "hour")


def as_days(value: Any, name: str) -> Any:
    """Turn the durations in the argument ``name`` into days, and leave all else as it is.

    A list or a tuple keeps its kind, and a pandas Series its index. Call this before any check
    for numbers, since NumPy counts its durations among the integers.

    >>> as_days(np.timedelta64(2, "W"), "delta"), as_days([7, pd.Timedelta(12, "h")], "delta")
    (14.0, [7, 0.5])
    >>> as_days(pd.to_timedelta([100], "D"), "times")
    array([100.])
    """
    if isinstance(value, list | tuple):
        days = [as_days(item, name) for item in value]
        return days if isinstance(value, list) else tuple(days)
    if type(value).__module__.startswith("polars") and hasattr(value, "dtype"):
        return as_days(value.to_numpy(), name) if value.dtype.is_temporal() else value
    if isinstance(value, pa.Array | pa.ChunkedArray) and pa.types.is_duration(value.type):
        return _of_numpy(value.to_numpy(zero_copy_only=False), name)
    if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _of_array(value, name)
    return _of_scalar(value, name)


def is_duration(value: Any) -> bool:
    """Say whether an argument is a duration, or a list or array of them."""
    if isinstance(value, list | tuple):
        return any(map(is_duration, value))
    kinds = timedelta | np.timedelta64 | pd.offsets.BaseOffset | pa.DurationScalar
    in_array = getattr(getattr(value, "dtype", None), "kind", "") == "m"
    return in_array or isinstance(value, kinds) or type(value).__name__ == "relativedelta"


def as_times(value: Any, name: str) -> NDArray[np.float64]:
    """Check an argument that is one time since time 0, or several, and return an array."""
    times = np.atleast_1d(np.asarray(as_days(value, name)))
    # NumPy would turn dates into counts since 1970 without a word.
    if times.dtype.kind != "M":
        with suppress(TypeError, ValueError):
            return times.astype(float)
    raise bad_option(name, "be numbers or durations, counted from time 0", value)


def duration(name: str, value: object) -> float:
    """Check an argument that is one length of time, 0 or more."""
    days = as_days(value, name)
    if isinstance(days, bool) or not isinstance(days, Real) or not 0 <= float(days) < np.inf:
        raise bad_option(name, "be a finite number, 0 or more", value)
    return float(days)


def _of_array(values: Any, name: str) -> Any:
    if values.dtype.kind == "m":
        plain = isinstance(values.dtype, np.dtype)
        days = _of_numpy(np.asarray(values if plain else pa.array(values)), name)
    elif values.dtype == object and values.ndim == 1:
        items = [_of_scalar(item, name) for item in values]
        if all(item is given for item, given in zip(items, values, strict=True)):
            return values
        days = np.array([np.nan if pd.isna(item) else item for item in items], dtype=float)
    else:
        return values
    if isinstance(values, pd.Series):
        return pd.Series(days, index=values.index, name=values.name)
    return days if days.ndim else float(days)


def _of_numpy(values: NDArray[Any], name: str) -> NDArray[np.float64]:
    if np.datetime_data(values.dtype)[0] in ("Y", "M", "generic"):
        raise _no_fixed_length(name, values[()])
    return np.asarray(values / np.timedelta64(1, "D"))


def _of_scalar(value: Any, name: str) -> Any:
    if isinstance(value, np.timedelta64):
        return float(_of_numpy(np.asarray(value), name))
    if isinstance(value, pa.DurationScalar):
        return value.as_py() / _DAY if value.is_valid else np.nan
    if isinstance(value, timedelta):
        return value / _DAY
    if isinstance(value, pd.offsets.BaseOffset):
        return _of_offset(value, name)
    if type(value).__name__ == "relativedelta":
        if any(getattr(value, part) for part in _OF_THE_CALENDAR):
            raise _no_fixed_length(name, value)
        # Its weeks are a view of its days.
        return timedelta(**{part: getattr(value, part, 0) for part in _FIXED[1:]}) / _DAY
    return value


def _of_offset(offset: Any, name: str) -> float:
    if isinstance(offset, pd.offsets.Tick | pd.offsets.Day):
        return float(offset.nanos / 86_400e9)
    if isinstance(offset, pd.offsets.Week) and offset.weekday is None:
        return 7.0 * offset.n
    if type(offset) is pd.DateOffset and set(offset.kwds) <= set(_FIXED):
        return float(offset.n * (timedelta(**offset.kwds or {"days": 1}) / _DAY))
    raise _no_fixed_length(name, offset)


def _no_fixed_length(name: str, value: object) -> ValueError:
    return bad_option(name, "have a fixed length, such as days or weeks, unlike a month", value)
