"""How a fit would move without each cluster, by one Newton step.

A *unit* is a cluster or, if there are none, one repeat of a row. Vectors are *whitened*: they are
in the coordinates where the information is the identity.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy import sparse

from .._data.study import EarlyCensored
from .._linalg import weighted_gram
from .._typing import Floats, Indices, Rows
from .maximum import Curvature, Objective, Point
from .partial_likelihood import CompetingRiskSets, PartialLikelihood, RiskSets, make_risk_sets

#: A unit that has all the information in some direction has no score there, and no move.
_MOST_SHARE = 0.99
#: With a lesser share in all directions together, its rows may as well be orthogonal.
_SLIGHT = 2e-3
_PART_CELLS, _LEAST_ROWS = 2**17, 80


@dataclass(frozen=True)
class Influence:
    """A maximum, seen unit by unit. The rows come in parts, so that little memory is needed."""

    objective: Objective
    point: Point
    curvature: Curvature
    censoring: CensoringScores | None = None  # if the risk sets' weights were estimated
    #: If the rows are the pieces of a multinomial fit: how many make one of its rows, and the
    #: variance of its scores over the model's, which a penalty makes less than 1.
    classes: int = 1
    score_variance: float = 1.0

    def variance_share(self, mean_weight: Floats | float) -> Floats | float:
        """Return the variance of the score over the model's, for rows of this mean information."""
        if self.classes > 1:
            return min(self.score_variance, 1.0)
        d = self.objective.outcome.d
        if self.objective.likelihood.is_count and ((d == 0) | (d == 1)).all():
            return np.maximum(1 - mean_weight, 1e-3)  # Bernoulli's variance over Poisson's
        return 1.0

    def lockstep_sets(self) -> list[Floats]:
        """Mark each set of rows that, within a cluster, could all have one residual."""
        places = np.arange(len(self.point.z)) % self.classes
        return [(places == each).astype(np.float64) for each in range(self.classes)]

    @cached_property
    def _runs(self) -> list[tuple[Rows, Groups]]:
        cluster, d = self.objective.outcome.sample.cluster, self.objective.outcome.d
        return [(rows, Groups.of(cluster, rows, len(d[rows]))) for rows in self._spans()]

    def _spans(self) -> list[Rows]:
        sample, (n, width) = self.objective.outcome.sample, self.objective.design.basis.shape
        length = max(min(_PART_CELLS // (width + 2), n // 5), width, _LEAST_ROWS)
        blocks = [slice(start, start + length) for start in range(0, n, length)]
        if sample.cluster is None:
            return list(blocks)
        keys = sample.cluster * len(sample.cluster) + (
            0 if sample.person is None else sample.person
        )
        ends = np.cumsum(np.bincount(sample.cluster))
        edges = np.unique(
            [0, *ends[np.searchsorted(ends, [b.start + 1 for b in blocks[1:]])], ends[-1]]
        )
        spans = [slice(*pair) for pair in pairwise(edges.tolist())]
        if (np.diff(keys) >= 0).all():
            return list(spans)
        order = np.argsort(keys)
        return [order[span] for span in spans]

    @cached_property
    def _columns(self) -> Floats:
        return self.point.rows.centred_in_sets(self.objective.design.basis)

    def parts(self, axes: Floats | None = None) -> Iterator[Part]:
        """Yield the rows in parts, whitened, and along the columns of any ``axes``."""
        factor = self.curvature.factor.T if axes is None else self.curvature.factor.T @ axes
        objective, sample = self.objective, self.objective.outcome.sample
        level = None
        if objective.likelihood.has_baseline:
            level = 1 / np.sqrt(sample.omega @ self.point.rows.weight)
        for rows, units in self._runs:
            own = self.point.rows.weight[rows]
            weight, nuisance = own + objective.alpha, objective.likelihood.columns[:, rows]
            if objective.alpha:  # which the nuisance parameters do not feel
                nuisance = nuisance * (own / weight)
            is_single = sample.cluster is None
            mass = (sample.repeat_weight if is_single else sample.omega)[rows]
            yield Part(
                rows=rows,
                units=units,
                mass=mass,
                copies=sample.repeats[rows] if is_single else np.ones(len(own)),
                weight=weight,
                variance=mass * sample.repeat_weight[rows] * weight,
                whitened_rows=np.hstack([self._columns[rows], nuisance.T]) @ factor,
                level=None if level is None else level * own / weight.clip(1e-300),
            )

    def departures(self) -> Iterator[tuple[Part, Departure]]:
        objective, point, rows = self.objective, self.point, self.point.rows
        basis = objective.design.basis
        likelihood = objective.likelihood
        factor = self.curvature.factor
        shifts = None if rows.pooling is None else rows.pooling.residual_shifts(basis)
        shape = likelihood.shape_scores(point.z, objective.shape(point.params))
        for part in self.parts():
            at, score = part.rows, rows.score[part.rows]
            if shifts is None and not objective.alpha:
                scores: Floats = part.whitened_rows * score[:, None]
            else:
                head = basis[at] * (score - objective.alpha * point.eta[at])[:, None]
                if shifts is not None:
                    head += shifts[at]
                if self.censoring is not None:
                    head += self.censoring.rows[at]
                scores = np.hstack([head, (likelihood.columns[:, at] * score).T]) @ factor.T
            if count := len(shape):  # the factor is triangular
                scores[:, -count:] += shape[:, at].T @ factor[-count:, -count:].T
            yield part, _depart(part, scores, score)
            del part, scores

    def left_out(self) -> Floats:
        """Return each row's ``eta``, as the fit without its unit would give it."""
        eta, rank, size = self.point.eta.copy(), self.curvature.rank, len(self.point.params)
        for part, departure in self.departures():
            moves = part.units.spread(departure.moves[:, :size] @ self.curvature.factor[:, :rank])
            eta[part.rows] -= np.einsum("ij,ij->i", self._columns[part.rows], moves)
        return eta


@dataclass(frozen=True)
class Groups:
    """Runs of rows, which start at these places. If there are none, each row is one."""

    starts: Indices | None
    length: int

    @classmethod
    def of(cls, codes: Indices | None, rows: Rows, length: int) -> Groups:
        return cls(
            None if codes is None else np.append(0, np.flatnonzero(np.diff(codes[rows])) + 1),
            length,
        )

    @cached_property
    def sizes(self) -> Indices:
        starts = np.asarray(self.starts)
        return np.append(starts[1:], self.length) - starts

    def sum(self, values: Floats, weights: Floats) -> Floats:
        """Sum the weighted rows of ``values`` over each run."""
        if self.starts is None:
            return (values.T * weights).T
        if values.ndim == 1 or values.size < _PART_CELLS // 8:  # which spares scipy's checks
            return np.add.reduceat((values.T * weights).T, self.starts)
        cells = weights, np.arange(self.length), np.append(self.starts, self.length)
        return sparse.csr_array(cells, shape=(len(self.starts), self.length)) @ values

    def spread(self, values: Floats) -> Floats:
        """Give each row its run's value."""
        return values if self.starts is None else np.repeat(values, self.sizes, axis=0)


@dataclass(frozen=True)
class Part:
    """The rows of some whole units."""

    rows: Rows
    units: Groups
    mass: Floats  # each row's weight within its unit
    copies: Floats  # of each row's unit
    weight: Floats  # each row's penalised information in z
    variance: Floats  # of its weighted score, under the model
    whitened_rows: Floats  # how the parameters move each row's z
    level: Floats | None  # and how the level of a free baseline does

    @cached_property
    def extended(self) -> Floats:
        """Return ``whitened_rows``, with any ``level`` as a last, orthogonal column."""
        return (
            self.whitened_rows
            if self.level is None
            else np.column_stack([self.whitened_rows, self.level])
        )

    @property
    def unit_copies(self) -> Floats:
        return self.copies if self.units.starts is None else self.copies[self.units.starts]


def _depart(part: Part, row_scores: Floats, psi: Floats) -> Departure:
    units, size = part.units, row_scores.shape[1]
    scores = units.sum(row_scores, part.mass)
    if part.level is not None:
        scores = np.column_stack([scores, units.sum(part.level * psi, part.mass)])
    axes = part.extended * np.sqrt(part.mass * part.weight)[:, None]
    moves, shares = moves_without(units, axes, scores)
    return Departure(
        row_scores=row_scores, scores=scores[:, :size], moves=moves, axes=axes, shares=shares
    )


def moves_without(units: Groups, axes: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """Return each unit's whitened score over the information of all other units.

    A unit's own is the gram of its rows of ``axes``. Those are made orthogonal in place, and their
    squares are returned too.
    """
    shares = np.einsum("ij,ij->i", axes, axes)
    if units.starts is not None and axes.size:
        is_heavy = (units.sizes > 1) & (units.sum(shares, np.ones(len(axes))) > _SLIGHT)
        for count in set(units.sizes[is_heavy].tolist()):
            rows = units.starts[is_heavy & (units.sizes == count), None] + np.arange(count)
            axes[rows], shares[rows] = _orthogonal(axes[rows])
    shares = np.minimum(shares, _MOST_SHARE)
    along = np.einsum("ij,ij->i", axes, units.spread(scores))
    return scores + units.sum(axes, along / (1 - shares)), shares


def _orthogonal(blocks: Floats) -> tuple[Floats, Floats]:
    """Rotate each block's rows to be orthogonal, by the smaller gram. Add their squares."""
    turned, (_, size, width) = np.swapaxes(blocks, 1, 2), blocks.shape
    if size <= width:
        shares, rotation = np.linalg.eigh(blocks @ turned)
        return np.swapaxes(rotation, 1, 2) @ blocks, np.maximum(shares, 0.0)
    values, directions = np.linalg.eigh(turned @ blocks)
    axes, shares = np.zeros_like(blocks), np.zeros(blocks.shape[:2])
    shares[:, :width] = np.maximum(values, 0.0)
    axes[:, :width] = np.swapaxes(directions, 1, 2) * np.sqrt(shares[:, :width, None])
    return axes, shares


@dataclass(frozen=True)
class Departure:
    """What some units' absence does. A unit's information is the gram of its rows of ``axes``.

    The ``axes`` and the ``moves`` are in the ``extended`` coordinates.
    """

    row_scores: Floats
    scores: Floats  # of each unit
    moves: Floats  # its score over the information of all others
    axes: Floats
    shares: Floats  # the information along each


# --- What each row adds to Fine and Gray's score by way of the estimated censoring curve
#
# A row that is censored lowers the curve, and so the weights of the rows that stay at risk after a
# competing event. A row that could have been censored, and was not, raises them. This is the second
# term of Fine and Gray's (1999) sandwich. See "The errors" in ``doc/competing.rst``.


def censoring_scores(objective: Objective, point: Point) -> CensoringScores | None:
    """Return the curve's part in the score, or None if the fit has no estimated weights."""
    likelihood, outcome = objective.likelihood, objective.outcome
    early = outcome.early_censored
    if early is None or not objective.design.rank:
        return None
    if not (
        isinstance(likelihood, PartialLikelihood) and isinstance(likelihood.sets, CompetingRiskSets)
    ):
        return None

    # 1. The curve was estimated from the outcome's rows and the early ones, which come last here.
    ends_in_event = (outcome.d > 0) | np.asarray(outcome.competing)
    is_censored = np.append(~ends_in_event, np.ones(len(early.time), dtype=np.bool_))
    if not is_censored.any():
        return None
    time = np.append(np.asarray(outcome.time), early.time)
    omega = np.append(outcome.omega, early.omega)
    strata = np.append(outcome.stratum, early.stratum)
    censorings = make_risk_sets(time, is_censored, omega, None, strata)

    # 2. A row moves the hazard of censoring by its martingale residual over the number followed.
    followed = censorings.at_risk(omega)
    slopes = _score_slopes(likelihood, likelihood.sets, point.z, objective.design.basis, censorings)
    slopes /= followed[:, None]
    hazard = censorings.events / followed
    scores = censorings.at_event(slopes) - censorings.exposure(slopes * hazard[:, None])

    own_scores, early_scores = np.split(scores, [len(outcome.d)])
    return _by_unit(objective, early, own_scores, early_scores)


def _score_slopes(
    likelihood: PartialLikelihood,
    sets: CompetingRiskSets,
    z: Floats,
    columns: Floats,
    censorings: RiskSets,
) -> Floats:
    """Return the score's slope on the hazard at each time of censoring, shape (times, rank).

    That hazard thins each pair of an earlier competing event and a later step. A pair's weight is a
    factor for the row times one for the step, so the sum over the pairs is a product of two sums.
    As in R's ``crr``, a censoring that ties with either of them counts as coming first.
    """
    outcome = likelihood.outcome
    z = z - z.max()

    # The weighted risks of the rows that had a competing event before each censoring.
    stayers = sets.staying
    risk = outcome.omega[stayers] * np.exp(z[stayers]) * sets.boost
    stayer_times = np.asarray(outcome.time)[stayers]
    joins = _next_step(censorings, outcome.stratum[stayers], stayer_times, side="right")
    joining = np.zeros((len(censorings.time) + 1, 1 + columns.shape[1]))
    np.add.at(joining, joins, np.column_stack([risk, risk[:, None] * columns[stayers]]))
    earlier = censorings.accumulated(joining[:-1])

    # The weighted baseline hazard from each censoring onwards.
    jumps = likelihood.hazard(z).jumps
    means = likelihood.hazard_means(z, columns)
    by_step = sets.uncensored[:, None] * np.column_stack([jumps, means])
    remaining = np.vstack([sets.remaining(by_step), np.zeros_like(by_step[:1])])
    later = remaining[_next_step(sets, censorings.stratum, censorings.time, side="left")]

    return earlier[:, 1:] * later[:, :1] - earlier[:, :1] * later[:, 1:]


def _next_step(
    sets: RiskSets, strata: Indices, times: Floats, side: Literal["left", "right"]
) -> Indices:
    """Return the first step of each stratum after a time or, on the left side, at or after it.

    Where there is none, return the number of steps.
    """
    # Complex numbers sort by their real part first: here by stratum, and then by time.
    step = np.searchsorted(sets.stratum + 1j * sets.time, strata + 1j * times, side)
    is_in_stratum = np.append(sets.stratum, -1)[step] == strata
    return np.where(is_in_stratum, step, len(sets.time))


def _by_unit(
    objective: Objective, early: EarlyCensored, own_scores: Floats, early_scores: Floats
) -> CensoringScores:
    """Give an early row's score to a row of its cluster, or else make it a unit of its own."""
    sample = objective.outcome.sample
    if sample.cluster is None:
        outside = weighted_gram(early_scores, early.omega**2 / early.repeats)
        return CensoringScores(own_scores, outside)
    first_rows = np.unique(sample.cluster, return_index=True)[1]
    count = len(first_rows)
    totals = np.zeros((max(count, early.cluster.max(initial=0) + 1), own_scores.shape[1]))
    np.add.at(totals, early.cluster, early.omega[:, None] * early_scores)
    own_scores[first_rows] += totals[:count] / sample.omega[first_rows, None]
    return CensoringScores(own_scores, totals[count:].T @ totals[count:])


@dataclass(frozen=True)
class CensoringScores:
    """The curve's part in the score, on the columns of the design's basis."""

    rows: Floats  # (n, rank): for a unit of weight of each row of the outcome
    #: (rank, rank): the sum of the squared scores of the units that have no row in the outcome.
    outside: Floats
