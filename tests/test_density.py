import itertools
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_cases import CASES, TWO_BARRIERS, seasonal
from reference_models import (
    CIR,
    CIR2,
    DOUBLE_WELL,
    LINEAR,
    OU,
    VALUES,
    assert_close,
    cir_log_density,
    linear_moments,
    model_of,
)
from scipy import stats

import jaxcis as cis

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("midpoint_kernel")
DENSITIES = [name for name in VALUES if "density" in name]
SHORT = [name for name in DENSITIES if not name.startswith(("double", "heston_quarter"))]
LONG = ("stiff", "quintic", "limit_cycle", "well_long", "warped_6d", "rotating")
RATES = {"kappa": 0.5, "theta": 5.0, "sigma": 0.5}


def reference(name, **options):
    case = VALUES[name]
    options = {"key": KEY, "params": case["params"]} | options
    return cis.density(model_of(name), x0=case["x0"], y=case["y"], t=case["t"], **options)


@pytest.mark.parametrize("name", SHORT)
def test_reference_densities(name):
    estimate = reference(name, num_paths=16384)
    assert_close(estimate, VALUES[name]["value"], 2e-3 * VALUES[name]["value"])
    assert estimate.ok


def test_cost_of_accuracy_on_the_papers_case():
    estimate = reference("cir2_density_0", num_paths=16384)
    # From 1.0e-4 to 1.4e-4 over keys.
    assert (estimate.stderr / estimate.value) ** 2 * estimate.num_points < 2.4e-4


@pytest.mark.slow
def test_gradients_in_all_seven_parameters():
    gradient = jax.jit(
        jax.grad(lambda p, key: reference("cir2_density_0", params=p, key=key).value)
    )
    runs = [gradient(VALUES["cir2_density_0"]["params"], key) for key in jax.random.split(KEY, 48)]
    for name in runs[0]:
        draws = np.array([run[name] for run in runs])
        assert stats.sem(draws) < 2e-4
        assert abs(draws.mean() - VALUES[f"cir2_grad_{name}"]["value"]) < 4.5 * stats.sem(draws)


@pytest.mark.slow
def test_the_papers_gcis():
    estimate = reference("cir2_density_0", num_paths=200_000, method=cis.GCIS())
    assert_close(estimate, VALUES["cir2_density_0"]["value"], 2e-3)
    # The paper's table implies 4.3.
    assert 3 < (estimate.stderr / estimate.value) ** 2 * estimate.num_points < 6.5


def test_a_batch_of_end_points_of_an_asymmetric_linear_model_with_spare_noise():
    p = {"A": np.array([[-1.0, 0.8], [-0.3, -0.4]]), "S": np.array([[0.6, 0, 0.2], [0.3, 0.5, 0]])}
    x0, y = np.array([1.0, -0.5]), np.array([[0.2, -0.6], [1.0, 0.1], [-0.5, -1.0]])
    truth = stats.multivariate_normal(*linear_moments(p, x0, 0.8)).pdf(y)
    assert_close(cis.density(LINEAR, p, x0, y, 0.8, key=KEY), truth, 2e-3 * truth)


@pytest.mark.slow
@pytest.mark.parametrize("method", [cis.Midpoint(), cis.Midpoint(legs=3), cis.GCIS(delta=2.0)])
def test_coefficients_see_absolute_time(method):
    case = seasonal(7.25, 1.5)
    estimate = cis.density(*case[:5], t0=7.0, key=KEY, num_paths=100_000, method=method)
    assert_close(estimate, case.truth(), 1e-2 * case.truth())


def test_no_default_depends_on_the_units():
    years = cis.density(CIR, RATES, 4.0, 4.6, 0.5, key=KEY)
    second = 1 / 31_557_600
    p = {"kappa": 0.5 * second, "theta": 0.05, "sigma": 0.05 * second**0.5}
    seconds = cis.density(CIR, p, 0.04, 0.046, 0.5 / second, key=KEY)
    np.testing.assert_allclose(seconds.value / 100, years.value, rtol=1e-9)
    assert_close(years, np.exp(cir_log_density(RATES, 4.0, 4.6, 0.5)), 1e-4)


def test_jit_and_vmap_give_the_eager_result_and_flag_bad_input():
    @jax.jit
    @jax.vmap
    def batch(x0, t, sigma):
        return cis.density(CIR, RATES | {"sigma": sigma}, x0, 4.6, t, key=KEY)

    rows = [(4, 0.5, 0.5), (-1, 0.5, 0.5), (4, 0, 0.5), (4, 0.5, 0), (4, 0.5, np.nan)]
    estimates = batch(*jnp.array(rows).T)
    assert estimates.ok.tolist() == [True, False, False, False, False]
    eager = cis.density(CIR, RATES, 4.0, 4.6, 0.5, key=KEY)
    np.testing.assert_allclose(estimates.value[0], eager.value, rtol=1e-12)


