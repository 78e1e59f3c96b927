"""Adjusted averages for a population: their limits, details, subgroups and forest plot."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_debias as sd
from studies import STUDIES, reference

DETAILS = ["std_error", "difference_std_error", "p_value"]


def averaged(est, X, y, column="arm", **options):
    if isinstance(est, sd.DebiasedLinearRegression) or "horizon" in options:
        return sd.adjusted_mean(est, X, column, y=y, details=True, **options)
    return sd.adjusted_risk(est, X, column, y=y, details=True, **options)


@pytest.mark.parametrize("model", ["linear", "logistic"])
def test_a_weighted_cluster_sample_gets_the_errors_of_svypredmeans(model):
    X = STUDIES["gbsg2"]().assign(id=np.arange(1, 687) // 7)
    weights = 1 + np.arange(1, 687) % 3
    y = np.log(X.tsize) if model == "linear" else X.event
    estimator = sd.DebiasedLinearRegression if model == "linear" else sd.DebiasedLogisticRegression
    est = estimator(formula="age + log(pnodes) + horTh", cluster="id", weight_type="sampling")
    table = averaged(est.fit(X, y, weights), X, y, "horTh", sample_weight=weights)
    expected = reference()[f"svypredmeans {model}"]
    assert_allclose(table.iloc[:, 0], expected[:2], rtol=0.005)
    # R leaves out the covariance of the rows' own risks with the coefficients, which is small here.
    assert_allclose([*table.std_error, table.difference_std_error.iloc[1]], expected[2:], rtol=0.05)


def trial(n=3000, seed=0):
    """Return a trial with unequal arms, in which the covariate acts mostly among the treated."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"arm": (rng.random(n) < 0.25).astype(int), "x": rng.normal(size=n)})
    X["sex"] = rng.choice(["f", "m"], n)
    return X, X.x * (1 + 3 * X.arm) + X.arm + rng.logistic(size=n)


@pytest.mark.parametrize("is_binary", [False, True])
def test_a_wrong_model_of_a_trial_gets_the_errors_of_the_augmented_estimator(is_binary):
    """Each arm's mean has the influence ``in_arm / share * (y - fitted) + fitted - mean``."""
    X, y = trial()
    X = X[["arm", "x"]]
    y = (y > 0).astype(float) if is_binary else y
    family = sm.families.Binomial() if is_binary else sm.families.Gaussian()
    peer = sm.GLM(y, sm.add_constant(X), family).fit()
    influences = []
    for arm in (0, 1):
        fitted = peer.predict(sm.add_constant(X).assign(arm=arm))
        in_arm = X.arm == arm
        influences.append(in_arm / in_arm.mean() * (y - fitted) + fitted)
    expected = np.std([*influences, influences[1] - influences[0]], axis=1) / np.sqrt(len(y))

    estimator = sd.DebiasedLogisticRegression if is_binary else sd.DebiasedLinearRegression
    table = averaged(estimator().fit(X, y), X, y)
    assert_allclose([*table.std_error, table.difference_std_error[1]], expected, rtol=0.03)


def clustered(model, n_clusters=30, size=12):
    """A cluster's mean of x has an effect of its own, so its residuals go with its risks."""
    rng = np.random.default_rng(1)
    ids = np.repeat(np.arange(n_clusters), size)
    n = len(ids)
    shared = rng.normal(size=n_clusters)[ids]
    X = pd.DataFrame({"arm": rng.integers(0, 2, n), "x": shared + rng.normal(size=n), "id": ids})
    eta = (0.3 * X.x + shared + 0.5 * X.arm).to_numpy()
    if model in ("cox", "mean", "weibull"):
        time = rng.exponential(np.exp(-eta))
        y = sd.survival_target(time=np.minimum(time, 3), event=time < 3)
    elif model == "poisson":
        y = rng.poisson(np.exp(eta / 2))
    else:
        y = np.digitize(eta + rng.logistic(size=n), [-1, 1])
    return X, y


