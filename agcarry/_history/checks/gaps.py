"""The gaps between events, step by step: a coarse grid, a hole at the start, or a spike.

Carryover and differences between people make the hazard of a gap's ending change smoothly, or in a
few long steps. These three shapes come from the way in which events were recorded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import bdtrc, xlogy

from agcarry._errors import counted, naming, option
from agcarry._history.checks.flaw import Flaw, Gather, described, total
from agcarry._history.ordering import lasts
from agcarry._history.steps import gap_step
from agcarry._history.timeline import Timeline
from agcarry._typing import Floats

SPIKE = "spike in the gaps"
_BINS = 1000
_MATTERS = 0.04  # the share by which a flaw must move the events in the window
_MONTH = 365.25 / 12
_ON_GRID, _FEWEST_ON_GRID = 0.85, 20
_CLEAR_HOLE, _NO_HOLE = 9.0, -1.5  # log likelihood ratios
_CLEAR_SPIKE, _SUSPECT_SPIKE = 1e-6, 1e-3  # chances, for each place that is looked at
_STEEPEST, _ROUGHEST = 1.6, 1.3  # how far the first step, and any later one, may stand out


@dataclass(frozen=True)
class _Hazard:
    """Bin k holds the gaps of over k widths, and up to k + 1."""

    ended: Floats
    running: Floats  # the gaps that were still running when it began
    width: float
    unit: str | None

    def until(self, time: float) -> int:
        return int(np.clip(np.floor(time / self.width + 1e-6), 1, len(self.ended)))

    def text(self, bins: float) -> str:
        length = float(f"{bins * self.width:.3g}")
        whole = int(length) if length.is_integer() else length
        return counted(whole, (self.unit or "time unit").removesuffix("s"))

    def on_grid(self, spacing: float) -> Self:
        """Join the bins about each multiple of a spacing."""
        place = np.maximum(np.round((np.arange(len(self.ended)) + 1) / spacing), 1).astype(int) - 1
        running = self.running[np.unique(place, return_index=True)[1]]
        ended, width = np.bincount(place, self.ended).astype(float), self.width * spacing
        return replace(self, ended=ended, running=running, width=width)


def _scales(timeline: Timeline) -> Floats:
    episodes, subjects = timeline.episodes, timeline.subjects
    lasting = episodes.resolved > episodes.onset + timeline.tolerance
    follow_up = (subjects.exit - subjects.entry).sum()
    return np.array([follow_up, len(subjects.ids), len(lasting), lasting.sum()])


def _tally(timeline: Timeline, width: float, outcome: Sequence[str] | None) -> Floats:
    """Count the gaps from each return to risk, and then from each onset, by bin.

    Of each there are two counts: those that end in the outcome, and all.
    """
    episodes, last = timeline.episodes, lasts(timeline.episodes.subject)
    kinds = [k for k, kind in enumerate(timeline.types) if kind in outcome] if outcome else None
    wanted = episodes.counted & (timeline.episode_counts(kinds) > 0)
    end = np.where(last, timeline.subjects.exit[episodes.subject], np.roll(episodes.onset, -1))
    ended, tallies = np.roll(wanted, -1) & ~last, []
    # A gap that was running before entry is seen only in part.
    whole = episodes.returned >= timeline.subjects.entry[episodes.subject] - timeline.tolerance
    for since in (episodes.returned, episodes.onset):
        place = np.minimum(np.ceil((end - since - timeline.tolerance) / width) - 1, _BINS)
        used = whole & (place >= 0)
        place = place[used].astype(np.intp)
        tallies.append([np.bincount(place, x, _BINS + 1) for x in (ended[used], None)])
    return np.array(tallies, dtype=float)


def gap_flaws(gather: Gather, edges: Sequence[float], outcome: Sequence[str] | None) -> list[Flaw]:
    """Return the flaws that are large enough to move the rate ratios of bands with these ends."""
    follow_up, n_subjects, n_episodes, n_lasting = total(gather, _scales)
    unit, layout = described(gather, "unit"), described(gather, "layout")
    step = min(gather(gap_step))
    width = min(edges[-1], follow_up / n_subjects) / 32
    width = 1.0 if described(gather, "from_dates") and 1 / 8 <= width <= 16 else width
    width = step * max(np.floor(width / step / 8), 1) if step > width / 8 else width
    from_return, from_onset = (
        _Hazard(ended[:-1], np.cumsum(every[::-1])[:0:-1], width, unit)
        for ended, every in total(gather, _tally, width, outcome)
    )
    if not from_return.ended.any():
        return []
    found: list[Flaw | None] = []
    if spacing := _grid(from_onset):
        found += [*filter(None, (_off_grid(from_onset, spacing, edge) for edge in edges))][:1]
        from_return, from_onset = from_return.on_grid(spacing), from_onset.on_grid(spacing)
    found.append(_hole(from_return, edges[0], layout, lasting=n_lasting > 0.1 * n_episodes))
    # Booked events follow the last one's onset, and split stays its end.
    spikes = [
        _spike(one, edges[-1], layout) for one in (from_return, from_onset)[: 1 + bool(n_lasting)]
    ]
    found.append(max(filter(None, spikes), key=lambda x: (x.clear, x.events), default=None))
    return [flaw for flaw in found if flaw]


def _grid(gaps: _Hazard) -> float:
    """Return the spacing, in bins, about whose multiples nearly all gaps end; or 0."""
    if (n := gaps.ended.sum()) < _FEWEST_ON_GRID:
        return 0.0
    months = np.array([1, 3]) * _MONTH / gaps.width
    spacing = np.concatenate([np.arange(2, 130.0), months[months >= 2]])[:, None]
    length = np.arange(len(gaps.ended)) + 1
    # Visits slip by a few days, and months differ in length.
    slack = np.where(spacing < 10, 0.5, spacing / 10)
    near = np.abs(length - spacing * np.maximum(np.round(length / spacing), 1)) <= slack
    seen = near @ gaps.ended
    later = (near & (length > 1.5 * spacing)) @ gaps.ended  # a series at one spacing is no grid
    chance = near @ gaps.running / gaps.running.sum()
    fits = (seen >= _ON_GRID * n) & (later >= seen / 5) & (chance <= 0.55) & (chance > 0)
    evidence = np.where(fits, xlogy(seen, 1 / np.maximum(chance, 1e-9)) - 5 * (n - seen), -np.inf)
    return float(spacing[evidence.argmax(), 0]) if fits.any() else 0.0


def _off_grid(gaps: _Hazard, spacing: float, window: float) -> Flaw | None:
    """A window holds a whole number of the grid's points, however long it is."""
    step = spacing * gaps.width
    points = np.floor(window / step + 1e-6)
    if window - points * step <= _MATTERS * window:
        return None
    better = float(f"{np.ceil(max(np.round(window / step), 1) * spacing - 1e-6) * gaps.width:.6g}")
    return Flaw(
        "coarse dates",
        f"the gaps between events come in steps of about {gaps.text(spacing)}, as when events are "
        f"dated by the next visit, and a window of {window:g} ends between two steps",
        "Use a whole number of steps, such as "
        + option("delta", int(better) if better.is_integer() else better)
        + ".",
    )


