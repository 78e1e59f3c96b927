"""Choose the focus columns of a raw fit, and the method that corrects it.

The *focus* columns are estimated each on its own, with Jeffreys' penalty. The others make the
*bulk*, which one factor corrects. The sparse columns and the user's are in focus already, and
``correct`` may add more. If that leaves no bulk the method is Firth's, so ``_takes_all`` is half of
the choice, and ``apply_method`` the other half.
"""

from __future__ import annotations

from dataclasses import replace
from typing import overload

import numpy as np

from .._constants import EVENTS_FOR_A_COLUMN, FEW_COLUMNS, LITTLE_NOISE, MIN_STABILITY
from .._data.design import Grouping
from .._likelihood.conditional_likelihood import ConditionalLikelihood
from .._likelihood.maximum import RawFit
from .._likelihood.multinomial import ClassFit
from .._typing import Indices
from .fit_statistics import ClassStatistics, measure_classes, measure_fit
from .focus import dominant_class_terms, dominant_terms, fits_firth, is_uneven, most_focus_columns
from .inflation import NoSolutionError
from .matched_sets import solve_matched_firth, solve_matched_sets
from .measurements import correct_scale
from .paper import solve_exactly
from .problem import AnyFit, CorrectableModel, Correction, Problem, Settings, leave_uncorrected
from .row_equations import solve_count_identity, solve_firth, solve_row_equations, solve_tiny_strata
from .several_classes import ClassCorrection, ClassProblem, solve_class_firth, solve_several_classes
from .true_models import censoring_model, driving_terms, fit_censoring


@overload
def correct(
    model: CorrectableModel,
    raw: RawFit,
    focus_indices: Indices,
    grouping: Grouping,
    settings: Settings,
) -> Correction: ...


@overload
def correct(
    model: CorrectableModel,
    raw: ClassFit,
    focus_indices: Indices,
    grouping: Grouping,
    settings: Settings,
) -> ClassCorrection: ...


def correct(
    model: CorrectableModel,
    raw: AnyFit,
    focus_indices: Indices,
    grouping: Grouping,
    settings: Settings,
) -> Correction | ClassCorrection:
    """Correct a fit with these focus columns, and more if ``settings.auto_focus`` allows.

    Raises
    ------
    NoSolutionError
        If the equations have no root, or if a fit without a penalty is too near separation.
    """
    objective = raw.objective
    design = objective.design
    if design.is_saturated or (settings.auto_focus and _takes_all(model, raw, focus_indices)):
        focus_indices = np.arange(design.rank)
    problem = pose(model, raw, focus_indices)

    statistics = problem.fit_statistics
    if statistics is not None:
        can_separate = not (objective.alpha or objective.outcome.exact.all())
        if can_separate and statistics.stability < MIN_STABILITY:
            raise NoSolutionError
        # With few columns or little noise, a departure from the theory costs too little to test.
        if design.rank > FEW_COLUMNS and np.max(statistics.noise) > LITTLE_NOISE:
            problem = _after_tests(problem, grouping, automatic=settings.auto_focus)
    return apply_method(problem, grouping, settings)


def apply_method(
    problem: Problem | ClassProblem, grouping: Grouping, settings: Settings
) -> Correction | ClassCorrection:
    """Correct by the first method that suits.

    This is the table of "Choosing a method" in ``doc/theory.rst``, which has a section on each.
    """
    if isinstance(problem, ClassProblem):
        return _apply_class_method(problem, settings)
    objective = problem.raw.objective
    has_bulk = problem.fit_statistics.rank > 0
    problem = _with_even_penalty(problem, grouping)

    if objective.is_equivariant:
        return correct_scale(problem, grouping)
    if not objective.design.rank:
        return leave_uncorrected(problem)
    if isinstance(objective.likelihood, ConditionalLikelihood):
        method = solve_matched_sets if has_bulk else solve_matched_firth
        return method(problem, objective.likelihood)
    if not has_bulk:
        return solve_firth(problem)
    if _has_exact_solution(problem):
        return solve_exactly(problem)
    if problem.fit_statistics.is_count:
        return solve_count_identity(problem)
    if objective.outcome.has_tiny_strata:
        return solve_tiny_strata(problem)
    return solve_row_equations(problem)


def _apply_class_method(problem: ClassProblem, settings: Settings) -> ClassCorrection:
    raw = problem.raw
    if not raw.objective.design.rank:
        return ClassCorrection(
            raw=raw, params=raw.point.params, focus_indices=problem.focus_indices, whole=None
        )
    if problem.fit_statistics is None:
        return solve_class_firth(problem, settings)
    return solve_several_classes(problem, problem.fit_statistics)


def _has_exact_solution(problem: Problem) -> bool:
    """Tell whether this is the paper's case: exact times, with no penalty and no focus column."""
    objective = problem.raw.objective
    is_plain = not (objective.alpha or len(problem.focus_indices))
    return is_plain and bool(objective.outcome.exact.all())


def pose(model: CorrectableModel, raw: AnyFit, focus_indices: Indices) -> Problem | ClassProblem:
    """Measure a fit whose focus columns have these places among the kept ones."""
    if isinstance(raw, RawFit):
        return Problem(model, raw, measure_fit(raw, focus_indices), focus_indices)
    whole = measure_classes(raw, focus_indices[:0]) if raw.objective.design.rank else None
    return _pose_classes(raw, focus_indices, whole)


