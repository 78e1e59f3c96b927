"""What the models and the estimators of censored times share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length

from .._data.libraries import check_row_order
from .._data.study import Outcome, Study, chosen_rows
from .._data.times import (
    SurvivalData,
    check_event_as_weight,
    read_given,
    read_levels,
    read_survival,
    read_times,
)
from .._data.weights import Sample
from .._likelihood.families import SurvivalFamily
from .._likelihood.partial_likelihood import make_risk_sets
from .._model import Model, Need, Observed, repeated_rows
from .._prediction.bands import (
    Linearised,
    MeanRisk,
    RowRisks,
    linearised,
    row_critical,
    row_survival_over_time,
    survival_over_time,
)
from .._prediction.concordance import concordance
from .._prediction.curves import Baseline, Curve, Forecast, pairs
from .._result import FitResult
from .._typing import NONE, Floats, Indices
from .base import DebiasedEstimator, coded, read_rows, result_of

#: A probability is kept at or above this, so that its log and its quantile are finite.
_TINY = np.finfo(np.float64).tiny
#: The nodes of Gauss and Legendre's rule for the area under a smooth survival curve.
_N_NODES = 64
#: That rule starts this far, in log time, before the curve falls or the horizon is reached. The
#: earlier times hold at most ``exp(-20)``, or 2e-9, of the time up to the horizon.
_EARLY_LOG_TIME = 20


class TimeEstimator(RegressorMixin, DebiasedEstimator):
    """Base class for the estimators whose outcome is a censored time."""

    unique_times_: Floats

    def _forecast(self, X: Floats) -> Forecast:
        """Return the predicted law of some coded rows' times."""
        model, fit_result = time_model_of(self)
        return model.forecast(fit_result, X)

    def _survival_limits(self, X: Any, times: ArrayLike, level: float) -> Floats:
        """Return the limits of each row's survival at each time, shape (n, *times.shape, 2).

        They are the limits of ``z``, carried to a probability. See "Intervals on predictions" in
        ``doc/intervals.rst``.
        """
        rows = coded(self, X)
        times = read_times(times)
        shared_times = times.reshape(1, -1)
        model, fit_result = time_model_of(self)

        critical = row_critical(fit_result.estimates, rows - fit_result.mean, level)
        z_limits = model.z_limits(fit_result, rows, shared_times, critical)
        # Survival falls as z rises, so the lower limit of z gives the upper limit of survival.
        upper, lower = np.exp(-model.family.cumulative_hazard(z_limits))

        forecast = self._forecast(rows)
        forecast.check_follow_up(times)
        return _limits_around(forecast.survival(shared_times), lower, upper, times.shape)

    def _publish(self, fit_result: FitResult) -> None:
        super()._publish(fit_result)
        self.unique_times_ = np.asarray(fit_result.times)

    def predict_risk(self, X: Any) -> Floats:
        """Predict a score that is higher for an earlier event.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            ``X @ coef_`` for the Cox model. For the others it is the log cumulative hazard
            (Weibull), or the log odds (log-logistic) or probit (log-normal) of an event, by
            time 1. With ``calibrate=True``, its expected value.
        """
        return self._predictor(coded(self, X, new_strata=True))

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return Harrell's C, or for a parametric model of plain times, R² of the median.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        y : array-like of length n_samples
            The outcome, in any form that ``fit`` takes.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts, or sampling weights.

        Returns
        -------
        float
            The score, whatever ``predict_type`` is. Higher is better. C compares only the
            rows of one stratum whose order is known. One with a competing event outlives them all.
        """
        model, fit_result = time_model_of(self)
        rows, data, sample = read_held_out(self, X, y, sample_weight)
        return model.score(fit_result, rows, data, sample)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


class Forecaster(TimeEstimator):
    """Base class for the estimators that predict a survival curve: all but Fine and Gray's."""

    predict_type: str

    def _check_settings(self) -> None:
        super()._check_settings()
        self._check_predict_type()

    def _check_predict_type(self) -> None:
        self._require("predict_type", self.predict_type in ("time", "risk"), '"time" or "risk"')

    def predict(self, X: Any) -> Floats:
        """Predict the median time, or the risk if ``predict_type="risk"``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            Median times or risks.
        """
        self._check_predict_type()  # it may have been set since the fit
        if self.predict_type == "risk":
            return self.predict_risk(X)
        return self.predict_quantile(X, 0.5)

    def predict_quantile(self, X: Any, q: ArrayLike, *, given: ArrayLike = 0.0) -> Floats:
        """Predict the time by which the event has happened with probability ``q``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        q : float or array-like of shape (n_quantiles,)
            Probabilities, strictly between 0 and 1.
        given : float or array-like of shape (n_samples,), default=0.0
            A time by which the row is known to have had no event. All times still count
            from 0.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_quantiles)
            Times. One that a Cox model's curve never reaches is infinite.
        """
        rows = coded(self, X)
        probabilities = read_levels(q)
        survived_until = read_given(given, X, len(rows))
        forecast = self._forecast(rows)
        forecast.check_follow_up(NONE, survived_until)
        predicted = forecast.quantile(probabilities.reshape(1, -1), survived_until)
        return predicted.reshape(len(rows), *probabilities.shape)

    def predict_survival(self, X: Any, times: ArrayLike, *, given: ArrayLike = 0.0) -> Floats:
        """Predict the probability of no event by each time.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        times : float or array-like of shape (n_times,)
            Non-negative times, in the unit of the training times.
        given : float or array-like of shape (n_samples,), default=0.0
            A time by which the row is known to have had no event. All times still count
            from 0.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_times)
            Survival probabilities. A Cox model's stay flat after its last event, and it warns of
            a time after the end of follow-up in the row's stratum.
        """
        rows = coded(self, X)
        times = read_times(times)
        survived_until = read_given(given, X, len(rows))
        forecast = self._forecast(rows)
        forecast.check_follow_up(times, survived_until)
        predicted = forecast.survival(times.reshape(1, -1), survived_until)
        return predicted.reshape(len(rows), *times.shape)

    def predict_mean(self, X: Any, horizon: float = np.inf, *, given: ArrayLike = 0.0) -> Floats:
        """Predict the mean time, restricted to ``horizon``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        horizon : float, default=inf
            Later times count as this one. The Cox model needs a horizon within follow-up.
        given : float or array-like of shape (n_samples,), default=0.0
            A time by which the row is known to have had no event. All times still count
            from 0.

        Returns
        -------
        ndarray of shape (n_samples,)
            Mean times. A mean that does not exist is infinite, as is the unrestricted mean
            of a log-logistic model with ``sigma_ >= 1``.
        """
        rows = coded(self, X)
        horizon_array = read_times(horizon, "horizon")
        if horizon_array.ndim:
            raise ValueError(f"horizon must be a single time; got {horizon!r}.")
        horizon = float(horizon_array)
        model, fit_result = time_model_of(self)
        model.check_horizon(fit_result, rows, horizon)
        forecast = self._forecast(rows)
        survived_until = read_given(given, X, len(rows))
        return forecast.mean(horizon, survived_until)

    def predict_survival_interval(self, X: Any, times: ArrayLike, level: float = 0.95) -> Floats:
        """Bound the true probability of no event by each time, for new rows.

        The interval comes from ``covariance_`` and, for the Cox model, the baseline's error.
        It holds at each time, not at all at once. With ``calibrate=True`` it is extended, if
        need be, to hold the calibrated prediction.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        times : float or array-like of shape (n_times,)
            Non-negative times, in the unit of the training times.
        level : float, default=0.95
            Confidence level.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_times, 2)
            Lower and upper bounds. A Cox model's do not hold after the end of follow-up, and a
            warning says so.
        """
        return self._survival_limits(X, times, level)

    def predict_quantile_interval(self, X: Any, q: ArrayLike, level: float = 0.95) -> Floats:
        """Bound the true quantile of the time, for new rows.

        This is the uncertainty of the quantile, as in ``predict_survival_interval``. For the
        range in which a row's own time will fall, use ``predict_quantile`` at two levels.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        q : float or array-like of shape (n_quantiles,)
            Probabilities, strictly between 0 and 1.
        level : float, default=0.95
            Confidence level.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_quantiles, 2)
            Lower and upper bounds. One that a Cox model's band never reaches is infinite. If
            both are, a warning says that the quantile lies after the end of follow-up.
        """
        rows = coded(self, X)
        probabilities = read_levels(q)
        shared_probabilities = probabilities.reshape(1, -1)
        model, fit_result = time_model_of(self)

        # A row's quantile is the time at which its z reaches that quantile of the noise.
        critical = row_critical(fit_result.estimates, rows - fit_result.mean, level)
        z = model.family.quantile(shared_probabilities)
        lower, upper = model.time_limits(fit_result, rows, z, critical)

        forecast = self._forecast(rows)
        predicted = forecast.quantile(shared_probabilities)
        forecast.check_earliest(np.minimum(lower, predicted))
        return _limits_around(predicted, lower, upper, probabilities.shape)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> NDArray[Any]:
        """Predict each row's survival function, as scikit-survival does.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        return_array : bool, default=False
            Whether to return the values at ``unique_times_`` instead.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_unique_times)
            Callables that take any non-negative times. Each has the attributes ``x``
            (``unique_times_``), ``y`` (its values there) and ``domain``.
        """
        return self._curves(X, return_array, survival=True)

    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False
    ) -> NDArray[Any]:
        """Predict each row's cumulative hazard function, as scikit-survival does.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        return_array : bool, default=False
            Whether to return the values at ``unique_times_`` instead.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_unique_times)
            Callables that take any non-negative times. Each has the attributes ``x``
            (``unique_times_``), ``y`` (its values there) and ``domain``.
        """
        return self._curves(X, return_array, survival=False)

    def _curves(self, X: Any, return_array: bool, *, survival: bool) -> NDArray[Any]:
        """Return each row's survival curve if ``survival``, and otherwise its cumulative hazard."""
        forecast = self._forecast(coded(self, X))
        times = self.unique_times_
        if return_array:
            return forecast.survival(times[None]) if survival else forecast.hazard(times[None])
        n_rows = len(forecast.risk)
        curves = [Curve(forecast[row : row + 1], survival, times) for row in range(n_rows)]
        return np.array(curves, dtype=object)


