"""What any estimator predicts of some rows, set beside what happened to them.

A model reads the outcomes, with ``Model.observed``. Another library's estimator borrows one of our
models for that. It is asked for predictions by the methods of scikit-learn or scikit-survival.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import logit
from sklearn.base import is_classifier
from sklearn.linear_model import PoissonRegressor

from .._constants import FEW_AT_RISK
from .._correction.fit_warnings import survey_warnings
from .._data.libraries import to_pandas
from .._data.targets import read_exposure
from .._data.times import SurvivalData, interval_target, survival_target
from .._model import Model, Observed, require
from .._models.base import DebiasedEstimator, coded, model_of, read_rows, result_of
from .._models.classifiers import as_comparable
from .._models.cox import CoxModel, DebiasedCoxPH
from .._models.logistic import BinaryModel, DebiasedLogisticRegression
from .._models.poisson import CountModel, DebiasedPoissonRegressor
from .._models.survival import TimeEstimator, TimeModel, require_follow_up, time_model_of
from .._text import warn
from .._typing import Floats, Indices, Mask
from .wrappers import final_step, shared_strata

#: A risk is taken to lie at least this far from 0 and 1, so that it has log odds.
_SUREST = 1e-8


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
            "Validation needs a classifier with predict_proba, a Poisson model, or a survival "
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
    return None


def check_counts(estimator: Any, X: Any, observed: Observed, origin: Indices) -> None:
    """Warn if counts look like sampling weights. The folds cannot, since they get repeated rows.

    ``origin`` lists each row of ``X`` as often as it counts.
    """
    rows, counts = np.unique(origin, return_counts=True)
    if counts.max() == 1 or not isinstance(estimator, DebiasedEstimator):
        return
    outcomes: Any = observed.codes if observed.is_risk else observed.values[:, 0]
    time = None if observed.times is None else observed.times.time[rows]
    table = pd.DataFrame(X.toarray() if sparse.issparse(X) else to_pandas(X))
    for warning in survey_warnings(table.iloc[rows], outcomes[rows], time, counts.astype(float)):
        warn(warning)


# --- The predictions


class Predictions(NamedTuple):
    """What one fit says of some rows. A block is a class or a time."""

    score: Floats  # the linear predictor, shape (rows, blocks); times share a single column
    expected: Floats  # the risk or the count, shape (rows, blocks)
    strata: Indices  # shape (rows,)
    exposure: Floats  # likewise

    def taken(self, rows: Indices) -> Predictions:
        return Predictions(
            self.score[rows], self.expected[rows], self.strata[rows], self.exposure[rows]
        )


def predict_blocks(fit: Any, X: Any, observed: Observed) -> Predictions:
    """Return what a fitted estimator, in any wrapper, says of some rows."""
    if observed.times is not None:
        return _predict_times(fit, X, observed.times, np.array(observed.labels))
    if observed.classes is not None and observed.members is not None:
        places = observed.classes.get_indexer(as_comparable(fit.classes_))
        return _predict_classes(fit, X, observed.members[places])
    return _predict_counts(fit, X)


def link(expected: Floats, *, is_risk: bool) -> Floats:
    """Return the log odds of some risks, or the log of some counts."""
    if is_risk:
        return logit(np.clip(expected, _SUREST, 1 - _SUREST))
    return np.log(np.maximum(expected, _SUREST))


def _predict_classes(fit: Any, X: Any, members: Mask) -> Predictions:
    chances = np.asarray(fit.predict_proba(X), dtype=np.float64)
    with np.errstate(divide="ignore"):
        score = _finite(np.log(chances @ members) - np.log(chances @ ~members))
    n = len(score)
    return Predictions(score, chances @ members, np.zeros(n, dtype=np.intp), np.ones(n))


def _predict_counts(fit: Any, X: Any) -> Predictions:
    """Predict counts, which are ranked by their rates."""
    estimator, reaching = final_step(fit, X)
    expected = np.asarray(fit.predict(X), np.float64)
    exposure: Floats = np.ones(len(expected))
    if isinstance(estimator, DebiasedEstimator):
        rows = read_rows(estimator, reaching, None)[0]
        exposure = read_exposure(rows, result_of(estimator).coding)
    if not exposure.all():
        raise ValueError("Some rows have an exposure of 0, and so no rate. Drop them.")
    score = np.log(np.maximum(expected / exposure, 1e-300))[:, None]
    return Predictions(score, expected[:, None], np.zeros(len(score), dtype=np.intp), exposure)


def _predict_times(fit: Any, X: Any, data: SurvivalData, horizons: Floats) -> Predictions:
    strata = shared_strata(fit, X)
    estimator, X = final_step(fit, X)
    if isinstance(estimator, TimeEstimator):
        score = estimator.predict_risk(X)[:, None]
        risks = _risks(estimator, X, horizons) if len(horizons) else np.empty((len(score), 0))
    else:  # its score is the log cumulative hazard at the median time of an event
        middle = np.median(data.time[data.event])
        curves = estimator.predict_survival_function(X)
        _check_foreign_follow_up(curves, horizons)
        survival = _foreign_survival(curves, np.append(middle, horizons))
        with np.errstate(divide="ignore"):
            score = _finite(np.log(-np.log(survival[:, :1])))
        risks = 1 - survival[:, 1:]
    if strata is None:
        strata = np.zeros(len(score), dtype=np.intp)
    return Predictions(score, risks, strata, np.ones(len(score)))


def _risks(estimator: TimeEstimator, X: Any, horizons: Floats) -> Floats:
    model, fit_result = time_model_of(estimator)
    model.read_times(fit_result, horizons)  # which refuses any beyond its follow-up
    try:
        forecast = model.forecast(fit_result, coded(estimator, X))
    except ValueError as error:  # predict_risk has read the same rows, but for their strata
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
    """Read scikit-survival's step functions, shape (rows, times)."""
    return np.array(
        [np.append(1.0, c.a * c.y + c.b)[np.searchsorted(c.x, times, "right")] for c in curves]
    )


