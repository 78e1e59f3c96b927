"""Jeffreys' penalty on every column, as in Firth (1993)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._typing import Floats
from ..fit_statistics import measure_fit
from .correction import Correction, Problem, with_covariance
from .roots import find_root


@dataclass(frozen=True, kw_only=True)
class Firth(Correction):
    """Every column is in focus, so there is no bulk and no common factor."""

    name = "firth"

    covariance: Floats  # of delta and the nuisance

    @classmethod
    def solve(cls, problem: Problem) -> Self:
        model, raw, fit_statistics = problem.model, problem.raw, problem.fit_statistics
        if model.jeffreys_suffices and not raw.objective.design.is_saturated:
            # The penalised likelihood can have a lesser peak near the raw fit, which discounts
            # outliers. So the search starts from no effect.
            start = model.true_model(
                raw,
                fit_statistics,
                np.r_[1.0, 0 * fit_statistics.delta, raw.objective.likelihood.start()],
            )
        else:
            start = problem.first_guess()
        root = find_root(problem, start, (1.0, 1.0))
        is_exact = model.jeffreys_suffices and fit_statistics.effects is None
        return cls(
            **root.fields(), covariance=root.inverse_information(), has_exact_penalty=is_exact
        )

    def error(self) -> Floats:
        return with_covariance(self.plain_error(), *self.focus_and_nuisance(), self.covariance)

    def design_effects(self, relative: Floats) -> Floats:
        return firth_design_effects(self, relative)


def firth_design_effects(correction: Correction, relative: Floats) -> Floats:
    """Take from a sandwich's ``relative`` covariance the overfitting that Firth's fit lacks."""
    raw, objective = correction.raw, correction.raw.objective
    if objective.alpha:
        return relative / measure_fit(raw, correction.focus_indices[:0]).dispersion
    return relative * (1 - objective.likelihood.overfitted_share(objective.design.zeta))
