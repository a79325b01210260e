"""A fitted gap-time model, summed up over bands of the gap clock."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from agcarry._arrays.builder import Covariates
from agcarry._arrays.gaps import GapRows
from agcarry._core.block import Block
from agcarry._core.estimate import Estimate
from agcarry._core.frailty.parametric import Gamma
from agcarry._core.problem import RiskRows
from agcarry._core.solver import maximise
from agcarry._errors import (
    DataError,
    StatisticalWarning,
    bad_option,
    first_few,
    naming,
    spelled,
    warn,
)
from agcarry._history.ordering import firsts
from agcarry._inference import model_tests
from agcarry._inference.baseline_tables import spans
from agcarry._inference.clusters import FEW_CLUSTERS
from agcarry._inference.table_limits import check_errors
from agcarry._output.numbers import amount, p_text
from agcarry._tables.durations import as_days
from agcarry._typing import Floats, Ints

_MOST_DOUBLINGS = 10
_FEWEST_AT_RISK = 5  # with n units at risk a band's robust variance is about 1/n too small


def checked_breaks(breaks: Any) -> Floats:
    """Check the edges of the bands."""
    breaks = as_days(breaks, "breaks")
    given = list(breaks) if np.ndim(breaks) == 1 else []
    if len(given) < 2 or not all(isinstance(b, Real) and 0 <= float(b) < np.inf for b in given):
        rule = "be two or more finite times, 0 or later, such as [0, 60, 120]"
        raise bad_option("breaks", rule, breaks)
    edges = np.array(given, dtype=float)
    if len(wrong := np.flatnonzero(np.diff(edges) <= 0)):
        pairs = first_few(f"{edges[k + 1]:g} follows {edges[k]:g}" for k in wrong)
        raise ValueError(naming("{breaks} must increase, without repeats: ") + f"{pairs}.")
    return edges


@dataclass(frozen=True)
class _Tally:
    """Rows laid over a table of strata by bands. Its first and last columns lie outside those."""

    rows: GapRows
    edges: Floats
    first: Ints
    last: Ints

    @classmethod
    def of(cls, rows: GapRows, edges: Floats, tolerance: float) -> "_Tally":
        last = np.searchsorted(edges + tolerance, rows.stop)
        first = np.minimum(np.searchsorted(edges - tolerance, rows.start, "right"), last)
        return cls(rows, edges, first, last)

    def _add(self, band: Ints, weights: Any) -> Floats:
        width = len(self.edges) + 2
        total = np.bincount(
            self.rows.stratum * width + band, weights, len(self.rows.labels) * width
        )
        return np.asarray(total, dtype=float).reshape(-1, width)

    def _between(self, low: Ints, high: Ints, weights: Any) -> Floats:
        """Add each row's weight to the bands from ``low`` up to, but without, ``high``."""
        return np.cumsum(
            self._add(low, weights) - self._add(np.maximum(low, high), weights), axis=1
        )

    @property
    def weight(self) -> Floats | float:
        return 1.0 if self.rows.weight is None else self.rows.weight

    def events(self, weights: Floats | float = 1.0) -> Floats:
        events = self.rows.event if self.rows.count is None else self.rows.count
        return self._add(self.last, events * weights)[:, 1:-2]

    def gaps(self) -> Ints:
        """Count each gap once in every band in which it has time at risk."""
        seen = np.where(self.rows.begins, 0, np.roll(self.last, 1) + 1)
        counts = self._between(np.maximum(self.first, seen), self.last + 1, None)
        return counts[:, 1:-2].astype(np.int64)

    def units(self, unit: Ints) -> Floats:
        """Count each subject or cluster once in every band from their first to their last."""
        bands = pd.DataFrame({"first": self.first, "last": self.last})
        each = bands.groupby(unit * len(self.rows.labels) + self.rows.stratum)
        first, last = each["first"].transform("min"), each["last"].transform("max")
        once = (each.cumcount() == 0).to_numpy(float)
        return self._between(first.to_numpy(), last.to_numpy() + 1, once)[:, 1:-2]

    def exposure(self, weights: Floats | float = 1.0) -> Floats:
        rows, edges = self.rows, np.r_[0, self.edges, 0]
        crosses = self.first < self.last
        head = np.where(crosses, edges[self.first + 1], rows.stop) - rows.start
        tail = (rows.stop - edges[self.last]) * crosses
        ends = self._add(self.first, head * weights) + self._add(self.last, tail * weights)
        whole = self._between(self.first + 1, self.last, np.broadcast_to(weights, head.shape))
        return ends[:, 1:-2] + whole[:, 1:-2] * np.diff(self.edges)

    def covered(self) -> Floats:
        """Return the share of each band during which anyone is at risk."""
        shares = []
        for stratum in range(len(self.rows.labels)):
            mine = self.rows.stratum == stratum
            start, stop = np.sort(self.rows.start[mine]), np.sort(self.rows.stop[mine])
            hole = np.flatnonzero(start[1:] > stop[:-1])
            low, high = np.r_[start[0], start[hole + 1]], np.r_[stop[hole], stop[-1]]
            until = np.cumsum(high - low)
            corners = np.c_[low, high].ravel(), np.c_[until - (high - low), until].ravel()
            shares.append(np.diff(np.interp(self.edges, *corners)) / np.diff(self.edges))
        return np.array(shares)


