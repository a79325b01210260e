"""The checks and residuals that every fitter offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from agcarry._arrays.death import PARTS
from agcarry._arrays.readers import GivenRows
from agcarry._errors import check_choice, naming
from agcarry._files.progress import shows_progress
from agcarry._fits.cause_estimate import CauseEstimate
from agcarry._fits.fit import Fit
from agcarry._history.units import in_units
from agcarry._inference import expected
from agcarry._inference.proportionality import proportionality
from agcarry._inference.residuals import residuals


class Checks(ABC):
    """Methods of a fitter. Where they take ``rows``, a fit to a History takes that."""

    @property
    @abstractmethod
    def _fit(self) -> Fit: ...

    def _given(self, rows: Any, part: str) -> GivenRows:
        reader = self._fit.readers[0]
        check_choice("part", part, PARTS)
        if part != "events":
            raise ValueError(
                naming("{part='death'} needs a model of death. Fit JointFrailtyFitter.")
            )
        given, estimate = reader.given_rows(rows), self._fit.estimate
        return estimate.with_others(given) if isinstance(estimate, CauseEstimate) else given

    @shows_progress("Residuals")
    def compute_residuals(
        self, rows: Any, kind: str, *, by_subject: bool = False, part: str = "events"
    ) -> pd.DataFrame:
        """Return residuals. Under a frailty, each subject is taken at their posterior mean.

        Parameters
        ----------
        rows : DataFrame or History
            The data that were fitted, in any order. Other data are refused.
        kind : str
            ``"martingale"``, ``"deviance"`` and ``"score"`` have a line for each row, with 0 out
            of risk. ``"schoenfeld"`` and ``"scaled_schoenfeld"`` have one for each event, indexed
            by id and time; the scaled ones include the coefficient, as in R. ``"delta_beta"`` has
            one for each subject: about how far the coefficients would fall without them.
            Only those and the scaled Schoenfeld residuals are multiplied by any case weights.
        by_subject : bool
            Give martingale, deviance or score residuals for whole subjects.
        part : {"events", "death"}
            Which part of a joint model to look at.

        Returns
        -------
        DataFrame
            A line for each row, event or subject, as ``kind`` and ``by_subject`` say.

        References
        ----------
        Therneau, T. M. and Grambsch, P. M. (2000). Modeling Survival Data: Extending the Cox Model.
        Springer.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> len(fit.compute_residuals(rows, "martingale", by_subject=True))
        200
        """
        return residuals(self._fit.estimate, self._given(rows, part), kind, by_subject)

    @shows_progress("Checking")
    def proportional_hazard_test(
        self,
        rows: Any,
        *,
        time_transform: str | Callable[[Any], Any] = "km",
        robust: bool = False,
        part: str = "events",
    ) -> pd.DataFrame:
        """Test that rate ratios do not drift with time: the score test of R's ``cox.zph``.

        A parametric baseline is first refitted as a semiparametric one.

        Parameters
        ----------
        rows : DataFrame or History
            The data that were fitted.
        time_transform : {"km", "rank", "identity", "log"} or callable
            The function of time that a coefficient might follow.
        robust : bool
            Cluster the score's variance by subject, which R does not. Only without a frailty. The
            variance is robust anyway if the fit's is for its weights or clusters.
        part : {"events", "death"}
            Which part of a joint model to look at.

        Returns
        -------
        DataFrame
            ``test_statistic``, ``df`` and ``p`` for each term, and for all of them (``GLOBAL``).

        References
        ----------
        Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based
        on weighted residuals. Biometrika 81, 515-526.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> fit.proportional_hazard_test(rows).index.tolist()
        ['carryover', 'GLOBAL']
        """
        estimate = self._fit.estimate
        check_choice("robust", robust, (False, True))
        if robust and estimate.frailty.shared and not estimate.sampled:
            raise ValueError(
                naming("{robust=True} applies only with {frailty=None}. Leave robust out.")
            )
        return proportionality(estimate, self._given(rows, part), time_transform, robust)

    @shows_progress("Checking")
    @in_units
    def check_time_since_event(
        self, rows: Any, breaks: Sequence[float] | None = None, *, part: str = "events"
    ) -> pd.DataFrame:
        """Compare observed and expected events by the time since the last return to risk.

        Parameters
        ----------
        rows : DataFrame or History
            The data that were fitted.
        breaks : list of float, optional
            The ends of the bands; by default some quantiles of the waits between events.
        part : {"events", "death"}
            Which part of a joint model to look at.

        Returns
        -------
        DataFrame
            For each band, for all later time, and for the time before any event: ``start``,
            ``stop``, ``exposure``, ``observed``, ``expected``, their ``ratio``, and the score
            test's ``z`` and ``p``, which are missing where the model forces a ratio of 1.
            ``attrs["test"]`` holds the joint test.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> fit.check_time_since_event(rows, [7, 14, 60])["ratio"].round(1).tolist()
        [1.0, 0.9, 1.0, 1.0, 1.0]
        """
        return expected.by_time_since_event(self._fit.estimate, self._given(rows, part), breaks)

    @shows_progress("Checking")
    def check_event_counts(
        self, rows: Any, *, pool_from: int | None = None, part: str = "events"
    ) -> pd.DataFrame:
        """Compare the subjects who had a first, second, third... event with those expected to.

        Ratios that rise with the event number point to heterogeneity that the model lacks.

        Parameters
        ----------
        rows : DataFrame or History
            The data that were fitted.
        pool_from : int, optional
            Events from this number on share a line; by default, enough to make ten.
        part : {"events", "death"}
            Which part of a joint model to look at. For death, line k has those who had k - 1
            events.

        Returns
        -------
        DataFrame
            A line for each event number, with the columns of :meth:`check_time_since_event`
            from ``exposure`` on.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> rows = ac.CountingProcessTransformer(14).fit_transform(history)
        >>> fit = ac.AndersenGillFitter().fit(rows)
        >>> fit.check_event_counts(rows, pool_from=3)["ratio"].round(1).tolist()
        [1.0, 1.0, 1.0]
        """
        return expected.by_event_number(self._fit.estimate, self._given(rows, part), pool_from)
