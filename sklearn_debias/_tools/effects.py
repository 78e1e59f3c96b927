"""One column's effect against a reference value, through every term that holds it.

An effect is a contrast. A typical row is coded twice, with the column at a value and at the
reference, and the difference of the two codes weights the coefficients. See "Curves and subgroups"
in ``doc/reporting.rst``.
"""

from __future__ import annotations

from dataclasses import dataclass
from textwrap import fill
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.design import broken_relations
from .._data.factors import as_meant
from .._data.libraries import column_labels, to_pandas
from .._inference.estimates import exponentiated
from .._models.base import read_rows, result_of
from .._result import FitResult
from .._text import listing, warn
from .._typing import Floats
from .contrasts import contrast_table
from .forest_plot import CoefficientDisplay, check_levels_of_curves, record_origins
from .plotting import (
    BAND_OPACITY,
    FONT_SIZE,
    LARGEST_RATIO,
    REFERENCE_LINE,
    escape_dollars,
    import_pyplot,
    nth_color,
    nth_line_style,
)
from .pooling import complete_data_degrees, copies_of, denominator_degrees, joint_test
from .settable_column import SettableColumn, settable
from .table_scale import effect_name
from .wrappers import final_step, steps, unwrap

#: By default a measurement's curve has so many points, evenly spaced between these quantiles.
_CURVE_POINTS = 50
_CURVE_ENDS = (0.025, 0.975)
#: A measurement with at most this many different values is shown at those values instead.
_FEW_VALUES = 12
#: A difference of two codes is rounding if it is under this share of the largest of them.
_ROUNDING = 1e-12
#: A singular value counts towards the rank of a test if it exceeds this share of the largest.
_RANK_TOLERANCE = 1e-9
#: An effect depends on a column that is held, if that moves a weight by this share of itself.
_DEPENDENCE_TOLERANCE = 1e-9

#: Values for some columns of the user's table, by name.
_Setting = dict[str, Any]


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
        the p-value of Wald's test that all blocks are equal, and ``attrs["rows"]`` counts their
        rows if ``X`` has as many as were fitted. Limits are Wald's too, but that a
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
    fits, frames, *_ = copies_of(estimator, X)
    results = [result_of(unwrap(fit)[0]) for fit in fits]
    results[0].require_estimates()

    # 1. Settle what is compared. All imputations share the defaults, so that they can be pooled.
    X = _stacked(frames)
    varied = settable(fits[0], X, column)
    typical = _TypicalRow(X, varied.table_names)
    values, reference = _values_and_reference(varied, values, reference)
    comparison = _Comparison(typical, varied.name, values, reference)
    blocks, by_name = _blocks(fits[0], X, by, varied)

    # 2. Estimate each effect as a contrast. Each fit codes the rows itself, with its own knots.
    differences = [comparison.coded_differences(fit, blocks) for fit in fits]
    weights = [
        _contrast_weights(fit_result, difference, varied.name)
        for fit_result, difference in zip(results, differences, strict=True)
    ]
    matrices = [_as_matrix(fit_weights) for fit_weights in weights]
    table = contrast_table(results, matrices, level, profiles=by is None)

    # 3. Test that the blocks are equal.
    if by_name is not None:
        p_value = np.nan
        if len(blocks) > 1:
            p_value = _interaction_p_value(results, weights, varied.name, by_name)
        table.attrs.update(interaction=p_value, by=by_name, comparisons=len(table))
        table.attrs["several_arms"] = varied.has_several_arms
        if not isinstance(by, dict):
            table.attrs.update(_subgroup_rows(fits[0], X, by, results))

    # 4. Label the table.
    table.index = _table_index(results[0].table(level, None, False), comparison, blocks, by_name)
    held = _held_columns(fits[0], comparison, blocks)
    table.columns.name = _corner_label(table.columns.name, comparison, held)
    table.attrs.update(held=held, reference=reference, is_curve=varied.is_measurement)
    if exponentiate:
        table = exponentiated(table)
    record_origins(table, "ci_upper")
    return table


# --- What is compared


def _values_and_reference(
    column: SettableColumn, values: Any, reference: Any
) -> tuple[list[Any], Any]:
    """Return the values and the reference, with the defaults of ``effects`` for any not given."""
    if any(given is not None and np.any(pd.isna(given)) for given in (values, reference)):
        raise ValueError("values and reference must not be missing (NaN).")

    if column.is_measurement:
        cells = column.cells.to_numpy(dtype=np.float64)
        if reference is None:
            reference = float(np.quantile(cells, 0.5, method="lower"))
        if values is None:
            return _curve_points(cells), reference
        return column.values(values), reference

    if reference is None:
        reference = column.values(None)[0]
    if values is None:
        return [level for level in column.values(None) if level != reference], reference
    return column.values(values), reference


