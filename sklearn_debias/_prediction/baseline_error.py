"""What a fit must keep for the error of the Cox model's baseline. It holds no row of ``X``."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._constants import ROWS_FOR_A_KNOT
from .._correction.methods.correction import Correction
from .._input.study import Study
from .._likelihood.cox.hazard import Hazard
from .._likelihood.cox.risk_sets import RiskSets
from .._typing import Floats, Indices
from .band import BaselineError
from .baseline import Baseline

#: The risk sets' mean columns are kept at this many *knots* in each stratum.
_MAX_KNOTS = 64


def baseline_error(
    study: Study,
    correction: Correction,
    hazard: Hazard,
    baseline: Baseline,
    coef: Floats,
    covariance: Floats,
) -> BaselineError:
    """Find the error of the log baseline, given the covariance of all of ``coef``."""
    sets, jumps = hazard.sets, hazard.jumps
    sample, total = study.outcome.sample, sets.accumulated(jumps)
    single = jumps * (sets.failing(sample.omega * sample.unit) / sets.events) / sets.events
    squares = sets.accumulated(jumps * single)
    knot, rows = _knots(study, correction, hazard)
    sizes = np.bincount(study.outcome.stratum, sample.people)
    sizes = sizes[sets.stratum[np.searchsorted(knot, np.arange(len(rows)))]]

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
    if robust := correction.raw.sandwich and correction.raw.sandwich.baseline:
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
    away = (rows - study.design.mean) * (sizes < ROWS_FOR_A_KNOT)[:, None]
    rows[sizes < ROWS_FOR_A_KNOT] = study.design.mean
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


def _knots(study: Study, correction: Correction, hazard: Hazard) -> tuple[Indices, Floats]:
    """Return each step's knot, and at each knot the risk sets' means so far, averaged."""
    risk = study.outcome.omega
    sets, jumps = hazard.sets, hazard.jumps
    first, last = (np.searchsorted(sets.stratum, sets.stratum, side) for side in ("left", "right"))
    count = np.clip((last - first) // ROWS_FOR_A_KNOT, 1, _MAX_KNOTS)
    part = (np.arange(len(jumps)) - first) * count // (last - first)
    is_start = np.diff(sets.stratum * _MAX_KNOTS + part, prepend=-1) > 0
    starts, knot = np.flatnonzero(is_start), np.cumsum(is_start) - 1
    sizes = np.bincount(knot)
    if correction.system is not None:
        risk = (
            risk
            * correction.system.posterior.weights[0]
            * np.exp(-correction.system.true_models[0].offset)
        )
    share, middle = jumps / np.maximum(sets.at_risk(risk), 1e-300), starts + sizes // 2
    # Each knot's middle step ends one run of steps, and the rest of its steps make another.
    edges = np.unique([0, *starts, *(middle + 1), len(jumps)])
    runs = replace(sets, time=sets.time[edges[:-1]], stratum=sets.stratum[edges[:-1]])
    sums = runs.accumulated(_run_sums(study, sets, edges, risk, share))
    return knot, sums[np.searchsorted(edges, middle + 1) - 1] / sets.accumulated(jumps)[
        middle, None
    ]


def _run_sums(study: Study, sets: RiskSets, edges: Indices, risk: Floats, share: Floats) -> Floats:
    """Sum each step's ``share`` of its risk set's weighted columns, over runs of the steps."""
    if not sets.is_nested:
        by_run = sparse.csr_array((share, np.arange(len(share)), edges))
        return by_run @ sets.weighted_at_risk(study.X, risk)
    # A row has all of each earlier run's share, and a part of that of the run that it ends in.
    run = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    part, last = replace(sets, stratum=run).accumulated(share), run[sets.last]
    cells, shape = (last, study.rows), (len(edges) - 1, len(study.used))
    ending, own = (
        sparse.csc_array((each, cells), shape=shape) @ study.coded
        for each in (risk, risk * part[sets.last])
    )
    runs = replace(sets, time=sets.time[edges[:-1]], stratum=sets.stratum[edges[:-1]])
    later = np.vstack([runs.remaining(ending)[1:], np.zeros_like(ending[:1])])
    later *= (np.diff(runs.stratum, append=-1) == 0)[:, None]
    return own + later * part[edges[1:] - 1, None]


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
        sizes.append(outcome.sample.people[rows].sum())
    return np.hstack(tables), np.array(means), np.array(sizes)
