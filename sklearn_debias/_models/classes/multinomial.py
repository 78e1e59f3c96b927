"""Multinomial logistic regression."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._correction.attempts import Settings, UncorrectableError
from ..._correction.fit_warnings import UNEVEN, scale_warnings, unconverged
from ..._correction.methods.correction import Correction
from ..._correction.multinomial.class_attempts import ClassAttempt, ClassAttempts, has_uneven_rows
from ..._families import Bernoulli
from ..._inference.class_estimates import ClassEstimates, infer_classes
from ..._inference.parameters import Parameters
from ..._inference.rare_classes import common_study, find_rare_classes, with_rare_classes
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
        rare_classes = find_rare_classes(study) if settings.isolates_rare_classes else ()
        if not (rare_classes and (settings.fall_back or settings.alpha)):
            return self._infer_together(study, settings)
        if settings.fall_back:
            with suppress(ValueError):  # which says that a ridge is needed
                together = self._infer_together(study, replace(settings, fall_back=False))
                if not together.cause:
                    return together
        return self._infer_apart(study, settings, rare_classes)

    def _infer_apart(
        self, study: Study, settings: Settings, rare_classes: tuple[int, ...]
    ) -> Inferred:
        """Fit the common classes to their own rows, and then the rare ones."""
        outcome = self.likelihood(study.outcome).outcome
        smaller = common_study(study, outcome, rare_classes)
        if too_wide := self.too_wide(smaller):
            raise UncorrectableError(f"Without the rows of the rare classes: {too_wide[0]}")
        common = self._infer_together(smaller, settings)
        assert isinstance(common.estimates, ClassEstimates)
        estimates, fits = with_rare_classes(
            common.estimates, study, outcome, rare_classes, settings
        )
        logs = log_softmax(estimates.raw.predictor(study.X).T)
        own_logs = logs[outcome.codes, np.arange(len(outcome.codes))]
        figures = common.figures | {
            "n_iter": max(common.figures["n_iter"], *(fit.n_iter for fit in fits)),
            "converged": common.figures["converged"] and all(fit.converged for fit in fits),
            "log_likelihood": outcome.mean(own_logs) * study.total_weight,
        }
        notes = [*common.notes, UserWarning(_rare_warning(study, estimates))]
        if common.figures["converged"] and not figures["converged"]:
            notes.append(unconverged(settings.max_iter))
        words = _rare_words(study, rare_classes)
        remark = (
            "The other classes were compared without those rows, and each rare class then had a "
            "ridge penalty of its own."
        )
        return Inferred(
            study=common.study,
            whole=study,
            estimates=estimates,
            figures=figures,
            cause=f"{common.cause} There were too few rows of {words}.".strip(),
            notes=tuple(notes),
            remarks=(remark, *common.remarks),
        )

    def _infer_together(self, study: Study, settings: Settings) -> Inferred:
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
            notes=tuple(_warnings(attempt)),
            remarks=tuple(prior_remarks(attempt.correction.prior_share)),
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


def _rare_words(study: Study, rare_classes: tuple[int, ...]) -> str:
    labels = np.asarray(study.classes)[list(rare_classes)].tolist()
    noun = "class" if len(labels) == 1 else "classes"
    return f"the rare {noun} {listing(labels)}"


def _rare_warning(study: Study, estimates: ClassEstimates) -> str:
    """Say what was done for the rare classes, and what the user should do."""
    words = (
        f"There are too few rows of {_rare_words(study, estimates.rare_classes)} for so many "
        "columns. The other classes were compared without those rows, in summary() and in the "
        "tests of terms. A rare class got a ridge penalty of its own, which its sizes and "
        "intervals reflect, so do not report them: merge it with another, or drop its rows."
    )
    if 0 in estimates.rare_classes:
        words += " summary() compares every class with a rare one, so give it another reference."
    lost = np.intersect1d(estimates.dropped, study.design.kept)
    if len(lost):
        names = listing(study.coding.names[j] for j in lost)
        words += (
            f" Without those rows {names} added nothing to the other columns. If that is a level, "
            "and only the rare rows have its factor's reference, it has become the reference."
        )
    return words


def _warnings(attempt: ClassAttempt) -> Iterator[Warning]:
    correction, rank = attempt.correction, attempt.raw.objective.design.rank
    if attempt.cause:
        yield UserWarning(f"{attempt.cause} {attempt.remedy}")
    unfinished = [fit for fit in attempt.fits if not fit.converged]
    if unfinished:
        yield unconverged(unfinished[0].n_iter)
    yield from scale_warnings(correction.theta_at_bound, correction.prior_share)
    is_wide = rank - len(correction.focus_indices) > FEW_COLUMNS
    if is_wide and has_uneven_rows(attempt.raw, correction.focus_indices):
        yield UserWarning(UNEVEN)
