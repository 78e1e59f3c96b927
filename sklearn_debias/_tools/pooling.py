"""Pool the fits to several imputations of missing cells, by Rubin's rules.

``doc/missing.rst`` shows their use. In the formulas here, ``m`` is the number of imputations.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from scipy.special import chdtri, fdtrc
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_consistent_length

from .._data.libraries import check_row_order, to_pandas
from .._data.missing import Imputations, taken
from .._data.weights import read_weights
from .._inference.estimates import Estimates, exponentiated, wald_table
from .._inference.limits import combined_degrees
from .._inference.parameters import Parameters
from .._models.base import result_of
from .._prediction.bands import QuietSpells
from .._prediction.calibration import Calibrated
from .._result import FitResult, FreeBaseline
from .._text import listing, warn
from .._typing import Floats, Indices
from .wrappers import final_step, has_imputer, imputations_of, steps, unwrap

#: Fits are equal if no estimate differs between them by this share of its standard error.
_EQUAL_FITS = 1e-10
#: The floor on the share of the information that was observed, which keeps the degrees positive.
_LEAST_OBSERVED_SHARE = 1e-9
#: An eigenvalue of a correlation matrix counts towards the rank of a test if it exceeds this.
_RANK_TOLERANCE = 1e-9
#: A regression on some estimates ignores singular values under this share of the largest.
_RCOND = 1e-12
#: So many degrees of freedom stand in for infinitely many, so that their inverse is not 0.
_MOST_DEGREES = 1e9


def pooled_summary(
    estimators: Iterable[Any], *, level: float = 0.95, exponentiate: bool = False
) -> pd.DataFrame:
    """Pool the fits to several imputations of missing cells, by Rubin's rules.

    Parameters
    ----------
    estimators : iterable of estimators
        Two or more fits of one model, one to each imputation. Each may be a pipeline. A fitted
        :class:`MultipleImputation` gives its own ``summary``.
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
    This is for the fits to imputations of your own. Draw each at random, and let it see the
    outcome, or the estimates will be too near 0. :class:`MultipleImputation` does all that.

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
    if has_imputer(estimators) and not is_several_fits(estimators):  # no cell was missing
        model, _, names = unwrap(estimators)
        return result_of(model).renamed(names).table(level, None, exponentiate)
    return pooled_table(imputed_fits(estimators), level, None, exponentiate)


def pooled_table(
    results: list[FitResult],
    level: float,
    names: Sequence[str] | None,
    exponentiate: bool,
    details: bool = False,
) -> pd.DataFrame:
    """Pool the summaries of several fits. A single fit gives its own, by ``FitResult.table``."""
    if len(results) == 1:
        return results[0].table(level, names, exponentiate, details)
    tables = [fit_result.table(level, names, False) for fit_result in results]
    # Each of these has the shape (fits, rows).
    estimates = np.array([table["estimate"] for table in tables])
    errors = np.array([table["std_error"] for table in tables])
    raw_estimates = np.array([table["raw_estimate"] for table in tables])

    # The shape rho is positive, so it is pooled as its log. Its error follows by the delta method.
    shape_rows = results[0].estimates.shape_rows
    errors[:, shape_rows] /= estimates[:, shape_rows]
    estimates[:, shape_rows] = np.log(estimates[:, shape_rows])
    raw_estimates[:, shape_rows] = np.log(raw_estimates[:, shape_rows])

    by_fit = [
        Estimated(estimate, error**2, fit_result.estimates.row_degrees)
        for estimate, error, fit_result in zip(estimates, errors, results, strict=True)
    ]
    pooled = pool(by_fit, results)
    mean_raw = raw_estimates.mean(axis=0)
    summary = wald_table(pooled.estimate, pooled.variance, mean_raw, level, pooled.degrees)
    if details:
        summary["df"] = pooled.degrees
        summary["limits"] = pd.Series("t", summary.index, dtype=object).where(summary["df"].notna())
        within = np.mean(errors**2, axis=0)
        summary["missing_information"] = _missing_information(pooled, within)

    # Carry the shape back from the log scale.
    for row in summary.index[shape_rows]:
        with np.errstate(over="ignore"):
            for column in ("estimate", "ci_lower", "ci_upper", "raw_estimate"):
                summary.at[row, column] = np.exp(summary.at[row, column])
        summary.at[row, "std_error"] *= summary.at[row, "estimate"]

    summary.index = tables[0].index
    summary.columns.name = tables[0].columns.name
    summary.attrs = tables[0].attrs
    return exponentiated(summary) if exponentiate else summary


