"""Test each column of a sparse fit, given all the columns outside its group.

See "Discovery" in ``doc/theory.rst``, whose symbols these are.

site
    The Gaussian that stands in for a coefficient's prior, as in ``shrinkage.py``.
cavity
    What the rows say of a group's coefficients, given the sites of all the others.
null fit
    The fit without a group. All other columns keep their sites.
direction
    What is left of a column once the columns outside its group have explained what their priors let
    them. It is in the units of the column.
score, information
    The first two derivatives of the null fit's log posterior, in the coefficient of a column.

A score is judged in two or three ways, and the most cautious counts. Each is right when the others
may not be:

by permutation
    The residuals are taken as exchangeable. That needs no law for the outcome, and allows for a
    skewed or sparse column.
by the model
    The likelihood ratio allows for residuals whose variance goes with the column.
by the sandwich
    That allows for any variances, and any correlations within clusters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri, ndtri_exp, stdtr

from .._constants import (
    LEAST_DISCOVERY_DISPERSION,
    LEAST_REFINED_Z,
    LEAST_RESIDUAL_ROWS,
    STRONG_MOVE,
)
from .._data.weights import Sample
from .._likelihood.likelihoods import Evaluated, Likelihood
from .._prediction.posteriors import Columns, gaussian_posterior
from .._prediction.shrinkage import RowMode, Sites, best_nuisance, evaluate
from .._typing import Floats, Indices

#: Added to a divisor that may be 0.
_TINY = 1e-300
#: A residual, or a cluster's total of them, should keep at least this share of its variance.
_LEAST_SHARE = 1e-6
#: The information of so many columns is worked out at once.
_BLOCK = 64


def cavity_z(mode: RowMode, sites: Sites, members: list[Indices]) -> Floats:
    """Return a standard normal statistic for each column that is among the groups' ``members``.

    Those are the first columns of the fit. A sign is that of the column's effect on ``eta``.
    """
    tested = slice(sum(map(len, members)))
    row_spread = np.einsum("ij,ij->i", mode.columns[:, tested], mode.columns[:, tested])
    cavities = _find_cavities(mode, sites, members, row_spread)
    variances = cavities.variances(tested, mode.rows)
    z = cavities.scores[tested] / np.sqrt(variances.max(axis=0))

    # No row moves by more than this bound, which spares a closer look at most groups.
    reach = np.maximum(mode.columns.max(axis=0), -mode.columns.min(axis=0)) * np.abs(mode.coef)
    strong = []
    for group in members:
        if reach[group].sum() > STRONG_MOVE and _is_strong(mode, group):
            strong.append(group)
        elif np.abs(z[group]).max() > LEAST_REFINED_Z:
            z[group] = _refined_z(cavities, group)
    del cavities  # which is as large as X

    if strong:
        z[np.concatenate(strong)] = _refitted_z(mode, sites, strong, row_spread)
    return z


def _is_strong(mode: RowMode, group: Indices) -> bool:
    """Tell whether a group moves some row so far that the fit says little of its null fit."""
    return bool(np.abs(mode.columns[:, group] @ mode.coef[group]).max() > STRONG_MOVE)


# --- Every group's score, from the quadratic expansion at the full fit


def _find_cavities(
    mode: RowMode, sites: Sites, members: list[Indices], row_spread: Floats
) -> Cavities:
    """Take each group out of the Gaussian posterior, by Woodbury's identity.

    ``members`` lists each group's columns. Let ``R`` be the centred columns times the roots of the
    rows' information, ``D`` the sites' variances, and ``g`` the likelihood's gradient. Then for a
    group ``B``::

        K = inv(I + R @ D @ R.T)
        U = K @ R_B @ inv(I - D_B @ R_B.T @ K @ R_B)        weighted_directions
        s = g_B + R_B.T @ U @ coef_B                        scores
        J = diag(R_B.T @ U)                                 information
    """
    # 1. Form R. Where rows are compared within sets, R.T @ R understates the information. So R is
    # scaled by the mean ratio of the two, and in step 3 each column's J takes its own ratio.
    expansion = mode.expansion()
    weight = expansion.weight
    centre = expansion.centre(mode.columns)
    weighted_rows = expansion.weigh(mode.columns)
    own_ratios = np.ones(len(centre))
    mean_ratio = 1.0
    if mode.rows.pooling is not None:
        exact = _information(mode.likelihood, mode.rows, mode.columns)
        expanded = np.einsum("ij,ij->j", weighted_rows, weighted_rows) + _TINY
        own_ratios = exact / expanded
        mean_ratio = exact.sum() / expanded.sum()
        weighted_rows *= np.sqrt(mean_ratio)
    weighted_columns = weighted_rows.T.copy()  # R.T, in which a group is quick to gather
    del weighted_rows  # which is as large as X

    # 2. Find K, which is the identity less whitened @ whitened.T, and the rows' leverages.
    # To scale the information is the same, for these, as to divide the sites' precision.
    posterior = gaussian_posterior(mode.shared, expansion.weigh, sites.precision / mean_ratio)
    whitened = posterior.whitened_rows()
    intercept_leverage = mode.intercept_leverage(weight)
    leverage = posterior.leverage() / mean_ratio + intercept_leverage
    del posterior

    # 3. Take each group out. The scores start as the gradient g, and the directions as K @ R.
    row_scores = mode.likelihood.outcome.omega * mode.rows.score / mode.dispersion
    scores = row_scores @ mode.columns - row_scores.sum() * centre
    weighted_directions = weighted_columns - (weighted_columns @ whitened) @ whitened.T
    for group in members:
        of_group = weighted_columns[group]
        without_group = _without_group(weighted_directions[group], of_group, sites.precision[group])
        scores[group] += of_group @ (mode.coef[group] @ without_group)
        weighted_directions[group] = without_group
    information = (
        np.einsum("ji,ji->j", weighted_columns, weighted_directions) * own_ratios / mean_ratio
    )

    # 4. Take the weights off again, in place.
    root_weight = np.sqrt(mean_ratio * weight)
    columns = np.divide(weighted_columns, root_weight, out=weighted_columns)
    directions = np.divide(weighted_directions, root_weight, out=weighted_directions)

    sample = mode.likelihood.outcome.sample
    kept_share = np.maximum(1 - leverage / sample.repeats, _LEAST_SHARE)
    clusters = None
    if sample.cluster is not None:
        hat_root = np.column_stack([whitened / np.sqrt(mean_ratio), np.sqrt(intercept_leverage)])
        clusters = _clusters(sample, weight, kept_share, hat_root, columns, directions)
    return Cavities(
        mode=mode,
        weight=weight,
        kept_share=kept_share,
        row_spread=row_spread,
        clusters=clusters,
        columns=columns,
        directions=directions,
        scores=scores,
        information=np.maximum(information, _TINY),
    )


def _information(likelihood: Likelihood, rows: Evaluated, columns: Floats) -> Floats:
    """Return the information in each of some ``columns``, (n, m), with the nuisance held fixed."""
    information = np.einsum("ij,ij,i->j", columns, columns, likelihood.outcome.omega * rows.weight)
    if rows.pooling is not None:
        for start in range(0, len(information), _BLOCK):
            block = slice(start, start + _BLOCK)
            information[block] -= np.diag(rows.pooling.lost_information(columns[:, block]))
    return np.maximum(information, _TINY)


def _without_group(residuals: Floats, columns: Floats, precision: Floats) -> Floats:
    """Turn a group's residuals on all columns into those on the columns outside it.

    ``residuals`` and ``columns`` are weighted, and have the shape (members, n). ``precision`` is
    that of the members' sites. The system that is solved has the lesser of those two orders.
    """
    size, n = columns.shape
    over_precision = columns / precision[:, None]
    if size <= n:
        return np.linalg.solve(np.eye(size) - residuals @ over_precision.T, residuals)
    return np.linalg.solve(np.eye(n) - residuals.T @ over_precision, residuals.T).T


@dataclass(frozen=True)
class Cavities:
    """What the rows say of each column, once its group is out of the fit."""

    mode: RowMode
    weight: Floats  # (n,): each row's information in the fit
    kept_share: Floats  # (n,): 1 less the leverage of one repeat of each row
    row_spread: Floats  # (n,): the sum of each row's squared cells in the tested columns
    clusters: Clusters | None
    columns: Floats  # (p, n): centred, within any sets
    directions: Floats  # (p, n)
    scores: Floats  # (p,)
    information: Floats  # (p,)

    @cached_property
    def repeats(self) -> Floats:
        return self.mode.likelihood.outcome.sample.repeats

    @cached_property
    def repeat_weight(self) -> Floats:
        """Return the weight that one repeat of each row has in a score."""
        return self.mode.likelihood.outcome.sample.repeat_weight / self.mode.dispersion

    def variances(self, chosen: slice | Indices, rows: Evaluated) -> Floats:
        """Return the variances of some scores by permutation and by the model, shape (2, chosen).

        ``rows`` has the residuals ``e``, and the model's variances ``w``. With the centred column
        ``x``, and but for any weights and clusters, each variance is ``J * seen / expected``::

            expected            = sum(w * (1 - h) * x**2)
            seen by permutation = mean(e**2) * sum(x**2)
            seen by the model   = dispersion * expected

        A direction would not do for ``x``, since the fit shrinks it most where ``w`` is large.
        """
        squares = self.columns[chosen] ** 2
        expected = squares @ (self.weight * self.kept_share) + _TINY

        squared_weights = self.repeats * self.repeat_weight**2
        mean_square = np.average(rows.score**2, weights=self.repeats)
        by_permutation = mean_square * (squares @ squared_weights)

        model_variances = rows.weight * self.kept_share
        dispersion = self._dispersions(chosen, rows.score**2, model_variances)
        by_model = dispersion * (squares @ (squared_weights * model_variances))

        seen = np.array([by_permutation, by_model])
        if self.clusters:
            seen *= self.clusters.design_effects(chosen, self.repeat_weight * rows.score)
        return self.information[chosen] * seen / expected + _TINY

    def _dispersions(self, chosen: slice | Indices, squares: Floats, variances: Floats) -> Floats:
        """Return the residuals' ``squares`` over the model's ``variances``, for some columns.

        Rows of a noisy batch stand out in all the columns, and so weigh more in every score. So
        the rows are also weighted by their spread in the other columns, and the greater counts.
        For column j, that ratio is ``sum(a * squares) / sum(a * variances)``, where row i has the
        weight ``a = 1 + sum(x[i, k]**2 for k other than j)``.
        """
        columns = self.mode.columns[:, chosen]

        def weighted_total(values: Floats) -> Floats:
            counted = self.repeats * values
            own_part = np.einsum("ij,ij,i->j", columns, columns, counted)
            # The 1 keeps the weights positive if there is no other column.
            return counted @ (self.row_spread + 1) - own_part

        plain = float(self.repeats @ squares / (self.repeats @ variances))
        weighted = weighted_total(squares) / weighted_total(variances)
        return np.maximum(weighted, max(plain, LEAST_DISCOVERY_DISPERSION))


# --- Clusters
#
# If the residuals of a cluster go together, a score varies more, and the more so as its column is
# constant within clusters. The *design effect* measures that once, from all the residuals. The
# *sandwich* measures it for each column on its own, which is noisier but assumes less.


def _clusters(
    sample: Sample,
    weight: Floats,
    kept_share: Floats,
    hat_root: Floats,
    columns: Floats,
    directions: Floats,
) -> Clusters:
    """Work out what the fit expects of the clusters, and how far each column belongs to them.

    ``hat_root`` times its transpose is the hat matrix. The last two have the shape (p, n).
    """
    assert sample.cluster is not None
    n = len(weight)
    indicator = sparse.csr_array((np.ones(n), (sample.cluster, np.arange(n))))

    # Each cluster's total is weighted by 1 over its size, so that no large one decides alone.
    sizes = indicator @ sample.repeats
    cluster_weights = sizes.mean() / sizes

    # A fit with many columns explains much of each cluster's total, even if that is noise.
    explained = np.sum((indicator @ (hat_root * np.sqrt(weight)[:, None])) ** 2, axis=1)
    expected_ratio = cluster_weights @ (indicator @ weight - explained) / (weight @ kept_share)

    def excess(values: Floats) -> Floats:
        """Return the clusters' squared totals of ``values`` over the rows' squares, less 1.

        That is about 0 for a column that ignores the clusters, and a cluster's size less 1 for one
        that is constant in each.
        """
        of_totals = np.sum((indicator @ (values * sample.omega).T) ** 2, axis=0)
        of_rows = np.einsum("ji,ji,i->j", values, values, sample.omega * sample.repeat_weight)
        return of_totals / (of_rows + _TINY) - 1

    typical_excess = max(sizes.mean() - 1, _LEAST_SHARE)
    between_shares = np.maximum(excess(columns), excess(directions)) / typical_excess
    return Clusters(
        indicator=indicator,
        repeats=sample.repeats,
        row_weight=weight,
        hat_root=hat_root,
        weights=cluster_weights,
        between_shares=np.maximum(between_shares, 0.0),
        expected_ratio=max(expected_ratio, _LEAST_SHARE),
    )


@dataclass(frozen=True)
class Clusters:
    """What the clusters do to the variance of a score.

    The residuals' *ratio*, ``rho``, is the weighted sum of the squares of their clusters' totals,
    over the sum of their own squares.
    """

    indicator: sparse.csr_array  # (clusters, n), which sums the rows of each
    repeats: Floats  # (n,)
    row_weight: Floats  # (n,): each row's information in the fit
    hat_root: Floats  # (n, rank): times its transpose, the hat matrix
    weights: Floats  # (clusters,)
    #: ``b``, (p,): 0 for a column that ignores the clusters, and 1 if it is constant within equal
    #: ones. It is more for one that rests on the large clusters.
    between_shares: Floats
    expected_ratio: float  # ``rho_0``: what the ratio would be if the rows were independent

    def design_effects(self, chosen: slice | Indices, residuals: Floats) -> Floats:
        """Return how far some variances grow, if all pairs of rows in a cluster correlate alike.

        Up to ``b = 1`` that is ``(1 + b * (rho - 1)) / (1 + b * (rho_0 - 1))``, and at least 1.
        Beyond it, the excess over 1 grows in proportion to ``b``.
        """
        of_totals = self.weights @ (self.indicator @ (self.repeats * residuals)) ** 2
        ratio = of_totals / (self.repeats @ residuals**2 + _TINY)
        shares = np.minimum(self.between_shares[chosen], 1.0)
        at_seen_ratio = 1 + shares * (ratio - 1)
        if_independent = 1 + shares * (self.expected_ratio - 1)
        in_equal_clusters = np.maximum(at_seen_ratio / if_independent, 1.0)
        return 1 + (in_equal_clusters - 1) * np.maximum(self.between_shares[chosen], 1.0)

    def sandwich_z(self, model_z: float, values: Floats, residuals: Floats) -> float:
        """Rescale a ``model_z`` by the clusters' totals of ``values`` times ``residuals``.

        Their squares are compared with what the fit expects of them. The result is referred to
        Student's law, with Satterthwaite's degrees of freedom, and returned as a normal quantile.
        """
        squared_totals = (self.indicator @ (self.repeats * values * residuals)) ** 2

        # The model's variance of each total, less the part that the fit has explained.
        weighted = values * np.sqrt(self.row_weight)
        unfitted = self.indicator @ weighted**2
        explained = np.sum((self.indicator @ (self.hat_root * weighted[:, None])) ** 2, axis=1)
        model_variances = np.maximum(unfitted - explained, _LEAST_SHARE * unfitted) + _TINY

        shares = model_variances / model_variances.sum()
        degrees = max(1 / (shares @ shares) - 1, 1.0)
        t = model_z * np.sqrt(model_variances.sum() / (squared_totals.sum() + _TINY))
        return float(-ndtri(max(stdtr(degrees, -t), _TINY)))


# --- A strong group's statistics, from a refit without it
#
# The rows that such a group explains have lost their information in the full fit. One Newton step
# from there would make the strongest effects look the weakest, as in Wald's test.


#: A site of this precision holds its coefficient at 0.
_HELD_AT_ZERO = 1e12
#: A null fit takes at most so many Newton steps, and stops once no row moves by the second number.
_MAX_NULL_STEPS = 20
_SETTLED_MOVE = 0.1
#: An eigenvalue of the prior covariance of the rows is 0 if it is under this share of the greatest.
_RANK_TOLERANCE = 1e-10


def _refitted_z(mode: RowMode, sites: Sites, strong: list[Indices], row_spread: Floats) -> Floats:
    """Return the statistics of the ``strong`` groups' members, one group after another.

    Each group is held at 0, Newton's method refits the rest, and the group is tested there.
    """
    mode, sites = _condensed(mode, sites, np.concatenate(strong))
    ends = np.cumsum([len(group) for group in strong])
    z = []
    for group in np.split(np.arange(ends[-1]), ends[:-1]):
        is_held = np.isin(np.arange(len(mode.coef)), group)
        null_sites = replace(
            sites,
            precision=np.where(is_held, _HELD_AT_ZERO, sites.precision),
            shift=np.where(is_held, 0.0, sites.shift),
        )
        coef = np.where(is_held, 0.0, mode.coef)
        eta = mode.columns @ coef
        nuisance, _ = best_nuisance(mode.likelihood, eta, mode.nuisance)
        rows = evaluate(mode.likelihood, eta, nuisance)
        null = replace(mode, coef=coef, nuisance=nuisance, eta=eta, rows=rows)
        for _ in range(_MAX_NULL_STEPS):
            before = null.eta
            null = null.step(null_sites)
            if np.abs(null.eta - before).max() < _SETTLED_MOVE:
                break
        z.append(_refined_z(_find_cavities(null, null_sites, [group], row_spread), group))
    return np.concatenate(z)


def _condensed(mode: RowMode, sites: Sites, first: Indices) -> tuple[RowMode, Sites]:
    """Rewrite a fit with some columns ``first``, and the rest as no more columns than rows.

    The rest act only through the Gaussian prior that their sites give ``eta``. So the roots of its
    covariance can stand for them, each with a precision of 1.
    """
    rest = np.setdiff1d(np.arange(len(mode.coef)), first)
    columns = mode.columns.take(rest, axis=1)
    coef = mode.coef[rest]
    precision = sites.precision[rest]
    shift = sites.shift[rest]
    if len(rest) > len(columns):
        fitted = columns @ coef
        prior_mean = columns @ (shift / precision)
        columns /= np.sqrt(precision)
        variances, axes = np.linalg.eigh(columns @ columns.T)
        is_kept = variances > _RANK_TOLERANCE * variances[-1]
        axes = axes[:, is_kept]
        deviations = np.sqrt(variances[is_kept])
        columns = axes * deviations
        coef = fitted @ axes / deviations
        precision = np.ones(len(deviations))
        shift = prior_mean @ axes / deviations

    condensed_mode = replace(
        mode,
        shared=Columns(np.hstack([mode.columns[:, first], columns])),
        coef=np.append(mode.coef[first], coef),
    )
    condensed_sites = replace(
        sites,
        precision=np.append(sites.precision[first], precision),
        shift=np.append(sites.shift[first], shift),
    )
    return condensed_mode, condensed_sites


# --- A promising group's statistics, from the likelihood itself


#: A search along a direction takes at most so many steps. Each moves a row by at most the second
#: number, and the last gains under the third in log likelihood.
_MAX_STEPS = 10
_LONGEST_MOVE = 2.0
_LEAST_GAIN = 0.01


def _refined_z(cavities: Cavities, group: Indices) -> Floats:
    """Test a group's members at its null fit, where the likelihood is no longer quadratic."""
    mode = cavities.mode
    likelihood = mode.likelihood
    directions = cavities.directions[group]

    # Undo the centring within risk sets. Those means depend on the row's own time, and would leak
    # the outcome into eta.
    uncentred = directions
    if mode.rows.pooling is not None:
        uncentred = directions + mode.columns[:, group].T - cavities.columns[group]

    # 1. One Newton step gives the null fit. A direction is orthogonal to its error, to first order.
    eta = mode.eta - mode.coef[group] @ uncentred
    nuisance, _ = best_nuisance(likelihood, eta, mode.nuisance)
    rows = evaluate(likelihood, eta, nuisance)

    # 2. Add to each score what the quadratic expansion missed.
    change = cavities.repeats * cavities.repeat_weight * (rows.score - mode.rows.score)
    expanded_change = cavities.weight * (mode.coef[group] @ directions)
    scores = cavities.scores[group] + directions @ (change - expanded_change)

    # 3. Judge each score in every way, and keep the most cautious.
    by_permutation, by_model = np.abs(scores) / np.sqrt(cavities.variances(group, rows))
    sizes = np.minimum(by_permutation, by_model)
    needs_sandwich = _needs_sandwich(likelihood, rows.score)
    for place in np.flatnonzero(sizes > LEAST_REFINED_Z):
        terms = cavities.repeat_weight * directions[place]
        for_tails = saddlepoint_factor(terms, rows.score, cavities.repeats)
        for_curvature = _likelihood_ratio_factor(likelihood, eta, nuisance, rows, uncentred[place])
        judged = [by_permutation[place] * for_tails, by_model[place] * for_curvature]
        if needs_sandwich:
            judged.append(_sandwich_z(cavities, group[place], abs(scores[place]), rows))
        sizes[place] = min(judged)
    return np.sign(scores) * sizes


