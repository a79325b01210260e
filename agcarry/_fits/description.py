"""The description of a model: all that is asked for, and nothing that is learnt in fitting."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from agcarry._arrays.formula.terms import formula_columns, lift_groups
from agcarry._arrays.sampling import Sampling
from agcarry._arrays.terms import Term
from agcarry._arrays.windows import Windows, outcome_names
from agcarry._core.counts import Counts
from agcarry._core.frailty import Frailty, discretised, frailty_named
from agcarry._core.problem import BaselineForm
from agcarry._errors import check_choice, naming
from agcarry._fits.options import baseline_form, check_ties
from agcarry._stored import Record

_UNWEIGHTED = Sampling()


@dataclass(frozen=True)
class Death(Record):
    """What the hazard of death depends on. ``prepared`` chooses its own terms from the data."""

    formula: str | None
    strata: tuple[str, ...] = ()
    power: float | None = None  # of the frailty, where that is held
    merges_bands: bool = False  # a band in which nobody dies joins the next
    windows: Windows | None = None


@dataclass(frozen=True)
class Gaps(Record):
    """The clock that restarts at each return to risk."""

    first_baseline: BaselineForm
    pool_from: int | None
    first_from: str = "origin"
    separate: bool | str | Sequence[str] = False


@dataclass(frozen=True)
class Description(Record):
    """Fitters, tests, curves and the lines of the sensitivity table differ only in these fields."""

    frailty: Frailty  # the family; drift, death and other causes are added to it in fitting
    baseline: BaselineForm = "semiparametric"
    ties: str = "breslow"
    midpoint: bool = False  # an event that is known only by its day came in the middle of it
    calendar: bool = False
    drift: bool = False
    formula: str | None = None
    strata: tuple[str, ...] = ()
    sampling: Sampling = _UNWEIGHTED
    robust: bool | None = None
    outcome: list[str] | None = None
    # The windows under study. They set the pace of drift, even in a model without carryover.
    windows: Windows | None = None
    carryover: Term | None = None  # those windows, a curve's shape, or None to leave it out
    terms: tuple[Term, ...] = ()  # any others that the model works out for itself
    index_events: bool = False  # subjects who came in by an event are frailer than their source
    cases_only: bool = False  # subjects were recorded only if they had an event
    most_events: int | None = None  # and only this many of each subject's events were
    causes: bool = False  # the types that the outcome leaves out tell of the frailty
    death: Death | None = None
    gaps: Gaps | None = None  # None for the study's clock

    def __post_init__(self) -> None:
        for name in ("calendar", "drift", "midpoint", "cases_only"):
            check_choice(name, getattr(self, name), (False, True))
        check_choice("robust", self.robust, (None, False, True))
        if self.drift:
            discretised(self.frailty)
        if self.cases_only and self.frailty.conditional:
            raise ValueError(
                "Fixed effects condition on each subject's number of events already, so leave "
                + naming("{cases_only=True} out.")
            )
        if self.cases_only and self.death:
            raise ValueError(
                naming("{cases_only=True} cannot be used with a model of death, since those who ")
                + naming("died with no event were not recorded. Leave {joint=True} out.")
            )
        if self.death and not self.frailty.size:
            raise ValueError(
                naming("{joint=True} needs a frailty with a distribution, to share with death. ")
                + naming("Use {frailty='gamma'}, 'lognormal' or 'flexible'.")
            )

    @classmethod
    def of(cls, frailty: Any, baseline: object, ties: str, **fields: Any) -> Self:
        """Check the options as users give them."""
        form = baseline_form(baseline)
        check_ties(ties, [form])
        return cls(frailty_named(frailty), form, ties, **fields)

    def with_columns(
        self,
        formula: Any,
        strata: Any = None,
        weights_col: Any = None,
        cluster_col: Any = None,
        outcome: Any = None,
        ids: Sequence[Any] = ("id",),
    ) -> Self:
        """Read the arguments that name columns. ``ids`` are the names of the subject's own."""
        formula, strata, cluster_col = lift_groups(formula, strata, cluster_col)
        sampling = Sampling.of(weights_col, cluster_col, self.frailty, ids)
        return replace(
            self, formula=formula, strata=strata, sampling=sampling, outcome=outcome_names(outcome)
        )

    def with_windows(self, windows: Windows | None) -> Self:
        return replace(self, windows=windows, carryover=windows)

    def in_effective_weights(self, counts: Counts) -> Self:
        """Scale the weights so that they add up to the information that the events carry.

        A flexible frailty's penalty and the solver's tolerances then ignore their scale.
        """
        unit = self.sampling.unit * (counts.typical_weight if counts.weighted else 1.0)
        return replace(self, sampling=replace(self.sampling, unit=unit))

    def columns(self, known: Collection[Any]) -> list[str]:
        """Name those of the ``known`` covariates that the model reads."""
        named = [*self.strata, *self.sampling.columns, *formula_columns(self.formula, known)]
        named += [name for term in (self.carryover, *self.terms) if term for name in term.reads]
        if self.death:
            named += [*self.death.strata, *formula_columns(self.death.formula, known)]
        return [name for name in dict.fromkeys(named) if name in known]

    @property
    def as_a_line(self) -> bool:
        """Whether a fitter is to fit it just as the sensitivity table would, to agree with that."""
        return bool(self.calendar or self.drift or self.midpoint)

    @property
    def tie_rule(self) -> str:
        """Breslow's rule keeps a subject at risk all day, which large cohorts show as carryover."""
        averaged = self.midpoint and self.ties == "breslow" and self.baseline == "semiparametric"
        return "averaged" if averaged else self.ties

    def sampled(self, counts: Counts) -> bool:
        """Say whether weights, clusters or events that come together call for robust variances."""
        return self.sampling.robust or counts.need_sandwich

    def robust_errors(self, counts: Counts) -> bool:
        """Errors are robust by default, unless a frailty stands for all the dependence."""
        default = self.sampled(counts) or not self.frailty.shared
        if self.robust and not default:
            raise ValueError(
                naming("{robust=True} applies only with {frailty=None}, weights or clusters: a ")
                + "frailty already models the dependence within subjects. Leave robust out, or to "
                + naming("cluster by subject all the same, name the ids in {cluster_col}.")
            )
        if self.robust is not None and not self.robust and self.sampling.cluster_col is not None:
            raise ValueError(
                naming("{cluster_col} asks for robust errors, and {robust=False} for none. ")
                + "Give one."
            )
        return default if self.robust is None else bool(self.robust)
