"""The regression of the mean number of events, where death ends them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from agcarry._arrays.builder import Labels, build, encode
from agcarry._arrays.expansion import WhileObserved
from agcarry._arrays.formula.terms import formula_columns, formula_variables, lift_groups, mentions
from agcarry._arrays.row_errors import RowErrors
from agcarry._arrays.sampling import Sampling
from agcarry._arrays.terms import REQUESTED
from agcarry._arrays.windows import outcome_names
from agcarry._core.counts import Counts
from agcarry._core.frailty.base import NoFrailty
from agcarry._core.ghosh_lin import MeanRows, fit_mean
from agcarry._core.partitions import InProcess
from agcarry._core.problem import Model, joined
from agcarry._errors import DataError
from agcarry._files.progress import shows_progress
from agcarry._fits.missing import drop_missing
from agcarry._fits.options import check_alpha, thread_count
from agcarry._history.history import History, as_history
from agcarry._history.ordering import lasts
from agcarry._history.subset import subject_groups
from agcarry._inference.chi_square import ChiSquareTest, wald_chi_square
from agcarry._inference.clusters import report_few_units
from agcarry._inference.model_tests import report_trouble
from agcarry._inference.wald_table import coefficient_records
from agcarry._models.base import chosen_terms
from agcarry._models.by_group import checked_times
from agcarry._models.coefficients import Coefficients, forget, not_fitted
from agcarry._output.blocks import as_text
from agcarry._output.html import as_html
from agcarry._output.results import MeanResult
from agcarry._output.study_text import mean_blocks
from agcarry._stored import Record, Stored
from agcarry._tables.columns import as_frame
from agcarry._typing import Floats, Ints


@dataclass(frozen=True)
class FittedMean(Record):
    """What predictions and summaries need. It holds no rows."""

    labels: Labels
    stratum: Ints  # of each jump of the mean, which are sorted by stratum and time
    time: Floats
    jump: Floats  # where the linear predictor is ``level``
    level: float
    ends: Floats  # of each stratum's follow-up
    outcome: list[str] | None
    censoring_by: str | None
    unit: str | None


def refuse_earlier_events(formula: str | None, known: pd.Index, what: str) -> None:
    own = ["carryover", *REQUESTED]
    if named := [name for name in own if name not in known and mentions(formula, [name])]:
        raise ValueError(
            f"{what} cannot adjust for {named[0]!r}: it follows from the earlier events, which a "
            "treatment changes. Leave it out, or use AndersenGillFitter."
        )


class GhoshLinFitter(Stored, Coefficients):
    """Fit the mean number of events by time t, ``baseline(t) * exp(x'b)``, where death ends them.

    The dead count as having no more events, so a ratio is below 1 if a treatment prevents events,
    and also if it shortens life. Time out of risk counts too. Errors are clustered by subject, and
    allow for the estimated chance of censoring. Without deaths this is the model of Lin, Wei, Yang
    and Ying.

    Parameters
    ----------
    alpha : float
        Intervals have coverage ``1 - alpha``.
    n_jobs : int, optional
        The number of threads, by default one per core. It never changes a result.

    Attributes
    ----------
    params_, standard_errors_, variance_matrix_
        The logs of the ratios of means. An infinite one has no error.
    converged_ : bool
        Whether a finite solution was reached.
    n_subjects_, n_events_, n_deaths_, n_clusters_ : int
        The size of the data, without weights. The clusters are by default the subjects.
    dropped_ : DataFrame
        The ``id`` and ``column`` of each missing value for which a subject was dropped.

    References
    ----------
    Ghosh, D. and Lin, D. Y. (2002). Marginal regression models for recurrent and terminal events.
    Statistica Sinica 12, 663-688.

    Examples
    --------
    >>> import agcarry as ac
    >>> truth = {"covariates": {"trt": "binary"}, "coefficients": {"trt": -0.5}}
    >>> history = ac.simulate(2000, death_rate=0.3 / 365, **truth, seed=1)
    >>> ac.GhoshLinFitter().fit(history, "trt").params_.round(1).to_dict()
    {'trt': -0.5}
    """

    _fitted: FittedMean

    def __init__(self, *, alpha: float = 0.05, n_jobs: int | None = None) -> None:
        self.alpha = alpha
        self.n_jobs = n_jobs
        check_alpha(alpha)
        thread_count(n_jobs)

    @shows_progress("Fitting")
    def fit(
        self,
        history: History,
        formula: str | None = None,
        *,
        strata: str | Sequence[str] | None = None,
        censoring_by: str | None = None,
        outcome: str | Sequence[str] | None = None,
        weights_col: str | None = None,
        cluster_col: str | None = None,
        on_missing: str = "raise",
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        history : History
            The event histories, with any deaths.
        formula : str, optional
            The covariates, such as ``"trt + age"``. The dead keep their last values.
        strata : str or list of str, optional
            Covariates whose values each get a baseline of their own.
        censoring_by : str, optional
            Estimate the chance of censoring apart for each value of this covariate, as when
            subjects drop out of one arm sooner. By default all share one estimate.
        outcome : str or list of str, optional
            The event types to count. The default is all.
        weights_col, cluster_col, on_missing
            As in :meth:`AndersenGillFitter.fit`.

        Returns
        -------
        self
            The fitted model.

        Examples
        --------
        >>> import agcarry as ac
        >>> trial = ac.datasets.load_synthetic_trial()
        >>> list(ac.GhoshLinFitter().fit(trial, "trt + age").summary.index)
        ['trt', 'age']
        """
        forget(self)
        history = as_history(history)
        known = history._timeline.covariates.columns
        refuse_earlier_events(formula, known, "The Ghosh-Lin model")
        needed = [*formula_columns(formula, known), censoring_by, weights_col]
        formula, strata, cluster_col = lift_groups(formula, strata, cluster_col)
        needed += [*strata, cluster_col]
        history, dropped = drop_missing(history, on_missing, None, [], always=needed)
        timeline, kinds = history._timeline, outcome_names(outcome)
        sampling = Sampling.of_timeline(timeline, weights_col, cluster_col)
        wanted = [*formula_variables(formula, known), *strata, *sampling.columns]
        intervals = WhileObserved(outcome=kinds).intervals(timeline, wanted)[0]
        blocks, labels = build(InProcess([intervals]), formula, strata, 1, sampling)
        rows = joined(list(blocks.gather(lambda block: block)))
        if not rows.event.any():
            raise DataError("There are no events, so there is nothing to fit. Check the outcome.")
        group = np.zeros(history.n_subjects, dtype=np.intp)
        if censoring_by is not None:
            group = subject_groups(timeline, censoring_by, "censoring_by")[0]
        died = lasts(rows.subject) & timeline.subjects.died[rows.subject]
        forms = ("semiparametric",) * len(labels.strata)
        model = Model(labels.design.names, NoFrailty(), forms, "breslow", labels.tolerance)
        found = fit_mean(
            MeanRows(rows, died, group[rows.subject]), model, thread_count(self.n_jobs)
        )

        counts, ends = Counts.of(rows), np.full(len(forms), -np.inf)
        np.maximum.at(ends, rows.strata(), rows.stop)
        steps = found.times.stratum, found.times.time, found.jumps, found.level, ends
        labels = replace(labels, ids=None)
        self._fitted = FittedMean(labels, *steps, kinds, censoring_by, timeline.unit)
        covariance = found.covariance * (1 if counts.n_units > 1 else np.nan)
        self._keep_coefficients(model.names, found.estimate.reported_coef, covariance)
        self.converged_, self.dropped_ = found.estimate.solution.finite, dropped
        self.n_subjects_, self.n_events_ = counts.n_subjects, counts.n_events
        self.n_deaths_, self.n_clusters_ = int(died.sum()), counts.n_units
        report_trouble(found.estimate.solution)
        report_few_units(counts)
        return self

    @property
    def _alpha(self) -> float:
        check_alpha(self.alpha)
        return float(self.alpha)

    @property
    def _fit(self) -> FittedMean:
        if "_fitted" not in vars(self):
            raise not_fitted(self)
        return self._fitted

    @property
    def _labels(self) -> Labels:
        return self._fit.labels

    def wald_test(self, terms: str | Sequence[str] | None = None) -> ChiSquareTest:
        """Test that some coefficients are 0.

        Parameters
        ----------
        terms : str or list of str, optional
            Terms of the formula, or coefficients as ``summary`` names them. The default is all.

        Returns
        -------
        ChiSquareTest
            The statistic, its degrees of freedom and the p-value.

        Examples
        --------
        >>> import agcarry as ac
        >>> fit = ac.GhoshLinFitter().fit(ac.datasets.load_synthetic_trial(), "trt + age")
        >>> fit.wald_test().degrees_of_freedom
        2
        """
        design = self._labels.design
        known = {name: [k] for k, name in enumerate(design.names)} | design.terms
        chosen = chosen_terms(terms, known, len(design.names))
        covariance = self.variance_matrix_.to_numpy()[np.ix_(chosen, chosen)]
        return wald_chi_square(self.params_.to_numpy()[chosen], covariance, self.n_clusters_)

    def predict_mean(self, X: Any = None, *, times: Any = None) -> pd.DataFrame:
        """Return the mean number of events by each time, for given covariates.

        Parameters
        ----------
        X : DataFrame or dict
            A line for each curve, with the formula's variables and the strata.
        times : list of float, optional
            By default the event times.

        Returns
        -------
        DataFrame
            Times by lines of ``X``. A curve is missing past the end of its stratum's follow-up.

        Examples
        --------
        >>> import agcarry as ac
        >>> fit = ac.GhoshLinFitter().fit(ac.datasets.load_synthetic_trial(), "trt")
        >>> fit.predict_mean({"trt": [0, 1]}, times=[180, 365]).shape
        (2, 2)
        """
        fit, labels = self._fit, self._labels
        if isinstance(X, dict | None):
            X = pd.DataFrame(X, None if X and any(map(np.ndim, X.values())) else [0])
        frame = as_frame(X, what="X")
        x, stratum = encode(labels.design, labels.strata, frame, None, RowErrors(frame.index.take))
        at = np.unique(fit.time) if times is None else checked_times(times)
        assert at is not None
        logs = np.zeros(len(frame)) + (0 if x.offset is None else x.offset) - fit.level
        for column, coef in zip(x.columns, self.params_, strict=True):
            logs += coef * np.asarray(column)
        means = np.empty((len(at), len(frame)))
        stratum = np.zeros(len(frame), dtype=np.intp) if stratum is None else stratum
        for k in np.unique(stratum):
            own = fit.stratum == k
            steps = np.searchsorted(fit.time[own], at + labels.tolerance, "right")
            mean = np.append(0, np.cumsum(fit.jump[own]))[steps]
            mean[at > fit.ends[k] + labels.tolerance] = np.nan
            means[:, stratum == k] = np.outer(mean, np.exp(logs[stratum == k]))
        return pd.DataFrame(means, pd.Index(at, name="time"), frame.index)

    def to_dict(self) -> MeanResult:
        """Return the model and its estimates as plain Python values.

        Returns
        -------
        dict
            The options, the size of the data and the coefficients, whose ``rate_ratio`` is the
            ratio of means.

        Examples
        --------
        >>> import agcarry as ac
        >>> fit = ac.GhoshLinFitter().fit(ac.datasets.load_synthetic_trial(), "trt")
        >>> fit.to_dict()["n_deaths"]
        0
        """
        fit, labels = self._fit, self._labels
        return {
            "outcome": fit.outcome and list(fit.outcome),
            "unit": fit.unit,
            "strata": list(labels.strata.names),
            "offset": list(labels.design.offsets),
            "censoring_by": fit.censoring_by,
            "weights": labels.sampling.weights_col,
            "cluster": labels.sampling.above_subjects,
            "n_clusters": self.n_clusters_,
            "robust": True,
            "alpha": self._alpha,
            "n_subjects": self.n_subjects_,
            "n_events": self.n_events_,
            "n_deaths": self.n_deaths_,
            "converged": self.converged_,
            "coefficients": coefficient_records(self.summary),
            "reference_levels": labels.design.reference_levels,
        }

    def print_summary(self, decimals: int = 4) -> None:
        """Print the data's size and the estimates.

        Parameters
        ----------
        decimals : int
            The decimal places of the estimates.

        Examples
        --------
        >>> import agcarry as ac
        >>> fit = ac.GhoshLinFitter().fit(ac.datasets.load_synthetic_trial(), "trt")
        >>> fit.print_summary()  # doctest: +ELLIPSIS
        Ghosh-Lin model of the mean number of events...
        """
        print(as_text(mean_blocks(self.to_dict(), decimals)))

    def __repr__(self) -> str:
        if "_fitted" not in vars(self):
            return "GhoshLinFitter()"
        size = f"{self.n_subjects_:,} subjects and {self.n_events_:,} events"
        return f"<GhoshLinFitter() fitted on {size}>"

    def _repr_html_(self) -> str | None:
        return as_html(mean_blocks(self.to_dict())) if "_fitted" in vars(self) else None