@pytest.mark.slow
def test_tuned_settings_work_under_jit():
    name = "double_well_density_0"
    tuned = reference(name, rtol=5e-3)
    assert_close(tuned, VALUES[name]["value"], 5e-3 * tuned.value)
    assert tuned.ok and tuned.method.legs > 1
    settings = {"method": tuned.method, "num_paths": tuned.num_paths}
    again = jax.jit(lambda key: reference(name, key=key, **settings))(jax.random.key(1))
    assert_close(again, VALUES[name]["value"], 7e-3 * tuned.value)
    assert again.num_points < tuned.num_points


@pytest.mark.slow
def test_the_limit_of_work_is_reported():
    with pytest.warns(cis.AccuracyWarning, match="max_points"):
        estimate = reference("double_well_density_0", rtol=1e-5, max_points=300_000)
    assert not estimate.ok and estimate.num_points <= 300_000


@pytest.mark.slow
def test_a_hopeless_budget_is_not_ok():
    run = jax.jit(lambda key: reference("double_well_density_0", key=key, num_paths=64))
    assert not any(run(key).ok for key in jax.random.split(KEY, 40))


def test_a_reachable_boundary_is_flagged_only_when_near():
    p = {"kappa": 0.5, "theta": 0.2, "sigma": 1.0}
    with pytest.warns(cis.AccuracyWarning, match="boundary"):
        assert not cis.density(CIR, p, 0.05, 0.05, 0.1, key=KEY).ok
    assert cis.density(CIR, p, 3.0, 3.0, 0.1, key=KEY).ok


ROUGH = {
    "kink in the noise": (lambda t, x, p: -x, lambda t, x, p: 1 + 0.3 * jnp.abs(x)),
    "jump in the drift": (lambda t, x, p: jnp.where(x > 0, -1, 1.0), lambda t, x, p: 1.0),
    "jump in time": (lambda t, x, p: -x, lambda t, x, p: jnp.where(t > 0.05, 1.1, 1)),
    "smooth": (lambda t, x, p: -jax.nn.softplus(x), lambda t, x, p: jnp.maximum(x + 50, 0) / 50),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ROUGH)
def test_kinks_and_jumps_are_detected(name):
    with warnings.catch_warnings(action="ignore"):
        estimate = cis.density(cis.SDE(*ROUGH[name]), {}, 0.2, 0.1, 0.1, key=KEY, num_paths=64)
    assert any("kink or a jump" in text for text in estimate.warnings) == (name != "smooth")


