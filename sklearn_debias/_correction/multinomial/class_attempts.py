"""The multinomial fits to try, from maximum likelihood to larger penalties, and their methods."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from ..._input.study import Study
from ..._likelihood.multinomial.class_objective import ClassLikelihood, ClassObjective
from ..._likelihood.multinomial.class_sandwich import design_effect
from ..._likelihood.multinomial.class_solver import ClassFit, maximise_classes
from ..._likelihood.solver import NoMaximumError
from ..._linalg import leverage, solve_linear
from ..._text import first_few
from ..._theory.forward_root import NoSolutionError
from ..._thresholds import DOMINANT_P, DOMINANT_SHARE, FEW_COLUMNS, MIN_STABILITY, STEADY_GROWTH
from ..._typing import Indices
from ..attempts import (
    TOO_NEAR,
    Settings,
    fallback_penalties,
    fallback_penalty,
    penalised_words,
    uncorrectable,
)
from ..focus import fits_firth, is_bent, is_uneven, sparse_terms
from .class_correction import ClassCorrection, by_equations, by_firth, unchanged
from .class_statistics import ClassStatistics, measure_classes, split_focus

_FIRTH = (
    "Those terms were estimated with Firth's penalty. Their estimates are finite, but the data "
    "bound them on one side only: for firmer ones, merge levels or classes, or collect more rows."
)


@dataclass(frozen=True)
class ClassAttempt:
    """A raw fit that could be corrected."""

    given: ClassFit  # at the weights as they were given
    raw: ClassFit  # the same, at the effective sample size
    effect: float  # by which those differ
    correction: ClassCorrection
    statistics: ClassStatistics | None  # with no column in focus, if it has any column
    cause: str  # why maximum likelihood would not do, if it would not
    remedy: str

    @property
    def fits(self) -> list[ClassFit]:
        """Return the maxima that the estimates rest on: the raw one, and any of Firth's."""
        firth = self.correction.firth
        return [self.given] if firth is None else [self.given, firth]


class ClassAttempts:
    """Finds the first fit that the settings allow and that can be corrected."""

    def __init__(self, study: Study, likelihood: ClassLikelihood, settings: Settings) -> None:
        design = study.design
        self._study, self._settings = study, settings
        self._objective, self._cause = ClassObjective(likelihood, design), ""
        self._stability = 0.0  # of the last fit that had no penalty
        wanted = study.grouping.whole(design.indices_of(settings.focus))
        self._sparse = sparse_terms(
            study, likelihood, wanted, automatic=settings.auto_focus, firth_rank=FEW_COLUMNS
        )
        self._focus = np.union1d(wanted, self._sparse.focus_indices).astype(np.intp)
        self._takes_all = len(self._focus) == design.rank or (
            settings.auto_focus and design.rank <= FEW_COLUMNS
        )

    def first(self) -> ClassAttempt:
        """Return that fit, or raise ``ValueError``."""
        for objective, remedy in self._objectives():
            try:
                given = maximise_classes(objective, self._settings.tol, self._settings.max_iter)
            except NoMaximumError:
                self._cause = self._cause or self._absence()
                continue
            with suppress(NoSolutionError, NoMaximumError, np.linalg.LinAlgError):
                return self._corrected(given, remedy)
            if objective.may_run_off:
                self._cause = TOO_NEAR
        raise uncorrectable(self._fallback, self._settings.alpha or self._fallback)

    @property
    def _fallback(self) -> float:
        outcome = self._objective.outcome
        return fallback_penalty(self._study.design.zeta, outcome.rarer)

    def _objectives(self) -> Iterator[tuple[ClassObjective, str]]:
        """Yield the objectives to try, each with the words for a penalty that it had to add."""
        objective, sparse, settings = self._objective, self._sparse, self._settings
        if settings.alpha:
            yield replace(objective, alpha=settings.alpha), ""
            return

        if sparse.empty or sparse.separating:
            self._cause = self._absence()
        else:
            yield objective, ""

        if self._takes_all:
            yield replace(objective, is_firth=True), _FIRTH
        elif self._cause != TOO_NEAR and len(self._focus) and sparse.covered:
            yield replace(objective, added=self._added()), _FIRTH
            self._cause = self._absence(is_joint=True)

        if not settings.fall_back:
            raise ValueError(f'{self._cause} Use alpha="auto", or a small positive alpha.')
        for alpha in fallback_penalties(self._fallback, self._stability):
            yield replace(objective, alpha=alpha), penalised_words(alpha, sparse.covered)

    def _added(self) -> np.ndarray:
        """Return made-up counts that keep the focus columns finite, and weigh one row in all."""
        design, outcome = self._study.design, self._objective.outcome
        columns = design.columns(self._focus)
        own = leverage(columns, np.ones(len(columns)), outcome.omega) + 1 / outcome.size
        return own / (outcome.omega @ own * outcome.indicators.shape[1])

    def _absence(self, *, is_joint: bool = False) -> str:
        sparse = self._sparse
        lacking = [*sparse.empty, *(f"one side of {name!r}" for name in sparse.separating)]
        causes = ["a combination of columns separates a class"] * (is_joint or not lacking)
        causes += [f"some class never occurs in {first_few(lacking)}"] * bool(lacking)
        return f"The maximum likelihood estimate does not exist, because {', and '.join(causes)}."

    def _corrected(self, given: ClassFit, remedy: str) -> ClassAttempt:
        if np.any(given.objective.added) and _rests_on_penalty(given, self._focus):
            raise NoSolutionError
        effect = design_effect(given)
        raw, design = _discounted(given, effect), self._study.design
        whole = measure_classes(raw, self._focus[:0]) if design.rank else None
        if whole is None:
            correction = unchanged(raw)
        elif self._takes_all or self._is_uneven(raw):
            firth = replace(raw.objective, alpha=0.0, added=0.0, is_firth=True)
            start = raw.point.params if raw.objective.is_firth else None
            maximum = maximise_classes(firth, self._settings.tol, self._settings.max_iter, start)
            correction = by_firth(raw, maximum)
        else:
            focus = np.union1d(self._focus, self._dominant(raw, whole))
            focus = self._focus if len(focus) == design.rank else focus
            statistics = measure_classes(raw, focus) if len(focus) else whole
            if statistics.stability < MIN_STABILITY and not raw.objective.alpha:
                self._stability = statistics.stability if raw.objective.may_run_off else 0.0
                raise NoSolutionError
            correction = by_equations(raw, statistics, focus)
        return ClassAttempt(given, raw, effect, correction, whole, self._cause, remedy)

    def _is_uneven(self, raw: ClassFit) -> bool:
        objective = raw.objective
        may_be_firths = self._settings.auto_focus and not objective.alpha
        return may_be_firths and fits_firth(objective.design) and has_uneven_rows(raw, self._focus)

    def _dominant(self, raw: ClassFit, whole: ClassStatistics) -> Indices:
        """Return the places of the terms that carry much of the signal, and are not Gaussian."""
        design, grouping, places = raw.objective.design, self._study.grouping, [self._focus[:0]]
        if not self._settings.auto_focus:
            return places[0]
        gamma = design.to_columns(raw.point.params[:, : design.rank].T)
        sizes = np.bincount(grouping.term, np.sum(gamma**2, axis=1) * design.variances)
        for term in np.flatnonzero(sizes > DOMINANT_SHARE * np.trace(whole.signal) / 2):
            own = grouping.places([int(term)])
            rows = raw.factor.T.reshape(len(whole.tau), -1, len(raw.factor))[:, : design.rank]
            error = np.vstack([design.to_columns(each)[own] for each in rows])
            values = gamma[own].T.ravel()
            wald = values @ solve_linear(error @ error.T, values) / whole.dispersion
            part = design.columns(own) @ gamma[own]
            is_large = design.members @ np.sum(part**2, axis=1) > (
                DOMINANT_SHARE * np.trace(whole.signal) * design.members.sum()
            )
            main = part @ np.linalg.eigh(part.T @ (design.members[:, None] * part))[1][:, -1]
            if (
                is_large
                and chdtrc(len(values), wald) < DOMINANT_P
                and is_bent(main, design.members)
            ):
                places.append(own)
        return np.concatenate(places)