def _needs_sandwich(likelihood: Likelihood, residuals: Floats) -> bool:
    """Tell whether the user asked for a sandwich, or the other two ways cannot be trusted alone.

    The variance of counts often grows faster than their mean. And where a few outliers hold most of
    the residuals' variance, the law of a score is too lumpy for the saddlepoint.
    """
    repeats = likelihood.outcome.sample.repeats
    squares = residuals**2
    effective_rows = (repeats @ squares) ** 2 / (repeats @ squares**2 + _TINY)
    has_outliers = bool(effective_rows < LEAST_RESIDUAL_ROWS)
    return likelihood.outcome.needs_sandwich or likelihood.is_count or has_outliers


def _likelihood_ratio_factor(
    likelihood: Likelihood, eta: Floats, nuisance: Floats, null: Evaluated, direction: Floats
) -> float:
    """Return the root of the likelihood ratio statistic over the score's z, along a ``direction``.

    ``eta``, ``nuisance`` and ``null`` are those of the null fit. Only the one coefficient moves.
    """

    def derivatives(rows: Evaluated) -> tuple[float, float]:
        score = (likelihood.outcome.omega * direction) @ rows.score
        return float(score), float(_information(likelihood, rows, direction[:, None])[0])

    score, information = derivatives(null)
    score_statistic = score**2 / information
    longest_step = _LONGEST_MOVE / float(np.abs(direction).max() + _TINY)
    coef = 0.0
    best = null.value
    for _ in range(_MAX_STEPS):
        coef += min(max(score / information, -longest_step), longest_step)
        rows = evaluate(likelihood, eta + coef * direction, nuisance)
        best = max(best, rows.value)
        score, information = derivatives(rows)
        if score**2 / 2 < _LEAST_GAIN * information:
            break
    return float(np.sqrt(2 * (best - null.value) / (score_statistic + _TINY)))


