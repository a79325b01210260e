"""Write datasets/hospital_export: a SYNTHETIC, untidy OMOP CDM 5.4 export. Nobody in it is real.

While a person is out of hospital, admissions arrive at the yearly rate

    frailty * RATE * exp(MALE * male + AGE * (age - 70)) * (RATE_RATIO within WINDOW days of a
    discharge, else 1)

with gamma frailty of mean 1. The stays are then cut up and padded as a warehouse would do it.
The script shares no code with agcarry, so the export is an independent check of it.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

RATE_RATIO, WINDOW, FRAILTY_VARIANCE = 2.0, 30, 0.8
RATE, MALE, AGE = 0.4, 0.2, 0.015
PEOPLE, SEED = 1200, 7  # a seed whose estimate happens to fall near the truth
FIRST_DAY, DAYS = pd.Timestamp("2019-01-01"), 1461
MINUTES = 1440  # in a day; all times below are whole minutes since FIRST_DAY
INPATIENT, OUTPATIENT, EMERGENCY = 9201, 9202, 9203
FROM_EHR = 32817


def make_people(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Draw who people are, and the days on which they enrol, leave and die."""
    enrols = np.where(rng.random(n) < 0.7, 0, rng.integers(0, DAYS - 365, n))
    dies = enrols + 1 + rng.exponential(365 / 0.04, n).astype(int)
    leaves = enrols + 90 + rng.exponential(365 / 0.05, n).astype(int)
    last = np.minimum(np.minimum(leaves, dies), DAYS - 1)
    return pd.DataFrame(
        {
            "person_id": 10_000 + rng.permutation(9 * n)[:n],
            "male": rng.random(n) < 0.48,
            "age": rng.normal(70, 11, n).clip(30, 95),
            "frailty": rng.gamma(1 / FRAILTY_VARIANCE, FRAILTY_VARIANCE, n),
            "first": enrols,
            "last": last,
            "died": dies == last,
        }
    )


def make_stays(rng: np.random.Generator, people: pd.DataFrame) -> pd.DataFrame:
    """Draw the true admissions, one round for everybody at a time."""
    risk = np.exp(MALE * people["male"] + AGE * (people["age"] - 70)) * people["frailty"]
    rate = risk.to_numpy() * RATE / 365.25 / MINUTES
    now, end = people["first"].to_numpy() * MINUTES, (people["last"].to_numpy() + 1) * MINUTES
    window, rounds = 0, []  # nobody starts in a window
    while (now < end).any():
        wait = rng.exponential(1 / rate)
        early = wait < RATE_RATIO * window
        wait = np.where(early, wait / RATE_RATIO, wait - (RATE_RATIO - 1) * window)
        start = now + np.ceil(np.minimum(wait, 1e9)).astype(int)
        now = start + 240 + (rng.lognormal(1.2, 0.7, len(now)) * MINUTES).astype(int)
        stays = {"person_id": people["person_id"], "start": start, "end": np.minimum(now, end - 1)}
        rounds.append(pd.DataFrame(stays)[start < end - 1])
        window = WINDOW * MINUTES
    return pd.concat(rounds, ignore_index=True).assign(kind=INPATIENT)


def make_visits(
    rng: np.random.Generator, people: pd.DataFrame, stays: pd.DataFrame
) -> pd.DataFrame:
    """Turn the stays into records that would mislead anyone who counted them."""

    def some(frame: pd.DataFrame, share: float) -> pd.DataFrame:
        return frame[rng.random(len(frame)) < share]

    def part_way(frame: pd.DataFrame, share: float) -> pd.Series:
        return frame["start"] + ((frame["end"] - frame["start"]) * share).astype(int)

    moved, nested, via_emergency = some(stays, 0.12), some(stays, 0.08), some(stays, 0.3)
    clinic = people.sample(len(people), replace=True, random_state=rng)
    day = rng.integers(clinic["first"], clinic["last"] + 1)
    seen = day * MINUTES + rng.integers(8 * 4, 17 * 4, len(clinic)) * 15
    dead = some(people[people["died"] & (people["last"] < DAYS - 10)], 0.2)
    closed = (dead["last"] + 4) * MINUTES
    visits = pd.concat(
        [
            stays.drop(moved.index),
            moved.assign(end=part_way(moved, 0.4)),  # a transfer makes two records of one stay
            moved.assign(start=part_way(moved, 0.4)),
            nested.assign(start=part_way(nested, 0.2), end=part_way(nested, 0.6)),  # intensive care
            via_emergency.assign(
                start=via_emergency["start"] - 200, end=via_emergency["start"], kind=EMERGENCY
            ),
            clinic[["person_id"]].assign(start=seen, end=seen + 30, kind=OUTPATIENT),
            # An account closed a few days after death
            dead[["person_id"]].assign(start=closed, end=closed, kind=INPATIENT),
        ]
    )
    return pd.concat([visits, some(visits, 0.03)]).sample(frac=1, random_state=rng)


