"""Test that some coefficients are all 0: a chosen group, each term, or the whole model.

The statistic depends on the fit:

=============================== ==================================================================
One predictor                   the likelihood ratio over the mean dispersion, and for focus
                                columns the profile's deviance
... with a sandwich             Wald's, or the profile's deviance over its design effect
... with a moderated sandwich   the first of these, over the mean design effect
Exact measurements              Wald's, which for least squares is the F test
Three or more classes           the penalised likelihood ratio if the fit is Firth's, or Wald's
=============================== ==================================================================

See "Tests and intervals" and "Profile limits" in ``doc/intervals.rst``. Here ``q`` is the number of
coefficients that are tested. *Absent* ones are 0 in both of the models that are compared, as an
interaction is while its main effect is tested. Both kinds are given by their positions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import null_space
from scipy.special import chdtrc, fdtrc

from .._correction.several_classes import ClassCorrection, ClassFirth
from .._data.coding import Coding, as_list, resolve_integer_labels
from .._data.design import Design, make_design
from .._data.libraries import column_labels
from .._data.study import Study
from .._data.weights import Sample
from .._inference.covariance import covariances, pieces_of
from .._inference.estimates import ClassEstimates, infer
from .._inference.limits import combined_degrees
from .._inference.parameters import natural_parameters, solver_params
from .._inference.profile import Profile, null_root
from .._likelihood.maximum import Objective, RawFit
from .._likelihood.multinomial import ClassFit, maximise_classes
from .._likelihood.sandwich import Sandwich
from .._linalg import invert_triangle
from .._models.base import result_of
from .._result import FitResult
from .._text import listing, progress, warn
from .._typing import Floats, Indices
from .pooling import imputed_fits, is_several_fits, pooled_term_tests, pooled_test
from .replay import Replay, make_replay, replay, replay_classes
from .wrappers import known_names, steps, unwrap

#: A row of a table of tests: the statistic, its degrees of freedom, and its p-value.
Row = tuple[float, int, float]
#: The row of a term that has nothing to test.
NO_TEST: Row = (np.nan, 0, np.nan)
#: A result's ``method`` lists this many of the terms that were tested.
_MOST_LISTED_TERMS = 50


def likelihood_ratio_test(
    est: Any,
    X: Any,
    y: Any,
    features: str | int | Iterable[str | int],
    *,
    sample_weight: Any = None,
) -> LikelihoodRatioResult:
    """Test that a group of coefficients are all zero.

    With many covariates, twice the log likelihood ratio is too large. The RS equations give its
    inflation, by which the test divides. The inflation is estimated, so the p-value is from an
    F law, with the degrees of freedom of ``summary(details=True)``. The test is conservative for a
    group that is a large share of ``rank_``.

    A penalised fit is compared with a smaller one under the same penalty. Columns in ``focus_`` are
    tested by the penalised profile likelihood that ``summary`` uses.

    With ``cluster``, ``robust`` or sampling weights the likelihood ratio has no such law, and a
    robust test takes its place. That is Wald's or, if all the columns are in ``focus_``, the
    profile's over its design effect. The p-value is Hotelling's, which allows for few clusters.
    Without those settings, Fine and Gray's model divides the likelihood ratio by the tested
    coefficients' mean design effect: their variance by the sandwich, over that by the information.

    A multinomial fit is tested over all classes at once: by the penalised likelihood if it is
    Firth's, and otherwise by Wald's test on the corrected covariance. A linear model of exact
    values has Wald's test too. For least squares that is the F test, and ``statistic / df`` is F.

    Parameters
    ----------
    est : estimator
        A fitted estimator of this package, or a pipeline or search that ends in one. A
        :class:`MultipleImputation` gets Wald's pooled test, known as D1.
    X, y : array-like
        The data on which ``est`` was fitted.
    features : str, int or iterable of them
        Names or positions of the columns that reach the final estimator. A factor is
        tested whole; name one level as ``"site[b]"``. As in R's ``drop1``, the null
        model has all other columns, even those that the fit dropped as aliased. So a
        factor that is nested in another is tested within that one. With a formula, every term
        that holds the column is tested, its interactions too; see also :func:`term_tests`.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights with which ``est`` was fitted, if any.

    Returns
    -------
    result : object
        With the attributes ``statistic`` (rescaled), ``df``, ``p_value``, and ``method``,
        which is ``"likelihood ratio"``, ``"F"``, ``"Wald"``, ``"robust Wald"``,
        ``"robust profile"``, ``"robust likelihood ratio"`` or ``"pooled Wald"``. If a formula
        brought in terms that you did not name, it goes on to list all that were tested.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogisticRegression
    >>> from sklearn_debias import likelihood_ratio_test
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 60))
    >>> y = X[:, 0] + rng.logistic(size=400) > 0
    >>> model = DebiasedLogisticRegression().fit(X, y)
    >>> result = likelihood_ratio_test(model, X, y, [0, 1])
    >>> result.df, result.p_value < 0.001
    (2, True)
    """
    _, final_X, _ = unwrap(est, X)
    features = _unambiguous_features(as_list(features), est, X, final_X)
    if is_several_fits(est):
        results = imputed_fits(est)
        test: _Tester = partial(_pooled_test, results)
        coding = results[0].coding
    else:
        test, coding = _make_tester(est, X, y, sample_weight)

    named = coding.select(features)
    further_terms = coding.terms_containing(features)  # such as the interactions of a named column
    if not named:
        raise ValueError(f"No coefficient of the model depends on {listing(features)}.")
    tested = set(named)
    for term in further_terms:
        tested.update(term.span)
    result = test(sorted(tested))

    tested_terms = [term.name for term in coding.terms if tested.intersection(term.span)]
    if further_terms and len(tested_terms) > 1:
        names = listing(tested_terms, limit=_MOST_LISTED_TERMS)
        return replace(result, method=f"{result.method}, of the terms {names}")
    return result


def term_tests(estimator: Any, X: Any, y: Any, *, sample_weight: Any = None) -> pd.DataFrame:
    """Test each term of a model, and then all of them together.

    Each row is :func:`likelihood_ratio_test` of that term, and so a robust test if the fit is
    robust. Marginality is respected: a term that is part of an interaction is tested in the model
    without that interaction. These are the tests of R's ``drop1`` and, for such terms, the type II
    tests of ``car::Anova``. No row depends on a factor's reference level. The global
    test allows for the columns that it removes, where that function is conservative. With three or
    more classes, a term is tested over all of them at once.

    Parameters
    ----------
    estimator : estimator or list of them
        A fitted estimator of this package, or a pipeline or search that ends in one. Fits to
        several imputations get Wald's pooled test, known as D1, which ignores ``X`` and ``y``.
    X, y : array-like
        The data on which it was fitted.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights with which it was fitted, if any.

    Returns
    -------
    DataFrame
        The columns ``statistic``, ``df`` and ``p_value``, with a row for each term of the formula
        or column of ``X``, and then ``(global)``. A term that others can replace has ``df`` 0 and
        NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogisticRegression, term_tests
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 2))
    >>> y = X[:, 0] + rng.logistic(size=300) > 0
    >>> model = DebiasedLogisticRegression(formula="x0 * x1").fit(X, y)
    >>> (term_tests(model, X, y).p_value < 0.01).to_dict()
    {'x0': True, 'x1': False, 'x0:x1': False, '(global)': True}
    """
    if is_several_fits(estimator):
        return table_of_tests(*pooled_term_tests(estimator))

    test, coding = _make_tester(estimator, X, y, sample_weight)
    terms = coding.terms
    rows = []
    for term in terms:
        interactions = [j for i in term.above for j in terms[i].span]
        rows.append(_table_row(test, term.name, list(term.span), without=interactions))
    every_column = [j for term in terms for j in term.span]
    rows.append(_table_row(test, "(global)", every_column, without=[], is_global=True))
    return table_of_tests(rows, [term.name for term in terms])


@dataclass(frozen=True)
class LikelihoodRatioResult:
    """A statistic on the chi-squared scale, its degrees of freedom, and its p-value."""

    statistic: float
    df: int
    p_value: float
    method: str = "likelihood ratio"


#: A test of one fit, called as ``test(tested, without, is_global=...)``. See ``group_test``.
_Tester = Callable[..., LikelihoodRatioResult]


def _make_tester(estimator: Any, X: Any, y: Any, sample_weight: Any) -> tuple[_Tester, Coding]:
    """Repeat a fit. Return a function that tests it, and its coding under any pipeline's names."""
    model, final_X, names = unwrap(estimator, X)
    fit_result = result_of(model).renamed(names)
    if isinstance(fit_result.corrected, ClassEstimates):
        study, correction = replay_classes(estimator, final_X, y, sample_weight)
        return ClassTests(fit_result, fit_result.corrected, study, correction), fit_result.coding

    full = replay(estimator, final_X, y, sample_weight)
    full = replace(full, fit_result=fit_result)
    return partial(group_test, full), fit_result.coding


