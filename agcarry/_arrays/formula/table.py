"""The one table of the functions and operators that a formula takes with R's meaning.

Each function has R's arguments in R's order, and any other argument is refused by name. Whatever
else a formula calls, such as ``np.log`` or ``age.mean()``, is Python's and has Python's meaning.
"""

import ast
import inspect
import operator
import re
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from agcarry._arrays.formula import categories, splines, values
from agcarry._arrays.formula.code import Code
from agcarry._arrays.formula.values import arithmetic, comparison, of_numbers, overall, summary

_ELEMENTWISE = ["exp", "expm1", "log1p", "log2", "log10", "sqrt", "sin", "cos", "tan", "abs"]
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: of_numbers(getattr(np, name)) for name in [*_ELEMENTWISE, "sign", "floor", "trunc"]},
    "ceiling": of_numbers(np.ceil),
    "exp10": of_numbers(partial(np.power, 10.0)),
    "log": values.log,
    "round": values.rounded,
    "pmin": values.parallel(np.minimum),
    "pmax": values.parallel(np.maximum),
    "ifelse": values.ifelse,
    "xor": values.xor,
    "is_element": values.is_element,
    "as_logical": values.as_logical,
    "as_character": values.as_character,
    "as_numeric": categories.as_numeric,
    "as_integer": categories.as_integer,
    "C": categories.factor,
    "relevel": categories.relevel,
    "cut": categories.cut,
    "ns": splines.ns,
    "bs": splines.bs,
    "poly": splines.poly,
    "scale": splines.scale,
    "c": values.combine,
    "seq": values.sequence,
    "mean": summary(np.mean),
    "median": summary(np.median),
    "sd": summary(partial(np.std, ddof=1)),
    "var": summary(partial(np.var, ddof=1)),
    "quantile": values.quantile,
    "min": overall(np.min),
    "max": overall(np.max),
    "sum": overall(np.sum),
}
OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: values.add,
    ast.Sub: arithmetic(operator.sub),
    ast.Mult: arithmetic(operator.mul),
    ast.Div: arithmetic(operator.truediv),
    ast.Pow: arithmetic(operator.pow),
    ast.Mod: arithmetic(operator.mod),
    ast.FloorDiv: arithmetic(operator.floordiv),
    ast.USub: of_numbers(operator.neg),
    ast.UAdd: values.numbers,
    ast.Eq: comparison(operator.eq),
    ast.NotEq: comparison(operator.ne),
    ast.Lt: comparison(operator.lt),
    ast.LtE: comparison(operator.le),
    ast.Gt: comparison(operator.gt),
    ast.GtE: comparison(operator.ge),
    ast.BitAnd: values.both,
    ast.BitOr: values.either,
    ast.Invert: values.negation,
}
PREFIX = "_r"  # stored fits call _r.log and _r.Add, so each such name must keep its meaning

_MARKERS = ("I", "offset", "tt")  # each takes one value, and passes it on
_PYTHON_ONLY = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
_SEQUENCE = ast.List | ast.Tuple | ast.ListComp | ast.GeneratorExp


def functions_that_know(learnt: dict[str, Any]) -> SimpleNamespace:
    """Return what the prefix stands for. Calls keep in ``learnt`` what they learn from the rows."""
    operators = {kind.__name__: does for kind, does in OPERATORS.items()}
    return SimpleNamespace(**FUNCTIONS, **operators, state=lambda key: learnt.setdefault(key, {}))


def with_r_meaning(factor: str) -> str:
    """Rewrite a factor so that it calls the table.

    >>> with_r_meaning("I((age > 50) + np.log(bmi))")
    'I(_r.Add(_r.Gt(age, 50), np.log(bmi)))'
    """
    code = Code(factor)
    if isinstance(code.tree, ast.Name | ast.Constant):
        return factor
    return code.text(_Rewrite(code).visit(code.tree))


def _call(name: str, args: list[ast.expr], keywords: Any = ()) -> ast.Call:
    return ast.Call(ast.Attribute(ast.Name(PREFIX), name), args, list(keywords))


def _typed(name: str) -> str:
    """Spell a name as R does."""
    if name in ("include_intercept", "lower_bound", "upper_bound"):
        return name
    return {"C": "factor"}.get(name, name).rstrip("_").replace("_", ".").replace("bound", "Bound")


