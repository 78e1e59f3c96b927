"""Fit a model to a study: maximise, correct, infer, and gather the result."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._correction.attempts import Attempt, Attempts, Settings
from .._correction.choice import correct
from .._correction.fit_statistics import measure_fit
from .._correction.fit_warnings import dropped_columns, fit_warnings, thin_evidence
from .._correction.methods.correction import Correction
from .._inference.estimates import Estimates, infer
from .._input.study import Study
from .._likelihood.objective import Objective
from .._likelihood.solver import RawFit
from .._text import progress
from .._theory.forward_root import NoSolutionError
from .._version import __version__
from .model import Model
from .result import Account, Figures, FitResult, Reading

Maximiser = Callable[[Objective], RawFit]


def estimate(
    model: Model, study: Study, settings: Settings, maximiser: Maximiser, *, profiles: bool = True
) -> tuple[Attempt, Correction, Estimates]:
    """Maximise, correct and infer, with each penalty in turn until all three succeed."""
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
    if calibrate and not study.design.is_saturated:  # where no row predicts another
        progress("Calibrating")
        calibrated, more = model.calibrate(study, correction)
        notes += more
    return FitResult(
        model=model,
        settings=settings,
        reading=reading,
        estimates=estimates,
        figures=figures,
        mean=study.design.mean,
        jeffreys_indices=attempt.jeffreys_indices,
        account=Account(
            version=__version__,
            cause=attempt.cause,
            models_censoring=bool(correction.system and len(correction.system.true_models) > 1),
            is_recurrent=study.outcome.recurrence > 0,
            is_robust=bool(study.outcome.sample.robust),
            is_grouped=bool(study.given.repeats.max() > 1),
            is_whole=not (study.outcome.unit != 1 or (study.outcome.d % 1).any()),
            remarks=tuple(model.data_sentences(study)),
        ),
        aliases=study.aliases(),
        is_weighted=bool(np.ptp(study.given.omega) > 0),
        classes=study.classes,
        times=study.times,
        baseline=model.baseline(study, correction, estimates),
        calibrated=calibrated,
    ), notes


def _figures(model: Model, study: Study, correction: Correction, estimates: Estimates) -> Figures:
    raw, given, outcome = correction.raw, study.given, study.outcome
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
        n_clusters=given.clusters,
        n_samples=round(given.repeats.sum()),
        n_events=round(float(outcome.sample.repeats @ outcome.d) * outcome.unit),
        log_likelihood=raw.log_likelihood(float(total_weight)),
    )
