"""A paragraph for the methods section of a paper."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._inference.estimates import ClassEstimates, Estimates
from .._text import MOST_LISTED, counted, first_few
from .._typing import Floats, Indices
from .result import Account, FitResult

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


def _prediction(fit_result: FitResult) -> Iterator[str]:
    if fit_result.corrected is None:
        yield "No inference on so many columns was possible, so we fitted only to predict."
    if fit_result.calibrated and fit_result.calibrated.bounds is not None:
        yield (
            "Predictions come from an average of fits under ridge and normal-gamma priors, found "
            "by expectation propagation (Minka, 2001), then weighed and recalibrated by "
            "approximate leave-one-out validation."
        )


def _joined(words: Sequence[str]) -> str:
    """List some names as a sentence does. Of many, list the first few and count the rest."""
    if len(words) > MOST_LISTED:
        return first_few(words)
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _terms(fit_result: FitResult, columns: Indices) -> str:
    """Name the terms that hold these positions in ``coef_``."""
    chosen = set(columns.tolist())
    return _joined([term.name for term in fit_result.coding.terms if chosen & set(term.span)])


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


def _span(values: Floats, digits: int) -> str:
    """Give the least and the greatest of some values, or one number if they round alike."""
    least, greatest = f"{values.min():.{digits}f}", f"{values.max():.{digits}f}"
    return least if least == greatest else f"{least} to {greatest}"
