"""The hazard of the next event, by gap number and time since the last."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import pandas as pd

from agcarry._arrays.formula.terms import lift_cluster
from agcarry._arrays.windows import NAME_THE_TYPES, outcome_counts, outcome_names
from agcarry._choices import HAZARD_METHODS, LAYOUTS
from agcarry._errors import DataError, check_choice, naming, noting_warnings
from agcarry._history.history import as_history
from agcarry._history.units import in_units
from agcarry._inference.gap_bands import checked_breaks, wide_layout
from agcarry._models.gap_time import GapTimeFitter

ANY_CAUSE = "any cause"


@in_units
def gap_hazard_table(
    history: Any,
    breaks: Sequence[float],
    formula: str | None = None,
    *,
    reference: Mapping[str, Any] | None = None,
    frailty: str | None = None,
    pool_from: int | None = 4,
    method: str = "cumulative",
    layout: str = "long",
    separate: bool | str | Sequence[str] = False,
    outcome: str | Sequence[str] | None = None,
    by_cause: bool = False,
    first_from: str = "origin",
    weights_col: str | None = None,
    cluster_col: str | None = None,
    robust: bool = False,
    ties: str = "breslow",
    alpha: float = 0.05,
    on_missing: str = "raise",
) -> pd.DataFrame:
    """Tabulate the hazard in bands of time since the last event, for each gap number.

    All gaps are reported at one set of covariate values and at frailty 1, so that they can be
    compared. Without a frailty, it warns if subjects differ enough to distort that comparison.

    Parameters
    ----------
    history : History or DataFrame
        The event histories, or intervals with the standard column names.
    breaks : list of float
        The edges of the bands (a, b], in increasing order.
    formula : str, optional
        The covariates to adjust for, as in :meth:`GapTimeFitter.fit`.
    reference : dict, optional
        The covariate values to report at. Those left out are 0, or the first level;
        ``previous_gap`` is its median.
    frailty : {None, "gamma", "lognormal"}
        What a subject's gaps share.
    pool_from : int or None
        Gaps from this number on are reported together.
    method : {"cumulative", "piecewise", "crude"}
        ``"cumulative"`` is ``[H(b) - H(a)] / (b - a)`` from a free baseline. ``"piecewise"`` fits
        a constant hazard in each band. ``"crude"`` is events over exposure, with no adjustment.
    layout : {"long", "wide"}
        ``"wide"`` has a line for each break, with ``time`` and then ``cumulative_hazard_<gap>``
        and ``hazard_<gap>`` for each gap. The intervals and counts follow, named alike, and then
        the ``cause`` if there is an outcome.
    by_cause : bool
        Give the hazard of each event type, and that of ``"any cause"``, with a ``cause`` column.
        Each has its own fit.
    separate, outcome, first_from, weights_col, cluster_col, on_missing
        As in :meth:`GapTimeFitter.fit`.
    robust : bool
        Without a frailty, cluster the errors by subject. They are robust anyway with weights, with
        clusters, or with several events at one time.
    ties, alpha
        As in :class:`GapTimeFitter`.

    Returns
    -------
    DataFrame
        ``gap`` ("1", "2", "3", "4+"), the band's ``start`` and ``stop``, ``n_at_risk`` (gaps with
        time in the band), ``events``, ``exposure``, ``cumulative_hazard`` at ``stop`` with
        ``se_cumulative_hazard``, and ``hazard`` with ``hazard_lower`` and ``hazard_upper``. A band
        with nobody at risk has missing hazards. ``attrs["reference"]`` holds the values reported
        at, and ``attrs["first_band_test"]`` the lines of :meth:`GapTimeFitter.first_band_test`.
        Weights add ``weighted_events`` and ``weighted_exposure``, and leave the other counts as
        they are. With an outcome, ``attrs["frailty_correlation"]`` is the fit's; with ``by_cause``
        it holds one for each cause.

    References
    ----------
    Çiğşar, C. and Lawless, J. F. (2012). Assessing transient carryover effects in recurrent event
    processes, with application to chronic health conditions. Annals of Applied Statistics 6,
    1641-1663.

    Examples
    --------
    >>> rows = pd.DataFrame({"id": [1], "start": 12, "stop": 40, "event": 1})
    >>> table = gap_hazard_table(rows, [0, 30, 60, 90], method="crude")
    >>> table[["gap", "start", "stop", "events", "exposure", "hazard"]]
      gap  start  stop  events  exposure  hazard
    0   1    0.0  30.0       0      18.0     0.0
    1   1   30.0  60.0       1      10.0     0.1
    2   1   60.0  90.0       0       0.0     NaN
    """
    check_choice("layout", layout, LAYOUTS)
    fitter = table_fitter(
        breaks, formula, method, frailty=frailty, pool_from=pool_from, ties=ties, alpha=alpha
    )
    options = {"separate": separate, "outcome": outcome, "first_from": first_from}
    options |= {"weights_col": weights_col, "cluster_col": cluster_col, "on_missing": on_missing}
    fits = fit_causes(fitter, history, formula, by_cause=by_cause, robust=robust, **options)
    table = tabulate(fits, breaks, reference)
    return wide_layout(table, outcome_names(outcome)) if layout == "wide" else table


def table_fitter(
    breaks: Sequence[float], formula: str | None, method: str, **options: Any
) -> GapTimeFitter:
    """Return the unfitted model behind a table."""
    edges = checked_breaks(breaks).tolist()
    check_choice("method", method, HAZARD_METHODS)
    if method == "crude" and (lift_cluster(formula, None)[0] or options["frailty"]):
        raise ValueError(
            naming("{method='crude'} is events over exposure, so it takes no formula and no ")
            + naming("frailty. To adjust, use {method='piecewise'}.")
        )
    return GapTimeFitter(baseline="semiparametric" if method == "cumulative" else edges, **options)


def _fit(
    fitter: GapTimeFitter, history: Any, formula: str | None, *, robust: bool, **options: Any
) -> GapTimeFitter:
    """Fit a table's model, whose errors are model-based unless the data or the user need more."""
    check_choice("robust", robust, (None, False, True))
    history = as_history(history)
    formula, options["cluster_col"] = lift_cluster(formula, options["cluster_col"])
    named = options["weights_col"] is not None or options["cluster_col"] is not None
    needed = named or outcome_counts(history._timeline, options["outcome"]) is not None
    return fitter.fit(history, formula, robust=needed or robust, **options)


