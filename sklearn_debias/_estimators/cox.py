"""The Cox estimator."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._correction.solution import Correction
from .._families import Weibull
from .._inference.estimates import Estimates
from .._input.outcome import Outcome
from .._input.sample import Sample
from .._input.strata import find_strata, stratum_of
from .._input.study import Reader, Study, order_outcome, order_study, require_order
from .._input.survival_data import SurvivalData, require_events
from .._likelihood.partial import PartialLikelihood
from .._prediction.band import Band
from .._prediction.baseline import Baseline, corrected_baseline, make_baseline, origins
from .._prediction.baseline_error import BaselineError, baseline_error
from .._prediction.calibration import Calibration
from .._prediction.forecast import StepForecast
from .._prediction.intervals import Linearised, full_covariance
from .._typing import Floats, Indices
from .base import is_column_list, record_of
from .docs import public_estimator
from .survival import DebiasedSurvivalEstimator


@public_estimator
class DebiasedCoxPH(DebiasedSurvivalEstimator):
    """Cox's proportional hazards, corrected for the bias that many covariates cause.

    The hazard is a free baseline times ``exp(x @ coef_)``, and both are corrected. ``y`` is
    times, or events and times, as :func:`survival_target` or any table of two columns gives
    them. That function also takes delayed entry, and with ``cluster`` start-stop rows.

    Parameters
    ----------
    %(penalty)s
    ties : {"efron", "breslow"}, default="efron"
        The rule for events at the same time. Breslow's shrinks the coefficients if there are
        many, as does Efron's if there are very many. ``fit`` warns when that matters.
    strata : list of str or int, default=None
        Names or positions of columns of ``X``. Each combination of their values has a
        baseline of its own. They get a coefficient of 0, and no row in ``summary``.
    predict_type : {"risk", "time"}, default="risk"
        Whether ``predict`` gives ``predict_risk`` or the median time.
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Corrected log hazard ratios.
    raw_coef_ : ndarray of shape (n_coefficients,)
        The fit before correction.
    %(unique_times)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedCoxPH
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 300))
    >>> time = rng.exponential(size=1000) * np.exp(-X[:, 0])
    >>> model = DebiasedCoxPH().fit(X, time)
    >>> print(f"raw {model.raw_coef_[0]:.1f}, corrected {model.coef_[0]:.1f}")
    raw 1.3, corrected 1.0
    """

    _family = Weibull()

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        calibrate: bool = False,
        focus: Any = "auto",
        ties: str = "efron",
        strata: Any = None,
        predict_type: str = "risk",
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
        self.ties = ties
        self.strata = strata
        self.predict_type = predict_type
        self.tol = tol
        self.max_iter = max_iter
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.weight_type = weight_type

    def _check_settings(self) -> None:
        super()._check_settings()
        self._require("ties", self.ties in ("efron", "breslow"), '"efron" or "breslow"')
        is_valid = (
            self.strata is None or isinstance(self.strata, str) or is_column_list(self.strata)
        )
        self._require("strata", is_valid, "None, or a list of column names or positions")

    def _wants_intercept(self) -> bool:
        return False

    def _roles(self) -> dict[str, Any]:
        return {"strata": self.strata}

    def _read_study(self, X: Any, y: Any, sample_weight: Any) -> Study:
        self._merges_times_ = True
        study = super()._read_study(X, y, sample_weight)
        self._efron_ = self.ties == "efron"
        return study

    def _reader(self) -> Reader:
        return partial(order_study, merge=self._merges_times_)

    def _likelihood(self) -> Callable[[Outcome], PartialLikelihood]:
        return partial(PartialLikelihood, self._family, intercept=False, efron=self._efron_)

    def _store_parameters(self, corrected: Floats, raw: Floats) -> None:
        self.coef_, self.raw_coef_ = corrected[1:-1], raw[1:-1]

    def _parameters(self, prefix: str = "") -> Floats:
        return np.concatenate([[0.0], getattr(self, f"{prefix}coef_"), [1.0]])

    def _store(self, study: Study, found: Correction, estimates: Estimates) -> None:
        super()._store(study, found, estimates)
        self._strata_, self._ends_ = np.asarray(study.strata), np.asarray(study.ends)
        steps = corrected_baseline(study, found, self.coef_)
        self._steps_ = np.array([steps.stratum, steps.time, steps.log_hazard])
        covariance = full_covariance(estimates)[1:-1, 1:-1]
        error = baseline_error(study, found, steps, self.coef_, covariance)
        self._step_variance_, self._step_knots_ = error.variance, error.knot
        self._knot_rows_, self._knot_remainder_ = error.rows, error.remainder
        self._missed_, self._quiet_ = error.missed, error.quiet
        self._calibrated_hazard_: Floats | None = None

    def _store_calibration(self, study: Study, fitted: Calibration) -> None:
        self._calibrated_ = np.concatenate([[0.0], fitted.gamma, [1.0]])
        hazard = self._likelihood()(study.outcome).hazard(fitted.left_out)
        origin = origins(study, study.predictor(fitted.gamma))
        if study.design.groups == 1:
            origin[:] = fitted.origin
        self._calibrated_hazard_ = make_baseline(hazard, origin).log_hazard

    def _baseline(self) -> Baseline:
        return Baseline(*self._steps_)

    def _stratum_of(self, X: Floats) -> Indices:
        return stratum_of(X, self._coding(), self._strata_)

    def _forecast(self, X: Floats, *, calibrated: bool = True) -> StepForecast:
        baseline, risk = self._baseline(), self._predictor(X, calibrated=calibrated)[0]
        if calibrated and self._calibrated_hazard_ is not None:
            baseline = replace(baseline, log_hazard=self._calibrated_hazard_)
        return StepForecast(self._family, risk, baseline, self._stratum_of(X))

    def _groups(self, X: Floats) -> Indices:
        return find_strata(X, self._coding())[1]

    def _band(self, X: Floats) -> Band:
        error = BaselineError(
            variance=self._step_variance_,
            knot=self._step_knots_,
            rows=self._knot_rows_,
            remainder=self._knot_remainder_,
            missed=self._missed_,
            quiet=self._quiet_,
        )
        covariance = full_covariance(record_of(self).estimates)[1:-1, 1:-1]
        return Band(self._forecast(X, calibrated=False), error, X, covariance)

    def _linearised(self, X: Floats, time: float) -> Linearised:
        return self._band(X).linearised(X, time)

    def _error(self, X: Floats, times: Floats) -> Floats:
        return self._band(X).error(times)

    def _z_limits(self, X: Floats, times: Floats, critical: Floats) -> Floats:
        return self._band(X).limits(times, critical)

    def _time_limits(self, X: Floats, z: Floats, critical: Floats) -> Floats:
        if self._quiet_ is None:  # an estimator of format 2 keeps its numbers
            return super()._time_limits(X, z, critical)
        return self._band(X).times(z, critical)

    def _check_horizon(self, X: Floats, horizon: float) -> None:
        if horizon > (end := self._ends_[self._stratum_of(X)].min()):
            raise ValueError(
                f"The Cox model says nothing of times after follow-up ends, which for these rows "
                f"is at {end:g}. Give predict_mean a horizon of at most that, or use a parametric "
                "model."
            )

    def _log_likelihood(self, X: Floats, data: SurvivalData, sample: Sample) -> float:
        require_order(data)
        require_events(data.event)
        likelihood = self._likelihood()(order_outcome(data.tied(), sample, self._groups(X)))
        if (likelihood.sets.at_risk(sample.repeats) == likelihood.tied).all():
            raise ValueError(
                "The partial likelihood is undefined, because no event in y has another row of its "
                "stratum at risk. In cross-validation, use folds of many rows, stratified by event."
            )
        return likelihood.value(self._predictor(X)[0])
