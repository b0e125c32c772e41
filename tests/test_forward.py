import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_models import CIR, CIR2, OU, SV, VALUES, assert_close, cir_log_density
from test_expectation import (
    KEY,
    OU_PARAMS,
    SV_PARAMS,
    SV_START,
    assert_unbiased,
    moments,
    sv_moments,
)

import jaxcis as cis
from jaxcis._model.process import Process
from jaxcis._sampling import kernels
from jaxcis._sampling.last_step import _rule
from jaxcis.paper import CIS, Resampling, sample, unguided_density

CIR_PARAMS = {"kappa": 0.6, "theta": 2.5, "sigma": 0.45}


def _scales(p):
    return jnp.stack([p["sigma1"], p["sigma2"]])


LAMPERTI = cis.SDE(
    CIR2.drift,
    CIR2.diffusion,
    support="positive",
    coordinates=(
        lambda x, p: 2 * jnp.sqrt(x) / _scales(p),
        lambda z, p: (z * _scales(p) / 2) ** 2,
    ),
)


def exact_moments(mean, cov):
    return moments(mean) + jnp.stack([0.0, cov[0, 0], cov[1, 1]])


def wide_proposal(t, x, gap, normal, p):
    spread = 1.2 * jnp.sqrt(gap) * SV.diffusion(t, x, p)
    y = x + spread * normal
    return y, jnp.sum(jax.scipy.stats.norm.logpdf(y, x, spread))


def ou_mean(t):
    return 0.3 + 0.7 * np.exp(-0.8 * np.asarray(t))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"candidates": 3, "proposal": wide_proposal, "integral": exact_moments},
        {"nodes": 3},
        {"proposal": wide_proposal},
        {"candidates": 8},
    ],
    ids=lambda options: "-".join(options),
)
def test_sv_moments(options):
    times, method = [0.5, 1, 2], CIS(2**0.5, **options)
    found = cis.expectation(
        SV, SV_PARAMS, moments, SV_START, times, key=KEY, num_paths=1 << 19, method=method
    )
    assert found.ok
    assert_close(found, sv_moments(*times), 0.01 * sv_moments(*times))


@pytest.mark.slow
def test_every_term_of_the_weight_is_needed(monkeypatch):
    """The terms are switched by a parameter, so that one compilation serves them all."""

    def dynamics(process, params, usual=Process.dynamics):
        return usual(process, params)._replace(horizon=params)

    def residual(kernel, model, t, x, step, gap):
        terms = kernels.residual_terms(kernel, model, t, x, step, gap)
        return jnp.sum(model.horizon * jnp.stack(terms))

    monkeypatch.setattr(Process, "dynamics", dynamics)
    monkeypatch.setattr(kernels, "residual", residual)
    sde = cis.SDE(lambda t, x, p: -x, lambda t, x, p: jnp.sqrt(1 + x * x / 4))
    truth = np.array([1, np.exp(-0.5), 4 / 7 + 3 / 7 * np.exp(-0.875)])

    def powers(x):
        return jnp.stack([1.0, x[0], x[0] ** 2])

    @jax.jit
    def run(kept):
        return cis.expectation(
            sde, kept, powers, 1.0, 0.5, key=KEY, num_paths=1 << 18, method=CIS()
        )

    assert_close(run(np.ones(6)), truth, 0.005)
    for kept in 1 - np.eye(6):
        with pytest.raises(AssertionError):
            assert_close(run(kept), truth, 0.005)


@pytest.mark.slow
def test_samples_are_signed_and_replicate_under_vmap():
    def run(key, t):
        return sample(OU, OU_PARAMS, 1.0, t, key=key, num_paths=1001)

    times = np.tile([1.0, 2.0], (65, 1))
    times[-1] = [2.0, 1.0]
    found = jax.vmap(run)(jax.random.split(KEY, 65), times)
    assert found.x.shape == (65, 2, 1001, 1)
    assert not found.ok[-1] and "increase" in found.warnings[0]
    x, weight, points = (np.asarray(each[:-1]) for each in found[:3])
    assert (weight < 0).any()
    means = (weight * x[..., 0]).mean(-1)
    stderr = means.std(0, ddof=1) / 8
    assert stderr.max() < 0.02
    np.testing.assert_array_less(np.abs(means.mean(0) - ou_mean([1, 2])), 4.5 * stderr)
    # No event before the fraction u has chance exp(-δ u^α / α).
    np.testing.assert_allclose((points == 1).mean((0, 2)), np.exp([-(2**0.5), -2]), atol=0.007)


