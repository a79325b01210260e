"""Simulated histories, for cohorts, bootstrap replicates and power."""
