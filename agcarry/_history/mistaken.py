"""Signs that a table was given to the wrong builder, or a column in the wrong role."""

import math
import re
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, Message, caution, counted, option, spelled
from agcarry._history.layouts import EpisodeColumns
from agcarry._history.ordering import firsts, lasts
from agcarry._history.spans import Spans
from agcarry._pooling import added_up, pooled
from agcarry._tables.columns import simplified
from agcarry._tables.events import parse_events
from agcarry._typing import Bools, Floats, Ints

FROM_EVENTS = spelled("History.from_events", "--time")
_STATUS = ("event", "events", "status", "delta", "d", "failure", "observed")
_TIME = ("time", "t", "stop", "tstop", "eventtime")
_CENSORING = re.compile(r"(is)?(cnsr|censor(ed|ing)?)(fl|flag|status|ind)?")
_MANY = 20  # subjects whose flags can show that they mark the end of follow-up
FROM_GAPS = spelled("History.from_gaps", "--gap")
# The flags that would name the columns, while a command reads a file whose layout it has guessed.
GUESSED: ContextVar[str] = ContextVar("guessed", default="")


def doubt(*pieces: str) -> None:
    """Warn that the data do not fit the layout, or stop if that was only a guess."""
    if flags := GUESSED.get():
        raise DataError(Message(*pieces, f" To read it so all the same, give {flags}."))
    caution(*pieces)


def refuse_gaps_as_times(subject: Ints, time: Floats, event: Bools, name: str) -> None:
    """Refuse times that rise and fall within subjects whose rows, as given, are in order.

    They are in order if the one row with no event is always the last.
    """
    order = np.argsort(subject, kind="stable")
    subject, time, event = subject[order], time[order], event[order]
    last = lasts(subject)
    step, between = np.diff(time), ~last[:-1]
    closing, inner = between & ~event[1:], between & event[1:]
    here = (~event & ~last, closing, closing & (step < 0), inner, inner & (step < 0))
    counts = pooled("falling times", tuple(int(flags.sum()) for flags in here), added_up)
    interim, closed, closed_early, pairs, falling = counts
    if not interim and closed_early >= max(5, closed / 10) and falling >= pairs / 5 > 0:
        raise DataError(
            f"Column {name!r} rises and falls within subjects, and for {closed_early:,} of them "
            "the last row is earlier than the event before it. So it holds the lengths of the gaps "
            "between events, and not their times. Use " + FROM_GAPS + " for it."
        )


def doubt_stays_as_intervals(spans: Spans, event: Bools) -> None:
    """Intervals that all end in an event, with time between them, are probably the episodes."""
    if not GUESSED.get():
        return
    follows = spans.subject[1:] == spans.subject[:-1]
    apart = follows & (spans.start[1:] - spans.stop[:-1] > (spans.stop - spans.start)[:-1])
    here: tuple[int, ...] = (int((~event).sum()), int(follows.sum()), int(apart.sum()))
    quiet, pairs, far = pooled("stays", here, added_up)
    if not quiet and far >= max(5, pairs / 2):
        doubt(
            "Every row ends in an event, and most are shorter than the time until the next, which "
            "is read as out of risk. If the rows are the stays themselves, use ",
            spelled("History.from_episodes.", "--onset and --resolved."),
        )


def is_status_name(name: object) -> bool:
    """Recognise the usual names of a column that says whether a row is an event."""
    return simplified(name) in _STATUS


def warn_of_closing_rows(episodes: pd.DataFrame, columns: EpisodeColumns) -> bool:
    """Warn if a column says that one line of most subjects is no event, and say if it did."""
    used = (*columns.episode_names(), *columns.subject_names())
    for name in filter(is_status_name, episodes.columns):
        try:
            closing = ~parse_events(episodes[name])
        except DataError:
            continue
        if name in used or not closing.any():
            continue
        ids = episodes[columns.id_col]
        if ids[closing].is_unique and closing.sum() > ids.nunique() / 2:
            doubt(
                f"Column {name!r} says that {counted(int(closing.sum()), 'line')} of the episodes "
                "hold no event, yet every line is read as an episode. Name it as ",
                option("event_col", name),
                "; or if those lines end follow-up, use ",
                FROM_EVENTS,
                ". If they are episodes, rename or drop the column.",
            )
            return True
    return False


def warn_if_cumulative(subject: Ints, length: Floats, name: str) -> None:
    """Warn if no gap is shorter than the one before it, more often than chance would have it."""
    first = firsts(subject)
    steps = np.diff(length)[~first[1:]]
    if (steps < 0).any():
        return
    distinct = np.bincount(subject[first | (length > np.roll(length, 1))])
    # The chance of this order, were the gaps in any order.
    log_chance = -sum(n * math.lgamma(k + 1) for k, n in enumerate(np.bincount(distinct)))
    if log_chance < np.log(0.1 if simplified(name) in _TIME else 1e-5):
        doubt(
            f"Column {name!r} never falls within a subject, like times since entry, but it is "
            "read as the lengths of gaps and added up. For times since entry, use ",
            FROM_EVENTS,
            ".",
        )


def check_censoring(name: Any, flagged: Bools, last: Bools, remedy: str) -> None:
    """A flag for censoring marks no row but a subject's last, and nearly every such row."""
    here = (flagged[~last].sum(), (~last).sum(), flagged[last].sum(), last.sum())
    early, earlier, ended, n = pooled("flags", tuple(map(int, here)), added_up)
    named = _CENSORING.fullmatch(simplified(name))
    shown = earlier >= 5 and n >= _MANY and ended >= 0.95 * n
    if early or not (named or shown):
        return
    signs = ["it is named like one"] * bool(named) + ["it marks only last rows"] * (earlier > 0)
    message = f"Column {name!r} looks like a flag for censoring: {', and '.join(signs)}. "
    if named and earlier and ended > n / 2:
        raise DataError(message + "Read as the events, it would reverse every effect. " + remedy)
    caution(message, "It was read as the events. ", remedy)
