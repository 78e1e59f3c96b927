"""What the estimators share: the fit, its attributes, and the summary."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._correction.cautions import doubts, dropped_columns, thin_evidence
from .._correction.fallback import Recipe, correct, maxima
from .._correction.observation import observe
from .._correction.solution import Correction
from .._families import Family
from .._inference.degrees import Degrees, SandwichDegrees
from .._inference.estimates import Estimates, infer, natural
from .._input import features
from .._input.aliases import broken
from .._input.coding import Coding, as_list, is_position, resolve_integer_labels
from .._input.frames import check_column_order, check_row_order, column_labels, label_texts
from .._input.outcome import Outcome
from .._input.sample import Sample, check_weights
from .._input.study import Reader, Study
from .._likelihood.maximum import log_likelihood
from .._likelihood.objective import Objective
from .._likelihood.rows import IndependentRows, Likelihood
from .._likelihood.solver import RawFit, maximise
from .._prediction.baseline import Baseline
from .._prediction.calibration import Calibration, calibrate
from .._prediction.intervals import Linearised, linearised, row_critical
from .._text import progress, rows_where, warn
from .._typing import Floats, Mask
from .older_limits import OlderDegrees
from .pickling import VersionedEstimator
from .record import Record


class DebiasedEstimator(VersionedEstimator, ABC):
    """Base class. The tools reach a fit through this module's functions alone."""

    _family: ClassVar[Family]

    alpha: float | str
    calibrate: bool
    focus: Any
    formula: str | None
    cluster: Any
    robust: bool
    weight_type: str
    tol: float
    max_iter: int
    intercept_: Any

    @property
    def coef_(self) -> Floats:
        """The corrected coefficients, in the order of ``coef_names_``."""
        if "coef_" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute 'coef_'")
        # scikit-learn's selectors take entry j for column j, and offer no way to tell them better.
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if caller.startswith("sklearn.feature_selection") and not self._coding().is_one_to_one:
            raise ValueError(
                "A selector takes coef_[j] for column j of X, which is false with a formula or a "
                "factor of several levels. It would also drop any column of strata, clusters or "
                "exposure. Code the columns in an earlier step of a pipeline, and select without "
                "those settings."
            )
        return vars(self)["coef_"]

    @coef_.setter
    def coef_(self, values: Floats) -> None:
        self.__dict__["coef_"] = values

    @abstractmethod
    def _reader(self) -> Reader:
        """Return the function that reads ``y``."""

    @abstractmethod
    def _store_parameters(self, corrected: Floats, raw: Floats) -> None:
        """Set the attributes that hold these reported vectors."""

    @abstractmethod
    def _parameters(self, prefix: str = "") -> Floats:
        """Return the reported vector, or the raw one for the prefix ``"raw_"``."""

    def _wants_intercept(self) -> bool:
        return True

    def _roles(self) -> dict[str, Any]:
        """Return the columns that only this model sets apart."""
        return {}

    def _likelihood(self) -> Callable[[Outcome], Likelihood]:
        return partial(IndependentRows, self._family, intercept=self._has_intercept_)

    def _maximiser(self) -> Callable[[Objective], RawFit]:
        return partial(maximise, tol=self.tol, max_iter=self.max_iter)

    def _check_settings(self) -> None:
        alpha = self.alpha
        is_auto = isinstance(alpha, str) and alpha == "auto"
        self._require("alpha", is_auto or _is_number(alpha, 0), '"auto" or a number of at least 0')
        self._require("tol", _is_number(self.tol, 0) and self.tol > 0, "a positive number")
        is_count = isinstance(self.max_iter, Integral) and _is_number(self.max_iter, 1)
        self._require("max_iter", is_count, "an integer of at least 1")
        for name in ("calibrate", "robust"):
            self._require(name, isinstance(getattr(self, name), bool | np.bool_), "True or False")
        is_known = isinstance(self.weight_type, str) and self.weight_type in ("counts", "sampling")
        self._require("weight_type", is_known, '"counts" or "sampling"')
        is_text = self.formula is None or isinstance(self.formula, str)
        self._require("formula", is_text, 'None, or a string such as "age + arm * site"')
        is_column = self.cluster is None or is_column_list([self.cluster])
        self._require("cluster", is_column, "None, or the name or position of one column of X")
        is_plain = self.focus is None or (isinstance(self.focus, str) and self.focus == "auto")
        wanted = '"auto", None, or a list of column names or positions'
        self._require("focus", is_plain or is_column_list(self.focus), wanted)

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise ValueError(
                f"The {name!r} parameter of {type(self).__name__} must be {wanted}; got "
                f"{getattr(self, name)!r}."
            )

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model and correct it. If this raises, the estimator is left unfitted.

        Parameters
        ----------
        X : {array-like, sparse matrix, dataframe} of shape (n_samples, n_features)
            Covariates, in any units. In a frame, text and categorical columns are factors.
            Sparse input is made dense.
        y : array-like of length n_samples
            The outcome, in a form that the class describes.
        sample_weight : array-like of shape (n_samples,), default=None
            By default, how many rows each row stands for, in whole numbers: the result is
            that of repeating the rows. For survey or propensity weights, see ``weight_type``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        for name in [name for name in vars(self) if name.endswith("_") and name[-2:] != "__"]:
            del self.__dict__[name]
        draft = copy(self)
        for note in draft._fit(X, y, sample_weight):
            warn(note)
        self.__dict__.update(draft.__dict__)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> list[Warning]:
        """Fit, and return the warnings."""
        study = self._read_study(X, y, sample_weight)
        progress("Read %d rows of rank %d", len(study.used), study.design.rank)
        attempts = maxima(study, self._recipe(self.alpha, self._maximiser()))
        found, estimates = correct(attempts, partial(infer, log_time=self._family.log_time))
        self.zeta_ = study.design.zeta
        study = replace(
            study, outcome=found.raw.objective.outcome, design=found.raw.objective.design
        )
        self._store(study, found, estimates)
        notes = [*dropped_columns(study.design, study.coding.names), *found.notes, *doubts(found)]
        notes += thin_evidence(
            study, estimates.degrees.own if estimates.degrees else None, estimates.shown
        )
        if self.calibrate and not study.design.is_saturated:  # where no row predicts another
            progress("Calibrating")
            self._store_calibration(study, fitted := calibrate(study, found))
            notes += fitted.notes
        return notes

    def _read_study(self, X: Any, y: Any, sample_weight: Any) -> Study:
        """Check the settings and the data, and keep what it takes to read them again."""
        self._check_settings()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        labels = column_labels(X)
        self._has_intercept_ = self._wants_intercept()
        roles = features.Roles(
            **self._roles(),
            cluster=self.cluster,
            formula=self.formula,
            intercept=self._has_intercept_,
            takes_tables=self._family.is_count,
        )
        X, sample, coding = features.read_features(
            self,
            X,
            roles,
            sample_weight=sample_weight,
            weight_type=self.weight_type,
            held_out=False,
        )
        self._cluster_column_, self._weight_type_ = coding.cluster, str(self.weight_type)
        if is_sampled := self.weight_type == "sampling":
            check_weights(sample)
        self._robust_ = bool(self.robust or is_sampled or self.cluster is not None)
        sample, self._exposure_column_ = replace(sample, robust=self._robust_), coding.exposure
        self._labels_ = np.array(label_texts(labels), dtype=str)
        self._strata_columns_ = np.array(coding.strata, dtype=np.intp)
        self.coef_names_ = np.array(coding.names, dtype=object)
        self._levels_, self._level_columns_ = coding.flattened()
        self._formula_ = coding.formula.stored() if coding.formula else None
        self._tol_, self._max_iter_ = float(self.tol), int(self.max_iter)
        self._falls_back_, self._auto_focus_ = isinstance(self.alpha, str), self.focus is not None
        named = self.focus if is_column_list(self.focus) else []
        named = coding.select(resolve_integer_labels(named, labels, direct=True))
        self._named_focus_ = np.array(named, dtype=np.intp)
        return self._reader()(X, y, sample, coding)

    def _recipe(self, alpha: float | str, maximiser: Callable[[Objective], RawFit]) -> Recipe:
        return Recipe(
            read=self._reader(),
            likelihood=self._likelihood(),
            maximiser=maximiser,
            log_time=self._family.log_time,
            alpha=0.0 if self._falls_back_ else float(alpha),
            fall_back=self._falls_back_,
            focus=tuple(self._named_focus_.tolist()),
            auto_focus=self._auto_focus_,
        )

    def _coding(self) -> Coding:
        return Coding.restored(
            features.feature_names(self),
            self._levels_,
            self._level_columns_,
            self._formula_,
            strata=tuple(self._strata_columns_.tolist()),
            cluster=self._cluster_column_,
            exposure=self._exposure_column_,
        )

    def _store(self, study: Study, found: Correction, estimates: Estimates) -> None:
        design, fit = study.design, found.raw
        seen = found.seen if found.seen.rank else observe(fit, found.places[:0])
        raw_unit, unit = 1.0, 1.0
        if self._family.log_time:
            raw_unit, unit = float(estimates.raw[-1]), float(estimates.values[-1])
        self.k_, self.theta_ = float(estimates.k), found.theta / unit
        self.n_samples_, self.n_clusters_ = round(study.given.repeats.sum()), study.given.clusters
        self.n_events_ = round(
            float(study.outcome.sample.repeats @ study.outcome.d) * study.outcome.unit
        )
        self.log_likelihood_ = log_likelihood(study, fit)
        self.v_, self.tau_ = float(np.sqrt(seen.noise)) / raw_unit, seen.tau / raw_unit**2
        if design.is_saturated:  # no other row can predict one that is left out
            self.v_ = self.tau_ = np.inf
        self.alpha_, self.rank_ = fit.objective.alpha, design.rank
        self.n_iter_, self.converged_ = fit.n_iter, fit.converged
        self.focus_, self._profiles_ = estimates.focus, estimates.profiles
        self.covariance_ = estimates.covariance
        self._older_degrees_: Floats | None = None
        self._axis_errors_, self._axis_squares_, self._sandwich_share_ = None, None, 1.0
        if isinstance(degrees := estimates.degrees, SandwichDegrees):
            self._axis_errors_, self._axis_squares_ = degrees.errors, degrees.squares
            self._sandwich_share_ = degrees.share
        self._null_variance_: Floats | None = None
        self._mean_, self._anchored_ = design.mean, np.array(found.anchored, dtype=np.intp)
        self._is_weighted_ = bool(np.ptp(study.given.omega) > 0)
        self._aliases_: Floats | None = study.aliases()
        self._calibrated_: Floats | None = None
        self._blur_ = 0.0
        self._store_parameters(estimates.values, estimates.raw)

    def _store_calibration(self, study: Study, fitted: Calibration) -> None:
        intercept = fitted.phi - fitted.origin - fitted.rho * study.outcome.centre
        self._calibrated_ = np.concatenate([[intercept], fitted.gamma, [fitted.rho]])
        self._blur_ = fitted.blur

    def _baseline(self) -> Baseline | None:
        return None

    def _linearised(self, X: Floats, time: float) -> Linearised:
        """Return the corrected ``z`` of some rows at one time, and how it errs."""
        return linearised(record_of(self).estimates, X, time, log_time=self._family.log_time)

    def _critical(self, X: Floats, level: float) -> Floats:
        return row_critical(record_of(self).estimates, X - self._mean_, level)

    def _predictor(self, X: Floats, *, calibrated: bool = True) -> tuple[Floats, float]:
        """Return ``z`` at time 1 and ``rho``, from which every prediction follows."""
        vector = self._calibrated_
        if vector is None or not calibrated:
            vector = natural(self._parameters(), log_time=self._family.log_time)
        return X @ vector[1:-1] + vector[0], float(vector[-1])

    def summary(
        self,
        level: float = 0.95,
        feature_names: Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Tabulate the corrected estimates with their tests and intervals.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level of the intervals.
        feature_names : sequence of str, default=None
            Names for the columns of ``X``, in place of those seen in ``fit``. After a
            transformer, pass ``pipeline[:-1].get_feature_names_out()``.
        exponentiate : bool, default=False
            Whether to give odds, hazard or time ratios, with their limits. ``std_error``
            follows by the delta method. ``z``, ``p_value`` and ``(rho)`` do not change.

        Returns
        -------
        DataFrame
            Rows ``(intercept)``, the features and, for survival models, ``(rho)``.
            Columns ``estimate``, ``std_error``, ``z``, ``p_value``, ``ci_lower``,
            ``ci_upper`` and ``raw_estimate``. A dropped feature's row is NaN.

        Notes
        -----
        ``z`` is ``estimate / std_error``, and the limits lie that many standard errors out,
        with two exceptions. ``rho`` is tested against 1, on the log scale. The columns in
        ``focus_``, and the intercept if there are any, have their ``z`` and their limits from
        a profile likelihood. In a robust fit ``z`` is referred to Student's law, with as many
        degrees of freedom as clusters carry that row.
        """
        return record_of(self).table(level, feature_names, exponentiate)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _is_number(value: Any, least: float) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and least <= float(value) < np.inf
    )


def is_column_list(value: Any) -> bool:
    is_group = np.iterable(value) and hasattr(value, "__len__") and not isinstance(value, str)
    return is_group and all(isinstance(item, str) or is_position(item) for item in as_list(value))


def weighed(
    model: DebiasedEstimator,
    X: Any,
    sample_weight: Any,
    *,
    held_out: bool = True,
    new_strata: bool = False,
) -> tuple[Floats, Sample]:
    """Read ``X`` and its rows' weights as a fitted estimator does. Held-out rows take any."""
    check_is_fitted(model)
    if len(model._labels_):
        check_column_order(column_labels(X), model._labels_.tolist())
    X, sample, _ = features.read_features(
        model,
        X,
        model._coding(),
        sample_weight=sample_weight,
        weight_type=None if held_out and model._weight_type_ == "counts" else model._weight_type_,
        held_out=held_out,
        new_strata=new_strata,
    )
    return X, replace(sample, robust=model._robust_)


def coded(model: DebiasedEstimator, X: Any, *, new_strata: bool = False) -> Floats:
    """Code some new rows, with a warning if the data cannot estimate their predictions."""
    rows, relations = weighed(model, X, None, new_strata=new_strata)[0], model._aliases_
    if relations is None or len(model._strata_columns_) or model.rank_ == rows.shape[1]:
        return rows
    # A formula's column is constant if a cell was never seen. Any other may just be a rare dummy.
    constant = np.setdiff1d(record_of(model).dropped, np.nonzero(relations)[0])
    breaks = broken(rows, model._mean_, relations, constant if model._formula_ else constant[:0])
    if breaks.any():
        warn(
            f"The data cannot estimate the prediction for {rows_where(breaks.sum(1) > 0)}: fit saw "
            "no such combination, and dropped a column for it. That coefficient was taken as 0, "
            "so the result depends on the order of the levels. Do not use it."
        )
    return rows


def linearised_of(model: DebiasedEstimator, X: Floats, time: float = 1.0) -> Linearised:
    return model._linearised(X, time)


def _degrees_of(model: DebiasedEstimator, shown: Mask) -> Degrees | None:
    if model._older_degrees_ is not None:
        return OlderDegrees(model._older_degrees_, np.diag(model.covariance_), shown, model._mean_)
    if model._axis_errors_ is None or model._axis_squares_ is None:
        return None
    return SandwichDegrees(shown, model._axis_errors_, model._axis_squares_, model._sandwich_share_)


def record_of(model: DebiasedEstimator) -> Record:
    """Describe an estimator's fit, whatever parameters have been set since."""
    if not hasattr(model, "coef_"):
        check_is_fitted(model)
    values, coding = model._parameters(), model._coding()
    shown = np.ones(len(values), dtype=np.bool_)
    shown[[0, -1]] = model._has_intercept_, hasattr(model, "rho_")
    shown[1:-1][coding.hidden] = False
    estimates = Estimates(
        values=values,
        raw=model._parameters("raw_"),
        shown=shown,
        covariance=model.covariance_,
        focus=model.focus_,
        profiles=model._profiles_,
        k=model.k_,
        degrees=_degrees_of(model, shown),
    )
    return Record(
        recipe=model._recipe(
            model.alpha_, partial(maximise, tol=model._tol_, max_iter=model._max_iter_)
        ),
        coding=coding,
        estimates=estimates,
        mean=model._mean_,
        alpha=model.alpha_,
        anchored=tuple(model._anchored_.tolist()),
        null_variance=model._null_variance_,
        aliases=model._aliases_,
        is_weighted=model._is_weighted_,
        dispersion=model.v_**2 / model.tau_ if 0 < model.tau_ < np.inf else 1.0,
        baseline=model._baseline(),
        family=model._family,
        ends=getattr(model, "_ends_", None),
        ratio=model._family.ratio,
        title=f"P(y = {model.classes_[1]})" if hasattr(model, "classes_") else None,
    )
