"""Profile likelihood tests and limits for the focus columns."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._constants import FIRTH_WORK
from .._correction.matched_sets import MatchedSets
from .._correction.problem import Correction
from .._correction.row_system import System
from .._correction.true_models import TrueModel
from .._data.row_shortage import merged_weights
from .._likelihood.families import CanonicalFamily, Terms
from .._likelihood.firth_penalty import Expansion, PenalisedRows, penalised_sets
from .._linalg import Pairs, excess, inverse_root, row_norms
from .._typing import Floats, Indices
from .covariance import plain_error
from .parameters import Scale

#: A profile is traced out to about these signed roots of the deviance, on each side.
_ROOTS = (1.0, 2.0, 3.3)
#: Each profile has this many knots: those, the estimate, and a coefficient of 0.
KNOTS = 2 * len(_ROOTS) + 2
_TOLERANCE, _MAX_STEPS, _MAX_STRIDES = 1e-2, 100, 5
#: Within this many standard errors the profile is quadratic to more digits than it is solved.
_NEAR = 0.02
#: Below this many products, it is quicker to trace all profiles at once, over all their rows.
_JOINT_WORK = 3e5
#: Otherwise a batch of sections holds about this many rows.
_BATCH_ROWS = 20_000


class Profile:
    """The marginal likelihood, widened by the noise that the bulk adds to a focus column.

    ``values`` and ``covariance`` are those of the intercept, if there is one, and of the focus
    columns, on the reported scale. As in Rao and Scott's test, each deviance is divided by its
    design effect: that of the ``robust`` covariance, which otherwise is the same.
    """

    def __init__(
        self,
        correction: Correction,
        values: Floats,
        covariance: Floats,
        robust: Floats,
        scale: Scale,
    ) -> None:
        self._marginal = _marginal_of(correction)
        self._values = values
        if isinstance(self._marginal, SetMarginal):
            information = self._marginal.information(np.zeros(1, dtype=np.intp))[0]
        else:
            information = self._marginal.information
        objective, count = correction.raw.objective, len(correction.focus_indices)
        self._units = np.eye(count, len(information))
        if len(values) > count:
            intercept = np.eye(len(information))[count]
            intercept[:count] = -objective.design.mean[
                objective.design.kept[correction.focus_indices]
            ]
            intercept[-1] -= objective.outcome.centre
            self._units = np.vstack([intercept, self._units])
        # On the log-time scale the value b means delta + b * rho = 0, which is still linear.
        self._tilt = np.eye(len(information))[-1] * scale.tilt
        self._scale = scale.unit(objective.shape(correction.nuisance))
        contrasts = self._units + np.outer(values, self._tilt)
        own = contrasts @ np.linalg.solve(information, contrasts.T)
        # The intercept is kept apart, since it depends on the origins of the columns and of time.
        self._noise = np.zeros_like(own)
        for part in np.s_[: len(own) - count], np.s_[len(own) - count :]:
            self._noise[part, part] = excess(
                covariance[part, part] * self._scale**2, own[part, part]
            )
        self._covariances = covariance, robust
        self._effect = np.ones(len(own))
        # The profile's own variance may exceed ``covariance``.
        if correction.raw.sandwich is not None:
            self._covariances = (own + self._noise) / self._scale**2, robust
            self._effect = np.maximum(np.diag(robust) / np.diag(self._covariances[0]), 1e-12)
        self._error = np.sqrt(np.diag(own + self._noise) * self._effect) / abs(self._scale)
        self._contrasts = contrasts
        self._space: Whole | Sections | SetMarginal
        self._own, self._correction, self._fading = own, correction, np.zeros(len(own))
        self._directions = np.linalg.solve(information, contrasts.T).T / np.diag(own)[:, None]
        self._reach = np.maximum(_ROOTS[-1], np.abs(values / self._error))

    def _fade(self, groups: Indices) -> None:
        """Find the share of each group's noise that coefficients of 0 would not have.

        Doubt about the bulk's size is doubt about a factor of the coefficient, and for a very large
        one it outweighs all else. The rest is a bounded multiple of the likelihood's own variance,
        taken over the whole way to 0, since the likelihood flattens towards separation.
        """
        correction, design = self._correction, self._correction.raw.objective.design
        first = len(self._own) - len(correction.focus_indices)
        pairs = (groups[:, :, None], groups[:, None])
        values = self._values[groups][..., None] * self._scale
        along = np.linalg.solve(self._own[pairs], values)
        wald, noise = (
            np.sum(along * (matrix[pairs] @ along), axis=(1, 2))
            for matrix in (self._own, self._noise)
        )
        if not (noisy := (noise > wald) & (groups[:, 0] >= first)).any():
            return
        groups, along, wald, noise = groups[noisy], along[noisy], wald[noisy], noise[noisy]
        raw = design.to_columns(plain_error(correction)[: design.rank])[
            correction.focus_indices[groups - first]
        ]
        as_bulk = np.sum((along * raw).sum(axis=1) ** 2, axis=1)
        self._fading[groups] = 1.0
        plain = self._constrained(groups, np.zeros(groups.shape), self._origin(groups[:, 0]))[0]
        most = (as_bulk + wald / (1 - design.zeta)) * wald / np.maximum(plain, wald)
        self._fading[groups] = np.maximum(1 - np.maximum(most, wald) / noise, 0.0)[:, None]

    def deviance(self, tested: Indices) -> float:
        """Return the statistic for the hypothesis that these focus columns have no effect."""
        values = self._values[tested] * self._scale
        wald = values @ np.linalg.solve(self._own[np.ix_(tested, tested)], values)
        marginal, reach = self._marginal, max(np.sqrt(wald), _ROOTS[-1])
        self._space = (
            marginal
            if isinstance(marginal, SetMarginal)
            else Whole(marginal, marginal.moving(reach))
        )
        self._fade(tested[None])
        at = np.zeros((1, len(tested)))
        plain, robust = (
            values @ np.linalg.solve(matrix[np.ix_(tested, tested)], values)
            for matrix in self._covariances
        )
        deviance = self._constrained(tested[None], at, self._origin(tested[:1]))[0][0]
        return float(deviance * robust / plain) if plain else 0.0

    def knots(self) -> Floats:
        """Return, for each column, rising roots, the values there, and the slopes between them."""
        marginal, every = self._marginal, np.arange(len(self._values))
        if isinstance(marginal, SetMarginal):
            self._space = marginal
            return self._knots(every)
        moving = marginal.moving((self._reach * np.sqrt(self._effect)).max())
        # Sections approximate, so counts and repeated rows must agree on whether to use them.
        observed = marginal.true_model.outcome.sample.repeats[moving].sum()
        if marginal.is_firth or observed * len(every) ** 2 < _JOINT_WORK:
            self._space = Whole(marginal, moving)
            return self._knots(every)
        steps, batches = self._reach * self._error * abs(self._scale), []
        rows: list[Indices] = []
        for j in every.tolist():
            rows.append(marginal.moving(steps[j], self._directions[j]))
            if j == every[-1] or sum(map(len, rows)) > _BATCH_ROWS:
                batch = every[j + 1 - len(rows) : j + 1]
                self._space = Sections(marginal, self._contrasts[batch], rows, int(batch[0]))
                batches.append(self._knots(batch))
                rows = []
        return np.vstack(batches)

    def _knots(self, chosen: Indices) -> Floats:
        self._fade(chosen[:, None])
        count, values = len(chosen), self._values[chosen]
        columns, sides = np.tile(chosen, 2), np.repeat([-1.0, 1.0], count)
        knot = np.array([np.zeros(2 * count), self._values[columns], self._error[columns]])
        traced, points = [knot[:, :count]], self._origin(columns)
        # The knot at 0 is sought from whichever lies nearest to it.
        nearest, distance = self._origin(chosen), np.abs(values)
        for root in _ROOTS:
            ahead = np.maximum(root - sides * knot[0], 0.3)
            for _ in range(_MAX_STRIDES):  # one, unless the profile levels off or has a second peak
                most = 2 * (np.abs(knot[1] - self._values[columns]) + self._error[columns])
                stride = sides * np.minimum(ahead * knot[2], most)
                knot = self._knot(columns, knot[1] + stride, points)
                ahead = root - sides * knot[0]
                if not (ahead := ahead * (ahead > 0.2 * root)).any():
                    break
            traced += [knot[:, :count], knot[:, count:]]
            inward = np.arange(count) + count * (values < 0)
            nearer = np.abs(knot[1, inward]) < distance
            for kept, new in zip((*nearest, distance), (*points, np.abs(knot[1])), strict=True):
                kept[nearer] = new[inward[nearer]]
        traced.append(self._knot(chosen, np.zeros(count), nearest))
        table = np.transpose(traced, (2, 1, 0))
        table = np.take_along_axis(table, np.argsort(table[:, 1:2], axis=2), axis=2)
        # With two peaks, a value counts as no less likely than any beyond it.
        roots = table[:, 0]
        rising, falling = np.minimum.accumulate(roots[:, ::-1], 1), np.maximum.accumulate(roots, 1)
        table[:, 0] = np.where(roots > 0, rising[:, ::-1], falling)
        return table

    def _origin(self, columns: Indices) -> _Points:
        information = self._space.information(columns)
        moves = np.zeros(information.shape[:2])
        return _Points(moves, np.zeros(len(columns)), moves.copy(), information)

    def _noise_at(self, columns: Indices, at: Floats) -> tuple[Floats, Floats]:
        """Return the share of each column's noise that is left at these values, and its slope."""
        values = np.where(self._values[columns] == 0, np.inf, self._values[columns])
        way, fading = 1 - at / values, self._fading[columns]
        return 1 - fading * np.clip(way, 0, 1), fading * ((way > 0) & (way <= 1)) / np.abs(values)

    def _knot(self, columns: Indices, at: Floats, points: _Points) -> Floats:
        deviance, pull, moves = self._constrained(columns[:, None], at[:, None], points)
        error, effect = self._error[columns], self._effect[columns]
        wald = (at - self._values[columns]) / error
        root = np.sign(wald) * np.sqrt(deviance / effect)
        rise = np.abs(pull[:, 0] * (self._scale - moves @ self._tilt)) + 1e-100
        rise += pull[:, 0] ** 2 * self._noise[columns, columns] * self._noise_at(columns, at)[1] / 2
        # The bound is for a profile that levels off. Firth's can even return to 0.
        slope = np.where(deviance > 0, np.minimum(np.abs(root) * effect / rise, 100 * error), error)
        is_near = np.abs(wald) < _NEAR
        return np.array([np.where(is_near, wald, root), at, np.where(is_near, error, slope)])

    def _constrained(
        self, columns: Indices, at: Floats, points: _Points
    ) -> tuple[Floats, Floats, Floats]:
        """Maximise with each row of ``columns`` held ``at`` values, by Newton's method.

        Return the deviances, the Lagrange multipliers and the moves. The search starts from
        ``points``, and leaves its last expansions in them for the next.
        """
        space, true_model, which = self._space, self._correction.true_model, columns[:, 0]
        contrasts = space.projected(self._units[columns] + at[..., None] * self._tilt, which)
        floor = 1e-10 * space.information(which[:1])
        targets = (at - self._values[columns]) * self._scale
        left = np.sqrt(self._noise_at(columns, at)[0])
        noise = self._noise[columns[:, :, None], columns[:, None]] * left[..., None] * left[:, None]
        moves = points.moves.copy()
        deviance, pulls = np.zeros(len(at)), np.zeros_like(at)
        radius, last, active = np.full(len(at), 3.0), np.zeros_like(moves), np.arange(len(at))
        for _ in range(_MAX_STEPS):
            _, value, gradient, information = (part[active] for part in points)
            rows, sides = contrasts[active], np.swapaxes(contrasts[active], 1, 2)
            solved = np.linalg.solve(
                information + floor,
                np.concatenate([gradient[..., None], sides], axis=2),
            )
            free, response = solved[..., 0], solved[..., 1:]
            gap = targets[active] - np.einsum("bri,bi->br", rows, moves[active] + free)
            pull = np.linalg.solve(noise[active] + rows @ response, gap[..., None])[..., 0]
            step = free + np.einsum("bir,br->bi", response, pull)
            gain = np.einsum("bi,bi->b", gradient, free)
            deviance[active] = np.einsum("br,br->b", pull, gap) - gain - 2 * value
            pulls[active] = pull

            force = np.einsum("bij,bj->bi", information, step)
            radius[active] *= np.where(np.einsum("bi,bi->b", force, last[active]) < 0, 0.5, 1.3)
            length = radius[active] / np.maximum(
                space.reach(step, own := which[active]), radius[active]
            )
            if true_model and true_model.n_shape:
                room = true_model.longest_step(
                    space.lifted(step, own), space.lifted(moves[active], own)
                )
                length = np.minimum(length, room)
            last[active] = step * length[:, None]
            moves[active] += last[active]
            active = active[np.einsum("bi,bi->b", force, step) > _TOLERANCE]
            if not len(active):
                break
            for kept, new in zip(
                points, (moves[active], *space(moves[active], which[active])), strict=True
            ):
                kept[active] = new
        return np.maximum(deviance, 0.0), pulls, space.lifted(moves, which)


