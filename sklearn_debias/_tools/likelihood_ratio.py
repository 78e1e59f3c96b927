"""The rescaled likelihood ratio test."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from scipy.special import chdtrc

from .._input.coding import as_list, resolve_integer_labels
from .._input.frames import column_labels
from .._likelihood.solver import maximise
from .._text import listing
from .unwrap import known_names, replay, steps, unwrap


@dataclass(frozen=True)
class LikelihoodRatioResult:
    """A rescaled statistic, with its chi-squared degrees of freedom and p-value."""

    statistic: float
    df: int
    p_value: float


def likelihood_ratio_test(
    est: Any, X: Any, y: Any, features: str | int | Iterable[str | int]
) -> LikelihoodRatioResult:
    """Test that a group of coefficients are all zero.

    With many covariates, twice the log likelihood ratio is too large by a factor that
    the RS equations give, and this test divides by it. A penalised fit is compared with
    a smaller one under the same penalty. The factor is that of the full model, so the
    test is conservative for a group that is a large share of ``rank_``.

    Parameters
    ----------
    est : estimator
        A fitted estimator of this package, or a pipeline or search that ends in one.
    X, y : array-like
        The data on which ``est`` was fitted.
    features : str, int or iterable of them
        Names or positions of the columns that reach the final estimator. A factor is
        tested whole; name one level as ``"site[b]"``. Columns that the fit dropped
        add no degree of freedom.

    Returns
    -------
    result : object
        With the attributes ``statistic`` (rescaled), ``df`` and ``p_value``.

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
    model, reaching, columns = unwrap(est, X)
    coding = model._coding().renamed(columns)
    tested = coding.select(_unambiguous(as_list(features), est, X, reaching))
    names = coding.names
    full = replay(est, reaching, y)
    objective = full.raw.objective
    design = objective.design.without(tested)
    df = objective.design.rank - design.rank
    if not df:
        raise ValueError(
            f"The fit dropped {listing(names[j] for j in tested)} as constant or aliased, so "
            "there is nothing to test. Test the whole group of related columns."
        )
    null = maximise(replace(objective, design=design), tol=model.tol, max_iter=model.max_iter)
    if not (null.converged and full.raw.converged):
        raise ValueError("The test needs fits that have converged. Increase max_iter.")
    statistic = max(2 * (full.raw.point.value - null.point.value), 0.0) / full.dispersion
    return LikelihoodRatioResult(statistic, df, float(chdtrc(df, statistic)))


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
