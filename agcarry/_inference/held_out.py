"""How well a fit predicts subjects that it has not seen. Nothing is estimated from them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from agcarry._arrays.builder import Labels
from agcarry._arrays.readers import GivenRows
from agcarry._core.block import Block
from agcarry._core.estimate import Estimate
from agcarry._core.problem import RiskRows
from agcarry._errors import DataError, StatisticalWarning, counted, first_few, naming, warn
from agcarry._history.ordering import firsts
from agcarry._inference.cells import Layout, cell_of
from agcarry._inference.concordance import concordant_pairs
from agcarry._inference.smooth_baseline import fitted_events, with_density
from agcarry._inference.support import refuse_fixed
from agcarry._typing import Floats, Ints

_UPDATES = 50  # times at which the concordance takes account of the events expected so far


def assign_folds(unit: Ints, folds: int, seed: int, noun: str) -> Ints:
    """Deal whole units, which are numbered from 0, into folds of equal size."""
    if (size := int(unit.max()) + 1) < folds:
        raise DataError(
            f"{counted(size, noun)} cannot fill {folds} folds. " + naming("Give fewer {folds}.")
        )
    return np.random.default_rng(seed).permutation(size)[unit] % folds


def _without_events(rows: RiskRows) -> RiskRows:
    return replace(rows, event=np.zeros_like(rows.event), count=None)


def log_likelihoods(estimate: Estimate, rows: RiskRows) -> tuple[Floats, Floats]:
    """Return each subject's log likelihood under a parametric baseline, and their weight.

    Where weights change within a subject, theirs is the mean over their time at risk.
    """
    plain, owner = _without_events(rows), np.cumsum(firsts(rows.subject)) - 1
    length = rows.stop - rows.start
    weight = np.ones(len(length)) if rows.weight is None else rows.weight
    own = np.bincount(owner, weight * length) / np.bincount(owner, length)
    share = weight / own[owner] if not estimate.frailty.shared else 1.0
    events = rows.n_events() * share
    cells = Layout.of(len(own), owner, cell_of(rows))
    place = cells.place(owner, cell_of(rows))
    n, r = (
        rows.events_by_slot(place, cells.size),
        cells.total(place, estimate.expected(plain) * share),
    )
    ends = plain.take(np.flatnonzero(rows.event))
    # The rate at an event is taken over the instant before it, whatever the baseline's form.
    width = np.maximum(1e-8 * np.abs(ends.stop), 4 * estimate.likelihood.model.tolerance)
    instants = replace(ends, start=np.maximum(ends.stop - width, ends.start))
    with np.errstate(divide="ignore"):
        log_rates = np.log(estimate.expected(instants) / (instants.stop - instants.start))
    at_events = np.bincount(owner[rows.event], events[rows.event] * log_rates, len(own))
    given = estimate.frailty.given(n, r, estimate.theta, cells.counts).take(cells.lasts)
    return at_events + given.log_likelihood(), own


def score(
    estimate: Estimate, labels: Labels, given: GivenRows, method: str, by_subject: bool
) -> float | pd.Series:
    refuse_fixed(estimate)
    if not estimate.solution.finite:
        raise ValueError(
            "This fit reached no finite maximum, so it cannot be scored. Simplify the model, or "
            "fit more subjects."
        )
    if not len(given.ids):
        raise DataError("These rows have no time at risk, so there is nothing to score.")
    _report_split_subjects(estimate, labels, given)
    if method == "log_likelihood":
        return _log_likelihood(estimate, given, by_subject)
    if by_subject:
        raise ValueError("The concordance belongs to pairs of subjects. Leave by_subject out.")
    return _concordance(estimate, given.rows)


def _log_likelihood(estimate: Estimate, given: GivenRows, by_subject: bool) -> float | pd.Series:
    values, weights = log_likelihoods(with_density(estimate), given.rows)
    if len(ids := given.ids[np.isneginf(values)]):
        warn(
            f"The log likelihood is minus infinity: {counted(len(ids), 'subject')} (ids "
            f"{first_few(ids)}) had an event in a stratum, or a piece of the baseline, where the "
            "fit had none. Use fewer strata or cut points.",
            StatisticalWarning,
        )
    if by_subject:
        return pd.Series(values, given.ids, name="log_likelihood")
    return float(np.average(values, weights=weights))


def _concordance(estimate: Estimate, rows: RiskRows) -> float:
    """Rank by the predicted rate, which includes what a subject's past says of their frailty."""
    risk = np.zeros(len(rows.stop)) if rows.offset is None else rows.offset.astype(float)
    for column, coef in zip(rows.columns, estimate.coef, strict=False):
        risk += coef * column
    tolerance = estimate.likelihood.model.tolerance
    if estimate.frailty_variance == 0:
        pairs = concordant_pairs(rows, risk, tolerance)
    else:
        pairs = _pairs_with_frailty(estimate, rows, risk)
    if not pairs[1] > 0:
        raise DataError(
            "These rows have no event at which another subject is at risk, so there is nothing to "
            "rank. Hold out more subjects."
        )
    return float(pairs[0] / pairs[1])


