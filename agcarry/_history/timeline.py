"""The arrays inside a History. Every builder produces them; every later stage reads them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from agcarry._errors import DataError
from agcarry._history.ordering import firsts, run_starts
from agcarry._stored import Arrays, Record
from agcarry._tables.columns import match_column, simplified
from agcarry._typing import Bools, Floats, Ints

_EPOCH, _DAY = np.datetime64("1970-01-01"), np.timedelta64(1, "D")
# MIMIC moves each person's dates to 2100 or later, and keeps them so in other formats.
_FIRST_SHIFTED_DAY = (np.datetime64("2091-01-01") - _EPOCH) / _DAY
TYPE_SEPARATOR = " | "  # between the types of one episode, in its label


@dataclass(frozen=True)
class Subjects(Arrays):
    """One entry per subject with follow-up. A subject's position is their code elsewhere."""

    ids: pd.Index
    entry: Floats
    exit: Floats
    died: Bools  # follow-up ended in death
    origin: NDArray[Any] | None = None  # the date, or number as given, that became time 0

    def origin_days(self) -> Floats | None:
        """Return each time 0 in days since 1970-01-01, true or shifted; None without dates."""
        if self.origin is None or self.origin.dtype.kind != "M":
            return None
        return np.asarray((self.origin - _EPOCH) / _DAY)

    def look_shifted(self) -> bool:
        """Say whether the median date of entry lies after 2090."""
        days = self.origin_days()
        if days is None or not days.size:
            return False
        # Time 0 may be a birth, long before the dates that were observed.
        return bool(np.median(days + self.entry) >= _FIRST_SHIFTED_DAY)


@dataclass(frozen=True)
class Episodes(Arrays):
    """Episodes after merging, sorted by subject and onset; onset <= resolved <= returned."""

    subject: Ints
    onset: Floats
    resolved: Floats
    returned: Floats  # back at risk after this time; may lie past exit
    type: Ints  # position in Timeline.types, or -1 without types; see also Companions
    counted: Bools  # False for one that began outside observation: it only opens a window


@dataclass(frozen=True)
class Companions(Arrays):
    """Records that begin together with an episode's first one, sorted by episode.

    Each lends the episode its type. Where the timeline counts them, each is an event too.
    """

    episode: Ints
    type: Ints


@dataclass(frozen=True)
class Segments(Arrays):
    """(start, stop] pieces that tile each subject's (entry, exit], sorted by subject and time.

    A segment ends at least at every onset, return to risk, edge of an observation period
    and change of a covariate. Each is longer than ``Timeline.tolerance``, and a segment's
    start is exactly the previous one's stop.
    """

    subject: Ints
    start: Floats
    stop: Floats
    event: Bools  # a counted episode begins at stop
    at_risk: Bools
    observed: Bools  # False between observation periods, where at_risk is False too
    episode: Ints  # the subject's latest episode with onset <= start, or -1
    gap: Ints | None = None  # gap numbers where the input stated them; else count the episodes