@pytest.mark.parametrize(
    ("model", "estimator", "options"),
    [
        ("cox", sd.DebiasedCoxPH(), {"times": 1.0}),
        ("cox", sd.DebiasedCoxPH(strata=["arm"]), {"times": 1.0}),
        ("mean", sd.DebiasedCoxPH(), {"horizon": 0.3}),
        ("weibull", sd.DebiasedWeibullRegressor(), {"times": 1.0}),
        ("poisson", sd.DebiasedPoissonRegressor(), {}),
        ("ordinal", sd.DebiasedOrdinalRegression(), {}),
        ("multinomial", sd.DebiasedLogisticRegression(), {}),
    ],
)
def test_the_error_is_that_of_leaving_out_each_cluster(model, estimator, options):
    X, y = clustered(model)
    est = clone(estimator).set_params(cluster="id").fit(X, y)
    found = averaged(est, X, y, **options)
    with pytest.warns(UserWarning, match="hold the rows of X fixed"):
        fixed = averaged(est, X, None, **options)
    assert_allclose(found.iloc[:, 0], fixed.iloc[:, 0], rtol=1e-12)

    without = []
    for k in range(30):
        rest = (X.id != k).to_numpy()
        rows = X.loc[rest, ["arm", "x"]]
        without.append(
            averaged(clone(estimator).fit(rows, y[rest]), rows, None, **options).iloc[-1, 0]
        )
    assert found.std_error.iloc[-1] == pytest.approx(np.sqrt(29 * np.var(without)), rel=0.08)
    assert fixed.std_error.iloc[-1] < 0.85 * found.std_error.iloc[-1]


def test_noise_in_many_interactions_does_not_pass_for_variation_between_the_rows():
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(8):
        X = pd.DataFrame(rng.normal(size=(200, 30))).add_prefix("x").assign(arm=np.arange(200) % 2)
        y = rng.normal(size=200)
        est = sd.DebiasedLinearRegression(formula="arm * .", robust=True).fit(X, y)
        with_y, without = (averaged(est, X, given).difference_std_error[1] for given in (y, None))
        ratios.append(with_y / without)
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)  # and 1.14 if it did


def test_if_the_columns_give_the_outcome_the_limits_are_students_for_its_mean():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"arm": np.arange(12) % 2, "x": rng.normal(size=12)})
    y = X.x + 1e-4 * rng.normal(size=12)
    row = averaged(sd.DebiasedLinearRegression().fit(X, y), X, y).loc[0]
    expected = stats.ttest_1samp(y, 0).confidence_interval()
    assert_allclose([row.ci_lower, row.ci_upper], expected, atol=1e-3)


def test_noise_in_the_baselines_does_not_pass_for_variation_between_the_centres():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"arm": np.arange(2400) % 2, "site": np.arange(2400) // 40})
    time = rng.exponential(size=2400)
    est = sd.DebiasedCoxPH(strata=["site"], cluster="site").fit(X, time)
    error = averaged(est, X, time, times=0.7).std_error[0]
    with pytest.warns(UserWarning, match="hold the rows of X fixed"):
        fixed = averaged(est, X, None, times=0.7).std_error[0]
    assert error < 1.15 * fixed  # and 1.3 times it, if it did


