"""A test of each term, and of the whole model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._text import progress, warn
from .group_test import NothingToTestError, TooFewClustersError
from .pooling import pooled_term_tests
from .rubin import is_list_of_fits
from .tester import Tester, tester_of

Row = tuple[float, int, float]


def term_tests(estimator: Any, X: Any, y: Any, *, sample_weight: Any = None) -> pd.DataFrame:
    """Test each term of a model, and then all of them together.

    Each row is :func:`likelihood_ratio_test` of that term, and so a robust test if the fit is
    robust. Marginality is respected: a term that is part of an interaction is tested in the model
    without that interaction. These are the tests of R's ``drop1`` and, for such terms, the type II
    tests of ``car::Anova``. No row depends on a factor's reference level. The global
    test allows for the columns that it removes, where that function is conservative. With three or
    more classes, a term is tested over all of them at once.

    Parameters
    ----------
    estimator : estimator or list of them
        A fitted estimator of this package, or a pipeline or search that ends in one. Fits to
        several imputations get Wald's pooled test, known as D1, which ignores ``X`` and ``y``.
    X, y : array-like
        The data on which it was fitted.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights with which it was fitted, if any.

    Returns
    -------
    DataFrame
        The columns ``statistic``, ``df`` and ``p_value``, with a row for each term of the formula
        or column of ``X``, and then ``(global)``. A term that others can replace has ``df`` 0 and
        NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogisticRegression, term_tests
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 2))
    >>> y = X[:, 0] + rng.logistic(size=300) > 0
    >>> model = DebiasedLogisticRegression(formula="x0 * x1").fit(X, y)
    >>> (term_tests(model, X, y).p_value < 0.01).to_dict()
    {'x0': True, 'x1': False, 'x0:x1': False, '(global)': True}
    """
    if is_list_of_fits(estimator):
        return tabulated(*pooled_term_tests(estimator))
    test, coding = tester_of(estimator, X, y, sample_weight)
    terms = coding.terms
    rows = [
        _row(test, term.name, list(term.span), [j for i in term.above for j in terms[i].span])
        for term in terms
    ]
    rows.append(_row(test, "(global)", [j for term in terms for j in term.span], [], True))
    return tabulated(rows, [term.name for term in terms])


def _row(
    test: Tester, name: str, tested: list[int], without: list[int], is_global: bool = False
) -> Row:
    progress("Testing %s", name)
    try:
        result = test(tested, without, is_global=is_global)
    except NothingToTestError:
        return np.nan, 0, np.nan
    except TooFewClustersError as error:
        warn(f"The row {name!r} was left as NaN. {error}")
        return np.nan, error.count, np.nan
    return result.statistic, result.df, result.p_value


def tabulated(rows: Sequence[Row], terms: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows, [*terms, "(global)"], ["statistic", "df", "p_value"])
