"""What every model supplies to the fit and to the tools.

The defaults suit independent rows with no shape parameter, as in logistic regression. See "Three
ideas" and "Adding a model" in ``doc/contributing.rst``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._constants import AMPLE_INFORMATION
from ._correction.fit_warnings import count_warnings
from ._correction.problem import Correction
from ._data.coding import Coding
from ._data.frames import MAX_CELLS
from ._data.study import Outcome, Study
from ._data.targets import read_exposure
from ._data.times import SurvivalData
from ._data.weights import Sample
from ._inference.parameters import Parameters, Scale
from ._likelihood.families import Family
from ._likelihood.likelihoods import Likelihood
from ._likelihood.maximum import RawFit
from ._prediction.bands import (
    Linearised,
    MeanRisk,
    RowRisks,
    eventless_margin,
    linearised,
    mean_risk,
    row_risks,
)
from ._result import Account, FitResult
from ._text import counted
from ._typing import Floats, Indices, Mask

#: A simulated study: its coded rows ``X``, their ``y`` in a form that ``Model.read`` takes, and
#: their frequency weights.
Simulated = tuple[Floats, Any, Floats]


#: What a tool may need of a model: to repeat its raw fit, to draw new outcomes, a residual for each
#: row, a risk for each row, a survival curve, or predictions to validate.
Need = Literal["replay", "simulation", "residuals", "risks", "survival curve", "validation"]


#: What is predicted of a row: a probability, an expected count, or the mean of a measurement.
Quantity = Literal["risk", "count", "value"]


#: The refusal of a model that has no survival curve.
NO_CURVE = (
    "A restricted mean is the area under a survival curve, and {model} gives none. Use "
    "adjusted_risk."
)


#: Every model, by its name. A class enters when it is defined with a ``name`` of its own.
MODELS: dict[str, type[Model]] = {}


@dataclass(frozen=True)
class Model(ABC):
    """A kind of outcome. The fields of a subclass are the settings that its fit depends on."""

    #: The model's key in ``MODELS``, in ``solve_rs`` and in a pickle.
    name: ClassVar[str]
    #: The model's name in a sentence.
    long_name: ClassVar[str]
    #: The law of one row's outcome, given its ``z``.
    family: ClassVar[Family]
    #: The scale on which ``coef_`` is reported.
    scale: ClassVar[Scale] = Scale()
    #: What the exponential of a coefficient is, such as "odds ratio".
    ratio: ClassVar[str]
    #: The least and the greatest mean outcome that a row can have.
    least_mean: ClassVar[float] = 0.0
    greatest_mean: ClassVar[float] = 1.0
    #: The penalty of the focus columns, in a sentence. With a shape or thresholds it is not
    #: Jeffreys', since it ignores their information. See "Focus columns" in ``doc/theory.rst``.
    firth_words: ClassVar[str] = (
        "a leverage penalty (each row adds its log density of the noise, times half its leverage)"
    )
    #: Whether ``X`` may be a table with a row for each level.
    takes_tables: ClassVar[bool] = False
    #: What follows the number of coefficients in a description, if there is an intercept.
    intercept_words: ClassVar[str] = " besides the intercept"
    #: For each need that the model cannot meet, the message of the error. In a message,
    #: ``{model}`` stands for ``long_name``.
    refusals: ClassVar[Mapping[Need, str]] = {"survival curve": NO_CURVE}

    # These are explained in ``CorrectableModel``, in ``_correction/problem.py``.
    jeffreys_suffices: ClassVar[bool] = False
    is_inflated_by_thin_levels: ClassVar[bool] = False
    firth_rank: ClassVar[int] = 0
    firth_information: ClassVar[float] = AMPLE_INFORMATION
    sides: ClassVar[str]
    empty_level_words: ClassVar[str] = "there is no event"
    empty_bounds_words: ClassVar[str] = "there is only one outcome"
    other_cause: ClassVar[str] = ""

    intercept: bool = True

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            MODELS[cls.name] = cls

    @property
    def has_sandwich(self) -> bool:
        """Tell whether the errors are a sandwich's even if the user did not ask for one."""
        return False

    @property
    def effect(self) -> str:
        """Return what a coefficient is, such as "log odds ratio"."""
        return f"log {self.ratio}"

    # --- Fitting

    @abstractmethod
    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        """Read the outcome, and keep the rows that inform a fit."""

    def suited_to(self, study: Study) -> Model:
        """Return the model to fit, once the outcome has been read.

        For example, logistic regression becomes multinomial if ``y`` has three or more classes.
        """
        return self

    @abstractmethod
    def likelihood(self, outcome: Outcome) -> Likelihood:
        """Return the likelihood of these rows."""

    def check_maximum(self, raw: RawFit) -> None:
        """Raise ``ValueError`` if the maximum says nothing of the parameters."""
        return None

    def data_warnings(self, study: Study) -> Iterator[Warning]:
        """Yield the warnings on how the data were read."""
        return count_warnings(study)

    def fit_warnings(self, study: Study, correction: Correction) -> Iterator[Warning]:
        """Yield the warnings that only this model has."""
        yield from ()

    def completed(
        self, fit_result: FitResult, study: Study, correction: Correction | None
    ) -> FitResult:
        """Add to a result whatever its predictions need besides the parameters, such as a baseline.

        ``correction`` is None in a fit that only predicts.
        """
        return fit_result

    # --- Reporting

    def title(self, fit_result: FitResult) -> str | None:
        """Return the words for the top left corner of a summary, if there are any."""
        return None

    def summary_index(self, fit_result: FitResult, labels: list[str]) -> list[str] | pd.Index:
        """Return the index of a summary, given the names of the coefficients that it shows."""
        estimates = fit_result.estimates
        intercept_labels = ["(intercept)" for _ in estimates.values.intercept]
        shape_labels = ["(rho)" for _ in estimates.variance[estimates.shape_rows]]
        return intercept_labels + labels + shape_labels

    def outcome_words(self, fit_result: FitResult, account: Account) -> str:
        """Return the words that follow the number of rows in a description of the fit."""
        if not account.is_whole:  # outcomes with fractions are no count of events
            return ""
        return f", with {counted(fit_result.figures.n_events, 'event')}"

    def data_sentences(self, study: Study) -> Iterator[str]:
        """Yield a sentence for each feature of the data that their size does not tell."""
        yield from ()

    def ratio_for(self, study: Study) -> str:
        """Return what the exponential of a coefficient is, for this study's outcome."""
        return self.ratio

    def setting_sentences(self, fit_result: FitResult) -> Iterator[str]:
        """Yield a sentence for each setting that only this model has."""
        coding = fit_result.coding
        if coding.exposure is not None:
            yield f"The log of {coding.columns[coding.exposure]} was an offset."
        if not self.intercept:
            yield "The model had no intercept."

    # --- Predicting

    def occasions(self, fit_result: FitResult, times: ArrayLike | None) -> pd.Index:
        """Return the times or the classes for which ``adjusted_risk`` reports a risk.

        A model with a single risk for each row returns one placeholder, in an index with no name.
        """
        if times is not None:
            raise ValueError("times is only for survival models. Leave it out.")
        return pd.Index([1.0])

    def linearised(self, fit_result: FitResult, X: Floats, occasion: Any) -> Linearised:
        """Return the corrected ``z`` of some coded rows, with its gradient.

        ``occasion`` is a time or a class from ``occasions``.
        """
        with np.errstate(divide="ignore"):  # a row with no exposure has an offset of -inf
            offset = np.log(read_exposure(X, fit_result.coding))
        return linearised(fit_result.estimates, self.scale, X).shifted(offset)

    def mean_risk(
        self, fit_result: FitResult, X: Floats, shares: Floats, occasion: Any, level: float
    ) -> MeanRisk:
        """Return the mean risk of some coded rows, with what the delta method needs for its error.

        ``shares``, of shape (n,), are the rows' weights in the mean. ``level`` is the confidence
        level. See "Adjusted risks" in ``doc/intervals.rst``.
        """
        rows = self.linearised(fit_result, X, occasion)
        covariance = np.nan_to_num(fit_result.estimates.covariance)  # it is NaN for dropped columns
        risk = mean_risk(self.family, rows, shares, covariance, fit_result.n_strata)
        # Before a stratum's first event its estimated risk is 0, and the delta method gives no
        # error. Such rows get an upper limit of their own.
        return replace(risk, eventless_margin=eventless_margin(self.family, rows, shares, level))

    def row_risks(self, fit_result: FitResult, X: Floats, occasion: Any) -> RowRisks:
        """Return the risk of each coded row, with its gradient."""
        rows = self.linearised(fit_result, X, occasion)
        return row_risks(self.family, rows, time=occasion if fit_result.baseline else None)

    def observed(self, y: Any, times: ArrayLike | None, classes: Any) -> Observed:
        """Read ``y`` for validation.

        ``times`` are the horizons of a survival model's risks, and ``classes`` are the labels that
        a classifier's fit saw. Either may be None.
        """
        raise NotImplementedError  # a model that cannot says why in ``refusals``

    # --- Simulating

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        """Draw new outcomes for a study's rows. ``truth`` holds the true natural parameters."""
        raise NotImplementedError  # a model that cannot says why in ``refusals``

    def simulator(self, study: Study, raw: RawFit) -> Model:
        """Return the model whose ``simulate`` the bootstrap should call, or refuse the study."""
        if study.outcome.size * study.X.shape[1] > MAX_CELLS:
            raise ValueError(
                f"bootstrap would have to draw each of {study.outcome.size:,.0f} rows, which is "
                "too many. With so many rows for each column, summary() needs no check."
            )
        return self


