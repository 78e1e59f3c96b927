"""Poisson regression, for counts and rates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags

from .._constants import MOST_TABLE_CELLS
from .._correction.fit_statistics import measure_fit
from .._correction.paper import solve_counts
from .._data.coding import Coding
from .._data.libraries import check_row_order
from .._data.study import Outcome, Study, make_study
from .._data.targets import count_outcome, read_counts, read_exposure
from .._data.weights import Sample
from .._inference.parameters import Parameters
from .._likelihood.families import Poisson
from .._likelihood.likelihoods import CountLikelihood
from .._likelihood.maximum import RawFit
from .._model import Model, Observed, Simulated, repeated_rows
from .._result import FitResult
from .._text import counted
from .._typing import Floats, Mask
from .base import coded, public_estimator, read_rows, result_of
from .canonical import CanonicalModel, LinearEstimator

#: A simulated count has at most this mean. numpy refuses a mean that is near the largest integer.
_MAX_SIMULATED_MEAN = 1e15


@public_estimator
class DebiasedPoissonRegressor(RegressorMixin, LinearEstimator):
    """Poisson regression, corrected for the bias that many covariates cause.

    The mean of ``y`` is ``exposure * exp(x @ coef_ + intercept_)``. If the counts vary more than
    Poisson's, the errors allow for it. For risk ratios, give a ``y`` of 0 and 1, with
    ``robust=True``. A ``y`` with fractions implies ``robust``.

    Parameters
    ----------
    exposure : str or int, default=None
        The name or position of a column of ``X``, such as person-years, whose log is an offset.
        It gets a coefficient of 0 and no row in ``summary``. A row with none is dropped.
    %(penalty)s
    %(fit_intercept)s
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Corrected log rate ratios.
    intercept_ : float
        The corrected intercept.
    raw_coef_, raw_intercept_ : ndarray or float
        The fit before correction: maximum likelihood or, failing that, a penalised fit.
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedPoissonRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 300))
    >>> y = rng.poisson(np.exp(X[:, 0] / 2 - 1.5))
    >>> model = DebiasedPoissonRegressor().fit(X, y)
    >>> print(f"raw {model.raw_intercept_:.1f}, corrected {model.intercept_:.1f}")
    raw -1.8, corrected -1.5
    """

    def __init__(
        self,
        *,
        exposure: str | int | None = None,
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
        self.exposure = exposure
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
        self._require_column("exposure")

    def _roles(self) -> dict[str, Any]:
        return {"exposure": self.exposure}

    def _model(self) -> CountModel:
        return CountModel(intercept=bool(self.fit_intercept))

    def _expected_counts(self, X: Floats, z: Floats) -> Floats:
        """Return ``exposure * exp(z)`` for coded rows. ``z`` is (n,), or (n, 2) for limits."""
        exposure = read_exposure(X, self._result_.coding)
        rate, _ = CountModel.family.risk(z.T)  # with the rows last, to line up with the exposure
        return (exposure * rate).T

    def predict(self, X: Any) -> Floats:
        """Predict the expected count.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates, with any exposure. For rates, set that to 1.

        Returns
        -------
        ndarray of shape (n_samples,)
            Expected counts.
        """
        rows = coded(self, X)
        return self._expected_counts(rows, self._predictor(rows))

    def predict_interval(self, X: Any, level: float = 0.95) -> Floats:
        """Bound the true expected count of new rows. A row's own count varies more.

        The interval comes from ``covariance_``, on the log scale. With ``calibrate=True`` it is
        extended, if need be, to hold the calibrated prediction.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates, with any exposure.
        level : float, default=0.95
            Confidence level.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper bounds.
        """
        rows = coded(self, X)
        log_rate_limits = self._model().z_limits(result_of(self), rows, level)
        return self._expected_counts(rows, log_rate_limits)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return D², the share of the Poisson deviance that is explained.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates, with any exposure.
        y : array-like of shape (n_samples,)
            The true counts.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts, or sampling weights.

        Returns
        -------
        float
            That of :sklearn:`metrics.d2_tweedie_score`, against one mean for all rows.
        """
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        rows, sample = read_rows(self, X, sample_weight)
        exposure = read_exposure(rows, self._result_.coding)
        counts = read_counts(y, exposure, sample.omega > 0)
        is_used = sample.omega * exposure > 0
        if not counts[is_used].any():
            raise ValueError("D² is undefined, because y has no events. Use larger folds.")

        expected = self._expected_counts(rows, self._predictor(rows))
        expected = np.maximum(expected[is_used], 1e-300)  # the deviance needs a positive mean
        weights = sample.omega[is_used]
        # Poisson's deviance is Tweedie's of power 1.
        return float(d2_tweedie_score(counts[is_used], expected, sample_weight=weights, power=1))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@dataclass(frozen=True)
