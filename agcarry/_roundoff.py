"""When two times are the same time."""

# Far above the error of a few float operations, and below one second in a century.
_RELATIVE = 1e-11


def time_tolerance(largest: float) -> float:
    """Return the gap up to which two times are equal, given the largest absolute time."""
    return _RELATIVE * largest
