"""Tables, figures and reports for a manuscript, from Python and from the commands."""

import json

import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry._cli.main import main
from tests.study.conftest import EXPORT

matplotlib.use("agg")


def axes():
    return Figure().add_subplot()


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def run(*words, status=0):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="module")
def rows():
    truth = {"covariates": {"trt": "binary", "age": "normal"}, "coefficients": {"trt": -0.4}}
    history = ac.simulate(400, delta=14, rate_ratio=2, death_rate=0.3 / 365, **truth, seed=1)
    table = ac.CountingProcessTransformer(14).fit_transform(history)
    last = ~table["id"].duplicated(keep="last")
    table["death"] = last & table["id"].map(history.subjects["died"])
    table["stage"] = np.array(["I", "II", "III"])[table["id"] % 3]
    return table.drop(columns=["carryover", "n_prior", "at_risk"])


@pytest.fixture(scope="module")
def history(rows):
    return ac.History.from_intervals(rows, death_col="death").with_unit("days")


@pytest.fixture
def data(rows, tmp_path):
    ac.write_table(rows, path := tmp_path / "trial.parquet")
    return [path, "--death", "death", "--unit", "days", "-q"]


def test_a_workbook_keeps_text_as_text_and_numbers_as_numbers(tmp_path):
    texts = ["=1+1", "{=A1}", "@x", "-3", "007", "https://example.org", "<r>x</r>", "_x0041_", "é"]
    table = pd.DataFrame({"=head": texts, "x": np.linspace(0, 1, 9), "id": 2**60 + np.arange(9)})
    table.loc[:1, "x"] = np.nan, np.inf
    table["day"] = pd.to_datetime(["1899-12-31", *["2020-02-29"] * 8])
    ac.write_table({"One": table, "Two": table["x"].rename_axis("line")}, tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    text, x, ids, days = book["One"].columns
    assert {(cell.data_type, cell.hyperlink) for cell in (*text, *ids)} == {("s", None)}
    with pytest.warns(ac.DataWarning, match="among its numbers it has 'inf'"):
        assert ac.read_table(tmp_path / "t.xlsx", sheet="One")["=head"].tolist() == texts
    assert [cell.value for cell in x[1:4]] == [None, "inf", 0.25]
    assert [int(cell.value) for cell in ids[1:]] == table["id"].tolist()
    assert (days[1].value[:10], days[2].value) == ("1899-12-31", pd.Timestamp("2020-02-29"))
    assert [cell.value for cell in book["Two"][1]] == ["line", "x"]


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet", "t.xlsx"])
def test_a_summary_is_written_with_its_index_and_no_warning(history, tmp_path, name):
    summary = ac.JointFrailtyFitter().fit(history, "trt").summary
    ac.write_table(summary, tmp_path / name)
    back = ac.read_table(tmp_path / name).set_index(summary.index.names)
    assert back.index.tolist() == summary.index.tolist()
    assert_allclose(back["coef"], summary["coef"], rtol=1e-14)


@pytest.mark.parametrize(
    ("table", "name", "message"),
    [
        (pd.DataFrame({"a": [1]}), "t.docx", "must end in"),
        ({"a": pd.Series([1]), "b": pd.Series([1])}, "t.csv", "Only a workbook"),
        ({"a/b": pd.Series([1])}, "t.xlsx", "cannot name a sheet"),
        ({"a": pd.Series([1]), "A": pd.Series([1])}, "t.xlsx", "cannot name a sheet"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "t.csv", "more than one column"),
        (pd.Series(np.zeros(2**20)), "t.xlsx", "A sheet holds"),
        (pd.Series(["x" * 40_000]), "t.xlsx", "A cell holds"),
        ([1], "t.csv", "takes a DataFrame"),
    ],
)
def test_what_a_file_cannot_hold_is_refused(tmp_path, table, name, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ac.write_table(table, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_forest_has_words_references_and_death(history):
    fit = ac.JointFrailtyFitter().fit(history, "stage + trt", 14, "age")
    ax = ac.plots.forest(fit, labels={"stage": "Stage", "trt": "Cost in $"}, ax=axes())
    window, stages = "Within 14 days of an event", ["Stage: I", "Stage: II", "Stage: III"]
    assert labels(ax) == ["Events", window, *stages, r"Cost in \$", "Death", window, "age"]
    drawn = next(line for line in ax.lines if line.get_marker() == "s")
    assert_allclose(drawn.get_xdata(), np.exp([*fit.params_, *fit.death_params_]))
    assert [text.get_text() for text in ax.texts].count("1 (reference)") == 1
    bands = ac.AndersenGillFitter().fit(history, "carryover_0_7:trt", delta=[7, 30])
    assert labels(ac.plots.forest(bands, ax=axes()))[1:] == [
        "7 to 30 days after an event",
        "0 to 7 days after an event x trt",
    ]
    with pytest.raises(ValueError, match="no coefficient has"):
        ac.plots.forest(fit, labels={"sex": "Sex"}, ax=axes())


def test_a_forest_of_effects_and_of_pooled_fits(history):
    table = ac.treatment_effects(history, "trt", by="stage")
    ax = ac.plots.forest(table, estimand="mean_difference", ax=axes())
    assert labels(ax)[:3] == ["All (n = 400)", "stage", "I (n = 133)"]
    assert ax.get_xscale() == "linear"
    assert_allclose(ax.lines[-1].get_xdata(), table.xs("mean_difference", level=1)["estimate"])
    assert len(labels(ac.plots.forest(table.loc["all"], ax=axes()))) == 5
    fit = ac.GhoshLinFitter().fit(history, "stage")
    ax = ac.plots.forest(ac.pool([fit, fit]), ax=axes())
    assert (labels(ax)[0], ax.get_xlabel()) == ("stage: I", "Mean ratio (95% interval)")


def test_curves_have_the_numbers_at_risk(history):
    people = history.subjects
    ax = ac.plots.mean_function(ac.mean_function(history, by="trt"), ax=axes())
    written = [text.get_text() for text in ax.texts]
    assert (ax.get_xlabel(), ax.get_xticks().tolist()) == ("Time (days)", [0, 100, 200, 300])
    for arm, own in people.groupby("trt"):
        k = written.index(f"trt = {arm}")
        assert written[k + 1 : k + 5] == [str((own["exit"] >= t).sum()) for t in ax.get_xticks()]
    panel = ac.plots.cumulative_incidence(ac.cumulative_incidence(history), ax=axes()).child_axes[0]
    rows = ac.CountingProcessTransformer(14).fit_transform(history)
    first = rows[rows["n_prior"] == 0].groupby("id")["stop"].max()
    wanted = [str((first >= t).sum()) for t in panel.get_xticks()]
    assert [text.get_text() for text in panel.texts] == [*wanted, "At risk"]
    assert not ac.plots.mean_function(ac.mean_function(history), at_risk=False, ax=axes()).texts


def test_the_flow_accounts_for_every_record(history):
    older = history.subset("age > 0")
    written = [text.get_text() for text in ac.plots.flow(older, ax=axes()).texts]
    left = (older.audit["status"] == "excluded").sum()
    assert f"intervals: {len(older.audit):,} records" in written
    assert f"the subject is not in the subset (n = {left:,})" in written
    assert {f"{len(older.audit) - left:,} used", f"{older.n_deaths} deaths"} <= set(written)


def test_a_result_writes_its_report(history, tmp_path):
    both, path = ac.compare_carryover(history, 14, by="trt", sensitivity=False), tmp_path / "r.html"
    ac.write_report(both, history, path)
    page = path.read_text(encoding="utf-8")
    assert "Results for trt = 1" in page
    assert f"{both.table['rate_ratio'][1]:.2f} times" in page
    assert "gave no warnings" not in page
    with pytest.raises(ac.DataError, match="not made from these data"):
        ac.write_report(both.tests[0], history, path)
    with pytest.raises(TypeError, match="write_table"):
        ac.write_report(both.table, history, path)


def test_a_report_withholds_the_ids_that_chose_its_subjects(data, tmp_path):
    path, words = tmp_path / "r.html", ["--delta", 14, "--no-sensitivity"]
    run("analyze", *data, *words, "--subset", "id != 31415926", "--report", path)
    assert "31415926" not in path.read_text(encoding="utf-8")


def test_describe_and_its_subset(data, history, tmp_path):
    files = ["-o", tmp_path / "t.xlsx", "--plot", tmp_path / "flow.pdf"]
    printed = run("describe", *data, "--by", "TRT", "--delta", 14, "--subset", "age > 0", *files)
    wanted = ac.describe(history.subset("age > 0"), "trt", 14)
    assert all(cell in printed.stdout for cell in wanted["trt = 1"])
    sheets = pd.read_excel(tmp_path / "t.xlsx", None, engine="openpyxl", dtype=str)
    assert list(sheets) == ["table", "numbers", "flow"]
    assert sheets["table"]["All"].tolist() == wanted["All"].tolist()
    assert (tmp_path / "flow.pdf").read_bytes().startswith(b"%PDF")


def test_effects_and_their_pooling(data, history, tmp_path):
    files, tables = [tmp_path / "a.json", tmp_path / "b.json"], []
    for path, formula, encoding in zip(files, ("age", "stage"), ("utf-8", "utf-16"), strict=True):
        words = ["--treatment", "trt", "--formula", formula, "--until", 300, "--json"]
        path.write_text(run("effects", *data, *words).stdout, encoding=encoding)
        tables.append(ac.treatment_effects(history, "trt", formula, 300))
    pooled = pd.DataFrame(json.loads(run("pool", *files, "--json").stdout)["pooled"])
    assert_allclose(pooled[["estimate", "upper"]], ac.pool(tables)[["estimate", "upper"]])
    assert "while_alive" in run("pool", *files).stdout
    assert "holds no estimates" in run("pool", files[0], data[0], status=1).stderr
    printed = run("effects", *data, "--treatment", "trt", "--plot", tmp_path / "f.svg").stdout
    assert "Ghosh-Lin mean ratio" in printed
    refused = run("effects", *data, "--treatment", "trt", "--until", 999, status=1).stderr
    assert "--until must not pass 365" in refused


def test_the_risk_list_in_one_command(tmp_path):
    words = ["risk", EXPORT, "--classes", "inpatient", "--within", 30, "--folds", 2, "-q"]
    done = run(*words, "--top", 3, "-o", tmp_path / "r.xlsx", "--plot", tmp_path / "c.png")
    history = ac.read_ehr(EXPORT, classes="inpatient")
    fit = ac.AndersenGillFitter().fit(history, delta=30)
    sheets = pd.read_excel(tmp_path / "r.xlsx", None, engine="openpyxl")
    assert_allclose(sheets["list"]["probability"], ac.risk_list(fit, history, 30)["probability"])
    assert_allclose(sheets["calibration"]["lower"], ac.calibration(fit, history, 30, folds=2).lower)
    assert ("865 subjects" in done.stdout, "AUC" in done.stdout, done.stderr) == (True, True, "")
    far = run(*words[:4], "--within", 1470, "--at", "2019-06-01", "--json")
    assert "Give a shorter --within" in far.stderr
    assert json.loads(far.stdout)["calibration"] is None


def test_analyze_and_power_write_their_tables(data, history, tmp_path):
    run(
        "analyze",
        *data,
        "--delta",
        14,
        "--no-sensitivity",
        "--by",
        "trt",
        "-o",
        tmp_path / "a.xlsx",
    )
    sheets = pd.read_excel(tmp_path / "a.xlsx", None, engine="openpyxl")
    assert list(sheets) == ["windows", "coefficients as asked", "finding", "comparison", "flow"]
    wanted = ac.compare_carryover(history, 14, by="trt", sensitivity=False).table
    assert_allclose(sheets["windows"][["group", "coef"]], wanted["coef"].reset_index())
    lines = run("analyze", *data, "--delta", 14, "-o", "-").stdout.splitlines()
    assert (lines[0][:5], len(lines)) == ("line,", 4)
    words = ["--delta", 14, "--rate-ratio", 3, "--n-sim", 5, "--seed", 1, "--jobs", 1, "--json"]
    result = json.loads(run("power", 50, *words, "-o", tmp_path / "p.csv").stdout)
    assert pd.read_csv(tmp_path / "p.csv")["power"].tolist() == [result["power"]]
