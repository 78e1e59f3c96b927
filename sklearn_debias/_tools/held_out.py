"""Predict each row by a fit that has not seen it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from inspect import ismethod
from numbers import Integral
from typing import Any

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
from .._models.base import DebiasedEstimator, read_rows, result_of
from .._text import progress, warn
from .._typing import Floats, Indices
from .blocks import Block, Predictions, check_counts, link, make_blocks, observe, predict_blocks
from .jobs import recorded_warnings, run_jobs
from .wrappers import final_step, nested, parts, shared_strata, steps

#: The number of rows on which the folds' fits are compared with each other.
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
    observed = observe(model, y, times)
    rows = read_validated_rows(estimator, X, len(observed.codes), groups, sample_weight)
    check_counts(model, X, observed, rows.origin)
    if cv is None:
        _check_rows_are_new(estimator, X, rows)
        distinct, places = np.unique(rows.origin, return_inverse=True)
        found = predict_blocks(estimator, _safe_indexing(X, distinct), observed)
        tests, said, probed = [np.arange(len(places))], [found.taken(places)], [found]
        trained = 0.0
    else:
        folds = split(cv, X, observed.codes, rows)
        tests = [test for _, test in folds]
        said, probed = _cross_predict(estimator, X, y, observed, rows, folds, n_jobs)
        trained = float(np.mean([len(train) for train, _ in folds])) / len(rows.origin)
    tested, joined = (
        np.concatenate(tests),
        Predictions(*map(np.concatenate, zip(*said, strict=True))),
    )
    fold = np.repeat(np.arange(len(tests)), [len(test) for test in tests])
    omega = np.ones(len(tested)) if rows.weights is None else rows.weights[tested]
    strata = np.unique(joined.strata * len(tests) + fold, return_inverse=True)[1]
    blocks = list(make_blocks(model, observed, rows.origin[tested], joined, omega))
    scores = np.array([each.score for each in probed])
    links = np.array([link(each.expected, is_risk=observed.is_risk) for each in probed])
    return HeldOut(
        observed=observed,
        blocks=blocks,
        omega=omega,
        fold=fold,
        strata=strata,
        units=renumbered(rows.units[tested]),
        noise=_noise(scores, trained),
        score_shift=(scores.mean(axis=1) - scores.mean(axis=(0, 1)))[fold],
        link_shift=(links.mean(axis=1) - links.mean(axis=(0, 1)))[fold],
    )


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
    observed: Observed,
    rows: ValidatedRows,
    folds: list[tuple[Indices, Indices]],
    n_jobs: int | None,
) -> tuple[list[Predictions], list[Predictions]]:
    """Return each fold's predictions for its test rows, and for some rows that all share."""
    probes = np.random.default_rng(0).permutation(rows.origin)[:_PROBES]
    done = run_jobs(
        _fold,
        [(estimator, X, y, observed, rows, fold, probes) for fold in folds],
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
    observed: Observed,
    rows: ValidatedRows,
    fold: tuple[Indices, Indices],
    probes: Indices,
) -> tuple[Predictions, Predictions, list[str]]:
    """Refit, and return the predictions for the test rows and the probes, and any warnings."""
    train, test = fold
    with recorded_warnings() as notes:
        try:
            fit = refit_to_fold(estimator, X, y, rows, train)
            said = predict_blocks(fit, _safe_indexing(X, rows.origin[test]), observed)
        except ValueError as error:
            raise ValueError(f"In a fold, whose rows are counted on their own: {error}") from error
        if (strata := shared_strata(fit, X)) is not None:  # numbered alike in every fold
            said = said._replace(strata=strata[rows.origin[test]])
    with recorded_warnings():  # any of the probes' warnings is also their own fold's
        probed = predict_blocks(fit, _safe_indexing(X, probes), observed)
    return said, probed, notes


@dataclass(frozen=True)
class HeldOut:
    """The test rows of all folds, one after another."""

    observed: Observed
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