def _marginal_of(correction: Correction) -> Marginal | SetMarginal:
    if isinstance(correction, MatchedSets):
        return SetMarginal(correction)
    assert correction.system is not None
    assert correction.true_model is not None
    return Marginal(correction.system, correction.true_model, is_firth=correction.has_exact_penalty)


class _Points(NamedTuple):
    """Some moves from the solution, with the likelihood's expansion about each."""

    moves: Floats
    value: Floats
    gradient: Floats
    information: Floats


def value_at(knots: Floats, root: Floats) -> Floats:
    """Interpolate each column's profile at its root, by cubics; beyond the knots, by lines."""
    roots, values, slopes = np.moveaxis(knots, 1, 0)
    rows, right = np.arange(len(knots)), np.clip((roots < root[:, None]).sum(axis=1), 1, KNOTS - 1)
    low, high = (rows, right - 1), (rows, right)
    width = np.maximum(roots[high] - roots[low], 1e-12)
    t = np.clip((root - roots[low]) / width, 0.0, 1.0)
    rise = values[high] - values[low]
    # Slopes of up to three times the chord's keep a cubic monotone.
    first, last = (np.minimum(slopes[end] * width, 3 * rise) for end in (low, high))
    inside = values[low] + t * (rise + (1 - t) * ((first - rise) * (1 - t) - (last - rise) * t))
    below, above = np.minimum(root - roots[:, 0], 0.0), np.maximum(root - roots[:, -1], 0.0)
    return inside + below * slopes[:, 0] + above * slopes[:, -1]


