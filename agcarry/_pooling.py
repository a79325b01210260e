"""Decisions that belong to a whole cohort, where the cohort is read in parts.

Some things are read off the data: whether days come before months, whether a column of deaths
holds flags or dates. One part alone could decide otherwise than the whole would. Code that decides
such a thing passes its evidence through a function here. In one process that evidence comes
straight back. On a cluster each part is read under a Poll, and read again with the evidence of all.

All parts must come to a question in the same way, so never put one behind a test of their own data.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, TypeVar

T = TypeVar("T")
Question = tuple[str, int]  # its words, and how often it was asked before


@dataclass
class Poll:
    """One reading of one part."""

    answers: dict[Question, Any]  # from the reading before
    votes: dict[Question, tuple[Any, Callable[[list[Any]], Any]]] = field(default_factory=dict)
    warnings: list[tuple[str, type[Warning]]] = field(default_factory=list)
    asked: Counter[str] = field(default_factory=Counter)
    nobody: bool = False  # no subject of this part has any follow-up


POLL: ContextVar[Poll | None] = ContextVar("poll", default=None)


def pooled(question: str, evidence: T, combine: Callable[[list[T]], T]) -> T:
    """Return what ``combine`` makes of every part's evidence, which must compare with ``==``."""
    if (poll := POLL.get()) is None:
        return evidence
    key = question, poll.asked[question]
    poll.asked[question] += 1
    poll.votes[key] = evidence, combine
    answer: T = poll.answers.get(key, evidence)
    return answer


def anywhere(question: str, here: Any) -> bool:
    """Say whether something holds in any part."""
    return pooled(question, bool(here), any)


def everywhere(question: str, here: Any) -> bool:
    """Say whether something holds in some part and fails in none. None is for no evidence."""
    return bool(pooled(question, None if here is None else bool(here), _unanimous))


def united(question: str, here: Iterable[Hashable]) -> list[Any]:
    """Return the distinct values of all parts, in order of appearance."""
    return pooled(question, list(dict.fromkeys(here)), _union)


def added_up(counts: list[tuple[int, ...]]) -> tuple[int, ...]:
    """Combine the parts' counts, for ``pooled``."""
    return tuple(map(sum, zip(*counts, strict=True)))


def nobody_here() -> None:
    """Note that the error to come is about this part, since others may have subjects."""
    if (poll := POLL.get()) is not None:
        poll.nobody = True


def _unanimous(votes: Sequence[bool | None]) -> bool | None:
    return min((vote for vote in votes if vote is not None), default=None)


def _union(lists: Sequence[list[Any]]) -> list[Any]:
    return list(dict.fromkeys(chain(*lists)))
