"""Bootstrap p-values: repeat a test on replicates of the study under its null model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agcarry._carryover.null_fit import NullFit
from agcarry._carryover.null_model import null_model
from agcarry._carryover.specification import Specification, extremeness
from agcarry._core.estimate import Estimate
from agcarry._errors import DataError, StatisticalWarning, naming, warn
from agcarry._fits.cohort import Cohort
from agcarry._fits.description import Description
from agcarry._fits.fit import fit_model
from agcarry._fits.likelihoods import Learnt
from agcarry._history.timeline import Timeline
from agcarry._simulation.batches import run_replicates
from agcarry._simulation.replicates import NullModel, null_replicates
from agcarry._simulation.scenario import Seed
from agcarry._typing import Floats, Ints

Statistic = Callable[[Timeline], ArrayLike]

_RESAMPLES = 200
_TIE = 1e-7  # statistics this close, relatively, differ only by the solver's precision


@dataclass(frozen=True)
class Bootstrap:
    """Arrays have one entry for each statistic."""

    p_values: Floats
    standard_errors: Floats  # the Monte Carlo error of each p-value
    failed: Ints  # replicates left out because they gave no statistic


def check_drawable(model: Description, cohort: Cohort) -> None:
    """Refuse a bootstrap whose replicates could not be like the data."""
    if (timeline := cohort.whole) is None:
        raise ValueError(
            "The bootstrap needs a History in memory, not a Dask table. To spread its "
            "replicates over a cluster, run it under joblib.parallel_config(backend='dask')."
        )
    own = " or ".join(name for term in model.terms for name in term.names)
    for asked, what in (
        (model.calendar or model.drift, naming("{calendar=True} or {drift=True}")),
        (model.cases_only, naming("{cases_only=True}")),
        (model.death is not None, naming("{joint=True}")),
        (model.sampling.robust, naming("{weights_col} or {cluster_col}")),
        (
            timeline.several_at_once,
            naming("several events at one time, as {same_time='count'} keeps"),
        ),
        (bool(own), own),
    ):
        if asked:
            raise ValueError(
                "The bootstrap cannot draw cohorts with " + what + naming(". Leave {n_boot} out.")
            )


def bootstrap_scores(null: NullFit, z: Floats, **options: Any) -> Bootstrap:
    """Bootstrap a test's z. The entries are those of ``score_extremity``."""
    test, timeline, labels = null.test, null.cohort.whole, null.fit.labels
    assert timeline is not None
    like = Learnt(null.fit.maximum.frailty, events=replace(labels, ids=None))
    return bootstrap_p_values(
        *null_model(timeline, Estimate(null.solution), labels, test.model.outcome),
        partial(_replicate_z, test, like),
        z,
        extremity=partial(score_extremity, alternative=test.alternative),
        **options,
    )


def _replicate_z(test: Specification, like: Learnt, timeline: Timeline) -> Floats:
    null = NullFit(test, fit_model(test.null, Cohort.of(timeline), learnt=like))
    return null.score().z * (1 if null.solution.converged else np.nan)


def bootstrap_p_values(
    timeline: Timeline,
    null: NullModel,
    statistic: Statistic,
    observed: ArrayLike,
    *,
    n_boot: int,
    extremity: Callable[[Floats], Floats] | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Compare ``observed`` with ``statistic`` on replicates; larger is more extreme.

    ``extremity`` first maps the statistics, one row for the data and one for each replicate, to
    the quantities to compare. The data count as one of the replicates, so a p-value is never 0.
    A replicate fails where the statistic is NaN or raises DataError, as when it has no event.
    """
    values = np.atleast_1d(np.asarray(observed, dtype=float))
    draw = null_replicates(timeline, null).draw
    replicate = partial(_replicate, draw, statistic, values.size)
    found = run_replicates(
        replicate, n_boot, seed=seed, n_jobs=n_jobs, progress=progress, label="Bootstrap"
    )
    p_values, usable = _compare(values, found, extremity)
    rest = np.maximum(1 - p_values, 1 / (1 + usable))  # a p-value of 1 is uncertain too
    errors = np.sqrt(p_values * rest / np.maximum(usable, 1))
    if extremity is not None:
        # A centre and scale taken from the replicates adds error that the binomial one misses.
        rng = np.random.default_rng(0)
        again = [
            _compare(values, rng.choice(found, n_boot), extremity)[0]
            for _ in range(min(n_boot, _RESAMPLES))
        ]
        errors = np.fmax(errors, np.std(again, axis=0))
    result = Bootstrap(p_values, errors, n_boot - usable)
    if (lost := result.failed.max()) > 0.01 * n_boot:
        warn(
            f"{lost:,} of {n_boot:,} bootstrap replicates gave no statistic and were "
            "left out, which may bias the bootstrap p-value. The data have too few events for "
            "this model: try fewer covariates or windows, or a constant baseline.",
            StatisticalWarning,
        )
    return result


def _compare(
    observed: Floats, found: Floats, extremity: Callable[[Floats], Floats] | None
) -> tuple[Floats, Ints]:
    """Return the p-values, and the number of replicates behind each."""
    if extremity is not None:
        together = extremity(np.vstack([observed, found]))
        observed, found = together[0], together[1:]
    usable = (~np.isnan(found)).sum(axis=0)
    as_extreme = (found >= observed - _TIE * (1 + np.abs(observed))).sum(axis=0)
    known = (usable > 0) & ~np.isnan(observed)
    return np.where(known, (1 + as_extreme) / (1 + usable), np.nan), usable


def score_extremity(z: Floats, alternative: str = "two-sided") -> Floats:
    """Map samples of k scores to k + 2 columns: each score, the most extreme, and all jointly.

    Distances are taken from the samples' mean. That lies far below 0 under fixed effects, and
    above 0 with many small strata; measuring from 0 would make a real effect look typical.

    >>> score_extremity(np.array([[0.0], [-3.0], [-3.0]]))[:, 0]
    array([2., 1., 1.])
    """
    found = np.full((len(z), z.shape[1] + 2), np.nan)
    usable = np.isfinite(z).all(axis=1)
    if usable.any():
        apart = z[usable] - z[usable].mean(axis=0)
        each = extremeness(apart, alternative)
        joint = np.sum(apart @ np.linalg.pinv(apart.T @ apart / len(apart)) * apart, axis=1)
        found[usable] = np.column_stack([each, each.max(axis=1), joint])
    return found


def _replicate(
    draw: Callable[[np.random.Generator], Timeline],
    statistic: Statistic,
    size: int,
    rng: np.random.Generator,
) -> Floats:
    timeline = draw(rng)
    try:
        return np.broadcast_to(np.asarray(statistic(timeline), dtype=float), size)
    except DataError:
        return np.full(size, np.nan)
