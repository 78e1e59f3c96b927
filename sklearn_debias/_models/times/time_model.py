"""What the models of censored times share."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_consistent_length

from ..._families import SurvivalFamily
from ..._input.sample import Sample
from ..._input.study import Study
from ..._input.targets.outcome import Outcome
from ..._input.targets.requests import read_times
from ..._input.targets.survival_data import SurvivalData, check_event_as_weight
from ..._input.targets.times import read_survival
from ..._likelihood.cox.risk_sets import make_risk_sets
from ..._prediction.baseline import Baseline, pairs
from ..._prediction.concordance import concordance
from ..._prediction.forecast import Forecast
from ..._prediction.intervals import Linearised, linearised
from ..._prediction.standardised import MeanRisk, survival_over_time
from ..._typing import Floats, Indices, Mask
from ..model import Model, Need, averaged_risk, repeated_rows
from ..result import FitResult

_TINY = np.finfo(np.float64).tiny


class TimeModel(Model):
    """A model of the law of each row's time. Arrays of times have the rows on axis 0."""

    family: ClassVar[SurvivalFamily]
    sides = "the events from some censored rows"
    refusals: ClassVar[Mapping[Need, str]] = {}

    def read_outcome(self, y: Any, *, is_training: bool = False) -> SurvivalData:
        """Read times and events."""
        return read_survival(y)

    @abstractmethod
    def forecast(self, fit_result: FitResult, X: Floats, *, calibrated: bool = True) -> Forecast:
        """Return the law of these rows' times."""

    @abstractmethod
    def z_limits(self, fit_result: FitResult, X: Floats, times: Floats, critical: Floats) -> Floats:
        """Return the lower and the upper limits of each row's ``z`` at these times."""

    @abstractmethod
    def time_limits(self, fit_result: FitResult, X: Floats, z: Floats, critical: Floats) -> Floats:
        """Return the lower and upper limits of the time at which each row reaches each ``z``."""

    @abstractmethod
    def log_likelihood(
        self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample
    ) -> float:
        """Return the log likelihood of some new rows."""

    def check_horizon(self, fit_result: FitResult, X: Floats, horizon: float) -> None:
        """Refuse a horizon beyond the times for which the model has a curve."""

    def strata(self, fit_result: FitResult, X: Floats) -> Indices | None:
        """Number the strata of some new rows, whether or not the fit saw them."""
        return None

    def concordance(
        self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample
    ) -> float:
        """Return Harrell's C of some new rows."""
        return concordance(data, fit_result.predictor(X), sample.omega, self.strata(fit_result, X))

    def score(self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample) -> float:
        return self.concordance(fit_result, X, data, sample)

    def read_times(self, fit_result: FitResult, times: ArrayLike | None) -> Floats:
        """Check the times at which a risk is wanted."""
        if times is None:
            raise ValueError(
                "A survival model's risk is that of an event by some time, so give times."
            )
        at = read_times(times)
        if at.ndim > 1 or not at.size or not np.all((at > 0) & (at < np.inf)):
            raise ValueError(
                f"times must be one positive, finite time or a list of them; got {at}."
            )
        return at

    def occasions(self, fit_result: FitResult, times: ArrayLike | None) -> pd.Index:
        at = self.read_times(fit_result, times)
        return pd.Index(at.ravel(), name="time" if at.ndim else None)

    def linearised(self, fit_result: FitResult, X: Floats, time: float) -> Linearised:
        """Return the corrected ``z`` of some rows at one time, and how it errs."""
        return linearised(fit_result.estimates, self.scale, X, float(np.log(time)))

    def mean_risk(
        self, fit_result: FitResult, X: Floats, shares: Floats, occasion: Any, level: float
    ) -> MeanRisk:
        return averaged_risk(fit_result, self.linearised(fit_result, X, occasion), shares, level)

    def quadrature(
        self, fit_result: FitResult, X: Floats, horizon: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return rising times, and weights that average these rows' survival up to the horizon.

        Add the error of each stratum's cumulative baseline at those times, shape (times, strata).
        """
        shape = float(fit_result.natural(calibrated=False).shape[0])
        z = fit_result.predictor(X, calibrated=False)
        # The nodes crowd around the log time at which the curve falls.
        end, scale = np.log(horizon), min(np.sqrt(z.var() + 1) / shape, 1.0)
        middle = min(-z.mean() / shape, end)
        first, last = np.arcsinh(np.array([-20, end - middle]) / scale)
        nodes, weights = np.polynomial.legendre.leggauss(64)
        nodes = first + (last - first) * (1 + nodes) / 2
        times = np.exp(middle + scale * np.sinh(nodes))
        weights = weights * (last - first) / 2 * scale * np.cosh(nodes) * times / horizon
        weights[-1] += 1 - weights.sum()
        return times, weights, np.ones((len(nodes), 1))

    def mean_survival(
        self, fit_result: FitResult, X: Floats, shares: Floats, horizon: float, level: float
    ) -> MeanRisk:
        """Average some rows' survival over the time up to the horizon."""
        times, weights, errors = self.quadrature(fit_result, X, horizon)
        risks = [self.mean_risk(fit_result, X, shares, time, level) for time in times.tolist()]
        return survival_over_time(risks, weights, errors)

    def data_sentences(self, study: Study) -> Iterator[str]:
        outcome = study.outcome
        if outcome.width is not None:
            yield "Some times were known only to lie in an interval."
        if outcome.sample.person is not None:
            yield "Follow-up was split into start-stop rows."
        elif outcome.entry is not None:
            yield "Each row was at risk from its time of entry."
        if study.eventless is not None:
            yield "Strata with no event add nothing to the estimates."

    def draw_noise(self, study: Study, rng: np.random.Generator) -> tuple[Indices, Floats, Floats]:
        """Return the rows to simulate, the ``z`` at which each has its event, and its follow-up."""
        rows = repeated_rows(study)
        noise = self.family.quantile(rng.uniform(_TINY, 1.0, len(rows)))
        return rows, noise, _follow_up(study.outcome, rows, rng)


def training_times(X: Floats, data: SurvivalData, sample: Sample) -> SurvivalData:
    """Check that some times can be fitted to these rows, and return them."""
    check_consistent_length(X, data.time)
    if sample.repeats.sum() == 1:
        raise ValueError("A fit needs several rows, but n_samples = 1.")
    check_event_as_weight(data, sample.omega)
    return data


def distinct_times(data: SurvivalData, present: Mask) -> Floats:
    times = data.time[present]
    if data.has_intervals:
        times = np.append(times, data.lower[present & (data.lower > 0)])
    return np.unique(times)


def _follow_up(outcome: Outcome, rows: Indices, rng: np.random.Generator) -> Floats:
    """Draw the time at which each of these rows would be censored.

    A censored row keeps its own. Any other draws one from its stratum's reverse Kaplan-Meier law,
    given that it was no earlier than the row's event. This keeps much of any dependence of
    censoring on the covariates.
    """
    if outcome.d.all():
        return np.full(len(rows), np.inf)
    reverse = outcome.censoring()
    time, strata = np.asarray(reverse.time), reverse.stratum
    sets = make_risk_sets(time, reverse.d == 1, reverse.omega, reverse.entry, strata)
    staying = 1 - sets.events / sets.at_risk(reverse.omega)
    hazard = sets.accumulated(-np.log(np.maximum(staying, _TINY)))
    law = Baseline(sets.stratum.astype(np.float64), sets.time, np.log(hazard))
    own = np.searchsorted(pairs(law.stratum, law.time), pairs(strata, time), side="right") - 1
    passed = np.where((own >= 0) & (law.stratum[own] == strata), hazard[own], 0.0)[rows]
    step = law.step_reaching(strata[rows], np.log(passed + rng.exponential(size=len(rows))))
    return np.where(outcome.d[rows] == 1, np.append(sets.time, np.inf)[step], time[rows])
