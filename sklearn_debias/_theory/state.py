"""What the RS equations are about: a setting, and the quantities that they relate."""

from dataclasses import dataclass
from math import sqrt
from typing import ClassVar, NamedTuple

import numpy as np

from .._families import Family
from .._typing import Floats

#: Positions in ``State.vector()``.
K, V, TAU, PHI, RHO = range(5)
# The time axis is mapped to (0, 1) so widely that every integrand fades at both ends.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_LOG_TIMES, _TIME_WEIGHTS = 5 * np.arctanh(_NODES), 5 * _WEIGHTS / (1 - _NODES**2)


@dataclass(frozen=True)
class Setting:
    """The fixed facts of a problem with two classes."""

    family: Family
    zeta: float
    theta: float = 0.0
    phi0: float = 0.0
    #: The number of unknowns, and of equations.
    size: ClassVar[int] = 4

    def information(self) -> float:
        """Return roughly a row's mean information, which falls with signal and imbalance."""
        widening = sqrt(1 + self.theta**2 / self.family.variance)
        second = self.family.derivatives(np.array(self.phi0 / widening), np.array(0.0))[2]
        return -float(second) / widening

    def outcome_nodes(self) -> tuple[Floats, Floats, Floats]:
        """Return the ``y``, the ``d`` and the weight of each node of a rule for the outcome."""
        return np.zeros(2), np.array([0.0, 1.0]), np.ones(2)


class TimeSetting(Setting):
    """The fixed facts of a problem with uncensored times, whose shape is one more unknown."""

    size = 5

    def information(self) -> float:
        return 0.5

    def outcome_nodes(self) -> tuple[Floats, Floats, Floats]:
        kept = self.family.z_max + 1 > _LOG_TIMES
        return _LOG_TIMES[kept], np.ones(kept.sum()), _TIME_WEIGHTS[kept]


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
