"""The sandwich of a multinomial fit, through the Poisson model that is equivalent to it.

Each row becomes a piece for each class, whose count is 0 or 1 and whose mean is the class's
probability. With each piece's columns taken from the row's mean, the scores and the information
are the multinomial's. So the sandwich's small-sample corrections and floors carry over.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._constants import LEAST_CLUSTER_EFFECT, ROWS_FOR_A_COLUMN, SPARE_ROWS
from ..._families import Poisson
from ..._input.frames.features import MAX_CELLS
from ..._input.sample import Sample
from ..._input.targets.outcome import Outcome
from ..likelihoods import CountLikelihood
from ..objective import Curvature, Objective
from ..robust.influence import Influence
from ..robust.sandwich import make_sandwich
from ..solver import RawFit
from .class_solver import ClassFit


def design_effect(fit: ClassFit) -> float:
    """Return the factor by which the weights overstate the sample size."""
    objective, sample = fit.objective, fit.objective.outcome.sample
    if sample.is_simple:
        return 1.0
    scores = fit.point.score.T[:, :, None] * objective.columns[:, None]
    whitened = scores.reshape(len(scores), -1) @ fit.factor.T
    squares = np.einsum("ij,ij->i", whitened, whitened)
    effect = float((sample.omega * sample.unit) @ squares / (sample.omega @ squares))
    if sample.cluster is not None:
        cells = sample.omega, (sample.cluster, np.arange(len(squares)))
        between = float(np.square(sparse.csr_array(cells) @ whitened).sum())
        effect = max(between / float(sample.omega @ squares), LEAST_CLUSTER_EFFECT * effect)
    # Chance must not leave fewer effective rows than the columns need.
    return min(
        effect,
        max(
            objective.outcome.size / (ROWS_FOR_A_COLUMN * objective.design.rank + 1 + SPARE_ROWS),
            1.0,
        ),
    )


def as_pieces(fit: ClassFit, dispersion: float) -> RawFit:
    """Return the equivalent Poisson fit, with its sandwich over the mean design effect."""
    effect, fit = fit.effect, fit.undiscounted
    objective, given = fit.objective, fit.objective.outcome.sample
    classes, omega = objective.basis.shape[1], given.omega
    rows, units = np.arange(len(omega)), given.cluster
    copies = given.repeats.sum() if units is None else len(rows)
    if copies * classes * len(fit.factor) > MAX_CELLS / 2:
        raise ValueError(
            f"Robust errors for {classes} classes would need {copies * classes:,.0f} by "
            f"{len(fit.factor):,} cells, which is too many. Use fewer rows, columns or classes, or "
            "leave out robust, cluster, class_weight and sampling weights."
        )
    if units is None:  # each repeat of a row is a unit of its own
        rows, omega = np.repeat(rows, given.repeats.astype(np.intp)), given.unit
        units = np.arange(len(rows))
    chances = fit.point.chances[:, rows]
    away = objective.basis.T - (objective.basis @ chances).T[:, None]
    basis = (away[..., None] * objective.columns[rows, None, None]).reshape(chances.size, -1)
    omega = np.repeat(omega[rows], classes)
    repeats = np.ones(len(omega)) if given.cluster is None else np.repeat(given.repeats, classes)
    outcome = Outcome(
        d=objective.outcome.indicators[rows].ravel(),
        sample=Sample(omega, repeats, robust=True, cluster=np.repeat(units, classes)),
        offset=np.log(np.maximum(chances.T.ravel(), 1e-300)),
    )
    likelihood = CountLikelihood(Poisson(), outcome, intercept=False)
    pieces = Objective(likelihood, replace(objective.design, basis=basis, sketch=None))
    point, curvature = pieces.at(np.zeros(basis.shape[1])), Curvature(fit.factor, basis.shape[1])
    influence = Influence(pieces, point, curvature, classes=classes, score_variance=dispersion)
    sandwich = make_sandwich(influence, effect)
    return RawFit(pieces, point, curvature, fit.n_iter, fit.converged, sandwich)
