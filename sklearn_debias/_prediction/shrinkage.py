"""A path of shrunken fits, from a ridge to a sparse prior, by expectation propagation.

See "Calibration" in ``doc/theory.rst``, and Minka (2001). Here ``p`` counts the scaled columns,
which may outnumber the rows, and ``K`` the classes of a multinomial model.

prior
    Each coefficient is Gaussian, with a variance of its own that follows a gamma law. The smaller
    that law's ``shape``, the sparser the prior. Its limit at infinity is a ridge. Under a prior of
    a spike and a slab, that variance is small for most columns and large for a few.
site
    The Gaussian factor that stands in for one coefficient's prior.
cavity
    A coefficient's marginal posterior with its own site divided out. It is what the rows say of
    that coefficient, given the sites of the others.
sweep
    One update of all the sites, and then one Newton step towards the posterior mode.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc

from .._constants import (
    CLASS_LEFT_OUT_FACTOR,
    CLASS_LEFT_OUT_MARGIN,
    FURTHER_RIDGES,
    LEAST_ONE_MINUS_LEVERAGE,
    LEAST_RIDGE_GAIN,
    LEAST_SITE_PRECISION,
    LEFT_OUT_MARGIN,
    MIXTURE_POWERS,
    MIXTURE_RATIO,
    MOST_PRIOR_SIGNAL,
    MOST_SPREAD_FOR_A_ROW,
    RIDGE_FACTOR,
    RIDGE_NEWTON_STEPS,
    SHARPEST_PRIOR,
    SITE_DAMPING,
    SLAB_VARIANCES,
    SPARSE_SHAPES,
    SPIKE_PRIORS,
    SWEEPS,
    WILD_CELL,
)
from .._data.coding import centre_within
from .._data.study import Study
from .._likelihood.influence import Groups, moves_without
from .._likelihood.likelihoods import (
    Evaluated,
    Likelihood,
    MeasurementLikelihood,
    TimeLikelihood,
    nuisance_information,
)
from .._likelihood.multinomial import ClassLikelihood
from .._linalg import solve_linear
from .._typing import NONE, Floats, Indices
from .posteriors import Columns, GaussianPosterior, class_posterior, gaussian_posterior


def shrunken_fits(mode: Mode, sites: Sites, n_rows: float) -> Iterator[Shrunken]:
    """Yield a ridge of learnt strength, any better ridges, and the fit under each sparse prior.

    The path starts from this ``mode`` and these ``sites``. Each fit starts from an earlier one.
    """
    # 1. The ridge. Its first sweep has no cavities yet, and so takes the sites as they are.
    mode = mode.step(sites)
    for _ in range(SWEEPS - 1):
        sites = sites.updated(GAUSSIAN, mode.coef, mode.cavity_precision)
        mode = mode.step(sites)
    ridge = mode.finished()
    yield ridge

    # 2. The learnt strength is best only for a true model of independent rows, with signal in
    # every direction. So try weaker ridges or, if they predict no better, stronger ones.
    weaker = list(_better_ridges(mode, sites, ridge.log_likelihood, RIDGE_FACTOR))
    if weaker:
        yield from weaker
    else:
        yield from _better_ridges(mode, sites, ridge.log_likelihood, 1 / RIDGE_FACTOR)

    # 3. Ever sparser priors. The first starts from the ridge of step 1.
    for mixture in _sparse_priors(n_rows, sites.columns):
        for _ in range(SWEEPS):
            sites = sites.updated(mixture, mode.coef, mode.cavity_precision)
            mode = mode.step(sites)
        yield mode.finished()


def _sparse_priors(n_rows: float, n_columns: int) -> list[Mixture]:
    """Choose the sparse priors, from the least sparse to the most.

    A gamma prior spreads the signal over about its shape times the columns. Where that is far more
    than the rows, it only repeats the ridge, and is dropped. Among many columns even the sparsest
    would miss a few strong effects, so each prior of a spike and a slab that is sparser follows it.
    """
    widest_spread = MOST_SPREAD_FOR_A_ROW * n_rows
    shapes = [shape for shape in SPARSE_SHAPES if shape * n_columns <= widest_spread]
    least_spread = min(SPARSE_SHAPES) * n_columns
    spikes = [
        (n_large, spike_share)
        for n_large, spike_share in (*SPIKE_PRIORS, SHARPEST_PRIOR)
        if n_large < least_spread
    ]
    return [_gamma_mixture(shape) for shape in shapes] + spike_priors(n_columns, spikes)


def _better_ridges(mode: Mode, sites: Sites, to_beat: float, factor: float) -> Iterator[Shrunken]:
    """Multiply the prior's variance by ``factor`` again and again, while the fits improve.

    ``to_beat`` is the leave-one-out log likelihood of the ridge from which they start.
    """
    for _ in range(FURTHER_RIDGES):
        sites = sites.as_ridge(sites.variance * factor)
        for _ in range(RIDGE_NEWTON_STEPS):
            mode = mode.step(sites)
        fit = mode.finished()
        is_better = fit.log_likelihood > to_beat + LEAST_RIDGE_GAIN
        if not is_better or (factor > 1 and _runs_away(mode.likelihood, fit)):
            return
        to_beat = fit.log_likelihood
        yield fit


def _runs_away(likelihood: Likelihood, fit: Shrunken) -> bool:
    """Tell whether a fit's predictor varies by more than any true one is taken to.

    On separable outcomes, one Newton step without a row hardly moves such a fit, and so each weaker
    ridge would seem to predict better. Times and measurements have a scale, and may be that exact.
    """
    if isinstance(likelihood, TimeLikelihood):
        return False
    omega = likelihood.outcome.omega
    centred = fit.fitted - np.average(fit.fitted, axis=-1, weights=omega, keepdims=True)
    return bool(np.average(centred**2, axis=-1, weights=omega).mean() > MOST_PRIOR_SIGNAL)


class Mode(Protocol):
    """The state of Newton's method, on its way to the mode of a likelihood times the sites."""

    @property
    def likelihood(self) -> Likelihood:
        """Return the likelihood of the rows."""

    @property
    def coef(self) -> Floats:
        """Return the coefficients that have a site, shape (p,), or (K * p,) class by class."""

    @property
    def cavity_precision(self) -> Floats:
        """Return the precision of each coefficient's cavity, as of the last step."""

    def step(self, sites: Sites) -> Self:
        """Take one Newton step under these sites."""

    def finished(self) -> Shrunken:
        """Return the fit, with its leave-one-out predictors."""


