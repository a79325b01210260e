"""The sensitivity table: the same test under models that each allow for more than the last."""

import gc
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, cast

import numpy as np
from scipy.special import chdtrc, ndtri

from agcarry._arrays.calendar import Calendar, wave_name
from agcarry._carryover.later_lags import later_lags
from agcarry._carryover.null_fit import NullFit
from agcarry._carryover.specification import Specification
from agcarry._carryover.verdict import directions
from agcarry._core.estimate import Estimate
from agcarry._core.frailty.flexible import Flexible
from agcarry._core.score import Score
from agcarry._errors import ConvergenceWarning, DataError, StatisticalWarning, naming, warn
from agcarry._files.progress import in_turn
from agcarry._fits.cohort import Cohort, with_causes
from agcarry._fits.fit import Fit
from agcarry._fits.stages import Stages
from agcarry._fits.waves import WAVE_DEVIANCE
from agcarry._inference.frailty_shape import distribution_table, flexible_against_gamma, under_gamma
from agcarry._output.finding import listed
from agcarry._output.results import LaterLags, SensitivityLine, SensitivityTable
from agcarry._typing import Floats

COLUMNS = [
    "observed",
    "expected",
    "z",
    "p",
    "coef",
    "se",
    "rate_ratio",
    "lower",
    "upper",
    "p_needed",
]


def line_rows(
    name: str, test: Specification, score: Score | None, fit: Estimate | None, **shared: Any
) -> list[SensitivityLine]:
    """Make one line of the table, with a row for each term. Without a fit the line has failed."""
    terms, missing = test.indicators(), np.full(len(test.indicators()), np.nan)
    numbers = dict.fromkeys(COLUMNS, missing)
    if score is not None and fit is not None:
        coef, se = fit.reported_coef[: len(terms)], fit.covariance.diagonal()[: len(terms)] ** 0.5
        reach = ndtri(1 - test.alpha / 2) * se
        numbers.update(
            observed=test.observed(score), expected=score.expected * test.model.sampling.unit
        )
        numbers.update(z=score.z, p=test.p_values(score.z), coef=coef, se=se)
        with np.errstate(over="ignore"):
            numbers.update(
                rate_ratio=np.exp(coef), lower=np.exp(coef - reach), upper=np.exp(coef + reach)
            )
    status = {"converged": score is not None and fit is not None, "p_overall": np.nan} | shared
    rows = (
        {"line": name, **term} | {key: values[k].item() for key, values in numbers.items()} | status
        for k, term in enumerate(terms)
    )
    return cast(list[SensitivityLine], list(rows))


def _in_agreement(
    rows: list[SensitivityLine], score: Score, test: Specification
) -> list[SensitivityLine]:
    """Let each term's p-value and interval agree. Where they would not, the more cautious holds.

    A band's own score assumes no carryover in the other bands, so Wald's test takes its place.
    """
    critical, two_sided = ndtri(1 - test.alpha / 2), test.alternative == "two-sided"
    for row, z in zip(rows, score.for_few_events().z.tolist(), strict=True):
        few, wald = abs(z) < abs(row["z"]) - 1e-9, row["coef"] / row["se"]
        z = z if few else row["z"]
        if np.isfinite(wald) and len(rows) > 1 and not few:
            z = wald
        elif abs(wald) < critical < abs(z) and two_sided:
            z, overall = wald, float(test.p_values(np.array(wald)))
            row["p_overall"] = (
                max(row["p_overall"], overall) if len(rows) == 1 else row["p_overall"]
            )
        elif abs(z) < critical < abs(wald):
            reach = critical * abs(row["coef"]) / max(abs(z), 1)
            row["lower"], row["upper"] = np.exp([row["coef"] - reach, row["coef"] + reach]).tolist()
        row["z"], row["p"] = z, float(test.p_values(np.array(z)))
    return rows


def design_effect(fit: Estimate, positions: list[int]) -> float:
    """Return Rao and Scott's divisor for the likelihood ratio of some parameters.

    A parameter on its bound has no variance of either kind, so the first coefficient stands in.
    """
    if not fit.sampled:
        return 1.0
    chosen = np.intersect1d(positions, fit.here.estimated)
    return float(fit.design_effects(chosen if len(chosen) else np.array([0])).mean()) or np.nan


def _warn_of_memory(missing: list[str]) -> None:
    warn(
        f"The sensitivity table ran out of memory and lacks its {listed(missing)} "
        f"line{'s' * (len(missing) > 1)}, so there is no verdict. The model as asked and any "
        "finished lines are kept. For a verdict, use fewer subjects or a machine with more memory. "
        + naming("To leave the table out, pass {sensitivity=False}."),
        StatisticalWarning,
    )


