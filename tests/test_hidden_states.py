"""Predicted, filtered and smoothed states, and draws of the hidden path."""

import functools

import jax
import numpy as np
import pytest
from hidden_models import BENT, bent, bent_moments, on_a_grid
from scipy import stats
from test_hidden_likelihood import COUNTED, NOISY, OU, PARAMS, TIMES, VALUES, assert_close, noisy_ou

import jaxcis as cis
from jaxcis._latent.filtering import Cloud

KEY = jax.random.key(0)
KINDS = ("predicted", "filtered", "smoothed")


def assert_matches(found, mean, std, most=0.06, rows=slice(None)):
    assert found.ok.all(), found.warnings
    mean, std, error = mean[rows], std[rows], found.mc_error[rows]
    assert np.all(np.abs(found.mean[rows] - mean) <= 4.5 * error + 1e-3 * std + 1e-9)
    assert np.all(error <= most * std + 1e-9)
    np.testing.assert_allclose(found.std[rows], std, rtol=3 * most, atol=1e-9)


def moments(law):
    return law[0], np.sqrt(np.diagonal(law[1], axis1=1, axis2=2))


@pytest.mark.slow
def test_states_between_and_after_the_observations_are_the_kalman_filters():
    at = np.sort(np.r_[TIMES[::3], TIMES[:-1:4] + 0.05, TIMES[-1] + 1])
    times = np.union1d(TIMES, at)
    values = np.full(len(times), np.nan)
    values[np.isin(times, TIMES)] = VALUES
    exact, rows = noisy_ou(PARAMS, times, values), np.isin(times, at)
    found = cis.states(NOISY, PARAMS, TIMES, VALUES, at=at, key=KEY)
    np.testing.assert_array_equal(found.times, at)
    for kind in KINDS:
        (mean, std), own = (x[rows] for x in moments(getattr(exact, kind))), getattr(found, kind)
        assert_matches(own, mean, std)
        quantiles = stats.norm.ppf(found.probabilities[:, None], mean[:, None], std[:, None])
        assert np.all(
            np.abs(own.quantiles - quantiles) < 4.5 * own.quantile_mc_error + 0.03 * std[:, None]
        )

    # The covariance of neighbours is what only whole paths can show.
    paths = found.draw(2000, key=KEY)[..., 0]
    (mean, std), (first, second) = (
        (x[rows, 0] for x in moments(exact.smoothed)),
        np.flatnonzero(rows)[:2],
    )
    assert np.all(np.abs(paths.mean(0) - mean) < 4.5 * std / 2000**0.5)
    back = exact.filtered[1][first] * np.exp(-0.05 * PARAMS["kappa"]) / exact.predicted[1][second]
    assert np.cov(paths[:, :2].T)[0, 1] == pytest.approx(back.item() * std[1] ** 2, rel=0.15)


@pytest.mark.slow
def test_counts_against_a_grid():
    counts, grid = np.round(np.exp(VALUES)), np.linspace(-9, 9, 901)
    logs = stats.poisson.logpmf(counts[:, None], np.exp(grid))
    own = (
        -PARAMS["kappa"] * grid,
        np.full(901, PARAMS["sigma"] ** 2),
        grid,
        stats.norm.logpdf(grid, 0.5, 2),
    )
    found = cis.states(COUNTED, PARAMS, 0.5, counts, key=KEY)
    for kind, law in zip(KINDS[1:], on_a_grid(*own, logs, [0.5] * 23)[1:], strict=True):
        mean = law @ grid
        assert_matches(
            getattr(found, kind), mean[:, None], np.sqrt(law @ grid**2 - mean**2)[:, None]
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "dim", [2, *(pytest.param(d, marks=pytest.mark.study) for d in (1, 3, 4, 5))]
)
def test_a_linear_model_in_other_coordinates(dim):
    case = bent(dim)
    found = cis.states(BENT, *case[:3], key=KEY)
    for kind in KINDS:
        own, (mean, std) = getattr(found, kind), bent_moments(getattr(case.exact, kind))
        # With many coordinates, a few particles carry the filter after a surprising observation.
        assert_matches(own, mean, std, most=0.12 if dim < 4 or kind == "smoothed" else 0.2)
        assert np.median(own.mc_error[1:] / std[1:]) < 0.03


@pytest.mark.slow
def test_a_flat_prior_predicts_nothing_at_first():
    model = cis.StateSpace(OU, NOISY.observe, lambda p: [None])
    found, exact = (
        cis.states(model, PARAMS, TIMES, VALUES, key=KEY),
        noisy_ou(PARAMS, start=(0, 1e8)),
    )
    assert np.isnan(found.predicted.mean[0]).all() and np.isinf(found.predicted.std[0]).all()
    assert_matches(found.predicted, *moments(exact.predicted), rows=slice(1, None))
    assert_matches(found.filtered, *moments(exact.filtered))


def test_resampling_keeps_the_mean_of_signed_weights():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(16, 512, 2))
    cloud = Cloud.of(x, x[..., 0], np.where(rng.random((16, 512)) < 0.02, -1.0, 1.0))
    weighted = np.sum(cloud.weight[..., None] * x, 1)
    change = cloud.resampled(512, rng).mean(1) - weighted
    assert np.all(np.abs(change.mean(0)) < 4.5 * change.std(0) / 4) and change.std() < 0.03


def test_bad_arguments_are_named():
    call = functools.partial(cis.states, NOISY, PARAMS, TIMES, VALUES, key=KEY)
    for options, text in (
        ({"at": [-1.0]}, "before index 0"),
        ({"at": [np.nan]}, "finite times"),
        ({"at": ["2020-01-01"]}, "dates only if"),
        ({"probabilities": [5]}, "between 0 and 1"),
        ({"num_paths": 0}, "num_paths"),
    ):
        with pytest.raises(ValueError, match=text):
            call(**options)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda _: call())(0)


@pytest.mark.slow
def test_a_gross_outlier_leaves_the_likelihood_and_the_drawn_paths_right():
    values = np.where(np.arange(24) == 9, 1000.0, VALUES)
    exact, own = noisy_ou(PARAMS, values=values), (NOISY, PARAMS, TIMES, values)
    assert_close(cis.log_likelihood(*own, key=KEY), exact.log_likelihood, 1e-5)
    found, (mean, std) = cis.states(*own, key=KEY), moments(exact.smoothed)
    assert_matches(found.smoothed, mean, std)
    assert np.all(np.abs(found.draw(400, key=KEY).mean(0) - mean) < 4.5 * std / 400**0.5)
