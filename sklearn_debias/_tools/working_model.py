"""A Bayesian fit of the user's model to one imputation, which judges the candidates for a cell.

Given its row's outcome, a missing cell's law is its law given the other columns, times that row's
likelihood (Bartlett et al., 2015). This file supplies the likelihood. So the cells agree with the
model's link, its splines and its interactions. See "Imputation" in ``doc/theory.rst``.

The *codes* of a column of ``X`` are the numbers that stand for it, such as its dummies. The
*target* is the column that is being drawn.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import betaln

from .._constants import LEAST_RESIDUAL_SHARE, TARGET_PRIOR_ROWS
from .._data.design import Design, make_design
from .._likelihood.families import Family, NegativeBinomial, bisect
from .._likelihood.likelihoods import Likelihood, MeasurementLikelihood
from .._likelihood.maximum import NoMaximumError, Objective, RawFit, maximise
from .._likelihood.partial_likelihood import PartialLikelihood
from .._linalg import inverse_root, invert, solve_linear
from .._typing import NONE, Floats, Indices, Mask
from .coded_columns import term_codes

#: A fit stops within this many standard errors of its maximum, or after so many steps.
_TOLERANCE = 0.05
_MAX_STEPS = 30
#: The ridge is settled once an update changes it by less than this factor, or after so many.
_SETTLED_RIDGE = 1.5
_MAX_UPDATES = 5
#: The size of a negative binomial law lies between these. At the second it is all but Poisson's.
_SIZES = (1e-2, 1e4)
#: Counts that the model fits perfectly are taken to have this dispersion.
_LEAST_DISPERSION = 1e-3
#: Student's law is fitted with each of these degrees of freedom, in so many steps. The last is all
#: but normal. Its scale is at least this, in units of the model's own.
_STUDENT_DEGREES = (3.0, 6.0, 15.0, 1000.0)
_STUDENT_STEPS = 6
_LEAST_SCALE = 1e-6
#: A shape parameter must stay positive. A draw leaves it at least this share of its estimate.
_LEAST_SHAPE_SHARE = 0.25


@dataclass(frozen=True)
class WorkingModel:
    """The model's likelihood, and its terms. Each term is the product of some columns' codes."""

    likelihood: Likelihood
    terms: list[tuple[int, ...]]  # the columns of X that each one reads
    informs: Mask  # the rows of X that the likelihood has

    def fit(self, codes: dict[int, Floats], rng: np.random.Generator) -> WorkingFit | None:
        """Fit under a learnt ridge on the predictor (Zellner's prior), and draw from the posterior.

        Return None if the columns are too many, or if there is no maximum even so.
        """
        matrix, term_of_column = self.matrix(codes)
        outcome = self.likelihood.outcome
        names = [""] * matrix.shape[1]
        design = make_design(matrix, names, outcome.sample.row_counts, strata=outcome.strata)
        if not design.rank:  # as when the columns are too many
            return None

        try:
            raw, dispersion = _maximise_with_learnt_ridge(self.likelihood, design)
        except NoMaximumError:
            return None

        noise = rng.standard_normal(len(raw.point.params)) @ raw.curvature.factor
        within_shares = design.variances / matrix.var(axis=0)[design.kept]
        return WorkingFit(
            self, raw, raw.point.params + noise, dispersion, term_of_column, within_shares
        )

    def matrix(self, codes: dict[int, Floats]) -> tuple[Floats, Indices]:
        """Return the terms' columns in the likelihood's rows, and the term of each column."""
        blocks = [term_codes(term, codes) for term in self.terms]
        widths = [block.shape[1] for block in blocks]
        return np.hstack(blocks)[self.informs], np.repeat(np.arange(len(blocks)), widths)


def _maximise_with_learnt_ridge(likelihood: Likelihood, design: Design) -> tuple[RawFit, float]:
    """Maximise and update the ridge in turn, until that settles. Counts have their law updated too.

    Return the last maximum, and the dispersion of any counts, which is otherwise 1.
    """
    if likelihood.is_count:
        likelihood = replace(likelihood, family=NegativeBinomial(size=1.0))
    ridge = design.zeta  # under which the predictor's variance is expected to be 1
    dispersion = 1.0
    start = None
    for update in range(_MAX_UPDATES):
        objective = Objective(likelihood, design, ridge)
        raw = maximise(objective, tol=_TOLERANCE, max_iter=_MAX_STEPS, start=start)
        start = raw.point.params
        effective_df = _effective_df(raw)
        if likelihood.is_count:
            family, dispersion = _law_of_counts(raw, effective_df)
            likelihood = replace(likelihood, family=family)

        # MacKay's (1992) update. One made-up coefficient keeps it finite if there is no signal.
        squares = float(likelihood.outcome.omega @ raw.point.eta**2)
        ridge = (effective_df + 1) / (squares + 1 / design.zeta)
        is_settled = abs(np.log(ridge / objective.alpha)) < np.log(_SETTLED_RIDGE)
        has_guessed_law = likelihood.is_count and update == 0
        if is_settled and not has_guessed_law:
            break
    return raw, dispersion


def _effective_df(raw: RawFit) -> float:
    """Count each coefficient by the share of its precision that comes from the rows."""
    design = raw.objective.design
    whitened = design.basis @ raw.curvature.factor[:, : design.rank].T
    from_prior = raw.objective.alpha * raw.objective.outcome.omega @ np.sum(whitened**2, axis=1)
    return float(design.rank - from_prior)


def _law_of_counts(raw: RawFit, effective_df: float) -> tuple[NegativeBinomial, float]:
    """Find the negative binomial law under which Pearson's statistic has its degrees of freedom.

    Poisson's law would make a cell explain all of its count's overdispersion. Return also that
    statistic over its degrees of freedom, which is under 1 if the counts vary less than Poisson's.
    """
    objective = raw.objective
    d = objective.outcome.d
    z, _ = objective.likelihood.row_predictors(raw.point.z, NONE)
    mean = np.maximum(objective.likelihood.family.risk(z)[0], 1e-300)
    residual_df = max(len(d) - effective_df - 1, LEAST_RESIDUAL_SHARE * len(d))

    def dispersion(log_size: Floats) -> float:
        return float(np.sum((d - mean) ** 2 / (mean + mean**2 / np.exp(log_size))) / residual_df)

    # The dispersion rises with the size. If it stays under 1, the size goes to its upper bound.
    least, greatest = np.log(_SIZES)[:, None]
    log_size = bisect(lambda at: np.array([dispersion(at) - 1]), least, greatest)
    family = NegativeBinomial(size=float(np.exp(log_size[0])))
    return family, max(dispersion(log_size), _LEAST_DISPERSION)


@dataclass(frozen=True)
class WorkingFit:
    """The posterior of the working model in Laplace's approximation, and one draw from it."""

    model: WorkingModel
    raw: RawFit
    drawn: Floats  # the parameters
    dispersion: float  # divides the log likelihood. It is under 1 for underdispersed counts.
    term_of_column: Indices
    within_shares: Floats  # of each kept column's variance. Only that part informs, given strata.

    def effect_of(self, target: int, rng: np.random.Generator) -> Effect:
        """Draw the target's coefficients anew, under a prior too weak to dilute them.

        The other parameters follow, by their regression on those in the posterior.
        """
        objective = self.raw.objective
        design = objective.design
        reads_target = np.array([target in term for term in self.model.terms])[self.term_of_column]
        places = reads_target[design.kept]
        to_target = self._to_coefficients[places]
        params = self.drawn.copy()
        if len(to_target):
            # 1. The precisions of the target's coefficients, in the posterior and in the prior.
            covariances = self.raw.curvature.solve(to_target)  # with every parameter
            posterior_precision = invert(covariances @ to_target.T)
            prior_root = to_target[:, : design.rank] @ design.root.T
            prior_precision = objective.alpha * invert(prior_root @ prior_root.T)

            # 2. Swap that prior for the weak one. Gaussians divide by subtracting their precisions.
            weak_precision = np.diag(self._weak_precision * self.within_shares[places])
            precision = posterior_precision - prior_precision + weak_precision
            mean = solve_linear(precision, posterior_precision @ to_target @ self.raw.point.params)

            # 3. Draw them, and move all the parameters by their regression on the change.
            noise = rng.standard_normal(len(mean)) @ inverse_root(precision / self.dispersion)
            params += (mean + noise - to_target @ params) @ posterior_precision @ covariances

        least_shape = _LEAST_SHAPE_SHARE * objective.shape(self.raw.point.params)
        params[len(params) - len(least_shape) :] = np.maximum(objective.shape(params), least_shape)
        coef = np.zeros(len(reads_target))
        coef[design.kept] = self._to_coefficients @ params
        return Effect(self, target, coef, params[design.rank :])

    @cached_property
    def noise(self) -> StudentNoise | None:
        """Return the law of the residuals, if the outcomes are exact measurements."""
        objective = self.raw.objective
        is_measured = isinstance(objective.likelihood, MeasurementLikelihood)
        if not (is_measured and objective.outcome.exact.all()):
            return None
        return StudentNoise.fitted_to(objective.predictors(self.drawn)[1])

    @cached_property
    def _weak_precision(self) -> float:
        """Return the information of a few rows, or less if the predictor's variance is over 1."""
        outcome = self.raw.objective.outcome
        row_information = outcome.mean(self.raw.point.rows.own_weight)
        signal = max(outcome.mean(self.raw.point.eta**2), 1.0)
        return TARGET_PRIOR_ROWS * row_information / signal

    @cached_property
    def _to_coefficients(self) -> Floats:
        """Return the matrix that maps the parameters to the coefficients of the kept columns."""
        design = self.raw.objective.design
        return design.to_columns(np.eye(design.rank, len(self.drawn)))


@dataclass(frozen=True)
class Effect:
    """The parameters under which one target's cells are drawn."""

    fit: WorkingFit
    target: int
    coef: Floats  # of the working model's columns
    nuisance: Floats

    def row_likelihoods(self, codes: dict[int, Floats], rng: np.random.Generator) -> RowLikelihoods:
        """Return each row's likelihood as a function of its own target, at the present codes.

        A row's ``z`` is linear in the target's codes. So its present ``z`` and its slopes in those
        give its likelihood at any candidate, with the other rows held as they are.
        """
        model = self.fit.model
        likelihood = self.fit.raw.objective.likelihood
        matrix, _ = model.matrix(codes)
        eta = (matrix - self.fit.raw.objective.design.mean) @ self.coef
        z: Floats = eta + self.nuisance @ likelihood.columns
        gap = None
        if isinstance(likelihood, PartialLikelihood):
            z = _with_drawn_baseline(likelihood, z, rng)
        else:
            z, gap = likelihood.row_predictors(z, self.nuisance[likelihood.intercept :])
        return RowLikelihoods(
            family=likelihood.family,
            noise=self.fit.noise,
            place=np.cumsum(model.informs) - 1,
            weight=model.informs / self.fit.dispersion,
            d=likelihood.outcome.d,
            z=z,
            gap=gap,
            codes=codes[self.target],
            slopes=self._slopes(codes),
        )

    def _slopes(self, codes: dict[int, Floats]) -> Floats:
        """Return the slope of each row's predictor in each of the target's codes."""
        n, width = codes[self.target].shape
        slopes = np.zeros((n, width))
        for place, term in enumerate(self.fit.model.terms):
            if self.target in term:
                coef = self.coef[self.fit.term_of_column == place]
                for k, unit in enumerate(np.eye(width)):
                    at_unit = codes | {self.target: np.broadcast_to(unit, (n, width))}
                    slopes[:, k] += term_codes(term, at_unit) @ coef
        return slopes


def _with_drawn_baseline(
    likelihood: PartialLikelihood, z: Floats, rng: np.random.Generator
) -> Floats:
    """Return each row's log cumulative hazard, under a baseline that is drawn from its posterior.

    Each jump has a gamma law. Given the jumps, the rows are independent even in a tiny stratum.
    """
    z = z - z.max()
    tied = np.maximum(likelihood.tied, 1)
    hazard = likelihood.hazard(z).scaled(rng.gamma(tied) / tied)
    return z + np.log(np.maximum(hazard.exposure(), 1e-300))


@dataclass(frozen=True)
class StudentNoise:
    """Student's law for a measurement's residual.

    Under the normal law a few outliers would set the scale, and the other rows' outcomes would
    seem to say little of their cells.
    """

    centre: float
    scale: float
    degrees: float

    @classmethod
    def fitted_to(cls, residuals: Floats) -> StudentNoise:
        """Maximise the likelihood, by expectation maximisation for each of some degrees."""
        median = float(np.median(residuals))
        median_deviation = float(np.median(np.abs(residuals - median)))
        laws = []
        for degrees in _STUDENT_DEGREES:
            centre = median
            scale = median_deviation + _LEAST_SCALE
            for _ in range(_STUDENT_STEPS):
                weights = 1 / (degrees + ((residuals - centre) / scale) ** 2)
                weights /= weights.sum()
                centre = float(weights @ residuals)
                scale = float(np.sqrt(weights @ (residuals - centre) ** 2)) + _LEAST_SCALE
            laws.append(cls(centre, scale, degrees))
        return max(laws, key=lambda law: law.log_density(residuals).sum())

    def log_density(self, residuals: Floats) -> Floats:
        squares = ((residuals - self.centre) / self.scale) ** 2
        constant = -betaln(0.5, self.degrees / 2) - np.log(self.scale * np.sqrt(self.degrees))
        return constant - (self.degrees + 1) / 2 * np.log1p(squares / self.degrees)


@dataclass(frozen=True)
class RowLikelihoods:
    """Each row's log likelihood, if its target took other codes."""

    family: Family
    noise: StudentNoise | None  # which takes the family's place
    # These are for the rows of X:
    place: Indices  # among the rows of the likelihood
    weight: Floats  # one over the dispersion, or 0 if it does not inform the fit
    codes: Floats  # (n, width), at present
    slopes: Floats  # (n, width)
    # These are for the rows of the likelihood, as ``Family.terms`` takes them:
    d: Floats
    z: Floats
    gap: Floats | None

    def at(self, rows: Indices, candidates: Indices) -> Floats:
        """Evaluate ``rows`` at the codes of other rows. ``candidates`` is (rows, candidates)."""
        change = self.codes[candidates] - self.codes[rows, None]
        places = self.place[rows, None]
        z = self.z[places] + np.einsum("ick,ik->ic", change, self.slopes[rows])
        if self.noise:
            return self.weight[rows, None] * self.noise.log_density(z)
        d = np.broadcast_to(self.d[places], z.shape)
        gap = None if self.gap is None else self.gap[places]
        return self.weight[rows, None] * self.family.terms(z, d, gap).value
