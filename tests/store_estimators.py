"""Store fitted estimators of a new pickle format. Existing files are never replaced."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd

from helpers import ALL, fit_quietly, make_data


class AnyNumpyUnpickler(pickle.Unpickler):
    """Arrays name ``numpy.core`` if numpy 1 saved them, and ``numpy._core`` if numpy 2 did."""

    def find_class(self, module, name):
        core = "numpy._core" if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else "numpy.core"
        return super().find_class(re.sub(r"^numpy\._?core", core, module), name)


def load(path):
    with path.open("rb") as file:
        return AnyNumpyUnpickler(file).load()


def frame(X):
    return pd.DataFrame(X, columns=["age", "dose", "weight"]).assign(flat=1.0)


def outputs(est):
    X = frame(np.linspace(-2, 2, 12).reshape(4, 3))
    found = {"summary": est.summary().to_numpy(), "covariance": est.covariance_}
    if hasattr(est, "classes_"):
        return found | {"proba": est.predict_proba(X), "interval": est.predict_proba_interval(X)}
    return found | {"median": est.predict(X), "survival": est.predict_survival(X, [0.5, 2])}


if __name__ == "__main__":
    for model in ALL:
        X, y = make_data(model, n=60, p=3)
        fits = [
            fit_quietly(model, frame(X), y, **params)
            for params in ({}, {"alpha": 0.1, "calibrate": True}, {"focus": ["dose"]})
        ]
        name = f"format{fits[0].__getstate__()['_format']}_{model}.pickle"
        with (Path(__file__).parent / "stored" / name).open("xb") as file:
            pickle.dump([(est, outputs(est)) for est in fits], file, protocol=5)
