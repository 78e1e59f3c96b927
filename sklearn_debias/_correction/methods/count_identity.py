"""The inflation of a fit to counts of events, from Stein and Chen's identity."""

from dataclasses import dataclass

import numpy as np

from ..._families import Poisson
from ..._likelihood.solver import RawFit
from ..._typing import Floats
from ..equations.true_models import true_model_of
from ..fit_statistics import FitStatistics, own_weight
from .correction import Correction, Problem
from .roots import find_root, greatest_slope


@dataclass(frozen=True, kw_only=True)
class CountIdentity(Correction):
    """The identity gives ``k`` with next to no error. The equations over the rows give the rest."""

    name = "count identity"

    covariance: Floats  # of delta and the nuisance


def solve_count_identity(problem: Problem) -> CountIdentity:
    """Take ``k`` from the identity, and solve for the nuisance parameters at that ``k``."""
    raw, fit_statistics = problem.raw, problem.fit_statistics
    slope = min(1 / count_inflation(raw, fit_statistics), greatest_slope(problem)[1])
    start = np.r_[
        slope, fit_statistics.delta * slope, raw.point.params[raw.objective.design.rank :]
    ]
    root = find_root(problem, true_model_of(raw, fit_statistics, start), (slope, slope))
    return CountIdentity(**root.fields(), covariance=root.inverse_information())


def count_inflation(raw: RawFit, fit_statistics: FitStatistics) -> float:
    """Return ``k``, whatever makes some people's rates higher than others'.

    Given a person's frailty their count ``d`` is Poisson. By Stein and Chen's identity, the mean of
    ``psi`` times the true score is then that of ``d`` times what the last event adds to ``psi``.
    And ``tau`` times that is how far the event moves the person's own predictor.
    """
    sample, alpha = raw.objective.outcome.sample, raw.objective.alpha
    stiffness = 1 + fit_statistics.tau * sample.pooled(np.full(len(fit_statistics.psi), alpha))
    mean = np.maximum(sample.pooled(own_weight(raw) - alpha), 1e-200)
    ease, d = fit_statistics.tau / stiffness, raw.objective.outcome.d
    step, start = np.clip(d, 1e-6, 1.0), np.log(mean * ease)  # a fraction is taken away whole
    # Without the event, z + ease * exp(z) is less by ease * step. In ``start`` that ease is 1.
    fewer = Poisson().prox(start + ease * (mean - step), np.zeros(1), 1.0)
    # The leverages add up to the rank, but for the share that the focus and the intercept take.
    rank = float(sample.members @ fit_statistics.leverage)
    return max(float((sample.omega * d / step) @ (start - fewer)) / rank, 1e-3)
