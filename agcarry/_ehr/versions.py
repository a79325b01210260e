"""FHIR resources that an export holds more than once, perhaps amended."""

import numpy as np
import pandas as pd

from agcarry._ehr.bundles import DELETED, IN_HISTORY
from agcarry._ehr.records import Records
from agcarry._errors import caution, counted, quoted
from agcarry._tables.dates import STAMP
from agcarry._tables.text import as_mask, text_series
from agcarry._tables.times import parse_times
from agcarry._typing import Bools, Ints

# The fields in which two copies that cannot be put in order must agree.
_TELLING = ("status", "period.start", "period.end", "birthDate", "gender", "onsetDateTime")


def keep_newest(records: Records) -> None:
    """Go by the versions' numbers, then by their times, and then by their order.

    A history Bundle has the newest first. Elsewhere the last copy is taken.
    """
    key = pd.factorize(text_series(records.table["key"]))[0]
    rows = np.flatnonzero((key >= 0) & (np.bincount(key + 1)[key + 1] > 1))
    if len(rows):
        number = records.numbers("meta.versionId")[rows]
        listed = as_mask(records.table[IN_HISTORY])[rows]
        number = np.where(_in_all(~np.isnan(number), key[rows]), number, 0)
        updated = parse_times(records.column("meta.lastUpdated").iloc[rows], errors="coerce")
        by_order = _in_all(listed, key[rows]) & ~_in_all(updated.notna().to_numpy(), key[rows])
        time = np.where(by_order, 0, updated.to_numpy(STAMP).view(np.int64))
        order = np.lexsort((np.where(listed, -rows, rows), listed, time, number, key[rows]))
        rows, facts = rows[order], [x[order] for x in (key[rows], number, time)]
        same = [x[1:] == x[:-1] for x in facts]
        records.ledger.mark(
            rows[:-1][same[0]], "duplicate", "a later copy of this resource is used"
        )
        tied = np.all(same, axis=0) & ~listed[order][1:]
        _warn_if_they_differ(records, rows[:-1][tied], rows[1:][tied])
    records.ledger.mark(as_mask(records.table[DELETED]), "excluded", "deleted by a later version")
    records.table = records.table.drop_columns(["meta.versionId", "meta.lastUpdated"])


def _in_all(flags: Bools, key: Ints) -> Bools:
    """Flag the copies of the resources whose every copy is flagged."""
    return np.asarray(np.bincount(key, ~flags)[key] == 0)


def _warn_if_they_differ(records: Records, one: Ints, other: Ints) -> None:
    differ = records.person[one] != records.person[other]
    for name in filter(records.has, _TELLING):
        codes = pd.factorize(text_series(records.table[name].take(np.append(one, other))))[0]
        first, second = np.split(codes, 2)
        differ |= first != second
    if differ.any():
        caution(
            f"Copies of {counted(int(differ.sum()), records.name)} share an id but differ, and "
            "nothing says which is the newer, so the last was used: ",
            quoted(records.ledger.name(other[differ])),
            ". Remove the older copies. If they come from different servers, give each its own id.",
        )
