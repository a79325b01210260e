import numpy as np
import pandas as pd
import pytest

import agcarry as ac
from agcarry.datasets import _shunts as truth
from tests.gaps.trials import from_r, shunts, trial
from tests.history import oracle

pytestmark = pytest.mark.filterwarnings("ignore:Subjects differ more")
BREAKS = truth.BREAKS
LATE = pd.DataFrame({"id": [1], "start": 12, "stop": 40, "event": 1})


def test_the_asthma_trial_matches_r(data_dir):
    """The fixture is coxph with Breslow ties and strata by gap, then survfit at trt = 0."""
    expected = from_r("asthma")
    history = ac.datasets.load_asthma(data_dir)
    table = ac.gap_hazard_table(history, BREAKS, "trt", reference={"trt": 0})
    assert table["gap"].tolist() == expected.pop("gap").tolist()
    np.testing.assert_allclose(table[expected.columns], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["cgd", "bladder"])
def test_another_reference_matches_r(name):
    expected = from_r("hazards").query("data == @name")
    breaks = [0, *expected["time"].unique()]
    table = ac.gap_hazard_table(
        trial(name), breaks, "trt + x", reference={"trt": 1, "x": 2}, pool_from=3
    )
    found = table[["cumulative_hazard", "se_cumulative_hazard"]]
    np.testing.assert_allclose(found, expected[["cumhaz", "se"]], rtol=1e-6)


def test_case_24_late_entry_on_the_gap_clock():
    with pytest.warns(ac.StatisticalWarning, match=r"nobody is at risk: gap 1 in \(30, 60\]"):
        table = ac.gap_hazard_table(LATE, [0, 30, 60])
    assert table[["exposure", "events"]].to_numpy().tolist() == [[18, 0], [10, 1]]
    assert table["hazard"].tolist() == pytest.approx([0, 1 / 30])
    assert table["hazard_upper"][0] == pytest.approx(3.68888 / 18)


@pytest.mark.parametrize("method", ["cumulative", "crude"])
def test_case_25_a_band_past_the_last_time_at_risk_is_missing(method):
    table = ac.gap_hazard_table(LATE.assign(start=0), [0, 40, 80], method=method)
    assert table.iloc[0].notna().all()
    assert table.loc[1, "n_at_risk":"exposure"].tolist() == [0, 0, 0]
    assert table.loc[1, "cumulative_hazard":].isna().all()


@pytest.mark.parametrize("scale", [1, 1 / 365.25])
def test_crude_counts_match_a_walk_through_the_days(scale):
    episodes, subjects = oracle.random_cohort(1, n=40)
    days, lines, number = oracle.expected_days(episodes, subjects), [], {}
    for (who, day), (_, at_risk, event, onset, _) in days.items():
        stays = episodes[episodes["id"] == who][["onset", "resolved"]].to_numpy().tolist()
        zero = {on: back for on, _, back in oracle.merged(stays, 0, 0)}.get(onset)
        zero = subjects[subjects["id"] == who]["entry"].min() if zero is None else zero
        if at_risk:
            lines.append((min(number.get(who, 1), 3), day - zero, event, (who, onset)))
        number[who] = number.get(who, 1) + event
    walk = pd.DataFrame(lines, columns=["gap", "day", "event", "run"])
    breaks = np.array([1, 3, 4, 9, 15])
    expected = walk.groupby(["gap", pd.cut(walk["day"], breaks)], observed=False).agg(
        n_at_risk=("run", "nunique"), events=("event", "sum"), exposure=("day", "size")
    )
    episodes[["onset", "resolved"]] = episodes[["onset", "resolved"]] * scale
    subjects[["entry", "exit", "death"]] = subjects[["entry", "exit", "death"]] * scale
    history = ac.History.from_episodes(
        episodes, subjects, resolved_col="resolved", death_col="death"
    )
    table = ac.gap_hazard_table(
        history, breaks * scale, method="crude", pool_from=3, first_from="entry"
    )
    np.testing.assert_allclose(table[expected.columns] / [1, 1, scale], expected)
    np.testing.assert_allclose(table["hazard"], table["events"] / table["exposure"])
    some = table[table["events"] > 0]
    reach = np.exp(1.959964 / np.sqrt(some["events"]))
    np.testing.assert_allclose(some["hazard_upper"], some["hazard"] * reach, rtol=1e-6)


