"""The flag that drops subjects with missing covariates."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from agcarry._cli.spelling import covariate_named, with_covariates_named

if TYPE_CHECKING:
    from agcarry._history.history import History

on_missing_option = click.option(
    "--on-missing",
    type=click.Choice(["raise", "drop"]),
    default="raise",
    show_default=True,
    help="Stop at a missing covariate, or drop those subjects and list them in the audit.",
)


def dropping(
    on_missing: str, options: dict[str, Any], also: Sequence[str] = ()
) -> Callable[["History"], "History"]:
    """Make the step that takes out of a History those who lack a column that the options name."""

    def prepare(history: "History") -> "History":
        from agcarry._arrays.formula.terms import formula_columns
        from agcarry._fits.missing import drop_missing

        known = history._timeline.covariates.columns
        named, always = with_covariates_named(options, known), []
        formula, of_death = named.get("formula"), named.get("death_formula")
        others = [named.get(name) for name in ("by", "weights_col", "cluster_col")]
        others += [*(named.get("strata") or []), *(covariate_named(name, known) for name in also)]
        if named.get("joint"):
            always = [*formula_columns(formula if of_death is None else of_death, known), *others]
        complete: History = drop_missing(history, on_missing, formula, others, always=always)[0]
        return complete

    return prepare