def _sandwich_z(cavities: Cavities, j: int, score: float, null: Evaluated) -> float:
    """Judge the size of a column's ``score`` by its terms in each row or cluster.

    The residuals first lose the column's own effect, which would pass for noise.
    """
    repeats = cavities.repeats
    direction = cavities.directions[j]
    terms = repeats * cavities.repeat_weight * direction
    slope_terms = null.weight * direction
    effect = terms @ null.score / (terms @ slope_terms + _TINY)
    residuals = cavities.repeat_weight * (null.score - effect * slope_terms)
    model_z = score / np.sqrt(cavities.information[j])

    if cavities.clusters:
        # A wide fit takes the clusters' own patterns out of a direction, so try the column too.
        both = (direction, cavities.columns[j])
        return min(cavities.clusters.sandwich_z(model_z, values, residuals) for values in both)
    seen = repeats @ (direction * residuals) ** 2
    expected = (cavities.weight * cavities.kept_share) @ direction**2
    return float(model_z * np.sqrt(expected / (seen + _TINY)))


# --- The tail of a permutation test, by the saddlepoint


#: Each of the two sets of values is rounded to the means of this many bins of equal width.
_BINS = 32
#: The tilt is sought up to this many times the normal law's, and to within this share of that.
_MOST_TILT = 20.0
_TILT_TOLERANCE = 1e-4
#: Under this z, the saddlepoint's formula loses its digits, and the normal law serves.
_LEAST_SADDLEPOINT_Z = 1.0


