"""The time to an error of 1% in E X2² of the paper's SV model, as the horizon grows.

Each setting runs with a fixed number of paths, and its time is scaled to the variance that 1%
leaves beside the bias. Euler's bias comes from a solver on a grid, and so has no noise.
"""

from __future__ import annotations

import functools

import expectations
import harness
import jax
import numpy as np
from harness import Row
from scipy import linalg, stats

import jaxcis as cis

TARGET, PATHS, KEYS = 0.01, 1 << 15, 12
# The legs to try at each horizon.
LEGS = {10.0: (8, 16, 32), 30.0: (64, 128, 256), 100.0: (512, 1024)}
GRID = np.linspace(-19, 21, 801)
# X2 has no drift, and this variance for each unit of time.
RATE, START = (2 + np.tanh(GRID)) ** 2 / 4, np.argmin(np.abs(GRID - expectations.X0[0]))


@functools.cache
def exact(t: float) -> float:
    """The integral of the mean of `RATE`, by the backward equation of X1."""
    width, drift = GRID[1] - GRID[0], -np.tanh(GRID) / 2
    up, down = ((1 / width + side * drift) / (2 * width) for side in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    generator -= np.diag(generator.sum(1))
    summing = np.pad(np.column_stack([generator, RATE]), ((0, 1), (0, 0)))
    return linalg.expm(t * summing)[START, -1]


def euler_mean(t: float, steps: int) -> float:
    gap = t / steps
    move = stats.norm.pdf(GRID, (GRID - gap / 2 * np.tanh(GRID))[:, None], gap**0.5)
    move, mean, total = move / move.sum(1, keepdims=True), RATE, 0.0
    for _ in range(steps):
        total, mean = total + gap * mean[START], move @ mean
    return total


def ours(t: float, legs: int) -> Row:
    call = (expectations.SDE, expectations.PARAMS, lambda x: x[1] ** 2, expectations.X0, t)
    paths, truth = PATHS // max(1, legs // 128), exact(t)
    options = {"num_paths": paths, "method": cis.Midpoint(legs)}
    found, seconds, _ = harness.sampled(
        lambda key: cis.expectation(*call, key=key, **options), KEYS
    )
    variance = np.mean([each.stderr**2 for each in found]) / truth**2
    error = np.mean([each.value for each in found]) / truth - 1
    return row(t, "jaxcis", legs, error, seconds * variance / TARGET**2)


def euler(t: float, steps: int) -> Row:
    truth = exact(t)
    bias, one = euler_mean(t, steps) / truth - 1, jax.random.split(jax.random.key(1), PATHS)
    seconds = harness.sampled(functools.partial(expectations.scan_euler, t, steps, PATHS), KEYS)[1]
    single = jax.vmap(functools.partial(expectations.scan_euler, t, steps, 1))(one)
    variance, room = float(single.var()) / truth**2 / PATHS, TARGET**2 - bias**2
    return row(t, "Euler", steps, bias, seconds * variance / room if room > 0 else np.inf)


def row(t: float, method: str, count: int, error: float, seconds: float) -> Row:
    return {"T": t, "method": method, "legs or steps": count, "mean error": error, "s": seconds}


if __name__ == "__main__":
    args, rows = harness.options(__doc__), []
    for t, choices in LEGS.items():
        rows += [ours(t, legs) for legs in choices]
        rows += [euler(t, round(t * each)) for each in (0.5, 1, 2, 4)]
    harness.report(args, "horizons", {"Time to 1%": rows})
