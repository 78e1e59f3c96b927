"""Predict each row by a fit that has not seen it.

A row of ``X`` with a count stands for that many *observations*, which may fall in different folds.
A *unit* is what is independent: a cluster or, without clusters, an observation. "How well the model
does on new rows" in ``doc/validation.rst`` has the rules.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from inspect import ismethod
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.validation import check_is_fitted

from .._data.libraries import check_row_order, column_labels, to_pandas
from .._data.weights import read_clusters, read_weights, renumbered
from .._model import Observed
from .._models.base import DebiasedEstimator, read_rows, result_of, skip_profiles
from .._text import held_back_warnings, progress, warn
from .._typing import Floats, Indices
from .blocks import Block, Predictions, check_counts, link, make_blocks, observe, predict_blocks
from .jobs import recorded_warnings, run_jobs
from .wrappers import Imputing, final_step, imputations_of, nested, parts, shared_strata, steps

#: The folds' fits are compared with each other on at most this many observations, the *probes*.
_PROBES = 200


def hold_out(
    estimator: Any,
    X: Any,
    y: Any,
    cv: Any,
    times: Any,
    groups: Any,
    sample_weight: Any,
    n_jobs: int | None,
    against: Any = None,
) -> tuple[HeldOut, HeldOut | None]:
    """Predict new rows with a fitted estimator or, with ``cv``, refit it for each fold.

    The arguments are those of ``validate``. Return the estimator's predictions, and then
    those of any model ``against`` it, for the same rows in the same folds.
    """
    check_row_order(X=X, y=y, groups=groups, sample_weight=sample_weight)
    if y is None:
        raise ValueError("Validation needs the outcomes, but y is None.")
    X, y = indexable(X, y)
    model = _validated_model(estimator, cv)
    observed = observe(model, y, times)
    n_rows = len(observed.codes)
    is_sampled = takes_sampling_weights(estimator) or takes_sampling_weights(against)
    rows = read_validated_rows(estimator, X, n_rows, groups, sample_weight, is_sampled=is_sampled)
    if against is not None:
        if not hasattr(against, "fit"):
            raise TypeError(f"against must be one estimator; got {type(against).__name__}.")
        with concerning_against():
            other_model = _validated_model(against, cv)
            other_observed = observe(other_model, y, times)
            other_rows = read_validated_rows(
                against, X, n_rows, groups, sample_weight, is_sampled=is_sampled
            )
        _require_same_outcome(observed, other_observed)
        rows = _shared_rows(rows, other_rows)
    check_counts(model, X, observed, rows.origin)
    folds = None if cv is None else split(cv, X, observed.codes, rows)

    def predicted(estimator: Any) -> list[_FoldResult]:
        if folds is None:
            _check_rows_are_new(estimator, X, rows)
            return [_predict_new_rows(estimator, X, observed, rows)]
        return _cross_predict(estimator, X, y, observed, rows, folds, n_jobs)

    train_share = 0.0
    if folds is not None:
        train_share = float(np.mean([len(fold.train) for fold in folds])) / len(rows.origin)
    results = predicted(estimator)
    strata = _strata_of(results)
    if against is None:
        return _join_folds(model, observed, rows, results, train_share, [strata]), None

    with concerning_against():
        other_results = predicted(against)
    # Cross the two models' strata, so that both get the same weights for censoring. Weights that
    # differed would pass for a difference between the models. If the crossed strata are too small,
    # those of one model may serve.
    other_strata = _strata_of(other_results)
    _, crossed = np.unique(other_strata * (strata.max() + 1) + strata, return_inverse=True)
    shared = [crossed, strata, other_strata]
    first = _join_folds(model, observed, rows, results, train_share, shared)
    with held_back_warnings():  # which are about the outcomes, and have just been given
        second = _join_folds(other_model, observed, rows, other_results, train_share, shared)
    return first, second


def _strata_of(results: list[_FoldResult]) -> Indices:
    return np.concatenate([result.predictions.strata for result in results])


def _validated_model(estimator: Any, cv: Any) -> Any:
    """Return an estimator's last step. It must be fitted or, with ``cv``, be able to be."""
    if cv is None:
        check_is_fitted(estimator, msg="This %(name)s is not fitted. Fit it first, or give cv.")
        model, _ = final_step(estimator, None)
        return model
    check_refittable(estimator)
    return _last_step(clone(estimator))


