"""The package's exception and warnings, and the messages that they carry."""

import math
import sys
import warnings
from ast import literal_eval
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from numbers import Integral, Real
from pathlib import Path
from string import Formatter
from types import FrameType
from typing import Any, NamedTuple, Self

from agcarry._pooling import POLL

_PACKAGE = str(Path(__file__).parent)
WITHHELD = "[withheld]"


class DataError(ValueError):
    """The data cannot be analysed as given. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """Records were dropped or read in a way that deserves a look."""


class ConvergenceWarning(UserWarning):
    """A fit did not reach a finite maximum."""


class StatisticalWarning(UserWarning):
    """A result was computed as asked but may mislead."""


class _Part(NamedTuple):
    text: str  # as a Python user reads it
    option: str = ""  # the argument that it names
    typed: str | None = None  # as a command's user reads it, after any flag
    quoted: bool = False

    def with_flags(self, flags: Mapping[str, str], elsewhere: Mapping[str, str]) -> str:
        if self.typed is None:
            return self.text
        if self.option and self.option not in flags:
            pattern = elsewhere.get(self.option)
            return pattern.format(self.typed) if pattern else self.text
        if self.option and self.text in flags:  # a value with a flag of its own, as False may be
            return flags[self.text]
        return flags.get(self.option, "") + self.typed


class Message(str):
    """Text that knows which of its parts name options, and which quote the records.

    It reads as Python spells things. Build it with ``+``, or by passing the pieces: an f-string
    or ``str.join`` would return plain text.

    >>> message = "Use " + option("frailty", "gamma") + "."
    >>> print(message)
    Use frailty='gamma'.
    >>> message.with_flags({"frailty": "--frailty"})
    'Use --frailty gamma.'
    """

    parts: list[_Part]

    def __new__(cls, *pieces: str | _Part) -> Self:
        parts = []
        for piece in pieces:
            part = piece if isinstance(piece, _Part) else _Part(piece)
            parts += piece.parts if isinstance(piece, Message) else [part]
        message = super().__new__(cls, "".join(part.text for part in parts))
        message.parts = parts
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def with_flags(
        self, flags: Mapping[str, str], elsewhere: Mapping[str, str] | None = None
    ) -> str:
        """Spell it for a command. An option that ``flags`` lacks keeps its Python spelling.

        ``elsewhere`` may give such an option a pattern, with ``{}`` for its value.
        """
        return "".join(part.with_flags(flags, elsewhere or {}) for part in self.parts)

    def without_quotes(self) -> "Message":
        """Leave out what it quotes from the records."""
        return Message(*(WITHHELD if part.quoted else part for part in self.parts))


def option(name: str, value: object = ...) -> Message:
    """Name an argument in a message: with a value, alone, or as ``"sep="`` to ask for one."""
    if value is ...:
        return Message(_Part(name, name.removesuffix("="), ""))
    typed = "" if value is True else f" {'none' if value is None else value}"
    return Message(_Part(f"{name}={value!r}", name, typed))


def naming(template: str) -> Message:
    """Make a message from fixed text in which each option stands in braces.

    >>> naming("Use {n_boot}, or {frailty=None}.").with_flags({"n_boot": "--bootstrap"})
    'Use --bootstrap, or frailty=None.'
    """
    message = Message()
    for text, field, _, _ in Formatter().parse(template):
        message += text
        if field:
            name, _, value = field.partition("=")
            message += option(name, literal_eval(value)) if value else option(field)
    return message


def spelled(python: str, command: str) -> Message:
    """Give both wordings of a phrase, where they differ by more than an option's name."""
    return Message(_Part(python, typed=command))


def quoted(text: str) -> Message:
    """Mark ids, row numbers or cells, so that a report can leave them out."""
    return Message(_Part(text, quoted=True))


def message_of(problem: BaseException | str) -> str:
    """Return the text of an error or warning. Unlike ``str``, this keeps a Message whole."""
    held = problem.args[0] if isinstance(problem, BaseException) and problem.args else problem
    return held if isinstance(held, Message) else str(problem)


def caution(*pieces: str) -> None:
    """Issue a DataWarning. Whatever comes from the records must be marked by ``quoted``."""
    warn(Message(*pieces), DataWarning)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    if (poll := POLL.get()) is not None:  # nobody would see it on a worker
        return poll.warnings.append((message, category))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def first_few(values: Iterable[object], limit: int = 5) -> str:
    """List the first values for a message.

    >>> first_few(range(9), limit=3)
    '0, 1, 2, ...'
    """
    head = [str(value) for value in islice(values, limit + 1)]
    return ", ".join(head[:limit]) + (", ..." if len(head) > limit else "")


def counted(n: float, noun: str) -> str:
    """Put a count before a regular noun.

    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def bad_option(name: str, rule: str, value: object) -> ValueError:
    """Make the error for an option whose value breaks a rule.

    >>> print(bad_option("alpha", "lie between 0 and 1", 5))
    alpha must lie between 0 and 1; got 5.
    """
    return ValueError(option(name) + f" must {rule}; got {value!r}.")


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse an option whose value is not one of ``choices``."""
    if type(value).__module__ == "numpy" and hasattr(value, "dtype") and value.dtype == bool:
        value = value.tolist()  # type: ignore[attr-defined]
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise bad_option(name, f"be one of {', '.join(map(repr, choices))}", value)


def check_number(name: str, value: Any, *, zero: bool = False) -> None:
    """Refuse anything but a finite number above 0, or with ``zero`` from 0."""
    number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not number or value < 0 or (value == 0 and not zero):
        bound = "of 0 or more" if zero else "above 0"
        raise bad_option(name, f"be a finite number {bound}", value)


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number from ``least``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise bad_option(name, f"be a whole number of {least} or more", value)


@contextmanager
def noting_warnings(noted: list[dict[str, str]], prefix: str = "") -> Iterator[None]:
    """Add each new warning to ``noted``, and pass it on with ``prefix`` before it."""
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *where: Any) -> None:
        entry = {"category": category.__name__, "message": prefix + message_of(message)}
        if entry not in noted:
            noted.append(entry)
        show(entry["message"], category, *where)

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        yield
