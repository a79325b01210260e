"""The scores of held-out subjects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import gamma

import agcarry as ac
from agcarry._inference import smooth_baseline
from tests.formulas.cohorts import fit, rows, split_at

FORMULA = "carryover + trt + offset(log(age / 50))"


def halves(table):
    return table[table["id"] <= 80], table[table["id"] > 80]


def risks(model, table):
    return np.exp(table[model.params_.index] @ model.params_) * table["age"] / 50


def test_the_likelihood_integrates_over_the_frailty():
    train, test = halves(rows())
    model = fit(FORMULA, train, baseline="constant")
    rate = (
        risks(model, test)
        * model.predict_cumulative_hazard(
            {"carryover": 0, "trt": 0, "age": 50}, times=[1]
        ).squeeze()
    )
    frailty = gamma(1 / model.frailty_variance_, scale=model.frailty_variance_)
    scores = model.score(test, by_subject=True)
    for who, own in list(test.query("at_risk == 1").groupby("id"))[:4]:
        n, r = own["event"].sum(), rate[own.index] @ (own["stop"] - own["start"])
        mean = quad(lambda v, n=n, r=r: v**n * np.exp(-v * r) * frailty.pdf(v), 0, np.inf)[0]
        assert_allclose(scores[who], np.log(rate[own.index]) @ own["event"] + np.log(mean), 1e-6)
    assert_allclose(model.score(test), scores.mean())


@pytest.mark.parametrize("frailty", [None, "gamma", "lognormal"])
@pytest.mark.parametrize("baseline", ["power_law", [100, 200]])
def test_the_fitted_rows_score_the_fit_s_own_likelihood(frailty, baseline):
    table = rows().assign(w=lambda t: 1 + t["id"] % 3)
    model = ac.AndersenGillFitter(frailty=frailty, baseline=baseline)
    model.fit(table, FORMULA, weights_col="w")
    total = table.groupby("id")["w"].first().sum()
    assert_allclose(model.score(table) * total, model.log_likelihood_, rtol=1e-7)


def test_a_free_baseline_is_smoothed_into_the_pieces_of_its_events():
    train, test = halves(rows())
    times = train.loc[train["event"] == 1, "stop"].to_numpy()
    cuts = smooth_baseline._cuts(times)
    assert len(cuts) == np.ceil(len(times) ** (1 / 3)) - 1
    free, pieces = (fit("", train, frailty=None, baseline=b) for b in ("semiparametric", cuts))
    assert_allclose(free.score(test), pieces.score(test))


@pytest.mark.parametrize("method", ["log_likelihood", "concordance_index"])
@pytest.mark.parametrize(
    ("formula", "frailty"), [("age + strata(site)", "gamma"), ("trt * tt(log(t))", None)]
)
def test_the_score_does_not_depend_on_where_rows_are_cut(method, formula, frailty):
    scores = []
    for table in (rows(7), split_at(rows(60), [33.3, 200]).sample(frac=1, random_state=0)):
        train, test = halves(table)
        scores.append(fit(formula, train, frailty=frailty).score(test, method))
    assert_allclose(*scores, rtol=1e-6)


def test_the_true_window_scores_best():
    history, scores = ac.simulate(3000, delta=14, rate_ratio=3, seed=1), {}
    for delta in (5, 14, 40):
        table = ac.CountingProcessTransformer(delta).fit_transform(history)
        scores[delta] = fit("carryover", table.query("id <= 1500")).score(table.query("id > 1500"))
    assert max(scores, key=scores.get) == 14


def test_the_concordance_uses_what_the_past_says_of_the_frailty():
    train, test = halves(rows().query("at_risk == 1"))
    model = fit(FORMULA + " + strata(site)", train, baseline="constant")
    base = {"carryover": 0, "trt": 0, "age": 50, "site": ["a", "b", "c"]}
    levels = model.predict_cumulative_hazard(base, times=[1]).iloc[0].set_axis(base["site"])
    test = test.assign(rate=risks(model, test) * test["site"].map(levels))
    times = train.loc[train["event"] == 1, "stop"]
    updates = np.quantile(times, np.arange(1, 51) / 50, method="lower")
    pairs, phi = [], model.frailty_variance_
    for _, event in test.query("event == 1").iterrows():
        now = event["stop"]
        known = test["stop"].clip(upper=max(updates[updates < now], default=0)) - test["start"]
        r = (known.clip(lower=0) * test["rate"]).groupby(test["id"]).transform("sum")
        n = (test["event"] * (test["stop"] < now)).groupby(test["id"]).transform("sum")
        rate = test["rate"] * (1 + phi * n) / (1 + phi * r)
        others = (test["start"] < now) & (now <= test["stop"]) & (test["site"] == event["site"])
        others &= (test["stop"] > now) | (test["event"] == 0)
        pairs += list(np.sign(rate[event.name] - rate[others]))
    assert_allclose(model.score(test, "concordance_index"), (1 + np.mean(pairs)) / 2)


def test_a_split_of_rows_is_reported_but_a_renumbered_cohort_is_not():
    table = rows().assign(id=lambda t: t["id"].map("p{}".format))
    model = fit("trt", table.iloc[::2])
    with pytest.warns(ac.StatisticalWarning, match="Split by subject"):
        model.score(table.iloc[1::2])
    assert np.isfinite(model.score(table))


def test_an_impossible_event_is_named():
    train, test = halves(rows())
    model = fit("trt + strata(site)", train.assign(event=train["event"] * (train["site"] != "a")))
    with pytest.warns(ac.StatisticalWarning, match="minus infinity"):
        assert model.score(test) == -np.inf


def test_what_cannot_be_scored_is_refused():
    train, test = halves(rows())
    model = fit("carryover + age", train)
    for call, message in (
        (lambda: model.score(test, "brier"), "scoring_method"),
        (lambda: model.score(test, "concordance_index", by_subject=True), "pairs"),
        (lambda: model.score(test.assign(event=0), "concordance_index"), "nothing to rank"),
        (lambda: model.score(test.iloc[:0]), "no time at risk"),
        (lambda: model.score(test.assign(age=test["age"].where(test["id"] != 90))), "ids 90"),
        (lambda: fit("carryover", train, frailty="fixed").score(test), "Fixed effects"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_the_fit_of_a_test_scores_a_history():
    train, test = (ac.History.from_intervals(half) for half in halves(rows()))
    one = ac.carryover_test(train, 14, "trt", sensitivity=False).fit.score(test, by_subject=True)
    other = fit("carryover + trt", halves(rows())[0]).score(halves(rows())[1], by_subject=True)
    pd.testing.assert_series_equal(one, other, rtol=1e-6)