class Lines:
    """The models of the table's lines. Each is the model as asked with a few fields replaced.

    ``asked`` has the windows of the table. For a profile, ``search`` has all that were tried.
    The ``corrections`` are fields that allow for the way in which the data were recorded.
    """

    def __init__(
        self,
        asked: Specification,
        cohort: Cohort,
        search: Specification | None = None,
        **corrections: Any,
    ) -> None:
        self._asked, self._search, self._stages = asked, search, Stages(cohort)
        self._scores: dict[str, tuple[Score, float] | None] = {}
        model = replace(asked.model, frailty=Flexible(), calendar=False, drift=False, **corrections)
        model = with_causes(replace(model, midpoint=not cohort.counts_by_step), cohort)
        self._models = {"flexible": model}
        if cohort.extent.dates is not None:
            self._models["calendar"] = model = replace(model, calendar=True)
        self._models["drift"] = replace(model, drift=True)
        self.names = list(self._models)
        self.fits: dict[str, Fit] = {}  # those that the table shows
        self.last: tuple[Floats, Floats] | None = None  # its windows' coefficients and covariance

    def fit(self, line: str) -> Estimate:
        """Return a line's model with carryover."""
        return self._stages.fit(self._models[line]).estimate

    @cached_property
    def gamma(self) -> Estimate:
        """The gamma model with carryover, and with the table's rule for ties."""
        return under_gamma(self.fit("flexible"))

    def p_needed(self, line: str) -> float:
        """Test by likelihood ratio, with carryover in the model, what a line adds."""
        fit = self.fit(line)
        if line == "flexible":
            return flexible_against_gamma(fit, self.gamma)
        before = self._stages.fit(self._models[self.names[self.names.index(line) - 1]]).maximum
        statistic = max(2 * (fit.here.value - (before.value or 0.0)), 0.0)
        if line == "drift":  # no drift is a boundary, where half of the null distribution lies
            if not fit.theta[-1]:
                return 1.0
            return float(chdtrc(1, statistic / design_effect(fit, [len(fit.here.score) - 1])) / 2)
        names = fit.likelihood.model.names
        calendar = self._stages.fit(self._models[line]).term(Calendar)
        if not (added := [k for k, name in enumerate(names) if name in calendar.names]):
            return np.nan
        # Each wave was picked from many, and pays for that.
        waves = len({*map(wave_name, calendar.waves)} & {*names})
        statistic = max(statistic / design_effect(fit, added) - WAVE_DEVIANCE * waves, 0.0)
        return float(chdtrc(max(len(added) - waves, 1), statistic))

    def scores(self, line: str) -> tuple[Score, float] | None:
        """Return a line's scores and the p-value that the verdict rests on, if it converged."""
        if line not in self._scores:
            test = replace(self._asked, model=self._models[line], method="efficient")
            # The last is the largest by far, and nothing starts from it.
            null = NullFit(test, self._stages.fit(test.null, keep=line != "drift"))
            self._scores[line] = self._scored(null) if null.solution.converged else None
        return self._scores[line]

    def _scored(self, null: NullFit) -> tuple[Score, float]:
        score = null.score()
        if self._search is None:
            return score, self._asked.p_value(score.for_few_events())
        tried = null.score(self._search.windows).for_few_events()
        best = self._search.windows.edges.index(self._asked.windows.edges[0])
        return score, self._search.p_value(tried, best)

    def _model_of(self, line: str) -> str:
        """A line keeps all that the model as asked allows for."""
        asked = self._asked.model
        least = "drift" if asked.drift else "calendar" if asked.calendar else "flexible"
        return max(line, least, key=self.names.index)

    def rows(self, line: str, model: str) -> list[SensitivityLine]:
        """Work out one line, from the model of that name."""
        asked = self._asked
        try:
            if (scored := self.scores(model)) and self.fit(model).solution.converged:
                score, overall = scored
                needed = self.p_needed(line)
                rows = line_rows(
                    line, asked, score, self.fit(model), p_overall=overall, p_needed=needed
                )
                return _in_agreement(rows, score, asked)
        except (DataError, np.linalg.LinAlgError):
            pass  # the model is too rich for these data, which is reported as for no convergence
        return line_rows(line, asked, None, None)

    def table(self, asked: list[SensitivityLine]) -> SensitivityTable:
        """Work out every line, below that of the model as asked, for as long as memory lasts."""
        made: dict[str, list[SensitivityLine]] = {}
        shape = scale = later = before = None
        complete = False
        with suppress(MemoryError):  # the lines that are left would need still more
            for line in in_turn("Sensitivity table", self.names, " models"):
                made[line] = self.rows(line, model := self._model_of(line))
                if made[line][0]["converged"]:
                    self.fits[line] = self._stages.fit(self._models[model])
                if line == "flexible" and line in self.fits:
                    shape = distribution_table(self.fit(line), self.gamma).to_dict("records")
                    del self.gamma  # it holds rows, and the later lines need the room
            if self._asked.model.drift:
                before = self.rows(self.names[-2], self.names[-2])
            if "drift" in self.fits:
                fit, n = self.fit("drift"), len(asked)
                scale, self.last = fit.drift_time_scale, (fit.coef[:n], fit.covariance[:n, :n])
                del fit
                later = self._later_lags(before or made[self.names[-2]])
            complete = True
        if not complete:  # no verdict can rest on a last line that was not checked
            made.pop("drift", None)
            self.fits.pop("drift", None)
        if failed := [line for line in made if line not in self.fits]:
            warn(
                f"In the sensitivity table, {' and '.join(failed)} did not converge, so those "
                "numbers are missing. Try fewer covariates, strata or windows.",
                ConvergenceWarning,
            )
        if missing := [line for line in self.names if line not in made]:
            gc.collect()  # an error from a thread holds the unfinished fit in a cycle
            _warn_of_memory(missing)
        for line in missing:
            made[line] = line_rows(line, self._asked, None, None, out_of_memory=True)
        rows = [*asked, *chain(*made.values())]
        return {
            "sensitivity": rows,
            "drift_time_scale": scale,
            "frailty_distribution": shape,
            "later_lags": later,
            "before_drift": before,
        }

    def _later_lags(self, before: list[SensitivityLine]) -> LaterLags | None:
        """Look at the time after the window, if the rate is raised before drift is allowed for."""
        alpha = self._asked.alpha
        if not (raised := [k for k, way in enumerate(directions(before, alpha)) if way > 0]):
            return None
        static = self._stages.fit(replace(self._models["flexible"], carryover=None))
        return later_lags(self.fits["drift"], static, raised, alpha)
