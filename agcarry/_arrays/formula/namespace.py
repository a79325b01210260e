"""The names that an expression finds when it is evaluated, beside its columns."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, C, ContrastsRegistry, identity, stateful_transform

from agcarry._arrays.formula.table import FUNCTIONS, PREFIX, functions_that_know


def _less_the_constant(spline: Any) -> Any:
    """Say that a basis adds up to 1, so that a column is dropped where the baseline supplies it."""

    @stateful_transform
    def basis(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        values = spline(x, *args, _state=_state, **options)
        return FactorValues(values, spans_intercept=_state["constraints"] is None, drop_field=1)

    return basis


def _relevel_by_value(x: Any, ref: Any) -> Any:
    values = pd.Series(getattr(x, "__wrapped__", x))
    if isinstance(ref, str) and values.dtype.kind in "iuf":
        ref = float(ref)
    return C(values, ContrastsRegistry.treatment(base=ref))


# A fit that was stored without the table's prefix calls these, and must get the columns that it was
# fitted to. A new formula never does.
_STORED: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "sin", "cos", "floor")},
    **{name: getattr(np, name) for name in ("sign", "mean", "median")},
    **{name: FUNCTIONS[name] for name in ("log", "ceiling", "sd", "quantile", "c")},
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": lambda test, yes, no: pd.Series(np.where(test, yes, no)),
    "as_numeric": lambda x: x * 1.0,
    "relevel": _relevel_by_value,
    "cut": lambda x, breaks, right=True, include_lowest=False: C(
        FUNCTIONS["cut"](x, breaks, None, include_lowest, right)
    ),
    "ns": stateful_transform(lambda x, *_, _state=None, **__: FUNCTIONS["ns"](x, _state=_state)),
}
NAMESPACE: dict[str, Any] = {
    **TRANSFORMS,
    PREFIX: None,
    **_STORED,
    **{name: _less_the_constant(TRANSFORMS[name]) for name in ("cr", "cs", "cc")},
    "offset": identity,
    "tt": identity,
    "TRUE": True,
    "FALSE": False,
    "Inf": np.inf,
    "pi": np.pi,
}


def namespace(learnt: dict[str, Any]) -> dict[str, Any]:
    return NAMESPACE | {PREFIX: functions_that_know(learnt)}
