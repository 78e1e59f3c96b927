"""The marginal likelihood, cut down to what each of many profiles needs.

A level's profile moves few rows but its own, and those span few directions. So each profile gets a
*section*: some rows, beyond which the likelihood is quadratic, and a few directions to move in.
Methods take ``which`` section each of a batch of moves belongs to.
"""

from collections.abc import Sequence

import numpy as np

from .._linalg import inverse_root
from .._typing import Floats, Indices
from .marginal import Expansion, Marginal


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
    """Those of some ``contrasts``, numbered from ``first``. In each, the information is 1.

    The directions are the contrast's, the nuisance parameters', and those in which the rows'
    third and fourth derivatives push. For a factor's level they hold the exact profile.
    """

    def __init__(
        self, marginal: Marginal, contrasts: Floats, rows: Sequence[Indices], first: int
    ) -> None:
        self._marginal, self._first, columns = marginal, first, marginal.channel.columns
        root, weight, centre = inverse_root(marginal.information), marginal.weight, marginal.centre
        nuisance, forces = np.eye(len(root))[marginal.focus_count :], []
        for contrast, own in zip(contrasts, rows, strict=True):
            moved = columns[own] @ (root @ contrast @ root)
            pushes = weight[own] * moved**2 * np.array([np.ones(len(own)), moved, centre[own]])
            forces.append(np.vstack([contrast, nuisance, pushes @ columns[own]]))
        self._bases = root.T @ np.linalg.qr(root @ np.swapaxes(forces, 1, 2))[0]
        self._sizes = np.array([len(own) for own in rows])
        self._starts, self._rows = np.cumsum(self._sizes) - self._sizes, np.concatenate(rows)
        self._loadings = [
            np.vstack([each[own] @ basis for own, basis in zip(rows, self._bases, strict=True)])
            for each in marginal.loadings
        ]
        every = np.arange(len(rows))
        self._rest = self._expand(np.zeros((len(rows), self._bases.shape[2])), every)

    def information(self, which: Indices) -> Floats:
        return np.tile(np.eye(self._bases.shape[2]), (len(which), 1, 1))

    def projected(self, contrasts: Floats, which: Indices) -> Floats:
        return contrasts @ self._bases[which - self._first]

    def lifted(self, moves: Floats, which: Indices) -> Floats:
        return np.einsum("bir,br->bi", self._bases[which - self._first], moves)

    def reach(self, moves: Floats, which: Indices) -> Floats:
        owner, pairs = self._pairs(which - self._first)
        most = np.zeros(len(moves))
        np.maximum.at(
            most, owner, np.abs(np.einsum("ij,ij->i", self._loadings[0][pairs], moves[owner]))
        )
        return most

    def __call__(self, moves: Floats, which: Indices) -> Expansion:
        value, gradient, information = self._expand(moves, which - self._first)
        base, slope, own = (part[which - self._first] for part in self._rest)
        remainder = np.eye(moves.shape[1]) - own
        force = np.einsum("bij,bj->bi", remainder, moves)
        value = value - base - np.einsum("bi,bi->b", moves, slope + force / 2)
        return value, gradient - slope - force, information + remainder

    def _pairs(self, places: Indices) -> tuple[Indices, Indices]:
        """Return, for each row of each of these sections, which it is of and where it is kept."""
        sizes = self._sizes[places]
        owner = np.repeat(np.arange(len(places)), sizes)
        return owner, np.arange(len(owner)) + (self._starts[places] - np.cumsum(sizes) + sizes)[
            owner
        ]

    def _expand(self, moves: Floats, places: Indices) -> Expansion:
        (owner, pairs), last = self._pairs(places), self._bases[places, -1]
        shape, count = np.einsum("br,br->b", moves, last), len(moves)
        loadings = [each[pairs] for each in self._loadings]
        shifts = [np.einsum("ij,ij->i", each, moves[owner])[None] for each in loadings]
        own, prior, gap = self._marginal.row_terms(
            self._rows[pairs], shifts[0], shifts[-1], shape[owner][None, None]
        )
        is_used = self._sizes[places] > 0
        starts = (np.cumsum(self._sizes[places]) - self._sizes[places])[is_used]

        def summed(values: Floats) -> Floats:
            total = np.zeros((count, *values.shape[1:]))
            total[is_used] = np.add.reduceat(values, starts) if len(starts) else 0.0
            return total

        value, score, bend = self._marginal.shape_terms(shape)
        gradient, information = np.zeros_like(moves), np.zeros((count, *2 * moves.shape[1:]))
        parts = zip([own + prior] if len(loadings) == 1 else [own, prior], loadings, strict=True)
        for (values, scores, weights), each in ((terms[:, 0], each) for terms, each in parts):
            value = value + summed(values)
            gradient += summed(each * scores[:, None])
            information += summed(np.einsum("i,ij,ik->ijk", weights, each, each))
        if len(gap):
            score, bend = score + summed(gap[0, 0]), bend + summed(gap[2, 0])
            cross = summed(loadings[0] * gap[1, 0, :, None])[..., None] * last[:, None]
            information += cross + np.swapaxes(cross, 1, 2)
        gradient += score[:, None] * last
        return value, gradient, information + np.einsum("b,bi,bj->bij", bend, last, last)
