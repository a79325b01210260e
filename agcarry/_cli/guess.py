"""The layout and the columns that a file's header suggests, where no flag names them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from agcarry._cli.input_options import InputOptions
from agcarry._errors import DataError
from agcarry._tables.columns import match_column

# What R's survival and frailtypack, and Stata's stset, call the ends of an interval.
_ENDS = (("tstart", "tstop"), ("time1", "time2"), ("t0", "t1"), ("t0", "t"))
# These may also bound each subject's follow-up, so they count only in a file with no other times.
_LOOSER_ENDS = tuple(
    (f"{before}start{after}", f"{before}{end}{after}")
    for before, after in (
        ("", ""),
        ("t", ""),
        ("time", ""),
        ("", "time"),
        ("", "date"),
        ("", "day"),
    )
    for end in ("stop", "end")
)


def with_guesses(source: InputOptions, names: Sequence[str]) -> tuple[str, InputOptions, str]:
    """Return the layout, the options with its columns filled in, and the guessed flags."""

    def found(*wanted: str) -> str | None:
        return next(filter(None, (match_column(name, names) for name in wanted)), None)

    event = source.event or found("event", "status")
    pairs = [("start", "stop")]
    if event and not found("onset") and not (source.gaps_first and found("gap")):
        pairs += [*_ENDS, *(() if found("time", "gap") else _LOOSER_ENDS)]
    ends = next(([found(a), found(b)] for a, b in pairs if found(a) and found(b)), None)
    kind = source.kind_by_options() or _kind(source, names, found, bool(ends), bool(event))
    guesses: dict[str, str | None] = {}
    if kind == "intervals":
        guesses = dict(zip(("start", "stop"), ends or ("start", "stop"), strict=True))
    elif kind == "episodes":
        if source.time or (not source.onset and not found("onset") and found("time")):
            source = replace(source, onset=source.time or found("time"), time=None, event=event)
        guesses = {"onset": "onset"}
    else:
        guesses = {"time": "time"} if kind == "events" else {"gap": "gap"}
    guesses = {role: name for role, name in guesses.items() if getattr(source, role) is None}
    flags = " ".join(f"--{role} {found(name or '') or name}" for role, name in guesses.items())
    if kind != "episodes":
        guesses["event"] = event or (None if source.out_of_risk else "event")
    return kind, replace(source, **guesses), flags  # type: ignore[arg-type]


def _kind(source: InputOptions, names: Sequence[str], found: Any, ends: bool, event: bool) -> str:
    if ends:
        return "intervals"
    if (
        found("gap")
        and (event or source.out_of_risk)
        and (source.gaps_first or not found("onset", "time"))
    ):
        return "gaps"
    if found("onset"):
        return "episodes"
    if found("time") and (event or source.out_of_risk):
        return "intervals" if found("start", "stop") else "episodes" if source.exit else "events"
    if found("start", "stop") or source.event:
        return "intervals"
    raise DataError(
        f"Say which columns of {source.data} to use: --id, --start, --stop and --event for "
        "intervals; --id, --onset and --resolved for episodes; --id, --time and --event for one "
        "row for each event and for the end of follow-up; --id, --gap and --event for gaps. Its "
        f"columns are {', '.join(map(repr, names[:30]))}."
    )
