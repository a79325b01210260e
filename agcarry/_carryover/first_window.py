"""The first window of a cohort that enters by an index event, such as a discharge.

If everyone is inside that window at once, a free baseline takes up its effect. If not, it is
confounded with the way in which they were chosen. So the table's ratio comes from later windows
alone. To estimate the first, the baseline must be assumed.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from agcarry._arrays.pieces import Cuts, Pieces
from agcarry._arrays.terms import Facts, Term
from agcarry._arrays.windows import Windows, outcome_events
from agcarry._carryover.ratios import NEXT_WINDOWS, above_trend, coefficient
from agcarry._core.estimate import Estimate
from agcarry._core.frailty.parametric import Gamma
from agcarry._errors import DataError
from agcarry._fits.cohort import Cohort
from agcarry._fits.description import Description
from agcarry._fits.fit import fit_model
from agcarry._history.ordering import firsts
from agcarry._history.timeline import Timeline
from agcarry._output.results import FirstWindow
from agcarry._typing import Floats

_OTHERS = ("later windows", "entered by an event")
_MANY, _NEARLY_ALL = 0.2, 0.9  # of the subjects


@dataclass(frozen=True)
class SinceIndex(Term):
    """Indicators of some bands after the index event, each as long as a window."""

    length: float
    window_from: str
    n_bands: int = 1
    others: int = 0  # how many of _OTHERS follow those

    known_in_advance = False

    @classmethod
    def of(cls, windows: Windows) -> "SinceIndex":
        return cls(windows.edges[-1], windows.window_from)

    @property
    def names(self) -> Sequence[str]:
        bands = [f"window {k + 1} after the index event" for k in range(self.n_bands)]
        return [*bands, *_OTHERS[: self.others]]

    def facts(self, timeline: Timeline) -> Facts:
        (latest,) = Windows((self.length,), self.window_from).facts(timeline)
        subject, episodes = timeline.segments.subject, timeline.episodes
        episode = timeline.segments.episode[first := firsts(subject)]
        returned = np.append(np.where(episodes.counted, -np.inf, episodes.returned), -np.inf)
        by_event = returned[episode] >= timeline.subjects.entry - timeline.tolerance
        return [np.where(by_event, latest[first], -np.inf)[subject], latest]

    def cuts(self, facts: Facts, rows: Pieces) -> Sequence[Cuts]:
        edges = self.length * np.arange(self.n_bands + 1.0)
        return [Cuts(facts[0], edges), Cuts(facts[1], edges[:2])]

    def values(self, facts: Facts, cuts: Sequence[Cuts], pieces: Pieces) -> Iterable[np.ndarray]:
        since, own = pieces.periods
        columns = [since == band + 1 for band in range(self.n_bands)]
        others = [(own == 1) & (since != 1), np.isfinite(facts[0])[pieces.row]]
        return (1.0 * x for x in columns + others[: self.others])

    def holds(self, timeline: Timeline) -> np.ndarray:
        """Flag the segments that end inside the first window."""
        since = timeline.segments.stop - self.facts(timeline)[0]
        return np.asarray(since <= self.length + timeline.tolerance)


def _openings(timeline: Timeline, term: SinceIndex) -> Floats:
    """Count the first windows that open at each time, to a fifth of their length."""
    opens = term.facts(timeline)[0][firsts(timeline.segments.subject)]
    places = np.round(opens[np.isfinite(opens)] / term.length * 5)
    return np.array(np.unique(places, return_counts=True))


def _shares(term: SinceIndex, cohort: Cohort) -> Floats:
    places, counts = np.hstack(list(cohort.timelines.gather(_openings, term)))
    each = np.bincount(np.unique(places, return_inverse=True)[1], counts, minlength=1)
    return each / cohort.extent.n_subjects


def index_term(model: Description, cohort: Cohort) -> SinceIndex | None:
    """Return the first window, if many subjects enter by an event."""
    assert model.windows is not None
    term = SinceIndex.of(model.windows)
    return term if _shares(term, cohort).sum() >= _MANY else None


def is_shared(term: SinceIndex, model: Description, cohort: Cohort) -> bool:
    """Say whether a free baseline takes the first window up."""
    return model.baseline == "semiparametric" and _shares(term, cohort).max() >= _NEARLY_ALL


def _count(timeline: Timeline, term: SinceIndex, outcome: object) -> int:
    return int(np.sum(term.holds(timeline) & outcome_events(timeline, outcome)))


def first_window(
    model: Description, cohort: Cohort, term: SinceIndex, alpha: float
) -> FirstWindow | None:
    """Estimate the first window's ratio under a constant baseline, and against the later trend."""
    steady = replace(model, frailty=Gamma(), baseline="constant", ties="breslow", midpoint=True)
    steady = replace(steady, calendar=False, drift=False, death=None)

    def fitted(n_bands: int) -> Estimate | None:
        for others in (2, 1, 0):  # all may enter by an event, and none be at risk after another
            try:
                own = replace(term, n_bands=n_bands, others=others)
                return fit_model(replace(steady, carryover=own), cohort).estimate
            except DataError:
                continue
        return None

    if (fit := fitted(1)) is None or (ratio := coefficient(fit, 0, alpha)) is None:
        return None
    n_bands = int(min(np.ceil(cohort.extent.mean / term.length - 1.5), NEXT_WINDOWS + 1))
    trend, later = None, np.arange(1, n_bands)
    if n_bands > 1 and (fit := fitted(n_bands)):
        trend = above_trend(fit, 0, 0.5, later, alpha, then_rest=n_bands <= NEXT_WINDOWS)
    observed = sum(cohort.timelines.gather(_count, term, model.outcome))
    return {**ratio, "observed": observed, "above_trend": trend}
