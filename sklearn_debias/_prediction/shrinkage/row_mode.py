"""Newton's method for a shrunken fit, in any model that gives each row one predictor."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._likelihood.likelihoods import Evaluated, Likelihood, nuisance_information
from ..._likelihood.robust.influence import Groups, moves_without
from ..._linalg import solve_linear
from ..._typing import NONE, Floats, Indices
from .gaussian_posterior import GaussianPosterior, gaussian_posterior
from .propagation import Shrunken
from .sparse_prior import Sites

#: Log risks that share a risk set stay within this of each other, so that no sum underflows.
_WIDEST_RISKS = 100.0


@dataclass(frozen=True)
class RowMode:
    """The coefficients of some scaled columns, and the nuisance, after some Newton steps."""

    likelihood: Likelihood
    columns: Floats
    coef: Floats
    nuisance: Floats
    eta: Floats
    rows: Evaluated
    dispersion: float = 1.0  # by which the likelihood overstates the evidence
    posterior: GaussianPosterior | None = None  # that of the last step
    weight: Floats | None = None  # each row's part in it

    @classmethod
    def start(cls, likelihood: Likelihood, columns: Floats) -> Self:
        nuisance, eta = likelihood.start(), np.zeros(len(columns))
        rows = likelihood.at(nuisance @ likelihood.columns, nuisance[likelihood.intercept :])
        mode = cls(likelihood, columns, np.zeros(columns.shape[1]), nuisance, eta, rows)
        return replace(mode, dispersion=mode._dispersion(0.0))

    @property
    def cavity_precision(self) -> Floats:
        return self.posterior.cavity_precision if self.posterior else NONE

    def step(self, sites: Sites) -> Self:
        likelihood, rows = self.likelihood, self.rows
        omega = likelihood.outcome.omega / self.dispersion
        weight = omega * (rows.weight + 1e-10)
        centre = weight @ self.columns / weight.sum() * likelihood.intercept
        centred = rows.relative(self.columns) - centre
        centred *= np.sqrt(weight)[:, None]
        posterior = gaussian_posterior(centred, sites.precision)
        del centred

        # The nuisance parameters have no prior, and are solved for by their Schur complement.
        weighted, block = nuisance_information(likelihood, rows)
        forces = np.vstack([omega * rows.score, weighted / self.dispersion])
        pulls = (forces @ self.columns - np.outer(forces.sum(axis=1), centre)).T
        pulls[:, 0] += sites.gradient(self.coef)
        moves, score = posterior.solve(pulls), likelihood.columns @ forces[0]
        score[likelihood.intercept :] += rows.shape_score / self.dispersion
        schur = (block + 1e-9 * np.diag(np.diag(block) + 1e-9)) / self.dispersion
        schur -= pulls[:, 1:].T @ moves[:, 1:]
        nuisance = solve_linear(schur, score - pulls[:, 1:].T @ moves[:, 0])
        coef = moves[:, 0] - moves[:, 1:] @ nuisance
        nuisance[: likelihood.intercept] -= centre @ coef

        moved = self._climbed(sites, coef, nuisance)
        cavity = posterior.cavity_precision
        spent = float(np.sum(cavity / (cavity + sites.precision)))
        return replace(
            moved, posterior=posterior, weight=weight, dispersion=moved._dispersion(spent)
        )

    def _climbed(self, sites: Sites, coef: Floats, nuisance: Floats) -> Self:
        """Halve a step until it gains."""
        likelihood, eta = self.likelihood, self.columns @ coef
        before = self.rows.value / self.dispersion + sites.log_density(self.coef)
        for length in min(1.0, 10 / (np.abs(eta).max() + 1e-300)) * 0.5 ** np.arange(20):
            new = self.coef + length * coef, self.nuisance + length * nuisance
            if not ((shape := new[1][likelihood.intercept :]) > 0).all():
                continue
            if self.rows.pooling is not None and np.ptp(self.eta + length * eta) > _WIDEST_RISKS:
                continue
            rows = likelihood.at(self.eta + length * eta + new[1] @ likelihood.columns, shape)
            after = rows.value / self.dispersion + sites.log_density(new[0])
            if after >= before - 1e-9 * (1 + abs(before)):
                moved = {"coef": new[0], "nuisance": new[1], "eta": self.eta + length * eta}
                return replace(self, **moved, rows=rows)
        return self

    def _dispersion(self, spent: float) -> float:
        """Return the squared scores over the information that so many parameters leave of them."""
        if not self.likelihood.is_count:
            return 1.0
        outcome, rows = self.likelihood.outcome, self.rows
        left = max(1 - (spent + self.likelihood.intercept) / outcome.size, 0.02)
        return max(outcome.mean(rows.score**2) / (outcome.mean(rows.weight) * left), 1.0)

    def finished(self) -> Shrunken:
        assert self.posterior is not None
        assert self.weight is not None
        likelihood, rows, weight = self.likelihood, self.rows, self.weight
        outcome, sample = likelihood.outcome, likelihood.outcome.sample
        # A row's leverage in the intercept or the baseline counts against it, but these stay put.
        level = weight / weight.sum() * likelihood.intercept
        if rows.pooling is not None:
            level = sample.omega * rows.pooling.overlap() / (rows.weight + 1e-10)
        leverage = self.posterior.leverage()
        kept = np.maximum(1 - (leverage + level) / sample.repeats, 0.01)
        variance, force = leverage / weight / kept, outcome.omega * rows.score / self.dispersion
        left_out: Floats
        if outcome.has_tiny_strata:  # whose rows are taken from their set's mean already
            units = outcome.stratum if sample.cluster is None else sample.cluster
            left_out = self.eta - self._pull(units, 0 * level, force)
        elif sample.cluster is None:
            left_out = self.eta - variance * force / sample.repeats
        else:
            left_out = self.eta - self._pull(sample.cluster, level, force)
        left_out = within_reach(left_out, self.eta, outcome.omega)
        z, shape = (
            left_out + self.nuisance @ likelihood.columns,
            self.nuisance[likelihood.intercept :],
        )
        typical = float(np.exp(outcome.mean(np.log(variance + 1e-12))))
        value = likelihood.at(z, shape).value
        return Shrunken(self.coef, self.nuisance, self.eta, left_out, typical, value)

    def _pull(self, units: Indices, level: Floats, force: Floats) -> Floats:
        """Return how far each row's own unit has moved its predictor."""
        assert self.posterior is not None
        root = np.sqrt(np.asarray(self.weight))
        axes = np.column_stack([self.posterior.whitened_rows(), np.sqrt(level)])
        return unit_pulls(units, axes, force / root, -1) / root


