"""Analyse each group apart, so that one which cannot be fitted costs the others nothing."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from agcarry._errors import DataError, Message, caution, message_of, noting_warnings, option, quoted
from agcarry._files.progress import in_turn
from agcarry._history.history import History
from agcarry._history.subset import subject_groups
from agcarry._history.timeline import Timeline

Result = TypeVar("Result")

_MOST_GROUPS = 2_000  # about a minute's work for the simplest analysis
_MOST_TINY_GROUPS, _TINY = 500, 10  # groups with so few events on average are those of an id
_MOST_REASONS = 3  # in the error, when every group fails
# An error gives ids and cells in brackets, or at its end in the words of the formula's library.
_FROM_RECORDS = re.compile(r"((?<=\().*(?=\))|(?<=on these data: ).*)", re.DOTALL)


@dataclass(frozen=True)
class Failure:
    """A group that could not be fitted."""

    group: Any  # the value of ``by``
    title: str  # "trt = 1"
    reason: Message

    @property
    def text(self) -> Message:
        """What stands in place of the group's results."""
        return "This group could not be fitted. " + self.reason


def _levels(timeline: Timeline, by: str) -> list[Any]:
    return list(subject_groups(timeline, by)[1])


def count_groups(history: Any, by: str | None) -> int:
    """Count the values of ``by`` in a History or a DaskHistory, and refuse too many."""
    if not by:
        return 1
    here = isinstance(history, History)
    found = [_levels(history._timeline, by)] if here else history._timelines().gather(_levels, by)
    n = len(set().union(*found))
    if n > _MOST_GROUPS:
        problem = f"and the limit is {_MOST_GROUPS:,}"
    elif n > _MOST_TINY_GROUPS and history.n_events < _TINY * n:
        problem = f"with fewer than {_TINY} events each on average"
    else:
        return n
    raise ValueError(
        option("by", by) + f" makes {n:,} groups to analyse apart, {problem}. Group by a "
        "covariate with fewer values."
    )


def each_group(
    history: History, by: str | None, work: Callable[[History, Any, str], Result]
) -> list[Result | Failure]:
    """Call ``work(part, group, title)`` for each value of ``by``, or once for the whole cohort.

    A group that is refused becomes a Failure and a warning. If all are refused, as they are when
    an option is at fault, that is an error.
    """
    if not by:
        return [work(history, None, "")]
    count_groups(history, by)
    outcomes: list[Result | Failure] = []
    errors: dict[str, ValueError] = {}
    for group, part in in_turn("Groups", history._split(by).items()):
        where, title = f"Where {by} is {group!r}: ", f"{by} = {group}"
        try:
            with noting_warnings([], where):
                outcomes.append(work(part, group, title))
        # Not only DataError: an option can be wrong for one group, as a reference level it lacks.
        except ValueError as error:
            errors[where] = error.with_traceback(None)
            outcomes.append(Failure(group, title, _with_quotes_marked(message_of(error))))
    failures = [one for one in outcomes if isinstance(one, Failure)]
    if len(failures) == len(outcomes):
        raise _common_error(errors)
    for where, failure in zip(errors, failures, strict=True):
        caution(where, failure.text)
    return outcomes


def failed_groups(outcomes: Sequence[object], spell: Callable[[str], str]) -> list[dict[str, Any]]:
    """List the failures for JSON. ``spell`` words a message for the command."""
    failures = (one for one in outcomes if isinstance(one, Failure))
    return [{"group": one.group, "reason": spell(one.reason)} for one in failures]


def _common_error(errors: Mapping[str, ValueError]) -> ValueError:
    """Prefer an error about the options, which a group with no events may not get as far as."""
    reasons: dict[str, str] = {}
    for where, error in errors.items():
        if not isinstance(error, DataError):
            return error
        reasons.setdefault(str(error), "\n" + where + message_of(error))
    return DataError(Message("No group could be fitted.", *list(reasons.values())[:_MOST_REASONS]))


def _with_quotes_marked(reason: str) -> Message:
    """Mark what an error may quote from the records, since a report will show the rest."""
    marked = Message()
    for part in Message(reason).parts:
        if part.quoted or part.typed is not None:
            marked += Message(part)
        else:
            for k, text in enumerate(_FROM_RECORDS.split(part.text)):
                marked += quoted(text) if k % 2 else text
    return marked
