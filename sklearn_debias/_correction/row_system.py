"""Equations (7), (4) and (5) over the rows, their slopes, and their root by Newton's method.

The unknowns are the true models' parameters, end to end; the first is the shrinkage ``1 / k``. Each
has a *score*, the sum of the rows' posterior mean scores, with the prior mean of ``x`` as the
shrinkage's column. Every score is an equation but the first, which joins equation (7). See "The
equations over the rows" in ``doc/theory.rst``, and ``true_models.py`` for ``x`` and the *outputs*.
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
#: A root that takes more steps than this lies on a ridge, where the data do not place it so finely.
#: The tolerance then widens.
_PATIENCE = 25
_MAX_STEPS = 80
#: Beyond this ``|z|`` a row's likelihood is flat or straight, and only a relative move tells.
_FAR = 30.0
#: A step moves ``z`` by at most this much, and ``1 / k`` by at most this factor.
_LONGEST_MOVE = 2
_GREATEST_FACTOR = 1.5
#: A step that undoes this share of the last one shows that both were too long, and the steps are
#: halved. Otherwise they grow back by this factor.
_OVERSHOOT = 0.6
_REGROWTH = 1.5
#: Equation (7) is taken to rise in ``log(1 / k)`` by at least this share of the rank.
_LEAST_RISE = 1e-3


@np.errstate(all="ignore")
def solve_system(
    fit_statistics: FitStatistics, true_models: Sequence[TrueModel], bounds: tuple[float, float]
) -> tuple[System, TrueModel]:
    """Solve by damped Newton steps from ``true_models``, with ``1 / k`` within ``bounds``.

    Return the last evaluation, and the outcome's true model one step further on, at the root.
    Equal bounds fix ``k``, and leave equation (7) out.
    """
    omega = true_models[0].outcome.omega
    modes = None  # of the rows' posteriors, from which the next evaluation seeks its own
    last_move = None
    damping = 1.0
    for n_steps in range(_MAX_STEPS):
        try:
            system = evaluate(fit_statistics, true_models, modes)
            step, size = _newton_step(system, bounds)
        except np.linalg.LinAlgError:
            break
        if not np.isfinite(step).all():
            break

        z_move = step[system.blocks[0]] @ system.loadings[0]
        if last_move is not None and omega @ ((z_move + _OVERSHOOT * last_move) * last_move) < 0:
            damping /= 2
        else:
            damping = min(1.0, _REGROWTH * damping)
        for_shapes = min(
            float(true_model.longest_step(step[block]))
            for true_model, block in zip(true_models, system.blocks, strict=False)
        )
        length = min(damping, for_shapes, _LONGEST_MOVE / max(size, 1e-300))

        true_models = system.moved(length * step)
        modes = system.posterior.mode
        last_move = length * z_move
        if size < _TOLERANCE * max(n_steps / _PATIENCE, 1.0) ** 3:
            return system, true_models[0]
    raise NoSolutionError


def _newton_step(system: System, bounds: tuple[float, float]) -> tuple[Floats, float]:
    """Return a step in the unknowns, and its size in ``z`` or in ``log(k)``, whichever is greater.

    The other equations are first solved at a fixed ``k``. Then ``k`` takes a bounded step of its
    own, which the other unknowns follow.
    """
    jacobian = system.jacobian
    residuals = system.residuals
    shrinkage = system.slopes[0]
    at_fixed_k = np.concatenate([[0.0], -solve_linear(jacobian[1:, 1:], residuals[1:])])

    response = system.response()
    # Equation (7) rises with 1 / k, however flat or falling it looks from here.
    least_rise = _LEAST_RISE * max(system.fit_statistics.rank, 1) / shrinkage
    rise = max(jacobian[0] @ response, least_rise)
    target = shrinkage - (residuals[0] + jacobian[0] @ at_fixed_k) / rise
    target = min(max(target, shrinkage / _GREATEST_FACTOR), _GREATEST_FACTOR * shrinkage)
    target = min(max(target, bounds[0]), bounds[1])
    change = target - shrinkage

    size = max(_size_in_z(system, at_fixed_k), abs(change) / shrinkage)
    return at_fixed_k + change * response, size


def _size_in_z(system: System, step: Floats) -> float:
    """Return how far a step, with the refit of any baselines, moves the rows' ``z``."""
    outcome = system.true_models[0].outcome
    sizes = []
    for block, loading, old, refitted in zip(
        system.blocks, system.loadings, system.true_models, system.refitted, strict=False
    ):
        move = step[block] @ loading + (refitted.offset - old.offset)
        move /= np.maximum(np.abs(old.centre(system.mean)) / _FAR, 1.0)
        sizes.append(np.sqrt(outcome.mean(move * move)))
        # The few rows of a rare level must settle too.
        if system.fit_statistics.focus.size and block.start == 0:
            sizes.append(np.abs(move).max() / 2)
    return max(sizes)


