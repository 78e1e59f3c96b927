"""Each row's unseen predictor, given its leave-one-out predictor and its outcome.

Before the outcome, ``x = mean + spread * e`` with ``e`` standard normal. The *outputs* are
the true models' scores in ``z``, then the first true model's score in its gap if it has one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import ceil, pi, sqrt

import numpy as np

from ..._families import Terms
from ..._input.sample import Sample
from ..._input.targets.outcome import Outcome
from ..._typing import Floats, Indices, Rows
from .true_models import TrueModel

_DECAY, _REACH = 14.0, 4.8  # the trapezoid rule errs by about exp(-_DECAY)
#: Up to each of these blurs in ``z``, a Gauss-Hermite rule of this size is as accurate.
_HERMITE = [(0.0, 1), (0.02, 2), (0.12, 3), (0.35, 5), (0.6, 7)]
_MAX_HALF = 150
_BLOCK_CELLS = 2**14


@dataclass(frozen=True)
class Posterior:
    """Posterior means of the outputs, and their derivatives. The last axis is the rows."""

    mode: Floats  # of e
    width: Floats  # by which the rule's nodes are scaled about the mode
    rule: tuple[Floats, Floats]
    scores: Floats  # (outputs,)
    weights: Floats  # (true models,)
    hessian: Floats  # (outputs, outputs): as each output's own argument grows
    tilt: Floats  # (outputs, true models): as each true model's z grows by e

    def nodes(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the values of ``e``, and their log prior masses up to a constant."""
        return _nodes(self.mode[rows], self.width[rows], self.rule)


