"""How the rows were sampled: what each weighs, what it stands for, and which belong together.

See "Frequency weights" in ``doc/data.rst``, and ``doc/clusters.rst``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from .._constants import MOST_GAIN_FROM_TRIMMING, ROWS_FOR_A_HEAVY_WEIGHT
from .._text import rows_where, warn
from .._typing import Floats, Indices, Mask
from .factors import as_meant, check_ids, label_of
from .libraries import to_pandas

#: A weight is a whole number if it is within this share of one.
_WHOLE_TOLERANCE = 1e-12
#: A sampling weight below this share of the greatest is taken as 0, so that no product underflows.
_NEGLIGIBLE_WEIGHT = 1e-100


@dataclass(frozen=True)
class Sample:
    """A row's log likelihood has the weight ``omega``. It was observed ``repeats`` times.

    For counts the two are equal. Sampling weights have one repeat, and are scaled so that they sum
    to Kish's effective size, ``sum(w)**2 / sum(w**2)``.
    """

    omega: Floats
    repeats: Floats
    robust: bool = False  # whether the errors come from the sandwich
    cluster: Indices | None = None  # numbered from 0, with no gap
    person: Indices | None = None  # likewise, if some rows are pieces of one follow-up

    @classmethod
    def counted(cls, counts: Floats) -> Self:
        """Return the sample in which each row stands for so many independent ones."""
        return cls(omega=counts, repeats=counts)

    @cached_property
    def row_counts(self) -> Floats:
        """Return each row's part in the sample size. A person's pieces share one."""
        return self.omega if self.person is None else self.omega / self._n_pieces

    @cached_property
    def people(self) -> Floats:
        """Return each row's part in the number of people observed, whatever they weigh."""
        return self.repeats if self.person is None else self.repeats / self._n_pieces

    @cached_property
    def repeat_weight(self) -> Floats:
        """Return the weight of one repeat."""
        return self.omega / self.repeats

    @cached_property
    def is_simple(self) -> bool:
        """Tell whether all people weigh the same, and no two share a cluster."""
        are_independent = self.n_clusters is None or self.n_clusters >= round(self.people.sum())
        return bool(are_independent and np.ptp(self.repeat_weight) == 0)

    @property
    def n_clusters(self) -> int | None:
        """Return the number of clusters, or None if the rows have none."""
        return None if self.cluster is None else int(self.cluster.max()) + 1

    @cached_property
    def _n_pieces(self) -> Floats:
        """Give each row the number of rows that its person has."""
        return self.person_totals(np.ones(len(self.omega)))

    def person_totals(self, values: Floats) -> Floats:
        """Give each row the sum of ``values`` over its person."""
        if self.person is None:
            return values
        totals: Any = np.bincount(self.person, values)
        return totals[self.person]

    def reweighted(self, factors: Floats) -> Self:
        """Multiply each row's weight by its factor, which makes it a sampling weight.

        The new weights sum to Kish's effective size, in whose sums a row enters ``repeats`` times.
        """
        repeat_weight = self.repeat_weight * factors / factors.max()
        omega = self.repeats * repeat_weight
        sum_of_squares = omega @ repeat_weight
        return replace(self, omega=omega * (omega.sum() / sum_of_squares), robust=True)

    def rows(self, chosen: Mask) -> Self:
        """Return the sample of the ``chosen`` rows, with its clusters and persons numbered anew."""
        if chosen.all():
            return self
        return replace(
            self,
            omega=self.omega[chosen],
            repeats=self.repeats[chosen],
            cluster=None if self.cluster is None else renumbered(self.cluster[chosen]),
            person=None if self.person is None else renumbered(self.person[chosen]),
        )


def renumbered(codes: Indices) -> Indices:
    """Close the gaps between some non-negative numbers, so that 5, 0, 5, 2 becomes 2, 0, 2, 1."""
    occurs = np.bincount(codes) > 0
    new_codes = np.cumsum(occurs) - 1
    return new_codes[codes]


