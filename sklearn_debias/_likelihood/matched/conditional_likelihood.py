"""The exact conditional likelihood of matched sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logit

from ..._input.columns.strata import centre_within
from ..._linalg import weighted_gram
from ..._typing import NONE, Floats, Mask
from ..likelihoods import Evaluated, Likelihood
from .set_laws import OneCase, SetLaw, Sets, SeveralCases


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
            own = cases[strata[rows[starts]]].astype(np.float64), sample.unit[rows[starts]]
            groups.append(
                (SeveralCases if kind else OneCase, Sets(rows, starts, sample.repeats[rows], *own))
            )
        return groups

    def _laws(self, z: Floats) -> list[SetLaw]:
        return [law(sets, z[..., sets.rows]) for law, sets in self._groups]

    def start(self) -> Floats:
        return NONE

    def within_sets(self, z: Floats) -> "WithinSets":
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

    def bounding(self, cell: Mask) -> Floats:
        # A case tells only if a control of its set is on the other side.
        strata, sides = self.outcome.stratum, np.array([cell, ~cell]) * self.outcome.sample.repeats
        cases, controls = (
            np.array([np.bincount(strata, side * own) for side in sides])
            for own in (self.outcome.d, 1 - self.outcome.d)
        )
        return np.minimum(cases, controls[::-1]).sum(axis=1)

    def row_predictors(self, z: Floats, shape: Floats) -> tuple[Floats, None]:
        return logit(self.chances(z).clip(1e-300, 1 - 1e-16)), None


def _gathered(laws: list[SetLaw], name: str) -> Floats:
    """Return an attribute of the laws, in the order of all the rows."""
    values = np.empty((*laws[0].chances.shape[:-1], sum(len(law.sets.rows) for law in laws)))
    for law in laws:
        values[..., law.sets.rows] = getattr(law, name)
    return values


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

    def coupling(self, columns: Floats) -> Floats:
        whole = weighted_gram(columns, self.likelihood.outcome.omega * self.weight)
        return whole - self.information(columns)

    def overlap(self) -> Floats:
        return self.weight - self.chances * (1 - self.chances)

    def relative(self, columns: Floats) -> Floats:
        outcome, centred = self.likelihood.outcome, columns.copy()
        centre_within(centred, outcome.stratum, outcome.omega * (self.weight + 1e-100))
        return centred

    def shifts(self, columns: Floats) -> Floats:
        score = self.likelihood.outcome.d - self.chances
        return score[:, None] * (self.relative(columns) - columns)
