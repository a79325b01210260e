"""From a description and data to the likelihood, and to readers that encode other data alike."""

from dataclasses import dataclass, replace
from itertools import pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from agcarry._arrays.builder import Intervals, Labels, build
from agcarry._arrays.calendar import Calendar, Cells
from agcarry._arrays.causes import OtherWindows
from agcarry._arrays.death import OutOfRisk, UntilDeath, event_counts, stacked
from agcarry._arrays.expansion import Expansion
from agcarry._arrays.formula.terms import formula_variables, mentions, read_terms, with_terms
from agcarry._arrays.from_gaps import learn_gaps
from agcarry._arrays.gaps import gap_rows
from agcarry._arrays.over_time import build_over_time
from agcarry._arrays.readers import GapReader, Reader, RowReader
from agcarry._arrays.row_ends import check_row_ends
from agcarry._arrays.terms import REQUESTED, Term
from agcarry._arrays.window_limits import check_fit
from agcarry._core.baseline import Baseline
from agcarry._core.frailty import Frailty
from agcarry._core.likelihood import Likelihood
from agcarry._core.partitions import InProcess, Partitions, block_ends, in_blocks
from agcarry._core.problem import Model, joined
from agcarry._errors import DataError, message_of, naming
from agcarry._fits.cause_estimate import cause_likelihood
from agcarry._fits.cohort import Cohort, RowTable
from agcarry._fits.description import Description
from agcarry._history.subset import subjects_between
from agcarry._history.timeline import Timeline

Readers = tuple[Reader, ...]  # that of the events, and then any of death


@dataclass(frozen=True)
class Learnt:
    """What the data have decided so far. What is left open is learnt in setting up."""

    frailty: Frailty
    calendar: Calendar | None = None
    cells: Cells | None = None
    events: Labels | None = None
    death: Labels | None = None
    baseline: Baseline | None = None  # of a likelihood with the same events, to save making it


def set_up(
    model: Description, data: Cohort | RowTable, learnt: Learnt, watched: Term | None = None
) -> tuple[Likelihood, Readers]:
    """Make the rows and their likelihood. They carry the facts of a ``watched`` term.

    By default that is the windows, if those are not in the model, so that they can be tested.
    A drifting fit is costly to set up again, so its rows always carry them, for the later lags.
    """
    reader: Reader
    if isinstance(data, RowTable):
        blocks, reader = _of_table(model, data)
    elif model.gaps:
        blocks, reader = _on_gap_clock(model, data)
    else:
        blocks, reader = events_rows(model, data, learnt, watched)
    labels = reader.labels
    forms = (model.baseline,) * max(len(labels.strata), 1)
    if model.gaps and isinstance(reader, GapReader) and reader.design.labels[0] == "1":
        forms = (model.gaps.first_baseline, *forms[1:])
    core = Model(labels.design.names, learnt.frailty, forms, model.tie_rule, labels.tolerance)
    if model.causes:
        return cause_likelihood(blocks, core, model, labels, learnt.baseline), (reader,)
    if model.death is None:
        return Likelihood.of(blocks, core, learnt.baseline), (reader,)
    assert isinstance(data, Cohort)
    deaths, of_death = _until_death(model, data, learnt)
    likelihood = _joint(blocks, deaths, core, of_death.labels, data.threads, learnt.baseline)
    return likelihood, (reader, of_death)


def _of_table(model: Description, table: RowTable) -> tuple[Partitions, RowReader]:
    terms, free = (model.formula, model.strata), model.baseline == "semiparametric"
    blocks, labels = build_over_time(table.parts, *terms, table.threads, model.sampling, free=free)
    check_row_ends(table.parts, labels.design, model.strata, table.names)
    fingerprint = table.fingerprint(labels.design.variables)
    return blocks, RowReader(labels, table.names, fingerprint=fingerprint, counts=table.counts)


def _on_gap_clock(model: Description, cohort: Cohort) -> tuple[Partitions, GapReader]:
    timeline, clock, sampling = cohort.whole, model.gaps, model.sampling
    assert timeline is not None
    assert clock is not None
    pool_from, first_from = clock.pool_from, clock.first_from
    gaps = gap_rows(timeline, pool_from=pool_from, outcome=model.outcome, first_from=first_from)
    intervals, design = learn_gaps(timeline, gaps, model.formula, clock.separate, sampling.columns)
    blocks, labels = build(InProcess([intervals]), design, design.strata, cohort.threads, sampling)
    if sampling.weights_col is not None:
        gaps = replace(gaps, weight=np.concatenate(list(blocks.gather(attrgetter("weight")))))
    return blocks, GapReader(labels, design, model.outcome, first_from, gaps)


