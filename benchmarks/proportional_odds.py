"""Size and power of the test of proportional odds."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import norm

import sklearn_debias as sd
from scenarios import arguments, cell, print_table, replicate

SIZE = (0.03, 0.07)
CLUSTER_SIZE = 6


@dataclass(frozen=True)
class Study:
    """Correlated columns, of which a third are Gaussian, a third binary and a third skewed.

    The first has half of the signal's variance. ``sizes`` are the classes' expected numbers of
    rows. With ``widening``, the noise grows with the first column, against proportional odds.
    """

    sizes: tuple[int, ...]
    p: int
    theta: float = 1.2
    sampling: str = ""
    widening: float = 0.0

    def __str__(self):
        words = [f"classes of {'/'.join(map(str, self.sizes))}", f"p={self.p}", f"θ={self.theta:g}"]
        if self.sampling:
            words.append(self.sampling)
        if self.widening:
            words.append("false model")
        return ", ".join(words)

    def draw(self, n, rng):
        latent = rng.standard_normal((n, self.p))
        noise = rng.standard_normal(n)
        ids = np.arange(n) // CLUSTER_SIZE
        if self.sampling == "clusters":  # a Gaussian copula keeps each row's own law
            latent = (latent + rng.standard_normal((n, self.p))[ids]) / np.sqrt(2)
            noise = (noise + rng.standard_normal(n)[ids]) / np.sqrt(2)
        X = lfilter([np.sqrt(0.84)], [1, -0.4], latent)
        X[:, 1::3] = (X[:, 1::3] > 1) / 0.37
        X[:, 2::3] = np.exp(0.6 * X[:, 2::3]) / 0.8
        others = (-1) ** np.arange(self.p - 1) / np.sqrt(self.p - 1)
        eta = X @ np.append(1.0, others) * self.theta / np.sqrt(2)
        logistic_noise = norm.logcdf(noise) - norm.logsf(noise)
        frame = pd.DataFrame(X).add_prefix("x")
        if self.sampling == "clusters":
            frame["id"] = ids
        return frame, eta + np.exp(self.widening * X[:, 0]) * logistic_noise

    def run(self, rng):
        n = sum(self.sizes)
        _, census = self.draw(10 * n, rng)
        thresholds = np.quantile(census, np.cumsum(self.sizes)[:-1] / n)
        X, latent = self.draw(n, rng)
        y = np.digitize(latent, thresholds)
        weights = rng.lognormal(0.3 * X["x0"], 0.4) if self.sampling == "weights" else None
        fit = sd.DebiasedOrdinalRegression(
            cluster="id" if "id" in X else None,
            weight_type="counts" if weights is None else "sampling",
        ).fit(X, y, weights)
        rejects = sd.proportional_odds_test(fit, X, y, sample_weight=weights)["p_value"] < 0.05
        names = {"x0": "strong", "x1": "binary", "x2": "skewed", "(global)": "global"}
        return {label: rejects[name] for name, label in names.items()}


STUDIES = [
    Study((100, 100, 100), 4),
    Study((30, 30, 30, 10), 4),
    Study((100, 100, 100), 60),
    Study((100, 100, 100), 60, theta=0.0),
    Study((60,) * 5, 60, theta=2.5),
    Study((120, 100, 70, 10), 30),
    Study((120, 100, 70, 10), 60),
    Study((10, 90, 100, 100), 60, theta=2.0),
    Study((100, 10, 90, 100), 60),
    Study((30, 30, 30, 10), 20),
    Study((120,) * 4, 6, sampling="clusters"),
    Study((120,) * 4, 48, sampling="clusters"),
    Study((120,) * 4, 48, sampling="weights"),
    Study((100, 100, 100), 4, widening=0.25),
    Study((100, 100, 100), 60, widening=0.25),
]


def main():
    args = arguments(__doc__, replicates=2000).parse_args()
    rows = []
    for study in STUDIES:
        if re.search(args.only, str(study)):
            found = replicate(Study.run, study, args.replicates)
            target = None if study.widening else SIZE
            rates = {name: cell(values, target, error=False) for name, values in found.items()}
            rows.append({"study": str(study)} | rates)
    print_table("proportional_odds", rows, args.save and f"{args.save}/proportional_odds.csv")


if __name__ == "__main__":
    import proportional_odds  # workers can unpickle the classes of a module, but not of a script

    proportional_odds.main()
