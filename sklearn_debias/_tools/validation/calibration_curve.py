"""The observed risk or count, as a smooth function of the predicted one."""

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.special import expit

from ..._constants import EVENTS_FOR_A_SPLINE_TERM, MOST_SPLINE_TERMS
from ..._estimators.logistic import DebiasedLogisticRegression
from ..._estimators.poisson import DebiasedPoissonRegressor
from ..._text import held_back_warnings
from ..._typing import Floats
from .held_out import HeldOut
from .measures import fit_held_out

_POINTS, _TAIL = 100, 0.01


def calibration_curve(held: HeldOut, place: int, level: float) -> pd.DataFrame:
    """Regress a block's outcome on a natural spline of its predictions' log odds, or their log."""
    block, link = held.blocks[place], held.kind.link
    observed, expected, means = block.observed, block.expected, block.means
    if observed is None or expected is None or means is None:
        raise ValueError("A survival model's risk is that of an event by some time, so give times.")
    is_risk, is_known = held.kind.is_risk, means.weights > 0
    x, events = link(expected) - held.link_shift[:, place], np.count_nonzero(observed[is_known])
    events = min(events, is_known.sum() - events) if is_risk else events
    if not events or np.ptp(x[is_known]) < 1e-9:
        raise ValueError("The outcomes or the predictions are all the same, so there is no curve.")
    count = int(np.clip(events // EVENTS_FOR_A_SPLINE_TERM, 1, MOST_SPLINE_TERMS))
    # Discrete predictions vary a little between folds, which a spline must not follow. So the
    # knots are values of a single fold.
    own = x[held.fold == np.bincount(held.fold).argmax()]
    knots = np.unique(np.quantile(own, np.linspace(0.05, 0.95, count + 1), method="lower"))
    ends = (expit if is_risk else np.exp)(np.quantile(x, [_TAIL, 1 - _TAIL]))
    grid = np.linspace(ends[0], ends[1], _POINTS)
    model = DebiasedLogisticRegression() if is_risk else DebiasedPoissonRegressor(robust=True)
    # The fit's warnings would speak of columns that the user never made.
    with held_back_warnings(), np.errstate(all="ignore"):
        fit = fit_held_out(model, _basis(x, knots), observed, held, means.weights)
        new = _basis(link(grid), knots).assign(unit=0)[fit.feature_names_in_]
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
