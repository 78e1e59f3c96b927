"""The one path of a fit, for every model: read, maximise, correct, infer and calibrate."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ._constants import NOTABLE_PRIOR_SHARE
from ._correction.choice import correct
from ._correction.fit_statistics import measure_fit
from ._correction.fit_warnings import (
    dropped_columns,
    fit_warnings,
    ridge_warnings,
    thin_evidence,
    unconverged,
)
from ._correction.inflation import NoSolutionError
from ._correction.penalty_search import Attempt, Maximiser, PenaltySearch, UncorrectableError
from ._correction.problem import AnyFit, Correction, Settings
from ._correction.several_classes import PAIR_VARIANCE, ClassCorrection, ClassFirth
from ._data.design import TO_PREDICT
from ._data.row_shortage import row_shortage
from ._data.study import NominalOutcome, Study
from ._data.weights import Sample
from ._inference.estimates import ClassEstimates, Estimates, infer
from ._inference.rare_classes import (
    common_study,
    find_rare_classes,
    log_likelihood_of_all_classes,
    rare_class_warning,
    rare_class_words,
    with_rare_classes,
)
from ._likelihood.maximum import RawFit
from ._model import Model
from ._prediction.calibration import Calibrated, calibrate
from ._result import Account, Figures, FitResult, Reading
from ._text import progress
from ._typing import Floats
from ._version import __version__

#: From this many rows on they no longer fit the processor's cache.
_CACHED_ROWS = 100_000
#: Inference on several classes takes so many parameters.
_MOST_PARAMETERS = 4000


def fit_model(
    model: Model,
    X: Floats,
    y: Any,
    sample: Sample,
    reading: Reading,
    settings: Settings,
    maximiser: Maximiser,
    *,
    calibrates: bool,
    profiles: bool,
) -> tuple[FitResult, list[Warning]]:
    """Fit a model to coded rows. Return the result, and the warnings that the user must hear.

    "A walk through one fit" in ``doc/contributing.rst`` follows the five steps. Without
    ``profiles`` the fit is quicker, and serves only to predict.
    """
    # 1. Read the outcome, keep the rows that inform the fit, and centre their columns.
    study = _in_quickest_order(model.read(X, y, sample, reading.coding))
    model = model.suited_to(study)  # a logistic model of three or more classes is multinomial
    progress("Read %d rows of rank %d", len(study.used), study.design.rank)

    # 2 to 4 are in ``estimate``, which this calls. If it fails, a fit may only predict.
    estimation = _estimate_if_possible(
        model, study, settings, maximiser, may_only_predict=calibrates, profiles=profiles
    )
    fit_result = _result(model, study, reading, settings, estimation)
    notes = [*model.data_warnings(study), *_warnings(model, study, settings, estimation)]

    # The last steps take the rows at their effective size, unless inference left out those of
    # rare classes. They can use only a correction of one predictor.
    correction = None
    if isinstance(estimation, Estimation) and not estimation.rare_fits:
        study = estimation.study
        if isinstance(estimation.correction, Correction):
            correction = estimation.correction

    # 5. Calibrate.
    is_perfect = correction is not None and correction.raw.is_perfect
    if calibrates and fit_result.corrected and (study.design.is_saturated or is_perfect):
        # No row predicts another, or no error is left, so there is nothing to calibrate on.
        fit_result = replace(fit_result, calibrated=Calibrated(fit_result.natural()))
    elif calibrates:
        progress("Calibrating")
        calibrated, calibration_notes = calibrate(
            study, model.likelihood(study.outcome), correction
        )
        fit_result = replace(fit_result, calibrated=calibrated)
        notes += calibration_notes
    return model.completed(fit_result, study, correction), notes


def estimate(
    model: Model, study: Study, settings: Settings, maximiser: Maximiser, *, profiles: bool = True
) -> Estimation:
    """Maximise, correct and infer, with each penalty in turn until all three succeed.

    Without ``profiles`` that is quicker, and not fit for a summary.
    """
    # 2. Maximise.
    for attempt in PenaltySearch(model, study, settings, maximiser):
        with suppress(NoSolutionError, np.linalg.LinAlgError):
            # 3. Correct.
            progress("Correcting the fit with alpha=%.3g", attempt.raw.objective.alpha)
            allowed = replace(settings, auto_focus=attempt.auto_focus)
            correction = correct(model, attempt.raw, attempt.focus_indices, study.grouping, allowed)

            # 4. Infer.
            progress("Finding the errors, and %d profiles", len(correction.focus_indices))
            estimates = infer(correction, model.scale, profiles=profiles)
            objective = attempt.raw.objective
            effective = replace(study, outcome=objective.outcome, design=objective.design)
            return Estimation(effective, study.design.zeta, attempt, correction, estimates)
    raise NoSolutionError  # which the search forestalls, with an error that gives advice


@dataclass(frozen=True)
class Estimation:
    """The first attempt that could be corrected, and what follows from it."""

    study: Study  # at its effective size, and without the rows of any rare classes
    zeta: float  # of those rows, before any design effect
    attempt: Attempt
    correction: Correction | ClassCorrection
    estimates: Estimates
    rare_fits: tuple[RawFit, ...] = ()  # the maximum of each rare class

    @property
    def cause(self) -> str:
        """Say why maximum likelihood would not do, if it would not."""
        return self.attempt.cause

    @property
    def maxima(self) -> list[AnyFit]:
        """Return every maximum that the estimates rest on."""
        maxima: list[AnyFit] = [self.correction.raw, *self.rare_fits]
        if isinstance(self.correction, ClassFirth):
            maxima.append(self.correction.maximum)
        return maxima


@dataclass(frozen=True)
class NoEstimation:
    """Why a fit only predicts."""

    cause: str
    rank: int
    notes: tuple[Warning, ...] = ()


def _in_quickest_order(study: Study) -> Study:
    """Sort a large study of risk sets by time, so that their sums read the memory in order."""
    has_risk_sets = study.ends is not None
    if not has_risk_sets or len(study.outcome.d) < _CACHED_ROWS or study.design.sketch:
        return study
    return study.sorted_by(np.asarray(study.outcome.time))


def _estimate_if_possible(
    model: Model,
    study: Study,
    settings: Settings,
    maximiser: Maximiser,
    *,
    may_only_predict: bool,
    profiles: bool,
) -> Estimation | NoEstimation:
    """Call ``estimate``, unless the columns are too many or some classes must be set apart."""
    too_wide = _too_wide(study)
    if too_wide and may_only_predict:
        return too_wide
    if too_wide:
        raise ValueError(f"{too_wide.cause} {TO_PREDICT}")
    rare_classes = find_rare_classes(study, settings)
    try:
        if rare_classes and isinstance(study.outcome, NominalOutcome):
            return _estimate_with_rare_classes(model, study, study.outcome, rare_classes, settings)
        return estimate(model, study, settings, maximiser, profiles=profiles)
    except UncorrectableError as error:
        if not (may_only_predict and settings.fall_back):
            raise
        note = UserWarning(f"{error} Until then this fit only predicts, and its coef_ is NaN.")
        return NoEstimation(str(error), study.design.rank, (note,))


def _too_wide(study: Study) -> NoEstimation | None:
    """Say why the columns are too many for inference, if they are."""
    design = study.design
    if isinstance(study.outcome, NominalOutcome):
        classes = study.outcome.indicators.shape[1]
        count = (classes - 1) * (design.rank + design.groups)
        if count > _MOST_PARAMETERS:
            cause = (
                f"With {classes} classes and {design.rank:,} columns there are {count:,} "
                f"parameters, and inference takes at most {_MOST_PARAMETERS:,}. Use fewer columns "
                "or classes."
            )
            return NoEstimation(cause, design.rank)
    found = design.too_wide
    if not found and len(design.aliased):
        found = row_shortage(study.X, design, study.outcome.strata)
    return NoEstimation(*found) if found else None


def _estimate_with_rare_classes(
    model: Model,
    study: Study,
    outcome: NominalOutcome,
    rare_classes: tuple[int, ...],
    settings: Settings,
) -> Estimation:
    """Estimate all classes by maximum likelihood or, failing that, the common ones first.

    A ridge on all of them would let the rare rows set the common ones' correction.
    """
    maximiser = settings.maximise
    if settings.fall_back:
        with suppress(ValueError):  # which says that a ridge is needed
            together = estimate(model, study, replace(settings, fall_back=False), maximiser)
            if not together.cause:
                return together

    smaller = common_study(study, outcome, rare_classes)
    too_wide = _too_wide(smaller)
    if too_wide:
        raise UncorrectableError(f"Without the rows of the rare classes: {too_wide.cause}")
    common = estimate(model, smaller, settings, maximiser)
    of_common = cast(ClassEstimates, common.estimates)
    estimates, fits = with_rare_classes(of_common, study, outcome, rare_classes, settings)
    return replace(common, estimates=estimates, rare_fits=tuple(fits))


# --- Gathering the result


def _result(
    model: Model,
    study: Study,
    reading: Reading,
    settings: Settings,
    estimation: Estimation | NoEstimation,
) -> FitResult:
    """Gather all that is kept of a fit, but for its calibration and any baseline."""
    fit_result = FitResult(
        model=model,
        settings=settings,
        reading=reading,
        corrected=None,
        figures=_figures(model, study, estimation),
        mean=study.design.mean,
        jeffreys_indices=(),
        account=_account(model, study, estimation),
        aliases=None,
        is_weighted=bool(np.ptp(study.given.omega) > 0),
        classes=study.classes,
        times=study.times,
    )
    if isinstance(estimation, NoEstimation):
        return fit_result
    return replace(
        fit_result,
        corrected=estimation.estimates,
        mean=estimation.study.design.mean,
        jeffreys_indices=estimation.attempt.jeffreys_indices,
        aliases=estimation.study.aliases(),
    )


def _figures(model: Model, study: Study, estimation: Estimation | NoEstimation) -> Figures:
    """Gather the numbers that become public attributes, such as ``k_``."""
    given = study.given
    outcome = study.outcome
    sizes: dict[str, Any] = {
        "n_clusters": given.n_clusters,
        "n_samples": round(given.repeats.sum()),
        "n_events": round(float(outcome.sample.repeats @ outcome.events) * outcome.unit),
    }
    if isinstance(estimation, NoEstimation):
        unknown: dict[str, Any] = dict.fromkeys(
            ["k", "v", "tau", "theta", "alpha", "log_likelihood"], np.nan
        )
        return Figures(
            method="prediction only",
            rank=estimation.rank,
            zeta=estimation.rank / outcome.size,
            n_iter=1,
            converged=True,
            **sizes,
            **unknown,
        )

    correction = estimation.correction
    estimates = estimation.estimates
    raw = correction.raw
    v, tau, theta = _noise_and_signal(model, correction, estimates)
    log_likelihood = raw.log_likelihood(study.total_weight)
    if estimation.rare_fits:
        log_likelihood = log_likelihood_of_all_classes(study, estimates.raw)
    return Figures(
        method=correction.name,
        k=float(estimates.k),
        v=v,
        tau=tau,
        theta=theta,
        zeta=estimation.zeta,
        alpha=raw.objective.alpha,
        rank=raw.objective.design.rank,
        n_iter=max(fit.n_iter for fit in estimation.maxima),
        converged=all(fit.converged for fit in estimation.maxima),
        log_likelihood=log_likelihood,
        **sizes,
    )


def _noise_and_signal(
    model: Model, correction: Correction | ClassCorrection, estimates: Estimates
) -> tuple[float, float, float]:
    """Return ``v``, ``tau`` and ``theta``, on the scale of ``coef_``.

    The first two describe the raw fit, and so take its unit. The last describes the truth.
    """
    if isinstance(correction, ClassCorrection):
        # Each is a mean over the log odds of all pairs of classes.
        whole = correction.whole
        per_pair = PAIR_VARIANCE / len(correction.params)
        noise = per_pair * np.trace(whole.noise) if whole else 0.0
        tau = per_pair * np.trace(whole.tau) if whole else 0.0
        return float(np.sqrt(noise)), float(tau), correction.theta

    raw = correction.raw
    statistics = correction.fit_statistics
    if not statistics.rank:  # then Firth's method measured no bulk, so the whole fit stands in
        statistics = measure_fit(raw, correction.focus_indices[:0])
    noise = statistics.noise
    tau = statistics.tau
    if raw.objective.design.is_saturated:  # no other row can predict one that is left out
        noise = tau = np.inf
    raw_unit = abs(model.scale.unit(estimates.raw.shape))
    unit = abs(model.scale.unit(estimates.values.shape))
    return float(np.sqrt(noise)) / raw_unit, tau / raw_unit**2, correction.theta / unit


def _account(model: Model, study: Study, estimation: Estimation | NoEstimation) -> Account:
    """Gather what ``describe()`` must say beyond the figures."""
    outcome = study.outcome
    account = Account(
        version=__version__,
        cause=estimation.cause,
        models_censoring=False,
        is_recurrent=outcome.recurrence > 0,
        is_robust=bool(outcome.needs_sandwich),
        is_grouped=bool(study.given.repeats.max() > 1),
        is_whole=not (outcome.unit != 1 or (outcome.d % 1).any()),
        remarks=tuple(model.data_sentences(study)),
        ratio=model.ratio_for(study),
    )
    if isinstance(estimation, NoEstimation):
        return account

    correction = estimation.correction
    estimates = estimation.estimates
    cause = account.cause
    steps = []
    if isinstance(estimates, ClassEstimates) and estimates.rare_classes:
        words = rare_class_words(study, estimates.rare_classes)
        cause = f"{cause} There were too few rows of {words}.".strip()
        steps.append(
            "The other classes were compared without those rows, and each rare class then had a "
            "ridge penalty of its own."
        )
    if correction.prior_share > NOTABLE_PRIOR_SHARE:
        steps.append(
            f"A weak prior on the strength of the signal gave {correction.prior_share:.0%} of the "
            "information on the inflation."
        )
    system = correction.system if isinstance(correction, Correction) else None
    models_censoring = system is not None and len(system.true_models) > 1
    return replace(account, cause=cause, models_censoring=models_censoring, estimation=tuple(steps))


def _warnings(
    model: Model, whole: Study, settings: Settings, estimation: Estimation | NoEstimation
) -> Iterator[Warning]:
    """Yield the warnings on the estimates. ``whole`` has the rows of any rare classes too."""
    if isinstance(estimation, NoEstimation):
        yield from estimation.notes
        return
    study = estimation.study
    correction = estimation.correction
    estimates = estimation.estimates
    # What is lost only with the rows of the rare classes belongs to the warning about those.
    design = whole.design if estimation.rare_fits else study.design
    yield from dropped_columns(design, study.coding.names)
    yield from estimation.attempt.warnings(correction.focus_indices)
    unfinished = [fit for fit in estimation.maxima if not fit.converged]
    if unfinished:
        yield unconverged(unfinished[0].n_iter)
    yield from fit_warnings(model, correction)
    yield from ridge_warnings(correction.raw, settings)
    if isinstance(correction, Correction):
        yield from model.fit_warnings(study, correction)
    if isinstance(estimates, ClassEstimates) and estimates.rare_classes:
        yield UserWarning(rare_class_warning(whole, estimates))
    rows = estimates.rows_of(study.design.kept)
    has_degrees = estimates.degrees is not None and len(rows) > 0
    yield from thin_evidence(study, estimates.least_degrees[rows] if has_degrees else None)
