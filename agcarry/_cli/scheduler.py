"""``--scheduler``: connect to a Dask cluster, and read and write Parquet data sets there."""

import functools
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agcarry._cli.signals import tidy_if_stopped
from agcarry._cli.source import Source
from agcarry._files.progress import shows_progress
from agcarry._output.blocks import printable

if TYPE_CHECKING:
    from agcarry._dask.histories import DaskHistory


def scheduler_option(command: Callable[..., Any]) -> Any:
    """Add the option. The command runs connected, and is told so by ``cluster``."""

    @functools.wraps(command)
    def connected(*args: Any, scheduler: str | None, **options: Any) -> Any:
        if scheduler is None:
            return command(*args, cluster=False, **options)
        context = click.get_current_context()
        if context.get_parameter_source("n_jobs") is click.core.ParameterSource.COMMANDLINE:
            raise click.UsageError("With --scheduler the cluster shares out the work: drop --jobs.")
        with _connect(scheduler):
            return command(*args, cluster=True, **options)

    return click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Work on this Dask cluster; 'local' starts one on this machine.",
    )(connected)


@contextmanager
def _connect(address: str) -> Iterator[None]:
    if find_spec("distributed") is None:
        raise click.ClickException('--scheduler needs Dask: pip install "agcarry[dask]"')
    from distributed import Client
    from joblib import parallel_config

    # Even without a dashboard the scheduler serves HTTP, by default on a fixed and public port.
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    local = {"host": "127.0.0.1", **quiet}
    client = Client(**local) if address == "local" else Client(address)
    with client, parallel_config(backend="dask", n_jobs=-1):
        yield


@shows_progress("Reading")
def read_on_cluster(source: Source, prepare: Callable[[Any], Any] | None = None) -> "DaskHistory":
    """Do as ``Source.read`` does, on the workers."""
    from agcarry._cli.on_cluster import build_on_cluster

    history = build_on_cluster(source)
    history = history if prepare is None else prepare(history)
    if not source.quiet:
        click.echo(printable(history._flow_text()), err=True)
    return history


def check_data_set_target(target: Path, source: Source) -> None:
    if target.suffix.lower() != ".parquet" or target.exists():
        raise click.UsageError(
            "With --scheduler, --output names a new folder NAME.parquet that all workers can reach."
        )
    if source.data.resolve() in target.resolve().parents:
        raise click.UsageError("--output must lie outside the data set that is read.")


@tidy_if_stopped()
@shows_progress("Writing")
def write_data_set(rows: Any, target: Path) -> int:
    """Write a Dask table as a folder that appears whole or not at all; return its rows."""
    from pyarrow import dataset

    final = target.resolve()
    draft = final.with_name(f".{final.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        draft.mkdir()
        rows.to_parquet(draft, write_index=False)
        if (written := len(list(draft.iterdir()))) < rows.npartitions:
            raise ValueError(
                f"Only {written} of {rows.npartitions} files arrived in {final.parent}. "
                "Choose a folder that this machine and all the workers share."
            )
        draft.rename(final)
    finally:
        with suppress(OSError):  # under another name, workers can add no more files to it
            draft = draft.rename(draft.with_suffix(".gone"))
        shutil.rmtree(draft, ignore_errors=True)
    return int(dataset.dataset(final).count_rows())
