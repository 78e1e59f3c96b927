"""A check of the theory's assumptions on the user's data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from textwrap import fill
from typing import Any, Self

import numpy as np
from scipy import stats

from .._constants import (
    MAX_LEVERAGE_SPREAD,
    MIN_QUANTILE_CORRELATION,
    MIN_STABILITY,
    NORMALITY_LEVEL,
)
from .._correction.fit_statistics import leave_one_out, measure_fit
from .._correction.paper import boundary
from .._likelihood.families import Bernoulli
from .._linalg import leverage
from .._models.logistic import BinaryModel
from .._result import FitResult
from .._typing import Floats
from .plotting import import_pyplot
from .replay import Replay, replay
from .wrappers import unwrap


class AssumptionDisplay:
    """Three checks of the theory on your data, and advice on whether to bootstrap.

    The panels show the leave-one-out predictors against a Gaussian, the rows' leverage
    against what Gaussian columns give, and the distance to the boundary past which no
    maximum likelihood estimate exists. Create it with :meth:`from_estimator`.

    Parameters
    ----------
    predictors : ndarray
        The leave-one-out linear predictors.
    leverage : ndarray of shape (n_samples,)
        The diagonal of the hat matrix of the columns, less the intercept's share.
    zeta, theta : float
        Rank over rows, and the signal strength.
    stability : float
        1 if the outcomes give all rows equal weight in the fit; 0 at the boundary.
    intercept : float, default=None
        For the logistic model, whose boundary is known: the intercept at the columns'
        means. If None, the last panel shows ``stability``.

    Attributes
    ----------
    prefer_bootstrap : bool
        Whether the predictors or the leverage are clearly unlike Gaussian columns'.
        This is a rule of thumb, not a test.
    figure_ : matplotlib Figure
        The figure.
    ax_ : ndarray of 3 matplotlib Axes
        The panels.
    """

    def __init__(
        self,
        *,
        predictors: Floats,
        leverage: Floats,
        zeta: float,
        theta: float,
        stability: float,
        intercept: float | None = None,
    ) -> None:
        self.predictors = predictors
        self.leverage = leverage
        self.zeta = zeta
        self.theta = theta
        self.stability = stability
        self.intercept = intercept
        self._counts: tuple[Floats | None, Floats | None] = None, None
        self._remedy = "Prefer bootstrap()"

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, ax: Any = None, sample_weight: Any = None
    ) -> Self:
        """Check a fitted estimator.

        Parameters
        ----------
        estimator : estimator
            A fitted estimator of this package, or a pipeline or search that ends in one.
        X, y : array-like
            The data on which it was fitted.
        ax : sequence of 3 matplotlib Axes, default=None
            Where to draw. By default a figure is made.
        sample_weight : array-like of shape (n_samples,), default=None
            The counts with which it was fitted, if any. Up to a total of 100,000, ``predictors``
            and ``leverage`` repeat each row by its count; beyond, they hold it once.

        Returns
        -------
        AssumptionDisplay
            The drawn display.
        """
        model, X, _ = unwrap(estimator, X)
        repeated = replay(estimator, X, y, sample_weight)
        departures, stability = measure(repeated)
        display = cls(
            predictors=departures.predictors.values,
            leverage=departures.leverage.values,
            zeta=departures.zeta,
            theta=model.theta_,
            stability=stability,
            intercept=_boundary_intercept(repeated.fit_result),
        )
        display._counts = departures.predictors.counts, departures.leverage.counts
        if repeated.study.outcome.competing is not None:  # which bootstrap cannot simulate
            display._remedy = "summary() may be off, so check the columns for skew and outliers"
        return display.plot(ax=ax)

    @property
    def prefer_bootstrap(self) -> bool:
        return bool(self._departures().concerns)

    def _departures(self) -> Departures:
        return Departures(
            predictors=Values.of(np.asarray(self.predictors), self._counts[0]),
            leverage=Values.of(np.asarray(self.leverage), self._counts[1]),
            zeta=self.zeta,
        )

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the three panels.

        Parameters
        ----------
        ax : sequence of 3 matplotlib Axes, default=None
            Where to draw. By default a figure is made.

        Returns
        -------
        AssumptionDisplay
            This display.
        """
        plt = import_pyplot()
        is_own_figure = ax is None
        if is_own_figure:
            _, ax = plt.subplots(1, 3, figsize=(11, 3.9), layout="constrained")
        self.ax_ = np.ravel(ax)
        if len(self.ax_) != 3:
            raise ValueError(f"ax must hold 3 axes, one for each check; got {len(self.ax_)}.")
        departures = self._departures()
        _draw_predictors(self.ax_[0], departures)
        _draw_leverage(self.ax_[1], departures)
        if self.intercept is None:
            self._draw_stability(self.ax_[2])
        else:
            self._draw_boundary(self.ax_[2], self.intercept)
        concerns = departures.concerns
        advice = "No clear departure from the theory: summary() should serve."
        if concerns:
            advice = f"{self._remedy}: {' and '.join(concerns)}."
        self.figure_ = self.ax_[0].figure
        color = "C3" if concerns else "black"
        if is_own_figure:
            self.figure_.suptitle(fill(advice, 110), color=color)
        else:
            label = self.ax_[1].xaxis.label
            style = {"ha": "center", "va": "top", "color": color}
            self.ax_[1].annotate(fill(advice, 40), (0.5, -0.5), xycoords=label, **style)
        return self

    def _draw_boundary(self, ax: Any, intercept: float) -> None:
        thetas = np.linspace(0, max(5.0, 1.3 * self.theta), 25)
        limits = [boundary(Bernoulli(), theta, intercept) for theta in thetas]
        top = max(0.55, 1.15 * self.zeta)
        ax.fill_between(thetas, limits, top, color="C1", alpha=0.25, label="no ML estimate")
        _mark(ax, self.theta, self.zeta)
        ax.set(
            xlabel="signal strength θ", ylabel="ζ = rank / n", xlim=(0, thetas[-1]), ylim=(0, top)
        )
        ax.set_title(
            f"ζ is {self.zeta / boundary(Bernoulli(), self.theta, intercept):.0%} of the boundary"
        )
        ax.legend(frameon=False)

    def _draw_stability(self, ax: Any) -> None:
        ax.axhspan(0, MIN_STABILITY, color="C1", alpha=0.25, label="a few rows decide the fit")
        _mark(ax, self.zeta, self.stability)
        ax.set(
            xlabel="ζ = rank / n", ylabel="stability (0 at the boundary)", xlim=(0, 1), ylim=(0, 1)
        )
        ax.set_title(f"Distance to the boundary: {self.stability:.2f}")
        ax.legend(frameon=False, loc="lower right")


