"""The exact conditional likelihood of matched sets."""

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


class ConditionalLikelihood(Likelihood):
    """The chance that each set's cases are the rows that they are. Each has cases and controls."""

    is_conditional = True

    @cached_property
    def _groups(self) -> list[tuple[type[OneCase | SeveralCases], Sets]]:
        """Group the sets of one case, and the others by their size to within a factor of 4."""
        sample, strata = self.outcome.sample, self.outcome.stratum
        cases, members = (
            np.bincount(strata, sample.repeats * each) for each in (self.outcome.d, 1)
        )
        kinds = np.where(cases == 1, 0, np.ceil(np.log(np.maximum(members, 3) / 2) / np.log(4)))
        order, groups = np.argsort(strata, kind="stable"), []
        for kind in np.unique(kinds[strata]):
            rows = order[kinds[strata[order]] == kind]
            starts = np.flatnonzero(np.diff(strata[rows], prepend=-1))
            own = cases[strata[rows[starts]]].astype(np.float64), sample.repeat_weight[rows[starts]]
            groups.append(
                (SeveralCases if kind else OneCase, Sets(rows, starts, sample.repeats[rows], *own))
            )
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
        return _gathered(self._laws(z), "chances")

    def wrong_way_moves(self, z: Floats, shape: Floats) -> Floats:
        strata, is_case = self.outcome.stratum, self.outcome.d > 0
        lowest, highest = np.full((2, strata.max() + 1), [[np.inf], [-np.inf]])
        np.minimum.at(lowest, strata[is_case], z[is_case])
        np.maximum.at(highest, strata[~is_case], z[~is_case])
        return np.where(is_case, highest[strata] - z, z - lowest[strata])

    def bounding_counts(self, cell: Mask) -> Floats:
        # A case tells only if a control of its set is on the other side.
        strata, sides = self.outcome.stratum, np.array([cell, ~cell]) * self.outcome.sample.repeats
        cases, controls = (
            np.array([np.bincount(strata, side * own) for side in sides])
            for own in (self.outcome.d, 1 - self.outcome.d)
        )
        return np.minimum(cases, controls[::-1]).sum(axis=1)

    def row_predictors(self, z: Floats, shape: Floats) -> tuple[Floats, None]:
        return logit(self.chances(z).clip(1e-300, 1 - 1e-16)), None


@dataclass(frozen=True)
class WithinSets:
    """What the rows' information loses to their sets."""

    likelihood: ConditionalLikelihood
    laws: list[SetLaw]

    @cached_property
    def chances(self) -> Floats:
        return _gathered(self.laws, "chances")

    @cached_property
    def weight(self) -> Floats:
        return _gathered(self.laws, "weight")

    def evaluated(self, z: Floats) -> Evaluated:
        """Return the log likelihood and its derivatives, at the ``z`` of these laws."""
        outcome = self.likelihood.outcome
        totals = sum(law.log_total @ law.sets.unit for law in self.laws)
        value = (outcome.omega * outcome.d) @ z - totals
        return Evaluated(float(value), outcome.d - self.chances, self.weight, pooling=self)

    def information(self, columns: Floats) -> Floats:
        return np.sum(
            [law.covariance(columns[law.sets.rows], law.sets.unit) for law in self.laws], 0
        )

    def lost_information(self, columns: Floats) -> Floats:
        whole = weighted_gram(columns, self.likelihood.outcome.omega * self.weight)
        return whole - self.information(columns)

    def overlap(self) -> Floats:
        return self.weight - self.chances * (1 - self.chances)

    def centred_in_sets(self, columns: Floats) -> Floats:
        outcome, centred = self.likelihood.outcome, columns.copy()
        centre_within(centred, outcome.stratum, outcome.omega * (self.weight + 1e-100))
        return centred

    def residual_shifts(self, columns: Floats) -> Floats:
        score = self.likelihood.outcome.d - self.chances
        return score[:, None] * (self.centred_in_sets(columns) - columns)


def _gathered(laws: list[SetLaw], name: str) -> Floats:
    """Return an attribute of the laws, in the order of all the rows."""
    values = np.empty((*laws[0].chances.shape[:-1], sum(len(law.sets.rows) for law in laws)))
    for law in laws:
        values[..., law.sets.rows] = getattr(law, name)
    return values


# --- The law of which rows of each set are its cases, given their number
#
# The rows are sorted by set, and each stands for ``copies`` members. ``z`` may have leading axes.


@dataclass(frozen=True)
class Sets:
    """Some sets that are treated alike."""

    rows: Indices  # among all
    starts: Indices
    copies: Floats
    cases: Floats  # of each set
    unit: Floats  # each set's sampling weight

    @cached_property
    def sizes(self) -> Indices:
        return np.diff(self.starts, append=len(self.rows))

    @cached_property
    def members(self) -> Floats:
        return self.total(np.ones(len(self.rows)))

    def total(self, values: Any) -> Any:
        """Sum over the members of each set, on the last axis."""
        return np.add.reduceat(values * self.copies, self.starts, axis=-1)

    def spread(self, values: Any) -> Any:
        """Give each row its set's value, on the last axis."""
        return np.repeat(values, self.sizes, axis=-1)


