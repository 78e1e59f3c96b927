"""Classes, counts and times: what a model predicts of each, and what that is compared with."""

from __future__ import annotations

from abc import ABC, abstractmethod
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
from .._data.targets import ordered_outcome, read_counts, read_exposure, read_labels
from .._data.times import (
    SurvivalData,
    interval_target,
    read_competing,
    read_survival,
    read_times,
    require_cause,
    survival_target,
)
from .._data.weights import Sample
from .._models.base import DebiasedEstimator, coded, read_rows, result_of
from .._models.cox import DebiasedCoxPH
from .._models.fine_gray import DebiasedFineGray
from .._models.logistic import DebiasedLogisticRegression
from .._models.matched import DebiasedConditionalLogisticRegression
from .._models.ordinal import DebiasedOrdinalRegression
from .._models.poisson import DebiasedPoissonRegressor
from .._models.survival import TimeEstimator, time_model_of
from .._text import listing, warn
from .._typing import Floats, Indices
from .wrappers import final_step, shared_strata

_SUREST = 1e-8


def kind_of(model: Any, y: Any, times: Any) -> Kind:
    """Choose by the last step of an estimator, which need not be fitted."""
    if isinstance(model, DebiasedConditionalLogisticRegression):
        raise ValueError(
            "Matched sets have no absolute risks to validate. For their concordance, use "
            "cross_val_score with GroupKFold."
        )
    if isinstance(model, TimeEstimator) or hasattr(model, "predict_survival_function"):
        return Times(model, y, times)
    if times is not None:
        raise ValueError(f"times is for survival models with curves, not {type(model).__name__}.")
    if isinstance(model, DebiasedPoissonRegressor | PoissonRegressor):
        return Counts(y)
    if is_classifier(model) and hasattr(model, "predict_proba"):
        return Classes(model, y)
    raise TypeError(
        "Validation needs a classifier with predict_proba, a Poisson model, or a survival model "
        f"that predicts curves; got {type(model).__name__}."
    )


class Kind(ABC):
    """A kind of outcome, with the values that all rows have."""

    #: What the blocks are called, if there are several.
    index: str | None = None
    is_risk = True
    #: What folds are stratified by, for each row.
    codes: Indices

    @abstractmethod
    def predict(self, fit: Any, X: Any) -> Predictions:
        """Return what a fitted estimator says of some rows."""

    def link(self, expected: Floats) -> Floats:
        """Return the log odds of some risks, or the log of some counts."""
        if self.is_risk:
            return logit(np.clip(expected, _SUREST, 1 - _SUREST))
        return np.log(np.maximum(expected, _SUREST))

    @abstractmethod
    def blocks(self, rows: Indices, said: Predictions, omega: Floats) -> Iterator[Block]:
        """Set the outcomes of some rows beside what was said of them."""


