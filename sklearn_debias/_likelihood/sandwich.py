"""The covariance of a raw fit, whatever ties a cluster's rows together and whatever they weigh.

The plain sandwich is too small when the columns are many, and the jackknife too large. The
jackknife over its expectation under the model is neither. The manual's page on clusters has more.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._constants import (
    BASELINE_STAGES,
    LEAST_CLUSTER_EFFECT,
    LONE_CLUSTER,
    MODERATED_SUPPORT,
    MOST_LOST_TO_BASELINES,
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
    """Find the design effects, and their mean unless that ``effect`` is given.

    A sandwich that is ``moderated_by`` the model's dispersion needs more support to fall below it.
    """
    objective, size = influence.objective, len(influence.point.params)
    sample, has_baseline = objective.outcome.sample, objective.likelihood.has_baseline
    jackknife, moments = np.zeros((2, size + has_baseline, size + has_baseline))
    expected, pulls, moves = np.eye(size + has_baseline), np.zeros(4), []
    plain, units = np.zeros((size, size)), 0.0
    for part, departure in influence.departures():
        plain += weighted_gram(departure.scores, part.unit_copies)
        units += float(part.unit_copies.sum())
        jackknife += weighted_gram(departure.moves, part.unit_copies)
        expected += weighted_gram(
            departure.axes, part.copies * departure.shares / (1 - departure.shares)
        )
        moments += fourth_moments(part, departure)
        if effect is None and not sample.is_simple:
            pulls += _pulls(part, departure, sample)
        moves += [departure.moves[:, :size]] * has_baseline
        del part, departure  # which would otherwise outlive the making of the next
    if influence.censoring is not None:  # whose outside units have no leverage
        factor = influence.curvature.factor
        outside = factor @ influence.censoring.outside @ factor.T
        plain += outside
        jackknife[:size, :size] += outside
    baseline = None
    if isinstance(objective.likelihood, PartialLikelihood):
        baseline = baseline_sandwich(influence, objective.likelihood, np.vstack(moves))
        shown_share = 1 - share_lost_to_baselines(influence, objective.likelihood)
        jackknife /= shown_share
        if objective.outcome.has_tiny_strata:  # where the textbook's would be up to half too small
            plain /= shown_share
    effect, relative = effect or _mean_effect(objective, *pulls), _ratio(jackknife, expected)
    support = find_support(influence, moments)
    mean = typical = max(
        np.trace(relative[:size, :size]) / max(size, 1) / effect, _least(influence)
    )
    typical *= _outcome_weighting(influence)
    thin = THIN_SUPPORT
    if moderated_by is not None:  # one wild direction must not raise the others' floor
        typical, thin = moderated_by, MODERATED_SUPPORT
    shown, relative = (
        _floored(influence, support, relative, typical, each, thin)[:size, :size] / effect
        for each in _clustering(support, effect, expected)
    )
    return Sandwich(
        influence=influence,
        effect=effect,
        relative=relative,
        shown=shown / mean,
        plain=plain,
        units=units,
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
    #: The same over its mean, without the guess that a lone cluster's rows count as one. That guess
    #: widens an interval, but must not move an estimate.
    shown: Floats
    plain: Floats  # the textbook's sandwich, whitened as in ``influence``
    units: float  # the number of clusters, or else of rows
    support: Support
    baseline: BaselineSandwich | None  # of the Cox model
    share: float = 1.0  # of it in ``relative``, beside the model's own variance
    #: Whether the model's variances are trusted to be nearly right, as in Fine and Gray's default.
    #: Its floor then reaches further, it has more degrees of freedom, and joint tests take only
    #: their scale from it.
    is_moderated: bool = False

    def tempered(self, share: float, dispersion: float) -> Sandwich:
        """Return the weighted mean of this and the model's covariance."""
        relative = share * self.relative + (1 - share) * dispersion * np.eye(len(self.relative))
        return replace(self, relative=relative, share=share)

    @cached_property
    def row_effects(self) -> Floats:
        """Return each row's design effect relative to the mean one, shape (n,)."""
        effects = np.empty(len(self.influence.point.z))
        for part in self.influence.parts():
            own, plain = (
                np.einsum("ij,ij->i", each, part.whitened_rows)
                for each in (part.whitened_rows @ self.shown, part.whitened_rows)
            )
            effects[part.rows] = own / np.maximum(plain, 1e-300)
        return effects

    def joint_degrees(self, axes: Floats) -> float:
        """Return the degrees of freedom of the Wishart law nearest the whitened covariance."""
        count, parts = axes.shape[1], self.influence.parts
        gram = sum(
            weighted_gram(part.whitened_rows, part.copies * part.variance) for part in parts(axes)
        )
        (values, turn), spread = np.linalg.eigh(gram), 0.0
        for part in parts(axes @ turn / np.sqrt(np.maximum(values, 1e-12 * values[-1]))):
            rows = part.whitened_rows * np.sqrt(part.variance)[:, None]
            traces = part.units.sum(np.einsum("ij,ij->i", rows, rows), np.ones(len(rows))) ** 2
            spread += float(part.unit_copies @ traces) * (1 + (part.units.starts is None))
            for column in () if part.units.starts is None else rows.T:
                spread += float(np.sum(part.units.sum(rows, column) ** 2))
        return max(count * (count + 1) / spread - 1, 1.0) / self.share


