"""How far a study's rows are from those of Gaussian columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from ..._constants import MAX_LEVERAGE_SPREAD, MIN_QUANTILE_CORRELATION, NORMALITY_LEVEL
from ..._correction.fit_statistics import leave_one_out, measure_fit
from ..._linalg import leverage
from ..._typing import Floats
from ..replay import Replay

#: Counts are spelled out as rows up to this total.
_MAX_ROWS = 100_000


@dataclass(frozen=True)
class Values:
    """Values, each of which stands for ``counts`` rows."""

    values: Floats
    counts: Floats

    @classmethod
    def of(cls, values: Floats, counts: Floats | None = None) -> "Values":
        if counts is not None and counts.sum() > _MAX_ROWS:
            return cls(values=values, counts=counts)
        values = values if counts is None else np.repeat(values, counts.astype(np.intp))
        return cls(values=values, counts=np.ones(len(values)))

    @property
    def size(self) -> int:
        return round(self.counts.sum())

    @property
    def spread(self) -> float:
        return float(np.sqrt(np.cov(self.values, aweights=self.counts, ddof=0)))


@dataclass(frozen=True)
class Departures:
    """The leave-one-out predictors and the leverage, against what the theory assumes."""

    predictors: Values
    leverage: Values
    zeta: float

    @cached_property
    def gaussian_leverage(self) -> Any:
        n = self.leverage.size
        return stats.beta(self.zeta * n / 2, max(n - 1 - self.zeta * n, 1) / 2)

    @property
    def leverage_spread(self) -> float:
        return float(self.leverage.spread / self.gaussian_leverage.std())

    @cached_property
    def quantiles(self) -> tuple[Floats, Floats]:
        """Return the Gaussian's, and the standardised predictors'."""
        values, counts, size = self.predictors.values, self.predictors.counts, self.predictors.size
        order, n = np.argsort(values), min(size, _MAX_ROWS)
        shares = (np.arange(n) + 0.5) / n
        rows = order[np.searchsorted(np.cumsum(counts[order]), shares * size)]
        centred = values[rows] - np.average(values, weights=counts)
        return stats.norm.ppf(shares), centred / self.predictors.spread

    @property
    def concerns(self) -> list[str]:
        concerns = []
        is_bent = np.corrcoef(*self.quantiles)[0, 1] < MIN_QUANTILE_CORRELATION
        # In a small sample a bend is often chance, and in a large one any bend is significant.
        sample = self.quantiles[1][:: 1 + len(self.quantiles[1]) // 5000]
        if is_bent and len(sample) > 2 and stats.shapiro(sample).pvalue < NORMALITY_LEVEL:
            concerns.append("the predictors are not Gaussian")
        if self.leverage_spread > MAX_LEVERAGE_SPREAD:
            concerns.append("leverage is very uneven")
        return concerns


def measure(repeated: Replay) -> tuple[Departures, float]:
    """Return a fit's departures, and its stability."""
    design = repeated.study.design
    fit_statistics = measure_fit(repeated.raw, repeated.focus_indices)
    if design.is_saturated:
        raise ValueError(
            "A saturated table gets Firth's fit, which assumes nothing of the columns."
        )
    predictors, usable = leave_one_out(repeated.raw)
    leverages = design.leverage
    if fit_statistics.rank:
        predictors = predictors - fit_statistics.focus @ fit_statistics.delta
        leverages = leverages - leverage(fit_statistics.focus, np.ones(len(usable)), design.members)
    else:  # the theory assumes nothing of the focus columns, but there are no others to show
        fit_statistics = measure_fit(repeated.raw, repeated.focus_indices[:0])
    if design.rank == 0 or not usable.any() or np.ptp(predictors[usable]) == 0:
        raise ValueError("The fit uses no column, so there is nothing to check.")
    repeats = repeated.study.outcome.sample.repeats
    departures = Departures(
        predictors=Values.of(predictors[usable], repeats[usable]),
        leverage=Values.of(leverages * design.members.sum() / repeats.sum(), repeats),
        zeta=fit_statistics.rank / repeats.sum(),
    )
    return departures, fit_statistics.stability