@dataclass(frozen=True, kw_only=True)
class Shrunken:
    """One fit on the scaled columns. The second shapes are for several classes."""

    coef: Floats  # (p,) or (p, K)
    nuisance: Floats
    fitted: Floats  # (n,) or (K, n): each row's predictor
    left_out: Floats  # each row's predictor, from a fit without that row or its cluster
    variance: float  # of the true predictor about ``left_out``, for a typical row
    log_likelihood: float  # at ``left_out``


# --- The columns, on the scale on which their coefficients share one prior


#: A column is constant within the strata if they leave less than this share of its spread.
_LEAST_WITHIN_SHARE = 1e-6


def scale_columns(study: Study) -> ScaledColumns:
    """Standardise the columns that vary, and add a dummy for each factor's reference level.

    With strata only differences within them inform the fit, so those set each column's scale.

    A model with neither an intercept nor a baseline cannot absorb a shift. Its columns are not
    centred, their root mean squares stand in for standard deviations, and it gets no more dummies.
    """
    design = study.design
    varying = design.varying
    is_centred = design.groups > 0

    factors = _factor_spans(study) if is_centred else []
    values = study.X.take(varying, axis=1)  # a copy, which the later steps change in place
    if factors:
        references = [1 - study.X[:, np.intersect1d(span, varying)].sum(axis=1) for span in factors]
        values = np.column_stack([values, *references])
    replace_wild_cells(values, design.row_counts)

    low = values.min(axis=0)
    high = values.max(axis=0)
    is_dummy = ((values == low) | (values == high)).all(axis=0) & (high > low)

    shares = design.row_counts / design.row_counts.sum()
    mean = shares @ values if is_centred else np.zeros(values.shape[1])
    values -= mean
    deviation = np.sqrt(np.einsum("ij,ij,i->j", values, values, shares))
    if design.groups > 1:
        centre_within(values, study.outcome.stratum, design.row_counts)
        within = np.sqrt(np.einsum("ij,ij,i->j", values, values, shares))
        is_absorbed = within <= _LEAST_WITHIN_SHARE * deviation
        values[:, is_absorbed] = 0.0
        deviation = np.where(is_absorbed, deviation, within)
    # In units of its standard deviation, a rare level would be expected to have a huge effect. In
    # units of half its range, it would be all but ignored. So take their geometric mean.
    dummy_scale = np.sqrt(deviation * (high - low) / 2)
    scale = np.where(is_dummy, dummy_scale, deviation)
    values /= scale

    bounds = np.outer([-np.inf, np.inf], np.ones(study.X.shape[1]))
    widened_range = np.array([2 * low - high, 2 * high - low])
    bounds[:, varying] = widened_range[:, : len(varying)]
    return ScaledColumns(values, mean, scale, varying, factors, bounds)


def _factor_spans(study: Study) -> list[range]:
    """Return the positions of the dummies of each factor that shows three levels or more.

    The reference must be one of those levels. With two, its dummy would only mirror the other's.
    """
    if not study.coding.reference_of:
        return []
    spans = []
    for term in study.coding.terms:
        if not term.reference:
            continue
        varying = np.intersect1d(term.span, study.design.varying)
        if len(varying) < 2:
            continue
        dummies = study.X[:, varying]
        # A row sums to 1 at any other level, and to 0 at the reference.
        if np.isin(dummies, (0, 1)).all() and set(dummies.sum(axis=1)) == {0, 1}:
            spans.append(term.span)
    return spans


