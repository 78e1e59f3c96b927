"""What a study that has not been run yet will need, and what maximum likelihood will do in it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil, exp, hypot, inf, isfinite, log, nextafter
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
    _require_between("zeta", zeta, 0.0, 1.0, wanted="strictly between 0 and 1")
    _require_between("rho", rho, 0.0, inf, wanted="positive")
    _require_truth(theta, intercept)

    boundary = _MODELS[model].existence_boundary(theta, intercept)
    if zeta >= boundary:
        raise ValueError(
            f"The maximum likelihood estimate does not exist at zeta={zeta:g}: for "
            f"theta={theta:g} and intercept={intercept:g} the existence boundary is at "
            f"zeta={boundary:.5g}. Plan for more rows or fewer columns."
        )
    # These are equations (1) to (5) of "The equations" in doc/theory.rst.
    try:
        return RSSolution(*_MODELS[model].limit_of_maximum(float(zeta), theta, intercept, rho))
    except NoSolutionError:
        raise ValueError(
            f"zeta={zeta:g} is too near the existence boundary, {boundary:.5g}, or the truth too "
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
    _require_truth(theta, intercept)
    return BinaryModel().existence_boundary(theta, intercept)


def _require_between(name: str, value: float, low: float, high: float, *, wanted: str) -> None:
    """Refuse all but a finite number strictly between two bounds, which ``wanted`` describes."""
    if not (isinstance(value, Real) and isfinite(value) and low < value < high):
        raise ValueError(f"{name} must be a number that is {wanted}; got {value!r}.")


def _require_truth(theta: float, intercept: float) -> None:
    just_below_zero = nextafter(0.0, -inf)  # so that a theta of 0 passes
    _require_between("theta", theta, just_below_zero, inf, wanted="at least 0")
    _require_between("intercept", intercept, -inf, inf, wanted="finite")


@dataclass(frozen=True)
class RSSolution:
    """The limit of maximum likelihood, on the scale of the estimator's ``coef_``."""

    k: float
    v: float
    tau: float
    intercept: float
    rho: float


# --- How many rows a prediction model needs

#: The ranges of the arguments that ``sample_size`` takes.
_CONCORDANCE_RANGE = (0.51, 0.95)
_SLOPE_RANGE = (0.7, 0.99)
_LEAST_EVENT_SHARE = 0.001
_MOST_EVENT_SHARE = 1 - _LEAST_EVENT_SHARE
#: The search for ``zeta`` starts no higher than this.
_MOST_FIRST_ZETA = 0.01
#: The tolerances of the roots in ``log(zeta)`` and in ``theta``.
_LOG_ZETA_TOLERANCE = 1e-6
_THETA_TOLERANCE = 1e-9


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
    planned_model, setting_type = _PLANS[model]
    has_times = setting_type is CensoredSetting
    _require_within("concordance", concordance, *_CONCORDANCE_RANGE)
    most_event_share = 1 if has_times else _MOST_EVENT_SHARE
    _require_within("event_share", event_share, _LEAST_EVENT_SHARE, most_event_share)
    _require_within("slope", slope, *_SLOPE_RANGE)

    # No finite follow-up sees every event, so a share of 1 is taken as just under that.
    event_share = min(event_share, _MOST_EVENT_SHARE)
    truth = _find_truth(setting_type, planned_model.family, concordance, event_share)
    return ceil(n_coefficients / _zeta_for_slope(truth, slope))


def _require_within(name: str, value: float, low: float, high: float) -> None:
    """Refuse all but a number from ``low`` to ``high``, both included."""
    if not (isinstance(value, Real) and not isinstance(value, bool) and low <= value <= high):
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}; got {value!r}.")


def _zeta_for_slope(truth: Setting, slope: float) -> float:
    """Find the number of columns per row at which the calibration slope has fallen to ``slope``."""

    def excess_slope(log_zeta: float) -> float:
        return _expected_slope(truth, exp(log_zeta)) - slope

    def step_up(log_zeta: float) -> float:
        """Add 1, but go at most halfway to 0, since ``zeta`` must stay under 1."""
        return (log_zeta + min(log_zeta + 2, 0)) / 2

    # Under a weak signal the slope is signal / (signal + noise), with theta**2 for the signal and
    # zeta / information for the noise. That gives the start.
    weak_signal_zeta = truth.theta**2 * truth.information() * (1 / slope - 1)
    low = log(min(weak_signal_zeta, _MOST_FIRST_ZETA))

    # The slope falls as zeta grows. Bracket the root, and then find it.
    while excess_slope(low) < 0:
        low -= 1
    high = step_up(low)
    while high < 0 and excess_slope(high) > 0:
        low = high
        high = step_up(low)
    return exp(brentq(excess_slope, low, high, xtol=_LOG_ZETA_TOLERANCE))


