"""The flow of records, as the boxes and arrows of a paper's first figure."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from agcarry._errors import counted
from agcarry._history.history import History, as_history
from agcarry.plots._style import GREY, PALE, axes, plain

_USED = {"event": "as events", "kept": "kept", "uncounted": "not counted", "merged": "merged"}
_MOST_REASONS = 8  # in one box; the rarest of any more are counted together
_LINE = 0.17  # inches
_LEFT, _RIGHT, _STEM = (0.0, 0.4), (0.46, 1.0), 0.2  # the boxes' edges, and the arrows' line


class _Box(NamedTuple):
    lines: list[str]
    aside: bool = False  # it holds records that were left out
    first: bool = False  # no arrow leads to it


def flow(history: Any, *, ax: Axes | None = None) -> Axes:
    """Draw how many records of each table were read, left out and used, and the cohort they gave.

    Parameters
    ----------
    history : History
        Its ``flow`` is drawn. The reasons quote any filters, as that table does.
    ax : matplotlib Axes, optional
        Where to draw; by default on a new figure, as tall as the boxes need.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import agcarry as ac
    >>> ax = ac.plots.flow(ac.datasets.load_synthetic_trial().subset("age > 0"))
    """
    boxes = list(_boxes(as_history(history)))
    height = sum(len(box.lines) + 1.7 for box in boxes) + 0.5
    ax, top, above = axes(ax, 0.2 + _LINE * height), 0.0, 0.0
    arrow = {"arrowstyle": "-|>", "color": GREY, "shrinkA": 0, "shrinkB": 0}
    for box in boxes:
        (left, right), size = _RIGHT if box.aside else _LEFT, len(box.lines) + 0.7
        fill = PALE if box is boxes[-1] else "white"
        ax.add_patch(Rectangle((left, top), right - left, size, fc=fill, ec=GREY, clip_on=False))
        for k, line in enumerate(box.lines):
            weight = "normal" if k else "bold"
            ax.text(left + 0.012, top + k + 0.9, line, va="center", fontsize=8, fontweight=weight)
        if box.aside:
            ax.annotate("", (left, top + size / 2), (_STEM, top + size / 2), arrowprops=arrow)
        elif not box.first:
            ax.annotate("", (_STEM, top), (_STEM, above), arrowprops=arrow)
        above = above if box.aside else top + size
        top += size + 1
    ax.set(xlim=(0, 1), ylim=(height - 1, -0.5))
    ax.set_axis_off()
    return ax


def _boxes(history: History) -> Iterator[_Box]:
    for name, table in history.flow.groupby("table", sort=False):
        used, total = table["status"].isin(list(_USED)), table["records"].sum()
        head = _wrapped(f"{name}: {counted(total, 'record')}", 36)
        if not used.all():
            yield _Box(head, first=True)
            left = table[~used]
            yield _Box([f"{left['records'].sum():,} left out", *_reasons(left)], aside=True)
            head = [f"{table['records'][used].sum():,} used"]
        sizes = table[used].groupby("status", sort=False)["records"].sum()
        details = [f"{n:,} {_USED[status]}" for status, n in sizes.items()] * (len(sizes) > 1)
        yield _Box(head + details, first=bool(used.all()))
    sizes = {"subject": history.n_subjects, "event": history.n_events, "death": history.n_deaths}
    lines = [counted(n, noun) for noun, n in sizes.items() if n or noun != "death"]
    yield _Box(["The cohort", *lines], first=history.flow.empty)


def _reasons(left: pd.DataFrame) -> Iterator[str]:
    left = left.sort_values("records", ascending=False, kind="stable")
    for _, status, reason, n in left.head(_MOST_REASONS).itertuples(index=False):
        yield from _wrapped(f"{reason or status} (n = {n:,})", 56)
    if rest := left["records"].iloc[_MOST_REASONS:].sum():
        yield f"other reasons (n = {rest:,})"


def _wrapped(text: str, width: int) -> list[str]:
    lines = textwrap.wrap(text, width, max_lines=3)
    return ["    " * bool(k) + plain(line, width) for k, line in enumerate(lines)]
