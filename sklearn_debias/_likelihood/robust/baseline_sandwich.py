"""What clusters and sampling weights do to the error of the Cox model's baseline."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._linalg import weighted_gram
from ..._typing import Floats, Indices
from ..cox.partial_likelihood import PartialLikelihood
from .influence import Influence

#: The sandwich is taken at the end of each of these shares of a stratum's steps.
_STAGES = 4


@dataclass(frozen=True)
class BaselineSandwich:
    """The sandwich of the log baseline, at each stage of each stratum."""

    stage: Indices  # of each step
    effects: Floats  # its design effect, beyond that of the weights
    explained: Floats  # the share of its variance that goes with the coefficients' errors
    slopes: Floats  # on those of the kept columns, up to a factor


def baseline_sandwich(influence: Influence, moves: Floats) -> BaselineSandwich:
    """Find the baseline's sandwich, given each unit's whitened move, shape (units, p)."""
    objective, z = influence.objective, influence.point.z - influence.point.z.max()
    likelihood, sample = objective.likelihood, objective.outcome.sample
    assert isinstance(likelihood, PartialLikelihood)
    sets, strata, hazard = likelihood.sets, objective.outcome.stratum, likelihood.hazard(z)
    first, last = (np.searchsorted(sets.stratum, sets.stratum, side) for side in ("left", "right"))
    stage = (np.arange(len(first)) - first) * _STAGES // (last - first)
    units, mass, copies = np.arange(len(z)), sample.unit, sample.repeats
    if sample.cluster is not None:
        units, mass, copies = sample.cluster, sample.omega, np.ones(len(moves))
    inverse, stages = np.linalg.pinv(weighted_gram(moves, copies), 1e-10, hermitian=True), []
    for upto in range(_STAGES):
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
