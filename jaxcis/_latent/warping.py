"""Bend the points of the Gaussian chain as a noise that varies with the state bends the true law.

In coordinates in which the noise is constant, the law of the hidden states is far closer to a
Gaussian. Each node has a map from those to the chain's own. It is the skew of
`_sampling.proposals`, followed in each coordinate by a cubic, which lengthens the tails where the
noise grows with the distance. Both are one-to-one, so a poor map costs only variance.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._latent.gaussian import Chain, Quadratic, Sites, lower_inverse, solve
from jaxcis._latent.nodes import Nodes
from jaxcis._latent.variational import Fitted, Problem
from jaxcis._numerics import linalg
from jaxcis._numerics.lanes import lanewise
from jaxcis._sampling import proposals

# Per standard deviation. Steeper, the outermost points could overflow.
_STEEPEST = 0.45
# Without its excess precision a chain may be at most so many times as wide.
_WIDEST = 3.0


class Warp(NamedTuple):
    """With a first axis of nodes."""

    root: Array
    skew: Array
    """In the units of `root`."""
    rate: Array
    """The root of each coordinate's third derivative."""
    excess: Array
    """The part of the Gaussian's precision that is only the curvature of the map's Jacobian."""

    def at(self, offset: Array) -> tuple[Array, Array]:
        """For one node: where an offset from the mean goes, and the map's log-determinant."""
        white = linalg.times(lower_inverse(self.root), offset)
        white, log_stretch = proposals.bent(self.skew, white)
        # The Gaussian has the right mean already, so the skew's own is taken off.
        bent = linalg.times(self.root, white - jax.vmap(jnp.trace)(self.skew))
        square = (self.rate * bent) ** 2
        return bent * (1 + square / 6), log_stretch + jnp.sum(jnp.log(1 + square / 2))


def warp_of(problem: Problem, fitted: Fitted) -> Warp | None:
    """None if it is not worth its price."""
    model, params = problem.model, problem.tree
    if model.dim > proposals.MAX_SKEWED_DIM:
        return None

    def one(node: Nodes, mean: Array, root: Array) -> Warp:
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
        # The third derivative of a map whose slope is in proportion to the noise.
        third = 2 * slopes(mean) ** 2 + linalg.diagonal(jax.jacfwd(slopes)(mean))
        rate = jnp.minimum(jnp.sqrt(jnp.maximum(third, 0)), _STEEPEST * jnp.sum(root**2, 1) ** -0.5)
        eye, both = np.eye(len(mean), dtype=mean.dtype), free[:, None] & free
        volume = jax.hessian(lambda u: linalg.logdet(jnp.where(both, linalg.dense(cov(u)), eye)))
        return Warp(root, skew, free * rate, jnp.where(node.first, 0, volume(mean) / 2))

    found = lanewise(one)(problem.nodes, fitted.guess.mean, fitted.chain.spread)
    found = jax.tree.map(lambda x: jnp.nan_to_num(x, posinf=0, neginf=0), found)
    sound = jnp.all(unbent(fitted, found).sd < _WIDEST * fitted.chain.sd)
    return found._replace(excess=sound * found.excess)


def unbent(fitted: Fitted, warp: Warp | None) -> Chain:
    """The chain in the coordinates from which `warp` leads."""
    if warp is None:
        return fitted.chain
    precisions = (fitted.guess.link, fitted.guess.node - warp.excess)
    return solve(Sites(*map(Quadratic, precisions, (each.slope for each in fitted.sites))))
