"""Values, gradients and times of every method at a fixed key, to compare two versions by.

    python benchmarks/every_method.py before.json
    (change the code, or point PYTHONPATH at another checkout)
    python benchmarks/every_method.py after.json --against before.json

A change that leaves the numerics alone shows differences at the level of rounding, and time ratios
near one. Times are CPU seconds: the first call with its compilation, and the best of the repeats.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcis as cis

jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)
CKLS, RATES = cis.models.ckls, {"kappa": 0.5, "theta": 5.0, "sigma": 0.5, "gamma": 0.6}
WELL = (cis.models.double_well, {"alpha": 1.0, "beta": 1.0, "sigma": 1.0}, 0.5, -1.0, 1.0)
DATA = cis.read_data("treasury", dt="1/12")
BIRTHS = cis.paper.reaction_network([[1], [-1]], lambda t, x, p: jnp.stack([p["theta"], x[0]]))
FORWARD, ISLANDS = cis.paper.CIS(2.0), cis.paper.Resampling(2, marginal=True)
EULER, WAGNER = cis.baselines.Euler(8, extrapolate=True), cis.baselines.Wagner()


def state(x: jax.Array) -> jax.Array:
    return x[0]


def density(estimator: Any = cis.density, **options: Any) -> Callable[[Any], Any]:
    return lambda p: estimator(CKLS, p, 4.0, 4.6, 1.0, key=KEY, **options)


def mean(estimator: Any = cis.expectation, model: Any = CKLS, **options: Any) -> Any:
    return lambda p: estimator(model, p, state, 4.0, 1.0, key=KEY, **options)


def likelihood(**options: Any) -> Callable[[Any], Any]:
    return lambda p: cis.log_likelihood(CKLS, p, DATA, key=KEY, **options)


def cases() -> dict[str, Callable[[], Any]]:
    """Each gives an array of figures."""
    pure = {
        "density": density(),
        "density, legs": density(method=cis.Midpoint(legs=2)),
        "density, GCIS": density(method=cis.GCIS()),
        "density, Euler": density(cis.baselines.density, method=EULER),
        "density, Wagner": density(cis.baselines.density, method=WAGNER),
        "likelihood": likelihood(),
        "mean": mean(),
        "mean, CIS": mean(method=FORWARD),
        "mean, Euler": mean(cis.baselines.expectation, method=EULER),
        "mean, Wagner": mean(cis.baselines.expectation, method=WAGNER),
    }
    values_only = {
        "density, unguided": density(cis.paper.unguided_density),
        "density, tuned": lambda _: cis.density(*WELL, key=KEY, rtol=2e-3),
        "likelihood, tuned": likelihood(atol=1e-3),
        "mean, tuned": mean(rtol=1e-4),
        "mean, CIS-R2": mean(method=cis.paper.CIS(2.0, resampling=ISLANDS)),
        "mean, CIS, tuned": mean(method=FORWARD, rtol=2e-3),
        "mean, jump process": mean(model=BIRTHS),
    }
    found: dict[str, Callable[[], Any]] = {}
    for name, run in (pure | values_only).items():
        found[name] = lambda run=run: [(each := run(RATES)).value, each.stderr]
    for name, run in pure.items():
        slope = jax.jit(jax.grad(lambda p, run=run: run(p).value))
        found[f"{name}: gradient"] = lambda slope=slope: list(slope(RATES).values())

    fits: list[cis.Fit] = []

    def fit() -> Any:
        fits.append(cis.fit(CKLS, DATA, key=KEY))
        return [*fits[-1].params.values(), *fits[-1].stderr.values(), fits[-1].log_likelihood.value]

    posterior = cis.bayes.Posterior(CKLS, DATA, key=KEY)
    return found | {
        "sample": lambda: cis.paper.sample(CKLS, RATES, 4.0, 1.0, key=KEY).weight[:8],
        "simulate": lambda: cis.simulate(CKLS, RATES, 4.0, np.arange(8.0), key=KEY),
        "fit": fit,
        "profile": lambda: fits[0].profile("sigma").log_likelihood,
        "residuals": lambda: fits[0].residuals().normal[::100],
        "forecast": lambda: fits[0].forecast([1.0, 10.0]).quantiles,
        "posterior": lambda: posterior.log_likelihood(RATES),
    }


def measure(run: Callable[[], Any]) -> dict[str, Any]:
    times: list[float] = []
    while len(times) < 2 or (len(times) < 30 and sum(times[1:]) < 0.5):
        start = time.process_time()
        figures = np.ravel(jax.device_get(run()))
        times.append(time.process_time() - start)
    return {"figures": figures.tolist(), "cold": times[0], "warm": min(times[1:])}


def compared(new: dict[str, Any], old: dict[str, Any]) -> str:
    a, b = np.array(new["figures"]), np.array(old["figures"])
    change = np.max(np.abs(a - b)) / np.max(np.abs(b)) if a.shape == b.shape else np.nan
    ratios = (f"{name} × {new[name] / old[name]:.2f}" for name in ("cold", "warm"))
    return f"differs by {change:.0e}, {', '.join(ratios)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    parser.add_argument("--against", type=Path)
    options = parser.parse_args()
    before = json.loads(options.against.read_text()) if options.against else {}
    warnings.simplefilter("ignore", cis.AccuracyWarning)
    results = {}
    for name, run in cases().items():
        found = results[name] = measure(run)
        line = f"{name:28} cold {found['cold']:6.2f} s, warm {1000 * found['warm']:8.2f} ms"
        print(line + (f"; {compared(found, before[name])}" if before else ""), flush=True)
    options.output.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
