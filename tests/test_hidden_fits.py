"""Fits with hidden states, and all that follows them."""

import csv
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hidden_models import (
    LORENZ,
    LORENZ_PARAMS,
    NEURON,
    NEURON_PARAMS,
    kalman,
    noisy_series,
    on_a_grid,
)
from scipy import optimize, stats

import jaxcis as cis
from jaxcis._cli.main import execute
from jaxcis._data.observations import as_data
from jaxcis._data.records import as_records
from jaxcis._latent.catalogue import seen_through
from jaxcis._latent.tails import _both_ways
from jaxcis._model import laws
from jaxcis._model.covariates import Inputs

KEY = jax.random.key(0)
NILE = cis.read_data("nile")
WALK = cis.SDE(lambda t, x, p: 0 * x, lambda t, x, p: p["sigma"], constraints="positive")
LEVEL = cis.StateSpace(WALK, lambda t, x, p: laws.Normal(x[0], p["noise"]), lambda p: None)
# The maximum of the Kalman filter's likelihood, and its standard errors.
ESTIMATES, ERRORS = {"sigma": 38.33033, "noise": 122.876}, {"sigma": 16.70084, "noise": 12.79926}


def level(sigma, noise, times=NILE.times, values=NILE.values):
    own = (np.zeros((1, 1)), np.full((1, 1), sigma**2), (np.zeros(1), np.full((1, 1), 1e13)))
    found = kalman(*own, np.eye(1), np.full(1, noise), times, values[:, None])
    return found._replace(log_likelihood=found.log_likelihood + np.log(2e13 * np.pi) / 2)


@pytest.fixture(scope="module")
def fit():
    return cis.fit(LEVEL, NILE, init={"sigma": 19.0, "noise": 185.0}, key=KEY)


@pytest.mark.slow
class TestTheNile:
    def test_the_estimates_and_their_errors(self, fit):
        assert fit.converged and fit.log_likelihood.value == pytest.approx(-632.54563, abs=1e-4)
        assert fit.params == pytest.approx(ESTIMATES, abs=0.1)
        assert fit.stderr == pytest.approx(ERRORS, rel=0.01)

        def terms(x):
            found = level(*x)
            return stats.norm.logpdf(
                NILE.values,
                found.predicted[0][:, 0],
                np.hypot(found.predicted[1][:, 0, 0] ** 0.5, x[1]),
            )

        scores = optimize.approx_fprime(list(fit.params.values()), terms, 1e-3)
        sandwich = fit.covariance @ scores.T @ scores @ fit.covariance
        np.testing.assert_allclose(fit.robust_covariance, sandwich, rtol=0.02)

    def test_a_profile(self, fit):
        found = fit.profile("sigma", [10.0, 90.0])
        best = [
            -optimize.minimize_scalar(
                lambda x, s=s: -level(s, x).log_likelihood, bounds=(50, 200)
            ).fun
            for s in found.values
        ]
        assert found.ok.all() and np.all(found.mc_error < 0.03)
        assert np.all(np.abs(found.log_likelihood - best) < 4.5 * found.mc_error + 2e-3)

    def test_residuals_are_the_standardised_innovations(self, fit):
        found, exact = fit.residuals(), level(*fit.params.values()).scores[1:, 0]
        assert found.ok.all() and found.mc_error.max() < 0.04 and found.times[0] == 1872
        assert np.all(np.abs(found.normal - exact) < 4.5 * found.mc_error + 2e-3)

    def test_a_forecast_starts_from_the_filter(self, fit):
        found, (means, variances) = fit.forecast([1.0, 10.0]), level(*fit.params.values()).filtered
        sd = np.sqrt(variances[-1, 0] + fit.params["sigma"] ** 2 * found.horizons)[:, None]
        exact = stats.norm.ppf(found.probabilities, means[-1], sd)
        assert found.ok.all() and np.all(found.mc_error < 0.08 * sd)
        assert np.all(np.abs(found.quantiles - exact) < 4.5 * found.mc_error)

    def test_saving_and_loading(self, fit, tmp_path):
        fit.save(path := tmp_path / "fit.json")
        bare, whole = cis.Fit.load(path), cis.Fit.load(path, LEVEL)
        assert bare.summary() == whole.summary() == fit.summary()
        np.testing.assert_allclose(
            whole.states().smoothed.mean, fit.states().smoothed.mean, rtol=1e-6
        )
        again = (each.profile("sigma", [60.0]).log_likelihood for each in (whole, fit))
        np.testing.assert_allclose(*again, atol=0.01)
        assert [row.aic for row in cis.compare([fit, bare]).rows] == [fit.aic] * 2
        other = cis.StateSpace(
            WALK, lambda t, x, p: laws.Normal(x[0], 2 * p["noise"]), lambda p: None
        )
        for model in (other, WALK):
            with pytest.raises(ValueError, match="another model"):
                cis.Fit.load(path, model)
        with pytest.raises(ValueError, match="needs the model"):
            bare.states()

    def test_what_needs_a_whole_state_says_so(self, fit):
        for call in (fit.euler, fit.surprises, fit.bootstrap):
            with pytest.raises(ValueError, match="observed in full"):
                call()

    def test_the_sheet_draws_the_states_over_the_data(self, fit):
        (ax,) = (ax for ax in cis.plot.sheet(fit).axes if ax.get_title() == "Smoothed state")
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), NILE.values)


