"""What all estimators share: the fit, its attributes, the summary and the pickle."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import fields, replace
from importlib import import_module
from inspect import cleandoc
from numbers import Integral, Real
from typing import Any, Self, SupportsIndex, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._callers import is_read_by_selector
from .._correction.penalty_search import Maximiser
from .._correction.problem import Settings
from .._data.coding import Coding, as_list, is_position, resolve_integer_labels
from .._data.design import broken_relations
from .._data.formulas import Knots
from .._data.frames import Roles, coding_of_roles, feature_names, read_features, terms_of_roles
from .._data.libraries import (
    check_column_order,
    check_row_order,
    column_labels,
    column_names,
    label_texts,
)
from .._data.missing import as_table
from .._data.study import Study
from .._data.weights import Sample, check_weights
from .._fit import fit_model
from .._inference.parameters import Parameters
from .._model import Model
from .._result import Figures, FitResult, Reading, describe
from .._storage import FORMAT, NEW_PARAMETERS, from_format_4, from_stored, older_result, to_stored
from .._text import plain_label, rows_where, warn
from .._typing import NONE, Floats

_PACKAGE = "sklearn_debias"
#: The public attributes that are copied from a result's ``Figures``.
_FIGURE_ATTRIBUTES = {f"{field.name}_" for field in fields(Figures)}

#: The name that maketables has for each column of a summary.
_MAKETABLES_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "z": "t",
    "p_value": "p",
    "ci_lower": "ci95l",
    "ci_upper": "ci95u",
}
#: The attribute that holds each statistic that maketables may ask for.
_MAKETABLES_STATISTICS = {
    "N": "n_samples_",
    "events": "n_events_",
    "n_clusters": "n_clusters_",
    "ll": "log_likelihood_",
    "inflation": "k_",
}


class TableHooks:
    """The attributes through which the maketables package reads a fit.

    See "Figures and tables" in ``doc/reporting.rst``.
    """

    _result_: Any
    summary: Any

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        if self._result_.corrected is None:
            raise AttributeError(self._result_.refusal)
        table = self.summary()[list(_MAKETABLES_COLUMNS)].rename(columns=_MAKETABLES_COLUMNS)
        ratios = self.summary(exponentiate=True)[["estimate", "ci_lower", "ci_upper"]]
        table[["ratio", "ratio_lower", "ratio_upper"]] = ratios.to_numpy()
        table.index = pd.Index([_maketables_label(label) for label in table.index])
        table = table.dropna(subset="b")  # the rows of dropped columns
        return table.rename_axis(index="Coefficient", columns=None)

    @property
    def __maketables_depvar__(self) -> str:
        model = self._result_.model
        return str(model.long_name[0].upper() + model.long_name[1:])

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        keys = ["N", "events"]
        if self._result_.figures.n_clusters:
            keys.append("n_clusters")
        return keys

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"inflation": "Inflation removed"}

    def __maketables_stat__(self, key: str) -> Any:
        if key == "se_type":
            is_robust = self._result_.reading.robust or self._result_.model.has_sandwich
            return "robust" if is_robust else "model"
        if key not in _MAKETABLES_STATISTICS:
            return None
        return getattr(self, _MAKETABLES_STATISTICS[key], None)


def _maketables_label(label: str | tuple[Any, ...]) -> str:
    """Name a row of a summary for maketables. A multinomial label is (class, coefficient)."""
    if isinstance(label, tuple):
        # Join with a comma, since maketables would read a colon as an interaction.
        label = ", ".join(map(str, label))
    return plain_label(label).replace("(intercept)", "Intercept")


class PortableEstimator(BaseEstimator):
    """An estimator whose pickle loads in every later release.

    The pickle holds the parameters, the public attributes, and the rest of a fit as plain values.
    ``_storage.py`` defines that format. See "Two promises" in ``doc/contributing.rst``.
    """

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle a public class by its name alone, so that its private module is free to move."""
        name = type(self).__name__
        is_public_class = getattr(import_module(_PACKAGE), name, None) is type(self)
        if not is_public_class:  # a user's subclass
            return super().__reduce_ex__(protocol)
        return _blank, (name,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": FORMAT}

    def _forget_fit(self) -> None:
        fitted_attributes = [
            name for name in vars(self) if name.endswith("_") and not name.endswith("__")
        ]
        for name in fitted_attributes:
            del self.__dict__[name]

    def _require(self, name: str, is_valid: bool, expected: str) -> None:
        """Refuse the parameter ``name`` unless it is valid, and say what was expected."""
        if not is_valid:
            raise ValueError(
                f"The {name!r} parameter of {type(self).__name__} must be {expected}; got "
                f"{getattr(self, name)!r}."
            )


def split_format(state: dict[str, Any]) -> tuple[dict[str, Any], int]:
    """Return the rest of a pickle's state, and its format. Refuse that of a later release."""
    state = dict(state)
    version = state.pop("_format")
    if version > FORMAT:
        raise ValueError(
            "This estimator was saved by a later release of sklearn_debias. Upgrade to load it."
        )
    return state, version


class VersionedEstimator(PortableEstimator, ABC):
    """An estimator whose fit is one result, which it can read from any format."""

    _result_: FitResult

    @abstractmethod
    def _model(self) -> Model:
        """Return the model that the parameters ask for."""

    @abstractmethod
    def _publish(self, fit_result: FitResult) -> None:
        """Keep a result, and copy the public attributes from it."""

    def __getattr__(self, name: str) -> Any:
        """Say why a fitted estimator lacks an attribute. Python calls this if a lookup fails."""
        if "_result_" in vars(self):
            if name in _FIGURE_ATTRIBUTES:
                raise AttributeError(
                    f"This estimator was saved by an earlier release, and so lacks {name}. "
                    "Refit it."
                )
            if name == "covariance_":
                raise AttributeError(self._result_.refusal)
            if name == "calibrated_coef_":
                raise AttributeError("calibrated_coef_ needs a fit with calibrate=True.")
        # Repeat the lookup, so that it raises its own error.
        return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_result_" in state:
            state["_result_"] = to_stored(self._result_)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load the state of a pickle, in this format or in any earlier one."""
        state, version = split_format(state)
        state = self._with_later_parameters(state, version)

        if "coef_" in state and "_result_" not in state:
            # Formats 1 to 3 held no result. They kept a fit in private attributes such as
            # ``_mean_``, which are gathered into a result, and then left behind.
            attributes = {
                name: value
                for name, value in state.items()
                if not (name.startswith("_") and name.endswith("_"))
            }
            super().__setstate__(attributes)
            self._publish(older_result(state, version, self._model(), feature_names(self)))
            return

        if "_result_" in state:
            stored = state["_result_"]
            if version == 4:
                stored = from_format_4(stored)
            state["_result_"] = from_stored(stored)
        super().__setstate__(state)

    def _with_later_parameters(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Give a stored state a value for each parameter that is newer than its format."""
        names = self._get_param_names()
        for first_format, defaults in NEW_PARAMETERS.items():
            if first_format > version:
                added = {name: defaults[name] for name in names if name in defaults}
                state = added | state
        return state


class Coefficients:
    """An attribute of coefficients, which refuses a feature selector that would misread it.

    scikit-learn's selectors take entry j for column j of ``X``. That is false if a column was coded
    as several, and an estimator has no way to tell them so. Other readers get the plain array.
    """

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, estimator: Any, values: Floats) -> None:
        vars(estimator)[self._name] = values

    def __get__(self, estimator: Any, owner: type | None = None) -> Any:
        if estimator is None:
            return self
        if self._name not in vars(estimator):
            class_name = type(estimator).__name__
            raise AttributeError(f"{class_name!r} object has no attribute {self._name!r}")
        # This call looks a fixed number of frames up the stack, so it must be made from here.
        if is_read_by_selector():
            self._check_selectable(estimator._result_)
        return vars(estimator)[self._name]

    def _check_selectable(self, fit_result: Any) -> None:
        if fit_result.corrected is None and self._name == "coef_":
            raise ValueError(f'{fit_result.refusal} Use importance_getter="calibrated_coef_".')
        if not fit_result.coding.is_one_to_one:
            raise ValueError(
                f"A selector takes {self._name}[j] for column j of X, which is false with a "
                "formula or a factor of several levels. It would also drop any column of strata, "
                "clusters or exposure. Code the columns in an earlier step of a pipeline, and "
                "select without those settings."
            )


