"""One summary from fits to several imputations."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._inference.summary import exponentiated, wald_table
from ..._typing import Indices
from .rubin import Estimated, complete_degrees, imputed_fits, joint_degrees, joint_test, pooled


def pooled_summary(
    estimators: Iterable[Any], *, level: float = 0.95, exponentiate: bool = False
) -> pd.DataFrame:
    """Pool the fits to several imputations of missing cells, by Rubin's rules.

    Parameters
    ----------
    estimators : iterable of estimators
        Two or more fits of one model, one to each imputation. Each may be a pipeline.
    level : float, default=0.95
        Confidence level.
    exponentiate : bool, default=False
        Whether to give ratios.

    Returns
    -------
    DataFrame
        A table like ``summary``. Its tests and limits are Student's, with Barnard and Rubin's
        degrees of freedom, in every row: profiles are not pooled. ``rho`` is pooled as its log.

    Notes
    -----
    Draw each imputation at random, and let it see the outcome, or the estimates will be too near
    0. :doc:`/missing` has a recipe.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogisticRegression, pooled_summary
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 3))
    >>> y = X[:, 0] + rng.logistic(size=400) > 0
    >>> fits = []
    >>> for _ in range(10):  # as if 80 cells of a column that has no effect were missing
    ...     X[:80, 2] = rng.normal(size=80)
    ...     fits.append(DebiasedLogisticRegression().fit(X, y))
    >>> row = pooled_summary(fits).loc["x0"]
    >>> bool(row.ci_lower < 1 < row.ci_upper)
    True
    """
    results = imputed_fits(estimators)
    tables = [each.table(level, None, False) for each in results]
    estimate, error, raw = (
        np.array([t[name] for t in tables]) for name in ("estimate", "std_error", "raw_estimate")
    )
    shape = results[0].estimates.shape_rows
    error[:, shape] /= estimate[:, shape]
    estimate[:, shape], raw[:, shape] = np.log(estimate[:, shape]), np.log(raw[:, shape])
    degrees = [fit.estimates.row_degrees for fit in results]
    found = pooled(list(map(Estimated, estimate, error**2, degrees)), results)
    table = wald_table(found.estimate, found.variance, raw.mean(axis=0), level, found.degrees)
    with np.errstate(over="ignore"):
        table.iloc[shape, [0, 4, 5, 6]] = np.exp(table.iloc[shape, [0, 4, 5, 6]].to_numpy())
    table.iloc[shape, 1] *= table.iloc[shape, 0]
    first = tables[0]
    table.index, table.columns.name, table.attrs = first.index, first.columns.name, first.attrs
    return exponentiated(table) if exponentiate else table


def pooled_term_tests(estimators: Any) -> tuple[list[tuple[float, int, float]], list[str]]:
    """Return Wald's pooled test of each term and then of all, and the terms' names."""
    results = imputed_fits(estimators)
    terms, estimates = results[0].coding.terms, [each.estimates for each in results]
    values = np.array([each.rows(each.values) for each in estimates])
    covariance = np.mean([each.covariance for each in estimates], axis=0)

    def rows_of(spans: list[range]) -> Indices:
        rows = estimates[0].every_row_of(np.array([j for span in spans for j in span], np.intp))
        return rows[np.isfinite(np.diag(covariance))[rows]]

    def test(own: Indices, above: Indices) -> tuple[float, int, float]:
        # As in the model that lacks the interactions above it.
        lean = np.linalg.lstsq(
            covariance[np.ix_(above, above)], covariance[np.ix_(above, own)], 1e-12
        )[0]
        weights = np.eye(len(covariance))[own]
        weights[:, above] = -lean.T
        left = np.mean([each.joint_covariance(weights) for each in estimates], axis=0)
        complete = [
            joint_degrees(fit, complete_degrees(fit, fit.estimates.row_degrees[own]))
            for fit in results
        ]
        return joint_test(values[:, own] - values[:, above] @ lean, left, float(np.mean(complete)))

    rows = [
        test(rows_of([term.span]), rows_of([terms[i].span for i in term.above])) for term in terms
    ]
    whole = test(rows_of([term.span for term in terms]), rows_of([]))
    return [*rows, whole], [term.name for term in terms]
