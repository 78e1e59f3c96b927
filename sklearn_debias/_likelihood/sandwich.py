"""The covariance of a raw fit, whatever ties a cluster's rows together and whatever they weigh.

The plain sandwich is too small when the columns are many, and the jackknife too large. The
jackknife over its expectation under the model is neither. "Robust errors" in ``doc/intervals.rst``
has the equations, and ``influence.py`` defines *unit* and *whitened*.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._constants import (
    BASELINE_STAGES,
    CORRELATION_RIDGE,
    LEAST_CLUSTER_EFFECT,
    LONE_CLUSTER,
    MODERATED_SUPPORT,
    MOST_LOST_TO_BASELINES,
    MOST_ROW_LEVERAGE,
    ROWS_FOR_A_COLUMN,
    SPARE_ROWS,
    THIN_SUPPORT,
)
from .._data.weights import Sample
from .._linalg import weighted_gram
from .._typing import Floats, Indices
from .influence import Departure, Groups, Influence, Part
from .maximum import Objective
from .partial_likelihood import PartialLikelihood


def make_sandwich(
    influence: Influence, effect: float | None = None, *, moderated_by: float | None = None
) -> Sandwich:
    """Find the design effects of a fit, and their mean unless that ``effect`` is given.

    A sandwich that is ``moderated_by`` the model's dispersion needs more support to fall below it.
    """
    objective = influence.objective
    size = len(influence.point.params)

    # 1. Sum over the units.
    sums = _sum_over_units(influence, needs_pulls=effect is None)
    jackknife = sums.jackknife
    plain = sums.plain
    effect = effect or _mean_design_effect(objective, sums.pulls)

    # 2. A free baseline has a sandwich of its own, and hides part of the scores' variance.
    baseline = None
    if isinstance(objective.likelihood, PartialLikelihood):
        baseline = baseline_sandwich(influence, objective.likelihood, np.vstack(sums.moves))
        shown_share = 1 - share_lost_to_baselines(influence, objective.likelihood)
        jackknife /= shown_share
        if objective.outcome.has_tiny_strata:  # where the textbook's would be up to half too small
            plain /= shown_share

    # 3. Divide the jackknife by its expectation.
    unbiased = _matrix_ratio(jackknife, sums.expected)
    mean_variance = np.trace(unbiased[:size, :size]) / max(size, 1) / effect
    mean_variance = max(mean_variance, _least_dispersion(influence))

    # 4. Raise it to the model's variance along the axes that few events or clusters support.
    if moderated_by is None:
        dispersion = mean_variance * _outcome_weighting(influence)
        thin = THIN_SUPPORT
    else:  # one wild direction must not raise the others' floor
        dispersion = moderated_by
        thin = MODERATED_SUPPORT
    support = find_support(influence, sums.fourth_moments)
    clustering = _clustering(support, effect, sums.expected)
    for_estimates = _floored(influence, support, unbiased, dispersion, clustering.common, thin)
    for_errors = _floored(influence, support, unbiased, dispersion, clustering.cautious, thin)

    return Sandwich(
        influence=influence,
        effect=effect,
        relative=for_errors[:size, :size] / effect,
        relative_to_mean=for_estimates[:size, :size] / effect / mean_variance,
        plain=plain,
        units=sums.units,
        support=support,
        baseline=baseline,
        is_moderated=moderated_by is not None,
    )


@dataclass(frozen=True)
class Sandwich:
    """Design effects: variances, over those that the information implies."""

    influence: Influence
    effect: float  # the mean one, by which the weights overstate the sample size
    relative: Floats  # the whitened covariance, over that
    #: ``relative`` over its mean variance, without the guess that a lone cluster's rows count as
    #: one. That guess widens an interval, but must not move an estimate.
    relative_to_mean: Floats
    plain: Floats  # the textbook's sandwich, whitened as in ``influence``
    units: float  # the number of clusters, or else of rows
    support: Support
    baseline: BaselineSandwich | None  # of the Cox model
    share: float = 1.0  # of the sandwich in ``relative``, beside the model's own variance
    #: Whether the model's variances are trusted to be nearly right, as in Fine and Gray's default.
    #: Its floor then reaches further, it has more degrees of freedom, and joint tests take only
    #: their scale from it.
    is_moderated: bool = False

    def tempered(self, share: float, dispersion: float) -> Sandwich:
        """Return the weighted mean of this and the model's covariance, at this ``dispersion``."""
        of_model = dispersion * np.eye(len(self.relative))
        return replace(self, relative=share * self.relative + (1 - share) * of_model, share=share)

    @cached_property
    def row_effects(self) -> Floats:
        """Return the design effect of each row's predictor, over the mean one, shape (n,)."""
        effects = np.empty(len(self.influence.point.z))
        for part in self.influence.parts():
            rows = part.whitened_rows
            robust_variance = np.einsum("ij,ij->i", rows @ self.relative_to_mean, rows)
            model_variance = np.einsum("ij,ij->i", rows, rows)
            effects[part.rows] = robust_variance / np.maximum(model_variance, 1e-300)
        return effects

    def joint_degrees(self, axes: Floats) -> float:
        """Return the degrees of freedom of the sandwich along q orthonormal, whitened ``axes``.

        Scale those so that the units' covariances ``A`` sum to the identity. The variances of the
        sandwich's entries then sum to that of ``trace(A)**2 + trace(A @ A)`` over the units. For a
        Wishart law they sum to ``q * (q + 1)`` over its degrees of freedom, and the two are
        matched. One degree goes to the mean.
        """
        count = axes.shape[1]
        total_covariance = sum(
            weighted_gram(part.whitened_rows, part.copies * part.variance)
            for part in self.influence.parts(axes)
        )
        values, rotation = np.linalg.eigh(total_covariance)
        scaled_axes = axes @ rotation / np.sqrt(np.maximum(values, 1e-12 * values[-1]))

        summed_variance = 0.0
        for part in self.influence.parts(scaled_axes):
            rows = part.whitened_rows * np.sqrt(part.variance)[:, None]
            traces = part.units.sum(np.einsum("ij,ij->i", rows, rows), np.ones(len(rows)))
            squared_traces = float(part.unit_copies @ traces**2)
            if part.units.starts is None:  # for a single row the two terms are equal
                summed_variance += 2 * squared_traces
                continue
            summed_variance += squared_traces
            for column in rows.T:
                summed_variance += float(np.sum(part.units.sum(rows, column) ** 2))
        return max(count * (count + 1) / summed_variance - 1, 1.0) / self.share


