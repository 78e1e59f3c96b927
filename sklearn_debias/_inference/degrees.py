"""The degrees of freedom of robust errors, for any combination of the parameters."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._likelihood.solver import RawFit
from .._typing import Floats


class Degrees(Protocol):
    """They are the effective number of clusters that carry a variance, less one for their mean."""

    @property
    def own(self) -> Floats:
        """Return the degrees of freedom of each row of a summary."""

    def of(self, weights: Floats, level: Floats) -> Floats:
        """Return the degrees of freedom of each row of ``weights`` on a summary's rows.

        ``level`` is each one's slope, if all rows' ``z`` moved together.
        """

    def of_rows(self, centred: Floats) -> Floats:
        """Return the degrees of freedom of the mean row's ``z`` plus each row of ``centred``."""


@dataclass(frozen=True)
class SandwichDegrees:
    """Satterthwaite's, from the fourth moments along the sandwich's own axes."""

    errors: Floats  # (rows, axes): how each row of a summary errs along the axes
    baseline: Floats  # the same for a free baseline's level; 0 in a model with none
    mean_row: Floats  # and for the mean row's z
    squares: Floats  # as in ``Support``
    share: float  # of the sandwich in the covariance

    @property
    def own(self) -> Floats:
        return self._along(self.errors)

    def of(self, weights: Floats, level: Floats) -> Floats:
        return self._along(weights @ self.errors + level[..., None] * self.baseline)

    def of_rows(self, centred: Floats) -> Floats:
        return self._along(centred @ self.errors + self.mean_row)

    def _along(self, errors: Floats) -> Floats:
        shares = errors * errors
        shares /= np.maximum(shares.sum(axis=-1, keepdims=True), 1e-300)
        units = 1 / np.maximum(np.sum(shares @ self.squares * shares, axis=-1), 1e-15)
        return np.maximum(units - 1, 1.0) / self.share


def find_degrees(raw: RawFit, error: Floats, unit: float) -> SandwichDegrees | None:
    """Project the ``error`` of a summary's rows, where a coefficient of 1 is ``unit`` in ``z``."""
    if raw.sandwich is None:
        return None
    objective, support = raw.objective, raw.sandwich.support
    axes, level = np.split(support.axes * np.sqrt(support.variance), [error.shape[1]])
    # A free baseline's level is the last whitened coordinate. Its error is taken at the mean row.
    mean_row = baseline = level.sum(axis=0) / np.sqrt(
        objective.outcome.omega @ raw.point.rows.weight
    )
    if objective.likelihood.intercept:
        mean_row = raw.curvature.factor[:, objective.design.rank] @ axes / unit
    return SandwichDegrees(error @ axes, baseline, mean_row, support.squares, raw.sandwich.share)
