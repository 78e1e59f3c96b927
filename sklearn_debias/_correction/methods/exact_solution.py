"""The paper's exact solution for uncensored times (Massa, Jonker and Coolen, 2022)."""

from dataclasses import replace

import numpy as np

from ..._theory.forward import solve_uncensored
from .correction import Correction, Problem


class ExactSolution(Correction):
    """With no censoring, penalty or focus column, the inflation depends on ``zeta`` alone."""

    name = "exact"


def solve_exactly(problem: Problem) -> ExactSolution:
    """Correct a fit by the solution for its ``zeta``."""
    raw, objective = problem.raw, problem.raw.objective
    zeta, (phi, rho) = objective.design.zeta, raw.point.params[objective.design.rank :]
    k, v, tau, shift, _ = solve_uncensored(objective.likelihood.family, zeta)
    signal = max(objective.outcome.mean(problem.fit_statistics.eta**2) - (1 - zeta) * v * v, 0.0)
    fit_statistics = replace(problem.fit_statistics, tau=tau, noise=v * v, signal=signal)
    nuisance = np.array([phi - shift, rho]) / k
    return ExactSolution(
        raw=raw,
        fit_statistics=fit_statistics,
        focus_indices=problem.focus_indices,
        k=k,
        nuisance=nuisance,
    )
