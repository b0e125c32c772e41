"""Linear and square-root processes under random changes of coordinates, with exact densities.

Everything random is a parameter, so all models of one family and dimension share their
compilations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from exact_laws import cir_law
from reference_models import linear_moments
from scipy import stats

import jaxcis as cis


class Case(NamedTuple):
    sde: Any
    params: Any
    x0: Any
    y: Any
    t: float
    truth: float


def _warp(x, a):
    return np.sinh(a * x) / a


def _unwarped(y, a):
    """The inverse of `_warp`, and that map's first two derivatives there."""
    return jnp.arcsinh(a * y) / a, jnp.sqrt(1 + (a * y) ** 2), a * a * y


def _linear_drift(t, y, p):
    x, slope, bend = _unwarped(p["unmix"] @ y, p["a"])
    return p["mix"] @ (slope * (p["A"] @ x) + bend * jnp.sum(p["S"] ** 2, 1) / 2)


def _linear_noise(t, y, p):
    return p["mix"] @ (_unwarped(p["unmix"] @ y, p["a"])[1][:, None] * p["S"])


def _root_drift(t, y, p):
    x, slope, bend = _unwarped(y, p["a"])
    return slope * p["kappa"] * (p["theta"] - x) + bend * p["sigma"] ** 2 * x / 2


def _root_noise(t, y, p):
    x, slope, _ = _unwarped(y, p["a"])
    return slope * p["sigma"] * jnp.sqrt(x)


LINEAR = cis.SDE(_linear_drift, _linear_noise)
ROOT = cis.SDE(_root_drift, _root_noise, support="positive")


def case(seed):
    """The seeds go round both families in dimensions 1 to 4. The fastest rate is 1."""
    rng, dim = np.random.default_rng(seed), seed // 2 % 4 + 1
    t, direction = 10 ** rng.uniform(-2, 1), rng.normal(size=dim)
    scores = rng.uniform(0, 5) * direction / np.linalg.norm(direction)
    rates = np.append(1, 10 ** rng.uniform(-1, 0, dim - 1))
    return (_square_root if seed % 2 else _linear)(rng, rates, t, scores)


def _linear(rng, rates, t, scores):
    dim = len(rates)
    turn, mix, noise = (rng.normal(size=(dim, dim)) * 0.3 for _ in range(3))
    p = {"A": turn - turn.T - np.diag(rates), "S": np.eye(dim) + np.tril(noise, -1)}
    spread = np.sqrt(np.diag(linear_moments(p, np.zeros(dim), 1e3)[1]))
    p |= {"a": rng.uniform(0.1, 0.6, dim) / spread, "mix": np.eye(dim) + np.triu(mix, 1)}
    x0 = spread * rng.normal(size=dim)
    mean, cov = linear_moments(p, x0, t)
    y = mean + np.linalg.cholesky(cov) @ scores
    truth = stats.multivariate_normal(mean, cov).pdf(y) / np.cosh(p["a"] * y).prod()
    ends = (p["mix"] @ _warp(each, p["a"]) for each in (x0, y))
    return Case(LINEAR, p | {"unmix": np.linalg.inv(p["mix"])}, *ends, t, truth)


def _square_root(rng, rates, t, scores):
    ratio, theta = 10 ** rng.uniform(-0.7, 1, len(rates)), 10 ** rng.uniform(-2, 2, len(rates))
    p = {"kappa": rates, "theta": theta, "sigma": np.sqrt(2 * rates * theta / ratio)}
    a, x0 = (
        rng.uniform(0.05, 0.3, len(rates)) / (theta + theta / ratio),
        rng.gamma(ratio, theta / ratio),
    )
    law = cir_law(p, x0, t)
    y = law.ppf(stats.norm.cdf(scores))
    return Case(
        ROOT, p | {"a": a}, _warp(x0, a), _warp(y, a), t, np.prod(law.pdf(y) / np.cosh(a * y))
    )
