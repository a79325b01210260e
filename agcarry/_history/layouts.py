"""The shapes in which episodes and subjects come, brought to one table of each."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, caution, counted, first_few, naming, option, quoted, spelled
from agcarry._history import inputs
from agcarry._history.audit import Ledger
from agcarry._history.labels import factorize_ids
from agcarry._history.set_aside import without_totals
from agcarry._pooling import united
from agcarry._tables.columns import as_frame
from agcarry._tables.text import as_text, is_blank
from agcarry._typing import Bools, Ints

Names = str | Sequence[str]
_CHANGING = spelled("History.with_covariates", "--covariates")
OF_EPISODES = (
    "it belongs to the episodes, and covariates come from the subjects. Move it there, or give it "
    "as a covariate that changes, with " + _CHANGING + "."
)


@dataclass(frozen=True)
class EpisodeColumns:
    """The arguments of ``History.from_episodes`` that name columns."""

    id_col: str
    onset_col: Any  # this and the next three may each be a list
    resolved_col: Any = None
    length_col: Any = None
    type_col: Any = None
    entry_col: str | None = None
    exit_col: str | None = None
    death_col: str | None = None
    origin_col: str | None = None

    def _named(self, part: slice) -> dict[str, list[Any]]:
        given = {field.name: getattr(self, field.name) for field in fields(self)[part]}
        return {role: names_in(names) for role, names in given.items() if names is not None}

    def of_episodes(self) -> dict[str, list[Any]]:
        return self._named(slice(1, 5))

    def episode_names(self) -> list[str]:
        return list(dict.fromkeys(n for names in self.of_episodes().values() for n in names))

    def subject_names(self) -> list[str]:
        return list(
            dict.fromkeys(n for names in self._named(slice(5, None)).values() for n in names)
        )


def names_in(names: Any) -> list[Any]:
    """Return one column's name, or several, as a list."""
    return list(names) if isinstance(names, list | tuple | pd.Index | np.ndarray) else [names]


def stacked(
    subjects: Any, columns: EpisodeColumns, aside: list[Ledger]
) -> tuple[pd.DataFrame, Ints | None]:
    """Put several tables of subjects end to end. Also returns the table of each line.

    The ledgers of any rows of totals are added to ``aside``.
    """
    several = isinstance(subjects, list | tuple | Mapping)
    what, tables = "Each table of subjects" if several else "The subjects", {}
    subjects = subjects if several else [subjects]
    for name, table in (
        subjects.items() if isinstance(subjects, Mapping) else enumerate(subjects, 1)
    ):
        tables[name], totals = without_totals(
            as_frame(table, what=what), columns.id_col, "subjects"
        )
        aside += totals
    if not tables:
        raise DataError("The list of tables of subjects is empty.")
    if len(tables) == 1:
        return next(iter(tables.values())), None
    needed = [columns.id_col, columns.entry_col, columns.exit_col, columns.origin_col]
    for name, table in tables.items():
        for column in needed:
            if column not in table.columns and any(column in t.columns for t in tables.values()):
                raise DataError(
                    f"Table {name} of the subjects has no column {column!r}, though another has. "
                    "Name the columns alike in all of them."
                )
    # A column with no value has no type, and would turn the others' dates into objects.
    with warnings.catch_warnings():  # NumPy 2.5 deprecates how pandas 2 fills absent dates
        warnings.filterwarnings("ignore", "The 'generic' unit", DeprecationWarning)
        frame = pd.concat([table.dropna(axis=1, how="all") for table in tables.values()])
    frame = frame.reindex(columns=list(dict.fromkeys(n for t in tables.values() for n in t)))
    frame.index = pd.Index([f"{name}:{row}" for name, t in tables.items() for row in t.index])
    return frame, np.repeat(np.arange(len(tables)), [len(table) for table in tables.values()])


