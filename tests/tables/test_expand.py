import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from agcarry._cli.main import main
from agcarry._cli.outputs import save, to_json
from agcarry._files.write import write_files

FILES = {
    "rows.txt": "id,start,stop,event\n1,0,10,1\n1,10,30,0\n",
    "stays.csv": """mrn,admit,leave,dx,ward
1,2020-01-11,2020-01-15,I50.9,a
1,2020-01-15,2020-01-16,I50.1,b
1,2020-01-20,2020-01-21,J44.1,a
02,2020-02-01,2020-02-03,i50,b
""",
    "people.csv": """MRN,first,last,died,arm
1,2020-01-01,2020-03-01,,x
02,2020-01-01,2020-03-01,2020-02-10,y
3,2020-01-01,2020-03-01,,y
""",
}
STAYS = "stays.csv --id mrn --onset admit --resolved leave --subjects people.csv --death died"
FOLLOWED = f"{STAYS} --entry first --exit last"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in FILES.items():
        Path(name).write_text(content)


def run(arguments):
    return CliRunner().invoke(main, ["expand", "--delta", "7", *arguments.split()])


def summary(arguments):
    result = run(f"{arguments} --json -o out.csv --audit audit.csv")
    assert result.exit_code == 0, result.stderr
    counts = json.loads(result.stdout)
    return counts["n_subjects"], counts["n_events"], counts["time_at_risk"]


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from agcarry._cli.main import main; main(['--help'], standalone_mode=False);"
        "sys.exit(any(name in sys.modules for name in ('numpy', 'pandas', 'pyarrow')))"
    )
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)
    assert (done.returncode, "expand" in done.stdout) == (0, True)


def test_episodes_and_subjects():
    assert summary(FOLLOWED) == (3, 3, (60 - 6) + (40 - 2) + 60)
    audit = pd.read_csv("audit.csv").set_index(["table", "row"])["status"]
    assert audit["episodes"].to_dict() == {1: "event", 2: "merged", 3: "event", 4: "event"}
    assert summary(f"{FOLLOWED} --recovery 4")[1] == summary(f"{FOLLOWED} --refractory 9")[1] == 2


@pytest.mark.parametrize(
    ("where", "excluded"),
    [
        ("dx=I50*", [3]),
        ("dx=I50,J44.1", [1, 2]),
        ("dx!=I50*", [1, 2, 4]),
        ("dx=I50* --where ward=b", [1, 3]),
        ("dx,ward=J*,b", [1]),
    ],
)
def test_filters(where, excluded):
    assert summary(f"{FOLLOWED} --where {where}")[0] == 3
    audit = pd.read_csv("audit.csv").query("table == 'episodes'")
    assert sorted(audit["row"]) == [1, 2, 3, 4]
    assert sorted(audit.query("status == 'excluded'")["row"]) == excluded


def test_follow_up_without_exit_columns():
    assert summary(f"{STAYS} --from 2020-01-01 --to 2020-02-29") == summary(FOLLOWED)
    assert summary(f"{STAYS} --horizon 30 --type ward") == (2, 1, (30 - 1) + 7)
    assert pd.read_csv("out.csv")["arm"].unique().tolist() == ["x", "y"]


def test_one_file_with_values_typed_only_on_the_first_line():
    Path("one.csv").write_text("id,onset,exit,arm,dx\n1,5,20,x,p\n1,9,,,q\n2,,30,y,\n")
    result = run("one.csv")
    rows = pd.read_csv(io.StringIO(result.stdout))
    assert rows.groupby("arm")[["stop", "n_prior"]].max().to_numpy().tolist() == [[20, 2], [30, 0]]
    assert "vary within subjects: dx" in result.stderr
    assert "1 kept: no episode on this line" in result.stderr


def test_follow_up_that_ends_at_the_last_episode_is_flagged():
    Path("one.csv").write_text("id,onset,exit\n" + "".join(f"{i},{i},{i}\n" for i in range(1, 9)))
    assert "Warning: Follow-up ends at the last encounter for 8 of 8" in run("one.csv").stderr


def test_the_two_files_may_name_the_id_differently():
    expected = summary(FOLLOWED)
    Path("people.csv").write_text(FILES["people.csv"].replace("MRN", "number"))
    assert "(--subjects-id) in people.csv" in run(FOLLOWED).stderr
    assert summary(f"{FOLLOWED} --subjects-id number") == expected


def test_files_of_subjects_stack():
    header, *lines = FILES["people.csv"].splitlines()
    Path("a.csv").write_text("\n".join([header.upper(), *lines[:2]]))
    Path("b.csv").write_text("\n".join([header, lines[0].replace("x", "y"), lines[2]]))
    flags = FOLLOWED.replace("people.csv", "a.csv --subjects b.csv")
    assert summary(flags) == summary(FOLLOWED)
    assert "is an input" in run(f"{flags} -o b.csv").stderr
    assert "Warning" not in run(flags).stderr


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--id x --id id", "--id was given 2 times, and only the last counts. Give it once."),
        ("--delta=9", "List several values with commas."),
        ("--dayfirst --monthfirst", "were both given"),
    ],
)
def test_any_other_flag_given_twice_says_so(flags, warning):
    assert warning in run(f"rows.txt {flags}").stderr


