"""A weak prior on the strength of the signal, which keeps the root of equation (3) finite.

Only the part of the true predictor that the fit cannot predict, the *unseen* part, makes outcomes
depend on ``1 / k``. Once it dwarfs the outcome's own noise they depend on it no further, so the
equation levels off, and chance can put its root anywhere beyond. See "A prior on the signal" in
``doc/theory.rst``.
"""

import numpy as np

from ..._thresholds import PRIOR_VARIANCE
from ..._typing import Floats

#: The prior's term is a squared variance, so it grows as this power of ``1 / k``.
PRIOR_POWER = 4

#: The equation is taken to rise by at least this share of the prior's own rise.
_LEAST_RISE = 0.1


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
    data_rise = max(total_rise - prior_rise, _LEAST_RISE * prior_rise)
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
