"""A cohort's Table 1, with its follow-up and crude rates."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from agcarry._arrays.design import is_numeric
from agcarry._arrays.expansion import windowed
from agcarry._arrays.strata import strata_names
from agcarry._arrays.windows import Windows, optional_windows
from agcarry._errors import DataError, bad_option, check_choice, option
from agcarry._fits.options import check_alpha
from agcarry._history.history import as_history
from agcarry._history.ordering import firsts
from agcarry._history.subjects import at_entry
from agcarry._history.subset import subject_groups
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units
from agcarry._output.numbers import amount
from agcarry._tables.columns import require_column
from agcarry._typing import Bools, Floats

_MOST_LEVELS = 20  # that are listed; the rarest of any more are counted together
_IN_A_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12.0, "years": 1.0}
_LONG = ["characteristic", "level", "group", "statistic", "value"]


class _Cell(NamedTuple):
    """One group's numbers on one line, and the form in which they are written."""

    characteristic: str
    level: str
    form: str
    numbers: dict[str, float]

    @property
    def text(self) -> str:
        values = self.numbers
        if np.isnan(next(iter(values.values()))):
            return ""
        size = max((abs(x) for x in values.values() if np.isfinite(x)), default=0) or 1
        usual = int(np.clip(2 - np.floor(np.log10(size)), 0, 8))
        digits = dict.fromkeys(values, usual) | {"n": 0, "percent": 1}
        written = {k: "?" if np.isnan(x) else f"{x:,.{digits[k]}f}" for k, x in values.items()}
        # A spreadsheet would run text that begins with a hyphen.
        return self.form.format(**written).replace("-", "\N{MINUS SIGN}")


