"""The outcome as the likelihood sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import Floats, Indices


@dataclass(frozen=True)
class Outcome:
    """Classes or events ``d``. Each row stands for ``counts`` independent rows."""

    d: Floats
    counts: Floats
    time: Floats | None = None
    y: Floats | None = None  # log(time) - centre, for a model with a shape
    centre: float = 0.0
    width: Floats | None = None  # an event is in (y - width, y]; None if all are exact
    entry: Floats | None = None
    strata: Indices | None = None

    @cached_property
    def size(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def share(self) -> float:
        """Return the share of events, or of the second class."""
        return self.mean(self.d)

    @cached_property
    def rarer(self) -> float:
        """Return the share of the rows that bound ``z`` from the side that has fewer."""
        return min(self.share, self.mean(self.capped))

    @cached_property
    def exact(self) -> Floats:
        """Return 1 where the likelihood is a density in ``y``."""
        if self.y is None:
            return np.zeros_like(self.d)
        return self.d if self.width is None else self.d * (self.width == 0)

    @cached_property
    def span(self) -> Floats:
        """Return ``width`` where it is finite, and otherwise 0."""
        return np.zeros_like(self.d) if self.width is None else np.nan_to_num(self.width, posinf=0)

    @cached_property
    def capped(self) -> Floats:
        """Return 1 where the likelihood falls to 0 as ``z`` grows."""
        if self.time is None:
            return 1 - self.d
        return np.ones_like(self.d) if self.width is None else 1.0 * np.isfinite(self.width)

    @property
    def stratum(self) -> Indices:
        """Return each row's, which is 0 in a model without strata."""
        return np.zeros(len(self.d), dtype=np.intp) if self.strata is None else self.strata

    def censoring(self) -> "Outcome":
        """Return the outcome whose events are the censorings. One that ties follows the event."""
        assert self.time is not None
        time = np.where(self.d == 1, np.nextafter(self.time, -np.inf), self.time)
        return Outcome(
            d=1 - self.d, counts=self.counts, time=time, entry=self.entry, strata=self.strata
        )

    def mean(self, values: Floats) -> float:
        return float(self.counts @ values) / self.size
