"""The truth behind a multinomial fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..._likelihood.multinomial.class_solver import ClassFit
from ..._likelihood.solver import NoMaximumError
from ..._theory.forward_root import NoSolutionError
from ..._typing import Floats, Indices
from ..equations.equations_sandwich import DoubtAboutK
from ..methods.correction import Settings, focus_and_nuisance
from .class_equations import ClassEquations, ClassRoot
from .class_statistics import ClassStatistics, measure_classes


@dataclass(frozen=True)
class ClassProblem:
    """A multinomial fit that is to be corrected."""

    raw: ClassFit
    focus_indices: Indices
    fit_statistics: ClassStatistics | None  # unless every column is in focus


@dataclass(frozen=True, kw_only=True)
class ClassCorrection:
    """Corrected parameters, laid out as in the raw fit. This base class changes nothing."""

    name: ClassVar[str] = "none"

    raw: ClassFit
    params: Floats
    focus_indices: Indices
    signal: float = 0.0  # the true predictors' summed variance
    theta_at_bound: bool = False
    prior_share: float = 0.0  # as in ``Correction``, along the axis where it is greatest

    @cached_property
    def whole(self) -> ClassStatistics | None:
        """Observe the raw fit with no column in focus, if it has any column."""
        if not self.raw.objective.design.rank:
            return None
        return measure_classes(self.raw, self.focus_indices[:0])


@dataclass(frozen=True, kw_only=True)
class ClassFirth(ClassCorrection):
    """Firth's fit of every column (Kosmidis and Firth, 2011)."""

    name = "firth"

    maximum: ClassFit


@dataclass(frozen=True, kw_only=True)
class SeveralClasses(ClassCorrection):
    """The root of the equations over the rows, for several predictors."""

    name = "equations"

    fit_statistics: ClassStatistics
    root: ClassRoot
    doubts: list[DoubtAboutK]  # along each axis
    slope: Floats  # the root's, without its skew
    bulk: Floats  # the raw parameters, without the focus columns' and the intercepts' part
    #: Rows that measure those, by least squares, and columns that move them.
    measures: Floats
    directions: Floats

    @cached_property
    def whole(self) -> ClassStatistics | None:
        if not len(self.focus_indices):
            return self.fit_statistics
        return measure_classes(self.raw, self.focus_indices[:0])


def solve_several_classes(problem: ClassProblem, statistics: ClassStatistics) -> SeveralClasses:
    """Divide the bulk by its inflation, and take the focus columns and intercepts from the root."""
    raw, design = problem.raw, problem.raw.objective.design
    equations = ClassEquations(raw, statistics)
    root = equations.solve()
    doubts = equations.doubts(root)

    # Each axis loses the skew of its own root.
    shrink = np.eye(len(root.slope))
    for axis, doubt in zip(statistics.axes, doubts, strict=True):
        shrink += np.outer(axis.direction, axis.measure) * (1 / doubt.skew - 1)
    slope = root.slope @ shrink

    measures, directions = focus_and_nuisance(
        design, problem.focus_indices, statistics.focus, raw.point.params.shape[1]
    )
    bulk = raw.point.params - raw.point.params @ measures.T @ directions.T
    in_focus = root.nuisance[:, : len(problem.focus_indices)] @ statistics.focus.T
    bulk_signal = float(np.trace(slope @ statistics.signal @ slope.T))
    return SeveralClasses(
        raw=raw,
        params=slope @ bulk + root.nuisance @ directions.T,
        focus_indices=problem.focus_indices,
        signal=bulk_signal + raw.objective.outcome.mean(np.sum(in_focus**2, axis=0)),
        theta_at_bound=root.theta_at_bound,
        prior_share=max(doubt.prior_share for doubt in doubts),
        fit_statistics=statistics,
        root=root,
        doubts=doubts,
        slope=slope,
        bulk=bulk,
        measures=measures,
        directions=directions,
    )


def solve_class_firth(problem: ClassProblem, settings: Settings) -> ClassFirth:
    """Maximise the penalised likelihood of all columns."""
    raw = problem.raw
    objective = replace(raw.objective, alpha=0.0, jeffreys_weights=None, is_firth=True)
    start = raw.point.params if raw.objective.is_firth else None
    try:
        maximum = settings.maximise(objective, start)
    except NoMaximumError:
        raise NoSolutionError from None
    return ClassFirth(
        raw=raw,
        params=maximum.point.params,
        focus_indices=problem.focus_indices,
        signal=objective.outcome.mean(np.sum(maximum.point.eta**2, axis=0)),
        maximum=maximum,
    )
