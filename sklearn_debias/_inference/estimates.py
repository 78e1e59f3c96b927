"""Raw and corrected estimates on the user's columns, and their covariance.

Vectors here run over the intercept, the kept columns and ``rho``. The intercept is 0
and ``rho`` is 1, both with no variance, in a model that lacks them.
"""

from dataclasses import dataclass

import numpy as np

from .._rs.fluctuations import fluctuations
from .._typing import Floats
from .correction import Correction


@dataclass(frozen=True)
class Estimate:
    """Values whose error is a noise at fixed nuisance, plus a few shared factors.

    The covariance is ``noise + loadings @ loadings.T + excess * outer(signal, signal)``.
    Keeping these apart spares a change of scale from cancellation.
    """

    values: Floats  # (p + 2,)
    noise: Floats  # (p + 2, p + 2), zero for rho
    loadings: Floats  # (p + 2, number of nuisance parameters)
    signal: Floats  # (p + 2,): how the values move when all coefficients grow in proportion
    excess: float = 0.0  # the variance of that growth beyond the rest; may be negative

    def covariance(self) -> Floats:
        left = np.column_stack([self.loadings, self.excess * self.signal])
        total = left @ np.column_stack([self.loadings, self.signal]).T + self.noise
        return (total + total.T) / 2

    def variance(self) -> Floats:
        shared = (self.loadings**2).sum(axis=1) + self.excess * self.signal**2
        return np.diag(self.noise) + shared

    def on_log_time_scale(self) -> "Estimate":
        """Divide the intercept and the coefficients by ``-rho``, by the delta method."""
        rho = self.values[-1]
        values = np.append(-self.values[:-1] / rho, rho)
        loadings = self.loadings.copy()
        loadings[:-1] = -(loadings[:-1] + np.outer(values[:-1], loadings[-1])) / rho
        return Estimate(values, self.noise / rho**2, loadings, -self.signal / rho, self.excess)


def null_variances(correction: Correction, raw: Estimate, *, log_time: bool) -> Floats:
    """Return the variance that each raw coefficient would have if its truth were 0.

    The likelihood is flatter along the fitted direction than across it, so the inverse
    information holds a term in each estimate's own square (the Hauck-Donner effect).
    Overfitting magnifies it twice, in the flatness and in the factor ``v**2 / tau``, and
    Wald tests near the boundary would reject too little. It is cut to its textbook size.
    """
    variance, fit = raw.variance()[1:-1], correction.raw
    design, eta = fit.objective.design, fit.point.eta
    if correction.dispersion <= 1 or not eta.any():
        return variance
    growth = np.zeros_like(fit.point.params)  # its product with an error is the log scale's
    growth[: design.rank] = eta @ design.basis / (eta @ eta)
    if log_time:
        growth[-1] = -1 / correction.state.rho
    across = correction.state.tau * (1 - design.zeta) / (design.zeta * (eta @ eta))
    flatness = max(float(growth @ fit.curvature.solve(growth) - across), 0.0)
    surplus = flatness * correction.dispersion * (1 - correction.dispersion**-2)
    return variance / (1 + surplus * raw.values[1:-1] ** 2 / variance)


def estimates(correction: Correction) -> tuple[Estimate, Estimate]:
    """Return the raw and the corrected estimate.

    The raw covariance is the inverse information times ``v**2 / tau``, which is right
    for a coefficient whose true value is 0. The corrected one differs from it along
    the signal and the nuisance parameters, where ``fluctuations`` says by how much.
    """
    fit, state = correction.raw, correction.state
    design, centre = fit.objective.design, fit.objective.outcome.centre
    mean = design.mean[design.kept]
    present = np.array([design.intercept, fit.objective.family.has_shape])

    def uncentred(gamma: Floats, nuisance: Floats) -> Floats:
        gamma = design.to_columns(gamma)
        intercept = nuisance[0] - mean @ gamma - centre * nuisance[1]
        return np.concatenate([[intercept], gamma, [nuisance[1]]])

    def loadings(gamma: Floats, nuisance: Floats) -> Floats:
        return uncentred(gamma, np.eye(2)[:, present] @ nuisance)

    scale = np.sqrt(correction.dispersion)
    root = uncentred(scale * fit.curvature.root.T, np.zeros((2, design.rank)))
    noise = root @ root.T
    gamma = fit.point.params[: design.rank]
    signal = uncentred(gamma, np.zeros(2))
    factors = _root(fit.curvature.nuisance)
    dragged = scale * fit.curvature.regression @ factors
    raw = Estimate(
        uncentred(gamma, np.array([state.phi, state.rho])),
        noise,
        loadings(dragged, scale * factors),
        signal,
    )
    if correction.solution is None:
        return raw, raw

    # The theory works with log(rho). Its matrices correct the observed information
    # and do not replace it, so the textbook covariance is the limit at small zeta.
    theory = fluctuations(correction.solution)
    relative = factors / np.array([[1.0], [state.rho]])[present]
    stretch = _root(theory.corrected[1:, 1:]) @ np.linalg.inv(_root(theory.nominal[1:, 1:]))
    slope, rest = _regress_first(theory.corrected)
    nominal_slope, nominal_rest = _regress_first(theory.nominal)
    growth = (slope @ stretch - scale * nominal_slope) @ relative
    excess = (rest - scale**2 * nominal_rest) / len(fit.point.z)
    if correction.solution.setting.is_pivotal:
        excess = 0.0  # exactly: on the log-time scale no direction is special
    # The signal's own direction must keep some variance, whatever the data look like.
    information = (fit.point.weight + fit.objective.alpha) @ fit.point.eta**2
    excess = max(excess, -0.5 * scale**2 / max(information, scale**2))
    corrected = Estimate(
        uncentred(gamma / state.k, np.array([state.phi0, state.rho0])),
        noise / state.k**2,
        loadings(
            (dragged + np.outer(gamma, growth)) / state.k,
            stretch @ relative * np.array([[1.0], [state.rho0]])[present],
        ),
        signal / state.k,
        excess,
    )
    return raw, corrected


def _root(covariance: Floats) -> Floats:
    """Factor with ``rho`` first, so that the result does not depend on time's origin."""
    return np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]


def _regress_first(covariance: Floats) -> tuple[Floats, float]:
    """Return the slopes and the residual variance of the first variable on the others."""
    slopes = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    return slopes, float(covariance[0, 0] - slopes @ covariance[1:, 0])
