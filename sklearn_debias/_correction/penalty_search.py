"""The search for a penalty: the fits to try, until one can be corrected.

See "When there is no maximum" in ``doc/theory.rst``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._constants import (
    LEAST_RIDGE,
    MIN_STABILITY,
    MOST_CROWDING,
    RIDGE_SLOPE,
    RIDGE_STEP,
    RIDGES_TRIED,
    STEADY_GROWTH,
    WEAKENING,
)
from .._data.design import Design
from .._data.study import Outcome, Study
from .._likelihood.likelihoods import Likelihood
from .._likelihood.maximum import NoMaximumError, Objective, RawFit
from .._likelihood.multinomial import ClassLikelihood, ClassObjective
from .._text import first_few, listing
from .._typing import Indices
from .choice import pose
from .effective_size import at_effective_sample_size, classes_at_effective_sample_size
from .fit_statistics import split_focus, within_set_df
from .focus import Sparse, sparse_terms
from .problem import AnyFit, AnyObjective, CorrectableModel, Settings

#: What finds the maximum of an objective with one predictor.
Maximiser = Callable[[Objective], RawFit]

#: Two refits need only show that a maximum exists, and a trend, so they may stop this early.
_EXISTENCE_TOLERANCE = 1e-3
_ROUGH_TOLERANCE = 1e-4
_ROUGH_MAX_ITER = 200


TOO_NEAR = (
    "The maximum likelihood estimate exists, but is too near the boundary of separation, or too "
    "near a perfect fit, to be corrected."
)
_WITHOUT_FOCUS = (
    "The sparse or dominant columns could not be estimated on their own, as happens when they fit "
    "the outcomes almost exactly. They got the common correction, so their sizes and intervals "
    "reflect the penalty. Merge rare levels, or use fewer columns."
)


class PenaltySearch:
    """Iterates over the fits that the settings allow, best first, then raises ``ValueError``.

    The caller stops at the first that it can correct. In turn they are:

    1. maximum likelihood;
    2. with Jeffreys' penalty on the sparse columns, and then on all columns if those are few;
    3. with ever larger ridges.
    """

    def __init__(
        self, model: CorrectableModel, study: Study, settings: Settings, maximiser: Maximiser
    ) -> None:
        likelihood = model.likelihood(study.outcome)
        design = study.design
        self._objective = _unpenalised_objective(likelihood, design)
        if not settings.alpha and _is_equivariant(self._objective):
            # No column can run off, and none is inflated, so none needs the focus.
            settings = replace(settings, focus=(), auto_focus=False)
        self._model = model
        self._settings = settings
        self._maximiser = maximiser
        self._wanted = study.grouping.whole_terms(design.places_of(settings.focus))
        self._sparse = sparse_terms(
            study,
            likelihood,
            self._wanted,
            automatic=settings.auto_focus,
            firth_rank=model.firth_rank,
        )
        self._focus_indices = self._sparse.focus_indices
        if len(self._wanted):
            self._focus_indices = np.union1d(self._wanted, self._focus_indices)
        self._crowded = _crowded_words(study, self._sparse)
        self._cause = ""  # why maximum likelihood will not do
        self._stability = 0.0  # of maximum likelihood, if that exists

    def __iter__(self) -> Iterator[Attempt]:
        settings = self._settings
        alphas = [settings.alpha]
        if not settings.alpha:
            yield from self._maximum_likelihood()
            yield from self._with_jeffreys_penalty()
            if not settings.fall_back:
                raise ValueError(f'{self._cause} Use alpha="auto", or a small positive alpha.')
            alphas = fallback_penalties(self._fallback, self._stability)
        for alpha in alphas:
            yield from self._with_ridge(alpha)
        raise uncorrectable(self._fallback, alphas[0])

    def _maximum_likelihood(self) -> Iterator[Attempt]:
        """Yield maximum likelihood if it exists, and note why it would not do."""
        sparse = self._sparse
        self._cause = _absence_words(self._model, self._objective.outcome, sparse)
        if sparse.separating or sparse.empty or sparse.ranking:
            return
        with suppress(NoMaximumError):
            attempt = self._attempt(self._objective, self._focus_indices, "")
            yield attempt
            # The caller has come back for more, so it could not correct that fit.
            self._cause = TOO_NEAR
            statistics = pose(self._model, attempt.raw, self._focus_indices).fit_statistics
            self._stability = statistics.stability if statistics else 1.0

    def _with_jeffreys_penalty(self) -> Iterator[Attempt]:
        """Yield the fit with the penalty on the sparse columns, and then that with it on all.

        The first needs those columns to be the whole cause, and the second needs few columns.
        """
        objective = self._objective
        sparse = self._sparse
        model = self._model
        may_take_all = self._settings.auto_focus and objective.design.rank <= model.firth_rank
        # Several classes can have Firth's exact penalty in the raw fit, which spares a second one.
        is_all_better = may_take_all and isinstance(objective, ClassObjective)
        has_sparse_cause = self._cause != TOO_NEAR and len(sparse.focus_indices) and sparse.covered

        if has_sparse_cause and not is_all_better:
            with suppress(NoMaximumError):
                penalised = objective.with_jeffreys_penalty(self._focus_indices)
                remedy = _sparse_penalised_words(model, objective)
                attempt = self._attempt(penalised, self._focus_indices, remedy)
                if _rests_on_penalty(attempt.raw, self._focus_indices, self._settings):
                    self._cause = _absence_words(model, objective.outcome, sparse, is_joint=True)
                else:
                    yield attempt
        if may_take_all:
            with suppress(NoMaximumError):
                every_place = np.arange(objective.design.rank)
                penalised = objective.with_jeffreys_penalty(every_place)
                yield self._attempt(penalised, every_place, _all_penalised_words(model, objective))

    def _with_ridge(self, alpha: float) -> Iterator[Attempt]:
        """Yield the fit with this ridge, and then the same with only the user's focus columns."""
        remedy = penalised_words(alpha, self._sparse.covered) if self._cause else ""
        with suppress(NoMaximumError):
            objective = replace(self._objective, alpha=alpha)
            attempt = self._attempt(objective, self._focus_indices, remedy)
            yield attempt
            if self._settings.auto_focus:
                notes = (*attempt.notes, UserWarning(_WITHOUT_FOCUS))
                yield replace(attempt, focus_indices=self._wanted, auto_focus=False, notes=notes)

    @property
    def _fallback(self) -> float:
        """Return the ``fallback_penalty`` for each row of this study."""
        objective = self._objective
        outcome = objective.outcome
        # Each of a person's start-stop rows bears the penalty, so they share it.
        rows_per_person = float(outcome.omega.sum()) / outcome.size
        # Within matched sets each column has fewer dimensions to fit, and each dimension has more
        # information, by this share of the rows.
        mean_df = outcome.mean(within_set_df(objective.likelihood))
        zeta = objective.design.zeta / mean_df
        return fallback_penalty(zeta, outcome.rarer_share) / (rows_per_person * mean_df)

    def _attempt(self, objective: AnyObjective, focus_indices: Indices, remedy: str) -> Attempt:
        """Maximise. ``remedy`` says what was done in place of maximum likelihood, if anything."""
        raw: AnyFit
        if isinstance(objective, ClassObjective):
            raw = classes_at_effective_sample_size(self._settings.maximise(objective))
        else:
            raw = self._maximiser(objective)
            self._model.check_maximum(raw)
            raw = at_effective_sample_size(raw)
        return Attempt(
            raw=raw,
            focus_indices=focus_indices,
            auto_focus=self._settings.auto_focus,
            notes=(UserWarning(f"{self._cause} {remedy}"),) if remedy else (),
            cause=self._cause if remedy else "",
            crowded=self._crowded,
        )