@contextmanager
def concerning_against() -> Iterator[None]:
    """Say of each warning and refusal in the block that it is about the second model."""
    try:
        with held_back_warnings() as messages:
            yield
    except ValueError as error:
        error.args = (f"For the model given as against: {error}",)
        raise
    for message in messages:
        warn(f"For the model given as against: {message}")


def _require_same_outcome(first: Observed, second: Observed) -> None:
    """Refuse two models that read ``y`` differently, as one of counts and one of classes do.

    Any two classifiers can be compared, since either gives the risks that the first is judged by.
    """
    has_classes = first.classes is not None and second.classes is not None
    if has_classes and set(np.asarray(first.classes)) == set(np.asarray(second.classes)):
        return
    is_same = (
        (first.quantity, first.index) == (second.quantity, second.index)
        and (first.times is None) == (second.times is None)
        and list(first.labels) == list(second.labels)
        and np.array_equal(first.values, second.values)
        and np.array_equal(first.codes, second.codes)
    )
    if is_same and first.times is not None and second.times is not None:
        is_same = np.array_equal(
            np.asarray(first.times.competing), np.asarray(second.times.competing)
        )
    if not is_same:
        raise ValueError(
            "against predicts another thing than the estimator does, so their measures cannot be "
            "compared. Give two models of the same kind of outcome, with the same classes or cause."
        )


def _shared_rows(first: ValidatedRows, second: ValidatedRows) -> ValidatedRows:
    """Return the rows on which two models are compared. One's clusters serve for both."""
    if first.cluster is None:
        return second
    if second.cluster is not None and not np.array_equal(first.cluster, second.cluster):
        raise ValueError("The two models have different clusters. Give the widest as groups.")
    return first


@dataclass(frozen=True)
class HeldOut:
    """The test rows of all folds, one after another. Without ``cv`` there is a single fold."""

    observed: Observed
    blocks: list[Block]
    omega: Floats  # (rows,)
    fold: Indices  # (rows,)
    strata: Indices  # (rows,): each lies within one fold
    units: Indices  # (rows,): the independent rows or clusters; one may be in several folds
    probe_scores: Floats  # (folds, probes, scores): each fold's scores of the same rows
    train_share: float  # of the observations, on which a fold was fitted; 0 without ``cv``
    #: By how much each row's fold scores above the mean of the folds, shape (rows, scores). It is
    #: low where the fold's own outcomes are high, which would bias whatever compares folds.
    score_shift: Floats
    link_shift: Floats  # (rows, blocks): likewise, for the log odds or the log of what is expected

    @property
    def n_units(self) -> int:
        return int(self.units.max()) + 1

    @property
    def n_scores(self) -> int:
        """Count the scores. Each block has one, except that all times share theirs."""
        return int(self.probe_scores.shape[2])

    @property
    def noise_share(self) -> Floats:
        """Return the share of each score's variance that is the fit's own error, (scores,)."""
        return np.minimum(noise_ratio(self.probe_scores, self.train_share), 1.0)


class _FoldResult(NamedTuple):
    """What one fold's fit predicts."""

    test: Indices  # the observations that it was tested on
    predictions: Predictions  # for those observations
    probe_predictions: Predictions  # for the probes, which are the same in every fold
    warnings: list[str]


