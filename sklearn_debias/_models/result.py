"""A fit, once it is done. The estimators copy from it, and the tools read nothing else."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import NDArray

from .._correction.methods.correction import Settings
from .._families import SurvivalFamily
from .._inference.estimates import Estimates
from .._inference.parameters import Parameters
from .._inference.summary import exponentiated, limit_details, summary_table
from .._input.frames.coding import Coding
from .._prediction.band import BaselineError
from .._prediction.baseline import Baseline
from .._prediction.blurred import Blurred
from .._prediction.calibration import Calibrated
from .._prediction.far_cells import held_within
from .._prediction.forecast import SmoothForecast
from .._typing import Floats, Indices

if TYPE_CHECKING:
    from .model import Model


@dataclass(frozen=True)
class Reading:
    """How the rows of ``X`` and their weights were read, and so how new ones are."""

    coding: Coding
    labels: list[str]  # of the columns, if they are not all text
    weight_type: str
    robust: bool


@dataclass(frozen=True, kw_only=True)
class Figures:
    """The numbers that describe a fit. Each is a public attribute, and is None if not known."""

    method: str | None
    k: float
    v: float
    tau: float
    theta: float
    zeta: float
    alpha: float
    rank: int
    n_iter: int
    converged: bool
    n_clusters: int | None
    n_samples: int | None
    n_events: int | None
    log_likelihood: float | None


@dataclass(frozen=True, kw_only=True)
class Account:
    """What else a reader must be told of how a fit was made."""

    version: str  # of the package
    cause: str  # as in ``Attempt``
    models_censoring: bool  # as following the risk
    is_recurrent: bool  # whether some people have several events
    is_robust: bool  # whether the errors are wholly the sandwich's
    is_grouped: bool  # whether some row stands for several
    is_whole: bool  # whether every outcome is a whole number
    remarks: tuple[str, ...]  # sentences on the form of the data
    ratio: str = ""  # what the exponential of a coefficient is, which format 4 did not keep
    estimation: tuple[str, ...] = ()  # sentences on a penalty or prior that the figures omit


@dataclass(frozen=True)
class FreeBaseline:
    """The baseline hazard of a semiparametric model."""

    steps: Baseline
    error: BaselineError | None  # unless the columns were too many
    strata: Indices  # the levels that make up each stratum
    ends: Floats  # of follow-up in each


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """All that is kept of a fit. It holds no row of ``X``."""

    model: "Model"
    settings: Settings
    reading: Reading
    corrected: Estimates | None  # unless the columns were too many
    figures: Figures
    mean: Floats  # of each coded column, or 0 without an intercept
    jeffreys_indices: tuple[int, ...]  # among the kept columns, of those penalised in the raw fit
    account: Account | None  # if that is known
    aliases: Floats | None  # as from ``Study.aliases``, if they are known
    is_weighted: bool | None  # whether the rows' weights differed, if that is known
    classes: NDArray[Any] | None = None
    times: Floats | None = None  # the distinct ones
    baseline: FreeBaseline | None = None
    calibrated: Calibrated | None = None
    level: float = 0.0  # which new rows add to their predictor, if no intercept is reported

    @property
    def coding(self) -> Coding:
        return self.reading.coding

    @property
    def estimates(self) -> Estimates:
        """Return the corrected estimates, or say why there are none."""
        return self.require_estimates()

    def require_estimates(self) -> Estimates:
        if self.corrected is None:
            raise ValueError(self.refusal)
        return self.corrected

    @property
    def refusal(self) -> str:
        """Say why a fit that only predicts has no estimates."""
        return (
            "This fit only predicts: it has no coef_, intervals or tests, since none would be "
            f"honest. {self.account and self.account.cause} Its predictor is calibrated_coef_."
        )

    @property
    def n_strata(self) -> int:
        return len(self.baseline.ends) if self.baseline else 1

    @property
    def dispersion(self) -> float:
        """Return ``v**2 / tau``, by which the information understates the noise."""
        return self.figures.v**2 / self.figures.tau if 0 < self.figures.tau < float("inf") else 1.0

    def renamed(self, columns: list[str]) -> "FitResult":
        """Return the result with these names for the columns of ``X``."""
        return replace(self, reading=replace(self.reading, coding=self.coding.renamed(columns)))

    def natural(self, *, calibrated: bool = True) -> Parameters:
        """Return the natural parameters from which the predictions follow."""
        if calibrated and self.calibrated:
            return self.calibrated.natural
        return self.model.scale.natural(self.estimates.values)

    def predictor(self, X: Floats, *, calibrated: bool = True) -> Floats:
        """Return each coded row's ``z``, at time 1 if there are times."""
        if calibrated and self.calibrated and self.calibrated.bounds is not None:
            X = held_within(X, self.calibrated.bounds, self.coding.names)
        return self.natural(calibrated=calibrated).predictor(X) + self.level

    def smooth_forecast(
        self, family: SurvivalFamily, X: Floats, *, calibrated: bool = True
    ) -> SmoothForecast:
        """Return the law of some coded rows' times, in a model whose shape is a parameter."""
        if calibrated and self.calibrated and self.calibrated.blur:
            family = Blurred(family, self.calibrated.blur)
        rho = float(self.natural(calibrated=calibrated).shape[0])
        return SmoothForecast(family, self.predictor(X, calibrated=calibrated), rho)

    def uncorrected(self) -> "FitResult":
        """Return the result with maximum likelihood's estimates and errors, or refuse."""
        if self.account is None:
            raise ValueError(
                "This estimator was saved by an earlier release, and so lacks the raw fit's "
                "errors. Refit it."
            )
        if self.estimates.textbook is None:
            cause = self.account.cause or f"You asked for the penalty alpha={self.figures.alpha:g}."
            raise ValueError(
                f"This fit kept no table of maximum likelihood. {cause} So the column raw_estimate "
                "of summary() holds a penalised fit."
            )
        if not self.figures.converged:
            raise ValueError(
                "There is no table of maximum likelihood, because the solver had not converged. "
                "Raise max_iter, and refit."
            )
        return replace(self, corrected=self.estimates.uncorrected())

    def table(
        self, level: float, names: Sequence[str] | None, exponentiate: bool, details: bool = False
    ) -> pd.DataFrame:
        """Return the summary, with these names for the columns or the coefficients."""
        estimates, labels = self.estimates, self.coding.labels(names)
        rows = [labels[j] for j in estimates.columns] if len(estimates.hidden) else labels
        table = summary_table(estimates, self.model.summary_index(self, rows), level)
        table = table.assign(**limit_details(estimates)) if details else table
        table.columns.name = self.model.title(self)
        table.attrs.update(level=level, ratio=self.model.ratio, references=self._references(names))
        return exponentiated(table) if exponentiate else table

    def _references(self, names: Sequence[str] | None) -> str:
        """Map each dummy's row to its factor and reference, in text that pandas copies fast."""
        coding, labels = self.coding, self.coding.labels(names)
        if names is not None and len(names) == len(coding.columns):
            coding = coding.renamed([str(name) for name in names])
        factors = {
            labels[j]: (term.name, term.reference[len(term.name) + 1 : -1])
            for term in (coding.terms if coding.reference_of else ())
            for j in term.span
            if term.reference and labels[j] == coding.names[j] != term.name
        }
        return json.dumps(factors)
