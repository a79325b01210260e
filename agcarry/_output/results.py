"""The keys of every result that is worded or drawn. At run time a result is a plain dict."""

from typing import TYPE_CHECKING, Any, NotRequired, TypedDict, TypeGuard, TypeVar

if TYPE_CHECKING:
    import pandas as pd
    from typing_extensions import TypeIs

T = TypeVar("T")

# The lines of tables.


class _Named(TypedDict):
    term: str


class _Tested(TypedDict):
    z: float
    p: float


class _Ends(TypedDict):
    lower: float
    upper: float


class _Band(TypedDict):
    start: float
    stop: float


class _Likelihood(TypedDict):
    frailty_variance: float
    log_likelihood: float
    aic: float


class _Converged(TypedDict):
    converged: bool


class Ratio(_Ends):
    rate_ratio: float


class Effect(Ratio):
    coef: float
    se: float


class Coefficient(_Named, Effect, _Tested):
    """A line of a fit's table."""


class BaselineLine(_Band, _Ends):
    parameter: str
    estimate: float
    se: float
    stratum: NotRequired[Any]
    part: NotRequired[str]  # a joint fit has this in place of the stratum


class Span(_Band):
    type: str | None  # of the event that opens the window


class Indicator(_Named, Span):
    """An indicator of carryover."""


class Score(_Tested):
    observed: float
    expected: float


class FittedEffect(Effect, _Converged):
    """A window's estimate, from the fit with carryover."""


class FittedIndicator(Indicator, Score, FittedEffect):
    """What a test's windows and the lines of the sensitivity table share."""


class SensitivityLine(FittedIndicator):
    line: str
    p_needed: float
    p_overall: float
    out_of_memory: NotRequired[bool]  # only on a line that is missing for that reason


class _Window(Score):
    variance: float
    p_bootstrap: NotRequired[float]
    p_bootstrap_se: NotRequired[float]


class ScoreTestWindow(_Window, FittedIndicator):
    test_statistic: float


class ProfileWindow(_Window):
    delta: float
    score_chi2: float


class FittedProfileWindow(ProfileWindow, FittedEffect, _Likelihood):
    """A profile's window, unless only scores were asked for."""

    wald_chi2: float
    lr_chi2: float


class FrailtyShare(_Ends):
    frailty: float
    probability: float
    gamma: float


class TestedRatio(Ratio):
    p: float


class LaterLags(TypedDict):
    """The time after the window. The ratios are there only if the last line does not fit it."""

    p: float
    above_trend: TestedRatio | None  # the window, against the trend of the next four
    next_window: TestedRatio | None


class FirstWindow(TestedRatio):
    """The window after the index event, against the rest of follow-up outside windows."""

    observed: float
    above_trend: TestedRatio | None


class Attributable(_Ends):
    events: float
    share: float  # of all events
    observed: float  # inside the windows, of which those are a part


class RecordCheck(TypedDict):
    check: str
    cause: str
    remedy: str
    effect: str  # "allowed for", "noted" or "no conclusion"


class CurvePoint(Ratio):
    time: float


class Misfit(_Band):
    ratio: float


# Fits.


class _Options(TypedDict):
    frailty: str | None
    baseline: str | list[float]
    ties: str


class Settings(_Options, total=False):
    """A fitter's options. Only some fitters have the rest, or show them only when they are set."""

    calendar: bool
    drift: bool
    midpoint: bool
    cases_only: bool
    first_baseline: str | list[float] | None
    pool_from: int | None
    frailty_power: float | None


class Model(_Options):
    """The keys that describe the model and the size of the data in every result."""

    strata: list[str]
    offset: list[str]
    weights: str | None
    cluster: str | None
    n_clusters: int | None
    calendar: bool
    drift: bool
    cases_only: NotRequired[bool]  # a curve from an older pickle lacks it
    alpha: float
    n_subjects: int
    n_events: int
    time_at_risk: float


class Estimates(Model, _Likelihood, _Converged):
    """What a fit and a curve share."""

    robust: bool
    drift_time_scale: float
    coefficients: list[Coefficient]


class FitResult(Estimates):
    delta: list[float] | None  # this and the next three are None for a fit to a table of rows
    window_from: str | None
    outcome: list[str] | None
    unit: str | None
    midpoint: bool
    n_rows: int
    frailty_variance_se: float
    frailty_at_boundary: bool
    baseline_parameters: list[BaselineLine]
    reference_levels: NotRequired[dict[str, str]]  # by term; older JSON lacks the key
    # These are None unless an outcome leaves out types, and a joint fit lacks them.
    frailty_correlation: NotRequired[float | None]
    frailty_correlation_se: NotRequired[float | None]
    # Only a joint fit has the first of these, and only a gap-time fit the other two.
    frailty_power: NotRequired[float | None]
    first_baseline: NotRequired[str | list[float] | None]
    pool_from: NotRequired[int | None]


class JointResult(FitResult):
    n_deaths: int
    death_strata: list[str]
    death_offset: list[str]
    death_coefficients: list[Coefficient]
    frailty_variance_interval: list[float]
    frailty_power_se: float
    frailty_power_interval: list[float]
    frailty_power_held: bool


# Tests, profiles and curves.


class MeanResult(_Converged):
    """A Ghosh-Lin fit."""

    outcome: list[str] | None
    unit: str | None
    strata: list[str]
    offset: list[str]
    censoring_by: str | None
    weights: str | None
    cluster: str | None
    n_clusters: int
    robust: bool
    alpha: float
    n_subjects: int
    n_events: int
    n_deaths: int
    coefficients: list[Coefficient]
    reference_levels: dict[str, str]