def replace_wild_cells(values: Floats, row_counts: Floats) -> None:
    """Replace each column's farthest value by the mean of the rest, in place, if it is wild.

    A wild value, such as a code for missing, lies over ``WILD_CELL`` of the other rows' standard
    deviations from their mean. Left in, it would set the column's scale alone.
    """
    # Screen all columns at once, by the variance that is left without the one farthest cell.
    n = row_counts.sum()
    centred = values - row_counts @ values / n
    variance = np.einsum("ij,ij,i->j", centred, centred, row_counts) / n
    distance = np.maximum(centred.max(axis=0, initial=0.0), -centred.min(axis=0, initial=0.0))
    variance_without = variance - distance**2 / max(n - 1, 1)
    is_suspect = (distance**2 > WILD_CELL**2 * variance_without) & (variance > 0)

    for j in np.flatnonzero(is_suspect):
        farthest = values[np.abs(centred[:, j]).argmax(), j]
        # All cells of that value go together, whether they are one counted row or several rows.
        is_farthest = values[:, j] == farthest
        rest = values[~is_farthest, j]
        if not len(rest):  # a constant column, whose variance is a rounding error
            continue
        rest_counts = row_counts[~is_farthest]
        rest_mean = np.average(rest, weights=rest_counts)
        rest_variance = np.average((rest - rest_mean) ** 2, weights=rest_counts)
        is_rare_dummy = np.ptp(rest) == 0
        if not is_rare_dummy and (farthest - rest_mean) ** 2 > WILD_CELL**2 * rest_variance:
            values[is_farthest, j] = rest_mean


@dataclass(frozen=True)
class ScaledColumns:
    """Every column that varies, aliased or not, and then a dummy for each reference level.

    So no column and no level is special, and the order of neither matters.
    """

    values: Floats  # (n, p): each column less its ``mean`` or its stratum's, over its ``scale``
    mean: Floats  # (p,), and 0 in a model with neither an intercept nor a baseline
    scale: Floats  # (p,)
    varying: Indices  # the positions in ``coef_`` of the first columns
    factors: list[range]  # for each reference's dummy, the positions of its factor's other dummies
    #: (2, columns of X): new cells are held within these, the training range widened by itself.
    bounds: Floats

    def unscaled(self, scaled_coef: Floats) -> tuple[Floats, Floats]:
        """Return ``gamma`` and ``origin``, with ``values @ scaled_coef == X @ gamma - origin``.

        With strata that holds up to a constant in each. ``scaled_coef`` has shape (p,), or (p, K)
        for several classes.
        """
        slopes = (scaled_coef.T / self.scale).T
        origin = self.mean @ slopes
        gamma = np.zeros((self.bounds.shape[1], *scaled_coef.shape[1:]))
        gamma[self.varying] = slopes[: len(self.varying)]

        # A reference's dummy is 1 less the sum of its factor's other dummies.
        reference_slopes = slopes[len(self.varying) :]
        for span, slope in zip(self.factors, reference_slopes, strict=True):
            gamma[np.intersect1d(span, self.varying)] -= slope
            origin = origin - slope
        return gamma, origin


# --- Normal-gamma priors, and the Gaussian sites that stand in for them


#: Added to the weight of each component of the prior, so that its log is finite.
_LEAST_COMPONENT_WEIGHT = 1e-12


def first_sites(columns: int, predictors: int = 1) -> Sites:
    """Return the ridge under which each predictor has a variance of about 1."""
    size = columns * predictors
    return Sites(
        precision=np.full(size, float(columns)),
        shift=np.zeros(size),
        variance=1 / columns,
        columns=columns,
    )


@dataclass(frozen=True)
class Sites:
    """Each coefficient's log prior is taken as ``shift * coef - precision * coef**2 / 2``."""

    precision: Floats  # (p,), or (K * p,) class by class
    shift: Floats  # the precision times the mean
    variance: float  # of the true prior, which all coefficients share
    columns: int  # p

    def log_density(self, coef: Floats) -> float:
        """Return the log of the product of the sites, up to a constant."""
        return float((self.shift - self.precision * coef / 2) @ coef)

    def gradient(self, coef: Floats) -> Floats:
        return self.shift - self.precision * coef

    def as_ridge(self, variance: float) -> Sites:
        """Return the sites of a Gaussian prior, which equal that prior."""
        size = len(self.shift)
        precision = np.ones(size) / variance
        return replace(self, precision=precision, shift=np.zeros(size), variance=variance)

    def updated(self, mixture: Mixture, coef: Floats, cavity_precision: Floats) -> Sites:
        """Update every site by expectation propagation, and learn the prior's variance.

        The *tilted* law of a coefficient is its cavity times the true prior, this ``mixture``. The
        new site is the one that, times the cavity, has the tilted law's mean and variance.
        ``coef`` is the posterior mean under the present sites.
        """
        # Gaussians multiply by adding their precisions and their shifts.
        cavity_shift = coef * (cavity_precision + self.precision) - self.shift
        tilted = self._tilted(mixture, cavity_precision, cavity_shift)
        prior_variance = self._learnt_variance(mixture, tilted, cavity_precision)
        if mixture is GAUSSIAN:
            return self.as_ridge(prior_variance)

        mean = (tilted.weights * tilted.means).sum(axis=0)
        variance = (tilted.weights * (tilted.variances + (tilted.means - mean) ** 2)).sum(axis=0)
        least_precision = LEAST_SITE_PRECISION * np.minimum(cavity_precision, 1 / prior_variance)
        precision = np.maximum(1 / variance - cavity_precision, least_precision)
        shift = mean * (precision + cavity_precision) - cavity_shift
        return replace(
            self,
            precision=self.precision + SITE_DAMPING * (precision - self.precision),
            shift=self.shift + SITE_DAMPING * (shift - self.shift),
            variance=prior_variance,
        )

    def _tilted(self, mixture: Mixture, cavity_precision: Floats, cavity_shift: Floats) -> Tilted:
        """Multiply each coefficient's cavity by each Gaussian component of the prior."""
        prior_variances = self.variance * mixture.relative_variances
        variances = prior_variances / (1 + cavity_precision * prior_variances)
        means = cavity_shift * variances
        # The log of each product's integral, but for a term that all components share.
        log_evidence = (np.log(variances / prior_variances) + cavity_shift * means) / 2

        # A column's coefficients for several classes share one variance, so their evidence adds.
        predictors = len(cavity_shift) // self.columns
        by_column = log_evidence.reshape(-1, predictors, self.columns).sum(axis=1)
        log_weights = mixture.log_weights + by_column
        weights = np.exp(log_weights - log_weights.max(axis=0))
        weights /= weights.sum(axis=0)
        return Tilted(np.tile(weights, predictors), means, variances)

    def _learnt_variance(self, mixture: Mixture, tilted: Tilted, cavity_precision: Floats) -> float:
        """Return MacKay's (1992) update of the prior's variance.

        It is the sum of the squared posterior means, over the effective number of coefficients
        that the rows determine. One made-up coefficient of the first guess's size, ``1 / p``,
        keeps it from falling to 0.
        """
        squares = np.sum(tilted.weights * tilted.means**2 / mixture.relative_variances)
        effective_df = np.sum(tilted.weights * cavity_precision * tilted.variances)
        variance = float((squares + 1 / self.columns) / (effective_df + 1))
        return min(variance, MOST_PRIOR_SIGNAL / self.columns)


