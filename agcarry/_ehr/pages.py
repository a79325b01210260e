"""The pages of a FHIR search or history, of which an export may hold only some."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from agcarry._errors import caution

_MIXED = "resource"


class Page(NamedTuple):
    matches: set[tuple[Any, ...]]  # what tells each from the others, after its kind
    total: int | None
    continued: bool  # it links to a next page


def warn_of_missing_pages(pages: Sequence[Page], wanted: Collection[str]) -> None:
    """Pages of one kind with one total are taken for one search. One with no total may be any's."""
    kinds = [{match[0] for match in page.matches} for page in pages]
    mixed = any(len(own) > 1 for own in kinds)
    searches: dict[str, dict[int | None, list[Page]]] = defaultdict(lambda: defaultdict(list))
    for page, own in zip(pages, kinds, strict=True):
        searches[_MIXED if mixed else min(own, default="")][page.total].append(page)
    for kind in sorted(searches.keys() & {*wanted, _MIXED}):
        untold = searches[kind].pop(None, [])
        shared = set().union(*(page.matches for page in untold))
        for total, told in (searches[kind] or {None: []}).items():
            count = len(shared.union(*(page.matches for page in told)))
            if all(page.continued for page in untold) if total is None else count < total:
                found = f"{count:,} of its {total:,}" if total else f"{count:,}"
                caution(
                    f"The Bundles hold only part of a search: {found} {kind}s, and not every page. "
                    "What is missing counts as not having happened. Follow each Bundle's link "
                    "named next, and save all the pages in the folder."
                )
                break