def _join_folds(
    model: Any,
    observed: Observed,
    rows: ValidatedRows,
    results: list[_FoldResult],
    train_share: float,
    censoring_strata: list[Indices],
) -> HeldOut:
    """Stack the folds' test rows, and compare the folds' fits on the probes.

    ``train_share`` is the mean share of the observations on which a fold was fitted. The
    ``censoring_strata`` are ways to stratify the test rows, as ``censored_means`` takes them.
    """
    n_folds = len(results)
    tested = np.concatenate([result.test for result in results])
    predictions = Predictions.concatenated([result.predictions for result in results])
    fold = np.repeat(np.arange(n_folds), [len(result.test) for result in results])
    omega = np.ones(len(tested)) if rows.weights is None else rows.weights[tested]
    # Rows are ranked only against those of the same stratum and the same fold.
    _, strata = np.unique(predictions.strata * n_folds + fold, return_inverse=True)
    origins = rows.origin[tested]
    blocks = list(make_blocks(model, observed, origins, predictions, omega, censoring_strata))

    probes = [result.probe_predictions for result in results]
    probe_scores = np.array([probe.score for probe in probes])
    probe_links = np.array([link(probe.expected, observed.quantity) for probe in probes])
    return HeldOut(
        observed=observed,
        blocks=blocks,
        omega=omega,
        fold=fold,
        strata=strata,
        units=renumbered(rows.units[tested]),
        probe_scores=probe_scores,
        train_share=train_share,
        score_shift=_fold_shifts(probe_scores)[fold],
        link_shift=_fold_shifts(probe_links)[fold],
    )


def _fold_shifts(probe_values: Floats) -> Floats:
    """Return each fold's mean less that of all, from (folds, probes, m) to (folds, m)."""
    return probe_values.mean(axis=1) - probe_values.mean(axis=(0, 1))


def noise_ratio(probe_scores: Floats, train_share: float) -> Floats:
    """Return the variance of each score's own error, over the score's variance between the rows.

    The folds make a grouped jackknife of the fitted score. Its variance at a probe is the variance
    between folds times ``train_share / (1 - train_share)``, which is ``K - 1`` for K equal folds.
    ``probe_scores`` has the shape (folds, probes, scores).
    """
    centred = probe_scores - probe_scores.mean(axis=1, keepdims=True)
    between_folds = centred.var(axis=0).mean(axis=0)
    noise = train_share / (1 - train_share) * between_folds
    total = np.mean(centred**2, axis=(0, 1))
    return noise / np.maximum(total, 1e-300)


def _last_step(estimator: Any) -> Any:
    """Return the model in an unfitted pipeline or search."""
    if isinstance(estimator, Pipeline):
        _, last = estimator.steps[-1]
        return _last_step(last)
    if isinstance(estimator, Imputing):
        return estimator.estimator
    if not hasattr(estimator, "estimator"):
        return estimator
    # A wrapper that gives probabilities, such as a calibrator, is validated as a classifier itself.
    is_search = hasattr(estimator, "refit")
    if hasattr(estimator, "predict_proba") and not is_search:
        return estimator
    return _last_step(estimator.estimator)


def _check_rows_are_new(estimator: Any, X: Any, rows: ValidatedRows) -> None:
    """Warn if ``X`` has the size and the means of the rows to which our estimator was fitted."""
    model, X = final_step(estimator, X)
    if not isinstance(model, DebiasedEstimator):
        return
    coded_X, _ = read_rows(model, X, None, new_strata=True)
    fit_result = result_of(model)
    n_rows, n_columns = coded_X.shape

    shown = np.setdiff1d(np.arange(n_columns), fit_result.coding.hidden).astype(np.intp)
    row_weights = np.bincount(rows.origin, rows.weights, minlength=n_rows)
    means = np.average(coded_X, axis=0, weights=row_weights)
    has_same_means = np.allclose(means[shown], fit_result.mean[shown], rtol=1e-9, atol=1e-12)
    has_same_size = fit_result.figures.n_samples in (n_rows, len(rows.origin))
    imputed = imputations_of(estimator)
    was_imputed = imputed is not None and imputed[0].are_of(X)
    if (has_same_means and has_same_size) or was_imputed:
        warn(
            "X looks like the rows that the model was fitted to. They were scored as if they were "
            "new, which flatters it. Give other rows, or cv=10."
        )


