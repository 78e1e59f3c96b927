"""The posterior of p coefficients, given n Gaussian rows and a Gaussian prior for each."""

from abc import ABC, abstractmethod

import numpy as np

from ..._linalg import inverse_root, lower_times, times_lower
from ..._typing import Floats


class GaussianPosterior(ABC):
    """Its precision is ``rows.T @ rows + diag(precision)``."""

    #: What the rows alone say of each coefficient, as a precision, given the others' priors.
    cavity_precision: Floats

    @abstractmethod
    def solve(self, gradients: Floats) -> Floats:
        """Multiply the covariance by ``gradients``, shape (p, m)."""

    @abstractmethod
    def whitened_rows(self) -> Floats:
        """Return a matrix whose product with its transpose is the covariance of ``rows @ coef``."""

    def leverage(self) -> Floats:
        """Return the variance of each entry of ``rows @ coef``, shape (n,)."""
        whitened = self.whitened_rows()
        return np.einsum("ij,ij->i", whitened, whitened)


class ByColumns(GaussianPosterior):
    """It costs n p², by a factor of the precision."""

    def __init__(self, rows: Floats, precision: Floats, gram: Floats | None = None) -> None:
        self._rows = rows
        self.root = inverse_root((rows.T @ rows if gram is None else gram) + np.diag(precision))
        variance = np.einsum("ij,ij->j", self.root, self.root)
        self.cavity_precision = np.maximum(1 / variance - precision, 1e-12 * precision)

    def solve(self, gradients: Floats) -> Floats:
        return times_lower(lower_times(self.root, gradients).T, self.root).T

    def whitened_rows(self) -> Floats:
        return lower_times(self.root, self._rows.T).T


class ByRows(GaussianPosterior):
    """It costs n² p, by Woodbury's identity. ``rows`` is overwritten."""

    def __init__(self, rows: Floats, precision: Floats) -> None:
        self._spread = 1 / np.sqrt(precision)[:, None]
        rows *= self._spread.T
        self._root = inverse_root(rows @ rows.T + np.eye(len(rows)))
        self._explained = lower_times(self._root, rows)
        share = np.einsum("ij,ij->j", self._explained, self._explained).clip(1e-12, 1 - 1e-12)
        self.cavity_precision = precision * share / (1 - share)

    def solve(self, gradients: Floats) -> Floats:
        scaled = self._spread * gradients
        return self._spread * (scaled - self._explained.T @ (self._explained @ scaled))

    def whitened_rows(self) -> Floats:
        left, axes = np.linalg.eigh(self._root.T @ self._root)
        return axes * np.sqrt(np.maximum(1 - left, 0.0))

    def leverage(self) -> Floats:
        return np.maximum(1 - np.einsum("ij,ij->j", self._root, self._root), 0.0)


def gaussian_posterior(rows: Floats, precision: Floats) -> GaussianPosterior:
    """Return the cheaper form. ``rows`` may be overwritten."""
    return (ByColumns if len(rows) >= rows.shape[1] else ByRows)(rows, precision)
