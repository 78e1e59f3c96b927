"""How a fit would move without each cluster, by one Newton step.

A *unit* is a cluster or, if there are none, one repeat of a row. Vectors are *whitened*: they are
in the coordinates where the information is the identity. There, a unit with the score ``s`` and the
information ``a`` moves the fit by ``inv(I - a) @ s``. See "Robust errors" in ``doc/intervals.rst``.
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

#: A leverage is held below this. A unit that has all the information in some direction has no score
#: there, and so no move.
_MOST_LEVERAGE = 0.99
#: If a unit's leverages sum to less than this, its rows may as well be orthogonal.
_SLIGHT_LEVERAGE = 2e-3
#: A part has about so many cells, or a fifth of the rows if that is less, and at least these rows.
_PART_CELLS = 2**17
_LEAST_ROWS = 80
#: Bernoulli's variance over Poisson's is kept above this.
_LEAST_VARIANCE_SHARE = 1e-3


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
        """Return the variance of the score over the model's, for rows of this mean information.

        It is less than 1 where Poisson's model is fitted to outcomes of 0 and 1, for risk ratios.
        """
        if self.classes > 1:
            return min(self.score_variance, 1.0)
        d = self.objective.outcome.d
        if self.objective.likelihood.is_count and ((d == 0) | (d == 1)).all():
            return np.maximum(1 - mean_weight, _LEAST_VARIANCE_SHARE)
        return 1.0

    def correlated_sets(self) -> list[Floats]:
        """Mark each set of rows that, within a cluster, could all have one residual.

        That is all the rows or, in a multinomial fit, the pieces of each class.
        """
        class_of_row = np.arange(len(self.point.z)) % self.classes
        return [(class_of_row == which).astype(np.float64) for which in range(self.classes)]

    @cached_property
    def _rows_and_units(self) -> list[tuple[Rows, Groups]]:
        outcome = self.objective.outcome
        return [
            (rows, Groups.of(outcome.sample.cluster, rows, len(outcome.d[rows])))
            for rows in self._rows_of_parts()
        ]

    def _rows_of_parts(self) -> list[Rows]:
        """Split the rows into parts of whole clusters, sorted by cluster and then by person."""
        sample = self.objective.outcome.sample
        n, width = self.objective.design.basis.shape
        length = max(min(_PART_CELLS // (width + 2), n // 5), width, _LEAST_ROWS)
        if sample.cluster is None:
            return [slice(start, start + length) for start in range(0, n, length)]

        # Move each boundary on to the end of the cluster that it would cut.
        cluster_ends = np.cumsum(np.bincount(sample.cluster))
        cut_clusters = np.searchsorted(cluster_ends, np.arange(length, n, length) + 1)
        edges = np.unique([0, *cluster_ends[cut_clusters], n])
        spans = [slice(start, stop) for start, stop in pairwise(edges.tolist())]

        keys = sample.cluster * n
        if sample.person is not None:
            keys = keys + sample.person
        if (np.diff(keys) >= 0).all():  # then slices will do, which copy nothing
            return list(spans)
        order = np.argsort(keys)
        return [order[span] for span in spans]

    @cached_property
    def _columns(self) -> Floats:
        return self.point.rows.centred_in_sets(self.objective.design.basis)

    def parts(self, axes: Floats | None = None) -> Iterator[Part]:
        """Yield the rows in parts, whitened, and along the columns of any ``axes``."""
        objective = self.objective
        sample = objective.outcome.sample
        whitening = self.curvature.factor.T if axes is None else self.curvature.factor.T @ axes
        for rows, units in self._rows_and_units:
            likelihood_weight = self.point.rows.weight[rows]
            weight = likelihood_weight + objective.alpha

            # The ridge does not act on the nuisance parameters. Their columns are scaled, so that
            # the penalised weight gives them the right information with the others.
            nuisance = objective.likelihood.columns[:, rows]
            if objective.alpha:
                nuisance = nuisance * (likelihood_weight / weight)
            level = None
            if objective.likelihood.has_baseline:
                level = self._level_error * likelihood_weight / weight.clip(1e-300)

            if sample.cluster is None:
                mass = sample.repeat_weight[rows]
                copies = sample.repeats[rows]
            else:
                mass = sample.omega[rows]
                copies = np.ones(len(weight))
            yield Part(
                rows=rows,
                units=units,
                mass=mass,
                copies=copies,
                weight=weight,
                variance=mass * sample.repeat_weight[rows] * weight,
                whitened_rows=np.hstack([self._columns[rows], nuisance.T]) @ whitening,
                level=level,
            )

    @cached_property
    def _level_error(self) -> float:
        """Return the standard error of a free baseline's level, which acts as an intercept."""
        return 1 / float(np.sqrt(self.objective.outcome.omega @ self.point.rows.weight))

    def departures(self) -> Iterator[tuple[Part, Departure]]:
        """Yield each part, with what the absence of each of its units does to the fit."""
        objective = self.objective
        point = self.point
        likelihood = objective.likelihood
        basis = objective.design.basis
        factor = self.curvature.factor
        shifts = None if point.rows.pooling is None else point.rows.pooling.residual_shifts(basis)
        shape_scores = likelihood.shape_scores(point.z, objective.shape(point.params))
        n_shape = len(shape_scores)

        for part in self.parts():
            rows = part.rows
            score = point.rows.score[rows]
            if shifts is None and not objective.alpha:
                whitened_scores: Floats = part.whitened_rows * score[:, None]
            else:
                of_gamma = basis[rows] * (score - objective.alpha * point.eta[rows])[:, None]
                if shifts is not None:
                    of_gamma += shifts[rows]
                if self.censoring is not None:
                    of_gamma += self.censoring.rows[rows]
                of_nuisance = (likelihood.columns[:, rows] * score).T
                whitened_scores = np.hstack([of_gamma, of_nuisance]) @ factor.T
            if n_shape:
                # The factor is triangular, so the last parameters reach only the last coordinates.
                of_shape = shape_scores[:, rows].T @ factor[-n_shape:, -n_shape:].T
                whitened_scores[:, -n_shape:] += of_shape
            yield part, _departure(part, whitened_scores, score)
            del part, whitened_scores  # which would otherwise outlive the making of the next

    def left_out(self) -> Floats:
        """Return each row's ``eta``, as the fit without its unit would give it."""
        eta = self.point.eta.copy()
        size = len(self.point.params)
        to_gamma = self.curvature.factor[:, : self.curvature.rank]
        for part, departure in self.departures():
            gamma_moves = part.units.spread(departure.moves[:, :size] @ to_gamma)
            eta[part.rows] -= np.einsum("ij,ij->i", self._columns[part.rows], gamma_moves)
        return eta


