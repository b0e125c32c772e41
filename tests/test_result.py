"""Inference from a fit, against closed-form likelihoods."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from reference_models import cir_log_density, cir_series
from scipy import optimize, stats
from treasury import DATA, DT, REFERENCE, X, Y, cir_law, fitted, ou_law

import jaxcis as cis

KEY = jax.random.key(0)


def cir_logs(vector):
    return cir_log_density(dict(zip(("kappa", "theta", "sigma"), vector, strict=True)), X, Y, DT)


def derivative(fn, x):
    return np.stack([(fn(x + h) - fn(x - h)) / (2 * h.sum()) for h in np.diag(1e-3 * x)], -1)


@functools.cache
def ou_with_fixed_kappa():
    return cis.fit(cis.models.ou, DATA, key=KEY, fixed={"kappa": 0.2})


def ou_maximum(kappa):
    """With kappa given, the other two parameters are a mean and a variance."""
    noise = Y - X * np.exp(-kappa * DT)
    return stats.norm(noise.mean(), noise.std()).logpdf(noise).sum()


def test_covariance_and_sandwich_match_the_closed_form():
    fit, x = fitted("cir"), np.array(list(REFERENCE["cir"]["params"].values()))
    scores = derivative(cir_logs, x)
    bread = np.linalg.inv(-derivative(lambda x: derivative(cir_logs, x).sum(0), x))
    sandwich = bread @ scores.T @ scores @ bread
    for found, truth in ((fit.covariance, bread), (fit.robust_covariance, sandwich)):
        scale = np.sqrt(np.outer(np.diag(truth), np.diag(truth)))
        np.testing.assert_allclose(found / scale, truth / scale, atol=0.02)
    assert fit.robust_stderr["sigma"] == pytest.approx(np.sqrt(sandwich[2, 2]), rel=0.01)
    assert fit.robust_stderr["sigma"] > 1.3 * fit.stderr["sigma"]


def test_intervals_are_symmetric_in_free_coordinates():
    fit = fitted("cir")
    p, se, found = fit.params, fit.stderr, fit.intervals(0.9)
    z = np.array([-1, 1]) * stats.norm.ppf(0.95)
    np.testing.assert_allclose(found["kappa"], p["kappa"] + z * se["kappa"])
    np.testing.assert_allclose(found["sigma"], p["sigma"] * np.exp(z * se["sigma"] / p["sigma"]))
    assert fit.intervals(0.9, robust=True)["sigma"][1] > found["sigma"][1]
    assert dataclasses.replace(fit, covariance=1e4 * fit.covariance).intervals()["sigma"][0] > 0
    unknown = dataclasses.replace(fit, covariance=np.diag([np.inf, 1, np.inf]))
    assert unknown.intervals()["sigma"] == (0, np.inf)
    assert unknown.intervals()["kappa"] == (-np.inf, np.inf)
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.intervals(95)


def test_profile_matches_the_closed_form_and_compiles_nothing(caplog):
    # A fresh fit, since compiled code may have been released after the shared one.
    fit = cis.fit(cis.models.cir, DATA, key=KEY)
    with jax.log_compiles():
        found = fit.profile("sigma")
        jax.jit(lambda x: x)(0.0)
    assert "<lambda>" in caplog.text
    assert "_chunk" not in caplog.text and "_scores" not in caplog.text

    def truth(sigma):
        return -optimize.minimize(
            lambda v: -cir_logs([*v, sigma]).sum(), [0.05, 5], method="Nelder-Mead"
        ).fun

    assert found.ok.all() and found.mc_error.max() < 0.03 and found.deviance[[0, -1]].min() > 9
    exact = np.array([truth(sigma) for sigma in found.values])
    # The kernel is exact, so only the searches over the other parameters have an error.
    assert np.all(np.abs(found.log_likelihood - exact) < 1e-4)
    for end in found.interval():
        assert 2 * (exact.max() - truth(end)) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.05)


def test_profile_at_given_values_and_where_it_never_falls():
    fit = fitted("ou")
    found = fit.profile("kappa", [0.3, -0.05, 0.2])
    assert found.values.tolist() == [-0.05, fit.params["kappa"], 0.2, 0.3]
    np.testing.assert_allclose(found.log_likelihood, list(map(ou_maximum, found.values)), atol=0.01)
    # kappa = 0 is plausible, and there theta may be anything.
    flat = fit.profile("theta")
    assert np.isnan(flat.interval()).all() and "not reached" in flat.summary()
    with pytest.raises(ValueError, match="fitted parameters: kappa, theta, sigma"):
        fit.profile("rho")
    with pytest.raises(ValueError, match="constraint"):
        fit.profile("sigma", [-1])


def test_likelihood_ratio_matches_the_closed_form():
    full, restricted = fitted("ou"), ou_with_fixed_kappa()
    truth = 2 * (REFERENCE["ou"]["log_likelihood"] - ou_maximum(0.2))
    test = full.lr_test(restricted)
    assert test.df == 1 and test.mc_error < 0.05
    assert test.statistic == pytest.approx(truth, abs=4.5 * test.mc_error + 1e-3)
    assert test.p_value == pytest.approx(stats.chi2.sf(truth, 1), rel=0.03)
    assert "fixed" in restricted.summary() and restricted.robust_stderr["kappa"] == 0
    with pytest.raises(ValueError, match="fewer parameters"):
        restricted.lr_test(full)
    with pytest.raises(ValueError, match="converged"):
        full.lr_test(dataclasses.replace(restricted, converged=False))
    better = dataclasses.replace(restricted, log_likelihood=fitted("cir").log_likelihood)
    with pytest.raises(ValueError, match="not nested"):
        full.lr_test(better)


def test_compare_ranks_and_says_when_it_cannot():
    ou, cir = fitted("ou"), fitted("cir")
    first, second = cis.compare([ou, cir]).rows
    assert (first.name, second.name) == ("cir", "ou")
    truth = 3 * np.log(710) - 2 * REFERENCE["cir"]["log_likelihood"]
    assert abs(first.bic - truth) < 1e-4 and first.criterion_stderr < 1e-8
    assert "less than Monte Carlo error" in cis.compare({"a": cir, "b": cir}).warnings[0]
    failed = cis.compare([dataclasses.replace(cir, converged=False), ou])
    assert failed.rows[0].name == "ou" and "cir did not converge" in failed.warnings[0]


def test_compare_refuses_other_data():
    ou = fitted("ou")
    for times, values, cause in (
        (DT, DATA.values / 100, "different data"),
        (DT, DATA.values[1:], "different data"),
        (cis.read_data("treasury").times, DATA.values, "different times"),
    ):
        with pytest.raises(ValueError, match=cause):
            cis.compare([ou, cis.fit(cis.models.ou, times, values, key=KEY)])
    for fits in (ou, [ou], [ou, "cir"]):
        with pytest.raises(ValueError, match="fit"):
            cis.compare(fits)


def test_euler_is_weighted_least_squares_in_the_users_coordinates():
    fit, root = fitted("cir"), np.sqrt(X)
    design = np.stack([1 / root, -root], 1) * DT
    (level, kappa), squares = np.linalg.lstsq(design, (Y - X) / root)[:2]
    truth = {"kappa": kappa, "theta": level / kappa, "sigma": np.sqrt(squares[0] / len(X) / DT)}
    found = fit.euler()
    assert found.converged
    for name, value in truth.items():
        assert abs(found.params[name] - value) < 0.01 * fit.stderr[name]
        shift = (value - fit.params[name]) / fit.stderr[name]
        assert found.shift[name] == pytest.approx(shift, abs=0.01)


def assert_scores(found, truth):
    errors = (found.normal - truth) / found.mc_error
    assert found.ok.all() and found.mc_error.max() <= 0.02
    assert np.abs(errors).max() < 5 and 0.4 < np.sqrt(np.mean(errors**2)) < 1.2


def normal_scores(law, y):
    return np.where(law.cdf(y) < 0.5, stats.norm.ppf(law.cdf(y)), stats.norm.isf(law.sf(y)))


def test_residuals_and_surprises_resolve_moves_of_ten_standard_deviations():
    values = DATA.values.copy()
    # On the scale of the root, the noise is even.
    values[230:] = (np.sqrt(values[230:]) + 0.85) ** 2
    values[600:] = (np.sqrt(values[600:]) - 0.95) ** 2
    fit = cis.fit(cis.models.cir, dataclasses.replace(DATA, values=values), key=KEY)
    law = cir_law(fit.params, values[:-1], DT)
    truth, found = normal_scores(law, values[1:]), fit.residuals()
    assert np.sort(np.abs(truth))[-2] > 10
    assert_scores(found, truth)
    np.testing.assert_allclose(found.uniform, law.cdf(values[1:]), atol=0.03)

    rows, order = fit.surprises(4).rows, np.argsort(-np.abs(truth))[:4]
    assert [row.transition for row in rows] == order.tolist()
    assert {row.label for row in rows[:2]} == {"1981-03-31", "2012-01-31"}
    np.testing.assert_allclose([row.size for row in rows], np.abs(truth[order]), atol=0.1)
    logs = law.logpdf(values[1:])[order]
    np.testing.assert_allclose([row.log_density for row in rows], logs, atol=0.05)


def test_forecast_quantiles_match_the_closed_form():
    fit = fitted("cir")
    found = fit.forecast([DT, 1, 5])
    truth = cir_law(fit.params, Y[-1], found.horizons[:, None]).ppf(found.probabilities)
    assert found.ok.all() and np.all(found.mc_error < 0.02 * truth)
    assert np.all(np.abs(found.quantiles - truth) < 4.5 * found.mc_error)
    np.testing.assert_array_equal(fit.forecast([DT, 1, 5]).quantiles, found.quantiles)
    with pytest.warns(cis.AccuracyWarning, match="num_paths"):
        assert not fit.forecast(1, [1e-6]).ok.any()
    for bad in ({"horizons": 0}, {"probabilities": [5, 95]}, {"series": "a"}, {"num_paths": 0}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            fit.forecast(**{"horizons": 1} | bad)


def test_users_text_stays_text():
    fit = fitted("ou")
    name = "<b>[red]x\x1b[2J"
    odd = dataclasses.replace(fit, _state=dataclasses.replace(fit._state, name=name))
    assert "<b>[red]x\\x1b[2J" in repr(odd) and "\x1b" not in odd.summary()
    assert "&lt;b&gt;[red]x" in odd._repr_html_() and "<b>" not in odd._repr_html_()
    assert "[red]x" in cis.compare([odd, fit]).summary()
    assert "NOT CONVERGED" in dataclasses.replace(fit, converged=False).summary()


@pytest.mark.slow
def test_checks_of_a_panel_with_long_uneven_steps():
    rng, p = np.random.default_rng(0), {"kappa": 1.0, "theta": 2.0, "sigma": 0.5}
    times, values = [np.cumsum(rng.uniform(0.1, 2, 120)) for _ in range(2)], []
    for each in times:
        values.append([2.0])
        for step in np.diff(each):
            values[-1].append(ou_law(p, values[-1][-1], step).rvs(random_state=rng))
    # Its use of the time hides that the model is linear, so that the long steps need legs.
    sde = dataclasses.replace(cis.models.ou, diffusion=lambda t, x, p: p["sigma"] + 0 * t)
    fit = cis.fit(sde, times, [np.array(each) for each in values], key=KEY)
    data = fit._state.data
    truth = normal_scores(ou_law(fit.params, data.x[:, 0], data.dt), data.y[:, 0])
    assert_scores(fit.residuals(), truth)
    sizes = [row.size for row in fit.surprises().rows]
    np.testing.assert_allclose(sizes, np.sort(np.abs(truth))[::-1][:5], atol=0.03)
    with pytest.raises(ValueError, match="series="):
        fit.forecast(1)
    found = fit.forecast(1, series=0)
    truth = ou_law(fit.params, values[0][-1], 1).ppf(found.probabilities)
    assert np.all(np.abs(found.quantiles - truth) < 4.5 * found.mc_error)
    assert found.mc_error.max() < 0.02


@pytest.mark.slow
def test_checks_of_each_coordinate():
    rng, mix = np.random.default_rng(1), np.array([[0.2, 0], [0.24, 0.18]])
    values = np.exp(np.cumsum(rng.normal(size=(200, 2)) @ mix.T, 0))
    fit = cis.fit(cis.models.multivariate_gbm, 1.0, values, key=KEY)
    sigma = fit.params["sigma"]
    growth = fit.params["mu"] - sigma**2 / 2
    assert_scores(fit.residuals(), (np.diff(np.log(values), axis=0) - growth) / sigma)
    found = fit.forecast(1)
    truth = values[-1] * np.exp(growth + sigma * stats.norm.ppf(found.probabilities)[:, None])
    assert np.all(np.abs(found.quantiles - truth) < 4.5 * found.mc_error)
    assert np.all(found.mc_error < 0.01 * truth)
    assert "X2" in found.summary() and len(cis.plot.sheet(fit).axes) == 8 + 5


@pytest.mark.slow
def test_intervals_for_sigma_cover_at_the_nominal_rate():
    p, covered = {"kappa": 1.0, "theta": 2.0, "sigma": 0.5}, 0
    for seed in range(100):
        values = cir_series(p, 2.0, np.full(300, DT), seed)
        low, high = cis.fit(cis.models.cir, DT, values, key=KEY).intervals()["sigma"]
        covered += low < p["sigma"] < high
    assert stats.binomtest(covered, 100, 0.95).pvalue > 0.01
