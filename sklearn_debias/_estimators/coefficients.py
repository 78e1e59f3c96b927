"""An attribute of coefficients that refuses to mislead a selector of features."""

from typing import Any

from .._callers import is_read_by_selector
from .._typing import Floats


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
