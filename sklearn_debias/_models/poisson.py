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

from .._correction.fit_statistics import measure_fit
from .._correction.paper import solve_counts
from .._data.coding import Coding
from .._data.design import MOST_CELLS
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
from .base import coded, is_column_list, public_estimator, read_rows, result_of
from .canonical import CanonicalModel, LinearEstimator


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
        is_column = self.exposure is None or is_column_list([self.exposure])
        self._require("exposure", is_column, "None, or the name or position of one column of X")

    def _roles(self) -> dict[str, Any]:
        return {"exposure": self.exposure}

    def _model(self) -> CountModel:
        return CountModel(bool(self.fit_intercept))

    def _expected(self, X: Floats, z: Floats) -> Floats:
        return (read_exposure(X, self._result_.coding) * CountModel.family.risk(z.T)[0]).T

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
        X = coded(self, X)
        return self._expected(X, self._predictor(X))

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
        X = coded(self, X)
        return self._expected(X, self._model().z_limits(result_of(self), X, level))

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
        X, sample = read_rows(self, X, sample_weight)
        exposure = read_exposure(X, self._result_.coding)
        counts, rows = read_counts(y, exposure, sample.omega > 0), sample.omega * exposure > 0
        if not counts[rows].any():
            raise ValueError("D² is undefined, because y has no events. Use larger folds.")
        expected = np.maximum(self._expected(X, self._predictor(X))[rows], 1e-300)
        weights = sample.omega[rows]
        return float(d2_tweedie_score(counts[rows], expected, sample_weight=weights, power=1))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@dataclass(frozen=True)
class CountModel(CanonicalModel):
    """Counts, whose log rate over any exposure is linear in the columns."""

    name, long_name, family, ratio = "poisson", "Poisson regression", Poisson(), "rate ratio"
    sides, greatest_mean, takes_tables = "the events from some rows that have none", np.inf, True
    _solve_forward = staticmethod(solve_counts)

    frailty: float = 0.0  # the variance of a gamma factor in the means of simulated counts

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        outcome, used = count_outcome(y, read_exposure(X, coding), sample)
        is_table = _is_table(X, used, coding)
        study = make_study(
            X, sample, used, coding, outcome, intercept=self.intercept, may_saturate=is_table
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
        if unexposed := round(study.given.repeats[~study.used].sum()):
            yield f"We left out {counted(unexposed, 'row')} with no exposure."
        if study.outcome.unit != 1 or (study.outcome.d % 1).any():
            yield "The outcomes had fractions, so only their mean was taken to be Poisson's."

    def ratio_for(self, study: Study) -> str:
        outcome = study.outcome
        is_binary = np.isin(outcome.d * outcome.unit, (0, 1)).all()
        is_risk = is_binary and outcome.sample.robust and study.coding.exposure is None
        return "risk ratio" if is_risk else self.ratio

    def observed(self, y: Any, times: ArrayLike | None, classes: Any) -> Observed:
        counts = read_counts(y, np.ones(len(y)), np.ones(len(y), dtype=np.bool_))
        is_high = counts > np.median(counts)
        codes = is_high.astype(np.intp)
        return Observed(labels=[None], values=counts[:, None], codes=codes, is_risk=False)

    def simulator(self, study: Study, raw: RawFit) -> Model:
        """Estimate the variance of the counts beyond Poisson's, over their squared mean."""
        super().simulator(study, raw)
        if raw.sandwich is None:
            return self
        fit_statistics, outcome = measure_fit(raw, study.design.kept[:0]), study.outcome
        mean, one_minus_leverage = raw.point.rows.weight, 1 - fit_statistics.leverage
        excess = outcome.omega @ (fit_statistics.psi**2 - outcome.d * one_minus_leverage)
        return replace(
            self,
            frailty=max(float(excess / (outcome.omega @ (mean * one_minus_leverage) ** 2)), 0.0),
        )

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        rows = repeated_rows(study)
        mean = self.family.risk(truth.predictor(study.X) + study.outcome.offset)[0][rows]
        if self.frailty:
            mean *= rng.gamma(1 / self.frailty, self.frailty, len(rows))
        return study.X[rows], rng.poisson(np.minimum(mean, 1e15)), np.ones(len(rows))


def _is_table(X: Floats, rows: Mask, coding: Coding) -> bool:
    """Tell whether the rows are the cells of a small table, which its columns may saturate."""
    if rows.sum() > MOST_CELLS:
        return False
    columns = np.delete(X[rows], coding.hidden, axis=1)
    is_dummy = (columns == columns.min(axis=0)) | (columns == columns.max(axis=0))
    return bool(is_dummy.all() and (coding.formula or columns.shape[1] <= len(columns)))