@dataclass(frozen=True, kw_only=True)
class Observed:
    """The observed outcomes of some rows, in the form that validation compares with predictions.

    A *block* is one thing that is predicted of each row: a class, a count, a measurement, or an
    event by a time.
    """

    #: The label of each block: a class, or a horizon.
    labels: Sequence[Any]
    #: The outcomes, of shape (rows, blocks): 0 or 1, a count, or a measurement.
    values: Floats
    #: Each row's group, by which folds are stratified.
    codes: Indices
    #: The name of the blocks in a table's index, such as "time", if there are several.
    index: str | None = None
    quantity: Quantity = "risk"
    #: In a model of classes, their labels.
    classes: pd.Index | None = None
    #: In a model of classes, which of them make up each block, of shape (classes, blocks).
    classes_in_block: Mask | None = None
    #: In a model of times, the rows' times and events.
    times: SurvivalData | None = None


def require(model: Model, need: Need) -> None:
    """Raise ``ValueError`` if the model cannot meet a tool's need."""
    if need in model.refusals:
        raise ValueError(model.refusals[need].format(model=model.long_name))


def repeated_rows(study: Study) -> Indices:
    """Return each row's index as many times as it was observed."""
    repeats = study.outcome.sample.repeats.astype(np.intp)
    return np.repeat(np.arange(len(study.X)), repeats)