@dataclass(frozen=True)
class Timeline(Record):
    """All that is known of a cohort's follow-up, on one numeric clock."""

    subjects: Subjects
    episodes: Episodes
    segments: Segments
    covariates: pd.DataFrame  # one row per segment, with a RangeIndex
    types: tuple[str, ...]  # empty without event types
    unit: str | None  # "days" when the times came from dates, or as the user named it
    tolerance: float  # times this close are equal
    id_name: str = "id"  # what the input called its id column
    dates_shifted: bool = False  # each subject's dates were moved, so they share no calendar
    companions: Companions | None = None  # None if no episode has any
    same_time: str = "merge"  # or "count": each companion is one more event
    dropped: tuple[tuple[str, str], ...] = ()  # input columns that are no covariates, and why
    layout: str = ""  # by which remedies differ: export, episodes, events, intervals or gaps
    unit_named: bool = False  # the times were plain numbers, and the user named their unit
    type_words: tuple[tuple[str, tuple[str, ...]], ...] = ()  # an export's names for some types

    @property
    def from_dates(self) -> bool:
        return self.unit is not None and not self.unit_named

    def entry_days(self) -> Floats | None:
        """Return each subject's time 0 in days since 1970-01-01; None if unknown or shifted."""
        # A timeline from an older pickle has no flag, so its dates are looked at too.
        if self.dates_shifted or self.subjects.look_shifted():
            return None
        return self.subjects.origin_days()

    def types_named(self, names: Iterable[str]) -> list[str]:
        """Replace each of an export's words by the types that it stands for."""
        words = dict(self.type_words)
        found = (
            [name] if name in self.types else words.get(simplified(name), [name]) for name in names
        )
        return list(dict.fromkeys(kind for kinds in found for kind in kinds))

    def idle(self) -> Bools:
        """Flag the segments that are observed and out of risk, though no episode is running."""
        segments = self.segments
        returned = np.append(self.episodes.returned, -np.inf)[segments.episode]
        return segments.observed & ~segments.at_risk & (segments.start >= returned - self.tolerance)

    def event_types(self) -> Ints:
        """Return the leading type at each segment that ends in an event. It may have others."""
        return self.episodes.type[self.episodes.counted]

    @property
    def several_at_once(self) -> bool:
        """Whether an episode may stand for more than one event."""
        return self.same_time == "count" and self.companions is not None

    def episode_counts(self, kinds: Sequence[int] | None = None) -> Ints:
        """Count the events of these types, or of any, that each episode stands for.

        Whether the episode is counted plays no part. Under merging the count is 0 or 1.
        """
        leading, others = self.episodes.type, self.companions
        chosen = np.ones(len(leading), dtype=bool) if kinds is None else np.isin(leading, kinds)
        counts = chosen.astype(np.intp)
        if others is None:
            return counts
        joined = others.episode if kinds is None else others.episode[np.isin(others.type, kinds)]
        counts += np.bincount(joined, minlength=len(counts))
        return counts if self.same_time == "count" else np.minimum(counts, 1)

    def event_counts(self, kinds: Sequence[int] | None = None) -> Ints:
        """Count the events of these types, or of any, at the end of each segment."""
        counts = np.zeros(len(self.segments.event), dtype=np.intp)
        counts[self.segments.event] = self.episode_counts(kinds)[self.episodes.counted]
        return counts

    def prior_events(self) -> Ints:
        """Count the subject's events before each segment."""
        events: np.ndarray = self.event_counts() if self.several_at_once else self.segments.event
        before: Ints = np.cumsum(events) - events
        return before - before[run_starts(firsts(self.segments.subject))]

    def episode_labels(self, *, repeats: bool = False) -> pd.Categorical:
        """Name each episode's type, or its several types as in ``"cough | rash"``.

        The categories begin with ``types``. With ``repeats``, a label of several types names
        each as often as it is counted, so that rows can be read back.
        """
        codes, labels, others = self.episodes.type.copy(), list(self.types), self.companions
        if others is not None and (odd := others.type != codes[others.episode]).any():
            mixed = np.unique(others.episode[odd])
            found = {episode: [int(codes[episode])] for episode in mixed.tolist()}
            some = others.take(np.isin(others.episode, mixed))
            for episode, kind in zip(some.episode.tolist(), some.type.tolist(), strict=True):
                found[episode].append(kind)
            every = repeats and self.same_time == "count"
            mixes = [tuple(sorted(kinds if every else set(kinds))) for kinds in found.values()]
            names = {mix: TYPE_SEPARATOR.join(labels[k] for k in mix) for mix in sorted(set(mixes))}
            labels = list(dict.fromkeys([*labels, *names.values()]))
            codes[mixed] = pd.Index(labels).get_indexer([names[mix] for mix in mixes])
        return pd.Categorical.from_codes(codes, labels)

    def refuse_dropped(self, names: Iterable[Any]) -> None:
        """Say why a column that is asked for as a covariate did not become one."""
        for name in names:
            if self.dropped and name not in self.covariates.columns:
                reasons = dict(self.dropped)
                if (column := match_column(name, reasons)) is not None:
                    raise DataError(f"Column {column!r} is not a covariate: " + reasons[column])
