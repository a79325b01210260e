"""Reasons to distrust a carryover curve. ``max_time`` takes the place of the test's window."""

from dataclasses import replace

import numpy as np

from agcarry._arrays.windows import Windows
from agcarry._carryover import doubts
from agcarry._carryover.null_fit import NullFit
from agcarry._carryover.window_events import WindowEvents
from agcarry._core.estimate import Estimate
from agcarry._core.score import FEW_EVENTS, expected_at, score_test
from agcarry._errors import ConvergenceWarning, StatisticalWarning, counted, naming, warn
from agcarry._fits.cohort import OTHER_TYPES
from agcarry._history.checks import report
from agcarry._history.checks.gaps import SPIKE
from agcarry._inference import model_tests
from agcarry._inference.clusters import report_few_clusters
from agcarry._output.results import Doubts, Misfit
from agcarry._typing import Floats

_MISFIT_Z = 4.5  # high, because a curve of the right shape must not warn
_MISFIT_ROBUST_Z = 3.0  # lower, because few clusters bound a robust z
_FREE = 0.02  # a band with less of its information left is one that the curve fits by design
_FIXED = "fixed effects bias the curve downwards when subjects have few events each"


def curve_finding(null: NullFit, fit: Estimate, df: int, converged: bool) -> Doubts:
    """Warn where the curve may mislead, and return the keys that its printed finding rests on."""
    test, frailty, counts = null.test, fit.frailty, fit.likelihood.counts
    events = WindowEvents.of(test.model, null.cohort)
    by_subject = events.by_subject
    inside = null.fit.scored(test.windows)
    expected = float(expected_at(null.solution.evaluation, inside).sum()) / counts.mean_weight
    flaws = [flaw for flaw in null.cohort.window_flaws(test.model) if flaw.clear]
    report(flaw for flaw in flaws if flaw.check == SPIKE)  # the curve shows where it lies
    flaws += [flaw for flaw in null.cohort.follow_up_flaws if flaw.clear and flaw.events]
    flaws = [flaw for flaw in flaws if flaw.check != SPIKE and not flaw.allowed_for(test.model)]
    few = doubts.too_few(by_subject, expected, df)
    if null.estimate.clustered and not few and (seen := by_subject.sum()) < FEW_EVENTS * df:
        few = f"{counted(seen, 'event')} inside windows are too few for a robust variance"
    units = doubts.few_units(counts) if null.estimate.clustered else ""
    many = frailty.size and model_tests.strata_are_small(
        len(null.fit.labels.strata), counts.n_events
    )
    simpler = "Give a smaller {df}, or use {shape='exponential'}." if df > 1 else "Give more data."
    causes = [
        (few, simpler, StatisticalWarning),
        (units, "Leave out {weights_col} and {cluster_col}.", StatisticalWarning),
        (doubts.SMALL_STRATA if many else "", "Use fewer strata.", StatisticalWarning),
        (_FIXED if frailty.conditional else "", "Use {frailty='flexible'}.", StatisticalWarning),
        (
            "" if converged and null.solution.converged else "its fit reached no finite maximum",
            f"{simpler if df > 1 else 'Change {max_time}.'} Or simplify the model.",
            ConvergenceWarning,
        ),
    ]
    found: list[tuple[str, str, type[Warning]]] = [
        (flaw.cause, flaw.remedy, StatisticalWarning) for flaw in flaws
    ]
    found += [(cause, naming(remedy), category) for cause, remedy, category in causes if cause]
    for cause, remedy, category in found:
        warn(f"Do not rely on the curve: {cause}. " + remedy, category)
    if not found:
        _warn_of_model(null, fit)
    return {
        "obstacle": found[0][0] if found else None,
        "top_three_share": events.top_three_share,
        "other_types": doubts.ignores_others(test.model, null.cohort),
    }


def misfit(null: NullFit, fit: Estimate, edges: Floats) -> Misfit | None:
    """Find the band, if any, whose events plainly depart from those that the curve expects.

    A shape that cannot follow the truth is wrong elsewhere too: a spline then swings about.
    """
    bands = Windows(tuple(edges.tolist()))
    terms = null.fit.scored(bands)
    score = score_test(replace(fit, robust=False), terms)
    weight = fit.likelihood.counts.typical_weight
    free = score.covariance.diagonal() > _FREE * score.unadjusted
    z = np.where(free & (score.expected >= FEW_EVENTS * weight), np.abs(score.z), 0)
    if fit.sampled:  # events that are alike within a cluster are less evidence
        z *= np.abs(score_test(fit, terms).z) > _MISFIT_ROBUST_Z
    worst = int(z.argmax())
    if not z[worst] > _MISFIT_Z * np.sqrt(weight):
        return None
    start, stop = bands.bands()[worst]
    return {"start": start, "stop": stop, "ratio": float((score.observed / score.expected)[worst])}


def _warn_of_model(null: NullFit, fit: Estimate) -> None:
    model_tests.report_trouble(fit.solution, "The fit of the curve")
    report_few_clusters(fit)
    if doubts.ignores_others(null.test.model, null.cohort) and not null.test.model.death:
        warn(f"{OTHER_TYPES} " + naming("Use {frailty='gamma'}."), StatisticalWarning)
    if not fit.frailty.shared:
        doubts.warn_of_heterogeneity(null.test, fit.likelihood)
    if doubts.misfits(null.estimate) and doubts.misfits(fit):
        warn(
            f"{doubts.MISFIT}, so this curve may mislead. " + naming("Use {frailty='flexible'}."),
            StatisticalWarning,
        )
