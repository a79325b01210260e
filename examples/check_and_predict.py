"""Check a model, mend it, and test its predictions on new subjects. The data are SYNTHETIC.

The true rate is three times as high for 28 days after each return to risk.
"""

import pandas as pd

import agcarry as ac

FORMULA = "carryover + trt"


def cohort(n_subjects: int, seed: int) -> ac.History:
    return ac.simulate(
        n_subjects,
        delta=28,
        rate_ratio=3,
        duration=5,
        covariates={"trt": "binary"},
        coefficients={"trt": -0.4},
        seed=seed,
    )


history = cohort(1000, seed=1)
for delta in (14, 28):
    transformer = ac.CountingProcessTransformer(delta)
    rows = transformer.fit_transform(history)
    fit = ac.AndersenGillFitter().fit(rows, FORMULA)
    table = fit.check_time_since_event(rows, [7, 14, 28, 56])
    print(f"\nA window of {delta} days: joint p = {table.attrs['test']['p_value']:.2g}")
    print(table[["observed", "expected", "ratio", "z"]].round(2))

print(f"\nDo the effects drift?\n{fit.proportional_hazard_test(rows).round(3)}")

new = cohort(5000, seed=2)
chances = fit.predict_event_probability(new, 30, at=200, transformer=transformer)
events = transformer.transform(new).query("event == 1 and 200 < stop <= 230")
chances["observed"] = chances.index.isin(events["id"])
classes = chances.groupby(pd.cut(chances["probability"], [0, 0.1, 0.2, 0.4, 1]), observed=True)
print("\nAn event between days 200 and 230, in new subjects:")
print(classes[["probability", "observed"]].mean().round(3).assign(subjects=classes.size()))
