"""The HTML report of a result that was made in Python."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from agcarry._carryover.comparison import CarryoverComparison
from agcarry._carryover.result import CarryoverResult
from agcarry._errors import DataError
from agcarry._files.progress import shows_progress
from agcarry._files.write import check_targets, write_files
from agcarry._history.history import History, as_history
from agcarry._history.timeline import Timeline
from agcarry._report.analysis import Analysis
from agcarry._report.frame import Frame
from agcarry._report.page import report_html
from agcarry._report.privacy import Privacy


@shows_progress("Drawing the report")
def write_report(
    result: Any, history: Any, path: str | os.PathLike[str], *, show_ids: bool = False
) -> None:
    """Write the page of ``agcarry analyze --report`` for a result.

    The page has the failed checks of the records and of the model. It cannot list the warnings
    that were given while the data were read.

    Parameters
    ----------
    result : CarryoverTest, CarryoverProfile or CarryoverComparison
        What to report.
    history : History or DataFrame
        The data that it was made from. They give the flow of records and the plots of the cohort.
    path : str or path
        The HTML file, which appears whole or not at all.
    show_ids : bool
        Label the event histories by id.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import agcarry as ac
    >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
    >>> test = ac.carryover_test(history, 14, sensitivity=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ac.write_report(test, history, path := pathlib.Path(folder, "report.html"))
    ...     "Flow of records" in path.read_text(encoding="utf-8")
    True
    """
    if not isinstance(result, CarryoverResult | CarryoverComparison):
        raise TypeError(
            "write_report takes the result of carryover_test, carryover_profile or "
            f"compare_carryover; got {type(result).__name__}. For a table, use write_table."
        )
    check_targets([target := Path(path).expanduser()])
    history, comparison, by = as_history(history), None, None
    if isinstance(result, CarryoverComparison):
        comparison = result.to_dict()
        parts = history._split(by := comparison["by"])
        analyses = [
            Analysis.of(test, _own(test, parts.get(group)), group, f"{by} = {group}")
            for group, test in result.tests.items()
        ]
    else:
        analyses = [Analysis.of(result, _own(result, history))]
    privacy = Privacy(show_ids, history._timeline.id_name)
    page = report_html(
        Frame(history, target.stem, "", None, privacy, str), analyses, comparison, by
    )
    write_files({target: lambda stream: stream.write(page.encode())})


def _own(result: CarryoverResult, history: History | None) -> History:
    """Return the subjects whom the result describes."""
    fit, dropped = result.fit, result.fit.dropped_["id"]
    if history is not None and len(dropped):
        gone = history._timeline.subjects.ids.isin(dropped)
        history = history._excluding(gone, "the subject lacks a covariate")
    known = fit._fit.cohort and fit._fit.cohort.whole
    if history is None or not known or not _alike(known, history._timeline):
        raise DataError(
            "This result was not made from these data, or was made on a cluster. Give the History "
            "that was tested."
        )
    return history


def _alike(one: Timeline, other: Timeline) -> bool:
    same = np.array_equal(one.episodes.onset, other.episodes.onset)
    return same and bool(one.subjects.ids.equals(other.subjects.ids))
