"""A user's own tables of episodes and subjects, in any layout and with any filter."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, first_few, naming, option, spelled
from agcarry._history import cautions, inputs, layouts
from agcarry._history.audit import Ledger
from agcarry._history.checks import Flaw, checked
from agcarry._history.episodes import read_episodes
from agcarry._history.layouts import EpisodeColumns
from agcarry._history.mistaken import warn_of_closing_rows
from agcarry._history.pairing import Codes, read_log
from agcarry._history.plan import Plan
from agcarry._history.reading import Reading
from agcarry._history.set_aside import set_aside, without_totals
from agcarry._history.stand_ins import find_stand_ins
from agcarry._history.subjects import audit_never_at_risk
from agcarry._history.timeline import Timeline
from agcarry._tables.filters import Filter, matched_by_any
from agcarry._tables.text import is_blank
from agcarry._tables.times import parse_times
from agcarry._typing import Bools


def read_episode_tables(
    episodes: pd.DataFrame,
    subjects: Any,
    columns: EpisodeColumns,
    codes: Codes,
    reading: Reading,
    plan: Plan,
    where: list[Filter],
    out_of_risk: list[Filter],
) -> tuple[Timeline, list[Ledger]]:
    """Build the Timeline. The options are those of ``History.from_episodes``."""
    layouts.require_episode_columns(episodes, columns)
    codes.check(columns)
    id_col, onset_names = columns.id_col, layouts.names_in(columns.onset_col)
    wide = len(onset_names) > 1
    together = subjects is None or (wide and subjects is episodes)
    episodes, aside = without_totals(episodes, id_col, "episodes")
    onsets, people, source = episodes[onset_names], episodes, None
    if not together:
        people, source = layouts.stacked(subjects, columns, aside)
    death_values = codes.death_values
    if codes.event_col is not None:
        log = read_log(episodes, columns, codes, reading)
        people = log.describing(people.drop(columns=[codes.event_col] * together))
        episodes, columns = log.episodes, log.columns
        death_values = None if "death" in log.times else death_values
        aside.append(log.aside)
    columns = _with_follow_up(columns, people, plan)
    if together:
        people, dropped = layouts.subjects_within(people, columns)
        source = np.arange(len(people))
    else:
        own = (id_col, codes.event_col, *columns.episode_names())
        dropped = {name: layouts.OF_EPISODES for name in episodes.columns if name not in own}
        # The times of a subject's events must not explain those events.
        times = set(columns.episode_names()) - set(columns.subject_names())
        people = people.drop(columns=[name for name in people.columns if wide and name in times])
    episodes, filtered = _filtered(episodes, columns, where, may_be_empty=together or wide)
    idle = _idle(episodes, columns, out_of_risk, wide=wide)
    origins: dict[str, Bools] = {}
    if wide:
        episodes, columns, origins = layouts.lengthened(episodes, columns)
    else:
        columns = replace(columns, **_single(columns))
    if columns.exit_col is None and columns.type_col is not None:
        episodes = episodes.copy(deep=False)
        episodes[columns.type_col] = layouts.tidy_types(episodes[columns.type_col])

    timeline, (records, lines) = read_episodes(
        episodes,
        people,
        columns,
        reading,
        plan,
        death_values=death_values,
        idle=idle,
        source=source,
    )
    audit_never_at_risk(timeline, lines)
    for name, cells in origins.items():
        records.note(cells, f"column {name}")
    if together and dropped:
        records.remarks += (f"not covariates, as they vary within subjects: {first_few(dropped)}",)
    if plan.horizon or plan.has_window:
        periods = bool(columns.exit_col or columns.entry_col)
        lines.remarks += (f"follow-up: {plan.describe(periods, timeline.unit)}",)
    elif columns.entry_col is None and columns.origin_col is None:
        lines.remarks += ("follow-up: from time 0, as there is no entry column",)
    timeline = _checked(timeline, episodes, onsets, columns, plan, reading.dayfirst)
    return replace(timeline, dropped=tuple(dropped.items())), [records, lines, *filtered, *aside]


def _single(columns: EpisodeColumns) -> dict[str, str]:
    for role, names in columns.of_episodes().items():
        if len(names) != 1:
            raise ValueError(option(role) + naming(" must name one column, as {onset_col} does."))
    return {role: names[0] for role, names in columns.of_episodes().items()}


def _with_follow_up(columns: EpisodeColumns, people: pd.DataFrame, plan: Plan) -> EpisodeColumns:
    """Follow-up is the time that the columns and the plan all allow, so one must end it."""
    if plan.horizon or plan.has_window:
        absent = [name for name in ("entry", "exit") if name not in people.columns]
        unset: dict[str, Any] = {
            f"{name}_col": None for name in absent if getattr(columns, f"{name}_col") == name
        }
        columns = replace(columns, **unset)
    named = {role: getattr(columns, role) for role in ("entry_col", "exit_col", "origin_col")}
    # Numbers begin at 0, and dates at an entry.
    begins = plan.start is not None or plan.in_numbers or columns.entry_col or columns.origin_col
    if columns.exit_col is None and not (plan.horizon or (begins and plan.stop is not None)):
        raise DataError(
            "The subjects table does not say how long each person was followed, and ending at the "
            + naming("last episode would bias the result. Give {exit_col}; or {horizon=} to ")
            + "follow each person from their first discharge; or "
            + spelled("both start and end", "--from DATE --to DATE")
            + " for a calendar window."
        )
    named |= {"id_col": columns.id_col, "death_col": columns.death_col}
    inputs.require_columns(people, "the subjects", **named)
    return columns


def _filtered(
    episodes: pd.DataFrame, columns: EpisodeColumns, filters: list[Filter], *, may_be_empty: bool
) -> tuple[pd.DataFrame, list[Ledger]]:
    aside = [(~rule.keeps(episodes), "excluded", f"not {rule}") for rule in filters]
    if may_be_empty:
        empty = np.all([is_blank(episodes[name]) for name in columns.episode_names()], axis=0)
        aside.insert(0, (empty, "kept", "no episode on this line"))
    return set_aside(episodes, columns.id_col, "episodes", aside)


def _idle(
    episodes: pd.DataFrame, columns: EpisodeColumns, rules: list[Filter], *, wide: bool
) -> Bools | None:
    if rules and (wide or (columns.resolved_col is None and columns.length_col is None)):
        raise ValueError(
            naming("{out_of_risk} needs a row for each stay, with its end or its length. Give ")
            + naming("{resolved_col} or {length_col}, or leave those records out with {where}.")
        )
    return matched_by_any(rules, episodes, "out_of_risk") if rules else None


def _checked(
    timeline: Timeline,
    episodes: pd.DataFrame,
    onsets: pd.DataFrame,
    columns: EpisodeColumns,
    plan: Plan,
    dayfirst: bool | None,
) -> Timeline:
    if warn_of_closing_rows(episodes, columns):
        return timeline
    cautions.warn_of_doubtful_episodes(timeline, columns.onset_col)
    seen = []
    if columns.exit_col is not None:
        cautions.warn_of_distant_dates(timeline)
    elif timeline.unit:
        seen = _check_coverage(timeline, onsets, plan, dayfirst)
    return checked(timeline, "episodes", seen)


def _check_coverage(
    timeline: Timeline, onsets: pd.DataFrame, plan: Plan, dayfirst: bool | None
) -> list[Flaw]:
    """The lines that a filter left out still show which dates the data cover."""
    dates = []
    for _, column in onsets.items():
        with warnings.catch_warnings(action="ignore"), suppress(DataError):
            read = parse_times(column, dayfirst=dayfirst, errors="coerce").to_numpy()
            dates += [read] * inputs.is_dated(read)
    if not dates:
        return []
    onset = np.concatenate(dates)
    onset = onset[~find_stand_ins([onset])[0]]
    return cautions.check_coverage(onset, *cautions.dates_of(timeline), plan)
