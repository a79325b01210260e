"""Terms evaluated on a table, so that each row's values depend on that row alone."""

import ast
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from agcarry._arrays.formula.code import Code
from agcarry._arrays.formula.terms import Product, column_of, term_name
from agcarry._core.covariates import as_array
from agcarry._errors import DataError, naming
from agcarry._typing import Ints

_MOST_COLUMNS = 1000  # of one term
# From this many columns in a term, and this many values in them, sparse columns are the faster.
MANY_LEVELS, SPARSE_FROM = 20, 500_000
# A factor that needs whole numbers or flags as they are: categories, and logic.
_NOT_ARITHMETIC = re.compile(r"\b(C|relevel|as_character)\(|[&|~]")
_MAYBE_CATEGORY = re.compile(r"""\b(C|relevel|cut|as_character|astype|hashed)\(|['"]""")


def model_spec(
    terms: Sequence[Product], coded: dict[str, list[Any]], learnt: dict[str, Any]
) -> Any:
    """Make formulaic's description of some terms, after an intercept, with what is known."""
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.parser import types

    def factor(text: str) -> Any:
        if (name := column_of(text)) is not None:
            return types.Factor(name, eval_method="lookup")
        literal = isinstance(Code(text).tree, ast.Constant)
        return types.Factor(text, eval_method="literal" if literal else "python")

    formula = SimpleFormula([types.Term(map(factor, term)) for term in [("1",), *terms]])
    kind = types.Factor.Kind.CATEGORICAL
    states = {name: (kind, {"categories": levels}) for name, levels in coded.items()}
    return ModelSpec(formula, transform_state=dict(learnt), encoder_state=states)


@contextmanager
def _explained() -> Iterator[None]:
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except MemoryError:
        raise
    except Exception as error:  # an expression can raise anything
        reason = error.__cause__ or error  # formulaic wraps it in the factor's rewritten text
        raise DataError(f"The formula cannot be evaluated on these data. {reason}") from None


def evaluate(spec: Any, inputs: pd.DataFrame, widest: int = 0) -> Any:
    """Return the model matrix, whose first column is the intercept.

    It is a SciPy matrix where the ``widest`` term of categories would make it large.
    """
    from agcarry._arrays.formula.namespace import namespace

    large = widest >= MANY_LEVELS and widest * len(inputs) >= SPARSE_FROM
    output = "sparse" if large else "numpy"
    with _explained():
        names = namespace(spec.transform_state)
        return spec.get_model_matrix(inputs, context=names, output=output, na_action="ignore")


def values_of(matrix: Any) -> Any:
    """Return a model matrix as an array, or as SciPy's array of sparse columns."""
    values = matrix.__wrapped__
    if sparse.issparse(values):
        return sparse.csc_array(values, dtype=float)
    return np.asarray(values, dtype=float)


def widened(inputs: pd.DataFrame, terms: Sequence[Product]) -> pd.DataFrame:
    """Give Python's functions floats, since narrow integers wrap around in silence."""
    exact = (f for term in terms for f in term if not column_of(f) and _NOT_ARITHMETIC.search(f))
    kept = {name for factor in exact for name in Code(factor).names()}
    types = {
        name: np.int64 if name in kept else float
        for name, dtype in inputs.dtypes.items()
        if dtype.kind in ("iu" if name in kept else "iub")
    }
    return inputs.astype(types) if types else inputs


def _value(expression: str, inputs: pd.DataFrame) -> Any:
    from formulaic.utils.layered_mapping import LayeredMapping
    from formulaic.utils.stateful_transforms import stateful_eval

    from agcarry._arrays.formula.namespace import namespace

    names = LayeredMapping(LayeredMapping(dict(inputs.items()), name="data"), namespace({}))
    return stateful_eval(expression, names, None, None, None)


def is_logical(factor: str, inputs: pd.DataFrame) -> bool:
    with _explained():
        return bool(getattr(_value(factor, inputs), "dtype", None) == np.dtype(bool))


def category_codes(factor: str, inputs: pd.DataFrame) -> Ints | None:
    """Number each row's level, if the factor is a category."""
    if (name := column_of(factor)) is not None:
        values, stated = inputs[name], False
    elif _MAYBE_CATEGORY.search(re.sub(r"_r\.state\('[^']*'\)", "", factor)):
        with _explained():
            values = _value(factor, inputs)
        about = getattr(values, "__formulaic_metadata__", None)
        stated = about is not None and about.kind.value == "categorical"
        values = getattr(values, "__wrapped__", values)
    else:
        return None
    if np.ndim(values) != 1 or not (stated or pd.Series(values).dtype.kind in "OU"):
        return None
    codes: Ints = pd.factorize(pd.Series(values))[0]
    return codes


