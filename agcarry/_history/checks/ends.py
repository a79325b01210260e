"""Follow-up that begins or ends with an event, because it was worked out from the events."""

from dataclasses import replace

import numpy as np

from agcarry._errors import spelled
from agcarry._history.checks.flaw import Flaw, Gather, described, total
from agcarry._history.ordering import firsts, lasts
from agcarry._history.timeline import Timeline
from agcarry._typing import Floats

# A short table of intervals or gaps often ends with events by design. Of other layouts, three
# subjects are enough.
_MANY = 20
LATE_EXIT = "exit at an event"
_ONLY_EVENTS = " If the rows hold only the events, " + spelled(
    "use History.from_episodes with a table of subjects.", "give the subjects with --subjects."
)


def _is_most(found: float, among: float, by_chance: float, fewest: int = 3) -> bool:
    return found >= fewest and found > max(among / 2, 1.5 * by_chance)


def late_exit(found: float, among: float, record: str, by_chance: float = 0) -> list[Flaw]:
    """Of so many survivors, ``found`` leave with their last record."""
    if not _is_most(found, among, by_chance):
        return []
    cause = (
        f"follow-up ends at the last {record} for {found:,.0f} of {among:,.0f} people who did not "
        "die. The quiet time after it is lost, which inflates rates and can pass for carryover"
    )
    remedy = f"Use an end that is set apart from the {record}s, such as the end of enrolment."
    return [Flaw(LATE_EXIT, cause, remedy)]


def early_entry(found: float, among: float, when: str, remedy: str) -> list[Flaw]:
    """Of so many people, ``found`` enter just before their first record."""
    if not _is_most(found, among, 0):
        return []
    cause = (
        f"follow-up begins {when} for {found:,.0f} of {among:,.0f} people, so what brought them in "
        "can count as an event"
    )
    return [Flaw("entry at an event", cause, remedy)]


def _most_events(timeline: Timeline) -> int:
    episodes = timeline.episodes
    return int(np.bincount(episodes.subject[episodes.counted]).max(initial=0))


def _step(timeline: Timeline) -> float:
    """Find one step of the clock, such as a day or the time between visits, from a few times."""
    times = np.append(timeline.episodes.onset[:1000], timeline.subjects.exit[:1000])
    steps = np.diff(np.unique(times))
    step = float(steps.min(where=steps > timeline.tolerance, initial=np.inf))
    return step if np.isfinite(step) else 0.0


def _tally(timeline: Timeline, most: int) -> Floats:
    """Count, in some groups: the subjects, those with the sign, and those with it by chance."""
    found, people, step = timeline.episodes, timeline.subjects, _step(timeline)
    found = found.take(found.counted)
    n, first, last = len(people.ids), firsts(found.subject), lasts(found.subject)
    wait, quiet = np.full(n, np.inf), np.full(n, np.inf)
    wait[found.subject[first]] = (found.onset - people.entry[found.subject])[first]
    quiet[found.subject[last]] = (people.exit[found.subject] - found.resolved)[last]
    slack = 1.0 if timeline.from_dates else 0.0
    at_exit = np.abs(quiet) <= slack + timeline.tolerance
    at_entry = wait <= (min(step, 1.0) if step > 0.99 or not slack else slack) + timeline.tolerance
    # The onset in question is no evidence of the rate.
    events = np.bincount(found.subject, minlength=n)
    rate = np.maximum(events - 1, 0) / (people.exit - people.entry)
    chance, alive = np.minimum(rate * max(step, 2 * slack), 1), ~people.died
    groups = alive, alive & (events > 0), alive & (events > 0) & (events < most)
    lines = [[group.sum(), at_exit[group].sum(), chance[group].sum()] for group in groups]
    return np.array([*lines, [n, at_entry.sum(), chance.sum()]])


def end_flaws(gather: Gather) -> list[Flaw]:
    most, layout = max(gather(_most_events)), described(gather, "layout")
    alive, with_any, with_fewer, entering = total(gather, _tally, most)
    spans = layout not in ("export", "episodes", "events")
    fewest, flaws = _MANY if spans else 3, []
    record = "event" if spans or layout == "events" else "encounter"
    # A study may follow everyone until their k-th event, which biases nothing.
    by_design = alive[1] >= _MANY and with_fewer[1] <= max(with_fewer[0] / 4, 1.5 * with_fewer[2])
    if not by_design and alive[1] >= fewest:
        flaws += late_exit(alive[1], alive[0], record, alive[2])
        if not flaws and with_any[1] >= _MANY:
            flaws += late_exit(with_any[1], with_any[0], record, with_any[2])
    if layout == "events":
        flaws = [replace(flaw, remedy=flaw.remedy + _ONLY_EVENTS) for flaw in flaws]
    among, found, by_chance = entering
    if _is_most(found, among, by_chance, fewest):
        dated = described(gather, "from_dates")
        when = f"on the day of the first {record}" if dated else f"just before the first {record}"
        remedy = f"Let entry be the time of that {record}, which then only opens a window."
        if spans:
            remedy = "Leave out each subject's row that ends in that event."
        flaws += early_entry(found, among, when, remedy)
    return flaws
