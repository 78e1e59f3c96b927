"""A model's performance on rows that it has not seen, as a table and as a calibration curve."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import expit, logit

from .._constants import EVENTS_FOR_A_SPLINE_TERM, MOST_SPLINE_TERMS
from .._inference.limits import critical_value
from .._models.base import result_of
from .._models.logistic import DebiasedLogisticRegression
from .._models.poisson import DebiasedPoissonRegressor
from .._prediction.concordance import pair_sums
from .._result import FitResult
from .._text import held_back_warnings, warn
from .._typing import Floats
from .blocks import Block, link
from .held_out import HeldOut, hold_out
from .plotting import import_pyplot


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
) -> pd.DataFrame:
    """Measure a model's discrimination and calibration, on new rows or by cross-validation.

    Parameters
    ----------
    estimator : estimator
        An estimator of this package, any classifier with ``predict_proba``, scikit-learn's
        ``PoissonRegressor`` or a model of scikit-survival that predicts curves; or a pipeline or
        search that ends in one. Without ``cv`` it must be fitted, and to other rows.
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
        Sampling weights, if they are fractional or the estimator has ``weight_type="sampling"``;
        otherwise counts of rows. With ``cv``, the estimator must be able to fit them.
    level : float, default=0.95
        Confidence level.
    n_jobs : int, default=None
        The number of folds that joblib fits at once.

    Returns
    -------
    DataFrame
        The rows ``concordance``, ``calibration_slope``, ``observed_over_expected`` and ``brier``,
        and the columns ``estimate``, ``ci_lower`` and ``ci_upper``. A list of times, or three or
        more classes, give a block of those rows for each.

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
    held = hold_out(estimator, X, y, cv, times, groups, sample_weight, n_jobs)
    measures, tables = Measures(held, level), []
    ranked: dict[str, Measure] = {}
    for place, block in enumerate(held.blocks):
        if place < len(held.noise):  # all times share the first one's ranking
            ranked = measures.of_ranking(place)
        rows = ranked | measures.of_risks(block)
        table = pd.DataFrame.from_dict(rows, "index", float, ["estimate", "ci_lower", "ci_upper"])
        tables.append(table.rename_axis("measure"))
    if held.observed.index is None:
        return tables[0]
    return pd.concat(
        tables, keys=[block.label for block in held.blocks], names=[held.observed.index]
    )


# --- The measures of a prediction, each with its limits


Measure = tuple[float, float, float]  # an estimate, and its lower and upper limits
_UNDEFINED = (np.nan, np.nan, np.nan)


class Measures:
    """Computes the measures of held-out rows, with errors from each row's influence on them."""

    def __init__(self, held: HeldOut, level: float) -> None:
        self._held, self._count = held, int(held.units.max()) + 1
        self._level = level
        self._critical = float(critical_value(level, np.array(max(self._count - 1.0, 1.0))))

    def _margins(self, influence: Floats) -> Floats:
        """Return 0, and the distances to the two limits."""
        sums = np.bincount(self._held.units, influence)
        error = np.sqrt(sums @ sums * self._count / max(self._count - 1, 1))
        return np.array([0.0, -1.0, 1.0]) * self._critical * error

    def of_ranking(self, place: int) -> dict[str, Measure]:
        """Return the concordance and the calibration slope of one block.

        Under cross-validation each outcome counts twice: in its own test, and in the fits that
        score the other rows. That doubles the part of the variance which the fits' noise causes.
        """
        block, widening = self._held.blocks[place], float(np.sqrt(1 + self._held.noise[place]))
        ranking = block.ranking
        pairs, right = pair_sums(
            ranking.order, ranking.score, self._held.omega, self._held.strata, both=True
        )
        if not pairs.any():
            if self._held.observed.index and self._held.observed.index != "time":
                warn(f"No row tested has the class {block.label}, so its ranking is left as NaN.")
                return {"concordance": _UNDEFINED, "calibration_slope": _UNDEFINED}
            raise ValueError(
                "No fold or stratum has two rows whose outcomes can be ranked, so there is no "
                "concordance. Check that the outcomes vary. With cv, leave-one-out cannot serve."
            )
        return {
            "concordance": self._concordance(pairs, right, widening),
            "calibration_slope": self._slope(place, widening),
        }

    def _concordance(self, pairs: Floats, right: Floats, widening: float) -> Measure:
        omega = self._held.omega
        share = float(np.clip(omega @ right / (omega @ pairs), 0.0, 1.0))
        if min(share, 1 - share) < 1e-12:
            warn(f"The concordance is {share:.0f}, so it has no limits. Is the outcome in X?")
            return round(share), np.nan, np.nan
        influence = 2 * omega * (right - share * pairs) / (omega @ pairs)
        margins = widening * self._margins(influence) / (share * (1 - share))
        lower, upper = expit(logit(share) + margins[1:]).tolist()
        return (share, lower, upper) if upper - lower > 1e-9 else (share, np.nan, np.nan)

    def _slope(self, place: int, widening: float) -> Measure:
        """Refit the model to its own score. Cox's has a baseline for each fold and stratum."""
        held, block = self._held, self._held.blocks[place]
        model, score = block.ranking.refitter(), block.ranking.score - held.score_shift[:, place]
        X = pd.DataFrame({"score": score} | block.ranking.columns)
        if "strata" in model.get_params():
            X, model = X.assign(stratum=held.strata), model.set_params(strata=["stratum"])
        slope = margin = np.nan
        # The refit's warnings would speak of columns that the user never made.
        with held_back_warnings(), np.errstate(all="ignore"), suppress(ValueError):
            fit_result = result_of(fit_held_out(model, X, block.ranking.y, held, held.omega))
            slope, margin = _natural_coefficient(fit_result.uncorrected(), self._level)
            if fit_result.estimates.degrees:  # the plain sandwich is too small with few clusters
                margin = max(margin, _natural_coefficient(fit_result, self._level)[1])
        if np.isnan(margin):
            which = f" of {block.label}" if held.observed.index else ""
            warn(
                f"The calibration slope{which} is left as "
                "NaN: the predictions are constant, or separate the outcomes, or are too few."
            )
            return _UNDEFINED
        return slope, slope - widening * margin, slope + widening * margin

    def of_risks(self, block: Block) -> dict[str, Measure]:
        """Return the ratio of observed to expected events, and the Brier score."""
        observed, expected, means = block.observed, block.expected, block.means
        if observed is None or expected is None or means is None:
            return {}
        (seen, on_seen), (brier, on_brier) = means(observed), means((observed - expected) ** 2)
        due = float(means.shares @ expected)
        ratio = (0.0 if due else np.nan, np.nan, np.nan)
        if seen and due:
            ratio = self._on_log_scale(
                seen / due, on_seen / seen - means.shares * (expected / due - 1)
            )
        else:
            warn("No event was observed, or none was expected, so their ratio has no limits.")
        score = self._on_log_scale(brier, on_brier / brier) if brier else (0.0, np.nan, np.nan)
        return {"observed_over_expected": ratio, "brier": score}

    def _on_log_scale(self, estimate: float, influence: Floats) -> Measure:
        middle, lower, upper = (estimate * np.exp(self._margins(influence))).tolist()
        return middle, lower, upper


