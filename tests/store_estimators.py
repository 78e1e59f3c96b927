"""Store fitted estimators of a new pickle format. Existing files are never replaced."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_debias as sd
from helpers import ESTIMATORS, EVERY, TIMED, fit_quietly, make_data
from sklearn_debias import adjusted_risk, contrast


class AnyNumpyUnpickler(pickle.Unpickler):
    """Arrays name ``numpy.core`` if numpy 1 saved them, and ``numpy._core`` if numpy 2 did."""

    def find_class(self, module, name):
        core = "numpy._core" if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else "numpy.core"
        return super().find_class(re.sub(r"^numpy\._?core", core, module), name)


def load(path):
    with path.open("rb") as file:
        return AnyNumpyUnpickler(file).load()


def frame(X):
    return pd.DataFrame(X, columns=["age", "dose", "weight"]).assign(flat=1.0)


def outputs(est):
    X = frame(np.linspace(-2, 2, 12).reshape(4, 3))
    found = {"summary": est.summary().to_numpy(), "covariance": est.covariance_}
    if hasattr(est, "classes_"):
        return found | {"proba": est.predict_proba(X), "interval": est.predict_proba_interval(X)}
    if hasattr(est, "exposure"):
        return found | {"count": est.predict(X), "interval": est.predict_interval(X)}
    return found | {"median": est.predict(X), "survival": est.predict_survival(X, [0.5, 2])}


def study(model):
    """Return a frame with a factor, ids and exposures, its outcome, and sampling weights."""
    X, y = make_data(model, n=120, p=3)
    place = np.arange(len(X))
    X = frame(X).assign(site=np.array(list("aabac"))[place % 5], id=place // 3, years=1 + place % 2)
    return X, y, 1 + place % 7 / 4


def study_outputs(est, model):
    X = study(model)[0][:5]
    found = {"summary": est.summary(0.9).to_numpy(), "log likelihood": est.log_likelihood_}
    found["contrast"] = contrast(est, {"site[c]": 1, "site[b]": -1}).to_numpy()
    times = 0.5 if model in TIMED else None
    found["risks"] = adjusted_risk(est, X, "site", times=times, sample_weight=1).to_numpy()
    if times:
        return found | {"limits": est.predict_survival_interval(X, times)}
    return found | {"scores": getattr(est, "decision_function", est.predict)(X)}


def thin_levels():
    """Return a study in which many levels have no event. Release 0.2.0's fit to it is stored."""
    place = np.arange(210)
    X = pd.DataFrame({"age": np.sin(place), "site": pd.Categorical(place % 30)})
    return X, X["age"] + np.cos(place**2) > 1.1


def awkward():
    """Return a frame whose names and types mislead a formula. Fits of release 0.3.0 are stored."""
    rng = np.random.RandomState(0)
    X = pd.DataFrame({f"week {week}": rng.randn(300) for week in range(1, 25)})
    X = X.assign(
        age=rng.normal(52, 10, 300),
        bmi=rng.normal(28, 4, 300),
        code=rng.choice(["1", "2", "3"], 300),
        flag=rng.rand(300) < 0.4,
        grade=pd.Categorical.from_codes(rng.randint(0, 3, 300), ["low", "medium", "high"], True),
        arm=pd.Categorical.from_codes(rng.randint(0, 3, 300), [20, 5, 10], True),
    )
    X = X[["age", "bmi", *X.columns.drop(["age", "bmi"])]]
    return X, X["week 12"] + (X["grade"] >= "medium") + rng.logistic(size=300) > 0.5


def other_studies():
    """Yield an estimator and its data, for each kind of fit that format 4 added."""
    X, place = study("logistic")[0], np.arange(120)
    formula, latent = {"formula": "age + site"}, (X["age"] + 2 * np.sin(place**2)).to_numpy()
    classes, time = np.digitize(latent, [-1, 1]), np.exp(-latent).round(2) + 0.01
    for options in (formula, formula | {"calibrate": True, "cluster": "id"}):
        yield sd.DebiasedLogisticRegression(**options), X, classes
        yield sd.DebiasedOrdinalRegression(**options), X, classes
        yield sd.DebiasedFineGray(**options), X, sd.competing_target(time=time, cause=place % 7 % 3)
    is_case = latent == np.repeat(latent.reshape(-1, 3).max(axis=1), 3)
    yield sd.DebiasedConditionalLogisticRegression(strata="id", **formula), X, is_case
    wide = np.c_[latent[:40], np.sin(np.outer(place[:40] ** 2, 1 + place[:60]))]
    yield sd.DebiasedLogisticRegression(calibrate=True), wide, latent[:40] > 0


