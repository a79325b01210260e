"""The four ways to build a History, one for each layout of a table."""

from collections.abc import Sequence
from typing import Any, Self

from agcarry._files.progress import shows_progress
from agcarry._history.audit import Ledger
from agcarry._history.episode_tables import read_episode_tables
from agcarry._history.event_rows import read_event_rows
from agcarry._history.gaps import read_gaps
from agcarry._history.intervals import read_intervals
from agcarry._history.layouts import EpisodeColumns
from agcarry._history.pairing import Codes
from agcarry._history.plan import make_plan
from agcarry._history.reading import Reading
from agcarry._history.rows import read_rows
from agcarry._history.status import Status
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units
from agcarry._tables.columns import as_frame
from agcarry._tables.filters import filters_of


class Builders:
    """The class methods of ``History``."""

    _timeline: Timeline
    _ledgers: tuple[Ledger, ...]

    @classmethod
    def _from_timeline(cls, timeline: Timeline, ledgers: Sequence[Ledger] = ()) -> Self:
        history = cls.__new__(cls)
        history._timeline, history._ledgers = timeline, tuple(ledgers)
        return history

    @classmethod
    @shows_progress("Building histories")
    @in_units
    def from_intervals(
        cls,
        df: Any,
        *,
        id_col: str = "id",
        start_col: str = "start",
        stop_col: str = "stop",
        event_col: str | Sequence[str] | None = "event",
        type_col: str | None = None,
        death_col: str | None = None,
        origin_col: str | None = None,
        event_values: Any = None,
        death_values: Any = None,
        same_time: str = "merge",
        on_invalid: str = "raise",
        dayfirst: bool | None = None,
        entry_col: str | None = None,
        exit_col: str | None = None,
        where: Any = None,
        out_of_risk: Any = None,
        start: Any = None,
        end: Any = None,
        horizon: float | None = None,
        recovery: float = 0,
        refractory: float = 0,
        partial_dates: str | None = None,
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
        event_col : str, list of str or None
            Whether the interval ends in an event: 1/0, true/false or yes/no.
            With several columns, each flags the type of event that it is named for.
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
        entry_col, exit_col : str, optional
            Each subject's first and last time, if the rows may reach beyond them.
        where : str, dict or list, optional
            A filter, written as for :meth:`from_episodes`. If it treats all the rows with no event
            alike, it chooses the events and all time is kept. Otherwise it chooses the rows.
        out_of_risk : str, dict or list, optional
            A filter for the rows whose time is out of risk, such as ``"state=hospital"``. Such a
            stay at entry opens a window. With ``event_col=None``, each stay is an event.
        start, end, horizon, recovery, refractory, partial_dates : optional
            As for :meth:`from_episodes`. They can only shorten the time that the rows give.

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
        >>> from agcarry import History
        >>> rows = pd.DataFrame({"id": 1, "start": [0, 14], "stop": [10, 30], "event": [1, 0]})
        >>> History.from_intervals(rows).time_at_risk
        26.0
        """
        timeline, ledgers = read_rows(
            "intervals",
            read_intervals,
            as_frame(df, what="The intervals"),
            {
                "id_col": id_col,
                "start_col": start_col,
                "stop_col": stop_col,
                "type_col": type_col,
                "origin_col": origin_col,
                "entry_col": entry_col,
                "exit_col": exit_col,
            },
            Status(
                event_col,
                death_col,
                event_values,
                death_values,
                filters_of(out_of_risk, "out_of_risk"),
            ),
            Reading(on_invalid, dayfirst, partial_dates, same_time),
            make_plan(start, end, horizon, recovery, dayfirst, refractory),
            filters_of(where),
        )
        return cls._from_timeline(timeline, ledgers)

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
        length_col: str | Sequence[str] | None = None,
        event_col: str | None = None,
        event_values: Any = None,
        resolved_values: Any = None,
        entry_values: Any = None,
        exit_values: Any = None,
        out_of_risk: Any = None,
        partial_dates: str | None = None,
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
        start, end : str, date or number, optional
            A calendar window, both days included; or two times, if times are numbers. Follow-up
            is what this, ``horizon`` and the columns of entry and exit all allow.
        horizon : float, optional
            Follow each subject for this long from the end of their first episode under
            observation.
        recovery, refractory : float
            Time out of risk after the resolution, and after the onset. Days, with dates.
        same_time : {"merge", "count"}
            Whether records of one subject with one onset are one event, or that many.
        on_invalid : {"raise", "drop"}
            Refuse invalid records, or leave them out with a warning and list them in the audit.
        dayfirst : bool, optional
            Whether 01/02/2010 is in February. Needed only where the dates do not settle it.
        length_col : str or list of str, optional
            How long the episode lasted, in place of ``resolved_col``. Days, with dates.
        event_col : str, optional
            In a log that has other rows too, the column that says which rows begin an episode.
            ``onset_col`` is then the time of every row.
        event_values, resolved_values, entry_values, exit_values : value or list, optional
            The codes in ``event_col`` for the rows that begin an episode, that end one, and that
            begin and end a subject's observation. A ``*`` ends a prefix. Without ``death_col``,
            ``death_values`` are such codes too.
        out_of_risk : str, dict or list, optional
            A filter for the records that take time out of risk and are no event, such as planned
            stays. One at entry opens a window.
        partial_dates : {"first", "middle", "last"}, optional
            The day to take for a date such as 2021-06. By default those are refused.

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
        >>> from agcarry import History
        >>> stays = pd.DataFrame({"id": [1], "onset": [10], "resolved": [14]})
        >>> people = pd.DataFrame({"id": [1, 2], "entry": 0, "exit": 30})
        >>> History.from_episodes(stays, people, resolved_col="resolved", recovery=2).time_at_risk
        54.0
        """
        frame = as_frame(episodes, what="The episodes")
        timeline, ledgers = read_episode_tables(
            frame,
            frame if subjects is episodes else subjects,
            EpisodeColumns(
                id_col,
                onset_col,
                resolved_col,
                length_col,
                type_col,
                entry_col,
                exit_col,
                death_col,
                origin_col,
            ),
            Codes(
                event_col, event_values, resolved_values, entry_values, exit_values, death_values
            ),
            Reading(on_invalid, dayfirst, partial_dates, same_time),
            make_plan(start, end, horizon, recovery, dayfirst, refractory),
            filters_of(where),
            filters_of(out_of_risk, "out_of_risk"),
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
        event_col: str | Sequence[str] | None = "event",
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
        where: Any = None,
        out_of_risk: Any = None,
        start: Any = None,
        end: Any = None,
        horizon: float | None = None,
        recovery: float = 0,
        partial_dates: str | None = None,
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
        event_col : str, list of str or None
            Whether the row is an event: 1/0, true/false or yes/no.
            With several columns, each flags the type of event that it is named for.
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
        where : str, dict or list, optional
            A filter, written as for :meth:`from_episodes`. If it treats all the rows with no event
            alike, it chooses the events and all time is kept. Otherwise it chooses the rows.
        out_of_risk : str, dict or list, optional
            A filter for the rows whose time is out of risk, such as ``"state=hospital"``. Such a
            stay at entry opens a window. With ``event_col=None``, each stay is an event.
        start, end, horizon, recovery, partial_dates : optional
            As for :meth:`from_episodes`. They can only shorten the time that the rows give.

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
        >>> from agcarry import History
        >>> rows = pd.DataFrame({"id": [1, 1, 1, 2], "time": [5, 9, 20, 30], "event": [1, 1, 2, 0]})
        >>> history = History.from_events(rows, event_values=1, death_values=2)
        >>> history.n_events, history.time_at_risk
        (2, 50.0)
        """
        timeline, ledgers = read_rows(
            "events",
            read_event_rows,
            as_frame(df, what="The events"),
            {
                "id_col": id_col,
                "time_col": time_col,
                "type_col": type_col,
                "entry_col": entry_col,
                "origin_col": origin_col,
            },
            Status(
                event_col,
                death_col,
                event_values,
                death_values,
                filters_of(out_of_risk, "out_of_risk"),
            ),
            Reading(on_invalid, dayfirst, partial_dates, same_time),
            make_plan(start, end, horizon, recovery, dayfirst, refractory),
            filters_of(where),
        )
        return cls._from_timeline(timeline, ledgers)

    @classmethod
    @shows_progress("Building histories")
    @in_units
    def from_gaps(
        cls,
        df: Any,
        *,
        id_col: str = "id",
        gap_col: str = "gap",
        event_col: str | Sequence[str] | None = "event",
        order_col: str | None = None,
        type_col: str | None = None,
        death_col: str | None = None,
        event_values: Any = None,
        death_values: Any = None,
        same_time: str = "merge",
        on_invalid: str = "raise",
        dayfirst: bool | None = None,
        entry_col: str | None = None,
        exit_col: str | None = None,
        where: Any = None,
        out_of_risk: Any = None,
        start: Any = None,
        end: Any = None,
        horizon: float | None = None,
        recovery: float = 0,
        refractory: float = 0,
        partial_dates: str | None = None,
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
        event_col : str, list of str or None
            Whether the gap ended in an event. Only a subject's last gap can be censored.
            With several columns, each flags the type of event that it is named for.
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
        entry_col, exit_col : str, optional
            Each subject's first and last time, if the rows may reach beyond them.
        where : str, dict or list, optional
            A filter, written as for :meth:`from_episodes`. If it treats all the rows with no event
            alike, it chooses the events and all time is kept. Otherwise it chooses the rows.
        out_of_risk : str, dict or list, optional
            A filter for the rows whose time is out of risk, such as ``"state=hospital"``. Such a
            stay at entry opens a window. With ``event_col=None``, each stay is an event.
        start, end, horizon, recovery, refractory, partial_dates : optional
            As for :meth:`from_episodes`. They can only shorten the time that the rows give.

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
        >>> from agcarry import History
        >>> shunts = pd.DataFrame({"id": [1, 1, 2], "gap": [40, 300, 365], "event": [1, 0, 0]})
        >>> History.from_gaps(shunts).time_at_risk
        705.0
        """
        timeline, ledgers = read_rows(
            "gaps",
            read_gaps,
            as_frame(df, what="The gaps"),
            {
                "id_col": id_col,
                "gap_col": gap_col,
                "order_col": order_col,
                "type_col": type_col,
                "entry_col": entry_col,
                "exit_col": exit_col,
            },
            Status(
                event_col,
                death_col,
                event_values,
                death_values,
                filters_of(out_of_risk, "out_of_risk"),
            ),
            Reading(on_invalid, dayfirst, partial_dates, same_time),
            make_plan(start, end, horizon, recovery, dayfirst, refractory),
            filters_of(where),
        )
        return cls._from_timeline(timeline, ledgers)
