"""The columns on the scale on which their coefficients share one prior."""

from dataclasses import dataclass

import numpy as np

from ..._constants import WILD_CELL
from ..._input.study import Study
from ..._typing import Floats, Indices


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


def scale_columns(study: Study) -> ScaledColumns:
    """Standardise the columns. A dummy's unit is between its standard deviation and one half.

    The first would expect a rare level's effect to be huge, and the second would ignore it.
    """
    design, X = study.design, study.X
    varying, shares = design.varying, design.members / design.members.sum()
    factors = [span for span in _factor_spans(study) if design.groups]
    references = [1 - X[:, np.intersect1d(span, varying)].sum(axis=1) for span in factors]
    values = X.take(varying, axis=1)
    if references:
        values = np.column_stack([values, *references])
    _tame(values, design.members)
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


def _tame(values: Floats, members: Floats) -> None:
    """Set each wild cell, such as a code for missing, to its column's mean, in place."""
    n = members.sum()
    gaps = values - members @ values / n
    variance = np.einsum("ij,ij,i->j", gaps, gaps, members) / n
    reach = np.maximum(gaps.max(axis=0, initial=0.0), -gaps.min(axis=0, initial=0.0))
    others = variance - reach**2 / max(n - 1, 1)
    for j in np.flatnonzero((reach**2 > WILD_CELL**2 * others) & (variance > 0)):
        farthest = values[np.abs(gaps[:, j]).argmax(), j]
        # All cells of that value go together, whether they are one counted row or several rows.
        is_farthest = values[:, j] == farthest
        rest, weights = values[~is_farthest, j], members[~is_farthest]
        if not len(rest):  # a constant column, whose variance is a rounding error
            continue
        mean = np.average(rest, weights=weights)
        spread = np.average((rest - mean) ** 2, weights=weights)
        if np.ptp(rest) > 0 and (farthest - mean) ** 2 > WILD_CELL**2 * spread:
            values[is_farthest, j] = mean
