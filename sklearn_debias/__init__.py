"""Regression corrected for the overfitting bias of maximum likelihood."""

from ._estimators.logistic import DebiasedLogisticRegression
from ._estimators.loglogistic import DebiasedLogLogisticAFT
from ._estimators.weibull import DebiasedWeibullRegressor
from ._input.survival_target import survival_target
from ._tools.likelihood_ratio import likelihood_ratio_test
from ._tools.planning import existence_boundary, solve_rs

__version__ = "0.1.0"

__all__ = [
    "DebiasedLogLogisticAFT",
    "DebiasedLogisticRegression",
    "DebiasedWeibullRegressor",
    "existence_boundary",
    "likelihood_ratio_test",
    "solve_rs",
    "survival_target",
]
