"""The kernel for models with square-root boundaries.

No Gaussian will do near such a boundary: the density there is a power of the distance w, and a
kernel with any other power leaks mass through it. The process

    dw = (c α / 2 - κ w) dt + √(c w) dB

has that power, and its law is known. With θ = c (1 - e^(-κu)) / 2κ, the ratio w / θ after a time u
is noncentral gamma, of shape α and noncentrality w₀ e^(-κu) / θ. The kernel is that law, with α
read at the wall, and c and κ read along the move. All of them are smooth in the end point up to the
wall, so the residual is bounded, and nothing flows through a wall unless α ≤ 0.

- **Two walls.** A Wright-Fisher process is nearly a pair of such processes, w and 1 - w, that are
  conditioned to add up to one. So their densities are multiplied.
- **Other coordinates** are Gaussian given the path of w, with coefficients at its time average. If
  their noise scales with w, as in Heston's model, that average is too uncertain to be taken at its
  mean. It is given an inverse Gaussian law with the right mean and variance, which makes them
  normal inverse Gaussian.

References: Feller (1951), for the law; Glasserman and Kim (2011), for the moments of the time
average; Barndorff-Nielsen (1997), for the mixture.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics
from jaxcis._numerics import linalg, noncentral
from jaxcis._numerics.special import exprel
from jaxcis._sampling import kernels, walls


class Side(NamedTuple):
    """The square-root process that stands in for the distance from one wall, during one move."""

    ratio: Array
    noise: Array
    reversion: Array
    """κ."""

    def scale(self, gap: Array) -> Array:
        """θ."""
        return self.noise * gap / 2 * exprel(self.growth(gap))

    def growth(self, gap: Array) -> Array:
        """-κu. Only an end point that has no mass, far out in a tail, meets the limit."""
        return jnp.minimum(-self.reversion * gap, 60)


class Others(NamedTuple):
    """The coordinates without walls, given the move of those with them."""

    model: Dynamics
    offset: Callable[[Array, Array], Array]
    """What the correlated part of the noise adds to their step, as a function of time and state."""
    mixing: Array
    """The relative variance of the factor that scales their variance."""
    tilt: Array
    """How their step depends on that factor."""


def kernel(
    model: Dynamics, t: Array, x: Array, step: Array, gap: Array, exact: bool = False
) -> Array:
    """`exact` says that the model is affine, so that no residual will mend a rounded value."""
    log_density, given = walled_move(model, t, x, step, gap, exact)
    if given is None:
        return log_density
    rest = walls.others(model, len(x))
    x, step = walls.picked(x, rest), walls.picked(step, rest)
    offset = given.offset(t + gap / 2, x + step / 2)
    log_factor, cov, deviation = kernels.midpoint_parts(given.model, t, x, step, gap, offset)
    return log_density + log_factor + _log_mixture(gap * cov, deviation, given.mixing, given.tilt)


def sides(
    model: Dynamics, t: Array, x: Array, step: Array, gap: Array, exact: bool = False
) -> dict[int, list[Side]]:
    half, margins = t + gap / 2, walls.margins(model, t, x, gap)
    before, after = walls.distances(model, x), walls.distances(model, x + step)
    changes, middle, arcs = walls.changes(model, x, step), {}, {}
    for i, own in margins.items():
        # Half-way in √w. The margin makes the geometric mean smooth in w at the wall.
        middle[i] = [
            (a + b) / 4 + a * b / jnp.sqrt(a * b + 16 * margin * margin) / 2
            for a, b, margin in zip(before[i], after[i], own, strict=True)
        ]
        chord = sum(changes[i][0] ** 2 / (4 * w + m) for w, m in zip(middle[i], own, strict=True))
        # The pair of processes moves along a chord of the circle on which the true one moves.
        arcs[i] = 1 + chord / 12 + chord * chord / 90 if len(own) > 1 else 1.0
    points = [
        walls.state(x + share * step, at, margins)
        for share, at in ((0, before), (0.5, middle), (1, after))
    ]
    noises = [_noises(model, half, point) for point in points]
    limits, found = walls.limits(model, t + gap, x + step), {}
    excess = _excess(model, half, points[1], limits)
    # For an affine model this is zero, as the squeezes are, and to compute it adds only rounding.
    unevenness = 0 * x if exact else _unevenness(model, t, walls.just_inside(model, t, x, gap))
    for i, at in walls.distances(model, points[1]).items():
        # Simpson's rule for the length of the move in local standard deviations.
        first, centre, last = (jax.lax.rsqrt(each[i]) for each in noises)
        noise = 36 / (first + 4 * centre + last) ** 2 / arcs[i]
        pull = (excess[i] - unevenness[i]) * noise / noises[1][i]
        ratios = [each.ratio for each in limits[i]]
        shared = noise * sum(ratios) / 2
        rates = [-pull] if len(at) == 1 else [shared - pull * at[1], shared + pull * at[0]]
        found[i] = [Side(ratio, noise, rate) for ratio, rate in zip(ratios, rates, strict=True)]
    return found


def slopes(model: Dynamics, t: Array, x: Array, gap: Array) -> dict[int, tuple[Array, Array]]:
    """What fixed c and κ miss: by how much the drift squeezes mass, and how the noise skews it."""
    start, found = walls.just_inside(model, t, x, gap), {}
    for i, (rate, growth) in curvatures(model, t, start, walls.limits(model, t, x)).items():
        spread = jnp.sqrt(gap * linalg.diagonal(model.cov(t, start))[i])
        found[i] = (kernels.squeeze(-gap / 2 * rate), growth * spread / 4)
    return found


def curvatures(
    model: Dynamics, t: Array, z: Array, limits: dict[int, list[walls.Limit]]
) -> dict[int, tuple[Array, Array]]:
    """The slopes along each coordinate with walls: c times that of -κ / c, and that of log c."""

    def along(i: int, own: Array) -> tuple[Array, Array]:
        point = walls.replaced(z, {i: own})
        noise = _noises(model, t, point)[i]
        return _excess(model, t, point, limits)[i] / noise, noise

    found = {}
    for i in model.walls:
        (_, noise), slope = jax.jvp(functools.partial(along, i), (z[i],), (jnp.ones_like(z[i]),))
        found[i] = (noise * slope[0], slope[1] / noise)
    return found


def walled_move(
    model: Dynamics,
    t: Array,
    x: Array,
    step: Array,
    gap: Array,
    exact: bool = False,
) -> tuple[Array, Others | None]:
    """The log-kernel of the coordinates with walls, and what their move means for any others."""
    changes, total = walls.changes(model, x, step), jnp.zeros_like(gap)
    squeezes, ends = {} if exact else slopes(model, t, x, gap), (x, x + step)
    averages: walls.Distances = {}
    spreads: dict[int, Any] = {}
    for i, own in sides(model, t, x, step, gap, exact).items():
        places = zip(*(walls.distances(model, z)[i] for z in ends), strict=True)
        logs = zip(*(walls.log_distances(model.walls[i], z[i]) for z in ends), strict=True)
        each = zip(own, places, logs, changes[i], strict=True)
        found = [_side_move(*one, gap, exact) for one in each]
        total += (0 if exact else squeezes[i][0]) + sum(side[0] for side in found)
        averages[i], spreads[i] = [side[1] for side in found], sum(side[2] for side in found)
        if len(own) > 1:
            # Conditioning divides by the density of the pair's sum, which is nearly Gaussian.
            variance = own[0].noise * gap
            variance *= exprel(-variance * (own[0].ratio + own[1].ratio))
            total += jnp.log(2 * math.pi * variance) / 2
    if len(model.walls) == len(x):
        return total, None
    return total, _others(model, t, x, gap, changes, walls.state(x, averages), spreads)


def _side_move(
    side: Side, ends: Any, logs: Any, change: Array, gap: Array, exact: bool
) -> tuple[Array, Array, Array]:
    """The density of log w at the end; the mean and the relative variance of w's time average."""
    (x, y), growth = ends, -side.reversion * gap if exact else side.growth(gap)
    scale = side.noise * gap / 2 * exprel(growth)
    scaled = (x * jnp.exp(growth) / scale, y / scale)
    log_x, log_y = logs[0] + growth - jnp.log(scale), logs[1] - jnp.log(scale)
    change = (change - x * growth * exprel(growth)) / scale
    log_density, count = noncentral.log_density(side.ratio, *scaled, log_x, log_y, change, exact)

    shape, ends, spread = noncentral.dual(side.ratio), x + y, side.noise * gap
    count, scatter = noncentral.count_moments(shape, scaled[0] * scaled[1], count)
    degrees, square = 2 * shape + 4 * count, growth * growth
    # The roots follow the hyperbolic functions of κu in the exact moments to second order.
    each = spread / 24 / jnp.sqrt(1 + square / 30)
    mean = ends / 3 / jnp.sqrt(1 + square / 15) + degrees * each
    variance = ends * spread / 45 / (1 + square / 21) ** 1.5 + 16 * scatter * each * each
    variance += degrees * spread * spread / 720 / (1 + square / 31.5) ** 1.5
    return log_density, mean, variance / (mean * mean)


