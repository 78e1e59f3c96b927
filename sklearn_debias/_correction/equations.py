"""Equations (3) to (5) over the rows, and Newton's method for them.

The unknowns are the channels' parameters, end to end; the first is ``1 / k``. Each has a
*score*, the sum of the rows' posterior mean scores, with the prior mean of ``x`` as the
slope's column. Every score is an equation but the first, which joins equation (3).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from .._linalg import leverage, solve_linear
from .._theory.newton import NoSolutionError
from .._typing import Floats
from .channels import Channel
from .observation import Observation
from .posterior import Posterior, posterior

#: Newton's method stops after a step this short, in ``z`` and in ``log(k)``.
_TOLERANCE = 2e-3
#: A root that takes more steps than the first number lies on a ridge, where the data do not
#: place it so finely. The tolerance then widens.
_PATIENCE, _MAX_STEPS = 25, 80
#: Beyond this ``|z|`` a row's likelihood is flat or straight, and only a relative move tells.
_FAR = 30.0
#: The prior spread of a log hazard ratio of censoring, as a multiple of the outcome's.
_CENSORING_SPREAD = 2.0
#: The weight of the slope's own score in equation (3). Any weight is consistent. With none, a
#: wrong model would keep ``k`` from 1 however many rows there are.
_BLEND = 2.0


@dataclass(frozen=True)
class System:
    """The equations at one value of the unknowns."""

    seen: Observation
    channels: tuple[Channel, ...]
    posterior: Posterior
    mean: Floats  # of x, before the outcome
    spread: float
    leverage: Floats  # in the first channel's columns, for Jeffreys' penalty
    spent: Floats  # the share of each row that the columns of the first channel use up
    loadings: tuple[Floats, ...]  # (columns, n): how each output enters the scores
    places: tuple[slice, ...]  # of those columns among the unknowns
    information: Floats  # the negated slope of the scores, at a fixed spread of z
    residuals: Floats
    jacobian: Floats
    sensitivity: Floats  # (unknowns, 2): to the logs of mean and of spread
    blend: float
    renewed: tuple[Channel, ...]

    @property
    def slopes(self) -> Floats:
        return np.array([channel.params[0] for channel in self.channels])

    def response(self) -> Floats:
        """Return how the other equations move the unknowns, as ``1 / k`` grows."""
        return np.concatenate([[1.0], -solve_linear(self.jacobian[1:, 1:], self.jacobian[1:, 0])])

    def moved(self, step: Floats) -> tuple[Channel, ...]:
        return tuple(c.moved(step[at]) for c, at in zip(self.renewed, self.places, strict=False))


def evaluate(seen: Observation, channels: Sequence[Channel], start: Floats | None = None) -> System:
    """Evaluate the equations, as they will be once the baselines are refitted."""
    first, count, counts = channels[0], len(channels), channels[0].outcome.counts
    r = seen.reliability
    mean, spread = r * seen.left_out, float(np.sqrt(r * seen.noise))
    found = posterior(channels, mean, spread, start)
    renewed = tuple(c.renewed(w) for c, w in zip(channels, found.weights, strict=True))

    ends = list(accumulate(len(c.params) for c in channels))
    places = [slice(end - len(c.params), end) for c, end in zip(channels, ends, strict=True)]
    loadings = [np.concatenate([mean[None], c.columns.T]) for c in channels]
    if len(found.scores) > count:
        places.append(slice(ends[0] - 1, ends[0]))
        loadings.append(first.outcome.span[None])
    scores = found.scores
    for c, (old, new) in enumerate(zip(channels, renewed, strict=True)):
        if new is not old:
            scores = scores + found.hessian[:, c] * (new.offset - old.offset)

    # The row after the unknowns' is equation (3): the fit's pulls times the true scores.
    size, starts = ends[-1], np.array([at.start for at in places[:count]])
    slopes = np.array([c.params[0] for c in channels])
    pull = counts * (seen.tau * seen.psi)
    total, shifts = np.zeros(size + 1), np.zeros((size + 1, size))
    tilts = np.zeros((size + 1, count))
    for a, (at, loading) in enumerate(zip(places, loadings, strict=True)):
        left = np.zeros((size + 1, len(counts)))
        left[at], left[size] = loading * counts, pull * (slopes[a] if a < count else 0.0)
        total += left @ scores[a]
        tilts += spread * (left @ found.tilt[a].T)
        for b, (other, right) in enumerate(zip(places, loadings, strict=True)):
            shifts[:, other] += left @ (right * found.hessian[a, b]).T

    share, spent = _leverages(seen, first, found)
    for channel, end in zip(renewed, ends, strict=True):
        if channel.has_shape:
            _, score, second = channel.shape_terms(channel.params[-1:], spent)
            total[end - 1] += score[0]
            shifts[end - 1, end - 1] += second[0]
    if seen.focus.size:
        columns = first.prior_columns(mean)
        _, score, second = first.prior(columns @ first.params, share)
        total[places[0]] += (counts * score) @ columns
        shifts[places[0], places[0]] += (columns.T * (counts * second)) @ columns
    if count > 1:
        precision = 1 / (_CENSORING_SPREAD * slopes[0]) ** 2
        total[starts[1]] -= precision * slopes[1]
        shifts[starts[1], starts[1]] -= precision

    slope_of = np.column_stack([shifts, shifts[:, starts] @ slopes, tilts @ slopes])
    slope_of[:, starts] += tilts
    slope_of[size, starts] += scores[:count] @ pull
    slope_of[size, 0] += seen.unshown * seen.rank
    total[size] += seen.unshown * seen.rank * slopes[0]
    slope_of[starts, size] += total[starts]
    blend = _BLEND * slopes[0]
    slope_of[size, 0] -= blend / slopes[0] * total[0]
    slope_of[0], total[0] = slope_of[size] - blend * slope_of[0], total[size] - blend * total[0]
    total[0] -= seen.rank
    return System(
        *(seen, tuple(channels), found, mean, spread, share, spent),
        *(tuple(loadings), tuple(places), -shifts[:size], total[:size]),
        *(slope_of[:size, :size], slope_of[:size, size:], blend, renewed),
    )


def _leverages(seen: Observation, channel: Channel, found: Posterior) -> tuple[Floats, Floats]:
    """Return each row's leverage in the channel's columns, and the share that the shape loses."""
    counts, columns = channel.outcome.counts, channel.columns
    if not (seen.focus.size or channel.has_shape):  # then neither has a use
        return (np.zeros(len(counts)),) * 2
    fitted = columns[:, : columns.shape[1] - channel.has_shape]
    share = leverage(fitted[:, fitted.any(axis=0)], np.maximum(-found.hessian[0, 0], 1e-12), counts)
    # Jeffreys' penalty repays half of what the fitted columns cost the shape. The shape also
    # costs itself half an event, which leaves its log unbiased.
    spent = share / (2 if seen.focus.size else 1)
    return share, spent + bool(seen.rank) * (1 - spent) / (1 + 2 * counts @ channel.outcome.d)


@np.errstate(all="ignore")
def solve(
    seen: Observation, channels: Sequence[Channel], bounds: tuple[float, float]
) -> tuple[System, Channel]:
    """Return the last evaluation and the first channel's root, with ``1 / k`` in ``bounds``."""
    start, radius, last = None, 1.0, None
    counts = channels[0].outcome.counts
    for taken in range(_MAX_STEPS):
        try:
            system = evaluate(seen, channels, start)
            step, size = _newton_step(system, bounds)
        except np.linalg.LinAlgError:
            break
        if not np.isfinite(step).all():
            break
        # A step that undoes much of the last one shows that both were too long.
        move = step[system.places[0]] @ system.loadings[0]
        if last is not None and counts @ ((move + 0.6 * last) * last) < 0:
            radius /= 2
        else:
            radius = min(1.0, 1.5 * radius)
        room = min(float(c.room(step[at])) for c, at in zip(channels, system.places, strict=False))
        length = min(radius, room, 2 / max(size, 1e-300))
        channels, start, last = system.moved(length * step), system.posterior.mode, length * move
        if size < _TOLERANCE * max(taken / _PATIENCE, 1.0) ** 3:
            return system, channels[0]
    raise NoSolutionError


