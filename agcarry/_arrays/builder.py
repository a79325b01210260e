"""The one builder of the core's rows: it applies a formula and strata to intervals.

``from_rows``, ``expansion`` and ``from_gaps`` make the intervals, each on its own clock.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.design import (
    Columns,
    Design,
    formula_variables,
    learn_design,
    require_values,
    telling_rows,
)
from agcarry._arrays.row_errors import RowErrors
from agcarry._arrays.sampling import Sampling
from agcarry._arrays.strata import Strata, learn_strata, strata_names
from agcarry._arrays.terms import CLOCK
from agcarry._core.partitions import InProcess, Partitions, in_blocks
from agcarry._core.problem import RiskRows
from agcarry._errors import DataError, first_few, naming
from agcarry._stored import Arrays, Record
from agcarry._tables.columns import require_column
from agcarry._typing import Floats, Ints

_UNWEIGHTED = Sampling()


@dataclass(frozen=True)
class Covariates(Arrays):
    """A formula's values on some lines."""

    columns: Columns = ()  # none means that all are 0
    offset: Floats | None = None

    def on(self, rows: RiskRows, lines: Ints | slice = slice(None)) -> RiskRows:
        """Give each row the values of its line."""
        return replace(rows, **vars(self.take(lines)))


@dataclass(frozen=True)
class Intervals:
    """Rows without covariates, and a table that has a line for each of them."""

    rows: RiskRows
    table: pd.DataFrame
    ids: pd.Index | None  # turns RiskRows.subject into ids; None where those are the ids
    tolerance: float  # times this close are equal
    order: Ints | None = None  # the rows at risk by subject and time; None for all, as they are

    def ids_of(self, rows: Ints) -> pd.Index:
        subject = self.rows.subject[rows]
        return pd.Index(subject) if self.ids is None else self.ids[subject]

    @property
    def errors(self) -> RowErrors:
        return RowErrors(self.ids_of)

    def time_range(self) -> tuple[float, float]:
        used = slice(None) if self.order is None else self.order
        start, stop = self.rows.start[used], self.rows.stop[used]
        return float(start.min(initial=np.inf)), float(stop.max(initial=-np.inf))

    def sampled(self, sampling: Sampling, clusters: pd.Index | None = None) -> RiskRows:
        """Return all the rows with their weights, and their clusters among any that are given."""
        lines = self.table, self.rows.subject, self.order, self.errors
        weight, cluster = sampling.weights(*lines), sampling.clusters(*lines, clusters)
        return replace(self.rows, weight=weight, cluster=cluster)

    def encoded(
        self,
        design: Design,
        strata: Strata,
        sampling: Sampling = _UNWEIGHTED,
        clusters: pd.Index | None = None,
    ) -> RiskRows:
        """Return the rows at risk, by subject and time, with all that the core needs of them."""
        covariates, stratum = encode(design, strata, self.table, self.order, self.errors)
        rows = replace(covariates.on(self.sampled(sampling, clusters)), stratum=stratum)
        return rows if self.order is None else rows.take(self.order)


@dataclass(frozen=True)
class Labels(Record):
    """What is needed to report on a fit, and to encode other data as its own were."""

    design: Design
    strata: Strata
    ids: pd.Index | None
    tolerance: float
    first_time: float  # the earliest start and the latest stop at risk
    last_time: float
    sampling: Sampling = _UNWEIGHTED


def encode(
    design: Design, strata: Strata, table: pd.DataFrame, used: Ints | None, errors: RowErrors
) -> tuple[Covariates, Ints | None]:
    stratum = strata.codes(table, used, errors)
    columns = design.by_stratum(design.columns(table, used, errors), stratum)
    return Covariates(columns, design.offset(table, used, errors)), stratum


