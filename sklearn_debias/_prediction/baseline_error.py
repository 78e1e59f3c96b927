"""What a fit must keep for the error of the Cox model's baseline. It holds no row of ``X``."""

from dataclasses import dataclass

import numpy as np

from .._correction.channels import HazardChannel
from .._correction.solution import Correction
from .._input.study import Study
from .._likelihood.risk_sets import RiskSets
from .._linalg import column_blocks
from .._typing import Floats, Indices
from .baseline import Baseline

#: The risk sets' mean columns are kept at this many *knots* in each stratum.
_MAX_KNOTS = 64
#: A knot spans this many steps, and its stratum has this many rows, or it could give one away.
_CROWD = 5


@dataclass(frozen=True)
class BaselineError:
    """That of the log baseline. The last three fields are None in formats 1 and 2."""

    variance: Floats  # at each step, if the coefficients were known
    knot: Indices  # of each step
    rows: Floats  # at each knot, the row whose log hazard the coefficients' errors leave alone
    remainder: Floats | None  # at each knot, the variance that a stand-in for that row omits
    #: At each step, the log of 1 plus the hazard that thin, earlier risk sets may have missed, over
    #: the baseline. Then the variance that goes with it.
    missed: Floats | None
    #: Up to a stratum's first event: the stratum, a time, the log of the jump that one event would
    #: have made by then, the knot, and whether rows were still entering.
    quiet: Floats | None


def baseline_error(
    study: Study, found: Correction, baseline: Baseline, coef: Floats, covariance: Floats
) -> BaselineError:
    """``covariance`` is that of all of ``coef``."""
    channel = found.channel
    assert isinstance(channel, HazardChannel)
    sets, jumps = channel.hazard.sets, channel.hazard.jumps
    sample, total = study.outcome.sample, sets.accumulated(jumps)
    single = jumps * (sets.failing(sample.omega * sample.unit) / sets.events) / sets.events
    squares = sets.accumulated(jumps * single)
    knot, rows = _knots(study, found)
    sizes = np.bincount(study.outcome.stratum, sample.heads)
    sizes = sizes[sets.stratum[np.unique(knot, return_index=True)[1]]]

    firsts = np.flatnonzero(np.diff(sets.stratum, prepend=-1))
    log_jump = baseline.log_hazard[firsts] - np.log(sets.events[firsts])
    missed, is_entering = None, 0.0 * log_jump
    if sets.before is not None:
        # As in Fay and Feuer's limit for a weighted sum of counts, the largest jump recurs.
        extra = np.maximum(_running_most(sets, single) - single, 0.0)
        widened = (squares + extra * (extra + 2 * single)) / (total + extra) ** 2
        missed = np.array([np.log1p(extra / total), widened])
        is_entering = 1.0 * (np.add.reduceat(extra, firsts) > 0)
    variance = squares / total**2
    if robust := found.raw.sandwich and found.raw.sandwich.baseline:
        # What the coefficients' errors explain of the baseline's is a move of the knot's row.
        kept, slopes = study.design.kept, robust.slopes
        middle = np.searchsorted(knot, np.arange(len(rows))) + np.bincount(knot) // 2
        own = np.einsum("ij,ij->i", slopes @ covariance[np.ix_(kept, kept)], slopes)
        at, shared = robust.stage[middle], robust.effects * robust.explained
        size = np.sqrt(variance[middle] * (shared / np.maximum(own, 1e-300))[at])
        rows[:, kept] -= size[:, None] * slopes[at]
        variance = variance * (left := (robust.effects - shared)[at][knot])
        if missed is not None:
            missed[1] *= left
    quiet = [
        np.array([sets.stratum[firsts], sets.time[firsts], log_jump, knot[firsts], is_entering])
    ]
    if study.eventless is not None:
        table, means, more = _eventless(study, coef, len(rows))
        quiet, rows, sizes = [*quiet, table], np.vstack([rows, means]), np.append(sizes, more)

    rows[:, study.design.hidden] = 0.0
    away = (rows - study.design.mean) * (sizes < _CROWD)[:, None]
    rows[sizes < _CROWD] = study.design.mean
    table = np.hstack(quiet)
    return BaselineError(
        variance=variance,
        knot=knot,
        rows=rows,
        remainder=np.einsum("ij,ij->i", away @ covariance, away),
        missed=missed,
        quiet=table[:, np.lexsort(table[1::-1])],
    )


def _running_most(sets: RiskSets, values: Floats) -> Floats:
    """Return the greatest value so far in each stratum."""
    (distinct, rank), offset = np.unique(values, return_inverse=True), sets.stratum * len(values)
    return distinct[np.maximum.accumulate(rank + offset) - offset]


def _knots(study: Study, found: Correction) -> tuple[Indices, Floats]:
    """Return each step's knot, and at each knot the risk sets' means so far, averaged."""
    channel, risk = found.channel, study.outcome.omega
    assert isinstance(channel, HazardChannel)
    sets, jumps = channel.hazard.sets, channel.hazard.jumps
    first, last = (np.searchsorted(sets.stratum, sets.stratum, side) for side in ("left", "right"))
    count = np.clip((last - first) // _CROWD, 1, _MAX_KNOTS)
    part = (np.arange(len(jumps)) - first) * count // (last - first)
    _, starts, knot, sizes = np.unique(
        sets.stratum * _MAX_KNOTS + part, return_index=True, return_inverse=True, return_counts=True
    )
    if found.system is not None:
        risk = risk * found.system.posterior.weights[0] * np.exp(-found.system.channels[0].offset)
    share, middle = jumps / np.maximum(sets.at_risk(risk), 1e-300), starts + sizes // 2
    means, total = np.zeros((len(middle), study.X.shape[1])), sets.accumulated(jumps)[middle, None]
    for block in column_blocks(study.X):
        sums = sets.at_risk(risk[:, None] * (study.X[:, block] - study.design.mean[block]))
        means[:, block] = sets.accumulated(share[:, None] * sums)[middle] / total
    return knot, means + study.design.mean


def _eventless(study: Study, coef: Floats, knots: int) -> tuple[Floats, Floats, Floats]:
    """Return the ``quiet`` table of the strata without events, their mean rows and their sizes.

    The rows that vouch for a time are those followed from the stratum's first entry until then.
    """
    assert study.eventless is not None
    X, outcome = study.eventless
    strata, time = outcome.stratum, np.asarray(outcome.time)
    entry = np.zeros(len(X)) if outcome.entry is None else outcome.entry
    order = np.lexsort([-time, strata])
    tables, means, sizes = [], [], []
    for knot, own in enumerate(np.split(order, np.flatnonzero(np.diff(strata[order])) + 1), knots):
        rows = own[entry[own] == entry[own].min()]
        log_risk = X[rows] @ coef + np.log(outcome.sample.repeats[rows])
        pooled = np.logaddexp.accumulate(log_risk)
        ends = np.append(np.diff(time[rows]) != 0, True)
        columns = strata[rows], time[rows], -pooled, knot, 0.0
        tables.append(np.array(np.broadcast_arrays(*columns))[:, ends])
        means.append(np.exp(log_risk - pooled[-1]) @ X[rows])
        sizes.append(outcome.sample.heads[rows].sum())
    return np.hstack(tables), np.array(means), np.array(sizes)
