"""A History to (start, stop] rows."""
