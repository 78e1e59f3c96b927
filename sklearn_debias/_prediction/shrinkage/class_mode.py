"""Newton's method for a shrunken multinomial fit.

Each of the K classes has its own coefficients, which the prior identifies. A row enters as K
*pieces*: for each class, its predictor less the row's mean one, weighted by the class's chance.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._likelihood.likelihoods import Evaluated
from ..._likelihood.multinomial.class_objective import ClassLikelihood
from ..._linalg import block_gram, inverse_root
from ..._typing import NONE, Floats
from .gaussian_posterior import ByColumns, GaussianPosterior
from .propagation import Shrunken
from .row_mode import unit_pulls
from .sparse_prior import Sites

#: An intercept's prior is all but flat, and a piece weighs at least this much.
_FLAT, _LEAST_CHANCE = 1e-3, 1e-6


class _ByColumns(ByColumns):
    """The posterior, for rows whose K pieces load on the K predictors by ``loadings``."""

    def __init__(self, columns: Floats, loadings: Floats, precision: Floats) -> None:
        gram = block_gram(columns, np.swapaxes(loadings, 1, 2) @ loadings)
        super().__init__(columns, precision, gram)
        self._loadings = loadings

    def whitened_rows(self) -> Floats:
        blocks = self.root.T.reshape(self._loadings.shape[1], -1, len(self.root))
        each = np.swapaxes(self._rows @ blocks, 0, 1)
        return (self._loadings @ each).reshape(-1, len(self.root))


class _ByRows(GaussianPosterior):
    """The same by Woodbury's identity, which never forms the pieces' columns."""

    def __init__(self, columns: Floats, loadings: Floats, precision: Floats) -> None:
        self._columns, self._loadings, (n, classes, _) = columns, loadings, loadings.shape
        self._variances = 1 / precision.reshape(classes, -1)
        gram, sides = (
            np.eye(n * classes).reshape(n, classes, n, classes),
            loadings.transpose(2, 0, 1),
        )
        for side, variances in zip(sides, self._variances, strict=True):
            kernel = (columns * variances) @ columns.T
            gram += side[:, :, None, None] * (kernel[:, :, None] * side)[:, None]
        root = inverse_root(gram.reshape(n * classes, -1))
        self._inverse, shares = root.T @ root, []
        for side, variances in zip(sides, self._variances, strict=True):
            form = np.einsum("ia,iajb,jb->ij", side, self._inverse.reshape(gram.shape), side)
            shares.append(variances * np.einsum("ij,ij->j", columns, form @ columns))
        share = np.ravel(shares).clip(1e-12, 1 - 1e-12)
        self.cavity_precision = precision * share / (1 - share)

    def solve(self, gradients: Floats) -> Floats:
        scaled = self._variances * gradients.reshape(self._variances.shape)
        pieces = np.einsum("iak,ik->ia", self._loadings, self._columns @ scaled.T)
        back = np.einsum(
            "iak,ia->ki", self._loadings, (self._inverse @ pieces.ravel()).reshape(pieces.shape)
        )
        return (scaled - self._variances * (back @ self._columns)).reshape(gradients.shape)

    def whitened_rows(self) -> Floats:
        left, axes = np.linalg.eigh(self._inverse)
        return axes * np.sqrt(np.maximum(1 - left, 0.0))


@dataclass(frozen=True)
class ClassMode:
    """Every class's coefficients after some Newton steps. Any intercepts are the last column's."""

    likelihood: ClassLikelihood
    columns: Floats
    params: Floats  # (K, columns)
    rows: Evaluated
    posterior: GaussianPosterior | None = None  # that of the last step
    root: Floats | None = None  # (n, K): the root of each piece's weight in it

    @classmethod
    def start(cls, likelihood: ClassLikelihood, columns: Floats) -> Self:
        columns, first = np.hstack([columns, likelihood.columns.T]), likelihood.start()
        params = np.zeros((len(first), columns.shape[1]))
        params[:, columns.shape[1] - likelihood.intercept :] = first[:, None]
        return cls(likelihood, columns, params, likelihood.at(params @ columns.T))

    @property
    def _slopes(self) -> slice:
        return slice(self.columns.shape[1] - self.likelihood.intercept)

    @property
    def coef(self) -> Floats:
        return self.params[:, self._slopes].ravel()

    @property
    def cavity_precision(self) -> Floats:
        whole = self.posterior.cavity_precision if self.posterior else NONE
        return whole.reshape(self.params.shape)[:, self._slopes].ravel()

    def step(self, sites: Sites) -> Self:
        omega, chances, classes = (
            self.likelihood.outcome.omega,
            self.rows.weight.T,
            len(self.params),
        )
        root = np.sqrt(omega[:, None] * (chances + _LEAST_CHANCE))
        loadings = root[:, :, None] * (np.eye(classes) - chances[:, None])
        precision, gradient = (
            np.full(self.params.shape, _FLAT),
            (self.rows.score * omega) @ self.columns,
        )
        precision[:, self._slopes] = sites.precision.reshape(classes, -1)
        gradient[:, self._slopes] += sites.gradient(self.coef).reshape(classes, -1)
        form = _ByColumns if len(self.columns) >= self.columns.shape[1] else _ByRows
        posterior = form(self.columns, loadings, precision.ravel())
        step = posterior.solve(gradient.reshape(-1, 1)).reshape(gradient.shape)
        mode = replace(self, posterior=posterior, root=root)
        before = self.rows.value + sites.log_density(self.coef)
        for length in 0.5 ** np.arange(20):
            params = self.params + length * step
            moved = replace(mode, params=params, rows=self.likelihood.at(params @ self.columns.T))
            if moved.rows.value + sites.log_density(moved.coef) >= before - 1e-9 * abs(before):
                return moved
        return mode

    def finished(self) -> Shrunken:
        assert self.posterior is not None
        assert self.root is not None
        sample, (n, classes) = self.likelihood.outcome.sample, self.root.shape
        # Without clusters, one repeat of a row is left out.
        copies = np.repeat(sample.repeats if sample.cluster is None else np.ones(n), classes)
        units = np.repeat(np.arange(n) if sample.cluster is None else sample.cluster, classes)
        axes, root = self.posterior.whitened_rows(), self.root.ravel() / np.sqrt(copies)
        axes /= np.sqrt(copies)[:, None]
        force = (self.rows.score * sample.omega).T.ravel() / copies
        pull = (unit_pulls(units, axes, force / root, axes.shape[1]) / root).reshape(n, classes).T
        if self.likelihood.intercept:  # which stay put, lest noise look worse than it is
            chances, own = self.rows.weight, (self.rows.score * sample.omega)
            whole = np.diag(chances @ sample.omega) - (chances * sample.omega) @ chances.T
            totals = np.array(
                [np.bincount(units[::classes], each) for each in own / copies[::classes]]
            )
            pull -= np.linalg.pinv(whole, rcond=1e-10, hermitian=True) @ totals[:, units[::classes]]
        coef, level = self.params[:, self._slopes], self.params[:, self._slopes.stop :].sum(axis=1)
        eta = coef @ self.columns[:, self._slopes].T
        eta, pull = eta - eta.mean(axis=0), pull - pull.mean(axis=0)
        reach = 2 * np.abs(eta).max() + 1
        left_out = np.clip(eta - pull, -reach, reach)
        value = self.likelihood.at(left_out + level[:, None]).value
        return Shrunken((coef - coef.mean(axis=0)).T, level, eta, left_out, 0.0, value)
