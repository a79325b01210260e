"""Newline-delimited JSON, a block of lines at a time, within the limits."""

import codecs
import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from agcarry._errors import DataError
from agcarry._files import limits
from agcarry._files.encoding import marked_encoding
from agcarry._files.source import read_blocks
from agcarry._typing import Ints


@dataclass(frozen=True)
class Lines:
    """Consecutive lines of a file, without the blank ones."""

    path: Path
    text: list[bytes]
    numbers: Ints  # from 1

    def select(self, keep: Any) -> "Lines":
        rows = np.flatnonzero(keep)
        return Lines(self.path, [self.text[row] for row in rows], self.numbers[rows])

    def objects(self) -> list[dict[str, Any]]:
        """Parse line by line: slow, but it takes any shape and names the line at fault."""
        return [self._object(line, n) for line, n in zip(self.text, self.numbers, strict=True)]

    def _object(self, line: bytes, number: int) -> dict[str, Any]:
        try:
            value = json.loads(line)
        except ValueError as error:
            cause = getattr(error, "msg", "not UTF-8")
        else:
            if isinstance(value, dict):
                return value
            cause = "not an object"
        raise DataError(
            f"Line {number} of {self.path} is not valid JSON ({cause}). Each line must hold one "
            "whole resource; a file that was cut short must be exported again."
        )

    def table(self, schema: pa.Schema) -> pa.Table:
        """Read the fields in ``schema``, one row per line. Raises ArrowInvalid on any misfit."""
        if not self.text:
            return schema.empty_table()
        data = b"\n".join(self.text)
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(block_size=max(limits.MIB, 2 * max(map(len, self.text)))),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        )
        table.validate(full=True)
        if len(table) != len(self.text):
            raise pa.ArrowInvalid("there is not one object on each line")
        return table


def read_lines(path: Path) -> Iterator[Lines]:
    rest, done = b"", 0
    for block in chain(_utf8_blocks(path), [b"\n"]):
        text = (rest + block).split(b"\n")
        if max(len(text[0]), len(text[-1])) > limits.LINE_BYTES:
            raise limits.long_line(path)
        rest = text.pop()
        lines = Lines(path, text, np.arange(done + 1, done + len(text) + 1))
        done += len(text)
        lines = lines.select([bool(line.strip()) for line in text])
        if lines.text:
            _check_depth(lines)
            yield lines


def _utf8_blocks(path: Path) -> Iterator[bytes]:
    blocks = read_blocks(path)
    first = next(blocks, b"")
    encoding = marked_encoding(first)
    if encoding in (None, "utf-8"):
        yield from chain([first.removeprefix(codecs.BOM_UTF8)], blocks)
        return
    try:  # PowerShell saves a download as UTF-16
        yield from (t.encode() for t in codecs.iterdecode(chain([first], blocks), encoding))
    except UnicodeError as error:
        raise DataError(f"{path} is not valid {encoding}. Save it as UTF-8.") from error


def _check_depth(lines: Lines) -> None:
    for line, number in zip(lines.text, lines.numbers, strict=True):
        if line.count(b"{") + line.count(b"[") > limits.JSON_DEPTH and _too_deep(line):
            raise DataError(
                f"Line {number} of {lines.path} nests JSON more than {limits.JSON_DEPTH} levels "
                "deep, which is the limit. No real resource does; check the file."
            )


def _too_deep(line: bytes) -> bool:
    unescaped = line.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    quote = marks == ord('"')
    brackets = marks[~np.logical_xor.accumulate(quote) & ~quote]
    step = np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1))
    return bool(np.cumsum(step, dtype=np.int32).max(initial=0) > limits.JSON_DEPTH)


_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