def _stretches(reference: Covariates, n_strata: int, start: Floats, stop: Floats) -> RiskRows:
    """Make the same stretches of the gap clock in every stratum, at the reference."""
    stratum = np.repeat(np.arange(n_strata), len(stop))
    rows = spans(stratum, np.tile(start, n_strata), np.tile(stop, n_strata))
    return reference.on(rows, stratum)


def band_table(
    estimate: Estimate,
    rows: GapRows,
    reference: Covariates,
    edges: Floats,
    alpha: float,
) -> pd.DataFrame:
    """Tabulate counts and hazards by gap and band, at the reference covariates."""
    fewer = spelled("Use fewer breaks", "Use fewer --breaks or a larger --width")
    n_lines = len(rows.labels) * (len(edges) - 1)
    check_errors(estimate, n_lines, fewer + naming(", or lower {pool_from}."), each=2)
    tally, n = _Tally.of(rows, edges, estimate.likelihood.model.tolerance), len(rows.labels)
    at_risk, events = tally.gaps().ravel(), tally.events().astype(np.int64).ravel()
    known = np.where(at_risk > 0, 1, np.nan)
    bands = _stretches(reference, n, edges[:-1], edges[1:])
    so_far = replace(bands, start=np.zeros(len(known)))
    cumulative = estimate.expected(so_far) * known
    se = np.where(cumulative == 0, 0, cumulative * estimate.log_expected_se(so_far))
    hazard = estimate.expected(bands) / (bands.stop - bands.start) * known
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.exp(ndtri(1 - alpha / 2) * estimate.log_expected_se(bands))
        lower, upper = hazard / factor, hazard * factor
    if (none := hazard == 0).any():
        # With no events there is no Wald interval; the exact Poisson limit stands in.
        risk = _relative_risk(estimate, rows, reference) * tally.weight
        exposure = tally.exposure(risk).ravel()[none]
        if estimate.clustered and rows.weight is not None:  # an event would have such a weight
            exposure /= tally.exposure(risk * rows.weight).ravel()[none] / exposure
        lower[none], upper[none] = 0, -np.log(alpha / 2) / exposure
    table = pd.DataFrame(
        {
            "gap": np.take(rows.labels, bands.strata()),
            "start": bands.start,
            "stop": bands.stop,
            "n_at_risk": at_risk,
            "events": events,
            "exposure": tally.exposure().ravel(),
            "cumulative_hazard": cumulative,
            "se_cumulative_hazard": se,
            "hazard": hazard,
            "hazard_lower": lower,
            "hazard_upper": upper,
        }
    )
    if rows.weight is not None:
        table["weighted_events"] = tally.events(rows.weight).ravel()
        table["weighted_exposure"] = tally.exposure(rows.weight).ravel() * (at_risk > 0)
    free = np.array([form == "semiparametric" for form in estimate.likelihood.model.baselines])
    _warn_of_holes(table[free[bands.strata()] & (events > 0) & (tally.covered().ravel() < 0.9)])
    if estimate.clustered and estimate.likelihood.counts.n_units >= FEW_CLUSTERS:
        cluster = estimate.units().cluster
        unit = rows.subject if cluster is None else cluster[np.cumsum(firsts(rows.subject)) - 1]
        few = table[(events > 0) & (tally.units(unit).ravel() < _FEWEST_AT_RISK)]
        _warn_of_few(few, "subjects" if cluster is None else "clusters")
    return table


