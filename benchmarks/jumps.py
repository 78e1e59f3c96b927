"""How far the results jump where a study crosses a threshold.

Each study is fitted with the threshold a little lower and a little higher. If the fits differ,
the study lies at the threshold, and that difference is the jump.
"""

import re
import sys
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np
from sklearn.base import clone

from cases import CASES, Borrowed, Dummies, censored
from ordinary import Simulated
from scenarios import arguments, print_table, replicate
from skewed import Skewed
from sklearn_debias import _constants
from sklearn_debias._model import MODELS

#: Half a standard error.
MOST = 0.5


def gaussian(model, n, p, theta=1.5):
    return Borrowed(Simulated(model, "Gaussian", n, p, theta))


def skewed(model, columns, n=250, p=40):
    return Borrowed(Skewed(model, columns, n, p))


#: Each threshold, by how much it is moved to either side, and studies that lie near it.
THRESHOLDS = {
    "FEW_COLUMNS": (
        1.07,
        [
            *(gaussian(model, 100, 16) for model in ("logistic", "cox", "lognormal")),
            *(skewed(m, "σ=1", 150, 16) for m in ("logistic", "poisson", "cox", "weibull")),
            skewed("cox", "one σ=1", 250, 16),
        ],
    ),
    "AMPLE_INFORMATION": (
        1.2,
        [gaussian("logistic", 1700, 15), skewed("logistic", "σ=1", 1700, 15)],
    ),
    "UNEVEN_LEVERAGE": (1.05, [skewed("logistic", "σ=0.5"), skewed("logistic", "t3")]),
    "AMPLE_FOR_A_COLUMN": (1.2, [skewed("logistic", "σ=1", 1100, 20)]),
    "FIRTH_WORK": (1.2, [skewed("logistic", "σ=1", 1600, 99)]),
    "EVENTS_FOR_A_COLUMN": (1.2, [Dummies("cox", 600, 20, 18, 15, 0, 1)]),
    "LITTLE_NOISE": (1.5, [skewed("cox", "σ=1", 28000, 16)]),
    "MIN_STABILITY": (1.03, [CASES["near boundary"]]),
    "COX_FIRTH_RANK": (1.3, [gaussian("cox", 12, 5, 4)]),
    "FEW_ROWS": (1.1, [Dummies("cox", 300, 60, 1, 20, 0.5, 1)]),
    "FEW_SEEN": (1.3, [Dummies("logistic", 300, 60, 1, 28, 1.5, 1)]),
    "DOMINANT_P": (10, [Dummies("cox", 200, 40, 1, 60, 1, 0.5), skewed("logistic", "σ=0.5")]),
    "SKEWED_SHAPE": (1.3, [skewed("logistic", "σ=0.5")]),
    "SHAPE_EVIDENCE": (1.5, [Dummies("cox", 150, 30, 1, 70, 2, 0.5)]),
    "HEAVY_P": (
        1.3,
        [skewed(m, "σ=1.5") for m in ("cox", "weibull")],
    ),
    "HEAVY_SHAPE": (1.3, [skewed("cox", "σ=1")]),
    "CENSORING_FALSE_ALARM": (10, [censored("weibull", 0.2, 1.5, "dropout", n=200)]),
    "OVERDISPERSION_Z": (1.1, [gaussian("poisson", 100, 5)]),
    "THIN_SUPPORT": (1.1, [CASES["null clusters"]]),
}


@contextmanager
def moved(name, factor):
    value = getattr(_constants, name) * factor
    with ExitStack() as stack:
        for key, module in list(sys.modules.items()):
            if key.startswith("sklearn_debias.") and name in vars(module):
                stack.enter_context(patch.object(module, name, value))
        if name == "COX_FIRTH_RANK":  # of which the class took a copy
            stack.enter_context(patch.object(MODELS["cox"], "firth_rank", value))
        yield


def trial(name, factor, case, rng):
    """Return the largest move of a coefficient and of a limit, in standard errors."""
    (est, data, _, units), tables = case.draw(rng), []
    for each in (1 / factor, factor):
        with moved(name, each):
            tables.append(clone(est).fit(*data).summary().reindex(units.index))
    moves = (tables[0] - tables[1]).abs().div(sum(t["std_error"] for t in tables) / 2, axis=0)
    return {"estimate": moves["estimate"].max(), "limit": moves.filter(like="ci_").max(axis=None)}


def main():
    args, rows = arguments(__doc__, replicates=100).parse_args(), []
    for name, (factor, cases) in THRESHOLDS.items():
        for case in cases if re.search(args.only, name) else ():
            count = args.replicates // (10 if name in ("FIRTH_WORK", "LITTLE_NOISE") else 1)
            found = replicate(partial(trial, name, factor), case, count)
            row = {"threshold": name, "study": str(case)}
            row["at it"] = (crossed := found["limit"] > 1e-4).sum()
            for key, moves in found.items() if crossed.any() else ():
                middle, top = np.quantile(moves[crossed], [0.5, 0.9])
                mark = " (!)" * bool(key == "estimate" and middle > MOST)
                row |= {f"{key}, median": f"{middle:.2f}{mark}", f"{key}, 90%": f"{top:.2f}"}
            rows.append(row)
    print_table("Jumps", rows, args.save and f"{args.save}/jumps.csv")


if __name__ == "__main__":
    main()