class CountModel(CanonicalModel):
    """Counts, whose log rate over any exposure is linear in the columns.

    See "The identity for counts" in ``doc/theory.rst``.
    """

    name = "poisson"
    long_name = "Poisson regression"
    family = Poisson()
    ratio = "rate ratio"
    sides = "the events from some rows that have none"
    greatest_mean = np.inf
    takes_tables = True
    _solve_forward = staticmethod(solve_counts)

    #: The variance of a gamma factor, of mean 1, that multiplies the mean of each simulated count.
    frailty: float = 0.0

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        exposure = read_exposure(X, coding)
        outcome, is_used = count_outcome(y, exposure, sample)
        is_table = _is_table(X, is_used, coding)
        study = make_study(
            X, sample, is_used, coding, outcome, intercept=self.intercept, may_saturate=is_table
        )
        if study.design.is_saturated and outcome.sample.robust:
            raise ValueError(
                "The model has a parameter for each row of the table, so no residual is left for "
                "the robust errors that cluster, robust, sampling weights and fractions in y ask "
                "for. Give whole counts with none of those, or a row for each person."
            )
        return study

    def likelihood(self, outcome: Outcome) -> CountLikelihood:
        return CountLikelihood(self.family, outcome, self.intercept)

    def data_sentences(self, study: Study) -> Iterator[str]:
        n_unexposed = round(study.given.repeats[~study.used].sum())
        if n_unexposed:
            yield f"We left out {counted(n_unexposed, 'row')} with no exposure."
        # Only a y with fractions is ever put in another unit.
        has_fractions = study.outcome.unit != 1 or (study.outcome.d % 1).any()
        if has_fractions:
            yield "The outcomes had fractions, so only their mean was taken to be Poisson's."

    def ratio_for(self, study: Study) -> str:
        """Tell rate ratios from risk ratios. See "Risk ratios" in ``doc/measurements.rst``."""
        outcome = study.outcome
        is_binary = np.isin(outcome.d * outcome.unit, (0, 1)).all()
        is_risk = is_binary and outcome.sample.robust and study.coding.exposure is None
        return "risk ratio" if is_risk else self.ratio

    def observed(self, y: Any, times: ArrayLike | None, classes: Any) -> Observed:
        """Read counts for validation. Folds are stratified by a split at the median."""
        unit_exposure = np.ones(len(y))
        every_row = np.ones(len(y), dtype=np.bool_)
        counts = read_counts(y, unit_exposure, every_row)
        is_high = counts > np.median(counts)
        codes = is_high.astype(np.intp)
        return Observed(labels=[None], values=counts[:, None], codes=codes, quantity="count")

    def simulator(self, study: Study, raw: RawFit) -> Model:
        """Return the model with the ``frailty`` that gives the study's overdispersion.

        With a frailty ``f``, a count of mean ``mu`` has the variance ``mu + f * mu**2``. Given the
        counts ``d``, their residuals ``psi`` and their leverages ``h``, the moment estimate is::

            f = sum(psi**2 - d * (1 - h)) / sum((mu * (1 - h))**2)

        or 0 if that is negative. The factors ``1 - h`` allow for a fit's residuals being smaller
        than the true errors.
        """
        super().simulator(study, raw)  # which refuses too large a study
        if raw.sandwich is None:  # the fit took the counts to be Poisson's
            return self
        outcome = study.outcome
        no_focus = np.zeros(0, dtype=np.intp)
        fit_statistics = measure_fit(raw, no_focus)
        mean = raw.point.rows.weight  # a Poisson row's working weight is its mean
        one_minus_leverage = 1 - fit_statistics.leverage
        excess_variance = outcome.omega @ (fit_statistics.psi**2 - outcome.d * one_minus_leverage)
        squared_means = outcome.omega @ (mean * one_minus_leverage) ** 2
        frailty = float(excess_variance / squared_means)
        return replace(self, frailty=max(frailty, 0.0))

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        """Draw a count for each repeat of each row: Poisson, or with frailty negative binomial."""
        rows = repeated_rows(study)
        z = truth.predictor(study.X) + study.outcome.offset
        row_means, _ = self.family.risk(z)
        mean = row_means[rows]
        if self.frailty:
            mean *= rng.gamma(shape=1 / self.frailty, scale=self.frailty, size=len(rows))
        counts = rng.poisson(np.minimum(mean, _MAX_SIMULATED_MEAN))
        return study.X[rows], counts, np.ones(len(rows))


def _is_table(X: Floats, is_used: Mask, coding: Coding) -> bool:
    """Tell whether the used rows are the cells of a small table, which the columns may saturate.

    Every column must then be a dummy: it has at most two values. Unless a formula made the columns,
    they must also be no more than the rows.
    """
    if is_used.sum() > MOST_TABLE_CELLS:
        return False
    columns = np.delete(X[is_used], coding.hidden, axis=1)
    n_cells, n_columns = columns.shape
    is_lowest = columns == columns.min(axis=0)
    is_highest = columns == columns.max(axis=0)
    are_dummies = (is_lowest | is_highest).all()
    return bool(are_dummies and (coding.formula or n_columns <= n_cells))
