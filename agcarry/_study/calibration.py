"""How well a risk list's chances hold for subjects whom the fit has not seen."""

from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.sampling import Sampling
from agcarry._core.problem import RiskRows
from agcarry._errors import (
    DataError,
    StatisticalWarning,
    check_count,
    message_of,
    naming,
    warn,
)
from agcarry._files.progress import in_turn, shows_progress
from agcarry._fits.cohort import prepared
from agcarry._fits.options import check_alpha
from agcarry._fits.stages import fit_whole
from agcarry._history.history import History, as_history
from agcarry._history.ordering import firsts, lasts
from agcarry._history.subset import select_subjects
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units
from agcarry._inference.event_probability import checked_horizon, moments
from agcarry._inference.held_out import assign_folds
from agcarry._inference.mean_curve import observed_rows
from agcarry._inference.smooth_baseline import with_density
from agcarry._study.accuracy import accuracy_table
from agcarry._study.risks import predictor
from agcarry._typing import Bools, Floats

_MOST_LISTS = 12  # that are drawn up by default


@shows_progress("Calibration")
@in_units
def calibration(
    fit: Any,
    history: Any,
    horizon: float,
    at: Any = None,
    *,
    folds: int | None = 5,
    groups: int = 10,
    seed: int = 0,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Compare the chances of past risk lists with what happened, on held-out subjects.

    The model is fitted again without each fold, and lists that fold's subjects who were at risk
    at each moment. The lists are then pooled, and cut into groups by their chance.

    Parameters
    ----------
    fit : a fitted AndersenGillFitter, GapTimeFitter or JointFrailtyFitter
        Or a carryover test or profile, whose ``fit`` is used. It must be a fit to a History.
    history : History or DataFrame
        The subjects.
    horizon : float
        How far each list looks ahead, in the unit of the times.
    at : date, number or list of them, optional
        The moments of the lists. By default up to 12 are spread evenly over follow-up, at least a
        horizon apart.
    folds : int or None
        The parts into which the subjects, or the fit's clusters, are split. With None the fit is
        used as it is, which is right where ``history`` holds other subjects.
    groups : int
        The number of groups. Equal chances stay together, so there may be fewer.
    seed : int
        Decides the split.
    alpha : float
        Intervals have coverage ``1 - alpha``. They are clustered by subject, or as the fit's are.

    Returns
    -------
    DataFrame
        By ``group``, from the lowest chances to the highest and then ``"all"``: the number of
        ``predictions``, the ``events`` that followed, the mean ``predicted`` chance, and the
        ``observed`` one with its ``lower`` and ``upper`` ends. ``captured`` is the share of all
        events that fell in this group or a higher one. The last line also has the ``auc`` with
        ``auc_lower`` and ``auc_upper``, and the ``brier`` score. All allow for censoring.

    References
    ----------
    van Houwelingen, H. C. (2007). Dynamic prediction by landmarking in event history analysis.
    Scandinavian Journal of Statistics 34, 70-85.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(500, delta=14, rate_ratio=3, seed=1)
    >>> fit = ac.AndersenGillFitter().fit(history, delta=14)
    >>> table = ac.calibration(fit, history, 30)
    >>> table.loc["all", ["predicted", "observed"]].round(2).tolist()
    [0.15, 0.15]
    """
    check_alpha(alpha)
    check_count("groups", groups)
    fitter, horizon = predictor(fit), checked_horizon(horizon)
    timeline, model = as_history(history)._timeline, fitter._fit.model
    if fitter._fit.cohort is None and model.gaps is None:
        raise ValueError("This model was fitted to rows. To calibrate it, fit it to the History.")
    sampling = Sampling.of_timeline(
        timeline, model.sampling.weights_col, model.sampling.cluster_col
    )
    rows, death = observed_rows(timeline, model.outcome, sampling)
    times = _moments(timeline, horizon, at)
    chances = np.full(times.shape, np.nan)
    for own, held in _held_out(fitter, timeline, rows, folds, seed):
        part = select_subjects(timeline, held)
        chances[:, held] = list(_chances(own, part, horizon, times[:, held]))
    lists = _what_followed(timeline, rows, death, times, chances, horizon, model.death is not None)
    table = accuracy_table(lists, horizon, groups, timeline.tolerance, alpha)
    table.attrs = {"horizon": horizon, "unit": timeline.unit, "folds": folds, "seed": seed}
    table.attrs |= {"n_lists": len(times), "n_subjects": lists["subject"].nunique(), "alpha": alpha}
    return table


def _moments(timeline: Timeline, horizon: float, at: Any) -> Floats:
    """Return each list's moment on each subject's clock."""
    if at is not None:
        several = pd.api.types.is_list_like(at) and not hasattr(at, "keys")
        return np.array([moments(timeline, one) for one in (at if several else [at])], ndmin=2)
    subjects, origin = timeline.subjects, timeline.entry_days()
    origin = np.zeros(len(subjects.ids)) if origin is None else origin
    # A few very long follow-ups must not take the lists away from the rest.
    first = np.quantile(origin + subjects.entry, 0.05, method="lower")
    span = np.quantile(origin + subjects.exit, 0.95, method="higher") - first
    if (n := min(int(span / horizon + 1e-9), _MOST_LISTS)) < 1:
        raise DataError(
            f"Few subjects are followed for {horizon:g}, so nothing shows whether the chances "
            + naming("hold. Give a shorter {horizon}.")
        )
    steps = np.arange(n) * horizon * np.floor(span / horizon / n + 1e-9)
    return np.asarray(first + steps[:, None] - origin)


def _held_out(
    fitter: Any, timeline: Timeline, rows: RiskRows, folds: int | None, seed: int
) -> Iterator[tuple[Any, Bools]]:
    """Yield fits, each with the flags of the subjects whom it has not seen."""
    ids = timeline.subjects.ids
    if folds is None:
        if ids.equals(fitter._labels.ids) and rows.n_events().sum() == fitter.n_events_:
            warn(
                "These are the fit's own subjects, so the calibration is too good. "
                + naming("Give other subjects, or a number of {folds}."),
                StatisticalWarning,
            )
        yield fitter, np.ones(len(ids), dtype=bool)
        return
    check_count("folds", folds, 2)
    unit, first = np.arange(len(ids)), firsts(rows.subject)
    if rows.cluster is not None:
        unit = np.zeros_like(unit)
        unit[rows.subject[first]] = rows.cluster[first]
    fold = assign_folds(unit, folds, seed, "subject" if rows.cluster is None else "cluster")
    for k in in_turn("Folds", range(folds)):
        rest = History._from_timeline(select_subjects(timeline, fold != k))
        try:
            model, cohort, dropped = prepared(fitter._fit.model, rest, n_jobs=fitter.n_jobs)
            own = copy(fitter)._keep(fit_whole(model, cohort), dropped)
        except ValueError as error:
            where = f"With fold {k + 1} held out, the model cannot be fitted. "
            raise DataError(where + message_of(error)) from error
        if fitter.converged_ and not own.converged_:
            warn(
                f"With fold {k + 1} held out the model reached no finite maximum, so some of that "
                + naming("fold's chances may be extreme. Merge rare levels, or give more {folds}."),
                StatisticalWarning,
            )
        yield own, fold == k


def _chances(fitter: Any, part: Timeline, horizon: float, times: Floats) -> Iterator[Floats]:
    """Those out of risk are left out, since the fit would be told when they return."""
    smooth = with_density(fitter._estimate)
    for now in times:
        at = pd.Series(now, part.subjects.ids).dropna()
        table = fitter._risks(part, horizon, at, smooth=smooth)
        yield table["probability"].where(table["status"] == "at risk").to_numpy(dtype=float)


def _what_followed(
    timeline: Timeline,
    rows: RiskRows,
    death: Bools,
    times: Floats,
    chances: Floats,
    horizon: float,
    joint: bool,
) -> pd.DataFrame:
    """Follow each prediction until an event of any type, a death or the end of observation.

    A model without death takes the subject to stay alive, so for it a death only censors.
    """
    segments, tolerance = timeline.segments, timeline.tolerance
    leaves = lasts(rows.subject) | (np.roll(rows.start, -1) > rows.stop)
    ends = np.flatnonzero(leaves | segments.event[segments.observed])
    moment, subject = np.nonzero(np.isfinite(chances))
    now = times[moment, subject]
    lists = pd.DataFrame({"subject": subject, "chance": chances[moment, subject], "now": now})
    endings = pd.DataFrame({"subject": rows.subject[ends], "now": rows.stop[ends], "row": ends})
    lists = pd.merge_asof(
        lists.assign(now=now + tolerance).sort_values("now"),
        endings.astype({"subject": subject.dtype}).sort_values("now"),
        on="now",
        by="subject",
        direction="forward",
        allow_exact_matches=False,
    ).dropna()
    row = lists["row"].to_numpy(dtype=np.intp)
    length = rows.stop[row] - (lists["now"] - tolerance)
    inside = length <= horizon + tolerance
    lists = lists.assign(
        length=np.where(length > horizon - tolerance, horizon, length),
        event=rows.event[row] & inside,
        ended=(rows.event[row] | death[row] & joint) & inside,
        weight=1.0 if rows.weight is None else rows.weight[row],
        unit=(rows.subject if rows.cluster is None else rows.cluster)[row],
    )
    return lists.sort_values("unit", kind="stable", ignore_index=True)