def _curve_points(cells: Floats) -> list[float]:
    """Return the values at which a measurement's effect is shown by default."""
    distinct = np.unique(cells)
    if len(distinct) <= _FEW_VALUES:
        return list(distinct.tolist())
    low, high = np.quantile(cells, _CURVE_ENDS).tolist()
    return list(np.linspace(low, high, _CURVE_POINTS).tolist())


def _blocks(fit: Any, X: Any, by: Any, varied: SettableColumn) -> tuple[list[_Setting], str | None]:
    """Return the setting of each block of the table, and the name of the column that they set.

    Without ``by`` there is one block, which sets nothing.
    """
    if by is None:
        return [{}], None
    if isinstance(by, list | tuple) or (isinstance(by, dict) and len(by) != 1):
        raise ValueError('by must be one column, or one with its values, as in {"age": [50, 70]}.')

    given_values = None
    if isinstance(by, dict):
        by, given_values = next(iter(by.items()))
    column = settable(fit, X, by, used=False)
    if column.name == varied.name:
        raise ValueError(f"by must name another column than {varied.name!r}, which is varied.")
    if given_values is None and column.is_continuous:
        raise ValueError(
            f"{column.name!r} is a measurement, so give by={{{column.name!r}: [...]}}."
        )
    levels = list(column.groups()) if given_values is None else column.values(given_values)
    return [{column.name: level} for level in levels], column.name


@dataclass(frozen=True)
class _Comparison:
    """Some ``values`` of the column ``name`` against a ``reference``, in a ``typical`` row."""

    typical: _TypicalRow
    name: str
    values: list[Any]
    reference: Any

    def coded_differences(self, fit: Any, settings: list[_Setting]) -> Floats:
        """Return the coded row at each value less that at the reference, in each setting.

        The shape is (settings, values, coefficients).
        """
        compared = [self.reference, *self.values]
        rows = self.typical.rows(
            [{**setting, self.name: value} for setting in settings for value in compared]
        )
        model, final_rows = final_step(fit, rows)
        coded, _ = read_rows(model, final_rows, None, new_strata=True)
        coded = coded.reshape(len(settings), len(compared), -1)
        differences = coded[:, 1:] - coded[:, :1]

        # A coefficient that the column does not reach must get a weight of exactly 0.
        rounding = _ROUNDING * np.abs(coded).max(axis=1, keepdims=True)
        return np.where(np.abs(differences) > rounding, differences, 0.0)


# --- The effects as contrasts, and the test of their interaction


def _contrast_weights(fit_result: FitResult, differences: Floats, name: str) -> Floats:
    """Lay coded differences, (settings, values, coefficients), out on the rows of the summary.

    The result has the shape (classes, settings, values, rows). Its first axis has the length 1,
    unless the model is multinomial: then each class but the first has rows of its own.
    """
    estimates = fit_result.estimates
    _require_estimable(fit_result, _as_matrix(differences), name)
    rows_by_class = estimates.every_row_of(estimates.columns).reshape(-1, len(estimates.columns))
    weights = np.zeros((len(rows_by_class), *differences.shape[:2], len(estimates.covariance)))
    for class_weights, rows in zip(weights, rows_by_class, strict=True):
        class_weights[..., rows] = differences[..., estimates.columns]
    return weights


def _as_matrix(array: Floats) -> Floats:
    """Merge all axes but the last."""
    return array.reshape(-1, array.shape[-1])


def _require_estimable(fit_result: FitResult, differences: Floats, name: str) -> None:
    """Refuse coded differences, (effects, coefficients), that need a coefficient the fit lacks.

    A difference can be estimated if it is 0 in each column that was dropped as constant, and keeps
    each linear relation for which a column was dropped as aliased.
    """
    estimates = fit_result.estimates
    if differences[:, estimates.hidden].any():
        raise ValueError(f"{name!r} marks strata, clusters or exposure, and so has no coefficient.")

    n_coefficients = differences.shape[1]
    relations = fit_result.aliases
    if relations is None:  # as in an older pickle, where every dropped column counts as constant
        relations = np.zeros((n_coefficients, 0))
    in_relations = np.nonzero(relations)[0]
    constant = np.setdiff1d(estimates.dropped, in_relations)
    if broken_relations(differences, np.zeros(n_coefficients), relations, constant).any():
        names = [fit_result.coding.names[j] for j in estimates.dropped]
        raise ValueError(
            f"The data cannot estimate every such effect of {name!r}: the fit dropped "
            f"{listing(names)} as aliased or constant. Ask for other values or another "
            "reference, or merge levels."
        )


