"""How numbers and small tables are written."""

import math
from collections.abc import Sequence


def p_number(p: float) -> str:
    """Write a p-value with two significant digits, or three decimals.

    >>> p_number(0.0432), p_number(0.0012), p_number(4.6e-10), p_number(0.0)
    ('0.043', '0.0012', '4.6e-10', '<1e-300')
    """
    if math.isnan(p):
        return "-"
    if p < 1e-300:
        return "<1e-300"
    if 0.0495 <= p < 0.05:  # "0.050" would hide which side of the usual level it is on
        return f"{math.floor(p * 1e4) / 1e4:.4f}"
    return f"{p:.3f}" if p >= 0.01 else f"{p:.4f}" if p >= 0.001 else f"{p:.1e}"


def adjusted_p(coef: float, se: float) -> float:
    """Return Wald's p-value, which allows for the other terms as a coefficient's interval does."""
    return math.erfc(abs(coef / se) / math.sqrt(2)) if se > 0 else math.nan


def p_text(p: float) -> str:
    """Write a p-value for a sentence.

    >>> p_text(0.2), p_text(0.0)
    ('p = 0.200', 'p < 1e-300')
    """
    number = p_number(p)
    return f"p < {number[1:]}" if number.startswith("<") else f"p = {number}"


def number(value: float, decimals: int = 4) -> str:
    """Write fixed decimals, but never lose a very small or very large number in them.

    >>> number(0.90641), number(-3.2e-7), number(float("nan"))
    ('0.9064', '-3.2e-07', '-')
    """
    if math.isnan(value):
        return "-"
    if value and math.isfinite(value) and not 10.0 ** (1 - decimals) <= abs(value) < 1e9:
        return f"{value:#.2g}"
    return f"{value:.{decimals}f}"


def amount(value: float) -> str:
    """Write a time or a count without needless zeros.

    >>> amount(14.0), amount(99709.25), amount(0.0821355)
    ('14', '99,709.2', '0.0821355')
    """
    return f"{value:,.0f}" if abs(value) >= 1e6 else f"{value:,.6g}"


def level_text(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% interval"


def interval(lower: float, upper: float, decimals: int = 2) -> str:
    if math.isnan(lower) or math.isnan(upper):
        return "-"
    return f"{number(lower, decimals)} to {number(upper, decimals)}"


def ratio_decimals(lower: float, upper: float) -> int:
    """Choose decimals that keep a narrow interval's ends apart, as for a ratio per year of age.

    >>> ratio_decimals(1.69, 2.34), ratio_decimals(1.0038, 1.0171)
    (2, 3)
    """
    width = float(upper) - float(lower)
    return min(6, 1 - math.floor(math.log10(width))) if 0 < width < 0.1 else 2


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table with the first column to the left and the rest to the right.

    >>> print(text_table(["term", "coef"], [["trt", "-0.24"]]))
    term   coef
    trt   -0.24
    """
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in [header, *rows]
    )
