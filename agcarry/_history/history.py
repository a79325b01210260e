"""The public face of a cohort's event histories."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from agcarry._choices import ON_INVALID, SAME_TIME
from agcarry._errors import check_choice
from agcarry._files.progress import shows_progress
from agcarry._history.audit import (
    Ledger,
    audit_table,
    flow_sections,
    flow_table,
    flow_text,
)
from agcarry._history.covariates import add_covariates
from agcarry._history.describe import describe
from agcarry._history.episode_tables import read_episode_tables
from agcarry._history.event_rows import read_event_rows
from agcarry._history.gaps import read_gaps
from agcarry._history.intervals import read_intervals
from agcarry._history.labels import match_ids
from agcarry._history.layouts import EpisodeColumns
from agcarry._history.plan import make_plan
from agcarry._history.status import Status
from agcarry._history.subjects import chosen_subjects, subject_table
from agcarry._history.subset import select_subjects, subject_groups
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units, with_unit
from agcarry._output.html import as_html
from agcarry._stored import Stored
from agcarry._tables.columns import as_frame
from agcarry._tables.durations import duration
from agcarry._tables.filters import filters_of
from agcarry._typing import Bools


class History(Stored):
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

    _timeline: Timeline
    _ledgers: tuple[Ledger, ...]

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError(
            "Build a History with History.from_intervals, History.from_episodes, "
            "History.from_events, History.from_gaps or read_ehr."
        )

    @classmethod
    def _from_timeline(cls, timeline: Timeline, ledgers: Sequence[Ledger] = ()) -> Self:
        history = cls.__new__(cls)
        history._timeline, history._ledgers = timeline, tuple(ledgers)
        return history

    @classmethod
    @shows_progress("Building histories")
    def from_intervals(
        cls,
        df: Any,
        *,
        id_col: str = "id",
        start_col: str = "start",
        stop_col: str = "stop",
        event_col: str = "event",
        type_col: str | None = None,
        death_col: str | None = None,
        origin_col: str | None = None,
        event_values: Any = None,
        death_values: Any = None,
        same_time: str = "merge",
        on_invalid: str = "raise",
        dayfirst: bool | None = None,
    ) -> Self:
        """Build a History from (start, stop] rows.

        Time between a subject's rows is out of risk, and so is a row whose ``at_risk`` column,
        if there is one, is 0. After an event the subject returns at the start of their next row
        at risk. Other columns become covariates, and may change from row to row. Rows written by
        :class:`CountingProcessTransformer` can be read back as they are.

        Parameters
        ----------
        df : DataFrame
            One row per interval, in any order.
        id_col, start_col, stop_col : str
            The subject and the interval. Numbers are used as given; dates become days since
            the subject's first start.
        event_col : str
            Whether the interval ends in an event: 1/0, true/false or yes/no.
        type_col : str, optional
            The type of that event.
        death_col : str, optional
            Whether the subject died at the end of their follow-up, flagged on their last row
            or on all of their rows. An empty cell means alive.
        origin_col : str, optional
            The date or number that becomes each subject's time 0.
        event_values, death_values : value or list, optional
            The codes that mean an event, and death, where the columns are no plain flags. Without
            ``death_col``, the codes for death are looked for in ``event_col``.
        same_time : {"merge", "count"}
            With ``"count"``, ``event_col`` may hold a number of events, and a row of no length
            adds its events to the row that ends at that time. Otherwise both are refused.
        on_invalid : {"raise", "drop"}
            Refuse invalid rows, or leave them out with a warning and list them in the audit.
        dayfirst : bool, optional
            Whether 01/02/2010 is in February. Needed only where the dates do not settle it.

        Returns
        -------
        History
            Its ``audit`` says what became of each row.

        Raises
        ------
        DataError
            If rows overlap, have no length, or lack an id, a time or an event flag.

        Examples
        --------
        >>> import pandas as pd
        >>> rows = pd.DataFrame({"id": 1, "start": [0, 14], "stop": [10, 30], "event": [1, 0]})
        >>> History.from_intervals(rows).time_at_risk
        26.0
        """
        check_choice("on_invalid", on_invalid, ON_INVALID)
        check_choice("same_time", same_time, SAME_TIME)
        timeline, ledger = read_intervals(
            as_frame(df, what="The intervals"),
            Status(event_col, death_col, event_values, death_values),
            id_col=id_col,
            start_col=start_col,
            stop_col=stop_col,
            type_col=type_col,
            origin_col=origin_col,
            same_time=same_time,
            on_invalid=on_invalid,
            dayfirst=dayfirst,
        )
        return cls._from_timeline(timeline, [ledger])

    @classmethod
    @shows_progress("Building histories")
    @in_units
    def from_episodes(
        cls,
        episodes: Any,
        subjects: Any,
        *,
        id_col: str = "id",
        onset_col: str | Sequence[str] = "onset",
        resolved_col: str | Sequence[str] | None = None,
        type_col: str | Sequence[str] | None = None,
        entry_col: str | None = "entry",
        exit_col: str | None = "exit",
        death_col: str | None = None,
        origin_col: str | None = None,
        death_values: Any = None,
        where: Any = None,
        start: Any = None,
        end: Any = None,
        horizon: float | None = None,
        recovery: float = 0,
        refractory: float = 0,
        same_time: str = "merge",
        on_invalid: str = "raise",
        dayfirst: bool | None = None,
    ) -> Self:
        """Build a History from records of episodes, such as admissions, and a table of subjects.

        After an onset the subject is out of risk until
        ``max(onset + refractory, resolution + recovery)``. A record that begins by then joins the
        running episode. An episode that begins at or before entry is not counted, but keeps the
        subject out of risk and opens a window.

        Parameters
        ----------
        episodes : DataFrame
            One row per record, in any order. Its other columns are not carried over; pass them
            to :meth:`with_covariates` to use them.
        subjects : DataFrame, a list or dict of them, or None
            One row per subject, or one per observation period. Include the subjects who had no
            episode. Its other columns become covariates. Several tables are stacked, and may list
            the same people. With None, each row of ``episodes`` describes its subject too.
        id_col : str
            The subject, in both tables.
        onset_col : str or list of str
            When the episode began. With several columns, each filled cell is an episode.
        resolved_col : str or list of str, optional
            When it ended; by default at its onset. A record with no end lasts until exit. Name
            one column for each onset column.
        type_col : str or list of str, optional
            The type of event. An episode has the types of all records that begin with it.
        entry_col : str or None
            When observation began. None means at time 0.
        exit_col : str
            When observation ended. It may be empty for those with a time of death, and for
            anyone if ``end`` is given.
        death_col : str, optional
            The time of death, empty for the living; or a flag for death at exit. Death ends
            follow-up. Where other times have a time of day, a bare date means its end.
        origin_col : str, optional
            The date or number that becomes each subject's time 0, such as birth. By default
            numbers are used as given, and dates become days since entry.
        death_values : value or list, optional
            The codes in ``death_col`` that mean death at exit.
        where : str, dict or list, optional
            The records to keep, as ``"dx=I50*,J44.1"``, ``"ward!=ICU"`` or ``{"dx": ["I50*"]}``.
            A ``*`` ends a prefix, and letter case is ignored. A record must pass all of a list.
        start, end : str or date, optional
            A calendar window, both days included. It bounds entry and exit; without those
            columns, it is everyone's follow-up.
        horizon : float, optional
            Follow each subject for this long from the end of their first episode, in place of
            entry and exit columns.
        recovery, refractory : float
            Time out of risk after the resolution, and after the onset. Days, with dates.
        same_time : {"merge", "count"}
            Whether records of one subject with one onset are one event, or that many.
        on_invalid : {"raise", "drop"}
            Refuse invalid records, or leave them out with a warning and list them in the audit.
        dayfirst : bool, optional
            Whether 01/02/2010 is in February. Needed only where the dates do not settle it.

        Returns
        -------
        History
            Its ``audit`` says what became of each record of both tables.

        Raises
        ------
        DataError
            If a record ends before it begins, begins after death or has an unknown id, or if a
            subject's observation periods overlap.

        Examples
        --------
        >>> import pandas as pd
        >>> stays = pd.DataFrame({"id": [1], "onset": [10], "resolved": [14]})
        >>> people = pd.DataFrame({"id": [1, 2], "entry": 0, "exit": 30})
        >>> History.from_episodes(stays, people, resolved_col="resolved", recovery=2).time_at_risk
        54.0
        """
        check_choice("on_invalid", on_invalid, ON_INVALID)
        check_choice("same_time", same_time, SAME_TIME)
        frame = as_frame(episodes, what="The episodes")
        timeline, ledgers = read_episode_tables(
            frame,
            frame if subjects is episodes else subjects,
            EpisodeColumns(
                id_col,
                onset_col,
                resolved_col,
                type_col,
                entry_col,
                exit_col,
                death_col,
                origin_col,
            ),
            filters_of(where),
            make_plan(start, end, horizon, recovery, dayfirst, refractory),
            death_values=death_values,
            same_time=same_time,
            on_invalid=on_invalid,
            dayfirst=dayfirst,
        )
        return cls._from_timeline(timeline, ledgers)

    @classmethod
    @shows_progress("Building histories")
    @in_units
    def from_events(
        cls,
        df: Any,
        *,
        id_col: str = "id",
        time_col: str = "time",
        event_col: str = "event",
        type_col: str | None = None,
        death_col: str | None = None,
        entry_col: str | None = None,
        origin_col: str | None = None,
        event_values: Any = None,
        death_values: Any = None,
        same_time: str = "merge",
        refractory: float = 0,
        on_invalid: str = "raise",
        dayfirst: bool | None = None,
    ) -> Self:
        """Build a History from one row for each event and one for the end of follow-up.

        This is the layout of Stata's ``stset``, and of R's reReg and reda. A subject is followed
        from entry to their last row. Other columns become covariates, and a row's values hold
        from the row before up to its own time.

        Parameters
        ----------
        df : DataFrame
            The rows, in any order.
        id_col, time_col : str
            The subject, and the time since time 0 or the date.
        event_col : str
            Whether the row is an event: 1/0, true/false or yes/no.
        type_col : str, optional
            The type of that event.
        death_col : str, optional
            Whether the subject died at the end of their follow-up, flagged on their last row
            or on all of their rows. An empty cell means alive.
        entry_col : str, optional
            When each subject's observation began; by default at time 0. An event at or before
            entry is not counted, but opens a window. Dates need this or ``origin_col``.
        origin_col : str, optional
            The date or number that becomes each subject's time 0.
        event_values, death_values : value or list, optional
            The codes that mean an event, and death, where the columns are no plain flags. Without
            ``death_col``, the codes for death are looked for in ``event_col``.
        same_time : {"merge", "count"}
            Whether a subject's events at one time are one event, or that many. With ``"count"``,
            ``event_col`` may also hold a number of events.
        refractory : float
            Time out of risk after each event. An event within it is not counted.
        on_invalid : {"raise", "drop"}
            Refuse invalid rows, or leave them out with a warning and list them in the audit.
        dayfirst : bool, optional
            Whether 01/02/2010 is in February. Needed only where the dates do not settle it.

        Returns
        -------
        History
            Its ``audit`` says what became of each row.

        Raises
        ------
        DataError
            If a row lacks an id, a time or a status, or follows a death.

        Examples
        --------
        >>> import pandas as pd
        >>> rows = pd.DataFrame({"id": [1, 1, 1, 2], "time": [5, 9, 20, 30], "event": [1, 1, 2, 0]})
        >>> history = History.from_events(rows, event_values=1, death_values=2)
        >>> history.n_events, history.time_at_risk
        (2, 50.0)
        """
        check_choice("on_invalid", on_invalid, ON_INVALID)
        check_choice("same_time", same_time, SAME_TIME)
        timeline, ledger = read_event_rows(
            as_frame(df, what="The events"),
            Status(event_col, death_col, event_values, death_values),
            id_col=id_col,
            time_col=time_col,
            type_col=type_col,
            entry_col=entry_col,
            origin_col=origin_col,
            refractory=duration("refractory", refractory),
            same_time=same_time,
            on_invalid=on_invalid,
            dayfirst=dayfirst,
        )
        return cls._from_timeline(timeline, [ledger])

    @classmethod
    @shows_progress("Building histories")
    def from_gaps(
        cls,
        df: Any,
        *,
        id_col: str = "id",
        gap_col: str = "gap",
        event_col: str = "event",
        order_col: str | None = None,
        type_col: str | None = None,
        death_col: str | None = None,
        event_values: Any = None,
        death_values: Any = None,
        same_time: str = "merge",
        on_invalid: str = "raise",
        dayfirst: bool | None = None,
    ) -> Self:
        """Build a History from the times between events, such as the lifetimes of devices.

        Each subject's gaps are laid end to end from time 0. Other columns become covariates
        of that gap. A gap of length 0 is listed in the audit and not counted.

        Parameters
        ----------
        df : DataFrame
            One row per gap.
        id_col, gap_col : str
            The subject, and the length of the gap.
        event_col : str
            Whether the gap ended in an event. Only a subject's last gap can be censored.
        order_col : str, optional
            The number of the gap (from 1, or from 0), or the date on which it began. By
            default the rows are in order within each subject.
        type_col : str, optional
            The cause of the event.
        death_col : str, optional
            Whether the subject died at the end of their last gap. An empty cell means alive.
        event_values, death_values : value or list, optional
            The codes that mean an event, and death, where the columns are no plain flags. Without
            ``death_col``, the codes for death are looked for in ``event_col``.
        same_time : {"merge", "count"}
            With ``"count"``, an event after a gap of length 0 counts at the time of the event
            before it, and ``event_col`` may hold a number of events.
        on_invalid : {"raise", "drop"}
            Refuse invalid rows, or end each subject's history before their first invalid row,
            with a warning, and list the rest in the audit.
        dayfirst : bool, optional
            Whether 01/02/2010 in ``order_col`` is in February.

        Returns
        -------
        History
            Its ``audit`` says what became of each row.

        Raises
        ------
        DataError
            If a gap is negative or follows a censored one, or if order numbers repeat or skip.

        Examples
        --------
        >>> import pandas as pd
        >>> shunts = pd.DataFrame({"id": [1, 1, 2], "gap": [40, 300, 365], "event": [1, 0, 0]})
        >>> History.from_gaps(shunts).time_at_risk
        705.0
        """
        check_choice("on_invalid", on_invalid, ON_INVALID)
        check_choice("same_time", same_time, SAME_TIME)
        timeline, ledger = read_gaps(
            as_frame(df, what="The gaps"),
            Status(event_col, death_col, event_values, death_values),
            id_col=id_col,
            gap_col=gap_col,
            order_col=order_col,
            type_col=type_col,
            same_time=same_time,
            on_invalid=on_invalid,
            dayfirst=dayfirst,
        )
        return cls._from_timeline(timeline, [ledger])

    @shows_progress("Adding covariates")
    def with_covariates(
        self,
        measurements: Any,
        *,
        time_col: str = "time",
        id_col: str | None = None,
        initial: Mapping[str, Any] | None = None,
        on_invalid: str = "raise",
        dayfirst: bool | None = None,
    ) -> Self:
        """Return a History with covariates that change over time.

        A value measured at time t applies after t, until the next one. An empty cell leaves the
        value as it was. Before its first measurement a covariate keeps the value that the History
        already had under that name, or takes the one in ``initial``, or is missing.

        Parameters
        ----------
        measurements : DataFrame
            One row per subject and time, and one column per covariate.
        time_col : str
            When the values were measured, as the History's own times were given. If those were
            dates, numbers here are days on the History's clock.
        id_col : str, optional
            The subject. By default the column that the History was built with, or ``"id"``.
        initial : dict, optional
            The value of each new covariate before its first measurement.
        on_invalid : {"raise", "drop"}
            Refuse rows that lack an id or a time or contradict each other, or leave them out.
        dayfirst : bool, optional
            Whether 01/02/2010 is in February. Needed only where the dates do not settle it.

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
        check_choice("on_invalid", on_invalid, ON_INVALID)
        frame = as_frame(measurements, what="The measurements")
        if id_col is None:
            id_col = self._timeline.id_name
            id_col = "id" if id_col not in frame.columns and "id" in frame.columns else id_col
        timeline, ledger = add_covariates(
            self._timeline,
            frame,
            id_col=id_col,
            time_col=time_col,
            initial=initial or {},
            on_invalid=on_invalid,
            dayfirst=dayfirst,
        )
        if earlier := sum(other.table.startswith(ledger.table) for other in self._ledgers):
            ledger = ledger.renamed(f"{ledger.table} {earlier + 1}")
        return self._derived(timeline, [*self._ledgers, ledger])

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
