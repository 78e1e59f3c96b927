"""The fits to try, from maximum likelihood to ever larger penalties, until one can be corrected."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._input.study import Study
from .._input.targets.outcome import Outcome
from .._likelihood.objective import Objective
from .._likelihood.solver import NoMaximumError, RawFit, maximise
from .._linalg import solve_linear, weighted_gram
from .._text import first_few, listing
from .._thresholds import MIN_STABILITY, STEADY_GROWTH
from .._typing import Floats, Indices
from .correctable_model import CorrectableModel
from .effective_size import at_effective_sample_size
from .fit_statistics import measure_fit, set_freedom
from .focus import Sparse, sparse_terms


@dataclass(frozen=True)
class Settings:
    """How the user asked for a fit."""

    alpha: float
    fall_back: bool  # whether a penalty may be added
    focus: tuple[int, ...]  # the user's, as positions among all coefficients
    auto_focus: bool
    tol: float
    max_iter: int
    #: Beside other columns, Jeffreys' penalty in the raw fit weighs at most this many rows.
    penalty_rows: float = 1.0
    #: Whether a multinomial fit sets its rare classes apart. Those of format 4 did not.
    isolates_rare_classes: bool = False

    def maximise(self, objective: Objective, start: Floats | None = None) -> RawFit:
        return maximise(objective, tol=self.tol, max_iter=self.max_iter, start=start)


@dataclass(frozen=True)
class Attempt:
    """A maximum, the columns known to need focus, and what the user must hear if it is used."""

    raw: RawFit
    focus_indices: Indices
    auto_focus: bool
    notes: tuple[Warning, ...]
    cause: str  # why maximum likelihood would not do, if it would not
    crowded: str  # a further note, unless the correction takes all columns into focus after all

    @property
    def jeffreys_indices(self) -> tuple[int, ...]:
        """Return the places of the columns that have Jeffreys' penalty in the raw fit."""
        return (
            ()
            if self.raw.objective.jeffreys_weights is None
            else tuple(self.focus_indices.tolist())
        )

    def warnings(self, focus_indices: Indices) -> list[Warning]:
        """Return the notes that hold, now that these are the focus columns."""
        is_crowded = self.crowded and len(focus_indices) < self.raw.objective.design.rank
        return [*self.notes, *([UserWarning(self.crowded)] if is_crowded else [])]


def fallback_penalty(zeta: float, rarer: float) -> float:
    """Return the penalty for data that maximum likelihood cannot serve.

    The most precise ridge is near ``zeta / theta**2``. The more rows of the rarer outcome
    there are for each column, the stronger a signal must be to separate them, and so
    the smaller the penalty. ``benchmarks/penalty.py`` compares other rules.
    """
    return float(zeta * (0.01 + 0.1 * min(zeta / min(rarer, 0.5), 2.0)))


def fallback_penalties(fallback: float, stability: float) -> list[float]:
    """Return the penalties to try in turn, given the stability of any maximum likelihood fit."""
    alphas = [fallback * 5**step for step in range(4)]
    # The penalty sets in gradually below the least stability, so that no result jumps there.
    share = 2 - 2 * stability / MIN_STABILITY
    if 0 < share < 1:
        alphas.insert(0, share**2 * fallback)
    return alphas


