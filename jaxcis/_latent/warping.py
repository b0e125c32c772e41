"""Bend the points of the Gaussian chain as a noise that varies with the state bends the true law.

In coordinates in which the noise is constant, the law of the hidden states is far closer to a
Gaussian. Each node has a map from those to the chain's own. It is the skew of
`_sampling.proposals`, followed in each coordinate by a cubic, which lengthens the tails where the
noise grows with the distance. Both are one-to-one, so a poor map costs only variance.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._latent.gaussian import Chain, Quadratic, Sites, lower_inverse, solve
from jaxcis._latent.nodes import Nodes, previous
from jaxcis._latent.variational import Fitted, Problem, cubature, pair_roots
from jaxcis._model.degrees import Degree, degrees
from jaxcis._numerics import linalg, meshes
from jaxcis._numerics.lanes import lanewise
from jaxcis._sampling import proposals

# Per standard deviation. Steeper, the outermost points could overflow.
_STEEPEST = 0.45
# With several hidden coordinates the skew fades out from about this size. There may be no
# coordinates in which their noise is constant, and a strong bend then tears the links apart.
_MOST_SKEW = 0.15
# Without its excess precision a chain may be at most so many times as wide, or as narrow.
_WIDEST = 3.0


class Warp(NamedTuple):
    """With a first axis of nodes."""

    root: Array
    skew: Array
    """In the units of `root`."""
    rate: Array
    """The root of each coordinate's third derivative."""
    excess: Any = None
    """What the Gaussian's link and node precisions lose in the coordinates before the map."""

    def at(self, offset: Array) -> tuple[Array, Array]:
        """For one node: where an offset from the mean goes, and the map's log-determinant."""
        white = linalg.times(lower_inverse(self.root), offset)
        white, log_stretch = proposals.bent(self.skew, white)
        # The Gaussian has the right mean already, so the skew's own is taken off.
        bent = linalg.times(self.root, white - jax.vmap(jnp.trace)(self.skew))
        square = (self.rate * bent) ** 2
        return bent * (1 + square / 6), log_stretch + jnp.sum(jnp.log(1 + square / 2))

    def back(self, offset: Array) -> Array:
        """Nearly the inverse of `at`."""
        straight = offset * jnp.exp(-jnp.log(1 + (self.rate * offset) ** 2 / 2) / 3)
        white = linalg.times(lower_inverse(self.root), straight) + jax.vmap(jnp.trace)(self.skew)
        # One step would be wrong in the third order, which counts as much as the cubic.
        found = white
        for _ in range(2):
            found += white - proposals.bent(self.skew, found)[0]
        return linalg.times(self.root, found)


def warp_of(problem: Problem, fitted: Fitted) -> Warp | None:
    """None if it is not worth its price."""
    model, params = problem.model, problem.tree
    if model.dim > proposals.MAX_SKEWED_DIM or _has_constant_noise(problem):
        return None

    def one(node: Nodes, mean: Array, root: Array) -> tuple[Warp, Array]:
        known = model.known(params, node)
        free, given = ~known[0], model.inside(known[1])

        def cov(u: Array) -> Array:
            x = jnp.where(free, model.from_chain(u), given)
            found = model.process.user_cov(node.t, x, model.on_link(params, node))
            slope = jnp.exp(-model.log_stretch(u))
            return found * slope * (slope if found.ndim == 1 else slope[:, None])

        def slopes(u: Array) -> Array:
            return linalg.diagonal(jax.jacfwd(lambda u: jnp.log(linalg.diagonal(cov(u))) / 2)(u))

        skew = proposals.skew_tensor(cov, mean, root * free, lower_inverse(root) * free[:, None])
        if model.hidden > 1:
            skew /= 1 + (jnp.sum(skew**2) / _MOST_SKEW**2) ** 2
        # The third derivative of a map whose slope is in proportion to the noise.
        third = 2 * slopes(mean) ** 2 + linalg.diagonal(jax.jacfwd(slopes)(mean))
        rate = jnp.minimum(jnp.sqrt(jnp.maximum(third, 0)), _STEEPEST * jnp.sum(root**2, 1) ** -0.5)
        eye, both = np.eye(len(mean), dtype=mean.dtype), free[:, None] & free
        volume = jax.hessian(lambda u: linalg.logdet(jnp.where(both, linalg.dense(cov(u)), eye)))
        return Warp(root, skew, free * rate), jnp.where(node.first, 0, volume(mean) / 2)

    found = lanewise(one)(problem.nodes, fitted.guess.mean, fitted.chain.spread)
    found, curvature = jax.tree.map(lambda x: jnp.nan_to_num(x, posinf=0, neginf=0), found)
    # A lattice needs no more than about the right width.
    link, node = _excess(problem.nodes, fitted, found) if model.hidden > 1 else (0.0, 0.0)
    # The map's Jacobian is the size of the noise, whose curvature is known exactly.
    excess = (link + 0 * fitted.guess.link, node + curvature)
    change = unbent(fitted, found._replace(excess=excess)).sd / fitted.chain.sd
    sound = jnp.all(jnp.abs(jnp.log(change)) < np.log(_WIDEST))
    return found._replace(excess=jax.tree.map(lambda x: jnp.where(sound, x, 0), excess))


def unbent(fitted: Fitted, warp: Warp | None) -> Chain:
    """The chain in the coordinates from which `warp` leads."""
    if warp is None:
        return fitted.chain
    precisions = map(jnp.subtract, fitted.guess[1:], warp.excess)
    return solve(Sites(*map(Quadratic, precisions, (each.slope for each in fitted.sites))))


def _has_constant_noise(problem: Problem) -> bool:
    """Whether the model's code proves that, in the chain's coordinates."""
    model = problem.model
    if any(each.is_bounded for each in model.intervals):
        return False
    own = model.on_link(problem.tree, problem.nodes.take(0))
    kinds = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), own)
    with meshes.outside():
        return degrees(model.process, kinds, model.dim)[1] == Degree.CONSTANT


def _excess(nodes: Nodes, fitted: Fitted, warp: Warp) -> tuple[Array, Array]:
    """What the map adds to the precisions of a Gaussian chain that is bent and then fitted again.

    Taking that off is nearly as good as fitting the model before the map, and costs far less.
    """
    (mean, link, node), dim = fitted.guess, fitted.guess.mean.shape[1]

    def link_site(_: Any, pair: Array, precision: Array, before: Warp, own: Warp) -> Array:
        straight = jnp.concatenate([before.back(pair[:dim]), own.back(pair[dim:])])
        return Quadratic(precision, 0 * pair).log(straight)

    def node_site(_: Any, offset: Array, precision: Array, own: Warp) -> Array:
        return Quadratic(precision, 0 * offset).log(own.back(offset))

    before, zero = jax.tree.map(functools.partial(previous, nodes), warp), jnp.zeros_like(mean)
    pairs = (jnp.tile(zero, 2), pair_roots(nodes, fitted.chain), link, before, warp)
    return (
        cubature(link_site, (), False, *pairs)[1].precision - link,
        cubature(node_site, (), False, zero, fitted.chain.spread, node, warp)[1].precision - node,
    )
