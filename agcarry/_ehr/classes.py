"""Choose encounters by class, and say what was kept and what left out."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from agcarry._ehr.export import Classes, Export
from agcarry._errors import DataError, caution, first_few, naming
from agcarry._history.timeline import Timeline
from agcarry._tables.columns import nearest, simplified

_LISTED = 40  # a free-text column of classes must not flood the summary
# MIMIC on FHIR holds only hospital stays, and yet codes about a fifth of them as ambulatory.
_ROUTINE_SHARE = 0.25


Named = str | int | Iterable[str | int]


def select_classes(export: Export, classes: Named | None, index_classes: Named | None) -> Export:
    """Exclude the other classes in the ledger, and put the counts in its remarks."""
    encounters, known = export.encounters, export.classes
    ledger, codes = encounters.records.ledger, encounters.kind.codes
    labels = list(encounters.kind.categories)
    counts = np.bincount(codes, minlength=len(labels))
    shown = [_shown(label, known) for label in labels]
    order = np.argsort(-counts, kind="stable")

    def listing(among: np.ndarray) -> str:
        listed = (f"{shown[i]} {counts[i]:,}" for i in order if among[i] and counts[i])
        return first_few(listed, limit=_LISTED)

    def chosen(given: Named) -> np.ndarray:
        wanted = [given] if isinstance(given, str | int | np.integer) else list(given)
        return _wanted([str(name) for name in wanted], labels, known, listing(counts > 0))

    events = ~np.isin(labels, known.optional) if classes is None else chosen(classes)
    index = events if index_classes is None else chosen(index_classes)
    kept = events | index
    if export.codes:  # the flow then shows the classes of the encounters with those diagnoses
        counts = np.bincount(codes[ledger.open], minlength=len(labels))
        order = np.argsort(-counts, kind="stable")
    for i in order[~kept[order]][:_LISTED]:
        ledger.mark(codes == i, "excluded", f"class {shown[i]} left out")
    ledger.mark(~kept[codes], "excluded", "another class left out")
    ledger.remarks += (
        f"classes kept: {listing(events) or 'none'}",
        *[f"classes of the index stay: {listing(index) or 'none'}"] * (index_classes is not None),
        f"classes left out: {listing(~kept) or 'none'}",
    )
    if index_classes is None:
        return export
    flags = {"index": index[codes], "only_index": (index & ~events)[codes]}
    return replace(export, encounters=replace(encounters, **flags))


def warn_if_routine(timeline: Timeline, known: Classes) -> None:
    """Warn if many of the events are routine visits, which come when they were booked."""
    codes = set(map(simplified, known.routine))
    routine = np.array([simplified(label) in codes for label in timeline.types], dtype=bool)
    if not routine.any():
        return
    n, total = (timeline.event_counts(k).sum() for k in (np.flatnonzero(routine).tolist(), None))
    if n <= _ROUTINE_SHARE * total:
        return
    counts = np.array([timeline.event_counts([k]).sum() for k in range(len(routine))])
    order = np.argsort(-counts, kind="stable")
    visits, others = (
        first_few((_shown(timeline.types[i], known) for i in order if among[i] and counts[i]), 8)
        for among in (routine, ~routine)
    )
    caution(
        f"Routine visits count as events: {n:,} of {total:,} ({n / total:.0%}) are of class "
        f"{visits}. Visits that are booked in series look like carryover. ",
        naming("Give {classes=} to choose the encounters that count"),
        f"; the other events are {others}. " if others else ". ",
        "To keep routine visits, name their classes there.",
    )


def _shown(code: str, known: Classes) -> str:
    return f"{code} ({known.names[code]})" if known.names.get(code) else code


def type_words(types: Sequence[str], known: Classes) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """List the types that each word for a class stands for, so that an outcome can use it."""
    found = (
        (word, tuple(kind for kind in types if simplified(kind) in map(simplified, codes)))
        for word, codes in _codes_by_name(types, known).items()
    )
    return tuple((word, kinds) for word, kinds in found if kinds)


def _codes_by_name(labels: Sequence[str], known: Classes) -> dict[str, set[str]]:
    """A code selects only itself. A word selects every code that it describes."""
    codes = {simplified(code): {code} for code in (*known.names, *labels)}
    words = [(word, (code,)) for code, word in known.names.items() if word]
    for word, members in (*words, *known.groups.items()):
        codes.setdefault(simplified(word), set()).update(members)
    return codes


def _wanted(names: list[str], labels: list[str], known: Classes, listing: str) -> np.ndarray:
    codes = _codes_by_name(labels, known)
    for name in names:
        if simplified(name) not in codes:
            described = (known.names.get(label, "") for label in labels)
            close = nearest(name, [*labels, *described, *known.groups])
            guess = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
            raise DataError(f"There is no class {name!r}.{guess} The export has: {listing}.")
    keys = [simplified(code) for name in names for code in codes[simplified(name)]]
    kept = np.isin([simplified(label) for label in labels], keys)
    if not kept.any():
        raise DataError(
            f"No encounter has the class {' or '.join(map(repr, names)) or 'given'}. The export "
            f"has: {listing}."
        )
    return kept
