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
        return [to_stored(each) for each in value]
    if not is_dataclass(value):
        return value
    name = value.name if isinstance(value, Model) else _RECORD_NAMES[type(value)]
    fields = record_named(name).fields
    entries = {entry: to_stored(getattr(value, field)) for entry, field in fields.items()}
    return {"record": name} | entries


def from_stored(value: Any) -> Any:
    """Turn the stored form of a result, or of any part of one, back into objects."""
    if isinstance(value, list):
        return [from_stored(each) for each in value]
    if not (isinstance(value, dict) and isinstance(value.get("record"), str)):
        return value
    record = record_named(value["record"])
    fields = {field: from_stored(value[entry]) for entry, field in record.fields.items()}
    return record.kind(**fields)


def record_named(name: str) -> Record:
    if name in MODEL_SETTINGS:
        return Record(MODELS[name], MODEL_SETTINGS[name])
    return RECORDS[name]


_NO_PLACES = np.zeros(0, dtype=np.intp)
#: The parameters, and the attributes of a fit, that each format was the first to have.
NEW_PARAMETERS: dict[int, dict[str, Any]] = {
    2: {"focus": None},
    3: {"formula": None, "cluster": None, "robust": False, "weight_type": "counts"},
    4: {"class_weight": None},
}
_NEW_ATTRIBUTES: dict[int, dict[str, Any]] = {
    2: dict.fromkeys(["focus_", "_named_focus_", "_anchored_", "_strata_columns_"], _NO_PLACES)
    | {"_levels_": NONE, "_level_columns_": _NO_PLACES, "_profiles_": np.empty((0, 3, KNOTS))},
    3: dict.fromkeys(
        ["_exposure_column_", "_cluster_column_", "_formula_", "_degrees_", "_missed_"]
    )
    | {"_labels_": NONE, "_weight_type_": "counts", "_robust_": False, "_merges_times_": False},
}


# --- Format 4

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
_NO_STUDENT = {"scale_degrees": np.inf, "model_covariance": None}
#: The entries that format 5 added, with the values that keep the numbers of format 4.
_NEW_IN_FORMAT_5: dict[str, dict[str, Any]] = {
    "settings": {"isolates_rare_classes": False},
    "variable": {"is_condition": False},
    "account": {"ratio": "", "estimation": ()},
    "estimates": _NO_STUDENT,
    "estimates by class": {**_NO_STUDENT, "rare_classes": ()},
    "sandwich degrees": {"added": 0.0},
    "finegray": {"any_spelling": False, "fitted_causes": (), "censoring_error": False},
}


def from_format_4(value: Any) -> Any:
    """Carry a stored result, or any part of one, to format 5."""
    if isinstance(value, list):
        return [from_format_4(each) for each in value]
    if not (isinstance(value, dict) and isinstance(value.get("_kind"), str)):
        return value
    record = _RECORD_OF_CLASS[value["_kind"]]
    entries = {name: from_format_4(each) for name, each in value.items() if name != "_kind"}
    return {"record": record} | entries | _NEW_IN_FORMAT_5.get(record, {})


# --- Formats 1 to 3


@dataclass(frozen=True)
class NullVarianceLimits(WaldLimits):
    """Formats 1 and 2 inverted a z test whose variance is linear in the true value."""

    name = "inverted z"

    null_variance: Floats  # at 0

    def __call__(self, estimate: Floats, variance: Floats, critical: Floats) -> list[Floats]:
        size, z = np.abs(estimate), estimate / np.sqrt(self.null_variance)
        # The gap vanishes with the estimate; at a tiny one only its rounding error is left.
        gap = np.where(np.abs(z) > 1e-4, variance - self.null_variance, 0.0)
        shift = critical**2 * gap / (2 * np.where(size > 0, size, 1.0))
        half_width = np.sqrt(shift**2 + critical**2 * variance)
        far = size + shift + half_width
        near = np.where(
            np.abs(z) > critical,
            size + shift - half_width,
            size - critical * np.sqrt(self.null_variance),
        )
        lower, upper = np.where(estimate < 0, [-far, -near], [near, far])
        return [z, lower, upper]

    def widened(self, ratio: Floats) -> Self:
        return replace(self, null_variance=self.null_variance * ratio)


