"""A weak prior on the strength of the signal, which keeps the root of equation (3) finite.

Only the part of the true predictor that the fit cannot predict, the *unseen* part, makes outcomes
depend on ``1 / k``. Once it dwarfs the outcome's own noise they depend on it no further, so the
equation levels off, and chance can put its root anywhere beyond. See "A prior on the signal" in
``doc/theory.rst``.
"""

from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from ..._constants import FOCUS_WEIGHT, LEAST_RISE, PRIOR_VARIANCE
from ..._typing import Floats

#: The prior's term is a squared variance, so it grows as this power of ``1 / k``.
PRIOR_POWER = 4

#: A term of the equation: a number, a matrix for several classes, or a value beside its slopes.
_Term = TypeVar("_Term", float, Floats)


@dataclass(frozen=True)
class InflationEquation:
    """Equation (3), which says that ``side`` equals the rank of the bulk.

    Its three forms, over rows, matched sets and several classes, differ only in how they integrate
    out the unseen predictors. Each finds these sums, and hands them to the methods here.

    overlap
        Each row's pull on its own predictor, ``tau * psi``, times its true score.
    slope score
        The true score in ``1 / k``. Its mean is 0, so it only takes out noise.
    """

    rank: int
    noise_weight: float  # of the terms that suit much noise, from 0 to 1
    focus_count: int

    @classmethod
    def of(cls, rank: int, noise: float, dispersion: float, focus_count: int) -> Self:
        """Weigh the terms, given the ``noise`` in the log odds or log hazard of one row."""
        return cls(rank, min(noise / min(dispersion, 1.0) ** 2, 1.0), focus_count)

    def steadying(self, information_ratio: _Term, identity: _Term) -> _Term:
        """Return the factor on the overlap, given the information over the squared true scores.

        With little noise that ratio cancels most of the overlap's chance variation. It fades to
        the ``identity`` as the noise grows.
        """
        from_focus = FOCUS_WEIGHT * self.noise_weight * self.focus_count / self.rank
        faded = min(self.noise_weight**2 + from_focus, 1.0)
        return faded * identity + (1 - faded) * information_ratio

    def whole_overlap(self, shown: _Term, hidden_dispersion: _Term) -> _Term:
        """Add to the overlap what the fit's scores are too small to show of it."""
        return shown + self.noise_weight**2 * self.rank * hidden_dispersion

    @property
    def blend(self) -> float:
        """Return the weight of the slope score."""
        return 2 * self.noise_weight

    def side(self, overlap: _Term, slope_score: _Term, prior: _Term) -> _Term:
        """Join the sums, which must be on the scale of the truth, with the ``prior_term``."""
        return overlap - self.blend * slope_score + prior


def prior_term(unseen_variance: Floats | float) -> Floats:
    """Return what the prior adds to equation (3), whose other terms are of the size of the rank.

    ``unseen_variance`` is on the scale of the truth. With several classes it is a matrix.
    """
    relative = np.asarray(unseen_variance) / PRIOR_VARIANCE
    return np.dot(relative, relative)


def prior_share(total_rise: float, term: float) -> float:
    """Return the prior's share of the rise of equation (3) in ``log(1 / k)``, below 1.

    It is also the prior's share of what is known about ``k``. So the posterior variance of
    ``log(k)`` is the root's sampling variance over 1 less this share.
    """
    prior_rise = PRIOR_POWER * term
    data_rise = max(total_rise - prior_rise, LEAST_RISE * prior_rise)
    return prior_rise / (prior_rise + data_rise) if prior_rise else 0.0


def skew_factor(log_k_variance: float, share: float) -> float:
    """Return the factor by which the root overstates ``1 / k`` on average, to order ``1 / n``.

    By the second-order delta method its relative bias is ``(1 - bend) / 2`` times the variance of
    ``log(k)``, where ``bend`` is the equation's curvature in ``log(1 / k)`` over its slope. The
    data's part is close to linear in ``k**2``, and so has a bend of -2. The prior has this
    ``share`` of the slope. Where it bends the equation the other way, it has shrunk enough.
    """
    bend = -2 * (1 - share) + PRIOR_POWER * share
    return 1 + max(1 - bend, 0.0) / 2 * log_k_variance