def _finite(scores: Floats) -> Floats:
    """Give a prediction of certainty a finite score, beyond all the others of its column."""
    if (is_finite := np.isfinite(scores)).all():
        return scores
    warn(
        "Some predicted risks are exactly 0 or 1, and have no log odds. They were taken as the "
        "most extreme that these rows could show, so the slope is rough. Calibrate the model."
    )
    reach = np.abs(scores).max(axis=0, where=is_finite, initial=np.log(len(scores))) + 1
    return np.asarray(np.clip(scores, -reach, reach))


# --- The blocks


@dataclass(frozen=True)
class Block:
    """One outcome beside its predictions. Without a time, a survival model has only its ranking."""

    label: Any
    ranking: Ranking
    observed: Floats | None = None
    expected: Floats | None = None
    means: Means | None = None


@dataclass(frozen=True)
class Ranking:
    """Scores beside outcomes, from which the concordance and the calibration slope follow."""

    score: Floats  # which rises with the outcome
    order: SurvivalData  # in which a higher outcome is an earlier event
    y: Any
    refitter: Any  # makes an estimator of y from the score
    columns: dict[str, Floats] = field(default_factory=dict)  # any others that it needs


def make_blocks(
    estimator: Any, observed: Observed, rows: Indices, said: Predictions, omega: Floats
) -> Iterator[Block]:
    """Set the outcomes of some rows beside what was said of them."""
    if observed.times is not None:
        yield from _time_blocks(estimator, observed, observed.times.taken(rows), rows, said, omega)
        return
    for place, label in enumerate(observed.labels):
        y, score = observed.values[rows, place], said.score[:, place]
        if observed.is_risk:
            ranking = Ranking(score, _descending(y), y, DebiasedLogisticRegression)
        else:
            refitter = partial(DebiasedPoissonRegressor, exposure="exposure", robust=True)
            order = _descending(y / said.exposure)
            ranking = Ranking(score, order, y, refitter, {"exposure": said.exposure})
        yield Block(label, ranking, y, said.expected[:, place], Means(omega))


def _time_blocks(
    estimator: Any,
    observed: Observed,
    data: SurvivalData,
    rows: Indices,
    said: Predictions,
    omega: Floats,
) -> Iterator[Block]:
    refitter: Any = DebiasedCoxPH
    if isinstance(estimator, TimeEstimator):
        kept = {name: value for name, value in estimator.get_params().items() if name == "ties"}
        refitter = partial(type(estimator), **kept)
    ranking = Ranking(said.score[:, 0], data, _target(data), refitter)
    if not len(observed.labels):
        yield Block(None, ranking)
    for place, horizon in enumerate(observed.labels):
        require_follow_up(data, horizon)
        followed = len(np.unique(rows[data.time >= horizon]))
        if followed < FEW_AT_RISK:
            warn(
                f"Only {followed} rows are still followed at the time {horizon:g}. They stand for "
                "all who were censored, so its limits may miss. Give an earlier time."
            )
        means = censored_means(omega, data, horizon, said.strata)
        yield Block(horizon, ranking, observed.values[rows, place], said.expected[:, place], means)


