"""Linear combinations of the coefficients, and the columns that those multiply."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._inference.estimates import exponentiated, wald_table
from .._models.base import read_rows, result_of
from .._result import FitResult
from .._text import listing
from .._typing import Floats
from .pooling import Estimated, imputed_fits, is_list_of_fits, pooled
from .wrappers import unwrap


def contrast(
    estimator: Any, weights: Any, *, level: float = 0.95, exponentiate: bool = False
) -> pd.DataFrame:
    """Estimate linear combinations of the coefficients, such as a difference of two levels.

    Parameters
    ----------
    estimator : estimator or list of them
        A fitted estimator of this package, or a pipeline or search that ends in one. Fits to
        several imputations are pooled by Rubin's rules.
    weights : dict, Series or DataFrame
        A number for each of some rows of ``summary``, by name, or a frame with those names as
        columns and one row for each combination. A missing cell is 0. A factor's reference level
        may be named too, and its coefficient is 0. With three or more classes, a combination is
        repeated for each class against the first, unless its names are pairs of a class and a name.
    level : float, default=0.95
        Confidence level.
    exponentiate : bool, default=False
        Whether to give ratios.

    Returns
    -------
    DataFrame
        A table like ``summary``, with a row for each combination. Its limits are Wald's, from
        ``covariance_``. A multiple of one coefficient has that row's test and limits.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_debias import DebiasedCoxPH, contrast
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"site": np.repeat(["a", "b", "c"], 300)})
    >>> time = rng.exponential(size=900) / np.repeat([1, 2, 6], 300)
    >>> model = DebiasedCoxPH().fit(X, time)
    >>> table = contrast(model, {"site[c]": 1, "site[b]": -1}, exponentiate=True)
    >>> table.estimate.round().to_dict()
    {'site[c] - site[b]': 3.0}
    """
    if is_list_of_fits(estimator):
        results = imputed_fits(estimator)
    else:
        model, _, names = unwrap(estimator)
        results = [result_of(model).renamed(names)]
    wholes, given = [each.table(level, None, False) for each in results], _as_frame(weights)
    if wholes[0].index.nlevels > 1:
        given = _by_class(given, wholes[0].index, np.asarray(results[0].classes)[0])
    references = set(results[0].coding.reference_of.values())
    table = combined(results, [_matrix(given, whole, references) for whole in wholes], level)
    table.index = given.index
    return exponentiated(table) if exponentiate else table


def model_matrix(estimator: Any, X: Any) -> pd.DataFrame:
    """Code some rows as a fitted model does: its dummies, splines and interactions.

    Parameters
    ----------
    estimator : estimator, pipeline or search
        A fitted model of this package, or one that ends in it.
    X : array-like of shape (n_samples, n_features)
        Covariates, as ``predict`` takes them.

    Returns
    -------
    DataFrame of shape (n_samples, n_coefficients)
        A column for each entry of ``coef_`` and of ``calibrated_coef_``, labelled by
        ``coef_names_``, and with the index of ``X``. It has none for the intercept. A column of
        strata holds the place of each row's level, and one of clusters holds 0; their
        coefficients, like that of exposure, are 0.

    Examples
    --------
    >>> from lifelines.datasets import load_rossi
    >>> from sklearn_debias import DebiasedLogisticRegression, model_matrix
    >>> rossi = load_rossi()
    >>> model = DebiasedLogisticRegression(formula="fin * age").fit(rossi, rossi["arrest"])
    >>> model_matrix(model, rossi[3:5])
       fin   age  fin:age
    3  1.0  23.0     23.0
    4  0.0  19.0      0.0
    """
    model, rows, names = unwrap(estimator, X)
    coding = result_of(model).coding.renamed(names)
    cells = read_rows(model, rows, None, new_strata=True)[0].copy()
    if coding.cluster is not None and coding.cluster not in coding.strata:
        cells[:, coding.spans[coding.cluster].start] = 0.0
    index = X.index if isinstance(X, pd.DataFrame) else None
    return pd.DataFrame(cells, index=index, columns=coding.names)


def _as_frame(weights: Any) -> pd.DataFrame:
    if not isinstance(weights, Mapping | pd.Series | pd.DataFrame):
        raise TypeError(
            "weights must be a dict from the names of coefficients to numbers, or a pandas frame "
            f"with a row for each combination; got {type(weights).__name__}."
        )
    is_frame = isinstance(weights, pd.DataFrame)
    try:
        frame = pd.DataFrame(weights if is_frame else [dict(weights)]).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"weights must hold numbers ({error}).") from None
    frame = frame.fillna(0.0) if is_frame else frame
    if not np.isfinite(frame.to_numpy()).all():
        raise ValueError("weights must be finite.")
    if not is_frame:
        words = (
            f"{'-' if x < 0 else '+'} {f'{abs(x):g} ' * (abs(x) != 1)}{name}"
            for name, x in frame.iloc[0].items()
            if x
        )
        frame.index = [" ".join(words).removeprefix("+ ")]
    return frame


def _by_class(given: pd.DataFrame, rows: pd.Index, first: Any) -> pd.DataFrame:
    """Repeat combinations for each class, unless their names say which class they mean."""
    if all(isinstance(name, tuple) for name in given):
        # The first class's coefficients are 0.
        return given.loc[:, [name[0] != first or name[-1] not in rows.unique(-1) for name in given]]
    each = {
        label: given.set_axis([(label, name) for name in given], axis=1)
        for label in rows.unique("class")
    }
    return pd.concat(each, names=["class", None]).fillna(0.0)


def combined(
    results: list[FitResult], matrices: list[Floats], level: float, *, profiles: bool = True
) -> pd.DataFrame:
    """Tabulate each fit's matrix of weights on the rows of its summary, pooled over the fits.

    With ``profiles``, a single coefficient of a single fit keeps the limits of its summary.
    """
    each, raws = [], []
    for fit_result, matrix in zip(results, matrices, strict=True):
        estimates = fit_result.estimates
        variance = np.einsum("ij,ij->i", matrix @ np.nan_to_num(estimates.covariance), matrix)
        common = matrix[:, : len(estimates.values.intercept)].sum(axis=1)
        degrees = estimates.degrees_of(matrix, common)
        each.append(Estimated(matrix @ estimates.rows(estimates.values), variance, degrees))
        raws.append(matrix @ estimates.rows(estimates.raw))
    found, whole = pooled(each, results), results[0].table(level, None, False)
    with np.errstate(invalid="ignore"):  # a value against itself has no test
        table = wald_table(found.estimate, found.variance, np.mean(raws, 0), level, found.degrees)
    matrix = matrices[0]
    for row in (
        np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1) if profiles and len(each) == 1 else ()
    ):
        factor, own = matrix[row].sum(), whole.iloc[np.abs(matrix[row]).argmax()]
        limits = np.sort(factor * own[["ci_lower", "ci_upper"]].to_numpy())
        table.iloc[row, 2:6] = [np.sign(factor) * own["z"], own["p_value"], *limits]
    table.columns.name = whole.columns.name
    table.attrs.update(level=level, ratio=results[0].model.ratio)
    return table


def _matrix(given: pd.DataFrame, summary: pd.DataFrame, references: set[str]) -> Floats:
    """Spread the weights over the rows of a summary."""
    names = [name for name in summary.index.tolist() if name != "(rho)"]
    matrix = np.zeros((len(given), len(summary)))
    for name, column in given.items():
        if names.count(name) == 1:
            matrix[:, names.index(name)] += column.to_numpy()
        elif (name[-1] if isinstance(name, tuple) else name) not in references:
            raise ValueError(
                f"weights names {name!r}, which is not one coefficient. The names are "
                f"{listing(names, limit=50)}."
            )
    if (dropped := matrix.any(axis=0) & summary["estimate"].isna().to_numpy()).any():
        raise ValueError(
            f"The fit dropped {listing(summary.index[dropped])} as constant or aliased, so there "
            "is no estimate to combine. Remove the redundant columns, and fit again. Or, if that "
            "level has become its factor's reference, leave it out of the contrast."
        )
    if (empty := ~matrix.any(axis=1)).any():
        raise ValueError(
            f"The combination {listing(given.index[empty])} gives no weight to any coefficient."
        )
    return matrix
