"""Do second and third shunts fail sooner? An analysis like Table 8, on SYNTHETIC data.

The cohort was simulated with Table 8's hazards; it is not the paper's data.
"""

import pandas as pd

import agcarry as ac

BREAKS = [0, 60, 120, 180, 240, 300, 360]
FORMULA = "etiology + infant"
REFERENCE = {"etiology": "congenital", "infant": 0}
TABLE_8 = {
    "2": [0.00321, 0.00122, 0.00042, 0.00054, 0.00053, 0.00057],
    "3": [0.00505, 0.00149, 0.00084, 0.00046, 0.00024, 0.00050],
}


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")


history = ac.datasets.load_synthetic_shunts()
print(history, end="\n\n")

# The frailty keeps children who are prone to failure from making later shunts look worse.
fit = ac.GapTimeFitter(frailty="gamma").fit(history, FORMULA)
fit.print_summary()

table = fit.hazard_table(BREAKS, reference=REFERENCE).query("gap in ['2', '3']")
table = table[["gap", "start", "stop", "events", "hazard", "hazard_lower", "hazard_upper"]]
show(f"Failures per day at {REFERENCE}", table.assign(truth=TABLE_8["2"] + TABLE_8["3"]))
show("The first 60 days against later", fit.first_band_test(60, reference=REFERENCE))

# Each cause has its own fit, in which the other causes also tell who is prone to failure.
causes = ac.gap_hazard_table(
    history, [0, 60, 360], FORMULA, reference=REFERENCE, frailty="gamma", by_cause=True
)
first = causes.query("start == 0").pivot_table("hazard", "cause", "gap", sort=False)
first.loc["sum of the causes"] = first.drop("any cause").sum()
show("Failures per day in the first 60 days, by cause and shunt", first.reset_index())
chances = ac.cumulative_incidence(history, [365]).drop(columns=["time", "se"])
show("The chance of failure from each cause within a year", chances)

# In the simulation, one failure's cause has no effect on the next.
print("\nInfections only, given the cause of the previous failure")
infections = ac.GapTimeFitter().fit(history, FORMULA + " + previous_type", outcome="infection")
print(infections.wald_test("previous_type"))

# The hazards were simulated as steps on the gap clock, so that model should win.
rows = ac.CountingProcessTransformer(60).fit_transform(history)
fits = {
    "60-day carryover": ac.AndersenGillFitter(baseline="constant").fit(
        rows, "carryover + " + FORMULA
    ),
    "Weibull gaps": ac.GapTimeFitter(baseline="weibull").fit(history, FORMULA),
    "piecewise gaps": ac.GapTimeFitter(baseline=BREAKS).fit(history, FORMULA),
}
print(f"\n{ac.compare_models(fits).round(1)}")

show("Mean failures per child", ac.mean_function(history, by="etiology", times=[365, 1825]))
