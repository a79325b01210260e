"""One random cohort, written in every layout, gives one History under any plan of follow-up."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry._cli.main import main
from tests.history.oracle import check_invariants, merged

# The cohorts are small and their plans arbitrary, so the checks of the records may speak.
pytestmark = pytest.mark.filterwarnings("ignore::agcarry.StatisticalWarning")
FIRST_DAY = pd.Timestamp("2020-01-01")
TIMES = ("onset", "resolved", "entry", "exit", "start", "stop", "time")
WIDE = {"onset": "onset", "resolved": "resolved", "type": "cause"}
H = ac.History


def cohort(rng, *, lasting, dated, n=30):
    """Return stays and subjects, in days. With dates, subjects enter on different days."""
    stays, people = [], []
    for subject in range(1, n + 1):
        entry = int(rng.integers(0, 40)) * dated
        exit = entry + int(rng.integers(30, 120))
        people.append((subject, entry, exit, int(rng.random() < 0.3), int(rng.integers(20, 90))))
        day = entry if lasting and rng.random() < 0.3 else entry + int(rng.integers(1, 50))
        while (end := day + int(rng.integers(1, 6)) * lasting) < exit:
            stays.append((subject, day, end, rng.choice(["heart", "lung"])))
            day = end + int(rng.integers(1, 40))
    return (
        pd.DataFrame(stays, columns=["id", "onset", "resolved", "cause"]),
        pd.DataFrame(people, columns=["id", "entry", "exit", "died", "age"]),
    )


def as_rows(stays, people):
    """Give each stretch at home or in hospital a row."""
    rows = []
    for person in people.itertuples():
        start, own = person.entry, stays[stays["id"] == person.id]
        for stay in own.itertuples():
            rows += [(person.id, start, stay.onset, "home", 1, stay.cause, "")]
            rows += [(person.id, stay.onset, stay.resolved, "ward", 0, None, stay.cause)]
            start = stay.resolved
        rows.append((person.id, start, person.exit, "home", 0, None, ""))
    columns = ["id", "start", "stop", "state", "event", "cause", "reason"]
    return pd.DataFrame(rows, columns=columns).query("stop > start").merge(people, on="id")


def layouts(stays, people, *, lasting, dated):
    """Map each layout to its builder, its tables, and the options that describe it."""

    def timed(table):
        names = [name for name in table if name.rstrip("0123456789") in TIMES] * dated
        return table.assign(**{n: FIRST_DAY + pd.to_timedelta(table[n], "D") for n in names})

    rows = as_rows(stays, people)
    plain = rows[["id", "start", "stop", "event", "cause", "died", "age", "state"]]
    typed = {"type_col": "cause", "death_col": "died"}
    out = {"out_of_risk": "state=ward"} if lasting else {}
    wide = stays.assign(k=stays.groupby("id").cumcount()).pivot(index="id", columns="k")
    wide.columns = [f"{name}{k}" for name, k in wide.columns]
    lists = {f"{a}_col": list(wide.filter(like=b)) for a, b in WIDE.items()}
    moments = [
        stays.assign(time=stays["onset"], code="ADMIT//" + stays["cause"]),
        stays.assign(time=stays["resolved"], code="DISCHARGE//home", cause=None),
        people.assign(time=people["entry"], code="ENROLLED"),
        people.assign(time=people["exit"], code=np.where(people["died"], "DEATH", "LEFT")),
        people.assign(time=people["entry"] + 1, code="LAB//sodium"),
    ]
    log = pd.concat(moments, ignore_index=True)[["id", "time", "code", "cause", "age"]]
    codes = {"onset_col": "time", "event_col": "code", "type_col": "cause"}
    codes |= {"event_values": "ADMIT*", "resolved_values": "DISCHARGE*"}
    ends = {"entry_values": "ENROLLED", "exit_values": "LEFT", "death_values": "DEATH"}
    flags = {name: (plain["cause"] == name) * 1 for name in ("heart", "lung")}
    gaps = plain.assign(gap=plain["stop"] - plain["start"]).drop(columns="stop")
    found = {
        "episodes": (H.from_episodes, [stays, people], typed | {"resolved_col": "resolved"}),
        "one table": (
            H.from_episodes,
            [people.merge(stays, how="left"), None],
            typed | {"resolved_col": "resolved"},
        ),
        "several columns": (
            H.from_episodes,
            [people.join(wide, on="id"), None],
            lists | {"death_col": "died"},
        ),
        "lengths of stay": (
            H.from_episodes,
            [stays.eval("los = resolved - onset").drop(columns="resolved"), people],
            typed | {"length_col": "los"},
        ),
        "admissions and discharges": (
            H.from_episodes,
            [log.drop(columns="age"), people],
            codes | {"death_col": "died"},
        ),
        "a log of everything": (H.from_episodes, [log, None], codes | ends),
        "intervals": (H.from_intervals, [plain], typed | out),
        "a flag for each type": (
            H.from_intervals,
            [plain.assign(**flags).drop(columns=["event", "cause"])],
            {"event_col": ["lung", "heart"], "death_col": "died"} | out,
        ),
        "events": (
            H.from_events,
            [
                rows.rename(columns={"stop": "time"})[
                    [*plain.columns.drop(["start", "stop"]), "time", "entry"]
                ]
            ],
            typed | {"entry_col": "entry"} | out,
        ),
        "gaps": (H.from_gaps, [gaps], typed | {"order_col": "start"} | out),
    }
    if lasting:
        states = plain.assign(cause=rows["reason"].replace("", None)).drop(columns="event")
        found["states"] = (H.from_intervals, [states], typed | out | {"event_col": None})
    if not dated:  # its gaps are then in the order of the rows
        found["gaps"] = (H.from_gaps, [gaps.drop(columns="start")], typed | out)
    return {
        name: (build, [table if table is None else timed(table) for table in tables], options)
        for name, (build, tables, options) in found.items()
    }


def random_plan(rng, *, lasting):
    choices = {
        "recovery": [3, 12],
        "refractory": [8],
        "horizon": [20, 60],
        "start": [15],
        "end": [70],
        "where": ["cause=heart", "cause!=heart"] * (not lasting),
    }
    return {k: rng.choice(x).item() for k, x in choices.items() if x and rng.random() < 0.35}


def expected(stays, people, plan, dated):
    """Follow each subject by the definitions. Return their lengths, deaths and episodes."""
    if "where" in plan:
        stays = stays[(stays["cause"] == "heart") == (plan["where"] == "cause=heart")]
    lines = {}
    for person in people.itertuples():
        own = stays[stays["id"] == person.id]
        records = zip(own["onset"], own["resolved"], strict=True)
        episodes = merged(records, plan.get("recovery", 0), plan.get("refractory", 0))
        closes = plan.get("end", np.inf) + dated  # a last day is included
        entry, exit = max(person.entry, plan.get("start", 0)), min(person.exit, closes)
        if "horizon" in plan:
            inside = merged(
                [r for r in zip(own["onset"], own["resolved"], strict=True) if r[0] < closes],
                plan.get("recovery", 0),
                plan.get("refractory", 0),
            )
            entry = next((end for _, end, _ in inside if entry <= end < exit), np.inf)
            exit = min(exit, entry + plan["horizon"])
        if entry < exit:
            events = sum(entry < on <= exit and on < closes + (not dated) for on, _, _ in episodes)
            away = sum(max(min(back, exit) - max(on, entry), 0) for on, _, back in episodes)
            died = bool(person.died and exit == person.exit)
            lines[person.id] = (exit - entry, died, events, exit - entry - away, person.age)
    return pd.DataFrame.from_dict(lines, orient="index")


def rows_of(history):
    """Return the transformer's rows, with those that differ in nothing but time joined."""
    rows = ac.CountingProcessTransformer([5, 20]).fit_transform(history)
    kept = ["id", "at_risk", "carryover_0_5", "carryover_5_20", "n_prior", "age"]
    run = (rows[kept] != rows[kept].shift()).any(axis=1).cumsum()
    ends = {"start": "first", "stop": "last", "event": "sum", "event_type": "last"}
    rows = rows.assign(event_type=rows["event_type"].astype(object).fillna(""))
    return rows.groupby(run).agg(dict.fromkeys(kept, "first") | ends).reset_index(drop=True)


