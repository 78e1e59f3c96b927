"""A model's performance on rows that it has not seen, as a table and as a calibration curve."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import expit, logit

from .._constants import EVENTS_FOR_A_SPLINE_TERM, FEW_AT_RISK, MOST_SPLINE_TERMS, OUTER_KNOT_LEVELS
from .._inference.estimates import raw_moves
from .._inference.limits import critical_value
from .._inference.parameters import Scale
from .._likelihood.influence import Influence
from .._models.base import result_of
from .._models.linear import DebiasedLinearRegression, LinearModel
from .._models.logistic import DebiasedLogisticRegression
from .._models.poisson import DebiasedPoissonRegressor
from .._prediction.concordance import pair_sums
from .._result import FitResult
from .._text import held_back_warnings, warn
from .._typing import Floats, Indices
from .blocks import Block, Means, as_times, inverse_link, link
from .held_out import HeldOut, concerning_against, hold_out, noise_ratio
from .plotting import (
    BAND_OPACITY,
    FONT_SIZE,
    REFERENCE_LINE,
    escape_dollars,
    import_pyplot,
    nth_color,
    nth_line_style,
)
from .replay import Replay, replay


def validate(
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
    details: bool = False,
    against: Any = None,
) -> pd.DataFrame:
    """Measure a model's discrimination and calibration, on new rows or by cross-validation.

    Parameters
    ----------
    estimator : estimator
        An estimator of this package, any classifier with ``predict_proba``, any regressor, or a
        model of scikit-survival that predicts curves; or a pipeline or search that ends in one.
        Without ``cv`` it must be fitted, and to other rows. Another library's regressor is taken
        to predict a measurement, unless it is scikit-learn's ``PoissonRegressor``.
    X : array-like of shape (n_samples, n_features)
        Covariates.
    y : array-like of length n_samples
        The outcome, in any form that ``fit`` takes.
    cv : int, splitter or iterable, default=None
        If given, the whole estimator is refitted for each fold. A number deals the rows out to
        that many folds, balanced by outcome and shuffled in a fixed way. A splitter is
        stratified, if at all, by the class or the event. A frozen or prefit step is refused.
    times : float or array-like of shape (n_times,), default=None
        For a survival model, the times by which its risks are checked. Without them there is only
        the concordance and the slope, which always use the whole of follow-up.
    groups : array-like of shape (n_samples,), default=None
        Cluster ids; by default those of the estimator's ``cluster``. A cluster stays in one fold,
        and the limits allow for it.
    sample_weight : array-like of shape (n_samples,), default=None
        Sampling weights, if they are fractional or an estimator has ``weight_type="sampling"``.
        With ``cv``, the estimator must be able to fit those. Otherwise they are counts of
        independent rows, whose copies may fall in different folds. That flatters a flexible model
        if they are in truth survey weights.
    level : float, default=0.95
        Confidence level.
    n_jobs : int, default=None
        The number of folds that joblib fits at once.
    details : bool, default=False
        Whether to add the row ``auc`` for each of ``times``: the area under the ROC curve of the
        risk by that time. For classes, ``concordance`` is that area already.
    against : estimator, default=None
        A second model of the same ``X`` and ``y``, such as one without the new markers. It is
        tested on the same rows and, with ``cv``, refitted to the same folds.

    Returns
    -------
    DataFrame
        The rows ``concordance``, ``calibration_slope``, ``observed_over_expected`` and ``brier``,
        and the columns ``estimate``, ``ci_lower`` and ``ci_upper``. A list of times, or three or
        more classes, give a block of those rows for each. For a measurement the rows are
        ``r_squared``, ``rmse``, ``calibration_slope`` and ``mean_error``, which is that of observed
        less predicted values.

        For times, the concordance is Harrell's C. It and the slope use all of follow-up, and so
        are the same in every block, as the table's corner says.

        ``against`` adds the columns ``difference``, ``difference_lower`` and ``difference_upper``:
        the estimator's measure less that model's, with paired limits.

    Notes
    -----
    The logger ``sklearn_debias`` reports each fold at the level INFO.

    Examples
    --------
    >>> from lifelines.datasets import load_rossi
    >>> from sklearn_debias import DebiasedLogisticRegression, validate
    >>> study = load_rossi()
    >>> X, y = study.drop(columns=["week", "arrest"]), study["arrest"]
    >>> table = validate(DebiasedLogisticRegression(), X, y, cv=10)
    >>> table.loc["concordance"].round(1).tolist()
    [0.6, 0.6, 0.7]
    """
    critical_value(level)  # refuse a bad level before any work
    held_out, other = hold_out(estimator, X, y, cv, times, groups, sample_weight, n_jobs, against)
    with_auc = details and held_out.observed.times is not None
    measures = Measures(held_out, level, is_paired=other is not None)
    blocks = measures.of_blocks(with_auc=with_auc)
    tables = [_as_table(block) for block in blocks]
    if other is not None:
        with concerning_against():
            other_measures = Measures(other, level, is_paired=True)
            other_blocks = other_measures.of_blocks(with_auc=with_auc)
        comparison = _Comparison(measures, held_out, other)
        for index, table in enumerate(tables):
            table[_DIFFERENCE_COLUMNS] = comparison.of_block(
                index, blocks[index], other_blocks[index]
            )

    table = tables[0]
    if held_out.observed.index is not None:
        labels = [block.label for block in held_out.blocks]
        table = pd.concat(tables, keys=labels, names=[held_out.observed.index])
    if times is not None:
        table.columns.name = "C, slope: all follow-up"
    return table


# --- The measures of a prediction, each with its limits
#
# ``doc/validation.rst`` defines them. A row's *influence* on a measure is the measure's derivative
# in the log of that row's weight.


class Measure(NamedTuple):
    """A row of the table of ``validate``, and each row's influence. What is not known is NaN."""

    estimate: float
    ci_lower: float = np.nan
    ci_upper: float = np.nan
    influence: Floats | None = None


