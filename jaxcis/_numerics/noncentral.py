"""The noncentral gamma law: Gamma(α + N) for a Poisson count N of mean x. Twice it is a χ².

Its density at y is y^(α-1) e^(-x-y) F_α(xy), where F_α(w) = Σ wⁿ / (n! Γ(α + n)) is a modified
Bessel function of order α - 1 with the power at zero taken out. For α ≤ 0 the terms with α + N ≤ 0
are an atom at zero, and the rest has the density of shape 2 - α with x and y exchanged.

One formula serves all shapes and arguments, so that autodiff gives every derivative, in the shape
too. Debye's expansion gives F at a shape that is raised by a few units, where it is accurate, and
the recurrence F_α = α F_(α+1) + w F_(α+2), whose terms are all positive, leads down from there.
"""

from __future__ import annotations

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._numerics.special import softplus

# How far the shape is raised, and how many terms of Debye's expansion are kept. The relative error
# is below 2e-12 with the first pair and below 3e-4 with the second.
_PRECISE, _ROUGH = (13, 8), (3, 2)


def log_density(
    shape: Array, x: Array, y: Array, log_x: Array, log_y: Array, change: Array, precise: bool
) -> tuple[Array, Array]:
    """The log-density of log y, and the mean of N given y. `change` is y - x before rounding.

    The logarithms serve where x or y underflows. For a shape of zero or less, the count is that of
    the law with shape `dual(shape)`. Unless `precise`, the result is exact only in the limits of
    small and large xy. That is all a kernel needs, since its residual corrects the rest.
    """
    swap, shape = shape <= 0, dual(shape)
    log_ratio = jnp.where(swap, log_y - log_x, 0)
    product, x, log_y = x * y, jnp.where(swap, y, x), jnp.where(swap, log_x, log_y)
    change, (shift, terms) = jnp.where(swap, -change, change), _PRECISE if precise else _ROUGH

    order = shape + shift
    root = jnp.sqrt(order * order + 4 * product)
    half = (order + root) / 2
    # The saddle point is y / half = 1 + excess. In its terms no large numbers cancel.
    excess = (change - order) / (half + x)
    near = excess > -0.5
    log_saddle = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), log_y - jnp.log(half))
    exponent = -excess * (x * excess + shift) - shape * (excess - log_saddle)

    lower, upper = _scaled(shape, product / half / half, order, root, shift, terms)
    if not precise:
        # An error at xy = 0 would be corrected only at gaps too short ever to be drawn.
        exponent += _error_at_zero(shape) * (order / root) ** 3
    scale = jnp.log(half * lower / jnp.sqrt(2 * math.pi * root))
    return exponent + scale + log_ratio, product / half * upper / lower


def _scaled(
    shape: Array, product: Array, order: Array, root: Array, shift: int, terms: int
) -> tuple[Array, Array]:
    """F at `shape` and at the next one, over their leading factors. `product` is xy / half²."""
    half, small = (order + root) / 2, 1 / root
    series, slopes = (_sum(each, order * small, small) for each in _debye(terms))
    lower, upper = series, series - 2 * half * small * small * slopes
    for step in range(shift, -1, -1):
        lower, upper = (shape + step) / half * lower + product * upper, lower
    return lower, upper


def _error_at_zero(shape: Array) -> Array:
    """The next terms of Stirling's series for 1 / Γ, which is what Debye's is there."""
    shift, terms = _ROUGH
    order = shape + shift
    # Raised by three more, the series is good to 1e-9.
    far = order + 3
    exact = -(1 / 12 - (1 / 360 - 1 / (1260 * far * far)) / (far * far)) / far
    exact += sum(_stirling_step(order + k) for k in range(3))
    return exact - jnp.log(_sum(_debye(terms)[0], jnp.ones_like(order), 1 / order))


def _stirling_step(order: Array) -> Array:
    """The change in the remainder of Stirling's formula from `order` to the next."""
    square = 1 / (2 * order + 1) ** 2
    return -square * (1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9 + square / 11))))


def dual(shape: Array) -> Array:
    """The shape of the same process when it is conditioned not to be absorbed."""
    return jnp.where(shape <= 0, 2 - shape, shape)


def count_moments(shape: Array, product: Array, mean: Array | None = None) -> tuple[Array, Array]:
    """Roughly the mean and the variance of N given y, where `product` is xy."""
    root = jnp.sqrt(4 * product + (shape + 0.5) ** 2)
    mean = 2 * product / (shape - 0.5 + root) if mean is None else mean
    return mean, mean * (1 - mean / root)


def log_quantile(shape: Array, x: Array, normal: Array) -> Array:
    """Roughly the logarithm of the quantile at a normal score, for a shape of at most 1.

    It is a squared normal, kept off zero, times a factor that gives the lowest e⁻ˣ of the draws the
    law's own power at zero. It rises strictly, so its slope gives the exact density of a draw. The
    constants minimise the variance of the weights, which is below 0.08 for shapes from 0.2 up.
    """
    centre = jnp.sqrt(x + 0.16 + 0.35 * shape) + (0.48 * shape - 0.71) / jnp.sqrt(x + 1.03)
    point = centre + normal * math.sqrt(0.5) * (1 + (0.13 - 0.24 * shape) / (x + 0.93))
    bend = (0.8 + 0.38 * shape) ** 2
    length = jnp.sqrt(point * point + bend)
    root = jnp.where(point > 0, length + point, bend / (length + jnp.abs(point))) / 2
    # A logistic curve stands in for the normal distribution function, here -log Φ over the shape.
    depth = softplus(-normal * (1.5976 + 0.0706 * normal * normal)) / shape
    exponent = depth - 1.05 * x / shape - 0.78 - 0.49 * shape
    top = jnp.where(exponent > 0, exponent, 0)
    odds = jnp.exp(exponent - top) * (1 - jnp.exp(-depth))
    return 2 * jnp.log(root) - top - jnp.log(jnp.exp(-top) + odds)


@functools.cache
def _debye(terms: int) -> tuple[list[list[float]], list[list[float]]]:
    """Coefficient j of entry k multiplies p^2j / root^k: for I, and for its slope's part."""
    p = np.polynomial.Polynomial([0, 1])
    found = [p**0]
    for _ in range(terms):
        found.append(
            p * p * (1 - p * p) * found[-1].deriv() / 2 + ((1 - 5 * p * p) * found[-1]).integ() / 8
        )
    series = [each.coef[k::2].tolist() for k, each in enumerate(found)]
    slopes = [[c * (k + 2 * j + 0.5) for j, c in enumerate(each)] for k, each in enumerate(series)]
    return series, slopes[:-1]


def _sum(table: list[list[float]], p: Array, small: Array) -> Array:
    def horner(coefficients: list, at: Array) -> Array:
        return functools.reduce(lambda total, each: total * at + each, reversed(coefficients))

    return horner([horner(row, p * p) for row in table], small)
