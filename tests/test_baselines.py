import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference_models import CIR, CIR2, OU, SV, VALUES, assert_close
from scipy import stats

import jaxcis as cis
from jaxcis import baselines
from jaxcis._methods import wagner
from jaxcis._model.process import Dynamics
from jaxcis.baselines import Euler, Wagner

KEY = jax.random.key(0)
TABLE = VALUES["cir2_density_0"]
REVERTING = {"kappa": 1.0, "theta": 0.5, "sigma": 0.7}
# Table of the paper, by the number of steps: the mean and the error of a run of steps² paths.
PAPER = {
    "log": {2: (0.5231, 0.0997), 8: (0.6084, 0.0167), 32: (0.6310, 0.0028)},
    "lamperti": {2: (0.5315, 0.0873), 8: (0.6110, 0.0124), 32: (0.6316, 0.0018)},
}
# Unit noise in each coordinate; a further linear map, to remove the correlation, changes nothing.
LAMPERTI = cis.SDE(
    CIR2.drift,
    CIR2.diffusion,
    support="positive",
    coordinates=(lambda x, p: jnp.sqrt(x), lambda z, p: z**2),
)
SEASONAL = cis.SDE(lambda t, x, p: p * jnp.cos(t), lambda t, x, p: jnp.sqrt(1 + t / 10))
slow = pytest.mark.slow


def density(sde, case, key=KEY, **options):
    where = (case["x0"], case["y"], case["t"])
    return baselines.density(sde, case["params"], *where, key=key, **options)


def moments(x):
    return jnp.stack([x[0], x[0] ** 2, x[1] ** 2])


def test_wagners_c_is_the_backward_operator_applied_to_the_kernel():
    def cov(t, x):
        sigma = jnp.array([[2 + jnp.sin(x[1] + t), x[0] / 3], [0.4, 1 + x[0] ** 2]])
        return sigma @ sigma.T

    model = Dynamics(lambda t, x: jnp.stack([t * x[1], -jnp.tanh(x[0])]), cov)

    def both(end, y, z, gap):
        def q(z, gap):
            return jnp.exp(wagner.log_parametrix(model, end, y, y - z, gap))

        slope, ageing = jax.grad(q, (0, 1))(z, gap)
        spreading = jnp.sum(cov(end - gap, z) * jax.hessian(q)(z, gap)) / 2
        backward = model.drift(end - gap, z) @ slope + spreading - ageing
        return backward / q(z, gap), wagner.defect(model, end, y, y - z, gap)

    rng = np.random.default_rng(0)
    end, gap = rng.uniform(0.1, 1, (2, 20))
    y, z = rng.uniform(-1, 1, (2, 20, 2))
    np.testing.assert_allclose(*jax.jit(jax.vmap(both))(end, y, z, gap), rtol=1e-8)


