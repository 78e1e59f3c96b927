"""Linear combinations of the coefficients, and the columns that those multiply."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.formulas import learnt_numbers
from .._inference.estimates import exponentiated, wald_table
from .._models.base import read_rows, result_of
from .._result import FitResult
from .._text import listing
from .._typing import Floats
from .pooling import Estimated, imputed_fits, is_several_fits, pool
from .wrappers import unwrap

#: The error for an unknown name lists this many of the known ones.
_MOST_LISTED_NAMES = 50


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
    if is_several_fits(estimator):
        results = imputed_fits(estimator)
    else:
        model, _, names = unwrap(estimator)
        results = [result_of(model).renamed(names)]
    summaries = [fit_result.table(level, None, False) for fit_result in results]

    combinations = _as_frame(weights)
    if summaries[0].index.nlevels > 1:
        first_class = np.asarray(results[0].classes)[0]
        combinations = _by_class(combinations, summaries[0].index, first_class)
    references = set(results[0].coding.reference_of.values())
    matrices = [_contrast_matrix(combinations, summary, references) for summary in summaries]

    table = contrast_table(results, matrices, level)
    table.index = combinations.index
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

        Its ``attrs`` hold what a formula's transforms learnt in the fit, each by the text of its
        call: ``knots``, with a spline's boundary first and last; ``centres`` and ``scales``; and
        ``polynomials``, with the ``alpha`` and ``norm2`` that R's ``poly`` takes as ``coefs``.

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
    model, final_X, names = unwrap(estimator, X)
    coding = result_of(model).coding.renamed(names)
    coded, _ = read_rows(model, final_X, None, new_strata=True)
    coded = coded.copy()  # since it may be the user's own array
    if coding.cluster is not None and coding.cluster not in coding.strata:
        coded[:, coding.spans[coding.cluster].start] = 0.0
    index = X.index if isinstance(X, pd.DataFrame) else None
    matrix = pd.DataFrame(coded, index=index, columns=coding.names)
    matrix.attrs.update(learnt_numbers(coding.formula))
    return matrix


# --- The estimates and the errors of linear combinations


def contrast_table(
    results: list[FitResult], matrices: list[Floats], level: float, *, profiles: bool = True
) -> pd.DataFrame:
    """Tabulate linear combinations of the estimates, pooled over one fit or several.

    Each fit has a matrix ``C`` of the shape (combinations, rows of its summary). Its estimates
    ``b``, with the covariance ``V``, give ``C @ b`` with the variances ``diag(C @ V @ C.T)``.

    The tests and limits are Wald's. With ``profiles``, a multiple of a single coefficient of a
    single fit keeps those of its summary, which for a focus column come from its profile.
    """
    by_fit = []
    raw_by_fit = []
    for fit_result, matrix in zip(results, matrices, strict=True):
        estimates = fit_result.estimates
        estimate = matrix @ estimates.rows(estimates.values)
        variance = np.einsum("ij,ij->i", matrix @ np.nan_to_num(estimates.covariance), matrix)
        # If all rows' z moved together, only the intercept would follow.
        intercept_weight = matrix[:, : len(estimates.values.intercept)].sum(axis=1)
        degrees = estimates.degrees_of(matrix, intercept_weight)
        by_fit.append(Estimated(estimate, variance, degrees))
        raw_by_fit.append(matrix @ estimates.rows(estimates.raw))

    pooled = pool(by_fit, results)
    summary = results[0].table(level, None, False)
    with np.errstate(invalid="ignore"):  # the effect of a value against itself has z = 0 / 0
        mean_raw = np.mean(raw_by_fit, axis=0)
        table = wald_table(pooled.estimate, pooled.variance, mean_raw, level, pooled.degrees)
    if profiles and len(results) == 1:
        _copy_single_coefficients(table, matrices[0], summary)

    table.columns.name = summary.columns.name
    model = results[0].model
    table.attrs.update(level=level, ratio=model.ratio, effect=model.effect)
    return table


def _copy_single_coefficients(table: pd.DataFrame, matrix: Floats, summary: pd.DataFrame) -> None:
    """Give each multiple of one coefficient the test and the limits of the summary, in place."""
    is_single = np.count_nonzero(matrix, axis=1) == 1
    for row in np.flatnonzero(is_single):
        summary_row = np.abs(matrix[row]).argmax()
        multiple = matrix[row, summary_row]
        coefficient = summary.iloc[summary_row]
        # A negative multiple swaps the limits.
        lower, upper = np.sort(multiple * coefficient[["ci_lower", "ci_upper"]].to_numpy())
        table.at[row, "z"] = np.sign(multiple) * coefficient["z"]
        table.at[row, "p_value"] = coefficient["p_value"]
        table.at[row, "ci_lower"] = lower
        table.at[row, "ci_upper"] = upper


# --- From the user's weights to a matrix on the rows of a summary


def _as_frame(weights: Any) -> pd.DataFrame:
    """Check the weights. Return a row for each combination, and a column for each name."""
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

    if is_frame:
        frame = frame.fillna(0.0)
    if not np.isfinite(frame.to_numpy()).all():
        raise ValueError("weights must be finite.")
    if not is_frame:
        frame.index = [_written_out(frame.iloc[0])]
    return frame


def _written_out(weights: pd.Series) -> str:
    """Name a combination, as in ``"age - 2 site[b]"``."""
    terms = []
    for name, weight in weights.items():
        if weight == 0:
            continue
        sign = "-" if weight < 0 else "+"
        multiple = "" if abs(weight) == 1 else f"{abs(weight):g} "
        terms.append(f"{sign} {multiple}{name}")
    return " ".join(terms).removeprefix("+ ")


def _by_class(combinations: pd.DataFrame, summary_rows: pd.Index, first_class: Any) -> pd.DataFrame:
    """Label the weights of a multinomial fit as its summary is, by pairs of a class and a name.

    Combinations whose names give no class are repeated for each class against the first.
    """
    if all(isinstance(label, tuple) for label in combinations.columns):
        # The first class's coefficients are 0, and have no rows, so their weights are dropped. An
        # unknown name stays, to be refused later.
        known_names = summary_rows.unique(-1)
        is_kept = [
            label[0] != first_class or label[-1] not in known_names
            for label in combinations.columns
        ]
        return combinations.loc[:, is_kept]

    blocks = {}
    for class_label in summary_rows.unique("class"):
        labels = [(class_label, name) for name in combinations.columns]
        blocks[class_label] = combinations.set_axis(labels, axis=1)
    return pd.concat(blocks, names=["class", None]).fillna(0.0)


def _contrast_matrix(
    combinations: pd.DataFrame, summary: pd.DataFrame, references: set[str]
) -> Floats:
    """Lay the weights out in the shape (combinations, rows of the summary).

    ``references`` names the factors' reference levels. Their coefficients are 0, so a weight on
    one is ignored.
    """
    # The shape is no coefficient. It is the last row, so the others keep their places without it.
    labels = [label for label in summary.index.tolist() if label != "(rho)"]
    matrix = np.zeros((len(combinations), len(summary)))
    for label, weights in combinations.items():
        name = label[-1] if isinstance(label, tuple) else label
        if labels.count(label) == 1:
            matrix[:, labels.index(label)] += weights.to_numpy()
        elif name not in references:
            raise ValueError(
                f"weights names {label!r}, which is not one coefficient. The names are "
                f"{listing(labels, limit=_MOST_LISTED_NAMES)}."
            )

    is_needed_but_dropped = matrix.any(axis=0) & summary["estimate"].isna().to_numpy()
    if is_needed_but_dropped.any():
        dropped = summary.index[is_needed_but_dropped]
        raise ValueError(
            f"The fit dropped {listing(dropped)} as constant or aliased, so there "
            "is no estimate to combine. Remove the redundant columns, and fit again. Or, if that "
            "level has become its factor's reference, leave it out of the contrast."
        )
    is_empty = ~matrix.any(axis=1)
    if is_empty.any():
        empty = combinations.index[is_empty]
        raise ValueError(f"The combination {listing(empty)} gives no weight to any coefficient.")
    return matrix
