"""The errors of maximum likelihood, as the textbook and R give them."""

import numpy as np

from .._likelihood.solver import RawFit
from .._typing import Floats
from .parameters import Parameters, Scale, natural_parameters


def textbook_errors(raw: RawFit, values: Parameters, scale: Scale) -> Floats | None:
    """Return each stacked parameter's variance, then its covariances with the m shape parameters.

    The shape is (parameters, 1 + m). ``values`` are the raw estimates on the reported scale. A
    penalised fit gives None, since it is not maximum likelihood.
    """
    objective, sandwich = raw.objective, raw.sandwich
    if objective.is_penalised or objective.jeffreys_weights is not None:
        return None
    factor = (sandwich.influence if sandwich else raw).curvature.factor
    error = spread = scale.reported_error(natural_parameters(objective, factor.T), values)
    if sandwich and objective.outcome.needs_sandwich:
        share = 1 - objective.likelihood.lost_units / sandwich.units
        spread = error @ sandwich.plain / share
    with_shape = spread @ error[len(error) - len(values.shape) :].T
    return np.column_stack([np.einsum("ij,ij->i", spread, error), with_shape])
