"""The test of proportional hazards, and the plot of each effect of a Cox model over time."""

from __future__ import annotations

from dataclasses import dataclass
from textwrap import fill
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.special import chdtrc, fdtrc

from .._constants import LEAN_ERROR, SHARED_RISK_SETS
from .._correction.fit_statistics import own_weight
from .._correction.problem import Correction
from .._correction.true_models import HazardTrueModel
from .._inference.limits import critical_value
from .._likelihood.likelihoods import Evaluated
from .._likelihood.partial_likelihood import PartialLikelihood, make_risk_sets
from .._linalg import solve_tau, weighted_gram
from .._text import listing, plain_label
from .._typing import Floats, Indices
from .group_tests import tabulated
from .plotting import import_pyplot
from .replay import cox_replay
from .residuals import schoenfeld


def proportional_hazards_test(
    estimator: Any, X: Any, y: Any, *, sample_weight: Any = None
) -> pd.DataFrame:
    """Test whether each term's effect in a Cox model is constant in time.

    This is the score test of R's ``cox.zph``, for a drift along the Kaplan-Meier scale of time.
    With many columns that test rejects too often, and this one allows for the overfitting. With
    clusters or sampling weights it is divided by their design effect, which R's is not.

    Parameters
    ----------
    estimator : estimator
        A fitted :class:`DebiasedCoxPH`, or a pipeline or search that ends in one.
    X, y : array-like
        The data on which it was fitted.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights with which it was fitted, if any.

    Returns
    -------
    DataFrame
        The columns ``statistic``, ``df`` and ``p_value``, with a row for each term and then
        ``(global)``. A term that cannot drift, such as a dropped one, has ``df`` 0 and NaN.

    See Also
    --------
    ProportionalHazardsDisplay : Plots each effect over time.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedCoxPH, proportional_hazards_test
    >>> rng = np.random.default_rng(0)
    >>> X = rng.integers(0, 2, size=(300, 2))
    >>> time = rng.weibull(1 + 2 * X[:, 0])  # the hazards cross
    >>> model = DebiasedCoxPH().fit(X, time)
    >>> (proportional_hazards_test(model, X, time).p_value < 0.01).to_dict()
    {'x0': True, 'x1': False, '(global)': True}
    """
    full, likelihood = cox_replay(estimator, X, y, sample_weight)
    design, terms = full.study.design, full.fit_result.coding.terms
    groups = [np.array(design.indices_of(list(term.span)), dtype=np.intp) for term in terms]
    rows = [(np.nan, 0, np.nan)] * (len(terms) + 1)
    if design.rank:
        drift = find_drift(full.corrected(), likelihood)
        rows = [drift.test(places) for places in [*groups, np.arange(design.rank)]]
    return tabulated(rows, [term.name for term in terms])


# --- Grambsch and Therneau's score test, for any number of columns
#
# ``doc/intervals.rst`` has the method. ``clock`` is the function of time along which a coefficient
# may drift, at each step. ``phi`` is each person's martingale residual, weighted by it.


def find_drift(correction: Correction, likelihood: PartialLikelihood) -> DriftScores:
    raw, objective = correction.raw, correction.raw.objective
    design, sample = objective.design, objective.outcome.sample
    clock, row_counts = kaplan_meier_clock(likelihood), design.row_counts
    stressed = [likelihood.stressed(raw.point.z, clock**power) for power in range(3)]
    columns = design.basis if design.mixing is None else design.columns(np.arange(design.rank))

    # The clock is centred so that an error in a person's predictor leaves phi alone, on average.
    zeroth, first, second = (sample.person_totals(_own(rows)) for rows in stressed)
    weight = sample.person_totals(own_weight(raw)) + 1e-12
    tau, one_minus_leverage = solve_tau(weight, row_counts, design.rank)
    centre = float(row_counts @ (first * one_minus_leverage)) / max(
        float(row_counts @ (zeroth * one_minus_leverage)), 1e-300
    )
    cross, square = first - centre * zeroth, second - 2 * centre * first + centre**2 * zeroth
    pieces = stressed[1].score - centre * stressed[0].score
    grams = [_information(rows, columns, sample.omega) for rows in stressed]
    between = grams[1] - centre * grams[0]
    root = design.to_columns(raw.curvature.factor.T)
    explained = between @ root
    within = grams[2] - 2 * centre * grams[1] + centre**2 * grams[0]
    scores, phi = (sample.omega * pieces) @ columns, sample.person_totals(pieces)
    lean = np.zeros_like(scores)
    if correction.fit_statistics.rank:
        bulk = design.basis @ raw.point.params[: design.rank] / correction.k
        lean = (
            _lean(correction, clock - centre, phi)
            * ((row_counts * bulk) @ columns)
            / row_counts.sum()
        )

    plain, timed = (_residuals(rows, columns) for rows in stressed[:2])
    timed -= centre * plain
    information = within - explained @ explained.T
    weight = np.maximum(square - cross**2 * tau * one_minus_leverage, 1e-12)
    every = np.sum(np.linalg.pinv(information, hermitian=True) * weighted_gram(timed, sample.omega))
    lost = np.average(
        1 / one_minus_leverage - 1, weights=row_counts * zeroth * one_minus_leverage + 1e-300
    )
    return DriftScores(
        correction=correction,
        scores=scores,
        lean=lean,
        information=information,
        residuals=timed - plain @ (root @ explained.T),
        inflation=(
            max(float(row_counts @ phi**2 / (row_counts @ weight)), 0.01),
            max(SHARED_RISK_SETS * float(every) / design.rank, 0.01),
        ),
        sandwich_weight=float(lost**2 / (lost**2 + 1 / (sample.omega @ objective.outcome.d))),
        weight=weight * row_counts / sample.omega,
    )


