"""Read and check the rows that ``validate`` is given, of which no one fit sees them all."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._estimators.base import DebiasedEstimator
from .._estimators.poisson import DebiasedPoissonRegressor
from .._estimators.survival.fine_gray import DebiasedFineGray
from .._estimators.survival.time_estimator import TimeEstimator, time_model_of
from .._input.doubtful_counts import survey_warnings
from .._input.frames.libraries import to_pandas
from .._input.targets.survival_data import SurvivalData
from .._input.targets.times import read_competing, read_survival, require_cause
from .._text import warn
from .._typing import Indices


def read_times_to_validate(model: Any, y: Any) -> SurvivalData:
    """Read ``y`` as a model does. If that is not fitted yet, each fold's fit checks the causes."""
    if not isinstance(model, DebiasedFineGray):
        return read_survival(y)
    if hasattr(model, "coef_"):
        data = time_model_of(model)[0].read_outcome(y)
    else:
        data = read_competing(y, model.cause)
    require_cause(data, model.cause)
    return data


def check_counts(model: Any, X: Any, y: Any, classes: Indices, origin: Indices) -> None:
    """Warn if counts look like sampling weights. The folds cannot, since they get repeated rows.

    ``origin`` lists each row of ``X`` as often as it counts. ``classes`` numbers the rows' classes,
    if ``y`` holds those.
    """
    rows, counts = np.unique(origin, return_counts=True)
    if counts.max() == 1 or not isinstance(model, DebiasedEstimator):
        return
    outcomes: Any = classes
    time = None
    if isinstance(model, TimeEstimator):
        is_competing = isinstance(model, DebiasedFineGray)
        data = read_competing(y, model.cause) if is_competing else read_survival(y)
        outcomes = data.event
        time = data.time[rows]
    elif isinstance(model, DebiasedPoissonRegressor):
        outcomes = np.ravel(to_pandas(y))
    table = pd.DataFrame(X.toarray() if sparse.issparse(X) else to_pandas(X))
    for warning in survey_warnings(table.iloc[rows], outcomes[rows], time, counts.astype(float)):
        warn(warning)
