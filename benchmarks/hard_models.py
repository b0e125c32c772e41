"""Boundaries, stiff drifts and coarse data: each job in a new process, with nothing compiled.

    python benchmarks/hard_models.py [JOB ...]

The time is that of the whole process. The data come from the packages statsmodels and arch.
"""

import dataclasses
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcis as cis

sys.path.append(str(Path(__file__).parents[1] / "tests"))
jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)


def judged(found, truth):
    return {"ok": bool(found.ok), "errors off": float((found.value - truth) / found.stderr)}


def heston(variance, kappa, theta, xi):
    from exact_laws import heston_call

    p = {"mu": 0.0, "kappa": kappa, "theta": theta, "xi": xi, "rho": -0.7}
    call = (lambda x: jnp.maximum(jnp.exp(x[0]) - 100, 0), [np.log(100), variance], 1.0)
    found = cis.expectation(cis.models.heston, p, *call, key=KEY, rtol=3e-3)
    return judged(found, heston_call(p, 100, variance, 100, 1.0))


def cir(ratio, y):
    from exact_laws import cir_law, cir_with_ratio

    p = cir_with_ratio(ratio)
    found = cis.density(cis.models.cir, p, 0.03, y, 1.0, key=KEY, rtol=3e-3)
    return judged(found, cir_law(p, 0.03, 1.0).pdf(y))


def bond():
    from exact_laws import cir_bond, cir_with_ratio

    p, options = cir_with_ratio(0.33), {"discount": lambda t, x, p: x[0], "rtol": 1e-3}
    found = cis.expectation(cis.models.cir, p, lambda x: 1.0, 0.03, 10.0, key=KEY, **options)
    return judged(found, cir_bond(p, 0.03, 10.0))


def wright_fisher(t):
    from exact_laws import WRIGHT_FISHER, wright_fisher_density

    found = cis.density(WRIGHT_FISHER, (0.2, 0.3), 0.2, 0.9, t, key=KEY, rtol=3e-3)
    return judged(found, wright_fisher_density((0.2, 0.3), 0.2, 0.9, t)[0])


def stiff():
    from reference_models import LINEAR, linear_moments
    from scipy import stats

    p, x0 = {"A": np.array([[-1000.0, 5], [1, -1]]), "S": np.eye(2)}, np.array([2.0, -1])
    law = stats.multivariate_normal(*linear_moments(p, x0, 1.0))
    return judged(
        cis.density(LINEAR, p, x0, [0.03, 1], 1.0, key=KEY, rtol=3e-3), law.pdf([0.03, 1])
    )


def barriers():
    from hard_cases import TWO_BARRIERS

    return judged(cis.density(*TWO_BARRIERS[:5], key=KEY, rtol=2e-3), TWO_BARRIERS.truth())


def hill():
    from forward_equation import density_2d

    def drift(u, v, xp=jnp):
        return [8 * xp.exp(-2 * (u * u + v * v)) * each for each in (u, v)]

    sde, move = (
        cis.SDE(lambda t, x, p: jnp.stack(drift(*x)), lambda t, x, p: 0.5),
        ((-1.5, 0.0), (1.5, 0.1), 2.0),
    )
    truth = density_2d(lambda u, v: drift(u, v, np), (0.25, 0.25), [(-4, 4)] * 2, *move)
    return judged(cis.density(sde, {}, *move, key=KEY, rtol=1e-2), truth)


def cir_fit(values, dt, **options):
    """The value is compared with the closed form at the estimate. Zeros count as missing."""
    from exact_laws import cir_law

    values = np.where(values > 0, values, np.nan)
    sde = dataclasses.replace(cis.models.cir, constraints="positive") if options else cis.models.cir
    fit, seen = cis.fit(sde, dt, values, key=KEY, **options), np.flatnonzero(values > 0)
    truth = (
        cir_law(fit.params, values[seen[:-1]], dt * np.diff(seen)).logpdf(values[seen[1:]]).sum()
    )
    return judged(fit.log_likelihood, truth) | {"ok": fit.converged}


def sunspots():
    from statsmodels.datasets import sunspots

    return cir_fit(sunspots.load_pandas().data.SUNACTIVITY.values, 1.0)


def bills():
    from arch.data import frenchdata

    return cir_fit(12 * frenchdata.load().RF.values, 1 / 12)


def vix():
    from arch.data import vix

    return cir_fit(vix.load().vix.values, 1 / 252, init={"kappa": 1.0, "theta": 1.0, "sigma": 1.0})


def yields():
    """The one-month bill, the ten-year Treasury, and Moody's Aaa and Baa, from 1962 to 2018."""
    from arch.data import default, frenchdata
    from reference_models import linear_moments
    from scipy import stats

    treasury = np.ravel(cis.read_data("treasury", dt="1/12").values)
    bill, bonds = 12 * frenchdata.load().RF.values[426:], default.load()["1962":].values
    values = np.column_stack([each[: len(bill)] for each in (bill, treasury, bonds)])
    sde = cis.models.multivariate_ou
    fit = cis.fit(sde, 1 / 12, values, key=KEY)
    zero, p = jnp.zeros(4), fit.params
    slope, noise = jax.jacfwd(sde.drift, 1)(0.0, zero, p), sde.diffusion(0.0, zero, p)
    values = values + np.linalg.solve(slope, sde.drift(0.0, zero, p))
    gain, cov = linear_moments({"A": np.array(slope), "S": np.array(noise)}, np.eye(4), 1 / 12)
    truth = stats.multivariate_normal(cov=cov).logpdf(values[1:] - values[:-1] @ gain.T).sum()
    return judged(fit.log_likelihood, truth) | {"ok": fit.converged}


def counts():
    """These are made up. The series forgets most of its past within a year."""
    values = [150, 130, 149, 146, 136, 213, 192, 175, 179, 116, 185, 131, 140]
    values += [203, 112, 98, 110, 228, 155, 182, 135, 96, 155, 188, 145]
    fit = cis.fit(cis.models.logistic, 1.0, np.array(values, float), key=KEY)
    return {"ok": fit.converged, "rate": float(fit.params["rate"])}


JOBS = {
    "heston-2": lambda: heston(0.04, 2.0, 0.04, 0.08**0.5),
    "heston-0.63": lambda: heston(0.010201, 6.21, 0.019, 0.61),
    "cir-0.33": lambda: cir(0.33, 0.01),
    "cir-1.1": lambda: cir(1.1, 1e-5),
    "bond": bond,
    "wright-fisher": lambda: wright_fisher(0.5),
    "wright-fisher-long": lambda: wright_fisher(2.0),
    **{job.__name__: job for job in (stiff, barriers, hill, sunspots, bills, vix, yields, counts)},
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        sys.exit(print(json.dumps(JOBS[sys.argv[2]]())))
    environment = {name: x for name, x in os.environ.items() if "COMPILATION_CACHE" not in name}
    for name in sys.argv[1:] or JOBS:
        start, command = time.perf_counter(), [sys.executable, __file__, "--one", name]
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        outcome = done.stdout.strip() or done.stderr.strip().splitlines()[-1]
        print(f"{name:20}{time.perf_counter() - start:6.1f} s  {outcome}", flush=True)
