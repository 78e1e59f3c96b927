"""Test that some coefficients are all 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..._inference.covariance import covariances
from ..._inference.degrees import combined_degrees
from ..._inference.parameters import natural_parameters, solver_params
from ..._inference.profile import Profile, null_root
from ..._likelihood.objective import Objective
from ..._likelihood.solver import RawFit
from ..._text import listing
from ..._typing import Floats, Indices
from ..replay import Replay
from .aliased_columns import with_aliased_back


@dataclass(frozen=True)
class LikelihoodRatioResult:
    """A statistic on the chi-squared scale, its degrees of freedom, and its p-value."""

    statistic: float
    df: int
    p_value: float
    method: str = "likelihood ratio"


class NothingToTestError(ValueError):
    """Other columns can replace all of a group."""


class TooFewClustersError(ValueError):
    """A group has more coefficients than the clusters can test."""

    def __init__(self, count: int, degrees: float) -> None:
        super().__init__(count, degrees)
        self.count, self._degrees = count, degrees

    def __str__(self) -> str:
        return (
            f"These {self.count} coefficients rest on about {self._degrees + 1:.0f} clusters or "
            "rows, which is too few to test them together. Test fewer at a time."
        )


def group_test(
    full: Replay, tested: list[int], without: Sequence[int] = (), *, is_global: bool = False
) -> LikelihoodRatioResult:
    """Test the coefficients at some positions, in the model ``without`` some others."""
    coding, full = full.fit_result.coding, with_aliased_back(full, [*tested, *without])
    kept, absent = (
        np.intersect1d(each, full.study.design.kept).astype(np.intp) for each in (tested, without)
    )
    if not (count := len(kept)):
        raise nothing_to_test([coding.names[j] for j in tested])
    every, method = np.union1d(kept, absent), "likelihood ratio"
    measure: Callable[[Replay, Indices], float] = partial(_rescaled_ratio, is_global=is_global)
    degrees = None
    is_profiled = bool(np.isin(every, full.fit_result.estimates.focus).all())
    # A moderated sandwich rescales the likelihood ratio. One column's profile has that in it.
    is_moderated = full.fit_result.estimates.model_covariance is not None
    if is_moderated and not (is_profiled and len(every) == 1):
        return _moderated_test(full, kept, absent, is_profiled=is_profiled, is_global=is_global)
    if full.raw.sandwich is not None:
        method, measure = (
            ("robust profile", _focus_statistic) if is_profiled else ("robust Wald", _wald)
        )
        if len(absent):  # whose covariance must be invertible too
            _degrees(full, every, absent[:0])
        degrees = _degrees(full, kept, absent)
    statistic = max(measure(full, every) - (measure(full, absent) if len(absent) else 0.0), 0.0)
    # A profile has no estimated scale, and the global likelihood ratio has allowed for it.
    is_scale_known = is_profiled or (is_global and degrees is None)
    scale_degrees = np.inf if is_scale_known else full.fit_result.estimates.scale_degrees
    return referred(statistic, count, method, degrees, scale_degrees)


def _moderated_test(
    full: Replay, tested: Indices, absent: Indices, *, is_profiled: bool, is_global: bool
) -> LikelihoodRatioResult:
    """Divide the likelihood ratio by the mean design effect, as Rao and Scott (1981) do.

    No sandwich is inverted, so any number of coefficients can be tested together.
    """
    estimates, count = full.fit_result.estimates, len(tested)
    assert estimates.degrees is not None
    assert estimates.model_covariance is not None
    ratio = _rescaled_ratio(full.without_sandwich, np.union1d(tested, absent), is_global=is_global)
    if len(absent):
        ratio -= _rescaled_ratio(full.without_sandwich, absent, is_global=is_global)

    # The tested coefficients, as the model without the absent ones would estimate them.
    own, above = estimates.rows_of(tested), estimates.rows_of(absent)
    model = estimates.model_covariance
    weights = np.eye(len(model))[own]
    weights[:, above] = -np.linalg.solve(model[np.ix_(above, above)], model[np.ix_(above, own)]).T
    statistic = max(ratio, 0.0) / estimates.mean_design_effect(weights)

    # Satterthwaite's rule for the mean of that many variances.
    degrees = count**2 / float(np.sum(1 / estimates.degrees.of(weights, np.zeros(count))))
    if not (is_profiled or is_global):
        degrees = float(combined_degrees(degrees, estimates.scale_degrees))
    return referred(statistic, count, "robust likelihood ratio", None, degrees)


def nothing_to_test(names: list[str]) -> NothingToTestError:
    return NothingToTestError(
        f"The fit has no coefficient for {listing(names)} that the other columns cannot replace "
        "(constant, aliased or strata), so there is nothing to test. Test the whole group of "
        "related columns."
    )


def referred(
    statistic: float, count: int, method: str, sandwich_degrees: float | None, scale_degrees: float
) -> LikelihoodRatioResult:
    """Refer a statistic on the chi-squared scale to its F law.

    That has the degrees of freedom of the fit's scale and, as in Hotelling's test, of any sandwich.
    """
    f_statistic, degrees = statistic / count, scale_degrees
    if sandwich_degrees is not None:
        left = enough(sandwich_degrees, count) - count + 1
        f_statistic *= left / sandwich_degrees
        degrees = float(combined_degrees(left, scale_degrees))
    chance = chdtrc(count, statistic) if np.isinf(degrees) else fdtrc(count, degrees, f_statistic)
    return LikelihoodRatioResult(statistic, count, float(chance), method)


def enough(degrees: float, count: int) -> float:
    if degrees <= count - 1:
        raise TooFewClustersError(count, degrees)
    return degrees


def _rescaled_ratio(full: Replay, columns: Indices, *, is_global: bool) -> float:
    """Test the focus columns first, and the others in the model that lacks those."""
    special = np.intersect1d(columns, full.fit_result.estimates.focus)
    statistic, fits = _focus_statistic(full, special) if len(special) else 0.0, [full.raw]
    if len(special) < len(columns):
        objective, maximise = full.raw.objective, full.fit_result.settings.maximise
        for group in (special, columns)[not len(special) :]:
            smaller = replace(objective, design=objective.design.without(group))
            fits.append(maximise(smaller, start=_nearest(full.raw, smaller, group)))
        fall = max(2 * (fits[-2].point.value - fits[-1].point.value), 0.0)
        count = len(columns) - len(special)
        ratio = fall / _mean_dispersion(full, count)
        statistic += _drawn_in(full, ratio, count) if is_global else ratio
    if not all(fit.converged for fit in fits):
        raise ValueError(
            "The test needs fits that have converged. Increase max_iter, and fit again."
        )
    return statistic


def _mean_dispersion(full: Replay, count: int) -> float:
    """Return the mean ``v**2 / tau`` as some of the bulk's columns go.

    Its inverse is taken as linear in their number, up to the model that has none.
    """
    objective = full.raw.objective
    bulk_rank = objective.design.rank - len(full.fit_result.estimates.focus)
    gone = np.arange(count) / max(bulk_rank, count)
    weight = objective.outcome.mean(full.raw.point.rows.weight)
    inverse = (1 - gone) / full.fit_result.dispersion + gone * (1 + objective.alpha / weight)
    return float(np.mean(1 / inverse))


def _drawn_in(full: Replay, ratio: float, count: int) -> float:
    """Allow for the error of the dispersion in the test of all columns, which has no F law."""
    # The dispersion's own error spreads a large statistic more than its law allows.
    spread = np.sqrt(1 + (count - 1) * _dispersion_variance(full.raw) / 2)
    return min(ratio, count + (ratio - count) / float(spread))


def _dispersion_variance(raw: RawFit) -> float:
    """Return the relative variance of the squared scores' sum, beyond what the fit pins down."""
    objective, point, sample = raw.objective, raw.point, raw.objective.outcome.sample
    psi = point.rows.score
    shape = objective.likelihood.shape_scores(point.z, objective.shape(point.params))
    pinned = [point.rows.weight, psi * point.eta, *(psi * objective.likelihood.columns), psi]
    pinned += [*shape]
    columns, squares = (
        np.transpose(each) * np.sqrt(sample.omega)[:, None] for each in (pinned, [psi**2])
    )
    left = squares - columns @ np.linalg.lstsq(columns, squares, rcond=None)[0]
    return float(np.sum(left**2)) / max(float(sample.omega @ psi**2) ** 2, 1e-300)


