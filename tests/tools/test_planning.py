import numpy as np
import pytest
from scipy.optimize import fsolve
from scipy.special import expit, wrightomega

from sklearn_debias import DebiasedCoxPH, existence_boundary, sample_size, solve_rs, survival_target

# zeta; Weibull k, v, tau, phi - k phi0; log-logistic rho / rho0, v / sigma, tau / sigma**2
SURVIVAL_REFERENCE = [
    (0.1, 1.065959, 0.371711, 0.121808, 0.027444, 1.057244, 0.616453, 0.339083),
    (0.3, 1.243240, 0.918434, 0.556769, 0.106813, 1.210998, 1.413782, 1.363355),
    (0.5, 1.536817, 1.857546, 1.566128, 0.246288, 1.461001, 2.656860, 3.374767),
    (0.7, 2.148842, 4.248439, 4.708259, 0.552179, 1.964848, 5.576619, 8.708988),
    (0.9, 4.551679, 18.955414, 29.696710, 1.839594, 3.843000, 22.029358, 43.536753),
]
# zeta, theta, phi0; k, v, tau, phi from solve_se of the R package brglm2
LOGISTIC_REFERENCE = [
    (0.1, 5**0.5, 0, 1.167782, 1.058277, 0.960494, 0),
    (0.2, 5**0.5, 0, 1.499350, 2.121381, 3.026926, 0),
    (0.2, 5**0.5, 1, 1.557204, 2.304399, 3.445631, 1.558538),
    (0.2, 5**0.5, 2, 1.832588, 3.132902, 5.461120, 3.678439),
    (0.3, 1.6, 0.4, 2.004525, 3.484526, 6.164052, 0.802100),
    (0.1, 1, -2.5, 1.237149, 1.467312, 1.750297, -3.186386),
]


def close(values):
    return pytest.approx(list(values), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("row", SURVIVAL_REFERENCE)
def test_survival_reference_values(row):
    found = solve_rs("weibull", row[0], theta=2.0, intercept=-0.7, rho=2.5)
    assert [found.k, found.v, found.tau, found.intercept + 0.7 * found.k] == close(row[1:5])
    assert found.rho == pytest.approx(2.5 * found.k)
    found = solve_rs("loglogistic", row[0], theta=2.0, intercept=-0.7, rho=2.5)
    assert [found.rho / 2.5, found.v * found.rho, found.tau * found.rho**2] == close(row[5:])
    assert [found.k, found.intercept] == close([1.0, -0.7])


@pytest.mark.parametrize("row", LOGISTIC_REFERENCE)
def test_logistic_reference_values(row):
    found = solve_rs("logistic", row[0], theta=row[1], intercept=row[2])
    assert [found.k, found.v, found.tau, found.intercept] == close(row[3:])


@pytest.mark.parametrize("zeta", [0.01, 0.3, 0.9])
def test_lognormal_is_least_squares(zeta):
    found = solve_rs("lognormal", zeta, intercept=0.7, rho=2.0)
    assert [found.k, found.intercept, (2 / found.rho) ** 2] == close([1, 0.7, 1 - zeta])
    assert [found.v**2, found.tau * found.rho**2] == close(
        [zeta / (1 - zeta) / 4, zeta / (1 - zeta)]
    )


def normal_nodes(size):
    x = np.linspace(-8, 8, size)
    return x, np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()


@pytest.mark.parametrize("case", [(0.003, 9, 1), (0.07, 0.3, -3), (0.17, 4, 0.5), (0.43, 0.5, 0)])
def test_logistic_between_the_references_by_brute_force(case):
    """Solve the paper's form of the equations on a plain product grid."""
    zeta, theta, phi0 = case
    (z0, w0), (q, wq) = normal_nodes(241), normal_nodes(161)
    z0, d = z0[:, None], np.array([0.0, 1.0])[:, None, None]
    weight = expit((2 * d - 1) * (theta * z0 + phi0)) * np.outer(w0, wq)

    def residuals(x):
        k, v, tau, phi = x
        low = k * theta * z0 + v * q + phi + tau * (d - 1)
        start, high = low - tau * (d - 1), low + tau
        for _ in range(45):
            z = (low + high) / 2
            above = z - start - tau * (d - expit(z)) > 0
            low, high = np.where(above, low, z), np.where(above, z, high)
        score = d - expit(z)
        terms = [
            (tau * score / v) ** 2 - zeta,
            1 / (1 + tau * expit(z) * expit(-z)) - 1 + zeta,
            z0 * score,
            score,
        ]
        return [np.sum(weight * term) for term in terms]

    found = solve_rs("logistic", zeta, theta=theta, intercept=phi0)
    ours = np.array([found.k, found.v, found.tau, found.intercept])
    assert ours.tolist() == close(fsolve(residuals, 1.01 * ours + 0.001))


@pytest.mark.parametrize("zeta", [0.002, 0.41, 0.83])
def test_weibull_between_the_references_by_brute_force(zeta):
    log_z, (q, wq) = np.linspace(-30, 4, 341)[:, None], normal_nodes(321)
    weight = np.exp(log_z - np.exp(log_z)) * 0.1 * wq

    def residuals(x):
        k, v, tau, phi = x
        w = wrightomega(np.log(tau) + tau + k * log_z + phi + v * q).real
        terms = [(tau - w) ** 2 / v**2 - zeta, w / (1 + w) - zeta, w / tau - 1]
        return [np.sum(weight * term) for term in [*terms, 1 + k * log_z * (1 - w / tau)]]

    found = solve_rs("weibull", zeta)
    ours = np.array([found.k, found.v, found.tau, found.intercept])
    assert ours.tolist() == close(fsolve(residuals, 1.01 * ours))


@pytest.mark.parametrize(
    ("model", "information"), [("logistic", 0.25), ("weibull", 1), ("loglogistic", 1 / 3)]
)
def test_small_zeta_is_classical(model, information):
    found = solve_rs(model, 1e-4)
    assert [found.k, found.v**2 * information / 1e-4] == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("theta", "intercept", "limit"),
    [(0, 0, 0.5), (4.55, 0, 0.2), (9.89, 0, 0.1), (1.6, 0.4, 0.37613), (1, -2.5, 0.23148)],
)
def test_existence_boundary(theta, intercept, limit):
    assert existence_boundary(theta, intercept) == pytest.approx(limit, abs=1e-4)


