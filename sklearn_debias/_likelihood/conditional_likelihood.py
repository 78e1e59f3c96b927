"""The exact conditional likelihood of matched sets. See "Matched sets" in ``doc/theory.rst``.

Given that a set has ``c`` cases, the chance that they are the rows ``C`` is ``exp(sum(z[C]))``
over the sum of that for every choice of ``c`` rows. The log of that last sum is a set's
``log_total``. Its derivatives are the mean and the covariance of ``T``, the total of the columns
over the cases.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from .._data.coding import centre_within
from .._linalg import weighted_gram
from .._typing import NONE, Floats, Indices, Mask
from .likelihoods import Evaluated, Likelihood

#: Sets are handled together if their sizes are within this factor. The largest sets the work.
_SIZE_FACTOR = 4


class ConditionalLikelihood(Likelihood):
    """The chance that each set's cases are the rows that they are. Each has cases and controls."""

    is_conditional = True

    @cached_property
    def _groups(self) -> list[tuple[type[OneCase | SeveralCases], Sets]]:
        """Group the sets that have one case, and the others by their size, each with its law."""
        sample = self.outcome.sample
        strata = self.outcome.stratum
        cases = np.bincount(strata, sample.repeats * self.outcome.d).astype(np.float64)
        members = np.bincount(strata, sample.repeats)
        # Sets of up to 8 members are in class 1, those of up to 32 in class 2, and so on. That
        # leaves group 0 for the sets with one case, whatever their size.
        size_class = np.ceil(np.log(np.maximum(members, 3) / 2) / np.log(_SIZE_FACTOR))
        group_of_set = np.where(cases == 1, 0, size_class)

        order = np.argsort(strata, kind="stable")
        groups = []
        for group in np.unique(group_of_set[strata]):
            rows = order[group_of_set[strata[order]] == group]
            starts = np.flatnonzero(np.diff(strata[rows], prepend=-1))
            first_rows = rows[starts]
            sets = Sets(
                rows=rows,
                starts=starts,
                copies=sample.repeats[rows],
                cases=cases[strata[first_rows]],
                sampling_weight=sample.repeat_weight[first_rows],
            )
            groups.append((SeveralCases if group else OneCase, sets))
        return groups

    def _laws(self, z: Floats) -> list[SetLaw]:
        return [law(sets, z[..., sets.rows]) for law, sets in self._groups]

    def start(self) -> Floats:
        return NONE

    def within_sets(self, z: Floats) -> WithinSets:
        return WithinSets(self, self._laws(z))

    def at(self, z: Floats, shape: Floats) -> Evaluated:
        return self.within_sets(z).evaluated(z)

    def chances(self, z: Floats) -> Floats:
        """Return each row's chance of being a case. ``z`` may have leading axes."""
        laws = self._laws(z)
        return _in_row_order(laws, [law.chances for law in laws])

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        # No control may gain on a case of its set.
        strata = self.outcome.stratum
        is_case = self.outcome.d > 0
        lowest_case = np.full(strata.max() + 1, np.inf)
        highest_control = np.full(strata.max() + 1, -np.inf)
        np.minimum.at(lowest_case, strata[is_case], z[is_case])
        np.maximum.at(highest_control, strata[~is_case], z[~is_case])
        return np.where(is_case, highest_control[strata] - z, z - lowest_case[strata])

    def bounding_counts(self, cell: Mask) -> Floats:
        # Only discordant pairs count: a case on one side, with a control of its set on the other.
        # No member is in two pairs, so a set has as many as the fewer of those two kinds.
        strata = self.outcome.stratum
        d = self.outcome.d
        sides = np.array([cell, ~cell]) * self.outcome.sample.repeats
        cases = np.array([np.bincount(strata, side * d) for side in sides])
        controls = np.array([np.bincount(strata, side * (1 - d)) for side in sides])
        controls_on_other_side = controls[::-1]
        return np.minimum(cases, controls_on_other_side).sum(axis=1)

    def row_predictors(self, z: Floats, shape: Floats) -> tuple[Floats, None]:
        """Return the log odds at which an independent row would have the same chance and score."""
        return logit(self.chances(z).clip(1e-300, 1 - 1e-16)), None


