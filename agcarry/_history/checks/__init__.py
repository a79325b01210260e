"""Checks for ways of recording events that pass for carryover, or hide it.

Each check adds up a few arrays over the subjects, so that it works on a cluster too, and gives a
``Flaw`` for what it finds. Those of counts and follow-up are reported when a History is built.
Those of gaps depend on the window, so they are reported when one is chosen.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from agcarry._history.checks.counts import count_flaws
from agcarry._history.checks.coverage import coverage_flaws
from agcarry._history.checks.ends import LATE_EXIT, end_flaws
from agcarry._history.checks.flaw import Flaw, Gather, report
from agcarry._history.checks.gaps import gap_flaws
from agcarry._history.timeline import Timeline

__all__ = ["Flaw", "checked", "follow_up_flaws", "gap_flaws", "report"]


def follow_up_flaws(gather: Gather) -> list[Flaw]:
    """Check who was followed, and when. Ending at the last event spoils the counts too."""
    ends = end_flaws(gather)
    counts = [] if any(flaw.check == LATE_EXIT for flaw in ends) else count_flaws(gather)
    return [*ends, *counts, *coverage_flaws(gather)]


def checked(timeline: Timeline, layout: str, seen: Sequence[Flaw] = ()) -> Timeline:
    """Note a new timeline's layout, and warn of its flaws.

    A reader may have ``seen`` some in records that did not become events. It knows more of those.
    """
    timeline = replace(timeline, layout=layout)

    def gather(function: Any, *args: Any) -> list[Any]:
        return [function(timeline, *args)]

    kinds = {flaw.check for flaw in seen}
    report([*seen, *(flaw for flaw in follow_up_flaws(gather) if flaw.check not in kinds)])
    return timeline
