"""Hold tables on the workers, and bring each subject's rows of all of them to one place."""

import re
from collections.abc import Hashable, Sequence
from itertools import chain, pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from agcarry._dask.partitions import OnCluster
from agcarry._errors import DataError
from agcarry._tables.columns import as_frame, is_dask, no_such_column
from agcarry._tables.text import as_text, matches
from agcarry._typing import Floats

# Rows in a partition. The checks that judge by shares need enough of them to go by.
FEWEST_ROWS, MOST_ROWS = 1000, 500_000
FAN = 16  # the pieces that one task cuts, which keeps the tasks from growing as a square


class Table:
    """The partitions of one table, whose columns have the same types in all of them."""

    def __init__(self, frames: OnCluster, id_col: Hashable, what: str = "") -> None:
        frames = frames.map(_with_plain_ids, id_col)
        self.id_col, self.lengths = id_col, list(frames.gather(len))
        each = list(frames.gather(lambda frame: frame.dtypes.to_dict()))
        self.columns = list(each[0])
        if any(set(dtypes) != set(self.columns) for dtypes in each):
            raise DataError(f"The partitions of {what or 'the table'} differ in their columns.")
        if id_col not in self.columns:
            raise DataError(no_such_column(id_col, self.columns, "id_col", what))
        each = [dtypes for dtypes, n in zip(each, self.lengths, strict=True) if n] or each
        common = {name: _common([dtypes[name] for dtypes in each]) for name in self.columns}
        self.frames = frames.where(self.lengths if any(self.lengths) else None).map(_cast, common)


def held(table: Any, id_col: Hashable, what: str = "") -> Table:
    """Hold a Dask table, or one in memory."""
    if is_dask(table):
        # Not table.persist(), which loses tasks once Dask has joined the reading of small files.
        return Table(OnCluster.of(_with_numeric_keys(table).to_delayed()), id_col, what)
    frame = dask.delayed(as_frame(table, what=what.capitalize()), traverse=False)
    return Table(OnCluster.of([frame]), id_col, what)


def _with_numeric_keys(table: Any) -> Any:
    """Dask makes a category of folders such as dose=1, where ``read_table`` gives numbers."""
    keys: set[Any] = set()
    for step in table.expr.walk():
        found = step._dataset_info if "ReadParquet" in type(step).__name__ else {}
        keys.update(found.get("partition_names") or ())
        for file in found.get("all_files", ())[:1]:  # where Arrow's file system reads them
            keys.update(re.findall(r"/([^/=]+)=", file.path))
    numbers = {
        name: "Int64" if table[name].isna().any().compute() else "int64"
        for name, dtype in table.dtypes.items()
        if name in keys and dtype == "category" and dtype.categories.dtype.kind == "i"
    }
    return table.astype(numbers) if numbers else table


def rows_by_subject(table: Any, id_col: str, needed: Sequence[str]) -> OnCluster:
    """Hold the columns that a fit needs of a Dask table, in frames of whole subjects."""
    if {*needed} <= {*table.columns, table.index.name}:  # or else the checks name what is missing
        table = table[[name for name in table.columns if name in (*needed, "at_risk", "n_prior")]]
    rows = held(table, id_col)
    if not any(rows.lengths):
        raise DataError("The table has no rows, so there are no events.")
    return by_subject([rows]).map(lambda frames: frames[0])


