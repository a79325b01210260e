"""What a carryover test asks: a model with windows, and how those are to be tested."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from agcarry._arrays.builder import Labels
from agcarry._arrays.formula.terms import lift_groups, mentions
from agcarry._arrays.windows import Windows
from agcarry._choices import ALTERNATIVES, SCORE_METHODS
from agcarry._core.counts import Counts
from agcarry._core.frailty.parametric import Gamma
from agcarry._core.largest_z import largest_z_p_value
from agcarry._core.score import Score
from agcarry._errors import DataError, check_choice, naming, spelled
from agcarry._fits.cohort import Cohort, prepared
from agcarry._fits.description import Death, Description
from agcarry._fits.options import check_alpha, plain_baseline
from agcarry._output.results import Indicator, ModelKeys
from agcarry._stored import Record
from agcarry._typing import Floats


def extremeness(z: Floats, alternative: str) -> Floats:
    return {"two-sided": np.abs(z), "greater": z, "less": -z}[alternative]


def with_death(model: Description, joint: Any, death_formula: str | None) -> Description:
    """Model death too, if that is asked. Only carryover on the events is ever under test."""
    check_choice("joint", joint, (False, True))
    if not joint:
        if death_formula is not None:
            raise ValueError(naming("{death_formula} needs {joint=True}. Give both, or neither."))
        return model
    formula, strata, cluster = lift_groups(death_formula, model.strata, None)
    if cluster is not None:
        raise ValueError(
            naming("cluster() applies to the whole test. Move it from {death_formula} to ")
            + naming("{formula}.")
        )
    death = Death(model.formula if formula is None else formula, strata, merges_bands=True)
    return replace(model, death=death)


@dataclass(frozen=True)
class Specification(Record):
    model: Description  # with carryover
    method: str = "efficient"
    alternative: str = "two-sided"
    alpha: float = 0.05
    sensitivity: bool = True

    def __post_init__(self) -> None:
        check_choice("method", self.method, SCORE_METHODS)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        check_choice("sensitivity", self.sensitivity, (False, True))
        check_alpha(self.alpha)
        if self.method == "appendix":
            _check_appendix(self.model)
        windows = self.windows
        joint = windows.by_type or (len(windows.edges) > 1 and not windows.nested)
        if self.alternative != "two-sided" and joint:
            raise ValueError(
                "The joint test of several bands or types has no direction, so it is two-sided "
                + naming("only. Use {alternative='two-sided'}, or test one window.")
            )

    @property
    def windows(self) -> Windows:
        assert self.model.windows is not None
        return self.model.windows

    @property
    def nested(self) -> bool:
        return self.windows.nested

    @property
    def null(self) -> Description:
        """The model without carryover."""
        return replace(self.model, carryover=None)

    def on(
        self, history: Any, on_missing: str, n_jobs: int | None
    ) -> tuple[Self, Cohort, pd.DataFrame]:
        """Return the test as it applies to these data, as ``prepared`` does a model."""
        model, cohort, dropped = prepared(self.model, history, on_missing, n_jobs)
        test = replace(self, model=model)
        test.refuse_carryover(cohort.covariates)
        return test, cohort, dropped

    def refuse_carryover(self, covariates: Any) -> None:
        for name in ("carryover", *self.windows.names):
            if name not in covariates and mentions(self.model.formula, [name]):
                raise DataError(
                    f"Leave {name!r} out: here the formula names only the covariates to adjust "
                    "for. To learn whether carryover differs between groups, use "
                    + spelled("compare_carryover with by=", "--by")
                    + "."
                )

    def indicators(self) -> list[Indicator]:
        """Describe each indicator: the type of event that opens it, its band and its name."""
        spans = product(self.windows.types or (None,), self.windows.bands())
        return [
            {"type": kind, "start": start, "stop": stop, "term": name}
            for (kind, (start, stop)), name in zip(spans, self.windows.names, strict=True)
        ]

    def only(self, delta: float) -> Self:
        """Return the test of one of a profile's windows."""
        windows = replace(self.windows, edges=(delta,), nested=False)
        return replace(self, model=self.model.with_windows(windows))

    def observed(self, score: Score) -> np.ndarray:
        """Return the events inside the windows: a count, or the sum of their weights."""
        if self.model.sampling.weights_col is None:
            return score.observed.round().astype(int)
        return score.observed * self.model.sampling.unit

    def model_keys(self, counts: Counts, labels: Labels) -> ModelKeys:
        """Describe the model and the size of the data, for a result's ``to_dict``."""
        model, robust = self.model, self.model.sampled(counts)
        return {
            "window_from": self.windows.window_from,
            "outcome": model.outcome,
            "formula": model.formula,
            "strata": list(model.strata),
            "frailty": model.frailty.name,
            "baseline": plain_baseline(model.baseline),
            "ties": model.ties,
            "calendar": model.calendar,
            "drift": model.drift,
            "cases_only": model.cases_only,
            "joint": model.death is not None,
            "death_formula": model.death.formula if model.death else None,
            "offset": list(labels.design.offsets),
            "weights": model.sampling.weights_col,
            "cluster": model.sampling.above_subjects,
            "n_clusters": counts.n_units if robust else None,
            "robust_test": robust and counts.n_units > 1,
            "alpha": self.alpha,
            "n_subjects": counts.n_subjects,
            "n_events": counts.n_events,
            "time_at_risk": counts.time_at_risk,
        }

    def p_values(self, z: Floats) -> Floats:
        return ndtr(-extremeness(z, self.alternative)) * (1 + (self.alternative == "two-sided"))

    def p_value(self, score: Score, chosen: int | None = None) -> float:
        """Return the p-value of one window, or of bands or types together.

        Among nested windows it is that of the ``chosen`` one, by default the most extreme, and it
        allows for the search.
        """
        if self.nested:
            each = extremeness(score.z, self.alternative)
            largest = each.max() if chosen is None else each[chosen]
            return largest_z_p_value(
                score.covariance, largest, two_sided=self.alternative == "two-sided"
            )
        statistic, df = score.joint()
        return float(self.p_values(score.z)[0] if df == 1 else chdtrc(df, statistic))


def _check_appendix(model: Description) -> None:
    barred = {"drift": model.drift, "joint": model.death, "cases_only": model.cases_only}
    for name, asked in barred.items():
        if asked:
            raise ValueError(naming(f"{{method='appendix'}} cannot be used with {{{name}=True}}."))
    if model.sampling.robust:
        raise ValueError(
            naming("{method='appendix'} has no robust variance, so it cannot be used with ")
            + naming("{weights_col} or {cluster_col}. Use {method='efficient'}.")
        )
    gamma = isinstance(model.frailty, Gamma) and model.ties == "breslow"
    if not (model.baseline == "semiparametric" and (gamma or not model.frailty.shared)):
        raise ValueError(
            naming("{method='appendix'} is defined for a semiparametric baseline with no ")
            + "frailty, or with gamma frailty and Breslow ties. "
            + naming("Elsewhere use {method='efficient'}.")
        )
