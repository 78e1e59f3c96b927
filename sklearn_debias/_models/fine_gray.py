"""Fine and Gray's model of one cause's cumulative incidence, among competing risks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._data.coding import Coding
from .._data.study import Study
from .._data.times import (
    CENSORED,
    SurvivalData,
    cause_label,
    check_competing,
    read_competing,
    read_times,
    require_cause,
)
from .._data.weights import Sample
from .._inference.limits import SandwichDegrees
from .._inference.parameters import Parameters
from .._model import NO_CURVE, Model, Need, Observed
from .._result import FitResult
from .._text import counted
from .._typing import Floats
from .base import coded, public_estimator
from .cox import CoxModel, cox_study
from .survival import TimeEstimator, observed_times


@public_estimator
class DebiasedFineGray(TimeEstimator):
    """Fine and Gray's model of competing risks, corrected for the bias that many covariates cause.

    The cumulative incidence of one cause is ``1 - exp(-baseline(t) * exp(x @ coef_))``. ``y``
    comes from :func:`competing_target`. Censoring must not depend on the columns, but for
    ``strata``. Delayed entry is refused.

    The errors are always a sandwich, which allows for the estimated censoring curve.
    ``summary(raw=True)`` is the table of R's ``crr``. Where few rows carry a variance, the
    corrected errors lean on the model's by default. With ``robust=True`` they are made as in the
    other models, and an interval that rests on one or two rows is then very wide.

    Parameters
    ----------
    cause : int or str, default=1
        The cause of interest. All others compete with it.
    %(penalty)s
    ties : {"breslow", "efron"}, default="breslow"
        The rule for events at the same time. R's ``crr`` has Breslow's.
    strata : list of str or int, default=None
        Names or positions of columns of ``X``. Each combination of their values has a baseline and
        a law of censoring of its own. They get a coefficient of 0, and no row in ``summary``.
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Corrected log subdistribution hazard ratios.
    raw_coef_ : ndarray of shape (n_coefficients,)
        The fit before correction: Fine and Gray's or, failing that, a penalised fit.
    %(unique_times)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedFineGray, competing_target
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 2))
    >>> times = rng.exponential(size=(500, 3)) * np.exp(-np.outer(X[:, 0], [0, 1, 0]))
    >>> y = competing_target(time=times.min(axis=1), cause=times.argmin(axis=1))
    >>> model = DebiasedFineGray(cause=1).fit(X, y)
    >>> model.predict_cumulative_incidence([[-1, 0], [1, 0]], 1.0).round(1).tolist()
    [0.2, 0.7]
    """

    def __init__(
        self,
        *,
        cause: int | str = 1,
        alpha: float | str = "auto",
        calibrate: bool = False,
        focus: Any = "auto",
        ties: str = "breslow",
        strata: Any = None,
        tol: float = 1e-6,
        max_iter: int = 1000,
        formula: str | None = None,
        cluster: str | int | None = None,
        robust: bool = False,
        weight_type: str = "counts",
    ) -> None:
        self.cause = cause
        self.alpha = alpha
        self.calibrate = calibrate
        self.focus = focus
        self.ties = ties
        self.strata = strata
        self.tol = tol
        self.max_iter = max_iter
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.weight_type = weight_type

    def _check_settings(self) -> None:
        super()._check_settings()
        self._require("cause", isinstance(self.cause, str | Real), "a number or a label")
        self._require("ties", self.ties in ("efron", "breslow"), '"breslow" or "efron"')
        self._require_strata(self.strata)

    def _roles(self) -> dict[str, Any]:
        return {"strata": self.strata}

    def _model(self) -> FineGrayModel:
        return FineGrayModel(
            efron=self.ties == "efron", cause=self.cause, any_spelling=True, censoring_error=True
        )

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        return {"coef_": values.coef.copy()}

    def predict(self, X: Any) -> Floats:
        """Predict a score that is higher for a greater incidence, as ``predict_risk`` does.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            The linear predictor.
        """
        return self.predict_risk(X)

    def predict_cumulative_incidence(self, X: Any, times: ArrayLike) -> Floats:
        """Predict the probability of an event of the cause by each time, before any other.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        times : float or array-like of shape (n_times,)
            Non-negative times, in the unit of the training times.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_times)
            Probabilities. They stay flat after the last event of the cause. A time after the end
            of follow-up, in the row's stratum, gives a warning.
        """
        rows = coded(self, X)
        times = read_times(times)
        forecast = self._forecast(rows)
        forecast.check_follow_up(times)
        # The "survival" of the subdistribution hazard is the chance of no event of this cause.
        incidence = 1 - forecast.survival(times.reshape(1, -1))
        return incidence.reshape(len(rows), *times.shape)

    def predict_cumulative_incidence_interval(
        self, X: Any, times: ArrayLike, level: float = 0.95
    ) -> Floats:
        """Bound the true cumulative incidence of new rows, at each time.

        With ``calibrate=True`` the interval is extended, if need be, to hold the prediction.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        times : float or array-like of shape (n_times,)
            Non-negative times, in the unit of the training times.
        level : float, default=0.95
            Confidence level.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_times, 2)
            Lower and upper bounds. After the end of follow-up they do not hold, and a warning
            says so.
        """
        survival_limits = self._survival_limits(X, times, level)
        # The upper limit of survival gives the lower limit of the incidence.
        return 1 - np.flip(survival_limits, axis=-1)


@dataclass(frozen=True)
class FineGrayModel(CoxModel):
    """Cox's model of the subdistribution hazard of one cause.

    After an event of another cause at ``T``, a row stays in the risk sets with the weight
    ``G(t) / G(T)``, where ``G`` is the chance of being uncensored. See "The Cox model" in
    ``doc/theory.rst``, and "Fine and Gray's errors" in ``doc/intervals.rst``.
    """

    name = "finegray"
    long_name = "Fine and Gray (1999) regression"
    ratio = "subdistribution hazard ratio"
    refusals: ClassVar[Mapping[Need, str]] = {
        "survival curve": NO_CURVE,
        "simulation": (
            "bootstrap cannot simulate competing risks, since Fine and Gray's model says nothing "
            "of the other causes. Use summary()."
        ),
    }

    # Unlike the Cox model's advice, this offers no parametric model. Such a model would censor the
    # competing events, and so answer another question.
    late_advice = "Give earlier times."
    flat_advice = "Check the strata."
    tie_advice = "Use finer times if you have them. If not, report that the ratios are too near 1."

    #: The label of the cause of interest.
    cause: Any = 1
    #: Whether a word for censoring may have any case, spaces and punctuation, as "Event free" for
    #: "event-free". In pickles of format 4 it may not.
    any_spelling: bool = False
    #: The labels that the fit saw, so that new rows draw no second warning about them. Pickles of
    #: format 4 lack them.
    fitted_causes: tuple[str, ...] = ()
    #: Whether the errors are always a sandwich, which allows for the error of the censoring curve.
    #: In format 4 they are one only on request, and take that curve as known.
    censoring_error: bool = False

    @property
    def has_sandwich(self) -> bool:
        return self.censoring_error

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        data = self.read_outcome(y, is_training=True)
        return cox_study(
            X,
            data,
            sample,
            coding,
            merges_times=self.merges_times,
            censoring_error=self.censoring_error,
        )

    def read_outcome(self, y: Any, *, is_training: bool = False) -> SurvivalData:
        data = read_competing(y, self.cause, any_spelling=self.any_spelling)
        # New rows may lack the cause by chance. But if their causes are coded in another way than
        # the fit's, its absence is a mistake.
        if is_training or self._is_coded_otherwise(data):
            require_cause(data, self.cause)
        if self.any_spelling:
            check_competing(y, data, self.cause, self.fitted_causes)
        return data

    def _is_coded_otherwise(self, data: SurvivalData) -> bool:
        """Tell whether new rows have numbers for causes and the fit had labels, or the reverse."""
        new_labels = set(data.causes) - {CENSORED, *self.fitted_causes}
        cause_is_number = cause_label(self.cause).isdecimal()
        return any(label.isdecimal() != cause_is_number for label in new_labels)

    def observed(self, y: Any, times: ArrayLike | None, classes: Any) -> Observed:
        if self.fitted_causes:
            data = self.read_outcome(y)
        else:  # with no fitted labels to compare with, leave their checks to each fold's fit
            data = read_competing(y, self.cause, any_spelling=self.any_spelling)
        require_cause(data, self.cause)
        return observed_times(data, times)

    def suited_to(self, study: Study) -> Model:
        """Return the model with a record of the labels that the study has."""
        return replace(self, fitted_causes=study.causes)

    def title(self, fit_result: FitResult) -> str:
        return f"cause {self.cause}"

    def data_sentences(self, study: Study) -> Iterator[str]:
        outcome = study.outcome
        is_competing = np.asarray(outcome.competing)
        n_competing = round(outcome.sample.repeats[is_competing].sum())
        yield (
            f"The events were of the cause {self.cause}, beside "
            f"{counted(n_competing, 'competing event')}. "
            "Censoring was weighed by Kaplan and Meier's curve."
        )
        yield from super().data_sentences(study)

    def setting_sentences(self, fit_result: FitResult) -> Iterator[str]:
        yield from super().setting_sentences(fit_result)
        estimates = fit_result.corrected
        if estimates is None or not self.censoring_error:
            return
        yield "The coefficients' errors allow for the estimation of the censoring curve."
        if isinstance(estimates.degrees, SandwichDegrees) and estimates.degrees.added:
            yield (
                "Where few rows carried a variance it was kept from falling below the model's, and "
                f"all degrees of freedom include {estimates.degrees.added:g} added for that."
            )
