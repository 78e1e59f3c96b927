"""What the RS equations are about: a setting, and the quantities that they relate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._families import Family
from .._typing import Floats

#: Positions in ``State.vector()``.
K, V, TAU, PHI, RHO = range(5)


@dataclass(frozen=True)
class Setting:
    """The fixed facts of a problem."""

    family: Family
    zeta: float
    theta: float = 0.0
    phi0: float = 0.0

    @property
    def size(self) -> int:
        """Count the unknowns, and the equations: there is no ``rho`` without a shape."""
        return 4 + self.family.has_shape


class State(NamedTuple):
    """How the fit behaves, if the true shape is 1."""

    k: float
    v: float
    tau: float
    phi: float
    rho: float

    def vector(self) -> Floats:
        """Return the coordinates in which Newton's method works: logs, but for ``phi``."""
        x = np.array(self, dtype=np.float64)
        x[_POSITIVE] = np.log(x[_POSITIVE])
        return x

    @classmethod
    def from_vector(cls, x: Floats) -> "State":
        values = x.copy()
        values[_POSITIVE] = np.exp(x[_POSITIVE])
        return cls(*values.tolist())


_POSITIVE = np.array([K, V, TAU, RHO])