def _pooled_test(results: list[FitResult], tested: list[int]) -> LikelihoodRatioResult:
    test = pooled_test(results, tested, without=[])
    if not test.df:
        raise _nothing_to_test([results[0].coding.names[j] for j in tested])
    return LikelihoodRatioResult(*test, method="pooled Wald")


def _unambiguous_features(features: list[Any], estimator: Any, X: Any, final_X: Any) -> list[Any]:
    """Refuse what could mean one column of ``X``, and another of the final estimator's ``final_X``.

    Return the features, with a position in place of each integer label.
    """
    labels = column_labels(X)
    final_labels = column_labels(final_X)
    if len(steps(estimator)) > 1 and labels != final_labels:
        resolve_integer_labels(features, labels, direct=False)  # only for what it refuses
    features = resolve_integer_labels(features, final_labels, direct=True)
    if not features:
        raise ValueError("features is empty. Name at least one feature to test.")

    names_in_X = [name for name in features if isinstance(name, str) and name in (labels or ())]
    if names_in_X and known_names(estimator) is None:
        raise ValueError(
            f"A step of the pipeline cannot name its output, so {listing(names_in_X)} cannot be "
            "traced to the final estimator. Give positions among the columns that reach it, or "
            "give that step a get_feature_names_out method."
        )
    return features


