from pathlib import Path

import pandas as pd
import pytest

import agcarry as ac

EXPORT = Path(__file__).parents[2] / "datasets" / "hospital_export"
FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = pd.read_csv(FIXTURES / "treatment_rows.csv")  # synthetic, and without ties
METS = pd.read_csv(FIXTURES / "treatment.csv", index_col=["model", "term"])


def history_of(rows):
    return ac.History.from_intervals(rows, event_col="status", event_values=1, death_values=2)


def repeated(rows):
    """Write each subject as many times as their weight, with their first id as ``person``."""
    copies = [
        rows[rows["w"] > k].assign(person=rows["id"], id=rows["id"] + k * 1000) for k in range(3)
    ]
    return history_of(pd.concat(copies, ignore_index=True))


@pytest.fixture(scope="session")
def trial():
    return history_of(ROWS)


@pytest.fixture(scope="session")
def hf_action(data_dir):
    records = ac.read_table(data_dir / "studies" / "hfaction_cpx9.rda")
    return ac.History.from_events(
        records, id_col="patid", event_col="status", event_values=2, death_values=1
    )
