"""
A censored study
================

Does financial aid delay re-arrest? In Rossi, Berk and Lenihan's experiment, as
shipped with lifelines, 114 of 432 released prisoners were arrested within 52
weeks, and the rest are censored. The model adjusts for six covariates and all
their interactions.
"""

import matplotlib.pyplot as plt
import numpy as np
from lifelines.datasets import load_rossi
from sklearn.preprocessing import PolynomialFeatures

from sklearn_debias import (
    AssumptionDisplay,
    DebiasedWeibullRegressor,
    bootstrap,
)

rossi = load_rossi()
others = rossi.drop(columns=["week", "arrest", "fin"])
pairs = PolynomialFeatures(
    interaction_only=True, include_bias=False
).set_output(transform="pandas")
X = pairs.fit_transform(others).assign(aid=rossi["fin"])
y = rossi[["week", "arrest"]]

model = DebiasedWeibullRegressor(calibrate=True).fit(X, y)
columns = ["raw_estimate", "estimate", "ci_lower", "ci_upper"]
print(
    "Hazard ratio of aid:",
    np.exp(model.summary().loc["aid", columns]).round(2).to_dict(),
)
_ = AssumptionDisplay.from_estimator(model, X, y)

# %%
# Products of binary columns are far from Gaussian, so confirm with the
# bootstrap.

resampled = bootstrap(model, X, y, random_state=0).summary()
print(
    "With the bootstrap:",
    np.exp(resampled.loc["aid", columns]).round(2).to_dict(),
)

# %%
# Predicted curves, averaged over the study's rows.

weeks = np.arange(53)
_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for aid, label in enumerate(["no aid", "aid"]):
    ax.plot(
        weeks,
        model.predict_survival(X.assign(aid=aid), weeks).mean(axis=0),
        label=label,
    )
ax.set(xlabel="weeks since release", ylabel="share not arrested")
_ = ax.legend(frameon=False)
