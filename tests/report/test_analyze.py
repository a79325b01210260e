import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import agcarry as ac
from agcarry._cli.outputs import to_json

ASTHMA = ["--id=id.w", "--start=start.w", "--stop=stop.w", "--event=st.w", "--by=trt.w"]
# The paper's Table 6: arm, delta, Obs, Exp, beta, phi, S^2, Z^2, log likelihood.
TABLE_6 = [
    (0, 7, 68, 47.173, 0.486, 0.521, 11.751, 11.551, -2726.18),
    (0, 14, 121, 80.302, 0.637, 0.455, 29.921, 29.142, -2717.95),
    (0, 28, 185, 130.457, 0.678, 0.399, 40.284, 39.411, -2712.53),
    (0, 42, 227, 167.050, 0.699, 0.373, 43.944, 43.485, -2710.27),
    (0, 56, 260, 195.336, 0.745, 0.350, 49.393, 48.478, -2707.26),
    (0, 70, 272, 218.287, 0.622, 0.383, 33.698, 33.169, -2714.75),
    (1, 7, 40, 22.858, 0.681, 0.476, 14.900, 14.314, -2009.41),
    (1, 14, 76, 40.464, 0.904, 0.388, 40.513, 38.53, -1998.52),  # Z^2 is misprinted as 33.338
    (1, 28, 119, 67.099, 1.017, 0.305, 61.968, 59.360, -1988.08),
    (1, 42, 143, 86.213, 1.015, 0.284, 65.206, 62.880, -1985.84),
    (1, 56, 162, 101.774, 1.029, 0.270, 68.857, 66.694, -1983.75),
    (1, 70, 171, 114.660, 0.942, 0.288, 57.882, 56.791, -1988.47),
]
# Programs rely on these keys. More may come; none may go.
TOP = "format_version version options by results comparison failed_groups flow warnings"
RESULT = """curve group kind finding unit n_subjects n_events time_at_risk test_statistic
    degrees_of_freedom p_value p_value_bootstrap p_value_bootstrap_se n_boot n_boot_failed
    null_frailty_variance null_converged best_delta plausible_deltas windows fit window_from
    outcome formula strata frailty baseline ties method alternative alpha calendar drift verdict
    explained_by sensitivity drift_time_scale frailty_distribution obstacle top_three_share
    other_types offset weights cluster n_clusters robust_test design_effect joint death_formula
    reason record_checks attributable later_lags first_window later_verdict before_drift
    cases_only"""
WINDOW = """type start stop observed expected variance z test_statistic p p_bootstrap
    p_bootstrap_se coef se rate_ratio lower upper frailty_variance log_likelihood aic converged"""


def strict(result):
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_subjects_who_are_dropped_are_in_the_flow(analyze, trial):
    rows = pd.read_csv(trial).query("id <= 100")
    rows.assign(age=rows["age"].where(rows["id"] > 3)).to_csv("holes.csv", index=False)
    words = ["holes.csv", "--formula", "age", "--no-sensitivity", "--json"]
    assert "missing" in analyze(*words, code=1).output
    document = strict(analyze(*words, "--on-missing", "drop"))
    assert document["results"][0]["n_subjects"] == 97
    assert any("no value of 'age'" in line["reason"] for line in document["flow"])


def test_asthma_trial_as_it_is_published(analyze, data_dir):
    text = analyze(data_dir / "asthma.txt", *ASTHMA, "--delta", "14,56").stdout
    control, treatment = text.split("== trt.w = 1 ==")
    line = "14 76 41.552 38.83 4.6e-10 0.9064 0.1488 2.48 1.85 to 3.31 0.386"
    assert line in " ".join(treatment.split())
    assert re.search(r"^14 +121 .*\n56 +260 ", control, re.MULTILINE)


def test_table_6(analyze, data_dir):
    options = ["--delta", "7,14,28,42,56,70", "--baseline", "constant", "--json"]
    results = strict(analyze(data_dir / "asthma.txt", *ASTHMA, *options))["results"]
    found = [(result["group"], w) for result in results for w in result["windows"]]
    for (arm, w), (*key, expected, beta, phi, s2, z2, value) in zip(found, TABLE_6, strict=True):
        assert [arm, w["stop"], w["observed"]] == key
        estimates = [round(w[name], 3) for name in ("expected", "coef", "frailty_variance")]
        assert estimates == [expected, beta, phi]
        assert [w["test_statistic"], w["log_likelihood"]] == pytest.approx([s2, value], abs=0.01)
        assert w["wald_chi2"] == pytest.approx(z2, abs=0.5)
    assert [result["best_delta"] for result in results] == [56, 56]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--formula trt+age --ties efron", {"formula": "trt+age", "ties": "efron"}),
        ("--strata trt --alpha 0.1", {"strata": "trt", "alpha": 0.1}),
        ("--baseline 100,300 --delta 9.5", {"baseline": [100, 300], "delta": 9.5}),
        (
            "--baseline power_law --frailty lognormal",
            {"baseline": "power_law", "frailty": "lognormal"},
        ),
        ("--method appendix --alternative less", {"method": "appendix", "alternative": "less"}),
        ("--bands 7,30 --window-from onset", {"delta": [7, 30], "window_from": "onset"}),
        ("--bootstrap 9 --seed 4 --jobs 1", {"n_boot": 9, "seed": 4, "n_jobs": 1}),
    ],
)
def test_flags_reach_the_test(analyze, trial, flags, options):
    (result,) = strict(analyze(trial, *flags.split(), "--json"))["results"]
    expected = ac.carryover_test(ac.datasets.load_synthetic_trial(), **options).to_dict()
    expected = json.loads(to_json(expected))
    del expected["format_version"]
    for window, theirs in zip(result["windows"], expected.pop("windows"), strict=True):
        assert theirs.items() <= window.items()
    assert expected.items() <= result.items()


