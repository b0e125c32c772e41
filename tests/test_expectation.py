import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_models import CIR, OU, SV, VALUES, assert_close
from scipy import stats

import jaxcis as cis
from jaxcis._numerics.discontinuities import jumps_in_argument
from jaxcis.paper import CIS, Resampling

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("midpoint_kernel")
SV_PARAMS, SV_START = VALUES["sv_m1_t1"]["params"], VALUES["sv_m1_t1"]["x0"]
OU_PARAMS = {"kappa": 0.8, "theta": 0.3, "sigma": 0.7}
SEASONAL = cis.SDE(lambda t, x, p: p["pull"] * jnp.cos(t) - x, lambda t, x, p: p["sigma"] * t / 7)


def moments(x):
    return jnp.stack([x[0], x[0] ** 2, x[1] ** 2])


def sv_moments(*times):
    names = ("m1", "m11", "m22")
    return np.array([[VALUES[f"sv_{name}_t{t:g}"]["value"] for name in names] for t in times])


def level_and_tail(x):
    return jnp.stack([x[0], x[0] > 0.5])


def seasonal_truth(p, times):
    """The mean and tail of SEASONAL from N(start, 0.3²) at t0 = 7, by variation of constants."""
    t = jnp.asarray(times)

    def forced(t):
        return p["pull"] * (jnp.cos(t) + jnp.sin(t)) / 2

    def settled(t):
        return (p["sigma"] / 7) ** 2 * (t * t - t + 0.5) / 2

    mean = forced(t) + (p["start"] - forced(7.0)) * jnp.exp(7 - t)
    variance = settled(t) + (0.09 - settled(7.0)) * jnp.exp(2 * (7 - t))
    return jnp.stack([mean, jax.scipy.stats.norm.sf(0.5, mean, jnp.sqrt(variance))], -1)


def assert_unbiased(run, truth, params, max_stderr, replications=32):
    """The value and the gradient of `run(params, key)` against those of `truth(params)`."""

    def both(fn):
        slopes, value = jax.jacfwd(lambda p: (fn(p),) * 2, has_aux=True)(params)
        return jnp.stack([value, *jax.tree.leaves(slopes)])

    keys = jax.random.split(KEY, replications)
    found = np.asarray(jax.lax.map(lambda key: both(lambda p: run(p, key)), keys))
    stderr = found.std(0, ddof=1) / np.sqrt(replications)
    assert stderr.max() <= max_stderr
    np.testing.assert_array_less(np.abs(found.mean(0) - both(truth)), 4.5 * stderr)


def test_sv_moments_at_several_times_from_one_run():
    times = [0.5, 1, 2, 5, 10]
    found = cis.expectation(SV, SV_PARAMS, moments, SV_START, times, key=KEY, num_paths=16384)
    assert found.ok.shape == () and found.ok
    assert_close(found, sv_moments(*times), 0.03 * (1 + sv_moments(*times)))


@pytest.mark.slow
@pytest.mark.parametrize("t", [1, 10])
def test_sv_moments_at_one_time(t):
    found = cis.expectation(SV, SV_PARAMS, moments, SV_START, t, key=KEY, num_paths=65536)
    assert found.value.shape == (3,)
    assert_close(found, sv_moments(t)[0], 0.03 * (1 + sv_moments(t)[0]))


@pytest.mark.slow
def test_a_long_interval_to_a_tolerance_is_cheap():
    found = cis.expectation(SV, SV_PARAMS, lambda x: x[0], SV_START, 10, key=KEY, atol=0.005)
    assert found.ok
    assert_close(found, VALUES["sv_m1_t10"]["value"], 0.005)
    # About 60 when the tuner goes straight to 16 legs, as it does for most keys; 4 legs cost 340.
    assert found.stderr**2 * found.num_points < 120


@pytest.mark.slow
def test_several_times_to_a_tolerance():
    found = cis.expectation(SV, SV_PARAMS, moments, SV_START, [1, 2], key=KEY, rtol=0.01)
    assert_close(found, sv_moments(1, 2), 0.01 * np.abs(found.value))


@pytest.mark.parametrize(
    "method",
    [
        cis.Midpoint(4),
        CIS(3),
        CIS(3, nodes=3, candidates=4),
        CIS(2, resampling=Resampling(3, particles=32, threshold=1)),
        CIS(2, resampling=Resampling(3, particles=32, threshold=1, marginal=True)),
    ],
    ids=["midpoint", "plain", "optimised", "R1", "R2"],
)
@pytest.mark.slow
def test_gradients_with_a_jump_a_random_start_and_absolute_time(method):
    times = [7.4, 8.0]

    def run(p, key):
        def x0(key):
            return p["start"] + 0.3 * jax.random.normal(key)

        options = {"key": key, "t0": 7.0, "method": method, "num_paths": 8192}
        return cis.expectation(SEASONAL, p, level_and_tail, x0, times, **options).value

    params = {"pull": 0.9, "sigma": 0.7, "start": 0.8}
    assert_unbiased(run, lambda p: seasonal_truth(p, times), params, 0.015)


