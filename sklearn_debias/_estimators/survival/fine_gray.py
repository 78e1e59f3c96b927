"""The estimator of competing risks."""

from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from ..._inference.parameters import Parameters
from ..._input.targets.requests import read_times
from ..._models.times.fine_gray_model import FineGrayModel
from ..._typing import Floats
from ..base import coded
from ..docs import public_estimator
from .time_estimator import TimeEstimator


@public_estimator
class DebiasedFineGray(TimeEstimator):
    """Fine and Gray's model of competing risks, corrected for the bias that many covariates cause.

    The cumulative incidence of one cause is ``1 - exp(-baseline(t) * exp(x @ coef_))``. ``y``
    comes from :func:`competing_target`. Censoring must not depend on the columns, but for
    ``strata``. Delayed entry is refused.

    The errors are always a sandwich, which allows for the estimated censoring curve.
    ``summary(raw=True)`` is the table of R's ``crr``. Where few rows carry a variance, the
    corrected errors lean on the model's by default. With ``robust=True`` they are made as in the
    other models, and an interval that rests on one or two rows is then very wide.

    Parameters
    ----------
    cause : int or str, default=1
        The cause of interest. All others compete with it.
    %(penalty)s
    ties : {"breslow", "efron"}, default="breslow"
        The rule for events at the same time. R's ``crr`` has Breslow's.
    strata : list of str or int, default=None
        Names or positions of columns of ``X``. Each combination of their values has a baseline and
        a law of censoring of its own. They get a coefficient of 0, and no row in ``summary``.
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Corrected log subdistribution hazard ratios.
    raw_coef_ : ndarray of shape (n_coefficients,)
        The fit before correction: Fine and Gray's or, failing that, a penalised fit.
    %(unique_times)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedFineGray, competing_target
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 2))
    >>> times = rng.exponential(size=(500, 3)) * np.exp(-np.outer(X[:, 0], [0, 1, 0]))
    >>> y = competing_target(time=times.min(axis=1), cause=times.argmin(axis=1))
    >>> model = DebiasedFineGray(cause=1).fit(X, y)
    >>> model.predict_cumulative_incidence([[-1, 0], [1, 0]], 1.0).round(1).tolist()
    [0.2, 0.7]
    """

    def __init__(
        self,
        *,
        cause: int | str = 1,
        alpha: float | str = "auto",
        calibrate: bool = False,
        focus: Any = "auto",
        ties: str = "breslow",
        strata: Any = None,
        tol: float = 1e-6,
        max_iter: int = 1000,
        formula: str | None = None,
        cluster: str | int | None = None,
        robust: bool = False,
        weight_type: str = "counts",
    ) -> None:
        self.cause = cause
        self.alpha = alpha
        self.calibrate = calibrate
        self.focus = focus
        self.ties = ties
        self.strata = strata
        self.tol = tol
        self.max_iter = max_iter
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.weight_type = weight_type

    def _check_settings(self) -> None:
        super()._check_settings()
        self._require("cause", isinstance(self.cause, str | Real), "a number or a label")
        self._require("ties", self.ties in ("efron", "breslow"), '"breslow" or "efron"')
        self._require_strata(self.strata)

    def _roles(self) -> dict[str, Any]:
        return {"strata": self.strata}

    def _model(self) -> FineGrayModel:
        return FineGrayModel(
            efron=self.ties == "efron", cause=self.cause, any_spelling=True, censoring_error=True
        )

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        return {"coef_": values.coef.copy()}

    def predict(self, X: Any) -> Floats:
        """Predict a score that is higher for a greater incidence, as ``predict_risk`` does.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            The linear predictor.
        """
        return self.predict_risk(X)

    def predict_cumulative_incidence(self, X: Any, times: ArrayLike) -> Floats:
        """Predict the probability of an event of the cause by each time, before any other.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        times : float or array-like of shape (n_times,)
            Non-negative times, in the unit of the training times.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_times)
            Probabilities. They stay flat after the last event of the cause. A time after the end
            of follow-up, in the row's stratum, gives a warning.
        """
        rows, times = coded(self, X), read_times(times)
        forecast = self._forecast(rows)
        forecast.check_follow_up(times)
        return 1 - forecast.survival(times.reshape(1, -1)).reshape(len(rows), *times.shape)

    def predict_cumulative_incidence_interval(
        self, X: Any, times: ArrayLike, level: float = 0.95
    ) -> Floats:
        """Bound the true cumulative incidence of new rows, at each time.

        With ``calibrate=True`` the interval is extended, if need be, to hold the prediction.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        times : float or array-like of shape (n_times,)
            Non-negative times, in the unit of the training times.
        level : float, default=0.95
            Confidence level.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_times, 2)
            Lower and upper bounds. After the end of follow-up they do not hold, and a warning
            says so.
        """
        return 1 - self._survival_limits(X, times, level)[..., ::-1]
