"""What a study that has not been run yet will need, and what maximum likelihood will do in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil, exp, hypot, isfinite, log
from numbers import Integral, Real

import numpy as np
from scipy.optimize import brentq, minimize

from .._correction.inflation import NoSolutionError
from .._correction.paper import Setting, State, make_grid, solve_forward
from .._likelihood.families import Family
from .._model import Model
from .._models.canonical import CanonicalModel
from .._models.logistic import BinaryModel
from .._models.parametric import LogLogisticModel, LogNormalModel, ParametricTimeModel, WeibullModel
from .._models.poisson import CountModel
from .._text import listing
from .._typing import Floats

#: The models whose forward equations are solved.
_MODELS: dict[str, CanonicalModel | ParametricTimeModel] = {
    model.name: model
    for model in (BinaryModel(), CountModel(), WeibullModel(), LogLogisticModel(), LogNormalModel())
}


def solve_rs(
    model: str, zeta: float, *, theta: float = 0.0, intercept: float = 0.0, rho: float = 1.0
) -> RSSolution:
    """Find what maximum likelihood converges to, with Gaussian columns and no censoring.

    Parameters
    ----------
    model : {"logistic", "poisson", "weibull", "loglogistic", "lognormal"}
        The model. All values are on the scale of its estimator's ``coef_``.
    zeta : float
        Columns over rows, strictly between 0 and 1.
    theta : float, default=0.0
        The standard deviation of the true linear predictor. The survival models'
        results do not depend on it.
    intercept : float, default=0.0
        The true intercept, for centred columns.
    rho : float, default=1.0
        The true shape. The logistic and Poisson models have none, and return 1.

    Returns
    -------
    result : object
        With the attributes ``k`` (the coefficients' inflation), ``v`` (the noise in the
        linear predictor), ``tau``, and the limits ``intercept`` and ``rho``.

    Raises
    ------
    ValueError
        If the estimate does not exist; see :func:`existence_boundary`.

    Examples
    --------
    >>> from sklearn_debias import solve_rs
    >>> round(solve_rs("logistic", 0.2, theta=5**0.5).k, 3)
    1.499
    """
    if not isinstance(model, str) or model not in _MODELS:
        raise ValueError(f"model must be one of {listing(_MODELS)}; got {model!r}.")
    _check("zeta", zeta, "strictly between 0 and 1", 0.0, 1.0)
    _check("rho", rho, "positive", 0.0, float("inf"))
    _check_truth(theta, intercept)
    limit = _MODELS[model].existence_boundary(theta, intercept)
    if zeta >= limit:
        raise ValueError(
            f"The maximum likelihood estimate does not exist at zeta={zeta:g}: for "
            f"theta={theta:g} and intercept={intercept:g} the existence boundary is at "
            f"zeta={limit:.5g}. Plan for more rows or fewer columns."
        )
    try:
        return RSSolution(*_MODELS[model].limit_of_maximum(float(zeta), theta, intercept, rho))
    except NoSolutionError:
        raise ValueError(
            f"zeta={zeta:g} is too near the existence boundary, {limit:.5g}, or the truth too "
            "extreme, for the RS equations to be solved accurately. Use a smaller zeta."
        ) from None


def existence_boundary(theta: float, intercept: float = 0.0) -> float:
    """Find the largest ``zeta`` at which the logistic ML estimate exists.

    With more columns per row than this, Gaussian data are almost surely separable.

    Parameters
    ----------
    theta : float
        The standard deviation of the true linear predictor.
    intercept : float, default=0.0
        The true intercept, for centred columns.

    Returns
    -------
    float
        The boundary, which is at most 0.5.

    Examples
    --------
    >>> from sklearn_debias import existence_boundary
    >>> round(existence_boundary(1.0, intercept=-2.5), 3)
    0.231
    """
    _check_truth(theta, intercept)
    return BinaryModel().existence_boundary(theta, intercept)


def _check(name: str, value: float, wanted: str, above: float, below: float) -> None:
    if not (isinstance(value, Real) and isfinite(value) and above < value < below):
        raise ValueError(f"{name} must be a number that is {wanted}; got {value!r}.")


def _check_truth(theta: float, intercept: float) -> None:
    _check("theta", theta, "at least 0", -5e-324, float("inf"))
    _check("intercept", intercept, "finite", -float("inf"), float("inf"))


@dataclass(frozen=True)
class RSSolution:
    """The limit of maximum likelihood, on the scale of the estimator's ``coef_``."""

    k: float
    v: float
    tau: float
    intercept: float
    rho: float


# --- How many rows a prediction model needs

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


