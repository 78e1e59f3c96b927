import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from helpers import FAMILIES
from sklearn_debias._likelihood.families import Family
from sklearn_debias._prediction.curves import Blurred

ALL = FAMILIES | {"blurred": Blurred(FAMILIES["weibull"], 0.8)}
Z = np.linspace(-8, 3, 23)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("d", [0.0, 1.0])
def test_derivatives_are_numerical_derivatives(name, d):
    d, h = np.full_like(Z, d), 1e-5
    up, down = (np.array(ALL[name].derivatives(Z + step, d)) for step in (h, -h))
    assert_allclose(ALL[name].derivatives(Z, d)[1:], (up - down)[:2] / (2 * h), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "law"),
    [("weibull", stats.gumbel_l), ("loglogistic", stats.logistic), ("lognormal", stats.norm)],
)
def test_survival_families_are_their_textbook_laws(name, law):
    family, q = FAMILIES[name], np.array([1e-9, 0.3, 0.99])
    assert_allclose(family.derivatives(Z, np.ones_like(Z))[0], law.logpdf(Z))
    assert_allclose(family.derivatives(Z, np.zeros_like(Z))[0], law.logsf(Z))
    assert_allclose(family.cumulative_hazard(Z), -law.logsf(Z))
    assert_allclose(family.quantile(q), law.ppf(q))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("tau", [1e-6, 0.3, 5.0, 1e3])
@pytest.mark.parametrize("d", [0.0, 1.0])
def test_prox_solves_its_equation_and_equals_the_generic_one(name, tau, d):
    family, w = FAMILIES[name], np.r_[-2000, np.linspace(-40, 40, 81), 2000]
    d = np.full_like(w, d)
    z = family.prox(w, d, tau)
    assert_allclose(z - tau * family.derivatives(z, d)[1], w, rtol=1e-9, atol=1e-8)
    assert_allclose(z, Family.prox(family, w, d, tau), atol=1e-9)


@pytest.mark.parametrize("name", ["weibull", "loglogistic", "lognormal", "blurred"])
@pytest.mark.parametrize("width", [1e-3, 0.7, 6.0, np.inf])
def test_an_interval_has_its_probability_and_numerical_derivatives(name, width):
    family, z, h = ALL[name], Z[Z > -5], 1e-7
    d, gap = np.ones_like(z), np.full_like(z, width)
    terms = family.terms(z, d, gap)
    late, early = np.exp(-family.cumulative_hazard(np.array([z, z - gap])))
    assert_allclose(np.exp(terms.value), early - late, rtol=1e-6)

    def slopes(dz, dgap):
        up, down = (np.array(family.terms(z + s * dz, d, gap + s * dgap)) for s in (h, -h))
        return (up - down) / (2 * h)

    along, wider = slopes(1, 0), slopes(0, 1)
    expected = [along[0], -along[1], wider[0], -wider[1], -wider[3]]
    assert_allclose(terms[1:], expected, rtol=1e-3, atol=0.03 if width < 0.01 else 1e-5)


def test_blurred_family_is_the_convolution():
    family, q = ALL["blurred"], np.array([1e-6, 0.05, 0.5, 0.95])
    for level, z in zip(q, family.quantile(q), strict=True):
        cdf = integrate.quad(
            lambda t, z=z: stats.norm.pdf(t) * stats.gumbel_l.cdf(z + 0.8 * t), -9, 9
        )[0]
        assert cdf == pytest.approx(level, rel=1e-4)
