"""The chance that a gap has ended from each cause, by the time since it began, with no model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.builder import Intervals
from agcarry._arrays.gaps import GapRows, gap_rows
from agcarry._arrays.sampling import Sampling
from agcarry._core.problem import RiskRows
from agcarry._errors import DataError
from agcarry._files.progress import shows_progress
from agcarry._fits.options import check_alpha
from agcarry._history.assemble import take_rows
from agcarry._history.history import as_history
from agcarry._history.ordering import lasts
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units
from agcarry._inference.mean_curve import chance_interval, until_ended
from agcarry._models.by_group import checked_times, count_at_risk, each_curve, round_times
from agcarry._typing import Floats

_DEATH, _UNTYPED = "death", "event"


@shows_progress("Cumulative incidence")
@in_units
def cumulative_incidence(
    history: Any,
    times: Sequence[float] | None = None,
    *,
    by: str | Sequence[str] | None = None,
    pool_from: int | None = 4,
    first_from: str = "origin",
    weights_col: str | None = None,
    cluster_col: str | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Estimate the chance that a first, second or later gap has ended from each cause.

    This is the Aalen-Johansen estimate, on the clock that restarts at each return to risk. The
    causes are the History's event types and death, and each competes with the others. Errors are
    clustered by subject.

    Parameters
    ----------
    history : History or DataFrame
        The event histories, or intervals with the standard column names.
    times : list of float, optional
        The times since the gap began, in increasing order. The default is each time at which such
        a gap ended, and the end of its follow-up. After that end the incidence is missing.
    by, weights_col, cluster_col
        As in :func:`mean_function`.
    pool_from, first_from
        As in :func:`gap_hazard_table`.
    alpha : float
        One minus the level of the pointwise intervals, which are symmetric in log(-log).

    Returns
    -------
    DataFrame
        ``group`` (with ``by``), ``gap``, ``cause``, ``time``, ``n_at_risk``, that cause's
        ``events`` since the line before, ``incidence``, ``se``, ``incidence_lower`` and
        ``incidence_upper``. Weights add ``weighted_at_risk`` and ``weighted_events``.

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov
    chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Examples
    --------
    >>> import agcarry as ac
    >>> table = cumulative_incidence(ac.datasets.load_synthetic_shunts(), [365])
    >>> table.query("gap == '2'")[["cause", "incidence"]].round(2)
             cause  incidence
    3    infection       0.10
    4  obstruction       0.33
    5        other       0.10
    """
    check_alpha(alpha)
    at, timeline = checked_times(times), as_history(history)._timeline
    sampling = Sampling.of_timeline(timeline, weights_col, cluster_col)
    clock: dict[str, Any] = {"pool_from": pool_from, "first_from": first_from}
    whole = gap_rows(timeline, **clock)
    endings, moments = _endings(timeline, whole), round_times(0, whole.stop.max(initial=1e-9))
    causes = endings.remove_unused_categories().categories
    if causes.empty:
        raise DataError("No gap ends in an event or a death. Check the event column.")

    def curves(part: Timeline) -> tuple[pd.DataFrame, int]:
        gaps = gap_rows(part, **clock)
        rows = RiskRows(gaps.subject, gaps.start, gaps.stop, gaps.event)
        table = take_rows(part.covariates[list(sampling.columns)], gaps.segment)
        rows = Intervals(rows, table, part.subjects.ids, part.tolerance).sampled(sampling)
        ending, tables, at_risk = _endings(part, gaps), [], []
        for k, gap in enumerate(gaps.labels):
            own, how = rows.take(gaps.stratum == k), ending[gaps.stratum == k]
            given = ~pd.isna(how), np.ones(len(how), dtype=bool), at, own.stop.max(), part.tolerance
            counts = count_at_risk(own.start, own.stop, moments, part.tolerance)
            at_risk.append({"gap": gap, "times": moments.tolist(), "counts": counts})
            for cause in causes:
                found, _ = until_ended(replace(own, event=np.asarray(how == cause)), *given)
                tables.append(_table(found, gap, cause, alpha))
        units = rows.subject if rows.cluster is None else rows.cluster
        table = pd.concat(tables, ignore_index=True)
        table.attrs["at_risk"] = at_risk
        return table, len(np.unique(units))

    return each_curve(timeline, by, curves, sampling, "cumulative incidence")


def _endings(timeline: Timeline, gaps: GapRows) -> pd.Categorical:
    """Name the cause that ends each row. An event comes before a death at the same time."""
    segments, code = timeline.segments, np.full(len(timeline.segments.event), -1)
    names, kind = [_UNTYPED], np.zeros(np.count_nonzero(segments.event), dtype=np.intp)
    if timeline.types:
        labels = timeline.episode_labels()
        names, kind = list(labels.categories), labels.codes[timeline.episodes.counted]
    died = lasts(segments.subject) & timeline.subjects.died[segments.subject]
    names += [_DEATH] * (_DEATH not in names)
    code[died], code[segments.event] = names.index(_DEATH), kind
    return pd.Categorical.from_codes(code[gaps.segment], pd.Index(names))


def _table(found: pd.DataFrame, gap: str, cause: str, alpha: float) -> pd.DataFrame:
    table = found.drop(columns="deaths").rename(columns={"mean": "incidence"})
    chance: Floats = np.minimum(table["incidence"].to_numpy(), 1)
    ends = chance_interval(chance, table["se"].to_numpy(), alpha)
    after = table.columns.tolist().index("se") + 1
    table.insert(after, "incidence_upper", ends[1])
    table.insert(after, "incidence_lower", ends[0])
    table.insert(0, "cause", cause)
    table.insert(0, "gap", gap)
    return table.assign(incidence=chance)
