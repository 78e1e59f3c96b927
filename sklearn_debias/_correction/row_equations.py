"""The methods that solve the replica-symmetric equations over the rows of a fit.

There are four. The equations can give ``k`` themselves. Or they give only the nuisance parameters
and the focus columns, with ``k`` from matched sets, from the identity of counts, or fixed at 1 as
in Firth's regression. ``row_system.py`` evaluates and solves them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._constants import FEW_COLUMNS, LEAST_SANDWICH_SHARE, MAX_LOG_K_VARIANCE, MAX_SHARPENING
from .._likelihood.families import Poisson
from .._likelihood.likelihoods import TimeLikelihood, recurrent_share
from .._likelihood.maximum import RawFit
from .._linalg import excess, invert, solve_linear, weighted_gram
from .._typing import Floats
from .fit_statistics import FitStatistics, own_weight
from .inflation import (
    LEAST_SANDWICH_WEIGHT,
    NoSolutionError,
    RowTerms,
    alignment,
    root_covariance,
    sandwich_weight,
    skew_factor,
    variance_of_log_k,
)
from .matched_sets import SetEquations
from .problem import Correction, Problem, shrinkage_limits
from .row_system import System, solve_system
from .true_models import TrueModel, true_model_of


def solve_row_equations(problem: Problem) -> RowEquations:
    """Solve equation (7) for ``1 / k``, and equations (4) and (5) for the nuisance parameters.

    See "The equations over the rows" in ``doc/theory.rst``.

    Raises
    ------
    NoSolutionError
        If there is no root, or an unpenalised fit needs a stronger signal than ``MAX_THETA``.
    """
    limits = shrinkage_limits(problem)
    start = problem.first_guess(least_k=1 / limits.for_solver)
    root = find_root(problem, start, bounds=(0.0, limits.for_solver))

    # Where follow-up goes on after an event, a person's outcome is partly a count. Counts have
    # their own k, so we take a geometric mean of the two, whose weight grows with such events.
    count_weight = recurrent_share(problem.raw.objective.likelihood)
    if count_weight > 0:
        k_of_counts = count_inflation(problem.raw, problem.fit_statistics)
        shrinkage = root.shrinkage ** (1 - count_weight) / k_of_counts**count_weight
        root = _root_at(problem, root.true_model, min(shrinkage, limits.for_solver))

    is_at_bound = limits.check_bound(root.shrinkage)
    return _with_errors(RowEquations, root, is_at_bound=is_at_bound, is_skewed=not is_at_bound)


def solve_tiny_strata(problem: Problem) -> RowEquations:
    """Take ``k`` from the equation of matched sets, and the rest from those over the rows."""
    limits = shrinkage_limits(problem)
    equations = SetEquations(problem.raw, problem.fit_statistics)
    posterior = equations.solve(limits.for_solver)
    is_at_bound = limits.check_bound(posterior.shrinkage)
    shrinkage = posterior.shrinkage / equations.uncertainty(posterior).skew
    root = _root_at(problem, problem.first_guess(least_k=1 / limits.for_solver), shrinkage)
    return _with_errors(TinyStrata, root, is_at_bound=is_at_bound, is_skewed=False)


def _with_errors(
    method: type[RowEquations], root: Root, *, is_at_bound: bool, is_skewed: bool
) -> RowEquations:
    """Find the root's sampling errors, and take from it the biases of order ``1 / n``.

    ``is_skewed`` says that ``1 / k`` still has the skew that solving for it gives.
    """
    problem = root.problem
    statistics = problem.fit_statistics
    system = root.system
    true_model = root.true_model
    has_focus = len(problem.focus_indices) > 0
    weight = sandwich_weight(problem.raw, statistics)

    covariance = None
    log_k_variance = 0.0
    # A Cox fit of exactly 0 has no ``growth_variance``.
    if statistics.growth_variance and (weight > LEAST_SANDWICH_WEIGHT or has_focus):
        n_shape = problem.raw.objective.likelihood.n_shape
        covariance, log_k_variance = equations_sandwich(system, root.size, n_shape)
        covariance = with_focus_noise(problem, system, covariance, first=1)
        log_k_variance = min(max(weight * log_k_variance, 0.0), MAX_LOG_K_VARIANCE)
        if is_skewed:
            true_model = _without_skew(system, true_model, log_k_variance)
    if has_focus and statistics.signal_deficit:
        true_model = _continued_to_negative_signal(system, true_model)
    return method(
        **replace(root, true_model=true_model).fields(),
        covariance=covariance,
        sandwich_weight=weight,
        log_k_variance=log_k_variance,
        theta_at_bound=is_at_bound,
        prior_share=system.prior_share(),
    )


def equations_sandwich(system: System, size: int, n_shape: int) -> tuple[Floats, float]:
    """Return the covariance of the first ``size`` unknowns, and the variance of ``log(k)`` in it.

    The first unknown is replaced by the bulk's relative growth along its fitted direction. The last
    ``n_shape`` are the fitted model's shape. See "A sandwich for the equations" in
    ``doc/intervals.rst``.
    """
    statistics = system.fit_statistics
    outcome_model = system.true_models[0]
    outcome = outcome_model.outcome
    sandwich = root_covariance(statistics, _row_terms(system))[:size, :size]
    log_k_variance = variance_of_log_k(statistics, sandwich[0, 0])

    # That is for the true direction. The fitted one is this share of it, and otherwise noise.
    aligned = alignment(statistics)
    sandwich[0] *= aligned
    sandwich[:, 0] *= aligned
    sandwich[0, 0] += (1 - aligned) * statistics.growth_variance
    covariance = sandwich.copy()
    covariance[0, 0] = statistics.growth_variance + log_k_variance

    # The true bulk is orthogonal to the focus columns and the ones, so its unseen part cannot
    # pass for them. The sandwich takes it as free, and so has too much variance there.
    orthogonal_columns = outcome_model.columns[:, : size - 1 - n_shape]
    theirs = slice(1, 1 + orthogonal_columns.shape[1])
    unseen_variance = (system.slopes[0] * system.spread) ** 2
    gram = weighted_gram(orthogonal_columns, outcome.sample.row_counts)
    covariance[theirs, theirs] -= unseen_variance * invert(gram)

    # By chance that difference could be negative in some direction.
    floor = LEAST_SANDWICH_SHARE * (1 - statistics.rank / outcome.size) * sandwich
    return floor + excess(covariance, floor), log_k_variance


def _row_terms(system: System) -> RowTerms:
    """Gather each row's terms in the equations, for their sandwich. A person counts as one row."""
    posterior = system.posterior
    sample = system.true_models[0].outcome.sample
    slopes = system.slopes
    n_models = len(slopes)

    scores = np.zeros((len(system.residuals), len(sample.row_counts)))
    for block, loading, score in zip(system.blocks, system.loadings, posterior.scores, strict=True):
        scores[block] += loading * score
    for true_model, block in zip(system.true_models, system.blocks, strict=False):
        scores[block.stop - true_model.n_shape : block.stop] += true_model.shape_scores()
    if sample.person is not None:
        scores[:] = [sample.person_totals(of_unknown) for of_unknown in scores]

    # By Tweedie's formula, the derivatives of the marginal likelihood give the moments of x.
    hessian = posterior.hessian[:n_models, :n_models]
    curvature = sample.person_totals(np.einsum("a,b,abn->n", slopes, slopes, hessian))
    prior_variance = system.spread**2

    # Where the penalty repeats the data, it is left out of the bread as it is of the meat.
    jacobian = system.jacobian.copy()
    jacobian[1:] += system.repeated_information[1:]
    return RowTerms(
        row_counts=sample.row_counts,
        psi=system.fit_statistics.psi,
        left_out=system.fit_statistics.left_out,
        true_score=sample.person_totals(slopes @ posterior.scores[:n_models]),
        unseen=prior_variance * np.maximum(1 + prior_variance * curvature, 0.0),
        scores=scores,
        information=system.information,
        score_weight=system.score_weight,
        jacobian=jacobian,
        sensitivity=system.sensitivity,
        shrinkage=slopes[0],
        prior_share=system.prior_share(),
    )


