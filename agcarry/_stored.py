"""What a pickle holds: a public class, a format number and plain data.

Plain data are Python's own types, NumPy arrays and pandas objects. No private module is named, so
code can move freely. The names of Records and of their fields are the format: a new field needs a
default, and any other change needs a new format with a migration.

In format 3 a fit is its description, its ``Maximum`` and its data. None of the solver's objects is
a Record: the likelihood is set up again, and evaluated at the maximum, when it is next needed.
"""

from collections.abc import Callable
from functools import cached_property
from pkgutil import resolve_name
from typing import Any, Self

from agcarry import _format_1, _format_2

FORMAT = 3
_RECORDS: dict[str, type["Record"]] = {}


class Record:
    """A private object that is stored as a dict of its fields, with its name under the key None."""

    def __init_subclass__(cls) -> None:
        _RECORDS[cls.__name__] = cls

    def _fields(self) -> dict[str, Any]:
        cached = (n for n in vars(self) if isinstance(getattr(type(self), n, 0), cached_property))
        return {name: vars(self)[name] for name in vars(self).keys() - cached}

    @classmethod
    def _restored(cls, fields: dict[str, Any]) -> Any:
        record = cls.__new__(cls)
        vars(record).update(fields)
        return record


def _walk(value: Any, convert: Callable[[Any], Any]) -> Any:
    if type(value) is dict:
        return {key: convert(item) for key, item in value.items()}
    return type(value)(map(convert, value)) if type(value) in (list, tuple) else value


def as_plain(value: Any) -> Any:
    if isinstance(value, Record):
        value = {None: type(value).__name__} | value._fields()
    return str(value) if isinstance(value, str) else _walk(value, as_plain)


def _restored(value: Any) -> Any:
    value = _walk(value, _restored)
    named = type(value) is dict and None in value
    return _RECORDS[value.pop(None)]._restored(value) if named else value


class Arrays(Record):
    """A Record whose fields are arrays of one length, tuples of such arrays, or None."""

    def take(self, rows: Any) -> Self:
        shared: dict[Any, Any] = {}

        def taken(value: Any) -> Any:
            if hasattr(value, "taken"):  # a sparse column
                return value.taken(rows, shared)
            return tuple(map(taken, value)) if isinstance(value, tuple) else value[rows]

        return type(self)(**{k: v if v is None else taken(v) for k, v in vars(self).items()})


class _PublicName(str):
    """Loads as the class that it names."""

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve_name, (str(self),)


class Stored:
    """A public object that users may pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        kind: Any = type(self)
        package, private, _ = kind.__module__.partition("._")
        if private and package.partition(".")[0] == "agcarry":  # and not a user's subclass
            kind = _PublicName(f"{package}:{kind.__name__}")
        return object.__new__, (kind,), {"agcarry_format": FORMAT, "state": as_plain(vars(self))}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        number = stored.get("agcarry_format", 1)
        if number > FORMAT:
            raise ValueError(
                f"This pickle has format {number}, and this agcarry reads up to format {FORMAT}. "
                "Upgrade agcarry to open it."
            )
        state = _format_1.upgraded(stored) if number == 1 else stored["state"]
        state = _format_2.upgraded(state) if number < 3 else state
        vars(self).update(_restored(state))

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other
