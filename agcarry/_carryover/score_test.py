"""The Observed-minus-Expected test of carryover."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from agcarry._arrays.windows import Windows, window_lengths
from agcarry._carryover.result import CarryoverResult
from agcarry._carryover.specification import Specification, with_death
from agcarry._files.progress import shows_progress
from agcarry._fits.description import Description
from agcarry._history.units import in_units
from agcarry._output.results import ScoreTestResult


class CarryoverTest(CarryoverResult):
    """The result of :func:`carryover_test`. Print it for the finding in words.

    Attributes
    ----------
    verdict : str
        "raised", "lowered", "changed", "not specific", "explained", "no evidence", "too few events"
        or "no conclusion": what the table below says. Report this, and not the p-value alone.
    reason : str or None
        With the last two of those, the cause and the remedy.
    attributable : Series or None
        The ``events`` due to carryover, with ``lower``, ``upper`` and their ``share`` of all.
    first_window : Series or None
        If subjects enter by an index event, the rate ratio in the window after that one.
    sensitivity : DataFrame
        The test as asked, and then allowing in turn for any lasting differences between people
        (``flexible``), for the ``calendar`` where true dates are known, and for ``drift``.
    observed, expected, variance, z
        The events inside windows, those expected without carryover, the variance of their
        difference, and that difference in standard deviations. Numbers for one window; for
        bands or types, Series with an entry for each.
    test_statistic, degrees_of_freedom, p_value
        ``z**2`` for one window; for bands or types, the joint chi-square.
    p_value_bootstrap, p_value_bootstrap_se : float or None
        With ``n_boot``, the bootstrap p-value and its Monte Carlo error.
    n_boot, n_boot_failed : int
        The replicates drawn, and those on which the test could not be computed.
    frailty_variance : float
        From the fit without carryover.
    fit, fits
        The fitted model as asked, with carryover; and that of each line of the table, by its name.
    summary : DataFrame
        One row for each indicator.
    dropped : DataFrame
        The id of each subject whom ``on_missing="drop"`` left out, and the column that they lack.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
    >>> test = ac.carryover_test(history, 14)
    >>> test.observed, round(test.expected)
    (94, 46)
    """

    def __init__(
        self, history: Any, test: Specification, on_missing: str, n_boot: int, **run: Any
    ) -> None:
        self._progress = run["progress"]
        null, score = self._score(history, test, on_missing, n_boot, run["n_jobs"])
        self.test_statistic, self.degrees_of_freedom = score.joint()
        self.p_value = test.p_value(score)
        table = {
            "observed": test.observed(score),
            "expected": score.expected,
            "variance": score.covariance.diagonal(),
            "z": score.z,
            "test_statistic": score.z**2,
            "p": test.p_values(score.z),
        }
        names = pd.Index(self._specification.windows.names, name="term")
        self.summary = pd.DataFrame(table | self._bootstrap(null, **run), index=names)
        self.observed, self.expected, self.variance, self.z = (
            table[key].item() if len(names) == 1 else self.summary[key]
            for key in ("observed", "expected", "variance", "z")
        )
        self._check_gamma(null)

    def to_dict(self) -> ScoreTestResult:
        """Return the options, the test and the fit with carryover as plain Python values.

        Returns
        -------
        dict
            The keys are those of a result of ``agcarry analyze --json`` that belong to a test.

        Examples
        --------
        >>> import agcarry as ac
        >>> history = ac.simulate(200, delta=14, rate_ratio=3, seed=1)
        >>> test = ac.carryover_test(history, 14)
        >>> test.to_dict()["p_value"] == test.p_value
        True
        """
        fit, spans = (
            self.fit.to_dict(),
            pd.DataFrame(self._specification.indicators(), dtype=object),
        )
        effects = pd.DataFrame(fit["coefficients"])[["coef", "se", "rate_ratio", "lower", "upper"]]
        table = spans.join(self.summary.reset_index(drop=True)).join(effects)
        windows = table.assign(converged=self.fit._fit.maximum.converged).to_dict("records")
        return {
            **self._shared_keys(),
            "degrees_of_freedom": self.degrees_of_freedom,
            "windows": windows,
            "fit": fit,
        }


@shows_progress("Testing")
@in_units
def carryover_test(
    history: Any,
    delta: float | Sequence[float] = 14,
    formula: str | None = None,
    *,
    strata: str | Sequence[str] | None = None,
    weights_col: str | None = None,
    cluster_col: str | None = None,
    frailty: str | None = "gamma",
    baseline: str | Sequence[float] = "semiparametric",
    ties: str = "breslow",
    calendar: bool = False,
    drift: bool = False,
    cases_only: bool = False,
    joint: bool = False,
    death_formula: str | None = None,
    sensitivity: bool = True,
    method: str = "efficient",
    alternative: str = "two-sided",
    window_from: str = "return",
    by_type: bool = False,
    outcome: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    n_boot: int = 0,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    on_missing: str = "raise",
) -> CarryoverTest:
    """Test whether events raise the rate of the next one, by Çiğşar and Lawless's score test.

    It compares the events observed inside windows with those that a fit without carryover
    expects there.

    Parameters
    ----------
    history : History or DataFrame
        A table (pandas, Polars or Dask) holds intervals: id, start, stop and event.
    delta : float or list of float
        The window's length. A list gives the ends of bands, which are tested one by one and
        jointly. To choose among lengths, use :func:`carryover_profile`.
    formula : str, optional
        The covariates to adjust for, such as ``"trt + age"``. It may hold ``offset()``,
        ``strata()``, ``cluster()`` and ``tt()``.
    strata : str or list of str, optional
        Covariates whose values each get a baseline of their own.
    weights_col : str, optional
        A covariate of positive case weights, such as sampling or inverse-probability weights.
        With a frailty each subject has one. Observed and Expected are then weighted sums.
    cluster_col : str, optional
        A covariate that names a unit above the subject, such as a hospital. With either of these,
        or with several events at one time, the test's variance and all errors are robust.
    frailty, baseline, ties
        The model, as in :class:`AndersenGillFitter`.
    calendar : bool
        Allow for seasons, trends and waves that all subjects share. It needs true dates.
    drift : bool
        Let each subject's frailty change slowly. ``fit.drift_time_scale_`` says how slowly.
    cases_only : bool
        The data hold only subjects who had an event, so condition on that. The lower lines of the
        sensitivity table do so by themselves where the counts show it.
    joint : bool
        Model death too, as :class:`JointFrailtyFitter` does, on every line of the sensitivity
        table. ``fit`` is then such a fit.
    death_formula : str, optional
        With ``joint``, the covariates of death: by default those of ``formula``.
    sensitivity : bool
        Rest the finding on the sensitivity table. With False, ``sensitivity`` and ``verdict`` are
        None, and the finding is that of the model as asked.
    method : {"efficient", "appendix"}
        "appendix" takes Expected as printed in the paper's Appendix B. That form rejects too
        often when events are followed by time out of risk.
    alternative : {"two-sided", "greater", "less"}
        "greater" tests for a raised rate only. Bands and types need "two-sided".
    window_from, by_type, outcome
        As in :class:`CountingProcessTransformer`.
    alpha : float
        The level at which the printed sentence speaks of evidence, and 1 less the coverage.
    n_boot : int
        The number of replicates for a bootstrap p-value.
    seed : int, optional
        Makes the bootstrap repeatable, whatever the number of workers.
    n_jobs : int, optional
        The threads for the fit and the workers for the bootstrap. It never changes a result.
    progress : bool, optional
        Whether to show progress. By default it shows at a terminal or in a notebook, for steps
        that take over a second.
    on_missing : {"raise", "drop"}
        With "drop", leave out each subject who lacks a value that the model needs while at risk,
        warn, and list them in the result's ``dropped``.

    Returns
    -------
    CarryoverTest
        The ``verdict`` with its ``sensitivity`` table, the ``observed`` and ``expected`` events,
        the ``p_value``, and the ``fit`` with carryover.

    References
    ----------
    Çiğşar, C. and Lawless, J. F. (2012). Assessing transient carryover effects in recurrent event
    processes, with application to chronic health conditions. Annals of Applied Statistics 6,
    1641-1663.

    Examples
    --------
    >>> import agcarry as ac
    >>> history = ac.simulate(500, delta=14, rate_ratio=3, seed=1)
    >>> test = ac.carryover_test(history, 14)
    >>> test.observed > test.expected, test.p_value < 0.001
    (True, True)
    """
    windows = Windows(window_lengths(delta), window_from, by_type)
    model = Description.of(
        frailty, baseline, ties, calendar=calendar, drift=drift, cases_only=cases_only
    )
    model = model.with_windows(windows).with_columns(
        formula, strata, weights_col, cluster_col, outcome
    )
    test = Specification(
        with_death(model, joint, death_formula), method, alternative, alpha, sensitivity
    )
    run = {"seed": seed, "n_jobs": n_jobs, "progress": progress}
    return CarryoverTest(history, test, on_missing, n_boot, **run)