def has_uneven_rows(raw: ClassFit, focus_indices: Indices) -> bool:
    """Tell whether the rows' leverage is too uneven for the equations."""
    objective = raw.objective
    information = np.tensordot(objective.outcome.omega, raw.point.weights, 1)
    least = float(np.linalg.eigvalsh(information)[0]) / 2  # as two classes would have it
    return is_uneven(objective.design, objective.outcome, least, focus_indices)


def _rests_on_penalty(fit: ClassFit, focus_indices: Indices) -> bool:
    """Tell whether the counts that are meant for the focus columns keep the others finite too.

    If they do, the others grow steadily however few they are.
    """
    if _growth(fit, focus_indices) < STEADY_GROWTH:
        return False
    weaker = replace(fit.objective, added=fit.objective.added / 1000)
    return (
        _growth(maximise_classes(weaker, 1e-4, 100, fit.point.params), focus_indices)
        >= STEADY_GROWTH
    )


def _growth(fit: ClassFit, focus_indices: Indices) -> float:
    """Return the relative growth of the bulk, as the log of the made-up counts falls by 1."""
    bare, design = replace(fit.objective, added=0.0), fit.objective.design
    step = fit.factor @ bare.gradient(bare.at(fit.point.params)).ravel() @ fit.factor
    moved = step.reshape(fit.point.params.shape)[:, : design.rank] @ design.basis.T
    bulk = split_focus(fit, design.columns(focus_indices))[1]
    return float(np.sum(bulk * moved * design.members) / (np.sum(bulk**2 * design.members) + 1))


def _discounted(fit: ClassFit, effect: float) -> ClassFit:
    """Return the same maximum, with each row's weight divided by the design effect."""
    if effect == 1:
        return fit
    objective, sample = fit.objective, fit.objective.outcome.sample
    outcome = replace(objective.outcome, sample=replace(sample, omega=sample.omega / effect))
    likelihood = replace(objective.likelihood, outcome=outcome)
    objective = replace(
        objective, likelihood=likelihood, design=objective.design.scaled(1 / effect)
    )
    return replace(fit, objective=objective, factor=fit.factor * np.sqrt(effect))
