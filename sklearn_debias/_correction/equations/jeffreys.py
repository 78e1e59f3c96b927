"""Jeffreys' penalty, half the log determinant of the information, with the leverages held fixed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._families import Derivatives, Family
from ..._typing import Floats, Rows


@dataclass(frozen=True)
class Penalty(ABC):
    """A sum over the rows, about one value of the parameters."""

    columns: Floats  # (n, parameters): how a move of the parameters shifts each row's argument
    leverage: Floats
    lean: Floats | float  # a further score for each parameter, against bias

    @abstractmethod
    def terms(self, shift: Floats, rows: Rows = slice(None)) -> Derivatives:
        """Return some rows' terms after a ``shift``, and their first two derivatives in it."""


@dataclass(frozen=True)
class DensityPenalty(Penalty):
    """For independent rows: the log density of the noise at ``z``, times half the leverage."""

    z: Floats
    family: Family

    def terms(self, shift: Floats, rows: Rows = slice(None)) -> Derivatives:
        density = self.family.log_density(self.z[rows] + shift)
        value, score, second = (self.leverage[rows] / 2 * part for part in density)
        return value, score, second


@dataclass(frozen=True)
class RiskSetPenalty(Penalty):
    """For the Cox model, as in Heinze and Schemper (2001): each row gains half its leverage in
    events, and the rows' expected events grow in proportion to match.

    The columns are taken from the means of each row's risk sets.
    """

    rate: Floats  # each row's expected events, scaled to the sum of the leverages

    def terms(self, shift: Floats, rows: Rows = slice(None)) -> Derivatives:
        leverage, rate = self.leverage[rows], self.rate[rows] * np.exp(np.minimum(shift, 200.0))
        return (leverage * shift - rate) / 2, (leverage - rate) / 2, -rate / 2
