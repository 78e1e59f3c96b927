"""
A Cox study with factors and strata
===================================

Recurrence of breast cancer in the German Breast Cancer Study Group's 686 women
(Schumacher et al., 1994), as shipped with lifelines. Four measurements are cut
into bands, and each menopausal status has a baseline hazard of its own.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from lifelines.datasets import load_gbsg2

from sklearn_debias import (
    CoefficientDisplay,
    DebiasedCoxPH,
    likelihood_ratio_test,
    survival_target,
)

study = load_gbsg2()
X = study[["horTh", "tgrade", "menostat"]].assign(
    age=pd.cut(
        study["age"],
        [0, 35, 50, 65, 99],
        labels=["to 35", "36-50", "51-65", "over 65"],
    ),
    size=pd.cut(
        study["tsize"], [0, 20, 50, 999], labels=["to 20", "21-50", "over 50"]
    ),
    nodes=pd.cut(
        study["pnodes"],
        [0, 3, 9, 20, 99],
        labels=["1-3", "4-9", "10-20", "over 20"],
    ),
    receptor=pd.cut(
        study["progrec"], [-1, 19, 99, 9999], labels=["low", "middle", "high"]
    ),
)
y = survival_target(time=study["time"] / 365.25, event=study["cens"])

model = DebiasedCoxPH(strata=["menostat"]).fit(X, y)
print("Estimated on their own:", ", ".join(model.coef_names_[model.focus_]))
size = likelihood_ratio_test(model, X, y, "size")
print(f"Tumour size as a whole: p = {size.p_value:.2f}")
_ = CoefficientDisplay.from_estimator(model, exponentiate=True)

# %%
# Curves for the first woman, with and without hormone therapy, and their 95%
# intervals.

years = np.linspace(0, 6, 300)
_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for therapy in ("no", "yes"):
    woman = X[:1].assign(horTh=therapy)
    ax.step(
        years,
        model.predict_survival(woman, years)[0],
        where="post",
        label=therapy,
    )
    ax.fill_between(
        years, *model.predict_survival_interval(woman, years)[0].T, alpha=0.2
    )
ax.set(xlabel="years", ylabel="free of recurrence", ylim=(0, 1))
_ = ax.legend(title="hormone therapy", frameon=False)
