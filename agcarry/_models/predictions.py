"""The predictions of a model of events alone."""

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from agcarry._core.estimate import Estimate
from agcarry._files.progress import shows_progress
from agcarry._fits.fit import Fit
from agcarry._history.history import as_history
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units
from agcarry._inference.curves import curves
from agcarry._inference.event_probability import event_probability
from agcarry._inference.support import report_batches


class Predictions(ABC):
    """Methods of a fitter."""

    @property
    @abstractmethod
    def _fit(self) -> Fit: ...

    @shows_progress("Predicting")
    def predict_cumulative_hazard(
        self,
        X: Any = None,
        *,
        times: Any = None,
        conditional_after: Any = None,
        id_col: str | None = None,
        frailty: float | None = None,
        origin: Any = None,
    ) -> pd.DataFrame:
        """Return the mean cumulative intensity of someone always at risk with given covariates.

        Parameters
        ----------
        X : DataFrame or dict
            A line for each curve, with the formula's variables and the strata, which stay as they
            are throughout. A gap-time model also needs ``gap_number``.
        times : list of float, optional
            By default the event times, or a grid for a parametric baseline.
        conditional_after : float or list of float, optional
            Start each curve here, and count ``times`` from here. A new subject is taken to have
            had no event so far.
        id_col : str, optional
            A column of ``X`` that names fitted subjects, to use what their history says of their
            frailty. By default the curves average over the population's frailties.
        frailty : float, optional
            Give the curves at this one frailty instead.
        origin : date or list of dates, optional
            With the calendar, the date of each curve's time 0. By default it is that of the subject
            whom ``id_col`` names, or else the mean among the fitted subjects.

        Returns
        -------
        DataFrame
            Times by lines of ``X``. A semiparametric curve is missing past the last time at risk.
            ``attrs["assumptions"]`` states what the curves take for granted.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> curves = fit.predict_cumulative_hazard({"carryover": 0}, times=[100, 200])
        >>> curves[0].round(2).tolist()
        [0.52, 1.02]
        """
        found = curves(self._fit, X, times, conditional_after, id_col, frailty, origin)
        return found.cumulative_hazard()

    @shows_progress("Predicting")
    def predict_survival_function(
        self,
        X: Any = None,
        *,
        times: Any = None,
        conditional_after: Any = None,
        id_col: str | None = None,
        frailty: float | None = None,
        origin: Any = None,
    ) -> pd.DataFrame:
        """Return the chance of no event by each time, averaged over the frailty.

        Under a frailty this is larger than the exponential of minus the cumulative hazard.

        Parameters
        ----------
        X, times, conditional_after, id_col, frailty, origin
            As in :meth:`predict_cumulative_hazard`.

        Returns
        -------
        DataFrame
            Times by lines of ``X``.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> curves = fit.predict_survival_function({"carryover": 0}, times=[100, 200])
        >>> curves[0].round(2).tolist()
        [0.62, 0.42]
        """
        report_batches(self._fit.estimate)
        return curves(self._fit, X, times, conditional_after, id_col, frailty, origin).survival()

    @shows_progress("Predicting")
    @in_units
    def predict_event_probability(
        self, history: Any, horizon: float, *, at: Any = None, transformer: Any = None
    ) -> pd.DataFrame:
        """Return each subject's chance of at least one more event within ``horizon``.

        It averages over the frailty given the subject's history, follows an open window until it
        closes, and leaves out time still out of risk. Other covariates keep their latest values.
        The subjects need not be those of the fit. A semiparametric baseline is continued at its
        latest rate, for at most as long again as it was fitted.

        Parameters
        ----------
        history : History or DataFrame
            The event histories, or intervals with the standard column names.
        horizon : float
            How far to look ahead, in the unit of the times.
        at : number, date, Series or dict, optional
            When to predict from, for all or by id; by default each subject's exit. Nothing later
            is used, except the end of an episode that is running then.
        transformer : CountingProcessTransformer, optional
            The one that made the fitted rows. A fit to rows needs it for windows and event types.

        Returns
        -------
        DataFrame
            By id: ``time``, ``status``, the ``events`` so far and those ``expected`` at frailty 1,
            the mean ``frailty``, the ``time_at_risk`` ahead, and the ``probability``. The status
            is "at risk" or "out of risk"; or "dead", "not followed" or "beyond the baseline",
            which have no probability. ``attrs["assumptions"]`` states what is taken for granted.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> fit = ac.carryover_test(history, 14).fit
        >>> risks = fit.predict_event_probability(history, 30, at=180)
        >>> risks["probability"].head(3).round(2).tolist()
        [0.15, 0.14, 0.12]
        """
        return self._risks(as_history(history)._timeline, horizon, at, transformer)

    def _risks(
        self,
        timeline: Timeline,
        horizon: float,
        at: Any,
        transformer: Any = None,
        smooth: Estimate | None = None,
    ) -> pd.DataFrame:
        fit, expansion = self._fit, None
        if transformer is not None:
            from agcarry._models.transformer import CountingProcessTransformer

            if not isinstance(transformer, CountingProcessTransformer):
                raise TypeError(
                    f"transformer must be a CountingProcessTransformer; got {transformer!r}."
                )
            expansion = transformer._expansion()
        return event_probability(
            fit.estimate, fit.readers[0], timeline, horizon, at, expansion, smooth
        )
