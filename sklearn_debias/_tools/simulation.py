"""Draw models like a fitted one, and new outcomes on the rows and follow-up of its study."""

from typing import Any

import numpy as np
from scipy.special import expit

from .._correction.observation import Observation, leave_one_out, observe
from .._estimators.record import Record
from .._inference.estimates import natural
from .._input.features import MAX_CELLS
from .._input.outcome import Outcome
from .._input.study import Study
from .._input.targets import survival_target
from .._likelihood.risk_sets import make_risk_sets
from .._likelihood.solver import RawFit
from .._prediction.baseline import Baseline, origins, pairs
from .._typing import Floats, Indices
from .replay import Replay

_RESHAPING_ROUNDS = 20
_TINY = np.finfo(np.float64).tiny


def plausible_coefficients(found: Replay, count: int, rng: np.random.Generator) -> Floats:
    """Draw rows of ``gamma``, on all columns, whose bulks have the estimated signal strength.

    The fitted predictor is partly noise that leans towards the outcomes, and on separable
    data that splits it in two. Merely shrunk, it would pass for a stronger signal than it
    is. So it is reshaped, and each draw keeps only the angle to it that the truth has.
    """
    design, known, log_time = (
        found.study.design,
        found.record.estimates,
        found.record.recipe.log_time,
    )
    seen = observe(found.raw, found.places)

    def whitened(columns: Floats) -> Floats:
        """Go to the coordinates in which ``X'X`` is the identity."""
        return design.root @ (design.basis.T @ (columns.T * design.members).T)

    focus = np.linalg.qr(whitened(seen.focus))[0]
    corrected = whitened(found.study.X @ natural(known.values, log_time=log_time)[1:-1])
    weights = np.tile(focus @ (corrected @ focus), (count, 1))
    fitted = _reshaped(found.raw, seen, focus) if seen.has_signal else np.zeros(0)
    if fitted.any():
        fitted /= np.linalg.norm(fitted)
        directions = np.tile(fitted, (count, 1))
        if seen.rank > 1:
            angle = np.arctan(np.sqrt((1 - design.zeta) * seen.noise / seen.signal))
            across, taken = rng.standard_normal(directions.shape), np.column_stack([focus, fitted])
            across -= across @ taken @ taken.T
            across /= np.linalg.norm(across, axis=1, keepdims=True)
            directions = np.cos(angle) * directions + np.sin(angle) * across
        k = known.k * known.raw[-1] / known.values[-1] if log_time else known.k
        weights += np.sqrt(design.members.sum() * seen.signal) / k * directions
    gamma = np.zeros((count, len(design.mean)))
    gamma[:, design.kept] = design.to_columns((weights @ design.root).T).T
    return gamma


def _reshaped(raw: RawFit, seen: Observation, focus: Floats) -> Floats:
    """Find a bulk near the fitted one that is distributed like the leave-one-out predictor.

    Quantile matching alternates with least squares. The result, like the orthonormal ``focus``,
    is in the coordinates where ``X'X`` is the identity.
    """
    design, eta, omega = raw.objective.design, seen.eta, raw.objective.design.members
    left_out, usable = leave_one_out(raw)
    limit = 2 * np.abs(eta).max() / np.sqrt(1 - design.zeta)  # for rows of leverage near 1
    wanted = np.clip(np.where(usable, left_out - seen.focus @ seen.delta, eta), -limit, limit)
    order = np.argsort(wanted)
    ranks, totals = (np.append(0.0, np.cumsum(x[order])) for x in (omega, omega * wanted))
    matched = np.empty_like(eta)  # each row's sum of quantiles
    for _ in range(_RESHAPING_ROUNDS):
        order = np.argsort(eta)
        matched[order] = np.diff(np.interp(np.cumsum(omega[order]), ranks, totals), prepend=0.0)
        weights = design.root @ (matched @ design.basis)
        weights -= focus @ (weights @ focus)
        eta = design.basis @ (weights @ design.root)
    return weights


def check_simulable(study: Study) -> None:
    outcome = study.outcome
    if outcome.sample.robust:
        raise ValueError(
            "bootstrap simulates independent rows of equal weight from the model, which a fit with "
            'cluster, robust, weight_type="sampling" or fractions in y does not assume. Use its '
            "summary(), whose errors come from your own rows."
        )
    if outcome.width is not None:
        raise ValueError(
            "bootstrap cannot simulate interval-censored times, because y does not say when each "
            "row would have been inspected. Use summary() and likelihood_ratio_test."
        )
    if not outcome.is_class and outcome.size * study.X.shape[1] > MAX_CELLS:
        raise ValueError(
            f"bootstrap would have to draw each of {outcome.size:,.0f} rows, which is too many. "
            "With so many rows for each column, summary() needs no check."
        )