@pytest.mark.parametrize("windows", ["--delta 14", "--delta 28,14", "--bands 14,28"])
@pytest.mark.parametrize("by", [[], ["--by", "trt"]])
def test_json_has_one_shape(analyze, trial, windows, by):
    document = strict(analyze(trial, *windows.split(), *by, "--json"))
    assert set(document) == set(TOP.split())
    assert (document["format_version"], document["version"]) == (1, ac.__version__)
    assert [result["group"] for result in document["results"]] == ([0, 1] if by else [None])
    assert sum(line["records"] for line in document["flow"]) == len(pd.read_csv(trial))
    for result in document["results"]:
        assert set(result) == set(RESULT.split())
        assert result["kind"] == ("profile" if windows == "--delta 28,14" else "test")
        assert all(set(WINDOW.split()) <= set(window) for window in result["windows"])
        assert (result["windows"][0]["start"], result["windows"][0]["stop"]) == (0, 14)


def test_types_and_outcome(analyze, admissions):
    options = [*admissions, "--delta", 30, "--by-type", "--json"]
    cardiac, infection = strict(analyze(*options))["results"][0]["windows"]
    assert (cardiac["type"], infection["type"]) == ("cardiac", "infection")
    assert cardiac["lower"] < 1 < cardiac["upper"]  # the simulated truths
    assert infection["lower"] < 2.5 < infection["upper"]
    (result,) = strict(analyze(*options, "--outcome", "cardiac"))["results"]
    assert result["n_events"] == (pd.read_csv(admissions[0])["type"] == "cardiac").sum()


def test_warnings_name_their_group_on_stderr_and_in_json(analyze, trial):
    result = analyze(trial, "--frailty", "none", "--by", "trt", "--json")
    noted = strict(result)["warnings"]
    assert [w["message"][:15] for w in noted] == ["Where trt is 0:", "Where trt is 1:"]
    for warning in noted:
        assert warning["category"] == "StatisticalWarning"
        assert f"Warning: {warning['message']}" in result.stderr


def test_a_drawn_seed_repeats_the_bootstrap(analyze, trial):
    options = [trial, "--baseline", "constant", "--delta", 400, "--bootstrap", 19, "--json"]
    first = analyze(*options)
    seed = strict(first)["options"]["seed"]
    assert f"--seed {seed}" in first.stderr
    assert analyze(*options, "--seed", seed).stdout == first.stdout


def test_text_names_the_unit_and_lists_covariates(analyze, trial):
    text = analyze(trial, "--unit", "days", "--formula", "trt", "--audit", "audit.csv").stdout
    assert "within 14 days" in " ".join(text.split())
    assert re.search(r"^trt +-0\.\d{4}", text, re.MULTILINE)
    assert len(pd.read_csv("audit.csv")) == len(pd.read_csv(trial))


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("--delta 7 --bands 7,30", 2, "not both"),
        ("--delta 7,30 --by-type", 2, "one --delta"),
        ("--seed 1", 2, "needs --bootstrap"),
        ("--show-ids", 2, "needs --report"),
        ("--json --report -", 2, "standard output"),
        ("--baseline gompertz", 2, "cut points"),
        ("--delta 0", 1, "positive"),
        ("--bands 30,7", 1, "increasing"),
        ("--bands 7,30 --alternative greater", 1, "no direction"),
        ("--by-type", 1, "needs event types"),
        ("--by arm", 1, "'arm'"),
        ("--by trt --formula trt", 1, "Where trt is 0"),
        ("--report nowhere/out.html", 1, "no folder"),
    ],
)
def test_refusals(analyze, trial, flags, code, message):
    result = analyze(trial, *flags.split(), code=code)
    assert message in result.stderr
    assert not result.stdout


def test_dates_cannot_be_called_weeks(analyze, admissions):
    assert "counted in days" in analyze(*admissions, "--unit", "weeks", code=1).stderr


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from agcarry._cli.main import main;"
        "main(['analyze', '--help'], standalone_mode=False);"
        "assert not {'numpy', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    assert (
        b"--report"
        in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout
    )


def test_the_manual_names_every_promised_key():
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
    assert [key for key in f"{TOP} {RESULT} {WINDOW}".split() if f"`{key}`" not in page] == []
