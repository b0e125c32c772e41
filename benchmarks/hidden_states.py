"""The time to a given error of the log-likelihood, with one, two and three hidden coordinates.

The rival is a bootstrap filter with Euler steps. It runs with a few numbers of steps, and its time
to an error is extrapolated from its bias, its variance and its cost in those runs. pypomp's
filter and cd-dynamax's extended Kalman filter are set beside it. All run under `jit`.
"""

from __future__ import annotations

import functools
import sys
from pathlib import Path
from typing import Any, NamedTuple

import harness
import jax
import jax.numpy as jnp
import numpy as np
from harness import Row

import jaxcis as cis

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import hidden_models as shared

TARGETS, PARTICLES, RUNS = (0.3, 0.1, 0.03, 0.01), 8192, 96


class Case(NamedTuple):
    model: cis.StateSpace
    params: dict[str, float]
    start: list[float]
    step: float
    count: int
    legs: tuple[int, ...]
    substeps: tuple[int, ...]

    @property
    def values(self) -> np.ndarray:
        return shared.noisy_series(*self[:5])[1]


CASES = {
    "double well": Case(
        shared.WELL, shared.WELL_PARAMS, [1.0], 0.25, 200, (2, 4, 8), (8, 16, 32, 64)
    ),
    "FitzHugh-Nagumo": Case(
        shared.NEURON, shared.NEURON_PARAMS, [1, 0], 0.2, 200, (2, 4, 8), (4, 8, 16, 32)
    ),
    "Lorenz-63": Case(
        shared.LORENZ, shared.LORENZ_PARAMS, [1, 1, 25], 0.05, 200, (4, 8), (16, 32, 64, 128)
    ),
}


