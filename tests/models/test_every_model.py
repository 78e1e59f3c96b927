"""The properties that every model of the catalogue must have, in each regime of its method."""

import copy
import inspect
import pickle
import warnings
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import sklearn_debias as sd
from every_model import DRAWS, SET_SIZE, draw
from sklearn_debias._constants import FEW_COLUMNS
from sklearn_debias._correction import focus
from sklearn_debias._inference import profile
from sklearn_debias._model import MODELS
from sklearn_debias._models.base import result_of

# Most regimes are meant to warn. numpy's RuntimeWarning remains an error.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
every_model = pytest.mark.parametrize("model", MODELS)


# --- The studies


@dataclass(frozen=True)
class Regime:
    rows: int
    columns: int
    is_skewed: bool = False
    has_factor: bool = False
    params: tuple = ()


REGIMES = {
    "few": Regime(120, 3),
    "many": Regime(200, 17, params=(("calibrate", True),)),
    "separable": Regime(48, 34),
    "factor": Regime(120, 2, has_factor=True, params=(("robust", True),)),
    "skewed": Regime(140, 16, is_skewed=True),
    "clustered": Regime(280, 16, has_factor=True, params=(("cluster", "id"),)),
}
every_regime = pytest.mark.parametrize("regime", list(REGIMES))
#: Only the solvers change here: they take cheaper steps where there are many parameters.
REGIMES["wide"] = Regime(360, 36)
#: The time at which the models of times predict.
TIME = 0.4


@dataclass(frozen=True)
class Study:
    """An unfitted estimator, what it is fitted to, and where it then predicts."""

    estimator: BaseEstimator
    X: pd.DataFrame
    y: np.ndarray
    counts: np.ndarray | None
    new: pd.DataFrame
    time: float = TIME

    @cached_property
    def fit(self):
        return clone(self.estimator).fit(self.X, self.y, self.counts)

    @cached_property
    def table(self):
        return self.fit.summary()

    @property
    def slopes(self):
        """The measurements' rows of the table, in the order of their names, class by class."""
        names = self.table.index.get_level_values(-1)
        return self.table[names.isin(self.measurements)].sort_index()

    @cached_property
    def predictions(self):
        """The results of every method that predicts, but those that return functions."""
        arguments = {"X": self.new, "times": self.time, "horizon": self.time, "q": 0.2}
        found = {}
        for name in dir(self.fit):
            method = getattr(self.fit, name, None) if name.startswith("predict") else None
            if callable(method) and not name.endswith("_function"):
                wanted = inspect.signature(getattr(self.wrapped_estimator, name)).parameters
                found[name] = method(**{key: arguments[key] for key in wanted if key in arguments})
        return found

    @property
    def wrapped_estimator(self):
        """The estimator itself, or the one within an imputer."""
        return getattr(self.estimator, "estimator", self.estimator)

    @property
    def measurements(self):
        return sorted(self.X.filter(regex=r"^x\d").columns)

    @property
    def fields(self):
        return self.y.dtype.names or ()

    def take(self, rows):
        return replace(self, X=self.X.iloc[rows], y=self.y[rows], counts=self.counts[rows])

    def with_params(self, **params):
        return replace(self, estimator=clone(self.estimator).set_params(**params))

    def with_columns(self, change):
        return replace(self, X=change(self.X), new=change(self.new))


