"""The codes that a user names in a column, and columns that say who died."""

from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, caution, first_few, naming, option, quoted
from agcarry._history.audit import Ledger
from agcarry._pooling import anywhere, everywhere, united
from agcarry._tables.events import code_values, listed_values, parse_events
from agcarry._tables.text import is_blank
from agcarry._typing import Bools

_NAME_DEATHS = naming("Say which values are deaths with {death_values=}.")


def read_deaths(ledger: Ledger, column: pd.Series, values: Any = None) -> Bools:
    """Read a flag for death, or the named values. An empty cell means alive."""
    blank = is_blank(column)
    if values is not None:
        died = named_rows(column, values, "death_values")
        remark_on_rest(ledger, column, ~(blank | died), "alive")
        return died
    died = np.zeros(len(column), dtype=bool)
    died[~blank] = parse_events(column[~blank] if blank.any() else column, _NAME_DEATHS)
    return died


def named_rows(column: pd.Series, values: Any, argument: str) -> Bools:
    wanted = listed_values(values, argument)
    which = code_values(column, wanted)
    absent = [value for k, value in enumerate(wanted) if not anywhere(argument, k in which)]
    if absent and len(column):
        commonest = first_few(column.value_counts().index, limit=8)
        message = (
            f"Column {column.name!r} never holds {first_few(map(repr, absent))} ("
            + option(argument)
            + "). Its values are "
            + quoted(commonest)
            + ". Name the values as they stand there."
        )
        if argument == "event_values" and len(absent) == len(wanted):
            raise DataError(message)
        caution(message)
    return which >= 0


def remark_on_rest(ledger: Ledger, column: pd.Series, rest: Bools, meaning: str) -> None:
    """Show the values that nobody named, since one of them may have been overlooked."""
    if others := united(meaning, column[rest].drop_duplicates().iloc[:9]):
        values = first_few(others, limit=8)
        ledger.remarks += (f"{column.name!r} means {meaning} where it is {values}",)


def is_flag(column: pd.Series) -> bool:
    """Tell a column that says whether someone died from one that says when."""
    if column.dtype.kind in "Mm":
        return False
    given = column[~is_blank(column)]
    try:
        parse_events(given.iloc[:50])  # so that a column of dates is ruled out quickly
        parse_events(given)
    except DataError:
        return everywhere("flags", False)
    return everywhere("flags", len(given) > 0 or None)


def refuse_codes_as_times(column: pd.Series, exit: pd.Series | None, *, flag: bool) -> None:
    """Refuse a column of deaths that could hold times as well as codes."""
    blank = is_blank(column)
    if column.dtype.kind in "Mmb" or blank.all():
        return
    head = column[~blank].iloc[:50].astype(str)
    if not flag and not head.str.contains(r"\d|inf").any():
        found = quoted(first_few(map(repr, head.unique())))
        raise DataError(
            f"Column {column.name!r} holds no times, but " + found + ". " + _NAME_DEATHS
        )
    if not everywhere("single digits", head.str.fullmatch(r"\s*\d(\.0)?\s*").all()):
        return
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    ends = np.full(len(values), np.inf)
    if exit is not None and exit.dtype.kind in "iuf":
        ends = exit.to_numpy(dtype=float, na_value=np.nan)
    if flag and np.isfinite(ends).any() and blank.any() and np.nanmin(values) == 1:
        raise DataError(
            f"Column {column.name!r} holds only 1s and blanks, which could be a flag for death or "
            + naming("deaths at time 1. For a flag, give {death_values=1}; for times, end those ")
            + "subjects' follow-up at 1 and give a flag."
        )
    digits = blank.mean() < 0.1 and np.isin(values[~blank], np.arange(10)).all()
    if not flag and digits and (values == 1).any() and np.mean(ends[values > 0] > 9) > 0.5:
        codes = first_few(np.unique(values[~blank]).astype(int), limit=10)
        raise DataError(
            f"Column {column.name!r} holds only {codes}, which look like codes and not like times "
            "of death. " + _NAME_DEATHS + " For times, leave the living empty."
        )
