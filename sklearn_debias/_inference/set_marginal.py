"""The penalised conditional likelihood of the focus columns, as a profile needs it."""

from contextlib import suppress

import numpy as np

from .._correction.methods.matched_sets import MatchedSets
from .._likelihood.firth_penalty import Expansion, penalised_sets
from .._typing import Floats, Indices


class SetMarginal:
    """It is 0 and flat at the solution. Any bulk stays at its posterior mean."""

    def __init__(self, correction: MatchedSets) -> None:
        self._likelihood, self._z = correction.likelihood, correction.z
        self._focus = correction.fit_statistics.focus
        self._base, self._slope, _ = self._expand(np.zeros(self._focus.shape[1]))
        self._information = penalised_sets(self._likelihood, self._z, self._focus).information

    def _expand(self, move: Floats) -> tuple[float, Floats, Floats]:
        focus, omega = self._focus, self._likelihood.outcome.omega
        value, score, curvature, _ = penalised_sets(self._likelihood, self._z + focus @ move, focus)
        return value, (omega * score) @ focus, curvature

    def information(self, which: Indices) -> Floats:
        return np.tile(self._information, (len(which), 1, 1))

    def projected(self, contrasts: Floats, which: Indices) -> Floats:
        return contrasts

    def lifted(self, moves: Floats, which: Indices) -> Floats:
        return moves

    def reach(self, moves: Floats, which: Indices) -> Floats:
        return np.abs(moves @ self._focus.T).max(axis=1)

    def __call__(self, moves: Floats, which: Indices) -> Expansion:
        """Return the value, the gradient and the information at each row of ``moves``."""
        information = self.information(which)
        # Where all weight has vanished, the quadratic stands in, and leads back.
        gradient = -moves @ self._information
        value = np.einsum("bi,bi->b", moves, gradient) / 2
        for at, move in enumerate(moves):
            with suppress(np.linalg.LinAlgError):
                own, slope, information[at] = self._expand(move)
                value[at], gradient[at] = own - self._base - move @ self._slope, slope - self._slope
        return value, gradient, information
