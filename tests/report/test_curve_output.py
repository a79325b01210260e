"""The carryover curve in the command, the report and its plot."""

import json
import shlex

import pytest
from matplotlib.figure import Figure

import agcarry as ac
from tests.report.test_html import report


def test_the_command_gives_the_curve_that_python_does(analyze, trial):
    options = ["--curve", 60, "--shape", "exponential", "--formula", "trt", "--no-sensitivity"]
    page, result = report(analyze, trial, *options, "--unit", "days", "--json")
    saved = json.loads(result.stdout)["results"][0]["curve"]
    curve = ac.carryover_curve(ac.read_table(trial), 60, "trt", "exponential")
    assert saved["half_life"] == pytest.approx(curve.half_life)
    assert f"halves every {curve.half_life:.3g} days" in page.text
    assert any("Exponential decay" in picture for picture in page.pictures)
    assert {"--curve", "--shape"} <= {*shlex.split(page.command)}

    ax = Figure().add_subplot()
    for one in (curve, saved):
        ac.plots.carryover_curve(one, ax=ax)
    first, second = (line for line in ax.lines if line.get_gid())
    assert first.get_ydata() == pytest.approx(curve.table["rate_ratio"].to_numpy())
    assert second.get_ydata() == pytest.approx(first.get_ydata())
    assert first.get_linestyle() != second.get_linestyle()
    assert ax.get_ylim()[1] > curve.table["upper"].max()


def test_a_slight_dip_of_the_spline_is_not_called_a_lowered_risk(trial):
    curve = ac.carryover_curve(ac.read_table(trial), 60)  # the true ratio is 1 after 14 days
    text = " ".join(str(curve).split())
    assert (curve.table["upper"] < 1).any()
    assert "clearly raised from 1 to 17 time units after returning to risk" in text
    assert "lowered" not in text


def test_each_group_prints_its_curve(analyze, trial):
    text = analyze(trial, "--curve", 40, "--df", 3, "--by", "trt", "--no-sensitivity").stdout
    assert text.count("The carryover curve:") == text.count(" on 3 df") == 2


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("--df 3", 2, "--df describes the curve, so it needs --curve"),
        ("--curve 60 --by-type", 2, "cannot take --by-type"),
        ("--curve 60 --joint", 1, "Nobody dies"),
        ("--curve 60 --cumulative", 1, "needs --shape exponential"),
        ("--curve 900", 1, "--curve is 900, and nobody is at risk for more than"),
    ],
)
def test_refusals_name_the_flags(analyze, trial, words, code, message):
    assert message in analyze(trial, *words.split(), code=code).output
