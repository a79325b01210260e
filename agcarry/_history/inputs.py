"""Steps that every builder takes with its input tables."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, bad_option
from agcarry._history import stand_ins
from agcarry._history.audit import Ledger
from agcarry._history.labels import code_types
from agcarry._history.ordering import firsts, run_starts
from agcarry._history.reading import Columns, Reading
from agcarry._history.reading import Times as Times
from agcarry._history.reading import no_times as no_times
from agcarry._pooling import nobody_here
from agcarry._tables.columns import no_such_column
from agcarry._tables.durations import duration as duration
from agcarry._tables.events import parse_events
from agcarry._tables.text import is_blank, warn_of_like_spellings
from agcarry._typing import Bools, Floats, Ints

DAY = np.timedelta64(1, "D")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_REQUIRED = ("id_col", "start_col", "stop_col", "time_col", "gap_col")
# What an empty cell means in the columns that may have one.
_IF_EMPTY = {
    "resolved_col": "those episodes last until exit",
    "death_col": "those subjects count as alive",
}
_FILL_IN = "Replace stand-in dates by the true ones."
STILL_FOLLOWED = (
    "Replace stand-in dates by the last day that the data cover; dropping these rows would "
    "leave out those who were followed longest."
)


def require_columns(frame: pd.DataFrame, table: str, **options: str | None) -> list[str]:
    """Check that the named columns exist, and return the names that were given."""
    for argument, name in options.items():
        if not isinstance(name, Hashable) or (name is None and argument in _REQUIRED):
            raise bad_option(argument, "be the name of one column", name)
        if name is not None and name not in frame.columns:
            hint = " It is in the index: call reset_index()." * (name in frame.index.names)
            raise DataError(no_such_column(name, frame.columns, argument, where=table) + hint)
    return [name for name in options.values() if name is not None]


def other_columns(frame: pd.DataFrame, used: Sequence[str]) -> pd.DataFrame:
    """Return the columns that ride along as covariates."""
    others = frame[[name for name in frame.columns if name not in used]]
    # Database drivers return numbers as objects, which a formula would take for categories.
    numbers = [
        name
        for name, column in others.items()
        if column.dtype == object and pd.api.types.infer_dtype(column) in _NUMBERS
    ]
    if numbers:
        others = others.copy(deep=False)
        for name in numbers:
            others[name] = pd.to_numeric(others[name])
    return others


def read_times(columns: Columns, reading: Reading) -> dict[str, Times]:
    """Parse columns that share a clock, by the options that name them, and remove stand-ins."""
    return screen_times(columns, reading.clock(columns))[0]


def screen_times(
    columns: Columns, times: dict[str, Times]
) -> tuple[dict[str, Times], Bools | None]:
    """Reject or empty the stand-ins. Those for a future exit are only flagged, as it may be cut."""
    if not all(map(is_dated, times.values())):
        for role, (ledger, column) in columns.items():
            if role != "death_col":
                stand_ins.warn_of_codes(ledger, times[role], column.name)
        return times, None
    roles = [role for role in times if role != "origin_col"]
    found = stand_ins.find_stand_ins([times[r] for r in roles], births=times.get("origin_col"))
    screened, open_ended = {}, None
    for role, flags in zip([*roles, "origin_col"], found, strict=False):
        (ledger, column), dates = columns[role], times[role]
        if role == "exit_col" and flags.any():
            open_ended = flags & stand_ins.is_future(dates)
            flags = flags & ~open_ended
        if role in _IF_EMPTY:
            dates = stand_ins.blank_stand_ins(ledger, dates, flags, column.name, _IF_EMPTY[role])
        elif flags.any():
            ends = role in ("stop_col", "time_col") and stand_ins.is_future(dates[flags]).all()
            remedy = STILL_FOLLOWED if ends else _FILL_IN
            dates = stand_ins.reject_stand_ins(ledger, dates, flags, column.name, remedy)
        screened[role] = dates
    return screened, open_ended


def is_dated(times: Times) -> bool:
    """Tell dates from numbers."""
    return times.dtype.kind == "M"


def has_clock_times(dates: Times) -> bool:
    """Say whether any date has a time of day."""
    return any(np.any(part > part.astype("datetime64[D]")) for part in (dates[:1000], dates))


def since(times: Times, origin: Times | None, subject: Ints) -> Floats:
    """Put times on the History's clock. Dates are subtracted exactly, before they become days."""
    if origin is None:
        return times
    elapsed = times - origin[subject]
    return np.asarray(elapsed / DAY if is_dated(times) else elapsed)


def reject_missing_times(ledger: Ledger, times: Times, name: str | None) -> None:
    """Reject the records that lack a time they need."""
    ledger.reject(~np.isfinite(times), f"{name!r} is missing or infinite", "Fill in the time.")


