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
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._callers import is_read_by_selector
from .._correction.penalty_search import Maximiser
from .._correction.problem import Settings
from .._data.coding import as_list, is_position, resolve_integer_labels
from .._data.design import broken_relations
from .._data.frames import Roles, feature_names, read_features
from .._data.libraries import check_column_order, check_row_order, column_labels, label_texts
from .._data.weights import Sample, check_weights
from .._fit import fit_model
from .._inference.parameters import Parameters
from .._model import Model
from .._result import Figures, FitResult, Reading, describe
from .._storage import FORMAT, NEW_PARAMETERS, from_format_4, from_stored, older_result, to_stored
from .._text import plain_label, rows_where, warn
from .._typing import NONE, Floats

_PACKAGE = "sklearn_debias"
_FIGURES = {f"{each.name}_" for each in fields(Figures)}

_COLUMNS = {"estimate": "b", "std_error": "se", "z": "t", "p_value": "p"}
_STATISTICS = {"N": "n_samples_", "events": "n_events_", "n_clusters": "n_clusters_"}


class TableHooks:
    """Mixin of every estimator."""

    _result_: Any
    summary: Any

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        if self._result_.corrected is None:
            raise AttributeError(self._result_.refusal)
        table = self.summary()
        ratios = self.summary(exponentiate=True)[["estimate", "ci_lower", "ci_upper"]]
        table = table[list(_COLUMNS)].rename(columns=_COLUMNS)
        table[["ratio", "ratio_lower", "ratio_upper"]] = ratios.to_numpy()
        # A colon would be read as an interaction.
        names = (
            ", ".join(map(str, name)) if isinstance(name, tuple) else name for name in table.index
        )
        table.index = pd.Index(
            [plain_label(name).replace("(intercept)", "Intercept") for name in names]
        )
        return table.dropna(subset="b").rename_axis(index="Coefficient", columns=None)

    @property
    def __maketables_depvar__(self) -> str:
        model = self._result_.model
        return str(model.long_name[0].upper() + model.long_name[1:])

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "events"] + ["n_clusters"] * bool(self._result_.figures.n_clusters)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"inflation": "Inflation removed"}

    def __maketables_stat__(self, key: str) -> Any:
        if key == "se_type":
            is_robust = self._result_.reading.robust or self._result_.model.has_sandwich
            return "robust" if is_robust else "model"
        return getattr(self, _STATISTICS[key], None) if key in _STATISTICS else None


class VersionedEstimator(BaseEstimator, ABC):
    """Its pickle holds the parameters and the fit's result, from which the attributes follow."""

    _result_: FitResult

    @abstractmethod
    def _model(self) -> Model:
        """Return the model that the parameters ask for."""

    @abstractmethod
    def _publish(self, fit_result: FitResult) -> None:
        """Keep a result, and copy the public attributes from it."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        name = type(self).__name__
        if getattr(import_module(_PACKAGE), name, None) is not type(self):  # a user's subclass
            return super().__reduce_ex__(protocol)
        return _blank, (name,), self.__getstate__()

    def __getattr__(self, name: str) -> Any:
        if name in _FIGURES and "_result_" in vars(self):
            raise AttributeError(
                f"This estimator was saved by an earlier release, and so lacks {name}. Refit it."
            )
        if name == "covariance_" and "_result_" in vars(self):
            raise AttributeError(self._result_.refusal)
        if name == "calibrated_coef_" and "_result_" in vars(self):
            raise AttributeError("calibrated_coef_ needs a fit with calibrate=True.")
        return object.__getattribute__(self, name)  # which raises as it would have

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_format": FORMAT}
        return state | {"_result_": to_stored(self._result_)} if "_result_" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_format")) > FORMAT:
            raise ValueError(
                "This estimator was saved by a later release of sklearn_debias. Upgrade to load it."
            )
        for newer, defaults in NEW_PARAMETERS.items():
            own = {name: defaults[name] for name in self._get_param_names() if name in defaults}
            state = own | state if newer > version else state
        is_older_fit = "coef_" in state and "_result_" not in state  # as in formats 1 to 3
        kept = {k: v for k, v in state.items() if not (is_older_fit and k[0] == k[-1] == "_")}
        if "_result_" in kept:
            stored = from_format_4(kept["_result_"]) if version == 4 else kept["_result_"]
            kept["_result_"] = from_stored(stored)
        super().__setstate__(kept)
        if is_older_fit:
            self._publish(older_result(state, version, self._model(), feature_names(self)))


class Coefficients:
    """scikit-learn's selectors take entry j for column j, and offer no way to tell them better."""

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
            kind = type(estimator).__name__
            raise AttributeError(f"{kind!r} object has no attribute {self._name!r}")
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


def _blank(name: str) -> Any:
    """Make an instance of a public class. Pickles call this, so it must keep its name."""
    return object.__new__(getattr(import_module(_PACKAGE), name))


def is_number(value: Any, least: float) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and least <= float(value) < np.inf
    )


def is_column_list(value: Any) -> bool:
    is_group = np.iterable(value) and hasattr(value, "__len__") and not isinstance(value, str)
    return is_group and all(isinstance(item, str) or is_position(item) for item in as_list(value))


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


_blank.__module__ = _PACKAGE
_COLUMNS |= {"ci_lower": "ci95l", "ci_upper": "ci95u"}
_STATISTICS |= {"ll": "log_likelihood_", "inflation": "k_"}


def model_of(estimator: DebiasedEstimator) -> Model:
    """Return the model of an estimator's fit or, before any, that of its parameters."""
    return estimator._result_.model if "_result_" in vars(estimator) else estimator._model()


def coded(model: DebiasedEstimator, X: Any, *, new_strata: bool = False) -> Floats:
    """Code some new rows, with a warning if the data cannot estimate their predictions."""
    rows, fit_result = read_rows(model, X, None, new_strata=new_strata)[0], model._result_
    if (
        fit_result.aliases is None
        or fit_result.coding.strata
        or fit_result.figures.rank == rows.shape[1]
    ):
        return rows
    # A column is constant if a formula's cell was never seen, or if only a rare class had a level.
    # Any other may just be a rare dummy that a fold lacks.
    constant = np.setdiff1d(fit_result.estimates.dropped, np.nonzero(fit_result.aliases)[0])
    if not (fit_result.coding.formula or fit_result.has_rare_classes):
        constant = constant[:0]
    breaks = broken_relations(rows, fit_result.mean, fit_result.aliases, constant)
    if breaks.any():
        warn(
            f"The data cannot estimate the prediction for {rows_where(breaks.sum(1) > 0)}: "
            f"{fit_result.unseen_words}, and dropped a column for it. That coefficient was taken "
            "as 0, so the result depends on the order of the levels. Do not use it."
        )
    return rows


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


# --- Sections of their docstrings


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
        The correction that ran: "equations", "exact", "count identity", "firth" or "sets".
        :doc:`/theory` has a section on each. It is "none" with no columns, and "prediction only"
        with too many.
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
        The rows of positive weight, and the events or rows beyond the first class, with repeats.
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
    """Fill in the docstring's shared sections."""
    sections = {name: cleandoc(text) for name, text in _SECTIONS.items()}
    cls.__doc__ = cleandoc(cls.__doc__ or "") % sections
    return cls
