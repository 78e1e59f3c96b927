"""The measures of a prediction, each with its limits."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ..._estimators.base import result_of
from ..._inference.limits import critical_value
from ..._models.result import FitResult
from ..._prediction.concordance import pair_sums
from ..._text import held_back_warnings, warn
from ..._typing import Floats
from .held_out import HeldOut
from .outcome_kinds import Block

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
            if self._held.kind.index and self._held.kind.index != "time":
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
            warn(
                f"The calibration slope{f' of {block.label}' * bool(held.kind.index)} is left as "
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


def _natural_coefficient(fit_result: FitResult, level: float) -> tuple[float, float]:
    """Return the first coefficient on the scale of ``z``, and the half-width of its interval."""
    estimates, scale = fit_result.estimates, fit_result.model.scale
    values, row = estimates.values, len(estimates.values.intercept)
    slopes = np.zeros(len(estimates.covariance))
    slopes[row] = unit = scale.unit(values.shape)
    slopes[estimates.shape_rows] = -scale.tilt * values.coef[0]
    critical = critical_value(level, estimates.row_degrees[row])
    return unit * values.coef[0], float(critical * np.sqrt(slopes @ estimates.covariance @ slopes))


def fit_held_out(model: Any, X: pd.DataFrame, y: Any, held: HeldOut, weights: Floats) -> Any:
    """Fit a model to the held-out rows, with errors that respect weights and clusters."""
    if held.units.max() + 1 < len(held.units):
        X, model = X.assign(unit=held.units), model.set_params(cluster="unit")
    if np.ptp(weights[weights > 0]) <= 1e-12 * weights.max():
        return model.fit(X[weights > 0], y[weights > 0])
    return model.set_params(weight_type="sampling").fit(X, y, weights)
