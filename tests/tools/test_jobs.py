"""The tools that refit work on every backend, and leave the caller's warnings as they were."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Event

import lifelines
import numpy as np
import pytest
from joblib import parallel_config
from pandas.testing import assert_frame_equal
from sklearn import config_context, get_config
from sklearn.linear_model import LogisticRegression

import sklearn_debias as sd
from helpers import fit, make_data
from sklearn_debias._tools.jobs import run_jobs

PATIENCE = 30  # seconds, after which a thread that waits for another gives up


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_a_backend_changes_neither_results_nor_warnings(backend):
    X, y = make_data("cox", p=3)
    est = fit("cox", X, y)
    doubled = np.tile(X, 2)

    def results(n_jobs):
        with pytest.warns(UserWarning, match="4 of the 4 folds.*add nothing") as caught:
            table = sd.validate(est, doubled, y, cv=4, times=0.5, n_jobs=n_jobs)
        assert sum(each.category is UserWarning for each in caught) == 1
        return table, sd.bootstrap(
            est, X, y, n_resamples=4, random_state=0, n_jobs=n_jobs
        ).summary()

    with parallel_config(backend=backend):
        for serial, parallel in zip(results(1), results(2), strict=True):
            assert_frame_equal(serial, parallel)


def test_the_warnings_of_other_packages_are_counted_too():
    with pytest.warns(UserWarning, match="3 of the 3 folds.*converge"):
        sd.validate(LogisticRegression(max_iter=1), *make_data("logistic"), cv=3)


def test_threads_that_swap_the_filters_out_of_turn_leave_them_whole():
    first_in, second_in, first_out = Event(), Event(), Event()

    def job(is_first):
        if is_first:
            with warnings.catch_warnings(action="ignore"):
                first_in.set()
                second_in.wait(PATIENCE)
            first_out.set()
        else:
            first_in.wait(PATIENCE)
            with warnings.catch_warnings():
                second_in.set()
                first_out.wait(PATIENCE)
        return get_config()["working_memory"]

    before = list(warnings.filters)
    with parallel_config(backend="threading"), config_context(working_memory=7):
        assert run_jobs(job, [(True,), (False,)], n_jobs=2) == [7, 7]
    assert warnings.filters == before


def assert_heard_while_paused(monkeypatch, owner, name, work):
    """Do some work in a thread, pause it inside a method, and warn from this thread."""
    method, meeting, paused = getattr(owner, name), Barrier(2, timeout=PATIENCE), []

    def pausing(*args, **kwargs):
        if not paused:
            paused.append(True)
            meeting.wait()
            meeting.wait()
        return method(*args, **kwargs)

    monkeypatch.setattr(owner, name, pausing)
    before = list(warnings.filters)
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(work)
        meeting.wait()
        try:
            with pytest.raises(UserWarning):  # as the tests' own filter asks
                warnings.warn("from another thread", stacklevel=1)
        finally:
            meeting.wait()
        done.result()
    assert warnings.filters == before


@pytest.mark.parametrize("tool", [sd.validate, sd.ValidationDisplay.from_estimator])
@pytest.mark.parametrize("paused", [LogisticRegression, sd.DebiasedLogisticRegression])
def test_validation_silences_no_other_thread(tool, paused, monkeypatch):
    X, y = make_data("logistic", p=2)
    assert_heard_while_paused(
        monkeypatch, paused, "fit", lambda: tool(LogisticRegression(), X, y, cv=2)
    )


def test_lifelines_is_silenced_in_its_own_thread_alone(monkeypatch):
    X, y = make_data("weibull", p=2)
    quiet_fit = lifelines.WeibullAFTFitter.fit

    def noisy_fit(*args, **kwargs):
        warnings.warn("a guess at a cause", stacklevel=1)
        return quiet_fit(*args, **kwargs)

    monkeypatch.setattr(lifelines.WeibullAFTFitter, "fit", noisy_fit)
    assert_heard_while_paused(
        monkeypatch,
        lifelines.WeibullAFTFitter,
        "fit",
        lambda: fit("weibull", X, y, solver="lifelines"),
    )
