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
from .survival import Forecaster, Quadrature, TimeModel

#: A predictor that is under this in every row has not left the solver's start, at 0.
_ZERO_PREDICTOR = 1e-8
#: A column whose information is under this share of its weighted sum of squares has none.
_ZERO_INFORMATION_SHARE = 1e-10
#: The area under a curve of many steps is taken over this many panels of equally many steps, which
#: are cut again at the edges of as many panels of equal length.
_N_PANELS = 24
#: A simulated row must pass the log baseline at its entry by this much. That exceeds the slack of
#: ``Baseline.step_reaching``, so its event cannot fall at a step before it entered.
_ENTRY_MARGIN = 1e-9
#: To break a tie, a simulated time is shortened by a random whole number of these shares of itself,
#: fewer than ``_N_JITTERS``. That is under 1e-9 in all, so it cannot pass another step.
_JITTER = 1e-12
_N_JITTERS = 1000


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
    """Times whose log hazard is linear in the columns, beside a free baseline in each stratum.

    At time ``t`` a row's ``z`` is its log cumulative hazard: ``x @ coef`` plus the log of its
    stratum's cumulative baseline. See "The Cox model" in ``doc/theory.rst``.
    """

    name = "cox"
    long_name = "Cox regression"
    family = ExtremeValue()
    ratio = "hazard ratio"
    other_cause = ", or ranks the events without error"
    firth_words = "a form of Firth's penalty for the Cox model (Heinze and Schemper, 2001)"
    is_inflated_by_thin_levels = True
    firth_rank = COX_FIRTH_RANK

    #: What to do about times after the end of follow-up.
    late_advice: ClassVar[str] = "Give earlier times, or use a parametric model."
    #: What to do if the partial likelihood is flat.
    flat_advice: ClassVar[str] = "Check the entry times and the strata, or use a parametric model."
    #: What to do if many events are tied.
    tie_advice: ClassVar[str] = (
        "Use finer times, or give the intervals that they stand for to DebiasedWeibullRegressor, "
        "with interval_target."
    )

    intercept: bool = False
    #: Whether tied events follow Efron's rule, and not Breslow's.
    efron: bool = True
    #: Whether times that differ by rounding alone are tied.
    merges_times: bool = True

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        data = self.read_outcome(y, is_training=True)
        return cox_study(X, data, sample, coding, merges_times=self.merges_times)

    def likelihood(self, outcome: Outcome) -> PartialLikelihood:
        return PartialLikelihood(self.family, outcome, intercept=False, efron=self.efron)

    def check_maximum(self, raw: RawFit) -> None:
        """Refuse a partial likelihood that does not depend on the coefficients.

        A column's information is its weighted sum of squares, less the part that lies between the
        risk sets. If that leaves nothing of any column, none varies within a risk set.
        """
        objective = raw.objective
        # A flat likelihood leaves the predictor at 0, unless Jeffreys' penalty moves it. So other
        # fits are spared the cost of the check.
        has_jeffreys_penalty = objective.jeffreys_weights is not None
        is_at_zero = np.abs(raw.point.eta).max() < _ZERO_PREDICTOR
        if not (has_jeffreys_penalty or is_at_zero):
            return

        rows = objective.likelihood.at(raw.point.z, NONE)
        if rows.pooling is None or not objective.design.rank:
            return
        basis = objective.design.basis
        total_squares = (objective.outcome.omega * rows.weight) @ basis**2
        between_squares = np.diag(rows.pooling.lost_information(basis))
        if (between_squares >= (1 - _ZERO_INFORMATION_SHARE) * total_squares).all():
            raise ValueError(
                "The data say nothing about the coefficients, because at each event all the rows "
                f"at risk have the same covariates. {self.flat_advice}"
            )

    def data_warnings(self, study: Study) -> Iterator[Warning]:
        # The strata are taken for matched sets if they average few events. Frequency weights are
        # ignored here, since the warning is about weights that were meant to count whole sets.
        n_event_rows = study.outcome.d.sum()
        n_strata = study.design.groups
        are_matched_sets = bool(n_event_rows < EVENTS_FOR_A_STRATUM * n_strata)
        return count_warnings(study, has_sets=are_matched_sets)

    def fit_warnings(self, study: Study, correction: Correction) -> Iterator[Warning]:
        return tie_warning(correction, self.tie_advice)

    def completed(
        self, fit_result: FitResult, study: Study, correction: Correction | None
    ) -> FitResult:
        """Add the corrected baseline hazard, and its error.

        A fit that only predicts gets the baseline of the model with no columns, and no error. Its
        predictions use that baseline's times, with the calibrated heights.
        """
        if correction and isinstance(correction.true_model, HazardTrueModel):
            true_model = correction.true_model
            coef = fit_result.estimates.values.coef
            # The true model's predictor is x @ coef less an origin for each stratum. Its bulk has
            # a mean of 0 in each, so the origin is the mean of x @ coef less the focus terms.
            n_focus = len(correction.delta)
            focus_terms = true_model.columns[:, :n_focus] @ correction.delta
            origin = origins(study, study.predictor(coef) - focus_terms)
            steps = make_baseline(true_model.hazard, origin)
            covariance = fit_result.estimates.coef_covariance()
            error = baseline_error(study, correction, true_model.hazard, steps, coef, covariance)
        else:
            null_predictor = np.zeros(len(study.outcome.d))
            null_hazard = self.likelihood(study.outcome).hazard(null_predictor)
            steps = make_baseline(null_hazard, origins(study, null_predictor))
            error = None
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
        """Return the pointwise confidence band of some coded rows' corrected ``z``."""
        forecast = self.forecast(fit_result, X, calibrated=False)
        error = baseline_of(fit_result).error
        assert error is not None
        return error.band(forecast, X, fit_result.estimates.coef_covariance())

    def linearised(self, fit_result: FitResult, X: Floats, occasion: Any) -> Linearised:
        return self._band(fit_result, X).linearised(fit_result.estimates, X, occasion)

    def z_limits(self, fit_result: FitResult, X: Floats, times: Floats, critical: Floats) -> Floats:
        return self._band(fit_result, X).limits(times, critical)

    def time_limits(self, fit_result: FitResult, X: Floats, z: Floats, critical: Floats) -> Floats:
        return self._band(fit_result, X).times(z, critical)

    def strata(self, fit_result: FitResult, X: Floats) -> Indices:
        _, row_strata = find_strata(X, fit_result.coding)
        return row_strata

    def check_horizon(self, fit_result: FitResult, X: Floats, horizon: float) -> None:
        """Refuse a horizon after the end of follow-up in the stratum of any of these rows."""
        baseline = baseline_of(fit_result)
        strata = stratum_of(X, fit_result.coding, baseline.strata)
        earliest_end = baseline.ends[strata].min()
        if horizon > earliest_end:
            raise ValueError(
                "The Cox model says nothing of times after follow-up ends, which for these rows "
                f"is at {earliest_end:g}. Give predict_mean a horizon of at most that, or use a "
                "parametric model."
            )

    def read_times(self, fit_result: FitResult, times: ArrayLike | None) -> Floats:
        """Check the times by which a risk is wanted. Some stratum must be followed that long."""
        horizons = super().read_times(fit_result, times)
        latest_end = baseline_of(fit_result).ends.max()
        if horizons.max() > latest_end:
            raise ValueError(
                f"{self.long_name} says nothing of times after follow-up ends, at {latest_end:g}. "
                f"{self.late_advice}"
            )
        return horizons

    def quadrature(self, fit_result: FitResult, X: Floats, horizon: float) -> Quadrature:
        """Return the midpoint rule that averages a survival curve from 0 to the horizon.

        The curve is constant between the baseline's steps, so with a panel for each step the rule
        is exact. If the steps are many, fewer panels serve, since each costs a mean over the rows.
        """
        baseline = baseline_of(fit_result)
        assert baseline.error is not None
        steps = baseline.steps

        edges = np.unique(steps.time[steps.time < horizon])
        if len(edges) > 2 * _N_PANELS:
            fractions = np.linspace(0, 1, _N_PANELS + 1)
            edges = np.append(np.quantile(edges, fractions), horizon * fractions)
        edges = np.unique([0.0, *edges, horizon])
        midpoints = (edges[1:] + edges[:-1]) / 2
        weights = np.diff(edges) / horizon

        # By the delta method, the cumulative baseline's standard error is the baseline times that
        # of its log. Before a stratum's first event the step is -1, which picks an error of 0.
        log_step_errors = steps.log_hazard + np.log(baseline.error.variance) / 2
        every_stratum = np.arange(len(baseline.ends))
        step = steps.step_at(every_stratum, midpoints[:, None])  # (times, strata)
        log_errors = np.append(log_step_errors, -np.inf)[step]
        # Only ratios within a stratum matter, so divide by its largest error, which avoids
        # overflow. The floor is for a stratum with no event yet, where -inf less -inf would be NaN.
        log_largest = np.maximum(log_errors.max(axis=0), -1e300)
        return Quadrature(midpoints, weights, baseline_errors=np.exp(log_errors - log_largest))

    def setting_sentences(self, fit_result: FitResult) -> Iterator[str]:
        tie_rule = "Efron" if self.efron else "Breslow"
        yield f"Tied times followed {tie_rule}'s rule."
        coding = fit_result.coding
        if coding.strata:
            names = " by ".join(coding.columns[column] for column in coding.strata)
            n_strata = len(baseline_of(fit_result).ends)
            yield f"Each stratum of {names} ({n_strata:,} in all) had its own baseline."

    def log_likelihood(
        self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample
    ) -> float:
        """Return the log partial likelihood of some new rows, over their own risk sets."""
        _require_order(data)
        require_events(data.event)
        outcome = _cox_outcome(data.tied(), sample, self.strata(fit_result, X))
        likelihood = self.likelihood(outcome)
        n_at_risk = likelihood.sets.at_risk(sample.repeats)
        n_events = likelihood.tied
        if (n_at_risk == n_events).all():
            raise ValueError(
                "The partial likelihood is undefined, because no event in y has another row of its "
                "stratum at risk. In cross-validation, use folds of many rows, stratified by event."
            )
        return likelihood.value(fit_result.predictor(X))

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        """Draw times from the fitted baseline and the true coefficients, and censor them.

        A row has its event when ``risk + log(H) = noise``, where ``H`` is the baseline hazard that
        has accumulated since its entry. See "The bootstrap" in ``doc/intervals.rst``.
        """
        X = study.X
        outcome = study.outcome
        rows, noise, censoring_time = self.draw_noise(study, rng)
        strata = outcome.stratum[rows]
        entry = None if outcome.entry is None else outcome.entry[rows]

        # The baseline goes with the fitted coefficients. So shift the true predictor to have the
        # fitted one's mean in each stratum.
        risk = truth.predictor(X)
        fitted_risk = X @ fit_result.estimates.values.coef
        risk += origins(study, fitted_risk - risk)[outcome.stratum]

        steps = baseline_of(fit_result).steps
        event_time = _event_times(steps, outcome, strata, entry, noise - risk[rows], rng)
        end_of_follow_up = np.asarray(study.ends)[strata]
        censoring_time = np.minimum(censoring_time, end_of_follow_up)
        y = survival_target(
            time=np.minimum(event_time, censoring_time),
            event=event_time <= censoring_time,
            entry=entry,
        )
        return X[rows], y, np.ones(len(rows))

    def simulator(self, study: Study, raw: RawFit) -> Model:
        super().simulator(study, raw)  # which refuses too large a study
        # Simulated ties are broken by a tiny jitter, which must not be merged away as rounding.
        return replace(self, merges_times=False)