def _unpenalised_objective(likelihood: Likelihood, design: Design) -> AnyObjective:
    if isinstance(likelihood, ClassLikelihood):
        return ClassObjective(likelihood, design)
    return Objective(likelihood, design)


def _is_equivariant(objective: AnyObjective) -> bool:
    return isinstance(objective, Objective) and objective.is_equivariant


def _crowded_words(study: Study, sparse: Sparse) -> str:
    """Say which sparse columns were too many for the focus, if any were."""
    if not len(sparse.passed_over):
        return ""
    n_chosen = len(sparse.focus_indices)
    chosen = f"The {n_chosen} sparsest are" if n_chosen else "None is"
    return (
        f"{n_chosen + len(sparse.passed_over)} columns have a sparse cell or "
        f"share a factor with one, which is too many to estimate each on its own. {chosen} in "
        f"focus_. The others ({listing(study.names(sparse.passed_over))}) share the common "
        "correction, and their intervals may be too wide. Merge rare levels, or name the columns "
        "that matter in focus."
    )


def fallback_penalties(fallback: float, stability: float) -> list[float]:
    """Return the penalties to try in turn, given the stability of any maximum likelihood fit."""
    alphas = [fallback * RIDGE_STEP**step for step in range(RIDGES_TRIED)]
    # To soften the jump at the least stability, the penalty grows from 0 there to its full size at
    # half that stability.
    shortfall = 2 - 2 * stability / MIN_STABILITY
    if 0 < shortfall < 1:
        alphas.insert(0, shortfall**2 * fallback)
    return alphas


