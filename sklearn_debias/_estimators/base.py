"""What the three estimators share: the fit, its attributes, and the summary."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import partial
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._families import Family
from .._inference.calibration import recalibrate
from .._inference.cautions import doubts, dropped_columns
from .._inference.correction import Correction, Maximiser, correct
from .._inference.estimates import Estimate, estimates, null_variances
from .._inference.summary import exponentiated, summary_table
from .._input import features
from .._input.coding import Coding
from .._input.design import Design, make_design
from .._input.frames import check_row_order
from .._input.outcome import Outcome
from .._likelihood.existence import separating_columns
from .._likelihood.objective import Objective
from .._likelihood.solver import maximise
from .._text import warn
from .._typing import Floats
from .pickling import VersionedEstimator


class DebiasedEstimator(VersionedEstimator, ABC):
    """Base class. The tools reach a fit through its underscored methods alone.

    A *parameter vector* holds the intercept, every column's coefficient, and ``rho``.
    It is *natural* if ``z`` is its product with ``(1, x, log t)``, and *reported* if it
    is on the scale of ``coef_``.
    """

    _family: ClassVar[Family]
    #: Whether ``coef_`` is ``-gamma / rho`` rather than ``gamma``.
    _reports_log_time: ClassVar[bool] = False

    alpha: float | str
    calibrate: bool
    tol: float
    max_iter: int
    coef_: Floats
    intercept_: Any

    @abstractmethod
    def _read_training(self, X: Floats, y: Any) -> tuple[Floats, Outcome]:
        """Validate ``y``, and return the rows of ``X`` that inform the fit."""

    @abstractmethod
    def _store_parameters(self, corrected: Floats, raw: Floats) -> None:
        """Set the attributes that hold these reported vectors."""

    @abstractmethod
    def _parameters(self, prefix: str = "") -> Floats:
        """Return the reported vector, or the raw one for the prefix ``"raw_"``."""

    def _wants_intercept(self) -> bool:
        return True

    def _maximiser(self) -> Maximiser:
        return partial(maximise, tol=self.tol, max_iter=self.max_iter)

    def _check_settings(self) -> None:
        alpha = self.alpha
        is_auto = isinstance(alpha, str) and alpha == "auto"
        self._require("alpha", is_auto or _is_number(alpha, 0), '"auto" or a number of at least 0')
        self._require("tol", _is_number(self.tol, 0) and self.tol > 0, "a positive number")
        is_count = isinstance(self.max_iter, Integral) and _is_number(self.max_iter, 1)
        self._require("max_iter", is_count, "an integer of at least 1")
        self._require("calibrate", isinstance(self.calibrate, bool | np.bool_), "True or False")

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise ValueError(
                f"The {name!r} parameter of {type(self).__name__} must be {wanted}; got "
                f"{getattr(self, name)!r}."
            )

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model and correct it. If this raises, the estimator is left unfitted.

        Parameters
        ----------
        X : {array-like, sparse matrix, dataframe} of shape (n_samples, n_features)
            Covariates, in any units. In a frame, text and categorical columns are factors.
            Sparse input is made dense.
        y : array-like of length n_samples
            The outcome, in a form that the class describes.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        for name in [name for name in vars(self) if name.endswith("_") and name[-2:] != "__"]:
            delattr(self, name)
        draft = copy(self)
        for note in draft._fit_quietly(X, y).notes:
            warn(note)
        self.__dict__.update(draft.__dict__)
        return self

    def _fit_quietly(self, X: Any, y: Any) -> Correction:
        """Fit, and return the warnings as notes; catching them is not thread-safe."""
        self._check_settings()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        check_row_order(X=X, y=y)
        X, coding = features.read_features(self, X)
        self.coef_names_ = np.array(coding.names, dtype=object)
        self._levels_, self._level_columns_ = coding.flattened()
        if coding.levels and not self._wants_intercept():
            warn(
                "With fit_intercept=False a factor still has no dummy for its reference level, "
                "so that level's log odds were fixed at 0. Use fit_intercept=True."
            )
        return self._fit_coded(X, y)

    def _coding(self) -> Coding:
        return Coding.restored(features.feature_names(self), self._levels_, self._level_columns_)

    def _fit_coded(self, X: Floats, y: Any) -> Correction:
        X, outcome = self._read_training(X, y)
        names = list(self.coef_names_)
        self._falls_back_ = isinstance(self.alpha, str)
        design = make_design(X, names, intercept=self._wants_intercept())
        alpha = 0.0 if isinstance(self.alpha, str) else float(self.alpha)
        suspects = separating_columns(X, outcome, intercept=design.intercept)
        separating = [names[j] for j in suspects if j not in design.constant]
        found = correct(
            Objective(self._family, design, outcome, alpha),
            self._maximiser(),
            fall_back=isinstance(self.alpha, str),
            separating=separating,
        )
        self._store(found)
        notes = (
            *dropped_columns(design, names),
            *found.notes,
            *doubts(found, has_separating_column=bool(separating)),
            *self._store_calibration(found),
        )
        return Correction(found.raw, found.solution, notes)

    def _store(self, found: Correction) -> None:
        design, state = found.raw.objective.design, found.state
        raw, corrected = estimates(found)
        raw_unit, unit = 1.0, 1.0
        if self._reports_log_time:
            raw, corrected = raw.on_log_time_scale(), corrected.on_log_time_scale()
            raw_unit, unit = state.rho, state.rho0
        self.k_ = state.k * unit / raw_unit
        self.v_, self.tau_ = state.v / raw_unit, state.tau / raw_unit**2
        self.theta_, self.zeta_ = state.theta / unit, design.zeta
        self.alpha_, self.rank_ = found.raw.objective.alpha, design.rank
        self.n_iter_, self.converged_ = found.raw.n_iter, found.raw.converged
        self._has_intercept_, self._mean_ = design.intercept, design.mean
        self._store_estimates(found, raw, corrected)

    def _store_estimates(self, found: Correction, raw: Estimate, corrected: Estimate) -> None:
        design = found.raw.objective.design
        values = corrected.values.copy()
        values[1:-1] = raw.values[1:-1] / self.k_  # equal already, but for rounding
        self._store_parameters(_widen(values, design, 0.0), _widen(raw.values, design, 0.0))
        covariance, rows = corrected.covariance(), self._rows()
        null_variance = np.diag(covariance).copy()
        null_variance[1:-1] = (
            null_variances(found, raw, log_time=self._reports_log_time) / self.k_**2
        )
        self._null_variance_ = _widen(null_variance, design, np.nan)[rows]
        self.covariance_ = _widen(covariance, design, np.nan)[rows, rows]

    def _store_calibration(self, found: Correction) -> tuple[Warning, ...]:
        self._calibrated_, self._blur_ = None, 0.0
        if not self.calibrate:
            return ()
        fitted = recalibrate(found)
        self._blur_ = fitted.blur
        gamma = fitted.slope * self._natural(self._parameters("raw_"))[1:-1]
        origin = self._mean_ @ gamma + fitted.rho * found.raw.objective.outcome.centre
        self._calibrated_ = np.concatenate([[fitted.phi - origin], gamma, [fitted.rho]])
        return fitted.notes

    def _rows(self) -> slice:
        """Return the part of a parameter vector that this model has."""
        return slice(0 if self._has_intercept_ else 1, None if self._family.has_shape else -1)

    def _natural(self, reported: Floats) -> Floats:
        if self._reports_log_time:
            return np.append(-reported[:-1] * reported[-1], reported[-1])
        return reported

    def _read(self, X: Any) -> Floats:
        check_is_fitted(self)
        return features.read_features(self, X, self._coding())[0]

    def _predictor(self, X: Floats) -> tuple[Floats, float]:
        """Return ``z`` at time 1 and ``rho``, from which every prediction follows."""
        vector = self._calibrated_
        if vector is None:
            vector = self._natural(self._parameters())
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
        The correction is itself estimated, which adds an error proportional to each
        coefficient. ``std_error`` includes it. ``z`` tests a coefficient of 0, which has
        no such error, so it can exceed ``estimate / std_error``. The interval inverts
        that test: it is longer on the side away from 0, and excludes 0 exactly when
        ``p_value < 1 - level``. ``rho`` is tested against 1, on the log scale.
        """
        check_is_fitted(self)
        rows = self._rows()
        return self._table(
            self._parameters()[rows], np.diag(self.covariance_), level, feature_names, exponentiate
        )

    def _table(
        self,
        values: Floats,
        variance: Floats,
        level: float,
        names: Sequence[str] | None,
        exponentiate: bool,
    ) -> pd.DataFrame:
        """Return the summary, with these values and variances in place of the fit's."""
        labels = self._coding().labels(names)
        rows, dropped = self._rows(), np.isnan(variance)
        table = summary_table(
            ["(intercept)", *labels, "(rho)"][rows],
            np.where(dropped, np.nan, values),
            np.where(dropped, np.nan, self._parameters("raw_")[rows]),
            variance,
            self._null_variance_ * (variance / np.diag(self.covariance_)),
            level=level,
            has_shape=self._family.has_shape,
        )
        if hasattr(self, "classes_"):
            table.columns.name = f"P(y = {self.classes_[1]})"
        return exponentiated(table) if exponentiate else table

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _is_number(value: Any, least: float) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and least <= float(value) < np.inf
    )


def _widen(array: Floats, design: Design, fill: float) -> Floats:
    """Put the dropped columns back into a parameter vector or matrix."""
    size = len(design.mean) + 2
    if len(array) == size:
        return array
    places = np.concatenate([[0], design.kept + 1, [size - 1]])
    wide = np.full((size,) * array.ndim, fill)
    wide[np.ix_(*[places] * array.ndim)] = array
    return wide
