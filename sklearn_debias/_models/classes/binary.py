"""Logistic regression."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from ..._families import Bernoulli
from ..._inference.parameters import Parameters
from ..._input.frames.coding import Coding
from ..._input.sample import Sample
from ..._input.study import Study
from ..._input.targets.outcome import Outcome
from ..._likelihood.likelihoods import BinaryLikelihood
from ..._likelihood.solver import RawFit
from ..._theory.forward import solve_forward
from ..._typing import Floats
from ..canonical import CanonicalModel
from ..model import Model, Simulated
from ..result import Account, FitResult
from .class_model import ClassModel, class_study, weight_sentences
from .multinomial import MultinomialModel


@dataclass(frozen=True)
class BinaryModel(CanonicalModel, ClassModel):
    """Two classes, whose log odds are linear in the columns."""

    name, long_name, family, ratio = "logistic", "logistic regression", Bernoulli(), "odds ratio"
    empty_level_words = "there is only one class"
    _solve_forward = staticmethod(solve_forward)

    class_weight: Any = None

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        return class_study(X, y, sample, coding, self.intercept, self.class_weight)

    def suited_to(self, study: Study) -> Model:
        is_binary = len(np.asarray(study.classes)) == 2
        return self if is_binary else MultinomialModel(self.intercept, self.class_weight)

    def log_probabilities(self, fit_result: FitResult, X: Floats, *, calibrated: bool) -> Floats:
        return log_expit(np.outer(fit_result.predictor(X, calibrated=calibrated), [-1.0, 1.0]))

    def probabilities(self, fit_result: FitResult, X: Floats) -> Floats:
        return expit(np.outer(fit_result.predictor(X), [-1.0, 1.0]))

    def probability_limits(self, fit_result: FitResult, X: Floats, level: float) -> Floats:
        return expit(self.z_limits(fit_result, X, level))

    def data_sentences(self, study: Study) -> Iterator[str]:
        return weight_sentences(self.class_weight)

    def likelihood(self, outcome: Outcome) -> BinaryLikelihood:
        return BinaryLikelihood(self.family, outcome, self.intercept)

    def title(self, fit_result: FitResult) -> str:
        return f"P(y = {np.asarray(fit_result.classes)[1]})"

    def outcome_words(self, fit_result: FitResult, account: Account) -> str:
        label = np.asarray(fit_result.classes)[1]
        return f", of which {fit_result.figures.n_events:,} had the outcome {label}"

    def simulator(self, study: Study, raw: RawFit) -> Model:
        return self  # which draws a row's counts at once, however many they are

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        X, outcome = study.X, study.outcome
        ones = rng.binomial(outcome.sample.repeats.astype(np.int64), expit(truth.predictor(X)))
        omega = np.append(outcome.omega - ones, ones)
        classes, rows = np.divmod(np.flatnonzero(omega), len(X))
        return X[rows], classes, omega[omega > 0]
