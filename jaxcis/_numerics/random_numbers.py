"""Random numbers addressed by path and coordinate, so that no layout of the work changes them.

Paths come in independent replicates. Within one, they are antithetic pairs on a scrambled Sobol
sequence: each path alone is exactly uniform, which keeps estimates unbiased, while together they
cover the cube evenly. Standard errors are therefore taken over replicates, never over paths.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcis._numerics import sobol
from jaxcis._numerics.lanes import lanewise
from jaxcis._numerics.special import normal_quantile

MAX_REPLICATE = 1024
_DIM_BITS = sobol.DIMS.bit_length() - 1
THREEFRY = "threefry2x32"


class Stream(NamedTuple):
    """Where each of some paths finds its random numbers. All fields are uint32 of one shape."""

    seed_a: Array
    seed_b: Array
    index: Array  # type: ignore[assignment]
    """The path's place in its replicate; 2k and 2k + 1 are twins."""
    size: Array
    """Paths in the replicate: a power of two up to MAX_REPLICATE, and 1 for plain Monte Carlo."""

    def fork(self, label: Any) -> Stream:
        """An independent stream for the same paths."""
        # Left to XLA, two forks in a row can become one loop that LLVM never finishes compiling.
        a, b, index = _on_lanes(_forked, self, jnp.asarray(label).astype(jnp.uint32))
        return Stream(a, b, index, jnp.broadcast_to(self.size, a.shape))

    def independent(self) -> Stream:
        """Plain Monte Carlo: each path becomes a replicate of its own."""
        zero = jnp.zeros_like(self.index)
        return self.fork(self.index)._replace(index=zero, size=zero + 1)

    def key_words(self) -> Array:
        """For samplers that draw from a JAX key; see `key_from`."""
        return jnp.stack([self.seed_a, self.seed_b], -1)


def key_from(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl=THREEFRY)


def threefry(words: Array) -> Array:
    """The threefry key that the words of any other key stand for.

    Not every generator gives each key its own numbers under `vmap`: `rbg` reads only the first.
    """
    zero = jax.random.wrap_key_data(jnp.zeros(2, jnp.uint32), impl=THREEFRY)
    return functools.reduce(jax.random.fold_in, jnp.ravel(words), zero)


def streams(key: Array, ids: tuple[Array, ...], index: Array, size: Any) -> Stream:
    """Streams of shape (replicates, paths), for the replicates that `ids` name together."""
    keys = jax.vmap(lambda *each: functools.reduce(jax.random.fold_in, each, key))(*ids)
    seeds = jax.vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(keys)
    fields = (seeds[:, :1], seeds[:, 1:], index, size)
    return Stream(*jnp.broadcast_arrays(*(jnp.asarray(x).astype(jnp.uint32) for x in fields)))


def uniform(stream: Stream, dim: Any, dtype: Any) -> tuple[Array, Array]:
    """U in (0, 1) and 1 - U, each precise near zero. Twins share them."""
    bits = _bits(stream, dim)
    return _fraction(bits, dtype), _fraction(~bits, dtype)


def normals(stream: Stream, first_dim: Any, count: int, dtype: Any) -> Array:
    """Standard normals along a new last axis, of opposite sign for twins."""
    # Dropping the bits that the dtype cannot hold keeps the argument inside (-1, 1).
    kept = min(32, jnp.finfo(dtype).nmant)
    dims = first_dim + jnp.arange(count, dtype=jnp.int32).reshape(-1, *[1] * stream.index.ndim)

    def normal(bits: Array, index: Array) -> Array:
        centred = ((bits >> (32 - kept)).astype(dtype) - (2.0 ** (kept - 1) - 0.5)) * 2.0**-kept
        return normal_quantile(jnp.where(index & 1 == 1, -centred, centred))

    return jnp.moveaxis(_on_lanes(normal, _bits(stream, dims), stream.index), 0, -1)


def exponential(stream: Stream, dtype: Any) -> Array:
    """A standard exponential that is stratified within a replicate."""
    return -jnp.log(uniform(stream.fork(1 << 28), 0, dtype)[0])


