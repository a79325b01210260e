"""Carryover over several window lengths, with a p-value that allows for the search."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from agcarry._arrays.windows import Windows, window_lengths
from agcarry._carryover.null_fit import NullFit
from agcarry._carryover.result import CarryoverResult, Effect
from agcarry._carryover.sensitivity import design_effect
from agcarry._carryover.specification import Specification, extremeness, with_death
from agcarry._core.score import Score
from agcarry._errors import check_choice
from agcarry._files.progress import in_turn, shows_progress
from agcarry._fits.description import Description
from agcarry._fits.fit import Fit
from agcarry._history.units import in_units
from agcarry._inference.model_tests import report_trouble
from agcarry._output.numbers import amount
from agcarry._output.results import ProfileResult

_FIT_COLUMNS = ["coef", "se", "wald_chi2", "lr_chi2", "frailty_variance", "log_likelihood", "aic"]


class CarryoverProfile(CarryoverResult):
    """The result of :func:`carryover_profile`. Print it for the finding in words.

    Attributes
    ----------
    verdict, reason, sensitivity, attributable, first_window, fit, fits
        As in :class:`CarryoverTest`, for the best window. The verdict allows for the search.
    table : DataFrame
        Indexed by delta. From the fit without carryover: observed, expected, score_chi2 and p,
        which does not allow for the search. From the fit with that window: coef, se,
        wald_chi2, lr_chi2, frailty_variance, log_likelihood and aic. With a robust test,
        likelihood ratios are divided by the coefficient's design effect, after Rao and Scott.
    best_delta : float
        The window with the highest likelihood; with ``scores_only``, the most extreme score.
    plausible_deltas : list of float or None
        Those whose likelihood-ratio statistic against the best is within the ``1 - alpha``
        quantile of chi-square on 1 df. None with ``scores_only``.
    test_statistic, p_value : float
        The most extreme window's score chi-square, and its p-value allowing for the search.
    p_value_bootstrap, p_value_bootstrap_se, n_boot, n_boot_failed
        As in :class:`CarryoverTest`, allowing for the search.
    frailty_variance : float
        From the fit without carryover.
    dropped : DataFrame
        The id of each subject whom ``on_missing="drop"`` left out, and the column that they lack.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
    >>> profile = ac.carryover_profile(history, [7, 14, 28])
    >>> profile.best_delta
    14.0
    """

    _design_effect = 1.0  # of the best window, by which likelihood ratios are divided

    def __init__(
        self,
        history: Any,
        test: Specification,
        on_missing: str,
        scores_only: bool,
        n_boot: int,
        **run: Any,
    ) -> None:
        self._progress = run["progress"]
        null, score = self._score(history, test, on_missing, n_boot, run["n_jobs"])
        deltas = test.windows.edges
        table = {
            "observed": test.observed(score),
            "expected": score.expected,
            "score_chi2": score.z**2,
            "p": test.p_values(score.z),
        }
        self.plausible_deltas: list[float] | None = None
        (self.best_delta,) = self._strongest().windows.edges
        self._converged: list[bool] = []
        if not scores_only:
            *fits, effects = np.transpose(self._fit_each(null))
            table.update(zip(_FIT_COLUMNS, fits, strict=True))
            best = int(table["lr_chi2"].argmax())
            self.best_delta, self._design_effect = deltas[best], float(effects[best])
            drop = (table["lr_chi2"][best] - table["lr_chi2"]) / self._design_effect
            self.plausible_deltas = np.array(deltas)[~(drop > chdtri(1, test.alpha))].tolist()
            table["lr_chi2"] = table["lr_chi2"] / effects
        table |= self._bootstrap(null, **run)
        self.table = pd.DataFrame(table, index=pd.Index(deltas, name="delta"))
        self.test_statistic = float(extremeness(score.z, test.alternative).max() ** 2)
        self.p_value = test.p_value(score)
        self._check_gamma(null)

    def _strongest(self) -> Specification:
        test = self._specification
        return test.only(test.windows.edges[extremeness(self._scores.z, test.alternative).argmax()])

    def _best(self) -> Specification:
        return self._specification.only(self.best_delta)

    def _effect_as_asked(self) -> Effect | None:
        return None if self.plausible_deltas is None else super()._effect_as_asked()

    def _best_scores(self) -> Score:
        return self._scores.take([self._specification.windows.edges.index(self.best_delta)])

    def _fit_each(self, null: NullFit) -> list[tuple[float, ...]]:
        rows: list[tuple[float, ...]] = []
        test, before = self._specification, list[Fit]()
        for delta in in_turn("Profile", test.windows.edges, " windows"):
            found = null.with_term(test.only(delta).windows, *before)
            fit, before = found.estimate, [found.light()]  # the next window is near
            report_trouble(fit.solution, f"The fit with delta = {amount(delta)}")
            self._converged.append(fit.solution.converged)
            coef, se, value = fit.reported_coef[0], fit.covariance[0, 0] ** 0.5, fit.log_likelihood
            gain = max(2 * (fit.here.value - null.estimate.here.value), 0.0)
            row = coef, se, (coef / se) ** 2, gain, fit.frailty_variance, value, fit.aic
            rows.append((*row, design_effect(fit, [0])))
        return rows

    def to_dict(self) -> ProfileResult:
        """Return the options, the finding and the table as plain Python values.

        Returns
        -------
        dict
            The keys are those of a result of ``agcarry analyze --json`` that belong to a profile.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> profile = ac.carryover_profile(history, [7, 14, 28])
        >>> [window["delta"] for window in profile.to_dict()["windows"]]
        [7.0, 14.0, 28.0]
        """
        score = self._scores
        table = self.table.assign(variance=score.covariance.diagonal(), z=score.z)
        if "coef" in table:
            table["converged"] = self._converged
            reach = ndtri(1 - self._specification.alpha / 2) * table["se"]
            with np.errstate(over="ignore"):
                table["rate_ratio"] = np.exp(table["coef"])
                table["lower"] = np.exp(table["coef"] - reach)
                table["upper"] = np.exp(table["coef"] + reach)
        return {
            **self._shared_keys(),
            "best_delta": self.best_delta,
            "plausible_deltas": self.plausible_deltas,
            "design_effect": self._design_effect,
            "windows": table.reset_index().to_dict("records"),
        }


@shows_progress("Testing")
@in_units
def carryover_profile(
    history: Any,
    deltas: Iterable[float] = (7, 14, 28),
    formula: str | None = None,
    *,
    strata: str | Sequence[str] | None = None,
    weights_col: str | None = None,
    cluster_col: str | None = None,
    frailty: str | None = "gamma",
    baseline: str | Sequence[float] = "semiparametric",
    ties: str = "breslow",
    calendar: bool = False,
    drift: bool = False,
    cases_only: bool = False,
    joint: bool = False,
    death_formula: str | None = None,
    sensitivity: bool = True,
    method: str = "efficient",
    alternative: str = "two-sided",
    window_from: str = "return",
    outcome: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    scores_only: bool = False,
    n_boot: int = 0,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    on_missing: str = "raise",
) -> CarryoverProfile:
    """Test and estimate carryover for several window lengths, from one fit without it.

    Report the profile's ``p_value``, not the table's smallest: it is the chance that any of
    these windows would give so extreme a score.

    Parameters
    ----------
    history : History or DataFrame
        A table (pandas, Polars or Dask) holds intervals: id, start, stop and event.
    deltas : list of float
        The lengths to try, in any order. Each window runs from 0 to its length.
    scores_only : bool
        Give the tests alone, without a fit for each window.
    formula, strata, frailty, baseline, ties, method, alternative, window_from, outcome
        As in :func:`carryover_test`.
    weights_col, cluster_col, calendar, drift, sensitivity, alpha, n_boot, seed, n_jobs, progress
        As in :func:`carryover_test`.
    cases_only, joint, death_formula
        As in :func:`carryover_test`.
    on_missing : {"raise", "drop"}
        With "drop", leave out each subject who lacks a value that the model needs while at risk,
        warn, and list them in the result's ``dropped``.

    Returns
    -------
    CarryoverProfile
        The ``table`` of windows, the ``best_delta``, and a ``p_value`` allowing for the search.

    References
    ----------
    Çiğşar, C. and Lawless, J. F. (2012). Assessing transient carryover effects in recurrent event
    processes, with application to chronic health conditions. Annals of Applied Statistics 6,
    1641-1663.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(2000, delta=14, rate_ratio=3, seed=1)
    >>> ac.carryover_profile(history, [7, 14, 28]).plausible_deltas
    [14.0]
    """
    check_choice("scores_only", scores_only, (False, True))
    windows = Windows(window_lengths(deltas, "deltas", sort=True), window_from, nested=True)
    model = Description.of(
        frailty, baseline, ties, calendar=calendar, drift=drift, cases_only=cases_only
    )
    model = model.with_windows(windows).with_columns(
        formula, strata, weights_col, cluster_col, outcome
    )
    test = Specification(
        with_death(model, joint, death_formula), method, alternative, alpha, sensitivity
    )
    run = {"seed": seed, "n_jobs": n_jobs, "progress": progress}
    return CarryoverProfile(history, test, on_missing, scores_only, n_boot, **run)
