"""The exponential decay: its test, and its likelihood profiled over the half-life.

At a given half-life the decay is one covariate, so the one solver fits it. Between the half-lives
that were fitted, the profile is interpolated.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import chdtri

from agcarry._carryover.null_fit import NullFit
from agcarry._carryover.shapes import Decay, Span, Tangent, half_lives
from agcarry._core.estimate import Estimate
from agcarry._core.largest_z import largest_z_p_value
from agcarry._core.likelihood import Likelihood
from agcarry._core.score import FEW_EVENTS
from agcarry._typing import Floats

_ENOUGH = 10  # events expected, in effect, for a half-life to be tested
_ENOUGH_ROBUST = 30  # a robust variance needs more, since it is learnt from those observed
_MOST_ROUNDS = 12
_NEAR = 0.05  # of the interval's width: this close to a fitted half-life, interpolation will do
_CLOSEST = 1e-3  # closer fits would put the solver's last digits into the interpolation
_POINTS = 400  # at which the profile is read for a pointwise interval


class Fitted(NamedTuple):
    """What is kept of the fit at one half-life."""

    value: float
    coef: float
    se: float  # model-based, with the half-life taken as known
    start: Any  # for a fit nearby
    converged: bool


@dataclass(frozen=True)
class DecayTest:
    """The largest score among the half-lives, whose null distribution allows for the search."""

    statistic: float
    p_value: float
    lives: Floats  # those about which the data say something, from the shortest
    strongest: float

    @classmethod
    def of(cls, null: NullFit, span: Span, cumulative: bool, two_sided: bool = True) -> "DecayTest":
        lives = half_lives(span)
        score = null.score_of(Decay(span, lives, cumulative))
        # A very short half-life rests on a few events, and its score is far from normal. The
        # choice looks at the expected events only, so it does not bias the test.
        enough = score.expected**2 / score.unadjusted >= (
            _ENOUGH_ROBUST if null.estimate.clustered else _ENOUGH
        )
        enough[-1] = True
        seen = enough | (score.observed >= FEW_EVENTS * score.weight)
        tested = score.take(np.flatnonzero(enough & np.isfinite(score.z)).tolist())
        size = np.abs if two_sided else np.positive
        largest = size(tested.z).max(initial=-np.inf)
        p = np.nan
        if len(tested.z):
            p = largest_z_p_value(tested.covariance, largest, two_sided=two_sided)
        kept = slice(min(int(seen.argmax()), len(lives) - 2), None)
        strongest = lives[kept][np.nan_to_num(size(score.z[kept])).argmax()]
        return cls(float(max(largest, 0) ** 2), p, lives[kept], float(strongest))


class DecayProfile:
    """The fit of the decay. Inside, half-lives are on the log scale."""

    exact = False  # as in Decay

    def __init__(
        self, null: NullFit, span: Span, cumulative: bool, test: DecayTest, alpha: float
    ) -> None:
        self._null, self._span, self._cumulative = null, span, cumulative
        self._limit = float(chdtri(1, alpha))
        self._fits: dict[float, Fitted] = {}
        tried = np.log(test.lives)
        self._ends = tried[0], tried[-1]
        for place in tried[np.argsort(np.abs(tried - np.log(test.strongest)))]:
            self._fit(place)
        self._refine(self._limit)
        place, fit = self._best
        self.half_life, self.at_limit = float(np.exp(place)), place in self._ends
        self.coef = self._fits[place].coef
        self._tangent = Tangent(span, self.half_life, cumulative, self.exact)
        self.edges = self._tangent.edges
        self.estimate = self._with_slope(fit)
        if self.estimate.clustered:
            self._refine(self._limit * self._design_effects(np.eye(2)).max())

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self._fits.values())

    def _fit(self, place: float) -> None:
        nearest = min(self._fits, key=lambda other: abs(other - place), default=None)
        decay = Decay(self._span, np.exp([place]), self._cumulative, self.exact)
        fit, coef, start = self._fitted(decay, place, nearest)
        if not any(other.value >= fit.here.value for other in self._fits.values()):
            self._best = place, fit
        se = np.sqrt(max(fit.inverse_information[0, 0], 0)) / fit.likelihood.scale[0]
        self._fits[place] = Fitted(fit.here.value, coef, se, start, fit.solution.converged)

    def _fitted(
        self, decay: Decay, place: float, nearest: float | None
    ) -> tuple[Estimate, float, Any]:
        """Return the fit at one half-life, the decay's coefficient, and a start for others."""
        nearby = [] if nearest is None else [self._fits[nearest].start]
        found = self._null.with_term(decay, *nearby)
        return found.estimate, found.estimate.coef[0], found.light()

    def _sloped(self) -> Likelihood:
        return self._null.likelihood_with(self._tangent)

    def _with_slope(self, fit: Estimate) -> Estimate:
        """Add the half-life's column at 0, so that every variance allows for its estimation."""
        at, solution = fit.here.at, fit.solution
        at = replace(at, coef=np.insert(at.coef, 1, 0.0))
        here = self._sloped().evaluate(at).bent(fit.here.bending)
        infinite = np.insert(solution.infinite, 1, False)
        return replace(fit, solution=replace(solution, evaluation=here, infinite=infinite))

    def _column(self, name: str) -> tuple[Floats, Floats]:
        places = sorted(self._fits)
        return np.array(places), np.array([getattr(self._fits[x], name) for x in places])

    def _profile(self) -> CubicSpline:
        places, values = self._column("value")
        return CubicSpline(places, 2 * (values - values.max()), extrapolate=False)

    def _peak(self) -> float:
        profile = self._profile()
        places = np.append(self._ends, profile.derivative().roots())
        return float(places[np.nanargmax(profile(places))])

    def _within(self, drop: float) -> tuple[float, float]:
        """Return the outermost half-lives whose deviance is at most ``drop`` above the least."""
        profile, peak = self._profile(), self._peak()
        level = profile(peak) - drop
        inside = [peak, *profile.solve(level), *(x for x in self._ends if profile(x) >= level)]
        return float(np.nanmin(inside)), float(np.nanmax(inside))

    def _refine(self, drop: float) -> None:
        """Fit where the interpolation puts the peak and the interval's ends, until it is right."""
        for _ in range(_MOST_ROUNDS):
            low, high = self._within(drop)
            known = len(self._fits)
            for place, share in ((self._peak(), _NEAR / 20), (low, _NEAR), (high, _NEAR)):
                near = max(share * (high - low), _CLOSEST)
                if min(abs(place - other) for other in self._fits) > near:
                    self._fit(place)
            if len(self._fits) == known:
                return

    def _design_effects(self, gradients: Floats) -> Floats:
        """Give the robust variance of some functions over their model-based variance."""
        if not self.estimate.clustered:
            return np.ones(len(gradients))
        fits = self.estimate, replace(self.estimate, robust=False)
        robust, plain = (np.sum(gradients @ f.covariance[:2, :2] * gradients, 1) for f in fits)
        return np.divide(robust, plain, out=np.ones(len(plain)), where=plain > 0)

    def half_life_interval(self) -> tuple[float, float]:
        """Invert the likelihood ratio. An end that the search does not reach is 0 or infinite."""
        low, high = self._within(self._limit * self._design_effects(np.eye(2))[1])
        return (
            float(np.exp(low)) if low > self._ends[0] else 0.0,
            float(np.exp(high)) if high < self._ends[1] else np.inf,
        )

    def log_ratios(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the log rate ratio, and the least and most that the likelihood ratio allows.

        The delta method would be too narrow in the tail, where the curve is far from linear in
        the half-life. At each half-life the likelihood is taken as quadratic in the coefficient.
        """
        limits = self._limit * self._design_effects(self._tangent.slopes(times))
        places, deviance = self._plausible(limits.max())
        coef, se = (PchipInterpolator(*self._column(name))(places) for name in ("coef", "se"))
        room = limits[:, None] - deviance
        reach = se * np.sqrt(np.where(room >= 0, room, np.nan))
        decays = Decay(self._span, np.exp(places), False).at(times)
        best = np.copysign(np.inf, self.coef) if self.estimate.solution.infinite[0] else self.coef
        return (
            best * self._tangent.slopes(times)[:, 0],
            np.nanmin((coef - reach) * decays, axis=1),
            np.nanmax((coef + reach) * decays, axis=1),
        )

    def _plausible(self, drop: float) -> tuple[Floats, Floats]:
        """Return many half-lives within that deviance of the best, and the deviance of each."""
        places = np.append(np.linspace(*self._within(drop), _POINTS), self._peak())
        return places, self._profile()(places[-1]) - self._profile()(places)
