"""The test of proportional hazards, and the plot of each effect of a Cox model over time."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil
from textwrap import fill
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import chdtrc

from .._constants import DRIFT_SPLINE_KNOTS, LEAN_ERROR, LEAST_DRIFT_INFLATION, SHARED_RISK_SETS
from .._correction.fit_statistics import own_weight
from .._correction.problem import Correction
from .._correction.true_models import HazardTrueModel
from .._inference.limits import critical_value
from .._likelihood.likelihoods import Evaluated
from .._likelihood.maximum import RawFit
from .._likelihood.partial_likelihood import PartialLikelihood, make_risk_sets
from .._linalg import solve_tau, weighted_gram
from .._text import listing, plain_label
from .._typing import Floats, Indices
from .group_tests import NO_TEST, Row, rao_scott_test, table_of_tests
from .plotting import BAND_OPACITY, escape_dollars, import_pyplot
from .pooling import copies_of, pooled_chi_squares, pooled_table
from .replay import Replay, cox_replay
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
        A fitted :class:`DebiasedCoxPH`, or a pipeline or search that ends in one. The tests of
        several imputations are pooled by the rule known as D2.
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
    by_fit = []
    for arguments in copies_of(estimator, X, y, sample_weight).arguments():
        replayed, likelihood = cox_replay(*arguments)
        by_fit.append(_drift_tests(replayed, likelihood))
    rows = by_fit[0]
    if len(by_fit) > 1:
        rows = [pooled_chi_squares(tests) for tests in zip(*by_fit, strict=True)]
    return table_of_tests(rows, [term.name for term in replayed.fit_result.coding.terms])


def _drift_tests(replayed: Replay, likelihood: PartialLikelihood) -> list[Row]:
    """Test each term of one fit, and then all of them."""
    design = replayed.study.design
    terms = replayed.fit_result.coding.terms
    if not design.rank:
        return [NO_TEST] * (len(terms) + 1)

    drift = find_drift(replayed.corrected(), likelihood)
    rows = []
    for term in terms:
        places = np.array(design.places_of(list(term.span)), dtype=np.intp)
        rows.append(drift.test(places))
    rows.append(drift.test(np.arange(design.rank)))
    return rows


# --- Grambsch and Therneau's score test, for any number of columns
#
# "The test of proportional hazards" in ``doc/intervals.rst`` has the method. A coefficient may
# drift as ``gamma + epsilon * g(t)``. The *clock* is ``g`` at each step of the partial likelihood.
# A sum over the steps is *time-weighted* if each term is multiplied by ``g - centre``.


#: Each row has at least this information, so that it can be divided by.
_LEAST_INFORMATION = 1e-12
#: A direction with less information for each row than this, at unit variance, has only rounding.
_RANK_TOLERANCE = 1e-9


def find_drift(correction: Correction, likelihood: PartialLikelihood) -> DriftScores:
    """Compute the scores for a drift of each kept column, and all that their tests need.

    The scores are ``U = sum(omega * timed_residual * x)``, where a row's ``timed_residual`` is its
    time-weighted martingale residual. Everything is evaluated at the raw fit.
    """
    raw = correction.raw
    design = raw.objective.design
    outcome = raw.objective.outcome
    sample = outcome.sample
    # Where the basis is the centred columns themselves, this spares a copy of them.
    columns = design.basis if design.mixing is None else design.columns(np.arange(design.rank))

    # 1. Evaluate the partial likelihood with each step's term multiplied by 1, g and g**2. Any
    # time-weighted sum is a combination of these three moments.
    clock = kaplan_meier_clock(likelihood)
    moments = [likelihood.time_weighted(raw.point.z, clock**power) for power in range(3)]
    row_terms = _row_terms(raw, moments)
    centre = row_terms.centre

    # 2. Find the scores, and their information given that the coefficients are estimated.
    timed_residuals = moments[1].score - centre * moments[0].score
    scores = (sample.omega * timed_residuals) @ columns
    information, regression = _efficient_information(raw, moments, columns, centre)

    # 3. Find the mean that overfitting gives the scores.
    person_residuals = sample.person_totals(timed_residuals)
    lean = _lean(correction, columns, clock - centre, person_residuals)

    # 4. Compare the variance that the residuals show with the variance that the information claims.
    plain_score_residuals = _score_residuals(moments[0], columns)
    timed_score_residuals = _score_residuals(moments[1], columns)
    timed_score_residuals -= centre * plain_score_residuals
    squared_residuals = design.row_counts @ person_residuals**2
    column_inflation = float(squared_residuals / (design.row_counts @ row_terms.information))
    global_inflation = _global_inflation(information, timed_score_residuals, sample.omega)

    # 5. Weigh the corrections of steps 3 and 4, so that the test is R's as p / n tends to 0.
    n_events = sample.omega @ outcome.d
    overfitting_weight = row_terms.overfitting**2 / (row_terms.overfitting**2 + 1 / n_events)

    return DriftScores(
        correction=correction,
        scores=scores,
        lean=lean,
        information=information,
        score_residuals=timed_score_residuals - plain_score_residuals @ regression,
        column_inflation=max(column_inflation, LEAST_DRIFT_INFLATION),
        global_inflation=max(global_inflation, LEAST_DRIFT_INFLATION),
        overfitting_weight=float(overfitting_weight),
        row_information=row_terms.information * design.row_counts / sample.omega,
    )


def kaplan_meier_clock(likelihood: PartialLikelihood) -> Floats:
    """Return ``g``: one less the Kaplan-Meier curve just before each step, shape (steps,).

    The curve pools all strata, and counts the rows observed, whatever their sampling weights.
    """
    outcome = likelihood.outcome
    repeats = outcome.sample.repeats
    pooled_sets = make_risk_sets(np.asarray(outcome.time), outcome.d == 1, repeats, outcome.entry)
    hazard = pooled_sets.events / pooled_sets.at_risk(repeats)
    survival_before = np.cumprod(np.append(1.0, 1 - hazard))
    return 1 - survival_before[np.searchsorted(pooled_sets.time, likelihood.sets.time)]


class _RowTerms(NamedTuple):
    """What follows from the diagonal of the information in the rows' predictors."""

    centre: float  # of the clock
    information: Floats  # (n,): that of each row's person, on the drift of a column of noise
    overfitting: float  # the information that leverage takes, over what it leaves


