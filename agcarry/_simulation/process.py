"""Draw the episodes of a modulated Poisson process, for all subjects at once.

Each pass of the loop draws a unit exponential for every subject still in follow-up and spends it
along that subject's cumulative rate, so the times are exact. It ends in an event, in a candidate
that thinning turns down, or at the end of a spell. The exponential has no memory, so the next pass
can start afresh from there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agcarry._errors import naming
from agcarry._history.ordering import firsts, lasts
from agcarry._history.timeline import Episodes
from agcarry._roundoff import time_tolerance
from agcarry._simulation.rates import Clock
from agcarry._simulation.spells import Spells
from agcarry._typing import Floats, Ints

_MOST_EVENTS = 100_000  # for one subject
_MOST_EXCITED = 1000  # events' worth of excess at one time


class Marks(NamedTuple):
    """What follows each onset. Both lengths run from the onset."""

    to_resolution: Floats
    to_return: Floats
    type: Ints


DrawMarks = Callable[[np.random.Generator, int], Marks]
# Takes subjects and times, and gives the chance that a candidate event at each is kept.
Thinning = Callable[[Ints, Floats], Floats]


@dataclass(frozen=True)
class Carryover:
    """The true effect: a rate ratio for each band of each window.

    With one row of ratios, the latest episode holds the only window. With a row for each type,
    the latest episode of each type holds one, and the ratios of open windows multiply.
    """

    edges: Floats  # (bands,) the end of each band, from the window's opening
    ratios: Floats  # (windows, bands)
    window_from: str = "return"


@dataclass(frozen=True)
class Excitation:
    """Every event adds ``jump`` times the subject's usual rate, and that decays from its window."""

    jump: float
    half_life: float
    window_from: str = "return"

    def decayed(self, excess: Floats | float, time: Floats) -> Floats:
        return excess * np.exp2(-time / self.half_life)

    def after(self, excess: Floats, wait: Floats, mark: Marks) -> Floats:
        """Go from the excess at one return to risk to that at the next, with an event between."""
        own = self.decayed(self.jump, mark.to_return - _delay(self.window_from, mark))
        if (excess > _MOST_EXCITED * self.jump).any():
            raise ValueError(
                "A subject's events explode, because each sets off more than one more. That number "
                + naming("is their rate, times {rate_ratio} less 1, times {half_life} / log(2). ")
                + naming("Lower one of those, or {frailty_variance}.")
            )
        return self.decayed(excess, wait + mark.to_return) + own


def instant(rng: np.random.Generator, size: int) -> Marks:
    """Mark events that take no time and have no type."""
    return Marks(np.zeros(size), np.zeros(size), np.full(size, -1))


def draw_episodes(
    rng: np.random.Generator,
    clock: Clock,
    entry: Floats,
    exit: Floats,
    multiplier: Floats | Spells,
    *,
    marks: DrawMarks = instant,
    carryover: Carryover | None = None,
    excitation: Excitation | None = None,
    thinning: Thinning | None = None,
    step: float = 0.0,
) -> Episodes:
    """Draw every subject's episodes in (entry, exit], at ``multiplier`` times the clock's rate.

    The multiplier is one for each subject, or changes from spell to spell. ``thinning`` lowers
    the rate further. With a ``step``, each onset moves up to the next whole number of steps after
    the return to risk, so a step holds at most one event.
    """
    shortest = step or shortest_wait(max(np.abs(entry).max(), np.abs(exit).max()))
    if not isinstance(multiplier, Spells):
        multiplier = Spells(np.arange(entry.size), entry, exit, multiplier)
    spells = multiplier.take(multiplier.multiplier > 0)
    final = lasts(spells.subject)
    # For each subject still in follow-up: the spell, the latest return to risk, the time reached.
    spell = np.flatnonzero(firsts(spells.subject))
    back = entry[spells.subject[spell]].astype(float)
    now = back.copy()
    opened = np.full((0 if carryover is None else len(carryover.ratios), spell.size), -np.inf)
    excess = np.zeros(entry.size)  # of each subject's excitation, at their latest return to risk
    passes: list[tuple[Ints, Floats, Marks]] = []
    while spell.size:
        if len(passes) == _MOST_EVENTS:
            raise ValueError(
                f"A subject reached {_MOST_EVENTS:,} events. Check that the rate is per unit of "
                "the follow-up's time (two a year is 2 / 365 a day)."
            )
        subject, end = spells.subject[spell], spells.stop[spell]
        now = np.maximum(now, spells.start[spell])
        start = np.minimum(now, end)  # an episode can outlast a spell
        with np.errstate(over="ignore"):  # a frailty near 0 waits for ever
            budget = rng.standard_exponential(spell.size) / spells.multiplier[spell]
        if excitation is not None:  # it only falls from here, so candidates come at this rate
            most = 1 + excitation.decayed(excess[subject], now - back)
            budget /= most
        target = clock.cumulative(subject, start) + budget
        if carryover is not None and passes:
            target = _through_windows(clock, carryover, subject, start, end, opened, target)
        within = target < clock.cumulative(subject, end)
        hit = np.flatnonzero(within)
        now[hit] = clock.inverse(subject[hit], target[hit])
        if excitation is not None:
            left = 1 + excitation.decayed(excess[subject[hit]], (now - back)[hit])
            hit = hit[rng.random(hit.size) * most[hit] < left]
        if thinning is not None:
            hit = hit[rng.random(hit.size) < thinning(subject[hit], now[hit])]
        subject = subject[hit]
        wait = np.maximum(now[hit] - back[hit], shortest)
        onset = back[hit] + (np.ceil(wait / step) * step if step else wait)
        onset = np.minimum(onset, exit[subject])
        mark = marks(rng, hit.size)
        passes.append((subject, onset, mark))
        if carryover is not None:
            _open_windows(opened, hit, carryover, onset, mark)
        if excitation is not None:
            excess[subject] = excitation.after(excess[subject], onset - back[hit], mark)
        now[hit] = back[hit] = onset + mark.to_return
        stays = within | ~final[spell]
        stays[hit] = exit[subject] - back[hit] > shortest / 2
        going = np.flatnonzero(stays)
        spell = spell[going] + ~within[going]
        now, back, opened = now[going], back[going], opened[:, going]
    return _by_subject(passes, entry.size)