class Mixture(NamedTuple):
    """A prior of variance 1, as a mixture of Gaussians of mean 0. Shapes are (components, 1)."""

    relative_variances: Floats
    log_weights: Floats


#: The prior of a ridge.
GAUSSIAN = Mixture(np.ones((1, 1)), np.zeros((1, 1)))


class Tilted(NamedTuple):
    """Each coefficient's tilted law, a Gaussian mixture. Shapes are (components, coefficients)."""

    weights: Floats
    means: Floats
    variances: Floats


@cache
def _gamma_mixture(shape: float) -> Mixture:
    """Put the gamma law of this ``shape`` and of mean 1 on a geometric grid of variances.

    Each point takes the mass that is nearest to it on the log scale. The grid is then rescaled, so
    that the mean is 1 again.
    """
    grid = MIXTURE_RATIO ** np.array(MIXTURE_POWERS)
    edges = np.r_[0, np.sqrt(grid[1:] * grid[:-1]), np.inf]
    weights = np.diff(gammainc(shape, shape * edges)) + _LEAST_COMPONENT_WEIGHT
    relative_variances = grid / (weights @ grid)
    return Mixture(relative_variances[:, None], np.log(weights)[:, None])


def spike_priors(n_columns: int, settings: Iterable[tuple[int, float]]) -> list[Mixture]:
    """Return priors under which a few of so many columns stand out, as in ``SPIKE_PRIORS``."""
    return [
        spike_and_slab(n_large / (n_large + n_columns), spike_share)
        for n_large, spike_share in settings
    ]


def spike_and_slab(chance: float, spike_share: float) -> Mixture:
    """Return a prior of variance 1, whose slab has this ``chance`` and the rest of the variance."""
    slabs = np.array(SLAB_VARIANCES)
    weights = np.append(1 - chance, np.full(len(slabs), chance / len(slabs)))
    variances = np.append(spike_share / (1 - chance), slabs * (1 - spike_share) / chance)
    return Mixture(variances[:, None], np.log(weights)[:, None])


# --- Newton's method for a shrunken fit with one predictor


#: Added to each row's working weight, by which the leave-one-out step divides.
_LEAST_WEIGHT = 1e-10
#: Added to each row's variance, so that its log is finite.
_LEAST_VARIANCE = 1e-12
#: The diagonal of the nuisance parameters' information grows by this share, and so is never 0.
_JITTER = 1e-9
#: A Newton step moves no row's predictor by more than this.
_LONGEST_MOVE = 10.0
#: The shares of a step that a line search tries in turn.
_HALVINGS = 0.5 ** np.arange(20)
#: A step that loses less than this share of the log posterior has lost it by rounding.
_ROUNDING = 1e-9
#: The log risks of a model of risk sets stay within this of each other, so that no sum underflows.
_WIDEST_RISKS = 100.0
#: The nuisance alone takes at most so many steps, and stops at this gain in log likelihood.
_MAX_NUISANCE_STEPS = 50
_NUISANCE_TOLERANCE = 1e-4
#: The search for a fit's leave-one-out scale goes this far to each side of its own, in logs.
_WIDEST_LOG_FACTOR = 8.0


def best_nuisance(likelihood: Likelihood, eta: Floats, start: Floats) -> tuple[Floats, float]:
    """Maximise over the nuisance at a fixed ``eta``. Return it, and the log likelihood."""
    rows = evaluate(likelihood, eta, start)
    if not len(start):
        return start, rows.value

    # With no columns, a Newton step moves only the nuisance, and ``eta`` acts as an offset.
    no_columns = np.zeros((len(eta), 0))
    no_sites = Sites(precision=NONE, shift=NONE, variance=1.0, columns=0)
    mode = RowMode(likelihood, Columns(no_columns), coef=NONE, nuisance=start, eta=eta, rows=rows)
    for _ in range(_MAX_NUISANCE_STEPS):
        before = mode.rows.value
        mode = replace(mode, dispersion=1.0).step(no_sites)
        if mode.rows.value - before < _NUISANCE_TOLERANCE:
            break
    return mode.nuisance, mode.rows.value


