"""What every model supplies, with the defaults of independent rows that have no shape."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._correction.equations.true_models import TrueModel, row_true_model
from .._correction.fit_statistics import FitStatistics
from .._correction.methods.correction import Correction
from .._families import Family
from .._inference.estimates import Estimates
from .._inference.parameters import Parameters, Scale
from .._input.frames.coding import Coding
from .._input.frames.features import MAX_CELLS
from .._input.sample import Sample
from .._input.study import Study
from .._input.targets.outcome import Outcome
from .._likelihood.likelihoods import Likelihood
from .._likelihood.solver import RawFit
from .._prediction.calibration import Calibration, average_fits, refit
from .._prediction.intervals import Linearised, linearised
from .._prediction.shrinkage.scaled_columns import scale_columns
from .._text import counted
from .._typing import Floats, Indices
from .result import Account, Calibrated, FitResult, FreeBaseline

#: The rows of ``X``, their outcome and their counts.
Simulated = tuple[Floats, Any, Floats]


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
    #: The penalty of its focus columns, in a sentence.
    firth_words: ClassVar[str] = "Jeffreys' penalty, as in Firth (1993)"
    #: Whether ``X`` may be a table with a row for each level.
    takes_tables: ClassVar[bool] = False

    # These are explained in ``CorrectableModel``.
    jeffreys_suffices: ClassVar[bool] = False
    is_inflated_by_thin_levels: ClassVar[bool] = False
    firth_rank: ClassVar[int] = 0
    sides: ClassVar[str]
    other_cause: ClassVar[str] = ""

    intercept: bool = True

    # --- Fitting

    @abstractmethod
    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        """Read the outcome, and keep the rows that inform a fit."""

    @abstractmethod
    def likelihood(self, outcome: Outcome) -> Likelihood:
        """Return the likelihood of these rows."""

    def true_model(self, raw: RawFit, fit_statistics: FitStatistics, params: Floats) -> TrueModel:
        return row_true_model(raw, fit_statistics, params)

    def empty_level_words(self, outcome: Outcome) -> str:
        return "there is no event"

    def check_maximum(self, raw: RawFit) -> None:
        return None

    def least_inflation(self, raw_shape: Floats, shape: Floats) -> float:
        return 1.0

    def fit_warnings(self, study: Study, correction: Correction) -> Iterator[Warning]:
        """Yield the warnings that only this model has."""
        yield from ()

    def baseline(
        self, study: Study, correction: Correction, estimates: Estimates
    ) -> FreeBaseline | None:
        """Return the corrected baseline hazard, if that is free."""
        return None

    def bare_baseline(self, study: Study) -> FreeBaseline | None:
        """Return the baseline hazard of the model with no columns, if that is free."""
        return None

    def calibrate(
        self, study: Study, correction: Correction | None
    ) -> tuple[Calibrated, list[Warning]]:
        """Find the best linear predictor for new rows, and refit the model on it."""
        likelihood, columns = self.likelihood(study.outcome), scale_columns(study)
        blend = average_fits(columns, likelihood, correction)
        calibrated, final = self.recalibrated(study, likelihood, blend)
        return replace(calibrated, bounds=columns.bounds), list(final.notes)

    def recalibrated(
        self, study: Study, likelihood: Likelihood, blend: Calibration
    ) -> tuple[Calibrated, Calibration]:
        """Refit the model on the ``blend``. Return what to keep, and that refit."""
        final = refit(likelihood, blend)
        return Calibrated(self.uncentred(study, final)), final

    def uncentred(self, study: Study, fitted: Calibration) -> Parameters:
        """Return the natural parameters of a calibration."""
        intercept, shape = np.split(fitted.nuisance, [int(self.intercept)])
        return Parameters(
            intercept - fitted.origin - study.outcome.centre * shape.sum(), fitted.gamma, shape
        )

    # --- Reporting

    def title(self, fit_result: FitResult) -> str | None:
        """Return the words for the corner of a summary."""
        return None

    def outcome_words(self, fit_result: FitResult, account: Account) -> str:
        """Return the words that follow the number of rows in a description of the fit."""
        return f", with {counted(fit_result.figures.n_events, 'event')}" * account.is_whole

    def data_sentences(self, study: Study) -> Iterator[str]:
        """Yield a sentence for each feature of the data that their size does not tell."""
        yield from ()

    def setting_sentences(self, fit_result: FitResult) -> Iterator[str]:
        """Yield a sentence for each setting that only this model has."""
        if (exposure := fit_result.coding.exposure) is not None:
            yield f"The log of {fit_result.coding.columns[exposure]} was an offset."
        if not self.intercept:
            yield "The model had no intercept."

    def read_times(self, fit_result: FitResult, times: ArrayLike | None) -> Floats:
        """Check the times at which a mean outcome is wanted."""
        if times is not None:
            raise ValueError("times is only for survival models. Leave it out.")
        return np.array(1.0)

    def linearised(self, fit_result: FitResult, X: Floats, time: float) -> Linearised:
        """Return the corrected ``z`` of some rows at one time, and how it errs."""
        return linearised(fit_result.estimates, self.scale, X, float(np.log(time)))

    def complete_size(self, fit_result: FitResult) -> int | None:
        """Return the sample size from which R's mice counts degrees of freedom."""
        return fit_result.figures.n_samples

    def boundary_intercept(self, fit_result: FitResult) -> float | None:
        """Return the intercept at the columns' means, if the existence boundary follows from it."""
        return None

    def martingale_residuals(self, outcome: Outcome, z: Floats, gap: Floats | None) -> Floats:
        """Return each row's events less those expected of it, shape (n,)."""
        return self.family.terms(z, outcome.d).score * outcome.unit

    # --- Simulating

    @abstractmethod
    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        """Draw new outcomes on the rows of a study, from these natural parameters."""

    def simulator(self, study: Study, raw: RawFit) -> "Model":
        """Return the model that ``simulate`` should draw from, or refuse if it cannot."""
        if study.outcome.size * study.X.shape[1] > MAX_CELLS:
            raise ValueError(
                f"bootstrap would have to draw each of {study.outcome.size:,.0f} rows, which is "
                "too many. With so many rows for each column, summary() needs no check."
            )
        return self


def repeated_rows(study: Study) -> Indices:
    """Return each row's index as many times as it was observed."""
    return np.repeat(np.arange(len(study.X)), study.outcome.sample.repeats.astype(np.intp))
