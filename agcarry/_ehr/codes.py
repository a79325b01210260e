"""Choose events by their codes, or encounters by their diagnoses."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from agcarry._ehr.export import CODE_SYSTEMS, CONCEPT, Coded, Export
from agcarry._ehr.parts import wholes
from agcarry._errors import DataError, bad_option, caution, first_few, naming, option, quoted
from agcarry._typing import Bools, Ints

Codes = str | int | Iterable[str | int]
_LISTED = 20
_UNLINKED_SHARE = 0.05


@dataclass(frozen=True)
class Pattern:
    """One of the codes that were asked for."""

    given: str
    system: str  # "" for any
    key: str
    prefix: bool


@dataclass(frozen=True)
class _Matches:
    """The codes of one ``Coded`` that match."""

    coded: Coded
    rows: Ints
    value: Ints  # for each of the rows, its place in the two lists below
    written: list[str]
    patterns: list[list[int]]  # the most specific comes first


def parse_codes(codes: Codes) -> list[Pattern]:
    """Read codes such as ``I50.9``, ``J44*`` and ``icd10:E11*``."""
    single = isinstance(codes, str) or not isinstance(codes, Iterable)
    patterns = []
    for code in [codes] if single else list(codes):  # type: ignore[arg-type]
        if isinstance(code, bool) or not isinstance(code, str | int | np.integer):
            raise bad_option("codes", "be text or whole numbers", code)
        given = str(code).strip()
        system, _, rest = given.partition(":")
        system, text = (system.lower(), rest) if system.lower() in CODE_SYSTEMS else ("", given)
        key, prefix = _key(text.removesuffix("*")), text.endswith("*")
        if "*" in key or "," in key or not (key or prefix):
            raise bad_option("codes", "list single codes, or prefixes that end in *", code)
        patterns.append(Pattern(given, system, key, prefix))
    if not patterns:
        raise bad_option("codes", "hold at least one code", codes)
    return list({(p.system, p.key, p.prefix): p for p in patterns}.values())


def _key(code: str) -> str:
    """Exports write I50.9 with or without its dot."""
    return code.replace(".", "").strip().casefold()


def _dots_agree(pattern: Pattern, code: str) -> bool:
    """Where both have a dot, it must be in one place: the procedure 42.81 is not 428.1."""
    given = pattern.given.partition(":")[2] if pattern.system else pattern.given
    return "." not in given or "." not in code or given.strip().find(".") == code.strip().find(".")


def select_codes(export: Export, patterns: list[Pattern], primary: bool) -> Export:
    """Exclude the other records in the ledger. Conditions and procedures get their types."""
    encounters, ledger = export.encounters, export.encounters.records.ledger
    by_diagnosis = export.events == "encounters"
    if not by_diagnosis and [pattern.given for pattern in patterns] == ["*"]:
        return export
    if by_diagnosis and all(coded.code.null_count == len(coded.code) for coded in export.codes):
        raise DataError(
            "The export has no diagnoses to choose encounters by. Add its conditions, or leave out "
            + option("codes")
            + "."
        )
    if primary and not any(coded.primary.any() for coded in export.codes):
        raise DataError(
            "The export marks no diagnosis as primary. Leave out " + option("primary") + "."
        )
    found = [_match(coded, patterns, primary) for coded in export.codes]
    _check_matches(found, patterns, export.events, primary)
    best = np.full(len(encounters.records) + 1, len(patterns))  # the last place takes -1
    for matches in found:
        leading = np.array([listed[0] for listed in matches.patterns], dtype=int)
        np.minimum.at(best, matches.coded.event[matches.rows], leading[matches.value])
    best = best[:-1]
    kept = best < len(patterns)
    if by_diagnosis:
        _audit_diagnoses(export, found)
        # A diagnosis belongs to the whole stay, whichever of its parts it was recorded in.
        whole = wholes(encounters, ledger.open)
        kept = np.isin(whole, whole[kept])
    reason = f"no {'primary ' * primary}diagnosis" if by_diagnosis else "not"
    ledger.mark(~kept, "excluded", f"{reason} among the codes")
    ledger.remarks += (
        f"codes asked for: {first_few((p.given for p in patterns), _LISTED)}",
        f"codes found: {_listing(_count(found))}",
    )
    if by_diagnosis:
        return export
    kind = pd.Categorical.from_codes(np.where(kept, best, -1), [p.given for p in patterns])
    kind = kind.reorder_categories(sorted(kind.categories))
    return replace(export, encounters=replace(encounters, kind=kind))


def _match(coded: Coded, patterns: list[Pattern], primary: bool) -> _Matches:
    lookup: dict[tuple[str, bool], list[int]] = defaultdict(list)
    for k, pattern in enumerate(patterns):
        # Concept ids and SNOMED's codes have no dot, and a prefix of a concept id means nothing.
        dotted = "." in pattern.given and coded.system in (CONCEPT, "snomed")
        meaningless = coded.system == CONCEPT and pattern.prefix and pattern.key
        if pattern.system in ("", coded.system) and not (dotted or meaningless):
            lookup[pattern.key, pattern.prefix].append(k)
    lengths = sorted({len(key) for key, prefix in lookup if prefix}, reverse=True)
    encoded = pc.dictionary_encode(coded.code).combine_chunks()
    place = np.full(len(encoded.dictionary) + 1, -1)
    written: list[str] = []
    matching = []
    for i, code in enumerate(encoded.dictionary.to_pylist()):
        key = _key(code)
        keys = [(key, False), *((key[:n], True) for n in lengths if n <= len(key))]
        hits = [k for one in keys for k in lookup.get(one, ()) if _dots_agree(patterns[k], code)]
        if key and hits:
            place[i] = len(written)
            written.append(code)
            matching.append(hits)
    value = place[pc.fill_null(encoded.indices, -1).to_numpy()]
    usable = True if coded.table is None else coded.table.ledger.open[coded.row]
    rows = np.flatnonzero((value >= 0) & (coded.primary | (not primary)) & usable)
    return _Matches(coded, rows, value[rows], written, matching)


def _count(found: Sequence[_Matches]) -> Counter[str]:
    """Count the records that have each code."""
    events: dict[str, list[Ints]] = defaultdict(list)
    for matches in found:
        grouped = pd.Series(matches.coded.event[matches.rows]).groupby(matches.value)
        for value, group in grouped:
            events[matches.written[value]].append(group.to_numpy())
    distinct = {code: np.unique(np.concatenate(parts)) for code, parts in events.items()}
    return +Counter({code: int((rows >= 0).sum()) for code, rows in distinct.items()})


def _listing(counts: Counter[str]) -> str:
    return first_few((f"{code} ({n:,})" for code, n in counts.most_common()), _LISTED) or "none"


def commonest_codes(codes: Sequence[Coded]) -> str:
    """Word a hint for a message."""
    counts: Counter[str] = Counter()
    for coded in codes:
        tally = pc.value_counts(coded.code.drop_null())
        top = tally.take(pc.array_sort_indices(tally.field(1), order="descending")[:_LISTED])
        counts |= Counter({item["values"]: item["counts"] for item in top.to_pylist()})
    del counts[""]
    return "The commonest codes are " + quoted(_listing(counts)) + "."


def _check_matches(
    found: Sequence[_Matches], patterns: list[Pattern], events: str, primary: bool
) -> None:
    """Say which codes match nothing, and which match in code systems that differ in meaning."""
    noun = f"{'primary ' * primary}diagnosis" if events == "encounters" else events[:-1]
    reached: dict[int, dict[str, list[Ints]]] = defaultdict(lambda: defaultdict(list))
    for matches in found:
        for value, group in pd.Series(matches.rows).groupby(matches.value):
            for k in matches.patterns[value]:
                reached[k][matches.coded.system].append(matches.coded.event[group.to_numpy()])
    if idle := [repr(p.given) for k, p in enumerate(patterns) if k not in reached]:
        codes = [matches.coded for matches in found]
        concepts = ", and never matches a concept id" * any(c.system == CONCEPT for c in codes)
        hint = f" A prefix ends in *{concepts}. " + commonest_codes(codes)
        if not reached:
            raise DataError(f"No {noun} has the code {first_few(idle)}." + hint)
        caution(f"No {noun} has the code {first_few(idle)}; the other codes are used.", hint)
    for k, systems in reached.items():
        named = {s: np.unique(np.concatenate(rows)) for s, rows in systems.items() if s}
        if len(named) < 2 or not patterns[k].key:
            continue
        if len(np.unique(np.concatenate(list(named.values())))) > max(map(len, named.values())):
            choices = " or ".join(f"{system}:{patterns[k].given}" for system in sorted(named))
            caution(
                f"The code {patterns[k].given!r} matches in several code systems, where it may "
                f"mean different things. Write {choices} to choose."
            )


def _audit_diagnoses(export: Export, found: Sequence[_Matches]) -> None:
    records = export.diagnoses
    if records is None:
        return
    matched: Bools = np.zeros(len(records), dtype=bool)
    linked = matched.copy()
    for matches in found:
        if matches.coded.table is records:
            rows = matches.coded.row[matches.rows]
            matched[rows] = True
            linked[rows[matches.coded.event[matches.rows] >= 0]] = True
    records.ledger.mark(~matched, "unused", "not among the diagnoses asked for")
    lost = records.ledger.mark(~linked, "unused", "belongs to no encounter in the export")
    if len(lost) > _UNLINKED_SHARE * matched.sum():
        caution(
            f"{len(lost):,} of the {matched.sum():,} matching records in {records.name} belong "
            "to no encounter in the export, so they select none: ",
            quoted(records.ledger.name(lost)),
            ". Export their encounters too",
            "." if export.dates_shifted else naming(", or give {events='conditions'}."),
        )
