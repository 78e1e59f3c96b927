"""Warnings about a fit that succeeded, but may not be what the user expects."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._input.design import Design
from .._input.pieces import look_like_pieces
from .._input.study import Study
from .._likelihood.partial import PartialLikelihood
from .._text import listing
from .._typing import Floats, Mask
from .focus import is_uneven
from .observation import FEW_COLUMNS, MIN_STABILITY, has_tiny_strata
from .solution import MAX_PENALISED_THETA, Correction
from .ties import tie_moves

_LEAST_DEGREES = 1.5


def dropped_columns(design: Design, names: list[str]) -> Iterator[Warning]:
    causes = [
        f"{cause}: {listing((names[j] for j in columns), limit=50)}"
        for cause, columns in [
            ("constant", design.constant),
            (
                f"linear combinations of earlier columns{' or strata' * (design.groups > 1)}",
                design.aliased,
            ),
        ]
        if len(columns)
    ]
    if causes:
        yield UserWarning(
            f"Some columns of X add nothing to the others ({'; '.join(causes)}). They were "
            "dropped: their coefficients are 0, and NaN in summary(). Remove them to silence "
            'this warning; for dummies, use OneHotEncoder(drop="first").'
        )


def doubts(found: Correction) -> Iterator[Warning]:
    objective, eta = found.raw.objective, found.raw.point.eta
    if not found.raw.converged:
        yield ConvergenceWarning(
            f"The likelihood solver had not converged after {found.raw.n_iter} iterations. Its "
            "last iterate was corrected, and the results are unreliable. Increase max_iter."
        )
    if found.saturated:
        yield UserWarning(
            "The signal is too strong for its size to be estimated, so theta_ was set to its "
            f"bound, {MAX_PENALISED_THETA:g}. The coefficients' signs and ratios are "
            "informative, but their common scale and their intervals are not. More rows or a "
            "smaller alpha may help; to predict, use calibrate=True."
        )
    elif found.seen.stability < MIN_STABILITY and not objective.outcome.exact.all():
        yield UserWarning(
            f"With alpha={objective.alpha:.3g} the fit is so near separation that a few rows "
            "decide it. It was corrected, but the intervals are unreliable. Use a larger alpha."
        )
    is_material = found.system is not None and abs(found.k - 1) > 0.02
    if is_material and _is_dominated(found.seen.eta, objective.outcome.sample.repeats):
        yield UserWarning(
            "Over half of the linear predictor's variance comes from 1% of the rows, those with "
            "the most extreme predictions. The correction assumes no such rows; it was applied, "
            "but may be wrong. Check for outliers and missing-value codes, transform skewed "
            "columns, or use bootstrap."
        )
    yield from _uneven_leverage(found)
    yield from _tiny_strata(found)
    yield from _rounding(found)
    yield from _ties(found)
    mean = objective.outcome.mean
    if not objective.design.groups and mean(found.seen.eta) ** 2 > 0.25 * mean(eta**2):
        yield UserWarning(
            "With fit_intercept=False the correction assumes columns of mean zero, but the "
            "fitted predictor is far from centred. It was applied as if it were, and is only "
            "approximate. Use fit_intercept=True, or centre X."
        )


def thin_evidence(study: Study, degrees: Floats | None, shown: Mask) -> Iterator[Warning]:
    """Warn if the independent units are fewer than they seem, or than the errors need."""
    outcome, rank, clusters = study.outcome, study.design.rank, study.outcome.sample.clusters
    if clusters is None:
        time, entry = np.asarray(outcome.time), outcome.entry
        if entry is not None and look_like_pieces(study.X, time, entry):
            yield UserWarning(
                "Many rows enter just when another leaves, so they look like pieces of one "
                "person's follow-up. Each was taken as a person, which leaves the coefficients "
                "too large, and for recurrent events the intervals too short. Put each person's "
                "id in a column of X, and name it as cluster."
            )
    elif clusters <= rank + 1:
        yield UserWarning(
            f"There are only {clusters} clusters for {rank} coefficients. Each interval allows for "
            "that, but they are rough and wide, and not all coefficients can be tested together. "
            "Use fewer columns, or with so few clusters make them a factor or strata instead."
        )
    elif degrees is not None:
        columns = np.flatnonzero(shown)[degrees < _LEAST_DEGREES] - 1
        if len(columns := np.intersect1d(columns, study.design.kept)):
            yield UserWarning(
                f"The coefficients of {listing(study.coding.names[j] for j in columns)} rest on "
                "one or two clusters, whose own effects they cannot be told from. Their intervals "
                "were made very wide. If that is a level, merge it with another. If it is a skewed "
                "column or the end of a spline, transform the column."
            )


def _uneven_leverage(found: Correction) -> Iterator[Warning]:
    objective = found.raw.objective
    is_wide = objective.likelihood.family.jeffreys_suffices and found.seen.rank > FEW_COLUMNS
    if is_wide and is_uneven(found.raw, found.places):
        yield UserWarning(
            "A few rows have much of the leverage, as with skewed or heavy-tailed columns, and "
            "Firth's regression could not stand in (separable data, a penalty, too many columns or "
            "rows, or focus=None). One common factor was applied, which can shrink real effects by "
            "a fifth or more, so that their intervals miss. Transform them, by a log for example."
        )


def _tiny_strata(found: Correction) -> Iterator[Warning]:
    design, outcome = found.raw.objective.design, found.raw.objective.outcome
    events = float(outcome.omega @ outcome.d)
    if has_tiny_strata(found.raw.objective) and found.seen.rank > 0.02 * events:
        yield UserWarning(
            f"There are {design.groups} strata for {events:.0f} events, as with matched sets. The "
            "full correction needs each stratum's baseline, so only a rough one was applied. "
            "Much of the coefficients' inflation remains. Use fewer columns or coarser strata."
        )


def _rounding(found: Correction) -> Iterator[Warning]:
    """See how far one Newton step moves the shape, if tied times are read as rounded up."""
    fit, objective, outcome = found.raw, found.raw.objective, found.raw.objective.outcome
    if not objective.likelihood.has_shape or outcome.width is not None:
        return
    assert outcome.time is not None
    times = np.unique(outcome.time[outcome.d == 1])
    if len(times) == outcome.sample.repeats @ outcome.d or len(times) < 2:
        return
    unit = np.quantile(np.diff(times), 0.25, method="lower")
    with np.errstate(divide="ignore"):
        width = -np.log1p(-np.minimum(unit / outcome.time, 1.0) * outcome.d)
    likelihood = replace(objective.likelihood, outcome=replace(outcome, width=width))
    rounded = replace(objective, likelihood=likelihood)
    if width.max() > 1e-3:
        step = fit.curvature.solve(rounded.gradient(rounded.at(fit.point.params)))
        if (moved := abs(step[-1]) / fit.curvature.factor[-1, -1]) > 1:
            yield UserWarning(
                f"The event times look rounded to multiples of {unit:.3g}. They were fitted as "
                f"exact, which may move the shape by about {moved:.1f} standard errors, and the "
                "other estimates with it. Give the intervals that they stand for with "
                "interval_target, or use DebiasedCoxPH, which needs only their order."
            )


def _ties(found: Correction) -> Iterator[Warning]:
    fit, design, likelihood = found.raw, found.raw.objective.design, found.raw.objective.likelihood
    if not (isinstance(likelihood, PartialLikelihood) and design.rank):
        return
    if not (moves := tie_moves(fit)).any():
        return
    errors = np.linalg.norm(design.to_columns(fit.curvature.root.T), axis=1)
    moved = np.max(np.abs(design.to_columns(moves)) / errors) / np.sqrt(found.seen.dispersion)
    if moved > 0.5:
        events, rule = likelihood.sets.events, "Efron's" if likelihood.efron else "Breslow's"
        efron = "" if likelihood.efron else ' ties="efron" costs less.'
        yield UserWarning(
            f"Many events are tied: {events.max() / events.sum():.0%} of them at one time. {rule} "
            f"rule was used, which here shrinks a coefficient by about {moved:.1f} standard "
            f"errors, so the intervals may miss.{efron} Use finer times, or give the intervals "
            "that they stand for to DebiasedWeibullRegressor, with interval_target."
        )


def _is_dominated(eta: Floats, repeats: Floats) -> bool:
    """Tell whether the top 1% of rows hold half the variance; Gaussian ones hold 8%."""
    square, top = eta * eta, round(repeats.sum() / 100)
    half = repeats @ square / 2
    if top * square.max() <= half:
        return False
    # Each row counts at least once, so the top rows are among this many.
    first = max(len(eta) - top, 0)
    rows = np.argpartition(square, min(first, len(eta) - 1))[first:]
    rows = rows[np.argsort(-square[rows])]
    taken = np.diff(np.minimum(np.cumsum(repeats[rows]), top), prepend=0.0)
    return bool(taken @ square[rows] > half)
