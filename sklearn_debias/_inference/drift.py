"""Censoring that comes earlier or later for rows at higher risk.

The likelihood is valid under such censoring, but its overfitting differs. The dependence
is measured on the leave-one-out predictors, since the fitted ones have seen which rows
are censored, and enters the RS equations as a shift of the log censoring time.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from .._likelihood.solver import RawFit
from .._rs.censoring import reverse_kaplan_meier
from .._rs.inverse import Observed, solve_inverse
from .._rs.newton import NoSolutionError
from .._rs.solution import Solution
from .._typing import Floats
from .observation import leave_one_out

#: The shift is phased in between these values of the test's ``|z|``.
_DOUBTFUL, _CLEAR = 2.0, 3.0
#: Dividing by a smaller reliability than this would mostly magnify noise.
_MIN_RELIABILITY = 0.2
#: A change in the intercept, or a relative one in ``k``, that is worth a warning.
_MATERIAL = 0.05


def allow_for_drift(
    raw: RawFit, plain: Solution, observed: Observed
) -> tuple[Solution, tuple[Warning, ...]]:
    """Solve again if censoring drifts with the risk, given the root that ignores that."""
    y, d = raw.objective.outcome.y, raw.objective.outcome.d
    if y is None or d.all():
        return plain, ()
    eta, usable = leave_one_out(raw)
    x = np.where(usable, eta, 0.0)
    x = np.clip(x - x.mean(), -4 * x.std(), 4 * x.std())  # no one row should set the slope
    slope, is_clear = _slope(y, d, x)
    if not slope:
        return plain, ()

    # The predictor's noise flattens the slope by its reliability, which is undone.
    before, signal = plain.state, (plain.state.k * plain.state.theta) ** 2
    reliability = max(signal / (signal + before.v**2), _MIN_RELIABILITY)
    setting = replace(
        plain.setting,
        censoring=reverse_kaplan_meier(y - slope * x, d).compressed(),
        drift=slope * before.k * before.rho0 / reliability,
    )
    try:
        found = solve_inverse(setting, observed)
    except NoSolutionError:
        return plain, (_warning("The correction could not allow for that, and ignores it"),)
    # What the allowance leaves behind under a penalty is about as large as what it removes.
    moved = max(abs(found.state.k / before.k - 1), abs(found.state.phi0 - before.phi0))
    if setting.alpha and is_clear and moved > _MATERIAL:
        return found, (_warning("Under a penalty the correction allows for that only in part"),)
    return found, ()


def _warning(done: str) -> Warning:
    return UserWarning(
        f"Censoring depends on the rows' risk. {done}: the coefficients' common scale can be "
        "off by about 10%, and the intervals of the intercept and rho can miss. Tests of zero "
        "coefficients still hold. Use fewer columns or more rows, and no penalty if you can."
    )


def _slope(y: Floats, d: Floats, x: Floats) -> tuple[float, bool]:
    """Return the slope of the log censoring time on ``x``, and whether it is beyond doubt."""
    score, variance = gehan_score(y, d, x)
    evidence = abs(score) / np.sqrt(variance) if variance > 0 else 0.0
    if evidence <= _DOUBTFUL:
        return 0.0, False

    def remaining(slope: float) -> float:
        return gehan_score(y - slope * x, d, x)[0]

    slope = -np.sign(score) * 4 * y.std() / x.std()  # the score rises with the slope
    if remaining(slope) * score < 0:
        slope = brentq(remaining, 0.0, slope, xtol=1e-4 * abs(slope))
    share = min((evidence - _DOUBTFUL) / (_CLEAR - _DOUBTFUL), 1.0)
    return float(share * slope), bool(evidence >= _CLEAR)


def gehan_score(y: Floats, d: Floats, x: Floats) -> tuple[float, float]:
    """Compare ``x`` at each censoring with the rows still at risk of one.

    Return the sum of those differences, and its variance if censoring ignores ``x``. An
    event tied with a censoring comes first.
    """
    order = np.lexsort((d == 0, y))
    y, censored, x = y[order], d[order] == 0, x[order]
    _, first, tied = np.unique(y[censored], return_index=True, return_counts=True)
    starts = np.flatnonzero(censored)[first]
    total, squares = (np.cumsum(terms[::-1])[::-1][starts] for terms in (x, x * x))
    at_risk = (len(y) - starts).astype(np.float64)
    score = at_risk @ np.add.reduceat(x[censored], first) - tied @ total
    spread = np.maximum(at_risk * squares - total**2, 0.0)
    return float(score), float(spread @ (tied * (at_risk - tied) / np.maximum(at_risk - 1, 1)))
