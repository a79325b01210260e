"""The rate ratio as a smooth function of the time since the last event."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from agcarry._arrays.windows import Windows, window_lengths
from agcarry._carryover.additive import AdditiveProfile
from agcarry._carryover.curve_doubts import curve_finding, misfit
from agcarry._carryover.half_life import DecayProfile, DecayTest
from agcarry._carryover.null_fit import NullFit
from agcarry._carryover.shapes import MOST_DF, Span, Spline
from agcarry._carryover.specification import Specification, with_death
from agcarry._choices import CURVE_SHAPES
from agcarry._core.estimate import Estimate
from agcarry._errors import (
    DataError,
    StatisticalWarning,
    bad_option,
    check_choice,
    check_count,
    naming,
    warn,
)
from agcarry._files.progress import shows_progress
from agcarry._fits.description import Description
from agcarry._fits.stages import in_effective_weights
from agcarry._history.units import in_units
from agcarry._inference.wald_table import coefficient_records, wald_table
from agcarry._output.carryover_text import wrapped_text
from agcarry._output.curve_text import curve_blocks, limit_text, misfit_text
from agcarry._output.html import as_html
from agcarry._output.numbers import amount
from agcarry._output.results import Coefficient, CurveResult, known
from agcarry._stored import Stored
from agcarry._tables.durations import as_days
from agcarry._typing import Floats

_DEFAULT_DF = 5
_POINTS = 100  # steps of the table, where times are continuous
_MOST_POINTS = 400


class _Fit(NamedTuple):
    """A fitted shape."""

    estimate: Estimate
    edges: Floats  # of the shape's bands
    n_terms: int  # the coefficients that come before the covariates'
    converged: bool
    log_ratios: tuple[Floats, Floats, Floats]  # the estimate, and its interval's ends
    test_statistic: float
    degrees_of_freedom: int | None
    p_value: float
    half_lives: tuple[float, float, float] | None = None  # the estimate, and its interval's ends
    half_lives_tried: list[float] | None = None
    at_limit: bool = False
    branching: tuple[float, float, float] | None = None  # as for the half-life


class CarryoverCurve(Stored):
    """The result of :func:`carryover_curve`. Print it for the finding in words.

    Attributes
    ----------
    table : DataFrame
        Columns time, rate_ratio, lower and upper. Each interval holds for its own time.
    half_life : float or None
        The time in which the log rate ratio, or the added rate, halves. None for a spline.
    half_life_interval : tuple of float, or None
        An end that the data do not set is 0 or infinite, as both are without a clear effect.
    test_statistic, degrees_of_freedom, p_value
        The score test of no carryover. For a spline it is a chi-square. For the decay it is the
        largest over the half-lives, with no degrees of freedom, and p allows for that search.
    covariates : DataFrame
        The coefficients of what the curve was adjusted for.
    branching_ratio, branching_ratio_interval
        For the additive process, the events that one event sets off directly in a subject of
        average rate; or else None.
    frailty_variance, log_likelihood, aic : float
        From the fit with the curve. With weights there is no AIC.
    dropped : DataFrame
        The id of each subject whom ``on_missing="drop"`` left out, and the column that they lack.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(300, delta=[7, 14, 28], rate_ratio=[4, 2, 1.3], seed=1)
    >>> curve = ac.carryover_curve(history, 60)
    >>> list(curve.table.columns)
    ['time', 'rate_ratio', 'lower', 'upper']
    """

    branching_ratio: float | None = None
    branching_ratio_interval: tuple[float, float] | None = None

    def __init__(self, result: CurveResult, dropped: pd.DataFrame) -> None:
        self._result, self.dropped = result, dropped
        self.table = pd.DataFrame(result["table"])
        self.half_life: float | None = result["half_life"]
        self.half_life_interval: tuple[float, float] | None = None
        if self.half_life is not None:
            self.half_life_interval = (
                known(result["half_life_lower"]),
                known(result["half_life_upper"]),
            )
        self.branching_ratio = result["branching_ratio"]
        if self.branching_ratio is not None:
            self.branching_ratio_interval = (
                known(result["branching_ratio_lower"]),
                known(result["branching_ratio_upper"]),
            )
        self.test_statistic: float = result["test_statistic"]
        self.degrees_of_freedom: int | None = result["degrees_of_freedom"]
        self.p_value: float = result["p_value"]
        columns = ["term", "coef", "se", "rate_ratio", "lower", "upper", "z", "p"]
        self.covariates = pd.DataFrame(result["coefficients"], columns=columns).set_index("term")
        self.frailty_variance: float = result["frailty_variance"]
        self.log_likelihood: float = result["log_likelihood"]
        self.aic: float = result["aic"]

    def to_dict(self) -> CurveResult:
        """Return the options, the test and the table as plain Python values.

        Returns
        -------
        dict
            The keys are those of a result's ``curve`` in ``agcarry analyze --curve --json``.

        Examples
        --------
        >>> import agcarry as ac
        >>> curve = ac.carryover_curve(ac.simulate(200, seed=1), 60)
        >>> curve.to_dict()["shape"]
        'spline'
        """
        return deepcopy(self._result)

    def print_summary(self) -> None:
        """Print the finding in words, above the numbers.

        Examples
        --------
        >>> import agcarry as ac
        >>> ac.carryover_curve(ac.simulate(200, seed=2), 60).print_summary()  # doctest: +ELLIPSIS
        There is no clear evidence that the risk of another event depends on the time...
        """
        print(self)

    def __repr__(self) -> str:
        return wrapped_text(curve_blocks(self._result))

    def _repr_html_(self) -> str:
        return as_html(curve_blocks(self._result))


@shows_progress("Carryover curve")
@in_units
def carryover_curve(
    history: Any,
    max_time: float = 90,
    formula: str | None = None,
    shape: str = "spline",
    *,
    df: int | None = None,
    cumulative: bool = False,
    times: Sequence[float] | None = None,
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
    window_from: str = "return",
    outcome: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    on_missing: str = "raise",
) -> CarryoverCurve:
    """Estimate the rate ratio as a smooth function of the time since the last event.

    Parameters
    ----------
    history : History or DataFrame
        A table (pandas, Polars or Dask) holds intervals: id, start, stop and event.
    max_time : float
        How long after an event to follow the curve. A spline compares with the time after that,
        and before a first event. The decay has no end; its half-life is at most ``max_time``.
    formula : str, optional
        The covariates to adjust for, such as ``"trt + age"``.
    shape : {"spline", "exponential", "additive"}
        The log rate ratio is a natural cubic spline, or it decays exponentially. In the additive
        self-exciting process, every event adds to the rate an amount that decays exponentially.
    df : int, optional
        The spline's degrees of freedom, by default 5. More follow sharper turns, less precisely.
    cumulative : bool
        Add up the decays of all earlier events on the log scale, and not only the latest one's.
        The table is then for a single event.
    times : list of float, optional
        The times of the table. By default each whole day, or else 101 times, up to ``max_time``.
    ties : {"breslow", "efron"}
        As on the lower lines of the sensitivity table, an event that is known only by its day is
        taken to come in the middle of it. Ties then do not pass for carryover.
    strata, weights_col, cluster_col, window_from, outcome, alpha, n_jobs
        As in :func:`carryover_test`.
    frailty, baseline, calendar, drift, cases_only
        As in :func:`carryover_test`. For drift, ``max_time`` takes the place of the window.
    joint, death_formula
        As in :func:`carryover_test`. The hazard of death has one window, of ``max_time``, and its
        coefficients are among the ``covariates``.
    on_missing : {"raise", "drop"}
        With "drop", leave out each subject who lacks a value that the model needs while at risk,
        warn, and list them in the result's ``dropped``.

    Returns
    -------
    CarryoverCurve
        The ``table`` of rate ratios with their intervals, the ``p_value``, and for the decay the
        ``half_life`` with its interval. The additive process has a ``branching_ratio`` too.

    References
    ----------
    Çiğşar, C. and Lawless, J. F. (2012). Assessing transient carryover effects in recurrent event
    processes, with application to chronic health conditions. Annals of Applied Statistics 6,
    1641-1663, Section 2.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(300, delta=[7, 14, 28], rate_ratio=[4, 2, 1.3], seed=1)
    >>> curve = ac.carryover_curve(history, 60, shape="exponential")
    >>> curve.p_value < 0.001, 4 < curve.half_life < 14
    (True, True)
    """
    _check_shape(shape, df, cumulative)
    if len(lengths := window_lengths(max_time, "max_time")) > 1:
        raise bad_option("max_time", "be one length of time", max_time)
    model = Description.of(
        frailty,
        baseline,
        ties,
        midpoint=True,
        calendar=calendar,
        drift=drift,
        cases_only=cases_only,
    )
    model = model.with_windows(Windows(lengths, window_from)).with_columns(
        formula, strata, weights_col, cluster_col, outcome
    )
    if shape == "additive":
        _check_additive(model)
    asked = Specification(with_death(model, joint, death_formula), alpha=alpha)
    asked, cohort, dropped = asked.on(history, on_missing, n_jobs)
    if cohort.counts_by_step:
        asked = replace(asked, model=replace(asked.model, midpoint=False))
    span = Span.of(cohort.timelines, asked.windows)
    places = _table_times(span, times)
    sampling = in_effective_weights(asked.null, cohort).sampling
    null = NullFit.of(replace(asked, model=replace(asked.model, sampling=sampling)), cohort)
    if shape == "spline":
        fit = _spline(null, Spline(span, df or _DEFAULT_DF), places)
    else:
        fit = _decay(null, span, shape == "additive", cumulative, places)
    with np.errstate(over="ignore"):
        ratios = dict(zip(("rate_ratio", "lower", "upper"), np.exp(fit.log_ratios), strict=True))
    estimate, lives = fit.estimate, fit.half_lives or (None, None, None)
    branching = fit.branching or (None, None, None)
    result: CurveResult = {
        **asked.model_keys(estimate.likelihood.counts, null.fit.labels),
        "unit": cohort.unit,
        "max_time": span.max_time,
        "shape": shape,
        "cumulative": bool(cumulative),
        "half_life": lives[0],
        "half_life_lower": lives[1],
        "half_life_upper": lives[2],
        "half_lives_tried": fit.half_lives_tried,
        "half_life_at_limit": fit.at_limit,
        "branching_ratio": branching[0],
        "branching_ratio_lower": branching[1],
        "branching_ratio_upper": branching[2],
        "misfit": None,
        "degrees_of_freedom": fit.degrees_of_freedom,
        "test_statistic": fit.test_statistic,
        "p_value": fit.p_value,
        "converged": bool(null.solution.converged and fit.converged),
        "robust": estimate.clustered,
        "null_frailty_variance": null.estimate.frailty_variance,
        "frailty_variance": estimate.frailty_variance,
        "drift_time_scale": estimate.drift_time_scale,
        "log_likelihood": estimate.log_likelihood * sampling.unit,
        "aic": estimate.aic if weights_col is None else np.nan,
        "coefficients": _coefficients(estimate, alpha)[fit.n_terms :],
        "table": pd.DataFrame({"time": places} | ratios).to_dict("records"),
        **curve_finding(null, estimate, fit.degrees_of_freedom or 1, fit.converged),
    }
    if joint:
        result["frailty_power"] = float(estimate.theta[0]) if estimate.frailty_variance else np.nan
    if result["p_value"] < alpha and not result["obstacle"]:
        _check_fit(result, null, fit)
    return CarryoverCurve(result, dropped)


def _check_fit(result: CurveResult, null: NullFit, fit: _Fit) -> None:
    """Warn, and note in the result, where the shape cannot follow the effect that was found."""
    if result["half_life_at_limit"]:
        remedy = " Change {max_time}, or look at {shape='spline'}."
        warn(limit_text(result) + naming(remedy), StatisticalWarning)
        return
    edges = fit.edges[fit.edges <= result["max_time"]][:0:-2][::-1]  # every other one
    result["misfit"] = misfit(null, fit.estimate, edges)
    if result["misfit"]:
        spline = result["shape"] == "spline"
        remedy = (
            " Give a larger {df}, or a shorter {max_time}." if spline else " Use {shape='spline'}."
        )
        warn(misfit_text(result) + naming(remedy), StatisticalWarning)


def _check_shape(shape: str, df: int | None, cumulative: bool) -> None:
    check_choice("shape", shape, CURVE_SHAPES)
    check_choice("cumulative", cumulative, (False, True))
    if cumulative and shape == "spline":
        raise ValueError(
            naming("{cumulative=True} adds up decays, so it needs {shape='exponential'}.")
        )
    if cumulative and shape == "additive":
        raise ValueError(
            naming("{shape='additive'} always adds up the events. Leave {cumulative=True} out.")
        )
    if df is not None:
        if shape != "spline":
            raise ValueError(naming("{df} is for {shape='spline'}. Leave it out."))
        check_count("df", df, 2)
        if df > MOST_DF:
            raise bad_option("df", f"be at most {MOST_DF}", df)


def _check_additive(model: Description) -> None:
    if model.frailty.conditional or model.cases_only:
        barred = naming("{cases_only=True}" if model.cases_only else "{frailty='fixed'}")
        raise ValueError(
            "The branching ratio needs the level of the rate, which is not estimated with "
            + barred
            + naming(". Use {shape='exponential'} with {cumulative=True}.")
        )


def _table_times(span: Span, times: Sequence[float] | None) -> Floats:
    if times is None:
        if not (span.step and span.max_time - span.first <= _MOST_POINTS * span.step):
            return np.linspace(span.earliest, span.max_time, _POINTS + 1)
        steps = np.floor((span.max_time - span.first) / span.step + 1e-6)
        return span.first + span.step * np.arange(1, steps + 1)
    places = np.atleast_1d(as_days(times, "times"))
    if places.dtype.kind not in "iuf" or places.ndim > 1 or not places.size:
        raise bad_option("times", "be a list of times since an event", times)
    slack = 1e-9 * span.max_time
    if not ((places >= span.earliest - slack) & (places <= span.max_time + slack)).all():
        rule = f"lie between {amount(span.earliest)}, the soonest that an event can follow another,"
        raise bad_option("times", f"{rule} and {amount(span.max_time)}", times)
    return places.astype(float)


def _spline(null: NullFit, spline: Spline, times: Floats) -> _Fit:
    null.require_units(n := len(spline.names))
    statistic, free = null.score_of(spline).joint()
    if free < n:
        raise DataError(
            "Too few people are at risk at some times after an event for the spline to be told "
            "from the baseline and covariates. "
            + naming("Give a smaller {df} or a shorter {max_time}, or use {shape='exponential'}.")
        )
    fit, basis = null.with_term(spline).estimate, spline.at(times)
    value = basis @ fit.coef[:n]
    variance = np.sum(basis @ fit.covariance[:n, :n] * basis, axis=1)
    reach = ndtri(1 - null.test.alpha / 2) * np.sqrt(np.where(variance > 0, variance, np.nan))
    converged = fit.solution.converged and not fit.solution.infinite[:n].any()
    test = statistic, n, float(chdtrc(n, statistic))
    return _Fit(fit, spline.edges, n, converged, (value, value - reach, value + reach), *test)


def _decay(null: NullFit, span: Span, additive: bool, cumulative: bool, times: Floats) -> _Fit:
    cumulative, alpha = cumulative or additive, null.test.alpha
    test = DecayTest.of(null, span, cumulative, two_sided=not additive)
    profile = (AdditiveProfile if additive else DecayProfile)(null, span, cumulative, test, alpha)
    branching = profile.branching_ratio() if isinstance(profile, AdditiveProfile) else None
    (value, low, high), ends = profile.log_ratios(times), profile.half_life_interval()
    if not test.p_value < alpha:
        # No effect fits every half-life alike, and only the test has the right level for it.
        low, high, ends = np.minimum(low, 0), np.maximum(high, 0), (0.0, np.inf)
        branching = branching and (branching[0], 0.0, branching[2])
    converged = profile.converged and not profile.estimate.solution.infinite[0]
    found = profile.estimate, profile.edges, 2, converged, (value, low, high)
    lives = (profile.half_life, *ends), test.lives[[0, -1]].tolist(), profile.at_limit
    return _Fit(*found, test.statistic, None, test.p_value, *lives, branching)


def _coefficients(fit: Estimate, alpha: float) -> list[Coefficient]:
    coef, variance = (
        pd.Series(fit.reported_coef, fit.likelihood.model.names),
        fit.covariance.diagonal(),
    )
    se = pd.Series(np.sqrt(np.where(variance > 0, variance, np.nan)), coef.index)
    return coefficient_records(wald_table(coef, se, alpha))[: fit.likelihood.model.n_own]
