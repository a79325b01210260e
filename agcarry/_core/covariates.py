"""The covariates as a matrix, in which the columns of a category with many levels stay sparse."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from agcarry._stored import Record
from agcarry._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class SparseColumns:
    """Columns that are nearly all 0, such as the indicators of a category's levels."""

    matrix: sparse.csr_array

    @classmethod
    def placed(cls, columns: sparse.csc_array, rows: Ints | None, n_rows: int) -> Self:
        """Put the lines at some rows of a longer matrix, or with None leave them where they are."""
        where = columns.indices if rows is None else rows[columns.indices]
        shape = n_rows, columns.shape[1]
        return cls(sparse.csc_array((columns.data, where, columns.indptr), shape).tocsr())

    @cached_property
    def by_column(self) -> sparse.csc_array:
        return self.matrix.tocsc()

    def columns(self) -> list["SparseColumn"]:
        return [SparseColumn(self, k) for k in range(self.matrix.shape[1])]


@dataclass(frozen=True, eq=False)
class SparseColumn(np.lib.mixins.NDArrayOperatorsMixin):
    """One of those. It stands in for an array, and becomes one when NumPy asks for its values."""

    group: SparseColumns
    position: int

    dtype = np.dtype(float)

    def __len__(self) -> int:
        return int(self.group.matrix.shape[0])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        whole, values = self.group.by_column, np.zeros(len(self), dtype or float)
        own = slice(*whole.indptr[self.position : self.position + 2])
        values[whole.indices[own]] = whole.data[own]
        return values

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        arrays = (np.asarray(x) if isinstance(x, SparseColumn) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getitem__(self, rows: Any) -> Any:
        return np.asarray(self)[rows]

    def taken(self, rows: Any, shared: dict[Any, Any]) -> "SparseColumn":
        """Select rows, as ``Arrays.take`` asks. The group's columns share that work."""
        if self.group not in shared:
            shared[self.group] = SparseColumns(self.group.matrix[rows])
        return SparseColumn(shared[self.group], self.position)


def as_array(values: Any) -> Floats:
    return np.asarray(values.toarray() if sparse.issparse(values) else values)


def _split(columns: Sequence[Any]) -> tuple[Ints, Ints, Any]:
    """Return the positions of the dense and of the sparse columns, and the latter as a matrix."""
    groups: dict[SparseColumns, list[int]] = {}
    for k, column in enumerate(columns):
        if isinstance(column, SparseColumn):
            groups.setdefault(column.group, []).append(k)
    if not groups:
        return np.arange(len(columns)), np.arange(0), None
    parts = [group.matrix[:, [columns[k].position for k in own]] for group, own in groups.items()]
    held = np.concatenate(list(groups.values()))
    return np.setdiff1d(np.arange(len(columns)), held), held, sparse.hstack(parts, "csr")


def summaries(columns: Sequence[Any], events: Ints, weights: Floats | None) -> Floats:
    """Give each column's least and greatest value, and its weighted sum over the events."""
    found = np.tile([np.inf, -np.inf, 0], (len(columns), 1))
    plain, held, matrix = _split(columns)
    for k in plain:
        if len(x := columns[k]):
            total = x[events].sum(dtype=float) if weights is None else weights @ x[events]
            found[k] = x.min(), x.max(), total
    if len(held) and matrix.shape[0]:
        total = (np.ones(len(events)) if weights is None else weights) @ matrix[events]
        found[held] = np.c_[matrix.min(axis=0).toarray(), matrix.max(axis=0).toarray(), total]
    return found


@dataclass(frozen=True)
class Wide(Record):
    """A matrix with some dense columns, the first of which is column 0, and some sparse ones.

    Centring would fill the sparse columns in. Each therefore stands for itself less ``shift`` times
    column 0, and that stays true of sums of the rows.
    """

    dense: Floats
    sparse: Any
    shift: Floats
    order: Ints  # the positions in the matrix of the dense columns, and then of the sparse ones

    def __len__(self) -> int:
        return len(self.dense)

    def __matmul__(self, coef: Floats) -> Floats:
        own, rest = np.split(coef[self.order], [self.dense.shape[1]])
        own[0] -= self.shift @ rest
        return self.dense @ own + self.sparse @ rest

    def take(self, rows: Ints, axis: int = 0) -> Self:
        return replace(self, dense=self.dense.take(rows, axis=0), sparse=self.sparse[rows])

    def lines(self, of_dense: Floats, of_sparse: Any) -> Floats:
        """Centre and order products that have a line for each column."""
        centred = as_array(of_sparse) - np.outer(self.shift, of_dense[0])
        lines = np.empty((len(self.order), of_dense.shape[1]))
        lines[self.order] = np.vstack([of_dense, centred])
        return lines

    def _fields(self) -> dict[str, Any]:
        own = self.sparse
        return super()._fields() | {"sparse": (own.data, own.indices, own.indptr)}

    @classmethod
    def _restored(cls, fields: dict[str, Any]) -> Any:
        shape = len(fields["dense"]), len(fields["shift"])
        return super()._restored(fields | {"sparse": sparse.csr_array(fields["sparse"], shape)})


Matrix = Floats | Wide


def standardised(
    columns: Sequence[Any], n_rows: int, centre: Floats, scale: Floats, dtype: Any = float
) -> Matrix:
    """Return the covariates, centred and scaled, after a column of ones."""
    plain, held, matrix = _split(columns)
    x = np.empty((len(plain) + 1, n_rows))
    x[0] = 1
    for out, k in zip(x[1:], plain, strict=True):
        np.subtract(columns[k], centre[k], out=out)
        out /= scale[k]
    if matrix is None:
        return np.ascontiguousarray(x.T, dtype)
    x = np.ascontiguousarray(x.T)
    matrix.data = matrix.data / scale[held][matrix.indices]
    return Wide(x, matrix, (centre / scale)[held], np.r_[0, 1 + plain, 1 + held])


def first_column(x: Matrix) -> Floats:
    return (x.dense if isinstance(x, Wide) else x)[:, 0].copy()


def as_dense(x: Matrix) -> Floats:
    return x.lines(x.dense.T, x.sparse.T).T if isinstance(x, Wide) else x


def _side_by_side(x: Matrix) -> Any:
    return sparse.hstack([x.dense, x.sparse], "csr") if isinstance(x, Wide) else x


def changing(x: Matrix, before: Ints) -> Ints:
    """Find the columns that change after any of these rows, as ``some_columns`` takes them."""
    plain = _side_by_side(x)
    return np.flatnonzero((plain[before] != plain[before + 1]).sum(axis=0))


def some_columns(x: Matrix, chosen: Ints) -> Floats:
    """Return those columns, each up to a multiple of column 0."""
    return as_array(_side_by_side(x)[:, chosen])


def summed(sums: Any, x: Any) -> Any:
    """Multiply on the left by a sparse matrix."""
    if isinstance(x, Wide):
        return replace(x, dense=sums @ x.dense, sparse=sums.tocsr() @ x.sparse)
    return sums @ x


def each_times(x: Any, weight: Floats) -> Any:
    """Multiply each row by its weight."""
    if not isinstance(x, Wide):
        return np.einsum("ij,i->ij", x, weight)
    own = x.sparse
    entries = own.data * np.repeat(weight, np.diff(own.indptr))
    weighted = sparse.csr_array((entries, own.indices, own.indptr), own.shape)
    return replace(x, dense=each_times(x.dense, weight), sparse=weighted)


def inner(left: Any, right: Any) -> Floats:
    """Return ``left.T @ right``."""
    if isinstance(right, Wide):
        return right.lines(inner(left, right.dense).T, inner(left, right.sparse).T).T
    if isinstance(left, Wide):
        return left.lines(inner(left.dense, right), left.sparse.T @ right)
    # Unlike @, np.dot lets other threads run while it makes so small a result.
    return np.asarray((right.T @ left).T if sparse.issparse(right) else np.dot(left.T, right))
