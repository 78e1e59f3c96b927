"""Poisson regression."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._correction.fit_statistics import measure_fit
from .._families import Poisson
from .._inference.parameters import Parameters
from .._input.columns.design import MOST_CELLS
from .._input.frames.coding import Coding
from .._input.sample import Sample
from .._input.study import Study, make_study
from .._input.targets.counts import count_outcome, read_exposure
from .._input.targets.outcome import Outcome
from .._likelihood.likelihoods import CountLikelihood
from .._likelihood.solver import RawFit
from .._text import counted
from .._theory.forward_counts import solve_counts
from .._typing import Floats, Mask
from .canonical import CanonicalModel
from .model import Model, Simulated, repeated_rows
from .result import FitResult


@dataclass(frozen=True)
class CountModel(CanonicalModel):
    """Counts, whose log rate over any exposure is linear in the columns."""

    name, long_name, family, ratio = "poisson", "Poisson regression", Poisson(), "rate ratio"
    sides, greatest_mean, takes_tables = "the events from some rows that have none", np.inf, True
    _solve_forward = staticmethod(solve_counts)

    frailty: float = 0.0  # the variance of a gamma factor in the means of simulated counts

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        outcome, used = count_outcome(y, read_exposure(X, coding), sample)
        is_table = _is_table(X, used, coding)
        study = make_study(
            X, sample, used, coding, outcome, intercept=self.intercept, may_saturate=is_table
        )
        if study.design.is_saturated and outcome.sample.robust:
            raise ValueError(
                "The model has a parameter for each row of the table, so no residual is left for "
                "the robust errors that cluster, robust, sampling weights and fractions in y ask "
                "for. Give whole counts with none of those, or a row for each person."
            )
        return study

    def likelihood(self, outcome: Outcome) -> CountLikelihood:
        return CountLikelihood(self.family, outcome, self.intercept)

    def data_sentences(self, study: Study) -> Iterator[str]:
        if unexposed := round(study.given.repeats[~study.used].sum()):
            yield f"We left out {counted(unexposed, 'row')} with no exposure."
        if study.outcome.unit != 1 or (study.outcome.d % 1).any():
            yield "The outcomes had fractions, so only their mean was taken to be Poisson's."

    def ratio_for(self, study: Study) -> str:
        outcome = study.outcome
        is_binary = np.isin(outcome.d * outcome.unit, (0, 1)).all()
        is_risk = is_binary and outcome.sample.robust and study.coding.exposure is None
        return "risk ratio" if is_risk else self.ratio

    def simulator(self, study: Study, raw: RawFit) -> Model:
        """Estimate the variance of the counts beyond Poisson's, over their squared mean."""
        super().simulator(study, raw)
        if raw.sandwich is None:
            return self
        fit_statistics, outcome = measure_fit(raw, study.design.kept[:0]), study.outcome
        mean, one_minus_leverage = raw.point.rows.weight, 1 - fit_statistics.leverage
        excess = outcome.omega @ (fit_statistics.psi**2 - outcome.d * one_minus_leverage)
        return replace(
            self,
            frailty=max(float(excess / (outcome.omega @ (mean * one_minus_leverage) ** 2)), 0.0),
        )

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        rows = repeated_rows(study)
        mean = self.family.risk(truth.predictor(study.X) + study.outcome.offset)[0][rows]
        if self.frailty:
            mean *= rng.gamma(1 / self.frailty, self.frailty, len(rows))
        return study.X[rows], rng.poisson(np.minimum(mean, 1e15)), np.ones(len(rows))


def _is_table(X: Floats, rows: Mask, coding: Coding) -> bool:
    """Tell whether the rows are the cells of a small table, which its columns may saturate."""
    if rows.sum() > MOST_CELLS:
        return False
    columns = np.delete(X[rows], coding.hidden, axis=1)
    is_dummy = (columns == columns.min(axis=0)) | (columns == columns.max(axis=0))
    return bool(is_dummy.all() and (coding.formula or columns.shape[1] <= len(columns)))
