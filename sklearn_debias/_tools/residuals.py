"""The residuals of the raw fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._data.study import Outcome
from .._likelihood.families import Family, SurvivalFamily, bisect
from .._likelihood.maximum import RawFit
from .._likelihood.partial_likelihood import PartialLikelihood
from .._model import require
from .._typing import Floats, Indices
from .replay import Replay, cox_replay, replay_named

_KINDS = ("deviance", "martingale", "schoenfeld")


def residuals(
    estimator: Any, X: Any, y: Any, *, kind: str = "deviance", sample_weight: Any = None
) -> Floats | pd.DataFrame:
    """Return the residuals of the training rows.

    They are those of the raw fit, as R gives them: only there do they sum to 0, and show no trend
    along a column that is modelled rightly.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a pipeline or search that ends in one.
    X, y : array-like
        The data on which it was fitted.
    kind : {"deviance", "martingale", "schoenfeld"}, default="deviance"
        A martingale residual is the row's events less those expected of it. A deviance residual
        is more symmetric. Both are positive for an early event, so the second has the opposite
        sign to ``survreg``'s. Schoenfeld's, for the Cox model, are each event's columns less the
        mean of its risk set.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights with which it was fitted, if any. They do not scale the residuals.

    Returns
    -------
    ndarray of shape (n_samples,) or DataFrame
        One for each row, which is NaN at a weight of 0. Schoenfeld's are a frame with a column for
        each coefficient and a row for each event, indexed and ordered by its time.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedCoxPH, residuals
    >>> rng = np.random.default_rng(0)
    >>> X, time = rng.normal(size=(100, 2)), rng.exponential(size=100)
    >>> model = DebiasedCoxPH().fit(X, time)
    >>> residuals(model, X, time).shape
    (100,)
    >>> list(residuals(model, X, time, kind="schoenfeld"))
    ['x0', 'x1']
    """
    if not (isinstance(kind, str) and kind in _KINDS):
        raise ValueError(f'kind must be "deviance", "martingale" or "schoenfeld"; got {kind!r}.')
    if kind == "schoenfeld":
        full, likelihood = cox_replay(estimator, X, y, sample_weight)
        (rows, values), shown = schoenfeld(full, likelihood), full.fit_result.estimates.columns
        index = pd.Index(np.asarray(full.study.outcome.time)[rows], name="time")
        return pd.DataFrame(values[:, shown], index, np.array(full.fit_result.coding.names)[shown])
    full = replay_named(estimator, X, y, sample_weight)
    result = np.where(full.study.given.omega > 0, 0.0, np.nan)
    require(full.fit_result.model, "residuals")
    of_kind = _martingale if kind == "martingale" else _deviance
    result[full.study.used] = of_kind(full.fit_result.model.family, *_row_terms(full.raw))
    return result


def schoenfeld(full: Replay, likelihood: PartialLikelihood) -> tuple[Indices, Floats]:
    """Return the rows of the events, in order of time, and their residuals."""
    outcome = full.study.outcome
    rows, centred = np.flatnonzero(outcome.d), full.study.X - full.study.design.mean
    rows = rows[np.argsort(np.asarray(outcome.time)[rows], kind="stable")]
    centred[:, full.study.design.hidden] = 0.0
    return rows, centred[rows] - likelihood.means(full.raw.point.z, centred)[
        likelihood.sets.last[rows]
    ]


def _martingale(family: Family, outcome: Outcome, z: Floats, gap: Floats | None) -> Floats:
    """Return each row's events less those expected of it, shape (n,)."""
    if not isinstance(family, SurvivalFamily):
        return family.terms(z, outcome.d).score * outcome.unit
    hazard = family.cumulative_hazard(z)
    if gap is None:
        return outcome.d - hazard
    # An event's residual is averaged over its interval, where the hazard spent is exponential.
    early = family.cumulative_hazard(z - gap)
    between = np.clip(hazard - early, 1e-12, 700.0)
    return outcome.d * between / np.expm1(between) - early


def _deviance(family: Family, outcome: Outcome, z: Floats, gap: Floats | None) -> Floats:
    terms, peak, d = family.terms(z, outcome.d, gap), family.peak(outcome.d), outcome.d
    if gap is not None:
        width = np.where(np.isfinite(gap), gap, 0.0)
        best = bisect(lambda z: -family.terms(z, d, width).score, 0 * z, width)
        peak = np.where(width > 0, family.terms(best, d, width).value, peak * np.isfinite(gap))
    return np.sign(terms.score) * np.sqrt(2 * outcome.unit * np.maximum(peak - terms.value, 0.0))


def _row_terms(raw: RawFit) -> tuple[Outcome, Floats, Floats | None]:
    """Return the outcome, the ``z`` and the gap from which each row's residuals follow."""
    objective, point = raw.objective, raw.point
    z, gap = objective.likelihood.row_predictors(point.z, objective.shape(point.params))
    return objective.outcome, z, gap
