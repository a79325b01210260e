"""A checked description of a cohort to simulate, and one draw from it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from agcarry._choices import WINDOW_ORIGINS
from agcarry._errors import (
    DataError,
    check_choice,
    check_number,
    counted,
    first_few,
    naming,
    option,
)
from agcarry._history.assemble import build_timeline
from agcarry._history.timeline import Episodes, Timeline
from agcarry._simulation.checks import Sampler, positive, sample
from agcarry._simulation.dates import Calendar, as_dates
from agcarry._simulation.deaths import Mortality, death_times
from agcarry._simulation.frailties import Frailties
from agcarry._simulation.process import Carryover, Excitation, Marks, draw_episodes, shortest_wait
from agcarry._simulation.rates import Clock, PowerLaw, integrate
from agcarry._simulation.spells import Spells
from agcarry._tables.columns import as_frame
from agcarry._tables.durations import as_days, as_times
from agcarry._typing import Bools, Floats

Seed = int | np.random.SeedSequence | np.random.Generator | None

_DISTRIBUTIONS: dict[str, Sampler] = {
    "binary": lambda rng, size: rng.integers(0, 2, size),
    "normal": lambda rng, size: rng.standard_normal(size),
}
_MOST_EVENTS = 1e9  # expected in a cohort; more would not fit in memory


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The arguments of ``simulate``, which describes them."""

    follow_up: Any = 365.0
    rate: float | Callable[[Floats], ArrayLike] = 2 / 365
    shape: float = 1.0
    frailty: str | Sampler | None = "gamma"
    frailty_variance: float | None = None
    risk_groups: Sequence[tuple[float, float]] | None = None
    drift: float = 0.0
    death_rate: float = 0.0
    death_power: float = 1.0
    death_coefficients: Mapping[str, float] | None = None
    death_ratio: float | Sequence[float] = 1.0
    death_ratio_out_of_risk: float = 1.0
    entry: Any = None
    season: float = 0.0
    wave: tuple[Any, float, float] | None = None
    delta: float | Sequence[float] | None = None
    rate_ratio: Any = 1.0
    half_life: float | None = None
    window_from: str = "return"
    covariates: Mapping[str, str | Sampler] | pd.DataFrame | None = None
    coefficients: Mapping[str, float] | None = None
    duration: float | Sampler = 0.0
    recovery: float = 0.0
    refractory: float = 0.0
    types: Mapping[str, float] | None = None
    whole_days: bool = False
    carryover: Carryover | None = field(init=False)
    excitation: Excitation | None = field(init=False)
    frailties: Frailties = field(init=False)
    calendar: Calendar | None = field(init=False)
    mortality: Mortality | None = field(init=False)

    def __post_init__(self) -> None:
        for name in (
            "follow_up",
            "delta",
            "duration",
            "recovery",
            "refractory",
            "wave",
            "half_life",
        ):
            object.__setattr__(self, name, as_days(getattr(self, name), name))
        frailties = Frailties(self.frailty, self.frailty_variance, self.risk_groups, self.drift)
        object.__setattr__(self, "frailties", frailties)
        object.__setattr__(self, "calendar", Calendar.checked(self.entry, self.season, self.wave))
        check_choice("window_from", self.window_from, WINDOW_ORIGINS)
        check_choice("whole_days", self.whole_days, (False, True))
        self._check_rate()
        self._check_out_of_risk()
        self._check_covariates()
        if self.types is not None:
            if not isinstance(self.types, Mapping) or not self.types:
                raise ValueError(
                    naming("{types} must map each type's name to its share of the events.")
                )
            for name, share in self.types.items():
                check_number(f"The share of type {name!r}", share)
        object.__setattr__(self, "excitation", self._excitation())
        object.__setattr__(self, "carryover", None if self.excitation else self._carryover())
        object.__setattr__(self, "mortality", Mortality.checked(self))

    @property
    def type_names(self) -> tuple[str, ...]:
        return tuple(str(name) for name in self.types or ())

    def draw_timeline(self, rng: np.random.Generator, n_subjects: int) -> tuple[Timeline, Floats]:
        """Draw one cohort, in which everyone enters at 0, and give the frailties at entry too."""
        exit = self._exits(rng, n_subjects)
        if self.calendar and not callable(self.follow_up):
            self.calendar.check_reach(float(np.max(self.follow_up)))
        covariates = self._covariates(rng, n_subjects)
        frailties = self.frailties.draw(rng, n_subjects)
        spells = self.frailties.spells(rng, frailties, exit)
        died = np.zeros(n_subjects, dtype=bool)
        if mortality := self.mortality:
            hazard = mortality.hazard(spells, _log_risk(covariates, self.death_coefficients))
            if not mortality.follows_events:
                exit, died = self._deaths(rng, hazard, exit)
                spells = spells.until(exit)
        origin = thinning = None
        with np.errstate(over="ignore", invalid="ignore"):  # _clock refuses what is not finite
            spells = spells.scaled(np.exp(_log_risk(covariates, self.coefficients))[spells.subject])
            if self.calendar:
                entries = self.calendar.draw_entries(rng, n_subjects)
                spells, thinning = self.calendar.applied(spells, entries)
                origin = as_dates(entries)
            clock = self._clock(spells)
        entry = np.zeros(n_subjects)
        episodes = draw_episodes(
            rng,
            clock,
            entry,
            exit,
            spells,
            marks=self._marks,
            carryover=self.carryover,
            excitation=self.excitation,
            thinning=thinning,
            step=float(self.whole_days),
        )
        if mortality and mortality.follows_events:
            # Nothing before a death depends on it, so it can cut short what is already drawn.
            exit, died = self._deaths(rng, mortality.along(hazard, episodes, exit), exit)
            episodes = episodes.take(episodes.onset <= exit[episodes.subject])
        timeline = build_timeline(
            entry,
            exit,
            episodes.subject,
            episodes.onset,
            *self._ends(episodes, exit, died),
            type=episodes.type,
            types=self.type_names,
            died=died,
            covariates=covariates,
            origin=origin,
            unit="days" if self.calendar else None,
        )
        return timeline, frailties

    def _deaths(
        self, rng: np.random.Generator, hazard: Spells, exit: Floats
    ) -> tuple[Floats, Bools]:
        """Return the exits as death leaves them, and who died."""
        times = death_times(rng, hazard, exit.size)
        died = np.isfinite(times)
        times = np.maximum(times, shortest_wait(exit.max()))
        return np.minimum(np.ceil(times) if self.whole_days else times, exit), died

    def _ends(self, episodes: Episodes, exit: Floats, died: Bools) -> tuple[Floats, Floats]:
        """Return the resolutions and the returns to risk. Death ends a running episode."""
        if not died.any():
            return episodes.resolved, episodes.returned
        resolved = np.minimum(episodes.resolved, np.where(died, exit, np.inf)[episodes.subject])
        return resolved, np.maximum(resolved + self.recovery, episodes.onset + self.refractory)

    def _clock(self, spells: Spells) -> Clock:
        """Return the cumulative rate, once it is clear that the events will fit in memory."""
        clock: Clock = (
            integrate(self.rate, spells.stop.max())
            if callable(self.rate)
            else PowerLaw(self.rate, self.shape)
        )
        before, after = (clock.cumulative(spells.subject, t) for t in (spells.start, spells.stop))
        expected = (spells.multiplier * (after - before)).sum()
        if not expected < _MOST_EVENTS:
            raise ValueError(
                f"This design gives about {expected:.3g} events. Check that the rate is per unit "
                "of the follow-up's time, and that the coefficients"
                + (naming(" and {season}") if self.season else "")
                + " are log rate ratios."
            )
        return clock

    def _check_rate(self) -> None:
        check_number("shape", self.shape)
        if not callable(self.rate):
            check_number("rate", self.rate)
        elif self.shape != 1:
            raise ValueError("shape belongs to a power law; a rate function has its own shape.")

    def _check_out_of_risk(self) -> None:
        if not callable(self.duration):
            check_number("duration", self.duration, zero=True)
        for name, value in (("recovery", self.recovery), ("refractory", self.refractory)):
            check_number(name, value, zero=True)
            if self.whole_days and value != round(value):
                raise ValueError(
                    naming("With {whole_days}, ")
                    + option(name)
                    + f" must be a whole number; got {value}."
                )

    def _check_covariates(self) -> None:
        if not isinstance(self.covariates, Mapping | None):
            object.__setattr__(self, "covariates", as_frame(self.covariates, what="covariates"))
        names = [] if self.covariates is None else list(self.covariates)
        if isinstance(self.covariates, Mapping):
            for name, source in self.covariates.items():
                if not callable(source):
                    check_choice(f"Covariate {name!r}", source, tuple(_DISTRIBUTIONS))
        for which in ("coefficients", "death_coefficients"):
            if not isinstance(getattr(self, which), Mapping | None):
                raise ValueError(f"{which} must map each covariate's name to its log rate ratio.")
        for name, value in (
            *(self.coefficients or {}).items(),
            *(self.death_coefficients or {}).items(),
        ):
            if name not in names:
                known = first_few(names) or "none"
                raise ValueError(f"{name!r} has a coefficient but is not a covariate ({known}).")
            if not (isinstance(value, Real) and math.isfinite(value)):
                raise ValueError(f"The coefficient of {name!r} must be a number; got {value!r}.")

    def _excitation(self) -> Excitation | None:
        if self.half_life is None:
            return None
        check_number("half_life", self.half_life)
        if not (isinstance(self.rate_ratio, Real) and 1 <= float(self.rate_ratio) < math.inf):
            raise ValueError(
                naming("With {half_life} events add to the rate, so {rate_ratio} must be one ")
                + f"number, 1 or more; got {self.rate_ratio!r}."
            )
        return Excitation(float(self.rate_ratio) - 1, self.half_life, self.window_from)

    def _carryover(self) -> Carryover | None:
        by_window = self._ratios_by_window()
        if self.delta is None:
            if any((ratios != 1).any() for ratios in by_window):
                raise ValueError(
                    naming("A {rate_ratio} other than 1 needs {delta}, the window's length.")
                )
            return None
        edges = positive("delta", self.delta)
        if (np.diff(edges) <= 0).any():
            raise ValueError(
                naming("The bands of {delta} must increase") + f"; got {self.delta!r}."
            )
        if any(ratios.size not in (1, edges.size) for ratios in by_window):
            raise ValueError(
                option("delta")
                + f" has {counted(edges.size, 'band')}: give one "
                + naming("{rate_ratio}, or one a band.")
            )
        table = np.array([np.broadcast_to(ratios, edges.shape) for ratios in by_window])
        return None if (table == 1).all() else Carryover(edges, table, self.window_from)

    def _ratios_by_window(self) -> list[Floats]:
        if not isinstance(self.rate_ratio, Mapping):
            return [positive("rate_ratio", self.rate_ratio)]
        names = list(self.types or ())
        unknown = [name for name in self.rate_ratio if name not in names]
        if unknown or not names:
            raise ValueError(
                option("rate_ratio") + f" names {first_few(unknown) or 'no type'}, "
                f"but the types are: {first_few(names) or 'none'}."
            )
        return [positive("rate_ratio", self.rate_ratio.get(name, 1.0)) for name in names]

    def _exits(self, rng: np.random.Generator, size: int) -> Floats:
        if callable(self.follow_up):
            drawn = sample("follow_up", self.follow_up, rng, size)
            exit = positive("follow_up", as_days(drawn, "follow_up"))
        elif isinstance(self.follow_up, tuple):
            bounds = positive("follow_up", self.follow_up)
            if bounds.size != 2 or bounds[0] > bounds[1]:
                raise ValueError(
                    naming("A range of {follow_up}") + f" is (low, high); got {self.follow_up!r}."
                )
            exit = rng.uniform(bounds[0], bounds[1], size)
        else:
            exit = positive("follow_up", self.follow_up)
            if np.ndim(self.follow_up) and exit.size != size:
                raise ValueError(
                    option("follow_up")
                    + f" has {counted(exit.size, 'value')} for {counted(size, 'subject')}. "
                    "For a uniform range, give a tuple (low, high)."
                )
            exit = np.broadcast_to(exit, size).copy()
        return np.maximum(np.round(exit), 1.0) if self.whole_days else exit

    def _covariates(self, rng: np.random.Generator, size: int) -> pd.DataFrame:
        if isinstance(self.covariates, pd.DataFrame):
            if len(self.covariates) != size:
                raise DataError(
                    f"covariates has {counted(len(self.covariates), 'row')} for "
                    f"{counted(size, 'subject')}. Give one row for each subject."
                )
            return self.covariates.reset_index(drop=True)
        columns = {
            name: sample(name, how if callable(how) else _DISTRIBUTIONS[how], rng, size)
            for name, how in (self.covariates or {}).items()
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(size))

    def _marks(self, rng: np.random.Generator, size: int) -> Marks:
        if callable(self.duration):
            length = as_times(sample("duration", self.duration, rng, size), "duration")
            if not (np.isfinite(length) & (length >= 0)).all():
                raise ValueError("The duration function must give finite lengths of 0 or more.")
        else:
            length = rng.exponential(self.duration, size) if self.duration else np.zeros(size)
        if self.whole_days:
            length = np.round(length)
        kind = np.full(size, -1)
        if self.types:
            shares = np.array(list(self.types.values()), dtype=float)
            kind = rng.choice(shares.size, size, p=shares / shares.sum())
        return Marks(length, np.maximum(length + self.recovery, self.refractory), kind)


def _log_risk(covariates: pd.DataFrame, coefficients: Mapping[str, float] | None) -> Floats:
    total = np.zeros(len(covariates))
    for name, coefficient in (coefficients or {}).items():
        values = pd.to_numeric(covariates[name], errors="coerce")
        values = values.to_numpy(dtype=float, na_value=np.nan)
        bad = np.flatnonzero(~np.isfinite(values))
        if bad.size:
            raise DataError(
                f"Covariate {name!r} is missing or not a number for "
                f"{counted(bad.size, 'subject')} ({first_few(bad + 1)}). "
                "Fill it in, or code a category as 0 and 1."
            )
        total += coefficient * values
    return total
