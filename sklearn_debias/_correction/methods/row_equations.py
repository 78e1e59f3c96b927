"""The replica-symmetric equations, solved over the rows of a fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._likelihood.solver import RawFit
from ..._linalg import excess, invert, solve_linear, solve_upper, transport
from ..._theory.forward_root import NoSolutionError
from ..._typing import Floats
from ..equations.equations_sandwich import equations_sandwich
from ..equations.set_equations import SetEquations
from ..equations.system import System
from ..equations.true_models import TrueModel
from ..fit_statistics import FitStatistics
from .correction import Correction, Problem, with_covariance
from .count_identity import count_inflation
from .roots import Root, find_root, greatest_slope, with_focus_noise

#: The sandwich errs by about the root of this over the number of events.
_SANDWICH_NOISE = 4.0
#: With less weight than this it changes no digit that matters, and is not worked out.
_LEAST_WEIGHT = 1e-3


@dataclass(frozen=True, kw_only=True)
class RowEquations(Correction):
    """Each row's unseen predictor is integrated out, given its leave-one-out predictor."""

    name = "equations"

    #: The sandwich of the equations: the covariance of the bulk's relative growth, ``delta`` and
    #: the nuisance. It is None if it has no weight.
    covariance: Floats | None
    sandwich_weight: float  # its weight against the plain covariance

    @classmethod
    def solve(cls, problem: Problem) -> Self:
        raw = problem.raw
        fit_statistics = problem.fit_statistics
        has_focus = len(problem.focus_indices) > 0
        root, is_at_bound, is_solved = cls._root(problem)
        system, true_model = root.system, root.true_model
        covariance = None
        sandwich_weight = _sandwich_weight(raw, fit_statistics)
        log_k_variance = 0.0
        # A Cox fit of exactly 0 has no ``growth_variance``.
        if fit_statistics.growth_variance and (sandwich_weight > _LEAST_WEIGHT or has_focus):
            covariance, log_k_variance = equations_sandwich(
                system, root.size, raw.objective.likelihood.n_shape
            )
            covariance = with_focus_noise(problem, system, covariance, first=1)
            log_k_variance = min(max(sandwich_weight * log_k_variance, 0.0), 0.25)
            true_model = (
                _without_skew(system, true_model, log_k_variance) if is_solved else true_model
            )
        if has_focus and fit_statistics.signal_deficit:
            true_model = _continued_to_negative_signal(system, true_model)
        fields = replace(root, true_model=true_model).fields()
        return cls(
            **fields,
            covariance=covariance,
            sandwich_weight=sandwich_weight,
            log_k_variance=log_k_variance,
            theta_at_bound=is_at_bound,
        )

    @staticmethod
    def _root(problem: Problem) -> tuple[Root, bool, bool]:
        """Return the root, whether theta is at its bound, and whether an equation gave ``k``."""
        (steepest, most), objective = greatest_slope(problem), problem.raw.objective
        root = find_root(problem, problem.first_guess(1 / most), (0.0, most))
        if share := objective.likelihood.recurrence:  # go that far towards the k of counts
            slope = (
                root.true_model.params[0] ** (1 - share)
                / count_inflation(problem.raw, problem.fit_statistics) ** share
            )
            root = find_root(problem, root.true_model, (min(slope, most),) * 2)
        is_at_bound = bool(root.true_model.params[0] > 0.99 * steepest)
        if is_at_bound and not objective.alpha:
            raise NoSolutionError
        return root, is_at_bound, not is_at_bound

    def error(self) -> Floats:
        error = self.plain_error()
        if self.covariance is None:
            return error
        design = self.raw.objective.design
        fit_statistics = self.fit_statistics
        measures, directions = self.focus_and_nuisance()
        growth, measure = np.zeros((2, len(error)))
        focus = directions[: design.rank, : len(self.focus_indices)]
        weighted = design.members * fit_statistics.eta
        growth[: design.rank] = (
            self.raw.point.params[: design.rank] - focus @ fit_statistics.delta
        ) / self.k
        measure[: design.rank] = (
            weighted @ design.basis * (self.k / (weighted @ fit_statistics.eta))
        )
        measures, directions = np.vstack([measure, measures]), np.column_stack([growth, directions])
        plain = (measured := measures @ error) @ measured.T
        return with_covariance(
            error, measures, directions, self._joined(plain, solve_upper(error, directions))
        )

    def _joined(self, plain: Floats, alone: Floats) -> Floats:
        """Join the equations' covariance of those directions with the plain one.

        ``alone`` factors their information if all other directions were known.
        """
        # The equations take the others as Gaussian, and so as costing these only their leverage.
        # What the real columns cost them beyond that is kept.
        weight = self.raw.objective.outcome.omega * self.raw.point.rows.weight
        kept = 1 - weight @ self.fit_statistics.leverage / weight.sum()
        own = np.asarray(self.covariance) + excess(plain, invert(kept * alone.T @ alone))
        joined = plain + self.sandwich_weight * (own - plain)
        # The raw estimates of the focus columns, and so their plain variances, may be far off.
        if len(self.focus_indices):
            at = slice(1, 1 + len(self.focus_indices))
            target = own[at, at]
            if self.raw.sandwich is not None:  # which is right already, as far as they are near
                moved = np.max(
                    (self.fit_statistics.focus @ (self.delta - self.fit_statistics.delta / self.k))
                    ** 2
                )
                target = target + (joined[at, at] - target) / (1 + 4 * moved)
            change = transport(joined[at, at], target)
            joined[at] = change @ joined[at]
            joined[:, at] = joined[:, at] @ change.T
        return joined


