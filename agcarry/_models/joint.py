"""The joint frailty model of recurrent events and death."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from agcarry._arrays.death import PARTS
from agcarry._arrays.formula.terms import lift_groups
from agcarry._arrays.readers import GivenRows, RowReader, joint_rows
from agcarry._arrays.windows import optional_windows
from agcarry._choices import RANDOM_FRAILTIES
from agcarry._core.estimate import Estimate
from agcarry._core.frailty import frailty_named
from agcarry._dask.detect import is_dask_history
from agcarry._errors import check_choice
from agcarry._files.progress import shows_progress
from agcarry._fits.description import Death, Description
from agcarry._fits.fit import Fit
from agcarry._fits.joint_estimate import JointEstimate
from agcarry._fits.options import check_power
from agcarry._history.history import History, as_history
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units
from agcarry._inference import baseline_tables, joint_tests, model_tests
from agcarry._inference.chi_square import ChiSquareTest
from agcarry._inference.frailty_shape import distribution_table
from agcarry._inference.joint_risk import UsualCourse, joint_risks
from agcarry._inference.wald_table import coefficient_records, wald_table
from agcarry._models.base import OnStudyClock, chosen_terms
from agcarry._models.checks import Checks
from agcarry._models.coefficients import forget
from agcarry._output.blocks import as_text
from agcarry._output.html import as_html
from agcarry._output.joint_text import joint_blocks
from agcarry._output.results import JointResult, Settings
from agcarry._tables.columns import is_dask
from agcarry._tables.durations import as_days
from agcarry._typing import Bools


class JointFrailtyFitter(OnStudyClock[JointEstimate], Checks):
    """Fit recurrent events and death together, with one frailty ``v`` for both.

    While at risk a subject has events at ``v * baseline(t) * exp(x'b)``. While alive, at risk or
    not, they die at ``v**power * death_baseline(t) * exp(z'c)``. Standard errors come from the
    full information, so they allow for both baselines, the frailty variance and the power.

    Parameters
    ----------
    frailty : {"gamma", "lognormal", "flexible"}
        The distribution of ``v``, which has mean 1.
    frailty_power : float, optional
        Hold the power at this value. At 0 death is unrelated to the frailty.
    baseline : {"semiparametric", "constant", "power_law"} or list of float
        The form of both baselines; a list gives the cut points of piecewise-constant ones.
    ties : {"breslow", "efron"}
        The rule for tied times under a semiparametric baseline.
    calendar, drift, midpoint
        As in :class:`AndersenGillFitter`. The calendar acts on the events alone.
    alpha : float
        Intervals have coverage ``1 - alpha``.
    n_jobs : int, optional
        The number of threads, by default one per core. It never changes a result.

    Attributes
    ----------
    params_, standard_errors_, death_params_, death_standard_errors_ : Series
        The log rate ratios for events, and the log hazard ratios for death.
    variance_matrix_ : DataFrame
        The covariance of both, indexed by part and covariate.
    frailty_variance_, frailty_variance_se_, frailty_power_, frailty_power_se_ : float
        At a variance of 0 the power is undefined. A value that is held or on a bound has no error.
    log_likelihood_, AIC_ : float
        With semiparametric baselines, on the scale of the partial likelihood.
    converged_, robust_ : bool
        Whether a finite maximum was reached, and whether errors are the sandwich's.
    n_subjects_, n_events_, n_deaths_, time_at_risk_
        The size of the data. The time is that at risk of an event.
    dropped_ : DataFrame
        The ``id`` of each subject whom ``on_missing`` dropped, and the ``column`` that they lack.

    References
    ----------
    Liu, L., Wolfe, R. A. and Huang, X. (2004). Shared frailty models for recurrent events and a
    terminal event. Biometrics 60, 747-756.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(500, delta=30, rate_ratio=2, death_rate=0.3 / 365, seed=1)
    >>> joint = ac.JointFrailtyFitter().fit(history, delta=30)
    >>> joint.params_.round(1).to_dict(), round(joint.frailty_power_, 1)
    ({'carryover': 0.8}, 1.5)
    """

    def __init__(
        self,
        *,
        frailty: str = "gamma",
        frailty_power: float | None = None,
        baseline: str | Sequence[float] = "semiparametric",
        ties: str = "breslow",
        calendar: bool = False,
        drift: bool = False,
        midpoint: bool | None = None,
        alpha: float = 0.05,
        n_jobs: int | None = None,
    ) -> None:
        self.frailty = frailty
        self.frailty_power = frailty_power
        self.baseline = baseline
        self.ties = ties
        self.calendar = calendar
        self.drift = drift
        self.midpoint = midpoint
        self.alpha = alpha
        self.n_jobs = n_jobs
        self._description()

    def _description(self) -> Description:
        check_power(self.frailty_power)
        frailty_named(self.frailty, choices=RANDOM_FRAILTIES)
        return super()._description()

    def _settings(self) -> Settings:
        settings = super()._settings()
        return {"frailty": settings["frailty"], "frailty_power": self.frailty_power, **settings}

    @shows_progress("Joint model")
    @in_units
    def fit(
        self,
        history: History,
        formula: str | None = None,
        delta: float | Sequence[float] | None = 30,
        death_formula: str | None = None,
        *,
        strata: str | Sequence[str] | None = None,
        window_from: str = "return",
        by_type: bool = False,
        outcome: str | Sequence[str] | None = None,
        weights_col: str | None = None,
        cluster_col: str | None = None,
        on_missing: str = "raise",
    ) -> Self:
        """Fit the model.

        Both parts get the term ``carryover``, or one for each band. If anybody dies while out of
        risk, as in hospital, death also gets the term ``out_of_risk``. A formula can use these
        terms, as in ``"carryover * trt"``, or take them out, as in ``"trt - carryover"``.

        Parameters
        ----------
        history : History
            One that was built with ``death_col``, or read from an EHR export.
        formula : str, optional
            The covariates of the events, such as ``"trt + age"``. It may hold ``tt()``.
        delta : float, list of float or None
            The window's length, or the ends of several bands. None fits no carryover.
        death_formula : str, optional
            The covariates of death: by default those of ``formula``, and ``""`` for none.
        strata : str or list of str, optional
            Covariates whose values each get both baselines of their own. ``strata()`` in a formula
            applies to the parts that use that formula.
        window_from, by_type, outcome
            As in :class:`CountingProcessTransformer`. Death has one window for all types.
        weights_col, cluster_col : str, optional
            Each subject's case weight, and a unit such as their hospital. Both give robust errors.
        on_missing : {"raise", "drop"}
            Refuse missing covariates, or drop those subjects and list them in ``dropped_``.

        Returns
        -------
        self
            The fitted model.

        Examples
        --------
        >>> import agcarry as ac
        >>> truth = {"covariates": {"trt": "binary"}, "death_coefficients": {"trt": -0.7}}
        >>> history = ac.simulate(500, death_rate=0.4 / 365, **truth, seed=1)
        >>> ac.JointFrailtyFitter().fit(history, "trt", None).death_params_.round(1).to_dict()
        {'trt': -0.6}
        """
        forget(self)
        _timeline_of(history)
        model = self._description().with_windows(optional_windows(delta, window_from, by_type))
        of_death = formula if death_formula is None else death_formula
        of_death, death_strata, cluster_col = lift_groups(of_death, strata, cluster_col)
        model = model.with_columns(formula, strata, weights_col, cluster_col, outcome)
        power = None if self.frailty_power is None else float(self.frailty_power)
        death = Death(of_death, death_strata, power, merges_bands=model.as_a_line)
        return self._fit_history(replace(model, death=death), history, on_missing)

    def _keep(self, fit: Fit, dropped: pd.DataFrame) -> Self:
        super()._keep(fit, dropped)
        estimate = self._estimate
        assert fit.cohort is not None
        assert fit.cohort.whole is not None
        self._usual = UsualCourse.of(fit.cohort.whole, fit.model.outcome, estimate.units()[0])
        names = [name for part in estimate.parts for name in part.design.names]
        index = pd.MultiIndex.from_arrays(
            [np.take(PARTS, estimate.part_of_coef), names], names=["part", "covariate"]
        )
        self.variance_matrix_ = pd.DataFrame(estimate.covariance, index, index, copy=True)
        self.params_, self.death_params_ = self._by_part(estimate.reported_coef, "coef")
        errors = self._by_part(np.sqrt(estimate.covariance.diagonal()), "se")
        self.standard_errors_, self.death_standard_errors_ = errors
        self.frailty_power_, self.frailty_power_se_ = estimate.power, estimate.power_se
        self.AIC_, self.n_deaths_ = estimate.aic, int(estimate.totals().deaths.sum())
        return self

    def _reported(self) -> Self:
        super()._reported()
        joint_tests.report_power(self._estimate)
        return self

    @property
    def _readers(self) -> tuple[RowReader, RowReader]:
        events, death = self._fit.readers
        assert isinstance(events, RowReader)
        assert isinstance(death, RowReader)
        return events, death

    def _given(self, rows: Any, part: str) -> GivenRows:
        check_choice("part", part, PARTS)
        return joint_rows(self._readers, _timeline_of(rows), part)

    def _by_part(self, values: Any, name: str) -> list[pd.Series]:
        estimate = self._estimate
        return [
            pd.Series(
                values[estimate.part_of_coef == k],
                pd.Index(part.design.names, name="covariate", dtype=str),
                name=name,
            )
            for k, part in enumerate(estimate.parts)
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        _, z, alpha = self._estimate, self._z, self._alpha
        index = pd.Index(["variance", "power"], name="covariate", dtype=str)
        phi, se = self.frailty_variance_, self.frailty_variance_se_
        values = pd.Series([phi, self.frailty_power_], index)
        frailty = wald_table(values, pd.Series([se, self.frailty_power_se_], index), alpha)
        frailty.iloc[:, [1, 5, 6]] = frailty.iloc[0, 7:] = np.nan  # neither is a log ratio
        with np.errstate(over="ignore"):
            frailty.iloc[0, 3:5] = phi * np.exp(np.array([-z, z]) * se / (phi or 1))
        return {
            "events": wald_table(self.params_, self.standard_errors_, alpha),
            "death": wald_table(self.death_params_, self.death_standard_errors_, alpha),
            "frailty": frailty,
        }

    @property
    def summary(self) -> pd.DataFrame:
        """Estimates with errors and Wald intervals, by part: events, death and frailty."""
        tables = {part: table for part, table in self._tables().items() if len(table)}
        return pd.concat(tables, names=["part"])

    @property
    def frailties_(self) -> pd.Series:
        """The mean frailty of each subject, given their events and whether they died."""
        estimate = self._estimate
        ids = estimate.parts[1].ids
        assert ids is not None
        index = pd.Index(ids[estimate.subjects().subject], name="id")
        return pd.Series(estimate.mean_frailties(), index, name="frailty")

    @property
    def baseline_cumulative_hazard_(self) -> pd.DataFrame:
        """Both cumulative baselines at covariates 0 and frailty 1, as columns."""
        return baseline_tables.cumulative_hazard(self._estimate, self._estimate.labels)

    @property
    def baseline_parameters_(self) -> pd.DataFrame:
        """The rates of constant pieces, and a power law's ``scale * t**shape``, with intervals."""
        table = baseline_tables.parameter_table(self._estimate, self._estimate.labels, self._z)
        return table.rename(columns={"stratum": "part"})

    @shows_progress("Baseline")
    def baseline_table(self, times: Sequence[float] | None = None) -> pd.DataFrame:
        """Tabulate both cumulative baselines, with errors and log-scale intervals.

        Parameters
        ----------
        times : list of float, optional
            By default the times of events and deaths, thinned to 200.

        Returns
        -------
        DataFrame
            A line for each part, stratum and time, at covariates 0 and frailty 1.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(500, death_rate=0.3 / 365, seed=1)
        >>> ac.JointFrailtyFitter().fit(history).baseline_table([365]).round(2)
             part   time  cumulative_hazard    se  lower  upper
        0  events  365.0               1.97  0.10   1.78   2.18
        1   death  365.0               0.27  0.04   0.21   0.35
        """
        estimate, times = self._estimate, as_days(times, "times")
        table = baseline_tables.cumulative_table(estimate, estimate.labels, times, self._z)
        return table.rename(columns={"stratum": "part"})

    def frailty_distribution(self) -> pd.DataFrame:
        """Tabulate a flexible frailty's distribution beside the gamma that fits the same data.

        Returns
        -------
        DataFrame
            As from :meth:`AndersenGillFitter.frailty_distribution`.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, death_rate=0.3 / 365, seed=1)
        >>> joint = ac.JointFrailtyFitter(frailty="flexible").fit(history)
        >>> float(joint.frailty_distribution()["probability"].sum().round(6))
        1.0
        """
        return distribution_table(self._estimate)

    @shows_progress("Testing")
    def independence_test(self) -> ChiSquareTest:
        """Test by likelihood ratio that death is unrelated to the frailty: that the power is 0.

        Returns
        -------
        ChiSquareTest
            Its numbers are missing if the frailty variance is 0, for then there is nothing to test.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(500, death_rate=0.3 / 365, seed=1)
        >>> ac.JointFrailtyFitter().fit(history).independence_test().p_value < 0.01
        True
        """
        return joint_tests.independence_test(self._estimate)

    def _chosen(self, terms: str | Sequence[str] | None, part: str) -> Bools:
        check_choice("part", part, ("both", *PARTS))
        estimate, known = self._estimate, dict[str, list[int]]()
        for k, labels in enumerate(estimate.parts):
            places, design = np.flatnonzero(estimate.part_of_coef == k), labels.design
            own = {name: [j] for j, name in enumerate(design.names)} | design.terms
            for name, where in own.items() if part in ("both", PARTS[k]) else ():
                known.setdefault(name, []).extend(places[where])
        return chosen_terms(terms, known, len(estimate.coef))

    def wald_test(
        self, terms: str | Sequence[str] | None = None, part: str = "both"
    ) -> ChiSquareTest:
        """Test that some coefficients are 0, with the fit's errors.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms of the formulas, or coefficients as ``summary`` names them. The default is all.
        part : {"both", "events", "death"}
            Where to test them. "both" asks whether a treatment acts on either.

        Returns
        -------
        ChiSquareTest
            The statistic, its degrees of freedom and the p-value.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(500, death_rate=0.3 / 365, seed=1)
        >>> ac.JointFrailtyFitter().fit(history).wald_test("carryover").degrees_of_freedom
        2
        """
        return model_tests.wald(self._estimate, self._chosen(terms, part))

    @shows_progress("Testing")
    def likelihood_ratio_test(
        self, terms: str | Sequence[str] | None = None, part: str = "both"
    ) -> ChiSquareTest:
        """Test that some coefficients are 0, by refitting without them.

        Parameters
        ----------
        terms, part
            As in :meth:`wald_test`.

        Returns
        -------
        ChiSquareTest
            The statistic, its degrees of freedom and the p-value.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(500, delta=30, death_rate=0.3 / 365, death_ratio=3, seed=1)
        >>> joint = ac.JointFrailtyFitter().fit(history)
        >>> joint.likelihood_ratio_test("carryover", "death").p_value < 0.001
        True
        """
        return model_tests.likelihood_ratio(self._estimate, self._chosen(terms, part))

    @shows_progress("Predicting")
    @in_units
    def predict_event_probability(
        self, history: Any, horizon: float, *, at: Any = None
    ) -> pd.DataFrame:
        """Return each subject's chance of an event, and of death, within ``horizon``.

        Both average over the frailty, given the subject's events and survival so far. Death can
        forestall an event. The chance of death allows for the episodes and windows still to come,
        whose lengths are like those of the fit. Other covariates keep their latest values.

        Parameters
        ----------
        history : History or DataFrame
            The event histories, which need not be those of the fit.
        horizon : float
            How far to look ahead, in the unit of the times.
        at : number, date, Series or dict, optional
            When to predict from, for all or by id; by default each subject's exit. Nothing later
            is used, not even the end of an episode that is running then.

        Returns
        -------
        DataFrame
            By id: ``time``, ``status``, the ``events`` so far and those ``expected`` at frailty 1,
            the mean ``frailty``, the ``probability`` of at least one event, and the
            ``death_probability``. The status is "at risk" or "out of risk"; or "dead", "not
            followed" or "beyond the baseline", which have no probabilities.
            ``attrs["assumptions"]`` states what is taken for granted.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(500, death_rate=0.3 / 365, seed=1)
        >>> joint = ac.JointFrailtyFitter().fit(history)
        >>> risks = joint.predict_event_probability(history, 30, at=180)
        >>> risks[["probability", "death_probability"]].mean().round(2).tolist()
        [0.13, 0.03]
        """
        return self._risks(as_history(history)._timeline, horizon, at)

    def _risks(
        self,
        timeline: Timeline,
        horizon: float,
        at: Any,
        transformer: Any = None,
        smooth: Estimate | None = None,
    ) -> pd.DataFrame:
        if transformer is not None:
            raise ValueError("A joint model knows its own windows, so leave transformer out.")
        estimate, readers = self._estimate, self._readers
        return joint_risks(estimate, readers, self._usual, timeline, horizon, at, smooth)

    def to_dict(self) -> JointResult:
        """Return the model and its estimates as plain Python values.

        Returns
        -------
        dict
            The options, the size of the data, the coefficients of both parts and the frailty.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(500, death_rate=0.3 / 365, seed=1)
        >>> ac.JointFrailtyFitter().fit(history).to_dict()["n_subjects"]
        500
        """
        estimate, tables = self._estimate, self._tables()
        variance, power = tables["frailty"].iloc[:, 3:5].to_numpy().tolist()
        death, n_rows = estimate.parts[1], estimate.likelihood.counts.n_rows
        events = coefficient_records(tables["events"])
        return {
            **self._result(events, self.baseline_parameters_, n_rows, self.AIC_),
            "death_strata": list(death.strata.names),
            "death_offset": list(death.design.offsets),
            "n_deaths": self.n_deaths_,
            "frailty_variance_interval": variance,
            "frailty_power": self.frailty_power_,
            "frailty_power_se": self.frailty_power_se_,
            "frailty_power_interval": power,
            "frailty_power_held": estimate.frailty.held_power is not None,
            "death_coefficients": coefficient_records(tables["death"]),
        }

    def _tests(self) -> list[ChiSquareTest]:
        """Return the tests that a printed summary shows."""
        estimated = self._estimate.frailty.held_power is None and self.frailty_variance_ > 0
        return [self.independence_test()] if estimated else []

    def print_summary(self, decimals: int = 4) -> None:
        """Print the data's size, the estimates of both parts and the test of independence.

        Parameters
        ----------
        decimals : int
            The decimal places of the estimates.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(500, death_rate=0.3 / 365, seed=1)
        >>> ac.JointFrailtyFitter().fit(history).print_summary()  # doctest: +ELLIPSIS
        Joint model of events and death: gamma frailty, semiparametric baseline, Breslow ties
        500 subjects, ...
        """
        print(as_text(joint_blocks(self.to_dict(), list(map(str, self._tests())), decimals)))

    def _repr_html_(self) -> str | None:
        return as_html(joint_blocks(self.to_dict())) if self._is_fitted else None


def _timeline_of(history: Any) -> Timeline:
    if is_dask(history) or is_dask_history(history):
        raise TypeError("The joint model needs a History in memory, not a Dask table.")
    if not isinstance(history, History):
        raise TypeError(
            "The joint model takes a History, which knows who died. Build one with death_col, as "
            "in History.from_intervals(rows, death_col='death')."
        )
    return history._timeline