@dataclass(frozen=True)
class HarmonicDegrees:
    """Format 3 gave a combination the harmonic mean of its parts' degrees of freedom."""

    own: Floats
    variance: Floats  # of each row of a summary
    mean_row: Floats  # its weights on those, or 0 without an intercept
    mean_degrees: float  # of that row's z
    mean_variance: float

    def of(self, weights: Floats, level: Floats) -> Floats:
        squares = (weights - weights[..., :1] * self.mean_row) ** 2
        extra = level**2 * self.mean_variance + 1e-300
        return (squares @ self.variance + extra) / (
            squares @ (self.variance / self.own) + extra / self.mean_degrees
        )

    def of_rows(self, centred: Floats) -> Floats:
        return self.of(centred, np.ones(1))


class WaldBaselineError(BaselineError):
    """Format 2 had no limit before the first event, and symmetric ones about each quantile."""

    def band(self, forecast: StepForecast, X: Floats, covariance: Floats) -> Band:
        return _WaldBand(forecast, self, X, covariance)


class _WaldBand(Band):
    def times(self, z: Floats, critical: Floats) -> Floats:
        half_width = critical * self.error(self._forecast.time_at(z))
        return np.array(
            [self._forecast.time_at(z - half_width), self._forecast.time_at(z + half_width)]
        )

    def _quiet(self, times: Floats, critical: Floats) -> Floats:
        return times + np.full((len(self._strata), 1), -np.inf)


def older_result(
    state: dict[str, Any], version: int, model: Model, columns: list[str]
) -> FitResult:
    """Gather the attributes of a fit. ``model`` is the one that the parameters now ask for."""
    state = {
        k: v for newer, own in _NEW_ATTRIBUTES.items() if newer > version for k, v in own.items()
    } | state
    model = replace(model, intercept=state["_has_intercept_"])
    if "_steps_" in state:
        own: dict[str, Any] = {"efron": state["_efron_"], "merges_times": state["_merges_times_"]}
        model = replace(model, **own)
    coding = _coding(state, columns)
    falls_back = state.get("_falls_back_", state["alpha"] == "auto")
    estimates = _estimates(state, model, coding)
    fit_result = FitResult(
        model=model,
        settings=Settings(
            alpha=0.0 if falls_back else state["alpha_"],
            fall_back=falls_back,
            focus=tuple(state["_named_focus_"].tolist()),
            auto_focus=state.get("_auto_focus_", False),
            tol=state["tol"],
            max_iter=state["max_iter"],
            penalty_rows=1.0 if version == 3 else np.inf,
        ),
        reading=Reading(
            coding, state["_labels_"].tolist(), state["_weight_type_"], state["_robust_"]
        ),
        corrected=estimates,
        figures=Figures(**{name: state.get(f"{name}_") for name in Figures.__annotations__}),  # type: ignore[arg-type]
        mean=state["_mean_"],
        jeffreys_indices=tuple(state["_anchored_"].tolist()),
        account=None,
        aliases=None,
        is_weighted=None,
        classes=state.get("classes_"),
        times=state.get("unique_times_"),
        baseline=_baseline(state) if "_steps_" in state else None,
        calibrated=_calibrated(state, estimates.values),
    )
    if version == 1 and isinstance(model.family, SurvivalFamily):
        # The training times were not kept, so the percentiles of the mean row stand in for them.
        mean = fit_result.smooth_forecast(model.family, fit_result.mean[None])
        return replace(fit_result, times=mean.quantile(np.arange(1, 100)[None] / 100)[0])
    return fit_result