class _Pulls(NamedTuple):
    """Sums of a score times the move that it causes, which is how far outcomes pull on the fit."""

    of_units: float
    #: The same with each person as a unit: with the weights taken as counts, as sampling weights,
    #: and as sampling weights without the person's leverage.
    as_counts: float
    as_weights: float
    without_leverage: float


class _UnitSums(NamedTuple):
    """Sums over the units. All but ``plain`` are in the ``extended`` coordinates."""

    plain: Floats  # of the scores' outer products
    jackknife: Floats  # of the moves' outer products
    expected: Floats  # the jackknife's expectation under the model
    fourth_moments: Floats
    units: float
    pulls: _Pulls
    moves: list[Floats]  # of each part's units, if there is a free baseline


def _sum_over_units(influence: Influence, *, needs_pulls: bool) -> _UnitSums:
    """Gather all that the sandwich needs, in one pass over the rows."""
    sample = influence.objective.outcome.sample
    has_baseline = influence.objective.likelihood.has_baseline
    size = len(influence.point.params)
    extended_size = size + has_baseline

    plain = np.zeros((size, size))
    jackknife = np.zeros((extended_size, extended_size))
    moments = np.zeros((extended_size, extended_size))
    # The expectation is the sum of inv(I - a) @ a. That is the sum of the a, which is the identity,
    # plus that of inv(I - a) @ a @ a.
    expected = np.eye(extended_size)
    units = 0.0
    pulls = np.zeros(len(_Pulls._fields))
    moves = []
    for part, departure in influence.departures():
        plain += weighted_gram(departure.scores, part.unit_copies)
        jackknife += weighted_gram(departure.moves, part.unit_copies)
        leverages = departure.leverages
        expected += weighted_gram(departure.axes, part.copies * leverages / (1 - leverages))
        moments += fourth_moments(part, departure)
        units += float(part.unit_copies.sum())
        if needs_pulls and not sample.is_simple:
            pulls += _pulls(part, departure, sample)
        if has_baseline:
            moves.append(departure.moves[:, :size])
        del part, departure  # which would otherwise outlive the making of the next

    if influence.censoring is not None:
        # Units that shaped only the censoring curve have no leverage, so their move is their score.
        factor = influence.curvature.factor
        outside = factor @ influence.censoring.outside @ factor.T
        plain += outside
        jackknife[:size, :size] += outside
    return _UnitSums(plain, jackknife, expected, moments, units, _Pulls(*pulls), moves)


