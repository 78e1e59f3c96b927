"""The replica-symmetric equations, solved over the rows of a fit."""

from dataclasses import dataclass, replace

from ..._constants import MAX_LOG_K_VARIANCE, NEAR_BOUND
from ..._likelihood.likelihoods import recurrent_share
from ..._linalg import solve_linear
from ..._theory.forward_root import NoSolutionError
from ..._typing import Floats
from ..equations.equations_sandwich import (
    LEAST_SANDWICH_WEIGHT,
    equations_sandwich,
    sandwich_weight,
)
from ..equations.set_equations import SetEquations
from ..equations.signal_prior import skew_factor
from ..equations.system import System
from ..equations.true_models import TrueModel
from .correction import Correction, Problem
from .count_identity import count_inflation
from .roots import Root, find_root, greatest_slope, with_focus_noise


@dataclass(frozen=True, kw_only=True)
class RowEquations(Correction):
    """Each row's unseen predictor is integrated out, given its leave-one-out predictor."""

    name = "equations"

    #: The sandwich of the equations: the covariance of the bulk's relative growth, ``delta`` and
    #: the nuisance. It is None if it has no weight.
    covariance: Floats | None
    sandwich_weight: float  # its weight against the plain covariance


class TinyStrata(RowEquations):
    """For strata whose baselines cannot be estimated: ``k`` is that of matched sets."""

    name = "sets"


def solve_row_equations(problem: Problem) -> RowEquations:
    """Solve equation (3) for ``1 / k``, and equations (4) and (5) for the nuisance parameters."""
    (steepest, most), objective = greatest_slope(problem), problem.raw.objective
    root = find_root(problem, problem.first_guess(1 / most), (0.0, most))
    if share := recurrent_share(objective.likelihood):  # go that far towards the k of counts
        slope = (
            root.true_model.params[0] ** (1 - share)
            / count_inflation(problem.raw, problem.fit_statistics) ** share
        )
        root = find_root(problem, root.true_model, (min(slope, most),) * 2)
    is_at_bound = bool(root.true_model.params[0] > NEAR_BOUND * steepest)
    if is_at_bound and not objective.alpha:
        raise NoSolutionError
    return _with_doubt(RowEquations, root, is_at_bound=is_at_bound, is_skewed=not is_at_bound)


def solve_tiny_strata(problem: Problem) -> RowEquations:
    """Take ``k`` from the equation of matched sets, and the rest from those over the rows."""
    steepest, most = greatest_slope(problem)
    equations = SetEquations(problem.raw, problem.fit_statistics)
    posterior = equations.solve(most)
    if (is_at_bound := posterior.slope > NEAR_BOUND * steepest) and not problem.raw.objective.alpha:
        raise NoSolutionError
    slope = posterior.slope / equations.doubt(posterior).skew
    root = find_root(problem, problem.first_guess(1 / most), (slope, slope))
    return _with_doubt(TinyStrata, root, is_at_bound=is_at_bound, is_skewed=False)


def _with_doubt(
    kind: type[RowEquations], root: Root, *, is_at_bound: bool, is_skewed: bool
) -> RowEquations:
    """Find the root's sampling errors, and remove its skew if it ``is_skewed``."""
    problem = root.problem
    raw = problem.raw
    fit_statistics = problem.fit_statistics
    has_focus = len(problem.focus_indices) > 0
    system, true_model = root.system, root.true_model
    covariance = None
    weight = sandwich_weight(raw, fit_statistics)
    log_k_variance = 0.0
    # A Cox fit of exactly 0 has no ``growth_variance``.
    if fit_statistics.growth_variance and (weight > LEAST_SANDWICH_WEIGHT or has_focus):
        covariance, log_k_variance = equations_sandwich(
            system, root.size, raw.objective.likelihood.n_shape
        )
        covariance = with_focus_noise(problem, system, covariance, first=1)
        log_k_variance = min(max(weight * log_k_variance, 0.0), MAX_LOG_K_VARIANCE)
        true_model = _without_skew(system, true_model, log_k_variance) if is_skewed else true_model
    if has_focus and fit_statistics.signal_deficit:
        true_model = _continued_to_negative_signal(system, true_model)
    fields = replace(root, true_model=true_model).fields()
    return kind(
        **fields,
        covariance=covariance,
        sandwich_weight=weight,
        log_k_variance=log_k_variance,
        theta_at_bound=is_at_bound,
        prior_share=system.prior_share(),
    )


def _without_skew(system: System, true_model: TrueModel, log_k_variance: float) -> TrueModel:
    """Remove the bias of order ``1 / n`` that solving puts in ``1 / k``. The nuisance follows."""
    shrink = skew_factor(log_k_variance, system.prior_share())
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
