"""Progress bars on stderr: by default only at a terminal, and only for work that takes a while."""

from contextvars import ContextVar

from tqdm import tqdm

# True or False overrides the default.
show_progress: ContextVar[bool | None] = ContextVar("show_progress", default=None)


def progress_bar(label: str, total: int, unit: str) -> tqdm:
    wanted = show_progress.get()
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        unit_scale=total > 1000,
        leave=False,
        disable=None if wanted is None else not wanted,
        delay=0 if wanted else 1,
    )