class DebiasedEstimator(TableHooks, VersionedEstimator):
    """Base class of the public estimators.

    The tools reach a fit only through the functions of this module, such as ``result_of``.
    """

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
    #: A tool clears this on a clone of its own that will only predict, since profiles are dear.
    _needs_profiles = True

    coef_ = Coefficients("The corrected coefficients, in the order of ``coef_names_``.")
    calibrated_coef_ = Coefficients("With ``calibrate=True``, the coefficients that predict.")

    def _roles(self) -> dict[str, Any]:
        """Return the columns that only this model sets apart, as arguments of ``Roles``."""
        return {}

    def _is_robust(self) -> bool:
        """Tell whether the settings ask for sandwich errors, or imply them."""
        return bool(self.robust or self.weight_type == "sampling" or self.cluster is not None)

    def _maximiser(self, settings: Settings) -> Maximiser:
        """Return the function that finds the maximum of the likelihood."""
        return settings.maximise

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        """Give reported parameters the names and the shapes of the public attributes."""
        intercept = float(values.intercept.sum())  # 0 in a model that has none
        return {"coef_": values.coef.copy(), "intercept_": intercept}

    def _parameters(self, like: Parameters) -> Parameters:
        """Read the corrected parameters back from the public attributes, which a user may set.

        This is the inverse of ``_attributes``. ``like`` shows which parameters the model has.
        """
        attributes = vars(self)
        intercept = np.ravel(attributes.get("intercept_", NONE))
        coef = np.ravel(attributes.get("coef_", NONE))
        shape = np.ravel(attributes.get("rho_", NONE))
        # With fit_intercept=False, intercept_ is 0 but is no parameter.
        return Parameters(intercept[: len(like.intercept)], coef, shape)

    def _check_settings(self) -> None:
        """Raise ``ValueError`` if a parameter has a value that is not allowed."""
        # A value is known to be text before it is compared with text, since it may be an array.
        is_auto = isinstance(self.alpha, str) and self.alpha == "auto"
        is_valid = is_auto or is_number(self.alpha, 0)
        self._require("alpha", is_valid, '"auto" or a number of at least 0')

        is_valid = is_number(self.tol, 0) and self.tol > 0
        self._require("tol", is_valid, "a positive number")

        is_valid = isinstance(self.max_iter, Integral) and is_number(self.max_iter, 1)
        self._require("max_iter", is_valid, "an integer of at least 1")

        self._require_flag("calibrate")
        self._require_flag("robust")

        is_valid = isinstance(self.weight_type, str) and self.weight_type in ("counts", "sampling")
        self._require("weight_type", is_valid, '"counts" or "sampling"')

        is_valid = self.formula is None or isinstance(self.formula, str)
        self._require("formula", is_valid, 'None, or a string such as "age + arm * site"')

        self._require_column("cluster")

        is_auto = isinstance(self.focus, str) and self.focus == "auto"
        is_valid = self.focus is None or is_auto or is_column_list(self.focus)
        self._require("focus", is_valid, '"auto", None, or a list of column names or positions')

    def _require_flag(self, name: str) -> None:
        self._require(name, isinstance(getattr(self, name), bool | np.bool_), "True or False")

    def _require_column(self, name: str) -> None:
        column = getattr(self, name)
        is_valid = column is None or is_column_list([column])
        self._require(name, is_valid, "None, or the name or position of one column of X")

    def _require_strata(self, strata: Any) -> None:
        is_valid = strata is None or isinstance(strata, str) or is_column_list(strata)
        self._require("strata", is_valid, "None, or a list of column names or positions")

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
        self._forget_fit()

        # Fit a shallow copy, and take over its attributes last. Then an error, or a warning that
        # the user has made an error, leaves no part of a fit behind. The copy is made by hand,
        # because copy.copy would go through the methods that write and load a pickle.
        draft = object.__new__(type(self))
        draft.__dict__.update(self.__dict__)
        for warning in draft._fit(X, y, sample_weight, knots={}):
            warn(warning)
        self.__dict__.update(draft.__dict__)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, knots: Knots) -> list[Warning]:
        """Fit the model and set the attributes. Return the warnings that are yet to be issued."""
        self._check_settings()
        model = self._model()
        X, sample, reading, settings = self._read(model, X, y, sample_weight, knots)
        maximiser = self._maximiser(settings)
        fit_result, warnings = fit_model(
            model,
            X,
            y,
            sample,
            reading,
            settings,
            maximiser,
            calibrates=self.calibrate,
            profiles=self._needs_profiles,
        )
        self._publish(fit_result)
        return warnings

    def _all_roles(self, model: Model) -> Roles:
        return Roles(
            **self._roles(),
            cluster=self.cluster,
            formula=self.formula,
            intercept=model.intercept,
            takes_tables=model.takes_tables,
            predicts=bool(self.calibrate),
        )

    def _read(
        self, model: Model, X: Any, y: Any, sample_weight: Any, knots: Knots
    ) -> tuple[Floats, Sample, Reading, Settings]:
        """Read the training rows and the estimator's parameters.

        Returns
        -------
        X : ndarray of shape (n_samples, n_coefficients)
            The rows, coded as numbers.
        sample : Sample
            The rows' weights and clusters.
        reading : Reading
            What it takes to read new rows in the same way.
        settings : Settings
            The penalty, the focus columns and the stopping rule, with which a tool can fit again.
        """
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        labels = column_labels(X)
        X, sample, coding = read_features(
            self,
            X,
            replace(self._all_roles(model), knots=knots),
            sample_weight=sample_weight,
            weight_type=self.weight_type,
            held_out=False,
        )
        if self.weight_type == "sampling":
            check_weights(sample)
        robust = self._is_robust()
        # "auto" starts with no penalty, and falls back on one if maximum likelihood cannot serve.
        falls_back = self.alpha == "auto"
        named_focus = self.focus if is_column_list(self.focus) else []
        named_focus = resolve_integer_labels(named_focus, labels, direct=True)
        settings = Settings(
            alpha=0.0 if falls_back else float(self.alpha),
            fall_back=bool(falls_back),
            focus=tuple(coding.select(named_focus)),
            auto_focus=self.focus is not None,
            tol=float(self.tol),
            max_iter=int(self.max_iter),
            isolates_rare_classes=True,
            centres_pseudo_rows=True,
        )
        reading = Reading(coding, label_texts(labels), str(self.weight_type), robust)
        return X, replace(sample, robust=robust), reading, settings

    def _publish(self, fit_result: FitResult) -> None:
        """Keep a result, and copy the public attributes from it."""
        # A figure that is None was not kept by an earlier release, and gets no attribute. But for
        # n_clusters, None means that there are no clusters.
        attributes = {
            f"{name}_": value
            for name, value in vars(fit_result.figures).items()
            if value is not None or name == "n_clusters"
        }
        attributes["coef_names_"] = np.array(fit_result.coding.names, dtype=object)

        scale = fit_result.model.scale
        if fit_result.calibrated:
            calibrated = self._attributes(scale.reported(fit_result.natural()))
            for name in ("coef_", "intercept_", "thresholds_"):
                if name in calibrated:
                    attributes[f"calibrated_{name}"] = calibrated[name]

        estimates = fit_result.corrected
        if estimates:
            corrected = estimates.values
            raw = estimates.raw
            attributes["focus_"] = estimates.focus
            attributes["covariance_"] = estimates.covariance
        else:
            # A fit that only predicts has NaN estimates, in the shapes of the calibrated ones.
            template = scale.reported(fit_result.natural())
            corrected = template.like(np.full_like(template.stacked(), np.nan))
            raw = corrected
            attributes["focus_"] = np.zeros(0, dtype=np.intp)

        for name, value in self._attributes(raw).items():
            attributes[f"raw_{name}"] = value
        attributes |= self._attributes(corrected)
        attributes["_result_"] = fit_result
        self.__dict__.update(attributes)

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
            follows by the delta method. ``z``, ``p_value`` and ``(rho)`` do not change. In a linear
            model this is for a ``y`` that is a natural logarithm, and gives ratios of geometric
            means.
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
        return self._tabulated(raw).table(level, feature_names, exponentiate, details)

    def _tabulated(self, raw: bool) -> FitResult:
        """Return the fit as ``summary`` shows it. A subclass takes its own options here too."""
        fit_result = result_of(self)
        return fit_result.uncorrected() if raw else fit_result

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