def _predict_new_rows(fit: Any, X: Any, observed: Observed, rows: ValidatedRows) -> _FoldResult:
    """Predict all the observations, as a single fold. A row with a count is predicted once."""
    distinct_rows, inverse = np.unique(rows.origin, return_inverse=True)
    predictions = predict_blocks(fit, _safe_indexing(X, distinct_rows), observed)
    return _FoldResult(
        test=np.arange(len(inverse)),
        predictions=predictions.taken(inverse),
        probe_predictions=predictions,
        warnings=[],
    )


def _cross_predict(
    estimator: Any,
    X: Any,
    y: Any,
    observed: Observed,
    rows: ValidatedRows,
    folds: list[Fold],
    n_jobs: int | None,
) -> list[_FoldResult]:
    """Refit and predict in each fold, and give one warning for all the folds' warnings.

    Every fold also predicts the same few rows, the probes, so that the folds' fits can be compared.
    """
    probes = np.random.default_rng(0).permutation(rows.origin)[:_PROBES]
    results = run_jobs(
        _run_fold,
        [(estimator, X, y, observed, rows, fold, probes) for fold in folds],
        n_jobs=n_jobs,
        on_done=lambda count: progress("Validated fold %d of %d", count, len(folds)),
    )
    warned = [result for result in results if result.warnings]
    if warned:
        first = warned[0].warnings[0]
        note = " Those rows are counted within their fold." if "counting from 0" in first else ""
        warn(f"{len(warned)} of the {len(folds)} folds gave warnings. The first was: {first}{note}")
    return results


def _run_fold(
    estimator: Any,
    X: Any,
    y: Any,
    observed: Observed,
    rows: ValidatedRows,
    fold: Fold,
    probes: Indices,
) -> _FoldResult:
    """Refit the estimator to a fold's training rows, and predict its test rows.

    ``probes`` are positions in ``X``. Every fold predicts those rows too, so that the folds' fits
    can be compared. Warnings are returned and not raised, since this may run in another process.
    """
    test_rows = rows.origin[fold.test]
    with recorded_warnings() as messages:
        try:
            fit = refit_to_fold(estimator, X, y, rows, fold.train)
            predictions = predict_blocks(fit, _safe_indexing(X, test_rows), observed)
        except ValueError as error:
            raise ValueError(f"In a fold, whose rows are counted on their own: {error}") from error
        # Numbering the strata over all of X gives each the same number in every fold.
        strata = shared_strata(fit, X)
        if strata is not None:
            predictions = predictions._replace(strata=strata[test_rows])

    # These warnings are dropped, since the fold that tests a probe gives any warning about it.
    with recorded_warnings():
        probe_predictions = predict_blocks(fit, _safe_indexing(X, probes), observed)
    return _FoldResult(fold.test, predictions, probe_predictions, messages)


# --- Which rows are validated, and in which clusters


#: Counts are spelled out as observations up to this total.
_MOST_REPEATED_ROWS = 10_000_000


@dataclass(frozen=True)
class ValidatedRows:
    """The observations. A row with a count is that many of them, and one of weight 0 is none."""

    origin: Indices  # the row of X that each one is
    weights: Floats | None  # sampling weights; None if all are equal
    cluster: Indices | None  # numbered from 0
    #: ``weights`` on the user's scale, on which the penalty of another library's model depends.
    given_weights: Floats | None

    @property
    def units(self) -> Indices:
        """Number the observations that are independent."""
        return np.arange(len(self.origin)) if self.cluster is None else self.cluster


def takes_sampling_weights(estimator: Any) -> bool:
    return any(getattr(part, "weight_type", "") == "sampling" for part in parts(estimator))


