"""1,000 CIR series of 250 values at once, against loops over the first release's fit and pymle."""

from __future__ import annotations

import json
import warnings

import fits
import harness
import jax
import numpy as np
import release

import jaxcis as cis

KAPPA, THETA, SIGMA, STEP, COUNT = 0.5, 5.0, 0.6, 1 / 12, 1000


def simulated() -> list[np.ndarray]:
    """From the exact transition law."""
    rng, keep = np.random.default_rng(0), np.exp(-KAPPA * STEP)
    scale, x = SIGMA**2 * (1 - keep) / (4 * KAPPA), np.full((250, COUNT), THETA)
    for i in range(1, len(x)):
        x[i] = scale * rng.noncentral_chisquare(
            4 * KAPPA * THETA / SIGMA**2, x[i - 1] * keep / scale
        )
    return list(x.T)


def timed(job: str, sample: int) -> float:
    """A loop is timed on a `sample` of the series, and scaled to them all."""
    series, key = simulated(), jax.random.key(0)
    if job == "together":
        found, seconds = harness.timed(lambda: cis.fit_many(cis.models.cir, STEP, series, key=key))
        assert found.converged.all()
        return seconds

    def one(x: np.ndarray) -> object:
        if job == "pymle":
            return fits.with_pymle(fits.AitSahaliaDensity, x, STEP)
        return cis.fit(cis.models.cir, STEP, x, key=key)

    one(series[-1])
    return harness.timed(lambda: [one(x) for x in series[:sample]])[1] * COUNT / sample


if __name__ == "__main__":
    args = harness.options(
        __doc__, sample={"type": int, "default": 100}, job={"help": "time only this"}
    )
    if args.job:
        warnings.simplefilter("ignore")
        print(json.dumps(timed(args.job, args.sample)))
    else:
        jobs = {
            "fit_many, with its compilation": ("now", "together"),
            "a warm loop over the release's fit": ("release", "loop"),
            "a warm loop over pymle": ("now", "pymle"),
        }
        seconds = {
            name: release.measured(version, __file__, "--job", job, "--sample", args.sample)
            for name, (version, job) in jobs.items()
        }
        ours = next(iter(seconds.values()))
        rows = [{"job": k, "s": s, "fit_many over this": ours / s} for k, s in seconds.items()]
        harness.report(args, "many_fits", {"1,000 fits": rows})
