"""Repeat a fit, since an estimator keeps no rows, and check that it is the same."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.preprocessing import TargetEncoder

from .._correction.dependence import discounted
from .._estimators.base import record_of, weighed
from .._estimators.record import Record
from .._inference.estimates import natural, reported, solver_params
from .._input.frames import check_row_order
from .._input.study import Study
from .._likelihood.objective import Objective
from .._likelihood.partial import PartialLikelihood
from .._likelihood.solver import NoMaximumError, RawFit
from .._prediction.baseline import Baseline
from .._typing import Indices
from .unwrap import parts, steps, unwrap


@dataclass(frozen=True)
class Replay:
    """A record, with the rows and the raw fit behind it."""

    record: Record
    study: Study
    raw: RawFit

    @property
    def places(self) -> Indices:
        """Return those of the focus columns among the kept ones."""
        return np.searchsorted(self.study.design.kept, self.record.estimates.focus)


def replay(est: Any, X: Any, y: Any, sample_weight: Any) -> Replay:
    """Refit the last step of ``est``. ``X`` is as it reaches that step."""
    *transformers, model = steps(est)
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    record, (X, sample) = record_of(model), weighed(model, X, sample_weight, held_out=False)
    recipe, known = record.recipe, record.estimates
    study = recipe.read(X, y, sample, record.coding)
    is_alike = study.design.rank == model.rank_ and study.given.clusters == model.n_clusters_
    if not is_alike or not _has_same_origins(record, study):
        raise _mismatch(transformers)
    objective = Objective(recipe.likelihood(study.outcome), study.design, record.alpha)
    start = solver_params(objective, natural(known.raw, log_time=recipe.log_time))
    most = 1.0 if record.null_variance is None else np.inf  # formats 1 and 2 had no bound
    try:
        raw = recipe.maximiser(
            objective.anchored(record.anchored, most), start=start if model.converged_ else None
        )
    except NoMaximumError:
        raise _mismatch(transformers) from None
    if record.baseline is not None and not _has_same_steps(record.baseline, objective):
        raise _mismatch(transformers)
    # The raw values are compared, because every release agrees on those.
    gap = reported(raw.objective, raw.point.params, log_time=recipe.log_time) - known.raw
    is_far = np.abs(gap[known.shown]) > 0.05 * known.k * np.sqrt(known.variance)
    if is_far.any() or not np.isclose(study.design.zeta, model.zeta_, rtol=1e-9, atol=0):
        raise _mismatch(transformers)
    return replayed(record, study, raw)


def replay_named(est: Any, X: Any, y: Any, sample_weight: Any) -> Replay:
    """Do that for ``X`` as it enters any pipeline, whose names the record then has."""
    _, X, names = unwrap(est, X)
    found = replay(est, X, y, sample_weight)
    return replace(found, record=replace(found.record, coding=found.record.coding.renamed(names)))


def replayed(record: Record, study: Study, raw: RawFit) -> Replay:
    """Bring a robust fit, and its study, to the effective sample size."""
    if record.estimates.degrees:
        raw = discounted(raw)
        study = replace(study, outcome=raw.objective.outcome, design=raw.objective.design)
    return Replay(record=record, study=study, raw=raw)


def _has_same_origins(record: Record, study: Study) -> bool:
    """Compare the columns' means, of which a Cox model's coefficients know nothing."""
    design = study.design
    gaps = np.abs(design.mean - record.mean)[design.kept]
    return bool(
        (gaps <= 1e-4 * np.sqrt(design.variances) + 1e-7 * abs(design.mean[design.kept])).all()
    )


def _has_same_steps(baseline: Baseline, objective: Objective) -> bool:
    """Compare the event times, of which they know only the order."""
    assert isinstance(objective.likelihood, PartialLikelihood)
    sets = objective.likelihood.sets
    return np.array_equal(sets.stratum, baseline.stratum) and np.allclose(
        sets.time, baseline.time, rtol=1e-6, atol=0
    )


def _mismatch(transformers: list[Any]) -> ValueError:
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
