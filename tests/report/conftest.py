from pathlib import Path

import pytest
from click.testing import CliRunner

from agcarry._cli.main import main

DATASETS = Path(__file__).parents[2] / "datasets"


@pytest.fixture
def analyze(tmp_path, monkeypatch):
    """Run the command in a scratch folder, and check its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(*words, code=0):
        result = CliRunner().invoke(main, ["analyze", *map(str, words)], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def trial():
    return DATASETS / "synthetic_trial.csv"


@pytest.fixture
def admissions():
    subjects = DATASETS / "synthetic_admissions_subjects.csv"
    columns = ["--resolved", "resolved", "--type", "type"]
    return [DATASETS / "synthetic_admissions.csv", "--subjects", subjects, *columns]
