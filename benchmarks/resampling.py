"""The bootstrap, with outcomes simulated from a known truth on real, non-Gaussian columns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

from scenarios import arguments, cell, print_table, replicate
from sklearn_debias import DebiasedLogisticRegression, bootstrap

THETA = 1.5


@dataclass(frozen=True)
class RealColumns:
    X: np.ndarray

    def __str__(self):
        return "real columns"


def trial(data, rng):
    X = data.X
    truth = rng.normal(size=X.shape[1]) * (np.arange(X.shape[1]) % 2)
    truth *= THETA / np.std(X @ truth)
    y = X @ truth + rng.logistic(size=len(X)) > 0
    model = DebiasedLogisticRegression().fit(X, y)
    resampled = bootstrap(model, X, y, n_resamples=100, random_state=rng)
    found = {"failed": resampled.n_failed}
    for name, table in [("rs", model.summary()[1:]), ("bootstrap", resampled.summary()[1:])]:
        covered = ((table.ci_lower <= truth) & (truth <= table.ci_upper)).to_numpy()
        found[name, "slope"] = table.estimate @ truth / (truth @ truth)
        found[name, "predictor slope"] = (X @ table.estimate) @ (X @ truth) / len(X) / THETA**2
        found[name, "null coverage"] = covered[truth == 0].mean()
        found[name, "other coverage"] = covered[truth != 0].mean()
    return found


def main():
    parser = arguments(__doc__, replicates=60)
    parser.add_argument(
        "--csv", help="a table whose numeric columns are used; default: breast cancer"
    )
    args = parser.parse_args()
    frame = pd.read_csv(args.csv) if args.csv else load_breast_cancer(as_frame=True).data
    frame = frame.select_dtypes("number")
    X = scale(frame.loc[:, frame.nunique() > 1].to_numpy(dtype=float))
    found = replicate(trial, RealColumns(X), args.replicates)
    measures = ["slope", "predictor slope", "null coverage", "other coverage"]
    rows = [
        {"method": label} | {key: cell(found[name, key]) for key in measures}
        for name, label in [("rs", "RS correction"), ("bootstrap", "with bootstrap")]
    ]
    title = f"{X.shape[0]} by {X.shape[1]}; {found['failed'].sum():.0f} resamples failed"
    print_table(title, rows, args.save and f"{args.save}/resampling.csv")


if __name__ == "__main__":
    main()