@pytest.mark.parametrize(("theta", "intercept"), [(0, 0), (2, -6), (40, 0)])
def test_inflation_grows_up_to_the_boundary(theta, intercept):
    limit = existence_boundary(theta, intercept)
    ks = [
        solve_rs("logistic", s * limit, theta=theta, intercept=intercept).k
        for s in (0.1, 0.8, 0.98)
    ]
    assert 1 < ks[0] < ks[1] < ks[2]


@pytest.mark.parametrize(
    ("args", "kwargs", "message"),
    [
        (("logistic", 0.5), {"theta": 1.6, "intercept": 0.4}, "boundary is at zeta=0.3761"),
        (("probit", 0.1), {}, "model must be one of"),
        (("weibull", 1.0), {}, "zeta"),
        (("weibull", np.nan), {}, "zeta"),
        (("weibull", 0.1), {"rho": 0}, "rho"),
        (("logistic", 0.1), {"rho": 2}, "no shape"),
        (("logistic", 0.1), {"theta": -1}, "theta"),
    ],
)
def test_refusals(args, kwargs, message):
    with pytest.raises(ValueError, match=message):
        solve_rs(*args, **kwargs)


@pytest.mark.parametrize(
    ("p", "c", "share", "rows"),
    [(12, 0.71, 0.1, 2257), (12, 0.86, 0.11, 924), (12, 0.91, 0.11, 864), (30, 0.89, 0.31, 1263)],
)
def test_sample_sizes_are_the_reference_ones(p, c, share, rows):
    """The reference's C and shares were rounded to two digits."""
    found = sample_size("logistic", p, concordance=c, event_share=share)
    assert found == pytest.approx(rows, rel=0.02)


def test_a_planned_cox_study_has_the_slope_that_was_asked_for():
    rng = np.random.default_rng(0)

    def draw(n):
        X = rng.standard_normal((n, 30))
        time = rng.exponential(np.exp(1 - 1.5 * X[:, 0])) ** 3
        return X, survival_target(time=np.minimum(time, 1), event=time < 1)

    X, y = draw(10_000)
    c = DebiasedCoxPH().fit(X[:, :1], y).score(X[:, :1], y)
    rows = sample_size("cox", 30, concordance=c, event_share=y["event"].mean(), slope=0.8)
    scores = (X @ DebiasedCoxPH().fit(*draw(rows)).raw_coef_ for _ in range(30))
    slopes = [DebiasedCoxPH().fit(score[:, None], y).raw_coef_[0] for score in scores]
    assert np.mean(slopes) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize(
    "wrong",
    [
        {"model": "poisson"},
        {"n_coefficients": 0},
        {"n_coefficients": 2.5},
        {"concordance": 0.5},
        {"concordance": np.nan},
        {"event_share": 1},
        {"event_share": 10},
        {"slope": 1},
    ],
)
def test_a_plan_out_of_range_is_refused(wrong):
    plan = {"model": "logistic", "n_coefficients": 10, "concordance": 0.8, "event_share": 0.2}
    with pytest.raises(ValueError, match=f"{next(iter(wrong))} must"):
        sample_size(**plan | wrong)
