"""One column's effect against a reference value, through every term that holds it."""

from typing import Any

import numpy as np
import pandas as pd

from ..._estimators.base import read_rows, result_of
from ..._inference.summary import exponentiated
from ..._input.columns.aliases import broken
from ..._models.result import FitResult
from ..._text import listing, warn
from ..._typing import Floats
from ..unwrap import final_step, unwrap
from .contrasts import combined
from .rubin import complete_degrees, joint_degrees, joint_test, with_frames
from .settable_column import SettableColumn, settable
from .typical_row import TypicalRow, stacked

_CURVE_POINTS, _CURVE_ENDS = 50, (0.025, 0.975)


def effects(
    estimator: Any,
    X: Any,
    column: str | int,
    values: Any = None,
    *,
    reference: Any = None,
    by: Any = None,
    level: float = 0.95,
    exponentiate: bool = False,
) -> pd.DataFrame:
    """Estimate a column's effect at some values, through splines, transforms and interactions.

    Parameters
    ----------
    estimator : estimator or list of them
        A fitted estimator of this package, or a pipeline or search that ends in one. Fits to
        several imputations are pooled by Rubin's rules, even if their knots differ.
    X : array-like of shape (n_samples, n_features)
        The rows from which the defaults are taken, unweighted; usually the training rows. With
        several fits, a list of their imputed frames.
    column : str or int
        Its name or position in ``X``.
    values : sequence, default=None
        By default a factor's other levels, or 50 points over the middle 95% of a measurement.
    reference : value, default=None
        By default a factor's first level, or a measurement's median.
    by : str, int or dict, default=None
        A column of ``X`` that the effect may depend on. Each of its levels gets a block of the
        table. For a measurement give some values, as in ``{"age": [50, 70]}``.
    level : float, default=0.95
        Confidence level.
    exponentiate : bool, default=False
        Whether to give ratios.

    Returns
    -------
    DataFrame
        A table like ``summary``, indexed by any class, any level of ``by``, and the value. Any
        other column that the effect depends on is held at its median or its commonest level. The
        table's corner and ``attrs["held"]`` say where. With ``by``, ``attrs["interaction"]`` is
        the p-value of Wald's test that all blocks are equal. Limits are Wald's too, but that a
        single coefficient keeps those of ``summary`` if there is no ``by``.

    Examples
    --------
    >>> from lifelines.datasets import load_gbsg2
    >>> from sklearn_debias import DebiasedLogisticRegression, effects
    >>> study = load_gbsg2()
    >>> model = DebiasedLogisticRegression(formula="log2(pnodes)").fit(study, study["cens"])
    >>> table = effects(model, study, "pnodes", [2, 4], reference=1, exponentiate=True)
    >>> table["estimate"].round(1).tolist()
    [1.5, 2.3]
    """
    pairs = with_frames(estimator, X)
    fits, results = [fit for fit, _ in pairs], [result_of(unwrap(fit)[0]) for fit, _ in pairs]
    results[0].require_estimates()
    X = stacked([frame for _, frame in pairs])
    varied, typical = settable(fits[0], X, column), TypicalRow(X)
    values, reference = _values(varied, values, reference)
    blocks, named = _blocks(fits[0], X, by, varied)

    def differences(fit: Any, settings: list[dict[str, Any]]) -> Floats:
        """Code each value less the reference, in each setting: (settings, values, columns)."""
        rows = typical.rows(
            [{**own, varied.name: each} for own in settings for each in (reference, *values)]
        )
        coded = read_rows(unwrap(fit)[0], final_step(fit, rows)[1], None, new_strata=True)[0]
        coded = coded.reshape(len(settings), len(values) + 1, -1)
        gaps = coded[:, 1:] - coded[:, :1]
        return np.where(np.abs(gaps) > 1e-12 * np.abs(coded).max(axis=1, keepdims=True), gaps, 0.0)

    each = [differences(fit, blocks) for fit in fits]
    weights = [_weights(*pair, varied.name) for pair in zip(results, each, strict=True)]
    table = combined(
        results, [own.reshape(-1, own.shape[-1]) for own in weights], level, profiles=by is None
    )
    index = [pd.Index(values, name=varied.name, tupleize_cols=False)]
    if named is not None:
        index.insert(0, pd.Index([block[named] for block in blocks], name=named))
        table.attrs["interaction"] = (
            _interaction(results, weights, varied.name, named) if len(blocks) > 1 else np.nan
        )
    if (whole := results[0].table(level, None, False).index).nlevels > 1:
        index.insert(0, whole.unique("class"))
    table.index = pd.MultiIndex.from_product(index) if len(index) > 1 else index[0]

    held = typical.mattering(
        fits[0], lambda probes: differences(fits[0], probes), blocks, varied.name
    )
    words = [table.columns.name, f"{varied.name} against {_shown(reference)}"]
    words += ["at " + ", ".join(f"{name}={_shown(value)}" for name, value in held.items())] * bool(
        held
    )
    table.columns.name = ", ".join(filter(None, words))
    table.attrs.update(held=held, reference=reference, is_curve=varied.is_measurement)
    return exponentiated(table) if exponentiate else table


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _values(column: SettableColumn, values: Any, reference: Any) -> tuple[list[Any], Any]:
    """Fill in the defaults."""
    if any(given is not None and np.any(pd.isna(given)) for given in (values, reference)):
        raise ValueError("values and reference must not be missing (NaN).")
    if column.is_measurement:
        cells = column.cells.to_numpy(dtype=np.float64)
        low, high = np.quantile(cells, _CURVE_ENDS).tolist()
        grid = np.linspace(low, high, _CURVE_POINTS)
        grid = np.unique(cells) if len(np.unique(cells)) <= _CURVE_POINTS / 4 else grid
        middle = float(np.quantile(cells, 0.5, method="lower"))
        given = grid.tolist() if values is None else column.values(values)
        return given, middle if reference is None else reference
    reference = column.values(None)[0] if reference is None else reference
    levels = column.values(values)
    return [each for each in levels if values is not None or each != reference], reference


