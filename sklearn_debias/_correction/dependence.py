"""Clustered or weighted rows, read as fewer independent ones.

A row's own outcome pulls on its predictor through its weight, and through its cluster's other
rows. On average that is the design effect times the pull of an independent row. So the equations
hold, to first order, for the same rows with their weights divided by that effect.
"""

from dataclasses import replace

import numpy as np

from .._likelihood.influence import Influence
from .._likelihood.sandwich import make_sandwich
from .._likelihood.solver import RawFit
from .._typing import Floats
from .observation import observe, solve_tau

#: Counts are taken as Poisson's up to this value of the test statistic for overdispersion.
_CHANCE = 1.5


def discounted(raw: RawFit) -> RawFit:
    """Return the same maximum at the effective sample size, with its sandwich if it needs one."""
    objective, point, sample = raw.objective, raw.point, raw.objective.outcome.sample
    if not (need := 1.0 if sample.robust else _overdispersed(raw)):
        return raw
    sandwich = make_sandwich(Influence(objective, point, raw.curvature))
    if need < 1:
        sandwich = sandwich.tempered(need, observe(raw, objective.design.kept[:0]).dispersion)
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


def _overdispersed(raw: RawFit) -> float:
    """Weigh the evidence that counts vary more than Poisson's, by James and Stein's rule.

    The statistic is Dean and Lawless's, with each row's mean leverage.
    """
    objective, outcome, rows = raw.objective, raw.objective.outcome, raw.point.rows
    if not objective.likelihood.family.is_count or objective.design.is_saturated:
        return 0.0
    slack: Floats = np.ones(1)
    if rank := objective.design.rank + objective.likelihood.intercept:
        slack = solve_tau(rows.weight + objective.alpha + 1e-12, outcome.omega, rank)[1]
    excess = float(outcome.omega @ ((outcome.d - rows.weight) ** 2 - outcome.d * slack))
    doubt = 2 * float(outcome.omega @ (rows.weight * slack) ** 2)
    return max(1 - _CHANCE**2 * doubt / excess**2, 0.0) if excess > 0 else 0.0
