"""Which terms of the calendar the data can bear, and the waves that stand out from those."""

import numpy as np
from scipy.special import xlogy

from agcarry._arrays.calendar import Wave, smooth_terms
from agcarry._core.block import Block
from agcarry._core.likelihood import Evaluation
from agcarry._core.linked_rows import Point
from agcarry._typing import Floats

# The deviance that a wave must explain. Chance alone gives that much in about 1 cohort in 20.
WAVE_DEVIANCE = 16.0
_MOST_WAVES = 20
_BINS = 200  # in which waves are looked for
_EVENTS_PER_TERM = 15
_SECOND_HARMONIC = 5000  # events from which the seasons may have any two-humped shape


def smooth_names(n_events: int) -> tuple[str, ...]:
    """Name the trend and the seasons, as far as there are events for them."""
    names = tuple(smooth_terms(np.zeros(0), np.zeros(0)))
    # A cosine without its sine would fix the date of the peak.
    fewest = _EVENTS_PER_TERM, *[3 * _EVENTS_PER_TERM] * 2, *[_SECOND_HARMONIC] * 2
    return tuple(name for name, needed in zip(names, fewest, strict=True) if n_events >= needed)


def find_waves(here: Evaluation, first: float, last: float, n_strata: int) -> list[Wave]:
    """Compare the events with those that a fit without the calendar expects, date by date.

    The stretch of dates that departs most from the terms so far becomes a term, until none departs
    by more than chance would explain. Rows beyond the events' ``n_strata`` are for death.
    """
    width = int(np.ceil((last - first) / _BINS))
    edges = np.arange(np.floor(first), last + width, width)
    daily = np.arange(edges[0], edges[-1] + 1)
    by_day = np.diff(here.likelihood.total(_events_by, here.point, daily, n_strata))
    by_day /= here.likelihood.counts.typical_weight
    by_day[1] *= _rhythm(daily[1:], *by_day)
    observed, expected = by_day.reshape(2, -1, width).sum(axis=2)
    expected = np.where(expected > 1e-9, expected, 0.0)
    days, names = edges[1:] - width / 2, smooth_names(here.likelihood.counts.n_events)
    smooth = smooth_terms(days, days - (days[0] + days[-1]) / 2)
    columns, waves = [np.ones(len(expected)), *(smooth[name] for name in names)], list[Wave]()
    low, high = np.triu_indices(len(edges), 1)
    while len(waves) < _MOST_WAVES:
        fitted = _poisson_fit(observed, expected, np.transpose(columns))
        sums = np.cumsum(np.pad([observed, fitted], ((0, 0), (1, 0))), axis=1)
        inside = sums[:, high] - sums[:, low]
        seen, due = np.stack([inside, sums[:, -1:] - inside], axis=1)
        # A stretch with no event, or with all of them, would have an infinite coefficient.
        usable = ((seen > 1e-6) & (due > 1e-6)).all(axis=0)
        deviance = 2 * xlogy(seen, seen / np.maximum(due, 1e-6)).sum(axis=0) * usable
        best = deviance.argmax()
        if not deviance[best] > WAVE_DEVIANCE:
            break
        waves.append((float(edges[low[best]]), float(edges[high[best]])))
        columns.append(1.0 * (edges[1:] > waves[-1][0]) * (edges[1:] <= waves[-1][1]))
    return waves


def _rhythm(days: Floats, observed: Floats, expected: Floats) -> Floats:
    """Return each day's factor for its place in the week and in the month, where those are plain.

    Records pile up on some weekdays, or are dated by the month. Each pile would pass for a wave.
    """
    dates, factor = days.astype("datetime64[D]"), np.ones(len(days))
    for place in (
        days.astype(np.intp) % 7,
        (dates - dates.astype("datetime64[M]")).astype(np.intp),
    ):
        seen, due = (np.bincount(place, x) for x in (observed, np.maximum(expected, 0) * factor))
        ratio = seen / np.maximum(due, 1e-9)
        # A wave within a short study would raise some places too.
        if len(days) >= 8 * len(seen) and 2 * xlogy(seen, ratio).sum() > 8 * len(seen):
            factor *= ratio[place]
    return factor


def _events_by(block: Block, point: Point, edges: Floats, n_strata: int) -> Floats:
    """Count the events seen and expected up to each date. A row's are spread evenly over it."""
    rows, state = block.rows, block.at(point)
    assert rows.origin is not None
    start, stop, edges = (
        x - edges[0] for x in (rows.start + rows.origin, rows.stop + rows.origin, edges)
    )
    rate = (
        block.expected(point, state.risk)
        * np.repeat(state.terms.mean, block.lengths)
        / (stop - start)
    )
    own = rows.strata() < n_strata
    rate *= own if rows.weight is None else own * rows.weight

    def up_to(times: Floats, weights: Floats) -> Floats:
        return np.bincount(np.searchsorted(edges, times), weights, len(edges) + 1).cumsum(
            dtype=float
        )[:-1]

    since = [edges * up_to(time, rate) - up_to(time, rate * time) for time in (start, stop)]
    return np.stack([up_to(stop, own * rows.weighted_events()), since[0] - since[1]])


def _poisson_fit(observed: Floats, expected: Floats, x: Floats) -> Floats:
    """Scale the expected counts by a log-linear function of the columns, to fit those observed."""
    log_ratio = np.zeros(len(expected))
    for _ in range(30):
        fitted = expected * np.exp(log_ratio)
        step = x @ np.linalg.lstsq((x.T * fitted) @ x, x.T @ (observed - fitted), rcond=1e-10)[0]
        size = np.abs(step[expected > 0]).max()
        log_ratio += np.clip(step / max(size, 1.0), -1, 1)
        if size < 1e-3:
            break
    return expected * np.exp(log_ratio)
