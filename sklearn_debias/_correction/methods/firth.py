"""Jeffreys' penalty on every column, as in Firth (1993)."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Floats
from ..equations.true_models import true_model_of
from .correction import Correction, Problem
from .roots import find_root


@dataclass(frozen=True, kw_only=True)
class Firth(Correction):
    """Every column is in focus, so there is no bulk and no common factor."""

    name = "firth"

    covariance: Floats  # of delta and the nuisance


def solve_firth(problem: Problem) -> Firth:
    """Solve the penalised scores of all columns, at ``k = 1``."""
    model, raw, fit_statistics = problem.model, problem.raw, problem.fit_statistics
    if model.jeffreys_suffices and not raw.objective.design.is_saturated:
        # The penalised likelihood can have a lesser peak near the raw fit, which discounts
        # outliers. So the search starts from no effect.
        start = true_model_of(
            raw,
            fit_statistics,
            np.r_[1.0, 0 * fit_statistics.delta, raw.objective.likelihood.start()],
        )
    else:
        start = problem.first_guess()
    root = find_root(problem, start, (1.0, 1.0))
    is_exact = model.jeffreys_suffices and fit_statistics.effects is None
    return Firth(**root.fields(), covariance=root.inverse_information(), has_exact_penalty=is_exact)
