"""A file's bytes, unpacked. Compression is recognised by content, never by name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyarrow as pa

from agcarry._errors import DataError, first_few
from agcarry._files import limits
from agcarry._files.progress import progress_bar

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")
_BLOCK = 8 * limits.MIB
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def read_bytes(path: Path) -> bytearray:
    """Return all of a file, unpacked. A workbook stays the zip archive that it is."""
    data = bytearray()
    for block in read_blocks(path):
        data += block
    return data


def read_blocks(path: Path) -> Iterator[bytes]:
    """Yield a file's unpacked bytes, a few megabytes at a time."""
    if path.is_dir():
        raise DataError(f"{path} is a folder, where a file is needed.")
    with ExitStack() as stack:
        raw: Any = stack.enter_context(path.open("rb"))
        if not raw.seekable():  # a pipe
            raw = io.BytesIO(raw.read())
        size = raw.seek(0, io.SEEK_END)
        raw.seek(0)
        bar = stack.enter_context(progress_bar(f"Reading {path.name}", size, "B"))
        unpacked = done = 0
        try:
            stream = stack.enter_context(_unpacking(path, raw))
            while block := stream.read(_BLOCK):
                unpacked += len(block)
                position = raw.tell()
                limits.check_expansion(path, position, unpacked)
                bar.update(position - done)
                done = position
                yield block
        except DAMAGE as error:
            raise DataError(
                f"{path} is damaged, cut short or encrypted ({error}). Copy or export it again."
            ) from error


def _unpacking(path: Path, raw: Any) -> Any:
    magic = raw.read(10)
    raw.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=raw)
    if re.match(rb"BZh[1-9]1AY&SY", magic):
        return bz2.BZ2File(raw)
    if magic.startswith(b"\xfd7zXZ\x00"):
        return lzma.LZMAFile(raw)
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(raw, "zstd")
    if magic.startswith(b"PK\x03\x04"):
        return _zip_member(path, raw)
    return raw


def _zip_member(path: Path, raw: Any) -> Any:
    archive = zipfile.ZipFile(raw)
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if "[Content_Types].xml" in names or "content.xml" in names:
        raw.seek(0)
        return raw
    if len(names) != 1:
        raise DataError(f"{path} holds {len(names)} files ({first_few(names)}). Unzip it first.")
    return archive.open(names[0])