def drawn(seed):
    rng = np.random.default_rng(seed)
    kind = {"lasting": bool(seed & 1), "dated": bool(seed & 2)}
    stays, people = cohort(rng, **kind)
    plan = random_plan(rng, lasting=kind["lasting"]) if seed >= 4 else {}
    truth = expected(stays, people, plan, kind["dated"])
    for edge in {"start", "end"} & {*plan} if kind["dated"] else ():
        plan[edge] = str((FIRST_DAY + pd.Timedelta(plan[edge], "D")).date())
    return layouts(stays, people, **kind), plan, truth


MORE_SEEDS = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(16, 160)]


@pytest.mark.parametrize("seed", [*range(16), *MORE_SEEDS])
def test_every_layout_gives_the_same_history(seed):
    found, plan, truth = drawn(seed)
    first = None
    for name, (build, tables, options) in found.items():
        if "where" in plan and name in ("several columns", "a flag for each type"):
            continue  # they have no column for the filter
        shuffled = [
            t if t is None or name == "gaps" else t.sample(frac=1, random_state=seed)
            for t in tables
        ]
        history = build(*shuffled, **options, **plan)
        check_invariants(history)
        subjects = history.subjects.eval("length = exit - entry")
        assert list(subjects.index) == list(truth.index), name
        lines = subjects[["length", "died", "events", "time_at_risk", "age"]]
        assert_allclose(lines.astype(float), truth.astype(float), err_msg=name)
        first = first or history
        pd.testing.assert_frame_equal(rows_of(history), rows_of(first), check_dtype=False, obj=name)
        if "origin" in subjects:
            assert subjects["origin"].equals(first.subjects["origin"]), name
        if name != "several columns":
            audit = history.audit.query("table != 'subjects'")
            assert sorted(audit["row"]) == list(tables[0].index), name
            assert (audit["status"] == "event").sum() == history.n_events, name


