"""The studies on which R made the reference values. Run this file to make them again."""

import json
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from lifelines import datasets

from sklearn_debias import survival_target

FOLDER = Path(__file__).parent / "reference"
FORMULA = "bs(age, df=4) + log(pnodes) + horTh * tgrade"
#: Formulas as R's textbooks write them, on the columns of ``gbsg2``. Both programs get this text.
TEXTBOOK = [
    "age + horTh",
    "pmax(age, tsize, pnodes) + log(pnodes, 2)",
    "age %in% horTh",
    "I(!age > 50 | pnodes == '1') + I(age %% 2)",
    "factor(tgrade, c('II', 'III', 'I')) + bs(age, df=4, Boundary.knots=c(20, 90))",
    "age + I(age^2)",
    "age + I(age^2) + I(age^3 / 1000) + tgrade",
    "poly(age, 3) + menostat",
    "poly(tsize, 2, raw=TRUE)",
    "ns(age, df=3) + horTh",
    "ns(tsize, 4) * horTh",
    "ns(pnodes, df=3)",
    "ns(age, knots=c(60, 45))",
    "ns(age, knots=c(45, 55), Boundary.knots=c(35, 70)) + tgrade",
    "bs(age, df=5)",
    "bs(age, knots=c(60, 45), degree=2)",
    "log(pnodes) + log(progrec + 1) + sqrt(estrec)",
    "log1p(progrec) * horTh",
    "exp(-0.12 * pnodes) + I((age / 50)^-2) + I((age / 50)^(-0.5))",
    "factor(pmin(pnodes, 4)) + age",
    "factor(tgrade) * age",
    "factor(tgrade, levels=c('III', 'II', 'I')) + horTh",
    "horTh * menostat * tgrade",
    "(age + horTh + tgrade)^2",
    "(age + tsize + horTh)^3 - age:tsize:horTh",
    "tgrade / age",
    "tgrade + horTh %in% tgrade",
    "horTh + horTh:age",
    "age * (horTh + tgrade)",
    "I((age > 50) + (tsize > 20) + (pnodes > 3))",
    "I((age > 50) & (horTh == 'yes')) + tgrade",
    "ifelse(progrec > 20, 1, 0) + I(tgrade != 'I')",
    "scale(age) * scale(tsize) + I(estrec / (progrec + 1))",
    "1 + pmax(age - 50, 0) + age + I(log2(tsize)^2)",
    "I(age > 50 & horTh == 'yes') + I(tsize < 15 | pnodes < 2)",
    "I(age > 50):tsize",
    "I(age > 50) / tsize + horTh",
    "age:tsize + tsize:I(pnodes > 3)",
    "horTh + I(age > 50):horTh + I(age > 50):pnodes",
    "abs(age > 50):tsize + pmax(age > 60, pnodes > 3):progrec",
    "I(!(pnodes > 3) * age) + I(tsize * !progrec - 1)",
    "I((!progrec) > pnodes - 2)",
    "I((age > 50 & pnodes > 3) == (tsize > 20))",
    "I((progrec & estrec) == (tsize > 20))",
    "I(age * pnodes %% 3) + I(tsize / -age %% 97)",
    "age * tsize %in% horTh",
    "pnodes / age %in% horTh + tgrade",
    "bs(age, df=6, Boundary.knots=c(40, 65))",
    "bs(tsize, df=4, degree=2, Boundary.knots=c(60, 15))",
    "bs(age, knots=c(4.5, 6) * 10) + ns(tsize, knots=c(2, 3) * 10)",
]


def lung():
    """The NCCTG lung cancer cohort (Loprinzi et al., 1994), in 18 institutions, with tied times."""
    frame = datasets.load_lung()[["inst", "time", "status", "age", "sex", "ph.ecog"]].dropna()
    frame = frame.rename(columns={"status": "event", "ph.ecog": "ecog"}).reset_index(drop=True)
    frame["time"] = np.ceil(frame["time"] / 10)
    # Weights that give each sex the same share of each decade of age.
    decade = frame["age"].clip(50, 79) // 10
    sizes = [frame.groupby(keys)["age"].transform("size") for keys in (decade, [decade, "sex"])]
    return frame.assign(weight=sizes[0] / sizes[1])


