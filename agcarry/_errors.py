"""The package's exception and warnings."""

import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class DataError(ValueError):
    """The data cannot be analysed as given. The message names the cause and the remedy."""

    __module__ = "agcarry"


class DataWarning(UserWarning):
    """Records were dropped or read in a way that deserves a look."""

    __module__ = "agcarry"


class ConvergenceWarning(UserWarning):
    """A fit did not reach a finite maximum."""

    __module__ = "agcarry"


class StatisticalWarning(UserWarning):
    """A result was computed as asked but may mislead."""

    __module__ = "agcarry"


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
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


def counted(n: int, noun: str) -> str:
    """Put a count before a regular noun.

    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse an option whose value is not one of ``choices``."""
    if type(value).__module__ == "numpy" and hasattr(value, "dtype") and value.dtype == bool:
        value = value.tolist()  # type: ignore[attr-defined]
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        allowed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {allowed}; got {value!r}.")
