"""Everything that ``agcarry analyze`` reports, as plain values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from agcarry._carryover.comparison import Group, compared
from agcarry._carryover.groups import Failure, count_groups, each_group
from agcarry._carryover.profile import carryover_profile
from agcarry._carryover.result import CarryoverResult
from agcarry._carryover.score_test import carryover_test
from agcarry._errors import option, warn
from agcarry._history.history import History
from agcarry._output.carryover_text import result_blocks, wrapped_text
from agcarry._output.curve_text import curve_blocks
from agcarry._output.finding import span_of
from agcarry._output.results import (
    Comparison,
    CurveResult,
    Result,
    is_profile,
    of_profile,
)
from agcarry._output.verdict_text import finding
from agcarry._report.checks import CheckedModel, checked_model

_NOT_FOR_CURVES = (
    "sensitivity",
    "method",
    "alternative",
    "n_boot",
    "seed",
    "progress",
)
_MOST_DRAWN = 200  # groups in a report
_MANY_TABLES = 100  # sensitivity tables that take about a minute


@dataclass(frozen=True)
class Analysis:
    """The test or profile of one cohort, or of one group of it."""

    group: Any  # the value of ``by``, or None
    title: str  # "trt = 1", or ""
    result: Result  # its ``to_dict()``, always with a fit
    checked: CheckedModel | None = None  # for a report
    curve: CurveResult | None = None  # the ``to_dict()`` of a curve that was asked for

    @classmethod
    def of(
        cls,
        found: CarryoverResult,
        history: History | None,
        group: Any = None,
        title: str = "",
        curve: CurveResult | None = None,
        spell: Callable[[str], str] = str,
    ) -> Self:
        """With the ``history`` the model is checked too. ``spell`` words a remedy for a command."""
        result: Result = found.to_dict()
        result["fit"] = found.fit.to_dict()
        result["reason"] = (reason := found._finding["reason"]) and spell(reason)
        each = found._finding["record_checks"]
        result["record_checks"] = [one | {"remedy": spell(one["remedy"])} for one in each]
        checked = None if history is None else checked_model(found, history)
        return cls(group, title, result, checked, curve)

    @property
    def text(self) -> str:
        """What the command prints."""
        curve = [["The carryover curve:"], *curve_blocks(self.curve)] if self.curve else []
        return wrapped_text([*result_blocks(self.result), *curve])

    def to_dict(self) -> dict[str, Any]:
        """Return the result with the keys that a test and a profile both promise."""
        result = self.result
        fit = result["fit"]
        shared: dict[str, float | None] = {
            key: fit[key] for key in ("frailty_variance", "log_likelihood", "aic")
        }
        shared |= {"p_bootstrap": None, "p_bootstrap_se": None}
        windows = []
        for window in result["windows"]:
            line: dict[str, object] = {**window}
            if of_profile(window):
                line = {**span_of(window), **window, "test_statistic": window["score_chi2"]}
            windows.append(line | {k: v for k, v in shared.items() if k not in line})
        return {
            "group": self.group,
            "kind": "profile" if is_profile(result) else "test",
            "finding": finding(result),
            "degrees_of_freedom": None,
            "best_delta": None,
            "plausible_deltas": None,
            "design_effect": None,
            **result,
            "windows": windows,
            "curve": self.curve,
        }


def analyse(
    history: History,
    *,
    delta: Sequence[float] | None,
    bands: Sequence[float] | None,
    by: str | None,
    by_type: bool,
    max_time: float | None = None,
    shape: str | None = None,
    df: int | None = None,
    cumulative: bool = False,
    checks: bool = False,
    spell: Callable[[str], str] = str,
    **options: Any,
) -> tuple[list[Analysis | Failure], Comparison | None]:
    """Test one window or some bands, or profile several windows, in the cohort or each group.

    ``options`` are those that :func:`carryover_test` and :func:`carryover_profile` share. With
    ``max_time`` each result has a curve too, and ``checks`` adds what only a report shows.
    ``spell`` words a remedy for the command. Also return the comparison of any groups.
    """
    _check_groups(history, by, checks, options.get("sensitivity", True))
    model = {name: value for name, value in options.items() if name not in _NOT_FOR_CURVES}
    form: dict[str, Any] = {"shape": shape or "spline", "df": df, "cumulative": cumulative}

    def analysed(part: History, group: Any, title: str) -> Analysis:
        curve = None if max_time is None else _curve(part, max_time, **form, **model)
        found = _result(part, delta, bands, by_type, options)
        groups[group] = Group.of(found)
        return Analysis.of(found, part if checks else None, group, title, curve, spell)

    groups: dict[Any, Group] = {}
    outcomes = each_group(history, by, analysed)
    failed = [one.group for one in outcomes if isinstance(one, Failure)]
    return outcomes, compared(groups, by, failed) if by and len(outcomes) > 1 else None


def tables_of(
    analyses: Sequence[Analysis | Failure], comparison: Comparison | None
) -> dict[str, pd.DataFrame]:
    """Stack the groups' tables. That on which the finding rests comes first."""
    found: dict[str, list[Any]] = {}
    for one in (one for one in analyses if isinstance(one, Analysis)):
        result = one.to_dict()
        lines = {name: result[name] for name in ("sensitivity", "windows")}
        lines["coefficients as asked"] = result["fit"]["coefficients"]
        lines["curve"] = one.curve and one.curve["table"]
        lines["finding"] = [{name: result[name] for name in ("verdict", "finding")}]
        head = {"group": one.group} if one.title else {}
        for name, own in lines.items():
            found.setdefault(name, []).extend(head | line for line in own or ())
    found["comparison"] = comparison["table"] if comparison else []
    return {name: pd.DataFrame(lines) for name, lines in found.items() if lines}


def _check_groups(history: History, by: str | None, drawn: bool, sensitivity: bool) -> None:
    n = count_groups(history, by)
    makes = option("by", by) + f" makes {n:,} groups"
    if drawn and n > _MOST_DRAWN:
        raise ValueError(
            makes + f", and a report can draw {_MOST_DRAWN}. Leave out --report, or group by a "
            "covariate with fewer values."
        )
    if sensitivity and n > _MANY_TABLES:
        warn(
            makes + ", and their sensitivity tables may take minutes. For a first look, "
            "--no-sensitivity is about ten times faster.",
            UserWarning,
        )


def _curve(history: History, max_time: float, **options: Any) -> CurveResult:
    from agcarry._carryover.curve import carryover_curve  # SciPy's splines are slow to import

    return carryover_curve(history, max_time, **options).to_dict()


def _result(
    history: Any,
    delta: Sequence[float] | None,
    bands: Sequence[float] | None,
    by_type: bool,
    options: Mapping[str, Any],
) -> CarryoverResult:
    if delta is not None and len(delta) > 1:
        return carryover_profile(history, delta, **options)
    return carryover_test(history, list(bands or delta or ()), by_type=by_type, **options)
