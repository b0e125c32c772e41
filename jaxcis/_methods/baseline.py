"""What the two baselines share: neither needs derivatives, and both start from Euler's step."""

from __future__ import annotations

import functools

import jax.numpy as jnp
from jax import Array

from jaxcis._methods.base import Method
from jaxcis._model.process import Dynamics, Params
from jaxcis._montecarlo.advice import Remedies, raise_paths
from jaxcis._numerics import linalg
from jaxcis._numerics.lanes import lanewise
from jaxcis._numerics.tracing import detached
from jaxcis._sampling import kernels
from jaxcis._sampling.bridge import log_kernel
from jaxcis._sampling.initial import InitialCondition
from jaxcis._sampling.transitions import FreeTransition


class Baseline(Method):
    differentiates = allows_jumps = False

    def remedies(self, num_paths: int, estimator: str) -> Remedies:
        uneven = f"Use jaxcis.{estimator} with rtol, which tunes the default method."
        return Remedies(uneven, raise_paths(num_paths))

    def typical(self, params: Params, transitions: FreeTransition, units: int) -> Array:
        """The log-density of one Euler step, as the scale of each unit's weights."""
        one_step = functools.partial(log_kernel, self.process, kernels.copycat)
        found = detached(lanewise(one_step)(params, transitions))
        # That can lie further below the true density than a float reaches.
        return jnp.broadcast_to(jnp.maximum(found, jnp.log(jnp.finfo(found.dtype).tiny) / 4), units)

    def whole_interval(self, initial: InitialCondition) -> FreeTransition:
        start = self.process.to_free(initial.x, initial.params)[None]
        return FreeTransition(initial.t0[None], initial.durations, start, 0 * start)

    def states(self, params: Params, z: Array) -> Array:
        return lanewise(lambda z: self.process.from_free(z, params), ndim=z.ndim - 1)(z)


def euler_draw(model: Dynamics, t: Array, z: Array, gap: Array, normal: Array) -> Array:
    """The increment of one Euler step."""
    deviation = linalg.times(linalg.cholesky(model.cov(t, z)), normal)
    return gap * model.drift(t, z) + jnp.sqrt(gap) * deviation