def test_details_agree_with_the_limits_and_with_least_squares():
    X, y = trial(n=100)
    est = sd.DebiasedLinearRegression().fit(X, y)
    table = averaged(est, X, None)
    assert table.columns.tolist() == [*sd.adjusted_mean(est, X, "arm").columns, *DETAILS]
    peer = sm.OLS(y, sm.add_constant(pd.get_dummies(X, drop_first=True, dtype=float))).fit()
    assert_allclose(table.loc[1, DETAILS[1:]], [peer.bse["arm"], peer.pvalues["arm"]])
    assert np.isnan(table.p_value[0])

    time = np.exp(y / 4)
    cox = sd.DebiasedCoxPH().fit(X, time)
    p_value = averaged(cox, X, time, horizon=2.0).p_value[1]
    at_that_level = averaged(cox, X, time, horizon=2.0, level=1 - p_value).loc[1]
    assert np.abs(at_that_level[["difference_lower", "difference_upper"]]).min() < 1e-8
    z = abs(at_that_level.difference) / at_that_level.difference_std_error
    assert z == pytest.approx(stats.norm.isf(p_value / 2), rel=0.1)


def test_pipelines_and_imputations_get_limits_for_the_population():
    X, y = trial(n=400)
    X = X[["arm", "x"]]
    est = sd.DebiasedLinearRegression()
    expected = averaged(clone(est).fit(X, y), X, y)
    pipeline = make_pipeline(StandardScaler(), clone(est)).fit(X, y)
    assert_allclose(sd.adjusted_mean(pipeline, X, "arm", y=y, details=True), expected, rtol=1e-6)

    lacking = X.assign(x=X.x.mask(X.index < 4))
    imputed = sd.MultipleImputation(est, n_imputations=3, random_state=0).fit(lacking, y)
    pooled = sd.adjusted_mean(imputed, lacking, "arm", y=y, details=True)
    assert_allclose(pooled.std_error, expected.std_error, rtol=0.04)


def test_data_that_give_no_population_are_refused():
    X, y = clustered("cox")
    est = sd.DebiasedCoxPH(cluster="id").fit(X, y)
    with pytest.raises(ValueError, match="not the data"):
        averaged(est, X[12:], y[12:], times=1.0)
    with pytest.warns(UserWarning, match="subgroup 1 has a single row or cluster"):
        averaged(
            clone(est).set_params(formula="arm + x").fit(X, y),
            X.assign(first=(X.id == 0).astype(int)),
            y,
            times=1.0,
            by="first",
        )

    heart = STUDIES["heart"]()
    y = sd.survival_target(time=heart.time, event=heart.event, entry=heart.entry)
    est = sd.DebiasedCoxPH(formula="age + surgery", cluster="id").fit(heart, y)
    with pytest.raises(ValueError, match="start-stop rows"):
        averaged(est, heart, y, "surgery", times=100)


# --- Subgroups, and the forest plot


def test_subgroups_are_counted_and_tested_as_their_own_tables_imply():
    X, latent = trial(n=2000)
    y = latent + 0.7 * X.arm * (X.sex == "m") > 0
    est = sd.DebiasedLogisticRegression(formula="sex * (arm + x)").fit(X, y)
    table = averaged(est, X, y, by="sex")
    assert table.attrs["rows"] == X.sex.value_counts().to_dict()
    assert table.attrs["events"] == y.groupby(X.sex).sum().to_dict()

    # No coefficient is shared, so the two subgroups' estimates are independent.
    treated = table.xs(1, level="arm")
    z = treated.difference.diff().iloc[1] / np.hypot(*treated.difference_std_error)
    assert stats.norm.isf(table.attrs["interaction"] / 2) == pytest.approx(abs(z), rel=0.02)
    log_errors = np.log(treated.ratio_upper / treated.ratio) / 1.96
    z = np.log(treated.ratio).diff().iloc[1] / np.hypot(*log_errors)
    assert stats.norm.isf(table.attrs["ratio_interaction"] / 2) == pytest.approx(abs(z), rel=0.02)

    additive = sd.DebiasedLogisticRegression().fit(X, y)
    assert np.isnan(averaged(additive, X, y, by="sex").attrs["interaction"])


def drawn(table, **options):
    """Return a plot's points, and its lines of text."""
    ax = sd.CoefficientDisplay(table, **options).plot(ax=Figure().subplots()).ax_
    columns = [
        [label.get_text() for label in one.get_yticklabels()] for one in (ax, *ax.child_axes)
    ]
    lines = [" | ".join(cells).strip(" |") for cells in zip(*columns, strict=True)]
    return ax.lines[1].get_xdata(), lines


