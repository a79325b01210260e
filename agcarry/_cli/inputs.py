"""The input options that every command which reads data shares."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from agcarry._choices import (
    DECIMAL_MARKS,
    EHR_EVENTS,
    EHR_FORMATS,
    ON_INVALID,
    PARTIAL_DATES,
    SAME_TIME,
)
from agcarry._cli.outputs import TABLE
from agcarry._cli.source import Source
from agcarry._cli.spelling import listed

_INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


class _Numbers(click.ParamType):
    name = "numbers"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[float, ...]:
        try:
            numbers = [
                float(part) for part in (value.split(",") if isinstance(value, str) else value)
            ]
        except ValueError:
            numbers = [math.nan]
        if any(map(math.isnan, numbers)):
            self.fail(f"{value!r} is not a list of numbers such as 7,30.", param, ctx)
        return tuple(int(number) if number.is_integer() else number for number in numbers)


NUMBERS = _Numbers()


def choice(name: str, choices: Sequence[str | None], help: str) -> Any:
    """Declare an option whose default is its first choice. None is typed as "none"."""
    words = [word or "none" for word in choices]
    return click.option(
        name,
        type=click.Choice(words),
        default=words[0],
        show_default=True,
        help=help,
        callback=lambda ctx, param, word: None if word == "none" else word,
    )


def moment(ctx: click.Context, param: click.Parameter, text: str | None) -> Any:
    """Read a time, and leave a date as text."""
    try:
        return text and float(text)
    except ValueError:
        return text


def names(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> list[str]:
    return listed(*given)


def check_within(within: float | None) -> None:
    if within is not None and not 0 < within < math.inf:
        raise click.UsageError(f"--within must be a positive length of time; got {within:g}.")


def _column(name: str, help: str) -> Callable[[Any], Any]:
    return click.option(f"--{name}", metavar="COLUMN", help=help)


def _columns(name: str, help: str) -> Callable[[Any], Any]:
    return click.option(f"--{name}", metavar="COLUMN[,...]", help=help)


def _codes(role: str, help: str) -> Callable[[Any], Any]:
    return click.option(f"--{role}-values", metavar="A,B", help=help)


def _filter(name: str, help: str) -> Callable[[Any], Any]:
    return click.option(f"--{name}", multiple=True, metavar="COLUMN=A,B*", help=help)


def _length(name: str, help: str) -> Callable[[Any], Any]:
    return click.option(f"--{name}", type=float, metavar="TIME", help=help)


outcome_option = click.option(
    "--outcome", multiple=True, metavar="TYPE", help="Count only this type. May be repeated."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

_OPTIONS = (
    click.argument("data", type=click.Path(exists=True, path_type=Path)),
    _column("id", "The subject.  [default: id]"),
    _column("start", "Intervals: the start.  [default: start]"),
    _column("stop", "Intervals: the stop.  [default: stop]"),
    _column("time", "Events: the time of each event, or of the end of follow-up.  [default: time]"),
    _columns(
        "event",
        "Whether the row is or ends in an event; or a flag for each type.  [default: event]",
    ),
    _codes("event", "The codes in that column that are events. * ends a prefix."),
    _columns("type", "The type of event."),
    _column("death", "Episodes: the time of death. Any file: a yes/no flag."),
    _codes("death", "The codes that mean death, in --death or --event."),
    click.option(
        "--same-time",
        type=click.Choice(SAME_TIME),
        help="Take a subject's events at one time as one, or count them all.  [default: merge]",
    ),
    _column("origin", "The date or time that becomes each subject's time 0."),
    _column("gap", "Gaps: the length of the gap.  [default: gap]"),
    _column("order", "Gaps: the gap's number or first day.  [default: row order]"),
    _columns("onset", "Episodes: when one begins; one column, or several.  [default: onset]"),
    _columns("resolved", "Episodes: when one ends.  [default: at its onset]"),
    _columns("length", "Episodes: or how long it lasts."),
    _codes(
        "resolved", "Episodes: the codes in --event of the rows that end one, as discharges do."
    ),
    _codes("entry", "Episodes: the codes in --event of the rows that begin follow-up."),
    _codes("exit", "Episodes: the codes in --event of the rows that end follow-up."),
    click.option(
        "--subjects",
        type=click.Path(exists=True, path_type=Path),
        multiple=True,
        help="Episodes: the file of subjects, unless each line of DATA describes its subject too. "
        "Repeat it to stack files.",
    ),
    _column("subjects-id", "Episodes: the id in that file.  [default: as --id]"),
    _column(
        "entry", "When each subject's follow-up begins.  [default for episodes and events: entry]"
    ),
    _column("exit", "When it ends.  [default for episodes: exit]"),
    _filter(
        "where",
        "Keep the records with these values or, with *, prefixes. != leaves them out. "
        "May be repeated.",
    ),
    _filter("out-of-risk", "The rows whose time is out of risk, such as state=hospital."),
    _length("recovery", "Time out of risk after an episode ends.  [default: 0]"),
    _length("refractory", "Time out of risk after an episode begins.  [default: 0]"),
    click.option(
        "--horizon", type=float, metavar="DAYS", help="Follow people from their first discharge."
    ),
    click.option(
        "--from", "first_day", metavar="DATE", help="The first day, or time, of follow-up."
    ),
    click.option("--to", "last_day", metavar="DATE", help="The last day, or time, of follow-up."),
    click.option(
        "--classes",
        multiple=True,
        metavar="A,B",
        help="EHR folder: the encounter classes to keep.  [default: all]",
    ),
    click.option(
        "--index-classes",
        multiple=True,
        metavar="A,B",
        help="EHR folder: the classes of the stay that --horizon follows.  [default: --classes]",
    ),
    click.option(
        "--keep",
        multiple=True,
        metavar="COLUMN[,...]",
        help="EHR folder: further columns of the people, or of the index stay, as covariates.",
    ),
    click.option(
        "--events",
        type=click.Choice(EHR_EVENTS, case_sensitive=False),
        help="EHR folder: the records that are events.  [default: encounters]",
    ),
    click.option(
        "--codes",
        multiple=True,
        metavar="A,B*",
        help="EHR folder: keep the encounters with these diagnoses, or these conditions or "
        "procedures. * ends a prefix.",
    ),
    click.option(
        "--primary",
        is_flag=True,
        default=None,
        help="EHR folder: match --codes in primary diagnoses only.",
    ),
    click.option(
        "--format",
        type=click.Choice(EHR_FORMATS, case_sensitive=False),
        help="EHR folder: its format.  [default: recognised]",
    ),
    click.option(
        "--covariates", type=_INPUT, help="A file of further covariates, which may change."
    ),
    _column("covariates-time", "When those were measured, or none.  [default: time]"),
    click.option(
        "--subset",
        metavar="CONDITION",
        help="Keep the subjects who meet this at entry, such as \"age >= 65 and sex == 'female'\".",
    ),
    click.option("--unit", metavar="NAME", help="What to call the unit of time, such as days."),
    choice("--on-invalid", ON_INVALID, "Stop at invalid records, or drop them into the audit."),
    click.option("--dayfirst/--monthfirst", default=None, help="How to read 01/02/2010."),
    click.option(
        "--partial-dates",
        type=click.Choice(PARTIAL_DATES),
        help="The day to take for a date such as 2021-06.  [default: refuse it]",
    ),
    click.option(
        "--missing-values",
        multiple=True,
        metavar="A,COLUMN=B",
        help="Further codes for a missing value, in any column or in one: UNK,age=999.",
    ),
    click.option(
        "--sep",
        callback=lambda ctx, param, value: _SEPARATORS.get(value, value),
        metavar="CHARACTER",
        help="The separator, or 'tab' or 'space'.  [default: detected]",
    ),
    click.option("--decimal", type=click.Choice(DECIMAL_MARKS), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1250."),
    click.option(
        "--labels",
        is_flag=True,
        default=None,
        help="Replace the codes in a Stata, SAS, SPSS or R file by their value labels, except in "
        "the id, time, event and death columns.",
    ),
    click.option(
        "--sheet",
        metavar="NAME",
        help="The workbook sheet, R data frame or SAS transport member that holds DATA.",
    ),
    click.option("--subjects-sheet", metavar="NAME", help="The sheet that holds the subjects."),
    click.option("--audit", type=TABLE, help="Write what became of each record to this file."),
    click.option(
        "--progress/--no-progress", default=None, help="Show progress.  [default: at a terminal]"
    ),
    click.option("--quiet", "-q", is_flag=True, help="Do not print the flow of records."),
)


def history_input(*, gaps_first: bool = True) -> Callable[[Callable[..., Any]], Any]:
    """Add DATA and its options to a command, which receives them all as ``source``."""

    def decorate(command: Callable[..., Any]) -> Any:
        @functools.wraps(command)
        def with_source(*args: Any, **options: Any) -> Any:
            from agcarry._files.progress import show_progress

            own = [field.name for field in fields(Source) if field.name != "gaps_first"]
            source = Source(**{name: options.pop(name) for name in own}, gaps_first=gaps_first)
            token = show_progress.set(source.progress)
            try:
                return command(*args, source=source, **options)
            finally:
                show_progress.reset(token)

        for option in reversed(_OPTIONS):
            with_source = option(with_source)
        return with_source

    return decorate
