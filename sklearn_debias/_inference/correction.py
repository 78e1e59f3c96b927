"""Choose the penalty, fit, and solve the RS equations for that fit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from .._likelihood.objective import Objective
from .._likelihood.solver import NoMaximumError, RawFit
from .._rs.censoring import NO_CENSORING, reverse_kaplan_meier
from .._rs.inverse import solve_inverse
from .._rs.newton import NoSolutionError
from .._rs.solution import Solution
from .._rs.state import Setting, State
from .._text import listing
from .drift import allow_for_drift
from .observation import is_unstable, observe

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
    def saturated(self) -> bool:
        return self.solution is not None and self.solution.saturated

    @property
    def dispersion(self) -> float:
        """Return ``v**2 / tau``, by which the information understates the noise."""
        return self.state.v**2 / self.state.tau if self.solution else 1.0


def fallback_penalty(objective: Objective) -> float:
    """Return the penalty for data that maximum likelihood cannot serve.

    The most precise ridge is near ``zeta / theta**2``. The more rows of the rarer outcome
    there are for each column, the stronger a signal must be to separate them, and so
    the smaller the penalty. ``benchmarks/penalty.py`` compares other rules.
    """
    zeta, share = objective.design.zeta, float(objective.outcome.d.mean())
    rarer = min(share, 0.5 if objective.family.has_shape else 1 - share)
    return zeta * (0.01 + 0.1 * min(zeta / rarer, 2.0))


def correct(
    objective: Objective, maximiser: Maximiser, *, fall_back: bool, separating: list[str]
) -> Correction:
    """Fit and correct, with a small penalty if maximum likelihood fails and ``fall_back``.

    ``separating`` names the columns known to rule out a maximum on their own.
    """
    if objective.alpha > 0:
        return _penalised(objective, maximiser, [objective.alpha])
    attempt = _unpenalised(objective, maximiser, separating)
    if isinstance(attempt, Correction):
        return attempt
    if not fall_back:
        raise ValueError(f'{attempt} Use alpha="auto", or a small positive alpha.')
    alpha = fallback_penalty(objective)
    penalised = _penalised(objective, maximiser, [alpha, 5 * alpha, 25 * alpha, 125 * alpha])
    remedy = (
        "The size of a separating column's coefficient reflects the penalty more than the "
        "data: test it with likelihood_ratio_test, or drop or merge the column."
        if separating
        else "To fit without a penalty, use fewer columns or more rows. If the cause is an "
        "empty cell among a few dummies, their coefficients reflect the penalty: merge them."
    )
    note = UserWarning(
        f"{attempt} A fit with the small penalty alpha={penalised.raw.objective.alpha:.3g} "
        f"was corrected instead. {remedy} Setting alpha yourself silences this warning."
    )
    return replace(penalised, notes=(note, *penalised.notes))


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
        return f"{absent} {noun} {listing(separating, limit=50)} {verb} {sides}."
    try:
        raw = maximiser(objective)
        if not is_unstable(raw) and not (found := _solve(raw)).saturated:
            return found
    except NoMaximumError:
        exact = ", or fits the event times exactly" * survival
        return f"{absent} a combination of columns separates {sides}{exact}."
    except NoSolutionError:
        pass
    return (
        "The maximum likelihood estimate exists, but is too near the boundary of separation, "
        "or too near a perfect fit, to be corrected."
    )


def _penalised(objective: Objective, maximiser: Maximiser, alphas: list[float]) -> Correction:
    """Return the fit with the first of these penalties that can be corrected."""
    for alpha in alphas:
        with suppress(NoMaximumError, NoSolutionError):
            return _solve(maximiser(replace(objective, alpha=alpha)))
    raise ValueError(
        f"The fit with alpha={alphas[0]:.3g} cannot be corrected: the RS equations have no "
        "solution for it. Either alpha is too small for separable data, or the data are far "
        "from the model. Try another alpha (the rule of thumb for these data is "
        f"{fallback_penalty(objective):.2g}), use fewer columns, or check for outliers."
    )


def _solve(raw: RawFit) -> Correction:
    objective = raw.objective
    design, outcome = objective.design, objective.outcome
    if design.rank == 0:
        return Correction(raw, None)
    censoring = NO_CENSORING
    if outcome.y is not None:
        censoring = reverse_kaplan_meier(outcome.y, outcome.d).compressed()
    setting = Setting(objective.family, design.zeta, objective.alpha, censoring, design.intercept)
    observed = observe(raw)
    return Correction(raw, *allow_for_drift(raw, solve_inverse(setting, observed), observed))