class TimeModel(Model):
    """A model of the law of each row's time.

    A row's ``z`` rises with time, and its event happens when ``z`` reaches a draw of the family's
    noise. ``X`` holds coded rows. Arrays of times, or of ``z``, have the shape (n, m), or (1, m)
    if all rows share them. ``critical`` is the normal's or Student's quantile for an interval: one
    number, or a column with one for each row.
    """

    family: ClassVar[SurvivalFamily]
    sides = "the events from some censored rows"
    refusals: ClassVar[Mapping[Need, str]] = {}

    def read_outcome(self, y: Any, *, is_training: bool = False) -> SurvivalData:
        """Read the times and the events in ``y``. ``is_training`` says that they are for a fit."""
        return read_survival(y)

    @abstractmethod
    def forecast(self, fit_result: FitResult, X: Floats, *, calibrated: bool = True) -> Forecast:
        """Return the law of these rows' times."""

    @abstractmethod
    def z_limits(self, fit_result: FitResult, X: Floats, times: Floats, critical: Floats) -> Floats:
        """Return the lower and upper limits of each row's ``z`` at each time, shape (2, n, m)."""

    @abstractmethod
    def time_limits(self, fit_result: FitResult, X: Floats, z: Floats, critical: Floats) -> Floats:
        """Return the limits of the time at which each row reaches each ``z``, shape (2, n, m)."""

    @abstractmethod
    def log_likelihood(
        self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample
    ) -> float:
        """Return the log likelihood of some new rows."""

    def check_horizon(self, fit_result: FitResult, X: Floats, horizon: float) -> None:
        """Refuse a horizon beyond the times for which the model has a curve."""

    def strata(self, fit_result: FitResult, X: Floats) -> Indices | None:
        """Number the strata of some new rows, whether or not the fit saw them."""
        return None

    def concordance(
        self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample
    ) -> float:
        """Return Harrell's C of some new rows."""
        risk = fit_result.predictor(X)
        strata = self.strata(fit_result, X)
        return concordance(data, risk, sample.omega, strata)

    def score(self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample) -> float:
        """Return the estimator's ``score`` of some new rows."""
        return self.concordance(fit_result, X, data, sample)

    def read_times(self, fit_result: FitResult, times: ArrayLike | None) -> Floats:
        """Check the times by which a risk is wanted, and return them as an array."""
        if times is None:
            raise ValueError(
                "A survival model's risk is that of an event by some time, so give times."
            )
        horizons = read_times(times)
        is_valid = (horizons > 0) & (horizons < np.inf)
        if horizons.ndim > 1 or not horizons.size or not np.all(is_valid):
            raise ValueError(
                f"times must be one positive, finite time or a list of them; got {horizons}."
            )
        return horizons

    def occasions(self, fit_result: FitResult, times: ArrayLike | None) -> pd.Index:
        horizons = self.read_times(fit_result, times)
        return pd.Index(horizons.ravel(), name="time" if horizons.ndim else None)

    def linearised(self, fit_result: FitResult, X: Floats, occasion: Any) -> Linearised:
        """Return the corrected ``z`` of some rows at the time ``occasion``, with its gradient."""
        return linearised(fit_result.estimates, self.scale, X, float(np.log(occasion)))

    def quadrature(self, fit_result: FitResult, X: Floats, horizon: float) -> Quadrature:
        """Return a rule that averages these rows' smooth survival curve from 0 to the horizon.

        It is Gauss and Legendre's rule in ``u``, where ``log(t) = centre + spread * sinh(u)``. That
        substitution crowds the nodes around the log time at which the curve falls, and still
        reaches very early times.
        """
        rho = float(fit_result.natural(calibrated=False).shape[0])
        z = fit_result.predictor(X, calibrated=False)
        log_horizon = np.log(horizon)

        # A row's log time is (noise - z) / rho. To place the nodes, it is enough to give the noise
        # a mean of 0 and a variance of 1.
        centre = min(-z.mean() / rho, log_horizon)
        spread = min(np.sqrt(z.var() + 1) / rho, 1.0)
        first_u = np.arcsinh(-_EARLY_LOG_TIME / spread)
        last_u = np.arcsinh((log_horizon - centre) / spread)

        # Carry the rule from [-1, 1] to u, to the log time, and to the time's share of the horizon.
        nodes, node_weights = np.polynomial.legendre.leggauss(_N_NODES)
        u = first_u + (last_u - first_u) * (1 + nodes) / 2
        u_weights = node_weights * (last_u - first_u) / 2
        log_time_weights = u_weights * spread * np.cosh(u)
        times = np.exp(centre + spread * np.sinh(u))
        weights = log_time_weights * times / horizon
        # Make the weights sum to 1, so that a constant curve is averaged exactly.
        weights[-1] += 1 - weights.sum()

        # With no free baseline, its errors play no part, and any constant serves.
        return Quadrature(times, weights, baseline_errors=np.ones((_N_NODES, 1)))

    def mean_survival(
        self, fit_result: FitResult, X: Floats, shares: Floats, horizon: float, level: float
    ) -> MeanRisk:
        """Average some rows' survival over the rows, and over the time from 0 to the horizon.

        The result is the restricted mean time divided by the horizon. See "Restricted means" in
        ``doc/reporting.rst``.
        """
        rule = self.quadrature(fit_result, X, horizon)
        risks = [self.mean_risk(fit_result, X, shares, time, level) for time in rule.times.tolist()]
        return survival_over_time(risks, rule.weights, rule.baseline_errors)

    def row_survival(self, fit_result: FitResult, X: Floats, horizon: float) -> RowRisks:
        """Average each row's survival over the time from 0 to the horizon."""
        rule = self.quadrature(fit_result, X, horizon)
        # A generator, so that the slopes of only one time are in memory at once.
        risks = (self.row_risks(fit_result, X, time) for time in rule.times.tolist())
        return row_survival_over_time(risks, rule.weights)

    def data_sentences(self, study: Study) -> Iterator[str]:
        outcome = study.outcome
        if outcome.width is not None:
            yield "Some times were known only to lie in an interval."
        if outcome.sample.person is not None:
            yield "Follow-up was split into start-stop rows."
        elif outcome.entry is not None:
            yield "Each row was at risk from its time of entry."
        if study.eventless is not None:
            yield "Strata with no event add nothing to the estimates."

    def observed(self, y: Any, times: ArrayLike | None, classes: Any) -> Observed:
        return observed_times(self.read_outcome(y), times)

    def draw_noise(self, study: Study, rng: np.random.Generator) -> NoiseAndCensoring:
        """Draw the parts of a simulated study that do not depend on the true coefficients."""
        rows = repeated_rows(study)
        noise = self.family.quantile(rng.uniform(_TINY, 1.0, len(rows)))
        censoring_time = _draw_censoring_times(study.outcome, rows, rng)
        return NoiseAndCensoring(rows, noise, censoring_time)


