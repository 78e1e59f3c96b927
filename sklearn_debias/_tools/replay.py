"""Repeat a fit, since an estimator keeps no rows, and check that it is the same."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from sklearn.preprocessing import TargetEncoder

from .._constants import SAME_FIT_GAP
from .._correction.choice import correct
from .._correction.effective_size import at_effective_sample_size
from .._correction.problem import Correction
from .._correction.several_classes import ClassCorrection
from .._data.libraries import check_row_order
from .._data.study import NominalOutcome, Study
from .._fit import estimate
from .._inference.estimates import ClassEstimates, infer
from .._inference.parameters import natural_parameters, solver_params
from .._inference.rare_classes import common_study
from .._likelihood.maximum import NoMaximumError, Objective, RawFit
from .._likelihood.partial_likelihood import PartialLikelihood
from .._model import require
from .._models.base import read_rows, result_of
from .._result import FitResult
from .._typing import Indices
from .wrappers import parts, steps, unwrap

#: The relative tolerances for ``zeta``, and for the times of the events.
_ZETA_TOLERANCE = 1e-9
_TIME_TOLERANCE = 1e-6
#: A column's mean may differ by this share of its standard deviation, plus this share of itself.
_MEAN_TOLERANCE = 1e-4
_MEAN_ROUNDING = 1e-7


def replay(est: Any, X: Any, y: Any, sample_weight: Any) -> Replay:
    """Repeat the raw fit of the last step of ``est``. ``X`` is as it reaches that step.

    The fit has the original's penalties, so there is no search for them.

    Raises
    ------
    ValueError
        If the model has no such replay, or if these data do not give the original fit.
    """
    *transformers, model = steps(est)
    fit_result = result_of(model)
    estimates = fit_result.require_estimates()
    figures = fit_result.figures
    settings = fit_result.settings
    require(fit_result.model, "replay")

    study = reread(est, X, y, sample_weight)
    objective = Objective(fit_result.model.likelihood(study.outcome), study.design, figures.alpha)

    # A fit that converged is resumed at its maximum. Any other must take the same steps again.
    start = None
    if figures.converged:
        start = solver_params(objective, fit_result.model.scale.natural(estimates.raw))
    try:
        penalised = objective.with_jeffreys_penalty(
            fit_result.jeffreys_indices, settings.penalty_rows
        )
        if not settings.centres_pseudo_rows:
            penalised = replace(penalised, pseudo_depth=None)
        raw = settings.maximise(penalised, start)
    except NoMaximumError:
        raise mismatch(transformers) from None

    is_same_fit = (
        _has_same_event_times(fit_result, objective)
        and _has_same_raw_estimates(fit_result, raw)
        and np.isclose(study.design.zeta, figures.zeta, rtol=_ZETA_TOLERANCE, atol=0)
    )
    if not is_same_fit:
        raise mismatch(transformers)
    return make_replay(fit_result, study, raw)


def replay_named(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Replay:
    """Repeat a fit from ``X`` as it enters any pipeline, and take that pipeline's column names."""
    _, final_X, names = unwrap(estimator, X)
    repeated = replay(estimator, final_X, y, sample_weight)
    return replace(repeated, fit_result=repeated.fit_result.renamed(names))


def cox_replay(
    estimator: Any, X: Any, y: Any, sample_weight: Any
) -> tuple[Replay, PartialLikelihood]:
    """Repeat a fit, and return it with its partial likelihood. Refuse a model that has none."""
    full = replay_named(estimator, X, y, sample_weight)
    likelihood = full.raw.objective.likelihood
    if not isinstance(likelihood, PartialLikelihood):
        raise ValueError(
            "Schoenfeld's residuals, and the checks of proportional hazards, need a Cox model. "
            "Fit DebiasedCoxPH to the same data; its checks serve a Weibull model too."
        )
    return full, likelihood


def replay_classes(est: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Study, ClassCorrection]:
    """Do as ``replay`` does for a multinomial fit, without the rows of any rare classes."""
    *transformers, model = steps(est)
    fit_result = result_of(model)
    estimates = cast(ClassEstimates, fit_result.estimates).without_rare_classes()
    study = reread(est, X, y, sample_weight)

    # The fit is repeated at its own penalty, which an earlier release may have chosen.
    settings = replace(fit_result.settings, alpha=fit_result.figures.alpha)
    repeated = estimate(fit_result.model, study, settings, settings.maximise)
    gaps = estimates.rows(repeated.estimates.raw) - estimates.rows(estimates.raw)
    is_far = np.abs(gaps) > SAME_FIT_GAP * np.sqrt(estimates.variance)
    if is_far.any():
        raise mismatch(transformers)
    return study, cast(ClassCorrection, repeated.correction)


def make_replay(fit_result: FitResult, study: Study, raw: RawFit) -> Replay:
    """Join a result to its rows and its raw fit.

    As in ``fit``, a robust fit gets its sandwich, and is brought to the effective sample size.
    """
    if fit_result.estimates.degrees is not None:
        raw = at_effective_sample_size(raw)
        study = replace(study, outcome=raw.objective.outcome, design=raw.objective.design)
    return Replay(fit_result=fit_result, study=study, raw=raw)


