"""
A classification study
======================

Can a tumour be told to be malignant from how variable its cell nuclei are? These are
the Wisconsin diagnostic data of Wolberg, Street and Mangasarian, as shipped with
scikit-learn. A small study is mimicked with every third row.
"""

import numpy as np
from sklearn.datasets import load_breast_cancer

from sklearn_debias import (
    AssumptionDisplay,
    CoefficientDisplay,
    DebiasedLogisticRegression,
    bootstrap,
    likelihood_ratio_test,
)

data = load_breast_cancer(as_frame=True)
X = data.data.filter(like="error")[::3]
X = np.log(X + X.median() / 10)  # the columns are skewed, and a few values are 0
X = (X - X.mean()) / X.std()
malignant = data.target[::3] == 0

model = DebiasedLogisticRegression().fit(X, malignant)
print(f"zeta = {model.zeta_:.3f}, theta = {model.theta_:.1f}, inflation = {model.k_:.2f}")
_ = CoefficientDisplay.from_estimator(model)

# %%
# The signal is strong, so even ten columns inflate maximum likelihood. The three
# measures of size are nearly collinear, and are best tested together.

print(likelihood_ratio_test(model, X, malignant, ["radius error", "perimeter error", "area error"]))

# %%
# The correction assumes roughly Gaussian columns. Check that, and compare with the
# bootstrap, which does not assume it.

_ = AssumptionDisplay.from_estimator(model, X, malignant)
resampled = bootstrap(model, X, malignant, random_state=0).summary()
print(resampled[["raw_estimate", "estimate", "ci_lower", "ci_upper"]].round(2))