# --- Rubin's rules for one quantity at a time


@dataclass(frozen=True)
class Estimated:
    """Some estimates from one fit, or pooled from several. The fields have one shape."""

    estimate: Floats
    variance: Floats
    degrees: Floats  # of Student's law, which are infinite for the normal


def pool(by_fit: list[Estimated], results: list[FitResult]) -> Estimated:
    """Pool each quantity by Rubin's rules. The estimates of a single fit are left as they are.

    With ``W`` the mean of the fits' variances, and ``B`` the variance of their estimates::

        T       = W + (1 + 1 / m) * B                   the total variance
        missing = (1 + 1 / m) * B / T                   the share that is due to missing cells
        1 / df  = missing**2 / (m - 1) + 1 / df_obs     by Barnard and Rubin (1999)
        df_obs  = df_com * (df_com + 1) / (df_com + 3) * (1 - missing)

    ``df_com`` is the mean of the fits' ``complete_data_degrees``.
    """
    m = len(by_fit)
    if m == 1:
        return by_fit[0]

    estimates = np.array([one.estimate for one in by_fit])
    within = np.mean([one.variance for one in by_fit], axis=0)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = within + between
    missing_share = between / np.maximum(total, 1e-300)

    degrees_by_fit = [
        complete_data_degrees(fit_result, one.degrees)
        for one, fit_result in zip(by_fit, results, strict=True)
    ]
    complete_df = np.mean(degrees_by_fit, axis=0)
    observed_share = np.maximum(1 - missing_share, _LEAST_OBSERVED_SHARE)
    observed_df = complete_df * (complete_df + 1) / (complete_df + 3) * observed_share
    degrees = 1 / (missing_share**2 / (m - 1) + 1 / observed_df)
    return Estimated(estimates.mean(axis=0), total, degrees)


def _missing_information(pooled: Estimated, within: Floats) -> Floats:
    """Return Rubin's (1987) fraction of missing information, which R's mice calls ``fmi``."""
    observed_share = within / np.maximum(pooled.variance, 1e-300)
    return 1 - observed_share * (pooled.degrees + 1) / (pooled.degrees + 3)


def complete_data_degrees(fit_result: FitResult, degrees: Floats) -> Floats:
    """Return the degrees of freedom that pooling starts from, given a fit's own ``degrees``.

    Unless the fit is robust, they are at most the residual ones, as R's mice counts those: the
    rows, or the events of a model with a free baseline, less the parameters.
    """
    estimates = fit_result.estimates
    if estimates.degrees is not None:
        return degrees
    figures = fit_result.figures
    sample_size = figures.n_events if fit_result.baseline else figures.n_samples
    n_parameters = np.isfinite(estimates.variance).sum()
    residual_df = max((sample_size or 0) - n_parameters, 1)
    return np.minimum(degrees, residual_df)


# --- One result for all the fits, which predicts


def pooled_result(results: list[FitResult]) -> FitResult:
    """Average the fits to the imputations of one study, which share their coding and risk sets."""
    # If any fit only predicts, then so do they all.
    first = next((one for one in results if one.corrected is None), results[0])
    corrected = _pooled_estimates(results) if first.corrected else None
    calibrations = [one.calibrated for one in results if one.calibrated]
    return replace(
        first,
        corrected=corrected,
        mean=_mean(one.mean for one in results),
        level=float(_mean(one.level for one in results)),
        calibrated=_pooled_calibration(calibrations) if calibrations else None,
        baseline=_pooled_baseline(results) if corrected and first.baseline else first.baseline,
    )


def _mean(values: Iterable[Any]) -> Floats:
    return np.mean(list(values), axis=0)


def _pooled_estimates(results: list[FitResult]) -> Estimates:
    """Return the estimates of the pooled summary, with their covariance by Rubin's rules."""
    m = len(results)
    by_fit = [one.estimates for one in results]
    rows = np.array([one.rows(one.values) for one in by_fit])
    deviations = rows - rows.mean(axis=0)
    between = (1 + 1 / m) * deviations.T @ deviations / (m - 1)
    total = _mean(one.covariance for one in by_fit) + between

    # A prediction mixes all the rows, so it is given their mean share of missing information.
    missing_shares = np.diag(between) / np.maximum(np.diag(total), 1e-300)
    missing_share = np.nansum(missing_shares) / max(np.isfinite(missing_shares).sum(), 1)
    imputation_degrees = (m - 1) / max(missing_share**2, 1 / _MOST_DEGREES)
    scale_degrees = min(one.scale_degrees for one in by_fit)
    first = by_fit[0]
    return replace(
        first,
        values=_pooled_parameters([one.values for one in by_fit]),
        raw=_pooled_parameters([one.raw for one in by_fit]),
        covariance=total,
        focus=first.focus[:0],
        profiles=first.profiles[:0],
        textbook=None,
        model_covariance=None,
        scale_degrees=float(combined_degrees(scale_degrees, imputation_degrees)),
    )


