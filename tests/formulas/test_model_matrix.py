"""Generated formulas against R's model.matrix, as tests/fixtures/model_matrix.R recorded it."""

import pickle
import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry._arrays.design import learn_design
from agcarry._arrays.row_errors import RowErrors

FIXTURES = Path(__file__).parents[1] / "fixtures"
SPANS = pd.read_csv(FIXTURES / "model_matrix_spans.csv", index_col="formula")
# What R takes and agcarry refuses, with what the message must name.
REFUSED = {
    "cut(age, 3)": "three breaks",
    "cut(age, c(0, 50, 99), dig.lab = 2)": "no argument dig.lab",
    "factor(dose, ordered = TRUE)": "no argument ordered",
    "factor(dose, exclude = 9)": "no argument exclude",
    "ns(age, 3, intercept = TRUE)": "no intercept",
    "poly(age, bmi, degree = 2)": r"poly\(\) cannot take",
    "I(age - mean(age, 0.1))": r"mean\(\) cannot take",
    "I(age > quantile(age, 0.5, type = 1))": "no argument type",
    "I(age > quantile(age)[2])": "count from 1",
    "I(dose %in% 1:2)": r"seq\(1, 3\)",
    "as.numeric(stage)": r"as.numeric\(factor\(stage\)\)",
    "relevel(stage, 2)": r"relevel\(factor\(stage\), ref=2\)",
    "bs(age, 4, 50)": "df or knots",
    "bs(age, deg = 2)": "no argument deg",
    "interaction(trt, site)": r"C\(a\) \* C\(b\)",
    "age > 50": r"I\(age > 50\)",
    "I(dose & 2)": "taken as TRUE",
    "ifelse(trt, factor(code), 0)": "as.character",
    "rank(age)": "no function rank",
    "ns(age, 3)[, 1]": "whole term",
    "I(is.na(age))": "is.na",
    "age^2": r"I\(age\^2\)",
}


@cache
def table(narrow=False):
    rows = pd.read_csv(FIXTURES / "model_matrix_rows.csv", dtype={"stage": str})
    rows["stage"] = pd.Categorical(rows["stage"], ["3", "1", "2"])
    types = {"dose": "int8", "visits": "uint8", "trt": "Int8", "code": "float32"}
    return rows.astype(types | {"smoker": "boolean", "site": "string"}) if narrow else rows


def learnt(formula, rows):
    return learn_design(rows, formula, None, RowErrors(rows.index.take))


def span(columns):
    x = np.column_stack([np.ones(len(table())), *columns])
    size = np.abs(x).max(axis=0)
    basis, values, _ = np.linalg.svd(x[:, size > 0] / size[size > 0], full_matrices=False)
    basis, probes = basis[:, values > 1e-9 * values[0]], table().filter(like="probe").to_numpy()
    return [basis.shape[1], *(probes[:, :3].T @ basis @ basis.T @ probes[:, 3:]).ravel("F")]


def test_the_fixture_has_hundreds_of_formulas_that_r_takes():
    assert SPANS["rank"].notna().sum() > 350
    assert SPANS.loc[list(REFUSED), "rank"].notna().all()


@pytest.mark.parametrize("number", range(len(SPANS)))
def test_a_formula_spans_the_columns_of_r_or_says_why_not(number):
    formula, expected = SPANS.index[number], SPANS.iloc[number]
    rows = table(narrow=bool(number % 2))
    if formula in REFUSED or np.isnan(expected["rank"]):
        with pytest.raises(ValueError, match=REFUSED.get(formula, "missing|one value|is text")):
            learnt(formula, rows)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        design, columns = learnt(formula, rows)
    if caught:  # it has an interaction without its margin, and R's model is another
        (message,) = {str(warning.message) for warning in caught}
        assert re.search("R would (fit one for FALSE|leave out the first)", message)
        assert span(columns)[0] != expected["rank"]
        return
    assert_allclose(span(columns), expected, atol=1e-5)
    again, line = pickle.loads(pickle.dumps(design)), rows.iloc[[7]]
    alone = again.columns(line, None, RowErrors(line.index.take))
    assert_allclose(np.ravel(alone), [column[7] for column in columns], atol=1e-9)


def test_the_advice_on_a_flag_without_its_margin_works():
    with pytest.warns(ac.StatisticalWarning, match=r"factor\(age > 50\).*as.numeric\(age > 50\)"):
        fitted = span(learnt("I(age > 50):bmi", table())[1])
    assert_allclose(span(learnt("as.numeric(age > 50):bmi", table())[1]), fitted)
    of_r = span(learnt("factor(age > 50):bmi", table())[1])
    assert_allclose(of_r, SPANS.loc["I(age > 50):bmi"], atol=1e-5)


def test_a_hinge_beside_its_slope_needs_no_warning():
    assert span(learnt("age + I(age > 50):I(age - 50)", table())[1])[0] == 3


def test_the_model_of_r_that_is_not_followed_depends_on_the_reference_level():
    one, other = "trt:bmi + site:bmi", "trt:bmi + relevel(factor(site), 'west'):bmi"
    assert not np.allclose(SPANS.loc[one], SPANS.loc[other], atol=0.01)
    for formula in (one, other):
        with pytest.warns(ac.StatisticalWarning, match="Add the term bmi"):
            fitted = span(learnt(formula, table())[1])
        assert_allclose(fitted, SPANS.loc[f"{one} + bmi"], atol=1e-5)
