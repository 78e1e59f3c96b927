"""Regression corrected for the overfitting bias of maximum likelihood."""

from . import metrics
from ._estimators.cox import DebiasedCoxPH
from ._estimators.logistic import DebiasedLogisticRegression
from ._estimators.loglogistic import DebiasedLogLogisticAFT
from ._estimators.lognormal import DebiasedLogNormalAFT
from ._estimators.pickling import _blank  # noqa: F401
from ._estimators.weibull import DebiasedWeibullRegressor
from ._input.targets import interval_target, survival_target
from ._tools.assumption_display import AssumptionDisplay
from ._tools.coefficient_display import CoefficientDisplay
from ._tools.likelihood_ratio import likelihood_ratio_test
from ._tools.planning import existence_boundary, solve_rs
from ._tools.resampling import bootstrap

__version__ = "0.3.0.dev0"

__all__ = [
    "AssumptionDisplay",
    "CoefficientDisplay",
    "DebiasedCoxPH",
    "DebiasedLogLogisticAFT",
    "DebiasedLogNormalAFT",
    "DebiasedLogisticRegression",
    "DebiasedWeibullRegressor",
    "bootstrap",
    "existence_boundary",
    "interval_target",
    "likelihood_ratio_test",
    "metrics",
    "solve_rs",
    "survival_target",
]
