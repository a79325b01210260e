"""The layouts that people bring, and follow-up that they define."""

import numpy as np
import pandas as pd
import pytest

import agcarry as ac
from tests.history.oracle import random_cohort, spans

History = ac.History
EVENTS = pd.DataFrame(
    {"id": [1, 1, 1, 2, 2, 3], "time": [5, 9, 20, 7, 15, 30], "event": [1, 1, 0, 1, 0, 0]}
)
PEOPLE = pd.DataFrame({"id": [1, 2, 3], "entry": 0, "exit": [20, 15, 30]})


def size(history):
    return history.n_subjects, history.n_events, history.time_at_risk


def rows_of(history):
    return ac.CountingProcessTransformer(7).fit_transform(history)


def died(history):
    return history._timeline.subjects.died.tolist()


def test_one_row_for_each_event_and_one_for_the_end():
    history = History.from_events(EVENTS.sample(frac=1, random_state=0))
    assert size(history) == (3, 3, 65)
    assert spans(history)[:3] == [(0, 5, 1, 1), (5, 9, 1, 1), (9, 20, 0, 1)]
    assert history.flow["records"].tolist() == [3, 3]
    assert size(History.from_events(EVENTS, refractory=4)) == (3, 2, 57)


def test_the_wrong_builders_say_so():
    with pytest.warns(ac.DataWarning, match="3 lines.*from_events"):
        History.from_episodes(EVENTS, PEOPLE, onset_col="time")
    with pytest.warns(ac.DataWarning, match="never falls.*from_events"):
        History.from_gaps(EVENTS, gap_col="time")
    for options in ({}, {"start_col": None, "stop_col": "time"}):
        with pytest.raises(ac.DataError, match="from_events"):
            History.from_intervals(EVENTS, **options)
    with pytest.warns(ac.DataWarning, match="from_gaps"):
        History.from_events(EVENTS.assign(time=[5, 14, 11, 7, 8, 30]))
    with pytest.warns(ac.DataWarning, match="from_intervals"):
        History.from_events(EVENTS.assign(start=[0, 5, 9, 0, 7, 0]))
    with pytest.warns(ac.StatisticalWarning, match="ends at the last event for 3 of 3"):
        History.from_events(EVENTS.assign(event=1))


def test_events_give_the_history_of_their_intervals():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"id": np.repeat(range(20), 4), "x": rng.normal(size=80)})
    rows["stop"] = pd.Series(rng.integers(1, 9, 80)).groupby(rows["id"]).cumsum() + rows["id"]
    rows["start"] = rows.groupby("id")["stop"].shift().fillna(rows["id"])
    rows["event"] = rng.integers(0, 2, 80) * np.tile([1, 1, 1, 0], 20)
    events = rows.drop(columns="start").assign(came=rows["id"]).sample(frac=1, random_state=0)
    history = History.from_events(events, time_col="stop", entry_col="came")
    pd.testing.assert_frame_equal(rows_of(history), rows_of(History.from_intervals(rows)))


def test_dated_events():
    day = pd.Timestamp("2021-03-01")
    dated = EVENTS.assign(time=day + pd.to_timedelta(EVENTS["time"], "D"), came=day)
    assert spans(History.from_events(dated, entry_col="came")) == spans(History.from_events(EVENTS))
    with pytest.raises(ValueError, match="entry_col"):
        History.from_events(dated)
    same_day = pd.DataFrame({"id": 1, "time": ["2021-03-03 12:00", "2021-03-03"], "event": [1, 2]})
    history = History.from_events(same_day.assign(came=day), entry_col="came", death_values=2)
    assert (size(history), died(history)) == ((1, 1, 3), [True])


def test_events_at_the_edges():
    rows = pd.DataFrame({"id": [1, 1, 1, 2], "time": [0, 9, 9, 0], "event": [1, 0, 1, 0]})
    history = History.from_events(rows)
    assert history.audit["status"].tolist() == ["uncounted", "kept", "event", "excluded"]
    assert rows_of(history)["carryover"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"time": [5, None, 20, 7, 15, 30]}, {}, "'time' is missing"),
        ({"time": [5, -9, 20, 7, 15, 30]}, {}, "'time' is negative"),
        ({"event": [1, None, 0, 1, 0, 0]}, {}, "'event' is missing"),
        ({"event": [1, 2, 0, 1, 0, 0]}, {"death_values": 2}, "after a death"),
        ({"event": [2, 2, 1, 2, 1, 1]}, {}, "event_values"),
        ({}, {"event_values": "relapse"}, "never holds 'relapse'"),
        ({}, {"death_col": "event"}, "death_values"),
        ({"in": [0, 1, 0, 0, 0, 0]}, {"entry_col": "in"}, "differs"),
        ({}, {"time_col": ["time", "id"]}, "one column"),
        ({}, {"event_values": []}, "list of values"),
    ],
)
def test_bad_events_are_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        History.from_events(EVENTS.assign(**change), **options)