def _boundary_intercept(fit_result: FitResult) -> float | None:
    """Return the intercept at the columns' means, if the existence boundary follows from it."""
    if not isinstance(fit_result.model, BinaryModel):
        return None
    return float(fit_result.estimates.values.predictor(fit_result.mean))


def _draw_predictors(ax: Any, departures: Departures) -> None:
    ax.axline((0, 0), slope=1, color="C1", label="Gaussian")
    ax.plot(*departures.quantiles, ".", markersize=4, label="your rows")
    ax.set(title="Leave-one-out predictors", xlabel="Gaussian quantile", ylabel="standardised")
    ax.legend(frameon=False)


def _draw_leverage(ax: Any, departures: Departures) -> None:
    reference, sample = departures.gaussian_leverage, departures.leverage
    low = min(sample.values.min(), reference.ppf(0.001))
    edges = np.linspace(low, max(sample.values.max(), reference.ppf(0.999)), 41)
    expected = sample.size * np.diff(reference.cdf(edges))
    ax.hist(sample.values, edges, weights=sample.counts, label="your rows")
    ax.stairs(expected, edges, color="C1", linewidth=1.5, label="Gaussian columns")
    title = f"Leverage: {departures.leverage_spread:.1f} times the Gaussian spread"
    ax.margins(y=0.3)
    ax.set(title=title, xlabel="leverage", ylabel="rows")
    ax.legend(frameon=False)


