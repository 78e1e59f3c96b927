"""The likelihood of the focus columns and the nuisance, with the unseen bulk integrated out."""

import numpy as np

from .._constants import FIRTH_WORK
from .._correction.equations.system import System
from .._correction.equations.true_models import TrueModel
from .._families import CanonicalFamily, Terms
from .._input.columns.repeats import merged_weights
from .._likelihood.firth_penalty import Expansion, PenalisedRows
from .._linalg import Pairs, inverse_root, row_norms
from .._typing import Floats, Indices

#: A row whose ``z`` moves by less than this is given a quadratic log likelihood.
_SLIGHT_MOVE = 0.1
#: Temporary arrays of this size stay in the processor's cache.
_BLOCK_CELLS = 2**14


class Marginal:
    """The marginal log likelihood with Jeffreys' penalty, about the solution.

    The parameters are ``true_model``'s, but for its slope. It is 0 and flat at the solution. The
    penalty's leverages stay there, unless this is Firth's own fit.
    """

    def __init__(self, system: System, true_model: TrueModel, *, is_firth: bool) -> None:
        self._system, self.true_model = system, true_model
        assert system.compared is not None
        self._penalty = true_model.penalty(
            system.mean, system.posterior.weights[0], system.compared, system.leverage
        )
        self.focus_count, prior = system.fit_statistics.focus.shape[1], self._penalty.columns
        #: How the parameters move each row's ``z`` and, if that differs, its penalty's.
        self.loadings = [true_model.columns]
        if not np.array_equal(prior[:, 1:], true_model.columns):
            self.loadings.append(prior[:, 1:])
        self.weight = true_model.outcome.omega * system.posterior.weights[0]
        self.centre = true_model.centre(system.mean)
        #: How they widen each row's interval, if some rows are intervals.
        self.gap_loading = None
        if true_model.gap_columns is not None:
            first = true_model.columns.shape[1] - true_model.n_shape
            self.gap_loading = np.pad(true_model.gap_columns.T, [(0, 0), (first, 0)])
        self._omega = true_model.outcome.omega
        self._firth = None
        omega = _firth_weights(true_model, self.centre) if is_firth else None
        if omega is not None and isinstance(true_model.family, CanonicalFamily):
            self._omega = omega
            self._firth = PenalisedRows(
                true_model.family, true_model.columns, self.centre, true_model.outcome.d, omega
            )
        self.is_firth = self._firth is not None
        self._exact = np.flatnonzero(self._omega)
        self._rest = self._expand(np.zeros((1, true_model.columns.shape[1])))
        self.information = self._rest[2][0]
        self._remainder = np.zeros_like(self.information)

    def moving(self, reach: float, direction: Floats | None = None) -> Indices:
        """Find the rows that matter within ``reach`` standard errors, or times a ``direction``."""
        columns = self.true_model.columns
        if direction is None:
            spread = np.sqrt(row_norms(columns, inverse_root(self.information)))
        else:
            spread = np.abs(columns @ direction)
        return np.flatnonzero((reach * spread > _SLIGHT_MOVE) & (self._omega > 0))

    def limit(self, rows: Indices) -> None:
        """Take all other rows as quadratic."""
        if not np.array_equal(rows, self._exact):
            self._exact = rows
            if self._firth:
                self._firth.move_only(rows)
            self._rest = self._expand(np.zeros((1, len(self.information))))
            self._remainder = self.information - self._rest[2][0]

    def reach(self, moves: Floats) -> Floats:
        """Return how far each move takes the ``z`` of any row that is not quadratic."""
        return np.abs(moves @ self.true_model.columns[self._exact].T).max(axis=1, initial=0.0)

    def __call__(self, moves: Floats) -> Expansion:
        """Return the value, the gradient and the information at each row of ``moves``."""
        value, gradient, information = self._expand(moves)
        base, slope, _ = self._rest
        force = moves @ self._remainder
        value = value - base - np.einsum("bi,bi->b", moves, slope + force / 2)
        return value, gradient - slope - force, information + self._remainder

    def _expand(self, moves: Floats) -> Expansion:
        if self._firth:
            return self._firth.expand(moves)
        count, size = moves.shape
        total = np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size))
        length = max(_BLOCK_CELLS // len(self._system.posterior.rule[0]), 256)
        for start in range(0, len(self._exact), length):
            self._add_rows(total, moves, self._exact[start : start + length])
        value, score, bend = self.shape_terms(moves[:, (first := size - self.true_model.n_shape) :])
        total[0][:] += value
        total[1][:, first:] += score
        total[2][:, range(first, size), range(first, size)] += bend
        return total

    def shape_terms(self, moves: Floats) -> Expansion:
        """Return what the shape alone adds after each row of ``moves``: (b,), (b, m), (b, m)."""
        true_model = self.true_model
        value, score, second = true_model.shape_terms(true_model.shape + moves, self._system.spent)
        return value.sum(axis=1), score, -second

    def _add_rows(self, total: Expansion, moves: Floats, rows: Indices) -> None:
        loadings = [each[rows] for each in self.loadings]
        shifts = [moves @ each.T for each in loadings]
        if self.gap_loading is None:
            own, prior, _ = self.row_terms(rows, shifts[0], shifts[-1], np.zeros((len(moves), 1)))
        else:
            widens = self.gap_loading[rows]
            own, prior, gap = self.row_terms(rows, shifts[0], shifts[-1], moves @ widens.T)
            cross = (loadings[0].T * gap[1][:, None]) @ widens
            total[1][:] += gap[0] @ widens
            total[2][:] += cross + np.swapaxes(cross, 1, 2) + (widens.T * gap[2][:, None]) @ widens
        for terms, each in zip(
            [own + prior] if len(loadings) == 1 else [own, prior], loadings, strict=True
        ):
            _add(total, terms, each)

    def row_terms(
        self, rows: Indices, shifts: Floats, prior_shifts: Floats, widenings: Floats
    ) -> Expansion:
        """Return some rows' weighted terms after each batch of moves, as value, score and weight.

        They are those of ``z``, those of the penalty, and any of the intervals' widths.
        """
        system = self._system
        true_model = self.true_model
        omega = self.true_model.outcome.omega[rows]
        e, log_mass = system.posterior.nodes(rows)
        unseen = system.spread * e
        for other in system.true_models[1:]:
            z = other.centre(system.mean, rows) + other.params[0] * unseen
            log_mass = log_mass + other.terms(z, rows).value
        z = self.centre[rows] + true_model.params[0] * unseen
        step = max(_BLOCK_CELLS // max(z.size, 1), 1)
        blocks = [
            _integrated(true_model.terms(z + shifts[at, None], rows, widenings[at, None]), log_mass)
            for at in (slice(start, start + step) for start in range(0, len(shifts), step))
        ]
        own, gap = np.split(np.concatenate(blocks, axis=1) * omega, [3])
        value, score, second = self._penalty.terms(prior_shifts, rows)
        return own, np.array([value, score, -second]) * omega, gap


def _firth_weights(true_model: TrueModel, centre: Floats) -> Floats | None:
    """Return the rows' weights in Firth's exact profile, or None if that would take too long.

    In a large study one copy of each row stands for all, so repeated rows cost what counts do.
    """
    columns, outcome = true_model.columns, true_model.outcome
    most_rows = FIRTH_WORK / columns.shape[1] ** 2
    if len(columns) < most_rows:
        return outcome.omega
    merged = merged_weights(np.column_stack([columns, centre, outcome.d]), outcome.omega)
    return merged if np.count_nonzero(merged) < most_rows else None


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
    total[2][:] += Pairs(columns).grams(terms[2])
