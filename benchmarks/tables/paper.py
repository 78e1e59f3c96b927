"""The six figures of Massa, Jonker and Coolen (arXiv:2204.05827), and the README's."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from sklearn_debias import solve_rs

from ..designs import ESTIMATORS, draw_binary
from ..measures import cell
from ..running import table


@dataclass(frozen=True)
class Study:
    """The paper's settings in our conventions: the first coefficient alone is not zero."""

    model: str
    n: int
    zeta: float
    coef: float
    intercept: float
    rho: float = 1.0

    @property
    def p(self):
        return round(self.zeta * self.n)

    @property
    def truths(self):
        """The four parameters that the figures show."""
        truths = {
            "first coefficient": self.coef,
            "second coefficient": 0.0,
            "intercept": self.intercept,
        }
        if self.model == "logistic":
            truths["θ"] = self.coef
        elif self.model == "weibull":
            truths["shape ρ"] = self.rho
        else:
            truths["scale σ"] = 1 / self.rho
        return truths

    def draw(self, rng):
        X = rng.standard_normal((self.n, self.p))
        eta = self.coef * X[:, 0] + self.intercept
        if self.model == "logistic":
            return X, draw_binary(eta, rng)
        if self.model == "weibull":
            return X, (rng.exponential(size=self.n) / np.exp(eta)) ** (1 / self.rho)
        return X, np.exp(eta + rng.logistic(size=self.n) / self.rho)


STUDIES = {
    # The paper models -log T, so its signs are the opposite. It gives no coefficient.
    "loglogistic": [Study("loglogistic", 200, zeta, -1.0, -0.5) for zeta in (0.3, 0.5)],
    "weibull": [Study("weibull", 200, zeta, 1.0, -np.log(3), 0.5) for zeta in (0.3, 0.5)],
    # Its logit is on half our scale, and has no ML estimate at its captions' zeta = 0.5.
    "logistic": [Study("logistic", 400, zeta, 1.6, 0.4) for zeta in (0.1, 0.3)],
}
#: The places in ``Study.truths`` that each of a model's two figures shows.
FIGURES = {"coefficients": (0, 1), "nuisance": (2, 3)}


@table("paper", *(f"{model}_{kind}" for model in STUDIES for kind in FIGURES))
def paper(run):
    """The paper's six figures, and the table of their mean estimates."""
    figures = {}
    rows = []
    for model in run.choose(STUDIES):
        results = {study: run.simulate(trial, study, run.count(500)) for study in STUDIES[model]}
        for kind, places in FIGURES.items():
            figures[f"{model}_{kind}"] = histograms(results, places)
        for study, found in results.items():
            rows += mean_rows(study, found)
    return {"paper": rows} | figures


def trial(study, rng):
    X, y = study.draw(rng)
    fit = ESTIMATORS[study.model]().fit(X, y)
    if study.model == "logistic":
        raw_last = np.std(X @ fit.raw_coef_[0])
        last = fit.theta_
    elif study.model == "weibull":
        raw_last = fit.raw_rho_
        last = fit.rho_
    else:
        raw_last = fit.raw_sigma_
        last = fit.sigma_

    summary = fit.summary().loc[["x0", "x1", "(intercept)"]]
    raw = np.append(summary.raw_estimate, raw_last)
    if fit.alpha_ > 0:  # there is no maximum likelihood estimate
        raw[:] = np.nan
    return {"raw": raw, "corrected": np.append(summary.estimate, last)}


def mean_rows(study, found):
    return [
        {
            "model": study.model,
            "ζ": study.zeta,
            "parameter": name,
            "truth": round(truth, 3),
            "raw": cell(found["raw"][:, place]),
            "corrected": cell(found["corrected"][:, place]),
        }
        for place, (name, truth) in enumerate(study.truths.items())
        if truth != 0
    ]


def histograms(results, places):
    figure = Figure(figsize=(7.5, 5), dpi=90, layout="constrained")
    axes = figure.subplots(2, 2)
    for (study, found), panels in zip(results.items(), axes, strict=True):
        for ax, place in zip(panels, places, strict=True):
            draw_panel(ax, study, found, place)
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    return figure


def draw_panel(ax, study, found, place):
    name, truth = list(study.truths.items())[place]
    raw = found["raw"][:, place]
    corrected = found["corrected"][:, place]
    edges = np.linspace(*np.nanquantile([raw, corrected], [0.001, 0.995]), 40)
    ax.hist(raw[~np.isnan(raw)], edges, density=True, color="C1", alpha=0.55, label="raw")
    ax.hist(corrected, edges, density=True, color="C0", alpha=0.55, label="corrected")
    ax.axvline(truth, color="black", linestyle="--", label="truth")
    if place < 2:
        limit = solve_rs(
            study.model, study.zeta, theta=abs(study.coef), intercept=study.intercept, rho=study.rho
        )
        x = np.linspace(edges[0], edges[-1], 200)
        density = norm.pdf(x, truth, limit.v / limit.k / np.sqrt(study.p))
        ax.plot(x, density, color="black", linewidth=1, label="paper's Gaussian")
    ax.set(xlabel=name, title=f"ζ = {study.zeta}", yticks=[])


@table("readme")
def readme(run):
    """The README's figure: one logistic fit of 4,000 rows and 800 columns."""
    run.choose(["logistic"])  # which gives up unless --only matches this one design
    n, p = run.size((4000, 800), quick=(1000, 100))
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    real = np.linspace(-0.65, 0.65, 60)
    fit = ESTIMATORS["logistic"]().fit(X, draw_binary(X[:, :60] @ real, rng))

    figure = Figure(figsize=(6, 3.4), dpi=100, layout="constrained")
    ax = figure.subplots()
    ax.axline((0, 0), slope=1, color="black", linewidth=1, label="truth")
    ax.plot(real, fit.raw_coef_[0, :60], "x", color="C1", label="maximum likelihood")
    ax.plot(real, fit.coef_[0, :60], "o", color="C0", markersize=4, label="corrected")
    title = f"Logistic regression, {n} rows, {p} columns"
    ax.set(xlabel="true coefficient", ylabel="estimate", title=title)
    ax.legend(frameon=False)
    return figure
