"""``on_missing="drop"``: leave out the subjects who lack a covariate, and say who they were."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from agcarry._arrays.formula.terms import formula_columns
from agcarry._arrays.missing import lacking, missing_in_rows
from agcarry._arrays.terms import REQUESTED
from agcarry._dask.detect import is_dask, is_dask_history
from agcarry._errors import DataError, caution, check_choice, counted, first_few, quoted
from agcarry._history.history import History
from agcarry._tables.columns import as_frame, require_column

ON_MISSING = ("raise", "drop")


def no_one() -> pd.DataFrame:
    """Return the audit of a fit that dropped nobody."""
    return pd.DataFrame({"id": pd.Series([], dtype=object), "column": pd.Series([], dtype=str)})


def drop_missing(
    data: Any,
    on_missing: str,
    formula: str | None,
    others: Sequence[Any],
    id_col: str = "id",
    *,
    always: Sequence[Any] = (),
) -> tuple[Any, pd.DataFrame]:
    """Return a History or a table without those subjects, and a line for each value they lack.

    Whole subjects go, since a hole in a history would falsify its frailty and its later rows.
    ``others`` names the columns that options use, such as the strata; None is skipped. In a
    History, the columns in ``always`` are needed out of risk too, as those of death are.
    """
    check_choice("on_missing", on_missing, ON_MISSING)
    if on_missing == "raise":
        return data, no_one()
    built = isinstance(data, History) or is_dask_history(data)
    if not built and not is_dask(data):
        data = as_frame(data, what="rows")
    known = data._timeline.covariates.columns if built else data.columns
    columns = [*formula_columns(formula, [*known, *REQUESTED]), *others, *always]
    columns = [name for name in dict.fromkeys(columns) if name is not None and name in known]
    if isinstance(data, History):
        return _from_history(data, columns, always)
    if built:
        data, audit = data._complete(columns, _reported)
        return data, no_one() if audit is None else audit
    require_column(data, id_col, "id_col")
    if is_dask(data):
        meta = missing_in_rows(data._meta, id_col, columns)
        found = data.map_partitions(missing_in_rows, id_col, columns, meta=meta).compute()
    else:
        found = missing_in_rows(data, id_col, columns)
    if not len(found):
        return data, no_one()
    total = data[id_col].nunique()
    audit = _reported(found.drop_duplicates(), int(total.compute() if is_dask(data) else total))
    return data[~data[id_col].isin(audit["id"].tolist())], audit


def _from_history(
    history: History, columns: Sequence[Any], always: Sequence[Any]
) -> tuple[History, pd.DataFrame]:
    ids = history._timeline.subjects.ids
    if not (found := lacking(history._timeline, columns, always)):
        return history, no_one()
    lines = (pd.DataFrame({"id": ids[flags], "column": name}) for name, flags in found.items())
    audit = _reported(pd.concat(lines), len(ids))
    for name in found:
        if left := lacking(history._timeline, [name], always):
            history = history._excluding(left[name], f"the subject has no value of {name!r}")
    return history, audit


def _reported(found: pd.DataFrame, n_subjects: int) -> pd.DataFrame:
    audit = found.sort_values("id", kind="stable", ignore_index=True)
    ids, sizes = audit["id"].unique(), found["column"].value_counts(sort=False)
    reasons = ", ".join(f"{name!r} for {size:,}" for name, size in sizes.items())
    if len(ids) == n_subjects:
        raise DataError(
            f"Every subject lacks a value ({reasons}), so dropping them leaves nobody. Fill in "
            "those values, or leave the covariate out."
        )
    caution(
        f"Dropped {len(ids):,} of {counted(n_subjects, 'subject')} (ids ",
        quoted(first_few(ids)),
        f") for missing values: {reasons}. The results hold for the rest. If those who lack a "
        "value differ in their risk, impute it instead.",
    )
    return audit