def fit_causes(
    fitter: GapTimeFitter, history: Any, formula: str | None, *, by_cause: bool, **options: Any
) -> dict[str, GapTimeFitter]:
    """Fit the model as asked, under ``ANY_CAUSE``. Before it come those of any causes."""
    check_choice("by_cause", by_cause, (False, True))
    history, fits = as_history(history), {}
    if by_cause and options["outcome"] is not None:
        raise ValueError(naming("{by_cause=True} gives every cause, so leave {outcome} out."))
    if by_cause and not history._timeline.types:
        raise DataError(naming("{by_cause=True} needs event types. ") + NAME_THE_TYPES)
    for k, cause in enumerate(history._timeline.types if by_cause else ()):
        if history._timeline.event_counts([k]).any():
            with noting_warnings([], f"For the cause {cause}: "):
                fits[cause] = _fit(copy(fitter), history, formula, **options | {"outcome": cause})
    return fits | {ANY_CAUSE: _fit(fitter, history, formula, **options)}


def tabulate(
    fits: Mapping[str, GapTimeFitter], breaks: Sequence[float], reference: Mapping[str, Any] | None
) -> pd.DataFrame:
    """Return the fits' table, with the tests of its first band attached."""
    (start, stop), tables, tests = checked_breaks(breaks)[:2], {}, []
    for cause, fit in fits.items():
        with noting_warnings([], f"For the cause {cause}: " * (cause != ANY_CAUSE)):
            tables[cause] = fit.hazard_table(breaks, reference=reference)
            test = fit.first_band_test(stop, start=start, reference=reference)
        tests += (test.assign(cause=cause) if len(fits) > 1 else test).to_dict("records")
    table = tables[ANY_CAUSE]
    if len(fits) > 1:
        correlations = {cause: fit.frailty_correlation_ for cause, fit in fits.items()}
        attrs = table.attrs | {"frailty_correlation": correlations}
        table = pd.concat([one.assign(cause=cause) for cause, one in tables.items()])
        table = table.set_index("cause").reset_index()
        table.attrs = attrs
    table.attrs["first_band_test"] = tests
    return table
