"""What every model supplies, with the defaults of independent rows that have no shape."""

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
from ._prediction.bands import Linearised, MeanRisk, linearised, mean_risk, unseen_risk
from ._result import Account, FitResult
from ._text import counted
from ._typing import Floats, Indices, Mask

#: The rows of ``X``, their outcome and their counts.
Simulated = tuple[Floats, Any, Floats]


#: What a tool may need of a model: to repeat its raw fit, to draw new outcomes, a residual for each
#: row, a risk for each row, a survival curve, or predictions to validate.
Need = Literal["replay", "simulation", "residuals", "risks", "survival curve", "validation"]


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

    #: Its key in ``solve_rs``, and its name in a sentence.
    name: ClassVar[str]
    long_name: ClassVar[str]
    family: ClassVar[Family]
    scale: ClassVar[Scale] = Scale()
    #: What the exponential of a coefficient is.
    ratio: ClassVar[str]
    #: The greatest mean outcome that a row can have.
    greatest_mean: ClassVar[float] = 1.0
    #: The penalty of its focus columns, in a sentence. This one would be Jeffreys' in a logistic
    #: model. With a shape or thresholds it is not, and so it does not bear that name.
    firth_words: ClassVar[str] = (
        "a leverage penalty (each row adds its log density of the noise, times half its leverage)"
    )
    #: Whether ``X`` may be a table with a row for each level.
    takes_tables: ClassVar[bool] = False
    #: What follows the number of coefficients in a description, if there is an intercept.
    intercept_words: ClassVar[str] = " besides the intercept"
    #: Why it cannot serve some of the tools' needs.
    refusals: ClassVar[Mapping[Need, str]] = {"survival curve": NO_CURVE}

    # These are explained in ``CorrectableModel``.
    jeffreys_suffices: ClassVar[bool] = False
    is_inflated_by_thin_levels: ClassVar[bool] = False
    firth_rank: ClassVar[int] = 0
    firth_information: ClassVar[float] = AMPLE_INFORMATION
    sides: ClassVar[str]
    empty_level_words: ClassVar[str] = "there is no event"
    other_cause: ClassVar[str] = ""

    intercept: bool = True

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            MODELS[cls.name] = cls

    @property
    def has_sandwich(self) -> bool:
        """Tell whether the errors are a sandwich's even if the user did not ask for one."""
        return False

    # --- Fitting

    @abstractmethod
    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        """Read the outcome, and keep the rows that inform a fit."""

    def suited_to(self, study: Study) -> Model:
        """Return the model that fits this study, which only its outcome may decide."""
        return self

    @abstractmethod
    def likelihood(self, outcome: Outcome) -> Likelihood:
        """Return the likelihood of these rows."""

    def check_maximum(self, raw: RawFit) -> None:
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
        """Add to a result what its predictions need besides the parameters, if anything."""
        return fit_result

    # --- Reporting

    def title(self, fit_result: FitResult) -> str | None:
        """Return the words for the corner of a summary."""
        return None

    def summary_index(self, fit_result: FitResult, labels: list[str]) -> list[str] | pd.Index:
        """Return the index of a summary, given the names of the coefficients that it shows."""
        values = fit_result.estimates.values
        return ["(intercept)"] * len(values.intercept) + labels + ["(rho)"] * len(values.shape)

    def outcome_words(self, fit_result: FitResult, account: Account) -> str:
        """Return the words that follow the number of rows in a description of the fit."""
        return f", with {counted(fit_result.figures.n_events, 'event')}" * account.is_whole

    def data_sentences(self, study: Study) -> Iterator[str]:
        """Yield a sentence for each feature of the data that their size does not tell."""
        yield from ()

    def ratio_for(self, study: Study) -> str:
        """Return what the exponential of a coefficient is, for this study's outcome."""
        return self.ratio

    def setting_sentences(self, fit_result: FitResult) -> Iterator[str]:
        """Yield a sentence for each setting that only this model has."""
        if (exposure := fit_result.coding.exposure) is not None:
            yield f"The log of {fit_result.coding.columns[exposure]} was an offset."
        if not self.intercept:
            yield "The model had no intercept."

    # --- Predicting

    def occasions(self, fit_result: FitResult, times: ArrayLike | None) -> pd.Index:
        """Return the times or classes that each have a mean risk. A lone one has no name."""
        if times is not None:
            raise ValueError("times is only for survival models. Leave it out.")
        return pd.Index([1.0])

    def mean_risk(
        self, fit_result: FitResult, X: Floats, shares: Floats, occasion: Any, level: float
    ) -> MeanRisk:
        """Average some rows' risks on one of the ``occasions``, with these ``shares``."""
        with np.errstate(divide="ignore"):
            offset = np.log(read_exposure(X, fit_result.coding))
        rows = linearised(fit_result.estimates, self.scale, X).shifted(offset)
        return averaged_risk(fit_result, rows, shares, level)

    def observed(self, y: Any, times: ArrayLike | None, classes: Any) -> Observed:
        """Read ``y`` for validation, at any ``times``. ``classes`` are those of a fit, if known."""
        raise NotImplementedError  # a model that cannot says why in ``refusals``

    # --- Simulating

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        """Draw new outcomes on the rows of a study, from these natural parameters."""
        raise NotImplementedError  # a model that cannot says why in ``refusals``

    def simulator(self, study: Study, raw: RawFit) -> Model:
        """Return the model that ``simulate`` should draw from, or refuse if it cannot."""
        if study.outcome.size * study.X.shape[1] > MAX_CELLS:
            raise ValueError(
                f"bootstrap would have to draw each of {study.outcome.size:,.0f} rows, which is "
                "too many. With so many rows for each column, summary() needs no check."
            )
        return self


@dataclass(frozen=True, kw_only=True)
class Observed:
    """What happened to some rows, as validation sets it beside predictions.

    A *block* is one thing that is predicted of each row: a class, a count, or an event by a time.
    """

    labels: Sequence[Any]  # of the blocks
    values: Floats  # (rows, blocks): 0 or 1, or a count
    codes: Indices  # of each row, by which folds are stratified
    index: str | None = None  # what the blocks are called, if there are several
    is_risk: bool = True  # or else a count
    #: For classes: their labels, and which of them make up each block, (classes, blocks).
    classes: pd.Index | None = None
    members: Mask | None = None
    times: SurvivalData | None = None  # for times, whose ``labels`` are the horizons


def require(model: Model, need: Need) -> None:
    """Raise ``ValueError`` if the model cannot meet a tool's need."""
    if need in model.refusals:
        raise ValueError(model.refusals[need].format(model=model.long_name))


def averaged_risk(
    fit_result: FitResult, rows: Linearised, shares: Floats, level: float
) -> MeanRisk:
    """Average the risks of some rows whose ``z`` has been linearised."""
    family, covariance = fit_result.model.family, np.nan_to_num(fit_result.estimates.covariance)
    risk = mean_risk(family, rows, shares, covariance, fit_result.n_strata)
    return replace(risk, unseen=unseen_risk(family, rows, shares, level))


def repeated_rows(study: Study) -> Indices:
    """Return each row's index as many times as it was observed."""
    return np.repeat(np.arange(len(study.X)), study.outcome.sample.repeats.astype(np.intp))
