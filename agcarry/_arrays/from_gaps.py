"""Intervals on the gap clock, with a stratum for each gap number and a design to match."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.builder import Covariates, Intervals
from agcarry._arrays.design import Columns, Design, formula_variables, is_numeric, learn_design
from agcarry._arrays.formula.terms import spelt_as
from agcarry._arrays.gaps import GapRows, gap_covariates
from agcarry._arrays.reference import (
    default_reference,
    reference_columns,
    reference_offset,
    stated_reference,
)
from agcarry._arrays.row_errors import RowErrors
from agcarry._arrays.strata import Strata
from agcarry._arrays.windows import NAME_THE_TYPES
from agcarry._core.problem import RiskRows
from agcarry._errors import DataError, bad_option, naming
from agcarry._format_1 import retired
from agcarry._history.timeline import Timeline
from agcarry._tables.columns import require_column
from agcarry._typing import Ints

_LENGTHS = ("previous_gap", "log_previous_gap")
_PREVIOUS = (*_LENGTHS, "previous_type")
_NUMBER = "`gap`"  # the table's column of gap numbers, under a name that no formula can use

__getattr__ = retired(__name__)


def gap_intervals(timeline: Timeline, gaps: GapRows, wanted: Sequence[str]) -> Intervals:
    table = gap_covariates(timeline, gaps, wanted)
    table.insert(0, _NUMBER, gaps.number)
    rows = RiskRows(gaps.subject, gaps.start, gaps.stop, gaps.event, count=gaps.count)
    if gaps.others is not None:
        rows = replace(rows, others=gaps.others[:, None].astype(float))
    return Intervals(rows, table, timeline.subjects.ids, timeline.tolerance)


def gap_numbers(column: pd.Series, errors: RowErrors) -> Ints:
    """Check a column of gap numbers."""
    if not is_numeric(column):
        raise DataError(f"'gap_number' must hold whole numbers from 1, not {column.dtype}.")
    number = column.to_numpy(dtype=float, na_value=np.nan)
    whole = np.isfinite(number) & (number >= 1) & (number == np.floor(number))
    errors.refuse(~whole, None, "'gap_number' is not 1, 2, 3, ...", "A first gap is number 1.")
    return number.astype(np.intp)


def _first_numbers(labels: Iterable[str]) -> pd.Index:
    return pd.Index([int(label.rstrip("+")) for label in labels])


def gap_strata(number: Ints, labels: Sequence[str], errors: RowErrors) -> Ints:
    """Find each gap number among labels such as "1", "2", "3+"."""
    known = _first_numbers(labels)
    pooled = np.minimum(number, known[-1]) if labels[-1].endswith("+") else number
    stratum: Ints = known.get_indexer(pooled)
    lower = naming("a lower {pool_from} covers all later ones.")
    remedy = f"The fit has gaps {', '.join(labels)}; " + lower
    errors.refuse(stratum < 0, None, "The gap number was not seen in fitting", remedy)
    return stratum


class GapStrata(Strata):
    def codes(self, frame: pd.DataFrame, used: Ints | None, errors: RowErrors) -> Ints:
        assert self.labels is not None
        return gap_strata(frame[_NUMBER].to_numpy(), self.labels, errors)


@dataclass(frozen=True)
class GapDesign(Design):
    """A design that can use the previous gap, and give a column a coefficient for each gap."""

    copies: tuple[tuple[int, int | None], ...] = ()  # a column, and its stratum or None for all
    labels: tuple[str, ...] = ()
    derived: tuple[str, ...] = ()  # the variables worked out from the history
    typical_gap: float = np.nan  # the median length of a previous gap, where the formula uses it

    @property
    def names(self) -> tuple[str, ...]:
        shared = super().names
        return tuple(
            shared[k] if gap is None else f"{shared[k]}[gap {self.labels[gap]}]"
            for k, gap in self.copies
        )

    @property
    def terms(self) -> dict[str, list[int]]:
        return {
            term: [i for i, (k, _) in enumerate(self.copies) if k in where]
            for term, where in super().terms.items()
        }

    @property
    def strata(self) -> GapStrata:
        return GapStrata(("gap",), pd.Index(self.labels, name="gap"))

    def columns(self, frame: pd.DataFrame, used: Ints | None, errors: RowErrors) -> Columns:
        if "previous_type" in self.derived:  # a first gap has none, so it takes the reference
            require_column(frame, "previous_type", "formula")
            kinds, reference = frame["previous_type"], self.levels["previous_type"][0]
            later = frame[_NUMBER] > 1
            frame = frame.assign(previous_type=kinds.astype(object).where(later, reference))
        return super().columns(frame, used, errors)

    def by_stratum(self, columns: Columns, stratum: Ints | None) -> Columns:
        return tuple(
            columns[k] if gap is None else columns[k] * (stratum == gap) for k, gap in self.copies
        )

    def with_gaps(self, frame: pd.DataFrame, number: Any = None) -> pd.DataFrame:
        """Complete a user's lines with their gap number, and what follows from ``previous_gap``."""
        if (
            number is None
            and "gap_number" not in frame
            and len(self.labels) == 1
            and not self.derived
        ):
            number = _first_numbers(self.labels)[0]
        elif number is None:
            require_column(frame, "gap_number", "the gap to predict: 1, 2, ...")
            number = gap_numbers(frame["gap_number"], RowErrors(frame.index.take))
        if {*_LENGTHS} & {*self.derived}:
            require_column(frame, "previous_gap", "formula")
            length = pd.to_numeric(frame["previous_gap"], errors="coerce").astype(float)
            length = length.where(length > 0).where(number > 1, 1.0)
            frame = frame.assign(
                previous_gap=length * (number > 1), log_previous_gap=np.log(length)
            )
        numbered = [_NUMBER, "gap_number"] if "gap_number" in self.derived else [_NUMBER]
        return frame.assign(**dict.fromkeys(numbered, number))

    def at_reference(
        self, reference: Mapping[str, Any] | None
    ) -> tuple[dict[str, Any], Covariates]:
        """State every variable's value, by default 0 or the first level, and evaluate each gap."""
        values: dict[str, Any] = {}
        for name, default in default_reference(self).items():
            if name in self.derived and name in _LENGTHS:
                values["previous_gap"] = self.typical_gap
            elif not (name in self.derived and name == "gap_number"):
                values[name] = default
        stated, stratum = stated_reference(self, values, reference), np.arange(len(self.labels))
        frame = self.with_gaps(
            pd.DataFrame(stated, stratum), _first_numbers(self.labels).to_numpy()
        )
        columns = self.by_stratum(reference_columns(self, frame, stated), stratum)
        return stated, Covariates(columns, reference_offset(self, frame, stated))


