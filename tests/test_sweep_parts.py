"""The small parts of a sweep through hidden states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcis._latent.points import _pair_chances, visits_for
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
