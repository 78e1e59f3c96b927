"""Multiple imputation beside R's mice, IterativeImputer and complete cases.

Every imputer sees the outcome, and is followed by our corrected fit and Rubin's rules. This needs
``Rscript`` and its package mice.
"""

import os
import re
import subprocess
import tempfile
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from scipy.special import expit
from scipy.stats import rankdata
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

import sklearn_debias as sd
from datasets import cohort
from scenarios import arguments, cell, print_table, ratio, seconds

MODELS = {
    "logistic": sd.DebiasedLogisticRegression,
    "cox": sd.DebiasedCoxPH,
    "linear": sd.DebiasedLinearRegression,
}
IMPUTATIONS = 10
LEVEL = 0.95
#: The standard deviation of the true predictor.
SIGNAL = {"logistic": 1.5, "cox": 1.0, "linear": 1.0}
#: Columns of two cohorts that were almost wholly recorded. Every second one is made incomplete.
REAL_COLUMNS = {
    "support2": (
        "num_age num_crea num_meanbp fac_ca num_hrt num_wblc num_resp fac_dzgroup num_temp num_sps "
        "fac_sex fac_diabetes num_sod num_hday num_num_co num_scoma"
    ),
    "smarto": (
        "num_age num_bmi fac_sex fac_cerebral num_length num_hdl fac_periph num_glut num_chol "
        "num_packyrs fac_aaa num_imt"
    ),
}
MICE = """
files <- commandArgs(TRUE)
for (file in files[-1]) {
  study <- read.csv(file, stringsAsFactors = TRUE, na.strings = "")
  start <- Sys.time()
  imputed <- mice::mice(study, m = as.integer(files[1]), printFlag = FALSE, seed = 1)
  cat(as.numeric(Sys.time() - start, units = "secs"), "\\n")
  write.csv(mice::complete(imputed, "long")[names(study)], file, row.names = FALSE, na = "")
}
"""


@dataclass(frozen=True)
class Design:
    """``columns`` is a number of Gaussian ones, the name of a cohort, or "interaction"."""

    model: str
    n: int
    columns: int | str

    def __str__(self):
        return f"{self.model}, {self.n} by {self.columns}"

    def estimator(self, **params):
        formula = "lab * arm + age + site" if self.columns == "interaction" else None
        return MODELS[self.model](formula=formula, **params)


class Study(NamedTuple):
    X: pd.DataFrame  # with missing cells
    whole: pd.DataFrame
    y: np.ndarray
    truth: pd.Series
    scale: pd.Series  # each coefficient's column's standard deviation
    incomplete: list[str]


def gaussian_columns(rng, n, p):
    """Neighbours have a correlation of 0.5."""
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = X[:, j - 1] / 2 + X[:, j] * np.sqrt(0.75)
    return pd.DataFrame(X).add_prefix("x")


def real_columns(rng, n, name):
    """Draw a cohort's rows, without the 1% whose values are most extreme in each column."""
    X = cohort(name)[0][REAL_COLUMNS[name].split()]
    numbers = X.select_dtypes("number")
    X = X[(numbers <= numbers.quantile(0.99)).all(axis=1)]
    X = X.astype(dict.fromkeys(X.select_dtypes("category"), str))
    for column in X.filter(like="fac_"):
        X[column] = "L" + X[column].rank(method="dense").astype(int).astype(str)
    return X.iloc[rng.choice(len(X), n, replace=False)].reset_index(drop=True)


def trial_columns(rng, n):
    age = rng.standard_normal(n)
    return pd.DataFrame(
        {
            "age": age,
            "lab": np.exp(0.2 * age + 0.4 * rng.standard_normal(n)) * 2 - 2.2,
            "arm": np.arange(n) % 2,
            "site": np.array(list("abc"))[np.digitize(age / 2 + rng.logistic(size=n), [-0.5, 1])],
        }
    )


def dummies(X):
    coded = pd.get_dummies(X, prefix_sep="[", drop_first=True, dtype=float)
    return coded.rename(columns=lambda name: f"{name}]" if "[" in name else name)


