"""Everything that ``agcarry gaps`` reports, as plain values and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.formula.terms import lift_cluster
from agcarry._arrays.gaps import gap_rows
from agcarry._carryover.groups import Failure, each_group
from agcarry._history.history import History
from agcarry._inference.gap_bands import wide_layout
from agcarry._models.andersen_gill import AndersenGillFitter
from agcarry._models.compare import compare_models
from agcarry._models.fitter import Fitter
from agcarry._models.gap_table import ANY_CAUSE, fit_causes, table_fitter, tabulate
from agcarry._models.gap_time import GapTimeFitter
from agcarry._output.results import (
    GapResult,
)

_MOST_BANDS = 2000


def gap_report(
    history: History,
    *,
    by: str | None,
    breaks: Sequence[float] | None,
    width: float | None,
    until: float | None,
    **options: Any,
) -> list[GapResult | Failure]:
    """Analyse the cohort, or each group of it over the same bands."""
    if width is not None:
        breaks = _even_breaks(history, width, until, options["first_from"])

    def analysed(part: History, group: Any, title: str) -> GapResult:
        return _one_cohort(part, group, list(breaks or ()), **options)

    return each_group(history, by, analysed)


def widened(result: GapResult) -> GapResult:
    return result | {"table": wide_layout(result["table"], result["model"]["outcome"])}


def joined_tables(results: Sequence[GapResult], *, grouped: bool) -> pd.DataFrame:
    """Stack the groups' tables."""
    tables = [result["table"] for result in results]
    table = pd.concat(tables, ignore_index=True)
    if grouped:
        table.insert(0, "group", np.repeat([r["group"] for r in results], list(map(len, tables))))
    return table


def _even_breaks(history: History, width: float, until: float | None, first: str) -> list[float]:
    for name, value in (("--width", width), ("--until", until)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be a positive length of time; got {value:g}.")
    end = until
    if end is None:
        rows = gap_rows(history._timeline, pool_from=1, first_from=first)
        end = float(rows.stop[rows.event].max(initial=width))
    if end / width > _MOST_BANDS:
        raise ValueError(
            f"--width {width:g} makes more than {_MOST_BANDS:,} bands up to {end:g}. Give it in "
            "the unit of the times, or end earlier with --until."
        )
    edges = [float(f"{k * width:.15g}") for k in range(int(np.ceil(end / width * (1 - 1e-9))) + 1)]
    return edges if until is None else [*edges[:-1], until]


def _one_cohort(
    history: History,
    group: Any,
    breaks: list[float],
    *,
    formula: str | None,
    method: str,
    reference: Mapping[str, Any],
    compare: Sequence[float] | None,
    **options: Any,
) -> GapResult:
    model = {name: options.pop(name) for name in ("frailty", "pool_from", "ties", "alpha")}
    formula, options["cluster_col"] = lift_cluster(formula, options["cluster_col"])
    if compare and options["weights_col"]:
        raise ValueError(
            "--compare cannot take --weights: the AIC would depend on their scale. Leave one out."
        )
    if compare and options["by_cause"]:
        raise ValueError("--compare ranks the models of one outcome. Leave --by-cause out.")
    fits = fit_causes(table_fitter(breaks, formula, method, **model), history, formula, **options)
    fit, table = fits[ANY_CAUSE], tabulate(fits, breaks, reference)
    fitted, at = fit.to_dict(), fit._fit.readers[0].at_reference(reference)[1]
    result: GapResult = {
        "group": group,
        "breaks": breaks,
        "table": table,
        "reference": table.attrs["reference"],
        "first_band_test": table.attrs["first_band_test"],
        "model": fitted,
        "offset_at_zero": bool(fitted["offset"]) and at.offset is None,
    }
    table.attrs = {}
    if causes := {cause: one.to_dict() for cause, one in fits.items() if one is not fit}:
        result["cause_models"] = causes
    if compare:
        result["comparison"] = _comparison(history, fit, compare, formula, options)
    return result


def _comparison(
    history: History,
    fit: GapTimeFitter,
    deltas: Sequence[float],
    formula: str | None,
    options: Mapping[str, Any],
) -> pd.DataFrame:
    """Compare the models of the paper's Section 5.1, with the table's covariates and frailty."""
    if getattr(fit._labels.design, "derived", ()) or options["separate"]:
        raise ValueError(
            "--compare gives every model the same covariates, so it cannot take --separate, or "
            "terms such as previous_gap that only a gap-time model has."
        )
    weibull = GapTimeFitter(
        frailty=fit.frailty, baseline="weibull", first_baseline="constant", pool_from=2
    )
    gaps = {name: options[name] for name in ("outcome", "first_from")}  # no errors are shown
    fits: dict[str, Fitter] = {"Weibull gaps": weibull.fit(history, formula, robust=False, **gaps)}
    for delta in (None, *deltas):
        fitter = AndersenGillFitter(frailty=fit.frailty, baseline="constant")
        fitter.fit(history, formula, delta=delta, outcome=options["outcome"], robust=False)
        fits["constant rate" if delta is None else f"carryover {delta:g}"] = fitter
    return compare_models(fits).reset_index()