def _row_terms(raw: RawFit, moments: list[Evaluated]) -> _RowTerms:
    """Centre the clock, and measure what overfitting takes from each person's information.

    Let ``w0``, ``w1`` and ``w2`` be a person's information in their own predictor, in each of the
    three ``moments``. With the leverage ``l`` and the ``tau`` of equation (2) in
    ``doc/theory.rst``, solved here for all the columns::

        centre      = sum(w1 * (1 - l)) / sum(w0 * (1 - l))
        information = w2 - 2 * centre * w1 + centre**2 * w0 - (w1 - centre * w0)**2 * tau * (1 - l)
        overfitting = sum(w0 * l) / sum(w0 * (1 - l))
    """
    design = raw.objective.design
    sample = raw.objective.outcome.sample
    row_counts = design.row_counts
    w0, w1, w2 = (sample.person_totals(moment.own_weight) for moment in moments)

    penalised_weight = sample.person_totals(own_weight(raw)) + _LEAST_INFORMATION
    tau, one_minus_leverage = solve_tau(penalised_weight, row_counts, design.rank)

    # With this centre, an error in a person's predictor leaves their time-weighted residual alone,
    # on average.
    retained_information = float(row_counts @ (w0 * one_minus_leverage))
    centre = float(row_counts @ (w1 * one_minus_leverage)) / max(retained_information, 1e-300)

    # The drift loses the information that it shares with the person's fitted predictor.
    cross_information = w1 - centre * w0
    drift_information = w2 - 2 * centre * w1 + centre**2 * w0
    information = drift_information - cross_information**2 * tau * one_minus_leverage

    leverage_odds = 1 / one_minus_leverage - 1
    overfitting = np.average(leverage_odds, weights=row_counts * w0 * one_minus_leverage + 1e-300)
    return _RowTerms(centre, np.maximum(information, _LEAST_INFORMATION), overfitting)


def _efficient_information(
    raw: RawFit, moments: list[Evaluated], columns: Floats, centre: float
) -> tuple[Floats, Floats]:
    """Return the information on the drifts, less what estimating the coefficients takes.

    Let ``H`` be the raw fit's information, ``D`` that of the drifts, and ``C`` the block between
    the two. Each has the shape (p, p).

    Returns
    -------
    information
        ``D - C @ inv(H) @ C``.
    regression
        ``inv(H) @ C``, the regression of the drifts' scores on those of the coefficients.
    """
    omega = raw.objective.outcome.sample.omega
    zeroth, first, second = (_information(moment, columns, omega) for moment in moments)
    cross_information = first - centre * zeroth
    drift_information = second - 2 * centre * first + centre**2 * zeroth

    coef_error = _coef_error(raw)
    whitened_cross = cross_information @ coef_error
    information = drift_information - whitened_cross @ whitened_cross.T
    return information, coef_error @ whitened_cross.T