def read_weights(sample_weight: Any, n: int, weight_type: str | None) -> Sample:
    """Read the weights of ``n`` rows, whose type is ``"counts"`` or ``"sampling"``.

    With no type, they are counts if all are whole numbers, and otherwise sampling weights.
    """
    if sample_weight is None:
        return Sample.counted(np.ones(n))
    weights = _valid_weights(sample_weight, n)
    if weight_type == "sampling":
        return _sampling_weights(weights)

    counts = np.round(weights)
    is_fractional = np.abs(weights - counts) > _WHOLE_TOLERANCE * np.maximum(counts, 1)
    if not counts.any():  # tiny weights are not counts of 0 with a rounding error
        is_fractional[:] = True
    if not is_fractional.any():
        return Sample.counted(counts)
    if weight_type == "counts":
        raise ValueError(
            f"sample_weight is fractional at {rows_where(is_fractional)}. By default it holds "
            "counts: how many independent rows each row stands for. Read so, survey, propensity or "
            'class weights would give wrong intervals. For those, set weight_type="sampling".'
        )
    return _sampling_weights(weights)


def _valid_weights(sample_weight: Any, n: int) -> Floats:
    """Return ``n`` finite, non-negative weights, not all 0. A single number serves every row."""
    try:
        weights = np.asarray(to_pandas(sample_weight), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold numbers, with none missing ({error}).") from None
    if weights.ndim == 0:
        weights = np.full(n, weights)
    if weights.shape != (n,):
        raise ValueError(f"sample_weight must have shape ({n},), but has {weights.shape}.")
    is_valid = np.isfinite(weights) & (weights >= 0)
    if not is_valid.all():
        raise ValueError(
            f"sample_weight is negative, missing or infinite at {rows_where(~is_valid)}."
        )
    if n and not weights.any():
        raise ValueError("sample_weight is zero for every row; some weight must be positive.")
    return weights


def _sampling_weights(weights: Floats) -> Sample:
    """Scale sampling weights to sum to Kish's effective size. Their own scale means nothing."""
    relative = weights / weights.max(initial=0.0)  # so that no square overflows
    relative[relative < _NEGLIGIBLE_WEIGHT] = 0.0
    omega = relative * (relative.sum() / (relative @ relative))
    return Sample(omega=omega, repeats=(relative > 0).astype(np.float64))


def check_weights(sample: Sample) -> None:
    """Warn if Kish's effective size would be far greater without the few heaviest rows.

    The ``sample`` must be one of sampling weights, whose sum is that size.
    """
    weights = np.sort(sample.omega[sample.omega > 0])
    effective_size = weights.sum()
    n_heavy = math.ceil(len(weights) / ROWS_FOR_A_HEAVY_WEIGHT)
    lighter = weights[: max(len(weights) - n_heavy, 1)]
    # The lighter rows' own effective size is sum(w)**2 / sum(w**2).
    if lighter.sum() ** 2 > MOST_GAIN_FROM_TRIMMING * effective_size * (lighter @ lighter):
        is_heavy = sample.omega > lighter[-1]
        warn(
            f"A few sampling weights dwarf the rest, at {rows_where(is_heavy)}: the "
            f"{len(weights):,} rows are worth {effective_size:.3g} of equal weight. They were used "
            "as given, so those rows decide the fit and its intervals may miss. Check them, and "
            "trim or stabilise the weights."
        )


def read_clusters(column: Any, name: str, present: Mask) -> Indices:
    """Number the distinct ids of the rows that are ``present``, from 0. The other rows get 0.

    A missing, blank or infinite id is refused.
    """
    # pandas gives a missing id the code -1. So an entry that is appended to a table over the
    # distinct ids is the one that those rows look up.
    try:
        codes, ids = pd.factorize(column)
    except TypeError:
        raise TypeError(f"The cluster column {name!r} holds lists or other containers.") from None
    if ids.dtype.kind == "f":
        is_blank = ~np.isfinite(np.asarray(ids, dtype=np.float64))
    elif ids.dtype.kind in "biumM":
        is_blank = np.zeros(len(ids), dtype=np.bool_)
    else:
        # Ids of mixed types are compared as text, so that 7, 7.0 and "7" are one.
        spellings = np.array([label_of(as_meant(id_)) for id_ in ids], dtype=object)
        merged_codes, ids = pd.factorize(spellings)
        codes = np.append(merged_codes, -1)[codes]
        is_blank = np.array([not id_.strip() for id_ in ids], dtype=np.bool_)
        present_codes = np.unique(codes[present & (codes >= 0)])
        check_ids(name, ids[present_codes].tolist())

    is_missing = present & np.append(is_blank, True)[codes]
    if is_missing.any():
        raise ValueError(
            f"The cluster column {name!r} has a missing id at {rows_where(is_missing)}. Fill it "
            "in, give each such row an id of its own if it is independent, or drop the rows."
        )
    clusters = np.zeros(len(codes), dtype=np.intp)
    clusters[present] = renumbered(codes[present])
    return clusters
