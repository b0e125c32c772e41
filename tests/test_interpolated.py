"""The kernel for large models."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_models import assert_close
from scipy import linalg, stats

import jaxcis as cis
from jaxcis._methods import choice
from jaxcis._sampling import discount, interpolated, kernels

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
COUPLING, MIXING = RNG.normal(size=(3, 3)), RNG.normal(size=(3, 4, 3)) / 3


def drift(t, x, p):
    return COUPLING @ jnp.sin(x + t) - x


NOISES = {
    "independent": lambda t, x, p: 1 + jnp.tanh(COUPLING.T @ x + t) / 2,
    "correlated": lambda t, x, p: jnp.eye(3, 4) + jnp.sin(MIXING @ x + t) / 3,
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.slow
def test_the_written_residual_is_that_of_autodiff_on_average_over_the_signs(noise):
    process = dataclasses.replace(
        cis.SDE(drift, NOISES[noise])._process, discount=lambda t, x, p: jnp.cos(t + x @ x)
    )
    model, kernel = process.dynamics(None), discount.Discounted(interpolated.kernel)

    @jax.jit
    def both(t, x, step, gap):
        def written(signs):
            start = interpolated.expand(model, t, x)[0]
            end = interpolated.expand(model, t + gap, x + step, signs)
            return interpolated.corrected(model, start, *end, t + gap, x + step, step, gap)

        found = jax.vmap(written)(jnp.array(list(itertools.product([-1.0, 1.0], repeat=3))))
        move = (model, t, x, step, gap)
        return jnp.mean(jnp.stack(found), 1), [kernel(*move), kernels.residual(kernel, *move)]

    rng = np.random.default_rng(1)
    for gap in (0.01, 0.3, 2.0):
        found, expected = both(0.4, rng.normal(size=3), rng.normal(size=3) * gap**0.5, gap)
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def warped(dim):
    """sinh of a densely coupled linear process with correlated noises, and its exact law."""
    rng = np.random.default_rng(dim)
    slope = rng.normal(size=(dim, dim)) / (2 * dim**0.5) - np.eye(dim)
    root = (np.eye(dim) + rng.normal(size=(dim, dim)) / (4 * dim**0.5)) / 2

    def own_drift(t, x, p):
        return jnp.sqrt(1 + x * x) * (p * slope @ jnp.arcsinh(x)) + x * np.sum(root**2, 1) / 2

    def law(rate, x0, t):
        blocks = linalg.expm(
            t * np.block([[-rate * slope, root @ root.T], [0 * slope, rate * slope.T]])
        )
        gain = blocks[dim:, dim:].T
        return stats.multivariate_normal(gain @ np.arcsinh(x0), gain @ blocks[:dim, dim:])

    return cis.SDE(own_drift, lambda t, x, p: jnp.sqrt(1 + x * x)[:, None] * root), law


def test_only_a_large_model_gets_this_kernel():
    def kernel(sde, params, dim):
        return choice.for_density(sde).suited(params, 0.0, np.zeros(dim), False).kernel

    network = cis.SDE(lambda t, x, p: p.T @ jnp.tanh(p @ x), lambda t, x, p: 1.0)
    found = [kernel(network, np.ones((width, 2)), 2) for width in (4, 200)]
    found += [kernel(warped(dim)[0], 1.0, dim) for dim in (2, 8)]
    assert found == ["midpoint", "interpolated"] * 2


@pytest.mark.slow
def test_a_density_in_fourteen_dimensions_with_correlated_noise():
    (sde, law), x0, y = warped(14), np.full(14, 0.3), np.linspace(-0.1, 0.5, 14)
    found = cis.density(sde, 1.0, x0, y, 0.25, key=KEY, num_paths=2048)
    truth = law(1.0, x0, 0.25).pdf(np.arcsinh(y)) / np.prod(np.sqrt(1 + y * y))
    assert found.ok
    assert_close(found, truth, 0.005 * truth)


@pytest.mark.slow
def test_the_gradient_of_a_wide_network_that_equals_a_linear_drift():
    """Its units come in pairs that cancel, but for a part that is linear."""
    weights = np.random.default_rng(2).normal(size=(100, 2))

    def own_drift(t, x, p):
        hidden = jax.nn.softplus(p["in"] @ x) - jnp.logaddexp(0, -p["in"] @ x)
        return -p["rate"] * jnp.linalg.pinv(weights) @ hidden

    def density(sde, p):
        found = cis.density(sde, p, [0.5, -0.2], [0.1, 0.3], 0.5, key=KEY, num_paths=1 << 14)
        return found.value, found

    def exact(rate):
        sd = jnp.sqrt(-jnp.expm1(-rate) / (2 * rate))
        mean = jnp.array([0.5, -0.2]) * jnp.exp(-rate / 2)
        return jax.scipy.stats.norm.pdf(jnp.array([0.1, 0.3]), mean, sd).prod()

    own = functools.partial(density, cis.SDE(own_drift, lambda t, x, p: 1.0))
    slope, found = jax.jit(jax.grad(own, has_aux=True))({"in": weights, "rate": 1.2})
    assert_close(found, float(exact(1.2)), 1e-4)
    assert float(slope["rate"]) == pytest.approx(float(jax.grad(exact)(1.2)), rel=3e-3)


@pytest.mark.slow
def test_an_expectation_on_several_legs_in_five_dimensions():
    (sde, law), x0 = warped(5), np.full(5, 0.3)
    found = cis.expectation(sde, 1.0, jnp.arcsinh, x0, 1.5, key=KEY)
    assert found.ok
    assert_close(found, law(1.0, x0, 1.5).mean, 0.01)