def test_a_file_of_events_is_recognised():
    Path("a.csv").write_text("ID,Time,Status\n1,5,1\n1,5,1\n1,20,0\n2,7,1\n2,15,2\n3,30,0\n")
    assert "--event-values" in run("a.csv").stderr
    assert summary("a.csv --death-values 2") == (3, 2, 65)
    assert summary("a.csv --time time --event status --event-values 1,2")[1] == 3
    assert summary("a.csv --death-values 2 --same-time count")[1] == 3
    Path("out.csv").rename("again.csv")
    assert summary("again.csv") == (3, 3, 65)


def test_event_times_in_several_columns():
    Path("a.csv").write_text("id,exit,r1,r2\n1,20,5,9\n2,15,7,\n3,30,,\n")
    assert summary("a.csv --onset r1,R2") == (3, 3, 65)


def test_labels_replace_the_codes_of_covariates_only():
    rows = pd.DataFrame({"id": [1, 2], "start": 0, "stop": 9, "event": [2, 1], "arm": [1, 0]})
    labels = {"event": {1: "censored", 2: "relapse"}, "arm": {0: "placebo", 1: "active"}}
    rows.to_stata("a.dta", write_index=False, value_labels=labels)
    for flag, arms in (("", [1, 0]), ("--labels", ["active", "placebo"])):
        assert summary(f"a.dta --event-values 2 {flag}") == (2, 1, 18)
        assert pd.read_csv("out.csv")["arm"].tolist() == arms


def test_status_codes_among_the_subjects():
    Path("a.csv").write_text("id,exit,status,r1,r2\n1,20,1,5,9\n2,15,0,7,\n3,30,2,,\n")
    assert "--death-values" in run("a.csv --onset r1,r2 --death status").stderr
    assert "1 death" in run("a.csv --onset r1,r2 --death status --death-values 2").stderr


def test_an_id_with_and_without_decimals_is_told():
    Path("a.csv").write_text("id,start,stop,event\n1.0,0,5,1\n1,5,7,0\n2.0,0,4,0\n")
    assert "with and without '.0', and count as two subjects: 1." in run("a.csv").stderr


def test_a_column_of_the_episodes_is_no_covariate():
    result = CliRunner().invoke(main, ["analyze", *FOLLOWED.split(), "--formula", "ward"])
    assert "'ward' is not a covariate: it belongs to the episodes" in result.stderr
    assert "with --covariates." in result.stderr


def test_two_sheets_of_one_workbook():
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("book.xlsx") as book:
        for name in ("people", "stays"):
            pd.read_csv(f"{name}.csv", dtype=str).to_excel(book, sheet_name=name, index=False)
    flags = FOLLOWED.replace("stays.csv", "book.xlsx --sheet stays")
    flags = flags.replace("--subjects people.csv", "--subjects-sheet people")
    assert summary(flags) == summary(FOLLOWED)


def test_time_varying_covariates():
    Path("labs.csv").write_text("ID,day,crp\n1,0,5\n1,4,80\n")
    rows = pd.read_csv(
        io.StringIO(run("rows.txt --covariates labs.csv --covariates-time day").stdout)
    )
    assert rows[["stop", "crp"]].to_numpy().tolist() == [[4, 5], [10, 80], [17, 80], [30, 80]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rows.txt --stop stpo", "no column 'stpo' (--stop) in rows.txt. Did you mean 'stop'?"),
        ("rows.txt --codes 3", "--codes cannot be used with a file of intervals"),
        ("rows.txt --sheet one", "does not apply to a text file"),
        ("rows.txt -o out.docx", "must end in .csv"),
        ("rows.txt -o nowhere/out.csv", "no folder nowhere"),
        ("rows.txt -o a.csv --audit a.csv", "Two outputs"),
        ("rows.txt --json", "--output"),
        ("rows.txt --delta -1", "delta"),
        ("stays.csv", "Say which columns"),
        (". --start 2020-01-01", "--from and --to"),
        (".", "not an export that can be recognised"),
        (STAYS, "does not say how long"),
        (f"{STAYS} --from 2020-01-01", "--to DATE"),
        (f"{STAYS} --exit last", "--entry or --origin"),
        (f"{FOLLOWED} --where dx=K*", "No record passes"),
        (f"{FOLLOWED} --where dx", "COLUMN=A"),
        (f"{FOLLOWED} -o ./people.csv", "is an input"),
    ],
)
def test_refusals_are_messages_and_write_nothing(arguments, message):
    result = run(arguments)
    assert isinstance(result.exception, SystemExit)
    assert message in result.stderr
    assert {path.name: path.read_text() for path in Path().iterdir()} == FILES


@pytest.mark.skipif(os.name == "nt", reason="links need privileges")
@pytest.mark.parametrize("make_link", [os.link, os.symlink])
def test_an_input_is_recognised_through_a_link(make_link):
    make_link("rows.txt", "alias.csv")
    assert "is an input" in run("rows.txt -o alias.csv").stderr


