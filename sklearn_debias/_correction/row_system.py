"""Equations (3) to (5) over the rows, their slopes, and their root.

The unknowns are the true models' parameters, end to end; the first is ``1 / k``. Each has a
*score*, the sum of the rows' posterior mean scores, with the prior mean of ``x`` as the
slope's column. Every score is an equation but the first, which joins equation (3).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from .._constants import CENSORING_SPREAD, FEW_COLUMNS
from .._likelihood.firth_penalty import Penalty
from .._linalg import leverage, solve_linear
from .._typing import Floats
from .fit_statistics import FitStatistics
from .inflation import PRIOR_POWER, InflationEquation, NoSolutionError, prior_share, prior_term
from .true_models import Posterior, TrueModel, integrate_rows

#: Newton's method stops after a step this short, in ``z`` and in ``log(k)``.
_TOLERANCE = 2e-3
#: A root that takes more steps than the first number lies on a ridge, where the data do not
#: place it so finely. The tolerance then widens.
_PATIENCE, _MAX_STEPS = 25, 80
#: Beyond this ``|z|`` a row's likelihood is flat or straight, and only a relative move tells.
_FAR = 30.0


@np.errstate(all="ignore")
def solve_system(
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


# --- The equations at one value of the unknowns


#: Where a sum holds its slopes in the logs of the mean and the spread of ``x``, and its value.
_MEAN, _SPREAD, _VALUE = -3, -2, -1


def evaluate(
    fit_statistics: FitStatistics, true_models: Sequence[TrueModel], start: Floats | None = None
) -> System:
    """Evaluate the equations, as they will be once the baselines are refitted."""
    r = fit_statistics.reliability
    mean = r * fit_statistics.left_out + (1 - r) * fit_statistics.pivot
    spread = float(np.sqrt(r * fit_statistics.noise))
    posterior = integrate_rows(true_models, mean, spread, start, is_count=fit_statistics.is_count)
    sums = _Sums(true_models, posterior, mean, spread)
    compared = true_models[0].compared(posterior.weights[0]) if fit_statistics.focus.size else None
    share, spent = _leverages(fit_statistics, true_models[0], posterior, compared)
    penalty = None
    if compared is not None:
        penalty = true_models[0].penalty(mean, posterior.weights[0], compared, share)

    # Equations (4) and (5), after the slope's own score.
    scores, information = sums.scores(penalty, spent)
    equations, slope = scores.copy(), true_models[0].params[0]
    equation = _inflation_equation(fit_statistics)
    prior = float(prior_term((slope * spread) ** 2))
    if fit_statistics.rank:
        equations[0] = _excess(equation, fit_statistics, sums, scores[0], slope, prior)
    return System(
        fit_statistics=fit_statistics,
        true_models=tuple(true_models),
        posterior=posterior,
        mean=mean,
        spread=spread,
        compared=compared,
        leverage=share,
        spent=spent,
        loadings=tuple(sums.loadings),
        blocks=tuple(sums.blocks),
        information=information,
        residuals=equations[:, _VALUE],
        jacobian=equations[:, :_MEAN],
        sensitivity=equations[:, _MEAN:_VALUE],
        blend=equation.blend * slope,
        prior=prior,
        renewed=sums.renewed,
    )


class _Sums:
    """Sums of the rows' posterior scores.

    Each comes as its slopes in the unknowns, and then the entries ``_MEAN`` to ``_VALUE``.
    """

    def __init__(
        self, true_models: Sequence[TrueModel], posterior: Posterior, mean: Floats, spread: float
    ) -> None:
        self._true_models = true_models
        self._posterior = posterior
        self._mean = mean
        self._spread = spread
        self._omega, self._slopes = true_models[0].outcome.omega, [c.params[0] for c in true_models]
        self._starts = [0, *accumulate(len(c.params) for c in true_models)]
        self._size = self._starts.pop()
        self.blocks = [slice(*ends) for ends in pairwise([*self._starts, self._size])]
        self.loadings = [np.concatenate([mean[None], c.columns.T]) for c in true_models]
        if (gap_columns := true_models[0].gap_columns) is not None:
            self.blocks.append(slice(self.blocks[0].stop - len(gap_columns), self.blocks[0].stop))
            self.loadings.append(gap_columns)
        self.renewed = tuple(
            c.renewed(w) for c, w in zip(true_models, posterior.weights, strict=True)
        )
        self._outputs = posterior.scores
        for c, (old, new) in enumerate(zip(true_models, self.renewed, strict=True)):
            if new is not old:
                self._outputs = self._outputs + posterior.hessian[:, c] * (new.offset - old.offset)

    def scores(self, penalty: Penalty | None, spent: Floats) -> tuple[Floats, Floats]:
        """Return the unknowns' scores, and the information."""
        total = np.zeros((self._size, self._size + 3))
        tilts = np.zeros((self._size, len(self._slopes)))
        for output, (at, loading) in enumerate(zip(self.blocks, self.loadings, strict=True)):
            self._add(total[at], tilts[at], loading * self._omega, output)
        for true_model, at in zip(self.renewed, self.blocks, strict=False):
            if true_model.n_shape:
                _, score, second = true_model.shape_terms(true_model.shape, spent)
                own = slice(at.stop - true_model.n_shape, at.stop)
                total[own, _VALUE] += score
                total[own, own] += np.diag(second)
        if penalty is not None:
            at, columns = self.blocks[0], penalty.columns
            _, score, second = penalty.terms(np.zeros(1))
            total[at, _VALUE] += penalty.bias_score
            total[at, _VALUE] += (self._omega * score) @ columns
            total[at, at] += (columns.T * (self._omega * second)) @ columns
        for start, slope in zip(self._starts[1:], self._slopes[1:], strict=True):
            precision = 1 / (CENSORING_SPREAD * self._slopes[0]) ** 2
            total[start, [_VALUE, start]] -= precision * slope, precision
        information = -total[:, :_MEAN]
        self._complete(total, tilts)
        total[self._starts, _MEAN] += total[self._starts, _VALUE]  # the mean is their column too
        return total, information

    def overlap(self, pull: Floats) -> Floats:
        """Sum ``pull`` times the true score in ``x``."""
        total, tilts = np.zeros((1, self._size + 3)), np.zeros((1, len(self._slopes)))
        for output, slope in enumerate(self._slopes):
            self._add(total, tilts, slope * (self._omega * pull)[None], output)
        self._complete(total, tilts)
        total[0, self._starts] += self._outputs[: len(self._slopes)] @ (self._omega * pull)
        return total[0]

    def information_ratio(self) -> float:
        """Divide the outcome's information by its squared scores. The Jacobian holds it fixed."""
        posterior, count = self._posterior, len(self._slopes)
        drift = self._true_models[0].outcome.sample.person_totals(
            self._slopes @ self._outputs[:count]
        )
        squares = drift @ (self._omega * self._outputs[0])
        return -(self._slopes @ posterior.hessian[0, :count]) @ self._omega / max(squares, 1e-300)

    def _add(self, total: Floats, tilts: Floats, weights: Floats, output: int) -> None:
        """Add one output times each row of ``weights``, with its slopes at a fixed spread of z."""
        total[:, _VALUE] += weights @ self._outputs[output]
        tilts += self._spread * (weights @ self._posterior.tilt[output].T)
        for at, loading, bend in zip(
            self.blocks, self.loadings, self._posterior.hessian[output], strict=True
        ):
            total[:, at] += weights @ (loading * bend).T

    def _complete(self, total: Floats, tilts: Floats) -> None:
        """Let the spread of z move too."""
        total[:, _MEAN] = total[:, self._starts] @ self._slopes
        total[:, _SPREAD] = tilts @ self._slopes
        total[:, self._starts] += tilts


