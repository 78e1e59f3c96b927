"""Cox's model of proportional hazards."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._constants import COX_FIRTH_RANK, EVENTS_FOR_A_STRATUM
from .._correction.fit_warnings import count_warnings, tie_warning
from .._correction.problem import Correction
from .._correction.true_models import HazardTrueModel
from .._data.coding import Coding, find_strata, stratum_of
from .._data.factors import ranks_among
from .._data.study import EarlyCensored, Outcome, Study, by_stratum, chosen_rows, make_study
from .._data.time_outcomes import distinct_times, find_persons, training_times
from .._data.times import SurvivalData, require_events, survival_target
from .._data.weights import Sample
from .._inference.parameters import Parameters
from .._likelihood.families import ExtremeValue
from .._likelihood.maximum import RawFit
from .._likelihood.partial_likelihood import PartialLikelihood, uncensored_before
from .._model import Model, Simulated
from .._prediction.bands import Band, Linearised, baseline_error
from .._prediction.curves import Baseline, StepForecast, make_baseline, origins
from .._result import FitResult, FreeBaseline
from .._text import rows_where
from .._typing import NONE, Floats, Indices, Mask
from .base import public_estimator
from .survival import Forecaster, TimeModel

_PANELS = 24


@public_estimator
class DebiasedCoxPH(Forecaster):
    """Cox's proportional hazards, corrected for the bias that many covariates cause.

    The hazard is a free baseline times ``exp(x @ coef_)``, and both are corrected. ``y`` is
    times, or events and times, as :func:`survival_target` or any table of two columns gives
    them. That function also takes delayed entry, and with ``cluster`` start-stop rows.

    Parameters
    ----------
    %(penalty)s
    ties : {"efron", "breslow"}, default="efron"
        The rule for events at the same time. Breslow's shrinks the coefficients if there are
        many, as does Efron's if there are very many. ``fit`` warns when that matters.
    strata : list of str or int, default=None
        Names or positions of columns of ``X``. Each combination of their values has a
        baseline of its own. They get a coefficient of 0, and no row in ``summary``.
    predict_type : {"risk", "time"}, default="risk"
        Whether ``predict`` gives ``predict_risk`` or the median time.
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Corrected log hazard ratios.
    raw_coef_ : ndarray of shape (n_coefficients,)
        The fit before correction: maximum likelihood or, failing that, a penalised fit.
    %(unique_times)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedCoxPH
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 300))
    >>> time = rng.exponential(size=1000) * np.exp(-X[:, 0])
    >>> model = DebiasedCoxPH().fit(X, time)
    >>> print(f"raw {model.raw_coef_[0]:.1f}, corrected {model.coef_[0]:.1f}")
    raw 1.3, corrected 1.0
    """

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        calibrate: bool = False,
        focus: Any = "auto",
        ties: str = "efron",
        strata: Any = None,
        predict_type: str = "risk",
        tol: float = 1e-6,
        max_iter: int = 1000,
        formula: str | None = None,
        cluster: str | int | None = None,
        robust: bool = False,
        weight_type: str = "counts",
    ) -> None:
        self.alpha = alpha
        self.calibrate = calibrate
        self.focus = focus
        self.ties = ties
        self.strata = strata
        self.predict_type = predict_type
        self.tol = tol
        self.max_iter = max_iter
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.weight_type = weight_type

    def _check_settings(self) -> None:
        super()._check_settings()
        self._require("ties", self.ties in ("efron", "breslow"), '"efron" or "breslow"')
        self._require_strata(self.strata)

    def _roles(self) -> dict[str, Any]:
        return {"strata": self.strata}

    def _model(self) -> CoxModel:
        return CoxModel(efron=self.ties == "efron")

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        return {"coef_": values.coef.copy()}


@dataclass(frozen=True)
class CoxModel(TimeModel):
    """Times whose log hazard is linear in the columns, beside a free baseline in each stratum."""

    name, long_name, family, ratio = "cox", "Cox regression", ExtremeValue(), "hazard ratio"
    other_cause = ", or ranks the events without error"
    firth_words = "a form of Firth's penalty for the Cox model (Heinze and Schemper, 2001)"
    is_inflated_by_thin_levels, firth_rank = True, COX_FIRTH_RANK
    #: What to do about times after the end of follow-up.
    late_advice: ClassVar[str] = "Give earlier times, or use a parametric model."

    intercept: bool = False
    efron: bool = True  # or else Breslow's rule for ties
    merges_times: bool = True  # that differ by rounding alone

    #: What to do if the partial likelihood is flat, and if many events are tied.
    flat_advice: ClassVar[str] = "Check the entry times and the strata, or use a parametric model."
    tie_advice: ClassVar[str] = (
        "Use finer times, or give the intervals that they stand for to DebiasedWeibullRegressor, "
        "with interval_target."
    )

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        data = self.read_outcome(y, is_training=True)
        return order_study(X, data, sample, coding, merge=self.merges_times)

    def likelihood(self, outcome: Outcome) -> PartialLikelihood:
        return PartialLikelihood(self.family, outcome, intercept=False, efron=self.efron)

    def check_maximum(self, raw: RawFit) -> None:
        """Refuse a likelihood that does not depend on the coefficients."""
        design, is_penalised = raw.objective.design, raw.objective.jeffreys_weights is not None
        if not (is_penalised or np.abs(raw.point.eta).max() < 1e-8):
            return
        rows = raw.objective.likelihood.at(raw.point.z, NONE)
        if rows.pooling is None or not design.rank:
            return
        whole = (raw.objective.outcome.omega * rows.weight) @ design.basis**2
        if (np.diag(rows.pooling.lost_information(design.basis)) >= (1 - 1e-10) * whole).all():
            raise ValueError(
                "The data say nothing about the coefficients, because at each event all the rows "
                f"at risk have the same covariates. {self.flat_advice}"
            )

    def data_warnings(self, study: Study) -> Iterator[Warning]:
        # Strata are matched sets if they are tiny when each row is counted once.
        outcome = study.outcome
        are_sets = outcome.d.sum() < EVENTS_FOR_A_STRATUM * study.design.groups
        return count_warnings(study, has_sets=bool(are_sets))

    def fit_warnings(self, study: Study, correction: Correction) -> Iterator[Warning]:
        return tie_warning(correction, self.tie_advice)

    def completed(
        self, fit_result: FitResult, study: Study, correction: Correction | None
    ) -> FitResult:
        """Add the corrected baseline hazard or, if the fit only predicts, that of no columns."""
        error = None
        if correction and isinstance(correction.true_model, HazardTrueModel):
            estimates, true_model = fit_result.estimates, correction.true_model
            coef = estimates.values.coef
            in_focus = true_model.columns[:, : len(correction.delta)] @ correction.delta
            origin = origins(study, study.predictor(coef) - in_focus)
            steps = make_baseline(true_model.hazard, origin)
            covariance = estimates.coef_covariance()
            error = baseline_error(study, correction, true_model.hazard, steps, coef, covariance)
        else:
            none = np.zeros(len(study.outcome.d))
            steps = make_baseline(self.likelihood(study.outcome).hazard(none), origins(study, none))
        baseline = FreeBaseline(steps, error, np.asarray(study.strata), np.asarray(study.ends))
        return replace(fit_result, baseline=baseline)

    def forecast(
        self, fit_result: FitResult, X: Floats, *, calibrated: bool = True
    ) -> StepForecast:
        baseline = baseline_of(fit_result)
        steps = baseline.steps
        strata = stratum_of(X, fit_result.coding, baseline.strata)
        if calibrated and fit_result.calibrated:
            steps = replace(steps, log_hazard=np.asarray(fit_result.calibrated.log_hazard))
        advice = self.late_advice
        if len(baseline.ends) > 1:
            advice += " A stratum whose follow-up is short can be merged with another."
        risk = fit_result.predictor(X, calibrated=calibrated)
        return StepForecast(self.family, risk, steps, strata, baseline.ends, advice)

    def _band(self, fit_result: FitResult, X: Floats) -> Band:
        forecast = self.forecast(fit_result, X, calibrated=False)
        error = baseline_of(fit_result).error
        assert error is not None
        return error.band(forecast, X, fit_result.estimates.coef_covariance())

    def linearised(self, fit_result: FitResult, X: Floats, time: float) -> Linearised:
        return self._band(fit_result, X).linearised(fit_result.estimates, X, time)

    def z_limits(self, fit_result: FitResult, X: Floats, times: Floats, critical: Floats) -> Floats:
        return self._band(fit_result, X).limits(times, critical)

    def time_limits(self, fit_result: FitResult, X: Floats, z: Floats, critical: Floats) -> Floats:
        return self._band(fit_result, X).times(z, critical)

    def strata(self, fit_result: FitResult, X: Floats) -> Indices:
        return find_strata(X, fit_result.coding)[1]

    def check_horizon(self, fit_result: FitResult, X: Floats, horizon: float) -> None:
        baseline = baseline_of(fit_result)
        if horizon > (
            end := baseline.ends[stratum_of(X, fit_result.coding, baseline.strata)].min()
        ):
            raise ValueError(
                f"The Cox model says nothing of times after follow-up ends, which for these rows "
                f"is at {end:g}. Give predict_mean a horizon of at most that, or use a parametric "
                "model."
            )

    def read_times(self, fit_result: FitResult, times: ArrayLike | None) -> Floats:
        at, ends = super().read_times(fit_result, times), baseline_of(fit_result).ends
        if at.max() > ends.max():
            raise ValueError(
                f"{self.long_name} says nothing of times after follow-up ends, at {ends.max():g}. "
                f"{self.late_advice}"
            )
        return at

    def quadrature(
        self, fit_result: FitResult, X: Floats, horizon: float
    ) -> tuple[Floats, Floats, Floats]:
        baseline = baseline_of(fit_result)
        assert baseline.error is not None
        edges = np.unique(baseline.steps.time[baseline.steps.time < horizon])
        if len(edges) > 2 * _PANELS:  # then the midpoints of panels serve, and cost far less
            even = np.linspace(0, 1, _PANELS + 1)
            edges = np.append(np.quantile(edges, even), horizon * even)
        edges = np.unique([0.0, *edges, horizon])
        times = (edges[1:] + edges[:-1]) / 2
        step = baseline.steps.step_at(np.arange(len(baseline.ends)), times[:, None])
        logs = np.append(baseline.steps.log_hazard + np.log(baseline.error.variance) / 2, -np.inf)[
            step
        ]
        errors = np.exp(logs - np.maximum(logs.max(axis=0), -1e300))
        return times, np.diff(edges) / horizon, errors

    def setting_sentences(self, fit_result: FitResult) -> Iterator[str]:
        yield f"Tied times followed {'Efron' if self.efron else 'Breslow'}'s rule."
        if strata := [fit_result.coding.columns[j] for j in fit_result.coding.strata]:
            count = len(baseline_of(fit_result).ends)
            yield f"Each stratum of {' by '.join(strata)} ({count:,} in all) had its own baseline."

    def log_likelihood(
        self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample
    ) -> float:
        require_order(data)
        require_events(data.event)
        likelihood = self.likelihood(order_outcome(data.tied(), sample, self.strata(fit_result, X)))
        if (likelihood.sets.at_risk(sample.repeats) == likelihood.tied).all():
            raise ValueError(
                "The partial likelihood is undefined, because no event in y has another row of its "
                "stratum at risk. In cross-validation, use folds of many rows, stratified by event."
            )
        return likelihood.value(fit_result.predictor(X))

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        X, outcome, (rows, noise, limit) = study.X, study.outcome, self.draw_noise(study, rng)
        risk, strata = truth.predictor(X), outcome.stratum
        risk += origins(study, X @ fit_result.estimates.values.coef - risk)[strata]
        entry = None if outcome.entry is None else outcome.entry[rows]
        time = _step_times(
            baseline_of(fit_result).steps, outcome, strata[rows], entry, noise - risk[rows], rng
        )
        limit = np.minimum(limit, np.asarray(study.ends)[strata[rows]])
        y = survival_target(time=np.minimum(time, limit), event=time <= limit, entry=entry)
        return X[rows], y, np.ones(len(rows))

    def simulator(self, study: Study, raw: RawFit) -> Model:
        super().simulator(study, raw)
        return replace(self, merges_times=False)  # since it draws times that all but tie


def baseline_of(fit_result: FitResult) -> FreeBaseline:
    assert fit_result.baseline is not None
    return fit_result.baseline


def _step_times(
    baseline: Baseline,
    outcome: Outcome,
    strata: Indices,
    entry: Floats | None,
    log_hazard: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Return when each row has had this much of the baseline hazard since its entry."""
    if entry is not None:
        log_hazard = np.logaddexp(log_hazard, baseline.at(strata, entry) + 1e-9)
    step = baseline.step_reaching(strata, log_hazard)
    time = np.append(baseline.time, np.inf)[step]
    # Where the study had no tie, the rows that share a step are put in a random order.
    steps = baseline.step_at(outcome.stratum, np.asarray(outcome.time))
    is_single = np.bincount(steps, outcome.omega * outcome.d)[step] == 1
    return time * (1 - 1e-12 * is_single * rng.integers(0, 1000, len(time)))