@pytest.mark.parametrize(
    ("status", "options", "deaths"),
    [
        ([2, 2, 1, 2, 1, 1], {"event_values": 2}, 0),
        ([1, 1, 2, 1, 0, 0], {"event_values": "1", "death_values": 2.0}, 1),
        ([1, 1, 2, 1, 3, 0], {"death_values": [2, 3]}, 2),
        (
            pd.Categorical(["Local", "distant", "dead", "local", "lost", "alive"]),
            {"event_values": ["local", "distant"], "death_values": "Dead"},
            1,
        ),
    ],
)
def test_status_codes_by_naming_the_values(status, options, deaths):
    rows = EVENTS.assign(event=status)
    start = [0, 5, 9, 0, 7, 0]
    for history in (
        History.from_events(rows, **options),
        History.from_intervals(rows.assign(start=start), stop_col="time", **options),
        History.from_gaps(rows.assign(gap=rows["time"] - start), **options),
    ):
        assert (size(history), sum(died(history))) == ((3, 3, 65), deaths)


@pytest.mark.parametrize(
    ("codes", "dead"),
    [([2, 1, 1], 2), (pd.Categorical(["2", "1", "1"]), 2), (["dead", "alive", "lost"], "dead")],
)
def test_codes_for_death_among_the_subjects(codes, dead):
    records, people = pd.DataFrame({"id": [1], "onset": 5}), PEOPLE.assign(vital=codes)
    with pytest.raises(ac.DataError, match="death_values"):
        History.from_episodes(records, people, death_col="vital")
    history = History.from_episodes(records, people, death_col="vital", death_values=dead)
    assert (size(history), died(history)) == ((3, 1, 65), [True, False, False])


def test_codes_that_would_be_counted_as_events_are_told():
    rows = EVENTS.assign(status=[1, 1, 2, 1, 0, 0]).drop(columns="event")
    with pytest.warns(ac.DataWarning, match="like a status code"):
        History.from_events(rows, event_col="status", same_time="count")


WIDE = PEOPLE.assign(r1=[5, 7, None], r2=[9, None, None], r3=None, arm=list("aba"))


def test_event_times_in_several_columns():
    expected = rows_of(History.from_events(EVENTS.assign(arm=list("aaabba"))))
    for subjects in (None, WIDE, WIDE.copy()):
        history = History.from_episodes(WIDE, subjects, onset_col=["r1", "r2", "r3"])
        pd.testing.assert_frame_equal(rows_of(history), expected)
    events = history.audit.query("status == 'event'")
    assert events[["row", "note"]].to_numpy().tolist() == [
        [0, "column r1"],
        [0, "column r2"],
        [1, "column r1"],
    ]


@pytest.mark.parametrize("code", [0, -1])
def test_a_code_in_the_unused_cells(code):
    expected = rows_of(History.from_events(EVENTS))
    with pytest.warns(ac.DataWarning, match="read as no event"):
        zeros = History.from_episodes(
            WIDE.fillna({"r1": code, "r2": code}), None, onset_col=["r1", "r2"]
        )
    assert rows_of(zeros)["carryover"].equals(expected["carryover"])


def test_ends_and_types_in_several_columns():
    day = pd.Timestamp("2021-03-01")
    wide = WIDE.assign(e1=[6, 9, None], e2=[12, None, None], t1=["x", "y", None], t2=["y", "", ""])
    for name in ("entry", "exit", "r1", "r2", "e1", "e2"):
        wide[name] = day + pd.to_timedelta(wide[name], "D")
    wide["r2"] = wide["r2"].dt.strftime("%d %b %Y")
    columns = {"onset_col": ["r1", "r2"], "resolved_col": ["e1", "e2"], "type_col": ["t1", "t2"]}
    history = History.from_episodes(wide, None, **columns)
    assert size(history) == (3, 3, 59)
    assert rows_of(history)["event_type"].dropna().tolist() == ["x", "y", "y"]
    with pytest.raises(ValueError, match="one column for each"):
        History.from_episodes(wide, None, **columns | {"resolved_col": "e1"})
    with pytest.raises(ac.DataError, match="'r1, r2' is missing"):
        History.from_episodes(wide.assign(r2=None), None, **columns)


