"""Clustered or weighted rows, read as fewer independent ones.

A row's own outcome pulls on its predictor through its weight, and through its cluster's other
rows. On average that is the design effect times the pull of an independent row. So the equations
hold, to first order, for the same rows with their weights divided by that effect.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from .._constants import LEAST_CLUSTER_EFFECT, OVERDISPERSION_Z
from .._data.frames import MAX_CELLS
from .._data.study import Outcome
from .._data.weights import Sample
from .._likelihood.families import Poisson
from .._likelihood.influence import Influence, censoring_scores
from .._likelihood.likelihoods import CountLikelihood, compares_within_sets
from .._likelihood.maximum import Curvature, Objective, RawFit
from .._likelihood.multinomial import ClassFit, ClassObjective
from .._likelihood.sandwich import greatest_design_effect, make_sandwich
from .._linalg import solve_tau
from .._typing import Floats, Indices
from .fit_statistics import measure_fit, within_set_df

_Objective = TypeVar("_Objective", Objective, ClassObjective)


def at_effective_sample_size(raw: RawFit) -> RawFit:
    """Return the same maximum at the effective sample size, with its sandwich if it needs one."""
    objective, point, sample = raw.objective, raw.point, raw.objective.outcome.sample
    need = float(objective.outcome.needs_sandwich)
    if objective.likelihood.is_count and not (need or objective.design.is_saturated):
        need = _overdispersion(raw)
    if not need:
        return raw
    influence = Influence(objective, point, raw.curvature, censoring_scores(objective, point))
    if objective.outcome.has_estimated_weights and not sample.robust:
        # These rows are independent and equal, so they keep their number.
        dispersion = measure_fit(raw, objective.design.kept[:0]).dispersion
        return replace(raw, sandwich=make_sandwich(influence, 1.0, moderated_by=dispersion))
    sandwich = make_sandwich(influence, _effect_of_sets(raw))
    if need < 1:
        sandwich = sandwich.tempered(need, measure_fit(raw, objective.design.kept[:0]).dispersion)
    if (effect := sandwich.effect) == 1:
        return replace(raw, sandwich=sandwich)
    objective = _discounted(objective, effect)
    return replace(
        raw,
        objective=objective,
        point=objective.at(point.params, (point.eta, point.z)),
        curvature=replace(raw.curvature, factor=raw.curvature.factor * np.sqrt(effect)),
        sandwich=sandwich,
    )


def classes_at_effective_sample_size(fit: ClassFit) -> ClassFit:
    """Return the same multinomial maximum, with each row's weight divided by the design effect."""
    effect = design_effect(fit)
    if effect == 1:
        return fit
    objective = _discounted(fit.objective, effect)
    factor = fit.factor * np.sqrt(effect)
    return replace(fit, objective=objective, factor=factor, design_effect=effect, given=fit)


def _overdispersion(raw: RawFit) -> float:
    """Return the weight of the evidence that counts vary more than Poisson's law allows."""
    objective, rows = raw.objective, raw.point.rows
    rank = objective.design.rank + objective.likelihood.intercept
    # Dean and Lawless's (1989) statistic, with each row's mean leverage, weighed by James and
    # Stein's rule.
    omega, d = objective.outcome.omega, objective.outcome.d
    one_minus_leverage = (
        solve_tau(rows.weight + objective.alpha + 1e-12, omega, rank)[1] if rank else np.ones(1)
    )
    excess = float(omega @ ((d - rows.weight) ** 2 - d * one_minus_leverage))
    variance = 2 * float(omega @ (rows.weight * one_minus_leverage) ** 2)
    return max(1 - OVERDISPERSION_Z**2 * variance / excess**2, 0.0) if excess > 0 else 0.0


def _effect_of_sets(raw: RawFit) -> float | None:
    """Return the design effect of matched sets that lie within clusters, if there are such."""
    objective, rows = raw.objective, raw.point.rows
    strata, sample = objective.outcome.stratum, objective.outcome.sample
    if not compares_within_sets(objective.likelihood) or sample.cluster is None:
        return None
    if len(np.unique(strata * len(strata) + sample.cluster)) > objective.design.groups:
        return None
    whitened = objective.design.basis @ raw.curvature.root.T

    def squares(units: Indices, weights: Floats) -> float:
        cells = weights * rows.score, (units, np.arange(len(units)))
        return float(np.square(sparse.csr_array(cells) @ whitened).sum())

    counted = squares(strata, sample.omega / np.sqrt(sample.repeat_weight))
    effect = max(
        squares(sample.cluster, sample.omega), LEAST_CLUSTER_EFFECT * squares(strata, sample.omega)
    )
    within_sets = float(sample.row_counts @ within_set_df(objective.likelihood))
    most = greatest_design_effect(within_sets, objective.design.rank, intercepts=0)
    return min(effect / counted, most) if counted > 0 else 1.0


