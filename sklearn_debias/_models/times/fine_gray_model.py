"""Fine and Gray's model of one cause's cumulative incidence."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..._input.study import Study
from ..._input.targets.causes import read_competing
from ..._input.targets.survival_data import SurvivalData
from ..._likelihood.solver import RawFit
from ..._text import counted
from ..model import Model
from ..result import FitResult
from .cox_model import CoxModel


@dataclass(frozen=True)
class FineGrayModel(CoxModel):
    """Cox's model of the subdistribution hazard, under which a competing event ends no risk."""

    name, long_name = "finegray", "Fine and Gray (1999) regression"
    ratio = "subdistribution hazard ratio"
    late_advice = "Give earlier times."  # no parametric model takes competing risks

    cause: Any = 1

    def read_outcome(self, y: Any, *, is_training: bool = False) -> SurvivalData:
        return read_competing(y, self.cause, required=is_training)

    def title(self, fit_result: FitResult) -> str:
        return f"cause {self.cause}"

    def data_sentences(self, study: Study) -> Iterator[str]:
        outcome = study.outcome
        count = round(outcome.sample.repeats[np.asarray(outcome.competing)].sum())
        yield (
            f"Those were of the cause {self.cause}, beside {counted(count, 'competing event')}. "
            "Censoring was weighed by Kaplan and Meier's curve."
        )
        yield from super().data_sentences(study)

    check_restricted_mean = Model.check_restricted_mean

    def simulator(self, study: Study, raw: RawFit) -> NoReturn:
        raise ValueError(
            "bootstrap cannot simulate competing risks, since Fine and Gray's model says nothing "
            "of the other causes. Use summary()."
        )
