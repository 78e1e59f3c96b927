"""A path of shrunken fits, from a ridge to a sparse prior, by expectation propagation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Protocol, Self

import numpy as np
from scipy.special import gammainc

from .._constants import FURTHER_RIDGES, MOST_PRIOR_SIGNAL, RIDGE_FACTOR, SPARSE_SHAPES, WILD_CELL
from .._data.study import Study
from .._likelihood.influence import Groups, moves_without
from .._likelihood.likelihoods import Evaluated, Likelihood, nuisance_information
from .._likelihood.multinomial import ClassLikelihood
from .._linalg import block_gram, inverse_root, lower_times, solve_linear, times_lower
from .._typing import NONE, Floats, Indices

_SWEEPS, _RIDGE_STEPS = 5, 3


def shrunken_fits(mode: Mode, sites: Sites) -> Iterator[Shrunken]:
    """Yield a ridge of learnt strength, any better ridges, and the fit under each sparse prior."""
    for shape in (np.inf, *SPARSE_SHAPES):
        for sweep in range(_SWEEPS):
            if sweep or shape < np.inf:
                sites = sites.updated(shape, mode.coef, mode.cavity_precision)
            mode = mode.step(sites)
        yield (fit := mode.finished())
        if shape == np.inf:
            weaker = list(_better_ridges(mode, sites, fit.value, RIDGE_FACTOR))
            yield from weaker or _better_ridges(mode, sites, fit.value, 1 / RIDGE_FACTOR)


def _better_ridges(mode: Mode, sites: Sites, best: float, factor: float) -> Iterator[Shrunken]:
    """Go on while the leave-one-out likelihood rises.

    The learnt strength suits a true model of independent rows, and signal in every direction.
    """
    for _ in range(FURTHER_RIDGES):
        sites = sites.as_ridge(sites.variance * factor)
        for _ in range(_RIDGE_STEPS):
            mode = mode.step(sites)
        if not (fit := mode.finished()).value > best + 0.1:
            return
        best = fit.value
        yield fit


class Mode(Protocol):
    """An approach to the mode of a likelihood times Gaussian sites."""

    @property
    def coef(self) -> Floats: ...

    @property
    def cavity_precision(self) -> Floats: ...

    def step(self, sites: Sites) -> Self:
        """Take one Newton step under these sites."""

    def finished(self) -> Shrunken:
        """Return the fit, with its leave-one-out predictors."""


@dataclass(frozen=True)
class Shrunken:
    """One fit on the scaled columns."""

    coef: Floats
    nuisance: Floats
    fitted: Floats  # each row's predictor
    left_out: Floats  # the same, as a fit without that row or its cluster gives it
    variance: float  # of the true predictor about that, for a typical row
    value: float  # the log likelihood at ``left_out``


# --- The columns, on the scale on which their coefficients share one prior


def scale_columns(study: Study) -> ScaledColumns:
    """Standardise the columns. A dummy's unit is between its standard deviation and one half.

    The first would expect a rare level's effect to be huge, and the second would ignore it.
    """
    design, X = study.design, study.X
    varying, shares = design.varying, design.row_counts / design.row_counts.sum()
    factors = [span for span in _factor_spans(study) if design.groups]
    references = [1 - X[:, np.intersect1d(span, varying)].sum(axis=1) for span in factors]
    values = X.take(varying, axis=1)
    if references:
        values = np.column_stack([values, *references])
    _tame(values, design.row_counts)
    low, high = values.min(axis=0), values.max(axis=0)
    is_dummy = ((values == low) | (values == high)).all(axis=0) & (high > low)
    mean = shares @ values * bool(design.groups)
    values -= mean
    spread = np.sqrt(np.einsum("ij,ij,i->j", values, values, shares))
    scale = np.where(is_dummy, np.sqrt(spread * (high - low) / 2), spread)
    values /= scale
    bounds = np.outer([-np.inf, np.inf], np.ones(X.shape[1]))
    bounds[:, varying] = np.array([2 * low - high, 2 * high - low])[:, : len(varying)]
    return ScaledColumns(values, mean, scale, varying, factors, bounds)


def _factor_spans(study: Study) -> list[range]:
    """Return the dummies of each factor that has three levels or more among the rows."""
    spans = []
    for term in study.coding.terms if study.coding.reference_of else ():
        if term.reference and len(shown := np.intersect1d(term.span, study.design.varying)) > 1:
            dummies = study.X[:, shown]
            if np.isin(dummies, (0, 1)).all() and set(dummies.sum(axis=1)) == {0, 1}:
                spans.append(term.span)
    return spans


def _tame(values: Floats, row_counts: Floats) -> None:
    """Set each wild cell, such as a code for missing, to its column's mean, in place."""
    n = row_counts.sum()
    gaps = values - row_counts @ values / n
    variance = np.einsum("ij,ij,i->j", gaps, gaps, row_counts) / n
    reach = np.maximum(gaps.max(axis=0, initial=0.0), -gaps.min(axis=0, initial=0.0))
    others = variance - reach**2 / max(n - 1, 1)
    for j in np.flatnonzero((reach**2 > WILD_CELL**2 * others) & (variance > 0)):
        farthest = values[np.abs(gaps[:, j]).argmax(), j]
        # All cells of that value go together, whether they are one counted row or several rows.
        is_farthest = values[:, j] == farthest
        rest, weights = values[~is_farthest, j], row_counts[~is_farthest]
        if not len(rest):  # a constant column, whose variance is a rounding error
            continue
        mean = np.average(rest, weights=weights)
        spread = np.average((rest - mean) ** 2, weights=weights)
        if np.ptp(rest) > 0 and (farthest - mean) ** 2 > WILD_CELL**2 * spread:
            values[is_farthest, j] = mean


