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

#: A predictor that is this close to the greatest of its set ties with it.
_TIED_PREDICTORS = 1e-10
#: Values within a set are equal if they differ by less than this share.
_EQUAL_WITHIN_SET = 1e-9
#: At log odds of this size a probability is 0 or 1, to within 2e-22.
_CERTAIN_LOG_ODDS = 50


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
        z = self._predictor(rows)
        coding = self._result_.coding
        if coding.strata:
            _, sets = find_strata(rows, coding)
            set_maximum = np.full(sets.max() + 1, -np.inf)
            np.maximum.at(set_maximum, sets, z)
            is_case = z >= set_maximum[sets] - _TIED_PREDICTORS
        else:
            # New rows join the one set that was fitted, whose intercept is in z.
            is_case = z > 0
        return self.classes_[is_case.astype(np.intp)]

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
        z, outcome = _read_held_out(self, X, y, sample_weight)
        # Let the cases be events, and the controls be censored, all at one time. The pairs that
        # Harrell's C compares are then those of a case and a control of one set.
        time = np.zeros(len(z))
        data = SurvivalData(time=time, event=outcome.d > 0, lower=time)
        # A pair weighs the product of its rows' weights, so the root lets its set's sampling weight
        # count once.
        weights = outcome.sample.repeats * np.sqrt(outcome.sample.repeat_weight)
        return concordance(data, z, weights, outcome.strata)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class MatchedModel(Model):
    """Cases and controls, whose log odds are linear in the columns, with an intercept for each set.

    The likelihood is conditional on the number of cases in each set, which removes the intercepts.
    See "Matched sets" in ``doc/theory.rst``.
    """

    name = "matched"
    long_name = "conditional logistic regression"
    family = Bernoulli()
    ratio = "odds ratio"
    sides = "the cases from the controls of their sets"
    jeffreys_suffices = True
    firth_rank = FEW_COLUMNS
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
        """Read the cases and the controls, and keep the sets that have both."""
        is_present = sample.omega > 0
        present_outcome, classes = class_outcome(y, sample, None)
        _require_controls_and_cases(classes)

        _, sets = find_strata(chosen_rows(X, is_present), coding)
        outcome, is_informative = _informative_sets(present_outcome.d, present_outcome.sample, sets)
        is_used = is_present.copy()
        is_used[is_present] = is_informative
        if outcome.sample.robust:
            outcome = by_stratum(outcome)  # without clusters, each set is one
            _require_whole_sets(outcome)

        study = make_study(X, sample, is_used, coding, outcome)
        n_sets = int(sets.max()) + 1
        return replace(study, classes=classes, idle_sets=n_sets - study.design.groups)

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
        sets = counted(study.design.groups, "matched set")
        if study.idle_sets:
            sets += f", after we dropped {study.idle_sets:,} with no case or no control"
        yield f"The likelihood was exact, and conditional on the cases in {sets}."

    def title(self, fit_result: FitResult) -> str:
        return f"P(y = {np.asarray(fit_result.classes)[1]})"

    def outcome_words(self, fit_result: FitResult, account: Account) -> str:
        return f", with {counted(fit_result.figures.n_events, 'informative case')}"

    def completed(
        self, fit_result: FitResult, study: Study, correction: Correction | None
    ) -> FitResult:
        """If all rows are one set, add its intercept, so that new rows get probabilities.

        The conditional likelihood has none. It is estimated with the coefficients held fixed, as
        the value at which the expected number of cases is the observed one.
        """
        if study.coding.strata:
            return fit_result
        outcome = study.outcome
        z = study.predictor(fit_result.natural().coef)

        def expected_less_observed(intercept: float) -> float:
            return outcome.mean(expit(z + intercept) - outcome.d)

        # No row is expected to be a case at the lowest intercept, and every row at the highest.
        lowest = -z.max() - _CERTAIN_LOG_ODDS
        highest = -z.min() + _CERTAIN_LOG_ODDS
        return replace(fit_result, level=brentq(expected_less_observed, lowest, highest))

    def log_probabilities(self, fit_result: FitResult, X: Floats) -> Floats:
        """Return the log probabilities that each row is a control and a case, shape (n, 2).

        Given that a set has one case, it is row ``i`` with the probability ``exp(z_i)`` over the
        set's sum of ``exp(z)``. With no strata, the probabilities are those of logistic regression,
        with the intercept from ``completed``.
        """
        z = fit_result.predictor(X)
        if not fit_result.coding.strata:
            return log_expit(np.column_stack([-z, z]))
        _, sets = find_strata(X, fit_result.coding)
        log_set_totals = np.full(sets.max() + 1, -np.inf)
        np.logaddexp.at(log_set_totals, sets, z)
        log_case = z - log_set_totals[sets]
        with np.errstate(divide="ignore"):  # a row that is alone in its set cannot be a control
            log_control = np.log(-np.expm1(log_case))
        return np.column_stack([log_control, log_case])