_COLUMNS = ["estimate", "ci_lower", "ci_upper"]
_DIFFERENCE_COLUMNS = ["difference", "difference_lower", "difference_upper"]
_UNDEFINED = Measure(np.nan)
#: A concordance this near to 0 or 1 differs from it only by rounding, and so do weights whose
#: relative range is this small.
_ROUNDING = 1e-12
#: An interval of the concordance, or a range of predictions, that is narrower than this is a point.
_LEAST_WIDTH = 1e-9


def _as_table(rows: dict[str, Measure]) -> pd.DataFrame:
    cells = {name: (row.estimate, row.ci_lower, row.ci_upper) for name, row in rows.items()}
    table = pd.DataFrame.from_dict(cells, orient="index", dtype=float, columns=_COLUMNS)
    return table.rename_axis("measure")


class Measures:
    """Computes the measures of held-out rows, with errors from each row's influence on them.

    The slope has the limits of its own fit. Its influences are found only if it ``is_paired``.
    """

    def __init__(self, held_out: HeldOut, level: float, *, is_paired: bool) -> None:
        self._is_paired = is_paired
        self._held_out = held_out
        self._level = level
        self._degrees = max(held_out.n_units - 1, 1)
        self._critical = float(critical_value(level, float(self._degrees)))

    def of_blocks(self, *, with_auc: bool) -> list[dict[str, Measure]]:
        """Return the measures of each block, by name."""
        held_out = self._held_out
        if held_out.observed.quantity == "value":
            return [self.of_measurements()]
        blocks = []
        ranking: dict[str, Measure] = {}
        for index, block in enumerate(held_out.blocks):
            # Each class has a score of its own, but all times share the first one's.
            if index < held_out.n_scores:
                ranking = self.of_ranking(index)
            measures = ranking | self.of_risks(block)
            if with_auc:
                measures["auc"] = self._auc(block)
            blocks.append(measures)
        return blocks

    def half_width(self, influence: Floats) -> float:
        """Return the half-width of a measure's interval, given each row's influence on it.

        With ``m`` independent rows or clusters, the variance is ``m / (m - 1)`` times the sum of
        their squared influences, and the law is Student's t on ``m - 1`` degrees of freedom.
        """
        unit_influence = np.bincount(self._held_out.units, influence)
        variance = unit_influence @ unit_influence * self._held_out.n_units / self._degrees
        return float(self._critical * np.sqrt(variance))

    def of_ranking(self, index: int) -> dict[str, Measure]:
        """Return the concordance and the calibration slope of the block at this index.

        Under cross-validation each outcome counts twice: in its own test, and in the fits that
        score the other rows. That doubles the part of the variance which the fits' noise causes.
        """
        held_out = self._held_out
        block = held_out.blocks[index]
        widening = float(np.sqrt(1 + held_out.noise_share[index]))
        comparable, concordant = pair_sums(
            block.ranking.as_times, block.ranking.score, held_out.omega, held_out.strata, both=True
        )
        if not comparable.any():
            has_several_classes = held_out.observed.index not in (None, "time")
            if has_several_classes:
                warn(f"No row tested has the class {block.label}, so its ranking is left as NaN.")
                return {"concordance": _UNDEFINED, "calibration_slope": _UNDEFINED}
            raise ValueError(
                "No fold or stratum has two rows whose outcomes can be ranked, so there is no "
                "concordance. Check that the outcomes vary. With cv, leave-one-out cannot serve."
            )
        return {
            "concordance": self._concordance(comparable, concordant, widening),
            "calibration_slope": self._calibration_slope(index, widening),
        }

    def _concordance(self, comparable: Floats, concordant: Floats, widening: float) -> Measure:
        """Return Harrell's C, with DeLong's limits on the logit scale.

        ``comparable`` is the weight of the rows with which each row can be ranked, and
        ``concordant`` that of those with which it is ranked rightly. Both have the shape (rows,).
        """
        omega = self._held_out.omega
        all_pairs = omega @ comparable
        concordance = float(np.clip(omega @ concordant / all_pairs, 0.0, 1.0))
        # The 2 is there because ``all_pairs`` counts each pair for both of its rows.
        influence = 2 * omega * (concordant - concordance * comparable) / all_pairs
        return self._with_logit_limits("concordance", concordance, influence, widening)

    def _auc(self, block: Block) -> Measure:
        """Return the area under the ROC curve of the risk by a block's time.

        It is the concordance of having had the event by then, with the weights for censoring. So a
        row with a competing event is a control, as in Blanche et al.'s (2013) second definition.
        A risk means the same in every stratum, so pairs are confined only to their fold.
        """
        if block.observed is None or block.expected is None or block.means is None:
            raise ValueError(
                "details adds the area under the ROC curve by some time, so give times."
            )
        weights = block.means.weights
        comparable, concordant = pair_sums(
            as_times(block.observed), block.expected, weights, self._held_out.fold, both=True
        )
        all_pairs = weights @ comparable
        if all_pairs < _ROUNDING**2:
            warn(
                f"No row with the event by the time {block.label:g} can be compared with one "
                "without, so its auc is left as NaN. Give a time by which some rows have had it, "
                "and some have not."
            )
            return _UNDEFINED
        n_cases = len(np.unique(self._held_out.units[block.observed > 0]))
        if n_cases < FEW_AT_RISK:
            warn(
                f"The auc at the time {block.label:g} rests on the events of only {n_cases} rows "
                "or clusters, so it is rough, and its limits may be far too narrow. Give a later "
                "time."
            )
        auc = float(np.clip(weights @ concordant / all_pairs, 0.0, 1.0))
        # Each row's influence on this mean includes its part in the weights for censoring.
        _, on_mean = block.means(concordant - auc * comparable)
        widening = float(np.sqrt(1 + self._held_out.noise_share[0]))
        return self._with_logit_limits("auc", auc, 2 * on_mean / all_pairs, widening)

    def _with_logit_limits(
        self, name: str, share: float, influence: Floats, widening: float
    ) -> Measure:
        """Give a share of pairs its limits, from each row's influence on it."""
        if min(share, 1 - share) < _ROUNDING:
            warn(f"The {name} is {share:.0f}, so it has no limits. Is the outcome in X?")
            return Measure(round(share))
        half_width = widening * self.half_width(influence) / (share * (1 - share))
        lower = float(expit(logit(share) - half_width))
        upper = float(expit(logit(share) + half_width))
        if upper - lower > _LEAST_WIDTH:
            return Measure(share, lower, upper, influence)
        return Measure(share, influence=influence)

    def _calibration_slope(self, index: int, widening: float) -> Measure:
        """Refit the model with its held-out score as the only column, and return the raw slope.

        The folds' scores are first shifted to a common level. A Cox model has a baseline for each
        fold and stratum.
        """
        held_out = self._held_out
        block = held_out.blocks[index]
        ranking = block.ranking
        model = ranking.make_estimator()
        score = ranking.score - held_out.score_shift[:, index]
        X = pd.DataFrame({"score": score} | ranking.other_columns)
        if "strata" in model.get_params():
            X = X.assign(stratum=held_out.strata)
            model.set_params(strata=["stratum"])

        slope = half_width = np.nan
        influence = None
        # The refit's warnings would speak of columns that the user never made.
        with held_back_warnings(), np.errstate(all="ignore"), suppress(ValueError):
            data = _held_out_data(model, X, ranking.y, held_out, held_out.omega)
            fit_result = result_of(model.fit(*data))
            slope, half_width = _natural_coefficient(fit_result.uncorrected(), self._level)
            if fit_result.estimates.degrees:  # the plain sandwich is too small with few clusters
                _, corrected_half_width = _natural_coefficient(fit_result, self._level)
                half_width = max(half_width, corrected_half_width)
            if self._is_paired:
                influence = _coefficient_influence(replay(model, *data))
        if np.isnan(half_width):
            of_block = f" of {block.label}" if held_out.observed.index else ""
            warn(
                f"The calibration slope{of_block} is left as "
                "NaN: the predictions are constant, or separate the outcomes, or are too few."
            )
            return _UNDEFINED
        return Measure(
            slope, slope - widening * half_width, slope + widening * half_width, influence
        )

    def of_measurements(self) -> dict[str, Measure]:
        """Return R squared, the root mean squared error, the calibration slope and the mean error.

        R squared is 1 less the mean squared error over the variance of the outcomes. The limits of
        that ratio, and of the error, are on the log scale.
        """
        (block,) = self._held_out.blocks
        assert block.means is not None
        observed = np.asarray(block.observed)
        errors = observed - block.expected
        mean_error, on_mean_error = block.means(errors)
        squared_error, on_squared_error = block.means(errors**2)
        mean_observed, _ = block.means(observed)
        variance, on_variance = block.means((observed - mean_observed) ** 2)
        if not np.ptp(observed):
            raise ValueError("y is constant, so there is no variance to explain.")

        on_log_error = on_squared_error / max(squared_error, 1e-300)
        unexplained = self._with_log_limits(
            squared_error / variance, on_log_error - on_variance / variance
        )
        half_width = self.half_width(on_mean_error)
        widening = float(np.sqrt(1 + self._held_out.noise_share[0]))
        r_squared = Measure(
            estimate=1 - unexplained.estimate,
            ci_lower=1 - unexplained.ci_upper,
            ci_upper=1 - unexplained.ci_lower,
            influence=None if unexplained.influence is None else -unexplained.influence,
        )
        return {
            "r_squared": r_squared,
            "rmse": self._with_log_limits(np.sqrt(squared_error), on_log_error / 2),
            "calibration_slope": self._calibration_slope(0, widening),
            "mean_error": Measure(
                mean_error, mean_error - half_width, mean_error + half_width, on_mean_error
            ),
        }

    def of_risks(self, block: Block) -> dict[str, Measure]:
        """Return the ratio of observed to expected events, and the Brier score.

        A survival model has neither, unless a time was given.
        """
        if block.observed is None or block.expected is None or block.means is None:
            return {}
        ratio = self._observed_over_expected(block.observed, block.expected, block.means)
        brier = self._brier(block.observed, block.expected, block.means)
        return {"observed_over_expected": ratio, "brier": brier}

    def _observed_over_expected(self, observed: Floats, expected: Floats, means: Means) -> Measure:
        mean_observed, observed_influence = means(observed)
        # Every row's prediction is known, so their mean needs no weights for censoring.
        mean_expected = float(means.shares @ expected)
        if not (mean_observed and mean_expected):
            warn("No event was observed, or none was expected, so their ratio has no limits.")
            return Measure(0.0) if mean_expected else _UNDEFINED

        on_log_observed = observed_influence / mean_observed
        on_log_expected = means.shares * (expected / mean_expected - 1)
        ratio = mean_observed / mean_expected
        return self._with_log_limits(ratio, on_log_observed - on_log_expected)

    def _brier(self, observed: Floats, expected: Floats, means: Means) -> Measure:
        brier, influence = means((observed - expected) ** 2)
        if not brier:
            return Measure(0.0)
        return self._with_log_limits(brier, influence / brier)

    def _with_log_limits(self, estimate: float, log_influence: Floats) -> Measure:
        """Give a positive measure its limits, from each row's influence on its log."""
        half_width = self.half_width(log_influence)
        if np.isnan(half_width):  # as when a predicted count overflows
            return _UNDEFINED
        lower = estimate * np.exp(-half_width)
        upper = estimate * np.exp(half_width)
        return Measure(estimate, lower, upper, estimate * log_influence)


