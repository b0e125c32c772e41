import jax
import jax.numpy as jnp
import numpy as np
from reference_models import HESTON, VALUES

from jaxcis._model.process import Dynamics
from jaxcis._sampling import kernels

MODEL = HESTON._process.dynamics(VALUES["heston_week_density_0"]["params"])
X = jnp.array([0.1, -2.0])


def test_an_exact_density_has_no_residual():
    model = Dynamics(lambda t, x: -x, lambda t, x: jnp.exp(t) + 0 * x)

    def exact(model, t, x, step, gap):
        variance = jnp.exp(t) * (jnp.exp(gap) - jnp.exp(-2 * gap)) / 3
        return jax.scipy.stats.norm.logpdf(x + step, x * jnp.exp(-gap), variance**0.5).sum()

    residual = jax.jit(lambda *args: kernels.residual(exact, model, *args))
    assert abs(residual(0.7, X, jnp.array([0.3, -0.8]), 0.4)) < 1e-12


def test_only_the_midpoint_residual_stays_bounded_as_the_gap_closes():
    gaps = jnp.array([1e-6, 1e-8])

    def growth(kernel):
        def residual(gap):
            return kernels.residual(kernel, MODEL, 0.0, X, jnp.array([0.4, 0.9]) * gap**0.5, gap)

        wide, narrow = jax.jit(jax.vmap(residual))(gaps)
        return narrow / wide

    np.testing.assert_allclose(growth(kernels.midpoint), 1, atol=0.1)
    np.testing.assert_allclose(growth(kernels.copycat), 10, atol=1)
