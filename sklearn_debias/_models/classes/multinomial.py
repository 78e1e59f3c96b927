"""Multinomial logistic regression."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from ..._constants import FEW_COLUMNS
from ..._families import Bernoulli
from ..._inference.estimates import ClassEstimates
from ..._input.frames.coding import Coding
from ..._input.sample import Sample
from ..._input.study import Study
from ..._input.targets.outcome import Outcome
from ..._likelihood.multinomial.class_objective import ClassLikelihood, log_softmax
from ..._prediction.standardised import MeanRisk, mean_class_risk
from ..._text import listing
from ..._typing import Floats
from ..model import Need
from ..result import FitResult
from .class_model import ManyClassModel, class_study, weight_sentences


@dataclass(frozen=True)
class MultinomialModel(ManyClassModel):
    """Three or more classes. The log odds of any two are linear in the columns."""

    name, long_name, ratio = "multinomial", "multinomial logistic regression", "odds ratio"
    family, jeffreys_suffices = Bernoulli(), True
    firth_words = "Firth's penalty (Kosmidis and Firth, 2011)"
    firth_rank = FEW_COLUMNS
    firth_information = np.inf  # since the equations of several classes are no quicker
    sides = "a class"
    empty_level_words = "some class never occurs"
    intercept_words = " and an intercept"
    refusals: ClassVar[Mapping[Need, str]] = {
        **ManyClassModel.refusals,
        "replay": (
            "This tool needs one linear predictor, and a fit to three or more classes has several. "
            "Use summary(), contrast and term_tests, or fit one class against another."
        ),
    }

    class_weight: Any = None

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        return class_study(X, y, sample, coding, self.intercept, self.class_weight)

    def likelihood(self, outcome: Outcome) -> ClassLikelihood:
        return ClassLikelihood(self.family, outcome, self.intercept)

    def summary_index(self, fit_result: FitResult, labels: list[str]) -> pd.Index:
        others = np.delete(np.asarray(fit_result.classes), _estimates(fit_result).reference)
        labels = list(super().summary_index(fit_result, labels))
        return pd.MultiIndex.from_product([others, labels], names=["class", "coefficient"])

    def title(self, fit_result: FitResult) -> str:
        return f"against {np.asarray(fit_result.classes)[_estimates(fit_result).reference]}"

    def against(self, fit_result: FitResult, reference: Any) -> FitResult:
        if reference not in (classes := np.asarray(fit_result.classes).tolist()):
            raise ValueError(f"reference must be one of {listing(classes)}; got {reference!r}.")
        estimates = _estimates(fit_result).against(classes.index(reference))
        return replace(fit_result, corrected=estimates)

    def data_sentences(self, study: Study) -> Iterator[str]:
        return weight_sentences(self.class_weight)

    def log_probabilities(self, fit_result: FitResult, X: Floats, *, calibrated: bool) -> Floats:
        return log_softmax(fit_result.predictor(X, calibrated=calibrated).T).T

    def log_odds_slopes(self, fit_result: FitResult, X: Floats, which: int) -> Floats:
        z = fit_result.predictor(X, calibrated=False).T
        z[which] = -np.inf
        on_classes = np.eye(len(z))[which] - np.exp(log_softmax(z)).T
        return _estimates(fit_result).class_slopes(X, on_classes)

    def mean_risk(
        self, fit_result: FitResult, X: Floats, shares: Floats, occasion: Any, level: float
    ) -> MeanRisk:
        which = np.asarray(fit_result.classes).tolist().index(occasion)
        return mean_class_risk(_estimates(fit_result), X, shares, which)


def _estimates(fit_result: FitResult) -> ClassEstimates:
    return cast(ClassEstimates, fit_result.estimates)  # as they are in any fit of this model
