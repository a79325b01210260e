"""The rest of a study: the cohort, the treatment's effect, today's risks and imputations."""
