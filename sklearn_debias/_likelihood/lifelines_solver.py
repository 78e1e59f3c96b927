"""The maximum likelihood fit of a survival model, found by lifelines.

This is ``solver="lifelines"``. Its use is to have the raw fit confirmed by an independent package.
It finds the same maximum as the native solver, which always runs first, so it is never faster.
"""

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

from .._typing import Floats
from .maximum import Objective, RawFit, maximise

#: lifelines and pandas swap the warning filters, which two threads must not do at once.
_FILTERS = Lock()
_IS_SILENCED = ContextVar("is_silenced", default=False)
#: Its log-normal fitter fails on a bound of exactly 0, so this log of a time stands in.
_LEAST_LOG_TIME = -40.0
#: Its log likelihood may fall this far short of the native solver's.
_SHORTFALL = 1e-3
_ADVICE = 'Use solver="native".'


def maximise_with_lifelines(
    objective: Objective,
    *,
    fitter_name: str,
    parameters: tuple[str, str, int],
    tol: float,
    max_iter: int,
) -> RawFit:
    """Return the estimate of the named AFT fitter, after checking it.

    lifelines cannot tell when no maximum exists and has no such penalty as ours. The native solver
    therefore runs first. A penalised fit keeps the native answer. Any other takes that of
    lifelines, and is refused if its log likelihood falls short of the native one.

    ``parameters`` are the fitter's name for the location of log time (which is the log of the scale
    of time), its name for the shape, and 1 or -1 as that shape is ``rho`` or ``1 / rho``.
    """
    native = maximise(objective, tol=tol, max_iter=max_iter)
    if objective.alpha > 0 or objective.jeffreys_weights is not None:
        return native
    design = objective.design
    outcome = objective.outcome
    assert outcome.y is not None

    # Whitened columns and standardised log times keep its general-purpose optimiser safe.
    whitening = design.root.T * np.sqrt(outcome.size)
    time_unit = outcome.y.std()
    names = [f"x{j}" for j in range(design.rank)]
    cells = dict(zip(names, (design.basis @ whitening).T, strict=True))
    cells["time"] = np.exp(outcome.y / time_unit)
    cells["omega"] = outcome.omega
    if outcome.width is None:
        cells["event"] = outcome.d
    else:
        cells["lower"] = np.exp(
            np.maximum((outcome.y - outcome.width) / time_unit, _LEAST_LOG_TIME)
        )
        cells["time"] = np.where(outcome.d == 1, cells["time"], np.inf)

    location_name, shape_name, shape_power = parameters
    location, shape = _fitted(fitter_name, cells, (location_name, shape_name), max_iter)

    # It models the standardised log time as a location plus noise over rho.
    rho = np.exp(shape_power * shape["Intercept"])
    gamma = -rho * whitening @ [location[name] for name in names]
    phi = -rho * location["Intercept"]
    point = objective.at(np.append(gamma, [phi, rho / time_unit]))
    if not point.value > native.point.value - _SHORTFALL:
        raise ValueError(f"lifelines stopped short of the maximum likelihood. {_ADVICE}")
    return replace(native, point=point, curvature=objective.curvature(point))


def _fitted(
    fitter_name: str, cells: dict[str, Floats], parameter_names: tuple[str, str], max_iter: int
) -> list[dict[str, float]]:
    """Run a fitter on these columns. Return the coefficients of each of the named parameters."""
    import lifelines

    fitter = getattr(lifelines, fitter_name)()
    if "lower" in cells:
        fit = fitter.fit_interval_censoring
        outcome_names = ("lower", "time")
    else:
        fit = fitter.fit
        outcome_names = ("time", "event")
    options = {"maxiter": max_iter, "ftol": 1e-14}
    # Its warnings are guesses at causes, and the caller's check is exact.
    with _FILTERS, _silence_in_this_thread(), np.errstate(all="ignore"):
        try:
            fit(pd.DataFrame(cells), *outcome_names, weights_col="omega", fit_options=options)
        except lifelines.exceptions.ConvergenceError as error:
            raise ValueError(f"lifelines did not converge on these data. {_ADVICE}") from error
        return [fitter.params_[name].to_dict() for name in parameter_names]


@contextmanager
def _silence_in_this_thread() -> Iterator[None]:
    """Ignore this thread's warnings.

    A filter holds for the whole process, so one for all warnings would silence the other threads
    too. This one is for ``_SilencedWarning``, a category that matches a warning only while the
    thread that raises it has set ``_IS_SILENCED``. If another thread saves the filters meanwhile
    and later puts them back, the filter outlives this block, but then matches nothing.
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
        """Answer ``issubclass(category, cls)``, by which ``warnings`` matches a filter."""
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
