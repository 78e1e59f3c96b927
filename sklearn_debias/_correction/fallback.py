"""The fits to try, from maximum likelihood to ever larger penalties, until one can be corrected."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._input.outcome import Outcome
from .._input.study import Reader, Study
from .._input.terms import Grouping
from .._likelihood.objective import Objective
from .._likelihood.rows import Likelihood
from .._likelihood.solver import NoMaximumError, RawFit, maximise
from .._linalg import solve_linear, weighted_gram
from .._text import listing, progress
from .._theory.newton import NoSolutionError
from .._typing import Floats, Indices
from .dependence import discounted
from .focus import Sparse, anchorable, sparse_terms
from .solution import Correction, solve_rows

_Report = TypeVar("_Report")
#: Separated predictors grow by 1 over their margin in z, which no anchor lets pass 30.
_STEADY_GROWTH = 0.03


@dataclass(frozen=True)
class Recipe:
    """A model, and the settings of its fit."""

    read: Reader
    likelihood: Callable[[Outcome], Likelihood]
    maximiser: Callable[..., RawFit]  # as ``maximise``, with its limits set
    log_time: bool  # whether to report -gamma / rho
    alpha: float
    fall_back: bool
    focus: tuple[int, ...]  # the user's, as positions among all coefficients
    auto_focus: bool


@dataclass(frozen=True)
class Attempt:
    """A maximum, the columns known to need focus, and what the user must hear if it is used."""

    raw: RawFit
    places: Indices
    grouping: Grouping
    auto_focus: bool
    notes: tuple[Warning, ...]
    crowded: str  # a further note, unless the correction takes all columns into focus after all


def fallback_penalty(objective: Objective) -> float:
    """Return the penalty for data that maximum likelihood cannot serve.

    The most precise ridge is near ``zeta / theta**2``. The more rows of the rarer outcome
    there are for each column, the stronger a signal must be to separate them, and so
    the smaller the penalty. ``benchmarks/penalty.py`` compares other rules.
    """
    zeta, outcome = objective.design.zeta, objective.outcome
    pieces = outcome.omega.sum() / outcome.size  # each of which bears the penalty
    return float(zeta / pieces * (0.01 + 0.1 * min(zeta / min(outcome.rarer, 0.5), 2.0)))


def maxima(study: Study, recipe: Recipe) -> Iterator[Attempt]:
    """Yield each fit that ``recipe`` allows, best first. After the last, raise ``ValueError``."""
    design, grouping = study.design, study.grouping
    wanted = grouping.whole(design.places_of(recipe.focus))
    objective = Objective(recipe.likelihood(study.outcome), design)
    sparse = sparse_terms(study, objective.likelihood, wanted, recipe.auto_focus)
    places = np.union1d(wanted, sparse.places) if len(wanted) else sparse.places

    def attempt(objective: Objective, places: Indices, note: str = "") -> Attempt:
        notes = (UserWarning(note),) if note else ()
        raw, automatic = recipe.maximiser(objective), recipe.auto_focus
        _require_comparison(raw)
        _require_ageing(raw)
        raw = discounted(raw)
        return Attempt(raw, places, grouping, automatic, notes, _crowded(study, sparse))

    alphas, cause = [recipe.alpha], ""
    if not recipe.alpha:
        cause = _absence(objective.likelihood, sparse)
        with suppress(NoMaximumError):
            if not (sparse.separating or sparse.empty or sparse.ranking):
                yield attempt(objective, places)
                cause = _TOO_NEAR
        if cause != _TOO_NEAR and len(sparse.places) and sparse.covered:
            with suppress(NoMaximumError):
                anchored = attempt(objective.anchored(places), places, f"{cause} {_ANCHORED}")
                if _rests_on_anchors(anchored.raw, places):
                    cause = _absence(objective.likelihood, sparse, is_joint=True)
                else:
                    yield anchored
        if recipe.auto_focus and design.rank <= anchorable(objective.likelihood):
            with suppress(NoMaximumError):
                every = np.arange(design.rank)
                yield attempt(objective.anchored(every), every, f"{cause} {_ALL_ANCHORED}")
        if not recipe.fall_back:
            raise ValueError(f'{cause} Use alpha="auto", or a small positive alpha.')
        alphas = [fallback_penalty(objective) * 5**step for step in range(4)]
    for alpha in alphas:
        with suppress(NoMaximumError):
            note = cause and f"{cause} {_penalised(alpha, sparse.covered)}"
            yield (first := attempt(replace(objective, alpha=alpha), places, note))
            if recipe.auto_focus:
                notes = (*first.notes, UserWarning(_PLAIN))
                yield replace(first, places=wanted, auto_focus=False, notes=notes)
    raise ValueError(
        f"The fit with alpha={alphas[0]:.3g} cannot be corrected: the RS equations have no "
        "solution for it. Either alpha is too small for separable data, or the data are far "
        "from the model. Try another alpha (the rule of thumb for these data is "
        f"{fallback_penalty(objective):.2g}), use fewer columns, or check for outliers."
    )


def correct(
    attempts: Iterable[Attempt], report: Callable[[Correction], _Report]
) -> tuple[Correction, _Report]:
    """Correct the first fit that can be, and that has errors to ``report``."""
    for attempt in attempts:
        with suppress(NoSolutionError, np.linalg.LinAlgError):
            raw, places = attempt.raw, attempt.places
            progress("Correcting the fit with alpha=%.3g", raw.objective.alpha)
            found = solve_rows(raw, places, attempt.grouping, automatic=attempt.auto_focus)
            anchored = () if raw.objective.anchors is None else tuple(places.tolist())
            is_crowded = attempt.crowded and len(found.places) < raw.objective.design.rank
            notes = attempt.notes + ((UserWarning(attempt.crowded),) if is_crowded else ())
            found = replace(found, anchored=anchored, notes=notes + found.notes)
            progress("Finding the errors, and %d profiles", len(found.places))
            return found, report(found)
    raise NoSolutionError


def _rests_on_anchors(raw: RawFit, places: Indices) -> bool:
    """Tell whether the penalty that is meant for the focus columns keeps the others finite too.

    If it does, they grow steadily as it is weakened. If not, their growth fades with it.
    """
    design, bulk = raw.objective.design, _bulk(raw, places)
    if len(places) == design.rank or _growth(raw, bulk) < _STEADY_GROWTH:
        return False
    # Where the focus columns all but fit the outcomes, the others can separate the few rows that
    # are left, which a ridge would mistake for signal. So there they must separate on their own.
    is_minor = 2 * design.members @ bulk**2 < design.members @ raw.point.eta**2
    weaker = replace(raw.objective, anchors=np.asarray(raw.objective.anchors) / 1000)
    try:
        if is_minor:
            others = design.without(design.kept[places])
            maximise(Objective(weaker.likelihood, others), tol=1e-3, max_iter=200)
            return False
        raw = maximise(weaker, tol=1e-4, max_iter=200, start=raw.point.params)
    except NoMaximumError:
        return True
    return _growth(raw, _bulk(raw, places)) >= _STEADY_GROWTH


def _bulk(raw: RawFit, places: Indices) -> Floats:
    """Return what is left of the fitted predictor after its regression on some columns."""
    focus, members = raw.objective.design.columns(places), raw.objective.design.members
    delta = solve_linear(weighted_gram(focus, members), (members * raw.point.eta) @ focus)
    return raw.point.eta - focus @ delta


def _growth(raw: RawFit, bulk: Floats) -> float:
    """Return the relative growth of the ``bulk``, as the log of the anchors falls by 1."""
    objective, members = raw.objective, raw.objective.design.members
    bare = replace(objective, anchors=None)
    step = raw.curvature.solve(bare.gradient(bare.at(raw.point.params)))
    # A bulk within a standard error of 0 is far from running off, however it grows.
    least = members.sum() / max(float(objective.outcome.omega @ raw.point.rows.weight), 1.0)
    return float((members * bulk) @ objective.predictors(step)[0] / (members @ bulk**2 + least))


def _require_comparison(raw: RawFit) -> None:
    """Refuse a likelihood that does not depend on the coefficients, as a partial one may not."""
    design, is_anchored = raw.objective.design, raw.objective.anchors is not None
    if not (is_anchored or np.abs(raw.point.eta).max() < 1e-8):
        return
    rows = raw.objective.likelihood.at(raw.point.z, 1.0)
    if rows.pooling is None or not design.rank:
        return
    whole = (raw.objective.outcome.omega * rows.weight) @ design.basis**2
    if (np.diag(rows.pooling.coupling(design.basis)) >= (1 - 1e-10) * whole).all():
        raise ValueError(
            "The data say nothing about the coefficients, because at each event all the rows at "
            "risk have the same covariates. Check the entry times and the strata, or use a "
            "parametric model."
        )


def _require_ageing(raw: RawFit) -> None:
    """Refuse a shape of 0, which only single inspections of each row can give."""
    outcome = raw.objective.outcome
    if outcome.width is not None and raw.point.params[-1] * np.std(np.asarray(outcome.y)) < 1e-4:
        raise ValueError(
            "The shape has no positive estimate, because the rows that were inspected later had "
            "no more events than the others. Model whether the event had happened with "
            "DebiasedLogisticRegression, or check the bounds in y."
        )


_TOO_NEAR = (
    "The maximum likelihood estimate exists, but is too near the boundary of separation, or too "
    "near a perfect fit, to be corrected."
)
_PLAIN = (
    "The sparse or dominant columns could not be estimated on their own, as happens when they fit "
    "the outcomes almost exactly. They got the common correction, so their sizes and intervals "
    "reflect the penalty. Merge rare levels, or use fewer columns."
)
_ANCHORED = (
    "The sparse columns (see focus_) were estimated with Jeffreys' penalty, as in Firth's "
    "regression, and have profile limits. Their tests hold, but the data bound such an effect on "
    "one side only: for a firmer size, merge the level with another or collect more rows."
)
_ALL_ANCHORED = (
    "Every column was estimated with Jeffreys' penalty, as in Firth's regression, and has profile "
    "limits. The tests hold, but the sizes and the far limits reflect that penalty: for firmer "
    "ones, use fewer columns or more rows."
)


def _absence(likelihood: Likelihood, sparse: Sparse, *, is_joint: bool = False) -> str:
    """Say why the likelihood has no maximum, supposing that it has none.

    ``is_joint`` says that it would have none without the sparse columns either.
    """
    family, names, sides = likelihood.family, sparse.separating, likelihood.family.sides
    causes = []
    if names:
        noun, verb = ("column", "separates") if len(names) == 1 else ("columns", "each separate")
        causes.append(f"{noun} {listing(names, limit=50)} {verb} {sides}")
    if sparse.empty:
        lack = family.lack if likelihood.outcome.width is None else "there is only one outcome"
        where = ", ".join(sparse.empty[:50]) + " and more" * (len(sparse.empty) > 50)
        causes.append(f"{lack} in {where}")
    if sparse.ranking and not causes:
        causes.append(f"the events are ranked without error by {listing(sparse.ranking)}")
    exact = ", or fits the event times exactly" if likelihood.has_shape else ""
    exact = exact or ", or ranks the events without error" * family.is_timed
    joint = [f"a combination of columns separates {sides}{exact}"] * (is_joint or not causes)
    cause = ", and ".join(joint + causes)
    return f"The maximum likelihood estimate does not exist, because {cause}."


def _penalised(alpha: float, covered: bool) -> str:
    remedy = (
        "To fit without a penalty, use fewer columns or more rows."
        if covered
        else "Unless such a column is in focus_, its size, interval and test reflect the penalty "
        "more than the data: name it in focus, or merge or drop it."
    )
    return (
        f"A fit with the small penalty alpha={alpha:.3g} was corrected instead. {remedy} Setting "
        "alpha yourself silences this warning."
    )


def _crowded(study: Study, sparse: Sparse) -> str:
    if not len(sparse.passed_over):
        return ""
    taken = f"The {len(sparse.places)} sparsest are" if len(sparse.places) else "None is"
    return (
        f"{len(sparse.places) + len(sparse.passed_over)} columns have a sparse cell or share a "
        f"factor with one, which is too many to estimate each on its own. {taken} in focus_. The "
        f"others ({listing(study.names(sparse.passed_over))}) share the common correction, and "
        "their intervals may be too wide. Merge rare levels, or name the columns that matter in "
        "focus."
    )
