"""What a carryover test and a profile share: the null fit, the fit with carryover, the finding."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from agcarry._arrays.window_limits import SENSITIVITY_VALUES, check_scores, too_many
from agcarry._carryover import doubts
from agcarry._carryover.finding import Evidence
from agcarry._carryover.null_fit import NullFit
from agcarry._carryover.sensitivity import COLUMNS, Lines, line_rows
from agcarry._carryover.specification import Specification
from agcarry._core.score import Score
from agcarry._errors import StatisticalWarning, check_count, naming, warn
from agcarry._files.progress import progress_bar, progress_wanted
from agcarry._fits.cohort import Cohort
from agcarry._fits.fit import Fit
from agcarry._fits.missing import no_one
from agcarry._history.checks import report
from agcarry._inference.model_tests import strata_are_small
from agcarry._models.andersen_gill import AndersenGillFitter
from agcarry._models.joint import JointFrailtyFitter
from agcarry._output.carryover_text import result_blocks, result_text
from agcarry._output.html import as_html
from agcarry._output.results import Finding, Result, SensitivityTable, SharedKeys
from agcarry._stored import Stored, as_plain
from agcarry._typing import Floats

AnyFitter = AndersenGillFitter | JointFrailtyFitter
Effect = tuple[Floats, Floats]  # the windows' coefficients, and their covariance


def _within_limits(test: Specification, cohort: Cohort) -> Specification:
    """Refuse too many indicators to test. With too many for its models, leave the table out."""
    sizes = list(cohort.timelines.gather(check_scores, test.windows))
    large = [size for size in sizes if size.exceeds_in_a_model(SENSITIVITY_VALUES)]
    if test.nested or not (test.sensitivity and large):
        return test
    warn(
        "There is no sensitivity table and no verdict, because "
        + too_many(test.windows, large[0], "for the table's models"),
        StatisticalWarning,
    )
    return replace(test, sensitivity=False)


class CarryoverResult(Stored, ABC):
    test_statistic: float
    _gamma_misfits = False  # by the quick check, until that has been reported
    _progress: bool | None = None  # as asked, for the fits that are made on first use
    _lines: dict[str, Fit] | None = None  # of the table once it is made, without their data
    _effect: Effect | None = None  # in the model that the finding rests on, once that is made

    def _score(
        self, history: Any, test: Specification, on_missing: str, n_boot: int, n_jobs: int | None
    ) -> tuple[NullFit, Score]:
        """Score the windows, and keep what later fits need."""
        check_count("n_boot", n_boot, 0)
        test, cohort, self.dropped = test.on(history, on_missing, n_jobs)
        test = _within_limits(test, cohort)
        if n_boot:
            from agcarry._carryover.bootstrap import check_drawable

            check_drawable(test.model, cohort)
            # Replicates keep the other types of event as they are, and draw frailties anew.
            test = replace(test, model=replace(test.model, causes=False))
        null = NullFit.of(test, cohort)
        self._specification, self._null, self._scores = test, null.fit.light(), null.score()
        self._counts = null.estimate.likelihood.counts
        self.frailty_variance = null.estimate.frailty_variance
        self.n_boot, self.n_boot_failed = n_boot, 0
        self.p_value_bootstrap: float | None = None
        self.p_value_bootstrap_se: float | None = None
        doubts.warn_of_model(null, self._scores, self._strongest(), n_boot)
        report(cohort.window_flaws(self._strongest().model))
        if test.sensitivity and doubts.weights_bar_frailties(self._counts):
            warn(
                "The weights change within subjects, which no frailty can take, so there is no "
                + naming("sensitivity table and no verdict. Pass {sensitivity=False}, or give ")
                + "each subject one weight.",
                StatisticalWarning,
            )
            self._specification = replace(test, sensitivity=False)
        return null, self._scores

    def _check_gamma(self, null: NullFit) -> None:
        """Strong carryover can itself spoil the null fit, so the fit with carryover decides."""
        if self._specification.sensitivity and doubts.misfits(null.estimate):
            self._gamma_misfits = doubts.misfits(self._with_carryover.estimate)

    @property
    def _cohort(self) -> Cohort:
        assert self._null.cohort is not None
        return self._null.cohort

    def _bootstrap(self, null: NullFit, **run: Any) -> dict[str, Floats]:
        """Run any bootstrap, and return its columns of the table."""
        if not self.n_boot:
            return {}
        from agcarry._carryover.bootstrap import bootstrap_scores

        n = len(self._scores.z)
        found = bootstrap_scores(null, self._scores.z, n_boot=self.n_boot, **run)
        overall = n if null.test.nested or n == 1 else n + 1  # the most extreme, or joint
        self.p_value_bootstrap = float(found.p_values[overall])
        self.p_value_bootstrap_se = float(found.standard_errors[overall])
        self.n_boot_failed = int(found.failed.max())
        return {"p_bootstrap": found.p_values[:n], "p_bootstrap_se": found.standard_errors[:n]}

    @cached_property
    def dropped(self) -> pd.DataFrame:
        """The subjects who were left out for missing values. An older pickle has none."""
        return no_one()

    @property
    def p_value(self) -> float:
        """The p-value of the model as asked. Reading it alone warns if the gamma does not fit."""
        if vars(self).pop("_gamma_misfits", False):
            warn(
                f"{doubts.MISFIT}, so this p-value may mislead. Read the result's verdict and "
                + naming("sensitivity, or use {frailty='flexible'}."),
                StatisticalWarning,
            )
        return float(vars(self)["p_value"])

    @p_value.setter
    def p_value(self, value: float) -> None:
        vars(self)["p_value"] = value

    def _best_scores(self) -> Score:
        """The scores of the windows that ``fit`` has."""
        return self._scores

    @cached_property
    def _finding(self) -> Finding:
        """The keys of ``to_dict`` that the printed finding rests on."""
        vars(self).pop("_gamma_misfits", None)
        test = self._best()
        many = strata_are_small(len(self._null.labels.strata), self._counts.n_events)
        # A bootstrap allows for many strata, but only in the model as asked.
        biased = many and (test.sensitivity or (test.model.frailty.size > 0 and not self.n_boot))
        evidence = Evidence(test, self._cohort, self._best_scores(), self._counts, biased)
        evident = bool((self.p_value_bootstrap or vars(self)["p_value"]) < test.alpha)
        if test.sensitivity:
            table, self._effect = self._table(terms=evidence.terms, **evidence.corrections)
        else:
            table, self._effect = None, self._effect_as_asked()
        return evidence.finding(table, self._effect, evident)

    def _effect_as_asked(self) -> Effect | None:
        if self._specification.model.frailty.conditional:  # its estimate is biased
            return None
        fit, n = self.fit._estimate, len(self._best().windows.names)
        return (fit.coef[:n], fit.covariance[:n, :n]) if fit.solution.converged else None

    def _table(self, **corrections: Any) -> tuple[SensitivityTable, Effect | None]:
        test, whole, fit = self._best(), self._specification, self.fit._estimate
        overall = self.p_value_bootstrap if self.n_boot else vars(self)["p_value"]
        if test.model.frailty.conditional and not self.n_boot:
            overall = np.nan  # its normal p-value is not to be trusted
        settled = fit if self._null.maximum.converged and fit.solution.converged else None
        asked = line_rows("asked", test, self._best_scores(), settled, p_overall=overall)
        scaled = replace(test, model=test.model.in_effective_weights(self._counts))
        lines = Lines(scaled, self._cohort, whole if whole.nested else None, **corrections)
        with progress_wanted(self._progress):
            table = lines.table(asked)
        self._lines = {name: replace(fit, cohort=None) for name, fit in lines.fits.items()}
        return table, lines.last

    @property
    def sensitivity(self) -> pd.DataFrame | None:
        """The test under models that each allow for more. It is worked out when first read."""
        if not self._specification.sensitivity:
            return None
        table = pd.DataFrame(self._finding["sensitivity"])
        return table.set_index(["line", "term"] if table["term"].nunique() > 1 else "line")[COLUMNS]

    @property
    def verdict(self) -> str | None:
        """What the sensitivity table says, in a word or two."""
        return self._finding["verdict"] if self._specification.sensitivity else None

    @property
    def reason(self) -> str | None:
        """Why no conclusion can be drawn, and what to do about it; or None."""
        reason = self._finding.get("reason", self._finding["obstacle"])
        return reason and str(reason)

    @property
    def attributable(self) -> pd.Series | None:
        """The ``events`` that are due to carryover, with ``lower``, ``upper`` and their ``share``.

        They come from the model that the finding rests on, and are None if it draws no conclusion.
        The share is of all events. A lowered rate gives negative numbers.
        """
        if "attributable" not in self._finding:  # an older pickle
            other = copy(self)
            del other._finding
            return other.attributable
        due = self._finding["attributable"]
        return due and pd.Series(due, name="attributable")[["events", "lower", "upper", "share"]]

    @property
    def first_window(self) -> pd.Series | None:
        """The window after the index event, if subjects enter by one; or else None.

        It has ``observed`` events, a ``rate_ratio`` with ``lower``, ``upper`` and ``p``, and the
        ratio ``above_trend``. The sensitivity table is then of the later windows alone.
        """
        if not (first := self._finding.get("first_window")):
            return None
        trend = first["above_trend"]["rate_ratio"] if first["above_trend"] else np.nan
        return pd.Series({**first, "above_trend": trend}, name="first_window")

    def _strongest(self) -> Specification:
        """The test of the windows with the most extreme score."""
        return self._specification

    def _best(self) -> Specification:
        """The test of the windows that ``fit`` has."""
        return self._specification

    @cached_property
    def _with_carryover(self) -> Fit:
        with progress_wanted(self._progress), progress_bar("Fitting"):
            return NullFit(self._specification, self._null).with_term(self._best().windows)

    def _presented(self, fit: Fit) -> AnyFitter:
        kind = JointFrailtyFitter if fit.model.death else AndersenGillFitter
        return kind._of(fit, self._specification.alpha, self.dropped)

    @cached_property
    def fit(self) -> AnyFitter:
        """The model with carryover (a profile's best window) in it. Fitted on first use."""
        fitter = self._presented(self._with_carryover)
        del self._with_carryover  # the fitter has it now
        return fitter._reported()

    @cached_property
    def fits(self) -> dict[str, AnyFitter]:
        """The fitted model of each line of the sensitivity table, by the line's name.

        A line that failed is left out. Reading this works the table out, if that has not been done.
        """
        if self._specification.sensitivity and self._finding and self._lines is None:
            self._table()  # an older pickle kept the table without its fits
        lines = {
            name: replace(fit, cohort=self._cohort) for name, fit in (self._lines or {}).items()
        }
        return {"asked": self.fit} | {name: self._presented(fit) for name, fit in lines.items()}

    def _shared_keys(self) -> SharedKeys:
        test = self._specification
        return {
            **test.model_keys(self._counts, self._null.labels),
            "method": test.method,
            "alternative": test.alternative,
            "unit": self._null.unit,
            "n_boot": self.n_boot,
            "null_converged": bool(self._null.maximum.converged),
            "test_statistic": self.test_statistic,
            "p_value": vars(self)["p_value"],
            "p_value_bootstrap": self.p_value_bootstrap,
            "p_value_bootstrap_se": self.p_value_bootstrap_se,
            "n_boot_failed": self.n_boot_failed,
            "null_frailty_variance": self.frailty_variance,
            **cast(Finding, as_plain(self._finding)),
        }

    @abstractmethod
    def to_dict(self) -> Result: ...

    def print_summary(self) -> None:
        """Print the finding in words, above the numbers.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> test = ac.carryover_test(history, 14)
        >>> test.print_summary()  # doctest: +ELLIPSIS
        The risk of another event is raised for a while after an event...
        """
        print(self)

    def __repr__(self) -> str:
        return result_text(self.to_dict())

    def _repr_html_(self) -> str:
        return as_html(result_blocks(self.to_dict()))
