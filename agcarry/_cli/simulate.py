"""``agcarry simulate``: write a synthetic cohort."""

from pathlib import Path
from typing import Any

import click

from agcarry._cli.outputs import TABLE, check_targets, save
from agcarry._cli.scenario import arguments, design_options


@click.command()
@click.argument("n_subjects", type=click.IntRange(min=1))
@design_options
@click.option(
    "-o", "--output", type=TABLE, default="-", help="CSV, Parquet or Excel.  [default: stdout]"
)
@click.option(
    "--subjects-output",
    type=TABLE,
    help="Write the subjects here (id, entry, exit), and to --output their episodes (id, onset, "
    "resolved) in place of intervals.",
)
@click.option("--frailties-output", type=TABLE, help="Write each subject's true frailty here.")
def simulate(
    output: Path, subjects_output: Path | None, frailties_output: Path | None, **flags: Any
) -> None:
    """Write a synthetic cohort with a known carryover effect.

    The table has one row for each period at risk: id, start, stop, event, then any type and
    covariates. `agcarry analyze` reads it as it is. With --entry the times are dates. With
    --death-rate there are also the columns at_risk and death: give `--death death` to read them.

    \b
    agcarry simulate 500 --delta 14 --rate-ratio 2 --duration 5 --whole-days -o cohort.csv
    """
    from agcarry._simulation import cohort
    from agcarry._simulation.export import episode_tables, interval_table

    check_targets([output, subjects_output, frailties_output], [])
    history = cohort.simulate(**arguments(flags))
    timeline, deaths = history._timeline, bool(flags["death_rate"])
    if subjects_output is None:
        tables = {output: interval_table(timeline, deaths=deaths)}
    else:
        tables = dict(
            zip((output, subjects_output), episode_tables(timeline, deaths=deaths), strict=True)
        )
    if frailties_output is not None:
        tables[frailties_output] = history.true_frailties.reset_index()
    save(tables)
    click.echo(f"Synthetic {history!r}", err=True)