def _discounted(objective: _Objective, effect: float) -> _Objective:
    """Divide each row's weight by a design effect."""
    sample = objective.outcome.sample
    outcome = replace(objective.outcome, sample=replace(sample, omega=sample.omega / effect))
    likelihood = replace(objective.likelihood, outcome=outcome)
    return replace(objective, likelihood=likelihood, design=objective.design.scaled(1 / effect))


# --- The sandwich of a multinomial fit, through the Poisson model that is equivalent to it
#
# Each row becomes a piece for each class, whose count is 0 or 1 and whose mean is the class's
# probability. With each piece's columns taken from the row's mean, the scores and the information
# are the multinomial's. So the sandwich's small-sample corrections and floors carry over.


def design_effect(fit: ClassFit) -> float:
    """Return the factor by which the weights overstate the sample size."""
    objective, sample = fit.objective, fit.objective.outcome.sample
    if sample.is_simple:
        return 1.0
    scores = fit.point.score.T[:, :, None] * objective.columns[:, None]
    whitened = scores.reshape(len(scores), -1) @ fit.factor.T
    squares = np.einsum("ij,ij->i", whitened, whitened)
    effect = float((sample.omega * sample.repeat_weight) @ squares / (sample.omega @ squares))
    if sample.cluster is not None:
        cells = sample.omega, (sample.cluster, np.arange(len(squares)))
        between = float(np.square(sparse.csr_array(cells) @ whitened).sum())
        effect = max(between / float(sample.omega @ squares), LEAST_CLUSTER_EFFECT * effect)
    most = greatest_design_effect(objective.outcome.size, objective.design.rank, intercepts=1)
    return min(effect, most)


def as_pieces(fit: ClassFit, dispersion: float) -> RawFit:
    """Return the equivalent Poisson fit, with its sandwich over the mean design effect."""
    effect = fit.design_effect
    fit = fit.undiscounted
    objective, given = fit.objective, fit.objective.outcome.sample
    classes, omega = objective.basis.shape[1], given.omega
    rows, units = np.arange(len(omega)), given.cluster
    copies = given.repeats.sum() if units is None else len(rows)
    if copies * classes * len(fit.factor) > MAX_CELLS / 2:
        raise ValueError(
            f"Robust errors for {classes} classes would need {copies * classes:,.0f} by "
            f"{len(fit.factor):,} cells, which is too many. Use fewer rows, columns or classes, or "
            "leave out robust, cluster, class_weight and sampling weights."
        )
    if units is None:  # each repeat of a row is a unit of its own
        rows, omega = np.repeat(rows, given.repeats.astype(np.intp)), given.repeat_weight
        units = np.arange(len(rows))
    chances = fit.point.chances[:, rows]
    away = objective.basis.T - (objective.basis @ chances).T[:, None]
    basis = (away[..., None] * objective.columns[rows, None, None]).reshape(chances.size, -1)
    omega = np.repeat(omega[rows], classes)
    repeats = np.ones(len(omega)) if given.cluster is None else np.repeat(given.repeats, classes)
    outcome = Outcome(
        d=objective.outcome.indicators[rows].ravel(),
        sample=Sample(omega, repeats, robust=True, cluster=np.repeat(units, classes)),
        offset=np.log(np.maximum(chances.T.ravel(), 1e-300)),
    )
    likelihood = CountLikelihood(Poisson(), outcome, intercept=False)
    pieces = Objective(likelihood, replace(objective.design, basis=basis, sketch=None))
    point, curvature = pieces.at(np.zeros(basis.shape[1])), Curvature(fit.factor, basis.shape[1])
    influence = Influence(pieces, point, curvature, classes=classes, score_variance=dispersion)
    sandwich = make_sandwich(influence, effect)
    return RawFit(pieces, point, curvature, fit.n_iter, fit.converged, sandwich)
