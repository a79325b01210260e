"""How a gamma-frailty fit grows with subjects and threads, and what a profile costs."""

import sys
import tracemalloc
from functools import partial

from cohort import (
    ADJUSTED,
    FORMULA,
    clock_name,
    expand,
    fastest,
    heading,
    history,
    in_child,
    peak_memory,
    show,
)

import agcarry as ac

WINDOWS = [5, 10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90]


def fit(rows: object, n_jobs: int | None = None) -> ac.AndersenGillFitter:
    return ac.AndersenGillFitter(n_jobs=n_jobs).fit(rows, FORMULA)


def measure(n_subjects: int, whole_days: bool) -> tuple[float, ...]:
    rows = expand(history(n_subjects, whole_days))
    size = rows.memory_usage().sum()
    # In turns, so that a slow spell of the machine falls on both.
    turns: list[list[float]] = []
    while len(turns) < 8 and sum(map(sum, turns)) < 40:
        turns.append([fastest(lambda n=n: fit(rows, n).converged_, 1e-9)[0] for n in (1, 2)])
    one, two = map(min, zip(*turns, strict=True))
    tracemalloc.start()
    if not fit(rows, 2).converged_:
        raise SystemExit("The fit did not converge.")
    return len(rows), one, two, size / 1e9, 1 + tracemalloc.get_traced_memory()[1] / size


def growth(plan: list[tuple[int, bool]]) -> None:
    columns = ("One thread, s", "Two threads, s", "Speed-up", "Growth", "Rows, GB")
    heading("Growth", "Subjects", "Times", "Rows", *columns, "Peak / rows", "Process peak, GB")
    before: dict[bool, float] = {}
    for n_subjects, whole_days in plan:
        arguments = [sys.executable, __file__, n_subjects, int(whole_days)]
        n_rows, one, two, size, ratio, peak = in_child(arguments)
        grown = two / before[whole_days] if whole_days in before else ""
        before[whole_days] = two
        where = f"{n_subjects:,}", clock_name(whole_days), f"{n_rows:,.0f}"
        show(*where, one, two, one / two, grown, size, ratio, peak)


def profiles(plan: list[tuple[int, bool]]) -> None:
    heading(
        "A profile over 12 windows",
        "Subjects",
        "Times",
        "One fit, s",
        "Profile / fit",
        "Scores / fit",
    )
    for n_subjects, whole_days in plan:
        cohort = history(n_subjects, whole_days)
        profile = partial(ac.carryover_profile, cohort, WINDOWS, " + ".join(ADJUSTED))
        single = fastest(lambda cohort=cohort: fit(expand(cohort)))[0]
        whole, scores = fastest(profile)[0], fastest(partial(profile, scores_only=True))[0]
        show(f"{n_subjects:,}", clock_name(whole_days), single, whole / single, scores / single)


def run(smoke: bool) -> None:
    sizes = [200] if smoke else [10_000, 100_000, 1_000_000]
    clocks = (True,) if smoke else (True, False)
    growth([(n, whole_days) for whole_days in clocks for n in sizes])
    profiles([(n, whole_days) for whole_days in clocks for n in sizes[:2]])


def run_largest(smoke: bool) -> None:
    growth([(400 if smoke else 10_000_000, True)])


if __name__ == "__main__":
    print(*measure(int(sys.argv[1]), bool(int(sys.argv[2]))), peak_memory())
