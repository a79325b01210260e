"""The six effects of a treatment, each estimated from a cohort with two arms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from agcarry._arrays.readers import RowReader
from agcarry._arrays.sampling import Sampling
from agcarry._core.linear import inverse
from agcarry._core.sandwich import cluster_sums
from agcarry._errors import DataError, naming
from agcarry._history.history import History
from agcarry._history.subset import subject_groups
from agcarry._inference.mean_curve import by_horizon, observed_rows
from agcarry._models.andersen_gill import AndersenGillFitter
from agcarry._models.ghosh_lin import GhoshLinFitter
from agcarry._models.joint import JointFrailtyFitter
from agcarry._output.numbers import amount
from agcarry._typing import Floats


class Found(NamedTuple):
    """A log ratio or a difference, with its error, and numbers that its sentence quotes."""

    value: float
    se: float
    beside: tuple[float, ...] = ()


class NotApplicable(DataError):
    """The data are sound, and have no use for this estimand."""


@dataclass(frozen=True)
class TwoArms:
    """A cohort whose ``treatment`` is 1 in the treated arm and 0 in the other."""

    history: History
    treatment: str
    formula: str  # which has the treatment in it
    horizon: float
    options: dict[str, Any]  # the strata, outcome, weights and clusters, as the fitters take them
    censoring_by: str | None

    def _of(self, fit: Any, *beside: float) -> Found:
        value, se = fit.params_[self.treatment], fit.standard_errors_[self.treatment]
        if not np.isfinite(value):
            raise DataError("One arm has no events to compare with the other's.")
        # Another term's coefficient may be infinite, which leaves the treatment's as it is.
        if not (fit.converged_ or np.isinf(fit.summary["coef"]).any()):
            raise DataError("Its fit did not converge.")
        return Found(float(value), float(se), beside)

    def lwyy(self) -> Found:
        fitter = AndersenGillFitter(frailty=None)
        return self._of(fitter.fit(self.history, self.formula, **self.options))

    def negative_binomial(self) -> Found:
        """It is a gamma frailty on a constant rate. Other types of event play no part in it."""
        fitter = AndersenGillFitter(baseline="constant")
        model = fitter._description().with_columns(self.formula, **self.options)
        found = self._of(fitter._fit_history(model, self.history, "raise", alone=True))
        return found if fitter.robust_ else found._replace(se=self._glm_error(fitter))

    def _glm_error(self, fitter: AndersenGillFitter) -> float:
        """Use the expected information at a known dispersion, as R's glm.nb does."""
        reader, estimate = fitter._fit.readers[0], fitter._estimate
        assert isinstance(reader, RowReader)
        rows, likelihood = reader.new_rows(self.history).rows, estimate.likelihood
        mean = estimate.expected(replace(rows, event=np.zeros_like(rows.event), count=None))
        x = (np.array(rows.columns, dtype=float).T - likelihood.centre) / likelihood.scale
        x = np.hstack([x, rows.strata()[:, None] == np.unique(rows.strata()[rows.event])])
        sums = cluster_sums(rows.subject, np.c_[mean, mean[:, None] * x])[1]
        shrink = fitter.frailty_variance_ / (1 + fitter.frailty_variance_ * sums[:, :1])
        information = x.T @ (mean[:, None] * x) - sums[:, 1:].T @ (shrink * sums[:, 1:])
        k = fitter.params_.index.get_loc(self.treatment)
        return float(np.sqrt(inverse(information)[k, k]))

    def ghosh_lin(self) -> Found:
        fit = GhoshLinFitter().fit(
            self.history, self.formula, censoring_by=self.censoring_by, **self.options
        )
        return self._of(fit)

    def joint_frailty(self) -> Found:
        if not self.history.n_deaths:
            raise NotApplicable("No deaths are recorded.")
        fit = JointFrailtyFitter().fit(self.history, self.formula, None, **self.options)
        of_death = fit.death_params_[self.treatment], fit.death_standard_errors_[self.treatment]
        return self._of(fit, *map(float, of_death))

    @cached_property
    def _means(self) -> tuple[Floats, Floats]:
        """The mean events and time alive of each arm, and each independent unit's influence."""
        timeline, options = self.history._timeline, self.options
        sampling = Sampling.of_timeline(timeline, options["weights_col"], options["cluster_col"])
        rows, death = observed_rows(timeline, options["outcome"], sampling)
        arm = subject_groups(timeline, self.treatment)[0][rows.subject]
        means, influence = np.zeros((2, 2)), np.zeros((len(arm), 2, 2))
        for k in (0, 1):
            own = rows.take(arm == k)
            if own.stop.max() < self.horizon - timeline.tolerance:
                raise DataError(
                    f"Follow-up in one arm ends at {amount(own.stop.max())}. "
                    + naming("Give an earlier {horizon}.")
                )
            ends = rows.start.min(), self.horizon, timeline.tolerance
            means[k], influence[arm == k, k] = by_horizon(own, death[arm == k], *ends)
        if not means[:, 0].all():
            raise DataError(naming("One arm has no events by then. Give a later {horizon}."))
        unit = rows.subject if rows.cluster is None else rows.cluster
        return means, cluster_sums(unit, influence.reshape(-1, 4))[1]

    def mean_difference(self) -> Found:
        means, influence = self._means
        se = np.linalg.norm(influence @ [-1, 0, 1, 0])
        return Found(means[1, 0] - means[0, 0], float(se), tuple(means[:, 0]))

    def while_alive(self) -> Found:
        means, influence = self._means
        rates = means[:, 0] / means[:, 1]
        se = np.linalg.norm(influence @ ([-1, 1, 1, -1] / means.ravel()))
        return Found(float(np.log(rates[1] / rates[0])), float(se))


ESTIMANDS: dict[str, Callable[[TwoArms], Found]] = {
    "lwyy": TwoArms.lwyy,
    "negative_binomial": TwoArms.negative_binomial,
    "ghosh_lin": TwoArms.ghosh_lin,
    "joint_frailty": TwoArms.joint_frailty,
    "mean_difference": TwoArms.mean_difference,
    "while_alive": TwoArms.while_alive,
}