def frailty_of(found: Replay) -> float:
    """Estimate the variance of counts beyond Poisson's, over their squared mean."""
    if found.raw.sandwich is None:
        return 0.0
    seen, outcome = observe(found.raw, found.places[:0]), found.study.outcome
    mean, slack = found.raw.point.rows.weight, 1 - seen.leverage
    excess = outcome.omega @ (seen.psi**2 - outcome.d * slack)
    return max(float(excess / (outcome.omega @ (mean * slack) ** 2)), 0.0)


def simulate(
    record: Record, study: Study, vector: Floats, rng: np.random.Generator
) -> tuple[Floats, Any, Floats]:
    """Return ``X``, ``y`` and the counts, drawn from the model with this natural vector."""
    X, outcome = study.X, study.outcome
    risk = X @ vector[1:-1] + vector[0]
    if outcome.is_class:
        ones = rng.binomial(outcome.sample.repeats.astype(np.int64), expit(risk))
        omega = np.append(outcome.omega - ones, ones)
        classes, rows = np.divmod(np.flatnonzero(omega), len(X))
        return X[rows], classes, omega[omega > 0]
    rows = np.repeat(np.arange(len(X)), outcome.sample.repeats.astype(np.intp))
    if record.family.is_count:
        mean = record.family.risk(risk + outcome.offset)[0][rows]
        if frailty := record.frailty:
            mean *= rng.gamma(1 / frailty, frailty, len(rows))
        return X[rows], rng.poisson(np.minimum(mean, 1e15)), np.ones(len(rows))
    noise = record.family.quantile(rng.uniform(_TINY, 1.0, len(rows)))
    entry = None if outcome.entry is None else outcome.entry[rows]
    limit = _follow_up(outcome, rows, rng)
    if record.baseline is None:
        with np.errstate(over="ignore"):
            time = np.exp((noise - risk[rows]) / vector[-1])
    else:
        strata = outcome.stratum
        risk += origins(study, X @ record.estimates.values[1:-1] - risk)[strata]
        time = _step_times(record.baseline, outcome, strata[rows], entry, noise - risk[rows], rng)
        limit = np.minimum(limit, np.asarray(study.ends)[strata[rows]])
    y = survival_target(time=np.minimum(time, limit), event=time <= limit, entry=entry)
    return X[rows], y, np.ones(len(rows))


def _step_times(
    baseline: Baseline,
    outcome: Outcome,
    strata: Indices,
    entry: Floats | None,
    log_hazard: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Return when each row has had this much of the baseline hazard since its entry."""
    if entry is not None:
        log_hazard = np.logaddexp(log_hazard, baseline.at(strata, entry) + 1e-9)
    step = baseline.step_reaching(strata, log_hazard)
    time = np.append(baseline.time, np.inf)[step]
    # Where the study had no tie, the rows that share a step are put in a random order.
    steps = baseline.step_at(outcome.stratum, np.asarray(outcome.time))
    is_single = np.bincount(steps, outcome.omega * outcome.d)[step] == 1
    return time * (1 - 1e-12 * is_single * rng.integers(0, 1000, len(time)))


def _follow_up(outcome: Outcome, rows: Indices, rng: np.random.Generator) -> Floats:
    """Draw the time at which each of these rows would be censored.

    A censored row keeps its own. Any other draws one from its stratum's reverse Kaplan-Meier law,
    given that it was no earlier than the row's event. This keeps much of any dependence of
    censoring on the covariates.
    """
    if outcome.d.all():
        return np.full(len(rows), np.inf)
    reverse = outcome.censoring()
    time, strata = np.asarray(reverse.time), reverse.stratum
    sets = make_risk_sets(time, reverse.d == 1, reverse.omega, reverse.entry, strata)
    staying = 1 - sets.events / sets.at_risk(reverse.omega)
    hazard = sets.accumulated(-np.log(np.maximum(staying, _TINY)))
    law = Baseline(sets.stratum.astype(np.float64), sets.time, np.log(hazard))
    own = np.searchsorted(pairs(law.stratum, law.time), pairs(strata, time), side="right") - 1
    passed = np.where((own >= 0) & (law.stratum[own] == strata), hazard[own], 0.0)[rows]
    step = law.step_reaching(strata[rows], np.log(passed + rng.exponential(size=len(rows))))
    return np.where(outcome.d[rows] == 1, np.append(sets.time, np.inf)[step], time[rows])


def in_order(y: Any) -> Any:
    """Replace simulated times by their ranks, so that no two pass for a tie that was rounded."""
    y, fields = y.copy(), [name for name in y.dtype.names if name != "event"]
    ranks = np.unique(np.concatenate([y[name] for name in fields]), return_inverse=True)[1]
    for name, part in zip(fields, np.split(ranks, len(fields)), strict=True):
        y[name] = part
    return y
