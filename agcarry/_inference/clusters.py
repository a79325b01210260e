"""Warnings about robust errors that rest on too little, and about weights without them."""

import numpy as np

from agcarry._core.counts import Counts
from agcarry._core.estimate import Estimate
from agcarry._errors import StatisticalWarning, counted, first_few, naming, warn

FEW_CLUSTERS = 20
# Chance hardly ever puts a robust variance this far below the model's, unless a few clusters hold
# all the information on a coefficient.
_SHRUNKEN = 0.02
_MANY_COPIES = 5


def report_few_clusters(estimate: Estimate) -> None:
    """Warn of robust errors that cannot be relied on, or could not be had at all."""
    if not (estimate.robust and estimate.solution.finite):  # a fit that ran off has said so
        return
    counts = estimate.likelihood.counts
    unit = "subject" if counts.n_clusters is None else "cluster"
    if not estimate.clustered:
        warn(
            "Errors cannot be clustered on one subject, so they are model-based: they describe "
            "this subject alone, and take their events to be independent. For more, add subjects.",
            StatisticalWarning,
        )
    elif counts.n_units < FEW_CLUSTERS:
        report_few_units(counts)
    elif len(names := _shrunken(estimate)):
        warn(
            f"The robust error of {first_few(map(repr, names))} is missing, or far below the "
            f"model-based one, as happens when one or two {unit}s hold all the information on a "
            "term. Do not rely on it: merge rare levels, or leave the term out.",
            StatisticalWarning,
        )


def report_few_units(counts: Counts) -> None:
    if counts.n_units >= FEW_CLUSTERS:
        return
    unit, remedy = "subject", "Compare them with model-based errors, from a fit with a frailty."
    if counts.n_clusters is not None:
        unit = "cluster"
        remedy = naming(
            "To adjust for so few groups, leave {cluster_col} out and make them strata."
        )
    warn(
        f"The robust errors rest on only {counted(counts.n_units, unit)}. With fewer than "
        f"{FEW_CLUSTERS} they tend to be too small, and so do the p-values. " + remedy,
        StatisticalWarning,
    )


def _shrunken(estimate: Estimate) -> list[str]:
    likelihood, p = estimate.likelihood, len(estimate.coef)
    model_based = estimate.inverse_information.diagonal()[:p] / likelihood.scale**2
    floor = _SHRUNKEN * likelihood.counts.least_weight * model_based
    low = np.flatnonzero(~(estimate.covariance.diagonal() >= floor))
    return [likelihood.model.names[k] for k in low]


def report_unlikely_counts(estimate: Estimate) -> None:
    """Warn where weights are taken as counts of subjects, and do not look like them."""
    counts = estimate.likelihood.counts
    if counts.weights is None:
        return
    mean = counts.weighted_subjects / counts.n_subjects
    if not (estimate.robust or counts.weights.whole):
        warn(
            naming("With {robust=False} each weight counts as so many identical subjects, but ")
            + "these are not whole numbers. For sampling or inverse-probability weights such "
            "errors are wrong: leave robust out.",
            StatisticalWarning,
        )
    penalised = np.any(estimate.frailty.penalty(estimate.theta)[2])
    if estimate.robust and penalised and not 1 / _MANY_COPIES < mean < _MANY_COPIES:
        warn(
            f"The weights average {mean:.3g}, and a flexible frailty takes each as so many "
            f"subjects, so it is smoothed too {'little' if mean > 1 else 'much'}. Divide the "
            "weights by their mean.",
            StatisticalWarning,
        )