def build(
    parts: Partitions,
    formula: Any,
    strata: Any,
    threads: int = 1,
    sampling: Sampling = _UNWEIGHTED,
    first: Sequence[str] = (),
) -> tuple[Partitions, Labels]:
    """Turn partitions of Intervals into blocks of RiskRows.

    The formula and the strata are learnt from the data, unless a Design and Strata are given. The
    columns named ``first`` go before those of a formula that is learnt.
    """
    clusters = _learn_clusters(parts, sampling)
    if not (isinstance(parts, InProcess) and parts.is_whole):
        labels = _learn_partitions(parts, formula, strata, sampling)
        labels = replace(labels, design=labels.design.after(first)) if first else labels
        return parts.map(_rows_by_id, labels, clusters), labels
    (whole,) = parts.items
    lines = whole.order, whole.errors
    if isinstance(formula, Design):
        design, groups = formula, strata
        covariates, stratum = encode(design, groups, whole.table, *lines)
    else:
        design, columns = learn_design(whole.table, formula, *lines, strata_names(strata))
        if first:
            own = Design(tuple(first)).columns(whole.table, *lines)
            by_name = dict(zip((*design.names, *first), (*columns, *own), strict=True))
            design = design.after(first)
            columns = tuple(by_name[name] for name in design.names)
        covariates = Covariates(columns, design.offset(whole.table, *lines))
        groups, stratum = learn_strata(whole.table, strata, *lines)
    rows = replace(covariates.on(whole.sampled(sampling, clusters)), stratum=stratum)
    opens, closes = whole.time_range()
    labels = Labels(design, groups, whole.ids, whole.tolerance, opens, closes, sampling)
    return in_blocks(rows, threads, whole.order), labels


def _learn_clusters(parts: Partitions, sampling: Sampling) -> pd.Index | None:
    if sampling.above_subjects is None:
        return None
    each = list(parts.gather(lambda part: sampling.labels(part.table, part.order, part.errors)))
    clusters = pd.Index(np.concatenate([some for some in each if len(some)] or each)).unique()
    if len(clusters) == 1:
        raise DataError(
            f"{sampling.cluster_col!r} has one value in the time at risk, and errors cannot be "
            + naming("clustered on one cluster. Leave {cluster_col} out.")
        )
    return clusters


def _learn_partitions(parts: Partitions, design: Any, strata: Any, sampling: Sampling) -> Labels:
    if not isinstance(design, Design):
        examples = parts.map(_examples, design, strata_names(strata)).together()
        ((design, strata),) = examples.gather(_learn_from, design, strata)
        if calls := [call.replace("_r.", "") for call in design.summaries]:
            raise ValueError(
                f"{first_few(calls)} would have to be learnt from all the rows at once, "
                "which a Dask table does not allow. Compute those columns first."
            )
    extents = parts.gather(lambda part: (part.tolerance, *part.time_range()))
    tolerances, firsts, lasts = zip(*extents, strict=True)
    # Blocks that were cut from one table in this process number their subjects as it does.
    ids = parts.items[0].ids if isinstance(parts, InProcess) and not parts.shares else None
    return Labels(design, strata, ids, max(tolerances), min(firsts), max(lasts), sampling)


def _learn_from(
    found: list[tuple[pd.DataFrame, pd.Series]], formula: str | None, strata: Any
) -> tuple[Design, Strata]:
    """Learn from every partition's examples where they are held, so that no row comes back."""
    tables, ids = zip(*([one for one in found if len(one[1])] or found), strict=True)
    table, errors = pd.concat(tables), RowErrors(pd.concat(ids).take)
    design = learn_design(table, formula, None, errors, strata_names(strata))[0]
    return design, learn_strata(table, strata, None, errors)[0]


def _rows_by_id(part: Intervals, labels: Labels, clusters: pd.Index | None) -> RiskRows:
    """Make one block of a partition. Where the labels have no ids, its subjects are the ids."""
    rows = part.encoded(labels.design, labels.strata, labels.sampling, clusters)
    if part.ids is None or labels.ids is not None:
        return rows
    return replace(rows, subject=part.ids.to_numpy()[rows.subject])


def _examples(
    part: Intervals, formula: str | None, strata: Sequence[str]
) -> tuple[pd.DataFrame, pd.Series]:
    """Pick a few of a partition's rows that show every category and stratum, with their ids."""
    variables = formula_variables(formula, part.table.columns)
    names = list(dict.fromkeys([*variables, *strata]))
    for name in names:
        require_column(part.table, name, "formula" if name in variables else "strata")
        require_values(part.table[name], part.order, part.errors)
    rows = np.arange(len(part.table)) if part.order is None else part.order
    table = part.table[names + [CLOCK] * (CLOCK in part.table)].iloc[rows]
    chosen = np.arange(len(rows)) == 0
    if strata:
        chosen |= ~table.duplicated(list(strata)).to_numpy()
    chosen |= telling_rows(table, formula)
    return table[chosen], pd.Series(np.asarray(part.ids_of(rows[chosen])))
