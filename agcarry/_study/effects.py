"""The effect of a treatment on recurrent events, by each estimand that trials report."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from agcarry._arrays.formula.terms import (
    formula_columns,
    lift_groups,
    mentions,
    read_terms,
    variables_of,
    with_terms,
    without_terms,
)
from agcarry._arrays.sampling import Sampling
from agcarry._arrays.strata import strata_names
from agcarry._arrays.windows import outcome_names
from agcarry._errors import (
    DataError,
    StatisticalWarning,
    bad_option,
    check_number,
    first_few,
    message_of,
    naming,
    noting_warnings,
    option,
    warn,
)
from agcarry._files.progress import in_turn, shows_progress
from agcarry._fits.cohort import Cohort
from agcarry._fits.missing import drop_missing
from agcarry._fits.options import check_alpha
from agcarry._history.history import History, as_history
from agcarry._history.subjects import at_entry
from agcarry._history.subset import select_subjects, subject_groups
from agcarry._history.timeline import Timeline
from agcarry._history.units import in_units
from agcarry._inference.mean_curve import observed_rows
from agcarry._models.ghosh_lin import refuse_earlier_events
from agcarry._output.effect_text import DIFFERENCE, EVERYONE, Wording
from agcarry._study.estimands import ESTIMANDS, Found, NotApplicable, TwoArms
from agcarry._tables.durations import as_days
from agcarry._typing import Bools, Ints

_MOST_LEVELS = 12  # of a treatment, or of a covariate that makes subgroups
_STILL_FOLLOWED = 0.1  # the share of each arm that the default horizon leaves under observation
_COUNTS = ["n_treated", "events_treated", "n_control", "events_control"]

_Part = tuple[str | None, str, Bools]  # the covariate that makes a subgroup, its title, its members


@shows_progress("Treatment effects")
@in_units
def treatment_effects(
    history: Any,
    treatment: str,
    formula: str | None = None,
    horizon: float | None = None,
    by: str | Sequence[str] | None = None,
    *,
    control: Any = None,
    strata: str | Sequence[str] | None = None,
    censoring_by: str | None = None,
    outcome: str | Sequence[str] | None = None,
    weights_col: str | None = None,
    cluster_col: str | None = None,
    alpha: float = 0.05,
    on_missing: str = "raise",
) -> pd.DataFrame:
    """Estimate a treatment's total effect on recurrent events, in six ways.

    None has a carryover term. The lines are ``lwyy`` (Lin, Wei, Yang and Ying),
    ``negative_binomial``, ``ghosh_lin``, ``joint_frailty``, ``mean_difference`` and
    ``while_alive``. They answer different questions, so choose one before you see them.

    Parameters
    ----------
    history : History
        The event histories, with any deaths.
    treatment : str
        A covariate that never changes within a subject. With more than two values, each is compared
        with the control.
    formula : str, optional
        Covariates for which the first four lines are adjusted. The last two are never adjusted.
    horizon : float, optional
        The time up to which the last two lines count. By default it is the last at which a tenth
        of each arm is still followed.
    by : str or list of str, optional
        Also estimate the effects for each value of these covariates, and test that they are equal.
    control : value, optional
        The treatment's value in the control arm; by default its first or lowest.
    strata, outcome, weights_col, cluster_col, on_missing
        As in :meth:`AndersenGillFitter.fit`. Strata apply to the first four lines.
    censoring_by : str, optional
        As in :meth:`GhoshLinFitter.fit`.
    alpha : float
        Intervals have coverage ``1 - alpha``.

    Returns
    -------
    DataFrame
        By estimand: the ``estimate``, which is a ratio or a difference, its ``lower`` and ``upper``
        ends, ``p``, the ``se`` of the log ratio or the difference, and its ``meaning`` in words.
        A line that cannot be estimated is missing, and its meaning says why. ``by`` adds a level
        ``subgroup`` to the index, each arm's subjects and events, and ``p_interaction``. Several
        treated arms add a level ``arm``. ``attrs`` has the ``horizon``.

    References
    ----------
    Lin, D. Y., Wei, L. J., Yang, I. and Ying, Z. (2000). Semiparametric regression for the mean and
    rate functions of recurrent events. Journal of the Royal Statistical Society B 62, 711-730.

    Examples
    --------
    >>> import agcarry as ac
    >>> truth = {"covariates": {"trt": "binary"}, "coefficients": {"trt": -0.5}}
    >>> history = ac.simulate(1000, death_rate=0.3 / 365, **truth, seed=1)
    >>> effects = ac.treatment_effects(history, "trt")
    >>> effects["estimate"].round(1).tolist()
    [0.6, 0.6, 0.6, 0.6, -0.7, 0.6]
    """
    check_alpha(alpha)
    if not isinstance(treatment, str):
        raise bad_option("treatment", "be the name of one covariate", treatment)
    history, subgroups = as_history(history), tuple(dict.fromkeys(strata_names(by)))
    known = history._timeline.covariates.columns
    needed = [treatment, *formula_columns(formula, known), *subgroups, *strata_names(strata)]
    needed += filter(None, [censoring_by, weights_col, cluster_col])
    formula, strata, cluster_col = lift_groups(formula, strata, cluster_col)
    formula = _adjustment(formula, treatment, [*strata, *subgroups], known)
    timeline = drop_missing(history, on_missing, None, [], always=needed)[0]._timeline
    arm, arms, first = _arms(timeline, treatment, control)
    horizon = _horizon(timeline, arm, horizon)
    options: dict[str, Any] = {"strata": strata, "outcome": outcome_names(outcome)}
    options |= {"weights_col": weights_col, "cluster_col": cluster_col}
    sampling = Sampling.of_timeline(timeline, weights_col, cluster_col)
    parts: list[_Part] = [(None, EVERYONE, np.ones(len(arm), dtype=bool))]
    parts += [part for name in subgroups for part in _subgroups(timeline, name, sampling)]
    doubts, tables = _doubts(timeline), {}
    for k in (k for k in range(len(arms)) if k != first):
        names = f"{treatment} = {arms[k]}", f"{treatment} = {arms[first]}"
        wording = Wording(*names, horizon, timeline.unit, alpha, bool(formula or strata), doubts)
        coded = _with_indicator(timeline, treatment, arm == k)
        whole = TwoArms(coded, treatment, formula or "", horizon, options, censoring_by)
        compared = (arm == k) | (arm == first)
        table = _compared(whole, [(n, title, x & compared) for n, title, x in parts], wording)
        tables[arms[k]] = table if subgroups else table.loc[EVERYONE].drop(columns=_COUNTS)
    table = tables.popitem()[1] if len(tables) == 1 else pd.concat(tables, names=["arm"])
    table.attrs = {"treatment": treatment, "control": arms[first], "horizon": horizon}
    table.attrs |= {"unit": timeline.unit, "alpha": float(alpha)}
    return table


def _adjustment(
    formula: str | None, treatment: str, groups: list[str], known: pd.Index
) -> str | None:
    """Check a formula, and return it without the treatment's own term."""
    refuse_earlier_events(formula, known, "A treatment's total effect")
    if treatment in groups:
        raise ValueError(f"{treatment!r} is the treatment, so it cannot make strata or subgroups.")
    for term in read_terms(formula or "", known) if mentions(formula, [treatment]) else ():
        if treatment in variables_of([term], known) and term != (f"`{treatment}`",):
            raise ValueError(
                option("formula")
                + f" is for the other covariates, so leave {treatment!r} out of "
                + naming("it. For an effect that differs between subgroups, use {by}.")
            )
    return without_terms(formula, [treatment], known)