@pytest.mark.slow
def test_gradients_through_samples_and_densities():
    def run(p, key):
        options = {"key": key, "num_paths": 16384, "method": CIS(2)}
        found = sample(OU, p, 1.0, 1.0, **options)
        tail = jnp.mean(found.weight * (found.x[:, 0] > 0.5))
        return jnp.stack([tail, unguided_density(OU, p, 1.0, 0.5, 1.0, **options).value])

    def truth(p):
        mean = p["theta"] + (1 - p["theta"]) * jnp.exp(-p["kappa"])
        spread = p["sigma"] * jnp.sqrt(-jnp.expm1(-2 * p["kappa"]) / 2 / p["kappa"])
        normal = jax.scipy.stats.norm
        return jnp.stack([normal.sf(0.5, mean, spread), normal.pdf(0.5, mean, spread)])

    # The density's gradient has infinite variance, hence the wide bound.
    assert_unbiased(run, truth, OU_PARAMS, 0.1)


@pytest.mark.slow
def test_unguided_density_on_a_grid():
    y, times = np.linspace(1.8, 3.2, 5), np.array([0.5, 1.0])
    found = unguided_density(CIR, CIR_PARAMS, 2.5, y[:, None], times, key=KEY, num_paths=1 << 17)
    assert found.ok.shape == (2, 5) and found.ok.all()
    assert_close(found, np.exp(cir_log_density(CIR_PARAMS, 2.5, y, times[:, None])), 0.01)


@pytest.mark.slow
def test_unguided_density_warns_in_two_dimensions():
    case = VALUES["sv_density_1"]
    with pytest.warns(cis.AccuracyWarning, match="infinite variance"):
        found = unguided_density(
            SV, SV_PARAMS, SV_START, case["y"], 1.0, key=KEY, num_paths=1 << 19
        )
    assert_close(found, case["value"], 0.002)


@pytest.mark.parametrize("dim", [1, 2])
def test_quadrature_is_exact_for_polynomials_and_unbiased_for_jumps(dim):
    normal = np.random.default_rng(0).normal(size=(40000, 1, dim))
    points, shares = map(np.asarray, jax.jit(_rule, static_argnums=1)(normal, 3))
    np.testing.assert_allclose((shares * ((1 + points) ** 2).prod(-1)).sum(-1), 2**dim)
    tail = (shares * (points[..., 0] > 0.6744897501960817)).sum(-1)
    assert abs(tail.mean() - 0.25) < 4.5 * tail.std() / 200 < 0.01


def test_a_tolerance_sets_the_number_of_paths():
    def run(**options):
        return cis.expectation(OU, OU_PARAMS, jnp.sum, 1.0, 1.0, key=KEY, method=CIS(), **options)

    found = run(atol=0.002)
    assert found.ok and found.num_paths > 50_000
    assert_close(found, ou_mean(1), 0.002)
    with pytest.warns(cis.AccuracyWarning, match="max_points"):
        limited = run(atol=1e-5, max_points=300_000)
    assert not limited.ok and limited.num_points < 310_000


