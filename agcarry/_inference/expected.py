"""Observed against expected events, in classes of a subject's history."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from agcarry._arrays.pieces import Cuts, Pieces, split
from agcarry._arrays.readers import GivenRows
from agcarry._arrays.windows import window_lengths
from agcarry._core.estimate import Estimate
from agcarry._errors import check_count, naming
from agcarry._inference.chi_square import chi_square_test
from agcarry._inference.fitted_rows import FittedRows
from agcarry._tables.durations import as_days
from agcarry._typing import Floats, Ints

_SHARES = (0.1, 0.25, 0.5, 0.75)  # of the repeat events, at the default breaks
_FEWEST = 10  # events in the last default class


def by_time_since_event(
    estimate: Estimate, table: GivenRows, breaks: Sequence[float] | None
) -> pd.DataFrame:
    _refuse_fixed(estimate)
    rows, tolerance = table.rows, estimate.likelihood.model.tolerance
    edges = _default_edges(table) if breaks is None else _edges(breaks)
    cuts = Cuts(table.returned, np.array((0.0, *edges)))
    pieces = split(Pieces.of(rows), [cuts], tolerance)
    band = pieces.periods[0].astype(np.intp) - 1
    band[np.isinf(table.returned[pieces.row])] = len(edges) + 1
    start, stop = np.r_[0, edges, np.nan], np.r_[edges, np.inf, np.nan]
    names = [f"({a:g}, {b:g}]" for a, b in zip(start, edges, strict=False)]
    names += [f"over {start[-2]:g}", "no event yet"]
    if (away := band < 0).any():  # only the rows for death cover such time
        band[away], start, stop = len(names), np.append(start, np.nan), np.append(stop, np.nan)
        names.append("out of risk")
    fitted, index = FittedRows(estimate, pieces.cut_from(rows)), pd.Index(names, name="since_event")
    band[~table.own[pieces.row]] = len(names)
    return _tally(fitted, band, index, table.labels.sampling.unit, {"start": start, "stop": stop})


def _edges(breaks: Any) -> tuple[float, ...]:
    breaks = as_days(breaks, "breaks")
    if np.ndim(breaks) == 1 and len(breaks) > 1 and next(iter(breaks)) == 0:
        breaks = list(breaks)[1:]
    return window_lengths(breaks, "breaks")


def _default_edges(table: GivenRows) -> tuple[float, ...]:
    waits = (table.rows.stop - table.returned)[table.rows.event & np.isfinite(table.returned)]
    waits = waits[waits > 0]
    quantiles = np.quantile(waits, _SHARES) if len(waits) else ()
    return tuple(sorted({float(f"{q:.2g}") for q in quantiles}))


def by_event_number(estimate: Estimate, table: GivenRows, pool_from: int | None) -> pd.DataFrame:
    _refuse_fixed(estimate)
    rows, before, own = table.rows, table.events_before(), table.own
    if pool_from is None:
        left = np.cumsum(np.bincount(before[rows.event & own])[::-1])
        pool_from = int(np.clip(np.count_nonzero(left >= _FEWEST), 2, 8))
    check_count("pool_from", pool_from, 2)
    pool_from = min(pool_from, int(before[own].max()) + 1)
    index = pd.Index([*map(str, range(1, pool_from)), f"{pool_from}+"], name="event_number")
    group = np.where(own, np.minimum(before, pool_from - 1), pool_from)
    return _tally(FittedRows(estimate, rows), group, index, table.labels.sampling.unit, {})


def _refuse_fixed(estimate: Estimate) -> None:
    if estimate.frailty.conditional:
        raise ValueError(
            "Fixed effects make each subject's expected events equal the observed, which biases "
            + naming("any comparison by their history. Use {frailty='gamma'}.")
        )


def _tally(
    fitted: FittedRows, group: Ints, index: pd.Index, unit: float, lead: dict[str, Floats]
) -> pd.DataFrame:
    """Rows whose group is beyond the index are left out. ``unit`` restores the weights' scale."""
    rows, size = fitted.rows, len(index)
    exposure, observed, expected = (
        np.bincount(group, values * fitted.weight * unit, size)[:size]
        for values in ((rows.stop - rows.start) * fitted.true, fitted.events, fitted.expected)
    )
    score = fitted.score((group[:, None] == np.arange(size)).astype(float))
    if not fitted.estimate.solution.finite:
        score = replace(score, covariance=np.zeros((size, size)))
    table = pd.DataFrame(
        {
            **lead,
            "exposure": exposure,
            "observed": observed.astype(np.int64) if rows.weight is None else observed,
            "expected": expected,
            "ratio": observed / np.where(expected > 0, expected, np.nan),
            "z": score.z,
            "p": 2 * ndtr(-np.abs(score.z)),
        },
        index,
    )
    table.attrs["test"] = chi_square_test("Observed against expected", *score.joint()).to_dict()
    return table