def fit_held_out(model: Any, X: pd.DataFrame, y: Any, held: HeldOut, weights: Floats) -> Any:
    """Fit a model to the held-out rows, with errors that respect weights and clusters."""
    if held.units.max() + 1 < len(held.units):
        X, model = X.assign(unit=held.units), model.set_params(cluster="unit")
    if np.ptp(weights[weights > 0]) <= 1e-12 * weights.max():
        return model.fit(X[weights > 0], y[weights > 0])
    return model.set_params(weight_type="sampling").fit(X, y, weights)


def _natural_coefficient(fit_result: FitResult, level: float) -> tuple[float, float]:
    """Return the first coefficient on the scale of ``z``, and the half-width of its interval."""
    estimates, scale = fit_result.estimates, fit_result.model.scale
    values, row = estimates.values, len(estimates.values.intercept)
    slopes = np.zeros(len(estimates.covariance))
    slopes[row] = unit = scale.unit(values.shape)
    slopes[estimates.shape_rows] = -scale.tilt * values.coef[0]
    critical = critical_value(level, estimates.row_degrees[row])
    return unit * values.coef[0], float(critical * np.sqrt(slopes @ estimates.covariance @ slopes))


# --- The observed risk or count, as a smooth function of the predicted one


_CURVE_POINTS, _TAIL = 100, 0.01


def calibration_curve(held: HeldOut, place: int, level: float) -> pd.DataFrame:
    """Regress a block's outcome on a natural spline of its predictions' log odds, or their log."""
    block = held.blocks[place]
    observed, expected, means = block.observed, block.expected, block.means
    if observed is None or expected is None or means is None:
        raise ValueError("A survival model's risk is that of an event by some time, so give times.")
    is_risk, is_known = held.observed.is_risk, means.weights > 0
    x = link(expected, is_risk=is_risk) - held.link_shift[:, place]
    events = np.count_nonzero(observed[is_known])
    events = min(events, is_known.sum() - events) if is_risk else events
    if not events or np.ptp(x[is_known]) < 1e-9:
        raise ValueError("The outcomes or the predictions are all the same, so there is no curve.")
    count = int(np.clip(events // EVENTS_FOR_A_SPLINE_TERM, 1, MOST_SPLINE_TERMS))
    # Discrete predictions vary a little between folds, which a spline must not follow. So the
    # knots are values of a single fold.
    own = x[held.fold == np.bincount(held.fold).argmax()]
    knots = np.unique(np.quantile(own, np.linspace(0.05, 0.95, count + 1), method="lower"))
    ends = (expit if is_risk else np.exp)(np.quantile(x, [_TAIL, 1 - _TAIL]))
    grid = np.linspace(ends[0], ends[1], _CURVE_POINTS)
    model = DebiasedLogisticRegression() if is_risk else DebiasedPoissonRegressor(robust=True)
    # The fit's warnings would speak of columns that the user never made.
    with held_back_warnings(), np.errstate(all="ignore"):
        fit = fit_held_out(model, _basis(x, knots), observed, held, means.weights)
        new = _basis(link(grid, is_risk=is_risk), knots).assign(unit=0)[fit.feature_names_in_]
        curve = fit.predict_proba(new)[:, 1] if is_risk else fit.predict(new)
        limits = (fit.predict_proba_interval if is_risk else fit.predict_interval)(new, level)
    columns = {"predicted": grid, "observed": curve}
    return pd.DataFrame(columns | {"ci_lower": limits[:, 0], "ci_upper": limits[:, 1]})


def _basis(x: Floats, knots: Floats) -> pd.DataFrame:
    """Return cubic splines that are straight beyond the outer knots."""
    if len(knots) < 3:
        return pd.DataFrame({"spline0": x})
    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return pd.DataFrame(spline(inside) + (x - inside)[:, None] * spline(inside, 1)).add_prefix(
        "spline"
    )


# --- The plot of that curve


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
        quantity = "risk" if held.observed.is_risk else "count"
        if held.observed.index:
            curve = pd.concat(curves, keys=labels, names=[held.observed.index])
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