@pytest.mark.slow
def test_the_variants_that_the_paper_warns_of_are_right_for_constant_noise():
    with pytest.warns(cis.AccuracyWarning, match="infinite variance"):
        constant_rate = CIS(2, alpha=1)
    with pytest.warns(cis.AccuracyWarning, match="no mean"):
        frozen_noise = CIS(adapt_noise=False)
    for method in (constant_rate, frozen_noise):
        options = {"key": KEY, "num_paths": 1 << 17, "method": method}
        assert_close(
            cis.expectation(OU, OU_PARAMS, jnp.sum, 1.0, 1.0, **options), ou_mean(1), 0.005
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcis.AccuracyWarning")
def test_candidates_calm_the_weights_and_frozen_noise_ruins_them():
    def weights(**options):
        method = CIS(**options)
        return sample(
            SV, SV_PARAMS, SV_START, 1.0, key=KEY, num_paths=1 << 17, method=method
        ).weight

    plain = weights().var()
    assert weights(candidates=8).var() < plain / 3
    assert weights(adapt_noise=False).var() > 5 * plain


@pytest.mark.slow
@pytest.mark.parametrize("method", [cis.GCIS(), cis.Midpoint()], ids=["GCIS", "midpoint"])
def test_density_in_lamperti_coordinates(method):
    cases = [VALUES[f"cir2_density_{i}"] for i in range(3)]
    y, truth = (np.array([case[name] for case in cases]) for name in ("y", "value"))
    params, x0 = cases[0]["params"], cases[0]["x0"]
    found = cis.density(LAMPERTI, params, x0, y, 1.0, key=KEY, num_paths=65536, method=method)
    assert_close(found, truth, 0.005 * truth)


@pytest.mark.slow
@pytest.mark.parametrize("sde", [LAMPERTI, CIR2], ids=["lamperti", "log"])
def test_forward_means_of_the_bivariate_cir(sde):
    params = VALUES["cir2_density_0"]["params"]
    options = {"key": KEY, "num_paths": 1 << 18, "method": CIS()}
    found = cis.expectation(sde, params, lambda x: x, [3.0, 2.5], 1.0, **options)
    assert_close(found, [2.5 + 0.5 * np.exp(-0.6), 3 - 0.5 * np.exp(-0.3)], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("islands", [None, Resampling(4, marginal=True, threshold=1)])
def test_float32(islands):
    options = {"key": KEY, "num_paths": 1 << 17, "method": CIS(resampling=islands)}
    found = cis.expectation(SV, SV_PARAMS, moments, np.float32(SV_START), [0.5, 1], **options)
    assert found.value.dtype == np.float32
    assert_close(found, sv_moments(0.5, 1), 0.02)


@pytest.mark.slow
def test_devices_do_not_change_the_result():
    script = """
import jax, numpy as np, jaxcis as cis
from jaxcis.paper import CIS, Resampling
ou = cis.SDE(lambda t, x, p: -x, lambda t, x, p: 1.0)
method = CIS(resampling=Resampling(3, particles=64, threshold=1, marginal=True))
one, three = (
    cis.paper.sample(
        ou, {}, jax.random.normal, [0.5, 1], key=jax.random.key(0), method=method, devices=devices
    )
    for devices in (None, jax.devices())
)
assert len(jax.devices()) == 3
np.testing.assert_allclose(one.x * one.weight[..., None], three.x * three.weight[..., None], 1e-9)
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_ENABLE_X64": "1"}
    env = os.environ | flags | {"JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], env=env, check=True, timeout=300)


def test_a_gradient_in_one_of_several_times_is_refused():
    def run(t):
        return cis.expectation(OU, OU_PARAMS, jnp.sum, 1.0, t, key=KEY, method=CIS()).value[0]

    with pytest.raises(ValueError, match="several output times"):
        jax.grad(run)(jnp.array([1.0, 2.0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": 0}, "delta must be positive"),
        ({"alpha": 1.5}, "alpha must lie"),
        ({"nodes": 0}, "nodes must be"),
        ({"candidates": 1000}, "at most"),
        ({"nodes": 3, "integral": exact_moments}, "not both"),
        ({"proposal": 1}, "must be a function"),
        ({"resampling": 4}, "Resampling"),
        ({"proposal": lambda t, x, gap, normal, p: (x, normal)}, "scalar log-density"),
        ({"integral": lambda mean, cov: cov}, "shape that f does"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        cis.expectation(OU, OU_PARAMS, jnp.sum, 1.0, 1.0, key=KEY, method=CIS(**options))


def test_bad_input():
    with pytest.raises(ValueError, match="apply to expectations"):
        sample(OU, OU_PARAMS, 1.0, 1.0, key=KEY, method=CIS(nodes=3))
    with pytest.raises(ValueError, match=r"paper\.CIS"):
        sample(OU, OU_PARAMS, 1.0, 1.0, key=KEY, method=cis.GCIS())
    with pytest.raises(ValueError, match=r"shape \(n, 1\)"):
        unguided_density(CIR, CIR_PARAMS, 1.0, [1.0, 2.0], 1.0, key=KEY)
    with pytest.raises(ValueError, match="outside"):
        unguided_density(CIR, CIR_PARAMS, 1.0, -1.0, 1.0, key=KEY)