def other_outputs(est, X):
    is_timed = hasattr(est, "unique_times_")
    found = {
        "risks": est.predict_cumulative_incidence(X[:6], 1)
        if is_timed
        else est.predict_proba(X[:6])
    }
    if est.method_ == "prediction only":
        return found | {"equation": est.calibrated_coef_}
    return (
        found
        | {"summary": est.summary().to_numpy(), "raw": est.summary(raw=True).to_numpy()}
        | {"covariance": est.covariance_}
    )


#: What release 0.4.0 read in another way than later ones do. Its fits are stored.
MISREAD_FORMULAS = [
    "I(age > 50):bmi + flag:age",
    "I(!flag * age) + I(age * bmi %% 3)",
    "age * bmi %in% grade",
    "bs(age, df=5, Boundary.knots=c(25, 60))",
]


def misread_studies():
    """Yield an estimator and its data, for each of those formulas and for misread causes."""
    X, y = awkward()
    X = X[["age", "bmi", "flag", "grade"]]
    for formula in MISREAD_FORMULAS:
        yield sd.DebiasedLogisticRegression(formula=formula), X, y
    labels = np.array(["Event free", "relapse", "censored", "", "relapse", "death"])
    frame = pd.DataFrame({"time": X["bmi"].round(1), "cause": labels[np.arange(300) % 6]})
    named = frame.replace({"cause": {"": "Relapse"}})
    for y in (frame, sd.competing_target(time=named["time"], cause=named["cause"])):
        yield sd.DebiasedFineGray(cause="relapse", formula="age + flag"), X, y


def misread_outputs(est, X, y):
    is_timed = hasattr(est, "unique_times_")
    return {
        "columns": sd.model_matrix(est, X)[:8].to_numpy(),
        "summary": est.summary().to_numpy(),
        "predictions": est.predict(X[:8]) if is_timed else est.decision_function(X[:8]),
        "residuals": np.asarray(sd.residuals(est, X, y, kind="martingale"))[:8],
        "score": est.score(X, y),
        "validated": sd.validate(est, X[:150], y[:150]).loc["concordance", "estimate"],
    }


