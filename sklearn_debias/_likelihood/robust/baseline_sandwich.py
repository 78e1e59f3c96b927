"""What clusters and sampling weights do to the error of the Cox model's baseline."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._constants import BASELINE_STAGES, MOST_LOST_TO_BASELINES
from ..._linalg import weighted_gram
from ..._typing import Floats, Indices
from ..cox.partial_likelihood import PartialLikelihood
from ..objective import Objective
from .influence import Influence


@dataclass(frozen=True)
class BaselineSandwich:
    """The sandwich of the log baseline, at each stage of each stratum."""

    stage: Indices  # of each step
    effects: Floats  # its design effect, beyond that of the weights
    explained: Floats  # the share of its variance that goes with the coefficients' errors
    slopes: Floats  # on those of the kept columns, up to a factor


def baseline_sandwich(
    influence: Influence, likelihood: PartialLikelihood, moves: Floats
) -> BaselineSandwich:
    """Find the baseline's sandwich, given each unit's whitened move, shape (units, p)."""
    objective, z = influence.objective, influence.point.z - influence.point.z.max()
    sample = objective.outcome.sample
    sets, strata, hazard = likelihood.sets, objective.outcome.stratum, likelihood.hazard(z)
    first, last = (np.searchsorted(sets.stratum, sets.stratum, side) for side in ("left", "right"))
    stage = (np.arange(len(first)) - first) * BASELINE_STAGES // (last - first)
    units, mass, copies = np.arange(len(z)), sample.unit, sample.repeats
    if sample.cluster is not None:
        units, mass, copies = sample.cluster, sample.omega, np.ones(len(moves))
    inverse, stages = np.linalg.pinv(weighted_gram(moves, copies), 1e-10, hermitian=True), []
    for upto in range(BASELINE_STAGES):
        jumps = hazard.jumps * (stage <= upto)
        single = jumps / sets.events / np.bincount(sets.stratum, jumps)[sets.stratum]
        residuals = sets.at_event(single) - np.exp(z) * hazard.exposure(single)
        own = np.maximum(np.bincount(strata, sample.omega * sample.unit * residuals**2), 1e-300)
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
