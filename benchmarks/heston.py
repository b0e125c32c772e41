"""The time in which a Heston call reaches an error of 0.3%, bias included, against Euler."""

import sys
from pathlib import Path

import harness
import jax
import jax.numpy as jnp
import numpy as np

import jaxcis as cis

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact_laws import heston_call

# The Feller ratio is 2. The call is at the money, and expires in one year.
PARAMS = {"mu": 0.0, "kappa": 2.0, "theta": 0.04, "xi": 0.08**0.5, "rho": -0.7}
PRICE, VARIANCE, TARGET = 100.0, 0.04, 3e-3


def payoff(x):
    return jnp.maximum(jnp.exp(x[0]) - PRICE, 0)


def euler(steps, paths):
    """Full truncation in the log-price, with antithetic pairs."""
    (kappa, theta, xi, rho), dt = (PARAMS[k] for k in ("kappa", "theta", "xi", "rho")), 1 / steps

    def step(state, key):
        (s, v), half = state, jax.random.normal(key, (2, paths // 2))
        a, b = jnp.concatenate([half, -half], axis=1)
        plus = jnp.maximum(v, 0)
        root = jnp.sqrt(plus * dt)
        s += root * (rho * a + (1 - rho**2) ** 0.5 * b) - plus * dt / 2
        return (s, v + kappa * (theta - plus) * dt + xi * root * a), None

    def run(key):
        start = (jnp.full(paths, np.log(PRICE)), jnp.full(paths, VARIANCE))
        return payoff(jax.lax.scan(step, start, jax.random.split(key, steps))[0]).mean()

    return run


def ours(legs, paths):
    call = (cis.models.heston, PARAMS, payoff, [np.log(PRICE), VARIANCE], 1.0)
    return lambda key: (
        cis.expectation(*call, key=key, method=cis.Midpoint(legs), num_paths=paths).value
    )


def main():
    args, truth = harness.options(__doc__), heston_call(PARAMS, PRICE, VARIANCE, PRICE, 1.0)
    cases = [("jaxcis", ours, legs, n) for legs, n in ((1, 3 << 12), (1, 1 << 14))]
    cases += [
        ("Euler", euler, steps, n) for steps in (8, 12, 16, 32) for n in (2 << 16, 3 << 16, 4 << 16)
    ]
    rows = [
        harness.accuracy(name, f"{count} × {paths}", make(count, paths), truth, 32)
        for name, make, count, paths in cases
    ]
    for row in rows:
        row["relative"] = row["rmse"] / truth
        row["meets 0.3%"] = bool(row["relative"] <= TARGET)
    harness.report(args, "heston", {"Legs or steps × paths": rows})


if __name__ == "__main__":
    main()