def _pose_classes(
    raw: ClassFit, focus_indices: Indices, whole: ClassStatistics | None
) -> ClassProblem:
    """Measure a multinomial fit's bulk, given its statistics with no column in focus."""
    if not len(focus_indices):
        return ClassProblem(raw, focus_indices, whole, whole)
    has_bulk = len(focus_indices) < raw.objective.design.rank
    statistics = measure_classes(raw, focus_indices) if has_bulk else None
    return ClassProblem(raw, focus_indices, statistics, whole)


def _takes_all(model: CorrectableModel, raw: AnyFit, focus_indices: Indices) -> bool:
    """Tell whether the other columns should join those that are in focus.

    These are the rules "few", "uneven" and "beside many" of "Focus columns" in ``doc/theory.rst``.
    """
    design = raw.objective.design
    outcome = raw.objective.outcome
    if model.jeffreys_suffices and design.rank <= FEW_COLUMNS:
        # With few columns Firth's fit removes the bias, and assumes nothing of their law.
        return raw.information < model.firth_information
    if raw.objective.alpha:  # then the data are separable, or the user asked for the ridge
        return False
    if model.jeffreys_suffices:
        # One factor cannot correct rows of very uneven leverage.
        is_affordable = fits_firth(design, outcome.strata)
        return is_affordable and is_uneven(design, outcome, raw.information, focus_indices)
    # Many thin levels inflate a few other columns, by more than those few can show.
    n_focus = len(focus_indices)
    has_many_thin_levels = n_focus > max(FEW_COLUMNS, raw.information / EVENTS_FOR_A_COLUMN)
    has_few_others = design.rank - n_focus <= FEW_COLUMNS
    return model.is_inflated_by_thin_levels and has_many_thin_levels and has_few_others


def _after_tests(
    problem: Problem | ClassProblem, grouping: Grouping, *, automatic: bool
) -> Problem | ClassProblem:
    """Make the choices that rest on tests.

    If ``automatic``, the terms that dominate the signal or drive the censoring join the focus. In
    any case censoring gets a model of its own, if it seems to follow the bulk.
    """
    if isinstance(problem, ClassProblem):
        return _with_dominant_class_terms(problem, grouping) if automatic else problem
    if _has_exact_solution(problem):  # which holds for any columns
        return problem
    raw = problem.raw
    statistics = problem.fit_statistics
    focus_indices = problem.focus_indices
    outcome = raw.objective.outcome

    censoring = None if statistics.is_count else fit_censoring(outcome)
    drivers = driving_terms(censoring, raw.objective.design, grouping) if censoring else []
    if automatic:
        # Where Jeffreys' penalty suffices, heavy tails are met by the rule for uneven leverage.
        takes_heavy_tails = not problem.model.jeffreys_suffices
        dominant = dominant_terms(raw, statistics, grouping, heavy=takes_heavy_tails)
        focus_indices = _with_terms(focus_indices, drivers + dominant, outcome.size)
    if len(focus_indices) > len(problem.focus_indices):
        statistics = measure_fit(raw, focus_indices)

    of_censoring = None
    if censoring and statistics.has_signal and censoring.may_follow(statistics.left_out):
        is_driver = np.isin(focus_indices, [place for term in drivers for place in term])
        of_censoring = censoring_model(censoring, statistics.focus[:, is_driver])
    return Problem(problem.model, raw, statistics, focus_indices, of_censoring)


def _with_dominant_class_terms(problem: ClassProblem, grouping: Grouping) -> ClassProblem:
    if problem.whole is None:
        return problem
    raw = problem.raw
    terms = dominant_class_terms(raw, problem.whole, grouping)
    focus_indices = _with_terms(problem.focus_indices, terms, raw.objective.outcome.size)
    if len(focus_indices) == len(problem.focus_indices):
        return problem
    return _pose_classes(raw, focus_indices, problem.whole)


def _with_terms(focus_indices: Indices, terms: list[Indices], size: float) -> Indices:
    """Add each term in turn, unless it has several columns and the focus would grow too large."""
    for term in terms:
        enlarged = np.union1d(focus_indices, term)
        if len(term) == 1 or len(enlarged) <= most_focus_columns(size):
            focus_indices = enlarged
    return focus_indices


def _with_even_penalty(problem: Problem, grouping: Grouping) -> Problem:
    """Mark the focus columns that single out no cell, so that their penalty is spread evenly.

    An extreme row of such a column has much leverage, but no cell that could run off. Half that
    leverage in events would drag its coefficient along, and shorten its interval. Where Jeffreys'
    penalty is the whole correction, it must stay exact.
    """
    if problem.model.jeffreys_suffices or not len(problem.focus_indices):
        return problem
    terms = grouping.term[problem.focus_indices]
    has_cells = np.isin(terms, [split.term for split in grouping.splits])
    term_shares = np.bincount(terms) / len(terms)
    statistics = replace(
        problem.fit_statistics,
        continuous=tuple(np.flatnonzero(~has_cells).tolist()),
        crossed=float(1 - term_shares @ term_shares),
    )
    return replace(problem, fit_statistics=statistics)