def _blank(name: str) -> Any:
    """Make an instance of a public class. Pickles call this, so it must keep its name."""
    return object.__new__(getattr(import_module(_PACKAGE), name))


# A pickle then names the package, which exports this function, and no private module.
_blank.__module__ = _PACKAGE


def is_number(value: Any, least: float) -> bool:
    """Tell whether a value is a finite number of at least ``least``. A boolean is not."""
    if not isinstance(value, Real) or isinstance(value, bool):
        return False
    return least <= float(value) < np.inf


def is_column_list(value: Any) -> bool:
    """Tell whether a value is a collection of the names or positions of columns."""
    is_collection = np.iterable(value) and hasattr(value, "__len__") and not isinstance(value, str)
    if not is_collection:
        return False
    return all(isinstance(column, str) or is_position(column) for column in as_list(value))


def result_of(model: DebiasedEstimator) -> FitResult:
    """Return an estimator's fit, with any coefficients that the user has set since."""
    if "_result_" not in vars(model):
        check_is_fitted(model)
    fit_result = model._result_
    estimates = fit_result.corrected
    if estimates is None:
        return fit_result
    current_values = model._parameters(estimates.values)
    if np.array_equal(current_values.stacked(), estimates.values.stacked()):
        return fit_result
    return replace(fit_result, corrected=replace(estimates, values=current_values))