# --- Reading times of which only the order matters, within strata


def order_study(
    X: Floats,
    data: SurvivalData,
    sample: Sample,
    coding: Coding,
    *,
    merge: bool,
    censoring_error: bool = False,
) -> Study:
    """Read times of which only the order matters. A row that no event can see is left out.

    With ``merge``, times that differ by rounding alone are tied. With ``censoring_error``, the
    outcome keeps what a sandwich needs to allow for the error of the censoring curve.
    """
    data, present = training_times(X, data, sample), sample.omega > 0
    require_order(data)
    require_events(data.event & present)
    data = data.tied(present) if merge else data
    times, stratum = distinct_times(data, present), np.zeros(len(X), dtype=np.intp)
    strata, stratum[present] = find_strata(
        chosen_rows(X, present) if coding.strata else X[present, :0], coding
    )
    ends = np.zeros(len(strata))
    np.maximum.at(ends, stratum[present], data.time[present])

    before = None
    if data.competing is not None:
        before = np.ones(len(X))
        before[present] = _uncensored(data.rows(present), sample.rows(present), stratum[present])

    def chosen(rows: Mask) -> Outcome:
        part, drawn = data.rows(rows), sample.rows(rows)
        if drawn.cluster is not None and data.entry is not None:
            person = find_persons(chosen_rows(X, rows), part, drawn.cluster, coding.hidden)
            drawn = replace(drawn, person=person)
        outcome = order_outcome(
            part, drawn, stratum[rows], None if before is None else before[rows]
        )
        return by_stratum(outcome) if outcome.has_tiny_strata else outcome

    is_used = _meet_an_event(data, data.event & present, stratum, times)
    idle = present & (np.bincount(stratum, data.event & present)[stratum] == 0)
    outcome = chosen(is_used & present)
    if censoring_error and data.competing is not None:
        early = _early_censored(data, sample, stratum, is_used & present, present & ~idle)
        outcome = replace(outcome, early_censored=early)
    study = make_study(X, sample, is_used & present, coding, outcome)
    eventless = (X[idle], chosen(idle)) if idle.any() else None
    return replace(
        study, times=times, strata=strata, ends=ends, eventless=eventless, causes=data.causes
    )


