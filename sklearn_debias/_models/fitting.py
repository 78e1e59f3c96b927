"""Fit a model to a study: infer, calibrate, and gather the result."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._correction.attempts import Settings, UncorrectableError
from .._correction.fit_warnings import dropped_columns, thin_evidence
from .._input.columns.design import TO_PREDICT
from .._input.study import Study
from .._text import progress
from .._version import __version__
from .inference_steps import Inferred, Maximiser
from .model import Model
from .result import Account, Calibrated, Figures, FitResult, Reading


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
    inferred = _infer(model, study, settings, maximiser, calibrate=calibrate)
    study, estimates, notes, calibrated = (
        inferred.whole or inferred.study,
        inferred.estimates,
        [*_notes(inferred)],
        None,
    )
    if calibrate and estimates and study.design.is_saturated:  # where no row predicts another
        calibrated = Calibrated(model.scale.natural(estimates.values))
    elif calibrate:
        progress("Calibrating")
        calibrated, more = model.calibrate(study, inferred.correction)
        notes += more
    given, outcome = study.given, study.outcome
    figures = Figures(
        **inferred.figures,
        n_clusters=given.clusters,
        n_samples=round(given.repeats.sum()),
        n_events=round(float(outcome.sample.repeats @ outcome.events) * outcome.unit),
    )
    fit_result = FitResult(
        model=model,
        settings=settings,
        reading=reading,
        corrected=estimates,
        figures=figures,
        mean=inferred.study.design.mean,
        jeffreys_indices=inferred.jeffreys_indices,
        account=_account(model, inferred),
        aliases=inferred.study.aliases() if estimates else None,
        is_weighted=bool(np.ptp(given.omega) > 0),
        classes=study.classes,
        times=study.times,
        baseline=inferred.baseline,
        calibrated=calibrated,
    )
    level = model.level(study, fit_result.natural())
    return replace(fit_result, level=level), [*model.data_warnings(study), *notes]


def _infer(
    model: Model, study: Study, settings: Settings, maximiser: Maximiser, *, calibrate: bool
) -> Inferred:
    """Infer or, if that cannot be done and the fit may just predict, say why not."""
    if too_wide := model.too_wide(study):
        if not calibrate:
            raise ValueError(f"{too_wide[0]} {TO_PREDICT}")
        return _nothing(model, study, *too_wide)
    try:
        return model.infer(study, settings, maximiser)
    except UncorrectableError as error:
        if not (calibrate and settings.fall_back):
            raise
        note = UserWarning(f"{error} Until then this fit only predicts, and its coef_ is NaN.")
        return replace(_nothing(model, study, str(error), study.design.rank), notes=(note,))


def _nothing(model: Model, study: Study, cause: str, rank: int) -> Inferred:
    """Stand in for the inference that so many columns rule out."""
    figures = {"method": "prediction only", "rank": rank, "zeta": rank / study.outcome.size}
    figures |= dict.fromkeys(["k", "v", "tau", "theta", "alpha", "log_likelihood"], np.nan)
    figures |= {"n_iter": 1, "converged": True}
    baseline = model.bare_baseline(study)
    return Inferred(study=study, estimates=None, figures=figures, cause=cause, baseline=baseline)


def _notes(inferred: Inferred) -> Iterator[Warning]:
    if inferred.estimates:
        yield from dropped_columns(inferred.study.design, inferred.study.coding.names)
    yield from inferred.notes
    if estimates := inferred.estimates:
        study, degrees = inferred.study, estimates.degrees
        rows = estimates.rows_of(study.design.kept)
        yield from thin_evidence(study, estimates.least_degrees[rows] if degrees else None)


def _account(model: Model, inferred: Inferred) -> Account:
    study, system = inferred.study, inferred.correction and inferred.correction.system
    return Account(
        version=__version__,
        cause=inferred.cause,
        models_censoring=bool(system and len(system.true_models) > 1),
        is_recurrent=study.outcome.recurrence > 0,
        is_robust=bool(study.outcome.needs_sandwich),
        is_grouped=bool(study.given.repeats.max() > 1),
        is_whole=not (study.outcome.unit != 1 or (study.outcome.d % 1).any()),
        remarks=tuple(model.data_sentences(study)),
        ratio=model.ratio_for(study),
        estimation=inferred.remarks,
    )
