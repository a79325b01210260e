"""Newton's method for the one likelihood, with conjugate gradients for the baseline."""

from dataclasses import dataclass

import numpy as np

from agcarry._core.identification import check_identified
from agcarry._core.information import reduced_information
from agcarry._core.likelihood import Evaluation, Likelihood, Parameters
from agcarry._core.linear import conjugate_gradients, inverse
from agcarry._core.partitions import one_blas_thread
from agcarry._typing import Bools, Floats, Ints

MAX_ITERATIONS = 100
_STEP_TOLERANCE = 1e-8  # on log rates, and on coefficients per whole range of a covariate
_FLAT = 1e-9  # twice the gain in log likelihood that a step must promise to be worth more
_CANCELLATION = 1e8  # beyond this, running sums keep fewer than eight digits
_PHI_SHIFT = 0.25  # phi moves on the scale log(phi + shift): near-quadratic, yet it reaches 0


@dataclass(frozen=True)
class Maximum:
    evaluation: Evaluation
    converged: bool
    iterations: int
    infinite: Bools  # the coefficients along which the likelihood rises for ever


@dataclass(frozen=True)
class _Step:
    coef: Floats
    phi: float
    baseline: Floats
    gain: float  # the slope of the log likelihood along the step
    size: float


@one_blas_thread
@np.errstate(all="ignore")  # a likelihood without a maximum overflows, and is then reported
def maximise(
    likelihood: Likelihood,
    start: Parameters | None = None,
    *,
    held: Bools | None = None,
    hold_phi: bool = False,
) -> Maximum:
    """Maximise over all parameters but the ``held`` coefficients, and phi if it is held.

    Without ``start`` the fit begins at zero and first checks that the data identify every
    coefficient, held or not.
    """
    here = likelihood.evaluate(likelihood.start() if start is None else start)
    if start is None:
        check_identified(here)
    none = np.zeros(len(here.at.coef), dtype=bool)
    free = np.flatnonzero(~(none if held is None else held))
    move_phi = likelihood.has_phi and not hold_phi
    previous = np.inf
    for iteration in range(MAX_ITERATIONS):
        # 1. Change to sums without subtraction if the weights have come to need them.
        if here.cancellation > _CANCELLATION and here.likelihood.baseline.subtracts:
            here = here.likelihood.relinked(here.likelihood.baseline.guarded()).evaluate(here.at)
        # 2. Find the Newton step, which should be about the square of the last. Solve it just
        #    precisely enough to keep that rate, or to end within the tolerance.
        likely = min(previous, 1.0) ** 2
        precision = min(0.03, max(likely, 0.1 * _STEP_TOLERANCE / likely))
        if move_phi and start is None and iteration == 0:
            step = _opening_step(here, free)
        else:
            step = _newton_step(here, free, move_phi, precision)
        # 3. Stop at a negligible step; or where steps gain nothing yet do not shrink, which
        #    is the mark of a maximum at infinity.
        if step.size < _STEP_TOLERANCE:
            return Maximum(here, True, iteration, _adrift(here))
        if step.gain < _FLAT and step.size > previous / 2:
            return Maximum(here, True, iteration, (np.abs(step.coef) > 1e-2) | _adrift(here))
        # 4. Take as much of the step as raises the likelihood.
        better = _advance(here, step)
        if better is None:
            break
        here, previous = better, step.size
    return Maximum(here, False, iteration + 1, none)


def _adrift(here: Evaluation) -> Bools:
    """Under fixed effects a coefficient and the baseline can run off together, until the ridge
    that pins the baseline's scale stops them. The coefficient then has no information left."""
    far: Bools = np.abs(here.at.coef) > 10
    if here.likelihood.model.frailty != "fixed" or not far.any():
        return np.zeros_like(far)
    return far & (reduced_information(here).diagonal()[:-1] < 1e-6)


