"""What the sampling of the rows adds to the error of an average over them.

See "Limits for a population" in ``doc/intervals.rst``. A *unit* is a cluster or, without clusters,
one repeat of a row. Its *influence* on an average is the average's slope in the log of its weight.
That has two parts, the manual's ``R`` and ``F``: by its rows' own risks, and through the fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._correction.effective_size import at_effective_sample_size, made_robust
from .._correction.fit_warnings import ridge_warnings
from .._correction.problem import Correction
from .._correction.several_classes import ClassCorrection
from .._data.study import NominalOutcome, OrderedOutcome, Study
from .._inference.estimates import ClassEstimates, infer, raw_class_moves, raw_moves
from .._likelihood.influence import Influence
from .._likelihood.multinomial import ClassFit
from .._likelihood.partial_likelihood import PartialLikelihood
from .._models.base import result_of
from .._prediction.bands import BaselineSlopes, MeanRisk, RowRisks
from .._result import FitResult
from .._text import warn
from .._typing import Floats, Indices, Mask
from .replay import replay, replay_classes
from .wrappers import unwrap

#: A unit's share of an average is held below 1 by this much, so that it can be divided by.
_LEAST_OTHERS_SHARE = 1e-12


def read_population(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Population:
    """Repeat a fit on its training data, and give it a sandwich if it has none.

    Raises
    ------
    ValueError
        If these are not the training data, or if their rows are no sample of people.
    """
    model, final_X, _ = unwrap(estimator, X)
    fit_result = result_of(model)
    if fit_result.has_rare_classes:
        raise ValueError(
            "Limits for the population need one fit of all the rows, but some classes were so "
            "rare that they were fitted apart. Merge those classes, or leave out y."
        )

    correction: Correction | ClassCorrection
    if isinstance(fit_result.estimates, ClassEstimates):
        study, correction = replay_classes(estimator, final_X, y, sample_weight)
    else:
        full = replay(estimator, final_X, y, sample_weight)
        study = full.study
        _require_sample_of_people(study)
        correction = full.corrected()

    # The variance under the model would fail just when the model is wrong. The estimates stay.
    if not study.outcome.needs_sandwich:
        correction = _with_sandwich(correction)
        for warning in ridge_warnings(correction.raw, fit_result.settings):
            warn(warning)
        robust = infer(correction, fit_result.model.scale, profiles=False)
        estimates = replace(
            fit_result.estimates,
            covariance=robust.covariance,
            degrees=robust.degrees,
            scale_degrees=robust.scale_degrees,
        )
        fit_result = replace(fit_result, corrected=estimates)
    return Population(fit_result, study, correction)


def _require_sample_of_people(study: Study) -> None:
    if study.outcome.sample.person is not None:
        raise ValueError(
            "These are start-stop rows, so their average would count a person once for each row. "
            "Leave out y, and give X one row for each person. The limits then hold those fixed."
        )
    if study.outcome.has_tiny_strata:
        raise ValueError(
            "The strata have too few events each for their baselines to give limits for a "
            "population. Merge the strata, fit them as clusters, or leave out y."
        )


def _with_sandwich(correction: Correction | ClassCorrection) -> Correction | ClassCorrection:
    """Give a fit a sandwich. Its rows are independent and equal, so they keep their number."""
    if isinstance(correction, ClassCorrection):
        objective = made_robust(correction.raw.objective)
        return replace(correction, raw=replace(correction.raw, objective=objective))
    raw = replace(correction.raw, objective=made_robust(correction.raw.objective))
    return replace(correction, raw=at_effective_sample_size(raw))


class Sampling(NamedTuple):
    """Each unit's influence on one average. The variance is the sum of the squared influences."""

    row_influence: Floats  # (units,): by its rows' own risks, less the average
    fit_influence: Floats  # (units,): through the coefficients and any baseline
    #: What the fit's own errors add to the expected sum of squares of ``row_influence``, and to
    #: the sum of its products with those of the reference value.
    noise: float
    shared_noise: float
    units: float  # the effective number of them


