"""Choose the penalty, fit, and solve the RS equations for that fit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._likelihood.objective import Objective
from .._likelihood.solver import NoMaximumError, RawFit, maximise
from .._rs.censoring import NO_CENSORING, reverse_kaplan_meier
from .._rs.inverse import MAX_PENALISED_THETA, Observed, solve_inverse
from .._rs.newton import NoSolutionError
from .._rs.solution import Solution
from .._rs.state import Setting, State
from .._text import listing, rows_where
from .._typing import Floats, Mask

#: Below this ``stability``, so few rows decide the fit that it is not corrected.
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
        return _with_cautions(_penalised(objective, maximiser, [objective.alpha]))
    outcome = _unpenalised(objective, maximiser, separating)
    if isinstance(outcome, Correction):
        return _with_cautions(outcome)
    if not fall_back:
        raise ValueError(f'{outcome} Use alpha="auto", or a small positive alpha.')
    alpha = fallback_penalty(objective)
    penalised = _penalised(objective, maximiser, [alpha, 5 * alpha, 25 * alpha, 125 * alpha])
    remedy = (
        "The size of a separating column's coefficient reflects the penalty more than the "
        "data: test it with likelihood_ratio_test, or drop or merge the column."
        if separating
        else "To fit without a penalty, use fewer columns or more rows."
    )
    note = UserWarning(
        f"{outcome} A fit with the small penalty alpha={penalised.raw.objective.alpha:.3g} "
        f"was corrected instead. {remedy} Setting alpha yourself silences this warning."
    )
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
        raw = maximiser(objective)
        if not _is_unstable(raw) and not (found := _solve(raw)).saturated:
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
    return Correction(raw, solve_inverse(setting, _observe(raw)))


def _observe(raw: RawFit) -> Observed:
    objective, point = raw.objective, raw.point
    n = len(point.z)
    psi = point.score - objective.alpha * point.eta
    eta_square, psi_square = (max(float(x @ x) / n, 1e-100) for x in (point.eta, psi))
    empty = replace(objective, design=objective.design.without(objective.design.kept), alpha=0.0)
    null = maximise(empty, tol=0.1, max_iter=20).point if empty.family.has_shape else empty.start()
    return Observed(
        n,
        *objective.nuisance(point.params),
        eta_square,
        psi_square,
        _sample_tau(raw)[0],
        *empty.nuisance(null.params),
        float(null.weight.mean()),
    )


def _sample_tau(raw: RawFit) -> tuple[float, Floats]:
    """Solve equation (2) over the rows; return ``tau`` and 1 minus each row's leverage."""
    weight = raw.point.weight + raw.objective.alpha
    zeta = raw.objective.design.zeta
    tau = zeta / weight.mean()
    for _ in range(100):  # Newton's method, which rises to the root
        slack = 1 / (1 + tau * weight)
        excess = slack.sum() - len(slack) * (1 - zeta)
        if excess < 1e-6 * raw.objective.design.rank or tau > 1e12:
            break
        tau += excess / max((weight * slack) @ slack, 1e-100)
    return float(tau), slack


def stability(raw: RawFit) -> float:
    """Return 1 if the outcomes give all rows equal leverage, and 0 at the boundary.

    It is the share of the largest possible variance of the leverages that they lack.
    At the boundary of separation each is 0 or 1.
    """
    zeta = raw.objective.design.zeta
    return float(1 - _sample_tau(raw)[1].var() / (zeta * (1 - zeta))) if zeta else 1.0


def _is_unstable(raw: RawFit) -> bool:
    uncensored = raw.objective.outcome.d.all()  # then there is no boundary below zeta = 1
    return not uncensored and stability(raw) < MIN_STABILITY


def _dominant_rows(eta: Floats) -> Mask:
    """Mark the top 1% of rows if they hold half the variance; Gaussian ones hold 8%."""
    square = eta * eta
    top = square > np.quantile(square, 0.99)
    return top & (len(eta) >= 50 and square[top].sum() > square.sum() / 2)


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
    if found.saturated:
        notes.append(
            UserWarning(
                "The signal is too strong for its size to be estimated, so theta_ was set "
                f"to its bound, {MAX_PENALISED_THETA:g}. The coefficients' signs and ratios "
                "are informative, but their common scale and their intervals are not. More "
                "rows or a smaller alpha may help; to predict, use calibrate=True."
            )
        )
    elif _is_unstable(found.raw):
        notes.append(
            UserWarning(
                f"With alpha={objective.alpha:.3g} the fit is so near separation that a few "
                "rows decide it. It was corrected, but the intervals are unreliable. Use a "
                "larger alpha."
            )
        )
    if abs(found.state.k - 1) > 0.02 and not notes and (rows := _dominant_rows(eta)).any():
        notes.append(
            UserWarning(
                f"Over half of the linear predictor's variance comes from {rows_where(rows)}, "
                "far from what the correction assumes. It was applied, but may be wrong. Check "
                "for outliers and missing-value codes, transform skewed columns, or use bootstrap."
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
