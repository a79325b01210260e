"""Rows and gaps, laid out as lifelines and scikit-survival take them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.design import Design, learn_design
from agcarry._arrays.formula.terms import lift_groups
from agcarry._arrays.from_gaps import learn_gaps
from agcarry._arrays.from_rows import RowColumns, table_intervals
from agcarry._arrays.gaps import gap_rows
from agcarry._arrays.row_ends import check_row_ends, refuse_outcomes
from agcarry._arrays.strata import learn_strata
from agcarry._core.partitions import InProcess
from agcarry._errors import DataError, check_count, counted, first_few, naming
from agcarry._files.progress import shows_progress
from agcarry._history.history import History, as_history
from agcarry._tables.columns import as_frame


@shows_progress("Making rows")
def to_lifelines_rows(
    rows: Any,
    formula: str | None = None,
    *,
    strata: str | Sequence[str] | None = None,
    id_col: str = "id",
    start_col: str = "start",
    stop_col: str = "stop",
    event_col: str = "event",
) -> pd.DataFrame:
    """Return the table that lifelines' ``CoxTimeVaryingFitter`` takes.

    Parameters
    ----------
    rows, formula, strata, id_col, start_col, stop_col, event_col
        As in :meth:`agcarry.AndersenGillFitter.fit`.

    Returns
    -------
    DataFrame
        The rows at risk: ``id``, ``start``, ``stop``, ``event``, the strata, and the covariates as
        numbers, named as :class:`agcarry.AndersenGillFitter` names them.

    Examples
    --------
    >>> import agcarry as ac
    >>> stays = pd.DataFrame({"id": 1, "start": [0, 14], "stop": [10, 30], "event": [1, 0]})
    >>> to_lifelines_rows(ac.CountingProcessTransformer(delta=7).fit_transform(stays))
       id  start  stop  event  carryover
    0   1    0.0  10.0   True        0.0
    1   1   14.0  21.0  False        1.0
    2   1   21.0  30.0  False        0.0
    """
    if isinstance(rows, History):
        raise TypeError(
            "to_lifelines_rows takes rows, not a History. Expand it first: "
            "CountingProcessTransformer(delta).fit_transform(history)."
        )
    frame, names = as_frame(rows, what="rows"), RowColumns(id_col, start_col, stop_col, event_col)
    checked = table_intervals(frame, names, None)
    formula, strata, cluster = lift_groups(formula, strata, None)
    if cluster is not None:
        raise ValueError("CoxTimeVaryingFitter has no clusters. Leave cluster() out.")
    if formula is None:
        formula = names.default_formula(list(frame.columns), strata)
    design, columns = learn_design(frame, formula, checked.order, checked.errors, strata)
    learn_strata(frame, strata, checked.order, checked.errors)
    _refuse_unsupported(design, checked.rows.count)
    refuse_outcomes(frame, names, [*design.variables, *strata])
    check_row_ends(InProcess([checked]), design, strata, names)
    start, stop = _snapped(checked.rows.start, checked.rows.stop, checked.tolerance)
    table = {"id": frame[id_col].array, "start": start, "stop": stop, "event": checked.rows.event}
    _refuse_clash([*strata, *design.names], table)
    table.update({name: frame[name].array for name in strata})
    table.update({name: np.array(x, float) for name, x in zip(design.names, columns, strict=True)})
    whole = pd.DataFrame(table)
    return whole if checked.order is None else whole.take(checked.order).reset_index(drop=True)


def _refuse_unsupported(design: Design, count: Any) -> None:
    if design.offsets:
        raise ValueError(
            f"Neither lifelines nor scikit-survival takes an offset. Leave {design.offsets[0]} "
            "out, or use AndersenGillFitter or GapTimeFitter."
        )
    if count is not None:
        raise DataError(
            "Some subjects have several events at one time, which lifelines and scikit-survival "
            + naming("would read as one. Build the History with {same_time='merge'}, or use ")
            + "AndersenGillFitter or GapTimeFitter."
        )


def _snapped(start: Any, stop: Any, tolerance: float) -> tuple[Any, Any]:
    """Make times that are equal but for round-off exactly equal, as other libraries need."""
    distinct, where = np.unique(np.r_[start, stop], return_inverse=True)
    new = np.diff(distinct, prepend=-np.inf) > tolerance
    times = distinct[new][np.cumsum(new) - 1][where]
    return times[: len(start)], times[len(start) :]


def _refuse_clash(covariates: Iterable[str], own: Iterable[str]) -> None:
    if clash := sorted({*covariates} & {*own}):
        raise DataError(
            f"The covariates {clash} have the names of columns that the table needs. Rename them, "
            "or leave them out of the formula."
        )


def _gaps(
    history: Any, formula: str | None, gap_number: int | None, **clock: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the gaps and their covariates, with a gap split only where it has to be."""
    check_count("gap_number", 1 if gap_number is None else gap_number)
    timeline = as_history(history)._timeline
    if formula is None:
        formula = " + ".join(f"`{name}`" for name in timeline.covariates.columns)
    rows = gap_rows(timeline, **clock)
    intervals, design = learn_gaps(timeline, rows, formula, False)
    _refuse_unsupported(design, rows.count)
    columns = intervals.encoded(design, design.strata).columns
    start, stop = _snapped(rows.start, rows.stop, timeline.tolerance)
    begins = rows.begins | (start != np.roll(stop, 1))
    for column in columns:
        begins |= column != np.roll(column, 1)
    first = np.flatnonzero(begins)
    last = np.append(first[1:], len(begins)) - 1
    if gap_number is not None:
        chosen = rows.number[first] == gap_number
        if not chosen.any():
            raise DataError(f"Nobody is at risk in gap {gap_number}. Choose another gap_number.")
        first, last = first[chosen], last[chosen]
    gaps = {
        "id": timeline.subjects.ids[rows.subject[first]],
        "gap_number": rows.number[first],
        "gap": np.take(rows.labels, rows.stratum[first]),
        "entry": start[first],
        "duration": stop[last],
        "event": rows.event[last],
    }
    covariates = dict(zip(design.names, (x[first] for x in columns), strict=True))
    return pd.DataFrame(gaps), pd.DataFrame(covariates, pd.RangeIndex(len(first)), dtype=float)


