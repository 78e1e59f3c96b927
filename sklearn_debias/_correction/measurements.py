"""Exact measurements, whose coefficients need no correction. Their scale and their errors do.

See "Exact measurements" in ``doc/theory.rst``. Here ``m`` counts the columns and any intercept,
which in such a model is a column like the others.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._constants import LEAST_SHARE_OF_SANDWICH, VARIANCE_RIDGE
from .._data.design import Grouping
from .._likelihood.maximum import Objective
from .._likelihood.sandwich import Sandwich
from .._linalg import excess, row_blocks, solve_linear, solve_tau, transport
from .._typing import Floats
from .fit_statistics import residual_degrees
from .paper import solve_uncensored
from .problem import Correction, Problem


def correct_scale(problem: Problem, grouping: Grouping) -> ScaleCorrection:
    """Divide all the natural parameters by the inflation of ``rho``, which leaves ``coef_`` alone.

    That inflation is the paper's exact solution. The noise of the coefficients is not taken from
    it, but from equations (1) and (2) over the rows, which hold whatever the law of the noise. For
    least squares both give the textbook's formulas, with ``n - m`` degrees of freedom.
    """
    raw = problem.raw
    objective = raw.objective
    row_counts = objective.design.row_counts
    n = objective.outcome.size
    m = len(raw.point.params) - 1
    if not m:
        raise ValueError("The model has neither an intercept nor a column, so nothing to estimate.")

    weight = raw.point.rows.weight
    if objective.is_least_squares:
        tau = m / (n - m)
        k = np.sqrt(n / (n - m))
    else:
        tau, _ = solve_tau(weight, row_counts, m)
        k = solve_uncensored(objective.likelihood.family, m / n).k
    leverage = tau * weight / (1 + tau * weight)
    # The scores of a perfect fit are all 0, but its scale has been given a floor.
    squared_scores = n if objective.is_least_squares else row_counts @ raw.point.rows.score**2
    statistics = replace(
        problem.fit_statistics,
        rank=m,
        tau=tau,
        leverage=leverage,
        noise=float(tau**2 * squared_scores / m),
        degrees=residual_degrees(leverage, row_counts),
    )

    if raw.sandwich is not None and objective.is_least_squares and _are_independent(objective):
        raw = replace(raw, sandwich=for_unequal_variances(raw.sandwich, grouping))
    return ScaleCorrection(
        raw=raw,
        fit_statistics=statistics,
        focus_indices=problem.focus_indices,
        k=float(k),
        nuisance=raw.point.params[objective.design.rank :] / k,
    )


class ScaleCorrection(Correction):
    """Only the scale of the noise was biased."""

    name = "scale only"


def _are_independent(objective: Objective) -> bool:
    """Tell whether no two observed rows share a cluster."""
    sample = objective.outcome.sample
    return sample.n_clusters is None or sample.n_clusters >= round(sample.repeats.sum())


# --- The errors of least squares, if the rows' variances differ
#
# Each row is multiplied by the root of its weight, and whitened. Then the hat matrix is
# ``H = rows @ rows.T``, and the residuals are ``M = I - H`` times the noise.


#: A row has no residual if its leverage is this near to 1.
_LEAST_RESIDUAL_SHARE = 1e-8


def for_unequal_variances(sandwich: Sandwich, grouping: Grouping) -> Sandwich:
    """Give each term the variance that ``row_variances`` implies, and keep the correlations.

    With many columns, a residual is largely the noise of other rows. The usual sandwiches then show
    only part of any difference between the variances. That of ``row_variances`` is unbiased, but as
    a matrix it is too noisy to be positive definite. So it sets just the block of each term, and of
    the intercept. A factor is one block, so that its reference level plays no part.
    """
    fit = sandwich.influence
    design = fit.objective.design
    sample = fit.objective.outcome.sample
    m = len(fit.point.params) - 1

    root = fit.curvature.factor[:m, :m]
    root_weight = np.sqrt(sample.repeat_weight)
    rows = np.column_stack([design.basis, fit.objective.likelihood.columns[:-1].T]) @ root.T
    rows *= root_weight[:, None]
    variances = row_variances(rows, root_weight * fit.point.z, sample.repeats)
    unbiased = _signed_gram(rows, sample.repeats * variances) / sandwich.effect

    # From the whitened coordinates to the coefficients, and then the intercept at the means.
    to_terms = root.T.copy()
    to_terms[: design.rank] = design.to_columns(to_terms[: design.rank])
    usual = to_terms @ sandwich.relative[:m, :m] @ to_terms.T
    wanted = to_terms @ unbiased @ to_terms.T

    stretch = np.diag(
        np.sqrt(np.maximum(np.diag(wanted) / np.diag(usual), LEAST_SHARE_OF_SANDWICH))
    )
    for places in grouping.multi_column_terms():
        block = np.ix_(places, places)
        floor = LEAST_SHARE_OF_SANDWICH * usual[block]
        stretch[block] = transport(usual[block], floor + excess(wanted[block], floor))

    change = np.eye(m + 1)  # which leaves the last coordinate, that of rho
    change[:m, :m] = solve_linear(to_terms, stretch @ to_terms)
    return replace(sandwich, relative=change @ sandwich.relative @ change.T)


def row_variances(rows: Floats, residuals: Floats, repeats: Floats) -> Floats:
    """Estimate each row's variance without bias, as Hartley, Rao and Kiefer (1969) do.

    The squared residuals have the means ``(M * M) @ variances``, with an elementwise square. Those
    equations are solved by conjugate gradients, which never form that (n, n) matrix. A slight ridge
    draws the solution towards HC2's ``residuals**2 / diag(M)``. An estimate may be negative.
    """
    leverage = np.einsum("ij,ij->i", rows, rows)
    residual_share = np.maximum(1 - leverage, _LEAST_RESIDUAL_SHARE)
    has_residual = residual_share > _LEAST_RESIDUAL_SHARE
    squares = residuals**2
    common = repeats @ squares / (repeats @ residual_share)
    start = np.where(has_residual, squares / residual_share, common)

    def expected_squares(variances: Floats) -> Floats:
        gram = _signed_gram(rows, repeats * variances)
        of_all_rows = [np.sum(rows[part] @ gram * rows[part], axis=1) for part in row_blocks(rows)]
        return (1 - 2 * leverage) * variances + np.concatenate(of_all_rows)

    # In these units the equations are symmetric, and have a diagonal of about 1.
    to_variances = has_residual / (np.sqrt(repeats) * residual_share)

    def left_side(x: Floats) -> Floats:
        return repeats * to_variances * expected_squares(to_variances * x) + VARIANCE_RIDGE * x

    right_side = repeats * to_variances * (squares - expected_squares(start))
    equations = LinearOperator((len(rows), len(rows)), left_side, dtype=np.float64)
    solution, _ = cg(equations, right_side, atol=0.0)
    return start + to_variances * solution


def _signed_gram(rows: Floats, weights: Floats) -> Floats:
    """Return ``rows.T @ diag(weights) @ rows``, for weights of any sign."""
    return np.sum(
        [(rows[part].T * weights[part]) @ rows[part] for part in row_blocks(rows)], axis=0
    )