def uncorrectable(fallback: float, alpha: float) -> UncorrectableError:
    return UncorrectableError(
        f"The fit with alpha={alpha:.3g} cannot be corrected: the RS equations have no "
        "solution for it. Either alpha is too small for separable data, or the data are far "
        "from the model. Try another alpha (the rule of thumb for these data is "
        f"{fallback:.2g}), use fewer columns, or check for outliers."
    )


class UncorrectableError(ValueError):
    """The equations have no solution at any penalty that the settings allow."""


def _absence_words(
    model: CorrectableModel, outcome: Outcome, sparse: Sparse, *, is_joint: bool = False
) -> str:
    """Say why the likelihood has no maximum, supposing that it has none.

    ``is_joint`` says that it would have none without the sparse columns either.
    """
    causes = []
    if len(sparse.separating) == 1:
        causes.append(f"column {listing(sparse.separating)} separates {model.sides}")
    elif sparse.separating:
        causes.append(f"columns {listing(sparse.separating)} each separate {model.sides}")
    if sparse.empty:
        fault = model.empty_level_words if outcome.width is None else model.empty_bounds_words
        causes.append(f"{fault} in {first_few(sparse.empty)}")
    if sparse.ranking and not causes:
        causes.append(f"the events are ranked without error by {listing(sparse.ranking)}")
    if is_joint or not causes:
        causes.insert(0, f"a combination of columns separates {model.sides}{model.other_cause}")
    return f"The maximum likelihood estimate does not exist, because {', and '.join(causes)}."


def _sparse_penalised_words(model: CorrectableModel, objective: AnyObjective) -> str:
    return (
        "The sparse columns (see focus_) were estimated with "
        f"{_penalty_words(model, objective, 'have')}. {_test_words(objective, 'Their')}, but the "
        "data bound such an effect on one side only: for a firmer size, merge the level with "
        "another or collect more rows."
    )


def _test_words(objective: AnyObjective, whose: str) -> str:
    """Say how far the tests of penalised columns can be trusted, in a warning."""
    if isinstance(objective, ClassObjective):
        return (
            "That draws a level that lacks a class towards equal shares. So do not report a row "
            "that involves both, even as the reference level or class: it can be significant in "
            f"the wrong direction. {whose} other tests hold"
        )
    return f"{whose} tests hold"


def _penalty_words(model: CorrectableModel, objective: AnyObjective, verb: str) -> str:
    """Name the penalty of the focus columns and their limits, in a warning."""
    if isinstance(objective, ClassObjective):  # whose limits are Wald's
        return "Firth's penalty"
    if model.jeffreys_suffices:
        return f"Jeffreys' penalty, as in Firth's regression, and {verb} profile limits"
    return f"{model.firth_words}, and {verb} profile limits"


