"""Simulate a cohort whose truth is known."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from agcarry._errors import check_count, naming
from agcarry._files.progress import shows_progress
from agcarry._history.audit import Ledger
from agcarry._history.history import History
from agcarry._history.timeline import Timeline
from agcarry._simulation.checks import Sampler
from agcarry._simulation.scenario import Scenario, Seed
from agcarry._typing import Floats

Date = str | datetime.date | np.datetime64


class SimulatedHistory(History):
    """What :func:`simulate` returns: a History that knows its subjects' frailties.

    Attributes
    ----------
    true_frailties : Series
        Each subject's frailty at entry, with any risk group's multiplier in it, indexed by id.

    Examples
    --------
    >>> len(simulate(50, seed=1).true_frailties)
    50
    """

    true_frailties: pd.Series

    def _derived(self, timeline: Timeline, ledgers: Sequence[Ledger]) -> Self:
        history = super()._derived(timeline, ledgers)
        if "true_frailties" in vars(self):
            kept = self.true_frailties.index.isin(timeline.subjects.ids)
            history.true_frailties = self.true_frailties[kept]
        return history


@shows_progress("Simulating")
def simulate(
    n_subjects: int,
    *,
    follow_up: float | tuple[float, float] | ArrayLike | Sampler = 365.0,
    rate: float | Callable[[Floats], ArrayLike] = 2 / 365,
    shape: float = 1.0,
    frailty: str | Sampler | None = "gamma",
    frailty_variance: float | None = None,
    risk_groups: Sequence[tuple[float, float]] | None = None,
    drift: float = 0.0,
    death_rate: float = 0.0,
    death_power: float = 1.0,
    death_coefficients: Mapping[str, float] | None = None,
    death_ratio: float | Sequence[float] = 1.0,
    death_ratio_out_of_risk: float = 1.0,
    entry: Date | tuple[Date, Date] | None = None,
    season: float = 0.0,
    wave: tuple[Date, float, float] | None = None,
    delta: float | Sequence[float] | None = None,
    rate_ratio: float | Sequence[float] | Mapping[str, float | Sequence[float]] = 1.0,
    half_life: float | None = None,
    window_from: str = "return",
    covariates: Mapping[str, str | Sampler] | pd.DataFrame | None = None,
    coefficients: Mapping[str, float] | None = None,
    duration: float | Sampler = 0.0,
    recovery: float = 0.0,
    refractory: float = 0.0,
    types: Mapping[str, float] | None = None,
    whole_days: bool = False,
    seed: Seed = None,
) -> SimulatedHistory:
    """Simulate recurrent events with a known carryover effect.

    While at risk, a subject has events at ``frailty * rate(t) * exp(x'b)``, times ``rate_ratio``
    inside the window after their latest event. Everyone enters at time 0 with no earlier event.
    The defaults are a year in days, two events a year and no carryover.

    Parameters
    ----------
    n_subjects : int
        The size of the cohort. Ids run from 1.
    follow_up : float, (low, high), array or callable
        Each subject's exit: one for all, uniform on a range given as a tuple, one for each
        subject, or drawn by ``follow_up(rng, size)``.
    rate : float or callable
        Events per unit of time at frailty 1 and covariates 0, or a function of an array of times.
    shape : float
        A power-law trend: the cumulative rate is ``rate * t**shape``.
    frailty : {"gamma", "lognormal", None} or callable
        The distribution of the subjects' own multipliers, which have mean 1; or a function
        ``(rng, size)``, whose values are used as they are.
    frailty_variance : float, optional
        The variance of a named distribution; 0.5 by default.
    risk_groups : list of (share, multiplier), optional
        Each subject falls in one group by chance, and its multiplier, which may be 0, multiplies
        their frailty. The shares add up to 1.
    drift : float
        The rate, per unit of time, at which a subject's frailty and risk group are drawn anew.
    death_rate : float
        Deaths per unit of time at frailty 1 and covariates 0. Death ends follow-up, and can come
        during an episode.
    death_power : float
        The current frailty, to this power, multiplies the hazard of death. At 0 it plays no part.
    death_coefficients : dict, optional
        The log hazard ratio of each covariate for death; 0 if left out.
    death_ratio : float or list
        The hazard of death inside the window after the latest event, or in each band of it, over
        the hazard outside.
    death_ratio_out_of_risk : float
        What multiplies the hazard of death from an onset until the return to risk.
    entry : date or (first, last), optional
        The date of everyone's entry, such as ``"2020-01-01"``, or a range of equally likely dates
        with both ends in it. Time is then in days since entry, and the History knows its dates.
    season : float
        The amplitude of a yearly cosine in the log rate, which peaks on 1 January. Needs ``entry``.
    wave : (date, length, ratio), optional
        Everyone's rate is multiplied by ``ratio`` for ``length`` days from the start of ``date``.
        Needs ``entry``.
    delta : float or list, optional
        The length of the window, or the increasing ends of several bands.
    rate_ratio : float, list or dict
        The rate inside the window over the rate outside; below 1 for a protective effect. A list
        has one ratio for each band. A dict gives each type of earlier event its own window and
        ratio (1 if left out), and the ratios of open windows multiply.
    half_life : float, optional
        In place of ``delta``, draw the additive self-exciting process. Every event then adds
        ``rate_ratio - 1`` times the subject's usual rate, and that halves in this time.
    window_from : {"return", "resolution", "onset"}
        When the window opens.
    covariates : dict or DataFrame, optional
        Each name with ``"binary"`` (0 or 1, equally likely), ``"normal"`` (standard) or a
        function ``(rng, size)``; or a table with one row for each subject.
    coefficients : dict, optional
        The log rate ratio of each covariate; 0 if left out.
    duration : float or callable
        The time from onset to resolution: the mean of an exponential distribution, or a function
        ``(rng, size)``.
    recovery, refractory : float
        A subject is out of risk until ``max(onset + refractory, resolution + recovery)``.
    types : dict, optional
        Each event type's name and its share of the events.
    whole_days : bool
        Record times in whole units: an onset or a death falls at the end of its day, a day holds
        at most one onset, and durations and follow-up are rounded.
    seed : int, SeedSequence or Generator, optional
        The same seed gives the same cohort.

    Returns
    -------
    SimulatedHistory
        A History with the extra attribute ``true_frailties``, a Series indexed by id.

    Examples
    --------
    >>> history = simulate(500, delta=14, rate_ratio=2, duration=5, whole_days=True, seed=1)
    >>> history.n_subjects, len(history.true_frailties)
    (500, 500)

    A few heavy users, a season and deaths, with no carryover:

    >>> history = simulate(
    ...     500,
    ...     risk_groups=[(0.03, 10), (0.97, 0.72)],
    ...     entry=("2020-01-01", "2020-12-31"),
    ...     season=0.35,
    ...     death_rate=0.3 / 365,
    ...     seed=1,
    ... )
    >>> "deaths" in repr(history)
    True
    """
    check_count("n_subjects", n_subjects)
    if half_life is not None and delta is not None:
        raise ValueError(naming("Give {delta} for a window or {half_life} for a decay, not both."))
    scenario = Scenario(
        follow_up=follow_up,
        rate=rate,
        shape=shape,
        frailty=frailty,
        frailty_variance=frailty_variance,
        risk_groups=risk_groups,
        drift=drift,
        death_rate=death_rate,
        death_power=death_power,
        death_coefficients=death_coefficients,
        death_ratio=death_ratio,
        death_ratio_out_of_risk=death_ratio_out_of_risk,
        entry=entry,
        season=season,
        wave=wave,
        delta=delta,
        rate_ratio=rate_ratio,
        half_life=half_life,
        window_from=window_from,
        covariates=covariates,
        coefficients=coefficients,
        duration=duration,
        recovery=recovery,
        refractory=refractory,
        types=types,
        whole_days=whole_days,
    )
    timeline, frailties = scenario.draw_timeline(np.random.default_rng(seed), n_subjects)
    history = SimulatedHistory._from_timeline(timeline)
    history.true_frailties = pd.Series(
        frailties, index=timeline.subjects.ids.rename("id"), name="frailty"
    )
    return history
