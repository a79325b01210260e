"""Warnings about dates and episodes that look like slips."""

import numpy as np

from agcarry._errors import StatisticalWarning, caution, counted, first_few, naming, quoted, warn
from agcarry._history.checks.coverage import uncovered
from agcarry._history.checks.flaw import Flaw
from agcarry._history.ends import LIFETIME
from agcarry._history.inputs import DAY
from agcarry._history.plan import Plan
from agcarry._history.timeline import Timeline
from agcarry._tables.dates import Stamps
from agcarry._typing import Bools, Floats

# De-identification moves each person's dates to a different point after this.
_SHIFTED = np.datetime64("2100-01-01")
_LONGEST_EPISODE = 50 * 365
_YEAR = 365 * DAY


def check_coverage(
    onset: Stamps, start: Stamps, stop: Stamps, plan: Plan, records: str = "encounters"
) -> list[Flaw]:
    """Check spans of follow-up against the onsets of all records, kept or not."""
    if not (onset[~np.isnat(onset)] >= _SHIFTED).all():
        return uncovered(onset, start, stop, records)
    if plan.has_window and not np.isnat(onset).all():
        warn(
            "The dates lie in the future, so they were shifted for each person, and a "
            + naming("calendar window means nothing. Give {horizon} alone."),
            StatisticalWarning,
        )
    return []


def dates_of(timeline: Timeline) -> tuple[Stamps, Stamps]:
    """Return the date of each subject's entry and exit."""
    subjects = timeline.subjects
    assert subjects.origin is not None
    return _after(subjects.origin, subjects.entry), _after(subjects.origin, subjects.exit)


def _after(origin: Stamps, days: Floats) -> Stamps:
    return origin + (days * 86_400e6).astype("timedelta64[us]")


def warn_of_distant_dates(timeline: Timeline) -> None:
    """Catch the dates for "still followed" and "always" that no list of stand-ins could hold."""
    subjects, episodes = timeline.subjects, timeline.episodes
    if timeline.unit != "days" or subjects.origin is None:
        return
    if (endless := subjects.exit - subjects.entry > LIFETIME).any():
        caution(
            "Follow-up lasts over 130 years for id ",
            quoted(first_few(subjects.ids[endless])),
            ". Correct the dates, and replace stand-in dates by the last day that the data cover.",
        )
    elif not timeline.dates_shifted:
        onset = _after(subjects.origin[episodes.subject], episodes.onset)
        entry, exit = dates_of(timeline)
        far = _past_the_data(onset, entry, exit)
        if far.any():
            caution(
                f"Follow-up runs on long after the last event of all for "
                f"{counted(int(far.sum()), 'subject')}: id ",
                quoted(first_few(subjects.ids[far])),
                ". That counts as time with no event. If their exit stands for 'still followed', "
                "replace it by the last day that the data cover.",
            )
        if (early := _before_the_data(onset, entry, exit)).any():
            caution(
                f"Follow-up begins long before the first event of all for "
                f"{counted(int(early.sum()), 'subject')}: id ",
                quoted(first_few(subjects.ids[early])),
                ". That counts as time with no event. If their entry is a birth or stands for "
                "'unknown', replace it by the first day that the data cover.",
            )


def _before_the_data(onset: Stamps, entry: Stamps, exit: Stamps) -> Bools:
    # One person may well be much older than the rest, but several share no date by chance.
    early = np.asarray(entry == entry.min())
    others = np.concatenate([onset, exit, entry[~early]])
    return early & (1 < early.sum() < len(early)) & (entry.min() < others.min() - 10 * _YEAR)


def _past_the_data(onset: Stamps, entry: Stamps, exit: Stamps) -> Bools:
    far = np.asarray(exit == exit.max())
    others = np.concatenate([onset, entry, exit[~far]])
    return far & (not far.all()) & (exit.max() > others.max() + 10 * _YEAR)


def warn_of_doubtful_episodes(timeline: Timeline, name: str) -> None:
    """Warn of the episodes that are not counted, where the cause looks like a slip."""
    found, people, segments = timeline.episodes, timeline.subjects, timeline.segments
    n = len(people.ids)
    each = np.bincount(found.subject, minlength=n)
    if not timeline.unit:
        zero = found.subject[(found.onset == 0) & (found.returned == 0)]
        # Index episodes would also be found among those who went on to have others.
        if 5 <= len(zero) <= n - 5 and each.all() and (each[zero] == 1).all():
            caution(
                f"{name!r} is 0 for {len(zero):,} subjects, none of whom has another episode. Each "
                "was read as an episode at entry, which opens a window. If 0 stands for none, "
                "leave those lines out."
            )
        return
    ancient = ~found.counted & (found.resolved - found.onset > _LONGEST_EPISODE)
    if (ancient := ancient & (found.resolved > people.entry[found.subject])).any():
        caution(
            "An episode that began before entry lasts over 50 years, and hides any others in it, "
            "for id ",
            quoted(first_few(people.ids[found.subject[ancient]])),
            f". Check its {name!r}.",
        )
    holes = np.flatnonzero(~segments.observed)
    one_day = segments.observed[holes - 1] & segments.observed[holes + 1]
    one_day &= segments.stop[holes] - segments.start[holes] == 1
    # A segment's episode is the latest that has begun by its start.
    lost = holes[one_day & (segments.episode[holes + 1] != segments.episode[holes])]
    if len(lost) and one_day.mean() > 0.5:
        caution(
            f"Not counted: {counted(len(lost), 'episode')} on the first day of a period that "
            "begins the day after the last one ended, for id ",
            quoted(first_few(people.ids[np.unique(segments.subject[lost])])),
            ". A period runs from just after its entry. For unbroken follow-up, let each entry "
            "equal the exit before it.",
        )
