"""The covariate values at which a table is reported."""

import ast
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.design import Columns, Design
from agcarry._arrays.formula.code import Code
from agcarry._arrays.row_errors import RowErrors
from agcarry._errors import DataError, first_few, naming, option
from agcarry._typing import Floats


def default_reference(design: Design) -> dict[str, Any]:
    """Put every variable at 0, or at its first level or the one that ``relevel`` names."""
    values = {
        name: (design.coded_values(name) or design.categories(name) or [0])[0]
        for name in design.covariates
    }
    for code in map(Code, design.coded):  # in some stored fits, relevel() left the order as it was
        for call in code.calls("relevel"):
            names, ref = code.names(call), [*call.args, *(k.value for k in call.keywords)][-1]
            if len(names) == 1 and isinstance(ref, ast.Constant):
                named = (x for x in design.categories(names[0]) if ref.value in (x, str(x)))
                values[names[0]] = next(named, values[names[0]])
    return values


def stated_reference(design: Design, defaults: Mapping[str, Any], given: Any) -> dict[str, Any]:
    """Check the user's values, and fill in the rest."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            option("reference") + f" must be a dict such as {{'trt': 0}}; got {given!r}."
        )
    values = dict(defaults)
    for name, value in (given or {}).items():
        if name not in values and name not in _offset_only(design):
            raise ValueError(
                f"reference names {name!r}, but can name only the formula's covariates: "
                f"{first_few(map(repr, values), 20) or 'there are none'}."
            )
        values[name] = _checked(name, value, design.categories(name))
    return values


def _offset_only(design: Design) -> list[str]:
    return [name for name in design.variables if name not in design.covariates]


def _checked(name: str, value: Any, levels: list[Any]) -> Any:
    if levels:
        if found := [level for level in levels if level == value or str(level) == str(value)]:
            return found[0]
        raise ValueError(
            f"The reference for {name!r} must be one of {first_few(map(repr, levels), 20)}; "
            f"got {value!r}."
        )
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number) or (name == "previous_gap" and number <= 0):
        kind = "positive" if name == "previous_gap" else "finite"
        raise ValueError(f"The reference for {name!r} must be a {kind} number; got {value!r}.")
    return int(number) if isinstance(value, Real | str) and number.is_integer() else number


def reference_columns(design: Design, frame: pd.DataFrame, stated: Mapping[str, Any]) -> Columns:
    """Evaluate the formula on a table made from the stated values."""
    with _at(stated):
        return design.columns(frame, None, RowErrors(pd.Index))


def reference_offset(
    design: Design, frame: pd.DataFrame, stated: Mapping[str, Any]
) -> Floats | None:
    """Evaluate the offset there. It is 0, and so None, unless its own columns are stated."""
    own = _offset_only(design)
    if own and not any(name in frame for name in own):
        return None
    with _at(stated):
        return design.offset(frame, None, RowErrors(pd.Index))


@contextmanager
def _at(stated: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise ValueError(
            f"The formula cannot be evaluated at the reference {dict(stated)}. Give "
            + naming("{reference} values that could occur in the data.")
        ) from error
