"""Build the ``y`` of a survival model from its columns."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .causes import WARNED_CAUSES, cause_codes, check_causes, distinct_causes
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
        "censoring", "alive", "none", "no event" and "event-free", whatever their case, spaces
        and punctuation. Other labels must match exactly, and those that nearly do get a warning.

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
    distinct = distinct_causes(cause_codes(causes))
    # A label such as "Event free" is left for the model to read, since a fit that was saved in
    # format 4 took it as a cause, and must go on doing so.
    codes = cause_codes(causes, any_spelling=False)
    fields = [("cause", codes.dtype), ("time", np.float64)]
    dtype = np.dtype(fields)
    if check_causes(distinct):  # so that fit does not say it again
        dtype = np.dtype(fields, metadata={WARNED_CAUSES: distinct})
    y = np.empty(len(times), dtype=dtype)
    y["cause"] = codes
    y["time"] = timed_data(times, None).time
    return y