# --- A study that is known only by its concordance and its share of events
#
# Its true predictor is ``phi0 + theta * Z0``, with ``Z0`` standard normal. Any times have the
# shape 1, and are followed up to one common end, at log time 0.


#: An even grid for expectations over ``Z0``, and the probability of each of its nodes.
_Z0 = np.linspace(-7, 7, 1401)
_Z0_MASS = np.exp(-(_Z0**2) / 2) / np.exp(-(_Z0**2) / 2).sum()
#: The ranges of the intercept and of log time cover the rows up to this far out in ``Z0``.
_Z0_REACH = 5
#: The intercept is sought within this distance of 0, plus what those rows need.
_INTERCEPT_REACH = 20
#: Events before ``z`` has risen to minus this, whose chance is 3e-7 or less, are ignored.
_EARLIEST_Z = 15
#: Log time is integrated in panels of this width, each by Gauss and Legendre's rule on (-1, 1).
_PANEL_WIDTH = 3.0
_PANEL_NODES, _PANEL_WEIGHTS = np.polynomial.legendre.leggauss(8)


class CensoredSetting(Setting):
    """The fixed facts of a problem with times that are censored at log time 0."""

    size = 5  # since the shape is one more unknown

    def information(self) -> float:
        """Return roughly a row's mean information: a half for each event, as in ``TimeSetting``."""
        return _event_share(self) / 2

    def outcome_nodes(self) -> tuple[Floats, Floats, Floats]:
        """Return the ``y``, the ``d`` and the weight of each node of a rule for the outcome.

        The first node is censoring, at log time 0. The others integrate over the log time of an
        event, backwards from 0 until even the rows at high risk have next to none.
        """
        highest_z = max(self.phi0 + _Z0_REACH * self.theta, 0)
        n_panels = ceil((highest_z + _EARLIEST_Z) / _PANEL_WIDTH)
        panels_back = np.add.outer(np.arange(n_panels), (1 + _PANEL_NODES) / 2).ravel()
        event_times = -_PANEL_WIDTH * panels_back
        event_weights = np.tile(_PANEL_WIDTH * _PANEL_WEIGHTS / 2, n_panels)

        y = np.append(0.0, event_times)
        d = np.append(0.0, np.ones(len(event_times)))
        weight = np.append(1.0, event_weights)
        return y, d, weight


#: The model and the kind of setting that serve for each name. The Cox model overfits as the Weibull
#: model does, whatever its baseline.
_PLANS: dict[str, tuple[Model, type[Setting]]] = {
    "logistic": (BinaryModel(), Setting),
    "cox": (WeibullModel(), CensoredSetting),
    "weibull": (WeibullModel(), CensoredSetting),
    "loglogistic": (LogLogisticModel(), CensoredSetting),
    "lognormal": (LogNormalModel(), CensoredSetting),
}


def _find_truth(
    setting_type: type[Setting], family: Family, concordance: float, event_share: float
) -> Setting:
    """Find the ``theta`` and the ``phi0`` that give this concordance and this share of events.

    For each ``theta`` the share fixes ``phi0``, and the concordance then rises with ``theta``. The
    result's ``zeta`` is 0.
    """

    def truth_at(theta: float) -> Setting:
        setting = setting_type(family, zeta=0.0, theta=theta)

        def excess_share(phi0: float) -> float:
            return _event_share(replace(setting, phi0=phi0)) - event_share

        reach = _INTERCEPT_REACH + _Z0_REACH * theta
        return replace(setting, phi0=brentq(excess_share, -reach, reach))

    def excess_concordance(theta: float) -> float:
        return _true_concordance(truth_at(theta)) - concordance

    high = 1.0
    while excess_concordance(high) < 0:
        high *= 2
    return truth_at(brentq(excess_concordance, 0.0, high, xtol=_THETA_TOLERANCE))


