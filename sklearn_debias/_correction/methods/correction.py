"""What every method of correction gives: the truth behind a raw fit, and its covariance.

An *error* is a matrix whose product with its transpose is a covariance, in the solver's
coordinates. That spares a change of scale from cancellation.
"""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from ..._likelihood.solver import RawFit
from ..._linalg import solve_linear, solve_upper, transport, weighted_gram
from ..._typing import NONE, Floats, Indices
from ..correctable_model import CorrectableModel
from ..equations.equations_sandwich import DoubtAboutK
from ..equations.system import System
from ..equations.true_models import TrueModel
from ..fit_statistics import FitStatistics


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
                return model.true_model(raw, fit_statistics, np.append(1.0, nuisance) / least_k)
        return model.true_model(raw, fit_statistics, np.append(1 / k, nuisance / max(k, 1.0)))


@dataclass(frozen=True, kw_only=True)
class Correction:
    """The truth behind a fit: ``eta / k`` in the bulk, and ``delta`` on the focus columns.

    This base class is the method for a fit with no columns, which changes nothing.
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

    @classmethod
    def solve(cls, problem: Problem) -> Self:
        """Correct a fit, or raise ``NoSolutionError``."""
        raw = problem.raw
        fit_statistics = problem.fit_statistics
        focus_indices = problem.focus_indices
        return cls(
            raw=raw,
            fit_statistics=fit_statistics,
            focus_indices=focus_indices,
            nuisance=raw.point.params,
            true_model=problem.first_guess(),
        )

    def error(self) -> Floats:
        """Return the error of ``params``, under the model."""
        return self.plain_error()

    def design_effects(self, relative: Floats) -> Floats:
        """Take from a sandwich's ``relative`` covariance the inflation that is in ``error``."""
        return relative / self.fit_statistics.dispersion

    def plain_error(self) -> Floats:
        """Factor the inverse information times ``v**2 / (tau * k**2)``, as an upper triangle.

        The error of ``k`` will add its variance times each estimate's square, which holds this
        variance too. So that much is taken off here.
        """
        scale = np.sqrt(self.fit_statistics.dispersion / (1 + self.log_k_variance)) / self.k
        return np.multiply(self.raw.curvature.factor.T, scale, order="C")

    def focus_and_nuisance(self) -> tuple[Floats, Floats]:
        """Return rows that measure ``delta`` and the nuisance, and columns that move them."""
        design = self.raw.objective.design
        fit_statistics = self.fit_statistics
        count = len(self.focus_indices)
        size = len(self.raw.point.params)
        directions = np.zeros((size, count + size - design.rank))
        directions[design.rank :, count:] = np.eye(size - design.rank)
        measures = directions.T.copy()
        if count:
            directions[: design.rank, :count] = design.weights_of(self.focus_indices)
            cross = (fit_statistics.focus.T * design.members) @ design.basis
            measures[:count, : design.rank] = solve_linear(
                weighted_gram(fit_statistics.focus, design.members), cross
            )
        return measures, directions

    def growth(self) -> tuple[Floats, Floats]:
        """Return a row that measures the bulk's relative growth, and the column that moves it."""
        design, bulk = self.raw.objective.design, self.fit_statistics.eta
        measure, direction = np.zeros((2, len(self.raw.point.params)))
        in_focus = design.weights_of(self.focus_indices) @ self.fit_statistics.delta
        direction[: design.rank] = (self.raw.point.params[: design.rank] - in_focus) / self.k
        weighted = design.members * bulk
        measure[: design.rank] = weighted @ design.basis * (self.k / (weighted @ bulk))
        return measure, direction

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


def with_covariance(error: Floats, measures: Floats, directions: Floats, target: Floats) -> Floats:
    """Change an error in place, so that what ``measures`` measure has the ``target`` covariance."""
    measured = measures @ error
    change = transport(measured @ measured.T, target) - np.eye(len(target))
    error += directions @ (change @ measured)
    return error


def with_growth_variance(
    error: Floats, measure: Floats, direction: Floats, doubt: DoubtAboutK
) -> Floats:
    """Give the bulk's growth the variance that its equation implies. Work in place."""
    plain = float(np.sum((measure @ error) ** 2))
    target = np.array([[doubt.joined(plain)]])
    return with_covariance(error, measure[None], direction[:, None], target)


def with_conditional_covariance(
    error: Floats, factor: Floats, measures: Floats, directions: Floats, target: Floats
) -> Floats:
    """Give some ``directions`` the ``target`` covariance, were all others known. Work in place.

    What the others' errors add to theirs is kept. ``factor`` is that of the raw fit's curvature.
    """
    axes = np.linalg.qr(solve_upper(factor.T, directions))[0]
    own = measures @ error @ axes
    error += directions @ (transport(own @ own.T, target) @ own - own) @ axes.T
    return error
