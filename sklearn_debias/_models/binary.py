"""Logistic regression."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from .._families import Bernoulli
from .._inference.parameters import Parameters
from .._input.frames.coding import Coding
from .._input.sample import Sample
from .._input.study import Study, make_study
from .._input.targets.classes import binary_outcome
from .._input.targets.outcome import Outcome
from .._likelihood.likelihoods import BinaryLikelihood
from .._likelihood.solver import RawFit
from .._theory.forward import solve_forward
from .._typing import Floats
from .canonical import CanonicalModel
from .model import Model, Simulated
from .result import Account, FitResult


class BinaryModel(CanonicalModel):
    """Two classes, whose log odds are linear in the columns."""

    name, long_name, family, ratio = "logistic", "logistic regression", Bernoulli(), "odds ratio"
    sides = "the classes"
    _solve_forward = staticmethod(solve_forward)

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        outcome, classes = binary_outcome(y, sample)
        study = make_study(X, sample, sample.omega > 0, coding, outcome, intercept=self.intercept)
        return replace(study, classes=classes)

    def likelihood(self, outcome: Outcome) -> BinaryLikelihood:
        return BinaryLikelihood(self.family, outcome, self.intercept)

    def empty_level_words(self, outcome: Outcome) -> str:
        return "there is only one class"

    def title(self, fit_result: FitResult) -> str:
        return f"P(y = {np.asarray(fit_result.classes)[1]})"

    def outcome_words(self, fit_result: FitResult, account: Account) -> str:
        label = np.asarray(fit_result.classes)[1]
        return f", of which {fit_result.figures.n_events:,} had the outcome {label}"

    def boundary_intercept(self, fit_result: FitResult) -> float:
        return float(fit_result.estimates.values.predictor(fit_result.mean))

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
