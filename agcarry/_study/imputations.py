"""Rubin's rules, for the results of one analysis of several imputed data sets."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from agcarry._errors import DataError, first_few
from agcarry._fits.options import check_alpha
from agcarry._output.effect_text import DIFFERENCE

# The keys of a fit that say which model it is, and of which subjects.
_ALIKE = (
    *("frailty", "baseline", "ties", "calendar", "drift", "cases_only", "strata", "offset"),
    *("delta", "window_from", "outcome", "weights", "cluster", "censoring_by", "pool_from"),
    *("reference_levels", "n_subjects", "treatment", "control", "horizon"),
)
_LARGE = 1e12  # degrees of freedom at which a t distribution is the normal


def pool(fits: Iterable[Any], *, alpha: float = 0.05) -> pd.DataFrame:
    """Combine the fits of one model to several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    fits : list
        Two or more fitted models of one kind, their ``to_dict()``, or tables from
        :func:`treatment_effects`.
    alpha : float
        Intervals have coverage ``1 - alpha``.

    Returns
    -------
    DataFrame
        By term or estimand: the ``coef`` and its ``se``; the ``estimate``, which is ``exp(coef)``
        or a difference of means, with ``lower``, ``upper`` and ``p`` from a t distribution on
        ``df`` degrees of freedom; and ``missing_information``, the share of the information that
        the missing values took. A joint model's terms are by part.

    References
    ----------
    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Examples
    --------
    >>> import agcarry as ac
    >>> rows = ac.CountingProcessTransformer(14).fit_transform(ac.datasets.load_synthetic_trial())
    >>> unknown = rows["id"] <= 50
    >>> filled = [rows.assign(age=rows["age"].mask(unknown, age)) for age in (-0.5, 0, 0.5)]
    >>> pooled = ac.pool([ac.AndersenGillFitter().fit(one, "trt + age") for one in filled])
    >>> list(pooled.index)
    ['trt', 'age']
    """
    check_alpha(alpha)
    single = isinstance(fits, Mapping | pd.DataFrame) or not isinstance(fits, Iterable)
    if len(fits := [fits] if single else list(fits)) < 2:
        raise ValueError("Give a list of two or more fits, one for each imputed data set.")
    tables, models = zip(*map(_read, fits), strict=True)
    _check_alike(fits, tables, models)
    coef, se = (np.array([table[name] for table in tables], dtype=float) for name in ("coef", "se"))
    index = tables[0].index
    if (failed := ~np.isfinite(coef + se).all(axis=0) & ~np.isnan(coef).all(axis=0)).any():
        raise DataError(
            f"{first_few(map(repr, index[failed]))} has no finite estimate in some of the fits. "
            "Merge rare levels, or leave that term out."
        )
    m, mean = len(fits), coef.mean(axis=0)
    between = (1 + 1 / m) * (coef - coef[0]).var(axis=0, ddof=1)
    total = (se**2).mean(axis=0) + between
    error, share = np.sqrt(total), between / total
    with np.errstate(divide="ignore", over="ignore"):
        df = (m - 1) / share**2
        ends = mean + np.outer([0, -1, 1], stdtrit(np.minimum(df, _LARGE), 1 - alpha / 2) * error)
        ends = np.where(_differences(index), ends, np.exp(ends))
    columns = {"coef": mean, "se": error, "estimate": ends[0], "lower": ends[1], "upper": ends[2]}
    columns |= {"p": 2 * stdtr(np.minimum(df, _LARGE), -np.abs(mean) / error), "df": df}
    columns["missing_information"] = share + (1 - share) * 2 / (df + 3)
    table = pd.DataFrame(columns, index)
    table.attrs = {"alpha": float(alpha), "n_fits": m}
    described = ("reference_levels", "delta", "unit", "censoring_by", "treatment", "horizon")
    table.attrs |= {key: models[0][key] for key in described if key in models[0]}
    return table


def _differences(index: pd.Index) -> Any:
    return (index.get_level_values(-1) == DIFFERENCE) & (index.names[-1] == "estimand")


def _read(fit: Any) -> tuple[pd.DataFrame, Mapping[str, Any]]:
    """Return the coefficients with their errors, and what describes the model."""
    if isinstance(fit, Mapping) and "effects" in fit:  # as the command prints a table
        about, fit = fit, pd.DataFrame(fit["effects"]).astype({"estimate": float, "se": float})
        fit = fit.set_index([name for name in ("arm", "subgroup", "estimand") if name in fit])
        fit.attrs = {key: about[key] for key in _ALIKE if key in about}
    if isinstance(fit, pd.DataFrame) and fit.index.names[-1] == "estimand":
        plain = _differences(fit.index)
        coef = fit["estimate"].where(plain, np.log(fit["estimate"].mask(plain)))
        return pd.DataFrame({"coef": coef, "se": fit["se"]}), fit.attrs
    values = fit.to_dict() if hasattr(fit, "print_summary") else fit
    if not isinstance(values, Mapping) or not values.get("coefficients") or "max_time" in values:
        raise TypeError(
            "pool takes fitted models that have coefficients, or tables from treatment_effects; "
            f"got {type(fit).__name__}. Of a carryover test, pool its fit."
        )
    if not values["converged"]:
        raise DataError("One of the fits reached no finite maximum. Simplify the model.")
    parts = {"events": values["coefficients"], "death": values.get("death_coefficients")}
    tables = {k: pd.DataFrame(lines).set_index("term") for k, lines in parts.items() if lines}
    return pd.concat(tables, names=["part"]) if len(tables) > 1 else tables["events"], values


def _check_alike(
    fits: list[Any], tables: tuple[pd.DataFrame, ...], models: tuple[Mapping[str, Any], ...]
) -> None:
    for table, model in zip(tables, models, strict=True):
        differ = [key for key in _ALIKE if model.get(key, ...) != models[0].get(key, ...)]
        if differ := differ + ["terms"] * (not table.index.equals(tables[0].index)):
            raise ValueError(
                f"The fits differ in their {first_few(differ)}, so they cannot be pooled. Fit one "
                "model to the same subjects in each imputed data set."
            )
    learnt = {repr(fit._labels.design.learnt) for fit in fits if hasattr(fit, "_labels")}
    if len(learnt) > 1:
        raise ValueError(
            "The formula learnt knots, a centre or a scale from imputed values, so its "
            "coefficients mean something else in each fit. Give those as numbers."
        )
