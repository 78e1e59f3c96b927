"""Multiple imputation beside R's mice, IterativeImputer and complete cases.

Every imputer sees the outcome, and is followed by our corrected fit and Rubin's rules.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import rankdata
from sklearn.base import clone
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

import sklearn_debias as sd

from ..designs import (
    ESTIMATORS,
    SmallTrial,
    chain,
    cohort,
    draw_binary,
    draw_exponential,
    named,
    site_following,
)
from ..measures import (
    cell,
    covered,
    covers,
    interval_score,
    intervals,
    ratio,
    rejection_rate,
    seconds,
    slope,
    width,
)
from ..peers import mice, outcome_columns
from ..running import seeded, stack, table

IMPUTATIONS = 10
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

# --- The studies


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
        return ESTIMATORS[self.model](formula=formula, **params)


class Study(NamedTuple):
    X: pd.DataFrame  # with missing cells
    whole: pd.DataFrame
    y: np.ndarray
    truth: pd.Series
    scale: pd.Series  # each coefficient's column's standard deviation
    incomplete: list[str]


def real_columns(rng, n, name):
    """Draw a cohort's rows, without the 1% whose values are most extreme in each column."""
    X = cohort(name)[0][REAL_COLUMNS[name].split()]
    numbers = X.select_dtypes("number")
    X = X[(numbers <= numbers.quantile(0.99)).all(axis=1)]
    X = X.astype(dict.fromkeys(X.select_dtypes("category"), str))
    for column in X.filter(like="fac_"):
        X[column] = "L" + X[column].rank(method="dense").astype(int).astype(str)
    return X.iloc[rng.choice(len(X), n, replace=False)].reset_index(drop=True)


def gaussian_columns(rng, n, p):
    return named(chain(rng, n, p, 0.5))


def trial_columns(rng, n):
    age = rng.standard_normal(n)
    return pd.DataFrame(
        {
            "age": age,
            "lab": np.exp(0.2 * age + 0.4 * rng.standard_normal(n)) * 2 - 2.2,
            "arm": np.arange(n) % 2,
            "site": site_following(age, rng),
        }
    )


def named_dummies(X):
    """Code a frame's factors, with the names that a summary gives their levels."""
    coded = pd.get_dummies(X, prefix_sep="[", drop_first=True, dtype=float)
    return coded.rename(columns=lambda name: f"{name}]" if "[" in name else name)


def draw_outcome(model, predictor, rng):
    """Return ``y``, and a number for each row by which its cells may go missing."""
    if model == "cox":
        y = draw_exponential(predictor, 4, rng)
        return y, y["event"]
    if model == "logistic":
        y = draw_binary(predictor, rng).astype(int)
    else:
        y = predictor + rng.standard_normal(len(predictor))
    return y, y


def draw_study(design, seed):
    """Half of the columns lack a quarter of their cells, by a complete column and the outcome."""
    rng = seeded(design, seed)
    if design.columns == "interaction":
        whole = trial_columns(rng, design.n)
        coded = named_dummies(whole).assign(**{"lab:arm": whole["lab"] * whole["arm"]})
        truth = pd.Series([0.4, 0.4, -0.5, 0.5, 0.0, 0.6], coded.columns)
    else:
        draw = gaussian_columns if isinstance(design.columns, int) else real_columns
        whole = draw(rng, design.n, design.columns)
        coded = named_dummies(whole)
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


# --- Coefficients and their intervals

#: The rows and the columns of each design, and the share of the replicates that it gets. Studies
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
#: R takes long to start, so it gets so many studies at once.
BATCH = 10


@table("imputation", "imputation_peers", needs=("R:mice",))
def inference(run):
    """Slope, coverage and interval score after imputation, beside mice and other peers."""
    shares = {Design(model, n, columns): share for n, columns, share in SIZES for model in SIGNAL}
    methods = ["ours", *PEERS]
    if not run.has("R:mice"):
        methods.remove("mice")
    imputations = run.size(IMPUTATIONS, quick=2)

    our_rows = []
    peer_rows = []
    for design in run.choose(shares, quick=3):
        seeds = range(run.count(100, quick=2, share=run.size(shares[design], quick=1)))
        batches = [seeds[start : start + BATCH] for start in seeds[::BATCH]]
        found = {}
        for method in methods:
            done = run.in_parallel(measure_batch, design, batches, method, imputations)
            found[method] = stack([row for batch in done for row in batch])
        our_rows.append(our_row(design, found))
        cells = {method: peer_cell(found[method], found["ours"]) for method in methods[1:]}
        peer_rows.append({"study": str(design)} | cells)
    return {"imputation": our_rows, "imputation_peers": peer_rows}


