"""Choose the focus columns of a raw fit, and the method that corrects it."""

from dataclasses import replace

import numpy as np

from .._input.columns.terms import Grouping
from .._likelihood.solver import RawFit
from .._theory.forward_root import NoSolutionError
from .._thresholds import (
    AMPLE_INFORMATION,
    EVENTS_FOR_A_COLUMN,
    FEW_COLUMNS,
    LITTLE_NOISE,
    MIN_STABILITY,
)
from .._typing import Indices
from .correctable_model import CorrectableModel
from .equations.censoring import censoring_model, driving_terms, fit_censoring
from .fit_statistics import measure_fit
from .focus import dominant_terms, fits_firth, is_uneven, most_focus_columns
from .methods.correction import Correction, Problem
from .methods.count_identity import CountIdentity
from .methods.exact_solution import ExactSolution
from .methods.firth import Firth
from .methods.matched_sets import MatchedFirth, MatchedSets
from .methods.row_equations import RowEquations, TinyStrata


def correct(
    model: CorrectableModel,
    raw: RawFit,
    focus_indices: Indices,
    grouping: Grouping,
    *,
    automatic: bool = False,
) -> Correction:
    """Correct a fit with these focus columns, and more if ``automatic``.

    Raises ``NoSolutionError`` if the equations have no root, or if a fit without a penalty is
    too near separation.
    """
    objective, design = raw.objective, raw.objective.design
    if design.is_saturated or (automatic and _takes_all(model, raw, focus_indices)):
        focus_indices = np.arange(design.rank)
    problem = Problem(model, raw, measure_fit(raw, focus_indices), focus_indices)
    if problem.fit_statistics.stability < MIN_STABILITY and not (
        objective.alpha or objective.outcome.exact.all()
    ):
        raise NoSolutionError
    is_material = design.rank > FEW_COLUMNS and problem.fit_statistics.noise > LITTLE_NOISE
    if is_material and choose_method(problem) is not ExactSolution:
        problem = _after_tests(problem, grouping, automatic=automatic)
    return choose_method(problem).solve(_with_even_penalty(problem, grouping))


def choose_method(problem: Problem) -> type[Correction]:
    """Return the first method that applies."""
    objective = problem.raw.objective
    if not objective.design.rank:
        return Correction
    if objective.likelihood.is_conditional:
        return MatchedSets if problem.fit_statistics.rank else MatchedFirth
    if not problem.fit_statistics.rank:
        return Firth
    if objective.outcome.exact.all() and not (objective.alpha or len(problem.focus_indices)):
        return ExactSolution
    if problem.fit_statistics.is_count:
        return CountIdentity
    return TinyStrata if objective.outcome.has_tiny_strata else RowEquations


def _takes_all(model: CorrectableModel, raw: RawFit, focus_indices: Indices) -> bool:
    """Tell whether the other columns should join those that are in focus."""
    objective, rank, chosen = raw.objective, raw.objective.design.rank, len(focus_indices)
    information = float(objective.outcome.omega @ raw.point.rows.weight)
    if model.jeffreys_suffices and rank <= FEW_COLUMNS:
        return information < AMPLE_INFORMATION
    if objective.alpha:
        return False
    if model.jeffreys_suffices:
        design, outcome = objective.design, objective.outcome
        is_affordable = fits_firth(design, outcome.strata)
        return is_affordable and is_uneven(design, outcome, information, focus_indices)
    is_crowded = chosen > max(FEW_COLUMNS, information / EVENTS_FOR_A_COLUMN)
    return model.is_inflated_by_thin_levels and is_crowded and rank - chosen <= FEW_COLUMNS


def _after_tests(problem: Problem, grouping: Grouping, *, automatic: bool) -> Problem:
    """Add the terms that dominate or drive the censoring, and the model of that censoring."""
    raw = problem.raw
    fit_statistics = problem.fit_statistics
    focus_indices = problem.focus_indices
    outcome = problem.raw.objective.outcome
    censoring = None if fit_statistics.is_count else fit_censoring(outcome)
    drivers = driving_terms(censoring, raw.objective.design, grouping) if censoring else []
    if automatic:
        for term in drivers + dominant_terms(
            raw, fit_statistics, grouping, heavy=not problem.model.jeffreys_suffices
        ):
            if len(term) == 1 or len(np.union1d(focus_indices, term)) <= most_focus_columns(
                outcome.size
            ):
                focus_indices = np.union1d(focus_indices, term)
    fit_statistics = (
        measure_fit(raw, focus_indices)
        if len(focus_indices) > len(problem.focus_indices)
        else fit_statistics
    )
    second = None
    if censoring and fit_statistics.has_signal and censoring.may_follow(fit_statistics.left_out):
        is_driver = np.isin(focus_indices, [place for term in drivers for place in term])
        second = censoring_model(censoring, fit_statistics.focus[:, is_driver])
    return Problem(problem.model, raw, fit_statistics, focus_indices, second)


def _with_even_penalty(problem: Problem, grouping: Grouping) -> Problem:
    """Mark the focus columns that single out no cell, unless Jeffreys' penalty is all there is.

    An extreme row of such a column has much leverage, but no cell that could run off. Half that
    leverage in events would drag its coefficient along, and shorten its interval.
    """
    if problem.model.jeffreys_suffices or not len(problem.focus_indices):
        return problem
    has_cells = np.isin(
        grouping.term[problem.focus_indices], [split.term for split in grouping.splits]
    )
    continuous = tuple(np.flatnonzero(~has_cells).tolist())
    term_shares = np.bincount(grouping.term[problem.focus_indices]) / len(problem.focus_indices)
    crossed = float(1 - term_shares @ term_shares)
    statistics = replace(problem.fit_statistics, continuous=continuous, crossed=crossed)
    return replace(problem, fit_statistics=statistics)