def _pulls(part: Part, departure: Departure, sample: Sample) -> _Pulls:
    """Sum the pulls of one part's units, and those that its people would have on their own."""
    omega = sample.omega[part.rows]
    repeat_weight = sample.repeat_weight[part.rows]
    weight = part.weight
    scores = departure.row_scores
    rows = part.whitened_rows

    if sample.person is not None:
        # A person becomes one row. Scores and weights add up, and the rest are averaged.
        persons = Groups.of(sample.person, part.rows, len(omega))
        piece_share = sample.row_counts[part.rows] / omega
        person_omega = persons.sum(omega, piece_share)
        relative_omega = omega / persons.spread(person_omega)
        person_weight = np.maximum(persons.sum(weight, relative_omega), 1e-300)
        scores = persons.sum(scores, relative_omega)
        rows = persons.sum(rows, relative_omega * weight) / person_weight[:, None]
        repeat_weight = persons.sum(repeat_weight, piece_share)
        omega = person_omega
        weight = person_weight

    # One row's information has rank 1, so Sherman and Morrison's formula gives s @ inv(I - a) @ s.
    leverage = repeat_weight * weight * np.einsum("ij,ij->i", rows, rows)
    one_minus_leverage = np.maximum(1 - leverage, 1 - MOST_ROW_LEVERAGE)
    squared_score = np.einsum("ij,ij->i", scores, scores)
    along_row = np.einsum("ij,ij->i", rows, scores)
    person_pulls = squared_score + repeat_weight * weight * along_row**2 / one_minus_leverage

    unit_pulls = np.einsum("ij,ij->i", departure.scores, departure.moves[:, : rows.shape[1]])
    return _Pulls(
        of_units=float(part.unit_copies @ unit_pulls),
        as_counts=float(omega @ person_pulls),
        as_weights=float(omega * repeat_weight @ person_pulls),
        without_leverage=float(omega * repeat_weight @ squared_score),
    )


def _mean_design_effect(objective: Objective, pulls: _Pulls) -> float:
    """Return the factor by which the weights overstate the sample size.

    It is the effect of the clusters times that of the sampling weights, each a ratio of pulls.
    """
    if not min(pulls.of_units, pulls.as_counts, pulls.without_leverage) > 0:
        return 1.0
    # Rows that count for less have more leverage, which explains some of the units' pull. With the
    # design effect e, a mean leverage h becomes e * h, so a pull is e / (1 - e * h) times the one
    # without leverage. This solves that for e.
    mean_leverage = 1 - pulls.without_leverage / pulls.as_weights
    of_clusters = 1 / (pulls.without_leverage / pulls.of_units + mean_leverage)
    of_weights = pulls.as_weights / pulls.as_counts

    design = objective.design
    max_design_effect = greatest_design_effect(objective.outcome.size, design.rank, design.groups)
    return min(max(of_clusters, LEAST_CLUSTER_EFFECT) * of_weights, max_design_effect)


def greatest_design_effect(rows: float, rank: int, intercepts: int) -> float:
    """Return the design effect that would leave just as many effective rows as a fit needs."""
    needed = ROWS_FOR_A_COLUMN * rank + intercepts + SPARE_ROWS
    return max(rows / needed, 1.0)


def _matrix_ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide by the symmetric root on each side, so that the columns' order plays no part."""
    values, axes = np.linalg.eigh(denominator)
    inverse_sqrt = (axes / np.sqrt(values)) @ axes.T
    return inverse_sqrt @ numerator @ inverse_sqrt


def _least_dispersion(influence: Influence) -> float:
    """Return the least variance of independent rows' scores, over the model's."""
    if influence.objective.alpha:  # a ridge adds information, but no variance
        return 1e-100
    return float(influence.variance_share(influence.objective.outcome.event_share))


