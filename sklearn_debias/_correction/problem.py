"""What every method takes and gives: a raw fit with its settings, and the truth behind it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar, Protocol, overload

import numpy as np

from .._constants import MAX_PENALISED_THETA, MAX_THETA
from .._data.design import Design
from .._data.study import Outcome
from .._likelihood.likelihoods import Likelihood
from .._likelihood.maximum import Objective, RawFit, maximise
from .._likelihood.multinomial import ClassFit, ClassObjective, maximise_classes
from .._linalg import solve_linear, weighted_gram
from .._typing import NONE, Floats, Indices
from .fit_statistics import FitStatistics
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
        """Return the true model at the ``k`` whose scores would be like the fitted ones."""
        model = self.model
        raw = self.raw
        fit_statistics = self.fit_statistics
        k = self.fit_statistics.dispersion
        nuisance = np.append(fit_statistics.delta, raw.point.params[raw.objective.design.rank :])
        if not model.jeffreys_suffices:
            k = np.sqrt(k) if k > 1 else k  # which is exact for least squares
            if k < least_k:  # the times are fitted exactly
                return true_model_of(raw, fit_statistics, np.append(1.0, nuisance) / least_k)
        return true_model_of(raw, fit_statistics, np.append(1 / k, nuisance / max(k, 1.0)))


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
        """Return the corrected parameters, laid out as in the raw fit."""
        design = self.raw.objective.design
        shift = design.weights_of(self.focus_indices) @ (
            self.delta - self.fit_statistics.delta / self.k
        )
        return np.append(self.raw.point.params[: design.rank] / self.k + shift, self.nuisance)

    @property
    def bulk_theta(self) -> float:
        return (
            np.sqrt(self.fit_statistics.signal) / self.k if self.fit_statistics.has_signal else 0.0
        )

    @property
    def theta(self) -> float:
        row_counts = self.raw.objective.design.row_counts
        special = np.average((self.fit_statistics.focus @ self.delta) ** 2, weights=row_counts)
        return float(np.sqrt(self.bulk_theta**2 + special))


@dataclass(frozen=True)
class Settings:
    """How the user asked for a fit."""

    alpha: float
    fall_back: bool  # whether a penalty may be added
    focus: tuple[int, ...]  # the user's, as positions among all coefficients
    auto_focus: bool
    tol: float
    max_iter: int
    #: Beside other columns, Jeffreys' penalty in the raw fit weighs at most this many rows.
    penalty_rows: float = 1.0
    #: Whether a multinomial fit sets its rare classes apart. Those of format 4 did not.
    isolates_rare_classes: bool = False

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
    #: What is wrong with a level whose coefficient has no maximum.
    empty_level_words: ClassVar[str]
    #: The penalty of its focus columns, in a sentence.
    firth_words: ClassVar[str]

    def likelihood(self, outcome: Outcome) -> Likelihood:
        """Return the likelihood of these rows."""

    def check_maximum(self, raw: RawFit) -> None:
        """Raise ``ValueError`` if the maximum says nothing of the parameters."""


def leave_uncorrected(problem: Problem) -> Correction:
    """Return a fit that has no columns as it is."""
    raw = problem.raw
    fit_statistics = problem.fit_statistics
    focus_indices = problem.focus_indices
    return Correction(
        raw=raw,
        fit_statistics=fit_statistics,
        focus_indices=focus_indices,
        nuisance=raw.point.params,
        true_model=problem.first_guess(),
    )


def focus_and_nuisance(
    design: Design, focus_indices: Indices, focus: Floats, size: int
) -> tuple[Floats, Floats]:
    """Return rows that measure ``delta`` and the nuisance, and columns that move them.

    ``focus`` holds the centred focus columns, and ``size`` counts one predictor's parameters.
    """
    count = len(focus_indices)
    directions = np.zeros((size, count + size - design.rank))
    directions[design.rank :, count:] = np.eye(size - design.rank)
    measures = directions.T.copy()
    if count:
        directions[: design.rank, :count] = design.weights_of(focus_indices)
        cross = (focus.T * design.row_counts) @ design.basis
        measures[:count, : design.rank] = solve_linear(
            weighted_gram(focus, design.row_counts), cross
        )
    return measures, directions


def greatest_slope(problem: Problem) -> tuple[float, float]:
    """Return the ``1 / k`` at which theta reaches its bound, and the greatest that is allowed."""
    is_penalised = problem.raw.objective.alpha > 0
    steepest = (MAX_PENALISED_THETA if is_penalised else MAX_THETA) / np.sqrt(
        problem.fit_statistics.signal
    )
    return steepest, steepest if is_penalised else min(steepest, 1.0)
