"""A cohort in a few lines."""

from agcarry._errors import counted, first_few
from agcarry._history.subjects import ever_at_risk
from agcarry._history.timeline import Timeline


def describe(timeline: Timeline, time_at_risk: float) -> str:
    """Give the cohort's size, its event types and its covariates."""
    total = f"{time_at_risk:,.0f}" if time_at_risk >= 1e4 else f"{time_at_risk:,g}"
    n, used = len(timeline.subjects.ids), int(ever_at_risk(timeline).sum())
    counts = [
        counted(n, "subject") + f" ({used:,} ever at risk)" * (used < n),
        counted(int(timeline.event_counts().sum()), "event"),
        f"{total} {timeline.unit} at risk" if timeline.unit else f"time at risk {total}",
    ]
    if deaths := int(timeline.subjects.died.sum()):
        counts.append(counted(deaths, "death"))
    lines = [f"History: {', '.join(counts)}"]
    for label, names in (("event types", timeline.types), ("covariates", timeline.covariates)):
        if listed := first_few(names, limit=12):
            lines.append(f"{label}: {listed}")
    return "\n".join(lines)