# --- The equations at one value of the unknowns
#
# Each sum over the rows is kept as one vector: its slopes in the unknowns, then its slopes in the
# logs of the mean and the spread of ``x``, and last its value. Linear algebra on such vectors gives
# an equation's residual, its row of the Jacobian and its sensitivities all at once.


_MEAN = -3
_SPREAD = -2
_VALUE = -1


def evaluate(
    fit_statistics: FitStatistics, true_models: Sequence[TrueModel], start: Floats | None = None
) -> System:
    """Evaluate the equations, as they will be once the baselines are refitted.

    ``start`` is where the search for each row's posterior mode begins.
    """
    outcome_model = true_models[0]
    shrinkage = outcome_model.params[0]

    # The law of x given the leave-one-out predictor, and then given the outcome too.
    reliability = fit_statistics.reliability
    mean = reliability * fit_statistics.left_out + (1 - reliability) * fit_statistics.pivot
    spread = float(np.sqrt(reliability * fit_statistics.noise))
    posterior = integrate_rows(true_models, mean, spread, start, is_count=fit_statistics.is_count)
    sums = _Sums(true_models, posterior, mean, spread)

    # Jeffreys' penalty, if there are focus columns.
    expected_weight = posterior.weights[0]
    penalised_columns = None
    if fit_statistics.focus.size:
        penalised_columns = outcome_model.penalised_columns(expected_weight)
    row_leverage, spent = _leverages(fit_statistics, outcome_model, posterior, penalised_columns)
    penalty = None
    if penalised_columns is not None:
        penalty = outcome_model.penalty(mean, expected_weight, penalised_columns, row_leverage)

    # Equations (4) and (5) are the scores. Equation (7) takes the place of the first.
    scores, information = sums.scores(penalty, spent)
    repeated = sums.repeated_information(penalty)
    equations = scores.copy()
    equation = _inflation_equation(fit_statistics)
    prior = float(prior_term((shrinkage * spread) ** 2))
    if fit_statistics.rank:
        equations[0] = _inflation_residual(
            equation, fit_statistics, sums, scores[0], shrinkage, prior
        )
    return System(
        fit_statistics=fit_statistics,
        true_models=tuple(true_models),
        posterior=posterior,
        mean=mean,
        spread=spread,
        penalised_columns=penalised_columns,
        leverage=row_leverage,
        spent=spent,
        loadings=tuple(sums.loadings),
        blocks=tuple(sums.blocks),
        information=information - repeated,
        repeated_information=repeated,
        residuals=equations[:, _VALUE],
        jacobian=equations[:, :_MEAN],
        sensitivity=equations[:, _MEAN:_VALUE],
        score_weight=equation.score_weight * shrinkage,
        prior=prior,
        refitted=sums.refitted,
    )


