"""Censoring that comes earlier or later for rows at higher risk.

The likelihood is valid under such censoring, but its overfitting differs. The dependence
is measured on single columns, and what they leave on the leave-one-out predictors, since
the fitted ones have seen which rows are censored. It enters the RS equations as a shift of
the log censoring time.
"""

from dataclasses import replace

import numpy as np

from .._likelihood.solver import RawFit
from .._rs.censoring import reverse_kaplan_meier
from .._rs.inverse import Observed, solve_inverse
from .._rs.newton import NoSolutionError
from .._rs.solution import Solution
from .._rs.state import State
from .._typing import Floats
from .dependence import column_shift, gehan_score, gehan_slope, tamed
from .observation import leave_one_out

#: The predictor's shift is phased in between these values of the test's ``|z|``.
_DOUBTFUL, _CLEAR = 2.0, 3.0
#: Dividing by a smaller reliability than this would mostly magnify noise.
_MIN_RELIABILITY = 0.2
#: A smaller ``k * theta`` than this many ``v`` is within its own error of zero.
_MIN_SIGNAL = 0.3
#: A change in the intercept, or a relative one in ``k``, that is worth a warning.
_MATERIAL = 0.05
#: With a smaller ``v**2`` than this, there is too little overfitting for drift to matter.
_NEGLIGIBLE_NOISE = 1e-3


def allow_for_drift(
    raw: RawFit, plain: Solution, observed: Observed
) -> tuple[Solution, tuple[Warning, ...]]:
    """Solve again if censoring drifts with the risk, given the root that ignores that."""
    y, d = raw.objective.outcome.y, raw.objective.outcome.d
    if y is None or d.all() or plain.state.v**2 < _NEGLIGIBLE_NOISE:
        return plain, ()
    shift = column_shift(y, d, raw.objective.design.columns())
    eta, usable = leave_one_out(raw)
    x = tamed(np.where(usable, eta, 0.0))
    slope, is_clear = _slope(y - shift, d, x)
    if not slope and not shift.any():
        return plain, ()

    # The predictor's noise flattens the slope by its reliability, which is undone.
    before, found = plain.state, plain
    signal = (before.k * before.theta) ** 2
    reliability = max(signal / (signal + before.v**2), _MIN_RELIABILITY)
    rest = slope * before.k * before.rho0 / reliability
    try:
        for _ in range(1 + shift.any()):  # the columns' drift needs the theta that it changes
            drift, along = _along_signal(shift, raw.point.eta, found.state)
            censoring = reverse_kaplan_meier(y - along - slope * x, d).compressed()
            setting = replace(plain.setting, censoring=censoring, drift=drift + rest)
            found = solve_inverse(setting, observed)
    except NoSolutionError:
        return plain, (_warning("The correction could not allow for that, and ignores it"),)
    # Under a penalty, a drift from the noisy predictor or a faint signal leaves much behind.
    after = found.state
    moved = max(abs(after.k / before.k - 1), abs(after.phi0 - before.phi0))
    is_faint = shift.any() and after.k * after.theta < _MIN_SIGNAL * after.v
    if setting.alpha and (is_faint or (is_clear and moved > _MATERIAL)):
        return found, (_warning("Under a penalty the correction allows for that only in part"),)
    return found, ()


def _along_signal(shift: Floats, eta: Floats, state: State) -> tuple[float, Floats]:
    """Return the drift that this shift amounts to, and the part of the shift that it takes."""
    if not shift.any():
        return 0.0, shift
    # The fit's noise is nearly orthogonal to any one column, so only its signal covaries.
    signal = max(state.k * state.theta, _MIN_SIGNAL * state.v)
    correlation = np.clip(shift @ eta / len(eta) / (shift.std() * signal), -1.0, 1.0)
    drift = correlation * shift.std() * state.k * state.rho0 / signal
    return float(drift), shift * (1 - np.sqrt(1 - correlation**2))


def _warning(done: str) -> Warning:
    return UserWarning(
        f"Censoring depends on the columns. {done}: the coefficients' common scale can be "
        "off by about 10%, and the intervals of the intercept and rho can miss. Tests of zero "
        "coefficients still hold. Use fewer columns or more rows, and no penalty if you can."
    )


def _slope(y: Floats, d: Floats, x: Floats) -> tuple[float, bool]:
    """Return the slope of the log censoring time on ``x``, and whether it is beyond doubt."""
    score, variance = gehan_score(y, d, x)
    evidence = abs(score) / np.sqrt(variance) if variance > 0 else 0.0
    if evidence <= _DOUBTFUL:
        return 0.0, False
    share = min((evidence - _DOUBTFUL) / (_CLEAR - _DOUBTFUL), 1.0)
    return float(share * gehan_slope(y, d, x)), bool(evidence >= _CLEAR)
