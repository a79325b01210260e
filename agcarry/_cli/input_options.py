"""What the input options say, and which of them go together."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import click

from agcarry._cli.spelling import flags_of

_FOLLOW_UP = {"recovery", "refractory", "horizon", "first_day", "last_day"}
_FILE = _FOLLOW_UP | {
    *("id", "type", "event", "event_values", "death", "death_values", "entry", "exit"),
    *("where", "out_of_risk", "partial_dates", "missing_values"),
    *("sep", "decimal", "encoding", "labels", "sheet"),
}
_EPISODES = {
    *("onset", "resolved", "length", "resolved_values", "entry_values", "exit_values"),
    *("subjects", "subjects_id", "subjects_sheet"),
}
# The options that each kind of input takes, beyond those that all of them take.
_TAKES = {
    "intervals": _FILE | {"start", "stop", "origin"},
    "episodes": _FILE | _EPISODES | {"time", "origin"},
    "events": _FILE | {"time", "origin"},
    "gaps": _FILE | {"gap", "order"},
    "folder": _FOLLOW_UP
    | {"classes", "index_classes", "keep", "format", "events", "codes", "primary"},
}
_CALLED = {
    "intervals": "a file of intervals (--start, --stop, --event)",
    "episodes": "a file of episodes (--onset, --resolved)",
    "events": "a file of events (--time, --event)",
    "gaps": "a file of gaps (--gap, --event)",
    "folder": "an EHR folder",
}
_INSTEAD = {
    "folder": " A calendar window is --from and --to, and --events and --codes choose the "
    "records. To name or filter columns, give a file.",
    "subjects": " To add a table of subjects, use --covariates.",
    **dict.fromkeys(("classes", "codes"), " To select records, use --where."),
}


def flag(option: str) -> str:
    return flags_of()[option]


@dataclass(frozen=True)
class InputOptions:
    """DATA and the options that describe it. None stands for an option that was not given."""

    data: Path
    id: str | None
    start: str | None
    stop: str | None
    time: str | None
    event: str | None
    event_values: str | None
    type: str | None
    death: str | None
    death_values: str | None
    same_time: str | None
    origin: str | None
    gap: str | None
    order: str | None
    onset: str | None
    resolved: str | None
    length: str | None
    resolved_values: str | None
    entry_values: str | None
    exit_values: str | None
    subjects: tuple[Path, ...]
    subjects_id: str | None
    entry: str | None
    exit: str | None
    where: tuple[str, ...]
    out_of_risk: tuple[str, ...]
    recovery: float | None
    refractory: float | None
    horizon: float | None
    first_day: str | None
    last_day: str | None
    classes: tuple[str, ...]
    index_classes: tuple[str, ...]
    keep: tuple[str, ...]
    events: str | None
    codes: tuple[str, ...]
    primary: bool | None
    format: str | None
    covariates: Path | None
    covariates_time: str | None
    subset: str | None
    unit: str | None
    on_invalid: str
    dayfirst: bool | None
    partial_dates: str | None
    missing_values: tuple[str, ...]
    sep: str | None
    decimal: str | None
    encoding: str | None
    labels: bool | None
    sheet: str | None
    subjects_sheet: str | None
    audit: Path | None
    progress: bool | None
    quiet: bool
    gaps_first: bool  # a column named gap comes before one named time or onset

    @property
    def inputs(self) -> list[Path]:
        """The files that are read."""
        files = [path for path in (self.data, *self.subjects, self.covariates) if path is not None]
        if self.data.is_dir():
            from agcarry._ehr.read import export_files
            from agcarry._tables.binary import data_set_files

            files += data_set_files(self.data) if self.is_data_set else export_files(self.data)
        return files

    @cached_property
    def is_data_set(self) -> bool:
        """Whether DATA is a folder of Parquet files that make one table."""
        if not self.data.is_dir():
            return False
        from agcarry._ehr.read import export_files
        from agcarry._tables.binary import data_set_files

        return not export_files(self.data) and bool(data_set_files(self.data))

    @property
    def files(self) -> list[Path]:
        """The files that a command's own output must not replace."""
        return self.inputs + ([self.audit] if self.audit else [])

    def given(self, options: set[str]) -> list[str]:
        return sorted(name for name in options if getattr(self, name) not in (None, ()))

    def kind_by_options(self) -> str | None:
        """Name the kind of input, if the options settle it."""
        if self.data.is_dir() and not self.is_data_set:
            return "folder"
        if self.given({"gap", "order"}):
            return "gaps"
        if self.given({"start", "stop"}) and not self.given({"onset", "time"}):
            return "intervals"
        if self.given(_EPISODES) or (self.time and self.exit):
            return "episodes"
        return "events" if self.time else None

    def check(self, kind: str) -> None:
        """Refuse options that this kind of input would ignore."""
        if idle := self.given(set.union(*_TAKES.values()) - _TAKES[kind]):
            about = "folder" if kind == "folder" else "subjects" if "subjects" in idle else idle[0]
            raise click.UsageError(
                f"{', '.join(map(flag, idle))} cannot be used with {_CALLED[kind]}."
                + _INSTEAD.get(about, "")
            )
        if self.time and self.onset:
            raise click.UsageError("--time and --onset say the same. Give one.")
        if self.subjects_id and not (self.subjects or self.subjects_sheet):
            raise click.UsageError("--subjects-id needs --subjects FILE.")
        if self.covariates_time and not self.covariates:
            raise click.UsageError("--covariates-time needs --covariates FILE.")
