"""The carryover curve, against plain calculations that know nothing of its bands."""

import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import gammaln
from scipy.stats import chi2

import agcarry as ac

FADING = {"delta": [4, 8, 16, 32], "rate_ratio": [3.5, 2.5, 1.7, 1.2]}


def rows_of(history):
    """The time at risk, with a row for each gap."""
    rows = ac.CountingProcessTransformer(1e9).fit_transform(history)
    return rows.query("at_risk == 1").drop(columns=["carryover", "at_risk"])


@pytest.fixture(scope="module")
def cohort():
    return ac.simulate(200, rate=3 / 365, duration=2, seed=3, **FADING)


class Smooth:
    """The gamma likelihood of an exactly smooth decay over a constant rate, by quadrature."""

    def __init__(self, history, cumulative):
        rows = rows_of(history)
        self.subject = pd.factorize(rows["id"])[0]
        self.event, start, stop = (rows[k].to_numpy() for k in ("event", "start", "stop"))
        back = np.arange(len(rows))[:, None] - np.arange(rows["n_prior"].max() if cumulative else 1)
        self.earlier = np.arange(back.shape[1]) < rows["n_prior"].to_numpy()[:, None]
        self.ago = np.where(self.earlier, start[:, None] - start[back], 0)
        nodes, weights = np.polynomial.legendre.leggauss(24)
        self.length, share = stop - start, (nodes + 1) / 2
        self.times = self.length[:, None] * share**2
        self.weights = self.length[:, None] * share * weights

    def __call__(self, coef, life, log_rate, log_variance):
        first = coef * (self.earlier * 2 ** (-self.ago / life)).sum(axis=1)
        exposure = (self.weights * np.exp(first[:, None] * 2 ** (-self.times / life))).sum(axis=1)
        n, total = (np.bincount(self.subject, x) for x in (self.event, exposure * np.exp(log_rate)))
        k = np.exp(-log_variance)
        frailties = gammaln(n + k) - gammaln(k) + k * np.log(k) - (n + k) * np.log(k + total)
        return self.event @ (log_rate + first * 2 ** (-self.length / life)) + frailties.sum()

    def best(self, decay, start):
        """Maximise, where ``decay`` turns the first parameters into a coefficient and half-life."""
        found = minimize(lambda x: -self(*decay(*x[:-2]), *x[-2:]), [*start, -5, -1], tol=1e-3)
        return -found.fun, found.x


@pytest.mark.parametrize("cumulative", [False, True])
def test_the_decay_and_its_intervals_are_those_of_the_smooth_likelihood(
    cohort, cumulative, monkeypatch
):
    # The usual bands move an estimate by up to a tenth of its error. Finer ones must remove that.
    monkeypatch.setattr("agcarry._carryover.shapes._BANDS_PER_DOUBLING", 12)
    curve = ac.carryover_curve(
        cohort, 60, shape="exponential", cumulative=cumulative, baseline="constant", times=[0, 30]
    )
    plain = Smooth(cohort, cumulative)
    top, (coef, log_life, _, log_variance) = plain.best(lambda b, h: (b, np.exp(h)), [1, 2])
    assert curve.half_life == pytest.approx(np.exp(log_life), rel=0.03)
    assert np.log(curve.table["rate_ratio"][0]) == pytest.approx(coef, rel=0.02)
    assert curve.frailty_variance == pytest.approx(np.exp(log_variance), rel=0.02)

    drops = [top - plain.best(lambda b, h=h: (b, h), [1])[0] for h in curve.half_life_interval]
    for time, *ends in curve.table[["time", "lower", "upper"]].to_numpy():
        for end in np.log(ends):

            def through(h, time=time, end=end):
                return end * 2 ** (time / np.exp(h)), np.exp(h)

            drops.append(top - plain.best(through, [log_life])[0])
    assert np.sqrt(2 * np.array(drops)) == pytest.approx(1.96, abs=0.05)


