"""Predict each row by a fit that has not seen it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.validation import check_is_fitted

from ..._estimators.base import DebiasedEstimator, read_rows, result_of
from ..._input.frames.libraries import check_row_order
from ..._input.sample import renumbered
from ..._text import progress, warn
from ..._typing import Floats, Indices
from ..jobs import recorded_warnings, run_jobs
from ..members import shared_strata
from ..rows_to_validate import check_counts
from ..unwrap import final_step
from .folds import ValidatedRows, check_refittable, read_validated_rows, refit_to_fold, split
from .outcome_kinds import Block, Kind, Predictions, kind_of

#: The number of rows on which the folds' fits are compared with each other.
_PROBES = 200


@dataclass(frozen=True)
class HeldOut:
    """The test rows of all folds, one after another."""

    kind: Kind
    blocks: list[Block]
    omega: Floats
    fold: Indices
    strata: Indices  # each within one fold
    units: Indices  # the independent rows or clusters, of which one may be in several folds
    noise: Floats  # for each score, the share of its variance that is the fit's own error
    #: By how much each row's fold predicts above the other folds, shape (rows, blocks). It is low
    #: where the fold's own outcomes are high, which would bias whatever compares folds.
    score_shift: Floats
    link_shift: Floats  # likewise, for the log odds or the log of what is expected


def hold_out(
    estimator: Any,
    X: Any,
    y: Any,
    cv: Any,
    times: Any,
    groups: Any,
    sample_weight: Any,
    n_jobs: int | None,
) -> HeldOut:
    """Predict new rows with a fitted estimator or, with ``cv``, refit it for each fold."""
    check_row_order(X=X, y=y, groups=groups, sample_weight=sample_weight)
    if y is None:
        raise ValueError("Validation needs the outcomes, but y is None.")
    X, y = indexable(X, y)
    if cv is None:
        check_is_fitted(estimator, msg="This %(name)s is not fitted. Fit it first, or give cv.")
    else:
        check_refittable(estimator)
    model = final_step(estimator, None)[0] if cv is None else _last_step(clone(estimator))
    kind = kind_of(model, y, times)
    rows = read_validated_rows(estimator, X, len(kind.codes), groups, sample_weight)
    check_counts(model, X, y, kind.codes, rows.origin)
    if cv is None:
        _check_rows_are_new(estimator, X, rows)
        distinct, places = np.unique(rows.origin, return_inverse=True)
        found = kind.predict(estimator, _safe_indexing(X, distinct))
        tests, said, probed = [np.arange(len(places))], [found.taken(places)], [found]
        trained = 0.0
    else:
        folds = split(cv, X, kind.codes, rows)
        tests = [test for _, test in folds]
        said, probed = _cross_predict(estimator, X, y, kind, rows, folds, n_jobs)
        trained = float(np.mean([len(train) for train, _ in folds])) / len(rows.origin)
    tested, joined = (
        np.concatenate(tests),
        Predictions(*map(np.concatenate, zip(*said, strict=True))),
    )
    fold = np.repeat(np.arange(len(tests)), [len(test) for test in tests])
    omega = np.ones(len(tested)) if rows.weights is None else rows.weights[tested]
    strata = np.unique(joined.strata * len(tests) + fold, return_inverse=True)[1]
    blocks = list(kind.blocks(rows.origin[tested], joined, omega))
    scores = np.array([each.score for each in probed])
    links = np.array([kind.link(each.expected) for each in probed])
    return HeldOut(
        kind=kind,
        blocks=blocks,
        omega=omega,
        fold=fold,
        strata=strata,
        units=renumbered(rows.units[tested]),
        noise=_noise(scores, trained),
        score_shift=(scores.mean(axis=1) - scores.mean(axis=(0, 1)))[fold],
        link_shift=(links.mean(axis=1) - links.mean(axis=(0, 1)))[fold],
    )


def _noise(scores: Floats, trained: float) -> Floats:
    """Return the noise's share of each score, given it by fold, row and block.

    The folds, which train on this share of the rows, make a jackknife of the fitted score.
    """
    scores = scores - scores.mean(axis=1, keepdims=True)
    noise = trained / (1 - trained) * scores.var(axis=0).mean(axis=0)
    return np.minimum(noise / np.maximum(np.mean(scores**2, axis=(0, 1)), 1e-300), 1.0)


def _last_step(estimator: Any) -> Any:
    """Return the model in an unfitted pipeline or search."""
    if isinstance(estimator, Pipeline):
        return _last_step(estimator.steps[-1][1])
    is_wrapper = hasattr(estimator, "estimator") and not hasattr(estimator, "predict_proba")
    is_search = hasattr(estimator, "refit") and hasattr(estimator, "estimator")
    return _last_step(estimator.estimator) if is_wrapper or is_search else estimator


def _check_rows_are_new(estimator: Any, X: Any, rows: ValidatedRows) -> None:
    model, X = final_step(estimator, X)
    if not isinstance(model, DebiasedEstimator):
        return
    coded, fit_result = read_rows(model, X, None, new_strata=True)[0], result_of(model)
    shown = np.setdiff1d(np.arange(coded.shape[1]), fit_result.coding.hidden).astype(np.intp)
    means = np.average(coded, axis=0, weights=np.bincount(rows.origin, rows.weights, len(coded)))
    is_same = np.allclose(means[shown], fit_result.mean[shown], rtol=1e-9, atol=1e-12)
    if is_same and fit_result.figures.n_samples in (len(coded), len(rows.origin)):
        warn(
            "X looks like the rows that the model was fitted to. They were scored as if they were "
            "new, which flatters it. Give other rows, or cv=10."
        )


def _cross_predict(
    estimator: Any,
    X: Any,
    y: Any,
    kind: Kind,
    rows: ValidatedRows,
    folds: list[tuple[Indices, Indices]],
    n_jobs: int | None,
) -> tuple[list[Predictions], list[Predictions]]:
    """Return each fold's predictions for its test rows, and for some rows that all share."""
    probes = np.random.default_rng(0).permutation(rows.origin)[:_PROBES]
    done = run_jobs(
        _fold,
        [(estimator, X, y, kind, rows, fold, probes) for fold in folds],
        n_jobs=n_jobs,
        on_done=lambda count: progress("Validated fold %d of %d", count, len(folds)),
    )
    said, probed, notes = zip(*done, strict=True)
    if warned := [own for own in notes if own]:
        warn(
            f"{len(warned)} of the {len(folds)} folds gave warnings. The first was: {warned[0][0]}"
        )
    return list(said), list(probed)


def _fold(
    estimator: Any,
    X: Any,
    y: Any,
    kind: Kind,
    rows: ValidatedRows,
    fold: tuple[Indices, Indices],
    probes: Indices,
) -> tuple[Predictions, Predictions, list[str]]:
    """Refit, and return the predictions for the test rows and the probes, and any warnings."""
    train, test = fold
    with recorded_warnings() as notes:
        try:
            fit = refit_to_fold(estimator, X, y, rows, train)
            said = kind.predict(fit, _safe_indexing(X, rows.origin[test]))
        except ValueError as error:
            raise ValueError(f"In a fold, whose rows are counted on their own: {error}") from error
        if (strata := shared_strata(fit, X)) is not None:  # numbered alike in every fold
            said = said._replace(strata=strata[rows.origin[test]])
    with recorded_warnings():  # any of the probes' warnings is also their own fold's
        probed = kind.predict(fit, _safe_indexing(X, probes))
    return said, probed, notes