STAYS = pd.DataFrame(
    {
        "id": [1, 1, 1, 2],
        "onset": ["2020-01-11", "2020-01-20", "2020-03-01", "2020-02-01"],
        "end": ["2020-01-15", "2020-01-21", "2020-03-02", "2020-02-03"],
        "dx": ["I50.9", "J44.1", "I50.1", "i50"],
        "code": [428, 491, None, 428],
    }
)
LISTED = pd.DataFrame({"id": [1, 2, 3], "died": [None, "2020-02-10", None]})


def planned(subjects=LISTED, **options):
    return History.from_episodes(STAYS, subjects, resolved_col="end", death_col="died", **options)


def test_a_window_and_a_horizon():
    assert size(planned(start="2020-01-01", end="2020-02-29")) == (3, 3, 55 + 38 + 60)
    assert size(planned(horizon=30)) == (2, 1, 29 + 7)
    assert size(planned(horizon=pd.Timedelta(30, "D"), start="2020-01-16")) == (2, 0, 30 + 7)
    numbers = pd.DataFrame({"id": [1, 1], "onset": [3, 8]})
    assert size(History.from_episodes(numbers, None, horizon=10)) == (1, 1, 10)


def test_a_window_with_no_episode():
    history = History.from_episodes(STAYS[:0], LISTED[["id"]], start="2020-01-01", end="2020-01-10")
    assert size(history) == (3, 0, 30)


def test_a_window_bounds_entry_and_exit():
    people = LISTED.assign(entry=["2019-01-01", "2020-01-21", "2020-06-01"], exit="2020-12-31")
    history = planned(people, start="2020-01-01", end="2020-02-29")
    assert size(history) == (2, 3, 55 + 18)
    assert "not observed in the window" in history.flow["reason"].tolist()


@pytest.mark.parametrize(
    ("where", "n_events"),
    [
        ("dx=I50*", 3),
        ({"dx": ["J44.1", "I50"]}, 2),
        (["dx!=J*", {"code": 428}], 2),
        ("code!=428", 2),
    ],
)
def test_where(where, n_events):
    assert planned(start="2020-01-01", end="2020-12-31", where=where).n_events == n_events


@pytest.mark.parametrize(
    ("subjects", "options", "message"),
    [
        (LISTED, {"start": "2020-01-01"}, "both start and end"),
        (LISTED.assign(died=["N", "Y", "N"]), {"horizon": 30}, "nothing says when"),
        (LISTED.assign(id=[1, 2, 1], age=[5, 6, 7]), {"horizon": 30}, "disagree"),
        (LISTED, {"horizon": 30, "where": "dz=1"}, "no column 'dz'"),
        (LISTED, {"horizon": 30, "where": STAYS["code"] > 1}, "where must"),
        ([LISTED, LISTED.rename(columns={"id": "no"})], {"horizon": 30}, "Table 2"),
    ],
)
def test_bad_plans_are_refused(subjects, options, message):
    with pytest.raises(ValueError, match=message):
        planned(subjects, **options)


def test_yearly_tables_of_the_same_people_stack():
    first = pd.DataFrame({"id": [1, 2], "died": None, "age": [60, 70]})
    second = LISTED.assign(died=pd.to_datetime(LISTED["died"]), age=[61, 71, 81])
    history = planned([first, second], start="2020-01-01", end="2020-02-29")
    assert size(history) == size(planned(start="2020-01-01", end="2020-02-29"))
    assert rows_of(history).groupby("id")["age"].first().tolist() == [60, 70, 81]
    assert "taken from each subject's first line: age" in repr(history)


def test_an_event_lost_between_two_years_is_told():
    years = [
        pd.DataFrame({"id": [1], "entry": f"{y}-01-01", "exit": f"{y}-12-31"}) for y in (2019, 2020)
    ]
    records = pd.DataFrame({"id": 1, "onset": ["2019-05-01", "2020-01-02"]})
    assert size(History.from_episodes(records, years)) == (1, 2, 729)
    with pytest.warns(ac.DataWarning, match="first day of a period"):
        History.from_episodes(records.replace("2020-01-02", "2020-01-01"), years)