@cache
def study_of(model, regime, seed=0):
    """Draw a study whose first two columns have an effect, and whose rows count 1 to 3 times."""
    plan, rng = REGIMES[regime], np.random.default_rng(seed)
    values = rng.standard_normal((plan.rows, plan.columns))
    if plan.is_skewed:
        values = np.exp(values) / 2 - 1
    coef = np.zeros(plan.columns)
    coef[:2] = -0.6, 0.4
    estimator, X, y = draw(model, pd.DataFrame(values).add_prefix("x"), coef, rng)
    counts = rng.choice([1, 2, 3], plan.rows, p=[0.75, 0.2, 0.05])
    if plan.has_factor:
        site = rng.choice(["a", "b", "c"], plan.rows).astype(object)
        site[rng.choice(plan.rows, 3, replace=False)] = "rare"
        X = X.assign(site=site)
    estimator.set_params(**dict(plan.params))
    if estimator.cluster:
        X = X.assign(id=np.arange(plan.rows) // SET_SIZE)
    return Study(estimator, X, y, counts, new=X[: 2 * SET_SIZE])


def labels_of(study):
    """Return the classes, or the causes, as a view of ``y``."""
    return study.y["cause"] if "cause" in study.fields else study.y


def has_many_outcomes(study):
    is_labelled = is_classifier(study.estimator) or "cause" in study.fields
    return is_labelled and len(np.unique(labels_of(study))) > 2


# A model that cannot be drawn must fail its tests, and not the collection of all the others.
DRAWN = [model for model in MODELS if model in DRAWS]
CLASSIFIERS = [model for model in DRAWN if is_classifier(study_of(model, "few").estimator)]
MANY_OUTCOMES = [model for model in DRAWN if has_many_outcomes(study_of(model, "few"))]
#: Regimes, with how many rows of a new level or class are added.
RARE_ROWS = [
    ("few", 3),
    ("many", 3),
    ("separable", 1),
    ("separable", 3),
    ("factor", 2),
    ("skewed", 1),
]
#: Separable data hardly bound the noise. So rows that the columns cannot separate are news, and
#: move the common scale: alike rows with different outcomes, or those of a new top class.
KNOWN_LIMITS = {
    *(
        f"test_a_rare_level_leaves_the_rest_alone[separable-3-{model}]"
        for model in ("logistic", "matched", "lognormal", "finegray")
    ),
    "test_a_rare_class_or_cause_leaves_the_rest_alone[separable-1-ordinal]",
    "test_a_rare_class_or_cause_leaves_the_rest_alone[separable-3-ordinal]",
}
#: Equivalent fits agree this closely. The solver stops within a millionth of a standard error.
RTOL = 1e-4


def test_every_model_has_a_way_to_draw_a_study():
    assert set(DRAWS) == set(MODELS)


@every_model
def test_the_regimes_reach_the_methods_that_they_are_named_for(model):
    fits = {regime: study_of(model, regime).fit for regime in REGIMES}
    assert {result_of(fit).model.name for fit in fits.values()} == {model}
    assert fits["few"].alpha_ == fits["many"].alpha_ == 0
    assert fits["few"].rank_ <= FEW_COLUMNS < fits["many"].rank_
    assert fits["many"].method_ != "firth"
    assert fits["separable"].alpha_ > 0
    assert len(fits["skewed"].focus_) > 0
    for fit in (fits["factor"], fits["clustered"]):
        assert "site[rare]" in fit.coef_names_[fit.focus_]


# --- Comparisons


def assert_same_choices(found, expected):
    assert found.method_ == expected.method_
    assert len(found.focus_) == len(expected.focus_)
    for name in ("k_", "alpha_", "zeta_", "theta_", "n_samples_", "n_events_"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=RTOL), name


def assert_same_table(found, expected):
    """Compare estimates and limits in standard errors, since they may well be near 0."""
    error = expected["std_error"].to_numpy()
    for name in ("estimate", "std_error", "ci_lower", "ci_upper", "raw_estimate"):
        in_errors = found[name].to_numpy() / error, expected[name].to_numpy() / error
        assert_allclose(*in_errors, rtol=RTOL, atol=RTOL, equal_nan=False, err_msg=name)
    assert_allclose(found["p_value"], expected["p_value"], atol=RTOL, equal_nan=False)


def assert_same_predictions(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        assert_allclose(found[name], expected[name], RTOL, RTOL / 10, equal_nan=False, err_msg=name)


def assert_same_results(found, expected):
    assert_same_choices(found.fit, expected.fit)
    assert_same_table(found.table, expected.table)
    assert_same_predictions(found.predictions, expected.predictions)


# --- Weights equal repeated rows


def spelt_out(study):
    """Repeat the rows. The copies of a row stay in its matched set, and in its cluster."""
    rows = np.repeat(np.arange(len(study.X)), study.counts)
    return replace(study.take(rows), counts=None)


@cache
def repeated_study_of(model, regime):
    return spelt_out(study_of(model, regime))


@every_model
@every_regime
def test_weights_equal_repeated_rows(model, regime):
    assert_same_results(repeated_study_of(model, regime), study_of(model, regime))


@pytest.mark.parametrize(
    ("model", "regime"), [*((model, "skewed") for model in MODELS), ("weibull", "clustered")]
)
def test_limits_on_work_treat_counts_and_repeated_rows_alike(model, regime, monkeypatch):
    """Lower each limit until the counted rows are just within it, and the repeated ones are not."""
    study, repeated = study_of(model, regime), repeated_study_of(model, regime)
    rows, expected = len(study.X) + 1, study.fit
    for module in (focus, profile):
        monkeypatch.setattr(module, "FIRTH_WORK", rows * (expected.rank_ + 1) ** 2)
    monkeypatch.setattr(profile, "_JOINT_WORK", rows * (len(expected.focus_) + 1) ** 2)
    counted = replace(study)  # which is fitted anew
    assert_same_results(replace(repeated), counted)
    assert counted.fit.method_ == expected.method_


@pytest.mark.parametrize(("model", "regime"), [("logistic", "skewed"), ("poisson", "few")])
def test_a_small_table_keeps_firths_fit_however_large_its_counts(model, regime, monkeypatch):
    """Rare events leave it little information, though a billion people had none."""
    study = study_of(model, regime)
    table = replace(study, counts=np.where(study.y > 0, 1, 10**7))
    found = table.fit
    assert found.method_ == "firth"
    for module in (focus, profile):
        monkeypatch.setattr(module, "FIRTH_WORK", np.inf)
    assert_same_table(found.summary(), replace(table).fit.summary())


@pytest.mark.parametrize("model", ["logistic", "multinomial", "cox"])
def test_a_wild_cell_is_tamed_whether_its_row_is_counted_or_repeated(model):
    """Two such rows stand out only among more than 900."""
    study = study_of(model, "few").with_params(calibrate=True)
    study = study.take(np.tile(np.arange(len(study.X)), 8))
    is_wild = np.arange(len(study.X)) == 0
    X = study.X.assign(x0=np.where(is_wild, 9999, study.X["x0"]))
    study = replace(study, X=X, counts=np.where(is_wild, 2, 1))
    found, expected = spelt_out(study).fit, study.fit
    assert_allclose(found.calibrated_coef_, expected.calibrated_coef_, rtol=RTOL, atol=RTOL / 10)


@every_model
def test_rows_of_weight_0_are_not_there(model):
    study = study_of(model, "factor")
    padded = study.take(np.r_[:5, : len(study.X)])
    is_ghost = np.arange(len(padded.X)) < 5
    X = padded.X.assign(x0=np.where(is_ghost, 1e9, padded.X["x0"]))
    X["site"] = np.where(is_ghost, "Another", X["site"])
    assert_same_results(replace(padded, X=X, counts=np.where(is_ghost, 0, padded.counts)), study)


# --- Order, units and labels change nothing


#: These predictions are in the unit of time.
TIMES = {"predict_mean", "predict_quantile", "predict_quantile_interval"}
#: These are scores whose origin is arbitrary, or else times.
SCORES = {"predict", "predict_risk"}


@every_model
@every_regime
def test_units_and_origins_change_nothing(model, regime):
    study, rng = study_of(model, regime), np.random.default_rng(1)
    columns = study.measurements
    units = pd.Series(10.0 ** rng.uniform(-6, 6, len(columns)), columns)
    origins = pd.Series(rng.choice([0, 2000], len(columns)), columns)
    other = study.with_columns(lambda X: X.assign(**(X[columns] + origins) * units))
    days = 365.25
    if "time" in study.fields:
        other = replace(other, y=study.y.copy(), time=days * study.time)
        other.y["time"] *= days

    assert_same_choices(other.fit, study.fit)
    table = other.slopes
    sizes = table.columns.difference(["z", "p_value"])
    table[sizes] = table[sizes].mul(units[table.index.get_level_values(-1)].to_numpy(), axis=0)
    assert_same_table(table, study.slopes)

    found, expected = dict(other.predictions), dict(study.predictions)
    for name in TIMES & found.keys():
        found[name] = found[name] / days
    if "time" in study.fields:
        for name in SCORES & found.keys():
            assert (found.pop(name).argsort() == expected.pop(name).argsort()).all(), name
    assert_same_predictions(found, expected)


def relabelled_columns(X):
    """Rename the ids and the levels so that they sort otherwise. The rare one is the reference."""
    X = X.copy()
    for name in X.columns.intersection(["set", "id"]):
        X[name] = [f"no. {7 * number % 1009}" for number in X[name]]
    if "site" in X:
        X["site"] = X["site"].map({"rare": "Avon", "c": "Bury", "b": "Cork", "a": "Deal"})
    return X


def relabelled_outcome(study):
    if "cause" in study.fields:
        causes = np.array(["censored", "relapse", "death"])[study.y["cause"]]
        y = sd.competing_target(time=study.y["time"], cause=causes)
        return replace(study.with_params(cause="relapse"), y=y)
    if is_classifier(study.estimator):
        return replace(study, y=10 * study.y**2 - 3)
    return study


@every_model
@every_regime
def test_order_and_labels_change_nothing(model, regime):
    study, rng = study_of(model, regime), np.random.default_rng(1)
    columns = rng.permutation(study.X.columns).tolist()
    other = study.take(rng.permutation(len(study.X)))
    other = relabelled_outcome(other.with_columns(lambda X: relabelled_columns(X[columns])))

    assert_same_choices(other.fit, study.fit)
    assert_same_table(other.slopes, study.slopes)

    found, expected = dict(other.predictions), dict(study.predictions)
    if is_classifier(study.estimator):
        found["predict"] = np.searchsorted(other.fit.classes_, found["predict"])
    if "time" in study.fields:
        for name in SCORES & found.keys():
            found[name], expected[name] = np.diff(found[name]), np.diff(expected[name])
    assert_same_predictions(found, expected)


# In matched sets the labels are not arbitrary: the design chose the cases.
@pytest.mark.parametrize("model", [model for model in CLASSIFIERS if model != "matched"])
@every_regime
def test_reversing_the_classes_reverses_the_effects(model, regime):
    study = study_of(model, regime)
    other = replace(study, y=-study.y)
    assert other.fit.k_ == pytest.approx(study.fit.k_, rel=RTOL)
    assert other.fit.alpha_ == pytest.approx(study.fit.alpha_, rel=RTOL)
    if study.table.index.nlevels > 1:
        assert_allclose(other.fit.coef_[::-1], study.fit.coef_, rtol=RTOL, atol=RTOL / 10)
    else:
        table = other.slopes
        mirrored = table.rename(columns={"ci_lower": "ci_upper", "ci_upper": "ci_lower"})
        mirrored[["estimate", "ci_lower", "ci_upper", "raw_estimate"]] *= -1
        assert_same_table(mirrored, study.slopes)
    chances = other.predictions["predict_proba"][:, ::-1]
    assert_allclose(chances, study.predictions["predict_proba"], atol=RTOL / 10)


# --- A rare level or class leaves the rest alone


def assert_left_alone(more, study):
    expected = study.slopes
    found = more.slopes[: len(expected)]  # without any new class's rows
    error = expected["std_error"].to_numpy()
    moves = np.abs(found["estimate"].to_numpy() - expected["estimate"].to_numpy()) / error
    assert moves.max() < 0.5
    widths = [(table["ci_upper"] - table["ci_lower"]).to_numpy() for table in (found, expected)]
    assert (widths[0] / widths[1]).max() < 1.25
    assert (found["std_error"].to_numpy() / error).max() < 1.25


def with_copies(study, rows):
    """Append a copy of each of some rows, which counts once."""
    more = study.take(np.r_[: len(study.X), rows])
    return replace(more, counts=np.r_[study.counts, np.ones(len(rows), dtype=int)])


def with_rare_level(study, count):
    """The new rows differ only in their outcomes, so they say nothing of any direction."""
    outcomes = with_copies(study, np.arange(count)).y
    more = with_copies(study, np.zeros(count, dtype=int))
    ward = np.repeat(["main", "new"], [len(study.X), count])
    return replace(more, X=more.X.assign(ward=ward), y=outcomes)


def with_rare_class(study, count):
    """The new rows lie where the fit expects them. Elsewhere they would move any estimator."""
    weights = study.counts
    if hasattr(study.fit, "thresholds_"):  # a new top class is as likely as the odds of the old
        predictor = study.X[study.measurements] @ study.slopes["estimate"]
        weights = weights * np.exp(predictor - predictor.max())
    last = labels_of(study).max()
    more = with_copies(study, np.flatnonzero(labels_of(study) == last)[:count])
    labels_of(more)[-count:] = last + 1
    X = more.X.reset_index(drop=True)
    centre = np.average(study.X[study.measurements], axis=0, weights=weights)
    X.loc[len(study.X) :, study.measurements] = centre
    return replace(more, X=X)


def expect_known_limit(request):
    if request.node.name in KNOWN_LIMITS:
        reason = "See 'Separable data' in doc/limits.rst."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))


