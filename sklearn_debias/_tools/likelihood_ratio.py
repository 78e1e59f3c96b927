"""The rescaled likelihood ratio test."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from .._correction.solution import solve_rows
from .._inference.estimates import covariances, reported, solver_params
from .._inference.profile import Profile, null_root
from .._input.coding import as_list, resolve_integer_labels
from .._input.frames import column_labels
from .._likelihood.objective import Objective
from .._likelihood.solver import RawFit
from .._text import listing
from .._typing import Floats, Indices
from .aliased import with_aliased_back
from .replay import Replay, replay
from .unwrap import known_names, steps, unwrap


@dataclass(frozen=True)
class LikelihoodRatioResult:
    """A statistic on the chi-squared scale, its degrees of freedom, and its p-value."""

    statistic: float
    df: int
    p_value: float
    method: str = "likelihood ratio"


class TooFewClustersError(ValueError):
    """A group has more coefficients than the clusters can test."""


def likelihood_ratio_test(
    est: Any,
    X: Any,
    y: Any,
    features: str | int | Iterable[str | int],
    *,
    sample_weight: Any = None,
) -> LikelihoodRatioResult:
    """Test that a group of coefficients are all zero.

    With many covariates, twice the log likelihood ratio is too large by a factor that
    the RS equations give, and this test divides by it. A penalised fit is compared with
    a smaller one under the same penalty. The factor is that of the full model, so the
    test is conservative for a group that is a large share of ``rank_``. Columns in
    ``focus_`` are tested by the penalised profile likelihood that ``summary`` uses.

    With ``cluster``, ``robust`` or sampling weights the likelihood ratio has no such law, and a
    robust test takes its place. That is Wald's or, if all the columns are in ``focus_``, the
    profile's over its design effect. The p-value is Hotelling's, which allows for few clusters.

    Parameters
    ----------
    est : estimator
        A fitted estimator of this package, or a pipeline or search that ends in one.
    X, y : array-like
        The data on which ``est`` was fitted.
    features : str, int or iterable of them
        Names or positions of the columns that reach the final estimator. A factor is
        tested whole; name one level as ``"site[b]"``. As in R's ``drop1``, the null
        model has all other columns, even those that the fit dropped as aliased. So a
        factor that is nested in another is tested within that one.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights with which ``est`` was fitted, if any.

    Returns
    -------
    result : object
        With the attributes ``statistic`` (rescaled), ``df``, ``p_value``, and ``method``,
        which is ``"likelihood ratio"``, ``"robust Wald"`` or ``"robust profile"``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogisticRegression, likelihood_ratio_test
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(400, 60))
    >>> y = X[:, 0] + rng.logistic(size=400) > 0
    >>> model = DebiasedLogisticRegression().fit(X, y)
    >>> result = likelihood_ratio_test(model, X, y, [0, 1])
    >>> result.df, result.p_value < 0.001
    (2, True)
    """
    _, reaching, columns = unwrap(est, X)
    features = _unambiguous(as_list(features), est, X, reaching)
    full = replay(est, reaching, y, sample_weight)
    coding = full.record.coding.renamed(columns)
    return group_test(
        replace(full, record=replace(full.record, coding=coding)), coding.select(features)
    )


def group_test(full: Replay, tested: list[int]) -> LikelihoodRatioResult:
    """Test the coefficients at these positions."""
    coding, full = full.record.coding, with_aliased_back(full, tested)
    kept = np.intersect1d(tested, full.study.design.kept)
    if not len(kept):
        raise ValueError(
            f"The fit has no coefficient for {listing(coding.names[j] for j in tested)} that the "
            "other columns cannot replace (constant, aliased or strata), so there is nothing to "
            "test. Test the whole group of related columns."
        )
    # The focus columns are tested first, and the others in the model that lacks those.
    special = np.intersect1d(kept, full.record.estimates.focus)
    if full.raw.sandwich is not None:
        return _robust_test(full, kept, is_profiled=len(special) == len(kept))
    statistic = _focus_statistic(full, special) if len(special) else 0.0
    fits = [full.raw]
    if len(special) < len(kept):
        objective, maximise = full.raw.objective, full.record.recipe.maximiser
        for group in (special, kept)[not len(special) :]:
            smaller = replace(objective, design=objective.design.without(group))
            fits.append(maximise(smaller, start=_nearest(full.raw, smaller, group)))
        fall = fits[-2].point.value - fits[-1].point.value
        statistic += max(2 * fall, 0.0) / full.record.dispersion
    if not all(fit.converged for fit in fits):
        raise ValueError("The test needs fits that have converged. Increase max_iter.")
    return LikelihoodRatioResult(statistic, len(kept), float(chdtrc(len(kept), statistic)))


def _robust_test(full: Replay, columns: Indices, *, is_profiled: bool) -> LikelihoodRatioResult:
    known, design, count = full.record.estimates, full.study.design, len(columns)
    assert full.raw.sandwich is not None
    assert known.degrees is not None
    rows = np.cumsum(known.shown)[columns + 1] - 1
    degrees = known.degrees.own[rows[0]]
    if count > 1:
        white = design.to_columns(full.raw.curvature.factor.T[: design.rank])
        degrees = full.raw.sandwich.joint_degrees(white[np.searchsorted(design.kept, columns)])
    if degrees <= count - 1:
        raise TooFewClustersError(
            f"These {count} coefficients rest on about {degrees + 1:.0f} clusters, which is too "
            "few to test them together. Test fewer at a time."
        )
    if is_profiled:
        statistic, method = _focus_statistic(full, columns), "robust profile"
    else:
        values, block = known.values[columns + 1], known.covariance[np.ix_(rows, rows)]
        statistic, method = float(values @ np.linalg.solve(block, values)), "robust Wald"
    left = degrees - count + 1
    chance = fdtrc(count, left, statistic * left / (degrees * count))
    return LikelihoodRatioResult(statistic, count, float(chance), method)


def _nearest(full: RawFit, smaller: Objective, group: Indices) -> Floats | None:
    """Return a start for the model without ``group``, if dropping it changes the fit little."""
    design = full.objective.design
    places = np.searchsorted(design.kept, group)
    units = np.zeros((len(places), len(full.point.params)))
    units[:, : design.rank] = design.to_columns(np.eye(design.rank))[places]
    moves, values = full.curvature.solve(units), units @ full.point.params
    pulls = np.linalg.solve(moves @ units.T, values)
    params = full.point.params - pulls @ moves
    if np.abs(full.objective.predictors(pulls @ moves)[1]).max() > 5 or (
        params[-1] <= 0 and smaller.likelihood.has_shape
    ):
        return None
    return solver_params(smaller, reported(full.objective, params, log_time=False))


def _focus_statistic(full: Replay, columns: Indices) -> float:
    known = full.record.estimates
    tested = np.searchsorted(known.focus, columns) + known.shown[0]
    if len(tested) == 1:
        return float(null_root(known.profiles[tested])[0] ** 2)
    found = solve_rows(full.raw, full.places, full.study.grouping, automatic=False)
    block = known.covariance[np.ix_(known.profiled, known.profiled)]
    values, log_time = known.values[known.shown][known.profiled], full.record.recipe.log_time
    plain, rows = block, np.flatnonzero(known.shown)[known.profiled]
    if known.degrees is not None:
        plain = covariances(found, known.values, log_time=log_time)[1][np.ix_(rows, rows)]
    return Profile(found, values, plain, block, log_time=log_time).deviance(tested)


def _unambiguous(features: Any, est: Any, X: Any, reaching: Any) -> list[Any]:
    """Refuse what could mean one column of the user's frame, and another of the model's."""
    given = column_labels(X)
    if len(steps(est)) > 1 and given != column_labels(reaching):
        resolve_integer_labels(features, given, direct=False)
    features = resolve_integer_labels(features, column_labels(reaching), direct=True)
    if not features:
        raise ValueError("features is empty. Name at least one feature to test.")
    lost = [name for name in features if isinstance(name, str) and name in (given or ())]
    if lost and known_names(est) is None:
        raise ValueError(
            f"A step of the pipeline cannot name its output, so {listing(lost)} cannot be traced "
            "to the final estimator. Give positions among the columns that reach it, or give "
            "that step a get_feature_names_out method."
        )
    return features
