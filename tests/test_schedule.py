"""The noise, the clocks and the packing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_models import plain_streams
from scipy import stats

from jaxcis._numerics import random_numbers, sobol
from jaxcis._sampling import clocks, engine
from jaxcis._sampling.schedule import draw_schedule


def _stream(replicates, size):
    return random_numbers.streams(
        jax.random.key(0), (jnp.arange(replicates),), jnp.arange(size), size
    )


def _schedule(clock, stream):
    flat = jax.tree.map(jnp.ravel, stream)
    return jax.jit(lambda stream: draw_schedule(clock, stream, 1, jnp.float64))(flat)


def test_the_sobol_points_are_scipys():
    expected = stats.qmc.Sobol(sobol.DIMS, scramble=False).random(random_numbers.MAX_REPLICATE // 2)
    np.testing.assert_array_equal(sobol.points() / 2**32, expected)


def test_each_path_alone_has_independent_uniform_coordinates():
    def draws(stream):
        own = [random_numbers.uniform(stream, dim, jnp.float64)[0] for dim in (0, 1, 32)]
        forked = random_numbers.uniform(stream.fork(0), 0, jnp.float64)[0]
        return jnp.stack([*own, forked, random_numbers.lifetime(stream, jnp.float64)], -1)[:, 5]

    cells = np.asarray(jax.jit(draws)(_stream(40_000, 8)) * 4).astype(int)
    assert stats.chisquare(np.bincount(cells @ 4 ** np.arange(5), minlength=1024)).pvalue > 1e-4


def test_a_replicate_is_stratified_and_antithetic():
    stream = _stream(1, 64)
    u = np.asarray(random_numbers.uniform(stream, 3, jnp.float64)[0][0, ::2])
    np.testing.assert_array_equal(np.sort((32 * u).astype(int)), np.arange(32))
    z = np.asarray(random_numbers.normals(stream, 0, 2, jnp.float64)[0])
    np.testing.assert_array_equal(z[::2], -z[1::2])


def test_reused_coordinates_are_not_in_step():
    stream = _stream(200, 1024)
    first = random_numbers.uniform(stream, 0, jnp.float64)[0] - 0.5
    for other, dim in ((stream, 32), (stream.fork(0), 0)):
        means = 12 * np.mean(
            first * (random_numbers.uniform(other, dim, jnp.float64)[0] - 0.5), axis=1
        )
        assert 512 * means.var() < 3


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
@pytest.mark.parametrize("bits", [0, 2**32 - 1])
def test_extreme_draws_stay_finite(monkeypatch, dtype, bits):
    monkeypatch.setattr(
        random_numbers, "_bits", lambda stream, _: stream.index * 0 + np.uint32(bits)
    )
    assert np.all((np.abs(random_numbers.normals(_stream(1, 2), 0, 1, dtype)) - 5.7) ** 2 < 0.5)
    assert np.min(random_numbers.uniform(_stream(1, 2), 0, dtype)) > 0


def test_a_fattened_draw_has_the_density_that_it_states():
    draws, logs = jax.vmap(lambda z: random_numbers.fatten(z[None], 0.03))(
        jnp.linspace(-7, 7, 20_001)
    )
    assert np.trapezoid(np.exp(logs), draws[:, 0]) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("clock", [clocks.RussianRoulette(4 / 3), clocks.Renewal(1.0, 0.5)])
def test_large_batches_are_densely_packed_and_all_paths_finish(clock):
    schedule = _schedule(clock, _stream(128, 256))
    working = np.asarray(schedule.path)[np.asarray(schedule.busy)] < 128 * 256
    assert working.mean() >= 0.7
    assert schedule.finished.all()
    np.testing.assert_array_equal(engine.per_path(schedule, schedule.slots.tick.last * 1), 1)


def test_poisson_events_have_poisson_counts():
    stream = plain_streams(jax.random.key(1), jnp.arange(40_000))
    schedule = _schedule(clocks.Renewal(2.0, 1.0), stream)
    counts = np.asarray(engine.per_path(schedule, schedule.slots.tick.event * 1))
    expected = 40_000 * np.append(stats.poisson.pmf(range(7), 2), stats.poisson.sf(6, 2))
    assert stats.chisquare(np.bincount(np.minimum(counts, 7)), expected).pvalue > 1e-4


def test_paths_that_overrun_the_budget_are_reported():
    class Short(clocks.RussianRoulette):
        load = clocks.Load(1.0, 0.0, 1)

    schedule = _schedule(Short(2.0), _stream(16, 64))
    ended = engine.per_path(schedule, schedule.slots.tick.last * 1) == 1
    assert not ended.all()
    np.testing.assert_array_equal(schedule.finished, ended)
