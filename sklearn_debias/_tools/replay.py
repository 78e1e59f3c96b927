"""Repeat a fit, since an estimator keeps no rows, and check that it is the same."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.preprocessing import TargetEncoder

from .._correction.choice import correct
from .._correction.effective_size import at_effective_sample_size
from .._correction.problem import Correction
from .._data.libraries import check_row_order
from .._data.study import NominalOutcome, Study
from .._inference.estimates import ClassEstimates, infer
from .._inference.parameters import natural_parameters, solver_params
from .._inference.rare_classes import common_study
from .._likelihood.maximum import NoMaximumError, Objective, RawFit
from .._likelihood.partial_likelihood import PartialLikelihood
from .._model import require
from .._models.base import read_rows, result_of
from .._prediction.curves import Baseline
from .._result import FitResult
from .._typing import Indices
from .wrappers import parts, steps, unwrap


def replay(est: Any, X: Any, y: Any, sample_weight: Any) -> Replay:
    """Refit the last step of ``est``. ``X`` is as it reaches that step."""
    *transformers, model = steps(est)
    fit_result = result_of(model)
    estimates, figures = fit_result.estimates, fit_result.figures
    require(fit_result.model, "replay")
    study = reread(est, X, y, sample_weight)
    objective = Objective(fit_result.model.likelihood(study.outcome), study.design, figures.alpha)
    scale = fit_result.model.scale
    start = solver_params(objective, scale.natural(estimates.raw)) if figures.converged else None
    try:
        raw = fit_result.settings.maximise(
            objective.with_jeffreys_penalty(
                fit_result.jeffreys_indices, fit_result.settings.penalty_rows
            ),
            start,
        )
    except NoMaximumError:
        raise mismatch(transformers) from None
    if fit_result.baseline is not None and not _has_same_steps(
        fit_result.baseline.steps, objective
    ):
        raise mismatch(transformers)
    # The raw values are compared, because every release agrees on those.
    gap = estimates.rows(
        scale.reported(natural_parameters(objective, raw.point.params))
    ) - estimates.rows(estimates.raw)
    is_far = np.abs(gap) > 0.05 * estimates.k * np.sqrt(estimates.variance)
    if is_far.any() or not np.isclose(study.design.zeta, figures.zeta, rtol=1e-9, atol=0):
        raise mismatch(transformers)
    return replayed(fit_result, study, raw)


def reread(est: Any, X: Any, y: Any, sample_weight: Any) -> Study:
    """Reread the training data of the last step of ``est``. ``X`` is as it reaches that step.

    The rows of any rare classes are left out, as they were from the fit of the others.
    """
    *transformers, model = steps(est)
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    fit_result, (X, sample) = result_of(model), read_rows(model, X, sample_weight, held_out=False)
    study, figures = fit_result.model.read(X, y, sample, fit_result.coding), fit_result.figures
    if not np.array_equal(np.asarray(study.classes), np.asarray(fit_result.classes)):
        raise mismatch(transformers)
    estimates, outcome = fit_result.corrected, study.outcome
    rare_classes = estimates.rare_classes if isinstance(estimates, ClassEstimates) else ()
    if rare_classes and isinstance(outcome, NominalOutcome):
        study = common_study(study, outcome, rare_classes)
    is_alike = study.design.rank == figures.rank and study.given.clusters == figures.n_clusters
    if not (is_alike and _has_same_origins(fit_result, study)):
        raise mismatch(transformers)
    return study


def mismatch(transformers: list[Any]) -> ValueError:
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
    differs = f" If they are, a step's transform differs from its fit_transform. {remedy}"
    return ValueError(
        "X and y are not the data on which the estimator was fitted. Pass the training data "
        f"with any sample_weight, or fit again.{differs if transformers else ''}"
    )


def _has_same_origins(fit_result: FitResult, study: Study) -> bool:
    """Compare the columns' means, of which a Cox model's coefficients know nothing."""
    design = study.design
    gaps = np.abs(design.mean - fit_result.mean)[design.kept]
    return bool(
        (gaps <= 1e-4 * np.sqrt(design.variances) + 1e-7 * abs(design.mean[design.kept])).all()
    )


def _has_same_steps(baseline: Baseline, objective: Objective) -> bool:
    """Compare the event times, of which they know only the order."""
    if not isinstance(objective.likelihood, PartialLikelihood):
        return True  # since it has no steps
    sets = objective.likelihood.sets
    return np.array_equal(sets.stratum, baseline.stratum) and np.allclose(
        sets.time, baseline.time, rtol=1e-6, atol=0
    )


def replayed(fit_result: FitResult, study: Study, raw: RawFit) -> Replay:
    """Bring a robust fit, and its study, to the effective sample size."""
    if fit_result.estimates.degrees:
        raw = at_effective_sample_size(raw)
        study = replace(study, outcome=raw.objective.outcome, design=raw.objective.design)
    return Replay(fit_result=fit_result, study=study, raw=raw)


@dataclass(frozen=True)
class Replay:
    """A record, with the rows and the raw fit behind it."""

    fit_result: FitResult
    study: Study
    raw: RawFit

    @property
    def focus_indices(self) -> Indices:
        """Return the indices of the focus columns among the kept ones."""
        return np.searchsorted(self.study.design.kept, self.fit_result.estimates.focus)

    def corrected(self, focus_indices: Indices | None = None) -> Correction:
        """Correct the raw fit again, with its own focus columns or with these."""
        return correct(
            self.fit_result.model,
            self.raw,
            self.focus_indices if focus_indices is None else focus_indices,
            self.study.grouping,
            replace(self.fit_result.settings, auto_focus=False),
        )

    @cached_property
    def without_sandwich(self) -> Replay:
        """Return the same fit, with the errors and the profiles that its information gives."""
        bare = replace(self, raw=replace(self.raw, sandwich=None))
        estimates = infer(bare.corrected(), self.fit_result.model.scale)
        return replace(bare, fit_result=replace(self.fit_result, corrected=estimates))


def cox_replay(
    estimator: Any, X: Any, y: Any, sample_weight: Any
) -> tuple[Replay, PartialLikelihood]:
    """Repeat a fit, and return its likelihood too, or refuse if that has no risk sets."""
    full = replay_named(estimator, X, y, sample_weight)
    likelihood = full.raw.objective.likelihood
    if not isinstance(likelihood, PartialLikelihood):
        raise ValueError(
            "Schoenfeld's residuals, and the checks of proportional hazards, need a Cox model. "
            "Fit DebiasedCoxPH to the same data; its checks serve a Weibull model too."
        )
    return full, likelihood


def replay_named(est: Any, X: Any, y: Any, sample_weight: Any) -> Replay:
    """Repeat a fit from ``X`` as it enters any pipeline, and take that pipeline's names."""
    _, X, names = unwrap(est, X)
    repeated = replay(est, X, y, sample_weight)
    return replace(repeated, fit_result=repeated.fit_result.renamed(names))
