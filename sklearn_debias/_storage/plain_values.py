"""Turn a fit's result into dicts, lists, arrays and numbers, and back.

The names of the classes and of their fields are the format, so a change of one needs a migration.
"""

from dataclasses import fields, is_dataclass
from typing import Any

from .._correction.attempts import Settings
from .._inference.class_estimates import ClassEstimates
from .._inference.degrees import SandwichDegrees
from .._inference.estimates import Estimates
from .._inference.limits import WaldLimits
from .._inference.parameters import Parameters
from .._input.formulas.formula import Formula, Variable
from .._input.frames.coding import Coding
from .._models.catalogue import MODELS
from .._models.result import Account, Calibrated, Figures, FitResult, FreeBaseline, Reading
from .._prediction.band import BaselineError
from .._prediction.baseline import Baseline
from .older_formats import HarmonicDegrees, NullVarianceLimits, WaldBaselineError

FORMAT = 5
_KINDS = {
    kind.__name__: kind
    for kind in (
        *MODELS.values(),
        *(FitResult, Settings, Reading, Coding, Formula, Variable, Figures, Account, Calibrated),
        *(
            Estimates,
            ClassEstimates,
            Parameters,
            SandwichDegrees,
            WaldLimits,
            FreeBaseline,
            Baseline,
            BaselineError,
        ),
        *(HarmonicDegrees, NullVarianceLimits, WaldBaselineError),
    )
}


def to_plain(value: Any) -> Any:
    if is_dataclass(value):
        own = {each.name: to_plain(getattr(value, each.name)) for each in fields(value)}
        return own | {"_kind": type(value).__name__}
    return [to_plain(each) for each in value] if isinstance(value, list) else value


def from_plain(value: Any) -> Any:
    if isinstance(value, dict) and "_kind" in value:
        return _KINDS[value["_kind"]](
            **{k: from_plain(v) for k, v in value.items() if k != "_kind"}
        )
    return [from_plain(each) for each in value] if isinstance(value, list) else value
