"""The measures of a prediction, each with its limits."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ..._inference.limits import critical_value
from ..._prediction.concordance import pair_sums
from ..._text import warn
from ..._typing import Floats, Mask
from .held_out import HeldOut
from .outcome_kinds import Block, Ranking

Measure = tuple[float, float, float]  # an estimate, and its lower and upper limits
_UNDEFINED = (np.nan, np.nan, np.nan)


class Measures:
    """Computes the measures of held-out rows, with errors from each row's influence on them."""

    def __init__(self, held: HeldOut, level: float) -> None:
        self._held, self._count = held, int(held.units.max()) + 1
        self._critical = float(critical_value(level, np.array(max(self._count - 1.0, 1.0))))

    def _margins(self, influence: Floats) -> Floats:
        """Return 0, and the distances to the two limits."""
        sums = np.bincount(self._held.units, influence)
        error = np.sqrt(sums @ sums * self._count / max(self._count - 1, 1))
        return np.array([0.0, -1.0, 1.0]) * self._critical * error

    def of_ranking(self, ranking: Ranking, noise: float) -> dict[str, Measure]:
        """Return the concordance and the calibration slope.

        Under cross-validation each outcome counts twice: in its own test, and in the fits that
        score the other rows. That doubles the part of the variance which the fits' noise causes.
        """
        widening = float(np.sqrt(1 + noise))
        pairs, right = pair_sums(
            ranking.order, ranking.risk, self._held.omega, self._held.strata, both=True
        )
        if not pairs.any():
            if self._held.kind.index and self._held.kind.index != "time":
                warn("Some class is absent from the rows tested, so its ranking is left as NaN.")
                return {"concordance": _UNDEFINED, "calibration_slope": _UNDEFINED}
            raise ValueError(
                "No fold or stratum has two rows whose outcomes can be ranked, so there is no "
                "concordance. Give more events, or fewer folds: leave-one-out cannot serve."
            )
        return {
            "concordance": self._concordance(pairs, right, widening),
            "calibration_slope": self._slope(ranking, pairs, widening),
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
        return share, lower, upper

    def _slope(self, ranking: Ranking, pairs: Floats, widening: float) -> Measure:
        """Refit the model to its own score, with a baseline for each fold and stratum."""
        held, model = self._held, ranking.refitter()
        X, is_used = (
            pd.DataFrame({"score": ranking.score} | ranking.columns),
            np.ones(len(pairs), dtype=np.bool_),
        )
        if "strata" in model.get_params():
            model.set_params(strata=["baseline"])
        elif held.fold.any():  # a fold with nothing to rank would have an infinite intercept
            is_used = np.bincount(held.fold, pairs)[held.fold] > 0
        X["baseline"] = pd.Categorical(held.strata)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # they are of the correction, which is not used
                table = fit_held_out(model, X, ranking.y, held, held.omega, is_used).summary(
                    raw=True
                )
            slope, error = table.loc["score", ["estimate", "std_error"]]
        except ValueError:
            slope = error = np.nan
        if np.isnan(slope):
            warn(
                "The calibration slope is left as NaN: the predictions are constant, or they "
                "separate the outcomes, or there are too few rows."
            )
        margin = widening * self._critical * error
        return slope, slope - margin, slope + margin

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


def fit_held_out(
    model: Any, X: pd.DataFrame, y: Any, held: HeldOut, weights: Floats, is_used: Mask
) -> Any:
    """Fit a model to some of the held-out rows, with errors that respect weights and clusters."""
    if held.units.max() + 1 < len(held.units):
        X, model = X.assign(unit=held.units), model.set_params(cluster="unit")
    weights = weights[is_used]
    if not np.ptp(weights):
        return model.fit(X[is_used], y[is_used])
    return model.set_params(weight_type="sampling").fit(X[is_used], y[is_used], weights)