def _newton_step(here: Evaluation, free: Ints, move_phi: bool, tolerance: float) -> _Step:
    # At a fixed phi the likelihood is concave, so that system is positive definite. Solving it
    # also for phi's column leaves a problem in phi alone, where a bound or the wrong curvature
    # is easy to handle.
    right = np.empty((len(free) + len(here.rates), 1 + move_phi))
    right[:, 0] = np.concatenate([here.score[free], here.baseline_score])
    if move_phi:
        right[:, 1] = np.concatenate([here.information[free, -1], here.border[:, -1]])
    solved = _solve(here, free, right, tolerance)
    products = right.T @ solved
    change, gain, phi = solved[:, 0], products[0, 0], 0.0
    if move_phi:
        slope = here.score[-1] - products[1, 0]
        phi = _phi_step(here.at.phi, slope, here.information[-1, -1] - products[1, 1])
        change, gain = change - phi * solved[:, 1], gain + slope * phi
    coef = np.zeros(len(here.at.coef))
    coef[free] = change[: len(free)]
    baseline = change[len(free) :]
    moved = np.abs(change if here.likelihood.model.frailty != "fixed" else _shape_only(coef, here))
    size = max(moved.max(initial=0.0), abs(phi) / (1 + here.at.phi))
    return _Step(coef, phi, baseline, gain, size)


def _opening_step(here: Evaluation, free: Ints) -> _Step:
    """Take phi from 0 to a moment estimate: Newton's own step from there is far too short."""
    step, census = _newton_step(here, free, False, 0.0), here.likelihood.census
    score = max(float(here.score[-1]), 0.0)
    phi = 2 * score * census.n_subjects / census.n_events**2
    phi /= 1 + phi / 2  # the covariates will explain some of the spread
    # The step without frailty credits the covariates, carryover above all, with its effect.
    share = 1 / (1 + phi * census.n_events / census.n_subjects)
    gain = share * step.gain + score * phi
    return _Step(share * step.coef, phi, share * step.baseline, gain, max(step.size, phi))


def _shape_only(coef: Floats, here: Evaluation) -> Floats:
    # Under fixed effects the baseline's scale drifts with round-off, so its step says nothing
    # of convergence. Its relative score does.
    return np.concatenate([coef, here.baseline_score / here.curvature.diagonal])


def _solve(here: Evaluation, free: Ints, right: Floats, tolerance: float) -> Floats:
    """Solve with the information of the free coefficients and the baseline."""
    p = len(free)
    corner, border = here.information[free][:, free], here.border[:, free]
    eliminated = here.precondition(border)
    reduced = inverse(corner - border.T @ eliminated)

    def precondition(columns: Floats) -> Floats:
        top = reduced @ (columns[:p] - eliminated.T @ columns[p:])
        return np.concatenate([top, here.precondition(columns[p:]) - eliminated @ top])

    def times(columns: Floats) -> Floats:
        top, rest = columns[:p], columns[p:]
        return np.concatenate(
            [corner @ top + border.T @ rest, border @ top + here.baseline_times(rest)]
        )

    if here.direct:
        return precondition(right)
    solved, _, met = conjugate_gradients(times, precondition, right, tolerance)
    return solved if met or solved[:, 0].any() else precondition(right)


def _phi_step(phi: float, slope: float, information: float) -> float:
    shifted = phi + _PHI_SHIFT
    curvature = information * shifted - slope
    move = slope / curvature if curvature > abs(slope) else float(np.sign(slope))
    return max(shifted * np.expm1(move), -phi)


def _advance(here: Evaluation, step: _Step) -> Evaluation | None:
    at = here.at
    fraction = min(1.0, (5 + np.abs(at.coef).max(initial=0.0)) / step.size)
    magnified = min(here.cancellation, _CANCELLATION) / 100
    noise = 1e-13 * (abs(here.value) + here.likelihood.census.n_events + magnified)
    for _ in range(40):
        trial = here.likelihood.evaluate(
            Parameters(
                at.coef + fraction * step.coef,
                at.phi + fraction * step.phi,
                at.baseline + fraction * step.baseline,
            )
        )
        if _sound(trial) and trial.value >= here.value + 1e-4 * fraction * step.gain - noise:
            return trial
        fraction /= 2
    return None


def _sound(trial: Evaluation) -> bool:
    finite = np.isfinite(trial.value) and np.isfinite(trial.information).all()
    # Past this the value itself is round-off. A shorter step lands where sums get guarded.
    lost = trial.cancellation > 1e4 * _CANCELLATION and trial.likelihood.baseline.subtracts
    return bool(finite and not lost and (trial.curvature.diagonal > 0).all())
