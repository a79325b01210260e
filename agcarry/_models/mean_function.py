"""The mean number of events per subject by each time, with no model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from agcarry._arrays.sampling import Sampling
from agcarry._errors import (
    check_choice,
)
from agcarry._files.progress import shows_progress
from agcarry._fits.options import check_alpha
from agcarry._history.history import as_history
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units
from agcarry._inference.mean_curve import mean_curve
from agcarry._models.by_group import checked_times, count_at_risk, each_curve, round_times


@shows_progress("Mean function")
@in_units
def mean_function(
    history: Any,
    *,
    by: str | Sequence[str] | None = None,
    times: Sequence[float] | None = None,
    outcome: str | Sequence[str] | None = None,
    denominator: str = "observed",
    weights_col: str | None = None,
    cluster_col: str | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Estimate the mean cumulative number of events per subject.

    This is the Nelson-Aalen estimate. Where the History has deaths, each step is weighted by
    the chance of being alive (Ghosh and Lin's estimate), since the dead have no more events.
    Errors are clustered by subject, so they hold however much subjects differ.

    Parameters
    ----------
    history : History or DataFrame
        The event histories, or intervals with the standard column names.
    by : str or list of str, optional
        Covariates that are constant within subjects. Each combination of values gets a curve.
    times : list of float, optional
        Where to report the curve, in increasing order. The default is every time of an event
        or a death, and the end of follow-up. After that end the mean is missing.
    outcome : str or list of str, optional
        The event types to count. The default is all.
    denominator : {"observed", "at_risk"}
        With ``"observed"`` subjects count while they are out of risk in an episode, so the curve
        is the number of events that subjects really have. With ``"at_risk"`` they do not, and it
        is the cumulative rate while at risk, which is higher. Time between observation periods
        never counts.
    weights_col : str, optional
        A covariate of positive case weights. They may change with time.
    cluster_col : str, optional
        A unit above the subject, such as a hospital, on which to cluster the errors.
    alpha : float
        One minus the level of the pointwise intervals, which are symmetric on the log scale.

    Returns
    -------
    DataFrame
        ``group`` (with ``by``), ``time``, ``n_at_risk`` (the denominator then), ``events`` and
        ``deaths`` since the line before, ``mean``, ``se``, ``mean_lower`` and ``mean_upper``.
        With several covariates in ``by``, ``group`` is a tuple and each also has its own column.
        Weights add ``weighted_at_risk`` and ``weighted_events``. The curve of a single subject or
        cluster has no error.

    References
    ----------
    Lawless, J. F. and Nadeau, C. (1995). Some simple robust methods for the analysis of recurrent
    events. Technometrics 37, 158-168.

    Ghosh, D. and Lin, D. Y. (2000). Nonparametric analysis of recurrent events and death.
    Biometrics 56, 554-562.

    Examples
    --------
    >>> import agcarry as ac
    >>> people = pd.DataFrame({"id": range(20), "entry": 0, "exit": 10, "death": [5, None] * 10})
    >>> events = pd.DataFrame({"id": range(1, 20, 2), "onset": 8})
    >>> history = ac.History.from_episodes(events, people, death_col="death")
    >>> mean_function(history)[["time", "n_at_risk", "events", "deaths", "mean"]]
       time  n_at_risk  events  deaths  mean
    0   5.0         20       0      10   0.0
    1   8.0         10      10       0   0.5
    2  10.0         10       0       0   0.5
    """
    check_choice("denominator", denominator, ("observed", "at_risk"))
    check_alpha(alpha)
    at, timeline = checked_times(times), as_history(history)._timeline
    sampling = Sampling.of_timeline(timeline, weights_col, cluster_col)
    moments = round_times(timeline.subjects.entry.min(), timeline.subjects.exit.max())

    def curve(part: Timeline) -> tuple[pd.DataFrame, int]:
        table, n_units = mean_curve(part, at, outcome, denominator, sampling)
        spread = np.exp(ndtri(1 - alpha / 2) * table["se"] / table["mean"].replace(0, np.inf))
        after = table.columns.tolist().index("se") + 1
        table.insert(after, "mean_upper", table["mean"] * spread)
        table.insert(after, "mean_lower", table["mean"] / spread)
        rows = part.segments.take(getattr(part.segments, denominator))
        counts = count_at_risk(rows.start, rows.stop, moments, part.tolerance)
        table.attrs["at_risk"] = [{"times": moments.tolist(), "counts": counts}]
        return table, n_units

    return each_curve(timeline, by, curve, sampling, "mean function")
