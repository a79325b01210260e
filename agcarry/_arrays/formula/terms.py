"""The terms of a formula, its special ones among them, and the columns that they name."""

import builtins
import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from typing import Any

from agcarry._arrays.formula.code import Code, depths, masked
from agcarry._arrays.formula.spelling import in_python, refuse_forms
from agcarry._arrays.strata import strata_names
from agcarry._errors import naming, option
from agcarry._tables.columns import nearest

# A term of a formula. Each factor is a column's name in backticks, a number, or Python code.
Product = tuple[str, ...]

TIME = "t"  # inside tt(), the time in the study


def _check_text(formula: Any) -> None:
    if formula is not None and not isinstance(formula, str):
        raise TypeError(option("formula") + f" must be text such as 'trt + age'; got {formula!r}.")


def _lifted(formula: str, special: str) -> tuple[str, list[str]]:
    """Take out each ``special(a, b)``, and return the columns. In an interaction they stay."""
    names: list[str] = []
    blanked = masked(formula)
    depth = list(depths(blanked))
    for found in reversed(list(re.finditer(rf"(?<![\w.]){special}\s*\(", blanked))):
        first, inside = found.start(), found.end()
        closing = (k for k in range(inside, len(blanked)) if blanked[k] == ")")
        last = next((k for k in closing if depth[k][0] == depth[inside - 1][0]), len(blanked))
        spelt, typed = formula[first : last + 1], formula[inside:last]
        column = r"`[^`]+`|[^\W\d][\w.]*"
        if depth[first][1] or not re.fullmatch(rf"\s*({column})(\s*,\s*({column}))*\s*", typed):
            raise ValueError(
                f"{special}() must be a term that names columns, as in 'trt + {special}(site)'; "
                f"got {spelt!r}. Compute any other grouping as a column first."
            )
        columns = re.findall(column, typed)
        names[:0] = (name.strip("`") for name in columns)
        before, after = formula[:first].rstrip(), formula[last + 1 :].lstrip()
        if not depth[first][0] and before[-1:] in "+~" and after[:1] in "+-":
            formula = before[:-1] + after if before[-1:] == "+" else after.removeprefix("+")
        elif special == "strata":
            formula = f"{before} ({':'.join(f'C({name})' for name in columns)}) {after}"
        else:
            raise ValueError(f"{spelt} cannot be part of an interaction. Add it with '+'.")
    return formula.strip(), list(dict.fromkeys(names))


def lift_cluster(formula: Any, cluster_col: Any) -> tuple[Any, Any]:
    """Move ``cluster(...)`` from a formula to the argument that means the same."""
    _check_text(formula)
    if formula is None or not isinstance(cluster_col, str | None):  # Sampling refuses the latter
        return formula, cluster_col
    formula, names = _lifted(formula, "cluster")
    if cluster_col is not None and cluster_col not in names:
        names.append(cluster_col)
    if len(names) > 1:
        raise ValueError(
            f"Errors can be clustered on one column, and {names} were named. Give one, in "
            + naming("cluster() or as {cluster_col}.")
        )
    return formula, names[0] if names else None


def lift_groups(
    formula: Any, strata: str | Sequence[str] | None, cluster_col: Any
) -> tuple[Any, tuple[str, ...], Any]:
    """Move ``strata(...)`` and ``cluster(...)`` from a formula to the arguments for them.

    >>> lift_groups("trt + strata(sex) + cluster(site)", "year", None)
    ('trt', ('year', 'sex'), 'site')
    """
    formula, cluster_col = lift_cluster(formula, cluster_col)
    formula, names = (None, []) if formula is None else _lifted(formula, "strata")
    return formula, tuple(dict.fromkeys([*strata_names(strata), *names])), cluster_col


def sum_of_names(formula: str) -> list[str]:
    names = [name.strip() for name in formula.split("+")] if formula.strip() else []
    unquoted = (n[1:-1] if n.count("`") == 2 and n[0] == n[-1] == "`" else n for n in names)
    return list(dict.fromkeys(unquoted))


