"""Keep patients' ids and other values from the data out of a report that will be passed on."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from agcarry._errors import WITHHELD, Message
from agcarry._tables.columns import match_column
from agcarry._tables.values import is_id_name

# These speak of models and counts. Any other kind of warning may quote records.
_ABOUT_THE_MODEL = ("StatisticalWarning", "ConvergenceWarning")


@dataclass(frozen=True)
class Privacy:
    """What a report may show. ``id_name`` is the column that identifies subjects."""

    show_ids: bool
    id_name: str = "id"

    def rule(self, text: str) -> str:
        """Hide the values of a filter that picks out subjects."""
        return f"{text.partition('=')[0]}={WITHHELD}" if self._names_subjects(text) else text

    def condition(self, text: str | None) -> str | None:
        """Hide a condition that picks out subjects."""
        names = re.findall(r"`([^`]+)`|(\w+)", text or "")
        return WITHHELD if self._identify([a or b for a, b in names]) else text

    def reason(self, text: str) -> str:
        """Hide those values where the flow of records repeats a filter.

        >>> Privacy(show_ids=False).reason("not id!=7,8")
        'not id!=[withheld]'
        >>> Privacy(show_ids=False).reason("no event: not age>65=1")
        'no event: not age>65=1'
        """
        found = re.fullmatch(r"((?:no event: )?not )(.*=.*)", text)
        return found[1] + self.rule(found[2]) if found else text

    def warning(self, warning: Mapping[str, str]) -> str:
        """Give a warning without what it quotes. One not from ``caution`` is withheld whole.

        >>> Privacy(show_ids=False).warning({"category": "UserWarning", "message": "Odd id 77."})
        'UserWarning: [withheld]'
        """
        category, message = warning["category"], warning["message"]
        if self.show_ids or category in _ABOUT_THE_MODEL:
            return message
        if category == "DataWarning" and isinstance(message, Message):
            return message.without_quotes()
        return f"{category}: {WITHHELD}"

    def message(self, message: Message) -> Message:
        """Give a message without the parts that are marked as quotes."""
        return message if self.show_ids else message.without_quotes()

    def _names_subjects(self, rule: str) -> bool:
        return self._identify(rule.partition("=")[0].replace("!", "").split(","))

    def _identify(self, columns: Sequence[str]) -> bool:
        named = match_column(self.id_name, columns) is not None or any(
            is_id_name(name.strip()) for name in columns
        )
        return named and not self.show_ids