def _held_out_data(
    model: Any, X: pd.DataFrame, y: Any, held_out: HeldOut, weights: Floats
) -> tuple[pd.DataFrame, Any, Floats | None]:
    """Have a model's errors respect weights and clusters, and return the arguments of its fit."""
    # A row that several folds test is a cluster too.
    if held_out.n_units < len(held_out.units):
        X = X.assign(unit=held_out.units)
        model.set_params(cluster="unit")

    is_used = weights > 0
    weights_are_equal = np.ptp(weights[is_used]) <= _ROUNDING * weights.max()
    if weights_are_equal:
        return X[is_used], y[is_used], None
    model.set_params(weight_type="sampling")
    return X, y, weights


def _natural_coefficient(fit_result: FitResult, level: float) -> tuple[float, float]:
    """Return the first coefficient on the scale of ``z``, and the half-width of its interval."""
    estimates = fit_result.estimates
    coefficient, gradient = _first_coefficient(fit_result)
    std_error = np.sqrt(gradient @ estimates.covariance @ gradient)
    critical = critical_value(level, estimates.row_degrees[len(estimates.values.intercept)])
    return coefficient, float(critical * std_error)


def _first_coefficient(fit_result: FitResult) -> tuple[float, Floats]:
    """Return the first coefficient on the scale of ``z``, with its gradient in a summary's rows.

    On the scale of log times that is ``-rho * coef``. A linear model's score is a mean and not a
    ``z``, so its coefficient stays as it is.
    """
    estimates = fit_result.estimates
    scale = Scale() if isinstance(fit_result.model, LinearModel) else fit_result.model.scale
    coef = estimates.values.coef[0]
    unit = scale.unit(estimates.values.shape)

    gradient = np.zeros(len(estimates.covariance))
    gradient[len(estimates.values.intercept)] = unit
    gradient[estimates.shape_rows] = -scale.tilt * coef
    return unit * coef, gradient


