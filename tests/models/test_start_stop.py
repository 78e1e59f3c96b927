"""Start-stop rows in the Cox model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from helpers import assert_mean_near, fit, make_data
from sklearn_debias import survival_target
from sklearn_debias._data.time_outcomes import find_persons
from sklearn_debias._data.times import read_survival
from studies import STUDIES, target


def cut(X, y, cuts):
    """Cut each row at its own ``cuts``, and add a column of ids."""
    edges = np.sort(np.c_[0 * y["time"], np.minimum(cuts, y["time"][:, None]), y["time"]], axis=1)
    ids, piece = np.nonzero(np.diff(edges) > 0)
    entry, time = edges[ids, piece], edges[ids, piece + 1]
    event = y["event"][ids] & (time == y["time"][ids])
    return np.c_[X[ids], ids], survival_target(time=time, event=event, entry=entry)


@given(seed=st.integers(0, 10**6), is_common=st.booleans())
def test_cutting_follow_up_changes_next_to_nothing(seed, is_common):
    X, y = make_data("cox", 200, 40, seed=seed)
    cuts = np.random.default_rng(seed).exponential(0.6, (1 if is_common else 200, 4))
    whole, pieces = fit("cox", X, y, robust=True), fit("cox", *cut(X, y, cuts), cluster=40)
    assert pieces.k_ == pytest.approx(whole.k_, rel=0.01)
    assert pieces.zeta_ == pytest.approx(whole.zeta_, rel=0.03)
    assert_allclose(pieces.summary().std_error, whole.summary().std_error, rtol=0.05)
    curves = (
        whole.predict_survival_interval(X[:9], 0.5),
        pieces.predict_survival_interval(np.c_[X, X[:, 0]][:9], 0.5),
    )
    assert_allclose(*curves, atol=0.03)


def test_the_pieces_of_people_who_share_a_cluster_are_joined_too():
    X, y = make_data("cox", 200, 40)
    pieces, times = cut(X, y, np.array([[0.2, 0.4, 0.8]]))
    pieces[:, -1] //= 2
    whole = fit("cox", np.c_[X, np.arange(200) // 2], y, cluster=40)
    assert fit("cox", pieces, times, cluster=40).k_ == pytest.approx(whole.k_, rel=0.01)


def test_rows_with_unrelated_columns_are_not_joined():
    X, y = cut(*make_data("cox", 200, 40, theta=0), np.array([[0.2, 0.4, 0.8]]))
    X[:, :40] = np.random.default_rng(1).standard_normal((len(X), 40))
    assert fit("cox", X, y, cluster=40).zeta_ == pytest.approx(40 / len(X), rel=0.1)


def test_recurrent_events_of_frail_people_are_not_shrunk():
    slopes = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, gamma = rng.standard_normal((150, 30)), np.full(30, 0.13)
        counts = rng.poisson(2 * rng.gamma(2, 0.5, 150) * np.exp(X @ gamma))
        cuts = np.where(
            np.arange(counts.max()) < counts[:, None], rng.random((150, counts.max())), 1
        )
        X, y = cut(X, survival_target(time=np.ones(150), event=np.zeros(150)), cuts)
        y["event"] = y["time"] < 1
        est = fit("cox", X, y, cluster=30)
        assert 1 <= est.k_ < 1.06
        slopes.append(est.coef_[:30].mean() / 0.13)
    assert_mean_near(slopes, 1)


@pytest.mark.parametrize("study", ["heart", "recur"])
def test_pieces_without_a_cluster_are_warned_of(study):
    frame = STUDIES[study]()
    with pytest.warns(UserWarning, match=r"look like pieces.*name it as cluster"):
        fit("cox", frame[["age"]], target("cox", frame), robust=True)


def test_pieces_on_the_scale_of_age_are_warned_of():
    X, y = make_data("cox", 300, 3)
    X, y = cut(X, y, np.array([[0.5]]))
    age = np.random.default_rng(0).uniform(40, 43, 300)[X[:, -1].astype(int)]
    X[:, 0] += y["entry"]
    y = survival_target(time=y["time"] + age, event=y["event"], entry=y["entry"] + age)
    with pytest.warns(UserWarning, match="look like pieces"):
        fit("cox", X[:, :3], y)


@given(seed=st.integers(0, 10**6), late=st.sampled_from([0.2, 1.0]))
@pytest.mark.filterwarnings("ignore:Many events are tied")
def test_delayed_entry_at_whole_ages_is_not(seed, late):
    rng = np.random.default_rng(seed)
    entry = rng.integers(1, 20, 400) * (rng.random(400) < late)
    y = survival_target(
        time=entry + rng.geometric(0.1, 400), event=rng.random(400) < 0.5, entry=entry
    )
    assert fit(
        "cox", np.c_[rng.integers(0, 2, (400, 2)), entry // 5, rng.random(400)], y
    ).converged_


def test_counts_and_repeated_rows_give_pieces_the_same_distance():
    """The first two rows are alike only beside the spread that the heavy rows give the column."""
    x = np.array([0.0, 4, *np.zeros(20), -6, 6])
    time = np.array([1.0, 2, *np.full(22, 3)])
    entry = (np.arange(24) == 1).astype(float)
    cluster = np.append(0, np.arange(23))
    counts = np.where(np.abs(x) == 6, 50, 1)

    def are_joined(rows, repeats):
        data = read_survival(
            survival_target(time=time[rows], event=time[rows] > 1, entry=entry[rows])
        )
        person = find_persons(x[rows, None], data, cluster[rows], repeats, [])
        return person is not None and person[0] == person[1]

    repeated = np.repeat(np.arange(24), counts)
    assert not are_joined(np.arange(24), np.ones(24))
    assert are_joined(repeated, np.ones(len(repeated)))
    assert are_joined(np.arange(24), counts)