def evaluate(likelihood: Likelihood, eta: Floats, nuisance: Floats) -> Evaluated:
    """Evaluate a likelihood at ``eta`` and the ``nuisance``: any intercept, and then any shape."""
    z = eta + nuisance @ likelihood.columns
    return likelihood.at(z, nuisance[likelihood.intercept :])


class Expansion(NamedTuple):
    """A quadratic log likelihood. The information of some columns is their weighed Gram matrix."""

    weight: Floats  # (n,): each row's information in its predictor
    rows: Evaluated
    has_intercept: bool

    def centre(self, columns: Floats) -> Floats:
        """Return the means from which columns are orthogonal to the intercept, or 0 without one."""
        if not self.has_intercept:
            return np.zeros(columns.shape[1])
        return self.weight @ columns / self.weight.sum()

    def weigh(self, columns: Floats) -> Floats:
        """Return each row less the centre or its sets' mean, times the root of its weight."""
        weighted = self.rows.centred_in_sets(columns) - self.centre(columns)
        weighted *= np.sqrt(self.weight)[:, None]  # in place, since it may be as large as X
        return weighted


@dataclass(frozen=True)
class RowMode:
    """The ``Mode`` of a model with one predictor for each row.

    It maximises the log likelihood over the ``dispersion``, plus the log density of the sites.
    """

    likelihood: Likelihood
    shared: Columns  # the scaled columns
    coef: Floats  # (p,)
    nuisance: Floats
    eta: Floats  # (n,)
    rows: Evaluated  # the likelihood at ``eta`` and the ``nuisance``
    dispersion: float = 1.0  # by which the likelihood of counts overstates the evidence
    posterior: GaussianPosterior | None = None  # from the start of the last step
    weight: Floats | None = None  # (n,): each row's information in that posterior

    @classmethod
    def start(cls, likelihood: Likelihood, columns: Floats) -> Self:
        """Return the state in which every coefficient is 0."""
        nuisance = likelihood.start()
        eta = np.zeros(len(columns))
        rows = evaluate(likelihood, eta, nuisance)
        mode = cls(likelihood, Columns(columns), np.zeros(columns.shape[1]), nuisance, eta, rows)
        if not likelihood.is_count:
            return mode
        leverage = mode.intercept_leverage(mode.expansion().weight)
        return replace(mode, dispersion=mode._dispersion_of_counts(leverage))

    @property
    def columns(self) -> Floats:
        return self.shared.values

    @property
    def cavity_precision(self) -> Floats:
        return self.posterior.cavity_precision if self.posterior else NONE

    def step(self, sites: Sites) -> Self:
        expansion = self.expansion()
        posterior = gaussian_posterior(self.shared, expansion.weigh, sites.precision)
        coef_step, nuisance_step = self._newton_step(sites, posterior, expansion.weight)
        moved = self._line_search(sites, coef_step, nuisance_step)

        dispersion = 1.0
        if self.likelihood.is_count:
            leverage = posterior.leverage() + self.intercept_leverage(expansion.weight)
            dispersion = moved._dispersion_of_counts(leverage)
        return replace(moved, posterior=posterior, weight=expansion.weight, dispersion=dispersion)

    def expansion(self) -> Expansion:
        """Expand the log likelihood to second order in the coefficients, at this state."""
        omega = self.likelihood.outcome.omega / self.dispersion
        weight = omega * (self.rows.weight + _LEAST_WEIGHT)
        return Expansion(weight, self.rows, bool(self.likelihood.intercept))

    def _newton_step(
        self, sites: Sites, posterior: GaussianPosterior, weight: Floats
    ) -> tuple[Floats, Floats]:
        """Return Newton's step in the p coefficients, and that in the m nuisance parameters.

        They solve::

            [ H    C ] [ coef_step     ]   [ g ]
            [ C.T  B ] [ nuisance_step ] = [ s ]

        Here ``g`` and ``s`` are the gradients, ``H`` is the ``posterior`` precision, ``B`` is the
        nuisance parameters' information, and ``C`` is the cross information. The nuisance has no
        prior and so no place in ``H``. It is solved for by the Schur complement of ``H``.
        """
        likelihood = self.likelihood
        row_scores = likelihood.outcome.omega * self.rows.score / self.dispersion
        row_cross, information = nuisance_information(likelihood, self.rows)

        # g and C stand side by side, shape (p, 1 + m), so that one solve serves for both. One pass
        # over X gives them and the columns' centre. Centring the products spares a centred copy.
        row_terms = np.vstack([row_scores, row_cross / self.dispersion])
        shares = weight / weight.sum() if likelihood.intercept else np.zeros_like(weight)
        products = np.vstack([row_terms, shares]) @ self.columns
        centre = products[-1]
        right_sides = (products[:-1] - np.outer(row_terms.sum(axis=1), centre)).T
        right_sides[:, 0] += sites.gradient(self.coef)
        solutions = posterior.solve(right_sides)
        cross = right_sides[:, 1:]
        solved_gradient = solutions[:, 0]
        solved_cross = solutions[:, 1:]

        nuisance_score = likelihood.columns @ row_scores
        nuisance_score[likelihood.intercept :] += self.rows.shape_score / self.dispersion
        jitter = _JITTER * np.diag(np.diag(information) + _JITTER)
        schur = (information + jitter) / self.dispersion - cross.T @ solved_cross
        nuisance_step = solve_linear(schur, nuisance_score - cross.T @ solved_gradient)
        coef_step = solved_gradient - solved_cross @ nuisance_step

        if likelihood.intercept:  # undo the centring
            nuisance_step[0] -= centre @ coef_step
        return coef_step, nuisance_step

    def _line_search(self, sites: Sites, coef_step: Floats, nuisance_step: Floats) -> Self:
        """Halve a step until it does not lower the log posterior. Failing that, stay put."""
        likelihood = self.likelihood
        before = self.rows.value / self.dispersion + sites.log_density(self.coef)
        eta_step = self.columns @ coef_step
        # Where every risk is near 0 or 1 the nuisance has no information, and its step is too long
        # for any halving to mend. So it is bounded too, in proportion to the nuisance's own size.
        nuisance_size = 1 + np.abs(self.nuisance).max(initial=0.0)
        nuisance_move = np.abs(nuisance_step).max(initial=0.0) / nuisance_size
        longest = _LONGEST_MOVE / max(np.abs(eta_step).max(), nuisance_move, _LONGEST_MOVE)
        for length in longest * _HALVINGS:
            nuisance = self.nuisance + length * nuisance_step
            shape = nuisance[likelihood.intercept :]
            if not (shape > 0).all():
                continue
            eta = self.eta + length * eta_step
            if self.rows.pooling is not None and np.ptp(eta) > _WIDEST_RISKS:
                continue
            coef = self.coef + length * coef_step
            rows = evaluate(likelihood, eta, nuisance)
            after = rows.value / self.dispersion + sites.log_density(coef)
            if after >= before - _ROUNDING * (1 + abs(before)):
                return replace(self, coef=coef, nuisance=nuisance, eta=eta, rows=rows)
        return self

    def _dispersion_of_counts(self, leverage: Floats) -> float:
        """Return the overdispersion of counts, by a form of Pearson's statistic. It is at least 1.

        A squared residual has the mean ``dispersion * w * (1 - h)``, for a row with the expected
        count ``w`` and the leverage ``h``. Both sides are summed with the weights ``1 / (w + 1)``.
        With equal weights the largest counts would decide alone, and a strong signal could pass
        for noise. With Pearson's ``1 / w``, so would one event at a tiny exposure.

        The ``leverage``, shape (n,), is for all repeats of a row together.
        """
        outcome = self.likelihood.outcome
        expected = self.rows.weight
        kept_share = np.maximum(1 - leverage / outcome.sample.repeats, _ROUNDING)
        seen = outcome.mean(self.rows.score**2 / (expected + 1))
        return max(seen / outcome.mean(expected * kept_share / (expected + 1)), 1.0)

    def finished(self) -> Shrunken:
        """Return the fit, with the leave-one-out predictors that one Newton step gives.

        Take a row's ``score`` and its information ``w``, both over the dispersion. With its
        leverage ``l`` in the intercept or the baseline, and ``q = x @ inv(H) @ x``, that is::

            left_out = eta - q * score / max(1 - l - q * w, a floor)

        One repeat of a counted row is left out. A cluster or a tiny stratum is left out whole. The
        nuisance and the baseline keep their values.
        """
        assert self.posterior is not None
        assert self.weight is not None
        outcome = self.likelihood.outcome
        sample = outcome.sample

        # The two leverages are for all repeats of a row together.
        coef_leverage = self.posterior.leverage()
        intercept_leverage = self.intercept_leverage(self.weight)
        leverage = (coef_leverage + intercept_leverage) / sample.repeats
        one_minus_leverage = np.maximum(1 - leverage, self._least_one_minus_leverage)
        # q / (1 - l - q * w), which is also the posterior variance of the row's left-out predictor.
        variance = coef_leverage / self.weight / one_minus_leverage

        scores = outcome.omega * self.rows.score / self.dispersion
        if outcome.has_tiny_strata:
            # The rows are taken from their stratum's mean, and its baseline leaves with it.
            units = outcome.stratum if sample.cluster is None else sample.cluster
            pull = self._pull_of_units(units, np.zeros_like(intercept_leverage), scores)
        elif sample.cluster is not None:
            pull = self._pull_of_units(sample.cluster, intercept_leverage, scores)
        else:
            pull = variance * scores / sample.repeats
        left_out = clip_left_out(self.eta - pull, self.eta, outcome.omega)

        geometric_mean_variance = float(np.exp(outcome.mean(np.log(variance + _LEAST_VARIANCE))))
        fit = Shrunken(
            coef=self.coef,
            nuisance=self.nuisance,
            fitted=self.eta,
            left_out=left_out,
            variance=geometric_mean_variance,
            log_likelihood=evaluate(self.likelihood, left_out, self.nuisance).value,
        )
        if isinstance(self.likelihood, MeasurementLikelihood):
            return _at_left_out_scale(self.likelihood, fit)
        return fit

    @property
    def _least_one_minus_leverage(self) -> float:
        """Return the floor on the divisor of a leave-one-out step.

        A measurement or a large count can hold any amount of information, so a wide fit can come
        as near to its row as it likes. The usual floor would then make interpolation pass for
        prediction.
        """
        is_measured = isinstance(self.likelihood, MeasurementLikelihood)
        if is_measured or self.likelihood.is_count:
            return _ROUNDING
        return LEAST_ONE_MINUS_LEVERAGE

    def intercept_leverage(self, weight: Floats) -> Floats:
        """Return each row's leverage in the intercept or, if rows share risk sets, the baseline."""
        if self.rows.pooling is not None:
            lost_to_baseline = self.likelihood.outcome.omega * self.rows.pooling.lost_diagonal()
            return lost_to_baseline / (self.rows.weight + _LEAST_WEIGHT)
        if self.likelihood.intercept:
            return weight / weight.sum()
        return np.zeros_like(weight)

    def _pull_of_units(self, units: Indices, intercept_leverage: Floats, scores: Floats) -> Floats:
        """Return how far each row's cluster or stratum has moved that row's ``eta``, shape (n,)."""
        assert self.posterior is not None
        assert self.weight is not None
        root_weight = np.sqrt(self.weight)
        # The intercept is one more whitened column. It adds leverage, but is no part of ``eta``.
        whitened = np.column_stack([self.posterior.whitened_rows(), np.sqrt(intercept_leverage)])
        pull = unit_pulls(
            units,
            whitened,
            scores / root_weight,
            n_moving=whitened.shape[1] - 1,
            max_leverage=1 - self._least_one_minus_leverage,
        )
        return pull / root_weight


