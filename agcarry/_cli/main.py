"""The ``agcarry`` command: finds the subcommand, and turns errors and warnings into messages."""

import atexit
import gc
import io
import sys
import warnings
from collections import Counter
from importlib import import_module
from typing import Any

import click

from agcarry._cli.spelling import typed
from agcarry._errors import caution, message_of
from agcarry._output.blocks import printable
from agcarry._version import __version__

# Each command has a module of its own name, which is imported only when it is needed.
_COMMANDS = (
    "analyze",
    "describe",
    "effects",
    "risk",
    "expand",
    "fit",
    "gaps",
    "joint",
    "score",
    "pool",
    "simulate",
    "power",
)

# Python's last search for garbage, through all that was imported, takes a tenth of a short run.
atexit.register(gc.freeze)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = "analyze" if cmd_name == "analyse" else cmd_name
        return getattr(import_module(f"{__package__}.{name}"), name) if name in _COMMANDS else None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            _warn_of_repeats(command, click.Context(command, ctx, name), rest)
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a character
        shown: set[str] = set()

        def worded(message: str) -> str:
            return printable(typed(message, self.get_command(ctx, ctx.invoked_subcommand or "")))

        def show(message: Warning | str, *details: Any, **more: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                over_progress_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
                click.echo(f"{over_progress_bar}Warning: {worded(message_of(message))}", err=True)

        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise  # click ends quietly, as `| head` expects
            except (ValueError, OSError, MemoryError) as error:
                raise click.ClickException(worded(_explain(error))) from error


def _warn_of_repeats(command: click.Command, ctx: click.Context, args: list[str]) -> None:
    """Click would keep the last value of an option that is given twice, and say nothing."""
    try:
        given = command.make_parser(ctx).parse_args(list(args))[2]
    except click.UsageError:
        return  # the command's own parsing reports it
    for param, n in Counter(given).items():
        if n == 1 or not isinstance(param, click.Option) or param.multiple:
            continue
        if not param.is_flag:
            listed = "," in (param.metavar or "")
            remedy = "List several values with commas." if listed else "Give it once."
            caution(f"{param.opts[0]} was given {n} times, and only the last counts. {remedy}")
        elif set(param.opts) & set(args) and set(param.secondary_opts) & set(args):
            both = f"{param.opts[0]} and {param.secondary_opts[0]}"
            caution(f"{both} were both given, and only the last counts. Give one of them.")


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer subjects, columns, bands or strata, or a larger machine."
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return message_of(error)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="agcarry")
def main() -> None:
    """Carryover effects in recurrent events: does one event raise the risk of the next?"""