class CensoredSetting(Setting):
    """The fixed facts of a problem with times that are censored at log time 0."""

    size = 5

    def information(self) -> float:
        return event_share(self) / 2

    def outcome_nodes(self) -> tuple[Floats, Floats, Floats]:
        panels = ceil((max(self.phi0 + 5 * self.theta, 0) + 15) / _PANEL)
        y = -_PANEL * np.add.outer(np.arange(panels), (1 + _NODES) / 2).ravel()
        weights = np.tile(_PANEL * _WEIGHTS / 2, panels)
        return np.append(0.0, y), np.append(0.0, np.ones(len(y))), np.append(1.0, weights)


#: The Cox model overfits as the Weibull model does, whatever its baseline.
_PLANS: dict[str, tuple[Model, type[Setting]]] = {
    "logistic": (BinaryModel(), Setting),
    "cox": (WeibullModel(), CensoredSetting),
    "weibull": (WeibullModel(), CensoredSetting),
    "loglogistic": (LogLogisticModel(), CensoredSetting),
    "lognormal": (LogNormalModel(), CensoredSetting),
}


def _require(name: str, value: float, least: float, most: float) -> None:
    if not (isinstance(value, Real) and not isinstance(value, bool) and least <= value <= most):
        raise ValueError(f"{name} must be a number from {least:g} to {most:g}; got {value!r}.")


# --- A study that is known only by its concordance and its share of events
#
# Its linear predictor is Gaussian. Any times are followed up to one common end, at log time 0.


_Z = np.linspace(-7, 7, 1401)
_MASS = np.exp(-(_Z**2) / 2) / np.exp(-(_Z**2) / 2).sum()
_PANEL, (_NODES, _WEIGHTS) = 3.0, np.polynomial.legendre.leggauss(8)


def event_share(setting: Setting) -> float:
    """Return the expected share of rows with an event."""
    return float(_MASS @ setting.family.risk(setting.phi0 + setting.theta * _Z)[0])


def study_with(kind: type[Setting], family: Family, concordance: float, share: float) -> Setting:
    """Find the signal and the intercept that give this concordance and this share of events."""

    def at(theta: float) -> Setting:
        trial, reach = kind(family, 0.0, theta), 20 + 5 * theta
        phi = brentq(lambda phi: event_share(replace(trial, phi0=phi)) - share, -reach, reach)
        return replace(trial, phi0=phi)

    high = 1.0
    while true_concordance(at(high)) < concordance:
        high *= 2
    return at(brentq(lambda theta: true_concordance(at(theta)) - concordance, 0.0, high, xtol=1e-9))


def true_concordance(setting: Setting) -> float:
    """Return Harrell's C of the true predictor, which for two classes is the area under its ROC."""
    y, d, weight = setting.outcome_nodes()
    z = setting.phi0 + np.add.outer(y[d == 1], setting.theta * _Z)
    failing, staying = (
        _MASS * np.exp(setting.family.derivatives(z, np.array(each))[0]) for each in (1.0, 0.0)
    )
    right = (failing * (staying.cumsum(axis=1) - staying / 2)).sum(axis=1)
    pairs = failing.sum(axis=1) * staying.sum(axis=1)
    return float(weight[d == 1] @ right / (weight[d == 1] @ pairs))


def expected_slope(setting: Setting, zeta: float) -> float:
    """Return the calibration slope at this many columns per row, or 0 if no fit exists."""
    setting = replace(setting, zeta=zeta)
    try:
        return calibration_slope(setting, solve_forward(setting))
    except NoSolutionError:
        return 0.0


def calibration_slope(setting: Setting, state: State) -> float:
    """Refit the model to a new row's fitted predictor, which is ``k * theta * Z0 + v * Q``."""
    grid, family = make_grid(setting, state), setting.family
    spread = hypot(state.k * setting.theta, state.v)
    along, across = setting.theta * np.array([state.k * setting.theta, state.v]) / spread
    true_z = setting.phi0 + grid.y + along * grid.s + across * grid.t[:, None]
    mass = grid.weight * (grid.t_weight @ np.exp(family.derivatives(true_z, grid.d)[0]))
    columns = np.array([np.ones_like(grid.s), grid.s, grid.y])[: setting.size - 2]
    mass, events = mass / (mass @ grid.d), np.arange(len(columns)) == 2

    def loss(params: Floats) -> tuple[float, Floats]:
        value, score, _ = family.derivatives(params @ columns, grid.d)
        shape = params[events].prod()  # each event's density has this factor
        return -(mass @ value + np.log(shape)), -(columns @ (mass * score) + events / shape)

    start = np.array([setting.phi0, along, 1.0])[: len(columns)]
    bounds = [(1e-3 if is_shape else None, None) for is_shape in events]
    options = {"ftol": 1e-15, "gtol": 1e-11}
    found = minimize(loss, start, jac=True, bounds=bounds, options=options).x
    return float(found[1] / spread)