def _outcome_weighting(influence: Influence) -> float:
    """Return the share of the model's variance that is left, if weights depend on the outcome.

    A heavy class is then fitted well, so that its rows have the small residuals. The share is the
    mean sampling weight where the squared scores are, over that where the information is.
    """
    sample = influence.objective.outcome.sample
    rows = influence.point.rows
    if np.ptp(sample.repeat_weight) == 0:
        return 1.0
    observed = np.average(sample.repeat_weight, weights=sample.omega * (rows.score**2 + 1e-100))
    expected = np.average(sample.repeat_weight, weights=sample.omega * (rows.weight + 1e-100))
    return min(float(observed / expected), 1.0)


def _floored(
    influence: Influence,
    support: Support,
    sandwich: Floats,
    dispersion: float,
    clustering: Floats,
    thin: float,
) -> Floats:
    """Raise a sandwich to the model's variance, where about ``thin`` events or fewer support it.

    A cell with no event has no residual, so its sandwich is near 0 just when its estimate is
    extreme. A direction that one cluster holds has none either. Along each axis the floor is the
    model's variance times ``dispersion`` and that axis's ``clustering``. It applies in full up to
    ``thin`` events or clusters, and has faded out at twice as many.
    """
    objective = influence.objective
    # With risk ratios the variance falls as the mean nears 1, and the few may be the non-events.
    axis_share = influence.variance_share(support.mean_weight)
    usual_share = influence.variance_share(objective.outcome.event_share)
    events = support.events * np.minimum(axis_share / np.maximum(1 - axis_share, 1e-300), 1.0)
    floors = dispersion * clustering * support.variance * np.maximum(axis_share / usual_share, 1.0)

    # Residuals that fall far short show fewer events than the information does, as under a penalty
    # or in the light tail of a log-normal law.
    share_of_floor = np.sum(sandwich @ support.axes * support.axes, axis=0) / floors
    events *= np.minimum(share_of_floor if objective.alpha else 2 * share_of_floor, 1.0)

    strength = np.clip(2 - np.minimum(events, support.units) / thin, 0.0, 1.0)
    is_thin = strength > 0
    return _raised(sandwich, support.axes[:, is_thin], floors[is_thin], strength[is_thin])


def _raised(covariance: Floats, axes: Floats, floors: Floats, strength: Floats) -> Floats:
    """Make up a share, ``strength``, of what a covariance lacks of its ``floors`` along some axes.

    The axes are taken together, so that a combination of them cannot stay near 0 either.
    """
    # In these units each floor is 1.
    to_units = axes / np.sqrt(floors)
    from_units = axes * np.sqrt(floors)

    tempered_axes = to_units * np.sqrt(strength)
    lack = _positive_part(np.diag(strength) - tempered_axes.T @ covariance @ tempered_axes)
    target = to_units.T @ covariance @ to_units + lack

    # The covariances with the other directions fade too, since they rest on the same residuals.
    faded = covariance - from_units @ lack @ (to_units.T @ covariance)
    faded -= faded @ to_units @ lack @ from_units.T
    still_lacking = _positive_part(target - to_units.T @ faded @ to_units)
    return faded + from_units @ still_lacking @ from_units.T


def _positive_part(matrix: Floats) -> Floats:
    """Set the negative eigenvalues of a symmetric matrix to 0."""
    values, vectors = np.linalg.eigh(matrix)
    return weighted_gram(vectors.T, np.maximum(values, 0.0))


class _Clustering(NamedTuple):
    """Each axis's design effect, if the rows of a cluster share one correlation."""

    common: Floats  # at the correlation that explains the mean design effect
    cautious: Floats  # the same, but with the correlation 1 along an axis that one cluster holds


