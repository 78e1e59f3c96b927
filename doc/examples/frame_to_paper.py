"""
From a frame to a paper
=======================

The German Breast Cancer Study Group followed 686 women for recurrence
(Schumacher et al., 1994). This Cox model has a spline in age, and lets the
effect of hormone therapy depend on the grade.
"""

import matplotlib.pyplot as plt
import numpy as np
from lifelines.datasets import load_gbsg2

import sklearn_debias as sd

study = load_gbsg2().rename(columns={"horTh": "therapy", "tgrade": "grade"})
y = sd.survival_target(time=study["time"] / 365.25, event=study["cens"])
formula = "cr(age, df=4) + log2(pnodes) + log2(progrec + 1) + therapy * grade"
model = sd.DebiasedCoxPH(formula=formula).fit(study, y)

print(f"{model.n_events_} recurrences in {model.n_samples_} women")
print(sd.term_tests(model, study, y).round(3))

# %%
# The main effects, crude and adjusted. A forest plot leaves out the spline.

main = "cr(age, df=4) + log2(pnodes) + log2(progrec + 1) + therapy + grade"
fits = {
    "crude": sd.DebiasedCoxPH(formula="therapy").fit(study, y),
    "adjusted": sd.DebiasedCoxPH(formula=main).fit(study, y),
}
_ = sd.CoefficientDisplay.from_estimator(fits, exponentiate=True)

# %%
# The spline, as the hazard ratio of each age against 50 years.

_ = sd.EffectDisplay.from_estimator(
    model, study, "age", reference=50, exponentiate=True
)

# %%
# The effect of therapy in each grade, with the test that they differ.

ratios = sd.effects(model, study, "therapy", by="grade", exponentiate=True)
_ = sd.CoefficientDisplay(ratios).plot()

# %%
# Are the hazards proportional? The effects of the grade and of the
# progesterone receptor fade with time, so their ratios are averages over
# follow-up. ``strata=["grade"]`` would free the first of that assumption.

print(sd.proportional_hazards_test(model, study, y).round(3))
_ = sd.ProportionalHazardsDisplay.from_estimator(
    model, study, y, features=["pnodes", "progrec"]
)

# %%
# Survival had all the women had the therapy, or none of them.

years = np.linspace(0.25, 6, 70)
risks = sd.adjusted_risk(model, study, "therapy", times=years)
_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for therapy, own in (1 - risks).groupby("therapy"):
    ax.plot(years, own["risk"], label=therapy)
    ax.fill_between(years, own["ci_lower"], own["ci_upper"], alpha=0.2)
ax.set(xlabel="years", ylabel="free of recurrence", ylim=(0, 1))
ax.legend(title="hormone therapy", frameon=False)

at_five = sd.adjusted_risk(model, study, "therapy", times=5)
print(at_five.filter(regex="risk|difference").round(3))

# %%
# The years free of recurrence, out of the first five.

means = sd.adjusted_mean(model, study, "therapy", horizon=5)
print(means.filter(regex="mean|difference").round(2))

# %%
# How well would it predict for new patients? The calibrated model is refitted
# ten times, and each woman's five-year risk comes from a fit without her.

predictor = sd.DebiasedCoxPH(formula=main, calibrate=True)
print(sd.validate(predictor, study, y, cv=10, times=5).round(2))
_ = sd.ValidationDisplay.from_estimator(predictor, study, y, cv=10, times=5)