def _require_controls_and_cases(classes: NDArray[Any]) -> None:
    """Refuse more than two classes, and labels whose sorted order puts the cases first."""
    if len(classes) > 2:
        raise ValueError(
            "Only binary classification is supported: y must mark cases and controls, but it "
            f"holds {listing(classes)}."
        )
    first_label = str(classes[0])
    second_label = str(classes[1])
    if first_label.lower().startswith("case") or second_label.lower().startswith("control"):
        raise ValueError(
            f"y holds {listing(classes.tolist())}, and of sorted labels the second marks the "
            f"cases. That would invert every odds ratio. Pass y == {first_label!r}."
        )


def _informative_sets(is_case: Floats, sample: Sample, sets: Indices) -> tuple[Outcome, Mask]:
    """Return the outcome of the sets that have both cases and controls, and a mask of their rows.

    Any other set has a conditional likelihood of 1, whatever the coefficients are.
    """
    n_case_rows = np.bincount(sets, weights=is_case)
    n_rows = np.bincount(sets)
    has_both = (n_case_rows > 0) & (n_case_rows < n_rows)
    is_used = has_both[sets]
    if not is_used.any():
        raise ValueError(
            "No set has both a case and a control, so there is nothing to compare. Check that "
            "strata names the matched sets and, in cross-validation, use GroupKFold."
        )

    outcome = ClassOutcome(d=is_case[is_used], sample=sample.rows(is_used), strata=sets[is_used])
    sampling_weight = outcome.sample.repeat_weight
    if _varies_within(sampling_weight / sampling_weight.max(), outcome.stratum):
        raise ValueError(
            "Sampling weights differ within a matched set, but a set has one likelihood. Give all "
            "its rows the same weight."
        )
    return outcome, is_used


def _varies_within(values: Floats, sets: Indices) -> bool:
    """Tell whether two rows of some set have different values."""
    set_value = np.zeros(sets.max() + 1)
    set_value[sets] = values  # each set keeps the value of one of its rows
    return not np.allclose(values, set_value[sets], rtol=_EQUAL_WITHIN_SET, atol=0)


def _require_whole_sets(outcome: Outcome) -> None:
    """Refuse clusters that split a matched set."""
    cluster = np.asarray(outcome.sample.cluster).astype(np.float64)
    if _varies_within(cluster, outcome.stratum):
        raise ValueError(
            "A matched set lies in several clusters, but its rows share one score. Name as cluster "
            "a column that holds whole sets."
        )


def _read_held_out(
    estimator: DebiasedConditionalLogisticRegression, X: Any, y: Any, sample_weight: Any
) -> tuple[Floats, Outcome]:
    """Return the predictor and the outcome of new rows, in the sets with cases and controls."""
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    rows, sample = read_rows(estimator, X, sample_weight, new_strata=True)
    labels = read_labels(to_pandas(y))
    check_consistent_length(rows, labels)

    is_present = sample.omega > 0
    rows = rows[is_present]
    labels = labels[is_present]
    unknown_labels = set(labels.tolist()) - set(estimator.classes_.tolist())
    if unknown_labels:
        raise ValueError(f"y holds {listing(unknown_labels)}, which fit did not see.")

    is_case = (labels == estimator.classes_[1]).astype(np.float64)
    _, sets = find_strata(rows, estimator._result_.coding)
    outcome, is_used = _informative_sets(is_case, sample.rows(is_present), sets)
    return estimator._predictor(rows[is_used]), outcome


def conditional_log_likelihood(
    estimator: DebiasedConditionalLogisticRegression, X: Any, y: Any, sample_weight: Any
) -> float:
    """Return the conditional log likelihood of held-out sets, divided by their rows' total weight.

    Sets with no case or no control are left out of both.
    """
    z, outcome = _read_held_out(estimator, X, y, sample_weight)
    likelihood = estimator._model().likelihood(outcome)
    return likelihood.at(z, NONE).value / float(outcome.omega.sum())
