"""A cohort as a table with a line for each subject, and the choice of some of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from agcarry._errors import DataError, counted, first_few, naming, option, quoted
from agcarry._history.audit import Ledger
from agcarry._history.labels import match_ids
from agcarry._history.ordering import firsts
from agcarry._history.timeline import Timeline
from agcarry._tables.filters import filters_of
from agcarry._typing import Bools


def at_entry(timeline: Timeline) -> pd.DataFrame:
    """Return each subject's first values of the covariates."""
    first = np.flatnonzero(firsts(timeline.segments.subject))
    return timeline.covariates.take(first).set_axis(timeline.subjects.ids.rename("id"))


def subject_table(timeline: Timeline) -> pd.DataFrame:
    subjects, segments, covariates = timeline.subjects, timeline.segments, at_entry(timeline)
    events, at_risk = (
        np.bincount(segments.subject, x, len(subjects.ids))
        for x in (timeline.event_counts(), (segments.stop - segments.start) * segments.at_risk)
    )
    own: dict[str, Any] = {} if subjects.origin_days() is None else {"origin": subjects.origin}
    own |= {"entry": subjects.entry, "exit": subjects.exit, "died": subjects.died}
    own |= {"events": events.astype(np.int64), "time_at_risk": at_risk}
    covariates = covariates.rename(columns={name: f"{name}_covariate" for name in own})
    return pd.DataFrame(own, covariates.index, copy=True).join(covariates)


def ever_at_risk(timeline: Timeline) -> Bools:
    segments = timeline.segments
    return np.bincount(segments.subject[segments.at_risk], minlength=len(timeline.subjects.ids)) > 0


def audit_never_at_risk(timeline: Timeline, subjects: Ledger) -> None:
    """Set apart the subjects who are followed, but whom no model of events can use."""
    if len(ids := timeline.subjects.ids[~ever_at_risk(timeline)]):
        subjects.mark(match_ids(subjects.ids, ids) >= 0, "unused", "never at risk of an event")


def chosen_subjects(timeline: Timeline, where: Any, ids: Any) -> Bools:
    """Flag the subjects who meet a condition, and are among any ``ids``."""
    if where is None and ids is None:
        raise ValueError("Give a condition such as 'age >= 65', or ids.")
    keep = np.ones(len(timeline.subjects.ids), dtype=bool)
    if ids is not None:
        keep &= _among(timeline, pd.Series([ids] if np.isscalar(ids) else list(ids)))
    if isinstance(where, Mapping):
        table = subject_table(timeline).reset_index()
        keep &= np.all([rule.keeps(table) for rule in filters_of(where)], axis=0)
    elif where is not None:
        keep &= _flags(timeline, _evaluated(timeline, where) if isinstance(where, str) else where)
    if not keep.any():
        raise DataError("No subject is in that subset. Check the condition and its values.")
    return keep


def _among(timeline: Timeline, ids: pd.Series) -> Bools:
    found = match_ids(ids, timeline.subjects.ids) if len(ids) else np.zeros(0, dtype=np.intp)
    if len(strangers := ids[found < 0]):
        raise DataError(
            f"The history lacks {counted(len(strangers), 'id')} of those given: "
            + quoted(first_few(strangers))
            + ". Its audit says who was left out."
        )
    return np.bincount(found, minlength=len(timeline.subjects.ids)) > 0


def _evaluated(timeline: Timeline, condition: str) -> Any:
    table = subject_table(timeline)
    try:
        return table.eval(condition, engine="python", local_dict={}, global_dict={})
    except Exception as error:  # pandas raises many kinds
        raise ValueError(
            option("subset") + f" cannot evaluate that condition: {error}. Write it as "
            f"\"age >= 65 and sex == 'female'\". The columns are id, {first_few(table, 30)}."
        ) from None


def _flags(timeline: Timeline, given: Any) -> Bools:
    ids = timeline.subjects.ids
    flags = given if isinstance(given, pd.Series) else pd.Series(np.ravel(given))
    if not pd.api.types.is_bool_dtype(flags) or len(flags) != len(ids) or np.ndim(given) != 1:
        raise ValueError(
            naming("{subset} needs one true or false value for each subject. Compare with ==, as ")
            + "in 'trt == 1'."
        )
    values = np.asarray(flags.fillna(False), dtype=bool)
    if not isinstance(given, pd.Series):
        return values
    _among(timeline, given.index.to_series())
    return _among(timeline, given.index.to_series()[values])
