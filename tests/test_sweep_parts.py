"""The small parts of a sweep through hidden states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcis._latent.gaussian import Chain
from jaxcis._latent.points import Design, _pair_chances, place, visits_for
from jaxcis._numerics.random_numbers import streams
from jaxcis._numerics.scans import small_scan


@pytest.mark.parametrize("seed", range(20))
def test_visits_cover_every_node_and_lower_the_variance(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(8, 400))
    roughness = np.repeat(np.exp(rng.normal(0, 3, count)), 5)[:count]
    visits = visits_for(roughness, more := int(rng.integers(1, 2 * count)))
    repeats = np.bincount(visits)
    assert len(visits) == count + more and np.all(np.diff(visits) >= 0)
    assert len(repeats) == count and repeats.min() >= 1
    # It does better than the same visits would if they could be spread evenly.
    assert np.sum(roughness / repeats) < roughness.sum() / repeats.mean()


@pytest.mark.parametrize("filler", [0.0, np.nan, np.inf])
def test_a_pilot_that_says_nothing_spreads_the_visits_evenly(filler):
    assert np.bincount(visits_for(np.full(10, filler), 10)).tolist() == [2] * 10


def test_drawn_paths_of_a_random_walk_are_as_diverse_as_independent_twins():
    count, size, keys = 25, 32, jax.random.split(jax.random.key(0), 400)
    unit, zero = np.tile(np.eye(2), (count, 1, 1)), np.zeros((count, 2))
    design = Design(zero, Chain(zero, unit, unit, unit, None), None, None)

    def ends(key):
        stream = streams(key, (jnp.arange(count),), jnp.arange(size), size)
        return place(design, None, zero != 0, stream, False).offset[-1] / count**0.5

    squares = np.mean(jax.jit(jax.vmap(ends))(keys) ** 2, 1)
    # Each is about a chi-square with one degree of freedom for each pair of twins.
    assert abs(squares.mean() - 1) < 4.5 * squares.std() / squares.size**0.5
    assert squares.std() < 1.2 * (2 / (size / 2)) ** 0.5


def test_a_pair_and_its_mirror_image_are_equally_likely():
    chances = _pair_chances(32)
    np.testing.assert_allclose(chances, chances[:, ::-1, ::-1], rtol=1e-9)
    assert np.ptp(chances) > chances.mean()


@pytest.mark.parametrize("reverse", [False, True])
def test_a_small_scan_is_a_scan_even_of_constants(reverse):
    rows = np.random.default_rng(0).normal(size=(300, 40))

    def step(state, row):
        return (jnp.sin(state[::-1]) + row,) * 2

    def both(start):
        plain = jax.lax.scan(step, start, rows, reverse=reverse)[1]
        return small_scan(step, start, jnp.asarray(rows), reverse), plain

    starts = rows[:2]
    np.testing.assert_allclose(*jax.jit(jax.vmap(both))(starts), rtol=1e-9)
    np.testing.assert_allclose(*jax.jit(lambda: both(starts[0]))(), rtol=1e-9)
    slopes = jax.jit(jax.jacrev(lambda x: jnp.stack(both(x)).sum((1, 2))))(starts[0])
    np.testing.assert_allclose(*slopes, rtol=1e-9)