def _coef_error(raw: RawFit) -> Floats:
    """Return the ``E`` for which ``E @ E.T`` is the kept columns' inverse information, (p, p)."""
    return raw.objective.design.to_columns(raw.curvature.factor.T)


def _information(moment: Evaluated, columns: Floats, omega: Floats) -> Floats:
    """Return the information of the columns in one moment of the partial likelihood, (p, p)."""
    assert moment.pooling is not None
    return weighted_gram(columns, omega * moment.weight) - moment.pooling.lost_information(columns)


def _score_residuals(moment: Evaluated, columns: Floats) -> Floats:
    """Return Lin and Wei's score residuals in one moment of the partial likelihood, (n, p)."""
    assert moment.pooling is not None
    return moment.score[:, None] * columns + moment.pooling.residual_shifts(columns)


def _global_inflation(information: Floats, score_residuals: Floats, omega: Floats) -> float:
    """Estimate the mean of the global statistic over its degrees of freedom.

    With ``S`` the sum of the score residuals' outer products, this is
    ``SHARED_RISK_SETS * trace(inv(information) @ S) / p``.
    """
    inverse = np.linalg.pinv(information, hermitian=True)
    trace = float(np.sum(inverse * weighted_gram(score_residuals, omega)))
    return SHARED_RISK_SETS * trace / len(information)


def _lean(
    correction: Correction, columns: Floats, centred_clock: Floats, person_residuals: Floats
) -> Floats:
    """Return the mean that overfitting gives the drifts' scores, shape (p,).

    A noisy predictor acts as a frailty, so every real effect seems to fade. A column's score
    leans by ``_lean_size`` times the column's covariance with the raw predictor over ``k``.
    """
    design = correction.raw.objective.design
    if not correction.fit_statistics.rank:
        return np.zeros(design.rank)
    predictor = design.basis @ correction.raw.point.params[: design.rank] / correction.k
    cross_products = (design.row_counts * predictor) @ columns
    size = _lean_size(correction, centred_clock, person_residuals)
    return size * cross_products / design.row_counts.sum()


def _lean_size(correction: Correction, centred_clock: Floats, person_residuals: Floats) -> float:
    """Return the sum of the rows' time-weighted residuals times their true scores.

    This is the time-weighted twin of the sum in equation (3) of ``doc/theory.rst``. As there, the
    true score is its posterior mean, and a sum whose mean is 0 takes out most of the noise. The
    result is 0 if the method of correction has no posterior for each row.
    """
    system = correction.system
    if system is None or not isinstance(system.true_models[0], HazardTrueModel):
        return 0.0
    hazard = system.true_models[0].hazard
    sample = correction.raw.objective.outcome.sample

    # The posterior means, under the true model.
    true_score = system.posterior.scores[0]
    true_score_slope = system.posterior.hessian[0, 0]
    expected_events = system.posterior.weights[0]
    person_score = sample.person_totals(true_score)

    # The clock is averaged over each row's time at risk, in proportion to the baseline hazard.
    mean_clock = hazard.exposure(centred_clock) / np.maximum(hazard.exposure(), 1e-300)
    timed_true_score = hazard.sets.at_event(centred_clock) - mean_clock * expected_events

    # The control variate is the squared true score less its information, with time weights. It is
    # scaled by the regression of the fit's scores on the true ones.
    control = timed_true_score * person_score + mean_clock * true_score_slope
    weighted_score = sample.omega * true_score
    squared_scores = max(weighted_score @ person_score, 1e-300)
    regression = weighted_score @ correction.fit_statistics.psi / squared_scores
    return float(sample.omega @ (person_residuals * true_score - regression * control))