def _newton_step(system: System, bounds: tuple[float, float]) -> tuple[Floats, float]:
    """Solve at a fixed ``k``, then move that by a factor of at most 1.5. Return the size too."""
    jacobian, residuals, slope = system.jacobian, system.residuals, system.slopes[0]
    step = np.concatenate([[0.0], -solve_linear(jacobian[1:, 1:], residuals[1:])])
    outcome = system.channels[0].outcome
    sizes = []
    for at, loading, old, new in zip(
        system.places, system.loadings, system.channels, system.renewed, strict=False
    ):
        change = step[at] @ loading + (new.offset - old.offset)
        change /= np.maximum(np.abs(old.centre(system.mean)) / _FAR, 1.0)
        sizes.append(np.sqrt(outcome.mean(change * change)))
        if system.seen.focus.size and at.start == 0:  # the few rows of a rare level must settle too
            sizes.append(np.abs(change).max() / 2)
    response = system.response()
    # Equation (3) rises with 1 / k, however flat or falling it looks from here.
    rise = max(jacobian[0] @ response, 1e-3 * max(system.seen.rank, 1) / slope)
    wanted = slope - (residuals[0] + jacobian[0] @ step) / rise
    change = min(max(min(max(wanted, slope / 1.5), 1.5 * slope), bounds[0]), bounds[1]) - slope
    return step + change * response, max(*sizes, abs(change) / slope)
