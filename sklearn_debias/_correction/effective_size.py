"""Clustered or weighted rows, read as fewer independent ones.

A row's own outcome pulls on its predictor through its weight, and through its cluster's other
rows. On average that is the design effect times the pull of an independent row. So the equations
hold, to first order, for the same rows with their weights divided by that effect.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._likelihood.robust.censoring_scores import censoring_scores
from .._likelihood.robust.influence import Influence
from .._likelihood.robust.sandwich import make_sandwich
from .._likelihood.solver import RawFit
from .._typing import Floats, Indices
from .fit_statistics import measure_fit, set_freedom


def _effect_of_sets(raw: RawFit) -> float | None:
    """Return the design effect of matched sets that lie within clusters, if there are such."""
    objective, rows = raw.objective, raw.point.rows
    strata, sample = objective.outcome.stratum, objective.outcome.sample
    if not objective.likelihood.compares_within_sets or sample.cluster is None:
        return None
    if len(np.unique(strata * len(strata) + sample.cluster)) > objective.design.groups:
        return None
    whitened = objective.design.basis @ raw.curvature.root.T

    def squares(units: Indices, weights: Floats) -> float:
        cells = weights * rows.score, (units, np.arange(len(units)))
        return float(np.square(sparse.csr_array(cells) @ whitened).sum())

    counted = squares(strata, sample.omega / np.sqrt(sample.unit))
    effect = max(squares(sample.cluster, sample.omega), squares(strata, sample.omega) / 2)
    most = float(sample.members @ set_freedom(objective)) / (1.25 * objective.design.rank + 3)
    return min(effect / counted, max(most, 1.0)) if counted > 0 else 1.0


def at_effective_sample_size(raw: RawFit) -> RawFit:
    """Return the same maximum at the effective sample size, with its sandwich if it needs one."""
    objective, point, sample = raw.objective, raw.point, raw.objective.outcome.sample
    need = float(objective.outcome.needs_sandwich)
    rank = objective.design.rank + objective.likelihood.intercept
    if not (need or objective.design.is_saturated):
        need = objective.likelihood.overdispersion(point.rows, rank, objective.alpha)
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
    outcome = replace(objective.outcome, sample=replace(sample, omega=sample.omega / effect))
    likelihood, design = replace(objective.likelihood, outcome=outcome), objective.design
    objective = replace(objective, likelihood=likelihood, design=design.scaled(1 / effect))
    return replace(
        raw,
        objective=objective,
        point=objective.at(point.params, (point.eta, point.z)),
        curvature=replace(raw.curvature, factor=raw.curvature.factor * np.sqrt(effect)),
        sandwich=sandwich,
    )
