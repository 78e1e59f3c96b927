"""Survival and cumulative hazard curves, with the interface of scikit-survival's."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._input.targets.requests import read_times
from .._typing import Floats
from .forecast import Forecast


@dataclass(frozen=True, eq=False)
class Curve:
    """One row's survival function, or its cumulative hazard. It takes any non-negative times."""

    _forecast: Forecast = field(repr=False)
    _survival: bool = field(repr=False)
    x: Floats  # the training times

    @property
    def y(self) -> Floats:
        return self(self.x)

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, float(self.x[-1])

    def __call__(self, times: ArrayLike) -> Floats:
        values = read_times(times)
        # The training times are the grid of all strata, so they run past the end of the short ones.
        if not np.array_equal(values, self.x):
            self._forecast.check_follow_up(values)
        hazard = self._forecast.hazard(values.reshape(1, -1)).reshape(values.shape)[()]
        return np.exp(-hazard) if self._survival else hazard
