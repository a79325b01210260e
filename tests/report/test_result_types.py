"""Results have the keys that their types declare. mypy cannot see those that come from tables."""

from numbers import Real
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints, is_typeddict

import pandas as pd
import pytest

import agcarry as ac
from agcarry._output import results
from agcarry._report.gaps import gap_report
from agcarry._report.models import cross_validate

pytestmark = pytest.mark.filterwarnings("ignore::agcarry.StatisticalWarning")


def check(value, kind, where="result"):
    if get_origin(kind) in (Union, UnionType):
        allowed = [one for one in get_args(kind) if isinstance(value, run_time_type(one))]
        assert allowed, where
        kind = allowed[0]
    assert isinstance(value, run_time_type(kind)), where
    if get_origin(kind) is list:
        for item in value:
            check(item, get_args(kind)[0], where)
    elif is_typeddict(kind):
        if kind is results.ProfileWindow and results.is_fitted(value):
            kind = results.FittedProfileWindow
        if kind is results.FitResult and results.is_joint(value):
            kind = results.JointResult
        hints = get_type_hints(kind, localns={"pd": pd})
        assert kind.__required_keys__ <= set(value) <= set(hints), where
        for key, item in value.items():
            check(item, hints[key], f"{where}.{key}")


def run_time_type(kind):
    return (
        dict
        if is_typeddict(kind)
        else {Any: object, float: Real}.get(kind, get_origin(kind) or kind)
    )


@pytest.fixture(scope="module")
def history():
    return ac.simulate(150, delta=14, rate_ratio=3, death_rate=0.001, seed=1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"delta": [7, 14], "n_boot": 3, "seed": 1, "baseline": [100], "sensitivity": False},
        {"joint": True, "baseline": "constant", "sensitivity": False},
    ],
)
def test_a_test(history, options):
    check(ac.carryover_test(history, **options).to_dict(), results.ScoreTestResult)


@pytest.mark.parametrize("scores_only", [False, True])
def test_a_profile(history, scores_only):
    profile = ac.carryover_profile(history, scores_only=scores_only, sensitivity=False)
    check(profile.to_dict(), results.ProfileResult)


@pytest.mark.parametrize("shape", ["spline", "exponential"])
def test_a_curve(history, shape):
    check(ac.carryover_curve(history, 40, shape=shape).to_dict(), results.CurveResult)


def test_a_gap_table(history):
    unset = dict.fromkeys(["by", "width", "until", "formula", "frailty", "outcome"])
    unset |= dict.fromkeys(["weights_col", "cluster_col", "reference"])
    model = {"method": "piecewise", "pool_from": 2, "ties": "breslow", "first_from": "entry"}
    model |= {"alpha": 0.05, "robust": False, "separate": False, "by_cause": False}
    (gaps,) = gap_report(history, breaks=[0, 30, 90], compare=[14], **unset, **model)
    check(gaps, results.GapResult)
    check(gaps["table"].to_dict("records"), list[results.GapLine])
    check(gaps["comparison"].to_dict("records"), list[results.ComparisonLine])


def test_a_cross_validation(history):
    model = dict.fromkeys(["frailty", "weights_col", "cluster_col"]) | {"strata": (), "outcome": ()}
    model |= {"baseline": "constant", "ties": "breslow", "window_from": "return"}
    scores = cross_validate(history, [14], [""], 2, 1, **model)
    check(scores, results.CrossValidation)
    check(scores["models"].to_dict("records"), list[results.HeldOutLine])
