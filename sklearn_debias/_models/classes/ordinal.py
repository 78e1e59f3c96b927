"""Proportional odds."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from ..._constants import FEW_COLUMNS
from ..._families import OrderedLogistic
from ..._inference.parameters import ThresholdScale
from ..._input.frames.coding import Coding
from ..._input.sample import Sample
from ..._input.study import Study, make_study
from ..._input.targets.classes import ordered_outcome
from ..._input.targets.outcome import Outcome
from ..._likelihood.ordered import OrderedLikelihood
from ..._prediction.intervals import Linearised
from ..._prediction.standardised import MeanRisk, mean_risk
from ..._typing import Floats
from ..result import FitResult
from .class_model import ManyClassModel


class OrdinalModel(ManyClassModel):
    """Ordered classes. The log odds of passing any threshold is linear in the columns."""

    name, long_name, ratio = "ordinal", "proportional odds regression", "odds ratio"
    family, scale, firth_rank = OrderedLogistic(), ThresholdScale(), FEW_COLUMNS
    empty_level_words = "there is only the lowest or only the highest class"
    intercept_words = " besides the thresholds"

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        outcome, classes = ordered_outcome(y, sample)
        return replace(make_study(X, sample, sample.omega > 0, coding, outcome), classes=classes)

    def likelihood(self, outcome: Outcome) -> OrderedLikelihood:
        return OrderedLikelihood(self.family, outcome, intercept=True)

    def title(self, fit_result: FitResult) -> str:
        return "odds of a higher class"

    def summary_index(self, fit_result: FitResult, labels: list[str]) -> list[str]:
        thresholds = [f"({low}|{high})" for low, high in pairwise(np.asarray(fit_result.classes))]
        return thresholds + labels

    def _margins(self, fit_result: FitResult, X: Floats, *, calibrated: bool = False) -> Floats:
        """Return the log odds of passing each threshold, and of the ends, (n, classes + 1)."""
        gaps = fit_result.natural(calibrated=calibrated).shape
        below = np.r_[-np.inf, 0.0, gaps.cumsum(), np.inf]
        return fit_result.predictor(X, calibrated=calibrated)[:, None] - below

    def log_probabilities(self, fit_result: FitResult, X: Floats, *, calibrated: bool) -> Floats:
        margins = self._margins(fit_result, X, calibrated=calibrated)
        gaps = np.r_[np.inf, fit_result.natural(calibrated=calibrated).shape, np.inf]
        return log_expit(margins[:, :-1]) + log_expit(-margins[:, 1:]) + np.log(-np.expm1(-gaps))

    def _slopes(self, fit_result: FitResult, X: Floats, margin: int) -> Floats:
        """Return the slopes of one of the margins on a summary's rows."""
        count = len(fit_result.estimates.values.intercept)
        return fit_result.estimates.slopes(X, -1.0 * (np.arange(count) == margin - 1))

    def log_odds_slopes(self, fit_result: FitResult, X: Floats, which: int) -> Floats:
        margins = self._margins(fit_result, X)[:, which : which + 2]
        (lower, upper), gap = margins.T, -np.diff(margins[:1])[0, 0]
        rest, odds = expit(-lower) + expit(upper) + 1e-300, np.exp(-gap) / -np.expm1(-gap)
        first, second = (self._slopes(fit_result, X, which + end) for end in (0, 1))
        on_log = (expit(-lower) + odds) * first.T - (expit(upper) + odds) * second.T
        return (on_log / rest).T

    def mean_risk(
        self, fit_result: FitResult, X: Floats, shares: Floats, occasion: Any, level: float
    ) -> MeanRisk:
        which = np.asarray(fit_result.classes).tolist().index(occasion)
        margins, covariance = (
            self._margins(fit_result, X),
            np.nan_to_num(fit_result.estimates.covariance),
        )
        none, passing = np.zeros(len(X)), []
        for margin in (which, which + 1):
            z, slopes = margins[:, margin].clip(-700, 700), self._slopes(fit_result, X, margin)
            rows = Linearised(z, slopes, none.astype(np.intp), none)
            passing.append(mean_risk(self.family, rows, shares, covariance, 1))
        first, second = passing
        return MeanRisk(first.value - second.value, first.slopes - second.slopes, none[:1], 0.0)