def bootstrap_filter(case: Case, values: Any, particles: int, substeps: int, key: Any) -> Any:
    """Particles lie along the last axis. Resampling is systematic, and needs no search."""
    (sde, params), gap = (case.model.sde, case.params), case.step / substeps
    noise = jnp.broadcast_to(sde.diffusion(0, jnp.ones(len(case.start)), params), len(case.start))

    def move(x: Any, key: Any) -> Any:
        # Signs have the first three moments of a normal, which is all that Euler's scheme uses.
        words = jax.random.bits(key, x.shape, jnp.uint32)

        def one(k: Any, x: Any) -> Any:
            signs = (words >> k.astype(jnp.uint32) & 1) * 2.0 - 1
            return x + gap * sde.drift(0, x, params) + gap**0.5 * noise[:, None] * signs

        return jax.lax.fori_loop(0, min(substeps, 32), one, x), None

    def row(x: Any, inputs: Any) -> Any:
        y, (moving, choosing) = inputs[0], jax.random.split(inputs[1])
        logs = case.model.observe(0, x, params)[0].log_prob(y)
        total = jnp.cumsum(jnp.exp(logs - logs.max()))
        ends = jnp.floor(total / total[-1] * particles + jax.random.uniform(choosing)).astype(int)
        parents = jnp.cumsum(jnp.zeros(particles, jnp.int32).at[ends].add(1, mode="drop"))
        x = jax.lax.scan(move, x[:, parents], jax.random.split(moving, -(-substeps // 32)))[0]
        return x, logs.max() + jnp.log(total[-1] / particles)

    keys = jax.random.split(key, len(values) + len(case.start))
    laws = zip(case.model.initial(params), keys[len(values) :], strict=True)
    x = jnp.stack([law.sample(own, (particles,)) for law, own in laws])
    return jax.lax.scan(row, x, (values, keys[: len(values)]))[1].sum()


def with_pypomp(case: Case, values: np.ndarray, substeps: int) -> Any:
    import pandas as pd
    import pypomp

    (sde, params), names = (case.model.sde, case.params), [f"x{k}" for k in range(len(case.start))]

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        laws = zip(case.model.initial(params), jax.random.split(key, len(names)), strict=True)
        return dict(zip(names, [law.sample(own, ()) for law, own in laws], strict=True))

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        x = jnp.stack([X_[name] for name in names])
        shock = dt**0.5 * sde.diffusion(t, x, params) * jax.random.normal(key, x.shape)
        return dict(zip(names, x + dt * sde.drift(t, x, params) + shock, strict=True))

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return case.model.observe(t, [X_[names[0]]], params)[0].log_prob(Y_["y"])

    table = pd.DataFrame({"y": values}, case.step * np.arange(len(values)))
    own = (table, pypomp.PompParameters(params), names, 0.0, rinit, rproc)
    model = pypomp.Pomp(*own, dmeas=dmeas, nstep=substeps)
    struct, theta = model.to_struct(), model.theta.to_jax_array(model.canonical_param_names)
    run = functools.partial(pypomp.functional.pfilter, struct, theta, PARTICLES)
    return lambda key: run(key[None, None])["logLik"].reshape(())


def with_cd_dynamax(case: Case, values: np.ndarray) -> Any:
    import cd_dynamax as cd

    class Given(NamedTuple):
        f: Any

    (sde, params), dim, laws = (
        (case.model.sde, case.params),
        len(case.start),
        case.model.initial(case.params),
    )
    start, _ = cd.ContDiscreteNonlinearGaussianSSM(dim, 1).initialize()
    first = start.initial._replace(
        mean=start.initial.mean._replace(params=jnp.array([law.centre for law in laws])),
        cov=start.initial.cov._replace(params=jnp.diag(jnp.array([law.scale**2 for law in laws]))),
    )
    noise = jnp.eye(dim) * sde.diffusion(0, jnp.ones(dim), params)
    dynamics = start.dynamics._replace(
        drift=Given(lambda x, u=None, t=None: sde.drift(t, x, params)),
        diffusion_coefficient=Given(lambda *_: noise),
    )
    emissions = start.emissions._replace(
        emission_cov=Given(lambda *_: jnp.eye(1) * params["noise"] ** 2)
    )
    model, times = (
        start._replace(initial=first, dynamics=dynamics, emissions=emissions),
        case.step * np.arange(len(values)),
    )
    settings = cd.EKFHyperParams(diffeqsolve_settings={"dt0": case.step / 2})

    def run(key: Any) -> Any:
        own = jax.lax.optimization_barrier((values[:, None], times[:, None]))
        return cd.cdnlgssm_filter(
            model, *own, settings, output_fields=[], warn=False
        ).marginal_loglik

    return run


def measured(method: str, fn: Any, runs: int, truth: float) -> Row:
    found, seconds, _ = harness.sampled(fn, runs)
    # The logarithm of an unbiased estimate is too low by half its variance.
    sd = np.std(found, ddof=1)
    bias = np.mean(found) + sd**2 / 2 - truth
    return {"method": method, "bias": bias, "±": sd / runs**0.5, "sd": sd, "s": seconds}


def ours(case: Case, values: np.ndarray, legs: int, truth: float) -> Row:
    """One whole call with the default number of paths, the search for the hidden path included."""

    def call(key: Any) -> Any:
        # Without a barrier the compiler could find the Gaussian chain beforehand.
        own = (jax.lax.optimization_barrier(case.params), case.step, values)
        return cis.log_likelihood(case.model, *own, key=key, method=cis.Midpoint(legs)).value

    return harness.accuracy("jaxcis", f"{legs} legs", call, truth, 48)


def rival(case: Case, values: np.ndarray, truth: float) -> tuple[list[Row], Any]:
    """The filter's measured runs, and the least time in which it would reach a given error."""
    steps, run = (
        np.array(case.substeps),
        functools.partial(bootstrap_filter, case, values, PARTICLES),
    )
    rows = [
        measured(f"filter, {n} steps", functools.partial(run, n), RUNS, truth)
        for n in case.substeps
    ]
    bias, error, sd, seconds = np.array([list(row.values())[1:] for row in rows]).T
    # Euler's bias is c / steps + d / steps², the time is linear in the steps, and the variance is
    # one over the particles. The least variance that was seen is credited to every setting.
    powers = np.stack([1 / steps, 1 / steps**2], 1)
    slope = np.linalg.lstsq(powers / error[:, None], bias / error)[0][0]
    choices = np.arange(1, 100_000)
    costs = np.polyval(np.polyfit(steps, seconds, 1, w=1 / seconds), choices) * sd.min() ** 2

    def time_to(target: float) -> float:
        room = target**2 - (slope / choices) ** 2
        return float(np.min(costs[room > 0] / room[room > 0]))

    return rows, time_to


def compared(name: str, case: Case) -> dict[str, list[Row]]:
    values, key, method = case.values, jax.random.key(1), cis.Midpoint(case.legs[-1])
    exact = cis.log_likelihood(
        case.model, case.params, case.step, values, key=key, num_paths=1000, method=method
    )
    assert exact.ok
    truth, steps = float(exact.value), min(case.substeps[-1], 32)
    own = [ours(case, values, legs, truth) for legs in case.legs]
    rows, time_to = rival(case, values, truth)
    rows.append(measured(f"pypomp, {steps} steps", with_pypomp(case, values, steps), 8, truth))
    rows.append(measured("cd-dynamax", with_cd_dynamax(case, values), 8, truth))
    errors = [(f"{row['setting']}, as run", row["rmse"], row["warm s"]) for row in own]
    # For a smaller error, calls are repeated and averaged. A larger one takes a whole call too.
    errors += [
        ("best", target, min(row["warm s"] * max(1, (row["rmse"] / target) ** 2) for row in own))
        for target in TARGETS
    ]
    ratios = [
        {"setting": label, "rmse": x, "s": s, "filter s": time_to(x), "ratio": time_to(x) / s}
        for label, x, s in errors
    ]
    return {
        f"{name}: against {exact}": own,
        f"{name}: {PARTICLES:,} particles": rows,
        f"{name}: at equal error": ratios,
    }


if __name__ == "__main__":
    args = harness.options(__doc__, models={"nargs": "+", "choices": CASES, "default": CASES})
    for name in args.models:
        harness.report(args, f"hidden_states_{name.replace(' ', '_')}", compared(name, CASES[name]))
