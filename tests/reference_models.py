"""Models written as a user would write them, and answers known without Monte Carlo.

reference_values.json holds results of deterministic solvers (high-order finite differences and
Fourier inversion), good to 1e-9. Sharing these model objects lets tests share compilations.
"""

import json
from pathlib import Path

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

import jaxcis as cis
from jaxcis._numerics import random_numbers

VALUES = json.loads((Path(__file__).parent / "reference_values.json").read_text())


def _cir2_drift(t, x, p):
    return jnp.stack([p["kappa1"] * (p["theta1"] - x[0]), p["kappa2"] * (p["theta2"] - x[1])])


def _cir2_diffusion(t, x, p):
    mix = jnp.array([[1.0, 0.0], [p["rho"], jnp.sqrt(1 - p["rho"] ** 2)]])
    return jnp.diag(jnp.stack([p["sigma1"], p["sigma2"]]) * jnp.sqrt(x)) @ mix


def _heston_diffusion(t, x, p):
    second = p["xi"] * jnp.array([p["rho"], jnp.sqrt(1 - p["rho"] ** 2)])
    return jnp.sqrt(x[1]) * jnp.zeros((2, 2)).at[0, 0].set(1.0).at[1].set(second)


def _reverting(t, x, p):
    return p["kappa"] * (p["theta"] - x)


CIR2 = cis.SDE(_cir2_drift, _cir2_diffusion, support="positive")
SV = cis.SDE(
    lambda t, x, p: jnp.stack([-(p["s1"] ** 2) / 2 * jnp.tanh(x[0]), 0.0]),
    lambda t, x, p: jnp.stack([p["s1"], p["s2"] * (2 + jnp.tanh(x[0]))]),
)
HESTON = cis.SDE(
    lambda t, x, p: jnp.stack([p["mu"] - x[1] / 2, _reverting(t, x[1], p)]),
    _heston_diffusion,
    support=["real", "positive"],
)
DOUBLE_WELL = cis.SDE(lambda t, x, p: x - x**3, lambda t, x, p: 1.0)
OU = cis.SDE(_reverting, lambda t, x, p: p["sigma"], constraints={"sigma": "positive"})
CIR = cis.SDE(
    _reverting,
    lambda t, x, p: p["sigma"] * jnp.sqrt(x),
    support="positive",
    constraints={"kappa": "positive", "theta": "positive", "sigma": "positive"},
)
LINEAR = cis.SDE(lambda t, x, p: p["A"] @ x, lambda t, x, p: p["S"])


def float32_only():
    """JAX's default, which the tests otherwise turn off."""
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(False)


def plain_streams(key, ids):
    """Plain Monte Carlo streams, one for each of `ids`."""
    return jax.tree.map(jnp.ravel, random_numbers.streams(key, (ids,), jnp.zeros(()), 1))


def model_of(name):
    return {"cir2": CIR2, "sv": SV, "heston": HESTON, "double": DOUBLE_WELL}[name.split("_")[0]]


def assert_close(estimate, truth, max_stderr):
    """Within 4.5 standard errors of `truth`, with a standard error small enough to mean that."""
    value, stderr = np.asarray(estimate.value), np.asarray(estimate.stderr)
    assert np.all(stderr <= max_stderr), f"standard error {stderr} exceeds {max_stderr}"
    assert np.all(np.abs(value - truth) <= 4.5 * stderr), f"{value} ± {stderr} is not {truth}"


def cir_log_density(p, x, y, t):
    c = 2 * p["kappa"] / (p["sigma"] ** 2 * -np.expm1(-p["kappa"] * t))
    order = 2 * p["kappa"] * p["theta"] / p["sigma"] ** 2 - 1
    u, v = c * x * np.exp(-p["kappa"] * t), c * y
    bessel = np.log(special.ive(order, 2 * np.sqrt(u * v)))
    return np.log(c) - (np.sqrt(u) - np.sqrt(v)) ** 2 + order / 2 * np.log(v / u) + bessel


def cir_series(p, x0, steps, seed):
    """An exact draw at the ends of consecutive intervals of lengths `steps`."""
    rng, values = np.random.default_rng(seed), [x0]
    for step in steps:
        c = 4 * p["kappa"] / (p["sigma"] ** 2 * -np.expm1(-p["kappa"] * step))
        degrees = 4 * p["kappa"] * p["theta"] / p["sigma"] ** 2
        centre = c * values[-1] * np.exp(-p["kappa"] * step)
        values.append(rng.noncentral_chisquare(degrees, centre) / c)
    return np.array(values)


def linear_moments(p, x0, t):
    """The mean and covariance of the linear model, whose matrix A must be stable."""
    flow = linalg.expm(p["A"] * t)
    stationary = linalg.solve_continuous_lyapunov(p["A"], -p["S"] @ p["S"].T)
    return flow @ x0, stationary - flow @ stationary @ flow.T
