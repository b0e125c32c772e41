import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_models import CIR, DOUBLE_WELL, assert_close, cir_log_density, cir_series
from scipy import optimize, special, stats

import jaxcis as cis

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("midpoint_kernel")
PARAMS = {"kappa": 0.8, "theta": 3.0, "sigma": 0.6}
STEPS = np.random.default_rng(0).uniform(0.02, 0.6, 200)
TIMES = np.append(7, 7 + STEPS.cumsum())
SERIES = cir_series(PARAMS, 2.0, STEPS, seed=1)


def exact(p, times=TIMES, values=SERIES):
    return cir_log_density(p, values[:-1], values[1:], np.diff(times)).sum()


def test_the_closed_form_is_computed_in_logs():
    assert special.ive(11, 5539.947191) == pytest.approx(0.00530180603357, rel=1e-10)
    daily = cir_log_density({"kappa": 3, "theta": 0.3, "sigma": 0.2}, 0.3, 0.3, 1 / 250)
    assert daily == pytest.approx(stats.norm.logpdf(0, 0, 0.2 * (0.3 / 250) ** 0.5), abs=0.01)


def test_uneven_times():
    estimate = cis.log_likelihood(CIR, PARAMS, TIMES, SERIES, key=KEY)
    assert_close(estimate, exact(PARAMS), 0.1)
    assert estimate.ok


def test_a_tolerance_is_met():
    estimate = cis.log_likelihood(CIR, PARAMS, TIMES, SERIES, key=KEY, atol=1e-3)
    assert_close(estimate, exact(PARAMS), 1e-3)
    assert estimate.ok and estimate.num_paths > 32


@pytest.mark.slow
def test_gradient_with_traced_data():
    @jax.jit
    def gradient(p, key, times, values):
        return jax.grad(lambda p: cis.log_likelihood(CIR, p, times, values, key=key).value)(p)

    runs = [gradient(PARAMS, key, TIMES, SERIES) for key in jax.random.split(KEY, 32)]
    point = [*PARAMS.values()]
    truth = optimize.approx_fprime(point, lambda v: exact(dict(zip(PARAMS, v, strict=True))), 1e-7)
    for name, slope in zip(PARAMS, truth, strict=True):
        draws = np.array([run[name] for run in runs])
        assert stats.sem(draws) < 0.1
        assert abs(draws.mean() - slope) < 4.5 * stats.sem(draws)


def test_missing_values_are_bridged_exactly():
    times, values = np.insert(TIMES, 5, TIMES[5] - 0.01), np.insert(SERIES, 5, np.nan)
    bridged = cis.log_likelihood(CIR, PARAMS, times, values, key=KEY)
    assert bridged.value == cis.log_likelihood(CIR, PARAMS, TIMES, SERIES, key=KEY).value


def test_an_observation_outside_the_support_is_named():
    with pytest.raises(ValueError, match=r"index 17 .*value -0.5, outside"):
        cis.log_likelihood(CIR, PARAMS, TIMES, jnp.asarray(SERIES).at[17].set(-0.5), key=KEY)


def test_a_density_that_is_not_positive_is_never_floored():
    values = np.tile([1.5, -1.5], 30)
    with pytest.warns(cis.AccuracyWarning, match="not positive"):
        estimate = cis.log_likelihood(DOUBLE_WELL, {}, 1.0, values, key=KEY, num_paths=4)
    assert np.isnan(estimate.value) and not estimate.ok


def test_absolute_time_reaches_a_seasonal_model():
    """The noise also steps up at an observation, which does no harm."""
    sde = cis.SDE(
        lambda t, x, p: p["level"] * jnp.sin(t) + 0 * x,
        lambda t, x, p: jnp.where(t < 17, 1, 2) * p["sigma"],
    )
    times = 7 + np.arange(81) / 4
    rise, sd = -np.diff(np.cos(times)), np.where(times[:-1] < 17, 0.5, 1)
    moves = 3 * rise + 0.4 * sd * np.random.default_rng(0).normal(size=80)
    values, p = np.append(0, moves.cumsum()), {"level": 3.0, "sigma": 0.4}
    estimate = cis.log_likelihood(sde, p, times, values, key=KEY)
    assert_close(estimate, stats.norm.logpdf(moves, 3 * rise, 0.4 * sd).sum(), 0.05)
    assert estimate.ok