def lifetime(stream: Stream, dtype: Any) -> Array:
    """A uniform, stratified so that the paths below a threshold form a whole Sobol block."""

    def draw(stream: Stream) -> Array:
        shuffle, jitter = _words(stream, jnp.uint32(1 << 30))
        pairs = jnp.maximum(stream.size >> 1, 1)
        place = ((stream.index >> 1) ^ shuffle) & (pairs - 1)
        return (place.astype(dtype) + _fraction(jitter, dtype)) / pairs.astype(dtype)

    return _on_lanes(draw, stream)


def fatten(normal: Array, strength: Any) -> tuple[Array, Array]:
    """A draw with tails heavier than exponential, and its log-density.

    A diffusion's tails in free coordinates are often exponential, where a Gaussian proposal would
    give weights of infinite variance. The price in the bulk is a variance of 24 strength² a draw.
    """
    square = normal * normal
    slope = jnp.prod(1 - 3 * strength + 3 * strength * square)
    log_normal = -(jnp.sum(square) + normal.shape[0] * math.log(2 * math.pi)) / 2
    return normal * (1 - 3 * strength + strength * square), log_normal - jnp.log(slope)


def _fraction(bits: Array, dtype: Any) -> Array:
    return (bits.astype(dtype) + 0.5) * 2.0**-32


def _bits(stream: Stream, dim: Any) -> Array:
    """Coordinate `dim` of each path's point, scrambled by a hash after Laine and Karras."""
    place, scramble, shift = _on_lanes(_addressed, stream, jnp.asarray(dim).astype(jnp.uint32))
    # With the digits reversed, carries flip each digit as a function of the coarser ones only.
    x = jnp.asarray(_sobol_reversed()).at[place].get(mode="promise_in_bounds") + scramble
    for even in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        x ^= x * np.uint32(even)
    return _reverse(x) ^ shift


def _forked(stream: Stream, label: Array) -> tuple[Array, Array, Array]:
    a, b = _words(stream, ~label)
    return a, b, _shuffled(stream, _mix(a ^ b)) << 1 | stream.index & 1


def _addressed(stream: Stream, dim: Array) -> tuple[Array, Array, Array]:
    """The entry of the table of Sobol points, and two words with which to scramble it."""
    # Later coordinates reuse the first ones, shuffled and scrambled afresh.
    cycle = dim >> _DIM_BITS
    pair = jnp.where(cycle == 0, stream.index >> 1, _shuffled(stream, _mix(stream.seed_a + cycle)))
    return pair << _DIM_BITS | dim & (sobol.DIMS - 1), *_words(stream, dim)


def _on_lanes(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn` of arrays that broadcast. Next to a look-up in a table, XLA would not vectorise it."""
    ndim = max(x.ndim for x in jax.tree.leaves(args))
    return lanewise(fn, ndim)(*jax.tree.map(lambda x: x[(None,) * (ndim - x.ndim)], args))


def _shuffled(stream: Stream, word: Array) -> Array:
    """The pair's place under a permutation of its replicate.

    Scrambling alone would leave two uses of one Sobol coordinate in step with each other, and
    their interaction would then not average out within a replicate.
    """
    mask = jnp.maximum(stream.size >> 1, 1) - 1
    pair = ((stream.index >> 1) * (word | 1) + (word >> 9)) & mask
    pair = ((pair ^ (pair >> 4)) * (word >> 15 | 1)) & mask
    pair = ((pair ^ (pair >> 2)) * (word >> 23 | 1)) & mask
    return pair ^ (pair >> 3)


def _words(stream: Stream, counter: Array) -> tuple[Array, Array]:
    """Two random words from a 64-bit seed and a counter, by a four-round Feistel network."""
    a, b = stream.seed_a, stream.seed_b + counter * np.uint32(0x9E3779B9)
    for _ in range(2):
        a ^= _mix(b)
        b ^= _mix(a)
    return a, b


def _mix(x: Array) -> Array:
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def _reverse(x: Any) -> Any:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> width) & np.uint32(mask)) | ((x & np.uint32(mask)) << width)
    return (x >> 16) | (x << 16)


@functools.cache
def _sobol_reversed() -> np.ndarray:
    return _reverse(sobol.points()).ravel()