def _pulls(part: Part, departure: Departure, sample: Sample) -> list[float]:
    """Sum the units' scores times their moves, then the same for each person alone.

    The second sum takes the weights as counts, and the last leaves out the leverage.
    """
    omega, unit, weight = sample.omega[part.rows], sample.repeat_weight[part.rows], part.weight
    scores, whitened_rows = departure.row_scores, part.whitened_rows
    if sample.person is not None:
        persons = Groups.of(sample.person, part.rows, len(omega))
        share = sample.row_counts[part.rows] / omega
        mass = omega / persons.spread(persons.sum(omega, share))
        total = np.maximum(persons.sum(weight, mass), 1e-300)
        scores = persons.sum(scores, mass)
        whitened_rows = persons.sum(whitened_rows, mass * weight) / total[:, None]
        omega, unit, weight = persons.sum(omega, share), persons.sum(unit, share), total
    one_minus_leverage = np.maximum(
        1 - unit * weight * np.einsum("ij,ij->i", whitened_rows, whitened_rows), 0.05
    )
    bare = np.einsum("ij,ij->i", scores, scores)
    own = (
        bare
        + unit * weight * np.einsum("ij,ij->i", whitened_rows, scores) ** 2 / one_minus_leverage
    )
    together = part.unit_copies @ np.einsum(
        "ij,ij->i", departure.scores, departure.moves[:, : whitened_rows.shape[1]]
    )
    return [
        float(each) for each in (together, omega @ own, omega * unit @ own, omega * unit @ bare)
    ]


def _mean_effect(
    objective: Objective, units: float, counted: float, weighted: float, bare: float
) -> float:
    """Compare the sums that ``_pulls`` gives."""
    if not min(units, counted, bare) > 0:
        return 1.0
    # Rows that count for less have more leverage, which explains some of the units' pull.
    ties = 1 / (bare / units + 1 - bare / weighted)
    design = objective.design
    most = greatest_design_effect(objective.outcome.size, design.rank, design.groups)
    return min(max(ties, LEAST_CLUSTER_EFFECT) * weighted / counted, most)


def greatest_design_effect(rows: float, rank: int, intercepts: int) -> float:
    """Return the design effect that would leave just as many effective rows as a fit needs."""
    needed = ROWS_FOR_A_COLUMN * rank + intercepts + SPARE_ROWS
    return max(rows / needed, 1.0)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide by the symmetric root on each side, so that the columns' order plays no part."""
    values, root = np.linalg.eigh(bottom)
    root = (root / np.sqrt(values)) @ root.T
    return root @ top @ root


