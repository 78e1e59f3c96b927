"""The rows that inform a fit, with their outcome and design."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray
from sklearn.utils.validation import check_consistent_length

from .._typing import Floats, Mask
from .coding import Coding
from .design import Design, make_design
from .outcome import Outcome, binary_outcome, survival_outcome
from .survival_target import read_survival


@dataclass(frozen=True)
class Study:
    """Everything that a fit reads."""

    X: Floats  # coded
    coding: Coding
    outcome: Outcome
    design: Design
    classes: NDArray[Any] | None = None

    def names(self, places: Any) -> list[str]:
        """Name some columns, given their places among the kept ones."""
        return [self.coding.names[j] for j in self.design.kept[list(places)]]


def _rows(X: Floats, chosen: Mask) -> Floats:
    return X if chosen.all() else X[chosen]


def class_study(X: Floats, y: Any, counts: Floats, coding: Coding, *, intercept: bool) -> Study:
    """Read two classes."""
    outcome, classes = binary_outcome(y, counts)
    X = _rows(X, counts > 0)
    design = make_design(X, coding.names, outcome.counts, intercept=intercept)
    return Study(X, coding, outcome, design, classes)


def time_study(X: Floats, y: Any, counts: Floats, coding: Coding) -> Study:
    """Read times for a parametric model, to which a row censored at time 0 adds nothing."""
    data = read_survival(y)
    check_consistent_length(X, data.time)
    if counts.sum() == 1:
        raise ValueError("A fit needs several rows, but n_samples = 1.")
    seen = (data.time > 0) & (counts > 0)
    outcome, X = survival_outcome(data.time[seen], data.event[seen], counts[seen]), _rows(X, seen)
    return Study(X, coding, outcome, make_design(X, coding.names, outcome.counts))