def level_sources(factor: str) -> list[str]:
    """List the parts of a rewritten factor whose distinct values decide its levels."""
    code = Code(factor)
    calls = [node for node in ast.walk(code.tree) if isinstance(node, ast.Call) and node.args]
    coded = [call for call in calls if re.fullmatch(r"(_r\.)?(C|relevel)", code.text(call.func))]
    inner = [call.args[0] for call in coded if call.args[0] not in coded]
    return [f"C({code.text(node)})" for node in inner] or [factor]


def most_levels(terms: Sequence[Product], evaluated: dict[str, str], inputs: pd.DataFrame) -> int:
    """Count the widest term's levels. Refuse so many that the fit would exhaust time or memory."""
    sizes, most = {}, 0
    for factor, text in evaluated.items():
        codes = category_codes(text, inputs)
        if codes is not None and len(codes) and not codes.any() and not column_of(factor):
            raise DataError(f"{factor} has one value in the time at risk. Leave it out.")
        if codes is not None and codes.min(initial=0) < 0:
            raise DataError(f"{factor} is missing in some rows. Give every row a level.")
        sizes[factor] = 1 if codes is None else int(codes.max(initial=0)) + 1
    for term in terms:
        if (size := math.prod(sizes[factor] for factor in term)) > _MOST_COLUMNS:
            raise DataError(
                f"{term_name(term)!r} has {size:,} levels, and a term can have {_MOST_COLUMNS:,}. "
                "If it is an id, leave it out; if it is a measurement, use it as a number. For "
                + naming("many groups, use {strata} or {cluster_col}.")
            )
        most = max(most, size)
    return most


def frozen(factor: str, inputs: pd.DataFrame, typed: str = "") -> tuple[str, dict[str, Any]]:
    """Replace each summary of a column, such as ``age.mean()``, by its value. Also list them."""
    code, found = Code(factor), {}
    # One row more or less changes the length of a column, but not that of a summary.
    probes = [inputs.iloc[np.arange(size) % len(inputs)].reset_index(drop=True) for size in (7, 8)]

    def is_summary(text: str) -> bool:
        try:
            with _explained():
                first, second = (np.asarray(_value(text, probe)) for probe in probes)
        except DataError:  # it needs more rows than that; the whole factor is checked later
            return False
        return first.dtype.kind in "iufbU" and first.shape == second.shape

    class Freeze(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            summarises = isinstance(node, ast.Call | ast.Subscript) and node is not code.tree
            if summarises and set(code.names(node)) & set(inputs) and is_summary(code.text(node)):
                with _explained():
                    value = np.asarray(_value(code.text(node), inputs)).tolist()
                found[code.text(node)] = {"value": value}
                return _literal(value)
            return self.generic_visit(node)

    if typed and isinstance(code.tree, ast.Call) and is_summary(factor):
        raise ValueError(
            f"{typed} is the same for all rows. As in R, min(), max() and sum() run over all rows; "
            "for each row's own, write pmin(a, b), pmax(a, b) or I(a + b)."
        )
    tree = Freeze().visit(code.tree)
    return code.text(tree) if found else factor, found


def _literal(value: Any) -> ast.expr:
    if isinstance(value, list):
        return ast.List([_literal(item) for item in value])
    negative = not isinstance(value, str) and value < 0  # it needs parentheses before a method
    return ast.UnaryOp(ast.USub(), ast.Constant(-value)) if negative else ast.Constant(value)


def refuse_other_rows(spec: Any, inputs: pd.DataFrame, matrix: Any, names: Sequence[str]) -> None:
    """Refuse a column that comes out differently when a few rows are evaluated by themselves."""
    whole = values_of(matrix)
    extremes = np.r_[whole.argmax(axis=0), whole.argmin(axis=0), 0, len(inputs) - 1]
    some = np.unique(extremes)[::-1]
    picked = as_array(whole[some])
    size = np.abs(np.nan_to_num(picked, posinf=0, neginf=0)).max(axis=0)
    for lines in (slice(None), slice(1), slice(-1, None)):
        alone = values_of(evaluate(spec, inputs.iloc[some[lines]].reset_index(drop=True)))
        same = np.isclose(alone, picked[lines], rtol=0, atol=1e-9 * size, equal_nan=True)
        if not same.all():
            raise DataError(
                f"A row's value of {names[int(same.all(axis=0).argmin())]!r} depends on the other "
                "rows, so new data could not be given the same meaning. Compute it as a column "
                "first."
            )