def _pooled_parameters(by_fit: list[Parameters]) -> Parameters:
    """Average some reported parameters. As in the summary, a shape is pooled as its log."""
    return Parameters(
        intercept=_mean(one.intercept for one in by_fit),
        coef=_mean(one.coef for one in by_fit),
        shape=np.exp(_mean(np.log(one.shape) for one in by_fit)),
    )


def _pooled_calibration(by_fit: list[Calibrated]) -> Calibrated:
    """Average the calibrated ``z``, which is linear in the natural parameters."""
    first = by_fit[0]
    bounds = [one.bounds for one in by_fit if one.bounds is not None]
    return Calibrated(
        natural=first.natural.like(_mean(one.natural.stacked() for one in by_fit)),
        blur=float(np.sqrt(_mean(one.blur**2 for one in by_fit))),
        log_hazard=None if first.log_hazard is None else _mean(one.log_hazard for one in by_fit),
        bounds=_mean(bounds) if bounds else None,
    )


def _pooled_baseline(results: list[FitResult]) -> FreeBaseline:
    """Average the log baseline, and add its variance between the imputations to its error.

    That variance is taken at the risk sets' means, where the coefficients' errors play no part.
    """
    baselines = [one.baseline for one in results if one.baseline]
    errors = [one.error for one in baselines if one.error]
    first = errors[0]
    knot_rows = _mean(error.rows for error in errors)
    log_hazards = np.array([one.steps.log_hazard for one in baselines])
    at_knots = np.array([knot_rows @ one.estimates.values.coef for one in results])
    at_means = log_hazards + at_knots[:, first.knot]
    between = (1 + 1 / len(results)) * at_means.var(axis=0, ddof=1)

    missed = None
    if first.missed is not None:
        log_growth, grown_variance = _mean(error.missed for error in errors)
        missed = np.array([log_growth, grown_variance + between])
    log_jump = _mean(QuietSpells(*error.quiet).log_jump for error in errors)
    error = replace(
        first,
        variance=_mean(error.variance for error in errors) + between,
        rows=knot_rows,
        remainder=_mean(error.remainder for error in errors),
        missed=missed,
        quiet=np.array(QuietSpells(*first.quiet)._replace(log_jump=log_jump)),
    )
    steps = replace(baselines[0].steps, log_hazard=log_hazards.mean(axis=0))
    return replace(baselines[0], steps=steps, error=error)


# --- Wald's test of several quantities together


class JointTest(NamedTuple):
    """A row of a table of tests."""

    statistic: float  # on the chi-squared scale
    df: int
    p_value: float


def pooled_term_tests(estimators: Any) -> tuple[list[JointTest], list[str]]:
    """Return Wald's pooled test of each term and then of all, and the terms' names.

    As in ``term_tests``, a term is tested in the model without the interactions that contain it.
    """
    results = imputed_fits(estimators)
    terms = results[0].coding.terms
    tests = []
    for term in terms:
        interactions = [j for i in term.above for j in terms[i].span]
        tests.append(pooled_test(results, list(term.span), without=interactions))
    tests.append(pooled_test(results, [j for term in terms for j in term.span], without=[]))
    return tests, [term.name for term in terms]


def pooled_test(results: list[FitResult], positions: list[int], without: list[int]) -> JointTest:
    """Test the coefficients at some positions, in the model ``without`` some others.

    To first order, that model's estimates are the tested ones less their regression on the absent
    ones. A coefficient that any fit dropped is left out.
    """
    values = np.array([fit.estimates.rows(fit.estimates.values) for fit in results])
    covariance = _mean(fit.estimates.covariance for fit in results)
    is_estimated = np.isfinite(np.diag(covariance))

    def summary_rows(positions: list[int]) -> Indices:
        estimates = results[0].estimates
        rows = estimates.every_row_of(np.intersect1d(positions, estimates.columns).astype(np.intp))
        return rows[is_estimated[rows]]

    tested = summary_rows(positions)
    absent = summary_rows(without)
    absent_block = covariance[np.ix_(absent, absent)]
    cross_block = covariance[np.ix_(absent, tested)]
    slopes = np.linalg.lstsq(absent_block, cross_block, rcond=_RCOND)[0]
    adjusted_values = values[:, tested] - values[:, absent] @ slopes

    weights = np.eye(len(covariance))[tested]
    weights[:, absent] = -slopes.T
    within = np.mean([fit.estimates.joint_covariance(weights) for fit in results], axis=0)

    degrees_by_fit = [
        denominator_degrees(fit, complete_data_degrees(fit, fit.estimates.row_degrees[tested]))
        for fit in results
    ]
    return joint_test(adjusted_values, within, float(np.mean(degrees_by_fit)))


