"""Synthetic cohorts with a known truth, and loaders for real trials kept outside the package."""

from agcarry.datasets._asthma import load_asthma
from agcarry.datasets._shunts import load_synthetic_shunts
from agcarry.datasets._survival import load_bladder, load_cgd, load_rhdnase
from agcarry.datasets._synthetic import load_synthetic_admissions, load_synthetic_trial

__all__ = [
    "load_asthma",
    "load_bladder",
    "load_cgd",
    "load_rhdnase",
    "load_synthetic_admissions",
    "load_synthetic_shunts",
    "load_synthetic_trial",
]
