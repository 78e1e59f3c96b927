"""The ten steps of "A worked case" in ``doc/theory.rst``, coded from that page in its symbols."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

from sklearn_debias import DebiasedLogisticRegression

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
STEP = 1e-4


class Trial(NamedTuple):
    """What step 6 finds at one ``k``."""

    F: float
    R: float
    P: float
    g: np.ndarray
    j: np.ndarray


def maximum_likelihood(X, d):
    """Return the fitted predictor without its intercept, and the fitted probabilities."""
    columns = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)])
    params = np.zeros(columns.shape[1])
    for _ in range(12):
        mu = expit(columns @ params)
        params += np.linalg.solve((columns.T * mu * (1 - mu)) @ columns, (d - mu) @ columns)
    return columns[:, 1:] @ params[1:], expit(columns @ params)


def posterior_scores(z, d):
    """Do step 5, given each row's ``z`` at each node. Return ``g`` and ``j``."""
    mu = expit(z)
    weights = NODE_WEIGHTS * np.where(d[:, None] == 1, mu, 1 - mu)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.sum(weights * mu, axis=1)
    variance = np.sum(weights * mu**2, axis=1) - mean**2
    return d - mean, np.sum(weights * mu * (1 - mu), axis=1) - variance


def worked_case(X, d):
    """Return the root of step 7, and the factor by which step 10 multiplies it."""
    n, p = X.shape

    # Step 1.
    eta, mu = maximum_likelihood(X, d)
    psi = d - mu
    w = mu * (1 - mu)
    h = w / w.sum()
    f = (1 - h) @ w / w.sum()

    # Step 2.
    tau = brentq(lambda tau: (1 - h) @ (tau * w / (1 + tau * w)) - p, 0, 1e5)
    leverage = tau * w / (1 + tau * w)

    # Step 3.
    D_hat = tau * (psi @ psi) / p
    D = max(D_hat, 1)
    v2 = tau * D
    b = min(v2, 1)

    # Step 4.
    left_out = eta - tau * psi
    s2 = max(left_out @ left_out / (n - 1) - v2, 1e-6 * v2)
    r = s2 / (s2 + v2)

    # Steps 5 and 6. Step 8 moves the noise at a fixed s2 + v2, and holds R.
    def trial(k, noise=v2, R=None):
        r = 1 - noise / (s2 + v2)
        chi = r * left_out[:, None] + np.sqrt(r * noise) * NODES
        phi = brentq(lambda phi: posterior_scores(chi / k + phi, d)[0].sum(), -5, 5)
        g, j = posterior_scores(chi / k + phi, d)
        if R is None:
            R = b**2 + (1 - b**2) * f * j.sum() / (g @ g)
        P = (r * noise / (3.29 * k**2)) ** 2
        bracket = R * tau * (psi @ g) + b**2 * p * (D - D_hat) - 2 * b * r * (left_out @ g)
        return Trial(F=bracket / k + P, R=R, P=P, g=g, j=j)

    # Step 7.
    k = 1.0 if p > trial(1.0).F else brentq(lambda k: trial(k).F - p, 1, 30, xtol=1e-6)
    F, R, P, g, j = trial(k)

    # Step 8.
    F_prime = (trial(k * np.exp(-STEP), R=R).F - F) / STEP
    F_v = (F - trial(k, noise=v2 - STEP, R=R).F) / STEP
    pi = 4 * P / max(F_prime, 4.4 * P)

    # Step 9.
    C = leverage + tau * psi * (left_out / (s2 + v2) - r * g / k)
    C -= C.mean()
    epsilon = -(1 + v2 * F_v / p) * C - 2 * b / k * r * left_out * g
    epsilon -= epsilon.mean()
    U = r * v2 / k**2
    n_min = min(d.sum(), n - d.sum())
    Y = tau**2 * r * v2 * (psi**2 @ np.maximum(1 - U * j, 0))
    Y_F = 1 / s2 - F_v / p
    o = w @ leverage / (w @ (1 - leverage))
    from_dependence = (epsilon @ C + Y_F * Y / v2) ** 2 / (leverage @ (1 - leverage))
    G = (epsilon @ epsilon + Y_F**2 * Y + from_dependence) / ((1 - pi) * F_prime**2)
    omega = o**2 / (o**2 + 4 / n_min)
    V = omega * s2 / (s2 + v2 / p) * (G - v2 / (p * s2))

    # Step 10.
    return k, 1 + 1.5 * max(1 - 2 * pi, 0) * np.clip(V, 0, 0.25)


@pytest.mark.parametrize("p", [40, 80])
@pytest.mark.parametrize(
    ("seed", "theta", "phi"), [(0, 0.5, 0), (1, 1, -1), (2, 1.5, 0), (3, 2, -1)]
)
def test_the_worked_case_gives_k(p, seed, theta, phi):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, p))
    d = rng.binomial(1, expit(phi + theta * X.sum(axis=1) / np.sqrt(p)))
    est = DebiasedLogisticRegression().fit(X, d)
    assert (est.method_, est.alpha_, len(est.focus_)) == ("equations", 0, 0)

    root, factor = worked_case(X, d)
    assert_allclose(root * factor, est.k_, rtol=0.01)
    assert 1 < factor < 1.03
    # The factor can be smaller than that tolerance, so steps 8 to 10 must also close half the gap.
    assert abs(root * factor - est.k_) < abs(root - est.k_) / 2