def unstable_studies():
    """Yield an estimator and its data, for fits whose penalty has changed since release 0.4.0."""
    rng = np.random.RandomState(0)
    X = rng.randn(200, 17)
    y = 1 * (X[:, 0] + rng.logistic(size=200) > 0)
    y[:2] = 2
    yield sd.DebiasedLogisticRegression(), X, y
    yield sd.DebiasedLogisticRegression(robust=True), X, y
    classes = np.argmax(np.outer(X[:70, 0], [0, 1, 2]) + rng.gumbel(size=(70, 3)), axis=1)
    yield sd.DebiasedLogisticRegression(), X[:70], classes
    latent = (2 * X[:60, 0] + rng.gumbel(size=60)).reshape(30, 2)
    is_case = (latent == latent.max(axis=1, keepdims=True)).ravel()
    pairs = np.c_[X[:60], np.arange(60) // 2]
    yield sd.DebiasedConditionalLogisticRegression(strata=[17]), pairs, is_case


def unstable_outputs(est, X, y):
    test = sd.likelihood_ratio_test(est, X, y, 1)
    return {"summary": est.summary().to_numpy(), "test": [test.statistic, test.p_value]}


def measured_studies():
    """Yield a linear model and its data, for each kind of noise, of outcome and of error."""
    X, place = study("logistic")[0], np.arange(120)
    value = (X["age"] + 2 * np.sin(place**2)).to_numpy()
    detected = sd.interval_target(lower=np.where(value < -1, -np.inf, value), upper=value.clip(-1))
    for y in (value, detected):
        for options in ({}, {"noise": "logistic", "calibrate": True}, {"cluster": "id"}):
            yield sd.DebiasedLinearRegression(formula="age + center(dose) + site", **options), X, y


def measured_outputs(est, X, y):
    return {
        "summary": est.summary().to_numpy(),
        "scale": est.scale_,
        "predictions": est.predict(X[:6]),
        "limits": est.predict_interval(X[:6], kind="observation"),
        "means": sd.adjusted_mean(est, X, "site", y=y).to_numpy(),
    }


def imputed_studies():
    """Yield an imputer and its data, in which a measurement and a factor lack cells."""
    place = np.arange(120)
    for model in ("logistic", "cox", "poisson"):
        X, y, _ = study(model)
        X = X.assign(dose=X["dose"].mask(place % 7 == 0), site=X["site"].mask(place % 11 == 0))
        inner = ESTIMATORS[model](formula="age + cr(dose, df=3) + site")
        yield sd.MultipleImputation(inner, n_imputations=3, random_state=0), X, y


def imputed_outputs(est, X, y):
    filled = pd.concat(est.complete(X))
    return {
        "summary": est.summary().to_numpy(),
        "scores": getattr(est, "decision_function", est.predict)(X[:15]),
        "doses": filled["dose"].to_numpy(),
        "sites": (filled["site"] == "a").to_numpy(dtype=float),
        "tests": sd.term_tests(est, X, y).to_numpy(),
    }


def searched_studies():
    """Yield a selector and its data, with a factor and more columns than rows."""
    rng = np.random.RandomState(0)
    X = pd.DataFrame(rng.randn(80, 100)).add_prefix("gene").assign(site=list("aabc") * 20)
    value = (2 * X["gene0"] + 3 * (X["site"] == "b") + X["gene1"] + rng.randn(80)).to_numpy()
    yield sd.DebiasedSelectFdr(sd.DebiasedLinearRegression()), X, value
    yield sd.DebiasedSelectFdr(sd.DebiasedCoxPH(), adjust_for=["gene1"]), X, np.exp(-value)


def searched_outputs(est, X, y):
    return {
        "groups": est.groups_,
        "q values": est.qvalues_,
        "summary": est.summary().select_dtypes("number").to_numpy(dtype=float),
        "kept": est.transform(X).select_dtypes("number").to_numpy()[:3],
    }


#: The studies and the outputs of each kind of estimator that format 5 added.
SINCE_FORMAT_5 = {
    "measured": (measured_studies, measured_outputs),
    "imputed": (imputed_studies, imputed_outputs),
    "searched": (searched_studies, searched_outputs),
}


def store(name, fits):
    path = Path(__file__).parent / "stored" / f"format{fits[0][0].__getstate__()['_format']}_{name}"
    with path.with_suffix(".pickle").open("xb") as file:
        pickle.dump(fits, file, protocol=5)


if __name__ == "__main__":
    studies = []
    for model in EVERY:
        X, y = make_data(model, n=60, p=3)
        fits = [
            fit_quietly(model, frame(X), y, **params)
            for params in ({}, {"alpha": 0.1, "calibrate": True}, {"focus": ["dose"]})
        ]
        store(model, [(est, outputs(est)) for est in fits])
        est = ESTIMATORS[model](
            formula="cr(age, df=3) + center(dose) * site",
            cluster="id",
            weight_type="sampling",
            **{"poisson": {"exposure": "years"}, "cox": {"strata": ["years"]}}.get(model, {}),
        ).fit(*study(model))
        studies.append((est, model, study_outputs(est, model)))
    store("studies", studies)
    others = [(est.fit(X, y), X) for est, X, y in other_studies()]
    store("others", [(est, other_outputs(est, X)) for est, X in others])
    for name, (studies_of, outputs_of) in SINCE_FORMAT_5.items():
        fits = [(est.fit(X, y), X, y) for est, X, y in studies_of()]
        store(name, [(est, outputs_of(est, X, y)) for est, X, y in fits])
