"""Splines as R has them: the knots and the basis of ``ns``, and the knots of ``bs``."""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from ..._typing import Floats

_KNOT_OUTSIDE = "a knot is not inside the boundary. Use a smaller df, or give other knots"


def natural_spline(
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> Floats:
    """Return the basis, of shape (n, df). The first call puts the knots in ``_state``."""
    if "knots" not in _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, (df or 1) + 1)[1:-1])
        if not all(low < knot < high for knot in knots):
            raise ValueError(_KNOT_OUTSIDE)
        _state["knots"] = [low, *knots, high]
    low, *inner, high = _state["knots"]
    spline = BSpline([low] * 4 + inner + [high] * 4, np.eye(len(inner) + 4)[:, 1:], 3)
    inside = np.clip(x, low, high)
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    # These combinations have no curvature at either end.
    return basis @ np.linalg.qr(spline([low, high], 2).T, mode="complete")[0][:, 2:]


def b_spline_knots(
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> dict[str, Any]:
    """Return the state of formulaic's ``bs``, given its arguments, with the knots that R chooses.

    Those are quantiles of the values within the boundary, where formulaic would use all values.
    """
    low = float(x.min() if lower_bound is None else lower_bound)
    high = float(x.max() if upper_bound is None else upper_bound)
    if knots is None:
        count = 0 if df is None else df - degree - int(include_intercept)
        if count < 0:
            raise ValueError(f"df must be at least {degree + int(include_intercept)}")
        inside = x[(low <= x) & (x <= high)]
        if not len(inside):
            raise ValueError("no value is inside the boundary")
        knots = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
    # The end pieces serve the values beyond the boundary, and the last also those on it. A knot
    # that is not inside leaves no such piece.
    lacks_first_piece = x.min() < low and any(knot <= low for knot in knots)
    lacks_last_piece = x.max() > high and any(knot >= high for knot in knots)
    if lacks_first_piece or lacks_last_piece or (x.max() == high and high in knots):
        raise ValueError(_KNOT_OUTSIDE)
    padded = [low] * (degree + 1) + list(knots) + [high] * (degree + 1)
    return {"lower_bound": low, "upper_bound": high, "knots": padded}