@shows_progress("Making rows")
def to_lifelines_gaps(
    history: Any,
    formula: str | None = None,
    *,
    gap_number: int | None = None,
    pool_from: int | None = 4,
    outcome: str | Sequence[str] | None = None,
    first_from: str = "origin",
) -> pd.DataFrame:
    """Return the gaps as lifelines' ``CoxPHFitter`` and ``KaplanMeierFitter`` take them.

    Parameters
    ----------
    history : History or DataFrame
        The event histories, or intervals with the standard column names.
    formula : str, optional
        The covariates, as in :meth:`agcarry.GapTimeFitter.fit`; by default all of the History's,
        and ``""`` for none.
    gap_number : int, optional
        Keep only this gap of each subject.
    pool_from, outcome, first_from
        As in :class:`agcarry.GapTimeFitter`.

    Returns
    -------
    DataFrame
        ``id``, ``gap`` ("1", "2", "3", "4+"), ``entry``, ``duration``, ``event`` and the covariates
        as numbers. A gap takes several lines where a covariate changes or observation breaks
        off, so always pass ``entry`` on to lifelines.

    Examples
    --------
    >>> stays = pd.DataFrame({"id": 1, "start": [0, 14], "stop": [10, 30], "event": [1, 0]})
    >>> to_lifelines_gaps(stays)
       id gap  entry  duration  event
    0   1   1    0.0      10.0   True
    1   1   2    0.0      16.0  False
    """
    gaps, covariates = _gaps(
        history, formula, gap_number, pool_from=pool_from, outcome=outcome, first_from=first_from
    )
    gaps = gaps.drop(columns="gap_number")
    _refuse_clash(covariates.columns, gaps.columns)
    return gaps.join(covariates)


@shows_progress("Making rows")
def to_sksurv(
    history: Any,
    formula: str | None = None,
    *,
    gap_number: int | None = None,
    outcome: str | Sequence[str] | None = None,
    first_from: str = "origin",
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the gaps as scikit-survival takes them.

    Parameters
    ----------
    history, formula, gap_number, outcome, first_from
        As in :func:`to_lifelines_gaps`.

    Returns
    -------
    X : DataFrame
        The covariates as numbers, a line for each gap, indexed by ``id`` and ``gap_number``.
    y : structured array
        ``event`` and ``time``, as ``sksurv.util.Surv`` makes.
    groups : array
        The subject of each gap, for ``GroupKFold``.

    Raises
    ------
    DataError
        If a gap is not watched from its start, or its covariates change: ``y`` cannot say so.

    Examples
    --------
    >>> stays = pd.DataFrame({"id": 1, "start": [0, 14], "stop": [10, 30], "event": [1, 0]})
    >>> X, y, groups = to_sksurv(stays)
    >>> y.tolist()
    [(True, 10.0), (False, 16.0)]
    """
    gaps, covariates = _gaps(
        history, formula, gap_number, pool_from=2, outcome=outcome, first_from=first_from
    )
    if len(ids := gaps.loc[gaps["entry"] > 0, "id"].unique()):
        raise DataError(
            f"For {counted(len(ids), 'subject')} (ids {first_few(ids)}) a gap is entered late, is "
            "interrupted, or has a covariate that changes, and scikit-survival can hold none of "
            "these. Leave such covariates out, pass first_from='entry' for late entry into the "
            "first gap, or use to_lifelines_gaps or GapTimeFitter."
        )
    y = np.empty(len(gaps), dtype=[("event", bool), ("time", float)])
    y["event"], y["time"] = gaps["event"], gaps["duration"]
    covariates.index = pd.MultiIndex.from_frame(gaps[["id", "gap_number"]])
    return covariates, y, gaps["id"].to_numpy()