@dataclass(frozen=True)
class DriftScores:
    """The scores for a drift of each kept column's coefficient, and what they are judged by."""

    correction: Correction
    scores: Floats  # (p,)
    lean: Floats  # (p,): the mean that overfitting gives the scores
    information: Floats  # (p, p): of the drifts, given that the coefficients are estimated
    score_residuals: Floats  # (n, p): each row's part in the scores, given the same
    column_inflation: float  # the factor by which the statistic of one column of noise is too large
    global_inflation: float  # the factor for the statistic of all columns
    overfitting_weight: float  # how far the lean and the inflation count; it vanishes with p / n
    row_information: Floats  # (n,): on the drift of a column of noise

    def test(self, places: Indices) -> tuple[float, int, float]:
        """Test some kept columns. Return the statistic, its degrees of freedom and its p-value.

        With ``b`` the weighted lean and ``V = information + LEAN_ERROR**2 * outer(b, b)``, the
        statistic is ``(scores - b) @ pinv(V) @ (scores - b)`` over its inflation. It is referred
        to chi-square or, with clusters or sampling weights, to Rao and Scott's F law.
        """
        sample = self.correction.raw.objective.outcome.sample
        lean = self.overfitting_weight * self.lean[places]
        covariance = self.information[np.ix_(places, places)] + np.outer(lean, lean) * LEAN_ERROR**2
        whitening = self._whitening(covariance, places)
        df = whitening.shape[1]
        if not df:
            return NO_TEST

        whitened_scores = (self.scores[places] - lean) @ whitening
        statistic = float(np.sum(whitened_scores**2)) / self._inflation(df)
        if sample.is_simple:
            return statistic, df, float(chdtrc(df, statistic))

        whitened_residuals = self.score_residuals[:, places] @ whitening
        return rao_scott_test(statistic, sample, whitened_residuals, self.row_information)

    def _whitening(self, covariance: Floats, places: Indices) -> Floats:
        """Return a ``W`` for which ``W.T @ covariance @ W`` is the identity, (places, rank)."""
        objective = self.correction.raw.objective
        # At unit variances, the columns' units cannot pass for a lack of rank.
        column_sd = np.sqrt(objective.design.variances[places])
        eigenvalues, axes = np.linalg.eigh(covariance / np.outer(column_sd, column_sd))
        is_informed = eigenvalues > _RANK_TOLERANCE * objective.outcome.size
        return axes[:, is_informed] / np.sqrt(eigenvalues[is_informed]) / column_sd[:, None]

    def _inflation(self, df: int) -> float:
        """Return the divisor of a statistic with ``df`` degrees of freedom.

        Its log runs linearly from that of one column to that of all, times ``overfitting_weight``.
        """
        global_share = (df - 1) / max(len(self.scores) - 1, 1)
        column_part = self.column_inflation ** (1 - global_share)
        global_part = self.global_inflation**global_share
        return float((column_part * global_part) ** self.overfitting_weight)


# --- The plot


