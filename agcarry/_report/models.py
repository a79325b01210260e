"""The Andersen-Gill models that ``agcarry fit`` reports and ``agcarry score`` compares."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from agcarry._arrays.expansion import Expansion, windowed
from agcarry._arrays.formula.terms import formula_columns, lift_cluster, with_terms
from agcarry._arrays.windows import Windows, optional_windows, outcome_names
from agcarry._errors import DataError, message_of
from agcarry._history.history import History
from agcarry._history.subset import select_subjects
from agcarry._inference.held_out import assign_folds
from agcarry._models.andersen_gill import AndersenGillFitter
from agcarry._output.results import CrossValidation

_OF_THE_FITTER = (
    "frailty",
    "baseline",
    "ties",
    "calendar",
    "drift",
    "midpoint",
    "cases_only",
    "alpha",
)


@dataclass(frozen=True)
class AskedModel:
    """A command's options for one model."""

    delta: Sequence[float] | None
    formula: str | None
    frailty: str | None
    baseline: str | Sequence[float]
    ties: str
    strata: Sequence[str]
    window_from: str
    outcome: Sequence[str]
    weights_col: str | None
    cluster_col: str | None
    calendar: bool = False
    drift: bool = False
    midpoint: bool | None = None
    cases_only: bool = False
    alpha: float = 0.05

    @property
    def windows(self) -> Windows | None:
        return optional_windows(self.delta, self.window_from)

    @property
    def terms(self) -> str:
        return with_terms(self.windows.names if self.windows else [], self.formula)

    def rows(self, history: History) -> pd.DataFrame:
        timeline = history._timeline
        expansion = windowed(self.windows, outcome_names(self.outcome or None), timeline.types)
        return expansion.table(timeline, at_risk_only=True)

    def data(self, history: History) -> History | pd.DataFrame:
        """Return the History, or its rows if the model names a column that only rows have."""
        timeline, plain = history._timeline, Expansion()
        of_rows = {*plain.own_columns(timeline.types)} - {*plain.names, *timeline.covariates}
        named = {*formula_columns(self.terms, timeline.covariates.columns), *self.strata}
        return (
            self.rows(history)
            if of_rows & (named - {lift_cluster(self.formula, None)[1]})
            else history
        )

    def fit(self, history: History) -> AndersenGillFitter:
        fitter = AndersenGillFitter(**{name: getattr(self, name) for name in _OF_THE_FITTER})
        groups = {name: getattr(self, name) for name in ("strata", "weights_col", "cluster_col")}
        if (data := self.data(history)) is not history:
            return fitter.fit(data, self.terms, **groups)
        groups |= {"window_from": self.window_from, "outcome": self.outcome or None}
        return fitter.fit(history, self.formula, delta=self.delta, **groups)


def cross_validate(
    history: History,
    deltas: Sequence[float],
    formulas: Sequence[str],
    folds: int,
    seed: int,
    **options: Any,
) -> CrossValidation:
    """Score each formula with each window, and with none, on the same folds. The best is first."""
    cluster, models = options.pop("cluster_col"), []
    known = ["carryover", *history._timeline.covariates]
    for typed in dict.fromkeys(formulas):
        formula, cluster = lift_cluster(typed, cluster)
        model = AskedModel(None, formula, cluster_col=None, **options)
        models += [replace(model, delta=(delta,)) for delta in dict.fromkeys(deltas)]
        if "carryover" not in formula_columns(formula, known):
            models.append(replace(model, window_from="return"))
    history._timeline.refuse_dropped(filter(None, [options["weights_col"], cluster]))
    subjects = _split(models[0].rows(history), options["weights_col"], cluster, folds, seed)
    found = [_held_out(model, history, subjects["fold"]) for model in models]
    scores, concordances = zip(*found, strict=True)
    share = subjects["weight"] / subjects["weight"].sum()
    means = np.array([share @ one for one in scores])
    if not np.isfinite(means).any():
        raise DataError(
            "Every model gives some held-out subject no chance of their events, so none can be "
            "ranked. Use fewer strata or cut points."
        )
    best = int(means.argmax())
    table = pd.DataFrame(
        {
            "formula": [model.terms for model in models],
            "delta": [model.delta[0] if model.delta else np.nan for model in models],
            "log_likelihood": means,
            "behind": means[best] - means,
            "se": [_error(scores[best] - one, share, subjects["unit"]) for one in scores],
            "concordance": concordances,
        }
    )
    return {
        "folds": folds,
        "seed": seed,
        "n_subjects": len(subjects),
        "weights": options["weights_col"],
        "cluster": cluster,
        "unit": history._timeline.unit,
        "models": table.sort_values("behind", kind="stable", ignore_index=True),
    }


def _split(
    rows: pd.DataFrame, weights_col: str | None, cluster: str | None, folds: int, seed: int
) -> pd.DataFrame:
    """Give each subject their unit, their fold, and their mean weight over their time at risk."""
    ids, length = rows["id"], rows["stop"] - rows["start"]
    # A fit with no terms refuses weights and clusters that cannot be used, in its own words.
    plain = AndersenGillFitter(frailty=None, baseline="constant")
    plain.fit(rows, "", weights_col=weights_col, cluster_col=cluster)
    unit = pd.factorize(rows[cluster or "id"].groupby(ids, observed=True).first())[0]
    weight = length * (rows[weights_col] if weights_col else 1)
    sums = pd.DataFrame({"weight": weight, "length": length}).groupby(ids, observed=True).sum()
    fold = assign_folds(unit, folds, seed, "cluster" if cluster else "subject")
    return pd.DataFrame({"unit": unit, "fold": fold, "weight": sums["weight"] / sums["length"]})


def _held_out(model: AskedModel, history: History, folds: pd.Series) -> tuple[pd.Series, float]:
    """Return each subject's log likelihood when held out, and the folds' mean concordance."""
    timeline, scores, concordances = history._timeline, [], []
    # What is wrong with the model or the data is said here, and not blamed on a fold.
    model.fit(history)
    fold = folds.reindex(timeline.subjects.ids, fill_value=-1).to_numpy()
    for k in range(folds.max() + 1):
        train, held = (
            History._from_timeline(select_subjects(timeline, keep), [])
            for keep in (fold != k, fold == k)
        )
        try:
            fit, test = model.fit(train), model.data(held)
            scores.append(fit.score(test, by_subject=True))
        except ValueError as error:
            where = f"With fold {k + 1} held out, {model.terms!r} cannot be scored: "
            raise DataError(where + message_of(error)) from error
        with suppress(DataError):  # a small fold may have no pair to rank
            concordances.append(fit.score(test, "concordance_index"))
    return pd.concat(scores)[folds.index], float(np.mean(concordances or np.nan))


def _error(differences: pd.Series, share: pd.Series, unit: pd.Series) -> float:
    """Return the standard error of a weighted mean, taking the units as independent."""
    if not np.isfinite(differences).all():
        return np.nan
    influence = (share * (differences - share @ differences)).groupby(unit).sum()
    return float(np.sqrt(influence.var() * len(influence)))
