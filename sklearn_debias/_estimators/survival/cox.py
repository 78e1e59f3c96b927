"""The Cox estimator."""

from typing import Any

from ..._inference.parameters import Parameters
from ..._models.times.cox_model import CoxModel
from ..docs import public_estimator
from .forecaster import Forecaster


@public_estimator
class DebiasedCoxPH(Forecaster):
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
        The fit before correction: maximum likelihood or, failing that, a penalised fit.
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
        self._require_strata(self.strata)

    def _roles(self) -> dict[str, Any]:
        return {"strata": self.strata}

    def _model(self) -> CoxModel:
        return CoxModel(efron=self.ties == "efron")

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        return {"coef_": values.coef.copy()}
