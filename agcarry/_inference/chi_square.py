"""The result of a chi-square test."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from agcarry._core.linear import inverse
from agcarry._output.blocks import Table
from agcarry._output.html import as_html
from agcarry._output.numbers import p_number, p_text
from agcarry._stored import Stored
from agcarry._typing import Floats


@dataclass(frozen=True, repr=False)
class ChiSquareTest(Stored):
    """The result of a fitter's ``wald_test``, ``likelihood_ratio_test`` or the like.

    Attributes
    ----------
    name : str
        What was tested.
    test_statistic : float
        The chi-square.
    degrees_of_freedom : int
        The number of parameters tested.
    p_value : float
        The asymptotic p-value.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
    >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
    >>> fit = ac.AndersenGillFitter().fit(rows)
    >>> fit.wald_test().degrees_of_freedom
    1
    """

    name: str
    test_statistic: float
    degrees_of_freedom: int
    p_value: float

    @property
    def summary(self) -> pd.DataFrame:
        """The statistic, its degrees of freedom and the p-value, as a table of one line."""
        row = {"test_statistic": self.test_statistic, "df": self.degrees_of_freedom}
        return pd.DataFrame({**row, "p": self.p_value}, index=[self.name])

    def to_dict(self) -> dict[str, Any]:
        """Return the test as plain Python values.

        Returns
        -------
        dict
            The four attributes, by name.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> list(fit.wald_test().to_dict())
        ['name', 'test_statistic', 'degrees_of_freedom', 'p_value']
        """
        return asdict(self)

    def _repr_html_(self) -> str:
        numbers = f"{self.test_statistic:.2f}", str(self.degrees_of_freedom), p_number(self.p_value)
        return as_html([Table(["", "chi-square", "df", "p"], [[self.name, *numbers]])])

    def __repr__(self) -> str:
        return (
            f"{self.name}: chi-square {self.test_statistic:.2f} on {self.degrees_of_freedom} df, "
            f"{p_text(self.p_value)}"
        )


def chi_square_test(name: str, statistic: float, degrees_of_freedom: int) -> ChiSquareTest:
    statistic = 0.0 if statistic < 0 else float(statistic)  # round-off; a missing one stays
    p_value = float(chdtrc(degrees_of_freedom, statistic))
    return ChiSquareTest(name, statistic, degrees_of_freedom, p_value)


def wald_chi_square(coef: Floats, covariance: Floats, n_units: int | None) -> ChiSquareTest:
    """``n_units`` is the number of subjects or clusters behind a robust covariance."""
    # The units' scores add up to 0, so they span one direction fewer than there are units.
    known = np.isfinite(covariance).all() and (n_units is None or len(coef) < n_units)
    statistic = coef @ inverse(covariance) @ coef if known else np.nan
    return chi_square_test("Wald test", float(statistic), len(coef))
