"""A formula's text, and what it means.

``spelling`` turns R's syntax into Python's, and ``terms`` expands the result into terms. ``table``
lists the functions and operators that have R's meaning, and rewrites each factor to call them.
"""
