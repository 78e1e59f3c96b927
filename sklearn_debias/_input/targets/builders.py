"""Build the ``y`` of a survival model from its columns."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._text import listing, warn
from .causes import cause_codes
from .times import columns_of, interval_data, timed_data


def survival_target(
    *, time: ArrayLike, event: ArrayLike, entry: ArrayLike | None = None
) -> NDArray[np.void]:
    """Build the ``y`` of a right-censored data set.

    Parameters
    ----------
    time : array-like of shape (n_samples,)
        Time to the event or to censoring, in any one unit. Only the Cox model takes an
        event at time 0.
    event : array-like of shape (n_samples,)
        True or 1 where the event was seen, False or 0 where the row is censored.
    entry : array-like of shape (n_samples,), default=None
        For delayed entry, in the Cox model only: a row is at risk in ``(entry, time]``.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields ``event`` and ``time``, as scikit-survival
        uses, and ``entry`` if that is given.

    Examples
    --------
    >>> from sklearn_debias import survival_target
    >>> survival_target(time=[5, 12], event=[1, 0]).tolist()
    [(True, 5.0), (False, 12.0)]
    """
    late = {} if entry is None else {"entry": entry}
    data = timed_data(*columns_of(time=time, event=event, **late))
    fields = [("event", np.bool_), *((name, np.float64) for name in ("time", *late))]
    y = np.empty(len(data.time), dtype=fields)
    for name, _ in fields:
        y[name] = getattr(data, name)
    return y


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


def competing_target(*, time: ArrayLike, cause: ArrayLike) -> NDArray[np.void]:
    """Build the ``y`` of times that end in one of several causes, for Fine and Gray's model.

    Parameters
    ----------
    time : array-like of shape (n_samples,)
        Time to the first event of any cause, or to censoring.
    cause : array-like of shape (n_samples,)
        Whole numbers or labels. 0 is censoring, as are the labels "censor", "censored",
        "censoring", "alive", "none", "no event" and "event-free", in any case.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields ``cause`` and ``time``.

    Examples
    --------
    >>> from sklearn_debias import competing_target
    >>> competing_target(time=[5, 12, 7], cause=[1, 0, 2]).tolist()
    [(1, 5.0), (0, 12.0), (2, 7.0)]
    """
    times, causes = columns_of(time=time, cause=cause)
    causes = cause_codes(causes)
    if not np.isin(distinct := np.unique(causes).astype(np.str_), "0").any():
        warn(
            f"No row is censored: each of {listing(distinct)} was read as a cause. If one of them "
            "means censoring, recode it as 0."
        )
    y = np.empty(len(times), dtype=[("cause", causes.dtype), ("time", np.float64)])
    y["cause"], y["time"] = causes, timed_data(times, None).time
    return y
