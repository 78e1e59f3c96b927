"""A fit as the tools see it, with no estimator attached."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from .._correction.fallback import Recipe
from .._families import Family
from .._inference.estimates import Estimates
from .._inference.summary import exponentiated, summary_table, wald_limits
from .._input.coding import Coding
from .._prediction.baseline import Baseline
from .._typing import Floats, Indices
from .older_limits import older_limits


@dataclass(frozen=True)
class Record:
    """The settings as they were in ``fit``, and its results."""

    recipe: Recipe
    coding: Coding
    estimates: Estimates
    mean: Floats  # of each coded column, or 0 without an intercept
    alpha: float  # the penalty that was used
    anchored: tuple[int, ...]  # the places of the columns that the raw fit anchors
    dispersion: float
    baseline: Baseline | None  # of the Cox model
    ends: Floats | None  # of its follow-up, in each stratum
    family: Family
    ratio: str  # what the exponential of a coefficient is
    title: str | None
    null_variance: Floats | None  # which only formats 1 and 2 have
    aliases: Floats | None  # as from ``Study.aliases``; formats 1 to 3 lack them
    is_weighted: bool | None  # whether the rows' weights differed, if that is known
    frailty: float = 0.0  # the variance of a gamma factor in the means of simulated counts

    @property
    def dropped(self) -> Indices:
        """Return the positions in ``coef_`` of the constant and aliased columns."""
        return np.flatnonzero(self.estimates.shown)[np.isnan(self.estimates.variance)] - 1

    def table(self, level: float, names: Sequence[str] | None, exponentiate: bool) -> pd.DataFrame:
        older = self.null_variance
        limits = wald_limits if older is None else partial(older_limits, older)
        table = summary_table(self.estimates, self.coding.labels(names), level, limits)
        table.columns.name = self.title
        table.attrs.update(level=level, ratio=self.ratio, references=self._references(names))
        return exponentiated(table) if exponentiate else table

    def _references(self, names: Sequence[str] | None) -> str:
        """Map each dummy's row to its factor and reference, in text that pandas copies fast."""
        coding, labels = self.coding, self.coding.labels(names)
        if names is not None and len(names) == len(coding.columns):
            coding = coding.renamed([str(name) for name in names])
        factors = {
            labels[j]: (term.name, term.reference[len(term.name) + 1 : -1])
            for term in (coding.terms if coding.reference_of else ())
            for j in term.span
            if term.reference and labels[j] == coding.names[j] != term.name
        }
        return json.dumps(factors)
