"""Regression corrected for the overfitting bias of maximum likelihood."""

from . import metrics
from ._data.times import competing_target, interval_target, survival_target
from ._models.base import _blank as _blank
from ._models.cox import DebiasedCoxPH
from ._models.fine_gray import DebiasedFineGray
from ._models.linear import DebiasedLinearRegression
from ._models.logistic import DebiasedLogisticRegression
from ._models.matched import DebiasedConditionalLogisticRegression
from ._models.ordinal import DebiasedOrdinalRegression
from ._models.parametric import (
    DebiasedLogLogisticAFT,
    DebiasedLogNormalAFT,
    DebiasedWeibullRegressor,
)
from ._models.poisson import DebiasedPoissonRegressor
from ._tools.adjusted_risks import adjusted_mean, adjusted_risk
from ._tools.assumptions import AssumptionDisplay
from ._tools.contrasts import contrast, model_matrix
from ._tools.discovery import DebiasedSelectFdr, DiscoveryDisplay
from ._tools.effects import EffectDisplay, effects
from ._tools.forest_plot import CoefficientDisplay
from ._tools.group_tests import likelihood_ratio_test, term_tests
from ._tools.imputation import MultipleImputation
from ._tools.planning import existence_boundary, sample_size, solve_rs
from ._tools.pooling import pooled_summary
from ._tools.proportional_hazards import ProportionalHazardsDisplay, proportional_hazards_test
from ._tools.proportional_odds import proportional_odds_test
from ._tools.resampling import bootstrap
from ._tools.residuals import residuals
from ._tools.validation import ValidationDisplay, validate
from ._version import __version__ as __version__

__all__ = [
    "AssumptionDisplay",
    "CoefficientDisplay",
    "DebiasedConditionalLogisticRegression",
    "DebiasedCoxPH",
    "DebiasedFineGray",
    "DebiasedLinearRegression",
    "DebiasedLogLogisticAFT",
    "DebiasedLogNormalAFT",
    "DebiasedLogisticRegression",
    "DebiasedOrdinalRegression",
    "DebiasedPoissonRegressor",
    "DebiasedSelectFdr",
    "DebiasedWeibullRegressor",
    "DiscoveryDisplay",
    "EffectDisplay",
    "MultipleImputation",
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
    "proportional_odds_test",
    "residuals",
    "sample_size",
    "solve_rs",
    "survival_target",
    "term_tests",
    "validate",
]
