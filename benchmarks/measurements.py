"""The linear model under outliers, limits of detection and unequal variances."""

import re
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed
from scipy.special import ndtri

from scenarios import arguments, cell, print_table
from sklearn_debias import DebiasedLinearRegression, interval_target

NOISES = {
    "t with 2 df": lambda rng, n: rng.standard_t(2, n),
    "normal": lambda rng, n: rng.standard_normal(n),
    "logistic": lambda rng, n: rng.logistic(size=n),
}
#: The standard deviation of the noise, given the first column.
SPREADS = {"abs(x)": np.abs, "exp(x / 2)": lambda x: np.exp(x / 2), "1": np.ones_like}
UNDER_THE_LIMIT = 0.4


def study(rng, n, p, theta=1.0):
    """Return Gaussian columns, and coefficients that give the predictor this spread."""
    coef = rng.standard_normal(p)
    return rng.standard_normal((n, p)), theta * coef / np.linalg.norm(coef)


def covered(table, coef):
    return ((table["ci_lower"] <= coef) & (coef <= table["ci_upper"])).to_numpy()


def width(table):
    return (table["ci_upper"] - table["ci_lower"]).to_numpy()


def outliers(rng, n, p, noise):
    X, coef = study(rng, n, p)
    y = X @ coef + NOISES[noise](rng, n)
    ours = DebiasedLinearRegression(noise="logistic").fit(X, y).summary()[1:]
    plain = DebiasedLinearRegression().fit(X, y).summary()[1:]
    errors = [np.sum((table["estimate"] - coef) ** 2) for table in (ours, plain)]
    return {
        "error": errors[0] / errors[1],
        "covered": covered(ours, coef).mean(),
        "plain covered": covered(plain, coef).mean(),
        "width": width(ours).mean() / width(plain).mean(),
    }


def outlier_row(found):
    return {
        "squared error over LS": f"{found['error'].median():.2f}",
        "at worst": f"{found['error'].max():.2f}",
        "covered": cell(found["covered"], (0.935, 0.97), error=False),
        "LS covered": cell(found["plain covered"], error=False),
        "width over LS": f"{found['width'].median():.2f}",
    }


def detection(rng, n, p, theta):
    X, coef = study(rng, n, p, theta)
    value = X @ coef + rng.standard_normal(n)
    limit = ndtri(UNDER_THE_LIMIT) * np.hypot(theta, 1)
    y = interval_target(lower=np.where(value < limit, -np.inf, value), upper=value.clip(limit))
    fit = DebiasedLinearRegression().fit(X, y)
    ours = fit.summary()[1:]
    found = {
        "slope": fit.coef_ @ coef / theta**2,
        "scale": fit.scale_,
        "covered": covered(ours, coef).mean(),
    }
    if fit.alpha_:
        return found
    raw = fit.summary(raw=True)[1:]
    return found | {
        "ML slope": fit.raw_coef_ @ coef / theta**2,
        "ML scale": fit.raw_scale_,
        "ML covered": covered(raw, coef).mean(),
        "width over ML": width(ours).mean() / width(raw).mean(),
    }


def detection_row(found):
    targets = {"slope": (0.97, 1.03), "scale": (0.97, 1.03), "covered": (0.935, 0.965)}
    row = {name: cell(found[name], targets.get(name), error=False) for name in found}
    return row | {"worst scale": f"{found['scale'][np.log(found['scale']).abs().idxmax()]:.2f}"}


def unequal(rng, n, p, spread):
    X, coef = study(rng, n, p)
    deviations = SPREADS[spread](X[:, 0])
    y = X @ coef + deviations * rng.standard_normal(n)
    ours = DebiasedLinearRegression(robust=True).fit(X, y).summary()[1:]
    with_ones = sm.add_constant(X)
    true_width = 2 * ndtri(0.975) * np.linalg.norm(np.linalg.pinv(with_ones)[1] * deviations)
    found = {
        "covered": covered(ours, coef)[0],
        "width": width(ours)[0] / true_width,
        "others covered": covered(ours, coef)[1:].mean(),
    }
    for kind in ("HC1", "HC3"):
        lower, upper = sm.OLS(y, with_ones).fit(cov_type=kind, use_t=True).conf_int()[1]
        found[f"{kind} covered"] = lower <= coef[0] <= upper
        found[f"{kind} width"] = (upper - lower) / true_width
    return found


def unequal_row(found):
    targets = {"covered": (0.93, 1), "width": (0.95, 1.05)}
    return {name: cell(found[name], targets.get(name), error=False) for name in found}


#: For each table: one study's measures, the row that sums them up, what varies, and the designs.
TABLES = {
    "outliers": (
        outliers,
        outlier_row,
        "noise",
        [(n, p, noise) for n, p in [(200, 60), (50, 5)] for noise in NOISES],
    ),
    "detection": (
        detection,
        detection_row,
        "signal",
        [(300, 90, 0.5), (300, 90, 1.0), (300, 90, 2.0), (100, 30, 1.0), (60, 5, 1.0)],
    ),
    "unequal_variances": (
        unequal,
        unequal_row,
        "noise's SD",
        [(200, 80, spread) for spread in SPREADS] + [(200, 20, "abs(x)"), (50, 20, "abs(x)")],
    ),
}


def trial(measure, seed, design):
    warnings.simplefilter("ignore", UserWarning)
    return measure(np.random.default_rng(seed), *design)


def main():
    args = arguments(__doc__, replicates=3000).parse_args()
    for name in (name for name in TABLES if re.search(args.only, name)):
        measure, summarise, varied, designs = TABLES[name]
        rows = []
        for n, p, setting in designs:
            work = (delayed(trial)(measure, k, (n, p, setting)) for k in range(args.replicates))
            found = pd.DataFrame(Parallel(n_jobs=-1)(work)).astype(float)
            rows.append({"study": f"{n} by {p}", varied: setting} | summarise(found))
        print_table(name, rows, args.save and f"{args.save}/{name}.csv")


if __name__ == "__main__":
    main()
