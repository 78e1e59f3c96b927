"""The estimator of matched sets."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length

from .._inference.parameters import Parameters
from .._input.columns.strata import find_strata
from .._input.frames.libraries import check_row_order, to_pandas
from .._input.targets.classes import read_labels
from .._input.targets.outcome import Outcome
from .._input.targets.survival_data import SurvivalData
from .._models.classes.matched import MatchedModel, set_outcome
from .._models.result import FitResult
from .._prediction.concordance import concordance
from .._text import listing
from .._typing import NONE, Floats
from .base import DebiasedEstimator, coded, read_rows, result_of
from .docs import public_estimator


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
        return concordance(data, z, sample.repeats * np.sqrt(sample.unit), outcome.strata)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def conditional_log_likelihood(
    estimator: DebiasedConditionalLogisticRegression, X: Any, y: Any, sample_weight: Any
) -> float:
    """Return the conditional log likelihood of held-out sets, for each of their rows."""
    z, outcome = _held_out(estimator, X, y, sample_weight)
    return estimator._model().likelihood(outcome).at(z, NONE).value / float(outcome.omega.sum())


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
