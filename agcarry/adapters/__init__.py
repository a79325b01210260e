"""To and from lifelines, scikit-survival and scikit-learn.

lifelines and scikit-survival are extras, imported only by the calls that need them.
"""

from agcarry.adapters._cox_table import cox_hazard_table
from agcarry.adapters._estimator import GapTimeSurvivalAnalysis
from agcarry.adapters._results import to_statistical_result
from agcarry.adapters._tables import to_lifelines_gaps, to_lifelines_rows, to_sksurv

__all__ = [
    "GapTimeSurvivalAnalysis",
    "cox_hazard_table",
    "to_lifelines_gaps",
    "to_lifelines_rows",
    "to_sksurv",
    "to_statistical_result",
]