@dataclass(frozen=True)
class Population:
    """The rows of a fit, seen as a sample. Arrays over the rows have all those of ``X``."""

    fit_result: FitResult  # whose covariance is a sandwich
    study: Study
    correction: Correction | ClassCorrection

    def sampling(
        self,
        is_member: Mask,
        average: MeanRisk,
        risks: RowRisks,
        reference_errors: Floats | None,
    ) -> tuple[Sampling, Floats]:
        """Find the units' influence on the ``average`` of the ``risks`` of a subgroup's rows.

        Also return how the fit's independent errors move ``row_influence``, shape (units, errors).
        Pass those of the column's first value as the ``reference_errors`` of the others.
        """
        omega = self.study.given.omega[is_member]
        shares = omega / omega.sum()
        unit_sums = self._unit_sum_matrix(np.flatnonzero(is_member), shares)

        # A unit is part of the mean from which it deviates, which hides that share of its variance.
        unit_shares = unit_sums.sum(axis=1) / np.sqrt(self._unit_counts)
        leverage_factor = 1 / np.sqrt(np.maximum(1 - unit_shares, _LEAST_OTHERS_SHARE))
        unit_sums = sparse.diags(leverage_factor) @ unit_sums
        row_influence = unit_sums @ (risks.values - shares @ risks.values)

        row_errors = self._row_errors(risks)
        errors = unit_sums @ (row_errors - shares @ row_errors)
        if reference_errors is None:
            reference_errors = errors

        # Kish's formula, on the variances that the units have if each one's rows are alike.
        n_units = (self._unit_counts @ unit_shares**2) ** 2 / (self._unit_counts @ unit_shares**4)
        sampling = Sampling(
            row_influence=row_influence,
            fit_influence=self._fit_influence(average, risks.baseline, shares),
            noise=float(np.vdot(errors, errors)),
            shared_noise=float(np.vdot(errors, reference_errors)),
            units=float(n_units),
        )
        return sampling, errors

    def events(self, is_member: Mask) -> float | None:
        """Count a subgroup's events, in a model that has a single kind of them."""
        outcome = self.study.outcome
        has_many_classes = isinstance(outcome, NominalOutcome | OrderedOutcome)
        if has_many_classes or self.fit_result.model.least_mean < 0:
            return None
        counts = outcome.sample.repeats * outcome.events * outcome.unit
        return float(counts[is_member[self.study.rows]].sum())

    def is_one_unit(self, is_member: Mask) -> bool:
        """Tell whether a single unit holds all of a subgroup's weight."""
        units = np.unique(self._unit[is_member & (self.study.given.omega > 0)])
        return bool(self._unit_counts[units].sum() == 1)

    @cached_property
    def _unit(self) -> Indices:
        """Number each row's unit. All the repeats of a row have one number."""
        cluster = self.study.given.cluster
        return np.arange(len(self.study.used)) if cluster is None else cluster

    @cached_property
    def _unit_counts(self) -> Floats:
        """Return how many units each number stands for. A row of weight 0 may as well be one."""
        given = self.study.given
        if given.cluster is None:
            return np.maximum(given.repeats, 1.0)
        return np.ones(given.cluster.max() + 1)

    def _unit_sum_matrix(self, rows: Indices, weights: Floats) -> Any:
        """Return the sparse matrix that sums some weighted rows by unit, shape (units, rows).

        A row with the count c is c units, each with 1 / c of its weight. They share one entry,
        which is scaled by the root of c, so that its square is the sum of their c squares.
        """
        unit = self._unit[rows]
        cells = weights / np.sqrt(self._unit_counts[unit]), (unit, np.arange(len(rows)))
        return sparse.csr_array(cells, shape=(len(self._unit_counts), len(rows)))

    @cached_property
    def _covariance_root(self) -> Floats:
        """Factor the covariance. That is done on the correlations, so that units cost no digits."""
        covariance = np.nan_to_num(self.fit_result.estimates.covariance)
        errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        values, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
        return errors[:, None] * axes * np.sqrt(np.maximum(values, 0.0))

    def _row_errors(self, risks: RowRisks) -> Floats:
        """Return how independent errors of variance 1 move each row's risk, shape (n, errors).

        There is one for each parameter, and then one for each stratum's free baseline.
        """
        of_parameters = risks.slopes @ self._covariance_root
        if risks.baseline is None:
            return of_parameters
        n_rows = len(risks.values)
        of_baselines = np.zeros((n_rows, self.fit_result.n_strata))
        of_baselines[np.arange(n_rows), risks.baseline.strata] = risks.baseline.errors
        return np.hstack([of_parameters, of_baselines])

    @cached_property
    def _maximum(self) -> Influence | ClassFit:
        """Return the raw fit at the weights as they were given, before any design effect."""
        if isinstance(self.correction, ClassCorrection):
            return self.correction.raw.undiscounted
        assert self.correction.raw.sandwich is not None
        return self.correction.raw.sandwich.influence

    @cached_property
    def _raw_moves(self) -> Floats:
        if isinstance(self._maximum, ClassFit):
            return raw_class_moves(self._maximum)
        return raw_moves(self._maximum, self.fit_result.estimates, self.fit_result.model.scale)

    def _fit_influence(
        self, average: MeanRisk, baseline: BaselineSlopes | None, shares: Floats
    ) -> Floats:
        """Return each unit's influence on an average through the raw fit."""
        maximum = self._maximum
        moves = self._raw_moves @ average.slopes
        if baseline is not None:
            assert isinstance(maximum, Influence)
            moves += _baseline_influence(maximum, baseline, shares, self.fit_result.n_strata)
        return self._unit_sum_matrix(self.study.rows, maximum.objective.outcome.omega) @ moves


def _baseline_influence(
    influence: Influence, baseline: BaselineSlopes, shares: Floats, n_strata: int
) -> Floats:
    """Return how a unit of each fitted row's weight moves an average, through the baseline.

    A row changes each jump of the baseline by the share that its martingale residual there is of
    the step's events. The coefficients are held fixed.
    """
    likelihood = influence.objective.likelihood
    assert isinstance(likelihood, PartialLikelihood)
    sets = likelihood.sets
    z = influence.point.z - influence.point.z.max()
    hazard = likelihood.hazard(z)

    slope_in_jump = np.zeros(len(sets.time))
    for time, row_slopes in zip(baseline.times, baseline.slopes.T, strict=True):
        is_reached = sets.time <= time
        cumulative = np.bincount(sets.stratum, hazard.jumps * is_reached, n_strata)
        slope_in_log = np.bincount(baseline.strata, shares * row_slopes, n_strata)
        slope_in_cumulative = slope_in_log / np.where(cumulative > 0, cumulative, np.inf)
        slope_in_jump += is_reached * slope_in_cumulative[sets.stratum]

    per_event = slope_in_jump * hazard.jumps / sets.events
    return sets.at_event(per_event) - np.exp(z) * hazard.exposure(per_event)