def _without_skew(system: System, true_model: TrueModel, log_k_variance: float) -> TrueModel:
    """Remove the bias of order ``1 / n`` that solving puts in ``1 / k``. The nuisance follows."""
    skew = skew_factor(log_k_variance, system.prior_share())
    change = true_model.params[0] * (1 / skew - 1)
    step = change * system.response()[system.blocks[0]]
    return true_model.moved(step * true_model.longest_step(step))


def _continued_to_negative_signal(system: System, true_model: TrueModel) -> TrueModel:
    """Follow the root in a straight line to a negative estimate of ``s**2``.

    Any signal in the bulk scales the focus columns up. If there is none, and only the estimates
    above 0 counted, they would come out too large on average. The scale goes as
    ``sqrt(1 + theta**2 / variance)``, and no family's noise has a variance below 1, so the line
    ends at ``theta**2 = -1``.
    """
    statistics = system.fit_statistics
    shrinkage = true_model.params[0]
    # Near 0, the mean of x is proportional to s**2, and its spread to the root of that.
    equations_slope = system.sensitivity @ [1.0, 0.5]
    root_fall = solve_linear(system.jacobian, equations_slope)[system.blocks[0]]
    deficit = min(statistics.signal_deficit, shrinkage**-2)
    step = root_fall * deficit / statistics.signal
    step /= 1 + 2 * abs(step[0]) / shrinkage  # so that the shrinkage changes by under a half
    return true_model.moved(step * true_model.longest_step(step))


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


