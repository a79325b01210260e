"""The Andersen-Gill model, on a History or on (start, stop] rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from agcarry._arrays.formula.terms import formula_variables
from agcarry._arrays.from_rows import RowColumns, table_intervals
from agcarry._arrays.over_time import count_at_risk
from agcarry._arrays.readers import RowReader
from agcarry._arrays.row_ends import refuse_outcomes
from agcarry._arrays.windows import optional_windows
from agcarry._core.estimate import Estimate
from agcarry._core.partitions import InProcess, Partitions
from agcarry._dask.detect import is_dask_history
from agcarry._errors import StatisticalWarning, check_choice, naming, option, warn
from agcarry._files.progress import shows_progress
from agcarry._fits.cohort import OTHER_TYPES, RowTable
from agcarry._fits.description import Description
from agcarry._fits.fit import Fit, fit_model
from agcarry._fits.missing import drop_missing
from agcarry._fits.options import refuse_threads, thread_count
from agcarry._history.history import History
from agcarry._history.read_back import is_expanded
from agcarry._history.units import in_units
from agcarry._inference import held_out
from agcarry._models.base import OnStudyClock
from agcarry._models.coefficients import forget
from agcarry._models.fitter import Fitter
from agcarry._tables.columns import as_frame, is_dask


class AndersenGillFitter(Fitter, OnStudyClock[Estimate]):
    """Fit the intensity ``frailty * baseline(t) * exp(x'b)`` to a History or to (start, stop] rows.

    Standard errors come from the full information, so they allow for the estimated baseline
    and frailty variance.

    Parameters
    ----------
    frailty : {"gamma", "lognormal", "flexible", "fixed", None}
        What each subject's rows share. "flexible" learns the distribution from the data, and
        "fixed" conditions on the subject's number of events.
    baseline : {"semiparametric", "constant", "power_law"} or list of float
        The baseline rate; a list gives the cut points of a piecewise-constant one.
    ties : {"breslow", "efron"}
        The rule for tied event times under a semiparametric baseline.
    calendar : bool
        Allow for seasons, trends and waves that all subjects share. It needs a History with true
        dates.
    drift : bool
        Let each subject's frailty change slowly. It needs a History.
    midpoint : bool, optional
        Take an event that is known only by its day, or by another step, to come in the middle of
        it, as the lower lines of the sensitivity table do. By default that is so with ``calendar``
        or ``drift``, and not otherwise.
    cases_only : bool
        The data hold only subjects who had an event, so condition on that. It needs a History.
    alpha : float
        Intervals have coverage ``1 - alpha``.
    n_jobs : int, optional
        The number of threads, by default one per core. It never changes a result.

    Attributes
    ----------
    params_, standard_errors_, variance_matrix_
        The coefficients. An infinite one has no error.
    frailty_variance_, frailty_variance_se_, frailty_at_boundary_
        The variance of a frailty with mean 1. At the boundary, 0, it has no error.
    log_likelihood_ : float
        With a semiparametric baseline, on the scale of the partial likelihood.
    converged_ : bool
        Whether a finite maximum was reached.
    robust_ : bool
        Whether errors are robust: clustered by subject, or by ``cluster_col``.
    n_subjects_, n_rows_, n_events_, time_at_risk_
        The size of the data at risk, without weights.
    dropped_ : DataFrame
        The ``id`` and ``column`` of each missing value for which a subject was dropped.

    References
    ----------
    Andersen, P. K. and Gill, R. D. (1982). Cox's regression model for counting processes: a large
    sample study. Annals of Statistics 10, 1100-1120.

    Cook, R. J. and Lawless, J. F. (2007). The Statistical Analysis of Recurrent Events.
    Springer.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"id": range(5), "start": 0, "stop": [2, 5, 2, 5, 5],
    ...                      "event": [1, 0, 1, 0, 0], "exposed": [1, 1, 0, 0, 0]})
    >>> fit = AndersenGillFitter(frailty=None).fit(rows, "exposed", robust=False)
    >>> print(fit.hazard_ratios_.round(6).to_dict())
    {'exposed': 1.5}
    """

    _title = "Andersen-Gill model"

    def __init__(
        self,
        *,
        frailty: str | None = "gamma",
        baseline: str | Sequence[float] = "semiparametric",
        ties: str = "breslow",
        calendar: bool = False,
        drift: bool = False,
        midpoint: bool | None = None,
        cases_only: bool = False,
        alpha: float = 0.05,
        n_jobs: int | None = None,
    ) -> None:
        self.frailty = frailty
        self.baseline = baseline
        self.ties = ties
        self.calendar = calendar
        self.drift = drift
        self.midpoint = midpoint
        self.cases_only = cases_only
        self.alpha = alpha
        self.n_jobs = n_jobs
        self._description()

    @shows_progress("Fitting")
    @in_units
    def fit(
        self,
        rows: Any,
        formula: str | None = None,
        *,
        delta: float | Sequence[float] | None = None,
        window_from: str = "return",
        by_type: bool = False,
        outcome: str | Sequence[str] | None = None,
        strata: str | Sequence[str] | None = None,
        id_col: str = "id",
        start_col: str = "start",
        stop_col: str = "stop",
        event_col: str = "event",
        weights_col: str | None = None,
        cluster_col: str | None = None,
        robust: bool | None = None,
        same_time: str | None = None,
        on_missing: str = "raise",
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        rows : History or DataFrame
            The event histories; or their rows as a pandas, Polars or Dask table, in any order.
            Rows with ``at_risk`` 0 are left out.
        formula : str, optional
            The covariates, such as ``"carryover * trt + C(site)"``; ``""`` for none. It can
            hold ``offset()``, ``strata()`` and ``cluster()``, and for an effect that changes with
            the time t, ``tt()``, as in ``"trt + trt:tt(log(t))"``. For a History the default
            is none. For a table it adds up every column but those named below, at_risk, n_prior
            and event_type.
        delta : float or list of float, optional
            With a History, the window's length or the ends of several bands. That adds the term
            ``carryover``, or one for each band, which the formula can use too. Without ``delta``
            there is no window.
        window_from, by_type, outcome
            With a History, as in :class:`CountingProcessTransformer`.
        strata : str or list of str, optional
            Columns whose values each get a baseline of their own.
        id_col, start_col, stop_col, event_col : str
            In a table, the columns of the subject, the row's two ends, and the event at its end.
        weights_col : str, optional
            Positive case weights, such as sampling or inverse-probability weights. With a frailty
            each subject has one; without, it may change with time.
        cluster_col : str, optional
            A unit above the subject, such as a hospital, on which to cluster the errors.
        robust : bool, optional
            Use robust (sandwich) errors. That is the default with weights, with clusters, with
            several events at one time, or without a frailty. With False, a weight counts as so
            many identical subjects.
        same_time : {None, "count"}
            With "count", ``event_col`` holds the number of events at the row's end. The
            transformer's own rows are read so anyway; in others a value above 1 is refused.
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
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> ac.AndersenGillFitter().fit(history, delta=14).hazard_ratios_.round(1).to_dict()
        {'carryover': 2.6}
        """
        forget(self)
        check_choice("same_time", same_time, (None, "count"))
        names = RowColumns(id_col, start_col, stop_col, event_col)
        model = self._description().with_windows(optional_windows(delta, window_from, by_type))
        model = replace(model, robust=robust).with_columns(
            formula, strata, weights_col, cluster_col, outcome, [id_col]
        )
        if not (isinstance(rows, History) or is_dask_history(rows)):
            return self._fit_table(model, rows, names, same_time == "count" or None, on_missing)
        of_tables = [
            name for name, value in vars(names).items() if value != getattr(RowColumns, name)
        ]
        if idle := of_tables + ["same_time"] * (same_time is not None):
            raise ValueError(
                option(idle[0]) + " describes a table of rows, and this is a History, which was "
                "told that when it was built. Leave it out."
            )
        return self._fit_history(model, rows, on_missing)

    def _fit_table(
        self, model: Description, rows: Any, names: RowColumns, counts: bool | None, on_missing: str
    ) -> Self:
        _refuse_without_history(model)
        table = rows if is_dask(rows) else as_frame(rows, what="rows")
        groups = [*model.strata, *model.sampling.columns]
        if model.formula is None:
            model = replace(model, formula=names.default_formula(list(table.columns), groups))
        wanted = [*formula_variables(model.formula, table.columns), *groups]
        refuse_outcomes(table, names, wanted)
        if model.frailty.size and isinstance(table, pd.DataFrame):
            _warn_of_other_types(table, names)
        table, dropped = drop_missing(table, on_missing, model.formula, groups, names.id_col)
        parts: Partitions
        if is_dask(rows):
            from agcarry._dask.shuffle import rows_by_subject

            refuse_threads(self.n_jobs)
            parts = rows_by_subject(table, names.id_col, [*vars(names).values(), *wanted])
            parts = parts.map(table_intervals, names, counts)
        else:
            parts = InProcess([table_intervals(table, names, counts)])
        fit = fit_model(model, RowTable(parts, thread_count(self.n_jobs), names, counts))
        self._finished(fit, dropped)
        if fit.labels.design.timed:  # the pieces that tt() cuts are not counted as rows
            self.n_rows_ = sum(parts.gather(count_at_risk))
        return self

    def _keep(self, fit: Fit, dropped: pd.DataFrame) -> Self:
        super()._keep(fit, dropped)
        reader = fit.readers[0]
        if fit.labels.design.timed and fit.cohort and isinstance(reader, RowReader):
            assert reader.expansion is not None
            self.n_rows_ = sum(fit.cohort.timelines.gather(reader.expansion.count_rows))
        return self

    @shows_progress("Scoring")
    def score(
        self, rows: Any, scoring_method: str = "log_likelihood", *, by_subject: bool = False
    ) -> Any:
        """Score subjects who were not in the fit. Larger is better.

        Parameters
        ----------
        rows : History or DataFrame
            Whole subjects, with any weights: as a History if the fit was to one, and otherwise as
            rows that are cut at the same windows as the fitted ones.
        scoring_method : {"log_likelihood", "concordance_index"}
            The log likelihood is the mean for a subject, with their frailty integrated out. A
            semiparametric baseline is smoothed for it, so that models with any windows, formulas,
            strata, frailties and baselines can be compared on the same subjects. The concordance
            is the chance that the subject with an event had a higher predicted rate than another
            who was then at risk in the same stratum.
        by_subject : bool
            Give each subject's log likelihood, as for the standard error of a difference.

        Returns
        -------
        float or Series
            The score, or with ``by_subject`` one for each id.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(400, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> train, test = rows[rows["id"] <= 200], rows[rows["id"] > 200]
        >>> fits = [ac.AndersenGillFitter().fit(train, formula) for formula in ("", "carryover")]
        >>> fits[1].score(test) > fits[0].score(test)
        True
        """
        check_choice("scoring_method", scoring_method, ("log_likelihood", "concordance_index"))
        check_choice("by_subject", by_subject, (False, True))
        estimate, reader = self._estimate, self._fit.readers[0]
        if self._fit.model.cases_only:
            raise ValueError(
                naming("A fit with {cases_only=True} cannot score other subjects. Compare such ")
                + "fits by their AIC."
            )
        assert isinstance(reader, RowReader)
        given = reader.new_rows(rows)
        return held_out.score(estimate, reader.labels, given, scoring_method, by_subject)


def _warn_of_other_types(table: pd.DataFrame, names: RowColumns) -> None:
    """The transformer's rows name the type of an event even where its outcome leaves that out."""
    if not (is_expanded(table) and {"event_type", names.event_col} <= {*table.columns}):
        return
    if (table["event_type"].notna() & (table[names.event_col] == 0)).any():
        warn(
            f"{OTHER_TYPES} Fit the History itself, with " + naming("{delta} and {outcome}."),
            StatisticalWarning,
        )


def _refuse_without_history(model: Description) -> None:
    """A table of rows has no dates and no episodes, from which these would be worked out."""
    asked = [
        (option("delta"), model.windows is not None),
        (option("outcome"), model.outcome is not None),
        (option("calendar", True), model.calendar),
        (option("drift", True), model.drift),
        (option("cases_only", True), model.cases_only),
        (option("midpoint", True), model.midpoint and model.baseline != "semiparametric"),
    ]
    if needy := [name for name, given in asked if given]:
        raise ValueError(
            needy[0] + " needs a History here, and this is a table of rows. Build one, as with "
            "History.from_intervals(rows), and fit that."
        )
