"""An estimator whose pickle names no private module, and says which format it has."""

from abc import ABC, abstractmethod
from dataclasses import fields
from importlib import import_module
from typing import Any, SupportsIndex

from sklearn.base import BaseEstimator

from .._input.frames.features import feature_names
from .._models.model import Model
from .._models.result import Figures, FitResult
from .older_formats import NEW_PARAMETERS, from_format_4, older_result
from .schema import FORMAT, from_stored, to_stored

_PACKAGE = "sklearn_debias"
_FIGURES = {f"{each.name}_" for each in fields(Figures)}


def _blank(name: str) -> Any:
    """Make an instance of a public class. Pickles call this, so it must keep its name."""
    return object.__new__(getattr(import_module(_PACKAGE), name))


_blank.__module__ = _PACKAGE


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
