import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_models import CIR, LINEAR, SV, VALUES, linear_moments
from scipy import stats

import jaxcis as cis

KEY = jax.random.key(0)
PARAMS = {"kappa": 3.0, "theta": 0.3, "sigma": 0.8}
COUNT = 4000


def assert_mean(samples, truth, max_stderr):
    error = np.std(samples, axis=0) / np.sqrt(len(samples))
    assert np.all(error < max_stderr)
    assert np.all(np.abs(np.mean(samples, axis=0) - truth) < 4.5 * error)


def cir(params=PARAMS, x0=0.1, times=(7.0, 7.01, 12.0), **options):
    return np.asarray(cis.simulate(CIR, params, x0, times, key=KEY, num_series=COUNT, **options))


@pytest.mark.slow
def test_cir_has_its_exact_law_after_short_and_long_intervals():
    values = cir()
    assert values.shape == (COUNT, 3) and np.all(values[:, 0] == 0.1) and np.all(values > 0)
    kappa, theta, sigma = PARAMS.values()
    for k, step in enumerate([0.01, 4.99]):
        c = 4 * kappa / (sigma**2 * -np.expm1(-kappa * step))
        law = stats.ncx2(4 * kappa * theta / sigma**2, c * values[:, k] * np.exp(-kappa * step))
        assert stats.kstest(law.cdf(c * values[:, k + 1]), "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_the_unit_of_time_does_not_matter():
    days = {"kappa": 3.0 / 365, "theta": 0.3, "sigma": 0.8 / 365**0.5}
    np.testing.assert_allclose(cir(days, times=365 * np.array([7, 7.01, 12])), cir(), rtol=1e-6)


def test_passing_through_the_boundary_is_an_error():
    with pytest.raises(ValueError, match=r"series could not be continued.*boundary"):
        cir({"kappa": 0.1, "theta": -1.0, "sigma": 2.0}, substeps=1)


def test_time_is_absolute_and_the_scheme_is_of_second_order():
    sde = cis.SDE(lambda t, x, p: jnp.cos(t) * x, lambda t, x, p: 0.0)
    ends = [cis.simulate(sde, {}, 1.0, [7.0, 8.0], key=KEY, substeps=n) for n in (16, 32)]
    assert ends[0].shape == (2,)
    coarse, fine = (abs(end[1] - np.exp(np.sin(8) - np.sin(7))) for end in ends)
    assert coarse < 1e-3 and 3.5 < coarse / fine < 4.5


def test_an_explosion_is_nan_under_jit():
    sde = cis.SDE(lambda t, x, p: x**2, lambda t, x, p: 1e-6)
    values = jax.jit(lambda t: cis.simulate(sde, {}, [1.0], t, key=KEY))(jnp.array([0, 0.5, 2, 3]))
    np.testing.assert_allclose(values[:, 0], [1, 2, np.nan, np.nan], rtol=1e-2)


def test_more_noises_than_coordinates_and_a_start_for_each_series():
    p = {"A": np.array([[-1, 2], [-0.3, -0.5]]), "S": np.array([[1, 0.2, 0.5], [-0.4, 0.6, 0]])}
    x0 = np.random.default_rng(0).normal(size=(COUNT, 2))
    values = cis.simulate(LINEAR, p, x0, [0, 1.5], key=KEY, num_series=COUNT)
    means, cov = linear_moments(p, x0.T, 1.5)
    errors = np.asarray(values[:, 1] - means.T)
    assert_mean(errors, 0, 0.02)
    assert_mean(errors[:, :, None] * errors[:, None], cov, 0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [0, 1, 1]}, r"times\[2\] is 1"),
        ({"times": [0, np.inf]}, "finite"),
        ({"times": 1.0}, r"shape \(n,\)"),
        ({"x0": -1.0}, "outside the model's support"),
        ({"x0": np.ones((3, 1))}, r"\(num_series, d\)"),
        ({"substeps": 0}, "substeps"),
        ({"params": {"kappa": 1.0}}, "KeyError"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        cir(**change)


@pytest.mark.slow
def test_levy_areas_keep_the_second_order():
    # X2 = ∫ X1 dB2 has variance t² / 2 even in one step; without the areas it would be half that.
    sde = cis.SDE(lambda t, x, p: 0.0, lambda t, x, p: jnp.stack([1.0, x[0]]))
    values = cis.simulate(sde, {}, [0, 0], [0, 1], key=KEY, substeps=1, num_series=100_000)
    assert_mean(np.asarray(values[:, 1, 1]) ** 2, 0.5, 0.005)


@pytest.mark.slow
def test_moments_of_the_sv_model():
    case = VALUES["sv_m1_t2"]
    values = cis.simulate(SV, case["params"], case["x0"], [0, 2], key=KEY, num_series=400_000)
    x1, x2 = np.asarray(values[:, 1]).T
    for name, samples in {"m1": x1, "m11": x1**2, "m22": x2**2}.items():
        assert_mean(samples, VALUES[f"sv_{name}_t2"]["value"], 0.01)


@pytest.mark.slow
def test_fewer_noises_than_coordinates():
    """An epidemic has three compartments and two reactions, so its total never changes."""

    def rates(x):
        return jnp.stack([2 * x[0] * x[1], x[1]])

    changes = np.array([[-1.0, 0], [1, -1], [0, 1]])
    sir = cis.SDE(
        lambda t, x, p: changes @ rates(x), lambda t, x, p: changes * jnp.sqrt(rates(x) / p)
    )
    found = cis.simulate(sir, 1e4, [0.9, 0.1, 0.0], [0, 0.01], key=KEY, num_series=4000)[:, 1]
    np.testing.assert_allclose(found.sum(1), 1, rtol=1e-12)
    # Over so short a time the covariance is that of the noise at the start.
    truth = 0.01 / 1e4 * changes * np.array([0.18, 0.1]) @ changes.T
    np.testing.assert_allclose(np.cov(found.T), truth, atol=4.5 * truth.max() * (2 / 4000) ** 0.5)