def _least(influence: Influence) -> float:
    """Return the least variance of independent rows' scores, over the model's."""
    if influence.objective.alpha:
        return 1e-100
    return float(influence.variance_share(influence.objective.outcome.event_share))


def _outcome_weighting(influence: Influence) -> float:
    """Return the share of the model's variance that is left, if weights depend on the outcome.

    A heavy class is then fitted well, so that its rows have the small residuals.
    """
    sample, rows = influence.objective.outcome.sample, influence.point.rows
    if np.ptp(sample.repeat_weight) == 0:
        return 1.0
    shown, expected = (
        np.average(sample.repeat_weight, weights=sample.omega * (each + 1e-100))
        for each in (rows.score**2, rows.weight)
    )
    return min(float(shown / expected), 1.0)


def _floored(
    influence: Influence,
    support: Support,
    sandwich: Floats,
    typical: float,
    clustering: Floats,
    thin: float,
) -> Floats:
    """Raise a sandwich to the model's variance, where about ``thin`` events or fewer support it.

    A cell with no event has no residual, so its sandwich is near 0 just when its estimate is
    extreme. A direction that one cluster holds has none either.
    """
    # With risk ratios the variance falls as the mean nears 1, and the few may be the non-events.
    objective, share = influence.objective, influence.variance_share
    own, usual = share(support.mean_weight), share(objective.outcome.event_share)
    events = support.events * np.minimum(own / np.maximum(1 - own, 1e-300), 1.0)
    floors = typical * clustering * support.variance * np.maximum(own / usual, 1.0)
    # Residuals that fall far short show fewer events than the information does, as under a penalty
    # or in the light tail of a log-normal law.
    shown = np.sum(sandwich @ support.axes * support.axes, axis=0) / floors
    events *= np.minimum(shown if objective.alpha else 2 * shown, 1.0)
    need = np.clip(2 - np.minimum(events, support.units) / thin, 0.0, 1.0)
    axes, floors, need = support.axes[:, need > 0], floors[need > 0], np.sqrt(need[need > 0])
    out, back = axes / np.sqrt(floors), axes * np.sqrt(floors)
    gaps, turn = np.linalg.eigh(np.diag(need**2) - (out * need).T @ sandwich @ (out * need))
    lacking = weighted_gram(turn.T, np.maximum(gaps, 0.0))
    wanted = out.T @ sandwich @ out + lacking
    # The covariances with the other directions fade too, since they rest on the same residuals.
    faded = sandwich - back @ lacking @ (out.T @ sandwich)
    faded -= faded @ out @ lacking @ back.T
    gaps, turn = np.linalg.eigh(wanted - out.T @ faded @ out)
    return faded + weighted_gram((back @ turn).T, np.maximum(gaps, 0.0))


def _clustering(support: Support, effect: float, expected: Floats) -> Floats:
    """Return each axis's design effect, if the rows of a cluster share one correlation.

    In the first row it is the correlation that explains the mean ``effect``. In the second it is 1
    along an axis that one cluster holds, where the jackknife's ``expected`` value soars.
    """
    most = support.lockstep / support.variance - 1
    mean = float(most.sum()) / max(len(most), 1)
    correlation = np.clip((effect - 1) * mean / (mean**2 + 0.1), 0.0, 1.0)
    alone = (
        np.maximum(1 - LONE_CLUSTER / np.sum(expected @ support.axes * support.axes, axis=0), 0)
        ** 2
    )
    return 1 + np.maximum(correlation, [0 * alone, alone]) * np.maximum(most, 0.0)


# --- How many events and clusters support it in each direction, whatever the coding
#
# Recoding the columns only rotates the whitened rows. So the directions are found from those rows,
# as the axes of their fourth moments. A cell of few events or few clusters is one such axis,
# whether or not it has a dummy of its own.


#: Eigenvalues that differ by this share of the greatest are tied.
_TIED = 1e-7
#: Up to this many rows in a unit, summing over its pairs of rows is quicker than its own gram.
_FEW_ROWS = 8


