"""Chances of an event and of death, against closed forms and simulated futures."""

import numpy as np
import pandas as pd
import pytest

import agcarry as ac

TRUTH = {
    "frailty_variance": 0.7,
    "rate": 3 / 365,
    "death_rate": 0.15 / 365,
    "death_power": 1.2,
    "delta": 20,
    "rate_ratio": 2,
    "death_ratio": 3,
    "death_ratio_out_of_risk": 10,
    "duration": 8,
}


@pytest.fixture(scope="module")
def history():
    return ac.simulate(600, follow_up=(300, 400), seed=2, **TRUTH)


def test_constant_hazards_with_a_shared_gamma_have_a_closed_form(history):
    fit = ac.JointFrailtyFitter(frailty_power=1, baseline="constant")
    fit.fit(history, "", None, "-out_of_risk")
    rate, hazard = fit.baseline_parameters_["estimate"]
    found = fit.predict_event_probability(history, 90, at=dict.fromkeys(range(1, 120), 200))
    found = found[found["status"] == "at risk"].astype({"events": float})
    shape = 1 / fit.frailty_variance_ + found["events"]
    scale = 1 / (1 / fit.frailty_variance_ + found["expected"] + 200 * hazard)
    np.testing.assert_allclose(found["frailty"], shape * scale)
    death = 1 - (1 + scale * 90 * hazard) ** -shape
    np.testing.assert_allclose(found["death_probability"], death)
    either = 1 - (1 + scale * 90 * (rate + hazard)) ** -shape
    np.testing.assert_allclose(found["probability"], either * rate / (rate + hazard), rtol=1e-3)


@pytest.mark.parametrize("baseline", ["semiparametric", "constant"])
def test_a_new_subjects_chances_are_those_of_a_cohort_drawn_from_the_fit(history, baseline):
    fit = ac.JointFrailtyFitter(baseline=baseline).fit(history, delta=20)
    new = ac.History.from_intervals(pd.DataFrame({"id": [1], "start": 0, "stop": 1, "event": 0}))
    found = fit.predict_event_probability(new, 300, at=0).iloc[0]
    rate, hazard = fit.baseline_table([300])["cumulative_hazard"] / 300
    ratios = np.exp(fit.death_params_)
    drawn = ac.simulate(
        40_000,
        follow_up=300,
        frailty_variance=fit.frailty_variance_,
        rate=rate,
        death_rate=hazard,
        death_power=fit.frailty_power_,
        delta=20,
        rate_ratio=np.exp(fit.params_["carryover"]),
        death_ratio=ratios["carryover"],
        death_ratio_out_of_risk=ratios["out_of_risk"],
        duration=8,
        seed=1,
    )._timeline
    assert found["death_probability"] == pytest.approx(drawn.subjects.died.mean(), abs=0.01)
    had_one = len(np.unique(drawn.episodes.subject)) / 40_000
    assert found["probability"] == pytest.approx(had_one, abs=0.01)


def test_nothing_later_informs_a_prediction(history):
    fit = ac.JointFrailtyFitter().fit(history, "n_prior", 20)
    stays = pd.DataFrame(
        {"id": [1, 2, 3, 3], "onset": [98, 98, 80, 110], "end": [101, 150, 95, 111]}
    )
    people = pd.DataFrame({"id": [1, 2, 3, 4], "entry": 0, "exit": [101, 200, 200, 50]})
    new = ac.History.from_episodes(
        stays, people.assign(died=[1, 0, 0, 1]), resolved_col="end", death_col="died"
    )
    found = fit.predict_event_probability(new, 30, at=100)
    assert found["status"].tolist() == ["out of risk", "out of risk", "at risk", "dead"]
    assert found["events"].tolist()[:3] == [1, 1, 1]
    chances = found[["probability", "death_probability"]].to_numpy()
    np.testing.assert_allclose(chances[0], chances[1])
    assert chances[0, 1] > chances[2, 1] > 0
    assert np.isnan(chances[3]).all()
    with pytest.warns(ac.StatisticalWarning, match="baseline is unknown"):
        far = fit.predict_event_probability(new, 700, at=100)
    assert far["status"].tolist() == ["beyond the baseline"] * 3 + ["dead"]
    assert far["death_probability"].isna().all()
