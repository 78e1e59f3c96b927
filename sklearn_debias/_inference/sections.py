"""The marginal likelihood, cut down to what each of many profiles needs.

A level's profile moves few rows but its own, and those span few directions. So each profile gets a
*section*: some rows, beyond which the likelihood is quadratic, and a few directions to move in.
Methods take ``which`` section each of a batch of moves belongs to.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._likelihood.firth_penalty import Expansion
from .._linalg import inverse_root
from .._typing import Floats, Indices
from .marginal_likelihood import Marginal


class Whole:
    """One section for all, which has every direction."""

    def __init__(self, marginal: Marginal, rows: Indices) -> None:
        marginal.limit(rows)
        self._marginal = marginal

    def information(self, which: Indices) -> Floats:
        return np.tile(self._marginal.information, (len(which), 1, 1))

    def projected(self, contrasts: Floats, which: Indices) -> Floats:
        return contrasts

    def lifted(self, moves: Floats, which: Indices) -> Floats:
        return moves

    def reach(self, moves: Floats, which: Indices) -> Floats:
        return self._marginal.reach(moves)

    def __call__(self, moves: Floats, which: Indices) -> Expansion:
        return self._marginal(moves)


class Sections:
    """The sections of some ``contrasts``, numbered from ``first``. Each has information 1.

    The directions are the contrast's, the nuisance parameters', and those in which the rows'
    third and fourth derivatives push. For a factor's level they hold the exact profile.
    """

    def __init__(
        self, marginal: Marginal, contrasts: Floats, rows: Sequence[Indices], first: int
    ) -> None:
        self._marginal, self._first, columns = marginal, first, marginal.true_model.columns
        root, weight, centre = inverse_root(marginal.information), marginal.weight, marginal.centre
        nuisance, forces = np.eye(len(root))[marginal.focus_count :], []
        for contrast, own in zip(contrasts, rows, strict=True):
            moved = columns[own] @ (root @ contrast @ root)
            pushes = weight[own] * moved**2 * np.array([np.ones(len(own)), moved, centre[own]])
            forces.append(np.vstack([contrast, nuisance, pushes @ columns[own]]))
        self._bases = root.T @ np.linalg.qr(root @ np.swapaxes(forces, 1, 2))[0]
        self._sizes = np.array([len(own) for own in rows])
        self._starts, self._rows = np.cumsum(self._sizes) - self._sizes, np.concatenate(rows)
        gaps = [] if marginal.gap_loading is None else [marginal.gap_loading]
        self._loadings, self._gaps = (
            [
                np.vstack([each[own] @ basis for own, basis in zip(rows, self._bases, strict=True)])
                for each in group
            ]
            for group in (marginal.loadings, gaps)
        )
        self._upper = left, right = np.triu_indices(self._bases.shape[2])
        self._products = [each.take(left, 1) * each.take(right, 1) for each in self._loadings]
        every = np.arange(len(rows))
        self._rest = self._expand(np.zeros((len(rows), self._bases.shape[2])), every)

    def information(self, which: Indices) -> Floats:
        return np.tile(np.eye(self._bases.shape[2]), (len(which), 1, 1))

    def projected(self, contrasts: Floats, which: Indices) -> Floats:
        return contrasts @ self._bases[which - self._first]

    def lifted(self, moves: Floats, which: Indices) -> Floats:
        return np.einsum("bir,br->bi", self._bases[which - self._first], moves)

    def reach(self, moves: Floats, which: Indices) -> Floats:
        (ends, pairs), most = self._pairs(which - self._first), np.zeros(len(moves))
        if (is_used := ends[1:] > ends[:-1]).any():
            shifts = np.abs(_shifts(self._loadings[0], moves, ends, pairs))
            most[is_used] = np.maximum.reduceat(shifts, ends[:-1][is_used])
        return most

    def __call__(self, moves: Floats, which: Indices) -> Expansion:
        value, gradient, information = self._expand(moves, which - self._first)
        base, slope, own = (part[which - self._first] for part in self._rest)
        remainder = np.eye(moves.shape[1]) - own
        force = np.einsum("bij,bj->bi", remainder, moves)
        value = value - base - np.einsum("bi,bi->b", moves, slope + force / 2)
        return value, gradient - slope - force, information + remainder

    def _pairs(self, places: Indices) -> tuple[Indices, Indices]:
        """Lay these sections' rows end to end. Return the bounds, and where each row is kept."""
        ends = np.append(0, np.cumsum(sizes := self._sizes[places]))
        return ends, np.arange(ends[-1]) + np.repeat(self._starts[places] - ends[:-1], sizes)

    def _expand(self, moves: Floats, places: Indices) -> Expansion:
        (ends, pairs), (left, right) = self._pairs(places), self._upper
        last = self._bases[places, self._bases.shape[1] - self._marginal.true_model.n_shape :]
        shifts, widenings = (
            [_shifts(each, moves, ends, pairs)[None] for each in group]
            for group in (self._loadings, self._gaps)
        )
        widening = widenings[0] if widenings else np.zeros((1, 1))
        own, prior, gap = self._marginal.row_terms(
            self._rows[pairs], shifts[0], shifts[-1], widening
        )
        adder = sparse.csr_array((own[0, 0], pairs, ends), shape=(len(moves), len(self._rows)))
        ones = np.ones(len(self._rows))

        def summed(values: Floats, features: Floats = ones) -> Floats:
            adder.data = np.ascontiguousarray(values[0])
            return adder @ features

        value, score, bend = self._marginal.shape_terms(np.einsum("bmr,br->bm", last, moves))
        gradient, information = np.zeros_like(moves), np.zeros((len(moves), *2 * moves.shape[1:]))
        for j, terms in enumerate([own + prior] if len(shifts) == 1 else [own, prior]):
            value = value + summed(terms[0])
            gradient += summed(terms[1], self._loadings[j])
            information[:, left, right] += summed(terms[2], self._products[j])
        for widens in self._gaps:
            own, (first, second) = self._loadings[0], (widens.take(at, 1) for at in self._upper)
            gradient += summed(gap[0], widens)
            crossed = own.take(left, 1) * second + first * own.take(right, 1)
            information[:, left, right] += summed(gap[1], crossed) + summed(gap[2], first * second)
        information[:, right, left] = information[:, left, right]
        gradient += np.einsum("bm,bmr->br", score, last)
        return value, gradient, information + np.einsum("bm,bmi,bmj->bij", bend, last, last)


def _shifts(loadings: Floats, moves: Floats, ends: Indices, pairs: Indices) -> Floats:
    return np.einsum("ij,ij->i", loadings.take(pairs, 0), np.repeat(moves, np.diff(ends), 0))
