"""Conditional logistic regression."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit

from ..._constants import FEW_COLUMNS
from ..._correction.methods.correction import Correction
from ..._families import Bernoulli
from ..._input.columns.strata import find_strata
from ..._input.doubtful_counts import count_warnings
from ..._input.frames.coding import Coding
from ..._input.sample import Sample
from ..._input.study import Study, chosen_rows, make_study
from ..._input.targets.classes import class_outcome
from ..._input.targets.outcome import ClassOutcome, Outcome, by_stratum
from ..._likelihood.matched.conditional_likelihood import ConditionalLikelihood
from ..._text import counted, listing
from ..._typing import Floats, Indices, Mask
from ..model import Model, Need
from ..result import Account, FitResult


class MatchedModel(Model):
    """Cases and controls, whose log odds are linear in the columns, beside each set's level."""

    name, long_name, ratio = "matched", "conditional logistic regression", "odds ratio"
    family, sides = Bernoulli(), "the cases from the controls of their sets"
    jeffreys_suffices, firth_rank = True, FEW_COLUMNS
    firth_words = "Firth's penalty on the conditional likelihood (Heinze and Puhr, 2010)"
    empty_level_words = "there is no case"
    refusals: ClassVar[Mapping[Need, str]] = {
        "risks": (
            "Matched sets say nothing of absolute risks, since the design fixed their share of "
            "cases. Report odds ratios, from summary() or contrast."
        ),
        "survival curve": (
            "A restricted mean is the area under a survival curve, and matched sets give none. "
            "Report odds ratios, from summary() or contrast."
        ),
        "simulation": "bootstrap does not simulate matched sets. Use summary().",
    }

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        present, (given, classes) = sample.omega > 0, class_outcome(y, sample, None)
        if len(classes) > 2:
            raise ValueError(
                "Only binary classification is supported: y must mark cases and controls, but it "
                f"holds {listing(classes)}."
            )
        if str(classes[0]).lower().startswith("case") or str(classes[1]).lower().startswith(
            "control"
        ):
            raise ValueError(
                f"y holds {listing(classes.tolist())}, and of sorted labels the second marks the "
                f"cases. That would invert every odds ratio. Pass y == {str(classes[0])!r}."
            )
        sets, used = find_strata(chosen_rows(X, present), coding)[1], present.copy()
        outcome, used[present] = set_outcome(given.d, given.sample, sets)
        if outcome.sample.robust:
            _require_whole_sets(outcome := by_stratum(outcome))
        study = make_study(X, sample, used, coding, outcome)
        return replace(study, classes=classes, idle_sets=int(sets.max()) + 1 - study.design.groups)

    def likelihood(self, outcome: Outcome) -> ConditionalLikelihood:
        return ConditionalLikelihood(self.family, outcome, intercept=False)

    def data_warnings(self, study: Study) -> Iterator[Warning]:
        yield from count_warnings(study, has_sets=True)
        if study.idle_sets:
            yield UserWarning(
                f"In {counted(study.idle_sets, 'set')} there is no case or no control, and so "
                f"nothing to compare. Those were dropped, which leaves {study.design.groups:,}. "
                "Remove them to silence this warning, and check that strata names the right column."
            )

    def data_sentences(self, study: Study) -> Iterator[str]:
        idle = f", after we dropped {study.idle_sets:,} with no case or no control"
        yield (
            f"The likelihood was exact, and conditional on the cases in "
            f"{counted(study.design.groups, 'matched set')}{idle * bool(study.idle_sets)}."
        )

    def title(self, fit_result: FitResult) -> str:
        return f"P(y = {np.asarray(fit_result.classes)[1]})"

    def outcome_words(self, fit_result: FitResult, account: Account) -> str:
        return f", with {counted(fit_result.figures.n_events, 'informative case')}"

    def completed(
        self, fit_result: FitResult, study: Study, correction: Correction | None
    ) -> FitResult:
        """If all rows are one set, add the level at which they expect the cases that they had."""
        if study.coding.strata:
            return fit_result
        z, outcome = study.predictor(fit_result.natural().coef), study.outcome
        low, high = -z.max() - 50, -z.min() + 50
        level = brentq(lambda level: outcome.mean(expit(z + level) - outcome.d), low, high)
        return replace(fit_result, level=level)

    def log_probabilities(self, fit_result: FitResult, X: Floats) -> Floats:
        """Return the log chances that each row is a control and a case, if its set has one case."""
        z = fit_result.predictor(X)
        if not fit_result.coding.strata:
            return log_expit(np.outer(z, [-1.0, 1.0]))
        sets = find_strata(X, fit_result.coding)[1]
        totals = np.full(sets.max() + 1, -np.inf)
        np.logaddexp.at(totals, sets, z)
        with np.errstate(divide="ignore"):
            return np.column_stack([np.log(-np.expm1(z - totals[sets])), z - totals[sets]])


def set_outcome(is_case: Floats, sample: Sample, sets: Indices) -> tuple[Outcome, Mask]:
    """Return the outcome of the sets that have cases and controls, and mark their rows."""
    cases = np.bincount(sets, is_case)
    used = ((cases > 0) & (cases < np.bincount(sets)))[sets]
    if not used.any():
        raise ValueError(
            "No set has both a case and a control, so there is nothing to compare. Check that "
            "strata names the matched sets and, in cross-validation, use GroupKFold."
        )
    outcome = ClassOutcome(d=is_case[used], sample=sample.rows(used), strata=sets[used])
    if _varies_within(outcome.sample.unit / outcome.sample.unit.max(), outcome.stratum):
        raise ValueError(
            "Sampling weights differ within a matched set, but a set has one likelihood. Give all "
            "its rows the same weight."
        )
    return outcome, used


def _require_whole_sets(outcome: Outcome) -> None:
    if _varies_within(1.0 * np.asarray(outcome.sample.cluster), outcome.stratum):
        raise ValueError(
            "A matched set lies in several clusters, but its rows share one score. Name as cluster "
            "a column that holds whole sets."
        )


def _varies_within(values: Floats, sets: Indices) -> bool:
    one = np.zeros(sets.max() + 1)
    one[sets] = values
    return not np.allclose(values, one[sets], rtol=1e-9, atol=0)
