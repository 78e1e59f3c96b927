"""A plot of each effect of a Cox model over time."""

from textwrap import fill
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from ..._inference.drift_scores import kaplan_meier_clock
from ..._inference.limits import critical_value
from ..._text import listing, plain_label
from ..._typing import Floats
from ..checks.residuals import schoenfeld
from ..replay import cox_replay
from .pyplot import import_pyplot

_MOST_PANELS, _KNOTS = 24, 4


class ProportionalHazardsDisplay:
    """Each coefficient of a Cox model over time, as R's ``plot(cox.zph(fit))`` shows it.

    The points are scaled Schoenfeld residuals about the corrected coefficient, and the curve is a
    natural spline through them, with a pointwise band. Under proportional hazards it is level.
    Time is on the Kaplan-Meier scale. Create it with :meth:`from_estimator`.

    Parameters
    ----------
    effects : DataFrame
        The scaled residuals, indexed by event time, with a column for each coefficient.
    clock, weights : ndarray
        Each event's place on the axis of time, and its weight.
    summary : DataFrame
        The coefficients' rows of ``summary()``.
    level : float, default=0.95
        The confidence level of the band.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : ndarray of matplotlib Axes
        A panel for each coefficient.
    """

    def __init__(
        self,
        effects: pd.DataFrame,
        *,
        clock: Floats,
        weights: Floats,
        summary: pd.DataFrame,
        level: float = 0.95,
    ) -> None:
        self.effects = effects
        self.clock = clock
        self.weights = weights
        self.summary = summary
        self.level = level

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        features: Any = None,
        level: float = 0.95,
        ax: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Draw the effects of a fitted Cox model.

        Parameters
        ----------
        estimator : estimator
            A fitted :class:`DebiasedCoxPH`, or a pipeline or search that ends in one.
        X, y : array-like
            The data on which it was fitted.
        features : str, int or list of them, default=None
            The terms or coefficients to draw. By default all, if they are at most 24.
        level : float, default=0.95
            Confidence level.
        ax : sequence of matplotlib Axes, default=None
            Where to draw, one for each coefficient. By default a figure is made.
        sample_weight : array-like of shape (n_samples,), default=None
            The weights with which it was fitted, if any.

        Returns
        -------
        ProportionalHazardsDisplay
            The drawn display.
        """
        full, likelihood = cox_replay(estimator, X, y, sample_weight)
        fit_result, design, objective = full.fit_result, full.study.design, full.raw.objective
        chosen = (
            design.kept
            if features is None
            else np.intersect1d(fit_result.coding.select(features), design.kept)
        )
        if not len(chosen) or (features is None and len(chosen) > _MOST_PANELS):
            raise ValueError(
                f"There are {len(chosen)} coefficients to draw. Name from 1 to {_MOST_PANELS} in "
                f"features, among {listing(full.study.names(range(design.rank)))}."
            )
        (rows, values), estimates = schoenfeld(full, likelihood), fit_result.estimates
        root = design.to_columns(full.raw.curvature.factor.T)
        weights = objective.outcome.omega[rows]
        moves = values[:, design.kept] @ root @ root[np.searchsorted(design.kept, chosen)].T
        moves -= np.average(moves, axis=0, weights=weights)  # which only a penalty leaves
        effects = estimates.values.coef[chosen] + moves * weights.sum() / estimates.k
        index = pd.Index(np.asarray(objective.outcome.time)[rows], name="time")
        return cls(
            pd.DataFrame(effects, index, [fit_result.coding.names[j] for j in chosen]),
            clock=kaplan_meier_clock(likelihood)[likelihood.sets.last[rows]],
            weights=weights,
            summary=fit_result.table(level, None, False).iloc[estimates.rows_of(chosen)],
            level=level,
        ).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the panels.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            Where to draw, one for each coefficient. By default a figure is made.

        Returns
        -------
        ProportionalHazardsDisplay
            This display.
        """
        count = self.effects.shape[1]
        if ax is None:
            per_row = min(count, 3)
            size = 3.2 * per_row, 2.5 * (down := -(-count // per_row))
            figure = import_pyplot().figure(figsize=size, layout="constrained")
            ax = [figure.add_subplot(down, per_row, j + 1) for j in range(count)]
        self.ax_ = np.ravel(ax)
        if len(self.ax_) != count:
            raise ValueError(
                f"ax must hold {count} axes, one for each effect; got {len(self.ax_)}."
            )
        grid = np.linspace(self.clock.min(), self.clock.max(), 100)
        curves, spread = self._smoothed(grid)
        marks = np.searchsorted(self.clock, grid[[0, 25, 50, 75, 99]]).clip(0, len(self.clock) - 1)
        for j, (axis, (name, points)) in enumerate(
            zip(self.ax_, self.effects.items(), strict=True)
        ):
            row = self.summary.iloc[j]
            half_width = critical_value(self.level) * row["std_error"] * spread
            axis.plot(self.clock, points, ".", color="0.7", markersize=3)
            axis.axhline(row["estimate"], color="C1", linestyle="--", linewidth=1)
            axis.plot(grid, curves[:, j], color="C0")
            axis.fill_between(
                grid, curves[:, j] - half_width, curves[:, j] + half_width, alpha=0.25, zorder=2
            )
            axis.set_xticks(
                self.clock[marks], [f"{float(f'{t:.3g}'):g}" for t in self.effects.index[marks]]
            )
            axis.set(xlabel="time", ylabel="log hazard ratio")
            axis.set_title(fill(plain_label(str(name)), 32).replace("$", r"\$"), fontsize=10)
        self.figure_ = self.ax_[0].figure
        return self

    def _smoothed(self, grid: Floats) -> tuple[Floats, Floats]:
        """Return the curves, and their error over that of a constant."""
        # The distinct times are the same for counts as for repeated rows.
        distinct = np.unique(self.clock)
        knots = np.unique(np.quantile(distinct, np.linspace(0, 1, _KNOTS), method="nearest"))
        at, along = np.ones((len(self.clock), 1)), np.ones((len(grid), 1))
        if len(knots) > 1:
            spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
            at, along = spline(self.clock), spline(grid)
        weighted = at.T * self.weights / self.weights.sum()
        solved = along @ np.linalg.pinv(weighted @ at)
        return solved @ weighted @ self.effects.to_numpy(), np.sqrt(np.sum(solved * along, axis=1))