def _log_likelihood(gaps: _Hazard, shapes: Floats) -> Floats:
    """Return that of hazards which are multiples of each line, over as many bins as it has."""
    ended, running = gaps.ended[: shapes.shape[1]], gaps.running[: shapes.shape[1]]
    fitted = xlogy(ended, shapes).sum(axis=1) - xlogy(ended.sum(), shapes @ running)
    return np.asarray(np.nan_to_num(fitted, nan=-np.inf, neginf=-np.inf))


def _hole(gaps: _Hazard, window: float, layout: str, *, lasting: bool) -> Flaw | None:
    """Look for time after an event in which no other can be recorded.

    It has one length if close records were merged. If events have no length it may be a stay,
    whose length varies. Either is set against a rate that is lower throughout some window.
    """
    inside, shortest = gaps.until(window), int(gaps.ended.nonzero()[0][0])
    holes = [(float(shortest), True)] * (shortest > 0)
    holes += [] if lasting else [(mean, False) for mean in np.geomspace(0.7, 2 * inside, 12)]
    ratios, found = np.geomspace(0.1, 1, 12)[:, None], []
    for length, fixed in holes:
        bins = np.arange(min(max(2 * inside, int((2 if fixed else 4) * length)), len(gaps.ended)))
        shape = 1.0 * (bins >= length) if fixed else -np.expm1(-(bins + 0.5) / length)
        own = _log_likelihood(gaps, np.array([shape]))[0]
        edges = {inside, *np.ceil(length * np.array([0.5, 1, 1.5, 2, 3]))}
        rivals = {e: _log_likelihood(gaps, np.where(bins < e, ratios, 1)).max() for e in edges}
        level = gaps.ended[: len(bins)].sum() / max(shape @ gaps.running[: len(bins)], 1e-9)
        missing = level * gaps.running[:inside] @ (1 - shape[:inside])
        if missing > _MATTERS * level * gaps.running[:inside].sum():
            clear = own - max(rivals.values()) > _CLEAR_HOLE
            # Where a long stretch is wholly empty, the gaps that follow are evidence enough.
            clear |= fixed and length >= 3 and gaps.ended[shortest : 2 * shortest].sum() >= 12
            found.append((bool(clear), own - rivals[inside], missing, length, fixed))
    if not found or not (max(found)[0] or max(found)[1] > _NO_HOLE):
        return None
    clear, _, missing, length, fixed = max(found)
    if fixed:
        cause = (
            f"no gap between events is shorter than {gaps.text(length + 1)}, which passes for a "
            "lowered risk. That happens when close records were merged beforehand, or stays have "
            "no recorded end"
        )
    else:
        cause = (
            "events have no recorded length, and are rare just after another, as they would be if "
            f"each lasted about {gaps.text(np.ceil(length))}. That passes for a lowered risk"
        )
        length = np.ceil(3 * length)
    remedy = _out_of_risk(length * gaps.width)
    if layout == "episodes" and not lasting:
        remedy += naming(
            " If the ends of the stays are known, give them as {resolved_col} or {length_col}."
        )
    return Flaw("no short gaps", cause, remedy, -1, float(missing), clear)


