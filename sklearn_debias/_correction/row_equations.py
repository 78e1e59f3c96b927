"""The methods that solve the replica-symmetric equations over the rows of a fit.

There are four. The equations can give ``k`` themselves. Or they give only the nuisance parameters
and the focus columns, with ``k`` from matched sets, from the identity of counts, or fixed at 1 as
in Firth's regression. ``row_system.py`` evaluates and solves them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._constants import FEW_COLUMNS, MAX_LOG_K_VARIANCE, MAX_SHARPENING, NEAR_BOUND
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
from .problem import Correction, Problem, greatest_slope
from .row_system import System, solve_system
from .true_models import TrueModel, true_model_of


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


def equations_sandwich(system: System, size: int, n_shape: int) -> tuple[Floats, float]:
    """Return the covariance of the first ``size`` unknowns, and the variance of ``log(k)`` in it.

    The first unknown is replaced by the bulk's relative growth along its fitted direction. The last
    ``n_shape`` are the fitted model's shape.
    """
    fit_statistics, first = system.fit_statistics, system.true_models[0]
    outcome = first.outcome
    errors = root_covariance(fit_statistics, _row_terms(system))[:size, :size]
    log_k_variance = variance_of_log_k(fit_statistics, errors[0, 0])
    aligned = alignment(fit_statistics)
    errors[0] *= aligned
    errors[:, 0] *= aligned
    errors[0, 0] += (1 - aligned) * fit_statistics.growth_variance
    wanted = errors.copy()
    wanted[0, 0] = fit_statistics.growth_variance + log_k_variance

    # The true bulk is orthogonal to the focus columns and the ones, so its unseen part cannot
    # pass for them. The sandwich takes it as free.
    held = first.columns[:, : size - 1 - n_shape]
    at, unseen = slice(1, 1 + held.shape[1]), (system.slopes[0] * system.spread) ** 2
    wanted[at, at] -= unseen * invert(weighted_gram(held, outcome.sample.row_counts))
    least = errors * (1 - fit_statistics.rank / outcome.size) / 4
    return least + excess(wanted, least), log_k_variance


def _row_terms(system: System) -> RowTerms:
    """Gather the terms of the equations over the rows. A person's pieces count as one row."""
    posterior = system.posterior
    sample = system.true_models[0].outcome.sample
    slopes = system.slopes
    count = len(slopes)

    scores = np.zeros((len(system.residuals), len(sample.row_counts)))
    for at, loading, score in zip(system.blocks, system.loadings, posterior.scores, strict=True):
        scores[at] += loading * score
    for true_model, at in zip(system.true_models, system.blocks, strict=False):
        scores[at.stop - true_model.n_shape : at.stop] += true_model.shape_scores()
    if sample.person is not None:
        scores[:] = [sample.person_totals(row) for row in scores]

    curvature = np.einsum("a,b,abn->n", slopes, slopes, posterior.hessian[:count, :count])
    prior_variance = system.spread**2
    return RowTerms(
        row_counts=sample.row_counts,
        psi=system.fit_statistics.psi,
        left_out=system.fit_statistics.left_out,
        drift=sample.person_totals(slopes @ posterior.scores[:count]),
        unseen=prior_variance
        * np.maximum(1 + prior_variance * sample.person_totals(curvature), 0.0),
        scores=scores,
        information=system.information,
        blend=system.blend,
        jacobian=system.jacobian,
        sensitivity=system.sensitivity,
        slope=slopes[0],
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
    stiffness = 1 + fit_statistics.tau * sample.person_totals(
        np.full(len(fit_statistics.psi), alpha)
    )
    mean = np.maximum(sample.person_totals(own_weight(raw) - alpha), 1e-200)
    ease, d = fit_statistics.tau / stiffness, raw.objective.outcome.d
    step, start = np.clip(d, 1e-6, 1.0), np.log(mean * ease)  # a fraction is taken away whole
    # Without the event, z + ease * exp(z) is less by ease * step. In ``start`` that ease is 1.
    fewer = Poisson().prox(start + ease * (mean - step), np.zeros(1), 1.0)
    # The leverages add up to the rank, but for the share that the focus and the intercept take.
    rank = float(sample.row_counts @ fit_statistics.leverage)
    return max(float((sample.omega * d / step) @ (start - fewer)) / rank, 1e-3)


@dataclass(frozen=True, kw_only=True)
class CountIdentity(Correction):
    """The identity gives ``k`` with next to no error. The equations over the rows give the rest."""

    name = "count identity"

    covariance: Floats  # of delta and the nuisance


# --- Jeffreys' penalty on every column, as in Firth (1993)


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
    second = problem.censoring
    notes: tuple[Warning, ...] = ()
    try:
        system, true_model = solve_system(
            problem.fit_statistics, [start, second] if second else [start], bounds
        )
    except NoSolutionError:
        if not second:
            raise
        system, true_model = solve_system(problem.fit_statistics, [start], bounds)
        notes = (UserWarning(_INDEPENDENT),)
    # No penalty holds the shape down if the focus columns alone fit the event times.
    raw_shape, shape = map(
        problem.raw.objective.shape, (problem.raw.point.params, true_model.params)
    )
    if len(problem.focus_indices) and (shape > MAX_SHARPENING * raw_shape).any():
        raise NoSolutionError
    return Root(problem, system, true_model, notes)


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
        problem = self.problem
        slope, delta, nuisance = np.split(
            self.true_model.params[: self.size], [1, 1 + len(problem.focus_indices)]
        )
        k = max(float(1 / slope[0]), _least_inflation(problem, nuisance))
        given = {
            "raw": problem.raw,
            "fit_statistics": problem.fit_statistics,
            "focus_indices": problem.focus_indices,
        }
        solved = {"system": self.system, "true_model": self.true_model, "notes": self.notes}
        return given | solved | {"k": k, "delta": delta, "nuisance": nuisance}


def _least_inflation(problem: Problem, nuisance: Floats) -> float:
    """Return the floor on ``k``, given the corrected ``nuisance`` parameters.

    Maximum likelihood deflates no coefficient, and no time ratio. Only chance says so, but with
    many columns that chance is too large to cut off at one side.
    """
    objective = problem.raw.objective
    is_few = problem.fit_statistics.rank and objective.design.rank <= FEW_COLUMNS
    if not is_few or objective.alpha:
        return 0.0
    if isinstance(objective.likelihood, TimeLikelihood):
        return float(problem.raw.point.params[-1] / nuisance[-1])
    return 1.0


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
        errors[at, at] *= _focus_dispersion(system)
    return errors


def _focus_dispersion(system: System) -> float:
    """Return the ``v**2 / tau`` of the focus columns' own fit, which is at least 1."""
    statistics, rows = system.fit_statistics, system.posterior
    outcome, weight = system.true_models[0].outcome, -rows.hessian[0, 0]
    squares = outcome.mean(rows.scores[0] * outcome.sample.person_totals(rows.scores[0]))
    dispersion = squares / outcome.mean(weight * np.maximum(1 - system.leverage, 0.0))
    # The levels of one factor share no row, so they do not overfit each other. Their profiles
    # allow for their own leverage.
    power = 1.0 if statistics.rank else statistics.crossed
    return float(max(dispersion, 1.0) ** power)