def model_of(estimator: DebiasedEstimator) -> Model:
    """Return the model that was fitted or, before a fit, the one that the parameters ask for."""
    if "_result_" in vars(estimator):
        return estimator._result_.model
    return estimator._model()


def coded(model: DebiasedEstimator, X: Any, *, new_strata: bool = False) -> Floats:
    """Code new rows as numbers, with a warning if the data cannot estimate their predictions.

    ``new_strata`` allows strata that the fit did not see.
    """
    rows, _ = read_rows(model, X, None, new_strata=new_strata)
    _warn_if_not_estimable(model._result_, rows)
    return rows


def _warn_if_not_estimable(fit_result: FitResult, rows: Floats) -> None:
    """Warn of coded rows that break a linear relation which held among the training columns.

    The fit dropped a column for each such relation, and gave it the coefficient 0. The prediction
    of a row that breaks the relation depends on which column that was. A fit with strata is not
    checked, since its relations need hold only up to a constant in each stratum.
    """
    coding = fit_result.coding
    has_full_rank = fit_result.figures.rank == rows.shape[1]
    if fit_result.aliases is None or coding.strata or has_full_rank:
        return

    # A dropped column that is in no relation with others was constant. That calls for a warning if
    # it codes a formula's cell that was never seen, or a level that only a rare class had. In other
    # fits it may just be a rare dummy that a fold of cross-validation lacks.
    related_columns = np.nonzero(fit_result.aliases)[0]
    constant_columns = np.setdiff1d(fit_result.estimates.dropped, related_columns)
    if not (coding.formula or fit_result.has_rare_classes):
        constant_columns = constant_columns[:0]

    is_broken = broken_relations(rows, fit_result.mean, fit_result.aliases, constant_columns)
    if is_broken.any():
        warn(
            f"The data cannot estimate the prediction for {rows_where(is_broken.sum(axis=1) > 0)}: "
            f"{fit_result.unseen_words}, and dropped a column for it. That coefficient was taken "
            "as 0, so the result depends on the order of the levels. Do not use it."
        )