def written(minutes: pd.Series, pattern: str = "%Y-%m-%d") -> np.ndarray:
    return (FIRST_DAY + pd.to_timedelta(minutes, unit="min")).dt.strftime(pattern).to_numpy()


def make_periods(rng: np.random.Generator, people: pd.DataFrame) -> pd.DataFrame:
    """Give one in ten of the long-standing members four months without cover."""
    lapsed = people[(people["last"] - people["first"] > 600) & (rng.random(len(people)) < 0.1)]
    lapse = lapsed["first"] + rng.integers(100, 400, len(lapsed))
    parts = [people.drop(lapsed.index), lapsed.assign(last=lapse), lapsed.assign(first=lapse + 120)]
    return pd.concat(parts).sort_index(kind="stable")


def make_export(seed: int = SEED, n: int = PEOPLE) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """Return the tables by file name, and the true stays."""
    rng = np.random.default_rng(seed)
    people = make_people(rng, n)
    stays = make_stays(rng, people)
    visits, periods = make_visits(rng, people, stays), make_periods(rng, people)
    dead = people[people["died"]]
    born = FIRST_DAY + pd.to_timedelta(people["first"] - people["age"] * 365.25, unit="D")
    tables = {
        "PERSON.csv": {
            "PERSON_ID": people["person_id"],
            "GENDER_CONCEPT_ID": np.where(people["male"], 8507, 8532),
            "YEAR_OF_BIRTH": born.dt.year,
            "MONTH_OF_BIRTH": born.dt.month.astype("Int64").mask(rng.random(n) < 0.1),
            "RACE_CONCEPT_ID": 0,
            "ETHNICITY_CONCEPT_ID": 0,
        },
        "observation_period.csv": {
            "observation_period_id": np.arange(1, len(periods) + 1),
            "person_id": periods["person_id"].to_numpy(),
            "observation_period_start_date": written(periods["first"] * MINUTES, "%Y%m%d"),
            "observation_period_end_date": written(periods["last"] * MINUTES, "%Y%m%d"),
            "period_type_concept_id": FROM_EHR,
        },
        "visit_occurrence.csv": {
            "visit_occurrence_id": np.arange(1, len(visits) + 1),
            "person_id": visits["person_id"].to_numpy(),
            "visit_concept_id": visits["kind"].to_numpy(),
            "visit_start_date": written(visits["start"]),
            "visit_start_datetime": written(visits["start"], "%Y-%m-%d %H:%M"),
            "visit_end_date": written(visits["end"]),
            "visit_end_datetime": written(visits["end"], "%Y-%m-%d %H:%M"),
            "visit_type_concept_id": FROM_EHR,
        },
        "Death.csv": {
            "person_id": dead["person_id"],
            "death_date": written(dead["last"] * MINUTES, "%d%b%Y"),
        },
    }
    return {name: pd.DataFrame(columns) for name, columns in tables.items()}, stays


def write_export(tables: dict[str, pd.DataFrame], folder: Path) -> None:
    """Save each table as a different tool would."""
    folder.mkdir(parents=True, exist_ok=True)
    habits = {"PERSON.csv": {"encoding": "utf-8-sig", "na_rep": "NULL"}, "Death.csv": {"sep": ";"}}
    for name, table in tables.items():
        table.to_csv(folder / name, index=False, lineterminator="\n", **habits.get(name, {}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", nargs="?", default=Path(__file__).with_name("hospital_export"))
    write_export(make_export()[0], Path(parser.parse_args().folder))
