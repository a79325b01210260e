"""What is drawn is read back from the artists, and compared with the numbers."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import agcarry as ac
from agcarry import plots
from agcarry._cli.outputs import to_json


@pytest.fixture(scope="module")
def history():
    return ac.datasets.load_synthetic_trial()


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.add_subplot()
    figure.savefig(io.BytesIO(), format="svg")  # drawing must raise no warning either


def labelled(ax, label):
    (artist,) = (a for a in ax.get_children() if a.get_label() == label)
    return artist


def spans(bars):
    boxes = [path.get_extents() for path in bars.get_paths()]
    return [(round((box.y0 + box.y1) / 2), box.x0, box.x1) for box in boxes]


def test_event_histories(ax):
    stays = pd.DataFrame({"id": list("bba"), "onset": [10, 18, -5], "resolved": [14, 20, 2]})
    people = pd.DataFrame({"id": list("abc"), "entry": 0, "exit": 40, "death": [30, None, None]})
    cohort = ac.History.from_episodes(stays, people, resolved_col="resolved", death_col="death")
    assert plots.event_histories(cohort, 7, ids=["b", "a", "c"], show_ids=True, ax=ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a", "c"]
    assert spans(labelled(ax, "Out of risk")) == [(1, 0, 2), (0, 10, 14), (0, 18, 20)]
    assert spans(labelled(ax, "Window")) == [(1, 2, 9), (0, 14, 18), (0, 20, 27)]
    assert labelled(ax, "Event").get_xydata().tolist() == [[10, 0], [18, 0]]
    assert labelled(ax, "Not counted").get_xydata().tolist() == [[0, 1]]
    assert labelled(ax, "Death").get_xydata().tolist() == [[30, 1]]


def test_histories_are_ranked_and_unnamed(history, ax):
    plots.event_histories(history, n_subjects=10, ax=ax)
    events = np.bincount(labelled(ax, "Event").get_ydata(), minlength=10)
    assert (np.diff(events) <= 0).all()
    assert events.mean() == pytest.approx(history.n_events / history.n_subjects, abs=0.5)
    assert not ax.get_yticklabels()


def test_mean_function(history, ax):
    table = ac.mean_function(history, by="trt")
    plots.mean_function(table, ax=ax)
    for line, (_, curve) in zip(ax.lines, table.groupby("group"), strict=True):
        assert_allclose(line.get_xydata()[1:], curve[["time", "mean"]])
    assert ax.lines[0].get_linestyle() != ax.lines[1].get_linestyle()


def test_observed_expected(history, ax):
    test = ac.carryover_test(history, [7, 30])
    plots.observed_expected(test, ax=ax)
    assert_allclose([bar.get_width() for bar in ax.patches], [*test.observed, *test.expected])
    ends = np.array(ax.collections[0].get_segments())[:, 1, 0]
    assert_allclose(ends, test.expected + 1.959964 * np.sqrt(test.variance))


def test_many_windows_become_curves(history, ax):
    profile = ac.carryover_profile(history, range(2, 30, 2), scores_only=True)
    plots.observed_expected(profile, ax=ax)
    assert_allclose(labelled(ax, "Observed").get_ydata(), profile.table["observed"])
    with pytest.raises(ValueError, match="scores_only"):
        plots.window_profile(profile, ax=ax)


def test_window_profile_agrees_with_its_line(history, ax):
    profile = ac.carryover_profile(history, [7, 13.9, 14, 28], alpha=0.001)
    plots.window_profile(profile, ax=ax)
    limit = labelled(ax, "99.9% limit").get_ydata()[0]
    assert limit == pytest.approx(-10.828 / 2, abs=1e-3)
    assert labelled(ax, "Not ruled out").get_xdata().tolist() == profile.plausible_deltas
    assert labelled(ax, "Not ruled out").get_ydata().min() > limit
    assert labelled(ax, "Ruled out").get_ydata().max() < limit


def test_rate_ratios_from_saved_json(history, ax):
    test = ac.carryover_test(history, [7, 30])
    plots.rate_ratios(json.loads(to_json(test.to_dict())), ax=ax)
    levels, whiskers = (np.array(lines.get_segments()) for lines in ax.collections)
    assert levels[:, :, 0].tolist() == [[0, 7], [7, 30]]
    assert_allclose(levels[:, 0, 1], test.fit.hazard_ratios_)
    assert_allclose(whiskers[:, :, 1], np.exp(test.fit.confidence_intervals_))
    assert ax.get_yscale() == "log"


def test_forest(history, ax):
    fit = ac.carryover_test(history, 14, "trt + age").fit
    plots.forest(fit, terms=["age", "carryover"], ax=ax)
    ends = np.exp(fit.confidence_intervals_.loc[["age", "carryover"]])
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], ends)
    assert ax.texts[0].get_text().startswith(f"{fit.hazard_ratios_['age']:.3f} (")


@pytest.mark.parametrize("plot", [plots.forest, plots.rate_ratios])
def test_an_infinite_estimate_is_named_not_drawn(plot, ax):
    with pytest.warns(ac.StatisticalWarning, match="No gap between events"):
        test = ac.carryover_test(ac.simulate(100, delta=14, rate_ratio=1e-12, seed=1))
    with pytest.warns(ac.ConvergenceWarning):
        plot(test, ax=ax)
    assert [text.get_text() for text in ax.texts] == ["no finite estimate"]


@pytest.mark.filterwarnings("ignore::agcarry.StatisticalWarning")
def test_gap_hazards(history, ax):
    table = ac.gap_hazard_table(history, [0, 14, 100, 5000, 6000])
    plots.gap_hazards(table, gaps=[2, "4+"], ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), table.query("gap == '2'")["hazard"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Gap 2", "Gap 4+"]
    assert ax.lines[0].get_marker() != ax.lines[1].get_marker()


def test_labels_are_never_mathtext_or_hidden(ax):
    cohort = ac.simulate(50, types={r"$\nope{$": 0.5, "_other": 0.5}, seed=1)
    plots.event_histories(cohort, ax=ax)
    assert len(ax.get_legend().get_texts()) == 3


def test_a_new_figure_by_default(history):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    ax = plots.event_histories(history, 14)
    assert ax.figure is plt.gcf()
    plt.close(ax.figure)


def test_wrong_arguments(history, ax):
    test = ac.carryover_test(history)
    for call, error, message in [
        (lambda: plots.observed_expected(history, ax=ax), TypeError, "carryover_test"),
        (lambda: plots.window_profile(test, ax=ax), TypeError, "carryover_profile"),
        (lambda: plots.forest(test, terms=["age"], ax=ax), ValueError, "carryover"),
        (lambda: plots.gap_hazards(test.summary, ax=ax), ac.DataError, "gap_hazard_table"),
        (lambda: plots.mean_function(history, ax=ax), TypeError, "mean_function"),
        (lambda: plots.event_histories(history, ids=[-1], ax=ax), ac.DataError, "-1"),
        (lambda: plots.event_histories(history, n_subjects=0, ax=ax), ValueError, "above 0"),
        (lambda: plots.event_histories(history, [7, 14], ax=ax), ValueError, "one window"),
    ]:
        with pytest.raises(error, match=message):
            call()
