"""The rows for the other types of event, which an ``outcome`` leaves out.

They are a copy of the outcome's rows, with the other events, in strata and slots of their own. They
have their own coefficients for the outcome's covariates, and for the windows. Those are there even
if the outcome has no carryover, because carryover on the others would pass for frailty.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agcarry._arrays.windows import Windows
from agcarry._core.problem import RiskRows, joined
from agcarry._history.timeline import Timeline
from agcarry._typing import Floats, Ints

OF_OTHERS = " (other types)"


class OtherWindows(Windows):
    """The windows as bands, under names of their own."""

    @classmethod
    def like(cls, windows: Windows | None) -> "OtherWindows | None":
        if windows is None:
            return None
        return cls(windows.edges, windows.window_from, windows.by_type, windows.types)

    @property
    def names(self) -> Sequence[str]:
        return [name + OF_OTHERS for name in super().names]


def other_counts(timeline: Timeline, outcome: Sequence[str]) -> Ints:
    """Count the events of the other types that end each segment."""
    chosen = timeline.types_named(outcome)
    return timeline.event_counts([k for k, kind in enumerate(timeline.types) if kind not in chosen])


def other_rows(rows: RiskRows, copied: Sequence[int]) -> RiskRows:
    """Return the same rows with the others' events, and with their own columns only."""
    assert rows.others is not None
    count, *windows = rows.others.T
    columns = (*(rows.columns[k] for k in copied), *windows)
    return replace(rows, event=count > 0, count=count.astype(np.intp), columns=columns, others=None)


def placed(rows: RiskRows, part: int, means: Floats, n_strata: int) -> RiskRows:
    """Give the outcome's rows (part 0) or the others' (1) their strata, and all the columns.

    The other part's columns are at their ``means`` over its events, which the core turns into 0.
    """
    size, own = len(rows.stop), len(rows.columns)
    idle = means[: len(means) - own] if part else means[own:]
    rest = tuple(np.broadcast_to(mean, size) for mean in idle)
    columns = rest + rows.columns if part else rows.columns + rest
    return replace(rows, columns=columns, stratum=rows.strata() + part * n_strata)


def with_others(
    rows: RiskRows, copied: Sequence[int], means: Floats, n_strata: int
) -> tuple[RiskRows, Ints]:
    """Add the others' rows. Also return the row that each is, or is a copy of."""
    size, cell = len(rows.stop), 0 if rows.slot is None else rows.slot
    own = replace(rows, others=None, count=rows.n_events().astype(np.intp))
    both = joined(
        [
            replace(placed(one, part, means, n_strata), slot=np.full(size, part) + 2 * cell)
            for part, one in enumerate((own, other_rows(rows, copied)))
        ]
    )
    order = np.lexsort((np.asarray(both.slot), np.tile(np.cumsum(rows.courses()), 2)))
    if np.max(both.n_events(), initial=0) <= 1:
        both = replace(both, count=None)
    return both.take(order), order % max(size, 1)