def heart():
    """The Stanford heart transplant study (Crowley and Hu, 1977), as start-stop rows."""
    frame = datasets.load_stanford_heart_transplants()
    return frame.rename(columns={"start": "entry", "stop": "time"})


def recur():
    """Recurrent soreness in 400 people (Hosmer and Lemeshow, 1999)."""
    frame = datasets.load_recur().rename(columns=str.lower).drop(columns="event")
    return frame.rename(columns={"time0": "entry", "time1": "time", "censor": "event"})


def gbsg2():
    """The German Breast Cancer Study Group's trial (Schumacher et al., 1994)."""
    return datasets.load_gbsg2().rename(columns={"cens": "event"})


def cancer():
    """Deaths from breast cancer in 301 counties (Rice, 2007), and a factor of their order."""
    frame = sm.datasets.cancer.load_pandas().data
    size = np.log(frame["population"])
    return frame.assign(size=size, part=np.array([*"abc"])[np.arange(301) % 3])


def many():
    """Three thousand weighted pairs, for which every model is wrong."""
    rng, ids = np.random.RandomState(0), np.arange(6000) // 2
    a, b, c = rng.randn(3000)[ids], rng.randn(6000), 1.0 * (rng.rand(6000) < 0.3)
    noise = rng.randn(3000)[ids] + rng.randn(6000) * np.exp(b / 3)
    time, limit = np.exp((a + c + a * b / 2 + noise) / 2), 4 * rng.rand(6000)
    columns = {"a": a, "b": b, "c": c, "id": ids, "weight": np.exp(a / 3) + rng.rand(6000)}
    return pd.DataFrame(columns | {"time": np.minimum(time, limit), "event": 1 * (time <= limit)})


def causes():
    """The lung cancer cohort, with every third death put down to another cause."""
    frame = lung()
    return frame.assign(cause=frame["event"] * (1 + (np.arange(len(frame)) % 3 == 0)))


def skewed_causes():
    """A skewed marker whose log drives both causes, under heavy censoring that starts early."""
    rng = np.random.RandomState(0)
    level, age, arm = rng.randn(300), rng.randn(300), rng.randint(2, size=300)
    log_rates = np.array([0 * age, level / 2 + arm - 1.5, level / 2 + 1.5 * age])
    times = rng.exponential(np.exp(-log_rates))
    times[1] += 0.1  # so that some rows are censored before the first event
    columns = {"marker": np.exp(level), "age": age, "arm": arm}
    return pd.DataFrame(columns | {"time": times.min(axis=0), "cause": times.argmin(axis=0)})


STUDIES = {
    study.__name__: cache(study)
    for study in (lung, heart, recur, gbsg2, cancer, many, causes, skewed_causes)
}
#: The covariates of each study, and then its ids.
COLUMNS = {
    "lung": ["age", "sex", "ecog", "inst"],
    "many": ["a", "b", "c", "id"],
    "heart": ["age", "year", "surgery", "transplant", "id"],
    "recur": ["age", "treat", "id"],
}


def target(model, frame):
    if model == "logistic":
        return frame["event"]
    return survival_target(time=frame["time"], event=frame["event"], entry=frame.get("entry"))


@cache
def reference():
    return json.loads((FOLDER / "values.json").read_text())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, study in STUDIES.items():
            study().to_csv(Path(folder) / f"{name}.csv", index=False)
        (Path(folder) / "formulas.txt").write_text("\n".join(TEXTBOOK) + "\n")
        lines = subprocess.check_output(["Rscript", FOLDER / "values.R"], cwd=folder, text=True)
    (FOLDER / "values.json").write_text("{\n" + ",\n".join(lines.splitlines()) + "\n}\n")
