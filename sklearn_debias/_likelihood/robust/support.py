"""How many events and clusters support a sandwich in each direction, whatever the coding.

Recoding the columns only rotates the whitened rows. So the directions are found from those rows, as
the axes of their fourth moments. A cell of few events or few clusters is one such axis, whether or
not it has a dummy of its own.
"""

from dataclasses import dataclass

import numpy as np

from ..._linalg import weighted_gram
from ..._typing import Floats
from .influence import Departure, Groups, Influence, Part

#: Eigenvalues that differ by this share of the greatest are tied.
_TIED = 1e-7
#: Up to this many rows in a unit, summing over its pairs of rows is quicker than its own gram.
_FEW_ROWS = 8


@dataclass(frozen=True)
class Support:
    """The axes, and what a model of independent rows says of the scores along each."""

    axes: Floats  # (whitened, axes), orthonormal
    variance: Floats  # of the summed score
    lockstep: Floats  # the same, if the rows of each unit had one residual
    events: Floats  # the effective number of events that carry it
    mean_weight: Floats  # of the rows that carry it
    #: For a direction with the shares ``s`` of its variance on the axes, ``s @ squares @ s`` is
    #: the sum of the squared shares of the units.
    squares: Floats

    @property
    def units(self) -> Floats:
        """Return the effective number of clusters, or else of rows, along each axis."""
        return 1 / np.maximum(np.diag(self.squares), 1e-300)


def fourth_moments(part: Part, departure: Departure) -> Floats:
    """Return some units' part in the matrix whose eigenvectors are the axes.

    It is the sum of each unit's squared information, and of a term for the rows' kurtosis.
    """
    rows = part.extended
    kurtosis = part.copies * part.variance * np.einsum("ij,ij->i", rows, rows) / 2
    return weighted_gram(departure.axes, part.copies * departure.shares) + weighted_gram(
        rows, kurtosis
    )


def find_support(influence: Influence, moments: Floats) -> Support:
    """Measure along the eigenvectors of ``moments``, the sum of ``fourth_moments``."""
    axes = _untied(influence, *np.linalg.eigh(moments))
    unit = influence.objective.outcome.sample.unit
    sets = influence.lockstep_sets()
    sums, squares = np.zeros((4, len(axes))), np.zeros_like(moments)
    for part in influence.parts():
        rows, mass, copies = part.extended @ axes, part.copies * part.variance, part.unit_copies
        second, residual = rows * rows, part.mass * np.sqrt(part.weight)
        sums += [
            mass @ second,
            np.sum([copies @ part.units.sum(rows, residual * s[part.rows]) ** 2 for s in sets], 0),
            (mass * unit[part.rows] ** 2) @ (second * second),
            (mass * part.weight) @ second,
        ]
        own = crossed = weighted_gram(part.units.sum(second, part.variance), copies)
        if part.units.starts is not None:
            crossed = _squared_grams(rows * np.sqrt(part.variance)[:, None], part.units)
        squares += own + 2 * (crossed - np.diag(np.diag(crossed)))
    variance, lockstep, fourth, weight = np.maximum(sums, 1e-100)
    return Support(
        axes=axes,
        variance=variance,
        lockstep=lockstep,
        events=variance**2 / fourth,
        mean_weight=weight / variance,
        squares=squares / np.outer(variance, variance),
    )


def _untied(influence: Influence, values: Floats, axes: Floats) -> Floats:
    """Turn the eigenvectors of tied eigenvalues, as equal cells have, onto those cells.

    Cells that share no row are the axes of the rows' gram under any weights, if those differ.
    """
    block = np.cumsum(np.diff(values, prepend=-np.inf) > _TIED * values[-1:])
    if not len(block) or block[-1] == len(values):
        return axes
    scores, gram = influence.point.rows.score, np.zeros_like(axes)
    # The order of the rows decides only between cells that are alike in their outcomes too.
    marks = 2 + np.cos(1 + scores) + 1e-5 * np.cos(np.arange(len(scores), dtype=np.float64) ** 2)
    for part in influence.parts():
        gram += weighted_gram(part.extended, part.copies * part.variance * marks[part.rows])
    for tied in (block == each for each in np.flatnonzero(np.bincount(block) > 1)):
        own = axes[:, tied]
        axes[:, tied] = own @ np.linalg.eigh(own.T @ gram @ own)[1]
    return axes


def _squared_grams(rows: Floats, units: Groups) -> Floats:
    """Square each entry of each unit's gram, and sum over the units."""
    starts, total = np.asarray(units.starts), np.zeros((rows.shape[1],) * 2)
    for size in set(units.sizes.tolist()):
        blocks = rows[starts[units.sizes == size, None] + np.arange(size)]
        if size > _FEW_ROWS:
            total += sum((block.T @ block) ** 2 for block in blocks)
            continue
        for lag in range(size):
            pairs = (blocks[:, lag:] * blocks[:, : size - lag]).reshape(-1, len(total))
            total += (pairs.T @ pairs) * (2 if lag else 1)
    return total