def _noisy(diffusion):
    return {"sde": cis.SDE(lambda t, x, p: -x, diffusion), "x0": [1.0, 2.0], "y": [1.0, 2.0]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": 0.0}, "later than t0"),
        ({"t": np.nan}, "later than t0"),
        ({"x0": -1.0}, r"x0 has the value -1, outside the model's support \(0, inf\)"),
        ({"y": [1.0, 2.0]}, r"y has shape \(2,\)"),
        ({"y": "high"}, "y must be a number"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"num_paths": 0}, "positive whole number"),
        ({"num_paths": 10, "rtol": 0.1}, "not both"),
        ({"rtol": -1.0}, "positive"),
        ({"rtol": 0.1, "method": cis.GCIS()}, "num_paths"),
        ({"method": "euler"}, "Midpoint"),
        ({"devices": 2}, r"jax.devices\(\)"),
        ({"params": {"kappa": 1.0}}, "theta"),
        ({"params": RATES | {"theta": np.nan}}, r"params\['theta'\] is NaN"),
        ({"sde": OU, "params": RATES | {"sigma": 0.0}}, "noise in every direction"),
        ({"sde": cis.SDE(CIR.drift, CIR.diffusion), "y": -0.1}, 'support="positive"'),
        (
            {
                "sde": cis.SDE(CIR.drift, CIR.diffusion),
                "params": RATES | {"theta": 0.1},
                "x0": 0.1,
                "y": 0.1,
            },
            'support="positive"',
        ),
        ({"sde": cis.SDE(CIR.drift, CIR.diffusion, support=["real"] * 3)}, "support lists 3"),
        (_noisy(lambda t, x, p: jnp.ones((2, 1))), "noise in every direction"),
        (_noisy(lambda t, x, p: jnp.ones((2, 2))), "noise in every direction"),
        (_noisy(lambda t, x, p: jnp.array([1.0, 0.0])), "noise in every direction"),
        (_noisy(lambda t, x, p: jnp.ones(3)), r"shape \(2,\).*returned shape \(3,\)"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    call = {"sde": CIR, "params": RATES, "x0": 4.0, "y": 4.6, "t": 0.5, "key": KEY} | changes
    with pytest.raises(ValueError, match=message):
        cis.density(**call)


def test_bad_settings_name_their_cause():
    for make, message in [
        (lambda: cis.GCIS(delta=0), "delta must be positive"),
        (lambda: cis.GCIS(alpha=1.5), r"alpha must lie in \(0, 1\]"),
        (lambda: cis.Midpoint(rate=1), "rate must be above 1"),
        (lambda: cis.SDE(CIR.drift, 1.0), "diffusion must be a function"),
        (lambda: cis.SDE(CIR.drift, CIR.diffusion, support=(1, 0)), "low < high"),
        (jax.jit(lambda: cis.density(CIR, RATES, 4, 4, 1, key=KEY, rtol=0.1)), "under jit"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()
    with pytest.warns(cis.AccuracyWarning, match="infinite variance"):
        cis.GCIS(alpha=1)


@pytest.mark.slow
@pytest.mark.study
def test_float32_is_right_and_stable_over_ten_million_paths():
    case = VALUES["cir2_density_0"]
    x0 = np.float32(case["x0"])
    estimate = cis.density(CIR2, case["params"], x0, x0, 1.0, key=KEY, num_paths=10**7)
    assert estimate.value.dtype == np.float32 and estimate.ok
    assert_close(estimate, case["value"], 2e-5)
    assert estimate.diagnostics.nonfinite == 0 and estimate.diagnostics.ess > 0.99e7


@pytest.mark.slow
@pytest.mark.study
def test_the_vmap_path_gives_the_scalar_programs_result(monkeypatch):
    def run():
        sde = cis.SDE(lambda *args: CIR2.drift(*args), CIR2.diffusion, support="positive")
        case = VALUES["cir2_density_1"]
        return jax.value_and_grad(
            lambda p: cis.density(sde, p, case["x0"], case["y"], 1.0, key=KEY, num_paths=600).value
        )(case["params"])

    fast = run()
    monkeypatch.setattr("jaxcis._numerics.lanes.lowering._ELEMENTWISE", set())
    chex.assert_trees_all_close(run(), fast, rtol=1e-8)


@pytest.mark.slow
def test_gradient_through_several_legs():
    def exact(v):
        return np.exp(cir_log_density(dict(zip(RATES, v, strict=True)), 2.0, 6.0, 4.0))

    def value(p, key):
        return cis.density(CIR, p, 2.0, 6.0, 4.0, key=key, method=cis.Midpoint(legs=4)).value

    gradient = jax.jit(jax.grad(value))
    runs = [gradient(RATES, key) for key in jax.random.split(KEY, 48)]
    point = np.array([*RATES.values()])
    for name, step in zip(RATES, 1e-5 * np.eye(3), strict=True):
        draws = np.array([run[name] for run in runs])
        truth = (exact(point + step) - exact(point - step)) / 2e-5
        assert stats.sem(draws) < 5e-3 * abs(truth)
        assert abs(draws.mean() - truth) < 4.5 * stats.sem(draws)


@pytest.mark.slow
@pytest.mark.parametrize("name", DENSITIES)
def test_reference_densities_untuned_by_the_user(name):
    estimate = reference(name, rtol=2e-3)
    assert_close(estimate, VALUES[name]["value"], 2e-3 * estimate.value)
    assert estimate.ok


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.study] * (name in LONG)) for name in CASES]
)
def test_hard_densities_untuned_by_the_user(name):
    case = CASES[name]
    estimate = cis.density(*case[:5], t0=case.t0, key=KEY, rtol=2e-3)
    assert_close(estimate, case.truth(), 2e-3 * estimate.value)
    assert estimate.ok


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in DENSITIES if not name.startswith("double")])
def test_intervals_cover_at_the_nominal_rate(name):
    runs = [reference(name, key=key) for key in jax.random.split(KEY, 400)]
    covered = [abs(run.value - VALUES[name]["value"]) <= 1.96 * run.stderr for run in runs]
    assert 0.92 <= np.mean(covered) <= 0.98
    assert np.mean([run.ok for run in runs]) > 0.99


@pytest.mark.slow
def test_results_that_are_ok_cover_and_none_is_far_off():
    """The budgets run from hopeless to just enough for one of the three end points."""
    cases = [VALUES[f"double_well_density_{i}"] for i in range(3)]
    misses = []
    for case, count, key in itertools.product(cases, (16, 256, 4096), jax.random.split(KEY, 100)):
        with warnings.catch_warnings(action="ignore"):
            run = cis.density(DOUBLE_WELL, {}, 0.5, case["y"], 1, key=key, num_paths=count)
        if run.ok:
            assert_close(run, case["value"], 0.05 * case["value"])
            misses.append(abs(run.value - case["value"]) > 1.96 * run.stderr)
    assert len(misses) >= 50
    assert sum(misses) <= stats.binom.ppf(0.999, len(misses), 0.05)


@pytest.mark.slow
@pytest.mark.study
def test_a_bridge_over_two_barriers():
    estimate = cis.density(*TWO_BARRIERS[:5], key=KEY, rtol=1e-2)
    assert estimate.ok
    assert_close(estimate, TWO_BARRIERS.truth(), 1e-2 * estimate.value)
