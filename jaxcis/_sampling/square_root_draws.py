"""Where to draw a point near a square-root boundary: the guide for events, and legs' proposals.

A draw must have the kernel's power at each wall, or the weights would have heavy tails there. So a
distance w is drawn from nearly a noncentral gamma law, through `noncentral.log_quantile`. The law
is matched to the mean and the variance that the kernel's stand-in gives. A Feller ratio above one
is replaced by one, which makes the tail at the wall heavier and changes little else. With two
walls, both distances are drawn from the same normal score and the state is their ratio.

In √w, or in arcsin √w between two walls, the noise is nearly constant. Long bridges are steered in
these *angles*, by the Gaussian filter of `reference`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcis._model.process import Dynamics
from jaxcis._numerics import linalg, noncentral, random_numbers
from jaxcis._numerics.special import exprel
from jaxcis._sampling import guides, square_root, walls
from jaxcis._sampling.square_root import Side

# A boundary with a smaller Feller ratio is flagged unless it absorbs.
_LEAST_SHAPE = 1e-3


class Law(NamedTuple):
    """`scale` times a noncentral gamma variable."""

    shape: Array
    noncentrality: Array
    scale: Array

    @classmethod
    def matching(cls, ratio: Array, mean: Array, variance: Array) -> Law:
        shape = jnp.clip(noncentral.dual(ratio), _LEAST_SHAPE, 1)
        # The floor keeps the root smooth for a start on the wall.
        centre = mean * jnp.sqrt(jnp.maximum(1 - shape * variance / (mean * mean), 0) + 1e-4)
        scale = variance / (mean + centre)
        return cls(shape, centre / scale, scale)

    @property
    def moments(self) -> tuple[Array, Array]:
        return self.scale * (self.shape + self.noncentrality), self.scale**2 * (
            self.shape + 2 * self.noncentrality
        )

    def tilted(self, precision: Array, slope: Array) -> Law:
        """Roughly this law times exp(slope √w - precision w / 2)."""
        scale, pull = (
            1 / (1 / self.scale + precision / 2),
            2 * jnp.sqrt(self.noncentrality / self.scale),
        )
        return Law(self.shape, jnp.maximum(pull + slope, pull / 10) ** 2 * scale / 4, scale)


class Steering(NamedTuple):
    """exp(force × e - precision × e² / 2), where e is the angle less `angle`."""

    angle: Array
    force: Array
    precision: Array


def guide(
    model: Dynamics, t: Array, x: Array, to_go: Array, gap: Array, rest: Array, normal: Array
) -> tuple[Array, Array]:
    """The bridge of the stand-ins, and given that a Gaussian bridge for the other coordinates."""
    before, after = walls.distances(model, x), walls.distances(model, x + to_go)
    moved, log_density = {}, jnp.zeros_like(gap)
    for i, sides in square_root.sides(model, t, x, to_go, gap + rest).items():
        each = zip(sides, before[i], after[i], strict=True)
        laws = _joined([_bridge_law(*one, gap, rest) for one in each])
        score, log_score = random_numbers.fatten(normal[i : i + 1], guides.FATTENING)
        z, log_slope = _draw(laws, guides.WIDENING * score[0])
        moved[i] = z - x[i]
        log_density += log_score - log_slope - math.log(guides.WIDENING)
    step = walls.replaced(to_go * gap / (gap + rest), moved)
    if not (others := walls.others(model, len(x))):
        return step, log_density

    def move(t: Array, x: Array, step: Array, gap: Array) -> tuple[Array, Array, Array]:
        given = square_root.walled_move(model, t, x, step, gap)[1]
        assert given
        middle = (t + gap / 2, walls.picked(x + step / 2, others))
        mean = gap * given.model.drift(*middle) + given.offset(*middle)
        return mean, gap * given.model.cov(*middle), given.mixing

    first, second = move(t, x, step, gap), move(t + gap, x + step, to_go - step, rest)
    total, miss = first[1] + second[1], walls.picked(to_go, others) - first[0] - second[0]
    cov = linalg.inverse(linalg.inverse(first[1]) + linalg.inverse(second[1]))
    # A long move is more likely to have been made while the noise was large.
    mixing = (first[2] + second[2]) / 2
    cov *= guides.WIDENING**2 * jnp.sqrt(1 + mixing * linalg.quadratic(total, miss))
    draw, log_draw = random_numbers.fatten(
        walls.picked(normal, others), guides.FATTENING + fattening(mixing)
    )
    own = first[0] + linalg.times(first[1], linalg.solve(total, miss))
    own += linalg.times(linalg.cholesky(cov), draw)
    step = walls.replaced(step, dict(zip(others, own, strict=True)))
    return step, log_density + log_draw - linalg.logdet(cov) / 2


def fattening(mixing: Array) -> Array:
    """The strength of `fatten` that gives about the kurtosis of a mixture of this variance."""
    return mixing / (8 + 8 * mixing)


def time_scale(model: Dynamics, t: Array, x: Array, duration: Array) -> Array:
    """How soon the other coordinates' noise may change by its own size.

    From then on their residual falls off only as one over the gap, and so should the events.
    """
    start, rate = walls.inside(model, t, x, 1e-6 * duration), 0.1 / duration
    powers = square_root.noise_powers(model, t, start)
    variances = linalg.diagonal(model.cov(t, start))
    return 1 / (rate + sum(variances[i] * powers[i] ** 2 for i in model.walls) / 2)


def forward_laws(
    model: Dynamics, t: Array, x: Array, gap: Array, steering: dict[int, Steering] | None = None
) -> dict[int, list[Law]]:
    """Those of the distances after one move, given that no wall absorbs it."""
    before, slopes = walls.distances(model, x), square_root.slopes(model, t, x, gap)
    step = jnp.zeros_like(x)
    # The first pass finds the move along which the second reads the coefficients.
    for _ in range(2):
        laws = {}
        for i, sides in square_root.sides(model, t, x, step, gap).items():
            each = zip(sides, before[i], strict=True)
            laws[i] = [_forward_law(*one, gap, slopes[i][0]) for one in each]
            laws[i] = _joined(_steered(laws[i], steering[i]) if steering else laws[i])
        step = walls.state(x, {i: [law.moments[0] for law in laws[i]] for i in laws}) - x
    return laws


def propose(
    model: Dynamics,
    t: Array,
    x: Array,
    gap: Array,
    steering: dict[int, Steering] | None,
    strength: float,
    normal: Array,
) -> tuple[Array, Array]:
    """A leg's step in the coordinates with walls, with zero for the others, and its log-density."""
    slopes, moved, log_density = square_root.slopes(model, t, x, gap), {}, jnp.zeros_like(gap)
    for i, laws in forward_laws(model, t, x, gap, steering).items():
        score, log_score = random_numbers.fatten(normal[i : i + 1], strength)
        z, log_slope = _draw(laws, score[0], slopes[i][1])
        moved[i], log_density = z - x[i], log_density + log_score - log_slope
    return walls.replaced(jnp.zeros_like(x), moved), log_density


