"""Calibration and the worst loss of ``calibrate=True``, from sparse to dense and at any width."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from scenarios import arguments, cell, print_table, replicate
from sklearn_debias import DebiasedLogisticRegression

ROWS, THETA = 200, 2.0
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


@dataclass(frozen=True)
class Sparse:
    """Independent Gaussian columns, of which so many have Gaussian effects."""

    real: int | None
    zeta: float

    def __str__(self):
        return f"{self.real or 'all'} real, p/n = {self.zeta:g}"


def trial(case, rng):
    X = rng.standard_normal((ROWS, round(case.zeta * ROWS)))
    truth = rng.standard_normal(X.shape[1]) * (np.arange(X.shape[1]) < (case.real or np.inf))
    truth *= THETA / np.linalg.norm(truth)
    y = X @ truth + rng.logistic(size=ROWS) > 0
    model = DebiasedLogisticRegression(calibrate=True).fit(X, y)
    # On new rows the fitted and the true predictor are jointly Gaussian, so quadrature is exact.
    coef, weights = model.calibrated_coef_[0], _WEIGHTS / _WEIGHTS.sum()
    spread = np.linalg.norm(coef)
    along = coef @ truth / spread
    risk = expit(along * _NODES[:, None] + np.sqrt(THETA**2 - along**2) * _NODES) @ weights

    def loss(z):
        return -weights @ (risk * log_expit(z) + (1 - risk) * log_expit(-z))

    slope = 0.0  # by symmetry, the recalibrated intercept is 0
    for _ in range(12):
        fitted = expit(slope * _NODES)
        slope += (
            weights @ (_NODES * (risk - fitted)) / (weights @ (_NODES**2 * fitted * (1 - fitted)))
        )
    null = loss(np.log(y.mean() / (1 - y.mean())))
    return {
        "slope": slope / spread,
        "loss": loss(model.calibrated_intercept_ + spread * _NODES) / null,
    }


def main():
    args, rows = arguments(__doc__, replicates=1000).parse_args(), []
    cases = (Sparse(real, zeta) for real in (3, 30, None) for zeta in (0.2, 0.98, 1.02, 5))
    for case in (case for case in cases if re.search(args.only, str(case))):
        found = replicate(trial, case, args.replicates)
        rows.append(
            {
                "study": str(case),
                "calibration slope": cell(found["slope"], (0.9, 1.1)),
                "loss / no columns": cell(found["loss"], error=False),
                "at worst": f"{found['loss'].max():.3f}"
                + " (!)" * bool(found["loss"].max() > 1.15),
            }
        )
    print_table("Sparse and wide", rows, args.save and f"{args.save}/sparsity.csv")


if __name__ == "__main__":
    main()
