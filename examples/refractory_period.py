"""An analysis in the style of the paper's Table 7: covariates and a 10-day refractory period.

The data of Table 7 are not public. This cohort is SYNTHETIC and only borrows the design: 267
children, a third followed for 3 months and the rest for a year, where an exacerbation counts
only if it begins more than 10 days after the last one counted. The truth is a rate ratio of 1.6
for 56 days and a frailty variance of 1.2.
"""

import numpy as np
import pandas as pd

import agcarry as ac

rng = np.random.default_rng(7)
children = pd.DataFrame(
    {
        "id": np.arange(1, 268),
        "entry": 0,
        "exit": rng.choice([91, 365], 267, p=[1 / 3, 2 / 3]),
        "age": rng.integers(4, 12, 267),
        "pef": rng.normal(100, 15, 267).round(),  # expiratory flow, % of predicted
    }
)
cohort = ac.simulate(
    267,
    follow_up=children["exit"],
    rate=1.5 / 365 * np.exp(0.1 * 7.5 + 0.015 * 100),  # 1.5 a year at age 7.5 and PEF 100
    frailty_variance=1.2,
    covariates=children[["age", "pef"]],
    coefficients={"age": -0.1, "pef": -0.015},
    delta=56,
    rate_ratio=1.6,
    refractory=10,
    whole_days=True,
    seed=rng,
)

# A symptom diary also holds flares in the days after an exacerbation. Add some.
rows = ac.CountingProcessTransformer().fit_transform(cohort)
onsets = rows.loc[rows["event"] == 1, ["id", "stop"]].rename(columns={"stop": "onset"})
flares = onsets.sample(frac=0.25, random_state=rng)
flares["onset"] += rng.integers(1, 11, len(flares))
diary = pd.concat([onsets, flares], ignore_index=True)

# The analysis starts here. The refractory period merges the flares, and the audit says so.
history = ac.History.from_episodes(diary, children, refractory=10)
print(f"Synthetic {history}\n")

profile = ac.carryover_profile(history, [7, 14, 28, 42, 56, 70, 84], "age + pef")
print(profile, end="\n\n")
profile.fit.print_summary()
