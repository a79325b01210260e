"""What every fitter does alike, whether it models events alone or events and death."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd
from scipy.special import ndtri

from agcarry._arrays.builder import Labels
from agcarry._arrays.formula.terms import spelt_as
from agcarry._arrays.windows import Windows
from agcarry._core.estimate import Estimate
from agcarry._core.frailty import as_option
from agcarry._errors import check_choice
from agcarry._fits.cohort import prepared
from agcarry._fits.description import Description
from agcarry._fits.fit import Fit
from agcarry._fits.options import check_alpha, plain_baseline, thread_count
from agcarry._fits.stages import fit_whole
from agcarry._history.checks import report
from agcarry._inference.clusters import report_few_clusters, report_unlikely_counts
from agcarry._inference.model_tests import report_small_strata, report_trouble
from agcarry._models.coefficients import not_fitted
from agcarry._output.results import Coefficient, FitResult, Settings
from agcarry._stored import Stored
from agcarry._tables.columns import nearest
from agcarry._typing import Bools

E = TypeVar("E", bound=Estimate)


class BaseFitter(Stored, Generic[E]):
    """A model's options, and its fit once there is one.

    A subclass's ``fit`` calls ``forget`` first and ``_keep`` last. Results describe the model as
    it was fitted: of the options, only ``alpha`` is read afterwards.
    """

    frailty: Any
    baseline: Any
    ties: str
    alpha: float
    n_jobs: int | None
    _fitted: Fit
    _as_fitted: Settings

    def _settings(self) -> Settings:
        """Return the options that define the model, as plain values."""
        frailty, baseline = getattr(self.frailty, "name", self.frailty), self.baseline
        return {"frailty": frailty, "baseline": plain_baseline(baseline), "ties": self.ties}

    def _keep(self, fit: Fit, dropped: pd.DataFrame) -> Self:
        estimate = fit.estimate
        counts = estimate.likelihood.counts
        self._fitted, self._as_fitted, self.dropped_ = fit, self._settings(), dropped
        self.log_likelihood_ = estimate.log_likelihood * fit.model.sampling.unit
        self.converged_, self.robust_ = estimate.solution.finite, estimate.clustered
        self.frailty_variance_ = estimate.frailty_variance
        self.frailty_variance_se_ = estimate.frailty_variance_se
        self.n_subjects_, self.n_events_ = counts.n_subjects, counts.n_events
        self.time_at_risk_ = counts.time_at_risk
        return self

    def _reported(self) -> Self:
        """Warn of all that may make the fit's numbers mislead."""
        report_trouble(self._estimate.solution)
        report_few_clusters(self._estimate)
        report_unlikely_counts(self._estimate)
        return self

    @property
    def _is_fitted(self) -> bool:
        return "_fitted" in vars(self)

    @property
    def _fit(self) -> Fit:
        if not self._is_fitted:
            raise not_fitted(self)
        return self._fitted

    @property
    def _estimate(self) -> E:
        return cast(E, self._fit.estimate)

    @property
    def _labels(self) -> Labels:
        return self._fit.labels

    @property
    def n_clusters_(self) -> int | None:
        """The number of units behind robust errors, be they clusters or subjects; else None."""
        return self._estimate.likelihood.counts.n_units if self.robust_ else None

    @property
    def drift_time_scale_(self) -> float:
        """The time in which the correlation of a subject's frailty with its past falls to 1 / e.

        It is infinite unless the frailty drifts.
        """
        return self._estimate.drift_time_scale

    def _result(
        self, coefficients: list[Coefficient], baselines: pd.DataFrame, n_rows: int, aic: float
    ) -> FitResult:
        """Return the keys of ``to_dict`` that all fits have."""
        fit, labels = self._fit, self._labels
        model, windows = fit.model, fit.term(Windows)
        return {
            **deepcopy(self._as_fitted),
            "calendar": bool(model.calendar),
            "drift": bool(model.drift),
            "midpoint": bool(model.midpoint),
            "cases_only": bool(model.cases_only),
            "delta": list(windows.edges) if windows else None,
            "window_from": windows.window_from if windows else None,
            "outcome": deepcopy(model.outcome),
            "unit": fit.unit,
            "strata": list(labels.strata.names),
            "offset": list(labels.design.offsets),
            "weights": model.sampling.weights_col,
            "robust": self.robust_,
            "cluster": model.sampling.above_subjects,
            "n_clusters": self.n_clusters_,
            "alpha": self._alpha,
            "n_subjects": self.n_subjects_,
            "n_rows": n_rows,
            "n_events": self.n_events_,
            "time_at_risk": self.time_at_risk_,
            "converged": self.converged_,
            "log_likelihood": self.log_likelihood_,
            "aic": aic,
            "frailty_variance": self.frailty_variance_,
            "frailty_variance_se": self.frailty_variance_se_,
            "frailty_at_boundary": self._estimate.frailty.size > 0 and self.frailty_variance_ == 0,
            "drift_time_scale": self.drift_time_scale_,
            "coefficients": coefficients,
            "reference_levels": {
                term: level
                for reader in fit.readers
                for term, level in reader.labels.design.reference_levels.items()
            },
            "baseline_parameters": baselines.to_dict("records"),
        }

    @property
    def _alpha(self) -> float:
        check_alpha(self.alpha)
        return float(self.alpha)

    @property
    def _z(self) -> float:
        return float(ndtri(1 - self._alpha / 2))

    def __repr__(self) -> str:
        settings = self._as_fitted if self._is_fitted else self._settings()
        options = ", ".join(f"{name}={value!r}" for name, value in settings.items())
        if not self._is_fitted:
            return f"{type(self).__name__}({options})"
        size = f"{self.n_subjects_:,} subjects and {self.n_events_:,} events"
        return f"<{type(self).__name__}({options}) fitted on {size}>"