def _relative_risk(estimate: Estimate, rows: GapRows, at: Covariates) -> Floats:
    """Return each row's hazard as a multiple of the reference's."""
    likelihood, coef = estimate.likelihood, estimate.here.point.coef

    def log_risk(block: Block) -> Floats:
        offset = 0 if block.rows.offset is None else block.rows.offset
        return (block.x @ np.append(0, coef[1:]) + offset)[estimate.reported(block.rows)]

    linear = np.concatenate(list(likelihood.blocks.gather(log_risk)))
    for slope, reference, centre in zip(estimate.coef, at.columns, likelihood.centre, strict=False):
        linear -= slope * (reference[rows.stratum] - centre)
    if at.offset is not None:
        linear -= at.offset[rows.stratum]
    subjects = estimate.subjects()
    return np.exp(linear) * subjects.frailty[np.searchsorted(subjects.subject, rows.subject)]


def _named(bands: pd.DataFrame) -> str:
    return first_few(
        f"gap {b.gap} in ({amount(b.start)}, {amount(b.stop)}]" for b in bands.itertuples()
    )


def _warn_of_few(bands: pd.DataFrame, units: str) -> None:
    if len(bands):
        warn(
            f"Fewer than {_FEWEST_AT_RISK} {units} are at risk in some bands: {_named(bands)}. "
            "Their robust intervals are too narrow, or missing. "
            + naming("End the breaks earlier, or lower {pool_from}."),
            StatisticalWarning,
        )


def _warn_of_holes(thin: pd.DataFrame) -> None:
    if len(thin):
        warn(
            f"For over a tenth of some bands nobody is at risk: {_named(thin)}. Their hazard "
            "is spread over the whole band, so it runs low. "
            + naming("End the breaks earlier, or use {method='piecewise'}."),
            StatisticalWarning,
        )


def first_band_table(
    estimate: Estimate,
    rows: GapRows,
    reference: Covariates,
    band: Floats,
    alpha: float,
) -> pd.DataFrame:
    """Compare the hazard in one band with its mean over all later time at risk.

    The model is refitted in constant pieces, so that a thin tail cannot distort the contrast.
    Later pieces double in length: with only one, a frailty would absorb the hazard's shape.
    """
    likelihood, n = estimate.likelihood, len(rows.labels)
    doublings = int(np.clip(np.ceil(np.log2(rows.stop.max() / band[1])), 1, _MOST_DOUBLINGS))
    edges = np.r_[band, band[1] * 2.0 ** np.arange(1, doublings + 1)]
    edges[-1] = max(edges[-1], rows.stop.max())
    cuts = tuple(edge for edge in edges[:-1].tolist() if edge > 0)
    forms = (cuts,) * len(likelihood.model.baselines)
    solution = maximise(likelihood.with_model(baselines=forms, ties="breslow"))
    model_tests.report_trouble(
        replace(solution, infinite=solution.infinite & False), "The piecewise fit"
    )
    pieces = replace(estimate, solution=solution)
    tally = _Tally.of(rows, edges, likelihood.model.tolerance)
    stretches = _stretches(reference, n, edges[:-1], edges[1:])
    exposure = tally.exposure(tally.weight) * (tally.gaps() > 0)
    events = tally.events().astype(np.int64)
    expected = pieces.expected(stretches).reshape(n, -1) / np.diff(edges) * exposure
    covariance = pieces.log_expected_covariance(stretches)
    unknown = np.isnan(covariance.diagonal()).reshape(expected.shape)
    covariance = np.nan_to_num(covariance).reshape(*expected.shape, *expected.shape)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        totals = _first_and_later(expected)
        hazard = totals / _first_and_later(exposure)
        slope = np.c_[expected[:, :1] / totals[:, :1], -expected[:, 1:] / totals[:, 1:]]
        se = np.sqrt(np.einsum("ia,iaib,ib->i", slope, covariance, slope))
        se[unknown[:, 0] | unknown[:, 1:].all(axis=1)] = np.nan
        ratio = hazard[:, 0] / hazard[:, 1]
        z, factor = np.log(ratio) / se, np.exp(ndtri(1 - alpha / 2) * se)
        return pd.DataFrame(
            {
                "gap": rows.labels,
                "events_first": events[:, 0],
                "events_later": events[:, 1:].sum(axis=1),
                "hazard_first": hazard[:, 0],
                "hazard_later": hazard[:, 1],
                "ratio": ratio,
                "ratio_lower": ratio / factor,
                "ratio_upper": ratio * factor,
                "z": z,
                "p": 2 * ndtr(-np.abs(z)),
            }
        )


