"""Run the default analysis on every real study, and count the lines of its table that fail.

    AGCARRY_DATA=folder python benchmarks/validation/real_studies.py [--resamples 5] [--jobs 2]

Each study is analysed whole and by group, at several windows, as it is and with its subjects drawn
again with replacement. The built-in trials need the ``datasets`` extra.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import agcarry as ac
from agcarry._core.frailty import drift
from agcarry._history.assemble import take_rows

FEWEST_EVENTS = 50  # from this many, no line may fail
DAYS = (7, 14, 30, 60, 90)


class Study(NamedTuple):
    read: Callable[[Path], ac.History]
    formula: str | None = None
    groups: Sequence[str] = ()
    windows: Sequence[float] = DAYS


def intervals(name: str, **columns: str) -> Callable[[Path], ac.History]:
    def read(folder: Path) -> ac.History:
        table = ac.read_table(folder / "studies" / name)
        return ac.History.from_intervals(table, start_col="t.start", stop_col="t.stop", **columns)

    return read


def hf_action(folder: Path) -> ac.History:
    table = ac.read_table(folder / "studies/hfaction_cpx9.rda")
    status = {"event_col": "status", "event_values": [2], "death_values": [1]}
    return ac.History.from_events(table, id_col="patid", **status)


def convulsions(folder: Path) -> ac.History:
    table = ac.read_table(folder / "studies/condat.txt.gz").rename(columns={"case": "id"})
    children = table.groupby("id", as_index=False)[["sta", "end", "sex"]].first()
    ends = {"entry_col": "sta", "exit_col": "end"}
    return ac.History.from_episodes(table[["id", "conv"]], children, onset_col="conv", **ends)


def export(name: str, **options: Any) -> Study:
    return Study(lambda folder: ac.read_ehr(folder / "ehr" / name, **options), "age", ["sex"])


STUDIES = {
    "readmission": Study(
        intervals("readmission.rda", death_col="death"), "chemo + sex + dukes", ["chemo", "sex"]
    ),
    "hf_action": Study(hf_action, "trt_ab + age60", ["trt_ab", "age60"], (0.25, 0.5, 1, 2, 3)),
    "staph": Study(intervals("staph.rda"), "hiv", ["hiv"]),
    "convulsions": Study(convulsions, None, ["sex"]),
    "asthma": Study(
        lambda folder: ac.datasets.load_asthma(folder / "asthma.txt"),
        "trt",
        ["trt"],
        (7, 14, 28, 56),
    ),
    "rhdnase": Study(lambda _: ac.datasets.load_rhdnase(), "trt + fev", ["trt"], DAYS[:4]),
    "cgd": Study(lambda _: ac.datasets.load_cgd(), "trt", ["trt"]),
    "bladder": Study(lambda _: ac.datasets.load_bladder(), "treatment", ["treatment"], (3, 6, 12)),
    "mimic": export("mimic-iv-demo", horizon=365),
    "mimic_fhir": export("fhir-mimic-iv-demo", horizon=365),
    "mimic_omop": export("omop-mimic-iv-demo", classes=[9201, 262, 8870, 581385, 8883]),
    "synthea": export("synthea", start="2014-01-01", end="2022-12-31"),
    "synthea_acute": export(
        "synthea", start="2014-01-01", end="2022-12-31", classes=["inpatient", "emergency"]
    ),
    "synthea_omop": export("omop-synthea27nj"),
    "synthea_conditions": export("omop-synthea27nj-conditions", events="conditions", codes="*"),
    "smart_fhir": export("fhir-smart", start="2000-01-01", end="2022-12-31"),
}


def resampled(history: ac.History, rng: np.random.Generator) -> ac.History:
    """Draw as many subjects with replacement. Each keeps their dates, and gets a new id."""
    old, size = history._timeline, history.n_subjects
    drawn = rng.integers(size, size=size)

    def copies(owner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the drawn subjects' entries, their new owners, and how far each owner's moved."""
        counts = np.bincount(owner, minlength=size)
        moved = (np.cumsum(counts) - counts)[drawn] - (np.cumsum(counts[drawn]) - counts[drawn])
        new = np.repeat(np.arange(size), counts[drawn])
        return np.arange(len(new)) + moved[new], new, moved

    chosen, owner, moved = copies(old.episodes.subject)
    rows, subject, _ = copies(old.segments.subject)
    segments = old.segments.take(rows)
    episode = np.where(segments.episode < 0, -1, segments.episode - moved[subject])
    new = replace(
        old,
        subjects=replace(old.subjects.take(drawn), ids=pd.RangeIndex(size)),
        episodes=replace(old.episodes.take(chosen), subject=owner),
        segments=replace(segments, subject=subject, episode=episode),
        covariates=take_rows(old.covariates, rows),
        companions=None,
    )
    return ac.History._from_timeline(new, [])


