"""A fit, once it is done. The estimators copy from it, and the tools read nothing else."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._correction.problem import Settings
from ._data.coding import Coding
from ._inference.estimates import (
    ClassEstimates,
    Estimates,
    exponentiated,
    limit_details,
    summary_table,
)
from ._inference.parameters import Parameters
from ._likelihood.families import SurvivalFamily
from ._prediction.bands import BaselineError
from ._prediction.calibration import Calibrated, held_within
from ._prediction.curves import Baseline, Blurred, SmoothForecast
from ._text import MOST_LISTED, counted, first_few
from ._typing import Floats, Indices

if TYPE_CHECKING:
    from ._model import Model


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """All that is kept of a fit. It holds no row of ``X``."""

    model: Model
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
    def has_rare_classes(self) -> bool:
        """Tell whether the rows of some classes were left out of the fit of the others."""
        return isinstance(self.corrected, ClassEstimates) and bool(self.corrected.rare_classes)

    @property
    def unseen_words(self) -> str:
        """Say why rows that need a dropped column have no prediction."""
        if self.has_rare_classes:
            return "fit saw no such combination outside the rare classes"
        return "fit saw no such combination"

    @property
    def n_strata(self) -> int:
        return len(self.baseline.ends) if self.baseline else 1

    @property
    def dispersion(self) -> float:
        """Return ``v**2 / tau``, by which the information understates the noise."""
        return self.figures.v**2 / self.figures.tau if 0 < self.figures.tau < float("inf") else 1.0

    def renamed(self, columns: list[str]) -> FitResult:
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

    def uncorrected(self) -> FitResult:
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


# --- A paragraph on it, for the methods section of a paper


#: Standard errors this close to the textbook's round to the same two digits.
_SAME_ERRORS = 0.005

_PAPER = "Massa, Jonker and Coolen (2022, arXiv:2204.05827)"
_EXTENDED = f"the replica-symmetric equations of {_PAPER}"
_METHODS = {
    "exact": f"the exact solution of {_EXTENDED}",
    "equations": f"{_EXTENDED}, solved over the rows of the study",
    "count identity": f"{_EXTENDED}, in the form that Stein and Chen's identity gives for counts",
    "sets": f"{_EXTENDED}, solved over the sets of rows that are compared",
}


def describe(fit_result: FitResult) -> str:
    """Say what was fitted to what, how it was corrected, how its limits were made, and by what."""
    if (account := fit_result.account) is None:
        raise ValueError(
            "This estimator was saved by an earlier release, which did not record its method. "
            "Refit it."
        )
    parts = [_data(fit_result, account)]
    if fit_result.corrected:
        parts += [
            _meaning(fit_result, account),
            _estimation(fit_result, account),
            _limits(fit_result, account),
            _beside_textbook(fit_result, account),
        ]
    parts.append(_prediction(fit_result))
    closing = f"The software was the Python package sklearn_debias, version {account.version}."
    return " ".join([*(sentence for part in parts for sentence in part), closing])


def _data(fit_result: FitResult, account: Account) -> Iterator[str]:
    model, figures, estimates = fit_result.model, fit_result.figures, fit_result.corrected
    count = figures.rank if estimates else len(fit_result.mean) - len(fit_result.coding.hidden)
    besides = model.intercept_words if model.intercept else ""
    if fit_result.natural().coef.ndim > 1:
        besides += " for each class but the first"
    yield (
        f"We fitted a {model.long_name} model with {counted(count, 'coefficient')}{besides} "
        f"to {counted(figures.n_samples, 'row')}{model.outcome_words(fit_result, account)}."
    )
    if figures.n_clusters:
        yield f"The rows were in {counted(figures.n_clusters, 'cluster')}."
    if fit_result.is_weighted and fit_result.reading.weight_type == "sampling":
        yield "The rows had sampling weights."
    elif account.is_grouped:
        yield "Each row was counted as often as its frequency weight."
    yield from account.remarks
    yield from model.setting_sentences(fit_result)
    if estimates and len(dropped := estimates.dropped):
        names = _joined([fit_result.coding.names[j] for j in dropped])
        yield f"We dropped {names}, which added nothing to the rest of the model."


def _joined(words: Sequence[str]) -> str:
    """List some names as a sentence does. Of many, list the first few and count the rest."""
    if len(words) > MOST_LISTED:
        return first_few(words)
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _meaning(fit_result: FitResult, account: Account) -> Iterator[str]:
    """Say what a coefficient measures."""
    if not fit_result.figures.rank:
        return
    if account.ratio:
        yield f"The exponentials of the coefficients are {account.ratio}s."
    if not fit_result.figures.n_clusters:
        return
    if fit_result.coding.strata:
        yield (
            "The clusters had no random effect, so the coefficients are conditional on the strata, "
            "but marginal over any clusters within a stratum."
        )
    else:
        yield (
            "The clusters had no random effect, so the coefficients are marginal: they compare "
            "populations, and not the members of one cluster."
        )


def _estimation(fit_result: FitResult, account: Account) -> Iterator[str]:
    figures, model = fit_result.figures, fit_result.model
    if account.cause:
        yield account.cause
    if figures.alpha and not (figures.method == "firth" and model.jeffreys_suffices):
        yield f"The linear predictor had a ridge penalty, with alpha = {figures.alpha:.3g}."
    yield from account.estimation
    if not figures.converged:
        yield "The solver had not converged, so the results are unreliable."
    if figures.method == "none":
        yield "With no covariates there is no overfitting, so nothing was corrected."
    elif figures.method == "firth":
        yield f"Every coefficient was estimated with {model.firth_words}."
        if fit_result.estimates.textbook is not None and round(figures.k, 3) > 1:
            yield f"Maximum likelihood's estimates were on average {figures.k:.3f} times as large."
    else:
        yield from _correction(fit_result, account)


def _correction(fit_result: FitResult, account: Account) -> Iterator[str]:
    figures, estimates = fit_result.figures, fit_result.estimates
    raw = "maximum likelihood"
    if estimates.textbook is None:
        has_rare_classes = isinstance(estimates, ClassEstimates) and estimates.rare_classes
        raw = "other classes'" if has_rare_classes else "penalised"
    yield (
        f"The {raw} estimates and their errors were corrected for overfitting by "
        f"{_METHODS[str(figures.method)]}."
    )
    if round(figures.k, 3) == 1:
        yield "This changed the common scale of the coefficients by under 0.1%."
    else:
        average = " on average" * (estimates.values.coef.ndim > 1)
        yield f"This divided the coefficients by {figures.k:.3f}{average}."
    if account.is_recurrent:
        yield "That factor allows for recurrent events."
    if account.models_censoring:
        yield "The correction allowed censoring to depend on the risk."
    if len(estimates.focus):
        terms = _terms(fit_result, estimates.focus)
        yield f"For {terms} we used instead {fit_result.model.firth_words}."


def _terms(fit_result: FitResult, columns: Indices) -> str:
    """Name the terms that hold these positions in ``coef_``."""
    chosen = set(columns.tolist())
    return _joined([term.name for term in fit_result.coding.terms if chosen & set(term.span)])


def _limits(fit_result: FitResult, account: Account) -> Iterator[str]:
    estimates = fit_result.estimates
    if not len(estimates.profiles):
        yield "Tests and confidence limits are Wald's."
    elif len(estimates.focus) == fit_result.figures.rank:
        yield "The coefficients' tests and confidence limits come from the profile likelihood."
    else:
        yield (
            f"Tests and confidence limits come from the profile likelihood for "
            f"{_terms(fit_result, estimates.focus)}, and are Wald's for the other coefficients."
        )
    if estimates.degrees and (is_kept := ~np.isnan(estimates.variance)).any():
        span = _span(estimates.row_degrees[is_kept], 0)
        use = "They use"
        if not account.is_robust:
            use = "The counts seemed overdispersed, so they blend Poisson's errors with"
        yield (
            f"{use} sandwich errors with a small-sample correction, and Student's t with "
            f"Satterthwaite's degrees of freedom ({span})."
        )
    if np.isfinite(estimates.scale_degrees):
        yield _shared_scale(estimates)


def _span(values: Floats, digits: int) -> str:
    """Give the least and the greatest of some values, or one number if they round alike."""
    least, greatest = f"{values.min():.{digits}f}", f"{values.max():.{digits}f}"
    return least if least == greatest else f"{least} to {greatest}"


def _shared_scale(estimates: Estimates) -> str:
    """Say how the tests allow for the estimate of the scale that all errors share."""
    degrees = f"{estimates.scale_degrees:.0f} degrees of freedom"
    if estimates.degrees:
        return f"Those allow for the errors' common scale too, which was estimated with {degrees}."
    return (
        "The errors' common scale was estimated, so Wald's statistics were referred to Student's t "
        f"with {degrees}."
    )


def _beside_textbook(fit_result: FitResult, account: Account) -> Iterator[str]:
    """Compare the coefficients' standard errors with those of ``summary(raw=True)``, if any."""
    estimates, figures = fit_result.estimates, fit_result.figures
    if estimates.textbook is None or not figures.converged or not figures.rank:
        return
    rows = estimates.every_row_of(np.setdiff1d(estimates.columns, estimates.dropped))
    ratios = np.sqrt(estimates.variance[rows] / estimates.uncorrected().variance[rows])
    if np.abs(ratios - 1).max() < _SAME_ERRORS:
        return
    textbook = "the usual sandwich errors" if account.is_robust else "the textbook's errors"
    yield (
        f"The coefficients' standard errors were {_span(ratios, 2)} times {textbook} of the "
        "uncorrected fit."
    )


def _prediction(fit_result: FitResult) -> Iterator[str]:
    if fit_result.corrected is None:
        yield "No inference on so many columns was possible, so we fitted only to predict."
    if fit_result.calibrated and fit_result.calibrated.bounds is not None:
        yield (
            "Predictions come from an average of fits under ridge and normal-gamma priors, found "
            "by expectation propagation (Minka, 2001), then weighed and recalibrated by "
            "approximate leave-one-out validation."
        )
