"""The maximum likelihood fit of a survival model, found by lifelines."""

import warnings
from dataclasses import replace
from threading import Lock

import numpy as np
import pandas as pd

from .objective import Objective
from .solver import RawFit, maximise

#: lifelines and pandas swap the warning filters, which two threads must not do at once.
_FILTERS = Lock()


def require_lifelines() -> None:
    try:
        import lifelines  # noqa: F401
    except ImportError as error:
        raise ImportError(
            'solver="lifelines" needs the lifelines package. Install it, or use '
            'solver="native", which gives the same fit.'
        ) from error


def maximise_with_lifelines(
    objective: Objective,
    *,
    fitter_name: str,
    parameters: tuple[str, str, int],
    tol: float,
    max_iter: int,
) -> RawFit:
    """Return the estimate of the named AFT fitter, after checking it.

    lifelines cannot tell when no maximum exists and has no such penalty as ours. The
    native solver therefore runs first, and its answer stands only for a penalised fit.
    ``parameters`` are the fitter's names for its scale and its shape, and the power of
    ``rho`` that its shape is.
    """
    import lifelines

    native = maximise(objective, tol=tol, max_iter=max_iter)
    design, outcome = objective.design, objective.outcome
    if objective.alpha > 0 or objective.jeffreys_weights is not None:
        return native
    assert outcome.y is not None

    # Whitened columns and standardised log times keep its general-purpose optimiser safe.
    whitening, unit = design.root.T * np.sqrt(outcome.size), outcome.y.std()
    columns = [f"x{j}" for j in range(design.rank)]
    cells = dict(zip(columns, (design.basis @ whitening).T, strict=True))
    cells |= {"time": np.exp(outcome.y / unit), "omega": outcome.omega}
    fitter = getattr(lifelines, fitter_name)()
    if outcome.width is None:
        cells["event"], fit, ends = outcome.d, fitter.fit, ("time", "event")
    else:
        # Its log-normal fitter fails on a bound of exactly 0.
        cells["lower"] = np.exp(np.maximum((outcome.y - outcome.width) / unit, -40.0))
        cells["time"] = np.where(outcome.d == 1, cells["time"], np.inf)
        fit, ends = fitter.fit_interval_censoring, ("lower", "time")
    options = {"maxiter": max_iter, "ftol": 1e-14}
    advice = 'Use solver="native".'
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # its guesses at causes; the check below is exact
        try:
            fit(pd.DataFrame(cells), *ends, weights_col="omega", fit_options=options)
        except lifelines.exceptions.ConvergenceError as error:
            raise ValueError(f"lifelines did not converge on these data. {advice}") from error
        location, shape = (fitter.params_[name].to_dict() for name in parameters[:2])

    rho = np.exp(parameters[2] * shape["Intercept"])
    gamma = -rho * whitening @ [location[name] for name in columns]
    point = objective.at(np.append(gamma, [-rho * location["Intercept"], rho / unit]))
    if not point.value > native.point.value - 1e-3:
        raise ValueError(f"lifelines stopped short of the maximum likelihood. {advice}")
    return replace(native, point=point, curvature=objective.curvature(point))
