"""Redraw the six figures of Massa, Jonker and Coolen (arXiv:2204.05827), and the README's."""

from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

from scenarios import ESTIMATORS, arguments, cell, print_table, replicate
from sklearn_debias import solve_rs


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
        last = {
            "logistic": ("θ", self.coef),
            "weibull": ("shape ρ", self.rho),
            "loglogistic": ("scale σ", 1 / self.rho),
        }
        return dict(
            [
                ("first coefficient", self.coef),
                ("second coefficient", 0.0),
                ("intercept", self.intercept),
                last[self.model],
            ]
        )


STUDIES = [
    # The paper models -log T, so its signs are the opposite. It gives no coefficient.
    [Study("loglogistic", 200, zeta, -1.0, -0.5) for zeta in (0.3, 0.5)],
    [Study("weibull", 200, zeta, 1.0, -np.log(3), 0.5) for zeta in (0.3, 0.5)],
    # Its logit is on half our scale, and has no ML estimate at its captions' zeta = 0.5.
    [Study("logistic", 400, zeta, 1.6, 0.4) for zeta in (0.1, 0.3)],
]


def trial(study, rng):
    X = rng.standard_normal((study.n, study.p))
    eta = study.coef * X[:, 0] + study.intercept
    if study.model == "weibull":
        y = (rng.exponential(size=study.n) / np.exp(eta)) ** (1 / study.rho)
    else:
        latent = eta + rng.logistic(size=study.n) / study.rho
        y = latent > 0 if study.model == "logistic" else np.exp(latent)
    est = ESTIMATORS[study.model]().fit(X, y)
    if study.model == "logistic":
        last = np.std(X @ est.raw_coef_[0]), est.theta_
    else:
        last = (
            (est.raw_rho_, est.rho_) if study.model == "weibull" else (est.raw_sigma_, est.sigma_)
        )
    table = est.summary().loc[["x0", "x1", "(intercept)"]]
    raw = np.append(table.raw_estimate, last[0])
    return {
        "raw": raw if est.alpha_ == 0 else raw * np.nan,
        "corrected": np.append(table.estimate, last[1]),
    }


def draw_panel(ax, study, found, place):
    name, truth = list(study.truths.items())[place]
    raw, corrected = found["raw"][:, place], found["corrected"][:, place]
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


def draw_readme(path):
    rng = np.random.default_rng(0)
    n, p = 4000, 800
    X, truth = rng.standard_normal((n, p)), np.r_[np.linspace(-0.65, 0.65, 60), np.zeros(p - 60)]
    est = ESTIMATORS["logistic"]().fit(X, X @ truth + rng.logistic(size=n) > 0)
    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    ax.axline((0, 0), slope=1, color="black", linewidth=1, label="truth")
    ax.plot(truth[:60], est.raw_coef_[0, :60], "x", color="C1", label="maximum likelihood")
    ax.plot(truth[:60], est.coef_[0, :60], "o", color="C0", markersize=4, label="corrected")
    ax.set(
        xlabel="true coefficient",
        ylabel="estimate",
        title=f"Logistic regression, {n} rows, {p} columns",
    )
    ax.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main():
    args = arguments(__doc__, replicates=500).parse_args()
    folder, rows = Path(args.save or "build/figures"), []
    folder.mkdir(parents=True, exist_ok=True)
    for studies in (pair for pair in STUDIES if args.only in pair[0].model):
        results = [replicate(trial, study, args.replicates) for study in studies]
        for kind, places in [("coefficients", (0, 1)), ("nuisance", (2, 3))]:
            figure, axes = plt.subplots(2, 2, figsize=(7.5, 5), layout="constrained")
            for study, found, panels in zip(studies, results, axes, strict=True):
                for ax, place in zip(panels, places, strict=True):
                    draw_panel(ax, study, found, place)
            figure.legend(
                *axes[0, 0].get_legend_handles_labels(),
                loc="outside upper center",
                ncols=4,
                frameon=False,
            )
            figure.savefig(folder / f"{studies[0].model}_{kind}.png", dpi=90)
        rows += [
            {"model": study.model, "ζ": study.zeta, "parameter": name, "truth": round(truth, 3)}
            | {key: cell(found[key][:, place]) for key in ("raw", "corrected")}
            for study, found in zip(studies, results, strict=True)
            for place, (name, truth) in enumerate(study.truths.items())
            if truth
        ]
    draw_readme(folder / "readme.png")
    print_table(f"Mean estimates; the figures are in {folder}", rows, folder / "paper.csv")


if __name__ == "__main__":
    main()
