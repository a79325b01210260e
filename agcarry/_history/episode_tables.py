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
from agcarry._history.plan import END, START, Plan
from agcarry._history.stand_ins import find_stand_ins
from agcarry._history.timeline import Timeline
from agcarry._tables.filters import Filter
from agcarry._tables.text import is_blank
from agcarry._tables.times import parse_times
from agcarry._typing import Bools


def read_episode_tables(
    episodes: pd.DataFrame,
    subjects: Any,
    columns: EpisodeColumns,
    filters: list[Filter],
    plan: Plan,
    **options: Any,
) -> tuple[Timeline, list[Ledger]]:
    """Build the Timeline. The options are those of ``History.from_episodes``."""
    layouts.require_episode_columns(episodes, columns)
    onsets = episodes[layouts.names_in(columns.onset_col)]
    wide = onsets.shape[1] > 1
    together = subjects is None or (wide and subjects is episodes)
    people, source = (episodes, None) if together else layouts.stacked(subjects, columns)
    columns = _with_follow_up(columns, people, plan)
    if together:
        people, dropped = layouts.subjects_within(episodes, columns)
        source = np.arange(len(people))
    else:
        own = (columns.id_col, *columns.episode_names())
        dropped = {name: layouts.OF_EPISODES for name in episodes.columns if name not in own}
        # The times of a subject's events must not explain those events.
        times = set(columns.episode_names()) - set(columns.subject_names())
        people = people.drop(columns=[name for name in people.columns if wide and name in times])
    episodes, aside = _set_aside(episodes, columns, filters, may_be_empty=together or wide)
    origins: dict[str, Bools] = {}
    if wide:
        episodes, columns, origins = layouts.lengthened(episodes, columns)
    else:
        columns = replace(columns, **_single(columns))
    if columns.exit_col is None and columns.type_col is not None:
        episodes = episodes.copy(deep=False)
        episodes[columns.type_col] = layouts.tidy_types(episodes[columns.type_col])

    timeline, (records, lines) = read_episodes(
        episodes, people, **vars(columns), plan=plan, source=source, **options
    )
    for name, cells in origins.items():
        records.note(cells, f"column {name}")
    if together and dropped:
        records.remarks += (f"not covariates, as they vary within subjects: {first_few(dropped)}",)
    if plan.horizon or plan.has_window:
        lines.remarks += (f"follow-up: {plan.describe(bool(columns.exit_col), timeline.unit)}",)
    elif columns.entry_col is None and columns.origin_col is None:
        lines.remarks += ("follow-up: from time 0, as there is no entry column",)
    timeline = _checked(timeline, episodes, onsets, columns, plan, options["dayfirst"])
    return replace(timeline, dropped=tuple(dropped.items())), [records, lines, *aside]


def _single(columns: EpisodeColumns) -> dict[str, str]:
    for role, names in columns.of_episodes().items():
        if len(names) != 1:
            raise ValueError(option(role) + naming(" must name one column, as {onset_col} does."))
    return {role: names[0] for role, names in columns.of_episodes().items()}


def _with_follow_up(columns: EpisodeColumns, people: pd.DataFrame, plan: Plan) -> EpisodeColumns:
    """Settle whether columns or the plan define follow-up. A window may bound the columns."""
    if plan.horizon or plan.has_window:
        absent = [name for name in ("entry", "exit") if name not in people.columns]
        unset: dict[str, Any] = {
            f"{name}_col": None for name in absent if getattr(columns, f"{name}_col") == name
        }
        columns = replace(columns, **unset)
    named = {role: getattr(columns, role) for role in ("entry_col", "exit_col", "origin_col")}
    given = [role for role, name in named.items() if name is not None]
    if given and (plan.horizon or (plan.has_window and columns.exit_col is None)):
        asked = (
            option("horizon")
            if plan.horizon
            else "Without an exit column, " + START + " and " + END
        )
        raise ValueError(
            asked
            + f" define{'s' * bool(plan.horizon)} follow-up, and cannot be used with "
            + option(given[0])
            + f": the table has an {given[0].removesuffix('_col')} column, {named[given[0]]!r}."
        )
    whole_window = plan.start is not None and plan.stop is not None
    if columns.exit_col is None and not (plan.horizon or whole_window):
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


def _set_aside(
    episodes: pd.DataFrame, columns: EpisodeColumns, filters: list[Filter], *, may_be_empty: bool
) -> tuple[pd.DataFrame, list[Ledger]]:
    """Take lines out before anything is read from them, so that they can change nothing."""
    aside = [(~rule.keeps(episodes), "excluded", f"not {rule}") for rule in filters]
    if may_be_empty:
        empty = np.all([is_blank(episodes[name]) for name in columns.episode_names()], axis=0)
        aside.insert(0, (empty, "kept", "no episode on this line"))
    ids = episodes[columns.id_col]
    left, ledgers = np.ones(len(episodes), dtype=bool), []
    for where, status, reason in aside:
        ledgers.append(Ledger("episodes", ids[where & left], status, reason))
        left &= ~where
    return episodes if left.all() else episodes[left], ledgers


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
