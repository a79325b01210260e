import numpy as np
import pandas as pd
import pytest

import agcarry as ac
from tests.history.oracle import spans

build = ac.History.from_intervals


def table(*rows, **columns):
    return pd.DataFrame(rows, columns=["start", "stop", "event"]).assign(**{"id": 1, **columns})


def test_the_return_is_the_start_of_the_next_row_at_risk():
    history = build(table((0, 5, 1), (5, 7, 0), (9, 12, 0), (15, 20, 1), at_risk=[1, 0, 1, 1]))
    assert spans(history) == [
        (0, 5, 1, 1),
        (5, 7, 0, 0),
        (7, 9, 0, 0),
        (9, 12, 0, 1),
        (12, 15, 0, 0),
        (15, 20, 1, 1),
    ]
    assert history._timeline.episodes.returned.tolist() == [9, 20]
    assert history._timeline.segments.observed.tolist() == [True] * 4 + [False, True]
    assert history._timeline.covariates.columns.empty


@pytest.mark.parametrize("start", [0.3, 0.1 + 0.2, 0.3 + 1e-15])
def test_round_off_is_neither_a_hole_nor_an_overlap(start):
    assert len(spans(build(table((0, 0.1 + 0.2, 1), (start, 1, 0))))) == 2


def test_dates_types_and_death():
    rows = table(
        ("2021-03-11", "2021-03-31", "no"),
        ("2021-03-01", "2021-03-08", "yes"),
        cause=[None, "infection"],
        died=[1, 0],
    )
    history = build(rows, type_col="cause", death_col="died")
    assert spans(history) == [(0, 7, 1, 1), (7, 10, 0, 0), (10, 30, 0, 1)]
    assert history._timeline.types == ("infection",)
    assert "1 death" in repr(history)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (table((0, 5, 1), (5, 5, 1)), {}, r"'stop' is not after 'start' in 1 row: id 1 \(row 1"),
        (table((0, 5, 1), (9, 7, 1)), {}, "'stop' is not after 'start'"),
        (table((0, 5, 1), (5, np.nan, 1)), {}, "'stop' is missing"),
        (table((0, 5, 1), (5, 9, np.nan)), {}, "'event' is missing"),
        (table((0, 5, 2)), {}, "other than 1/0"),
        (table((0, 5, 1), (0, 5, 1)), {}, "exact copy"),
        (table((0, 50, 1), (5, 9, 1), (20, 30, 0)), {}, "overlapping .* in 3 rows"),
        (table((0, 5, 1), at_risk=0), {}, "while 'at_risk' is 0"),
        (table((0, 5, 1), id=""), {}, "'id' is missing"),
        (table((0, 5, 1), (5, 9, 0), d=[1, 0]), {"death_col": "d"}, "after a death"),
        (table(), {}, "it is empty"),
    ],
)
def test_bad_rows_are_refused(rows, options, message):
    with pytest.raises(ac.DataError, match=message):
        build(rows, **options)


def test_dropping_keeps_one_copy_and_neither_side_of_an_overlap():
    rows = table((0, 5, 1), (0, 5, 1), (5, 12, 1), (10, 15, 0), (15, 20, 0))
    with pytest.warns(ac.DataWarning):
        history = build(rows, on_invalid="drop")
    assert history.audit["status"].tolist() == ["event", "invalid", "invalid", "invalid", "kept"]
    assert history.time_at_risk == 10


@pytest.mark.filterwarnings("ignore:All 232 subjects:agcarry.StatisticalWarning")
def test_the_asthma_trial(data_dir):
    history = build(
        ac.read_table(data_dir / "asthma.txt"),
        id_col="id.w",
        start_col="start.w",
        stop_col="stop.w",
        event_col="st.w",
    )
    assert (history.n_subjects, history.n_events) == (232, 819)


def by_day(rows):
    """One line a day, so that it does not matter where rows are split."""
    days = rows.loc[rows.index.repeat((rows["stop"] - rows["start"]).astype(int))]
    day = days["start"] + days.groupby(level=0).cumcount() + 1
    last = day == days["stop"]
    days = days.assign(
        day=day, event=days["event"] * last, event_type=days["event_type"].where(last)
    )
    return days.drop(columns=["start", "stop"]).reset_index(drop=True)


def admissions(entry, **options):
    """Each subject's first stay ends on day 0."""
    stays = pd.DataFrame(
        {
            "id": [1, 1, 1, 2, 2],
            "onset": [-4, 5, 40, -2, 30],
            "end": [0, 8, 41, 0, 33],
            "kind": ["day case", "icu", "day case", "icu", "icu"],
        }
    )
    subjects = pd.DataFrame({"id": [1, 2], "entry": entry, "exit": 70, "age": [50, 60]})
    return ac.History.from_episodes(stays, subjects, resolved_col="end", type_col="kind", **options)


@pytest.mark.parametrize("recovery", [0, 2])
@pytest.mark.parametrize(
    "options", [{"delta": 7}, {"delta": [3, 7], "by_type": True}, {"at_risk_only": True}]
)
def test_expanded_rows_read_back_with_their_index_admissions(recovery, options):
    history = admissions(0, recovery=recovery)
    again = build(ac.CountingProcessTransformer(**options).fit_transform(history))
    spans(again)
    other = ac.CountingProcessTransformer(20, by_type="by_type" in options, at_risk_only=True)
    pd.testing.assert_frame_equal(*(by_day(other.fit_transform(h)) for h in (again, history)))


def test_a_window_that_opened_before_entry_cannot_be_read_back_in_silence():
    rows = ac.CountingProcessTransformer(7).fit_transform(admissions(3))
    with pytest.warns(ac.DataWarning, match="cannot be worked out from the rows alone"):
        build(rows)
