"""Rare classes, which are fitted after the others so that they cannot move them.

Given that a row is of a common class, its class follows the multinomial model of those classes,
with the same coefficients. So their fit needs none of the rare rows. Each rare class is then
compared with all the common ones together, whose predictors are held fixed. See "Several classes"
in ``doc/theory.rst``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp

from .._constants import FEW_COLUMNS, RARE_CLASS_ROWS
from .._correction.penalty_search import fallback_penalty
from .._correction.problem import Settings
from .._data.study import ClassOutcome, NominalOutcome, Study, make_study
from .._data.weights import renumbered
from .._likelihood.families import Bernoulli
from .._likelihood.likelihoods import BinaryLikelihood
from .._likelihood.maximum import Objective, RawFit
from .._likelihood.multinomial import ClassLikelihood
from .._text import listing
from .._typing import Floats, Indices, Mask
from .estimates import ClassEstimates, mark_dropped
from .limits import SandwichDegrees
from .parameters import Parameters, natural_parameters

#: At this offset a row has no chance of the rare class, and so says nothing of it.
_LEFT_OUT = -100.0


def find_rare_classes(study: Study, settings: Settings) -> tuple[int, ...]:
    """Return the classes that have too few rows for many columns, if two others are left.

    They would get a ridge, so there are none if the settings forbid that. With ``alpha="auto"``,
    the caller sets them apart only if maximum likelihood of all the classes cannot serve.
    """
    outcome = study.outcome
    # ``isolates_rare_classes`` is false only in the settings of a fit saved before format 5.
    if not (settings.isolates_rare_classes and (settings.fall_back or settings.alpha)):
        return ()
    if not isinstance(outcome, NominalOutcome) or study.design.rank <= FEW_COLUMNS:
        return ()
    is_rare = np.bincount(outcome.codes, outcome.sample.repeats) <= RARE_CLASS_ROWS
    if np.count_nonzero(~is_rare) < 2:
        return ()
    return tuple(np.flatnonzero(is_rare).tolist())


def common_study(study: Study, outcome: NominalOutcome, rare_classes: Sequence[int]) -> Study:
    """Return the study of the rows of the common classes. ``outcome`` is the whole study's."""
    is_common = ~np.isin(outcome.codes, rare_classes)
    codes = renumbered(outcome.codes[is_common])
    sample = outcome.sample.rows(is_common)
    if np.ptp(outcome.sample.repeat_weight) > 0:
        # Sampling weights must sum to these rows' own effective size, which is Kish's. Reweighting
        # by 1 only rescales them to it.
        sample = sample.reweighted(np.ones(len(codes)))
    # In a nominal outcome ``d`` marks the rarest class, whose size is the manual's n_min.
    is_rarest = codes == np.bincount(codes, sample.repeats).argmin()
    common = NominalOutcome(d=is_rarest.astype(np.float64), sample=sample, codes=codes)

    used = study.used.copy()
    used[study.used] = is_common
    has_intercept = bool(study.design.groups)
    smaller = make_study(
        study.coded, study.given, used, study.coding, common, intercept=has_intercept
    )
    return replace(smaller, classes=np.delete(np.asarray(study.classes), rare_classes))


def with_rare_classes(
    common: ClassEstimates,
    study: Study,
    outcome: NominalOutcome,
    rare_classes: tuple[int, ...],
    settings: Settings,
) -> tuple[ClassEstimates, list[RawFit]]:
    """Fit the rare classes of a study, and add them to the estimates of the ``common`` ones.

    Return the rare classes' own maxima too.
    """
    class_sizes = outcome.omega @ outcome.indicators
    is_common = ~np.isin(np.arange(len(class_sizes)), rare_classes)
    # A column that only the rare rows set apart has no coefficient among the others.
    study = replace(study, design=study.design.without(common.dropped))

    def with_all_classes(of_common: Parameters) -> tuple[Parameters, list[RareFit]]:
        is_common_row = is_common[outcome.codes]
        fits = [
            fit_rare_class(study, outcome.codes, which, is_common_row, of_common, settings)
            for which in rare_classes
        ]
        stacked = np.empty((len(common.shown), len(class_sizes)))
        stacked[:, is_common] = of_common.stacked()
        stacked[:, ~is_common] = np.column_stack([fit.stacked for fit in fits])
        return of_common.like(stacked - stacked.mean(axis=1, keepdims=True)), fits

    # The rare classes are fitted twice: against the corrected common ones for the estimates, and
    # against the raw common ones for the raw estimates.
    values, fits = with_all_classes(common.values)
    raw, _ = with_all_classes(common.raw)

    # The errors of the common classes, and those of each rare fit, are taken as independent. A
    # covariance has a block for each class but the first, against the first, and each block has the
    # ``shown`` parameters. So the Kronecker product applies the classes' loadings to each of those.
    to_rows = np.kron(_error_loadings(class_sizes, is_common), np.eye(int(common.shown.sum())))
    of_rare = [fit.covariance[np.ix_(common.shown, common.shown)] for fit in fits]
    covariance = to_rows @ block_diag(np.nan_to_num(common.covariance), *of_rare) @ to_rows.T
    # A dropped column is NaN in every block, and np.resize repeats that pattern for the new ones.
    mark_dropped(covariance, np.resize(np.isnan(common.variance), len(covariance)))

    degrees = common.degrees
    if isinstance(degrees, SandwichDegrees):
        degrees = replace(degrees, errors=to_rows[:, : len(degrees.errors)] @ degrees.errors)
    estimates = replace(
        common,
        values=values,
        raw=raw,
        covariance=covariance,
        degrees=degrees,
        textbook=None,
        rare_classes=rare_classes,
    )
    return estimates, [fit.raw for fit in fits]


