"""A cohort in a few lines."""

from agcarry._errors import counted, first_few
from agcarry._history.subjects import ever_at_risk
from agcarry._history.timeline import Timeline


def size_text(n_subjects: int, n_at_risk: int, n_events: int) -> str:
    some = f" ({n_at_risk:,} ever at risk)" * (n_at_risk < n_subjects)
    return f"{counted(n_subjects, 'subject')}{some}, {counted(n_events, 'event')}"


def follow_up_text(timeline: Timeline, time_at_risk: float) -> str:
    total = f"{time_at_risk:,.0f}" if time_at_risk >= 1e4 else f"{time_at_risk:,g}"
    text = f"{total} {timeline.unit} at risk" if timeline.unit else f"time at risk {total}"
    deaths = int(timeline.subjects.died.sum())
    return f"{text}, {counted(deaths, 'death')}" if deaths else text


def describe(timeline: Timeline, time_at_risk: float) -> str:
    """Give the cohort's size, its event types and its covariates."""
    at_risk = ever_at_risk(timeline)
    size = size_text(len(at_risk), int(at_risk.sum()), int(timeline.event_counts().sum()))
    lines = [f"History: {size}, {follow_up_text(timeline, time_at_risk)}"]
    for label, names in (("event types", timeline.types), ("covariates", timeline.covariates)):
        if listed := first_few(names, limit=12):
            lines.append(f"{label}: {listed}")
    return "\n".join(lines)
