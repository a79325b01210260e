"""The steps in which times were recorded, such as whole days."""

import math
from fractions import Fraction

import numpy as np

from agcarry._history.timeline import Timeline
from agcarry._typing import Floats

_MOST_STEPS = 100_000  # steps in the study's span; more are as good as continuous time
_FEWEST_GAPS = 10  # fewer could share a step by chance


def recording_step(timeline: Timeline) -> float:
    """Return the step that all subjects' times share, such as 1 for whole days; or 0."""
    episodes, subjects = timeline.episodes, timeline.subjects
    returned = episodes.returned[episodes.returned < subjects.exit[episodes.subject]]
    times = np.concatenate([subjects.entry, episodes.onset[episodes.counted], returned])
    return _step_of(times, timeline.tolerance)


def gap_step(timeline: Timeline) -> float:
    """Return the step of the gaps between events, or 0.

    Whole days show there even if each subject has a clock of their own, such as their age.
    """
    if step := recording_step(timeline):
        return step
    episodes = timeline.episodes
    follows = (episodes.subject[1:] == episodes.subject[:-1]) & episodes.counted[1:]
    gaps = (episodes.onset[1:] - episodes.returned[:-1])[follows]
    return _step_of(np.append(0, gaps), timeline.tolerance) if len(gaps) >= _FEWEST_GAPS else 0.0


def _step_of(times: Floats, tolerance: float) -> float:
    times = np.unique(times)
    span = times[-1] - times[0]
    steps = 1
    while span > 0 and steps <= _MOST_STEPS:
        places = (times - times[0]) / span * steps
        off = np.flatnonzero(np.abs(places - np.round(places)) * span / steps > tolerance)
        if not off.size:
            return float(span / steps)
        fraction = Fraction(places[off[0]] / steps).limit_denominator(_MOST_STEPS)
        finer = math.lcm(steps, fraction.denominator)
        if finer == steps:
            break
        steps = finer
    return 0.0