def _noise(scores: Floats, trained: float) -> Floats:
    """Return the noise's share of each score, given it by fold, row and block.

    The folds, which train on this share of the rows, make a jackknife of the fitted score.
    """
    scores = scores - scores.mean(axis=1, keepdims=True)
    noise = trained / (1 - trained) * scores.var(axis=0).mean(axis=0)
    return np.minimum(noise / np.maximum(np.mean(scores**2, axis=(0, 1)), 1e-300), 1.0)


# --- Which rows are validated, how they are split, and how the estimator is refitted to each part


_MOST_REPEATED_ROWS = 10_000_000


def read_validated_rows(
    estimator: Any, X: Any, n: int, groups: Any, sample_weight: Any
) -> ValidatedRows:
    """Read the weights and the clusters, as the estimator's own settings mean them."""
    is_sampled = any(getattr(part, "weight_type", "") == "sampling" for part in parts(estimator))
    sample = read_weights(sample_weight, n, "sampling" if is_sampled else None)
    if sample.repeats.sum() > max(_MOST_REPEATED_ROWS, n):
        raise ValueError(
            f"sample_weight counts {sample.repeats.sum():,.0f} rows, too many to validate one by "
            'one. If these are survey weights, give the estimator weight_type="sampling".'
        )
    origin, is_present = np.repeat(np.arange(n), sample.repeats.astype(np.intp)), sample.omega > 0
    ids = _own_clusters(estimator, X) if groups is None else to_pandas(groups)
    if ids is not None and np.shape(ids) != (n,):
        raise ValueError(f"groups must have shape ({n},), but has {np.shape(ids)}.")
    cluster = None if ids is None else read_clusters(pd.Series(ids), "groups", is_present)[origin]
    if cluster is not None and not cluster.any():
        raise ValueError("All rows are in one cluster, so there can be no interval.")
    if cluster is not None and groups is not None:
        _check_nested(estimator, X, cluster, origin)
    weights = sample.omega[origin] / sample.repeats[origin]
    return ValidatedRows(origin, weights if np.ptp(weights) else None, cluster)


def _own_clusters(estimator: Any, X: Any) -> Any:
    """Return the column of ``X`` that the estimator names as its ``cluster``, if any."""
    naming = [part for part in parts(estimator) if getattr(part, "cluster", None) is not None]
    if not naming:
        return None
    name, labels = naming[0].cluster, column_labels(X) or []
    if isinstance(name, str) and name in labels:
        return _safe_indexing(to_pandas(X), labels.index(name), axis=1)
    is_transformed = any(isinstance(part, Pipeline) for part in parts(estimator))
    if not (isinstance(name, str) or is_transformed):
        return _safe_indexing(to_pandas(X), labels.index(name) if name in labels else name, axis=1)
    raise ValueError(
        f"The estimator has cluster={name!r}, which cannot be found in X. Give the ids as groups."
    )


def _check_nested(estimator: Any, X: Any, groups: Indices, origin: Indices) -> None:
    """Refuse groups that cut through the estimator's own clusters, if those can be found."""
    own = None
    with suppress(ValueError):
        own = _own_clusters(estimator, X)
    if own is not None and pd.Series(groups).groupby(np.asarray(own)[origin]).nunique().max() > 1:
        raise ValueError("groups divides some of the estimator's clusters. Leave it out.")


@dataclass(frozen=True)
class ValidatedRows:
    """The observations. A row with a count is that many of them, and one of weight 0 is none."""

    origin: Indices  # the row of X that each one is
    weights: Floats | None  # sampling weights
    cluster: Indices | None

    @property
    def units(self) -> Indices:
        """Number the observations that are independent."""
        return np.arange(len(self.origin)) if self.cluster is None else self.cluster


