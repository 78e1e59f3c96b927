"""Fine and Gray's model of one cause's cumulative incidence."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..._inference.degrees import SandwichDegrees
from ..._input.frames.coding import Coding
from ..._input.sample import Sample
from ..._input.study import Study
from ..._input.targets.causes import CENSORED, cause_label
from ..._input.targets.survival_data import SurvivalData
from ..._input.targets.times import check_competing, read_competing, require_cause
from ..._text import counted
from ..._typing import Floats
from ..model import NO_CURVE, Model, Need
from ..result import FitResult
from .cox_model import CoxModel
from .cox_study import order_study


@dataclass(frozen=True)
class FineGrayModel(CoxModel):
    """Cox's model of the subdistribution hazard, under which a competing event ends no risk."""

    name, long_name = "finegray", "Fine and Gray (1999) regression"
    ratio = "subdistribution hazard ratio"
    late_advice = "Give earlier times."  # no parametric model takes competing risks
    refusals: ClassVar[Mapping[Need, str]] = {
        "survival curve": NO_CURVE,
        "simulation": (
            "bootstrap cannot simulate competing risks, since Fine and Gray's model says nothing "
            "of the other causes. Use summary()."
        ),
    }

    cause: Any = 1
    #: Whether "Event free" is censoring as "event-free" is. In pickles of format 4 it is not.
    any_spelling: bool = False
    #: The labels that the fit saw, and has warned of if need be. Format 4 did not keep them.
    fitted_causes: tuple[str, ...] = ()
    #: Whether the errors are always a sandwich, which allows for the error of the censoring curve.
    #: In format 4 they are one only on request, and take that curve as known.
    censoring_error: bool = False

    # A parametric model would censor the competing events, and so answer another question.
    flat_advice = "Check the strata."
    tie_advice = "Use finer times if you have them. If not, report that the ratios are too near 1."

    @property
    def has_sandwich(self) -> bool:
        return self.censoring_error

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        data = self.read_outcome(y, is_training=True)
        return order_study(
            X, data, sample, coding, merge=self.merges_times, censoring_error=self.censoring_error
        )

    def read_outcome(self, y: Any, *, is_training: bool = False) -> SurvivalData:
        data = read_competing(y, self.cause, any_spelling=self.any_spelling)
        if is_training or self._is_coded_otherwise(data):
            require_cause(data, self.cause)
        if self.any_spelling:
            check_competing(y, data, self.cause, self.fitted_causes)
        return data

    def _is_coded_otherwise(self, data: SurvivalData) -> bool:
        """Tell whether new rows have numbers for causes and the fit had labels, or the reverse."""
        new = set(data.causes) - {CENSORED, *self.fitted_causes}
        is_numbered = cause_label(self.cause).isdecimal()
        return any(label.isdecimal() != is_numbered for label in new)

    def suited_to(self, study: Study) -> Model:
        return replace(self, fitted_causes=study.causes)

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

    def setting_sentences(self, fit_result: FitResult) -> Iterator[str]:
        yield from super().setting_sentences(fit_result)
        estimates = fit_result.corrected
        if estimates is None or not self.censoring_error:
            return
        yield "The coefficients' errors allow for the estimation of the censoring curve."
        if isinstance(estimates.degrees, SandwichDegrees) and estimates.degrees.added:
            yield (
                "Where few rows carried a variance it was kept from falling below the model's, and "
                f"all degrees of freedom include {estimates.degrees.added:g} added for that."
            )
