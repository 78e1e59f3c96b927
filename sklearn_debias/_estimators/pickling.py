"""Pickles that every later release can load."""

import ast
from importlib import import_module
from typing import Any, SupportsIndex

import numpy as np
from sklearn.base import BaseEstimator

from .._inference.profile import KNOTS
from .._input.features import feature_names
from .._input.formula_syntax import aliased

#: The layout of a fitted estimator's attributes. A change needs a migration.
_FORMAT = 4
_PACKAGE = "sklearn_debias"
_SINCE_FORMAT_3 = ("log_likelihood_", "n_samples_", "n_events_")


def _blank(name: str) -> Any:
    """Make an instance of a public class. Pickles call this, so it must keep its name."""
    return object.__new__(getattr(import_module(_PACKAGE), name))


_blank.__module__ = _PACKAGE


class VersionedEstimator(BaseEstimator):
    """An estimator whose pickle names no private module, and says which format it has."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        name = type(self).__name__
        if getattr(import_module(_PACKAGE), name, None) is not type(self):  # a user's subclass
            return super().__reduce_ex__(protocol)
        return _blank, (name,), self.__getstate__()

    def __getattr__(self, name: str) -> Any:
        if name in _SINCE_FORMAT_3 and "coef_" in vars(self):
            raise AttributeError(
                f"This estimator was saved before release 0.3.0, and so lacks {name}. Refit it."
            )
        return object.__getattribute__(self, name)  # which raises as it would have

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format")
        if version > _FORMAT:
            raise ValueError(
                "This estimator was saved by a later release of sklearn_debias. Upgrade to load it."
            )
        super().__setstate__(state)
        if version == 1:
            _migrate_format_1(self)
        if version == 2:
            _migrate_format_2(self)
        if version == 3:
            _migrate_format_3(self)


def _migrate_format_1(model: Any) -> None:
    model.focus = None
    if hasattr(model, "coef_"):
        model.coef_names_ = np.array(feature_names(model), dtype=object)
        model._levels_, model._level_columns_ = np.array([], dtype=str), np.array([], dtype=np.intp)
        model._falls_back_, model._auto_focus_ = isinstance(model.alpha, str), False
        model.focus_, model._named_focus_, model._anchored_ = np.empty((3, 0), dtype=np.intp)
        model._strata_columns_ = np.array([], dtype=np.intp)
        model._profiles_ = np.empty((0, 3, KNOTS))
    _migrate_format_2(model)
    if hasattr(model, "rho_"):
        # The training times were not kept, so the percentiles of the mean row stand in for them.
        mean = model._forecast(model._mean_[None])
        model.unique_times_ = mean.quantile(np.arange(1, 100)[None] / 100)[0]


def _migrate_format_2(model: Any) -> None:
    model.formula, model.cluster, model.robust, model.weight_type = None, None, False, "counts"
    if hasattr(model, "coef_"):
        model._labels_, model._weight_type_ = np.array([], dtype=str), "counts"
        model._robust_, model._exposure_column_ = False, None
        model._formula_ = model._cluster_column_ = model._degrees_ = model.n_clusters_ = None
    if hasattr(model, "_steps_"):
        model._merges_times_ = False
        model._knot_remainder_ = model._missed_ = model._quiet_ = None
    _migrate_format_3(model)


def _migrate_format_3(model: Any) -> None:
    if hasattr(model, "coef_"):
        model._older_degrees_ = vars(model).pop("_degrees_")
        model._axis_errors_, model._axis_squares_, model._sandwich_share_ = None, None, 1.0
        model._tol_, model._max_iter_ = model.tol, model.max_iter
        model._formula_ = model._formula_ and _with_aliases(model._formula_)
        model._is_weighted_ = model._aliases_ = None  # which are not known


def _with_aliases(stored: str) -> str:
    """Give a formula of format 3 its variables' code, which was then made from their names."""
    formula = ast.literal_eval(stored)
    for variable in formula["variables"]:
        is_column, first = variable.pop("is_column"), variable["sources"][0]
        variable["code"] = (
            f"_column{first}" if is_column else aliased(variable["name"], formula["columns"])
        )
    return repr(formula | {"types": None})
