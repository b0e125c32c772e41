"""The kernel that is exact for a linear drift, however stiff: local linearisation.

The drift is expanded to first order in the state and the time at the start of a move, and the
linear SDE that results is solved by `flow`. For an Ornstein-Uhlenbeck process the residual is zero.
For any other it comes from the drift's curvature alone, and not from its slope. Noise that varies
with the state is treated as in the midpoint kernel, after a linear map has given the move the
covariance that it would have had with no drift.

Reference: Shoji and Ozaki (1998).
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics
from jaxcis._numerics import linalg
from jaxcis._numerics.flow import Flow, flow
from jaxcis._sampling import kernels
from jaxcis._sampling.guides import Linearisation


def kernel(
    model: Dynamics, t: Array, x: Array, step: Array, gap: Array, exact: bool = False
) -> Array:
    """`exact` says that the drift is linear and the noise constant."""
    if exact:
        found = _flow(model, t, x, gap, exact)
        return kernels.log_gaussian(found.cov, jnp.ones_like(gap), step - found.move)
    supplied, half, middle = kernels.noise_drift(model, t, x), t + gap / 2, x + step / 2
    found = _flow(model._replace(drift=lambda t, x: model.drift(t, x) - supplied), t, x, gap, exact)
    plain, own = linalg.cholesky(model.cov(half, x)), linalg.cholesky(found.cov / gap)
    white = linalg.times(own.T, linalg.solve(found.cov / gap, step - found.move))
    deviation = linalg.times(plain, white) * kernels.stretch(model, half, x, step, middle)
    logdet = linalg.logdet(2 * math.pi * found.cov)
    logdet += linalg.logdet(model.cov(half, x + step)) - linalg.logdet(model.cov(half, x))
    return -(logdet + linalg.quadratic(model.cov(half, middle), deviation) / gap) / 2


class LocalLinearisation(Linearisation):
    """The action of one move under the linearised drift, for guides and proposals."""

    passes = 1
    exact = False

    def __init__(
        self,
        model: Dynamics,
        t: Array,
        x: Array,
        step: Array,
        gap: Array,
        transported: bool = False,
    ) -> None:
        found = _flow(model, t, x, gap, self.exact)
        self.gap, self.gain = gap, found.gain
        self.weight = linalg.inverse(found.cov / gap)
        self.momentum = linalg.times(self.weight, step - found.move)

    def jacobian(self, side: int) -> Array:
        return jnp.eye(len(self.gain), dtype=self.gain.dtype) if side > 0 else -self.gain

    def pull(self, side: int, scale: Array | float = 1.0) -> Array:
        return -linalg.times(self.jacobian(side).T, self.momentum) * (scale / self.gap)


class ExactLinearisation(LocalLinearisation):
    exact = True


def _flow(model: Dynamics, t: Array, x: Array, gap: Array, precise: bool) -> Flow:
    drift = model.drift(t, x)
    if precise:
        # Slope and noise are the same everywhere, and so states in a batch can share their flow.
        t, x = jnp.zeros((), t.dtype), jnp.zeros(x.shape, x.dtype)
    trend, slope = jax.jacfwd(model.drift, (0, 1))(t, x)
    return flow(slope, drift, trend, model.cov(t + gap / 2, x), gap, precise)


def rounding(model: Dynamics, t: Array, x: Array, gap: Array) -> Array:
    """The exact kernel's relative error, which is large if its covariance is nearly singular."""
    cov = _flow(model, t, x, gap, True).cov
    inflation = jnp.abs(jnp.sum(linalg.diagonal(cov) * linalg.diagonal(linalg.inverse(cov))))
    return jnp.nan_to_num(4 * jnp.finfo(x.dtype).eps * inflation, nan=1)