def _out_of_risk(length: float) -> str:
    """Say how to keep each subject out of risk for this much longer after each event."""
    return "Set " + option("recovery") + f" to {length:.4g}, or add that to its present value."


def _spike(gaps: _Hazard, window: float, layout: str) -> Flaw | None:
    """Look for a few bins that stand above those on both sides. A step does not."""
    ended, running = (np.append(0, np.cumsum(x)) for x in (gaps.ended, gaps.running))
    inside, spikes = gaps.until(window), []
    for size in (1, 3, 7):
        low = np.arange(0 if size == 1 else 2 * size, min(4 * inside + 40, len(gaps.ended) - 40))
        seen, time = ended[low + size] - ended[low], running[low + size] - running[low]
        reach, (chance, level) = np.clip(low // 2 + 3, 3, 4 * size + 4), np.zeros((2, len(low)))
        for start, stop in ((np.maximum(low - reach, 0), low), (low + size, low + size + reach)):
            beside, their_time = ended[stop] - ended[start], running[stop] - running[start]
            allowed = time * np.where(low < 1, _STEEPEST, _ROUGHEST)
            share = allowed / np.maximum(allowed + their_time, 1e-9)
            tail = bdtrc(np.maximum(seen, 1) - 1, (seen + beside + 1e-9).astype(int), share)
            chance = np.maximum(chance, np.where(stop > start, np.nan_to_num(tail, nan=1), 0))
            level = np.maximum(level, beside / np.maximum(their_time, 1e-9))
        for k in np.flatnonzero((seen > 0) & (chance < np.where(low < 1, 50, 1) * _SUSPECT_SPIKE)):
            excess = seen[k] - level[k] * time[k]
            # Beyond the window, extra events raise what is expected inside it. They come from a few
            # people, whose rates they multiply, so they do about twice as much as their number.
            moved = excess if low[k] + size / 2 < inside else -2 * excess * inside / (low[k] + 1)
            if abs(moved) > _MATTERS * ended[inside]:
                spikes.append((chance[k] < _CLEAR_SPIKE, excess / size**0.25, moved, low[k], size))
    if not spikes:
        return None
    clear, _, moved, first, size = max(spikes)
    # A booked series has spikes at several multiples of its spacing.
    others = {k: x for _, _, x, k, own in spikes if own == 1 and not first <= k < first + size}
    moved += sum(x for x in others.values() if x * moved > 0)
    count = f"{ended[first + size] - ended[first]:,.0f} events come"
    passes = f"That passes for a {'raised' if moved > 0 else 'lowered'} risk"
    if first == 0:
        cause = (
            f"{count} within {gaps.text(1)} of the end of the last, far more than just after. "
            f"{passes}, and happens when one stay is split by transfers or by monthly bills"
        )
        remedy = _out_of_risk(gaps.width)
    else:
        cause = (
            f"{count} about {gaps.text(first + (size + 1) // 2)} after the last, far more than "
            f"just before or after. {passes}, and happens when treatments are booked in a series"
        )
        chooser = option("classes" if layout == "export" else "where")
        remedy = "Leave the planned events out of the data, as " + chooser + " can."
    direction = 1 if moved > 0 else -1
    return Flaw(SPIKE, cause, remedy, direction, abs(float(moved)), bool(clear))
