"""The mean number of events per subject by each time, with no model."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from agcarry._arrays.sampling import Sampling
from agcarry._errors import (
    StatisticalWarning,
    bad_option,
    check_choice,
    first_few,
    option,
    quoted,
    warn,
)
from agcarry._files.progress import shows_progress
from agcarry._fits.options import check_alpha
from agcarry._history.history import as_history
from agcarry._history.subset import select_subjects, subject_groups
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units
from agcarry._inference.clusters import FEW_CLUSTERS
from agcarry._inference.mean_curve import mean_curve
from agcarry._tables.durations import as_times
from agcarry._typing import Ints

_MOST_CURVES = 25_000  # about a minute's work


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
    at = None if times is None else as_times(times, "times")
    if at is not None and not (len(at) and np.isfinite(at).all() and (np.diff(at) > 0).all()):
        raise bad_option("times", "be finite numbers in increasing order", times)
    timeline = as_history(history)._timeline
    sampling = Sampling.of_timeline(timeline, weights_col, cluster_col)
    options = at, outcome, denominator, sampling
    if by is None:
        table, n_units = mean_curve(timeline, *options)
        _report_few({None: n_units}, sampling)
    else:
        group, levels = _groups(timeline, by)
        if len(levels) > _MOST_CURVES:
            raise ValueError(
                option("by", by) + f" makes {len(levels):,} groups, and the limit is "
                f"{_MOST_CURVES:,}. Group by a covariate with fewer values."
            )
        curves, sizes = zip(
            *(mean_curve(part, *options) for part in _parts(timeline, group, range(len(levels)))),
            strict=True,
        )
        _report_few(dict(zip(levels, sizes, strict=True)), sampling)
        table = _labelled(curves, levels)
    spread = np.exp(ndtri(1 - alpha / 2) * table["se"] / table["mean"].replace(0, np.inf))
    after = table.columns.tolist().index("se") + 1
    table.insert(after, "mean_upper", table["mean"] * spread)
    table.insert(after, "mean_lower", table["mean"] / spread)
    return table


def _groups(timeline: Timeline, by: Any) -> tuple[Ints, pd.Index]:
    """Code each subject by one covariate or several, and return the sorted values that occur."""
    names = list(dict.fromkeys(by)) if pd.api.types.is_list_like(by) else [by]
    if not names:
        raise bad_option("by", "name one covariate or more", by)
    codes, levels = zip(*(subject_groups(timeline, name) for name in names), strict=True)
    if len(names) == 1:
        return codes[0], levels[0]
    found, group = np.unique(np.stack(codes, axis=1), axis=0, return_inverse=True)
    values = [level[code] for level, code in zip(levels, found.T, strict=True)]
    return group.ravel(), pd.MultiIndex.from_arrays(values, names=names)


def _parts(timeline: Timeline, group: Ints, codes: range) -> Iterator[Timeline]:
    """Yield each group's subjects. Halving spares a pass over the whole cohort for every group."""
    if len(codes) == 1:
        yield timeline
        return
    for half in (codes[: len(codes) // 2], codes[len(codes) // 2 :]):
        keep = (group >= half.start) & (group < half.stop)
        yield from _parts(select_subjects(timeline, keep), group[keep], half)


def _labelled(curves: Sequence[pd.DataFrame], levels: pd.Index) -> pd.DataFrame:
    table, labels = pd.concat(curves, ignore_index=True), levels.repeat(list(map(len, curves)))
    if isinstance(labels, pd.MultiIndex):
        taken = {"group", *table.columns, "mean_lower", "mean_upper"}
        for name in [name for name in reversed(labels.names) if name not in taken]:
            table.insert(0, name, labels.get_level_values(name))
    table.insert(0, "group", labels.to_flat_index())
    return table


def _report_few(sizes: dict[Any, int], sampling: Sampling) -> None:
    few = {group: n for group, n in sizes.items() if n < FEW_CLUSTERS}
    if not few:
        return
    units = "subjects" if sampling.above_subjects is None else "clusters"
    each = (str(n) if group is None else f"{n} in group {group}" for group, n in few.items())
    single = ", and with one there is no interval" if 1 in few.values() else ""
    warn(
        f"The mean function's errors rest on too few {units} ("
        + quoted(first_few(each))
        + f"). With fewer than {FEW_CLUSTERS} its intervals tend to be too narrow{single}. Read "
        "the curve as a description, or pool more data.",
        StatisticalWarning,
    )
