"""What the estimators share: the fit, its attributes, and the summary."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._correction.attempts import Maximiser
from .._correction.methods.correction import Settings
from .._inference.parameters import Parameters
from .._input.columns.aliases import broken
from .._input.frames.coding import as_list, is_position, resolve_integer_labels
from .._input.frames.features import Roles, read_features
from .._input.frames.libraries import (
    check_column_order,
    check_row_order,
    column_labels,
    label_texts,
)
from .._input.sample import Sample, check_weights
from .._models.description import describe
from .._models.fitting import fit_model
from .._models.model import Model
from .._models.result import FitResult, Reading
from .._storage.versioned import VersionedEstimator
from .._text import rows_where, warn
from .._typing import NONE, Floats
from .coefficients import Coefficients
from .table_hooks import TableHooks


class DebiasedEstimator(TableHooks, VersionedEstimator):
    """Base class. The tools reach a fit through this module's functions alone."""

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

    coef_ = Coefficients("The corrected coefficients, in the order of ``coef_names_``.")
    calibrated_coef_ = Coefficients("With ``calibrate=True``, the coefficients that predict.")

    def _roles(self) -> dict[str, Any]:
        """Return the columns that only this model sets apart."""
        return {}

    def _is_robust(self) -> bool:
        return bool(self.robust or self.weight_type == "sampling" or self.cluster is not None)

    def _maximiser(self, settings: Settings) -> Maximiser:
        return settings.maximise

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        """Name the corrected or the raw parameters, as the public attributes do."""
        return {"coef_": values.coef.copy(), "intercept_": float(values.intercept.sum())}

    def _parameters(self, like: Parameters) -> Parameters:
        """Return the corrected parameters as the attributes now have them, which a user may set."""
        own = (np.ravel(vars(self).get(name, NONE)) for name in ("intercept_", "coef_", "rho_"))
        return Parameters(next(own)[: len(like.intercept)], *own)

    def _check_settings(self) -> None:
        alpha = self.alpha
        is_auto = isinstance(alpha, str) and alpha == "auto"
        self._require("alpha", is_auto or is_number(alpha, 0), '"auto" or a number of at least 0')
        self._require("tol", is_number(self.tol, 0) and self.tol > 0, "a positive number")
        is_count = isinstance(self.max_iter, Integral) and is_number(self.max_iter, 1)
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

    def _require_strata(self, strata: Any) -> None:
        is_valid = strata is None or isinstance(strata, str) or is_column_list(strata)
        self._require("strata", is_valid, "None, or a list of column names or positions")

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
        draft = object.__new__(type(self))  # copy() would go by way of a pickle's state
        draft.__dict__.update(self.__dict__)
        for note in draft._fit(X, y, sample_weight):
            warn(note)
        self.__dict__.update(draft.__dict__)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> list[Warning]:
        """Read, fit and store. Return the warnings."""
        self._check_settings()
        model = self._model()
        X, sample, reading, settings = self._read(model, X, y, sample_weight)
        maximiser = self._maximiser(settings)
        fit_result, notes = fit_model(
            model, X, y, sample, reading, settings, maximiser, calibrates=self.calibrate
        )
        self._publish(fit_result)
        return notes

    def _read(
        self, model: Model, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Floats, Sample, Reading, Settings]:
        """Code ``X`` and its weights. Add what it takes to read new rows, and to fit again."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        labels = column_labels(X)
        roles = Roles(
            **self._roles(),
            cluster=self.cluster,
            formula=self.formula,
            intercept=model.intercept,
            takes_tables=model.takes_tables,
            predicts=bool(self.calibrate),
        )
        X, sample, coding = read_features(
            self,
            X,
            roles,
            sample_weight=sample_weight,
            weight_type=self.weight_type,
            held_out=False,
        )
        if self.weight_type == "sampling":
            check_weights(sample)
        robust = self._is_robust()
        falls_back = self.alpha == "auto"
        named = resolve_integer_labels(
            self.focus if is_column_list(self.focus) else [], labels, direct=True
        )
        settings = Settings(
            alpha=0.0 if falls_back else float(self.alpha),
            fall_back=bool(falls_back),
            focus=tuple(coding.select(named)),
            auto_focus=self.focus is not None,
            tol=float(self.tol),
            max_iter=int(self.max_iter),
            isolates_rare_classes=True,
        )
        reading = Reading(coding, label_texts(labels), str(self.weight_type), robust)
        return X, replace(sample, robust=robust), reading, settings

    def _publish(self, fit_result: FitResult) -> None:
        figures, estimates = vars(fit_result.figures), fit_result.corrected
        attributes = {f"{k}_": v for k, v in figures.items() if v is not None or k == "n_clusters"}
        attributes["coef_names_"] = np.array(fit_result.coding.names, dtype=object)
        if fit_result.calibrated:
            shrunken = self._attributes(fit_result.model.scale.reported(fit_result.natural()))
            names = {"coef_", "intercept_", "thresholds_"} & {*shrunken}
            attributes |= {f"calibrated_{name}": shrunken[name] for name in names}
        if estimates:
            values, raw = estimates.values, estimates.raw
            attributes |= {"focus_": estimates.focus, "covariance_": estimates.covariance}
        else:
            like = fit_result.model.scale.reported(fit_result.natural())
            values = raw = like.like(np.nan * like.stacked())
            attributes["focus_"] = np.zeros(0, dtype=np.intp)
        attributes |= {f"raw_{name}": value for name, value in self._attributes(raw).items()}
        self.__dict__.update(attributes | self._attributes(values) | {"_result_": fit_result})

    def _predictor(self, X: Floats) -> Floats:
        """Return each coded row's ``z``, at time 1 if there are times."""
        return result_of(self).predictor(X)

    def summary(
        self,
        level: float = 0.95,
        feature_names: Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
        raw: bool = False,
        details: bool = False,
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
        raw : bool, default=False
            Whether to give the uncorrected table of maximum likelihood, as R does. If that does
            not exist, or the fit has a penalty, ``ValueError`` says so.
        details : bool, default=False
            Whether to add the columns ``df``, the degrees of freedom of the law that ``z`` is
            referred to (infinite for the normal), and ``limits``: "Wald", "t" or "profile".

        Returns
        -------
        DataFrame
            Rows ``(intercept)``, the features and, for survival models, ``(rho)``.
            Columns ``estimate``, ``std_error``, ``z``, ``p_value``, ``ci_lower``,
            ``ci_upper`` and ``raw_estimate``. The last is maximum likelihood or, where that
            does not exist, the penalised fit that was corrected. A dropped feature's row is NaN.

        Notes
        -----
        ``z`` is ``estimate / std_error``, and the limits lie that many standard errors out,
        with two exceptions. ``rho`` is tested against 1, on the log scale. The columns in
        ``focus_``, and the intercept if there are any, have their ``z`` and their limits from
        a profile likelihood. Where the errors' common scale is estimated, ``z`` is referred to
        Student's law. So it is in a robust fit, with as many degrees of freedom as clusters carry
        that row.
        """
        fit_result = result_of(self).uncorrected() if raw else result_of(self)
        return fit_result.table(level, feature_names, exponentiate, details)

    def describe(self) -> str:
        """Write a paragraph on this fit, for the methods section of a paper.

        Returns
        -------
        str
            The model, the size of the data and what a coefficient means; the method, any penalty
            and the inflation; the kind of confidence limits, and how the errors compare with the
            textbook's; and what to cite.
        """
        return describe(result_of(self))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def is_number(value: Any, least: float) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and least <= float(value) < np.inf
    )


def is_column_list(value: Any) -> bool:
    is_group = np.iterable(value) and hasattr(value, "__len__") and not isinstance(value, str)
    return is_group and all(isinstance(item, str) or is_position(item) for item in as_list(value))


def read_rows(
    model: DebiasedEstimator,
    X: Any,
    sample_weight: Any,
    *,
    held_out: bool = True,
    new_strata: bool = False,
) -> tuple[Floats, Sample]:
    """Read ``X`` and its rows' weights as a fitted estimator does. Held-out rows take any."""
    check_is_fitted(model)
    reading = model._result_.reading
    if reading.labels:
        check_column_order(column_labels(X), reading.labels)
    X, sample, _ = read_features(
        model,
        X,
        reading.coding,
        sample_weight=sample_weight,
        weight_type=None if held_out and reading.weight_type == "counts" else reading.weight_type,
        held_out=held_out,
        new_strata=new_strata,
    )
    return X, replace(sample, robust=reading.robust)


def coded(model: DebiasedEstimator, X: Any, *, new_strata: bool = False) -> Floats:
    """Code some new rows, with a warning if the data cannot estimate their predictions."""
    rows, fit_result = read_rows(model, X, None, new_strata=new_strata)[0], model._result_
    if (
        fit_result.aliases is None
        or fit_result.coding.strata
        or fit_result.figures.rank == rows.shape[1]
    ):
        return rows
    # A formula's column is constant if a cell was never seen. Any other may just be a rare dummy.
    constant = np.setdiff1d(fit_result.estimates.dropped, np.nonzero(fit_result.aliases)[0])
    breaks = broken(
        rows,
        fit_result.mean,
        fit_result.aliases,
        constant if fit_result.coding.formula else constant[:0],
    )
    if breaks.any():
        warn(
            f"The data cannot estimate the prediction for {rows_where(breaks.sum(1) > 0)}: fit saw "
            "no such combination, and dropped a column for it. That coefficient was taken as 0, "
            "so the result depends on the order of the levels. Do not use it."
        )
    return rows


def result_of(model: DebiasedEstimator) -> FitResult:
    """Return an estimator's fit, with any coefficients that the user has set since."""
    if "_result_" not in vars(model):
        check_is_fitted(model)
    if (fit_result := model._result_).corrected is None:
        return fit_result
    values = model._parameters(fit_result.estimates.values)
    if np.array_equal(values.stacked(), fit_result.estimates.values.stacked()):
        return fit_result
    return replace(fit_result, corrected=replace(fit_result.estimates, values=values))