def unit_pulls(units: Indices, axes: Floats, forces: Floats, moving: int) -> Floats:
    """Return how far its own unit moves each whitened row, along the first ``moving`` axes."""
    order = np.argsort(units, kind="stable")
    runs, axes = Groups.of(units, order, len(order)), axes[order]
    moves = moves_without(runs, axes.copy(), runs.sum(axes, forces[order]))[0]
    return np.einsum("ij,ij->i", axes[:, :moving], runs.spread(moves[:, :moving]))[
        np.argsort(order)
    ]


def best_nuisance(likelihood: Likelihood, eta: Floats, start: Floats) -> tuple[Floats, float]:
    """Maximise over the nuisance at a fixed ``eta``. Return it, and the log likelihood."""
    rows = likelihood.at(eta + start @ likelihood.columns, start[likelihood.intercept :])
    mode = RowMode(likelihood, np.zeros((len(eta), 0)), NONE, start, eta, rows)
    for _ in range(50 * bool(len(start))):
        before, mode = mode.rows.value, replace(mode, dispersion=1.0).step(Sites(NONE, NONE, 1, 0))
        if mode.rows.value - before < 1e-4:
            break
    return mode.nuisance, mode.rows.value


def within_reach(left_out: Floats, eta: Floats, omega: Floats) -> Floats:
    """Bound leave-one-out predictors. One step overshoots for a row that had the fit to itself."""
    limit = np.abs(eta).max() + 3 * np.sqrt(np.average(eta**2, weights=omega))
    return np.clip(left_out, -limit, limit)
