"""The Weibull estimator."""

from .._families import Weibull
from .._typing import Floats
from .docs import public_estimator
from .parametric import ParametricEstimator


@public_estimator
class DebiasedWeibullRegressor(ParametricEstimator):
    """Weibull proportional hazards, corrected for the bias that many covariates cause.

    The cumulative hazard is ``t ** rho_ * exp(x @ coef_ + intercept_)``.
    %(times)s

    Parameters
    ----------
    %(penalty)s
    %(survival_settings)s
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Corrected log hazard ratios.
    intercept_ : float
        The corrected intercept.
    aft_coef_, aft_intercept_ : ndarray or float
        The corrected model on the log-time scale, as lifelines reports it:
        ``-coef_ / rho_`` and ``-intercept_ / rho_``.
    %(shape)s
    %(unique_times)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedWeibullRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 300))
    >>> time = rng.weibull(2.0, size=1000) * np.exp(-X[:, 0] / 2)
    >>> model = DebiasedWeibullRegressor().fit(X, time)
    >>> print(f"raw {model.raw_rho_:.1f}, corrected {model.rho_:.1f}")
    raw 2.6, corrected 2.1
    """

    _family = Weibull()
    _lifelines = ("WeibullAFTFitter", ("lambda_", "rho_", 1))

    def _store_parameters(self, corrected: Floats, raw: Floats) -> None:
        super()._store_parameters(corrected, raw)
        self.aft_coef_ = -self.coef_ / self.rho_
        self.aft_intercept_ = -self.intercept_ / self.rho_
