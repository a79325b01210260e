"""Keep patients' ids and other values from the data out of a report that will be passed on."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from agcarry._tables.columns import match_column
from agcarry._tables.filters import Filter

WITHHELD = "[withheld]"
# These speak of models and counts. Any other kind of warning may quote records.
_ABOUT_THE_MODEL = ("StatisticalWarning", "ConvergenceWarning")
# Messages give their examples in quotes, or after a colon. Quoted column names can stay.
_QUOTED = re.compile(r"""(?<!\w)(?<![Cc]olumn )(?<=.)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")
_HEAD = re.compile(r"(?:- [\w ]+: )?.*?(?=: |$)")
_LISTED_PROBLEM = re.compile(r"- [\w ]+: .* in [\d,]+ rows?: ")


@dataclass(frozen=True)
class Privacy:
    """What a report may show. ``id_name`` is the column that identifies subjects."""

    show_ids: bool
    id_name: str = "id"
    filters: Iterable[str] = ()

    def rule(self, text: str) -> str:
        """Hide the values of a filter that picks out subjects."""
        return f"{text.partition('=')[0]}={WITHHELD}" if self._names_subjects(text) else text

    def text(self, text: str) -> str:
        """Hide those values where a message repeats the filter."""
        named = [Filter.parse(rule).values for rule in self.filters if self._names_subjects(rule)]
        for values in sorted(map(",".join, named), key=len, reverse=True):
            text = text.replace(f"={values}", f"={WITHHELD}")
        return text

    def warning(self, warning: Mapping[str, str]) -> str:
        """Cut the examples from a warning about the data.

        >>> message = "Left out 1 measurement of strangers: id 77 (row 3)."
        >>> Privacy(show_ids=False).warning({"category": "DataWarning", "message": message})
        'Left out 1 measurement of strangers: [withheld]'
        """
        if self.show_ids or warning["category"] in _ABOUT_THE_MODEL:
            return warning["message"]
        first, *rest = self.text(warning["message"]).split("\n")
        # Another line is a listed problem, or else the rest of a value that held a line break.
        return "\n".join(map(_cut, [first, *filter(_LISTED_PROBLEM.match, rest)]))

    def _names_subjects(self, rule: str) -> bool:
        columns = Filter.parse(rule).columns
        return not self.show_ids and match_column(self.id_name, columns) is not None


def _cut(line: str) -> str:
    before, quoted, after = _QUOTED.sub("\0", line).partition("\0")
    # What follows the sentence with a quoted value is a hint, which may list more values.
    line = before + quoted + re.split(r"(?<=\.) ", after)[0]
    head = next(_HEAD.finditer(line))[0]
    return (head if head == line else f"{head}: \0").replace("\0", WITHHELD)
