"""Multinomial logistic regression."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._correction.attempts import Settings
from ..._correction.fit_warnings import UNEVEN, scale_warnings, unconverged
from ..._correction.methods.correction import Correction
from ..._correction.multinomial.class_attempts import ClassAttempt, ClassAttempts, has_uneven_rows
from ..._families import Bernoulli
from ..._inference.class_estimates import ClassEstimates, infer_classes
from ..._inference.parameters import Parameters
from ..._input.frames.coding import Coding
from ..._input.sample import Sample
from ..._input.study import Study
from ..._input.targets.outcome import Outcome
from ..._likelihood.multinomial.class_objective import ClassLikelihood, log_softmax
from ..._prediction.class_calibration import calibrate_classes
from ..._prediction.shrinkage.scaled_columns import ScaledColumns
from ..._prediction.standardised import MeanRisk, mean_class_risk
from ..._text import listing
from ..._thresholds import FEW_COLUMNS
from ..._typing import Floats
from ..inference_steps import Inferred, Maximiser, prior_remarks
from ..result import Calibrated, FitResult
from .class_model import ManyClassModel, class_study, weight_sentences

#: Inference takes so many parameters. Calibration takes more, or so many rows times classes.
_MOST_PARAMETERS, _MOST_TO_PREDICT = 4000, 10_000


@dataclass(frozen=True)
class MultinomialModel(ManyClassModel):
    """Three or more classes. The log odds of any two are linear in the columns."""

    name, long_name, ratio = "multinomial", "multinomial logistic regression", "odds ratio"
    family, jeffreys_suffices = Bernoulli(), True
    firth_words = "Firth's penalty (Kosmidis and Firth, 2011)"
    replay_refusal = (
        "This tool needs one linear predictor, and a fit to three or more classes has several. Use "
        "summary(), contrast and term_tests, or fit one class against another."
    )

    class_weight: Any = None

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        return class_study(X, y, sample, coding, self.intercept, self.class_weight)

    def likelihood(self, outcome: Outcome) -> ClassLikelihood:
        return ClassLikelihood(self.family, outcome, self.intercept)

    def too_wide(self, study: Study) -> tuple[str, int] | None:
        design, classes = study.design, len(np.asarray(study.classes))
        if (count := (classes - 1) * (design.rank + self.intercept)) <= _MOST_PARAMETERS:
            return super().too_wide(study)
        cause = (
            f"With {classes} classes and {design.rank:,} columns there are {count:,} parameters, "
            f"and inference takes at most {_MOST_PARAMETERS:,}. Use fewer columns or classes."
        )
        return cause, design.rank

    def attempt(self, study: Study, settings: Settings) -> ClassAttempt:
        """Maximise and correct."""
        return ClassAttempts(study, self.likelihood(study.outcome), settings).first()

    def infer(self, study: Study, settings: Settings, maximiser: Maximiser) -> Inferred:
        attempt = self.attempt(study, settings)
        given, objective, statistics = attempt.given, attempt.raw.objective, attempt.statistics
        estimates, share = infer_classes(attempt), 2 / len(objective.basis)  # for a pair of classes
        noise, tau = (
            (np.trace(statistics.noise), np.trace(statistics.tau)) if statistics else (0, 0)
        )
        logs = np.log(given.point.chances[objective.outcome.indicators.T > 0].clip(1e-300))
        order = np.argsort(objective.outcome.codes, kind="stable")
        figures = {
            "method": attempt.correction.method,
            "k": estimates.k,
            "v": float(np.sqrt(share * noise)),
            "tau": float(share * tau),
            "theta": float(np.sqrt(share * attempt.correction.signal)),
            "zeta": objective.design.zeta,
            "alpha": float(objective.alpha),
            "rank": objective.design.rank,
            "n_iter": max(fit.n_iter for fit in attempt.fits),
            "converged": all(fit.converged for fit in attempt.fits),
            "log_likelihood": float(np.average(logs, weights=objective.outcome.omega[order]))
            * study.total_weight,
        }
        return Inferred(
            study=replace(study, outcome=objective.outcome, design=objective.design),
            estimates=estimates,
            figures=figures,
            cause=attempt.cause,
            notes=tuple(_warnings(attempt, study)),
            remarks=tuple(_remarks(attempt, study)),
        )

    def calibrated_on(
        self, study: Study, columns: ScaledColumns, correction: Correction | None
    ) -> tuple[Calibrated, list[Warning]]:
        classes = len(np.asarray(study.classes))
        if classes * min(columns.values.shape) > _MOST_TO_PREDICT:
            raise ValueError(
                f"With {classes} classes, calibrate=True takes at most "
                f"{_MOST_TO_PREDICT // classes:,} rows or that many columns. Use fewer of either."
            )
        final = calibrate_classes(columns, self.likelihood(study.outcome))
        intercept = (final.nuisance - final.origin)[None][: self.intercept]
        return Calibrated(Parameters(intercept, final.gamma, intercept[:0])), list(final.notes)

    def summary_index(self, fit_result: FitResult, labels: list[str]) -> pd.Index:
        others = np.delete(np.asarray(fit_result.classes), _estimates(fit_result).reference)
        return pd.MultiIndex.from_product([others, labels], names=["class", "coefficient"])

    @property
    def intercept_words(self) -> str:
        return " and an intercept" * self.intercept + " for each class but the first"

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
    assert isinstance(fit_result.estimates, ClassEstimates)
    return fit_result.estimates


def _rare_words(attempt: ClassAttempt, study: Study) -> str:
    """Name the classes that have a ridge of their own."""
    labels = np.asarray(study.classes)[list(attempt.penalised_classes)].tolist()
    noun = "class" if len(labels) == 1 else "classes"
    return f"the rare {noun} {listing(labels)}"


def _remarks(attempt: ClassAttempt, study: Study) -> Iterator[str]:
    """Yield a sentence for each step of the estimation that the figures do not show."""
    if attempt.penalised_classes:
        yield (
            f"The predictor of {_rare_words(attempt, study)} had a ridge penalty of its own, with "
            f"alpha = {attempt.given.objective.rare_alpha:.3g}."
        )
    yield from prior_remarks(attempt.correction.prior_share)


def _rare_remedy(attempt: ClassAttempt, study: Study) -> str:
    """Say what was done for the rare classes, and what the user should do."""
    words = (
        f"The coefficients of {_rare_words(attempt, study)} got a ridge penalty of their own, "
        "which leaves the comparisons among the other classes alone. Their sizes and intervals "
        "reflect that penalty, so do not report them: merge a rare class with another, or drop its "
        "rows."
    )
    if 0 in attempt.penalised_classes:
        words += " summary() compares every class with a rare one, so give it another reference."
    return words


def _warnings(attempt: ClassAttempt, study: Study) -> Iterator[Warning]:
    correction, rank = attempt.correction, attempt.raw.objective.design.rank
    sentences = [attempt.cause, attempt.remedy] if attempt.cause else []
    if attempt.penalised_classes:
        sentences.append(_rare_remedy(attempt, study))
    if sentences:
        yield UserWarning(" ".join(filter(None, sentences)))
    unfinished = [fit for fit in attempt.fits if not fit.converged]
    if unfinished:
        yield unconverged(unfinished[0].n_iter)
    yield from scale_warnings(correction.theta_at_bound, correction.prior_share)
    is_wide = rank - len(correction.focus_indices) > FEW_COLUMNS
    if is_wide and has_uneven_rows(attempt.raw, correction.focus_indices):
        yield UserWarning(UNEVEN)
