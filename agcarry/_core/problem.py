"""What the core is given: at-risk rows as arrays, and the choice of model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from agcarry._core.frailty.base import Frailty
from agcarry._stored import Arrays, Record
from agcarry._typing import Bools, Floats, Ints

# "semiparametric", "constant", "power_law", or the cut points of a piecewise-constant rate.
BaselineForm = str | tuple[float, ...]


@dataclass(frozen=True)
class RiskRows(Arrays):
    """At-risk (start, stop] rows, each subject's together. All arrays have one entry a row."""

    subject: Ints  # any labels that change from one subject to the next
    start: Floats
    stop: Floats
    event: Bools
    stratum: Ints | None = None  # positions in Model.baselines; None means all 0
    columns: tuple[np.ndarray, ...] = ()  # the covariates: finite numbers or booleans
    slot: Ints | None = None  # see Frailty.has_slots; it never falls within a subject
    origin: Floats | None = None  # the date of time 0, where the calendar is in the model
    facts: Floats | None = None  # (rows, k) what a term needs, to be tested on these rows later
    weight: Floats | None = None  # positive; under a frailty, the same on all of a subject's rows
    offset: Floats | None = None  # added to x'b
    cluster: Ints | None = None  # from 0, over all blocks; the same on all of a subject's rows
    count: Ints | None = None  # the events at the row's end, if any row has more than one
    index_event: Bools | None = None  # the subject came into the cohort by having an event
    # In a case series, each subject's rows begin with the course that they would have had with no
    # event, which this flags. See frailty.cases.
    eventless: Bools | None = None
    # (rows, 1 + k) the events of the types that an outcome leaves out, and their k own columns
    others: Floats | None = None

    def times(self) -> Self:
        """Copy all but the covariates, out of reach of later changes to the caller's table."""
        arrays = {name: a.copy() for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays, columns=())

    def strata(self) -> Ints:
        return np.zeros(len(self.stop), dtype=np.intp) if self.stratum is None else self.stratum

    def n_events(self) -> np.ndarray:
        """Return the number of events that end each row, as integers or booleans."""
        return self.event if self.count is None else self.count

    def weighted_events(self) -> Floats:
        return (
            self.n_events().astype(float) if self.weight is None else self.n_events() * self.weight
        )

    def courses(self) -> Bools:
        """Flag the first row of each subject, and in a case series that of their true history."""
        changes = self.subject[1:] != self.subject[:-1]
        if self.eventless is not None:
            changes |= self.eventless[1:] != self.eventless[:-1]
        return np.append(True, changes)[: len(self.subject)]

    def slots(self) -> tuple[Ints, Ints]:
        """Number the slots of all courses in turn. Return each row's, and each course's count.

        A course's slots run from that of its first row to that of its last, so some may have no
        rows. Without ``slot`` each course has one.
        """
        first = self.courses()
        steps = 0 if self.slot is None else np.diff(self.slot, prepend=0)
        number = np.cumsum(np.where(first, 1, steps)) - 1
        return number, np.diff(number[first], append=number[-1:] + 1)

    def events_by_slot(self, slot: Ints, size: int) -> Floats:
        """Count the events that tell of each slot's frailty. An index event is one of them.

        Those who enter by an event are a size-biased sample of their source, so with a frailty of
        mean 1 their f(n, R) is the source's f(n + 1, R).
        """
        n = np.bincount(slot, self.n_events(), size).astype(float)
        if self.index_event is not None:
            n[slot[self.courses() & self.index_event]] += 1
        return n

    def weights_at(self, events: Ints) -> Floats | None:
        """Return ``weighted_events`` of some rows that end in one, or None if each is 1."""
        return (
            None if self.weight is None and self.count is None else self.weighted_events()[events]
        )

    def cut(self, parent: Ints, start: Floats, stop: Floats, event: Bools) -> Self:
        """Return pieces of the rows. Only a piece that ends with its row can have its events."""
        count = None if self.count is None else self.count[parent] * event
        pieces = replace(self.take(parent), start=start, stop=stop, event=event, count=count)
        if pieces.others is not None:
            pieces.others[stop != self.stop[parent], 0] = 0
        return pieces


def joined(blocks: Sequence[RiskRows]) -> RiskRows:
    def together(values: Sequence[Any]) -> Any:
        if isinstance(values[0], tuple):
            return tuple(map(np.concatenate, zip(*values, strict=True)))
        return None if values[0] is None else np.concatenate(values)

    return RiskRows(**{name: together([vars(b)[name] for b in blocks]) for name in vars(blocks[0])})


@dataclass(frozen=True)
class Model(Record):
    """The choice of likelihood."""

    names: tuple[str, ...]  # of the covariates, for messages
    frailty: Frailty
    baselines: tuple[BaselineForm, ...] = ("semiparametric",)  # one per stratum
    ties: str = "breslow"
    tolerance: float = 0.0  # times this close are equal
    # Where the second half of the strata is for other types of event, the outcome's coefficients.
    n_reported: int | None = None

    @property
    def n_own(self) -> int:
        return len(self.names) if self.n_reported is None else self.n_reported

    @property
    def n_strata(self) -> int:
        """The strata that are reported."""
        return len(self.baselines) // (1 if self.n_reported is None else 2)
