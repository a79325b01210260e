"""Output that appears whole or not at all, and never in place of an input."""

import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import BinaryIO

STDOUT = Path("-")
Writer = Callable[[BinaryIO], object]


def check_table_name(path: Path) -> None:
    """A name with no ending, such as that of a pipe, takes CSV."""
    if path.suffix and not path.name.lower().endswith((".csv", ".csv.gz", ".parquet", ".xlsx")):
        raise ValueError(f"{path} must end in .csv, .csv.gz, .parquet or .xlsx.")


def check_targets(targets: Iterable[Path | None], inputs: Iterable[Path] = ()) -> None:
    """Refuse outputs that cannot or must not be written. Cheap, so call it before the work."""
    sources = [path for path in inputs if path.exists()]
    seen: list[Path] = []
    for target in filter(None, targets):
        if any(_same(target, other) for other in seen):
            raise ValueError(f"Two outputs would both go to {target}. Give each its own file.")
        seen.append(target)
        if target != STDOUT:
            _check_target(target, sources)


def _check_target(target: Path, sources: list[Path]) -> None:
    if target.is_dir():
        raise ValueError(f"{target} is a folder. Name a file to write.")
    if any(_same(target, source) for source in sources):
        raise ValueError(f"{target} is an input, and is never overwritten. Choose another name.")
    if _is_stream(target):
        return
    folder = target.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"Cannot write {target}: there is no folder {target.parent}.")
    if not os.access(folder, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise ValueError(f"Cannot write {target}: permission denied.")


def _same(one: Path, other: Path) -> bool:
    both_exist = one.exists() and other.exists()
    return one.samefile(other) if both_exist else one.resolve() == other.resolve()


def _is_stream(target: Path) -> bool:
    """A pipe or a device must be written to; renaming a file over it would destroy it."""
    return target == STDOUT or (target.exists() and not target.is_file())


def write_files(writers: Mapping[Path, Writer], inputs: Iterable[Path] = ()) -> None:
    """Write every file beside its target, and only then move them all into place."""
    check_targets(writers, inputs)
    staged: dict[Path, Path] = {}
    try:
        for target, write in writers.items():
            if not _is_stream(target):
                final = target.resolve()
                staged[final] = final.with_name(f".{final.name[:100]}.{secrets.token_hex(4)}.part")
                _stage(staged[final], final, write)
        for target, write in writers.items():
            if target == STDOUT:
                write(sys.stdout.buffer)
                sys.stdout.buffer.flush()
            elif _is_stream(target):
                with target.open("wb") as stream:
                    write(stream)
        for final, draft in staged.items():
            draft.replace(final)
    finally:
        for draft in staged.values():
            draft.unlink(missing_ok=True)


def _stage(draft: Path, final: Path, write: Writer) -> None:
    try:
        with draft.open("xb") as stream:
            if final.exists():  # patient data stay as private as the user made them
                shutil.copymode(final, draft)
            write(stream)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(final)) from error
