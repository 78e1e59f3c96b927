"""Compare our intervals, which ignore a survey's strata, with svyglm's on R's nhanes.

This needs ``Rscript`` and its package survey.
"""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_debias import DebiasedLogisticRegression, model_matrix

FORMULA = "factor(race) + agecat + factor(RIAGENDR)"
SCRIPT = f"""
suppressMessages(library(survey))
data(nhanes)
rows <- transform(subset(nhanes, !is.na(HI_CHOL)), unit = paste(SDMVSTRA, SDMVPSU))
table <- function(...) {{
  design <- svydesign(id = ~unit, weights = ~WTMEC2YR, data = rows, ...)
  fit <- svyglm(HI_CHOL ~ {FORMULA}, design, family = quasibinomial)
  data.frame(error = SE(fit), width = apply(confint(fit), 1, diff), df = fit$df.residual)
}}
write.csv(rows, "rows.csv")
write.csv(table(strata = ~SDMVSTRA), "stratified.csv")
write.csv(table(), "unstratified.csv")
"""
SHUFFLES = 2000


def from_r():
    """Return the rows, and svyglm's tables with and without the strata."""
    with TemporaryDirectory() as folder:
        subprocess.run(["Rscript", "-"], input=SCRIPT, text=True, cwd=folder, check=True)
        names = ("rows", "stratified", "unstratified")
        return [pd.read_csv(Path(folder, f"{name}.csv"), index_col=0) for name in names]


def unit_influences(model, rows):
    """Return each primary unit's influence on the maximum likelihood coefficients."""
    X = np.column_stack([np.ones(len(rows)), model_matrix(model, rows).drop(columns="unit")])
    risk = expit(X @ model.summary(raw=True)["estimate"].to_numpy())
    weights = rows["WTMEC2YR"].to_numpy()
    information = (X.T * weights * risk * (1 - risk)) @ X
    scores = X * (weights * (rows["HI_CHOL"].to_numpy() - risk))[:, None]
    influences = pd.DataFrame(scores @ np.linalg.inv(information))
    return influences.groupby(rows["unit"].to_numpy()).sum().to_numpy()


def design_error(influences, strata):
    """Return the standard errors from the units' spread within strata."""
    groups = [influences[strata == stratum] for stratum in np.unique(strata)]
    return np.sqrt(sum(len(group) * group.var(axis=0, ddof=1) for group in groups))


def main():
    rows, stratified, unstratified = from_r()
    model = DebiasedLogisticRegression(formula=FORMULA, cluster="unit", weight_type="sampling")
    ours = model.fit(rows, rows["HI_CHOL"], rows["WTMEC2YR"]).summary(details=True)
    width = (ours["ci_upper"] - ours["ci_lower"]).to_numpy()

    # Strata dealt at random explain nothing, so they show how far chance alone moves the ratio.
    influences = unit_influences(model, rows)
    strata = rows.groupby("unit")["SDMVSTRA"].first().to_numpy()
    assert np.allclose(design_error(influences, strata), stratified["error"], rtol=1e-3)
    rng = np.random.default_rng(0)
    shuffled = [design_error(influences, rng.permutation(strata)) for _ in range(SHUFFLES)]
    by_chance = np.quantile(unstratified["error"].to_numpy() / shuffled, [0.025, 0.975], axis=0)

    table = {
        "error / stratified": ours["std_error"] / stratified["error"].to_numpy(),
        "by chance, from": by_chance[0],
        "to": by_chance[1],
        "width / stratified": width / stratified["width"].to_numpy(),
        "width / unstratified": width / unstratified["width"].to_numpy(),
        "our df": ours["df"],
        "stratified df": stratified["df"].to_numpy(),
    }
    print(pd.DataFrame(table).round(2).to_string())


if __name__ == "__main__":
    main()