@every_model
@pytest.mark.parametrize(("regime", "count"), RARE_ROWS)
def test_a_rare_level_leaves_the_rest_alone(model, regime, count, request):
    expect_known_limit(request)
    study = study_of(model, regime)
    assert_left_alone(with_rare_level(study, count), study)


@pytest.mark.parametrize("model", MANY_OUTCOMES)
@pytest.mark.parametrize(("regime", "count"), RARE_ROWS)
def test_a_rare_class_or_cause_leaves_the_rest_alone(model, regime, count, request):
    expect_known_limit(request)
    study = study_of(model, regime)
    assert_left_alone(with_rare_class(study, count), study)


@every_model
@pytest.mark.parametrize("seed", [0, 3])
def test_a_rare_level_does_not_hide_that_the_other_columns_separate(model, seed):
    """The level's own penalty gives a maximum, where limits can be hundreds of times too wide."""
    more = with_rare_level(study_of(model, "separable", seed), 3)
    without_level = replace(more, X=more.X.drop(columns="ward"))
    assert (more.fit.alpha_ > 0) == (without_level.fit.alpha_ > 0)
    assert (more.slopes["std_error"] / without_level.slopes["std_error"]).median() < 2


# --- k_ is in range


@every_model
@every_regime
def test_k_is_in_range(model, regime):
    fit = study_of(model, regime).fit
    if fit.alpha_:
        # A ridge shrinks, so the factor may be far below 1. The bound on the signal limits it.
        assert 0.01 < fit.k_ < 3
    else:
        # Ten rows for each column inflate by well under a half. Log times have next to no bias.
        assert 0.9 < fit.k_ < 1.5
    if fit.summary().index.nlevels == 1:  # with a predictor for each class, k_ is only a mean
        bulk = np.setdiff1d(np.arange(fit.coef_.shape[-1]), fit.focus_)
        assert_allclose(fit.k_ * fit.coef_[..., bulk], fit.raw_coef_[..., bulk], atol=1e-9)


