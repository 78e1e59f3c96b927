"""
Quickstart
==========

Raw beside corrected estimates, for a classifier and a censored survival model. The data
are from Rossi, Berk and Lenihan's study of 432 released prisoners, as shipped with
lifelines: were they arrested within a year, and in which week? The models hold six
covariates and their pairwise products; only the main effects are printed.
"""

from lifelines.datasets import load_rossi
from sklearn.preprocessing import PolynomialFeatures

from sklearn_debias import DebiasedLogisticRegression, DebiasedWeibullRegressor, survival_target

rossi = load_rossi()
covariates = rossi.drop(columns=["week", "arrest", "mar"])
pairs = PolynomialFeatures(interaction_only=True, include_bias=False).set_output(transform="pandas")
X = pairs.fit_transform(covariates - covariates.mean())

for model, y in [
    (DebiasedLogisticRegression(), rossi["arrest"]),
    (DebiasedWeibullRegressor(), survival_target(time=rossi["week"], event=rossi["arrest"])),
]:
    table = model.fit(X, y).summary()
    print(f"\n{model}: {model.rank_} columns, raw fit inflated by {model.k_:.2f}")
    main_effects = table[~table.index.str.contains(" ")]
    print(main_effects[["raw_estimate", "estimate", "ci_lower", "ci_upper", "p_value"]].round(3))
