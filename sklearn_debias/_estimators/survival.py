"""Settings and predictions that the survival estimators share."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length

from .._families import SurvivalFamily
from .._input.counts import read_counts
from .._input.frames import check_row_order
from .._input.study import time_study
from .._input.survival_target import read_survival
from .._likelihood.lifelines_solver import maximise_with_lifelines, require_lifelines
from .._likelihood.objective import Objective
from .._likelihood.solver import RawFit
from .._prediction.blurred import Blurred
from .._prediction.concordance import concordance
from .._prediction.curves import Curve, cumulative_hazard
from .._typing import Floats
from .base import DebiasedEstimator, Reader, coded


class DebiasedSurvivalEstimator(RegressorMixin, DebiasedEstimator):
    """Base class for parametric models of right-censored times."""

    _family: ClassVar[SurvivalFamily]
    #: The lifelines fitter, and its names for the scale and the shape.
    _lifelines: ClassVar[tuple[str, tuple[str, str]]]

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        calibrate: bool = False,
        focus: Any = "auto",
        predict_type: str = "time",
        solver: str = "native",
        tol: float = 1e-6,
        max_iter: int = 1000,
    ) -> None:
        self.alpha = alpha
        self.calibrate = calibrate
        self.focus = focus
        self.predict_type = predict_type
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter

    def _check_predict_type(self) -> None:
        self._require("predict_type", self.predict_type in ("time", "risk"), '"time" or "risk"')

    def _check_settings(self) -> None:
        super()._check_settings()
        self._check_predict_type()
        self._require("solver", self.solver in ("native", "lifelines"), '"native" or "lifelines"')
        if self.solver == "lifelines":
            wanted = '"auto" or 0 with solver="lifelines", which has no such penalty'
            self._require("alpha", self.alpha in ("auto", 0), wanted)
            require_lifelines()

    def _maximiser(self) -> Callable[[Objective], RawFit]:
        if self.solver == "native":
            return super()._maximiser()
        name, parameters = self._lifelines
        return partial(
            maximise_with_lifelines,
            fitter_name=name,
            parameters=parameters,
            tol=self.tol,
            max_iter=self.max_iter,
        )

    def _reader(self) -> Reader:
        return time_study

    def _store_parameters(self, corrected: Floats, raw: Floats) -> None:
        self.intercept_, self.coef_ = float(corrected[0]), corrected[1:-1]
        self.rho_, self.sigma_ = float(corrected[-1]), 1 / float(corrected[-1])
        self.raw_intercept_, self.raw_coef_ = float(raw[0]), raw[1:-1]
        self.raw_rho_, self.raw_sigma_ = float(raw[-1]), 1 / float(raw[-1])

    def _parameters(self, prefix: str = "") -> Floats:
        return np.hstack([getattr(self, prefix + name) for name in ("intercept_", "coef_", "rho_")])

    def _predictive(self) -> SurvivalFamily:
        """Return the law of a new row's ``z``."""
        return Blurred(self._family, self._blur_) if self._blur_ else self._family

    def predict(self, X: Any) -> Floats:
        """Predict the median time, or the risk if ``predict_type="risk"``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            Median times or risks.
        """
        self._check_predict_type()
        return (
            self.predict_risk(X) if self.predict_type == "risk" else self.predict_quantile(X, 0.5)
        )

    def predict_risk(self, X: Any) -> Floats:
        """Predict a score that is higher for an earlier event.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            The log cumulative hazard (Weibull) or the log odds of an event
            (log-logistic) by time 1. With ``calibrate=True``, its expected value.
        """
        return self._predictor(coded(self, X))[0]

    def predict_quantile(self, X: Any, q: ArrayLike) -> Floats:
        """Predict the time by which the event has happened with probability ``q``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        q : float or array-like of shape (n_quantiles,)
            Probabilities, strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_quantiles)
            Times.
        """
        risk, rho = self._predictor(coded(self, X))
        levels = np.asarray(q, dtype=np.float64)
        if not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"q must lie strictly between 0 and 1; got {q!r}.")
        with np.errstate(over="ignore"):
            return np.exp(np.add.outer(-risk, self._predictive().quantile(levels)) / rho)

    def predict_survival(self, X: Any, times: ArrayLike) -> Floats:
        """Predict the probability of no event by each time.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        times : float or array-like of shape (n_times,)
            Non-negative times, in the unit of the training times.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_times)
            Survival probabilities.
        """
        risk, rho = self._predictor(coded(self, X))
        return np.exp(-cumulative_hazard(self._predictive(), risk, rho, times))

    def predict_survival_function(self, X: Any) -> NDArray[np.object_]:
        """Predict each row's survival function, as scikit-survival does.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            Callables that take any non-negative time, or an array of times.
        """
        return self._curves(X, survival=True)

    def predict_cumulative_hazard_function(self, X: Any) -> NDArray[np.object_]:
        """Predict each row's cumulative hazard function, as scikit-survival does.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            Callables that take any non-negative time, or an array of times.
        """
        return self._curves(X, survival=False)

    def _curves(self, X: Any, *, survival: bool) -> NDArray[np.object_]:
        risks, rho = self._predictor(coded(self, X))
        family = self._predictive()
        return np.array([Curve(family, risk, rho, survival) for risk in risks], dtype=object)

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return R² of the median for plain times, or Harrell's C for (event, time).

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        y : array-like of length n_samples
            The outcome, in any form that ``fit`` takes.
        sample_weight : array-like of shape (n_samples,), default=None
            How many rows each row stands for, in whole numbers.

        Returns
        -------
        float
            The score, whatever ``predict_type`` is. Higher is better.
        """
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        data = read_survival(y)
        counts = read_counts(sample_weight, len(data.time))
        if data.plain:
            return float(r2_score(data.time, self.predict_quantile(X, 0.5), sample_weight=counts))
        risk = self.predict_risk(X)
        check_consistent_length(risk, data.time)
        return concordance(data.time, data.event, risk, counts)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def predictive_law(
    model: DebiasedSurvivalEstimator, X: Any
) -> tuple[SurvivalFamily, Floats, float]:
    """Return the law of each row's ``z``, its value at time 1, and ``rho``."""
    return model._predictive(), *model._predictor(coded(model, X))