@dataclass(frozen=True)
class Groups:
    """Runs of consecutive rows. If ``starts`` is None, each row is a run of its own."""

    starts: Indices | None
    length: int  # the number of rows

    @classmethod
    def of(cls, codes: Indices | None, rows: Rows, length: int) -> Groups:
        """Find the runs of equal ``codes`` among some ``rows``, of which there are ``length``."""
        if codes is None:
            return cls(None, length)
        changes = np.flatnonzero(np.diff(codes[rows])) + 1
        return cls(np.append(0, changes), length)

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
    whitened_rows: Floats  # how the whitened parameters move each row's z
    level: Floats | None  # and how the whitened level of a free baseline does

    @cached_property
    def extended(self) -> Floats:
        """Return ``whitened_rows``, with any ``level`` as a last, orthogonal column."""
        if self.level is None:
            return self.whitened_rows
        return np.column_stack([self.whitened_rows, self.level])

    @property
    def unit_copies(self) -> Floats:
        """Return the number of copies of each unit."""
        return self.copies if self.units.starts is None else self.copies[self.units.starts]


def _departure(part: Part, whitened_scores: Floats, score: Floats) -> Departure:
    """Find the units' moves, given the rows' scores in the parameters, and in their own ``z``."""
    units = part.units
    unit_scores = units.sum(whitened_scores, part.mass)
    if part.level is not None:
        unit_scores = np.column_stack([unit_scores, units.sum(part.level * score, part.mass)])
    axes = part.extended * np.sqrt(part.mass * part.weight)[:, None]
    moves, leverages = moves_without(units, axes, unit_scores)
    return Departure(
        row_scores=whitened_scores,
        scores=unit_scores[:, : whitened_scores.shape[1]],
        moves=moves,
        axes=axes,
        leverages=leverages,
    )


