"""Regression corrected for the overfitting bias of maximum likelihood."""

from . import metrics
from ._estimators.cox import DebiasedCoxPH
from ._estimators.logistic import DebiasedLogisticRegression
from ._estimators.loglogistic import DebiasedLogLogisticAFT
from ._estimators.lognormal import DebiasedLogNormalAFT
from ._estimators.pickling import _blank  # noqa: F401
from ._estimators.poisson import DebiasedPoissonRegressor
from ._estimators.weibull import DebiasedWeibullRegressor
from ._input.targets import interval_target, survival_target
from ._tools.adjusted import adjusted_risk
from ._tools.assumption_display import AssumptionDisplay
from ._tools.coefficient_display import CoefficientDisplay
from ._tools.contrasts import contrast
from ._tools.hazards_display import ProportionalHazardsDisplay
from ._tools.likelihood_ratio import likelihood_ratio_test
from ._tools.planning import existence_boundary, solve_rs
from ._tools.pooling import pooled_summary
from ._tools.proportional import proportional_hazards_test
from ._tools.resampling import bootstrap
from ._tools.residuals import residuals
from ._tools.term_tests import term_tests

__version__ = "0.3.0"

__all__ = [
    "AssumptionDisplay",
    "CoefficientDisplay",
    "DebiasedCoxPH",
    "DebiasedLogLogisticAFT",
    "DebiasedLogNormalAFT",
    "DebiasedLogisticRegression",
    "DebiasedPoissonRegressor",
    "DebiasedWeibullRegressor",
    "ProportionalHazardsDisplay",
    "adjusted_risk",
    "bootstrap",
    "contrast",
    "existence_boundary",
    "interval_target",
    "likelihood_ratio_test",
    "metrics",
    "pooled_summary",
    "proportional_hazards_test",
    "residuals",
    "solve_rs",
    "survival_target",
    "term_tests",
]
