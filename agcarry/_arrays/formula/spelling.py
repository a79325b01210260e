"""R's syntax turned into Python's, and the forms that are refused by their text alone."""

import ast
import re
from collections.abc import Collection
from functools import reduce
from itertools import groupby

from agcarry._arrays.formula.code import Code, depths, masked
from agcarry._errors import naming

_MODULES = ("np", "contr")
_CONSTANTS = {"T": "TRUE", "F": "FALSE", "NULL": "None"}
_RENAMED = {"as.factor": "factor", "as.double": "as_numeric", "is.element": "is_element"}
_CONTRASTS = re.compile(r"(contr|Treatment|Poly|Sum|Helmert|Diff)\b")
# Python's not, and and or bind as R's !, & and | do. R's %..% bind tighter than its *, so each
# becomes a marker between two @, which _Operators then moves to its place.
_STAND_INS = {"!": " not ", "&": " and ", "|": " or "}
_STAND_INS |= {"%%": " @ _mod_ @ ", "%/%": " @ _div_ @ ", "%in%": " @ _in_ @ "}
_R_OPERATOR = re.compile(r"%%|%/%|%in%|!(?!=)|[&|]")

_SPLINE = "Write ns(x, df=3) for a natural cubic spline."
_FRAILTY = "Pass {frailty=} instead."
_OTHER_FUNCTIONS = {
    **dict.fromkeys(["frailty", "frailty.gamma", "frailty.gaussian"], _FRAILTY),
    **dict.fromkeys(["pspline", "rcs", "s"], _SPLINE),
    "is.na": "Fill the column, and add one that marks the filled values.",
    "interaction": "Write C(a) * C(b).",
    "ordered": "Write C(x), or C(x, contr.poly).",
    "ridge": "Coefficients cannot be penalised.",
    "strata": "Here there are no strata to choose, so leave it out.",
    "cluster": "Here errors cannot be clustered above the subject, so leave it out.",
}
# Forms within an expression, and then forms between terms.
_INSIDE = {
    r"&&|\|\|": "Write & or |, which compare each row.",
    r"\$": "Name each column without its table.",
    r"%[*ox]%": "Compute the product as a column first.",
    r"(?<=[\w)`])\s*:\s*(?=-?\w)": "Write seq(1, 3) for 1:3.",
    r"\[\s*,": "Give a spline or a polynomial as a whole term.",
}
_OUTSIDE = {
    r"\([^()|]*\|[^()]*\)": "Each subject has one frailty, which {frailty} chooses. For a unit "
    "above the subject, write cluster(site) or strata(site).",
    r"%in%\s*\(": "Write each interaction with a colon, as in a:b:c.",
    r"[<>!=]=|[<>!&]|%%|%/%": "Put comparisons and logic inside I(), as in I(age > 50).",
    r"(?<![\w.])\.(?![\w.])": "Name the covariates.",
}


def refuse_forms(formula: str) -> None:
    """Refuse what R can say and agcarry cannot, or what both would drop in silence."""
    blanked = masked(formula)
    for function in re.findall(r"(?<![\w.])([\w.]+)\s*\(", blanked):
        if function in _OTHER_FUNCTIONS:
            instead = naming(_OTHER_FUNCTIONS[function])
            raise ValueError(f"A formula cannot use {function}(). " + instead)
    if re.search(r"\bSurv\s*\(", blanked):
        raise ValueError(
            f"Give only the covariates, without 'Surv(...) ~'; got {formula!r}. The times and "
            "events are named by arguments."
        )
    inside = [code for _, code in depths(blanked)]
    inner, outer = (
        "".join(char if code is wanted else " " for char, code in zip(blanked, inside, strict=True))
        for wanted in (True, False)
    )
    # A colon in a slice, a dict or a lambda is Python's.
    inner = re.sub(r"\[[^\[\],]*\]|(?<=.)\{[^{}]*\}|\blambda\b[^:]*:", _blanks, inner)
    for forms, text in ((_INSIDE, inner), (_OUTSIDE, outer)):
        for pattern, remedy in forms.items():
            if found := re.search(pattern, text):
                typed = formula[found.start() : found.end()].strip()
                raise ValueError(f"The formula {formula!r} cannot use {typed!r}. " + naming(remedy))
    if found := re.search(r"([\w.]+|`+)(?:\^|\*\*| +\^| +\*\*)\s*\d+", _marked(outer, inside)):
        typed = formula[found.start() : found.end()]
        raise ValueError(
            f"In a formula, {typed} means the column's interaction with itself, which adds "
            f"nothing. Write I({typed}) for the power."
        )


def _blanks(found: re.Match[str]) -> str:
    return " " * len(found[0])


def _marked(outer: str, inside: list[bool]) -> str:
    """Tell the blanks that stand for an expression from those that were typed."""
    return "".join("#" if code else char for char, code in zip(outer, inside, strict=True))


