"""``agcarry score``: compare windows and formulas by cross-validation."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agcarry._choices import RANDOM_FRAILTIES
from agcarry._cli.inputs import NUMBERS, choice, history_input, json_option
from agcarry._cli.missing import dropping
from agcarry._cli.model import model_options
from agcarry._cli.outputs import output_option
from agcarry._cli.source import Source
from agcarry._cli.spelling import formula_named, with_covariates_named
from agcarry._output.blocks import as_text

if TYPE_CHECKING:
    from agcarry._history.history import History


@click.command()
@click.option(
    "--delta",
    type=NUMBERS,
    default="14",
    show_default=True,
    metavar="TIME[,TIME...]",
    help="The windows to compare with each other, and with no carryover.",
)
@click.option(
    "--formula", "formulas", multiple=True, help="The terms beside carryover. May be repeated."
)
@choice("--frailty", (*RANDOM_FRAILTIES, None), "How subjects' rates differ.")
@model_options
@click.option(
    "--folds",
    type=click.IntRange(min=2),
    default=5,
    show_default=True,
    metavar="N",
    help="The parts into which the subjects are split.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    metavar="N",
    help="Split them another way.",
)
@output_option("the table")
@json_option
@history_input()
def score(
    source: Source,
    delta: tuple[float, ...],
    formulas: tuple[str, ...],
    folds: int,
    seed: int,
    output: Path | None,
    as_json: bool,
    on_missing: str,
    **options: Any,
) -> None:
    """Rank windows and formulas by how well they predict held-out subjects.

    \b
    agcarry score cohort.csv --delta 7,14,28 --formula trt --formula "trt + age"
    """
    source.check_outputs(as_json, output)

    from agcarry._output.score_text import score_blocks
    from agcarry._report.models import cross_validate

    def complete(history: "History") -> "History":  # every model must have the same subjects
        for formula in formulas or ("",):
            history = dropping(on_missing, options | {"formula": formula})(history)
        return history

    history = source.read(complete)
    known = history._timeline.covariates.columns
    named = [formula_named(formula, known) for formula in formulas or ("",)]
    options = with_covariates_named(options, known)
    result = cross_validate(history, delta, named, folds, seed, **options)
    printed = result if as_json else as_text(score_blocks(result))
    source.deliver(history, lambda: printed, {output: lambda: result["models"]})