def null_root(knots: Floats) -> Floats:
    """Return each column's test statistic for a coefficient of 0, with the estimate's sign."""
    root, value, slope = knots[np.arange(len(knots)), :, np.abs(knots[:, 1]).argmin(axis=1)].T
    return value / slope - root  # the value is 0, unless the knots have been shifted


# --- The likelihood of the focus columns and the nuisance, with the unseen bulk integrated out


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
        assert system.penalised_columns is not None
        self._penalty = true_model.penalty(
            system.mean, system.posterior.weights[0], system.penalised_columns, system.leverage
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


def _add(total: Expansion, terms: Floats, columns: Floats) -> None:
    """Add the rows' values, scores and weights at each move."""
    total[0][:] += terms[0].sum(axis=1)
    total[1][:] += terms[1] @ columns
    total[2][:] += Pairs(columns).grams(terms[2])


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


# --- The same, cut down to what each of many profiles needs
#
# A level's profile moves few rows but its own, and those span few directions. So each profile gets
# a *section*: some rows, beyond which the likelihood is quadratic, and a few directions to move in.
# Methods take ``which`` section each of a batch of moves belongs to.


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


# --- The same for matched sets


class SetMarginal:
    """It is 0 and flat at the solution. Any bulk stays at its posterior mean."""

    def __init__(self, correction: MatchedSets) -> None:
        self._likelihood, self._z = correction.likelihood, correction.z
        self._focus = correction.fit_statistics.focus
        self._base, self._slope, _ = self._expand(np.zeros(self._focus.shape[1]))
        self._information = penalised_sets(self._likelihood, self._z, self._focus).information

    def _expand(self, move: Floats) -> tuple[float, Floats, Floats]:
        focus, omega = self._focus, self._likelihood.outcome.omega
        value, score, curvature, _ = penalised_sets(self._likelihood, self._z + focus @ move, focus)
        return value, (omega * score) @ focus, curvature

    def information(self, which: Indices) -> Floats:
        return np.tile(self._information, (len(which), 1, 1))

    def projected(self, contrasts: Floats, which: Indices) -> Floats:
        return contrasts

    def lifted(self, moves: Floats, which: Indices) -> Floats:
        return moves

    def reach(self, moves: Floats, which: Indices) -> Floats:
        return np.abs(moves @ self._focus.T).max(axis=1)

    def __call__(self, moves: Floats, which: Indices) -> Expansion:
        """Return the value, the gradient and the information at each row of ``moves``."""
        information = self.information(which)
        # Where all weight has vanished, the quadratic stands in, and leads back.
        gradient = -moves @ self._information
        value = np.einsum("bi,bi->b", moves, gradient) / 2
        for at, move in enumerate(moves):
            with suppress(np.linalg.LinAlgError, FloatingPointError), np.errstate(over="raise"):
                own, slope, information[at] = self._expand(move)
                value[at], gradient[at] = own - self._base - move @ self._slope, slope - self._slope
        return value, gradient, information