def _clustering(support: Support, effect: float, expected: Floats) -> _Clustering:
    """Apply Kish's formula, ``1 + correlation * (cluster size - 1)``, along each axis.

    An axis is held by one cluster where the jackknife's ``expected`` value soars.
    """
    extra_rows = support.fully_correlated / support.variance - 1  # the effective size, less 1
    mean_extra = float(extra_rows.sum()) / max(len(extra_rows), 1)
    # This is (effect - 1) / mean_extra, drawn to 0 where the clusters are nearly single rows.
    correlation = (effect - 1) * mean_extra / (mean_extra**2 + CORRELATION_RIDGE)
    correlation = float(np.clip(correlation, 0.0, 1.0))

    expected_along_axes = np.sum(expected @ support.axes * support.axes, axis=0)
    loneness = np.maximum(1 - LONE_CLUSTER / expected_along_axes, 0) ** 2
    extra_rows = np.maximum(extra_rows, 0.0)
    return _Clustering(
        common=1 + correlation * extra_rows,
        cautious=1 + np.maximum(correlation, loneness) * extra_rows,
    )


# --- How many events and clusters support it in each direction, whatever the coding
#
# Recoding the columns only rotates the whitened rows. So the directions are found from those rows,
# as the axes of their fourth moments. A cell of few events or few clusters is one such axis,
# whether or not it has a dummy of its own.


#: Eigenvalues that differ by this share of the greatest are tied.
_TIED = 1e-7
#: Up to this many rows in a unit, summing over its pairs of rows is quicker than its Gram matrix.
_FEW_ROWS = 8


def find_support(influence: Influence, moments: Floats) -> Support:
    """Measure the support along the eigenvectors of ``moments``, the sum of ``fourth_moments``.

    The effective number of events on an axis is Kish's: the squared variance over the sum of the
    events' squared contributions to it.
    """
    axes = _untied(influence, *np.linalg.eigh(moments))
    repeat_weight = influence.objective.outcome.sample.repeat_weight
    correlated_sets = influence.correlated_sets()

    variance = np.zeros(len(axes))
    fully_correlated = np.zeros(len(axes))
    event_squares = np.zeros(len(axes))
    weight = np.zeros(len(axes))
    unit_squares = np.zeros_like(moments)
    for part in influence.parts():
        rows = part.extended @ axes
        squares = rows * rows
        row_variance = part.copies * part.variance
        variance += row_variance @ squares
        event_squares += (row_variance * repeat_weight[part.rows] ** 2) @ (squares * squares)
        weight += (row_variance * part.weight) @ squares

        typical_residual = part.mass * np.sqrt(part.weight)
        for in_set in correlated_sets:
            unit_scores = part.units.sum(rows, typical_residual * in_set[part.rows])
            fully_correlated += part.unit_copies @ unit_scores**2
        unit_squares += _unit_squares(part, rows)

    variance = np.maximum(variance, 1e-100)
    return Support(
        axes=axes,
        variance=variance,
        fully_correlated=np.maximum(fully_correlated, 1e-100),
        events=variance**2 / np.maximum(event_squares, 1e-100),
        mean_weight=np.maximum(weight, 1e-100) / variance,
        squares=unit_squares / np.outer(variance, variance),
    )


def _unit_squares(part: Part, rows: Floats) -> Floats:
    """Sum the even terms of ``(e @ A @ e)**2`` over the units, as a form in ``e**2``.

    ``A`` is a unit's covariance along the axes, on which ``rows`` lie. The coefficient of
    ``e[j]**2 * e[k]**2`` is ``A[j, j] * A[k, k]`` plus, off the diagonal, ``2 * A[j, k]**2``.
    """
    unit_variances = part.units.sum(rows * rows, part.variance)
    of_variances = weighted_gram(unit_variances, part.unit_copies)
    of_covariances = of_variances  # for single rows
    if part.units.starts is not None:
        of_covariances = _squared_grams(rows * np.sqrt(part.variance)[:, None], part.units)
    return of_variances + 2 * (of_covariances - np.diag(np.diag(of_covariances)))


