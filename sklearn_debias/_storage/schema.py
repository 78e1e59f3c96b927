"""The stored form of a fit: dicts, lists, arrays and numbers, under names that never change.

Each object of a ``FitResult`` is stored as a dict, whose entry ``"record"`` names its layout in
``RECORDS`` or ``MODEL_SETTINGS``. Those two tables are the format. A class may be renamed or moved
freely. To rename a field, write ``stored_name=new_name`` in its record. To add, drop or redefine
one, raise ``FORMAT`` and write a migration.
"""

from dataclasses import is_dataclass
from typing import Any, NamedTuple

from .._correction.methods.correction import Settings
from .._inference.degrees import SandwichDegrees
from .._inference.estimates import ClassEstimates, Estimates
from .._inference.limits import WaldLimits
from .._inference.parameters import Parameters
from .._input.formulas.formula import Formula, Variable
from .._input.frames.coding import Coding
from .._models.model import MODELS, Model
from .._models.result import Account, Figures, FitResult, FreeBaseline, Reading
from .._prediction.band import BaselineError
from .._prediction.baseline import Baseline
from .._prediction.calibration import Calibrated
from .older_formats import HarmonicDegrees, NullVarianceLimits, WaldBaselineError

FORMAT = 5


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


_RECORD_NAMES = {record.kind: name for name, record in RECORDS.items()}