@every_model
def test_zeta_counts_rows_and_not_clusters(model):
    study = study_of(model, "clustered")
    plain = replace(study.with_params(cluster=None), X=study.X.drop(columns="id"))
    assert study.fit.zeta_ == pytest.approx(plain.fit.zeta_)


# --- The stopping options act


@every_model
@pytest.mark.parametrize("regime", ["few", "wide", "separable", "factor"])
def test_one_step_does_not_converge_and_says_so(model, regime):
    study = study_of(model, regime)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fit = study.with_params(max_iter=1).fit
    assert (fit.n_iter_, fit.converged_) == (1, False)
    assert study.fit.converged_


@every_model
def test_a_looser_tolerance_takes_fewer_steps(model):
    studies = [study_of(model, regime) for regime in ("few", "wide", "separable")]
    saved = [study.fit.n_iter_ - study.with_params(tol=0.1).fit.n_iter_ for study in studies]
    assert min(saved) >= 0
    assert max(saved) > 0


@every_model
def test_n_iter_counts_the_steps_that_max_iter_limits(model):
    study = study_of(model, "wide")
    assert study.with_params(max_iter=study.fit.n_iter_).fit.converged_


# --- A refit leaves nothing behind, and a pickle loses nothing


def with_missing_cell(study):
    return replace(study, X=study.X.assign(x0=study.X["x0"].shift()))