def _coefficient_influence(refit: Replay) -> Floats:
    """Return each row's influence on the first raw coefficient, on the scale of ``z``."""
    fit_result = refit.fit_result
    raw = refit.raw
    _, gradient = _first_coefficient(fit_result.uncorrected())
    maximum = Influence(raw.objective, raw.point, raw.curvature)
    moves = raw_moves(maximum, fit_result.estimates, fit_result.model.scale) @ gradient
    influence = np.zeros(len(refit.study.used))
    influence[refit.study.rows] = raw.objective.outcome.omega * moves
    return influence


# --- The differences between two models on the same rows


#: These measures depend only on the order of the scores.
_RANK_BASED = ("concordance", "auc")
#: These depend on the strata and the exposure that a model has.
_DEPEND_ON_STRATA = ("concordance", "calibration_slope")


class _Comparison:
    """Gives each difference its limits, from the difference of each row's two influences.

    Under cross-validation they are widened for the noise in the difference of the two scores. If
    one model adds only useless columns to the other, that noise is all that there is.
    """

    def __init__(self, measures: Measures, first: HeldOut, second: HeldOut) -> None:
        self._half_width = measures.half_width
        self._widening = _paired_widening(
            first.probe_scores, second.probe_scores, first.train_share
        )
        self._widening_of_ranks = _paired_widening(
            _standardised(first.probe_scores), _standardised(second.probe_scores), first.train_share
        )
        self._rank_alike = _rank_alike(first, second)
        if not self._rank_alike:
            warn(
                "The two models have different strata or exposures, so their concordances and "
                "slopes measure different things, and those differences are left as NaN. Any "
                "weights for censoring are shared, which can move the first model's own measures. "
                "Give both the same, or compare them by the other measures."
            )

    def of_block(
        self, index: int, first: dict[str, Measure], second: dict[str, Measure]
    ) -> list[tuple[float, float, float]]:
        """Return each measure's difference with its limits, in the block at this index."""
        score = min(index, len(self._widening) - 1)  # all times share one
        rows = []
        for name, measure in first.items():
            other = second[name]
            difference = measure.estimate - other.estimate
            half_width = np.nan
            if name in _DEPEND_ON_STRATA and not self._rank_alike:
                difference = np.nan
            elif measure.influence is not None and other.influence is not None:
                widening = self._widening_of_ranks if name in _RANK_BASED else self._widening
                half_width = widening[score] * self._half_width(measure.influence - other.influence)
            rows.append((difference, difference - half_width, difference + half_width))
        return rows