def _levels(timeline: Timeline, name: str, role: str) -> tuple[Ints, list[Any]]:
    group, levels = subject_groups(timeline, name, role)
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            option(role) + f" needs a covariate with 2 to {_MOST_LEVELS} values, and {name!r} has "
            f"{len(levels):,}. Name another, or cut a number into groups first."
        )
    return group, [int(x) if isinstance(x, float) and x % 1 == 0 else x for x in levels.tolist()]


def _arms(timeline: Timeline, treatment: str, control: Any) -> tuple[Ints, list[Any], int]:
    """Return each subject's arm, the arms' values and the control's position among them."""
    arm, levels = _levels(timeline, treatment, "treatment")
    found = [k for k, level in enumerate(levels) if control in (None, level, str(level))]
    if not found:
        raise bad_option("control", f"be one of {first_few(map(repr, levels), 12)}", control)
    return arm, levels, found[0]


def _horizon(timeline: Timeline, arm: Ints, given: Any) -> float:
    exits = [np.sort(timeline.subjects.exit[arm == k]) for k in range(arm.max() + 1)]
    if given is None:
        last = min(own[-int(np.ceil(_STILL_FOLLOWED * len(own)))] for own in exits)
        digit = 10.0 ** (np.floor(np.log10(abs(last) or 1)) - 2)
        return float(f"{np.floor(last / digit + 1e-9) * digit:.3g}")
    check_number("horizon", horizon := as_days(given, "horizon"))
    if horizon > (end := min(own[-1] for own in exits)) + timeline.tolerance:
        raise bad_option("horizon", f"not pass {end:.6g}, where one arm's follow-up ends", given)
    return float(horizon)


