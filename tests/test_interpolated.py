"""The kernel for large models."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcis as cis
from jaxcis._sampling import discount, interpolated, kernels

RNG = np.random.default_rng(0)
COUPLING, MIXING = RNG.normal(size=(3, 3)), RNG.normal(size=(3, 4, 3)) / 3


def drift(t, x, p):
    return COUPLING @ jnp.sin(x + t) - x


NOISES = {
    "independent": lambda t, x, p: 1 + jnp.tanh(COUPLING.T @ x + t) / 2,
    "correlated": lambda t, x, p: jnp.eye(3, 4) + jnp.sin(MIXING @ x + t) / 3,
}


@pytest.mark.parametrize("noise", NOISES)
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