@in_units
def describe(
    history: Any,
    by: str | None = None,
    delta: float | Sequence[float] | None = None,
    *,
    covariates: str | Sequence[str] | None = None,
    window_from: str = "return",
    layout: str = "wide",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Describe the subjects at entry, their follow-up, and their crude rates of events.

    Parameters
    ----------
    history : History or DataFrame
        The event histories, or intervals with the standard column names.
    by : str, optional
        A covariate that is constant within subjects. Each of its values gets a column.
    delta : float or list of float, optional
        Also give the rates inside and outside this window, or these bands. Their ratio is no
        measure of carryover, since the subjects with most events spend most time in windows.
    covariates : str or list of str, optional
        Those to describe, in order. The default is all.
    window_from : {"return", "resolution", "onset"}
        When the window opens.
    layout : {"wide", "long"}
        The table as a manuscript has it, or its numbers.
    alpha : float
        The rates' intervals have coverage ``1 - alpha``, and are clustered by subject.

    Returns
    -------
    DataFrame
        Wide, it has text by ``characteristic`` and ``level``, with a column for all the subjects
        and one for each group. Long, it has the ``value`` of each ``statistic``, ``group`` and
        line. Rates are for 100 person-years at risk if the unit of time is days, weeks, months or
        years.

    Examples
    --------
    >>> import agcarry as ac
    >>> table = ac.describe(ac.datasets.load_synthetic_trial(), by="trt", delta=14)
    >>> list(table.columns)
    ['All', 'trt = 0', 'trt = 1']
    """
    check_alpha(alpha)
    check_choice("layout", layout, ("wide", "long"))
    timeline, windows = as_history(history)._timeline, optional_windows(delta, window_from)
    groups, first = _groups(timeline, by), at_entry(timeline)
    names = [name for name in timeline.covariates if name != by]
    if covariates is not None:
        timeline.refuse_dropped(names := list(dict.fromkeys(strata_names(covariates))))
        for name in names:
            require_column(timeline.covariates, name, "covariates")
    columns = {_title(timeline, name): _simplified(first[name]) for name in names}
    exposures = list(_exposures(timeline, windows))
    cells = {
        group: [
            _Cell("Subjects", "n", "{n}", {"n": own.sum()}),
            *(cell for title, x in columns.items() for cell in _covariate(title, x, own)),
            *_follow_up(timeline, exposures[0][1], own),
            *(
                cell
                for title, events, time in exposures
                for cell in _rate(title, events[own], time[own], timeline.unit, alpha)
            ),
        ]
        for group, own in groups.items()
    }
    if layout == "long":
        each = ((group, cell) for group, own in cells.items() for cell in own)
        lines = [(*cell[:2], group, *x) for group, cell in each for x in cell.numbers.items()]
        return pd.DataFrame(lines, columns=_LONG)
    index = pd.MultiIndex.from_tuples([cell[:2] for cell in cells["All"]], names=_LONG[:2])
    return pd.DataFrame({group: [cell.text for cell in own] for group, own in cells.items()}, index)


def _groups(timeline: Timeline, by: str | None) -> dict[str, Bools]:
    groups: dict[str, Bools] = {"All": np.ones(len(timeline.subjects.ids), dtype=bool)}
    if by is None:
        return groups
    if not isinstance(by, str):
        raise bad_option("by", "be the name of one covariate", by)
    group, levels = subject_groups(timeline, by)
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            option("by", by) + f" makes {len(levels):,} columns, and the limit is {_MOST_LEVELS}. "
            "Group by a covariate with fewer values."
        )
    return groups | {f"{by} = {level}": group == k for k, level in enumerate(levels)}


def _title(timeline: Timeline, name: Any) -> str:
    new = firsts(pd.factorize(timeline.covariates[name])[0])
    return f"{name} (at entry)" if (new & ~firsts(timeline.segments.subject)).any() else str(name)


def _simplified(column: pd.Series) -> pd.Series:
    """Return a covariate as numbers, or as categories. A number with two values is a category."""
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if is_numeric(column) and column.nunique() > 2:
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    column = column.dt.year if column.dtype.kind == "M" else column
    whole = column.convert_dtypes() if column.dtype.kind == "f" else column
    values = pd.Categorical(whole).remove_unused_categories()
    codes, names = values.codes, [str(level) for level in values.categories]
    if len(names) > _MOST_LEVELS:
        sizes = np.bincount(codes[codes >= 0], minlength=len(names))
        common = np.sort(np.argsort(-sizes, kind="stable")[: _MOST_LEVELS - 1])
        common = common[sizes[common] > 1]  # a value that one subject has may be their name
        place = np.append(np.full(len(names), len(common)), -1)
        place[common] = np.arange(len(common))
        codes = place[codes]
        names = [*(names[k] for k in common), f"{len(names) - len(common):,} other values"]
    distinct, unique = pd.factorize(pd.Index(names, dtype=object))
    return pd.Series(pd.Categorical.from_codes(np.append(distinct, -1)[codes], unique))


def _share(title: str, level: str, n: float, total: float) -> _Cell:
    percent = 100 * n / total if total else 0.0
    return _Cell(title, f"{level}, n (%)", "{n} ({percent}%)", {"n": n, "percent": percent})


def _median(title: str, values: pd.Series) -> _Cell:
    quartiles = values.quantile([0.5, 0.25, 0.75]) if len(values) else [np.nan] * 3
    numbers = dict(zip(("median", "q1", "q3"), quartiles, strict=True))
    return _Cell(title, "median (quartiles)", "{median} ({q1} to {q3})", numbers)


def _covariate(title: str, column: pd.Series, own: Bools) -> Iterator[_Cell]:
    """Percentages are of the whole group, so they add up to 100 with that of missing values."""
    values = column[own]
    if isinstance(column.dtype, pd.CategoricalDtype):
        for level, n in values.value_counts(sort=False).items():
            yield _share(title, level, n, len(values))
    else:
        numbers = {"mean": values.mean(), "sd": values.std()}
        yield _Cell(title, "mean (SD)", "{mean} ({sd})", numbers)
        yield _median(title, values.dropna())
    if column.hasnans:
        yield _share(title, "missing", values.isna().sum(), len(values))


def _follow_up(timeline: Timeline, events: Floats, own: Bools) -> Iterator[_Cell]:
    subjects, segments, n = timeline.subjects, timeline.segments, own.sum()
    lengths = np.bincount(segments.subject, (segments.stop - segments.start) * segments.observed)
    title = f"Follow-up ({timeline.unit})" if timeline.unit else "Follow-up"
    yield _median(title, pd.Series(lengths[own]))
    if subjects.died.any():
        yield _share("Deaths", "any", subjects.died[own].sum(), n)
    for k, label in enumerate(("0", "1", "2", "3 or more")):
        yield _share("Events per subject", label, (np.minimum(events[own], 3) == k).sum(), n)
    if 1 < len(timeline.types) <= _MOST_LEVELS:
        for k, kind in enumerate(timeline.types):
            if (counts := timeline.event_counts([k])).any():
                count = counts[own[segments.subject]].sum()
                yield _share("Events by type", kind, count, events[own].sum())


def _exposures(timeline: Timeline, windows: Windows | None) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield each subject's events and time at risk: in all, and in each part of that time."""
    expansion = windowed(windows, None, timeline.types)
    pieces, inside, count = expansion.pieces(timeline, timeline.segments.at_risk)
    subject, size = timeline.segments.subject[pieces.row], len(timeline.subjects.ids)
    parts: dict[str, Any] = {"All time at risk": 1}
    if windows:
        unit = f" {timeline.unit}" if timeline.unit else ""
        for (low, high), flags in zip(windows.bands(), inside.values(), strict=True):
            parts[f"Inside the window, {amount(low)} to {amount(high)}{unit}"] = flags
        parts["Outside the window"] = 1 - np.sum(list(inside.values()), axis=0)
    for title, flags in parts.items():
        events, time = (
            np.bincount(subject, x * flags, size).astype(float)
            for x in (pieces.event if count is None else count, pieces.stop - pieces.start)
        )
        yield title, events, time


def _rate(title: str, events: Floats, time: Floats, unit: str | None, alpha: float) -> list[_Cell]:
    year = _IN_A_YEAR.get((unit or "").lower().removesuffix("s") + "s")
    called, n = "person-years" if year else unit or "units of time", events.sum()
    total = time.sum() / (year or 1)
    rate, spread = 100 * n / total if total else np.nan, np.nan
    if n and np.count_nonzero(time) > 1:
        log_se = np.linalg.norm(events / n - time / time.sum())
        spread = np.exp(ndtri(1 - alpha / 2) * log_se)
    numbers = {"rate": rate, "lower": rate / spread, "upper": rate * spread}
    level = f"rate per 100 {called} ({100 * (1 - alpha):g}% interval)"
    return [
        _Cell(title, "events", "{n}", {"n": n}),
        _Cell(title, called, "{time}", {"time": total}),
        _Cell(title, level, "{rate} ({lower} to {upper})" if spread > 0 else "{rate}", numbers),
    ]