@lru_cache(maxsize=64)
def parse(formula: str) -> tuple[Product, ...]:
    """Expand a formula in Python's spelling into its terms, without the intercept."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        # The baseline is the intercept, so the formula always has one.
        parsed = Formula(f"{formula} + 1")
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        if "scal" in reason:
            reason = "it does arithmetic outside I(). Write, for example, I(age / 10)."
        elif "follows keyword" in reason:
            reason = "an argument with no name follows one that has a name. Name that one too."
        raise ValueError(f"The formula {formula!r} cannot be read: {reason}") from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"Give only the covariates, without '~' or '|'; got {formula!r}.")
    terms = (
        tuple(f"`{f.expr}`" if f.eval_method.value == "lookup" else f.expr for f in term.factors)
        for term in parsed
    )
    return tuple(term for term in terms if term != ("1",))


def read_terms(formula: str, known: Collection[Any]) -> tuple[Product, ...]:
    """Read a formula as a user typed it."""
    refuse_forms(formula)
    terms = parse(in_python(formula, known))
    for term in terms:
        for factor in term:
            code = Code(factor)
            if code.calls("offset") and not (is_offset(term) and len(code.calls("offset")) == 1):
                raise ValueError(
                    f"offset() must be a term of its own, as in 'trt + offset(log(dose))'; got "
                    f"{term_name(term)!r}."
                )
            if any(TIME not in code.names(call) for call in code.calls("tt")):
                raise ValueError(
                    f"{factor} does not say how the effect changes. Inside tt(), t is the time in "
                    "the study: write, for example, 'trt + trt:tt(log(t))'."
                )
    return terms


def column_of(factor: str) -> str | None:
    """Return the name, if a factor is just a column."""
    return factor[1:-1] if re.fullmatch("`[^`]*`", factor) else None


def term_name(term: Product) -> str:
    return ":".join(column_of(factor) or factor for factor in term)


def is_offset(term: Product) -> bool:
    code = Code(term[0])
    return len(term) == 1 and code.tree in code.calls("offset")


def is_timed(factor: str) -> bool:
    return "tt(" in factor and bool(Code(factor).calls("tt"))


def variables_of(terms: Iterable[Product], known: Collection[Any]) -> list[str]:
    """Name the columns that some terms read. The time inside tt() is none."""
    from agcarry._arrays.formula.namespace import NAMESPACE
    from agcarry._arrays.formula.table import FUNCTIONS

    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    timed, found = any(map(is_timed, factors)), set()
    for code in map(Code, factors):
        for function in map(code.text, (call.func for call in code.calls())):
            if function not in (*FUNCTIONS, *NAMESPACE) and not hasattr(builtins, function):
                alike = nearest(function, [*FUNCTIONS, *NAMESPACE])[:1]
                close = "".join(f"Did you mean {name}()? " for name in alike)
                raise ValueError(
                    f"A formula has no function {function}(). {close}NumPy's functions begin with "
                    "'np.'; compute anything else as a column first."
                )
        if timed and TIME in code.names(without="tt"):
            raise ValueError(
                "t is the time in the study only inside tt(). Put it there, or if it is a column, "
                "rename the column."
            )
        for name in code.names():
            supplied = name in NAMESPACE or name in ("bool", "float", "int", "object", "str")
            if name in known or name in code.quoted.values() or not supplied:
                found.add(name)
    return sorted(found - {TIME} if timed else found)


def formula_variables(formula: str | None, known: Collection[Any]) -> list[str]:
    """Name the columns that a formula reads, once its strata and cluster are lifted."""
    _check_text(formula)
    names = sum_of_names(formula or "")
    if all(name in known for name in names):
        return names
    return variables_of(read_terms(formula or "", known), known)


def formula_columns(formula: str | None, known: Collection[Any]) -> list[str]:
    """Name the columns that a formula reads, with those in ``strata()`` and ``cluster()``."""
    formula, strata, cluster = lift_groups(formula, None, None)
    groups = [*strata, *([] if cluster is None else [cluster])]
    return list(dict.fromkeys([*formula_variables(formula, known), *groups]))


def with_terms(own: Sequence[str], formula: str | None) -> str:
    """Put a model's own terms before a formula, which may interact with them or take them out.

    >>> with_terms(["carryover"], "trt"), with_terms(["carryover"], "-carryover")
    ('carryover + trt', 'carryover -carryover')
    """
    terms, rest = " + ".join(own), (formula or "").strip()
    if not (terms and rest):
        return terms or rest
    return f"{terms} {rest}" if rest.startswith("-") else f"{terms} + {rest}"


def mentions(formula: str | None, names: Collection[str]) -> bool:
    """Say whether a formula has any of the names in it, if only to take that term out."""
    _check_text(formula)
    words = re.findall(r"""'[^']*'|"[^"]*"|`[^`]*`|[\w.]+""", formula or "")
    return any(word.strip("`") in names or word.partition(".")[0] in names for word in words)


def without_terms(
    formula: str | None, names: Collection[str], known: Collection[Any]
) -> str | None:
    """Leave out of a formula every term that reads any of the names.

    >>> without_terms("carryover * C(site) + age", ["carryover"], ["age", "carryover", "site"])
    '{C(site)} + `age`'
    """
    if formula is None or not mentions(formula, names):
        return formula
    kept = (t for t in read_terms(formula, known) if not {*variables_of([t], known)} & {*names})
    return " + ".join(":".join(f if column_of(f) else f"{{{f}}}" for f in term) for term in kept)


def _key(name: str) -> list[str]:
    """Reduce a term or a coefficient's name to its factors, whatever their order and spacing."""
    name = in_python(re.sub(r"\bstrata\(", "C(", name), ())
    blanked = masked(name)
    cuts = [k for k, (depth, _) in enumerate(depths(blanked)) if blanked[k] == ":" and not depth]
    factors = (name[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(name)], strict=True))
    return sorted(re.sub(r"[\s`]", "", factor).replace('"', "'") for factor in factors)


def spelt_as(term: Any, known: Iterable[str]) -> Any:
    """Return the model's own spelling of a term, or else the term as it is.

    >>> spelt_as("I(age^2) : trt", ["trt", "trt:I(age ** 2)"])
    'trt:I(age ** 2)'
    """
    names = list(known)
    if term in names or not isinstance(term, str):
        return term
    alike = [name for name in names if _key(name) == _key(term)]
    return alike[0] if len(alike) == 1 else term
