"""The paper's exact solution for uncensored times (Massa, Jonker and Coolen, 2022)."""

from dataclasses import replace
from typing import Self

import numpy as np

from ..._theory.forward import solve_uncensored
from ..._theory.uncensored_errors import uncensored_covariance
from ..._typing import Floats
from .correction import Correction, Problem, with_covariance


class ExactSolution(Correction):
    """With no censoring, penalty or focus column, the inflation depends on ``zeta`` alone."""

    name = "exact"

    @classmethod
    def solve(cls, problem: Problem) -> Self:
        raw, objective = problem.raw, problem.raw.objective
        zeta, (phi, rho) = objective.design.zeta, raw.point.params[objective.design.rank :]
        k, v, tau, shift, _ = solve_uncensored(objective.likelihood.family, zeta)
        signal = max(
            objective.outcome.mean(problem.fit_statistics.eta**2) - (1 - zeta) * v * v, 0.0
        )
        fit_statistics = replace(problem.fit_statistics, tau=tau, noise=v * v, signal=signal)
        nuisance = np.array([phi - shift, rho]) / k
        return cls(
            raw=raw,
            fit_statistics=fit_statistics,
            focus_indices=problem.focus_indices,
            k=k,
            nuisance=nuisance,
        )

    def error(self) -> Floats:
        # The theory gives the covariance of phi and log(rho), with all log times held fixed.
        objective, params, (phi, rho) = self.raw.objective, self.params, self.nuisance
        target = uncensored_covariance(objective.likelihood.family, objective.design.zeta)
        target = target / np.outer([self.k, 1], [self.k, 1]) / objective.outcome.size
        measures = np.pad([[1.0, -phi / rho], [0.0, 1 / rho]], [(0, 0), (objective.design.rank, 0)])
        directions = np.column_stack([np.pad([1.0, 0.0], (objective.design.rank, 0)), params])
        return with_covariance(self.plain_error(), measures, directions, target)