@pytest.mark.slow
def test_both_bayesian_routes():
    pytest.importorskip("blackjax")
    options = {"init": ESTIMATES, "fixed": ["sigma"], "log_prior": lambda p: 0.0}
    posterior = cis.bayes.Posterior(LEVEL, NILE.times[:30], NILE.values[:30], key=KEY, **options)
    grid = np.linspace(60, 300, 121)
    logs = np.array(
        [
            level(ESTIMATES["sigma"], x, NILE.times[:30], NILE.values[:30]).log_likelihood
            for x in grid
        ]
    )
    value, slope = jax.value_and_grad(lambda x: posterior.log_likelihood(ESTIMATES | {"noise": x}))(
        grid[20]
    )
    assert (value, slope) == pytest.approx((logs[20], (logs[21] - logs[19]) / 4), abs=1e-3)
    draws = posterior.sample(KEY, 500, num_chains=2, num_warmup=200)
    assert (
        abs(draws.mean["noise"] - np.average(grid, weights=np.exp(logs - logs.max())))
        < 4.5 * draws.mc_error["noise"]
        < 12
    )


@pytest.mark.slow
def test_a_level_that_is_both_in_the_state_and_in_the_law_is_not_identified():
    model = cis.StateSpace(
        cis.models.ou,
        lambda t, x, p: laws.Poisson(jnp.exp(x[0] + p["level"])),
        lambda p: laws.Normal(p["theta"], 0.3),
    )
    init = {"kappa": 0.3, "theta": 1.0, "sigma": 0.2, "level": 2.0}
    with pytest.warns(cis.AccuracyWarning, match="Not identified: theta, level"):
        cis.fit(model, 1.0, np.round(NILE.values / 10), init=init, key=KEY)


@pytest.mark.slow
def test_a_long_series_with_a_square_root_boundary_has_the_maximum_of_a_grid():
    truth, count = {"kappa": 1.0, "theta": 2.0, "sigma": 0.6}, 520
    path = np.ravel(cis.simulate(cis.models.cir, truth, 2.0, np.arange(count) / 2, key=KEY))
    values, grid = np.random.default_rng(0).normal(path, 0.3), np.linspace(0.02, 8, 600)
    logs = (stats.norm.logpdf(grid, 2, 0.4), stats.norm.logpdf(values[:, None], grid, 0.3))
    model = cis.StateSpace(
        cis.models.cir, lambda t, x, p: laws.Normal(x[0], 0.3), lambda p: laws.Normal(2.0, 0.4)
    )
    fit = cis.fit(model, 0.5, values, init=truth, fixed=["kappa", "theta"], key=KEY)
    best, error = fit.params["sigma"], fit.stderr["sigma"]
    low, top, high = (
        on_a_grid(2 - grid, (best + step * error) ** 2 * grid, grid, *logs, [0.5] * (count - 1))[0]
        for step in (-0.2, 0, 0.2)
    )
    assert fit.converged and fit.mc_error["sigma"] < 0.03 * error
    assert abs(high - low) / 0.4 < 0.03 and (2 * top - low - high) / 0.04 == pytest.approx(
        1, abs=0.02
    )
    assert fit.log_likelihood.value == pytest.approx(top, abs=0.05)


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.parametrize(
    ("model", "truth", "start", "step"),
    [
        (NEURON, NEURON_PARAMS, [1, 0], 0.2),
        (LORENZ, LORENZ_PARAMS, [1, 1, 25], 0.05),
    ],
    ids=["FitzHugh-Nagumo", "Lorenz-63"],
)
def test_parameters_are_recovered_from_one_noisy_coordinate(model, truth, start, step):
    values = noisy_series(model, truth, start, step, 300)[1]
    init = {name: x * (1.3 if i % 2 else 0.7) for i, (name, x) in enumerate(truth.items())}
    found = cis.fit(model, step, values, init=init, key=KEY)
    assert found.converged
    for name, x in truth.items():
        assert abs(found.params[name] - x) < 4 * found.stderr[name] < 2 * x