@dataclass(frozen=True)
class WithinSets:
    """The laws of all the sets at one ``z``. It is a ``Pooling``; see ``likelihoods.py``."""

    likelihood: ConditionalLikelihood
    laws: list[SetLaw]

    @cached_property
    def chances(self) -> Floats:
        return _in_row_order(self.laws, [law.chances for law in self.laws])

    @cached_property
    def weight(self) -> Floats:
        return _in_row_order(self.laws, [law.weight for law in self.laws])

    def evaluated(self, z: Floats) -> Evaluated:
        """Return the log likelihood and its derivatives, at the ``z`` of these laws."""
        outcome = self.likelihood.outcome
        log_totals = sum(law.log_total @ law.sets.sampling_weight for law in self.laws)
        value = (outcome.omega * outcome.d) @ z - log_totals
        return Evaluated(float(value), outcome.d - self.chances, self.weight, pooling=self)

    def information(self, columns: Floats) -> Floats:
        """Return the exact information of the columns' coefficients, (p, p)."""
        parts = [
            law.covariance(columns[law.sets.rows], law.sets.sampling_weight) for law in self.laws
        ]
        return np.sum(parts, axis=0)

    def lost_information(self, columns: Floats) -> Floats:
        """Return the columns' weighted cross products less their exact information, (p, p)."""
        products = weighted_gram(columns, self.likelihood.outcome.omega * self.weight)
        return products - self.information(columns)

    def lost_diagonal(self) -> Floats:
        """Return each row's weight less its own information, which is its outcome's variance."""
        return self.weight - self.chances * (1 - self.chances)

    def centred_in_sets(self, columns: Floats) -> Floats:
        """Take from each row its set's weighted mean, (n, p)."""
        outcome = self.likelihood.outcome
        centred = columns.copy()
        centre_within(centred, outcome.stratum, outcome.omega * (self.weight + 1e-100))
        return centred

    def residual_shifts(self, columns: Floats) -> Floats:
        """Return what centring within sets adds to each row's score times its columns, (n, p)."""
        score = self.likelihood.outcome.d - self.chances
        return score[:, None] * (self.centred_in_sets(columns) - columns)


def _in_row_order(laws: list[SetLaw], values: list[Floats]) -> Floats:
    """Join the values of each law's rows, on the last axis, in the order of all the rows."""
    n = sum(len(law.sets.rows) for law in laws)
    joined = np.empty((*values[0].shape[:-1], n))
    for law, of_law in zip(laws, values, strict=True):
        joined[..., law.sets.rows] = of_law
    return joined


# --- The law of which rows of each set are its cases, given their number
#
# The rows are sorted by set, and each stands for ``copies`` members. ``z`` may have leading axes.


#: By Hoeffding's bound, the number of cases among m independent rows passes its mean by
#: ``sqrt(_HOEFFDING_FACTOR * m)`` with a chance under exp(-40), and likewise falls short of it.
_HOEFFDING_FACTOR = 20
#: A set's level is near enough once independent rows would expect its cases to within this.
_LEVEL_TOLERANCE = 0.5
_MAX_LEVEL_STEPS = 100


@dataclass(frozen=True)
class Sets:
    """Some sets that are treated alike."""

    rows: Indices  # their positions among all the rows
    starts: Indices  # where each set begins in ``rows``
    copies: Floats  # of each row
    cases: Floats  # of each set
    sampling_weight: Floats  # of each set

    @cached_property
    def sizes(self) -> Indices:
        """Return the number of stored rows in each set."""
        return np.diff(self.starts, append=len(self.rows))

    @cached_property
    def members(self) -> Floats:
        """Return the number of people in each set, with their copies."""
        return self.total(np.ones(len(self.rows)))

    def total(self, values: Any) -> Any:
        """Sum over the members of each set, on the last axis."""
        return np.add.reduceat(values * self.copies, self.starts, axis=-1)

    def spread(self, values: Any) -> Any:
        """Give each row its set's value, on the last axis."""
        return np.repeat(values, self.sizes, axis=-1)