class Times(Kind):
    """Censored times, with the risk of the event by each of some horizons."""

    def __init__(self, model: Any, y: Any, times: Any) -> None:
        self._data = read_times_to_validate(model, y).tied()
        self.codes, self._times = 1 * self._data.event, self._horizons(times)
        self.index = "time" if np.ndim(times) else None
        self._refitter: Any = DebiasedCoxPH
        if isinstance(model, TimeEstimator):
            kept = {name: value for name, value in model.get_params().items() if name == "ties"}
            self._refitter = partial(type(model), **kept)

    def _horizons(self, times: Any) -> Floats:
        if times is None:
            return np.zeros(0)
        at = np.atleast_1d(read_times(times))
        if at.ndim > 1 or not at.size or not at.all() or len(np.unique(at)) < len(at):
            raise ValueError(
                f"times must be one positive time, or several that differ; got {times}."
            )
        if self._data.entry is not None or self._data.has_intervals:
            raise ValueError(
                "The risk by some time cannot be validated with delayed entry, start-stop rows or "
                "intervals. Leave out times, for the concordance and the calibration slope."
            )
        _check_follow_up(self._data, at.max())
        return at

    def predict(self, fit: Any, X: Any) -> Predictions:
        strata, (model, X) = shared_strata(fit, X), final_step(fit, X)
        if isinstance(model, TimeEstimator):
            score = model.predict_risk(X)[:, None]
            risks = self._risks(model, X) if len(self._times) else np.empty((len(score), 0))
        else:  # its score is the log cumulative hazard at the median time of an event
            middle = np.median(self._data.time[self._data.event])
            curves = model.predict_survival_function(X)
            _check_foreign_follow_up(curves, self._times)
            survival = _foreign_survival(curves, np.append(middle, self._times))
            with np.errstate(divide="ignore"):
                score, risks = _finite(np.log(-np.log(survival[:, :1]))), 1 - survival[:, 1:]
        strata = np.zeros(len(score), dtype=np.intp) if strata is None else strata
        return Predictions(score, risks, strata, np.ones(len(score)))

    def _risks(self, model: TimeEstimator, X: Any) -> Floats:
        fitted, fit_result = time_model_of(model)
        fitted.read_times(fit_result, self._times)  # which refuses any beyond its follow-up
        try:
            forecast = fitted.forecast(fit_result, coded(model, X))
        except ValueError as error:  # predict_risk has read the same rows, but for their strata
            raise ValueError(
                "Some rows are of a stratum that the fit did not see, and so have no risk by any "
                "time. Leave out times, or merge small strata."
            ) from error
        forecast.check_follow_up(self._times)
        return 1 - forecast.survival(self._times[None])

    def blocks(self, rows: Indices, said: Predictions, omega: Floats) -> Iterator[Block]:
        data = self._data.taken(rows)
        ranking = Ranking(said.score[:, 0], data, _target(data), self._refitter)
        if not len(self._times):
            yield Block(None, ranking)
        for horizon, risk in zip(self._times.tolist(), said.expected.T, strict=True):
            _check_follow_up(data, horizon)
            if (left := len(np.unique(rows[data.time >= horizon]))) < FEW_AT_RISK:
                warn(
                    f"Only {left} rows are still followed at the time {horizon:g}. They stand for "
                    "all who were censored, so its limits may miss. Give an earlier time."
                )
            observed = 1.0 * (data.event & (data.time <= horizon))
            means = censored_means(omega, data, horizon, said.strata)
            yield Block(horizon, ranking, observed, risk, means)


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


def _check_follow_up(data: SurvivalData, horizon: float) -> None:
    if horizon > data.time.max():
        raise ValueError(
            f"The time {horizon:g} is beyond follow-up, which in these rows ends at "
            f"{data.time.max():g}. Give an earlier one, in the unit of y."
        )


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


def _target(data: SurvivalData) -> Any:
    if data.competing is not None:  # competing_target would warn if none of these is censored
        return pd.DataFrame({"time": data.time, "cause": data.event + 2 * data.competing})
    if data.has_intervals:
        return interval_target(lower=data.lower, upper=np.where(data.event, data.time, np.inf))
    return survival_target(time=data.time, event=data.event, entry=data.entry)


class Counts(Kind):
    """Counts, which are ranked by their rates."""

    is_risk = False

    def __init__(self, y: Any) -> None:
        self._counts = read_counts(y, np.ones(len(y)), np.ones(len(y), dtype=np.bool_))
        self.codes = 1 * (self._counts > np.median(self._counts))

    def predict(self, fit: Any, X: Any) -> Predictions:
        (model, reaching), expected = final_step(fit, X), np.asarray(fit.predict(X), np.float64)
        exposure: Floats = np.ones(len(expected))
        if isinstance(model, DebiasedPoissonRegressor):
            exposure = read_exposure(read_rows(model, reaching, None)[0], result_of(model).coding)
        if not exposure.all():
            raise ValueError("Some rows have an exposure of 0, and so no rate. Drop them.")
        score = np.log(np.maximum(expected / exposure, 1e-300))[:, None]
        return Predictions(score, expected[:, None], np.zeros(len(score), dtype=np.intp), exposure)

    def blocks(self, rows: Indices, said: Predictions, omega: Floats) -> Iterator[Block]:
        y, refitter = (
            self._counts[rows],
            partial(DebiasedPoissonRegressor, exposure="exposure", robust=True),
        )
        order = _descending(y / said.exposure)
        ranking = Ranking(said.score[:, 0], order, y, refitter, {"exposure": said.exposure})
        yield Block(None, ranking, y, said.expected[:, 0], Means(omega))


