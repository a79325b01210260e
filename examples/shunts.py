"""Do second and third shunts fail sooner, and from what? An analysis like the paper's Table 8.

Give the path of datasets/synthetic_shunts.csv. It is SYNTHETIC: it was simulated with that table's
hazards. Files are written to this folder.
"""

import sys

import agcarry as ac

FORMULA, REFERENCE = "etiology + infant", {"etiology": "congenital", "infant": 0}

history = ac.History.from_gaps(
    ac.read_table(sys.argv[1]),
    gap_col="days",
    event_col="failed",
    type_col="cause",
    order_col="shunt",
).with_unit("days")

# The frailty keeps children who are prone to failure from making later shunts look worse.
fit = ac.GapTimeFitter(frailty="gamma").fit(history, FORMULA)
early = fit.first_band_test(60, reference=REFERENCE)
print(early.round(4).to_string())
hazards = fit.hazard_table(range(0, 361, 60), reference=REFERENCE)
ac.plots.gap_hazards(hazards).figure.savefig("shunts_hazards.png")

# Each cause has its own fit, in which the other causes also tell who is prone to failure.
options = {"reference": REFERENCE, "frailty": "gamma", "by_cause": True}
causes = ac.gap_hazard_table(history, [0, 60, 360], FORMULA, **options)
ac.plots.gap_hazards(causes).figure.savefig("shunts_causes.png")
incidence = ac.cumulative_incidence(history)
ac.plots.cumulative_incidence(incidence, until=1000).figure.savefig("shunts_incidence.png")

tables = {"Table 1": ac.describe(history), "Ratios": fit.summary, "Hazards": hazards}
ac.write_table(tables | {"First 60 days": early, "By cause": causes}, "shunts.xlsx")