class SetLaw(ABC):
    """The law at one ``z``. ``T`` is the sum of some columns over a set's cases."""

    chances: Floats  # each member's chance of being a case
    log_total: Floats  # each set's log sum over all choices of cases

    def __init__(self, sets: Sets) -> None:
        self.sets = sets

    @property
    @abstractmethod
    def weight(self) -> Floats:
        """Return weights under which the columns' spread within a set is about that of ``T``."""

    @abstractmethod
    def covariance(self, columns: Floats, factors: Floats) -> Floats:
        """Sum the covariance of ``T`` over the sets, each times its factor. The shape is (p, p)."""

    @abstractmethod
    def variance_slopes(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return each set's trace of the covariance of ``T``, and its slope in each row's ``z``."""


class OneCase(SetLaw):
    """Sets with a single case, whose law is multinomial."""

    def __init__(self, sets: Sets, z: Floats) -> None:
        super().__init__(sets)
        greatest = np.maximum.reduceat(z, sets.starts, axis=-1)
        odds = np.exp(z - sets.spread(greatest))
        total_odds = sets.total(odds)
        self.chances = odds / sets.spread(total_odds)
        self.log_total = greatest + np.log(total_odds)

    @property
    def weight(self) -> Floats:
        return self.chances

    def _centred(self, columns: Floats) -> Floats:
        set_means = self.sets.total(columns.T * self.chances)
        return columns - self.sets.spread(set_means).T

    def covariance(self, columns: Floats, factors: Floats) -> Floats:
        weights = self.sets.spread(factors) * self.sets.copies * self.chances
        return weighted_gram(self._centred(columns), weights)

    def variance_slopes(self, columns: Floats) -> tuple[Floats, Floats]:
        squares = self.chances * np.square(self._centred(columns)).sum(axis=1)
        variance = self.sets.total(squares)
        return variance, squares - self.chances * self.sets.spread(variance)


class SeveralCases(SetLaw):
    """Sets with any number of cases: independent rows, given their sum.

    By Fourier's inversion, the indicator that the sum is ``c`` is the mean of ``exp(1j * angle *
    (sum - c))`` over evenly spaced angles. At each angle the rows stay independent, with their odds
    turned by that angle. So the conditional law is a mixture of such *components*, whose chances
    and mixing weights are complex. Every moment is that of a mixture of independent rows.

    Adding a constant to a set's ``z`` changes nothing. It is chosen so that the set's number of
    cases is a likely one, and so nothing overflows or cancels, however large the set.
    """

    def __init__(self, sets: Sets, z: Floats) -> None:
        super().__init__(sets)
        level = _level(sets, z)
        z = (z + sets.spread(level))[..., None, :]  # the new axis is for the components

        # The inversion confuses sums that differ by the number of angles, so that number must reach
        # past all sums that have any chance. It is odd to avoid the half turn, at which a row of
        # even odds has a characteristic function of 0. The angles past a half turn give the others'
        # complex conjugates, so the others count twice in their place.
        largest_set = sets.members.max()
        distinct_sums = min(largest_set + 1, np.sqrt(_HOEFFDING_FACTOR * largest_set) + 2)
        n_angles = int(distinct_sums) // 2 * 2 + 1
        angles = 2 * np.pi / n_angles * np.arange(n_angles // 2 + 1)[:, None]
        multiplicity = 1 + (angles > 0)

        # The characteristic function of each row, and then of each set's sum.
        turned_chance = expit(z) * np.exp(1j * angles)
        of_rows = turned_chance + expit(-z)
        if (sets.copies == 1).all():
            of_sets = np.multiply.reduceat(of_rows, sets.starts, axis=-1)
        else:
            of_sets = np.exp(sets.total(np.log(of_rows)))
        terms = of_sets * (multiplicity * np.exp(-1j * angles * sets.cases) / n_angles)
        chance_of_sum = terms.real.sum(axis=-2)

        self._mixing = terms / chance_of_sum[..., None, :]  # (components, sets)
        self._component_chances = turned_chance / of_rows  # (components, rows)
        self.chances = self._mixed(self._component_chances).clip(0.0, 1.0)

        # The chance of the sum is the total over choices of c cases, divided by that over choices
        # of any number, prod(1 + exp(z)). The level has multiplied the first by exp(level * c).
        log_total_of_any_sum = sets.total(np.logaddexp(0.0, z[..., 0, :]))
        self.log_total = np.log(chance_of_sum) + log_total_of_any_sum - level * sets.cases

    def _mixed(self, values: Any) -> Floats:
        """Average each row's values over the components."""
        return (self.sets.spread(self._mixing) * values).real.sum(axis=-2)

    @property
    def weight(self) -> Floats:
        members = self.sets.spread(self.sets.members)
        return self.chances * (1 - self.chances) * members / (members - 1)  # as in Hajek (1964)

    def _mean_deviations(self, columns: Floats) -> Any:
        """Return each component's mean of ``T`` less the mixture's, (components, p, sets)."""
        return np.array(
            [
                self.sets.total(columns.T * (chances - self.chances))
                for chances in self._component_chances
            ]
        )

    def covariance(self, columns: Floats, factors: Floats) -> Floats:
        # By the law of total covariance: the mean within the components, plus that between them.
        chances = self._component_chances
        within = self._mixed(chances * (1 - chances))
        total = (columns.T * (self.sets.spread(factors) * self.sets.copies * within)) @ columns
        for deviations, mixing in zip(self._mean_deviations(columns), self._mixing, strict=True):
            total += ((deviations * (factors * mixing)) @ deviations.T).real
        return total

    def variance_slopes(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return each set's trace of the covariance of ``T``, and its slope in each row's ``z``.

        That slope is the covariance of the row's outcome with the squared deviation of ``T``. Both
        moments are first found within each component, about the mixture's mean.
        """
        sets = self.sets
        chances = self._component_chances
        deviations = self._mean_deviations(columns)
        row_squares = np.square(columns).sum(axis=1)
        row_variances = chances * (1 - chances)
        # In a component, the mean squared deviation is the variance plus the squared mean.
        variance_within = sets.total(row_variances * row_squares)
        mean_square = variance_within + np.square(deviations).sum(axis=1)

        # Each row's columns times its set's mean deviation, (components, rows).
        along_deviation = np.array(
            [np.einsum("pi,ip->i", sets.spread(deviation), columns) for deviation in deviations]
        )
        # In a component the rows are independent. So an outcome covaries with the squared deviation
        # only through its own third cumulant, and through its cross term with the mean deviation.
        slopes = row_variances * ((1 - 2 * chances) * row_squares + 2 * along_deviation)
        # The law of total covariance adds the part between the components.
        slopes += (chances - self.chances) * sets.spread(mean_square)
        traces = (self._mixing * mean_square).real.sum(axis=0)
        return traces, self._mixed(slopes)


def _level(sets: Sets, z: Floats) -> Floats:
    """Return what to add to each set's ``z``, so that independent rows expect its cases.

    It is found by Newton's method, within the bracket that the set's extreme rows give.
    """
    log_odds = np.log(sets.cases / (sets.members - sets.cases))
    low = log_odds - np.maximum.reduceat(z, sets.starts, axis=-1)
    high = log_odds - np.minimum.reduceat(z, sets.starts, axis=-1)
    level = log_odds - sets.total(z) / sets.members
    for _ in range(_MAX_LEVEL_STEPS):
        chances = expit(z + sets.spread(level))
        surplus = sets.total(chances) - sets.cases
        is_far = np.abs(surplus) > _LEVEL_TOLERANCE
        if not is_far.any():
            break
        low = np.where(surplus < 0, level, low)
        high = np.where(surplus > 0, level, high)
        newton = level - surplus / (sets.total(chances * (1 - chances)) + 1e-300)
        is_in_bracket = (low < newton) & (newton < high)
        proposal = np.where(is_in_bracket, newton, (low + high) / 2)
        level = np.where(is_far, proposal, level)
    return level
