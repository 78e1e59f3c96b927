"""What the methods that solve the equations over the rows share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._constants import FEW_COLUMNS, MAX_PENALISED_THETA, MAX_SHARPENING, MAX_THETA
from ..._likelihood.likelihoods import TimeLikelihood
from ..._linalg import invert
from ..._theory.forward_root import NoSolutionError
from ..._typing import Floats
from ..equations.root_finder import solve
from ..equations.system import System
from ..equations.true_models import TrueModel
from .correction import Problem

_INDEPENDENT = (
    "Censoring seems to depend on the risk, but the correction could not allow for that and took "
    "it as independent. The intercept, the shape and the common scale of the coefficients may be "
    "biased. Use fewer columns, or name the columns that set the follow-up in focus."
)


@dataclass(frozen=True)
class Root:
    """The last evaluation of the equations, and the true model of the outcome that solves them."""

    problem: Problem
    system: System
    true_model: TrueModel
    notes: tuple[Warning, ...]

    @property
    def size(self) -> int:
        """Count the unknowns that are reported: ``1 / k``, ``delta`` and the nuisance."""
        return (
            1 + len(self.problem.focus_indices) + len(self.problem.raw.objective.likelihood.columns)
        )

    def inverse_information(self) -> Floats:
        """Return the covariance of ``delta`` and the nuisance, if ``k`` were known."""
        own = invert(self.system.information[1:, 1:])[: self.size - 1, : self.size - 1]
        return with_focus_noise(self.problem, self.system, own)

    def fields(self) -> dict[str, Any]:
        """Return the fields of a ``Correction`` that follow from the root."""
        problem, objective = self.problem, self.problem.raw.objective
        slope, delta, nuisance = np.split(
            self.true_model.params[: self.size], [1, 1 + len(problem.focus_indices)]
        )
        k = float(1 / slope[0])
        is_few = problem.fit_statistics.rank and objective.design.rank <= FEW_COLUMNS
        if is_few and not objective.alpha:
            # Maximum likelihood deflates no time ratio. Only chance says so, but with many columns
            # that chance is too large to cut off at one side.
            least_k = 1.0
            if isinstance(objective.likelihood, TimeLikelihood):
                least_k = float(problem.raw.point.params[-1] / nuisance[-1])
            k = max(k, least_k)
        given = {
            "raw": problem.raw,
            "fit_statistics": problem.fit_statistics,
            "focus_indices": problem.focus_indices,
        }
        solved = {"system": self.system, "true_model": self.true_model, "notes": self.notes}
        return given | solved | {"k": k, "delta": delta, "nuisance": nuisance}


def find_root(problem: Problem, start: TrueModel, bounds: tuple[float, float]) -> Root:
    """Solve with ``1 / k`` within bounds. If censoring leaves no root, warn and do without it."""
    second = problem.censoring
    notes: tuple[Warning, ...] = ()
    try:
        system, true_model = solve(
            problem.fit_statistics, [start, second] if second else [start], bounds
        )
    except NoSolutionError:
        if not second:
            raise
        system, true_model = solve(problem.fit_statistics, [start], bounds)
        notes = (UserWarning(_INDEPENDENT),)
    # No penalty holds the shape down if the focus columns alone fit the event times.
    raw_shape, shape = map(
        problem.raw.objective.shape, (problem.raw.point.params, true_model.params)
    )
    if len(problem.focus_indices) and (shape > MAX_SHARPENING * raw_shape).any():
        raise NoSolutionError
    return Root(problem, system, true_model, notes)


def greatest_slope(problem: Problem) -> tuple[float, float]:
    """Return the ``1 / k`` at which theta reaches its bound, and the greatest that is allowed."""
    is_penalised = problem.raw.objective.alpha > 0
    steepest = (MAX_PENALISED_THETA if is_penalised else MAX_THETA) / np.sqrt(
        problem.fit_statistics.signal
    )
    return steepest, steepest if is_penalised else min(steepest, 1.0)


def with_focus_noise(problem: Problem, system: System, errors: Floats, first: int = 0) -> Floats:
    """Add what the information leaves out of the focus coefficients' variance, in a model of times.

    That is the cost of a free baseline and, beyond a few columns, the ``v**2 / tau`` of their own
    fit: the squared scores over the information that their leverage leaves. The focus starts at
    row ``first`` of ``errors``.
    """
    fit_statistics = system.fit_statistics
    rows = system.posterior
    outcome = system.true_models[0].outcome
    if not (count := len(fit_statistics.delta)) or problem.model.jeffreys_suffices:
        return errors
    at, weight, errors = slice(first, first + count), -rows.hessian[0, 0], errors.copy()
    blurred = outcome.mean(rows.weights[0]) / outcome.mean(weight)
    errors[at, at] += blurred * system.true_models[0].baseline_variance(rows.weights[0], count)
    if fit_statistics.rank + count > FEW_COLUMNS and (
        fit_statistics.rank or problem.raw.sandwich is None
    ):
        squares = outcome.mean(rows.scores[0] * outcome.sample.pooled(rows.scores[0]))
        dispersion = squares / outcome.mean(weight * np.maximum(1 - system.leverage, 0.0))
        # The levels of one factor share no row, so they do not overfit each other. Their profiles
        # allow for their own leverage.
        power = 1.0 if fit_statistics.rank else fit_statistics.crossed
        errors[at, at] *= max(dispersion, 1.0) ** power
    return errors
