"""From a raw fit to the truth that explains it."""

from dataclasses import dataclass, replace

import numpy as np

from .._input.terms import Grouping
from .._likelihood.solver import RawFit
from .._linalg import invert, solve_linear
from .._theory.fluctuations import uncensored_covariance
from .._theory.forward import solve_uncensored
from .._theory.newton import NoSolutionError
from .._typing import Floats, Indices
from .censoring import censoring_channel, driving_terms, fit_censoring
from .channels import Channel, outcome_channel
from .equations import System
from .fluctuations import fluctuations
from .focus import budget, dominant_terms, fits_firth, is_uneven
from .newton import solve
from .observation import (
    FEW_COLUMNS,
    LITTLE_NOISE,
    MIN_STABILITY,
    Observation,
    has_tiny_strata,
    observe,
)
from .recurrence import count_inflation

#: Under a penalty the fit stops responding to the signal, so theta needs a bound.
MAX_PENALISED_THETA = 20.0
_MAX_THETA = 1000.0
_MAX_SHARPENING = 20.0
#: Few columns are all in focus, unless the rows' weights sum to so much that it is of no account.
_AMPLE_INFORMATION = 300.0
#: With this many events for each, the Cox model's focus columns inflate the others by about 3%.
_EVENTS_A_COLUMN = 20.0
#: The sandwich errs by about the root of this over the number of events.
_SANDWICH_NOISE = 4.0
#: With less weight than this it changes no digit that matters, and is not worked out.
_LEAST_TRUST = 1e-3
_INDEPENDENT = (
    "Censoring seems to depend on the risk, but the correction could not allow for that and took "
    "it as independent. The intercept, the shape and the common scale of the coefficients may be "
    "biased. Use fewer columns, or name the columns that set the follow-up in focus."
)


@dataclass(frozen=True)
class Correction:
    """The truth behind a fit: ``eta / k`` in the bulk, and ``delta`` on the focus columns."""

    raw: RawFit
    seen: Observation
    places: Indices  # of the focus columns, among the kept ones
    k: float
    delta: Floats
    nuisance: Floats  # laid out as in the raw fit
    #: The covariance of any bulk's relative growth, ``delta`` and the nuisance parameters.
    #: If there is no ``system``, that of the nuisance parameters on the log-time scale.
    errors: Floats | None = None
    trust: float = 1.0  # the weight of ``errors`` against the plain covariance
    doubt: float = 0.0  # the variance of ``log(k)``
    system: System | None = None
    channel: Channel | None = None  # of the outcome, at the solution
    saturated: bool = False
    notes: tuple[Warning, ...] = ()
    anchored: tuple[int, ...] = ()  # the places of the columns that the raw fit anchors

    @property
    def params(self) -> Floats:
        """Return the corrected parameters, laid out as in the raw fit."""
        design = self.raw.objective.design
        shift = design.weights_of(self.places) @ (self.delta - self.seen.delta / self.k)
        return np.append(self.raw.point.params[: design.rank] / self.k + shift, self.nuisance)

    @property
    def bulk_theta(self) -> float:
        return np.sqrt(self.seen.signal) / self.k if self.seen.has_signal else 0.0

    @property
    def theta(self) -> float:
        members = self.raw.objective.design.members
        special = np.average((self.seen.focus @ self.delta) ** 2, weights=members)
        return float(np.sqrt(self.bulk_theta**2 + special))