def _table_row(
    test: _Tester, name: str, tested: list[int], *, without: list[int], is_global: bool = False
) -> Row:
    """Test one term. If that is not possible, give NaN, so that the other rows are still shown."""
    progress("Testing %s", name)
    try:
        result = test(tested, without, is_global=is_global)
    except NothingToTestError:
        return NO_TEST
    except TooFewClustersError as error:
        warn(f"The row {name!r} was left as NaN. {error}")
        return np.nan, error.count, np.nan
    return result.statistic, result.df, result.p_value


def table_of_tests(rows: Sequence[Row], terms: list[str]) -> pd.DataFrame:
    """Label the tests of some terms, which are followed by the global test."""
    return pd.DataFrame(rows, index=[*terms, "(global)"], columns=["statistic", "df", "p_value"])


# --- With one predictor


def group_test(
    full: Replay, tested: list[int], without: Sequence[int] = (), *, is_global: bool = False
) -> LikelihoodRatioResult:
    """Test the coefficients at some positions, in the model ``without`` some others.

    Each statistic compares a smaller model with the full one. So that of the ``tested``
    coefficients is the statistic of both groups together, less that of the absent ones alone.
    ``is_global`` says that this is the test of all columns.
    """
    names = full.fit_result.coding.names
    full = _with_aliased_columns_back(full, [*tested, *without])
    kept_tested = np.intersect1d(tested, full.study.design.kept).astype(np.intp)
    absent = np.intersect1d(without, full.study.design.kept).astype(np.intp)
    if not len(kept_tested):
        raise _nothing_to_test([names[j] for j in tested])

    estimates = full.fit_result.estimates
    excluded = np.union1d(kept_tested, absent)
    is_profiled = bool(np.isin(excluded, estimates.focus).all())
    is_moderated = estimates.model_covariance is not None
    # The stored profile of a single column already allows for a moderated sandwich.
    is_one_profile = is_profiled and len(excluded) == 1

    if is_moderated and not is_one_profile:
        return _moderated_test(
            full, kept_tested, absent, is_profiled=is_profiled, is_global=is_global
        )
    if full.raw.sandwich is not None:
        return _robust_test(full, kept_tested, absent, is_profiled=is_profiled)
    if full.raw.objective.is_equivariant:
        return _measurement_test(full, kept_tested, absent)
    return _model_based_test(
        full, kept_tested, absent, is_profiled=is_profiled, is_global=is_global
    )


def _nothing_to_test(names: list[str]) -> NothingToTestError:
    return NothingToTestError(
        f"The fit has no coefficient for {listing(names)} that the other columns cannot replace "
        "(constant, aliased or strata), so there is nothing to test. Test the whole group of "
        "related columns."
    )


class NothingToTestError(ValueError):
    """Other columns can replace all of a group."""


def _nested_statistic(
    statistic_of: Callable[[Indices], float], tested: Indices, absent: Indices
) -> float:
    """Return what the ``tested`` coefficients add to the statistic of the ``absent`` ones."""
    statistic = statistic_of(np.union1d(tested, absent))
    if len(absent):
        statistic -= statistic_of(absent)
    return max(statistic, 0.0)


def _measurement_test(full: Replay, tested: Indices, absent: Indices) -> LikelihoodRatioResult:
    """Test by Wald's statistic, which does not assume the law of the noise.

    In least squares it is the fall in the residual sum of squares over the estimated variance. So
    this is the F test, which is equivalent to the likelihood ratio.
    """
    statistic = _nested_statistic(partial(_wald_statistic, full), tested, absent)
    method = "F" if full.raw.objective.is_least_squares else "Wald"
    return _refer_to_f(statistic, len(tested), method, full.fit_result.estimates.scale_degrees)


# --- The rescaled likelihood ratio


#: The quadratic approximation gives a start only if it moves no row's ``z`` by more than this.
_MOST_START_MOVE = 5


def _model_based_test(
    full: Replay, tested: Indices, absent: Indices, *, is_profiled: bool, is_global: bool
) -> LikelihoodRatioResult:
    """Test by the rescaled likelihood ratio. ``is_profiled`` says that all columns are in focus."""
    statistic_of = partial(_rescaled_ratio, full, is_global=is_global)
    statistic = _nested_statistic(statistic_of, tested, absent)
    # A profile has no estimated scale, and the global statistic has already allowed for its error.
    is_scale_known = is_profiled or is_global
    scale_degrees = np.inf if is_scale_known else full.fit_result.estimates.scale_degrees
    return _refer_to_f(statistic, len(tested), "likelihood ratio", scale_degrees)


