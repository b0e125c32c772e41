import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcis._numerics import linalg


@pytest.mark.parametrize("dim", [1, 3, 11])
def test_values_and_second_derivatives_match_lapack(dim):
    rng = np.random.default_rng(dim)
    root, change, v = *rng.normal(size=(2, dim, dim)), rng.normal(size=dim)

    def matrix(s):
        return (root + s * change) @ (root + s * change).T + jnp.eye(dim)

    def ours(s):
        a, w = matrix(s), v + s
        parts = (linalg.inverse(a), linalg.logdet(a), linalg.solve(a, w), linalg.quadratic(a, w))
        return *parts, linalg.cholesky(a)

    def lapack(s):
        a, w = matrix(s), v + s
        solved = jnp.linalg.solve(a, w)
        return (
            jnp.linalg.inv(a),
            jnp.linalg.slogdet(a)[1],
            solved,
            w @ solved,
            jnp.linalg.cholesky(a),
        )

    found, expected = (
        jax.jit(lambda s, f=f: (f(s), jax.jacfwd(jax.jacfwd(f))(s)))(0.2) for f in (ours, lapack)
    )
    chex.assert_trees_all_close(found, expected, rtol=1e-8, atol=1e-10)
