"""The numbers of events: nobody with few of them, or a pile at the largest.

However people differ, the subjects with k - 1 events number at least k f(k)^2 / ((k + 1) f(k + 1)),
where f(k) have k. For k = 1 that is the lower bound of Chao (1987) for an unseen class. So these
checks need no model of the frailty.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.special import pdtr

from agcarry._errors import StatisticalWarning, naming
from agcarry._history.checks.flaw import Flaw, Gather, total
from agcarry._history.timeline import Timeline
from agcarry._typing import Floats

_MOST = 200  # larger counts are taken as this
_FEWEST = 10  # subjects with the count at which the numbers break off
_CLEAR, _SUSPECT = 7.0, 3.0  # subjects who are missing for certain, or probably
_CHANCE = 1e-4  # of a flaw's signs in sound records


@contextmanager
def expecting_cases(expected: bool = True) -> Iterator[None]:
    """Build a History that is known to be a case series, with no warning of that."""
    with warnings.catch_warnings():
        if expected:
            warnings.filterwarnings("ignore", r"All .* subjects have an event", StatisticalWarning)
        yield


def _tally(timeline: Timeline) -> Floats:
    """Give, by count, the subjects who end with it and the time at risk that is spent on it."""
    segments, events = timeline.segments, timeline.event_counts()
    each = np.bincount(segments.subject, events).astype(np.intp)
    before = np.cumsum(events) - events - (np.cumsum(each) - each)[segments.subject]
    length = (segments.stop - segments.start) * segments.at_risk
    ended = np.bincount(np.minimum(each, _MOST), minlength=_MOST + 2)
    return np.stack([ended, np.bincount(np.minimum(before, _MOST), length, _MOST + 2)])


def count_flaws(gather: Gather) -> list[Flaw]:
    subjects, time = total(gather, _tally)
    if not subjects[1:].any():
        return []
    return [flaw for flaw in (_selected(subjects), _capped(subjects, time)) if flaw]


def _selected(subjects: Floats) -> Flaw | None:
    k = 1 + int(subjects[1:].nonzero()[0][0])
    fewer, own, more = subjects[k - 1 : k + 2]
    if own < _FEWEST or not more or k >= _MOST:
        return None
    bound, n = k * own * (own - 1) / ((k + 1) * (more + 1)), int(subjects.sum())
    if k > 1:
        if bound < 2 * _CLEAR:
            return None
        return Flaw(
            "least count",
            f"everyone with any event has at least {k}, so people were chosen for having several. "
            "That distorts the rate after each event",
            "Add everyone who was followed, whatever their number of events.",
        )
    # Time out of risk makes counts more even than a Poisson's, so a third of the bound is allowed.
    low = bound * np.exp(-2 * np.sqrt(4 / own + 1 / (more + 1))) / 3
    clear = pdtr(fewer, low) < _CHANCE or (not fewer and bound >= _CLEAR)
    clear = clear and n >= 3 * _FEWEST
    if not (clear or (not fewer and bound >= _SUSPECT)):
        return None
    who = f"all but {fewer:,.0f} of the {n:,}" if fewer else f"all {n:,}"
    return Flaw(
        "case series",
        f"{who} subjects have an event, where the other counts imply at least {bound:,.0f} with "
        "none. Leaving out people with no event inflates rates and distorts carryover",
        "Add everyone who was followed, or for a case series " + naming("pass {cases_only=True}."),
        direction=-1,
        clear=bool(clear),
        correction={"cases_only": True},
    )


def _capped(subjects: Floats, time: Floats) -> Flaw | None:
    k = int(subjects.nonzero()[0][-1])
    if not 2 <= k < _MOST or subjects[k] < _FEWEST:
        return None
    # Their chance of another event, if it were half that of those who had one fewer.
    went_on, rate = subjects[k] / subjects[k - 1 : k + 1].sum(), subjects[k] / time[k - 1]
    chance = min(went_on, -np.expm1(-rate * time[k] / subjects[k])) / 2
    if (unlikely := (1 - chance) ** subjects[k]) > 100 * _CHANCE:
        return None
    return Flaw(
        "most events",
        f"{subjects[k]:,.0f} subjects have {k} events and stay at risk, yet nobody has more. If "
        f"only the first {k} were kept, that time distorts every rate ratio",
        f"Add the later events, or end each subject's follow-up at event {k}.",
        clear=bool(unlikely < _CHANCE),
        correction={"most_events": k},
    )
