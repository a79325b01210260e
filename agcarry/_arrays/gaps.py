"""A timeline on a clock that restarts at each return to risk."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.causes import other_counts
from agcarry._arrays.terms import LastLength
from agcarry._arrays.windows import outcome_counts, outcome_events, outcome_names
from agcarry._choices import FIRST_GAP_ORIGINS
from agcarry._errors import DataError, check_choice, check_count, counted, first_few, naming
from agcarry._history.assemble import take_rows
from agcarry._history.ordering import firsts, run_starts
from agcarry._history.timeline import Timeline
from agcarry._stored import Record
from agcarry._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class GapRows(Record):
    """The segments at risk, as (start, stop] on the gap clock."""

    segment: Ints
    subject: Ints
    start: Floats
    stop: Floats
    event: Bools
    begins: Bools  # the first row on this run of the clock
    number: Ints  # 1 before the first counted event, 2 before the second, ...
    stratum: Ints  # position in labels
    labels: tuple[str, ...]  # "1", "2", "3+": only those that occur
    count: Ints | None = None  # as in RiskRows
    weight: Floats | None = None  # set by a weighted fit
    others: Ints | None = None  # the events of the types that the outcome leaves out


def gap_rows(
    timeline: Timeline,
    *,
    pool_from: int | None,
    outcome: str | Sequence[str] | None = None,
    first_from: str = "origin",
) -> GapRows:
    """Restart the clock after every episode, counted or not, and number the gaps.

    Before any episode the clock runs from time 0, so that a late entry is late on the gap
    clock too, or with ``first_from="entry"`` from the subject's entry.
    """
    check_count("pool_from", 1 if pool_from is None else pool_from)
    check_choice("first_from", first_from, FIRST_GAP_ORIGINS)
    segments = timeline.segments
    kept = np.flatnonzero(segments.at_risk)
    if not len(kept):
        raise DataError("Nobody is ever at risk, so there are no gaps.")
    subject, episode = segments.subject[kept], segments.episode[kept]
    zero = np.append(timeline.episodes.returned, 0.0)[episode]
    if first_from == "entry":
        zero = np.where(episode < 0, timeline.subjects.entry[subject], zero)
    start = segments.start[kept] - zero
    if (early := start < -timeline.tolerance).any():
        ids = timeline.subjects.ids[np.unique(subject[early])]
        raise DataError(
            f"The first gap is counted from time 0, but {counted(len(ids), 'subject')} entered "
            f"earlier (ids {first_few(ids)}). " + naming("Pass {first_from='entry'}.")
        )
    start[start <= timeline.tolerance] = 0
    number = (timeline.prior_events() + 1 if segments.gap is None else segments.gap)[kept]
    pooled = number if pool_from is None else np.minimum(number, pool_from)
    occurs = np.bincount(pooled) > 0
    count = outcome_counts(timeline, outcome)
    return GapRows(
        kept,
        subject,
        start,
        segments.stop[kept] - zero,
        outcome_events(timeline, outcome)[kept],
        firsts(subject) | firsts(episode),
        number,
        (np.cumsum(occurs) - 1)[pooled],
        tuple(f"{k}+" if k == pool_from else str(k) for k in np.flatnonzero(occurs)),
        None if count is None else count[kept],
        others=other_counts(timeline, names)[kept] if (names := outcome_names(outcome)) else None,
    )


def previous_gap(timeline: Timeline, rows: GapRows) -> dict[str, Any]:
    """Describe the gap before each row's: its length, and the type of event that ended it.

    A first gap has none. It gets 0, or the first type, which its own baseline absorbs.
    """
    segments = timeline.segments
    ends = segments.event[rows.segment]
    begins = firsts(rows.subject)
    begins[1:] |= ends[:-1]
    before = run_starts(begins) - 1
    known = ~firsts(rows.subject)[before + 1]
    fill = np.where(rows.number == 1, 0.0, np.nan)
    columns: dict[str, Any] = {
        "previous_gap": np.where(known, rows.stop[before], fill),
        "log_previous_gap": np.where(known, np.log(rows.stop[before]), fill),
    }
    if timeline.types:
        kind = np.full(len(ends), -1)
        labels = timeline.episode_labels()
        kind[ends] = labels.codes[timeline.episodes.counted]
        codes = np.where(known, kind[before], -1)
        first = codes[known].min() if known.any() else 0
        codes[~known & (rows.number == 1)] = first
        types = pd.Categorical.from_codes(codes, labels.categories)
        columns["previous_type"] = types.remove_unused_categories()
    return columns


def gap_covariates(timeline: Timeline, rows: GapRows, wanted: Sequence[str]) -> pd.DataFrame:
    """Return what a formula can use. A covariate of the History hides a derived one."""
    own = timeline.covariates
    if all(name in own.columns for name in wanted):
        return take_rows(own[list(dict.fromkeys(wanted))], rows.segment)
    derived = {"gap_number": rows.number, **previous_gap(timeline, rows)}
    if "last_length" in wanted and "last_length" not in own.columns:
        derived["last_length"] = LastLength().facts(timeline)[0][rows.segment]
    if "last_type" in wanted and "previous_type" in derived:
        derived["last_type"] = derived["previous_type"]
    if "previous_gap" in own.columns:  # or its logarithm would be that of another length
        del derived["log_previous_gap"]
    timeline.refuse_dropped(name for name in wanted if name not in derived)
    extra = {name: column for name, column in derived.items() if name not in own.columns}
    return take_rows(own, rows.segment).assign(**extra)
