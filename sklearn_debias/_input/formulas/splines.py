"""Natural cubic splines, with the knots and the basis of R's ``ns``."""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from ..._typing import Floats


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
            raise ValueError("a knot is not inside the boundary. Use a smaller df, or give knots")
        _state["knots"] = [low, *knots, high]
    low, *inner, high = _state["knots"]
    spline = BSpline([low] * 4 + inner + [high] * 4, np.eye(len(inner) + 4)[:, 1:], 3)
    inside = np.clip(x, low, high)
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    # These combinations have no curvature at either end.
    return basis @ np.linalg.qr(spline([low, high], 2).T, mode="complete")[0][:, 2:]
