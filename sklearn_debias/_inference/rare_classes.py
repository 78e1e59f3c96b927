"""Rare classes, which are fitted after the others so that they cannot move them.

Given that a row is of a common class, its class follows the multinomial model of those classes,
with the same coefficients. So their fit needs none of the rare rows. Each rare class is then
compared with all the common ones together, whose predictors are held fixed. See "Several classes"
in ``doc/theory.rst``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp

from .._correction.attempts import Settings, fallback_penalty
from .._families import Bernoulli
from .._input.columns.design import Design
from .._input.sample import renumbered
from .._input.study import Study, make_study
from .._input.targets.outcome import ClassOutcome, NominalOutcome
from .._likelihood.likelihoods import BinaryLikelihood
from .._likelihood.objective import Objective
from .._likelihood.solver import RawFit
from .._thresholds import FEW_COLUMNS, FEW_EXPECTED
from .._typing import Floats, Indices, Mask
from .class_estimates import ClassEstimates
from .degrees import SandwichDegrees
from .parameters import Parameters

#: At this offset a row has no chance of the rare class, and so says nothing of it.
_LEFT_OUT = -100.0


@dataclass(frozen=True)
class RareFit:
    """One rare class's predictor, on the scale of the common classes' that sum to 0."""

    stacked: Floats  # any intercept, then the coefficient of every column
    covariance: Floats  # of those, were the common classes' known
    raw: RawFit


def find_rare_classes(study: Study) -> tuple[int, ...]:
    """Return the classes that have too few rows for many columns, if two others are left."""
    outcome = study.outcome
    if not isinstance(outcome, NominalOutcome) or study.design.rank <= FEW_COLUMNS:
        return ()
    is_rare = np.bincount(outcome.codes, outcome.sample.repeats) <= FEW_EXPECTED
    if np.count_nonzero(~is_rare) < 2:
        return ()
    return tuple(np.flatnonzero(is_rare).tolist())


def common_study(study: Study, outcome: NominalOutcome, rare_classes: Sequence[int]) -> Study:
    """Return the study of the other classes' rows. ``outcome`` is the whole study's."""
    is_common = ~np.isin(outcome.codes, rare_classes)
    codes = renumbered(outcome.codes[is_common])
    sample = outcome.sample.rows(is_common)
    if np.ptp(outcome.sample.unit) > 0:  # the weights must sum to these rows' effective size
        sample = sample.reweighted(np.ones(len(codes)))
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
    shares = outcome.omega @ outcome.indicators
    is_common = ~np.isin(np.arange(len(shares)), rare_classes)
    # A column that only the rare rows set apart has no coefficient among the others.
    study = replace(study, design=study.design.without(common.dropped))

    def extended(parameters: Parameters) -> tuple[Parameters, list[RareFit]]:
        common_rows = is_common[outcome.codes]
        fits = [
            fit_rare_class(study, outcome.codes, which, common_rows, parameters, settings)
            for which in rare_classes
        ]
        stacked = np.empty((len(common.shown), len(shares)))
        stacked[:, is_common] = parameters.stacked()
        stacked[:, ~is_common] = np.column_stack([fit.stacked for fit in fits])
        return parameters.like(stacked - stacked.mean(axis=1, keepdims=True)), fits

    values, fits = extended(common.values)
    raw, _ = extended(common.raw)

    # A rare class's predictor errs as the common ones do on average, and by an error of its own.
    errors_of_common = np.eye(len(shares))[:, is_common]
    errors_of_common[~is_common] = shares[is_common] / shares[is_common].sum()
    loadings = np.hstack([errors_of_common[:, 1:], np.eye(len(shares))[:, ~is_common]])
    change = np.kron(loadings[1:] - loadings[0], np.eye(int(common.shown.sum())))
    own = [fit.covariance[np.ix_(common.shown, common.shown)] for fit in fits]
    covariance = change @ block_diag(np.nan_to_num(common.covariance), *own) @ change.T
    is_dropped = np.resize(np.isnan(common.variance), len(covariance))
    covariance[is_dropped] = covariance[:, is_dropped] = np.nan

    degrees = common.degrees
    if isinstance(degrees, SandwichDegrees):
        degrees = replace(degrees, errors=change[:, : len(degrees.errors)] @ degrees.errors)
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
    ridge shrinks towards the predictor that would make those odds most nearly constant.
    """
    design, sample = study.design, study.outcome.sample
    pooled = logsumexp(common.predictor(study.X), axis=1)
    trend = design.root.T @ (design.root @ ((design.members * pooled) @ design.basis))

    is_case = codes == which
    offset = design.basis @ trend - pooled
    level = np.average(offset, weights=sample.omega) if design.groups else 0.0
    offset = np.where(is_case | is_common, offset - level, _LEFT_OUT)
    outcome = ClassOutcome(d=is_case.astype(np.float64), sample=sample, offset=offset)
    likelihood = BinaryLikelihood(Bernoulli(), outcome, intercept=bool(design.groups))
    alpha = max(fallback_penalty(design.zeta, outcome.rarer), settings.alpha)
    raw = settings.maximise(Objective(likelihood, design, alpha))

    params = raw.point.params.copy()
    params[: design.rank] += trend
    params[design.rank :] -= level
    error = _on_columns(design, raw.curvature.factor.T)
    return RareFit(_on_columns(design, params), error @ error.T, raw)


def _on_columns(design: Design, params: Floats) -> Floats:
    """Undo the solver's basis and centring, on axis 0. Any intercept then comes first."""
    coef = np.zeros((len(design.mean), *params.shape[1:]))
    coef[design.kept] = design.to_columns(params[: design.rank])
    return np.concatenate([params[design.rank :] - design.mean @ coef, coef])
