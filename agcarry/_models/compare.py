"""Fitted models side by side, by Akaike's criterion."""

from collections.abc import Callable, Mapping, Sequence
from math import isclose
from typing import Any

import numpy as np
import pandas as pd

from agcarry._core.free_baseline import FreeBaseline
from agcarry._errors import ConvergenceWarning, DataError, first_few, naming, warn
from agcarry._models.fitter import Fitter
from agcarry._output.numbers import amount


def compare_models(fits: Mapping[str, Fitter] | Sequence[Fitter]) -> pd.DataFrame:
    """Rank carryover and gap-time models of the same events by AIC.

    Models with parametric baselines have full likelihoods, which can be compared whatever their
    clock. A partial likelihood (a semiparametric baseline) or a conditional one (fixed effects)
    can be compared only with one that leaves out the same part. Anything else is refused.

    Parameters
    ----------
    fits : dict or list
        Two or more fitted :class:`AndersenGillFitter` or :class:`GapTimeFitter` objects, by name.

    Returns
    -------
    DataFrame
        Indexed by ``model``, best first: ``n_parameters``, ``log_likelihood``, ``aic``,
        ``delta_aic`` (the excess over the best) and Akaike's ``weight``.

    Raises
    ------
    ValueError
        If the likelihoods are of different kinds; a DataError if they are of different data.

    References
    ----------
    Akaike, H. (1974). A new look at the statistical model identification. IEEE Transactions on
    Automatic Control 19, 716-723.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(300, delta=14, rate_ratio=4, seed=1)
    >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
    >>> fits = {
    ...     "renewal": ac.GapTimeFitter(baseline="weibull", pool_from=1).fit(history),
    ...     "carryover": ac.AndersenGillFitter(baseline="constant").fit(rows, "carryover"),
    ... }
    >>> compare_models(fits)["n_parameters"].to_dict()
    {'carryover': 3, 'renewal': 3}
    """
    named = _named(fits)
    for name, fit in named.items():
        if fit._estimate.likelihood.counts.weighted and fit._estimate.robust:
            raise ValueError(
                f"Model {name!r} has sampling weights, so its AIC depends on their scale and "
                "cannot rank it. Compare nested models with wald_test. If the weights count "
                + naming("identical subjects, fit with {robust=False}.")
            )
    (first_name, first), *others = named.items()
    for name, fit in others:
        pair = f"{first_name!r} and {name!r}"
        _require_same_data(pair, first, fit)
        _require_same_kind(pair, first, fit)
    if unsettled := [name for name, fit in named.items() if not fit._estimate.solution.converged]:
        warn(
            f"{first_few(map(repr, unsettled))} did not converge, so the ranking may be wrong.",
            ConvergenceWarning,
        )
    table = pd.DataFrame(
        [(fit._estimate.n_parameters, fit.log_likelihood_, fit.AIC_) for fit in named.values()],
        index=pd.Index(list(named), name="model"),
        columns=["n_parameters", "log_likelihood", "aic"],
    )
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    return table.assign(weight=support / support.sum()).sort_values("aic", kind="stable")


def _named(fits: Any) -> dict[Any, Fitter]:
    if not isinstance(fits, Mapping | list | tuple):
        raise TypeError(f"fits must be a dict or list of fitted models; got {type(fits).__name__}.")
    named = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    for name, fit in named.items():
        if not isinstance(fit, Fitter):
            raise TypeError(
                f"Model {name!r} is a {type(fit).__name__}; give a fitted AndersenGillFitter or "
                "GapTimeFitter."
            )
        _ = fit._estimate
    if len(named) < 2:
        raise ValueError("Give two or more models to compare.")
    if len({id(fit) for fit in named.values()}) < len(named):
        raise ValueError(
            "The same fitter is given twice, and holds only its last fit. Make one per model."
        )
    return named


def _events_by_subject(fit: Fitter) -> dict[str, float]:
    subjects, ids = fit._estimate.subjects(), fit._labels.ids
    labels = pd.Index(subjects.subject) if ids is None else ids[subjects.subject]
    return dict(zip(labels.astype(str), subjects.events.tolist(), strict=True))


def _require_same_data(pair: str, one: Fitter, other: Fitter) -> None:
    sizes = [
        f"{fit.n_subjects_:,} subjects, {fit.n_events_:,} events and time at risk "
        f"{amount(fit.time_at_risk_)}"
        for fit in (one, other)
    ]
    if (one.n_subjects_, one.n_events_) != (other.n_subjects_, other.n_events_) or not isclose(
        one.time_at_risk_, other.time_at_risk_, rel_tol=1e-9
    ):
        difference = " against ".join(sizes)
    elif _events_by_subject(one) != _events_by_subject(other):
        difference = "the totals agree, but not each subject's events"
    elif not isclose(
        *(fit._estimate.likelihood.counts.squares or fit.n_events_ for fit in (one, other))
    ):
        difference = "their weights differ"
    else:
        return
    raise DataError(
        f"{pair} were fitted to different data ({difference}), so their likelihoods cannot be "
        "compared. Fit both to one History, with the same outcome and unit of time."
    )


def _free_part(fit: Fitter) -> Any:
    """Describe what a partial likelihood leaves out: a jump at each event time of a stratum."""
    likelihood = fit._estimate.likelihood
    for part in likelihood.baseline.parts:
        if isinstance(part, FreeBaseline):
            times = np.round(part.times.time / fit._labels.last_time, 9)
            clock = fit._title, fit._labels.strata.names
            return clock, likelihood.model.ties, times.tobytes(), part.events.tobytes()
    return None


def _conditioning(fit: Fitter) -> Any:
    return fit._labels.strata.names if fit._estimate.frailty.conditional else None


def _require_same_kind(pair: str, one: Fitter, other: Fitter) -> None:
    checks: list[tuple[Callable[[Fitter], Any], str]] = [
        (
            lambda fit: fit._fit.model.causes,
            "only one of them holds the events that its outcome leaves out. Give both a frailty, "
            "and fit both to the History with the same outcome.",
        ),
        (
            _conditioning,
            "fixed effects give a likelihood conditional on each subject's number of events, which "
            "matches only another such with the same strata. "
            + naming("Use {frailty='gamma'} in both."),
        ),
        (
            _free_part,
            "a semiparametric baseline gives a partial likelihood, which matches only one with the "
            "same clock, strata and ties. Give both a parametric baseline, such as a list of cut "
            "points.",
        ),
    ]
    for describe, reason in checks:
        if describe(one) != describe(other):
            raise ValueError(f"The likelihoods of {pair} cannot be compared: " + reason)
