"""The function that tests groups of a fit's coefficients."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ..._estimators.base import result_of
from ..._inference.estimates import ClassEstimates
from ..._input.frames.coding import Coding
from ..replay import mismatch, replay, reread
from ..unwrap import steps, unwrap
from .class_tests import ClassTests
from .group_test import LikelihoodRatioResult, group_test

#: It takes the arguments of ``group_test``, but for the first.
Tester = Callable[..., LikelihoodRatioResult]


def tester_of(estimator: Any, X: Any, y: Any, sample_weight: Any) -> tuple[Tester, Coding]:
    """Repeat a fit. Return its tester, and its coding under any pipeline's names."""
    model, X, names = unwrap(estimator, X)
    fit_result = result_of(model).renamed(names)
    if isinstance(fit_result.corrected, ClassEstimates):
        tests = ClassTests(fit_result, fit_result.corrected, reread(estimator, X, y, sample_weight))
        if not tests.is_same_fit:
            raise mismatch(steps(estimator)[:-1])
        return tests, fit_result.coding
    full = replace(replay(estimator, X, y, sample_weight), fit_result=fit_result)
    return partial(group_test, full), fit_result.coding