def _interaction_p_value(
    results: list[FitResult], weights: list[Floats], name: str, by: str
) -> float:
    """Return the p-value of Wald's test that every block has the first one's effects.

    ``weights`` holds each fit's ``_contrast_weights``. Several fits are pooled by ``joint_test``.
    """
    # Each row is an effect in a later block, less the same effect in the first.
    hypotheses = [_as_matrix(of_fit[:, 1:] - of_fit[:, :1]) for of_fit in weights]
    has_interaction = np.abs(hypotheses[0]).max(initial=0.0) > _ROUNDING * np.abs(weights[0]).max()
    if not has_interaction:
        warn(
            f"The model has no interaction of {name!r} with {by!r}, so the blocks are equal by "
            f"assumption, not by evidence. To let them differ, fit a formula with {name} * {by}."
        )
        return np.nan

    # A curve's many points rest on a few coefficients, so only some combinations of the hypotheses
    # are independent. The first fit chooses them for all. Were every hypothesis kept, fits with
    # different knots would give a mean covariance of a higher rank than any of them has.
    combinations = _independent_combinations(hypotheses[0])

    values_by_fit = []
    covariances = []
    degrees_by_fit = []
    for fit_result, hypothesis in zip(results, hypotheses, strict=True):
        estimates = fit_result.estimates
        matrix = combinations @ hypothesis
        values_by_fit.append(matrix @ estimates.rows(estimates.values))
        covariances.append(estimates.joint_covariance(matrix))
        degrees = estimates.degrees_of(matrix, np.zeros(len(matrix)))
        if len(results) > 1:
            degrees = complete_data_degrees(fit_result, degrees)
        degrees_by_fit.append(denominator_degrees(fit_result, degrees))

    covariance = np.mean(covariances, axis=0)
    return joint_test(np.array(values_by_fit), covariance, float(np.mean(degrees_by_fit))).p_value


def has_interaction(
    fit: Any, X: Any, varied: SettableColumn, values: list[Any], by: str, subgroups: list[Any]
) -> bool:
    """Tell whether a model lets some ``values`` of a column act differently in the subgroups."""
    if len(values) < 2 or len(subgroups) < 2:
        return False
    comparison = _Comparison(_TypicalRow(X, varied.table_names), varied.name, values[1:], values[0])
    differences = comparison.coded_differences(fit, [{by: label} for label in subgroups])
    if not np.allclose(differences, differences[0], rtol=_DEPENDENCE_TOLERANCE, atol=0):
        return True
    # If both mark strata, then each combination has a baseline of its own.
    coding = result_of(unwrap(fit)[0]).coding
    return {varied.name, by} <= {coding.columns[j] for j in coding.strata}


def _independent_combinations(matrix: Floats) -> Floats:
    """Return weights, of the shape (rank, rows), that combine a matrix's rows into a basis."""
    # Each column is scaled first, so that a coefficient's unit cannot pass for a lack of rank.
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    left_vectors, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    return left_vectors[:, singular_values > _RANK_TOLERANCE * singular_values[0]].T


# --- The labels of the table


def _table_index(
    summary: pd.DataFrame, comparison: _Comparison, blocks: list[_Setting], by_name: str | None
) -> pd.Index:
    """Index the effects by any class of the fit's ``summary``, any block, and the value."""
    levels = []
    if summary.index.nlevels > 1:
        levels.append(summary.index.unique("class"))
    if by_name is not None:
        levels.append(pd.Index([block[by_name] for block in blocks], name=by_name))
    levels.append(pd.Index(comparison.values, name=comparison.name, tupleize_cols=False))
    return pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]


def _subgroup_rows(fit: Any, X: Any, by: Any, results: list[FitResult]) -> dict[str, Any]:
    """Count each subgroup's rows, if ``X`` has as many for each imputation as were fitted."""
    groups = settable(fit, X, by, used=False).groups()
    counts = {label: is_member.sum() / len(results) for label, is_member in groups.items()}
    if not np.isclose(sum(counts.values()), results[0].figures.n_samples or 0):
        return {}
    return {"rows": {label: round(count) for label, count in counts.items()}}