class ModelKeys(Model):
    """The model as asked."""

    window_from: str
    outcome: list[str] | None
    formula: str | None
    joint: bool
    death_formula: str | None
    robust_test: bool


class Doubts(TypedDict):
    obstacle: str | None
    top_three_share: float
    other_types: bool


class SensitivityTable(TypedDict):
    sensitivity: list[SensitivityLine] | None
    drift_time_scale: float | None
    frailty_distribution: list[FrailtyShare] | None
    # A result from an older pickle lacks the keys that are not required, here and below.
    later_lags: NotRequired[LaterLags | None]
    before_drift: NotRequired[list[SensitivityLine] | None]  # if every line of the table drifts


class Finding(Doubts, SensitivityTable):
    verdict: str | None
    explained_by: str | None
    reason: NotRequired[str | None]  # the obstacle, and its remedy
    record_checks: NotRequired[list[RecordCheck]]
    attributable: NotRequired[Attributable | None]
    first_window: NotRequired[FirstWindow | None]
    later_verdict: NotRequired[str | None]  # that of the other windows, if there is a first


class Study(ModelKeys, Doubts):
    """What a test, a profile and a curve share."""

    unit: str | None
    test_statistic: float
    p_value: float
    null_frailty_variance: float


class SharedKeys(Study, Finding):
    """What a test and a profile share."""

    method: str
    alternative: str
    null_converged: bool
    n_boot: int
    n_boot_failed: int
    p_value_bootstrap: float | None
    p_value_bootstrap_se: float | None


class ScoreTestResult(SharedKeys):
    degrees_of_freedom: int
    windows: list[ScoreTestWindow]
    fit: FitResult


class ProfileResult(SharedKeys):
    best_delta: float
    plausible_deltas: list[float] | None
    design_effect: float
    windows: list[ProfileWindow]
    fit: NotRequired[FitResult]  # an analysis adds that of the best window


class CurveResult(Study, Estimates):
    max_time: float
    shape: str
    cumulative: bool
    degrees_of_freedom: int | None  # only a spline has them, and only a decay has half-lives
    half_life: float | None
    half_life_lower: float | None
    half_life_upper: float | None
    half_lives_tried: list[float] | None
    half_life_at_limit: bool
    # Only the additive process has these, and a curve from an older pickle lacks the keys.
    branching_ratio: NotRequired[float | None]
    branching_ratio_lower: NotRequired[float | None]
    branching_ratio_upper: NotRequired[float | None]
    misfit: Misfit | None
    frailty_power: NotRequired[float]  # where death is modelled too
    table: list[CurvePoint]


Result = ScoreTestResult | ProfileResult
Window = ScoreTestWindow | ProfileWindow


class ComparedGroup(Indicator, Effect):
    group: Any
    verdict: str | None
    observed: float


class Comparison(TypedDict):
    by: str
    alpha: float
    test_statistic: float
    degrees_of_freedom: int
    p_value: float
    reason: str | None  # why there is no p-value
    doubts: list[str]
    table: list[ComparedGroup]


# Gap tables and cross-validation.


class GapLine(_Band):
    gap: str
    cause: NotRequired[str]
    n_at_risk: int
    events: int
    exposure: float
    cumulative_hazard: float
    se_cumulative_hazard: float
    hazard: float
    hazard_lower: float
    hazard_upper: float
    weighted_events: NotRequired[float]
    weighted_exposure: NotRequired[float]


class FirstBandLine(_Tested):
    gap: str
    cause: NotRequired[str]
    events_first: int
    events_later: int
    hazard_first: float
    hazard_later: float
    ratio: float
    ratio_lower: float
    ratio_upper: float


class ComparisonLine(TypedDict):
    model: str
    n_parameters: int
    log_likelihood: float
    aic: float
    delta_aic: float
    weight: float


class GapResult(TypedDict):
    group: Any
    breaks: list[float]
    table: "pd.DataFrame"  # of GapLine, unless its layout is wide
    reference: dict[str, Any]
    first_band_test: list[FirstBandLine]
    model: FitResult
    offset_at_zero: bool
    cause_models: NotRequired[dict[str, FitResult]]  # beside that of any cause
    comparison: NotRequired["pd.DataFrame"]  # of ComparisonLine


class HeldOutLine(TypedDict):
    formula: str
    delta: float
    log_likelihood: float
    behind: float
    se: float
    concordance: float


class CrossValidation(TypedDict):
    folds: int
    seed: int
    n_subjects: int
    weights: str | None
    cluster: str | None
    unit: str | None
    models: "pd.DataFrame"  # of HeldOutLine


# Telling the kinds apart.


def is_profile(result: Result) -> "TypeIs[ProfileResult]":
    return result.get("best_delta") is not None  # in JSON a test has the key too, as null


def is_joint(fit: FitResult) -> TypeGuard[JointResult]:
    return "death_coefficients" in fit


def of_profile(window: Span | ProfileWindow) -> "TypeIs[ProfileWindow]":
    return "delta" in window


def is_fitted(window: Window) -> TypeGuard[ScoreTestWindow | FittedProfileWindow]:
    return "coef" in window


def known(value: T | None) -> T:
    """Return a value that other keys show to be there, as a bootstrap's p-value is by n_boot."""
    assert value is not None
    return value