def _rank_alike(first: HeldOut, second: HeldOut) -> bool:
    """Tell whether two models' rows have the same strata, and the same order of their outcomes."""
    n_strata = first.strata.max() + 1
    n_shared = len(np.unique(second.strata * n_strata + first.strata))
    has_same_strata = n_strata == n_shared == second.strata.max() + 1
    first_order, second_order = (one.blocks[0].ranking.as_times.time for one in (first, second))
    return bool(has_same_strata and np.array_equal(first_order, second_order))


def _paired_widening(first: Floats, second: Floats, train_share: float) -> Floats:
    """Return the factor for the limits of a difference, given two models' scores of the probes.

    It is the root of 1 plus the ``noise_ratio`` of the scores' difference. One model's ratio is
    capped at 1, but this is not. The difference of two nested fits may be all noise, and the
    variance that it shows may be too small by chance.
    """
    return np.sqrt(1 + noise_ratio(first - second, train_share))


def _standardised(probe_scores: Floats) -> Floats:
    """Give each fold's scores a variance of 1, unless they are constant."""
    spread = probe_scores.std(axis=1, keepdims=True)
    size = np.abs(probe_scores).max(axis=1, keepdims=True)
    return probe_scores / np.where(spread > _ROUNDING * size, spread, np.inf)


