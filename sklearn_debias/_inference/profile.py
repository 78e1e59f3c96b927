"""Profile likelihood tests and limits for the focus columns."""

from typing import NamedTuple

import numpy as np

from .._correction.methods.correction import Correction
from .._correction.methods.matched_sets import MatchedSets
from .._linalg import excess
from .._typing import Floats, Indices
from .covariance import plain_error
from .marginal_likelihood import Marginal
from .parameters import Scale
from .sections import Sections, Whole
from .set_marginal import SetMarginal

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


class _Points(NamedTuple):
    """Some moves from the solution, with the likelihood's expansion about each."""

    moves: Floats
    value: Floats
    gradient: Floats
    information: Floats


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
                room = true_model.room(space.lifted(step, own), space.lifted(moves[active], own))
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
