"""Proportional-hazards models for the time from one event to the next."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd

from agcarry._arrays.formula.terms import lift_cluster
from agcarry._arrays.gaps import GapRows
from agcarry._arrays.readers import GapReader
from agcarry._arrays.sampling import Sampling
from agcarry._arrays.windows import outcome_names
from agcarry._choices import LAYOUTS
from agcarry._core.frailty import frailty_named
from agcarry._core.problem import BaselineForm
from agcarry._errors import check_choice, check_count, naming
from agcarry._files.progress import shows_progress
from agcarry._fits.cohort import prepared
from agcarry._fits.description import Description, Gaps
from agcarry._fits.fit import fit_model
from agcarry._fits.options import (
    baseline_form,
    check_alpha,
    check_ties,
    plain_baseline,
    thread_count,
)
from agcarry._history.history import as_history
from agcarry._history.units import in_units
from agcarry._inference import gap_bands
from agcarry._models.coefficients import forget
from agcarry._models.fitter import Fitter
from agcarry._output.results import Settings
from agcarry._tables.durations import as_days


def _form(baseline: object, name: str) -> BaselineForm:
    cuts = baseline_form(baseline, name)
    if isinstance(cuts, str):
        return cuts
    if cuts[0] < 0:
        raise ValueError(f"The cut points in {name} cannot be negative; got {baseline!r}.")
    return (cuts[1:] or "constant") if cuts[0] == 0 else cuts


class GapTimeFitter(Fitter):
    """Fit the hazard ``frailty * baseline_j(w) * exp(x'b)`` at time w into a subject's gap j.

    The clock restarts whenever the subject returns to risk. The fitted attributes and methods
    are those of :class:`AndersenGillFitter`, with one stratum for each gap number.

    Parameters
    ----------
    frailty : {"gamma", "lognormal", "flexible", None}
        What a subject's gaps share.
    baseline : {"semiparametric", "constant", "weibull"} or list of float
        The form of each gap's baseline; a list gives the cut points of a piecewise-constant one.
        A Weibull baseline has the cumulative hazard ``scale * w**shape``.
    first_baseline : as for ``baseline``, optional
        Another form for the first gap, which often begins at entry and not at an event.
    pool_from : int or None
        Gaps from this number on share one baseline. 1 pools all of them, and None none.
    ties : {"breslow", "efron"}
        The rule for tied gaps under a semiparametric baseline.
    alpha : float
        Intervals have coverage ``1 - alpha``.
    n_jobs : int, optional
        The number of threads, by default one per core. It never changes a result.

    References
    ----------
    Prentice, R. L., Williams, B. J. and Peterson, A. V. (1981). On the regression analysis of
    multivariate failure time data. Biometrika 68, 373-379.

    Cook, R. J. and Lawless, J. F. (2007). The Statistical Analysis of Recurrent Events.
    Springer.

    Examples
    --------
    >>> import agcarry as ac
    >>> shunts = pd.DataFrame({"id": [1, 1, 1, 2], "gap": [40, 5, 15, 60], "event": [1, 1, 0, 0]})
    >>> fitter = GapTimeFitter(frailty=None, baseline="constant", pool_from=2)
    >>> fit = fitter.fit(ac.History.from_gaps(shunts), robust=False)
    >>> fit.baseline_parameters_[["stratum", "estimate"]]
      stratum  estimate
    0       1      0.01
    1      2+      0.05
    """

    _title = "Gap-time model"

    def __init__(
        self,
        *,
        frailty: str | None = "gamma",
        baseline: str | Sequence[float] = "semiparametric",
        first_baseline: str | Sequence[float] | None = None,
        pool_from: int | None = 4,
        ties: str = "breslow",
        alpha: float = 0.05,
        n_jobs: int | None = None,
    ) -> None:
        self.frailty = frailty
        self.baseline = baseline
        self.first_baseline = first_baseline
        self.pool_from = pool_from
        self.ties = ties
        self.alpha = alpha
        self.n_jobs = n_jobs
        self._forms()

    def _forms(self) -> tuple[BaselineForm, BaselineForm]:
        """Check the options, and return the forms of the first baseline and of the rest."""
        check_alpha(self.alpha)
        check_count("pool_from", 1 if self.pool_from is None else self.pool_from)
        thread_count(self.n_jobs)
        if frailty_named(self.frailty).conditional:
            raise ValueError(
                naming("{frailty='fixed'} is biased for gap times, because a subject's number ")
                + "of gaps depends on their lengths. Use 'gamma' or 'lognormal'."
            )
        first = later = _form(self.baseline, "baseline")
        if self.first_baseline is not None:
            if self.pool_from == 1:
                raise ValueError(naming("first_baseline needs {pool_from=2} or more, or None."))
            first = _form(self.first_baseline, "first_baseline")
        check_ties(self.ties, [first, later])
        return first, later

    def _settings(self) -> Settings:
        pool_from = int(self.pool_from) if isinstance(self.pool_from, Integral) else self.pool_from
        first = plain_baseline(self.first_baseline)
        return super()._settings() | {"first_baseline": first, "pool_from": pool_from}

    @property
    def _gaps(self) -> GapRows:
        reader = self._fit.readers[0]
        assert isinstance(reader, GapReader)
        return reader.gaps

    @property
    def _heading(self) -> str:
        first = self._as_fitted["first_baseline"]
        return self._title if first is None else f"{self._title} (first gap's baseline: {first})"

    @shows_progress("Fitting")
    @in_units
    def fit(
        self,
        history: Any,
        formula: str | None = None,
        *,
        separate: bool | str | Sequence[str] = False,
        outcome: str | Sequence[str] | None = None,
        first_from: str = "origin",
        weights_col: str | None = None,
        cluster_col: str | None = None,
        robust: bool | None = None,
        on_missing: str = "raise",
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        history : History or DataFrame
            The event histories, or intervals with the standard column names.
        formula : str, optional
            The covariates; by default none. Besides the History's own, it can use
            ``previous_gap``, ``log_previous_gap``, ``previous_type`` and ``gap_number``, and hold
            ``offset()`` and ``cluster()``.
        separate : bool, str or list of str
            Give every term, or the named ones, a coefficient for each gap number.
        outcome : str or list of str, optional
            Fit the hazard of these event types. The others censor the gap and begin the next. With
            a frailty they also tell of it, as far as ``frailty_correlation_`` shows them to.
        first_from : {"origin", "entry"}
            Where the clock starts for a subject with no earlier episode: at time 0, so that a
            later entry is a delayed one, or at their entry.
        weights_col : str, optional
            Positive case weights, such as sampling or inverse-probability weights. With a frailty
            each subject has one; without, it may change with time.
        cluster_col : str, optional
            A unit above the subject, such as a hospital, on which to cluster the errors.
        robust : bool, optional
            Use robust (sandwich) errors. That is the default with weights, with clusters, with
            several events at one time, or without a frailty. With False, a weight counts as so
            many identical subjects.
        on_missing : {"raise", "drop"}
            With "drop", leave out each subject who lacks a value that the model needs while at
            risk, warn, and list them in ``dropped_``.

        Returns
        -------
        self
            The fitted model.

        Examples
        --------
        >>> import agcarry as ac
        >>> shunts = ac.datasets.load_synthetic_shunts()
        >>> ac.GapTimeFitter().fit(shunts, "infant").hazard_ratios_.round(1).to_dict()
        {'infant': 1.4}
        """
        forget(self)
        (first, later), frailty = self._forms(), frailty_named(self.frailty)
        formula, cluster_col = lift_cluster(formula, cluster_col)
        model = Description(
            frailty,
            later,
            self.ties,
            formula=formula,
            sampling=Sampling.of(weights_col, cluster_col),
            robust=robust,
            outcome=outcome_names(outcome),
            gaps=Gaps(first, self.pool_from, first_from, separate),
        )
        model, cohort, dropped = prepared(model, as_history(history), on_missing, self.n_jobs)
        return self._keep(fit_model(model, cohort), dropped)._reported()

    @shows_progress("Hazard table")
    def hazard_table(
        self,
        breaks: Sequence[float],
        *,
        reference: Mapping[str, Any] | None = None,
        layout: str = "long",
    ) -> pd.DataFrame:
        """Tabulate this fit's hazard by gap and band, as :func:`gap_hazard_table` describes.

        Parameters
        ----------
        breaks, reference, layout
            As in :func:`gap_hazard_table`.

        Returns
        -------
        DataFrame
            The table that :func:`gap_hazard_table` describes.

        Examples
        --------
        >>> import agcarry as ac
        >>> fit = ac.GapTimeFitter(pool_from=2).fit(ac.datasets.load_synthetic_shunts())
        >>> fit.hazard_table([0, 60, 120])[["gap", "stop", "hazard"]].round(4)
          gap   stop  hazard
        0   1   60.0  0.0032
        1   1  120.0  0.0010
        2  2+   60.0  0.0069
        3  2+  120.0  0.0022
        """
        estimate, edges = self._estimate, gap_bands.checked_breaks(breaks)
        check_choice("layout", layout, LAYOUTS)
        stated, at = self._fit.readers[0].at_reference(reference)
        table = gap_bands.band_table(estimate, self._gaps, at, edges, self._alpha)
        if not estimate.frailty.shared:
            gap_bands.warn_of_heterogeneity(estimate, self._gaps)
        table.attrs |= {"reference": stated, "unit": self._fit.unit}
        if outcome := self._fit.model.outcome:
            table.attrs |= {"outcome": [*outcome], "frailty_correlation": self.frailty_correlation_}
        return gap_bands.wide_layout(table, outcome) if layout == "wide" else table

    @shows_progress("Testing")
    def first_band_test(
        self, stop: float, *, start: float = 0, reference: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Test, for each gap, that the hazard in (start, stop] is the same as in all later time.

        The model is refitted with a piecewise-constant baseline, and the same covariates, frailty
        and kind of errors. The later hazard is the mean over the time at risk after ``stop``.
        The ratio does not depend on ``reference``.

        Parameters
        ----------
        stop, start : float
            The end and the beginning of the first band.
        reference : dict, optional
            The covariate values to report at. Those left out are 0, or the first level.

        Returns
        -------
        DataFrame
            ``gap``, ``events_first``, ``events_later``, ``hazard_first``, ``hazard_later``, their
            ``ratio`` with ``ratio_lower`` and ``ratio_upper``, and the two-sided Wald test's ``z``
            and ``p``. There is no test where either period has no events.

        Examples
        --------
        >>> import agcarry as ac
        >>> fit = ac.GapTimeFitter(pool_from=2).fit(ac.datasets.load_synthetic_shunts())
        >>> fit.first_band_test(60)[["gap", "ratio"]].round(1)
          gap  ratio
        0   1   10.3
        1  2+   12.9
        """
        estimate, start, stop = self._estimate, as_days(start, "start"), as_days(stop, "stop")
        if not (all(isinstance(t, Real) for t in (start, stop)) and 0 <= start < stop < np.inf):
            raise ValueError(f"The band needs 0 <= start < stop; got ({start!r}, {stop!r}].")
        _, at = self._fit.readers[0].at_reference(reference)
        band = np.array([start, stop], dtype=float)
        return gap_bands.first_band_table(estimate, self._gaps, at, band, self._alpha)
