"""Check a table of (start, stop] rows and turn it into Intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from agcarry._arrays.builder import Intervals
from agcarry._arrays.design import is_numeric
from agcarry._arrays.row_errors import RowErrors
from agcarry._arrays.strata import strata_names
from agcarry._core.problem import RiskRows
from agcarry._errors import DataError, counted, first_few, naming
from agcarry._history.mistaken import check_censoring
from agcarry._history.ordering import lasts
from agcarry._history.read_back import is_expanded
from agcarry._roundoff import restored, single_tolerance, time_tolerance
from agcarry._stored import Record
from agcarry._tables.columns import require_column, simplified
from agcarry._tables.events import parse_counts, parse_events
from agcarry._typing import Bools, Floats, Ints

_BOOKKEEPING = ("at_risk", "n_prior", "event_type")
_MANY = 5  # values above 1 that are all on last rows look like a code for death


@dataclass(frozen=True)
class RowColumns(Record):
    """The names of the four columns that every table of rows has."""

    id_col: str = "id"
    start_col: str = "start"
    stop_col: str = "stop"
    event_col: str = "event"

    def default_formula(self, columns: Sequence[str], strata: str | Sequence[str] | None) -> str:
        """Add up every column that is not bookkeeping, or among ``strata``."""
        taken = {*vars(self).values(), *_BOOKKEEPING, *strata_names(strata)}
        if odd := [name for name in columns if not isinstance(name, str) and name not in taken]:
            raise DataError(f"The column names {odd} are not text. Rename them, or give a formula.")
        return " + ".join(f"`{name}`" for name in columns if name not in taken)


def table_intervals(
    frame: pd.DataFrame, names: RowColumns, counts: bool | None = False
) -> Intervals:
    """Check ids, times and events.

    With ``counts`` a row may end in several events; with None, only if the transformer wrote it.
    """
    for option, name in vars(names).items():
        require_column(frame, name, option)
    id_column = frame[names.id_col]
    if id_column.hasnans:
        missing = frame.index[id_column.isna()]
        raise DataError(
            f"{names.id_col!r} is missing in {counted(len(missing), 'row')} "
            f"(index {first_few(missing)}). Give every row its subject's id."
        )
    errors = RowErrors(id_column.take)
    start, stop = (_times(frame[name], errors) for name in (names.start_col, names.stop_col))
    start, stop = restored([start, stop])
    tolerance = time_tolerance(max(-start.min(initial=0.0), stop.max(initial=0.0)))
    tolerance = max(tolerance, single_tolerance([start, stop], length := stop - start))
    errors.refuse(
        length <= tolerance,
        None,
        f"{names.stop_col!r} is not after {names.start_col!r}",
        "Rows are (start, stop]: correct them, or let History.from_intervals audit them.",
    )
    del length
    (event, count), order = _events(frame, names.event_col, counts), None
    if "at_risk" in frame and not (at_risk := parse_events(frame["at_risk"])).all():
        remedy = "An event can only end a row that is at risk: correct one of the two columns."
        errors.refuse(event & ~at_risk, None, "There is an event while 'at_risk' is 0", remedy)
        order = np.flatnonzero(at_risk)

    subject, ids = id_column.to_numpy() if id_column.dtype == np.int64 else None, None
    if subject is None:
        subject, ids = pd.factorize(id_column, sort=True)
    rows = RiskRows(subject, start, stop, event, count=count)
    if not _in_order(rows, tolerance):
        order = _sort(frame, rows, order, tolerance, id_column)
    if simplified(names.event_col) != "event" and not is_expanded(frame):
        used = slice(None) if order is None else order
        remedy = "Recode it as 1 for an event and 0 for none; if it is so already, call it event."
        check_censoring(names.event_col, event[used], lasts(subject[used]), remedy)
    if count is not None and not counts:
        _confirm_counts(frame, names.event_col, rows, count)
    return Intervals(rows, frame, ids, tolerance, order)


def _events(frame: pd.DataFrame, name: str, counts: bool | None) -> tuple[Bools, Ints | None]:
    column = frame[name]
    if counts is False or not (counts or (is_numeric(column) and (column > 1).any())):
        return parse_events(column), None
    count = parse_counts(column)
    return count > 0, count if (count > 1).any() else None


def _confirm_counts(frame: pd.DataFrame, name: str, rows: RiskRows, count: Ints) -> None:
    """Tell the transformer's counts from status codes: its ``n_prior`` rises by each of them."""
    if is_expanded(frame) and is_numeric(frame["n_prior"]):
        order = np.lexsort((rows.start, rows.subject))
        prior, count = frame["n_prior"].to_numpy(float, na_value=np.nan)[order], count[order]
        followed = np.flatnonzero((count > 1) & ~lasts(rows.subject[order]))
        like_deaths = not len(followed) and np.count_nonzero(count > 1) >= _MANY
        if not like_deaths and (prior[followed + 1] - prior[followed] >= count[followed]).all():
            return
    raise DataError(
        f"Column {name!r} has {counted(int((count > 1).sum()), 'value')} other than 1 and 0. If "
        "they are status codes, recode it as 1 for an event and 0 for none. If they "
        + naming("count the events at one time, pass {same_time='count'}.")
    )


def _times(column: pd.Series, errors: RowErrors) -> Floats:
    if not is_numeric(column):
        raise DataError(
            f"{column.name!r} must hold numbers, not {column.dtype}. For dates or text, build a "
            "History and expand it with CountingProcessTransformer."
        )
    plain = isinstance(column.dtype, np.dtype)
    times = column.to_numpy(dtype=float) if plain else column.to_numpy(float, na_value=np.nan)
    problem = f"{column.name!r} is missing or infinite"
    errors.refuse(~np.isfinite(times), None, problem, "Fill it in, or remove those subjects.")
    return times


def _in_order(rows: RiskRows, tolerance: float) -> bool:
    before, after = rows.subject[:-1], rows.subject[1:]
    follows = rows.start[1:] >= rows.stop[:-1] - tolerance
    return bool(((after > before) | ((after == before) & follows)).all())


def _sort(
    frame: pd.DataFrame, rows: RiskRows, used: Ints | None, tolerance: float, ids: pd.Series
) -> Ints:
    order = np.lexsort((rows.start, rows.subject))
    before, after = order[:-1], order[1:]
    same = rows.subject[before] == rows.subject[after]
    if len(clash := np.flatnonzero(same & (rows.start[after] < rows.stop[before] - tolerance))):
        pairs = (
            f"id {ids.iloc[after[k]]}: rows {frame.index[before[k]]} and {frame.index[after[k]]}"
            for k in clash
        )
        raise DataError(
            f"A subject's rows overlap in {counted(len(clash), 'place')} ({first_few(pairs)}), so "
            "time would count twice. Correct them; for gap times use GapTimeFitter."
        )
    return order if used is None else order[np.isin(order, used, kind="table")]