class SetLaw(ABC):
    """The law at one ``z``. ``T`` is the sum of some columns over a set's cases."""

    #: Each member's chance of being a case, and each set's log sum over all choices of cases.
    chances: Floats
    log_total: Floats

    def __init__(self, sets: Sets) -> None:
        self.sets = sets

    @property
    @abstractmethod
    def weight(self) -> Floats:
        """Return weights under which the columns' spread within a set is about that of ``T``."""

    @abstractmethod
    def covariance(self, columns: Floats, factors: Floats) -> Floats:
        """Sum the covariance of ``T`` over the sets, each times its factor."""

    @abstractmethod
    def variance_slopes(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return each set's summed variance of ``T``, and its slope in each member's ``z``."""


class OneCase(SetLaw):
    """Sets with a single case, whose law is multinomial."""

    def __init__(self, sets: Sets, z: Floats) -> None:
        super().__init__(sets)
        top = np.maximum.reduceat(z, sets.starts, axis=-1)
        total = sets.total(odds := np.exp(z - sets.spread(top)))
        self.chances, self.log_total = odds / sets.spread(total), top + np.log(total)

    @property
    def weight(self) -> Floats:
        return self.chances

    def _centred(self, columns: Floats) -> Floats:
        return columns - self.sets.spread(self.sets.total(columns.T * self.chances)).T

    def covariance(self, columns: Floats, factors: Floats) -> Floats:
        weights = self.sets.spread(factors) * self.sets.copies * self.chances
        return weighted_gram(self._centred(columns), weights)

    def variance_slopes(self, columns: Floats) -> tuple[Floats, Floats]:
        squares = self.chances * np.square(self._centred(columns)).sum(axis=1)
        variance = self.sets.total(squares)
        return variance, squares - self.chances * self.sets.spread(variance)


class SeveralCases(SetLaw):
    """Sets with any number of cases: independent rows, given their sum.

    Fourier's inversion gives that condition as a mixture of independent rows, with complex chances
    and shares. Each set's level is chosen so that its number of cases is a likely one, and so
    nothing overflows or cancels, however large the set.
    """

    def __init__(self, sets: Sets, z: Floats) -> None:
        super().__init__(sets)
        level = _level(sets, z)
        z, most = (z + sets.spread(level))[..., None, :], sets.members.max()
        # By Hoeffding's bound, sums that lie this many away from the mean have no chance.
        count = int(min(most + 1, np.sqrt(20 * most) + 2)) // 2 * 2 + 1
        angles = 2 * np.pi / count * np.arange(count // 2 + 1)[:, None]
        turned = expit(z) * np.exp(1j * angles)
        whole = turned + expit(-z)
        self._chances = turned / whole
        if (sets.copies == 1).all():
            products = np.multiply.reduceat(whole, sets.starts, axis=-1)
        else:
            products = np.exp(sets.total(np.log(whole)))
        shares = products * ((1 + (angles > 0)) * np.exp(-1j * angles * sets.cases) / count)
        chance = shares.real.sum(axis=-2)
        self._shares = shares / chance[..., None, :]
        self.chances = self._mean(self._chances).clip(0.0, 1.0)
        independent = sets.total(np.logaddexp(0.0, z[..., 0, :]))
        self.log_total = np.log(chance) + independent - level * sets.cases

    def _mean(self, values: Any) -> Floats:
        return (self.sets.spread(self._shares) * values).real.sum(axis=-2)

    @property
    def weight(self) -> Floats:
        members = self.sets.spread(self.sets.members)
        return self.chances * (1 - self.chances) * members / (members - 1)  # as in Hajek (1964)

    def _gaps(self, columns: Floats) -> Any:
        """Return how far the mean of ``T`` in each part lies from its own, (parts, p, sets)."""
        return np.array(
            [self.sets.total(columns.T * (part - self.chances)) for part in self._chances]
        )

    def covariance(self, columns: Floats, factors: Floats) -> Floats:
        within = self._mean(self._chances * (1 - self._chances))
        total = (columns.T * (self.sets.spread(factors) * self.sets.copies * within)) @ columns
        for gaps, shares in zip(self._gaps(columns), self._shares, strict=True):
            total += ((gaps * (factors * shares)) @ gaps.T).real
        return total

    def variance_slopes(self, columns: Floats) -> tuple[Floats, Floats]:
        sets, chances, gaps = self.sets, self._chances, self._gaps(columns)
        squares, own = np.square(columns).sum(axis=1), chances * (1 - chances)
        second = sets.total(own * squares) + np.square(gaps).sum(axis=1)
        along = np.array([np.einsum("pi,ip->i", sets.spread(each), columns) for each in gaps])
        third = own * ((1 - 2 * chances) * squares + 2 * along)
        third += (chances - self.chances) * sets.spread(second)
        return (self._shares * second).real.sum(axis=0), self._mean(third)


def _level(sets: Sets, z: Floats) -> Floats:
    """Return what to add to each set's ``z``, so that independent rows expect its cases."""
    even = np.log(sets.cases / (sets.members - sets.cases))
    low = even - np.maximum.reduceat(z, sets.starts, axis=-1)
    high = even - np.minimum.reduceat(z, sets.starts, axis=-1)
    level = even - sets.total(z) / sets.members
    for _ in range(100):  # Newton's method within a bracket
        chances = expit(z + sets.spread(level))
        excess = sets.total(chances) - sets.cases
        if not (is_far := np.abs(excess) > 0.5).any():
            break
        low, high = np.where(excess < 0, level, low), np.where(excess > 0, level, high)
        step = level - excess / (sets.total(chances * (1 - chances)) + 1e-300)
        step = np.where((low < step) & (step < high), step, (low + high) / 2)
        level = np.where(is_far, step, level)
    return level
