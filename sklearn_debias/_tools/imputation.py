"""An estimator that imputes missing cells several times, fits each copy, and pools the fits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._constants import DIRECT_SWEEPS, MOST_ERROR_OF_ERRORS, MOSTLY_MISSING, WANTED_ERROR_OF_ERRORS
from .._data.coding import Coding
from .._data.design import make_design
from .._data.formulas import Knots, UndefinedCombinationError, knots_of_seen_rows
from .._data.libraries import check_row_order
from .._data.missing import (
    Imputations,
    Moments,
    RowFiller,
    as_frame,
    digest,
    make_filler,
    missing_cells,
    refuse_missing_role,
    stand_ins_of,
    taken,
    with_donors,
)
from .._data.study import Study
from .._data.weights import read_weights
from .._models.base import (
    Coefficients,
    DebiasedEstimator,
    PortableEstimator,
    TableHooks,
    columns_of_model,
    fit_with_knots,
    is_number,
    model_of,
    read_rows,
    read_study,
    result_of,
    split_format,
    tabulated,
    unfitted_copy,
    with_result,
)
from .._result import FitResult, describe, describe_imputed, joined
from .._storage import from_stored, to_stored
from .._text import counted, held_back_warnings, listing, progress, warn
from .._typing import Indices, Mask
from .chained_equations import Equations, draw_donors, make_equations
from .jobs import independent_seeds, run_jobs
from .pooling import pooled_result, pooled_table, repeated_outcome
from .wrappers import Imputing

#: The attributes that are those of the pooled fit, if the estimator has them.
_POOLED_ATTRIBUTES = {
    *("n_features_in_", "feature_names_in_", "coef_names_", "classes_", "unique_times_"),
    *("intercept_", "thresholds_", "scale_", "rho_", "sigma_", "covariance_"),
    *("aft_coef_", "aft_intercept_", "raw_coef_", "raw_intercept_", "n_clusters_"),
    *("calibrated_intercept_", "calibrated_thresholds_", "n_samples_", "n_events_"),
    *("raw_thresholds_", "raw_scale_", "raw_rho_", "raw_sigma_"),
}
#: Counts are spelt out as rows up to this total.
_MOST_REPEATED_ROWS = 1_000_000


def _prediction(name: str) -> Any:
    """Make a method that fills new rows, and hands them to the pooled fit's method of this name."""

    def method(self: MultipleImputation, X: Any, *args: Any, **kwargs: Any) -> Any:
        check_is_fitted(self)
        predictions = getattr(self._pooled_, name)(X, *args, **kwargs)
        if name.endswith("_interval") and self._fills(X):
            warn(
                "Some rows have missing cells. Their limits take the filled values as known, and "
                "so may miss the truth of that row. Give complete rows for honest limits."
            )
        return predictions

    method.__name__ = name
    method.__qualname__ = f"MultipleImputation.{name}"
    method.__doc__ = f"Fill the missing cells of new rows, and call the pooled fit's ``{name}``."
    return available_if(lambda self: hasattr(self.estimator, name))(method)


