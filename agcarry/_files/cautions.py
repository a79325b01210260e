"""Warnings about the data, built so that a report can leave out what they quote."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from agcarry._errors import DataWarning, warn

WITHHELD = "[withheld]"
_shareable: ContextVar[dict[str, str] | None] = ContextVar("shareable", default=None)


class Quoted(str):
    """The part of a message that shows ids, row numbers or cells."""


def caution(*parts: str) -> None:
    """Issue a DataWarning. Whatever comes from the records must be a ``Quoted`` part of its own."""
    message = "".join(parts)
    if (shareable := _shareable.get()) is not None:
        shareable[message] = "".join(WITHHELD if isinstance(p, Quoted) else p for p in parts)
    warn(message, DataWarning)


@contextmanager
def shareable_cautions() -> Iterator[dict[str, str]]:
    """Map each caution that is issued meanwhile to its wording without the quoted parts."""
    shareable: dict[str, str] = {}
    token = _shareable.set(shareable)
    try:
        yield shareable
    finally:
        _shareable.reset(token)