def _wald(full: Replay, columns: Indices) -> float:
    estimates = full.fit_result.estimates
    rows, values = estimates.rows_of(columns), estimates.values.coef[columns]
    return float(values @ np.linalg.solve(estimates.covariance[np.ix_(rows, rows)], values))


def _degrees(full: Replay, tested: Indices, absent: Indices) -> float:
    """Return the degrees of freedom of some coefficients' sandwich, given that others are 0."""
    estimates, design, count = full.fit_result.estimates, full.study.design, len(tested)
    assert full.raw.sandwich is not None
    assert estimates.degrees is not None
    if count == 1 and not len(absent):
        return float(estimates.degrees.own[estimates.rows_of(tested)[0]])
    whitened_rows = design.to_columns(full.raw.curvature.factor.T[: design.rank])
    axes = np.linalg.qr(whitened_rows[np.searchsorted(design.kept, np.append(absent, tested))].T)[0]
    return enough(full.raw.sandwich.joint_degrees(axes[:, len(absent) :]), count)


def _nearest(full: RawFit, smaller: Objective, group: Indices) -> Floats | None:
    """Return a start for the model without ``group``, if dropping it changes the fit little."""
    design = full.objective.design
    places = np.searchsorted(design.kept, group)
    units = np.zeros((len(places), len(full.point.params)))
    units[:, : design.rank] = design.to_columns(np.eye(design.rank))[places]
    moves, values = full.curvature.solve(units), units @ full.point.params
    pulls = np.linalg.solve(moves @ units.T, values)
    params = full.point.params - pulls @ moves
    if (
        np.abs(full.objective.predictors(pulls @ moves)[1]).max() > 5
        or (smaller.shape(params) <= 0).any()
    ):
        return None
    return solver_params(smaller, natural_parameters(full.objective, params))


def _focus_statistic(full: Replay, columns: Indices) -> float:
    estimates = full.fit_result.estimates
    tested = np.searchsorted(estimates.profiled, estimates.rows_of(columns))
    if len(tested) == 1:
        return float(null_root(estimates.profiles[tested])[0] ** 2)
    correction = full.corrected()
    block = estimates.covariance[np.ix_(estimates.profiled, estimates.profiled)]
    values = estimates.rows(estimates.values)[estimates.profiled]
    scale = full.fit_result.model.scale
    plain, rows = block, np.flatnonzero(estimates.shown)[estimates.profiled]
    if estimates.degrees is not None:
        plain = covariances(correction, estimates.values, scale).model[np.ix_(rows, rows)]
    return Profile(correction, values, plain, block, scale).deviance(tested)
