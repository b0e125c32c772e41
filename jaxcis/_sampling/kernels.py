"""Kernels: approximate transition densities, and the residual by which CIS corrects them.

A kernel gives ℓ = log k(x, x + step) for a move that starts at time `t` and lasts u = `gap`. It
need not be normalised: it only has to be smooth, decay, and tend to a point mass as the gap closes.
Kernels take the increment rather than the end point, which keeps short moves precise in float32.

The true density solves the forward equation ∂p/∂u = Kp, where Kp = -div(bp) + ∇² : (γp) / 2 for a
drift b and a covariance γ = σσᵀ. The *residual* says how far the kernel is from solving it:

    R = (K - ∂/∂u) k / k
      = γ : (∇ℓ ∇ℓᵀ + ∇²ℓ) / 2 + (div γ - b) · ∇ℓ + div(div γ / 2 - b) - ∂ℓ/∂u.

Autodiff supplies it for any kernel, and the variance of CIS is about that of R times the duration.

Reference: Fearnhead, Łatuszyński, Roberts and Sermaidis (2017). docs/method.md has the formula of
the midpoint kernel.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics
from jaxcis._numerics import linalg
from jaxcis._numerics.lanes import simplified
from jaxcis._sampling import walls

Kernel = Callable[[Dynamics, Array, Array, Array, Array], Array]


def log_gaussian(cov: Array, gap: Array, deviation: Array) -> Array:
    """The log-density of N(0, gap × cov) at `deviation`."""
    logdet = linalg.logdet(2 * math.pi * gap * cov)
    return -(logdet + linalg.quadratic(cov, deviation) / gap) / 2


def copycat(model: Dynamics, t: Array, x: Array, step: Array, gap: Array) -> Array:
    """Euler's Gaussian, with both coefficients frozen at the start."""
    return log_gaussian(model.cov(t, x), gap, step - gap * model.drift(t, x))


def midpoint(model: Dynamics, t: Array, x: Array, step: Array, gap: Array) -> Array:
    """Coefficients read half-way, so that the residual stays bounded as the gap closes."""
    log_factor, cov, deviation = midpoint_parts(model, t, x, step, gap)
    return log_factor - linalg.quadratic(cov, deviation) / gap / 2


def midpoint_parts(
    model: Dynamics, t: Array, x: Array, step: Array, gap: Array, offset: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """The factor before the Gaussian's exponent, and the γ and the deviation in it."""
    half, middle = t + gap / 2, x + step / 2
    deviation = step - offset - gap * (model.drift(half, middle) - noise_drift(model, t, x))
    logdet = linalg.logdet(2 * math.pi * gap * model.cov(half, x + step))
    deviation *= stretch(model, half, x, step, middle)
    # A contracting drift concentrates mass by exp(s), s = -gap div b / 2, with volumes measured in
    # units of the noise.
    slope = linalg.diagonal(jax.jacfwd(model.drift, 1)(t, x))
    s = -gap / 2 * (slope - model.drift(t, x) * _volume_slope(model, t, x) / 2)
    return jnp.sum(squeeze(s)) - logdet / 2, model.cov(half, middle), deviation


def squeeze(s: Array) -> Array:
    """It follows a linear drift's exact log-factor to second order, and is bounded for any `s`."""
    return s / (1 + s / 3 + s * s / 9)


def stretch(model: Dynamics, t: Array, x: Array, step: Array, anchor: Array) -> Array:
    """For each coordinate the mean of σ(anchor) / σ along a step, by Simpson's rule.

    It turns a distance measured with the noise at `anchor` into the distance in Lamperti
    coordinates, where those exist. Moves of many standard deviations depend on that.
    """

    def sigma(x: Array) -> Array:
        return jnp.sqrt(linalg.diagonal(model.cov(t, x)))

    return sigma(anchor) * (1 / sigma(x) + 4 / sigma(x + step / 2) + 1 / sigma(x + step)) / 6


def noise_drift(model: Dynamics, t: Array, x: Array) -> Array:
    """The part of the Itô drift that comes from the noise varying with the state."""
    slope = _volume_slope(model, t, x)
    return (cov_divergence(model, t, x) - linalg.times(model.cov(t, x), slope) / 2) / 2


def residual(kernel: Kernel, model: Dynamics, t: Array, x: Array, step: Array, gap: Array) -> Array:
    """R = (K - ∂/∂gap) k / k, with K the forward operator at the end point and the end time."""
    if model.walls:
        step = walls.resolved(model, t, x, step, gap)
    found = jnp.sum(jnp.stack(residual_terms(kernel, model, t, x, step, gap)))
    return found - model.discount(t + gap, x + step) if model.discount else found


def residual_terms(
    kernel: Kernel, model: Dynamics, t: Array, x: Array, step: Array, gap: Array
) -> tuple[Array, ...]:
    """The terms whose sum is the residual."""
    end, y = t + gap, x + step

    own: Any = functools.partial(kernel, model, t, x)
    differentiate: Any = jax.grad
    if model.walls:
        # This long formula has the shorter derivatives in forward mode, unless there are many.
        own, differentiate = simplified(own, step, gap), jax.jacfwd if len(x) <= 2 else jax.grad

    def slopes(step: Array) -> tuple[Array, tuple[Array, Array]]:
        score, ageing = differentiate(own, (0, 1))(step, gap)
        return score, (score, ageing)

    def flux(y: Array) -> Array:
        return cov_divergence(model, end, y) / 2 - model.drift(end, y)

    hessian, (score, ageing) = jax.jacfwd(slopes, has_aux=True)(step)
    cov = model.cov(end, y)
    return (
        jnp.sum(score * linalg.times(cov, score)) / 2,
        linalg.contract(cov, linalg.symmetric(hessian)) / 2,
        -ageing,
        jnp.sum(cov_divergence(model, end, y) * score),
        -jnp.sum(model.drift(end, y) * score),
        jnp.sum(linalg.diagonal(jax.jacfwd(flux)(y))),
    )


def _volume_slope(model: Dynamics, t: Array, x: Array) -> Array:
    return jax.grad(lambda x: linalg.logdet(model.cov(t, x)))(x)


def cov_divergence(model: Dynamics, t: Array, x: Array) -> Array:
    slopes = jax.jacfwd(model.cov, 1)(t, x)
    if slopes.ndim == 2:
        return linalg.diagonal(slopes)
    return jnp.sum(slopes * jnp.eye(x.shape[0], dtype=x.dtype), axis=(1, 2))