def draw_outcome(model, predictor, rng):
    """Return ``y``, and a number for each row by which its cells may go missing."""
    n = len(predictor)
    if model == "logistic":
        y = (predictor + rng.logistic(size=n) > 0).astype(int)
        return y, y
    if model == "linear":
        y = predictor + rng.standard_normal(n)
        return y, y
    time, limit = rng.exponential(np.exp(-predictor)), 4 * rng.random(n)
    return sd.survival_target(time=np.minimum(time, limit), event=time <= limit), time <= limit


def draw_study(design, seed):
    """Half of the columns lack a quarter of their cells, by a complete column and the outcome."""
    rng = np.random.default_rng([zlib.crc32(str(design).encode()), seed])
    if design.columns == "interaction":
        whole = trial_columns(rng, design.n)
        coded = dummies(whole).assign(**{"lab:arm": whole["lab"] * whole["arm"]})
        truth = pd.Series([0.4, 0.4, -0.5, 0.5, 0.0, 0.6], coded.columns)
    else:
        draw = gaussian_columns if isinstance(design.columns, int) else real_columns
        whole = draw(rng, design.n, design.columns)
        coded = dummies(whole)
        signs = rng.permutation(np.resize([1.0, 0.0, -1.0, 0.0], coded.shape[1]))
        truth = signs / coded.std()
        truth *= SIGNAL[design.model] / (coded @ truth).std()
    predictor = ((coded - coded.mean()) @ truth).to_numpy()
    y, seen_outcome = draw_outcome(design.model, predictor, rng)

    X = whole.copy()
    incomplete = list(whole.columns[1::2])
    complete = whole[whole.columns[::2]].select_dtypes("number")
    by_outcome = rankdata(seen_outcome) / design.n - 0.5
    for name in incomplete:
        by_column = rankdata(complete.iloc[:, rng.integers(complete.shape[1])]) / design.n - 0.5
        chance = expit(-1.2 + 2 * by_column + 1.5 * by_outcome)
        X[name] = X[name].mask(rng.random(design.n) < chance)
    return Study(X, whole, y, truth, coded.std(), incomplete)


def outcome_columns(y):
    """Give a peer the outcome. For times that is the event and Nelson and Aalen's hazard."""
    if y.dtype.names is None:
        return pd.DataFrame({"outcome": y})
    order = np.argsort(y["time"])
    hazard = np.cumsum(y["event"][order] / np.arange(len(y), 0, -1))[np.argsort(order)]
    return pd.DataFrame({"event": y["event"].astype(int), "hazard": hazard})