def test_on_whole_days_the_spline_is_a_fit_to_rows_of_one_day():
    history = ac.simulate(
        120, follow_up=100, rate=0.03, whole_days=True, covariates={"x": "normal"}, seed=1, **FADING
    )
    curve = ac.carryover_curve(history, 8, "x", df=4, ties="efron")
    gaps = rows_of(history).reset_index(drop=True)
    days = gaps.loc[gaps.index.repeat((gaps["stop"] - gaps["start"]).astype(int))]
    since = days.groupby(level=0).cumcount() + 1
    days = days.assign(event=days["event"] * (days["start"] + since == days["stop"]))
    days = days.assign(stop=days["start"] + since, start=days["start"] + since - 1)
    places = np.log1p(np.arange(8) / (8 / 15))
    basis = CubicSpline(np.linspace(0, places[-1], 4), np.eye(4), bc_type="natural")(places)
    inside = (since <= 8) & (days["n_prior"] > 0)
    days[list("abcd")] = basis[np.minimum(since, 8) - 1] * inside.to_numpy()[:, None]
    fit = ac.AndersenGillFitter(frailty="gamma", ties="efron").fit(days, "a + b + c + d + x")

    value = basis @ fit.params_[:4]
    se = np.sqrt(np.diag(basis @ fit.variance_matrix_.iloc[:4, :4] @ basis.T))
    assert curve.table["time"].tolist() == list(range(1, 9))
    assert np.log(curve.table["rate_ratio"]).to_numpy() == pytest.approx(value, abs=1e-6)
    assert np.log(curve.table["upper"]).to_numpy() == pytest.approx(value + 1.959964 * se, abs=1e-5)
    assert curve.covariates.loc["x", "se"] == pytest.approx(fit.standard_errors_["x"])
    assert curve.aic == pytest.approx(fit.AIC_)


def test_a_spline_with_a_term_for_each_day_has_the_test_of_daily_bands():
    history = ac.simulate(300, rate=0.02, whole_days=True, seed=2)
    curve = ac.carryover_curve(history, 3, df=3, ties="efron")
    bands = ac.carryover_test(history, [1, 2, 3], ties="efron", sensitivity=False)
    assert curve.test_statistic == pytest.approx(bands.test_statistic, rel=1e-6)
    assert curve.p_value == pytest.approx(bands.p_value, rel=1e-6)


def test_without_an_effect_the_search_is_paid_for_and_the_half_life_is_unknown():
    curve = ac.carryover_curve(ac.simulate(400, seed=5), 90, shape="exponential")
    alone = chi2.sf(curve.test_statistic, 1)
    assert 1.5 * alone < curve.p_value < 8 * alone
    assert curve.half_life_interval == (0, np.inf)
    assert curve.table.eval("lower <= 1 <= upper").all()
    assert "half-life cannot be estimated" in " ".join(str(curve).split())


@pytest.mark.parametrize("baseline", ["semiparametric", "constant"])
def test_whole_days_do_not_pass_for_carryover(baseline):
    history = ac.simulate(
        1500, follow_up=40, rate=0.3, frailty_variance=0.5, whole_days=True, seed=1
    )
    options = {"baseline": baseline, "frailty": "flexible"}
    plain = ac.carryover_test(history, 5, sensitivity=False, **options)
    curve = ac.carryover_curve(history, 5, df=2, **options)
    assert plain.z > 2.5
    assert curve.p_value > 0.05
    assert curve.table.eval("lower < 1 < upper").all()


def test_the_unit_of_time_changes_nothing(cohort):
    rows = rows_of(cohort)[["id", "start", "stop", "event"]]
    weeks = rows.assign(start=rows["start"] / 7, stop=rows["stop"] / 7)
    one = ac.carryover_curve(rows, timedelta(weeks=8), shape="exponential")
    other = ac.carryover_curve(weeks, 8, shape="exponential")
    assert one.half_life_interval == pytest.approx(7 * np.array(other.half_life_interval))
    pd.testing.assert_frame_equal(one.table, other.table.assign(time=other.table["time"] * 7))


def test_a_summed_decay_counts_episodes_from_before_entry():
    """An episode so early that nobody is at risk after it still adds to the sum."""
    history = ac.simulate(150, rate=0.01, seed=4, **FADING)
    events = rows_of(history).query("event == 1")[["id", "stop"]].rename(columns={"stop": "onset"})
    subjects = pd.DataFrame({"id": events["id"].unique(), "entry": 100.0, "exit": 365.0})
    before = events["onset"] < 100
    latest = events[
        ~before | ~events.assign(before=before).duplicated(["id", "before"], keep="last")
    ]

    def likelihoods(cumulative):
        options = {"shape": "exponential", "cumulative": cumulative}
        histories = (ac.History.from_episodes(some, subjects) for some in (events, latest))
        return [ac.carryover_curve(one, 60, **options).log_likelihood for one in histories]

    assert np.diff(likelihoods(False)) == pytest.approx(0, abs=1e-6)
    assert abs(np.diff(likelihoods(True))) > 0.01


