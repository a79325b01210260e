"""``agcarry joint`` gives what the library does, on a cohort from ``agcarry simulate``."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import agcarry as ac
from agcarry._cli.main import main

COHORT = (
    "300 --delta 30 --duration 5 --covariate trt=binary --death-rate 0.3/365 --death-power 0.5 "
    "--death-coefficient trt=-0.5 --death-ratio 2 --death-ratio-out-of-risk 8 --seed 1"
)


def run(line):
    return CliRunner().invoke(main, line.split())


@pytest.fixture
def cohort(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(f"simulate {COHORT} -o cohort.csv").exit_code == 0


def test_the_command_fits_and_predicts(cohort):
    history = ac.simulate(
        300,
        delta=30,
        duration=5,
        covariates={"trt": "binary"},
        death_rate=0.3 / 365,
        death_power=0.5,
        death_coefficients={"trt": -0.5},
        death_ratio=2,
        death_ratio_out_of_risk=8,
        seed=1,
    )
    fit = ac.JointFrailtyFitter().fit(history, "trt")
    files = "-o fit.csv --predict risks.csv --within 30 --at 200"
    result = run(f"joint cohort.csv --death death --formula TRT --json {files}")
    found = json.loads(result.stdout)
    assert found["frailty_power"] == pytest.approx(fit.frailty_power_)
    assert found["independence_test"]["p_value"] == pytest.approx(fit.independence_test().p_value)
    np.testing.assert_allclose(pd.read_csv("fit.csv")["coef"], fit.summary["coef"], rtol=1e-6)
    risks = fit.predict_event_probability(history, 30, at=200)["death_probability"]
    np.testing.assert_allclose(pd.read_csv("risks.csv")["death_probability"], risks, rtol=1e-3)
    text = run("joint cohort.csv --death death --delta none --frailty-power 1").stdout
    assert "power in the hazard of death (held)" in text
    assert "carryover" not in text


def test_errors_name_flags(cohort):
    assert "with --death or" in run("joint cohort.csv").stderr
    assert "--frailty-power must" in run("joint cohort.csv --frailty-power 50").stderr
    assert "--predict and --within" in run("joint cohort.csv --within 30").stderr
    assert "--death-power needs a --death-rate" in run("simulate 5 --death-power 2").stderr