def run_mice(studies, count):
    """Return each study's imputed frames, and the seconds that mice took for each."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "impute.R")
        script.write_text(MICE)
        files = [Path(folder, f"{k}.csv") for k in range(len(studies))]
        for study, file in zip(studies, files, strict=True):
            study.X.join(outcome_columns(study.y)).to_csv(file, index=False)
        command = ["Rscript", script, str(count), *files]
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        times = subprocess.check_output(command, stderr=subprocess.DEVNULL, env=one_thread)
        frames = []
        for study, file in zip(studies, files, strict=True):
            stacked = pd.read_csv(file)[study.X.columns]
            frames.append([stacked[k * len(study.X) :][: len(study.X)] for k in range(count)])
    return frames, [float(time) for time in times.split()]


def iterative_frames(study):
    """IterativeImputer takes only numbers, so it draws each dummy of a factor as a number."""
    coded = dummies(study.whole)
    for name in study.incomplete:
        own = [label for label in coded if label.split("[")[0] == name]
        coded.loc[study.X[name].isna(), own] = np.nan
    table = coded.join(outcome_columns(study.y))
    for seed in range(IMPUTATIONS):
        imputer = IterativeImputer(
            sample_posterior=True, max_iter=5, skip_complete=True, random_state=seed
        )
        yield pd.DataFrame(imputer.fit_transform(table), columns=table.columns)[coded.columns]


def table_of(method, design, study, seed, mice_frames):
    estimator = design.estimator()
    if method == "ours":
        imputer = sd.MultipleImputation(estimator, n_imputations=IMPUTATIONS, random_state=seed)
        return imputer.fit(study.X, study.y).summary()
    if method == "no cell missing":
        return estimator.fit(study.whole, study.y).summary()
    if method == "complete cases":
        is_complete = study.X.notna().all(axis=1).to_numpy()
        return estimator.fit(study.X[is_complete], study.y[is_complete]).summary()
    frames = mice_frames
    if method == "IterativeImputer":
        frames = list(iterative_frames(study))
        if design.columns == "interaction":
            frames = [frame.assign(**{"lab:arm": frame["lab"] * frame["arm"]}) for frame in frames]
        estimator.set_params(formula=None)
    fits = [type(estimator)(**estimator.get_params()).fit(frame, study.y) for frame in frames]
    return sd.pooled_summary(fits)


def measures(table, study):
    """Score a table against the truth, with each coefficient per standard deviation."""
    columns = ["estimate", "ci_lower", "ci_upper"]
    estimate, lower, upper = table.reindex(study.truth.index)[columns].to_numpy().T
    scale = study.scale.to_numpy()
    truth = study.truth.to_numpy()
    missed_by = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    is_real = truth != 0
    return {
        "slope": (estimate * scale**2) @ truth / (scale**2 @ truth**2),
        "covered": np.mean(missed_by[is_real] == 0),
        "width": np.mean((upper - lower) * scale),
        "score": np.mean((upper - lower + 2 / (1 - LEVEL) * missed_by) * scale),
    }


def batch(method, design, seeds):
    """Measure one method on some studies. One that it cannot fit in full has NaN measures."""
    warnings.simplefilter("ignore")
    studies = [draw_study(design, seed) for seed in seeds]
    frames = run_mice(studies, IMPUTATIONS)[0] if method == "mice" else [None] * len(seeds)
    rows = []
    for seed, study, mice_frames in zip(seeds, studies, frames, strict=True):
        try:
            found = measures(table_of(method, design, study, seed, mice_frames), study)
        except ValueError:
            if method == "ours":
                raise
            found = {"score": np.nan}
        rows.append(found if np.isfinite(found["score"]) else dict.fromkeys(found, np.nan))
    return pd.DataFrame(rows, columns=["slope", "covered", "width", "score"], dtype=float)


def simulate(function, method, design, replicates):
    batches = [range(start, start + 10) for start in range(0, replicates, 10)]
    work = (delayed(function)(method, design, seeds) for seeds in batches)
    return pd.concat(Parallel(n_jobs=-1)(work), ignore_index=True)


#: The rows and the columns of each design, and the share of ``--replicates`` that it gets. Studies
#: with many coefficients need fewer.
SIZES = [
    (500, 10, 1.0),
    (300, 30, 0.3),
    (200, 50, 0.2),
    (230, "support2", 0.4),
    (100, "support2", 0.4),
    (600, "smarto", 0.5),
    (120, "interaction", 2.0),
]
PEERS = ["mice", "IterativeImputer", "complete cases", "no cell missing"]


def inference(args):
    """Return our own table, and that of the peers."""
    peer_batch = Memory(args.cache, verbose=0).cache(batch)
    ours_rows, peer_rows = [], []
    for n, columns, share in SIZES:
        for model in MODELS:
            design = Design(model, n, columns)
            if not re.search(args.only, f"inference {design}"):
                continue
            replicates = round(share * args.replicates)
            ours = simulate(batch, "ours", design, replicates)
            peers = {name: simulate(peer_batch, name, design, replicates) for name in PEERS}
            whole_width = peers["no cell missing"]["width"]
            ours_rows.append(
                {
                    "study": str(design),
                    "slope": cell(ours["slope"], (0.92, 1.08)),
                    "covered": cell(ours["covered"], (0.93, 1.0), error=False),
                    "width over no cell missing": f"{(ours['width'] / whole_width).median():.2f}",
                    "at worst": f"{(ours['width'] / whole_width).max():.1f}",
                    "score over mice's": ratio(ours["score"], peers["mice"]["score"], most=1.03),
                }
            )
            cells = {name: peer_cell(peers[name], ours) for name in PEERS}
            peer_rows.append({"study": str(design)} | cells)
            print(ours_rows[-1], peer_rows[-1], flush=True)
    return {"imputation": ours_rows, "imputation_peers": peer_rows}


def peer_cell(found, ours):
    """Give a peer's slope, its coverage, and its interval score over ours."""
    fitted = found["score"].notna()
    if fitted.mean() < 0.9:
        return f"fails in {1 - fitted.mean():.0%}"
    score = found["score"].mean() / ours["score"][fitted].mean()
    return f"{found['slope'].mean():.2f}; {found['covered'].mean():.3f}; {score:.2f}"


