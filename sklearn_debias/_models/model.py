"""What every model supplies, with the defaults of independent rows that have no shape."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._correction.attempts import Settings
from .._correction.equations.true_models import TrueModel, row_true_model
from .._correction.fit_statistics import FitStatistics
from .._correction.methods.correction import Correction
from .._families import Family
from .._inference.estimates import Estimates
from .._inference.parameters import Parameters, Scale
from .._input.columns.design import make_design
from .._input.columns.row_shortage import row_shortage
from .._input.doubtful_counts import count_warnings
from .._input.frames.coding import Coding
from .._input.frames.features import MAX_CELLS
from .._input.sample import Sample
from .._input.study import Study
from .._input.targets.outcome import Outcome
from .._likelihood.likelihoods import Likelihood
from .._likelihood.solver import RawFit
from .._prediction.calibration import Calibration, average_fits, refit
from .._prediction.intervals import Linearised, linearised
from .._prediction.shrinkage.scaled_columns import ScaledColumns, scale_columns
from .._prediction.standardised import MeanRisk, mean_risk, unseen_risk
from .._text import counted
from .._typing import Floats, Indices
from .inference_steps import Inferred, Maximiser, infer_from_rows
from .result import Account, Calibrated, FitResult, FreeBaseline

#: The rows of ``X``, their outcome and their counts.
Simulated = tuple[Floats, Any, Floats]
#: Every model, by its name. A class enters when it is defined with a ``name`` of its own.
MODELS: dict[str, type["Model"]] = {}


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
    #: Why the tools that repeat the raw fit cannot serve it, if they cannot.
    replay_refusal: ClassVar[str] = ""

    # These are explained in ``CorrectableModel``.
    jeffreys_suffices: ClassVar[bool] = False
    is_inflated_by_thin_levels: ClassVar[bool] = False
    firth_rank: ClassVar[int] = 0
    sides: ClassVar[str]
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

    def suited_to(self, study: Study) -> "Model":
        """Return the model that fits this study, which only its outcome may decide."""
        return self

    def arranged(self, study: Study) -> Study:
        """Return the study with its rows in the order in which they are fitted fastest."""
        return study

    def too_wide(self, study: Study) -> tuple[str, int] | None:
        """If the columns are too many for inference, return why, and their rank."""
        design = study.design
        if design.too_wide or not len(design.aliased):
            return design.too_wide
        return row_shortage(study.X, design, study.outcome.strata)

    def infer(self, study: Study, settings: Settings, maximiser: Maximiser) -> Inferred:
        """Maximise, correct, and find the errors."""
        return infer_from_rows(self, study, settings, maximiser)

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

    def data_warnings(self, study: Study) -> Iterator[Warning]:
        """Yield the warnings on how the data were read."""
        return count_warnings(study)

    def level(self, study: Study, natural: Parameters) -> float:
        """Return what new rows add to their predictor, in a model that reports no intercept."""
        return 0.0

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
        if (ones := self._ones(study)) is not None:
            return self._calibrate_with_level(study, ones)
        calibrated, notes = self.calibrated_on(study, columns := scale_columns(study), correction)
        return replace(calibrated, bounds=columns.bounds), notes

    def _ones(self, study: Study) -> Floats | None:
        """Return the weights on the columns that make an intercept, in a model that has none."""
        design = study.design
        if design.groups:
            return None
        weights = np.zeros(len(design.mean))
        if len(constant := design.varying[np.ptp(design.ends[:, design.varying], axis=0) == 0]):
            weights[constant[0]] = 1 / design.ends[0, constant[0]]
        elif design.rank:
            weights[design.kept] = design.to_columns(
                design.root @ (design.members @ design.basis) @ design.root
            )
        return weights if np.allclose(study.predictor(weights), 1, rtol=0, atol=1e-7) else None

    def _calibrate_with_level(self, study: Study, ones: Floats) -> tuple[Calibrated, list[Warning]]:
        """Calibrate with an intercept, which must not be shrunk, and hand that to the columns."""
        old = study.design
        design = make_design(study.X, study.coding.names, old.members, hidden=old.hidden.tolist())
        found, notes = replace(self, intercept=True).calibrate(replace(study, design=design), None)
        intercept, coef, shape = vars(found.natural).values()
        coef = coef + np.multiply.outer(ones, intercept[0])
        return replace(found, natural=Parameters(intercept[:0], coef, shape)), notes

    def calibrated_on(
        self, study: Study, columns: ScaledColumns, correction: Correction | None
    ) -> tuple[Calibrated, list[Warning]]:
        """Average the shrunken fits on these columns, and recalibrate them."""
        likelihood = self.likelihood(study.outcome)
        blend = average_fits(columns, likelihood, correction)
        calibrated, final = self.recalibrated(study, likelihood, blend)
        return calibrated, list(final.notes)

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

    @property
    def intercept_words(self) -> str:
        """Return the words that follow the number of coefficients in a description of the fit."""
        return " besides the intercept" * self.intercept

    def intercept_labels(self, fit_result: FitResult) -> list[str]:
        """Name the rows of a summary that come before the coefficients."""
        return ["(intercept)"] * len(fit_result.estimates.values.intercept)

    def summary_index(self, fit_result: FitResult, labels: list[str]) -> list[str] | pd.Index:
        """Return the index of a summary, given the names of one predictor's parameters."""
        return labels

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

    def read_times(self, fit_result: FitResult, times: ArrayLike | None) -> Floats:
        """Check the times at which a mean outcome is wanted."""
        if times is not None:
            raise ValueError("times is only for survival models. Leave it out.")
        return np.array(1.0)

    def occasions(self, fit_result: FitResult, times: ArrayLike | None) -> pd.Index:
        """Return the times or classes that each have a mean risk. A lone one has no name."""
        at = self.read_times(fit_result, times)
        return pd.Index(at.ravel(), name="time" if at.ndim else None)

    def mean_risk(
        self, fit_result: FitResult, X: Floats, shares: Floats, occasion: Any, level: float
    ) -> MeanRisk:
        """Average some rows' risks on one of the ``occasions``, with these ``shares``."""
        rows, strata = self.linearised(fit_result, X, occasion), fit_result.n_strata
        covariance = np.nan_to_num(fit_result.estimates.covariance)
        risk = mean_risk(self.family, rows, shares, covariance, strata)
        return replace(risk, unseen=unseen_risk(self.family, rows, shares, level))

    def check_restricted_mean(self, fit_result: FitResult, horizon: float) -> None:
        """Refuse a restricted mean time, if the model has none up to this horizon."""
        raise ValueError(
            f"A restricted mean is the area under a survival curve, and {self.long_name} gives "
            "none. Use adjusted_risk."
        )

    def linearised(self, fit_result: FitResult, X: Floats, time: float) -> Linearised:
        """Return the corrected ``z`` of some rows at one time, and how it errs."""
        return linearised(fit_result.estimates, self.scale, X, float(np.log(time)))

    def complete_size(self, fit_result: FitResult) -> int | None:
        """Return the sample size from which R's mice counts degrees of freedom."""
        return fit_result.figures.n_samples

    def boundary_intercept(self, fit_result: FitResult) -> float | None:
        """Return the intercept at the columns' means, if the existence boundary follows from it."""
        return None

    def row_residuals(self, raw: RawFit) -> tuple[Outcome, Floats, Floats | None]:
        """Return the outcome, the ``z`` and the gap from which each row's residuals follow."""
        objective, point = raw.objective, raw.point
        z, gap = objective.likelihood.row_predictors(point.z, objective.shape(point.params))
        return objective.outcome, z, gap

    def martingale_residuals(self, outcome: Outcome, z: Floats, gap: Floats | None) -> Floats:
        """Return each row's events less those expected of it, shape (n,)."""
        return self.family.terms(z, outcome.d).score * outcome.unit

    # --- Simulating

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        """Draw new outcomes on the rows of a study, from these natural parameters."""
        raise NotImplementedError  # a model that cannot refuses in ``simulator``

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
