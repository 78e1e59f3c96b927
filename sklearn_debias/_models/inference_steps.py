"""Maximise, correct and infer, in any model that gives each row one predictor."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._correction.attempts import Attempt, Attempts, Settings
from .._correction.choice import correct
from .._correction.fit_statistics import measure_fit
from .._correction.fit_warnings import fit_warnings
from .._correction.methods.correction import Correction
from .._inference.estimates import Estimates, infer
from .._input.study import Study
from .._likelihood.objective import Objective
from .._likelihood.solver import RawFit
from .._text import progress
from .._theory.forward_root import NoSolutionError
from .._thresholds import NOTABLE_PRIOR_SHARE
from .result import FreeBaseline

if TYPE_CHECKING:
    from .model import Model

Maximiser = Callable[[Objective], RawFit]


@dataclass(frozen=True, kw_only=True)
class Inferred:
    """What inference adds to a fit's result."""

    study: Study  # at its effective size
    estimates: Estimates | None  # unless the columns were too many
    figures: dict[str, Any]  # the fields of ``Figures``, but for the sizes of the data
    cause: str  # why maximum likelihood would not do, if it would not
    notes: tuple[Warning, ...] = ()
    remarks: tuple[str, ...] = ()  # as ``Account.estimation``
    jeffreys_indices: tuple[int, ...] = ()
    baseline: FreeBaseline | None = None
    correction: Correction | None = None
    whole: Study | None = None  # if ``study`` lacks the rows of some rare classes


def infer_from_rows(
    model: "Model", study: Study, settings: Settings, maximiser: Maximiser
) -> Inferred:
    attempt, correction, estimates = estimate(model, study, settings, maximiser)
    figures, objective = _figures(model, study, correction, estimates), correction.raw.objective
    study = replace(study, outcome=objective.outcome, design=objective.design)
    notes = [*attempt.warnings(correction.focus_indices), *correction.notes]
    return Inferred(
        study=study,
        estimates=estimates,
        figures=figures,
        cause=attempt.cause,
        notes=(*notes, *fit_warnings(correction), *model.fit_warnings(study, correction)),
        remarks=tuple(prior_remarks(correction.prior_share)),
        jeffreys_indices=attempt.jeffreys_indices,
        baseline=model.baseline(study, correction, estimates),
        correction=correction,
    )


def prior_remarks(prior_share: float) -> Iterator[str]:
    """Yield a sentence on the prior on the signal, if it had a say."""
    if prior_share > NOTABLE_PRIOR_SHARE:
        yield (
            f"A weak prior on the strength of the signal gave {prior_share:.0%} of the information "
            "on the inflation."
        )


def estimate(
    model: "Model", study: Study, settings: Settings, maximiser: Maximiser, *, profiles: bool = True
) -> tuple[Attempt, Correction, Estimates]:
    """Maximise, correct and infer, with each penalty in turn until all three succeed."""
    for attempt in Attempts(model, study, settings, maximiser):
        with suppress(NoSolutionError, np.linalg.LinAlgError):
            progress("Correcting the fit with alpha=%.3g", attempt.raw.objective.alpha)
            correction = correct(
                model,
                attempt.raw,
                attempt.focus_indices,
                study.grouping,
                automatic=attempt.auto_focus,
            )
            progress("Finding the errors, and %d profiles", len(correction.focus_indices))
            return attempt, correction, infer(correction, model.scale, profiles=profiles)
    raise NoSolutionError


def _figures(
    model: "Model", study: Study, correction: Correction, estimates: Estimates
) -> dict[str, Any]:
    raw, fit_statistics = correction.raw, correction.fit_statistics
    if not fit_statistics.rank:
        fit_statistics = measure_fit(raw, correction.focus_indices[:0])
    raw_unit, unit = (
        abs(model.scale.unit(each.shape)) for each in (estimates.raw, estimates.values)
    )
    noise, tau = fit_statistics.noise, fit_statistics.tau
    if study.design.is_saturated:  # no other row can predict one that is left out
        noise = tau = np.inf
    return {
        "method": correction.name,
        "k": float(estimates.k),
        "v": float(np.sqrt(noise)) / raw_unit,
        "tau": tau / raw_unit**2,
        "theta": correction.theta / unit,
        "zeta": study.design.zeta,
        "alpha": raw.objective.alpha,
        "rank": study.design.rank,
        "n_iter": raw.n_iter,
        "converged": raw.converged,
        "log_likelihood": raw.log_likelihood(study.total_weight),
    }
