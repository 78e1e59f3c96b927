"""Run a tool's refits on any of joblib's backends, and leave the caller's warnings as they were.

The warning filters belong to the whole process. Two threads that each swap them and put them back
can do so out of turn, and so leave one's temporary filters in force for good.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from threading import current_thread, main_thread
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config
from sklearn.utils import check_random_state

from .._text import held_back_warnings

_Result = TypeVar("_Result")


def run_jobs(
    function: Callable[..., _Result],
    arguments: Iterable[tuple[Any, ...]],
    *,
    n_jobs: int | None,
    verbose: int = 0,
    on_done: Callable[[int], None] | None = None,
) -> list[_Result]:
    """Call a function with each tuple of arguments, under the caller's scikit-learn settings.

    ``on_done`` is told how many calls have ended, as soon as the backend lets that be known.
    """
    # scikit-learn's own Parallel would pass the settings on too, but it resets the warning filters
    # in every thread.
    config = get_config()
    jobs = (delayed(_call_with_config)(config, function, args) for args in arguments)
    try:
        parallel = Parallel(n_jobs=n_jobs, verbose=verbose, return_as="generator")
    except ValueError:  # the multiprocessing backend gives its results only all at once
        parallel = Parallel(n_jobs=n_jobs, verbose=verbose)

    # pandas and scikit-learn swap the filters in passing, so put them back once all threads end.
    restoring_filters = warnings.catch_warnings() if effective_n_jobs(n_jobs) > 1 else nullcontext()
    results = []
    with restoring_filters:
        for result in parallel(jobs):
            results.append(result)
            if on_done is not None:
                on_done(len(results))
    return results


def _call_with_config(
    config: dict[str, Any], function: Callable[..., _Result], arguments: tuple[Any, ...]
) -> _Result:
    with config_context(**config):
        return function(*arguments)


def independent_seeds(random_state: Any, count: int) -> list[np.random.SeedSequence]:
    """Return independent seeds, so that no job depends on which worker runs it."""
    if not isinstance(random_state, np.random.Generator):
        random_state = check_random_state(random_state)
    entropy = int.from_bytes(random_state.bytes(16), "little")
    return np.random.SeedSequence(entropy).spawn(count)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Record a job's warnings in place of showing them. The list is complete when the block ends.

    Other packages' warnings can be caught only by swapping the filters. Just a process's main
    thread does that, so in any other thread they are shown as usual.
    """
    with held_back_warnings() as messages:
        if current_thread() is not main_thread():
            yield messages
            return
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield messages
        messages.extend(str(warning.message) for warning in caught)
