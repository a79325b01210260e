"""``agcarry pool``: Rubin's rules over the JSON of several fits."""

import json
from pathlib import Path
from typing import Any

import click

from agcarry._cli.inputs import json_option
from agcarry._cli.model import alpha_option
from agcarry._cli.outputs import STDOUT, check_one_printed, check_targets, output_option, save
from agcarry._errors import DataError
from agcarry._output.blocks import as_text, printable


@click.command()
@click.argument(
    "results", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path)
)
@alpha_option
@output_option("the pooled estimates")
@json_option
def pool(results: tuple[Path, ...], alpha: float, output: Path | None, as_json: bool) -> None:
    """Combine one analysis of several imputed data sets, by Rubin's rules.

    Each of RESULTS is what fit, joint or effects printed with --json.

    \b
    agcarry pool imputed1.json imputed2.json imputed3.json -o pooled.xlsx
    """
    if len({path.resolve() for path in results}) < len(results):
        raise click.UsageError("A file is named twice. Give each imputed data set's result once.")
    check_one_printed([output], as_json)
    check_targets([output], results)

    from agcarry._output.study_text import pooled_blocks
    from agcarry._study import imputations

    table = imputations.pool([_result(path) for path in results], alpha=alpha)
    lines, keys = table.reset_index(), list(table.index.names)
    printed: Any = {"n_imputations": len(results), "alpha": alpha, "pooled": lines}
    if not as_json:
        blocks = pooled_blocks(lines.to_dict("records"), keys, len(results), alpha)
        printed = printable(as_text(blocks)) + "\n"
    save({STDOUT: printed} | ({output: lines} if output else {}), inputs=results)


def _result(path: Path) -> dict[str, Any]:
    try:
        values = json.loads(path.read_bytes())  # which also reads the UTF-16 of PowerShell
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, dict) or not (values.get("coefficients") or values.get("effects")):
        raise DataError(
            f"{path} holds no estimates. Give what fit, joint or effects prints with --json."
        )
    return values
