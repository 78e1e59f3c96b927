"""The inflation of a fit to counts of events, from Stein and Chen's identity."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._families import Poisson
from ..._likelihood.solver import RawFit
from ..._linalg import excess
from ..._typing import Floats
from ..fit_statistics import FitStatistics, own_weight
from .correction import Correction, Problem, with_covariance
from .roots import find_root, greatest_slope


@dataclass(frozen=True, kw_only=True)
class CountIdentity(Correction):
    """The identity gives ``k`` with next to no error. The equations over the rows give the rest."""

    name = "count identity"

    covariance: Floats  # of delta and the nuisance

    @classmethod
    def solve(cls, problem: Problem) -> Self:
        raw, fit_statistics = problem.raw, problem.fit_statistics
        slope = min(1 / count_inflation(raw, fit_statistics), greatest_slope(problem)[1])
        start = np.r_[
            slope, fit_statistics.delta * slope, raw.point.params[raw.objective.design.rank :]
        ]
        root = find_root(
            problem, problem.model.true_model(raw, fit_statistics, start), (slope, slope)
        )
        return cls(**root.fields(), covariance=root.inverse_information())

    def error(self) -> Floats:
        objective, fit_statistics = self.raw.objective, self.fit_statistics
        error, (measures, directions) = self.plain_error(), self.focus_and_nuisance()
        plain = (measured := measures @ error) @ measured.T
        scale = 1.0 if objective.alpha else min(fit_statistics.dispersion, 1.0)
        target = plain + excess(self.covariance * scale, plain)
        if objective.likelihood.intercept:  # noise lowers it by v**2 / (2 * k**2), which errs too
            members = objective.design.members
            relative = (
                members
                @ fit_statistics.psi**4
                / max(float(members @ fit_statistics.psi**2) ** 2, 1e-300)
            )
            target[-1, -1] += (fit_statistics.noise / self.k**2 / 2) ** 2 * (
                relative + 2 / fit_statistics.rank
            )
        return with_covariance(error, measures, directions, target)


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
