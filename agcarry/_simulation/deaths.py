"""Deaths in a simulated cohort, whose hazard may follow the frailty, covariates and events."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from agcarry._errors import bad_option, check_number, counted, naming, option
from agcarry._history.ordering import lasts, latest, sort_order
from agcarry._history.timeline import Episodes
from agcarry._simulation.checks import is_number, positive
from agcarry._simulation.spells import Spells
from agcarry._typing import Floats


@dataclass(frozen=True)
class Mortality:
    """The arguments of ``simulate`` that say how subjects die, checked."""

    rate: float
    power: float
    edges: Floats  # the end of each band, from the window's opening
    ratios: Floats  # of the hazard in each band
    out_of_risk_ratio: float
    window_from: str

    @classmethod
    def checked(cls, truth: Any) -> Self | None:
        """Read a Scenario. A cohort in which nobody dies has no mortality."""
        check_number("death_rate", truth.death_rate, zero=True)
        check_number("death_ratio_out_of_risk", truth.death_ratio_out_of_risk, zero=True)
        if not is_number(truth.death_power):
            raise bad_option("death_power", "be a finite number", truth.death_power)
        ratios = positive("death_ratio", truth.death_ratio)
        given = {
            "death_power": truth.death_power != 1,
            "death_coefficients": bool(truth.death_coefficients),
            "death_ratio": (ratios != 1).any(),
            "death_ratio_out_of_risk": truth.death_ratio_out_of_risk != 1,
        }
        if not truth.death_rate:
            if names := [name for name, used in given.items() if used]:
                raise ValueError(option(names[0]) + naming(" needs a {death_rate} above 0."))
            return None
        if given["death_ratio"] and truth.delta is None:
            raise ValueError(naming("A {death_ratio} other than 1 needs {delta}, the window."))
        edges = np.empty(0) if truth.delta is None else positive("delta", truth.delta)
        if ratios.size not in (1, edges.size):
            raise ValueError(
                option("delta")
                + f" has {counted(edges.size, 'band')}: give one "
                + naming("{death_ratio}, or one a band.")
            )
        ratios = np.broadcast_to(ratios, edges.shape)
        after = edges, ratios, truth.death_ratio_out_of_risk, truth.window_from
        return cls(truth.death_rate, truth.death_power, *after)

    @property
    def follows_events(self) -> bool:
        return bool(self.out_of_risk_ratio != 1 or (self.ratios != 1).any())

    def hazard(self, frailty: Spells, log_risk: Floats) -> Spells:
        """Return the hazard of death apart from any events, given each subject's x'b."""
        if self.power < 0 and not frailty.multiplier.all():
            raise ValueError(
                naming("With a negative {death_power}, a subject whose frailty is 0 would die ")
                + "at once. Use a power of 0 or more, or frailties above 0."
            )
        with np.errstate(over="ignore"):
            relative = frailty.multiplier**self.power * np.exp(log_risk)[frailty.subject]
        return replace(frailty, multiplier=self.rate * relative)

    def along(self, hazard: Spells, episodes: Episodes, exit: Floats) -> Spells:
        """Cut the hazard where episodes and windows begin and end, and apply their ratios."""
        origins = {"return": episodes.returned, "resolution": episodes.resolved}
        opened = origins.get(self.window_from, episodes.onset)
        changes = [episodes.onset, episodes.returned, opened, *(opened + x for x in self.edges)]
        subject = np.concatenate([hazard.subject, *[episodes.subject] * len(changes)])
        start = np.minimum(np.concatenate([hazard.start, *changes]), exit[subject])
        order = sort_order(subject, start)
        subject, start = subject[order], start[order]
        stop = np.where(lasts(subject), exit[subject], np.roll(start, -1))
        middle = (start + stop) / 2
        episode = latest(episodes.subject, episodes.onset, subject, middle)
        # Position -1, "no episode yet", reads one that ended long ago.
        since = middle - np.append(opened, -np.inf)[episode]
        ratio = np.r_[1, self.ratios, 1][np.searchsorted(np.append(0, self.edges), since)]
        ratio[middle < np.append(episodes.returned, -np.inf)[episode]] *= self.out_of_risk_ratio
        level = hazard.multiplier[latest(hazard.subject, hazard.start, subject, middle)]
        return Spells(subject, start, stop, level * ratio).take(start < stop)


def death_times(rng: np.random.Generator, hazard: Spells, n_subjects: int) -> Floats:
    """Draw deaths at the given hazard. Those who outlive their spells get infinity."""
    with np.errstate(divide="ignore", over="ignore"):  # a hazard of 0 waits for ever
        wait = rng.standard_exponential(hazard.start.size) / hazard.multiplier
    fatal = wait < hazard.stop - hazard.start
    times = np.full(n_subjects, np.inf)
    np.minimum.at(times, hazard.subject[fatal], hazard.start[fatal] + wait[fatal])
    return times
