"""The penalised log likelihood, its gradient and its curvature.

A parameter vector holds the weights ``gamma`` on the design's basis, then ``phi`` if
there is an intercept, then any shape parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._input.columns.design import Design
from .._input.targets.outcome import Outcome
from .._linalg import Sketch, inverse_root, lower_times, times_lower, weighted_gram
from .._typing import Floats, Indices, Mask
from .firth_penalty import pseudo_row, pseudo_row_weights
from .likelihoods import Evaluated, Likelihood, nuisance_information

#: A coefficient with less than this share of the information of equal weights has none.
_SINGULAR = 1e-11


@dataclass(frozen=True)
class Point:
    """The objective at one parameter vector."""

    params: Floats
    eta: Floats
    z: Floats
    value: float
    rows: Evaluated


@dataclass(frozen=True)
class Curvature:
    """The inverse of the information ``H``."""

    factor: Floats  # inverse_root of H
    rank: int

    @property
    def root(self) -> Floats:
        """Return the ``inverse_root`` of the gamma block of ``H``."""
        return self.factor[: self.rank, : self.rank]

    def solve(self, gradient: Floats) -> Floats:
        """Multiply a vector, or each row of a matrix, by the inverse of ``H``."""
        return times_lower(lower_times(self.factor, gradient.T).T, self.factor)


@dataclass(frozen=True)
class Objective:
    """The log likelihood less ``alpha / 2 * sum(eta ** 2)``.

    ``jeffreys_weights`` adds that much of the noise's log density at each row's ``z``.
    """

    likelihood: Likelihood
    design: Design
    alpha: float = 0.0
    jeffreys_weights: Floats | None = None

    @property
    def outcome(self) -> Outcome:
        return self.likelihood.outcome

    @property
    def is_penalised(self) -> bool:
        return self.alpha > 0

    def with_jeffreys_penalty(
        self, places: Sequence[int] | Indices, most: float = 1.0
    ) -> "Objective":
        """Keep these columns finite, by made-up rows that weigh at ``most`` so much."""
        if not len(places):
            return self
        weights = pseudo_row_weights(self.likelihood, self.design, places, most)
        return replace(self, jeffreys_weights=weights)

    def shape(self, params: Floats) -> Floats:
        """Return the shape parameters of a parameter vector, or of a step."""
        return params[len(params) - self.likelihood.n_shape :]

    def start(self) -> Point:
        """Return a rough fit of the model that has no covariates."""
        nuisance = self.likelihood.start()
        z = nuisance @ self.likelihood.columns
        return self.at(np.concatenate([np.zeros(self.design.rank), nuisance]), (0 * z, z))

    def predictors(self, params: Floats, sketch: Sketch | None = None) -> tuple[Floats, Floats]:
        """Return ``eta`` and ``z``, which are linear in ``params``; from a ``sketch``, roughly."""
        p = self.design.rank
        eta = (sketch or self.design.basis) @ params[:p]
        return eta, eta + params[p:] @ self.likelihood.columns

    def rows(self, chosen: Mask) -> Floats:
        """Return the matrix that maps parameters to ``z`` at the chosen rows."""
        return np.hstack([self.design.basis[chosen], self.likelihood.columns[:, chosen].T])

    def at(self, params: Floats, predictors: tuple[Floats, Floats] | None = None) -> Point:
        eta, z = predictors or self.predictors(params)
        rows, omega = self.likelihood.at(z, self.shape(params)), self.outcome.omega
        if self.jeffreys_weights is not None:
            value, score, second = (
                self.jeffreys_weights * part for part in pseudo_row(self.likelihood, z)
            )
            total = rows.value + float(omega @ value)
            rows = replace(rows, value=total, score=rows.score + score, weight=rows.weight - second)
        penalty = 0.5 * self.alpha * (omega * eta) @ eta if self.alpha else 0.0
        return Point(params, eta, z, float(rows.value - penalty), rows)

    def slope(self, point: Point, step: Floats, eta: Floats, z: Floats) -> float:
        """Return the slope along a step with these predictors."""
        rows, omega = point.rows, self.outcome.omega
        slope = rows.score @ (omega * z) + rows.shape_score @ self.shape(step)
        if self.alpha:
            slope -= self.alpha * (omega * eta) @ point.eta
        return float(slope)

    def bend(self, point: Point, step: Floats, eta: Floats, z: Floats) -> float:
        """Return the negated curvature along a step with these predictors."""
        rows, shape, omega = point.rows, self.shape(step), self.outcome.omega
        moved = omega * z
        bend = (rows.weight * z) @ moved + shape @ rows.shape_weight @ shape
        if rows.shape_cross is not None:
            bend += 2 * shape @ rows.shape_cross @ moved
        if rows.pooling is not None:
            bend -= rows.pooling.coupling(z[:, None])[0, 0]
        if self.alpha:
            bend += self.alpha * (omega * eta) @ eta
        return float(bend)

    def gradient(self, point: Point, sketch: Sketch | None = None) -> Floats:
        rows = point.rows
        on_basis = rows.score - self.alpha * point.eta if self.alpha else rows.score
        return self._collect(on_basis, rows.score, rows.shape_score, sketch)

    def sketch_about(self, point: Point) -> Sketch | None:
        """Return a sketch, if the design has one, whose gradients are precise near ``point``."""
        if self.design.sketch is None:
            return None
        force = self.outcome.omega * (point.rows.score - self.alpha * point.eta)
        return self.design.sketch.about(force, force @ self.design.basis)

    def resistance(self, point: Point, z: Floats, shape: Floats) -> Floats:
        """Return independent rows' information times a step that moves ``z`` and the shape so."""
        force = point.rows.weight * z
        return self._collect(force, force, point.rows.shape_weight @ shape)

    def _collect(
        self, on_basis: Floats, on_nuisance: Floats, on_shape: Floats, sketch: Sketch | None = None
    ) -> Floats:
        omega, columns = self.outcome.omega, self.likelihood.columns
        head = (omega * on_basis) @ (sketch or self.design.basis)
        total = np.concatenate([head, columns @ (omega * on_nuisance)])
        total[len(total) - len(on_shape) :] += on_shape
        return total

    def information(self, point: Point) -> Floats:
        """Return the gamma block of the information."""
        rows, basis = point.rows, self.design.basis
        block = weighted_gram(basis, self.outcome.omega * (rows.weight + self.alpha))
        return block if rows.pooling is None else block - rows.pooling.coupling(basis)

    def curvature(self, point: Point) -> Curvature:
        """Invert the information, or raise ``LinAlgError`` if it is singular."""
        curvature = self._completed(point.rows, inverse_root(self.information(point)))
        if not self.is_penalised:
            # A Newton step proves nothing once rounding rivals the curvature.
            variance = np.einsum("ij,ij->j", curvature.factor, curvature.factor)[: curvature.rank]
            floor = _SINGULAR * self.outcome.mean(point.rows.weight)
            if (floor * variance > self.design.least_squares_variance).any():
                raise np.linalg.LinAlgError("The information is singular.")
        return curvature

    def rough_curvature(self, point: Point) -> Curvature:
        """Approximate ``curvature`` at no cost, by giving every row the mean weight."""
        weight = self.outcome.mean(point.rows.weight)
        even = replace(point.rows, weight=np.full_like(point.z, weight), shape_cross=None)
        return self._completed(even, self.design.rough_root / np.sqrt(weight + self.alpha))

    def _completed(self, rows: Evaluated, root: Floats) -> Curvature:
        """Join the nuisance parameters to the inverse root of the gamma block."""
        weighted, block = nuisance_information(self.likelihood, rows)
        cross = root @ (weighted @ self.design.basis).T
        schur_root = inverse_root(block - cross.T @ cross)
        rank = len(root)
        factor = np.zeros((rank + len(block),) * 2)
        factor[:rank, :rank], factor[rank:, rank:] = root, schur_root
        factor[rank:, :rank] = (schur_root @ -cross.T) @ root
        return Curvature(factor, rank)
