"""Square-root boundaries: found from the coefficients, and right at any Feller ratio."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_laws import (
    BIRTH_DEATH,
    NEUTRAL,
    WRIGHT_FISHER,
    birth_death_log_likelihood,
    birth_death_terms,
    cir_law,
    cir_with_ratio,
    fixation,
    heston_call,
    wright_fisher_density,
)
from reference_models import CIR, CIR2, HESTON, VALUES, assert_close, cir_series, float32_only
from scipy import optimize, special, stats

import jaxcis as cis
from jaxcis._checks.inspection import inspect
from jaxcis._data.observations import as_transitions
from jaxcis._fitting.transition_likelihood import TransitionLikelihood
from jaxcis._methods import choice, kernel_choice
from jaxcis._model.parameters import ParameterSpace
from jaxcis._montecarlo.flags import Flag
from jaxcis._numerics import noncentral
from jaxcis._sampling.transitions import Transition
from jaxcis.results import Boundary

KEY = jax.random.key(0)
slow = pytest.mark.slow
LOW, HIGH = Boundary(0, -1), Boundary(0, 1)
GROWTH = {"growth": 0.3, "turnover": 1.0}
BROADIE_KAYA = {"mu": 0.0, "kappa": 6.21, "theta": 0.019, "xi": 0.61, "rho": -0.7}


def scalar(drift, diffusion, support="positive"):
    return cis.SDE(lambda t, x, p: drift(x), lambda t, x, p: diffusion(x), support=support)


SELECTION = cis.SDE(
    lambda t, x, size: 0.05 * x * (1 - x),
    lambda t, x, size: jnp.sqrt(x * (1 - x) / (2 * size)),
    support=(0, 1),
)
BOTH_ABSORBING = (LOW._replace(absorbing=True), HIGH._replace(absorbing=True))
CROWDED = cis.SDE(
    lambda t, x, p: 1 + x * (0.5 - x / 100),
    lambda t, x, p: jnp.diag(jnp.sqrt(x * (6 - x / 100))),
    support="positive",
)


def test_the_noncentral_density_over_many_shapes_and_arguments():
    rng = np.random.default_rng(0)
    shape = np.where(rng.random(300) < 0.2, -3 * rng.random(300), 10 ** rng.uniform(-3, 1.5, 300))
    x, y = 10 ** rng.uniform(-4, 2.3, (2, 300))
    z, order = 2 * np.sqrt(x * y), np.where(shape > 0, shape - 1, 1 - shape)
    truth = np.log(y * special.ive(order, z)) + z - x - y + (shape - 1) / 2 * np.log(y / x)
    for precise, tolerance in ((True, 1e-11), (False, 3e-4)):
        density = jax.jit(noncentral.log_density, static_argnums=6)
        found = density(shape, x, y, np.log(x), np.log(y), y - x, precise)[0]
        np.testing.assert_allclose(found, truth, rtol=0, atol=tolerance)
    # From the wall itself even the rough form must be right, since no event would correct it.
    shape = np.abs(shape)
    found = density(shape, 0 * x, y, 0 * x - 500, np.log(y), y, False)[0]
    np.testing.assert_allclose(found, stats.gamma.logpdf(y, shape) + np.log(y), rtol=0, atol=1e-8)


def test_the_quantile_map_rises_for_every_shape():
    shape, count = np.geomspace(1e-3, 1, 12)[:, None, None], np.geomspace(1e-6, 1e6, 25)[:, None]
    found = jax.jit(noncentral.log_quantile)(shape, count, np.linspace(-12, 12, 961))
    assert np.all(np.diff(found) > 0)


@pytest.mark.parametrize(
    ("sde", "params", "x", "kernel", "exact"),
    [
        (CIR, cir_with_ratio(0.3), 0.03, (LOW,), True),
        (scalar(lambda x: 4 - x, lambda x: jnp.sqrt(5 - x), (None, 5)), {}, 3.0, (HIGH,), True),
        (BIRTH_DEATH, GROWTH, 1.0, (LOW._replace(absorbing=True),), True),
        (WRIGHT_FISHER, (0.2, 3.0), 0.5, (LOW, HIGH), False),
        (WRIGHT_FISHER, (0.2, 0.0), 0.5, (LOW, HIGH._replace(absorbing=True)), False),
        (HESTON, BROADIE_KAYA, [0.0, 0.01], (Boundary(1, -1),), False),
        (SELECTION, np.int64(100_000), 0.5, BOTH_ABSORBING, False),
        # This variance is negative far out, and the NaN there is no correlation.
        (CROWDED, {}, [1.0, 2.0], (LOW, Boundary(1, -1)), False),
        # The square root of a CIR process, and its reciprocal.
        (scalar(lambda x: 0.2 / x - x, lambda x: 1.0), {}, 1.0, (LOW._replace(power=2.0),), False),
        (scalar(lambda x: x * (1 - x), lambda x: x * x**0.5), {}, 1.0, (HIGH,), False),
        # Brownian motion passes through zero, and the others never reach it.
        (scalar(lambda x: 0.0, lambda x: 1.0), {}, 1.0, "midpoint", False),
        (scalar(lambda x: 1 - x, lambda x: x**0.7), {}, 1.0, "midpoint", False),
        (scalar(lambda x: 1 - x, lambda x: x), {}, 1.0, "midpoint", False),
        # Through the correlation, each coordinate feels the other's boundary.
        (CIR2, VALUES["cir2_density_0"]["params"], [1.0, 1.0], "midpoint", False),
    ],
)
def test_boundaries_are_found_from_the_coefficients(sde, params, x, kernel, exact):
    assert kernel_choice.choose(sde._process, None, params, 0.0, x)[:2] == (kernel, exact)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, p: 0.5 * jnp.exp(-(((t - 240) / 10) ** 2)) - 0.01 * x,
        lambda t, x, p: 0.1 - 0.2 * jnp.exp(-(((t - 240) / 10) ** 2)) - 0.01 * x,
    ],
    ids=["revives", "crosses"],
)
def test_a_boundary_that_changes_its_kind_for_one_season_is_flagged(drift):
    sde = cis.SDE(drift, lambda t, x, p: jnp.sqrt(0.1 * x), support="positive")
    process = choice.for_density(sde, None).suited({}, 0.0, 1.0, False).process
    years = Transition.starting_at(np.zeros(2), np.array([100.0, 365.0]), np.ones((2, 1)))
    assert inspect(process, False, {}, years).verdict().tolist() == [0, Flag.BOUNDARY]


@pytest.mark.parametrize("ratio", [0.2, 0.33, 1.1, 40.0])
def test_cir_densities_from_and_to_the_edge(ratio):
    p, x, y = (
        cir_with_ratio(ratio),
        np.array([0.03, 1e-9, 0, 0.03]),
        np.array([1e-6, 0.02, 0.01, 0.2]),
    )
    # At the highest ratio SciPy's density underflows close to zero.
    y = np.maximum(y, 0.005 * (ratio > 10))
    found = cis.density(CIR, p, x[:, None], y[:, None], 1.0, key=KEY)
    truth = cir_law(p, x, 1.0).pdf(y)
    assert found.ok.all()
    assert_close(found, truth, 1e-7 * truth)


@pytest.mark.slow
def test_a_gradient_under_jit_needs_no_choice_in_either_precision():
    def exact(ratio):
        return cir_law(cir_with_ratio(ratio), 0.03, 1.0).logpdf(1e-4)

    def log_density(ratio):
        p = cir_with_ratio(1.0) | {"sigma": jnp.sqrt(0.04 / ratio)}
        found = cis.density(CIR, p, 0.03, 1e-4, 1.0, key=KEY)
        return jnp.log(found.value), found.ok

    truth = [exact(0.33), (exact(0.33 + 1e-6) - exact(0.33 - 1e-6)) / 2e-6]
    (value, ok), slope = jax.jit(jax.value_and_grad(log_density, has_aux=True))(0.33)
    assert ok and [value, slope] == pytest.approx(truth, rel=1e-7)
    with float32_only():
        (value, ok), slope = jax.jit(jax.value_and_grad(log_density, has_aux=True))(0.33)
        assert ok and [value, slope] == pytest.approx(truth, rel=1e-4)


@pytest.mark.slow
def test_a_boundary_that_depends_on_a_value_is_reported_for_use_under_jit():
    p = cir_with_ratio(1.0) | {"theta": 0.0}
    tuned = cis.density(CIR, p, 0.03, 0.0, 1.0, key=KEY, rtol=1e-3)
    assert tuned.method.kernel == (LOW._replace(absorbing=True),)
    again = jax.jit(lambda p: cis.density(CIR, p, 0.03, 0.0, 1.0, key=KEY, method=tuned.method))
    count = birth_death_terms({"growth": -0.5, "turnover": p["sigma"] ** 2}, 0.03, 1.0)[0]
    assert_close(again(p), np.exp(-count), 1e-7)
    assert again(p).ok and not again(p | {"theta": 0.04}).ok


def test_a_drift_that_points_outwards_is_flagged():
    with pytest.warns(cis.AccuracyWarning, match="reach the boundary"):
        cis.density(CIR, cir_with_ratio(1.0) | {"theta": -0.01}, 0.03, 0.01, 1.0, key=KEY)


def test_the_transition_at_fault_is_named():
    p, values = cir_with_ratio(1.0) | {"theta": -0.01}, [30.0, 11.0, 4.0, 0.001, 0.001]
    with pytest.warns(cis.AccuracyWarning, match="at fault ends at .*index 4"):
        cis.log_likelihood(CIR, p, 2.0, values, key=KEY, atol=0.01)


def test_impossible_observations_are_named():
    with pytest.raises(ValueError, match="index 2.*does not stay on that boundary"):
        cis.log_likelihood(CIR, cir_with_ratio(0.3), 1.0, [0.1, 0.2, 0.0, 0.1], key=KEY)
    with pytest.raises(ValueError, match="index 3.*cannot leave"):
        cis.log_likelihood(BIRTH_DEATH, GROWTH, 1.0, [0.1, 0.2, 0.0, 0.1], key=KEY)
    with pytest.raises(ValueError, match="this model cannot have"):
        method = cis.Midpoint(kernel=[Boundary(1, -1)])
        cis.density(BIRTH_DEATH, GROWTH, 1.0, 1.0, 1.0, key=KEY, method=method)
    with pytest.raises(ValueError, match="kernel must be"):
        cis.Midpoint(kernel="euler")


@pytest.fixture(scope="module")
def populations():
    """Forty exact series of five counts, of which about half die out."""
    rng, values = np.random.default_rng(0), [np.ones(40)]
    for _ in range(4):
        count, scale = birth_death_terms(GROWTH, values[-1], 1.0)
        values.append(rng.gamma(rng.poisson(count), scale))
    values = np.array(values).T
    start = {"growth": 0.0, "turnover": 2.0}
    return values, cis.fit(BIRTH_DEATH, [np.arange(5.0)] * 40, list(values), init=start, key=KEY)


def test_a_fit_counts_extinctions_by_their_probability(populations, tmp_path):
    values, fit = populations

    def loss(v):
        p = {"growth": v[0], "turnover": v[1]}
        return -birth_death_log_likelihood(p, values[:, :-1], values[:, 1:], 1.0).sum()

    best = optimize.minimize(loss, [0.3, 1.0], method="Nelder-Mead", options={"xatol": 1e-6})
    assert fit.converged and 10 < np.sum(values[:, -1] == 0) < 30
    assert list(fit.params.values()) == pytest.approx(best.x, abs=1e-3)
    assert fit.log_likelihood.value == pytest.approx(-best.fun, abs=1e-4)
    fit.save(tmp_path / "fit.json")
    profile = cis.Fit.load(tmp_path / "fit.json", BIRTH_DEATH).profile("growth", [0.1])
    np.testing.assert_allclose(profile.log_likelihood, fit.profile("growth", [0.1]).log_likelihood)


@slow
def test_residuals_and_forecasts_follow_extinction(populations):
    values, fit = populations
    x, y, residuals = values[:, :-1].ravel(), values[:, 1:].ravel(), fit.residuals()
    count, scale = birth_death_terms(fit.params, x, 1.0)
    assert residuals.ok.all() and residuals.mc_error.max() <= 0.02
    # The end exceeds y if the Poisson count exceeds the number of arrivals before y.
    scores, inside = stats.norm.isf(stats.skellam.sf(0, count + 1e-300, y / scale + 1e-300)), y > 0
    assert np.all((np.abs(residuals.normal - scores) < 4.5 * residuals.mc_error)[inside])
    assert (
        stats.kstest(residuals.uniform[~inside] / np.exp(-count[~inside]), "uniform").pvalue > 1e-3
    )

    alive = int(np.argmin(np.where(values[:, -1] > 0, values[:, -1], np.inf)))
    count, scale = birth_death_terms(fit.params, values[alive, -1], 1.0)
    levels = np.exp(-count) * np.array([0.5, 0.5]) + [0, 0.5]
    names = fit._state.data.rows.names
    forecast = fit.forecast(1.0, levels, series=names[alive])
    upper = optimize.brentq(lambda y: stats.skellam.cdf(0, count, y / scale) - levels[1], 1e-9, 99)
    assert forecast.ok.all() and forecast.quantiles[0, 0] == 0
    assert abs(forecast.quantiles[0, 1] - upper) < 4.5 * forecast.mc_error[0, 1] < 0.1 * upper
    assert not fit.forecast(1.0, series=names[int(np.argmin(values[:, -1]))]).quantiles.any()


def test_a_cir_fit_where_the_series_touches_zero():
    values = cir_series(cir_with_ratio(0.3), 0.03, np.ones(300), seed=0)
    fit = cis.fit(CIR, 1.0, values, init=cir_with_ratio(3.0), key=KEY)

    def loss(logs):
        p = dict(zip(fit.names, np.exp(logs), strict=True))
        return -cir_law(p, values[:-1], 1.0).logpdf(values[1:]).sum()

    found = np.log(list(fit.params.values()))
    assert fit.converged and values.min() < 1e-8
    assert fit.log_likelihood.value == pytest.approx(-loss(found), abs=1e-6)
    assert optimize.minimize(loss, found, method="Nelder-Mead").fun > loss(found) - 1e-4


@slow
def test_wright_fisher_densities_at_both_ends():
    y = np.array([1e-9, 1e-3, 0.3, 0.9, 1 - 1e-7])
    for ratios, t in (((0.2, 0.3), 0.2), ((0.2, 0.3), 0.5), ((2.0, 1.0), 0.5), ((1.1, 5.0), 0.3)):
        found = cis.density(WRIGHT_FISHER, ratios, 0.2, y[:, None], t, key=KEY, num_paths=1 << 14)
        truth = wright_fisher_density(ratios, 0.2, y, t)
        assert found.ok.all()
        assert_close(found, truth, 4e-3 * truth)


@slow
@pytest.mark.study
def test_wright_fisher_densities_over_many_time_scales():
    y = np.array([1e-9, 0.3, 1 - 1e-7])
    for ratios, t in (((0.2, 0.3), 2.0), ((2.0, 1.0), 2.0)):
        found = cis.density(WRIGHT_FISHER, ratios, 0.2, y[:, None], t, key=KEY, rtol=1e-2)
        truth = wright_fisher_density(ratios, 0.2, y, t)
        assert found.ok.all()
        assert_close(found, truth, 1.05e-2 * truth)


@slow
def test_a_neutral_allele_keeps_its_mean_and_is_fixed_at_kimuras_rate():
    def f(x):
        return jnp.stack([x[0], x[0] == 1])

    for x0, truth in ((0.3, [[0.3, fixation(0.3, t)] for t in (1.0, 2.0)]), (1.0, 1.0)):
        options = {"method": cis.Midpoint(4), "num_paths": 1 << 15}
        found = cis.expectation(NEUTRAL, {}, f, x0, [1.0, 2.0], key=KEY, **options)
        assert found.ok
        assert_close(found, truth, 3e-3)


@slow
@pytest.mark.parametrize(("legs", "t"), [(1, 0.5), pytest.param(4, 2.0, marks=pytest.mark.study)])
def test_the_chance_of_fixation_as_a_likelihood(legs, t):
    options = {"method": cis.Midpoint(legs), "num_paths": 1 << 15}
    found = cis.density(
        NEUTRAL, {}, [[0.3], [0.3], [1.0]], [[1.0], [0.0], [1.0]], t, key=KEY, **options
    )
    truth = np.array([fixation(0.3, t), fixation(0.7, t), 1])
    assert found.ok.all()
    assert_close(found, truth, 1e-2 * truth)


@slow
def test_a_tuned_wright_fisher_density_over_a_long_time_stays_on_one_leg():
    for ratios, move in (((0.2, 0.2), (0.9, 0.3, 4.0)), ((0.2, 3.0), (0.5, 0.999, 1.0))):
        found = cis.density(WRIGHT_FISHER, ratios, *move, key=KEY, rtol=3e-3)
        assert found.ok and found.method.legs == 1
        assert_close(found, wright_fisher_density(ratios, *move)[0], 3e-3 * found.value)


@slow
def test_heston_calls_and_puts_on_both_sides_of_fellers_condition():
    def payoffs(x):
        return jnp.maximum(jnp.array([1, -1]) * (jnp.exp(x[0]) - 100), 0)

    gentle = {"mu": 0.0, "kappa": 2.0, "theta": 0.04, "xi": 0.08**0.5, "rho": -0.7}
    for p, variance in ((gentle, 0.04), (BROADIE_KAYA, 0.010201)):
        options = {"method": cis.Midpoint(4), "num_paths": 1 << 18}
        found = cis.expectation(
            HESTON, p, payoffs, [np.log(100), variance], 1.0, key=KEY, **options
        )
        # At the money and with no interest, the put is worth as much as the call.
        truth = heston_call(p, 100, variance, 100, 1.0)
        assert found.ok
        assert_close(found, truth, 6e-3 * truth)


@slow
def test_a_warped_square_root_process():
    """Y = sinh² X for a CIR process X, so that √Y moves like a square-root process near zero."""
    p = cir_with_ratio(0.8, 1.0, 0.5)

    def drift(y):
        x = jnp.arcsinh(jnp.sqrt(y))
        return jnp.sinh(2 * x) * (0.5 - x) + jnp.cosh(2 * x) * p["sigma"] ** 2 * x

    sde = scalar(drift, lambda y: 2 * p["sigma"] * jnp.sqrt(y * (1 + y) * jnp.arcsinh(jnp.sqrt(y))))
    x = np.array([1e-5, 0.1, 1.0])
    ends = (np.sinh(0.3) ** 2, np.sinh(x[:, None]) ** 2)
    found = cis.density(sde, {}, *ends, 0.3, key=KEY, num_paths=1 << 14)
    truth = cir_law(p, 0.3, 0.3).pdf(x) / np.sinh(2 * x)
    assert found.ok.all()
    assert_close(found, truth, 5e-3 * truth)


@slow
def test_simulated_series_reflect_and_are_absorbed():
    p = cir_with_ratio(0.33)
    ends = cis.simulate(CIR, p, 0.03, [0.0, 1.0], key=KEY, num_series=10_000)[:, 1]
    assert stats.kstest(ends, cir_law(p, 0.03, 1.0).cdf).pvalue > 1e-3
    fixed = np.asarray(
        cis.simulate(NEUTRAL, {}, 0.3, [0.0, 0.5, 2.0], key=KEY, num_series=4000) == 1
    )
    truth = np.array([fixation(0.3, 0.5), fixation(0.3, 2.0)])
    assert np.all(np.abs(fixed.mean(0)[1:] - truth) < 4.5 * np.sqrt(truth * (1 - truth) / 4000))
    assert np.all(fixed[:, 2] >= fixed[:, 1])


def test_a_drift_that_vanishes_only_now_and_then_does_not_absorb():
    sde = cis.SDE(lambda t, x, p: jnp.sin(np.pi * t) ** 2 - x, CIR.diffusion, support="positive")
    assert kernel_choice.choose(sde._process, None, {"sigma": 1.0}, 0.0, 1.0).kernel == (LOW,)


def test_a_start_on_the_boundary_has_no_gradient_that_passes_for_true():
    def value(x0):
        return cis.density(CIR, cir_with_ratio(2.0), x0, 0.02, 1.0, key=KEY).value

    assert np.isfinite(value(0.0)) and not np.isfinite(jax.grad(value)(0.0))


@slow
def test_a_large_population_in_float32_is_not_flagged_and_f_is_not_read_where_it_never_is():
    with float32_only():
        found = cis.expectation(BIRTH_DEATH, GROWTH, lambda x: jnp.log(x[0]), 1e5, 1.0, key=KEY)
    count, scale = birth_death_terms(GROWTH, 1e5, 1.0)
    assert found.ok
    assert_close(found, np.log(count * scale) - 1 / count, 1e-4)


def test_a_power_that_varies_with_the_parameters_is_not_compiled_into_a_fit():
    """With an exponent above 1, some power of 1 / X moves like a square-root process."""
    p = {"kappa": 1.0, "theta": 1.0, "sigma": 1.0, "gamma": 1.2}
    assert kernel_choice.choose(cis.models.ckls._process, None, p, 0.0, 1.0).kernel == "midpoint"
    data = as_transitions(1.0, np.linspace(1.0, 2.0, 9))
    power = cis.SDE(lambda t, x, p: x ** (2 * p - 1), lambda t, x, p: x**p, support="positive")
    assert kernel_choice.choose(power._process, None, 0.25, 0.0, 1.0).kernel == (
        LOW._replace(power=1.5),
    )
    for sde, start in ((cis.models.ckls, p), (power, np.float64(0.25))):
        assert not TransitionLikelihood(
            sde, data, ParameterSpace.of(start, None)
        ).method.process.boundaries