def _rests_on_penalty(raw: AnyFit, focus_indices: Indices, settings: Settings) -> bool:
    """Tell whether the penalty that is meant for the focus columns keeps the others finite too.

    If it does, they grow steadily as it is weakened. If not, their growth fades with it.
    """
    objective = raw.objective
    design = objective.design
    if len(focus_indices) == design.rank or _growth(raw, focus_indices) < STEADY_GROWTH:
        return False
    others = design.without(design.kept[focus_indices])
    try:
        # This test is exact. Growth is not: with normal tails it soon falls, even if it never ends.
        rough = replace(settings, tol=_EXISTENCE_TOLERANCE, max_iter=_ROUGH_MAX_ITER)
        rough.maximise(_unpenalised_objective(objective.likelihood, others))
    except NoMaximumError:
        return True

    # Where the focus columns all but fit the outcomes, the others can separate the few rows that
    # are left, which a ridge would mistake for signal. So there they must separate on their own.
    _, bulk = split_focus(raw.point.eta, design.columns(focus_indices), design.row_counts)
    bulk_squares = np.sum(design.row_counts * bulk**2)
    if bulk_squares < np.sum(design.row_counts * raw.point.eta**2) / 2:
        return False

    weaker = replace(objective, jeffreys_weights=np.asarray(objective.jeffreys_weights) / WEAKENING)
    try:
        rough = replace(settings, tol=_ROUGH_TOLERANCE, max_iter=_ROUGH_MAX_ITER)
        freer = rough.maximise(weaker, raw.point.params)
    except NoMaximumError:
        return True
    return _growth(freer, focus_indices) >= STEADY_GROWTH


def _growth(raw: AnyFit, focus_indices: Indices) -> float:
    """Return the relative growth of the bulk, as the log of the penalty falls by 1."""
    design = raw.objective.design
    _, bulk = split_focus(raw.point.eta, design.columns(focus_indices), design.row_counts)
    # A bulk within a standard error of 0 is far from running off, however it grows.
    squares_of_noise = design.row_counts.sum() / max(raw.information, 1.0)
    weighted = design.row_counts * bulk
    along_bulk = np.sum(weighted * raw.pull_of_pseudo_rows())
    return float(along_bulk / (np.sum(weighted * bulk) + squares_of_noise))


def _all_penalised_words(model: CorrectableModel, objective: AnyObjective) -> str:
    return (
        f"Every column was estimated with {_penalty_words(model, objective, 'has')}. "
        f"{_test_words(objective, 'The')}, but the sizes and the far limits reflect that penalty: "
        "for firmer ones, use fewer columns or more rows."
    )


def penalised_words(alpha: float, covered: bool) -> str:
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


def fallback_penalty(zeta: float, rarer_share: float) -> float:
    """Return the penalty for data that maximum likelihood cannot serve.

    The most precise ridge is near ``zeta / theta**2``. The more rows of the rarer outcome
    there are for each column, the stronger a signal must be to separate them, and so
    the smaller the penalty. ``python -m benchmarks penalty`` compares other rules.
    """
    crowding = min(zeta / min(rarer_share, 0.5), MOST_CROWDING)
    return float(zeta * (LEAST_RIDGE + RIDGE_SLOPE * crowding))


@dataclass(frozen=True)
class Attempt:
    """A maximum, the columns known to need focus, and what the user must hear if it is used."""

    raw: AnyFit
    focus_indices: Indices
    auto_focus: bool
    notes: tuple[Warning, ...]
    cause: str  # why maximum likelihood would not do, if it would not
    crowded: str  # a further note, unless the correction takes all columns into focus after all

    @property
    def jeffreys_indices(self) -> tuple[int, ...]:
        """Return the places of the columns that have Jeffreys' penalty in the raw fit."""
        if self.raw.objective.jeffreys_weights is None:
            return ()
        return tuple(self.focus_indices.tolist())

    def warnings(self, focus_indices: Indices) -> list[Warning]:
        """Return the notes that hold, now that these are the focus columns."""
        notes = list(self.notes)
        if self.crowded and len(focus_indices) < self.raw.objective.design.rank:
            notes.append(UserWarning(self.crowded))
        return notes
