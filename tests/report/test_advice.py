"""Each remedy that a message names is followed on the same input, and gives a result.

A case is a command, words of its error or warning, and the changes that it offers. A change
sets flags, which the message must name; ``no --flag`` takes one out. The files are synthetic.
"""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import agcarry as ac
from agcarry._cli.main import main
from tests.ehr import exports
from tests.ehr.test_codes import coded_mimic4, coded_omop, fhir_events


def dated(days):
    return (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).dt.strftime("%Y-%m-%d")


def tables():
    """Write one cohort in many ways, most of them with one slip."""
    truth = {"frailty_variance": 1, "death_rate": 0.3 / 365, "rate": 3 / 365, "whole_days": True}
    history = ac.simulate(150, **truth, covariates={"trt": "binary", "age": "normal"}, seed=3)
    people = history.subjects.reset_index()[["id", "exit", "died", "trt", "age"]]
    rows = ac.CountingProcessTransformer(999).fit_transform(history)
    rows = rows[["id", "start", "stop", "event"]].merge(people.drop(columns="exit"))
    k, last = np.arange(len(rows)), ~rows["id"].duplicated(keep="last")
    rows = rows.assign(site=rows["id"] % 30, one=1, w=1 + k % 2, even=1 + rows["id"] % 2)
    rows["cause"] = np.where(rows["event"], np.where(k % 3, "heart", "lung"), None)
    base = rows[["id", "start", "stop", "event"]]
    events = base.drop(columns="start").rename(columns={"stop": "time"})
    gaps = base.eval("gap = stop - start")[["id", "gap", "event"]]
    stays = events.query("event == 1").rename(columns={"time": "onset"})[["id", "onset"]]
    stays = stays.assign(
        los=0.5, out=stays["onset"] + 0.5, kind=np.where(stays.index % 4, "a", "b")
    )
    in_dates = stays.assign(onset=dated(stays["onset"]), out=dated(stays["onset"]))
    slipped = k == 5
    return {
        "rows": rows,
        "events": events,
        "gaps": gaps,
        "booked": pd.concat([stays, stays.assign(onset=stays["onset"] + 21, kind="booked")]),
        "outlived": people.assign(entry=people["id"] % 50, exit=700),
        "counted": rows.assign(event=rows["event"] * (1 + k % 2)),
        "spans": stays.assign(status=1).rename(columns={"onset": "start", "out": "end"}),
        "only_events": events.query("event == 1"),
        "stays": stays,
        "people": people,
        "listed": people[["id", "trt"]],
        "dated_stays": in_dates,
        "exits": people.assign(entered="2020-01-01", exit=dated(people["exit"])),
        "lengths": gaps.rename(columns={"gap": "time"}),
        "running": events.rename(columns={"time": "gap"}),
        "late": events.assign(t0=0.5),
        "closed": events.rename(columns={"time": "onset"}).merge(people[["id", "exit"]]),
        "dated_events": events.assign(time=dated(events["time"]), first="2020-01-01"),
        "dated_gaps": gaps.assign(gap=dated(events["time"]), began=dated(base["start"])),
        "censored": base.assign(CNSR=1 - base["event"]).drop(columns="event"),
        "censored_gaps": gaps.assign(event=1 - gaps["event"]),
        "coded": base.assign(
            event=base["event"] + 2 * (last & (rows["died"] > 0) & (base["event"] == 0))
        ),
        "blanks": base.assign(event=base["event"].where(base["event"] == 1)),
        "twice": pd.concat([base, base.query("event == 1").eval("start = stop")[:3]]),
        "instant": pd.concat([gaps, gaps.query("event == 1")[:1].assign(gap=0)]).sort_index(),
        "invalid": base.assign(start=base["start"].mask(slipped)),
        "unknown": rows.assign(age=rows["age"].astype(str).mask(rows["id"] == 2, "UNK")),
        "unknown_end": stays.assign(
            out=stays["out"].astype(str).mask(~stays["id"].duplicated(keep="last"), "UNK")
        ),
        "months": in_dates.assign(
            onset=in_dates["onset"].str[:7].where(stays.index % 9 == 0, in_dates["onset"])
        ),
        "ambiguous": pd.DataFrame(
            {"id": 1, "start": ["01/02/2020"], "stop": "03/04/2020", "event": 1}
        ),
        "serial": base.assign(start=base["start"] + 43831, stop=base["stop"] + 43831, day0=43831),
        "early": base.assign(start=base["start"] - 5, stop=base["stop"] - 5),
        "cases": base[base.groupby("id")["event"].transform("any")],
        "merged": gaps.assign(gap=gaps["gap"] + 20 * gaps["id"].duplicated()),
        "flagged": people.assign(died=people["died"].map({True: "1", False: ""})),
        "labs": people.assign(day=3, crp=1.5)[["id", "day", "crp"]],
        "parts": events.assign(ward=np.where((k % 5 > 0) | base["event"], "home", "away")),
        "log": pd.concat([stays.assign(code="in"), stays.assign(code="out", onset=stays["out"])])[
            ["id", "onset", "code"]
        ],
        "thousands": base.astype(int).assign(age=np.where(rows["id"] % 2, "1.234", "2.345")),
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("advice")
    for name, table in tables().items():
        table.to_csv(folder / name, index=False, sep=";" if name == "thousands" else ",")
    folders = {"mimic": coded_mimic4(), "omop": coded_omop(), "fhir": fhir_events("conditions")}
    folders |= {"both": exports.omop() | exports.synthea(), "plain": exports.fhir()}
    for export, files in folders.items():
        for name, text in files.items():
            (folder / export / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / export / name).write_text(text)
    shutil.copytree(Path(__file__).parents[2] / "datasets/hospital_export", folder / "hospital")
    return folder


TEST = "analyze rows --delta 30 --no-sensitivity"
STAYS = "expand stays --subjects people"
YEAR = "--from 2020-01-01 --to 2020-12-31"
CASES = [
    # Layouts and columns
    ("expand lengths", "lengths of the gaps", "--gap time"),
    ("expand running", "never falls within a subject", "--time gap", "--gap gap"),
    ("expand spans --horizon 90", "the stays themselves", "--onset start --resolved end"),
    ("expand late", "read as a covariate", "--entry t0", "--time time"),
    ("expand closed", "hold no event", "--event event", "--time onset"),
    (
        "expand stays",
        "does not say how long",
        "--subjects people",
        "--horizon 90",
        "--from 0 --to 365",
    ),
    ("expand stays --subjects listed --from 0", "how long each person", "--to 365", "--horizon 90"),
    ("expand dated_stays --subjects exits", "With dates", "--entry entered", "--origin entered"),
    ("expand dated_events", "With dates", "--entry first", "--origin first", "--from 2020-01-01"),
    ("expand dated_gaps", "holds dates", "--start began --stop gap"),
    (
        "expand rows --subjects listed --start start",
        "cannot be used",
        "no --subjects --covariates listed",
    ),
    ("expand rows --codes heart", "To select records", "no --codes --where cause=heart"),
    ("expand rows --from 2020-01-01", "are dates, but", "--from 10"),
    ("expand dated_stays --subjects listed --from 3 --to 90", "are numbers, but", YEAR),
    ("expand serial", "spreadsheet saved as numbers", "--origin day0"),
    (
        "expand rows --covariates labs",
        "no column 'time'",
        "--covariates-time day",
        "--covariates-time none",
    ),
    ("expand parts --where ward=home", "only some rows", "no --where --out-of-risk ward=away"),
    (f"{STAYS} --resolved los", "is before", "no --resolved --length los"),
    ("expand dated_stays --horizon 90 --length out", "holds dates", "no --length --resolved out"),
    (
        f"{STAYS} --out-of-risk kind=b",
        "with its end or its length",
        "--resolved out",
        "--length los",
    ),
    (f"{STAYS} --resolved out --length los", "say the same", "no --length", "no --resolved"),
    ("expand log --horizon 90 --event-values in", "which holds them", "--event code"),
    ("expand log --horizon 90 --event code --resolved-values out", "needs", "--event-values in"),
    (
        "expand log --horizon 90 --event code --event-values * --resolved-values out",
        "both match",
        "--event-values in",
    ),
    ("expand stays --subjects flagged --death died", "only 1s and blanks", "--death-values 1"),
    (f"{STAYS} --death-values 1", "the column that holds them", "--death died"),
    ("expand rows --event event,died --type cause", "are the types", "no --type"),
    # Values
    ("expand censored --event CNSR", "flag for censoring", "--event-values 0"),
    ("expand censored_gaps", "follows a censored one", "--event-values 0"),
    ("expand coded", "other than 1/0", "--event-values 1 --death-values 2"),
    ("expand blanks", "wherever there is no event", "--event-values 1"),
    ("expand twice", "needs a length", "--same-time count"),
    ("expand instant", "is 0 for 1 event", "--same-time count"),
    ("expand invalid", "Some records are invalid", "--on-invalid drop"),
    ("fit unknown --formula age --on-missing drop", "UNK", "--missing-values UNK"),
    ("expand unknown_end --subjects people --resolved out", "UNK", "--missing-values UNK"),
    ("expand rows --missing-values 2", "could be an id", "--missing-values w=2"),
    ("expand months --horizon 90", "which day to take", "--partial-dates middle"),
    ("expand ambiguous", "ambiguous", "--dayfirst", "--monthfirst"),
    ("expand thousands", "decimal mark or a thousands mark", "--decimal ."),
    ("expand rows --subset trt", "Compare with ==", "--subset 'trt == 1'"),
    ("fit unknown --missing-values UNK --formula age", "is missing", "--on-missing drop"),
    # Checks of the records
    ("expand only_events", "ends at the last event", "--subjects people"),
    ("fit booked --subjects people --delta 30", "booked in a series", "--where kind!=booked"),
    ("expand stays --subjects outlived", "no event at all", "--from 0 --to 365"),
    ("fit cases", "have an event", "--cases-only"),
    ("fit merged --delta 30", "No gap between events is shorter", "--recovery 20"),
    ("fit rows --delta 400", "never closes", "--delta 30"),
    ("fit rows --cases-only", "leaves out", "no --cases-only"),
    (
        "expand hospital --classes inpatient --unit months",
        "dates are counted in days",
        "--unit days",
    ),
    # Exports
    ("expand plain", "does not say how long", "--horizon 90", YEAR),
    (f"expand both {YEAR}", "several formats", "--format omop"),
    ("expand hospital", "Routine visits", "--classes inpatient"),
    (f"expand plain {YEAR} --codes I50", "no diagnoses", "no --codes"),
    (f"expand omop {YEAR} --primary", "the diagnoses to look for", "--codes I50*"),
    (f"expand fhir {YEAR} --events conditions", "to say which conditions", "--codes *"),
    (f"expand mimic {YEAR} --events conditions --codes I50*", "a whole admission", "no --events"),
    (f"expand mimic {YEAR} --index-classes urgent", "chooses the encounter", "--horizon 90"),
    (f"expand mimic {YEAR} --keep admission_type", "index stay's values", "--horizon 90"),
    (
        f"expand omop {YEAR} --events conditions --codes * --primary",
        "among encounters",
        "no --events",
    ),
    # Models
    ("joint rows", "Nobody dies", "--death died"),
    ("fit rows --cluster one", "one cluster", "no --cluster"),
    ("fit rows --weights w", "changes within a subject", "--frailty none"),
    ("fit rows --formula last_type", "needs types", "--type cause"),
    ("fit stays --subjects people --formula last_length", "episodes that last", "--resolved out"),
    (
        "fit rows --formula trt:tt(log(t)) --baseline constant",
        "in steps",
        "--baseline semiparametric",
    ),
    ("fit rows --formula trt --frailty fixed", "absorb it", "--frailty gamma"),
    ("fit rows --drift --frailty none", "to draw from", "--frailty flexible"),
    ("fit rows --calendar", "needs true dates", "no --calendar"),
    ("fit rows --ties efron --baseline constant", "only to a semiparametric", "no --ties"),
    (
        "fit rows --delta none --window-from onset",
        "needs a window",
        "--delta 30",
        "no --window-from",
    ),
    ("fit cases --cases-only --frailty fixed", "condition on each", "no --cases-only"),
    ("fit rows --type cause --outcome heart --cases-only", "leaves out types", "no --outcome"),
    ("fit rows --outcome heart", "needs event types", "--type cause"),
    ("fit rows --formula frailty(id)", "cannot use frailty()", "--formula trt --frailty gamma"),
    (
        "joint rows --death died --type cause --outcome heart",
        "cannot allow for that",
        "no --outcome",
    ),
    (f"{TEST} --frailty none", "may be spurious", "--frailty gamma"),
    (f"{TEST} --frailty fixed", "biased downwards", "--frailty gamma"),
    (
        f"{TEST} --frailty none --type cause --outcome heart",
        "other types open windows",
        "--frailty gamma",
    ),
    (f"{TEST} --method appendix --cluster site", "no robust variance", "--method efficient"),
    (f"{TEST} --method appendix --frailty lognormal", "is defined for", "--method efficient"),
    (f"{TEST} --death died --death-formula trt", "Give both", "--joint", "no --death-formula"),
    (f"{TEST} --death died --joint --frailty none", "to share with death", "--frailty gamma"),
    (f"{TEST} --death died --joint --cases-only", "a model of death", "no --joint"),
    (f"{TEST} --formula carryover:trt", "differs between groups", "--formula age --by trt"),
    (f"{TEST} --formula trt:tt(t>90) --bootstrap 3", "cannot draw cohorts", "no --bootstrap"),
    (f"{TEST} --formula n_prior --bootstrap 3", "cannot adjust for", "--bootstrap 0"),
    (f"{TEST} --bands 7,30", "not both", "no --delta", "no --bands"),
    (f"{TEST} --seed 1", "nothing else is random", "--bootstrap 3"),
    (f"{TEST} --df 4", "describes the curve", "--curve 60"),
    (f"{TEST} --curve 60 --cumulative", "adds up decays", "--shape exponential"),
    (f"{TEST} --curve 60 --shape exponential --df 4", "is for", "no --df"),
    (f"{TEST} --curve 900", "nobody is at risk for more", "--curve 60"),
    (f"{TEST} --curve 3", "at which to estimate a curve", "--curve 60"),
    (
        "analyze rows --bands 7,30 --no-sensitivity --alternative greater",
        "no direction",
        "--alternative two-sided",
    ),
    (
        "analyze rows --delta 30 --frailty none --weights w",
        "no sensitivity table",
        "--no-sensitivity",
    ),
    (f"{TEST} --curve 60 --shape additive --cumulative", "always adds up", "no --cumulative"),
    (
        f"{TEST} --curve 60 --shape additive --frailty fixed",
        "level of the rate",
        "--shape exponential --cumulative",
    ),
    (f"{TEST} --curve 0.5", "can come sooner", "--curve 60"),
    (
        f"{TEST} --death died --joint --death-formula cluster(site)",
        "whole test",
        "--death-formula trt --formula cluster(site)",
    ),
    (f"{TEST} --by-type --type cause --delta 7,30", "takes one", "--delta 30"),
    (f"{TEST} --show-ids", "needs", "--report out.html"),
    (
        "analyze counted --same-time count --delta 30 --no-sensitivity --bootstrap 3",
        "several events at one time",
        "no --bootstrap",
    ),
    ("fit counted", "count the events on a row", "--same-time count"),
    ("joint rows --death died --within 30", "together", "--predict out.csv"),
    ("gaps rows --breaks 0,90 --until 200", "its own end", "no --until"),
    ("gaps rows --width 0.001", "bands up to", "--width 90"),
    ("gaps rows --width 90 --compare 30 --by-cause --type cause", "one outcome", "no --by-cause"),
    ("risk rows --within 30 --at 100 --folds 0 --calibration out.csv", "2 or more", "--folds 2"),
    ("gaps early --width 90", "entered earlier", "--first-from entry"),
    (
        "gaps gaps --width 90 --formula previous_gap --pool-from 1",
        "baseline of its own",
        "--pool-from 2",
    ),
    ("gaps gaps --width 90", "The frail fail first", "--frailty gamma"),
    ("gaps rows --width 90 --method crude --formula trt", "takes no formula", "--method piecewise"),
    ("gaps rows --width 90 --by-cause", "needs event types", "--type cause"),
    ("gaps rows --width 90 --by-cause --type cause --outcome lung", "every cause", "no --outcome"),
    (
        "gaps rows --width 90 --compare 30 --weights even",
        "their scale",
        "no --weights",
        "no --compare",
    ),
    ("gaps rows --width 90 --formula log(w)", "at the reference", "--reference w=1"),
    ("score rows --folds 200", "cannot fill", "--folds 2"),
    ("effects rows --treatment trt --formula trt*age", "for the other covariates", "--formula age"),
    ("effects rows --treatment trt --until 900", "follow-up ends", "--until 300"),
    ("effects rows --treatment trt --estimand lwyy", "what to draw", "--plot out.png"),
    ("risk rows --within 30 --folds 0 --at 2020-06-01", "Give a number", "--at 100"),
    ("risk rows --within 30 --folds 0 --at 900", "Nobody is alive", "--at 100"),
    ("risk rows --within 900 --at 100", "Few subjects are followed", "--within 30"),
    # Simulation
    ("simulate 20 --death-rate 0.001 --death-ratio 2", "the window", "--delta 30"),
    ("simulate 20 --frailty none --frailty-variance 1", "cannot have", "no --frailty-variance"),
    ("simulate 20 --whole-days --recovery 0.5", "whole number", "--recovery 1"),
    ("simulate 20 --risk-group 0.5:2", "must add up to 1", "--risk-group 1:2"),
    ("simulate 20 --season 0.3", "follows the calendar", "--entry 2020-01-01"),
    ("simulate 20 --death-power 2", "above 0", "--death-rate 0.001"),
    ("simulate 20 --rate-ratio 2", "other than 1", "--delta 30"),
    ("simulate 20 --delta 30 --half-life 9 --rate-ratio 2", "not both", "no --delta"),
    ("simulate 20 --frailty none --drift 0.01", "all frailties are equal", "--frailty gamma"),
    (
        "power 30 --delta 30 --rate-ratio 2 --n-sim 2 --jobs 1 --test-calendar",
        "needs dates",
        "--entry 2020-01-01",
    ),
]


def split(text):
    """Return the words before the first flag, and each flag's values."""
    flags, own = {None: []}, None
    for word in shlex.split(text):
        if word.startswith("-") and not word[1].isdigit():
            flags[own := word] = []
        else:
            flags[own].append(word)
    return flags


def run(flags):
    words = [word for flag, values in flags.items() for word in (flag, *values) if word]
    words += ["--delta", "30"] * (words[0] == "expand")
    return CliRunner().invoke(main, words, catch_exceptions=False)


@pytest.mark.parametrize("case", CASES, ids=[" ".join(case[0].split()[:9]) for case in CASES])
def test_the_remedy_works(case, folder, monkeypatch):
    monkeypatch.chdir(folder)
    command, words, *changes = case
    said = [
        part
        for part in f"\n{run(split(command)).stderr}".replace("\nError: ", "\nWarning: ").split(
            "\nWarning: "
        )
        if words in part
    ]
    assert said, run(split(command)).stderr
    for change in changes:
        dropped = change.split()[1] if change.startswith("no ") else None
        flags = split(change.removeprefix(f"no {dropped}"))
        del flags[None]
        for flag in flags.keys() - split(command).keys():
            assert flag in said[0]
        kept = {
            flag: values for flag, values in split(command).items() if flag != dropped or not flag
        }
        done = run(kept | flags)
        assert done.exit_code == 0, f"{change}: {done.stderr}"
        # To name a column that was guessed turns the error into a warning.
        assert words not in done.stderr or "all the same" in said[0], f"{change}: {done.stderr}"


def test_a_flag_that_the_command_lacks_is_named_with_one_that_has_it(folder, monkeypatch):
    monkeypatch.chdir(folder)
    assert "pass --cases-only (in agcarry analyze)." in run(split("describe cases")).stderr
    done = run(split("analyze cases --delta 30 --no-sensitivity --cases-only"))
    assert (done.exit_code, "Warning" in done.stderr) == (0, False)


def python_cases():
    """Give each call, words of its error, and its options before and after the remedy."""
    made = tables()
    rows = made["rows"][["id", "start", "stop", "event", "trt", "site", "even", "died"]]
    history = ac.History.from_intervals(rows, death_col="died")

    def fit(data=history, formula="trt", delta=30, frailty="gamma", **options):
        return ac.AndersenGillFitter(frailty=frailty).fit(data, formula, delta=delta, **options)

    def of_rows(**options):
        return fit(made["counted"], delta=None, **options)

    def joint(**options):
        return ac.JointFrailtyFitter(**options).fit(history, "trt")

    fixed, gamma = {"frailty": "fixed"}, {"frailty": "gamma"}
    return [
        (of_rows, "same_time='count'", {}, {"same_time": "count"}),
        (
            fit,
            "applies only with frailty=None",
            {"robust": True},
            {"robust": True, "frailty": None},
        ),
        (fit, "Give one", {"robust": False, "cluster_col": "site"}, {"robust": False}),
        (fit, "Leave it out", {"id_col": "patient"}, {}),
        (
            lambda **o: fit(formula=None, **o).predict_event_probability(history, 30),
            "cannot predict",
            fixed,
            gamma,
        ),
        (lambda **o: fit(formula=None, **o).baseline_table([100]), "frailty='gamma'", fixed, gamma),
        (
            lambda **o: fit(**o).frailty_distribution(),
            "frailty='flexible'",
            gamma,
            {"frailty": "flexible"},
        ),
        (
            lambda **o: joint(**o).independence_test(),
            "without frailty_power",
            {"frailty_power": 1},
            {},
        ),
        (lambda **o: ac.GapTimeFitter(**o).fit(history), "biased for gap times", fixed, gamma),
        (
            lambda **o: ac.GapTimeFitter(first_baseline="constant", **o).fit(history),
            "pool_from=2",
            {"pool_from": 1},
            {"pool_from": 2},
        ),
        (
            lambda **o: ac.GapTimeFitter().fit(history, separate=True, **o),
            "needs a formula",
            {},
            {"formula": "trt"},
        ),
        (
            lambda build: getattr(ac.History, build)(made["events"]),
            "History.from_events",
            {"build": "from_intervals"},
            {"build": "from_events"},
        ),
    ]


@pytest.mark.filterwarnings("ignore::agcarry.StatisticalWarning")
@pytest.mark.parametrize("number", range(12))
def test_the_remedy_works_in_python(number):
    call, words, before, after = python_cases()[number]
    with pytest.raises(ValueError, match=words):
        call(**before)
    assert call(**after) is not None
