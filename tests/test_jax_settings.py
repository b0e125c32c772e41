"""The estimators under what JAX allows: any units, float widths, keys, meshes and debug flags."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from forward_equation import density_1d
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from reference_models import OU, float32_only, plain_streams
from scipy import stats

import jaxcis as cis
from jaxcis._common.arguments import as_key

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("midpoint_kernel")
PARAMS = {"kappa": 1.5, "theta": 0.3, "sigma": 0.8}
SERIES = np.random.default_rng(0).normal(size=40).cumsum() / 4
EMPTY_SUM = cis.SDE(lambda t, x, p: 1.5 * (0.3 - x) + x[:0].sum(), lambda t, x, p: p)
ROWS, WHOLE = PartitionSpec("rows"), PartitionSpec()


def _ou_density(sigma):
    mean, variance = 0.3 + 0.7 * np.exp(-0.75), sigma**2 * (1 - np.exp(-1.5)) / 3
    return stats.norm.pdf(0.4, mean, variance**0.5)


def _assert_is_ou_density(estimate):
    assert estimate.ok and estimate.stderr < 1e-3
    assert abs(estimate.value - _ou_density(0.8)) < 4.5 * estimate.stderr


def _hill(size):
    """`size` times the density of a move from `size` to 1.05 `size`, and its error."""
    sde = cis.SDE(
        lambda t, x, p: 2 * size / (1 + (x / size) ** 4) - x,
        lambda t, x, p: p * x,
        support="positive",
    )

    def scaled(sigma):
        estimate = cis.density(sde, sigma, size, 1.05 * size, 0.25, key=KEY)
        return size * estimate.value, size * estimate.stderr

    return scaled


def _hill_density(sigma):
    """From the forward equation of log x, at size 1."""
    drift, cov = lambda z: 2 / (np.exp(z) + np.exp(5 * z)) - 1 - sigma**2 / 2, lambda z: sigma**2
    return density_1d(drift, cov, (-1, 1), 0, np.log(1.05), 0.25) / 1.05


def _assert_is_hill_density(value, stderr):
    assert value.dtype == np.float32 and stderr < 5e-4
    assert abs(value - _hill_density(0.2)) < 4.5 * stderr


@pytest.mark.slow
def test_a_large_constant_in_a_float32_drift():
    with float32_only():
        _assert_is_hill_density(*jax.jit(_hill(1e5))(0.2))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_the_gradient_with_an_extreme_constant_in_a_float32_drift(size):
    with float32_only():
        (value, stderr), slope = jax.jit(jax.value_and_grad(_hill(size), has_aux=True))(0.2)
        _assert_is_hill_density(value, stderr)
        np.testing.assert_allclose(
            slope, (_hill_density(0.2001) - _hill_density(0.1999)) / 2e-4, rtol=1e-3
        )


@pytest.mark.slow
def test_a_float64_constant_with_float32_states_under_grad():
    sde = cis.SDE(lambda t, x, p: 1.5 * (0.3 - x), lambda t, x, p: np.sqrt(2) * p)

    def value(p):
        estimate = cis.density(sde, p, np.float32(1), np.float32(0.4), 0.5, key=KEY)
        return estimate.value, estimate

    slope, estimate = jax.jit(jax.grad(value, has_aux=True))(0.8 / 2**0.5)
    _assert_is_ou_density(estimate)
    exact = 2**0.5 * (_ou_density(0.8001) - _ou_density(0.7999)) / 0.0002
    np.testing.assert_allclose(slope, exact, rtol=3e-3)


@pytest.mark.slow
def test_a_fit_with_a_float32_drift_under_debug_nans():
    sde = cis.SDE(
        lambda t, x, p: -p["kappa"] * jnp.asarray(x, jnp.float32),
        lambda t, x, p: p["sigma"],
        constraints={"sigma": "positive"},
    )
    with jax.debug_nans(True), jax.debug_infs(True):
        fit = cis.fit(sde, 0.25, SERIES, key=KEY, init={"kappa": 1.0, "sigma": 1.0})
    decay = SERIES[1:] @ SERIES[:-1] / (SERIES[:-1] @ SERIES[:-1])
    assert fit.converged
    assert abs(fit.params["kappa"] + 4 * np.log(decay)) < 4.5 * 0.03 * fit.stderr["kappa"]


def test_an_empty_sum_in_a_drift():
    _assert_is_ou_density(cis.density(EMPTY_SUM, 0.8, 1.0, 0.4, 0.5, key=KEY))


@pytest.mark.slow
def test_a_key_and_an_applied_update_in_a_drift():
    def drift(t, x, p):
        nothing = jax.random.normal(KEY) + jnp.ones(2).at[0].apply(jnp.sin)[0]
        return 1.5 * (0.3 - x) + 1e-20 * nothing

    _assert_is_ou_density(cis.density(cis.SDE(drift, lambda t, x, p: p), 0.8, 1, 0.4, 0.5, key=KEY))


def test_a_healthy_call_and_its_gradient_pass_debug_nans_and_debug_infs():
    def value(sigma):
        estimate = cis.log_likelihood(OU, PARAMS | {"sigma": sigma}, 0.25, SERIES, key=KEY)
        return estimate.value, estimate

    with jax.debug_nans(True), jax.debug_infs(True):
        slope, estimate = jax.grad(value, has_aux=True)(0.8)
    assert estimate.ok and all(np.isfinite(x).all() for x in jax.tree.leaves((slope, estimate)))


@pytest.mark.slow
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_any_key_gives_each_replicate_its_own_numbers(impl):
    def seeds(key, ids):
        return plain_streams(as_key(key), ids).seed_a

    keys, ids = jax.random.split(jax.random.key(0, impl=impl), 2), jnp.arange(6)
    alone = np.array([seeds(key, ids) for key in keys])
    assert len(set(alone.flat)) == 12
    np.testing.assert_array_equal(seeds(keys[0], ids[3:]), alone[0, 3:])
    np.testing.assert_array_equal(jax.vmap(seeds, (0, None))(keys, ids), alone)
    for default in ("threefry2x32", "rbg"):
        with jax.default_prng_impl(default):
            np.testing.assert_array_equal(seeds(jax.random.key_data(keys[1]), ids), alone[1])


def test_an_rbg_key_has_the_usual_error():
    usual, other = (
        cis.density(EMPTY_SUM, 0.8, 1.0, 0.4, 0.5, key=key)
        for key in (KEY, jax.random.key(0, impl="rbg"))
    )
    _assert_is_ou_density(other)
    assert other.stderr < 2 * usual.stderr


def _long_density(params, values, key):
    method = cis.Midpoint(legs=2)
    return cis.density(OU, params, values[0], values[1], 0.5, key=key, method=method).value


def _mean(params, values, key):
    return cis.expectation(OU, params, jnp.sum, values[0], 0.5, key=key).value


def _resampled_mean(params, values, key):
    method = cis.paper.CIS(resampling=cis.paper.Resampling(2, marginal=True))
    return cis.expectation(OU, params, jnp.sum, values[0], 0.5, key=key, method=method).value


def _path(params, values, key):
    return cis.simulate(OU, params, values[0], np.arange(2.0), key=key)[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "varying"),
    [(_long_density, 1), (_mean, 0), (_resampled_mean, 2), (_path, 2)],
)
def test_loops_keep_their_types_inside_shard_map(fn, varying):
    mesh = jax.make_mesh((1, 1), ("rows", "idle"), (AxisType.Auto,) * 2)
    args = [PARAMS, SERIES, KEY]
    args[varying] = jax.tree.map(lambda x: jnp.stack([x]), args[varying])

    def part(*args):
        own = [jax.tree.map(lambda x: x[0], x) if i == varying else x for i, x in enumerate(args)]
        return fn(*own)[None]

    specs = tuple(ROWS if i == varying else WHOLE for i in range(3))
    # This refuses a result that varies over the idle axis too.
    jaxpr = jax.make_jaxpr(jax.shard_map(part, mesh=mesh, in_specs=specs, out_specs=ROWS))(*args)
    assert jaxpr.out_avals[0].shape == (1,) and "jaxcis_lanes" in str(jaxpr)


@pytest.mark.slow
def test_the_checks_of_float32_and_of_custom_rules_keep_their_types_inside_shard_map():
    mesh = jax.make_mesh((1,), ("rows",), (AxisType.Auto,))
    soft = cis.SDE(lambda t, x, p: -p * jax.nn.softplus(x), lambda t, x, p: 1.0)

    def part(rate, values):
        return cis.log_likelihood(soft, rate, 0.25, values[0], key=KEY).value[None]

    spread = jax.shard_map(part, mesh=mesh, in_specs=(WHOLE, ROWS), out_specs=ROWS)
    with float32_only():
        slope = jax.eval_shape(jax.grad(lambda rate: spread(rate, SERIES[None])[0]), 1.0)
    assert slope.shape == () and slope.dtype == np.float32


def test_a_batch_of_series_may_be_sharded_over_an_explicit_axis():
    mesh = jax.make_mesh((1,), ("rows",), (AxisType.Explicit,))
    series = jax.device_put(np.stack([SERIES, -SERIES]), NamedSharding(mesh, ROWS))
    each = jax.vmap(lambda values: cis.log_likelihood(OU, PARAMS, 0.25, values, key=KEY).value)
    assert jax.make_jaxpr(each)(series).out_avals[0].sharding.spec == ROWS