def by_subject(tables: Sequence[Table]) -> OnCluster:
    """Return partitions that each hold a frame of every table, with all rows of some subjects.

    A subject's rows keep their order. One table is left as it is if no subject is split.
    """
    if len(tables) == 1 and _apart(tables[0]):
        return tables[0].frames.map(lambda frame: [frame])
    rows = sum(sum(table.lengths) for table in tables)
    given = max(len(table.frames) for table in tables)
    n = max(1, min(given, rows // FEWEST_ROWS), -(-rows // MOST_ROWS))
    dealt = [_dealt(table.frames.items(), table.id_col, n, 0, n) for table in tables]
    parts = OnCluster.of([dask.delayed(list)(list(own)) for own in zip(*dealt, strict=True)])
    return parts.where(list(parts.gather(lambda frames: any(map(len, frames)))) if rows else None)


def absorbed(parts: OnCluster, gone: Sequence[bool]) -> OnCluster:
    """Share out some of ``by_subject``'s partitions among the others."""
    items = parts.items()
    hosts, guests = ([x for x, g in zip(items, gone, strict=True) if g == k] for k in (False, True))
    groups = ([host, *guests[k :: len(hosts)]] for k, host in enumerate(hosts))
    return OnCluster.of([dask.delayed(_joined_tables)(*group) for group in groups])


def _with_plain_ids(frame: pd.DataFrame, id_col: Hashable) -> pd.DataFrame:
    """Take ids out of the index, and out of categories, which would list everyone everywhere."""
    frame = as_frame(frame, what="Each partition")
    if id_col not in frame.columns and id_col in frame.index.names:
        frame = frame.reset_index(id_col)
    if id_col in frame.columns and frame[id_col].dtype == "category":
        ids, frame = frame[id_col], frame.copy(deep=False)
        frame[id_col] = ids.astype(object if ids.hasnans else ids.cat.categories.dtype)
    return frame


def _common(dtypes: list[Any]) -> Any:
    """Return the type that a column would have in one frame."""
    if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
        levels = list(dict.fromkeys(chain(*(dtype.categories for dtype in dtypes))))
        fullest = max(dtypes, key=lambda dtype: len(dtype.categories))
        same = levels == list(fullest.categories)
        return fullest if same else pd.CategoricalDtype(levels, fullest.ordered)
    return pd.concat([pd.Series(dtype=dtype) for dtype in dict.fromkeys(dtypes)]).dtype


def _cast(frame: pd.DataFrame, dtypes: dict[Any, Any]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, dtype in dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):  # astype would ignore the order of the levels
            frame[name] = frame[name].astype("category").cat.set_categories(dtype.categories)
        elif frame[name].dtype != dtype:
            frame[name] = frame[name].astype(dtype)
    return frame


def _keys(ids: pd.Series) -> Floats:
    """Give a number to each id, the same for 7, 7.0 and "7". Different ids may share one."""
    if ids.dtype.kind in "iuf":
        return np.nan_to_num(ids.to_numpy(float, na_value=np.nan)) + 0.0
    codes, labels = pd.factorize(ids)
    text = as_text(pd.Series(labels))
    keys = pd.util.hash_array(text.to_numpy(zero_copy_only=False), categorize=False).astype(float)
    numeric = matches(text, r"-?\d{1,30}(\.\d+)?")
    keys[numeric] = pc.cast(text.filter(pa.array(numeric)), pa.float64()).to_numpy() + 0.0
    return np.append(keys, 0.0)[codes]


def _apart(table: Table) -> bool:
    """Say whether no subject is in two partitions: by the ranges of their ids, or else by all."""
    if (n := len(table.frames)) == 1:
        return True
    keys = table.frames.map(_distinct, table.id_col)
    spans = sorted(keys.gather(lambda frame: (frame["key"].min(), frame["key"].max())))
    if all(before[1] < after[0] for before, after in pairwise(spans)):
        return True
    dealt = OnCluster.of(_dealt(keys.items(), "key", n, 0, n))
    return all(dealt.gather(lambda frame: frame["key"].is_unique))


def _distinct(frame: pd.DataFrame, id_col: Hashable) -> pd.DataFrame:
    return pd.DataFrame({"key": pd.unique(_keys(frame[id_col]))})


def _dealt(frames: list[Any], id_col: Hashable, n: int, low: int, high: int) -> list[Any]:
    """Make partitions ``low`` to ``high`` of ``n`` from the delayed frames that hold their rows."""
    edges = np.unique(np.linspace(low, high, FAN + 1).astype(int)).tolist()
    cut = [dask.delayed(_cut, nout=len(edges) - 1)(frame, id_col, n, edges) for frame in frames]
    made = []
    for k, (first, last) in enumerate(pairwise(edges)):
        pieces, size = [one[k] for one in cut], -(-len(cut) // (last - first))
        joined = [dask.delayed(_joined)(*pieces[i : i + size]) for i in range(0, len(cut), size)]
        made += joined if last - first == 1 else _dealt(joined, id_col, n, first, last)
    return made


def _cut(frame: pd.DataFrame, id_col: Hashable, n: int, edges: list[int]) -> list[pd.DataFrame]:
    place = pd.util.hash_array(_keys(frame[id_col])) % np.uint64(n)
    return [frame[(low <= place) & (place < high)] for low, high in pairwise(edges)]


def _joined(*frames: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1])


def _joined_tables(*parts: list[pd.DataFrame]) -> list[pd.DataFrame]:
    return [_joined(*frames) for frames in zip(*parts, strict=True)]