class MultipleImputation(MetaEstimatorMixin, Imputing, TableHooks, PortableEstimator):
    """Fit any of our estimators to a table with missing cells, by multiple imputation.

    Each missing cell is drawn several times from the seen cells of its column, by chained equations
    that see the outcome and stay unbiased with many columns. The estimator is fitted to each copy,
    and the fits are pooled by Rubin's rules. This assumes that cells are missing at random, given
    the outcome and the cells that were seen. With no missing cell, it is the estimator's own fit.

    Predictions come from one pooled equation. New rows may have missing cells too, which are filled
    from the rest of their own row. Every tool takes this estimator, with the incomplete ``X``.

    Parameters
    ----------
    estimator : estimator
        An estimator of this package. Put any transformers before this one, in a pipeline.
    n_imputations : int, default=20
        The number of copies; at least 2. ``fit`` warns if they are too few for the missing cells.
    max_iter : int, default=5
        The number of sweeps over the incomplete columns, for each copy, after two that start it.
        Raise it if strong effects meet columns that lack half of their cells or more.
    random_state : int, RandomState or Generator, default=None
        Seeds the draws. Set it for results that can be repeated.
    n_jobs : int, default=None
        The number of copies that joblib makes and fits at once. The result does not depend on it.

    Attributes
    ----------
    estimators_ : list of estimators
        The fit to each copy. With no missing cell there is only one.
    coef_, intercept_, covariance_ : ndarray or float
        The pooled estimates, and their covariance by Rubin's rules. The estimator's other
        parameters are pooled too, such as ``thresholds_``, ``scale_`` or ``rho_``.
    calibrated_coef_, calibrated_intercept_ : ndarray or float
        If the estimator has ``calibrate=True``, the pooled equation that predicts.
    coef_names_, classes_, n_features_in_, feature_names_in_
        As in the estimator.
    n_iter_ : int
        ``max_iter``, which leaves out the two opening sweeps; or 1 if there was no missing cell.

    Notes
    -----
    The logger ``sklearn_debias`` reports each imputation at the level INFO.

    Examples
    --------
    >>> from lifelines.datasets import load_lung
    >>> from sklearn_debias import DebiasedCoxPH, MultipleImputation, survival_target
    >>> lung = load_lung()
    >>> X = lung[["age", "sex", "ph.ecog", "meal.cal", "wt.loss"]]
    >>> y = survival_target(time=lung["time"], event=lung["status"])
    >>> model = MultipleImputation(DebiasedCoxPH(), random_state=0).fit(X, y)
    >>> print(f"{model.summary(exponentiate=True).loc['sex', 'estimate']:.1f}")
    0.6
    """

    coef_ = Coefficients("The pooled coefficients, in the order of ``coef_names_``.")
    calibrated_coef_ = Coefficients("With ``calibrate=True``, the coefficients that predict.")

    _filler_: RowFiller
    _remarks_: str  # what describe() says of the missing cells

    def __init__(
        self,
        estimator: Any,
        *,
        n_imputations: int = 20,
        max_iter: int = 5,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.n_imputations = n_imputations
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_jobs = n_jobs

    # --- Fitting

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Impute the missing cells, and fit each copy. If this raises, it is left unfitted.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features)
            Covariates. A missing cell is NaN, None, NA, null or blank text. Only the columns that
            the model uses are imputed. Strata, clusters and exposure must be complete.
        y : array-like of length n_samples
            The outcome, as the estimator takes it. It must be complete.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts or sampling weights, as the estimator takes them. A counted row is repeated, so
            that each of its people gets draws of their own.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._forget_fit()
        self._check_settings()
        try:
            fitted = self._fit(X, y, sample_weight)
        except UndefinedCombinationError as error:
            if missing_cells(X).any():
                raise ValueError(
                    f"{error} If those rows lack a cell, the cause is an imputed one. Then make "
                    "that term a column of X, so that it is imputed as a whole."
                ) from None
            raise
        for message in fitted.warnings:
            warn(message)

        self.estimators_ = fitted.estimators
        self._filler_ = fitted.filler
        self._imputations_ = fitted.imputations
        self._remarks_ = fitted.remarks
        self.n_iter_ = int(self.max_iter) if fitted.imputations else 1
        self._publish()
        return self

    def _check_settings(self) -> None:
        if not isinstance(self.estimator, DebiasedEstimator):
            raise TypeError(
                "MultipleImputation takes an estimator of sklearn_debias, such as DebiasedCoxPH(); "
                f"got {type(self.estimator).__name__}. Put a pipeline or a search around it, and "
                "not inside it."
            )
        for name, least in (("n_imputations", 2), ("max_iter", 1)):
            value = getattr(self, name)
            is_valid = isinstance(value, Integral) and is_number(value, least)
            self._require(name, is_valid, f"an integer of at least {least}")

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> _Fitted:
        """Do the work of ``fit``, and return all that it keeps and warns of."""
        # 1. Find the cells to impute.
        estimator = unfitted_copy(self.estimator)  # which may have been fitted to other data
        if y is None or not missing_cells(X).any():
            return _plain_fit(estimator, X, y, sample_weight)
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        given = _training_rows(estimator, X, y, sample_weight)
        if not given.imputed:  # only rows of weight 0, or columns that are not used, lack some
            return _plain_fit(estimator, given.with_any_donors(), y, sample_weight)
        rows, count_warnings = _with_counts_spelt_out(estimator, given)

        # 2. Read the study, with a seen value in each of those cells, and set up the equations. The
        # fits will give any warnings again.
        with held_back_warnings():
            study, frame, knots = _read_with_any_donors(estimator, rows)
            equations = make_equations(
                frame, rows.is_missing, study, rows.used, model_of(estimator)
            )

        # 3. Draw and fit each copy.
        count = int(self.n_imputations)
        n_sweeps = int(self.max_iter)
        seeds = independent_seeds(self.random_state, count)
        copies = run_jobs(
            _impute_and_fit,
            [(estimator, rows, equations, knots, n_sweeps, seed) for seed in seeds],
            n_jobs=self.n_jobs,
            on_done=lambda done: progress("Imputed and fitted copy %d of %d", done, count),
        )
        estimators = [copy.fit for copy in copies]
        results = [result_of(fit) for fit in estimators]
        _require_same_levels(results)

        # 4. Keep what the tools and the predictions need.
        coding = results[0].coding
        stand_ins = stand_ins_of(frame[rows.has_weight], coding, rows.fillable)
        imputations = Imputations(
            names=coding.columns,
            counts=None if rows is given else given.counts,
            donors={j: np.array([copy.donors[j] for copy in copies]) for j in copies[0].donors},
            digests={j: [given.digests[j], rows.digests[j]] for j in copies[0].donors},
        )
        fit_warnings = [[*count_warnings, *copy.warnings] for copy in copies]
        return _Fitted(
            estimators=estimators,
            filler=make_filler([copy.moments for copy in copies], coding, stand_ins),
            imputations=imputations,
            remarks=" ".join(_remarks(rows, study, equations, count, n_sweeps)),
            warnings=[
                *_missing_share_warning(rows),
                *_auxiliary_warning(rows, equations),
                *_broken_alias_warning(rows, results[0], study),
                *_gathered_warnings(fit_warnings),
                *_imputation_count_warning(results),
            ],
        )

    def _publish(self) -> None:
        """Pool the fits into one estimator, and copy the attributes that selectors may read."""
        results = self._results()
        pooled = pooled_result(results) if len(results) > 1 else results[0]
        reading = replace(pooled.reading, filler=self._filler_)
        self._pooled_ = with_result(self.estimators_[0], replace(pooled, reading=reading))
        for name in ("coef_", "calibrated_coef_"):
            if name in vars(self._pooled_):
                setattr(self, name, vars(self._pooled_)[name])

    def _results(self) -> list[FitResult]:
        return [result_of(fit) for fit in self.estimators_]

    @property
    def _result_(self) -> FitResult:
        return result_of(self._pooled_)

    def __getattr__(self, name: str) -> Any:
        """Hand on the pooled fit's attributes. Python calls this if a lookup fails."""
        if name in _POOLED_ATTRIBUTES and "_pooled_" in vars(self):
            return getattr(self._pooled_, name)
        return object.__getattribute__(self, name)  # which raises its own error

    # --- Reporting

    def complete(self, X: Any) -> list[Any]:
        """Return the filled copies of the training table, to which ``estimators_`` were fitted.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features)
            The training table, since the estimator keeps only where each cell was copied from.

        Returns
        -------
        list of tables
            They have the library and the types of ``X``. After a fit with counts, each row is
            repeated by its count, and they were fitted with no weights.
        """
        check_is_fitted(self)
        imputations = self._imputations_
        if imputations is None:  # no cell that the fit needed was missing
            return [deepcopy(X)]
        if not imputations.incomplete_columns(X):
            raise ValueError("X lacks no cell that was imputed. Pass the training table.")
        if imputations.counts is not None and imputations.are_of(X):
            X = taken(X, imputations.origin)
        return [imputations.filled(X, copy) for copy in range(len(self.estimators_))]

    def summary(
        self,
        level: float = 0.95,
        feature_names: Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
        raw: bool = False,
        details: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Tabulate the estimates, pooled by Rubin's rules.

        Parameters
        ----------
        level, feature_names, exponentiate, raw
            As in the estimator's own ``summary``.
        details : bool, default=False
            Whether to add the columns ``df``, ``limits`` and ``missing_information``. The last is
            the fraction of the information on each row that the missing cells cost.
        **options
            Any that only this estimator's ``summary`` has: ``reference`` or ``time_ratios``.

        Returns
        -------
        DataFrame
            A table like the estimator's. Its tests and limits are Student's, with Barnard and
            Rubin's degrees of freedom, unless there was no missing cell.
        """
        check_is_fitted(self)
        # The first fit's own method checks the options.
        table = self.estimators_[0].summary(
            level, feature_names, exponentiate=exponentiate, raw=raw, details=details, **options
        )
        if self._imputations_ is None:
            if details:
                table["missing_information"] = np.where(table["estimate"].isna(), np.nan, 0.0)
            return table
        results = [tabulated(fit, raw, **options) for fit in self.estimators_]
        is_ratio = bool(table.attrs.get("exponentiated"))
        return pooled_table(results, level, feature_names, is_ratio, details)

    def describe(self) -> str:
        """Write a paragraph on this fit, for the methods section of a paper.

        Returns
        -------
        str
            The model and its correction, the share of each column that was missing, how the cells
            were imputed and under which assumption, and how the fits were pooled.
        """
        check_is_fitted(self)
        if self._imputations_ is None:
            return describe(self._result_)
        return describe_imputed(self._result_, self._results(), self._remarks_)

    # --- Predicting

    def _fills(self, X: Any) -> bool:
        """Tell whether some cell that the model uses is missing."""
        return bool(self._filler_.with_stand_ins(X, self._result_.coding)[1].any())

    predict = _prediction("predict")
    decision_function = _prediction("decision_function")
    predict_proba = _prediction("predict_proba")
    predict_log_proba = _prediction("predict_log_proba")
    predict_proba_interval = _prediction("predict_proba_interval")
    predict_interval = _prediction("predict_interval")
    predict_risk = _prediction("predict_risk")
    predict_quantile = _prediction("predict_quantile")
    predict_quantile_interval = _prediction("predict_quantile_interval")
    predict_mean = _prediction("predict_mean")
    predict_survival = _prediction("predict_survival")
    predict_survival_interval = _prediction("predict_survival_interval")
    predict_survival_function = _prediction("predict_survival_function")
    predict_cumulative_hazard_function = _prediction("predict_cumulative_hazard_function")
    predict_cumulative_incidence = _prediction("predict_cumulative_incidence")
    predict_cumulative_incidence_interval = _prediction("predict_cumulative_incidence_interval")

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Fill the missing cells of new rows, and return the pooled fit's ``score``.

        Parameters
        ----------
        X, y, sample_weight
            As in the estimator's own ``score``.

        Returns
        -------
        float
            Higher is better.
        """
        check_is_fitted(self)
        pooled: Any = self._pooled_
        return float(pooled.score(X, y, sample_weight))

    # --- scikit-learn's tags, and the pickle

    def __sklearn_tags__(self) -> Tags:
        is_ours = isinstance(self.estimator, DebiasedEstimator)
        tags = deepcopy(get_tags(self.estimator)) if is_ours else super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_pooled_" in state:
            del state["_pooled_"]  # which follows from the fits
            state["_filler_"] = to_stored(self._filler_)
            state["_imputations_"] = to_stored(self._imputations_)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state, _ = split_format(state)
        super().__setstate__(state)
        if "estimators_" in state:
            self._filler_ = from_stored(state["_filler_"])
            self._imputations_ = from_stored(state["_imputations_"])
            self._publish()


# --- The steps of a fit


@dataclass(frozen=True)
class _Fitted:
    estimators: list[DebiasedEstimator]
    filler: RowFiller
    imputations: Imputations | None = None
    remarks: str = ""
    warnings: Sequence[Warning] = ()


def _plain_fit(estimator: DebiasedEstimator, X: Any, y: Any, sample_weight: Any) -> _Fitted:
    """Fit a table in which the model misses no cell. New rows may still miss some."""
    fit, warnings = fit_with_knots(estimator, X, y, sample_weight, knots={})
    coding = result_of(fit).coding
    with held_back_warnings():
        rows, sample = read_rows(fit, X, sample_weight)
        _, used = columns_of_model(estimator, X)
    fillable = [j for j in used if j not in coding.apart]
    stand_ins = stand_ins_of(as_frame(X)[sample.omega > 0], coding, fillable)
    filler = make_filler([Moments.of(rows, sample.omega)], coding, stand_ins)
    return _Fitted([fit], filler, warnings=warnings)


@dataclass(frozen=True)
class _TrainingRows:
    """A table with missing cells, with its outcome and weights."""

    X: Any
    y: Any
    sample_weight: Any
    counts: Indices  # how often each row was observed
    is_missing: Mask  # (rows, columns of X)
    roles: Coding  # which has the columns' names, and any strata, clusters and exposure
    used: list[int]  # the columns that the model's terms read

    @property
    def has_weight(self) -> Mask:
        return self.counts > 0

    @property
    def fillable(self) -> list[int]:
        return [j for j in self.used if j not in self.roles.apart]

    @cached_property
    def incomplete(self) -> list[int]:
        """Return the columns that a fit reads, and that lack a cell, if only at a weight of 0."""
        return [j for j in sorted({*self.used, *self.roles.apart}) if self.is_missing[:, j].any()]

    @cached_property
    def imputed(self) -> list[int]:
        return [j for j in self.incomplete if self.missing_share(j) > 0]

    @cached_property
    def digests(self) -> dict[int, str]:
        frame = as_frame(self.X)
        return {j: digest(frame.iloc[:, j], self.is_missing[:, j]) for j in self.incomplete}

    def missing_share(self, column: int) -> float:
        return float(np.average(self.is_missing[:, column], weights=self.counts))

    def any_donors(self) -> dict[int, Indices]:
        """Deal the seen cells out to the missing ones in turn."""
        donors = {}
        for j in self.incomplete:
            is_missing = self.is_missing[:, j]
            donors[j] = np.resize(np.flatnonzero(self.has_weight & ~is_missing), is_missing.sum())
        return donors

    def with_any_donors(self) -> Any:
        return with_donors(self.X, self.is_missing, self.any_donors())


def _training_rows(
    estimator: DebiasedEstimator, X: Any, y: Any, sample_weight: Any
) -> _TrainingRows:
    """Find the missing cells, and refuse those that cannot be imputed."""
    is_missing = missing_cells(X)
    with held_back_warnings():
        roles, used = columns_of_model(estimator, X)
    sample = read_weights(sample_weight, len(is_missing), estimator.weight_type)
    has_weight = sample.omega > 0
    for j in roles.apart:
        refuse_missing_role(is_missing[:, j] & has_weight, roles, j)
    empty = [roles.columns[j] for j in used if is_missing[has_weight, j].all()]
    if empty:
        raise ValueError(f"Every cell of {listing(empty)} is missing. Leave it out of the model.")
    counts = sample.repeats.astype(np.intp)
    return _TrainingRows(X, y, sample_weight, counts, is_missing, roles, used)


def _with_counts_spelt_out(
    estimator: DebiasedEstimator, rows: _TrainingRows
) -> tuple[_TrainingRows, list[Warning]]:
    """Repeat each row by its count, so that each of its people can get draws of their own.

    Return too the warnings on those counts, which the fits will not see.
    """
    if rows.counts.max() == 1:
        return rows, []
    if rows.counts.sum() > _MOST_REPEATED_ROWS:
        raise ValueError(
            f"sample_weight counts {rows.counts.sum():,} rows, too many to impute one by one. If "
            'these are survey weights, give the estimator weight_type="sampling".'
        )
    with held_back_warnings():
        study = read_study(estimator, rows.with_any_donors(), rows.y, rows.sample_weight, knots={})
    origin = np.repeat(np.arange(len(rows.counts)), rows.counts)
    repeated = replace(
        rows,
        X=taken(rows.X, origin),
        y=repeated_outcome(rows.y, origin, len(rows.counts)),
        sample_weight=None,
        counts=np.ones_like(origin),
        is_missing=rows.is_missing[origin],
    )
    return repeated, list(model_of(estimator).data_warnings(study))


def _read_with_any_donors(
    estimator: DebiasedEstimator, rows: _TrainingRows
) -> tuple[Study, pd.DataFrame, Knots]:
    """Read the study as a fit would, with any seen cell in the place of each missing one.

    Return it, that table, and the knots that the seen cells give any splines.
    """
    table = rows.with_any_donors()
    frame = as_frame(table)
    study = read_study(estimator, table, rows.y, rows.sample_weight, knots={})

    unseen = [study.coding.columns[j] for j in rows.imputed if rows.is_missing[study.used, j].all()]
    if unseen:
        raise ValueError(
            f"Every cell of {listing(unseen)} is missing in the rows that inform the fit."
        )
    formula = study.coding.formula
    is_seen = ~rows.is_missing & rows.has_weight[:, None]
    knots = knots_of_seen_rows(formula, frame, is_seen) if formula else {}
    if knots:
        study = read_study(estimator, table, rows.y, rows.sample_weight, knots)
    return study, frame, knots


@dataclass(frozen=True)
class _Copy:
    """One imputation, and its fit."""

    donors: dict[int, Indices]
    fit: DebiasedEstimator
    moments: Moments
    warnings: list[Warning]


def _impute_and_fit(
    estimator: DebiasedEstimator,
    rows: _TrainingRows,
    equations: Equations,
    knots: Knots,
    n_sweeps: int,
    seed: np.random.SeedSequence,
) -> _Copy:
    drawn = draw_donors(equations, n_sweeps, np.random.default_rng(seed))
    # A column of strata, clusters or exposure may lack a cell in a row of weight 0.
    donors = {j: drawn.get(j, any_donors) for j, any_donors in rows.any_donors().items()}
    table = with_donors(rows.X, rows.is_missing, donors)
    with held_back_warnings() as messages:
        fit, notes = fit_with_knots(estimator, table, rows.y, rows.sample_weight, knots)
    with held_back_warnings():
        coded, sample = read_rows(fit, table, rows.sample_weight)
    warnings = [*map(UserWarning, messages), *notes]
    return _Copy(donors, fit, Moments.of(coded, sample.omega), warnings)


def _require_same_levels(results: list[FitResult]) -> None:
    """Refuse fits in which a factor that is made from several columns has different levels."""
    names = [set(fit_result.coding.names) for fit_result in results]
    unshared = sorted(set.union(*names) - set.intersection(*names))
    if unshared:
        raise ValueError(
            f"Only some imputations have {listing(unshared)}, so the fits cannot be pooled. Merge "
            "the rare levels, or make that factor a column of X."
        )


# --- What the user is told


#: Warnings that open with the same so many characters have one cause.
_OPENING = 40


def _gathered_warnings(by_copy: list[list[Warning]]) -> Iterator[Warning]:
    """Yield each warning of the fits once. Say how many gave it, unless all gave the same."""
    by_cause = defaultdict(list)
    for warnings in by_copy:
        for opening, warning in {str(each)[:_OPENING]: each for each in warnings}.items():
            by_cause[opening].append(warning)
    for first, *others in by_cause.values():
        count = 1 + len(others)
        if count == len(by_copy) and all(str(other) == str(first) for other in others):
            yield first
        else:
            yield type(first)(
                f"In {count} of the {len(by_copy)} imputations, as in this one: {first}"
            )


def _missing_share_warning(rows: _TrainingRows) -> Iterator[Warning]:
    mostly_missing = [j for j in rows.imputed if rows.missing_share(j) > MOSTLY_MISSING]
    if mostly_missing:
        yield UserWarning(
            f"Some columns are mostly missing: {_shares(rows, mostly_missing)}. They were imputed, "
            "but the results lean heavily on the imputation model, and on cells being missing at "
            "random. Compare them with a model that leaves those columns out."
        )


def _auxiliary_warning(rows: _TrainingRows, equations: Equations) -> Iterator[Warning]:
    names = [rows.roles.columns[j] for j in equations.auxiliary.doubtful]
    if names:
        yield UserWarning(
            f"The imputations used {listing(names)}, which the model lacks, since it predicts "
            "which cells are missing. But it also follows the outcome. A column that the outcome "
            "affects, such as a cumulative dose or a cost, can make the imputed columns' effects "
            "too small or too large. If it was measured after the start, compare with a fit to X "
            "without it."
        )


def _broken_alias_warning(rows: _TrainingRows, first: FitResult, study: Study) -> Iterator[Warning]:
    """Warn of a column that others explain exactly in the complete rows, but not in a fit."""
    coding = study.coding
    is_complete = study.used & ~rows.is_missing[:, rows.imputed].any(axis=1)
    are_too_few = is_complete.sum() < 2 * len(coding.names)  # so that chance could alias it
    if are_too_few or first.corrected is None:
        return
    complete = study.coded[is_complete]
    design = make_design(complete, coding.names, np.ones(len(complete)), hidden=coding.hidden)
    newly_aliased = np.setdiff1d(design.aliased, first.estimates.dropped)
    # A factor's dummy is aliased whenever the complete rows lack a level, which does no harm.
    names = [coding.names[j] for j in newly_aliased if j not in coding.reference_of]
    if names:
        yield UserWarning(
            f"In the complete rows, {listing(names)} is a linear combination of earlier columns. "
            "The imputed cells break that relation, so the coefficients of all those columns mean "
            "nothing. Leave it out of the model."
        )


def _shares(rows: _TrainingRows, columns: list[int]) -> str:
    """List some columns with their missing shares, the greatest first."""
    ordered = sorted(columns, key=rows.missing_share, reverse=True)
    names = rows.roles.columns
    percents = {j: float(f"{100 * rows.missing_share(j):.2g}") for j in ordered}
    return joined([f"{names[j]} ({percents[j]:g}%)" for j in ordered])


def _imputation_count_warning(results: list[FitResult]) -> Iterator[Warning]:
    """Warn if another seed could well change a standard error much.

    With ``m`` imputations, that error's coefficient of variation is about the fraction of missing
    information over ``sqrt(2 * (m - 1))`` (von Hippel, 2020).
    """
    if any(fit_result.corrected is None for fit_result in results):
        return
    table = pooled_table(results, level=0.95, names=None, exponentiate=False, details=True)
    fractions = table["missing_information"].dropna()
    variation = fractions.max() / np.sqrt(2 * (len(results) - 1))
    if variation > MOST_ERROR_OF_ERRORS:
        label = fractions.idxmax()
        name = label[-1] if isinstance(label, tuple) else label  # which follows any class
        needed = 1 + ceil((fractions.max() / WANTED_ERROR_OF_ERRORS) ** 2 / 2)
        yield UserWarning(
            f"{len(results)} imputations are too few: {fractions.max():.0%} of the information on "
            f"{name!r} is missing. The limits allow for that, but another "
            f"random_state would change its standard error by about {variation:.0%}. Set "
            f"n_imputations={needed}. The draws then settle slowly too, so raise max_iter."
        )


def _remarks(
    rows: _TrainingRows, study: Study, equations: Equations, count: int, n_sweeps: int
) -> Iterator[str]:
    """Yield the sentences of ``describe()`` on the missing cells."""
    is_incomplete = rows.is_missing[rows.has_weight][:, rows.imputed].any(axis=1)
    yield (
        f"Some cells were missing in {counted(is_incomplete.sum(), 'row')} "
        f"({is_incomplete.mean():.0%}), in {_shares(rows, rows.imputed)}."
    )
    yield (
        "We assumed that they were missing at random, given the outcome and the cells that were "
        f"seen, and imputed them {count} times by chained equations with predictive mean matching, "
        f"in {DIRECT_SWEEPS + n_sweeps} sweeps."
    )
    predictors = {
        "the model's other columns": len(rows.used) > 1,
        "its interactions": bool(equations.interactions),
        "the strata": bool(study.coding.strata),
        "the clusters": study.coding.cluster is not None,
        "the sampling weights": equations.design.shape[1] > 1,
    }
    included = [words for words, is_included in predictors.items() if is_included]
    if equations.working:
        if included:
            yield f"Donors were matched by Bayesian ridge regressions on {joined(included)}."
        yield (
            "Each donor was weighted by the likelihood of the row's outcome, which keeps the cells "
            "compatible with the model (Bartlett et al., 2015)."
        )
    else:
        yield (
            f"Each column's Bayesian ridge regression had {joined(['the outcome', *included])}, "
            "and did not shrink the outcome's terms."
        )
    if equations.auxiliary.columns:
        auxiliary = joined([rows.roles.columns[j] for j in equations.auxiliary.columns])
        yield f"The imputations were also informed by {auxiliary}."
    if equations.auxiliary.set_aside:
        set_aside = joined([rows.roles.columns[j] for j in equations.auxiliary.set_aside])
        yield f"They did not use {set_aside}, which the outcome may have affected."
    for j in rows.imputed:
        if equations.columns[equations.twins.get(j, j)].units is not None:
            yield f"The rows of a cluster or stratum shared one value of {rows.roles.columns[j]}."
