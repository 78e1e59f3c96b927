"""The penalised log likelihood, its gradient and its curvature.

A parameter vector holds the weights ``gamma`` on the design's basis, then ``phi`` if
there is an intercept, then ``rho`` if the family has a shape.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._families import Family
from .._input.design import Design
from .._input.outcome import Outcome
from .._linalg import inverse_root, weighted_gram
from .._typing import Floats, Mask

#: A coefficient with less than this share of the information of equal weights has none.
_SINGULAR = 1e-11


@dataclass(frozen=True)
class Point:
    """The objective at one parameter vector."""

    params: Floats
    eta: Floats
    z: Floats
    value: float
    score: Floats  # u' of each row
    weight: Floats  # -u'' of each row


@dataclass(frozen=True)
class Curvature:
    """The inverse of the information ``H``, in blocks for gamma and the nuisance."""

    root: Floats  # inverse_root of the gamma block of H
    regression: Floats  # change in the best gamma for a unit change in each nuisance
    nuisance: Floats  # the nuisance block of the inverse of H

    def solve(self, gradient: Floats) -> Floats:
        """Multiply a vector, or each row of a matrix, by the inverse of ``H``."""
        head, tail = gradient[..., : len(self.root)], gradient[..., len(self.root) :]
        tail = (tail + head @ self.regression) @ self.nuisance
        head = (head @ self.root.T) @ self.root + tail @ self.regression.T
        return np.concatenate([head, tail], axis=-1)


@dataclass(frozen=True)
class Objective:
    """``sum(u) - alpha / 2 * sum(eta ** 2)`` for one family and data set."""

    family: Family
    design: Design
    outcome: Outcome
    alpha: float

    @cached_property
    def _nuisance_columns(self) -> Floats:
        columns = [np.ones_like(self.outcome.d)] if self.design.intercept else []
        if self.outcome.y is not None:
            columns.append(self.outcome.y)
        return np.reshape(columns, (len(columns), len(self.outcome.d)))

    @cached_property
    def _log_shape_terms(self) -> float:
        """How many times ``log(rho)`` enters the sum."""
        return float(self.outcome.d.sum()) if self.family.has_shape else 0.0

    def nuisance(self, params: Floats) -> tuple[float, float]:
        """Return ``phi`` and ``rho``, which are 0 and 1 where the model lacks them."""
        phi = params[self.design.rank] if self.design.intercept else 0.0
        return float(phi), float(params[-1]) if self.family.has_shape else 1.0

    def start(self) -> Point:
        """Return a rough fit of the model that has no covariates."""
        d, y = self.outcome.d, self.outcome.y
        if y is None:
            nuisance = [float(self.family.quantile(d.mean()))] * self.design.intercept
        else:
            rho = 1.0 / y.std()
            exposure = np.exp(rho * (y - y.max())).sum()
            nuisance = [np.log(d.sum() / exposure) - rho * y.max(), rho]
        return self.at(np.concatenate([np.zeros(self.design.rank), nuisance]))

    def predictors(self, params: Floats) -> tuple[Floats, Floats]:
        """Return ``eta`` and ``z``, which are linear in ``params``."""
        p = self.design.rank
        eta = self.design.basis @ params[:p]
        return eta, eta + params[p:] @ self._nuisance_columns

    def rows(self, chosen: Mask) -> Floats:
        """Return the matrix that maps parameters to ``z`` at the chosen rows."""
        return np.hstack([self.design.basis[chosen], self._nuisance_columns[:, chosen].T])

    def at(self, params: Floats, predictors: tuple[Floats, Floats] | None = None) -> Point:
        eta, z = predictors or self.predictors(params)
        u, score, second, _ = self.family.derivatives(z, self.outcome.d)
        value = u.sum() - 0.5 * self.alpha * (eta @ eta)
        value += self._log_shape_terms * np.log(self.nuisance(params)[1])
        return Point(params, eta, z, float(value), score, -second)

    def relative_shape_change(self, point: Point, step: Floats) -> float:
        return float(step[-1] / point.params[-1]) if self.family.has_shape else 0.0

    def along(self, point: Point, step: Floats, eta: Floats, z: Floats) -> tuple[float, float]:
        """Return the slope and the negated curvature along a step with these predictors."""
        shape = self.relative_shape_change(point, step)
        slope = point.score @ z + self._log_shape_terms * shape
        bend = (point.weight * z) @ z + self._log_shape_terms * shape**2
        if self.alpha:
            slope -= self.alpha * (point.eta @ eta)
            bend += self.alpha * (eta @ eta)
        return float(slope), float(bend)

    def gradient(self, point: Point) -> Floats:
        return self._collect(point, point.score - self.alpha * point.eta, point.score, 1.0)

    def resistance(self, point: Point, z: Floats, shape_change: float) -> Floats:
        """Return the unpenalised information times a step that moves ``z`` and ``log(rho)`` so."""
        return self._collect(point, point.weight * z, point.weight * z, shape_change)

    def _collect(self, point: Point, on_basis: Floats, on_nuisance: Floats, shape: float) -> Floats:
        total = np.concatenate([on_basis @ self.design.basis, self._nuisance_columns @ on_nuisance])
        if self.family.has_shape:
            total[-1] += shape * self._log_shape_terms / point.params[-1]
        return total

    def curvature(self, point: Point) -> Curvature:
        """Invert the information, or raise ``LinAlgError`` if it is singular."""
        root = inverse_root(weighted_gram(self.design.basis, point.weight + self.alpha))
        found = self._complete(point, root, point.weight)
        if self.alpha == 0:
            # A Newton step proves nothing once rounding rivals the curvature.
            variance = np.einsum("ij,ij->j", root, root)
            variance += np.einsum("ij,ij->i", found.regression @ found.nuisance, found.regression)
            unweighted = np.einsum("ij,ij->j", self.design.root, self.design.root)
            if np.any(_SINGULAR * variance * point.weight.mean() > unweighted):
                raise np.linalg.LinAlgError("The information is singular.")
        return found

    def rough_curvature(self, point: Point) -> Curvature:
        """Approximate ``curvature`` at no cost, by giving every row the mean weight."""
        weight = point.weight.mean()
        root = self.design.root / np.sqrt(weight + self.alpha)
        return self._complete(point, root, np.full_like(point.weight, weight))

    def _complete(self, point: Point, root: Floats, weight: Floats) -> Curvature:
        weighted = self._nuisance_columns * weight
        block = weighted @ self._nuisance_columns.T
        if self.family.has_shape:
            block[-1, -1] += self._log_shape_terms / point.params[-1] ** 2
        cross = root @ (weighted @ self.design.basis).T
        schur_root = inverse_root(block - cross.T @ cross)
        return Curvature(root, -root.T @ cross, schur_root.T @ schur_root)
