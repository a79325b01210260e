"""The power of the carryover test, or the subjects needed for a given power, by simulation."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from agcarry._arrays.windows import Windows, window_lengths
from agcarry._carryover.null_fit import NullFit
from agcarry._carryover.specification import Specification
from agcarry._choices import UNCONDITIONAL_FRAILTIES
from agcarry._core.frailty import frailty_named
from agcarry._errors import (
    DataError,
    StatisticalWarning,
    bad_option,
    check_count,
    counted,
    first_few,
    naming,
    warn,
)
from agcarry._fits.cohort import Cohort
from agcarry._fits.description import Description
from agcarry._fits.likelihoods import Learnt, events_rows
from agcarry._simulation.batches import run_replicates
from agcarry._simulation.scenario import Scenario, Seed
from agcarry._stored import Stored

_FEWEST = 10  # subjects that the search will suggest
_PILOT = 200  # samples at each step of the rough search


@dataclass(frozen=True, repr=False)
class PowerResult(Stored):
    """What :func:`power` found. Printing it gives a sentence.

    Attributes
    ----------
    n_subjects : int
        The size of the study: as given, or as found for the target.
    power, standard_error : float
        The share of simulated studies with ``p < alpha``, and its Monte Carlo error.
    lower, upper : float
        A 95% Wilson interval for the power.
    mean_events : float
        The average number of events in a study.
    n_sim, n_failed : int
        The studies simulated at this size, and those that gave no test. They count as misses.
    alpha, target : float
        As given.
    table : DataFrame
        The same figures for every size that was tried, in the order tried.

    Examples
    --------
    >>> result = power(300, delta=30, rate_ratio=3, n_sim=10, seed=1)
    >>> result.n_subjects, result.power
    (300, 1.0)
    """

    n_subjects: int
    power: float
    standard_error: float
    lower: float
    upper: float
    mean_events: float
    n_sim: int
    n_failed: int
    alpha: float
    target: float | None
    table: pd.DataFrame

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as plain values, with the table as a list of rows.

        Returns
        -------
        dict
            What ``agcarry power --json`` prints, less the version of the format.

        Examples
        --------
        >>> result = power(300, delta=30, rate_ratio=3, n_sim=10, seed=1)
        >>> result.to_dict()["n_sim"]
        10
        """
        return {"format_version": 1, **vars(self), "table": self.table.to_dict("records")}

    def __repr__(self) -> str:
        size = counted(self.n_subjects, "subject")
        text = f"About {size} are needed for {100 * self.target:g}% power. " if self.target else ""
        text += (
            f"With {size} (about {self.mean_events:,.0f} events), the test finds carryover at the "
            f"{100 * self.alpha:g}% level in {self.power:.1%} of {self.n_sim:,} simulated studies "
            f"(95% interval {self.lower:.1%} to {self.upper:.1%})."
        )
        if self.n_failed:
            text += f" {self.n_failed:,} of them gave no test, and count as misses."
        return textwrap.fill(text, 88)


def _replicate(
    truth: Scenario, test: Specification, n_subjects: int, rng: np.random.Generator
) -> tuple[float, int]:
    """Return one simulated study's p-value, which is missing if it has none, and its events."""
    timeline, _ = truth.draw_timeline(rng, n_subjects)
    try:
        null = NullFit.of(test, Cohort.of(timeline))
        p_value = test.p_value(null.score()) if null.solution.converged else np.nan
    except DataError:
        p_value = np.nan
    return p_value, len(timeline.episodes.onset)


