import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from joblib import parallel_config
from scipy.special import ndtr, ndtri

import agcarry as ac
from agcarry._carryover.power import _search
from agcarry._cli.main import main
from agcarry._simulation.export import interval_table

EFFECT = {"delta": 14, "rate_ratio": 2}


def test_power_matches_a_cell_of_table_5():
    # The paper simulates its critical values; at 200 subjects the normal ones are close.
    result = ac.power(
        200,
        delta=0.0513 * 2 / 3,
        test_delta=0.0513,
        rate_ratio=2,
        rate=1,
        follow_up=(0.8, 1.2),
        frailty_variance=0.6,
        baseline="constant",
        n_sim=250,
        seed=1,
    )
    assert abs(result.power - 0.585) < 3 * result.standard_error
    assert result.lower < result.power < result.upper
    assert result.upper - result.lower == pytest.approx(3.92 * result.standard_error, rel=0.02)
    assert 200 < result.mean_events < 225


def test_ignoring_heterogeneity_fakes_power():
    null = {"delta": 30, "rate_ratio": 1, "n_sim": 30, "seed": 1}
    assert ac.power(300, test_frailty=None, **null).power > 0.8
    assert ac.power(300, **null).power < 0.2


def test_a_one_sided_test_looks_only_its_way():
    design = {"delta": 30, "rate_ratio": 0.3, "n_sim": 10, "seed": 1}
    assert ac.power(400, alternative="less", **design).power == 1
    assert ac.power(400, alternative="greater", **design).power == 0


def test_types_and_covariates_reach_the_test():
    result = ac.power(
        400,
        delta=30,
        rate_ratio={"a": 2.5, "b": 0.3},
        types={"a": 1, "b": 2},
        covariates={"x": "normal"},
        coefficients={"x": 0.5},
        formula="x",
        n_sim=5,
        seed=1,
    )
    assert result.power == 1


@pytest.mark.parametrize("needed", [30, 200, 7000])
def test_the_search_finds_the_size_on_a_known_power_curve(needed):
    def curve(n, count):
        return ndtr((ndtri(0.9) + ndtri(0.975)) * np.sqrt(n / needed) - ndtri(0.975))

    assert _search(curve, 0.9, 0.025, 1000, 100_000) == pytest.approx(needed, rel=0.04)
    with pytest.raises(ValueError, match="give less than 90% power"):
        _search(curve, 0.9, 0.025, 1000, needed // 2)


@pytest.mark.slow
def test_the_size_found_has_about_the_power_wanted():
    result = ac.power(**EFFECT, baseline="constant", n_sim=60, seed=1)
    assert abs(result.power - 0.8) < 0.17
    assert result.table.iloc[-1]["n_subjects"] == result.n_subjects
    assert str(result).startswith(f"About {result.n_subjects} subjects are needed for 80% power.")


def test_studies_without_a_test_count_as_misses():
    with pytest.warns(ac.StatisticalWarning, match="gave no test"):
        result = ac.power(3, **EFFECT, rate=1e-7, n_sim=10, seed=1)
    assert (result.power, result.n_failed) == (0, 10)


def test_workers_and_progress_change_nothing(capsys):
    alone = ac.power(40, **EFFECT, n_sim=12, seed=1, progress=True)
    assert "40 subjects" in capsys.readouterr().err
    with parallel_config(backend="threading", n_jobs=3):
        assert ac.power(40, **EFFECT, n_sim=12, seed=1).to_dict() == alone.to_dict()
    assert ac.power(40, **EFFECT, n_sim=12, seed=2).mean_events != alone.mean_events


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_subjects": 50, "target": 0.8}, "not both"),
        ({"target": 80}, "0.8 for 80%"),
        ({"rate_ratio": 1}, "no effect"),
        ({"follow_up": [1, 2, 3]}, "fixes the number of subjects"),
        ({"test_frailty": "fixed"}, "test_frailty must be one of"),
        ({"delta": [7, 14], "alternative": "less"}, "two-sided only"),
        ({"n_sim": 0}, "n_sim must be"),
        ({"formula": "age"}, "age"),
        ({"folow_up": 3}, "takes folow_up"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ac.power(**EFFECT | options)


def run(command):
    return CliRunner().invoke(main, command.split())


def test_the_power_command_mirrors_the_function():
    command = "power 40 --delta 14 --rate-ratio 2 --rate 3/365 --n-sim 8 --seed 1 --jobs 1"
    options = "--test-frailty none --baseline 100,200 --alpha 0.1"
    expected = ac.power(
        40,
        **EFFECT,
        rate=3 / 365,
        n_sim=8,
        seed=1,
        test_frailty=None,
        baseline=[100, 200],
        alpha=0.1,
    )
    assert json.loads(run(f"{command} {options} --json").stdout) == expected.to_dict()
    assert run(f"{command} {options}").stdout == f"{expected}\n"


def test_the_simulate_command_mirrors_the_function(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = (
        "simulate 50 --delta 7,30 --rate-ratio a=3,2 --event-type a=1 --event-type b=2 --seed 1 "
        "--covariate trt=binary:-0.4 --follow-up 100,400 --duration 4 --frailty lognormal"
    )
    history = ac.simulate(
        50,
        delta=[7, 30],
        rate_ratio={"a": [3, 2]},
        types={"a": 1, "b": 2},
        covariates={"trt": "binary"},
        coefficients={"trt": -0.4},
        follow_up=(100, 400),
        duration=4,
        frailty="lognormal",
        seed=1,
    )
    assert "Synthetic History: 50 subjects" in run(f"{command} -o rows.csv").stderr
    run(f"{command} -o stays.parquet --subjects-output people.csv --frailties-output true.csv")
    for again in (
        ac.History.from_intervals(ac.read_table("rows.csv"), type_col="type"),
        ac.History.from_episodes(
            *map(ac.read_table, ["stays.parquet", "people.csv"]),
            resolved_col="resolved",
            type_col="type",
        ),
    ):
        pd.testing.assert_frame_equal(
            interval_table(again._timeline), interval_table(history._timeline)
        )
    np.testing.assert_allclose(ac.read_table("true.csv")["frailty"], history.true_frailties)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate 5 --rate 2/0", "is not a number"),
        ("simulate 5 --rate-ratio 2", "needs --delta"),
        ("simulate 5 --covariate trt", "NAME=KIND"),
        ("simulate 5 --covariate stop=normal", "rename the covariate"),
        ("simulate 5 --delta 3 --rate-ratio 2 --rate-ratio 3", "each name once"),
        ("power 50 --delta 14", "--delta and --rate-ratio"),
    ],
)
def test_bad_flags_get_a_message(command, message):
    result = run(command)
    assert isinstance(result.exception, SystemExit)
    assert result.exit_code != 0
    assert message in result.stderr
