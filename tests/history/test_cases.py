"""Small histories whose rows can be worked out by hand."""

import numpy as np
import pandas as pd
import pytest

import agcarry as ac


def one_subject(stays, exit=30, **options):
    stays = [stay if isinstance(stay, tuple) else (stay, stay) for stay in stays]
    episodes = pd.DataFrame(stays, columns=["onset", "resolved"]).assign(id=1)
    subjects = pd.DataFrame({"id": [1], "entry": 0, "exit": exit})
    return ac.History.from_episodes(episodes, subjects, resolved_col="resolved", **options)


def rows(history, delta=7, extra=()):
    table = ac.CountingProcessTransformer(delta).fit_transform(history)
    columns = ["start", "stop", "event", "at_risk", "carryover", *extra]
    return list(table[columns].itertuples(index=False, name=None))


def statuses(history, table="episodes"):
    return history.audit.query("table == @table")["status"].tolist()


def test_case_01_a_window_follows_an_event():
    assert rows(one_subject([10])) == [(0, 10, 1, 1, 0), (10, 17, 0, 1, 1), (17, 30, 0, 1, 0)]


def test_case_02_an_event_at_the_edge_is_inside():
    assert rows(one_subject([10, 17]))[1] == (10, 17, 1, 1, 1)


def test_case_03_years_give_the_rows_that_days_give():
    days = rows(one_subject([3, 33], exit=90), 30)
    years = rows(one_subject([3 / 365.25, 33 / 365.25], exit=90 / 365.25), 30 / 365.25)
    assert days[1] == (3, 33, 1, 1, 1)
    np.testing.assert_allclose(np.array(years) * [365.25, 365.25, 1, 1, 1], days)


def test_case_04_the_window_opens_on_return():
    assert rows(one_subject([(10, 14)]))[1:3] == [(10, 14, 0, 0, 0), (14, 21, 0, 1, 1)]


def test_case_05_a_merged_record_does_not_restart_the_refractory_period():
    history = one_subject([5, 12, 16], refractory=10)
    assert [row[1] for row in rows(history) if row[2]] == [5, 16]
    assert statuses(history) == ["event", "merged", "event"]


def test_case_06_nested_and_overlapping_stays_are_one():
    history = one_subject([(10, 25), (12, 14), (20, 28)])
    assert rows(history) == [(0, 10, 1, 1, 0), (10, 28, 0, 0, 0), (28, 30, 0, 1, 1)]


def test_case_07_a_transfer_and_a_copy():
    history = one_subject([(3, 7), (7, 9), (3, 7)])
    assert history.n_events == 1
    assert statuses(history) == ["event", "merged", "duplicate"]


def test_case_08_an_event_at_entry_only_opens_a_window():
    history = one_subject([0, 15, 15])
    assert rows(history)[:2] == [(0, 7, 0, 1, 1), (7, 15, 1, 1, 0)]
    assert statuses(history) == ["uncounted", "event", "duplicate"]


def test_case_09_no_episode():
    assert rows(one_subject([])) == [(0, 30, 0, 1, 0)]


def test_case_10_delayed_entry_stays():
    table = pd.DataFrame({"id": 1, "start": [5, 12], "stop": [12, 30], "event": [1, 0]})
    history = ac.History.from_intervals(table)
    assert rows(history)[0] == (5, 12, 1, 1, 0)
    assert history.time_at_risk == 25


def test_case_11_an_overlap_names_the_subject_and_both_rows():
    table = pd.DataFrame({"id": "P7", "start": [0, 10], "stop": [12, 30], "event": [1, 0]})
    with pytest.raises(ac.DataError, match=r"id P7, row 0 \(0, 12\] and row 1 \(10, 30\]"):
        ac.History.from_intervals(table)


def test_case_12_a_value_applies_after_its_time():
    labs = pd.DataFrame({"id": 1, "time": [8, 20, 26], "lab": [1.5, 2.5, 3.5]})
    history = one_subject([20], exit=20).with_covariates(labs, initial={"lab": 0.5})
    assert rows(history, extra=["lab"]) == [(0, 8, 0, 1, 0, 0.5), (8, 20, 1, 1, 0, 1.5)]
    assert statuses(history, "measurements") == ["kept", "unused", "unused"]


def test_case_13_invalid_records_are_listed_or_dropped():
    episodes = pd.DataFrame({"id": [1, 2, 9, 1], "onset": [9, 25, 4, 15], "end": [7, 26, 5, 16]})
    subjects = pd.DataFrame({"id": [1, 2], "entry": 0, "exit": 30, "death": [None, 20]})
    options = {"resolved_col": "end", "death_col": "death"}
    with pytest.raises(ac.DataError) as caught:
        ac.History.from_episodes(episodes, subjects, **options)
    for fault in (
        "'end' is before 'onset' in 1 row: id 1 (row 0)",
        "after the subject's death in 1 row: id 2 (row 1)",
        "no follow-up in the subjects table in 1 row: id 9 (row 2)",
    ):
        assert fault in str(caught.value)
    with pytest.warns(ac.DataWarning, match="dropped"):
        history = ac.History.from_episodes(episodes, subjects, on_invalid="drop", **options)
    assert statuses(history) == ["invalid", "invalid", "invalid", "event"]
    assert history.time_at_risk == 29 + 20


def test_case_14_a_stay_with_no_end_lasts_until_exit():
    history = one_subject([(3, 5), (20, None)])
    assert rows(history)[-1] == (20, 30, 0, 0, 0)
    assert history.audit["note"].tolist()[:2] == ["", "no end recorded: out of risk until exit"]


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7", "9007199254740993", "9007199254740992"],
        [9007199254740993, 9007199254740992, -9007199254740993, 7],
    ],
)
def test_case_15_ids_stay_apart(ids):
    episodes = pd.DataFrame({"id": ids, "onset": [1, 2, 3, 4]})
    history = ac.History.from_episodes(episodes, pd.DataFrame({"id": ids, "entry": 0, "exit": 9}))
    events = ac.CountingProcessTransformer(2).fit_transform(history).query("event == 1")
    assert history.n_subjects == 4
    assert dict(zip(events["id"], events["stop"], strict=True)) == dict(
        zip(ids, [1, 2, 3, 4], strict=True)
    )
