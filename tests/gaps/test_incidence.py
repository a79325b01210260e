"""The cumulative incidence, against R's survfit and against closed forms."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry._cli.main import main
from tests.gaps.trials import shunts

TIMES = [10, 45, 90, 200, 400]
VALUES = ["incidence", "se", "incidence_lower", "incidence_upper"]


def devices():
    """Draw synthetic lifetimes in whole days, with ties, late entries and deaths."""
    rng, lines = np.random.RandomState(4), []  # this generator's stream is frozen
    for i in range(500):
        frailty, late = rng.gamma(2, 0.5), rng.randint(40) * (i % 3 == 0)
        begun, now, end, number = 0, late, 300 + rng.randint(600), 1
        while now < end:
            waits = np.ceil(rng.exponential([200 / frailty, 500 / frailty, 1200]))
            stop = int(min(now + waits.min(), end))
            cause = ["block", "infection", "death"][waits.argmin()] if stop < end else "none"
            lines.append((i, number, begun, now - begun, stop - begun, cause))
            begun, now, number = stop, end if cause == "death" else stop, number + 1
    table = pd.DataFrame(lines, columns=["id", "number", "begun", "start", "stop", "cause"])
    return table.assign(arm=table["id"] % 2, weight=1 + table["id"] % 5 / 2, ward=table["id"] % 47)


@pytest.fixture(scope="module")
def history():
    table = devices()
    failed = table["cause"].isin(["block", "infection"])
    rows = table.assign(start=table["begun"] + table["start"], stop=table["begun"] + table["stop"])
    rows = rows.assign(
        event=failed, died=table["cause"] == "death", kind=table["cause"].where(failed)
    )
    rows = rows.drop(columns=["number", "begun", "cause"])
    return ac.History.from_intervals(rows, type_col="kind", death_col="died")


@pytest.mark.parametrize(
    ("case", "options"),
    [("plain", {}), ("sampled", {"weights_col": "weight", "cluster_col": "ward"})],
)
def test_it_agrees_with_survfit(history, case, options):
    keys = ["group", "gap", "cause", "time"]
    from_r = pd.read_csv(Path(__file__).parents[1] / "fixtures/incidence.csv")
    from_r = from_r[from_r["case"] == case].astype({"time": float}).set_index(keys)[VALUES]
    found = ac.cumulative_incidence(history, TIMES, by="arm", pool_from=3, **options)
    found = found.dropna(subset="incidence").set_index(keys)[VALUES]
    assert len(found) == len(from_r) > 80
    assert_allclose(found.loc[from_r.index], from_r.fillna(0), atol=1e-9)


def test_constant_hazards_give_their_closed_form():
    kinds = {"a": 0.25, "b": 0.75}
    cohort = ac.simulate(20_000, rate=0.01, frailty=None, types=kinds, death_rate=0.004, seed=1)
    table = ac.cumulative_incidence(cohort, [50, 150], pool_from=2)
    hazard = table["cause"].map({"a": 0.0025, "b": 0.0075, "death": 0.004})
    truth = hazard / 0.014 * -np.expm1(-0.014 * table["time"])
    assert ((table["incidence"] - truth).abs() < 3.5 * table["se"]).all()
    assert len(table) == 12


def test_without_types_or_censoring_it_is_the_share_that_has_ended():
    gaps = pd.DataFrame({"id": range(40), "gap": np.arange(40) + 1.0, "event": 1})
    table = ac.cumulative_incidence(ac.History.from_gaps(gaps), [10, 40, 41])
    assert set(table["cause"]) == {"event"}
    assert_allclose(table["incidence"], [0.25, 1, np.nan])
    assert_allclose(table["se"][:2], [np.sqrt(0.25 * 0.75 / 40), 0], atol=1e-7)


def test_the_plot_has_a_panel_for_each_group_and_gap(history):
    table = ac.cumulative_incidence(history, by="arm", pool_from=3)
    ax = ac.plots.cumulative_incidence(table, gaps=[1, "3+"], until=300)
    assert [p.get_title() for p in ax.child_axes] == [
        f"arm = {a}, gap {g}" for a in "01" for g in ("1", "3+")
    ]
    drawn = ax.child_axes[3].lines[0].get_ydata()[-1]
    at_300 = ac.cumulative_incidence(history, [300], by="arm", pool_from=3)
    assert (
        drawn == at_300.query("group == 1 and gap == '3+' and cause == 'block'")["incidence"].item()
    )
    with pytest.raises(ValueError, match="gaps must be among"):
        ac.plots.cumulative_incidence(table, gaps=[7])


def test_the_command_writes_it_and_a_report(tmp_path):
    data, page, table = "datasets/synthetic_shunts.csv", tmp_path / "r.html", tmp_path / "i.csv"
    flags = "--gap days --event failed --order shunt --type cause --width 60 --until 120"
    flags += f" --frailty gamma --by-cause --report {page} --incidence {table}"
    path = str(Path(__file__).parents[2] / data)
    result = CliRunner().invoke(main, ["gaps", path, *flags.split()])
    assert_allclose(pd.read_csv(table)[VALUES], ac.cumulative_incidence(shunts())[VALUES])
    text = page.read_text(encoding="utf-8")
    assert text.count("<img") == 2
    for part in ("Cause: infection", "the same as later?", "Flow of records", "--by-cause"):
        assert part in text
    assert "correlation with the other types" in text
    assert "correlation with the other types" in result.stdout


if __name__ == "__main__":
    devices().to_csv(sys.argv[1], index=False)