def events_rows(
    model: Description, cohort: Cohort, learnt: Learnt, watched: Term | None = None
) -> tuple[Partitions, RowReader]:
    """Make the rows for events on the study's clock. The model's own terms come first."""
    own = tuple(term for term in (model.carryover, learnt.calendar, *model.terms) if term)
    expansion = Expansion(
        (*own, learnt.cells) if learnt.cells else own,
        model.outcome,
        cohort.types,
        watched
        or (None if model.carryover is model.windows and not model.drift else model.windows),
        cohort.recording_step if model.midpoint and model.baseline != "semiparametric" else 0.0,
        model.index_events,
        model.cases_only,
        model.most_events,
        model.causes,
        OtherWindows.like(model.windows) if model.causes else None,
    )
    names = [name for term in own for name in term.names]
    return _built(model, cohort, expansion, (model.formula, model.strata), learnt.events, names)


def _until_death(
    model: Description, cohort: Cohort, learnt: Learnt
) -> tuple[Partitions, RowReader]:
    death = model.death
    assert death is not None
    expansion = UntilDeath(
        tuple(term for term in (death.windows, OutOfRisk(), learnt.cells) if term)
    )
    try:
        return _built(model, cohort, expansion, (death.formula, death.strata), learnt.death, [])
    except DataError as error:
        raise DataError(
            naming("In the model of death ({death_formula}), which also covers the time out ")
            + "of risk: "
            + message_of(error)
        ) from None


def _built(
    model: Description,
    cohort: Cohort,
    expansion: Expansion,
    asked: tuple[str | None, tuple[str, ...]],
    like: Labels | None,
    own: list[str],
) -> tuple[Partitions, RowReader]:
    """Apply a formula and strata as they were ``asked`` for, or ``like`` an earlier fit's."""
    (formula, strata), sampling = asked, model.sampling
    known, first = [*cohort.covariates, *expansion.names, *REQUESTED], own
    if named := [name for name in own if mentions(formula, [name])]:
        formula = with_terms([n if n.isidentifier() else f"`{n}`" for n in named], formula)
        kept = read_terms(formula, known)
        first = [name for name in own if name not in named or (f"`{name}`",) in kept]
    terms: tuple[Any, Any] = (like.design, like.strata) if like else (formula, strata)
    variables = like.design.variables if like else formula_variables(formula, known)
    wanted = [*variables, *strata, *sampling.columns]
    expansion = expansion.needing(wanted, cohort.covariates)
    # A formula can be learnt only from all the rows at once.
    runs = _in_runs(cohort, expansion, wanted) if like else None
    parts = runs or cohort.timelines.map(_intervals, expansion, wanted)
    free = model.baseline == "semiparametric"
    blocks, labels = build_over_time(parts, *terms, cohort.threads, sampling, first, free=free)
    return blocks, RowReader(labels, expansion=expansion)


def _intervals(timeline: Timeline, expansion: Expansion, wanted: list[Any]) -> Intervals:
    return expansion.intervals(timeline, wanted)[0]


def _in_runs(cohort: Cohort, expansion: Expansion, wanted: list[Any]) -> InProcess | None:
    """Expand a large History a block at a time, which is quicker and needs less memory."""
    if (timeline := cohort.whole) is None:
        return None
    if len(ends := block_ends(np.cumsum(expansion.rough_rows(timeline))) + 1) <= 2:
        return None
    check_fit(expansion.prepared(timeline), expansion.windows)

    def of_run(run: tuple[int, int]) -> Intervals:
        part = _intervals(subjects_between(timeline, *run), expansion, wanted)
        rows = replace(part.rows, subject=(part.rows.subject + run[0]).astype(np.int32))
        return replace(part, rows=rows, ids=timeline.subjects.ids)

    return InProcess(list(pairwise([0, *ends])), cohort.threads).map(of_run)


def _joint(
    events: Partitions,
    deaths: Partitions,
    model: Model,
    of_death: Labels,
    threads: int,
    baseline: Baseline | None,
) -> Likelihood:
    """Set up the likelihood of both parts. Its ``counts`` are those of the events alone."""
    first, second = (joined(list(part.gather(lambda rows: rows))) for part in (events, deaths))
    if not first.event.any():
        raise DataError(
            "There are no events in the time at risk, so there is nothing to fit. "
            "Check the event column and the follow-up."
        )
    rows, order = stacked(first, second, n_strata := len(model.baselines))
    names = (*model.names, *(f"{name} (death)" for name in of_death.design.names))
    forms = model.baselines + model.baselines[:1] * len(of_death.strata)
    model = replace(model, names=names, baselines=forms)
    likelihood = Likelihood.of(in_blocks(rows, threads, order), model, baseline)
    return replace(likelihood, counts=event_counts(rows, n_strata, likelihood.counts))
