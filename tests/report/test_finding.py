"""The finding of the model as asked, in words, on simulated cohorts of known truth."""

import warnings
from dataclasses import replace

import pytest

import agcarry as ac
from agcarry._fits import fit as fitting
from agcarry._output.numbers import p_number
from agcarry._output.verdict_text import finding


def cohort(rate_ratio, n=600, delta=14, seed=1, **design):
    return ac.simulate(n, delta=delta, rate_ratio=rate_ratio, seed=seed, **{"rate": 0.01} | design)


def said(function, *data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        text = finding(function(*data, sensitivity=False, **options).to_dict())
    assert "nan" not in text.split()
    assert "inf" not in text.split()
    return text


def test_a_raised_risk_with_its_numbers():
    test = ac.carryover_test(cohort(3), sensitivity=False)
    (ratio, lower, upper), due = test.fit.summary.iloc[0, [1, 5, 6]], test.attributable
    assert finding(test.to_dict()) == (
        "There is evidence that an event raises the risk of the next one for a while, beyond what "
        "differences between people explain (p < 0.0001). A person's rate within 14 time units of "
        f"returning to risk after an earlier event is {ratio:.2f} times their rate at other times "
        f"(95% interval {lower:.2f} to {upper:.2f}). About {due['events']:.0f} of the "
        f"{test.observed:,} events inside windows are attributable to carryover (95% interval "
        f"{due['lower']:.0f} to {due['upper']:.0f}), which is {due['share']:.0%} of all events."
    )
    assert " ".join(str(test).split()).startswith(finding(test.to_dict()))


@pytest.mark.parametrize(
    ("truth", "options", "phrases"),
    [
        (1, {}, ["no clear evidence that an event changes", "(p = 0."]),
        (0.3, {}, ["is evidence that an event lowers", "event is 0.", "more would have come"]),
        (0.3, {"alternative": "greater"}, ["no clear evidence that an event raises", "one-sided"]),
        (0.3, {"alternative": "less"}, ["is evidence that an event lowers", "one-sided"]),
        (3, {"alternative": "less"}, ["no clear evidence that an event lowers"]),
        (
            1,
            {"frailty": None},
            ["does not allow for differences between people", "The rate within"],
        ),
        (3, {"window_from": "onset", "alpha": 0.1}, ["of the onset of", "90% interval"]),
        (3, {"n_boot": 9, "seed": 1}, ["No conclusion", "only 9 replicates"]),
        (3, {"n_boot": 9, "seed": 1, "alpha": 0.2}, ["raises", "bootstrap p = 0.100"]),
        (1e-12, {}, ["No conclusion", "no gap between events is shorter than 14."]),
    ],
)
def test_one_window(truth, options, phrases):
    text = said(ac.carryover_test, cohort(truth), **options)
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_fixed_effects_do_not_pass_their_bias_for_a_finding():
    options = {"frailty": "fixed", "baseline": "constant", "delta": 60}
    history = cohort(1, n=1500, rate=0.005)
    with pytest.warns(ac.StatisticalWarning):
        assert ac.carryover_test(history, **options).z < -3
    text = said(ac.carryover_test, history, **options)
    assert "needs a bootstrap" in text
    assert "evidence" not in text
    # A true rise that the bias hides: Observed is still below Expected.
    weak = cohort(1.25, n=1500, delta=60, rate=0.005)
    test = ac.carryover_test(weak, **options, n_boot=39, seed=1, alpha=0.1, sensitivity=False)
    assert test.observed < test.expected
    assert "is evidence that an event changes" in finding(test.to_dict())
    assert "bias this downwards" in finding(test.to_dict())


def test_a_shortfall_caused_by_another_band_is_not_a_lowered_risk():
    test = ac.carryover_test(ac.datasets.load_synthetic_trial(), [14, 30], sensitivity=False)
    assert test.z.iloc[1] < -2  # though the true rate ratio there is 1
    text = finding(test.to_dict())
    assert "an event raises" in text
    assert "raised 0 to 14 time units after an event." in text
    assert "lower" not in text


def test_bands_in_both_directions():
    text = said(ac.carryover_test, cohort([0.2, 3], delta=[7, 21]), [7, 21])
    assert "an event changes" in text
    assert "raised 7 to 21 time units after an event, and lowered 0 to 7 time units" in text


def test_types_and_an_outcome():
    history = ac.datasets.load_synthetic_admissions()
    text = said(ac.carryover_test, history, 30, by_type=True)
    assert "raised 0 to 30 days after infection." in text
    assert "cardiac" not in text
    text = said(ac.carryover_test, history, 30, outcome="cardiac")
    assert "the risk of a later event of type cardiac" in text
    assert "events of type cardiac inside windows" in text
    assert "beyond what" not in text  # the frailty sees only the outcome


def test_profiles():
    text = said(ac.carryover_profile, cohort(3), [7, 14, 28])
    assert "allowing for the 3 windows tried" in text
    assert "window is 14 time units; the others fit clearly worse." in text
    assert "(the longest)" in said(ac.carryover_profile, cohort(3), [3, 7])
    assert "do not rule out" in said(ac.carryover_profile, cohort(1.5), [13.9, 14, 14.1])
    for text in (
        said(ac.carryover_profile, cohort(1), [7, 14, 28]),
        said(ac.carryover_profile, cohort(3), [7, 14, 28], scores_only=True),
    ):
        assert "best-supported" not in text
        assert "interval" not in text


def test_few_events():
    assert "too few events" in said(ac.carryover_test, cohort(1, n=15), 3)
    assert "p-value is rough" in said(ac.carryover_test, cohort(4, n=15, delta=3), 3)
    assert "rough" not in said(ac.carryover_test, cohort(1), 3)


def unsettle(monkeypatch, with_carryover):
    solve = fitting.maximise

    def maximise(likelihood, *start, **options):
        chosen = ("carryover" in likelihood.model.names) == with_carryover
        return replace(solve(likelihood, *start, **options), converged=not chosen)

    monkeypatch.setattr(fitting, "maximise", maximise)


def test_no_conclusion_from_a_null_fit_that_did_not_converge(monkeypatch):
    unsettle(monkeypatch, with_carryover=False)
    text = said(ac.carryover_test, cohort(3))
    assert text.startswith("No conclusion")
    assert "evidence" not in text


def test_no_rate_ratio_from_a_fit_that_did_not_converge(monkeypatch):
    unsettle(monkeypatch, with_carryover=True)
    text = said(ac.carryover_test, cohort(3))
    assert "did not converge" in text
    assert "times their rate" not in text
    assert "best-supported" not in said(ac.carryover_profile, cohort(3))


def test_no_conclusion_when_every_replicate_failed():
    result = ac.carryover_test(cohort(3), sensitivity=False).to_dict()
    result |= {"n_boot": 9, "p_value_bootstrap": float("nan")}
    assert finding(result).startswith("No conclusion")


def test_a_p_value_is_not_rounded_across_the_usual_level():
    assert [p_number(p) for p in (0.04996, 0.0496, 0.0502)] == ["0.0499", "0.0496", "0.050"]


def test_a_small_significant_effect_casts_doubt_on_the_frailty_distribution():
    none = cohort(1, n=12_000, frailty="lognormal", frailty_variance=2, whole_days=True)
    test = ac.carryover_test(none, 30, sensitivity=False)
    assert test.p_value < 0.05
    assert "remains in the sensitivity table" in " ".join(str(test).split())
    assert "this small" not in str(ac.carryover_test(cohort(3), sensitivity=False))
