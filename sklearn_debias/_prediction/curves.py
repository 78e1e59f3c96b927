"""Survival and cumulative hazard curves, in closed form."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._families import SurvivalFamily
from .._input.factors import is_temporal
from .._typing import Floats


def cumulative_hazard(
    family: SurvivalFamily, risk: Floats | float, rho: float, times: ArrayLike
) -> Floats:
    """Evaluate it for every risk (leading axis) and time (trailing axis)."""
    values = np.asarray(times)
    if is_temporal(values.dtype) or not np.all(values.astype(np.float64) >= 0):
        raise ValueError(
            f"times must be non-negative numbers, in the unit of the training times; got {values}."
        )
    with np.errstate(divide="ignore"):
        return family.cumulative_hazard(np.add.outer(risk, rho * np.log(values.astype(np.float64))))


@dataclass(frozen=True)
class Curve:
    """One row's survival function, or its cumulative hazard."""

    family: SurvivalFamily
    risk: float
    rho: float
    survival: bool

    def __call__(self, times: ArrayLike) -> Floats:
        hazard = cumulative_hazard(self.family, self.risk, self.rho, times)
        return np.exp(-hazard) if self.survival else hazard