def _corner_label(title: str | None, comparison: _Comparison, held: _Setting) -> str:
    """Add the reference, and where any other columns were held, to the summary's ``title``."""
    phrases = [title] if title else []
    phrases.append(f"{comparison.name} against {_shown(comparison.reference)}")
    if held:
        phrases.append("at " + ", ".join(f"{name}={_shown(value)}" for name, value in held.items()))
    return ", ".join(phrases)


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _held_columns(fit: Any, comparison: _Comparison, blocks: list[_Setting]) -> _Setting:
    """Return the typical value of each other column on which the effects depend, in some block.

    Each candidate is moved to its first and its last value, to see if the coded differences change.
    """
    typical = comparison.typical
    # A formula says which columns interact. A pipeline's transformers could combine any.
    has_transformers = len(steps(fit)) > 1
    candidates = typical.names if has_transformers else _interacting_columns(fit, comparison.name)
    at_typical = comparison.coded_differences(fit, blocks)

    held = {}
    for name, cells in zip(typical.names, typical.columns, strict=True):
        is_set = name == comparison.name or name in blocks[0]
        if is_set or name not in candidates:
            continue
        distinct = _sorted_values(cells.drop_duplicates())
        ends = distinct[:1] + distinct[-1:]
        settings = [{**block, name: value} for value in ends for block in blocks]
        at_ends = comparison.coded_differences(fit, settings).reshape(-1, *at_typical.shape)
        if not np.allclose(at_ends, at_typical, rtol=_DEPENDENCE_TOLERANCE, atol=0):
            held[name] = typical.values[name]
    return held


def _interacting_columns(fit: Any, name: str) -> list[str]:
    """Return the columns of every term of the fit's formula that reads the column ``name``."""
    formula = result_of(unwrap(fit)[0]).coding.formula
    if not formula:
        return []
    columns: list[str] = []
    for term in formula.reading(formula.columns.index(name)):
        for variable in formula.terms[term]:
            columns.extend(formula.columns[j] for j in formula.variables[variable].sources)
    return columns


# --- A made-up row of the user's table, with each column at its median or its commonest level


def _stacked(frames: list[Any]) -> Any:
    """Return the rows of several imputations as one table."""
    if len(frames) == 1:
        return frames[0]
    if column_labels(frames[0]) is None:
        return np.vstack(frames)
    return pd.concat([to_pandas(frame) for frame in frames], ignore_index=True)


class _TypicalRow:
    """The typical row of ``X``, which makes copies of itself with some cells set.

    Attributes
    ----------
    names, columns
        The name of each column of ``X``, and its cells that are not missing.
    values
        The typical value of each, by name.
    """

    def __init__(self, X: Any, names: list[str]) -> None:
        labels = column_labels(X)
        X = to_pandas(X)
        table = pd.DataFrame(X.toarray() if sparse.issparse(X) else X)
        self._is_frame = labels is not None
        self._table_labels = table.columns
        self.names = names
        self.columns = [column.dropna() for _, column in table.items()]
        self.values = dict(zip(self.names, map(_typical_value, self.columns), strict=True))

    def rows(self, settings: list[_Setting]) -> Any:
        """Return a row for each setting: a frame with the categories of ``X``, or else an array."""
        columns = {}
        for j, (name, typical_value) in enumerate(self.values.items()):
            cells = [setting.get(name, typical_value) for setting in settings]
            dtype = self.columns[j].dtype
            is_category = isinstance(dtype, pd.CategoricalDtype) and {*cells} <= {*dtype.categories}
            columns[j] = pd.Series(cells, dtype=dtype if is_category else None)
        frame = pd.DataFrame(columns).set_axis(self._table_labels, axis=1)
        return frame if self._is_frame else frame.to_numpy()


#: A column of objects is taken as text if there is any text among so many first cells.
_CELLS_INSPECTED = 100


def _typical_value(column: pd.Series) -> Any:
    """Return the median of numbers, or else the commonest value; on a tie, the first in order.

    The median is the lower one, so that it is a value that occurs.
    """
    if not len(column):
        return np.nan
    if column.dtype == object:
        is_text = any(isinstance(cell, str | bytes) for cell in column[:_CELLS_INSPECTED])
        if not is_text:
            column = column.infer_objects()
    if column.dtype.kind in "iuf":
        return as_meant(np.quantile(column.to_numpy(), 0.5, method="lower").item())
    counts = column.value_counts()
    commonest = counts.index[counts == counts.max()]
    return _sorted_values(commonest.to_series())[0]


def _sorted_values(cells: pd.Series) -> list[Any]:
    """Sort numbers by their size, and anything else as text."""
    values = [as_meant(cell) for cell in cells.tolist()]
    is_numeric = cells.dtype.kind in "biuf"
    return sorted(values, key=None if is_numeric else str)


# --- The effect as a curve, with its band


