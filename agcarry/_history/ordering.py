"""Sorting, searching and scanning within subjects, without a loop over them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from agcarry._typing import Bools, Floats, Ints


def firsts(subject: Ints) -> Bools:
    """Flag the first entry of each run of equal values."""
    flags = np.ones(len(subject), dtype=bool)
    flags[1:] = subject[1:] != subject[:-1]
    return flags


def lasts(subject: Ints) -> Bools:
    """Flag the last entry of each run of equal values."""
    flags = np.ones(len(subject), dtype=bool)
    flags[:-1] = subject[1:] != subject[:-1]
    return flags


def run_starts(first: Bools) -> Ints:
    """Give each entry the position at which its run began."""
    return np.maximum.accumulate(np.where(first, np.arange(len(first)), 0))


def keys(subject: Ints, time: Floats) -> NDArray[np.complex128]:
    """Pair subjects with times. NumPy orders complex numbers by real, then imaginary part.

    Unlike adding an offset for each subject, this loses no digit of the times.
    """
    paired = np.empty(len(subject), dtype=np.complex128)
    paired.real, paired.imag = subject, time
    return paired


def running_max(subject: Ints, values: Floats) -> Floats:
    """Return the largest value so far within each subject; ``subject`` is sorted.

    >>> running_max(np.array([0, 0, 1, 1]), np.array([5.0, 3.0, 1.0, 2.0]))
    array([5., 5., 1., 2.])
    """
    paired = keys(subject, values)
    return np.maximum.accumulate(paired, out=paired).imag.copy()


def latest(subject: Ints, time: Floats, of_subject: Ints, at_time: Floats) -> Ints:
    """Find each query's last sorted entry of the same subject at or before its time, or -1."""
    if not len(subject):
        return np.full(len(of_subject), -1)
    found = np.searchsorted(keys(subject, time), keys(of_subject, at_time), side="right") - 1
    found[subject[found] != of_subject] = -1
    return found


def sort_order(subject: Ints, time: Floats, *ties: NDArray[Any]) -> Ints:
    """Order by subject, time, each of ``ties`` and then position. Times must be finite.

    >>> sort_order(np.array([1, 0, 0]), np.array([1.0, 7.0, 2.0]))
    array([2, 1, 0])
    """
    same = subject[1:] == subject[:-1]
    if np.all((subject[1:] > subject[:-1]) | (same & (time[1:] >= time[:-1]))):
        order, tied = np.arange(len(subject)), same & (time[1:] == time[:-1])
    else:
        order, tied = _coarse_order(subject, time)
    if tied.any():
        unsettled = np.flatnonzero(np.append(tied, False) | np.append(False, tied))
        rows = order[unsettled]
        columns = [column[rows] for column in (subject, time, *ties)]
        order[unsettled] = rows[np.lexsort(columns[::-1])]
    return order


def _coarse_order(subject: Ints, time: Floats) -> tuple[Ints, Bools]:
    """Sort on a rounded time, and flag the neighbours that it cannot tell apart.

    Subject, rounded time and position share one integer, since sorting integers in place
    is many times faster than an indirect sort on two keys.
    """
    position_bits = len(subject).bit_length()
    time_bits = min(40, max(0, 63 - position_bits - int(subject.max()).bit_length()))
    low = time.min()
    span = (time.max() - low) or 1.0
    packed = ((time - low) / span * (2**time_bits - 1)).astype(np.int64)
    packed |= subject.astype(np.int64) << time_bits
    packed <<= position_bits
    packed |= np.arange(len(subject))
    packed.sort()
    order = packed & (2**position_bits - 1)
    packed >>= position_bits
    return order, packed[1:] == packed[:-1]


def overlaps(subject: Ints, start: Floats, stop: Floats, tolerance: float) -> tuple[Ints, Ints]:
    """Pair each sorted interval that begins too early with an earlier one that it overlaps."""
    same = subject[1:] == subject[:-1]
    if not np.any(same & (start[1:] < stop[:-1] - tolerance)):
        return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
    reach = running_max(subject, stop)
    later = np.flatnonzero(same & (start[1:] < reach[:-1] - tolerance)) + 1
    return run_starts(stop == reach)[later - 1], later
