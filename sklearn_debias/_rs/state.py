"""What the RS equations are about: a setting, and the quantities that they relate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._families import Family
from .._typing import Floats
from .censoring import NO_CENSORING, Censoring

#: Positions in ``State.vector()``.
K, V, TAU, SIGNAL, PHI0, RHO0, PHI, RHO = range(8)


@dataclass(frozen=True)
class Setting:
    """The fixed facts of a problem."""

    family: Family
    zeta: float
    alpha: float = 0.0
    censoring: Censoring = NO_CENSORING
    intercept: bool = True
    #: A log censoring time is a draw from ``censoring`` plus ``drift * theta * Z0 / rho0``.
    drift: float = 0.0
    #: Equation (6) matches the statistic ``mean(eta**2) / mean(psi**2) ** score_power``.
    score_power: float = 0.0
    #: A root whose leave-one-out predictor spreads more than this is not sought.
    max_spread: float = np.inf

    @property
    def is_pivotal(self) -> bool:
        """Whether this is a location-scale problem, whose solution depends on zeta alone."""
        return self.family.has_shape and self.alpha == 0 and not len(self.censoring.y)

    @property
    def nuisance(self) -> list[int]:
        """Offsets from ``PHI`` or ``PHI0`` of the nuisance parameters in the model."""
        return [0] * self.intercept + [1] * self.family.has_shape


class State(NamedTuple):
    """The truth (``theta``, ``phi0``, ``rho0``) and how the fit behaves under it."""

    k: float
    v: float
    tau: float
    theta: float
    phi0: float
    rho0: float
    phi: float
    rho: float

    def slopes(self, setting: Setting) -> tuple[float, float]:
        """Return the true and the fitted slope in ``Z0``, at a fixed time less its drift."""
        carried = (1 + self.tau * setting.alpha) * self.rho * setting.drift / self.rho0
        return self.theta * (1 + setting.drift), self.theta * (self.k + carried)

    def vector(self) -> Floats:
        """Return the coordinates in which Newton's method works.

        Positive quantities are on the log scale. The signal is ``log(1 + theta**2)``,
        because the equations are smooth in ``theta**2`` at 0 and in its log at infinity.
        """
        x = np.array(self, dtype=np.float64)
        x[_POSITIVE] = np.log(x[_POSITIVE])
        x[SIGNAL] = np.log1p(self.theta**2)
        return x

    @classmethod
    def from_vector(cls, x: Floats) -> "State":
        values = x.copy()
        values[_POSITIVE] = np.exp(x[_POSITIVE])
        values[SIGNAL] = np.sqrt(np.expm1(x[SIGNAL]))
        return cls(*values.tolist())


_POSITIVE = np.array([K, V, TAU, RHO0, RHO])
