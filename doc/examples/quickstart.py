"""
Quickstart
==========

Raw beside corrected hazard ratios, from a frame with its factors as they come.
The data are the German Breast Cancer Study Group's trial of hormone therapy in
686 women (Schumacher et al., 1994), as shipped with lifelines. A small study
is mimicked with every fifth row.
"""

from lifelines.datasets import load_gbsg2

from sklearn_debias import (
    DebiasedCoxPH,
    likelihood_ratio_test,
    survival_target,
)

study = load_gbsg2()[::5]
X = study.drop(columns=["time", "cens"])  # horTh, menostat and tgrade are text
y = survival_target(time=study["time"], event=study["cens"])  # 1: recurrence

model = DebiasedCoxPH().fit(X, y)
table = model.summary(exponentiate=True)
print(table.drop(columns=["std_error", "z"]).round(3))
grade = likelihood_ratio_test(model, X, y, "tgrade")
print(f"Tumour grade as a whole: p = {grade.p_value:.3f}")
