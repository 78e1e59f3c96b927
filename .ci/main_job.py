"""Fit every estimator with an installed package that has no extras."""

from importlib.resources import files
from importlib.util import find_spec

import numpy as np
import pandas as pd

import sklearn_debias as sd

assert "site-packages" in sd.__file__
assert files(sd).joinpath("py.typed").is_file()
assert find_spec("lifelines") is None
assert find_spec("matplotlib") is None

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(2000, 200))).add_prefix("c").convert_dtypes()
signal = X.c0.to_numpy(dtype=float)


def censored(log_time):
    return pd.DataFrame({"time": np.exp(np.minimum(log_time, 1)), "event": log_time < 1})


for est, y in [
    (
        sd.DebiasedLogisticRegression(),
        pd.Series(np.where(signal > rng.logistic(size=2000), "yes", "no")),
    ),
    (sd.DebiasedWeibullRegressor(), censored(np.log(rng.exponential(size=2000)) - signal)),
    (sd.DebiasedLogLogisticAFT(), censored(signal + rng.logistic(size=2000))),
    (sd.DebiasedLogNormalAFT(), censored(signal + rng.normal(size=2000))),
    (sd.DebiasedCoxPH(), censored(np.log(rng.exponential(size=2000)) - signal)),
]:
    row = est.set_params(calibrate=True).fit(X, y).summary().loc["c0"]
    assert abs(row.estimate - 1) < 4 * row.std_error < 0.4
    assert est.score(X, y) > 0.6
    assert sd.likelihood_ratio_test(est, X, y, "c0").p_value < 1e-6
    assert sd.bootstrap(est, X, y, n_resamples=3, random_state=0).n_failed == 0
rates = sd.DebiasedPoissonRegressor(formula="c0 + bs(c1, df=4)").fit(
    X, y := rng.poisson(np.exp(signal))
)
assert sd.term_tests(rates, X, y).p_value["c0"] < 1e-6
print(f"The main job ran with pandas {pd.__version__} and numpy {np.__version__}.")
