"""How a fit is stored in a pickle, and how those of earlier releases are read.

The stored form is dicts, lists, arrays and numbers, under names that never change.
Each object of a ``FitResult`` is stored as a dict, whose entry ``"record"`` names its layout in
``RECORDS`` or ``MODEL_SETTINGS``. Those two tables are the format. A class may be renamed or moved
freely. To rename a field, write ``stored_name=new_name`` in its record. To add, drop or redefine
one, raise ``FORMAT`` and write a migration.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ._correction.problem import Settings
from ._data.coding import Coding, Formula, Variable
from ._data.formulas import aliased
from ._data.missing import Imputations, RowFiller
from ._inference.estimates import ClassEstimates, Estimates
from ._inference.limits import SandwichDegrees, WaldLimits
from ._inference.parameters import Parameters
from ._inference.profile import KNOTS
from ._likelihood.families import SurvivalFamily
from ._model import MODELS, Model
from ._prediction.bands import Band, BaselineError
from ._prediction.calibration import Calibrated
from ._prediction.curves import Baseline, StepForecast
from ._result import Account, Figures, FitResult, FreeBaseline, Reading
from ._typing import NONE, Floats

FORMAT = 5


def to_stored(value: Any) -> Any:
    """Turn a result, or any part of one, into its stored form."""
    if isinstance(value, list):
        return [to_stored(item) for item in value]
    if not is_dataclass(value):
        return value
    name = value.name if isinstance(value, Model) else _RECORD_NAMES[type(value)]
    fields = record_named(name).fields
    entries = {entry: to_stored(getattr(value, field)) for entry, field in fields.items()}
    return {"record": name} | entries


def from_stored(value: Any) -> Any:
    """Turn the stored form of a result, or of any part of one, back into objects."""
    if isinstance(value, list):
        return [from_stored(item) for item in value]
    if not _is_tagged(value, "record"):
        return value
    record = record_named(value["record"])
    fields = {field: from_stored(value[entry]) for entry, field in record.fields.items()}
    return record.kind(**fields)


def _is_tagged(value: Any, tag: str) -> bool:
    """Tell whether a value is a dict that names its layout, as text in the entry ``tag``."""
    return isinstance(value, dict) and isinstance(value.get(tag), str)


def record_named(name: str) -> Record:
    """Return the layout of a stored model, or of any other stored object."""
    if name in MODEL_SETTINGS:
        return Record(MODELS[name], MODEL_SETTINGS[name])
    return RECORDS[name]


_NO_PLACES = np.zeros(0, dtype=np.intp)
#: The estimators' parameters that each format added, with the values that an older fit gets.
NEW_PARAMETERS: dict[int, dict[str, Any]] = {
    2: {"focus": None},
    3: {"formula": None, "cluster": None, "robust": False, "weight_type": "counts"},
    4: {"class_weight": None},
}
#: The attributes of a fit that formats 2 and 3 added, with the values that an older fit gets.
_NEW_ATTRIBUTES: dict[int, dict[str, Any]] = {
    2: {
        "focus_": _NO_PLACES,
        "_named_focus_": _NO_PLACES,
        "_anchored_": _NO_PLACES,
        "_strata_columns_": _NO_PLACES,
        "_levels_": NONE,
        "_level_columns_": _NO_PLACES,
        "_profiles_": np.empty((0, 3, KNOTS)),
    },
    3: {
        "_exposure_column_": None,
        "_cluster_column_": None,
        "_formula_": None,
        "_degrees_": None,
        "_missed_": None,
        "_labels_": NONE,
        "_weight_type_": "counts",
        "_robust_": False,
        "_merges_times_": False,
    },
}


# --- Format 4

#: Format 4 tagged each dict with the name of its class, in the entry ``"_kind"``.
_RECORD_OF_CLASS = {
    "FitResult": "fit",
    "Settings": "settings",
    "Reading": "reading",
    "Coding": "coding",
    "Formula": "formula",
    "Variable": "variable",
    "Figures": "figures",
    "Account": "account",
    "Parameters": "parameters",
    "Estimates": "estimates",
    "ClassEstimates": "estimates by class",
    "SandwichDegrees": "sandwich degrees",
    "WaldLimits": "wald limits",
    "Calibrated": "calibration",
    "FreeBaseline": "free baseline",
    "Baseline": "baseline steps",
    "BaselineError": "baseline error",
    "HarmonicDegrees": "harmonic degrees",
    "NullVarianceLimits": "null variance limits",
    "WaldBaselineError": "wald baseline error",
    "BinaryModel": "logistic",
    "MultinomialModel": "multinomial",
    "OrdinalModel": "ordinal",
    "MatchedModel": "matched",
    "CountModel": "poisson",
    "WeibullModel": "weibull",
    "LogLogisticModel": "loglogistic",
    "LogNormalModel": "lognormal",
    "CoxModel": "cox",
    "FineGrayModel": "finegray",
}
_NEW_IN_ESTIMATES = {"scale_degrees": np.inf, "model_covariance": None, "shows_shape": True}
#: The entries that format 5 added, with the values that keep the numbers of format 4.
_NEW_IN_FORMAT_5: dict[str, dict[str, Any]] = {
    "settings": {"isolates_rare_classes": False, "centres_pseudo_rows": False},
    "reading": {"filler": None},
    "variable": {"is_condition": False},
    "account": {"ratio": "", "estimation": ()},
    "estimates": _NEW_IN_ESTIMATES,
    "estimates by class": {**_NEW_IN_ESTIMATES, "rare_classes": ()},
    "sandwich degrees": {"added": 0.0},
    "finegray": {"any_spelling": False, "fitted_causes": (), "censoring_error": False},
}


def from_format_4(value: Any) -> Any:
    """Carry a stored result, or any part of one, to format 5."""
    if isinstance(value, list):
        return [from_format_4(item) for item in value]
    if not _is_tagged(value, "_kind"):
        return value
    record = _RECORD_OF_CLASS[value["_kind"]]
    entries = {name: from_format_4(item) for name, item in value.items() if name != "_kind"}
    return {"record": record} | entries | _NEW_IN_FORMAT_5.get(record, {})


# --- Formats 1 to 3
#
# These kept a fit as attributes of the estimator. Some of their intervals followed rules of their
# own, which the classes below apply, so that a loaded fit keeps its numbers.


#: Under this ``z``, an estimate's variance and its variance at 0 differ by rounding alone.
_LEAST_Z = 1e-4


@dataclass(frozen=True)
class NullVarianceLimits(WaldLimits):
    """Formats 1 and 2 inverted a z test whose variance is linear in the true value."""

    name = "inverted z"

    null_variance: Floats  # of each estimate, if its true value is 0

    def __call__(self, estimate: Floats, variance: Floats, critical: Floats) -> list[Floats]:
        """Return ``z``, the lower limits and the upper limits.

        A limit ``b`` solves ``(b - estimate)**2 = critical**2 * V(b)``. Here ``V`` is the line from
        ``null_variance`` at 0 through ``variance`` at the estimate, and is level on the other side
        of 0.
        """
        size = np.abs(estimate)
        null_error = np.sqrt(self.null_variance)
        z = estimate / null_error

        # For a positive estimate, the roots of that quadratic are ``size + shift +- half_width``.
        variance_gap = np.where(np.abs(z) > _LEAST_Z, variance - self.null_variance, 0.0)
        shift = critical**2 * variance_gap / (2 * np.where(size > 0, size, 1.0))
        half_width = np.sqrt(shift**2 + critical**2 * variance)
        far = size + shift + half_width
        excludes_zero = np.abs(z) > critical
        near = np.where(excludes_zero, size + shift - half_width, size - critical * null_error)

        lower, upper = np.where(estimate < 0, [-far, -near], [near, far])
        return [z, lower, upper]

    def widened(self, ratio: Floats) -> Self:
        return replace(self, null_variance=self.null_variance * ratio)


@dataclass(frozen=True)
class HarmonicDegrees:
    """Format 3 gave a combination the harmonic mean of its parts' degrees of freedom."""

    own: Floats  # the degrees of freedom of each row of a summary
    variance: Floats  # of each row of a summary
    mean_row: Floats  # the slopes of the mean row's z on those rows, or 0 without an intercept
    mean_degrees: float  # of the mean row's z
    mean_variance: float  # of the mean row's z

    def of(self, weights: Floats, level: Floats) -> Floats:
        """Return the degrees of freedom of each row of ``weights``, as ``Degrees.of`` does.

        The parts are the mean row's ``z`` and each parameter. They are taken as independent, and
        weighted by the variance that they add.
        """
        # An intercept is the mean row's z, less the coefficients times the columns' means.
        intercept_weight = weights[..., :1]
        squared_weights = (weights - intercept_weight * self.mean_row) ** 2
        from_mean_row = level**2 * self.mean_variance + 1e-300

        variance = squared_weights @ self.variance + from_mean_row
        variance_over_degrees = (
            squared_weights @ (self.variance / self.own) + from_mean_row / self.mean_degrees
        )
        return variance / variance_over_degrees

    def of_rows(self, centred: Floats) -> Floats:
        return self.of(centred, np.ones(1))


