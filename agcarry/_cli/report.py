"""The flags of an HTML report, and what the page says of the run that wrote it."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agcarry._cli.outputs import FILE, STDOUT
from agcarry._cli.repeat import command_line
from agcarry._cli.source import Source
from agcarry._cli.spelling import typed
from agcarry._output.blocks import printable

if TYPE_CHECKING:
    from agcarry._history.history import History
    from agcarry._report.frame import Frame


def report_options(command: Callable) -> Any:
    ids = click.option("--show-ids", is_flag=True, help="Let the report show subjects' ids.")
    path = click.option(
        "--report", type=FILE, help="Write a self-contained HTML report to this file."
    )
    return path(ids(command))


def check_report(report: Path | None, show_ids: bool) -> None:
    if show_ids and report is None:
        raise click.UsageError("--show-ids needs --report FILE.")


def report_frame(
    source: Source, history: "History", noted: list[dict[str, str]], show_ids: bool, **settled: Any
) -> "Frame":
    """``settled`` holds the options whose values are to be spelt out in place of those typed."""
    from agcarry._report.frame import Frame
    from agcarry._report.privacy import Privacy

    privacy = Privacy(show_ids, source.id or "id")
    for name in ("where", "out_of_risk"):
        settled[name] = [privacy.rule(rule) for rule in getattr(source, name)]
    settled["subset"] = privacy.condition(source.subset)
    command = command_line(click.get_current_context(), settled)
    warned = [typed(privacy.warning(one)) for one in noted]
    return Frame(history, source.data.resolve().name, command, warned, privacy, typed)


def announce(report: Path | None, source: Source) -> None:
    if report and report != STDOUT and not source.quiet:
        click.echo(printable(f"Wrote the report to {report}"), err=True)