def _rescaled_ratio(full: Replay, columns: Indices, *, is_global: bool) -> float:
    """Return the statistic, on the chi-squared scale, for some coefficients all being 0.

    The focus columns among them go first, and give their profile's deviance. The others go next,
    from the model that lacks those, and give twice the fall in the raw fit's objective over the
    mean dispersion. The statistic is the sum of the two.
    """
    focus_columns = np.intersect1d(columns, full.fit_result.estimates.focus)
    n_bulk = len(columns) - len(focus_columns)
    statistic = _profile_deviance(full, focus_columns) if len(focus_columns) else 0.0

    fits = [full.raw]
    if n_bulk:
        larger = _fit_without(full, focus_columns) if len(focus_columns) else full.raw
        smaller = _fit_without(full, columns)
        fits += [larger, smaller]
        deviance = max(2 * (larger.point.value - smaller.point.value), 0.0)
        ratio = deviance / _mean_dispersion(full, n_bulk)
        if is_global:
            ratio = _shrink_global_ratio(full.raw, ratio, n_bulk)
        statistic += ratio

    if not all(fit.converged for fit in fits):
        raise ValueError(
            "The test needs fits that have converged. Increase max_iter, and fit again."
        )
    return statistic


def _profile_deviance(full: Replay, columns: Indices) -> float:
    """Return the deviance of the penalised profile likelihood, with some focus coefficients at 0.

    In a robust fit it is divided by its design effect. See "Profile limits" in
    ``doc/intervals.rst``.
    """
    estimates = full.fit_result.estimates
    profiled = estimates.profiled
    tested = np.searchsorted(profiled, estimates.rows_of(columns))
    if len(tested) == 1:
        # The fit has stored this profile. Its signed root at 0 is the summary's z.
        return float(null_root(estimates.profiles[tested])[0] ** 2)

    correction = full.corrected()
    scale = full.fit_result.model.scale
    values = estimates.rows(estimates.values)[profiled]
    reported_covariance = estimates.covariance[np.ix_(profiled, profiled)]
    model_covariance = reported_covariance
    if estimates.degrees is not None:
        # The reported covariance is a sandwich. The model's own also has rows for hidden columns.
        stacked_rows = np.flatnonzero(estimates.shown)[profiled]
        model_covariance = covariances(correction, estimates.values, scale).model
        model_covariance = model_covariance[np.ix_(stacked_rows, stacked_rows)]
    profile = Profile(correction, values, model_covariance, reported_covariance, scale)
    return profile.deviance(tested)


def _fit_without(full: Replay, columns: Indices) -> RawFit:
    """Refit without some columns, under the full fit's ridge and its made-up rows, if any."""
    objective = full.raw.objective
    smaller = replace(objective, design=objective.design.without(columns))
    start = _constrained_start(full.raw, smaller, columns)
    return full.fit_result.settings.maximise(smaller, start=start)


def _constrained_start(full: RawFit, smaller: Objective, columns: Indices) -> Floats | None:
    """Return a start for the model without some columns, or None if that is far from the full fit.

    Let ``C @ params`` be those columns' coefficients, and ``H`` the information. The quadratic
    approximation of the objective, with those coefficients held at 0, is greatest at::

        params - inv(H) @ C.T @ inv(C @ inv(H) @ C.T) @ C @ params
    """
    design = full.objective.design
    params = full.point.params
    places = np.searchsorted(design.kept, columns)
    constraints = np.zeros((len(places), len(params)))
    constraints[:, : design.rank] = design.to_columns(np.eye(design.rank))[places]

    directions = full.curvature.solve(constraints)  # C @ inv(H)
    multipliers = np.linalg.solve(directions @ constraints.T, constraints @ params)
    step = multipliers @ directions
    start = params - step

    _, z_moves = full.objective.predictors(step)
    if np.abs(z_moves).max() > _MOST_START_MOVE or (smaller.shape(start) <= 0).any():
        return None
    return solver_params(smaller, natural_parameters(full.objective, start))


def _mean_dispersion(full: Replay, q: int) -> float:
    """Return the mean dispersion ``v**2 / tau`` of the models from which ``q`` columns go in turn.

    Each null column that goes lowers twice the objective by about its model's dispersion times a
    chi-square of one degree. Only the full fit's dispersion ``D`` is known. With no bulk it would
    be ``w / (w + alpha)``, where ``w`` is the rows' mean weight. Between the two, its inverse is
    taken as linear in the number of columns. So once ``j`` of the bulk's ``r`` columns have gone::

        1 / D_j = (1 - j / r) / D + (j / r) * (1 + alpha / w)

    The result is the mean of ``D_j`` over ``j`` from 0 to ``q - 1``.
    """
    objective = full.raw.objective
    bulk_rank = objective.design.rank - len(full.fit_result.estimates.focus)
    share_gone = np.arange(q) / max(bulk_rank, q)
    mean_weight = objective.outcome.mean(full.raw.point.rows.weight)
    inverse_without_bulk = 1 + objective.alpha / mean_weight
    inverses = (1 - share_gone) / full.fit_result.dispersion + share_gone * inverse_without_bulk
    return float(np.mean(1 / inverses))


