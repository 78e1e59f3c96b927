"""Fit a model to a study: maximise, correct, infer, and gather the result."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._correction.attempts import Attempt, Attempts, Settings
from .._correction.choice import correct
from .._correction.fit_statistics import measure_fit
from .._correction.fit_warnings import dropped_columns, fit_warnings, thin_evidence
from .._correction.methods.correction import Correction
from .._inference.estimates import Estimates, infer
from .._input.columns.design import TO_PREDICT
from .._input.study import Study
from .._likelihood.objective import Objective
from .._likelihood.solver import RawFit
from .._text import progress
from .._theory.forward_root import NoSolutionError
from .._version import __version__
from .model import Model
from .result import Account, Calibrated, Figures, FitResult, Reading

Maximiser = Callable[[Objective], RawFit]


def estimate(
    model: Model, study: Study, settings: Settings, maximiser: Maximiser, *, profiles: bool = True
) -> tuple[Attempt, Correction, Estimates]:
    """Maximise, correct and infer, with each penalty in turn until all three succeed."""
    if study.design.too_wide:
        raise ValueError(f"{study.design.too_wide[0]} {TO_PREDICT}")
    for attempt in Attempts(model, study, settings, maximiser):
        with suppress(NoSolutionError, np.linalg.LinAlgError):
            progress("Correcting the fit with alpha=%.3g", attempt.raw.objective.alpha)
            correction = correct(
                model,
                attempt.raw,
                attempt.focus_indices,
                study.grouping,
                automatic=attempt.auto_focus,
            )
            progress("Finding the errors, and %d profiles", len(correction.focus_indices))
            return attempt, correction, infer(correction, model.scale, profiles=profiles)
    raise NoSolutionError


def fit_model(
    model: Model,
    study: Study,
    reading: Reading,
    settings: Settings,
    maximiser: Maximiser,
    *,
    calibrate: bool,
) -> tuple[FitResult, list[Warning]]:
    """Return the result of a fit, and the warnings that the user must hear."""
    if calibrate and study.design.too_wide:
        return _prediction_only(model, study, reading, settings, *study.design.too_wide)
    attempt, correction, estimates = estimate(model, study, settings, maximiser)
    figures, objective = _figures(model, study, correction, estimates), correction.raw.objective
    study = replace(study, outcome=objective.outcome, design=objective.design)  # at effective size
    degrees = (
        estimates.degrees.own[estimates.rows_of(study.design.kept)] if estimates.degrees else None
    )
    notes = [
        *dropped_columns(study.design, study.coding.names),
        *attempt.warnings(correction.focus_indices),
    ]
    notes += [
        *correction.notes,
        *fit_warnings(correction),
        *model.fit_warnings(study, correction),
        *thin_evidence(study, degrees),
    ]
    calibrated = None
    if calibrate and study.design.is_saturated:  # where no row predicts another
        calibrated = Calibrated(model.scale.natural(estimates.values))
    elif calibrate:
        progress("Calibrating")
        calibrated, more = model.calibrate(study, correction)
        notes += more
    return FitResult(
        model=model,
        settings=settings,
        reading=reading,
        corrected=estimates,
        figures=figures,
        mean=study.design.mean,
        jeffreys_indices=attempt.jeffreys_indices,
        account=_account(model, study, attempt.cause, correction),
        aliases=study.aliases(),
        is_weighted=bool(np.ptp(study.given.omega) > 0),
        classes=study.classes,
        times=study.times,
        baseline=model.baseline(study, correction, estimates),
        calibrated=calibrated,
    ), notes


def _prediction_only(
    model: Model, study: Study, reading: Reading, settings: Settings, cause: str, rank: int
) -> tuple[FitResult, list[Warning]]:
    """Fit a study whose columns are too many for inference."""
    calibrated, notes = model.calibrate(study, None)
    unknown: Any = dict.fromkeys(["k", "v", "tau", "theta", "alpha", "log_likelihood"], np.nan)
    figures = Figures(
        method="prediction only",
        **unknown,
        zeta=rank / study.outcome.size,
        rank=rank,
        n_iter=1,
        converged=True,
        **_sizes(study),
    )
    return FitResult(
        model=model,
        settings=settings,
        reading=reading,
        corrected=None,
        figures=figures,
        mean=study.design.mean,
        jeffreys_indices=(),
        account=_account(model, study, cause, None),
        aliases=None,
        is_weighted=bool(np.ptp(study.given.omega) > 0),
        classes=study.classes,
        times=study.times,
        baseline=model.bare_baseline(study),
        calibrated=calibrated,
    ), notes


def _account(model: Model, study: Study, cause: str, correction: Correction | None) -> Account:
    system = correction and correction.system
    return Account(
        version=__version__,
        cause=cause,
        models_censoring=bool(system and len(system.true_models) > 1),
        is_recurrent=study.outcome.recurrence > 0,
        is_robust=bool(study.outcome.sample.robust),
        is_grouped=bool(study.given.repeats.max() > 1),
        is_whole=not (study.outcome.unit != 1 or (study.outcome.d % 1).any()),
        remarks=tuple(model.data_sentences(study)),
    )


def _sizes(study: Study) -> dict[str, Any]:
    given, outcome = study.given, study.outcome
    return {
        "n_clusters": given.clusters,
        "n_samples": round(given.repeats.sum()),
        "n_events": round(float(outcome.sample.repeats @ outcome.d) * outcome.unit),
    }


def _figures(model: Model, study: Study, correction: Correction, estimates: Estimates) -> Figures:
    raw, given = correction.raw, study.given
    fit_statistics = (
        correction.fit_statistics
        if correction.fit_statistics.rank
        else measure_fit(raw, correction.focus_indices[:0])
    )
    raw_unit, unit = (
        abs(model.scale.unit(each.shape)) for each in (estimates.raw, estimates.values)
    )
    # No other row of a saturated table can predict one that is left out.
    noise, tau = (
        (np.inf, np.inf)
        if study.design.is_saturated
        else (fit_statistics.noise, fit_statistics.tau)
    )
    total_weight = given.repeats.sum() / given.omega.sum() * given.omega[study.used].sum()
    return Figures(
        method=correction.name,
        k=float(estimates.k),
        v=float(np.sqrt(noise)) / raw_unit,
        tau=tau / raw_unit**2,
        theta=correction.theta / unit,
        zeta=study.design.zeta,
        alpha=raw.objective.alpha,
        rank=study.design.rank,
        n_iter=raw.n_iter,
        converged=raw.converged,
        log_likelihood=raw.log_likelihood(float(total_weight)),
        **_sizes(study),
    )
