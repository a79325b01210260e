"""Write the synthetic trial, admissions and shunts beside this script.

The designs are in agcarry/datasets/, so that an installed package has them too.
"""

from pathlib import Path

from agcarry.datasets._shunts import simulate_shunts
from agcarry.datasets._synthetic import admission_tables, trial_table


def write(folder: Path) -> None:
    """Write the four files."""
    episodes, subjects = admission_tables()
    tables = {
        "synthetic_trial.csv": trial_table(),
        "synthetic_admissions.csv": episodes,
        "synthetic_admissions_subjects.csv": subjects,
        "synthetic_shunts.csv": simulate_shunts(),
    }
    for name, table in tables.items():
        table.to_csv(folder / name, index=False, lineterminator="\n")


if __name__ == "__main__":
    write(Path(__file__).parent)