def _shrink_global_ratio(raw: RawFit, ratio: float, q: int) -> float:
    """Draw a large global statistic in towards its null mean ``q``, for the dispersion's error.

    The global test is referred to the chi-squared law, of variance ``2 * q``. A dispersion with the
    relative variance ``c`` multiplies that variance by about ``1 + (q - 1) * c / 2``. The excess
    over ``q`` is divided by the root of this factor. A statistic under ``q`` is left as it is.
    """
    widening = np.sqrt(1 + (q - 1) * _dispersion_variance(raw) / 2)
    return min(ratio, q + (ratio - q) / float(widening))


def _dispersion_variance(raw: RawFit) -> float:
    """Return the relative variance of the dispersion: that of the sum of the squared scores.

    Some of that sum's variation cannot reach the dispersion. The part that follows the rows'
    weights cancels against the information, and the fit holds the sums of its own scores fixed. So
    the squared scores are first regressed on those, and with the residuals ``e`` the result is::

        sum(omega * e**2) / sum(omega * score**2)**2
    """
    objective = raw.objective
    point = raw.point
    omega = objective.outcome.sample.omega
    score = point.rows.score
    regressors = [
        point.rows.weight,
        score * point.eta,  # the score of a common factor of the coefficients
        *(score * objective.likelihood.columns),  # those of the nuisance parameters, through z
        score,  # that of an intercept, which a free baseline has too
        *objective.likelihood.shape_scores(point.z, objective.shape(point.params)),
    ]

    root_omega = np.sqrt(omega)[:, None]
    columns = np.transpose(regressors) * root_omega
    squared_scores = (score**2)[:, None] * root_omega
    slopes = np.linalg.lstsq(columns, squared_scores, rcond=None)[0]
    residuals = squared_scores - columns @ slopes
    return float(np.sum(residuals**2)) / max(float(omega @ score**2) ** 2, 1e-300)


# --- Robust tests


def _robust_test(
    full: Replay, tested: Indices, absent: Indices, *, is_profiled: bool
) -> LikelihoodRatioResult:
    """Test by the sandwich, with Hotelling's p-value.

    See "Robust errors" in ``doc/intervals.rst``.

    The statistic is Wald's or, if all the columns are in focus, the profile's deviance over its
    design effect.
    """
    if len(absent):
        # The covariance of both groups together is inverted too, so it needs enough clusters.
        _sandwich_degrees(full, np.union1d(tested, absent), absent[:0])
    sandwich_degrees = _sandwich_degrees(full, tested, absent)

    if is_profiled:
        method = "robust profile"
        statistic = _nested_statistic(partial(_profile_deviance, full), tested, absent)
        scale_degrees = np.inf  # since a profile has no estimated scale
    else:
        method = "robust Wald"
        statistic = _nested_statistic(partial(_wald_statistic, full), tested, absent)
        scale_degrees = full.fit_result.estimates.scale_degrees
    return _refer_to_f(statistic, len(tested), method, scale_degrees, sandwich_degrees)


def _wald_statistic(full: Replay, columns: Indices) -> float:
    """Return ``b @ inv(V) @ b``, for some corrected coefficients and their reported covariance."""
    estimates = full.fit_result.estimates
    rows = estimates.rows_of(columns)
    values = estimates.values.coef[columns]
    return float(values @ np.linalg.solve(estimates.covariance[np.ix_(rows, rows)], values))


def _sandwich_degrees(full: Replay, tested: Indices, absent: Indices) -> float:
    """Return the degrees of freedom of some coefficients' sandwich, given that others are 0.

    A single coefficient has those of its row in the summary. Otherwise they are those of the
    nearest Wishart law, and too few for the test raise ``TooFewClustersError``.
    """
    estimates = full.fit_result.estimates
    design = full.study.design
    assert full.raw.sandwich is not None
    assert estimates.degrees is not None
    if len(tested) == 1 and not len(absent):
        return float(estimates.degrees.own[estimates.rows_of(tested)[0]])

    # Each kept coefficient is a direction in the whitened parameters. With the absent ones first,
    # the last columns of Q span what the tested ones add to them.
    directions = design.to_columns(full.raw.curvature.factor.T[: design.rank])
    places = np.searchsorted(design.kept, np.append(absent, tested))
    axes, _ = np.linalg.qr(directions[places].T)
    degrees = full.raw.sandwich.joint_degrees(axes[:, len(absent) :])
    _require_enough_clusters(degrees, len(tested))
    return degrees