def _coding(state: dict[str, Any], columns: list[str]) -> Coding:
    flat, owners, formula = state["_levels_"], state["_level_columns_"], None
    if state["_formula_"]:
        fields = ast.literal_eval(state["_formula_"])
        for each in fields["variables"]:  # whose code was then made from their names
            is_column = each.pop("is_column")
            each["code"] = (
                f"_column{each['sources'][0]}" if is_column else aliased(each["name"], columns)
            )
        formula = Formula(
            **fields | {"variables": [Variable(**each) for each in fields["variables"]]},
            follows_r=False,
        )
    levels = {j: flat[owners == j].tolist() for j in dict.fromkeys(owners.tolist())}
    roles = (
        tuple(state["_strata_columns_"].tolist()),
        state["_cluster_column_"],
        state["_exposure_column_"],
    )
    return Coding(columns, levels, *roles, formula)


def _estimates(state: dict[str, Any], model: Model, coding: Coding) -> Estimates:
    def parameters(prefix: str) -> Parameters:
        parts = (
            np.ravel(state.get(prefix + name, NONE)) for name in ("intercept_", "coef_", "rho_")
        )
        return Parameters(next(parts)[: model.intercept], *parts)

    values = parameters("")
    hidden = np.array(coding.hidden, dtype=np.intp)
    null_variance = state["_null_variance_"]
    estimates = Estimates(
        values,
        parameters("raw_"),
        hidden,
        state["covariance_"],
        state["focus_"],
        state["_profiles_"],
        state["k_"],
    )
    if (stored := state["_degrees_"]) is not None:
        mean_row = estimates.slopes(state["_mean_"][None], intercept=1.0)[0] * model.intercept
        degrees = HarmonicDegrees(
            stored[:-2], np.nan_to_num(estimates.variance), mean_row, *stored[-2:].tolist()
        )
        return replace(estimates, degrees=degrees)
    return (
        estimates
        if null_variance is None
        else replace(estimates, limits=NullVarianceLimits(null_variance))
    )


def _baseline(state: dict[str, Any]) -> FreeBaseline:
    shared = state["_step_variance_"], state["_step_knots_"], state["_knot_rows_"]
    if state.get("_quiet_") is None:
        error: BaselineError = WaldBaselineError(*shared, np.zeros(len(shared[2])), None, NONE)
    else:
        error = BaselineError(
            *shared, state["_knot_remainder_"], state["_missed_"], state["_quiet_"]
        )
    return FreeBaseline(Baseline(*state["_steps_"]), error, state["_strata_"], state["_ends_"])


def _calibrated(state: dict[str, Any], like: Parameters) -> Calibrated | None:
    if (vector := state["_calibrated_"]) is None:
        return None
    natural = Parameters(
        vector[: len(like.intercept)], vector[1:-1], vector[-1:][: len(like.shape)]
    )
    return Calibrated(natural, state.get("_blur_", 0.0), state.get("_calibrated_hazard_"))


# --- The schema of the present format


class Record(NamedTuple):
    """The class that a stored dict stands for, and the entries of that dict."""

    kind: type[Any]
    entries: str  # separated by spaces

    @property
    def fields(self) -> dict[str, str]:
        """Map the name of each entry to the field that holds it."""
        pairs = (entry.split("=") for entry in self.entries.split())
        return {pair[0]: pair[-1] for pair in pairs}


_ESTIMATES = (
    "values raw hidden covariance focus profiles k degrees limits textbook scale_degrees "
    "model_covariance"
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
        "alpha fall_back focus auto_focus tol max_iter penalty_rows isolates_rare_classes",
    ),
    "reading": Record(Reading, "coding labels weight_type robust"),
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
    "weibull": "intercept",
    "loglogistic": "intercept",
    "lognormal": "intercept",
    "cox": "intercept efron merges_times",
    "finegray": "intercept efron merges_times cause any_spelling fitted_causes censoring_error",
}


_RECORD_NAMES = {record.kind: name for name, record in RECORDS.items()}
