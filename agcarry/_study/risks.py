"""The subjects who are still followed, ranked by their chance of an event soon."""

from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, naming
from agcarry._files.progress import shows_progress
from agcarry._fits.cohort import Cohort
from agcarry._history.history import as_history
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units
from agcarry._inference.event_probability import checked_horizon, latest_episode
from agcarry._inference.smooth_baseline import with_density

_FIRST = ["probability", "death_probability", "status", "events", "since_last"]


@shows_progress("Ranking")
@in_units
def risk_list(
    fit: Any, history: Any, horizon: float, at: Any = None, *, transformer: Any = None
) -> pd.DataFrame:
    """Rank the subjects who are followed at one moment by their chance of an event soon.

    The chances are those of the fit's ``predict_event_probability``, except that a semiparametric
    baseline is smoothed. Otherwise a chance cluster of events at one time would decide the ranks.
    :func:`calibration` says how far the list can be trusted.

    Parameters
    ----------
    fit : a fitted AndersenGillFitter, GapTimeFitter or JointFrailtyFitter
        Or a carryover test or profile, whose ``fit`` is used.
    history : History or DataFrame
        The subjects to rank, who need not be those of the fit.
    horizon : float
        How far to look ahead, in the unit of the times.
    at : date, number, Series or dict, optional
        The moment, for all or by id. By default it is the last date on which anyone was followed.
        Where the times are not true dates, it is each subject's exit.
    transformer : CountingProcessTransformer, optional
        The one that made the rows, for a fit to rows.

    Returns
    -------
    DataFrame
        By id, with the highest chance first: the ``rank``, the ``probability``, a joint model's
        ``death_probability``, the ``status``, the ``events`` so far, the time ``since_last`` began,
        and the other columns of ``predict_event_probability``. The dead and those who are not
        followed are left out. ``attrs`` counts them in ``left_out``, and has ``at``, the
        ``horizon`` and the ``assumptions``.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
    >>> fit = ac.AndersenGillFitter().fit(history, delta=14)
    >>> ac.risk_list(fit, history, 30)["rank"].head(3).tolist()
    [1, 2, 3]
    """
    timeline = as_history(history)._timeline
    at = _last_date(timeline) if at is None else at
    fitter = predictor(fit)
    table = fitter._risks(timeline, horizon, at, transformer, with_density(fitter._estimate))
    about, now = table.attrs, table["time"].to_numpy()
    latest = latest_episode(timeline, np.nan_to_num(now, nan=-np.inf))[0]
    table["since_last"] = now - np.append(timeline.episodes.onset, np.nan)[latest]
    gone = {status: table["status"] == status for status in ("dead", "not followed")}
    table = table[~np.any(list(gone.values()), axis=0)]
    if table.empty:
        raise DataError(
            naming("Nobody is alive and followed at that moment. Give an {at} within follow-up.")
        )
    first = [name for name in _FIRST if name in table]
    table = table[[*first, *table.columns.drop(first)]]
    table = table.sort_values("probability", ascending=False, kind="stable")
    # Chances that differ only by round-off share a rank.
    ranks = table["probability"].round(12).rank(method="min", ascending=False)
    table.insert(0, "rank", ranks.astype("Int64"))
    about["assumptions"] = [*_doubts(fitter, timeline), *about["assumptions"]]
    table.attrs = about | {
        "at": None if pd.api.types.is_list_like(at) else at,
        "horizon": checked_horizon(horizon),
        "unit": timeline.unit,
        "left_out": {status: int(flags.sum()) for status, flags in gone.items()},
    }
    return table


def _doubts(fitter: Any, listed: Timeline) -> list[str]:
    """Name the flaws of the fitted records. A calibration on the same records cannot show them.

    A fit to rows or to gaps keeps no histories, so the listed ones stand in for its own.
    """
    fit = fitter._fit
    return [
        f"The records may bias these chances: {flaw.cause}."
        for flaw in (fit.cohort or Cohort.of(listed)).follow_up_flaws
        if flaw.clear and not (flaw.check == "case series" and fit.model.cases_only)
    ]


def predictor(fit: Any) -> Any:
    """Return the fitter that predicts for a fitter, a test or a profile."""
    fitter = fit.fit if hasattr(fit, "p_value") and hasattr(fit, "fit") else fit
    if not hasattr(fitter, "_risks"):
        raise TypeError(
            "Only a model of each subject's own history can rank subjects. Give a fitted "
            f"AndersenGillFitter, GapTimeFitter or JointFrailtyFitter; got {type(fit).__name__}."
        )
    return fitter


def _last_date(timeline: Timeline) -> pd.Timestamp | None:
    if (days := timeline.entry_days()) is None:
        return None
    return pd.Timestamp(
        np.datetime64(round((days + timeline.subjects.exit).max() * 86_400e3), "ms")
    )
