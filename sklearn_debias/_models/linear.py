"""Linear regression, for measurements that are exact or beyond limits of detection.

It is the log-normal or the log-logistic model without the log. See ``doc/measurements.rst``.

So measurements are held as times are. A row's ``time`` is its value or its upper bound. If it has
no upper bound, it has no ``event``, and its ``time`` is its lower bound. ``z`` falls as the mean
rises, so an outcome that is not ``bounded_above`` in ``z`` is a value under a limit.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_consistent_length, column_or_1d

from .._constants import (
    ENDLESS_BOUND,
    FEW_LEVELS,
    FEWEST_PILED_ROWS,
    FLAT_BAND,
    FLAT_RESIDUAL,
    FLAT_SHARE,
    GROSS_RESIDUAL,
    LEAST_PILE_SHARE,
    PILE_FACTOR,
    PILE_NEIGHBOURS,
)
from .._correction.problem import Correction
from .._data.coding import Coding
from .._data.libraries import check_row_order, to_pandas
from .._data.study import MeasuredOutcome, Outcome, Study, make_study
from .._data.times import (
    SurvivalData,
    as_numbers,
    columns_of,
    has_bounds,
    interval_data,
    interval_target,
)
from .._data.weights import Sample
from .._inference.limits import critical_value
from .._inference.parameters import MeasurementScale, Parameters
from .._likelihood.families import Logistic, Normal, SurvivalFamily, bisect
from .._likelihood.likelihoods import MeasurementLikelihood
from .._likelihood.maximum import Objective, RawFit, least_squares
from .._model import Model, Observed, Simulated, repeated_rows
from .._prediction.bands import MeanRisk, RowRisks, row_critical
from .._prediction.concordance import concordance
from .._result import Account, FitResult
from .._text import counted, listing, rows_where
from .._typing import Floats, Indices, Mask
from .base import coded, public_estimator, read_rows, result_of
from .canonical import LinearEstimator
from .parametric import has_zero_shape


@public_estimator
class DebiasedLinearRegression(RegressorMixin, LinearEstimator):
    """Linear regression, with its scale and its errors corrected for many covariates.

    ``y = x @ coef_ + intercept_ + scale_ * W``, with ``W`` standard normal or standard logistic.
    ``y`` is numbers, or bounds on them from :func:`interval_target`, as for values under a limit of
    detection. With normal noise and exact values this is least squares, as in R's ``lm``. Exact
    values with no penalty need no ``focus``, which is then ignored.

    Parameters
    ----------
    noise : {"normal", "logistic"}, default="normal"
        The law of ``W``. Logistic noise resists heavy tails in ``y``, but not gross errors.
    %(penalty)s
    %(fit_intercept)s
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Corrected slopes, in the unit of ``y``.
    intercept_ : float
        The corrected intercept.
    scale_ : float
        The corrected scale of the noise. For normal noise it is the standard deviation, and for
        logistic noise that over 1.81.
    raw_coef_, raw_intercept_, raw_scale_ : ndarray or float
        The fit before correction: maximum likelihood or, failing that, a penalised fit.
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLinearRegression, interval_target
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 300))
    >>> value = X[:, 0] + 2 * rng.normal(size=1000)
    >>> is_detected = value > -0.5
    >>> y = interval_target(lower=np.where(is_detected, value, -np.inf), upper=value.clip(-0.5))
    >>> model = DebiasedLinearRegression().fit(X, y)
    >>> print(f"raw {model.raw_scale_:.1f}, corrected {model.scale_:.1f}")
    raw 1.7, corrected 2.1
    """

    def __init__(
        self,
        *,
        noise: str = "normal",
        alpha: float | str = "auto",
        calibrate: bool = False,
        focus: Any = "auto",
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        formula: str | None = None,
        cluster: str | int | None = None,
        robust: bool = False,
        weight_type: str = "counts",
    ) -> None:
        self.noise = noise
        self.alpha = alpha
        self.calibrate = calibrate
        self.focus = focus
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.weight_type = weight_type

    def _check_settings(self) -> None:
        super()._check_settings()
        is_valid = isinstance(self.noise, str) and self.noise in ("normal", "logistic")
        self._require("noise", is_valid, '"normal" or "logistic"')

    def _model(self) -> LinearModel:
        model_class = LogisticNoiseModel if self.noise == "logistic" else LinearModel
        return model_class(intercept=bool(self.fit_intercept))

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        return super()._attributes(values) | {"scale_": 1 / float(values.shape[0])}

    def _parameters(self, like: Parameters) -> Parameters:
        return replace(super()._parameters(like), shape=np.array([1 / vars(self)["scale_"]]))

    def predict(self, X: Any) -> Floats:
        """Predict the mean of ``y``, as it would be with no limit of detection.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        rows = coded(self, X)
        return predicted_means(result_of(self), rows)

    def predict_interval(self, X: Any, level: float = 0.95, *, kind: str = "mean") -> Floats:
        """Bound the true mean of new rows, or their own values.

        The interval is about the corrected prediction. With ``calibrate=True`` it is extended, if
        need be, to hold the calibrated one.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        level : float, default=0.95
            The chance that the interval holds what it is for.
        kind : {"mean", "observation"}, default="mean"
            R's "confidence" or "prediction" interval. The second takes the noise to follow its
            law, and to have one scale in all rows, even in a robust fit.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper bounds.
        """
        if not (isinstance(kind, str) and kind in ("mean", "observation")):
            raise ValueError(f'kind must be "mean" or "observation"; got {kind!r}.')
        rows = coded(self, X)
        fit_result = result_of(self)
        half_width = _half_width_of_mean(fit_result, rows, level)
        if kind == "observation":
            half_width = np.hypot(half_width, _half_width_of_noise(fit_result, level))

        corrected = fit_result.estimates.values.predictor(rows)
        predicted = predicted_means(fit_result, rows)
        lower = np.minimum(corrected - half_width, predicted)
        upper = np.maximum(corrected + half_width, predicted)
        return np.column_stack([lower, upper])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² if ``y`` is numbers, or Harrell's C if it is an ``interval_target``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        y : array-like of length n_samples
            The true values, or their bounds.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts, or sampling weights.

        Returns
        -------
        float
            Higher is better.
        """
        held_out = HeldOutMeasurements(self, X, y, sample_weight)
        return held_out.r_squared() if held_out.data.plain else held_out.concordance()

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in super().__maketables_default_stat_keys__ if key != "events"]


def predicted_means(fit_result: FitResult, X: Floats) -> Floats:
    """Return the prediction of each coded row, which is calibrated if the fit is."""
    if fit_result.calibrated is None:
        return fit_result.estimates.values.predictor(X)
    return fit_result.predictor(X) / fit_result.model.scale.unit(fit_result.natural().shape)


def _half_width_of_mean(fit_result: FitResult, X: Floats, level: float) -> Floats:
    estimates = fit_result.estimates
    slopes = estimates.slopes(X, intercept=1.0)
    variance = np.einsum("ij,ij->i", slopes @ np.nan_to_num(estimates.covariance), slopes)
    critical = row_critical(estimates, X - fit_result.mean, level)
    return np.ravel(critical) * np.sqrt(np.maximum(variance, 0.0))


def _half_width_of_noise(fit_result: FitResult, level: float) -> float:
    """Return the noise's quantile, widened for its estimated scale as Student's t is."""
    estimates = fit_result.estimates
    figures = fit_result.figures
    residual_df = (figures.n_samples or 0) - figures.rank - fit_result.model.intercept
    degrees = max(min(estimates.scale_degrees, residual_df), 1)
    widening = critical_value(level, degrees) / critical_value(level)
    quantile = fit_result.model.family.quantile(np.array(0.5 + level / 2))
    return float(widening * quantile / estimates.values.shape[0])


class HeldOutMeasurements:
    """Some new rows of positive weight, with their predictions, and the ways to score those."""

    def __init__(
        self, estimator: DebiasedLinearRegression, X: Any, y: Any, sample_weight: Any
    ) -> None:
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        rows, sample = read_rows(estimator, X, sample_weight)
        data = read_measurements(y)
        check_consistent_length(rows, data.time)
        is_used = _is_informative(data, sample)
        self._fit_result = result_of(estimator)
        self._means = predicted_means(self._fit_result, rows[is_used])
        self._omega = sample.omega[is_used]
        self.data = data.rows(is_used)

    def r_squared(self) -> float:
        return float(r2_score(self.data.time, self._means, sample_weight=self._omega))

    def concordance(self) -> float:
        """Return the share of the pairs of known order that the predictions rank rightly."""
        # Ties are judged relative to the size of the numbers, so their origin is taken off.
        origin = np.median(self.data.time)
        data = replace(self.data, time=self.data.time - origin, lower=self.data.lower - origin)
        return concordance(data, origin - self._means, self._omega)

    def mean_log_likelihood(self) -> float:
        """Average the log density of each exact value, or the log chance of a row's bounds."""
        data = self.data
        (rho,) = self._fit_result.natural().shape
        width = data.time - data.lower
        z = rho * (data.time - self._means)
        terms = self._fit_result.model.family.terms(z, data.event.astype(np.float64), rho * width)
        is_exact = data.event & (width == 0)
        log_jacobian = np.where(is_exact, np.log(rho), 0.0)
        return float(np.average(terms.value + log_jacobian, weights=self._omega))


