"""The likelihood written straight from its definition, with dense matrices and no shortcuts."""

import numpy as np
from scipy.integrate import quad
from scipy.special import gammaln

from agcarry._core.problem import RiskRows


def random_rows(seed, n_subjects=25, n_strata=1):
    """Synthetic rows with ties, gaps, late entry and a covariate that changes."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(n_subjects):
        time, stratum, fixed = rng.integers(0, 3), rng.integers(n_strata), rng.normal()
        chance = rng.choice([0.15, 0.9])
        for _ in range(rng.integers(1, 7)):
            stop = time + rng.integers(1, 5)
            rows.append((subject, time, stop, rng.random() < chance, stratum, rng.random(), fixed))
            time = stop + rng.integers(0, 2)
    subject, start, stop, event, stratum, *x = np.array(rows, dtype=float).T
    return RiskRows(subject.astype(int), start, stop, event > 0, stratum.astype(int), tuple(x))


def frailty_term(frailty, n, r, phi):
    if frailty is None:
        return -r
    if frailty == "fixed":
        return -n * np.log(r) if n else 0.0
    if frailty == "gamma":
        k = 1 / phi
        return gammaln(k + n) - gammaln(k) + k * np.log(k) - (k + n) * np.log(k + r)
    s = np.log1p(phi)
    grid = np.linspace(-40, 15, 20001)

    def log_integrand(z):
        return n * z - r * np.exp(z) - (z + s / 2) ** 2 / (2 * s)

    mode = grid[log_integrand(grid).argmax()]
    peak = log_integrand(mode)
    points = mode + np.sqrt(s) * np.array([-8, -3, -1, -0.1, 0, 0.1, 1, 3, 8])
    area = quad(lambda z: np.exp(log_integrand(z) - peak), -40, 20, points=points, epsabs=1e-13)
    return peak + np.log(area[0] / np.sqrt(2 * np.pi * s))


def jump_design(rows, ties):
    """Return the rows-by-jumps weights, and the events at each jump."""
    columns, events = [], []
    for stratum, time in sorted(
        set(zip(rows.stratum[rows.event], rows.stop[rows.event], strict=True))
    ):
        inside = (rows.stratum == stratum) & (rows.start < time) & (time <= rows.stop)
        tied = inside & rows.event & (rows.stop == time)
        d = tied.sum()
        columns += [inside - tied * j / d for j in range(d if ties == "efron" else 1)]
        events += [1] * d if ties == "efron" else [d]
    return np.array(columns).T, np.array(events, dtype=float)


def log_likelihood(rows, frailty, coef, phi, mass, log_rates):
    """``mass`` is the baseline's in each row; ``log_rates`` their sum over the events."""
    eta = np.array(rows.columns).T @ coef
    n = np.bincount(rows.subject, rows.event)
    r = np.bincount(rows.subject, np.exp(eta) * mass)
    terms = sum(frailty_term(frailty, *pair, phi) for pair in zip(n, r, strict=True))
    return eta[rows.event].sum() + log_rates + terms


def hessian(function, at, step=1e-4):
    moves = step * np.eye(len(at))
    second = np.zeros((len(at), len(at)))
    for i, a in enumerate(moves):
        for j, b in enumerate(moves[: i + 1]):
            corners = function(at + a + b) - function(at + a - b) - function(at - a + b)
            second[i, j] = second[j, i] = (corners + function(at - a - b)) / (4 * step**2)
    return second