def read_rows(
    model: DebiasedEstimator,
    X: Any,
    sample_weight: Any,
    *,
    held_out: bool = True,
    new_strata: bool = False,
) -> tuple[Floats, Sample]:
    """Return ``X`` coded as a fitted estimator codes it, and the rows' weights and clusters.

    The cluster ids of ``held_out`` rows are not read, and their weights need not be whole numbers
    even if the fit's were counts. ``new_strata`` allows strata that the fit did not see.
    """
    check_is_fitted(model)
    reading = model._result_.reading
    if reading.labels:
        check_column_order(column_labels(X), reading.labels)
    weight_type: str | None = reading.weight_type
    if held_out and weight_type == "counts":
        weight_type = None  # whole numbers are then counts, and any others are sampling weights
    if reading.filler:
        X, is_unknown = reading.filler.with_stand_ins(X, reading.coding)
    X, sample, _ = read_features(
        model,
        X,
        reading.coding,
        sample_weight=sample_weight,
        weight_type=weight_type,
        held_out=held_out,
        new_strata=new_strata,
    )
    if reading.filler and is_unknown.any():
        X = reading.filler.fill(X, is_unknown)
    return X, replace(sample, robust=reading.robust)


# --- What the meta-estimators need of an estimator


def check_settings(estimator: DebiasedEstimator) -> None:
    """Raise ``ValueError`` if a parameter has a value that is not allowed."""
    estimator._check_settings()