def _mark(ax: Any, x: float, y: float) -> None:
    ax.plot(x, y, "o", clip_on=False)
    ax.annotate("your fit", (x, y), xytext=(6, -12), textcoords="offset points")


# --- How far a study's rows are from those of Gaussian columns


#: Counts are spelled out as rows up to this total.
_MAX_ROWS = 100_000


def measure(repeated: Replay) -> tuple[Departures, float]:
    """Return a fit's departures, and its stability."""
    design = repeated.study.design
    fit_statistics = measure_fit(repeated.raw, repeated.focus_indices)
    if design.is_saturated:
        raise ValueError(
            "A saturated table gets Firth's fit, which assumes nothing of the columns."
        )
    predictors, usable = leave_one_out(repeated.raw)
    leverages = design.leverage
    if fit_statistics.rank:
        predictors = predictors - fit_statistics.focus @ fit_statistics.delta
        leverages = leverages - leverage(
            fit_statistics.focus, np.ones(len(usable)), design.row_counts
        )
    else:  # the theory assumes nothing of the focus columns, but there are no others to show
        fit_statistics = measure_fit(repeated.raw, repeated.focus_indices[:0])
    if design.rank == 0 or not usable.any() or np.ptp(predictors[usable]) == 0:
        raise ValueError("The fit uses no column, so there is nothing to check.")
    repeats = repeated.study.outcome.sample.repeats
    departures = Departures(
        predictors=Values.of(predictors[usable], repeats[usable]),
        leverage=Values.of(leverages * design.row_counts.sum() / repeats.sum(), repeats),
        zeta=fit_statistics.rank / repeats.sum(),
    )
    return departures, fit_statistics.stability


@dataclass(frozen=True)
class Departures:
    """The leave-one-out predictors and the leverage, against what the theory assumes."""

    predictors: Values
    leverage: Values
    zeta: float

    @cached_property
    def gaussian_leverage(self) -> Any:
        n = self.leverage.size
        return stats.beta(self.zeta * n / 2, max(n - 1 - self.zeta * n, 1) / 2)

    @property
    def leverage_spread(self) -> float:
        return float(self.leverage.spread / self.gaussian_leverage.std())

    @cached_property
    def quantiles(self) -> tuple[Floats, Floats]:
        """Return the Gaussian's, and the standardised predictors'."""
        values, counts, size = self.predictors.values, self.predictors.counts, self.predictors.size
        order, n = np.argsort(values), min(size, _MAX_ROWS)
        shares = (np.arange(n) + 0.5) / n
        rows = order[np.searchsorted(np.cumsum(counts[order]), shares * size)]
        centred = values[rows] - np.average(values, weights=counts)
        return stats.norm.ppf(shares), centred / self.predictors.spread

    @property
    def concerns(self) -> list[str]:
        concerns = []
        is_bent = np.corrcoef(*self.quantiles)[0, 1] < MIN_QUANTILE_CORRELATION
        # In a small sample a bend is often chance, and in a large one any bend is significant.
        sample = self.quantiles[1][:: 1 + len(self.quantiles[1]) // 5000]
        if is_bent and len(sample) > 2 and stats.shapiro(sample).pvalue < NORMALITY_LEVEL:
            concerns.append("the predictors are not Gaussian")
        if self.leverage_spread > MAX_LEVERAGE_SPREAD:
            concerns.append("leverage is very uneven")
        return concerns


@dataclass(frozen=True)
class Values:
    """Values, each of which stands for ``counts`` rows."""

    values: Floats
    counts: Floats

    @classmethod
    def of(cls, values: Floats, counts: Floats | None = None) -> Values:
        if counts is not None and counts.sum() > _MAX_ROWS:
            return cls(values=values, counts=counts)
        values = values if counts is None else np.repeat(values, counts.astype(np.intp))
        return cls(values=values, counts=np.ones(len(values)))

    @property
    def size(self) -> int:
        return round(self.counts.sum())

    @property
    def spread(self) -> float:
        return float(np.sqrt(np.cov(self.values, aweights=self.counts, ddof=0)))
