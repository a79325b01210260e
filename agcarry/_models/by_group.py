"""Curves with no model, each from the subjects of one group."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.sampling import Sampling
from agcarry._errors import StatisticalWarning, bad_option, first_few, option, quoted, warn
from agcarry._history.subset import select_subjects, subject_groups
from agcarry._history.timeline import Timeline
from agcarry._inference.clusters import FEW_CLUSTERS
from agcarry._tables.durations import as_times
from agcarry._typing import Floats, Ints

_MOST_CURVES = 25_000  # about a minute's work
_MOST_COUNTED = 12  # groups whose numbers at risk are kept for a plot


def checked_times(times: Any) -> Floats | None:
    at = None if times is None else as_times(times, "times")
    if at is not None and not (len(at) and np.isfinite(at).all() and (np.diff(at) > 0).all()):
        raise bad_option("times", "be finite numbers in increasing order", times)
    return at


def round_times(first: float, last: float) -> Floats:
    """Return 20 to 200 round times, among which a plot chooses those at which to count.

    >>> round_times(0, 365)[:3].tolist()
    [0.0, 10.0, 20.0]
    """
    power = int(np.floor(np.log10((last - first) / 20)))
    steps = np.arange(np.ceil(first / 10.0**power), np.floor(last / 10.0**power) + 1)
    return np.round(steps * 10.0**power, -power)


def count_at_risk(start: Floats, stop: Floats, times: Floats, tolerance: float) -> list[int]:
    """Count the rows that cover each time. At the very beginning, count those that begin."""
    start = np.sort(start)
    begun, over = (x.searchsorted(times - tolerance) for x in (start, np.sort(stop)))
    begun = np.where(begun == 0, start.searchsorted(times + tolerance), begun)
    return list((begun - over).tolist())


def each_curve(
    timeline: Timeline,
    by: Any,
    curve: Callable[[Timeline], tuple[pd.DataFrame, int]],
    sampling: Sampling,
    name: str,
) -> pd.DataFrame:
    """Stack the groups' tables. ``curve`` returns one, and the independent units behind it.

    Each table's ``attrs["at_risk"]`` lists the numbers at risk of its curves.
    """
    if by is None:
        table, n_units = curve(timeline)
        _report_few({None: n_units}, sampling, name)
        table.attrs["unit"] = timeline.unit
        return table
    group, levels = _groups(timeline, by)
    if len(levels) > _MOST_CURVES:
        raise ValueError(
            option("by", by) + f" makes {len(levels):,} groups, and the limit is "
            f"{_MOST_CURVES:,}. Group by a covariate with fewer values."
        )
    curves, sizes = zip(*map(curve, _parts(timeline, group, range(len(levels)))), strict=True)
    _report_few(dict(zip(levels, sizes, strict=True)), sampling, name)
    each = zip(levels, (one.attrs.pop("at_risk") for one in curves), strict=True)
    counts = [line | {"group": str(level)} for level, lines in each for line in lines]
    table = _labelled(curves, levels)
    table.attrs = {"unit": timeline.unit, "by": by if isinstance(by, str) else None}
    table.attrs["at_risk"] = counts if len(levels) <= _MOST_COUNTED else []
    return table


def _groups(timeline: Timeline, by: Any) -> tuple[Ints, pd.Index]:
    """Code each subject by one covariate or several, and return the sorted values that occur."""
    names = list(dict.fromkeys(by)) if pd.api.types.is_list_like(by) else [by]
    if not names:
        raise bad_option("by", "name one covariate or more", by)
    codes, levels = zip(*(subject_groups(timeline, name) for name in names), strict=True)
    if len(names) == 1:
        return codes[0], levels[0]
    found, group = np.unique(np.stack(codes, axis=1), axis=0, return_inverse=True)
    values = [level[code] for level, code in zip(levels, found.T, strict=True)]
    return group.ravel(), pd.MultiIndex.from_arrays(values, names=names)


def _parts(timeline: Timeline, group: Ints, codes: range) -> Iterator[Timeline]:
    """Yield each group's subjects. Halving spares a pass over the whole cohort for every group."""
    if len(codes) == 1:
        yield timeline
        return
    for half in (codes[: len(codes) // 2], codes[len(codes) // 2 :]):
        keep = (group >= half.start) & (group < half.stop)
        yield from _parts(select_subjects(timeline, keep), group[keep], half)


def _labelled(curves: Sequence[pd.DataFrame], levels: pd.Index) -> pd.DataFrame:
    table, labels = pd.concat(curves, ignore_index=True), levels.repeat(list(map(len, curves)))
    if isinstance(labels, pd.MultiIndex):
        taken = {"group", *table.columns}
        for name in [name for name in reversed(labels.names) if name not in taken]:
            table.insert(0, name, labels.get_level_values(name))
    table.insert(0, "group", labels.to_flat_index())
    return table


def _report_few(sizes: dict[Any, int], sampling: Sampling, name: str) -> None:
    few = {group: n for group, n in sizes.items() if n < FEW_CLUSTERS}
    if not few:
        return
    units = "subjects" if sampling.above_subjects is None else "clusters"
    each = (str(n) if group is None else f"{n} in group {group}" for group, n in few.items())
    single = ", and with one there is no interval" if 1 in few.values() else ""
    warn(
        f"The {name}'s errors rest on too few {units} ("
        + quoted(first_few(each))
        + f"). With fewer than {FEW_CLUSTERS} its intervals tend to be too narrow{single}. Read "
        "the curve as a description, or pool more data.",
        StatisticalWarning,
    )