class TinyStrata(RowEquations):
    """For strata whose baselines cannot be estimated: ``k`` is that of matched sets."""

    name = "sets"

    @staticmethod
    def _root(problem: Problem) -> tuple[Root, bool, bool]:
        steepest, most = greatest_slope(problem)
        equations = SetEquations(problem.raw, problem.fit_statistics)
        posterior = equations.solve(most)
        if (is_at_bound := posterior.slope > 0.99 * steepest) and not problem.raw.objective.alpha:
            raise NoSolutionError
        slope = posterior.slope / (1 + 1.5 * equations.log_k_variance(posterior))
        return find_root(problem, problem.first_guess(1 / most), (slope, slope)), is_at_bound, False


def _sandwich_weight(raw: RawFit, fit_statistics: FitStatistics) -> float:
    """Weigh the sandwich against the plain covariance, by their squared errors.

    The plain one errs by about the information that leverage and the penalty take, over what they
    leave. So the weight vanishes with ``p / n``.
    """
    outcome, weight = raw.objective.outcome, raw.point.rows.weight
    kept = outcome.mean(weight * (1 - fit_statistics.leverage))
    lost = outcome.mean(weight * fit_statistics.leverage) + raw.objective.alpha
    sandwich_weight = lost**2 / (
        lost**2 + kept**2 * _SANDWICH_NOISE / (outcome.size * outcome.rarer)
    )
    return sandwich_weight * (1 - outcome.recurrence)  # since the k of counts has next to no error


def _without_skew(system: System, true_model: TrueModel, log_k_variance: float) -> TrueModel:
    """Remove the bias of order ``1 / n`` that solving puts in ``1 / k``, given its variance.

    The equations are close to linear in the noise's share of the latent variance, which goes as
    ``k**2``. By the second-order delta method ``1 / k`` is then too large by 3/2 of its relative
    variance.
    """
    shrink = 1 + 1.5 * log_k_variance
    step = true_model.params[0] * (1 / shrink - 1) * system.response()[system.blocks[0]]
    return true_model.moved(step * true_model.room(step))


def _continued_to_negative_signal(system: System, true_model: TrueModel) -> TrueModel:
    """Follow the root in a straight line to a negative estimate of ``s**2``.

    Any signal in the bulk scales the focus columns up. If there is none, and only the estimates
    above 0 counted, they would come out too large on average. The scale goes as
    ``sqrt(1 + theta**2 / variance)``, and no family's noise has a variance below 1, so the line
    ends at ``theta**2 = -1``.
    """
    fit_statistics = system.fit_statistics
    effect = solve_linear(system.jacobian, system.sensitivity @ [1.0, 0.5])[system.blocks[0]]
    step = (
        effect
        * min(fit_statistics.signal_deficit, true_model.params[0] ** -2)
        / fit_statistics.signal
    )
    step /= 1 + 2 * abs(step[0]) / true_model.params[0]  # which at most halves the bulk
    return true_model.moved(step * true_model.room(step))