class WaldBaselineError(BaselineError):
    """Format 2 had no limit before the first event, and symmetric ones about each quantile."""

    def band(self, forecast: StepForecast, X: Floats, covariance: Floats) -> Band:
        return _WaldBand(forecast, self, X, covariance)


class _WaldBand(Band):
    def times(self, z: Floats, critical: Floats) -> Floats:
        """Return the times at which the curve is ``critical`` standard errors from ``z``."""
        quantile = self._forecast.time_at(z)
        half_width = critical * self.error(quantile)
        earliest = self._forecast.time_at(z - half_width)
        latest = self._forecast.time_at(z + half_width)
        return np.array([earliest, latest])

    def _quiet_upper(self, times: Floats, critical: Floats) -> Floats:
        """Return minus infinity for each row and time, which is a cumulative hazard of 0."""
        return times + np.full((len(self._strata), 1), -np.inf)


def older_result(
    state: dict[str, Any], version: int, model: Model, columns: list[str]
) -> FitResult:
    """Gather the attributes of an estimator of format 1, 2 or 3 into a result.

    ``state`` holds those attributes, and ``version`` is their format. ``model`` is the one that the
    estimator's parameters ask for. They may have been set after the fit, so what the fit itself
    recorded overrules them.
    """
    state = _with_newer_attributes(state, version)
    has_baseline = "_steps_" in state
    model_settings = {"intercept": state["_has_intercept_"]}
    if has_baseline:
        model_settings |= {"efron": state["_efron_"], "merges_times": state["_merges_times_"]}
    model = replace(model, **model_settings)

    coding = _older_coding(state, columns)
    estimates = _older_estimates(state, model, coding)
    figures: dict[str, Any] = {name: state.get(f"{name}_") for name in Figures.__annotations__}
    fit_result = FitResult(
        model=model,
        settings=_older_settings(state, version),
        reading=Reading(
            coding=coding,
            labels=state["_labels_"].tolist(),
            weight_type=state["_weight_type_"],
            robust=state["_robust_"],
        ),
        corrected=estimates,
        figures=Figures(**figures),
        mean=state["_mean_"],
        jeffreys_indices=tuple(state["_anchored_"].tolist()),
        account=None,
        aliases=None,
        is_weighted=None,
        classes=state.get("classes_"),
        times=state.get("unique_times_"),
        baseline=_older_baseline(state) if has_baseline else None,
        calibrated=_older_calibration(state, estimates.values),
    )
    if version == 1 and isinstance(model.family, SurvivalFamily):
        # The training times were not kept, so the percentiles of the mean row stand in for them.
        forecast = fit_result.smooth_forecast(model.family, fit_result.mean[None])
        percentiles = forecast.quantile(np.arange(1, 100)[None] / 100)[0]
        return replace(fit_result, times=percentiles)
    return fit_result