#: In inches, and as wide as a journal's column.
_FIGURE_SIZE = (3.5, 2.8)
#: The title and the label of the y axis wrap at so many characters.
_TITLE_WIDTH = 52
_Y_LABEL_WIDTH = 36


class EffectDisplay:
    """The effect of a measurement against a reference value, with its pointwise band.

    A factor's effects are drawn as a forest plot instead. Create it with :meth:`from_estimator`.

    Parameters
    ----------
    table : DataFrame
        One from :func:`effects`.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        if "reference" not in table.attrs:
            raise ValueError("EffectDisplay needs a table from effects, with its attrs.")
        self.table = table

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        column: str | int,
        values: Any = None,
        *,
        reference: Any = None,
        by: Any = None,
        level: float = 0.95,
        exponentiate: bool = False,
        ax: Any = None,
    ) -> Self:
        """Draw a column's effect in a fitted estimator.

        Parameters
        ----------
        estimator, X, column, values, reference, by, level, exponentiate
            As in :func:`effects`. Each level of ``by`` gets a curve.
        ax : matplotlib Axes, default=None
            Where to draw. By default a figure is made, as wide as a journal's column.

        Returns
        -------
        EffectDisplay
            The drawn display.
        """
        table = effects(
            estimator,
            X,
            column,
            values,
            reference=reference,
            by=by,
            level=level,
            exponentiate=exponentiate,
        )
        return cls(table).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the table.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default a figure is made, as wide as a journal's column.

        Returns
        -------
        EffectDisplay
            This display.
        """
        if self.table.attrs["is_curve"]:
            check_levels_of_curves(self.table)
            if not ax:
                _, ax = import_pyplot().subplots(figsize=_FIGURE_SIZE, layout="constrained")
            _draw_curves(ax, self.table)
            _label_axes(ax, self.table)
        else:
            ax = CoefficientDisplay(self.table).plot(ax=ax).ax_
        self.ax_ = ax
        self.figure_ = np.ravel(ax)[0].figure  # a forest plot may have several axes
        return self


def _draw_curves(ax: Any, table: pd.DataFrame) -> None:
    """Draw a curve and its band for each class and block, and the line of no effect."""
    is_ratio = bool(table.attrs.get("exponentiated"))
    # The last level of the index is the value. Each combination of the others has a curve.
    outer_levels = [table.index.get_level_values(j) for j in range(table.index.nlevels - 1)]
    curves = table.groupby(outer_levels, sort=False) if outer_levels else [((), table)]

    for number, (key, curve) in enumerate(curves):
        curve = curve.iloc[np.argsort(curve.index.get_level_values(-1))]
        x = curve.index.get_level_values(-1).to_numpy(dtype=np.float64)
        lower = curve["ci_lower"]
        upper = curve["ci_upper"]
        if is_ratio:  # a log axis can draw neither 0 nor infinity
            lower = lower.clip(1 / LARGEST_RATIO, LARGEST_RATIO)
            upper = upper.clip(1 / LARGEST_RATIO, LARGEST_RATIO)

        colour = nth_color(number)
        style = nth_line_style(number)
        label = escape_dollars(", ".join(map(str, key)))
        ax.fill_between(x, lower, upper, color=colour, alpha=BAND_OPACITY, linewidth=0)
        ax.plot(x, curve["estimate"], style, color=colour, label=label)

    ax.axhline(1 if is_ratio else 0, **REFERENCE_LINE)
    if is_ratio:
        from .ratio_ticks import label_ratios  # which imports matplotlib

        ax.set_yscale("log")
        label_ratios(ax.yaxis)


def _label_axes(ax: Any, table: pd.DataFrame) -> None:
    """Add the axes' labels, the title, and a legend if there are classes or blocks."""
    *outer_names, column_name = table.index.names
    quantity = table.attrs["ratio"] if table.attrs.get("exponentiated") else effect_name(table)
    y_label = f"{quantity}, with {100 * table.attrs['level']:g}% band"
    heading = fill(str(table.columns.name), _TITLE_WIDTH)

    ax.set_xlabel(escape_dollars(str(column_name)), fontsize=FONT_SIZE)
    ax.set_ylabel(fill(y_label, _Y_LABEL_WIDTH), fontsize=FONT_SIZE)
    ax.set_title(escape_dollars(heading), fontsize=FONT_SIZE)
    ax.tick_params(labelsize=FONT_SIZE)
    ax.spines[["right", "top"]].set_visible(False)
    if outer_names:
        title = escape_dollars(", ".join(map(str, outer_names)))
        ax.legend(title=title, frameon=False, fontsize=FONT_SIZE, title_fontsize=FONT_SIZE)
