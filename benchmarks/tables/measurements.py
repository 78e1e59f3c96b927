"""The linear model under outliers, limits of detection and unequal variances."""

from dataclasses import dataclass

import numpy as np
import statsmodels.api as sm
from scipy.special import ndtri

from sklearn_debias import DebiasedLinearRegression, interval_target

from ..measures import cell, coefficient_intervals, covered, intervals, slope, squared_error, width
from ..running import table

REPLICATES = 3000
NOISES = {
    "t with 2 df": lambda rng, n: rng.standard_t(2, n),
    "normal": lambda rng, n: rng.standard_normal(n),
    "logistic": lambda rng, n: rng.logistic(size=n),
}
#: The standard deviation of the noise, given the first column.
SPREADS = {"abs(x)": np.abs, "exp(x / 2)": lambda x: np.exp(x / 2), "1": np.ones_like}
UNDER_THE_LIMIT = 0.4


@dataclass(frozen=True)
class Study:
    """Independent Gaussian columns with Gaussian effects. ``setting`` is what the table varies."""

    n: int
    p: int
    setting: str | float

    def __str__(self):
        return f"{self.size}, {self.setting}"

    @property
    def size(self):
        return f"{self.n} by {self.p}"

    def draw(self, rng, theta=1.0):
        """Return the columns, and coefficients that give the predictor this spread."""
        coef = rng.standard_normal(self.p)
        X = rng.standard_normal((self.n, self.p))
        return X, theta * coef / np.linalg.norm(coef)


def cells(found, targets):
    return {name: cell(values, targets.get(name), error=False) for name, values in found.items()}


@table("outliers")
def outliers(run):
    """Logistic noise beside least squares, under three laws of the noise."""
    studies = [Study(n, p, noise) for n, p in [(200, 60), (50, 5)] for noise in NOISES]
    rows = []
    for study in run.choose(studies):
        found = run.simulate(outliers_trial, study, run.count(REPLICATES))
        rows.append(
            {
                "study": study.size,
                "noise": study.setting,
                "squared error over LS": f"{np.median(found['error']):.2f}",
                "at worst": f"{found['error'].max():.2f}",
                "covered": cell(found["covered"], (0.935, 0.97), error=False),
                "LS covered": cell(found["LS covered"], error=False),
                "width over LS": f"{np.median(found['width']):.2f}",
            }
        )
    return rows


def outliers_trial(study, rng):
    X, coef = study.draw(rng)
    y = X @ coef + NOISES[study.setting](rng, study.n)
    ours = coefficient_intervals(DebiasedLinearRegression(noise="logistic").fit(X, y))
    plain = coefficient_intervals(DebiasedLinearRegression().fit(X, y))
    return {
        "error": squared_error(ours[0], coef) / squared_error(plain[0], coef),
        "covered": covered(ours, coef).mean(),
        "LS covered": covered(plain, coef).mean(),
        "width": width(ours).mean() / width(plain).mean(),
    }


@table("detection")
def detection(run):
    """Measurements of which 40% are under a limit of detection, beside maximum likelihood."""
    studies = [Study(300, 90, theta) for theta in (0.5, 1.0, 2.0)]
    studies += [Study(100, 30, 1.0), Study(60, 5, 1.0)]
    targets = {"slope": (0.97, 1.03), "scale": (0.97, 1.03), "covered": (0.935, 0.965)}
    rows = []
    for study in run.choose(studies):
        found = run.simulate(detection_trial, study, run.count(REPLICATES))
        row = {"study": study.size, "signal": study.setting} | cells(found, targets)
        worst = np.abs(np.log(found["scale"])).argmax()
        row["worst scale"] = f"{found['scale'][worst]:.2f}"
        rows.append(row)
    return rows


def detection_trial(study, rng):
    theta = study.setting
    X, coef = study.draw(rng, theta)
    value = X @ coef + rng.standard_normal(study.n)
    limit = ndtri(UNDER_THE_LIMIT) * np.hypot(theta, 1)
    y = interval_target(lower=np.where(value < limit, -np.inf, value), upper=value.clip(limit))
    fit = DebiasedLinearRegression().fit(X, y)
    ours = coefficient_intervals(fit)
    found = {
        "slope": slope(fit.coef_, coef),
        "scale": fit.scale_,
        "covered": covered(ours, coef).mean(),
    }
    if fit.alpha_:
        return found
    raw = intervals(fit.summary(raw=True)[1:])
    return found | {
        "ML slope": slope(fit.raw_coef_, coef),
        "ML scale": fit.raw_scale_,
        "ML covered": covered(raw, coef).mean(),
        "width over ML": width(ours).mean() / width(raw).mean(),
    }


@table("unequal_variances")
def unequal_variances(run):
    """Robust intervals where the first column sets the noise's spread, beside HC1 and HC3."""
    studies = [Study(200, 80, spread) for spread in SPREADS]
    studies += [Study(200, 20, "abs(x)"), Study(50, 20, "abs(x)")]
    targets = {"covered": (0.93, 1), "width": (0.95, 1.05)}
    rows = []
    for study in run.choose(studies):
        found = run.simulate(unequal_trial, study, run.count(REPLICATES))
        rows.append({"study": study.size, "noise's SD": study.setting} | cells(found, targets))
    return rows


def unequal_trial(study, rng):
    """Widths are over that of an interval from the true standard error."""
    X, coef = study.draw(rng)
    deviations = SPREADS[study.setting](X[:, 0])
    y = X @ coef + deviations * rng.standard_normal(study.n)
    ours = coefficient_intervals(DebiasedLinearRegression(robust=True).fit(X, y))
    with_ones = sm.add_constant(X)
    true_error = np.linalg.norm(np.linalg.pinv(with_ones)[1] * deviations)
    true_width = 2 * ndtri(0.975) * true_error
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