def _nodes(mode: Floats, width: Floats, rule: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    e = mode + width * rule[0][:, None]
    return e, rule[1][:, None] - 0.5 * e * e


@cache
def _hermite(size: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, np.log(weights) + 0.5 * nodes**2


def _rule(blur: float, narrowness: Floats) -> tuple[tuple[Floats, Floats], Floats]:
    """Choose nodes for a likelihood that varies over ``1 / blur``, and each row's scale."""
    for limit, size in _HERMITE:
        if blur <= limit:
            return _hermite(size), 1 / narrowness
    half = min(ceil(_REACH * sqrt(2 * _DECAY + (_DECAY * blur) ** 2) / (2 * pi)), _MAX_HALF)
    rule = np.linspace(-_REACH, _REACH, 2 * half + 1), np.zeros(2 * half + 1)
    return rule, np.minimum(1.0, 1.2 * half / (_REACH * narrowness))


def integrate_rows(
    true_models: Sequence[TrueModel],
    mean: Floats,
    spread: float,
    start: Floats | None = None,
    *,
    is_count: bool = False,
) -> Posterior:
    """Integrate around each row's mode, which is sought from ``start``."""
    if (person := true_models[0].outcome.sample.person) is not None:
        return _shared(true_models, person, mean, spread, start, is_count)
    if is_count:
        return _conjugate(true_models[0], mean, spread)
    centres = [c.centre(mean) for c in true_models]
    slopes = [c.params[0] * spread for c in true_models]

    def terms(e: Floats, rows: slice) -> list[Terms]:
        return [
            true_model.terms(centre[rows] + slope * e, rows)
            for true_model, centre, slope in zip(true_models, centres, slopes, strict=True)
        ]

    mode, everything = np.zeros(len(mean)) if start is None else start, slice(None)
    limit: Floats | float = max(1.0, 2 / max(sum(map(abs, slopes)), 1e-100))
    last, bend = None, np.ones(len(mean))
    for _ in range(50 if spread else 0):
        pull, bend = -mode, np.ones(1)
        for slope, own in zip(slopes, terms(mode, everything), strict=True):
            pull, bend = pull + slope * own.score, bend + slope * slope * own.weight
        step = pull / bend
        if last is not None:
            limit = np.where(step * last < 0, np.abs(last) / 2, limit)
        last = np.minimum(np.maximum(step, -limit), limit)
        mode = mode + last
        if (step * pull).max() < 0.1:
            break
    blur = max(abs(c.params[0]) * spread / c.family.strip for c in true_models) * pi / 2
    rule, width = _rule(blur if blur <= _HERMITE[-1][0] else blur * 2 / pi, np.sqrt(bend))

    size = max(_BLOCK_CELLS // len(rule[0]), 1)
    parts: list[Floats] = []
    for first in range(0, len(mean), size):
        rows = slice(first, first + size)
        e, log_mass = _nodes(mode[rows], width[rows], rule)
        block = _moments(e, log_mass, terms(e, rows))
        parts = parts or [np.empty((*each.shape[:-1], len(mean))) for each in block]
        for whole, each in zip(parts, block, strict=True):
            whole[..., rows] = each
    scores, weights, hessian, tilt = parts
    return Posterior(
        mode=mode,
        width=width,
        rule=rule,
        scores=scores,
        weights=weights,
        hessian=hessian,
        tilt=tilt,
    )


def _conjugate(true_model: TrueModel, mean: Floats, spread: float) -> Posterior:
    """Give the unseen factor of a count's mean a gamma law, with the same two moments.

    The score is then linear in the count, and so has mean 0 however overdispersed that is.
    """
    blur, d = true_model.params[0] * spread, true_model.outcome.d
    variance = np.expm1(min(blur**2, 50.0))
    expected = np.exp(np.minimum(true_model.centre(mean) + blur**2 / 2, 200.0))
    damping = 1 / (1 + variance * expected)
    gain = (1 + variance * d) * damping
    return Posterior(
        mode=(np.log(gain) + blur**2 / 2) / max(blur, 1e-100),
        width=np.zeros(len(d)),
        rule=_hermite(1),
        scores=((d - expected) * damping)[None],
        weights=(expected * gain)[None],
        hessian=-(expected * gain * damping)[None, None],
        tilt=np.zeros((1, 1, len(d))),
    )


def _shared(
    true_models: Sequence[TrueModel],
    person: Indices,
    mean: Floats,
    spread: float,
    start: Floats | None,
    is_count: bool,
) -> Posterior:
    """Give a person's pieces one ``e``. Their hazards add up to that of a single row."""
    count, pooled, shares = person.max() + 1, [], []
    whole = Sample.counted(np.ones(count))
    for true_model in true_models:
        hazard = np.exp(np.clip(true_model.centre(mean), -300.0, 300.0))
        total, d = np.bincount(person, hazard), np.bincount(person, true_model.outcome.d)
        outcome = Outcome(d=d.astype(np.float64), sample=whole)
        pooled.append(
            TrueModel(
                true_model.family,
                outcome,
                np.empty((count, 0)),
                true_model.params[:1],
                np.log(total),
            )
        )
        shares.append(hazard / total[person])
    if start is not None:
        start = np.bincount(person, start) / np.bincount(person)
    pooled_posterior = integrate_rows(pooled, np.zeros(count), spread, start, is_count=is_count)
    share = np.array(shares)
    weights = share * pooled_posterior.weights[:, person]
    return replace(
        pooled_posterior,
        mode=pooled_posterior.mode[person],
        width=pooled_posterior.width[person],
        scores=np.array([true_model.outcome.d for true_model in true_models]) - weights,
        weights=weights,
        hessian=share[:, None] * pooled_posterior.hessian[..., person],
        tilt=share[:, None] * pooled_posterior.tilt[..., person],
    )


def _moments(e: Floats, log_mass: Floats, terms: list[Terms]) -> tuple[Floats, ...]:
    """Average over the nodes, on the first axis. A derivative is a covariance plus a mean."""
    for own in terms:
        log_mass = log_mass + own.value
    mass = np.exp(log_mass - log_mass.max(axis=0))
    mass /= mass.sum(axis=0)
    first, count = terms[0], len(terms)
    gap = [] if first.gap_score is None else [first.gap_score]
    outputs = np.array([*(own.score for own in terms), *gap])
    scores = np.einsum("ajn,jn->an", outputs, mass)
    centred = (outputs - scores[:, None]) * mass
    hessian = np.einsum("ajn,bjn->abn", centred, outputs)
    tilt = np.einsum("ajn,bjn->abn", centred, outputs[:count] * e)
    weights, moment = np.empty((count, e.shape[1])), mass * e
    for c, own in enumerate(terms):
        weights[c] = np.einsum("jn,jn->n", own.weight, mass)
        hessian[c, c] -= weights[c]
        tilt[c, c] -= np.einsum("jn,jn->n", own.weight, moment)
    if first.gap_cross is not None and first.gap_weight is not None:
        hessian[[0, -1], [-1, 0]] -= (first.gap_cross * mass).sum(axis=0)
        hessian[-1, -1] -= (first.gap_weight * mass).sum(axis=0)
        tilt[-1, 0] -= (first.gap_cross * moment).sum(axis=0)
    return scores, weights, hessian, tilt