def joint_test(values: Floats, covariance: Floats, complete_df: float) -> JointTest:
    """Test that some quantities are all 0, from their estimates in one fit or in several.

    ``values`` has the shape (fits, quantities). ``covariance`` is ``W``, the mean of the fits'
    covariances, and has the rank ``q``. ``complete_df`` is the F law's denominator degrees of
    freedom in one fit. With ``b`` the mean of the estimates, and ``B`` their covariance::

        r         = (1 + 1 / m) * trace(B @ inv(W)) / q     the relative increase in variance
        statistic = b @ inv(W) @ b / (1 + r)
        1 / df    = 1 / df_imputation + (1 + r) / complete_df

    ``statistic / q`` is Li, Raghunathan and Rubin's (1991) D1, and is referred to ``F(q, df)``. For
    a single fit ``r`` is 0, and the test is Wald's.
    """
    # The rank is judged on the correlations, so that the quantities' units play no part.
    errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    eigenvalues, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    is_kept = eigenvalues > _RANK_TOLERANCE
    rank = int(is_kept.sum())
    if rank == 0:
        return JointTest(np.nan, 0, np.nan)
    whitened = (values / errors) @ axes[:, is_kept] / np.sqrt(eigenvalues[is_kept])

    m = len(values)
    variance_increase = 0.0
    inverse_df = 0.0
    if m > 1:
        variance_increase = (1 + 1 / m) * float(whitened.var(axis=0, ddof=1).mean())
        inverse_df = _inverse_imputation_degrees(variance_increase, rank, m)

    statistic = float(np.sum(whitened.mean(axis=0) ** 2)) / (1 + variance_increase)
    degrees = 1 / (inverse_df + (1 + variance_increase) / min(complete_df, _MOST_DEGREES))
    return JointTest(statistic, rank, float(fdtrc(rank, degrees, statistic / rank)))


def _inverse_imputation_degrees(r: float, q: int, m: int) -> float:
    """Return 1 over the degrees of freedom of Li, Raghunathan and Rubin (1991).

    The symbols are those of ``joint_test``. With ``t = q * (m - 1)``, the degrees are::

        4 + (t - 4) * (1 + (1 - 2 / t) / r)**2      if t > 4
        t * (1 + 1 / q) * (1 + 1 / r)**2 / 2        otherwise

    Their inverse is formed directly, because ``r`` may be 0.
    """
    t = q * (m - 1)
    if t > 4:
        return r**2 / (4 * r**2 + (t - 4) * (r + 1 - 2 / t) ** 2)
    missing_share = r / (1 + r)
    return 2 * missing_share**2 / (t * (1 + 1 / q))


def pooled_chi_squares(tests: Sequence[tuple[float, int, float]]) -> JointTest:
    """Pool one test's statistic, degrees of freedom and p-value over the imputations.

    This is the D2 of Li, Meng, Raghunathan and Rubin (1991). With ``d`` the statistics of ``q``
    degrees of freedom, and ``r = (1 + 1 / m) * var(sqrt(d))``::

        statistic = (mean(d) - q * r * (m + 1) / (m - 1)) / (1 + r)
        df        = q**(-3 / m) * (m - 1) * (1 + 1 / r)**2

    ``statistic / q`` is referred to ``F(q, df)``. Each ``d`` is found from its p-value, which may
    have come from an F law.
    """
    m = len(tests)
    statistics, degrees, p_values = np.transpose(tests)
    q = int(degrees.min())
    if not q or np.isnan(p_values).any():
        return JointTest(np.nan, q, np.nan)
    statistics = np.where(p_values > 0, chdtri(q, p_values), statistics)
    r = (1 + 1 / m) * np.sqrt(statistics).var(ddof=1)
    statistic = max(statistics.mean() - q * r * (m + 1) / (m - 1), 0.0) / (1 + r)
    inverse_df = q ** (3 / m) * (r / (1 + r)) ** 2 / (m - 1)
    df = 1 / max(inverse_df, 1 / _MOST_DEGREES)
    return JointTest(float(statistic), q, float(fdtrc(q, df, statistic / q)))


