"""Every list of choices that a function and a command share. The default comes first.

The command line reads this file, so it imports no numerical library.
"""

# A random frailty has a distribution. A conditional one is removed by conditioning on each
# subject's number of events. The classes are in _core/frailty.
RANDOM_FRAILTIES = ("gamma", "lognormal", "flexible")
CONDITIONAL_FRAILTIES = ("fixed",)
FRAILTIES = (*RANDOM_FRAILTIES, *CONDITIONAL_FRAILTIES, None)
UNCONDITIONAL_FRAILTIES = (*RANDOM_FRAILTIES, None)
# The distributions that a mean of 1 and a variance fix, so that a cohort can be drawn from them.
SIMULATED_FRAILTIES = ("gamma", "lognormal", None)

# Each name, and the form that it stands for. A list of cut points is a baseline too.
BASELINES = {
    "semiparametric": "semiparametric",
    "constant": "constant",
    "power_law": "power_law",
    "weibull": "power_law",
}
TIES = ("breslow", "efron")

WINDOW_ORIGINS = ("return", "resolution", "onset")
SCORE_METHODS = ("efficient", "appendix")
ALTERNATIVES = ("two-sided", "greater", "less")
CURVE_SHAPES = ("spline", "exponential", "additive")

FIRST_GAP_ORIGINS = ("origin", "entry")
HAZARD_METHODS = ("cumulative", "piecewise", "crude")
LAYOUTS = ("long", "wide")

ON_INVALID = ("raise", "drop")
SAME_TIME = ("merge", "count")
PARTIAL_DATES = ("first", "middle", "last")
DECIMAL_MARKS = (".", ",")
EHR_FORMATS = ("mimic", "omop", "synthea", "fhir")
EHR_EVENTS = ("encounters", "conditions", "procedures")