def _error_loadings(class_sizes: Floats, is_common: Mask) -> Floats:
    """Return how each class's log odds against the first load on the independent errors.

    Those are the errors of the common classes against the first of them, and then each rare class's
    own. A rare class's predictor is its fitted log odds plus the log sum of ``fit_rare_class``, so
    it also has that log sum's error. The log sum's slope in a common predictor is that class's
    chance among the common ones, which is taken here as its share of their rows.
    """
    identity = np.eye(len(class_sizes))
    on_common = identity[:, is_common]
    on_common[~is_common] = class_sizes[is_common] / class_sizes[is_common].sum()
    loadings = np.hstack([on_common[:, 1:], identity[:, ~is_common]])
    return loadings[1:] - loadings[0]


def fit_rare_class(
    study: Study,
    codes: Indices,
    which: int,
    is_common: Mask,
    common: Parameters,
    settings: Settings,
) -> RareFit:
    """Fit the odds of one rare class against the ``common`` classes, with a ridge.

    Its log odds are its own predictor, less the log of the sum of the exponentials of theirs. The
    ridge shrinks towards the predictor that would make those odds most nearly constant, which is
    the regression of that log sum on the columns.
    """
    design = study.design
    sample = study.outcome.sample
    log_sum = logsumexp(common.predictor(study.X), axis=1)
    regression = design.root.T @ (design.root @ ((design.row_counts * log_sum) @ design.basis))

    # What the regression leaves of the log sum is an offset. Its mean goes to the intercept.
    offset = design.basis @ regression - log_sum
    mean_offset = np.average(offset, weights=sample.omega) if design.groups else 0.0
    is_case = codes == which
    offset = np.where(is_case | is_common, offset - mean_offset, _LEFT_OUT)

    outcome = ClassOutcome(d=is_case.astype(np.float64), sample=sample, offset=offset)
    likelihood = BinaryLikelihood(Bernoulli(), outcome, intercept=bool(design.groups))
    alpha = max(fallback_penalty(design.zeta, outcome.rarer_share), settings.alpha)
    raw = settings.maximise(Objective(likelihood, design, alpha))

    params = raw.point.params.copy()
    params[: design.rank] += regression
    params[design.rank :] -= mean_offset
    stacked = natural_parameters(raw.objective, params).stacked()
    error = natural_parameters(raw.objective, raw.curvature.factor.T).stacked()
    return RareFit(stacked, error @ error.T, raw)


@dataclass(frozen=True)
class RareFit:
    """One rare class's predictor, on the scale of the common classes' that sum to 0."""

    stacked: Floats  # any intercept, then the coefficient of every column
    covariance: Floats  # of those, were the common classes' known
    raw: RawFit


def log_likelihood_of_all_classes(study: Study, parameters: Parameters) -> float:
    """Return the log likelihood of every row, rare or not, at the study's total weight."""
    likelihood = ClassLikelihood(Bernoulli(), study.outcome, intercept=bool(study.design.groups))
    value = likelihood.at(parameters.predictor(study.X).T).value
    return value * study.total_weight / float(study.outcome.omega.sum())


def rare_class_warning(study: Study, estimates: ClassEstimates) -> str:
    """Say what was done for the rare classes, and what the user should do."""
    words = (
        f"There are too few rows of {rare_class_words(study, estimates.rare_classes)} for so many "
        "columns. The other classes were compared without those rows, in summary() and in the "
        "tests of terms. A rare class got a ridge penalty of its own, which its sizes and "
        "intervals reflect, so do not report them: merge it with another, or drop its rows."
    )
    if 0 in estimates.rare_classes:
        words += " summary() compares every class with a rare one, so give it another reference."
    lost = np.intersect1d(estimates.dropped, study.design.kept)
    if len(lost):
        words += (
            f" Without those rows {listing(study.coding.names[j] for j in lost)} added nothing to "
            "the other columns, and so got a coefficient of 0, and NaN in summary()."
        )
    return " ".join([words, *_lost_level_sentences(study, estimates)])


def _lost_level_sentences(study: Study, estimates: ClassEstimates) -> Iterator[str]:
    """Name the levels that only the rare rows have, and any that has become a reference."""
    names = study.coding.names
    is_rare = np.isin(cast(NominalOutcome, study.outcome).codes, estimates.rare_classes)
    for term in study.coding.terms:
        if term.reference is None:
            continue
        marks = study.X[:, term.span] != 0
        marks = np.column_stack([~marks.any(axis=1), marks])
        levels = np.array([term.reference, *(names[j] for j in term.span)])
        is_common = np.count_nonzero(marks[~is_rare], axis=0) > 0
        is_lost = np.asarray(marks[is_rare].any(axis=0) & ~is_common)
        if is_lost.any():
            lost = listing(levels[is_lost])
            yield f"Only the rare rows have {lost}: do not use the predictions there."
        if is_lost[0] and is_common.sum() > 1:
            # The dummies of the remaining levels sum to 1, so the last of them was dropped.
            yield f"So {str(levels[is_common][-1])!r} has become the reference."


def rare_class_words(study: Study, rare_classes: tuple[int, ...]) -> str:
    labels = np.asarray(study.classes)[list(rare_classes)].tolist()
    noun = "class" if len(labels) == 1 else "classes"
    return f"the rare {noun} {listing(labels)}"
