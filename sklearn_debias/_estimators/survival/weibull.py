"""The Weibull estimator."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from ..._models.result import FitResult
from ..._models.times.parametric_time import WeibullModel, WeibullTimeModel
from ..base import result_of
from ..docs import public_estimator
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

    _model_class = WeibullModel

    def _publish(self, fit_result: FitResult) -> None:
        super()._publish(fit_result)
        on_log_time = WeibullTimeModel.scale.reported(self._parameters(fit_result.natural()))
        self.aft_coef_, self.aft_intercept_ = on_log_time.coef, float(on_log_time.intercept[0])

    def summary(
        self,
        level: float = 0.95,
        feature_names: Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
        time_ratios: bool = False,
        raw: bool = False,
        details: bool = False,
    ) -> pd.DataFrame:
        """Tabulate the corrected estimates with their tests and intervals.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level of the intervals.
        feature_names : sequence of str, default=None
            Names for the columns of ``X``, in place of those seen in ``fit``.
        exponentiate : bool, default=False
            Whether to give hazard ratios, with their limits, and not their logs.
        time_ratios : bool, default=False
            Whether to give time ratios instead, ``exp(aft_coef_)``, as from R's ``survreg``.
            Their errors allow for that of ``rho_``, so their tests differ a little.
        raw, details : bool, default=False
            As in :meth:`DebiasedLogNormalAFT.summary`.

        Returns
        -------
        DataFrame
            As in :meth:`DebiasedLogNormalAFT.summary`.
        """
        fit_result = result_of(self).uncorrected() if raw else result_of(self)
        if time_ratios:
            estimates = fit_result.estimates.rescaled(WeibullTimeModel.scale)
            fit_result = replace(fit_result, model=WeibullTimeModel(), corrected=estimates)
        return fit_result.table(level, feature_names, exponentiate or time_ratios, details)