# --- The observed risk, count or value, as a smooth function of the predicted one


#: The curve is given at this many points, between these quantiles of the predictions.
_CURVE_POINTS = 100
_CURVE_ENDS = (0.01, 0.99)


def calibration_curve(held_out: HeldOut, index: int, level: float) -> pd.DataFrame:
    """Regress a block's outcome on a natural spline of its predictions, on the scale of the link.

    The regression is logistic for risks, with any weights for censoring, Poisson for counts, and
    linear for measurements. The result has the columns ``predicted``, ``observed``, ``ci_lower``
    and ``ci_upper``.
    """
    block = held_out.blocks[index]
    if block.observed is None or block.expected is None or block.means is None:
        raise ValueError("A survival model's risk is that of an event by some time, so give times.")
    quantity = held_out.observed.quantity
    weights = block.means.weights
    is_known = weights > 0
    predictor = link(block.expected, quantity) - held_out.link_shift[:, index]

    n_events = np.count_nonzero(block.observed[is_known])
    if quantity == "risk":  # then it is the rarer outcome that limits the spline
        n_events = min(n_events, is_known.sum() - n_events)
    unit = np.ptp(block.observed) if quantity == "value" else 1.0  # of the predictor
    if not n_events or np.ptp(predictor[is_known]) <= _LEAST_WIDTH * unit:
        raise ValueError("The outcomes or the predictions are all the same, so there is no curve.")
    knots = _knots(predictor, held_out.fold, int(n_events))

    lowest, highest = inverse_link(np.quantile(predictor, _CURVE_ENDS), quantity)
    grid = np.linspace(lowest, highest, _CURVE_POINTS)

    model = {
        "risk": DebiasedLogisticRegression(),
        "count": DebiasedPoissonRegressor(robust=True),
        "value": DebiasedLinearRegression(robust=True),
    }[quantity]
    # The fit's warnings would speak of columns that the user never made.
    with held_back_warnings(), np.errstate(all="ignore"):
        basis = _spline_basis(predictor, knots)
        fit = model.fit(*_held_out_data(model, basis, block.observed, held_out, weights))
        grid_basis = _spline_basis(link(grid, quantity), knots)
        # A fit with clusters expects their column, though it plays no part in a prediction.
        grid_basis = grid_basis.assign(unit=0)[fit.feature_names_in_]
        if quantity == "risk":
            curve = fit.predict_proba(grid_basis)[:, 1]
            limits = fit.predict_proba_interval(grid_basis, level)
        else:
            curve = fit.predict(grid_basis)
            limits = fit.predict_interval(grid_basis, level)
    return pd.DataFrame(
        {"predicted": grid, "observed": curve, "ci_lower": limits[:, 0], "ci_upper": limits[:, 1]}
    )