def test_output_formats_agree():
    for name in ("out.csv", "out.csv.gz", "out.parquet"):
        assert run(f"{FOLLOWED} -o {name}").exit_code == 0
    plain = pd.read_csv("out.csv", dtype={"id": str})
    assert pd.read_csv("out.csv.gz", dtype={"id": str}).equals(plain)
    assert pd.read_parquet("out.parquet").to_numpy().tolist() == plain.to_numpy().tolist()


def test_written_rows_read_back_as_the_same_history():
    expected = summary(f"{FOLLOWED} --type ward")
    Path("out.csv").rename("again.csv")
    assert summary("again.csv") == expected
    rows = pd.read_csv(io.StringIO(run("again.csv --outcome b").stdout))
    assert rows["event"].sum() == 1


def test_progress_is_shown_on_request():
    assert "Reading rows.txt" in run("rows.txt --progress").stderr
    assert run("rows.txt -q").stderr == ""


def test_a_failure_leaves_old_files_and_no_new_ones():
    def fail(stream):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    with pytest.raises(OSError, match=r"No space.*rows\.txt"):
        write_files({Path("new.csv"): lambda stream: stream.write(b"x"), Path("rows.txt"): fail})
    assert {path.name: path.read_text() for path in Path().iterdir()} == FILES


def test_formulas_stay_text():
    notes = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "-7", "plain"]
    frame = pd.DataFrame({"=name": notes, "level": pd.Categorical(notes), "number": -1.5})
    with pytest.warns(UserWarning, match="apostrophe"):
        save({Path("out.csv"): frame, Path("out.parquet"): frame})
    written = pd.read_csv("out.csv")
    expected = ["'" + note for note in notes[:5]] + notes[5:]
    assert written.to_dict("list") == {"'=name": expected, "level": expected, "number": [-1.5] * 7}
    assert pd.read_parquet("out.parquet")["=name"].tolist() == notes


def test_json_is_strict():
    table = pd.DataFrame({"a": [np.inf], "b": pd.array([None], "Int64")})
    result = {"x": np.array([1.0, np.nan]), "n": np.int64(3), "ok": np.True_, "table": table}
    assert json.loads(to_json(result), parse_constant=pytest.fail) == {
        "format_version": 1,
        "x": [1.0, None],
        "n": 3,
        "ok": True,
        "table": [{"a": None, "b": None}],
    }


@pytest.mark.parametrize(
    ("times", "warning"),
    [("43500,43600", "spreadsheet saved as numbers"), ("2020-01-01,9999-12-31", "stand-in dates")],
)
def test_times_that_are_probably_not_meant_are_flagged(times, warning):
    Path("one.csv").write_text(f"id,start,stop,event\n1,{times},0\n")
    assert warning in run("one.csv").stderr


@pytest.mark.parametrize(
    ("subjects", "options", "cause"),
    [
        ("id,d\n1,2020-01-10\n1,2020-01-20", "--death d", "'d' differs between the lines"),
        ("id,age\n1,50", "--to 01/03/2020", "--to must be a date such as"),
    ],
)
def test_a_calendar_window_ignores_nothing(subjects, options, cause):
    Path("a.csv").write_text("id,onset\n1,2020-01-05\n")
    Path("b.csv").write_text(subjects)
    result = run(f"a.csv --subjects b.csv --from 2020-01-01 --to 2020-03-01 {options}")
    assert result.exit_code
    assert cause in result.stderr


def test_entry_by_date_on_the_day_of_a_timed_admission():
    lines = [f"{i},2020-01-0{i},2020-03-01,2020-01-0{i} 10:00" for i in (1, 2, 3)]
    Path("a.csv").write_text("\n".join(["id,entry,exit,onset", *lines]))
    assert "begins on the day of the first encounter for 3 of 3" in run("a.csv").stderr


@pytest.mark.parametrize("times", ["201911,202103", "1570000000,1590000000", "10012020,20032020"])
def test_dates_that_pass_for_numbers(times):
    Path("a.csv").write_text(f"id,start,stop,event\n1,{times},1\n")
    assert "like dates" in run("a.csv").stderr


@pytest.mark.parametrize("token", ["NULL", "\\N", "#N/A"])
def test_missing_ids_among_words_are_not_a_subject(token):
    Path("a.csv").write_text(f"id,start,stop,event\nAB,0,5,0\n{token},0,5,1\n")
    assert "'id' is missing in 1 row" in run("a.csv").stderr


def test_a_data_set_keeps_ids_and_joins_types():
    for key, stop, note in (("7", 5, None), ("007", 5.5, "a")):
        Path(f"set/id={key}").mkdir(parents=True)
        part = pd.DataFrame({"start": [0], "stop": stop, "event": 1, "note": note})
        part.to_parquet(f"set/id={key}/part.parq")
    Path("set/README.md").write_text("Synthetic.")
    assert summary("set") == (2, 2, 10.5)
    part.assign(stop="soon").to_parquet("set/id=7/more.parq")
    assert "differ in their types" in run("set").stderr
    part.assign(other=1).to_parquet("set/id=7/more.parq")
    assert "differ in their columns" in run("set").stderr
