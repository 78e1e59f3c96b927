"""The covariance of a raw fit, whatever ties a cluster's rows together and whatever they weigh.

The plain sandwich is too small when the columns are many, and the jackknife too large. The
jackknife over its expectation under the model is neither. The manual's page on clusters has more.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._input.sample import Sample
from .._linalg import weighted_gram
from .._typing import Floats
from .baseline_sandwich import BaselineSandwich, baseline_sandwich
from .influence import Departure, Groups, Influence, Part
from .objective import Objective
from .support import Support, find_support, fourth_moments

#: So few events or clusters cannot show a variance. The floor on it fades out at twice as many.
_FEW = 1.6
#: The jackknife's expectation passes this where one cluster holds most of a direction.
_ALONE = 3.0


@dataclass(frozen=True)
class Sandwich:
    """Design effects: variances, over those that the information implies."""

    influence: Influence
    effect: float  # the mean one, by which the weights overstate the sample size
    relative: Floats  # the white covariance, over that
    #: The same over its mean, without the guess that a lone cluster's rows count as one. That guess
    #: widens an interval, but must not move an estimate.
    shown: Floats
    support: Support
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
                for each in (part.white @ self.shown, part.white)
            )
            effects[part.rows] = own / np.maximum(plain, 1e-300)
        return effects

    def joint_degrees(self, axes: Floats) -> float:
        """Return the degrees of freedom of the Wishart law nearest the covariance on white axes."""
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


def make_sandwich(influence: Influence) -> Sandwich:
    objective, size = influence.objective, len(influence.point.params)
    sample, has_baseline = objective.outcome.sample, influence.point.rows.pooling is not None
    jackknife, moments = np.zeros((2, size + has_baseline, size + has_baseline))
    expected, pulls, moves = np.eye(size + has_baseline), np.zeros(4), []
    for part, found in influence.departures():
        jackknife += weighted_gram(found.moves, part.unit_copies)
        expected += weighted_gram(found.axes, part.copies * found.shares / (1 - found.shares))
        moments += fourth_moments(part, found)
        if not sample.is_simple:
            pulls += _pulls(part, found, sample)
        moves += [found.moves[:, :size]] * has_baseline
        del part, found  # which would otherwise outlive the making of the next
    baseline = baseline_sandwich(influence, np.vstack(moves)) if moves else None
    effect, relative = _mean_effect(objective, *pulls), _ratio(jackknife, expected)
    support = find_support(influence, moments)
    typical = max(np.trace(relative[:size, :size]) / max(size, 1) / effect, _least(objective))
    shown, relative = (
        _floored(objective, support, relative, typical, each)[:size, :size] / effect
        for each in _clustering(support, effect, expected)
    )
    return Sandwich(
        influence=influence,
        effect=effect,
        relative=relative,
        shown=shown / typical,
        support=support,
        baseline=baseline,
    )


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide by the symmetric root on each side, so that the columns' order plays no part."""
    values, root = np.linalg.eigh(bottom)
    root = (root / np.sqrt(values)) @ root.T
    return root @ top @ root


def _is_risk(objective: Objective) -> bool:
    """Tell whether Poisson's model is fitted to 0 and 1, which vary less than it says."""
    d = objective.outcome.d
    return objective.likelihood.family.is_count and bool(((d == 0) | (d == 1)).all())


def _least(objective: Objective) -> float:
    """Return the least variance of independent rows' scores, over the model's."""
    if objective.alpha:
        return 1e-100
    return max(1 - objective.outcome.share, 1e-3) if _is_risk(objective) else 1.0


def _clustering(support: Support, effect: float, expected: Floats) -> Floats:
    """Return each axis's design effect, if the rows of a cluster share one correlation.

    In the first row it is the correlation that explains the mean ``effect``. In the second it is 1
    along an axis that one cluster holds, where the jackknife's ``expected`` value soars.
    """
    most = support.lockstep / support.variance - 1
    mean = float(most.sum()) / max(len(most), 1)
    correlation = np.clip((effect - 1) * mean / (mean**2 + 0.1), 0.0, 1.0)
    alone = np.maximum(1 - _ALONE / np.sum(expected @ support.axes * support.axes, axis=0), 0) ** 2
    return 1 + np.maximum(correlation, [0 * alone, alone]) * np.maximum(most, 0.0)


def _floored(
    objective: Objective, support: Support, sandwich: Floats, typical: float, clustering: Floats
) -> Floats:
    """Raise a sandwich to the model's variance, where it has little support.

    A cell with no event has no residual, so its sandwich is near 0 just when its estimate is
    extreme. A direction that one cluster holds has none either.
    """
    events, floors = support.events.copy(), typical * clustering * support.variance
    if _is_risk(objective):  # then the rows without an event can be the few
        events *= np.clip(1 / support.mean_weight - 1, 0.0, 1.0)
        floors *= np.maximum((1 - support.mean_weight) / max(1 - objective.outcome.share, 1e-3), 1)
    # Residuals that fall far short show fewer events than the information does, as under a penalty
    # or in the light tail of a log-normal law.
    shown = np.sum(sandwich @ support.axes * support.axes, axis=0) / floors
    events *= np.minimum(shown if objective.alpha else 2 * shown, 1.0)
    need = np.clip(2 - np.minimum(events, support.units) / _FEW, 0.0, 1.0)
    axes, floors, need = support.axes[:, need > 0], floors[need > 0], np.sqrt(need[need > 0])
    out, back = axes / np.sqrt(floors), axes * np.sqrt(floors)
    gaps, turn = np.linalg.eigh(np.diag(need**2) - (out * need).T @ sandwich @ (out * need))
    lacking = weighted_gram(turn.T, np.maximum(gaps, 0.0))
    wanted = out.T @ sandwich @ out + lacking
    # The covariances with the other directions fade too, since they rest on the same residuals.
    faded = sandwich - back @ lacking @ (out.T @ sandwich)
    faded -= faded @ out @ lacking @ back.T
    gaps, turn = np.linalg.eigh(wanted - out.T @ faded @ out)
    return faded + weighted_gram((back @ turn).T, np.maximum(gaps, 0.0))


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
    together = part.unit_copies @ np.einsum(
        "ij,ij->i", found.scores, found.moves[:, : white.shape[1]]
    )
    return [
        float(each) for each in (together, omega @ own, omega * unit @ own, omega * unit @ bare)
    ]
