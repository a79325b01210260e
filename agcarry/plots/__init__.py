"""Plots of histories and results. Each draws on ``ax``, or on a new figure, and returns the axes.

Marker, line style or fill carries every distinction that colour does, so the plots can be read in
greyscale and by colour-blind readers.
"""

from agcarry.plots._calibration import calibration
from agcarry.plots._carryover_curve import carryover_curve
from agcarry.plots._curves import mean_function
from agcarry.plots._flow import flow
from agcarry.plots._forest import forest, sensitivity
from agcarry.plots._frailty import frailty_distribution
from agcarry.plots._gaps import cumulative_incidence, gap_hazards
from agcarry.plots._histories import event_histories
from agcarry.plots._windows import observed_expected, rate_ratios, window_profile

__all__ = [
    "calibration",
    "carryover_curve",
    "cumulative_incidence",
    "event_histories",
    "flow",
    "forest",
    "frailty_distribution",
    "gap_hazards",
    "mean_function",
    "observed_expected",
    "rate_ratios",
    "sensitivity",
    "window_profile",
]