def prediction_trial(n, p, seed):
    """Predict 4,000 new rows, which lack cells as often, but whatever their outcome."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    X = gaussian_columns(rng, n + 4000, p)
    predictor = X.to_numpy() @ rng.permutation(np.resize([1.0, 0.0, -1.0, 0.0], p))
    y, _ = draw_outcome("logistic", SIGNAL["logistic"] * predictor / predictor.std(), rng)
    X.iloc[:, 1::2] = X.iloc[:, 1::2].mask(rng.random((len(X), p // 2)) < 0.25)

    calibrated = sd.DebiasedLogisticRegression(calibrate=True)
    imputer = sd.MultipleImputation(calibrated, n_imputations=IMPUTATIONS, random_state=seed)
    ours = imputer.fit(X[:n], y[:n])
    by_means = make_pipeline(SimpleImputer(), calibrated).fit(X[:n], y[:n])
    losses = [log_loss(y[n:], fit.predict_proba(X[n:])) for fit in (ours, by_means)]
    slope = sd.validate(ours, X[n:], y[n:]).loc["calibration_slope", "estimate"]
    noise = imputer.set_params(estimator__calibrate=False, n_imputations=2)
    of_noise = sd.validate(noise, X[:n], rng.permutation(y[:n]), cv=5)
    return {
        "slope": slope,
        "loss": losses[0] / losses[1],
        "noise": of_noise.loc["concordance", "estimate"],
    }


def prediction(args):
    rows = []
    for n, p in [(500, 10), (300, 30), (200, 50)]:
        work = (delayed(prediction_trial)(n, p, seed) for seed in range(args.replicates // 4))
        found = pd.DataFrame(Parallel(n_jobs=-1)(work))
        rows.append(
            {
                "study": f"{n} by {p}",
                "calibration slope": cell(found["slope"]),
                "log loss over filling with means": cell(found["loss"]),
                "C of noise": cell(found["noise"], (0.48, 0.52)),
            }
        )
    return {"imputation_prediction": rows}


def speed(args):
    """Time 20 imputations with their fits, beside mice's imputing alone, on one thread."""
    rows = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for n in (1000, 4000, 16000):
            study = draw_study(Design("logistic", n, 50), 0)
            imputer = sd.MultipleImputation(sd.DebiasedLogisticRegression(), random_state=0)
            ours = min(seconds(imputer.fit, study.X, study.y) for _ in range(2))
            row = {"study": f"{n:,} by 50", "seconds for 1,000 rows": f"{1000 * ours / n:.2f}"}
            if n == 1000:
                mice = min(run_mice([study, study], 20)[1])
                row["time over mice's"] = f"{ours / mice:.3f}"
            rows.append(row)
    return {"imputation_speed": rows}


def main():
    parser = arguments(__doc__, replicates=100)
    parser.add_argument("--cache", metavar="FOLDER", help="keep the peers' results there")
    args = parser.parse_args()
    tables = inference(args)
    for part in (prediction, speed):
        if re.search(args.only, part.__name__):
            tables |= part(args)
    for name, rows in tables.items():
        if rows:
            print_table(name, rows, args.save and f"{args.save}/{name}.csv")


if __name__ == "__main__":
    main()
