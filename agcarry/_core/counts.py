"""The size of the data, and the scale of their case weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from agcarry._core.problem import RiskRows
from agcarry._stored import Record


@dataclass(frozen=True)
class CaseWeights(Record):
    subjects: float  # the sum of each subject's first weight
    events: float  # the sum over events
    least: float
    most: float
    vary: bool  # within some subject
    whole: bool  # all are whole numbers


@dataclass(frozen=True)
class Counts(Record):
    """The size of the data. The first four fields take no account of weights."""

    n_subjects: int
    n_rows: int
    n_events: int
    time_at_risk: float
    n_clusters: int | None = None  # where errors are clustered on a unit above the subject
    weights: CaseWeights | None = None
    several: bool = False  # some row ends in more than one event
    squares: float = 0.0  # the sum over rows of their weighted events, squared
    cases_only: bool = False  # the likelihood is conditional on each subject having an event

    @classmethod
    def of(cls, rows: RiskRows) -> Self:
        """Count one block."""
        if rows.eventless is not None:
            true = replace(rows, columns=(), facts=None, eventless=None).take(~rows.eventless)
            return replace(cls.of(true), cases_only=True)
        n_rows, w = len(rows.stop), rows.weight
        changes = rows.subject[1:] != rows.subject[:-1]
        n_events = int(np.count_nonzero(rows.event) if rows.count is None else rows.count.sum())
        weights, events = None, rows.weights_at(np.flatnonzero(rows.event))
        if w is not None and events is not None:
            weights = CaseWeights(
                float(w[:1].sum() + w[1:][changes].sum()),
                float(events.sum()),
                float(w.min(initial=np.inf)),
                float(w.max(initial=0)),
                bool((w[1:] != w[:-1])[~changes].any()),
                bool((w == np.floor(w)).all()),
            )
        return cls(
            int(np.count_nonzero(changes)) + (n_rows > 0),
            n_rows,
            n_events,
            float((rows.stop - rows.start).sum()),
            None if rows.cluster is None else int(rows.cluster.max(initial=-1)) + 1,
            weights,
            rows.count is not None and bool((rows.count > 1).any()),
            float(n_events if events is None else events @ events),
        )

    @classmethod
    def total(cls, blocks: Sequence[Self]) -> Self:
        each, weights = [block.weights for block in blocks if block.weights], None
        if each:
            weights = CaseWeights(
                sum(w.subjects for w in each),
                sum(w.events for w in each),
                min(w.least for w in each),
                max(w.most for w in each),
                any(w.vary for w in each),
                all(w.whole for w in each),
            )
        return cls(
            sum(block.n_subjects for block in blocks),
            sum(block.n_rows for block in blocks),
            sum(block.n_events for block in blocks),
            sum(block.time_at_risk for block in blocks),
            max((block.n_clusters for block in blocks if block.n_clusters), default=None),
            weights,
            any(block.several for block in blocks),
            sum(block.squares for block in blocks),
            any(block.cases_only for block in blocks),
        )

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    @property
    def need_sandwich(self) -> bool:
        """Whether the data depart from the model in a way that no frailty allows for."""
        return self.weighted or self.n_clusters is not None or self.several

    @property
    def n_units(self) -> int:
        """The number of independent units: the clusters, or else the subjects."""
        return self.n_clusters or self.n_subjects

    @property
    def weighted_subjects(self) -> float:
        return self.weights.subjects if self.weights else self.n_subjects

    @property
    def weighted_events(self) -> float:
        return self.weights.events if self.weights else self.n_events

    @property
    def mean_weight(self) -> float:
        """The mean over events, which is the scale of the log likelihood."""
        return self.weighted_events / self.n_events

    @property
    def typical_weight(self) -> float:
        """About the factor by which weights, and events that come together, raise a variance."""
        return self.squares / self.weighted_events if self.squares else 1.0

    @property
    def least_weight(self) -> float:
        return self.weights.least if self.weights else 1.0
