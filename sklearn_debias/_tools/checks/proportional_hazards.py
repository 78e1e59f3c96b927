"""The test of proportional hazards."""

from typing import Any

import numpy as np
import pandas as pd

from ..._inference.drift_scores import find_drift
from ..replay import cox_replay
from ..reporting.term_tests import tabulated


def proportional_hazards_test(
    estimator: Any, X: Any, y: Any, *, sample_weight: Any = None
) -> pd.DataFrame:
    """Test whether each term's effect in a Cox model is constant in time.

    This is the score test of R's ``cox.zph``, for a drift along the Kaplan-Meier scale of time.
    With many columns that test rejects too often, and this one allows for the overfitting. With
    clusters or sampling weights it is divided by their design effect, which R's is not.

    Parameters
    ----------
    estimator : estimator
        A fitted :class:`DebiasedCoxPH`, or a pipeline or search that ends in one.
    X, y : array-like
        The data on which it was fitted.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights with which it was fitted, if any.

    Returns
    -------
    DataFrame
        The columns ``statistic``, ``df`` and ``p_value``, with a row for each term and then
        ``(global)``. A term that cannot drift, such as a dropped one, has ``df`` 0 and NaN.

    See Also
    --------
    ProportionalHazardsDisplay : Plots each effect over time.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedCoxPH, proportional_hazards_test
    >>> rng = np.random.default_rng(0)
    >>> X = rng.integers(0, 2, size=(300, 2))
    >>> time = rng.weibull(1 + 2 * X[:, 0])  # the hazards cross
    >>> model = DebiasedCoxPH().fit(X, time)
    >>> (proportional_hazards_test(model, X, time).p_value < 0.01).to_dict()
    {'x0': True, 'x1': False, '(global)': True}
    """
    full, likelihood = cox_replay(estimator, X, y, sample_weight)
    design, terms = full.study.design, full.fit_result.coding.terms
    groups = [np.array(design.indices_of(list(term.span)), dtype=np.intp) for term in terms]
    rows = [(np.nan, 0, np.nan)] * (len(terms) + 1)
    if design.rank:
        drift = find_drift(full.corrected(), likelihood)
        rows = [drift.test(places) for places in [*groups, np.arange(design.rank)]]
    return tabulated(rows, [term.name for term in terms])