# --- The models


class LinearModel(Model):
    """Measurements for which ``z = x @ gamma + phi + rho * y`` is standard normal.

    See "One likelihood" and "Exact measurements" in ``doc/theory.rst``.
    """

    name = "linear"
    long_name = "linear regression"
    family: ClassVar[SurvivalFamily] = Normal()
    scale = MeasurementScale()
    ratio = "ratio of geometric means"
    least_mean = -np.inf
    greatest_mean = np.inf
    sides = "some values beyond a limit from the rest"
    other_cause = ", or fits the exact values without error"
    empty_level_words = empty_bounds_words = "every value is beyond a limit"
    refusals: ClassVar = {
        "risks": "A linear model has no risks. For the mean of y, use adjusted_mean."
    }

    @property
    def effect(self) -> str:
        return "difference in means"

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        data = read_measurements(y)
        check_consistent_length(X, data.time)
        if sample.repeats.sum() == 1:
            raise ValueError("A fit needs several rows, but n_samples = 1.")
        data = _without_endless_bounds(data, sample)
        is_used = _is_informative(data, sample)
        outcome = measured_outcome(data.rows(is_used), sample.rows(is_used), self.intercept)
        return make_study(X, sample, is_used, coding, outcome, intercept=self.intercept)

    def likelihood(self, outcome: Outcome) -> MeasurementLikelihood:
        return MeasurementLikelihood(self.family, outcome, self.intercept)

    def check_maximum(self, raw: RawFit) -> None:
        if has_zero_shape(raw):
            raise ValueError(
                "The scale has no finite estimate, because no value is exact, and the rows with "
                "higher limits were no more often under them. Model whether a value was under its "
                "limit with DebiasedLogisticRegression, or check the bounds in y."
            )

    def data_warnings(self, study: Study) -> Iterator[Warning]:
        yield from super().data_warnings(study)
        yield from _pile_warnings(study.outcome)

    def fit_warnings(self, study: Study, correction: Correction) -> Iterator[Warning]:
        if correction.raw.is_perfect:
            yield UserWarning(
                "The columns fit y perfectly, to within a millionth of its spread. The fit is that "
                "of least squares, but its scale, errors and tests may reflect only rounding. "
                "Check whether y, or what it was computed from, is in X."
            )
        resting = _resting_on(self._flat_rows(correction.raw), study)
        if resting:
            yield UserWarning(
                f"The likelihood is nearly flat in {listing(resting)}. The few rows that inform "
                "such a term have wide bounds, or lie far out. Its estimate may be anywhere on "
                "that plateau, and its limits too short. Check those rows, or merge the rare level."
            )
        if study.coding.reference_of and not self.intercept:
            yield UserWarning(
                "With fit_intercept=False a factor still has no dummy for its reference level, "
                "so that level's mean was fixed at 0. Use fit_intercept=True."
            )

    def _flat_rows(self, raw: RawFit) -> Mask:
        """Mark the rows that are bounded on both sides, but whose log likelihood has no peak."""
        rho = raw.objective.shape(raw.point.params)[0]
        return rho * raw.objective.outcome.finite_width > FLAT_BAND * np.sqrt(self.family.variance)

    # --- Reporting

    def outcome_words(self, fit_result: FitResult, account: Account) -> str:
        return ""

    def ratio_for(self, study: Study) -> str:
        return ""  # since only the user knows whether y is a logarithm

    def data_sentences(self, study: Study) -> Iterator[str]:
        outcome = study.outcome
        repeats = outcome.sample.repeats
        is_within = outcome.finite_width > 0
        kinds = {
            "under a limit": repeats @ (1 - outcome.bounded_above),
            "over a limit": repeats @ (1 - outcome.d),
            "between two bounds": repeats @ is_within,
        }
        for place, count in kinds.items():
            if count:
                rows = counted(round(float(count)), "row")
                yield f"For {rows} the value was known only to lie {place}."
        n_unbounded = round(study.given.repeats[~study.used].sum())
        if n_unbounded:
            yield f"We left out {counted(n_unbounded, 'row')} with no bound on either side."
        yield f"The noise was modelled as {type(self.family).__name__.lower()}."

    def setting_sentences(self, fit_result: FitResult) -> Iterator[str]:
        yield "The coefficients are differences in the mean of the outcome."
        yield from super().setting_sentences(fit_result)

    # --- For the tools

    def mean_value(self, fit_result: FitResult, X: Floats, shares: Floats) -> MeanRisk:
        """Return the mean prediction of some coded rows, which is that of their mean row."""
        estimates = fit_result.estimates
        mean_row = (shares @ X)[None]
        return MeanRisk(
            value=float(estimates.values.predictor(mean_row)[0]),
            slopes=estimates.slopes(mean_row, intercept=1.0)[0],
            baselines=np.zeros(0),
            level=1.0,
        )

    def row_risks(self, fit_result: FitResult, X: Floats, occasion: Any) -> RowRisks:
        """Return each coded row's mean, with its gradient."""
        estimates = fit_result.estimates
        return RowRisks(estimates.values.predictor(X), estimates.slopes(X, intercept=1.0))

    def residuals(self, raw: RawFit) -> Floats:
        """Return each value less its fitted mean.

        A row with bounds gets the residual of an exact value that would have the same score. For
        normal noise that is its mean given the bounds, and for logistic noise its median.
        """
        outcome = raw.objective.outcome
        shape = raw.objective.shape(raw.point.params)
        z, gap = raw.objective.likelihood.row_predictors(raw.point.z, shape)
        if not outcome.exact.all():
            score = self.family.terms(z, outcome.d, gap).score
            reach = np.abs(z) + _NOISE_REACH
            matching = bisect(lambda at: score - self.family.log_density(at)[1], -reach, reach)
            z = np.where(outcome.exact == 1, z, matching)
        return z * outcome.y_unit / shape[0]

    def observed(self, y: Any, times: ArrayLike | None, classes: Any) -> Observed:
        """Read exact values for validation. Folds are stratified by a split at the median."""
        data = read_measurements(y)
        if data.has_intervals or not data.event.all():
            raise ValueError(
                "A value that is known only within bounds has no known error, so validate cannot "
                "measure it. Use cross_val_score, with metrics.log_likelihood_scorer or "
                "metrics.concordance_scorer."
            )
        values = data.time
        codes = (values > np.median(values)).astype(np.intp)
        return Observed(labels=[None], values=values[:, None], codes=codes, quantity="value")

    def simulator(self, study: Study, raw: RawFit) -> Model:
        _common_limits(study.outcome)  # which refuses any other bounds
        return super().simulator(study, raw)

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        """Draw a value for each repeat of each row, and censor it at the study's own limits."""
        rows = repeated_rows(study)
        noise = self.family.quantile(rng.random(len(rows)))
        values = (noise - truth.predictor(study.X)[rows]) / truth.shape[0]
        least, greatest = _common_limits(study.outcome)
        y = interval_target(
            lower=np.where(values < least, -np.inf, np.minimum(values, greatest)),
            upper=np.where(values > greatest, np.inf, np.maximum(values, least)),
        )
        return study.X[rows], y, np.ones(len(rows))