def _untied(influence: Influence, values: Floats, axes: Floats) -> Floats:
    """Turn the eigenvectors of tied eigenvalues, as equal cells have, onto those cells.

    Cells that share no row are the axes of the rows' Gram matrix under any weights, if those
    differ between the cells. So the weights are an arbitrary function of each row's score.
    """
    tie_of_axis = np.cumsum(np.diff(values, prepend=-np.inf) > _TIED * values[-1:])
    if not len(tie_of_axis) or tie_of_axis[-1] == len(values):
        return axes
    scores = influence.point.rows.score
    # The order of the rows decides only between cells that are alike in their outcomes too.
    by_order = 1e-5 * np.cos(np.arange(len(scores), dtype=np.float64) ** 2)
    tiebreakers = 2 + np.cos(1 + scores) + by_order

    gram = np.zeros_like(axes)
    for part in influence.parts():
        gram += weighted_gram(part.extended, part.copies * part.variance * tiebreakers[part.rows])
    for tie in np.flatnonzero(np.bincount(tie_of_axis) > 1):
        tied_axes = axes[:, tie_of_axis == tie]
        rotation = np.linalg.eigh(tied_axes.T @ gram @ tied_axes)[1]
        axes[:, tie_of_axis == tie] = tied_axes @ rotation
    return axes


def _squared_grams(rows: Floats, units: Groups) -> Floats:
    """Square each entry of each unit's Gram matrix, and sum over the units."""
    starts = np.asarray(units.starts)
    width = rows.shape[1]
    total = np.zeros((width, width))
    for size in set(units.sizes.tolist()):
        blocks = rows[starts[units.sizes == size, None] + np.arange(size)]
        if size > _FEW_ROWS:
            total += sum((block.T @ block) ** 2 for block in blocks)
            continue
        # The square is a sum over all pairs of the unit's rows, which are taken lag by lag.
        for lag in range(size):
            by_unit = blocks[:, lag:] * blocks[:, : size - lag]
            products = by_unit.reshape(len(blocks) * (size - lag), width)
            orders = 2 if lag else 1
            total += (products.T @ products) * orders
    return total


@dataclass(frozen=True)
class Support:
    """The axes, and what a model of independent rows says of the scores along each."""

    axes: Floats  # (whitened, axes), orthonormal
    variance: Floats  # of the summed score
    fully_correlated: Floats  # that variance, if the rows of each unit had one residual
    events: Floats  # the effective number of events that carry it
    mean_weight: Floats  # of the rows that carry it
    #: For a direction with the shares ``s`` of its variance on the axes, ``s @ squares @ s`` is
    #: the sum of the squared shares of the units.
    squares: Floats

    @property
    def units(self) -> Floats:
        """Return the effective number of clusters, or else of rows, along each axis."""
        return 1 / np.maximum(np.diag(self.squares), 1e-300)


def fourth_moments(part: Part, departure: Departure) -> Floats:
    """Return some units' part in the matrix whose eigenvectors are the axes.

    It is the sum of each unit's squared information, which is large along a direction of few
    clusters, and of a term for the rows' kurtosis, which is large along one of few events.
    """
    rows = part.extended
    of_units = weighted_gram(departure.axes, part.copies * departure.leverages)
    kurtosis_weight = part.copies * part.variance * np.einsum("ij,ij->i", rows, rows) / 2
    return of_units + weighted_gram(rows, kurtosis_weight)


# --- What clusters and sampling weights do to the error of the Cox model's baseline


