"""The data to which a model is fitted, and the description as it applies to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from agcarry._arrays.causes import other_counts
from agcarry._arrays.death import OUT_OF_RISK, fatal_segments, until_death
from agcarry._arrays.fingerprint import RowFingerprint
from agcarry._arrays.formula.terms import formula_columns, mentions, with_terms
from agcarry._arrays.from_rows import RowColumns
from agcarry._arrays.row_ends import check_segment_ends
from agcarry._arrays.sampling import Sampling
from agcarry._arrays.windows import Windows, outcome_events, window_openings
from agcarry._core.partitions import InProcess, Partitions
from agcarry._dask.detect import any_history
from agcarry._errors import DataError, caution, counted, naming
from agcarry._fits.description import Death, Description
from agcarry._fits.missing import drop_missing
from agcarry._fits.options import refuse_threads, thread_count
from agcarry._history.checks import Flaw, follow_up_flaws, gap_flaws
from agcarry._history.history import History
from agcarry._history.steps import recording_step
from agcarry._history.timeline import Timeline
from agcarry._output.numbers import amount
from agcarry._stored import Record

OTHER_TYPES = (
    "Events of the other types open windows but tell this model nothing about who is frail. If "
    "people prone to them are also prone to the outcome, that passes for carryover."
)


@dataclass(frozen=True)
class Extent:
    """How long the subjects were followed, and when."""

    n_subjects: int
    mean: float
    longest: float
    first_time: float
    dates: tuple[float, float] | None  # in days since 1970, where the true dates are known
    usual_origin: float  # the mean date of the subjects' time 0


def _extent(timeline: Timeline) -> tuple[float, ...]:
    entry, exit, days = timeline.subjects.entry, timeline.subjects.exit, timeline.entry_days()
    days = np.full(1, np.nan) if days is None else days
    dates = (entry + days).min(), (exit + days).max(), days.sum()
    return len(entry), (exit - entry).sum(), (exit - entry).max(), entry.min(), *dates


def _counting(timeline: Timeline) -> tuple[bool, bool]:
    episodes = timeline.episodes
    return timeline.several_at_once, bool((episodes.returned > episodes.onset).any())


def _has_others(timeline: Timeline, outcome: Sequence[str]) -> bool:
    return bool(other_counts(timeline, outcome).any())


def _keeping(timeline: Timeline, names: Sequence[Any]) -> Timeline:
    kept = [name for name in timeline.covariates if name in names]
    return replace(timeline, covariates=timeline.covariates[kept])


@dataclass(frozen=True)
class Cohort(Record):
    """The timelines of whole subjects, in this process or on a cluster."""

    timelines: Partitions
    threads: int = 1
    step: float | None = None  # in which times were recorded, where one partition cannot tell it
    unit: str | None = None
    types: tuple[str, ...] = ()  # of the events

    @classmethod
    def of(cls, timeline: Timeline, threads: int = 1) -> Self:
        return cls(InProcess([timeline]), threads, None, timeline.unit, timeline.types)

    @property
    def whole(self) -> Timeline | None:
        """The one timeline of a History in memory."""
        parts = self.timelines
        return parts.items[0] if isinstance(parts, InProcess) and parts.is_whole else None

    @cached_property
    def covariates(self) -> list[Any]:
        return next(self.timelines.gather(lambda timeline: list(timeline.covariates)))

    @cached_property
    def recording_step(self) -> float:
        return min(self.timelines.gather(recording_step)) if self.step is None else self.step

    @cached_property
    def extent(self) -> Extent:
        each = np.transpose(list(self.timelines.gather(_extent)))
        size, total, longest, first, opens, closes, origins = each
        dates = None if np.isnan(opens).any() else (opens.min(), closes.max())
        n = int(size.sum())
        usual = float(np.round(origins.sum() / n))
        return Extent(n, total.sum() / n, longest.max(), first.min(), dates, usual)

    @cached_property
    def follow_up_flaws(self) -> list[Flaw]:
        return follow_up_flaws(self.timelines.gather)

    def window_flaws(self, model: Description) -> list[Flaw]:
        """Return what keeps a model's window from meaning what it should."""
        if model.windows is None:
            return []
        if (window := model.windows.edges[-1]) < (longest := self.extent.longest):
            return gap_flaws(self.timelines.gather, model.windows.edges, model.outcome)
        cause = (
            f"the window of {amount(window)} outlasts everyone's follow-up, which is at most "
            f"{amount(longest)}, so it never closes"
        )
        remedy = naming("Give a shorter {delta}, in the unit of the times.")
        return [Flaw("window too long", cause, remedy)]

    @cached_property
    def counts_by_step(self) -> bool:
        """Whether events were counted up for each step of time, and cost no time at risk."""
        several, lasting = np.transpose(list(self.timelines.gather(_counting)))
        return bool(several.any() and not lasting.any())

    def has_others(self, outcome: Sequence[str] | None) -> bool:
        """Say whether an outcome leaves out any event."""
        return bool(outcome and self.types) and any(self.timelines.gather(_has_others, outcome))

    def keeping(self, names: Sequence[Any]) -> Self:
        """Leave out the other covariates."""
        return replace(self, timelines=self.timelines.map(_keeping, names))