def to_angles(model: Dynamics, z: Array) -> Array:
    found = {}
    for i, own in model.walls.items():
        roots = [jnp.exp(each / 2) for each in walls.log_distances(own, z[i])]
        found[i] = roots[0] if len(own) == 1 else jnp.arctan2(*roots)
    return walls.replaced(z, found) if found else z


def folded(model: Dynamics, angles: Array) -> Array:
    """The angles within their ranges that stand for the same state."""
    found = {}
    for i, own in model.walls.items():
        roots = map(jnp.abs, _roots(len(own), angles[i])[0])
        found[i] = next(roots) if len(own) == 1 else jnp.arctan2(*roots)
    return walls.replaced(angles, found) if found else angles


def in_angles(model: Dynamics, t: Array, z: Array, gap: Array) -> Dynamics:
    """The model in angles, with the drift's pole at each wall smoothed over a move of that gap."""
    if not model.walls:
        return model
    margins = {i: [4 * m for m in own] for i, own in walls.margins(model, t, z, gap).items()}

    def both(t: Array, angles: Array) -> tuple[Array, Array]:
        roots = {i: _roots(len(own), angles[i])[0] for i, own in model.walls.items()}
        point = walls.state(angles, {i: [r * r for r in roots[i]] for i in roots}, margins)
        sizes = {i: jnp.sqrt(math.prod(w)) / 2 for i, w in walls.distances(model, point).items()}
        signed = {i: math.prod(own) / 2 for i, own in roots.items()}
        slope, odd = (walls.replaced(jnp.ones_like(point), each) for each in (sizes, signed))
        cov = model.cov(t, point)
        drift = model.drift(t, point) + walls.bends(model, point) * linalg.diagonal(cov) / 4
        return odd * drift, slope * cov * (slope if cov.ndim == 1 else slope[:, None])

    return Dynamics(lambda t, x: both(t, x)[0], lambda t, x: both(t, x)[1])


