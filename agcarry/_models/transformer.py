"""The transformer from histories to (start, stop] rows."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin

from agcarry._arrays.expansion import Expansion, windowed
from agcarry._arrays.windows import Windows, window_lengths
from agcarry._dask.detect import any_history
from agcarry._errors import check_choice
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units
from agcarry._models.rows import rows_of
from agcarry._stored import Stored


class CountingProcessTransformer(
    Stored, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None
):  # type: ignore[call-arg]
    """Expand event histories into (start, stop] rows with carryover and at-risk indicators.

    The rows have the columns ``id``, ``start``, ``stop``, ``event``, ``at_risk``, the carryover
    indicators, ``n_prior`` (the subject's events so far), ``event_type`` if events have types,
    and then the covariates. There are more rows out than in, so take the outcome from the
    rows themselves. For a History built with ``same_time="count"``, ``event`` is the number of
    events at the row's end.

    Parameters
    ----------
    delta : float or list of float
        The window's length, in the unit of the times. A list gives one indicator per band:
        ``[7, 30]`` makes ``carryover_0_7`` and ``carryover_7_30``.
    window_from : {"return", "resolution", "onset"}
        When the window opens: on return to risk, or at the episode's resolution or onset.
    by_type : bool
        Make one indicator for each type of earlier event, ``carryover_<type>``.
    at_risk_only : bool
        Leave out the rows in which the subject is out of risk.
    outcome : str or list of str, optional
        The event types that count in ``event``. The others still open windows.

    Examples
    --------
    >>> intervals = pd.DataFrame({"id": 1, "start": [0, 14], "stop": [10, 30], "event": [1, 0]})
    >>> CountingProcessTransformer(delta=7).fit_transform(intervals)
       id  start  stop  event  at_risk  carryover  n_prior
    0   1    0.0  10.0      1        1          0        0
    1   1   10.0  14.0      0        0          0        1
    2   1   14.0  21.0      0        1          1        1
    3   1   21.0  30.0      0        1          0        1
    """

    def __init__(
        self,
        delta: float | Sequence[float] = 14,
        *,
        window_from: str = "return",
        by_type: bool = False,
        at_risk_only: bool = False,
        outcome: str | Sequence[str] | None = None,
    ) -> None:
        self.delta = delta
        self.window_from = window_from
        self.by_type = by_type
        self.at_risk_only = at_risk_only
        self.outcome = outcome

    def fit(self, X: Any, y: None = None) -> Self:
        """Learn the event types and the columns of a History or a table of intervals.

        Parameters
        ----------
        X : History or DataFrame
            The event histories, or intervals with id, start, stop and event.
        y : None
            Ignored. It is there for scikit-learn's pipelines.

        Returns
        -------
        self
            The fitted transformer.

        Examples
        --------
        >>> stays = pd.DataFrame({"id": 1, "start": [0, 14], "stop": [10, 30], "event": [1, 0]})
        >>> CountingProcessTransformer(delta=7).fit(stays)
        CountingProcessTransformer(delta=7)
        """
        self._learn(any_history(X)._timeline)
        return self

    @in_units
    def transform(self, X: Any) -> pd.DataFrame:
        """Return the rows. A Dask table gives a Dask table.

        Parameters
        ----------
        X : History or DataFrame
            The event histories, or intervals with id, start, stop and event.

        Returns
        -------
        DataFrame
            The (start, stop] rows, with the columns that the class describes.

        Examples
        --------
        >>> stays = pd.DataFrame({"id": 1, "start": [0, 14], "stop": [10, 30], "event": [1, 0]})
        >>> CountingProcessTransformer(delta=7).fit(stays).transform(stays)["carryover"].tolist()
        [0, 0, 1, 0]
        """
        return self._rows(any_history(X))

    @in_units
    def fit_transform(self, X: Any, y: None = None) -> pd.DataFrame:
        """Fit, and return the rows.

        Parameters
        ----------
        X : History or DataFrame
            The event histories, or intervals with id, start, stop and event.
        y : None
            Ignored. It is there for scikit-learn's pipelines.

        Returns
        -------
        DataFrame
            The (start, stop] rows, with the columns that the class describes.

        Examples
        --------
        >>> stays = pd.DataFrame({"id": 1, "start": [0, 14], "stop": [10, 30], "event": [1, 0]})
        >>> CountingProcessTransformer(delta=7).fit_transform(stays)["stop"].tolist()
        [10.0, 14.0, 21.0, 30.0]
        """
        source = any_history(X)
        self._learn(source._timeline)
        return self._rows(source)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the kind of table that the rows come in.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            "default" means pandas, and None leaves the choice as it is.

        Returns
        -------
        self
            The transformer.

        Examples
        --------
        >>> CountingProcessTransformer(delta=7).set_output(transform="pandas")
        CountingProcessTransformer(delta=7)
        """
        check_choice("transform", transform, (None, "default", "pandas", "polars"))
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}  # which clone() carries over
        return self

    def get_feature_names_out(self, input_features: None = None) -> np.ndarray:
        """Return the names of the rows' columns.

        Parameters
        ----------
        input_features : None
            Ignored. It is there for scikit-learn's pipelines.

        Returns
        -------
        array of str
            The names, in the order of the columns.

        Examples
        --------
        >>> stays = pd.DataFrame({"id": 1, "start": [0, 14], "stop": [10, 30], "event": [1, 0]})
        >>> CountingProcessTransformer(delta=7).fit(stays).get_feature_names_out().tolist()
        ['id', 'start', 'stop', 'event', 'at_risk', 'carryover', 'n_prior']
        """
        return np.array(self._columns, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def _expansion(self) -> Expansion:
        check_choice("at_risk_only", self.at_risk_only, (False, True))
        windows = Windows(window_lengths(self.delta), self.window_from, self.by_type)
        return windowed(windows, self.outcome, getattr(self, "event_types_", None))

    def _learn(self, timeline: Timeline) -> None:
        self.event_types_ = timeline.types
        self._columns = [*self._expansion().own_columns(timeline.types), *timeline.covariates]

    def _rows(self, source: Any) -> Any:
        rows = rows_of(source, self._expansion(), self.at_risk_only)
        wanted = getattr(self, "_sklearn_output_config", {}).get("transform")
        if wanted == "polars" and isinstance(rows, pd.DataFrame):
            return import_module("polars").from_pandas(rows)
        return rows