class LogisticNoiseModel(LinearModel):
    """Measurements whose noise is logistic."""

    name = "linear_logistic"
    family = Logistic()

    def suited_to(self, study: Study) -> Model:
        """Hand a perfect fit to least squares. Every law of noise gives it the same line."""
        normal = LinearModel(self.intercept)
        objective = Objective(normal.likelihood(study.outcome), study.design)
        is_perfect = objective.is_least_squares and least_squares(objective).is_perfect
        return normal if is_perfect else self

    def fit_warnings(self, study: Study, correction: Correction) -> Iterator[Warning]:
        yield from super().fit_warnings(study, correction)
        gross_rows = study.rows[_gross_errors(correction.raw)]
        if len(gross_rows):
            is_marked = np.isin(np.arange(len(study.used)), gross_rows)
            yield UserWarning(
                f"Most of the scale of the noise comes from y at {rows_where(is_marked)}. Logistic "
                "noise resists heavy tails, but values so far out still move the estimates and "
                "widen every interval. Check them for errors, or for a code such as 999."
            )

    def _flat_rows(self, raw: RawFit) -> Mask:
        """Add the rows far out, where the log density is a straight line. Two such can cancel."""
        _, to_nearer_bound = _distances(raw)
        return super()._flat_rows(raw) | (to_nearer_bound > FLAT_RESIDUAL)