def split(cv: Any, X: Any, kinds: Indices, rows: ValidatedRows) -> list[tuple[Indices, Indices]]:
    """Return the observations that each fold trains and tests on. ``kinds`` stratifies X's rows."""
    if isinstance(cv, Integral):
        fold = _deal(int(cv), kinds[rows.origin], rows.units)
        return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(cv)]
    if rows.cluster is None and len(np.unique(rows.origin)) < len(rows.origin):
        warn(
            "A splitter moves each row of X whole, with all that it counts, which distorts the "
            "results for a table of counts. Give cv a number of folds instead."
        )
    groups = None
    if _takes_groups(cv):
        if rows.cluster is None:
            raise ValueError(f"{type(cv).__name__} needs groups.")
        groups = np.zeros(len(kinds), dtype=np.intp)
        groups[rows.origin] = rows.cluster
    places, units = np.arange(len(kinds)), rows.units
    folds = [
        (
            np.flatnonzero(np.isin(rows.origin, places[train])),
            np.flatnonzero(np.isin(rows.origin, places[test])),
        )
        for train, test in check_cv(cv).split(X, kinds, groups)
    ]
    if any(np.isin(units[test], units[train]).any() for train, test in folds):
        raise ValueError(
            "cv puts a row or a cluster on both sides of a split, which would flatter the model. "
            "Give a number of folds, or a splitter such as GroupKFold."
        )
    if not (folds := [fold for fold in folds if len(fold[1])]):
        raise ValueError("cv gave no rows to test on. A generator of splits serves only once.")
    return folds


def _deal(count: int, kinds: Indices, units: Indices) -> Indices:
    """Shuffle the units, sort them by their mean kind, and deal them out to the folds."""
    sizes = np.bincount(units)
    if not 2 <= count <= len(sizes):
        raise ValueError(
            f"cv must be from 2 to the number of independent rows or clusters, {len(sizes):,}; "
            f"got {count}."
        )
    chance = np.random.default_rng(0).random(len(sizes))
    order = np.lexsort([chance, np.bincount(units, kinds) / sizes])
    return (np.argsort(order) % count)[units]


def _takes_groups(cv: Any) -> bool:
    requests = (
        cv.get_metadata_routing().split.requests if hasattr(cv, "get_metadata_routing") else {}
    )
    return requests.get("groups") is True


def check_refittable(estimator: Any) -> None:
    """Refuse an estimator with a part that a fold would not refit."""
    if isinstance(estimator, FrozenEstimator):
        raise ValueError("cv must refit the model, but it is frozen. Leave out cv for new rows.")
    for part in nested(estimator):
        if words := _kept_fit(part):
            raise ValueError(
                f"cv must refit every step, but {words}. If that was fitted to these rows, it has "
                "seen each fold's test rows, and noise would pass for signal. Give the step "
                "unfitted. If it was fitted to other rows, transform X with it beforehand, or "
                "leave out cv."
            )


def _kept_fit(part: Any) -> str:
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
    """Fit a clone to some observations."""
    given: dict[str, Any] = {}
    if rows.weights is not None:
        given[_weight_name(estimator)] = rows.weights[train]
    if rows.cluster is not None:
        given |= dict.fromkeys(_group_names(estimator), renumbered(rows.cluster[train]))
    data = (_safe_indexing(each, rows.origin[train]) for each in (X, y))
    fit = clone(estimator).fit(*data, **given)
    if rows.cluster is None and getattr(steps(fit)[-1], "cluster", None) is not None:
        raise ValueError("The search chose a model with clusters. Give their ids as groups.")
    return fit


def _weight_name(estimator: Any) -> str:
    """Name the argument by which weights reach the last step."""
    if get_config()["enable_metadata_routing"]:
        return "sample_weight"
    if isinstance(estimator, Pipeline):
        return f"{estimator.steps[-1][0]}__{_weight_name(estimator.steps[-1][1])}"
    inner = getattr(estimator, "estimator", None)
    return _weight_name(inner) if isinstance(inner, Pipeline) else "sample_weight"


def _group_names(estimator: Any) -> list[str]:
    """Name the arguments by which groups reach each inner splitter that needs them."""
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
    """Yield those names as pipelines and searches read them, without metadata routing."""
    if _splits_by_groups(estimator):
        yield "groups"
    if isinstance(estimator, Pipeline):
        for name, step in estimator.steps:
            yield from (f"{name}__{path}" for path in _paths_to_splitters(step))
    elif hasattr(estimator, "estimator"):
        # A wrapper hands on what it does not know, but a search keeps plain groups for itself.
        paths = _paths_to_splitters(estimator.estimator)
        yield from (path for path in paths if path != "groups" or not hasattr(estimator, "cv"))