def _knots(predictor: Floats, fold: Indices, n_events: int) -> Floats:
    """Place a calibration curve's knots at evenly spaced quantiles, as many as the events allow."""
    n_terms = int(np.clip(n_events // EVENTS_FOR_A_SPLINE_TERM, 1, MOST_SPLINE_TERMS))
    levels = np.linspace(*OUTER_KNOT_LEVELS, n_terms + 1)
    # Discrete predictions vary a little between folds, which a spline must not follow. So the
    # knots are values of a single fold.
    largest_fold = np.bincount(fold).argmax()
    return np.unique(np.quantile(predictor[fold == largest_fold], levels, method="lower"))


def _spline_basis(x: Floats, knots: Floats) -> pd.DataFrame:
    """Return natural cubic splines, which are straight beyond the outer knots.

    There is one for each knot but the first, whose place the intercept takes. With under three
    knots the only column is ``x``.
    """
    if len(knots) < 3:
        return pd.DataFrame({"spline0": x})
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    tangents = (x - inside)[:, None] * spline(inside, nu=1)
    return pd.DataFrame(spline(inside) + tangents).add_prefix("spline")


# --- The plot of that curve


_FIGURE_SIZE = (3.5, 3.5)  # in inches
#: The axes span this multiple of what the curves need.
_HEADROOM = 1.1
#: The histogram lies under the curves. Its height, and the gap above it, are shares of their span.
_HISTOGRAM_HEIGHT = 0.14
_HISTOGRAM_GAP = 0.02
_HISTOGRAM_BINS = 50


class ValidationDisplay:
    """Observed against predicted risks, counts or values, as a smooth curve with its band.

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
        held_out, _ = hold_out(estimator, X, y, cv, times, groups, sample_weight, n_jobs)
        blocks = held_out.blocks
        curves = [calibration_curve(held_out, index, level) for index in range(len(blocks))]
        labels = [block.label for block in blocks]

        quantity: str = held_out.observed.quantity
        block_kind = held_out.observed.index
        if block_kind:
            curve = pd.concat(curves, keys=labels, names=[block_kind])
        else:
            curve = curves[0]
            if times is not None:
                quantity = f"risk by time {labels[0]:g}"
        predictions = np.column_stack([np.asarray(block.expected) for block in blocks])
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
        if not ax:
            _, ax = import_pyplot().subplots(figsize=_FIGURE_SIZE, layout="constrained")
        is_several = self.curve.index.nlevels > 1
        curves = self.curve.groupby(level=0, sort=False) if is_several else [("", self.curve)]
        start, top = self._ends()
        bottom = start - (_HISTOGRAM_HEIGHT + _HISTOGRAM_GAP) * (top - start)

        ax.plot([start, top], [start, top], **REFERENCE_LINE)
        for index, (label, curve) in enumerate(curves):
            color = nth_color(index)
            _draw_curve(ax, curve, label, nth_line_style(index), color)
            _draw_histogram(ax, self.predictions[:, index], (start, top), bottom, color)

        ax.set(xlim=(start, top), ylim=(bottom, top))
        ax.set_yticks([tick for tick in ax.get_xticks() if start <= tick <= top])
        ax.set_xlabel(f"predicted {self.quantity}", fontsize=FONT_SIZE)
        ax.set_ylabel(f"observed {self.quantity}", fontsize=FONT_SIZE)
        ax.tick_params(labelsize=FONT_SIZE)
        ax.spines[["right", "top"]].set_visible(False)
        if is_several:
            title = self.curve.index.names[0]
            ax.legend(title=title, frameon=False, fontsize=FONT_SIZE, title_fontsize=FONT_SIZE)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self

    def _ends(self) -> tuple[float, float]:
        """Return where the axes start and end. Those of risks and counts start at 0."""
        points = self.curve[["predicted", "observed"]].to_numpy()
        if self.quantity == "value":
            margin = (_HEADROOM - 1) * np.ptp(points) / 2
            return points.min() - margin, points.max() + margin
        top = _HEADROOM * points.max()
        return 0.0, min(top, 1.0) if self.quantity.startswith("risk") else top


def _draw_curve(ax: Any, curve: pd.DataFrame, label: Any, line_style: str, color: str) -> None:
    name = f"{label:g}" if isinstance(label, float) else str(label)
    x = curve["predicted"]
    ax.plot(x, curve["observed"], line_style, label=escape_dollars(name), color=color)
    ax.fill_between(
        x, curve["ci_lower"], curve["ci_upper"], alpha=BAND_OPACITY, linewidth=0, color=color
    )


def _draw_histogram(
    ax: Any, predictions: Floats, ends: tuple[float, float], bottom: float, color: str
) -> None:
    """Draw the predictions between two ``ends``, as bars that stand on the line ``y = bottom``."""
    start, top = ends
    edges = np.linspace(start, top, _HISTOGRAM_BINS + 1)
    counts, _ = np.histogram(predictions, edges)
    heights = bottom + _HISTOGRAM_HEIGHT * (top - start) * counts / max(counts.max(), 1)
    ax.stairs(heights, edges, baseline=bottom, fill=True, alpha=2 * BAND_OPACITY, color=color)
