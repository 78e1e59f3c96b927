"""A path of fits from a ridge to a sparse prior, by expectation propagation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from ..._constants import FURTHER_RIDGES, RIDGE_FACTOR, SPARSE_SHAPES
from ..._typing import Floats
from .sparse_prior import Sites

_SWEEPS, _RIDGE_STEPS = 5, 3


@dataclass(frozen=True)
class Shrunken:
    """One fit on the scaled columns."""

    coef: Floats
    nuisance: Floats
    fitted: Floats  # each row's predictor
    left_out: Floats  # the same, as a fit without that row or its cluster gives it
    variance: float  # of the true predictor about that, for a typical row
    value: float  # the log likelihood at ``left_out``


class Mode(Protocol):
    """An approach to the mode of a likelihood times Gaussian sites."""

    @property
    def coef(self) -> Floats: ...

    @property
    def cavity_precision(self) -> Floats: ...

    def step(self, sites: Sites) -> Self:
        """Take one Newton step under these sites."""

    def finished(self) -> Shrunken:
        """Return the fit, with its leave-one-out predictors."""


def shrunken_fits(mode: Mode, sites: Sites) -> Iterator[Shrunken]:
    """Yield a ridge of learnt strength, any better ridges, and the fit under each sparse prior."""
    for shape in (np.inf, *SPARSE_SHAPES):
        for sweep in range(_SWEEPS):
            if sweep or shape < np.inf:
                sites = sites.updated(shape, mode.coef, mode.cavity_precision)
            mode = mode.step(sites)
        yield (fit := mode.finished())
        if shape == np.inf:
            weaker = list(_better_ridges(mode, sites, fit.value, RIDGE_FACTOR))
            yield from weaker or _better_ridges(mode, sites, fit.value, 1 / RIDGE_FACTOR)


def _better_ridges(mode: Mode, sites: Sites, best: float, factor: float) -> Iterator[Shrunken]:
    """Go on while the leave-one-out likelihood rises.

    The learnt strength suits a true model of independent rows, and signal in every direction.
    """
    for _ in range(FURTHER_RIDGES):
        sites = sites.as_ridge(sites.variance * factor)
        for _ in range(_RIDGE_STEPS):
            mode = mode.step(sites)
        if not (fit := mode.finished()).value > best + 0.1:
            return
        best = fit.value
        yield fit