def baseline_of(fit_result: FitResult) -> FreeBaseline:
    """Return the baseline of a Cox or a Fine-Gray fit, which always has one."""
    assert fit_result.baseline is not None
    return fit_result.baseline


def _event_times(
    baseline: Baseline,
    outcome: Outcome,
    strata: Indices,
    entry: Floats | None,
    log_hazard: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Return when each simulated row's baseline hazard, since its entry, reaches a given amount.

    ``log_hazard`` is the log of that amount. Like ``strata`` and ``entry``, it has a value for each
    simulated row, whereas ``outcome`` is the real study's. The time is that of one of the
    baseline's steps, or infinite if the baseline never gets that far.
    """
    if entry is not None:
        log_hazard_at_entry = baseline.at(strata, entry) + _ENTRY_MARGIN
        log_hazard = np.logaddexp(log_hazard, log_hazard_at_entry)
    step = baseline.step_reaching(strata, log_hazard)
    time = np.append(baseline.time, np.inf)[step]

    # Several simulated rows may reach the same step. They stay tied only if the study had a tie
    # there. Otherwise a jitter puts them in a random order.
    observed_step = baseline.step_at(outcome.stratum, np.asarray(outcome.time))
    observed_events = np.bincount(observed_step, weights=outcome.omega * outcome.d)
    had_no_tie = observed_events[step] == 1
    jitter = _JITTER * rng.integers(0, _N_JITTERS, len(time))
    return np.where(had_no_tie, time * (1 - jitter), time)


# --- Reading times of which only the order matters, within strata


def cox_study(
    X: Floats,
    data: SurvivalData,
    sample: Sample,
    coding: Coding,
    *,
    merges_times: bool,
    censoring_error: bool = False,
) -> Study:
    """Make the study of a partial likelihood, from the rows that are at risk at some event.

    With ``merges_times``, times that differ by rounding alone are tied. With ``censoring_error``,
    the outcome keeps what a sandwich needs to allow for the error of the censoring curve.
    """
    # 1. Check the times.
    data = training_times(X, data, sample)
    is_present = sample.omega > 0
    is_event = data.event & is_present
    _require_order(data)
    require_events(is_event)
    if merges_times:
        data = data.tied(is_present)
    times = distinct_times(data, is_present)

    # 2. Number the strata, and find where the follow-up of each ends.
    strata_levels, stratum = _number_strata(X, coding, is_present)
    ends = np.zeros(len(strata_levels))
    np.maximum.at(ends, stratum[is_present], data.time[is_present])

    # 3. With competing risks, estimate the censoring curve before any row is left out.
    uncensored = None
    if data.competing is not None:
        uncensored = np.ones(len(X))
        uncensored[is_present] = _chance_uncensored(
            data.rows(is_present), sample.rows(is_present), stratum[is_present]
        )

    def outcome_of(is_chosen: Mask) -> Outcome:
        chosen_data = data.rows(is_chosen)
        chosen_sample = sample.rows(is_chosen)
        if chosen_sample.cluster is not None and data.entry is not None:  # start-stop rows
            chosen_X = chosen_rows(X, is_chosen)
            person = find_persons(
                chosen_X, chosen_data, chosen_sample.cluster, chosen_sample.repeats, coding.hidden
            )
            chosen_sample = replace(chosen_sample, person=person)
        chosen_uncensored = None if uncensored is None else uncensored[is_chosen]
        outcome = _cox_outcome(chosen_data, chosen_sample, stratum[is_chosen], chosen_uncensored)
        # The rows of a tiny stratum are far from independent, so a sandwich takes it as a cluster.
        return by_stratum(outcome) if outcome.has_tiny_strata else outcome

    # 4. Keep the rows that are in some risk set. No other row is in the partial likelihood.
    is_used = is_present & _is_at_risk_at_an_event(data, is_event, stratum, times)
    stratum_has_event = np.bincount(stratum, weights=is_event)[stratum] > 0
    outcome = outcome_of(is_used)
    if censoring_error and data.competing is not None:
        is_early = is_present & stratum_has_event & ~is_used
        early_censored = _early_censored(data, sample, stratum, is_used, is_early)
        outcome = replace(outcome, early_censored=early_censored)
    study = make_study(X, sample, is_used, coding, outcome)

    # 5. Set aside the strata with no event. Their rows still give an upper limit of their hazard.
    is_eventless = is_present & ~stratum_has_event
    eventless = None
    if is_eventless.any():
        eventless = (X[is_eventless], outcome_of(is_eventless))
    return replace(
        study, times=times, strata=strata_levels, ends=ends, eventless=eventless, causes=data.causes
    )


def _number_strata(X: Floats, coding: Coding, is_present: Mask) -> tuple[Indices, Indices]:
    """Return the levels that make up each stratum, and each row's stratum.

    The shapes are (strata, columns of strata) and (n,). A row that is not present gets 0.
    """
    # Without strata only the number of rows matters, so no column is copied.
    present_rows = chosen_rows(X, is_present) if coding.strata else X[is_present, :0]
    strata_levels, present_stratum = find_strata(present_rows, coding)
    stratum = np.zeros(len(X), dtype=np.intp)
    stratum[is_present] = present_stratum
    return strata_levels, stratum


def _require_order(data: SurvivalData) -> None:
    """Refuse interval-censored times, whose order is not known."""
    if data.has_intervals:
        raise ValueError(
            f"y is interval-censored at {rows_where(data.lower < data.time)}, and the Cox model "
            "needs the order of the events. Use a parametric model, such as "
            "DebiasedWeibullRegressor, which has proportional hazards too."
        )


def _chance_uncensored(data: SurvivalData, sample: Sample, strata: Indices) -> Floats:
    """Return Kaplan and Meier's chance of being uncensored just before each row's time.

    This is the ``G`` of Fine and Gray's weights. An event of another cause is no censoring.
    """
    is_censored = ~(data.event | np.asarray(data.competing))
    return uncensored_before(data.time, is_censored, sample.omega, strata)


def _cox_outcome(
    data: SurvivalData, sample: Sample, strata: Indices, uncensored: Floats | None = None
) -> Outcome:
    """Return the outcome as the partial likelihood takes it.

    Competing risks need each row's chance of being ``uncensored``. If that is not given, it is
    estimated from these rows.
    """
    if uncensored is None and data.competing is not None:
        uncensored = _chance_uncensored(data, sample, strata)
    return Outcome(
        d=data.event.astype(np.float64),
        sample=sample,
        time=data.time,
        entry=data.entry,
        strata=strata,
        competing=data.competing,
        uncensored=uncensored,
    )


def _is_at_risk_at_an_event(
    data: SurvivalData, is_event: Mask, stratum: Indices, times: Floats
) -> Mask:
    """Mark the rows that are at risk at some event of their stratum.

    A row is at risk in (entry, time]. ``times`` are the study's distinct times, in order.
    """
    if data.entry is None:
        first_event_times = np.full(stratum.max() + 1, np.inf)
        np.minimum.at(first_event_times, stratum[is_event], data.time[is_event])
        first_event_time = first_event_times[stratum]
        is_at_risk = data.time >= first_event_time
        if data.competing is not None:
            # After a competing event a row stays at risk, so any event of its stratum will do.
            is_at_risk |= data.competing & np.isfinite(first_event_time)
        return is_at_risk

    # Give each pair of a stratum and a time an integer key, which sorts by stratum and then by
    # time. A row is at risk at an event if more events have come by its exit than by its entry.
    stratum_key = stratum * (len(times) + 1)
    exit_key = stratum_key + ranks_among(times, data.time)
    entry_key = stratum_key + ranks_among(times, data.entry)
    event_keys = np.sort(exit_key[is_event])
    return ranks_among(event_keys, exit_key) > ranks_among(event_keys, entry_key)


def _early_censored(
    data: SurvivalData, sample: Sample, stratum: Indices, is_used: Mask, is_early: Mask
) -> EarlyCensored:
    """Gather the rows that were censored before their stratum's first event, marked ``is_early``.

    They are in no risk set, but they shaped the censoring curve, and so enter the sandwich. See
    "Fine and Gray's errors" in ``doc/intervals.rst``.
    """
    # If the outcome has clusters though the sample has none, they are its strata.
    cluster = stratum if sample.cluster is None else sample.cluster
    # The outcome numbers the clusters that have a used row from 0, in order. Give them the same
    # numbers, and let the other clusters follow: that is their rank in a stable sort.
    has_no_used_row = np.bincount(cluster, weights=is_used) == 0
    order = np.argsort(has_no_used_row, kind="stable")
    cluster_numbers = np.argsort(order)
    return EarlyCensored(
        time=data.time[is_early],
        stratum=stratum[is_early],
        omega=sample.omega[is_early],
        repeats=sample.repeats[is_early],
        cluster=cluster_numbers[cluster[is_early]],
    )
