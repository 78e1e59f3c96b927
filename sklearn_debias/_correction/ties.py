"""What reading grouped times as tied ones costs the Cox model."""

from collections.abc import Iterator

import numpy as np

from .._likelihood.cox.partial_likelihood import PartialLikelihood
from .._likelihood.solver import RawFit
from .._typing import Floats
from .methods.correction import Correction


def tie_moves(fit: RawFit, likelihood: PartialLikelihood) -> Floats:
    """Return how far one Newton step moves the parameters, if each tie is read as an interval.

    A row at risk there then fails with probability ``1 - exp(-jump * risk)``, as in Prentice and
    Gloeckler's model, and each jump is refitted.
    """
    omega = fit.objective.outcome.omega
    sets, z = likelihood.sets, fit.point.z - fit.point.z.max()
    if not (is_tied := likelihood.tied > 1).any():
        return np.zeros_like(fit.point.params)
    hazard, risk = likelihood.hazard(z), np.maximum(np.exp(z), 1e-150)
    rows = np.flatnonzero(sets.at_event(1.0 * is_tied))
    step, size = sets.last[rows], len(is_tied)
    has_survivors = is_tied & (sets.at_risk(likelihood.outcome.sample.repeats) > likelihood.tied)
    pool = sets.at_risk(omega * risk)
    surviving = np.maximum(pool - sets.failing(omega * risk), 1e-12 * pool + 1e-300)
    jumps = sets.events / np.maximum(pool, 1e-300)
    for _ in range(50):  # Newton's method, which rises to the root
        mean = np.clip(jumps[step] * risk[rows], 1e-12, 200.0)
        share = mean / np.expm1(mean)
        total = np.bincount(step, omega[rows] * share, size)
        slope = np.bincount(step, omega[rows] * share * (share + mean), size)
        change = has_survivors * (total - jumps * surviving) / np.maximum(slope, 1e-300)
        if np.abs(change).max() < 1e-6:
            break
        jumps = jumps * (1 + change)
    jumps = jumps * has_survivors
    gain = -risk * sets.exposure(is_tied * (jumps - hazard.jumps))
    gain[rows] += share * has_survivors[step] - 1 + risk[rows] * (jumps - hazard.spared)[step]
    return fit.curvature.solve((omega * gain) @ fit.objective.design.basis)


def tie_warning(correction: Correction, advice: str) -> Iterator[Warning]:
    """Warn if the rule for ties moves a coefficient by over half a standard error."""
    fit = correction.raw
    design = correction.raw.objective.design
    likelihood = correction.raw.objective.likelihood
    if not (design.rank and isinstance(likelihood, PartialLikelihood)):
        return
    moves = tie_moves(fit, likelihood)
    if not moves.any():
        return
    errors = np.linalg.norm(design.to_columns(fit.curvature.root.T), axis=1)
    moved = np.max(np.abs(design.to_columns(moves)) / errors) / np.sqrt(
        correction.fit_statistics.dispersion
    )
    if moved > 0.5:
        events, rule = likelihood.sets.events, "Efron's" if likelihood.efron else "Breslow's"
        efron = "" if likelihood.efron else ' ties="efron" costs less.'
        yield UserWarning(
            f"Many events are tied: {events.max() / events.sum():.0%} of them at one time. {rule} "
            f"rule was used, which here shrinks a coefficient by about {moved:.1f} standard "
            f"errors, so the intervals may miss.{efron} {advice}"
        )
