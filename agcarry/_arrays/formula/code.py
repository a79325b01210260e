"""The parts of a formula that are expressions, and their syntax trees."""

import ast
import re
from collections.abc import Iterator

_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")


def masked(text: str) -> str:
    """Blank what stands in quotes, keeping every position."""
    return _QUOTED.sub(lambda found: "`" * len(found[0]), text)


def depths(blanked: str) -> Iterator[tuple[int, bool]]:
    """Give each character's depth in brackets, and whether it is part of an expression."""
    opened: list[bool] = []
    for k, char in enumerate(blanked):
        if char in "([{":
            called = re.search(r"[\w)\]]$", blanked[max(k - 1, 0) : k])
            opened.append(char == "{" or bool(called) or any(opened))
        yield len(opened), any(opened)
        if char in ")]}" and opened:
            opened.pop()


class Code:
    """A factor as a syntax tree, in which the names in backticks have stand-ins."""

    def __init__(self, factor: str) -> None:
        self.quoted: dict[str, str] = {}
        self.tree = ast.parse(_QUOTED.sub(self._stand_in, factor).strip(), mode="eval").body

    def _stand_in(self, found: re.Match[str]) -> str:
        if found[0][0] != "`":
            return found[0]
        self.quoted[name := f"_quoted_{len(self.quoted)}_"] = found[0][1:-1]
        return name

    def text(self, node: ast.AST) -> str:
        return re.sub(
            r"_quoted_\d+_", lambda found: f"`{self.quoted[found[0]]}`", ast.unparse(node)
        )

    def calls(self, function: str | None = None) -> list[ast.Call]:
        """Find the calls of one function, or of any, by its plain name."""
        return [
            node
            for node in ast.walk(self.tree)
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
            if function in (None, node.func.id)
        ]

    def names(self, within: ast.AST | None = None, *, without: str = "") -> list[str]:
        """List the names that stand for values, leaving out the calls of one function."""
        nodes = list(ast.walk(within or self.tree))
        skipped: set[ast.AST] = {call.func for call in self.calls()}
        skipped.update(node for call in self.calls(without) for node in ast.walk(call))
        names = [node for node in nodes if isinstance(node, ast.Name) and node not in skipped]
        bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        bound.update(node.arg for node in nodes if isinstance(node, ast.arg))
        found = [self.quoted.get(node.id, node.id) for node in names if node.id not in bound]
        literals = (call.args[0] for call in self.calls("Q") if call.args and call in nodes)
        return found + [str(node.value) for node in literals if isinstance(node, ast.Constant)]
