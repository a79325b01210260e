"""Open the files that the options name, find their columns and call a builder."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from agcarry._cli.guess import with_guesses
from agcarry._cli.input_options import InputOptions
from agcarry._cli.spelling import listed
from agcarry._errors import DataError, caution, quoted
from agcarry._files.progress import shows_progress
from agcarry._history.history import History
from agcarry._history.layouts import OF_EPISODES, names_in
from agcarry._history.mistaken import GUESSED, is_status_name
from agcarry._tables.columns import match_column, no_such_column
from agcarry._tables.filters import Filter
from agcarry._tables.load import Dialect, Loaded, load_table
from agcarry._tables.missing_values import missing_codes, warn_of_idle_codes
from agcarry._tables.values import to_frame

_SERIAL = 25_569  # 1 January 1970 in a spreadsheet. Dates in other numeric forms are larger.
_FILTERS = ("where", "out_of_risk")
_OWN_COLUMNS = {
    "intervals": ("start", "stop", "origin", "exit"),
    "events": ("time", "origin"),
    "gaps": ("gap", "order", "exit"),
}


class _File:
    """A table whose columns are matched to the options whatever their case and spacing."""

    def __init__(self, path: Path, dialect: Dialect, loaded: Loaded | None = None) -> None:
        self.path, self.decimal = path, dialect.decimal
        self.coded = {"at_risk", "n_prior"}  # the columns that keep their codes under --labels
        self.loaded = loaded or load_table(path, dialect)
        self.kind, self.names = self.loaded.kind, self.loaded.table.column_names
        self.emptied = self.loaded.emptied
        if dialect.sheet is not None:
            Dialect(sheet=dialect.sheet).refuse_idle([self.kind])
        if not len(self.loaded.table) and not self.names:
            raise DataError(f"{path} is empty.")

    def has(self, name: str) -> bool:
        return match_column(name, self.names) is not None

    def find(self, name: str, option: str) -> str:
        if not self.has(name):
            raise DataError(no_such_column(name, self.names, option, str(self.path)))
        found = str(match_column(name, self.names))
        if option not in ("type", "where", "out_of_risk"):
            self.coded.add(found)
        return found

    def find_all(self, names: str, option: str) -> list[str]:
        """Find one column, whose name may hold a comma, or a list of them."""
        return [self.find(name, option) for name in ([names] if self.has(names) else listed(names))]

    def filters(self, texts: Sequence[str], option: str) -> list[Filter]:
        return [
            replace(rule, columns=tuple(self.find(name, option) for name in rule.columns))
            for rule in map(Filter.parse, texts)
        ]

    def columns(self, wanted: Mapping[str, str | None]) -> dict[str, Any]:
        """Turn options into the keyword arguments of a builder."""
        return {f"{role}_col": name and self.find(name, role) for role, name in wanted.items()}

    def warn_if_unnamed(self, source: InputOptions, role: str) -> None:
        if getattr(source, role) is None and self.has(role):
            caution(f"Column {role!r} of {self.path} needs --{role} {role} to count.")

    def frame(self, *as_written: str | None) -> pd.DataFrame:
        """Return the table with its rows numbered from 1. Call it once: it frees the text."""
        verbatim = list(filter(None, as_written))
        frame = to_frame(self.path, self.loaded, self.decimal, verbatim, coded=self.coded)
        del self.loaded
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


@shows_progress("Reading")
def build(source: InputOptions, opener: Callable[[Path, Dialect], _File] = _File) -> History:
    kind = source.kind_by_options()
    if kind is not None:
        source.check(kind)
    missing = missing_codes(listed(*source.missing_values) or None)
    dialect = Dialect(source.sep, source.decimal, source.encoding, None, source.labels, missing)
    options = {"on_invalid": source.on_invalid, "dayfirst": source.dayfirst}
    opened: list[_File] = []

    def open_file(path: Path, sheet: str | None = None) -> _File:
        opened.append(opener(path, replace(dialect, sheet=sheet)))
        return opened[-1]

    extra = open_file(source.covariates) if source.covariates else None
    counting = options | {"same_time": source.same_time or "merge"}
    if kind == "folder":
        history = _from_folder(source, counting)
    else:
        data = open_file(source.data, source.sheet)
        paths = source.subjects or (source.data,) * bool(source.subjects_sheet)
        subjects = [open_file(path, source.subjects_sheet) for path in dict.fromkeys(paths)]
        dialect.refuse_idle({file.kind for file in opened})
        warn_of_idle_codes(missing, set().union(*(file.emptied for file in opened)))
        history = _from_file(source, data, subjects, counting)
    _check_clock(history)
    history = history.with_unit(source.unit) if source.unit else history
    return history if extra is None else _with_covariates(history, source, extra, options)


def _check_clock(history: History) -> None:
    timeline = history._timeline
    entry, exit = timeline.subjects.entry, timeline.subjects.exit
    if timeline.unit is None and entry.min() >= _SERIAL:
        caution(
            "Times run from ",
            quoted(f"{entry.min():.15g} to {exit.max():.15g}"),
            ", like dates that a spreadsheet saved as numbers, or that were written as 202003 or "
            "in seconds. They are used as given, on one clock for everybody. If they are dates, "
            "format them as dates; if they count days, --origin can name each subject's first.",
        )


def _from_folder(source: InputOptions, options: dict[str, Any]) -> History:
    from agcarry._ehr.read import read_ehr

    return read_ehr(
        source.data,
        format=source.format,
        classes=listed(*source.classes) or None,
        index_classes=listed(*source.index_classes) or None,
        keep=listed(*source.keep) or None,
        events=source.events or "encounters",
        codes=listed(*source.codes) or None,
        primary=bool(source.primary),
        **_plan(source),
        **options,
    )


def _plan(source: InputOptions) -> dict[str, Any]:
    return {
        "start": source.first_day,
        "end": source.last_day,
        "horizon": source.horizon,
        "recovery": source.recovery or 0,
        "refractory": source.refractory or 0,
    }


def _from_file(
    source: InputOptions, data: _File, subjects: list[_File], options: dict[str, Any]
) -> History:
    """Pass on what every layout takes, and stop if the data contradict a guess at the layout."""
    kind, named, guessed = with_guesses(source, data.names)
    source.check(kind)
    options = options | _plan(source) | _codes(source, "event", "death")
    options["partial_dates"] = source.partial_dates
    options |= {name: data.filters(getattr(source, name), name) for name in _FILTERS}
    flags = named.event and data.find_all(named.event, "event")
    options["event_col"] = flags[0] if flags and len(flags) == 1 else flags
    token = GUESSED.set(guessed)
    try:
        if kind == "episodes":
            history = _from_episodes(named, data, subjects, options)
        else:
            history = _from_rows(named, kind, data, options)
    finally:
        GUESSED.reset(token)
    if (
        kind == "intervals"
        and guessed
        and named.event
        and not (data.has("start") and data.has("stop") and data.has("event"))
    ):
        history._ledgers[0].remarks += (f"read as {guessed} --event {named.event}",)
    return history


def _codes(source: InputOptions, *roles: str) -> dict[str, Any]:
    return {f"{role}_values": listed(getattr(source, f"{role}_values")) or None for role in roles}


def _filtered_columns(options: dict[str, Any]) -> list[str]:
    return [name for key in _FILTERS for rule in options[key] for name in rule.columns]


def _from_rows(source: InputOptions, kind: str, data: _File, options: dict[str, Any]) -> History:
    wanted = {"id": source.id or "id", "type": source.type, "death": source.death}
    wanted["entry"] = source.entry or ("entry" if kind == "events" and data.has("entry") else None)
    wanted |= {role: getattr(source, role) for role in _OWN_COLUMNS[kind]}
    if kind == "intervals" and not source.type and data.has("event_type") and data.has("at_risk"):
        wanted["type"] = "event_type"  # as agcarry expand writes it
    columns = data.columns(wanted)
    frame = data.frame(columns["id_col"], columns["type_col"])
    if kind == "gaps":
        return History.from_gaps(frame, **columns, **options)
    if kind == "events":
        data.warn_if_unnamed(source, "death")
        return History.from_events(frame, **columns, **options)
    # from_intervals finds these two by their exact names, and would take AT_RISK for a covariate.
    standard = {match_column(name, frame.columns): name for name in ("at_risk", "n_prior")}
    taken = [*columns.values(), options["event_col"], *_filtered_columns(options)]
    frame = frame.rename(columns={k: v for k, v in standard.items() if k not in taken})
    return History.from_intervals(frame, **columns, **options)


def _from_episodes(
    source: InputOptions, data: _File, subjects: list[_File], options: dict[str, Any]
) -> History:
    people = subjects[0] if subjects else data
    id_col = data.find(source.id or "id", "id")
    wanted = {role: getattr(source, role) for role in ("onset", "resolved", "length", "type")}
    own: dict[str, Any] = {
        f"{role}_col": data.find_all(names, role) for role, names in wanted.items() if names
    }
    follow_up = _follow_up_columns(source, people, subjects)
    if not source.given({"length", "resolved_values"}):
        data.warn_if_unnamed(source, "resolved")
    if not source.death_values:
        people.warn_if_unnamed(source, "death")
    filtered = _filtered_columns(options)
    unread = []
    if subjects:  # the other columns would be converted only to be dropped
        used = {id_col, *filtered, *(name for names in own.values() for name in names)}
        used.update(names_in(options["event_col"]))
        unread = [name for name in data.names if name not in used and not is_status_name(name)]
        data.loaded = replace(data.loaded, table=data.loaded.table.drop_columns(unread))
    history = History.from_episodes(
        data.frame(id_col, *own.get("type_col", ()), *filtered),
        _subject_tables(source, subjects, id_col) or None,
        id_col=id_col,
        **_codes(source, "resolved", "entry", "exit"),
        **(own | follow_up | options),
    )
    dropped = (*history._timeline.dropped, *((name, OF_EPISODES) for name in unread))
    return History._from_timeline(replace(history._timeline, dropped=dropped), history._ledgers)


def _follow_up_columns(
    source: InputOptions, people: _File, subjects: list[_File]
) -> dict[str, Any]:
    wanted = {
        role: getattr(source, role)
        or (role if people.has(role) and not getattr(source, f"{role}_values") else None)
        for role in ("entry", "exit")
    }
    if wanted["exit"] is None and not source.given(
        {"horizon", "first_day", "last_day", "exit_values"}
    ):
        raise DataError(
            f"{people.path} does not say how long each subject was followed. Name the columns "
            "with --entry and --exit (in a file of their own: --subjects FILE), or give "
            "--horizon DAYS, or --from DATE and --to DATE. Its columns are "
            f"{', '.join(map(repr, people.names[:30]))}."
        )
    # Only the last of some yearly files may have the deaths.
    dying = next((file for file in subjects if source.death and file.has(source.death)), people)
    return people.columns(wanted | {"origin": source.origin}) | dying.columns(
        {"death": source.death}
    )


def _subject_tables(
    source: InputOptions, files: list[_File], id_col: str
) -> dict[str, pd.DataFrame]:
    """Read the files, and spell each column as the first file that has it does."""
    tables: dict[str, pd.DataFrame] = {}
    for file in files:
        for role in ("entry", "exit", "death", "origin"):
            file.coded.add(match_column(getattr(source, role) or role, file.names))
        frame = _by_id(file, file.find(source.subjects_id or id_col, "subjects_id"), id_col)
        known = list(dict.fromkeys(name for table in tables.values() for name in table.columns))
        alike = {name: match_column(name, known) for name in frame.columns}
        spelled = {name: to for name, to in alike.items() if to and to not in frame.columns}
        tables[str(file.path)] = frame.rename(columns=spelled)
    return tables


def _by_id(file: _File, own: str, id_col: str) -> pd.DataFrame:
    """Return a table with its id column, ``own``, named as in DATA."""
    if own != id_col and id_col in file.names:
        raise DataError(f"{file.path} has both {own!r} and {id_col!r}. Rename the second.")
    return file.frame(own).rename(columns={own: id_col})


def _with_covariates(
    history: History, source: InputOptions, file: _File, options: dict[str, Any]
) -> History:
    id_col = history._timeline.id_name
    named = source.covariates_time
    time_col = None if named == "none" else "time"  # which may be absent, as in Python
    if file.has(named or "time") or named not in (None, "none"):
        time_col = file.find(named or "time", "covariates_time")
    own = file.find(id_col if file.has(id_col) or not file.has("id") else "id", "id")
    frame = _by_id(file, own, id_col)
    return history.with_covariates(
        frame, id_col=id_col, time_col=time_col, partial_dates=source.partial_dates, **options
    )
