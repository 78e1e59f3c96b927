"""Time and peak memory on large data."""

import tracemalloc

import numpy as np

from scenarios import ESTIMATORS, Scenario, arguments, print_table, seconds

SIZES = [(10_000, 1000), (100_000, 20), (1_000_000, 20)]


def measure(model, n, p):
    rest = {} if model == "logistic" else {"censoring": "uniform", "censored": 0.4}
    X, y = Scenario(model, p / n, 1.5, n=n, correlation=0.8, **rest).draw(np.random.default_rng(0))

    def work(calibrate=False):
        ESTIMATORS[model](calibrate=calibrate).fit(X, y).summary()

    floor = min(seconds(lambda: X.T @ X) for _ in range(3))
    total = seconds(work)
    row = {
        "work": f"{model}, {n:,} by {p:,}",
        "seconds": round(total, 2),
        "time / X'X": round(total / floor),
    }
    for name, calibrate in [("peak / X", False), ("with calibrate", True)]:
        tracemalloc.start()  # numpy reports its arrays to it; X is already allocated
        work(calibrate)
        row[name] = round(tracemalloc.get_traced_memory()[1] / X.nbytes, 1)
        tracemalloc.stop()
    return row


def main():
    save = arguments(__doc__).parse_args().save
    rows = [measure(model, n, p) for n, p in SIZES for model in ("logistic", "weibull", "cox")]
    print_table("fit and summary; memory is beyond X itself", rows, save and f"{save}/scale.csv")


if __name__ == "__main__":
    main()
