"""Whether carryover differs between groups, each of which keeps its own frailty and drift."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from agcarry._carryover.groups import Failure, count_groups, each_group
from agcarry._carryover.result import CarryoverResult, Effect
from agcarry._carryover.score_test import CarryoverTest, carryover_test
from agcarry._carryover.specification import Specification
from agcarry._carryover.verdict import fits_later_lags
from agcarry._dask.detect import any_history
from agcarry._errors import DataError, bad_option, counted, option
from agcarry._files.progress import shows_progress
from agcarry._history.units import in_units
from agcarry._output.carryover_text import wrapped_text
from agcarry._output.comparison_text import comparison_blocks
from agcarry._output.html import as_html
from agcarry._output.numbers import p_text
from agcarry._output.results import ComparedGroup, Comparison, Finding
from agcarry._stored import Stored, as_plain
from agcarry._tables.durations import as_days

_COLUMNS = ["verdict", "observed", "coef", "se", "rate_ratio", "lower", "upper"]


class Group(NamedTuple):
    """As much of a group's test as a comparison needs, so that its fits need not be kept."""

    test: Specification
    finding: Finding
    effect: Effect | None
    rows: list[Any]  # of the model that its finding rests on

    @classmethod
    def of(cls, test: CarryoverResult) -> Self:
        rows: Any = test._finding["sensitivity"] or test.to_dict()["windows"]
        rows = [row for row in rows if row.get("line", "drift") == "drift" and "term" in row]
        usable = test._effect and not test.reason and np.isfinite(test._effect[1]).all()
        return cls(test._specification, test._finding, test._effect if usable else None, rows)

    def before_drift(self) -> Effect | None:
        """Return the effect on that line, if there is a table. Bands are taken as independent."""
        n, rows = len(self.rows), self.finding["sensitivity"] or []
        rows = self.finding.get("before_drift") or rows[-2 * n : -n]
        coef, se = (np.array([row[key] for row in rows]) for key in ("coef", "se"))
        return (coef, np.diag(se**2)) if len(se) and np.isfinite(se).all() else None


def _wald(effects: Sequence[Any]) -> tuple[float, int]:
    coefs, weights = [one[0] for one in effects], [np.linalg.inv(one[1]) for one in effects]
    common = np.linalg.solve(sum(weights), sum(map(np.matmul, weights, coefs)))
    apart = zip(np.subtract(coefs, common), weights, strict=True)
    statistic = np.sum([one @ weight @ one for one, weight in apart])
    return float(statistic), (len(effects) - 1) * len(common)


def compared(groups: Mapping[Any, Group], by: str, failed: Sequence[Any] = ()) -> Comparison:
    """Test by Wald that the groups share the log ratios on which their findings rest."""
    first = next(iter(groups.values())).test
    findings = {name: group.finding for name, group in groups.items()}
    effects = {name: group.effect for name, group in groups.items() if group.effect}
    doubts = [
        f"{by} = {group} is left out, since it has no rate ratio that can be relied on."
        for group in (*groups, *failed)
        if group not in effects
    ]
    doubts += [
        f"Where {by} = {group} the last line does not fit the time after the window, which can "
        "pass for a difference."
        for group in effects
        if not fits_later_lags(findings[group].get("later_lags"))
    ]
    if not first.sensitivity:
        doubts.append("If one group's risk drifts more, that passes for a difference here.")
    if cluster := first.model.sampling.above_subjects:
        doubts.append(f"The groups are taken as independent, even within one {cluster}.")
    if any(finding.get("first_window") for finding in findings.values()):
        doubts.append("The window after the index event is not compared.")
    reason, statistic, df = None, np.nan, 0
    if first.nested:
        reason = "each group's window was chosen from its own data. Give one window"
    elif len(effects) < 2:
        reason = "fewer than two of them have a rate ratio that can be relied on"
    else:
        statistic, df = _wald(list(effects.values()))
        before = [groups[name].before_drift() for name in effects]
        if all(before) and chdtrc(df, statistic) < first.alpha < (
            p := chdtrc(df, _wald(before)[0])
        ):
            doubts.append(
                "The difference shows only once slow swings in risk are allowed for, and not "
                f"before ({p_text(p)}), so it rests on how those are modelled."
            )
    return {
        "by": by,
        "alpha": first.alpha,
        "test_statistic": float(statistic),
        "degrees_of_freedom": df,
        "p_value": float(chdtrc(df, statistic)),
        "reason": reason,
        "doubts": [] if reason else doubts,
        "table": [row for name, group in groups.items() for row in _rows(name, group)],
    }