def power(
    n_subjects: int | None = None,
    *,
    delta: float | Sequence[float],
    rate_ratio: float | Sequence[float] | Mapping[str, float | Sequence[float]],
    target: float | None = None,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    test_delta: float | Sequence[float] | None = None,
    test_frailty: str | None = "gamma",
    test_calendar: bool = False,
    test_drift: bool = False,
    baseline: str | Sequence[float] = "semiparametric",
    formula: str | None = None,
    n_sim: int = 1000,
    max_subjects: int = 100_000,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **design: Any,
) -> PowerResult:
    """Estimate the power of :func:`carryover_test`, or the number of subjects needed.

    Parameters
    ----------
    n_subjects : int, optional
        The size of the study. Leave it out to find the size that gives ``target``.
    delta, rate_ratio
        The true effect, as in :func:`simulate`. Bands, and ratios by type, get the joint test.
        A ratio of 1 gives the size of the test. With ``half_life``, ``delta`` is only tested.
    target : float, optional
        The power wanted; 0.8 by default when ``n_subjects`` is left out.
    alpha : float
        The level of the test, whose p-value comes from the normal approximation.
    alternative : {"two-sided", "greater", "less"}
        One-sided tests need a single window.
    test_delta : float or list, optional
        The window that is tested, if not the true one.
    test_frailty : {"gamma", "lognormal", "flexible", None}
        The frailty that the test assumes.
    test_calendar, test_drift : bool
        Let the test allow for these, as ``calendar`` and ``drift`` of :func:`carryover_test` do.
    baseline, formula
        As in :func:`carryover_test`.
    n_sim : int
        The number of simulated studies. The search runs some more, at other sizes.
    max_subjects : int
        The search gives up beyond this size.
    seed : int, optional
        The same seed gives the same result with any number of workers.
    n_jobs : int, optional
        Workers, as in joblib; -1 for every core. None follows ``joblib.parallel_config``.
    progress : bool, optional
        Show a progress bar. By default only at a terminal.
    **design
        The other arguments of :func:`simulate`: ``rate``, ``follow_up``, ``frailty_variance``...

    Returns
    -------
    PowerResult
        With ``n_subjects``, ``power``, ``standard_error``, ``lower``, ``upper``, ``mean_events``,
        ``n_failed`` and ``table``.

    Examples
    --------
    >>> power(300, delta=30, rate_ratio=3, n_sim=10, seed=1).power
    1.0
    """
    known = [field.name for field in fields(Scenario) if field.init]
    if unknown := [name for name in design if name not in known]:
        raise TypeError(f"Neither power() nor simulate() takes {first_few(unknown)}.")
    truth = Scenario(delta=delta, rate_ratio=rate_ratio, **design)
    edges = window_lengths(delta if test_delta is None else test_delta, "test_delta")
    windows = Windows(edges, truth.window_from, by_type=isinstance(rate_ratio, Mapping))
    check_count("n_sim", n_sim)
    frailty = frailty_named(test_frailty, "test_frailty", UNCONDITIONAL_FRAILTIES)
    allowed = {"formula": formula, "calendar": test_calendar, "drift": test_drift}
    model = Description.of(frailty, baseline, "breslow", **allowed)
    model = model.with_windows(windows.of_types(truth.type_names))
    test = Specification(model, alternative=alternative, alpha=alpha)
    if test_calendar and truth.entry is None:
        raise ValueError(naming("{test_calendar=True} needs dates. Give {entry}."))
    if n_subjects is None:
        target = 0.8 if target is None else target
        _check_search(truth, target, alpha, max_subjects)
    elif target is not None:
        raise ValueError("Give n_subjects to find the power, or target to find the size: not both.")
    else:
        check_count("n_subjects", n_subjects)
    rng = np.random.default_rng(seed)
    # A faulty formula is the caller's to mend, and not a thousand failed studies.
    trial = truth.draw_timeline(rng, n_subjects or 200)[0]
    test.refuse_carryover(trial.covariates)
    events_rows(test.null, Cohort.of(trial), Learnt(frailty))

    rows: list[dict[str, Any]] = []

    def measure(n: int, count: int) -> float:
        label, replicate = counted(n, "subject"), partial(_replicate, truth, test, n)
        found = run_replicates(
            replicate, count, seed=rng, n_jobs=n_jobs, progress=progress, label=label
        )
        rows.append({"n_subjects": int(n), **_summarise(found[:, 0], found[:, 1], alpha)})
        return float(rows[-1]["power"])

    if n_subjects is None:
        assert target is not None
        level = alpha / 2 if alternative == "two-sided" else alpha
        n_subjects = _search(measure, target, level, n_sim, max_subjects)
    measure(n_subjects, n_sim)
    result = PowerResult(**rows[-1], alpha=alpha, target=target, table=pd.DataFrame(rows))
    if result.n_failed > 0.01 * n_sim:
        warn(
            f"{result.n_failed:,} of {n_sim:,} simulated studies gave no test, and count as "
            "misses. They have too few events, or a window too long to tell from the baseline.",
            StatisticalWarning,
        )
    return result


def _check_search(truth: Scenario, target: float, alpha: float, max_subjects: int) -> None:
    check_count("max_subjects", max_subjects, _FEWEST)
    if not (isinstance(target, float) and alpha < target < 1):
        raise bad_option("target", "lie between alpha and 1 (0.8 for 80%)", target)
    if not (truth.carryover or (truth.excitation and truth.excitation.jump)):
        raise ValueError(
            naming("With a {rate_ratio} of 1 there is no effect that any size could find.")
        )
    listed = np.ndim(truth.follow_up) > 0 and not isinstance(truth.follow_up, tuple)
    if listed or isinstance(truth.covariates, pd.DataFrame):
        raise ValueError(
            naming("A list of {follow_up} or a table of covariates fixes the number of ")
            + "subjects. To search for that number, give them as functions (rng, size)."
        )


def _summarise(p_values: np.ndarray, events: np.ndarray, alpha: float) -> dict[str, Any]:
    hits, count = int(np.sum(p_values < alpha)), len(p_values)
    share, z = hits / count, float(ndtri(0.975))
    centre = (hits + z**2 / 2) / (count + z**2)  # Wilson's interval
    reach = z * math.sqrt(hits * (1 - share) + z**2 / 4) / (count + z**2)
    return {
        "power": share,
        "standard_error": math.sqrt(share * (1 - share) / count),
        "lower": centre - reach if hits else 0.0,
        "upper": centre + reach if hits < count else 1.0,
        "mean_events": float(events.mean()),
        "n_sim": count,
        "n_failed": int(np.isnan(p_values).sum()),
    }


def _search(
    measure: Callable[[int, int], float], target: float, level: float, n_sim: int, most: int
) -> int:
    """Find the size whose power is ``target``, by steps on the rule that z grows as its root.

    Short runs come near and a full one corrects them. The caller measures the answer afresh, so
    the power it reports is not one that was picked for being on target.
    """

    def growth(n: int, count: int) -> float:
        found = (measure(n, count) * count + 0.5) / (count + 1)
        reached = max(ndtri(found) - ndtri(level), 1e-3)
        return float(np.clip(((ndtri(target) - ndtri(level)) / reached) ** 2, 1 / 4, 6))

    def scaled(n: int, factor: float) -> int:
        return int(np.clip(math.ceil(n * factor), _FEWEST, most))

    n = min(200, most)
    for _ in range(12):
        factor = growth(n, min(n_sim, _PILOT))
        if n == most and factor > 1.3:
            break
        before, n = n, scaled(n, factor)
        if 0.7 < n / before < 1.3:
            factor = growth(n, n_sim)
            break
    if n == most and factor > 1:
        raise ValueError(
            f"{counted(most, 'subject')} give less than {100 * target:g}% power. Check the "
            "direction of a one-sided test, "
            + naming("lengthen the follow-up or raise {max_subjects}.")
        )
    return scaled(n, factor)
