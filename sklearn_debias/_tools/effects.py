"""One column's effect against a reference value, through every term that holds it."""

from __future__ import annotations

from collections.abc import Callable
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
from .contrasts import combined
from .forest_plot import CoefficientDisplay
from .plotting import import_pyplot
from .pooling import complete_degrees, joint_degrees, joint_test, with_frames
from .settable_column import SettableColumn, settable
from .wrappers import final_step, steps, unwrap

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
    if broken_relations(flat, np.zeros(flat.shape[1]), relations, constant).any():
        names = [fit_result.coding.names[j] for j in estimates.dropped]
        raise ValueError(
            f"The data cannot estimate every such effect of {name!r}: the fit dropped "
            f"{listing(names)} as aliased or constant. Ask for other values or another "
            "reference, or merge levels."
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


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


# --- A made-up row of the user's table, with each column at its median or its commonest level


_Setting = dict[str, Any]


def stacked(frames: list[Any]) -> Any:
    """Return the rows of several imputations as one table."""
    if len(frames) == 1:
        return frames[0]
    if column_labels(frames[0]) is None:
        return np.vstack(frames)
    return pd.concat([to_pandas(frame) for frame in frames], ignore_index=True)


class TypicalRow:
    """Makes copies of that row with some cells set, in the form and the types of ``X``."""

    def __init__(self, X: Any) -> None:
        labels, X = column_labels(X), to_pandas(X)
        self._is_frame = labels is not None
        self._table = pd.DataFrame(X.toarray() if sparse.issparse(X) else X)
        is_text = labels is not None and all(isinstance(label, str) for label in labels)
        self._names = (
            labels if labels and is_text else [f"x{j}" for j in range(self._table.shape[1])]
        )
        self._columns = [column.dropna() for _, column in self._table.items()]
        self._typical = dict(zip(self._names, map(_typical, self._columns), strict=True))

    def rows(self, settings: list[_Setting]) -> Any:
        """Return a row for each setting."""
        columns = {}
        for j, (name, typical) in enumerate(self._typical.items()):
            cells, dtype = [own.get(name, typical) for own in settings], self._columns[j].dtype
            is_level = isinstance(dtype, pd.CategoricalDtype) and {*cells} <= {*dtype.categories}
            columns[j] = pd.Series(cells, dtype=dtype if is_level else None)
        frame = pd.DataFrame(columns).set_axis(self._table.columns, axis=1)
        return frame if self._is_frame else frame.to_numpy()

    def mattering(
        self,
        fit: Any,
        measure: Callable[[list[_Setting]], Floats],
        blocks: list[_Setting],
        varied: str,
    ) -> _Setting:
        """Return where those columns were held that change what ``measure`` gives in some block."""
        suspects = self._names if len(steps(fit)) > 1 else _partners(fit, varied)
        held, usual = {}, measure(blocks)
        for name, column in zip(self._names, self._columns, strict=True):
            if name in (varied, *blocks[0]) or name not in suspects:
                continue
            others = _sorted(column.drop_duplicates())
            probes = measure(
                [{**block, name: each} for each in others[:1] + others[-1:] for block in blocks]
            )
            if not np.allclose(probes.reshape(-1, *usual.shape), usual, rtol=1e-9, atol=0):
                held[name] = self._typical[name]
        return held


def _typical(column: pd.Series) -> Any:
    """Return the median of numbers, or else the commonest value; on a tie, the first in order."""
    if not len(column):
        return np.nan
    if column.dtype == object and not any(isinstance(cell, str | bytes) for cell in column[:100]):
        column = column.infer_objects()
    if column.dtype.kind in "iuf":
        return as_meant(np.quantile(column.to_numpy(), 0.5, method="lower").item())
    counts = column.value_counts()
    return _sorted(counts.index[counts == counts.max()].to_series())[0]


def _sorted(cells: pd.Series) -> list[Any]:
    values = [as_meant(each) for each in cells.tolist()]
    return sorted(values, key=None if cells.dtype.kind in "biuf" else str)


def _partners(fit: Any, column: str) -> list[str]:
    """Return the columns that share a term of the fit's formula with one column."""
    formula = result_of(unwrap(fit)[0]).coding.formula
    if not formula:
        return []
    terms = (formula.terms[j] for j in formula.reading(formula.columns.index(column)))
    return [
        formula.columns[j] for term in terms for v in term for j in formula.variables[v].sources
    ]


# --- The effect as a curve, with its band


_POINTS, _STYLES = 8, ("-", "--", ":", "-.")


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
        options = {"reference": reference, "by": by, "level": level, "exponentiate": exponentiate}
        return cls(effects(estimator, X, column, values, **options)).plot(ax=ax)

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
        if not self.table.attrs["is_curve"]:
            ax = CoefficientDisplay(self.table).plot(ax=ax).ax_
        else:
            ax = ax or import_pyplot().subplots(figsize=(3.5, 2.8), layout="constrained")[1]
            self._draw(ax)
        self.ax_, self.figure_ = ax, np.ravel(ax)[0].figure
        return self

    def _draw(self, ax: Any) -> None:
        table, (*outer, name) = self.table, self.table.index.names
        is_ratio, attrs = bool(table.attrs.get("exponentiated")), table.attrs
        blocks = (
            table.groupby([table.index.get_level_values(j) for j in range(len(outer))], sort=False)
            if outer
            else [((), table)]
        )
        for place, (key, block) in enumerate(blocks):
            block = block.iloc[np.argsort(block.index.get_level_values(-1))]
            x, colour = (
                block.index.get_level_values(-1).to_numpy(dtype=np.float64),
                f"C{place % 10}",
            )
            limits = (
                block[end].clip(*(1e-100, 1e100) if is_ratio else ())
                for end in ("ci_lower", "ci_upper")
            )
            ax.fill_between(x, *limits, color=colour, alpha=0.18, linewidth=0)
            ax.plot(
                x,
                block["estimate"],
                _STYLES[place % 4],
                color=colour,
                label=_plain(", ".join(map(str, key))),
            )
        ax.axhline(int(is_ratio), color="0.6", linewidth=0.8, zorder=0)
        if is_ratio:
            from .ratio_ticks import label_ratios  # which imports matplotlib

            ax.set_yscale("log")
            label_ratios(ax.yaxis)
        quantity = attrs["ratio"] if is_ratio else f"log {attrs['ratio']}"
        ax.set_xlabel(_plain(str(name)), fontsize=_POINTS)
        ax.set_ylabel(
            fill(f"{quantity}, with {100 * attrs['level']:g}% band", 36), fontsize=_POINTS
        )
        ax.set_title(_plain(fill(str(table.columns.name), 52)), fontsize=_POINTS)
        ax.tick_params(labelsize=_POINTS)
        ax.spines[["right", "top"]].set_visible(False)
        if outer:
            title = _plain(", ".join(map(str, outer)))
            ax.legend(title=title, frameon=False, fontsize=_POINTS, title_fontsize=_POINTS)


def _plain(text: str) -> str:
    return text.replace("$", r"\$")
