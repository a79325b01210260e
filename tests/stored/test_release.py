"""Programs written against a release keep working, and what they pickled keeps opening.

``release.py`` made each folder's files with code that wrote that format. A folder with a longer
name adds models that came later.
"""

import gzip
import json
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import pytest

import agcarry as ac
from tests.stored import release
from tests.stored.test_stored import assert_kept

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("format_*/surface.json"))
pytestmark = [
    pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name),
    # The cohort is small, and scikit-learn remarks on any pickle from another of its versions.
    pytest.mark.filterwarnings("ignore::agcarry.StatisticalWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]
# These were pickled before a discrete frailty that their answers need had been fitted. Such a fit
# stops within a hundredth of a standard error, so its last digits depend on the solver's path.
UNFITTED, SETTLED = ("joint_drift", "unread_test"), {"rel": 1e-2, "abs": 1e-3}


def surface(folder, part):
    return json.loads((folder / "surface.json").read_text())[part]


def unpacked(path):
    return gzip.decompress(path.read_bytes())


def test_every_released_call_still_binds(folder):
    today = release.public_names()
    names = surface(folder, "names")
    for name, released in names.items():
        if name == "agcarry.History":  # its constructor only ever raised an error
            continue
        if name == "agcarry.SimulatedHistory.with_covariates":  # it passed its **options on
            released = names["agcarry.History.with_covariates"]
        now = today[name]
        positional = [argument for argument in released if argument[1].startswith("POSITIONAL")]
        assert now[: len(positional)] == positional, name
        assert all(argument in now for argument in released), name
        assert all(argument[2] is not None for argument in now if argument not in released), name


def test_every_released_flag_and_value_is_still_taken(folder):
    today = release.flags()
    for command, released in surface(folder, "flags").items():
        for flag, values in released.items():
            assert set(values) <= set(today[command][flag]), f"{command} {flag}"


def test_every_released_json_key_is_still_printed(folder, tmp_path):
    for command, keys in surface(folder, "json").items():
        assert set(keys) <= set(release.json_keys(command, tmp_path)), command


def assert_same_answers(folder, name, item):
    stored = json.loads(unpacked(folder / "answers.json.gz"))[name]
    now = release.answers(name, item)
    if name == "unread_test":  # it holds no table, and so gets today's calendar and drift
        today = ac.carryover_test(release.cohort(), 30, "age", strata="ward").to_dict()
        stored["answers"]["result"]["sensitivity"][2:] = today["sensitivity"][2:]
        stored["answers"]["result"]["drift_time_scale"] = today["drift_time_scale"]
    assert set(stored["attributes"]) <= set(now["attributes"]), name
    assert_kept(stored["answers"], now["answers"], **(SETTLED if name in UNFITTED else {}))


def test_pickles_give_the_answers_they_gave(folder):
    for name, data in pickle.loads(unpacked(folder / "pickles.gz")).items():
        assert_same_answers(folder, name, pickle.loads(data))


def test_stored_tests_hold_the_fit_of_each_line(folder):
    test = pickle.loads(pickle.loads(unpacked(folder / "pickles.gz"))["test"])
    stored = test.sensitivity["coef"]
    assert list(test.fits) == list(stored.index)
    now = [fit.params_["carryover"] for fit in test.fits.values()]
    # Format 2 kept no fits, and held the calendar constant between other dates than today's do.
    allowed = 0.1 * test.sensitivity["se"].min() if folder.name < "format_3" else 1e-9
    assert now == pytest.approx(list(stored), abs=allowed)


@pytest.mark.slow
def test_old_pickles_can_be_pickled_again(folder):
    for name, data in pickle.loads(unpacked(folder / "pickles.gz")).items():
        assert_same_answers(folder, name, pickle.loads(pickle.dumps(pickle.loads(data))))


def test_joblib_files_give_the_answers_they_gave(folder):
    for name, item in joblib.load(folder / "objects.joblib").items():
        assert_same_answers(folder, name, item)


def test_pickles_open_in_a_program_that_has_not_imported_agcarry(folder):
    program = (
        "import gzip, pickle, sys; kept = pickle.load(gzip.open(sys.argv[1]));"
        "print(pickle.loads(kept['test']).fit.n_events_, len([*map(pickle.loads, kept.values())]))"
    )
    arguments = [sys.executable, "-c", program, str(folder / "pickles.gz")]
    printed = subprocess.run(arguments, capture_output=True, text=True, check=True).stdout
    stored = json.loads(unpacked(folder / "answers.json.gz"))
    assert printed.split() == [str(stored["history"]["answers"]["n"]), str(len(stored))]