def _moderated_test(
    full: Replay, tested: Indices, absent: Indices, *, is_profiled: bool, is_global: bool
) -> LikelihoodRatioResult:
    """Divide the likelihood ratio by the mean design effect, as Rao and Scott (1981) do.

    This is the default of Fine and Gray's model; see "Fine and Gray's errors" in
    ``doc/intervals.rst``. No sandwich is inverted, so any number of coefficients can be tested
    together.
    """
    estimates = full.fit_result.estimates
    assert estimates.degrees is not None
    assert estimates.model_covariance is not None
    q = len(tested)
    statistic_of = partial(_rescaled_ratio, full.without_sandwich, is_global=is_global)
    ratio = _nested_statistic(statistic_of, tested, absent)

    # To first order, the model without the absent coefficients would estimate the tested ones less
    # their regression on those. These weights on the summary's rows, shape (q, rows), give that.
    tested_rows = estimates.rows_of(tested)
    absent_rows = estimates.rows_of(absent)
    covariance = estimates.model_covariance
    slopes = np.linalg.solve(
        covariance[np.ix_(absent_rows, absent_rows)], covariance[np.ix_(absent_rows, tested_rows)]
    )
    weights = np.eye(len(covariance))[tested_rows]
    weights[:, absent_rows] = -slopes.T
    statistic = ratio / estimates.mean_design_effect(weights)

    # Satterthwaite's rule for the mean of q variances, each with its own degrees of freedom.
    own_degrees = estimates.degrees.of(weights, np.zeros(q))
    degrees = q**2 / float(np.sum(1 / own_degrees))
    is_scale_known = is_profiled or is_global  # as in the model-based test
    if not is_scale_known:
        degrees = float(combined_degrees(degrees, estimates.scale_degrees))
    return _refer_to_f(statistic, q, "robust likelihood ratio", degrees)


# --- The p-value


def _refer_to_f(
    statistic: float,
    q: int,
    method: str,
    scale_degrees: float,
    sandwich_degrees: float | None = None,
) -> LikelihoodRatioResult:
    """Find the p-value of a statistic on the chi-squared scale, whose own scale is estimated.

    ``statistic / q`` is referred to ``F(q, scale_degrees)``. If those are infinite, the statistic
    itself is referred to the chi-squared law.

    If it has inverted a sandwich of ``m`` degrees of freedom, then as in Hotelling's test the F
    statistic is multiplied by ``(m - q + 1) / m``, and its denominator has the degrees::

        1 / (1 / (m - q + 1) + 1 / scale_degrees)
    """
    f_statistic = statistic / q
    degrees = scale_degrees
    if sandwich_degrees is not None:
        _require_enough_clusters(sandwich_degrees, q)
        hotelling_degrees = sandwich_degrees - q + 1
        f_statistic *= hotelling_degrees / sandwich_degrees
        degrees = float(combined_degrees(hotelling_degrees, scale_degrees))
    p_value = chdtrc(q, statistic) if np.isinf(degrees) else fdtrc(q, degrees, f_statistic)
    return LikelihoodRatioResult(statistic, q, float(p_value), method)


def _require_enough_clusters(sandwich_degrees: float, q: int) -> None:
    """Refuse a test that would leave Hotelling's law no degrees of freedom."""
    if sandwich_degrees <= q - 1:
        raise TooFewClustersError(q, sandwich_degrees)


class TooFewClustersError(ValueError):
    """A group has more coefficients than the clusters can test."""

    def __init__(self, count: int, degrees: float) -> None:
        super().__init__(count, degrees)
        self.count = count
        self._degrees = degrees

    def __str__(self) -> str:
        return (
            f"These {self.count} coefficients rest on about {self._degrees + 1:.0f} clusters or "
            "rows, which is too few to test them together. Test fewer at a time."
        )


# --- Rao and Scott's version of a score test, for clusters and sampling weights


def rao_scott_test(
    statistic: float, sample: Sample, whitened_residuals: Floats, row_information: Floats
) -> Row:
    """Divide a score statistic by its mean design effect, and refer it to an F law.

    ``whitened_residuals``, of shape (n, df), are the rows' parts in the scores. ``row_information``
    is each row's information on them, up to a common factor.
    """
    df = whitened_residuals.shape[1]
    effect = _design_effect(sample, whitened_residuals, row_information)
    statistic /= effect.mean
    p_value = fdtrc(effect.numerator_df, effect.denominator_df, statistic / df)
    return statistic, df, float(p_value)


class _DesignEffect(NamedTuple):
    """The mean design effect of some scores, and the degrees of freedom of their F test."""

    mean: float
    numerator_df: float
    denominator_df: float


def _design_effect(
    sample: Sample, whitened_residuals: Floats, row_information: Floats
) -> _DesignEffect:
    """Compare the scores' variance between units with what independent, equal rows would give.

    A *unit* is a cluster or, without clusters, a row. ``whitened_residuals`` has the shape (n, df).
    The result serves Rao and Scott's F test.
    """
    n_rows, df = whitened_residuals.shape
    rows = np.arange(n_rows)
    squared_weights = sample.omega * sample.repeat_weight  # summed over each row's repeats
    if sample.cluster is None:
        units = rows
        row_weights = np.sqrt(squared_weights)  # since a row's repeats are independent
    else:
        units = sample.cluster
        row_weights = sample.omega
    unit_scores = sparse.csr_array((row_weights, (units, rows))) @ whitened_residuals
    robust_covariance = unit_scores.T @ unit_scores
    robust_trace = float(np.trace(robust_covariance))

    # Satterthwaite's rule gives the effective number of units. One is lost to their mean.
    unit_information = np.bincount(units, squared_weights * row_information)
    effective_units = unit_information.sum() ** 2 / (unit_information @ unit_information)
    units_df = max(effective_units - 1, 1.0)

    # Unequal design effects make it like a test of trace(V)**2 / trace(V @ V) directions, where V
    # is the robust covariance. Noise alone would make them look unequal, so both traces leave out
    # each unit's product with itself.
    self_products = np.sum(np.einsum("ij,ij->i", unit_scores, unit_scores) ** 2)
    square_of_trace = robust_trace**2 - self_products
    trace_of_square = np.sum(robust_covariance * robust_covariance) - self_products
    numerator_df = float(np.clip(square_of_trace / max(trace_of_square, 1e-300), 1.0, df))

    squared_lengths = np.einsum("ij,ij->i", whitened_residuals, whitened_residuals)
    independent_trace = float(sample.omega @ squared_lengths)
    mean_effect = robust_trace * (1 + 1 / units_df) / independent_trace
    return _DesignEffect(max(mean_effect, 1e-100), numerator_df, numerator_df * units_df)


