"""Whole fits with hidden states, each in a new process with no compiled code kept.

The fits from Python start 50% off, and are compared with the maximum of a deterministic filter.
Three of their series may not be shipped. To include those, name with `--data` a folder of CSV
files, each with a header and with the times in its first column:

    gbpusd_returns.csv   daily returns in per cent, 1981-85; Harvey, Ruiz and Shephard (1994)
    polio.csv            monthly cases in the US, 1970-83; Zeger (1988)
    kangaroo.csv         two counts at each time in years; Caughley, Shepherd and Short (1987)
"""

from __future__ import annotations

import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import harness
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import release
from harness import Row

import jaxcis as cis


class Case(NamedTuple):
    model: cis.StateSpace
    maximum: dict[str, tuple[float, float]]
    """The deterministic filter's estimates and standard errors."""
    log_likelihood: float


def reverting(*positive: str) -> cis.SDE:
    constraints = dict.fromkeys(["kappa", "sigma", *positive], "positive")
    return cis.SDE(
        lambda t, x, p: -p["kappa"] * x, lambda t, x, p: p["sigma"], constraints=constraints
    )


def stationary(p: Any) -> Any:
    return dist.Normal(0, p["sigma"] / jnp.sqrt(2 * p["kappa"]))


def cases_of_polio(t: Any, x: Any, p: Any) -> Any:
    angle = 2 * np.pi * t / 12
    seasons = sum(p[f"c{k}"] * jnp.cos(k * angle) + p[f"s{k}"] * jnp.sin(k * angle) for k in (1, 2))
    return dist.Poisson(jnp.exp(x[0] + p["level"] + p["trend"] * t / 1000 + seasons))


WALK = cis.SDE(lambda t, x, p: 0 * x, lambda t, x, p: p["sigma"], constraints="positive")
GROWTH = cis.SDE(
    lambda t, x, p: p["rate"] * x * (1 - x / p["capacity"]),
    lambda t, x, p: p["sigma"] * x,
    support="positive",
    constraints="positive",
)
CASES = {
    "nile": Case(
        cis.StateSpace(WALK, lambda t, x, p: dist.Normal(x[0], p["noise"]), lambda p: None),
        {"sigma": (38.33033, 16.70084), "noise": (122.876, 12.79926)},
        -632.54563,
    ),
    "gbpusd_returns": Case(
        cis.StateSpace(
            reverting("beta"),
            lambda t, x, p: dist.Normal(0, p["beta"] * jnp.exp(x[0] / 2)),
            stationary,
        ),
        {"kappa": (0.026215, 0.012606), "sigma": (0.173735, 0.038064), "beta": (0.63149, 0.068845)},
        -918.65263,
    ),
    "polio": Case(
        cis.StateSpace(reverting(), cases_of_polio, stationary),
        {"kappa": (0.41469, 0.25828), "sigma": (0.63398, 0.21621), "level": (0.23829, 0.28024)}
        | {"trend": (-3.7461, 2.8788), "c1": (0.16143, 0.14541), "s1": (-0.48025, 0.16325)}
        | {"c2": (0.41374, 0.12662), "s2": (-0.010784, 0.1253)},
        -248.25398,
    ),
    "kangaroo": Case(
        cis.StateSpace(
            GROWTH,
            lambda t, x, p: [dist.NegativeBinomial2(x[0], p["size"])] * 2,
            lambda p: dist.LogNormal(5.0, 10.0),
        ),
        {"rate": (1.60502, 0.84012), "capacity": (616.29, 86.228)}
        | {"sigma": (0.64724, 0.15627), "size": (18.3471, 4.3184)},
        -535.49009,
    ),
}


def series(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    if name == "nile":
        return cis.read_data(name).times, cis.read_data(name).values
    table = np.genfromtxt(folder / f"{name}.csv", delimiter=",", skip_header=1)
    times = table[:, 0] if name == "kangaroo" else np.arange(1.0, len(table) + 1)
    return times, table[:, 1:] - table[:, 1].mean() * (name == "gbpusd_returns")


def fitted(name: str, folder: Path) -> Row:
    (model, maximum, height), data, start = CASES[name], series(name, folder), time.perf_counter()
    init = {k: x * (1.5 if i % 2 else 0.5) for i, (k, (x, _)) in enumerate(maximum.items())}
    fit = cis.fit(model, *data, init=init, key=jax.random.key(0))
    assert fit.converged
    return {
        "series": name,
        "s": time.perf_counter() - start,
        "off, in errors": max(abs(fit.params[k] - x) / e for k, (x, e) in maximum.items()),
        "errors off": max(abs(fit.stderr[k] / e - 1) for k, (_, e) in maximum.items()),
        "log-likelihood off": float(fit.log_likelihood.value - height),
    }


def heston() -> Iterator[Row]:
    from arch.data import sp500

    with tempfile.TemporaryDirectory() as folder:
        sp500.load()["Close"][:5001].to_csv(prices := Path(folder, "prices.csv"))
        command = ["-m", "jaxcis", "fit", prices, "--model", "heston", "--observed", "1", "--log"]
        for job, more in (("fit", []), ("with --states", ["--states", Path(folder, "states.csv")])):
            yield {"job": job, "s": release.run("now", *command, "--dt", "1/252", *more)[1]}


if __name__ == "__main__":
    args = harness.options(
        __doc__,
        data={"type": Path, "help": "the folder of the series that are not shipped"},
        only={"choices": CASES, "help": "fit this series here, and print the result as JSON"},
    )
    if args.only:
        print(json.dumps(fitted(args.only, args.data)))
    else:
        folder, names = (["--data", args.data], CASES) if args.data else ([], ["nile"])
        rows = [release.measured("now", __file__, "--only", name, *folder) for name in names]
        tables = {"From Python": rows, "Heston from 5,001 prices, whole process": [*heston()]}
        harness.report(args, "hidden_fits", tables)
