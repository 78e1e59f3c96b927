"""Equation (3) for counts of events, whatever makes some people's rates higher than others'."""

import numpy as np

from .._families import Poisson
from .._likelihood.solver import RawFit
from .observation import Observation, own_weight


def count_inflation(raw: RawFit, seen: Observation) -> float:
    """Return ``k``.

    Given a person's frailty their count ``d`` is Poisson. By Stein and Chen's identity, the mean of
    ``psi`` times the true score is then that of ``d`` times what the last event adds to ``psi``.
    And ``tau`` times that is how far the event moves the person's own predictor.
    """
    sample, alpha = raw.objective.outcome.sample, raw.objective.alpha
    stiffness = 1 + seen.tau * sample.pooled(np.full(len(seen.psi), alpha))
    mean = np.maximum(sample.pooled(own_weight(raw) - alpha), 1e-200)
    ease, d = seen.tau / stiffness, raw.objective.outcome.d
    step, start = np.clip(d, 1e-6, 1.0), np.log(mean * ease)  # a fraction is taken away whole
    # Without the event, z + ease * exp(z) is less by ease * step. In ``start`` that ease is 1.
    fewer = Poisson().prox(start + ease * (mean - step), np.zeros(1), 1.0)
    # The leverages add up to the rank, but for the share that the focus and the intercept take.
    rank = float(sample.members @ seen.leverage)
    return max(float((sample.omega * d / step) @ (start - fewer)) / rank, 1e-3)
