"""The outcome as the likelihood sees it, and the checks that a fit needs of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, column_or_1d

from .._text import listing, rows_where, warn
from .._typing import Floats, Indices, Mask
from .frames import to_pandas
from .times import SurvivalData

#: An interval narrower than this, in log time, is an exact time with a rounding error.
_NARROW = 1e-6
_COUNTS_ADVICE = (
    "For successes out of trials, give each group two rows, and the counts as weights: "
    "fit(np.repeat(X, 2, axis=0), np.tile([1, 0], len(X)), "
    "sample_weight=np.column_stack([successes, failures]).ravel())."
)


@dataclass(frozen=True)
class Outcome:
    """Classes or events ``d``. Each row stands for ``counts`` independent rows."""

    d: Floats
    counts: Floats
    time: Floats | None = None
    y: Floats | None = None  # log(time) - centre, for a model with a shape
    centre: float = 0.0
    width: Floats | None = None  # an event is in (y - width, y]; None if all are exact
    entry: Floats | None = None
    strata: Indices | None = None

    @cached_property
    def size(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def share(self) -> float:
        """Return the share of events, or of the second class."""
        return self.mean(self.d)

    @cached_property
    def rarer(self) -> float:
        """Return the share of the rows that bound ``z`` from the side that has fewer."""
        return min(self.share, self.mean(self.capped))

    @cached_property
    def exact(self) -> Floats:
        """Return 1 where the likelihood is a density in ``y``."""
        if self.y is None:
            return np.zeros_like(self.d)
        return self.d if self.width is None else self.d * (self.width == 0)

    @cached_property
    def span(self) -> Floats:
        """Return ``width`` where it is finite, and otherwise 0."""
        return np.zeros_like(self.d) if self.width is None else np.nan_to_num(self.width, posinf=0)

    @cached_property
    def capped(self) -> Floats:
        """Return 1 where the likelihood falls to 0 as ``z`` grows."""
        if self.time is None:
            return 1 - self.d
        return np.ones_like(self.d) if self.width is None else 1.0 * np.isfinite(self.width)

    def events_first(self) -> Floats:
        """Return the times, with each event just ahead of any censoring that ties with it."""
        assert self.time is not None
        return np.where(self.d == 1, np.nextafter(self.time, -np.inf), self.time)

    def mean(self, values: Floats) -> float:
        return float(self.counts @ values) / self.size


def binary_outcome(y: Any, counts: Floats) -> tuple[Outcome, NDArray[Any]]:
    """Code two classes as 0 and 1, and return the classes too. Rows of count 0 are dropped."""
    y = to_pandas(y)
    array = np.asarray(y)
    if array.ndim == 2 and array.shape[1] == 2:
        raise ValueError(f"y should be a 1d array of labels, not two columns. {_COUNTS_ADVICE}")
    labels = (
        array if array.ndim == 1 and array.dtype.kind != "c" else column_or_1d(array, warn=True)
    )
    if labels.dtype.names is not None:
        raise ValueError("y is a structured array, not labels. For times, use a survival model.")
    missing = pd.isna(labels) | (np.isinf(labels) if labels.dtype.kind == "f" else False)
    if missing.any():
        raise ValueError(
            f"y has missing (NaN) or infinite labels at {rows_where(missing)}. Drop those rows."
        )
    if labels.dtype == object:  # as from pandas' nullable types
        labels = pd.Series(labels, dtype=object).infer_objects().to_numpy()
        if labels.dtype == object and len({type(label) for label in labels}) > 1:
            raise ValueError(
                "y mixes labels of different types. Make them all text or all numbers."
            )
    if labels.dtype.kind == "f" and (labels % 1).any():
        raise ValueError(
            f"Unknown label type: continuous. y must hold two classes, not proportions or other "
            f"fractions. {_COUNTS_ADVICE}"
        )
    if labels.dtype.kind not in "biuf":
        check_classification_targets(labels)
    check_consistent_length(counts, labels)
    seen = counts > 0
    classes = np.unique(labels[seen])
    if len(classes) < 2:
        raise ValueError(
            f"y holds only one class, {listing(classes)}; a fit needs rows of two classes."
        )
    if len(classes) > 2:
        advice = _COUNTS_ADVICE if labels.dtype.kind in "iuf" else ""
        raise ValueError(
            f"Only binary classification is supported, but y holds {len(classes)} "
            f"classes: {listing(classes)}. Wrap the estimator in "
            f"sklearn.multiclass.OneVsRestClassifier. {advice}"
        )
    _check_class_order(y, *classes.tolist())
    return Outcome(1.0 * (labels[seen] == classes[1]), counts[seen]), classes


def _check_class_order(y: Any, first: Any, second: Any) -> None:
    dtype = y.dtypes.iloc[0] if isinstance(y, pd.DataFrame) else getattr(y, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        order = list(dtype.categories)
        if order.index(first) > order.index(second):
            warn(
                f"y is ordered as {second!r} < {first!r}, but classes are sorted, as everywhere in "
                f"scikit-learn. So the model is for the odds of {second!r}, and every sign is the "
                f"reverse of R's. To model {first!r}, pass y == {first!r}."
            )


def require_events(event: Mask) -> None:
    if not event.any():
        raise ValueError(
            "y has no events: every row is censored, so nothing can be estimated. "
            "Check that the indicator is True or 1 for an event."
        )


def timed_outcome(data: SurvivalData, counts: Floats) -> tuple[Outcome, Mask]:
    """Code times for a parametric model, and mark the rows that tell it anything."""
    if data.entry is not None:
        raise ValueError(
            "y has entry times, which only DebiasedCoxPH takes. Use that model, or leave entry "
            "out if every row was followed from time 0."
        )
    if (instant := data.event & (data.time == 0) & (counts > 0)).any():
        raise ValueError(
            f"y has an event at time 0 at {rows_where(instant)}, which a parametric model cannot "
            "produce. Give the interval in which it fell with interval_target, use DebiasedCoxPH, "
            "or drop the row."
        )
    seen = (data.time > 0) & (counts > 0)
    time, event, counts = data.time[seen], data.event[seen], counts[seen]
    y, width = np.log(time), None
    if data.has_intervals:
        with np.errstate(divide="ignore"):
            width = y - np.log(data.lower[seen])
        width = np.where(width > _NARROW, width, 0.0) if width.max(initial=0) > _NARROW else None
    centre = float(np.average(y, weights=counts * event)) if event.any() else 0.0
    return Outcome(event.astype(np.float64), counts, time, y - centre, centre, width), seen


def require_shape(outcome: Outcome) -> None:
    """Refuse times for which no penalty gives a finite shape."""
    y, event = outcome.y, outcome.d == 1
    assert y is not None
    require_events(event)
    if (y - (0.0 if outcome.width is None else outcome.width)).max() - y[event].min() > 1e-12:
        return
    first = np.exp(y[event].min() + outcome.centre)
    cause = f"every event is at time {first:g} and no row is followed for longer"
    if outcome.width is not None:
        cause = f"every event could have been at time {first:g}"
    elif np.ptp(y) <= 1e-12:
        cause = "all times are equal"
    raise ValueError(
        f"The shape has no finite estimate, because {cause}. A fit needs an event that is known "
        "to be earlier than some other row's time."
    )