# --- Choosing anew which aliased columns to keep, so that a test has the right null model


def _with_aliased_columns_back(full: Replay, excluded: list[int]) -> Replay:
    """Restate a fit, so that dropping the ``excluded`` columns leaves the span of all the others.

    Of some aliased columns, a fit keeps the first. If the test removes that one, a later column is
    no longer redundant, and belongs in the null model. So the same model is fitted again, with such
    later columns in place of the excluded ones that they can replace.
    """
    study = full.study
    old_design = study.design
    if not len(np.setdiff1d(old_design.aliased, excluded)):
        return full

    # With the excluded columns last, those that are aliased are those that others can replace.
    positions = np.arange(study.X.shape[1])
    excluded_last = np.argsort(np.isin(positions, excluded), kind="stable")
    trial_design = _design_in_order(study, excluded_last, old_design.hidden)
    replaced = np.intersect1d(excluded_last[trial_design.aliased], excluded)
    if not len(np.intersect1d(replaced, old_design.kept)):
        return full

    # Hiding those columns lets their replacements in, with every column at its usual position.
    design = _design_in_order(study, positions, np.union1d(old_design.hidden, replaced))
    fit_result = full.fit_result
    raw = fit_result.settings.maximise(replace(full.raw.objective, design=design))
    restated = make_replay(fit_result, replace(study, design=design), raw)
    correction = restated.corrected(_restated_focus(full, design, replaced))
    estimates = infer(correction, fit_result.model.scale)
    return replace(restated, fit_result=replace(fit_result, corrected=estimates))


def _design_in_order(study: Study, order: Indices, hidden: Indices) -> Design:
    """Make the design of a study's columns in this ``order``, without those at ``hidden``.

    Both hold positions in the study's own order. The design's positions count along ``order``.
    """
    return make_design(
        study.X[:, order],
        [study.coding.names[j] for j in order],
        study.design.row_counts,
        intercept=bool(study.design.groups),
        strata=study.outcome.strata,
        hidden=np.flatnonzero(np.isin(order, hidden)).tolist(),
    )


def _restated_focus(full: Replay, design: Design, replaced: Indices) -> Indices:
    """Return the places of the focus columns in a new ``design``, which lacks the ``replaced``.

    A column that comes back is in focus if it was aliased with a focus column that has left.
    """
    old_design = full.study.design
    old_places = full.focus_indices
    focus_columns = old_design.kept[old_places]
    leaving_places = old_places[np.isin(focus_columns, replaced)]

    returning = np.setdiff1d(design.kept, old_design.kept)
    is_aliased_with = old_design.explains(full.study.X[:, returning])  # (old places, returning)
    joining = returning[is_aliased_with[leaving_places].any(axis=0)]
    return np.flatnonzero(np.isin(design.kept, [*focus_columns, *joining]))


# --- With three or more classes
#
# A hypothesis is a matrix of *constraints*, whose product with the solver's flattened parameters is
# 0 under it. Each row constrains one of the predictors, of which there is one fewer than classes.


#: A direction is beyond the span of some columns, each of length 1, if its singular value is under
#: this share of the largest.
_SPAN_TOLERANCE = 1e-6
#: Wald's statistic ignores singular values of the covariance under this share of the largest.
_WALD_RCOND = 1e-12
#: The solver's tolerance, for Firth's fit under the constraints.
_NULL_FIT_TOL = 1e-5
#: It may take at least so many steps, even if the user allows the fit itself fewer.
_LEAST_NULL_FIT_STEPS = 500


