"""How many rows a prediction model needs."""

from math import ceil, exp, log
from numbers import Integral, Real

from scipy.optimize import brentq

from .._models.classes.binary import BinaryModel
from .._models.model import Model
from .._models.times.parametric_time import LogLogisticModel, LogNormalModel, WeibullModel
from .._text import listing
from .._theory.planned_study import CensoredSetting, expected_slope, study_with
from .._theory.state import Setting

#: The Cox model overfits as the Weibull model does, whatever its baseline.
_PLANS: dict[str, tuple[Model, type[Setting]]] = {
    "logistic": (BinaryModel(), Setting),
    "cox": (WeibullModel(), CensoredSetting),
    "weibull": (WeibullModel(), CensoredSetting),
    "loglogistic": (LogLogisticModel(), CensoredSetting),
    "lognormal": (LogNormalModel(), CensoredSetting),
}
_RAREST = 0.001


def sample_size(
    model: str,
    n_coefficients: int,
    *,
    concordance: float,
    event_share: float,
    slope: float = 0.9,
) -> int:
    """Find the number of rows at which maximum likelihood overfits by no more than you accept.

    This assumes that the model is right and that its linear predictor is Gaussian. For times, it
    assumes that all rows are followed up to one common end.

    Parameters
    ----------
    model : {"logistic", "cox", "weibull", "loglogistic", "lognormal"}
        The model that will be fitted.
    n_coefficients : int
        The number of candidate coefficients, without the intercept. Count each level of a factor
        but the first, each column of a spline, and those that a selection may drop.
    concordance : float
        The C of the true model, from 0.51 to 0.95. For times it is Harrell's.
    event_share : float
        The share of rows that will have the event, from 0.001 to 0.999, or for times to 1.
    slope : float, default=0.9
        The calibration slope wanted on new rows, from 0.7 to 0.99. Under about ten coefficients,
        the mean slope of studies of that size is higher.

    Returns
    -------
    int
        The number of rows.

    Examples
    --------
    >>> from sklearn_debias import sample_size
    >>> sample_size("logistic", 12, concordance=0.86, event_share=0.11)
    926
    """
    if not isinstance(model, str) or model not in _PLANS:
        raise ValueError(f"model must be one of {listing(_PLANS)}; got {model!r}.")
    is_whole = isinstance(n_coefficients, Integral) and not isinstance(n_coefficients, bool)
    if not (is_whole and n_coefficients >= 1):
        raise ValueError(
            f"n_coefficients must be an integer of at least 1; got {n_coefficients!r}."
        )
    fitted, kind = _PLANS[model]
    _require("concordance", concordance, 0.51, 0.95)
    _require("event_share", event_share, _RAREST, 1 if kind is CensoredSetting else 1 - _RAREST)
    _require("slope", slope, 0.7, 0.99)
    study = study_with(kind, fitted.family, concordance, min(event_share, 1 - _RAREST))

    def excess(log_zeta: float) -> float:
        return expected_slope(study, exp(log_zeta)) - slope

    # Start from the rule for a weak signal, under which the noise is 1 / slope - 1 of the signal.
    low = log(min(study.theta**2 * study.information() * (1 / slope - 1), 0.01))
    while excess(low) < 0:
        low -= 1
    while (high := (low + min(low + 2, 0)) / 2) and excess(high) > 0:
        low = high
    return ceil(n_coefficients / exp(brentq(excess, low, high, xtol=1e-6)))


def _require(name: str, value: float, least: float, most: float) -> None:
    if not (isinstance(value, Real) and not isinstance(value, bool) and least <= value <= most):
        raise ValueError(f"{name} must be a number from {least:g} to {most:g}; got {value!r}.")