def _leverages(
    fit_statistics: FitStatistics,
    true_model: TrueModel,
    posterior: Posterior,
    compared: Floats | None,
) -> tuple[Floats, Floats]:
    """Return each row's leverage in the true model's columns, and the share the shape loses."""
    omega, columns = true_model.outcome.omega, true_model.columns
    if not (fit_statistics.focus.size or true_model.n_shape):  # then neither has a use
        return (np.zeros(len(omega)),) * 2
    fitted = columns[:, : -true_model.n_shape] if compared is None else compared
    weight, even = np.maximum(-posterior.hessian[0, 0], 1e-12), len(fit_statistics.continuous)
    share = leverage(np.delete(fitted, list(fit_statistics.continuous), axis=1), weight, omega)
    share += even * weight / (omega @ weight)
    if fit_statistics.effects is not None:  # the bias that it removes goes with the true variance
        share = share * fit_statistics.effects
    # Jeffreys' penalty repays half of what the fitted columns cost the shape. The shape also
    # costs itself half an event, which leaves its log unbiased.
    spent = share / (2 if fit_statistics.focus.size else 1)
    return share, spent + bool(fit_statistics.rank) * (1 - spent) / (
        1 + 2 * omega @ true_model.outcome.d
    )


def _inflation_equation(statistics: FitStatistics) -> InflationEquation:
    focus_count = statistics.focus.shape[1]
    if statistics.rank + focus_count <= FEW_COLUMNS:  # then their noise is too slight to matter
        focus_count = 0
    return InflationEquation.of(
        statistics.rank, statistics.noise, statistics.dispersion, focus_count
    )