def _blocks(
    fit: Any, X: Any, by: Any, varied: SettableColumn
) -> tuple[list[dict[str, Any]], str | None]:
    """Return the setting of each block of the table, and the name of the column that they set."""
    if by is None:
        return [{}], None
    if isinstance(by, list | tuple) or (isinstance(by, dict) and len(by) != 1):
        raise ValueError('by must be one column, or one with its values, as in {"age": [50, 70]}.')
    name, given = next(iter(by.items())) if isinstance(by, dict) else (by, None)
    column = settable(fit, X, name, used=False)
    if column.name == varied.name:
        raise ValueError(f"by must name another column than {varied.name!r}, which is varied.")
    if given is None and column.is_measurement and column.cells.nunique() > 12:
        raise ValueError(
            f"{column.name!r} is a measurement, so give by={{{column.name!r}: [...]}}."
        )
    levels = list(column.groups()) if given is None else column.values(given)
    return [{column.name: each} for each in levels], column.name


def _weights(fit_result: FitResult, gaps: Floats, name: str) -> Floats:
    """Lay coded differences out on a summary's rows: (classes, settings, values, rows)."""
    estimates, flat = fit_result.estimates, gaps.reshape(-1, gaps.shape[-1])
    if flat[:, estimates.hidden].any():
        raise ValueError(f"{name!r} marks strata, clusters or exposure, and so has no coefficient.")
    relations = np.zeros((flat.shape[1], 0)) if fit_result.aliases is None else fit_result.aliases
    constant = np.setdiff1d(estimates.dropped, np.nonzero(relations)[0])
    if broken(flat, np.zeros(flat.shape[1]), relations, constant).any():
        names = [fit_result.coding.names[j] for j in estimates.dropped]
        raise ValueError(
            f"The data cannot estimate every such effect of {name!r}: the fit dropped "
            f"{listing(names)} as aliased or constant. Ask for other values, or merge levels."
        )
    rows = estimates.every_row_of(estimates.columns).reshape(-1, len(estimates.columns))
    weights = np.zeros((len(rows), *gaps.shape[:2], len(estimates.covariance)))
    for own, at in zip(weights, rows, strict=True):
        own[..., at] = gaps[..., estimates.columns]
    return weights


def _interaction(results: list[FitResult], weights: list[Floats], name: str, by: str) -> float:
    """Return the p-value of the test that every block has the first one's effects."""
    gaps = [(own[:, 1:] - own[:, :1]).reshape(-1, own.shape[-1]) for own in weights]
    if not np.abs(gaps[0]).max(initial=0.0) > 1e-12 * np.abs(weights[0]).max():
        warn(
            f"The model has no interaction of {name!r} with {by!r}, so the blocks are equal by "
            f"assumption, not by evidence. To let them differ, fit a formula with {name} * {by}."
        )
        return np.nan
    # If the knots differ, so do the ranks of the fits' sums. The first fit's own span serves.
    left, sizes, _ = np.linalg.svd(
        gaps[0] / np.maximum(np.abs(gaps[0]).max(axis=0), 1e-300), full_matrices=False
    )
    values, covariances, degrees = [], [], []
    for fit_result, own in zip(results, gaps, strict=True):
        estimates, own = fit_result.estimates, left[:, sizes > 1e-9 * sizes[0]].T @ own
        values.append(own @ estimates.rows(estimates.values))
        covariances.append(estimates.joint_covariance(own))
        each = estimates.degrees_of(own, np.zeros(len(own)))
        each = complete_degrees(fit_result, each) if len(results) > 1 else each
        degrees.append(joint_degrees(fit_result, each))
    return joint_test(np.array(values), np.mean(covariances, axis=0), float(np.mean(degrees)))[2]