@pytest.mark.parametrize("quantity", ["difference", "ratio"])
def test_the_forest_plot_has_each_times_subgroups_with_their_counts_and_test(quantity):
    X = STUDIES["gbsg2"]()
    y = sd.survival_target(time=X.time, event=X.event)
    est = sd.DebiasedCoxPH(formula="horTh * menostat + log(pnodes)").fit(X, y)
    table = sd.adjusted_risk(est, X, "horTh", times=[500, 1500], by="menostat", y=y)
    points, lines = drawn(table, exponentiate=quantity == "ratio")
    treated = table.xs("yes", level="horTh").sort_index(level="time")
    assert_allclose(points, treated[quantity])
    assert lines[4] == "time 1500, horTh: yes against no"
    assert lines[5].startswith("menostat Post | ")
    n_events = X.event[X.menostat == "Post"].sum()
    assert lines[5].endswith(f"396 rows, {n_events} events, in all follow-up")
    p_values = table.attrs["interaction" if quantity == "difference" else "ratio_interaction"]
    assert lines[3] == f"interaction | p = {p_values[500]:.2g}"
    assert lines[7] == f"interaction | p = {p_values[1500]:.2g}"

    bare = table.xs(500, level="time")
    bare.attrs = {}
    assert_allclose(drawn(bare, exponentiate=quantity == "ratio")[0], treated[quantity][:2])

    ratios = sd.effects(est, X, "horTh", by="menostat", exponentiate=True)
    assert drawn(ratios.assign(events=[180, 119]))[1][2].endswith("290 rows, 119 events")
    assert "rows" not in sd.effects(est, X[:99], "horTh", by="menostat").attrs


def test_a_row_keeps_its_own_size_time_and_test_whatever_its_labels_become():
    X = STUDIES["gbsg2"]()
    y = sd.survival_target(time=X.time, event=X.event)
    est = sd.DebiasedCoxPH(formula="horTh * menostat + log(pnodes)").fit(X, y)
    risks = sd.adjusted_risk(est, X, "horTh", times=[500, 1500], by="menostat", y=y)
    means = sd.adjusted_mean(est, X, "horTh", horizon=1500, by="menostat")
    ratios = sd.effects(est, X, "horTh", by="menostat", exponentiate=True)

    def right_sides(table):
        return [line.partition(" | ")[2] for line in drawn(table)[1]]

    for table in (risks, means, ratios):
        assert "396 rows" in right_sides(table)[1]
        for names in ({"Pre": "Post", "Post": "Pre"}, {"Pre": "before"}, {500: 1500, 1500: 500}):
            assert right_sides(table.rename(index=names)) == right_sides(table)
        assert right_sides(table.rename_axis(index={"menostat": "age"})) == right_sides(table)
        assert right_sides(table.iloc[::-1])[1] == right_sides(table)[-2]
        with pytest.warns(UserWarning, match="as after rounding"):
            assert not any("rows" in line or "p = " in line for line in drawn(table.round(2))[1])

    renamed = risks.rename_axis(["Age", "Day", "Drug"]).rename(index={500: "early", "Pre": "young"})
    lines = [line.partition(" | ")[0] for line in drawn(renamed)[1]]
    assert lines[:3] == ["Day early, Drug: yes against no", "Age Post", "Age young"]
    assert drawn(ratios.rename_axis(["Age", "Drug"]))[1][1].startswith("Age Post: yes")
    assert drawn(risks.xs(1500, level="time", drop_level=False))[1] == drawn(risks)[1][4:]

    one_subgroup = means.rename_axis(["Age", "Drug"]).loc[["Pre"]]
    for table in (risks, renamed, means.round(2), one_subgroup):
        for changed in (table.swaplevel(), table.swaplevel(0, 1), table.droplevel(0)):
            with pytest.raises(ValueError, match="lost or moved a level"):
                drawn(changed)
    for changed in (ratios.swaplevel(), ratios.xs("Pre")):
        with pytest.warns(UserWarning, match="lost or moved a level"):
            assert_allclose(drawn(changed)[0], changed.estimate)


