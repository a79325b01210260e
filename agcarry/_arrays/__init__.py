"""Rows and formulas to the arrays that the numerical core takes."""
