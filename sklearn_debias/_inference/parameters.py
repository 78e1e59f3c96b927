"""A model's parameters by name, and the scales on which they are reported.

They are *natural* if ``z`` is their product with the ones, the columns and the log time. They are
*reported* if they are on the scale of ``coef_``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data.design import Design
from .._likelihood.maximum import Objective
from .._typing import Floats


@dataclass(frozen=True)
class Parameters:
    """Each field has its parameters on axis 0, and none if the model lacks them."""

    intercept: Floats
    coef: Floats  # of every column, with 0 for a dropped one
    shape: Floats

    def stacked(self) -> Floats:
        return np.concatenate([self.intercept, self.coef, self.shape])

    def like(self, stacked: Floats) -> Parameters:
        """Split an array that is stacked as these parameters are."""
        first = len(self.intercept)
        last = first + len(self.coef)
        return Parameters(stacked[:first], stacked[first:last], stacked[last:])

    def predictor(self, X: Floats) -> Floats:
        """Return each row's intercept plus its columns' terms."""
        return X @ self.coef + self.intercept.sum(axis=0)


def natural_parameters(objective: Objective, params: Floats) -> Parameters:
    """Undo the solver's basis and centring, for the parameters on axis 0 of ``params``.

    The map is linear, so it carries the columns of an error too.
    """
    design = objective.design
    shape = objective.shape(params) / objective.outcome.y_unit
    coef = np.zeros((len(design.mean), *params.shape[1:]))
    coef[design.kept] = design.to_columns(params[: design.rank])
    # The solver's intercept is z at the means of the columns, and at the centre of the log times.
    phi = params[design.rank : len(params) - len(shape)]
    at_centres = design.mean @ coef + objective.outcome.centre * shape.sum(axis=0)
    return Parameters(phi - at_centres, coef, shape)


def class_parameters(design: Design, params: Floats) -> Parameters:
    """Undo the solver's basis and centring, for a multinomial fit's parameters on axis 0."""
    coef = np.zeros((len(design.mean), params.shape[1]))
    coef[design.kept] = design.to_columns(params[: design.rank])
    return Parameters(params[design.rank :] - design.mean @ coef, coef, params[:0])


def solver_params(objective: Objective, natural: Parameters) -> Floats:
    """Carry natural parameters to the solver's. This is the inverse of ``natural_parameters``."""
    design = objective.design
    coef = natural.coef[design.kept]
    at_centres = design.mean[design.kept] @ coef + objective.outcome.centre * natural.shape.sum()
    gamma = coef if design.mixing is None else np.linalg.lstsq(design.mixing, coef, 0)[0]
    shape = natural.shape * objective.outcome.y_unit
    return np.concatenate([gamma, natural.intercept + at_centres, shape])


class Scale:
    """The scale of ``z`` itself, as for log odds, log rates and log hazards."""

    #: By how much ``unit`` falls as the shape grows.
    tilt = 0.0
    #: Whether the reported intercept is the natural one, and so can have a profile.
    keeps_intercept = True
    #: Whether any shape has a row in a summary.
    shows_shape = True

    def unit(self, shape: Floats) -> float:
        """Return what a reported coefficient of 1 is on the scale of ``z``."""
        return 1.0

    def reported(self, natural: Parameters) -> Parameters:
        unit = self.unit(natural.shape)  # adding 0 below turns -0.0 into 0.0
        return Parameters(natural.intercept / unit + 0.0, natural.coef / unit + 0.0, natural.shape)

    def natural(self, reported: Parameters) -> Parameters:
        unit = self.unit(reported.shape)
        return Parameters(reported.intercept * unit, reported.coef * unit, reported.shape)

    def reported_error(self, error: Parameters, values: Parameters) -> Floats:
        """Carry the errors of natural parameters to those of these reported ones, stacked."""
        return error.stacked()


class LogTimeScale(Scale):
    """The scale of log times, on which a coefficient is ``-gamma / rho``."""

    tilt = 1.0

    def unit(self, shape: Floats) -> float:
        return -float(shape[0])

    def reported_error(self, error: Parameters, values: Parameters) -> Floats:
        # By the delta method, b = -gamma / rho errs by -(error of gamma + b * error of rho) / rho.
        numerators = np.concatenate([error.intercept, error.coef])
        numerators += np.append(values.intercept, values.coef)[:, None] * error.shape
        return np.concatenate([numerators / self.unit(values.shape), error.shape])


class MeasurementScale(LogTimeScale):
    """The scale of a measurement. As in R's ``lm``, a summary has no row for its noise."""

    shows_shape = False


class ThresholdScale(Scale):
    """The scale of proportional odds, on which the thresholds stand in for intercept and shape."""

    keeps_intercept = False

    def reported(self, natural: Parameters) -> Parameters:
        thresholds = np.concatenate([-natural.intercept, natural.shape]).cumsum(axis=0)
        return Parameters(thresholds, natural.coef, natural.shape[:0])

    def natural(self, reported: Parameters) -> Parameters:
        return Parameters(-reported.intercept[:1], reported.coef, np.diff(reported.intercept))

    def reported_error(self, error: Parameters, values: Parameters) -> Floats:
        return self.reported(error).stacked()