def in_python(formula: str, known: Collection[object]) -> str:
    """Respell what R writes otherwise.

    >>> in_python("I(hos.cat %in% c(1, 2) & !age^2 > 50) + factor(dose, c(2, 1))", ["hos.cat"])
    'I(is_element(`hos.cat`, c(1, 2)) & ~(age ** 2 > 50)) + C(dose, levels=c(2, 1))'
    """
    formula = _with_words_respelt(formula, known)
    blanked, begins = masked(formula), 0
    parts: list[str] = []
    for is_code, run in groupby(code for _, code in depths(blanked)):
        text = formula[begins : (begins := begins + len(list(run)))]
        if is_code:
            function = re.search(r"[\w.`]*$", parts[-1] if parts else "")
            called = function[0] if function else ""
            parts[-1:] = [part.removesuffix(called) for part in parts[-1:]]
            text = _with_operators_respelt(called + text)
        parts.append(text)
    return "".join(parts)


def _with_words_respelt(formula: str, known: Collection[object]) -> str:
    blanked = masked(formula)
    inside = [code for _, code in depths(blanked)]
    pattern = r"%in%|\^|(?<![\w.])\d+L\b|(?<![\w.)\]`])[^\W\d][\w.]*"
    for found in reversed(list(re.finditer(pattern, blanked))):
        word, after = found[0], blanked[found.end() :].lstrip()
        if word == "^":
            word = "**" if inside[found.start()] else word
        elif word == "%in%":  # between terms, R means their interaction alone
            word = word if inside[found.start()] else ":"
        elif word[0].isdigit():
            word = word.removesuffix("L")
        elif after.startswith("("):
            word = re.sub(r"^as\.", "as_", _RENAMED.get(word, word))
            column, _, method = word.rpartition(".")
            word = f"`{column}`.{method}" if "." in column and column in known else word
        elif re.match("=(?!=)", after):
            word = "from_" if word == "from" else word.replace(".", "_").replace("Bound", "bound")
        elif word in _CONSTANTS and word not in known and inside[found.start()]:
            word = _CONSTANTS[word]
        elif "." in word and (word in known or word.partition(".")[0] not in (*known, *_MODULES)):
            word = f"`{word}`"
        formula = formula[: found.start()] + word + formula[found.end() :]
    return formula


def _with_operators_respelt(expression: str) -> str:
    """Text that cannot be parsed is left for the reader of the formula to refuse."""
    blanked, text = masked(expression), expression
    operators = [] if re.search(r"\b(lambda|for)\b", blanked) else [*_R_OPERATOR.finditer(blanked)]
    for found in reversed(operators):
        text = text[: found.start()] + _STAND_INS[found[0]] + text[found.end() :]
    if operators or "factor" in blanked:
        try:
            code = Code(text)
        except SyntaxError:
            return re.sub(r"^factor\(", "C(", expression)
        return code.text(_Operators(logic=bool(operators)).visit(code.tree))
    return expression


class _Operators(ast.NodeTransformer):
    def __init__(self, *, logic: bool) -> None:
        self.logic = logic

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        if not self.logic:
            return self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, operator, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        negates = self.logic and isinstance(node.op, ast.Not)
        return ast.UnaryOp(ast.Invert() if negates else node.op, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        marker = _marker(node)
        if marker is None or not isinstance(node.left, ast.BinOp):
            return self.generic_visit(node)
        left = node.left.left
        # A product in parentheses begins later than the expression that holds it.
        loose = isinstance(left, ast.BinOp) and left.col_offset == node.col_offset
        while loose and isinstance(left, ast.BinOp) and _marker(left):
            left = left.left.left  # type: ignore[attr-defined]
            loose = isinstance(left, ast.BinOp) and left.col_offset == node.col_offset
        product = loose and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div)
        a, b = self.visit(node.left.left), self.visit(node.right)
        if product:
            return ast.BinOp(a.left, a.op, _applied(marker, a.right, b))
        return _applied(marker, a, b)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and node.func.id == "factor":
            node.func.id, later = "C", node.args[1:]
            if later and not _CONTRASTS.match(ast.unparse(later[0])):
                named = map(ast.keyword, ("levels", "labels", "exclude", "ordered"), later)
                node.args, node.keywords = node.args[:1], [*named, *node.keywords]
        return node


def _marker(node: ast.BinOp) -> str | None:
    """Name the operator of R's that ``a @ marker @ b`` stands for."""
    if isinstance(node.op, ast.MatMult) and isinstance(node.left, ast.BinOp):
        name = getattr(node.left.right, "id", None)
        return name if name in ("_mod_", "_div_", "_in_") else None
    return None


def _applied(marker: str, a: ast.expr, b: ast.expr) -> ast.expr:
    if marker == "_in_":
        return ast.Call(ast.Name("is_element"), [a, b], [])
    return ast.BinOp(a, ast.Mod() if marker == "_mod_" else ast.FloorDiv(), b)