def _noises(model: Dynamics, t: Array, z: Array) -> dict[int, Array]:
    """c, with which the variance of w's noise is c w, or c w (1 - w) between two walls."""
    variance = linalg.diagonal(model.cov(t, z))
    return {i: math.prod(own, start=variance[i]) for i, own in walls.distances(model, z).items()}


def plain_drift(model: Dynamics, t: Array, z: Array) -> Array:
    """The drift of each w over dw/dz, and the plain drift of the other coordinates."""
    return model.drift(t, z) + walls.bends(model, z) * linalg.diagonal(model.cov(t, z)) / 2


def _excess(
    model: Dynamics, t: Array, z: Array, limits: dict[int, list[walls.Limit]]
) -> dict[int, Array]:
    """`plain_drift` less the push from the walls. It is -κ for one wall, and selection for two."""
    drift, variance, found = plain_drift(model, t, z), linalg.diagonal(model.cov(t, z)), {}
    for i, at in walls.distances(model, z).items():
        ratios = [each.ratio for each in limits[i]]
        push = ratios[0] if len(at) == 1 else ratios[0] * at[1] - ratios[1] * at[0]
        found[i] = drift[i] - variance[i] * push / 2
    return found


def _unevenness(model: Dynamics, t: Array, z: Array) -> Array:
    """The drift that arises merely from reading the noise half-way, but for a constant c."""
    own = linalg.times(model.cov(t, z), walls.bends(model, z))
    return (kernels.cov_divergence(model, t, z) + own) / 2