class Quadrature(NamedTuple):
    """A rule for the mean of a survival curve over time: ``weights @ survival(times)``."""

    #: The nodes, in rising order.
    times: Floats
    #: They sum to 1.
    weights: Floats
    #: The standard error of each stratum's cumulative baseline hazard at the nodes, up to a factor
    #: for each stratum. The shape is (times, strata).
    baseline_errors: Floats


class NoiseAndCensoring(NamedTuple):
    """The random draws behind a simulated study of times, with an entry for each simulated row."""

    #: The row of the study that it copies.
    rows: Indices
    #: The ``z`` at which it has its event.
    noise: Floats
    #: When it is censored, unless its event comes first. This may be infinite.
    censoring_time: Floats


def time_model_of(estimator: TimeEstimator) -> tuple[TimeModel, FitResult]:
    """Return the model of an estimator's fit, which is always a ``TimeModel``, and the fit."""
    fit_result = result_of(estimator)
    return cast(TimeModel, fit_result.model), fit_result


def _draw_censoring_times(outcome: Outcome, rows: Indices, rng: np.random.Generator) -> Floats:
    """Draw the time at which each of ``rows``, which may repeat, would be censored.

    A censored row keeps its own. Any other draws one from its stratum's reverse Kaplan-Meier law,
    given that it was no earlier than the row's event. This keeps much of any dependence of
    censoring on the covariates. See "The bootstrap" in ``doc/intervals.rst``.
    """
    if outcome.d.all():  # no row was censored
        return np.full(len(rows), np.inf)

    # 1. Kaplan and Meier's curve G of censoring, as a table of the cumulative hazard -log(G).
    censoring = outcome.censoring()
    time = np.asarray(censoring.time)
    strata = censoring.stratum
    sets = make_risk_sets(time, censoring.d == 1, censoring.omega, censoring.entry, strata)
    share_uncensored = 1 - sets.events / sets.at_risk(censoring.omega)
    cumulative_hazard = sets.accumulated(-np.log(np.maximum(share_uncensored, _TINY)))
    curve = Baseline(sets.stratum.astype(np.float64), sets.time, np.log(cumulative_hazard))

    # 2. The hazard that each row has survived by its own time. The search must be exact, unlike
    # that of Baseline.step_at, since an event lies only one rounding unit before a tied censoring.
    step_keys = pairs(curve.stratum, curve.time)
    last_step = np.searchsorted(step_keys, pairs(strata, time), side="right") - 1
    has_passed_a_step = (last_step >= 0) & (curve.stratum[last_step] == strata)
    survived_hazard = np.where(has_passed_a_step, cumulative_hazard[last_step], 0.0)

    # 3. The further hazard that a row survives is standard exponential. If the curve never gets
    # that far, the step is -1, which picks the infinite time.
    hazard_at_censoring = survived_hazard[rows] + rng.exponential(size=len(rows))
    step = curve.step_reaching(strata[rows], np.log(hazard_at_censoring))
    drawn_time = np.append(sets.time, np.inf)[step]
    return np.where(outcome.d[rows] == 1, drawn_time, time[rows])


