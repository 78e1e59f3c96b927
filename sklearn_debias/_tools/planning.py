"""What maximum likelihood will do in a study that has not been run yet."""

from dataclasses import dataclass
from math import isfinite
from numbers import Real

from .._models.canonical import CanonicalModel
from .._models.classes.binary import BinaryModel
from .._models.count import CountModel
from .._models.times.parametric_time import (
    LogLogisticModel,
    LogNormalModel,
    ParametricTimeModel,
    WeibullModel,
)
from .._text import listing
from .._theory.forward_root import NoSolutionError

#: The models whose forward equations are solved.
_MODELS: dict[str, CanonicalModel | ParametricTimeModel] = {
    model.name: model
    for model in (BinaryModel(), CountModel(), WeibullModel(), LogLogisticModel(), LogNormalModel())
}


@dataclass(frozen=True)
class RSSolution:
    """The limit of maximum likelihood, on the scale of the estimator's ``coef_``."""

    k: float
    v: float
    tau: float
    intercept: float
    rho: float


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


def _check_truth(theta: float, intercept: float) -> None:
    _check("theta", theta, "at least 0", -5e-324, float("inf"))
    _check("intercept", intercept, "finite", -float("inf"), float("inf"))


def _check(name: str, value: float, wanted: str, above: float, below: float) -> None:
    if not (isinstance(value, Real) and isfinite(value) and above < value < below):
        raise ValueError(f"{name} must be a number that is {wanted}; got {value!r}.")
