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


STUDIES = {study.__name__: cache(study) for study in (lung, heart, recur, gbsg2, cancer, many)}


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
        lines = subprocess.check_output(["Rscript", FOLDER / "values.R"], cwd=folder, text=True)
    (FOLDER / "values.json").write_text("{\n" + ",\n".join(lines.splitlines()) + "\n}\n")