def _others(
    model: Dynamics,
    t: Array,
    x: Array,
    gap: Array,
    changes: walls.Distances,
    average: Array,
    spreads: dict[int, Array],
) -> Others:
    rest, start = walls.others(model, len(x)), walls.just_inside(model, t, x, gap)

    def at(z: Array, own: Array) -> Array:
        return walls.replaced(z, {i: own[k] for k, i in enumerate(rest)})

    def given(z: Array) -> Dynamics:
        return Dynamics(
            lambda t, own: walls.picked(model.drift(t, at(z, own)), rest),
            lambda t, own: _split(model, t, at(z, own))[0],
        )

    def unexplained(z: Array, drift: Array) -> Array:
        regression = _split(model, t, z)[1]
        return walls.picked(drift, rest) - sum(each * drift[i] for i, each in regression.items())

    def sizes(z: Array) -> dict[int, Any]:
        return {i: math.prod(own) for i, own in walls.distances(model, z).items()}

    # The midpoint kernel allows for the variation of the conditional noise, and this is the rest.
    own_part = walls.bends(model, start) * linalg.diagonal(model.cov(t, start)) / 2
    bias = unexplained(start, _unevenness(model, t, start) + own_part)
    bias -= kernels.cov_divergence(given(start), t, walls.picked(x, rest)) / 2

    def offset(t: Array, own: Array) -> Array:
        z = at(average, own)
        noise = {
            i: changes[i][0] / sizes(z)[i] - gap * plain_drift(model, t, z)[i] for i in changes
        }
        return sum(each * noise[i] for i, each in _split(model, t, z)[1].items()) - gap * bias

    def response(z: Array) -> tuple[Array, Array]:
        return linalg.logdet(_split(model, t, z)[0]) / len(rest), unexplained(
            z, plain_drift(model, t, z)
        )

    powers, pulls = jax.jacfwd(response)(start)
    mixing: Any = sum(spreads[i] * powers[i] ** 2 for i in spreads)
    tilt: Any = sum(
        gap * pulls[:, i] * sizes(average)[i] / sizes(start)[i] * spreads[i] * powers[i]
        for i in spreads
    )
    return Others(given(average), offset, mixing, tilt / (mixing + 1e-3 * sum(spreads.values())))


def noise_powers(model: Dynamics, t: Array, z: Array) -> Array:
    """For each coordinate, the power of its distance with which the others' variance scales."""
    count = len(z) - len(model.walls)
    return jax.grad(lambda z: linalg.logdet(_split(model, t, z)[0]) / count)(z)


def _split(model: Dynamics, t: Array, z: Array) -> tuple[Array, dict[int, Array]]:
    """The others' covariance given the walled noises, and their regression on each of those."""
    cov, rest = model.cov(t, z), walls.others(model, len(z))
    if cov.ndim == 1:
        return walls.picked(cov, rest), {}
    rows = walls.picked(cov, rest).T
    regression = {i: rows[i] / cov[i, i] for i in model.walls}
    explained = sum(each[:, None] * rows[i] for i, each in regression.items())
    return linalg.symmetric(walls.picked(rows, rest) - explained), regression


def _log_mixture(cov: Array, deviation: Array, mixing: Array, tilt: Array) -> Array:
    """The exponent of N(tilt × (M - 1), M × cov), mixed over an inverse Gaussian M of mean one."""
    point, order = deviation + tilt, (len(deviation) + 1) / 2
    distance, lean = linalg.quadratic(cov, point), linalg.quadratic(cov, tilt)
    far, steep = 1 + mixing * distance, 1 + mixing * lean
    root = jnp.sqrt(far * steep)
    exponent = jnp.sum(point * linalg.solve(cov, tilt)) - (distance * steep + lean) / (1 + root)
    # The Bessel function K of this order, over its limit for large arguments, to about 0.3%.
    reach = 0.9 if order == 1 else (order + 0.5) / 2
    bessel = (order**2 - 0.25) / (2 * reach) * jnp.log(1 + reach * mixing / root)
    return exponent + bessel - (order + 0.5) / 2 * jnp.log(far) + (order - 0.5) / 2 * jnp.log(steep)