def _excess(
    equation: InflationEquation,
    statistics: FitStatistics,
    sums: _Sums,
    score: Floats,
    slope: float,
    prior: float,
) -> Floats:
    """Return equation (3) less the rank, laid out with its slopes as the ``sums`` are.

    ``score`` is that of ``slope``, the first unknown, and ``prior`` is the prior's term.
    """
    ratio = equation.steadying(statistics.free * sums.information_ratio(), 1.0)
    shown = ratio * sums.overlap(statistics.tau * statistics.psi)
    # These go from the scale of the fit to that of the truth, so they are products with the slope.
    hidden = np.zeros_like(score)
    hidden[[_VALUE, 0]] = statistics.hidden_dispersion * np.array([slope, 1.0])
    slope_score = slope * score
    slope_score[0] += score[_VALUE]

    of_prior = np.zeros_like(score)
    of_prior[[_VALUE, 0, _SPREAD]] = prior * np.array([1.0, PRIOR_POWER / slope, PRIOR_POWER])
    total = equation.side(equation.whole_overlap(shown, hidden), slope_score, of_prior)
    total[_VALUE] -= equation.rank
    return total


@dataclass(frozen=True)
class System:
    """The equations at one value of the unknowns."""

    fit_statistics: FitStatistics
    true_models: tuple[TrueModel, ...]
    posterior: Posterior
    mean: Floats  # of x, before the outcome
    spread: float
    compared: Floats | None  # the first true model's columns, as Jeffreys' penalty sees them
    leverage: Floats  # in those
    spent: Floats  # the share of each row that the columns of the first true model use up
    loadings: tuple[Floats, ...]  # (columns, n): how each output enters the scores
    blocks: tuple[slice, ...]  # of those columns among the unknowns
    information: Floats  # the negated slope of the scores, at a fixed spread of z
    residuals: Floats
    jacobian: Floats
    sensitivity: Floats  # (unknowns, 2): to the logs of mean and of spread
    blend: float
    prior: float  # the term of the prior on the signal, in equation (3)
    renewed: tuple[TrueModel, ...]

    @property
    def slopes(self) -> Floats:
        return np.array([true_model.params[0] for true_model in self.true_models])

    def response(self) -> Floats:
        """Return how the other equations move the unknowns, as ``1 / k`` grows."""
        return np.concatenate([[1.0], -solve_linear(self.jacobian[1:, 1:], self.jacobian[1:, 0])])

    def prior_share(self) -> float:
        """Return the share of what is known about ``k`` that comes from the prior."""
        rise = self.slopes[0] * (self.jacobian[0] @ self.response())
        return prior_share(float(rise), self.prior)

    def moved(self, step: Floats) -> tuple[TrueModel, ...]:
        return tuple(c.moved(step[at]) for c, at in zip(self.renewed, self.blocks, strict=False))
