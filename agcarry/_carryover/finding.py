"""What can be concluded: the verdict, and anything that stands in the way of one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from agcarry._arrays.terms import Term
from agcarry._carryover import doubts
from agcarry._carryover.first_window import SinceIndex, first_window, index_term, is_shared
from agcarry._carryover.specification import Specification
from agcarry._carryover.verdict import CLAIMS, NO_CONCLUSION, TOO_FEW, verdict, with_first_window
from agcarry._carryover.window_events import WindowEvents
from agcarry._core.likelihood import Counts
from agcarry._core.score import FEW_EVENTS, Score
from agcarry._errors import Message, naming
from agcarry._fits.cohort import Cohort
from agcarry._history.checks import Flaw
from agcarry._output.results import (
    Attributable,
    Finding,
    RecordCheck,
    SensitivityLine,
    SensitivityTable,
    known,
)
from agcarry._typing import Floats

_NO_TABLE = SensitivityTable(
    sensitivity=None,
    drift_time_scale=None,
    frailty_distribution=None,
    later_lags=None,
    before_drift=None,
)
_MORE = naming("Use a longer {delta}, or more subjects or follow-up.")
_MARGIN = 2  # a flaw's size is only rough, so an effect must be this many times as large
_SIMPLER = "Use fewer covariates, strata or windows."
Obstacle = tuple[str, str, str]  # the verdict, its cause and the remedy


@dataclass(frozen=True)
class Evidence:
    """A test of some windows, with what its data show besides the table."""

    test: Specification
    cohort: Cohort
    score: Score  # of the model as asked
    counts: Counts
    small_strata: bool

    @cached_property
    def _flaws(self) -> list[Flaw]:
        model = self.test.model
        flaws = [*self.cohort.window_flaws(model), *self.cohort.follow_up_flaws]
        return [flaw for flaw in flaws if not flaw.allowed_for(model)]

    def _corrects(self, flaw: Flaw) -> bool:
        """The checks count events of every type, and a model of death needs everyone."""
        model = self.test.model
        usable = not (self.cohort.has_others(model.outcome) or model.death)
        return bool(flaw.correction) and self.test.sensitivity and usable

    @property
    def corrections(self) -> Mapping[str, Any]:
        """The fields with which the table's lines allow for the way the data were recorded."""
        corrected = filter(self._corrects, self._flaws)
        return {name: value for flaw in corrected for name, value in flaw.correction.items()}

    @property
    def terms(self) -> tuple[Term, ...]:
        """Those of the table's lines. A first window needs one unless the baseline takes it up."""
        model = self.test.model
        if self._index is None or is_shared(self._index, model, self.cohort):
            return model.terms
        return (*model.terms, self._index)

    @cached_property
    def _index(self) -> SinceIndex | None:
        return index_term(self.test.model, self.cohort)

    @cached_property
    def _events(self) -> WindowEvents:
        return WindowEvents.of(self.test.model, self.cohort, self._index)

    def finding(
        self, table: SensitivityTable | None, effect: tuple[Floats, Floats] | None, evident: bool
    ) -> Finding:
        """Return the keys of a result that its printed finding rests on.

        ``effect`` is the windows' coefficients and their covariance, on the last line if there is a
        table. Without one, ``evident`` says whether the test is significant.
        """
        alpha, events = self.test.alpha, self._events
        due = effect and events.attributable(*effect, alpha)
        index = self._index
        first = first_window(self.test.model, self.cohort, index, alpha) if index else None
        later = explained_by = failed = None
        if table:
            rows = [self._without_first(row) for row in known(table["sensitivity"])]
            table = table | {"sensitivity": rows}
            extra = table["later_lags"], table["before_drift"]
            # The model as asked says nothing of records that need a correction.
            read = [row for row in rows if row["line"] != "asked" or not self.corrections]
            later, explained_by, failed = verdict(read, alpha, *extra)
            claim = CLAIMS.get(later or "", set())
        else:
            claim = set(np.sign(self.score.z).astype(int).tolist()) if evident else set()
        obstacle = self._obstacle(table, failed, later)
        later = obstacle[0] if obstacle and table else later
        if (word := with_first_window(later, first, alpha) if table else None) != later:
            obstacle, claim = None, CLAIMS.get(word or "", set())
        checks = [check for flaw in self._flaws if (check := self._judged(flaw, claim, due))]
        if barred := [check for check in checks if check["effect"] == NO_CONCLUSION]:
            obstacle = NO_CONCLUSION, barred[0]["cause"], barred[0]["remedy"]
        return {
            "verdict": obstacle[0] if obstacle and table else word,
            "explained_by": None if obstacle else explained_by,
            "obstacle": obstacle and obstacle[1],
            "reason": obstacle and Flaw("", *obstacle[1:]).message,
            "record_checks": checks,
            "attributable": None if obstacle or later == TOO_FEW else due,
            "first_window": first,
            "later_verdict": later if first else None,
            "top_three_share": events.top_three_share,
            "other_types": doubts.ignores_others(self.test.model, self.cohort)
            and not (table and self.test.model.death is None),
            **(table or _NO_TABLE),
        }

    def _without_first(self, row: SensitivityLine) -> SensitivityLine:
        """The lines fit the first window by itself, so its events are expected ones too."""
        if row["line"] == "asked" or not (self._index and row["converged"]):
            return row
        early = self._events.in_first[self.test.windows.names.index(row["term"])].item()
        observed = type(row["observed"])(row["observed"] - early)
        return row | {"observed": observed, "expected": max(row["expected"] - early, 0.0)}

    def _obstacle(
        self, table: SensitivityTable | None, failed: str | None, word: str | None
    ) -> Obstacle | None:
        """Return the first that does not lie in the records."""
        score, counts, events = self.score, self.counts, self._events
        expected = float(score.expected.sum() - events.in_first.sum()) / counts.mean_weight
        robust, rows = self.test.model.sampled(counts), known(table["sensitivity"]) if table else []
        few = doubts.too_few(events.by_subject, max(expected, 0.0))
        if word == "not specific" and expected < FEW_EVENTS:
            few = few or "there are too few events to tell carryover from slow swings in risk"
        memory = any(row.get("out_of_memory") for row in rows)
        obstacles = (
            (TOO_FEW, few or (doubts.few_observed(score) if robust else ""), _MORE),
            (
                NO_CONCLUSION,
                doubts.few_units(counts) if robust else "",
                naming("Leave out {weights_col} and {cluster_col}."),
            ),
            (NO_CONCLUSION, doubts.SMALL_STRATA if self.small_strata else "", "Use fewer strata."),
            (
                NO_CONCLUSION,
                "memory ran out before the sensitivity table was finished" if memory else "",
                "Use fewer subjects, or a machine with more memory.",
            ),
            (
                NO_CONCLUSION,
                f"the {failed} line of the sensitivity table did not converge" if failed else "",
                _SIMPLER,
            ),
        )
        return next((obstacle for obstacle in obstacles if obstacle[1]), None)

    def _judged(self, flaw: Flaw, claim: set[int], due: Attributable | None) -> RecordCheck | None:
        """Say what a flaw means for a verdict that claims these directions, or claims nothing."""
        if self._corrects(flaw):
            effect = "allowed for"
        elif not flaw.clear and flaw.direction not in claim:
            return None
        elif self._explains(flaw, claim, due):
            effect = NO_CONCLUSION
        elif not (flaw.clear and flaw.events):
            return None
        else:
            effect = "noted"
        if flaw.correction and effect != "allowed for":
            flaw = replace(flaw, remedy=_uncorrected(flaw, self.test))
        return {"check": flaw.check, "cause": flaw.cause, "remedy": flaw.remedy, "effect": effect}

    def _explains(self, flaw: Flaw, claim: set[int], due: Attributable | None) -> bool:
        if not flaw.events:
            return False
        if not claim:  # it may hide an effect, unless it is small beside chance
            return bool(flaw.events**2 > self.score.covariance.sum() / self.counts.mean_weight**2)
        if flaw.direction and flaw.direction not in claim:
            return False
        if due is None or len(claim) > 1:
            return True
        least = due["lower"] if claim == {1} else -due["upper"]
        return not least > _MARGIN * flaw.events * self.counts.mean_weight


def _uncorrected(flaw: Flaw, test: Specification) -> str:
    """Say how to get the table that allows for a flaw."""
    if not test.sensitivity:
        idle = naming("{sensitivity=False}")
    else:
        idle = naming("{joint=True}" if test.model.death else "{outcome}")
    return Message(flaw.remedy, " The verdict of a test without ", idle, " allows for it.")
