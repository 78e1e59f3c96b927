"""What every method of correction gives: the truth behind a raw fit, and its covariance.

An *error* is a matrix whose product with its transpose is a covariance, in the solver's
coordinates. That spares a change of scale from cancellation.
"""

from dataclasses import dataclass, field
from typing import ClassVar, overload

import numpy as np

from ..._input.columns.design import Design
from ..._likelihood.multinomial.class_objective import ClassObjective
from ..._likelihood.multinomial.class_solver import ClassFit, maximise_classes
from ..._likelihood.objective import Objective
from ..._likelihood.solver import RawFit, maximise
from ..._linalg import solve_linear, weighted_gram
from ..._typing import NONE, Floats, Indices
from ..correctable_model import CorrectableModel
from ..equations.system import System
from ..equations.true_models import TrueModel, true_model_of
from ..fit_statistics import FitStatistics

#: A fit has one predictor for each row or, for three or more classes, several.
AnyObjective = Objective | ClassObjective
AnyFit = RawFit | ClassFit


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
        members = self.raw.objective.design.members
        special = np.average((self.fit_statistics.focus @ self.delta) ** 2, weights=members)
        return float(np.sqrt(self.bulk_theta**2 + special))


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
        cross = (focus.T * design.members) @ design.basis
        measures[:count, : design.rank] = solve_linear(weighted_gram(focus, design.members), cross)
    return measures, directions
