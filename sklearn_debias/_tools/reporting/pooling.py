"""One summary from fits to several imputations."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._estimators.base import result_of
from ..._inference.summary import exponentiated, wald_table
from ..._text import listing, warn
from ..unwrap import unwrap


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
    Draw each imputation at random, let it see the outcome, and do not shrink it, or the estimates
    will be too near 0. ``lambda_2=1e6`` turns off the ridge that ``IterativeImputer`` would use.
    For times, give it the event indicator, and the deviance and martingale :func:`residuals` of a
    fit to the complete columns.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.experimental import enable_iterative_imputer
    >>> from sklearn.impute import IterativeImputer
    >>> from sklearn.linear_model import BayesianRidge
    >>> from sklearn_debias import DebiasedLogisticRegression, pooled_summary
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 3))
    >>> y = X[:, 0] + rng.logistic(size=400) > 0
    >>> X[:80, 0] = np.nan
    >>> fits = []
    >>> for seed in range(10):
    ...     imputer = IterativeImputer(
    ...         BayesianRidge(lambda_2=1e6),
    ...         sample_posterior=True,
    ...         random_state=seed,
    ...     )
    ...     filled = imputer.fit_transform(np.column_stack([X, y]))[:, :-1]
    ...     fits.append(DebiasedLogisticRegression().fit(filled, y))
    >>> row = pooled_summary(fits).loc["x0"]
    >>> bool(row.ci_lower < 1 < row.ci_upper)
    True
    """
    fits = [] if hasattr(estimators, "fit") else [unwrap(each) for each in estimators]
    if len(fits) < 2:
        raise ValueError("Pooling needs a list of at least two fits, one to each imputation.")
    if not all(result_of(model).figures.n_samples for model, _, _ in fits):
        raise ValueError("A fit saved before release 0.3.0 lacks its sample size. Refit it.")
    tables = [model.summary(level, names) for model, _, names in fits]
    first, count = tables[0], len(fits)
    kinds = {
        (type(fit[0]), t.columns.name, t.attrs["references"], *t.index)
        for fit, t in zip(fits, tables, strict=True)
    }
    if len(kinds) > 1:
        raise ValueError(
            "The fits must be of one model, with the same coefficients and reference levels. "
            "Check that every imputation has the same columns, and every level of each factor."
        )
    _require_one_basis([result_of(model).coding.formula for model, _, _ in fits])
    estimate, error, raw = (
        np.array([t[name] for t in tables]) for name in ("estimate", "std_error", "raw_estimate")
    )
    shape = result_of(fits[0][0]).estimates.shape_rows
    error[:, shape] /= estimate[:, shape]
    estimate[:, shape], raw[:, shape] = np.log(estimate[:, shape]), np.log(raw[:, shape])
    within, between = (error**2).mean(axis=0), (1 + 1 / count) * estimate.var(axis=0, ddof=1)
    if not np.any(between > 1e-20 * within):
        warn(
            "All the fits are equal, so the pooled errors allow for no missing cell. Draw the "
            "imputations at random, with IterativeImputer(sample_posterior=True) and a new "
            "random_state for each."
        )
    complete = np.mean([_complete_degrees(model) for model, _, _ in fits], axis=0)
    missing = between / (within + between)
    observed = complete * (complete + 1) / (complete + 3) * (1 - missing)
    degrees = 1 / (missing**2 / (count - 1) + 1 / observed)
    table = wald_table(estimate.mean(axis=0), within + between, raw.mean(axis=0), level, degrees)
    with np.errstate(over="ignore"):
        table.iloc[shape, [0, 4, 5, 6]] = np.exp(table.iloc[shape, [0, 4, 5, 6]].to_numpy())
    table.iloc[shape, 1] *= table.iloc[shape, 0]
    table.index, table.columns.name, table.attrs = first.index, first.columns.name, first.attrs
    return exponentiated(table) if exponentiate else table


def _complete_degrees(model: Any) -> Any:
    """Return each row's degrees of freedom if no cell were missing, as R's mice counts them."""
    fit_result = result_of(model)
    if fit_result.estimates.degrees:
        return fit_result.estimates.degrees.own
    size = fit_result.model.complete_size(fit_result) or 0
    return np.full(
        len(fit_result.estimates.covariance),
        max(size - np.isfinite(fit_result.estimates.variance).sum(), 1),
    )


def _require_one_basis(formulas: list[Any]) -> None:
    """Refuse coefficients that mean something else in each fit."""
    variables = zip(*(formula.variables for formula in formulas if formula), strict=True)
    if moved := [own[0].name for own in variables if any(each != own[0] for each in own)]:
        raise ValueError(
            f"The knots or the scaling of {listing(moved)} differ between the imputations, so "
            "their coefficients cannot be averaged. Write the numbers out in the formula, as in "
            "bs(age, knots=[50, 60], lower_bound=20, upper_bound=90)."
        )