class OnStudyClock(BaseFitter[E]):
    """A fitter whose rows are on the study's clock, so that it can take the calendar and drift."""

    # An older pickle has none of these.
    calendar = False
    drift = False
    midpoint: bool | None = None
    cases_only = False

    def _description(self) -> Description:
        """Check the options, and return the model that they describe."""
        check_alpha(self.alpha)
        thread_count(self.n_jobs)
        check_choice("midpoint", self.midpoint, (None, False, True))
        added = {"calendar": self.calendar, "drift": self.drift}
        midpoint = bool(self.calendar or self.drift) if self.midpoint is None else self.midpoint
        added |= {"midpoint": midpoint, "cases_only": self.cases_only}
        return Description.of(self.frailty, self.baseline, self.ties, **added)

    def _settings(self) -> Settings:
        settings = super()._settings()
        if self.calendar:
            settings["calendar"] = True
        if self.drift:
            settings["drift"] = True
        if self.cases_only:
            settings["cases_only"] = True
        if self.midpoint is not None:
            settings["midpoint"] = bool(self.midpoint)
        return settings

    def _fit_history(
        self, model: Description, history: Any, on_missing: str, *, alone: bool = False
    ) -> Self:
        """``alone`` keeps the types of event that an outcome leaves out from informing the fit."""
        model, cohort, dropped = prepared(model, history, on_missing, self.n_jobs)
        model = replace(model, causes=False) if alone else model
        report(cohort.window_flaws(model))
        if self.midpoint is None and model.midpoint and cohort.counts_by_step:
            model = replace(model, midpoint=False)
        return self._finished(fit_whole(model, cohort), dropped)

    def _finished(self, fit: Fit, dropped: pd.DataFrame) -> Self:
        report_small_strata(fit.estimate.likelihood, "Use fewer strata.")
        return self._keep(fit, dropped)._reported()

    @classmethod
    def _of(cls, fit: Fit, alpha: float, dropped: pd.DataFrame) -> Self:
        """Present a fit that a test made, with the options that would make it again."""
        model = fit.model
        usual = model.midpoint == (model.calendar or model.drift)
        options: dict[str, Any] = {
            "frailty": as_option(model.frailty),
            "baseline": model.baseline,
            "ties": model.ties,
            "calendar": model.calendar,
            "drift": model.drift,
            "midpoint": None if usual else model.midpoint,
            "alpha": alpha,
        }
        options |= {"cases_only": True} if model.cases_only else {}
        return cls(**options)._keep(fit, dropped)


def chosen_terms(
    terms: str | Sequence[str] | None, known: Mapping[str, Sequence[int]], size: int
) -> Bools:
    """Flag the coefficients of ``terms``, or all known ones. ``known`` gives each term's places."""
    chosen = np.zeros(size, dtype=bool)
    for term in [terms] if isinstance(terms, str) else known if terms is None else terms:
        if (term := spelt_as(term, known)) not in known:
            hint = nearest(term, list(known)) or list(known)
            raise ValueError(f"The model has no term {term!r}. Did you mean one of {hint}?")
        chosen[list(known[term])] = True
    if not chosen.any():
        raise ValueError("There is no coefficient to test. Name a term of the formula.")
    return chosen
