"""The log-logistic estimator."""

from ..._models.times.parametric_time import LogLogisticModel
from ..docs import public_estimator
from .parametric import ParametricEstimator


@public_estimator
class DebiasedLogLogisticAFT(ParametricEstimator):
    """Log-logistic failure times, corrected for the bias that many covariates cause.

    ``log T = x @ coef_ + intercept_ + sigma_ * W``, with ``W`` standard logistic.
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
        Corrected log time ratios.
    intercept_ : float
        The corrected intercept.
    %(shape)s
    %(unique_times)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogLogisticAFT
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 300))
    >>> time = np.exp(X[:, 0] + 0.5 * rng.logistic(size=1000))
    >>> model = DebiasedLogLogisticAFT().fit(X, time)
    >>> print(f"raw {model.raw_sigma_:.1f}, corrected {model.sigma_:.1f}")
    raw 0.4, corrected 0.5
    """

    _model_class = LogLogisticModel