def _descending(values: Floats) -> SurvivalData:
    time = 1.0 + np.unique(-values, return_inverse=True)[1]
    return SurvivalData(time, np.ones(len(time), dtype=np.bool_), time)


def _target(data: SurvivalData) -> Any:
    if data.competing is not None:  # competing_target would warn if none of these is censored
        return pd.DataFrame({"time": data.time, "cause": data.event + 2 * data.competing})
    if data.has_intervals:
        return interval_target(lower=data.lower, upper=np.where(data.event, data.time, np.inf))
    return survival_target(time=data.time, event=data.event, entry=data.entry)


# --- Means of what is known by some time, with each row weighed for the like ones that were lost


def censored_means(omega: Floats, data: SurvivalData, horizon: float, strata: Indices) -> Means:
    """Weigh for censoring within each stratum, if each is followed for long enough."""
    groups = np.split(np.argsort(strata), np.bincount(strata).cumsum()[:-1])
    parts: list[tuple[Indices, Means]] = [
        (rows, CensoredMeans(omega[rows], data.taken(rows), horizon))
        for rows in groups
        if len(rows)
    ]
    if all(abs(means.weights.sum() - 1) < 1e-9 for _, means in parts):
        return StratifiedMeans(omega, parts)
    warn(
        f"Follow-up in some stratum ends before the time {horizon:g}. Rows of the others stand in "
        "for it, which is biased if their risks differ. Give an earlier time, or merge strata."
    )
    return CensoredMeans(omega, data, horizon)


class Means:
    """Weighted means of outcomes that are all known."""

    def __init__(self, omega: Floats) -> None:
        self.shares = self.weights = omega / omega.sum()

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        """Return the mean, and each row's influence on it."""
        mean = float(self.weights @ values)
        return mean, self.weights * values - self.shares * mean


class CensoredMeans(Means):
    """Weighs by the inverse of Kaplan and Meier's probability of staying under observation.

    At a tie, events come before censoring. So a row censored at the horizon had no event by then.
    """

    def __init__(self, omega: Floats, data: SurvivalData, horizon: float) -> None:
        super().__init__(omega)
        has_ended = data.event if data.competing is None else data.event | data.competing
        self._is_lost = ~has_ended & (data.time < horizon)
        self._step = np.unique(np.minimum(data.time, horizon), return_inverse=True)[1]
        lost = np.bincount(self._step, self.shares * self._is_lost)
        self._at_risk = np.maximum(self._later(self.shares) + lost, 1e-300)
        self._hazard = lost / self._at_risk
        staying = np.cumprod(np.append(1.0, 1 - self._hazard))[self._step]
        self.weights = self.shares * ~self._is_lost / staying

    def _later(self, values: Floats) -> Floats:
        """Sum over the rows that outlast each distinct time."""
        return np.append(np.bincount(self._step, values)[:0:-1].cumsum()[::-1], 0.0)

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        """Return the mean, and each row's influence on it, through the weights too."""
        mean, influence = super().__call__(values)
        # A lost row hands its share to those that outlast it.
        handed = self._later(self.weights * values) / np.maximum(self._later(self.shares), 1e-300)
        expected = np.cumsum(np.append(0.0, handed * self._hazard))[self._step + self._is_lost]
        return mean, influence + self.shares * (self._is_lost * handed[self._step] - expected)


class StratifiedMeans(Means):
    """Averages the means of some strata, each with its own law of censoring."""

    def __init__(self, omega: Floats, parts: list[tuple[Indices, Means]]) -> None:
        super().__init__(omega)
        self._parts, self.weights = parts, np.zeros(len(omega))
        for rows, means in parts:
            self.weights[rows] = self.shares[rows].sum() * means.weights

    def __call__(self, values: Floats) -> tuple[float, Floats]:
        mean, influence = float(self.weights @ values), np.zeros(len(values))
        for rows, means in self._parts:
            (own, within), shares = means(values[rows]), self.shares[rows]
            influence[rows] = shares.sum() * within + shares * (own - mean)
        return mean, influence