def _event_share(setting: Setting) -> float:
    """Return the expected share of rows with an event, ``E[risk(phi0 + theta * Z0)]``."""
    risk, _ = setting.family.risk(setting.phi0 + setting.theta * _Z0)
    return float(_Z0_MASS @ risk)


def _true_concordance(setting: Setting) -> float:
    """Return Harrell's C of the true predictor, which for two classes is the area under its ROC.

    A pair of rows is comparable at a time if one fails then, and the other is still free of the
    event. It is concordant if the first has the higher predictor. C is the ratio of the two
    chances, each integrated over time. Two classes have a single such time.
    """
    y, d, weight = setting.outcome_nodes()
    event_times = y[d == 1]
    time_weights = weight[d == 1]

    # These have the shape (times, nodes of Z0). A likelihood is a density of failure if d is 1, and
    # a chance of survival if d is 0.
    z = setting.phi0 + np.add.outer(event_times, setting.theta * _Z0)
    failing = _Z0_MASS * np.exp(setting.family.derivatives(z, np.array(1.0))[0])
    surviving = _Z0_MASS * np.exp(setting.family.derivatives(z, np.array(0.0))[0])
    surviving_below = surviving.cumsum(axis=1) - surviving / 2  # a tie counts for half

    concordant = (failing * surviving_below).sum(axis=1)
    comparable = failing.sum(axis=1) * surviving.sum(axis=1)
    return float(time_weights @ concordant / (time_weights @ comparable))


# --- The calibration slope of maximum likelihood on new rows


#: The recalibrated shape is kept above this, so that it has a log.
_LEAST_SHAPE = 1e-3
#: The slope enters a search for a root, so its own search goes on almost to rounding.
_RECALIBRATION_OPTIONS = {"ftol": 1e-15, "gtol": 1e-11}


def _expected_slope(truth: Setting, zeta: float) -> float:
    """Return the calibration slope at this many columns per row, or 0 if no fit exists."""
    setting = replace(truth, zeta=zeta)
    try:
        return _calibration_slope(setting, solve_forward(setting))
    except NoSolutionError:
        return 0.0


def _calibration_slope(setting: Setting, state: State) -> float:
    """Return the coefficient of the fitted predictor, if the model is refitted to it on new rows.

    A new row's fitted predictor is ``k * theta * Z0 + v * Q``; see "The equations" in
    ``doc/theory.rst``. Let ``S`` be that predictor over its standard deviation. The refit maximises
    the expected log likelihood of ``z = a + b * S + rho * y``, where only times have the last term.
    The slope is ``b`` over that standard deviation.
    """
    family = setting.family
    grid = make_grid(setting, state)

    # Split the true predictor into a part along S, and one along an independent standard normal T.
    fitted_sd = hypot(state.k * setting.theta, state.v)
    slope_in_s = setting.theta * (state.k * setting.theta) / fitted_sd
    slope_in_t = setting.theta * state.v / fitted_sd
    true_z = setting.phi0 + grid.y + slope_in_s * grid.s + slope_in_t * grid.t[:, None]

    # Integrate T out, to get the true probability of each cell (y, d, S). Scale those to one event
    # in all, so that the term d * log(rho) of the log likelihood sums to log(rho).
    true_likelihood = np.exp(family.derivatives(true_z, grid.d)[0])
    mass = grid.weight * (grid.t_weight @ true_likelihood)
    mass = mass / (mass @ grid.d)

    has_shape = isinstance(setting, CensoredSetting)
    n_params = 3 if has_shape else 2  # they are a, b and any rho
    columns = np.array([np.ones_like(grid.s), grid.s, grid.y])[:n_params]
    start = np.array([setting.phi0, slope_in_s, 1.0])[:n_params]
    bounds = [(None, None), (None, None), (_LEAST_SHAPE, None)][:n_params]

    def loss_and_gradient(params: Floats) -> tuple[float, Floats]:
        value, score, _ = family.derivatives(params @ columns, grid.d)
        log_likelihood = float(mass @ value)
        gradient = columns @ (mass * score)
        if has_shape:
            rho = params[-1]
            log_likelihood += np.log(rho)
            gradient[-1] += 1 / rho
        return -log_likelihood, -gradient

    refit = minimize(
        loss_and_gradient, start, jac=True, bounds=bounds, options=_RECALIBRATION_OPTIONS
    )
    return float(refit.x[1] / fitted_sd)