def measure_batch(design, seeds, method, imputations):
    """Measure one method on some studies. One that a peer cannot fit in full has NaN measures."""
    studies = [draw_study(design, seed) for seed in seeds]
    by_mice = [None] * len(studies)
    if method == "mice":
        by_mice, _ = mice([(study.X, study.y) for study in studies], imputations)

    failure = dict.fromkeys(["slope", "covered", "width", "score"], np.nan)
    rows = []
    for seed, study, frames in zip(seeds, studies, by_mice, strict=True):
        try:
            found = measures(summary_by(method, design, study, seed, imputations, frames), study)
        except ValueError:
            if method == "ours":
                raise
            found = failure
        rows.append(found if np.isfinite(found["score"]) else failure)
    return rows


def summary_by(method, design, study, seed, imputations, mice_frames):
    estimator = design.estimator()
    if method == "ours":
        imputer = sd.MultipleImputation(estimator, n_imputations=imputations, random_state=seed)
        return imputer.fit(study.X, study.y).summary()
    if method == "no cell missing":
        return estimator.fit(study.whole, study.y).summary()
    if method == "complete cases":
        is_complete = study.X.notna().all(axis=1).to_numpy()
        return estimator.fit(study.X[is_complete], study.y[is_complete]).summary()
    frames = mice_frames
    if method == "IterativeImputer":
        frames = list(iterative_frames(study, imputations))
        if design.columns == "interaction":
            frames = [frame.assign(**{"lab:arm": frame["lab"] * frame["arm"]}) for frame in frames]
        estimator.set_params(formula=None)
    fits = [clone(estimator).fit(frame, study.y) for frame in frames]
    return sd.pooled_summary(fits)


def iterative_frames(study, imputations):
    """IterativeImputer takes only numbers, so it draws each dummy of a factor as a number."""
    coded = named_dummies(study.whole)
    for name in study.incomplete:
        own = [label for label in coded if label.split("[")[0] == name]
        coded.loc[study.X[name].isna(), own] = np.nan
    given = coded.join(outcome_columns(study.y))
    for seed in range(imputations):
        imputer = IterativeImputer(
            sample_posterior=True, max_iter=5, skip_complete=True, random_state=seed
        )
        yield pd.DataFrame(imputer.fit_transform(given), columns=given.columns)[coded.columns]


def measures(summary, study):
    """Score a summary against the truth, with each coefficient per standard deviation."""
    found = intervals(summary.reindex(study.truth.index))
    scale = study.scale.to_numpy()
    truth = study.truth.to_numpy()
    return {
        "slope": slope(found[0], truth, scale),
        "covered": covered(found, truth)[truth != 0].mean(),
        "width": np.mean(scale * width(found)),
        "score": np.mean(scale * interval_score(found, truth)),
    }


def our_row(design, found):
    ours = found["ours"]
    widths = ours["width"] / found["no cell missing"]["width"]
    row = {
        "study": str(design),
        "slope": cell(ours["slope"], (0.92, 1.08)),
        "covered": cell(ours["covered"], (0.93, 1.0), error=False),
        "width over no cell missing": f"{np.nanmedian(widths):.2f}",
        "at worst": f"{np.nanmax(widths):.1f}",
    }
    if "mice" in found:
        # A level that is a combination of others in some imputation has no pooled estimate.
        is_whole = np.isfinite(ours["score"])
        of_mice = found["mice"]["score"][is_whole]
        row["score over mice's"] = ratio(ours["score"][is_whole], of_mice, most=1.03)
    return row


def peer_cell(peer, ours):
    """Give a peer's slope, its coverage, and its interval score over ours."""
    is_fitted = np.isfinite(peer["score"])
    if is_fitted.mean() < 0.9:
        return f"fails in {1 - is_fitted.mean():.0%}"
    means = {key: values[is_fitted].mean() for key, values in peer.items()}
    score = means["score"] / np.nanmean(ours["score"][is_fitted])
    return f"{means['slope']:.2f}; {means['covered']:.3f}; {score:.2f}"


# --- Tests and intervals of a factor and of a skewed column


@table("imputed")
def imputed(run):
    """Coverage and the size of the tests of terms, with a factor and a skewed column imputed."""
    trials = [
        SmallTrial(model, zeta) for model in ("logistic", "cox") for zeta in (0.02, 0.1, 0.25)
    ]
    rows = []
    for trial in run.choose(trials, quick=2):
        found = run.simulate(imputed_trial, trial, run.count(1000, quick=2))
        rows.append(
            {
                "study": str(trial),
                "coverage": cell(found["coverage"], (0.93, 0.97)),
                "size": cell(found["size"], (0.03, 0.065)),
            }
        )
    return rows


