"""Readmissions after surgery for colorectal cancer (Gonzalez et al., 2005).

Give the path of readmission.rda, from the R package frailtypack. Files are written to this folder.
"""

import sys

import agcarry as ac

FORMULA = "chemo + sex + dukes"
LABELS = {"chemo": "Chemotherapy", "sex": "Sex", "dukes": "Dukes stage"}

records = ac.read_table(sys.argv[1])
history = ac.History.from_intervals(
    records, start_col="t.start", stop_col="t.stop", death_col="death"
).with_unit("days")

print(test := ac.carryover_test(history, 30, FORMULA))
ac.write_report(test, history, "readmissions.html")

joint = ac.JointFrailtyFitter().fit(history, FORMULA, delta=30)
ac.plots.forest(joint, labels=LABELS).figure.savefig("readmissions_forest.png")

fit = ac.AndersenGillFitter().fit(history, FORMULA, delta=30)
calibration = ac.calibration(fit, history, 90)
print(calibration.round(3).to_string())
ac.plots.calibration(calibration).figure.savefig("readmissions_calibration.png")

tables = {
    "Table 1": ac.describe(history, "chemo", 30, covariates=["sex", "dukes", "charlson"]),
    "Carryover": test.sensitivity,
    "Events and death": joint.summary,
    "Risks at one year": ac.risk_list(fit, history, 90, at=365),
    "Calibration": calibration,
}
ac.write_table(tables, "readmissions.xlsx")