def test_a_dropped_covariate_is_named_with_the_reason():
    lines = pd.DataFrame({"id": 1, "onset": [3, 9], "entry": 0, "exit": 30})
    lines["ward"] = ["North", "South"]
    history = History.from_episodes(lines, None)
    with pytest.raises(ac.DataError, match=r"'ward' is not a cov.*id 1 has 'North', 'South'"):
        ac.carryover_test(history, 7, formula="ward")
    with pytest.raises(ac.DataError, match="belongs to the episodes"):
        ac.mean_function(History.from_episodes(lines, PEOPLE), by="ward")


@pytest.mark.parametrize(("last", "lost"), [("2020-03-08 09:00", 0), ("2020-03-08", 15 / 24)])
def test_a_transfer_on_a_day_of_discharge_with_no_time(last, lost):
    records = pd.DataFrame({"id": 1, "onset": ["2020-03-01 09:00", "2020-03-05 11:00"]})
    people = pd.DataFrame({"id": [1], "entry": "2020-03-01", "exit": "2020-03-31"})
    history = History.from_episodes(
        records.assign(end=["2020-03-05", last]), people, resolved_col="end"
    )
    assert size(history) == (1, 1, pytest.approx(23 - lost))


def dated_cohort(seed):
    records, people = random_cohort(seed)
    day = pd.Timestamp("2020-01-10")
    for table, names in ((records, ["onset", "resolved"]), (people, ["entry", "exit", "death"])):
        for name in names:
            table[name] = (day + pd.to_timedelta(table[name], "D")).dt.strftime("%Y-%m-%d")
    return records.assign(use="yes"), people


@pytest.mark.filterwarnings("ignore::agcarry.DataWarning", "ignore::agcarry.StatisticalWarning")
@pytest.mark.parametrize(
    "plan", [{}, {"start": "2020-01-15", "end": "2020-02-20"}, {"horizon": 20}]
)
@pytest.mark.parametrize("seed", range(3))
def test_a_record_that_is_left_out_changes_nothing_else(seed, plan):
    records, people = dated_cohort(seed)
    if "horizon" in plan:
        people = people.drop(columns=["entry", "exit"]).drop_duplicates("id")
    who = np.random.default_rng(seed).choice(records["id"], 7)
    extra = pd.DataFrame(
        [
            (who[0], "2020-01-20 10:30", "2020-03-01 08:00", "new", "no"),
            (who[1], "1900-01-01", "2020-02-01", "new", "yes"),
            (who[2], "2020-01-25 09:00", "2020-01-21 09:00", "a", "yes"),
            (who[3], "soon", "2020-02-01 07:00", "a", "yes"),
            (who[4], "2020-01-22 06:00", "2020-01-23", None, "no"),
            (who[5], "2021-06-01 06:00", "2021-06-03 12:00", "late", "yes"),
            (999, "2020-01-22 06:00", "2020-01-29 06:00", "a", "yes"),
        ],
        columns=records.columns,
        index=range(5000, 5007),
    )
    line = people.iloc[[0]].assign(id=998, death="never").set_axis([5000])
    options = {"resolved_col": "resolved", "type_col": "type", "death_col": "death", **plan}
    options |= {"where": "use=yes", "on_invalid": "drop", "recovery": 1}
    plain = History.from_episodes(records, people, **options)
    more = History.from_episodes(pd.concat([extra, records]), pd.concat([people, line]), **options)
    added = more.audit["row"] >= 5000
    assert set(more.audit.loc[added, "status"]) == {"excluded", "invalid"}
    pd.testing.assert_frame_equal(rows_of(more), rows_of(plain))
    assert more.audit.loc[~added, "status"].tolist() == plain.audit["status"].tolist()


@pytest.mark.parametrize("step", [1, 30, "dates"])
def test_frequent_events_may_fall_on_the_last_day(step):
    subject, visit = np.nonzero(np.random.default_rng(0).random((60, 12)) < 0.7)

    def at(visits):
        dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(visits, "D")
        return dates if step == "dates" else visits * step

    seizures = pd.DataFrame({"id": subject, "onset": at(visit + 1)})
    people = pd.DataFrame({"id": range(60), "entry": at(0), "exit": at(12)})
    assert History.from_episodes(seizures, people).n_events == len(subject)
    ends = people.assign(onset=at(12), event=0)
    rows = pd.concat([seizures.assign(entry=at(0), event=1), ends.drop(columns="exit")])
    assert History.from_events(rows, time_col="onset", entry_col="entry").n_events == len(subject)
