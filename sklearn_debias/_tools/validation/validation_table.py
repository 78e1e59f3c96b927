"""The table of a model's performance on rows that it has not seen."""

from typing import Any

import pandas as pd

from ..._inference.limits import critical_value
from .held_out import hold_out
from .measures import Measure, Measures


def validate(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    cv: Any = None,
    times: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    level: float = 0.95,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Measure a model's discrimination and calibration, on new rows or by cross-validation.

    Parameters
    ----------
    estimator : estimator
        An estimator of this package, any classifier with ``predict_proba``, scikit-learn's
        ``PoissonRegressor`` or a model of scikit-survival that predicts curves; or a pipeline or
        search that ends in one. Without ``cv`` it must be fitted, and to other rows.
    X : array-like of shape (n_samples, n_features)
        Covariates.
    y : array-like of length n_samples
        The outcome, in any form that ``fit`` takes.
    cv : int, splitter or iterable, default=None
        If given, the whole estimator is refitted for each fold. A number deals the rows out to
        that many folds, balanced by outcome and shuffled in a fixed way. A splitter is
        stratified, if at all, by the class or the event. A frozen or prefit step is refused.
    times : float or array-like of shape (n_times,), default=None
        For a survival model, the times by which its risks are checked. Without them there is only
        the concordance and the slope, which always use the whole of follow-up.
    groups : array-like of shape (n_samples,), default=None
        Cluster ids; by default those of the estimator's ``cluster``. A cluster stays in one fold,
        and the limits allow for it.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights, if they are fractional or the estimator has ``weight_type="sampling"``;
        otherwise counts of rows. With ``cv``, the estimator must be able to fit them.
    level : float, default=0.95
        Confidence level.
    n_jobs : int, default=None
        The number of folds that joblib fits at once.

    Returns
    -------
    DataFrame
        The rows ``concordance``, ``calibration_slope``, ``observed_over_expected`` and ``brier``,
        and the columns ``estimate``, ``ci_lower`` and ``ci_upper``. A list of times, or three or
        more classes, give a block of those rows for each.

    Notes
    -----
    The logger ``sklearn_debias`` reports each fold at the level INFO.

    Examples
    --------
    >>> from lifelines.datasets import load_rossi
    >>> from sklearn_debias import DebiasedLogisticRegression, validate
    >>> study = load_rossi()
    >>> X, y = study.drop(columns=["week", "arrest"]), study["arrest"]
    >>> table = validate(DebiasedLogisticRegression(), X, y, cv=10)
    >>> table.loc["concordance"].round(1).tolist()
    [0.6, 0.6, 0.7]
    """
    critical_value(level)  # refuse a bad level before any work
    held = hold_out(estimator, X, y, cv, times, groups, sample_weight, n_jobs)
    measures, tables = Measures(held, level), []
    ranked: dict[str, Measure] = {}
    for place, block in enumerate(held.blocks):
        if place < len(held.noise):  # all times share the first one's ranking
            ranked = measures.of_ranking(place)
        rows = ranked | measures.of_risks(block)
        table = pd.DataFrame.from_dict(rows, "index", float, ["estimate", "ci_lower", "ci_upper"])
        tables.append(table.rename_axis("measure"))
    if held.kind.index is None:
        return tables[0]
    return pd.concat(tables, keys=[block.label for block in held.blocks], names=[held.kind.index])