def _distances(raw: RawFit) -> tuple[Floats, Floats]:
    """Return how many scales lie between each fitted mean and its row's middle, or nearer bound.

    Both are 0 for a row that is bounded on one side only.
    """
    outcome = raw.objective.outcome
    rho = raw.objective.shape(raw.point.params)[0]
    half_width = rho * outcome.finite_width / 2
    to_middle = _is_two_sided(outcome) * np.abs(raw.point.z - half_width)
    return to_middle, np.maximum(to_middle - half_width, 0.0)


def _is_two_sided(outcome: Outcome) -> Mask:
    return (outcome.exact == 1) | (outcome.finite_width > 0)


def _gross_errors(raw: RawFit) -> Indices:
    """Find values that lie far out, if together they set most of the logistic scale.

    A row's pull is bounded only at a given scale, and that is about the mean size of a residual.
    """
    outcome = raw.objective.outcome
    weights = outcome.omega * _is_two_sided(outcome)
    sizes, least_sizes = _distances(raw)
    order = np.argsort(sizes)
    median = sizes[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
    gross = np.flatnonzero(least_sizes > GROSS_RESIDUAL * median)
    sets_scale = weights[gross] @ sizes[gross] > weights @ sizes / 2
    return gross if sets_scale else gross[:0]


def _resting_on(is_marked: Mask, study: Study) -> list[str]:
    """Name the coefficients that rest on some rows far more than the average coefficient does.

    A row's part in a coefficient is its part in that coefficient's variance under least squares.
    """
    design = study.design
    if not is_marked.any() or is_marked.all():
        return []
    # Least squares is linear in y. These are the marked rows' weights in each coefficient.
    covariance_root = design.to_columns(design.root.T)
    row_weights = design.basis[is_marked] @ design.root.T @ covariance_root.T
    variances = np.sum(covariance_root**2, axis=1)
    parts = design.row_counts[is_marked] @ row_weights**2 / variances
    usual_part = np.average(is_marked, weights=design.row_counts)
    is_resting = (parts - usual_part) / (1 - usual_part) > FLAT_SHARE
    return [study.coding.names[j] for j in design.kept[is_resting]]


#: A censored row's residual lies within this many scales of its bound, or of 0.
_NOISE_REACH = 5.0


def _common_limits(outcome: Outcome) -> tuple[float, float]:
    """Return the lower and the upper limit that all rows share, which may be infinite."""
    y = np.asarray(outcome.y)
    lower_limits = y[outcome.bounded_above == 0]
    upper_limits = y[outcome.d == 0]
    least = lower_limits.max(initial=-np.inf)
    greatest = upper_limits.min(initial=np.inf)
    is_within_limits = (y >= least) & (y <= greatest)
    if outcome.finite_width.any() or not is_within_limits.all():
        raise ValueError(
            "bootstrap can simulate values beyond a limit only if all rows share that limit, since "
            "y does not say what an exact value's would have been. Use summary()."
        )
    return outcome.centre + outcome.y_unit * least, outcome.centre + outcome.y_unit * greatest


# --- Reading measurements


#: Values are equal if they differ by this share of their size, which is a few roundings.
_SAME_VALUE = 16 * np.finfo(np.float64).eps
#: An interval narrower than this share of the spread of y is an exact value with a rounding error.
_NARROW = 1e-9
#: Text that gives a limit in place of a value, such as "<0.5", ">100", "BLQ" or "n.d.".
_LIMIT_TEXT = re.compile(r"[<>≤≥]|\b(b?l+o?[dq]|bdl|n\.?d|not detected)\b", re.IGNORECASE)
_HOW_TO_CODE = (
    "Pass y=interval_target(lower=..., upper=...), with both bounds at the value if it is exact, "
    "lower=-numpy.inf and upper=the limit if it is under a limit, and lower=the limit and "
    "upper=numpy.inf if it is over one."
)


def read_measurements(y: Any) -> SurvivalData:
    """Read one column of numbers, or the bounds of an ``interval_target``."""
    y = to_pandas(y)
    if has_bounds(y):
        return interval_data(*columns_of(lower=y["lower"], upper=y["upper"]))

    cells = np.asarray(y)
    if cells.dtype.names or (cells.ndim > 1 and cells.shape[1:] != (1,)):
        raise ValueError(
            "y must be one column of numbers, but it has several columns or fields. Fit one "
            f"outcome at a time. Or is it censored? {_HOW_TO_CODE}"
        )
    values = _as_values(column_or_1d(cells, warn=True) if cells.ndim != 1 else cells)
    faults = {"missing (NaN)": np.isnan(values), "infinite": np.isinf(values)}
    for fault, has_fault in faults.items():
        if has_fault.any():
            raise ValueError(
                f"y has {fault} values at {rows_where(has_fault)}. Correct or drop them. Or are "
                f"they beyond a limit of detection? {_HOW_TO_CODE}"
            )
    is_exact = np.ones(len(values), dtype=np.bool_)
    return SurvivalData(time=values, event=is_exact, lower=values, plain=True)


def _as_values(cells: Any) -> Floats:
    """Convert a column to floats. Text must spell numbers."""
    if cells.dtype.kind in "OUS":
        is_number = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").notna()
        is_text = (
            np.array([isinstance(cell, str | bytes) for cell in cells]) & ~is_number.to_numpy()
        )
        if is_text.any():
            words = pd.unique(cells[is_text].astype(np.str_))
            remedy = "Give numbers or, for classes, use DebiasedLogisticRegression."
            if any(_LIMIT_TEXT.search(word) for word in words):
                remedy = f"Do not put a number in the place of a limit. {_HOW_TO_CODE}"
            raise ValueError(f"y has text at {rows_where(is_text)}: {listing(words, 3)}. {remedy}")
    return as_numbers(cells, "y")


def _without_endless_bounds(data: SurvivalData, sample: Sample) -> SurvivalData:
    """Make infinite any bound, such as 1e9, that stands for none and would set the unit."""
    upper = np.where(data.event, data.time, np.inf)
    # Some value is known to be this low, and some this high.
    lowest_known = upper[sample.omega > 0].min()
    highest_known = data.lower[sample.omega > 0].max()
    reach = ENDLESS_BOUND * (highest_known - lowest_known)
    if data.plain or not reach > 0:
        return data
    lower = np.where(data.lower < lowest_known - reach, -np.inf, data.lower)
    upper = np.where(upper > highest_known + reach, np.inf, upper)
    return interval_data(*columns_of(lower=lower, upper=upper))


def _is_informative(data: SurvivalData, sample: Sample) -> Mask:
    """Mark the rows that have weight, and a bound on some side."""
    return np.isfinite(data.time) & (sample.omega > 0)


def measured_outcome(data: SurvivalData, sample: Sample, intercept: bool) -> MeasuredOutcome:
    """Standardise measurements, so that their unit and their origin cannot reach the solver."""
    lower = data.lower
    upper = np.where(data.event, data.time, np.inf)
    _require_spread(lower, upper)

    has_upper = data.event
    values = data.time
    centre = float(np.average(values, weights=sample.omega)) if intercept else 0.0
    deviations = values - centre
    if intercept:  # with a distant origin, the first mean has a rounding error that matters
        deviations -= np.average(deviations, weights=sample.omega)
    size = np.abs(deviations).max()  # so that no square overflows or underflows
    y_unit = float(size * np.sqrt(np.average((deviations / size) ** 2, weights=sample.omega)))

    width = (values - lower) / y_unit
    is_interval = width > _NARROW
    return MeasuredOutcome(
        d=has_upper.astype(np.float64),
        sample=sample,
        y=deviations / y_unit,
        centre=centre,
        y_unit=y_unit,
        width=np.where(is_interval, width, 0.0) if is_interval.any() else None,
    )


def _require_spread(lower: Floats, upper: Floats) -> None:
    """Refuse bounds that one value could meet in every row, since the scale would then be 0."""
    least_upper = upper.min(initial=np.inf)
    greatest_lower = lower.max(initial=-np.inf)
    if greatest_lower > least_upper + _SAME_VALUE * abs(least_upper):
        return
    if len(lower) and (lower == upper).all():
        raise ValueError(f"y is constant: every value is {least_upper:g}. There is nothing to fit.")
    raise ValueError(
        "The scale has no positive estimate, because one value would meet the bounds of every row. "
        "Some row must be known to exceed another. If y only says which side of one limit each "
        "value is on, use DebiasedLogisticRegression."
    )


def _pile_warnings(outcome: Outcome) -> Iterator[Warning]:
    """Warn if many exact values of a continuous ``y`` share its least value, or its greatest."""
    if not outcome.exact.all():  # then the user has coded the limits
        return
    values, value_of_row = np.unique(np.asarray(outcome.y), return_inverse=True)
    if len(values) <= FEW_LEVELS:
        return
    counts = np.bincount(value_of_row, outcome.sample.repeats)
    fewest = max(FEWEST_PILED_ROWS, LEAST_PILE_SHARE * counts.sum())
    for end, inwards in (("minimum", 1), ("maximum", -1)):
        pile, *neighbours = counts[::inwards][: 1 + PILE_NEIGHBOURS]
        if pile >= max(fewest, PILE_FACTOR * max(neighbours)):
            yield UserWarning(
                f"{pile:,.0f} values of y, or {pile / counts.sum():.0%}, sit exactly at its {end}. "
                "They were fitted as exact. If they stand for values beyond a limit of detection, "
                f"that biases the slopes towards 0. {_HOW_TO_CODE}"
            )
