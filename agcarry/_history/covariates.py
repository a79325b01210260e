"""Dated measurements to covariates that hold until the next measurement."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, caution, counted, first_few, quoted, spelled
from agcarry._history import inputs
from agcarry._history.assemble import split_segments, take_rows
from agcarry._history.audit import Ledger, settle
from agcarry._history.labels import match_ids
from agcarry._history.ordering import firsts, latest, sort_order
from agcarry._history.reading import Reading
from agcarry._history.timeline import Timeline
from agcarry._typing import Floats, Ints

_TIME_NAME = r"(?i)date|time|when|(^|[\W_])(days?|t|dt|visit|week|month|start|at)($|[\W_])"


def add_covariates(
    timeline: Timeline,
    frame: pd.DataFrame,
    *,
    id_col: str,
    time_col: str | None,
    initial: Mapping[str, Any],
    reading: Reading,
) -> tuple[Timeline, Ledger]:
    """Split the segments where a value changes. The options are those of ``with_covariates``."""
    used = inputs.require_columns(frame, "the measurements", id_col=id_col)
    if time_col == "time" and "time" not in frame.columns:
        _check_untimed(frame, id_col)
        time_col = None
    if time_col is not None:
        used += inputs.require_columns(frame, "the measurements", time_col=time_col)
    values = inputs.other_columns(frame, used)
    _check_columns(values, timeline, initial)
    ledger = Ledger("measurements", frame[id_col], "unused", "no value, or replaced before entry")
    times = None if time_col is None else frame[time_col]
    rows, subject, time = _valid_measurements(ledger, timeline, times, reading)
    tolerance = timeline.tolerance
    later = firsts(subject)
    later[1:] |= np.diff(time) > tolerance
    moment = np.cumsum(later, dtype=np.intp)
    for _, column in values.items():
        _reject_conflicts(ledger, column, rows, moment)
    settle([ledger], reading.on_invalid)
    keep = ledger.open[rows]
    rows, subject, time = rows[keep], subject[keep], time[keep]

    segments, source = split_segments(timeline.segments, subject, time, tolerance)
    covariates = take_rows(timeline.covariates, source)
    for name, column in values.items():
        given = np.flatnonzero(column.notna().to_numpy()[rows])
        found = latest(subject[given], time[given], segments.subject, segments.start + tolerance)
        row = np.append(rows[given], -1)[found]
        ledger.mark(row[row >= 0], "kept", "")
        before = covariates[name] if name in covariates.columns else initial.get(name)
        covariates[name] = _carry(column, row, before)
    repeated = ~firsts(moment[keep]) | np.roll(~firsts(moment[keep]), -1)
    ledger.mark(rows[repeated], "duplicate", "adds nothing to another at the same time")
    return replace(timeline, segments=segments, covariates=covariates), ledger


def _check_untimed(frame: pd.DataFrame, id_col: str) -> None:
    """A value that was measured later would explain the events before it, if it held from entry."""
    timed = [
        name
        for name, column in frame.items()
        if column.dtype.kind == "M" or re.search(_TIME_NAME, str(name))
        if not re.search("(?i)birth", str(name))
    ]
    if timed or frame[id_col].dropna().duplicated().any():
        sign = f"a column {timed[0]!r}" if timed else "several rows for some subjects"
        raise DataError(
            f"The measurements have no column 'time', but {sign}. Say when they were measured with "
            + spelled(
                "time_col, or give time_col=None", "--covariates-time COLUMN, or give it as none"
            )
            + f" if they hold from entry. The columns are {first_few(map(repr, frame), 20)}."
        )


def _check_columns(values: pd.DataFrame, timeline: Timeline, initial: Mapping[str, Any]) -> None:
    if not len(values.columns):
        raise DataError("The measurements have no column besides the id and the time.")
    new = [name for name in values.columns if name not in timeline.covariates.columns]
    if unknown := [name for name in initial if name not in new]:
        raise ValueError(
            f"initial names {first_few(map(repr, unknown))}, but can name only the covariates "
            f"that the measurements add: {first_few(map(repr, new), limit=20) or 'none'}."
        )


def _valid_measurements(
    ledger: Ledger, timeline: Timeline, column: pd.Series | None, reading: Reading
) -> tuple[Ints, Ints, Floats]:
    """Return the rows, subjects and times of the measurements that can apply, sorted."""
    subjects = timeline.subjects
    subject = match_ids(ledger.ids, subjects.ids)
    inputs.reject_blank_ids(ledger, subject)
    if column is not None:
        # A date long before entry is a fair way to say "from the start", so stand-ins are let be.
        given = reading.clock({"": (ledger, column)})[""]
        inputs.reject_missing_times(ledger, given, column.name)
    strangers = ledger.mark(subject < 0, "excluded", "the subject is not in the history")
    if len(strangers) == len(subject) > 0:
        raise DataError(
            f"No id in the measurements is in the history: they have {ledger.name(strangers)}, "
            f"and it has {first_few(subjects.ids)}. Spell ids alike in both."
        )
    if len(strangers):
        caution(
            f"Left out {counted(len(strangers), 'measurement')} of subjects who are not in the "
            "history: ",
            quoted(ledger.name(strangers)),
            ".",
        )
    if column is None:
        rows = np.flatnonzero(ledger.open)
        rows = rows[np.argsort(subject[rows], kind="stable")]
        return rows, subject[rows], subjects.entry[subject[rows]]
    origin = subjects.origin
    dated = origin is not None and inputs.is_dated(origin)
    if inputs.is_dated(given) and not dated:
        raise DataError(
            f"Column {column.name!r} holds dates, but the history was built from numbers. "
            "Give the measurements' times as numbers on the same clock."
        )
    time = inputs.since(given, origin if dated == inputs.is_dated(given) else None, subject)
    late = time >= subjects.exit[subject] - timeline.tolerance
    unused = ledger.mark(late, "unused", "at or after the end of follow-up")
    if len(unused) > 1 and not ledger.open.any():
        caution(
            f"Every time in {column.name!r} lies at or after the end of follow-up, so no "
            "measurement is used. Give the times on the clock of the history."
        )
    rows = np.flatnonzero(ledger.open)
    rows = rows[sort_order(subject[rows], time[rows])]
    return rows, subject[rows], time[rows]


def _reject_conflicts(ledger: Ledger, column: pd.Series, rows: Ints, moment: Ints) -> None:
    shared = np.bincount(moment)[moment] > 1
    rows, moment = rows[shared], moment[shared]
    codes = pd.factorize(column.take(rows))[0]
    rows, moment, codes = rows[codes >= 0], moment[codes >= 0], codes[codes >= 0]
    differ = moment[firsts(codes) & ~firsts(moment)]
    ledger.reject(
        rows[np.isin(moment, differ)],
        f"{column.name!r} has different values at one time for one subject",
        "Keep one value for each time.",
    )


def _carry(column: pd.Series, row: Ints, before: Any) -> pd.Series:
    """Give each segment the value in ``row``, or ``before`` where that is -1."""
    unmeasured = row < 0
    if before is None or not unmeasured.any():
        if column.dtype == bool and unmeasured.any():
            column = column.astype("boolean")
        return pd.Series(column.array.take(row, allow_fill=True)).infer_objects()
    if isinstance(before, pd.Series):
        position = np.arange(len(row))
    else:
        before, position = pd.Series([before]), np.zeros(len(row), dtype=np.intp)
    pool = _joined(before, column)
    return pool.take(np.where(unmeasured, position, len(before) + row)).reset_index(drop=True)


def _joined(first: pd.Series, second: pd.Series) -> pd.Series:
    """Put two columns end to end, keeping their categories and numbers what they were."""
    parts = [first, second]
    ordered = [p.cat.categories for p in parts if isinstance(p.dtype, pd.CategoricalDtype)]
    if ordered:
        levels = [level for part in ordered for level in part]
        levels += [level for part in parts for level in part.dropna().unique()]
        dtype = pd.CategoricalDtype(list(dict.fromkeys(levels)))
        return pd.concat([part.astype(dtype) for part in parts], ignore_index=True)
    if first.dtype == second.dtype:
        return pd.concat(parts, ignore_index=True)
    if all(part.dtype.kind in "biuf" for part in parts):
        return pd.Series(np.concatenate([p.to_numpy(dtype=float, na_value=np.nan) for p in parts]))
    return pd.concat([part.astype(object) for part in parts], ignore_index=True).infer_objects()