def denominator_degrees(fit_result: FitResult, degrees: Floats) -> float:
    """Return the F law's denominator degrees in a joint test, given each quantity's ``degrees``.

    They are the least of those. A sandwich loses one for each quantity beyond the first, as in
    Hotelling's test. A moderated one is not inverted, and loses none.
    """
    estimates = fit_result.estimates
    inverts_sandwich = estimates.degrees is not None and estimates.model_covariance is None
    lost = len(degrees) - 1 if inverts_sandwich else 0
    return max(float(degrees.min(initial=np.inf)) - lost, 1.0)


# --- Reading a list of fits, and checking that they may be pooled


def is_several_fits(given: Any) -> bool:
    """Tell a list of fits, or an estimator that has imputed some cells, from a single fit."""
    return _is_list(given) or imputations_of(given) is not None


def _is_list(given: Any) -> bool:
    """Tell several estimators from one, which can be iterable too if it is a pipeline."""
    return not hasattr(given, "fit") and np.iterable(given) and not isinstance(given, str)


class Copies(NamedTuple):
    """One fit or several, with the table of each, and the outcome and weights that they share."""

    fits: list[Any]
    frames: list[Any]
    y: Any
    sample_weight: Any
    #: The row of the user's table that each row is, if an imputer has spelt out their counts.
    origin: Indices | None = None

    def arguments(self) -> list[tuple[Any, Any, Any, Any]]:
        """List the estimator, ``X``, ``y`` and ``sample_weight`` of each fit."""
        pairs = zip(self.fits, self.frames, strict=True)
        return [(fit, frame, self.y, self.sample_weight) for fit, frame in pairs]