def _rows(name: Any, group: Group) -> list[ComparedGroup]:
    keys = ["term", "type", "start", "stop", *_COLUMNS[1:]]
    head = {"group": name, "verdict": group.finding["verdict"]}
    lines = (head | {key: row[key] for key in keys} for row in group.rows)
    return cast(list[ComparedGroup], list(lines))


class CarryoverComparison(Stored):
    """The result of :func:`compare_carryover`. Print it for the finding in words.

    Attributes
    ----------
    tests : dict
        Each group's :class:`CarryoverTest`, by the group's value.
    table : DataFrame
        For each group, and for each term if there are several: its ``verdict``, and from the last
        line of its sensitivity table ``observed``, ``coef``, ``se``, ``rate_ratio``, ``lower`` and
        ``upper``.
    test_statistic, degrees_of_freedom, p_value
        Wald's test that those rate ratios are the same in all groups. It leaves out any group for
        which no conclusion can be drawn.
    reason : str or None
        Why there is no p-value.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(400, delta=14, rate_ratio=3, covariates={"trt": "binary"}, seed=1)
    >>> ac.compare_carryover(history, 14, by="trt").table["verdict"].tolist()
    ['raised', 'raised']
    """

    def __init__(self, tests: dict[Any, CarryoverTest], result: Comparison) -> None:
        self.tests, self._result, self.reason = tests, result, result["reason"]
        self.test_statistic, self.p_value = result["test_statistic"], result["p_value"]
        self.degrees_of_freedom = result["degrees_of_freedom"]
        table = pd.DataFrame(result["table"])
        table = table.set_index(["group", "term"] if table["term"].nunique() > 1 else "group")
        self.table = table[_COLUMNS]

    def to_dict(self) -> Comparison:
        """Return the test and the table as plain Python values.

        Returns
        -------
        dict
            The keys are those of ``comparison`` in ``agcarry analyze --by COLUMN --json``.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(400, covariates={"trt": "binary"}, seed=1)
        >>> ac.compare_carryover(history, 30, by="trt").to_dict()["degrees_of_freedom"]
        1
        """
        return cast(Comparison, as_plain(self._result))

    def print_summary(self) -> None:
        """Print the finding in words, above the table.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(400, covariates={"trt": "binary"}, seed=1)
        >>> ac.compare_carryover(history, 30, by="trt").print_summary()  # doctest: +ELLIPSIS
        There is no clear evidence that carryover differs by trt...
        """
        print(self)

    def __repr__(self) -> str:
        return wrapped_text(comparison_blocks(self._result))

    def _repr_html_(self) -> str:
        return as_html(comparison_blocks(self._result))


@shows_progress("Comparing")
@in_units
def compare_carryover(
    history: Any,
    delta: float | Sequence[float] = 14,
    formula: str | None = None,
    *,
    by: str,
    **options: Any,
) -> CarryoverComparison:
    """Test whether carryover differs between groups.

    Each group is analysed by itself, so it keeps its own baseline, frailty and drift. In one model
    with an interaction, a group whose risk drifts more would seem to have more carryover.

    Parameters
    ----------
    history : History or DataFrame
        A table (pandas, Polars or Dask) holds intervals: id, start, stop and event.
    delta : float or list of float
        The window's length, or the ends of bands, which are compared jointly.
    formula : str, optional
        The covariates to adjust for within each group.
    by : str
        A covariate that never changes within a subject.
    **options
        Those of :func:`carryover_test`.

    Returns
    -------
    CarryoverComparison
        The groups' ``tests``, their ``table``, and the ``p_value`` of a difference.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(400, delta=14, rate_ratio=3, covariates={"trt": "binary"}, seed=1)
    >>> ac.compare_carryover(history, 14, by="trt").p_value > 0.05
    True
    """
    if not isinstance(by, str) or not by:
        raise bad_option("by", "name one covariate", by)
    delta, tests, groups = as_days(delta, "delta"), {}, {}

    def tested(part: Any, group: Any, title: str) -> None:
        test = carryover_test(part, delta, formula, **options)
        groups[group], tests[group] = Group.of(test), test

    history = any_history(history)
    if (n := count_groups(history, by)) < 2:
        raise DataError(
            option("by", by) + f" makes {counted(n, 'group')}, so nothing can be compared."
        )
    outcomes = each_group(history, by, tested)
    failed = [one.group for one in outcomes if isinstance(one, Failure)]
    return CarryoverComparison(tests, compared(groups, by, failed))
