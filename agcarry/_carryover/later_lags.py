"""The time after the window, which tells a carryover from clustering that only fades slowly.

Drift describes one kind of change in a person's risk. Where the data have another, such as a season
of each person's own, the last line does not fit the later lags, and its ratio is too high.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from agcarry._arrays.pieces import Cuts, Pieces
from agcarry._arrays.terms import Facts, Term
from agcarry._arrays.windows import Windows
from agcarry._carryover.ratios import NEXT_WINDOWS, above_trend, coefficient
from agcarry._core.frailty.parametric import Gamma
from agcarry._core.score import FEW_EVENTS, score_test
from agcarry._errors import DataError
from agcarry._fits.fit import Fit, fit_model, whole_frailty
from agcarry._fits.likelihoods import Learnt
from agcarry._history.timeline import Timeline
from agcarry._output.results import LaterLags

MISFIT = 0.01
_CHECKED = (1, 2, 3, 5, 8, 13)  # the edges of the later lags, in windows


@dataclass(frozen=True)
class Lags(Term):
    """Bands of the time since the latest event of any type, which begin at the first edge."""

    edges: tuple[float, ...]
    window_from: str

    known_in_advance = False
    transient = True

    @classmethod
    def after(cls, windows: Windows, multiples: Iterable[float]) -> "Lags":
        return cls(tuple(k * windows.edges[-1] for k in multiples), windows.window_from)

    @property
    def names(self) -> Sequence[str]:
        return [f"lag up to {edge:g}" for edge in self.edges[1:]]

    def facts(self, timeline: Timeline) -> Facts:
        return Windows(self.edges, self.window_from).facts(timeline)

    def cuts(self, facts: Facts, rows: Pieces) -> Sequence[Cuts]:
        return [Cuts(np.max(facts, axis=0), np.array(self.edges))]

    def values(self, facts: Facts, cuts: Sequence[Cuts], pieces: Pieces) -> Iterable[np.ndarray]:
        return (1.0 * (pieces.periods[0] == band) for band in range(1, len(self.edges)))


def later_lags(last: Fit, static: Fit, raised: Sequence[int], alpha: float) -> LaterLags:
    """Check the last line's fit, and where it fails set the ``raised`` terms against the trend.

    ``static`` is the flexible line's fit without carryover. The last line's estimate is freed.
    """
    found = LaterLags(p=_misfit(last), above_trend=None, next_window=None)
    if not found["p"] < MISFIT:
        return found
    windows, cohort = last.model.windows, last.cohort
    assert windows is not None
    assert cohort is not None
    last.make_room()
    model = replace(static.model, frailty=Gamma(), death=None).with_windows(windows)
    # Short follow-up may not reach the last of those windows.
    for n in range(NEXT_WINDOWS, 1, -1):
        with suppress(DataError):
            terms = (Lags.after(windows, range(1, n + 2)), *static.model.terms)
            learnt = Learnt(whole_frailty(model, Gamma()), events=static.labels)
            fit = fit_model(replace(model, terms=terms), cohort, learnt=learnt).estimate
            later, bands = len(windows.names) + np.arange(n), windows.bands()
            middles = (sum(bands[k % len(bands)]) / 2 / windows.edges[-1] for k in raised)
            each = (
                above_trend(fit, *one, later, alpha) for one in zip(raised, middles, strict=True)
            )
            found["above_trend"] = max(filter(None, each), key=lambda x: x["lower"], default=None)
            found["next_window"] = coefficient(fit, later[0], alpha)
            break
    return found


def _misfit(last: Fit) -> float:
    assert last.model.windows is not None
    estimate, lags = last.estimate, Lags.after(last.model.windows, _CHECKED)
    score = score_test(estimate, last.scored(lags))
    enough = np.flatnonzero(score.expected / score.weight >= FEW_EVENTS).tolist()
    statistic, df = score.joint(enough) if enough else (0.0, 0)
    return float(chdtrc(df, statistic)) if df else 1.0
