"""The time of a path as the dimension doubles, and that of a neural drift's gradient.

Every coordinate's drift depends on all the others, and its noise on the state. Each case runs in a
process of its own, under this version and, where that ends within minutes, under the first release.
"""

from __future__ import annotations

import json
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
import release
from harness import Row

import jaxcis as cis

# The paths for each dimension, which keep a run near a second.
PATHS = {
    "independent": {5: 65536, 10: 16384, 20: 8192, 40: 4096},
    "correlated": {5: 8192, 10: 4096, 20: 2048, 40: 1024},
}


def model(kind: str, dim: int) -> tuple[cis.SDE, Any]:
    rng = np.random.default_rng(0)

    def drift(t: Any, x: Any, p: Any) -> Any:
        if kind == "neural":
            return p["out"] @ jnp.tanh(p["in"] @ x + p["bias"]) + p["shift"] - x
        return p["coupling"] @ jnp.tanh(x) - x

    def noise(t: Any, x: Any, p: Any) -> Any:
        size = jnp.sqrt(1 + x * x / 4) / 2
        return size[:, None] * p["mixing"] if kind == "correlated" else size

    shapes = {"in": (200, 2), "bias": (200,), "out": (2, 200), "shift": (2,)}
    params = {name: rng.normal(0, 0.2, shape) for name, shape in shapes.items()}
    if kind != "neural":
        params = {"coupling": rng.normal(size=(dim, dim)) / (2 * dim**0.5)}
    if kind == "correlated":
        params["mixing"] = np.eye(dim) + rng.normal(size=(dim, dim)) / (4 * dim**0.5)
    return cis.SDE(drift, noise), jax.device_put(params)


def measure(kind: str, dim: int, paths: int, runs: int) -> Row:
    sde, params = model(kind, dim)

    def density(params: Any, key: Any) -> Any:
        ends = (np.full(dim, 0.3), np.full(dim, 0.2))
        found = cis.density(sde, params, *ends, 0.25, key=key, num_paths=paths)
        return found.value, found.num_paths / found.diagnostics.ess - 1

    fn = jax.grad(density, has_aux=True) if kind == "neural" else density
    keys = list(jax.random.split(jax.random.key(0), runs))
    ready, compile_seconds = harness.compiled(fn, params, keys[0])
    found, seconds = zip(*(harness.timed(ready, params, key) for key in keys), strict=True)
    variance = np.mean([each[1] for each in found])
    if kind == "neural":
        slopes = np.array([np.concatenate([*map(np.ravel, each[0].values())]) for each in found])
        variance = paths * slopes.var(0, ddof=1).sum() / np.sum(slopes.mean(0) ** 2)
    return {
        "µs": min(seconds) / paths * 1e6,
        "variance": float(variance),
        "compile s": compile_seconds,
    }


def both(kind: str, dim: int, paths: int, runs: int, old: bool) -> Row:
    row: Row = {"case": kind, "d": dim, "paths": paths}
    for version in release.VERSIONS:
        found = dict.fromkeys(("µs", "variance", "compile s"), np.nan)
        if old or version == "now":
            found = release.measured(version, __file__, "--case", kind, dim, paths, runs)
        row |= {f"{version} {name}": value for name, value in found.items()}
    return row


if __name__ == "__main__":
    args = harness.options(__doc__, case={"nargs": 4, "help": "kind, d, paths and runs, as JSON"})
    if args.case:
        print(json.dumps(measure(args.case[0], *map(int, args.case[1:]))))
    else:
        rows = [
            both(kind, dim, paths, 2, dim <= (10 if kind == "correlated" else 40))
            for kind, sizes in PATHS.items()
            for dim, paths in sizes.items()
        ]
        neural = [both("neural", 2, 8192, 16, True), both("neural", 2, 65536, 3, True)]
        neural.append(both("neural", 2, 655360, 2, False))
        harness.report(args, "dimensions", {"A path": rows, "A path and its gradient": neural})
