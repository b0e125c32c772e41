"""One pass through every part that leans on JAX's internals. CI runs it on three versions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_laws import WRIGHT_FISHER, wright_fisher_density
from reference_models import CIR, CIR2, OU, VALUES, assert_close, cir_log_density, float32_only

import jaxcis as cis

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("midpoint_kernel")
RATES = {"kappa": 0.5, "theta": 5.0, "sigma": 0.5}


def test_the_papers_case_takes_the_scalar_program():
    case = VALUES["cir2_density_0"]

    def run(params):
        return cis.density(CIR2, params, case["x0"], case["y"], 1.0, key=KEY, num_paths=16384)

    assert_close(run(case["params"]), case["value"], 1e-4)
    # One program each for the coordinates, the kernel and the step.
    assert str(jax.make_jaxpr(run)(case["params"])).count("jaxcis_lanes") >= 3


def test_several_legs_on_a_named_device():
    settings = {"method": cis.Midpoint(legs=4), "devices": jax.devices()[:1]}
    estimate = cis.density(CIR, RATES, 2.0, 6.0, 4.0, key=KEY, **settings)
    assert_close(estimate, np.exp(cir_log_density(RATES, 2.0, 6.0, 4.0)), 1e-3)


def test_the_square_root_kernel_in_segments():
    walls = [cis.results.Boundary(0, side) for side in (-1, 1)]
    found = cis.density(
        WRIGHT_FISHER, (0.2, 3.0), 0.2, 1e-3, 0.3, key=KEY, method=cis.Midpoint(kernel=walls)
    )
    assert_close(found, wright_fisher_density((0.2, 3.0), 0.2, 1e-3, 0.3), 1e-3 * found.value)


def test_an_expectation():
    estimate = cis.expectation(OU, RATES, jnp.sum, 2.0, 1.0, key=KEY, method=cis.Midpoint(legs=2))
    assert_close(estimate, 5 - 3 * np.exp(-0.5), 5e-3)


def test_a_fit():
    fit = cis.fit(CIR, 1 / 12, cis.read_data("treasury").values, init=RATES, key=KEY)
    assert fit.converged
    assert_close(fit.log_likelihood, -145.713271, 0.02)


def test_float32_moves_to_float64_unless_it_is_traced():
    sde = cis.SDE(lambda t, x, p: -jax.lax.stop_gradient(p) * (x - 5.4e6), lambda t, x, p: 1.0)

    def run(rate):
        step = cis.baselines.Euler()
        found = cis.baselines.density(sde, rate, 5.4e6 + 0.3, 5.4e6, 0.1, key=KEY, method=step)
        return found.value, found

    with float32_only():
        assert_close(run(1.0)[1], np.exp(-(0.27**2) / 0.2) / np.sqrt(0.2 * np.pi), 1e-6)
        traced = jax.jit(jax.grad(run, has_aux=True))(1.0)[1]
    assert not traced.ok and "cannot resolve" in " ".join(traced.warnings)
