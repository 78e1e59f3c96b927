"""Times that are only known to lie between two bounds."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .survival_target import columns_of, interval_data


def interval_target(*, lower: ArrayLike, upper: ArrayLike) -> NDArray[np.void]:
    """Build the ``y`` of interval-censored times, for the parametric models.

    Each event fell in ``(lower, upper]``. The four kinds of row may be mixed freely.

    Parameters
    ----------
    lower : array-like of shape (n_samples,)
        The last time at which the event had not happened. 0 makes the row left-censored.
    upper : array-like of shape (n_samples,)
        The first time at which it had. If that equals ``lower`` the time is exact, and
        ``numpy.inf`` makes the row right-censored.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields ``lower`` and ``upper``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import interval_target
    >>> interval_target(lower=[0, 3, 5, 12], upper=[3, 6, 5, np.inf]).tolist()
    [(0.0, 3.0), (3.0, 6.0), (5.0, 5.0), (12.0, inf)]
    """
    data = interval_data(*columns_of(lower=lower, upper=upper))
    y = np.empty(len(data.time), dtype=[("lower", np.float64), ("upper", np.float64)])
    y["lower"], y["upper"] = data.lower, np.where(data.event, data.time, np.inf)
    return y