def columns_of_model(estimator: DebiasedEstimator, X: Any) -> tuple[Coding, list[int]]:
    """Find the columns that have a role, and those that the terms read. No cell is looked at."""
    estimator._check_settings()
    labels = column_labels(X)
    roles = estimator._all_roles(estimator._model())
    coding = coding_of_roles(roles, column_names(labels, as_table(X).shape[1]), labels)
    _, used = terms_of_roles(roles, coding)
    return coding, sorted(used)


def read_study(
    estimator: DebiasedEstimator, X: Any, y: Any, sample_weight: Any, knots: Knots
) -> Study:
    """Read the rows and the outcome as a fit does, and go no further.

    A fit would next call ``suited_to``, which may look at how well the columns fit. The callers
    here have placeholders in their cells, or more columns than rows, so they keep ``model_of``.
    """
    model = estimator._model()
    rows, sample, reading, _ = clone(estimator)._read(model, X, y, sample_weight, knots)
    return model.read(rows, y, sample, reading.coding)


def fit_with_knots(
    estimator: DebiasedEstimator, X: Any, y: Any, sample_weight: Any, knots: Knots
) -> tuple[DebiasedEstimator, list[Warning]]:
    """Fit a clone whose formula takes these knots. Return it, and warnings yet to be issued."""
    fit = unfitted_copy(estimator)
    warnings = fit._fit(X, y, sample_weight, knots)
    return fit, warnings


def unfitted_copy(estimator: DebiasedEstimator) -> DebiasedEstimator:
    """Return a clone that keeps any mark of ``skip_profiles``."""
    copy: DebiasedEstimator = clone(estimator)
    if not estimator._needs_profiles:
        skip_profiles(copy)
    return copy


def skip_profiles(estimator: DebiasedEstimator) -> None:
    """Mark an unfitted estimator whose summary no one will read. Its clones are not marked."""
    estimator._needs_profiles = False


def tabulated(fit: DebiasedEstimator, raw: bool, **options: Any) -> FitResult:
    """Return the result that an estimator's ``summary`` shows under these options."""
    return fit._tabulated(raw, **options)


def with_result(fit: DebiasedEstimator, fit_result: FitResult) -> DebiasedEstimator:
    """Return an estimator with the settings and the columns of ``fit``, but another result."""
    estimator: DebiasedEstimator = clone(fit)
    for name in ("n_features_in_", "feature_names_in_"):
        if hasattr(fit, name):
            setattr(estimator, name, getattr(fit, name))
    estimator._publish(fit_result)
    return estimator


# --- The sections that the public estimators' docstrings share


_Class = TypeVar("_Class", bound=type)

