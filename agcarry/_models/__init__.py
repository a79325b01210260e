"""The public fitters and tests, and their results."""