def read_validated_rows(
    estimator: Any, X: Any, n: int, groups: Any, sample_weight: Any, *, is_sampled: bool
) -> ValidatedRows:
    """Read the weights and the clusters. Unless ``is_sampled``, whole weights are counts.

    ``n`` counts the rows of ``X``. Any ``groups`` take the place of the estimator's ``cluster``.
    """
    sample = read_weights(sample_weight, n, "sampling" if is_sampled else None)
    if sample.repeats.sum() > max(_MOST_REPEATED_ROWS, n):
        raise ValueError(
            f"sample_weight counts {sample.repeats.sum():,.0f} rows, too many to validate one by "
            'one. If these are survey weights, give the estimator weight_type="sampling".'
        )
    origin = np.repeat(np.arange(n), sample.repeats.astype(np.intp))

    cluster = None
    ids = _estimator_clusters(estimator, X) if groups is None else to_pandas(groups)
    if ids is not None:
        if np.shape(ids) != (n,):
            raise ValueError(f"groups must have shape ({n},), but has {np.shape(ids)}.")
        is_present = sample.omega > 0
        cluster = read_clusters(pd.Series(ids), "groups", is_present)[origin]
        if not cluster.any():
            raise ValueError("All rows are in one cluster, so there can be no interval.")
        if groups is not None:
            _check_clusters_are_whole(estimator, X, cluster, origin)

    weights = sample.omega[origin] / sample.repeats[origin]
    if not np.ptp(weights):
        return ValidatedRows(origin, None, cluster, None)
    given_weights = np.asarray(to_pandas(sample_weight), dtype=np.float64)[origin]
    return ValidatedRows(origin, weights, cluster, given_weights)


def _estimator_clusters(estimator: Any, X: Any) -> Any:
    """Return the column of ``X`` that the estimator names as its ``cluster``, if any."""
    clustered = [part for part in parts(estimator) if getattr(part, "cluster", None) is not None]
    if not clustered:
        return None
    column = clustered[0].cluster
    labels = column_labels(X) or []

    if isinstance(column, str):
        is_found = column in labels
    else:  # a number may mean another column once a pipeline has transformed X
        is_found = not any(isinstance(part, Pipeline) for part in parts(estimator))
    if not is_found:
        raise ValueError(
            f"The estimator has cluster={column!r}, which cannot be found in X. Give the ids as "
            "groups."
        )
    position = labels.index(column) if column in labels else column
    return _safe_indexing(to_pandas(X), position, axis=1)


def _check_clusters_are_whole(estimator: Any, X: Any, groups: Indices, origin: Indices) -> None:
    """Refuse groups that cut through the estimator's own clusters, if those can be found."""
    cluster_ids = None
    with suppress(ValueError):
        cluster_ids = _estimator_clusters(estimator, X)
    if cluster_ids is None:
        return
    groups_in_cluster = pd.Series(groups).groupby(np.asarray(cluster_ids)[origin]).nunique()
    if groups_in_cluster.max() > 1:
        raise ValueError("groups divides some of the estimator's clusters. Leave it out.")


# --- How the observations are split


class Fold(NamedTuple):
    """The observations that one fold trains on, and those that it tests."""

    train: Indices
    test: Indices


def split(cv: Any, X: Any, outcome_codes: Indices, rows: ValidatedRows) -> list[Fold]:
    """Divide the observations among folds. ``outcome_codes`` stratifies the rows of ``X``.

    Raises
    ------
    ValueError
        If a splitter puts a unit on both sides of a split, or tests nothing.
    """
    if isinstance(cv, Integral):
        fold_of = _deal(int(cv), outcome_codes[rows.origin], rows.units)
        return [
            Fold(train=np.flatnonzero(fold_of != k), test=np.flatnonzero(fold_of == k))
            for k in range(cv)
        ]

    folds = _splitter_folds(cv, X, outcome_codes, rows)
    units = rows.units
    if any(np.isin(units[fold.test], units[fold.train]).any() for fold in folds):
        raise ValueError(
            "cv puts a row or a cluster on both sides of a split, which would flatter the model. "
            "Give a number of folds, or a splitter such as GroupKFold."
        )
    folds = [fold for fold in folds if len(fold.test)]
    if not folds:
        raise ValueError("cv gave no rows to test on. A generator of splits serves only once.")
    return folds


