"""Calibration and discrimination of chances whose outcomes may be censored.

A line of ``lists`` is one prediction: its ``chance``, the ``length`` for which it was followed,
whether it ``ended`` by then and whether in an ``event``, its ``weight``, and its ``unit``.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from agcarry._core.problem import RiskRows
from agcarry._errors import DataError, StatisticalWarning, counted, naming, warn
from agcarry._inference.mean_curve import chance_interval, until_ended
from agcarry._typing import Floats, Ints

_FEW_EVENTS = 100  # the usual least for a validation


def accuracy_table(
    lists: pd.DataFrame, horizon: float, groups: int, tolerance: float, alpha: float
) -> pd.DataFrame:
    if not 0 < (n_events := int(lists["event"].sum())) < len(lists):
        raise DataError(
            f"{n_events:,} of {counted(len(lists), 'prediction')} were followed by an event, so "
            + naming("there is nothing to compare. Give another {at} or {horizon}.")
        )
    if n_events < _FEW_EVENTS:
        warn(
            f"The calibration rests on {counted(n_events, 'event')}, and needs about {_FEW_EVENTS} "
            "to say much. Give more subjects, or look further ahead.",
            StatisticalWarning,
        )
    lists = lists.assign(chance=lists["chance"].round(12))
    share = (lists["chance"].rank() - 0.5) / len(lists)
    group = np.unique((share * groups).astype(int), return_inverse=True)[1] + 1
    parts = {str(k): part for k, part in lists.groupby(group)} | {"all": lists}
    lines = {name: _line(part, horizon, tolerance) for name, part in parts.items()}
    table = pd.DataFrame.from_dict(lines, "index").rename_axis("group")
    ends = chance_interval(table["observed"].to_numpy(), table.pop("se").to_numpy(), alpha)
    table["lower"], table["upper"] = np.where(table["events"] > 0, ends, np.nan)
    weight = lists["weight"] * _seen(lists, horizon, group, tolerance)
    events = (weight * lists["event"]).groupby(group).sum()
    table["captured"] = [*(events[::-1].cumsum()[::-1] / events.sum()), 1.0]
    auc, se = _auc(lists, weight.to_numpy())
    spread = ndtri(1 - alpha / 2) * se / (auc * (1 - auc)) if 0 < auc < 1 else np.nan
    table.loc["all", ["auc", "auc_lower", "auc_upper"]] = expit(
        logit(auc) + np.array([0, -spread, spread])
    )
    table.loc["all", "brier"] = np.average((lists["event"] - lists["chance"]) ** 2, weights=weight)
    return table


def _line(part: pd.DataFrame, horizon: float, tolerance: float) -> dict[str, float]:
    n, end = len(part), np.array([horizon])
    stop, event, ended, weight, unit = (
        part[name].to_numpy() for name in ("length", "event", "ended", "weight", "unit")
    )
    rows = RiskRows(np.arange(n), np.zeros(n), stop, event, weight=weight, cluster=unit)
    found = until_ended(rows, ended, np.ones(n, dtype=bool), end, horizon, tolerance)[0].iloc[0]
    last = part[part["length"] == part["length"].max()]
    known = (last["length"] == horizon).all() or last["ended"].all()
    return {
        "predictions": len(part),
        "events": part["event"].sum(),
        "predicted": np.average(part["chance"], weights=part["weight"]),
        "observed": min(found["mean"], 1) if known else np.nan,
        "se": found["se"],
    }


def _seen(lists: pd.DataFrame, horizon: float, group: Ints, tolerance: float) -> Floats:
    """Weigh each known outcome by the inverse chance, within its group, that it became known."""
    weights = np.zeros(len(lists))
    for _, part in lists.groupby(group):
        lost = ~part["ended"] & (part["length"] < horizon)
        # A loss comes just after any event at the same time.
        order = np.round(part["length"] / max(tolerance, 1e-12)) * 2 + lost
        step = np.unique(order, return_inverse=True)[1]
        leaving, losses = (np.bincount(step, part["weight"] * x) for x in (1, lost))
        staying = np.cumprod(1 - losses / np.cumsum(leaving[::-1])[::-1])
        weights[part.index[~lost]] = 1 / staying[step[~lost]]
    return weights


def _auc(lists: pd.DataFrame, weight: Floats) -> tuple[float, float]:
    """Return the chance that one with an event ranked above one without, and its error."""
    rank = np.unique(lists["chance"], return_inverse=True)[1]
    cases, controls = (weight * x / (weight @ x) for x in (lists["event"], ~lists["event"]))
    up, down = np.bincount(rank, cases), np.bincount(rank, controls)
    below, above = np.cumsum(down) - down / 2, 1 - np.cumsum(up) + up / 2
    auc = float(up @ below)
    influence = cases * (below[rank] - auc) + controls * (above[rank] - auc)
    return auc, float(np.linalg.norm(np.bincount(lists["unit"], influence)))