def kaplan_meier_clock(likelihood: PartialLikelihood) -> Floats:
    """Return the share of events before each step, by Kaplan and Meier's estimate for all rows."""
    outcome = likelihood.outcome
    repeats = outcome.sample.repeats
    sets = make_risk_sets(np.asarray(outcome.time), outcome.d == 1, repeats, outcome.entry)
    survival = np.cumprod(np.append(1.0, 1 - sets.events / sets.at_risk(repeats)))
    return 1 - survival[np.searchsorted(sets.time, likelihood.sets.time)]


def _own(rows: Evaluated) -> Floats:
    assert rows.pooling is not None
    return np.maximum(rows.weight - rows.pooling.lost_diagonal(), 0.0)


def _information(rows: Evaluated, columns: Floats, omega: Floats) -> Floats:
    assert rows.pooling is not None
    return weighted_gram(columns, omega * rows.weight) - rows.pooling.lost_information(columns)


def _lean(correction: Correction, clock: Floats, phi: Floats) -> float:
    """Return the sum of ``phi`` times the true score, by which the scores lean along the signal.

    As in equation (3), a sum whose mean is 0 takes out most of its noise.
    """
    system, sample = correction.system, correction.raw.objective.outcome.sample
    if system is None or not isinstance(system.true_models[0], HazardTrueModel):
        return 0.0
    true_model, posterior = system.true_models[0], system.posterior
    timed = true_model.hazard.exposure(clock) / np.maximum(true_model.hazard.exposure(), 1e-300)
    true = true_model.hazard.sets.at_event(clock) - timed * posterior.weights[0]
    score, whole = posterior.scores[0], sample.person_totals(posterior.scores[0])
    ratio = (
        (sample.omega * score)
        @ correction.fit_statistics.psi
        / max((sample.omega * score) @ whole, 1e-300)
    )
    return float(
        sample.omega @ (phi * score - ratio * (true * whole + timed * posterior.hessian[0, 0]))
    )


def _residuals(rows: Evaluated, columns: Floats) -> Floats:
    assert rows.pooling is not None
    return rows.score[:, None] * columns + rows.pooling.residual_shifts(columns)


@dataclass(frozen=True)
class DriftScores:
    """The scores for a drift of each kept column's coefficient, and what they are judged by."""

    correction: Correction
    scores: Floats
    lean: Floats  # their mean, which overfitting gives them
    information: Floats  # if the coefficients themselves are estimated
    residuals: Floats  # each row's part in the scores
    inflation: tuple[float, float]  # of the statistic of one column of noise, and of all columns
    sandwich_weight: float  # how far overfitting is allowed for; it vanishes with p / n
    weight: Floats  # each row's information on the drift of a column of noise

    def test(self, places: Indices) -> tuple[float, int, float]:
        """Return the statistic, its degrees of freedom and its p-value."""
        lean = self.sandwich_weight * self.lean[places]
        block = self.information[np.ix_(places, places)] + np.outer(lean, lean) * LEAN_ERROR**2
        unit = np.sqrt(self.correction.raw.objective.design.variances[places])
        values, axes = np.linalg.eigh(block / np.outer(unit, unit))
        is_seen = values > 1e-9 * self.correction.raw.objective.outcome.size
        if not (count := int(is_seen.sum())):
            return np.nan, 0, np.nan
        root = axes[:, is_seen] / np.sqrt(values[is_seen]) / unit[:, None]
        statistic = float(np.sum(((self.scores[places] - lean) @ root) ** 2))

        share = (count - 1) / max(len(self.scores) - 1, 1)
        statistic /= (
            float(np.prod(np.power(self.inflation, [1 - share, share]))) ** self.sandwich_weight
        )
        if self.correction.raw.objective.outcome.sample.is_simple:
            return statistic, count, float(chdtrc(count, statistic))
        effect, degrees = self._design_effect(self.residuals[:, places] @ root)
        return statistic / effect, count, float(fdtrc(*degrees, statistic / effect / count))

    def _design_effect(self, whitened_rows: Floats) -> tuple[float, tuple[float, float]]:
        """Return the mean one, and the degrees of freedom of Rao and Scott's F test."""
        sample, count = self.correction.raw.objective.outcome.sample, whitened_rows.shape[1]
        own = np.einsum("ij,ij->i", whitened_rows, whitened_rows)
        units = np.arange(len(own)) if sample.cluster is None else sample.cluster
        mass = (
            np.sqrt(sample.omega * sample.repeat_weight) if sample.cluster is None else sample.omega
        )
        sums = sparse.csr_array((mass, (units, np.arange(len(own))))) @ whitened_rows
        carried = np.bincount(units, sample.omega * sample.repeat_weight * self.weight)
        degrees = max(carried.sum() ** 2 / (carried @ carried) - 1, 1.0)
        gram = sums.T @ sums
        total = float(np.trace(gram))
        # Unequal design effects make it like a test of fewer directions. Noise alone would too.
        spread = np.sum(gram * gram) - np.sum(np.einsum("ij,ij->i", sums, sums) ** 2)
        chance = total**2 - np.sum(np.einsum("ij,ij->i", sums, sums) ** 2)
        directions = float(np.clip(chance / max(spread, 1e-300), 1.0, count))
        effect = total * (1 + 1 / degrees) / float(sample.omega @ own)
        return max(effect, 1e-100), (directions, directions * degrees)


# --- The plot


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
