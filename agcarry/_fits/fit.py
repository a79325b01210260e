"""The one function that fits a described model, and what it returns."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from agcarry._arrays.builder import Labels
from agcarry._arrays.calendar import Calendar, Cells, wave_name
from agcarry._arrays.terms import Term
from agcarry._core.counts import Counts
from agcarry._core.estimate import Estimate
from agcarry._core.frailty import Frailty, discretised
from agcarry._core.frailty.causes import Causes
from agcarry._core.frailty.drift import Drift
from agcarry._core.frailty.joint import Joint
from agcarry._core.frailty.wrapped import family_of, in_place_of
from agcarry._core.identification import check_model, redundant
from agcarry._core.likelihood import Evaluation, Likelihood, Parameters
from agcarry._core.maximum import Maximum
from agcarry._core.problem import RiskRows
from agcarry._core.score import AddedTerms, Scored
from agcarry._core.solver import Solution, after_pilot, maximise
from agcarry._errors import DataError, naming
from agcarry._fits.cause_estimate import CauseEstimate, copied_columns
from agcarry._fits.cohort import Cohort, Extent, RowTable
from agcarry._fits.description import Description
from agcarry._fits.joint_estimate import JointEstimate, maximise_joint
from agcarry._fits.likelihoods import Learnt, Readers, set_up
from agcarry._fits.resolution import calendar_step, cell_length, drift_sizes, shortest_time_scale
from agcarry._fits.sample_start import from_sample
from agcarry._fits.swings import variance_in_stretches
from agcarry._fits.waves import find_waves, smooth_names
from agcarry._stored import Record

_RUNAWAY = 10.0  # no term of the calendar changes the log rate by this much in truth


@dataclass(frozen=True)
class Fit(Record):
    """A description, what was learnt of it from the data, and those data.

    The ``estimate`` is large, so a fit to a History can do without it, and evaluates it anew on
    demand. A fit to a table or to gaps has no ``cohort``: its data are the rows in its estimate.
    """

    model: Description
    readers: Readers
    maximum: Maximum
    cohort: Cohort | None = None
    unit: str | None = None  # of the times

    def _fields(self) -> dict[str, Any]:
        if self.cohort is None:
            return dict(vars(self))
        needed = self.model.columns(self.cohort.covariates)
        return super()._fields() | {"cohort": self.cohort.keeping(needed)}

    @property
    def labels(self) -> Labels:
        return self.readers[0].labels

    def term(self, kind: type[Term]) -> Any:
        return next((term for term in self.readers[0].terms if isinstance(term, kind)), None)

    @property
    def learnt(self) -> Learnt:
        """Return all that a larger model of the same data should keep."""
        live, death = vars(self).get("estimate"), self.readers[1:]
        return Learnt(
            self.maximum.frailty,
            self.term(Calendar),
            self.term(Cells),
            self.labels,
            death[0].labels if death else None,
            live.likelihood.baseline if live else None,
        )

    @cached_property
    def estimate(self) -> Estimate:
        return self.watching(None)

    def watching(self, term: Term | None) -> Estimate:
        """Evaluate the fit anew, on rows that carry the facts of a term that is to be tested."""
        assert self.cohort is not None
        likelihood, _ = set_up(self.model, self.cohort, self.learnt, term)
        return _estimate(self.model, self.readers, self.maximum.solution(likelihood))

    def scored(self, term: Term) -> Scored:
        """Return what ``score_test`` needs of a term whose facts the rows carry."""
        n_strata = len(self.labels.strata) if self.model.death or self.model.causes else None
        return partial(_on_events, term, self.labels.tolerance, n_strata)

    def light(self) -> Self:
        """Return the fit without its estimate."""
        return replace(self)

    @cached_property
    def counts(self) -> Counts:
        return self.estimate.likelihood.counts

    def make_room(self) -> None:
        """Free the estimate, which can be worked out again, but keep its counts."""
        if self.cohort is not None and (live := vars(self).pop("estimate", None)):
            vars(self)["counts"] = live.likelihood.counts


def _on_events(term: Term, tolerance: float, n_strata: int | None, rows: RiskRows) -> AddedTerms:
    among = None if n_strata is None else np.flatnonzero(rows.strata() < n_strata)
    return term.on_rows(rows, tolerance, among)


def fit_model(
    model: Description,
    data: Cohort | RowTable,
    *simpler: Fit,
    learnt: Learnt | None = None,
    check: bool = False,
) -> Fit:
    """Fit a model, from nothing or from the fits of ``simpler`` models of the same data.

    All that the first of those has learnt is kept, so that the likelihoods can be compared. The
    calendar and drift are each added to such a fit: ``Stages`` finds the ones that are needed.
    With ``check`` the data must identify every coefficient even so. A fit from nothing can be
    given what was ``learnt`` from other data, as a bootstrap's replicate is.
    """
    learnt = _inherited(model, simpler[0]) if simpler else learnt
    learnt = learnt or Learnt(whole_frailty(model, model.frailty))
    if model.calendar and learnt.calendar is None:
        assert isinstance(data, Cohort)
        return _with_calendar(model, data, learnt, simpler[0])
    if adds_drift := model.drift and learnt.cells is None:
        assert isinstance(data, Cohort)
        learnt = _drifting(model, data.extent, learnt)
    likelihood, readers = set_up(model, data, learnt)
    model.robust_errors(likelihood.counts)
    if check and simpler and not adds_drift:
        check_model(likelihood)
    start = None
    if adds_drift and simpler:
        likelihood, start = _after_static(likelihood, simpler[0])
    elif simpler:
        start = _start(model, readers[0].labels, simpler)
    elif model.death:
        return _fitted(model, data, readers, maximise_joint(likelihood))
    elif likelihood.model.frailty.pilot is not None:
        likelihood, start = after_pilot(likelihood)
    # A second simpler fit is a near one, which a sample could not improve on.
    if start is not None and len(simpler) < 2 and not (model.death or model.causes):
        n_free = len(model.carryover.names) if model.carryover else 0
        start = from_sample(likelihood, start, n_free, readers[0].labels.ids)
    solution = maximise(likelihood, start, check=not simpler)
    return _fitted(model, data, readers, solution)


def whole_frailty(model: Description, frailty: Frailty) -> Frailty:
    """Let a family drive all that the model has besides the outcome."""
    if model.causes:
        return Causes.of(frailty)
    return Joint(frailty, model.death.power) if model.death else frailty


def _inherited(model: Description, simpler: Fit) -> Learnt:
    same = model.formula == simpler.model.formula
    return simpler.learnt if same else replace(simpler.learnt, events=None)


def _start(model: Description, labels: Labels, simpler: tuple[Fit, ...]) -> Parameters | None:
    """Start from the last of some fits that is finite. The first supplies any terms that it lacks.

    Carryover is matched by position, so that one window or half-life can start the next.
    """
    first = simpler[0]
    if first.maximum.infinite.any():
        return None
    last = next((fit for fit in reversed(simpler) if fit.maximum.finite), first)
    source = last if {*first.labels.design.names} <= {*last.labels.design.names} else first
    names, n_events = labels.design.names, len(source.labels.design.names)
    known = dict(zip(source.labels.design.names, source.maximum.coef, strict=False))
    if model.carryover and last.model.carryover:
        own = dict(zip(last.labels.design.names, last.maximum.coef, strict=False))
        pairs = zip(model.carryover.names, last.model.carryover.names, strict=False)
        known |= {name: own.get(theirs, 0.0) for name, theirs in pairs}
    coef = np.append([known.get(name, 0.0) for name in names], source.maximum.coef[n_events:])
    return replace(last.maximum.parameters, coef=coef)


def _estimate(model: Description, readers: Readers, solution: Solution) -> Estimate:
    robust = model.robust_errors(solution.evaluation.likelihood.counts)
    if model.death:
        return JointEstimate(solution, robust, tuple(reader.labels for reader in readers))
    if model.causes:
        return CauseEstimate(solution, robust, copied_columns(model, readers[0].labels))
    return Estimate(solution, robust)


def _fitted(model: Description, data: Cohort | RowTable, readers: Readers, found: Solution) -> Fit:
    cohort = data if isinstance(data, Cohort) and not model.gaps else None
    fit = Fit(model, readers, Maximum.of(found), cohort, getattr(data, "unit", None))
    vars(fit)["estimate"] = _estimate(model, readers, found)
    return fit


def _drifting(model: Description, extent: Extent, learnt: Learnt) -> Learnt:
    """Let the frailty move from time to time."""
    cells, static = Cells(cell_length(model, extent)), discretised(family_of(learnt.frailty))
    sizes = drift_sizes(extent, cells.length, len(learnt.events.strata) if learnt.events else 1)
    family = Drift(static, cells.length, shortest_time_scale(model, extent), **sizes)
    return replace(learnt, frailty=whole_frailty(model, family), cells=cells)


def _after_static(likelihood: Likelihood, static: Fit) -> tuple[Likelihood, Parameters]:
    """Bound the drift, and start it, from the fit without it."""
    frailty, before = likelihood.model.frailty, static.maximum
    drift, placed = family_of(frailty), family_of(before.frailty)
    assert isinstance(drift, Drift)
    if before.finite:
        n_strata = max(len(static.labels.strata), 1)
        wider = variance_in_stretches(likelihood, before.parameters, n_strata)
        frailty = in_place_of(frailty, replace(drift, wider=wider))
    if discretised(placed) is not placed:  # the nodes have yet to be placed
        return after_pilot(likelihood.with_model(frailty=frailty), check=False)
    frailty, theta = frailty.after_pilot(
        before.frailty, before.theta, lambda: static.estimate.here.extremes()
    )
    start = (
        before.parameters
        if before.finite
        else likelihood.with_model(frailty=before.frailty).start()
    )
    return likelihood.with_model(frailty=frailty), replace(start, theta=theta)


def _with_calendar(model: Description, cohort: Cohort, learnt: Learnt, before: Fit) -> Fit:
    """Add those terms of the calendar that the data can estimate beside the rest of the model."""
    extent, n_events = cohort.extent, before.counts.n_events
    if extent.dates is None:
        raise DataError(
            naming("{calendar=True} needs true dates, and these times are numbers, or dates ")
            + "that were shifted for each patient, as in MIMIC. Leave it out."
        )

    def at_zero(calendar: Calendar) -> tuple[Evaluation, Readers]:
        likelihood, readers = set_up(model, cohort, replace(learnt, calendar=calendar))
        # The calendar's terms come first, and first again among those of any other causes.
        firsts = [0, len(before.labels.design.names)][: 1 + model.causes]
        coef = np.insert(before.maximum.coef, np.repeat(firsts, len(calendar.kept)), 0.0)
        return likelihood.evaluate(replace(before.maximum.parameters, coef=coef)), readers

    known = extent.dates, extent.usual_origin, smooth_names(n_events)
    calendar = Calendar(calendar_step(model, extent), *known, start=extent.first_time)
    start, readers = at_zero(calendar)
    if waves := tuple(find_waves(start, *extent.dates, len(before.labels.strata))):
        calendar = replace(calendar, kept=(*calendar.kept, *map(wave_name, waves)), waves=waves)
        start, readers = at_zero(calendar)
    # If all enter on one date, for example, the calendar is the baseline's own clock.
    idle = redundant(start, len(calendar.kept))
    while True:
        if idle.any():
            kept = tuple(name for name, out in zip(calendar.kept, idle, strict=True) if not out)
            start, readers = at_zero(calendar := replace(calendar, kept=kept))
        usable = None if before.maximum.infinite.any() else start
        solution = maximise(start.likelihood, usable, check=False)
        # Where a few subjects alone tell a term from the baseline, it can run off without end.
        sizes = np.abs(solution.evaluation.at.coef[: len(calendar.kept)])
        if not (idle := sizes >= max(sizes.max(initial=0.0), _RUNAWAY)).any():
            return _fitted(model, cohort, readers, solution)