def test_the_calendar_and_drift_take_up_what_is_theirs():
    dated = {"entry": ("2020-01-01", "2020-12-31"), "wave": ("2020-09-01", 60, 5)}
    history = ac.simulate(700, seed=1, **dated)
    assert ac.carryover_curve(history, 45, df=3).p_value < 0.001
    assert ac.carryover_curve(history, 45, df=3, calendar=True).p_value > 0.05
    history = ac.simulate(500, rate=0.012, frailty_variance=1, drift=2 / 365, seed=1)
    with pytest.warns(ac.StatisticalWarning):
        assert ac.carryover_curve(history, 30, shape="exponential").p_value < 0.001
    assert ac.carryover_curve(history, 30, shape="exponential", drift=True).p_value > 0.05


def test_a_half_life_at_the_end_of_the_search_says_so():
    history = ac.simulate(300, delta=80, rate_ratio=3, seed=1)
    with pytest.warns(ac.StatisticalWarning, match="longest that was tried.*max_time"):
        curve = ac.carryover_curve(history, 20, shape="exponential")
    assert curve.half_life == pytest.approx(20)
    assert curve.half_life_interval[1] == np.inf
    assert "halves every" not in str(curve)


@pytest.mark.parametrize(
    ("design", "options", "cause"),
    [
        ({"n_subjects": 25}, {}, "too few events"),
        ({"n_subjects": 300}, {"frailty": "fixed"}, "fixed effects bias"),
    ],
)
def test_no_finding_where_the_curve_cannot_be_trusted(design, options, cause):
    with pytest.warns((ac.StatisticalWarning, ac.ConvergenceWarning)) as caught:
        curve = ac.carryover_curve(ac.simulate(seed=1, **design), 30, **options)
    assert cause in str(caught[0].message)
    assert str(curve).startswith("No conclusion can be drawn")


@pytest.mark.parametrize(("shape", "delta"), [("spline", 0.5), ("exponential", 20)])
@pytest.mark.filterwarnings("ignore:.* events come within:agcarry.StatisticalWarning")
def test_a_shape_that_cannot_follow_the_effect_says_so(shape, delta):
    history = ac.simulate(400, delta=delta, rate_ratio=100 if delta < 1 else 8, seed=1)
    with pytest.warns(ac.StatisticalWarning, match="cannot follow these data"):
        text = " ".join(str(ac.carryover_curve(history, 90, shape=shape)).split())
    assert "cannot follow" in text
    assert "lowered" not in text
    assert "halves" not in text


def test_subjects_with_missing_values_are_dropped_on_request(cohort):
    rows = rows_of(cohort)[["id", "start", "stop", "event"]]
    rows = rows.assign(x=(rows["id"] % 5).where(rows["id"] != 7))
    for analyse in (ac.carryover_curve, ac.carryover_test, ac.carryover_profile):
        with pytest.warns(ac.DataWarning, match="Dropped 1 of 200"):
            found = analyse(rows, formula="x", frailty="lognormal", on_missing="drop")
        assert found.dropped.to_numpy().tolist() == [[7, "x"]]
        assert found.p_value == analyse(rows.dropna(), formula="x", frailty="lognormal").p_value


def test_a_pickle_holds_plain_values(cohort):
    curve = ac.carryover_curve(cohort, 60)
    stored = pickle.dumps(curve)
    assert b"_carryover.curve" not in stored
    again = pickle.loads(stored)
    assert str(again) == str(curve)
    pd.testing.assert_frame_equal(again.table, curve.table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_time": 400}, "nobody is at risk for more than"),
        ({"max_time": [7, 14]}, "max_time must be one length"),
        ({"max_time": -1}, "max_time must be positive"),
        ({"shape": "linear"}, "shape must be one of"),
        ({"cumulative": True}, "needs shape='exponential'"),
        ({"shape": "exponential", "df": 3}, "df is for shape='spline'"),
        ({"df": 1}, "df must be a whole number"),
        ({"df": 50}, "df must be at most"),
        ({"times": [5, 91]}, "times must lie between 0"),
        ({"times": "soon"}, "times must be a list"),
        ({"calendar": True}, "needs true dates"),
    ],
)
def test_refusals(cohort, options, message):
    with pytest.raises(ValueError, match=message):
        ac.carryover_curve(cohort, **options)