@dataclass(frozen=True)
class Replay:
    """The result of a fit, with the rows and the raw fit behind it."""

    fit_result: FitResult
    study: Study
    raw: RawFit

    @property
    def focus_indices(self) -> Indices:
        """Return the places of the focus columns among the kept ones."""
        return np.searchsorted(self.study.design.kept, self.fit_result.estimates.focus)

    def corrected(self, focus_indices: Indices | None = None) -> Correction:
        """Correct the raw fit again, with its own focus columns or with those at these places."""
        return correct(
            self.fit_result.model,
            self.raw,
            self.focus_indices if focus_indices is None else focus_indices,
            self.study.grouping,
            replace(self.fit_result.settings, auto_focus=False),
        )

    @cached_property
    def without_sandwich(self) -> Replay:
        """Return this fit with model-based errors and profiles, which the information gives."""
        model_based = replace(self, raw=replace(self.raw, sandwich=None))
        estimates = infer(model_based.corrected(), self.fit_result.model.scale)
        return replace(model_based, fit_result=replace(self.fit_result, corrected=estimates))


# --- Reading the data again, and checking that they are the training data


def reread(est: Any, X: Any, y: Any, sample_weight: Any) -> Study:
    """Reread the training data of the last step of ``est``. ``X`` is as it reaches that step.

    The rows of any rare classes are left out, as they were from the fit of the others. Data with
    other classes, another rank, another number of clusters or other means are refused.
    """
    *transformers, model = steps(est)
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    fit_result = result_of(model)
    coded, sample = read_rows(model, X, sample_weight, held_out=False)
    study = fit_result.model.read(coded, y, sample, fit_result.coding)
    if not np.array_equal(np.asarray(study.classes), np.asarray(fit_result.classes)):
        raise mismatch(transformers)

    estimates = fit_result.corrected
    rare_classes = estimates.rare_classes if isinstance(estimates, ClassEstimates) else ()
    if rare_classes and isinstance(study.outcome, NominalOutcome):
        study = common_study(study, study.outcome, rare_classes)

    is_same_study = (
        study.design.rank == fit_result.figures.rank
        and study.given.n_clusters == fit_result.figures.n_clusters
        and _has_same_means(fit_result, study)
    )
    if not is_same_study:
        raise mismatch(transformers)
    return study


def mismatch(transformers: list[Any]) -> ValueError:
    """Return the error for data that do not give the fit. A pipeline's steps may be the cause."""
    remedy = (
        "Compute Xt = pipeline[:-1].fit_transform(X, y) once, fit the estimator on Xt, and "
        "pass that estimator and Xt."
    )
    if any(isinstance(part, TargetEncoder) for step in transformers for part in parts(step)):
        return ValueError(
            "The fit cannot be repeated, because TargetEncoder codes the training rows by "
            "cross-fitting and its transform gives other values. Columns made from y also "
            f"void the tests, so prefer to pass the factor as it is. Otherwise: {remedy}"
        )
    message = (
        "X and y are not the data on which the estimator was fitted. Pass the training data "
        "with any sample_weight, or fit again."
    )
    if transformers:
        message += f" If they are, a step's transform differs from its fit_transform. {remedy}"
    return ValueError(message)


def _has_same_raw_estimates(fit_result: FitResult, raw: RawFit) -> bool:
    """Compare the raw estimates, because every release agrees on them, unlike the corrected."""
    estimates = fit_result.estimates
    repeated = fit_result.model.scale.reported(natural_parameters(raw.objective, raw.point.params))
    gaps = estimates.rows(repeated) - estimates.rows(estimates.raw)
    # A raw standard error is about k times the corrected one. A dropped column's is NaN: it passes.
    is_far = np.abs(gaps) > SAME_FIT_GAP * estimates.k * np.sqrt(estimates.variance)
    return not is_far.any()


def _has_same_means(fit_result: FitResult, study: Study) -> bool:
    """Compare the columns' means, since shifted columns give a Cox model the same coefficients."""
    design = study.design
    gaps = np.abs(design.mean - fit_result.mean)[design.kept]
    rounding = _MEAN_ROUNDING * np.abs(design.mean[design.kept])
    return bool((gaps <= _MEAN_TOLERANCE * np.sqrt(design.variances) + rounding).all())


def _has_same_event_times(fit_result: FitResult, objective: Objective) -> bool:
    """Compare the times of any baseline's steps, since the coefficients show only their order."""
    if fit_result.baseline is None or not isinstance(objective.likelihood, PartialLikelihood):
        return True
    baseline = fit_result.baseline.steps
    risk_sets = objective.likelihood.sets
    if not np.array_equal(risk_sets.stratum, baseline.stratum):
        return False
    return np.allclose(risk_sets.time, baseline.time, rtol=_TIME_TOLERANCE, atol=0)