def reject_missing_ids(ledger: Ledger, subject: Ints) -> None:
    """Reject the records that belong to nobody."""
    ledger.reject(subject < 0, f"{ledger.ids.name!r} is missing", "Fill in the id.")


def reject_blank_ids(ledger: Ledger, matched: Ints) -> None:
    """Of the records whose id matched nobody, reject those that have no id at all."""
    unknown = np.flatnonzero(matched < 0)
    blank = unknown[is_blank(ledger.ids.iloc[unknown])]
    ledger.reject(blank, f"{ledger.ids.name!r} is missing", "Fill in the id.")


def reject_after_death(
    ledger: Ledger, rows: Ints, subject: Ints, death: Bools, name: str | None
) -> None:
    """Reject sorted rows that follow a death. A flag on all of a subject's rows means the last."""
    died = death[rows]
    if not died.any():
        return
    first = firsts(subject)
    group = np.cumsum(first) - 1
    earlier = np.cumsum(died, dtype=np.intp) - died
    on_all = np.bincount(group, weights=~died) == 0
    ledger.reject(
        rows[(earlier > earlier[first][group]) & ~on_all[group]],
        f"follow-up after a death in {name!r}",
        "Flag death on the subject's last row, or on all of their rows.",
    )


def per_subject(ledger: Ledger, subject: Ints, n: int, times: Times, name: str | None) -> Times:
    """Reduce a time that is repeated on each of a subject's lines; reject disagreement."""
    rows = np.flatnonzero(ledger.open & ~np.isnan(times))
    single = no_times(n, times.dtype)
    single[subject[rows]] = times[rows]
    differs = np.zeros(n + 1, dtype=bool)
    differs[subject[rows[single[subject[rows]] != times[rows]]]] = True
    ledger.reject(
        differs[subject],
        f"{name!r} differs between the lines of one subject",
        "Give each subject one value.",
    )
    return single


def bounds_of(
    ledger: Ledger, subject: Ints, n: int, times: dict[str, Times], names: dict[str, Any]
) -> dict[str, Times]:
    """Give each subject's time in the columns that limit their rows, if they have one."""
    roles = [role for role in ("entry_col", "exit_col") if role in times]
    return {role: per_subject(ledger, subject, n, times[role], names[role]) for role in roles}


def earliest(subject: Ints, n: int, dates: Times, among: Bools | bool = True) -> Times:
    """Return each subject's first date among some records, or NaT."""
    never = np.iinfo(np.int64).max
    ticks, known = np.full(n, never), among & (subject >= 0) & ~np.isnat(dates)
    np.minimum.at(ticks, subject[known], dates[known].view(np.int64))
    return np.where(ticks == never, no_times(n, dates.dtype), ticks.view(dates.dtype))


def read_flags(ledger: Ledger, column: pd.Series) -> Bools:
    """Read yes or no. A record that says neither is rejected."""
    blank = is_blank(column)
    if not blank.any():
        return parse_events(column)
    ledger.reject(blank, f"{column.name!r} is missing", "Fill in 1 or 0.")
    flags = np.zeros(len(column), dtype=bool)
    flags[~blank] = parse_events(column[~blank])
    return flags


def read_types(
    ledger: Ledger, frame: pd.DataFrame, type_col: str | None, needed: Bools
) -> tuple[Ints, list[str]]:
    """Code event types, and reject the records that need one and lack it."""
    if type_col is None:
        return np.full(len(frame), -1), []
    codes, levels = code_types(frame[type_col])
    warn_of_like_spellings(levels, type_col, "types")
    ledger.reject(
        needed & (codes < 0),
        f"{type_col!r} is missing for an event",
        "Fill in a type, such as 'unknown'.",
    )
    return codes, levels


def repeats(frame: pd.DataFrame, rows: Ints, subject: Ints, time: Floats) -> Bools:
    """Flag those of the sorted ``rows`` that are exact copies of an earlier one."""
    first = firsts(subject)
    first[1:] |= time[1:] != time[:-1]
    flags = np.zeros(len(rows), dtype=bool)
    if not first.all():
        tied = ~first
        tied[run_starts(first)[tied]] = True
        flags[tied] = frame.take(rows[tied]).duplicated().to_numpy()
    return flags


def nobody_left(ledger: Ledger) -> DataError:
    """Say why a table gave no follow-up at all."""
    nobody_here()
    found = "; ".join(f"{n:,} {status}: {reason}" for _, status, reason, n in ledger.counts())
    return DataError(f"The {ledger.table} table gives no follow-up ({found or 'it is empty'}).")