def test_unlike_tables_name_both_quantities():
    X, latent = trial()
    risks = sd.adjusted_risk(sd.DebiasedLogisticRegression().fit(X, latent > 0), X, "arm")
    means = sd.adjusted_mean(sd.DebiasedLinearRegression().fit(X, latent), X, "arm", level=0.9)
    with pytest.warns(UserWarning, match="share one axis") as caught:
        ax = sd.CoefficientDisplay({"a": risks, "b": means}).plot(ax=Figure().subplots()).ax_
    assert "difference in means" in str(caught[0].message)
    assert ax.get_xlabel() == "difference in risks of y = True or difference in means"


def test_several_kinds_of_subgroup_are_stacked_and_a_part_loses_its_test():
    X = STUDIES["gbsg2"]()
    est = sd.DebiasedLogisticRegression(formula="horTh * (menostat + tgrade)").fit(X, X.event)
    for tool in (sd.adjusted_risk, sd.effects):
        tables = {str(by): tool(est, X, "horTh", by=by) for by in (None, "menostat", "tgrade")}
        points, lines = drawn(tables, exponentiate=True)
        alone = [drawn(table, exponentiate=True) for table in tables.values()]
        assert_allclose(points, np.concatenate([found for found, _ in alone]))
        assert lines[-4:] == alone[-1][1][-4:]
        assert sum(line.startswith("interaction | p = ") for line in lines) == 2
        assert "interaction" not in drawn(tables["tgrade"].loc[["I", "II"]])[1][-1]

    risks = sd.adjusted_risk(est, X, "horTh", by="tgrade")
    with pytest.raises(ValueError, match="as a dict"):
        drawn(pd.concat({"a": risks, "b": risks}))
    with pytest.raises(ValueError, match="with all its columns"):
        drawn(risks[["risk"]])


def test_a_heavy_ridge_is_warned_of_and_does_not_narrow_a_multinomial_sandwich():
    X, latent = trial(n=400)
    y = np.digitize(latent, [-1, 1])
    est = sd.DebiasedLogisticRegression(alpha=1.0).fit(X, y)
    with pytest.warns(UserWarning, match="much shrunk"):
        found = averaged(est, X, y).difference_std_error
    assert_allclose(found[1::2], averaged(est, X, None).difference_std_error[1::2], rtol=0.3)
    with pytest.warns(UserWarning, match="much shrunk"):
        robust = clone(est).set_params(robust=True).fit(X, y)
    assert (robust.summary().std_error > 0.75 * est.summary().std_error).all()


def test_three_arms_are_said_to_be_counted_and_a_sorted_stratum_is_warned_of():
    X, latent = trial(n=300)
    X["dose"] = pd.Categorical(np.resize(["none", "low", "high"], 300), ["none", "low", "high"])
    time = np.exp(latent / 4)
    est = sd.DebiasedCoxPH(formula="dose * sex").fit(X, time)
    for table in (
        sd.effects(est, X, "dose", by="sex"),
        averaged(est, X, time, "dose", by="sex", times=1),
    ):
        assert drawn(table)[1][1].endswith("of any dose")

    est = sd.DebiasedCoxPH(formula="x", strata=["dose"]).fit(X, time)
    with pytest.warns(UserWarning, match="compared with 'high'.* start with 'none'"):
        sd.adjusted_risk(est, X, "dose", times=1)
    assert sd.adjusted_risk(est, X, "dose", ["none", "high"], times=1).index[0] == "none"
