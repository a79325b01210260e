"""R's POSIXct, which counts in UTC and is printed in a zone that the file may not name."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._errors import caution
from agcarry._tables.clocks import DAY, SECOND
from agcarry._typing import Ints

NAME_THE_ZONE = 'In R, name the zone with attr(x, "tzone") <- Sys.timezone().'
_HOUR = 3600 * SECOND
_EPOCH, _TICK = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
# Arrow knows no summer time from 2038 on, and Python's dates end with the year 9999.
_LATE, _LAST = np.array(["2037-01-01", "9999-12-30"], "datetime64[us]").view(np.int64)
_SAMPLE = 400


def _offset(tick: int, zone: ZoneInfo) -> int:
    moment = _EPOCH + _TICK * int(np.clip(tick, -60_000_000_000 * SECOND, _LAST))
    return (moment.astimezone(zone).utcoffset() or timedelta()) // _TICK


def _ticks(column: pa.Array) -> Ints:
    return np.asarray(pc.fill_null(column.cast(pa.int64()), 0).to_numpy())


def _like(ticks: Ints, column: pa.Array) -> pa.Array:
    return pa.array(ticks, pa.timestamp("us"), mask=column.is_null().to_numpy(zero_copy_only=False))


def local_times(column: pa.Array, zone: str) -> pa.Array:
    """Return the times that R prints."""
    ticks = _ticks(column)
    local = _ticks(pc.local_timestamp(column.cast(pa.timestamp("us", zone)))).copy()
    if (late := ticks >= _LATE).any():
        distinct, which = np.unique(ticks[late], return_inverse=True)
        offsets = np.array([_offset(tick, ZoneInfo(zone)) for tick in distinct.tolist()])
        local[late] = ticks[late] + offsets[which]
    return _like(local, column)


def as_local_dates(columns: list[pa.Array], names: str) -> list[pa.Array] | None:
    """Make dates of times that all fall at one hour, or at two because of summer time."""
    ticks = np.unique(np.concatenate([_ticks(column.drop_null()) for column in columns]))
    if not len(ticks) or ticks[0] % (_HOUR // 4):
        return None
    # The two hours may lie on either side of midnight in UTC.
    hours = np.unique((ticks - ticks[0] + DAY // 2) % DAY)
    if len(hours) > 2 or np.ptp(hours) not in (0, _HOUR) or (np.diff(ticks) <= _HOUR).any():
        return None
    ahead = _ahead_at_one_hour(ticks[0] % DAY, names) if len(hours) == 1 else _ahead(ticks)
    if ahead is None:
        return None
    return [_like((_ticks(column) + ahead) // DAY * DAY, column) for column in columns]


def _ahead(ticks: Ints) -> int | None:
    """Find a zone whose summer time explains the two hours. Return what takes them to its noon."""
    some, found = ticks[:: len(ticks) // _SAMPLE + 1].tolist(), []
    some += [int(ticks[np.argmax(ticks % DAY != ticks[0] % DAY)])]
    for zone in map(ZoneInfo, available_timezones()):
        hour = (some[0] + (offset := _offset(some[0], zone))) % DAY
        if all((tick + _offset(tick, zone)) % DAY == hour for tick in reversed(some)):
            # Midnight is the likeliest hour, and then those of the morning.
            found.append((hour > 0, abs(hour - 9 * _HOUR), offset + DAY // 2 - hour))
    return min(found)[2] if found else None


def _ahead_at_one_hour(hour: int, names: str) -> int:
    """Midnight in Asia and Oceania is daytime in Europe and America, of the day before."""
    next_day = hour >= 15 * _HOUR
    if 10 * _HOUR <= hour < 21 * _HOUR and hour % _HOUR == 0:
        taken, other = "midnight of the next day, east of Europe", "daytime of the same day"
        caution(
            f"The times in {names} name no time zone, and all fall at {hour // _HOUR}:00 UTC. That "
            f"was taken as {taken if next_day else other}, but may be "
            f"{other if next_day else taken}. {NAME_THE_ZONE}"
        )
    return int(next_day * DAY + DAY // 2 - hour)
