"""What the parametric survival estimators share."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._input.log_times import timed_outcome
from .._input.sample import Sample
from .._input.study import Reader, time_study
from .._input.survival_data import SurvivalData
from .._likelihood.lifelines_solver import maximise_with_lifelines, require_lifelines
from .._likelihood.objective import Objective
from .._likelihood.solver import RawFit
from .._prediction.blurred import Blurred
from .._prediction.forecast import SmoothForecast
from .._prediction.intervals import linear_error
from .._typing import Floats
from .base import record_of
from .survival import DebiasedSurvivalEstimator


class ParametricEstimator(DebiasedSurvivalEstimator):
    """Base class for the models in which ``z`` is linear in the log time."""

    #: The lifelines fitter, its names for the scale and the shape, and the power of rho in that.
    _lifelines: ClassVar[tuple[str, tuple[str, str, int]]]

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
        formula: str | None = None,
        cluster: str | int | None = None,
        robust: bool = False,
        weight_type: str = "counts",
    ) -> None:
        self.alpha = alpha
        self.calibrate = calibrate
        self.focus = focus
        self.predict_type = predict_type
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.weight_type = weight_type

    def _check_settings(self) -> None:
        super()._check_settings()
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

    def _forecast(self, X: Floats, *, calibrated: bool = True) -> SmoothForecast:
        family = Blurred(self._family, self._blur_) if self._blur_ and calibrated else self._family
        return SmoothForecast(family, *self._predictor(X, calibrated=calibrated))

    def _error(self, X: Floats, times: Floats) -> Floats:
        log_times = np.log(np.clip(times, 1e-300, 1e300))
        return linear_error(record_of(self).estimates, X, log_times, log_time=self._family.log_time)

    def _log_likelihood(self, X: Floats, data: SurvivalData, sample: Sample) -> float:
        outcome, seen = timed_outcome(data, sample)
        forecast, log_time = self._forecast(X[seen]), np.log(data.time[seen])
        gap = None if outcome.width is None else forecast.rho * outcome.width
        value = forecast.family.terms(forecast.risk + forecast.rho * log_time, outcome.d, gap).value
        return float(outcome.omega @ (value + outcome.exact * (np.log(forecast.rho) - log_time)))