#: More coefficients than this are drawn only if they are asked for by name.
_MOST_PANELS = 24
#: The layout of a new figure. Lengths are in inches.
_PANELS_PER_ROW = 3
_PANEL_WIDTH = 3.2
_PANEL_HEIGHT = 2.5
#: A curve has this many points, and these among them get a tick on the axis of time.
_CURVE_POINTS = 100
_TICKED_POINTS = [0, 25, 50, 75, 99]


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
            A fitted :class:`DebiasedCoxPH`, or a pipeline or search that ends in one. Several
            imputations are averaged.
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
        results = []
        scaled = []
        positions = None
        for arguments in copies_of(estimator, X, y, sample_weight).arguments():
            replayed, likelihood = cox_replay(*arguments)
            if positions is None:
                positions = _positions_to_draw(replayed, features)
            outcome = replayed.raw.objective.outcome
            event_rows, residuals = schoenfeld(replayed, likelihood)
            event_weights = outcome.omega[event_rows]
            scaled.append(_scaled_residuals(replayed, residuals, event_weights, positions))
            results.append(replayed.fit_result)

        # The events and their risk sets are the same in every imputation.
        assert positions is not None
        fit_result = results[0]
        effects = pd.DataFrame(
            np.mean(scaled, axis=0),
            index=pd.Index(np.asarray(outcome.time)[event_rows], name="time"),
            columns=[fit_result.coding.names[j] for j in positions],
        )
        event_steps = likelihood.sets.last[event_rows]
        summary = pooled_table(results, level, None, exponentiate=False)
        display = cls(
            effects,
            clock=kaplan_meier_clock(likelihood)[event_steps],
            weights=event_weights,
            summary=summary.iloc[fit_result.estimates.rows_of(positions)],
            level=level,
        )
        return display.plot(ax=ax)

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
        n_panels = self.effects.shape[1]
        if ax is None:
            ax = _new_panels(n_panels)
        self.ax_ = np.ravel(ax)
        if len(self.ax_) != n_panels:
            raise ValueError(
                f"ax must hold {n_panels} axes, one for each effect; got {len(self.ax_)}."
            )

        grid = np.linspace(self.clock.min(), self.clock.max(), _CURVE_POINTS)
        curves, relative_error = self._smoothed(grid)
        # The axis is the clock, but each tick stands at an event and is labelled with its time.
        ticked = np.searchsorted(self.clock, grid[_TICKED_POINTS]).clip(0, len(self.clock) - 1)
        tick_labels = [_three_digits(time) for time in self.effects.index[ticked]]

        for j, (name, points) in enumerate(self.effects.items()):
            panel = self.ax_[j]
            row = self.summary.iloc[j]
            curve = curves[:, j]
            half_width = critical_value(self.level) * row["std_error"] * relative_error
            panel.plot(self.clock, points, ".", color="0.7", markersize=3)
            panel.axhline(row["estimate"], color="C1", linestyle="--", linewidth=1)
            panel.plot(grid, curve, color="C0")
            panel.fill_between(
                grid, curve - half_width, curve + half_width, alpha=BAND_OPACITY, zorder=2
            )
            panel.set_xticks(self.clock[ticked], tick_labels)
            panel.set(xlabel="time", ylabel="log hazard ratio")
            panel.set_title(escape_dollars(fill(plain_label(str(name)), width=32)), fontsize=10)
        self.figure_ = self.ax_[0].figure
        return self

    def _smoothed(self, grid: Floats) -> tuple[Floats, Floats]:
        """Regress the effects on a natural spline of the clock, by weighted least squares.

        Returns
        -------
        curves
            The fitted values, shape (grid, coefficients).
        relative_error
            Their standard error over that of a fitted constant, shape (grid,).
        """
        # The distinct times are the same for counts as for repeated rows.
        distinct = np.unique(self.clock)
        knot_levels = np.linspace(0, 1, DRIFT_SPLINE_KNOTS)
        knots = np.unique(np.quantile(distinct, knot_levels, method="nearest"))
        if len(knots) > 1:
            spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
            event_basis = spline(self.clock)
            grid_basis = spline(grid)
        else:
            event_basis = np.ones((len(self.clock), 1))
            grid_basis = np.ones((len(grid), 1))

        weighted_basis = event_basis.T * self.weights / self.weights.sum()
        grid_over_gram = grid_basis @ np.linalg.pinv(weighted_basis @ event_basis)
        curves = grid_over_gram @ weighted_basis @ self.effects.to_numpy()
        relative_error = np.sqrt(np.sum(grid_over_gram * grid_basis, axis=1))
        return curves, relative_error


def _positions_to_draw(replayed: Replay, features: Any) -> Indices:
    """Return the positions in ``coef_`` of the kept columns that ``features`` asks for."""
    design = replayed.study.design
    positions = design.kept
    if features is not None:
        positions = np.intersect1d(replayed.fit_result.coding.select(features), design.kept)
    if not len(positions) or (features is None and len(positions) > _MOST_PANELS):
        raise ValueError(
            f"There are {len(positions)} coefficients to draw. Name from 1 to {_MOST_PANELS} in "
            f"features, among {listing(replayed.study.names(range(design.rank)))}."
        )
    return positions


def _scaled_residuals(
    replayed: Replay, residuals: Floats, event_weights: Floats, positions: Indices
) -> Floats:
    """Scale Schoenfeld's residuals, so that each estimates the coefficient at its event's time.

    With ``H`` the raw fit's information, they are ``coef + n_events * residuals @ inv(H) / k``.
    ``residuals`` has the shape (events, all columns), and the result (events, positions).
    """
    kept = replayed.study.design.kept
    estimates = replayed.fit_result.estimates
    coef_error = _coef_error(replayed.raw)
    places = np.searchsorted(kept, positions)
    deviations = residuals[:, kept] @ coef_error @ coef_error[places].T
    # Their mean is 0 already, unless the fit has a penalty.
    deviations -= np.average(deviations, axis=0, weights=event_weights)
    return estimates.values.coef[positions] + deviations * event_weights.sum() / estimates.k


def _new_panels(n_panels: int) -> list[Any]:
    n_columns = min(n_panels, _PANELS_PER_ROW)
    n_rows = ceil(n_panels / n_columns)
    size = (_PANEL_WIDTH * n_columns, _PANEL_HEIGHT * n_rows)
    figure = import_pyplot().figure(figsize=size, layout="constrained")
    return [figure.add_subplot(n_rows, n_columns, j + 1) for j in range(n_panels)]


def _three_digits(time: float) -> str:
    """Round to three significant digits, and print 1230 rather than 1.23e+03."""
    rounded = float(f"{time:.3g}")
    return f"{rounded:g}"