def _pairs_with_frailty(estimate: Estimate, rows: RiskRows, risk: Floats) -> Floats:
    """Count period by period. A subject's events count at once, and those expected in steps.

    The periods come from the fit's events, so the result does not depend on where rows are cut.
    """
    first, tolerance = firsts(rows.subject), estimate.likelihood.model.tolerance
    subject, events = np.cumsum(first) - 1, rows.n_events().astype(float)
    cells = Layout.of(subject[-1] + 1, subject, cell_of(rows))
    owner = cells.place(subject, cell_of(rows))
    n = rows.events_by_slot(owner, cells.size)
    later = np.cumsum(events[::-1])[::-1]  # these are yet to come in the row's cell, and after it
    before = n[owner] - (later - np.append(later, 0)[np.searchsorted(owner, owner, "right")])
    r = cells.total(owner, estimate.expected(_without_events(rows)))
    given = estimate.frailty.given(n, r, estimate.theta, cells.counts)
    shares = np.linspace(0, 1, _UPDATES + 1)[1:]
    ends = np.unique(np.quantile(fitted_events(estimate)[1], shares, method="lower"))
    expected, pairs = np.zeros(cells.size), np.zeros(2)
    for low, high in zip(np.append(-np.inf, ends), np.append(ends, np.inf), strict=True):
        some = np.flatnonzero((rows.stop > low + tolerance) & (rows.start < high - tolerance))
        if not len(some):
            continue
        part, who = rows.take(some), owner[some]
        ended = part.stop <= high + tolerance
        start, stop = np.maximum(part.start, low), np.where(ended, part.stop, high)
        part = replace(part, start=start, stop=stop, event=part.event & ended)
        frailty = replace(given.take(who), n=before[some], r=expected[who]).mean()
        pairs += concordant_pairs(part, risk[some] + np.log(frailty), tolerance)
        expected += np.bincount(who, estimate.expected(_without_events(part)), len(expected))
    return pairs


def _spans(block: Block, subjects: Ints) -> pd.DataFrame:
    rows, mine = block.rows, pd.Index(block.rows.subject).isin(subjects)
    return pd.DataFrame({"who": rows.subject, "start": rows.start, "stop": rows.stop})[mine]


def _report_split_subjects(estimate: Estimate, labels: Labels, given: GivenRows) -> None:
    """Warn if rows were split and not subjects: the ids are the fit's, but the times are not.

    The fitted data themselves, or another cohort with the same numbering, do overlap in time.
    """
    codes = given.ids.to_numpy() if labels.ids is None else labels.ids.get_indexer(given.ids)
    seen = [one for one in estimate.likelihood.blocks.gather(_spans, codes) if len(one)]
    if not seen:
        return
    rows, fitted = given.rows, pd.concat(seen).sort_values("start")
    subjects = pd.Index(fitted["who"].unique())
    fitted["who"] = subjects.get_indexer(fitted["who"])
    position = subjects.get_indexer(codes)
    who = position[np.cumsum(firsts(rows.subject)) - 1]
    middles = pd.DataFrame({"who": who, "start": (rows.start + rows.stop) / 2}).sort_values("start")
    matched = pd.merge_asof(middles, fitted, on="start", by="who")
    if not (matched["start"] < matched["stop"]).any():
        ids = given.ids[position >= 0]
        warn(
            f"The fit had other rows of {counted(len(ids), 'subject')} (ids {first_few(ids)}), so "
            "this does not score new subjects. Split by subject, as GroupKFold does.",
            StatisticalWarning,
        )