@dataclass(frozen=True)
class RowTable:
    """A user's own (start, stop] rows, as partitions of Intervals."""

    parts: Partitions
    threads: int
    names: RowColumns
    counts: bool | None  # as in table_intervals

    def fingerprint(self, variables: tuple[str, ...]) -> RowFingerprint | None:
        whole = isinstance(self.parts, InProcess) and self.parts.is_whole
        return next(self.parts.gather(RowFingerprint.of, variables)) if whole else None


def prepared(
    model: Description, history: Any, on_missing: str = "raise", n_jobs: int | None = None
) -> tuple[Description, Cohort, pd.DataFrame]:
    """Check a description against a History, or a table of intervals.

    Return it as it applies there, the cohort, and the subjects who were dropped for missing values.
    """
    history, dropped = _complete(model, history, on_missing)
    history = any_history(history)
    timeline, cohort = history._timeline, Cohort.of(history._timeline, thread_count(n_jobs))
    if not isinstance(history, History):
        refuse_threads(n_jobs)
        cohort = replace(cohort, timelines=history._timelines(), step=history._recording_step())
    named = model.sampling.weights_col, model.sampling.cluster_col
    model = replace(model, sampling=Sampling.of_timeline(timeline, *named, model.frailty))
    if model.outcome and timeline.type_words:
        model = replace(model, outcome=timeline.types_named(model.outcome))
    if windows := model.windows:
        model = model.with_windows(windows.of_types(timeline.types))
    own = [name for term in (model.carryover, *model.terms) if term for name in term.names]
    if clash := [n for n in own if n in timeline.covariates and mentions(model.formula, [n])]:
        raise DataError(
            f"The covariates {clash} have the names of terms that the model makes itself. "
            "Rename or drop them."
        )
    check_segment_ends(
        cohort.timelines, formula_columns(model.formula, timeline.covariates.columns)
    )
    model = with_causes(model, cohort)
    if model.cases_only:
        _warn_of_others(cohort, model.outcome)
    if model.death:
        if cohort.whole is None:
            raise ValueError(naming("{joint=True} needs a History in memory, not a Dask table."))
        model = replace(model, death=_with_own_terms(model.death, windows, timeline))
        if cohort.has_others(model.outcome):
            caution(
                f"{OTHER_TYPES} The model of death cannot allow for that. "
                + naming("Compare with a fit without death, or without {outcome}.")
            )
    return model, cohort, dropped


def with_causes(model: Description, cohort: Cohort) -> Description:
    """Let the types that an outcome leaves out tell of the frailty, wherever that can be done."""
    wanted = bool(model.frailty.size) and cohort.has_others(model.outcome)
    if wanted and model.cases_only:
        raise ValueError(
            naming("{cases_only=True} cannot be used with a frailty and an {outcome} that leaves ")
            + "out types, since the other events of everyone else were not recorded. "
            + naming("Leave {outcome} out, or use {frailty='fixed'}.")
        )
    return replace(model, causes=wanted and not model.death)


def _count_others(timeline: Timeline, outcome: Any) -> int:
    cases = timeline.segments.subject[outcome_events(timeline, outcome)]
    return len(timeline.subjects.ids) - len(np.unique(cases))


def _warn_of_others(cohort: Cohort, outcome: Any) -> None:
    if others := sum(cohort.timelines.gather(_count_others, outcome)):
        caution(
            naming("{cases_only=True} leaves out ") + f"{counted(others, 'subject')} with no event "
            "in their time at risk. If everyone who was followed is in the data, leave it out."
        )


def _complete(model: Description, history: Any, on_missing: str) -> tuple[Any, pd.DataFrame]:
    sampling = model.sampling
    others = [*model.strata, sampling.weights_col, sampling.cluster_col]
    others += [name for term in model.terms for name in term.reads]
    always = []
    if model.death and isinstance(history, History):  # death's rows cover the time out of risk too
        always = formula_columns(model.death.formula, history._timeline.covariates.columns)
        always += [*model.death.strata, *sampling.columns]
    return drop_missing(history, on_missing, model.formula, others, always=always)


def _with_own_terms(death: Death, windows: Windows | None, timeline: Timeline) -> Death:
    """Let the hazard differ inside the windows, and out of risk if anybody dies there.

    It may do so in a model without carryover too. Those deaths would otherwise be put down to the
    frailty.
    """
    windows = windows and Windows(windows.edges, windows.window_from)
    made = (*(windows.names if windows else ()), OUT_OF_RISK)
    if clash := [name for name in made if name in timeline.covariates]:
        raise DataError(
            f"The covariates {clash} have the names of terms that the joint model makes itself. "
            "Rename or drop them."
        )
    timeline = until_death(timeline)
    fatal = fatal_segments(timeline)
    if windows and death.merges_bands:  # the ratio of a band without deaths would be 0
        since = (timeline.segments.stop - next(window_openings(timeline, windows)))[fatal]
        band = np.searchsorted(np.append(0, windows.edges) + timeline.tolerance, since)
        edges = tuple(edge for k, edge in enumerate(windows.edges, 1) if (band == k).any())
        windows = replace(windows, edges=edges) if edges else None
    at_risk = timeline.segments.at_risk[fatal]
    if not at_risk.any():
        caution(
            "Every death comes while its subject is out of risk, as when only deaths in "
            "hospital are recorded, so these data say nothing of death at other times. Add "
            "the other deaths, if there are any."
        )
        windows = None if windows and windows.window_from == "return" else windows
    own = [*(windows.names if windows else ()), *([] if at_risk.all() else [OUT_OF_RISK])]
    return replace(death, formula=with_terms(own, death.formula), windows=windows)
