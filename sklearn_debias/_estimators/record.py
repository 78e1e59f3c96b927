"""A fit as the tools see it, with no estimator attached."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from .._correction.fallback import Recipe
from .._inference.estimates import Estimates
from .._inference.summary import exponentiated, summary_table, wald_limits
from .._input.coding import Coding
from .._prediction.baseline import Baseline
from .._typing import Floats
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
    title: str | None
    null_variance: Floats | None  # which only formats 1 and 2 have

    def table(self, level: float, names: Sequence[str] | None, exponentiate: bool) -> pd.DataFrame:
        older = self.null_variance
        limits = wald_limits if older is None else partial(older_limits, older)
        table = summary_table(self.estimates, self.coding.labels(names), level, limits)
        table.columns.name = self.title
        return exponentiated(table) if exponentiate else table