def solve_rows(raw: RawFit, places: Indices, grouping: Grouping, *, automatic: bool) -> Correction:
    """Correct a fit with these focus columns, and more if ``automatic``.

    Raises ``NoSolutionError`` if the equations have no root, or if a fit without a penalty is
    too near separation.
    """
    objective = raw.objective
    design, outcome, penalised = objective.design, objective.outcome, objective.alpha > 0
    uncensored, is_few = bool(outcome.exact.all()), design.rank <= FEW_COLUMNS
    if design.is_saturated or (automatic and _takes_all(raw, places)):
        places = np.arange(design.rank)
    seen = observe(raw, places)
    if uncensored and design.rank and not (penalised or len(places)):
        return _uncensored(raw, seen)
    if seen.stability < MIN_STABILITY and not (penalised or uncensored):
        raise NoSolutionError
    if is_few or seen.noise <= LITTLE_NOISE:
        return _from_rows(raw, _marked(raw, seen, places, grouping), places, None)

    is_censored = objective.likelihood.family.is_timed and not seen.is_count
    censoring, known = fit_censoring(outcome) if is_censored else None, len(places)
    drivers = driving_terms(censoring, design, grouping) if censoring else []
    for term in [*drivers, *dominant_terms(raw, seen, grouping)] if automatic else []:
        if len(term) == 1 or len(np.union1d(places, term)) <= budget(outcome.size):
            places = np.union1d(places, term)
    seen, second = observe(raw, places) if len(places) > known else seen, None
    if censoring and seen.has_signal and censoring.may_follow(seen.left_out):
        is_driver = np.isin(places, [place for term in drivers for place in term])
        second = censoring_channel(censoring, seen.focus[:, is_driver])
    return _from_rows(raw, _marked(raw, seen, places, grouping), places, second)


def _marked(raw: RawFit, seen: Observation, places: Indices, grouping: Grouping) -> Observation:
    """Mark the focus columns of a model of times that single out no cell.

    An extreme row of such a column has much leverage, but no cell that could run off. Half that
    leverage in events would drag its coefficient along, and shorten its interval.
    """
    if raw.objective.likelihood.family.jeffreys_suffices:
        return seen
    has_cells = np.isin(grouping.term[places], [split.term for split in grouping.splits])
    return replace(seen, continuous=tuple(np.flatnonzero(~has_cells).tolist()))


def _takes_all(raw: RawFit, places: Indices) -> bool:
    """Tell whether the other columns should join those that are in focus."""
    objective, rank, chosen = raw.objective, raw.objective.design.rank, len(places)
    likelihood = objective.likelihood
    information = float(objective.outcome.omega @ raw.point.rows.weight)
    if likelihood.family.jeffreys_suffices:
        if rank <= FEW_COLUMNS:
            return information < _AMPLE_INFORMATION
        return not objective.alpha and fits_firth(objective.design) and is_uneven(raw, places)
    # Many thin levels inflate the other columns through the baseline. A shape can allow for that,
    # but in the Cox model a bulk of few columns cannot show it.
    is_crowded = chosen > max(FEW_COLUMNS, information / _EVENTS_A_COLUMN)
    is_cox = not likelihood.has_shape
    return is_cox and is_crowded and rank - chosen <= FEW_COLUMNS and not objective.alpha


