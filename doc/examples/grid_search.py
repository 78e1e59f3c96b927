"""
A pipeline in a grid search
===========================

The corrected classifier, with and without calibration, beside two other
estimators. The task is to predict above-median progression from all
second-order terms of the diabetes data of Efron, Hastie, Johnstone and
Tibshirani, as shipped with scikit-learn.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from sklearn_debias import DebiasedLogisticRegression

X, progression = load_diabetes(return_X_y=True)
pipeline = Pipeline(
    [
        (
            "pairs",
            PolynomialFeatures(interaction_only=True, include_bias=False),
        ),
        ("scale", StandardScaler()),
        ("model", DebiasedLogisticRegression()),
    ]
)
candidates = {
    "maximum likelihood": LogisticRegression(C=1e9, solver="newton-cholesky"),
    "corrected": DebiasedLogisticRegression(),
    "corrected, calibrated": DebiasedLogisticRegression(calibrate=True),
    "cross-validated ridge": GridSearchCV(
        LogisticRegression(solver="newton-cholesky"),
        {"C": np.logspace(-3, 2, 11)},
        scoring="neg_log_loss",
    ),
    "random forest": RandomForestClassifier(
        min_samples_leaf=5, random_state=0
    ),
}
search = GridSearchCV(
    pipeline, {"model": list(candidates.values())}, scoring="neg_log_loss"
)
# A few products of held-out rows lie far outside the training range.
warnings.filterwarnings("ignore", "X has cells far outside")
search.fit(X, progression > np.median(progression))

_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.bar_label(
    ax.barh(list(candidates), -search.cv_results_["mean_test_score"]),
    fmt="%.3f",
)
ax.margins(x=0.15)
ax.invert_yaxis()
_ = ax.set_xlabel("cross-validated log loss (lower is better)")

# %%
# Maximum likelihood is overconfident, and correcting its bias repairs only
# part of that, since the coefficients are still noisy. The calibrated model
# shrinks that noise away. It does as well as the ridge, with no search of its
# own, and better than the forest.
