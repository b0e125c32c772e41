"""The kernel that is exact for a linear drift, and the proof that a model has one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_models import LINEAR, OU, assert_close, float32_only, linear_moments
from scipy import stats

import jaxcis as cis
from jaxcis._model.degrees import Degree, degrees
from jaxcis._numerics.flow import flow

KEY = jax.random.key(0)
STIFF = {"A": np.array([[-1000.0, 5], [1, -1]]), "S": np.array([[0.8, 0], [0.3, 0.8]])}
X0 = np.array([2.0, -1.0])


@pytest.mark.parametrize(
    ("fn", "degree"),
    [
        (lambda t, x, p: jnp.exp(p), Degree.CONSTANT),
        (lambda t, x, p: jnp.outer(p, p) @ (p - x) / p[0], Degree.AFFINE),
        (lambda t, x, p: jnp.stack([x[1], 1 - x.sum()]), Degree.AFFINE),
        (lambda t, x, p: p * (2 * x) ** 0.5, Degree.ROOT),
        (lambda t, x, p: jnp.sqrt(x) + 1, Degree.OTHER),
        (lambda t, x, p: jnp.sqrt(x).sum(), Degree.OTHER),
        (lambda t, x, p: x * x[0], Degree.OTHER),
        (lambda t, x, p: p / x, Degree.OTHER),
        (lambda t, x, p: x ** p[0], Degree.OTHER),
        (lambda t, x, p: 0.5**x, Degree.OTHER),
        (lambda t, x, p: t * x, Degree.OTHER),
        (lambda t, x, p: jnp.abs(x), Degree.OTHER),
        (lambda t, x, p: x.astype(int) * 1.0, Degree.OTHER),
        (lambda t, x, p: jax.lax.stop_gradient(x), Degree.OTHER),
    ],
)
def test_only_what_is_affine_is_taken_for_affine(fn, degree):
    assert degrees(cis.SDE(fn, fn)._process, np.ones(2), 2) == (degree, degree)


def test_the_flow_of_random_matrices_with_rates_far_apart():
    rng, compiled = np.random.default_rng(0), jax.jit(flow, static_argnums=5)
    for _ in range(20):
        basis, noise, x = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), rng.normal(size=3)
        matrix = -basis @ np.diag(10 ** rng.uniform(-1, 4, 3)) @ np.linalg.inv(basis)
        mean, cov = linear_moments({"A": matrix, "S": noise}, x, 0.7)
        found = compiled(matrix, matrix @ x, 0 * x, noise @ noise.T, 0.7, True)
        np.testing.assert_allclose(x + found.move, mean, atol=1e-7)
        np.testing.assert_allclose(found.cov, cov, atol=1e-7 * np.abs(cov).max())


def test_a_stiff_linear_model_is_exact_with_its_gradient():
    mean, cov = linear_moments(STIFF, X0, 2.0)
    y = mean + np.linalg.cholesky(cov) @ [3, -3]

    def exact(scale):
        return stats.multivariate_normal(
            *linear_moments(STIFF | {"A": scale * STIFF["A"]}, X0, 2.0)
        ).pdf(y)

    def value(scale):
        return cis.density(LINEAR, STIFF | {"A": scale * STIFF["A"]}, X0, y, 2.0, key=KEY).value

    found = cis.density(LINEAR, STIFF, X0, y, 2.0, key=KEY, rtol=1e-3)
    assert found.ok and found.method == cis.Midpoint(legs=1)
    assert found.value == pytest.approx(exact(1.0), rel=1e-10)
    assert jax.grad(value)(1.0) == pytest.approx(
        (exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5, rel=1e-5
    )


def test_expectations_of_a_linear_model_need_one_leg():
    p = {"kappa": 50.0, "theta": 1.0, "sigma": 2.0}
    found = cis.expectation(OU, p, lambda x: x[0] ** 2, 5.0, 3.0, key=KEY)
    assert found.ok and found.method.legs == 1 and found.diagnostics.ess == pytest.approx(4096)
    assert_close(found, 1.04, 5e-4)


@pytest.mark.slow
@pytest.mark.study
def test_the_tuner_takes_the_linear_kernel_for_a_stiff_drift_that_it_cannot_prove_linear():
    """The level that the fast coordinate follows moves with the time."""
    level = np.array([0.3, 0.0])
    sde = cis.SDE(
        lambda t, x, p: p["A"] @ (x - level * jnp.sin(t)) + level * jnp.cos(t),
        lambda t, x, p: p["S"],
    )
    mean, cov = linear_moments(STIFF, X0, 1.0)
    y = mean + np.linalg.cholesky(cov) @ [1, -2]
    found = cis.density(sde, STIFF, X0, y + level * np.sin(1.0), 1.0, key=KEY, rtol=5e-3)
    assert found.ok and found.method.kernel == "linear"
    assert_close(found, stats.multivariate_normal(mean, cov).pdf(y), 5e-3 * found.value)


@pytest.mark.slow
def test_a_fit_of_a_multivariate_ou_is_its_vector_autoregression():
    rng, values = np.random.default_rng(0), np.zeros((400, 3))
    for i in range(1, 400):
        values[i] = values[i - 1] @ (0.8 * np.eye(3) + 0.1 * np.eye(3, k=1)) + rng.normal(size=3)
    fit = cis.fit(cis.models.multivariate_ou, 1 / 12, values, key=KEY)
    design = np.c_[np.ones(399), values[:-1]]
    errors = values[1:] - design @ np.linalg.lstsq(design, values[1:])[0]
    truth = stats.multivariate_normal(np.zeros(3), errors.T @ errors / 399).logpdf(errors).sum()
    assert fit.converged and fit.log_likelihood.value == pytest.approx(truth, abs=1e-4)


@pytest.mark.slow
def test_a_covariance_that_float32_cannot_invert_is_not_trusted():
    p, start = {"A": np.array([[3.0, 5], [5, 3]]), "S": np.eye(2)}, np.zeros(2)
    truth = np.prod([(2 * np.pi * np.expm1(2 * rate) / (2 * rate)) ** -0.5 for rate in (8, -2)])
    with float32_only():
        assert_close(cis.density(LINEAR, p, start, start, 1.0, key=KEY), truth, 1e-6 * truth)
        assert not jax.jit(lambda p: cis.density(LINEAR, p, start, start, 1.0, key=KEY))(p).ok