def _from_rows(
    raw: RawFit, seen: Observation, places: Indices, second: Channel | None
) -> Correction:
    """Solve the equations over the rows, with a ``second`` channel for censoring if given."""
    objective = raw.objective
    design, penalised = objective.design, objective.alpha > 0
    has_shape = objective.likelihood.has_shape
    bounds, steepest = (1.0, 1.0), np.inf
    if seen.rank:
        steepest = (MAX_PENALISED_THETA if penalised else _MAX_THETA) / np.sqrt(seen.signal)
        bounds = 0.0, steepest if penalised else min(steepest, 1.0)
    channel = _first_guess(raw, seen, 1 / bounds[1])
    if not design.rank:
        return replace(_unchanged(raw, seen), channel=channel)
    if is_given := seen.is_count:
        bounds = (min(1 / count_inflation(raw, seen), bounds[1]),) * 2
        nuisance = np.append(seen.delta * bounds[0], raw.point.params[design.rank :])
        channel = outcome_channel(raw, seen, np.append(bounds[0], nuisance))
    elif is_given := seen.rank > 0 and has_tiny_strata(raw.objective):
        bounds = (min(channel.params[0], bounds[1]),) * 2
    system, channel, notes = _solved(seen, channel, second, bounds)
    if seen.rank and not is_given and (share := objective.outcome.recurrence):
        slope = channel.params[0] ** (1 - share) / count_inflation(raw, seen) ** share
        system, channel, notes = _solved(seen, channel, second, (min(slope, bounds[1]),) * 2)
    saturated = bool(not is_given and channel.params[0] > 0.99 * steepest)
    # No penalty holds the shape down if the focus columns alone fit the event times.
    is_runaway = has_shape and channel.params[-1] > _MAX_SHARPENING * raw.point.params[-1]
    if (saturated and not penalised) or (is_runaway and len(places)):
        raise NoSolutionError
    size = 1 + len(places) + len(raw.point.params) - design.rank
    errors, trust, doubt = None, 1.0, 0.0
    if not seen.rank or seen.is_count:
        errors = invert(system.information[1:, 1:])[: size - 1, : size - 1]
    elif seen.across and ((trust := _trust(raw, seen)) > _LEAST_TRUST or len(places)):
        errors, doubt = fluctuations(system, size)  # a Cox fit of exactly 0 has no ``across``
        doubt = min(max(trust * doubt, 0.0), 0.25)
        if not (saturated or is_given):
            channel = _unskewed(system, channel, doubt)
    if len(places) and errors is not None and objective.likelihood.family.is_timed:
        errors = _with_focus_noise(raw, system, errors)
    if len(places) and seen.shortfall and not seen.is_count:
        channel = _continued(system, channel)
    slope, delta, nuisance = np.split(channel.params[:size], [1, 1 + len(places)])
    k = float(1 / slope[0])
    if seen.rank and not penalised:
        # Maximum likelihood deflates no ratio, of hazards or of times. Only chance says otherwise,
        # but with many columns that chance is too large to cut off at one side.
        k = max(k, 1.0)
        if has_shape and design.rank <= FEW_COLUMNS:
            k = max(k, float(raw.point.params[-1] / nuisance[-1]))
    return Correction(
        raw=raw,
        seen=seen,
        places=places,
        k=k,
        delta=delta,
        nuisance=nuisance,
        errors=errors,
        trust=trust,
        doubt=doubt,
        system=system,
        channel=channel,
        saturated=saturated,
        notes=notes,
    )


def _solved(
    seen: Observation, channel: Channel, second: Channel | None, bounds: tuple[float, float]
) -> tuple[System, Channel, tuple[Warning, ...]]:
    """Solve with the channel for censoring or, failing that, without it and with a warning."""
    try:
        return *solve(seen, [channel, second] if second else [channel], bounds), ()
    except NoSolutionError:
        if not second:
            raise
        return *solve(seen, [channel], bounds), (UserWarning(_INDEPENDENT),)


def _with_focus_noise(raw: RawFit, system: System, errors: Floats) -> Floats:
    """Add what the information leaves out of the focus coefficients' variance, in a model of times.

    That is the cost of a free baseline and, beyond a few columns, the ``v**2 / tau`` of their own
    fit: the squared scores over the information that their leverage leaves.
    """
    seen, rows, outcome = system.seen, system.posterior, system.channels[0].outcome
    first, count = int(seen.rank > 0 and not seen.is_count), len(seen.delta)
    at, weight, errors = slice(first, first + count), -rows.hessian[0, 0], errors.copy()
    blurred = outcome.mean(rows.weights[0]) / outcome.mean(weight)
    errors[at, at] += blurred * system.channels[0].baseline_variance(rows.weights[0], count)
    if seen.rank + count > FEW_COLUMNS and (seen.rank or raw.sandwich is None):
        squares = outcome.mean(rows.scores[0] * outcome.sample.pooled(rows.scores[0]))
        dispersion = squares / outcome.mean(weight * np.maximum(1 - system.leverage, 0.0))
        # Many thin levels alone do without it, since their profiles are cautious already.
        errors[at, at] *= max(dispersion, 1.0) ** (1 if seen.rank else len(seen.continuous) / count)
    return errors


def _unchanged(raw: RawFit, seen: Observation) -> Correction:
    nuisance, none = raw.point.params[seen.rank :], np.arange(0)
    return Correction(raw=raw, seen=seen, places=none, k=1.0, delta=seen.delta, nuisance=nuisance)