@pytest.mark.slow
def test_wgr2_density():
    found = density(CIR2, TABLE, method=Wagner(), num_paths=2**16)
    assert_close(found, TABLE["value"], 0.007)
    assert "bias" not in repr(found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcis.AccuracyWarning")
@pytest.mark.parametrize("t", [1, 2])
def test_wgr2_expectation(t):
    p, method = VALUES["sv_m1_t1"]["params"], Wagner(0.5 * t**0.5)
    found = baselines.expectation(
        SV, p, moments, [1, 0], t, key=KEY, method=method, num_paths=2**17
    )
    truth = np.array([VALUES[f"sv_{name}_t{t}"]["value"] for name in ("m1", "m11", "m22")])
    assert_close(found, truth, 0.05 * t * truth)


@slow
def test_wgr1_and_its_gradient():
    with pytest.warns(cis.AccuracyWarning, match="infinite variance if the noise depends"):
        method = Wagner(1, 1)

    def estimate(kappa, key):
        p = REVERTING | {"kappa": kappa}
        return baselines.density(OU, p, 1.0, 0.4, 0.5, key=key, method=method).value

    def exact(kappa):
        spread = 0.7 * jnp.sqrt(-jnp.expm1(-kappa) / (2 * kappa))
        return jax.scipy.stats.norm.pdf(0.4, 0.5 + 0.5 * jnp.exp(-kappa / 2), spread)

    runs = jax.lax.map(lambda k: jax.value_and_grad(estimate)(1.0, k), jax.random.split(KEY, 64))
    for samples, truth in zip(runs, jax.value_and_grad(exact)(1.0), strict=True):
        assert abs(samples.mean() - truth) < 4.5 * samples.std() / 8 < 0.01


@slow
@pytest.mark.parametrize("method", [Wagner(), Euler(16, True)])
def test_time_is_absolute_for_a_batch_of_end_points(method):
    y = np.array([[-0.5], [0.3], [1.5]])
    found = baselines.density(
        SEASONAL, 1.0, 0.0, y, 8.0, t0=7.0, key=KEY, method=method, num_paths=2**16
    )
    assert_close(found, stats.norm.pdf(y[:, 0], np.sin(8) - np.sin(7), np.sqrt(1.75)), 0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coordinates", "steps"), [(name, steps) for name in PAPER for steps in PAPER[name]]
)
def test_durham_gallant_matches_the_paper(coordinates, steps):
    sde, (mean, error) = {"log": CIR2, "lamperti": LAMPERTI}[coordinates], PAPER[coordinates][steps]

    def run(key):
        return density(sde, TABLE, key, method=Euler(steps), num_paths=steps**2)

    runs = jax.jit(jax.vmap(run))(jax.random.split(KEY, 1000))
    assert np.all(runs.num_points == steps**3)
    # Both means are of 1000 runs, and the paper's is rounded.
    assert abs(runs.value.mean() - mean) < 4.5 * error * np.sqrt(2 / 1000) + 5e-5
    assert runs.value.std() == pytest.approx(error, rel=0.2)


@slow
def test_extrapolation_removes_the_first_order_bias_at_little_variance():
    found = density(CIR2, TABLE, method=Euler(16, True), num_paths=2**14, quasi_random=True)
    assert_close(found, TABLE["value"], 0.0007)  # 16 plain steps are 0.015 too low
    assert found.num_points == 24 * 2**14
    assert "discretisation bias" in repr(found)


def test_one_step_is_eulers_gaussian_in_free_coordinates():
    found = baselines.density(CIR, REVERTING, 1.0, 0.8, 0.25, key=KEY, method=Euler())
    exact = stats.lognorm.pdf(0.8, 0.35, scale=np.exp(0.25 * (-0.5 - 0.7**2 / 2)))
    assert found.value == pytest.approx(exact, rel=1e-12)
    assert found.ok and found.stderr < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("extrapolate", [False, True])
def test_eulers_expectation_has_eulers_bias(extrapolate):
    def scheme(steps):
        decay = 1 - 1 / steps
        mean = 0.5 + 1.5 * decay**steps
        return np.array([mean, mean**2 + 0.49 / steps * np.sum(decay ** (2 * np.arange(steps)))])

    def powers(x):
        return jnp.append(x, x**2)

    method = Euler(4, extrapolate)
    found = baselines.expectation(
        OU, REVERTING, powers, 2.0, 1.0, key=KEY, method=method, num_paths=2**15
    )
    assert_close(found, 2 * scheme(4) - scheme(2) if extrapolate else scheme(4), 0.007)


@slow
def test_an_indicator_does_not_hide_failed_paths():
    sde = cis.SDE(lambda t, x, p: 0.0, lambda t, x, p: jnp.sqrt(x))
    with pytest.raises(ValueError, match='support="positive"'):
        baselines.expectation(sde, {}, lambda x: x[0] > 1, 0.1, 1.0, key=KEY, method=Euler(8))


def test_bad_settings():
    with pytest.raises(ValueError, match="must be even"):
        Euler(3, extrapolate=True)
    with pytest.raises(ValueError, match="steps"):
        Euler(0)
    with pytest.raises(ValueError, match="delta"):
        Wagner(0)
    with pytest.raises(ValueError, match=r"baselines\.Euler"):
        density(CIR2, TABLE, method=cis.Midpoint())
