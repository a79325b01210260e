"""Reasons to distrust a carryover test that lie in its model, or in the size of the data."""

from agcarry._carryover.null_fit import NullFit
from agcarry._carryover.specification import Specification
from agcarry._core.estimate import Estimate
from agcarry._core.frailty.parametric import Gamma
from agcarry._core.frailty.wrapped import family_of
from agcarry._core.likelihood import Counts, Likelihood
from agcarry._core.score import FEW_EVENTS, Score
from agcarry._core.solver import maximise
from agcarry._errors import Message, StatisticalWarning, counted, naming, warn
from agcarry._fits.cause_estimate import CauseEstimate
from agcarry._fits.cohort import OTHER_TYPES, Cohort
from agcarry._fits.description import Description
from agcarry._inference import model_tests
from agcarry._inference.clusters import report_few_clusters, report_unlikely_counts
from agcarry._inference.frailty_shape import gamma_misfit
from agcarry._output.numbers import p_text
from agcarry._typing import Ints

_FEWEST_UNITS = 10
_MISFIT_LEVEL = 1e-4  # low, because a cohort with gamma frailties must not warn

MISFIT = (
    "People differ in a way that a gamma frailty does not describe, which can pass for carryover "
    "or hide it"
)
SMALL_STRATA = "there are so many strata for these events that they pass for carryover"


def warn_of_model(null: NullFit, score: Score, strongest: Specification, n_boot: int) -> None:
    """Warn where the model as asked may mislead. ``strongest`` has the most extreme window."""
    frailty = null.test.model.frailty
    if ignores_others(null.test.model, null.cohort) and not null.test.model.death:
        remedy = "Use {frailty='gamma'}."
        if n_boot:
            remedy = "The bootstrap cannot allow for that. Leave {n_boot} out, or use it with "
            remedy += "{frailty='fixed'}, which is free of this."
        warn(f"{OTHER_TYPES} " + naming(remedy), StatisticalWarning)
    model_tests.report_trouble(null.solution, "The fit without carryover")
    if score.frailty_known:
        warn(
            "Carryover and the frailty variance cannot be told apart here (the full "
            "information is not positive definite), so the score's variance takes the frailty "
            "variance as known. The test is conservative; "
            + naming("use {n_boot} for a bootstrap p-value."),
            StatisticalWarning,
        )
    if not n_boot:
        remedy = naming("Use fewer strata, or {n_boot} for a p-value that allows for this.")
        remedy = Message("Use fewer strata.") if null.estimate.robust else remedy
        model_tests.report_small_strata(null.solution.evaluation.likelihood, remedy)
    if frailty.conditional and not n_boot:
        warn(
            "The normal p-value of the fixed-effects test is unreliable with many subjects "
            "and few events each: its z is biased downwards. "
            + naming(f"Use {'' if null.estimate.robust else '{n_boot} for a valid p-value, or '}")
            + naming("{frailty='gamma'}."),
            StatisticalWarning,
        )
    report_few_clusters(null.estimate)
    report_unlikely_counts(null.estimate)
    if null.estimate.clustered and (cause := few_observed(score)):
        warn(
            f"Do not rely on this p-value: {cause}. " + naming("Give a longer {delta}."),
            StatisticalWarning,
        )
    if not frailty.shared:
        warn_of_heterogeneity(null.test, null.likelihood_with(strongest.windows))


def ignores_others(model: Description, cohort: Cohort) -> bool:
    """Say whether a model learns nothing from the types of event that its outcome leaves out."""
    return not (model.causes or model.frailty.conditional) and cohort.has_others(model.outcome)


def weights_bar_frailties(counts: Counts) -> bool:
    return counts.weights is not None and counts.weights.vary


def few_observed(score: Score) -> str:
    """A robust variance is learnt from the events observed, so without them it collapses."""
    if (score.observed / score.weight >= FEW_EVENTS).all():
        return ""
    return (
        f"a window holds, in effect, fewer than {FEW_EVENTS} events, too few for a robust variance"
    )


def few_units(counts: Counts) -> str:
    """A robust score's square cannot exceed the number of clusters, whatever the effect."""
    if not 1 < counts.n_units < _FEWEST_UNITS:
        return ""
    units = counted(counts.n_units, "subject" if counts.n_clusters is None else "cluster")
    return f"{units} are too few for a robust test"


def warn_of_heterogeneity(test: Specification, likelihood: Likelihood) -> None:
    """The likelihood has carryover in it, so that carryover alone does not pass for this."""
    if weights_bar_frailties(likelihood.counts):
        return
    solution = maximise(likelihood.with_model(frailty=Gamma()), check=False)
    estimate = Estimate(solution, test.model.sampled(likelihood.counts))
    if (p := model_tests.heterogeneity(estimate).p_value) < 0.05:
        warn(
            "Subjects differ in their rates (frailty variance "
            f"{estimate.frailty_variance:.2f}, {p_text(p)}). That looks like carryover to "
            "a test without frailty, so this result may be spurious. "
            + naming("Use {frailty='gamma'}."),
            StatisticalWarning,
        )


def misfits(fit: Estimate) -> bool:
    """Say whether the quick check rejects a gamma frailty."""
    if isinstance(fit, CauseEstimate) and isinstance(family_of(fit.frailty), Gamma):
        fit = fit.alone()
    return isinstance(fit.frailty, Gamma) and gamma_misfit(fit) < _MISFIT_LEVEL


def too_few(by_subject: Ints, expected: float, n_terms: int = 1) -> str:
    """Say why the events inside windows are too few to judge by, if they are."""
    observed = int(by_subject.sum())
    if max(observed, expected) < FEW_EVENTS * n_terms:
        seen = counted(observed, "event")
        return f"there are too few events, with {seen} inside windows and {expected:.2g} expected"
    if observed > expected and len(by_subject) < 3:
        return f"all the events inside windows are those of {counted(len(by_subject), 'subject')}"
    return ""
