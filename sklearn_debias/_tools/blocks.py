"""What any estimator predicts of some rows, set beside what happened to them.

A model reads the outcomes, with ``Model.observed``. Another library's estimator borrows one of our
models for that. It is asked for predictions by the methods of scikit-learn or scikit-survival.

A *block* is one thing that is predicted of each row: a class, a count, a measurement, or an event
by some time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit, xlogy
from scipy.stats import rankdata
from sklearn.base import is_classifier, is_regressor
from sklearn.linear_model import PoissonRegressor

from .._constants import FEW_AT_RISK
from .._correction.fit_warnings import survey_warnings
from .._data.libraries import to_pandas
from .._data.targets import read_exposure
from .._data.times import SurvivalData, interval_target, survival_target
from .._model import Model, Observed, Quantity, require
from .._models.base import DebiasedEstimator, coded, model_of, read_rows, result_of
from .._models.classifiers import as_comparable
from .._models.cox import CoxModel, DebiasedCoxPH
from .._models.linear import DebiasedLinearRegression, LinearModel
from .._models.logistic import BinaryModel, DebiasedLogisticRegression
from .._models.poisson import CountModel, DebiasedPoissonRegressor
from .._models.survival import TimeEstimator, TimeModel, require_follow_up, time_model_of
from .._text import warn
from .._typing import Floats, Indices, Mask
from .wrappers import final_step, shared_strata

#: A risk is taken to lie at least this far from 0 and 1, and a count from 0, so that it has a log.
_LEAST_EXPECTED = 1e-8


def observe(estimator: Any, y: Any, times: Any) -> Observed:
    """Read ``y`` for the last step of a pipeline, which need not be fitted."""
    model = _model_for(estimator)
    if model is not None:
        require(model, "validation")
    if times is not None and not isinstance(model, TimeModel):
        name = type(estimator).__name__
        raise ValueError(f"times is for survival models with curves, not {name}.")
    if model is None:
        raise TypeError(
            "Validation needs a classifier with predict_proba, a regressor, or a survival "
            f"model that predicts curves; got {type(estimator).__name__}."
        )
    return model.observed(y, times, getattr(estimator, "classes_", None))


def _model_for(estimator: Any) -> Model | None:
    """Return an estimator's model or, for another library's, one of ours with the same outcome."""
    if isinstance(estimator, DebiasedEstimator):
        return model_of(estimator)
    if hasattr(estimator, "predict_survival_function"):
        return CoxModel()
    if isinstance(estimator, PoissonRegressor):
        return CountModel()
    if is_classifier(estimator) and hasattr(estimator, "predict_proba"):
        return BinaryModel()
    if is_regressor(estimator):
        return LinearModel()
    return None


def check_counts(estimator: Any, X: Any, observed: Observed, origin: Indices) -> None:
    """Warn if counts look like sampling weights. The folds cannot, since they get repeated rows.

    ``origin`` lists each row of ``X`` as often as it counts.
    """
    rows, counts = np.unique(origin, return_counts=True)
    if counts.max() == 1 or not isinstance(estimator, DebiasedEstimator):
        return
    outcomes: Any = observed.codes if observed.quantity == "risk" else observed.values[:, 0]
    time = None if observed.times is None else observed.times.time[rows]
    frame = pd.DataFrame(X.toarray() if sparse.issparse(X) else to_pandas(X))
    for message in survey_warnings(frame.iloc[rows], outcomes[rows], time, counts.astype(float)):
        warn(message)


# --- The predictions


class Predictions(NamedTuple):
    """What one fit predicts for some rows."""

    score: Floats  # the linear predictor, shape (rows, blocks); times share a single column
    expected: Floats  # the risk, the count or the mean, shape (rows, blocks)
    strata: Indices  # shape (rows,); all 0 in a model that has none
    exposure: Floats  # shape (rows,); all 1 in a model that has none

    def taken(self, rows: Indices) -> Predictions:
        """Return the predictions at some positions, which may repeat."""
        return Predictions(
            self.score[rows], self.expected[rows], self.strata[rows], self.exposure[rows]
        )

    @classmethod
    def concatenated(cls, parts: list[Predictions]) -> Predictions:
        return cls(
            score=np.concatenate([part.score for part in parts]),
            expected=np.concatenate([part.expected for part in parts]),
            strata=np.concatenate([part.strata for part in parts]),
            exposure=np.concatenate([part.exposure for part in parts]),
        )


def predict_blocks(fit: Any, X: Any, observed: Observed) -> Predictions:
    """Return what a fitted estimator, in any wrapper, predicts for each block of some rows."""
    if observed.times is not None:
        return _predict_times(fit, X, observed.times, horizons=np.array(observed.labels))
    if observed.classes is not None and observed.classes_in_block is not None:
        # A fold's fit may lack some of the classes, or hold them in another order.
        fitted_classes = observed.classes.get_indexer(as_comparable(fit.classes_))
        return _predict_classes(fit, X, observed.classes_in_block[fitted_classes])
    if observed.quantity == "count":
        return _predict_counts(fit, X)
    means = np.asarray(fit.predict(X), dtype=np.float64).reshape(-1, 1)
    return Predictions(means, means, _one_stratum(len(means)), exposure=np.ones(len(means)))


def link(expected: Floats, quantity: Quantity) -> Floats:
    """Return the log odds of some risks, the log of some counts, or some values as they are."""
    if quantity == "risk":
        return logit(np.clip(expected, _LEAST_EXPECTED, 1 - _LEAST_EXPECTED))
    if quantity == "count":
        return np.log(np.maximum(expected, _LEAST_EXPECTED))
    return expected


def inverse_link(predictor: Floats, quantity: Quantity) -> Floats:
    if quantity == "risk":
        return expit(predictor)
    return np.exp(predictor) if quantity == "count" else predictor


def _predict_classes(fit: Any, X: Any, classes_in_block: Mask) -> Predictions:
    """Predict each block's risk, with its log odds as the score.

    ``classes_in_block`` marks the classes of each block, shape (the fit's classes, blocks).
    """
    probabilities = np.asarray(fit.predict_proba(X), dtype=np.float64)
    risks = probabilities @ classes_in_block
    complements = (
        probabilities @ ~classes_in_block
    )  # 1 - risks would lose the digits of a risk near 1
    with np.errstate(divide="ignore"):
        score = _made_finite(np.log(risks) - np.log(complements))
    n_rows = len(score)
    return Predictions(score, risks, _one_stratum(n_rows), exposure=np.ones(n_rows))


def _predict_counts(fit: Any, X: Any) -> Predictions:
    """Predict counts, with the log of their rates as the score."""
    estimator, transformed_X = final_step(fit, X)
    expected = np.asarray(fit.predict(X), dtype=np.float64)
    n_rows = len(expected)
    exposure: Floats = np.ones(n_rows)
    if isinstance(estimator, DebiasedEstimator):
        coded_X, _ = read_rows(estimator, transformed_X, None)
        exposure = read_exposure(coded_X, result_of(estimator).coding)
    if not exposure.all():
        raise ValueError("Some rows have an exposure of 0, and so no rate. Drop them.")
    log_rate = np.log(np.maximum(expected / exposure, 1e-300))
    return Predictions(log_rate[:, None], expected[:, None], _one_stratum(n_rows), exposure)


def _predict_times(fit: Any, X: Any, data: SurvivalData, horizons: Floats) -> Predictions:
    """Predict the risk by each horizon, and one score for the whole of follow-up.

    Our own models give ``predict_risk`` as the score. For another library's, it is the log
    cumulative hazard at the median time of an event in ``data``.
    """
    strata = shared_strata(fit, X)
    estimator, X = final_step(fit, X)
    if isinstance(estimator, TimeEstimator):
        score = estimator.predict_risk(X)[:, None]
        risks = _risks(estimator, X, horizons) if len(horizons) else np.empty((len(score), 0))
    else:
        median_time = np.median(data.time[data.event])
        curves = estimator.predict_survival_function(X)
        _check_foreign_follow_up(curves, horizons)
        survival = _foreign_survival(curves, np.append(median_time, horizons))
        with np.errstate(divide="ignore"):
            score = _made_finite(np.log(-np.log(survival[:, :1])))
        risks = 1 - survival[:, 1:]

    n_rows = len(score)
    if strata is None:
        strata = _one_stratum(n_rows)
    return Predictions(score, risks, strata, exposure=np.ones(n_rows))


def _one_stratum(n_rows: int) -> Indices:
    return np.zeros(n_rows, dtype=np.intp)


def _risks(estimator: TimeEstimator, X: Any, horizons: Floats) -> Floats:
    """Return each row's risk of the event by each horizon, shape (rows, horizons)."""
    model, fit_result = time_model_of(estimator)
    model.read_times(fit_result, horizons)  # which refuses any beyond its follow-up
    try:
        forecast = model.forecast(fit_result, coded(estimator, X))
    except ValueError as error:  # predict_risk accepted these rows, so only a stratum can be wrong
        raise ValueError(
            "Some rows are of a stratum that the fit did not see, and so have no risk by any "
            "time. Leave out times, or merge small strata."
        ) from error
    forecast.check_follow_up(horizons)
    return 1 - forecast.survival(horizons[None])


def _check_foreign_follow_up(curves: Any, times: Floats) -> None:
    """Warn if scikit-survival's step functions end before some of the times."""
    end = min(curve.x[-1] for curve in curves)
    if times.max(initial=0.0) > end:
        warn(
            f"Follow-up ends at {end:g} in the model's curves, which say nothing of later times. "
            "The risk was held level from then on, which understates it. Give earlier times."
        )


def _foreign_survival(curves: Any, times: Floats) -> Floats:
    """Read scikit-survival's step functions, shape (rows, times).

    Each is ``a * y + b`` from the time ``x`` on. It is taken as 1 before its first step, and as
    level after its last.
    """
    survival = []
    for curve in curves:
        levels = np.append(1.0, curve.a * curve.y + curve.b)
        survival.append(levels[np.searchsorted(curve.x, times, side="right")])
    return np.array(survival)


def _made_finite(scores: Floats) -> Floats:
    """Give a prediction of certainty a finite score, beyond all the others of its column.

    Its size is 1 more than the largest finite one, or than ``log(n)``. The latter is about the log
    odds of one event in n rows.
    """
    is_finite = np.isfinite(scores)
    if is_finite.all():
        return scores
    warn(
        "Some predicted risks are exactly 0 or 1, and have no log odds. They were taken as the "
        "most extreme that these rows could show, so the slope is rough. Calibrate the model."
    )
    limit = np.abs(scores).max(axis=0, where=is_finite, initial=np.log(len(scores))) + 1
    return np.asarray(np.clip(scores, -limit, limit))


# --- The blocks


@dataclass(frozen=True)
class Block:
    """One outcome beside its predictions. Without a time, a survival model has only its ranking."""

    label: Any  # the class or the time
    ranking: Ranking
    observed: Floats | None = None  # (rows,): 0 or 1, a count, or a measurement
    expected: Floats | None = None  # (rows,): the predicted risk, count or mean
    means: Means | None = None  # how to average over the rows, given any censoring


@dataclass(frozen=True)
class Ranking:
    """Scores beside outcomes, from which the concordance and the calibration slope follow."""

    score: Floats  # which rises with the outcome
    as_times: SurvivalData  # the outcomes for the concordance: a higher one is an earlier event
    y: Any  # the outcomes for the calibration slope, as ``fit`` takes them
    make_estimator: Callable[[], Any]  # which is to be fitted to the score and ``y``
    other_columns: dict[str, Floats] = field(default_factory=dict)  # that this estimator needs


def make_blocks(
    estimator: Any,
    observed: Observed,
    rows: Indices,
    predictions: Predictions,
    omega: Floats,
    censoring_strata: list[Indices],
) -> Iterator[Block]:
    """Set the outcomes of some rows of ``X`` beside their predictions and weights.

    ``rows`` may repeat, and ``predictions`` and ``omega`` have an entry for each. Classes are
    ranked by their log odds, and counts by their log rates. For times, ``censoring_strata`` goes to
    ``censored_means``.
    """
    if observed.times is not None:
        data = observed.times.taken(rows)
        yield from _time_blocks(
            estimator, observed, data, rows, predictions, omega, censoring_strata
        )
        return

    for index, label in enumerate(observed.labels):
        y = observed.values[rows, index]
        score = predictions.score[:, index]
        if observed.quantity == "risk":
            ranking = Ranking(score, as_times(y), y, DebiasedLogisticRegression)
        elif observed.quantity == "value":
            ranking = Ranking(score, as_times(y), y, partial(DebiasedLinearRegression, robust=True))
        else:
            ranking = Ranking(
                score=score,
                as_times=as_times(y / predictions.exposure),
                y=y,
                make_estimator=partial(DebiasedPoissonRegressor, exposure="exposure", robust=True),
                other_columns={"exposure": predictions.exposure},
            )
        yield Block(label, ranking, y, predictions.expected[:, index], Means(omega))


def _time_blocks(
    estimator: Any,
    observed: Observed,
    data: SurvivalData,
    rows: Indices,
    predictions: Predictions,
    omega: Floats,
    censoring_strata: list[Indices],
) -> Iterator[Block]:
    """Yield a block for each horizon, or a single one if there is none. All share one ranking.

    ``data`` holds the times of ``rows``.
    """
    ranking = Ranking(predictions.score[:, 0], data, _as_target(data), _same_model(estimator))
    if not len(observed.labels):
        yield Block(None, ranking)

    for index, horizon in enumerate(observed.labels):
        require_follow_up(data, horizon)
        n_followed = len(np.unique(rows[data.time >= horizon]))
        if n_followed < FEW_AT_RISK:
            warn(
                f"Only {n_followed} rows are still followed at the time {horizon:g}. They stand "
                "for all who were censored, so its limits may miss. Give an earlier time."
            )
        yield Block(
            label=horizon,
            ranking=ranking,
            observed=observed.values[rows, index],
            expected=predictions.expected[:, index],
            means=censored_means(omega, data, horizon, censoring_strata),
        )


def _same_model(estimator: Any) -> Callable[[], Any]:
    """Return a maker of the same kind of survival estimator, with the same rule for ties.

    Another library's model is refitted as Cox's.
    """
    if not isinstance(estimator, TimeEstimator):
        return DebiasedCoxPH
    params = estimator.get_params()
    if "ties" in params:
        return partial(type(estimator), ties=params["ties"])
    return type(estimator)


def as_times(outcomes: Floats) -> SurvivalData:
    """Turn outcomes into uncensored times 1, 2 and so on, with the highest outcome first."""
    _, ranks = np.unique(-outcomes, return_inverse=True)
    time = 1.0 + ranks
    return SurvivalData(time=time, event=np.ones(len(time), dtype=np.bool_), lower=time)


def _as_target(data: SurvivalData) -> Any:
    """Return a ``y`` that ``fit`` reads as these times."""
    if data.competing is not None:  # competing_target would warn if none of these is censored
        cause = data.event + 2 * data.competing  # 0 if censored, 1 for the event, 2 for any other
        return pd.DataFrame({"time": data.time, "cause": cause})
    if data.has_intervals:
        return interval_target(lower=data.lower, upper=np.where(data.event, data.time, np.inf))
    return survival_target(time=data.time, event=data.event, entry=data.entry)


# --- Means of what is known by some time, by inverse probability of censoring weights
#
# See "Times" in ``doc/validation.rst``. A row's *influence* on a mean is the mean's derivative in
# the log of that row's weight ``omega``.


#: The weights for censoring sum to 1 within this tolerance, if any row is left to carry them.
_SUM_TOLERANCE = 1e-9


def censored_means(
    omega: Floats, data: SurvivalData, horizon: float, stratifications: list[Indices]
) -> Means:
    """Weigh for censoring within strata, if each is followed for long enough.

    Each of the ``stratifications`` has every row's stratum, and the finest comes first. If that
    cannot serve, the one that best explains the censoring does, of those that can. That may be a
    single stratum of all the rows.
    """
    finest, *coarser = stratifications
    means = _means_within(omega, data, horizon, finest)
    if means is not None:
        return means
    warn(
        f"Follow-up in some stratum ends before the time {horizon:g}. Rows of the others stand in "
        "for it. If their risks differ, that biases the measures by that time, and any differences "
        "between two models. Give an earlier time, or merge strata."
    )
    criterion = partial(_censoring_criterion, omega, data)
    for strata in sorted([*coarser, np.zeros_like(finest)], key=criterion):
        means = _means_within(omega, data, horizon, strata)
        if means is not None:
            return means
    return CensoredMeans(omega, data, horizon)


def _censoring_criterion(omega: Floats, data: SurvivalData, strata: Indices) -> float:
    """Return Akaike's criterion for a constant rate of censoring in each stratum.

    The times are replaced by their ranks, since only their order matters to the weights.
    """
    weights = omega / omega.mean()
    n_censored = np.bincount(strata, weights * ~_has_any_event(data))
    follow_up = np.bincount(strata, weights * rankdata(data.time))
    is_seen = follow_up > 0
    log_likelihood = xlogy(n_censored[is_seen], n_censored[is_seen] / follow_up[is_seen]).sum()
    return float(2 * is_seen.sum() - 2 * log_likelihood)


def _has_any_event(data: SurvivalData) -> Mask:
    """Mark the rows whose follow-up ended in the event, or in a competing one."""
    return data.event if data.competing is None else data.event | data.competing


def _means_within(
    omega: Floats, data: SurvivalData, horizon: float, strata: Indices
) -> Means | None:
    """Give each stratum its own weights for censoring, or return None if one ends too early."""
    stratum_ends = np.bincount(strata).cumsum()
    by_stratum = []
    for rows in np.split(np.argsort(strata), stratum_ends[:-1]):
        if len(rows):
            by_stratum.append((rows, CensoredMeans(omega[rows], data.taken(rows), horizon)))

    # If a stratum's last row is censored before the horizon, no row takes over its weight.
    if all(abs(means.weights.sum() - 1) < _SUM_TOLERANCE for _, means in by_stratum):
        return StratifiedMeans(omega, by_stratum)
    return None


class Means:
    """Weighted means of outcomes that are all known.

    Attributes
    ----------
    shares
        Each row's share of the sample, shape (rows,).
    weights
        Each row's weight in a mean. It differs from its share only under censoring.
    """

    def __init__(self, omega: Floats) -> None:
        self.shares = omega / omega.sum()
        self.weights = self.shares

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        """Return the mean, and each row's influence on it."""
        mean = float(self.weights @ values)
        return mean, self.weights * values - self.shares * mean


class CensoredMeans(Means):
    """Weighs by the inverse of Kaplan and Meier's probability of staying under observation.

    A row that is censored before the horizon has the weight 0. Any other has its share over
    ``G(min(time, horizon))``, where ``G(t)`` is the chance of being uncensored just before ``t``.

    At a tie, events come before censoring. So a row censored at the horizon had no event by then.
    """

    def __init__(self, omega: Floats, data: SurvivalData, horizon: float) -> None:
        super().__init__(omega)
        self._is_censored = ~_has_any_event(data) & (data.time < horizon)
        # The steps are the distinct times up to the horizon.
        _, self._step = np.unique(np.minimum(data.time, horizon), return_inverse=True)

        censored = np.bincount(self._step, self.shares * self._is_censored)
        at_risk = np.maximum(self._sum_over_later(self.shares) + censored, 1e-300)
        self._censoring_hazard = censored / at_risk
        uncensored_before = np.cumprod(np.append(1.0, 1 - self._censoring_hazard))
        self.weights = self.shares * ~self._is_censored / uncensored_before[self._step]

    def _sum_over_later(self, values: Floats) -> Floats:
        """Sum over the rows that outlast each step, from the shape (rows,) to (steps,)."""
        step_sums = np.bincount(self._step, values)
        from_each_step_on = step_sums[::-1].cumsum()[::-1]
        return np.append(from_each_step_on[1:], 0.0)

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        """Return the mean, and each row's influence on it, through the weights too.

        A censored row hands its share to those that outlast it, and so takes on their mean. The
        influence through the weights is that mean, integrated over the row's martingale of
        censoring.
        """
        mean, direct_influence = super().__call__(values)
        later_share = np.maximum(self._sum_over_later(self.shares), 1e-300)
        later_mean = self._sum_over_later(self.weights * values) / later_share

        jump = self._is_censored * later_mean[self._step]
        # A row is at risk of censoring at its own step only if it is censored there.
        n_steps_at_risk = self._step + self._is_censored
        cumulative = np.cumsum(np.append(0.0, later_mean * self._censoring_hazard))
        compensator = cumulative[n_steps_at_risk]
        return mean, direct_influence + self.shares * (jump - compensator)


class StratifiedMeans(Means):
    """Averages the means of some strata, each with its own law of censoring."""

    def __init__(self, omega: Floats, by_stratum: list[tuple[Indices, CensoredMeans]]) -> None:
        super().__init__(omega)
        self._by_stratum = by_stratum
        self.weights = np.zeros(len(omega))
        for rows, means in by_stratum:
            self.weights[rows] = self.shares[rows].sum() * means.weights

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        """Return the mean, and each row's influence on it.

        A row moves both its stratum's mean, and that stratum's share of the sample.
        """
        mean = float(self.weights @ values)
        influence = np.zeros(len(values))
        for rows, means in self._by_stratum:
            stratum_mean, stratum_influence = means(values[rows])
            shares = self.shares[rows]
            influence[rows] = shares.sum() * stratum_influence + shares * (stratum_mean - mean)
        return mean, influence
