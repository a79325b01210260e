"""From a raw hospital export to an estimate of carryover.

The export is SYNTHETIC (see datasets/make_hospital_export.py). In truth, the admission rate
doubles for 30 days after each discharge, and people differ with a frailty variance of 0.8.
"""

from pathlib import Path

import agcarry as ac

EXPORT = Path(__file__).resolve().parents[1] / "datasets" / "hospital_export"

# OMOP's observation periods define follow-up. Other formats need horizon, or start and end.
history = ac.read_ehr(EXPORT, classes="inpatient")
print(history, end="\n\n")

audit = history.audit
print("Some of the records that were merged into an earlier stay:")
print(audit[audit["status"] == "merged"].head(3).to_string(index=False), end="\n\n")

print(ac.carryover_test(history, delta=30, formula="sex + age"), end="\n\n")

rows = ac.CountingProcessTransformer(delta=30).fit_transform(history)
ac.AndersenGillFitter(frailty="gamma").fit(rows, formula="carryover + sex + age").print_summary()

# People who are often admitted spend more time in windows, which passes for carryover.
print("\nIgnoring differences between people overstates the effect:")
ac.AndersenGillFitter(frailty=None).fit(rows, formula="carryover + sex + age").print_summary()