def log_angle_slope(model: Dynamics, t: Array, x: Array, y: Array, gap: Array) -> Array:
    """Roughly the logarithm of the density of `y`, less that of the smoothed model in angles."""
    total, limits = jnp.zeros_like(gap), walls.limits(model, t, y)
    for i, margins in walls.margins(model, t, x, gap).items():
        ends = (walls.log_distances(model.walls[i], z[i]) for z in (x, y))
        for limit, margin, start, end in zip(limits[i], margins, *ends, strict=True):
            far = [jnp.log(jnp.exp(each) + 4 * margin) for each in (start, end)]
            absorbed = (start - far[0]) + (end - far[1])
            total += far[1] / 2 + jnp.where(limit.ratio > 0, limit.ratio * (end - far[1]), absorbed)
    return total


def _roots(count: int, angle: Array) -> tuple[list[Array], list[Array]]:
    """√w for each of `count` walls, and its slope in the angle."""
    if count == 1:
        return [angle], [jnp.ones_like(angle)]
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    return [sine, cosine], [cosine, -sine]


def _forward_law(side: Side, start: Array, gap: Array, squeeze: Array) -> Law:
    scale = side.scale(gap)
    count, absorbs = start * jnp.exp(side.growth(gap)) / scale, side.ratio <= 0
    # Given that it survives, a path has a count of at least one.
    count = jnp.where(absorbs, 1 / exprel(-count) - 1, count)
    shape = jnp.where(absorbs, 1, side.ratio)
    variance = scale * scale * (shape + 2 * count) * jnp.exp(-2 * squeeze)
    return Law.matching(side.ratio, scale * (shape + count), variance)


def _bridge_law(side: Side, start: Array, end: Array, gap: Array, rest: Array) -> Law:
    first, second = side.scale(gap), side.scale(rest)
    ahead, behind = (jnp.exp(side.growth(each)) for each in (gap, rest))
    scale, shape = 1 / (1 / first + behind / second), noncentral.dual(side.ratio)
    counts = (start * ahead / first * (scale / first), end * behind / second * (scale / second))
    shared, scatter = noncentral.count_moments(shape, counts[0] * counts[1])
    mean = shape + 2 * shared + sum(counts)
    return Law.matching(side.ratio, scale * mean, scale**2 * (mean + sum(counts) + 4 * scatter))


def _steered(laws: list[Law], steering: Steering) -> list[Law]:
    angle, force, precision = steering
    each = zip(laws, *_roots(len(laws), angle), strict=True)
    return [law.tilted(precision, precision * root + force * slope) for law, root, slope in each]


def _joined(laws: list[Law]) -> list[Law]:
    """The laws of two distances, given that they add up to one."""
    if len(laws) == 1:
        return laws
    (first, a), (second, b) = (law.moments for law in laws)
    total = first + second
    variance = a * b / (a + b) / (total * total + a + b)
    means = (first / total, second / total)
    # A law that spans the interval piles up at both walls. Each distance supplies only the pile at
    # its own wall, and needs a larger variance to do so.
    variance /= (1 - 0.95 * jnp.minimum(variance / (means[0] * means[1]), 1)) ** 2
    return [Law.matching(law.shape, mean, variance) for law, mean in zip(laws, means, strict=True)]


def _draw(laws: Sequence[Law], score: Array, skew: Array | float = 0.0) -> tuple[Array, Array]:
    """The coordinate at this normal score, and the logarithm of its slope in the score."""

    def place(score: Array) -> Array:
        # As in `proposals`, the root keeps the map one-to-one.
        score += skew * (1 + score * score * jax.lax.rsqrt(1 + 6.25 * (skew * score) ** 2))
        logs = [
            jnp.log(law.scale) + noncentral.log_quantile(law.shape, law.noncentrality, sign * score)
            for law, sign in zip(laws, (1, -1), strict=False)
        ]
        return walls.coordinate(logs)

    z, slope = jax.jvp(place, (score,), (jnp.ones_like(score),))
    return z, jnp.log(slope)