def saddlepoint_factor(column: Floats, residuals: Floats, repeats: Floats) -> float:
    """Return ``z* / z`` for the sum of ``repeats * column * residuals``, with both centred.

    ``z`` is that sum over its standard error, and ``z*`` is the normal quantile of the tail beyond
    it, by the saddlepoint. Under the null hypothesis the values of one are drawn, with replacement,
    for those of the other. The one with the lesser kurtosis is drawn, since a draw of a lone
    outlier makes a law too lumpy for the saddlepoint.
    """
    column = _standardised(column, repeats)
    residuals = _standardised(residuals, repeats)
    z = (repeats * column) @ residuals / np.sqrt(repeats.sum())
    if abs(z) < _LEAST_SADDLEPOINT_Z:
        return 1.0

    drawn, fixed = sorted([column, residuals], key=lambda values: repeats @ (values**2) ** 2)
    drawn, drawn_counts = _binned(drawn, repeats)
    fixed, counts = _binned(fixed, repeats)
    products = np.outer(fixed, drawn) / np.sqrt(repeats.sum())
    chances = drawn_counts / drawn_counts.sum()
    log_tail = _log_upper_tail(np.sign(z) * products, chances, counts, abs(z))
    return float(max(-ndtri_exp(log_tail), 0.0) / abs(z))