@pytest.mark.slow
def test_two_hidden_coordinates_whose_noise_depends_on_them():
    # The state is the sinh of a linear process, so the Kalman filter has its likelihood.
    slope, times = np.array([[-0.6, 0.3], [-0.3, -0.6]]), np.arange(30) / 4
    values = np.random.default_rng(0).normal(0, 0.3, (30, 2))
    sde = cis.SDE(
        lambda t, x, p: jnp.sqrt(1 + x**2) * (slope @ jnp.arcsinh(x)) + p["sigma"] ** 2 * x / 2,
        lambda t, x, p: p["sigma"] * jnp.sqrt(1 + x**2),
        constraints="positive",
    )
    model = cis.StateSpace(
        sde, lambda t, x, p: [laws.Normal(z, 0.2) for z in jnp.arcsinh(x)], lambda p: [0.0, 0.0]
    )
    found = cis.fit(model, times, values, init={"sigma": 0.3}, key=KEY)

    def loss(sigma):
        own = (sigma**2 * np.eye(2), (np.zeros(2), np.zeros((2, 2))), np.eye(2), np.full(2, 0.2))
        return -kalman(slope, *own, times, values).log_likelihood

    exact, error = optimize.minimize_scalar(loss, bounds=(0.1, 2)), found.mc_error["sigma"]
    assert found.converged and error < 0.03 * found.stderr["sigma"]
    assert abs(found.params["sigma"] - exact.x) < 4.5 * error + 1e-3


@pytest.mark.slow
def test_a_noise_that_the_data_do_not_need_ends_at_its_bound():
    # Noise would make successive changes anticorrelated, and these are the opposite.
    changes = np.convolve(np.random.default_rng(0).normal(size=100), [1, 0.5], "valid")
    values, sigma = np.cumsum(np.append(5, changes)), np.mean(changes**2) ** 0.5
    with pytest.warns(cis.AccuracyWarning, match="bound of its constraint: noise"):
        found = cis.fit(LEVEL, NILE.times, values, init={"sigma": 1.0, "noise": 0.5}, key=KEY)
    assert not found.converged and found.params["sigma"] == pytest.approx(sigma, 1e-3)
    exact = stats.norm.logpdf(changes, 0, sigma).sum()
    assert found.log_likelihood.value == pytest.approx(exact, abs=1e-3)
    assert found.log_likelihood.stderr < 2e-4


def test_a_model_of_a_mean_and_one_of_its_logarithm_get_the_same_prior():
    own = ("poisson", (0,), NILE.times, NILE.values[:, None])
    models = (cis.models.brownian, cis.models.gbm)
    of_log, of_mean = (seen_through(each, *own).initial({})[0] for each in models)
    np.testing.assert_allclose(of_mean.cdf(900.0), of_log.cdf(np.log(900.0)), 1e-6)
    assert 0.1 < of_mean.cdf(900.0) < 0.9


def test_the_guess_for_a_panel_of_short_series_uses_several():
    times, values = np.split(NILE.times, 50), np.split(NILE.values, 50)
    records = as_records(as_data(times, values), Inputs())
    for enough, count in ((1, 2), (30, 30), (np.inf, 100)):
        found = records.for_guess(enough)
        np.testing.assert_array_equal(found[0], NILE.times[:count])
        np.testing.assert_array_equal(found[1][:, 0], NILE.values[:count])


class Bare:
    def __init__(self, law):
        self.log_prob = law.log_prob


@pytest.mark.parametrize(
    ("law", "exact", "y"),
    [
        (laws.Normal(1.0, 0.01), stats.norm(1, 0.01), 1.03),
        (laws.Poisson(3.0), stats.poisson(3), 0.0),
        (laws.NegativeBinomial(300.0, 8.0), stats.nbinom(8, 8 / 308), 410.0),
    ],
)
def test_the_tails_of_a_law_with_and_without_its_cdf(law, exact, y):
    at = exact.pmf(y) if law.is_discrete else 0
    for own, tolerance in ((law, 1e-8), (Bare(law), 0.01)):
        found = jax.jit(lambda y, own=own: _both_ways(own, y, law.is_discrete, 1.0, KEY)[0])(y)
        np.testing.assert_allclose(found, [exact.cdf(y) - at, at, exact.sf(y)], tolerance, 1e-12)