# --- Counts of events, whose inflation follows from Stein and Chen's identity


#: The ``k`` of counts is kept above this, so that its inverse is finite.
_LEAST_COUNT_INFLATION = 1e-3
#: A row with no event is given this much of one, so that dividing by it is safe.
_TRACE_OF_AN_EVENT = 1e-6


def solve_count_identity(problem: Problem) -> CountIdentity:
    """Take ``k`` from the identity, and solve for the nuisance parameters at that ``k``."""
    raw = problem.raw
    statistics = problem.fit_statistics
    shrinkage = min(1 / count_inflation(raw, statistics), shrinkage_limits(problem).for_solver)
    raw_nuisance = raw.point.params[raw.objective.design.rank :]
    start = np.r_[shrinkage, statistics.delta * shrinkage, raw_nuisance]
    root = _root_at(problem, true_model_of(raw, statistics, start), shrinkage)
    return CountIdentity(**root.fields(), covariance=root.inverse_information())


def count_inflation(raw: RawFit, fit_statistics: FitStatistics) -> float:
    """Return ``k``, whatever makes some people's rates higher than others'.

    Given a person's frailty their count ``d`` is Poisson. By Stein and Chen's identity, the mean of
    ``psi`` times the true score is then that of ``d`` times what the last event adds to ``psi``.
    And ``tau`` times that is how far the event moves the person's own predictor. So ``k`` times the
    rank is the sum of those moves over all events. See "The identity for counts" in
    ``doc/theory.rst``.
    """
    outcome = raw.objective.outcome
    sample = outcome.sample
    alpha = raw.objective.alpha
    fitted_mean = np.maximum(sample.person_totals(own_weight(raw) - alpha), 1e-200)
    # A ridge resists the move, which is as if tau were smaller.
    ridge = sample.person_totals(np.full(len(fit_statistics.psi), alpha))
    tau = fit_statistics.tau / (1 + fit_statistics.tau * ridge)
    last_event = np.clip(outcome.d, _TRACE_OF_AN_EVENT, 1.0)  # a fraction is taken away whole

    # Without the event, z + tau * exp(z) is less by tau. Adding log(tau) to z makes the first of
    # those taus 1, and changes no difference.
    z = np.log(fitted_mean * tau)
    z_without = Poisson().prox(z + tau * (fitted_mean - last_event), np.zeros(1), 1.0)
    summed_moves = float((sample.omega * outcome.d / last_event) @ (z - z_without))

    # The leverages add up to the rank, but for the share that the focus and the intercept take.
    rank = float(sample.row_counts @ fit_statistics.leverage)
    return max(summed_moves / rank, _LEAST_COUNT_INFLATION)


