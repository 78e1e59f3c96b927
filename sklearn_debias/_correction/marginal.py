"""The likelihood of the focus columns and the nuisance, with the unseen bulk integrated out."""

import numpy as np

from .._families import Terms
from .._linalg import inverse_root, quadratic_forms, row_norms, weighted_gram, weighted_grams
from .._typing import Floats, Indices
from .channels import Channel
from .equations import System

#: A row whose ``z`` moves by less than this is given a quadratic log likelihood.
_SLIGHT_MOVE = 0.1
#: Temporary arrays of this size stay in the processor's cache.
_BLOCK_CELLS = 2**14

Expansion = tuple[Floats, Floats, Floats]


class Marginal:
    """That log likelihood with Jeffreys' penalty, as a function of moves from the solution.

    The parameters are ``channel``'s, but for its slope. It is 0 and flat at the solution. The
    penalty's leverages stay there, unless it is the whole correction.
    """

    def __init__(self, system: System, channel: Channel) -> None:
        self._system, self.channel = system, channel
        self._prior_columns = channel.prior_columns(system.mean)
        self._centre = channel.centre(system.mean)
        is_whole = not system.seen.rank and system.seen.effects is None
        self._is_firth = channel.family.jeffreys_suffices and is_whole
        if self._is_firth:
            self._mass = channel.outcome.omega * np.exp(channel.family.log_density(self._centre)[0])
            root = inverse_root(weighted_gram(channel.columns, self._mass))
            self._white = channel.columns @ root.T
            # That of the rows that are not exact, and a trace that keeps the whole invertible.
            self._gram = 1e-14 * np.eye(len(root))
        self._exact = np.arange(len(system.mean))
        self._rest = self._expand(np.zeros((1, channel.columns.shape[1])))
        self.information = self._rest[2][0]
        self._remainder = np.zeros_like(self.information)

    def moving(self, reach: float, direction: Floats | None = None) -> Indices:
        """Find the rows that matter within ``reach`` standard errors, or times a ``direction``."""
        columns = self.channel.columns
        if direction is None:
            spread = np.sqrt(row_norms(columns, inverse_root(self.information)))
        else:
            spread = np.abs(columns @ direction)
        return np.flatnonzero(reach * spread > _SLIGHT_MOVE)

    def limit(self, rows: Indices) -> None:
        """Take all other rows as quadratic."""
        if not np.array_equal(rows, self._exact):
            self._exact = rows
            if self._is_firth:
                others = self._mass.copy()
                others[rows] = 0.0
                self._gram = weighted_gram(self._white, others) + 1e-14 * np.eye(len(self._gram))
            self._rest = self._expand(np.zeros((1, len(self.information))))
            self._remainder = self.information - self._rest[2][0]

    def reach(self, moves: Floats) -> Floats:
        """Return how far each move takes the ``z`` of any row that is not quadratic."""
        return np.abs(moves @ self.channel.columns[self._exact].T).max(axis=1, initial=0.0)

    def __call__(self, moves: Floats) -> Expansion:
        """Return the value, the gradient and the information at each row of ``moves``."""
        value, gradient, information = self._expand(moves)
        base, slope, _ = self._rest
        force = moves @ self._remainder
        value = value - base - np.einsum("bi,bi->b", moves, slope + force / 2)
        return value, gradient - slope - force, information + self._remainder

    def _expand(self, moves: Floats) -> Expansion:
        if self._is_firth:
            return self._firth(moves)
        count, size = moves.shape
        total = np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size))
        length = max(_BLOCK_CELLS // len(self._system.posterior.rule[0]), 256)
        for start in range(0, len(self._exact), length):
            self._add_rows(total, moves, self._exact[start : start + length])
        if self.channel.has_shape:
            shape = self.channel.params[-1] + moves[:, -1]
            value, score, second = self.channel.shape_terms(shape, self._system.spent)
            total[0][:] += value
            total[1][:, -1] += score
            total[2][:, -1, -1] -= second
        return total

    def _firth(self, moves: Floats) -> Expansion:
        """Add half the log determinant of the information, whose weights are ``log_density``'s."""
        channel, rows = self.channel, self._exact
        omega, columns = channel.outcome.omega[rows], channel.columns[rows]
        z = self._centre[rows] + moves @ columns.T
        own, (log_weight, rise, bend) = channel.terms(z, rows), channel.family.log_density(z)
        mass = omega * np.exp(log_weight)
        gram = self._gram + weighted_grams(self._white[rows], mass)
        half = mass * quadratic_forms(self._white[rows], np.linalg.inv(gram)) / 2
        value = own.value @ omega + np.linalg.slogdet(gram)[1] / 2
        gradient = (omega * own.score + half * rise) @ columns
        return value, gradient, weighted_grams(columns, mass - half * bend)

    def _add_rows(self, total: Expansion, moves: Floats, rows: Indices) -> None:
        system, channel, outcome = self._system, self.channel, self.channel.outcome
        omega, columns = outcome.omega[rows], channel.columns[rows]
        e, log_mass = system.posterior.nodes(rows)
        unseen = system.spread * e
        for other in system.channels[1:]:
            z = other.centre(system.mean, rows) + other.params[0] * unseen
            log_mass = log_mass + other.terms(z, rows).value
        z, shifts = self._centre[rows] + channel.params[0] * unseen, moves @ columns.T
        step = max(_BLOCK_CELLS // z.size, 1)
        blocks = [
            _integrated(channel.terms(z + shifts[at, None], rows, moves[at, -1:, None]), log_mass)
            for at in (slice(start, start + step) for start in range(0, len(moves), step))
        ]
        own, gap = np.split(np.concatenate(blocks, axis=1) * omega, [3])
        if len(gap):
            span = outcome.span[rows]
            cross = (gap[1] * span) @ columns
            total[1][:, -1] += gap[0] @ span
            total[2][:, -1] += cross
            total[2][:, :, -1] += cross
            total[2][:, -1, -1] += gap[2] @ span**2
        anchored = self._prior_columns[rows]
        z = anchored @ channel.params + moves @ anchored[:, 1:].T
        value, score, second = channel.prior(z, system.leverage, rows)
        prior = np.array([value, score, -second]) * omega
        if np.array_equal(anchored[:, 1:], columns):
            _add(total, own + prior, columns)
        else:
            _add(total, own, columns)
            _add(total, prior, anchored[:, 1:])


def _integrated(terms: Terms, log_mass: Floats) -> Floats:
    """Integrate over the nodes, which are the middle axis. Stack the terms that there are."""
    mass = log_mass + terms.value
    top = mass.max(axis=1)
    mass -= top[:, None]
    whole = np.exp(mass, out=mass).sum(axis=1)
    score, weight, *gap = (
        np.einsum("bjn,bjn->bn", part, mass) / whole for part in terms[1:] if part is not None
    )
    weight -= np.einsum("bjn,bjn,bjn->bn", terms.score, terms.score, mass) / whole - score**2
    return np.array([top + np.log(whole), score, np.maximum(weight, 0.0), *gap])


def _add(total: Expansion, terms: Floats, columns: Floats) -> None:
    """Add the rows' values, scores and weights at each move."""
    total[0][:] += terms[0].sum(axis=1)
    total[1][:] += terms[1] @ columns
    total[2][:] += weighted_grams(columns, terms[2])
