"""``agcarry effects``: a treatment's total effect, as trials report it."""

from pathlib import Path
from typing import Any

import click

from agcarry._cli.inputs import history_input, json_option, names, outcome_option
from agcarry._cli.missing import dropping, on_missing_option
from agcarry._cli.model import alpha_option, cluster_option, strata_option, weights_option
from agcarry._cli.outputs import figure, output_option, plot_option
from agcarry._cli.source import Source
from agcarry._cli.spelling import covariate_named, horizon_is, with_covariates_named
from agcarry._output.effect_text import NAMES, effect_blocks


@click.command()
@click.option("--treatment", required=True, metavar="COLUMN", help="The covariate of the arms.")
@click.option("--control", metavar="VALUE", help="Its value in the control arm.  [default: first]")
@click.option("--formula", help="The covariates to adjust for, such as 'age + sex'.")
@click.option(
    "--until",
    type=float,
    metavar="TIME",
    help="The horizon of the means.  [default: while a tenth of each arm is followed]",
)
@click.option(
    "--by",
    multiple=True,
    callback=names,
    metavar="COLUMN[,COLUMN...]",
    help="Also estimate the effects in the subgroups that these covariates make.",
)
@strata_option
@click.option("--censoring-by", metavar="COLUMN", help="Let censoring differ by this covariate.")
@outcome_option
@weights_option
@cluster_option
@on_missing_option
@alpha_option
@output_option("the table")
@plot_option("a forest plot")
@click.option(
    "--estimand",
    type=click.Choice(list(NAMES)),
    help="The one to plot.  [default: the ratios; with --by, lwyy]",
)
@json_option
@history_input()
def effects(
    source: Source,
    until: float | None,
    by: list[str],
    output: Path | None,
    plot: Path | None,
    estimand: str | None,
    as_json: bool,
    on_missing: str,
    **options: Any,
) -> None:
    """Estimate a treatment's total effect on the events, in six ways.

    \b
    agcarry effects trial.csv --death death --treatment trt --by sex --plot forest.pdf
    """
    if estimand and not plot:
        raise click.UsageError("--estimand chooses what to draw, so it needs --plot FILE.")
    source.check_outputs(as_json, output, plot)

    from agcarry._output.carryover_text import wrapped_text
    from agcarry._study.effects import treatment_effects

    always = [options["treatment"], *by, *filter(None, [options["censoring_by"]])]
    history = source.read(dropping(on_missing, options | {"joint": True}, always))
    known = history._timeline.covariates.columns
    options = with_covariates_named(options, known)
    options |= {"by": [covariate_named(name, known) for name in by] or None}
    options["outcome"] = options["outcome"] or None
    horizon_is("--until")
    table = treatment_effects(history, horizon=until, **options)
    lines = table.reset_index()

    def printed() -> Any:
        if as_json:
            return table.attrs | {"n_subjects": history.n_subjects, "effects": lines}
        return wrapped_text(effect_blocks(lines.to_dict("records"), options["alpha"]))

    files = {output: lambda: lines, plot: lambda: figure(plot, "forest", table, estimand=estimand)}
    source.deliver(history, printed, files)