def moves_without(
    units: Groups, axes: Floats, scores: Floats, max_leverage: float = _MOST_LEVERAGE
) -> tuple[Floats, Floats]:
    """Return ``inv(I - a) @ s`` for each unit, whose whitened score ``s`` is a row of ``scores``.

    A unit's information ``a`` is the Gram matrix of its rows of ``axes``. Those are made orthogonal
    in place, after which ``inv(I - a)`` is the identity plus each row's outer product over 1 less
    its squared length. Those squared lengths, the *leverages*, are returned too.
    """
    leverages = np.einsum("ij,ij->i", axes, axes)
    if units.starts is not None and axes.size:
        unit_leverages = units.sum(leverages, np.ones(len(axes)))
        needs_rotation = (units.sizes > 1) & (unit_leverages > _SLIGHT_LEVERAGE)
        for size in set(units.sizes[needs_rotation].tolist()):
            rows = units.starts[needs_rotation & (units.sizes == size), None] + np.arange(size)
            axes[rows], leverages[rows] = _orthogonal(axes[rows])
    leverages = np.minimum(leverages, max_leverage)
    along_axes = np.einsum("ij,ij->i", axes, units.spread(scores))
    return scores + units.sum(axes, along_axes / (1 - leverages)), leverages


def _orthogonal(blocks: Floats) -> tuple[Floats, Floats]:
    """Make the rows of each block orthogonal, and keep its Gram matrix. Return their squares too.

    ``blocks`` has the shape (units, rows, width). The smaller of the two Gram matrices is used.
    """
    _, n_rows, width = blocks.shape
    transposed = np.swapaxes(blocks, 1, 2)
    if n_rows <= width:
        values, rotation = np.linalg.eigh(blocks @ transposed)
        return np.swapaxes(rotation, 1, 2) @ blocks, np.maximum(values, 0.0)

    # Only ``width`` rows can be orthogonal, so the others are 0.
    values, directions = np.linalg.eigh(transposed @ blocks)
    squares = np.zeros(blocks.shape[:2])
    squares[:, :width] = np.maximum(values, 0.0)
    axes = np.zeros_like(blocks)
    axes[:, :width] = np.swapaxes(directions, 1, 2) * np.sqrt(squares[:, :width, None])
    return axes, squares


@dataclass(frozen=True)
class Departure:
    """What the absence of each of some units does. All is whitened.

    The ``axes`` and the ``moves`` are in the ``extended`` coordinates.
    """

    row_scores: Floats
    scores: Floats  # of each unit
    moves: Floats  # its score over the information of all others
    axes: Floats  # orthogonal rows, whose Gram matrix over a unit is that unit's information
    leverages: Floats  # the information along each of those


# --- What each row adds to Fine and Gray's score by way of the estimated censoring curve
#
# A row that is censored lowers the curve, and so the weights of the rows that stay at risk after a
# competing event. A row that could have been censored, and was not, raises them. This is the second
# term of Fine and Gray's (1999) sandwich. See "Fine and Gray's errors" in ``doc/intervals.rst``.


def censoring_scores(objective: Objective, point: Point) -> CensoringScores | None:
    """Return the curve's part in the score, or None if the fit has no estimated weights.

    For each row it is the sum, over the times of censoring, of the score's slope in that time's
    hazard, times the row's martingale residual for censoring over the number still followed.
    """
    likelihood = objective.likelihood
    outcome = objective.outcome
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
    risk = outcome.omega[stayers] * np.exp(z[stayers]) * sets.inverse_uncensored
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

    # In both sums, column 0 is the plain total and the rest are the totals of the columns.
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