def cohorts(name: str, folder: Path) -> Iterator[tuple[str, ac.History, str | None]]:
    """Yield a study whole, adjusted and by group, each with its formula."""
    study = STUDIES[name]
    history = study.read(folder)
    yield "whole", history, None
    if study.formula:
        yield "adjusted", history, study.formula
    for by in study.groups:
        for level, part in history._split(by).items():
            yield f"{by} = {level}", part, None


def analysed(history: ac.History, window: float, formula: str | None) -> dict[str, Any]:
    """Return the verdict, the lines that failed and the time taken. A refusal is no failure."""
    began = time.process_time()
    try:
        test = ac.carryover_test(history, window, formula, n_jobs=1)
        lines = test.to_dict()["sensitivity"]
    except ac.DataError as error:
        return {"refused": str(error)}
    return {
        "verdict": test.verdict,
        "rate_ratio": lines[-1]["rate_ratio"],
        "lines": len(lines),
        "failed": " ".join(line["line"] for line in lines if not line["converged"]),
        "seconds": time.process_time() - began,
    }


def run(
    name: str, folder: Path, resamples: int, windows: Sequence[float] | None = None
) -> pd.DataFrame:
    """Analyse one study. Sample 0 is the study itself."""
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for k, (cohort, history, formula) in enumerate(cohorts(name, folder)):
            for sample in range(resamples + 1):
                data = resampled(history, np.random.default_rng([k, sample])) if sample else history
                about = {"study": name, "cohort": cohort, "sample": sample, "events": data.n_events}
                for window in windows or STUDIES[name].windows:
                    found.append(about | {"window": window} | analysed(data, window, formula))
    columns = ["refused", "verdict", "rate_ratio", "lines", "failed", "seconds"]
    return pd.DataFrame(found, columns=[*about, "window", *columns])


def summary(results: pd.DataFrame) -> pd.DataFrame:
    """Count by study. A failure's time is set against the same cohort's and window's successes."""
    results = results[results["events"] >= FEWEST_EVENTS]
    done, failed = results["refused"].isna(), results["failed"].fillna("") != ""
    alike = [results[key] for key in ("study", "cohort", "window")]
    usual = results["seconds"].where(~failed).groupby(alike).transform("median")
    real = results["sample"] == 0
    columns = {
        "analyses": (done & real, "sum"),
        "failed": (failed & real, "sum"),
        "resamples": (done & ~real, "sum"),
        "resamples failed": (failed & ~real, "sum"),
        "refused": (~done, "sum"),
        "median seconds": (results["seconds"], "median"),
        "most seconds": (results["seconds"], "max"),
        "slowest failure": ((results["seconds"] / usual).where(failed), "max"),
    }
    studies = results["study"]
    return pd.DataFrame(
        {key: x.groupby(studies, sort=False).agg(how) for key, (x, how) in columns.items()}
    )


def verdicts(name: str, folder: Path) -> str:
    """Give a whole study's verdict and last ratio at a short, a middling and a long window."""
    study, drift.COMPILED_FROM = STUDIES[name], 0
    windows = [14, 30, 90] if study.windows == DAYS else study.windows[-3:]
    with warnings.catch_warnings(action="ignore"):
        history, cells = study.read(folder), []
        for window in windows:
            result = ac.carryover_test(history, window, n_jobs=1).to_dict()
            barred = [x["check"] for x in result["record_checks"] if x["effect"] == "no conclusion"]
            ratio = "" if result["reason"] else f"{result['sensitivity'][-1]['rate_ratio']:.2f}"
            detail = ", ".join(barred[:1] or filter(None, [ratio]))
            cells.append(result["verdict"] + f" ({detail})" * bool(detail))
    head = f"`{name}`", f"{history.n_events:,}", ", ".join(map(str, windows))
    return f"| {' | '.join([*head, *cells])} |"


def run_compiled(*task: Any) -> pd.DataFrame:
    drift.COMPILED_FROM = 0  # over so many fits the compiled loop pays for small cohorts too
    return run(*task)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--resamples", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--output", help="Write every analysis to this CSV file.")
    parser.add_argument("--verdicts", action="store_true", help="List the whole studies' instead.")
    asked, folder = parser.parse_args(), Path(os.environ["AGCARRY_DATA"])
    if asked.verdicts:
        lines = Parallel(asked.jobs)(delayed(verdicts)(name, folder) for name in asked.studies)
        print(*lines, sep="\n")
        return
    tasks = (delayed(run_compiled)(name, folder, asked.resamples) for name in asked.studies[::-1])
    results = pd.concat(Parallel(asked.jobs)(tasks)[::-1], ignore_index=True)
    if asked.output:
        results.to_csv(asked.output, index=False)
    print(summary(results).round(2).to_string())
    if len(failures := results[results["failed"].fillna("") != ""]):
        print(failures.drop(columns=["refused", "lines", "rate_ratio"]).to_string())


if __name__ == "__main__":
    main()
