"""Read counts of events, and the exposure over which they were seen."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_consistent_length, column_or_1d

from ..._text import rows_where
from ..._typing import Floats, Mask
from ..frames.coding import Coding
from ..frames.libraries import to_pandas
from ..rounding import whole_if_rounded, with_true_zeros
from ..sample import Sample
from .outcome import Outcome
from .times import as_numbers


def read_exposure(X: Floats, coding: Coding) -> Floats:
    """Return each row's exposure, which is 1 in a model that has none."""
    if coding.exposure is None:
        return np.ones(len(X))
    exposure = with_true_zeros(X[:, coding.spans[coding.exposure].start])
    if (negative := exposure < 0).any():
        raise ValueError(
            f"The exposure {coding.columns[coding.exposure]!r} is negative at "
            f"{rows_where(negative)}. Give the time or the population at risk itself, not its log."
        )
    return exposure


def read_counts(y: Any, exposure: Floats, present: Mask) -> Floats:
    array = np.asarray(to_pandas(y))
    if array.dtype.names is not None:
        raise ValueError("y is a structured array, not counts. For times, use a survival model.")
    counts = as_numbers(column_or_1d(array, warn=True), "y")
    check_consistent_length(exposure, counts)
    if np.isfinite(counts[present]).all():
        counts[present] = whole_if_rounded(counts[present])
    for bad, what in [
        (~np.isfinite(counts), "missing (NaN) or infinite counts"),
        (counts < 0, "negative counts"),
        ((counts > 0) & (exposure == 0), "events at an exposure of 0"),
    ]:
        if (bad & present).any():
            raise ValueError(f"y has {what} at {rows_where(bad & present)}. Correct or drop them.")
    return counts


def count_outcome(y: Any, exposure: Floats, sample: Sample) -> tuple[Outcome, Mask]:
    """Code counts, and mark the rows that have some exposure.

    Fractions are no counts, so their variance may be any multiple of their mean. If it is a small
    one, they are put in the unit at which the two are equal.
    """
    counts = read_counts(y, exposure, sample.omega > 0)
    is_used = (sample.omega > 0) & (exposure > 0)
    if sample.repeats @ is_used == 1:
        raise ValueError("A fit needs several rows, but n_samples = 1.")
    if not counts[is_used].any():
        raise ValueError("y has no events: every count is 0, so nothing can be estimated.")
    counts, exposure, sample, unit = counts[is_used], exposure[is_used], sample.rows(is_used), 1.0
    if (counts % 1).any():
        expected = exposure * (sample.omega @ counts / (sample.omega @ exposure))
        pearson = np.average((counts - expected) ** 2 / expected, weights=sample.omega)
        unit = min(max(float(pearson), 1e-8 * expected.mean()), 1.0)
        sample = replace(sample, robust=True)
    return Outcome(
        d=counts / unit, sample=sample, offset=np.log(exposure / unit), unit=unit
    ), is_used
