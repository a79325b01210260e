"""The flags that describe a cohort to simulate, shared by ``simulate`` and ``power``."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import click

from agcarry._choices import SIMULATED_FRAILTIES, WINDOW_ORIGINS
from agcarry._cli.inputs import choice

Command = Callable[..., Any]


def _number(text: str) -> float:
    top, _, bottom = text.partition("/")
    try:
        return float(Fraction(top.strip()) / Fraction(bottom.strip() if "/" in text else 1))
    except (ValueError, ZeroDivisionError, OverflowError):
        raise click.BadParameter(f"{text!r} is not a number.") from None


def numbers(text: str) -> float | tuple[float, ...]:
    """Read one number, or several between commas.

    >>> numbers("7,30"), numbers("1/4")
    ((7.0, 30.0), 0.25)
    """
    values = tuple(map(_number, text.split(",")))
    return values[0] if len(values) == 1 else values


def _named(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    found = {name.strip(): value for name, _, value in (text.partition("=") for text in texts)}
    if len(found) < len(texts) or not all(found) or not all(found.values()):
        raise click.BadParameter(f"write {param.metavar}, with each name once.")
    return found


def _named_numbers(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Any:
    return {name: _number(text) for name, text in _named(ctx, param, texts).items()} or None


def _covariates(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Any:
    parts = {name: text.partition(":") for name, text in _named(ctx, param, texts).items()}
    return {
        "covariates": {name: kind for name, (kind, _, _) in parts.items()},
        "coefficients": {name: _number(value or "0") for name, (_, _, value) in parts.items()},
    }


def _ratios(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Any:
    if len(texts) > 1 or any("=" in text for text in texts):
        return {name: numbers(text) for name, text in _named(ctx, param, texts).items()}
    return numbers(texts[0]) if texts else None


def _groups(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> Any:
    if any(text.count(":") != 1 for text in texts):
        raise click.BadParameter(f"write {param.metavar}, such as 0.03:10, once for each group.")
    return [tuple(map(_number, text.split(":"))) for text in texts] or None


def _entry(text: str) -> str | tuple[str, ...]:
    return tuple(text.split(",")) if "," in text else text


def _wave(text: str) -> tuple[str | float, ...]:
    date, *rest = text.split(",")
    if len(rest) != 2:
        raise click.BadParameter("write DATE,DAYS,RATIO, such as 2020-10-01,45,2.5.")
    return (date, *map(_number, rest))


_OPTIONS = [
    click.option(
        "--delta", help="The window, or the ends of several bands.", type=numbers, metavar="D[,D]"
    ),
    click.option(
        "--rate-ratio",
        help="The rate in the window over the rate outside: one, one a band, or repeated by type.",
        multiple=True,
        callback=_ratios,
        metavar="[TYPE=]R[,R]",
    ),
    click.option(
        "--half-life",
        help="Let each event add --rate-ratio less 1 times the rate, which halves in this time.",
        type=float,
        metavar="TIME",
    ),
    click.option(
        "--follow-up",
        help="Each subject's follow-up, or a uniform range.  [default: 365]",
        type=numbers,
        metavar="T[,T]",
    ),
    click.option(
        "--rate", help="Events per unit of time.  [default: 2/365]", type=_number, metavar="RATE"
    ),
    click.option("--shape", help="A trend: the cumulative rate is RATE * t**shape.", type=float),
    choice("--frailty", SIMULATED_FRAILTIES, "The distribution of the subjects' own rates."),
    click.option("--frailty-variance", help="Its variance.  [default: 0.5]", type=float),
    click.option(
        "--risk-group",
        "risk_groups",
        help="A share of the subjects, and what multiplies their frailty. Repeat it until the "
        "shares add up to 1.",
        multiple=True,
        callback=_groups,
        metavar="SHARE:MULTIPLIER",
    ),
    click.option(
        "--drift",
        help="The rate at which a subject's frailty is drawn anew, such as 0.5/365.",
        type=_number,
        metavar="RATE",
    ),
    click.option(
        "--death-rate",
        help="Deaths per unit of time at frailty 1.",
        type=_number,
        metavar="RATE",
    ),
    click.option(
        "--death-power",
        help="The frailty, to this power, multiplies the hazard of death.  [default: 1]",
        type=_number,
        metavar="POWER",
    ),
    click.option(
        "--death-coefficient",
        "death_coefficients",
        help="A covariate's log hazard ratio for death. Repeatable.",
        multiple=True,
        callback=_named_numbers,
        metavar="NAME=COEF",
    ),
    click.option(
        "--death-ratio",
        help="The hazard of death in the window over that outside: one, or one a band.",
        type=numbers,
        metavar="R[,R]",
    ),
    click.option(
        "--death-ratio-out-of-risk",
        help="What multiplies the hazard of death from an onset until the return to risk.",
        type=_number,
        metavar="R",
    ),
    click.option(
        "--entry",
        help="The date of entry, or a uniform range: 2020-01-01,2020-12-31. Time is then in days.",
        type=_entry,
        metavar="DATE[,DATE]",
    ),
    click.option(
        "--season",
        help="The amplitude of a yearly cosine in the log rate, highest on 1 January.",
        type=_number,
        metavar="AMPLITUDE",
    ),
    click.option(
        "--wave",
        help="Multiply everyone's rate by RATIO for DAYS from DATE.",
        type=_wave,
        metavar="DATE,DAYS,RATIO",
    ),
    choice("--window-from", WINDOW_ORIGINS, "When the window opens."),
    click.option(
        "--covariate",
        help="KIND is binary or normal, COEF a log rate ratio: trt=binary:-0.4. Repeatable.",
        multiple=True,
        callback=_covariates,
        metavar="NAME=KIND[:COEF]",
    ),
    click.option("--duration", help="The mean length of an episode (exponential).", type=float),
    click.option("--recovery", help="Time out of risk after an episode resolves.", type=float),
    click.option("--refractory", help="The least time out of risk after an onset.", type=float),
    click.option(
        "--event-type",
        help="A type of event and its share of all events. Repeatable.",
        multiple=True,
        callback=_named_numbers,
        metavar="NAME=SHARE",
    ),
    click.option("--whole-days", help="Record times in whole units.", is_flag=True),
    click.option("--seed", help="The same seed gives the same result.", type=click.IntRange(min=0)),
]


def design_options(command: Command) -> Command:
    for declare in reversed(_OPTIONS):
        command = declare(command)
    return command


def arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """Turn parsed flags into the keyword arguments of ``simulate`` or ``power``."""
    found = dict(flags)
    found |= found.pop("covariate") | {"types": found.pop("event_type")}
    return {name: v for name, v in found.items() if v is not None or name.endswith("frailty")}
