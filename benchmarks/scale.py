"""Time and peak memory on large data."""

import tracemalloc
from functools import partial

import numpy as np

from scenarios import ESTIMATORS, Scenario, arguments, print_table, seconds

MODELS = ("logistic", "weibull", "cox")
SIZES = [(10_000, 1000), (100_000, 20), (1_000_000, 20)]


def draw(model, n, p):
    rest = {} if model == "logistic" else {"censoring": "uniform", "censored": 0.4}
    return Scenario(model, p / n, 1.5, n=n, correlation=0.8, **rest).draw(np.random.default_rng(0))


def measure(model, n, p):
    X, y = draw(model, n, p)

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
        row[name] = round(peak(partial(work, calibrate)) / X.nbytes, 1)
    return row


def peak(work):
    tracemalloc.start()  # numpy reports its arrays to it; X is already allocated
    work()
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found


def robust_cost(model, n, p):
    """Time the fits in turn, so that they share the machine's moods, and take each one's best."""
    X, y = draw(model, n, p)
    works = {"plain": partial(ESTIMATORS[model]().fit, X, y)}
    works["robust"] = partial(ESTIMATORS[model](robust=True).fit, X, y)
    for name, size in [("clusters of 2", 2), ("100 clusters", n // 100)]:
        works[name] = partial(ESTIMATORS[model](cluster=p).fit, np.c_[X, np.arange(n) // size], y)
    rounds = [[seconds(work) for work in works.values()] for _ in range(200 if n < 1000 else 2)]
    times, peaks = np.min(rounds, axis=0), np.array([peak(work) for work in works.values()])
    cells = (f"{t:.2f}; {m:.2f}" for t, m in zip(times / times[0], peaks / peaks[0], strict=True))
    return {"work": f"{model}, {n:,} by {p}"} | dict(list(zip(works, cells, strict=True))[1:])


def main():
    save = arguments(__doc__).parse_args().save
    rows = [measure(model, n, p) for n, p in SIZES for model in MODELS]
    print_table("fit and summary; memory is beyond X itself", rows, save and f"{save}/scale.csv")
    rows = [robust_cost(model, *size) for size in [(400, 80), SIZES[-1]] for model in MODELS]
    print_table("time; memory, over a plain fit's", rows, save and f"{save}/robust_cost.csv")


if __name__ == "__main__":
    main()
