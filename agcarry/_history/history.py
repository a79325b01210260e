"""The public face of a cohort's event histories."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from agcarry._files.progress import shows_progress
from agcarry._history.audit import (
    Ledger,
    audit_table,
    flow_sections,
    flow_table,
    flow_text,
)
from agcarry._history.builders import Builders
from agcarry._history.covariates import add_covariates
from agcarry._history.describe import describe
from agcarry._history.labels import match_ids
from agcarry._history.reading import Reading
from agcarry._history.set_aside import without_totals
from agcarry._history.subjects import chosen_subjects, subject_table
from agcarry._history.subset import select_subjects, subject_groups
from agcarry._history.timeline import Timeline
from agcarry._history.units import with_unit
from agcarry._output.html import as_html
from agcarry._stored import Stored
from agcarry._tables.columns import as_frame
from agcarry._typing import Bools


class History(Builders, Stored):
    """Who was followed, when they were at risk, and when their events happened.

    Build one with :meth:`from_intervals`, :meth:`from_episodes`, :meth:`from_events` or
    :meth:`from_gaps`. A History does not change once built, and every analysis starts from one.

    Examples
    --------
    >>> import pandas as pd
    >>> stays = pd.DataFrame({"id": [1, 1], "onset": [10, 12], "resolved": [14, 13]})
    >>> people = pd.DataFrame({"id": [1, 2], "entry": 0, "exit": 30, "age": [61, 47]})
    >>> History.from_episodes(stays, people, resolved_col="resolved")
    History: 2 subjects, 1 event, time at risk 56
    covariates: age
    episodes: 2 records read
      1 event
      1 merged: begins during an earlier episode
    subjects: 2 records read
      2 kept
    """

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError(
            "Build a History with History.from_intervals, History.from_episodes, "
            "History.from_events, History.from_gaps or read_ehr."
        )

    @shows_progress("Adding covariates")
    def with_covariates(
        self,
        measurements: Any,
        *,
        time_col: str | None = "time",
        id_col: str | None = None,
        initial: Mapping[str, Any] | None = None,
        on_invalid: str = "raise",
        dayfirst: bool | None = None,
        partial_dates: str | None = None,
    ) -> Self:
        """Return a History with covariates that change over time.

        A value measured at time t applies after t, until the next one. An empty cell leaves the
        value as it was. Before its first measurement a covariate keeps the value that the History
        already had under that name, or takes the one in ``initial``, or is missing.

        Parameters
        ----------
        measurements : DataFrame
            One row per subject and time, and one column per covariate.
        time_col : str or None
            When the values were measured, as the History's own times were given. If those were
            dates, numbers here are days on the History's clock. With None, or a table that has
            one row for each subject and no column of times, the values hold from entry.
        id_col : str, optional
            The subject. By default the column that the History was built with, or ``"id"``.
        initial : dict, optional
            The value of each new covariate before its first measurement.
        on_invalid : {"raise", "drop"}
            Refuse rows that lack an id or a time or contradict each other, or leave them out.
        dayfirst : bool, optional
            Whether 01/02/2010 is in February. Needed only where the dates do not settle it.
        partial_dates : {"first", "middle", "last"}, optional
            The day to take for a date such as 2021-06. By default those are refused.

        Returns
        -------
        History
            A new one, whose ``audit`` also lists the measurements.

        Examples
        --------
        >>> import pandas as pd
        >>> import agcarry as ac
        >>> rows = pd.DataFrame({"id": [1], "start": 0, "stop": 30, "event": 1})
        >>> doses = pd.DataFrame({"id": [1], "time": 10, "dose": 5})
        >>> history = History.from_intervals(rows).with_covariates(doses, initial={"dose": 0})
        >>> ac.CountingProcessTransformer().fit_transform(history)[["start", "stop", "dose"]]
           start  stop  dose
        0    0.0  10.0     0
        1   10.0  30.0     5
        """
        reading = Reading(on_invalid, dayfirst, partial_dates)
        frame = as_frame(measurements, what="The measurements")
        if id_col is None:
            id_col = self._timeline.id_name
            id_col = "id" if id_col not in frame.columns and "id" in frame.columns else id_col
        frame, aside = without_totals(frame, id_col, "measurements")
        timeline, ledger = add_covariates(
            self._timeline,
            frame,
            id_col=id_col,
            time_col=time_col,
            initial=initial or {},
            reading=reading,
        )
        ledgers = [ledger, *aside]
        if earlier := {one.table for one in self._ledgers if one.table.startswith(ledger.table)}:
            ledgers = [one.renamed(f"{ledger.table} {len(earlier) + 1}") for one in ledgers]
        return self._derived(timeline, [*self._ledgers, *ledgers])

    def with_unit(self, unit: str) -> Self:
        """Return a History whose unit of time has a name, for summaries, tables and axes.

        Parameters
        ----------
        unit : str
            A plural such as ``"months"``. Nothing is converted. Dates are always in days.

        Returns
        -------
        History
            A new one.

        Examples
        --------
        >>> import pandas as pd
        >>> rows = pd.DataFrame({"id": [1], "start": 0, "stop": 30, "event": 1})
        >>> History.from_intervals(rows).with_unit("months")  # doctest: +ELLIPSIS
        History: 1 subject, 1 event, 30 months at risk...
        """
        return self._derived(with_unit(self._timeline, unit), self._ledgers)

    def subset(self, where: Any = None, *, ids: Any = None) -> Self:
        """Return the History of some of the subjects.

        Parameters
        ----------
        where : str, dict or booleans, optional
            A condition on the columns of :attr:`subjects`, as ``"age >= 65 and sex == 'female'"``;
            the values to keep, as ``{"stage": ["C", "D"]}``; or a flag for each subject. A
            condition on events or death picks subjects by their outcome, which biases any model.
        ids : list, optional
            Keep only these subjects.

        Returns
        -------
        History
            A new one, whose ``audit`` lists the records of the others as excluded.

        Examples
        --------
        >>> import agcarry as ac
        >>> ac.datasets.load_synthetic_trial().subset("id <= 100").n_subjects
        100
        """
        keep = chosen_subjects(self._timeline, where, ids)
        return self._excluding(~keep, "the subject is not in the subset")

    def _derived(self, timeline: Timeline, ledgers: Sequence[Ledger]) -> Self:
        """Return a History of all of its subjects, or some."""
        return self._from_timeline(timeline, ledgers)

    @property
    def subjects(self) -> pd.DataFrame:
        """A line for each subject, by id.

        It has their ``entry`` and ``exit``, whether they ``died``, their ``events`` and
        ``time_at_risk``, and their covariates at entry. With dates, ``origin`` is that of time 0.
        """
        return subject_table(self._timeline)

    @property
    def n_subjects(self) -> int:
        """The number of subjects with follow-up, whether or not they are ever at risk."""
        return len(self._timeline.subjects.ids)

    @property
    def n_events(self) -> int:
        """The number of counted events."""
        return int(self._timeline.event_counts().sum())

    @property
    def n_deaths(self) -> int:
        """The number of subjects whose follow-up ended in death."""
        return int(self._timeline.subjects.died.sum())

    @cached_property
    def time_at_risk(self) -> float:
        """The time at risk, summed over subjects."""
        segments = self._timeline.segments
        return float(np.sum(segments.stop - segments.start, where=segments.at_risk))

    @property
    def audit(self) -> pd.DataFrame:
        """What became of each input record, and why.

        The columns are ``table``, ``row`` (the record's label in that table's index), ``id``,
        ``status``, ``reason`` and ``note``. The status is one of ``event``, ``kept``,
        ``uncounted``, ``merged``, ``duplicate``, ``unused``, ``excluded`` and ``invalid``.
        """
        return audit_table(self._ledgers)

    @property
    def flow(self) -> pd.DataFrame:
        """The audit in brief: the number of ``records`` by ``table``, ``status`` and ``reason``."""
        return flow_table(self._ledgers)

    def __repr__(self) -> str:
        return f"{describe(self._timeline, self.time_at_risk)}\n{self._flow_text()}".rstrip()

    def _repr_html_(self) -> str:
        about = describe(self._timeline, self.time_at_risk).split("\n")
        return as_html([about, *flow_sections(self._ledgers)])

    def _flow_text(self) -> str:
        return flow_text(self._ledgers)

    def _excluding(self, drop: Bools, reason: str) -> Self:
        """Leave out the flagged subjects, and mark their records in the audit."""
        ids = self._timeline.subjects.ids[drop]
        theirs = [match_ids(ledger.ids, ids) >= 0 for ledger in self._ledgers]
        ledgers = [one.without(of, reason) for one, of in zip(self._ledgers, theirs, strict=True)]
        if len(ids) and not any(of.any() for of in theirs):
            ledgers.append(Ledger("subjects", pd.Series(ids), "excluded", reason))
        return self._derived(select_subjects(self._timeline, ~drop), ledgers)

    def _split(self, by: str) -> dict[Any, Self]:
        """Split by a covariate that is constant within subjects, in the order of its values."""
        group, levels = subject_groups(self._timeline, by)
        owners = [
            np.append(group, -1)[match_ids(ledger.ids, self._timeline.subjects.ids)]
            for ledger in self._ledgers
        ]
        return {
            level: self._from_timeline(
                select_subjects(self._timeline, group == code),
                [one.select(of == code) for one, of in zip(self._ledgers, owners, strict=True)],
            )
            for code, level in enumerate(levels.tolist())
        }


def as_history(data: Any) -> History:
    """Take a History as it is, and a table as intervals with the standard column names."""
    if isinstance(data, History):
        return data
    frame = as_frame(data, what="history")
    return History.from_intervals(frame, type_col="event_type" if "event_type" in frame else None)
