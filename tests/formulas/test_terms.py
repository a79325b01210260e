"""What a formula's text means, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry._arrays.design import Design
from agcarry._arrays.row_errors import RowErrors
from tests.formulas.cohorts import fit, rows


@pytest.mark.parametrize(
    ("typed", "computed"),
    [
        ("sqrt(age)", "age ** 0.5"),
        ("I(-age^2 / 100)", "-(age ** 2) / 100"),
        ("log(age, 2)", "log(age) / log(2)"),
        ("pmin(age, 50)", "age - (age - 50) * (age > 50)"),
        ("ifelse(site == 'b', age, 0)", "age * (site == 'b')"),
        ("as.numeric(age > 50)", "age > 50"),
        ("as.factor(trt)", "trt"),
        ("relevel(factor(trt), ref='1')", "1 - trt"),
        ("factor(trt, levels=c(1, 0))", "1 - trt"),
        ("poly(age, 1, raw=TRUE)", "age"),
        ("log(age.y)", "log(age)"),
        ("log(`age.y`)", "log(age)"),
        ("I(age.y / age.y.max())", "age / age.max()"),
        ("C(age > median(age))", "age > age.median()"),
    ],
)
def test_a_spelling_means_what_it_says(typed, computed):
    table = rows().assign(**{"age.y": lambda t: t["age"]})
    table["x"] = table.eval(computed, engine="python")
    one, other = (fit(formula, table, frailty=None).params_ for formula in (typed, "x"))
    assert_allclose(one, other, rtol=1e-7)


def with_doses():
    table = rows()
    return table.assign(dose=table["id"] % 4, bmi=20 + table["id"] % 17, flag=table["id"] % 3 == 0)


@pytest.mark.parametrize(
    ("typed", "computed"),
    [
        ("I((age > 50) + (bmi > 30))", lambda t: (t.age > 50) * 1 + (t.bmi > 30)),
        ("I(-(trt > 0))", lambda t: -t.trt),
        ("I(flag + (flag & trt))", lambda t: t.flag * (1 + t.trt)),
        ("I(age > 50 & trt == 1)", lambda t: (t.age > 50) * t.trt),
        ("I(!site %in% c('a', 'b'))", lambda t: t.site == "c"),
        ("pmax(age, bmi, 20 * dose)", lambda t: np.max([t.age, t.bmi, 20 * t.dose], axis=0)),
        ("ifelse((trt == 1) & (age > 30), 2^dose, 0)", lambda t: t.trt * (t.age > 30) * 2**t.dose),
        ("as.numeric(factor(dose^2))", lambda t: t.dose),
        ("cut(age, c(0, 40, 60, Inf), FALSE)", lambda t: (t.age > 40) * 1 + (t.age > 60)),
        ("exp10(trt)", lambda t: 9 * t.trt),
        ("I(sum([age, bmi]))", lambda t: t.age + t.bmi),
        ("I(age.map(lambda v: v > 30 and not v > 60) * 1)", lambda t: t.age.between(30, 60)),
    ],
)
def test_arithmetic_and_logic_give_the_numbers_of_r(typed, computed):
    table = with_doses().assign(x=computed)
    one, other = (fit(formula, table, frailty=None).params_ for formula in (typed, "x"))
    assert_allclose(one, other, rtol=1e-7)


def test_a_number_in_relevel_is_a_position_where_r_reads_it_so():
    for formula, reference in {
        "relevel(factor(dose), ref=2)": "1",
        "relevel(factor(dose), ref='2')": "2",
        "relevel(factor(3 - dose), ref=0)": "0",
        "relevel(dose, ref=2)": "2",
    }.items():
        model = fit(formula, with_doses(), frailty=None)
        assert list(model.to_dict()["reference_levels"].values()) == [reference]


def test_labels_name_the_coefficients_and_new_data_keep_their_codes():
    model = fit("factor(trt, c(1, 0), c('new', 'old'))", frailty=None)
    assert model.params_.index[0].endswith("[T.old]")
    assert model.baseline_table([100], reference={}).attrs["reference"] == {"trt": 1}
    one, other = (
        m.predict_cumulative_hazard({"trt": 0}, times=[200])
        for m in (model, fit("trt", frailty=None))
    )
    assert_allclose(one, other, rtol=1e-6)


def test_an_empty_band_gets_no_coefficient():
    one, other = (fit(f"cut(age, c({more}0, 50, 100))", frailty=None) for more in ("-9, ", ""))
    assert_allclose(one.params_, other.params_)


def test_a_stored_formula_keeps_the_columns_that_it_was_fitted_to():
    table = with_doses()
    stored = {
        "I((age > 50) + (bmi > 30))": [(table.age > 50) | (table.bmi > 30)],
        "cut(dose, c(0, 2, 4), FALSE)": [table.dose >= 2],
        "I(_r.Add(_r.Gt(age, 50), _r.pmax(bmi, 30)))": [(table.age > 50) + table.bmi.clip(30)],
        "relevel(C(dose), ref=2)": [table.dose == k for k in (0, 1, 3)],
    }
    for factor, expected in stored.items():
        made = {factor: list(map(str, range(len(expected))))}
        design = Design((), factor, ("age", "bmi", "dose"), made=made, parsed=((factor,),))
        assert_allclose(design.columns(table, None, RowErrors(pd.Index)), expected)


def test_tables_are_at_the_level_that_relevel_names():
    model = fit("relevel(site, ref='b') + relevel(factor(trt), '1') + offset(log(age))")
    table = model.baseline_table([100], reference={})
    assert table.attrs["reference"] == {"site": "b", "trt": 1}
    assert_allclose(table, model.baseline_table([100]))
    at_50 = model.baseline_table([100], reference={"age": 50})
    assert_allclose(at_50["cumulative_hazard"], 50 * table["cumulative_hazard"])


def test_splines_that_hold_a_constant_lose_it():
    knots = "knots=[40, 60]"
    one, other = (fit(f"{spline}(age, {knots})", frailty=None) for spline in ("cr", "ns"))
    assert len(one.params_) == 3
    assert_allclose(one.log_likelihood_, other.log_likelihood_)
    assert len(fit("cc(age, df=4)", frailty=None).params_) == 3


@pytest.mark.parametrize(
    "formula",
    [
        "I((age - mean(age))^2 / sd(age))",
        "I(np.log(age / np.mean(age)))",
        "cut(age, quantile(age), include.lowest=TRUE)",
        "ns(age, knots=np.quantile(age, [0.3, 0.6]))",
        "bs(`age (y)`, df=3)",
        "I(site == site.mode()[0])",
        "trt + offset(log(age / age.mean()))",
    ],
)
def test_a_line_predicts_the_same_alone_and_after_storage(formula):
    table = rows().assign(**{"age (y)": lambda t: t["age"]})
    model = fit(formula, table, frailty=None)
    together = model.predict_cumulative_hazard(table, times=[200]).to_numpy()[0]
    again = pickle.loads(pickle.dumps(model))
    for k in (0, 100, 200):
        assert_allclose(again.predict_cumulative_hazard(table.iloc[[k]], times=[200]), together[k])


def test_a_stored_fit_that_lost_its_mean_says_so():
    model = fit("I(age - age.mean())")
    vars(model._labels.design).update(parsed=(), learnt={})
    vars(model._labels.design).pop("_spec", None)
    with pytest.raises(ValueError, match=r"did not keep the value of age.mean\(\)"):
        model.predict_cumulative_hazard({"age": 40})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(age.rank())", "depends on the other rows"),
        ("I(age.groupby(site, observed=True).transform('mean'))", "depends on the other rows"),
        ("np.cumsum(trt)", "depends on the other rows"),
        ("age + age^2", r"I\(age\^2\)"),
        ("trt + (1 | id)", r"cannot use '\(1 \| id\)'.*frailty"),
        ("I(min(age, 50))", r"same for all rows.*pmin"),
        ("I(20 < age < 50)", "Join them with &"),
        ("I(site * 2)", "'site' is text"),
        ("I(age == 'old')", "Text is used as a number"),
        ("age / 10", r"I\(age / 10\)"),
        ("sqrt(age, trt)", "It takes x"),
        ("bs(age, knots=c(40, 90))", "not inside the range"),
        ("cut(age, c(0, 50, 50, 99))", "repeat"),
        ("cut(age, c(0, 50, 99), labels='a')", "2 levels, but 1 labels"),
        ("factor(site, levels=c('a', 'b'))", "'c' are not among the levels"),
        ("as.numeric(factor(ifelse(trt, 'B', 'a')))", "depends on the language"),
        ("sqr(age)", r"no function sqr\(\). Did you mean sqrt"),
        ("pspline(age)", r"ns\(x"),
        ("trt + frailty(id)", "frailty="),
        ("Surv(start, stop, event) ~ trt", "only the covariates"),
        (".", "Name the covariates"),
        ("log(hos.cat)", "no column 'hos.cat'"),
        ("cut(age, c(0, 40, 60))", "outside the breaks"),
        ("log(trt)", "not defined"),
        ("trt:offset(age)", "term of its own"),
        ("offset(site)", "not a category"),
        ("strata(age > 50)", "names columns"),
        ("trt:cluster(site)", "interaction"),
        ("cluster(site) + cluster(trt)", "one column"),
        ("trt + site + strata(site)", "cannot be told from the baseline"),
        ("trt + event", "how a row ends"),
        ("trt + strata(event)", "how a row ends"),
    ],
)
def test_what_cannot_be_meant_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula)


@pytest.mark.parametrize("term", ["code", "C(visit)", "factor(visit % 5000)", "C(a):C(b)"])
def test_an_id_like_term_is_refused_by_name(term):
    visit = np.arange(20_000)
    table = pd.DataFrame({"id": visit, "start": 0, "stop": 1 + visit % 7, "event": visit % 2})
    table = table.assign(visit=visit, code=np.char.add("v", visit.astype(str)))
    with pytest.raises(ac.DataError, match=r"(code|visit|C\(b\)).* has [\d,]+ levels"):
        fit(term, table.assign(a=visit % 100, b=visit // 200))


def test_strata_in_an_interaction_give_each_stratum_its_own_effect():
    table = rows().assign(arm=lambda t: t["trt"].map({0: "old", 1: "new"}))
    apart = [fit("arm", part, frailty=None).params_.item() for _, part in table.groupby("site")]
    together = fit("arm:strata(site)", table, frailty=None)
    assert_allclose(together.params_, apart, rtol=1e-6)
    assert together.wald_test("strata(site):arm").degrees_of_freedom == 3


def test_the_test_reads_strata_from_its_formula():
    history = ac.History.from_intervals(rows())
    one = ac.carryover_test(history, 14, "trt + strata(site)", sensitivity=False)
    other = ac.carryover_test(history, 14, "trt", strata="site", sensitivity=False)
    assert one.p_value == other.p_value


def test_a_dask_table_gives_the_pandas_fit():
    dd = pytest.importorskip("dask.dataframe")
    table = rows().loc[lambda t: t.index.repeat(8)].reset_index(drop=True)
    table["id"] += table.index % 8 * 1000
    table["age"] += np.linspace(0, 1, len(table))
    table = table.sort_values(["id", "start"], ignore_index=True)
    table.loc[table["id"] == 7003, "site"] = None
    spread = dd.from_pandas(table, npartitions=2)
    assert min(spread["age"].map_partitions(pd.Series.nunique).compute()) > 1000
    formula = "C(age > 50) + trt * tt(t > 180) + strata(site) + relevel(factor(id %% 3), 2)"
    with pytest.warns(ac.DataWarning, match="Dropped 1 of 960"):
        one, other = (
            ac.AndersenGillFitter(frailty=None).fit(data, formula, on_missing="drop")
            for data in (table, spread)
        )
    pd.testing.assert_series_equal(one.params_, other.params_)
    assert other.dropped_.to_numpy().tolist() == [[7003, "site"]]
    with pytest.raises(ValueError, match=r"age.mean\(\) would have to be learnt"):
        fit("I(age - age.mean())", spread)


@pytest.mark.filterwarnings("ignore::agcarry.ConvergenceWarning")
def test_the_length_of_a_gap_is_no_covariate_however_its_rows_are_cut(data_dir):
    raw = ac.read_table(data_dir / "studies/readmission.rda")
    history = ac.History.from_intervals(
        raw.drop(columns="enum"), start_col="t.start", stop_col="t.stop", death_col="death"
    )
    table = ac.CountingProcessTransformer(30).fit_transform(history)
    advice = "'time' seems to be computed.*Give a formula without it"
    with pytest.warns(ac.StatisticalWarning, match=advice):
        ac.AndersenGillFitter(frailty=None).fit(table)
    with pytest.warns(ac.StatisticalWarning, match=advice):
        ac.AndersenGillFitter(frailty=None).fit(history, "time + sex", delta=30)
    followed = fit("carryover + chemo + sex + dukes + charlson", table, frailty=None)
    assert np.exp(followed.params_["carryover"]) > 5
