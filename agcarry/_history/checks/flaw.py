"""What a check of the records finds."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from agcarry._errors import Message, StatisticalWarning, warn

# It applies a function to each timeline of a cohort, as ``Partitions.gather`` does.
Gather = Callable[..., Iterable[Any]]


@dataclass(frozen=True)
class Flaw:
    check: str  # its name in results
    cause: str  # a clause
    remedy: str  # whole sentences
    direction: int = 0  # 1 if it raises the rate ratio, -1 if it lowers it, and 0 if either
    events: float = inf  # about how many it adds to the windows, or takes from them
    # A flaw that is not clear raises no warning. It only stops a verdict that it would explain.
    clear: bool = True
    # The fields of a model's description that allow for it, if any do.
    correction: Mapping[str, Any] = field(default_factory=dict)

    def allowed_for(self, model: Any) -> bool:
        """Say whether a model's description already has the correction."""
        return any(getattr(model, name) == value for name, value in self.correction.items())

    @property
    def message(self) -> Message:
        return Message(f"{self.cause[0].upper()}{self.cause[1:]}. ", self.remedy)


def report(flaws: Iterable[Flaw]) -> None:
    for flaw in flaws:
        if flaw.clear:
            warn(flaw.message, StatisticalWarning)


def total(gather: Gather, function: Callable[..., Any], *args: Any) -> Any:
    """Add up the timelines' arrays."""
    return np.sum(list(gather(function, *args)), axis=0)


def described(gather: Gather, name: str) -> Any:
    """Return a field that all the timelines share."""
    return next(iter(gather(getattr, name)))