def find_support(influence: Influence, moments: Floats) -> Support:
    """Measure along the eigenvectors of ``moments``, the sum of ``fourth_moments``."""
    axes = _untied(influence, *np.linalg.eigh(moments))
    unit = influence.objective.outcome.sample.repeat_weight
    sets = influence.lockstep_sets()
    sums, squares = np.zeros((4, len(axes))), np.zeros_like(moments)
    for part in influence.parts():
        rows, mass, copies = part.extended @ axes, part.copies * part.variance, part.unit_copies
        second, residual = rows * rows, part.mass * np.sqrt(part.weight)
        sums += [
            mass @ second,
            np.sum([copies @ part.units.sum(rows, residual * s[part.rows]) ** 2 for s in sets], 0),
            (mass * unit[part.rows] ** 2) @ (second * second),
            (mass * part.weight) @ second,
        ]
        own = crossed = weighted_gram(part.units.sum(second, part.variance), copies)
        if part.units.starts is not None:
            crossed = _squared_grams(rows * np.sqrt(part.variance)[:, None], part.units)
        squares += own + 2 * (crossed - np.diag(np.diag(crossed)))
    variance, lockstep, fourth, weight = np.maximum(sums, 1e-100)
    return Support(
        axes=axes,
        variance=variance,
        lockstep=lockstep,
        events=variance**2 / fourth,
        mean_weight=weight / variance,
        squares=squares / np.outer(variance, variance),
    )


def _untied(influence: Influence, values: Floats, axes: Floats) -> Floats:
    """Turn the eigenvectors of tied eigenvalues, as equal cells have, onto those cells.

    Cells that share no row are the axes of the rows' gram under any weights, if those differ.
    """
    block = np.cumsum(np.diff(values, prepend=-np.inf) > _TIED * values[-1:])
    if not len(block) or block[-1] == len(values):
        return axes
    scores, gram = influence.point.rows.score, np.zeros_like(axes)
    # The order of the rows decides only between cells that are alike in their outcomes too.
    marks = 2 + np.cos(1 + scores) + 1e-5 * np.cos(np.arange(len(scores), dtype=np.float64) ** 2)
    for part in influence.parts():
        gram += weighted_gram(part.extended, part.copies * part.variance * marks[part.rows])
    for tied in (block == each for each in np.flatnonzero(np.bincount(block) > 1)):
        own = axes[:, tied]
        axes[:, tied] = own @ np.linalg.eigh(own.T @ gram @ own)[1]
    return axes


def _squared_grams(rows: Floats, units: Groups) -> Floats:
    """Square each entry of each unit's gram, and sum over the units."""
    starts, total = np.asarray(units.starts), np.zeros((rows.shape[1],) * 2)
    for size in set(units.sizes.tolist()):
        blocks = rows[starts[units.sizes == size, None] + np.arange(size)]
        if size > _FEW_ROWS:
            total += sum((block.T @ block) ** 2 for block in blocks)
            continue
        for lag in range(size):
            pairs = (blocks[:, lag:] * blocks[:, : size - lag]).reshape(-1, len(total))
            total += (pairs.T @ pairs) * (2 if lag else 1)
    return total


