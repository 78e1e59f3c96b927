"""Clustered or weighted rows, read as fewer independent ones.

A row's own outcome pulls on its predictor through its weight, and through its cluster's other
rows. On average that is the design effect times the pull of an independent row. So the equations
hold, to first order, for the same rows with their weights divided by that effect.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._input.cells import Cell
from .._likelihood.influence import Influence
from .._likelihood.sandwich import make_sandwich
from .._likelihood.solver import RawFit


def discounted(raw: RawFit, cells: Sequence[Cell]) -> RawFit:
    """Return the same maximum at the effective sample size, with its sandwich if it needs one."""
    objective, point, sample = raw.objective, raw.point, raw.objective.outcome.sample
    if not sample.robust:
        return raw
    sandwich = make_sandwich(Influence(objective, point, raw.curvature), cells)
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
