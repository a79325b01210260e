"""The flags that describe a model, for the commands that fit one."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from agcarry._choices import TIES, WINDOW_ORIGINS
from agcarry._cli.inputs import NUMBERS, choice, names, outcome_option
from agcarry._cli.missing import on_missing_option

if TYPE_CHECKING:
    from agcarry._history.history import History


def _window(ctx: click.Context, param: click.Parameter, text: str) -> Any:
    return None if text == "none" else NUMBERS.convert(text, param, ctx)


def _baseline(ctx: click.Context, param: click.Parameter, text: str) -> Any:
    return text.replace("-", "_") if text[:1].isalpha() else NUMBERS.convert(text, param, ctx)


def window_option(default: int) -> Any:
    """Declare ``--delta`` for one model."""
    return click.option(
        "--delta",
        default=str(default),
        show_default=True,
        callback=_window,
        metavar="TIME[,TIME...]",
        help="The window after an event, the ends of several bands, or none.",
    )


cases_only_option = click.option(
    "--cases-only", is_flag=True, help="The data hold only people with an event; allow for that."
)


def warn_if_no_window_was_given(history: "History", window: Any) -> None:
    from agcarry._history.units import warn_of_default_window

    given = click.get_current_context().get_parameter_source("delta")
    if given is click.core.ParameterSource.DEFAULT:
        warn_of_default_window(history._timeline, window)


strata_option = click.option(
    "--strata",
    multiple=True,
    callback=names,
    metavar="COLUMN[,COLUMN...]",
    help="Give each value of these covariates its own baseline.",
)
weights_option = click.option(
    "--weights", "weights_col", metavar="COLUMN", help="Each subject's case weight."
)
cluster_option = click.option(
    "--cluster",
    "cluster_col",
    metavar="COLUMN",
    help="Cluster the errors on this, such as a hospital.",
)
alpha_option = click.option(
    "--alpha", default=0.05, show_default=True, help="One minus the intervals' level."
)

_SHARED = (
    strata_option,
    click.option(
        "--baseline",
        default="semiparametric",
        show_default=True,
        callback=_baseline,
        metavar="NAME|TIME,...",
        help="semiparametric, constant, power_law (or weibull), or cut points such as 90,180.",
    ),
    choice("--ties", TIES, "The rule for tied times."),
    click.option(
        "--calendar", is_flag=True, help="Allow for seasons, trends and waves. Needs dates."
    ),
    click.option("--drift", is_flag=True, help="Let each subject's frailty change slowly."),
    click.option(
        "--midpoint/--no-midpoint",
        default=None,
        help="Take events in the middle of their day.  [default: with --calendar or --drift]",
    ),
    choice("--window-from", WINDOW_ORIGINS, "When the window opens."),
    outcome_option,
    weights_option,
    cluster_option,
    on_missing_option,
)


def model_options(command: Callable[..., Any]) -> Any:
    """Add the flags that mean the same in every model."""
    for option in reversed(_SHARED):
        command = option(command)
    return command
