"""The maximum likelihood fit of a survival model, found by lifelines."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from threading import Lock
from typing import Any, cast

import numpy as np
import pandas as pd

from .maximum import Objective, RawFit, maximise

#: lifelines and pandas swap the warning filters, which two threads must not do at once.
_FILTERS = Lock()
_IS_SILENCED = ContextVar("is_silenced", default=False)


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
    # Its warnings are guesses at causes, and the check below is exact.
    with _FILTERS, _silence_in_this_thread(), np.errstate(all="ignore"):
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


@contextmanager
def _silence_in_this_thread() -> Iterator[None]:
    """Ignore this thread's warnings.

    A filter holds for the whole process. One for all warnings would silence the other threads too,
    and for good if one of them saved the filters meanwhile and later put them back. This one is
    harmless even then.
    """
    token = _IS_SILENCED.set(True)
    warnings.simplefilter("ignore", _SilencedWarning)
    try:
        yield
    finally:
        _IS_SILENCED.reset(token)
        with suppress(ValueError):  # another thread may have put back filters that lack it
            cast(list[Any], warnings.filters).remove(("ignore", None, _SilencedWarning, None, 0))


class _SilencedCategory(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _IS_SILENCED.get()


class _SilencedWarning(Warning, metaclass=_SilencedCategory):
    """A category that holds every warning of a silenced thread, and none of any other thread."""


def require_lifelines() -> None:
    try:
        import lifelines  # noqa: F401
    except ImportError as error:
        raise ImportError(
            'solver="lifelines" needs the lifelines package. Install it, or use '
            'solver="native", which gives the same fit.'
        ) from error