@dataclass(frozen=True)
class Support:
    """The axes, and what a model of independent rows says of the scores along each."""

    axes: Floats  # (whitened, axes), orthonormal
    variance: Floats  # of the summed score
    lockstep: Floats  # the same, if the rows of each unit had one residual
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

    It is the sum of each unit's squared information, and of a term for the rows' kurtosis.
    """
    rows = part.extended
    kurtosis = part.copies * part.variance * np.einsum("ij,ij->i", rows, rows) / 2
    return weighted_gram(departure.axes, part.copies * departure.shares) + weighted_gram(
        rows, kurtosis
    )


# --- What clusters and sampling weights do to the error of the Cox model's baseline


def baseline_sandwich(
    influence: Influence, likelihood: PartialLikelihood, moves: Floats
) -> BaselineSandwich:
    """Find the baseline's sandwich, given each unit's whitened move, shape (units, p)."""
    objective, z = influence.objective, influence.point.z - influence.point.z.max()
    sample = objective.outcome.sample
    sets, strata, hazard = likelihood.sets, objective.outcome.stratum, likelihood.hazard(z)
    first, last = (np.searchsorted(sets.stratum, sets.stratum, side) for side in ("left", "right"))
    stage = (np.arange(len(first)) - first) * BASELINE_STAGES // (last - first)
    units, mass, copies = np.arange(len(z)), sample.repeat_weight, sample.repeats
    if sample.cluster is not None:
        units, mass, copies = sample.cluster, sample.omega, np.ones(len(moves))
    inverse, stages = np.linalg.pinv(weighted_gram(moves, copies), 1e-10, hermitian=True), []
    for upto in range(BASELINE_STAGES):
        jumps = hazard.jumps * (stage <= upto)
        single = jumps / sets.events / np.bincount(sets.stratum, jumps)[sets.stratum]
        residuals = sets.at_event(single) - np.exp(z) * hazard.exposure(single)
        own = np.maximum(
            np.bincount(strata, sample.omega * sample.repeat_weight * residuals**2), 1e-300
        )
        sums = sparse.csr_array((mass * residuals, (strata, units)))
        whole, cross = (sums * sums) @ copies, (sums @ sparse.diags(copies)) @ moves
        # The sums add up to 0, which costs them one cluster. A stratum of one shows nothing.
        count = np.diff(sums.indptr)
        effect = whole / own * (count / np.maximum(count - 1, 1)) ** (sample.cluster is not None)
        slopes = cross @ inverse
        explained = np.einsum("ij,ij->i", slopes, cross) / np.maximum(whole, own)
        stages.append([np.maximum(effect, 1.0), np.clip(explained, 0.0, 1.0), slopes])
    effects, explained, slopes = (np.concatenate(each) for each in zip(*stages, strict=True))
    moved = objective.design.to_columns(influence.curvature.factor.T)
    return BaselineSandwich(
        stage=stage * (strata.max() + 1) + sets.stratum,
        effects=effects,
        explained=explained,
        slopes=np.linalg.solve(moved.T, slopes.T).T,
    )


@dataclass(frozen=True)
class BaselineSandwich:
    """The sandwich of the log baseline, at each stage of each stratum."""

    stage: Indices  # of each step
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
    sets, omega = likelihood.sets, objective.outcome.omega
    z = influence.point.z - influence.point.z.max()
    hazard = likelihood.hazard(z)
    rows = objective.design.basis @ influence.curvature.factor.T
    means = likelihood.hazard_means(z, rows) / hazard.jumps[:, None]
    row_squares = np.einsum("ij,ij->i", rows, rows)
    mean_squares = np.einsum("ij,ij->i", means, means)
    variance = (omega * influence.point.rows.weight) @ row_squares - sets.events @ mean_squares

    # Expand d**2, so that each of its three terms is a sum over the row's time at risk.
    by_step = hazard.draws.total(hazard.pool**-2)
    distances = row_squares * sets.squared_exposure(by_step)
    distances -= 2 * np.einsum("ij,ij->i", rows, sets.squared_exposure(by_step[:, None] * means))
    distances += sets.squared_exposure(by_step * mean_squares)
    lost = (omega * np.exp(2 * z)) @ distances
    return float(np.clip(lost / max(variance, 1e-300), 0.0, MOST_LOST_TO_BASELINES))


def _has_rows_within_strata(objective: Objective) -> bool:
    """Tell whether the units are the equal rows of a stratified fit of Fine and Gray's model."""
    outcome, design = objective.outcome, objective.design
    are_rows = outcome.sample.cluster is None and outcome.sample.is_simple
    return outcome.has_estimated_weights and are_rows and design.groups > 1 and design.rank > 0