class Attempts:
    """Iterates over the fits that the settings allow, best first, then raises ``ValueError``."""

    def __init__(
        self,
        model: CorrectableModel,
        study: Study,
        settings: Settings,
        maximiser: Callable[[Objective], RawFit],
    ) -> None:
        self._model, self._settings, self._maximiser = model, settings, maximiser
        self._wanted = study.grouping.whole(study.design.indices_of(settings.focus))
        self._objective = Objective(model.likelihood(study.outcome), study.design)
        self._sparse = sparse = sparse_terms(
            study,
            self._objective.likelihood,
            self._wanted,
            automatic=settings.auto_focus,
            firth_rank=model.firth_rank,
        )
        self._places = (
            np.union1d(self._wanted, sparse.focus_indices)
            if len(self._wanted)
            else sparse.focus_indices
        )
        self._crowded, self._cause = _crowded(study, sparse), ""
        self._stability = 0.0  # of maximum likelihood, if that exists

    def __iter__(self) -> Iterator[Attempt]:
        settings, alphas = self._settings, [self._settings.alpha]
        if not settings.alpha:
            yield from self._unpenalised()
            if not settings.fall_back:
                raise ValueError(f'{self._cause} Use alpha="auto", or a small positive alpha.')
            alphas = fallback_penalties(self._fallback, self._stability)
        for alpha in alphas:
            with suppress(NoMaximumError):
                note = (
                    self._cause and f"{self._cause} {penalised_words(alpha, self._sparse.covered)}"
                )
                yield (
                    first := self._attempt(
                        replace(self._objective, alpha=alpha), self._places, note
                    )
                )
                if settings.auto_focus:
                    notes = (*first.notes, UserWarning(_PLAIN))
                    yield replace(first, focus_indices=self._wanted, auto_focus=False, notes=notes)
        raise uncorrectable(self._fallback, alphas[0])

    @property
    def _fallback(self) -> float:
        outcome = self._objective.outcome
        pieces = float(outcome.omega.sum()) / outcome.size  # each of which bears the penalty
        # Within matched sets each column has fewer dimensions to fit, and each dimension has more
        # information, by this share of the rows.
        within_sets = outcome.mean(set_freedom(self._objective))
        zeta = self._objective.design.zeta / within_sets
        return fallback_penalty(zeta, outcome.rarer) / (pieces * within_sets)

    def _unpenalised(self) -> Iterator[Attempt]:
        """Yield maximum likelihood, then Jeffreys' penalty on the sparse columns, then on all."""
        objective, sparse, focus_indices = self._objective, self._sparse, self._places
        self._cause = _absence(self._model, objective.outcome, sparse)
        with suppress(NoMaximumError):
            if not (sparse.separating or sparse.empty or sparse.ranking):
                yield (attempt := self._attempt(objective, focus_indices, ""))
                self._cause = TOO_NEAR
                self._stability = measure_fit(attempt.raw, focus_indices).stability
        if self._cause != TOO_NEAR and len(sparse.focus_indices) and sparse.covered:
            with suppress(NoMaximumError):
                attempt = self._attempt(
                    objective.with_jeffreys_penalty(focus_indices),
                    focus_indices,
                    f"{self._cause} {_sparse_penalised(self._model)}",
                )
                if _rests_on_penalty(attempt.raw, focus_indices):
                    self._cause = _absence(self._model, objective.outcome, sparse, is_joint=True)
                else:
                    yield attempt
        if self._settings.auto_focus and objective.design.rank <= self._model.firth_rank:
            with suppress(NoMaximumError):
                every = np.arange(objective.design.rank)
                yield self._attempt(
                    objective.with_jeffreys_penalty(every),
                    every,
                    f"{self._cause} {_all_penalised(self._model)}",
                )

    def _attempt(self, objective: Objective, focus_indices: Indices, note: str) -> Attempt:
        self._model.check_maximum(raw := self._maximiser(objective))
        notes = (UserWarning(note),) if note else ()
        return Attempt(
            at_effective_sample_size(raw),
            focus_indices,
            self._settings.auto_focus,
            notes,
            self._cause if note else "",
            self._crowded,
        )


class UncorrectableError(ValueError):
    """The equations have no solution at any penalty that the settings allow."""


def uncorrectable(fallback: float, alpha: float) -> UncorrectableError:
    return UncorrectableError(
        f"The fit with alpha={alpha:.3g} cannot be corrected: the RS equations have no "
        "solution for it. Either alpha is too small for separable data, or the data are far "
        "from the model. Try another alpha (the rule of thumb for these data is "
        f"{fallback:.2g}), use fewer columns, or check for outliers."
    )


def _rests_on_penalty(raw: RawFit, focus_indices: Indices) -> bool:
    """Tell whether the penalty that is meant for the focus columns keeps the others finite too.

    If it does, they grow steadily as it is weakened. If not, their growth fades with it.
    """
    design, bulk = raw.objective.design, _bulk(raw, focus_indices)
    if len(focus_indices) == design.rank or _growth(raw, bulk) < STEADY_GROWTH:
        return False
    others = design.without(design.kept[focus_indices])
    try:
        # This test is exact. Growth is not: with normal tails it soon falls, even if it never ends.
        maximise(Objective(raw.objective.likelihood, others), tol=1e-3, max_iter=200)
    except NoMaximumError:
        return True

    # Where the focus columns all but fit the outcomes, the others can separate the few rows that
    # are left, which a ridge would mistake for signal. So there they must separate on their own.
    is_minor = 2 * design.members @ bulk**2 < design.members @ raw.point.eta**2
    if is_minor:
        return False

    weaker = replace(
        raw.objective, jeffreys_weights=np.asarray(raw.objective.jeffreys_weights) / 1000
    )
    try:
        raw = maximise(weaker, tol=1e-4, max_iter=200, start=raw.point.params)
    except NoMaximumError:
        return True
    return _growth(raw, _bulk(raw, focus_indices)) >= STEADY_GROWTH