def with_short_outcome(study):
    return replace(study, y=study.y[1:])


def with_bad_setting(study):
    return study.with_params(tol=-1.0)


def with_no_maximum(study):
    return study.with_params(alpha=0)


@every_model
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (with_bad_setting, "'tol' parameter"),
        (with_missing_cell, "x0"),
        (with_short_outcome, "47"),
        (with_no_maximum, "maximum likelihood estimate"),
    ],
)
def test_a_failed_refit_leaves_nothing_behind(model, spoil, cause):
    study = study_of(model, "separable")
    spoilt = spoil(study)
    estimator = copy.deepcopy(study.fit).set_params(**spoilt.estimator.get_params())
    with pytest.raises(ValueError, match=cause):
        estimator.fit(spoilt.X, spoilt.y, spoilt.counts)
    assert vars(estimator) == vars(spoilt.estimator)
    with pytest.raises(NotFittedError):
        estimator.summary()
    with pytest.raises(NotFittedError):
        estimator.predict(study.new)


@every_model
def test_a_refit_keeps_nothing_of_the_fit_before(model):
    study = study_of(model, "few")
    estimator = copy.deepcopy(study_of(model, "many").fit)
    estimator.set_params(**study.estimator.get_params()).fit(study.X, study.y, study.counts)
    assert vars(estimator).keys() == vars(study.fit).keys()
    pd.testing.assert_frame_equal(estimator.summary(), study.table)