@dataclass(frozen=True)
class ScaledColumns:
    """Every column that varies, aliased or not, and then a dummy for each reference level.

    So no column and no level is special, and the order of neither matters.
    """

    values: Floats  # (n, p), centred if the model has a level of its own
    mean: Floats  # (p,)
    scale: Floats  # (p,)
    varying: Indices  # the positions in ``coef_`` of the first columns
    factors: list[range]  # those of the other dummies of each further column's factor
    #: (2, width): new cells are held within these, the training range widened by itself.
    bounds: Floats

    def unscaled(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return ``coef`` and ``origin``, such that ``values @ weights`` is ``X @ coef - origin``.

        ``weights`` has the columns on axis 0.
        """
        slopes = (weights.T / self.scale).T
        coef, origin = np.zeros((self.bounds.shape[1], *weights.shape[1:])), self.mean @ slopes
        coef[self.varying] = slopes[: len(self.varying)]
        for span, slope in zip(self.factors, slopes[len(self.varying) :], strict=True):
            coef[np.intersect1d(span, self.varying)] -= slope
            origin = origin - slope
        return coef, origin


# --- Normal-gamma priors, and the Gaussian *sites* that stand in for them (Minka, 2001)


_DAMPING = 0.6
#: A site keeps this share of its cavity's precision or the prior's, so that it stays proper.
_LEAST_PRECISION = 0.1


def first_sites(columns: int, predictors: int = 1) -> Sites:
    """Return the ridge under which each predictor has a variance of about 1."""
    even = np.ones(columns * predictors)
    return Sites(columns * even, 0 * even, 1 / columns, columns)


@dataclass(frozen=True)
class Sites:
    """Each coefficient's log prior is taken as ``shift * coef - precision * coef**2 / 2``."""

    precision: Floats
    shift: Floats
    variance: float  # the prior's own, which all coefficients share
    columns: int  # that add up to one predictor

    def log_density(self, coef: Floats) -> float:
        return float((self.shift - self.precision * coef / 2) @ coef)

    def gradient(self, coef: Floats) -> Floats:
        return self.shift - self.precision * coef

    def as_ridge(self, variance: float) -> Sites:
        even = np.ones(len(self.shift))
        return replace(self, precision=even / variance, shift=0 * even, variance=variance)

    def updated(self, shape: float, coef: Floats, cavity_precision: Floats) -> Sites:
        """Match each site to the moments of its cavity times the true prior, and rescale that.

        ``coef`` is the posterior mean under these sites. A ``shape`` of infinity is a ridge.
        """
        relative, log_weight = _mixture(shape)
        cavity_shift = coef * (cavity_precision + self.precision) - self.shift
        prior = self.variance * relative
        variances = prior / (1 + cavity_precision * prior)  # of each part of the mixture
        means = cavity_shift * variances
        evidence = (np.log(variances / prior) + cavity_shift * means) / 2
        # A column's coefficients for several classes share one variance.
        predictors = len(coef) // self.columns
        log_share = log_weight + evidence.reshape(-1, predictors, self.columns).sum(axis=1)
        share = np.exp(log_share - log_share.max(axis=0))
        share = np.tile(share / share.sum(axis=0), predictors)
        # MacKay's (1992) update, with one made-up coefficient of the first guess's size.
        squares = np.sum(share * means**2 / relative) + 1 / self.columns
        determined = np.sum(share * cavity_precision * variances) + 1
        variance = min(float(squares / determined), MOST_PRIOR_SIGNAL / self.columns)
        if shape == np.inf:
            return self.as_ridge(variance)
        mean = (share * means).sum(axis=0)
        spread = (share * (variances + (means - mean) ** 2)).sum(axis=0)
        least = _LEAST_PRECISION * np.minimum(cavity_precision, 1 / variance)
        precision = np.maximum(1 / spread - cavity_precision, least)
        shift = mean * (precision + cavity_precision) - cavity_shift
        return replace(
            self,
            precision=self.precision + _DAMPING * (precision - self.precision),
            shift=self.shift + _DAMPING * (shift - self.shift),
            variance=variance,
        )


@cache
def _mixture(shape: float) -> tuple[Floats, Floats]:
    """Cut a gamma law of mean 1 into variances that step by 3. Add their log weights, (m, 1)."""
    if shape == np.inf:
        return np.ones((1, 1)), np.zeros((1, 1))
    steps = 3.0 ** np.arange(-6, 5)
    edges = np.r_[0, np.sqrt(steps[1:] * steps[:-1]), np.inf]
    weights = np.diff(gammainc(shape, shape * edges)) + 1e-12
    return (steps / (weights @ steps))[:, None], np.log(weights)[:, None]


# --- Newton's method for a shrunken fit with one predictor


#: Log risks that share a risk set stay within this of each other, so that no sum underflows.
_WIDEST_RISKS = 100.0


def best_nuisance(likelihood: Likelihood, eta: Floats, start: Floats) -> tuple[Floats, float]:
    """Maximise over the nuisance at a fixed ``eta``. Return it, and the log likelihood."""
    rows = likelihood.at(eta + start @ likelihood.columns, start[likelihood.intercept :])
    mode = RowMode(likelihood, np.zeros((len(eta), 0)), NONE, start, eta, rows)
    for _ in range(50 * bool(len(start))):
        before, mode = mode.rows.value, replace(mode, dispersion=1.0).step(Sites(NONE, NONE, 1, 0))
        if mode.rows.value - before < 1e-4:
            break
    return mode.nuisance, mode.rows.value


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
        centred = rows.centred_in_sets(self.columns) - centre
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
            level = sample.omega * rows.pooling.lost_diagonal() / (rows.weight + 1e-10)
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


def within_reach(left_out: Floats, eta: Floats, omega: Floats) -> Floats:
    """Bound leave-one-out predictors. One step overshoots for a row that had the fit to itself."""
    limit = np.abs(eta).max() + 3 * np.sqrt(np.average(eta**2, weights=omega))
    return np.clip(left_out, -limit, limit)


def unit_pulls(units: Indices, axes: Floats, forces: Floats, moving: int) -> Floats:
    """Return how far its own unit moves each whitened row, along the first ``moving`` axes."""
    order = np.argsort(units, kind="stable")
    runs, axes = Groups.of(units, order, len(order)), axes[order]
    moves = moves_without(runs, axes.copy(), runs.sum(axes, forces[order]))[0]
    return np.einsum("ij,ij->i", axes[:, :moving], runs.spread(moves[:, :moving]))[
        np.argsort(order)
    ]


# --- The same for three or more classes
#
# Each of the K classes has its own coefficients, which the prior identifies. A row enters as K
# *pieces*: for each class, its predictor less the row's mean one, weighted by the class's chance.


#: An intercept's prior is all but flat, and a piece weighs at least this much.
_FLAT, _LEAST_CHANCE = 1e-3, 1e-6


@dataclass(frozen=True)
class ClassMode:
    """Every class's coefficients after some Newton steps. Any intercepts are the last column's."""

    likelihood: ClassLikelihood
    columns: Floats
    params: Floats  # (K, columns)
    rows: Evaluated
    posterior: GaussianPosterior | None = None  # that of the last step
    root: Floats | None = None  # (n, K): the root of each piece's weight in it

    @classmethod
    def start(cls, likelihood: ClassLikelihood, columns: Floats) -> Self:
        columns, first = np.hstack([columns, likelihood.columns.T]), likelihood.start()
        params = np.zeros((len(first), columns.shape[1]))
        params[:, columns.shape[1] - likelihood.intercept :] = first[:, None]
        return cls(likelihood, columns, params, likelihood.at(params @ columns.T))

    @property
    def _slopes(self) -> slice:
        return slice(self.columns.shape[1] - self.likelihood.intercept)

    @property
    def coef(self) -> Floats:
        return self.params[:, self._slopes].ravel()

    @property
    def cavity_precision(self) -> Floats:
        whole = self.posterior.cavity_precision if self.posterior else NONE
        return whole.reshape(self.params.shape)[:, self._slopes].ravel()

    def step(self, sites: Sites) -> Self:
        omega, chances, classes = (
            self.likelihood.outcome.omega,
            self.rows.weight.T,
            len(self.params),
        )
        root = np.sqrt(omega[:, None] * (chances + _LEAST_CHANCE))
        loadings = root[:, :, None] * (np.eye(classes) - chances[:, None])
        precision, gradient = (
            np.full(self.params.shape, _FLAT),
            (self.rows.score * omega) @ self.columns,
        )
        precision[:, self._slopes] = sites.precision.reshape(classes, -1)
        gradient[:, self._slopes] += sites.gradient(self.coef).reshape(classes, -1)
        form = _ByColumns if len(self.columns) >= self.columns.shape[1] else _ByRows
        posterior = form(self.columns, loadings, precision.ravel())
        step = posterior.solve(gradient.reshape(-1, 1)).reshape(gradient.shape)
        mode = replace(self, posterior=posterior, root=root)
        before = self.rows.value + sites.log_density(self.coef)
        for length in 0.5 ** np.arange(20):
            params = self.params + length * step
            moved = replace(mode, params=params, rows=self.likelihood.at(params @ self.columns.T))
            if moved.rows.value + sites.log_density(moved.coef) >= before - 1e-9 * abs(before):
                return moved
        return mode

    def finished(self) -> Shrunken:
        assert self.posterior is not None
        assert self.root is not None
        sample, (n, classes) = self.likelihood.outcome.sample, self.root.shape
        # Without clusters, one repeat of a row is left out.
        copies = np.repeat(sample.repeats if sample.cluster is None else np.ones(n), classes)
        units = np.repeat(np.arange(n) if sample.cluster is None else sample.cluster, classes)
        axes, root = self.posterior.whitened_rows(), self.root.ravel() / np.sqrt(copies)
        axes /= np.sqrt(copies)[:, None]
        force = (self.rows.score * sample.omega).T.ravel() / copies
        pull = (unit_pulls(units, axes, force / root, axes.shape[1]) / root).reshape(n, classes).T
        if self.likelihood.intercept:  # which stay put, lest noise look worse than it is
            chances, own = self.rows.weight, (self.rows.score * sample.omega)
            whole = np.diag(chances @ sample.omega) - (chances * sample.omega) @ chances.T
            totals = np.array(
                [np.bincount(units[::classes], each) for each in own / copies[::classes]]
            )
            pull -= np.linalg.pinv(whole, rcond=1e-10, hermitian=True) @ totals[:, units[::classes]]
        coef, level = self.params[:, self._slopes], self.params[:, self._slopes.stop :].sum(axis=1)
        eta = coef @ self.columns[:, self._slopes].T
        eta, pull = eta - eta.mean(axis=0), pull - pull.mean(axis=0)
        reach = 2 * np.abs(eta).max() + 1
        left_out = np.clip(eta - pull, -reach, reach)
        value = self.likelihood.at(left_out + level[:, None]).value
        return Shrunken((coef - coef.mean(axis=0)).T, level, eta, left_out, 0.0, value)


class GaussianPosterior(ABC):
    """Its precision is ``rows.T @ rows + diag(precision)``."""

    #: What the rows alone say of each coefficient, as a precision, given the others' priors.
    cavity_precision: Floats

    @abstractmethod
    def solve(self, gradients: Floats) -> Floats:
        """Multiply the covariance by ``gradients``, shape (p, m)."""

    @abstractmethod
    def whitened_rows(self) -> Floats:
        """Return a matrix whose product with its transpose is the covariance of ``rows @ coef``."""

    def leverage(self) -> Floats:
        """Return the variance of each entry of ``rows @ coef``, shape (n,)."""
        whitened = self.whitened_rows()
        return np.einsum("ij,ij->i", whitened, whitened)


class ByColumns(GaussianPosterior):
    """It costs n p², by a factor of the precision."""

    def __init__(self, rows: Floats, precision: Floats, gram: Floats | None = None) -> None:
        self._rows = rows
        self.root = inverse_root((rows.T @ rows if gram is None else gram) + np.diag(precision))
        variance = np.einsum("ij,ij->j", self.root, self.root)
        self.cavity_precision = np.maximum(1 / variance - precision, 1e-12 * precision)

    def solve(self, gradients: Floats) -> Floats:
        return times_lower(lower_times(self.root, gradients).T, self.root).T

    def whitened_rows(self) -> Floats:
        return lower_times(self.root, self._rows.T).T


class _ByColumns(ByColumns):
    """The posterior, for rows whose K pieces load on the K predictors by ``loadings``."""

    def __init__(self, columns: Floats, loadings: Floats, precision: Floats) -> None:
        gram = block_gram(columns, np.swapaxes(loadings, 1, 2) @ loadings)
        super().__init__(columns, precision, gram)
        self._loadings = loadings

    def whitened_rows(self) -> Floats:
        blocks = self.root.T.reshape(self._loadings.shape[1], -1, len(self.root))
        each = np.swapaxes(self._rows @ blocks, 0, 1)
        return (self._loadings @ each).reshape(-1, len(self.root))


class _ByRows(GaussianPosterior):
    """The same by Woodbury's identity, which never forms the pieces' columns."""

    def __init__(self, columns: Floats, loadings: Floats, precision: Floats) -> None:
        self._columns, self._loadings, (n, classes, _) = columns, loadings, loadings.shape
        self._variances = 1 / precision.reshape(classes, -1)
        gram, sides = (
            np.eye(n * classes).reshape(n, classes, n, classes),
            loadings.transpose(2, 0, 1),
        )
        for side, variances in zip(sides, self._variances, strict=True):
            kernel = (columns * variances) @ columns.T
            gram += side[:, :, None, None] * (kernel[:, :, None] * side)[:, None]
        root = inverse_root(gram.reshape(n * classes, -1))
        self._inverse, shares = root.T @ root, []
        for side, variances in zip(sides, self._variances, strict=True):
            form = np.einsum("ia,iajb,jb->ij", side, self._inverse.reshape(gram.shape), side)
            shares.append(variances * np.einsum("ij,ij->j", columns, form @ columns))
        share = np.ravel(shares).clip(1e-12, 1 - 1e-12)
        self.cavity_precision = precision * share / (1 - share)

    def solve(self, gradients: Floats) -> Floats:
        scaled = self._variances * gradients.reshape(self._variances.shape)
        pieces = np.einsum("iak,ik->ia", self._loadings, self._columns @ scaled.T)
        back = np.einsum(
            "iak,ia->ki", self._loadings, (self._inverse @ pieces.ravel()).reshape(pieces.shape)
        )
        return (scaled - self._variances * (back @ self._columns)).reshape(gradients.shape)

    def whitened_rows(self) -> Floats:
        left, axes = np.linalg.eigh(self._inverse)
        return axes * np.sqrt(np.maximum(1 - left, 0.0))


# --- The posterior of p coefficients, given n Gaussian rows and a Gaussian prior for each


def gaussian_posterior(rows: Floats, precision: Floats) -> GaussianPosterior:
    """Return the cheaper form. ``rows`` may be overwritten."""
    return (ByColumns if len(rows) >= rows.shape[1] else ByRows)(rows, precision)


class ByRows(GaussianPosterior):
    """It costs n² p, by Woodbury's identity. ``rows`` is overwritten."""

    def __init__(self, rows: Floats, precision: Floats) -> None:
        self._spread = 1 / np.sqrt(precision)[:, None]
        rows *= self._spread.T
        self._root = inverse_root(rows @ rows.T + np.eye(len(rows)))
        self._explained = lower_times(self._root, rows)
        share = np.einsum("ij,ij->j", self._explained, self._explained).clip(1e-12, 1 - 1e-12)
        self.cavity_precision = precision * share / (1 - share)

    def solve(self, gradients: Floats) -> Floats:
        scaled = self._spread * gradients
        return self._spread * (scaled - self._explained.T @ (self._explained @ scaled))

    def whitened_rows(self) -> Floats:
        left, axes = np.linalg.eigh(self._root.T @ self._root)
        return axes * np.sqrt(np.maximum(1 - left, 0.0))

    def leverage(self) -> Floats:
        return np.maximum(1 - np.einsum("ij,ij->j", self._root, self._root), 0.0)