class ClassTests:
    """The tests of one multinomial fit: by the penalised likelihood if it is Firth's, or Wald's.

    ``study`` and ``correction`` are from ``replay_classes``. Rare classes take no part.
    """

    def __init__(
        self,
        fit_result: FitResult,
        estimates: ClassEstimates,
        study: Study,
        correction: ClassCorrection,
    ) -> None:
        self._estimates = estimates.without_rare_classes()
        self._study = study
        self._names = fit_result.coding.names
        self._max_iter = max(fit_result.settings.max_iter, _LEAST_NULL_FIT_STEPS)
        self._correction = correction
        # A robust fit has the sandwich of the equivalent Poisson fit.
        poisson_fit = pieces_of(correction)
        self._sandwich = None if poisson_fit is None else poisson_fit.sandwich

    def __call__(
        self, tested: list[int], without: Sequence[int] = (), *, is_global: bool = False
    ) -> LikelihoodRatioResult:
        """Test the coefficients at some positions in every class, ``without`` some others.

        As in ``group_test``, the statistic is that of both groups less that of the absent ones. The
        global test needs nothing special here, so ``is_global`` is ignored.
        """
        excluded = self._constraints([*tested, *without])
        absent = self._constraints(without)
        q = len(excluded) - len(absent)
        if q == 0:
            raise _nothing_to_test([self._names[j] for j in tested])

        statistic_of: Callable[[Floats], float] = self._wald_statistic
        sandwich_degrees = None
        if self._sandwich is not None:
            method = "robust Wald"
            sandwich_degrees = self._sandwich_degrees(self._sandwich, excluded, absent)
        elif isinstance(self._correction, ClassFirth):
            method = "likelihood ratio"
            statistic_of = partial(_firth_deviance, self._correction.maximum, self._max_iter)
        else:
            method = "Wald"

        statistic = statistic_of(excluded)
        if len(absent):
            statistic -= statistic_of(absent)
        statistic = max(statistic, 0.0)
        return _refer_to_f(statistic, q, method, self._estimates.scale_degrees, sandwich_degrees)

    def _constraints(self, excluded: Sequence[int]) -> Floats:
        """Return the constraints that keep each predictor in the span of the columns not excluded.

        Aliased columns count towards that span, so no refit is needed to bring them back. The shape
        is (predictors * directions lost, parameters), with one predictor's rows after another's.
        """
        design = self._study.design
        n_predictors, n_params = self._correction.raw.point.params.shape

        # Write each remaining column, at length 1, in the orthonormal basis ``basis @ root.T``.
        remaining = np.setdiff1d(design.varying, excluded).astype(np.intp)
        centred = self._study.X[:, remaining] - design.mean[remaining]
        coordinates = (design.row_counts * centred.T) @ design.basis @ design.root.T
        coordinates /= np.linalg.norm(coordinates, axis=1, keepdims=True)

        # Find the directions that they do not span. A row of zeros serves if no column remains.
        spanned = np.vstack([coordinates, np.zeros(design.rank)])
        lost_directions = null_space(spanned, rcond=_SPAN_TOLERANCE).T

        # Carry those back to the design's basis. They give no weight to any intercept.
        on_basis = lost_directions @ invert_triangle(design.root).T
        of_one_predictor = np.pad(on_basis, [(0, 0), (0, n_params - design.rank)])
        return np.kron(np.eye(n_predictors), of_one_predictor)

    def _sandwich_degrees(self, sandwich: Sandwich, excluded: Floats, absent: Floats) -> float:
        """Return the sandwich's degrees of freedom, for what some constraints add to others."""
        root = self._correction.raw.factor
        excluded_axes, _ = np.linalg.qr(root @ excluded.T)
        absent_axes, _ = np.linalg.qr(root @ absent.T)
        # The covariance of all the constraints together is inverted too.
        _require_enough_clusters(sandwich.joint_degrees(excluded_axes), len(excluded))

        # Find the whitened directions that the tested constraints add to the absent ones.
        added = excluded_axes - absent_axes @ (absent_axes.T @ excluded_axes)
        added_axes, _, _ = np.linalg.svd(added, full_matrices=False)
        q = len(excluded) - len(absent)
        return sandwich.joint_degrees(added_axes[:, :q])

    def _wald_statistic(self, constraints: Floats) -> float:
        """Return Wald's statistic, from the estimates and the covariance that were reported."""
        design = self._study.design
        estimates = self._estimates
        # Every predictor has the same constraints, so they hold against the reference class too.
        # Take the first predictor's, carry them to the kept columns, and repeat them by class.
        n_predictors = len(self._correction.raw.point.params)
        on_basis = constraints[: len(constraints) // n_predictors, : design.rank]
        on_columns = on_basis @ design.weights_of(np.arange(design.rank))
        weights = np.kron(np.eye(n_predictors), on_columns)

        rows = estimates.every_row_of(design.kept)
        values = weights @ estimates.rows(estimates.values)[rows]
        covariance = weights @ estimates.covariance[np.ix_(rows, rows)] @ weights.T
        return float(values @ np.linalg.lstsq(covariance, values, rcond=_WALD_RCOND)[0])


def _firth_deviance(firth: ClassFit, max_iter: int, constraints: Floats) -> float:
    """Return twice the fall in Firth's penalised log likelihood, under some constraints.

    Both maxima have the penalty of the full model, as in a profile.
    """
    # The free directions are found in whitened units, so that the columns' scales cost no digits.
    constrained_axes, _ = np.linalg.qr(firth.factor @ constraints.T)
    free_directions = firth.factor.T @ null_space(constrained_axes.T)
    start = firth.objective.start()  # which has only intercepts, and so meets the constraints
    smaller = maximise_classes(firth.objective, _NULL_FIT_TOL, max_iter, start, free_directions)
    if not smaller.converged:
        raise ValueError(
            "The test needs fits that have converged. Increase max_iter, and fit again."
        )
    return 2 * (firth.point.value - smaller.point.value)
