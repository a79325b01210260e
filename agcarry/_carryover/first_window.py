"""The first window of a cohort that enters by an index event, such as a discharge.

Everyone is inside that window at once, so a free baseline takes up its effect, and the table's
ratio comes from later windows alone. To estimate the first, the baseline must be assumed.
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

_NEARLY_ALL = 0.9  # of the subjects


@dataclass(frozen=True)
class SinceIndex(Term):
    """An indicator for each of some windows' lengths from the index event, and for later windows."""

    length: float
    window_from: str
    n_bands: int = 1
    later: bool = True

    known_in_advance = False

    @classmethod
    def of(cls, windows: Windows) -> "SinceIndex":
        return cls(windows.edges[-1], windows.window_from)

    @property
    def names(self) -> Sequence[str]:
        bands = [f"window {k + 1} after the index event" for k in range(self.n_bands)]
        return bands + ["later windows"] * self.later

    def facts(self, timeline: Timeline) -> Facts:
        (latest,), subject = (
            Windows((self.length,), self.window_from).facts(timeline),
            timeline.segments.subject,
        )
        episode = timeline.segments.episode[first := firsts(subject)]
        before_entry = np.append(~timeline.episodes.counted, False)[episode]
        return [np.where(before_entry, latest[first], -np.inf)[subject], latest]

    def cuts(self, facts: Facts, rows: Pieces) -> Sequence[Cuts]:
        edges = self.length * np.arange(self.n_bands + 1)
        return [Cuts(facts[0], edges), Cuts(facts[1], edges[:2])]

    def values(self, facts: Facts, cuts: Sequence[Cuts], pieces: Pieces) -> Iterable[np.ndarray]:
        since, own = pieces.periods
        columns = [since == band + 1 for band in range(self.n_bands)]
        return (1.0 * x for x in columns + [(own == 1) & (since != 1)] * self.later)

    def holds(self, timeline: Timeline) -> np.ndarray:
        """Flag the segments that end inside the first window."""
        since = timeline.segments.stop - self.facts(timeline)[0]
        return np.asarray(since <= self.length + timeline.tolerance)


def _openings(timeline: Timeline, term: SinceIndex) -> Floats:
    """Return when each subject's first window opens, for those who enter inside it."""
    opens = term.facts(timeline)[0][firsts(timeline.segments.subject)]
    return opens[opens + term.length > timeline.subjects.entry + timeline.tolerance]


def _in_common(timeline: Timeline, term: SinceIndex, usual: float) -> int:
    return int(np.sum(np.abs(_openings(timeline, term) - usual) <= term.length / 10))


def _usual(timeline: Timeline, term: SinceIndex) -> float:
    return float(np.median(opens)) if len(opens := _openings(timeline, term)) else np.inf


def index_term(model: Description, cohort: Cohort) -> SinceIndex | None:
    """Return the first window, if nearly all subjects share it and the baseline takes it up."""
    if model.windows is None or model.baseline != "semiparametric":
        return None
    term = SinceIndex.of(model.windows)
    usual = float(np.median(list(cohort.timelines.gather(_usual, term))))
    shared = np.isfinite(usual) and sum(cohort.timelines.gather(_in_common, term, usual))
    return term if shared >= _NEARLY_ALL * cohort.extent.n_subjects else None


def _count(timeline: Timeline, term: SinceIndex, outcome: object) -> int:
    return int(np.sum(term.holds(timeline) & outcome_events(timeline, outcome)))


def first_window(
    model: Description, cohort: Cohort, term: SinceIndex, alpha: float
) -> FirstWindow | None:
    """Estimate the first window's ratio under a constant baseline, and against the later trend."""
    steady = replace(model, frailty=Gamma(), baseline="constant", ties="breslow", midpoint=True)
    steady = replace(steady, calendar=False, drift=False, death=None)

    def fitted(n_bands: int) -> Estimate | None:
        for later in (True, False):  # nobody may be at risk in a later window
            try:
                own = replace(term, n_bands=n_bands, later=later)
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