@dataclass(frozen=True, kw_only=True)
class CountIdentity(Correction):
    """The identity gives ``k`` with next to no error. The equations over the rows give the rest."""

    name = "count identity"

    covariance: Floats  # of delta and the nuisance


# --- Jeffreys' penalty on every column, as in Firth (1993)


def solve_firth(problem: Problem) -> Firth:
    """Solve the penalised scores of all columns, at ``k = 1``."""
    raw = problem.raw
    statistics = problem.fit_statistics
    jeffreys_suffices = problem.model.jeffreys_suffices
    if jeffreys_suffices and not raw.objective.design.is_saturated:
        # The penalised likelihood can have a lesser peak near the raw fit, which discounts
        # outliers. So the search starts from no effect.
        no_effect = np.r_[1.0, np.zeros_like(statistics.delta), raw.objective.likelihood.start()]
        start = true_model_of(raw, statistics, no_effect)
    else:
        start = problem.first_guess()
    root = _root_at(problem, start, 1.0)
    is_exact = jeffreys_suffices and statistics.design_effects is None
    return Firth(**root.fields(), covariance=root.inverse_information(), has_exact_penalty=is_exact)


@dataclass(frozen=True, kw_only=True)
class Firth(Correction):
    """Every column is in focus, so there is no bulk and no common factor."""

    name = "firth"

    covariance: Floats  # of delta and the nuisance


# --- What these methods share


_INDEPENDENT = (
    "Censoring seems to depend on the risk, but the correction could not allow for that and took "
    "it as independent. The intercept, the shape and the common scale of the coefficients may be "
    "biased. Use fewer columns, or name the columns that set the follow-up in focus."
)


def find_root(problem: Problem, start: TrueModel, bounds: tuple[float, float]) -> Root:
    """Solve with ``1 / k`` within bounds. If censoring leaves no root, warn and do without it."""
    true_models = [start] if problem.censoring is None else [start, problem.censoring]
    notes: tuple[Warning, ...] = ()
    try:
        system, true_model = solve_system(problem.fit_statistics, true_models, bounds)
    except NoSolutionError:
        if problem.censoring is None:
            raise
        system, true_model = solve_system(problem.fit_statistics, [start], bounds)
        notes = (UserWarning(_INDEPENDENT),)

    # No penalty holds the shape down if the focus columns alone fit the event times.
    raw_shape = problem.raw.objective.shape(problem.raw.point.params)
    shape = problem.raw.objective.shape(true_model.params)
    if len(problem.focus_indices) and (shape > MAX_SHARPENING * raw_shape).any():
        raise NoSolutionError
    return Root(problem, system, true_model, notes)


def _root_at(problem: Problem, start: TrueModel, shrinkage: float) -> Root:
    """Solve for the focus columns and the nuisance parameters, at a given ``1 / k``."""
    return find_root(problem, start, (shrinkage, shrinkage))


