"""The likelihood of ordered classes, under proportional odds."""

from functools import cached_property

import numpy as np

from .._input.targets.outcome import OrderedOutcome
from .._typing import Floats, Mask
from .likelihoods import ShapedLikelihood


class OrderedLikelihood(ShapedLikelihood):
    """The intercept is minus the lowest threshold, and the shape is the gaps between thresholds.

    A row's ``z`` is its predictor less the middle of its class, or the one threshold that it has.
    """

    outcome: OrderedOutcome
    lost_units = 1

    @cached_property
    def gap_columns(self) -> Floats | None:
        return self._is_inner if self.n_shape else None

    @cached_property
    def _is_inner(self) -> Floats:
        return 1.0 * (np.arange(1, self.outcome.codes.max())[:, None] == self.outcome.codes)

    @cached_property
    def shape_columns(self) -> Floats:
        return self._is_inner / 2 - (np.arange(len(self._is_inner))[:, None] < self.outcome.codes)

    def gap(self, shape: Floats) -> Floats | None:
        return shape @ self._is_inner if self.n_shape else None

    def start(self) -> Floats:
        shares = np.bincount(self.outcome.codes, self.outcome.omega).cumsum()
        thresholds = self.family.quantile(shares[:-1] / shares[-1])
        return np.append(-thresholds[0], np.diff(thresholds))

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        outer = np.where(self.outcome.d > 0, -z, z)
        return np.where(self._is_inner.any(axis=0), np.abs(z) - shape @ self._is_inner / 2, outer)

    def separates(self, events: Floats, others: Floats) -> Mask:
        return np.zeros(events.shape[1], dtype=np.bool_)  # which the cells or the solver find