def subjects_within(
    lines: pd.DataFrame, columns: EpisodeColumns
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return one line per subject and period, and why any column is not among the covariates."""
    own = columns.subject_names()
    frame = lines.drop(columns=[n for n in columns.episode_names() if n not in own and n in lines])
    codes = pd.factorize(factorize_ids(lines[columns.id_col])[0])[0]
    varying: dict[str, str] = {}
    for name in frame.columns.drop(columns.id_col):
        column = frame[name]
        if name in own and column.dtype.kind == "O":
            column = column.mask(is_blank(column))
        # A value typed on only one of a subject's lines holds for all of them.
        values = column.groupby(codes, sort=False)
        single = values.nunique().to_numpy()[codes] <= 1
        if name not in own and not single.all():
            mine = codes == codes[np.argmin(single)]
            found = first_few(map(repr, column[mine].dropna().drop_duplicates().tolist()), limit=3)
            varying[name] = (
                f"it varies within {counted(len(np.unique(codes[~single])), 'subject')} ("
                + quoted(f"id {lines[columns.id_col][mine].iloc[0]} has {found}")
                + "). Give each subject one value, or give it as a covariate that changes, with "
                + _CHANGING
                + "."
            )
        elif column.isna().any():
            frame[name] = column.where(column.notna() | ~single, values.transform("first"))
    return frame.drop(columns=list(varying)).drop_duplicates([columns.id_col, *own]), varying


def lengthened(
    wide: pd.DataFrame, columns: EpisodeColumns
) -> tuple[pd.DataFrame, EpisodeColumns, dict[str, Bools]]:
    """Give each filled cell of several onset columns a line, under its row's label.

    Also returns the names of the new table's columns, and the lines that each onset column gave.
    """
    named = columns.of_episodes()
    onsets = named["onset_col"]
    if len(set(onsets)) < len(onsets):
        raise ValueError(option("onset_col") + f" names a column twice: {onsets}.")
    for role, names in named.items():
        if len(names) != len(onsets) and (role != "type_col" or len(names) != 1):
            raise ValueError(
                option(role) + " must name one column for each of " + option("onset_col")
                + f", in the same order; got {names} for {onsets}."
            )  # fmt: skip
    shared = {"type_col": named["type_col"] * len(onsets)} if "type_col" in named else {}
    own = [names for names in named.values() if len(names) == len(onsets)]
    filled = np.column_stack(
        [~np.all([is_blank(wide[names[k]]) for names in own], axis=0) for k in range(len(onsets))]
    )
    filled &= ~_codes_for_none(wide[onsets])
    row, which = np.nonzero(filled)
    titles = {role: first_few(names, limit=3) for role, names in named.items()}
    long = {columns.id_col: wide[columns.id_col].take(row).array}
    for role, names in named.items():
        names = names if len(names) == len(onsets) else shared[role]
        long[titles[role]] = _cells(wide, names, row, which)
    origins = {name: which == k for k, name in enumerate(onsets)}
    return pd.DataFrame(long, index=wide.index[row]), replace(columns, **titles), origins


def _cells(wide: pd.DataFrame, names: list[str], row: Ints, which: Ints) -> Any:
    parts = [wide[name].take(row[which == k]) for k, name in enumerate(names)]
    typed = [part for part in parts if part.notna().any()] or parts
    if len({part.dtype.kind.replace("i", "f") for part in typed}) > 1:
        parts = [pd.Series(as_text(part).to_pylist(), dtype=object) for part in parts]
    else:
        parts = [part if part.notna().any() else _missing(typed[0], len(part)) for part in parts]
    joined = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    return joined.array.take(np.argsort(np.argsort(which, kind="stable")))


def _missing(like: pd.Series, n: int) -> pd.Series:
    return like.iloc[:0].reset_index(drop=True).reindex(range(n))


def _codes_for_none(onsets: pd.DataFrame) -> Bools:
    """Flag the unused cells of a table that fills them with 0 or with one negative number."""
    numbers = np.column_stack(
        [
            cells.to_numpy(float, na_value=np.nan)
            if cells.dtype.kind in "iuf"
            else np.full(len(cells), np.nan)
            for _, cells in onsets.items()
        ]
    )
    # A time at or before entry would come first, and once.
    late = (numbers[:, 1:] <= 0) & (np.fmax.accumulate(numbers, axis=1)[:, :-1] >= numbers[:, 1:])
    if len(codes := united("codes for none", np.unique(numbers[:, 1:][late])[:2])) != 1:
        return np.zeros(numbers.shape, dtype=bool)
    coded = numbers == codes[0]
    caution(
        f"{codes[0]:g} stands in {counted(int(coded.sum()), 'cell')} of "
        f"{first_few(onsets.columns)}, also after another time, and was read as no event. Empty "
        "the cells that mean none."
    )
    return np.asarray(coded)


def tidy_types(column: pd.Series) -> pd.Series:
    """Spell types as an export's classes are: in one letter case, and "unknown" if empty."""
    codes, labels = pd.factorize(column.mask(is_blank(column)))
    names = [*map(str, labels), "unknown"]
    spelling = {name.casefold(): name for name in reversed(united("spellings", names))}
    tidy = np.array([spelling[name.casefold()] for name in names], dtype=object)
    return pd.Series(tidy[codes], index=column.index, name=column.name)


def require_episode_columns(episodes: pd.DataFrame, columns: EpisodeColumns) -> None:
    """Check the columns of the episodes, however many each option names."""
    inputs.require_columns(episodes, "the episodes", id_col=columns.id_col)
    if not columns.of_episodes().get("onset_col"):
        raise ValueError(naming("{onset_col} must name a column, or several."))
    if columns.resolved_col is not None and columns.length_col is not None:
        raise ValueError(naming("{resolved_col} and {length_col} say the same. Give one."))
    for role, names in columns.of_episodes().items():
        for name in names:
            inputs.require_columns(episodes, "the episodes", **{role: name})
