"""Rows cut at the times where a ``tt()`` term changes, so that each piece has one value of it.

A free baseline looks at covariates only at event times. A piece therefore takes the value at the
next of the design's ``edges``, which are the same for all subjects. Unlike the value at a row's
own end, that says nothing of whether the row ends in an event.
"""

import ast
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays import model_matrix
from agcarry._arrays.builder import Intervals, Labels, build
from agcarry._arrays.design import Design
from agcarry._arrays.formula.code import Code
from agcarry._arrays.formula.terms import (
    TIME,
    column_of,
    is_timed,
    read_terms,
    term_name,
    variables_of,
)
from agcarry._arrays.pieces import Pieces, periods_spanned, split
from agcarry._arrays.sampling import Sampling
from agcarry._arrays.strata import Strata
from agcarry._arrays.terms import CLOCK, StudyTime
from agcarry._core.partitions import Partitions
from agcarry._errors import DataError, naming
from agcarry._history.ordering import firsts
from agcarry._typing import Bools, Floats, Ints

_MOST_PIECES = 10_000_000  # of one table or partition; a fit takes about 250 bytes for each


def build_over_time(
    parts: Partitions,
    formula: str | Design | None,
    strata: Any,
    threads: int,
    sampling: Sampling,
    first: Sequence[str] = (),
    *,
    free: bool,
) -> tuple[Partitions, Labels]:
    """Do as ``build`` does, and cut the rows if the formula has ``tt()``.

    Everything else in the formula is learnt from the rows as they were given.
    """
    if isinstance(formula, Design):
        return _in_periods(parts, formula.after(first), strata, threads, sampling)
    if formula is None or not re.search(r"\btt\(", formula):
        return build(parts, formula, strata, threads, sampling, first)
    times = np.sort(np.concatenate(list(parts.gather(_event_times))))
    if not len(times):
        raise DataError(
            "There are no events in the time at risk, so there is nothing to fit. "
            "Check the event column and the follow-up."
        )
    blocks, labels = build(parts.map(_with_times, times), formula, strata, threads, sampling, first)
    if not labels.design.timed:
        return blocks, labels
    if not free:
        _refuse_main_effects(formula, labels.design)
    return _in_periods(parts, _with_edges(labels, times, free), labels.strata, threads, sampling)


def _in_periods(
    parts: Partitions, design: Design, strata: Strata, threads: int, sampling: Sampling
) -> tuple[Partitions, Labels]:
    if design.edges is not None:
        also = [*strata.names, *sampling.columns]
        parts = parts.map(lambda part: cut_over_time(part, design, also)[0])
    return build(parts, design, strata, threads, sampling)


def _refuse_main_effects(formula: str, design: Design) -> None:
    """Only a free baseline stands for a term in the time alone, so no other may lose one."""
    for term in read_terms(formula, design.variables):
        if any(map(is_timed, term)) and term_name(term) not in [*design.terms, *design.offsets]:
            raise ValueError(
                f"With a parametric baseline, {term_name(term)} cannot be both a term and part of "
                "an interaction. Write a + a:tt(...) for a * tt(...), and give any step that all "
                + naming("subjects share as a cut point of {baseline}.")
            )


def _at_risk(part: Intervals) -> Ints:
    return np.arange(len(part.table)) if part.order is None else part.order


def count_at_risk(part: Intervals) -> int:
    return len(_at_risk(part))


def _event_times(part: Intervals) -> Floats:
    used = _at_risk(part)
    return part.rows.stop[used[part.rows.event[used]]]


def _with_times(part: Intervals, times: Floats) -> Intervals:
    """Deal the event times out to the rows, so that a spline in time learns its knots from them."""
    used, dealt = _at_risk(part), np.zeros(len(part.table))
    position = np.linspace(0, len(times) - 1, len(used)).round().astype(np.intp)
    dealt[used[np.argsort(part.rows.stop[used], kind="stable")]] = times[position]
    return replace(part, table=part.table.assign(**{CLOCK: dealt}))


