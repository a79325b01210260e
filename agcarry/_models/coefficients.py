"""What every regression with one set of coefficients reports of them."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from agcarry._inference.wald_table import wald_table
from agcarry._typing import Floats


class Coefficients(ABC):
    """Attributes of a fitter."""

    @property
    @abstractmethod
    def _alpha(self) -> float: ...

    def _keep_coefficients(self, terms: tuple[str, ...], coef: Floats, covariance: Floats) -> None:
        names = pd.Index(terms, name="covariate", dtype=str)
        covariance = covariance[: len(names), : len(names)]
        self.params_ = pd.Series(coef[: len(names)], names, name="coef")
        self.standard_errors_ = pd.Series(np.sqrt(covariance.diagonal()), names, name="se")
        self.variance_matrix_ = pd.DataFrame(covariance, names, names, copy=True)

    @property
    def summary(self) -> pd.DataFrame:
        """The coefficients with their errors, intervals and Wald tests, as in lifelines."""
        if "params_" not in vars(self):
            raise not_fitted(self)
        return wald_table(self.params_, self.standard_errors_, self._alpha)

    @property
    def hazard_ratios_(self) -> pd.Series:
        """The ratio that each coefficient stands for, ``exp(params_)``."""
        return self.summary["exp(coef)"]

    @property
    def confidence_intervals_(self) -> pd.DataFrame:
        """Wald intervals for the coefficients."""
        level = f"{100 * (1 - self._alpha):g}%"
        names = [f"{level} lower-bound", f"{level} upper-bound"]
        return self.summary.iloc[:, 3:5].set_axis(names, axis="columns")


def not_fitted(fitter: object) -> Exception:
    from sklearn.exceptions import NotFittedError

    return NotFittedError(f"This {type(fitter).__name__} is not fitted yet. Call fit first.")


def forget(fitter: object) -> None:
    """Drop the last results, so that a fit that fails cannot leave them to pass for its own."""
    for name in [name for name in vars(fitter) if name.endswith("_") or name == "_fitted"]:
        delattr(fitter, name)
