import pandas as pd
import pytest

import agcarry as ac
from tests.history.oracle import spans


def build(gap, event, on_invalid="raise", **columns):
    table = pd.DataFrame({"id": 1, "gap": gap, "event": event, **columns})
    order_col = "order" if "order" in table else None
    return ac.History.from_gaps(table, order_col=order_col, on_invalid=on_invalid)


@pytest.mark.parametrize(
    "order", [[3, 1, 2], [2, 0, 1], [30, 10, 20], ["2021-01-01", "2020-01-01", "2020-06-01"]]
)
def test_gaps_are_laid_end_to_end_in_their_order(order):
    history = build([100, 5, 20], [0, 1, 1], order=order, size=["c", "a", "b"])
    assert spans(history) == [(0, 5, 1, 1), (5, 25, 1, 1), (25, 125, 0, 1)]
    assert history._timeline.segments.gap.tolist() == [1, 2, 3]
    assert history._timeline.covariates["size"].tolist() == ["a", "b", "c"]


def test_subjects_may_be_interleaved():
    history = build([5, 7, 1, 2], [1, 1, 0, 1], id=[2, 1, 2, 1])
    assert spans(history) == [(0, 7, 1, 1), (7, 9, 1, 1), (0, 5, 1, 1), (5, 6, 0, 1)]


def test_a_zero_gap_is_audited_and_later_gaps_keep_their_numbers():
    with pytest.warns(ac.DataWarning, match=r"'gap' is 0 for 1 event: id 1 \(row 1\)"):
        history = build([5, 0, 9, 0], [1, 1, 1, 0])
    assert history.audit["status"].tolist() == ["event", "uncounted", "event", "excluded"]
    assert history._timeline.segments.gap.tolist() == [1, 3]


def test_a_subject_may_begin_with_a_later_gap():
    history = build([5, 9], [0, 0], id=[1, 2], order=[1, 3])
    assert history._timeline.segments.gap.tolist() == [1, 3]
    assert "earlier gaps" in history.audit["note"][1]


@pytest.mark.parametrize(
    ("gap", "event", "columns", "message"),
    [
        ([5, -2], [1, 0], {}, r"'gap' is negative in 1 row: id 1 \(row 1\)"),
        ([5, None], [1, 0], {}, r"'gap' is missing or infinite in 1 row: id 1 \(row 1\)"),
        ([5, 2], [0, 1], {}, r"follows a censored one .* id 1 \(row 1\)"),
        ([5, 2], [1, 1], {"order": [1, 1]}, r"repeated .* id 1 \(row 0\), id 1 \(row 1\)"),
        ([5, 2], [1, 1], {"order": [1, 3]}, r"skips a number in 1 row: id 1 \(row 1\)"),
        ([5, 2], [1, 1], {"order": [1, None]}, "'order' is missing"),
        (["2020-01-01"], [1], {}, "holds dates"),
    ],
)
def test_bad_gaps_are_refused(gap, event, columns, message):
    with pytest.raises(ac.DataError, match=message):
        build(gap, event, **columns)


def test_dropping_ends_the_history_before_the_invalid_gap():
    with pytest.warns(ac.DataWarning, match="negative"):
        history = build([5, -2, 9, 4], [1, 1, 1, 0], on_invalid="drop", id=[1, 1, 1, 2])
    assert history.audit["status"].tolist() == ["event", "invalid", "excluded", "kept"]
    assert history.time_at_risk == 9


def test_no_gap_follows_a_death():
    table = pd.DataFrame({"id": 1, "gap": [5, 9], "event": [1, 0], "died": [0, 1]})
    assert "1 death" in repr(ac.History.from_gaps(table, death_col="died"))
    with pytest.raises(ac.DataError, match="after a death"):
        ac.History.from_gaps(table.assign(died=[1, 0]), death_col="died")