def imputed_trial(trial, rng):
    """A fifth of a factor and of a skewed column is missing, more often where z0 is high.

    Half of the studies give neither an effect, for the size of their tests.
    """
    X, others = trial.other_columns(rng, taken=3)
    X["lab"] = np.exp(0.3 * X.z0 + 0.6 * rng.standard_normal(trial.n))
    has_effects = rng.integers(2) == 1
    X["site"] = site_following(X.z0, rng)
    truth = pd.Series({"lab": 0.4, "site[b]": 0.7, "site[c]": -0.3})
    if not has_effects:
        truth[:] = 0.0
    y = trial.outcome(others + np.c_[X.lab - 1, X.site == "b", X.site == "c"] @ truth, rng)
    for name in ("lab", "site"):
        X[name] = X[name].mask(rng.random(trial.n) < 0.4 * rankdata(X.z0) / trial.n)

    imputer = sd.MultipleImputation(ESTIMATORS[trial.model](), n_imputations=5, random_state=rng)
    imputer.fit(X, y)
    found = {"coverage": covers(imputer.summary().loc[truth.index], truth).mean(), "size": np.nan}
    if not has_effects:
        found["size"] = rejection_rate(sd.term_tests(imputer, X, y).p_value[["lab", "site"]])
    return found


# --- Prediction


@table("imputation_prediction")
def imputation_prediction(run):
    """Predictions for rows that lack cells, beside filling them with means."""
    designs = [Design("logistic", n, p) for n, p in [(500, 10), (300, 30), (200, 50)]]
    seeds = range(run.count(25, quick=2))
    imputations = run.size(IMPUTATIONS, quick=2)
    rows = []
    for design in run.choose(designs, quick=1):
        found = stack(run.in_parallel(prediction_trial, design, seeds, imputations))
        rows.append(
            {
                "study": f"{design.n} by {design.columns}",
                "calibration slope": cell(found["slope"]),
                "log loss over filling with means": cell(found["loss"]),
                "C of noise": cell(found["noise"], (0.48, 0.52)),
            }
        )
    return rows


def prediction_trial(design, seed, imputations):
    """Predict 4,000 new rows, which lack cells as often, but whatever their outcome."""
    n = design.n
    p = design.columns
    rng = np.random.default_rng(seed)
    X = gaussian_columns(rng, n + 4000, p)
    predictor = X.to_numpy() @ rng.permutation(np.resize([1.0, 0.0, -1.0, 0.0], p))
    y, _ = draw_outcome("logistic", SIGNAL["logistic"] * predictor / predictor.std(), rng)
    X.iloc[:, 1::2] = X.iloc[:, 1::2].mask(rng.random((len(X), p // 2)) < 0.25)

    calibrated = sd.DebiasedLogisticRegression(calibrate=True)
    imputer = sd.MultipleImputation(calibrated, n_imputations=imputations, random_state=seed)
    ours = imputer.fit(X[:n], y[:n])
    by_means = make_pipeline(SimpleImputer(), calibrated).fit(X[:n], y[:n])
    losses = [log_loss(y[n:], fit.predict_proba(X[n:])) for fit in (ours, by_means)]
    calibration_slope = sd.validate(ours, X[n:], y[n:]).loc["calibration_slope", "estimate"]
    noise = imputer.set_params(estimator__calibrate=False, n_imputations=2)
    of_noise = sd.validate(noise, X[:n], rng.permutation(y[:n]), cv=5)
    return {
        "slope": calibration_slope,
        "loss": losses[0] / losses[1],
        "noise": of_noise.loc["concordance", "estimate"],
    }


# --- Speed


@table("imputation_speed", needs=("R:mice",))
def imputation_speed(run):
    """The time of 20 imputations with their fits, beside mice's imputing alone, on one thread."""
    columns = run.size(50, quick=4)
    imputations = run.size(20, quick=2)
    rows = []
    for design in run.choose(
        [Design("logistic", n, columns) for n in (1000, 4000, 16000)], quick=1
    ):
        ours = run.alone(our_seconds, design, imputations)
        row = {
            "study": f"{design.n:,} by {columns}",
            "seconds for 1,000 rows": f"{1000 * ours / design.n:.2f}",
        }
        if design.n == 1000 and run.has("R:mice"):
            row["time over mice's"] = f"{ours / run.alone(mice_seconds, design, imputations):.3f}"
        rows.append(row)
    return rows


def our_seconds(design, imputations):
    study = draw_study(design, 0)
    imputer = sd.MultipleImputation(design.estimator(), n_imputations=imputations, random_state=0)
    with threadpool_limits(1):
        return min(seconds(imputer.fit, study.X, study.y) for _ in range(2))


def mice_seconds(design, imputations):
    study = draw_study(design, 0)
    _, times = mice([(study.X, study.y)] * 2, imputations)
    return min(times)