def _with_edges(labels: Labels, times: Floats, free: bool) -> Design:
    """Choose the times at which to cut: the events', but only where some term then changes.

    A baseline that is not ``free`` needs the terms at all times, so they must be steps.
    """
    design, tolerance, span = labels.design, labels.tolerance, (labels.first_time, labels.last_time)
    factors = [factor for factor in dict.fromkeys(chain(*design.timed)) if is_timed(factor)]
    times = times[np.diff(times, prepend=-np.inf) > tolerance]
    steps = False
    if not variables_of([tuple(factors)], design.variables):
        # A spline cannot be evaluated outside the times that it learnt from.
        anywhere = not any(key in factor for key in design.summaries for factor in factors)
        if anywhere:  # a step is most likely at a number that the term names
            for named in (x for x in _numbers(factors) if span[0] < x < span[1]):
                times = np.append(times[np.abs(times - named) > tolerance], named)
            times = np.unique([*times, *([] if free else [span[1]])])
        values = _values(design, factors, times)
        if anywhere and not free:
            just_after = np.append(span[0], times[:-1]) + 4 * tolerance
            steps = np.array_equal(_values(design, factors, just_after), values)
        times = times[np.append((values[1:] != values[:-1]).any(axis=1), True)]
    if not (free or steps):
        raise ValueError(
            f"With a parametric baseline, {design.name_of(design.timed[0])} must change in steps "
            "after times that it names, as tt(t > 180) does. Write it so, or use "
            + naming("{baseline='semiparametric'}.")
        )
    return replace(design, edges=times)


def _numbers(factors: Sequence[str]) -> list[float]:
    nodes = chain(*(ast.walk(Code(factor).tree) for factor in factors))
    constants = (node.value for node in nodes if isinstance(node, ast.Constant))
    return [sign * float(x) for x in constants if isinstance(x, int | float) for sign in (1, -1)]


def _values(design: Design, factors: Sequence[str], times: Floats) -> Floats:
    spec = model_matrix.model_spec([(factor,) for factor in factors], {}, design.learnt)
    return np.asarray(model_matrix.evaluate(spec, pd.DataFrame({TIME: times})), dtype=float)


def _unaffected(design: Design, table: pd.DataFrame) -> Bools:
    """Flag the rows in which a column of zeros switches off every term that changes with time."""
    still = np.ones(len(table), dtype=bool)
    for term in design.timed:
        names = [n for n in map(column_of, term) if n and n in table and n not in design.levels]
        still &= (table[names] == 0).any(axis=1).to_numpy(dtype=bool)
    return still


def cut_over_time(
    part: Intervals, design: Design, also: Sequence[str] = ()
) -> tuple[Intervals, Ints]:
    """Return the pieces at risk, and for each the number of its row among those at risk.

    Their table has the design's variables, ``also`` the named columns, and the time.
    """
    used = _at_risk(part)
    if (edges := design.edges) is None:
        return part, np.arange(len(used))
    wanted = list(dict.fromkeys([*design.variables, *also]))
    # With a name that is not there, all are kept, so that the error can suggest one.
    table = part.table[wanted] if {*wanted} <= {*part.table.columns} else part.table
    term, facts = StudyTime(edges), [np.where(_unaffected(design, table), -np.inf, 0.0)]
    cuts = term.cuts(facts, rows := Pieces.of(part.rows).take(used))
    first, last = periods_spanned(rows, cuts[0], part.tolerance)
    if (count := len(used) + (last - first).sum()) > max(_MOST_PIECES, 4 * len(used)):
        raise DataError(
            f"{design.name_of(design.timed[0])} changes at {len(edges):,} event times, which "
            f"would cut the rows into {count:,} pieces, and {_MOST_PIECES:,} is the most. Let it "
            "change in steps, as tt(t > 180) or tt(log(ceiling(t / 30))) does."
        )
    pieces = split(rows, cuts, part.tolerance)
    (times,) = term.values(facts, cuts, pieces)
    table = table.take(pieces.row).reset_index(drop=True).assign(**{CLOCK: times})
    parent = np.cumsum(firsts(pieces.row)) - 1
    return replace(part, rows=pieces.cut_from(part.rows), table=table, order=None), parent
