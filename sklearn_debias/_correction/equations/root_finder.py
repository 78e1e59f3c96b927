"""Newton's method for the equations over the rows."""

from collections.abc import Sequence

import numpy as np

from ..._linalg import solve_linear
from ..._theory.forward_root import NoSolutionError
from ..._typing import Floats
from ..fit_statistics import FitStatistics
from .system import System, evaluate
from .true_models import TrueModel

#: Newton's method stops after a step this short, in ``z`` and in ``log(k)``.
_TOLERANCE = 2e-3
#: A root that takes more steps than the first number lies on a ridge, where the data do not
#: place it so finely. The tolerance then widens.
_PATIENCE, _MAX_STEPS = 25, 80
#: Beyond this ``|z|`` a row's likelihood is flat or straight, and only a relative move tells.
_FAR = 30.0


@np.errstate(all="ignore")
def solve(
    fit_statistics: FitStatistics, true_models: Sequence[TrueModel], bounds: tuple[float, float]
) -> tuple[System, TrueModel]:
    """Return the last evaluation and the first true model's root, with ``1 / k`` in ``bounds``."""
    start, radius, last = None, 1.0, None
    omega = true_models[0].outcome.omega
    for taken in range(_MAX_STEPS):
        try:
            system = evaluate(fit_statistics, true_models, start)
            step, size = _newton_step(system, bounds)
        except np.linalg.LinAlgError:
            break
        if not np.isfinite(step).all():
            break
        # A step that undoes much of the last one shows that both were too long.
        move = step[system.blocks[0]] @ system.loadings[0]
        if last is not None and omega @ ((move + 0.6 * last) * last) < 0:
            radius /= 2
        else:
            radius = min(1.0, 1.5 * radius)
        room = min(
            float(c.room(step[at])) for c, at in zip(true_models, system.blocks, strict=False)
        )
        length = min(radius, room, 2 / max(size, 1e-300))
        true_models, start, last = system.moved(length * step), system.posterior.mode, length * move
        if size < _TOLERANCE * max(taken / _PATIENCE, 1.0) ** 3:
            return system, true_models[0]
    raise NoSolutionError


def _newton_step(system: System, bounds: tuple[float, float]) -> tuple[Floats, float]:
    """Solve at a fixed ``k``, then move that by a factor of at most 1.5. Return the size too."""
    jacobian, residuals, slope = system.jacobian, system.residuals, system.slopes[0]
    step = np.concatenate([[0.0], -solve_linear(jacobian[1:, 1:], residuals[1:])])
    outcome = system.true_models[0].outcome
    sizes = []
    for at, loading, old, new in zip(
        system.blocks, system.loadings, system.true_models, system.renewed, strict=False
    ):
        change = step[at] @ loading + (new.offset - old.offset)
        change /= np.maximum(np.abs(old.centre(system.mean)) / _FAR, 1.0)
        sizes.append(np.sqrt(outcome.mean(change * change)))
        # The few rows of a rare level must settle too.
        if system.fit_statistics.focus.size and at.start == 0:
            sizes.append(np.abs(change).max() / 2)
    response = system.response()
    # Equation (3) rises with 1 / k, however flat or falling it looks from here.
    rise = max(jacobian[0] @ response, 1e-3 * max(system.fit_statistics.rank, 1) / slope)
    wanted = slope - (residuals[0] + jacobian[0] @ step) / rise
    change = min(max(min(max(wanted, slope / 1.5), 1.5 * slope), bounds[0]), bounds[1]) - slope
    return step + change * response, max(*sizes, abs(change) / slope)