class _Sums:
    """Sums of the rows' posterior scores, each with its slopes.

    A true model's slope on ``x`` moves both the centre of its ``z`` and the spread. The slopes of a
    sum through that spread are gathered apart, as ``spread_slopes``, and are added last.
    """

    def __init__(
        self, true_models: Sequence[TrueModel], posterior: Posterior, mean: Floats, spread: float
    ) -> None:
        self._true_models = true_models
        self._posterior = posterior
        self._spread = spread
        self._omega = true_models[0].outcome.omega
        self._slopes = [true_model.params[0] for true_model in true_models]

        # Each output has a block of the unknowns, and the loadings by which those move it.
        edges = [0, *accumulate(len(true_model.params) for true_model in true_models)]
        self._slope_places = edges[:-1]
        self._size = edges[-1]
        self.blocks = [slice(start, stop) for start, stop in pairwise(edges)]
        self.loadings = [
            np.concatenate([mean[None], true_model.columns.T]) for true_model in true_models
        ]
        gap_columns = true_models[0].gap_columns
        if gap_columns is not None:  # the shape widens intervals, which is one more output
            self.blocks.append(slice(edges[1] - len(gap_columns), edges[1]))
            self.loadings.append(gap_columns)

        # A refitted baseline moves each row's offset. The outputs follow that to first order.
        self.refitted = tuple(
            true_model.with_baseline_refitted(expected)
            for true_model, expected in zip(true_models, posterior.weights, strict=True)
        )
        self._outputs = posterior.scores
        for which, (old, new) in enumerate(zip(true_models, self.refitted, strict=True)):
            if new is not old:
                offset_move = new.offset - old.offset
                self._outputs = self._outputs + posterior.hessian[:, which] * offset_move

    def scores(self, penalty: Penalty | None, spent: Floats) -> tuple[Floats, Floats]:
        """Return the m unknowns' scores with their slopes, (m, m + 3), and their information."""
        total = np.zeros((self._size, self._size + 3))
        spread_slopes = np.zeros((self._size, len(self._slopes)))
        for output, (block, loading) in enumerate(zip(self.blocks, self.loadings, strict=True)):
            self._add_output(total[block], spread_slopes[block], loading * self._omega, output)
        self._add_shape_terms(total, spent)
        if penalty is not None:
            self._add_penalty(total, penalty)

        # Censoring's slope on x has a Gaussian prior about 0.
        for place, slope in zip(self._slope_places[1:], self._slopes[1:], strict=True):
            precision = 1 / (CENSORING_SPREAD * self._slopes[0]) ** 2
            total[place, _VALUE] -= precision * slope
            total[place, place] -= precision

        information = -total[:, :_MEAN]
        self._add_spread_slopes(total, spread_slopes)
        # The mean of x is the column of each slope, so that score grows in proportion to it too.
        total[self._slope_places, _MEAN] += total[self._slope_places, _VALUE]
        return total, information

    def overlap(self, pull: Floats) -> Floats:
        """Sum ``pull`` times the true score in ``x``, with its slopes.

        That score is the sum over the true models of each one's slope times its score in ``z``.
        """
        total = np.zeros((1, self._size + 3))
        spread_slopes = np.zeros((1, len(self._slopes)))
        weighted_pull = self._omega * pull
        for output, slope in enumerate(self._slopes):
            self._add_output(total, spread_slopes, slope * weighted_pull[None], output)
        self._add_spread_slopes(total, spread_slopes)
        # By the product rule, since each slope is a factor too.
        total[0, self._slope_places] += self._outputs[: len(self._slopes)] @ weighted_pull
        return total[0]

    def information_ratio(self) -> float:
        """Divide the outcome's information by its squared scores. The Jacobian holds it fixed.

        With a model of censoring, one factor of each is the score in ``x`` of both models.
        """
        n_models = len(self._slopes)
        sample = self._true_models[0].outcome.sample
        score_in_x = sample.person_totals(self._slopes @ self._outputs[:n_models])
        squared_scores = score_in_x @ (self._omega * self._outputs[0])
        information = -(self._slopes @ self._posterior.hessian[0, :n_models]) @ self._omega
        return information / max(squared_scores, 1e-300)

    def _add_output(
        self, total: Floats, spread_slopes: Floats, weights: Floats, output: int
    ) -> None:
        """Add one output times each row of ``weights``, with its slopes at a fixed spread of z."""
        total[:, _VALUE] += weights @ self._outputs[output]
        spread_slopes += self._spread * (weights @ self._posterior.spread_slopes[output].T)
        for block, loading, derivative in zip(
            self.blocks, self.loadings, self._posterior.hessian[output], strict=True
        ):
            total[:, block] += weights @ (loading * derivative).T

    def _add_shape_terms(self, total: Floats, spent: Floats) -> None:
        """Add the part of each shape's score that does not pass through the rows' ``z``."""
        for true_model, block in zip(self.refitted, self.blocks, strict=False):
            if true_model.n_shape:
                _, score, second = true_model.shape_terms(true_model.shape, spent)
                shape = slice(block.stop - true_model.n_shape, block.stop)
                total[shape, _VALUE] += score
                total[shape, shape] += np.diag(second)

    def _add_penalty(self, total: Floats, penalty: Penalty) -> None:
        """Add Jeffreys' penalty to the scores of the outcome's model, the shrinkage's included."""
        block = self.blocks[0]
        _, score, second = penalty.terms(np.zeros(1))
        total[block, _VALUE] += penalty.bias_score
        total[block, _VALUE] += (self._omega * score) @ penalty.columns
        total[block, block] += (penalty.columns.T * (self._omega * second)) @ penalty.columns

    def repeated_information(self, penalty: Penalty | None) -> Floats:
        """Return the penalty's curvature at exact values, (m, m), which only repeats the data's."""
        repeated = np.zeros((self._size, self._size))
        if penalty is not None:
            block = self.blocks[0]
            second = penalty.terms(np.zeros(1))[2]
            weight = -second * self._omega * self._true_models[0].exactness()
            repeated[block, block] = (penalty.columns.T * weight) @ penalty.columns
        return repeated

    def _add_spread_slopes(self, total: Floats, spread_slopes: Floats) -> None:
        """Fill in the slopes in the mean and the spread of ``x``, and let the spread of z move."""
        total[:, _MEAN] = total[:, self._slope_places] @ self._slopes
        total[:, _SPREAD] = spread_slopes @ self._slopes
        total[:, self._slope_places] += spread_slopes