@every_model
def test_a_pickle_keeps_the_fit(model):
    study = study_of(model, "many")
    loaded = pickle.loads(pickle.dumps(study.fit))
    pd.testing.assert_frame_equal(loaded.summary(), study.table)
    assert_allclose(loaded.predict(study.new), study.predictions["predict"])


# --- The null model


@every_model
@pytest.mark.parametrize("params", [{"robust": True}, {"cluster": "id"}, {"calibrate": True}])
def test_the_null_model_takes_every_option(model, params):
    plain = study_of(model, "clustered").with_params(formula="~ 1", cluster=None)
    study = plain.with_params(**params)
    assert study.table.index.equals(plain.table.index)
    assert study.fit.log_likelihood_ == pytest.approx(plain.fit.log_likelihood_, rel=RTOL)
    assert study.fit.describe()
    assert all(np.isfinite(numbers(each)).all() for each in study.predictions.values())


# --- Every tool works or refuses clearly


def axes(count=None):
    """Make axes without pyplot, which is slower."""
    return Figure().subplots(1, count or 1)


def data(study):
    return {"X": study.X, "y": study.y, "sample_weight": study.counts}


def times(study):
    return study.time if "time" in study.fields else None


def averaged(study):
    return data(study) | {"column": "x0", "values": [0, 1]}


def adjusted_means(study):
    """Measurements may have negative means, which have no ratio."""
    table = sd.adjusted_mean(study.fit, **averaged(study), horizon=times(study))
    return table if (table["mean"] > 0).all() else table.loc[:, :"difference_upper"]


def first_residuals(study):
    """Take one copy of each row, so that counts and repeated rows give the same."""
    return sd.residuals(study.fit, **data(study))[~study.X.index.duplicated()]


def resampled(study):
    options = {"n_resamples": 3, "random_state": 0}
    return sd.bootstrap(study.fit, **data(study), **options).summary()


def assumptions(study):
    return sd.AssumptionDisplay.from_estimator(study.fit, **data(study), ax=axes(3)).predictors


def drift(study):
    options = {"features": ["x0"], "ax": [axes()]}
    display = sd.ProportionalHazardsDisplay.from_estimator(study.fit, **data(study), **options)
    return display.ax_[0].lines[-1].get_ydata()


def validation(study):
    options = {"times": times(study), "ax": axes()}
    return sd.ValidationDisplay.from_estimator(study.fit, **data(study), **options).curve


#: Each returns some of the numbers that the tool gives.
TOOLS = {
    "AssumptionDisplay": assumptions,
    "CoefficientDisplay": lambda s: sd.CoefficientDisplay.from_estimator(s.fit, ax=axes()).table,
    "EffectDisplay": lambda s: (
        sd.EffectDisplay.from_estimator(s.fit, s.new, "x0", [0, 1], reference=2, ax=axes()).table
    ),
    "ProportionalHazardsDisplay": drift,
    "ValidationDisplay": validation,
    "adjusted_mean": adjusted_means,
    "adjusted_risk": lambda s: sd.adjusted_risk(s.fit, **averaged(s), times=times(s)),
    "bootstrap": resampled,
    "contrast": lambda s: sd.contrast(s.fit, {"x0": 1, "x1": -1}),
    "effects": lambda s: sd.effects(s.fit, s.new, "x0", [0, 1], reference=2),
    "likelihood_ratio_test": lambda s: (
        sd.likelihood_ratio_test(s.fit, features=["x0", "x1"], **data(s)).statistic
    ),
    "model_matrix": lambda s: sd.model_matrix(s.fit, s.new),
    "pooled_summary": lambda s: sd.pooled_summary([s.fit, s.fit]),
    "proportional_hazards_test": lambda s: sd.proportional_hazards_test(s.fit, **data(s)),
    "proportional_odds_test": lambda s: sd.proportional_odds_test(s.fit, **data(s)),
    "residuals": first_residuals,
    "term_tests": lambda s: sd.term_tests(s.fit, **data(s)),
    "validate": lambda s: sd.validate(s.fit, **data(s), times=times(s)),
    "concordance_scorer": lambda s: sd.metrics.concordance_scorer(s.fit, **data(s)),
    "log_likelihood_scorer": lambda s: sd.metrics.log_likelihood_scorer(s.fit, **data(s)),
    "score": lambda s: s.fit.score(**data(s)),
}
#: These take no fit.
NOT_TOOLS = {"competing_target", "interval_target", "survival_target", "metrics"}
NOT_TOOLS |= {"existence_boundary", "sample_size", "solve_rs"}
#: These wrap an estimator, or draw one that does, and are tried on every model below.
NOT_TOOLS |= {"MultipleImputation", "DebiasedSelectFdr", "DiscoveryDisplay"}