def copies_of(estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> Copies:
    """Pair one fit or several with their tables.

    An imputer's are filled from ``X``. A list of fits is checked, and if ``X`` is a single table,
    it serves them all.
    """
    if not is_several_fits(estimator):
        return Copies([estimator], [X], y, sample_weight)
    if not _is_list(estimator):
        return _imputed_copies(estimator, X, y, sample_weight)
    fits = list(estimator)
    imputed_fits(fits, one_basis=False)

    is_list_of_frames = isinstance(X, Sequence) and len(X) > 0 and len(np.shape(X[0])) == 2
    frames = list(X) if is_list_of_frames else [X] * len(fits)
    if len(frames) != len(fits):
        raise ValueError(
            f"There are {len(fits)} fits, but X holds {len(X)} frames. Give one for each."
        )
    return Copies(fits, frames, y, sample_weight)


def _imputed_copies(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Copies:
    imputed = imputations_of(estimator)
    assert imputed is not None
    imputations, fits = imputed

    # After a fit with counts, the training rows are repeated, and share out their weights.
    origin = None
    if imputations.counts is not None and imputations.are_of(final_step(estimator, X)[1]):
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        origin = imputations.origin
        weights = read_weights(sample_weight, len(imputations.counts), None).omega
        if sample_weight is not None:
            sample_weight = weights[origin] / imputations.counts[origin]
        X = taken(X, origin)
        y = None if y is None else repeated_outcome(y, origin, len(imputations.counts))

    # A tool may set a column of X, and so the cells are filled only after any transformers.
    transformers = steps(estimator)[:-1]
    if transformers:
        pipelines = [
            Pipeline(list(enumerate([*transformers, _Filling(imputations, copy), fit])))
            for copy, fit in enumerate(fits)
        ]
        return Copies(pipelines, [X] * len(fits), y, sample_weight, origin)
    frames = [imputations.filled(X, copy) for copy in range(len(fits))]
    return Copies(list(fits), frames, y, sample_weight, origin)


def repeated_outcome(y: Any, origin: Indices, n_rows: int) -> Any:
    """Take the rows ``origin`` of an outcome, which must have ``n_rows``."""
    y = to_pandas(y)
    check_consistent_length(np.empty(n_rows), y)
    return _safe_indexing(y, origin)


@dataclass(frozen=True)
class _Filling:
    """The step of a pipeline that fills the missing cells as one imputation did."""

    imputations: Imputations
    copy: int

    def transform(self, X: Any) -> Any:
        return self.imputations.filled(X, self.copy)

    def get_feature_names_out(self, names: Any) -> Any:
        return names


def imputed_fits(estimators: Any, *, one_basis: bool = True) -> list[FitResult]:
    """Check the fits to several imputations, and return their results, under any pipelines' names.

    ``one_basis`` asks that each coefficient mean the same in every fit. That is needed to pool the
    coefficients themselves, but not to pool effects or risks.
    """
    imputed = imputations_of(estimators)
    if imputed is not None:  # whose fits are of one study, and share their knots
        _, fits = imputed
        _, _, names = unwrap(estimators)
        return [result_of(fit).renamed(names) for fit in fits]

    estimators = list(estimators) if _is_list(estimators) else []
    unwrapped = [unwrap(estimator) for estimator in estimators]
    if len(unwrapped) < 2:
        raise ValueError("Pooling needs a list of at least two fits, one to each imputation.")
    results = [result_of(model).renamed(names) for model, _, names in unwrapped]
    if not all(fit_result.figures.n_samples for fit_result in results):
        raise ValueError("A fit saved before release 0.3.0 lacks its sample size. Refit it.")

    tables = [fit_result.table(0.95, None, False) for fit_result in results]
    _require_one_model([model for model, _, _ in unwrapped], tables)
    if one_basis:
        _require_one_basis(results)
        _check_transformers(estimators)
    _check_one_study(results)
    _check_fits_differ(tables)
    return results


def _require_one_model(models: list[Any], summaries: list[pd.DataFrame]) -> None:
    """Refuse fits that differ in their estimator, or in their table's title, references or rows."""
    descriptions = {
        (type(model), summary.columns.name, summary.attrs["references"], *summary.index)
        for model, summary in zip(models, summaries, strict=True)
    }
    if len(descriptions) > 1:
        raise ValueError(
            "The fits must be of one model, with the same coefficients and reference levels. "
            "Check that every imputation has the same columns, and every level of each factor."
        )


def _require_one_basis(results: list[FitResult]) -> None:
    """Refuse formulas whose splines or scalings have learnt other numbers from each imputation."""
    formulas = [fit_result.coding.formula for fit_result in results]
    variables_by_fit = [formula.variables for formula in formulas if formula]
    differing = []
    for versions in zip(*variables_by_fit, strict=True):
        if any(version != versions[0] for version in versions):
            differing.append(versions[0].name)
    if differing:
        raise ValueError(
            f"The knots or the scaling of {listing(differing)} differ between the imputations, so "
            "their coefficients cannot be averaged. Write the numbers out in the formula, as in "
            "bs(age, knots=[50, 60], lower_bound=20, upper_bound=90). The bounds count too."
        )


def _check_transformers(estimators: list[Any]) -> None:
    """Warn of the first step of the pipelines that has learnt something else in each fit.

    Imputers and scalers pass, since each column of their output is still the same variable.
    """
    transformers_by_fit = [steps(estimator)[:-1] for estimator in estimators]
    for versions in zip(*transformers_by_fit, strict=False):
        learnt = [_fitted_attributes(version) for version in versions]
        class_name = type(versions[0]).__name__
        keeps_meaning = class_name.endswith(("Imputer", "Scaler"))
        if not keeps_meaning and len({joblib.hash(attributes) for attributes in learnt}) > 1:
            warn(
                f"{class_name} has learnt something else from each imputation, so a "
                "coefficient may not mean the same in each fit. They were averaged all the same. "
                "Fit that step once and freeze it, or use effects."
            )
            return


def _fitted_attributes(transformer: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(transformer).items() if name.endswith("_")}


def _check_one_study(results: list[FitResult]) -> None:
    """Warn if the fits differ in their sample size, or in how their rows were sampled."""
    designs = {
        (fit.figures.n_samples, fit.reading.robust, fit.reading.weight_type, len(fit.coding.strata))
        for fit in results
    }
    if len(designs) > 1:
        warn(
            "The fits differ in their number of rows, or in their weights, clusters or strata. "
            "They were pooled, but Rubin's rules hold only for one analysis of one study."
        )


def _check_fits_differ(summaries: list[pd.DataFrame]) -> None:
    """Warn if there is no variance between the imputations."""
    estimates = np.nan_to_num([summary["estimate"] for summary in summaries])
    errors = summaries[0]["std_error"].to_numpy()
    varies = np.ptp(estimates, axis=0) > _EQUAL_FITS * errors
    if not varies.any():
        warn(
            "All the fits are equal, so the pooled errors allow for no missing cell. Draw the "
            "imputations at random, with a new seed for each."
        )
