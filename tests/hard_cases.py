"""Densities unlike the reference ones, each with its value from a closed form or a PDE solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from forward_equation import density_1d, density_2d
from reference_models import CIR, DOUBLE_WELL, LINEAR, cir_log_density, linear_moments
from scipy import integrate, special, stats

import jaxcis as cis


class Case(NamedTuple):
    sde: Any
    params: Any
    x0: Any
    y: Any
    t: float
    truth: Callable[[], float]
    t0: float = 0.0


def _jacobi():
    sde = cis.SDE(
        lambda t, x, p: 2 * (0.4 - x), lambda t, x, p: 0.6 * jnp.sqrt(x * (1 - x)), support=(0, 1)
    )
    a, b, x0, y, t = 4 * 0.4 / 0.36, 4 * 0.6 / 0.36, 0.15, 0.8, 0.7

    def truth():
        n = np.arange(40)
        nodes, weights = special.roots_jacobi(60, b - 1, a - 1)
        poly = lambda u: special.eval_jacobi(n[:, None], b - 1, a - 1, u)  # noqa: E731
        norms = poly(nodes) ** 2 @ weights / weights.sum()
        decay = np.exp(-t * n * (2 + 0.18 * (n - 1)))
        ends = poly(2 * np.array([x0, y]) - 1).prod(1)
        return stats.beta.pdf(y, a, b) * np.sum(decay * ends / norms)

    return Case(sde, {}, x0, y, t, truth)


def _scalar(drift, diffusion, box, x0, y, t):
    sde = cis.SDE(lambda t, x, p: drift(x), lambda t, x, p: diffusion(x))
    on_grid = [lambda z, f=f: np.asarray(f(z)) for f in (drift, lambda z: diffusion(z) ** 2)]
    return Case(sde, {}, x0, y, t, lambda: density_1d(*on_grid, box, x0, y, t))


def _double_well(x0, y, t):
    truth = lambda: density_1d(lambda z: z - z**3, np.ones_like, (-4, 4), x0, y, t)  # noqa: E731
    return Case(DOUBLE_WELL, {}, x0, y, t, truth)


def _predator_prey():
    sde = cis.SDE(
        lambda t, x, p: x * jnp.array([1.5 - x[1], x[0] - 1]),
        lambda t, x, p: x * jnp.array([0.25, 0.2]),
        support="positive",
    )
    x0, y, t = np.array([2.0, 1.0]), np.array([0.45, 1.3]), 3.0

    def drift(u, v):
        return 1.5 - 0.25**2 / 2 - np.exp(v) + 0 * u, np.exp(u) - 1 - 0.2**2 / 2 + 0 * v

    def truth():
        boxes = ((-3.6, 2.6), (-2.2, 2.6))
        return density_2d(drift, (0.0625, 0.04), boxes, np.log(x0), np.log(y), t) / y.prod()

    return Case(sde, {}, x0, y, t, truth)


def _limit_cycle():
    def drift(u, v):
        return (1 - u * u - v * v) * u - 3 * v, (1 - u * u - v * v) * v + 3 * u

    sde = cis.SDE(lambda t, x, p: jnp.stack(drift(*x)), lambda t, x, p: 0.4)
    x0, y, t = (1.0, 0.0), (0.6, -0.9), 2.0
    return Case(
        sde, {}, x0, y, t, lambda: density_2d(drift, (0.16,) * 2, [(-2.5, 2.5)] * 2, x0, y, t)
    )


def _linear(matrix, x0, t, sds):
    dim = len(x0)
    p = {"A": np.array(matrix, float), "S": np.eye(dim) * 0.8 + 0.3 * np.eye(dim, k=-1)}
    mean, cov = linear_moments(p, np.array(x0), t)
    y = mean + np.linalg.cholesky(cov) @ sds
    return Case(LINEAR, p, x0, y, t, lambda: stats.multivariate_normal(mean, cov).pdf(y))


def _warped(dim):
    """sinh of a linear process, so that every coefficient is nonlinear; 4 sd out in all."""
    matrix = -0.8 * np.eye(dim) + 0.7 * np.eye(dim, k=1) - 0.4 * np.eye(dim, k=-1)
    inner = _linear(matrix, np.linspace(-0.5, 0.5, dim), 0.6, 4 / dim**0.5 * (-1) ** np.arange(dim))
    p = inner.params

    def drift(t, x, p):
        return jnp.sqrt(1 + x * x) * (p["A"] @ jnp.arcsinh(x)) + x * jnp.sum(p["S"] ** 2, 1) / 2

    sde = cis.SDE(drift, lambda t, x, p: jnp.sqrt(1 + x * x)[:, None] * p["S"])
    truth = lambda: inner.truth() / np.cosh(inner.y).prod()  # noqa: E731
    return Case(sde, p, np.sinh(inner.x0), np.sinh(inner.y), inner.t, truth)


def seasonal(t, y):
    """log X is Gaussian, with a level and a volatility that follow the calendar."""

    def level(t):
        return 1.5 * jnp.sin(2 * jnp.pi * t)

    def volatility(t):
        return 0.5 + 0.3 * jnp.cos(2 * jnp.pi * t)

    def truth():
        s = np.linspace(7.0, t, 4001)
        mean = integrate.simpson(np.exp(2 * (s - t)) * 2 * np.asarray(level(s)), x=s)
        variance = integrate.simpson(np.exp(4 * (s - t)) * np.asarray(volatility(s)) ** 2, x=s)
        return stats.norm.pdf(np.log(y), mean, variance**0.5) / y

    sde = cis.SDE(
        lambda t, x, p: x * (2 * (level(t) - jnp.log(x)) + volatility(t) ** 2 / 2),
        lambda t, x, p: volatility(t) * x,
        support="positive",
    )
    return Case(sde, {}, 1.0, y, t, truth, 7.0)


def _cir(kappa, theta, sigma, x0, y, t):
    p = {"kappa": kappa, "theta": theta, "sigma": sigma}
    return Case(CIR, p, x0, y, t, lambda: np.exp(cir_log_density(p, x0, y, t)))


# Two barriers, crossed at times that no single Gaussian guide covers.
TWO_BARRIERS = _scalar(lambda x: 2 * jnp.sin(x), lambda x: 1 + 0 * x, (-12, 18), 0, 7, 4)
CASES = {
    "bounded": _jacobi(),
    "quintic": _scalar(
        lambda x: 1 - x**5, lambda x: 0.6 * jnp.sqrt(1 + x * x), (-3, 3), -1, 1.3, 1.5
    ),
    "periodic": _scalar(
        lambda x: jnp.sin(2 * x), lambda x: 1 + 0.4 * jnp.cos(x), (-9, 11), 0, 3, 2
    ),
    "well_long": _double_well(1.0, -1.0, 5.0),
    "well_far": _double_well(1.0, 2.4, 1.0),
    "predator_prey": _predator_prey(),
    "limit_cycle": _limit_cycle(),
    "rotating": _linear([[-0.3, 6], [-6, -0.3]], [2.0, -1.0], 3.0, [3, -3]),
    "stiff": _linear([[-40, 5], [1, -0.5]], [2.0, -1.0], 2.0, [3, -3]),
    "warped_3d": _warped(3),
    "warped_6d": _warped(6),
    "seasonal": seasonal(9.3, 2.0),
    "cir_15_sd_up": _cir(0.5, 5.0, 0.5, 5.0, 10.0, 1 / 12),
    "cir_14_sd_down": _cir(0.5, 5.0, 0.5, 5.0, 0.6, 1 / 12),
    "cir_long": _cir(2.0, 1.0, 1.0, 3.0, 0.4, 5.0),
}
