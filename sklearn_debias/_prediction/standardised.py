"""The mean risk of some rows, and its error."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._constants import MOST_NOISE_SHARE
from .._families import Family
from .._inference.estimates import ClassEstimates
from .._inference.limits import critical_value
from .._input.columns.strata import stratum_means
from .._likelihood.multinomial.class_objective import log_softmax
from .._linalg import excess, row_blocks, transport, weighted_gram
from .._typing import Floats
from .intervals import Linearised


@dataclass(frozen=True)
class MeanRisk:
    """A mean risk, which errs by its ``slopes`` on a summary's rows, and by each baseline."""

    value: float
    slopes: Floats
    baselines: Floats  # the standard deviation that each adds
    level: float  # its slope, if all z moved together
    unseen: float = 0.0  # by how much rows that have had no event yet may move one of its limits


def mean_risk(
    family: Family, rows: Linearised, shares: Floats, covariance: Floats, strata: int
) -> MeanRisk:
    """Average with these ``shares``, after drawing the predictors in to their true spread.

    The coefficients' errors add to that spread, and would pull the mean towards a half.
    """
    shares = shares * (is_finite := np.isfinite(rows.z))
    z, group = np.where(is_finite, rows.z, 0.0), rows.strata
    middle = stratum_means(z, group, shares, strata)[group]
    within = shares / np.maximum(np.bincount(group, shares, strata), 1e-300)[group]
    means = sparse.csc_array((within, group, np.arange(len(z) + 1)), (strata, len(z))) @ rows.slopes
    centred, away = rows.slopes - means[group], z - middle
    spread = float(shares @ away**2)
    noise = sum(
        float(shares[at] @ np.einsum("ij,ij->i", centred[at] @ covariance, centred[at]))
        for at in row_blocks(centred)
    )
    kept = np.sqrt(1 - min(noise / spread, MOST_NOISE_SHARE)) if spread > 0 else 1.0
    risk, rise = family.risk(middle + kept * away)
    rise = rise * shares
    slopes = rise @ means[group] + kept * (rise @ centred)
    if 0 < noise < MOST_NOISE_SHARE * spread:  # then the factor moves too
        slopes += (rise @ away) * (1 / kept - kept) / spread * ((shares * away) @ centred)
    baselines = np.bincount(group, rise * np.sqrt(rows.variance), strata).astype(np.float64)
    return MeanRisk(
        value=float(shares @ risk), slopes=slopes, baselines=baselines, level=float(rise.sum())
    )


def survival_over_time(risks: list[MeanRisk], weights: Floats, errors: Floats) -> MeanRisk:
    """Average 1 less the mean risks at some rising times.

    ``errors`` is proportional to that of each cumulative baseline, shape (times, strata). Those
    have independent increments, which become the sources of the result's ``baselines``.
    """
    errors = np.maximum.accumulate(errors, axis=0)
    pulls = (
        weights[:, None] * np.array([risk.baselines for risk in risks]) / np.maximum(errors, 1e-150)
    )
    increments = np.sqrt(np.diff(errors**2, axis=0, prepend=0.0))
    value, level = weights @ np.array([[risk.value, risk.level] for risk in risks])
    unseen = risks[-1].unseen  # any stratum that has had an event by then has an error instead
    slopes = weights @ np.array([risk.slopes for risk in risks])
    baselines = increments * pulls[::-1].cumsum(axis=0)[::-1]
    return MeanRisk(1 - value, -slopes, -baselines.ravel(), -level, -unseen)


def unseen_risk(family: Family, rows: Linearised, shares: Floats, level: float) -> float:
    """Bound the risk of the rows whose stratum has had no event yet, and so is estimated as 0."""
    if rows.most is None or (is_seen := np.isfinite(rows.z)).all():
        return 0.0
    most = np.clip(rows.most(critical_value(level)), -200.0, 200.0)
    return float((shares * ~is_seen) @ family.risk(most)[0])


def mean_class_risk(estimates: ClassEstimates, X: Floats, shares: Floats, which: int) -> MeanRisk:
    """Average one class's probability, after drawing the predictors in to their true spread."""
    centre, covariance = shares @ X, np.nan_to_num(estimates.covariance)
    z = estimates.values.predictor(X)
    middle, classes = shares @ z, z.shape[1]
    # The error's part in the covariance of the log odds against the reference.
    centred = np.pad(
        (X - centre)[:, estimates.columns], [(0, 0), (len(estimates.values.intercept), 0)]
    )
    blocks = covariance.reshape(classes - 1, centred.shape[1], classes - 1, -1)
    noise = np.einsum("aibj,ij->ab", blocks, weighted_gram(centred, shares))
    against = np.delete(
        np.eye(classes) - np.eye(classes)[estimates.reference], estimates.reference, 0
    )
    away = (z - middle) @ against.T
    kept: Floats = np.eye(classes - 1)
    if np.trace(noise) > 0:
        spread = weighted_gram(away, shares) + 1e-9 * noise + 1e-12 * np.trace(noise) * kept
        least = (1 - MOST_NOISE_SHARE) * spread
        kept = transport(spread, least + excess(spread - noise, least))
    lift = np.delete(np.eye(classes), estimates.reference, 0)
    chances = np.exp(log_softmax((middle + away @ kept.T @ lift).T)).T
    rise = (shares * chances[:, which])[:, None] * (np.eye(classes)[which] - chances)
    slopes = estimates.class_slopes(centre[None], rise.sum(axis=0, keepdims=True))[0]
    slopes += (rise @ lift.T).T.dot(centred).ravel()
    return MeanRisk(float(shares @ chances[:, which]), slopes, np.zeros(1), 0.0)
