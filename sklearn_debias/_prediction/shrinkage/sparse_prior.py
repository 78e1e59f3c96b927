"""Normal-gamma priors, and the Gaussian *sites* that stand in for them (Minka, 2001)."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import gammainc

from ..._constants import MOST_PRIOR_SIGNAL
from ..._typing import Floats

_DAMPING = 0.6
#: A site keeps this share of its cavity's precision or the prior's, so that it stays proper.
_LEAST_PRECISION = 0.1


@dataclass(frozen=True)
class Sites:
    """Each coefficient's log prior is taken as ``shift * coef - precision * coef**2 / 2``."""

    precision: Floats
    shift: Floats
    variance: float  # the prior's own, which all coefficients share
    columns: int  # that add up to one predictor

    def log_density(self, coef: Floats) -> float:
        return float((self.shift - self.precision * coef / 2) @ coef)

    def gradient(self, coef: Floats) -> Floats:
        return self.shift - self.precision * coef

    def as_ridge(self, variance: float) -> "Sites":
        even = np.ones(len(self.shift))
        return replace(self, precision=even / variance, shift=0 * even, variance=variance)

    def updated(self, shape: float, coef: Floats, cavity_precision: Floats) -> "Sites":
        """Match each site to the moments of its cavity times the true prior, and rescale that.

        ``coef`` is the posterior mean under these sites. A ``shape`` of infinity is a ridge.
        """
        relative, log_weight = _mixture(shape)
        cavity_shift = coef * (cavity_precision + self.precision) - self.shift
        prior = self.variance * relative
        variances = prior / (1 + cavity_precision * prior)  # of each part of the mixture
        means = cavity_shift * variances
        evidence = (np.log(variances / prior) + cavity_shift * means) / 2
        # A column's coefficients for several classes share one variance.
        predictors = len(coef) // self.columns
        log_share = log_weight + evidence.reshape(-1, predictors, self.columns).sum(axis=1)
        share = np.exp(log_share - log_share.max(axis=0))
        share = np.tile(share / share.sum(axis=0), predictors)
        # MacKay's (1992) update, with one made-up coefficient of the first guess's size.
        squares = np.sum(share * means**2 / relative) + 1 / self.columns
        determined = np.sum(share * cavity_precision * variances) + 1
        variance = min(float(squares / determined), MOST_PRIOR_SIGNAL / self.columns)
        if shape == np.inf:
            return self.as_ridge(variance)
        mean = (share * means).sum(axis=0)
        spread = (share * (variances + (means - mean) ** 2)).sum(axis=0)
        least = _LEAST_PRECISION * np.minimum(cavity_precision, 1 / variance)
        precision = np.maximum(1 / spread - cavity_precision, least)
        shift = mean * (precision + cavity_precision) - cavity_shift
        return replace(
            self,
            precision=self.precision + _DAMPING * (precision - self.precision),
            shift=self.shift + _DAMPING * (shift - self.shift),
            variance=variance,
        )


def first_sites(columns: int, predictors: int = 1) -> Sites:
    """Return the ridge under which each predictor has a variance of about 1."""
    even = np.ones(columns * predictors)
    return Sites(columns * even, 0 * even, 1 / columns, columns)


@cache
def _mixture(shape: float) -> tuple[Floats, Floats]:
    """Cut a gamma law of mean 1 into variances that step by 3. Add their log weights, (m, 1)."""
    if shape == np.inf:
        return np.ones((1, 1)), np.zeros((1, 1))
    steps = 3.0 ** np.arange(-6, 5)
    edges = np.r_[0, np.sqrt(steps[1:] * steps[:-1]), np.inf]
    weights = np.diff(gammainc(shape, shape * edges)) + 1e-12
    return (steps / (weights @ steps))[:, None], np.log(weights)[:, None]