def _bulk(raw: RawFit, focus_indices: Indices) -> Floats:
    """Return what is left of the fitted predictor after its regression on some columns."""
    focus, members = raw.objective.design.columns(focus_indices), raw.objective.design.members
    delta = solve_linear(weighted_gram(focus, members), (members * raw.point.eta) @ focus)
    return raw.point.eta - focus @ delta


def _growth(raw: RawFit, bulk: Floats) -> float:
    """Return the relative growth of the ``bulk``, as the log of the penalty falls by 1."""
    objective, members = raw.objective, raw.objective.design.members
    bare = replace(objective, jeffreys_weights=None)
    step = raw.curvature.solve(bare.gradient(bare.at(raw.point.params)))
    # A bulk within a standard error of 0 is far from running off, however it grows.
    least = members.sum() / max(float(objective.outcome.omega @ raw.point.rows.weight), 1.0)
    return float((members * bulk) @ objective.predictors(step)[0] / (members @ bulk**2 + least))


TOO_NEAR = (
    "The maximum likelihood estimate exists, but is too near the boundary of separation, or too "
    "near a perfect fit, to be corrected."
)
_PLAIN = (
    "The sparse or dominant columns could not be estimated on their own, as happens when they fit "
    "the outcomes almost exactly. They got the common correction, so their sizes and intervals "
    "reflect the penalty. Merge rare levels, or use fewer columns."
)


def _penalty_words(model: CorrectableModel) -> str:
    """Name the penalty of the focus columns, in a warning."""
    if model.jeffreys_suffices:
        return "Jeffreys' penalty, as in Firth's regression"
    return model.firth_words


def _sparse_penalised(model: CorrectableModel) -> str:
    return (
        f"The sparse columns (see focus_) were estimated with {_penalty_words(model)}, and have "
        "profile limits. Their tests hold, but the data bound such an effect on one side only: for "
        "a firmer size, merge the level with another or collect more rows."
    )


def _all_penalised(model: CorrectableModel) -> str:
    return (
        f"Every column was estimated with {_penalty_words(model)}, and has profile limits. The "
        "tests hold, but the sizes and the far limits reflect that penalty: for firmer ones, use "
        "fewer columns or more rows."
    )


def _absence(
    model: CorrectableModel, outcome: Outcome, sparse: Sparse, *, is_joint: bool = False
) -> str:
    """Say why the likelihood has no maximum, supposing that it has none.

    ``is_joint`` says that it would have none without the sparse columns either.
    """
    names, sides, causes = sparse.separating, model.sides, []
    if names:
        noun, verb = ("column", "separates") if len(names) == 1 else ("columns", "each separate")
        causes.append(f"{noun} {listing(names)} {verb} {sides}")
    if sparse.empty:
        causes.append(f"{model.empty_level_words(outcome)} in {first_few(sparse.empty)}")
    if sparse.ranking and not causes:
        causes.append(f"the events are ranked without error by {listing(sparse.ranking)}")
    joint = [f"a combination of columns separates {sides}{model.other_cause}"] * (
        is_joint or not causes
    )
    cause = ", and ".join(joint + causes)
    return f"The maximum likelihood estimate does not exist, because {cause}."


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


def _crowded(study: Study, sparse: Sparse) -> str:
    if not len(sparse.passed_over):
        return ""
    taken = (
        f"The {len(sparse.focus_indices)} sparsest are" if len(sparse.focus_indices) else "None is"
    )
    return (
        f"{len(sparse.focus_indices) + len(sparse.passed_over)} columns have a sparse cell or "
        f"share a factor with one, which is too many to estimate each on its own. {taken} in "
        f"focus_. The others ({listing(study.names(sparse.passed_over))}) share the common "
        "correction, and their intervals may be too wide. Merge rare levels, or name the columns "
        "that matter in focus."
    )
