"""The residuals of the raw fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._data.study import Outcome
from .._likelihood.families import Family, SurvivalFamily, bisect
from .._likelihood.partial_likelihood import PartialLikelihood
from .._model import require
from .._models.linear import LinearModel
from .._typing import Floats, Indices
from .pooling import copies_of
from .replay import Replay, cox_replay, replay_named

_KINDS = ("deviance", "martingale", "schoenfeld")
#: The cumulative hazard across an interval is held within these, so that ``h / expm1(h)`` neither
#: divides by 0 nor overflows.
_INTERVAL_HAZARD_BOUNDS = (1e-12, 700.0)


def residuals(
    estimator: Any, X: Any, y: Any, *, kind: str = "deviance", sample_weight: Any = None
) -> Floats | pd.DataFrame:
    """Return the residuals of the training rows.

    They are those of the raw fit, as R gives them: only there do they sum to 0, and show no trend
    along a column that is modelled rightly.

    Parameters
    ----------
    estimator : estimator
        A fitted estimator of this package, or a pipeline or search that ends in one. The residuals
        of a :class:`MultipleImputation` are averaged over its imputations.
    X, y : array-like
        The data on which it was fitted.
    kind : {"deviance", "martingale", "schoenfeld"}, default="deviance"
        A martingale residual is the row's events less those expected of it. A deviance residual
        is more symmetric. Both are positive for an early event, so the second has the opposite
        sign to ``survreg``'s. Schoenfeld's, for the Cox model, are each event's columns less the
        mean of its risk set. A linear model has only the default, which is ``y`` less its fitted
        mean. A row with bounds gets the mean of that given its bounds or, for logistic noise, the
        median.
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
    copies = copies_of(estimator, X, y, sample_weight)
    if kind == "schoenfeld":
        tables = [_schoenfeld_table(*cox_replay(*each)) for each in copies.arguments()]
        mean = np.mean(tables, axis=0)
        return pd.DataFrame(mean, index=tables[0].index, columns=tables[0].columns)

    by_fit = [_row_residuals(replay_named(*each), kind) for each in copies.arguments()]
    mean = np.mean(by_fit, axis=0)
    if copies.origin is None:
        return mean
    # A counted row gets the mean of its repeats.
    return pd.Series(mean).groupby(copies.origin).mean().reindex(range(np.shape(X)[0])).to_numpy()


def _row_residuals(full: Replay, kind: str) -> Floats:
    model = full.fit_result.model
    require(model, "residuals")
    objective = full.raw.objective
    point = full.raw.point
    z, gap = objective.likelihood.row_predictors(point.z, objective.shape(point.params))

    # A row that has weight but cannot inform the fit, as in a stratum with no event, keeps a 0.
    result = np.where(full.study.given.omega > 0, 0.0, np.nan)
    if isinstance(model, LinearModel):
        if kind == "martingale":
            raise ValueError("A linear model has no events, and so no martingale. Leave out kind.")
        result[full.study.used] = model.residuals(full.raw)
    elif kind == "martingale":
        result[full.study.used] = _martingale(model.family, objective.outcome, z, gap)
    else:
        result[full.study.used] = _deviance(model.family, objective.outcome, z, gap)
    return result


def _martingale(family: Family, outcome: Outcome, z: Floats, gap: Floats | None) -> Floats:
    """Return each row's events less those expected of it, shape (n,).

    For a time that is ``d - H(z)``, with ``H`` the cumulative hazard. ``gap`` is the width in ``z``
    of each row's interval, if some events are known only to lie in ``(z - gap, z]``.
    """
    if not isinstance(family, SurvivalFamily):
        # With a canonical link the score is the outcome less its mean, in the unit of a count.
        return family.terms(z, outcome.d).score * outcome.unit
    hazard = family.cumulative_hazard(z)
    if gap is None:
        return outcome.d - hazard

    # H at the event is a unit exponential. Given that it lies in (H0, H0 + h], its mean is
    # H0 + 1 - h / (exp(h) - 1). As h goes to 0, this gives d - H for exact and censored rows too.
    hazard_before = family.cumulative_hazard(z - gap)
    hazard_within = np.clip(hazard - hazard_before, *_INTERVAL_HAZARD_BOUNDS)
    return outcome.d * hazard_within / np.expm1(hazard_within) - hazard_before


def _deviance(family: Family, outcome: Outcome, z: Floats, gap: Floats | None) -> Floats:
    """Return each row's ``sign(score) * sqrt(2 * (max(u) - u(z)))``, shape (n,).

    ``u`` is the row's log likelihood. Counts are stored as multiples of ``outcome.unit``, and a
    deviance is proportional to that unit.
    """
    terms = family.terms(z, outcome.d, gap)
    saturated = _saturated_log_likelihood(family, outcome.d, gap)
    deviance = 2 * outcome.unit * np.maximum(saturated - terms.value, 0.0)
    return np.sign(terms.score) * np.sqrt(deviance)


def _saturated_log_likelihood(family: Family, d: Floats, gap: Floats | None) -> Floats:
    """Return the greatest log likelihood that any ``z`` gives each row, shape (n,)."""
    peak = family.peak(d)
    if gap is None:
        return peak

    # An interval with no lower end can have a probability as near 1 as one likes.
    is_finite = np.isfinite(gap)
    peak = np.where(is_finite, peak, 0.0)

    # A finite interval is likeliest when it covers the noise's mode, at 0. So the root of its score
    # lies between 0 and its width.
    width = np.where(is_finite, gap, 0.0)
    best_z = bisect(lambda z: -family.terms(z, d, width).score, np.zeros(len(d)), width)
    return np.where(width > 0, family.terms(best_z, d, width).value, peak)


# --- Schoenfeld's residuals


def _schoenfeld_table(full: Replay, likelihood: PartialLikelihood) -> pd.DataFrame:
    """Label Schoenfeld's residuals by time and coefficient, without any column of strata or ids."""
    event_rows, values = schoenfeld(full, likelihood)
    shown = full.fit_result.estimates.columns
    times = np.asarray(full.study.outcome.time)[event_rows]
    names = np.array(full.fit_result.coding.names)[shown]
    return pd.DataFrame(values[:, shown], index=pd.Index(times, name="time"), columns=names)


def schoenfeld(full: Replay, likelihood: PartialLikelihood) -> tuple[Indices, Floats]:
    """Take from each event's columns their mean over its risk set, weighted by the raw hazards.

    Returns
    -------
    event_rows : shape (events,)
        The rows that have an event, in order of time.
    residuals : shape (events, coefficients)
        Those rows' residuals, which are 0 in a hidden column.
    """
    outcome = full.study.outcome
    design = full.study.design
    event_rows = np.flatnonzero(outcome.d)
    event_rows = event_rows[np.argsort(np.asarray(outcome.time)[event_rows], kind="stable")]

    centred = full.study.X - design.mean
    centred[:, design.hidden] = 0.0
    risk_set_means = likelihood.means(full.raw.point.z, centred)
    # The last risk set that holds a row is that of its own event.
    event_sets = likelihood.sets.last[event_rows]
    return event_rows, centred[event_rows] - risk_set_means[event_sets]