def baseline_sandwich(
    influence: Influence, likelihood: PartialLikelihood, moves: Floats
) -> BaselineSandwich:
    """Find the sandwich of each stratum's log cumulative hazard, at the end of each stage.

    A row's influence on it is its martingale residual, with each step weighted by that step's share
    of the cumulative hazard over its events. ``moves`` are the units' whitened ones, (units, p).
    """
    objective = influence.objective
    sample = objective.outcome.sample
    strata = objective.outcome.stratum
    sets = likelihood.sets
    z = influence.point.z - influence.point.z.max()
    hazard = likelihood.hazard(z)

    # The stages are equal shares of each stratum's steps.
    first_step = np.searchsorted(sets.stratum, sets.stratum, "left")
    n_steps = np.searchsorted(sets.stratum, sets.stratum, "right") - first_step
    stage_of_step = (np.arange(len(first_step)) - first_step) * BASELINE_STAGES // n_steps

    if sample.cluster is None:
        unit_of_row = np.arange(len(z))
        mass = sample.repeat_weight
        copies = sample.repeats
    else:
        unit_of_row = sample.cluster
        mass = sample.omega
        copies = np.ones(len(moves))
    moves_precision = np.linalg.pinv(weighted_gram(moves, copies), 1e-10, hermitian=True)

    effects = []
    explained = []
    slopes = []
    for stage in range(BASELINE_STAGES):
        jumps = hazard.jumps * (stage_of_step <= stage)
        per_event = jumps / sets.events / np.bincount(sets.stratum, jumps)[sets.stratum]
        residuals = sets.at_event(per_event) - np.exp(z) * hazard.exposure(per_event)
        unit_residuals = sparse.csr_array((mass * residuals, (strata, unit_of_row)))

        # The design effect: the variance from the units, over that from independent rows.
        of_rows = np.bincount(strata, sample.omega * sample.repeat_weight * residuals**2)
        of_rows = np.maximum(of_rows, 1e-300)
        of_units = (unit_residuals * unit_residuals) @ copies
        effect = of_units / of_rows
        if sample.cluster is not None:
            # The residuals add up to 0, which costs them one cluster. A lone one shows nothing.
            n_clusters = np.diff(unit_residuals.indptr)
            effect = effect * (n_clusters / np.maximum(n_clusters - 1, 1))
        effects.append(np.maximum(effect, 1.0))

        # The regression of the units' residuals on their moves of the coefficients.
        cross_products = (unit_residuals @ sparse.diags(copies)) @ moves
        stage_slopes = cross_products @ moves_precision
        explained_variance = np.einsum("ij,ij->i", stage_slopes, cross_products)
        explained.append(np.clip(explained_variance / np.maximum(of_units, of_rows), 0.0, 1.0))
        slopes.append(stage_slopes)

    whitened_to_columns = objective.design.to_columns(influence.curvature.factor.T)
    return BaselineSandwich(
        stage=stage_of_step * (strata.max() + 1) + sets.stratum,
        effects=np.concatenate(effects),
        explained=np.concatenate(explained),
        slopes=np.linalg.solve(whitened_to_columns.T, np.concatenate(slopes).T).T,
    )


@dataclass(frozen=True)
class BaselineSandwich:
    """The sandwich of the log baseline, at each stage of each stratum."""

    stage: Indices  # of each step, as an index into the other fields
    effects: Floats  # its design effect, beyond that of the weights
    explained: Floats  # the share of its variance that goes with the coefficients' errors
    slopes: Floats  # on those of the kept columns, up to a factor


def share_lost_to_baselines(influence: Influence, likelihood: PartialLikelihood) -> float:
    """Return the share of the score's variance that the rows' residuals cannot show.

    A baseline's jump is fitted to its own risk set. So a row with the chance ``c`` of being the one
    that fails, at the distance ``d`` from the set's mean, adds ``c * d**2`` to the variance but
    only ``c * (1 - c) * d**2`` to the expected sandwich. In pairs, that loses half.
    """
    objective = influence.objective
    if not _has_rows_within_strata(objective):
        return 0.0
    sets = likelihood.sets
    omega = objective.outcome.omega
    z = influence.point.z - influence.point.z.max()
    hazard = likelihood.hazard(z)
    rows = objective.design.basis @ influence.curvature.factor.T
    means = likelihood.hazard_means(z, rows) / hazard.jumps[:, None]
    row_squares = np.einsum("ij,ij->i", rows, rows)
    mean_squares = np.einsum("ij,ij->i", means, means)
    variance = (omega * influence.point.rows.weight) @ row_squares - sets.events @ mean_squares

    # Expand d**2, so that each of its three terms is a sum over the row's time at risk.
    by_step = hazard.draws.total(hazard.denominators**-2)
    distances = row_squares * sets.squared_exposure(by_step)
    distances -= 2 * np.einsum("ij,ij->i", rows, sets.squared_exposure(by_step[:, None] * means))
    distances += sets.squared_exposure(by_step * mean_squares)
    lost = (omega * np.exp(2 * z)) @ distances
    return float(np.clip(lost / max(variance, 1e-300), 0.0, MOST_LOST_TO_BASELINES))


def _has_rows_within_strata(objective: Objective) -> bool:
    """Tell whether the units are the equal rows of a stratified fit of Fine and Gray's model."""
    outcome = objective.outcome
    design = objective.design
    are_rows = outcome.sample.cluster is None and outcome.sample.is_simple
    return outcome.has_estimated_weights and are_rows and design.groups > 1 and design.rank > 0