def _standardised(values: Floats, counts: Floats) -> Floats:
    centred = values - counts @ values / counts.sum()
    return centred / np.sqrt(counts @ centred**2 / counts.sum() + _TINY)


def _binned(values: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return the standardised means of the bins that hold some values, and their counts."""
    shares = (values - values.min()) / np.ptp(values)
    bins = np.minimum((_BINS * shares).astype(np.intp), _BINS - 1)
    bin_counts: Floats = np.bincount(bins, counts).astype(np.float64)
    is_held = bin_counts > 0
    means = np.bincount(bins, counts * values)[is_held] / bin_counts[is_held]
    return _standardised(means, bin_counts[is_held]), bin_counts[is_held]


def _log_upper_tail(products: Floats, chances: Floats, counts: Floats, z: float) -> float:
    """Return the log of the chance that a sum of independent terms exceeds ``z``.

    Each row of ``products`` lists the values that ``counts`` of the terms may take, with these
    ``chances``. The formula is Barndorff-Nielsen's (1986). Near the greatest sum that is possible
    it overshoots, so it is held to Chernoff's bound.
    """
    greatest = products.max(axis=1)
    shortfalls = products - greatest[:, None]

    def tilted(tilt: float) -> Floats:
        return chances * np.exp(tilt * shortfalls)

    def excess(tilt: float) -> float:
        masses = tilted(tilt)
        return float(counts @ ((masses * products).sum(axis=1) / masses.sum(axis=1))) - z

    tilt = _MOST_TILT * z
    if excess(tilt) > 0:
        tilt = brentq(excess, 0.0, tilt, xtol=_TILT_TOLERANCE * z)

    masses = tilted(tilt)
    totals = masses.sum(axis=1)
    log_bound = counts @ (np.log(totals) + tilt * greatest) - tilt * z
    means = (masses * products).sum(axis=1) / totals
    variance = counts @ ((masses * (products - means[:, None]) ** 2).sum(axis=1) / totals)
    w = np.sqrt(-2 * log_bound)
    v = tilt * np.sqrt(variance) + _TINY
    return float(min(log_ndtr(-(w + np.log(v / w) / w)), log_bound))
