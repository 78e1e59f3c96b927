"""A fit as the tools see it, with no estimator attached."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from .._correction.fallback import Recipe
from .._inference.estimates import Estimates
from .._inference.summary import exponentiated, summary_table
from .._input.coding import Coding
from .._prediction.baseline import Baseline
from .._typing import Floats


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

    def table(self, level: float, names: Sequence[str] | None, exponentiate: bool) -> pd.DataFrame:
        table = summary_table(self.estimates, self.coding.labels(names), level)
        table.columns.name = self.title
        return exponentiated(table) if exponentiate else table
