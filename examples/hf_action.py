"""Exercise training and admissions in heart failure: the HF-ACTION trial (O'Connor et al., 2009).

Give the path of hfaction_cpx9.rda, from the R package WR. Files are written to this folder.
"""

import sys

import agcarry as ac

history = ac.History.from_events(
    ac.read_table(sys.argv[1]), id_col="patid", event_col="status", event_values=2, death_values=1
).with_unit("months")

means = ac.mean_function(history, by="trt_ab")
ac.plots.mean_function(means).figure.savefig("hf_action_means.png")

effects = ac.treatment_effects(history, "trt_ab", horizon=36)
print(*effects["meaning"], sep="\n\n", end="\n\n")
ac.plots.forest(effects).figure.savefig("hf_action_effects.png")

by_age = ac.treatment_effects(history, "trt_ab", horizon=36, by="age60")
labels = {"age60": "Age", "age60 = 0": "Under 60", "age60 = 1": "60 or over"}
forest = ac.plots.forest(by_age, estimand="ghosh_lin", labels=labels)
forest.figure.savefig("hf_action_subgroups.png")

print(ac.carryover_test(history, 1, "trt_ab + age60"))

tables = {"Table 1": ac.describe(history, by="trt_ab"), "Effects": effects, "By age": by_age}
ac.write_table(tables, "hf_action.xlsx")
