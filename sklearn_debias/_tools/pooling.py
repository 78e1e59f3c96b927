"""One summary from fits to several imputations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy.special import fdtrc

from .._inference.estimates import exponentiated, wald_table
from .._models.base import result_of
from .._result import FitResult
from .._text import listing, warn
from .._typing import Floats, Indices
from .wrappers import steps, unwrap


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


# --- Rubin's rules, and the checks that such fits may be pooled


def with_frames(estimator: Any, X: Any) -> list[tuple[Any, Any]]:
    """Pair each of several fits with its imputed frame, or a single fit with ``X``."""
    if not is_list_of_fits(estimator):
        return [(estimator, X)]
    imputed_fits(fits := list(estimator), one_basis=False)
    is_list = isinstance(X, Sequence) and len(X) > 0 and len(np.shape(X[0])) == 2
    if is_list and len(X) != len(fits):
        raise ValueError(
            f"There are {len(fits)} fits, but X holds {len(X)} frames. Give one for each."
        )
    return list(zip(fits, X if is_list else [X] * len(fits), strict=True))


def is_list_of_fits(given: Any) -> bool:
    return not hasattr(given, "fit") and np.iterable(given) and not isinstance(given, str)


def imputed_fits(estimators: Any, *, one_basis: bool = True) -> list[FitResult]:
    """Return the results of fits to several imputations, under any pipelines' names."""
    estimators = list(estimators) if is_list_of_fits(estimators) else []
    fits = [unwrap(each) for each in estimators]
    if len(fits) < 2:
        raise ValueError("Pooling needs a list of at least two fits, one to each imputation.")
    results = [result_of(model).renamed(names) for model, _, names in fits]
    if not all(each.figures.n_samples for each in results):
        raise ValueError("A fit saved before release 0.3.0 lacks its sample size. Refit it.")
    tables = [each.table(0.95, None, False) for each in results]
    kinds = {
        (type(fit[0]), table.columns.name, table.attrs["references"], *table.index)
        for fit, table in zip(fits, tables, strict=True)
    }
    if len(kinds) > 1:
        raise ValueError(
            "The fits must be of one model, with the same coefficients and reference levels. "
            "Check that every imputation has the same columns, and every level of each factor."
        )
    if one_basis:
        _require_one_basis(results)
        _check_transformers(estimators)
    designs = {
        (own.figures.n_samples, own.reading.robust, own.reading.weight_type, len(own.coding.strata))
        for own in results
    }
    if len(designs) > 1:
        warn(
            "The fits differ in their number of rows, or in their weights, clusters or strata. "
            "They were pooled, but Rubin's rules hold only for one analysis of one study."
        )
    estimates = np.nan_to_num([table["estimate"] for table in tables])
    if not (np.ptp(estimates, axis=0) > 1e-10 * tables[0]["std_error"].to_numpy()).any():
        warn(
            "All the fits are equal, so the pooled errors allow for no missing cell. Draw the "
            "imputations at random, with a new seed for each."
        )
    return results


def _require_one_basis(results: list[FitResult]) -> None:
    """Refuse coefficients that mean something else in each fit."""
    formulas = [each.coding.formula for each in results]
    variables = zip(*(formula.variables for formula in formulas if formula), strict=True)
    if moved := [own[0].name for own in variables if any(each != own[0] for each in own)]:
        raise ValueError(
            f"The knots or the scaling of {listing(moved)} differ between the imputations, so "
            "their coefficients cannot be averaged. Write the numbers out in the formula, as in "
            "bs(age, knots=[50, 60], lower_bound=20, upper_bound=90). The bounds count too."
        )


def _check_transformers(estimators: list[Any]) -> None:
    """Warn if the steps before the models have learnt different things."""
    for own in zip(*(steps(each)[:-1] for each in estimators), strict=False):
        learnt = [{k: v for k, v in vars(step).items() if k.endswith("_")} for step in own]
        keeps_meaning = type(own[0]).__name__.endswith(("Imputer", "Scaler"))
        if not keeps_meaning and len({joblib.hash(each) for each in learnt}) > 1:
            warn(
                f"{type(own[0]).__name__} has learnt something else from each imputation, so a "
                "coefficient may not mean the same in each fit. They were averaged all the same. "
                "Fit that step once and freeze it, or use effects."
            )
            return


def joint_degrees(fit_result: FitResult, own: Floats) -> float:
    """Return the denominator's degrees of freedom in a test of quantities with their ``own``.

    A sandwich loses one for each quantity beyond the first, as in Hotelling's test. A moderated
    one is not inverted, and loses none.
    """
    estimates = fit_result.estimates
    is_inverted = estimates.degrees is not None and estimates.model_covariance is None
    lost = len(own) - 1 if is_inverted else 0
    return max(float(own.min(initial=np.inf)) - lost, 1.0)


def pooled(each: list[Estimated], results: list[FitResult]) -> Estimated:
    """Pool, with Barnard and Rubin's (1999) degrees of freedom. One fit is left as it is."""
    if (count := len(each)) == 1:
        return each[0]
    estimates = np.array([own.estimate for own in each])
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = np.mean([own.variance for own in each], axis=0) + between
    complete = np.mean(
        [complete_degrees(fit, own.degrees) for own, fit in zip(each, results, strict=True)], axis=0
    )
    missing = between / np.maximum(total, 1e-300)
    observed = complete * (complete + 1) / (complete + 3) * np.maximum(1 - missing, 1e-9)
    return Estimated(estimates.mean(axis=0), total, 1 / (missing**2 / (count - 1) + 1 / observed))


def complete_degrees(fit_result: FitResult, own: Floats) -> Floats:
    """Return the degrees of freedom that pooling starts from, given a fit's ``own``.

    Unless the fit is robust, they are at most the residual ones, as R's mice counts those.
    """
    if fit_result.estimates.degrees:
        return own
    figures = fit_result.figures
    size = (figures.n_events if fit_result.baseline else figures.n_samples) or 0
    return np.minimum(own, max(size - np.isfinite(fit_result.estimates.variance).sum(), 1))


@dataclass(frozen=True)
class Estimated:
    """Some estimates from one fit, or pooled from several."""

    estimate: Floats
    variance: Floats
    degrees: Floats  # of Student's law, which are infinite for the normal


def joint_test(values: Floats, covariance: Floats, complete: float) -> tuple[float, int, float]:
    """Test that some estimates are 0, given each fit's (fits, q) and their mean covariance.

    With several fits this is Li, Raghunathan and Rubin's (1991) D1. ``complete`` is the degrees of
    freedom of one. Return the statistic on the chi-squared scale, its rank, and the p-value.
    """
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    is_kept = variances > 1e-9
    if not (rank := int(is_kept.sum())):
        return np.nan, 0, np.nan
    whitened, count = values / spread @ axes[:, is_kept] / np.sqrt(variances[is_kept]), len(values)
    excess, inverse = 0.0, 0.0
    if count > 1:
        excess = (1 + 1 / count) * float(whitened.var(axis=0, ddof=1).mean())
        t, share = rank * (count - 1), excess / (1 + excess)
        inverse = 2 * share**2 / (t * (1 + 1 / rank))
        if t > 4:
            inverse = excess**2 / (4 * excess**2 + (t - 4) * (excess + 1 - 2 / t) ** 2)
    statistic = float(np.sum(whitened.mean(axis=0) ** 2)) / (1 + excess)
    degrees = 1 / (inverse + (1 + excess) / min(complete, 1e9))
    return statistic, rank, float(fdtrc(rank, degrees, statistic / rank))