_SECTIONS = {
    "times": """
    ``y`` is positive times; events and times, as :func:`survival_target` or any table of two
    columns gives them; or bounds on the times, from :func:`interval_target`.
    """,
    "penalty": """
    alpha : "auto" or float, default="auto"
        The penalty ``alpha / 2 * sum(eta ** 2)`` on the centred linear predictor.
        ``"auto"`` is maximum likelihood wherever that exists and can be corrected, and
        otherwise a small penalty, with a warning. 0 raises ``ValueError`` there
        instead. Neither is needed if only focus columns separate the outcomes. A
        positive number is used as given. The correction undoes its shrinkage too.
    calibrate : bool, default=False
        Whether predictions come from ``calibrated_coef_``, a shrunken fit that adapts to
        sparsity, and not from ``coef_``, whose noise makes them overconfident. ``coef_`` and
        ``summary`` do not change. With it, ``X`` may have more columns than rows; the fit then
        only predicts, and ``coef_`` is NaN.
    focus : "auto", list of str or int, or None, default="auto"
        The columns that are estimated each on its own, with Jeffreys' penalty and
        profile limits, and not by the common factor ``k_``. ``"auto"`` takes those with
        a sparse cell, those that separate the outcomes or drive censoring, dominant ones
        that are far from Gaussian, and all of a study of classes or counts that is small or has
        very uneven leverage. A list of names or positions in ``X`` adds to these. A factor is
        taken whole. None takes no column.
    """,
    "fit_intercept": """
    fit_intercept : bool, default=True
        Whether the model has an intercept. Without one, the correction assumes that
        the columns have mean zero.
    """,
    "survival_settings": """
    predict_type : {"time", "risk"}, default="time"
        Whether ``predict`` gives the median time or ``predict_risk``. The concordance
        and AUC wrappers of scikit-survival need ``"risk"``.
    solver : {"native", "lifelines"}, default="native"
        What finds the maximum likelihood estimate. ``"lifelines"`` needs that package
        and refuses a positive ``alpha``; the fallback of ``alpha="auto"`` is native.
    """,
    "stopping": """
    tol : float, default=1e-6
        The solver stops when a Newton step is shorter than this many standard errors.
    max_iter : int, default=1000
        The most steps that the solver may take.
    """,
    "sampling": """
    formula : str, default=None
        The right side of a formula over the columns of ``X``, in formulaic's language, such as
        ``"bs(age, df=4) + arm * site"``. Other columns are ignored. ``fit`` fixes the knots and
        the levels. The text is run as Python code; names and cells never are.
    cluster : str or int, default=None
        The name or position of a column of ``X`` whose ids say which rows belong together:
        one patient's, one hospital's, or one person's start-stop rows. It implies ``robust``.
        The column gets a coefficient of 0 and no row in ``summary``, and predictions ignore it.
    robust : bool, default=False
        Whether the errors are sandwich errors, which hold if the model's variances are wrong.
        Fine and Gray's model always has them, and this makes them lean less on the model.
    weight_type : {"counts", "sampling"}, default="counts"
        What ``sample_weight`` holds: how often each row was observed, or survey or propensity
        weights on any scale. ``"sampling"`` implies ``robust``.
    """,
    "shape": """
    rho_, sigma_ : float
        The corrected shape, and its reciprocal.
    raw_coef_, raw_intercept_, raw_rho_, raw_sigma_ : ndarray or float
        The fit before correction: maximum likelihood or, failing that, a penalised fit.
    """,
    "unique_times": """
    unique_times_ : ndarray
        The distinct training times, in order.
    """,
    "attributes": """
    coef_names_ : ndarray of str
        The name of each entry of ``coef_``. A factor's are like ``site[b]``.
    calibrated_coef_, calibrated_intercept_ : ndarray or float
        With ``calibrate=True``, the predictor, on the scale and in the order of ``coef_``. The
        second exists if ``intercept_`` does.
    method_ : str
        The correction that ran: "equations", "exact", "count identity", "firth", "sets" or
        "scale only". :doc:`/theory` has a section on each. It is "none" with no columns, and
        "prediction only" with too many.
    k_ : float
        The inflation of the raw fit: ``coef_ == raw_coef_ / k_``, except at ``focus_``.
        If every column is in focus, it is the mean inflation that their penalty removed.
    focus_ : ndarray of int
        The positions in ``coef_`` of the focus columns.
    v_ : float
        The standard deviation of the noise in the raw linear predictor of a new row.
    tau_ : float
        How far a row's score moves its own linear predictor.
    theta_ : float
        The signal strength: the estimated standard deviation of the true linear
        predictor. Like ``k_``, ``v_`` and ``tau_``, it is on the scale of ``coef_``.
    zeta_ : float
        ``rank_`` over the number of rows that inform the fit. Sampling weights count
        as Kish's effective size, and the start-stop rows of one person as one.
    alpha_ : float
        The penalty used; 0 for maximum likelihood.
    rank_ : int
        The number of columns kept. Constant and aliased ones get coefficient 0.
    covariance_ : ndarray
        The covariance of the corrected parameters, in the row order of ``summary``.
        It is NaN for dropped columns.
    log_likelihood_ : float
        That of the raw fit, with no penalty, as R's ``logLik`` gives it. Sampling weights are
        scaled to a mean of 1.
    n_samples_, n_events_ : int
        The rows of positive weight, and the events, the rows beyond the first class or the exact
        measurements, with repeats.
    n_clusters_ : int or None
        The number of clusters, if ``cluster`` was given.
    n_iter_ : int
        The steps that the likelihood solver took for the reported fit.
    converged_ : bool
        Whether that solver converged. If the RS equations do not, ``fit`` raises.
    n_features_in_ : int
        The number of columns of ``X`` in ``fit``, in which a factor is one.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` had string column names.
    """,
}


def public_estimator(cls: _Class) -> _Class:
    """Replace each ``%(name)s`` in a class's docstring by that entry of ``_SECTIONS``."""
    sections = {name: cleandoc(text) for name, text in _SECTIONS.items()}
    cls.__doc__ = cleandoc(cls.__doc__ or "") % sections
    return cls
