"""What a report shows of the model that the finding rests on: its fit, and the checks of that."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from agcarry._carryover.later_lags import MISFIT
from agcarry._carryover.result import AnyFitter, CarryoverResult
from agcarry._files.progress import shows_progress
from agcarry._history.history import History
from agcarry._history.steps import gap_step
from agcarry._output.blocks import Section, Table
from agcarry._output.finding import observed_text
from agcarry._output.numbers import number, p_number, p_text
from agcarry._output.results import FitResult

_LATER = (2, 3, 5, 8)  # the ends of the bands after the window, in windows
_TO_SPLIT = 40  # events in a window, from which its parts are shown
_READINGS = {
    "time since the last event": "the rate may change within the window or outlast it",
    "event number": "the differences between people may have another form",
}


@dataclass(frozen=True)
class CheckedModel:
    line: str  # of the sensitivity table
    fit: FitResult
    checks: list[Section]
    failed: list[str]  # a sentence for each check that failed
    # The rate in bands of time since an event, as ``plots.rate_ratios`` takes windows. It is
    # relative to the fit without its carryover, or if that differs within a band, to the fit.
    by_lag: list[dict[str, Any]]
    with_carryover: bool = True


@shows_progress("Model checks")
def checked_model(found: CarryoverResult, history: History) -> CheckedModel:
    """Compare the events with those that the last line expects, or else the model as asked."""
    line, fit = list(found.fits.items())[-1]
    if fit._estimate.frailty.conditional:
        note = "Fixed effects fit each subject's events exactly, so these checks do not apply."
        return CheckedModel(line, fit.to_dict(), [[note]], [], [])
    windows, observed = found._best().windows, found._best_scores().observed.sum()
    by_lag = fit.check_time_since_event(history, _breaks(windows.edges, observed, history))
    sections: list[Section] = []
    failed = []
    tables = by_lag, fit.check_event_counts(history)
    for (title, reading), table in zip(_READINGS.items(), tables, strict=True):
        overall = table.attrs["test"]["p_value"]
        test = f" Taken together, {p_text(overall)}." if pd.notna(overall) else ""
        rows = [_row(band) for band in table[table["exposure"] > 0].itertuples()]
        sections += [
            [f"Events by {title}. Where ratios are far from 1, {reading}.{test}"],
            Table([title, "observed", "expected", "ratio", "p"], rows),
        ]
        if overall < MISFIT:
            failed.append(
                f"The model does not fit the events by {title} ({p_text(overall)}): {reading}."
            )
    plain = not windows.by_type and windows.window_from == "return" and fit.converged_
    lags = _ratios(by_lag, fit, windows.edges if plain else ())
    return CheckedModel(line, fit.to_dict(), sections, failed, lags, plain)


def _breaks(edges: tuple[float, ...], observed: float, history: History) -> list[float]:
    """No band straddles the edge of a window."""
    parts = edges[0] * np.array([0.25, 0.5] if len(edges) == 1 and observed >= _TO_SPLIT else [])
    step = gap_step(history._timeline) or float(history._timeline.from_dates and edges[0] >= 8)
    parts = np.floor(parts / step + 1e-6) * step if step else parts
    return sorted({*parts[parts > 0].tolist(), *edges, *(k * edges[-1] for k in _LATER)})


def _ratios(table: pd.DataFrame, fit: AnyFitter, edges: tuple[float, ...]) -> list[dict[str, Any]]:
    """The intervals are those of Poisson counts, and take the fit as known."""
    table = table[np.isfinite(table["stop"]) & (table["expected"] > 0)]
    fitted = np.exp(np.append(fit.params_.to_numpy()[: len(edges)], 0))
    expected = table["expected"] / fitted[np.searchsorted(edges, table["stop"])]
    unit, tail = fit._fit.counts.typical_weight * fit._fit.model.sampling.unit, fit.alpha / 2
    seen = table["observed"] / unit
    lower, upper = gammaincinv(seen, tail), gammaincinv(seen + 1, 1 - tail)
    ends = {"rate_ratio": seen, "lower": lower, "upper": upper}
    lines = table[["start", "stop"]].assign(**{k: x * unit / expected for k, x in ends.items()})
    return list(lines.assign(type=None, coef=0.0, se=1 / np.sqrt(seen)).to_dict("records"))


def _row(band: Any) -> list[str]:
    counts = observed_text(band.observed), f"{band.expected:,.1f}"
    return [band.Index, *counts, number(band.ratio, 2), p_number(band.p)]
