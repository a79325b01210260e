"""The input of a command, which reads itself and reports what became of its records."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agcarry._cli.input_options import InputOptions
from agcarry._cli.outputs import STDOUT, check_one_printed, check_targets, save
from agcarry._output.blocks import printable

if TYPE_CHECKING:
    from agcarry._history.history import History


class Source(InputOptions):
    """The input options as a command receives them, ready to be read."""

    def read(self, prepare: "Callable[[History], History] | None" = None) -> "History":
        """Build the History, apply any ``prepare``, and print the flow of records on stderr."""
        from agcarry._cli.loading import build  # it loads pandas, which --help does not need

        history = build(self)
        history = history if self.subset is None else history.subset(self.subset)
        history = history if prepare is None else prepare(history)
        if not self.quiet:
            click.echo(printable(history._flow_text()), err=True)
        return history

    def load(self, prepare: "Callable[[History], History] | None" = None) -> "History":
        """As ``read``, and write the audit if it was asked for."""
        check_targets([self.audit], self.inputs)
        history = self.read(prepare)
        if self.audit:
            save({self.audit: history.audit}, inputs=self.inputs)
        return history

    def check_outputs(self, as_json: bool, *targets: Path | None) -> None:
        """Refuse, before the work, what could not be written after it."""
        check_one_printed([*targets, self.audit], as_json)
        check_targets([*targets, self.audit], self.inputs)

    def deliver(
        self,
        history: "History",
        printed: Callable[[], Any],
        files: Mapping[Path | None, Callable[[], Any]],
    ) -> None:
        """Write the files that were named and any audit, and print text or JSON unless one does."""
        makers = {**files, self.audit: lambda: history.audit}
        outputs = {path: make() for path, make in makers.items() if path is not None}
        if STDOUT not in outputs:
            shown = printed()
            outputs[STDOUT] = printable(shown) + "\n" if isinstance(shown, str) else shown
        save(outputs, inputs=self.inputs)
