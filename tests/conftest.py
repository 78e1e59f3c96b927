import gc
import os
import sys

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from sklearn_debias import AssumptionDisplay, CoefficientDisplay

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=10)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the collector the imported modules, on which it would spend a tenth of the run."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """Threads only slow matrices of this size."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def _undrawn(monkeypatch):
    """Skip the drawing, which takes most of a display's time, where only its numbers matter."""
    for display in (AssumptionDisplay, CoefficientDisplay):
        monkeypatch.setattr(display, "plot", lambda self, **options: self)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
