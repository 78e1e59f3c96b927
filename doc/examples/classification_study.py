"""
A classification study
======================

Can a tumour be told to be malignant from how variable its cell nuclei are?
These are the Wisconsin diagnostic data of Wolberg, Street and Mangasarian, as
shipped with scikit-learn. A small study is mimicked with every third row.
"""

import numpy as np
from sklearn.datasets import load_breast_cancer

from sklearn_debias import (
    AssumptionDisplay,
    CoefficientDisplay,
    DebiasedLogisticRegression,
    likelihood_ratio_test,
)

data = load_breast_cancer(as_frame=True)
X = data.data.filter(like="error")[::3]
X = np.log(X + X.median() / 10)  # the columns are skewed, and a few cells 0
X = (X - X.mean()) / X.std()
malignant = data.target[::3] == 0

model = DebiasedLogisticRegression().fit(X, malignant)
print(f"p/n = {model.zeta_:.3f}, signal strength = {model.theta_:.1f}")
_ = CoefficientDisplay.from_estimator(model)

# %%
# The signal is strong, so even ten columns inflate maximum likelihood. With so
# few, the correction is Firth's. The three measures of size are nearly
# collinear, and are best tested together.

size = ["radius error", "perimeter error", "area error"]
test = likelihood_ratio_test(model, X, malignant, size)
print(f"{test.statistic:.1f} on {test.df} df, p = {test.p_value:.1g}")

# %%
# With more columns, the correction would assume that they are roughly
# Gaussian. These are not, which does no harm to Firth's fit.

_ = AssumptionDisplay.from_estimator(model, X, malignant)