def _leverages(
    fit_statistics: FitStatistics,
    true_model: TrueModel,
    posterior: Posterior,
    penalised_columns: Floats | None,
) -> tuple[Floats, Floats]:
    """Return each row's leverage in the true model's columns, and what the shape loses of it.

    As in the residual degrees of freedom of a variance, the shape's equation counts each event less
    the share of it that is *spent* on fitting other parameters.
    """
    outcome = true_model.outcome
    omega = outcome.omega
    has_focus = fit_statistics.focus.size > 0
    if not (has_focus or true_model.n_shape):  # then neither has a use
        return np.zeros(len(omega)), np.zeros(len(omega))

    columns = penalised_columns
    if columns is None:
        columns = true_model.columns[:, : -true_model.n_shape]
    weight = np.maximum(-posterior.hessian[0, 0], 1e-12)
    # Each continuous focus column has a total leverage of 1, spread as the information is.
    continuous = list(fit_statistics.continuous)
    row_leverage = leverage(np.delete(columns, continuous, axis=1), weight, omega)
    row_leverage += len(continuous) * weight / (omega @ weight)
    if fit_statistics.design_effects is not None:
        # The bias that the penalty removes goes with the true variance.
        row_leverage = row_leverage * fit_statistics.design_effects

    # Jeffreys' penalty repays half of what the fitted columns cost the shape.
    spent = row_leverage / 2 if has_focus else row_leverage
    if fit_statistics.rank:
        # The shape also costs itself about half an event in all, which leaves its log unbiased.
        spent = spent + (1 - spent) / (1 + 2 * omega @ outcome.d)
    return row_leverage, spent


