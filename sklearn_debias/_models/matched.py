"""Conditional logistic regression, for matched sets."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit, log_expit
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length

from .._constants import FEW_COLUMNS
from .._correction.fit_warnings import count_warnings
from .._correction.problem import Correction
from .._data.coding import Coding, find_strata
from .._data.libraries import check_row_order, to_pandas
from .._data.study import ClassOutcome, Outcome, Study, by_stratum, chosen_rows, make_study
from .._data.targets import class_outcome, read_labels
from .._data.times import SurvivalData
from .._data.weights import Sample
from .._inference.parameters import Parameters
from .._likelihood.conditional_likelihood import ConditionalLikelihood
from .._likelihood.families import Bernoulli
from .._model import Model, Need
from .._prediction.concordance import concordance
from .._result import Account, FitResult
from .._text import counted, listing
from .._typing import NONE, Floats, Indices, Mask
from .base import DebiasedEstimator, coded, public_estimator, read_rows, result_of


@public_estimator
class DebiasedConditionalLogisticRegression(ClassifierMixin, DebiasedEstimator):
    """Logistic regression within matched sets, corrected for the bias that many covariates cause.

    The likelihood is exact for any number of cases in a set, as in R's ``clogit``. ``y`` holds two
    classes, of which the second marks the cases.

    Parameters
    ----------
    strata : str, or list of str or int, default=None
        The names or positions of the columns of ``X`` that mark the matched sets. They get a
        coefficient of 0, and no row in ``summary``. Sets with no case or no control are dropped.
        With None all rows are one set, which new rows join.
    %(penalty)s
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels of the controls and of the cases.
    coef_ : ndarray of shape (n_coefficients,)
        Corrected log odds ratios.
    raw_coef_ : ndarray of shape (n_coefficients,)
        The fit before correction: maximum likelihood or, failing that, a penalised fit.
    %(attributes)s

    Notes
    -----
    A count in ``sample_weight`` stands for so many members of the same set. Sampling weights and
    clusters must not differ within a set.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedConditionalLogisticRegression
    >>> rng = np.random.default_rng(0)
    >>> X = np.column_stack([rng.normal(size=(1000, 80)), np.arange(1000) // 2])
    >>> latent = (X[:, 0] + rng.gumbel(size=1000)).reshape(500, 2)
    >>> y = (latent == latent.max(axis=1, keepdims=True)).ravel()
    >>> model = DebiasedConditionalLogisticRegression(strata=[80]).fit(X, y)
    >>> print(f"raw {model.raw_coef_[0]:.1f}, corrected {model.coef_[0]:.1f}")
    raw 1.2, corrected 1.0
    """

    def __init__(
        self,
        *,
        strata: Any = None,
        alpha: float | str = "auto",
        calibrate: bool = False,
        focus: Any = "auto",
        tol: float = 1e-6,
        max_iter: int = 1000,
        formula: str | None = None,
        cluster: str | int | None = None,
        robust: bool = False,
        weight_type: str = "counts",
    ) -> None:
        self.strata = strata
        self.alpha = alpha
        self.calibrate = calibrate
        self.focus = focus
        self.tol = tol
        self.max_iter = max_iter
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.weight_type = weight_type

    def _check_settings(self) -> None:
        super()._check_settings()
        self._require_strata(self.strata)

    def _roles(self) -> dict[str, Any]:
        return {"strata": self.strata}

    def _model(self) -> MatchedModel:
        return MatchedModel(intercept=False)

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        return {"coef_": values.coef.copy()}

    def _publish(self, fit_result: FitResult) -> None:
        super()._publish(fit_result)
        self.classes_: Any = fit_result.classes

    def decision_function(self, X: Any) -> Floats:
        """Predict the log odds of being a case, up to a constant for each set.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates, with the column of sets.

        Returns
        -------
        ndarray of shape (n_samples,)
            The linear predictor. Only its differences within a set have a meaning.
        """
        return self._predictor(coded(self, X, new_strata=True))

    def predict_proba(self, X: Any) -> Floats:
        """Predict the chance that each row is the case, if its set in ``X`` has exactly one.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates of whole sets, which may be new ones.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The chances of a control and of a case. The second sums to 1 over each set.
        """
        rows = coded(self, X, new_strata=True)
        return np.exp(self._model().log_probabilities(result_of(self), rows))

    def predict(self, X: Any) -> NDArray[Any]:
        """Predict which row of each set in ``X`` is the case.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates of whole sets, which may be new ones.

        Returns
        -------
        ndarray of shape (n_samples,)
            The label of a case for each set's likeliest row, and for any that tie with it.
        """
        rows = coded(self, X, new_strata=True)
        z, coding = self._predictor(rows), self._result_.coding
        sets = find_strata(rows, coding)[1]
        tops = np.full(sets.max() + 1, -np.inf)
        np.maximum.at(tops, sets, z)
        return self.classes_[1 * (z >= tops[sets] - 1e-10 if coding.strata else z > 0)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the pairs of a case and a control of one set that are ranked rightly.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates of whole sets, which may be new ones.
        y : array-like of shape (n_samples,)
            The true labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts, or each set's sampling weight.

        Returns
        -------
        float
            The concordance within sets; 0.5 is chance.
        """
        z, outcome = _held_out(self, X, y, sample_weight)
        data, sample = SurvivalData(outcome.d * 0, outcome.d > 0, outcome.d * 0), outcome.sample
        return concordance(data, z, sample.repeats * np.sqrt(sample.repeat_weight), outcome.strata)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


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
        "validation": (
            "Matched sets have no absolute risks to validate. For their concordance, use "
            "cross_val_score with GroupKFold."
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
    if _varies_within(
        outcome.sample.repeat_weight / outcome.sample.repeat_weight.max(), outcome.stratum
    ):
        raise ValueError(
            "Sampling weights differ within a matched set, but a set has one likelihood. Give all "
            "its rows the same weight."
        )
    return outcome, used


def _varies_within(values: Floats, sets: Indices) -> bool:
    one = np.zeros(sets.max() + 1)
    one[sets] = values
    return not np.allclose(values, one[sets], rtol=1e-9, atol=0)


def _require_whole_sets(outcome: Outcome) -> None:
    if _varies_within(1.0 * np.asarray(outcome.sample.cluster), outcome.stratum):
        raise ValueError(
            "A matched set lies in several clusters, but its rows share one score. Name as cluster "
            "a column that holds whole sets."
        )


def _held_out(
    estimator: DebiasedConditionalLogisticRegression, X: Any, y: Any, sample_weight: Any
) -> tuple[Floats, Outcome]:
    """Return the predictor and the outcome of the sets that have cases and controls."""
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    X, sample = read_rows(estimator, X, sample_weight, new_strata=True)
    labels, present = read_labels(to_pandas(y)), sample.omega > 0
    check_consistent_length(X, labels)
    if unknown := {*labels[present].tolist()} - {*estimator.classes_.tolist()}:
        raise ValueError(f"y holds {listing(unknown)}, which fit did not see.")
    X, is_case = X[present], 1.0 * (labels[present] == estimator.classes_[1])
    sets = find_strata(X, estimator._result_.coding)[1]
    outcome, used = set_outcome(is_case, sample.rows(present), sets)
    return estimator._predictor(X[used]), outcome


def conditional_log_likelihood(
    estimator: DebiasedConditionalLogisticRegression, X: Any, y: Any, sample_weight: Any
) -> float:
    """Return the conditional log likelihood of held-out sets, for each of their rows."""
    z, outcome = _held_out(estimator, X, y, sample_weight)
    return estimator._model().likelihood(outcome).at(z, NONE).value / float(outcome.omega.sum())