def _at_left_out_scale(likelihood: MeasurementLikelihood, fit: Shrunken) -> Shrunken:
    """Give a fit of measurements the scale of its leave-one-out errors, and keep its predictions.

    A flexible fit understates the noise. At its own scale it would be judged by that, and not by
    how well it predicts. All of ``z`` is multiplied by the factor that has the best likelihood.
    """
    z = fit.left_out + fit.nuisance @ likelihood.columns
    shape = fit.nuisance[-1:]

    def score(log_factor: float) -> float:
        factor = np.exp(log_factor)
        rows = likelihood.at(factor * z, factor * shape)
        return float((likelihood.outcome.omega * rows.score) @ z + rows.shape_score @ shape)

    # With no exact value the score need not change sign. The fit then keeps its own scale.
    has_root = score(-_WIDEST_LOG_FACTOR) > 0 > score(_WIDEST_LOG_FACTOR)
    log_factor = brentq(score, -_WIDEST_LOG_FACTOR, _WIDEST_LOG_FACTOR) if has_root else 0.0
    factor = float(np.exp(log_factor))
    return replace(
        fit,
        coef=factor * fit.coef,
        fitted=factor * fit.fitted,
        left_out=factor * fit.left_out,
        nuisance=factor * fit.nuisance,
        log_likelihood=likelihood.at(factor * z, factor * shape).value,
    )


