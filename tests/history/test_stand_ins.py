"""Values that stand for "unknown" or "none" are never taken as real in silence."""

import numpy as np
import pandas as pd
import pytest

import agcarry as ac

History = ac.History
EARLY = ["1900-01-01", "1899-12-30", "1753-01-01", "0001-01-01", "1840-12-31", "1970-01-01"]
EARLY += ["1960-01-01", "1582-10-14", "1899-12-31 23:00"]
LATE = ["2099-12-31", "9999-12-31 23:59:59", "2079-06-06", "2999-12-31", "2050-01-01", "2262-04-11"]


def year(**columns):
    return pd.DataFrame({"id": [1], "entry": "2020-01-01", "exit": "2020-12-31", **columns})


def stays(third=("2020-11-01", "2020-11-05")):
    times = [("2020-02-01", "2020-02-03"), ("2020-04-01", "2020-04-03"), third]
    return pd.DataFrame(times, columns=["onset", "end"]).assign(id=1)


@pytest.mark.parametrize("date", EARLY + LATE)
def test_an_unknown_onset_swallows_no_stay(date):
    records = stays((date, "2020-11-05"))
    with pytest.raises(ac.DataError, match=r"'onset' is a stand-in.*1 row: id 1 \(row 2\)"):
        History.from_episodes(records, year(), resolved_col="end")
    with pytest.warns(ac.DataWarning, match="stand-in"):
        history = History.from_episodes(records, year(), resolved_col="end", on_invalid="drop")
    assert (history.n_events, history.time_at_risk) == (2, 365 - 4)
    assert history.audit["status"].tolist() == ["event", "event", "invalid", "kept"]


@pytest.mark.parametrize("date", LATE)
def test_an_exit_for_still_followed_is_refused_or_cut(date):
    with pytest.raises(ac.DataError, match=r"'exit' is a stand-in.*last day that the data cover"):
        History.from_episodes(stays(), year(exit=date))
    assert History.from_episodes(stays(), year(exit=date), end="2020-12-31").time_at_risk == 366
    died = History.from_episodes(stays(), year(exit=date, died="2020-12-01"), death_col="died")
    assert died.time_at_risk == 335


@pytest.mark.parametrize(
    ("build", "columns", "name"),
    [
        (History.from_intervals, {"start": "2020-01-01", "stop": "2099-12-31"}, "stop"),
        (History.from_intervals, {"start": "1900-01-01", "stop": "2020-01-05"}, "start"),
        (
            lambda rows: History.from_events(rows, entry_col="in"),
            {"in": "2020-01-01", "time": "2099-12-31"},
            "time",
        ),
        (
            lambda rows: History.from_intervals(rows, origin_col="born"),
            {"start": "2020-01-01", "stop": "2020-02-01", "born": "1900-01-01"},
            "born",
        ),
        (
            lambda rows: History.from_episodes(rows.drop(columns="event"), None),
            {"onset": "2020-02-01", "entry": "1753-01-01", "exit": "2020-12-31"},
            "entry",
        ),
        (
            lambda rows: History.from_gaps(rows, order_col="on"),
            {"gap": 5, "on": "9999-12-31"},
            "on",
        ),
    ],
)
def test_every_builder_refuses_them(build, columns, name):
    with pytest.raises(ac.DataError, match=f"'{name}' is a stand-in"):
        build(pd.DataFrame({"id": [1], "event": 0, **columns}))


def test_where_a_cell_may_be_empty_a_stand_in_is_empty():
    alive = History.from_episodes(stays(), year(died="2099-12-31"), death_col="died")
    with pytest.warns(ac.DataWarning, match="count as alive"):
        unknown = History.from_episodes(stays(), year(died="1900-01-01"), death_col="died")
    assert alive.time_at_risk == unknown.time_at_risk == 365
    hiding = stays().assign(end=["2099-12-31", "2020-04-03", "2020-11-05"])
    with pytest.warns(ac.DataWarning, match="later ones"):
        assert History.from_episodes(hiding, year(), resolved_col="end").n_events == 1


@pytest.mark.parametrize("first", ["1900", "1970", "2099", "2150"])
def test_the_same_dates_are_real_among_their_like(first):
    people = year(entry=f"{first}-01-01", exit=f"{first}-12-31")
    records = pd.DataFrame({"id": [1], "onset": f"{first}-06-15"})
    assert History.from_episodes(records, people).time_at_risk == 364


def test_people_were_born_on_the_zero_of_unix_time():
    history = History.from_episodes(stays(), year(born="1970-01-01"), origin_col="born")
    assert history.time_at_risk == 365


def test_a_distant_exit_of_any_date_is_told():
    rng = np.random.default_rng(0)
    onset = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(1, 360, 90), "D")
    records = pd.DataFrame({"id": rng.integers(0, 100, 90), "onset": onset})
    people = year(id=range(100))
    assert History.from_episodes(records, people).n_subjects == 100
    early = people.assign(entry=np.where(people["id"] < 30, "2010-06-30", people["entry"]))
    with pytest.warns(ac.StatisticalWarning, match="no event at all, as from 2010-06-30 to 20"):
        History.from_episodes(records, early)
    people.loc[:29, "exit"] = "2027-06-30"
    with pytest.warns(ac.StatisticalWarning, match="no event at all, as from .* to 2027-06-30"):
        History.from_episodes(records, people)