LINEAR = "linear linear_logistic"
NOT_HAZARDS = f"logistic ordinal matched poisson weibull loglogistic lognormal {LINEAR}"
#: The tools that refuse, the models that they refuse, and the cause that they must name.
REFUSALS = [
    ("AssumptionDisplay bootstrap residuals", "multinomial", "needs one linear predictor"),
    ("ProportionalHazardsDisplay proportional_hazards_test", "multinomial", "one linear predictor"),
    ("ProportionalHazardsDisplay proportional_hazards_test", NOT_HAZARDS, "need a Cox model"),
    ("proportional_odds_test", " ".join(set(MODELS) - {"ordinal"}), "needs a fit of DebiasedOrd"),
    ("ValidationDisplay validate adjusted_risk", "matched", "Matched sets .* absolute risks"),
    ("adjusted_mean", "logistic multinomial ordinal poisson finegray", "curve.*Use adjusted_risk"),
    ("adjusted_risk", LINEAR, "no risks.*use adjusted_mean"),
    ("ValidationDisplay validate", LINEAR, "known only within bounds"),
    ("adjusted_mean", "matched", "survival curve.*Report odds ratios"),
    ("bootstrap", "ordinal", "does not simulate proportional odds"),
    ("bootstrap", "matched", "does not simulate matched sets"),
    ("bootstrap", "finegray", "cannot simulate competing risks"),
    ("residuals", "ordinal", "no one number is a row's residual"),
    ("concordance_scorer", "logistic multinomial ordinal", "predicts classes"),
    ("log_likelihood_scorer", "logistic multinomial ordinal poisson", "estimator of times"),
]


def test_every_public_name_is_called_or_takes_no_fit():
    estimators = {type(study_of(model, "few").estimator).__name__ for model in MODELS}
    public = {*sd.__all__, *sd.metrics.__all__}
    assert public - estimators - NOT_TOOLS == TOOLS.keys() - {"score"}


def cause_of_refusal(tool, model, study):
    """Return the words that the tool must refuse with, or None if it must work."""
    if tool == "adjusted_risk" and model == "multinomial" and "rare class" in study.fit.describe():
        return "some classes were so rare"
    if tool == "bootstrap" and study.wrapped_estimator.cluster:
        return "simulates independent rows|needs one linear predictor"
    for tools, models, cause in REFUSALS:
        if tool in tools.split() and model in models.split():
            return cause
    return None


def numbers(result):
    if isinstance(result, pd.DataFrame):
        result = result.select_dtypes("number")
    return np.asarray(result, dtype=float)


def assert_works_or_refuses(tool, model, study):
    """Return the tool's numbers, or None after a refusal that was due."""
    cause = cause_of_refusal(tool, model, study)
    if cause is None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            found = numbers(TOOLS[tool](study))
        is_explained = any("left as NaN" in str(each.message) for each in caught)
        assert np.isfinite(found).any(), tool
        assert np.isfinite(found).all() or is_explained, tool
        return found
    with pytest.raises((ValueError, TypeError), match=cause):
        TOOLS[tool](study)
    return None


@every_model
@pytest.mark.parametrize("tool", TOOLS)
def test_a_tool_refuses_clearly_or_takes_counts_as_repeated_rows(model, tool):
    found = assert_works_or_refuses(tool, model, study_of(model, "few"))
    # These are slow, and only draw what summary, effects and validate give.
    if found is None or tool in ("CoefficientDisplay", "EffectDisplay", "ValidationDisplay"):
        return
    if (tool, model) == ("bootstrap", "logistic"):  # whose binomial draws agree only in law
        return
    expected = numbers(TOOLS[tool](repeated_study_of(model, "few")))
    assert_allclose(found, expected, rtol=RTOL, atol=RTOL / 10)


