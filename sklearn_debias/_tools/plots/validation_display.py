"""A calibration curve, over the spread of the predictions."""

from typing import Any, Self

import numpy as np
import pandas as pd

from ..._inference.limits import critical_value
from ..validation.calibration_curve import calibration_curve
from ..validation.held_out import hold_out
from .pyplot import import_pyplot

_POINTS, _STYLES, _BINS, _HISTOGRAM_HEIGHT = 8, ("-", "--", ":", "-."), 50, 0.14


class ValidationDisplay:
    """Observed against predicted risks or counts, as a smooth curve with its pointwise band.

    A histogram of the predictions lies under it. Create it with :meth:`from_estimator`.

    Parameters
    ----------
    curve : DataFrame
        The columns ``predicted``, ``observed``, ``ci_lower`` and ``ci_upper``. With several
        curves, the first level of its index names them.
    predictions : ndarray of shape (n_samples, n_curves)
        The held-out predictions.
    quantity : str, default="risk"
        What the axes show.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.
    """

    def __init__(self, curve: pd.DataFrame, predictions: Any, *, quantity: str = "risk") -> None:
        self.curve = curve
        self.predictions = predictions
        self.quantity = quantity

    @classmethod
    def from_estimator(
        cls,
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
        ax: Any = None,
    ) -> Self:
        """Draw the calibration of a model, on new rows or by cross-validation.

        Parameters
        ----------
        estimator, X, y, cv, times, groups, sample_weight, level, n_jobs
            As in :func:`validate`. Each time, or each of three or more classes, gets a curve.
        ax : matplotlib Axes, default=None
            Where to draw. By default a figure is made, as wide as a journal's column.

        Returns
        -------
        ValidationDisplay
            The drawn display.
        """
        critical_value(level)  # refuse a bad level before any work
        held = hold_out(estimator, X, y, cv, times, groups, sample_weight, n_jobs)
        curves = [calibration_curve(held, place, level) for place in range(len(held.blocks))]
        curve, labels = curves[0], [block.label for block in held.blocks]
        quantity = "risk" if held.kind.is_risk else "count"
        if held.kind.index:
            curve = pd.concat(curves, keys=labels, names=[held.kind.index])
        elif times is not None:
            quantity = f"risk by time {labels[0]:g}"
        predictions = np.column_stack([np.asarray(block.expected) for block in held.blocks])
        return cls(curve, predictions, quantity=quantity).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the curve.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default a figure is made, as wide as a journal's column.

        Returns
        -------
        ValidationDisplay
            This display.
        """
        ax = ax or import_pyplot().subplots(figsize=(3.5, 3.5), layout="constrained")[1]
        is_several = self.curve.index.nlevels > 1
        curves = self.curve.groupby(level=0, sort=False) if is_several else [("", self.curve)]
        top = 1.1 * self.curve[["predicted", "observed"]].to_numpy().max()
        top = min(top, 1.0) if self.quantity.startswith("risk") else top
        floor, edges = -(_HISTOGRAM_HEIGHT + 0.02) * top, np.linspace(0, top, _BINS + 1)
        ax.plot([0, top], [0, top], color="0.6", linewidth=0.8)
        for place, (label, own) in enumerate(curves):
            x, style = own["predicted"], {"color": f"C{place % 10}"}
            name = (f"{label:g}" if isinstance(label, float) else str(label)).replace("$", r"\$")
            ax.plot(x, own["observed"], _STYLES[place % 4], label=name, **style)
            ax.fill_between(x, own["ci_lower"], own["ci_upper"], alpha=0.18, linewidth=0, **style)
            counts = np.histogram(self.predictions[:, place], edges)[0]
            heights = floor + _HISTOGRAM_HEIGHT * top * counts / max(counts.max(), 1)
            ax.stairs(heights, edges, baseline=floor, fill=True, alpha=0.4, **style)
        ax.set(xlim=(0, top), ylim=(floor, top))
        ax.set_yticks([tick for tick in ax.get_xticks() if 0 <= tick <= top])
        ax.set_xlabel(f"predicted {self.quantity}", fontsize=_POINTS)
        ax.set_ylabel(f"observed {self.quantity}", fontsize=_POINTS)
        ax.tick_params(labelsize=_POINTS)
        ax.spines[["right", "top"]].set_visible(False)
        if is_several:
            title = self.curve.index.names[0]
            ax.legend(title=title, frameon=False, fontsize=_POINTS, title_fontsize=_POINTS)
        self.ax_, self.figure_ = ax, ax.figure
        return self