def _with_newer_attributes(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Fill in the attributes that the formats after ``version`` added, up to format 3."""
    defaults: dict[str, Any] = {}
    for added_in, attributes in _NEW_ATTRIBUTES.items():
        if added_in > version:
            defaults |= attributes
    return defaults | state


def _older_settings(state: dict[str, Any], version: int) -> Settings:
    """Return the settings under which the tools can repeat the fit."""
    falls_back = state.get("_falls_back_", state["alpha"] == "auto")
    return Settings(
        alpha=0.0 if falls_back else state["alpha_"],
        fall_back=falls_back,
        focus=tuple(state["_named_focus_"].tolist()),
        auto_focus=state.get("_auto_focus_", False),
        tol=state["tol"],
        max_iter=state["max_iter"],
        penalty_rows=1.0 if version == 3 else np.inf,
    )


def _older_coding(state: dict[str, Any], columns: list[str]) -> Coding:
    # All factors' levels were kept in one array, and the column of each level in another.
    all_levels = state["_levels_"]
    column_of_level = state["_level_columns_"]
    factor_columns = dict.fromkeys(column_of_level.tolist())  # each once, in their order
    return Coding(
        columns=columns,
        levels={j: all_levels[column_of_level == j].tolist() for j in factor_columns},
        strata=tuple(state["_strata_columns_"].tolist()),
        cluster=state["_cluster_column_"],
        exposure=state["_exposure_column_"],
        formula=_older_formula(state["_formula_"], columns) if state["_formula_"] else None,
    )


def _older_formula(text: str, columns: list[str]) -> Formula:
    """Read a formula of format 3, which is the text of a dict of its fields."""
    fields = ast.literal_eval(text)
    variables = []
    for entries in fields.pop("variables"):
        # A variable's code was not kept, but follows from its source column or from its name.
        if entries.pop("is_column"):
            entries["code"] = f"_column{entries['sources'][0]}"
        else:
            entries["code"] = aliased(entries["name"], columns)
        variables.append(Variable(**entries))
    return Formula(**fields, variables=variables, follows_r=False)


def _older_estimates(state: dict[str, Any], model: Model, coding: Coding) -> Estimates:
    """Return the estimates, with the rule for limits or degrees of freedom of their own format."""
    estimates = Estimates(
        values=_older_parameters(state, model, prefix=""),
        raw=_older_parameters(state, model, prefix="raw_"),
        hidden=np.array(coding.hidden, dtype=np.intp),
        covariance=state["covariance_"],
        focus=state["focus_"],
        profiles=state["_profiles_"],
        k=state["k_"],
    )
    if state["_degrees_"] is not None:
        return replace(estimates, degrees=_older_degrees(state, model, estimates))
    if state["_null_variance_"] is not None:
        return replace(estimates, limits=NullVarianceLimits(state["_null_variance_"]))
    return estimates


def _older_parameters(state: dict[str, Any], model: Model, prefix: str) -> Parameters:
    """Return the public ``intercept_``, ``coef_`` and ``rho_``, or those with a ``prefix``."""

    def attribute(name: str) -> Floats:
        return np.ravel(state.get(prefix + name, NONE))

    # With fit_intercept=False, ``intercept_`` is there but is no parameter.
    intercept = attribute("intercept_")[: int(model.intercept)]
    return Parameters(intercept, attribute("coef_"), attribute("rho_"))


def _older_degrees(state: dict[str, Any], model: Model, estimates: Estimates) -> HarmonicDegrees:
    """Return the degrees of freedom of a robust fit of format 3.

    One array holds those of a summary's rows, then those of the mean row's ``z``, and its variance.
    """
    stored = state["_degrees_"]
    mean_degrees, mean_variance = stored[-2:].tolist()
    mean_row: Floats = np.zeros(len(estimates.covariance))
    if model.intercept:
        mean_row = estimates.slopes(state["_mean_"][None], intercept=1.0)[0]
    return HarmonicDegrees(
        own=stored[:-2],
        variance=np.nan_to_num(estimates.variance),
        mean_row=mean_row,
        mean_degrees=mean_degrees,
        mean_variance=mean_variance,
    )


def _older_baseline(state: dict[str, Any]) -> FreeBaseline:
    """Return the Cox model's baseline and its error, from format 2 or 3."""
    variance = state["_step_variance_"]
    knot = state["_step_knots_"]
    rows = state["_knot_rows_"]
    error: BaselineError
    if state.get("_quiet_") is None:  # as in format 2
        error = WaldBaselineError(
            variance, knot, rows, remainder=np.zeros(len(rows)), missed=None, quiet=NONE
        )
    else:
        error = BaselineError(
            variance,
            knot,
            rows,
            remainder=state["_knot_remainder_"],
            missed=state["_missed_"],
            quiet=state["_quiet_"],
        )
    return FreeBaseline(Baseline(*state["_steps_"]), error, state["_strata_"], state["_ends_"])


def _older_calibration(state: dict[str, Any], corrected: Parameters) -> Calibrated | None:
    """Return any calibration, with the parameters that the ``corrected`` fit has.

    One array holds an intercept, the coefficients and a shape, even if the model lacks some.
    """
    stored = state["_calibrated_"]
    if stored is None:
        return None
    natural = Parameters(
        intercept=stored[: len(corrected.intercept)],
        coef=stored[1:-1],
        shape=stored[-1:][: len(corrected.shape)],
    )
    return Calibrated(natural, state.get("_blur_", 0.0), state.get("_calibrated_hazard_"))


# --- The schema of the present format


class Record(NamedTuple):
    """The class that a stored dict stands for, and the entries of that dict."""

    kind: type[Any]
    entries: str  # separated by spaces, each as ``name`` or as ``stored_name=field_name``

    @property
    def fields(self) -> dict[str, str]:
        """Map the name of each entry to the field that holds it."""
        fields = {}
        for entry in self.entries.split():
            stored_name, _, field_name = entry.partition("=")
            fields[stored_name] = field_name or stored_name
        return fields


_ESTIMATES = (
    "values raw hidden covariance focus profiles k degrees limits textbook scale_degrees "
    "model_covariance shows_shape"
)
_BASELINE_ERROR = "variance knot rows remainder missed quiet"

RECORDS = {
    "fit": Record(
        FitResult,
        "model settings reading corrected figures mean jeffreys_indices account aliases "
        "is_weighted classes times baseline calibrated level",
    ),
    "settings": Record(
        Settings,
        "alpha fall_back focus auto_focus tol max_iter penalty_rows isolates_rare_classes "
        "centres_pseudo_rows",
    ),
    "reading": Record(Reading, "coding labels weight_type robust filler"),
    "row filler": Record(RowFiller, "stand_ins mean scale precision"),
    "imputations": Record(Imputations, "names counts donors digests"),
    "coding": Record(Coding, "columns levels strata cluster exposure formula"),
    "formula": Record(Formula, "columns variables terms levels types follows_r"),
    "variable": Record(Variable, "name code sources states labels is_factor is_whole is_condition"),
    "figures": Record(
        Figures,
        "method k v tau theta zeta alpha rank n_iter converged n_clusters n_samples n_events "
        "log_likelihood",
    ),
    "account": Record(
        Account,
        "version cause models_censoring is_recurrent is_robust is_grouped is_whole remarks ratio "
        "estimation",
    ),
    "parameters": Record(Parameters, "intercept coef shape"),
    "estimates": Record(Estimates, _ESTIMATES),
    "estimates by class": Record(ClassEstimates, f"{_ESTIMATES} reference rare_classes"),
    "sandwich degrees": Record(SandwichDegrees, "errors baseline mean_row squares share added"),
    "wald limits": Record(WaldLimits, ""),
    "calibration": Record(Calibrated, "natural blur log_hazard bounds"),
    "free baseline": Record(FreeBaseline, "steps error strata ends"),
    "baseline steps": Record(Baseline, "stratum time log_hazard"),
    "baseline error": Record(BaselineError, _BASELINE_ERROR),
    # Only a fit that was first saved in formats 1 to 3 has these.
    "harmonic degrees": Record(HarmonicDegrees, "own variance mean_row mean_degrees mean_variance"),
    "null variance limits": Record(NullVarianceLimits, "null_variance"),
    "wald baseline error": Record(WaldBaselineError, _BASELINE_ERROR),
}

#: A model's record has the model's name, and these entries.
MODEL_SETTINGS = {
    "logistic": "intercept class_weight",
    "multinomial": "intercept class_weight",
    "ordinal": "intercept",
    "matched": "intercept",
    "poisson": "intercept frailty",
    "linear": "intercept",
    "linear_logistic": "intercept",
    "weibull": "intercept",
    "loglogistic": "intercept",
    "lognormal": "intercept",
    "cox": "intercept efron merges_times",
    "finegray": "intercept efron merges_times cause any_spelling fitted_causes censoring_error",
}


_RECORD_NAMES = {record.kind: name for name, record in RECORDS.items()}
