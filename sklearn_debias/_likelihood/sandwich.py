"""The covariance of a raw fit, whatever ties a cluster's rows together and whatever they weigh.

The plain sandwich is too small when the columns are many, and the jackknife too large. The
jackknife over its expectation under the model is neither. The manual's page on clusters has more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._input.cells import Cell
from .._input.sample import Sample
from .._linalg import weighted_gram
from .._typing import Floats
from .baseline_sandwich import BaselineSandwich, baseline_sandwich
from .influence import Departure, Groups, Influence, Part
from .objective import Objective


@dataclass(frozen=True)
class Sandwich:
    """Design effects: variances, over those that the information implies."""

    influence: Influence
    effect: float  # the mean one, by which the weights overstate the sample size
    relative: Floats  # the white covariance, over that
    baseline: BaselineSandwich | None  # of the Cox model
    share: float = 1.0  # of it in ``relative``, beside the model's own variance

    def tempered(self, share: float, dispersion: float) -> "Sandwich":
        """Return the weighted mean of this and the model's covariance."""
        relative = share * self.relative + (1 - share) * dispersion * np.eye(len(self.relative))
        return replace(self, relative=relative, share=share)

    @cached_property
    def row_effects(self) -> Floats:
        """Return that of each row's ``z``, over the mean."""
        effects = np.empty(len(self.influence.point.z))
        for part in self.influence.parts():
            own, plain = (
                np.einsum("ij,ij->i", each, part.white)
                for each in (part.white @ self.relative, part.white)
            )
            effects[part.rows] = own / np.maximum(plain, 1e-300)
        return effects / np.diag(self.relative).mean()

    def degrees(self, directions: Floats) -> Floats:
        """Return the degrees of freedom of the mean row, then of each white row of ``directions``.

        They are the effective number of units that carry its variance, less one for their mean.
        """
        total, squares = np.zeros((2, 1 + len(directions)))
        lengths = np.maximum(np.linalg.norm(directions, axis=1), 1e-300)
        for part in self.influence.parts(directions.T / lengths):
            terms = np.ones((len(part.white), 1 + len(directions)))
            np.square(part.white, out=terms[:, 1:])
            carried, copies = part.units.sum(terms, part.variance), part.unit_copies
            total += copies @ carried
            squares += copies @ (carried * carried)
        return np.maximum(total**2 / np.maximum(squares, 1e-300) - 1, 1.0) / self.share

    def joint_degrees(self, axes: Floats) -> float:
        """Return those of the Wishart law that is nearest to the covariance along white axes."""
        count, parts = axes.shape[1], self.influence.parts
        gram = sum(weighted_gram(part.white, part.copies * part.variance) for part in parts(axes))
        (values, turn), spread = np.linalg.eigh(gram), 0.0
        for part in parts(axes @ turn / np.sqrt(np.maximum(values, 1e-12 * values[-1]))):
            rows = part.white * np.sqrt(part.variance)[:, None]
            traces = part.units.sum(np.einsum("ij,ij->i", rows, rows), np.ones(len(rows))) ** 2
            spread += float(part.unit_copies @ traces) * (1 + (part.units.starts is None))
            for column in () if part.units.starts is None else rows.T:
                spread += float(np.sum(part.units.sum(rows, column) ** 2))
        return max(count * (count + 1) / spread - 1, 1.0) / self.share


