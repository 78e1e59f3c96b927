"""Equation (3) for counts of events, whatever makes some people's rates higher than others'."""

import numpy as np

from .._families import Weibull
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
    ease, start = seen.tau / stiffness, np.log(mean)
    # Without the event, z + ease * exp(z) is less by ease. The shift makes that ease 1.
    shift = np.log(ease)
    fewer = Weibull().prox(start + shift + ease * (mean - 1), np.zeros(1), 1.0) - shift
    moved = (sample.omega * raw.objective.outcome.d) @ (start - fewer)
    return max(float(moved) / seen.rank, 1e-3)
