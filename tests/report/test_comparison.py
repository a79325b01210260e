"""Whether carryover differs between groups."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import norm

import agcarry as ac
from agcarry._cli.main import main
from tests.report.test_records import STUDY


def groups(*designs, n=500):
    parts = []
    for k, design in enumerate(designs):
        history = ac.simulate(n, **{"delta": 30, "seed": k + 1} | design)
        rows = ac.CountingProcessTransformer().fit_transform(history).query("at_risk == 1")
        parts.append(
            rows[["id", "start", "stop", "event"]].assign(id=rows["id"] + k * n, g="abc"[k])
        )
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def unequal():
    return groups({"rate_ratio": 1}, {"rate_ratio": 3})


def test_two_groups_are_compared_by_their_last_lines(unequal):
    both = ac.compare_carryover(unequal, 30, by="g")
    a, b = (
        ac.carryover_test(part, 30).sensitivity.loc["drift"] for _, part in unequal.groupby("g")
    )
    z = (a["coef"] - b["coef"]) / np.hypot(a["se"], b["se"])
    assert (both.test_statistic, both.p_value) == pytest.approx((z**2, 2 * norm.sf(abs(z))))
    assert both.table["rate_ratio"].tolist() == pytest.approx([a["rate_ratio"], b["rate_ratio"]])
    assert [test.verdict for test in both.tests.values()] == ["no evidence", "raised"]
    assert str(both).startswith("Carryover differs by g (p < 0.0001).")
    assert str(pickle.loads(pickle.dumps(both))) == str(both)
    json.dumps(both.to_dict())


def test_bands_and_three_groups():
    rows = groups(*[{"rate_ratio": 2}] * 3, n=300)
    found = ac.compare_carryover(rows, [10, 30], by="g", sensitivity=False)
    assert (found.degrees_of_freedom, len(found.table)) == (4, 6)
    assert found.p_value > 0.05


def test_a_group_with_no_conclusion_is_left_out():
    rows = groups({}, {"rate": 0.02 / 365})
    with pytest.warns(ac.ConvergenceWarning, match="Where g is 'b'"):
        both = ac.compare_carryover(rows, 30, by="g")
    assert np.isnan(both.p_value)
    assert str(both).startswith("The groups cannot be compared")


def test_one_group_is_refused(unequal):
    with pytest.raises(ac.DataError, match="makes 1 group"):
        ac.compare_carryover(unequal.assign(g=1), 30, by="g")


def test_the_command_and_the_error_of_an_interaction(unequal, tmp_path):
    unequal.to_csv(path := tmp_path / "rows.csv", index=False)
    run = partial(CliRunner().invoke, main)
    command = ["analyze", str(path), "--delta", "30"]
    printed = run([*command, "--by", "g", "--report", tmp_path / "page.html"]).stdout
    assert "Carryover differs by g" in printed
    assert "Carryover differs by g" in (tmp_path / "page.html").read_text()
    profile = json.loads(run([*command[:3], "14,30", "--by", "g", "--json"]).stdout)
    assert "Give one window" in profile["comparison"]["reason"]
    assert "use --by" in run([*command, "--formula", "carryover * g"]).stderr
    with pytest.raises(ac.DataError, match="compare_carryover"):
        ac.carryover_test(unequal, 30, "carryover * g")


def test_a_short_study_where_only_one_group_drifts():
    found = STUDY["measure"]("one drifts", 500, partial(STUDY["two_groups"], 500), 10)
    assert found["significant"].sum() <= 2
    assert not found["no p-value"].any()