def make_sandwich(influence: Influence, cells: Sequence[Cell]) -> Sandwich:
    """``cells`` have too few events or clusters to show their own variance."""
    objective, size = influence.objective, len(influence.point.params)
    sample, keeps_moves = objective.outcome.sample, influence.point.rows.pooling is not None
    jackknife, expected = np.zeros((size, size)), np.eye(size)
    pulls, moves, marks = np.zeros(4), [], np.zeros((len(cells), size))
    for part, found in influence.departures():
        jackknife += weighted_gram(found.moves, part.unit_copies)
        expected += weighted_gram(found.axes, part.copies * found.shares / (1 - found.shares))
        if not sample.is_simple:
            pulls += _pulls(part, found, sample)
        for mark, cell in zip(marks, cells, strict=True):
            rows = np.flatnonzero(cell.rows[part.rows])
            mark += (part.mass * part.copies * part.weight)[rows] @ part.white[rows]
        moves += [found.moves] * keeps_moves
        del part, found  # which would otherwise outlive the making of the next
    baseline = baseline_sandwich(influence, np.vstack(moves)) if moves else None

    effect, relative = _mean_effect(objective, *pulls), _ratio(jackknife, expected)
    if cells:
        # This is the variance that independent rows of weight 1 would have.
        level = max(np.trace(relative) / size / effect, 1e-100 if objective.alpha else 1.0)
        marks /= np.maximum(np.linalg.norm(marks, axis=1, keepdims=True), 1e-300)
        floors = level * np.array([_floor(cell, influence) for cell in cells])
        lacking = floors - np.einsum("ij,ij->i", marks @ relative, marks)
        relative += weighted_gram(marks, np.maximum(lacking, 0.0))
    return Sandwich(
        influence=influence,
        effect=effect,
        relative=relative / effect,
        baseline=baseline,
    )


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide by the symmetric root on each side, so that the columns' order plays no part."""
    values, root = np.linalg.eigh(bottom)
    root = (root / np.sqrt(values)) @ root.T
    return root @ top @ root


def _floor(cell: Cell, influence: Influence) -> float:
    """Return the design effect of independent rows or, for a cell of one cluster, of equal ones."""
    sample, weight = influence.objective.outcome.sample, influence.point.rows.weight[cell.rows]
    if cell.clusters == 1:
        return float(sample.members @ cell.rows)
    mass = sample.omega[cell.rows] * (weight + influence.objective.alpha) + 1e-300
    return float(np.average(sample.unit[cell.rows], weights=mass))


def _mean_effect(
    objective: Objective, units: float, counted: float, weighted: float, bare: float
) -> float:
    """Compare the sums that ``_pulls`` gives."""
    if not min(units, counted, bare) > 0:
        return 1.0
    # Rows that count for less have more leverage, which explains some of the units' pull.
    ties = 1 / (bare / units + 1 - bare / weighted)
    # Chance must not double the people, nor leave fewer effective rows than the columns need.
    design = objective.design
    most = max(objective.outcome.size / (1.25 * design.rank + design.groups + 3), 1.0)
    return min(max(ties, 0.5) * weighted / counted, most)


def _pulls(part: Part, found: Departure, sample: Sample) -> list[float]:
    """Sum the units' scores times their moves, then the same for each person alone.

    The second sum takes the weights as counts, and the last leaves out the leverage.
    """
    omega, unit, weight = sample.omega[part.rows], sample.unit[part.rows], part.weight
    scores, white = found.row_scores, part.white
    if sample.person is not None:
        persons = Groups.of(sample.person, part.rows, len(omega))
        share = sample.members[part.rows] / omega
        mass = omega / persons.spread(persons.sum(omega, share))
        total = np.maximum(persons.sum(weight, mass), 1e-300)
        scores = persons.sum(scores, mass)
        white = persons.sum(white, mass * weight) / total[:, None]
        omega, unit, weight = persons.sum(omega, share), persons.sum(unit, share), total
    slack = np.maximum(1 - unit * weight * np.einsum("ij,ij->i", white, white), 0.05)
    bare = np.einsum("ij,ij->i", scores, scores)
    own = bare + unit * weight * np.einsum("ij,ij->i", white, scores) ** 2 / slack
    together = part.unit_copies @ np.einsum("ij,ij->i", found.scores, found.moves)
    return [
        float(each) for each in (together, omega @ own, omega * unit @ own, omega * unit @ bare)
    ]
