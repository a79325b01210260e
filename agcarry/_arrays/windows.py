"""The windows after an event, as a term; and the events that count as the outcome."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from agcarry._arrays.pieces import Cuts, Pieces
from agcarry._arrays.terms import Facts, Term
from agcarry._choices import WINDOW_ORIGINS
from agcarry._errors import DataError, Message, bad_option, check_choice, option, spelled
from agcarry._history.timeline import Timeline
from agcarry._simulation.replicates import free_segments, modelled_episodes
from agcarry._tables.durations import as_days
from agcarry._typing import Bools, Floats, Ints

NAME_THE_TYPES = spelled("Build the History with type_col.", "Name their column with --type.")


def window_lengths(delta: object, name: str = "delta", *, sort: bool = False) -> tuple[float, ...]:
    """Check one window length, or several in increasing order.

    >>> window_lengths(14), window_lengths([7, 30])
    ((14.0,), (7.0, 30.0))
    """
    delta = as_days(delta, name)
    several = isinstance(delta, Iterable) and not isinstance(delta, str)
    values: list[Any] = list(delta) if several else [delta]
    if not values or not all(isinstance(v, Real) and not isinstance(v, bool) for v in values):
        rule = "be a number or a list of numbers, in the unit of the times (days for dates)"
        raise bad_option(name, rule, delta)
    lengths = np.array(sorted(values) if sort else values, dtype=float)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise bad_option(name, "be positive and finite", delta)
    if (np.diff(lengths) <= 0).any():
        order = "" if sort else ", and must be in increasing order"
        raise bad_option(name, f"have no repeats{order}", delta)
    return tuple(lengths.tolist())


@dataclass(frozen=True)
class Windows(Term):
    """Which carryover indicators to make: one per band, and per event type if asked."""

    edges: tuple[float, ...]  # the bands are (0, e1], (e1, e2], ...
    window_from: str = "return"
    by_type: bool = False
    types: tuple[str, ...] = ()  # with by_type, those of the data
    nested: bool = False  # an indicator covers (0, edge], and not only the band that ends there

    known_in_advance = False
    transient = True

    def __post_init__(self) -> None:
        check_choice("window_from", self.window_from, WINDOW_ORIGINS)
        check_choice("by_type", self.by_type, (False, True))

    def bands(self) -> list[tuple[float, float]]:
        return list(zip((0.0, *self.edges), self.edges, strict=False))

    def of_types(self, types: tuple[str, ...]) -> Self:
        return replace(self, types=types) if self.by_type else self

    def facts(self, timeline: Timeline) -> Facts:
        return list(window_openings(timeline, self))

    def cuts(self, facts: Facts, rows: Pieces) -> Sequence[Cuts]:
        edges = np.array((0.0, *self.edges))
        return [Cuts(opened, edges) for opened in facts]

    def values(self, facts: Facts, cuts: Sequence[Cuts], pieces: Pieces) -> Iterable[np.ndarray]:
        for period in pieces.periods:
            for band in range(1, len(self.edges) + 1):
                inside = (period > 0) & (period <= band) if self.nested else period == band
                yield inside.astype(np.int64)

    @property
    def names(self) -> Sequence[str]:
        """Name the indicators so that a formula can use them unquoted.

        >>> Windows((0.5, 7.0)).names
        ['carryover_0_0p5', 'carryover_0p5_7']
        >>> Windows((7.0,), by_type=True, types=("day case", "ICU")).names
        ['carryover_day_case', 'carryover_ICU']
        """
        types = self.types
        bands = [f"_{_spell(low)}_{_spell(high)}" for low, high in self.bands()]
        kinds = ["_" + re.sub(r"\W+", "_", kind) for kind in types] if self.by_type else [""]
        if len(set(kinds)) < len(kinds):
            raise DataError(
                f"The event types {list(types)} differ only in punctuation or spaces, so their "
                "indicators would share a name. Rename the types."
            )
        return [f"carryover{k}{b}" for k in kinds for b in (bands if len(bands) > 1 else [""])]


def optional_windows(
    delta: float | Sequence[float] | None, window_from: str, by_type: bool = False
) -> Windows | None:
    """Return the windows of a model in which ``delta=None`` means no carryover."""
    check_choice("window_from", window_from, WINDOW_ORIGINS)
    check_choice("by_type", by_type, (False, True))
    if delta is None and (window_from != "return" or by_type):
        idle = option("by_type", True) if by_type else option("window_from")
        raise ValueError(idle + " needs a window. Give " + option("delta") + ", or leave it out.")
    return None if delta is None else Windows(window_lengths(delta), window_from, by_type)


def _spell(number: float) -> str:
    return np.format_float_positional(number, trim="-").replace(".", "p")


def outcome_names(outcome: object) -> list[str] | None:
    """Read one event type, or several, as a list."""
    if outcome is None:
        return None
    if isinstance(outcome, Iterable) and not isinstance(outcome, str):
        return [str(kind) for kind in outcome]
    return [str(outcome)]


def _outcome_codes(timeline: Timeline, outcome: object) -> list[int] | None:
    if (wanted := outcome_names(outcome)) is None:
        return None
    _require_types(timeline, option("outcome"))
    if not (wanted := timeline.types_named(wanted)) or not set(wanted) <= set(timeline.types):
        raise DataError(
            option("outcome", outcome) + f" is not among the event types {list(timeline.types)}."
        )
    return [timeline.types.index(kind) for kind in wanted]


def outcome_events(timeline: Timeline, outcome: object) -> Bools:
    """Mark the segments that end in an event of the chosen types; None chooses all."""
    codes = _outcome_codes(timeline, outcome)
    return timeline.segments.event if codes is None else timeline.event_counts(codes) > 0


def outcome_counts(timeline: Timeline, outcome: object) -> Ints | None:
    """Count those events on each segment, or return None if none has more than one."""
    if not timeline.several_at_once:
        return None
    counts = timeline.event_counts(_outcome_codes(timeline, outcome))
    return counts if (counts > 1).any() else None


def outcome_total(timeline: Timeline, outcome: object) -> int:
    return int(timeline.event_counts(_outcome_codes(timeline, outcome)).sum())


def without_events(timeline: Timeline, outcome: object) -> Timeline:
    """Return the same segments as they would be if no event of the chosen types had come."""
    codes = _outcome_codes(timeline, outcome)
    gone = modelled_episodes(timeline, None if codes is None else tuple(codes))
    episodes, segments, others = timeline.episodes, timeline.segments, timeline.companions
    number = np.cumsum(~gone) - 1  # of the latest episode that is left
    latest = np.append(number, -1)[segments.episode]
    latest[np.append(episodes.subject[~gone], -1)[latest] != segments.subject] = -1
    event = segments.event.copy()
    event[segments.event] = ~gone[episodes.counted]
    return replace(
        timeline,
        episodes=episodes.take(~gone),
        segments=replace(
            segments, event=event, at_risk=free_segments(timeline, gone), episode=latest
        ),
        companions=others
        and replace(others, episode=number[others.episode]).take(~gone[others.episode]),
    )


def window_openings(timeline: Timeline, windows: Windows) -> Iterator[Floats]:
    """Yield, for each window, when it last opened (or is about to) on every segment."""
    if min(np.diff((0.0, *windows.edges))) <= 2 * timeline.tolerance:
        raise ValueError(
            f"A window of {windows.edges} is too short to tell from round-off in these times. "
            "Give it in the unit of the times."
        )
    episodes, latest = timeline.episodes, timeline.segments.episode
    origin = {"return": episodes.returned, "resolution": episodes.resolved, "onset": episodes.onset}
    # Position -1, "no episode yet", reads a window that closed long ago.
    opens = np.append(origin[windows.window_from], -np.inf)
    if not windows.by_type:
        yield opens[latest]
        return
    _require_types(timeline, option("by_type", True))
    position = np.arange(len(episodes.type))
    for kind in range(len(timeline.types)):
        last = np.maximum.accumulate(np.where(timeline.episode_counts([kind]) > 0, position, -1))
        last[episodes.subject[last] != episodes.subject] = -1
        yield opens[np.append(last, -1)[latest]]


def _require_types(timeline: Timeline, asked: Message) -> None:
    if not timeline.types:
        raise DataError(asked + " needs event types. " + NAME_THE_TYPES)