def _inflation_equation(statistics: FitStatistics) -> InflationEquation:
    focus_count = statistics.focus.shape[1]
    if statistics.rank + focus_count <= FEW_COLUMNS:  # then their noise is too slight to matter
        focus_count = 0
    return InflationEquation.of(
        statistics.rank, statistics.noise, statistics.dispersion, focus_count
    )


def _inflation_residual(
    equation: InflationEquation,
    statistics: FitStatistics,
    sums: _Sums,
    score: Floats,
    shrinkage: float,
    prior: float,
) -> Floats:
    """Return the side of equation (7) less the rank, laid out with its slopes as the ``sums`` are.

    ``score`` is that of the ``shrinkage``, the first unknown, and ``prior`` is the prior's term.
    """
    ratio = equation.steadying(statistics.residual_weight_share * sums.information_ratio(), 1.0)
    shown_overlap = ratio * sums.overlap(statistics.tau * statistics.psi)

    # These two go from the scale of the fit to that of the truth, so each is a product with the
    # shrinkage, and has the product rule's slope in it.
    hidden_dispersion = np.zeros_like(score)
    hidden_dispersion[_VALUE] = statistics.hidden_dispersion * shrinkage
    hidden_dispersion[0] = statistics.hidden_dispersion
    shrinkage_score = shrinkage * score
    shrinkage_score[0] += score[_VALUE]

    # The prior's term is a power of the shrinkage times the spread.
    of_prior = np.zeros_like(score)
    of_prior[_VALUE] = prior
    of_prior[0] = prior * PRIOR_POWER / shrinkage
    of_prior[_SPREAD] = prior * PRIOR_POWER

    overlap = equation.whole_overlap(shown_overlap, hidden_dispersion)
    residual = equation.side(overlap, shrinkage_score, of_prior)
    residual[_VALUE] -= equation.rank
    return residual


@dataclass(frozen=True)
class System:
    """The equations at one value of the m unknowns."""

    fit_statistics: FitStatistics
    true_models: tuple[TrueModel, ...]  # of the outcome, and then of any censoring
    posterior: Posterior
    mean: Floats  # of each row's x, before its outcome is seen
    spread: float  # its standard deviation then
    penalised_columns: Floats | None  # the outcome's columns, as Jeffreys' penalty sees them
    leverage: Floats  # of each row in those
    spent: Floats  # the share of each event that the shape's equation does not count
    loadings: tuple[Floats, ...]  # for each output, (block, n): how the unknowns move its argument
    blocks: tuple[slice, ...]  # for each output, the unknowns that do
    information: Floats  # (m, m): the negated slope of the scores, at a fixed spread of z
    repeated_information: Floats  # (m, m): the penalty's part of that slope, which is left out
    residuals: Floats  # (m,)
    jacobian: Floats  # (m, m)
    sensitivity: Floats  # (m, 2): the residuals' slopes in the logs of mean and of spread
    score_weight: float  # of the shrinkage's score in equation (7)
    prior: float  # the term of the prior on the signal, in equation (7)
    refitted: tuple[TrueModel, ...]  # the true models, with any baselines refitted

    @property
    def slopes(self) -> Floats:
        """Return each true model's slope on ``x``. The first is the shrinkage ``1 / k``."""
        return np.array([true_model.params[0] for true_model in self.true_models])

    def response(self) -> Floats:
        """Return the slopes of the unknowns in ``1 / k``, along which the other equations hold."""
        return np.concatenate([[1.0], -solve_linear(self.jacobian[1:, 1:], self.jacobian[1:, 0])])

    def prior_share(self) -> float:
        """Return the share of what is known about ``k`` that comes from the prior."""
        rise = self.slopes[0] * (self.jacobian[0] @ self.response())
        return prior_share(float(rise), self.prior)

    def moved(self, step: Floats) -> tuple[TrueModel, ...]:
        """Return the true models after a step in the unknowns."""
        return tuple(
            true_model.moved(step[block])
            for true_model, block in zip(self.refitted, self.blocks, strict=False)
        )
