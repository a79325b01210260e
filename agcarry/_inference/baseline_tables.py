"""The fitted baseline as tables, at covariates 0, offset 0 and frailty 1."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from agcarry._arrays.builder import Covariates, Labels
from agcarry._core.estimate import Estimate
from agcarry._core.free_baseline import FreeBaseline
from agcarry._core.problem import RiskRows
from agcarry._errors import StatisticalWarning, bad_option, naming, warn
from agcarry._inference import table_limits as limits
from agcarry._inference.support import support_end
from agcarry._tables.durations import as_times
from agcarry._typing import Floats, Ints

_MOST_TIMES = 200
_FEWER_TIMES = naming("Use fewer {strata}, or ask baseline_table for a few {times}.")
_FEWER_PARAMETERS = naming("Use fewer {strata}, or a {baseline} with fewer parameters.")
# A power law that ran off overflows past the data. The fit has warned of it already.
_QUIET = np.errstate(over="ignore", invalid="ignore")


def spans(stratum: Ints, start: Floats, stop: Floats) -> RiskRows:
    """Make stretches of time to evaluate a baseline on, at covariates 0."""
    stratum, start, stop = np.broadcast_arrays(stratum, start, stop)
    return RiskRows(stratum, start, stop, np.zeros(len(stop), dtype=bool), stratum)


def natural_times(estimate: Estimate, labels: Labels) -> Floats:
    """Return the event times of a free baseline; for the other forms even times and the cuts."""
    times = []
    baseline = estimate.likelihood.baseline
    forms = baseline.forms
    for form, strata, part in zip(forms.forms, forms.strata, baseline.parts, strict=True):
        if isinstance(part, FreeBaseline):
            own = strata[part.times.stratum] < estimate.likelihood.model.n_strata
            times.append(part.times.time[own])
        else:
            even = np.linspace(min(labels.first_time, 0), labels.last_time, _MOST_TIMES // 2 + 1)[
                1:
            ]
            cuts = np.array(() if isinstance(form, str) else form)
            times += [even, cuts[(cuts > even[0]) & (cuts < even[-1])]]
    return np.unique(np.concatenate(times))


def _from_origin(labels: Labels, times: Floats) -> RiskRows:
    origin, n_strata = min(labels.first_time, 0.0), len(labels.strata)
    values = "values of the baseline, one for each stratum and time"
    limits.check_size(n_strata * len(times), limits.MOST_VALUES, values, _FEWER_TIMES)
    stratum = np.repeat(np.arange(n_strata), len(times))
    return spans(stratum, np.array(origin), np.tile(np.maximum(times, origin), n_strata))


def _expected(estimate: Estimate, rows: RiskRows) -> Floats:
    likelihood = estimate.likelihood
    if abs(likelihood.centre @ estimate.coef) > 600 and not estimate.solution.infinite.any():
        warn(
            "The baseline is at covariates 0, which lies so far from the data that it overflows "
            "or vanishes. Centre the covariates that are far from 0.",
            StatisticalWarning,
        )
    return estimate.expected(rows)


@_QUIET
def cumulative_hazard(estimate: Estimate, labels: Labels) -> pd.DataFrame:
    times, strata = natural_times(estimate, labels), labels.strata.labels
    values = _expected(estimate, _from_origin(labels, times)).reshape(-1, len(times))
    columns = ["baseline cumulative hazard"] if strata is None else strata
    return pd.DataFrame(values.T, index=pd.Index(times, name="time"), columns=columns)


def _with_strata(labels: Labels, stratum: Ints, table: pd.DataFrame) -> pd.DataFrame:
    if labels.strata.labels is not None:
        table.insert(0, "stratum", labels.strata.labels.to_flat_index()[stratum])
    return table


def _on_log_scale(value: Floats, log_se: Floats, z: float) -> dict[str, Floats]:
    factor = np.exp(z * log_se)
    return {"se": value * log_se, "lower": value / factor, "upper": value * factor}


@_QUIET
def cumulative_table(
    estimate: Estimate,
    labels: Labels,
    times: Sequence[float] | None,
    z: float,
    at: Covariates | None = None,
) -> pd.DataFrame:
    """``at`` holds covariates with an entry for each stratum; without them they are 0."""
    if times is None:
        chosen = natural_times(estimate, labels)
        chosen = chosen[np.unique(np.linspace(0, len(chosen) - 1, _MOST_TIMES).round().astype(int))]
    else:
        chosen = as_times(times, "times")
        if chosen.ndim > 1 or not np.isfinite(chosen).all():
            raise bad_option("times", "be a list of finite numbers", times)
    limits.check_errors(estimate, len(labels.strata) * len(chosen), _FEWER_TIMES)
    rows = _from_origin(labels, chosen)
    rows = at.on(rows, rows.strata()) if at else rows
    value = estimate.expected(rows) if at else _expected(estimate, rows)
    value[rows.stop > support_end(estimate)[rows.strata()]] = np.nan
    log_se = np.where(value == 0, 0.0, estimate.log_expected_se(rows))
    table = {"time": np.tile(chosen, len(labels.strata)), "cumulative_hazard": value}
    table.update(_on_log_scale(value, log_se, z))
    return _with_strata(labels, rows.strata(), pd.DataFrame(table))


@_QUIET
def parameter_table(estimate: Estimate, labels: Labels, z: float) -> pd.DataFrame:
    """Tabulate the rates and shapes. Fixed effects leave only shapes and ratios of rates."""
    fixed = estimate.frailty.conditional
    n_strata = estimate.likelihood.model.n_strata
    pieces = [piece[:3] for piece in estimate.pieces() if piece[0] < n_strata]
    stratum, start, stop = np.array(pieces).reshape(-1, 3).T
    n_shapes = estimate.likelihood.model.baselines.count("power_law")
    limits.check_size(n_shapes, limits.MOST_SHAPES, "power laws", _FEWER_PARAMETERS)
    if fixed:
        limits.check_size(len(stratum), limits.MOST_RATIOS, "rates to compare", _FEWER_PARAMETERS)
    limits.check_errors(estimate, len(stratum) + 2 * n_shapes, _FEWER_PARAMETERS)
    start, stop = np.maximum(start, min(labels.first_time, 0)), np.minimum(stop, labels.last_time)
    rows = spans(stratum.astype(np.intp), start, stop)
    rate = _expected(estimate, rows) / (stop - start)
    if fixed:
        rate, log_se = _relative_rates(estimate, rows, rate)
    else:
        log_se = estimate.log_expected_se(rows)
    blocks = [("rate_ratio" if fixed else "rate", rows.strata(), start, stop, rate, log_se)]

    powers, shape, covariance = estimate.shapes()
    own = powers < n_strata
    powers, shape, variance = powers[own], shape[own], covariance.diagonal()[own]
    if not fixed:  # the cumulative rate is scale * t^shape
        unit = spans(powers, np.array(0.0), np.array(1.0))
        scale = _expected(estimate, unit)
        blocks.append(("scale", powers, np.nan, np.nan, scale, estimate.log_expected_se(unit)))
    blocks.append(("shape", powers, np.nan, np.nan, shape, np.sqrt(variance) / shape))

    tables = [
        pd.DataFrame(
            {"parameter": name, "start": low, "stop": high, "estimate": value}
            | _on_log_scale(value, se, z),
            index=where,
        )
        for name, where, low, high, value, se in blocks
    ]
    table = pd.concat([t for t in tables if len(t)] or tables[:1]).sort_index(kind="stable")
    return _with_strata(labels, table.index.to_numpy(), table.reset_index(drop=True))


def _relative_rates(estimate: Estimate, rows: RiskRows, rate: Floats) -> tuple[Floats, Floats]:
    """Compare each piece with the first in its stratum that has events."""
    if not len(rate):
        return rate, rate
    first = ((rows.strata()[:, None] == rows.strata()) & (rate > 0)).argmax(axis=1)
    covariance, own = estimate.log_expected_covariance(rows), np.arange(len(rate))
    variance = covariance[own, own] + covariance[first, first] - 2 * covariance[own, first]
    return rate / rate[first], np.sqrt(np.maximum(variance, 0))