@pytest.mark.slow
@pytest.mark.parametrize("method", [cis.Midpoint(4), CIS(3)], ids=["midpoint", "plain"])
@pytest.mark.parametrize("f", [jnp.log, lambda x: x > 1.2], ids=["smooth", "jump"])
def test_reverse_gradients_in_coordinates_that_depend_on_the_parameters(method, f):
    growth = cis.SDE(
        lambda t, x, p: p[0] * x * (1 - jnp.log(x)),
        lambda t, x, p: p[1] * x,
        support="positive",
        coordinates=(lambda x, p: jnp.log(x) / p[1], lambda z, p: jnp.exp(p[1] * z)),
    )

    def truth(p):
        rate, sigma, t = p
        mean = (1 - sigma**2 / 2 / rate) * -jnp.expm1(-rate * t)
        spread = sigma * jnp.sqrt(-jnp.expm1(-2 * rate * t) / 2 / rate)
        return mean if f is jnp.log else jax.scipy.stats.norm.sf(jnp.log(1.2), mean, spread)

    def run(p, key):
        options = {"key": key, "method": method, "num_paths": 8192}
        return cis.expectation(growth, p, f, 1.0, p[2], **options).value[0]

    params = jnp.array([0.6, 0.5, 0.9])
    found = jax.lax.map(lambda key: jax.grad(run)(params, key), jax.random.split(KEY, 32))
    stderr = found.std(0, ddof=1) / 32**0.5
    assert stderr.max() < 0.01
    np.testing.assert_array_less(np.abs(found.mean(0) - jax.grad(truth)(params)), 4.5 * stderr)


@pytest.mark.slow
def test_bounded_support():
    jacobi = cis.SDE(
        lambda t, x, p: 2 * (0.4 - x), lambda t, x, p: 0.3 * jnp.sqrt(x * (1 - x)), support=(0, 1)
    )
    found = cis.expectation(jacobi, {}, lambda x: x[0], 0.7, 0.5, key=KEY)
    assert found.ok
    assert_close(found, 0.4 + 0.3 * np.exp(-1), 1e-3)


@pytest.mark.slow
def test_a_tail_probability_of_a_positive_process():
    p = {"kappa": 1.0, "theta": 1.0, "sigma": 0.4}
    scale = 4 / (0.16 * -np.expm1(-1))
    found = cis.expectation(CIR, p, lambda x: x[0] > 1.3, 0.8, 1.0, key=KEY, num_paths=65536)
    assert_close(found, stats.ncx2.sf(1.3 * scale, 25, scale * 0.8 / np.e), 2e-3)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: x[0] > 1, True),
        (lambda x: jnp.where(x > 1, x, 0), True),
        (lambda x: x.astype(int), True),
        (lambda x: jax.jit(jnp.floor)(2 * x), True),
        (lambda x: jnp.maximum(x - 1, 0), False),
        (jax.nn.softplus, False),
        (lambda x: jnp.where(jnp.arange(2) > 0, x, 0), False),
    ],
)
def test_jumps_are_told_from_kinks(f, expected):
    assert jumps_in_argument(f, jnp.ones(2)) is expected


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_a_gradient_in_the_place_of_a_jump_is_refused(wrap):
    def by_strike(strike):
        return cis.expectation(OU, OU_PARAMS, lambda x: x[0] > strike, 1.0, 1.0, key=KEY).value

    def by_chance(chance):
        def x0(key):
            return 1.0 * jax.random.bernoulli(key, chance)

        return cis.expectation(OU, OU_PARAMS, jnp.sum, x0, 1.0, key=KEY).value

    with pytest.raises(ValueError, match="f may jump"):
        jax.grad(wrap(by_strike))(0.5)
    with pytest.raises(ValueError, match="discrete choice"):
        jax.grad(wrap(by_chance))(0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": [1.0, 1.0]}, "increasing"),
        ({"t": [2.0, 1.0]}, "increasing"),
        ({"t": [1.0, np.inf]}, "finite"),
        ({"t": 0.0}, "later than t0"),
        ({"t": []}, "list of times"),
        ({"t": [[1.0]]}, "list of times"),
        ({"x0": [[1.0], [2.0]]}, r"shape \(d,\)"),
        ({"x0": -1.0}, "outside the model's support"),
        ({"x0": jax.random.normal}, "A draw of x0"),
        ({"x0": lambda: 1.0}, "from one key"),
        ({"f": 1.0}, "f must be a function"),
        ({"f": lambda x, y: x}, "f failed"),
        ({"method": cis.GCIS()}, "method must be"),
        ({"rtol": 0.1, "num_paths": 8}, "not both"),
    ],
)
def test_bad_input(change, message):
    arguments = {"f": jnp.sum, "x0": 1.0, "t": 1.0, "key": KEY} | change
    with pytest.raises(ValueError, match=message):
        cis.expectation(CIR, OU_PARAMS, **arguments)
