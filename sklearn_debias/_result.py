"""A fit, once it is done. The estimators copy from it, and the tools read nothing else."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ._correction.problem import Settings
from ._data.coding import Coding
from ._data.formulas import learnt_numbers
from ._data.missing import RowFiller
from ._inference.estimates import (
    ClassEstimates,
    Estimates,
    exponentiated,
    limit_details,
    summary_table,
)
from ._inference.parameters import Parameters
from ._likelihood.families import Normal, SurvivalFamily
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
    corrected: Estimates | None  # None if the fit only predicts
    figures: Figures
    mean: Floats  # of each coded column, or 0 without an intercept
    jeffreys_indices: tuple[int, ...]  # the places of the columns penalised in the raw fit
    # The next three are None in a fit from formats 1 to 3, which did not keep them.
    account: Account | None
    aliases: Floats | None  # as from ``Study.aliases``; None too if the fit only predicts
    is_weighted: bool | None  # whether the rows' weights differed
    classes: NDArray[Any] | None = None
    times: Floats | None = None  # the distinct training times
    baseline: FreeBaseline | None = None
    calibrated: Calibrated | None = None
    level: float = 0.0  # what new rows add to their predictor, if no intercept is reported

    @property
    def coding(self) -> Coding:
        return self.reading.coding

    @property
    def estimates(self) -> Estimates:
        """Return the corrected estimates, or raise ``ValueError`` if the fit only predicts."""
        return self.require_estimates()

    def require_estimates(self) -> Estimates:
        if self.corrected is None:
            raise ValueError(self.refusal)
        return self.corrected

    @property
    def refusal(self) -> str:
        """Say why a fit that only predicts has no estimates."""
        cause = self.account.cause if self.account else None
        return (
            "This fit only predicts: it has no coef_, intervals or tests, since none would be "
            f"honest. {cause} Its predictor is calibrated_coef_."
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
        tau = self.figures.tau
        if 0 < tau < np.inf:
            return self.figures.v**2 / tau
        return 1.0  # as in a fit that has no columns, is saturated, or only predicts

    def renamed(self, columns: list[str]) -> FitResult:
        """Return the result with these names for the columns of ``X``."""
        reading = replace(self.reading, coding=self.coding.renamed(columns))
        return replace(self, reading=reading)

    def natural(self, *, calibrated: bool = True) -> Parameters:
        """Return the natural parameters from which the predictions follow.

        They are the calibrated ones, if the fit has those and they are asked for. Otherwise they
        are the corrected ones.
        """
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
        estimates = self.estimates
        labels = self.coding.labels(names)
        if len(estimates.hidden):
            labels = [labels[j] for j in estimates.columns]
        table = summary_table(estimates, self.model.summary_index(self, labels), level)
        if details:
            table = table.assign(**limit_details(estimates))
        table.columns.name = self.model.title(self)
        table.attrs.update(level=level, ratio=self.model.ratio, effect=self.model.effect)
        table.attrs["references"] = self._references(names)
        return exponentiated(table) if exponentiate else table

    def _references(self, names: Sequence[str] | None) -> str:
        """Map the label of each factor's dummy to the factor's name and its reference level.

        The map is JSON, since pandas copies ``attrs`` deeply at each operation, and text is quick.
        """
        coding = self.coding
        labels = coding.labels(names)
        if names is not None and len(names) == len(coding.columns):
            coding = coding.renamed([str(name) for name in names])

        references = {}
        factors = coding.terms if coding.reference_of else ()
        for term in factors:
            if not term.reference:
                continue
            reference_level = term.reference[len(term.name) + 1 : -1]  # out of "factor[level]"
            for j in term.span:
                # A label that the user gave to the coefficient itself need not name a level.
                if labels[j] == coding.names[j] and labels[j] != term.name:
                    references[labels[j]] = (term.name, reference_level)
        return json.dumps(references)


@dataclass(frozen=True)
class Reading:
    """How the rows of ``X`` and their weights were read, and so how new ones are."""

    coding: Coding
    labels: list[str]  # of the columns, if they are not all text
    weight_type: str
    robust: bool
    filler: RowFiller | None = None  # of the missing cells of new rows, if those are allowed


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
    cause: str  # why maximum likelihood would not do, or why the fit only predicts; or empty
    models_censoring: bool  # whether the correction let censoring depend on the risk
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
    error: BaselineError | None  # None if the fit only predicts
    strata: Indices  # the levels that make up each stratum
    ends: Floats  # of follow-up in each stratum


# --- A paragraph on a fit, for the methods section of a paper


#: Standard errors this close to the textbook's round to the same two digits.
_SAME_ERRORS = 0.005
#: A paragraph gives the numbers of at most so many transforms, to so many significant digits.
_MOST_TRANSFORMS = 20
_DIGITS = 7
_MOST_DIGITS = 15

_PAPER = "Massa, Jonker and Coolen (2022, arXiv:2204.05827)"
_EQUATIONS = f"the replica-symmetric equations of {_PAPER}"
_METHODS = {
    "exact": f"the exact solution of {_EQUATIONS}",
    "equations": f"{_EQUATIONS}, solved over the rows of the study",
    "count identity": f"{_EQUATIONS}, in the form that Stein and Chen's identity gives for counts",
    "sets": f"{_EQUATIONS}, solved over the sets of rows that are compared",
}


def describe(fit_result: FitResult) -> str:
    """Say what was fitted to what, how it was corrected, how its limits were made, and by what."""
    account = fit_result.account
    if account is None:
        raise ValueError(
            "This estimator was saved by an earlier release, which did not record its method. "
            "Refit it."
        )
    sentences = list(_data_sentences(fit_result, account))
    if fit_result.corrected:
        sentences += _meaning_sentences(fit_result, account)
        sentences += _estimation_sentences(fit_result, account)
        sentences += _limit_sentences(fit_result, account)
        sentences += _textbook_sentences([fit_result], account)
    sentences += _prediction_sentences(fit_result)
    sentences.append(software_sentence(account.version))
    return " ".join(sentences)


def describe_imputed(pooled: FitResult, results: list[FitResult], imputation: str) -> str:
    """Describe the fits to several imputations. ``imputation`` says how those were drawn."""
    account = pooled.account
    assert account is not None
    sentences = list(_data_sentences(pooled, account))
    if pooled.corrected:
        sentences += _meaning_sentences(pooled, account)
    sentences.append(imputation)
    if pooled.corrected:
        sentences += _imputed_estimation_sentences(results)
        errors = "sandwich errors" if pooled.estimates.degrees else "errors"
        sentences.append(
            f"The estimates and their {errors} were pooled by Rubin's rules. Tests and confidence "
            "limits are Wald's, with Barnard and Rubin's (1999) degrees of freedom."
        )
    sentences += _prediction_sentences(pooled)
    if pooled.calibrated:
        sentences.append("The imputations' prediction equations were averaged.")
    sentences.append(software_sentence(account.version))
    return " ".join(sentences)


def _imputed_estimation_sentences(results: list[FitResult]) -> Iterator[str]:
    """Say how most of the fits were corrected, with their mean figures, and count the others."""
    by_method = defaultdict(list)
    for fit_result in results:
        figures = fit_result.figures
        focus = tuple(fit_result.estimates.focus)
        by_method[figures.method, bool(figures.alpha), figures.converged, focus].append(fit_result)
    alike = max(by_method.values(), key=len)
    k = float(np.mean([fit_result.figures.k for fit_result in alike]))
    alpha = float(np.mean([fit_result.figures.alpha for fit_result in alike]))
    typical = replace(alike[0], figures=replace(alike[0].figures, k=k, alpha=alpha))
    assert typical.account is not None

    which = "Each imputation was" if len(by_method) == 1 else f"Of those, {len(alike)} were"
    yield f"{which} fitted as follows, where any figures are their means."
    yield from _estimation_sentences(typical, typical.account)
    yield from _textbook_sentences(alike, typical.account)
    if len(by_method) > 1:
        others = counted(len(results) - len(alike), "imputation")
        yield f"In the other {others}, the data called for another penalty or method."


def software_sentence(version: str) -> str:
    return f"The software was the Python package sklearn_debias, version {version}."


def _data_sentences(fit_result: FitResult, account: Account) -> Iterator[str]:
    """Say which model was fitted to which rows, and which columns were dropped."""
    model = fit_result.model
    figures = fit_result.figures
    estimates = fit_result.corrected

    # A fit that only predicts drops no column as aliased, so its rank would count too few.
    n_columns = len(fit_result.mean) - len(fit_result.coding.hidden)
    n_coefficients = figures.rank if estimates else n_columns
    besides = model.intercept_words if model.intercept else ""
    is_multinomial = fit_result.natural().coef.ndim > 1
    if is_multinomial:
        besides += " for each class but the first"
    coefficients = counted(n_coefficients, "coefficient")
    yield (
        f"We fitted a {model.long_name} model with {coefficients}{besides} "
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
    yield from _transform_sentences(fit_result.coding)
    if estimates and len(estimates.dropped):
        names = joined([fit_result.coding.names[j] for j in estimates.dropped])
        yield f"We dropped {names}, which added nothing to the rest of the model."


def _transform_sentences(coding: Coding) -> Iterator[str]:
    """Give the knots, the centres and the scales, without which the equation cannot be used."""
    learnt = learnt_numbers(coding.formula)
    if len({name for numbers in learnt.values() for name in numbers}) > _MOST_TRANSFORMS:
        yield "The knots and centres of the formula's transforms are too many to list here."
        return

    def spelt(numbers: list[float]) -> str:
        # Numbers with a large offset, such as dates, keep all their whole digits and two more.
        digits = max(_DIGITS, len(f"{np.abs(numbers).max():.0f}") + 2)
        *others, last = (f"{number:.{min(digits, _MOST_DIGITS)}g}" for number in numbers)
        return f"{', '.join(others)} and {last}" if others else last

    for name, knots in learnt["knots"].items():
        yield f"The knots of {name} were {spelt(knots)}, of which the outer two are its boundary."
    for name, centre in learnt["centres"].items():
        yield f"The centre of {name} was {spelt([centre])}."
    for name, scale in learnt["scales"].items():
        yield f"The scale of {name} was {spelt([scale])}."
    for name, coefs in learnt["polynomials"].items():
        yield (
            f"The orthogonal polynomials {name} had the centres {spelt(coefs['alpha'])}, and the "
            f"squared norms {spelt(coefs['norm2'])}, as R's poly takes them."
        )


def joined(words: Sequence[str]) -> str:
    """List some names as a sentence does. Of many, list the first few and count the rest."""
    if len(words) > MOST_LISTED:
        return first_few(words)
    all_but_last = ", ".join(words[:-1])
    return " and ".join(part for part in (all_but_last, words[-1]) if part)


def _meaning_sentences(fit_result: FitResult, account: Account) -> Iterator[str]:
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


def _estimation_sentences(fit_result: FitResult, account: Account) -> Iterator[str]:
    """Say which penalty the fit had and why, and by which method it was corrected."""
    figures = fit_result.figures
    model = fit_result.model
    if account.cause:
        yield account.cause
    has_only_firths_penalty = figures.method == "firth" and model.jeffreys_suffices
    if figures.alpha and not has_only_firths_penalty:
        yield f"The linear predictor had a ridge penalty, with alpha = {figures.alpha:.3g}."
    yield from account.estimation
    if not figures.converged:
        yield "The solver had not converged, so the results are unreliable."
    if figures.method == "none":
        yield "With no covariates there is no overfitting, so nothing was corrected."
    elif figures.method == "scale only":
        yield from _scale_sentences(fit_result)
    elif figures.method == "firth":
        yield f"Every coefficient was estimated with {model.firth_words}."
        if fit_result.estimates.textbook is not None and round(figures.k, 3) > 1:
            yield f"Maximum likelihood's estimates were on average {figures.k:.3f} times as large."
    else:
        yield from _correction_sentences(fit_result, account)


def _scale_sentences(fit_result: FitResult) -> Iterator[str]:
    """Say that exact measurements leave the coefficients unbiased, and how the rest was found."""
    if isinstance(fit_result.model.family, Normal):
        yield "The coefficients are those of least squares, and needed no correction."
        yield (
            "The variance of the noise was estimated on the residual degrees of freedom, which "
            "removes the bias of maximum likelihood."
        )
        return
    yield "The coefficients are those of maximum likelihood, and needed no correction."
    yield (
        f"Their errors, and the scale of the noise, were corrected for overfitting by {_EQUATIONS}."
    )


def _correction_sentences(fit_result: FitResult, account: Account) -> Iterator[str]:
    """Say how the factor ``k`` was found, how large it was, and which terms it did not serve."""
    figures = fit_result.figures
    estimates = fit_result.estimates
    if estimates.textbook is not None:
        raw_fit = "maximum likelihood"
    elif fit_result.has_rare_classes:
        raw_fit = "other classes'"
    else:
        raw_fit = "penalised"
    yield (
        f"The {raw_fit} estimates and their errors were corrected for overfitting by "
        f"{_METHODS[str(figures.method)]}."
    )

    is_multinomial = estimates.values.coef.ndim > 1
    if round(figures.k, 3) == 1:
        yield "This changed the common scale of the coefficients by under 0.1%."
    elif is_multinomial:
        yield f"This divided the coefficients by {figures.k:.3f} on average."
    else:
        yield f"This divided the coefficients by {figures.k:.3f}."
    if account.is_recurrent:
        yield "That factor allows for recurrent events."
    if account.models_censoring:
        yield "The correction allowed censoring to depend on the risk."
    if len(estimates.focus):
        terms = _term_names(fit_result, estimates.focus)
        yield f"For {terms} we used instead {fit_result.model.firth_words}."


def _term_names(fit_result: FitResult, columns: Indices) -> str:
    """Name the terms that hold these positions in ``coef_``."""
    chosen = set(columns.tolist())
    return joined([term.name for term in fit_result.coding.terms if chosen & set(term.span)])


def _limit_sentences(fit_result: FitResult, account: Account) -> Iterator[str]:
    """Say which tests are Wald's and which a profile's, and which errors and law they use."""
    estimates = fit_result.estimates
    if not len(estimates.profiles):
        yield "Tests and confidence limits are Wald's."
    elif len(estimates.focus) == fit_result.figures.rank:
        yield "The coefficients' tests and confidence limits come from the profile likelihood."
    else:
        terms = _term_names(fit_result, estimates.focus)
        yield (
            f"Tests and confidence limits come from the profile likelihood for {terms}, and are "
            "Wald's for the other coefficients."
        )

    is_kept = ~np.isnan(estimates.variance)
    if estimates.degrees and is_kept.any():
        degrees = _range_words(estimates.row_degrees[is_kept], digits=0)
        if account.is_robust:
            opening = "They use"
        else:
            opening = "The counts seemed overdispersed, so they blend Poisson's errors with"
        yield (
            f"{opening} sandwich errors with a small-sample correction, and Student's t with "
            f"Satterthwaite's degrees of freedom ({degrees})."
        )
    if np.isfinite(estimates.scale_degrees):
        yield _shared_scale_sentence(estimates)


def _range_words(values: Floats, digits: int) -> str:
    """Give the least and the greatest of some values, or one number if they round alike."""
    least = f"{values.min():.{digits}f}"
    greatest = f"{values.max():.{digits}f}"
    return least if least == greatest else f"{least} to {greatest}"


def _shared_scale_sentence(estimates: Estimates) -> str:
    """Say how the tests allow for the estimate of the scale that all errors share."""
    degrees = f"{estimates.scale_degrees:.0f} degrees of freedom"
    if estimates.degrees:
        return f"Those allow for the errors' common scale too, which was estimated with {degrees}."
    return (
        "The errors' common scale was estimated, so Wald's statistics were referred to Student's t "
        f"with {degrees}."
    )


def _textbook_sentences(results: list[FitResult], account: Account) -> Iterator[str]:
    """Compare the coefficients' standard errors with those of ``summary(raw=True)``, if any.

    The ratios of several fits, which must have one method, are averaged.
    """
    estimates = results[0].estimates
    figures = results[0].figures
    has_textbook = all(one.estimates.textbook is not None for one in results)
    if not (has_textbook and figures.converged and figures.rank):
        return
    if figures.method == "scale only" and isinstance(results[0].model.family, Normal):
        return  # least squares is the textbook's method, and its raw table is not
    dropped = np.concatenate([one.estimates.dropped for one in results])
    rows = estimates.every_row_of(np.setdiff1d(estimates.columns, dropped))
    variance_ratios = [
        one.estimates.variance[rows] / one.estimates.uncorrected().variance[rows] for one in results
    ]
    ratios = np.sqrt(variance_ratios).mean(axis=0)
    if np.abs(ratios - 1).max(initial=0.0) < _SAME_ERRORS:
        return
    textbook = "the usual sandwich errors" if account.is_robust else "the textbook's errors"
    yield (
        f"The coefficients' standard errors were {_range_words(ratios, digits=2)} times {textbook} "
        "of the uncorrected fit."
    )


def _prediction_sentences(fit_result: FitResult) -> Iterator[str]:
    """Say whether the fit only predicts, and how any calibrated predictions were made."""
    if fit_result.corrected is None:
        yield "No inference on so many columns was possible, so we fitted only to predict."
    # A saturated or perfect fit has no bounds. It is not shrunk, and predicts from coef_.
    if fit_result.calibrated and fit_result.calibrated.bounds is not None:
        yield (
            "Predictions come from an average of fits under a ridge and sparser priors, found "
            "by expectation propagation (Minka, 2001), then weighed and recalibrated by "
            "approximate leave-one-out validation."
        )