def _first_and_later(table: Floats) -> Floats:
    return np.stack([table[:, 0], table[:, 1:].sum(axis=1)], axis=1)


def warn_of_heterogeneity(estimate: Estimate, rows: GapRows) -> None:
    """Warn if a fit without frailty leaves out differences that a gamma frailty finds.

    The check uses a free baseline, since a wrong parametric form can pass for frailty.
    """
    if not np.any(rows.begins[1:] & (rows.subject[1:] == rows.subject[:-1])):
        return
    forms = ("semiparametric",) * len(rows.labels)
    try:
        solution = maximise(estimate.likelihood.with_model(frailty=Gamma(), baselines=forms))
    except DataError:  # a covariate that only a parametric baseline can tell from time
        return
    mixed = Estimate(solution, robust=estimate.sampled)
    if solution.converged and (test := model_tests.heterogeneity(mixed)).p_value < 0.05:
        warn(
            "Subjects differ more than the model allows (frailty variance "
            f"{mixed.frailty_variance:.2f}, {p_text(test.p_value)}). The frail fail first and "
            "make up the later gaps, so these hazards fall faster with time, and rise more from "
            "gap to gap, than any one subject's do. "
            + naming("To compare within subjects, use {frailty='gamma'}."),
            StatisticalWarning,
        )


def wide_layout(table: pd.DataFrame, outcome: list[str] | None) -> pd.DataFrame:
    """Give each gap its own columns, and each band a line under the time at which it ends."""
    if "cause" not in table:
        wide = _side_by_side(table)
        wide = wide.assign(cause=" or ".join(outcome)) if outcome else wide
    else:
        causes = table.groupby("cause", sort=False)
        wide = pd.concat(
            [_side_by_side(part).assign(cause=cause) for cause, part in causes], ignore_index=True
        )
    wide.attrs = table.attrs
    return wide


def _side_by_side(table: pd.DataFrame) -> pd.DataFrame:
    """The gaps' pairs of hazards come first, as in the paper's Table 8."""
    pair = ["cumulative_hazard", "hazard"]
    rest = [name for name in table if name not in ("cause", "gap", "start", "stop", *pair)]
    gaps = [(gap, part.set_index("stop")) for gap, part in table.groupby("gap", sort=False)]
    parts = [part[names].add_suffix(f"_{gap}") for names in (pair, rest) for gap, part in gaps]
    wide = pd.concat(parts, axis="columns")
    if table["start"].iloc[0] == 0:
        wide = wide.reindex([0.0, *wide.index])
        wide.iloc[0, : 2 * len(gaps) : 2] = 0.0
    return wide.rename_axis("time").reset_index()