class Censored:
    """A standard normal about `centre`, which is reported as 0 wherever it is below that."""

    def __init__(self, centre):
        self.centre = centre

    def log_prob(self, y):
        norm = jax.scipy.stats.norm
        return jnp.where(y <= 0, norm.logcdf(-self.centre), norm.logpdf(y - self.centre))

    def cdf(self, y):
        return jnp.where(y < 0, 0, jax.scipy.stats.norm.cdf(y - self.centre))


def test_a_censored_value_has_a_probability_of_its_own():
    found = _both_ways(Censored(0.7), jnp.zeros(()), False, 1.0, KEY)[0]
    np.testing.assert_allclose(found, [0, stats.norm.cdf(-0.7), stats.norm.sf(-0.7)], 1e-9)


class MaybeMissed:
    """A Poisson count, which three times in ten is 0 instead."""

    def __init__(self, mean):
        self.mean = mean

    def log_prob(self, y):
        return jnp.log(0.7 * jax.scipy.stats.poisson.pmf(y, self.mean) + 0.3 * (y == 0))

    def sample(self, key, sample_shape):
        first, second = jax.random.split(key)
        counts = jax.random.poisson(first, self.mean, sample_shape)
        return counts * jax.random.bernoulli(second, 0.7, sample_shape)


@pytest.mark.slow
def test_residuals_of_a_law_with_two_peaks_and_no_cdf():
    model = cis.StateSpace(WALK, lambda t, x, p: MaybeMissed(p["mean"] + x[0]), lambda p: 0.0)
    counts, init = np.array([277, 0, 310, 295, 0, 322, 301.0]), {"sigma": 1e-3, "mean": 300.0}
    found = cis.fit(model, 1.0, counts, init=init, fixed=["sigma"], key=KEY)
    low, high = (0.7 * stats.poisson.cdf(counts - k, found.params["mean"]) for k in (1, 0))
    low, high, own = low + 0.3 * (counts > 0), high + 0.3, found.residuals()
    slack = 4.5 * own.mc_error * stats.norm.pdf(own.normal) + 1e-3
    assert own.ok.all() and slack.max() < 0.03
    assert np.all((low - slack < own.uniform) & (own.uniform < high + slack))


@pytest.mark.slow
def test_residuals_of_a_censored_law_ask_for_its_cdf():
    model = cis.StateSpace(WALK, lambda t, x, p: Bare(Censored(x[0])), lambda p: 2.0)
    values = np.array([2.5, 4.0, 1.1, 0.0, 0.0, 3.2, 6.0, 4.1, 0.5, 0.0])
    found = cis.fit(model, 1.0, values, init={"sigma": 1.0}, key=KEY)
    with pytest.raises(ValueError, match="Entry 0 of observe is no density at index 3.*cdf"):
        found.residuals()


@pytest.mark.slow
def test_the_command_line_fits_saves_and_writes_the_states(tmp_path, capsys):
    files = ["--states", str(tmp_path / "states.csv"), "--output", str(tmp_path / "fit.json")]
    flags = ["--model", "brownian", "--noise", "normal", "--fix", "mu=0", "--json", "--no-cache"]
    assert execute(["fit", "nile", *flags, *files]) == 0
    assert json.loads(capsys.readouterr().out)["params"] == pytest.approx(
        ESTIMATES | {"mu": 0}, abs=0.1
    )
    with open(files[1]) as file:
        rows = list(csv.DictReader(file))
    exact = level(*ESTIMATES.values()).smoothed[0][:, 0]
    np.testing.assert_allclose([float(row["x_smoothed"]) for row in rows], exact, atol=0.2)
    assert rows[0]["x_predicted"] == "" and rows[-1]["time"] == "1970.0"
    np.testing.assert_allclose(cis.Fit.load(files[3]).states().smoothed.mean[:, 0], exact, atol=0.2)


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        ("--model ou --noise cauchy", "--noise takes normal"),
        ("--model ou --observed 0", "counted from 1"),
        ("--model ou --observed 1,1", "lists 2 coordinates, but the data have 1 column"),
        ("--model ou --observed 2", "fewer than 2 coordinates"),
        ("--model heston --observed 3", "only 2 coordinates"),
        ("--model heston", "--observed"),
        ("--model ou --states out.csv", "--states needs a hidden state"),
        ("--model ou --noise normal --each column", "--each needs"),
    ],
)
def test_bad_flags_are_named(flags, text, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert execute(["fit", "nile", "--no-cache", *flags.split()]) == 2
    assert text in capsys.readouterr().err and not list(tmp_path.iterdir())