@pytest.mark.parametrize("method", ["cumulative", "piecewise"])
def test_a_large_cohort_gives_back_its_hazards(method):
    history = shunts(truth.simulate_shunts(20_000, seed=1))
    table = ac.gap_hazard_table(
        history, BREAKS, "etiology + infant", frailty="gamma", method=method
    )
    true = np.concatenate([truth.HAZARDS[min(gap, 3)][:-1] for gap in (1, 2, 3, 4)])
    se = np.log(table["hazard_upper"] / table["hazard"]) / 1.96
    assert se.max() < 0.15
    assert np.abs(np.log(table["hazard"] / true) / se).max() < 3.5


def test_the_reference_moves_hazards_by_the_ratio_and_not_the_test():
    fit = ac.GapTimeFitter().fit(shunts(), "etiology + infant + log_previous_gap + previous_type")
    moved = {"etiology": "tumour", "previous_gap": 50, "previous_type": "other"}
    one = fit.hazard_table(BREAKS, reference={"previous_gap": 5})
    other = fit.hazard_table(BREAKS, reference=moved)
    b = fit.params_
    later = b["log_previous_gap"] * np.log(10) + b["previous_type[T.other]"]
    ratio = np.exp(b["etiology[T.tumour]"] + later * (one["gap"] != "1"))
    np.testing.assert_allclose(other["cumulative_hazard"], one["cumulative_hazard"] * ratio)
    assert other.attrs["reference"] == {**moved, "infant": 0}
    np.testing.assert_allclose(
        fit.first_band_test(60, reference=moved)["z"], fit.first_band_test(60)["z"], rtol=1e-6
    )


def test_the_crude_first_band_test_is_that_of_two_poisson_rates():
    table = ac.gap_hazard_table(shunts(), [0, 60, 1e4], method="crude")
    test = pd.DataFrame(table.attrs["first_band_test"])
    events, hazard = (table[name].to_numpy().reshape(-1, 2) for name in ("events", "hazard"))
    np.testing.assert_allclose(test[["hazard_first", "hazard_later"]], hazard)
    z = np.log(hazard[:, 0] / hazard[:, 1]) / np.sqrt((1 / events).sum(axis=1))
    np.testing.assert_allclose(test["z"], z)


def test_heterogeneity_alone_fakes_a_falling_hazard_and_is_warned_of():
    history = ac.simulate(3000, frailty_variance=1, seed=2)
    with pytest.warns(ac.StatisticalWarning, match="Subjects differ more"):
        ignored = ac.gap_hazard_table(history, [0, 30, 60])
    allowed = ac.gap_hazard_table(history, [0, 30, 60], frailty="gamma")
    assert ignored.attrs["first_band_test"][0]["z"] > 4
    assert ignored["hazard"].iloc[-2] > 2 * ignored["hazard"].iloc[0]
    assert all(abs(line["z"]) < 3 for line in allowed.attrs["first_band_test"])
    np.testing.assert_allclose(allowed["hazard"], 2 / 365, rtol=0.25)


@pytest.mark.filterwarnings("error")
def test_alike_subjects_draw_no_warning():
    table = ac.gap_hazard_table(ac.simulate(3000, frailty=None, seed=2), [0, 30, 60])
    np.testing.assert_allclose(table["hazard"], 2 / 365, rtol=0.25)


def test_the_wide_layout_is_that_of_table_8():
    long, wide = (
        ac.gap_hazard_table(shunts(), BREAKS, pool_from=2, layout=how) for how in ("long", "wide")
    )
    assert wide["time"].tolist() == BREAKS
    assert wide["cumulative_hazard_2+"].tolist() == [0, *long["cumulative_hazard"][6:]]
    np.testing.assert_allclose(wide["hazard_1"], wide["cumulative_hazard_1"].diff() / 60)
    assert wide.attrs == long.attrs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": [0, 120, 60]}, "60 follows 120"),
        ({"breaks": [0, 60, 60]}, "60 follows 60"),
        ({"breaks": 60}, "two or more"),
        ({"breaks": [0, np.inf]}, "finite"),
        ({"method": "crude", "formula": "infant"}, "takes no formula"),
        ({"reference": {"infant": 1}}, "there are none"),
        ({"formula": "etiology", "reference": {"etiology": "x"}}, "one of 'congenital'"),
        ({"formula": "infant", "reference": {"infant": "x"}}, "finite number"),
        ({"formula": "np.log(age_days + 1)", "reference": {"age_days": -1}}, "at the reference"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ac.gap_hazard_table(shunts(), **{"breaks": BREAKS, **options})