@dataclass(frozen=True)
class Root:
    """The last evaluation of the equations, and the true model of the outcome that solves them."""

    problem: Problem
    system: System
    true_model: TrueModel
    notes: tuple[Warning, ...]

    @property
    def shrinkage(self) -> float:
        """Return ``1 / k``."""
        return self.true_model.params[0]

    @property
    def size(self) -> int:
        """Count the unknowns that are reported: ``1 / k``, ``delta`` and the nuisance."""
        n_nuisance = len(self.problem.raw.objective.likelihood.columns)
        return 1 + len(self.problem.focus_indices) + n_nuisance

    def inverse_information(self) -> Floats:
        """Return the covariance of ``delta`` and the nuisance, if ``k`` were known."""
        reported = slice(self.size - 1)
        covariance = invert(self.system.information[1:, 1:])[reported, reported]
        return with_focus_noise(self.problem, self.system, covariance)

    def fields(self) -> dict[str, Any]:
        """Return the fields of a ``Correction`` that follow from the root."""
        problem = self.problem
        first_nuisance = 1 + len(problem.focus_indices)
        nuisance = self.true_model.params[first_nuisance : self.size]
        return {
            "raw": problem.raw,
            "fit_statistics": problem.fit_statistics,
            "focus_indices": problem.focus_indices,
            "system": self.system,
            "true_model": self.true_model,
            "notes": self.notes,
            "k": max(float(1 / self.shrinkage), _least_inflation(problem, nuisance)),
            "delta": self.true_model.params[1:first_nuisance],
            "nuisance": nuisance,
        }


def _least_inflation(problem: Problem, nuisance: Floats) -> float:
    """Return the floor on ``k``, given the corrected ``nuisance`` parameters.

    Maximum likelihood deflates no coefficient, and no time ratio, so an estimate that says so errs
    by chance. With few columns it is cut off. With many the chance errors are so large that cutting
    off one side would leave a bias.
    """
    objective = problem.raw.objective
    has_small_bulk = problem.fit_statistics.rank and objective.design.rank <= FEW_COLUMNS
    if not has_small_bulk or objective.alpha:
        return 0.0
    if isinstance(objective.likelihood, TimeLikelihood):
        # A time ratio is a coefficient over the shape, so k is at least the shape's inflation.
        return float(problem.raw.point.params[-1] / nuisance[-1])
    return 1.0


def with_focus_noise(
    problem: Problem, system: System, covariance: Floats, first: int = 0
) -> Floats:
    """Add what the information leaves out of the focus coefficients' variance.

    That is the cost of any free baseline and, beyond a few columns, the ``v**2 / tau`` of their own
    fit. It serves the models of times, of measurements and of ordered classes, and leaves a
    canonical model as it is. The focus starts at row ``first`` of the ``covariance``.
    """
    statistics = system.fit_statistics
    n_focus = len(statistics.delta)
    if not n_focus or problem.model.jeffreys_suffices:
        return covariance
    posterior = system.posterior
    outcome_model = system.true_models[0]
    outcome = outcome_model.outcome
    focus = slice(first, first + n_focus)
    covariance = covariance.copy()

    # The baseline's cost is found as if the bulk were known. Its unseen part raises every variance
    # by the rows' information with it known, over that with it integrated out.
    expected_events = posterior.weights[0]
    blurring = outcome.mean(expected_events) / outcome.mean(-posterior.hessian[0, 0])
    covariance[focus, focus] += blurring * outcome_model.baseline_variance(expected_events, n_focus)

    # If there is no bulk, a robust fit's own sandwich shows their overfitting.
    is_shown_by_sandwich = not statistics.rank and problem.raw.sandwich is not None
    if statistics.rank + n_focus > FEW_COLUMNS and not is_shown_by_sandwich:
        covariance[focus, focus] *= _focus_dispersion(system)
    return covariance


def _focus_dispersion(system: System) -> float:
    """Return the ``v**2 / tau`` of the focus columns' own fit, which is at least 1.

    It is the squared scores over the information that their leverage leaves.
    """
    statistics = system.fit_statistics
    outcome = system.true_models[0].outcome
    score = system.posterior.scores[0]
    weight = -system.posterior.hessian[0, 0]
    squared_scores = outcome.mean(score * outcome.sample.person_totals(score))
    dispersion = squared_scores / outcome.mean(weight * np.maximum(1 - system.leverage, 0.0))
    # The levels of one factor share no row, so they do not overfit each other. Their profiles
    # allow for their own leverage.
    power = 1.0 if statistics.rank else statistics.crossed
    return float(max(dispersion, 1.0) ** power)