def shortest_wait(largest: float) -> float:
    """Return a length of time that a History cannot take for round-off, given its largest time."""
    return 4 * time_tolerance(largest)


def _open_windows(
    opened: Floats, hit: Ints, carryover: Carryover, onset: Floats, mark: Marks
) -> None:
    window = mark.type if len(opened) > 1 else 0
    opened[window, hit] = onset + _delay(carryover.window_from, mark)


def _delay(window_from: str, mark: Marks) -> Floats | float:
    """Return the time from each onset to the opening of its window."""
    return {"resolution": mark.to_resolution, "return": mark.to_return}.get(window_from, 0.0)


def _through_windows(
    clock: Clock,
    carryover: Carryover,
    subject: Ints,
    now: Floats,
    end: Floats,
    opened: Floats,
    target: Floats,
) -> Floats:
    """Turn the cumulative rate that would be reached with no carryover into the one with it."""
    edges = (opened[:, None, :] + carryover.edges[None, :, None]).reshape(-1, subject.size)
    if len(opened) > 1:
        edges = np.sort(edges, axis=0)
    ratios = np.pad(carryover.ratios, ((0, 0), (0, 1)), constant_values=1.0)
    start, reached = now, clock.cumulative(subject, now)
    for edge in edges:
        stop = np.clip(edge, now, end)
        middle = (start + stop) / 2
        ratio = np.ones(subject.size)
        for by_band, since in zip(ratios, middle - opened, strict=True):
            ratio *= by_band[np.searchsorted(carryover.edges, since)]
        ahead = clock.cumulative(subject, stop)
        left = np.maximum(target - reached, 0.0)
        crossed = np.minimum(left / ratio, ahead - reached)
        # Crossing this piece spent `crossed * ratio` of the budget, in place of `crossed`.
        target = target + crossed * (1 - ratio)
        start, reached = stop, ahead
    return target


def _by_subject(passes: list[tuple[Ints, Floats, Marks]], n_subjects: int) -> Episodes:
    """Sort without sorting: the passes are in order of time, and hold a subject once at most."""
    counts = np.zeros(n_subjects, dtype=np.int64)
    for subject, _, _ in passes:
        counts[subject] += 1
    free, total = np.cumsum(counts) - counts, int(counts.sum())
    onset, resolved, returned = np.empty(total), np.empty(total), np.empty(total)
    kind = np.empty(total, dtype=np.int64)
    for subject, time, mark in passes:
        place = free[subject]
        free[subject] += 1
        onset[place], kind[place] = time, mark.type
        resolved[place], returned[place] = time + mark.to_resolution, time + mark.to_return
    subject = np.repeat(np.arange(n_subjects), counts)
    return Episodes(subject, onset, resolved, returned, kind, np.ones(total, dtype=bool))