def test_an_exit_far_from_all_other_dates_is_told():
    with pytest.warns(ac.DataWarning, match="after the last event of all for 1 subject"):
        History.from_episodes(stays(), year(id=[1, 2], exit=["2020-12-31", "2035-12-31"]))


def test_a_shared_entry_far_from_all_other_dates_is_told():
    people = year(id=[1, 2, 3], entry=["2020-01-01", "1950-01-01", "1950-01-01"])
    with pytest.warns(ac.DataWarning, match="before the first event of all for 2 subjects"):
        History.from_episodes(stays(), people)
    assert History.from_episodes(stays(), people[:2]).n_subjects == 2


def test_a_mistyped_century_is_told():
    with pytest.warns(ac.DataWarning, match="lasts over 50 years"):
        History.from_episodes(stays(("1920-11-01", "2020-11-05")), year(), resolved_col="end")


@pytest.mark.parametrize(("onset", "exit", "name"), [(-99, 30, "onset"), (8, 9999, "exit")])
def test_numeric_codes_are_told(onset, exit, name):
    records = pd.DataFrame({"id": [1, 2], "onset": [5, onset]})
    with pytest.warns(ac.DataWarning, match=f"'{name}' is -?9+, far from"):
        History.from_episodes(records, pd.DataFrame({"id": [1, 2], "entry": 0, "exit": [20, exit]}))


def three(**columns):
    return pd.DataFrame({"id": [1, 2, 3], "entry": 0, "exit": [20, 15, 30], **columns})


NONE = pd.DataFrame({"id": [], "onset": []})


def deaths(history):
    return history._timeline.subjects.died.tolist()


@pytest.mark.parametrize("alive", [0, -1])
def test_a_code_for_alive_excludes_nobody(alive):
    with pytest.warns(ac.DataWarning, match="count as alive"):
        history = History.from_episodes(NONE, three(d=[20, alive, alive]), death_col="d")
    assert (deaths(history), history.time_at_risk) == ([True, False, False], 65)


@pytest.mark.parametrize(
    ("records", "people", "reason"),
    [
        (NONE, three(d=[None, 0, -3]), "2 of the 3 .*died at or before entry"),
        (NONE, three(exit=[0, 0, 30], d=None), "2 of the 3 .*no time between"),
        (pd.DataFrame({"id": 1, "onset": [5, 90, 150]}), three(d=None), "after follow-up ended"),
    ],
)
def test_a_rule_that_excludes_a_large_share_says_so(records, people, reason):
    with pytest.warns(ac.DataWarning, match=reason):
        History.from_episodes(records, people, death_col="d")


@pytest.mark.parametrize("flags", [["Y", "", None], [True, None, False], [1, np.nan, 0]])
def test_an_empty_flag_means_alive(flags):
    people = three(d=flags)
    rows = people.assign(event=0).drop(columns="entry")
    built = [
        History.from_episodes(NONE, people, death_col="d"),
        History.from_intervals(
            people.assign(event=0), start_col="entry", stop_col="exit", death_col="d"
        ),
        History.from_events(rows, time_col="exit", death_col="d"),
        History.from_gaps(rows, gap_col="exit", death_col="d"),
    ]
    assert [deaths(history) for history in built] == [[True, False, False]] * 4


def test_times_of_death_or_censoring_are_told():
    people = pd.DataFrame({"id": range(20), "entry": 0, "exit": range(30, 50)})
    with pytest.warns(ac.DataWarning, match="all are taken to have died"):
        History.from_episodes(NONE, people.assign(d=people["exit"]), death_col="d")


def test_a_flag_on_the_last_row_only():
    rows = pd.DataFrame({"id": [1, 1, 2, 2], "start": [0, 5] * 2, "stop": [5, 9] * 2})
    rows = rows.assign(event=[1, 0, 1, 0], d=[None, 1, None, 0])
    assert deaths(History.from_intervals(rows, death_col="d")) == [True, False]
    lines = pd.DataFrame({"id": [1, 1, 2], "onset": [2, 5, 3], "exit": 9, "d": ["N", "Y", ""]})
    assert deaths(History.from_episodes(lines, None, entry_col=None, death_col="d")) == [
        True,
        False,
    ]


def test_events_marked_only_where_they_happen_are_not_all_that_is_kept():
    rows = pd.DataFrame({"id": 1, "start": [0, 5], "stop": [5, 9], "event": ["Y", None]})
    with pytest.raises(ac.DataError, match="event_values"):
        History.from_intervals(rows, on_invalid="drop")
    assert History.from_intervals(rows, event_values="Y").time_at_risk == 9


def test_an_onset_of_zero_for_none_is_told():
    lines = pd.DataFrame({"id": range(12), "onset": [0, 4] * 6, "entry": 0, "exit": 30})
    with pytest.warns(ac.DataWarning, match="is 0 for 6 subjects"):
        History.from_episodes(lines, None)