def clip_left_out(left_out: Floats, eta: Floats, omega: Floats) -> Floats:
    """Hold leave-one-out predictors near the range of the fitted ones, ``eta``."""
    root_mean_square = np.sqrt(np.average(eta**2, weights=omega))
    limit = np.abs(eta).max() + LEFT_OUT_MARGIN * root_mean_square
    return np.clip(left_out, -limit, limit)


def unit_pulls(
    units: Indices,
    whitened: Floats,
    residuals: Floats,
    n_moving: int,
    max_leverage: float = 1 - LEAST_ONE_MINUS_LEVERAGE,
) -> Floats:
    """Return how far each row's unit has moved that row's weighted predictor, shape (n,).

    Let ``A`` be a unit's rows of ``whitened``, and ``r`` its ``residuals``: the scores over the
    roots of their information. The unit has moved the whitened parameters by
    ``inv(I - A.T @ A) @ A.T @ r``, and its own rows by ``A`` times that. Only the first
    ``n_moving`` parameters count in that last product.
    """
    order = np.argsort(units, kind="stable")
    groups = Groups.of(units, order, len(order))
    whitened = whitened[order]
    unit_scores = groups.sum(whitened, residuals[order])
    moves, _ = moves_without(groups, whitened.copy(), unit_scores, max_leverage)  # in place
    pulls = np.einsum("ij,ij->i", whitened[:, :n_moving], groups.spread(moves[:, :n_moving]))
    return pulls[np.argsort(order)]


# --- Newton's method for a shrunken fit of three or more classes
#
# Each of the K classes has its own coefficients, which the prior identifies. With the probabilities
# ``P``, a row's information in its K predictors is ``diag(P) - outer(P, P) = L.T @ L``, where
# ``L = diag(sqrt(P)) @ (I - P)`` holds its *loadings*. So the row acts as K Gaussian rows, its
# *pieces*: for each class, that class's predictor less the mean under ``P``, with the weight ``P``.


