"""How the rows were sampled: what each weighs, what it stands for, and which belong together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from .._text import rows_where, warn
from .._typing import Floats, Indices, Mask
from .factors import as_meant, check_ids, label_of
from .libraries import to_pandas


@dataclass(frozen=True)
class Sample:
    """A row's log likelihood has the weight ``omega``. It was observed ``repeats`` times.

    For counts the two are equal. Sampling weights have one repeat, and sum to an effective size.
    """

    omega: Floats
    repeats: Floats
    robust: bool = False  # whether the errors come from the sandwich
    cluster: Indices | None = None  # numbered from 0, with no gap
    person: Indices | None = None  # likewise, if some rows are pieces of one follow-up

    @classmethod
    def counted(cls, counts: Floats) -> Self:
        return cls(omega=counts, repeats=counts)

    @cached_property
    def row_counts(self) -> Floats:
        """Return each row's part in the sample size. A person's pieces share one."""
        return self.omega if self.person is None else self.omega / self._pieces

    @cached_property
    def people(self) -> Floats:
        """Return each row's part in the number of people observed, whatever they weigh."""
        return self.repeats if self.person is None else self.repeats / self._pieces

    @cached_property
    def repeat_weight(self) -> Floats:
        """Return the weight of one repeat."""
        return self.omega / self.repeats

    @cached_property
    def is_simple(self) -> bool:
        """Tell whether all people weigh the same, and no two share a cluster."""
        is_alone = self.clusters is None or self.clusters >= round(self.people.sum())
        return bool(is_alone and np.ptp(self.repeat_weight) == 0)

    @property
    def clusters(self) -> int | None:
        return None if self.cluster is None else int(self.cluster.max()) + 1

    @cached_property
    def _pieces(self) -> Floats:
        return self.person_totals(np.ones(len(self.omega)))

    def person_totals(self, values: Floats) -> Floats:
        """Give each row the sum of ``values`` over its person."""
        totals: Any = values if self.person is None else np.bincount(self.person, values)
        return totals if self.person is None else totals[self.person]

    def reweighted(self, factors: Floats) -> Self:
        """Multiply each row's weight, and so make it a sampling weight. The sum is Kish's size."""
        unit = self.repeat_weight * factors / factors.max()
        omega = self.repeats * unit
        return replace(self, omega=omega * (omega.sum() / (omega @ unit)), robust=True)

    def rows(self, chosen: Mask) -> Self:
        if chosen.all():
            return self
        cluster, person = (
            None if codes is None else renumbered(codes[chosen])
            for codes in (self.cluster, self.person)
        )
        omega, repeats = self.omega[chosen], self.repeats[chosen]
        return replace(self, omega=omega, repeats=repeats, cluster=cluster, person=person)


def renumbered(codes: Indices) -> Indices:
    """Close the gaps between some non-negative numbers."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def read_weights(sample_weight: Any, n: int, weight_type: str | None) -> Sample:
    """Read ``"counts"`` or ``"sampling"`` weights. With no type, only whole numbers are counts."""
    if sample_weight is None:
        return Sample.counted(np.ones(n))
    try:
        weights = np.asarray(to_pandas(sample_weight), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold numbers, with none missing ({error}).") from None
    weights = np.full(n, weights) if weights.ndim == 0 else weights
    if weights.shape != (n,):
        raise ValueError(f"sample_weight must have shape ({n},), but has {weights.shape}.")
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(f"sample_weight is negative, missing or infinite at {rows_where(bad)}.")
    if n and not weights.any():
        raise ValueError("sample_weight is zero for every row; some weight must be positive.")
    whole = np.round(weights)
    bad = (np.abs(weights - whole) > 1e-12 * np.maximum(whole, 1)) | (not whole.any())
    if weight_type != "sampling" and not bad.any():
        return Sample.counted(whole)
    if weight_type == "counts":
        raise ValueError(
            f"sample_weight is fractional at {rows_where(bad)}. By default it holds counts: how "
            "many independent rows each row stands for. Read so, survey, propensity or class "
            'weights would give wrong intervals. For those, set weight_type="sampling".'
        )
    weights = weights / weights.max(initial=0.0)
    weights[weights < 1e-100] = 0.0
    return Sample(
        omega=weights * (weights.sum() / (weights @ weights)), repeats=1.0 * (weights > 0)
    )


def check_weights(sample: Sample) -> None:
    """Warn if Kish's size would double without the heaviest hundredth of the rows."""
    weights = np.sort(sample.omega[sample.omega > 0])
    few, size = min(-(-len(weights) // 100), len(weights) - 1), weights.sum()
    rest = weights[: len(weights) - few]
    if rest.sum() ** 2 > 2 * size * (rest @ rest):
        warn(
            f"A few sampling weights dwarf the rest, at {rows_where(sample.omega > rest[-1])}: the "
            f"{len(weights):,} rows are worth {size:.3g} of equal weight. They were used as given, "
            "so those rows decide the fit and its intervals may miss. Check them, and trim or "
            "stabilise the weights."
        )


def read_clusters(column: Any, name: str, present: Mask) -> Indices:
    """Number the distinct ids of the rows that are ``present``. The others get 0."""
    try:
        codes, ids = pd.factorize(column)
    except TypeError:
        raise TypeError(f"The cluster column {name!r} holds lists or other containers.") from None
    if ids.dtype.kind == "f":
        is_blank = ~np.isfinite(np.asarray(ids, dtype=np.float64))
    elif ids.dtype.kind in "biumM":
        is_blank = np.zeros(len(ids), dtype=np.bool_)
    else:
        same, ids = pd.factorize(np.array([label_of(as_meant(id_)) for id_ in ids], dtype=object))
        codes = np.append(same, -1)[codes]
        is_blank = np.array([not id_.strip() for id_ in ids], dtype=np.bool_)
        check_ids(name, ids[np.unique(codes[present & (codes >= 0)])].tolist())
    if (missing := present & np.append(is_blank, True)[codes]).any():
        raise ValueError(
            f"The cluster column {name!r} has a missing id at {rows_where(missing)}. Fill it in, "
            "give each such row an id of its own if it is independent, or drop the rows."
        )
    clusters = np.zeros(len(codes), dtype=np.intp)
    clusters[present] = renumbered(codes[present])
    return clusters