def _descending(values: Floats) -> SurvivalData:
    time = 1.0 + np.unique(-values, return_inverse=True)[1]
    return SurvivalData(time, np.ones(len(time), dtype=np.bool_), time)


class Classes(Kind):
    """Each class against the rest or, if they are ordered, each one and those above it."""

    def __init__(self, model: Any, y: Any) -> None:
        self._is_ordered = isinstance(model, DebiasedOrdinalRegression)
        labels = read_labels(to_pandas(y), fractions=self._is_ordered)
        if hasattr(model, "classes_"):
            classes = model.classes_
        elif self._is_ordered:
            classes = ordered_outcome(y, Sample.counted(np.ones(len(labels))))[1]
        else:
            classes = np.unique(labels)
        self._classes = pd.Index(_hashable(classes))
        self.codes = self._classes.get_indexer(_hashable(labels))
        if (self.codes < 0).any():
            raise ValueError(
                f"y has the classes {listing(pd.unique(labels[self.codes < 0]))}, which fit did "
                f"not see; it saw {listing(classes)}."
            )
        places = np.arange(len(classes))
        first = int(self._is_ordered or len(classes) == 2)
        #: Which classes make up each block, shape (classes, blocks).
        self._members = (np.greater_equal if self._is_ordered else np.equal).outer(places, places)[
            :, first:
        ]
        self._labels = classes[first:]
        self.index = None if len(classes) == 2 else "at least" if self._is_ordered else "class"

    def predict(self, fit: Any, X: Any) -> Predictions:
        members = self._members[self._classes.get_indexer(_hashable(fit.classes_))]
        chances = np.asarray(fit.predict_proba(X), dtype=np.float64)
        with np.errstate(divide="ignore"):
            score = _finite(np.log(chances @ members) - np.log(chances @ ~members))
        n = len(score)
        return Predictions(score, chances @ members, np.zeros(n, dtype=np.intp), np.ones(n))

    def blocks(self, rows: Indices, said: Predictions, omega: Floats) -> Iterator[Block]:
        for j, label in enumerate(self._labels):
            y = 1.0 * self._members[self.codes[rows], j]
            ranking = Ranking(said.score[:, j], _descending(y), y, DebiasedLogisticRegression)
            yield Block(label, ranking, y, said.expected[:, j], Means(omega))


def _hashable(labels: Any) -> Any:
    """Make booleans match the numbers 0 and 1."""
    labels = np.asarray(labels)
    return labels.astype(np.int64) if labels.dtype == np.bool_ else labels


# --- Reading the rows, of which no one fit sees them all


def read_times_to_validate(model: Any, y: Any) -> SurvivalData:
    """Read ``y`` as a model does. If that is not fitted yet, each fold's fit checks the causes."""
    if not isinstance(model, DebiasedFineGray):
        return read_survival(y)
    if hasattr(model, "coef_"):
        data = time_model_of(model)[0].read_outcome(y)
    else:
        data = read_competing(y, model.cause)
    require_cause(data, model.cause)
    return data


def check_counts(model: Any, X: Any, y: Any, classes: Indices, origin: Indices) -> None:
    """Warn if counts look like sampling weights. The folds cannot, since they get repeated rows.

    ``origin`` lists each row of ``X`` as often as it counts. ``classes`` numbers the rows' classes,
    if ``y`` holds those.
    """
    rows, counts = np.unique(origin, return_counts=True)
    if counts.max() == 1 or not isinstance(model, DebiasedEstimator):
        return
    outcomes: Any = classes
    time = None
    if isinstance(model, TimeEstimator):
        is_competing = isinstance(model, DebiasedFineGray)
        data = read_competing(y, model.cause) if is_competing else read_survival(y)
        outcomes = data.event
        time = data.time[rows]
    elif isinstance(model, DebiasedPoissonRegressor):
        outcomes = np.ravel(to_pandas(y))
    table = pd.DataFrame(X.toarray() if sparse.issparse(X) else to_pandas(X))
    for warning in survey_warnings(table.iloc[rows], outcomes[rows], time, counts.astype(float)):
        warn(warning)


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