def _limits_around(
    predicted: Floats, lower: Floats, upper: Floats, shape: tuple[int, ...]
) -> Floats:
    """Extend limits to hold the prediction, which if it is calibrated may lie outside them.

    The three arrays are (n, m). ``shape`` is that in which the user gave the m times or
    probabilities, and the result is (n, *shape, 2).
    """
    limits = np.stack([np.minimum(lower, predicted), np.maximum(upper, predicted)], axis=-1)
    return limits.reshape(len(predicted), *shape, 2)


def read_held_out(
    model: TimeEstimator, X: Any, y: Any, sample_weight: Any
) -> tuple[Floats, SurvivalData, Sample]:
    """Return the coded columns, the outcomes and the weights of new rows of positive weight."""
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    rows, sample = read_rows(model, X, sample_weight, new_strata=True)
    time_model, _ = time_model_of(model)
    data = time_model.read_outcome(y)
    check_consistent_length(rows, data.time)
    check_event_as_weight(data, sample.omega)
    is_present = sample.omega > 0
    return chosen_rows(rows, is_present), data.rows(is_present), sample.rows(is_present)


def observed_times(data: SurvivalData, times: ArrayLike | None) -> Observed:
    """Mark the rows that had the event by each of some horizons, if any are given."""
    data = data.tied()
    horizons: Floats = np.zeros(0)
    index_name = None
    if times is not None:
        horizons = _read_horizons(data, times)
        if np.ndim(times):
            index_name = "time"
    has_happened = data.event[:, None] & (data.time[:, None] <= horizons)
    return Observed(
        labels=horizons.tolist(),
        values=has_happened.astype(np.float64),
        codes=data.event.astype(np.intp),
        index=index_name,
        times=data,
    )


def _read_horizons(data: SurvivalData, times: ArrayLike) -> Floats:
    """Return ``times`` as a vector, if these data can validate the risk by each of them."""
    horizons = np.atleast_1d(read_times(times))
    is_list = horizons.ndim == 1 and horizons.size > 0
    are_positive = (horizons > 0).all()
    are_distinct = len(np.unique(horizons)) == horizons.size
    if not (is_list and are_positive and are_distinct):
        raise ValueError(f"times must be one positive time, or several that differ; got {times!s}.")
    if data.entry is not None or data.has_intervals:
        raise ValueError(
            "The risk by some time cannot be validated with delayed entry, start-stop rows or "
            "intervals. Leave out times, for the concordance and the calibration slope."
        )
    require_follow_up(data, horizons.max())
    return horizons


def require_follow_up(data: SurvivalData, horizon: float) -> None:
    """Refuse a horizon that is later than every row's time."""
    if horizon > data.time.max():
        raise ValueError(
            f"The time {horizon:g} is beyond follow-up, which in these rows ends at "
            f"{data.time.max():g}. Give an earlier one, in the unit of y."
        )
