"""Models that are built up in stages, each of which starts from the fits of simpler ones."""

from dataclasses import replace

from agcarry._arrays.formula.terms import without_terms
from agcarry._fits.cohort import Cohort
from agcarry._fits.description import Description
from agcarry._fits.fit import Fit, fit_model
from agcarry._fits.likelihoods import Learnt, set_up


class Stages:
    """The fits of related models to one cohort. Each is made once, when it is first needed.

    The frailty's nodes and the calendar's waves are chosen without carryover, so that a test's two
    models share them. Drift is added last: without carryover it would stand in for that, and make
    a poor start. ``check`` is as in ``fit_model``.
    """

    def __init__(self, cohort: Cohort, *, check: bool = False) -> None:
        self._cohort, self._check = cohort, check
        self.fits: list[Fit] = []

    def fit(self, model: Description, *, keep: bool = True) -> Fit:
        if found := next((fit for fit in self.fits if fit.model == model), None):
            return found
        simpler = [self.fit(one) for one in self._simpler(model)]
        if model.calendar or model.drift:  # these have many more rows
            for earlier in self.fits:
                earlier.make_room()
        fit = fit_model(model, self._cohort, *simpler, check=self._check)
        self.fits += [fit] * keep
        return fit

    def _simpler(self, model: Description) -> list[Description]:
        if model.drift:
            return [replace(model, drift=False)]
        simpler = [replace(model, calendar=False)] * model.calendar
        if model.carryover is None:
            return simpler
        names = model.carryover.names
        formula = without_terms(model.formula, names, [*self._cohort.covariates, *names])
        return [replace(model, carryover=None, formula=formula), *simpler]


def in_effective_weights(model: Description, cohort: Cohort) -> Description:
    """Scale any sampling weights as the sensitivity table does."""
    if model.sampling.weights_col is None or model.robust is False:
        return model
    plain = replace(model, death=None, causes=False)
    return model.in_effective_weights(set_up(plain, cohort, Learnt(plain.frailty))[0].counts)


def fit_whole(model: Description, cohort: Cohort) -> Fit:
    """Fit a model that is wanted by itself, with any stages that it needs."""
    if not model.as_a_line:
        return fit_model(model, cohort)
    return Stages(cohort, check=True).fit(in_effective_weights(model, cohort))