def _deal(n_folds: int, outcome_codes: Indices, units: Indices) -> Indices:
    """Return each observation's fold, so that units stay whole and outcomes are balanced.

    The units are sorted by their mean outcome code, with ties broken at random, and are then dealt
    out to the folds in turn.
    """
    unit_sizes = np.bincount(units)
    n_units = len(unit_sizes)
    if not 2 <= n_folds <= n_units:
        raise ValueError(
            f"cv must be from 2 to the number of independent rows or clusters, {n_units:,}; "
            f"got {n_folds}."
        )
    mean_code = np.bincount(units, outcome_codes) / unit_sizes
    tie_breaker = np.random.default_rng(0).random(n_units)
    order = np.lexsort([tie_breaker, mean_code])  # the last key sorts first
    unit_ranks = np.argsort(order)
    return (unit_ranks % n_folds)[units]


def _splitter_folds(cv: Any, X: Any, outcome_codes: Indices, rows: ValidatedRows) -> list[Fold]:
    """Return the folds of ``cv``, which is a scikit-learn splitter or a list of splits.

    A splitter divides the rows of ``X``, whereas a fold lists observations. So each observation
    goes where its row does. A stratified splitter balances ``outcome_codes``, which has one for
    each row, and a splitter by groups is given the clusters.
    """
    has_counts = len(np.unique(rows.origin)) < len(rows.origin)
    if has_counts and rows.cluster is None:
        warn(
            "A splitter moves each row of X whole, with all that it counts, which distorts the "
            "results for a table of counts. Give cv a number of folds instead."
        )
    n_rows = len(outcome_codes)
    groups = None
    if _takes_groups(cv):
        if rows.cluster is None:
            raise ValueError(f"{type(cv).__name__} needs groups.")
        groups = np.zeros(n_rows, dtype=np.intp)
        groups[rows.origin] = rows.cluster

    def observations_of(selection: Any) -> Indices:
        selected_rows = np.arange(n_rows)[selection]  # which reads a mask or a slice too
        return np.flatnonzero(np.isin(rows.origin, selected_rows))

    splits = check_cv(cv).split(X, outcome_codes, groups)
    return [Fold(observations_of(train), observations_of(test)) for train, test in splits]


def _takes_groups(cv: Any) -> bool:
    if not hasattr(cv, "get_metadata_routing"):
        return False
    return cv.get_metadata_routing().split.requests.get("groups") is True


# --- How the estimator is refitted to each fold


def check_refittable(estimator: Any) -> None:
    """Refuse an estimator with a part that a fold would not refit."""
    if isinstance(estimator, FrozenEstimator):
        raise ValueError("cv must refit the model, but it is frozen. Leave out cv for new rows.")
    for part in nested(estimator):
        reason = _why_not_refitted(part)
        if reason:
            raise ValueError(
                f"cv must refit every step, but {reason}. If that was fitted to these rows, it has "
                "seen each fold's test rows, and noise would pass for signal. Give the step "
                "unfitted. If it was fitted to other rows, transform X with it beforehand, or "
                "leave out cv."
            )


def _why_not_refitted(part: Any) -> str:
    """Say how one of the ``nested`` parts would keep an earlier fit in every fold, if it would."""
    if ismethod(part):  # as in FunctionTransformer(selector.transform)
        owner = part.__self__
        if not hasattr(owner, "fit") or not _has_learnt(owner):
            return ""
        return f"one calls the method {part.__name__} of a fitted {type(owner).__name__}"
    if isinstance(part, FrozenEstimator):
        return f"its {type(part.estimator).__name__} is frozen"
    settings = part.get_params(deep=False)
    splitter = settings.get("cv")
    if settings.get("prefit") or (isinstance(splitter, str) and splitter == "prefit"):
        return f"its {type(part).__name__} is prefit"
    if _has_learnt(part) and _has_learnt(clone(part)):
        return f"its {type(part).__name__} stays fitted when it is cloned"
    return ""