def _subgroups(timeline: Timeline, name: str, sampling: Sampling) -> Iterator[_Part]:
    group, levels = _levels(timeline, name, "by")
    if (cluster := sampling.above_subjects) is not None:
        spanned = pd.Series(group).groupby(at_entry(timeline)[cluster].to_numpy()).nunique()
        if (spanned > 1).any():
            raise ValueError(
                f"The clusters of {cluster!r} span the values of {name!r}, so those subgroups are "
                + naming("not independent. Leave {by} out, or leave {cluster_col} out.")
            )
    return ((name, f"{name} = {level}", group == k) for k, level in enumerate(levels))


def _doubts(timeline: Timeline) -> list[str]:
    """Warn of ways of recording that bias a comparison of rates, and name them."""
    flaws = [flaw for flaw in Cohort.of(timeline).follow_up_flaws if flaw.clear]
    for flaw in flaws:
        remedy = "Add everyone who was followed." if flaw.check == "case series" else flaw.remedy
        cause = "The treatment's effects may be biased: " + flaw.cause
        warn(cause + ". " + remedy, StatisticalWarning)
    return [flaw.check for flaw in flaws]


def _with_indicator(timeline: Timeline, treatment: str, treated: Bools) -> History:
    indicator = treated[timeline.segments.subject].astype(np.int64)
    covariates = timeline.covariates.assign(**{treatment: indicator})
    return History._from_timeline(replace(timeline, covariates=covariates))


def _compared(whole: TwoArms, parts: list[_Part], wording: Wording) -> pd.DataFrame:
    """Estimate every effect in all the subjects, and in each subgroup."""
    timeline, tables = whole.history._timeline, {}
    known = timeline.covariates.columns
    for name, title, members in in_turn("Subgroups", parts):
        formula = without_terms(whole.formula, [] if name is None else [name], known)
        part = timeline if members.all() else select_subjects(timeline, members)
        formula = with_terms([f"`{whole.treatment}`"], formula)
        arms = replace(whole, history=History._from_timeline(part), formula=formula)
        tables[title] = _table(arms, wording, "" if name is None else f" where {title}")
    for name in {name for name, _, _ in parts} - {None}:
        own = [tables[title] for other, title, _ in parts if other == name]
        p_values = _interaction(own)
        for table in own:
            table["p_interaction"] = p_values
    table = pd.concat(tables, names=["subgroup"])
    return table[[*table.columns.drop("meaning"), "meaning"]]


def _table(arms: TwoArms, wording: Wording, where: str) -> pd.DataFrame:
    counts, z, lines = _counts(arms), ndtri(1 - wording.alpha / 2), {}
    for name in ESTIMANDS:
        found, reason = _estimated(arms, name, where, counts)
        ends = found.value + found.se * np.array([0, -z, z])
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            ends = ends if name == DIFFERENCE else np.exp(ends)
            p = 2 * ndtr(-abs(np.divide(found.value, found.se)))
        meaning = reason or wording.sentence(name, ends, found.beside, arms.history.n_deaths > 0)
        lines[name] = [*ends, p, found.se, *counts, meaning]
    columns = ["estimate", "lower", "upper", "p", "se", *_COUNTS, "meaning"]
    return pd.DataFrame.from_dict(lines, "index", columns=columns).rename_axis("estimand")


def _counts(arms: TwoArms) -> list[int]:
    timeline = arms.history._timeline
    treated = at_entry(timeline)[arms.treatment].to_numpy() == 1
    rows = observed_rows(timeline, arms.options["outcome"], Sampling())[0]
    events = np.bincount(rows.subject, rows.n_events(), len(treated))
    return [int(x) for own in (treated, ~treated) for x in (own.sum(), events[own].sum())]


def _estimated(arms: TwoArms, name: str, where: str, counts: list[int]) -> tuple[Found, str]:
    """Return an estimate, or the reason for none. An error in the very first fit is raised."""
    try:
        if not (counts[1] and counts[3]):
            raise DataError("One arm has no events, so there is nothing to compare.")
        with noting_warnings([], f"In {name}{where}: "):
            return ESTIMANDS[name](arms), ""
    except DataError as error:
        if name == "lwyy" and not where:
            raise
        if not isinstance(error, NotApplicable):
            warn(f"There is no {name}{where}. " + message_of(error), StatisticalWarning)
        return Found(np.nan, np.nan), f"Not estimated. {message_of(error)}"


def _interaction(tables: list[pd.DataFrame]) -> pd.Series:
    """Test by Wald's chi-square that the subgroups' effects are equal, if all were estimated."""
    values = np.array([table["estimate"] for table in tables])
    ratios = tables[0].index != DIFFERENCE
    values[:, ratios] = np.log(values[:, ratios])
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = np.array([table["se"] for table in tables]) ** -2.0
        common = (weights * values).sum(axis=0) / weights.sum(axis=0)
        statistic = (weights * (values - common) ** 2).sum(axis=0)
    return pd.Series(chdtrc(len(tables) - 1, statistic), tables[0].index)
