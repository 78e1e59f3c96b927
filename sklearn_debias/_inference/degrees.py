"""The degrees of freedom of robust errors, for any combination of the parameters."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._likelihood.solver import RawFit
from .._typing import Floats, Mask


class Degrees(Protocol):
    """They are the effective number of clusters that carry a variance, less one for their mean."""

    @property
    def own(self) -> Floats:
        """Return those of each row of a summary."""

    def of(self, weights: Floats, level: Floats) -> Floats:
        """Return those of each row of ``weights`` on the parameter vector.

        ``level`` is each one's slope, if all rows' ``z`` moved together.
        """

    def of_rows(self, centred: Floats) -> Floats:
        """Return those of the ``z`` of some centred rows."""


@dataclass(frozen=True)
class SandwichDegrees:
    """Satterthwaite's, from the fourth moments along the sandwich's own axes."""

    shown: Mask
    #: How each entry of the parameter vector errs along the axes. Then the same for the Cox
    #: model's log baseline, which is 0 in other models, and for the mean row's ``z``.
    errors: Floats
    squares: Floats  # as in ``Support``
    share: float  # of the sandwich in the covariance

    @property
    def own(self) -> Floats:
        return self._along(self.errors[:-2][self.shown])

    def of(self, weights: Floats, level: Floats) -> Floats:
        return self._along(weights @ self.errors[:-2] + level[..., None] * self.errors[-2])

    def of_rows(self, centred: Floats) -> Floats:
        return self._along(centred @ self.errors[1:-3] + self.errors[-1])

    def _along(self, errors: Floats) -> Floats:
        shares = errors * errors
        shares /= np.maximum(shares.sum(axis=-1, keepdims=True), 1e-300)
        units = 1 / np.maximum(np.sum(shares @ self.squares * shares, axis=-1), 1e-15)
        return np.maximum(units - 1, 1.0) / self.share


def find_degrees(raw: RawFit, error: Floats, shown: Mask, scale: float) -> SandwichDegrees | None:
    """``error`` is that of a reported vector, in which a coefficient of 1 is ``scale`` in ``z``."""
    if raw.sandwich is None:
        return None
    objective, support = raw.objective, raw.sandwich.support
    errors = np.zeros((len(error) + 2, len(support.axes)))
    errors[:-2, : error.shape[1]] = error
    if objective.likelihood.intercept:
        errors[-1] = raw.curvature.factor[:, objective.design.rank] / scale
    elif raw.point.rows.pooling is not None:
        # The baseline's level is the last white coordinate. Its error is taken at the mean row.
        errors[-1, -1] = errors[-2, -1] = (objective.outcome.omega @ raw.point.rows.weight) ** -0.5
    return SandwichDegrees(
        shown=shown,
        errors=errors @ support.axes * np.sqrt(support.variance),
        squares=support.squares,
        share=raw.sandwich.share,
    )
