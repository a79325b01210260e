"""What the HTML reports share: each is one page that needs nothing from anywhere else."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.figure import Figure

from agcarry._carryover.groups import Failure
from agcarry._errors import WITHHELD
from agcarry._history.audit import flow_sections
from agcarry._history.history import History
from agcarry._output.html import render
from agcarry._report.privacy import Privacy
from agcarry._version import __version__

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "pyarrow")
# The browser draws the text, so any script that it has a font for can be read.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "agcarry", "font.size": 10}
_WIDTH = 4.9  # inches: two side by side on a desk, and still legible on a phone


class Drawn(NamedTuple):
    title: str
    caption: str
    source: str
    wide: bool = False  # it takes the page's whole width


class Frame(NamedTuple):
    """What is known of a run."""

    history: History
    name: str  # of the data
    command: str  # that repeats the run; empty in Python
    warned: Sequence[str] | None  # as they are to be shown; None if they are not known
    privacy: Privacy
    spell: Callable[[str], str]  # words a message for the command

    def failure(self, failed: Failure) -> dict[str, Any]:
        return {"title": failed.title, "failure": self.spell(self.privacy.message(failed.text))}

    def page(self, template: str, **values: Any) -> str:
        return render(
            template,
            name=self.name,
            size=repr(self.history).partition("\n")[0].removeprefix("History: "),
            warnings=self.warned,
            withheld=any(WITHHELD in text for text in (*(self.warned or ()), self.command)),
            flow=flow_sections(self.history._ledgers, self.privacy.reason),
            command=self.command,
            versions=[
                f"agcarry {__version__}",
                f"Python {platform.python_version()}",
                *(f"{library} {version(library)}" for library in _LIBRARIES),
            ],
            **values,
        )


def draw(
    title: str, caption: str, plot: Callable[..., object], height: float = 3.2, wide: bool = False
) -> Drawn:
    svg = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(figsize=(_WIDTH * (1 + wide), height), layout="constrained")
        plot(ax=figure.add_subplot())
        figure.savefig(svg, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Drawn(title, caption, source, wide)
