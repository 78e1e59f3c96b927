"""The fit behind a search for discoveries: every column at once, under a prior that may be sparse.

``_prediction/shrinkage.py`` explains sites, cavities and sweeps. See "Discovery" in
``doc/theory.rst``. The fit has three kinds of column, in this order:

markers
    The columns that are tested. Their prior is a *spike* of small effects and a *slab* of large
    ones, or else a ridge.
components
    The markers' leading principal components. They stand for hidden causes, such as a batch, that
    move many markers and the outcome. Without them, some of those markers would be found instead.
adjusted
    The columns that are always in the model, and are not shrunk.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from .._constants import (
    COMPONENT_CHANCE,
    COMPONENT_MARGIN,
    COMPONENT_SPIKE_SHARE,
    COMPONENT_VARIANCE,
    DETERMINED_DISPERSION,
    LEAST_GROUPS_FOR_COMPONENTS,
    MOST_COMPONENTS,
    SPIKE_PRIORS,
    SWEEPS,
    UNSHRUNK_PRECISION,
)
from .._data.design import Design
from .._likelihood.likelihoods import Likelihood
from .._prediction.shrinkage import (
    GAUSSIAN,
    Mixture,
    RowMode,
    Sites,
    first_sites,
    spike_and_slab,
    spike_priors,
)
from .._typing import Floats, Indices

#: The tests need the mode itself. These Newton steps reach it from the last sweep's.
_FINAL_STEPS = 2
#: In so many Newton steps, a fit that has no maximum runs far enough to show it.
_RUNAWAY_STEPS = 15


def sparse_fit(
    likelihood: Likelihood, columns: Floats, n_markers: int, n_components: int
) -> tuple[RowMode, Sites]:
    """Fit the scaled ``columns`` under each prior, and keep the best by leave-one-out likelihood.

    The ridge is fitted first, so that a shared signal goes to the components before a sparse prior
    can give it to one marker.
    """
    n_adjusted = columns.shape[1] - n_markers - n_components
    components = None
    if n_components:
        components = first_sites(n_components).as_ridge(COMPONENT_VARIANCE)
    prior = _Prior(first_sites(n_markers), components, n_adjusted)
    mode = RowMode.start(likelihood, columns).step(prior.sites())

    mixtures = [GAUSSIAN, *spike_priors(n_markers, SPIKE_PRIORS)]
    fits = []
    left_out_likelihoods = []
    for mixture in mixtures:
        for _ in range(SWEEPS):
            prior = prior.updated(mixture, mode)
            mode = mode.step(prior.sites())
        # A posterior may be as large as X, and so is not kept.
        fits.append((replace(mode, posterior=None), prior.sites()))
        left_out_likelihoods.append(mode.finished().log_likelihood)

    mode, sites = fits[np.argmax(left_out_likelihoods)]
    for _ in range(_FINAL_STEPS):
        mode = replace(mode.step(sites), dispersion=mode.dispersion, posterior=None)
    return mode, sites


def determines_outcome(likelihood: Likelihood, adjusted: Floats) -> bool:
    """Tell whether some unshrunk columns leave next to no residual, as separating ones do."""
    width = adjusted.shape[1]
    if not width or likelihood.is_count:  # since counts may have any dispersion
        return False
    sites = first_sites(width).as_ridge(1 / UNSHRUNK_PRECISION)
    mode = RowMode.start(likelihood, adjusted)
    for _ in range(_RUNAWAY_STEPS):
        mode = mode.step(sites)
    outcome = likelihood.outcome
    dispersion = outcome.mean(mode.rows.score**2) / outcome.mean(mode.rows.weight)
    return dispersion < DETERMINED_DISPERSION


@dataclass(frozen=True)
class _Prior:
    """The sites of each kind of column."""

    markers: Sites
    components: Sites | None
    n_adjusted: int

    def sites(self) -> Sites:
        """Return the sites of all the columns."""
        parts = [self.markers, self.components] if self.components else [self.markers]
        precisions = [part.precision for part in parts]
        shifts = [part.shift for part in parts]
        return replace(
            self.markers,
            precision=np.concatenate([*precisions, np.full(self.n_adjusted, UNSHRUNK_PRECISION)]),
            shift=np.concatenate([*shifts, np.zeros(self.n_adjusted)]),
        )

    def updated(self, mixture: Mixture, mode: RowMode) -> _Prior:
        """Update the markers' sites for this ``mixture``. If it is sparse, the components' too."""
        of_markers = slice(self.markers.columns)
        markers = self.markers.updated(
            mixture, mode.coef[of_markers], mode.cavity_precision[of_markers]
        )
        if self.components is None or mixture is GAUSSIAN:
            return replace(self, markers=markers)

        of_components = slice(of_markers.stop, of_markers.stop + self.components.columns)
        components = self.components.updated(
            spike_and_slab(COMPONENT_CHANCE, COMPONENT_SPIKE_SHARE),
            mode.coef[of_components],
            mode.cavity_precision[of_components],
        )
        # They are too few to learn a variance from.
        components = replace(components, variance=COMPONENT_VARIANCE)
        return replace(self, markers=markers, components=components)


def leading_components(markers: Floats, design: Design, groups: Indices) -> Floats:
    """Return the principal components that stand clear of noise, each with a variance of 1.

    The ``markers`` are centred. Each group of them counts as one column, since a set of near twins
    is no sign of a hidden cause. The result has the shape (n, components).
    """
    sizes = np.bincount(groups)
    n_groups = np.count_nonzero(sizes)
    if n_groups < LEAST_GROUPS_FOR_COMPONENTS:
        return markers[:, :0]

    # Standardise each marker, and divide it by the root of its group's size.
    n = design.row_counts.sum()
    root_shares = np.sqrt(design.row_counts / n)
    weighted = markers * root_shares[:, None]
    weighted /= np.sqrt(np.einsum("ij,ij->j", weighted, weighted) * sizes[groups])
    is_wide = weighted.shape[1] > len(weighted)
    gram = weighted @ weighted.T if is_wide else weighted.T @ weighted
    first = max(len(gram) - MOST_COMPONENTS, 0)
    eigenvalues, axes = eigh(gram, subset_by_index=(first, len(gram) - 1))

    residual_df = max(n - design.groups, 1)  # since the mean of each stratum was taken out
    noise_edge = (1 + np.sqrt(n_groups / residual_df)) ** 2
    stands_clear = eigenvalues > COMPONENT_MARGIN * noise_edge
    axes = axes[:, stands_clear]
    if not is_wide:
        axes = weighted @ axes / np.sqrt(eigenvalues[stands_clear])
    return axes / root_shares[:, None]
