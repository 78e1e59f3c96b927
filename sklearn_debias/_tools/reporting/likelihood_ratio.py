"""The rescaled likelihood ratio test."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ..._input.frames.coding import as_list, resolve_integer_labels
from ..._input.frames.libraries import column_labels
from ..._text import listing
from ..unwrap import known_names, steps, unwrap
from .group_test import LikelihoodRatioResult
from .tester import tester_of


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
    a smaller one under the same penalty. That factor is estimated, so the p-value is from an
    F law, with the degrees of freedom of ``summary(details=True)``. The test is
    conservative for a group that is a large share of ``rank_``. Columns in
    ``focus_`` are tested by the penalised profile likelihood that ``summary`` uses.

    With ``cluster``, ``robust`` or sampling weights the likelihood ratio has no such law, and a
    robust test takes its place. That is Wald's or, if all the columns are in ``focus_``, the
    profile's over its design effect. The p-value is Hotelling's, which allows for few clusters.
    Without those settings, Fine and Gray's model divides the likelihood ratio by the tested
    coefficients' mean design effect: their variance by the sandwich, over that by the information.

    A multinomial fit is tested over all classes at once: by the penalised likelihood if it is
    Firth's, and otherwise by Wald's test on the corrected covariance.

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
        factor that is nested in another is tested within that one. With a formula, every term
        that holds the column is tested, its interactions too; see also :func:`term_tests`.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights with which ``est`` was fitted, if any.

    Returns
    -------
    result : object
        With the attributes ``statistic`` (rescaled), ``df``, ``p_value``, and ``method``,
        which is ``"likelihood ratio"``, ``"Wald"``, ``"robust Wald"``, ``"robust profile"`` or
        ``"robust likelihood ratio"``. If a formula brought in terms that you did not name, it goes
        on to list all that were tested.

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
    reaching = unwrap(est, X)[1]
    features = _unambiguous(as_list(features), est, X, reaching)
    test, coding = tester_of(est, X, y, sample_weight)
    tested, further = coding.select(features), coding.holding(features)
    if not tested:
        raise ValueError(f"No coefficient of the model depends on {listing(features)}.")
    tested = sorted({*tested, *(j for term in further for j in term.span)})
    result = test(tested)
    terms = [term.name for term in coding.terms if {*term.span} & {*tested}]
    if further and len(terms) > 1:
        return replace(result, method=f"{result.method}, of the terms {listing(terms, limit=50)}")
    return result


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
