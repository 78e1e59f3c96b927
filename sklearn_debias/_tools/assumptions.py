"""A check of the theory's assumptions on the user's data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from textwrap import fill
from typing import Any, NamedTuple, Self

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
from .plotting import BAND_OPACITY, import_pyplot
from .pooling import copies_of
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
        # How many rows each value stands for. None means one.
        self._predictor_counts: Floats | None = None
        self._leverage_counts: Floats | None = None
        self._remedy = "Prefer bootstrap()"

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, ax: Any = None, sample_weight: Any = None
    ) -> Self:
        """Check a fitted estimator.

        Parameters
        ----------
        estimator : estimator
            A fitted estimator of this package, or a pipeline or search that ends in one. Of
            several imputations, the first is checked.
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
        estimator, X, y, sample_weight = copies_of(estimator, X, y, sample_weight).arguments()[0]
        model, X, _ = unwrap(estimator, X)
        replayed = replay(estimator, X, y, sample_weight)
        departures, stability = measure_departures(replayed)
        display = cls(
            predictors=departures.predictors.values,
            leverage=departures.leverage.values,
            zeta=departures.zeta,
            theta=model.theta_,
            stability=stability,
            intercept=_boundary_intercept(replayed.fit_result),
        )
        display._predictor_counts = departures.predictors.counts
        display._leverage_counts = departures.leverage.counts
        outcome = replayed.study.outcome
        if outcome.competing is not None or outcome.sample.robust:  # which bootstrap refuses
            display._remedy = "summary() may be off, so check the columns for skew and outliers"
        if getattr(model, "method_", None) == "firth":  # which bootstrap would leave as it is
            display._remedy = "Firth's fit needs no Gaussian columns, but check those for errors"
        if replayed.raw.objective.is_least_squares:
            display._remedy = "Least squares holds for any columns, but check those for errors"
        return display.plot(ax=ax)

    @property
    def prefer_bootstrap(self) -> bool:
        return bool(self._departures().concerns)

    def _departures(self) -> Departures:
        return Departures(
            predictors=CountedValues.of(np.asarray(self.predictors), self._predictor_counts),
            leverage=CountedValues.of(np.asarray(self.leverage), self._leverage_counts),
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
        self.figure_ = self.ax_[0].figure
        self._write_advice(departures.concerns, is_own_figure=is_own_figure)
        return self

    def _write_advice(self, concerns: list[str], *, is_own_figure: bool) -> None:
        if concerns:
            advice = f"{self._remedy}: {' and '.join(concerns)}."
            color = "C3"
        else:
            advice = "No clear departure from the theory: summary() should serve."
            color = "black"

        if is_own_figure:
            self.figure_.suptitle(fill(advice, width=110), color=color)
            return
        # The title of the user's figure is theirs, so the advice goes under the middle panel.
        middle = self.ax_[1]
        middle.annotate(
            fill(advice, width=40),
            (0.5, -0.5),
            xycoords=middle.xaxis.label,
            ha="center",
            va="top",
            color=color,
        )

    def _draw_boundary(self, ax: Any, intercept: float) -> None:
        """Mark the fit against the ``zeta`` beyond which a logistic model has no maximum."""
        theta_end = max(_LEAST_THETA_AXIS, _THETA_HEADROOM * self.theta)
        zeta_end = max(_LEAST_ZETA_AXIS, _ZETA_HEADROOM * self.zeta)
        thetas = np.linspace(0, theta_end, _BOUNDARY_POINTS)
        zetas = [boundary(Bernoulli(), theta, intercept) for theta in thetas]
        ax.fill_between(
            thetas, zetas, zeta_end, color="C1", alpha=BAND_OPACITY, label="no ML estimate"
        )
        _mark_fit(ax, self.theta, self.zeta)
        ax.set(
            xlabel="signal strength θ",
            ylabel="ζ = rank / n",
            xlim=(0, theta_end),
            ylim=(0, zeta_end),
        )
        share_of_boundary = self.zeta / boundary(Bernoulli(), self.theta, intercept)
        ax.set_title(f"ζ is {share_of_boundary:.0%} of the boundary")
        ax.legend(frameon=False)

    def _draw_stability(self, ax: Any) -> None:
        """Mark the fit's stability, which stands in for a boundary that is not known."""
        ax.axhspan(
            0, MIN_STABILITY, color="C1", alpha=BAND_OPACITY, label="a few rows decide the fit"
        )
        _mark_fit(ax, self.zeta, self.stability)
        ax.set(
            xlabel="ζ = rank / n", ylabel="stability (0 at the boundary)", xlim=(0, 1), ylim=(0, 1)
        )
        ax.set_title(f"Distance to the boundary: {self.stability:.2f}")
        ax.legend(frameon=False, loc="lower right")


#: Each axis of the boundary's panel reaches at least this far, and this multiple of the fit's own
#: value. The boundary itself never passes a zeta of 0.5.
_LEAST_THETA_AXIS = 5.0
_THETA_HEADROOM = 1.3
_LEAST_ZETA_AXIS = 0.55
_ZETA_HEADROOM = 1.15
_BOUNDARY_POINTS = 25
#: The histogram of the leverage covers every row, and the Gaussian law between these quantiles.
_LEVERAGE_RANGE = (0.001, 0.999)
_LEVERAGE_BINS = 40


def _boundary_intercept(fit_result: FitResult) -> float | None:
    """Return the intercept at the columns' means, if the existence boundary follows from it."""
    if not isinstance(fit_result.model, BinaryModel):
        return None
    return float(fit_result.estimates.values.predictor(fit_result.mean))


def _draw_predictors(ax: Any, departures: Departures) -> None:
    quantiles = departures.quantiles
    ax.axline((0, 0), slope=1, color="C1", label="Gaussian")
    ax.plot(quantiles.gaussian, quantiles.observed, ".", markersize=4, label="your rows")
    ax.set(title="Leave-one-out predictors", xlabel="Gaussian quantile", ylabel="standardised")
    ax.legend(frameon=False)


def _draw_leverage(ax: Any, departures: Departures) -> None:
    gaussian_law = departures.gaussian_leverage
    observed = departures.leverage
    gaussian_low, gaussian_high = gaussian_law.ppf(_LEVERAGE_RANGE)
    low = min(observed.values.min(), gaussian_low)
    high = max(observed.values.max(), gaussian_high)
    edges = np.linspace(low, high, _LEVERAGE_BINS + 1)
    expected_rows = observed.size * np.diff(gaussian_law.cdf(edges))

    ax.hist(observed.values, edges, weights=observed.counts, label="your rows")
    ax.stairs(expected_rows, edges, color="C1", linewidth=1.5, label="Gaussian columns")
    title = f"Leverage: {departures.leverage_spread:.1f} times the Gaussian spread"
    ax.margins(y=0.3)
    ax.locator_params(axis="x", nbins=4)  # since the labels can have three decimals
    ax.set(title=title, xlabel="leverage", ylabel="rows")
    ax.legend(frameon=False)


def _mark_fit(ax: Any, x: float, y: float) -> None:
    ax.plot(x, y, "o", clip_on=False)
    ax.annotate("your fit", (x, y), xytext=(6, -12), textcoords="offset points")


# --- How far a study's rows are from those of Gaussian columns


#: Counts are spelled out as rows up to this total.
_MAX_ROWS = 100_000
#: scipy's p-value for Shapiro and Wilk's test is accurate up to this many values.
_MAX_SHAPIRO_ROWS = 5000


def measure_departures(replayed: Replay) -> tuple[Departures, float]:
    """Return a fit's departures from Gaussian columns, and its stability.

    The theory assumes nothing of the focus columns, so their part is taken out of both the
    predictors and the leverage. See "Focus columns" in ``doc/theory.rst``.
    """
    design = replayed.study.design
    fit_statistics = measure_fit(replayed.raw, replayed.focus_indices)
    if design.is_saturated:
        raise ValueError(
            "A saturated table gets Firth's fit, which assumes nothing of the columns."
        )

    predictors, is_predictable = leave_one_out(replayed.raw)
    leverages = design.leverage
    if fit_statistics.rank:
        focus = fit_statistics.focus
        predictors = predictors - focus @ fit_statistics.delta
        leverages = leverages - leverage(focus, np.ones(len(focus)), design.row_counts)
    else:
        # Every column is in focus, which would leave nothing to show. So treat them all as bulk.
        no_focus = replayed.focus_indices[:0]
        fit_statistics = measure_fit(replayed.raw, no_focus)
    if design.rank == 0 or not is_predictable.any() or np.ptp(predictors[is_predictable]) == 0:
        raise ValueError("The fit uses no column, so there is nothing to check.")

    # The design counts the effective sample size, but the display counts the rows observed.
    repeats = replayed.study.outcome.sample.repeats
    n_observed = repeats.sum()
    departures = Departures(
        predictors=CountedValues.of(predictors[is_predictable], repeats[is_predictable]),
        leverage=CountedValues.of(leverages * design.row_counts.sum() / n_observed, repeats),
        zeta=fit_statistics.rank / n_observed,
    )
    return departures, fit_statistics.stability


class Quantiles(NamedTuple):
    """The points of a normal quantile plot, in rising order."""

    gaussian: Floats
    observed: Floats  # standardised


@dataclass(frozen=True)
class Departures:
    """The leave-one-out predictors and the leverage, against what the theory assumes."""

    predictors: CountedValues
    leverage: CountedValues
    zeta: float

    @cached_property
    def gaussian_leverage(self) -> Any:
        """Return the law of a row's leverage in Gaussian columns: Beta(p / 2, (n - 1 - p) / 2)."""
        n = self.leverage.size
        rank = self.zeta * n
        residual_df = max(n - 1 - rank, 1)
        return stats.beta(rank / 2, residual_df / 2)

    @property
    def leverage_spread(self) -> float:
        """Return the standard deviation of the leverage, over that for Gaussian columns."""
        return float(self.leverage.std / self.gaussian_leverage.std())

    @cached_property
    def quantiles(self) -> Quantiles:
        """Return the quantiles of the Gaussian and of the predictors, at ``(i - 0.5) / n``."""
        predictors = self.predictors
        n_points = min(predictors.size, _MAX_ROWS)
        levels = (np.arange(n_points) + 0.5) / n_points

        order = np.argsort(predictors.values)
        ranks = np.cumsum(predictors.counts[order])
        rows = order[np.searchsorted(ranks, levels * predictors.size)]
        standardised = (predictors.values[rows] - predictors.mean) / predictors.std
        return Quantiles(gaussian=stats.norm.ppf(levels), observed=standardised)

    @property
    def concerns(self) -> list[str]:
        """Name each clear departure from Gaussian columns."""
        concerns = []
        if self._predictors_are_not_gaussian():
            concerns.append("the predictors are not Gaussian")
        if self.leverage_spread > MAX_LEVERAGE_SPREAD:
            concerns.append("leverage is very uneven")
        return concerns

    def _predictors_are_not_gaussian(self) -> bool:
        """Tell whether the quantile plot is bent, and Shapiro and Wilk's test rejects too.

        It takes both. In a small sample a bend is often chance, and in a large one any bend is
        significant.
        """
        gaussian, observed = self.quantiles
        is_bent = np.corrcoef(gaussian, observed)[0, 1] < MIN_QUANTILE_CORRELATION
        stride = 1 + len(observed) // _MAX_SHAPIRO_ROWS
        thinned = observed[::stride]
        if not is_bent or len(thinned) < 3:  # the test needs three values
            return False
        return bool(stats.shapiro(thinned).pvalue < NORMALITY_LEVEL)


@dataclass(frozen=True)
class CountedValues:
    """Values, each of which stands for ``counts`` rows."""

    values: Floats
    counts: Floats

    @classmethod
    def of(cls, values: Floats, counts: Floats | None = None) -> CountedValues:
        """Repeat each value by its count, unless that would give over ``_MAX_ROWS`` of them."""
        if counts is not None:
            if counts.sum() > _MAX_ROWS:
                return cls(values=values, counts=counts)
            values = np.repeat(values, counts.astype(np.intp))
        return cls(values=values, counts=np.ones(len(values)))

    @property
    def size(self) -> int:
        return round(self.counts.sum())

    @property
    def mean(self) -> float:
        return float(np.average(self.values, weights=self.counts))

    @property
    def std(self) -> float:
        return float(np.sqrt(np.cov(self.values, aweights=self.counts, ddof=0)))