def _has_learnt(estimator: Any) -> bool:
    """Tell whether an estimator has fitted attributes. One that needs no fit has none."""
    names = getattr(estimator, "__dict__", ())
    return any(name.endswith("_") and not name.startswith("_") for name in names)


def refit_to_fold(estimator: Any, X: Any, y: Any, rows: ValidatedRows, train: Indices) -> Any:
    """Fit a clone to some observations, with their weights and, for inner splitters, groups."""
    fit_params: dict[str, Any] = {}
    if rows.given_weights is not None:
        fit_params[_weight_name(estimator)] = rows.given_weights[train]
    if rows.cluster is not None:
        groups = renumbered(rows.cluster[train])
        for name in _group_names(estimator):
            fit_params[name] = groups

    train_rows = rows.origin[train]
    train_X = _safe_indexing(X, train_rows)
    train_y = _safe_indexing(y, train_rows)
    fit = _only_predicting(estimator).fit(train_X, train_y, **fit_params)
    if rows.cluster is None and getattr(steps(fit)[-1], "cluster", None) is not None:
        raise ValueError("The search chose a model with clusters. Give their ids as groups.")
    return fit


def _only_predicting(estimator: Any) -> Any:
    """Return a clone whose last step finds no profiles.

    The fits of an earlier step, or of a search, keep theirs, since a selector or a scorer may read
    their summary.
    """
    unfitted = clone(estimator)
    model = _last_step(unfitted)
    if isinstance(model, DebiasedEstimator):
        skip_profiles(model)
    return unfitted


def _weight_name(estimator: Any) -> str:
    """Name the argument by which weights reach the last step."""
    if get_config()["enable_metadata_routing"]:
        return "sample_weight"
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        return f"{name}__{_weight_name(last)}"
    inner = getattr(estimator, "estimator", None)
    return _weight_name(inner) if isinstance(inner, Pipeline) else "sample_weight"


def _group_names(estimator: Any) -> list[str]:
    """Name the arguments by which groups reach each inner splitter that needs them.

    Raises
    ------
    ValueError
        If only metadata routing could reach one of them, and it is off.
    """
    n_splitters = sum(_splits_by_groups(part) for part in nested(estimator))
    if not n_splitters:
        return []
    if get_config()["enable_metadata_routing"]:
        return ["groups"]
    names = set(_paths_to_splitters(estimator))
    if len(names) < n_splitters:
        raise ValueError(
            "A splitter inside the estimator needs groups, but lies in a union, a column "
            "transformer, a grid or another search by groups, which do not pass them on. Call "
            "sklearn.set_config(enable_metadata_routing=True)."
        )
    return sorted(names)


def _splits_by_groups(estimator: Any) -> bool:
    return _takes_groups(getattr(estimator, "cv", None))


def _paths_to_splitters(estimator: Any) -> Iterator[str]:
    """Yield the argument of ``fit`` that gives groups to each splitter, such as ``step__groups``.

    These are the names as pipelines and searches read them, without metadata routing.
    """
    if _splits_by_groups(estimator):
        yield "groups"
    if isinstance(estimator, Pipeline):
        for name, step in estimator.steps:
            for path in _paths_to_splitters(step):
                yield f"{name}__{path}"
    elif hasattr(estimator, "estimator"):
        # A wrapper hands on what it does not know, but a search keeps plain groups for itself.
        is_search = hasattr(estimator, "cv")
        for path in _paths_to_splitters(estimator.estimator):
            if not (is_search and path == "groups"):
                yield path