@every_model
@pytest.mark.parametrize("regime", ["separable", "clustered"])
def test_every_tool_works_or_refuses_clearly(model, regime):
    for tool in TOOLS:
        if not tool.endswith("Display"):  # which are slow, and draw what the others give
            assert_works_or_refuses(tool, model, study_of(model, regime))


@pytest.mark.parametrize("model", [model for model in DRAWN if model not in CLASSIFIERS])
def test_concordance_is_above_chance_in_the_rows_that_were_fitted(model):
    assert TOOLS["concordance_scorer"](study_of(model, "many")) > 0.6


# --- Missing cells


def wrapped(study):
    options = {"n_imputations": 2, "max_iter": 1, "random_state": 0}
    return replace(study, estimator=sd.MultipleImputation(study.estimator, **options))


@cache
def incomplete_study_of(model):
    study = wrapped(study_of(model, "few"))
    return study.with_columns(lambda X: X.assign(x1=X.x1.mask(X.index % 6 == 1)))


@every_model
def test_with_no_missing_cell_an_imputer_is_the_plain_fit(model):
    plain = study_of(model, "factor")
    study = wrapped(plain)
    pd.testing.assert_frame_equal(study.table, plain.table)
    assert study.fit.describe() == plain.fit.describe()
    assert study.predictions.keys() == plain.predictions.keys()
    assert_allclose(study.predictions["predict"], plain.predictions["predict"])


@every_model
def test_an_imputer_predicts_incomplete_rows_and_pickles(model):
    study = incomplete_study_of(model)
    assert study.predictions.keys() == study_of(model, "few").predictions.keys()
    assert not any(np.isnan(numbers(found)).any() for found in study.predictions.values())
    loaded = pickle.loads(pickle.dumps(study.fit))
    pd.testing.assert_frame_equal(loaded.summary(), study.table)
    assert_allclose(loaded.predict(study.new), study.predictions["predict"])


@every_model
def test_every_tool_takes_an_imputer_if_it_takes_its_model(model):
    study = incomplete_study_of(model)
    for tool in TOOLS.keys() - {"effects", "EffectDisplay", "pooled_summary"}:
        if not tool.endswith("Display") or model == "cox":
            assert_works_or_refuses(tool, model, study)
    assert np.isfinite(numbers(sd.effects(study.fit, study.X, "x1", [0, 1], reference=2))).all()


@every_model
def test_imputed_cells_keep_their_columns_effect(model):
    """Two cells in five are lost. An imputer that missed the outcome would lose as much effect."""
    rng = np.random.default_rng(0)
    whole = pd.DataFrame(rng.standard_normal((6000, 2))).add_prefix("x")
    estimator, X, y = draw(model, whole, np.array([0.5, -0.5]), rng)
    plain = Study(estimator, X, y, None, X)
    lost = X.assign(x0=X.x0.mask(rng.random(6000) < np.where(X.x1 > 0, 0.6, 0.2)))
    imputed = wrapped(replace(plain, X=lost))
    imputed.estimator.set_params(n_imputations=4)
    assert_allclose(imputed.slopes["estimate"], plain.slopes["estimate"], rtol=0.18)


# --- Discovery


def search_of(study, **params):
    return sd.DebiasedSelectFdr(study.estimator, **params).fit(study.X, study.y, study.counts)


@every_model
@pytest.mark.parametrize("regime", ["wide", "clustered"])
def test_a_search_finds_the_real_effect_with_the_sign_of_its_coefficient(model, regime):
    study = study_of(model, regime)
    if model == "multinomial":
        with pytest.raises(ValueError, match="no test for three or more unordered classes"):
            search_of(study)
        return
    selector = search_of(study)
    best = selector.summary().iloc[:2].set_index("leading")
    assert best.loc["x0", "selected"]
    assert best.loc["x0", "direction"] == np.sign(study.table.loc["x0", "estimate"])
    assert set(selector.get_feature_names_out()) >= {"id", "set"} & set(study.X)
    sd.DiscoveryDisplay.from_estimator(selector, ax=axes())


@pytest.mark.parametrize("model", [model for model in MODELS if model != "multinomial"])
@pytest.mark.parametrize("regime", ["separable", "clustered"])
def test_a_search_takes_counts_as_repeated_rows(model, regime):
    found = search_of(study_of(model, regime))
    expected = search_of(repeated_study_of(model, regime))
    assert_allclose(found.pvalues_, expected.pvalues_, rtol=1e-3)
