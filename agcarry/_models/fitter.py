"""What every fitter reports, whichever clock its rows are on."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from agcarry._core.estimate import Estimate
from agcarry._errors import naming
from agcarry._files.progress import shows_progress
from agcarry._fits.fit import Fit
from agcarry._inference import baseline_tables, model_tests
from agcarry._inference.chi_square import ChiSquareTest
from agcarry._inference.frailty_shape import distribution_table
from agcarry._inference.wald_table import coefficient_records
from agcarry._models.base import BaseFitter, chosen_terms
from agcarry._models.checks import Checks
from agcarry._models.coefficients import Coefficients
from agcarry._models.predictions import Predictions
from agcarry._output.fit_text import fit_blocks, fit_text
from agcarry._output.html import as_html
from agcarry._output.results import FitResult
from agcarry._typing import Bools


class Fitter(BaseFitter[Estimate], Coefficients, Checks, Predictions):
    """The fitted attributes and methods of the models of events alone."""

    _title: str  # heads the printed summary

    def _keep(self, fit: Fit, dropped: pd.DataFrame) -> Self:
        super()._keep(fit, dropped)
        estimate = fit.estimate
        names = fit.labels.design.names
        self._keep_coefficients(names, estimate.reported_coef, estimate.covariance)
        self.frailty_at_boundary_ = estimate.frailty.size > 0 and estimate.frailty_variance == 0
        self.n_rows_ = estimate.likelihood.counts.n_rows
        return self

    @property
    def frailty_correlation_(self) -> float | None:
        """That of the outcome's frailty with the other types'. It is None if there are no others.

        It is missing where either frailty does not vary.
        """
        found = self._estimate.frailty_correlation
        return found and found[0]

    @property
    def AIC_(self) -> float:
        """Akaike's criterion; a free baseline's is on the partial-likelihood scale."""
        return self._estimate.aic

    @property
    def frailties_(self) -> pd.Series:
        """The mean frailty of each subject with time at risk, given their history."""
        subjects, ids = self._estimate.subjects(), self._labels.ids
        index = pd.Index(subjects.subject if ids is None else ids[subjects.subject], name="id")
        frailties = pd.Series(subjects.frailty / self._level(), index, name="frailty")
        return frailties.sort_index() if ids is None else frailties

    def _level(self) -> float:
        """Fixed effects leave the baseline's level open: take that which makes their mean 1."""
        if not self._estimate.frailty.conditional:
            return 1.0
        if len(self._labels.strata) > 1:
            raise ValueError(
                "With fixed effects and strata, the baselines' levels cannot be told from the "
                + naming("subjects' effects. Use {frailty='gamma'}.")
            )
        estimate = self._estimate
        return float(np.average(estimate.subjects().frailty, weights=estimate.units().weight))

    @property
    def baseline_cumulative_hazard_(self) -> pd.DataFrame:
        """The cumulative baseline at covariates 0, offset 0 and frailty 1, by stratum."""
        return baseline_tables.cumulative_hazard(self._estimate, self._labels) * self._level()

    @property
    def baseline_parameters_(self) -> pd.DataFrame:
        """The rates of constant pieces, and a power law's ``scale * t**shape``, with intervals."""
        return baseline_tables.parameter_table(self._estimate, self._labels, self._z)

    @shows_progress("Baseline")
    def baseline_table(
        self, times: Sequence[float] | None = None, *, reference: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Tabulate the cumulative baseline by stratum, with errors and log-scale intervals.

        The errors allow for the estimated coefficients and frailty variance. A free baseline is
        missing past its stratum's last time at risk.

        Parameters
        ----------
        times : list of float, optional
            By default the event times, thinned to 200.
        reference : dict, optional
            Give the cumulative intensity at these covariate values instead. Those left out are 0,
            or the first level; ``attrs["reference"]`` states them all.

        Returns
        -------
        DataFrame
            A line for each stratum and time, with the estimate, its error and its interval.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> fit.baseline_table([100, 200]).round(2)
            time  cumulative_hazard    se  lower  upper
        0  100.0               0.52  0.05   0.42   0.64
        1  200.0               1.02  0.08   0.87   1.20
        """
        if self._estimate.frailty.conditional:
            raise ValueError(
                "Fixed effects absorb the baseline's level, so it has no interval. "
                + naming("Use {frailty='gamma'}.")
            )
        stated, at = (
            (None, None) if reference is None else self._fit.readers[0].at_reference(reference)
        )
        table = baseline_tables.cumulative_table(self._estimate, self._labels, times, self._z, at)
        if stated is not None:
            table.attrs["reference"] = stated
        return table

    def _chosen(self, terms: str | Sequence[str] | None) -> Bools:
        names = self._estimate.likelihood.model.names
        design = self._labels.design
        known = {name: [k] for k, name in enumerate(design.names)} | design.terms
        return chosen_terms(terms, known, len(names))

    def wald_test(self, terms: str | Sequence[str] | None = None) -> ChiSquareTest:
        """Test that some coefficients are 0, with the fit's errors.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms of the formula, or coefficients as ``summary`` names them. The default is all.

        Returns
        -------
        ChiSquareTest
            The statistic, its degrees of freedom and the p-value.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> fit.wald_test("carryover").p_value < 0.001
        True
        """
        return model_tests.wald(self._estimate, self._chosen(terms))

    @shows_progress("Testing")
    def likelihood_ratio_test(self, terms: str | Sequence[str] | None = None) -> ChiSquareTest:
        """Test that some coefficients are 0, by refitting without them.

        With weights or clusters it has Rao and Scott's correction. Otherwise, without a frailty,
        it ignores clustering by subject.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms of the formula, or coefficients as ``summary`` names them. The default is all.

        Returns
        -------
        ChiSquareTest
            The statistic, its degrees of freedom and the p-value.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> fit.likelihood_ratio_test("carryover").p_value < 0.001
        True
        """
        return model_tests.likelihood_ratio(self._estimate, self._chosen(terms))

    def _with_variance(self, what: str) -> Estimate:
        if not self._estimate.frailty.size:
            raise ValueError(
                f"{what} needs a fit with "
                + naming("{frailty='gamma'}, 'lognormal' or 'flexible'.")
            )
        return self._estimate

    @shows_progress("Testing")
    def heterogeneity_test(self) -> ChiSquareTest:
        """Test by likelihood ratio that the frailty variance is 0, allowing for the boundary.

        Returns
        -------
        ChiSquareTest
            The statistic, its degrees of freedom and the p-value.

        References
        ----------
        Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators
        and likelihood ratio tests under nonstandard conditions. Journal of the American
        Statistical Association 82, 605-610.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> fit.heterogeneity_test().p_value < 0.05
        True
        """
        return model_tests.heterogeneity(self._with_variance("The test of heterogeneity"))

    @shows_progress("Frailty interval")
    def frailty_variance_interval(self) -> tuple[float, float]:
        """Return the profile-likelihood interval for the frailty variance.

        Returns
        -------
        lower, upper : float
            The ends of the interval, which has coverage ``1 - alpha``.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> lower, upper = fit.frailty_variance_interval()
        >>> lower < fit.frailty_variance_ < upper
        True
        """
        return model_tests.variance_interval(
            self._with_variance("The frailty variance's interval"), self._alpha
        )

    @shows_progress("Frailty distribution")
    def frailty_distribution(self) -> pd.DataFrame:
        """Tabulate a flexible frailty's distribution beside the gamma that fits the same data.

        The data fix sums of neighbouring lines far better than single ones, above all near 0.

        Returns
        -------
        DataFrame
            A line for each value of the ``frailty``, which stands for those from ``lower`` to
            ``upper``, with its fitted ``probability`` and that range's under the ``gamma``.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(500, risk_groups=[(0.05, 8), (0.95, 0.6)], seed=1)
        >>> table = ac.carryover_test(history, frailty="flexible").fit.frailty_distribution()
        >>> float(round(table["frailty"] @ table["probability"], 9))
        1.0
        """
        return distribution_table(self._estimate)

    @shows_progress("Testing")
    def constant_rate_test(self) -> ChiSquareTest:
        """Test by likelihood ratio a constant rate against this fit's power law or pieces.

        Returns
        -------
        ChiSquareTest
            The statistic, its degrees of freedom and the p-value.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter(baseline=[120, 240]).fit(rows)
        >>> fit.constant_rate_test().degrees_of_freedom
        2
        """
        return model_tests.constant_rate(self._estimate)

    def to_dict(self) -> FitResult:
        """Return the model and its estimates as plain Python values.

        Returns
        -------
        dict
            The options, the size of the data, the coefficients, the frailty and the baseline.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> fit.to_dict()["n_subjects"]
        200
        """
        table, parameters = coefficient_records(self.summary), self.baseline_parameters_
        result = self._result(table, parameters, self.n_rows_, self.AIC_)
        value, se = self._estimate.frailty_correlation or (None, None)
        return result | {"frailty_correlation": value, "frailty_correlation_se": se}

    def _tests(self) -> list[ChiSquareTest]:
        """Return the tests that a printed summary shows."""
        tests = [self.heterogeneity_test()] if self._estimate.frailty.size else []
        if len(self.params_):
            tests += [self.wald_test()] + ([] if self.robust_ else [self.likelihood_ratio_test()])
        if len(self._estimate.shapes()[0]):
            tests.append(self.constant_rate_test())
        return tests

    @property
    def _heading(self) -> str:
        return self._title

    def print_summary(self, decimals: int = 4) -> None:
        """Print the data's size, the estimates and the overall tests.

        Parameters
        ----------
        decimals : int
            The decimal places of the estimates.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> fit.print_summary()  # doctest: +ELLIPSIS
        Andersen...gamma frailty, semiparametric baseline, Breslow ties
        200 subjects, ...
        """
        tests = list(map(str, self._tests()))
        print(fit_text(self._heading, self.to_dict(), tests, decimals))

    def _repr_html_(self) -> str | None:
        # Without the overall tests, which refit the model.
        return as_html(fit_blocks(self._heading, self.to_dict())) if self._is_fitted else None