def _trust(raw: RawFit, seen: Observation) -> float:
    """Weigh the sandwich against the plain covariance, by their squared errors.

    The plain one errs by about the information that leverage and the penalty take, over what they
    leave. So the weight vanishes with ``p / n``.
    """
    outcome, weight = raw.objective.outcome, raw.point.rows.weight
    kept = outcome.mean(weight * (1 - seen.leverage))
    lost = outcome.mean(weight * seen.leverage) + raw.objective.alpha
    trust = lost**2 / (lost**2 + kept**2 * _SANDWICH_NOISE / (outcome.size * outcome.rarer))
    return trust * (1 - outcome.recurrence)  # since the k of counts has next to no error


def _first_guess(raw: RawFit, seen: Observation, least_k: float) -> Channel:
    """Start from the ``k`` at which the true scores would be like the fitted ones."""
    k, likelihood = seen.dispersion, raw.objective.likelihood
    if (
        likelihood.family.jeffreys_suffices
        and not seen.rank
        and not raw.objective.design.is_saturated
    ):
        # Firth's likelihood can have a lesser peak near the raw fit, which discounts outliers.
        return outcome_channel(raw, seen, np.r_[1.0, 0 * seen.delta, likelihood.start()])
    if k > 1 and likelihood.family.is_timed:
        k = np.sqrt(k)  # exact for least squares
    nuisance = np.append(seen.delta, raw.point.params[raw.objective.design.rank :])
    if k < least_k and likelihood.family.is_timed:  # the times are fitted exactly
        return outcome_channel(raw, seen, np.append(1.0, nuisance) / least_k)
    return outcome_channel(raw, seen, np.append(1 / k, nuisance / max(k, 1.0)))


def _unskewed(system: System, channel: Channel, doubt: float) -> Channel:
    """Remove the bias of order ``1 / n`` that solving puts in ``1 / k``, given its variance.

    The equations are close to linear in the noise's share of the latent variance, which goes as
    ``k**2``. By the second-order delta method ``1 / k`` is then too large by 3/2 of its relative
    variance.
    """
    shrink = 1 + 1.5 * doubt
    step = channel.params[0] * (1 / shrink - 1) * system.response()[system.blocks[0]]
    return channel.moved(step * channel.room(step))


def _continued(system: System, channel: Channel) -> Channel:
    """Follow the root in a straight line to a negative estimate of ``s**2``.

    Any signal in the bulk scales the focus columns up. If there is none, and only the estimates
    above 0 counted, they would come out too large on average. The scale goes as
    ``sqrt(1 + theta**2 / variance)``, and no family's noise has a variance below 1, so the line
    ends at ``theta**2 = -1``.
    """
    seen = system.seen
    effect = solve_linear(system.jacobian, system.sensitivity @ [1.0, 0.5])[system.blocks[0]]
    step = effect * min(seen.shortfall, channel.params[0] ** -2) / seen.signal
    step /= 1 + 2 * abs(step[0]) / channel.params[0]  # which at most halves the bulk
    return channel.moved(step * channel.room(step))


def _uncensored(raw: RawFit, seen: Observation) -> Correction:
    """Apply the paper's solution, which depends on ``zeta`` alone."""
    objective = raw.objective
    family, zeta, outcome = objective.likelihood.family, objective.design.zeta, objective.outcome
    k, v, tau, shift, _ = solve_uncensored(family, zeta)
    signal = max(outcome.mean(seen.eta**2) - (1 - zeta) * v * v, 0.0)
    seen = replace(seen, tau=tau, noise=v * v, signal=signal)
    phi, rho = objective.nuisance(raw.point.params)
    errors = uncensored_covariance(family, zeta) / np.outer([k, 1], [k, 1]) / outcome.size
    nuisance = np.array([phi - shift, rho]) / k
    return replace(_unchanged(raw, seen), k=k, nuisance=nuisance, errors=errors)
