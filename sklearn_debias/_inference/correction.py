"""Choose the penalty, fit, and solve the RS equations for that fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._likelihood.objective import Objective
from .._likelihood.solver import NoMaximumError, RawFit
from .._rs.censoring import NO_CENSORING, reverse_kaplan_meier
from .._rs.inverse import MAX_PENALISED_THETA, Observed, Solution, solve_inverse
from .._rs.newton import NoSolutionError
from .._rs.state import Setting, State
from .._text import listing

#: The fallback penalty is this times zeta; ``benchmarks/penalty.py`` compares others.
PENALTY_PER_ZETA = 0.02
#: Below this ``Solution.stability``, so few rows decide the fit that it is not corrected.
MIN_STABILITY = 0.3

Maximiser = Callable[[Objective], RawFit]


@dataclass(frozen=True)
class Correction:
    """A raw fit, its RS solution, and what the user must be told about them."""

    raw: RawFit
    solution: Solution | None  # None without covariates, when nothing needs correcting
    notes: tuple[Warning, ...] = ()

    @property
    def state(self) -> State:
        if self.solution is not None:
            return self.solution.state
        phi, rho = self.raw.objective.nuisance(self.raw.point.params)
        return State(1.0, 0.0, 0.0, 0.0, phi, rho, phi, rho)

    @property
    def dispersion(self) -> float:
        """Return ``v**2 / tau``, by which the information understates the noise."""
        return self.state.v**2 / self.state.tau if self.solution else 1.0


def correct(
    objective: Objective, maximiser: Maximiser, *, fall_back: bool, separating: list[str]
) -> Correction:
    """Fit and correct, with a small penalty if maximum likelihood fails and ``fall_back``.

    ``separating`` names the columns known to rule out a maximum on their own.
    """
    if objective.alpha > 0:
        return _with_cautions(_penalised(objective, maximiser))
    outcome = _unpenalised(objective, maximiser, separating)
    if isinstance(outcome, Correction):
        return _with_cautions(outcome)
    if not fall_back:
        raise ValueError(f'{outcome} Use alpha="auto", or a small positive alpha.')
    alpha = PENALTY_PER_ZETA * objective.design.zeta
    remedy = (
        "The size of a separating column's coefficient reflects the penalty more than the "
        "data: test it with likelihood_ratio_test, or drop or merge the column."
        if separating
        else "To fit without a penalty, use fewer columns or more rows."
    )
    note = UserWarning(
        f"{outcome} A fit with the small penalty alpha={alpha:.3g} was corrected instead. "
        f"{remedy} Setting alpha yourself silences this warning."
    )
    penalised = _penalised(replace(objective, alpha=alpha), maximiser)
    return _with_cautions(replace(penalised, notes=(note,)))


def _unpenalised(
    objective: Objective, maximiser: Maximiser, separating: list[str]
) -> Correction | str:
    """Return the corrected ML fit, or a sentence that says why there is none."""
    survival = objective.family.has_shape
    sides = "the events from some censored rows" if survival else "the classes"
    absent = "The maximum likelihood estimate does not exist, because"
    if separating:
        verb = "separates" if len(separating) == 1 else "each separate"
        noun = "column" if len(separating) == 1 else "columns"
        return f"{absent} {noun} {listing(separating)} {verb} {sides}."
    try:
        found = _solve(maximiser(objective))
        if not _is_unstable(found):
            return found
    except NoMaximumError:
        exact = ", or fits the event times exactly" * survival
        return f"{absent} a combination of columns separates {sides}{exact}."
    except NoSolutionError:
        pass
    return "The maximum likelihood estimate is too near the boundary of separation to be corrected."


def _penalised(objective: Objective, maximiser: Maximiser) -> Correction:
    try:
        return _solve(maximiser(objective))
    except (NoMaximumError, NoSolutionError):
        raise ValueError(
            f"The fit with alpha={objective.alpha:.3g} cannot be corrected: the RS "
            "equations have no solution for it, or its information is singular. Either "
            "alpha is too small for separable data, or the data are far from the model. "
            "Try an alpha near 0.01, fewer columns, or a check for outliers."
        ) from None


def _solve(raw: RawFit) -> Correction:
    objective = raw.objective
    design, outcome = objective.design, objective.outcome
    if design.rank == 0:
        return Correction(raw, None)
    censoring = NO_CENSORING
    if outcome.y is not None:
        censoring = reverse_kaplan_meier(outcome.y, outcome.d).compressed()
    setting = Setting(objective.family, design.zeta, objective.alpha, censoring, design.intercept)
    return Correction(raw, solve_inverse(setting, _observe(raw)))


def _observe(raw: RawFit) -> Observed:
    """Summarise a fit, with ``tau`` and ``v`` from the sample forms of (2) and (1)."""
    objective, point = raw.objective, raw.point
    zeta, n = objective.design.zeta, len(point.z)
    weight = point.weight + objective.alpha
    tau = zeta / weight.mean()
    for _ in range(4):  # Newton's method, from below
        slack = 1 / (1 + tau * weight)
        tau += (slack.sum() - n * (1 - zeta)) / ((weight * slack) @ slack)
    psi = point.score - objective.alpha * point.eta
    v = tau * sqrt(psi @ psi / (n * zeta))
    mean_square = max(float(point.eta @ point.eta) / n, 1e-100)
    return Observed(*objective.nuisance(point.params), mean_square, max(v, 1e-6), tau)


def _is_unstable(found: Correction) -> bool:
    solution = found.solution
    if solution is None or solution.setting.is_pivotal:
        return False
    return solution.stability < MIN_STABILITY or (solution.saturated and not solution.setting.alpha)


def _with_cautions(found: Correction) -> Correction:
    notes = list(found.notes)
    objective, eta = found.raw.objective, found.raw.point.eta
    if not found.raw.converged:
        notes.append(
            ConvergenceWarning(
                f"The likelihood solver had not converged after {found.raw.n_iter} "
                "iterations. Its last iterate was corrected, and the results are "
                "unreliable. Increase max_iter."
            )
        )
    if found.solution is not None and found.solution.saturated:
        notes.append(
            UserWarning(
                "The signal is too strong for its size to be estimated, so theta_ was set "
                f"to its bound, {MAX_PENALISED_THETA:g}. The coefficients' signs and ratios "
                "are informative, but their common scale and their intervals are not. More "
                "rows or a smaller alpha may help; to predict, use calibrate=True."
            )
        )
    elif _is_unstable(found):
        notes.append(
            UserWarning(
                f"With alpha={objective.alpha:.3g} the fit is so near separation that a few "
                "rows decide it. It was corrected, but the intervals are unreliable. Use a "
                "larger alpha."
            )
        )
    if not objective.design.intercept and np.mean(eta) ** 2 > 0.25 * np.mean(eta**2):
        notes.append(
            UserWarning(
                "With fit_intercept=False the correction assumes columns of mean zero, but "
                "the fitted predictor is far from centred. It was applied as if it were, "
                "and is only approximate. Use fit_intercept=True, or centre X."
            )
        )
    return replace(found, notes=tuple(notes))
