"""Regression corrected for the overfitting bias of maximum likelihood."""

from . import metrics
from ._estimators.conditional_logistic import DebiasedConditionalLogisticRegression
from ._estimators.logistic import DebiasedLogisticRegression
from ._estimators.poisson import DebiasedPoissonRegressor
from ._estimators.proportional_odds import DebiasedOrdinalRegression
from ._estimators.survival.cox import DebiasedCoxPH
from ._estimators.survival.fine_gray import DebiasedFineGray
from ._estimators.survival.loglogistic import DebiasedLogLogisticAFT
from ._estimators.survival.lognormal import DebiasedLogNormalAFT
from ._estimators.survival.weibull import DebiasedWeibullRegressor
from ._input.targets.builders import competing_target, interval_target, survival_target
from ._storage.versioned import _blank as _blank
from ._tools.checks.proportional_hazards import proportional_hazards_test
from ._tools.checks.resampling import bootstrap
from ._tools.checks.residuals import residuals
from ._tools.planning import existence_boundary, solve_rs
from ._tools.plots.assumption_display import AssumptionDisplay
from ._tools.plots.coefficient_display import CoefficientDisplay
from ._tools.plots.effect_display import EffectDisplay
from ._tools.plots.hazards_display import ProportionalHazardsDisplay
from ._tools.plots.validation_display import ValidationDisplay
from ._tools.reporting.adjusted_risks import adjusted_mean, adjusted_risk
from ._tools.reporting.coded_columns import model_matrix
from ._tools.reporting.column_effects import effects
from ._tools.reporting.contrasts import contrast
from ._tools.reporting.likelihood_ratio import likelihood_ratio_test
from ._tools.reporting.pooling import pooled_summary
from ._tools.reporting.term_tests import term_tests
from ._tools.sample_sizes import sample_size
from ._tools.validation.validation_table import validate
from ._version import __version__ as __version__

__all__ = [
    "AssumptionDisplay",
    "CoefficientDisplay",
    "DebiasedConditionalLogisticRegression",
    "DebiasedCoxPH",
    "DebiasedFineGray",
    "DebiasedLogLogisticAFT",
    "DebiasedLogNormalAFT",
    "DebiasedLogisticRegression",
    "DebiasedOrdinalRegression",
    "DebiasedPoissonRegressor",
    "DebiasedWeibullRegressor",
    "EffectDisplay",
    "ProportionalHazardsDisplay",
    "ValidationDisplay",
    "adjusted_mean",
    "adjusted_risk",
    "bootstrap",
    "competing_target",
    "contrast",
    "effects",
    "existence_boundary",
    "interval_target",
    "likelihood_ratio_test",
    "metrics",
    "model_matrix",
    "pooled_summary",
    "proportional_hazards_test",
    "residuals",
    "sample_size",
    "solve_rs",
    "survival_target",
    "term_tests",
    "validate",
]
