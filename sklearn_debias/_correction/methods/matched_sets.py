"""The correction of a conditional logistic fit."""

from dataclasses import dataclass, field

import numpy as np

from ..._constants import NEAR_BOUND
from ..._likelihood.firth_penalty import penalised_sets
from ..._likelihood.matched.conditional_likelihood import ConditionalLikelihood
from ..._linalg import solve_linear
from ..._theory.forward_root import NoSolutionError
from ..._typing import Floats
from ..equations.equations_sandwich import DoubtAboutK
from ..equations.set_equations import SetEquations, SetPosterior
from .correction import Correction, Problem
from .roots import greatest_slope

_MAX_STEPS = 200


@dataclass(frozen=True, kw_only=True)
class MatchedSets(Correction):
    """Each set's unseen predictors are integrated out. The focus columns have Firth's penalty."""

    name = "sets"

    likelihood: ConditionalLikelihood
    z: Floats  # each row's posterior mean of the true predictor
    information: Floats  # of ``delta``, were the bulk's coefficients known
    doubt: DoubtAboutK = field(default_factory=DoubtAboutK)


class MatchedFirth(MatchedSets):
    """Every column is in focus: the conditional likelihood with Firth's penalty (Heinze and Puhr,
    2010).
    """

    name = "firth"


def solve_matched_sets(problem: Problem, likelihood: ConditionalLikelihood) -> MatchedSets:
    """Solve in turn for ``k`` and for any focus columns."""
    raw, statistics = problem.raw, problem.fit_statistics
    equations, (steepest, most) = SetEquations(raw, statistics), greatest_slope(problem)
    posterior = equations.solve(most)
    delta = posterior.slope * statistics.delta
    information: Floats = np.zeros((0, 0))
    for _ in range(2 * bool(len(delta))):
        delta, information, posterior = _focus(
            likelihood, statistics.focus, equations, posterior, delta
        )
        posterior = equations.solve(most, statistics.focus @ delta)
    is_at_bound = posterior.slope > NEAR_BOUND * steepest
    if is_at_bound and not raw.objective.alpha:
        raise NoSolutionError
    doubt = equations.doubt(posterior)
    skew = 1.0 if is_at_bound else doubt.skew
    return MatchedSets(
        raw=raw,
        likelihood=likelihood,
        fit_statistics=statistics,
        focus_indices=problem.focus_indices,
        nuisance=delta[:0],
        k=skew / posterior.slope,
        delta=delta,
        log_k_variance=doubt.log_k_variance,
        theta_at_bound=is_at_bound,
        prior_share=doubt.prior_share,
        doubt=doubt,
        z=posterior.z,
        information=information,
    )


def solve_matched_firth(problem: Problem, likelihood: ConditionalLikelihood) -> MatchedFirth:
    """Maximise the penalised likelihood of all columns."""
    focus = problem.fit_statistics.focus
    delta, information = _firth_maximum(likelihood, focus)
    return MatchedFirth(
        raw=problem.raw,
        likelihood=likelihood,
        fit_statistics=problem.fit_statistics,
        focus_indices=problem.focus_indices,
        nuisance=delta[:0],
        delta=delta,
        z=focus @ delta,
        information=information,
    )


def _firth_maximum(likelihood: ConditionalLikelihood, focus: Floats) -> tuple[Floats, Floats]:
    """Maximise the penalised likelihood in the focus columns. Return that, and the information."""
    delta: Floats = np.zeros(focus.shape[1])
    step, best = delta, -np.inf
    for _ in range(_MAX_STEPS):
        value, score, curvature, information = penalised_sets(likelihood, focus @ delta, focus)
        if value < best - 1e-10 * abs(best):
            delta = delta - (step := step / 2)
            continue
        gradient = (likelihood.outcome.omega * score) @ focus
        best, step = value, solve_linear(curvature, gradient)
        if step @ gradient < 1e-14:
            return delta + step, information
        step = step / max(np.abs(focus @ step).max() / 2, 1.0)
        delta = delta + step
    raise NoSolutionError


def _focus(
    likelihood: ConditionalLikelihood,
    focus: Floats,
    equations: SetEquations,
    posterior: SetPosterior,
    delta: Floats,
) -> tuple[Floats, Floats, SetPosterior]:
    """Solve for the focus columns' posterior score, with Firth's penalty, at a fixed ``k``."""
    omega = likelihood.outcome.omega
    for taken in range(_MAX_STEPS):
        _, penalised, curvature, information = penalised_sets(likelihood, posterior.z, focus)
        score = posterior.score + penalised - likelihood.at(posterior.z, delta[:0]).score
        # The unseen part takes this share of the information.
        kept = omega @ posterior.information / (omega @ posterior.weight)
        step = solve_linear(curvature, gradient := (omega * score) @ focus)
        if step @ gradient < 1e-4 * (1 + taken**2 / 10):
            return delta, kept * information, posterior
        delta = delta + step / max(np.abs(focus @ step).max() / 2, 1.0)
        posterior = equations.posterior(posterior.slope, focus @ delta, posterior)
    raise NoSolutionError
