"""Clustered or weighted rows, read as fewer independent ones.

A row's own outcome pulls on its predictor through its weight, and through its cluster's other
rows. On average that is the design effect times the pull of an independent row. So the equations
hold, to first order, for the same rows with their weights divided by that effect. See "Clusters and
sampling weights" in ``doc/theory.rst``.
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
    """Return a raw fit at the effective sample size, with its sandwich if it needs one.

    A robust fit needs the whole sandwich. Counts need a share of it if they seem overdispersed.
    """
    objective = raw.objective
    outcome = objective.outcome
    point = raw.point
    sandwich_weight = float(outcome.needs_sandwich)
    if objective.likelihood.is_count and not (sandwich_weight or objective.design.is_saturated):
        sandwich_weight = _overdispersion(raw)
    if not sandwich_weight:
        return raw

    influence = Influence(objective, point, raw.curvature, censoring_scores(objective, point))
    if outcome.has_estimated_weights and not outcome.sample.robust:
        # These rows are independent and equal, so they keep their number.
        sandwich = make_sandwich(influence, 1.0, moderated_by=_dispersion(raw))
        return replace(raw, sandwich=sandwich)
    sandwich = make_sandwich(influence, _effect_of_sets(raw))
    if sandwich_weight < 1:
        sandwich = sandwich.tempered(sandwich_weight, _dispersion(raw))
    if sandwich.effect == 1:
        return replace(raw, sandwich=sandwich)

    # Dividing all weights alike leaves the maximum where it is, and scales the information.
    objective = _discounted(objective, sandwich.effect)
    return replace(
        raw,
        objective=objective,
        point=objective.at(point.params, (point.eta, point.z)),
        curvature=replace(raw.curvature, factor=raw.curvature.factor * np.sqrt(sandwich.effect)),
        sandwich=sandwich,
    )


def _dispersion(raw: RawFit) -> float:
    """Return the ``v**2 / tau`` of a whole fit, with no column in focus."""
    return measure_fit(raw, np.zeros(0, dtype=np.intp)).dispersion


def classes_at_effective_sample_size(fit: ClassFit) -> ClassFit:
    """Return a multinomial fit with each row's weight divided by the design effect."""
    effect = design_effect(fit)
    if effect == 1:
        return fit
    objective = _discounted(fit.objective, effect)
    factor = fit.factor * np.sqrt(effect)
    return replace(fit, objective=objective, factor=factor, design_effect=effect, given=fit)


def _overdispersion(raw: RawFit) -> float:
    """Return the weight of the evidence that counts vary more than Poisson's law allows.

    Dean and Lawless's (1989) statistic is ``T = sum((d - mean)**2 - (1 - leverage) * d)`` over its
    standard error. The weight is ``1 - (OVERDISPERSION_Z / T)**2`` where that is positive, as in
    James and Stein's rule, so that it sets in without a jump.
    """
    objective = raw.objective
    omega = objective.outcome.omega
    d = objective.outcome.d
    mean = raw.point.rows.weight
    rank = objective.design.rank + objective.likelihood.intercept
    one_minus_leverage: Floats = np.ones(1)
    if rank:
        _, one_minus_leverage = solve_tau(mean + objective.alpha + 1e-12, omega, rank)

    surplus = float(omega @ ((d - mean) ** 2 - d * one_minus_leverage))
    if surplus <= 0:
        return 0.0
    variance = 2 * float(omega @ (mean * one_minus_leverage) ** 2)
    return max(1 - OVERDISPERSION_Z**2 * variance / surplus**2, 0.0)


def _effect_of_sets(raw: RawFit) -> float | None:
    """Return the design effect of matched sets that lie within clusters, if there are such.

    It is the clusters' squared scores over those of independent sets, with the weights as counts.
    The rows of a set are no standard of comparison, since their residuals sum to 0.
    """
    objective = raw.objective
    strata = objective.outcome.stratum
    sample = objective.outcome.sample
    if not compares_within_sets(objective.likelihood) or sample.cluster is None:
        return None
    pairs_of_set_and_cluster = len(np.unique(strata * len(strata) + sample.cluster))
    if pairs_of_set_and_cluster > objective.design.groups:  # then some set spans several clusters
        return None
    whitened = objective.design.basis @ raw.curvature.root.T

    def squared_scores(units: Indices, weights: Floats) -> float:
        cells = weights * raw.point.rows.score, (units, np.arange(len(units)))
        return float(np.square(sparse.csr_array(cells) @ whitened).sum())

    as_counts = squared_scores(strata, sample.omega / np.sqrt(sample.repeat_weight))
    if not as_counts > 0:
        return 1.0
    of_sets = squared_scores(strata, sample.omega)
    of_clusters = max(squared_scores(sample.cluster, sample.omega), LEAST_CLUSTER_EFFECT * of_sets)
    dimensions = float(sample.row_counts @ within_set_df(objective.likelihood))
    max_design_effect = greatest_design_effect(dimensions, objective.design.rank, intercepts=0)
    return min(of_clusters / as_counts, max_design_effect)


