"""What ``calibrate=True`` does."""

from dataclasses import replace

import numpy as np

from .._correction.methods.correction import Correction
from .._families import SurvivalFamily
from .._inference.parameters import Parameters
from .._input.columns.design import make_design
from .._input.study import Study
from .._likelihood.cox.partial_likelihood import PartialLikelihood
from .._likelihood.likelihoods import Likelihood, TimeLikelihood
from .._likelihood.multinomial.class_objective import ClassLikelihood
from .._typing import Floats
from .baseline import make_baseline, origins
from .blurred import Blurred
from .calibration import Calibrated, Calibration, average_fits, refit
from .class_calibration import calibrate_classes
from .shrinkage.scaled_columns import ScaledColumns, scale_columns

#: A multinomial calibration takes so many columns, or so many rows, times classes.
_MOST_TO_PREDICT = 10_000


def calibrate(
    study: Study, likelihood: Likelihood, correction: Correction | None
) -> tuple[Calibrated, list[Warning]]:
    """Find the best linear predictor for new rows, and return it with any warnings.

    1. Put the columns on a scale on which their coefficients can share one prior.
    2. Fit a path of shrunken models, from a ridge to a sparse prior. ``shrinkage.py`` finds them.
    3. Average those, and the raw fit of any ``correction``, by their leave-one-out likelihoods.
    4. Refit the model with that average's leave-one-out predictor as its only column.
    """
    ones = _ones(study)
    if ones is not None:
        return _calibrate_with_level(study, likelihood, ones)
    columns = scale_columns(study)
    if isinstance(likelihood, ClassLikelihood):
        calibrated, notes = _of_classes(columns, likelihood)
    else:
        blend = average_fits(columns, likelihood, correction)
        calibrated, notes = _recalibrated(study, likelihood, blend)
    return replace(calibrated, bounds=columns.bounds), list(notes)


def _recalibrated(
    study: Study, likelihood: Likelihood, blend: Calibration
) -> tuple[Calibrated, tuple[Warning, ...]]:
    """Refit the model on the ``blend``, with any baseline hazard."""
    blur = 0.0
    if isinstance(likelihood, TimeLikelihood) and isinstance(likelihood.family, SurvivalFamily):
        # What is unknown of the true predictor stays as a Gaussian term, which widens the tails.
        blur = float(np.sqrt(blend.variance))
        if blur:
            likelihood = replace(likelihood, family=Blurred(likelihood.family, blur))
    final = refit(likelihood, blend)

    intercept, shape = np.split(final.nuisance, [int(likelihood.intercept)])
    intercept = intercept - final.origin - study.outcome.centre * shape.sum()
    log_hazard = None
    if isinstance(likelihood, PartialLikelihood):
        origin = origins(study, study.predictor(final.gamma))
        if study.design.groups == 1:
            origin[:] = final.origin
        log_hazard = make_baseline(likelihood.hazard(final.left_out), origin).log_hazard
    return Calibrated(Parameters(intercept, final.gamma, shape), blur, log_hazard), final.notes


def _of_classes(
    columns: ScaledColumns, likelihood: ClassLikelihood
) -> tuple[Calibrated, tuple[Warning, ...]]:
    classes = likelihood.outcome.indicators.shape[1]
    if classes * min(columns.values.shape) > _MOST_TO_PREDICT:
        raise ValueError(
            f"With {classes} classes, calibrate=True takes at most "
            f"{_MOST_TO_PREDICT // classes:,} rows or that many columns. Use fewer of either."
        )
    final = calibrate_classes(columns, likelihood)
    intercept = (final.nuisance - final.origin)[None][: likelihood.intercept]
    return Calibrated(Parameters(intercept, final.gamma, intercept[:0])), final.notes


def _ones(study: Study) -> Floats | None:
    """Return the weights on the columns that make an intercept, in a model that has none."""
    design = study.design
    if design.groups:
        return None
    weights = np.zeros(len(design.mean))
    if len(constant := design.varying[np.ptp(design.ends[:, design.varying], axis=0) == 0]):
        weights[constant[0]] = 1 / design.ends[0, constant[0]]
    elif design.rank:
        weights[design.kept] = design.to_columns(
            design.root @ (design.members @ design.basis) @ design.root
        )
    return weights if np.allclose(study.predictor(weights), 1, rtol=0, atol=1e-7) else None


def _calibrate_with_level(
    study: Study, likelihood: Likelihood, ones: Floats
) -> tuple[Calibrated, list[Warning]]:
    """Calibrate with an intercept, which must not be shrunk, and hand that to the columns."""
    old = study.design
    design = make_design(study.X, study.coding.names, old.members, hidden=old.hidden.tolist())
    with_intercept = replace(likelihood, intercept=True)
    found, notes = calibrate(replace(study, design=design), with_intercept, None)
    natural = found.natural
    coef = natural.coef + np.multiply.outer(ones, natural.intercept[0])
    return replace(found, natural=Parameters(natural.intercept[:0], coef, natural.shape)), notes
