"""Limits on input, far above what real exports need. docs/data.md states them."""

from pathlib import Path

from agcarry._errors import DataError

MIB = 1 << 20
LINE_BYTES = 32 * MIB
JSON_DEPTH = 100
# Exports shrink 5 to 30 times. Small files may do better, so the ratio applies past a floor.
EXPANSION_RATIO = 200
EXPANSION_FLOOR = 128 * MIB
COLUMNS = 16_384
SHEET_CELLS = 100_000_000


def check_expansion(path: Path, packed: int, unpacked: int) -> None:
    """Refuse a file that has unpacked to more than its size can explain."""
    if unpacked > max(EXPANSION_FLOOR, EXPANSION_RATIO * packed):
        raise DataError(
            f"{path} unpacks to more than {EXPANSION_RATIO} times its size, which is the limit. "
            "If it really is an export, unpack it yourself, leave out columns that hardly vary, "
            "or save it as plain CSV."
        )


def check_lines(path: Path, data: bytes | bytearray) -> None:
    """Refuse text with a line over the limit, without visiting every line."""
    position = 0
    while len(data) - position > LINE_BYTES:
        stop = position + LINE_BYTES + 1
        end = data.rfind(b"\n", position, stop)
        end = max(end, data.rfind(b"\r", max(end, position), stop))
        if end < 0:
            raise long_line(path)
        position = end + 1


def long_line(path: Path) -> DataError:
    return DataError(
        f"{path} has a line longer than {LINE_BYTES // MIB} MiB, which is the limit. "
        "Check that it is a text file with one record on each line."
    )