def _discounted(objective: _Objective, effect: float) -> _Objective:
    """Divide each row's weight by a design effect."""
    sample = objective.outcome.sample
    objective = _with_sample(objective, replace(sample, omega=sample.omega / effect))
    return replace(objective, design=objective.design.scaled(1 / effect))


def made_robust(objective: _Objective) -> _Objective:
    """Return the same objective, with rows whose errors are to come from the sandwich."""
    return _with_sample(objective, replace(objective.outcome.sample, robust=True))


def _with_sample(objective: _Objective, sample: Sample) -> _Objective:
    outcome = replace(objective.outcome, sample=sample)
    return replace(objective, likelihood=replace(objective.likelihood, outcome=outcome))


# --- The sandwich of a multinomial fit, through the Poisson model that is equivalent to it
#
# Each row becomes a piece for each class, whose count is 0 or 1 and whose mean is the class's
# probability. With each piece's columns taken from the row's mean, the scores and the information
# are the multinomial's. So the sandwich's small-sample corrections and floors carry over.


def design_effect(fit: ClassFit) -> float:
    """Return the factor by which the weights of a multinomial fit overstate its sample size.

    It is the units' squared whitened scores, over those of the rows with their weights as counts.
    """
    objective = fit.objective
    sample = objective.outcome.sample
    if sample.is_simple:
        return 1.0
    whitened = fit.whitened_scores()
    squares = np.einsum("ij,ij->i", whitened, whitened)
    as_counts = float(sample.omega @ squares)

    effect = float((sample.omega * sample.repeat_weight) @ squares / as_counts)
    if sample.cluster is not None:
        cells = sample.omega, (sample.cluster, np.arange(len(squares)))
        of_clusters = float(np.square(sparse.csr_array(cells) @ whitened).sum())
        effect = max(of_clusters / as_counts, LEAST_CLUSTER_EFFECT * effect)
    size = objective.outcome.size
    return min(effect, greatest_design_effect(size, objective.design.rank, intercepts=1))


def as_pieces(fit: ClassFit, dispersion: float) -> RawFit:
    """Return the equivalent Poisson fit, with its sandwich over the mean design effect.

    ``dispersion`` is the variance of the scores over the model's, which a ridge makes less than 1.
    """
    effect = fit.design_effect
    fit = fit.undiscounted
    objective = fit.objective
    given = objective.outcome.sample
    n_classes = objective.basis.shape[1]
    n_parameters = len(fit.factor)
    n_rows = given.repeats.sum() if given.cluster is None else len(given.omega)
    if n_rows * n_classes * n_parameters > MAX_CELLS / 2:
        raise ValueError(
            f"Robust errors for {n_classes} classes would need {n_rows * n_classes:,.0f} by "
            f"{n_parameters:,} cells, which is too many. Use fewer rows, columns or classes, or "
            "leave out robust, cluster, class_weight and sampling weights."
        )

    rows = np.arange(len(given.omega))
    if given.cluster is None:  # then each repeat of a row is a cluster of its pieces
        rows = np.repeat(rows, given.repeats.astype(np.intp))
        omega = given.repeat_weight[rows]
        repeats: Floats = np.ones(len(rows))
        cluster = np.arange(len(rows))
    else:
        omega = given.omega
        repeats = given.repeats
        cluster = given.cluster
    sample = Sample(
        omega=np.repeat(omega, n_classes),
        repeats=np.repeat(repeats, n_classes),
        robust=True,
        cluster=np.repeat(cluster, n_classes),
    )

    # With the fitted chances as offsets, the maximum is at parameters of 0.
    chances = fit.point.chances[:, rows]
    outcome = Outcome(
        d=objective.outcome.indicators[rows].ravel(),
        sample=sample,
        offset=np.log(np.maximum(chances.T.ravel(), 1e-300)),
    )
    deviations = objective.basis.T - (objective.basis @ chances).T[:, None]
    basis = (deviations[..., None] * objective.columns[rows, None, None]).reshape(chances.size, -1)
    likelihood = CountLikelihood(Poisson(), outcome, intercept=False)
    pieces = Objective(likelihood, replace(objective.design, basis=basis, sketch=None))
    point = pieces.at(np.zeros(n_parameters))
    curvature = Curvature(fit.factor, n_parameters)

    influence = Influence(pieces, point, curvature, classes=n_classes, score_variance=dispersion)
    sandwich = make_sandwich(influence, effect)
    return RawFit(pieces, point, curvature, fit.n_iter, fit.converged, sandwich)
