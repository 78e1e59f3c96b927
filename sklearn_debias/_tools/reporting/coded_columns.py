"""The columns that the coefficients multiply."""

from typing import Any

import pandas as pd

from ..._estimators.base import read_rows, result_of
from ..unwrap import unwrap


def model_matrix(estimator: Any, X: Any) -> pd.DataFrame:
    """Code some rows as a fitted model does: its dummies, splines and interactions.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        A fitted model of this package, or one that ends in it.
    X : array-like of shape (n_samples, n_features)
        Covariates, as ``predict`` takes them.

    Returns
    -------
    DataFrame of shape (n_samples, n_coefficients)
        A column for each entry of ``coef_`` and of ``calibrated_coef_``, labelled by
        ``coef_names_``, and with the index of ``X``. It has none for the intercept. A column of
        strata holds the place of each row's level, and one of clusters holds 0; their
        coefficients, like that of exposure, are 0.

    Examples
    --------
    >>> from lifelines.datasets import load_rossi
    >>> from sklearn_debias import DebiasedLogisticRegression, model_matrix
    >>> rossi = load_rossi()
    >>> model = DebiasedLogisticRegression(formula="fin * age").fit(rossi, rossi["arrest"])
    >>> model_matrix(model, rossi[3:5])
       fin   age  fin:age
    3  1.0  23.0     23.0
    4  0.0  19.0      0.0
    """
    model, rows, names = unwrap(estimator, X)
    coding = result_of(model).coding.renamed(names)
    cells = read_rows(model, rows, None, new_strata=True)[0].copy()
    if coding.cluster is not None and coding.cluster not in coding.strata:
        cells[:, coding.spans[coding.cluster].start] = 0.0
    index = X.index if isinstance(X, pd.DataFrame) else None
    return pd.DataFrame(cells, index=index, columns=coding.names)
