"""Bands, origins and types of window, and the transformer's scikit-learn manners."""

import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import agcarry as ac


def history(*episodes, exit=40, **options):
    table = pd.DataFrame(episodes, columns=["id", "onset", "resolved", "kind"])
    subjects = pd.DataFrame({"id": table["id"].unique(), "entry": 0, "exit": exit})
    return ac.History.from_episodes(
        table, subjects, resolved_col="resolved", type_col="kind", **options
    )


def spans(rows, name):
    return rows.loc[rows[name] == 1, ["start", "stop"]].to_numpy().tolist()


@pytest.mark.parametrize(
    ("window_from", "want"),
    [
        ("return", [[16, 23]]),
        ("resolution", [[14, 16], [16, 21]]),
        ("onset", [[10, 16], [16, 17]]),
    ],
)
def test_origins(window_from, want):
    transformer = ac.CountingProcessTransformer(7, window_from=window_from)
    assert (
        spans(transformer.fit_transform(history((1, 10, 14, "a"), recovery=2)), "carryover") == want
    )


def test_only_the_latest_event_sets_the_band():
    rows = ac.CountingProcessTransformer([2.5, 10]).fit_transform(
        history((1, 5, 5, "a"), (1, 9, 9, "a"))
    )
    assert spans(rows, "carryover_0_2p5") == [[5, 7.5], [9, 11.5]]
    assert spans(rows, "carryover_2p5_10") == [[7.5, 9], [11.5, 19]]
    assert rows["n_prior"].tolist() == [0, 1, 1, 2, 2, 2]


def test_a_window_runs_on_through_another_type_but_not_into_another_subject():
    data = history((1, 5, 5, "a"), (1, 8, 10, "b"), (1, 38, 38, "a"), (2, 1, 1, "b"))
    rows = ac.CountingProcessTransformer(7, by_type=True, outcome="b").fit_transform(data)
    assert spans(rows, "carryover_a") == [[5, 8], [8, 10], [10, 12], [38, 40]]
    assert spans(rows, "carryover_b") == [[10, 12], [12, 17], [1, 8]]
    assert spans(rows, "event") == [[5, 8], [0, 1]]
    assert rows["event_type"].dropna().tolist() == ["a", "b", "a", "b"]


def test_new_data_get_the_columns_of_the_fitted_data():
    both, one = history((1, 5, 5, "a"), (1, 9, 9, "b")), history((1, 5, 5, "b"))
    transformer = ac.CountingProcessTransformer(7, by_type=True).fit(both)
    rows = transformer.transform(one)
    assert list(rows.columns) == list(transformer.get_feature_names_out())
    assert (spans(rows, "carryover_a"), spans(rows, "carryover_b")) == ([], [[5, 12]])
    with pytest.raises(ac.DataError, match=r"\['a'\] were not in the data given to fit"):
        clone(transformer).fit(one).transform(both)


def test_rows_read_back_as_intervals_in_a_pipeline():
    data = history((1, 5, 7, "a"), (1, 9, 9, "b"), (2, 30, 45, "b"))
    rows = ac.CountingProcessTransformer(7).fit_transform(data)
    pipeline = make_pipeline(ac.CountingProcessTransformer()).set_params(
        countingprocesstransformer__delta=7
    )
    pd.testing.assert_frame_equal(pipeline.fit_transform(rows), rows)


def test_clashing_names_are_refused():
    intervals = pd.DataFrame({"id": [1], "start": 0, "stop": 9, "event": 1, "carryover": 3})
    with pytest.raises(ac.DataError, match=r"\['carryover'\] have the names"):
        ac.CountingProcessTransformer().fit_transform(intervals)
    with pytest.raises(ac.DataError, match="differ only in punctuation"):
        ac.CountingProcessTransformer(by_type=True).fit(history((1, 1, 1, "a b"), (1, 9, 9, "a-b")))
    with pytest.raises(ac.DataError, match=r"not among the event types \['a'\]"):
        ac.CountingProcessTransformer(outcome="z").fit_transform(history((1, 1, 1, "a")))