#: The precision of an intercept's prior. It is all but flat, and identifies the K intercepts.
_INTERCEPT_PRECISION = 1e-3
#: Added to the weight of each piece, by which the leave-one-out step divides.
_LEAST_PROBABILITY = 1e-6
#: The intercepts' information is singular, and an eigenvalue under this share of its greatest is 0.
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class ClassMode:
    """The ``Mode`` of a multinomial model."""

    likelihood: ClassLikelihood
    columns: Floats  # the p scaled ones, and then any column of ones
    params: Floats  # (K, columns)
    rows: Evaluated  # the likelihood at ``params``, whose ``weight`` is the probabilities, (K, n)
    posterior: GaussianPosterior | None = None  # from the start of the last step
    root_weight: Floats | None = None  # (n, K): the root of each piece's weight in that posterior

    @classmethod
    def start(cls, likelihood: ClassLikelihood, columns: Floats) -> Self:
        """Return the state in which every coefficient is 0."""
        columns = np.hstack([columns, likelihood.columns.T])
        intercepts = likelihood.start()
        params = np.zeros((len(intercepts), columns.shape[1]))
        if likelihood.intercept:
            params[:, -1] = intercepts
        return cls(likelihood, columns, params, likelihood.at(params @ columns.T))

    @property
    def _p(self) -> int:
        return self.columns.shape[1] - self.likelihood.intercept

    @property
    def coef(self) -> Floats:
        return self.params[:, : self._p].ravel()

    @property
    def cavity_precision(self) -> Floats:
        with_intercepts = self.posterior.cavity_precision if self.posterior else NONE
        return with_intercepts.reshape(self.params.shape)[:, : self._p].ravel()

    def step(self, sites: Sites) -> Self:
        omega = self.likelihood.outcome.omega
        classes = len(self.params)

        probabilities = self.rows.weight.T
        root_weight = np.sqrt(omega[:, None] * (probabilities + _LEAST_PROBABILITY))
        loadings = root_weight[:, :, None] * (np.eye(classes) - probabilities[:, None])
        precision = np.full(self.params.shape, _INTERCEPT_PRECISION)
        precision[:, : self._p] = sites.precision.reshape(classes, -1)
        posterior = class_posterior(self.columns, loadings, precision.ravel())

        gradient = (self.rows.score * omega) @ self.columns
        gradient[:, : self._p] += sites.gradient(self.coef).reshape(classes, -1)
        step = posterior.solve(gradient.reshape(-1, 1)).reshape(gradient.shape)
        moved = self._line_search(sites, step)
        return replace(moved, posterior=posterior, root_weight=root_weight)

    def _line_search(self, sites: Sites, step: Floats) -> Self:
        """Halve a step until it does not lower the log posterior. Failing that, stay put."""
        before = self.rows.value + sites.log_density(self.coef)
        for length in _HALVINGS:
            params = self.params + length * step
            moved = replace(self, params=params, rows=self.likelihood.at(params @ self.columns.T))
            after = moved.rows.value + sites.log_density(moved.coef)
            if after >= before - _ROUNDING * abs(before):
                return moved
        return self

    def finished(self) -> Shrunken:
        """Return the fit, with the leave-one-out predictors that one Newton step gives.

        A row's K pieces are left out together. Adding one number to all K predictors changes no
        probability, so the coefficients and the predictors are centred over the classes.
        """
        sample = self.likelihood.outcome.sample
        n = len(self.columns)
        # The unit that is left out is a cluster or, if there are none, one repeat of a row.
        units = np.arange(n) if sample.cluster is None else sample.cluster
        copies = sample.repeats if sample.cluster is None else np.ones(n)
        scores = self.rows.score * sample.omega / copies

        pull = self._pull_of_units(units, copies, scores)
        if self.likelihood.intercept:
            # The intercepts keep their values. Without a row, its own class would be rarer, and so
            # columns of pure noise would seem to predict worse than no columns.
            pull -= self._pull_of_intercepts(units, scores)
        pull = pull - pull.mean(axis=0)

        coef = self.params[:, : self._p]
        intercepts = self.params[:, self._p :].sum(axis=1)  # which is 0 if there are none
        eta = coef @ self.columns[:, : self._p].T
        eta = eta - eta.mean(axis=0)
        limit = CLASS_LEFT_OUT_FACTOR * np.abs(eta).max() + CLASS_LEFT_OUT_MARGIN
        left_out = np.clip(eta - pull, -limit, limit)
        return Shrunken(
            coef=(coef - coef.mean(axis=0)).T,
            nuisance=intercepts,
            fitted=eta,
            left_out=left_out,
            variance=0.0,  # which only the parametric models of times use
            log_likelihood=self.likelihood.at(left_out + intercepts[:, None]).value,
        )

    def _pull_of_units(self, units: Indices, copies: Floats, scores: Floats) -> Floats:
        """Return how far each row's unit has moved that row's predictors, shape (K, n).

        ``scores``, shape (K, n), are for one of each row's ``copies``.
        """
        assert self.posterior is not None
        assert self.root_weight is not None
        n, classes = self.root_weight.shape

        # These arrays have an entry for each piece, row by row, and are for one copy of the row.
        root_copies = np.sqrt(np.repeat(copies, classes))
        root_weight = self.root_weight.ravel() / root_copies
        whitened = self.posterior.whitened_rows()
        whitened /= root_copies[:, None]
        residuals = scores.T.ravel() / root_weight

        pull = unit_pulls(np.repeat(units, classes), whitened, residuals, whitened.shape[1])
        return (pull / root_weight).reshape(n, classes).T

    def _pull_of_intercepts(self, units: Indices, scores: Floats) -> Floats:
        """Return how far each row's unit would move the intercepts alone, shape (K, n)."""
        omega = self.likelihood.outcome.omega
        probabilities = self.rows.weight
        information = np.diag(probabilities @ omega) - (probabilities * omega) @ probabilities.T
        inverse = np.linalg.pinv(information, rcond=_RANK_TOLERANCE, hermitian=True)
        unit_scores = np.array([np.bincount(units, of_class) for of_class in scores])
        return inverse @ unit_scores[:, units]