def as_flags(options):
    names = {"start": "from", "end": "to"}
    for name, value in options.items():
        if value is not None:
            yield "--" + names.get(name, name.removesuffix("_col")).replace("_", "-")
            yield ",".join(value) if isinstance(value, list) else str(value)


@pytest.mark.parametrize("seed", [7, 8])
def test_the_command_line_reads_each_as_python_does(seed, tmp_path):
    found, plan, truth = drawn(seed)
    for name, (build, tables, options) in found.items():
        if "where" in plan and name in ("several columns", "a flag for each type"):
            continue
        paths = [tmp_path / f"{k}.csv" for k, table in enumerate(tables) if table is not None]
        for path, table in zip(paths, tables, strict=False):
            table.to_csv(path, index=False)
        words = [str(paths[0]), *(["--subjects", str(paths[1])] if paths[1:] else [])]
        words += ["--gap", "gap"] * (name == "gaps")
        run = partial(CliRunner().invoke, main)
        done = run(
            [
                "expand",
                *words,
                *as_flags(options | plan),
                "--delta",
                "5,20",
                "-o",
                tmp_path / "rows.csv",
            ]
        )
        assert done.exit_code == 0, (name, done.stderr)
        got = pd.read_csv(tmp_path / "rows.csv")
        want = ac.CountingProcessTransformer([5, 20]).fit_transform(
            build(*tables, **options, **plan)
        )
        columns = want.columns[:8]
        pd.testing.assert_frame_equal(got[columns], want[columns], check_dtype=False, obj=name)
        assert got["event"].sum() == truth[2].sum()