class _Rewrite(ast.NodeTransformer):
    def __init__(self, code: Code) -> None:
        self.code = code

    def visit(self, node: ast.AST) -> Any:
        return node if isinstance(node, _PYTHON_ONLY) else super().visit(node)

    def _operation(self, node: ast.expr, kind: ast.AST, *operands: ast.expr) -> ast.AST:
        # Python's lists can be joined and repeated.
        if type(kind) not in OPERATORS or any(isinstance(x, _SEQUENCE) for x in operands):
            return self.generic_visit(node)
        return _call(type(kind).__name__, [self.visit(operand) for operand in operands])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        masks = (getattr(x, "value", 0) for x in (node.left, node.right) if type(x) is ast.Constant)
        if isinstance(node.op, ast.BitAnd | ast.BitOr) and any(x not in (0, 1) for x in masks):
            raise ValueError(
                f"In {self.code.text(node)}, a number is taken as TRUE, as in R. Compare each "
                "side, as in x == 1 | x == 2. For one bit of a number, write x %/% 4 %% 2."
            )
        return self._operation(node, node.op, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        signed = isinstance(node.operand, ast.Constant) and isinstance(node.op, ast.USub)
        return node if signed else self._operation(node, node.op, node.operand)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1:
            raise ValueError(
                f"A formula cannot chain comparisons, as {self.code.text(node)} does. Join them "
                "with &, as in age > 40 & age < 60."
            )
        return self._operation(node, node.ops[0], node.left, node.comparators[0])

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        function = getattr(getattr(node.value, "func", None), "id", None)
        place = node.slice
        ends = [place.lower, place.upper] if isinstance(place, ast.Slice) else [place]
        counted = all(type(getattr(x, "value", None)) is int and x.value for x in ends)  # type: ignore[union-attr]
        if counted and (function in FUNCTIONS or isinstance(node.value, ast.Name)):
            raise ValueError(
                f"In {self.code.text(node)}, R would count from 1 and Python from 0. Ask for the "
                "values themselves, as in quantile(age, c(0.25, 0.5))."
            )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", "")
        if name in _MARKERS and (len(node.args) != 1 or node.keywords):
            raise ValueError(f"{name}() takes one value; got {self.code.text(node)}.")
        if name not in FUNCTIONS or _is_pythons(name, node):
            return self.generic_visit(node)
        signature, typed = inspect.signature(FUNCTIONS[name]), self.code.text(node)
        self._check_arguments(name, signature, node)
        self.generic_visit(node)
        if "_state" in signature.parameters:
            key = re.sub(r"[`\\]", "", re.sub("['\"]", "\u2019", typed))
            node.keywords.append(ast.keyword("_state", _call("state", [ast.Constant(key)])))
        return _call(name, node.args, node.keywords)

    def _check_arguments(self, name: str, signature: inspect.Signature, node: ast.Call) -> None:
        own = [one for one in signature.parameters.values() if one.name != "_state"]
        named = {str(keyword.arg): keyword for keyword in node.keywords}
        names = [one.name for one in own]
        try:
            signature.replace(parameters=own).bind(*node.args, **named)
        except TypeError:
            unknown = [_typed(given) for given in named if given not in names]
            fault = f"has no argument {unknown[0]}" if unknown else "cannot take these arguments"
            listed = [
                "..." if one.kind is one.VAR_POSITIONAL else
                _typed(one.name) + "=" * (one.kind is one.KEYWORD_ONLY)
                for one in own
            ]  # fmt: skip
            raise ValueError(
                f"In {self.code.text(node)}, {_typed(name)}() {fault}. It takes "
                f"{', '.join(listed)}. Compute anything else as a column first."
            ) from None


def _is_pythons(name: str, node: ast.Call) -> bool:
    """Recognise formulaic's C() with contrasts, its scale() of a spline, and sum() of a list."""
    if name == "scale" and node.args:
        return getattr(getattr(node.args[0], "func", None), "id", None) in ("bs", "cr", "cs", "cc")
    if name == "C":
        own = {"data", "contrasts", "spans_intercept"}
        return len(node.args) > 1 or any(keyword.arg in own for keyword in node.keywords)
    return name in ("min", "max", "sum") and any(isinstance(x, _SEQUENCE) for x in node.args[:1])