def learn_gaps(
    timeline: Timeline,
    gaps: GapRows,
    formula: str | None,
    separate: bool | str | Sequence[str],
    others: Sequence[str] = (),
) -> tuple[Intervals, GapDesign]:
    """Read a formula against the gaps. The table also gets the ``others``."""
    wanted = formula_variables(formula, [*timeline.covariates.columns, "gap_number", *_PREVIOUS])
    derived = tuple(name for name in wanted if name not in timeline.covariates.columns)
    intervals = gap_intervals(timeline, gaps, [*wanted, *others])
    previous = [name for name in derived if name in _PREVIOUS]
    if "previous_type" in previous and not timeline.types:
        raise DataError("'previous_type' needs event types. " + NAME_THE_TYPES)
    if previous and gaps.labels[0] == "1+":
        raise ValueError(
            f"The first gap has no {previous[0]!r}, so it needs a baseline of its own. "
            + naming("Use {pool_from=2} or more.")
        )
    base = learn_design(intervals.table.drop(columns=_NUMBER), formula, None, intervals.errors)[0]
    copies: list[tuple[int, int | None]] = []
    for k, own in enumerate(_chosen(base, separate)):
        undefined = gaps.labels[0] == "1" and {*re.findall(r"\w+", base.names[k])} & {*previous}
        strata = range(1 if undefined else 0, len(gaps.labels))
        copies += [(k, gap) for gap in strata] if own else [(k, None)]
    typical = np.nan
    if {*previous} & {*_LENGTHS} and (later := gaps.begins & (gaps.number > 1)).any():
        typical = float(np.median(intervals.table["previous_gap"].to_numpy()[later]))
    return intervals, GapDesign(
        **base._fields(),
        copies=tuple(copies),
        labels=gaps.labels,
        derived=derived,
        typical_gap=typical,
    )


def _chosen(design: Design, separate: bool | str | Sequence[str]) -> list[bool]:
    """Flag the columns whose coefficient differs by gap."""
    if separate is True and not design.names:
        raise ValueError(naming("{separate=True} needs a formula with at least one covariate."))
    if isinstance(separate, bool):
        return [separate] * len(design.names)
    if not isinstance(separate, Iterable):
        raise bad_option("separate", "be True, False or the names of terms", separate)
    typed = [separate] if isinstance(separate, str) else separate
    terms = [spelt_as(term, design.terms) for term in typed]
    if unknown := [term for term in terms if term not in design.terms]:
        raise ValueError(
            f"separate names {unknown[0]!r}, but the formula's terms are {list(design.terms)}."
        )
    return [any(k in design.terms[term] for term in terms) for k in range(len(design.names))]
