"""What the plots share: axes, the look of a series, and safe labels."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from agcarry._errors import DataError
from agcarry._tables.columns import as_frame
from agcarry._typing import Floats

BLUE, GREY, PALE = "#0060a8", "#555555", "#c4dcef"
_COLOURS = (BLUE, "#d55e00", "#000000", "#009e73", "#cc79a7", "#8a6d00")
_LINES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))
_MOST_STEPS = 1000
_MARKERS = "os^DvPX"
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Look(NamedTuple):
    color: str
    linestyle: Any
    marker: str


def look(k: int) -> Look:
    """Return the look of the k-th series. The cycles' lengths differ, so none repeats soon."""
    return Look(_COLOURS[k % len(_COLOURS)], _LINES[k % len(_LINES)], _MARKERS[k % len(_MARKERS)])


def axes(ax: Axes | None, height: float = 3.6) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: object, limit: int = 36) -> str:
    r"""Make a user's text into a label: no mathtext, no control characters, and not too long.

    >>> print(plain("$5 to $10\n"))
    \$5 to \$10
    """
    label = _CONTROL.sub(" ", str(text)).strip()
    if len(label) > limit:  # names often differ only at one end, so keep both
        label = f"{label[: limit // 2]}…{label[1 - limit // 2 :]}"
    # A legend leaves out a label that starts with an underscore.
    return re.sub("^_", " _", label).replace("$", r"\$")


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({plain(unit)})" if unit else label


def legend(ax: Axes, *, columns: int = 3) -> None:
    """Put the key above the axes, where it hides nothing."""
    labels = ax.get_legend_handles_labels()[1]
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=max(1, min(columns, 60 // (max(map(len, labels)) + 5))),
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
        handletextpad=0.5,
    )


def ratio_scale(ax: Axes, which: str, values: Floats) -> tuple[float, float]:
    """Give the "x" or "y" axis a log scale that holds 1 and the values; return its limits."""
    usable = values[(values > 0) & np.isfinite(values)]
    low, high = np.clip([usable.min(initial=1), usable.max(initial=1)], 1e-6, 1e6)
    margin = max((high / low) ** 0.08, 1.03)
    limits = (float(low / margin), float(high * margin))
    ax.set(**{f"{which}scale": "log"})
    ax.set(**{f"{which}lim": limits})
    axis: Axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(FixedLocator(_ratio_ticks(*limits)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())
    (ax.axvline if which == "x" else ax.axhline)(1, color=GREY, linewidth=0.8, zorder=1)
    return limits


def _ratio_ticks(low: float, high: float) -> list[float]:
    """Choose up to six round ratios, 1 among them.

    >>> _ratio_ticks(0.6, 3.5), _ratio_ticks(0.004, 30)
    ([0.7, 1.0, 1.5, 2.0, 3.0], [0.01, 0.1, 1.0, 10.0])
    """
    decades = 10.0 ** np.arange(-8, 9)
    choices = [MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)] if high < 2 * low else []
    choices += [
        np.outer(decades, m).ravel().tolist()
        for m in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1])
    ]
    inside = ([round(float(x), 9) for x in ticks if low <= x <= high] for ticks in choices)
    return next((ticks for ticks in inside if len(ticks) <= 6), decades[2:-2:3].tolist())


def as_dict(result: Any, keys: Sequence[str], wanted: str) -> Any:
    """Read a result, or one that was saved as JSON. It must have one of ``keys``.

    The caller states the type that those keys imply.
    """
    values = result.to_dict() if hasattr(result, "print_summary") else result
    if not isinstance(values, Mapping) or not any(key in values for key in keys):
        raise TypeError(f"This plot takes {wanted}; got {type(result).__name__}.")
    return values


def column(numbers: Iterable[float]) -> Floats:
    """Gather one number from each line. JSON's null becomes NaN."""
    return np.array(list(numbers), dtype=float)


def as_table(table: Any, needed: Sequence[str], maker: str) -> pd.DataFrame:
    frame = as_frame(table, what=f"The table, from {maker},")
    if missing := [name for name in needed if name not in frame.columns]:
        raise DataError(f"The table lacks the columns {missing}. Make it with {maker}.")
    if frame.empty:
        raise DataError("The table has no rows to plot.")
    return frame


def group_label(table: pd.DataFrame, group: Any, limit: int = 36) -> str:
    by = table.attrs.get("by")
    named = isinstance(group, str) and (not by or group.startswith(f"{by} = "))
    return plain(group if named else f"{by} = {group}" if by else f"Group {group}", limit)


def numbers_at_risk(
    table: pd.DataFrame, limits: tuple[float, float], most: int, **which: Any
) -> dict[float, int]:
    """Return one curve's numbers at up to ``most`` round times; none if the table lost them."""
    for line in table.attrs.get("at_risk", ()):
        if all(line.get(key) == str(value) for key, value in which.items()):
            times = np.array(line["times"])
            number = np.round(times / (times[1] - times[0]))
            inside = (times >= limits[0]) & (times <= limits[1])
            chosen = (inside & (number % k == 0) for k in (1, 2, 5, 10, 20, 50, 100, 200))
            shown = next(flags for flags in chosen if flags.sum() <= most)
            return {line["times"][k]: line["counts"][k] for k in np.flatnonzero(shown)}
    return {}


def write_below(
    ax: Axes, x: float | None, drop: float, text: str, size: str = "small", **style: Any
) -> None:
    """Write ``drop`` points below the axes: centred on a time, or else to their left."""
    place, shift, side = (0, -16, "right") if x is None else (x, 0, "center")
    ax.annotate(
        text,
        (place, 0),
        (shift, -drop),
        xycoords=("axes fraction" if x is None else "data", "axes fraction"),
        textcoords="offset points",
        ha=side,
        va="top",
        annotation_clip=False,
        fontsize=size,
        **style,
    )


def thinned(steps: Floats) -> Floats:
    """Keep as many of a curve's lines as can be seen. More would only swell a vector file."""
    return steps[np.unique(np.linspace(0, len(steps) - 1, _MOST_STEPS).round().astype(int))]


def panels(ax: Axes, n_rows: int, n_columns: int, filled: float = 0.88) -> list[list[Axes]]:
    """Divide the axes into panels with the same scales. The axes keep the labels and the key."""
    width, height, grid = 1 / n_columns, 1 / n_rows, list[list[Axes]]()
    for row in range(n_rows):
        grid.append([])
        for k in range(n_columns):
            box = k * width, 1 - (row + 0.12 + filled) * height, 0.88 * width, filled * height
            first = grid[0][0] if grid[0] else None
            grid[-1].append(panel := axes(ax.inset_axes(box, sharex=first, sharey=first)))
            panel.tick_params(labelleft=k == 0, labelbottom=row == n_rows - 1, labelsize="small")
    ax.spines[:].set_visible(False)
    ax.set(xticks=[], yticks=[])
    ax.xaxis.labelpad, ax.yaxis.labelpad = 22, 42
    return grid
