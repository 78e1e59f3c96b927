"""Public data, prepared once for all the benchmarks.

The cohorts come from the SurvSet package (Drysdale, 2022), which names their sources.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.preprocessing import PolynomialFeatures, scale

from sklearn_debias import survival_target

#: Columns that leak the outcome, or that repeat others.
COHORTS = {
    "support2": ["num_surv2m", "num_surv6m", "fac_sfdm2", "fac_dnr", "fac_dzclass", "fac_num_co"],
    "flchain": ["fac_chapter", "num_sample_yr"],
    "smarto": [],
    "vlbw": [],
    "prostate": [],
    "Dialysis": [],
    "NSBCD": [],
    "DLBCL": [],
}
#: The files that the user may supply, with their outcomes. The manual credits their sources.
FILES = {"ionosphere": "Class", "endometrial": "HG"}
FILES |= dict.fromkeys(["alzheimer", "dhfr", "cells", "spam", "churn", "vehicle"], "Class")


@cache
def cohort(name):
    """Return a frame and its times. Numbers are imputed, and the commonest level comes first."""
    from SurvSet.data import SurvLoader

    data = SurvLoader().load_dataset(name)["df"].query("time > 0").reset_index(drop=True)
    X = data.drop(columns=["pid", "event", "time", *COHORTS[name]])
    for column in X:
        if column.startswith("fac_"):
            cells = X[column].astype(str)
            X[column] = pd.Categorical(cells, cells.value_counts().index)
        else:
            X[column] = X[column].astype(float).fillna(X[column].median())
    return X, survival_target(time=data["time"], event=data["event"])


def dummies(frame):
    """Code a frame as an array, as every peer can read it. Unless it is wide, it has full rank."""
    X = pd.get_dummies(frame, drop_first=True).to_numpy(dtype=float)
    return X[:, independent(X)] if X.shape[1] < len(X) else X


def independent(X):
    """Tell which columns vary, and are not explained by the earlier ones."""
    centred, kept = X - X.mean(axis=0), np.zeros(X.shape[1], dtype=bool)
    basis = np.empty((len(X), 0))
    for j, column in enumerate(centred.T):
        rest = column - basis @ (column @ basis)
        if np.ptp(X[:, j]) and rest @ rest > 1e-9 * (column @ column):
            basis, kept[j] = np.column_stack([basis, rest / np.linalg.norm(rest)]), True
    return kept


def tables(folder=None):
    """Return every set as an array with its classes, and those that have times with those."""
    from lifelines.datasets import load_gbsg2, load_rossi
    from sksurv.datasets import load_breast_cancer as load_genes

    timed = {name: cohort(name) for name in COHORTS}
    for name, data, time, event in [
        ("gbsg2", load_gbsg2(), "time", "cens"),
        ("rossi", load_rossi(), "week", "arrest"),
    ]:
        y = survival_target(time=data.pop(time), event=data.pop(event))
        timed[name] = data, y
    X, y = load_genes()
    timed["genes"] = X, survival_target(time=y["t.tdm"], event=y["e.tdm"])
    timed = {name: (dummies(X), y) for name, (X, y) in timed.items()}
    labelled = {name: (dummies(X), np.asarray(y)) for name, (X, y) in classes(folder).items()}
    return labelled | {name: (X, y["event"]) for name, (X, y) in timed.items()}, timed


def classes(folder=None):
    """Return the sets whose outcome is a class, with those of ``FILES`` that are in ``folder``."""
    loaders = {"breast cancer": load_breast_cancer, "wine": load_wine, "digits": load_digits}
    found = {name: load(return_X_y=True, as_frame=True) for name, load in loaders.items()}
    for name, outcome in FILES.items():
        if folder and (path := Path(folder) / f"{name}.csv").exists():
            data = pd.read_csv(path)
            found[name] = data.drop(columns=outcome), data[outcome].astype("category").cat.codes
    return found


def counts():
    """Return the sets whose outcome is a count."""
    from lifelines.datasets import load_gbsg2, load_rossi
    from statsmodels.datasets import anes96, randhie

    visits, found = randhie.load_pandas().data, {}
    for name, data, outcome in [
        ("randhie visits", visits, "mdvis"),
        ("anes96 news", anes96.load_pandas().data, "TVnews"),
        ("gbsg2 nodes", load_gbsg2(), "pnodes"),
        ("rossi convictions", load_rossi(), "prio"),
    ]:
        X, y = dummies(data.drop(columns=outcome)), data[outcome].to_numpy()
        products = PolynomialFeatures(include_bias=False).fit_transform(scale(X))
        found |= {name: (X, y), f"{name}, quadratic": (products[:, independent(products)], y)}
    return found


#: For a set that was collected for another outcome, the measurement that is predicted instead.
MEASURED = {
    "alzheimer": "tau",
    "cells": "width_ch_1",
    "vehicle": "Comp",
    "smarto": "num_systbp",
    "vlbw": "num_bwt",
    "support2": "num_meanbp",
    "prostate": "num_wt",
}


def measurements(folder=None):
    """Return the sets whose outcome is a measurement. In a panel, that is its first marker."""
    from sklearn.datasets import load_diabetes
    from sksurv.datasets import load_breast_cancer as load_genes
    from statsmodels.datasets import star98, statecrime

    frames = {name: cohort(name)[0] for name in COHORTS}
    frames |= {name: X for name, (X, _) in classes(folder).items()}
    found = {name: (frames[name], MEASURED[name]) for name in MEASURED if name in frames}
    for panel in {"DLBCL", "NSBCD", "dhfr"} & frames.keys():
        found[panel] = frames[panel], frames[panel].columns[0]
    schools = star98.load_pandas().data.copy()
    above, below = schools.pop("NABOVE"), schools.pop("NBELOW")
    found["star98"] = schools.assign(share=above / (above + below)), "share"
    found["statecrime"] = statecrime.load_pandas().data, "murder"
    found["genes"] = load_genes()[0], "size"
    found["diabetes"] = load_diabetes(as_frame=True).frame, "target"

    sets = {
        name: (dummies(frame.drop(columns=outcome)), frame[outcome].to_numpy(dtype=float))
        for name, (frame, outcome) in sorted(found.items())
    }
    X, y = sets["diabetes"]
    products = PolynomialFeatures(include_bias=False).fit_transform(scale(X))
    return sets | {"diabetes, quadratic": (products[:, independent(products)], y)}


@cache
def real_study(name, folder):
    """Return a real design as an array, its own outcome, and the name of that outcome's model."""
    if name in FILES:
        data = pd.read_csv(Path(folder) / f"{name}.csv")
        return dummies(data.drop(columns="Class")), data["Class"].to_numpy(), "logistic"
    if name == "breast cancer":
        return *load_breast_cancer(return_X_y=True), "logistic"
    if name == "digits":
        X, y = load_digits(return_X_y=True)
        return X, y > 4, "logistic"
    if name == "genes":
        from sksurv.datasets import load_breast_cancer as load_genes

        X, y = load_genes()
        return dummies(X), survival_target(time=y["t.tdm"], event=y["e.tdm"]), "cox"
    X, y = cohort(name)
    return dummies(X), y, "cox"