def require_order(data: SurvivalData) -> None:
    if data.has_intervals:
        raise ValueError(
            f"y is interval-censored at {rows_where(data.lower < data.time)}, and the Cox model "
            "needs the order of the events. Use a parametric model, such as "
            "DebiasedWeibullRegressor, which has proportional hazards too."
        )


def _uncensored(data: SurvivalData, sample: Sample, strata: Indices) -> Floats:
    return uncensored_before(
        data.time, ~(data.event | np.asarray(data.competing)), sample.omega, strata
    )


def order_outcome(
    data: SurvivalData, sample: Sample, strata: Indices, uncensored: Floats | None = None
) -> Outcome:
    d = data.event.astype(np.float64)
    if uncensored is None and data.competing is not None:
        uncensored = _uncensored(data, sample, strata)
    outcome = Outcome(d=d, sample=sample, time=data.time, entry=data.entry, strata=strata)
    return replace(outcome, competing=data.competing, uncensored=uncensored)


def _meet_an_event(data: SurvivalData, is_event: Mask, stratum: Indices, times: Floats) -> Mask:
    """Mark the rows that are at risk at some event of their stratum."""
    if data.entry is None:
        firsts = np.full(stratum.max() + 1, np.inf)
        np.minimum.at(firsts, stratum[is_event], data.time[is_event])
        stays = False if data.competing is None else data.competing & np.isfinite(firsts[stratum])
        return (data.time >= firsts[stratum]) | stays
    leaving, joining = (
        stratum * (len(times) + 1) + ranks_among(times, each) for each in (data.time, data.entry)
    )
    events = np.sort(leaving[is_event])
    return ranks_among(events, leaving) > ranks_among(events, joining)


def _early_censored(
    data: SurvivalData, sample: Sample, stratum: Indices, used: Mask, in_eventful_strata: Mask
) -> EarlyCensored:
    """Gather the rows that are not ``used``, though their stratum has an event."""
    early = in_eventful_strata & ~used
    # If the outcome has clusters though the sample has none, they are its strata.
    ids = stratum if sample.cluster is None else sample.cluster
    is_outside = np.bincount(ids, used) == 0
    numbers = np.argsort(np.argsort(is_outside, kind="stable"))
    return EarlyCensored(
        time=data.time[early],
        stratum=stratum[early],
        omega=sample.omega[early],
        repeats=sample.repeats[early],
        cluster=numbers[ids[early]],
    )
