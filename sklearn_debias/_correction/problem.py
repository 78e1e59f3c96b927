"""What every method takes and gives: a raw fit with its settings, and the truth behind it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol, overload

import numpy as np

from .._constants import MAX_PENALISED_THETA, MAX_THETA, NEAR_BOUND, PSEUDO_ROWS
from .._data.design import Design
from .._data.study import Outcome
from .._likelihood.likelihoods import Likelihood
from .._likelihood.maximum import Objective, RawFit, maximise
from .._likelihood.multinomial import ClassFit, ClassObjective, maximise_classes
from .._linalg import solve_linear, weighted_gram
from .._typing import NONE, Floats, Indices
from .fit_statistics import FitStatistics
from .inflation import NoSolutionError
from .row_system import System
from .true_models import TrueModel, true_model_of

#: A fit has one predictor for each row or, for three or more classes, several.
AnyObjective = Objective | ClassObjective
AnyFit = RawFit | ClassFit


@dataclass(frozen=True)
class Problem:
    """A raw fit that is to be corrected."""

    model: CorrectableModel
    raw: RawFit
    fit_statistics: FitStatistics
    focus_indices: Indices  # of the focus columns, among the kept ones
    censoring: TrueModel | None = None  # if that follows the risk

    def first_guess(self, least_k: float = 1.0) -> TrueModel:
        """Return a true model from which to seek the root.

        If the true scores were like the fitted ones, equation (3) would make ``k`` the dispersion.
        """
        statistics = self.fit_statistics
        raw_nuisance = self.raw.point.params[self.raw.objective.design.rank :]
        nuisance = np.append(statistics.delta, raw_nuisance)
        k = statistics.dispersion
        if not self.model.jeffreys_suffices:
            # An inflated shape takes up half of the dispersion, exactly so in least squares.
            k = np.sqrt(k) if k > 1 else k
            if k < least_k:  # the times are fitted exactly
                return true_model_of(self.raw, statistics, np.append(1.0, nuisance) / least_k)
        return true_model_of(self.raw, statistics, np.append(1 / k, nuisance / max(k, 1.0)))


@dataclass(frozen=True, kw_only=True)
class Correction:
    """The truth behind a fit: ``eta / k`` in the bulk, and ``delta`` on the focus columns.

    A subclass for each method holds what else ``covariance.py`` needs of it.
    """

    name: ClassVar[str] = "none"

    raw: RawFit
    fit_statistics: FitStatistics
    focus_indices: Indices
    nuisance: Floats  # laid out as in the raw fit
    k: float = 1.0
    delta: Floats = field(default_factory=lambda: NONE)
    log_k_variance: float = 0.0  # the variance of log(k)
    system: System | None = None  # the equations over the rows, near their root
    true_model: TrueModel | None = None  # the true model of the outcome, at the root
    has_exact_penalty: bool = False  # whether its profiles are Firth's own
    theta_at_bound: bool = False
    prior_share: float = 0.0  # of what is known about k, from the prior on the signal
    notes: tuple[Warning, ...] = ()

    @property
    def params(self) -> Floats:
        """Return the corrected parameters, laid out as in the raw fit.

        All of ``gamma`` is divided by ``k``, and then the focus columns' part is set to ``delta``.
        """
        design = self.raw.objective.design
        shrunk = self.raw.point.params[: design.rank] / self.k
        focus_change = self.delta - self.fit_statistics.delta / self.k
        gamma = shrunk + design.weights_of(self.focus_indices) @ focus_change
        return np.append(gamma, self.nuisance)

    @property
    def bulk_theta(self) -> float:
        """Return the standard deviation of the true bulk, ``s / k``."""
        if not self.fit_statistics.has_signal:
            return 0.0
        return np.sqrt(self.fit_statistics.signal) / self.k

    @property
    def theta(self) -> float:
        """Return the standard deviation of the whole true predictor."""
        of_focus = self.fit_statistics.focus @ self.delta
        focus_variance = np.average(of_focus**2, weights=self.raw.objective.design.row_counts)
        return float(np.sqrt(self.bulk_theta**2 + focus_variance))


@dataclass(frozen=True)
class Settings:
    """How the user asked for a fit."""

    alpha: float
    fall_back: bool  # whether a penalty may be added
    focus: tuple[int, ...]  # the user's, as positions among all coefficients
    auto_focus: bool
    tol: float
    max_iter: int
    #: The total weight of the raw fit's pseudo-rows, beside other columns. Old formats had no cap.
    penalty_rows: float = PSEUDO_ROWS
    #: Whether a multinomial fit sets its rare classes apart. Those of format 4 did not.
    isolates_rare_classes: bool = False
    #: Whether an interval's pseudo-row is in its middle. Up to format 4 it was at the upper end.
    centres_pseudo_rows: bool = False

    @overload
    def maximise(self, objective: Objective, start: Floats | None = None) -> RawFit: ...

    @overload
    def maximise(self, objective: ClassObjective, start: Floats | None = None) -> ClassFit: ...

    def maximise(self, objective: AnyObjective, start: Floats | None = None) -> AnyFit:
        if isinstance(objective, ClassObjective):
            return maximise_classes(objective, self.tol, self.max_iter, start)
        return maximise(objective, tol=self.tol, max_iter=self.max_iter, start=start)


class CorrectableModel(Protocol):
    """A model, as the correction sees it."""

    #: Whether Jeffreys' penalty alone removes the inflation. It cannot where that comes through a
    #: shape or a baseline.
    jeffreys_suffices: ClassVar[bool]
    #: Whether many thin levels inflate a few other columns in a way that those cannot show.
    is_inflated_by_thin_levels: ClassVar[bool]
    #: Up to this rank, Jeffreys' penalty serves data without a maximum better than a ridge does.
    firth_rank: ClassVar[int]
    #: With less information than this in all, a study of few columns has them all in focus.
    firth_information: ClassVar[float]
    #: In words: what a column may separate, and what else a combination of columns may do.
    sides: ClassVar[str]
    other_cause: ClassVar[str]
    #: What is wrong with a level whose coefficient has no maximum; and the same if y has intervals.
    empty_level_words: ClassVar[str]
    empty_bounds_words: ClassVar[str]
    #: The penalty of its focus columns, in a sentence.
    firth_words: ClassVar[str]

    def likelihood(self, outcome: Outcome) -> Likelihood:
        """Return the likelihood of these rows."""

    def check_maximum(self, raw: RawFit) -> None:
        """Raise ``ValueError`` if the maximum says nothing of the parameters."""


def leave_uncorrected(problem: Problem) -> Correction:
    """Return a fit that has no columns as it is."""
    return Correction(
        raw=problem.raw,
        fit_statistics=problem.fit_statistics,
        focus_indices=problem.focus_indices,
        nuisance=problem.raw.point.params,
        true_model=problem.first_guess(),
    )


def focus_and_nuisance(
    design: Design, focus_indices: Indices, focus: Floats, size: int
) -> tuple[Floats, Floats]:
    """Return rows that measure ``delta`` and the nuisance, and columns that move them.

    ``focus`` holds the q centred focus columns, and ``size`` counts one predictor's parameters, of
    which m are nuisance. The shapes are (q + m, size) and (size, q + m). A row measures ``delta``
    as ``split_focus`` does, by regressing the predictor on the focus columns.
    """
    n_focus = len(focus_indices)
    n_nuisance = size - design.rank
    directions = np.zeros((size, n_focus + n_nuisance))
    directions[design.rank :, n_focus:] = np.eye(n_nuisance)
    measures = directions.T.copy()
    if n_focus:
        directions[: design.rank, :n_focus] = design.weights_of(focus_indices)
        gram = weighted_gram(focus, design.row_counts)
        with_basis = (focus.T * design.row_counts) @ design.basis
        measures[:n_focus, : design.rank] = solve_linear(gram, with_basis)
    return measures, directions


class ShrinkageLimits(NamedTuple):
    """The greatest values of ``1 / k``."""

    for_signal: float  # at which theta reaches its bound
    for_solver: float  # the same, but without a ridge at most 1
    is_penalised: bool

    def check_bound(self, shrinkage: float) -> bool:
        """Tell whether a root is at the bound on theta.

        Raises
        ------
        NoSolutionError
            If it is, and the fit has no ridge. The data are then nearly separable, and the caller
            tries again with one.
        """
        is_at_bound = bool(shrinkage > NEAR_BOUND * self.for_signal)
        if is_at_bound and not self.is_penalised:
            raise NoSolutionError
        return is_at_bound


def shrinkage_limits(problem: Problem) -> ShrinkageLimits:
    """Bound ``1 / k``. Maximum likelihood never deflates, but a ridge may."""
    is_penalised = problem.raw.objective.alpha > 0
    max_theta = MAX_PENALISED_THETA if is_penalised else MAX_THETA
    for_signal = max_theta / np.sqrt(problem.fit_statistics.signal)
    for_solver = for_signal if is_penalised else min(for_signal, 1.0)
    return ShrinkageLimits(for_signal, for_solver, is_penalised)
