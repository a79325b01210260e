"""A simulated cohort as the tables that a study would keep."""

import numpy as np
import pandas as pd

from agcarry._errors import first_few
from agcarry._history.assemble import take_rows
from agcarry._history.ordering import firsts
from agcarry._history.timeline import Timeline
from agcarry._typing import Floats, Ints


def interval_table(timeline: Timeline) -> pd.DataFrame:
    """Return one row for each period at risk: id, start, stop, event, [type,] covariates."""
    segments = timeline.segments
    rows = np.flatnonzero(segments.at_risk)
    event = segments.event[rows]
    columns = {
        "id": timeline.subjects.ids[segments.subject[rows]],
        **_times(start=segments.start[rows], stop=segments.stop[rows]),
        "event": event.astype(int),
    }
    if timeline.types:
        codes = np.full(rows.size, -1)
        codes[event] = timeline.event_types()
        columns["type"] = pd.Categorical.from_codes(codes, timeline.types)
    return _with_covariates(columns, timeline, rows)


def episode_tables(timeline: Timeline) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the episodes (id, onset, resolved, [type]) and the subjects (id, entry, exit, ...)."""
    episodes, subjects = timeline.episodes, timeline.subjects
    table = pd.DataFrame(
        {
            "id": subjects.ids[episodes.subject],
            **_times(onset=episodes.onset, resolved=episodes.resolved),
        }
    )
    if timeline.types:
        table["type"] = pd.Categorical.from_codes(episodes.type, timeline.types)
    columns = {"id": subjects.ids, **_times(entry=subjects.entry, exit=subjects.exit)}
    first_rows = np.flatnonzero(firsts(timeline.segments.subject))
    return table, _with_covariates(columns, timeline, first_rows)


def _times(**columns: Floats) -> dict[str, np.ndarray]:
    whole = all((times == np.round(times)).all() for times in columns.values())
    return {name: times.astype(np.int64) if whole else times for name, times in columns.items()}


def _with_covariates(columns: dict, timeline: Timeline, rows: Ints) -> pd.DataFrame:
    if taken := [name for name in timeline.covariates if name in columns]:
        raise ValueError(f"The table has a column {first_few(taken)}: rename the covariate.")
    return pd.concat([pd.DataFrame(columns), take_rows(timeline.covariates, rows)], axis=1)
